"""Shared test helpers: model problems, error norms, subprocess launches and dense matrix copies."""

import fcntl
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI

import dd_ocp
from dd_ocp._app.cli import main
from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._geometry.structured import create_box_mesh

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
# Pixels per image. Locating the cells at full resolution takes seconds, so only the tutorial's
# commands use it.
PIXELS = 3_000
ZERO_DIRICHLET = [{"on": "boundary", "dirichlet": 0}]
CENTER_REGION = "abs(x - 0.5) < 0.25 and abs(y - 0.5) < 0.25"
# A problem file that reads its sensors from s.csv.
SENSOR_PROBLEM = """mesh.cells = [8, 8]
boundary = [{on = "left", dirichlet = 0}]
control.alpha = 1
objective.points = "s.csv"
"""

# Variations on distributed Poisson control, as the tables of a problem file.
PROBLEMS = {
    "distributed": {},
    "local": {"control": {"on": CENTER_REGION}, "objective": {"on": "y > 0.5"}},
    "neumann": {"boundary": [], "control": {"kind": "neumann"}},
    "robin": {
        "boundary": [],
        "control": {"kind": "robin", "weight": 10},
        "state": {"diffusion": 0.1, "advection": [1, 2], "stabilization": "none"},
    },
    "dg0": {"control": {"element": "DG0"}},
    "boundary dg0": {
        "boundary": [{"on": "right", "dirichlet": 1}],
        "control": {"kind": "neumann", "on": "left", "element": "DG0"},
        "objective": {"on_boundary": ["top", "left"]},
    },
    "supg": {"state": {"diffusion": 0.01, "advection": [1, 2]}},
    "p2 quadrilaterals": {"mesh": {"cell": "quadrilateral"}, "state": {"degree": 2}},
    "3d": {"mesh": {"cells": [5, 5, 5]}},
}


def mark_slow_cases(cases, *slow_cases):
    """Return ``cases`` as pytest parameters, marking those in ``slow_cases`` as slow."""
    return [
        pytest.param(case, marks=[pytest.mark.slow] if case in slow_cases else []) for case in cases
    ]


def create_test_model(name="distributed", comm=MPI.COMM_WORLD, cells=12, alpha=1e-4, **changes):
    """Create the model of ``PROBLEMS[name]`` on the unit square or cube.

    Args:
        cells: Number of cells per axis, unless a ``mesh`` table overrides it.
        changes: Problem-file tables to merge in. A list replaces its table, and ``None`` removes a
            key of ``objective``.
    """
    content = {
        "mesh": {"cells": [cells, cells]},
        "state": {},
        "boundary": ZERO_DIRICHLET,
        "control": {"alpha": alpha},
        "objective": {"target": "1 + x*y"},
    }
    for table, keys in [*PROBLEMS[name].items(), *changes.items()]:
        content[table] = keys if isinstance(keys, list) else content.get(table, {}) | keys
    content["objective"] = {k: v for k, v in content["objective"].items() if v is not None}
    spec = validate_tables(content)
    return ProblemModel(spec, create_box_mesh(comm, spec.mesh.cells, spec.mesh.box, spec.mesh.cell))


def create_stokes_model(comm=MPI.COMM_WORLD, cells=8, alpha=1e-3, **changes):
    state = {"equation": "stokes"} | changes.pop("state", {})
    objective = {"target": ["y - 0.5", "0.5 - x*x"]} | changes.pop("objective", {})
    return create_test_model(
        "distributed", comm, cells, alpha, state=state, objective=objective, **changes
    )


def compute_relative_difference(f, g):
    """Return ``max |f - g| / max |g|`` over the dofs of all ranks."""
    comm = f.function_space.mesh.comm
    difference, reference_norm = (
        np.abs(a).max(initial=0) for a in (f.x.array - g.x.array, g.x.array)
    )
    return comm.allreduce(difference, op=MPI.MAX) / comm.allreduce(reference_norm, op=MPI.MAX)


def compute_l2_error(function, exact):
    msh = function.function_space.mesh
    difference = function - exact(ufl.SpatialCoordinate(msh))
    form = fem.form(ufl.inner(difference, difference) * ufl.dx(degree=6))
    return np.sqrt(msh.comm.allreduce(fem.assemble_scalar(form)))


def compute_convergence_rates(solve, sizes, exact):
    """Return each field's L2 convergence rate between two meshes.

    Args:
        solve: Maps a mesh size to a result.
        sizes: The two numbers of cells per axis.
        exact: Maps a result attribute to its exact solution, a function of the spatial coordinate.
    """
    errors = [
        [compute_l2_error(getattr(r, role), f) for role, f in exact.items()]
        for r in map(solve, sizes)
    ]
    return np.log(np.divide(*errors)) / np.log(sizes[1] / sizes[0])


def assert_matches_direct(problem, *args, tolerance=1e-6, **options):
    reference = dd_ocp.solve(problem, "direct", rtol=1e-11)
    result = dd_ocp.solve(problem, *args, **{"rtol": 1e-10} | options)
    for role in ("state", "control", "adjoint"):
        actual, expected = (_as_tuple(getattr(r, role)) for r in (result, reference))
        for f, g in zip(actual, expected, strict=True):
            assert compute_relative_difference(f, g) < tolerance, role
    return result


def _as_tuple(value):
    return value if isinstance(value, tuple) else (value,)


def gather_dense_matrix(matrix):
    """Return a dense copy of a distributed PETSc matrix on every rank."""
    rows = np.arange(*matrix.getOwnershipRange(), dtype=np.int32)
    local_rows = matrix.getValues(rows, np.arange(matrix.getSize()[1], dtype=np.int32))
    return np.vstack(
        matrix.comm.tompi4py().allgather(local_rows.reshape(len(rows), matrix.getSize()[1]))
    )


def allgather_array(comm, values):
    return np.concatenate(comm.allgather(np.array(values)))


def write_sample_problem_file(directory):
    """Write a small Poisson control problem file into ``directory`` and return its path."""
    path = directory / "problem.toml"
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(
            '[mesh]\ncells = [8, 8]\n[[boundary]]\non = "boundary"\ndirichlet = 0\n'
            '[control]\nalpha = 1e-4\n[objective]\ntarget = "1 + x*y"\n'
        )
    return path


@contextmanager
def hold_file_lock(path):
    """Hold an exclusive lock on ``path``, as a concurrent run does."""
    with path.open("w") as file:
        if MPI.COMM_WORLD.rank == 0:
            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def run_cli(*arguments):
    """Run ``dd-ocp`` in this process and return its exit status."""
    MPI.COMM_WORLD.Barrier()  # no rank may still be reading what this will write
    return main([str(argument) for argument in arguments])


def run_mpirun(ranks, *arguments, timeout_seconds=300, cwd=ROOT, env=None):
    """Run a command under mpirun with a timeout, and return the completed process."""
    environment = os.environ | {"MPIEXEC_TIMEOUT": str(timeout_seconds), "OMP_NUM_THREADS": "1"}
    return subprocess.run(
        ["mpirun", "-n", str(ranks), *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout_seconds + 10,
        cwd=cwd,
        env=environment | (env or {}),
    )
