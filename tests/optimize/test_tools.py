"""Forward solves, the Taylor test, point evaluation, and warm starts."""

import pytest
import ufl
from dolfinx import fem
from support import compute_relative_difference, create_stokes_model, create_test_model
from support.inverse import POINTS, create_conductivity_problem, create_inverse_plate
from ufl import grad, inner

import dd_ocp
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._optimize.tools.discrepancy import find_largest_alpha

TIME = {"end": 1, "steps": 3}
PROBLEMS = {
    "linear": lambda: create_test_model("local"),
    "large": lambda: create_test_model(cells=60),
    "bounded": lambda: create_test_model(control={"lower": 1, "upper": 20, "l1": 1e-3}),
    "semilinear": lambda: create_test_model(state={"nonlinearity": "state^3"}),
    "dirichlet": lambda: create_test_model(boundary=[], control={"kind": "dirichlet"}),
    "stokes": lambda: create_stokes_model(cells=4),
    "time": lambda: create_test_model(cells=6, time=TIME),
}


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", PROBLEMS)
def test_forward_solve_with_the_optimal_control_reproduces_the_optimum(name):
    problem = PROBLEMS[name]().problem
    optimum = dd_ocp.solve(problem, rtol=1e-10)
    assert dd_ocp.forward(problem).objective == pytest.approx(optimum.objective, rel=1e-7)
    assert dd_ocp.forward(problem, 0).objective > optimum.objective
    forward_result = dd_ocp.forward(problem, optimum.control)
    assert forward_result.objective == pytest.approx(optimum.objective, rel=1e-7)
    for field in ("state", "adjoint"):
        expected = optimum.at(POINTS, field)
        assert forward_result.at(POINTS, field) == pytest.approx(
            expected, abs=1e-6 * abs(expected).max()
        )
    assert dd_ocp.check_derivatives(problem, verbose=False)


def create_heated_plate(nonlinearity=lambda y: 0 * y):
    p = create_inverse_plate(4, degree=2)
    u = fem.Function(p.V)
    pde = (inner(grad(p.y), grad(p.v)) + (nonlinearity(p.y) - u) * p.v) * ufl.dx(degree=6)
    mean = dd_ocp.Integral(p.y * ufl.dx, upper=0.1, name="mean")
    cost = (p.y**2 + u**2) * ufl.dx
    return dd_ocp.ControlProblem(cost, pde, state=p.y, control=u, bcs=p.bcs, constraints=[mean])


@pytest.mark.parallel(ranks=3)
def test_a_forward_solve_gives_the_exact_state_and_ignores_constraints():
    result, height = dd_ocp.forward(create_heated_plate(), 2), POINTS[:, 1]
    assert result.at(POINTS) == pytest.approx(height * (2 - height))
    assert result.at((0.3, 0.5)) == pytest.approx(0.75)
    assert result.objective == pytest.approx(8 / 15 + 4)
    assert result.constraints["mean"]["value"] == pytest.approx(2 / 3)
    for points, field, message in [
        ([[0.5, 0.5], [2, 0]], "state", r"row 1: the point \(2, 0\) is outside"),
        ([1, 2, 3, 4], "state", "2 finite coordinate"),
        ([0.5, 0.5], "stat", "did you mean 'state'"),
    ]:
        with pytest.raises(dd_ocp.InputError, match=message):
            result.at(points, field)


def test_forward_solve_raises_without_a_unique_state():
    problem = create_heated_plate(lambda y: -20 * ufl.exp(y))  # past Bratu's fold
    with pytest.raises(dd_ocp.ConvergenceError, match="no state was found"):
        dd_ocp.forward(problem, 5, max_newton_steps=20)
    assert not problem.control.x.array.any()
    insulated = create_test_model("neumann").problem
    with pytest.raises(dd_ocp.InputError, match="does not determine the state"):
        dd_ocp.forward(insulated)
    assert dd_ocp.check_derivatives(insulated, verbose=False)


