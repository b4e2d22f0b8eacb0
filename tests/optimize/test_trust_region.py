"""Problems whose reduced Hessian is indefinite on the way to the optimum."""

import runpy

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, create_test_model
from ufl import div, grad, inner

import dd_ocp


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.12, 0.07])
def test_the_vorticity_behind_a_cylinder_at_a_reynolds_number_of_100(tmp_directory, size):
    geometries = runpy.run_path(str(ROOT / "demos" / "geometries.py"))
    channel = dd_ocp.read_mesh(
        geometries["write_channel_mesh"](tmp_directory / "channel.msh", size)
    )
    V, Q = (fem.functionspace(channel.mesh, element) for element in (("P", 2, (2,)), ("P", 1)))
    y, p, u, inflow = map(fem.Function, (V, Q, V, V))
    v, q, dx = ufl.TestFunction(V), ufl.TestFunction(Q), ufl.dx(degree=5)
    inflow.interpolate(lambda x: np.stack([6 * x[1] * (1 - x[1]), 0 * x[1]]))
    bcs = [fem.dirichletbc(inflow, channel.dofs(V, ["inflow", "walls"]))]
    momentum = 0.004 * inner(grad(y), grad(v)) + inner(grad(y) * y, v) - p * div(v)
    cost = 0.5 * ufl.curl(y) ** 2 * channel.dx("1.2 < x < 2.4 and 0.2 < y < 0.8")
    cost += 0.05 * inner(u, u) * channel.ds("obstacle")
    boundary_arguments = {"bcs": bcs, "controlled_facets": channel.facets("obstacle")}
    pde = [momentum * dx, -q * div(y) * dx]
    problem = dd_ocp.ControlProblem(cost, pde, state=[y, p], control=u, **boundary_arguments)
    result = dd_ocp.solve(problem, "direct")
    assert result.newton_steps <= 30
    # the Hessian regularisation has vanished
    assert result.optimality[-1] < 0.01 * result.optimality[-2]


@pytest.mark.parallel(ranks=3)
def test_a_conductivity_is_found_from_a_far_guess():
    base = create_test_model(cells=6).problem
    y, V = base.state, base.state.function_space
    k, v, x = dd_ocp.parameters(V.mesh), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    # With k = 1 the state is x (1 - x) at the nodes of this mesh, and so is the target.
    target = fem.Function(V)
    target.interpolate(lambda x: x[0] * (1 - x[0]))
    dirichlet_bc = fem.dirichletbc(target, dd_ocp.TaggedMesh(V.mesh).dofs(V, "boundary"))
    pde = (ufl.exp(k - 1) * inner(grad(y), grad(v)) - 2 * v) * ufl.dx(degree=2)
    cost = (y - target) ** 2 * (1 + x[0]) * ufl.dx
    k.x.array[:] = 5
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=k, bcs=[dirichlet_bc]))
    assert k.x.array == pytest.approx(1, abs=1e-6)
    assert result.newton_steps < 30
