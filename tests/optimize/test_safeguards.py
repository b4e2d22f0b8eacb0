"""Problems that have a solution, and on which plain Newton steps fail."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import compute_relative_difference, create_test_model

import dd_ocp
from dd_ocp._optimize.inequality import quadratic

WAVE = {"target": "exp(2*x)*sin(2*pi*x)*sin(2*pi*y)/6"}


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("element", "sink", "lower", "upper", "alpha", "expected"),
    [
        ("DG0", 0.0, -1, 1, 1e-4, 2.005574291e-02),
        ("DG0", 1.5, 1, 2, 1e-2, 4.231759287e-02),
        ("state", 1.5, 1, 2, 1e-2, 4.237685581e-02),
        ("DG0", 0.0, 0, 1, 1e-4, 1 / 24),  # only u = 0 is compatible, and y is the target's mean
        ("state", 1.5, -1, 1.5, 1e-2, 1 / 24 + 0.01125),
    ],
)
def test_an_insulated_state_with_bounds(element, sink, lower, upper, alpha, expected):
    # The first three are from SciPy's SLSQP, with the balance of the sources as a constraint.
    case = create_test_model(
        cells=8,
        alpha=alpha,
        boundary=[],
        state={"source": -sink},
        control={"element": element, "lower": lower, "upper": upper},
        objective={"target": "x"},
    )
    assert dd_ocp.solve(case.problem).objective == pytest.approx(expected, rel=1e-6)


def test_bounds_and_l1_in_a_thin_box():
    case = create_test_model(
        alpha=1e-8,
        mesh={"cells": [13, 13, 13], "box": [[0, 0, 0], [1, 0.02, 1]]},
        state={"source": 1, "diffusion": {"domain": 1, "0.25 < x < 0.5": 1e-3}, "reaction": 1e-9},
        boundary=[{"on": "left", "dirichlet": 1}],
        control={"element": "DG0", "lower": -5.390134225, "upper": -0.0022787404, "l1": 1.3968e-08},
        objective={"target": "x", "on": "x > 0.5"},
    )
    result = dd_ocp.solve(case.problem, "direct")
    assert result.objective == pytest.approx(5.5626564e-05, rel=1e-5)  # by SciPy's active sets


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("method", ["direct", "multigrid", "schwarz", "neumann-neumann"])
@pytest.mark.parametrize("element", ["DG0", "state"])
def test_interior_point_matches_the_active_set_optimum(monkeypatch, method, element):
    control = {"element": element, "lower": -30, "upper": 10, "l1": 1e-3}
    problem = create_test_model(cells=22, control=control, objective=WAVE).problem
    expected = dd_ocp.solve(problem, "direct")
    monkeypatch.setattr(quadratic, "iter_active_set_steps", lambda *_, **__: iter(()))
    result = dd_ocp.solve(problem, method)
    assert result.active == expected.active
    assert compute_relative_difference(result.control, expected.control) < 1e-6
    assert expected.newton_steps < result.newton_steps < 30


def test_switch_to_interior_point_is_logged(capfd):
    case = create_test_model(
        "neumann", alpha=1e-10, control={"lower": -1, "upper": 0.5}, objective=WAVE
    )
    result = dd_ocp.solve(case.problem, verbose=True)
    assert "going on with an interior-point method" in capfd.readouterr().out
    assert result.newton_steps < 50


@pytest.mark.parametrize(
    ("term", "source", "control", "target", "state"),
    [
        ("sinh(state)", 1e6, {}, 1, None),
        ("state^3", 1000, {"lower": 0, "upper": 331}, 20, 11),
        ("state^3", 1000, {"lower": 0, "upper": 1}, 0, 10),
        ("sqrt(state)", 3, {"lower": 0, "upper": 1}, 0, 9),
    ],
)
def test_a_monotone_term_from_a_zero_start(term, source, control, target, state):
    # The body is insulated and the data are constant, so the state is constant too.
    case = create_test_model(
        cells=6,
        alpha=1e-8,
        boundary=[],
        state={"nonlinearity": term, "source": source},
        control=control,
        objective={"target": target},
    )
    result = dd_ocp.solve(case.problem)
    if state is None:
        y, u = result.state.x.array, result.control.x.array
        assert np.sinh(y) == pytest.approx(source + u, abs=1e-9 * source)
        assert y - target == pytest.approx(-1e-8 * u * np.cosh(y), abs=1e-6)
    else:
        assert result.state.x.array == pytest.approx(state)
    assert result.newton_steps < 60


def test_h1_seminorm_suffices_as_control_cost():
    # A constant control has zero cost, and with a reaction it reaches any constant target.
    base = create_test_model(cells=8, boundary=[], state={"reaction": 2}).problem
    y, u = base.state, base.control
    cost = ((y - 3) ** 2 + ufl.inner(ufl.grad(u), ufl.grad(u))) * ufl.dx
    dd_ocp.solve(dd_ocp.ControlProblem(cost, base.pde, state=y, control=u))
    assert u.x.array == pytest.approx(6)


@pytest.mark.parallel(ranks=3)
def test_a_flux_in_raviart_thomas_elements(tmp_directory):
    # A smaller space cannot lower the cost. DG1 contains the optimal flux, a P1 gradient.
    base, costs = create_test_model(cells=8).problem, []
    y, V = base.state, base.state.function_space
    for element in (("DG", 1, (2,)), ("RT", 2), ("RT", 1)):
        u = fem.Function(fem.functionspace(V.mesh, element))
        cost = 0.5 * ((y - 1) ** 2 + 1e-3 * ufl.inner(u, u)) * ufl.dx
        pde = ufl.inner(ufl.grad(y) - u, ufl.grad(ufl.TestFunction(V))) * ufl.dx
        result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=base.bcs))
        costs.append(result.objective)
    dd_ocp.save(result, tmp_directory)
    assert costs[0] < costs[1] < costs[2] < 1.2 * costs[0]


def test_explicit_preconditioner_falls_back_to_direct_only_with_default_options():
    state = {"diffusion": 1e-4, "stabilization": "none"}
    # Under Dirichlet control the smoother is Gauss-Seidel, which diverges for this advection.
    tables = {
        "boundary": [{"on": "right", "dirichlet": 0}],
        "control": {"kind": "dirichlet", "on": "left"},
    }
    problem = create_test_model("supg", cells=24, alpha=1, state=state, **tables).problem
    with pytest.warns(dd_ocp.OcpWarning, match="gives up multigrid"):
        result = dd_ocp.solve(problem, "multigrid")
    assert result.preconditioner == "direct"
    assert "gives up multigrid" in result.summary()["warnings"][0]
    with pytest.raises(dd_ocp.ConvergenceError, match="with multigrid"):
        dd_ocp.solve(problem, "multigrid", krylov="richardson")
