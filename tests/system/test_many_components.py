"""More components or fields than a byte can index."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import create_test_model
from ufl import dx, inner

import dd_ocp
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._geometry.structured import create_box_mesh


def test_component_indices_do_not_wrap(comm):
    V = fem.functionspace(create_box_mesh(comm, (2,), None, None).mesh, ("Lagrange", 1, (300,)))
    np.testing.assert_array_equal(SpaceDofs(comm, V).components, np.tile(np.arange(300), 3))


@pytest.mark.slow
def test_each_of_many_parameters_reaches_its_own_optimum(comm):
    """With ``y = sum(u) / count``, stationarity gives ``u_k = c_k - (y - 1) / count``."""
    count, msh = 200, create_box_mesh(comm, (2,), None, None).mesh
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), dd_ocp.parameters(msh, count)
    prior = np.linspace(0, 1, count)
    deviation = u - fem.Constant(msh, prior)
    pde = (y - inner(u, fem.Constant(msh, np.full(count, 1 / count)))) * v * dx
    cost = ((y - 1) ** 2 + inner(deviation, deviation)) * dx
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=u))
    np.testing.assert_allclose(result.control.x.array, prior + 0.5 / (count + 1), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multigrid", "schwarz", "neumann-neumann"])
def test_many_time_steps(name):
    tables = {"mesh": {"cells": [60]}, "objective": {"target": "1 + x*t"}}
    problem = create_test_model(time={"end": 1, "steps": 200}, **tables).problem
    expected, result = dd_ocp.solve(problem, "direct"), dd_ocp.solve(problem, name)
    assert result.preconditioner == name
    np.testing.assert_allclose(result.state.array, expected.state.array, atol=1e-6)
