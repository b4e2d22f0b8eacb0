import numpy as np
import pytest
import ufl
from support import compute_convergence_rates, compute_relative_difference, create_test_model

import dd_ocp


@pytest.mark.parametrize(
    ("cell", "degree", "stabilization"),
    [("triangle", 1, "supg"), ("triangle", 2, "supg-otd"), ("quadrilateral", 1, "supg-otd")],
)
def test_convergence_rates_under_strong_advection(cell, degree, stabilization):
    # With s the product of sines: y = u = s, and p = alpha s.
    alpha, eps, s = 0.1, 1e-6, "sin(pi*x)*sin(pi*y)"
    flow = "pi*(cos(pi*x)*sin(pi*y) + 2*sin(pi*x)*cos(pi*y))"
    diffusion_reaction = f"{2 * eps * np.pi**2 + 1}*{s}"

    def solve_on_mesh(n):
        state = {"degree": degree, "diffusion": eps, "advection": [1, 2], "reaction": 1}
        state |= {"source": f"{flow} + {diffusion_reaction} - {s}", "stabilization": stabilization}
        objective = {"target": f"{s} + {alpha}*({diffusion_reaction} - {flow})"}
        case = create_test_model(
            cells=n, alpha=alpha, mesh={"cell": cell}, state=state, objective=objective
        )
        return dd_ocp.solve(case.problem, "direct")

    def create_sine_product(x):
        return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])

    state, control = compute_convergence_rates(
        solve_on_mesh, (16, 32), {"state": create_sine_product, "control": create_sine_product}
    )
    # Only the adjoint of optimise-then-discretise is consistent to the full order.
    expected = degree + 0.5 if stabilization == "supg-otd" else 0.9
    assert min(state, control) > expected


def test_supg_removes_oscillations_at_an_outflow_layer():
    def compute_overshoot(stabilization):
        state = {"diffusion": 1e-3, "advection": [1, 0], "source": 1}
        case = create_test_model(
            alpha=1e8,
            mesh={"cells": [20, 2], "cell": "quadrilateral"},
            state=state | {"stabilization": stabilization},
            boundary=[{"on": ["left", "right"], "dirichlet": 0}],
        )
        y = dd_ocp.solve(case.problem).state
        return (y.x.array - y.function_space.tabulate_dof_coordinates()[:, 0]).max()

    assert compute_overshoot("supg") < 0.02
    assert compute_overshoot("none") > 0.5


def test_explicit_tau_replaces_the_default():
    def solve_state(**keys):
        return dd_ocp.solve(create_test_model("supg", state=keys).problem, "direct").state

    unstabilized = solve_state(stabilization="none")
    assert compute_relative_difference(solve_state(tau=0), unstabilized) < 1e-10
    assert compute_relative_difference(solve_state(), unstabilized) > 0.01


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("preconditioner", ["schwarz", "neumann-neumann", "multigrid"])
def test_the_unsymmetric_system_is_solved_iteratively(preconditioner):
    problem = create_test_model(
        "supg", cells=24, state={"stabilization": "supg-otd", "diffusion": 0.1}
    ).problem
    reference = dd_ocp.solve(problem, "direct")
    assert (
        compute_relative_difference(
            dd_ocp.solve(problem, preconditioner).control, reference.control
        )
        < 1e-5
    )
