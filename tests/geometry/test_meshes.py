import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import allgather_array, meshes

import dd_ocp
from dd_ocp._geometry.decomposition import count_owned_cells, decompose_mesh
from dd_ocp._geometry.files.elements import build_mesh_arrays
from dd_ocp._geometry.files.msh import read_msh
from dd_ocp._geometry.refinement import refine_mesh
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._geometry.tagged import compute_entity_midpoints

FORMATS = [{"MshFileVersion": v, "Binary": b} for v in (2.2, 4.1) for b in (0, 1)]


def integrate_measure(domain, measure, with_x=False):
    form = (ufl.SpatialCoordinate(domain.mesh)[0] if with_x else 1) * measure
    return domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def assert_has_halves_groups(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    assert np.abs(V.tabulate_dof_coordinates()[domain.dofs(V, "cold end"), 0]).sum() < 1e-12
    assert integrate_measure(domain, domain.dx("everything")) == pytest.approx(1)
    assert integrate_measure(domain, domain.dx(2), with_x=True) == pytest.approx(1 / 8)
    assert integrate_measure(domain, domain.ds("cold end")) == pytest.approx(1)
    assert integrate_measure(domain, domain.ds("ends")) == pytest.approx(2)
    assert integrate_measure(domain, domain.ds(4), with_x=True) == pytest.approx(1)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("options", FORMATS, ids=str)
def test_gmsh_formats_keep_overlapping_groups(tmp_directory, dim, options):
    assert_has_halves_groups(
        dd_ocp.read_mesh(meshes.write_halves_mesh(tmp_directory / "a.msh", dim, **options))
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("subdivision", [0, 1], ids=["simplices", "boxes"])
@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_preserves_groups(tmp_directory, dim, subdivision):
    file = meshes.write_halves_mesh(
        tmp_directory / "a.msh", dim, size=1, SubdivisionAlgorithm=dim - 1 if subdivision else 0
    )
    assert_has_halves_groups(refine_mesh(dd_ocp.read_mesh(file)))


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("dim", "order", "boxes"), [(2, 2, 0), (2, 3, 0), (2, 2, 1), (3, 2, 0)])
def test_curved_cells_follow_the_surface(tmp_directory, dim, order, boxes):
    file = meshes.write_ball_mesh(
        tmp_directory / "a.msh", dim, ElementOrder=order, SubdivisionAlgorithm=boxes
    )
    domain, area = dd_ocp.read_mesh(file), 2 * (dim - 1) * np.pi
    assert integrate_measure(domain, domain.ds("rim")) == pytest.approx(area, rel=2e-3)
    assert integrate_measure(domain, domain.dx()) == pytest.approx(area / dim, rel=2e-3)


@pytest.mark.parallel(ranks=3)
def test_a_mesh_without_groups_has_the_built_in_regions(tmp_directory):
    domain = dd_ocp.read_mesh(meshes.write_halves_mesh(tmp_directory / "a.msh", groups=False))
    assert integrate_measure(domain, domain.ds(["right", "top"]), with_x=True) == pytest.approx(1.5)
    assert integrate_measure(domain, domain.dx("x > 0.5")) == pytest.approx(0.5)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("separate", [False, True])
def test_xdmf_tags_in_the_same_or_a_second_file(comm, tmp_directory, separate):
    msh = mesh.create_unit_square(comm, 4, 4)
    msh.name = "any name"
    msh.topology.create_connectivity(1, 2)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
    tags = mesh.meshtags(msh, 1, facets, np.full(len(facets), 7, np.int32))
    for name, tagged in (("a", not separate), ("b", True)):
        with io.XDMFFile(comm, tmp_directory / f"{name}.xdmf", "w") as file:
            file.write_mesh(msh)
            if tagged:
                file.write_meshtags(tags, msh.geometry, "/Xdmf/Domain/Grid/Geometry")
    domain = dd_ocp.read_mesh(
        tmp_directory / "a.xdmf", facet_file=tmp_directory / "b.xdmf" if separate else None
    )
    assert integrate_measure(domain, domain.ds(7), with_x=True) == pytest.approx(1)


def test_xdmf_from_meshio(tmp_directory):
    meshio.write(
        tmp_directory / "a.xdmf",
        meshio.read(meshes.write_halves_mesh(tmp_directory / "a.msh", **FORMATS[0])),
    )
    domain = dd_ocp.read_mesh(tmp_directory / "a.xdmf")
    assert integrate_measure(domain, domain.ds(4)) == pytest.approx(2)
    assert integrate_measure(domain, domain.dx(2)) == pytest.approx(0.5)
    (tmp_directory / "a.h5").unlink()
    with pytest.raises(dd_ocp.InputError, match=r"a\.h5 is missing"):
        dd_ocp.read_mesh(tmp_directory / "a.xdmf")


@pytest.mark.parallel(ranks=2)
def test_unusable_meshes_are_refused_with_a_remedy(comm, tmp_directory):
    incomplete = {"SubdivisionAlgorithm": 1, "ElementOrder": 2, "SecondOrderIncomplete": 1}
    mixed = {"RecombineAll": 1, "RecombinationAlgorithm": 0, "size": 0.13}
    for options, message in (
        (incomplete, "8-node quadrilaterals: .*SecondOrderIncomplete = 0"),
        (mixed, "mixes cells: .*drop Recombine"),
        ({"ElementOrder": 4}, "order of 1, 2 or 3"),
    ):
        with pytest.raises(dd_ocp.InputError, match=message):
            dd_ocp.read_mesh(meshes.write_halves_mesh(tmp_directory / "a.msh", **options))
    with pytest.raises(dd_ocp.InputError, match=r"none\.msh: cannot be read"):
        dd_ocp.read_mesh(tmp_directory / "none.msh")


@pytest.mark.parametrize("options", FORMATS, ids=str)
def test_truncated_or_corrupt_file_raises_only_input_error(tmp_directory, options):
    data = meshes.write_halves_mesh(tmp_directory / "a.msh", size=0.5, **options).read_bytes()
    for end in range(0, len(data) - 2, 37):
        with pytest.raises(dd_ocp.InputError, match=r"truncated|not a Gmsh mesh"):
            read_msh(data[:end])
    rng, rejected_count = np.random.default_rng(0), 0
    for _ in range(300):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] = rng.choice(list(b"0129 -.\n\0\xff"))
        try:
            build_mesh_arrays(read_msh(bytes(damaged)))
        except dd_ocp.InputError:
            rejected_count += 1
    assert rejected_count > 30