def test_taylor_rates_for_a_coefficient_are_2_and_3():
    case = create_conductivity_problem(8, "tv")
    test = dd_ocp.check_derivatives(case.problem, verbose=False)
    assert test.rates == pytest.approx({"gradient": 2, "hessian": 3}, abs=0.1)
    assert not case.problem.state.x.array.any()


@pytest.mark.parametrize("derivative", ["gradient", "Hessian"])
def test_taylor_test_detects_a_one_per_cent_derivative_error(monkeypatch, derivative):
    problem = create_conductivity_problem(8).problem
    gradient = DiscreteModel.compute_gradient
    hessian = DiscreteModel.assemble_hessian

    def compute_wrong_gradient(self, *arguments, **options):
        state, control, adjoint = gradient(self, *arguments, **options)
        return [state, 1.01 * control, adjoint]

    def compute_wrong_hessian(self, *arguments):
        system = hessian(self, *arguments)
        system.blocks[0, 0] *= 1.01
        return system

    if derivative == "gradient":
        monkeypatch.setattr(DiscreteModel, "compute_gradient", compute_wrong_gradient)
    else:
        monkeypatch.setattr(DiscreteModel, "assemble_hessian", compute_wrong_hessian)
    with pytest.warns(
        dd_ocp.OcpWarning, match=f"the {derivative} is not that of the discrete problem"
    ):
        assert not dd_ocp.check_derivatives(problem)


def test_a_jump_fails_the_taylor_test():
    problem = create_test_model(cells=40, state={"nonlinearity": "50 * sign(state)"}).problem
    assert not dd_ocp.check_derivatives(problem, verbose=False)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("is_transient", [False, True])
def test_a_start_from_another_mesh_saves_steps(is_transient):
    def create_problem(cells, steps):
        state, time = {"nonlinearity": "100 * state^5"}, {"time": TIME | {"steps": steps}}
        return create_test_model(cells=cells, state=state, **(time if is_transient else {})).problem

    cold = dd_ocp.solve(create_problem(12, 4))
    warm = dd_ocp.solve(create_problem(12, 4), start=dd_ocp.solve(create_problem(9, 6)))
    assert warm.newton_steps < cold.newton_steps
    assert (
        compute_relative_difference(
            *(r.control[-1] if is_transient else r.control for r in (warm, cold))
        )
        < 1e-6
    )


def test_a_start_of_another_problem_is_rejected():
    flow = dd_ocp.solve(create_stokes_model(cells=4).problem)
    for start, message in ((flow, "2 state"), ("results", "the result of an earlier solve")):
        with pytest.raises(dd_ocp.InputError, match=message):
            dd_ocp.solve(create_test_model().problem, start=start)


@pytest.mark.parametrize(
    ("tolerance", "side"), [(0.11, 0), (0.5, 0), (1.09, 0), (0.05, 1), (2, -1)]
)
@pytest.mark.parametrize("initial_alpha", [1e-12, 1e-5, 1e3])
def test_the_largest_alpha_is_found_to_two_per_cent(tolerance, side, initial_alpha):
    sampled_alphas = []

    def compute_misfit(alpha):
        sampled_alphas.append(alpha)
        return 0.1 + alpha / (1e-5 + alpha)

    choice = find_largest_alpha(compute_misfit, tolerance, initial_alpha, {})
    assert choice.discrepancy_sign == side
    assert len(sampled_alphas) <= 22
    if not side:
        assert compute_misfit(choice.alpha) <= tolerance < compute_misfit(1.02 * choice.alpha)


@pytest.mark.parametrize("diffusion", [1, 1e4])
def test_forward_finds_a_constant_state_whose_large_sources_cancel(diffusion):
    state = {"diffusion": diffusion, "reaction": 1, "nonlinearity": "state**3", "source": 1e6 + 2}
    result = dd_ocp.forward(create_test_model(boundary=[], state=state).problem, -1e6)
    assert result.state.x.array == pytest.approx(1, abs=1e-8)  # the root of y^3 + y = 2
