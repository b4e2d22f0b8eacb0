"""Defective meshes are refused, and valid meshes that resemble them are not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import meshes

import dd_ocp
from dd_ocp._geometry.refinement import refine_mesh

GMSH_TYPES = {"interval": 1, "triangle": 2, "quadrilateral": 3, "tetrahedron": 4, "hexahedron": 5}
CONTACT, OVERLAP = r"parts that touch.*mesh\.cracks = true.*cracks=True", "parts that overlap"


def integrate_globally(integrand, measure):
    form = fem.form(integrand * measure)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def create_grid(shape, count, lower=0.0, size=1.0):
    """Return the points of a box, and its cells in Gmsh's node order."""
    cell_type = mesh.to_type(shape)
    if shape == "interval":
        msh = mesh.create_unit_interval(MPI.COMM_SELF, count)
    elif shape in ("triangle", "quadrilateral"):
        msh = mesh.create_unit_square(MPI.COMM_SELF, count, count, cell_type)
    else:
        msh = mesh.create_unit_cube(MPI.COMM_SELF, count, count, count, cell_type)
    cells, dim = msh.geometry.dofmaps[0], msh.topology.dim
    if shape in ("quadrilateral", "hexahedron"):
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]]
    points = msh.geometry.x.copy()
    points[:, :dim] = np.resize(lower, 3)[:dim] + size * points[:, :dim]
    return points, cells.copy()


def write_parts(directory, shape, *parts):
    offsets = np.cumsum([0, *(len(points) for points, _ in parts)])
    points = np.concatenate([points for points, _ in parts])
    cells = np.concatenate([cells + k for (_, cells), k in zip(parts, offsets, strict=False)])
    return meshes.write_msh22_file(directory / "a.msh", points, cells, GMSH_TYPES[shape])


def assert_read_result(file, expected_error):
    if expected_error is not None:
        with pytest.raises(dd_ocp.InputError, match=expected_error):
            dd_ocp.read_mesh(file)
    if expected_error in (None, CONTACT):
        dd_ocp.read_mesh(file, cracks=expected_error == CONTACT)
    else:
        with pytest.raises(dd_ocp.InputError, match=expected_error):
            dd_ocp.read_mesh(file, cracks=True)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("shape", GMSH_TYPES)
def test_second_part_is_classified(tmp_directory, shape):
    point_contact = CONTACT if shape == "interval" else None
    for count, lower, size, expected_error in [
        (3, (1, 0, 0), 1, CONTACT),
        (3, (1 + 1e-6, 0, 0), 1, CONTACT),
        (3, (1 - 1e-6, 0, 0), 1, CONTACT),
        (2, (1, 0.13, 0.21), 0.6, CONTACT),
        (3, (1, 0.95, 0.95), 1, CONTACT),
        (3, (1 + 2e-4, 0, 0), 1, None),
        (3, (1, 1, 1), 1, point_contact),
        (3, (1, 1, 0), 1, point_contact),
        (3, 0, 1, OVERLAP),
        (1, 0.45, 0.05, OVERLAP),
        (3, (0.97, 0, 0), 1, OVERLAP),
        (3, 0.97, 1, OVERLAP),
    ]:
        parts = create_grid(shape, 3), create_grid(shape, count, lower, size)
        assert_read_result(write_parts(tmp_directory, shape, *parts), expected_error)


@pytest.mark.parallel(ranks=2)
def test_large_mesh_with_a_slit_or_an_enclosed_part_is_refused(tmp_directory):
    points, cells = body = create_grid("triangle", 72)
    enclosed = create_grid("triangle", 1, 0.45, 0.05)
    assert_read_result(write_parts(tmp_directory, "triangle", body), None)
    assert_read_result(write_parts(tmp_directory, "triangle", body, enclosed), OVERLAP)
    node = np.linalg.norm(points - [0.5, 0.5, 0], axis=1).argmin()
    is_above = points[cells, 1].mean(axis=1, keepdims=True) > 0.5
    slit = (
        np.vstack([points, points[node]]),
        np.where(is_above & (cells == node), len(points), cells),
    )
    assert_read_result(write_parts(tmp_directory, "triangle", slit), CONTACT)


