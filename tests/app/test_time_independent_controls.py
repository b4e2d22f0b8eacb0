"""Initial controls and coefficients: their regions, and constraints that depend on the time."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.problem_files import build_case, solve_problem

import dd_ocp

slow = pytest.mark.slow

INITIAL = """
mesh.cells = [8]
time = {end = 1, steps = 4, scheme = "crank-nicolson"}
control = {kind = "initial", on = "x > 0.5", alpha = 1}
objective.target = 1
"""
# The state decreases in k, so the optimal k is at its tightest upper bound.
COEFFICIENT = """
mesh.cells = [8]
time = {end = 1, steps = 4}
state.source = 1
boundary = [{on = "boundary", dirichlet = 0}]
control = {name = "k", kind = "diffusion", element = "constant", alpha = 1e-8}
objective.target = 0
"""


def assert_support_is_right_half(function):
    x, values = function.function_space.tabulate_dof_coordinates()[:, 0], function.x.array
    assert np.array_equal(values != 0, x > 0.5 - 1e-9)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "overrides",
    [
        [],
        pytest.param(["state.degree=2"], marks=slow),
        ["control.lower=0.1"],
        pytest.param(["control.start=3", "state.nonlinearity=state^3"], marks=slow),
        ["constraint=[{of='control', integral=true, lower=0.4}]"],
    ],
)
def test_initial_control_is_zero_outside_its_region(overrides):
    assert_support_is_right_half(solve_problem(INITIAL, *overrides).state[0])


@pytest.mark.parallel(ranks=3)
def test_forward_solve_restricts_initial_control_to_its_region():
    assert_support_is_right_half(build_case(INITIAL).create_solver().forward(2.0).state[0])


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["control.upper=1.25 - t"], 0.25),
        (["control.upper=0.25 + abs(t - 0.5)"], 0.25),
        pytest.param(["control.upper=1.25 - t", "time.scheme=crank-nicolson"], 0.375, marks=slow),
        (["constraint=[{of='k', upper='1.25 - t'}]", "control.start=1"], 0.25),
        (["constraint=[{of='k', upper='1.25 - t', integral=true}]"], 0.25),
        (["constraint=[{of='k', upper=0.25, integral=true}]"], 0.25),
    ],
)
def test_coefficient_satisfies_bound_of_every_step(overrides, expected):
    result = solve_problem(COEFFICIENT, *overrides)
    assert result.controls["k"]["max"] == pytest.approx(expected)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("integral", ["false", "true"])
def test_bounds_that_conflict_between_steps_are_rejected(integral):
    constraint = f"constraint=[{{of='k', lower='t', upper='t + 0.1', integral={integral}}}]"
    with pytest.raises(dd_ocp.InputError, match="cannot hold in all steps"):
        solve_problem(COEFFICIENT, constraint)


@pytest.mark.parallel(ranks=3)
def test_integral_of_scalar_coefficient_is_bounded_in_vector_problem():
    overrides = "mesh.cells=[2, 2]", "state={equation='elasticity', source=[1, 0]}"
    constraint = "constraint=[{of='k', upper='1.25 - t', integral=true}]"
    case = build_case(COEFFICIENT, *overrides, "control.kind=young", constraint)
    assert [constraint.name for constraint in case.model.problem.spec().integrals] == [
        "constraint.0"
    ]


def build_uniform_problem(comm):
    """Return a rod whose state stays uniform, and a step's equation without a source."""
    msh = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, previous, u = (fem.Function(V) for _ in range(3))
    v = ufl.TestFunction(V)
    return y, previous, u, v, fem.Constant(msh, 0.0), 4 * (y - previous) * v * ufl.dx


@pytest.mark.parallel(ranks=3)
def test_l1_weight_of_steady_control_is_summed_over_steps(comm):
    y, previous, u, v, t, pde = build_uniform_problem(comm)
    time = dd_ocp.Time(
        end=1, steps=4, previous=previous, t=t, final=(y - 2) ** 2 / 2 * ufl.dx, steady_controls=[u]
    )
    problem = dd_ocp.ControlProblem(
        u**2 / 2 * ufl.dx, pde - u * v * ufl.dx, state=y, control=u, l1=t, time=time
    )
    # y(1) = u, so u minimises (u - 2)^2 / 2 + u^2 / 2 + mean(t_n) u.
    assert dd_ocp.solve(problem).control.x.array == pytest.approx((2 - 0.625) / 2)


@pytest.mark.parallel(ranks=2)
def test_initial_control_is_restricted_by_indicator_and_bounded_in_every_step(comm):
    y, previous, u, _, t, pde = build_uniform_problem(comm)
    x = ufl.SpatialCoordinate(y.function_space.mesh)[0]
    final = ufl.conditional(x > 0.5, 1e-3, 0) * u**2 * ufl.dx
    time = dd_ocp.Time(end=1, steps=4, previous=previous, t=t, final=final, initial_control=u)
    cost = (previous - 2) ** 2 * ufl.dx
    problem = dd_ocp.ControlProblem(cost, pde, state=y, control=u, upper=1.25 - t, time=time)
    result = dd_ocp.solve(problem)
    assert_support_is_right_half(result.control)
    assert result.controls["control"]["max"] == pytest.approx(0.25)
