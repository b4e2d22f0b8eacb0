"""Problems that only the Python API can express, and common misuses of that API."""

import basix.ufl
import pytest
import ufl
from dolfinx import fem, mesh
from support import assert_matches_direct, create_test_model

import dd_ocp


@pytest.mark.parallel(ranks=2)
def test_interval_problem_matches_analytic_cost(comm, tmp_directory):
    line = dd_ocp.TaggedMesh(mesh.create_unit_interval(comm, 64))
    V, x = fem.functionspace(line.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(line.mesh)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cost = 0.5 * ((y - ufl.sin(ufl.pi * x[0])) ** 2 + u**2 / ufl.pi**4) * ufl.dx
    bcs = [fem.dirichletbc(0.0, line.dofs(V), V)]
    pde = (y.dx(0) * v.dx(0) - u * v) * ufl.dx
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs))
    assert result.objective == pytest.approx(1 / 8, rel=1e-6)
    dd_ocp.save(result, tmp_directory)
    assert (tmp_directory / "result.png").exists()


@pytest.mark.parallel(ranks=3)
def test_raviart_thomas_problem_matches_analytic_cost(comm, tmp_directory):
    msh = mesh.create_unit_square(comm, 24, 24)
    elements = [basix.ufl.element(family, "triangle", k) for family, k in (("RT", 1), ("DG", 0))]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(elements)))
    u, x = fem.Function(fem.functionspace(msh, ("DG", 0))), ufl.SpatialCoordinate(msh)
    (flux, y), (tau, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
    pde = (ufl.dot(flux, tau) + y * ufl.div(tau) + (ufl.div(flux) + u) * v) * ufl.dx
    target = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    cost = 0.5 * ((y - target) ** 2 + u**2 / (4 * ufl.pi**4)) * ufl.dx
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=w, control=u))
    assert result.objective == pytest.approx(1 / 16, rel=0.01)
    dd_ocp.save(result, tmp_directory)
    assert (tmp_directory / "state_0.pvd").exists()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["multigrid", "schwarz", "neumann-neumann"])
def test_elasticity_on_a_ghosted_mesh(comm, name):
    msh = mesh.create_unit_square(comm, 20, 20, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    stress = 2 * ufl.sym(ufl.grad(y)) + ufl.div(y) * ufl.Identity(2)
    pde = (ufl.inner(stress, ufl.grad(v)) - ufl.dot(u, v)) * ufl.dx
    cost = ((y - ufl.SpatialCoordinate(msh)) ** 2 + 1e-3 * u**2) * ufl.dx
    bcs = [fem.dirichletbc(fem.Function(V), dd_ocp.TaggedMesh(msh).dofs(V, "left"))]
    assert_matches_direct(dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=bcs), name)


@pytest.mark.parallel(ranks=2)
def test_solver_rejects_moved_mesh(comm):
    problem = create_test_model().problem
    solver = dd_ocp.Solver(problem)
    if comm.rank == 0:
        problem.state.function_space.mesh.geometry.x[0, 0] += 0.01
    with pytest.raises(dd_ocp.InputError, match="the mesh has moved"):
        solver.solve()


@pytest.mark.parametrize(
    ("invalid_call", "message"),
    [
        (lambda p: dd_ocp.solve(p, "schwarz", overlap=2), "options to its configuration"),
        (lambda p: dd_ocp.solve(p, dd_ocp.pc.Schwarz), "call it"),
        (lambda p: dd_ocp.solve(p, krylov="minres"), "choose block-diagonal"),
        (lambda p: dd_ocp.save(p, "nowhere"), "the result of a solve"),
        (lambda p: dd_ocp.save(dd_ocp.solve(p), "nowhere", target=abs), "target must be"),
        (lambda p: dd_ocp.TaggedMesh("part.msh"), "use read_mesh"),
        (
            lambda p: dd_ocp.ControlProblem(
                p.cost, p.pde, state=p.state, control=p.control, upper=2 * p.state
            ),
            "upper must not depend on the state",
        ),
    ],
)
def test_api_misuse_raises_input_error(invalid_call, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        invalid_call(create_test_model().problem)


def test_a_conditional_selects_among_scalar_parameters(comm):
    msh = mesh.create_unit_square(comm, 2, 2)
    V, u = fem.functionspace(msh, ("Lagrange", 1)), dd_ocp.parameters(msh, 2)
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    selected = ufl.conditional(x[0] < 0.5, u[0], u[1])
    cost = ((y - 1) ** 2 + selected**2) * ufl.dx
    pde = (y - u[0] - u[1]) * v * ufl.dx
    # The cost is (a + b - 1)^2 + (a^2 + b^2) / 2, whose minimum is at a = b = 2/5.
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=u))
    assert result.objective == pytest.approx(0.2)