@pytest.mark.parallel(ranks=2)
def test_hanging_node_is_a_crack(tmp_directory):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (1, 0.5), (2, 0.5)]
    file = meshes.write_msh22_file(
        tmp_directory / "a.msh", points, [(0, 1, 2), (0, 2, 3), (1, 5, 4), (4, 5, 2)]
    )
    assert_read_result(file, CONTACT)
    assert integrate_globally(1, dd_ocp.read_mesh(file, cracks=True).ds()) == pytest.approx(
        5 + 5**0.5
    )


def create_annulus(radii, angles, is_closed=True):
    """Return the points and quadrilaterals of a polar grid."""
    r, angle = np.meshgrid(radii, angles, indexing="ij")
    points = np.column_stack([(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()])
    index = np.arange(r.size).reshape(r.shape)
    if is_closed:
        index = np.column_stack([index, index[:, 0]])
    corners = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    return points, np.stack(corners, axis=-1).reshape(-1, 4)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("counts", [(12, 12), (8, 32), (32, 8), (8, 101), (17, 13)], ids=str)
def test_curved_seam_is_a_crack(tmp_directory, counts):
    parts = [
        create_annulus(radii, np.linspace(0, 2 * np.pi, count, endpoint=False))
        for radii, count in zip([(0.5, 0.98, 1), (1, 1.02, 2)], counts, strict=True)
    ]
    assert_read_result(write_parts(tmp_directory, "quadrilateral", *parts), CONTACT)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("degrees", "expected_error"), [(359.95, None), (400, OVERLAP)])
def test_ring_with_a_narrow_wedge_or_overlapping_ends(tmp_directory, degrees, expected_error):
    ring = create_annulus([1e-3, 0.3, 1], np.radians(np.linspace(0, degrees, 30)), is_closed=False)
    assert_read_result(write_parts(tmp_directory, "quadrilateral", ring), expected_error)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("shape", GMSH_TYPES)
def test_graded_mesh_with_mixed_orientations_is_valid(tmp_directory, shape):
    points, cells = create_grid(shape, 4)
    points[:, 0] = 1e3 + points[:, 0] ** 12
    mirror = [4, 5, 6, 7, 0, 1, 2, 3] if shape == "hexahedron" else np.arange(cells.shape[1])[::-1]
    cells[::3] = cells[::3][:, [1, 0, 2, 3] if shape == "tetrahedron" else mirror]
    labels = np.random.default_rng(0).permutation(len(points))
    file = write_parts(tmp_directory, shape, (points[np.argsort(labels)], labels[cells]))
    assert integrate_globally(1, dd_ocp.read_mesh(file).dx()) == pytest.approx(1)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("shape", GMSH_TYPES)
def test_tangled_mesh_is_refused(tmp_directory, shape):
    points, cells = create_grid(shape, 4)
    points[np.isclose(points[:, 0], 0.5), 0] = 0.8
    assert_read_result(
        write_parts(tmp_directory, shape, (points, cells)), r"inverted cells.* x = 0\.7"
    )


@pytest.mark.parallel(ranks=2)
def test_folded_cells_are_refused(tmp_directory):
    bow_tie, dart = [(0, 0), (2, 0), (0.5, 1), (1.5, 1)], [(0, 0), (1, 0), (0.4, 0.4), (0, 1)]
    curved = [(0, 0), (1, 0), (0, 1), (0.5, 0.6), (0.5, 0.5), (0, 0.5)]
    for points, kind in ((bow_tie, 3), (dart, 3), (curved, 9)):
        file = meshes.write_msh22_file(tmp_directory / "a.msh", points, [range(len(points))], kind)
        assert_read_result(file, "folded cells")
    straight_angle = [(0, 0), (1, 0), (0.5, 0.5), (0, 1)]
    assert_read_result(
        meshes.write_msh22_file(tmp_directory / "a.msh", straight_angle, [range(4)], 3), None
    )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("options", [{"ElementOrder": 3}, {"radius": 1e-9}, {"centre": 1e6}])
