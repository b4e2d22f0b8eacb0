"""Data incompatible with a singular state operator raise an error, and are never projected."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import compute_l2_error, create_test_model
from support.flows import create_flow_problem
from ufl import dx, grad, inner

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh

PARABOLA = "4*y*(1 - y)"  # carries a flux of 2/3
OUTLET_CONTROL = {"kind": "dirichlet", "on": "right"}


def create_channel(inflow, outflow=None, cells=4, state=None, **tables):
    """Return a flow problem with the outlet profile ``outflow``, or a Dirichlet control if None."""
    boundary = [{"on": "left", "dirichlet": [inflow, 0]}]
    if outflow is None:
        tables["control"] = OUTLET_CONTROL | tables.get("control", {})
    else:
        boundary.append({"on": "right", "dirichlet": [outflow, 0]})
    boundary.append({"on": ["top", "bottom"], "dirichlet": [0, 0]})
    state = {"equation": "stokes"} | (state or {})
    objective = {"target": [PARABOLA, 0]}
    return create_test_model(
        cells=cells, alpha=1e-2, state=state, boundary=boundary, objective=objective, **tables
    ).problem


def compute_poiseuille_velocity(x):
    return ufl.as_vector([4 * x[1] * (1 - x[1]), 0])


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("equation", ["stokes", "navier-stokes"])
def test_forward_needs_a_control_that_balances_the_inflow(equation):
    problem = create_channel(PARABOLA, state={"equation": equation})
    with pytest.raises(dd_ocp.InputError, match=r"for this control.*net flux of 0\.667"):
        dd_ocp.forward(problem)
    x = ufl.SpatialCoordinate(problem.spec().mesh)
    velocity, _ = dd_ocp.forward(problem, compute_poiseuille_velocity(x)).state
    assert compute_l2_error(velocity, compute_poiseuille_velocity) < 1e-7
    assert dd_ocp.check_derivatives(problem, 0.0, verbose=False)  # the problem itself is valid


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_the_time_of_an_imbalance_is_reported(scheme):
    inflow = f"{PARABOLA} * max(t - 0.5, 0)"
    problem = create_channel(inflow, time={"end": 1, "steps": 4, "scheme": scheme})
    with pytest.raises(dd_ocp.InputError, match=r"net flux of 0\.167 at t = 0\.75"):
        dd_ocp.forward(problem)


def test_a_mixed_element_is_checked():
    problem = create_flow_problem((4, 4), "dirichlet", mixed=True, closed=True)
    with pytest.raises(dd_ocp.InputError, match=r"for this control.*net flux"):
        dd_ocp.forward(problem, 1.0)


@pytest.mark.parametrize(
    "entry_point",
    [dd_ocp.solve, dd_ocp.forward, dd_ocp.check_derivatives, dd_ocp.optimality_system],
)
@pytest.mark.parametrize(("outflow_factor", "viscosity"), [(0.97, 1), (0.5, 1e18)])
def test_an_imbalance_that_interpolation_cannot_explain_is_rejected(
    entry_point, outflow_factor, viscosity
):
    outflow = f"{outflow_factor}*{PARABOLA}"
    problem = create_channel(PARABOLA, outflow, cells=16, state={"diffusion": viscosity})
    with pytest.raises(dd_ocp.InputError, match=f"net flux of {(1 - outflow_factor) * 2 / 3:.3g}"):
        entry_point(problem)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("inflow", "cells"),
    [("2/3", 16), ("2/3", 32), ("pi/3*sin(pi*y)", 2), ("1.001*" + PARABOLA, 32)],
)
def test_an_imbalance_from_interpolation_or_rounding_is_accepted(inflow, cells):
    velocity, _ = dd_ocp.forward(create_channel(inflow, PARABOLA, cells)).state
    mean = fem.assemble_scalar(fem.form(velocity[0] * dx))
    assert velocity.function_space.mesh.comm.allreduce(mean) == pytest.approx(2 / 3, rel=0.02)


@pytest.mark.filterwarnings("ignore:the control does next to nothing")
def test_dirichlet_data_that_are_only_rounding_errors_are_accepted():
    expected = dd_ocp.solve(create_channel(0, 0)).objective
    result = dd_ocp.solve(create_channel(0, "sin(pi*x)*sin(pi*y)"))
    assert result.objective == pytest.approx(expected)


@pytest.mark.parallel(ranks=2)
@pytest.mark.filterwarnings("ignore:no boundary condition or reaction")
@pytest.mark.parametrize("mixed", [False, True])
def test_an_insulated_second_state_is_rejected_by_forward(comm, mixed):
    domain = create_box_mesh(comm, (4, 4), None, None)
    element = basix.ufl.element("Lagrange", "triangle", 1)
    V = fem.functionspace(domain.mesh, element)
    if mixed:
        W = fem.functionspace(domain.mesh, basix.ufl.mixed_element([element] * 2))
        state, first_space = fem.Function(W), W.sub(0)
        (y, z), (v, w) = ufl.split(state), ufl.TestFunctions(W)
    else:
        y, z = state = [fem.Function(V), fem.Function(V.clone())]
        first_space, (v, w) = V, (ufl.TestFunction(f.function_space) for f in state)
    domain.mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(first_space, 1, domain.facets("boundary"))
    u = fem.Function(V.clone())
    forms = [(inner(grad(y), grad(v)) - v) * dx, (inner(grad(z), grad(w)) + (1 - u) * w) * dx]
    pde = forms[0] + forms[1] if mixed else forms
    cost = (y**2 + (z - 1) ** 2 + u**2) / 2 * dx
    bcs = [fem.dirichletbc(0.0, dofs, first_space)]
    problem = dd_ocp.ControlProblem(cost, pde, state=state, control=u, bcs=bcs)
    with pytest.raises(dd_ocp.InputError, match="net source or net flux of 1,"):
        dd_ocp.forward(problem, 0.0)
    with pytest.raises(dd_ocp.InputError, match="does not determine the state"):
        dd_ocp.forward(problem, 1.0)
    np.testing.assert_allclose(dd_ocp.solve(problem).control.x.array, 1, rtol=1e-6)


@pytest.mark.parallel(ranks=3)
def test_an_interpolation_error_is_accepted_at_every_step():
    problem = create_channel("2/3*t", f"{PARABOLA}*t", 16, time={"end": 1, "steps": 2})
    velocity = dd_ocp.forward(problem).state[0][-1]
    mean = fem.assemble_scalar(fem.form(velocity[0] * dx))
    assert velocity.function_space.mesh.comm.allreduce(mean) == pytest.approx(2 / 3, rel=0.02)
