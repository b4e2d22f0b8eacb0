"""The measures and the dofs of regions, and ghost cells."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import allgather_array, meshes

import dd_ocp
from dd_ocp._geometry.files.reading import load_mesh
from dd_ocp._geometry.refinement import refine_mesh


def assemble_global_scalar(domain, form):
    return domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parallel(ranks=2)
def test_dolfinx_compiles_a_form_with_several_regions(comm):
    square = dd_ocp.TaggedMesh(mesh.create_unit_square(comm, 4, 4))
    second_wrapper = dd_ocp.TaggedMesh(square.mesh)
    form = 1 * square.ds("left") + 2 * second_wrapper.ds(["left", "top"]) + 8 * square.dx()
    form += 16 * square.dx("x < 0.5") + 32 * square.dx("y < 0.25")
    assert assemble_global_scalar(square, form) == pytest.approx(1 + 4 + 8 + 8 + 8)


@pytest.mark.parallel(ranks=2)
def test_interior_facet_integrals_on_a_file_and_its_refinement(tmp_directory):
    file = meshes.write_halves_mesh(tmp_directory / "a.msh")
    coarse = dd_ocp.read_mesh(file)
    for domain in (coarse, refine_mesh(coarse)):
        step = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        step.x.array[step.function_space.dofmap.list[domain.cells(2)]] = 1
        facets = domain.facets("seam")
        tags = mesh.meshtags(domain.mesh, 1, facets, np.ones_like(facets))
        dS = ufl.dS(domain.mesh, subdomain_data=tags)
        assert assemble_global_scalar(
            domain, ufl.jump(step) ** 2 * dS + 2 * dS(1)
        ) == pytest.approx(3)
    unghosted = refine_mesh(load_mesh(coarse.mesh.comm, file, None))
    assert unghosted.mesh.topology.index_map(2).num_ghosts == 0


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("cell", "degree", "shape"), [("triangle", 2, (2,)), ("quadrilateral", 1, ())]
)
def test_boundary_dofs_of_discontinuous_space(comm, cell, degree, shape):
    square = dd_ocp.TaggedMesh(mesh.create_unit_square(comm, 3, 3, mesh.to_type(cell)))
    element = basix.ufl.element("DG", cell, degree, shape=shape)
    V = fem.functionspace(square.mesh, element)
    dofs = square.dofs(V, "right")
    assert V.tabulate_dof_coordinates()[dofs, 0] == pytest.approx(1)
    assert len(allgather_array(comm, dofs[dofs < V.dofmap.index_map.size_local])) == 3 * (
        degree + 1
    )

    W = fem.functionspace(square.mesh, basix.ufl.mixed_element([element, element]))
    w, x_coordinate = fem.Function(W), fem.Function(W)
    w.x.array[square.dofs(W.sub(1), "right")] = 1
    x_coordinate.sub(1).interpolate(lambda x: np.tile(x[0], (*shape, 1)))
    x_coordinate.x.scatter_forward()
    assert x_coordinate.x.array[w.x.array == 1] == pytest.approx(1)
    owned = w.x.array[: W.dofmap.index_map.size_local]
    assert comm.allreduce(owned.sum()) == 3 * (degree + 1) * np.prod(shape)


@pytest.mark.parallel(ranks=3)
def test_dofs_rejects_dg0_space_and_other_mesh(comm):
    square, other = (dd_ocp.TaggedMesh(mesh.create_unit_square(comm, n, n)) for n in (3, 4))
    with pytest.raises(dd_ocp.InputError, match=r"no dofs on facets.*Nitsche"):
        square.dofs(fem.functionspace(square.mesh, ("DG", 0)))
    with pytest.raises(dd_ocp.InputError, match="on another mesh"):
        square.dofs(fem.functionspace(other.mesh, ("P", 1)))
