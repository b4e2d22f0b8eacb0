"""One-level substructuring where boundary conditions fix only some of a subdomain's null space."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assert_matches_direct
from ufl import div, dx, grad, inner, sym

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp.pc import NeumannNeumann, RobinRobin


def create_roller_problem(comm, cells, equation="elastic", observed="all"):
    """Return a boundary control problem with component ``k`` fixed at ``x[k] = 0``."""
    domain, dim = create_box_mesh(comm, cells, None, None), len(cells)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (dim,)))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    domain.mesh.topology.create_connectivity(dim - 1, dim)
    bcs = []
    for k, axis in enumerate("xyz"[:dim]):
        dofs = fem.locate_dofs_topological(V.sub(k), dim - 1, domain.facets(f"{axis} < 1e-9"))
        bcs.append(fem.dirichletbc(0.0, dofs, V.sub(k)))
    x = ufl.SpatialCoordinate(domain.mesh)
    misfit = y - ufl.as_vector([x[(k + 1) % dim] ** 2 for k in range(dim)])
    misfit = misfit if observed == "all" else misfit[0]
    if equation == "elastic":
        operator = 2 * inner(sym(grad(y)), grad(v)) + div(y) * div(v)
    else:
        velocity = fem.Constant(domain.mesh, np.eye(dim)[0])
        operator = inner(grad(y), grad(v)) + inner(ufl.dot(grad(y), velocity), v)
    side = domain.ds("right")
    cost = inner(misfit, misfit) * dx + 1e-2 * inner(u, u) * side
    pde = operator * dx - inner(u, v) * side
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("cells", "arguments", "config", "max_iterations"),
    [
        ((12, 12), {}, NeumannNeumann((4, 4), coarse=False), 150),
        ((12, 12), {}, NeumannNeumann(7, coarse=False), 150),
        ((12, 12), {"observed": "first"}, NeumannNeumann((4, 4), coarse=False), 150),
        ((12, 12), {"equation": "advective"}, RobinRobin((4, 4), coarse=False), 150),
        pytest.param(
            (6, 6, 6), {}, NeumannNeumann((3, 2, 2), coarse=False), 200, marks=pytest.mark.slow
        ),
    ],
)
def test_one_level_on_rollers(comm, cells, arguments, config, max_iterations):
    problem = create_roller_problem(comm, cells, **arguments)
    result = assert_matches_direct(problem, config, tolerance=1e-5)
    assert result.preconditioner == config.name
    assert result.iterations <= max_iterations
