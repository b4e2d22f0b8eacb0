"""Convergence implies an accurate control and cost, and round-off causes no failure."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    allgather_array,
    compute_relative_difference,
    create_stokes_model,
    create_test_model,
)

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh

INCLUSION = "abs(x - 0.5) < 0.125 and abs(y - 0.5) < 0.25"


def create_dirichlet_sides(left_value, right_value):
    return [{"on": "left", "dirichlet": left_value}, {"on": "right", "dirichlet": right_value}]


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("offset", [293.0, 1e5])
def test_optimum_is_invariant_under_an_offset_set_by_a_reaction(offset):
    def solve_with_offset(offset, method):
        case = create_test_model(
            cells=24,
            alpha=1e-8,
            boundary=[],
            state={"reaction": 1, "source": offset or 1e-300},
            control={"on": "x < 0.25"},
            objective={"target": offset + 1, "on": "x > 0.5 and y > 0.5"},
        )
        return dd_ocp.solve(case.problem, method)

    expected, result = solve_with_offset(0.0, "direct"), solve_with_offset(offset, "multigrid")
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    assert compute_relative_difference(result.control, expected.control) < 1e-5


def test_huge_dirichlet_terms_do_not_end_newton_early():
    # The cost is from an independent Newton solve. On the Dirichlet boundary, sinh is 3e16.
    case = create_test_model(
        cells=52,
        state={"nonlinearity": "sinh(state)"},
        boundary=create_dirichlet_sides(38.7, 0),
        objective={"target": 1},
    )
    assert dd_ocp.solve(case.problem, "direct").objective == pytest.approx(18.35269, rel=1e-6)


@pytest.mark.parametrize("guess", [30.0, -1e4])
def test_a_far_guess_gives_the_same_optimum(guess):
    problem = create_test_model(state={"nonlinearity": "state^3"}).problem
    expected = dd_ocp.solve(problem)
    problem.state.x.array[:], problem.control.x.array[:] = guess, 1e3 * guess
    assert compute_relative_difference(dd_ocp.solve(problem).control, expected.control) < 1e-6


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("offset", "contrast"), [(0, 1e6), (293, 1e6), (0, 1e9)])
def test_floating_high_contrast_inclusion_converges(offset, contrast):
    # The cost is a SciPy solve's at a contrast of 1e6, beyond which it hardly changes.
    case = create_test_model(
        cells=56,
        alpha=1,
        state={"diffusion": {"domain": 1, INCLUSION: contrast}},
        boundary=create_dirichlet_sides(offset, offset),
        objective={"target": offset + 1},
    )
    result = dd_ocp.solve(case.problem)
    assert result.objective == pytest.approx(0.4959709984, rel=1e-7)
    assert result.newton_steps == 1
    assert result.residual <= 1e-8 + result.rounding_level


def test_contrast_beyond_machine_precision_is_reported_as_singular():
    case = create_test_model(cells=16, alpha=1, state={"diffusion": {"domain": 1, INCLUSION: 1e18}})
    with pytest.raises((dd_ocp.ConvergenceError, dd_ocp.InputError), match="singular"):
        dd_ocp.solve(case.problem)


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_tolerance_below_roundoff_stops_at_the_roundoff_level(method):
    problem = create_test_model(cells=24).problem
    expected = dd_ocp.solve(problem, "direct", rtol=1e-11)
    result = dd_ocp.solve(problem, method, rtol=1e-30)
    assert compute_relative_difference(result.control, expected.control) < 1e-10
    assert 1e-17 < result.residual <= result.rounding_level < 1e-9


@pytest.mark.parallel(ranks=2)
def test_the_residual_is_that_of_the_scaled_optimality_system():
    """With the scales ``(1, alpha^-1/2, alpha^1/2)``, from the open system's blocks."""
    alpha = 1e-4
    problem = create_test_model(cells=24, alpha=alpha).problem
    result = dd_ocp.solve(problem, "multigrid", rtol=1e-4)
    with dd_ocp.optimality_system(problem) as system:
        comm, matrix = system.matrix.comm.tompi4py(), system.matrix
        scales = {"state": 1, "control": alpha**-0.5, "adjoint": alpha**0.5}
        first_row = system.rhs.getOwnershipRange()[0]
        rows = {name: system.fields[name].indices - first_row for name in scales}
        residuals = [scales[name] * system.rhs.array_r[rows[name]] for name in scales]
        adjoint, product = system.rhs.duplicate(), system.rhs.duplicate()
        adjoint.set(0)
        adjoint.array[rows["adjoint"]] = result.adjoint.x.array[: len(rows["adjoint"])]
        matrix.mult(adjoint, product)
        terms = sum(
            2 * scales[name] * np.linalg.norm(allgather_array(comm, product.array_r[rows[name]]))
            for name in ("state", "control")
        )
    expected = np.linalg.norm(allgather_array(comm, np.concatenate(residuals))) / terms
    assert result.residual == pytest.approx(expected, rel=1e-3)
    assert result.rounding_level < 1e-9 < result.residual


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("penalty", [1e6, 1e10])
def test_a_boundary_penalty_does_not_hide_the_gradient(comm, penalty):
    """Both ends of a rod are penalised towards ``sin(frequency t)``, and one end is measured."""
    domain = create_box_mesh(comm, [10], None, None)
    V, step_count = fem.functionspace(domain.mesh, ("Lagrange", 1)), 20
    y, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    frequency, t = dd_ocp.parameters(domain.mesh), fem.Constant(domain.mesh, 0.0)
    pde = ((y - previous) * step_count * v + y.dx(0) * v.dx(0)) * ufl.dx
    boundary_misfit = y - ufl.sin(frequency * t)
    pde += fem.Constant(domain.mesh, penalty) * boundary_misfit * v * domain.ds("boundary")
    times = np.arange(1, step_count + 1) / step_count
    sensors = dd_ocp.Observations(np.zeros((step_count, 1)), np.sin(5 * times), times=times)
    time = dd_ocp.Time(end=1, steps=step_count, previous=previous, t=t, steady_controls=[frequency])
    frequency.x.array[:] = 4.5
    problem = dd_ocp.ControlProblem(
        0, pde, state=y, control=frequency, observations=sensors, time=time
    )
    assert dd_ocp.solve(problem).controls["control"]["values"] == pytest.approx([5], rel=1e-5)


