"""Stationary points that are no minimum, unbounded costs, and parameters that are undetermined."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy
import ufl
from dolfinx import fem
from mpi4py import MPI
from support import PROBLEMS, create_stokes_model, create_test_model
from support.inverse import assemble_plate_hessian

import dd_ocp
from dd_ocp._base.report import ProgressLogger
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.kkt import KKTConditions
from dd_ocp._optimize.second_order.tangent_space import TangentSpace
from dd_ocp._optimize.second_order.verification import SecondOrderTest
from dd_ocp._system.scaling import compute_field_scales

CELL_COUNT = 16
dx = ufl.dx


@pytest.fixture
def rod():
    """P1 functions on the unit interval, with the state fixed at both ends."""
    domain = create_box_mesh(MPI.COMM_WORLD, [CELL_COUNT], None, None)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(0.0, domain.dofs(V), V)]

    def solve(cost, source, control=u, **options):
        pde = (y.dx(0) * v.dx(0) - source * v) * dx
        problem = dd_ocp.ControlProblem(cost, pde, state=y, control=control, bcs=bcs, **options)
        return dd_ocp.solve(problem)

    x = ufl.SpatialCoordinate(domain.mesh)[0]
    return SimpleNamespace(domain=domain, mesh=domain.mesh, V=V, x=x, y=y, u=u, v=v, solve=solve)


def compute_critical_alpha():
    """Return ``1 / lambda_min^2``, below which ``-|y|^2 + alpha |u|^2`` is unbounded below."""
    cosine = np.cos(np.pi / CELL_COUNT)
    return (6 * CELL_COUNT**2 * (1 - cosine) / (2 + cosine)) ** -2


@pytest.mark.parallel(ranks=3)
def test_a_concave_misfit_is_rejected_exactly_when_the_cost_is_unbounded(rod):
    alpha = fem.Constant(rod.mesh, 1.01 * compute_critical_alpha())
    cost = (-(rod.y**2) + alpha * rod.u**2) * dx
    assert rod.solve(cost, rod.u).objective == 0
    alpha.value = 0.99 * compute_critical_alpha()
    with pytest.raises(dd_ocp.InputError, match=r"unbounded below.*tracking"):
        rod.solve(cost, rod.u)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("bounds", [{}, {"lower": 0}, {"upper": 1}], ids=str)
def test_an_unbounded_cross_term_is_rejected_despite_a_one_sided_bound(rod, bounds):
    cost = ((rod.y - 1) ** 2 + 1e-4 * rod.u**2 - 2 * rod.y * rod.u) * dx
    with pytest.raises(dd_ocp.InputError, match=r"unbounded below.*mixed"):
        rod.solve(cost, rod.u, **bounds)
    assert not rod.u.x.array.any()


@pytest.mark.parallel(ranks=3)
def test_a_concave_cost_within_two_bounds_ends_at_the_farther_one(rod):
    amplitude = dd_ocp.parameters(rod.mesh)
    cost = (-(rod.y**2) + 1e-4 * amplitude**2) * dx
    result = rod.solve(cost, amplitude, amplitude, lower=-1, upper=3)
    assert result.controls["control"]["values"] == [3]


def test_a_quartic_cost_that_is_unbounded_is_rejected(rod):
    amplitude = dd_ocp.parameters(rod.mesh)
    with pytest.raises(dd_ocp.InputError, match="unbounded below"):
        rod.solve((-(rod.y**2) - rod.y**4 + 1e-4 * amplitude**2) * dx, amplitude, amplitude)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("source", "expected"), [(lambda p: 1 - ufl.cos(p), np.pi / 2), (lambda p: p**3, 1)]
)
def test_a_parameter_without_a_gradient_at_zero_is_fitted(rod, source, expected):
    """P1 elements are nodally exact for the source 1, whose state is ``x (1 - x) / 2``."""
    parameter = dd_ocp.parameters(rod.mesh)
    sensors = dd_ocp.Observations([[0.25], [0.5]], [3 / 32, 1 / 8])
    result = rod.solve(0, source(parameter), parameter, observations=sensors)
    assert np.abs(result.controls["control"]["values"]) == pytest.approx([expected], rel=1e-6)


def test_a_parameter_may_have_a_nonconvex_penalty(rod):
    parameter = dd_ocp.parameters(rod.mesh)
    sensors = dd_ocp.Observations([[0.5]], [0.0])
    result = rod.solve((parameter**2 - 1) ** 2 * dx, 8 * parameter, parameter, observations=sensors)
    assert np.square(result.controls["control"]["values"]) == pytest.approx([3 / 4])


def test_a_minimum_at_which_a_parameter_has_no_first_order_effect_is_accepted(rod):
    angle = dd_ocp.parameters(rod.mesh)
    sensors = dd_ocp.Observations([[0.5]], [1.0])
    result = rod.solve(0, ufl.cos(angle), angle, observations=sensors)
    assert result.objective == pytest.approx((1 - 1 / 8) ** 2 / 2)


@pytest.mark.parallel(ranks=3)
def test_double_well_optimum_from_zero_matches_that_from_a_positive_guess(rod):
    cost = ((rod.y**2 - 1) ** 2 + 0.5e-4 * rod.u**2) * dx
    actual = rod.solve(cost, rod.u).objective
    rod.y.x.array[:], rod.u.x.array[:] = 1, 10
    assert actual == pytest.approx(rod.solve(cost, rod.u).objective, rel=1e-7)
    assert actual < 0.35  # the zero start has the cost 1


def test_newton_escapes_a_saddle_point_of_a_transient_problem(rod):
    """With no flux, the uniform state is ``p^2 t``, and the measurement requires ``p^2 = 4``."""
    previous, parameter = fem.Function(rod.V), dd_ocp.parameters(rod.mesh)
    pde = ((4 * (rod.y - previous) - parameter**2) * rod.v + rod.y.dx(0) * rod.v.dx(0)) * dx
    problem = dd_ocp.ControlProblem(
        0,
        pde,
        state=rod.y,
        control=parameter,
        observations=dd_ocp.Observations([[0.3]], [2.0], times=[0.5]),
        time=dd_ocp.Time(end=1, steps=4, previous=previous, steady_controls=[parameter]),
    )
    assert np.abs(dd_ocp.solve(problem).controls["control"]["values"]) == pytest.approx([2])


@pytest.mark.parallel(ranks=3)
def test_error_names_the_undetermined_combination_of_two_sources(rod):
    """At the midpoint, the sources 1 and x give the states 1/8 and 1/16."""
    a, b = (dd_ocp.parameters(rod.mesh, name=name) for name in "ab")
    sensors = dd_ocp.Observations([[0.5]], [1.0])
    with pytest.raises(dd_ocp.InputError, match="changing 'a' by 1 and 'b' by -2 leaves"):
        rod.solve(0, a + b * rod.x, [a, b], observations=sensors)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_two_sensors_determine_two_sources_in_any_units(rod, unit):
    amplitudes, nodes = dd_ocp.parameters(rod.mesh, 2), np.array([0.5, 0.5625])
    measurements = 3 * nodes * (1 - nodes) / 2 + 2 * nodes * (1 - nodes**2) / 6
    source = amplitudes[0] + fem.Constant(rod.mesh, unit) * amplitudes[1] * rod.x
    sensors = dd_ocp.Observations(nodes[:, None], measurements)
    result = rod.solve(0, source, amplitudes, observations=sensors)
    assert result.controls["control"]["values"] == pytest.approx([3, 2 / unit], rel=1e-5)


def test_bounds_or_a_constraint_may_determine_what_the_sensor_does_not(rod):
    a, b = (dd_ocp.parameters(rod.mesh, name=name) for name in "ab")
    arguments, sensors = (0, a + b * rod.x, [a, b]), dd_ocp.Observations([[0.5]], [1.0])
    assert rod.solve(*arguments, observations=sensors, upper=1).objective == pytest.approx(
        (1 - 3 / 16) ** 2 / 2
    )
    equal = dd_ocp.Integral((a - b) * dx, lower=0, upper=0)
    result = rod.solve(*arguments, observations=sensors, constraints=[equal])
    assert result.controls["a"]["values"] == pytest.approx([16 / 3])


@pytest.mark.parallel(ranks=3)
def test_a_product_of_two_parameters_determines_neither(rod):
    factors = dd_ocp.parameters(rod.mesh, 2, name="p")
    factors.x.array[:] = 1
    with pytest.raises(dd_ocp.InputError, match=r"'p'\[\d\] by 1 and 'p'\[\d\] by -\d"):
        rod.solve((rod.y - rod.x * (1 - rod.x)) ** 2 * dx, factors[0] * factors[1], factors)


@pytest.mark.parametrize("is_field", [False, True])
def test_conductivity_scale_is_undetermined_without_a_source(rod, is_field):
    k = fem.Function(rod.V, name="k") if is_field else dd_ocp.parameters(rod.mesh, name="k")
    boundary_values = fem.Function(rod.V)
    boundary_values.interpolate(lambda x: x[0])
    problem = dd_ocp.ControlProblem(
        1e-3 * k.dx(0) ** 2 * dx if is_field else 0,
        ufl.exp(k) * rod.y.dx(0) * rod.v.dx(0) * dx,
        state=rod.y,
        control=k,
        bcs=[fem.dirichletbc(boundary_values, rod.domain.dofs(rod.V))],
        observations=dd_ocp.Observations([[0.5]], [0.4]),
    )
    with pytest.raises(dd_ocp.InputError, match=r"do not determine.*'k' by 1 leaves"):
        dd_ocp.solve(problem)


def test_error_names_time_steps_after_the_last_measurement(rod):
    previous, power = fem.Function(rod.V), dd_ocp.parameters(rod.mesh, name="power")
    problem = dd_ocp.ControlProblem(
        0,
        ((3 * (rod.y - previous) - power) * rod.v + rod.y.dx(0) * rod.v.dx(0)) * dx,
        state=rod.y,
        control=power,
        observations=dd_ocp.Observations([[0.3]] * 2, [1.0, 3.0], times=[1 / 3, 2 / 3]),
        time=dd_ocp.Time(end=1, steps=3, previous=previous),
    )
    with pytest.raises(dd_ocp.InputError, match="changing 'power' at t = 1 by 1 leaves"):
        dd_ocp.solve(problem)


@pytest.mark.parametrize("name", [*PROBLEMS, "stokes", "h1", "tv", "time"])
def test_the_linear_problems_of_a_problem_file_are_provably_convex(name):
    changes = {
        "h1": {"control": {"kind": "neumann", "h1": 1e-3}, "boundary": []},
        "tv": {"control": {"tv": 1e-3}},
        "time": {"time": {"end": 1, "steps": 2, "scheme": "crank-nicolson"}},
    }
    if name == "stokes":
        case = create_stokes_model(cells=2)
    else:
        case = create_test_model(
            name if name in PROBLEMS else "distributed", cells=4, **changes.get(name, {})
        )
    assert LagrangianForms(case.problem.spec()).prove_convexity().is_convex


def test_provably_convex_problem_needs_no_curvature_solve(monkeypatch):
    monkeypatch.delattr(TangentSpace, "solve")
    assert dd_ocp.solve(create_test_model(control={"upper": 15}).problem).converged


@pytest.mark.parallel(ranks=3)
def test_convexity_is_proven_only_for_convex_terms(rod):
    y, u, x, weight = rod.y, rod.u, rod.x, fem.Function(rod.V)
    weight.interpolate(lambda x: x[0] - 0.01)  # negative on one rank only
    gradient = ufl.grad(y)
    convex = [
        (1 + ufl.sin(x)) * y * y / 2,
        (weight + 0.01) * (y - u) ** 4,
        ufl.inner(x * gradient, gradient) - 3 * y,
        ufl.sqrt(ufl.dot(gradient, gradient) + 1e-3),
        ufl.exp(y) + ufl.max_value(y - 1, 0) ** 2,
    ]
    nonconvex = [
        weight * y**2,
        y**2 / (x - 2),
        y * u,
        y**3,
        (y**2 - 1) ** 2,
        ufl.sqrt(y**2 - 1),
        ufl.conditional(y > 0, 1, y**2),
        ufl.dot(ufl.as_vector([y, u]), ufl.as_vector([u, y])),
    ]

    def is_proven(term):
        cost, pde = (term + u**2) * dx, (y - u) * rod.v * dx
        problem = dd_ocp.ControlProblem(cost, pde, state=y, control=u)
        return LagrangianForms(problem.spec()).prove_convexity().is_convex

    assert [is_proven(term) for term in convex] == [True] * len(convex)
    assert [is_proven(term) for term in nonconvex] == [False] * len(nonconvex)


@pytest.mark.slow
def test_the_critical_alpha_holds_under_multigrid():
    """The least eigenvalue of the bilinear Laplacian, twice that in 1D, comes from SciPy."""
    case = create_test_model(cells=64, mesh={"cell": "quadrilateral"}).problem
    alpha_factors = (1.02, 0.98)
    stiffness = scipy.linalg.toeplitz([2, -1, *[0] * 61]) * 64
    mass = scipy.linalg.toeplitz([4, 1, *[0] * 61]) / (6 * 64)
    critical_alpha = (2 * scipy.linalg.eigvalsh(stiffness, mass)[0]) ** -2
    y, u = case.state, case.control
    alpha = fem.Constant(y.function_space.mesh, alpha_factors[0] * critical_alpha)
    cost = (-((y - 1) ** 2) + alpha * u**2) * dx
    problem = dd_ocp.ControlProblem(cost, case.pde, state=y, control=u, bcs=case.bcs)
    assert dd_ocp.solve(problem).converged
    alpha.value = alpha_factors[1] * critical_alpha
    with pytest.raises(dd_ocp.InputError, match="unbounded below"):
        dd_ocp.solve(problem)


def test_semilinear_problem_with_convex_lagrangian_needs_no_curvature_solve(monkeypatch):
    monkeypatch.delattr(TangentSpace, "solve")
    assert dd_ocp.solve(create_test_model(state={"nonlinearity": "state^3"}).problem).converged


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("eigenvalue", [0.6, 0.01, -0.01, -3.0])
def test_inexact_screening_accepts_only_a_clearly_positive_curvature(eigenvalue):
    """``H = G - c e e^T`` has one eigenvalue ``1 - c e^T G^-1 e``, for one control dof ``e``."""
    system = assemble_plate_hessian(64)
    comm, kkt = system.comm, KKTConditions(system, compute_field_scales(system), None)
    unit_vector = 1.0 * np.isclose(system.fields[1].dofs.points[:, :2], [0.25, 0.5]).all(axis=1)
    with LinearSolver(Settings("direct"), ProgressLogger(comm), False) as solver:
        rhs = [0 * unit_vector, unit_vector, 0 * unit_vector]
        response = TangentSpace(kkt, solver, None).solve(rhs, 1e-10)[1]
    shift = (eigenvalue - 1) / comm.allreduce(unit_vector @ response) * unit_vector
    hessian = system.add_diagonal(1, shift)
    last_system = replace(system, blocks=system.blocks | {(1, 1): system.blocks[1, 1] * 1.3})
    with LinearSolver(Settings(), ProgressLogger(comm), False) as solver:
        TangentSpace(kkt.with_system(last_system), solver, None).solve(rhs, 0.1)
        space = TangentSpace(kkt, solver, None)
        assert space.is_clearly_positive(hessian) == (eigenvalue > 0.5)
        assert space.find_least_curvature(hessian, -1e-4)[0] == pytest.approx(eigenvalue, abs=1e-3)


@pytest.mark.parametrize(("target", "is_saddle"), [(1.0, True), (-1.0, False)])
def test_the_last_hessian_screens_a_transient_stationary_point(rod, target, is_saddle, monkeypatch):
    """Zero is stationary. It is a saddle point if the target of the state's square is positive."""
    lagged_results, passes_screening = [], SecondOrderTest.passes_screening

    def record_screening(test, cone):
        has_passed = passes_screening(test, cone)
        lagged_results.extend([has_passed] if test.lagged_hessian else [])
        return has_passed

    monkeypatch.setattr(SecondOrderTest, "passes_screening", record_screening)
    y, u, v, previous = rod.y, rod.u, rod.v, fem.Function(rod.V)
    problem = dd_ocp.ControlProblem(
        ((y**2 - fem.Constant(rod.mesh, target)) ** 2 + 1e-2 * u**2) * dx,
        ((3 * (y - previous) + y**3 - u) * v + y.dx(0) * v.dx(0)) * dx,
        state=y,
        control=u,
        time=dd_ocp.Time(end=1, steps=3, previous=previous),
    )
    objective = dd_ocp.solve(problem).objective
    assert lagged_results[0] != is_saddle
    assert objective < 0.1 if is_saddle else objective == pytest.approx(1)
