"""Distant observations and strong advection: what ``auto`` chooses, and the block kernel's speed.

./run python benchmarks/distant.py [--cells N]
"""

import argparse
import timeit

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

import dd_ocp
from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._preconditioners.ilu.columns import BLOCK_WIDTH, allocate_rows
from dd_ocp._preconditioners.ilu.sparse_operator import RowSweep

comm = MPI.COMM_WORLD
ALPHAS = 1, 1e-4, 1e-8, 1e-12
FLOW = {"diffusion": 2e-3, "advection": [1, "0.3*sin(3*z)", 0.1]}
NEUMANN, DIRICHLET = ({"kind": kind, "on": "left"} for kind in ("neumann", "dirichlet"))
# The control, the observation and the state.
CASES = {
    "Neumann control, opposite side observed": (NEUMANN, {"on_boundary": "right"}, {}),
    "Neumann control, adjacent side observed": (NEUMANN, {"on_boundary": "bottom"}, {}),
    "Dirichlet control, opposite side observed": (DIRICHLET, {"on_boundary": "right"}, {}),
    "Advection, from x < 0.3 to x > 0.75": ({"on": "x < 0.3"}, {"on": "x > 0.75"}, FLOW),
    "Advection, controlled and observed everywhere": ({}, {}, FLOW),
}


def solve_case(cells, alpha, control, objective, state):
    """Return the table's entry for one solve."""
    spec = validate_tables(
        {
            "mesh": {"cells": [cells] * 3},
            "state": state,
            "boundary": [{"on": "left" if state else "top", "dirichlet": 0}],
            "control": control | {"alpha": alpha},
            "objective": objective | {"target": "(1 - y) * (1 + z*y)"},
        }
    )
    domain = create_box_mesh(comm, spec.mesh.cells, spec.mesh.box, spec.mesh.cell)
    result = dd_ocp.solve(ProblemModel(spec, domain).problem)
    seconds = result.seconds["setup"] + result.seconds["solve"]
    return f"`{result.preconditioner}` {result.iterations}, {seconds:.1f} s"


def time_products(cells):
    """Return the milliseconds of a 7-point matrix's product with a block, by implementation."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells, cells))
    csr = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, format="csr")
    x, out = (allocate_rows(csr.shape[0], np.empty((0, BLOCK_WIDTH), np.float32)) for _ in range(2))
    x[:] = 1
    sweep, single_csr = RowSweep(csr), csr.astype(np.float32)
    mat = PETSc.Mat().createAIJ(
        csr.shape, csr=(csr.indptr, csr.indices, csr.data), comm=MPI.COMM_SELF
    )
    dense = PETSc.Mat().createDense(x.shape, array=np.ones(x.shape), comm=MPI.COMM_SELF)
    product = mat.matMult(dense)
    calls = {
        "kernel": lambda: sweep(x, x, out),
        "SciPy": lambda: single_csr @ x,
        "PETSc": lambda: mat.matMult(dense, product),
    }
    return {
        name: 1e3 * min(timeit.repeat(call, number=1, repeat=9)) for name, call in calls.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=24, help="along each side of the cube")
    cell_count = parser.parse_args().cells
    for warmup_case in CASES.values():  # loads the kernels
        solve_case(14, 1e-8, *warmup_case)
    PETSc.Sys.Print(f"| | {' | '.join(f'{alpha:g}' for alpha in ALPHAS)} |\n" + "|---" * 5 + "|")
    for title, case in CASES.items():
        entries = [solve_case(cell_count, alpha, *case) for alpha in ALPHAS]
        PETSc.Sys.Print(f"| {title} | {' | '.join(entries)} |")
    for name, milliseconds in time_products(cell_count).items():
        PETSc.Sys.Print(f"{name}: {milliseconds:.2f} ms for {BLOCK_WIDTH} columns")
