"""Bounds, sparsity and nonlinear problems."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from mpi4py import MPI
from support import (
    compute_convergence_rates,
    compute_relative_difference,
    create_stokes_model,
    create_test_model,
)

import dd_ocp
from dd_ocp._optimize.inequality import active_set

WAVE = {"target": "exp(2*x)*sin(2*pi*x)*sin(2*pi*y)/6"}
BOX = {"element": "DG0", "lower": -10, "upper": 20}
SPARSE = {"element": "DG0", "lower": -30, "upper": 30, "l1": 1e-3}
CUBIC = {"state": {"nonlinearity": "10*state^3"}, "objective": {"target": "32*x*(1-x)*y*(1-y)"}}
CASES = {
    "box": {"control": BOX, "objective": WAVE},
    "sparse": {"control": SPARSE, "objective": WAVE},
    "p1": {"control": {"lower": "-5 - 10*y", "upper": 15, "l1": 1e-4}, "objective": WAVE},
    "boundary": {"boundary": [], "control": {"kind": "neumann", "upper": 0.5, "lower": -1}},
    "semilinear": CUBIC,
    "semilinear, bounded": CUBIC | {"control": {"element": "DG0", "upper": 60}},
}


@pytest.mark.parametrize(("element", "order"), [("DG0", 0.95), ("state", 1.4)])
@pytest.mark.parametrize("l1", [0, 0.02])
def test_convergence_to_an_exact_solution_with_active_bounds(element, order, l1):
    # y = s and p = 10 alpha w; the control is p / alpha, shrunk by l1 / alpha and clipped.
    alpha, s, w = 0.01, "sin(pi*x)*sin(pi*y)", "sin(2*pi*x)*sin(pi*y)"
    u = f"max(-3, min(5, sign({w})*max(10*abs({w}) - {l1 / alpha}, 0)))"

    def solve_on_mesh(n):
        case = create_test_model(
            cells=n,
            alpha=alpha,
            state={"source": f"2*pi^2*{s} - {u}"},
            control={"element": element, "lower": -3, "upper": 5, "l1": l1},
            objective={"target": f"{s} + {50 * alpha}*pi^2*{w}"},
        )
        result = dd_ocp.solve(case.problem)
        assert (result.control.x.array.min(), result.control.x.array.max()) == (-3, 5)
        assert (result.active["zero"] > 0) == (l1 > 0)
        return result

    def create_exact_control(x):
        p = 10 * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        shrunk = ufl.sign(p) * ufl.max_value(abs(p) - l1 / alpha, 0)
        return ufl.max_value(-3, ufl.min_value(5, shrunk))

    assert (
        compute_convergence_rates(solve_on_mesh, (20, 80), {"control": create_exact_control})[0]
        > order
    )


def test_a_bounded_p1_control_is_the_optimum_of_the_dense_problem():
    case = create_test_model(cells=6, control={"lower": -5, "upper": "10 + 10*x"}, objective=WAVE)
    result = dd_ocp.solve(case.problem, rtol=1e-12)
    V = result.state.function_space
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M, K = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense()
        for a in (y * v, ufl.inner(ufl.grad(y), ufl.grad(v)))
    )
    load = fem.assemble_vector(fem.form(case.target * v * ufl.dx(degree=6))).array
    x = V.tabulate_dof_coordinates()
    free = (np.abs(x[:, :2] - 0.5) < 0.49).all(axis=1)
    S = np.linalg.solve(K[np.ix_(free, free)], M[free])
    cholesky_factor = np.linalg.cholesky(S.T @ M[np.ix_(free, free)] @ S + 1e-4 * M)
    rhs = np.linalg.solve(cholesky_factor, S.T @ load[free])
    expected = scipy.optimize.lsq_linear(
        cholesky_factor.T, rhs, (-5, 10 + 10 * x[:, 0]), "bvls", 1e-14
    ).x
    assert result.active["lower"] and result.active["upper"]
    assert result.control.x.array == pytest.approx(expected, abs=1e-6)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("preconditioner", ["multigrid", "schwarz", "neumann-neumann"])
@pytest.mark.parametrize("name", CASES)
def test_cost_and_active_set_depend_on_neither_ranks_nor_solver(name, preconditioner):
    serial = dd_ocp.solve(
        create_test_model(comm=MPI.COMM_SELF, cells=24, **CASES[name]).problem, "direct"
    )
    result = dd_ocp.solve(create_test_model(cells=24, **CASES[name]).problem, preconditioner)
    assert result.objective == pytest.approx(serial.objective, rel=1e-6)
    assert result.active == serial.active
    assert 1 < result.newton_steps < {"boundary": 30, "semilinear, bounded": 20}.get(name, 12)
    assert result.optimality[-1] <= 1e-8


def test_local_convergence_is_quadratic():
    residuals = dd_ocp.solve(
        create_test_model(cells=16, **CUBIC).problem, "direct", rtol=1e-13
    ).optimality
    asymptotic_pairs = [(a, b) for a, b in pairwise(residuals) if a < 1e-2 and b > 1e-15]
    assert asymptotic_pairs
    assert all(b < 30 * a**2 for a, b in asymptotic_pairs)


def test_damping_and_interior_point_both_converge_for_tiny_alpha(monkeypatch, capfd):
    problem = create_test_model(cells=32, alpha=1e-9, **CASES["sparse"]).problem
    damped = dd_ocp.solve(problem)
    monkeypatch.setattr(active_set, "can_damp", lambda _: False)
    interior_point = dd_ocp.solve(problem, verbose=True)
    assert "interior-point" in capfd.readouterr().out
    assert damped.objective == pytest.approx(interior_point.objective, rel=1e-7)
    for result in (damped, interior_point):
        assert result.residual <= 1e-8
        assert sum(result.active.values()) > 0.7 * 2 * 32**2  # nearly bang-off-bang


@pytest.mark.parametrize(
    ("name", "alpha", "control", "changes", "step_limit"),
    [
        ("neumann", 1e-8, {"lower": -1, "upper": 0.5}, {}, 26),
        ("distributed", 1e-9, {"lower": -30, "upper": 30, "element": "DG0"}, {}, 26),
        ("supg", 1e-6, {"lower": 0, "upper": 2}, {"state": {"diffusion": 1e-3}}, 30),
        ("supg", 1e-10, {"lower": 0, "upper": 2}, {"state": {"diffusion": 1e-3}}, 30),
        ("supg", 1e-6, {"lower": 0, "upper": 2, "element": "DG0"}, {}, 26),
    ],
)
def test_nearly_bang_bang_controls_take_few_steps(name, alpha, control, changes, step_limit):
    corner = {"target": "(x < 0.5) * (y < 0.5)"}
    case = create_test_model(
        name, cells=32, alpha=alpha, control=control, objective=corner, **changes
    )
    result = dd_ocp.solve(case.problem, "direct")
    assert result.newton_steps < step_limit
    assert result.active["lower"] and result.active["upper"]


def test_convergence_rates_of_a_quasilinear_problem():
    def create_exact_solution(x):
        return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])

    def solve_on_mesh(n):
        base = create_test_model(cells=n).problem
        y, u, v = base.state, base.control, ufl.TestFunction(base.state.function_space)
        s = create_exact_solution(ufl.SpatialCoordinate(y.function_space.mesh))
        alpha = 0.01
        dx = ufl.dx(degree=6)
        # y = u = s and p = alpha s, for -div((1 + y^2) grad y) = f + u.
        f = -ufl.div((1 + s**2) * ufl.grad(s)) - s
        target = s - alpha * (1 + s**2) * ufl.div(ufl.grad(s))
        pde = ((1 + y**2) * ufl.inner(ufl.grad(y), ufl.grad(v)) - (f + u) * v) * dx
        cost = 0.5 * ((y - target) ** 2 + alpha * u**2) * dx
        return dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=base.bcs))

    observed_rates = compute_convergence_rates(
        solve_on_mesh, (24, 48), {"state": create_exact_solution, "control": create_exact_solution}
    )
    assert observed_rates == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parallel(ranks=3)
def test_navier_stokes_finds_a_reachable_flow():
    # The target (x, -y) solves the equations with no force, so it costs nothing.
    flow = ["x", "-y"]
    case = create_stokes_model(
        state={"equation": "navier-stokes", "diffusion": 0.05, "source": ["x", "y"]},
        boundary=[{"on": "boundary", "dirichlet": flow}],
        objective={"target": flow},
    )
    result = dd_ocp.solve(case.problem, rtol=1e-11)
    assert result.objective < 1e-16
    assert 1 < result.newton_steps < 10


def test_the_navier_stokes_optimum_is_stationary():
    case = create_stokes_model(cells=6, state={"equation": "navier-stokes", "diffusion": 0.02})
    problem = case.problem
    optimum = dd_ocp.solve(problem, rtol=1e-11)
    prescribed_control = optimum.control.copy()
    misfit = problem.control - prescribed_control
    forward_problem = dd_ocp.ControlProblem(  # its optimum has the prescribed control
        ufl.inner(misfit, misfit) * ufl.dx,
        problem.pde,
        state=problem.state,
        control=problem.control,
        bcs=problem.bcs,
    )

    def compute_cost(factor):
        prescribed_control.x.array[:] = factor * optimum.control.x.array
        dd_ocp.solve(forward_problem, rtol=1e-11)
        return fem.assemble_scalar(fem.form(problem.cost))

    below, above = compute_cost(0.999) - optimum.objective, compute_cost(1.001) - optimum.objective
    assert below > 0
    assert above == pytest.approx(below, rel=0.02)


@pytest.mark.parametrize(
    "absolute_value",
    [abs, lambda s: ufl.max_value(s, -s), lambda s: ufl.conditional(s > 0, s, -s)],
    ids=["abs", "max", "conditional"],
)
def test_nonsmooth_cost_is_not_classified_as_quadratic(absolute_value):
    base = create_test_model(cells=8, boundary=[], state={"reaction": 1}).problem
    y, u = base.state, base.control
    cost = (0.5 * (y - 3) ** 2 + 0.5 * u**2 + 0.5 * absolute_value(y - 1)) * ufl.dx
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, base.pde, state=y, control=u))
    # y = u is constant, and starts below the kink. Above it, (y - 3) + y + 1/2 = 0.
    assert result.state.x.array == pytest.approx(1.25)


def test_deeply_nested_powers_of_the_state_compile():
    nested = "(" * 40 + "state/2" + ")^8" * 40  # zero to rounding, for states below 2
    linear = dd_ocp.solve(create_test_model(cells=8).problem)
    result = dd_ocp.solve(create_test_model(cells=8, state={"nonlinearity": nested}).problem)
    assert result.objective == pytest.approx(linear.objective, rel=1e-7)


def test_line_search_converges_for_an_exponential_term():
    case = create_test_model(
        alpha=1e-6, state={"nonlinearity": "exp(state)"}, objective={"target": 12}
    )
    result = dd_ocp.solve(case.problem)
    assert result.residual <= 1e-8
    assert 5 < result.state.x.array.max() < 12


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "name",
    ["direct", "schwarz", "neumann-neumann", "multigrid", "block-diagonal", "presb", "stokes"],
)
def test_updated_solver_matches_a_newly_built_one(name):
    create_case, name = (
        (create_stokes_model, "block-triangular") if name == "stokes" else (create_test_model, name)
    )
    case = create_case(cells=24, alpha=1e-2)
    solver = dd_ocp.Solver(case.problem, name)
    solver.solve()
    for alpha, diffusion in ((1e-5, 1.0), (1e-5, 0.3)):
        case.set_alpha(alpha)
        case.transport.diffusion.value = diffusion
        solver._last_optimum = None  # a cold start, so that the two histories can be compared
        updated = solver.solve()
        rebuilt = dd_ocp.solve(
            create_case(cells=24, alpha=alpha, state={"diffusion": diffusion}).problem, name
        )
        assert updated.history[0][:6] == pytest.approx(rebuilt.history[0][:6], rel=1e-4, abs=1e-10)
        assert compute_relative_difference(updated.control, rebuilt.control) < 1e-6


def test_a_warm_start_follows_a_new_target():
    base = create_test_model(cells=24).problem
    y, u, target = base.state, base.control, fem.Function(base.state.function_space)
    cost = 0.5 * ((y - target) ** 2 + 1e-4 * u**2) * ufl.dx
    problem = dd_ocp.ControlProblem(cost, base.pde, state=y, control=u, bcs=base.bcs)
    solver = dd_ocp.Solver(problem, "multigrid")
    target.interpolate(lambda x: x[0])
    cold = solver.solve()
    target.x.array[:] *= 1.0001
    warm = solver.solve()
    assert warm.objective == pytest.approx(1.0001**2 * cold.objective, rel=1e-7)
    assert warm.iterations < cold.iterations


def test_invalid_bounds_and_exceeded_step_limit_raise():
    with pytest.raises(dd_ocp.InputError, match="use a DG0 control"):
        create_test_model(state={"degree": 2}, control={"upper": 1})
    with pytest.raises(dd_ocp.InputError, match="lower is above upper"):
        dd_ocp.solve(create_test_model(control={"lower": "x", "upper": 0.5}).problem)
    with pytest.raises(dd_ocp.InputError, match="no control free to balance"):
        dd_ocp.solve(create_test_model("neumann", control={"lower": 1}).problem)
    with pytest.raises(dd_ocp.ConvergenceError, match="max_newton_steps = 1"):
        dd_ocp.solve(create_test_model(**CASES["box"]).problem, max_newton_steps=1)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("changes", [{}, {"lower": 0}], ids=["free", "bounded"])
@pytest.mark.parametrize("state", [{}, {"nonlinearity": "1e-30*state^2"}], ids=["linear", "not"])
def test_optimum_is_invariant_under_a_temperature_offset(changes, state):
    def compute_cost(offset):
        case = create_test_model(
            alpha=1e-14,
            mesh={"cells": [24, 24], "box": [[0, 0], [0.01, 0.01]]},
            state={"diffusion": {"domain": 0.03, "x < 0.005": 400}} | state,
            boundary=[{"on": "left", "dirichlet": offset}],
            control={"element": "DG0"} | changes,
            objective={"target": f"{offset} + 10*y", "on": "x > 0.005"},
        )
        return dd_ocp.solve(case.problem, "schwarz").objective

    assert compute_cost(293) == pytest.approx(compute_cost(0), rel=1e-4)


@pytest.mark.parametrize("bounds", [{}, {"lower": -0.3, "upper": 0.6}], ids=["free", "bounded"])
def test_a_coefficient_is_identified_though_the_hessian_is_indefinite(bounds):
    base = create_test_model(cells=16).problem
    y, u, V = base.state, base.control, base.state.function_space
    v, x, alpha = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 1e-4)
    target = 0.04 * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    cost = 0.5 * ((y - target) ** 2 + alpha * u**2) * ufl.dx
    pde = (ufl.exp(u) * ufl.inner(ufl.grad(y), ufl.grad(v)) - v) * ufl.dx
    problem = dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=base.bcs, **bounds)
    solver = dd_ocp.Solver(problem)
    cold = solver.solve()
    for alpha.value in (1e-2, 1e-3, 1e-4):
        warm = solver.solve()
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert cold.cost["tracking"] < 2e-5  # a tenth of that for u = 0
