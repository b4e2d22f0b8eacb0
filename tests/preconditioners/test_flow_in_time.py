"""Multigrid for Stokes and Navier-Stokes flow in time."""

import numpy as np
import pytest
from mpi4py import MPI
from support import allgather_array, gather_dense_matrix
from support.flows import create_flow_problem, draw_flow_arguments

import dd_ocp
from dd_ocp._preconditioners.multigrid import flow as flow_multigrid
from dd_ocp._preconditioners.multigrid.flow_line_smoother import FlowLineSmoother
from dd_ocp._system.operator import Operator
from dd_ocp.pc import Multigrid

UNEQUAL_TIMES = [0.02, 0.05, 0.1, 0.2, 0.4]


def create_times(step_count):
    return np.linspace(0, 0.5, step_count + 1)


def count_iterations(cells, step_count, **arguments):
    problem = create_flow_problem(cells, times=create_times(step_count), **arguments)
    result = dd_ocp.solve(problem, "multigrid")
    assert (result.preconditioner, result.krylov) == ("multigrid", "sfgmres")
    return max(map(len, result.history)) - 1


def assert_multigrid_solves(max_iterations, arguments):
    problem = create_flow_problem(**{"cells": (6, 6), "times": UNEQUAL_TIMES} | arguments)
    reference = dd_ocp.solve(problem, "direct", rtol=1e-11)
    result = dd_ocp.solve(problem, Multigrid(levels=3), rtol=1e-10)
    assert result.preconditioner == "multigrid"
    assert max(map(len, result.history)) - 1 <= max_iterations
    for role in ("state", "control", "adjoint"):
        actual, expected = (getattr(r, role) for r in (result, reference))
        pairs = (
            zip(actual, expected, strict=True) if type(actual) is tuple else [(actual, expected)]
        )
        for f, g in pairs:
            error, norm = (
                MPI.COMM_WORLD.allreduce(np.abs(values).max(initial=0), MPI.MAX)
                for values in (f.array - g.array, g.array)
            )
            assert error <= 1e-5 * norm, role


@pytest.fixture
def finest_systems(monkeypatch):
    """The finest level of each hierarchy that the test builds."""
    systems, build_hierarchy = [], flow_multigrid.build_flow_hierarchy

    def record_system(system, levels):
        systems.append(system)
        return build_hierarchy(system, levels)

    monkeypatch.setattr(flow_multigrid, "build_flow_hierarchy", record_system)
    return systems


def test_presmoother_equals_its_formula(finest_systems):
    step_count = 18  # more than one vector of lanes
    problem = create_flow_problem((2, 2), alpha=0.1, times=create_times(step_count))
    dd_ocp.solve(problem, Multigrid(levels=2))
    (system,) = finest_systems
    with Operator(system) as operator:
        A = gather_dense_matrix(operator.mat)
        b, x = system.create_vector(), system.create_vector()
        b.array[:] = np.random.default_rng(0).normal(size=len(A))
        b.array[system.fixed_rows] = 0
        FlowLineSmoother(operator, 1).presmooth(b, x)
    lines = (
        np.arange(len(A)).reshape(2, -1, step_count).transpose(1, 0, 2).reshape(-1, 2 * step_count)
    )
    velocities, pressures = np.split(lines, [system.fields[0].dofs.size // step_count])
    velocities = velocities[~np.isin(velocities[:, 0], system.fixed_rows)]
    expected, inverse = np.zeros(len(A)), np.zeros_like(A)
    for rows in velocities:
        line = A[np.ix_(rows, rows)]
        expected[rows] += np.linalg.solve(line, b.array[rows] - A[rows] @ expected)
        K = line[step_count:, :step_count]
        smooth_K = (K[1, 1] + K[1, 0] * (1 - 1.5 / step_count)) * np.eye(step_count)
        line[step_count:, :step_count] = line[:step_count, step_count:] = smooth_K
        inverse[np.ix_(rows, rows)] = np.linalg.inv(line)
    for rows in pressures:
        basis = np.hstack([inverse @ A[:, rows], np.eye(len(A))[:, rows]])
        residual = np.append(np.zeros(len(rows)), b.array[rows] - A[rows] @ expected)
        expected += 0.75 * basis @ np.linalg.solve(basis.T @ A @ basis, residual)
    for actual_field, expected_field in zip(
        *map(system.split_fields, (x.array, expected)), strict=True
    ):
        assert abs(actual_field - expected_field).max() < 1e-4 * abs(expected_field).max()
    b.destroy()
    x.destroy()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("arguments", "max_iterations"),
    [
        ({}, 25),
        ({"closed": True}, 25),
        ({"alpha": 1e-8}, 55),
        ({"closed": True, "cells": (2, 2)}, 25),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ({"alpha": 1}, 25),
                ({"theta": 0.5}, 25),
                ({"theta": 0.5, "reynolds": 20}, 25),
                ({"closed": True, "reynolds": 50}, 30),
                ({"control": "bounded"}, 25),
                ({"control": "neumann", "alpha": 1e-6}, 35),
                ({"control": "dirichlet"}, 100),
                ({"control": "both"}, 25),
                ({"cells": (3, 3, 3)}, 30),
                ({"pressure": ("DG", 0)}, 25),
                ({"times": [0.1]}, 25),
            ]
        ),
    ],
    ids=str,
)
def test_multigrid_solves_each_kind_of_flow(arguments, max_iterations):
    assert_multigrid_solves(max_iterations, arguments)


@pytest.mark.slow
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("seed", range(8))
def test_multigrid_solves_random_flows(seed):
    arguments, rng = draw_flow_arguments(seed), np.random.default_rng(seed)
    arguments |= {
        "cells": tuple(
            min(n, 8 if len(arguments["cells"]) == 2 else 3) for n in arguments["cells"]
        ),
        "control": "local" if arguments["control"] == "numbers" else arguments["control"],
        "mixed": False,
        # An observed vorticity at a small alpha is one of the smoother's documented limits.
        "alpha": max(arguments["alpha"], 1e-1 if arguments["vorticity"] else 1e-4),
        "times": np.cumsum(rng.uniform(0.02, 0.1, rng.integers(2, 7))),
        "theta": rng.choice([0.5, 1]),
    }
    assert_multigrid_solves(100, arguments)


@pytest.mark.parallel(ranks=2)
def test_iterations_are_independent_of_mesh_and_steps():
    coarse_count = count_iterations((8, 8), 4)
    assert count_iterations((24, 24), 4) <= coarse_count + 3
    assert count_iterations((8, 8), 40) <= coarse_count + 3


@pytest.mark.parallel(ranks=2)
def test_an_enclosed_flow_stores_one_null_vector_for_all_steps(comm, finest_systems):
    problem = create_flow_problem((4, 4), closed=True, times=UNEQUAL_TIMES)
    dd_ocp.solve(problem, Multigrid(levels=2))
    (system,) = finest_systems
    assert [i for i, _ in system.null_space] == [1, 3]
    assert all(allgather_array(comm, vector).all() for _, vector in system.null_space)
