"""Flow control problems in the unit square or cube, in all supported formulations."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import div, grad, inner

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh

CONTROLS = "local", "bounded", "neumann", "dirichlet", "numbers", "both"


def create_flow_problem(
    cells=(10, 10),
    control="local",
    *,
    alpha=1e-3,
    mixed=False,
    closed=False,
    vorticity=False,
    reynolds=0,
    pressure=("Lagrange", 1),
    cell=None,
    viscosity=1.0,
    times=None,
    theta=1.0,
    comm=MPI.COMM_WORLD,
):
    """Create a channel or lid-driven cavity, controlled on the left and observed on the right.

    Args:
        control: One of ``CONTROLS``. ``both`` is a local control together with scalar parameters.
        mixed: Whether the state is one function in a mixed space.
        closed: Whether the domain is the cavity.
        vorticity: Whether the cost is the vorticity instead of the velocity misfit.
        viscosity: Rescales only the pressure and the equation.
        times: The end of each time step, or None for a steady flow. It excludes ``mixed``.
        theta: The weight of the new state in a step: 1 for backward Euler, 0.5 for Crank-Nicolson.
    """
    dim = len(cells)
    domain = create_box_mesh(comm, cells, None, cell)
    msh, x = domain.mesh, ufl.SpatialCoordinate(domain.mesh)
    velocity = basix.ufl.element("Lagrange", msh.basix_cell(), 2, shape=(dim,))
    scalar = basix.ufl.element(pressure[0], msh.basix_cell(), pressure[1])
    V = fem.functionspace(msh, velocity)
    if mixed:
        W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, scalar]))
        state = fem.Function(W)
        (y, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    else:
        y, p = state = [fem.Function(V), fem.Function(fem.functionspace(msh, scalar))]
        v, q = (ufl.TestFunction(f.function_space) for f in state)

    def create_constant(value):
        return fem.Constant(msh, float(value))

    boundary_velocity, axes = fem.Function(V), np.eye(dim)
    boundary_velocity.interpolate(
        lambda z: np.outer(
            axes[1 if closed else 0], (z[0] < 1e-9) * np.prod(4 * z[1:dim] * (1 - z[1:dim]), 0)
        )
    )
    patch = "y < 1e-9 and x > 0.2 and x < 0.8"
    dirichlet_facets = domain.facets("boundary" if closed else "x < 1 - 1e-9")
    dirichlet_facets = (
        np.setdiff1d(dirichlet_facets, domain.facets(patch))
        if control == "dirichlet"
        else dirichlet_facets
    )
    msh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological((W.sub(0), V) if mixed else V, dim - 1, dirichlet_facets)
    options = {"bcs": [fem.dirichletbc(boundary_velocity, dofs, *[W.sub(0)] if mixed else [])]}

    dx, nu = ufl.dx(degree=5), create_constant(viscosity)

    def create_operator(w):
        form = nu * inner(grad(w), grad(v)) * dx
        if reynolds:
            form += nu * create_constant(reynolds) * inner(grad(w) * w, v) * dx
        return form

    momentum = create_operator(y)
    if times is not None:
        previous, tau = fem.Function(V), create_constant(0)
        if theta != 1:
            momentum = theta * momentum + (1 - theta) * create_operator(previous)
        momentum += nu * inner(y - previous, v) / tau * dx
        options["time"] = dd_ocp.Time(points=times, previous=[previous, None], tau=tau)
    momentum -= p * div(v) * dx
    misfit = ufl.curl(y) if vorticity else y - ufl.as_vector([x[1], *[x[0] - 0.7] * (dim - 1)])
    cost, controls = inner(misfit, misfit) * domain.dx("x > 0.4"), []
    if control != "numbers":
        space = fem.functionspace(msh, ("Lagrange", 1, (dim,))) if control == "bounded" else V
        controls.append(u := fem.Function(space))
        boundary_measures = {"neumann": domain.ds("right"), "dirichlet": domain.ds(patch)}
        region = boundary_measures.get(control, domain.dx("x < 0.6"))
        cost += create_constant(alpha) * inner(u, u) * region
        if control == "dirichlet":
            options["controlled_facets"] = domain.facets(patch)
        else:
            momentum -= nu * inner(u, v) * region
    if control in ("numbers", "both"):
        controls.append(u := dd_ocp.parameters(msh, dim))
        cost += create_constant(alpha) * inner(u, u) * domain.dx("y < 0.5")
        momentum -= nu * inner(u, v) * domain.dx("y < 0.5")
    if control == "bounded":
        options |= {"lower": -2.0, "upper": 2.0}
    pde = [momentum, -q * div(y) * dx]
    controls = controls if control == "both" else controls[0]
    return dd_ocp.ControlProblem(
        cost, pde[0] + pde[1] if mixed else pde, state=state, control=controls, **options
    )


def draw_flow_arguments(seed):
    """Return random arguments for :func:`create_flow_problem`."""
    rng = np.random.default_rng(seed)
    control, dim = str(rng.choice(CONTROLS)), rng.choice([2, 2, 2, 3])
    mixed, closed, vorticity, has_convection, has_quadrilaterals = map(bool, rng.random(5) < 0.35)
    return {
        "cells": tuple(map(int, rng.integers(*{2: (5, 20), 3: (4, 6)}[dim], dim))),
        "control": control,
        "alpha": 10 ** rng.uniform(-3 if has_convection else -7, 1),
        "mixed": mixed,
        "closed": closed and control != "neumann",
        "vorticity": vorticity,
        "reynolds": has_convection * rng.uniform(1, 20),
        "cell": "quadrilateral" if has_quadrilaterals and dim == 2 else None,
        "viscosity": 10 ** rng.uniform(-6, 6),
    }
