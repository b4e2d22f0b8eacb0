"""The reduced-space method for scalar controls in time, against all-at-once solves."""

import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import random_schedules
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support.problem_files import build_case

import dd_ocp
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._optimize.reduced.scalar import subproblem

HEATERS = """
mesh.cells = [8, 8]
time = {end = 1, steps = 30}
boundary = [{on = "top", transfer = 3, ambient = 0}]
control = [
  {name = "a", on = "x < 0.3", element = "constant", alpha = 1e-5, lower = 0, upper = 12},
  {name = "b", on = "x > 0.7", element = "constant", alpha = 1e-5, lower = 0, upper = 12},
]
objective = {on = "y > 0.5", target = "min(4*t, 1) * (1 + x)"}
"""
FLOW = """
mesh = {box = [[0, 0], [2, 1]], cells = [6, 3]}
time = {end = 1, steps = 24}
state = {equation = "stokes", diffusion = 0.1}
boundary = [
  {on = "left", dirichlet = ["4*y*(1-y)*t", 0]}, {on = ["top", "bottom"], dirichlet = [0, 0]}
]
control = {on = "x < 1 and y < 0.4", element = "constant", alpha = 1e-3}
objective = {on = "x > 1", target = ["8*y^2*(1-y)*t", 0]}
"""
STRUCTURE = """
mesh = {box = [[0, 0], [2, 1]], cells = [6, 3]}
time = {end = 4e-3, steps = 30, scheme = "crank-nicolson"}
state = {equation = "elasticity", young = 2e11, poisson = 0.3, inertia = 8000}
boundary = [{on = "left", dirichlet = [0, 0]}]
control = {on = "x > 1", element = "constant", alpha = 1e-24}
objective = {target = ["1e-3*x*t", "0.1*x^2*t"]}
"""


def solve_file(text, *overrides):
    return build_case(text, *overrides).create_solver().solve()


def get_schedules(result):
    return np.concatenate([np.ravel(summary["values"]) for summary in result.controls.values()])


def assert_same_optimum(actual, expected, tolerance=1e-5):
    assert (actual.preconditioner, expected.preconditioner) == ("time-stepping", "direct")
    assert actual.objective == pytest.approx(expected.objective, rel=1e-7)
    schedules = get_schedules(expected)
    assert get_schedules(actual) == pytest.approx(schedules, abs=tolerance * abs(schedules).max())


@pytest.fixture
def rod():
    """An insulated rod with one heater, so that its mean temperature sums the power."""
    domain = dd_ocp.TaggedMesh(mesh.create_unit_interval(MPI.COMM_WORLD, 8))
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u, dx = dd_ocp.parameters(domain.mesh, name="power"), ufl.dx(domain.mesh)
    target, alpha, capacity = (fem.Constant(domain.mesh, value) for value in (1.0, 1e-2, 10.0))
    pde = (capacity * (y - previous) * v + y.dx(0) * v.dx(0) - u * v) * dx

    def create_problem(extra_pde=0, update=None, **options):
        cost = ((y - target) ** 2 + alpha * u**2) / 2 * dx
        time = dd_ocp.Time(end=1, steps=10, previous=previous, update=update)
        return dd_ocp.ControlProblem(
            cost, pde + extra_pde, state=y, control=u, time=time, **options
        )

    return SimpleNamespace(**locals())


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "seed", [2, 5, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 36))]
)
def test_optimum_matches_the_all_at_once_solve(seed):
    result, errors = random_schedules.compute_errors(random_schedules.draw_case(seed))
    assert result.preconditioner == "time-stepping"
    assert all(errors[key] <= limit for key, limit in random_schedules.TOLERANCES.items()), errors


@pytest.mark.parallel(ranks=3)
def test_summaries_and_fields_match_the_all_at_once_solve(monkeypatch):
    constraints = (
        'constraint = [{name = "mains", of = ["a", "b"], integral = true, upper = 5.5}, '
        '{name = "overshoot", of = "state", upper = 2}]'
    )
    with monkeypatch.context() as patch:  # no matrix over all steps may be assembled
        patch.delattr(DiscreteModel, "assemble_hessian")
        actual = solve_file(HEATERS, constraints)
    expected = solve_file(HEATERS, constraints, "solver.preconditioner=direct")
    assert_same_optimum(actual, expected)
    assert actual.newton_steps <= 3 and actual.residual <= 1e-8 + actual.rounding_level
    assert actual.active == expected.active and actual.active["upper"]
    assert list(actual.constraints) == list(expected.constraints)
    for name, summary in expected.constraints.items():
        assert summary["active"] and actual.constraints[name].keys() == summary.keys()
        for key in ("value", "nodes", "multiplier", "multipliers"):
            assert actual.constraints[name][key] == pytest.approx(summary[key], 1e-4, 1e-9)
    assert actual.adjoint.array == pytest.approx(expected.adjoint.array, abs=1e-7)
    multipliers = expected.multipliers["overshoot"].array
    assert actual.multipliers["overshoot"].array == pytest.approx(multipliers, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("text", "overrides"),
    [
        (FLOW, []),
        (FLOW, ["state.equation=navier-stokes", "time.steps=8"]),
        (STRUCTURE, []),
        (HEATERS, ["state.inertia=0.01", "state.degree=2"]),
    ],
    ids=["stokes", "navier-stokes", "vibration", "wave"],
)
def test_several_states_match_the_all_at_once_solve(text, overrides):
    actual = solve_file(text, *overrides)
    assert_same_optimum(actual, solve_file(text, *overrides, "solver.preconditioner=direct"))
    assert actual.newton_steps <= 6


