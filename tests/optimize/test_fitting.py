"""Coefficients as controls."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import compute_relative_difference
from support.inverse import POINTS, SIGMA, create_conductivity_problem, create_inverse_plate
from ufl import grad, inner

import dd_ocp


def create_layered_plate(cells=4):
    """Return a plate with a source and two scalar layer conductivities. P2 is exact for it."""
    p = create_inverse_plate(cells, degree=2)
    p.k = dd_ocp.parameters(p.mesh, 2, name="k")
    layer_measures = p.domain.dx("y < 0.5"), p.domain.dx("y > 0.5")
    p.pde = sum(
        (p.k[i] * inner(grad(p.y), grad(p.v)) - 8 * p.v) * dx for i, dx in enumerate(layer_measures)
    )
    return p


def compute_layered_state(height, lower_conductivity, upper_conductivity):
    """Return the exact state: the flux is ``q - 8 height``, and the state increases by 1."""
    q = (1 + 1 / lower_conductivity + 3 / upper_conductivity) / (
        0.5 / lower_conductivity + 0.5 / upper_conductivity
    )
    integrate_flux = lambda h: q * h - 4 * h**2  # noqa: E731
    return (
        integrate_flux(np.minimum(height, 0.5)) / lower_conductivity
        + (integrate_flux(np.maximum(height, 0.5)) - integrate_flux(0.5)) / upper_conductivity
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("guess", [(1, 1), (300, 0.01), (1e-3, 1e-3), (50, 50)], ids=str)
def test_scalar_parameters_converge_without_penalty_from_poor_guesses(guess):
    p = create_layered_plate()
    sensors = dd_ocp.Observations(POINTS, compute_layered_state(POINTS[:, 1], 0.5, 4))
    p.k.x.array[:] = guess
    problem = dd_ocp.ControlProblem(
        0, p.pde, state=p.y, control=p.k, bcs=p.bcs, observations=sensors
    )
    result = dd_ocp.solve(problem)
    assert result.controls["k"]["values"] == pytest.approx([0.5, 4], rel=1e-6)
    assert result.newton_steps <= 25


def test_scalar_parameters_match_the_weighted_least_squares_fit():
    from scipy.optimize import least_squares

    p, random = create_layered_plate(), np.random.default_rng(2)
    sigma = random.uniform(0.01, 0.3, len(POINTS))
    measurements = compute_layered_state(POINTS[:, 1], 0.5, 4) + sigma * random.normal(
        size=len(POINTS)
    )
    sensor_groups = [
        dd_ocp.Observations(POINTS[k::2], measurements[k::2], sigma=sigma[k::2]) for k in (0, 1)
    ]
    p.k.x.array[:] = 1
    problem = dd_ocp.ControlProblem(
        0, p.pde, state=p.y, control=p.k, bcs=p.bcs, observations=sensor_groups
    )
    result = dd_ocp.solve(problem)
    fit = least_squares(
        lambda k: (compute_layered_state(POINTS[:, 1], *k) - measurements) / sigma,
        [0.5, 4],
        ftol=1e-15,
    )
    assert result.controls["k"]["values"] == pytest.approx(fit.x, rel=1e-5)
    assert result.objective == pytest.approx(fit.cost, rel=1e-9)


def test_newton_escapes_a_saddle_point():
    """With the conductivity ``1 + k^2``, the cost has its maximum at 0."""
    p = create_inverse_plate(4, degree=2)
    k, height = dd_ocp.parameters(p.mesh), ufl.SpatialCoordinate(p.mesh)[1]
    k.x.array[:] = 1e-3
    pde = ((1 + k**2) * inner(grad(p.y), grad(p.v)) - 10 * p.v) * ufl.dx
    cost = (p.y - height * (2 - height)) ** 2 * ufl.dx + 1e-12 * k**2 * ufl.dx
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=p.y, control=k, bcs=p.bcs))
    assert abs(result.controls["control"]["max"]) == pytest.approx(2, rel=1e-6)
    assert result.newton_steps <= 20


@pytest.mark.parallel(ranks=2)
def test_field_step_count_is_mesh_independent_without_direct_fallback():
    coarse = create_conductivity_problem(16)
    fine = create_conductivity_problem(64, readings=coarse.readings)
    coarse_result, fine_result = (dd_ocp.solve(case.problem) for case in (coarse, fine))
    assert fine_result.preconditioner != "direct"
    assert max(map(len, fine_result.history)) <= 40
    assert fine_result.newton_steps <= coarse_result.newton_steps + 2 <= 14
    peak, corner = fine_result.at([[0.4, 0.55], [0.9, 0.1]], "control")
    assert peak - corner > 1.5 / 2  # the penalty flattens the true bump
    warm_started = dd_ocp.solve(fine.problem, "direct", start=coarse_result)
    assert compute_relative_difference(warm_started.control, fine_result.control) < 1e-5
    assert warm_started.newton_steps < fine_result.newton_steps


@pytest.mark.parametrize(("penalty", "smoothing"), [("tv", 1e-2), ("tv", 1e-5), ("jumps", 1e-2)])
def test_total_variation_takes_few_steps(penalty, smoothing):
    case = create_conductivity_problem(16, penalty, weight=12.0, smoothing=smoothing)
    result = dd_ocp.solve(case.problem, max_newton_steps=40)
    solver, perturbed = dd_ocp.Solver(case.problem), result.control.copy()
    for size in (-1e-3, 1e-3):
        perturbed.x.array[:] = result.control.x.array * (1 + size) + size
        assert solver.forward(perturbed).objective > result.objective


@pytest.mark.parallel(ranks=3)
def test_steady_scalar_coefficient_is_identified_in_a_transient_problem():
    """A sine in space decays by a known factor in each step."""
    p, steps, cells = create_inverse_plate(8, cell="quadrilateral"), 4, 8
    k, previous = dd_ocp.parameters(p.mesh), fem.Function(p.V)
    previous.interpolate(lambda x: x[1] + np.sin(np.pi * x[1]))
    k.x.array[:] = 1
    pde = ((p.y - previous) * steps * p.v + k * inner(grad(p.y), grad(p.v))) * ufl.dx
    eigenvalue = 6 * cells**2 * (1 - np.cos(np.pi / cells)) / (2 + np.cos(np.pi / cells))
    n = np.arange(1, steps + 1)
    measurements = 0.5 + (1 + 0.2 * eigenvalue / steps) ** -n.astype(float)
    problem = dd_ocp.ControlProblem(
        0,
        pde,
        state=p.y,
        control=k,
        bcs=p.bcs,
        observations=dd_ocp.Observations([[0.3, 0.5]] * steps, measurements, times=n / steps),
        time=dd_ocp.Time(end=1, steps=steps, previous=previous, steady_controls=[k]),
    )
    assert dd_ocp.solve(problem).controls["control"]["values"] == pytest.approx([0.2], rel=1e-6)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("cells", [16, pytest.param(64, marks=pytest.mark.slow)])
def test_field_with_a_large_active_set_takes_at_most_40_steps(cells):
    """The conductivity is ``k`` itself. The noise takes a fifth of it to its lower bound."""
    p, dx = create_inverse_plate(cells), ufl.dx(degree=2)
    k, alpha = fem.Function(p.V), fem.Constant(p.mesh, 0.01)
    k.x.array[:] = 1
    problem = dd_ocp.ControlProblem(
        alpha / 2 * (inner(grad(k), grad(k)) + (k - 1) ** 2 / 10) * dx,
        k * inner(grad(p.y), grad(p.v)) * dx,
        state=p.y,
        control=k,
        bcs=p.bcs,
        observations=dd_ocp.Observations(
            POINTS, create_conductivity_problem(16).readings, sigma=SIGMA
        ),
        lower=0.9,
    )
    result = dd_ocp.solve(problem, max_newton_steps=40)
    optimum, perturbed = result.control.x.array.copy(), result.control.copy()
    assert p.mesh.comm.allreduce(np.count_nonzero(optimum == 0.9)) > cells**2 / 8
    solver, x = dd_ocp.Solver(problem), p.V.tabulate_dof_coordinates()[:, 0]
    for size in (-1e-2, 1e-2):
        perturbed.x.array[:] = np.maximum(optimum + size * np.cos(7 * x), 0.9)
        assert solver.forward(perturbed).objective > result.objective


def test_the_discrepancy_principle_fits_to_the_noise():
    case = create_conductivity_problem(12, weight=100.0)
    result = dd_ocp.choose_alpha(case.problem, case.alpha)

    def compute_misfit(result):
        return np.sqrt(np.mean((result.at(POINTS) - case.readings) ** 2)) / SIGMA

    case.alpha.value *= 1.021
    assert compute_misfit(result) <= 1 < compute_misfit(dd_ocp.solve(case.problem))


@pytest.mark.parametrize(
    ("sigma", "message"),
    [(0, "positive"), ([1, -1], "row 1"), ([1, 2, 3], "each of the 2"), (np.nan, "positive")],
)
def test_invalid_sigma_is_rejected(sigma, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        dd_ocp.Observations(POINTS[:2], [1, 2], sigma=sigma)
