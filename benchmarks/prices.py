"""The price of each problem in ``suite/``: the optimum's time over one forward solve's.

    ./run python benchmarks/prices.py [PREFIX]... [--growth]

Both times include assembly, set-up and solve, on 2 ranks. Run nothing else meanwhile.
"""

import argparse
from pathlib import Path
from statistics import geometric_mean

import geometry
from measure import BENCHMARK_DIRECTORY, Bench, run_once

SUITE_DIRECTORY = BENCHMARK_DIRECTORY / "suite"
RANK_COUNT = 2
CELL_SIZES = {
    "linear-p2-3d": 0.035,
    "linear-dirichlet-3d": 0.02,
    "linear-boundary-3d": 0.02,
    "linear-elastic-3d": 0.06,
    "linear-advection-3d": 0.025,
    "nonlinear-reaction-3d": 0.025,
    "bounds-p1-2d": 0.0025,
    "bounds-state-3d": 0.03,
    "inverse-field-2d": 0.005,
    "flow-stokes-2d": 0.006,
    "flow-navier-stokes-2d": 0.01,
    "flow-stokes-3d": 0.065,
    "time-advection-2d": 0.01,
    "time-bounds-2d": 0.01,
    "time-initial-2d": 0.01,
    "time-nonlinear-2d": 0.01,
    "time-schedules-3d": 0.06,
    "time-stokes-2d": 0.03,
}
# The two interfaces integrate data that are not polynomial by different rules.
_COST_RTOL = 1e-3


def prepare_mesh(bench, name, scale=1):
    """Return the mesh file of the problem ``name``, with ``scale`` times its usual cell count."""
    dim = int(name[-2])
    size = float(f"{CELL_SIZES[name] / scale ** (1 / dim):.3g}")
    return geometry.write_bored_mesh(bench.directory / f"bored{dim}d-{size}.msh", dim, size)


def build_programs(name, mesh_path, changes):
    """Return the Python arguments of the forward solve, and of the optimum by each interface."""
    settings = [f"--set={change}" for change in (f"mesh.file='{mesh_path}'", *changes)]
    problem_file = SUITE_DIRECTORY / f"{name}.toml"
    programs = {
        "forward": [SUITE_DIRECTORY / "forward.py", name, mesh_path],
        "file": ["-m", "dd_ocp", "solve", problem_file, "--quiet", *settings],
    }
    return (
        programs
        if changes
        else programs | {"UFL": [SUITE_DIRECTORY / "optimum.py", name, mesh_path]}
    )


def get_seconds(run):
    return run.assembly + run.solver


def generate_price_rows(bench, names, scale, changes):
    prices = []
    for name in names:
        programs = build_programs(name, prepare_mesh(bench, name, scale), changes)
        runs = bench.compare_programs(programs, RANK_COUNT, cost_rtol=_COST_RTOL)
        forward, run = runs.pop("forward"), runs["file"]
        prices.append([get_seconds(each) / get_seconds(forward) for each in runs.values()])
        counts = run["preconditioner"], run["newton_steps"], run["iterations"]
        yield name, forward["unknowns"], *counts, run.memory, get_seconds(forward), *prices[-1]
    yield "geometric mean", *[""] * 6, *map(geometric_mean, zip(*prices, strict=True))


def generate_growth_rows(bench, names, changes):
    """Yield the time and memory for each unknown at a tenth and at ten times the usual size."""
    for name in names:
        programs = {
            scale: build_programs(name, prepare_mesh(bench, name, scale), changes)["file"]
            for scale in (0.1, 1, 10)
        }
        runs = bench.compare_programs(programs, RANK_COUNT, cost_rtol=None).values()
        yield (
            name,
            ", ".join(f"{run['unknowns'] / 1000:,.0f}" for run in runs),
            ", ".join(str(run["iterations"]) for run in runs),
            ", ".join(f"{1e6 * get_seconds(run) / run['unknowns']:.1f}" for run in runs),
            ", ".join(f"{1024 * run.memory / run['unknowns']:.1f}" for run in runs),
        )


def fill_caches(bench, names, changes):
    """Compile the forms and kernels of each problem, on a smaller mesh."""
    for name in names:
        programs = build_programs(name, prepare_mesh(bench, name, 0.1), changes)
        del programs["forward"]  # its time excludes compilation
        for arguments in programs.values():
            run_once(arguments, RANK_COUNT)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="of the problems' names; by default, all")
    parser.add_argument("--growth", action="store_true", help="compare three sizes instead")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of cells")
    parser.add_argument("--set", action="append", default=[], help="as for dd-ocp; omits UFL")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-warm-up", action="store_true", help="if the caches are full")
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(options.output, options.repeats)
    names = [name for name in CELL_SIZES if name.startswith(tuple(options.prefixes or [""]))]
    if not names:
        parser.error(f"no problem matches {options.prefixes}: choose from {', '.join(CELL_SIZES)}")
    if not options.no_warm_up:
        fill_caches(bench, names, options.set)
    if options.growth:
        header = ["problem", "unknowns (thousands)", "iterations"]
        header += ["microseconds an unknown", "kB an unknown"]
        rows = generate_growth_rows(bench, names, options.set)
        bench.write_table("suite_growth", "A tenth, the usual size, and ten times it", header, rows)
    else:
        header = ["problem", "state dofs", "method", "steps", "iterations", "memory (MB)"]
        header += ["forward (s)", "price, file", *([] if options.set else ["price, UFL"])]
        rows = generate_price_rows(bench, names, options.scale, options.set)
        bench.write_table("prices", "Prices, on 2 ranks", header, rows)
