"""Weak and strong scaling. Start it without MPI: it launches the runs itself.

    python benchmarks/scaling.py weak --ranks 1 2 4 8
    python benchmarks/scaling.py strong --ranks 64 128 256 --cells 8192 --launcher "srun -n"

Memory is the maximum over the ranks. Messages are the maximum per rank and iteration, excluding
reductions and messages inside MUMPS. The coarse size is that of the system that MUMPS factorises.
"""

import argparse
from pathlib import Path

from measure import BENCHMARK_DIRECTORY, Bench, run_once

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("mode", choices=["weak", "strong"])
parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8])
parser.add_argument(
    "--cells", type=int, default=512, help="a side of the mesh; if weak, of a rank's"
)
parser.add_argument("--dim", type=int, choices=[2, 3], default=2)
parser.add_argument(
    "--preconditioners", nargs="+", default=["multigrid", "schwarz", "neumann-neumann"]
)
parser.add_argument("--launcher", default="mpirun -n", help="the words before the number of ranks")
parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
options = parser.parse_args()


def generate_rows():
    file = BENCHMARK_DIRECTORY / "problems" / ("square.toml" if options.dim == 2 else "cube.toml")
    for name in options.preconditioners:
        for ranks in options.ranks:
            side = options.cells * (ranks ** (1 / options.dim) if options.mode == "weak" else 1)
            step = max(options.cells // 16, 1)  # keeps the factors of two, and so the coarse grids
            cells = [round(side / step) * step] * options.dim
            set_flags = f"--set=mesh.cells={cells}", f"--set=solver.preconditioner={name}"
            run = run_once(
                [BENCHMARK_DIRECTORY / "probe.py", file, *set_flags], ranks, options.launcher
            )
            seconds = run["seconds"]["setup"] + run["seconds"]["solve"]
            keys = "unknowns", "iterations", "rank_memory_mb", "messages", "coarse"
            yield name, ranks, *(run[key] for key in keys), seconds


options.output.mkdir(parents=True, exist_ok=True)
header = [
    "method",
    "ranks",
    "unknowns",
    "iterations",
    "MB a rank",
    "messages",
    "coarse size",
    "seconds",
]
Bench(options.output).write_table(
    options.mode, f"{options.mode.title()} scaling", header, generate_rows()
)
