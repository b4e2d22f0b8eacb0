"""Run programs under MPI, and report the medians of their measurements."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

BENCHMARK_DIRECTORY = Path(__file__).resolve().parent
_MAX_SECONDS_TO_REPEAT = 25  # a slower program is run only once


def build_dd_ocp_command(problem, *changes, command="solve"):
    """Return the Python arguments that run dd-ocp on a problem file, with ``--set`` changes."""
    set_flags = [f"--set={change}" for change in changes]
    return [
        "-m",
        "dd_ocp",
        command,
        BENCHMARK_DIRECTORY / "problems" / f"{problem}.toml",
        "--quiet",
        *set_flags,
    ]


def build_baseline_command(name, *arguments):
    """Return the Python arguments that run a script in ``baselines/``."""
    return [BENCHMARK_DIRECTORY / "baselines" / f"{name}.py", *arguments]


def run_once(arguments, ranks, launcher="mpirun -n"):
    """Run a program and return its JSON summary, with the process's time under ``wall_time``.

    Args:
        arguments: Arguments of the Python interpreter.
        ranks: Number of MPI ranks.
        launcher: The command that precedes the number of ranks.

    Raises:
        SystemExit: If the program fails or does not converge.
    """
    environment = {"OMP_NUM_THREADS": "1"} | os.environ
    if launcher == "mpirun -n" and ranks > len(os.sched_getaffinity(0)):
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "500"
    with tempfile.TemporaryDirectory(dir=".") as directory:  # visible to a cluster's nodes
        path = Path(directory, "summary.json")
        command_line = [*launcher.split(), ranks, sys.executable, *arguments, "--json", path]
        start = time.perf_counter()
        process = subprocess.run(
            [*map(str, command_line)], capture_output=True, text=True, env=environment
        )
        wall_time = time.perf_counter() - start
        summary = json.loads(path.read_text()) if path.exists() else {}
    if process.returncode or not summary["converged"]:
        sys.exit(f"failed: {' '.join(map(str, command_line))}\n{process.stdout}{process.stderr}")
    return summary | {"wall_time": wall_time}


@dataclass
class Measurement:
    """The medians of a program's runs. ``solver`` is set-up plus solve, in seconds."""

    solver: float
    assembly: float
    wall_time: float
    memory: float
    summary: dict

    def __getitem__(self, key):
        return self.summary[key]


@dataclass
class Bench:
    """Runs benchmarks, and writes tables and plots to ``directory``."""

    directory: Path
    repeats: int = 3
    sides: tuple[int, ...] = (64, 128, 256, 512)  # cells per side, in suites that vary the mesh
    python: str = sys.executable  # interpreter for a baseline in a separate environment
    duct: int = 20  # cells along an edge of the flow in 3D
    heat: tuple[int, int] = (256, 64)  # cells across and steps, in the transient suites

    def compare_programs(self, programs, ranks, cost_rtol=1e-6):
        """Return a Measurement for each program. Runs alternate, so that load affects all equally.

        Args:
            programs: Python arguments by label.
            ranks: One rank count for all programs, or a list with one for each.
            cost_rtol: Exit unless the optimal costs agree to this tolerance. None skips the check.
        """
        rank_counts = ranks if isinstance(ranks, list) else [ranks] * len(programs)
        summaries = {name: [] for name in programs}
        for repetition in range(self.repeats):
            for (name, arguments), rank_count in zip(programs.items(), rank_counts, strict=True):
                if repetition == 0 or summaries[name][0]["wall_time"] < _MAX_SECONDS_TO_REPEAT:
                    summaries[name].append(run_once(arguments, rank_count))
        runs = {name: _compute_medians(samples) for name, samples in summaries.items()}
        costs = [run["objective"] for run in runs.values() if run.summary.get("objective")]
        if cost_rtol and max(costs) - min(costs) > cost_rtol * max(costs):
            sys.exit(f"the costs of {', '.join(programs)} differ: {costs}")
        return runs

    def write_table(self, name, title, header, rows):
        """Print a Markdown table as its rows arrive, and save it."""
        lines = [f"### {title}", "", _format_row(header), "|" + "---|" * len(header)]
        print("", *lines, sep="\n", flush=True)
        for row in rows:
            lines.append(_format_row(row))
            print(lines[-1], flush=True)
        (self.directory / f"{name}.md").write_text("\n".join(lines) + "\n")

    def plot_bars(self, name, panels):
        """Save a bar chart of solver times, with one panel for each comparison."""
        figure = Figure(
            (5.2 * min(len(panels), 2), 2.4 * -(-len(panels) // 2)), layout="constrained"
        )
        for k, (title, runs) in enumerate(panels.items()):
            axes = figure.add_subplot(-(-len(panels) // 2), min(len(panels), 2), k + 1, title=title)
            colours = ["tab:orange" if "dd_ocp" in label else "0.6" for label in runs]
            bars = axes.barh(list(runs), [run.solver for run in runs.values()], color=colours)
            axes.bar_label(bars, fmt="%.2f", padding=2)
            axes.margins(x=0.15)
            axes.set(xlabel="set-up plus solve, seconds", ylim=axes.get_ylim()[::-1])
        figure.savefig(self.directory / f"{name}.png", dpi=80)


def _compute_medians(summaries):
    def compute_median_time(*phases):
        return median(
            sum(run["seconds"].get(phase, 0) for run in s.get("runs", [s]) for phase in phases)
            for s in summaries
        )

    return Measurement(
        compute_median_time("setup", "solve"),
        compute_median_time("assemble"),
        median(summary["wall_time"] for summary in summaries),
        median(s.get("runs", [s])[-1].get("peak_memory_mb", 0) for s in summaries),
        summaries[0],
    )


def _format_row(cells):
    def format_cell(cell):
        if isinstance(cell, float):
            return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
        return f"{cell:,}" if isinstance(cell, int) else str(cell)

    return "| " + " | ".join(map(format_cell, cells)) + " |"
