"""Behaviour of the methods for constraints. The random problems test their optima."""

import numpy as np
import pytest
import ufl
from support import CENTER_REGION, allgather_array, compute_relative_difference, create_test_model

import dd_ocp
from dd_ocp import Bound, Integral
from dd_ocp._optimize.inequality import damping, interior, quadratic
from dd_ocp._optimize.inequality.boundary_contact import BoundaryContact
from dd_ocp.pc import Multigrid

WAVE = {"target": "sin(2*pi*x*y)"}


def create_constrained_problem(constraints, name="distributed", **changes):
    """Return the model problem ``name``, with the constraints ``constraints(state, control)``."""
    problem = create_test_model(name, objective=WAVE, **changes).problem
    y, u, spec = problem.state, problem.control, problem.spec()
    inequalities = {
        "lower": spec.lower[0],
        "upper": spec.upper[0],
        "constraints": constraints(y, u),
    }
    return dd_ocp.ControlProblem(
        problem.cost, problem.pde, state=y, control=u, bcs=problem.bcs, **inequalities
    )


def create_state_bound(y, u):
    return [Bound(y, upper=0.25, name="ceiling")]


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("config", [Multigrid(), Multigrid(compiled=False)])
def test_a_bound_on_the_state_takes_few_steps_on_any_mesh(comm, config):
    for cells in (64, 128):
        result = dd_ocp.solve(create_constrained_problem(create_state_bound, cells=cells), config)
        assert result.preconditioner == "multigrid"
        assert result.newton_steps <= 12
        assert result.iterations <= 30
        state, multiplier = (
            allgather_array(comm, f.x.array) for f in (result.state, result.multipliers["ceiling"])
        )
        assert state.max() <= 0.25 * (1 + 1e-8)
        assert multiplier.min() >= 0
        assert state[multiplier > 0] == pytest.approx(0.25, rel=1e-8)
        if cells == 64:
            assert result.objective == pytest.approx(1.300583678e-01, rel=1e-8)


def test_nested_iteration_and_interior_point_find_the_same_optimum(monkeypatch, capfd):
    def create_state_bounds(y, u):
        x = ufl.SpatialCoordinate(y.function_space.mesh)[0]
        return [Bound(y, lower=-0.1, upper=0.1 + 0.3 * x)]

    problem = create_constrained_problem(create_state_bounds, cells=40)
    nested = dd_ocp.solve(problem, verbose=True)
    assert "interior-point" not in capfd.readouterr().out
    monkeypatch.setattr(quadratic, "compute_coarse_start", lambda *_: None)
    interior_point = dd_ocp.solve(problem, verbose=True)
    assert "interior-point" in capfd.readouterr().out
    assert compute_relative_difference(nested.control, interior_point.control) < 1e-6


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "control",
    [
        {"lower": -20, "upper": 40},
        {"lower": -20, "upper": 40, "element": "DG0", "l1": 1e-4},
        {"upper": 40, "on": CENTER_REGION},
        {"lower": -3, "upper": 2},  # which leaves no free dof on the coarse level
    ],
)
def test_coarse_levels_and_lumping_save_steps_to_the_same_optimum(monkeypatch, control):
    problem = create_test_model(cells=48, alpha=1e-6, control=control, objective=WAVE).problem
    expected = dd_ocp.solve(problem, "direct")
    monkeypatch.setattr(damping, "_MIN_LUMPED_NODES", 0)
    result = dd_ocp.solve(problem, "multigrid")
    assert result.newton_steps < expected.newton_steps
    assert result.active == expected.active
    assert compute_relative_difference(result.control, expected.control) < 1e-6