@pytest.mark.parametrize("method", ["direct", "multigrid"])
@pytest.mark.parametrize("bounds", [{}, {"lower": 0}], ids=["free", "bounded"])
def test_a_target_that_needs_no_control(method, bounds):
    case = create_test_model(
        cells=24,
        boundary=create_dirichlet_sides(293, 294),
        control=bounds,
        objective={"target": "293 + x"},
    )
    result = dd_ocp.solve(case.problem, method)
    assert result.objective < 1e-20
    assert np.abs(result.control.x.array).max() < 1e-8


def test_a_cost_without_the_state_is_a_forward_solve():
    base = create_test_model(cells=24, state={"source": 1}).problem
    y, u = base.state, base.control
    problem = dd_ocp.ControlProblem(u**2 * ufl.dx, base.pde, state=y, control=u, bcs=base.bcs)
    dd_ocp.solve(problem, "schwarz")
    assert y.x.array.max() == pytest.approx(0.07367, rel=2e-3)  # of the torsion problem
    assert np.abs(u.x.array).max() < 1e-12


@pytest.mark.parametrize("create_case", [create_test_model, create_stokes_model])
def test_solving_again_takes_no_step(create_case):
    solver = dd_ocp.Solver(create_case().problem)
    initial, repeated = solver.solve(), solver.solve()
    assert (repeated.objective, repeated.iterations) == (pytest.approx(initial.objective), 0)


def test_each_of_two_controls_is_accurate_in_its_own_units():
    base = create_test_model(cells=24).problem
    y, u, V = base.state, base.control, base.state.function_space
    w, unit = fem.Function(V), fem.Constant(V.mesh, 1e9)
    cost = base.cost + 0.5e-4 * (unit * w) ** 2 * ufl.dx
    pde = base.pde - unit * w * ufl.TestFunction(V) * ufl.dx
    problem = dd_ocp.ControlProblem(cost, pde, state=y, control=[u, w], bcs=base.bcs)
    dd_ocp.solve(problem, "multigrid")
    w.x.array[:] *= 1e9
    assert compute_relative_difference(w, u) < 1e-6


def test_very_fine_1d_mesh_stops_at_the_roundoff_level():
    # The state is sin(pi x) / (1 + alpha pi^4), and the matrix's condition number is 1e10.
    case = create_test_model(
        mesh={"cells": [100_000]}, alpha=np.pi**-4, objective={"target": "sin(pi*x)"}
    )
    assert dd_ocp.solve(case.problem, "multigrid").objective == pytest.approx(1 / 8, rel=1e-8)


@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_a_net_flux_into_a_closed_flow_is_rejected(equation):
    boundary = [{"on": "boundary", "dirichlet": ["x", "0"]}]
    with pytest.raises(dd_ocp.InputError, match="net flux"):
        dd_ocp.solve(create_stokes_model(state={"equation": equation}, boundary=boundary).problem)
