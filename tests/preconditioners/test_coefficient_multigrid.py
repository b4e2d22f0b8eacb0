"""Multigrid for a coefficient control."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import compute_relative_difference
from support.inverse import POINTS, assemble_plate_hessian, create_inverse_plate
from ufl import grad, inner

import dd_ocp
from dd_ocp._base.report import ProgressLogger
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._linear.settings import Settings
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._system.measurements.coupling import estimate_coupling_strength
from dd_ocp._system.operator import Operator
from dd_ocp._system.scaling import compute_field_scales


def test_coupling_strength_equals_its_dense_formula():
    system = assemble_plate_hessian(8)
    M, Q, K, B = (
        system.blocks[key].factor * system.blocks[key].matrix.to_scipy().toarray()
        for key in ((0, 0), (1, 1), (2, 0), (2, 1))
    )
    response = (~system.fields[0].fixed / np.diag(K))[:, None] * B
    misfit = response.T @ np.diag(np.abs(M).sum(axis=1)) @ response
    expected = (np.diag(misfit) / np.diag(Q)).max()
    assert estimate_coupling_strength(system) == pytest.approx(expected)
    assert estimate_coupling_strength(system.scale_fields([2, 30, 0.1])) == pytest.approx(expected)
    concave = replace(system, blocks=system.blocks | {(1, 1): system.blocks[1, 1] * -1.0})
    assert estimate_coupling_strength(concave) == np.inf


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("weight", "levels"), [(1.0, None), (1e3, 5)])
def test_cycle_is_symmetric(weight, levels):
    system = assemble_plate_hessian(64, weight=weight)
    system = system.fix_dofs(1, system.fields[1].dofs.points[:, 0] < 0.3)
    with Operator(system.scale_fields(compute_field_scales(system))) as operator:
        cycle = operator.register(Multigrid(levels=levels).build(SetupContext(operator, "test_")))
        a, b, Ba, Bb = (operator.register(system.create_vector()) for _ in range(4))
        a.array[:] = create_random_vector(system.comm, a.getLocalSize())
        b.array[:] = np.roll(a.array_r, 5)
        cycle.apply(a, Ba)
        cycle.apply_transpose(b, Bb)
        assert "by fields" in cycle.summary and "1 levels" not in cycle.summary
        assert b.dot(Ba) == pytest.approx(a.dot(Bb), abs=1e-8 * b.norm() * Ba.norm())


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("cells", "weight"),
    [(64, 1e3), (64, 1.0), (128, 0.1), pytest.param(256, 1.0, marks=pytest.mark.slow)],
)
def test_iteration_count_is_bounded_for_any_mesh_and_penalty(cells, weight):
    system = assemble_plate_hessian(cells, weight=weight)
    comm, scales = system.comm, compute_field_scales(system)
    expected = [np.sin(3 * f.dofs.points[:, 1]) * ~f.fixed for f in system.fields]
    expected = [scale * part for scale, part in zip(scales, expected, strict=True)]
    rhs = system.multiply_unconstrained(expected)
    squared_norm = sum(
        np.sum((s * r[~f.fixed]) ** 2) for s, r, f in zip(scales, rhs, system.fields, strict=True)
    )
    with LinearSolver(Settings(), ProgressLogger(comm), False) as solver:
        outcome = solver.solve(system, rhs, scales, 1e-8 * comm.allreduce(squared_norm) ** 0.5)
    assert outcome.solver_info["preconditioner"] == "multigrid"
    # With the weight 0.1, a level just below the limit of the coupling strength is smoothed.
    assert len(outcome.histories[-1]) <= (32 if weight < 1 else 25)
    assert outcome.step[1] == pytest.approx(expected[1], abs=1e-3 * scales[1])


@pytest.mark.slow
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("variant", ["p2", "dg0", "reaction", "advection", "source", "experiments"])
def test_multigrid_and_direct_find_the_same_coefficient(variant):
    p, dx = create_inverse_plate(40, degree=1 + (variant == "p2")), ufl.dx(degree=3)
    element = ("DG", 0) if variant == "dg0" else ("Lagrange", 1)
    controls = [
        fem.Function(fem.functionspace(p.mesh, element)) for _ in range(1 + (variant == "source"))
    ]
    k, x = controls[0], ufl.SpatialCoordinate(p.mesh)
    # With a weaker L2 penalty the cost has many local minima, and the two solves may differ.
    roughness = 3000 * k**2 * dx if variant == "dg0" else inner(grad(k), grad(k)) * dx
    cost = roughness + sum(u**2 * dx for u in controls)

    def create_residual(y, v, source):
        diffusion, reaction = (1, 5 * ufl.exp(k)) if variant == "reaction" else (ufl.exp(k), 0)
        advection = 3 * y.dx(0) if variant == "advection" else 0
        return (diffusion * inner(grad(y), grad(v)) + (reaction * y + advection - source) * v) * dx

    states, bcs = [p.y], p.bcs
    pde = [create_residual(p.y, p.v, 10 * controls[1] if variant == "source" else x[0])]
    if variant == "experiments":
        W = p.V.clone()
        states, bcs = [p.y, fem.Function(W)], [*bcs, fem.dirichletbc(0.0, p.domain.dofs(W), W)]
        pde.append(create_residual(states[1], ufl.TestFunction(W), 10))
        cost += 100 * (states[1] - 8 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 2 * dx
    sensors = dd_ocp.Observations(POINTS, POINTS[:, 1] ** 1.3, sigma=0.02, of=p.y)
    problem = dd_ocp.ControlProblem(
        cost, pde, state=states, control=controls, bcs=bcs, observations=sensors
    )
    result = dd_ocp.solve(problem, "multigrid")
    coefficient = k.copy()
    assert result.preconditioner == "multigrid"
    assert max(map(len, result.history)) <= 40
    for function in states + controls:
        function.x.array[:] = 0
    assert result.objective == pytest.approx(dd_ocp.solve(problem, "direct").objective, rel=1e-6)
    assert compute_relative_difference(coefficient, k) < 1e-5