def test_an_inaccurate_model_changes_only_the_step_count(monkeypatch):
    expected = solve_file(HEATERS)
    monkeypatch.setattr(subproblem, "_LINEAR_TOLERANCE", 3e-2)
    actual = solve_file(HEATERS)
    assert actual.preconditioner == "time-stepping" and actual.newton_steps > expected.newton_steps
    assert get_schedules(actual) == pytest.approx(get_schedules(expected), abs=1e-4)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("is_integral", [False, True])
def test_error_names_the_constraints_that_cannot_hold(rod, is_integral):
    """The first step raises the temperature by a tenth of the power."""
    constraint = (
        dd_ocp.Integral(rod.y * rod.dx, lower=0.2, name="warm")
        if is_integral
        else dd_ocp.Bound(rod.y, lower=0.2, name="warm")
    )
    message = "the bounds of 'power' and the constraint 'warm' cannot both hold"
    with pytest.raises(dd_ocp.InputError, match=message):
        dd_ocp.solve(rod.create_problem(upper=1.999, constraints=[constraint]))
    result = dd_ocp.solve(rod.create_problem(upper=2.001, constraints=[constraint]))
    assert result.preconditioner == "time-stepping"
    assert get_schedules(result)[0] == pytest.approx(2.001)


def test_nonlinear_constraints_that_cannot_hold_end_the_iteration(rod):
    bound = dd_ocp.Bound(rod.y, lower=0.5, name="warm")
    problem = rod.create_problem(rod.y**3 * rod.v * rod.dx, upper=2, constraints=[bound])
    with pytest.raises(dd_ocp.ConvergenceError, match="'warm' cannot both hold"):
        dd_ocp.solve(problem)


def test_a_nonconvex_cost_is_unbounded_or_ends_at_the_bounds(rod):
    rod.alpha.value = -1.0
    with pytest.raises(dd_ocp.InputError, match="unbounded below"):
        dd_ocp.solve(rod.create_problem())
    rod.target.value = 0.0  # the zero control is then a maximum
    result = dd_ocp.solve(rod.create_problem(lower=-1, upper=1))
    assert result.preconditioner == "time-stepping"
    assert np.abs(get_schedules(result)) == pytest.approx(np.ones(10))


def test_a_singular_step_falls_back_to_all_steps_at_once(rod):
    """Without a capacity, only the cost fixes the temperature, and the power must vanish."""
    rod.capacity.value = 0.0
    result = dd_ocp.solve(rod.create_problem())
    assert result.preconditioner != "time-stepping"
    assert result.state.array[1:] == pytest.approx(1)


def test_a_costly_control_causes_a_warning(rod):
    rod.alpha.value = 1e3
    with pytest.warns(dd_ocp.OcpWarning, match="does next to nothing"):
        dd_ocp.solve(rod.create_problem())


def test_repeated_solves_start_from_the_last_optimum(rod):
    solver = dd_ocp.Solver(rod.create_problem(upper=3))
    first = solver.solve()
    state = first.state.array.copy()
    assert solver.solve().newton_steps == 0
    rod.target.value = 2.0
    assert_same_optimum(solver.solve(), dd_ocp.solve(rod.create_problem(upper=3), "direct"))
    assert np.array_equal(first.state[10].x.array, state[10])


def test_an_interrupted_run_resumes_to_the_same_optimum(rod, tmp_directory):
    call_count, last_call = 0, None

    def count_call(_):
        nonlocal call_count
        call_count += 1
        if call_count == last_call:
            os.kill(os.getpid(), signal.SIGTERM)

    def solve(**options):
        rod.y.x.array[:] = rod.u.x.array[:] = 0
        return dd_ocp.solve(rod.create_problem(rod.y**3 * rod.v * rod.dx, count_call), **options)

    expected = solve()
    call_count, last_call = 0, 2 * call_count // 3
    with pytest.raises(dd_ocp.OcpError, match="SIGTERM"):
        solve(checkpoint=tmp_directory / "run")
    actual = solve(checkpoint=tmp_directory / "run", resume=True)
    assert actual.optimality[0] == pytest.approx(expected.optimality[0])
    assert get_schedules(actual) == pytest.approx(get_schedules(expected), abs=1e-5)
    with pytest.raises(dd_ocp.ConvergenceError, match="max_newton_steps = 1"):
        solve(max_newton_steps=1)


@pytest.mark.parallel(ranks=2)
def test_forward_steps_through_time_for_a_local_control_field():
    control = 'control = {on = "x < 0.3", alpha = 1e-5, upper = 1}'
    constraint = 'constraint = [{name = "overshoot", of = "state", upper = 0.1}]'
    actual, expected = (
        build_case(HEATERS, control, constraint, f"solver.preconditioner={method}")
        .create_solver()
        .forward(2.0)
        for method in ("auto", "direct")
    )
    assert (actual.preconditioner, expected.preconditioner) == ("time-stepping", "direct")
    assert actual.cost == pytest.approx(expected.cost) and actual.controls == expected.controls
    assert actual.adjoint.array == pytest.approx(expected.adjoint.array)
    value = expected.constraints["overshoot"]["value"]
    assert actual.constraints["overshoot"]["value"] == pytest.approx(value)
