"""Measures and conditions that select nothing, or more than their data cover."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dd_ocp
from dd_ocp._assembly.forms import Functional

CORNER, INTERFACE = 1, 2


def create_model(msh):
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)

    def create_problem(cost=0, pde=0, **options):
        cost, pde = (y**2 + u**2) * ufl.dx + cost, (y - u) * v * ufl.dx + pde
        return dd_ocp.ControlProblem(cost, pde, state=y, control=u, **options)

    return SimpleNamespace(mesh=msh, V=V, y=y, u=u, v=v, create_problem=create_problem)


def create_facet_tags(msh):
    """One exterior facet, which only one rank owns, and the interior line x = 0.5."""
    corner = mesh.locate_entities(msh, 1, lambda x: (x[0] < 0.3) & (x[1] < 1e-9))
    interface = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    facets = np.concatenate([corner, interface])
    values = np.repeat([CORNER, INTERFACE], [len(corner), len(interface)]).astype(np.int32)
    return mesh.meshtags(msh, 1, np.sort(facets), values[np.argsort(facets)])


@pytest.fixture
def model(comm):
    return create_model(mesh.create_unit_square(comm, 4, 4))


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("argument", ["cost", "pde", "final", "integral", "bound"])
def test_empty_measure_is_refused_in_every_argument(model, argument):
    y, v, previous = model.y, model.v, fem.Function(model.V)
    ds = ufl.ds(model.mesh, subdomain_data=create_facet_tags(model.mesh))

    def create_problem(measure):
        time = dd_ocp.Time(end=1, steps=2, previous=previous, final=y**2 * measure)
        options = {
            "cost": {"cost": y**2 * measure},
            "pde": {"pde": y * v * measure},
            "final": {"pde": -previous * v * ufl.dx, "time": time},
            "integral": {"constraints": [dd_ocp.Integral(y * measure, upper=1)]},
            "bound": {"constraints": [dd_ocp.Bound(y, upper=1, on=measure)]},
        }
        return model.create_problem(**options[argument])

    create_problem(ds(CORNER))
    for measure, message in [
        (ds(7), r"ds\(7\) is empty: .* tags \[1, 2\]"),
        (ds((CORNER, 7)), r"ds\(7\) is empty"),
        (ds(INTERFACE), "only interior facets"),
        (ufl.ds(1), "has no subdomain_data"),
        (ufl.dx(2, subdomain_data=[(1, np.zeros(1, np.int32))]), r"dx\(2\) is empty"),
    ]:
        with pytest.raises(dd_ocp.InputError, match=message):
            create_problem(measure)


@pytest.mark.parallel(ranks=3)
def test_interior_measure_of_exterior_facets_is_refused(model):
    dS = ufl.dS(model.mesh, subdomain_data=create_facet_tags(model.mesh))
    model.create_problem(ufl.avg(model.y) * dS(INTERFACE))
    with pytest.raises(dd_ocp.InputError, match="only exterior facets"):
        model.create_problem(ufl.avg(model.y) * dS(CORNER))


@pytest.mark.parallel(ranks=3)
def test_empty_index_arrays_are_refused(model):
    empty = np.empty(0, np.int32)
    with pytest.raises(dd_ocp.InputError, match="on is empty"):
        model.create_problem(constraints=[dd_ocp.Bound(model.y, upper=1, on=empty)])
    with pytest.raises(dd_ocp.InputError, match="acts nowhere"):
        model.create_problem(controlled_facets=empty)


@pytest.mark.parallel(ranks=3)
def test_facet_integrals_without_ghost_cells_need_one_rank(comm):
    square = create_model(mesh.create_unit_square(comm, 4, 4, ghost_mode=mesh.GhostMode.none))
    interval = create_model(mesh.create_unit_interval(comm, 8, ghost_mode=mesh.GhostMode.none))
    square.create_problem(square.y * ufl.ds)
    for model, term in [(square, ufl.avg(square.y) * ufl.dS), (interval, interval.y * ufl.ds)]:
        if comm.size == 1:
            model.create_problem(term)
        else:
            with pytest.raises(dd_ocp.InputError, match=r"needs ghost cells.*shared_facet"):
                model.create_problem(term)


@pytest.mark.parallel(ranks=2)
def test_listed_ghost_cells_count_once(model, comm):
    cells = mesh.locate_entities(model.mesh, 2, lambda x: x[0] < 2)
    area = Functional(1 * ufl.dx(1, domain=model.mesh, subdomain_data=[(1, cells)]))
    assert area(comm) == pytest.approx(1)


@pytest.mark.parallel(ranks=3)
def test_submesh_must_cover_facet_integrals(model):
    box, y = dd_ocp.TaggedMesh(model.mesh), model.y
    half, cell_map, *_ = mesh.create_submesh(model.mesh, 2, box.cells("x < 0.5"))
    edge, facet_map, *_ = mesh.create_submesh(model.mesh, 1, box.facets("left"))
    on_half, on_edge = (fem.Function(fem.functionspace(m, ("DG", 0))) for m in (half, edge))
    maps, dS = [cell_map, facet_map], ufl.dS(model.mesh)
    model.create_problem((on_half + on_edge) * y * box.ds("left"), entity_maps=maps)
    for term in [
        on_half * y * box.ds(),
        on_half * y * box.ds("top"),
        ufl.avg(on_half * y) * dS,
        ufl.avg(on_half * y) * dS(INTERFACE, subdomain_data=create_facet_tags(model.mesh)),
        on_edge * y * box.ds(),
        on_edge * y * box.dx(),
        ufl.avg(on_edge * y) * dS,
    ]:
        with pytest.raises(dd_ocp.InputError, match="integrated beyond it"):
            model.create_problem(term, entity_maps=maps)


@pytest.mark.parallel(ranks=2)
def test_geometry_of_facet_submesh_needs_its_own_measure(model):
    box = dd_ocp.TaggedMesh(model.mesh)
    edge, facet_map, *_ = mesh.create_submesh(model.mesh, 1, box.facets("left"))
    on_edge = fem.Function(fem.functionspace(edge, ("Lagrange", 1)))
    for integrand in (ufl.grad(on_edge) ** 2, ufl.SpatialCoordinate(edge)[1] * on_edge):
        model.create_problem(integrand * ufl.dx(edge), entity_maps=[facet_map])
        with pytest.raises(dd_ocp.InputError, match=r"wrong geometry.*dx\(domain=submesh\)"):
            model.create_problem(integrand * box.ds("left"), entity_maps=[facet_map])
    with pytest.raises(dd_ocp.InputError, match="lives on the parent mesh"):
        model.create_problem(model.y * ufl.dx(edge), entity_maps=[facet_map])


@pytest.mark.parallel(ranks=3)
def test_ambiguous_conditions_of_controls_are_refused(model):
    W, y, v = model.V.clone(), model.y, model.v
    u, w, dofs = fem.Function(W), fem.Function(W), dd_ocp.TaggedMesh(model.mesh).dofs(W)
    cost, pde = (y**2 + u**2 + w**2) * ufl.dx, (y - u - w) * v * ufl.dx
    for control, bc, message in [
        ([u, w], fem.dirichletbc(0.0, dofs, W), "2 controls share"),
        (u, fem.dirichletbc(u, dofs), "sets a control to its own values"),
    ]:
        with pytest.raises(dd_ocp.InputError, match=message):
            dd_ocp.ControlProblem(cost, pde, state=y, control=control, bcs=[bc])
