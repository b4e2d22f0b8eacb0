"""dd_ocp's own subdomain kernels against PETSc's and NumPy's solvers. It prints tables.

./run python benchmarks/subdomain_solvers.py [--scale 1]

It takes under a minute. ``--scale`` multiplies the number of cells along each axis.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import dd_ocp
from dd_ocp._preconditioners.multigrid.nodal_sweeps import invert_blocks
from dd_ocp.pc import Schwarz

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import create_stokes_model, create_test_model

REPETITIONS = 2  # the first also loads the kernels, and fills the caches of the coarse space
OWN_KERNEL = {}
PCASM = {"schwarz_stacked": "false"}
STACKED = {"schwarz_stacked": "true"}
# Any option for the subdomain solver selects PETSc's. These are its defaults for small subdomains.
STACKED_NODAL = STACKED | {
    "schwarz_sub_pc_factor_mat_ordering_type": "natural",
    "schwarz_sub_pc_factor_in_place": "true",
}


def print_row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare_backends(name, problem, backends):
    """Print Schwarz's set-up and solve times with each set of PETSc options in ``backends``."""
    for options in backends:
        results = [
            dd_ocp.solve(problem, Schwarz(), petsc_options=options) for _ in range(REPETITIONS)
        ]
        times = (min(result.seconds[phase] for result in results) for phase in ("setup", "solve"))
        sizes = results[0].decomposition
        print_row(
            name,
            sizes["subdomains"],
            sizes["local_solver"],
            results[0].iterations,
            *(f"{seconds:.3f}" for seconds in times),
        )


def compare_block_inverses(block_count, block_size):
    """Print the times of the nodal smoother's Gauss-Jordan kernel and of LAPACK through NumPy."""
    blocks = np.random.default_rng(0).normal(size=(block_count, block_size, block_size))
    blocks += blocks.transpose(0, 2, 1) + 10 * np.eye(block_size)
    is_free, kernel_times, numpy_times = np.ones((block_count, block_size), bool), [], []
    for _ in range(REPETITIONS):
        inverses = blocks.copy()
        start = time.perf_counter()
        invert_blocks(inverses, is_free)
        middle = time.perf_counter()
        expected = np.linalg.inv(blocks)
        numpy_times.append(time.perf_counter() - middle)
        kernel_times.append(middle - start)
    assert np.allclose(inverses, expected, 1e-6, 1e-6)
    print_row(block_count, block_size, f"{min(kernel_times):.3f}", f"{min(numpy_times):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0)
    scale = parser.parse_args().scale
    print_row("problem", "subdomains", "local solver", "iterations", "set-up (s)", "solve (s)")
    cells = round(256 * scale)
    problem = create_test_model(cells=cells).problem
    compare_backends(f"Poisson, {cells}^2", problem, [OWN_KERNEL, STACKED_NODAL, PCASM])
    cells = round(48 * scale)
    problem = create_stokes_model(cells=cells).problem
    compare_backends(f"Stokes, {cells}^2", problem, [OWN_KERNEL, STACKED])
    problem = create_test_model(cells=cells, time={"end": 1, "steps": 32}).problem
    compare_backends(f"heat, {cells}^2, 32 steps", problem, [OWN_KERNEL, STACKED])
    print_row("blocks", "rows", "Gauss-Jordan (s)", "numpy.linalg.inv (s)")
    for block_size in (4, 6, 12):
        compare_block_inverses(round(100_000 * scale**2), block_size)


if __name__ == "__main__":
    main()
