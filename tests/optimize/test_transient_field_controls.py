"""Field controls in time: the solvers for large systems, their storage and their memory."""

import gc
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dd_ocp
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linear import scaled_problem
from dd_ocp._optimize.inequality import damping
from dd_ocp._optimize.nonlinear.hessians import HessianAssembler


def create_heat_problem(comm, cells, steps, kind="source", max_state=None, cubic=0, **arguments):
    square = dd_ocp.TaggedMesh(mesh.create_unit_square(comm, cells, cells))
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    U = fem.functionspace(square.mesh, ("DG", 0)) if kind == "DG0" else V
    y, previous, u, v = fem.Function(V), fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    t, inverse_dt, alpha = (fem.Constant(square.mesh, float(c)) for c in (0, steps, 1e-4))
    x = ufl.SpatialCoordinate(square.mesh)
    reaction = cubic * y**3 if cubic else 0
    return dd_ocp.ControlProblem(
        ((y - t * x[0]) ** 2 + alpha * u**2) / 2 * ufl.dx,
        ((inverse_dt * (y - previous) + reaction - u) * v + ufl.dot(ufl.grad(y), ufl.grad(v)))
        * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, square.dofs(V, "boundary"), V)],
        time=dd_ocp.Time(end=1, steps=steps, previous=previous, t=t),
        constraints=[dd_ocp.Bound(y, upper=max_state)] if max_state else [],
        **arguments,
    )


CASES = {
    "bounds": {"lower": 2.0, "upper": 15.0},
    "DG0": {"kind": "DG0", "lower": 2.0, "upper": 15.0},
    "l1": {"l1": 1e-3, "upper": 15.0},
    "state": {"max_state": 0.4, "upper": 20.0},
}


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("case", "has_coarse_start"),
    [("bounds", True), ("DG0", True), ("l1", True), ("l1", False), ("state", False)],
)
def test_bounds_need_no_explicit_matrix_and_match_direct(comm, case, has_coarse_start, monkeypatch):
    cells, steps = 12, 5
    expected = dd_ocp.solve(create_heat_problem(comm, cells, steps, **CASES[case]), "direct")
    monkeypatch.setattr(scaled_problem, "SMALL_SYSTEM_SIZE", 0)
    monkeypatch.setattr(damping, "_MIN_LUMPED_NODES", 0 if has_coarse_start else np.inf)
    row_counts, build_explicit = [0], Kronecker.explicit.func

    def record_explicit_matrix(matrix):
        explicit = build_explicit(matrix)
        row_counts.append(comm.allreduce(explicit.pattern.shape[0]))
        return explicit

    monkeypatch.setattr(Kronecker.explicit, "func", record_explicit_matrix)
    result = dd_ocp.solve(create_heat_problem(comm, cells, steps, **CASES[case]), "multigrid")
    assert max(row_counts) < steps * (cells + 1) ** 2 / 2  # only a coarse level may be factorised
    assert (result.system, result.krylov, result.preconditioner) == ("2x2", "sbicg", "multigrid")
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert result.control.array == pytest.approx(expected.control.array, abs=1e-4)
    assert result.active == expected.active
    assert result.active["upper"] > 0
    if has_coarse_start:
        assert result.newton_steps < expected.newton_steps


def test_bicg_survives_the_breakdown_at_a_control_that_is_zero(comm, monkeypatch):
    monkeypatch.setattr(scaled_problem, "SMALL_SYSTEM_SIZE", 0)
    result = dd_ocp.solve(create_heat_problem(comm, 12, 5, l1=10.0), "multigrid")
    assert result.krylov == "sbicg"
    assert result.iterations < 30
    assert not result.control.array.any()
    # The state is zero, so the cost is the sum of tau t^2 / 6 over the steps.
    assert result.objective == pytest.approx(sum(n**2 for n in range(6)) / 5**3 / 6, rel=1e-10)


@pytest.mark.parallel(ranks=2)
def test_a_failed_step_restores_the_released_hessian(comm, monkeypatch):
    def solve_until_step_limit():
        with pytest.raises(dd_ocp.ConvergenceError, match="max_newton_steps") as failure:
            dd_ocp.solve(create_heat_problem(comm, 8, 6, cubic=50), max_newton_steps=2)
        return failure.value.result

    result = solve_until_step_limit()
    monkeypatch.setattr(HessianAssembler, "release_varying_blocks", lambda *_: nullcontext())
    expected = solve_until_step_limit()
    assert result.residual == pytest.approx(expected.residual, rel=1e-10)
    assert result.rounding_level == pytest.approx(expected.rounding_level, rel=1e-10, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "max_doubles"), [({}, 25), (CASES["bounds"], 40), ({"cubic": 50}, 50)]
)
def test_peak_memory_for_each_node_and_step(comm, arguments, max_doubles):
    cells, steps = 64, 64
    dd_ocp.solve(create_heat_problem(comm, 24, 20, **arguments))  # loads the kernels
    problem = create_heat_problem(comm, cells, steps, **arguments)
    gc.collect()
    tracemalloc.start()
    try:
        dd_ocp.solve(problem)
        peak_bytes = comm.allreduce(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    assert peak_bytes / (8 * steps * (cells + 1) ** 2) < max_doubles
