"""Build and solve small problems repeatedly; fail if memory or communicators leak.

mpirun -n 2 python benchmarks/leaks.py --cycles 2500
"""

import argparse
import gc
import os
import sys
from itertools import cycle
from pathlib import Path

import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh

NAMES = "direct", "schwarz", "neumann-neumann", "multigrid", "block-diagonal", "presb"
comm = MPI.COMM_WORLD


def build_and_solve(name, bounded):
    square = create_box_mesh(
        comm, (24, 24)
    )  # create_unit_square itself keeps a communicator on rank 0
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    problem = dd_ocp.ControlProblem(
        ((y - 1) ** 2 + 1e-3 * u**2) * ufl.dx,
        (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, square.dofs(V), V)],
        upper=15 if bounded else None,
    )
    dd_ocp.solve(problem, name)


def count_free_communicators():
    """Return how many more communicators MPI can create, up to 5,000."""
    duplicates = []
    try:
        while len(duplicates) < 5000:
            duplicates.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for duplicate in duplicates:
        duplicate.Free()
    return len(duplicates)


def measure_usage():
    """Return the resident memory of all ranks in MB, and the number of free communicators."""
    gc.collect()
    PETSc.garbage_cleanup(comm)
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return comm.allreduce(pages * os.sysconf("SC_PAGE_SIZE") / 2**20), count_free_communicators()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cycles", type=int, default=2500)
cycle_count = parser.parse_args().cycles
jobs = cycle([*((name, False) for name in NAMES), ("schwarz", True)])
samples = []
for length in (cycle_count // 4, cycle_count - cycle_count // 4):
    for _ in range(length):
        build_and_solve(*next(jobs))
    samples.append(measure_usage())
(early_memory, early_free_count), (late_memory, late_free_count) = samples
leaked_count = comm.allreduce(early_free_count - late_free_count, op=MPI.MAX)
if comm.rank == 0:
    print(
        f"{early_memory:.0f} MB after {cycle_count // 4} cycles, "
        f"{late_memory:.0f} MB after {cycle_count}"
    )
    print(f"communicators left: {leaked_count}")
sys.exit(bool(leaked_count or late_memory > 1.03 * early_memory))
