"""The problem files of this directory, stated in UFL. Each function takes a ``TaggedMesh``."""

import argparse
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from ufl import cos, div, dx, exp, grad, inner, sin

import dd_ocp


def create_fields(part, degree=1, shape=()):
    """Return a state, a control and a test function in one space, and the coordinates."""
    V = fem.functionspace(part.mesh, ("Lagrange", degree, shape))
    return fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(part.mesh)


def create_zero_condition(part, state, region):
    V = state.function_space
    return fem.dirichletbc(np.zeros(state.ufl_shape), part.dofs(V, region), V)


def create_cost(misfit, observed, alpha, control, controlled):
    return inner(misfit, misfit) / 2 * observed + alpha / 2 * inner(control, control) * controlled


def create_bounds_p1(part):
    y, u, v, x = create_fields(part)
    cost = create_cost(y - sin(5 * x[0]) * x[1], dx, 1e-6, u, dx)
    pde = (inner(grad(y), grad(v)) - u * v) * dx
    bcs = [create_zero_condition(part, y, "boundary")]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs, lower=-20, upper=40)


def create_bounds_state(part):
    y, u, v, x = create_fields(part)
    heated = part.ds("bottom")
    cost = create_cost(y - 60 - 20 * x[0], part.dx("y > 0.5"), 1e-4, u, heated)
    pde = inner(grad(y), grad(v)) * dx + 4 * (y - 20) * v * part.ds("top") - u * v * heated
    return dd_ocp.ControlProblem(
        cost, pde, state=y, control=u, lower=0, upper=120, constraints=[dd_ocp.Bound(y, upper=110)]
    )


def create_channel_flow(part, viscosity, alpha, observed, target, is_convective=False):
    """Return a flow along x, whose first velocity component tracks ``target(y)``."""
    dim = part.mesh.topology.dim
    y, u, v, x = create_fields(part, 2, (dim,))
    pressure, _, q, _ = create_fields(part)
    inflow, axis = fem.Function(y.function_space), np.eye(dim)[0]
    inflow.interpolate(lambda x: np.outer(axis, np.prod(4 * x[1:dim] * (1 - x[1:dim]), axis=0)))
    bcs = [
        create_zero_condition(part, y, "x < 0.9999"),
        fem.dirichletbc(inflow, part.dofs(y.function_space, "left")),
    ]
    forced = part.dx("x < 0.6")
    momentum = (viscosity * inner(grad(y), grad(v)) - pressure * div(v)) * dx - inner(u, v) * forced
    if is_convective:
        momentum += inner(grad(y) * y, v) * dx
    misfit = y - target(x[1]) * ufl.as_vector(axis)
    cost = create_cost(misfit, part.dx(observed), alpha, u, forced)
    pde = [momentum, -q * div(y) * dx]
    return dd_ocp.ControlProblem(cost, pde, state=[y, pressure], control=u, bcs=bcs)


def create_navier_stokes(part):
    return create_channel_flow(part, 0.01, 1e-2, "x > 0.8", lambda y: 4 * y * (1 - y), True)


def create_stokes(part):
    peak = {2: 8, 3: 4}[part.mesh.topology.dim]
    return create_channel_flow(part, 1, 1e-5, "x > 0.5", lambda y: peak * y**2 * (1 - y))


def create_inverse_field(part):
    y, k, v, x = create_fields(part)
    distance = ufl.sqrt((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) - 0.15
    target = 4 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * (1 - exp(-20 * distance))
    measure = dx(degree=6)  # UFL would estimate 22 for the misfit
    cost = create_cost(y - target, measure, 1e-6, k, dx) + 1e-6 / 2 * inner(grad(k), grad(k)) * dx
    pde = (exp(k) * inner(grad(y), grad(v)) - 10 * v) * dx
    bcs = [create_zero_condition(part, y, "boundary")]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=k, bcs=bcs)


def create_advection(part):
    y, u, v, x = create_fields(part)
    velocity, diffusion = ufl.as_vector([1, 0.3 * sin(3 * x[2]), 0.1]), 2e-3
    inlet, transport = part.dx("x < 0.3"), inner(velocity, grad(y))
    cost = create_cost(y - x[1] * x[2], part.dx("x > 0.75"), 1e-5, u, inlet)
    pde = (diffusion * inner(grad(y), grad(v)) + transport * v) * dx(degree=4) - u * v * inlet
    pde += dd_ocp.supg(transport, v, velocity, diffusion)
    pde += dd_ocp.supg(-u, v, velocity, diffusion, dx=inlet)
    bcs = [create_zero_condition(part, y, "left")]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs)


