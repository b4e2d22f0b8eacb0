"""``python -m dd_ocp._app.precompile`` fills the cache with the common kernels, on all cores.

Numba compiles a kernel for the argument types of a call, so this solves a small problem of each
common kind.
"""

import multiprocessing
import os
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from mpi4py import MPI

from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._base.diagnostics import record_warnings
from dd_ocp._base.report import ProgressLogger

_POISSON = """
    boundary = [{on = "left", dirichlet = 0}]
    control.alpha = 1e-4
    objective.target = "1 + x*y"
"""
_VECTOR_STATE = """
    boundary = [{on = "left", dirichlet = 0}]
    control.alpha = 1e-4
    objective.target = ["y", "x"]
    mesh.cells = [32, 32]
"""
_TIME = "time = {end = 1, steps = 8}\n"
# Neighbours run at the same time, so they need different kernels.
_PROBLEMS = (
    _POISSON + 'mesh.cells = [64, 64]\nsolver.preconditioner = "neumann-neumann"',
    _POISSON + "mesh.cells = [28, 28, 28]",  # large enough for the assembly kernels
    _POISSON + 'mesh.cells = [96, 96]\nsolver = {preconditioner = "multigrid", geometric = false}',
    _POISSON + 'mesh.cells = [64, 64]\nsolver.preconditioner = "schwarz"',
    _POISSON + "mesh.cells = [96, 96]\ncontrol.upper = 5",
    _POISSON + 'mesh.cells = [64, 64]\ncontrol.upper = 5\nsolver.preconditioner = "schwarz"',
    _VECTOR_STATE + 'state.equation = "elasticity"\nsolver.preconditioner = "multigrid"',
    _VECTOR_STATE + 'state.equation = "stokes"',
    _VECTOR_STATE + 'state.equation = "stokes"\nsolver.preconditioner = "multigrid"',
    _POISSON + _TIME + "mesh.cells = [32, 32]\ncontrol.upper = 5",
    _POISSON + _TIME + 'mesh.cells = [32, 32]\nstate.nonlinearity = "state^3"',
    _POISSON + _TIME + 'mesh.cells = [32, 32]\ncontrol.element = "constant"',
    _POISSON + _TIME + "mesh.cells = [32, 32]\nstate = {diffusion = 1e-3, advection = [1, 0]}",
    _VECTOR_STATE + _TIME + 'state.equation = "stokes"',
)


def _solve_problem(text: str) -> None:
    """Solve the problem file ``text`` silently, on this process alone."""
    spec, comm = validate_tables(tomllib.loads(text)), MPI.COMM_SELF
    with record_warnings(silent=True):
        ProblemCase(Path(), (), comm, ProgressLogger(comm), spec=spec).create_solver().solve()


if __name__ == "__main__":
    worker_count = min(os.process_cpu_count() or 1, len(_PROBLEMS))
    with ProcessPoolExecutor(worker_count, multiprocessing.get_context("spawn")) as executor:
        list(executor.map(_solve_problem, _PROBLEMS))
