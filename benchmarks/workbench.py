"""Domain decomposition under high contrast, with inexact solves, and on PCASM. It prints tables.

./run python benchmarks/workbench.py contrast METHOD [--cells 256] [--dim 2] [--alpha 1e-2]
./run python benchmarks/workbench.py inexact METHOD lu|ilu|amg [--cells 64]
./run python benchmarks/workbench.py pcasm [--cells 256]

Peak memory is the process's, so ``inexact`` takes one solver a run.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import dd_ocp
from dd_ocp.pc import NeumannNeumann, RobinRobin, Schwarz

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import create_test_model
from support.contrast import PATTERNS, count_iterations_to_reduction, create_contrast_problem

METHODS = {config.name: config for config in (Schwarz, NeumannNeumann, RobinRobin)}


def print_row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def get_solver_time(result):
    return result.seconds["setup"] + result.seconds["solve"]


def run_contrast(method, cells, dim, alpha, contrasts):
    """Count iterations to a relative residual of 1e-6, with the default and with 64 subdomains."""
    print_row("pattern", *(f"{value:g}" for value in contrasts), "coarse unknowns, at the last")
    for pattern in PATTERNS:
        counts = []
        for value in contrasts:
            problem = create_contrast_problem(pattern, value, cells, dim, alpha)
            results = [
                dd_ocp.solve(problem, METHODS[method](subdomains)) for subdomains in (None, 64)
            ]
            assert {result.preconditioner for result in results} == {method}
            counts.append(
                ", ".join(str(count_iterations_to_reduction(result)) for result in results)
            )
        print_row(pattern, *counts, ", ".join(str(r.decomposition["coarse"]) for r in results))


def run_inexact(method, local_solver, cells):
    """Measure iterations, time and memory for Poisson control at alpha = 1e-4 in 8 boxes."""
    problem = create_test_model("3d", mesh={"cells": [cells] * 3}).problem
    result = dd_ocp.solve(problem, METHODS[method]((2, 2, 2), local_solver=local_solver))
    statistics = f"{get_solver_time(result):.0f} s", f"{result.peak_memory_mb:,.0f} MB"
    print_row(method, local_solver, result.iterations, *statistics)


def run_pcasm(cells):
    """Compare one-level Schwarz's solver time on PCASM and on a block-diagonal matrix."""
    problem = create_test_model(cells=cells, alpha=1e-9).problem
    print_row("subdomains", "cells across one", "PCASM over stacked")
    for cell_count in (64, 32, 16, 8, 4):
        config = Schwarz((cells // cell_count,) * 2, coarse=False)
        times = [
            [
                get_solver_time(
                    dd_ocp.solve(problem, config, petsc_options={"schwarz_stacked": stacked})
                )
                for stacked in ("false", "true")
            ]
            for _ in range(3)
        ]
        pcasm_time, stacked = map(min, zip(*times, strict=True))
        print_row((cells // cell_count) ** 2, cell_count, f"{pcasm_time / stacked:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(required=True)
    for study, cells in ((run_contrast, 256), (run_inexact, 64), (run_pcasm, 256)):
        command = studies.add_parser(study.__name__.removeprefix("run_"), help=study.__doc__)
        command.set_defaults(study=study)
        command.add_argument("--cells", type=int, default=cells)
        if study is not run_pcasm:
            command.add_argument("method", choices=METHODS)
        if study is run_inexact:
            command.add_argument("local_solver", choices=("lu", "ilu", "amg"))
        if study is run_contrast:
            command.add_argument("--dim", type=int, choices=(2, 3), default=2)
            command.add_argument("--alpha", type=float, default=1e-2)
            command.add_argument("--contrasts", type=float, nargs="+", default=[1, 1e2, 1e4, 1e6])
    arguments = vars(parser.parse_args())
    arguments.pop("study")(**arguments)