def create_boundary_observation(part):
    y, u, v, x = create_fields(part)
    heated = part.ds("left")
    cost = create_cost(y - (1 - x[1]) * (1 + x[1] * x[2]), part.ds("right"), 1e-8, u, heated)
    pde = inner(grad(y), grad(v)) * dx - u * v * heated
    bcs = [create_zero_condition(part, y, "top")]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs)


def create_dirichlet_control(part):
    y, u, v, x = create_fields(part)
    misfit = y - sin(3 * x[1]) * cos(2 * x[2])
    return dd_ocp.ControlProblem(
        create_cost(misfit, part.dx("x < 0.5")(degree=6), 1e-4, u, part.ds("left")),
        inner(grad(y), grad(v)) * dx,
        state=y,
        control=u,
        bcs=[create_zero_condition(part, y, "right")],
        controlled_facets=part.facets("left"),
    )


def create_elasticity(part):
    y, u, v, x = create_fields(part, 2, (3,))
    loaded, poisson_ratio = part.ds("top"), 0.3
    target = ufl.as_vector([0, -0.1 * x[0] ** 2, 0.05 * x[0] * x[1]])
    energy = inner(ufl.sym(grad(y)), ufl.sym(grad(v)))
    energy += poisson_ratio / (1 - 2 * poisson_ratio) * div(y) * div(v)
    pde = energy / (1 + poisson_ratio) * dx - inner(u, v) * loaded
    cost, bcs = (
        create_cost(y - target, dx, 1e-6, u, loaded),
        [create_zero_condition(part, y, "left")],
    )
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs)


def create_quadratic_heating(part):
    y, u, v, x = create_fields(part, 2)
    heated = part.ds("bottom")
    cost = create_cost(y - 60 - 10 * x[0] * x[2], part.dx("y > 0.6"), 1e-5, u, heated)
    pde = inner(grad(y), grad(v)) * dx + 5 * (y - 20) * v * part.ds("top") - u * v * heated
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u)


def create_reaction(part):
    y, u, v, x = create_fields(part)
    heated = part.dx("x < 0.45")
    cost = create_cost(y - 2 * x[1] * x[2], dx, 1e-6, u, heated)
    pde = (inner(grad(y), grad(v)) + 50 * y**3 * v) * dx - u * v * heated
    bcs = [create_zero_condition(part, y, "boundary")]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs)


class Steps:
    """Equal backward Euler steps for ``state``, with its difference quotient ``rate``."""

    def __init__(self, state, end, count):
        msh = state.function_space.mesh
        self.previous, self.t = fem.Function(state.function_space), fem.Constant(msh, 0.0)
        self._arguments = {"end": end, "steps": count, "tau": fem.Constant(msh, end / count)}
        self.rate = (state - self.previous) / self._arguments["tau"]

    def create_time(self, **arguments):
        return dd_ocp.Time(previous=self.previous, t=self.t, **self._arguments, **arguments)


def create_rotating_plume(part):
    y, u, v, x = create_fields(part)
    steps, velocity = Steps(y, 2, 40), ufl.as_vector([0.4 - x[1], x[0] - 0.6])
    source, transport = part.dx("y < 0.3"), steps.rate + inner(velocity, grad(y))
    cost = create_cost(y - steps.t * x[0], part.dx("y > 0.4"), 1e-3, u, source)
    pde = (1e-3 * inner(grad(y), grad(v)) + transport * v) * dx - u * v * source
    pde += dd_ocp.supg(transport, v, velocity, 1e-3)
    pde += dd_ocp.supg(-u, v, velocity, 1e-3, dx=source)
    bcs = [create_zero_condition(part, y, "left")]
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs, time=steps.create_time())


def create_moving_spot(part):
    y, u, v, x = create_fields(part)
    steps = Steps(y, 1, 40)
    angle = 2 * np.pi * steps.t
    offset = x - ufl.as_vector([0.5 + cos(angle) / 4, 0.5 + sin(angle) / 4])
    return dd_ocp.ControlProblem(
        create_cost(y - exp(-30 * inner(offset, offset)), dx(degree=6), 1e-5, u, dx),
        ((steps.rate - u) * v + inner(grad(y), grad(v))) * dx,
        state=y,
        control=u,
        bcs=[create_zero_condition(part, y, "boundary")],
        lower=0,
        upper=60,
        time=steps.create_time(),
    )