def test_curved_tiny_and_translated_meshes_are_valid(tmp_directory, options):
    assert_read_result(meshes.write_ring_mesh(tmp_directory / "a.msh", **options), None)


@pytest.mark.parallel(ranks=3)
def test_tangent_disk_is_valid(tmp_directory):
    file = meshes.write_unjoined_mesh(
        tmp_directory / "a.msh", 2, lambda occ: occ.addDisk(-0.5, 0.5, 0, 0.5, 0.5)
    )
    assert_read_result(file, None)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_periodic_mesh_is_refused_unless_ignored(comm, tmp_directory, version, binary):
    file, empty_file = tmp_directory / "a.msh", tmp_directory / "b.msh"
    if comm.rank == 0:
        with meshes.open_gmsh_session(MshFileVersion=version, Binary=binary) as model:
            model.occ.addRectangle(0, 0, 0, 1, 1)
            model.occ.synchronize()
            model.mesh.setPeriodic(1, [2], [4], (np.eye(4) + np.eye(4, k=3)).ravel())
            model.mesh.generate(2)
            meshes.gmsh.write(str(file))
        count = bytes(8) if binary and version == 4.1 else b"0"
        prefix = file.read_bytes().split(b"$Periodic")[0]
        empty_file.write_bytes(prefix + b"$Periodic\n" + count + b"\n$EndPeriodic\n")
    assert_read_result(file, r"mesh\.periodic = false.*periodic=False")
    for domain in (dd_ocp.read_mesh(file, periodic=False), dd_ocp.read_mesh(empty_file)):
        assert integrate_globally(1, domain.ds()) == pytest.approx(4)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("lost_edge", ["1 3", "1 6"], ids=["diagonal", "unused node"])
def test_group_with_a_lost_facet_is_refused_on_use(comm, tmp_directory, lost_edge):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5), (-1, 0)]
    file = meshes.write_msh22_file(
        tmp_directory / "a.msh", points, [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]
    )
    if comm.rank == 0:
        edges = f"$Elements\n3\n5 1 2 9 1 1 2\n6 1 2 9 1 {lost_edge}\n7 1 2 8 1 2 3\n$EndElements\n"
        file.write_text(file.read_text() + edges)
    with pytest.warns(dd_ocp.OcpWarning, match="group 9 cannot be used"):
        coarse = dd_ocp.read_mesh(file)
    for domain in (coarse, refine_mesh(coarse)):
        assert integrate_globally(1, domain.ds(8)) == pytest.approx(1)
        with pytest.raises(dd_ocp.InputError, match=r"1 facet\(s\) that are no side of a cell"):
            domain.ds(9)


@pytest.mark.parallel(ranks=3)
def test_curved_cubic_hexahedra_have_exact_measures(comm, tmp_directory):
    """The map (x, y, z) -> (x (1 + y^2 z + y z^3), y, z) is in the cubic coordinate space."""
    if comm.rank == 0:
        options = {"SubdivisionAlgorithm": 2, "ElementOrder": 3, "MeshSizeMin": 2}
        with meshes.open_gmsh_session(**options) as model:
            model.occ.addBox(0, 0, 0, 1, 1, 1)
            model.occ.synchronize()
            model.addPhysicalGroup(3, [1])
            model.addPhysicalGroup(2, [6], name="lid")
            model.mesh.setTransfiniteAutomatic()
            model.mesh.generate(3)
            tags, coordinates, _ = model.mesh.getNodes()
            for tag, (x, y, z) in zip(tags, coordinates.reshape(-1, 3), strict=True):
                model.mesh.setNode(tag, [x * (1 + y**2 * z + y * z**3), y, z], [])
            meshes.gmsh.write(str(tmp_directory / "a.msh"))
    domain = dd_ocp.read_mesh(tmp_directory / "a.msh")
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    assert domain.mesh.geometry.dofmaps[0].shape[1] == 64
    assert integrate_globally(y, domain.dx()(degree=6)) == pytest.approx(
        1 / 2 + 1 / 8 + 1 / 12, rel=1e-9
    )
    assert integrate_globally(1, domain.ds("lid")(degree=6)) == pytest.approx(
        1 + 1 / 3 + 1 / 2, rel=1e-9
    )