def create_heated_wall_problem(max_flux, source=0, ceiling=1):
    """Return a problem with a bounded flux through the bottom, and a ceiling on the state."""
    case = create_test_model(
        cells=48,
        state={"source": source},
        boundary=[{"on": "top", "dirichlet": 0}],
        control={"kind": "neumann", "on": "bottom", "lower": -50, "upper": max_flux},
        objective={"on": "y > 0.5", "target": "0.1 + 0.3*x"},
    )
    problem, spec = case.problem, case.problem.spec()
    return dd_ocp.ControlProblem(
        problem.cost,
        problem.pde,
        state=problem.state,
        control=problem.control,
        bcs=problem.bcs,
        lower=spec.lower[0],
        upper=spec.upper[0],
        constraints=[Bound(problem.state, upper=ceiling, name="ceiling")],
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("max_flux", [100, 1.5])
def test_active_sets_solve_a_state_bound_on_the_controlled_boundary(monkeypatch, max_flux):
    problem = create_heated_wall_problem(max_flux)
    result = dd_ocp.solve(problem, "multigrid")
    monkeypatch.setattr(BoundaryContact, "detect", lambda _: None)
    expected = dd_ocp.solve(problem, "direct")
    assert 0 < result.constraints["ceiling"]["active"] < 49
    assert bool(result.active["upper"]) == (max_flux < 100)
    assert compute_relative_difference(result.control, expected.control) < 1e-6
    assert result.preconditioner == "multigrid"
    assert result.iterations <= 8 * result.newton_steps


def test_a_state_bound_away_from_the_controlled_boundary_is_enforced():
    result = dd_ocp.solve(create_heated_wall_problem(100, source=20, ceiling=0.5), "direct")
    assert result.state.x.array.max() == pytest.approx(0.5, rel=1e-7)
    points = result.state.function_space.tabulate_dof_coordinates()
    assert points[result.multipliers["ceiling"].x.array > 0, 1].max() > 0.1


def test_damped_interior_point_steps_follow_unfinished_full_steps(monkeypatch):
    problem = create_constrained_problem(create_state_bound, control={"lower": -3, "upper": 10})
    expected = dd_ocp.solve(problem)
    monkeypatch.setattr(interior, "_MAX_FULL_STEPS", 2)
    result = dd_ocp.solve(problem)
    assert result.newton_steps > expected.newton_steps
    assert compute_relative_difference(result.control, expected.control) < 1e-6


def test_state_and_control_bounds_need_no_direct_fallback():
    problem = create_constrained_problem(
        create_state_bound, cells=48, control={"lower": -3, "upper": 10}
    )
    result = dd_ocp.solve(problem)
    assert result.preconditioner == "multigrid"
    assert result.newton_steps <= 25
    assert result.active["upper"] and result.constraints["ceiling"]["active"]


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "pair",
    [
        lambda y, u: [Integral(u * ufl.dx, upper=1.1), Integral(u * ufl.dx, lower=1.12)],
        lambda y, u: [Bound(y, upper=0.1), Integral(y * ufl.dx, lower=0.11)],
    ],
)
def test_error_names_contradictory_constraints(pair):
    with pytest.raises(dd_ocp.InputError, match=r"constraint_0.*constraint_1.* cannot both hold"):
        dd_ocp.solve(create_constrained_problem(pair))


def test_large_integral_lower_bound_is_met_from_a_zero_initial_guess():
    result = dd_ocp.solve(
        create_constrained_problem(lambda y, u: [Integral(u * ufl.dx, lower=1e9, name="all")])
    )
    assert result.constraints["all"]["value"] == pytest.approx(1e9, rel=1e-8)


def test_integral_constraint_independent_of_the_control():
    feasible = dd_ocp.solve(
        create_constrained_problem(lambda y, u: [Integral(y * ufl.ds, upper=1)])
    )
    assert np.isclose(
        feasible.objective,
        dd_ocp.solve(create_constrained_problem(lambda y, u: [])).objective,
        1e-9,
        0,
    )
    with pytest.raises(dd_ocp.InputError, match="no control makes the constraint 'trace' hold"):
        dd_ocp.solve(
            create_constrained_problem(lambda y, u: [Integral(y * ufl.ds, lower=1, name="trace")])
        )