def create_initial_state(part):
    y, u, v, x = create_fields(part)
    steps, target = Steps(y, 0.2, 40), exp(-10 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2))
    final = create_cost(y - target, dx(degree=6), 1e-4, u, dx)
    pde = (steps.rate * v + 0.1 * inner(grad(y), grad(v))) * dx
    time = steps.create_time(final=final, initial_control=u)
    return dd_ocp.ControlProblem(0, pde, state=y, control=u, lower=0, time=time)


def create_phase_field(part):
    y, u, v, x = create_fields(part)
    steps = Steps(y, 1, 40)
    steps.previous.interpolate(lambda x: np.cos(np.pi * x[0]) / 2)
    pde = ((steps.rate + 2 * (y**3 - y) - u) * v + 0.02 * inner(grad(y), grad(v))) * dx
    time = steps.create_time(final=(y - ufl.tanh(10 * (x[1] - 0.5))) ** 2 / 2 * dx)
    return dd_ocp.ControlProblem(1e-3 / 2 * u**2 * dx, pde, state=y, control=u, time=time)


def create_heater_schedules(part):
    y, _, v, x = create_fields(part)
    steps, powers = Steps(y, 2, 100), [dd_ocp.parameters(part.mesh) for _ in range(3)]
    heaters = part.dx("x < 0.3 and y < 0.3"), part.dx("x > 0.8 and y < 0.3"), part.ds("back")
    target = ufl.min_value(20 * steps.t, 25) * (1 + 0.2 * x[0])
    cost = (y - target) ** 2 / 2 * part.dx("y > 0.6")
    pde = (steps.rate * v + inner(grad(y), grad(v))) * dx + 3 * y * v * part.ds("top")
    for power, heater, alpha in zip(powers, heaters, (1e-4, 1e-4, 1e-3), strict=True):
        cost += alpha / 2 * power**2 * heater
        pde -= power * v * heater
    bounds = {"lower": [0, 0, 0], "upper": [400, 400, None]}
    return dd_ocp.ControlProblem(
        cost, pde, state=y, control=powers, time=steps.create_time(), **bounds
    )


def create_stirred_flow(part):
    y, u, v, x = create_fields(part, 2, (2,))
    pressure, _, q, _ = create_fields(part)
    steps, forced = Steps(y, 1, 30), part.dx("x < 0.6")
    misfit = y - sin(3 * steps.t) * ufl.as_vector([0.4 - x[1], x[0] - 0.6])
    momentum = (inner(steps.rate, v) + 0.1 * inner(grad(y), grad(v)) - pressure * div(v)) * dx
    return dd_ocp.ControlProblem(
        create_cost(misfit, dx, 1e-4, u, forced),
        [momentum - inner(u, v) * forced, -q * div(y) * dx],
        state=[y, pressure],
        control=u,
        bcs=[create_zero_condition(part, y, "x < 0.9999")],
        time=steps.create_time(),
    )


STATEMENTS = {
    "bounds-p1-2d": create_bounds_p1,
    "bounds-state-3d": create_bounds_state,
    "flow-navier-stokes-2d": create_navier_stokes,
    "flow-stokes-2d": create_stokes,
    "flow-stokes-3d": create_stokes,
    "inverse-field-2d": create_inverse_field,
    "linear-advection-3d": create_advection,
    "linear-boundary-3d": create_boundary_observation,
    "linear-dirichlet-3d": create_dirichlet_control,
    "linear-elastic-3d": create_elasticity,
    "linear-p2-3d": create_quadratic_heating,
    "nonlinear-reaction-3d": create_reaction,
    "time-advection-2d": create_rotating_plume,
    "time-bounds-2d": create_moving_spot,
    "time-initial-2d": create_initial_state,
    "time-nonlinear-2d": create_phase_field,
    "time-schedules-3d": create_heater_schedules,
    "time-stokes-2d": create_stirred_flow,
}


def parse_arguments(description):
    """Return the problem, mesh and summary path of a script that solves one of ``STATEMENTS``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("name", choices=STATEMENTS)
    parser.add_argument("mesh", help="a file from geometry.write_bored_mesh")
    parser.add_argument("--json", type=Path, required=True)
    return parser.parse_args()
