"""UFL problems that could be misinterpreted. Each is solved as intended, or raises an error."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import compute_relative_difference, create_test_model
from ufl import div, dx, grad, inner

import dd_ocp
from dd_ocp import ControlProblem


def create_square_spaces(comm, *cells):
    box = dd_ocp.TaggedMesh(mesh.create_unit_square(comm, *cells))
    V = fem.functionspace(box.mesh, ("Lagrange", 1))
    return box, V, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


# The costs in this file are those of plain DOLFINx assembly and SciPy's LU.
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("method", ["direct", "schwarz", "neumann-neumann"])
@pytest.mark.parametrize("as_value", [True, False], ids=["value of a condition", "facets"])
def test_control_as_both_dirichlet_value_and_source(comm, as_value, method):
    box, V, y, u, v = create_square_spaces(comm, 32, 32)
    cost = 0.5 * ((y - 1) ** 2 + 1e-2 * u**2) * dx + 0.5e-2 * u**2 * box.ds("left")
    pde = (inner(grad(y), grad(v)) - u * v) * dx
    boundary_options = {"bcs": [fem.dirichletbc(u, box.dofs(V, "left"))]}
    boundary_options = boundary_options if as_value else {"controlled_facets": box.facets("left")}
    result = dd_ocp.solve(ControlProblem(cost, pde, state=y, control=u, **boundary_options), method)
    assert result.objective == pytest.approx(0.004823618497586019, rel=1e-6)
    assert y.x.array[box.dofs(V, "left")] == pytest.approx(u.x.array[box.dofs(V, "left")])


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("mixed", [False, True])
def test_dirichlet_control_of_stokes_flow(comm, mixed):
    box = create_square_spaces(comm, 16, 16)[0]
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    V, Q = (fem.functionspace(box.mesh, element) for element in elements)
    if mixed:
        state = fem.Function(W := fem.functionspace(box.mesh, basix.ufl.mixed_element(elements)))
        (y, p), (v, q), velocity_space = ufl.split(state), ufl.TestFunctions(W), W.sub(0)
    else:
        y, p = state = [fem.Function(V), fem.Function(Q)]
        v, q, velocity_space = ufl.TestFunction(V), ufl.TestFunction(Q), V
    u, inflow, slot = fem.Function(V), fem.Function(V), "y < 1e-9 and 0.25 < x < 0.75"
    inflow.interpolate(lambda x: np.stack([4 * x[1] * (1 - x[1]), 0 * x[1]]))
    boundary_data = (inflow, "left"), (fem.Function(V), ["top", "y < 1e-9 and abs(x - 0.5) > 0.25"])
    bcs = [
        fem.dirichletbc(
            g, fem.locate_dofs_topological((velocity_space, V), 1, box.facets(on)), velocity_space
        )
        for g, on in boundary_data
    ]
    cost = 0.5 * inner(grad(y), grad(y)) * dx + 5 * inner(u, u) * box.ds(slot)
    pde = [(inner(grad(y), grad(v)) - p * div(v)) * dx, -q * div(y) * dx]
    arguments = {"state": state, "control": u, "bcs": bcs, "controlled_facets": box.facets(slot)}
    result = dd_ocp.solve(ControlProblem(cost, sum(pde) if mixed else pde, **arguments))
    assert result.objective == pytest.approx(2.337892202420255, rel=1e-8)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("order", [1, -1], ids=["state order", "reverse order"])
def test_conditions_of_two_states_need_separate_spaces(comm, order):
    box, V, y, u, v = create_square_spaces(comm, 32, 32)
    w, x = fem.Function(V), ufl.SpatialCoordinate(box.mesh)

    def create_problem(W):
        z, q = fem.Function(W), ufl.TestFunction(W)
        pde = [inner(grad(y), grad(v)) - u * v, inner(grad(z), grad(q)) - (y + w) * q]
        cost = 0.5 * ((y - x[0]) ** 2 + (z - x[1]) ** 2 + 1e-6 * u**2 + 1e-4 * w**2) * dx
        bcs = [fem.dirichletbc(0.0, box.dofs(space), space) for space in (V, W)]
        pde = [integrand * dx for integrand in pde[::order]]
        return ControlProblem(cost, pde, state=[y, z], control=[u, w], bcs=bcs), z

    with pytest.raises(dd_ocp.InputError, match=r"bcs\[0\] is ambiguous: 2 states.*V.clone"):
        create_problem(V)
    problem, z = create_problem(V.clone())
    assert [form.arguments()[0].ufl_function_space() for form in problem.spec().residuals][
        1
    ] is z.function_space
    assert dd_ocp.solve(problem).objective == pytest.approx(0.07699047358433024, rel=1e-6)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("formulation", ["tangent", "difference"])
def test_a_tangential_gradient_on_a_slanted_side(comm, formulation):
    box, V, y, u, v = create_square_spaces(comm, 7, 9)
    edge, bc = box.ds("left"), fem.dirichletbc(0.0, box.dofs(V, "right"), V)
    (c, s) = (np.cos(0.5), np.sin(0.5))
    x = ufl.SpatialCoordinate(box.mesh)
    n = ufl.FacetNormal(box.mesh)
    box.mesh.geometry.x[:, :2] = box.mesh.geometry.x[:, :2] @ [[c, s], [0.3 - s, c]]
    tangential_term = inner(grad(u), ufl.perp(n)) ** 2
    tangential_term = (
        tangential_term if formulation == "tangent" else grad(u) ** 2 - inner(grad(u), n) ** 2
    )
    cost = (
        0.5 * (y - 3 * (c * x[1] - s * x[0])) ** 2 * dx
        + 0.5e-2 * (tangential_term + 0.1 * u**2) * edge
    )
    pde = inner(grad(y), grad(v)) * dx - u * v * edge
    result = dd_ocp.solve(ControlProblem(cost, pde, state=y, control=u, bcs=[bc]))
    assert result.objective == pytest.approx(0.47185933499797134, rel=1e-8)
    assert comm.allreduce(np.count_nonzero(u.x.array[: V.dofmap.index_map.size_local])) == 10


@pytest.mark.parallel(ranks=3)
def test_undetermined_control_dofs_are_rejected(comm):
    box, _, y, _, v = create_square_spaces(comm, 4, 4)
    u, edge = fem.Function(fem.functionspace(box.mesh, ("Lagrange", 2))), box.ds("left")
    cost = (y - 1) ** 2 * dx + (grad(u) ** 2 + u**2) * edge
    pde = (inner(grad(y), grad(v)) + y * v) * dx - u * v * edge
    with pytest.raises(dd_ocp.InputError, match=r"nothing determines .* tangential gradient"):
        dd_ocp.solve(ControlProblem(cost, pde, state=y, control=u))


@pytest.mark.parallel(ranks=2)
def test_data_tags_and_bounds_from_other_meshes_are_refused(comm):
    (box, _, y, u, v) = create_square_spaces(comm, 4, 4)
    (other, _, foreign_function, *_) = create_square_spaces(comm, 4, 4)
    full_measure, cells = dx(domain=box.mesh), box.cells("x < 0.5")
    cost, pde = (y**2 + u**2) * full_measure, (inner(grad(y), grad(v)) - u * v) * full_measure
    half, entity_map, *_ = mesh.create_submesh(box.mesh, 2, cells)
    submesh_function = fem.Function(fem.functionspace(half, ("DG", 0)))

    def create_tagged_measure(msh, dim, entities):
        return full_measure(1, subdomain_data=mesh.meshtags(msh, dim, entities, 1))

    for term, options, message in [
        (foreign_function * y * full_measure, {}, "lives on another mesh.*interpolate_nonmatching"),
        (ufl.SpatialCoordinate(other.mesh)[0] * y * full_measure, {}, "lives on another mesh"),
        (submesh_function * y * box.dx("x < 0.5"), {}, "pass entity_maps"),
        (
            submesh_function * y * full_measure,
            {"entity_maps": [entity_map]},
            "integrated beyond it",
        ),
        (
            submesh_function * y * box.dx("x < 0.75"),
            {"entity_maps": [entity_map]},
            "integrated beyond it",
        ),
        (y * create_tagged_measure(other.mesh, 2, cells), {}, "tags of another mesh"),
        (y * create_tagged_measure(box.mesh, 1, box.facets("left")), {}, "tags of dimension 1"),
        (y * full_measure, {"upper": foreign_function}, "upper: .* another mesh"),
    ]:
        with pytest.raises(dd_ocp.InputError, match=message):
            ControlProblem(cost + term, pde, state=y, control=u, **options)
    ControlProblem(
        cost + submesh_function * y * box.dx("x < 0.5"),
        pde,
        state=y,
        control=u,
        entity_maps=[entity_map],
    )


@pytest.mark.parallel(ranks=3)
def test_condition_without_dofs_is_refused(comm):
    box, V, y, u, v = create_square_spaces(comm, 4, 4)
    empty = fem.dirichletbc(0.0, np.empty(0, np.int32), V)
    with pytest.raises(dd_ocp.InputError, match=r"bcs\[0\] holds no dof on any rank"):
        ControlProblem((y**2 + u**2) * dx, (y - u) * v * dx, state=y, control=u, bcs=[empty])
    z = fem.Function(D := fem.functionspace(box.mesh, ("DG", 1)))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(D, 1, box.facets()), D)
    with pytest.raises(dd_ocp.InputError, match="Nitsche"):
        ControlProblem(z**2 * dx, (z - u) * ufl.TestFunction(D) * dx, state=z, control=u, bcs=[bc])


@pytest.mark.parallel(ranks=3)
def test_the_l1_cost_counts_each_region_of_the_control_once(comm):
    box, _, y, _, v = create_square_spaces(comm, 4, 4)
    u = fem.Function(fem.functionspace(box.mesh, ("DG", 0)))
    left_measure, middle_measure = box.dx("x < 0.5"), box.dx("0.25 < x < 0.75")
    cost = y**2 * dx + u**2 * left_measure + u**2 * middle_measure
    pde = y * v * dx - u * v * left_measure
    result = dd_ocp.solve(ControlProblem(cost, pde, state=y, control=u, lower=2, l1=1))
    assert result.cost["l1"] == pytest.approx(2 * 0.75)


def create_mutable_problem(comm):
    """Return a problem, its sensors, and callbacks that each modify some of its data."""
    box, V, y, _, v = create_square_spaces(comm, 10, 10)
    D = fem.functionspace(box.mesh, ("DG", 0))
    u, region, diffusion, upper = (fem.Function(D) for _ in range(4))
    boundary_values = fem.Function(V)
    lower = fem.Constant(box.mesh, -9.0)
    flow = fem.Constant(box.mesh, (0.0, 0.0))
    weight, l1 = fem.Constant(box.mesh, 1.0), fem.Constant(box.mesh, 0.0)
    region.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    diffusion.x.array[:], upper.x.array[:] = 1, 5
    sensors = dd_ocp.Observations([[0.3, 0.4]], [0.0])
    cost = 0.5 * (weight * (y - 1) ** 2 + 1e-4 * region * u**2) * dx
    pde = (diffusion * inner(grad(y), grad(v)) + (inner(flow, grad(y)) - region * u) * v) * dx
    options = {"lower": lower, "upper": upper, "l1": l1, "observations": sensors}
    bcs = [fem.dirichletbc(boundary_values, box.dofs(V))]
    return (
        ControlProblem(cost, pde, state=y, control=u, bcs=bcs, **options),
        sensors,
        [
            lambda: region.interpolate(lambda x: 1.0 * (x[0] > 0.5)),
            lambda: upper.interpolate(lambda x: 2 + x[1]),
            lambda: setattr(l1, "value", 1e-2),
            lambda: boundary_values.interpolate(lambda x: 2 * x[0]),
            lambda: setattr(lower, "value", -1.0),
            lambda: diffusion.interpolate(lambda x: 0.1 + x[0]),
            lambda: setattr(flow, "value", (1.0, 2.0)),
            lambda: setattr(sensors, "values", [3.0]),
            lambda: setattr(weight, "value", 0.0),
            lambda: setattr(weight, "value", 2.0),
        ],
    )


@pytest.mark.parallel(ranks=3)
def test_reused_solver_matches_new_solver_after_data_changes(comm):
    problem, _, changes = create_mutable_problem(comm)
    solver = dd_ocp.Solver(problem)
    costs = [solver.solve().objective]
    for change in changes:
        change()
        reused, fresh = solver.solve(), dd_ocp.solve(problem)
        assert reused.objective == pytest.approx(fresh.objective, rel=1e-7)
        assert reused.objective != pytest.approx(costs[-1], rel=1e-5)
        assert compute_relative_difference(reused.control, fresh.control) < 1e-6
        costs.append(reused.objective)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("changed_attribute", ["cost", "bcs", "sensors"])
def test_solver_rejects_structural_changes(comm, changed_attribute):
    problem, sensors, _ = create_mutable_problem(comm)
    solver = dd_ocp.Solver(problem)
    initial_objective = solver.solve().objective
    if changed_attribute == "sensors":
        sensors.points[0, 0] = 0.05
    else:
        setattr(
            problem,
            changed_attribute,
            {"cost": problem.cost + problem.cost, "bcs": []}[changed_attribute],
        )
    with pytest.raises(dd_ocp.InputError, match="since this Solver was made"):
        solver.solve()
    assert dd_ocp.solve(problem).objective != pytest.approx(initial_objective, rel=1e-3)


@pytest.mark.parallel(ranks=2)
def test_new_initial_guess_selects_nearby_local_minimum():
    base = create_test_model(cells=4, boundary=[], state={"reaction": 1}).problem
    y, u = base.state, base.control
    cost = ((y**2 - 1) ** 2 + 1e-9 * u**2) * dx
    solver = dd_ocp.Solver(ControlProblem(cost, base.pde, state=y, control=u))
    for sign in (1, -1):
        y.x.array[:] = u.x.array[:] = 2 * sign
        assert solver.solve().state.x.array == pytest.approx(sign)