def test_a_mesh_file_is_never_run_as_a_script(tmp_directory):
    script = f'Printf("run") > "{tmp_directory / "proof"}";\n'
    (tmp_directory / "script.msh").write_text(script)
    (tmp_directory / "a.msh.opt").write_text(script)
    with pytest.raises(dd_ocp.InputError, match="is not a Gmsh mesh"):
        dd_ocp.read_mesh(tmp_directory / "script.msh")
    assert_has_halves_groups(dd_ocp.read_mesh(meshes.write_halves_mesh(tmp_directory / "a.msh")))
    assert not (tmp_directory / "proof").exists()


@pytest.mark.parallel(ranks=3)
def test_bad_regions_are_named(tmp_directory):
    domain = dd_ocp.read_mesh(meshes.write_halves_mesh(tmp_directory / "a.msh"))
    for region, message in (
        ("end", r"did you mean 'ends'.*cold end \(3\), ends \(4\)"),
        ("everything", "that is a group of cells"),
        ("x > 2", "is empty"),
        ("seam", "inside the domain"),
    ):
        with pytest.raises(dd_ocp.InputError, match=message):
            domain.ds(region)


def gather_cell_midpoints(msh):
    centres = compute_entity_midpoints(msh, msh.topology.dim, np.arange(count_owned_cells(msh)))
    return sorted(map(tuple, allgather_array(msh.comm, centres).round(9) + 0))


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("cells", [(1, 1, 1), (3, 5, 2)])
def test_box_mesh_matches_dolfinx(comm, shape, cells):
    dim = 2 if shape in ("triangle", "quadrilateral") else 3
    box, cells = [[-1, 0, 2][:dim], [2, 1, 4][:dim]], cells[:dim]
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    actual = create_box_mesh(comm, cells, box, shape)
    expected = create(MPI.COMM_SELF, box, cells, mesh.to_type(shape))
    assert gather_cell_midpoints(actual.mesh) == gather_cell_midpoints(expected)
    sizes = [
        fem.functionspace(m, ("P", 2)).dofmap.index_map.size_global for m in (actual.mesh, expected)
    ]
    assert sizes[0] == sizes[1]
    assert integrate_measure(actual, actual.ds()) == pytest.approx(8 if dim == 2 else 22)


@given(boxes=st.tuples(*[st.integers(1, 4)] * 2), side=st.integers(1, 3))
def test_box_decomposition_labels_cells_by_position(boxes, side):
    msh = create_box_mesh(MPI.COMM_SELF, [side * count for count in boxes]).mesh
    i, j = (
        (compute_entity_midpoints(msh, 2, np.arange(count_owned_cells(msh)))[:, :2] * boxes)
        .astype(int)
        .T
    )
    assert np.array_equal(decompose_mesh(msh, boxes).labels, i + boxes[0] * j)
