"""Unusual, ambiguous and corrupt mesh files, and problem files that ``init`` creates from them."""

import os

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from mpi4py import MPI
from support import allgather_array, meshes, run_cli

import dd_ocp
from dd_ocp._app.problem_file.loading import load_problem_file
from dd_ocp._geometry.files import numbers
from dd_ocp._geometry.refinement import refine_mesh
from dd_ocp._geometry.tagged import compute_entity_midpoints

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)]
FAN = [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]


def gather_midpoints(domain, region, facets=False):
    """Return the sorted midpoints of a region's cells or facets, from all ranks."""
    dim = domain.mesh.topology.dim - (1 if facets else 0)
    entities = domain.facets(region) if facets else domain.cells(region)
    owned = entities[entities < domain.mesh.topology.index_map(dim).size_local]
    points = allgather_array(
        domain.mesh.comm, compute_entity_midpoints(domain.mesh, dim, owned)
    ).round(9)
    return points[np.lexsort(points.T[::-1])]


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("dim", [2, 3])
def test_parametric_nodes(tmp_directory, dim, binary):
    plain, parametric = (
        meshes.write_halves_mesh(
            tmp_directory / f"{k}.msh", dim, MshFileVersion=2.2, Binary=binary, SaveParametric=k
        )
        for k in (0, 1)
    )
    assert b"$ParametricNodes" in parametric.read_bytes()
    assert np.array_equal(
        *(gather_midpoints(dd_ocp.read_mesh(file), 2) for file in (plain, parametric))
    )


def test_repeated_sections_are_merged(tmp_directory):
    header = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Comments\n$Nodes\nare below\n$EndComments\n"
    part = (
        '$PhysicalNames\n1\n2 {0} "part {0}"\n$EndPhysicalNames\n$Nodes\n{1}\n$EndNodes\n'
        "$Elements\n1\n{0} 2 2 {0} 1 {2}\n$EndElements\n"
    )
    text = header + part.format(1, "3\n1 0 0 0\n2 3 0 0\n3 3 3 0", "1 2 3")
    text += part.format(2, "2\n3 3 3 0\n4 0 3 0", "1 3 4")
    (tmp_directory / "a.msh").write_text(text)
    domain = dd_ocp.read_mesh(tmp_directory / "a.msh")
    assert [gather_midpoints(domain, f"part {k}").tolist() for k in (1, 2)] == [
        [[2, 1, 0]],
        [[1, 2, 0]],
    ]
    (tmp_directory / "a.msh").write_text(text.replace("3 3 3 0\n4", "3 3 4 0\n4"))
    with pytest.raises(dd_ocp.InputError, match="node 3 in two places"):
        dd_ocp.read_mesh(tmp_directory / "a.msh")


def test_too_small_element_block_count_is_rejected(tmp_directory):
    before, after = (
        meshes.write_halves_mesh(tmp_directory / "a.msh").read_text().split("$Elements\n")
    )
    blocks, remainder = after.split(" ", 1)
    (tmp_directory / "a.msh").write_text(f"{before}$Elements\n{int(blocks) - 1} {remainder}")
    with pytest.raises(dd_ocp.InputError, match="is damaged"):
        dd_ocp.read_mesh(tmp_directory / "a.msh")


@pytest.mark.parametrize(
    "kind", ["2.2", pytest.param("4.1", marks=pytest.mark.parallel(ranks=3)), "xdmf"]
)
def test_an_interval_has_its_groups(comm, tmp_directory, kind):
    file = meshes.write_rod_mesh(
        tmp_directory / "a.msh", MshFileVersion=4.1 if kind == "4.1" else 2.2
    )
    if kind == "xdmf":
        if comm.rank == 0:
            meshio.write(tmp_directory / "a.xdmf", meshio.read(file))
        file = tmp_directory / "a.xdmf"
    domain = refine_mesh(dd_ocp.read_mesh(file))
    assert gather_midpoints(domain, 2)[:, 0] == pytest.approx((np.arange(8) + 0.5) / 16)
    assert gather_midpoints(domain, 3, facets=True)[:, 0] == pytest.approx([2])
    assert gather_midpoints(domain, "left", facets=True)[:, 0] == pytest.approx([0])
    assert len(gather_midpoints(domain, "x > 1")) == 16


def test_surface_edges_are_not_read_as_interval_mesh(tmp_directory):
    with meshes.open_gmsh_session() as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(1, [1])
        model.mesh.generate(2)
        meshes.gmsh.write(str(tmp_directory / "a.msh"))
    polyline = meshes.write_msh22_file(tmp_directory / "b.msh", SQUARE, [(0, 1), (1, 2)], kind=1)
    for file in (tmp_directory / "a.msh", polyline):
        with pytest.raises(dd_ocp.InputError, match="add a Physical Surface"):
            dd_ocp.read_mesh(file)


@pytest.mark.parallel(ranks=3)
def test_cells_without_volume_are_refused(tmp_directory):
    line = [*SQUARE[:4], (0.1, 0.3), (0.2, 0.6), (0.3, 0.9)]
    plane = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0.1, 0.2, 0.7)]
    for points, cells, kind, size in (
        (line, [(0, 1, 2), (4, 5, 6)], 2, "area"),
        (SQUARE, [(0, 1, 3, 2)], 3, "area"),
        (plane, [(0, 1, 2, 3), (1, 2, 3, 4)], 4, "volume"),
    ):
        with pytest.raises(dd_ocp.InputError, match=f"a.msh: has cells of no {size}"):
            dd_ocp.read_mesh(meshes.write_msh22_file(tmp_directory / "a.msh", points, cells, kind))
    dd_ocp.read_mesh(
        meshes.write_msh22_file(tmp_directory / "a.msh", [(x, 1e-9 * y) for x, y in SQUARE], FAN)
    )


def write_xdmf(path, *grids, **tags):
    """Write ``grids`` with DOLFINx. ``tags`` are functions of the first grid's cell midpoints."""
    if MPI.COMM_WORLD.rank == 0:
        with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
            for grid in grids:
                file.write_mesh(grid)
            for name, rule in tags.items():
                cells = np.arange(grids[0].topology.index_map(2).size_local, dtype=np.int32)
                values = rule(compute_entity_midpoints(grids[0], 2, cells).T).astype(np.int32)
                marked = mesh.meshtags(grids[0], 2, cells, values)
                marked.name = name
                file.write_meshtags(marked, grids[0].geometry)
    return path


def test_each_tag_set_is_addressable_by_name(tmp_directory):
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    rules = {"material": lambda x: 1 + (x[0] > 0.5), "zones": lambda x: 1 + 2 * (x[1] > 0.25)}
    domain = dd_ocp.read_mesh(write_xdmf(tmp_directory / "a.xdmf", square, **rules))
    counts = [len(gather_midpoints(domain, region)) for region in ("material:1", "zones:1", 2, 3)]
    assert counts == [16, 8, 16, 24]
    with pytest.raises(dd_ocp.InputError, match="write 'material:1' or 'zones:1'"):
        domain.dx(1)


def test_submesh_adds_no_cells_and_second_mesh_is_rejected(tmp_directory):
    square, other = (mesh.create_unit_square(MPI.COMM_SELF, n, n) for n in (4, 2))
    half = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] > 0.4))[0]
    half.name, other.name = "half", "coarse"
    for grids in ((square, half), (half, square)):
        domain = dd_ocp.read_mesh(write_xdmf(tmp_directory / "a.xdmf", *grids))
        assert np.array_equal(
            gather_midpoints(domain, "domain"),
            gather_midpoints(dd_ocp.TaggedMesh(square), "domain"),
        )
    with pytest.raises(dd_ocp.InputError, match="two meshes, the grids 'mesh' and 'coarse'"):
        dd_ocp.read_mesh(write_xdmf(tmp_directory / "a.xdmf", square, other))


def format_grid(points=SQUARE, **tags):
    def format_data_item(values):
        shape, text = np.shape(values), " ".join(map(str, np.array(values, dtype=object).ravel()))
        return f'<DataItem Dimensions="{" ".join(map(str, shape))}">{text}</DataItem>'

    attributes = "".join(
        f'<Attribute Name="{name}" Center="Cell">{format_data_item(values)}</Attribute>'
        for name, values in tags.items()
    )
    return (
        f'<Grid><Topology TopologyType="Triangle">{format_data_item(FAN)}</Topology>'
        f'<Geometry GeometryType="XY">{format_data_item(points)}</Geometry>{attributes}</Grid>'
    )


def read_xdmf_text(directory, text):
    (directory / "a.xdmf").write_text(f"<Xdmf><Domain>{text}</Domain></Xdmf>")
    return dd_ocp.read_mesh(directory / "a.xdmf")


def test_legacy_dolfin_untagged_cells_and_two_tag_sets_are_read(tmp_directory):
    domain = read_xdmf_text(
        tmp_directory, format_grid(f=[7, 2**64 - 1, 7, 2**64 - 1], g=[1, 1, 1, 7])
    )
    assert gather_midpoints(domain, "f:7")[:, 0].tolist() == [0.5, 0.5]
    assert [len(gather_midpoints(domain, region)) for region in ("g:7", "domain")] == [1, 4]


def test_tag_sets_with_same_name_remain_distinct(tmp_directory):
    domain = read_xdmf_text(
        tmp_directory, format_grid(f=[1, 2, 2, 2]) + format_grid(f=[2, 1, 1, 1])
    )
    assert [len(gather_midpoints(domain, region)) for region in ("f:1", "f#2:1", "domain")] == [
        1,
        3,
        4,
    ]


def create_series(*steps):
    return f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'


def test_time_series_gives_first_occurrence_of_each_attribute(tmp_directory):
    series = create_series(format_grid(f=[1, 2, 2, 2]), format_grid(f=[2, 1, 1, 1], g=[5, 5, 6, 6]))
    domain = read_xdmf_text(tmp_directory, series)
    assert gather_midpoints(domain, 1) == pytest.approx(np.array([[0.5, 1 / 6, 0]]))
    assert len(gather_midpoints(domain, "g:5")) == 2


def test_time_series_on_moving_points_is_refused(tmp_directory):
    with pytest.raises(dd_ocp.InputError, match="points of step 1 differ"):
        read_xdmf_text(
            tmp_directory,
            create_series(format_grid(), format_grid(2 * np.array(SQUARE)), format_grid()),
        )


@pytest.mark.parallel(ranks=2)
def test_dolfinx_function_of_integers_gives_tags(comm, tmp_directory):
    square = mesh.create_unit_square(comm, 4, 4)
    material = fem.Function(fem.functionspace(square, ("DG", 0)), name="material")
    material.interpolate(lambda x: np.where(x[0] > 0.25, 2.0, 1.0))
    with io.XDMFFile(comm, tmp_directory / "a.xdmf", "w") as file:
        file.write_mesh(square)
        for time in (0.0, 1.0):
            file.write_function(material, time)
    points = gather_midpoints(dd_ocp.read_mesh(tmp_directory / "a.xdmf"), "material:1")
    assert len(points) == 8
    assert points[:, 0].max() < 0.25


def test_meshio_time_series_gives_tags(tmp_directory):
    with meshio.xdmf.TimeSeriesWriter(tmp_directory / "a.xdmf", data_format="XML") as writer:
        writer.write_points_cells(np.array(SQUARE), [("triangle", np.array(FAN))])
        writer.write_data(0.0, cell_data={"f": [np.array([1, 2, 2, 2])]})
    assert gather_midpoints(dd_ocp.read_mesh(tmp_directory / "a.xdmf"), 1)[:, 1] == pytest.approx(
        [1 / 6]
    )


INCLUDE = '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" {}/>'
ATTRIBUTE = '<Attribute Name="f" Center="{}"><DataItem Dimensions="{}">{}</DataItem></Attribute>'
TAGS = ATTRIBUTE.format("Cell", "4", "1 2 2 2")


@pytest.mark.parametrize(
    "content",
    [
        INCLUDE.format('xpointer="xpointer(//Grid[1]/*[self::Topology or self::Geometry])"') + TAGS,
        INCLUDE.format('xpointer="element(/1/1/1/1)"') + TAGS,
        INCLUDE.format('href="b.xdmf" xpointer="xpointer(/Xdmf/Domain/Grid/*)"'),
        '<Topology Reference="XML">/Xdmf/Domain/Grid[1]/Topology</Topology>' + TAGS,
        INCLUDE.format('href="b.xdmf"'),
        *(
            '<Topology Reference="/Xdmf/Domain/Grid/Topology"/>' + ATTRIBUTE.format(*arguments)
            for arguments in [("cell", "1 4", "1 2 2 2"), ("Face", "4", "1 nan nan nan")]
        ),
    ],
)
def test_linked_grids_and_attribute_variants_give_tags(tmp_directory, content):
    (tmp_directory / "b.xdmf").write_text(
        f"<Xdmf><Domain>{format_grid(f=[1, 2, 2, 2])}</Domain></Xdmf>"
    )
    domain = read_xdmf_text(tmp_directory, f"{format_grid()}<Grid>{content}</Grid>")
    assert gather_midpoints(domain, 1)[:, 1] == pytest.approx([1 / 6])
    assert len(gather_midpoints(domain, "domain")) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ATTRIBUTE.format("Edge", "2", "1 2"), "2 values for the 4 elements"),
        (ATTRIBUTE.format("Cell", "4", "1 2 3 3e9"), "below 2\\^31"),
        ('<Set Name="heater" SetType="Cell"/>', "Set 'heater' is ignored"),
        (INCLUDE.format('href="missing.xml"'), "'missing.xml' selects nothing"),
        (f"<Grid>{TAGS}</Grid>", "has no topology"),
    ],
)
def test_unreadable_tags_issue_a_warning(tmp_directory, content, message):
    with pytest.warns(dd_ocp.OcpWarning, match=message):
        read_xdmf_text(tmp_directory, format_grid().replace("</Grid>", f"{content}</Grid>"))


def test_facet_file_contributes_cell_tags_but_no_cells(tmp_directory):
    points = np.array(SQUARE)
    meshio.write_points_cells(tmp_directory / "a.xdmf", points, [("triangle", np.array(FAN[:3]))])
    blocks = [("triangle", np.array(FAN)), ("line", np.array([(0, 1)]))]
    tags = {"f": [np.array([1, 2, 2, 1]), np.array([7])]}
    meshio.write_points_cells(tmp_directory / "b.xdmf", points, blocks, cell_data=tags)
    domain = dd_ocp.read_mesh(tmp_directory / "a.xdmf", facet_file=tmp_directory / "b.xdmf")
    assert [len(gather_midpoints(domain, region)) for region in (1, 2, "domain")] == [1, 2, 3]
    assert gather_midpoints(domain, 7, facets=True).tolist() == [[0.5, 0, 0]]


def test_declared_sizes_beyond_stored_data_are_rejected(tmp_directory):
    with h5py.File(tmp_directory / "a.h5", "w") as file:
        file.create_dataset("huge", (10**12, 2), "f8", chunks=(1000, 2))
        file.create_dataset("large", (10**7, 3), "i8", chunks=(1000, 3))
    template = '<DataItem Format="HDF">a.h5:/{}</DataItem><DataItem'
    for old, new, message in (
        ('"XY"><DataItem', '"XY">' + template.format("huge"), "claims 2,000,000,000,000 numbers"),
        ('"Triangle"><DataItem', '"Triangle">' + template.format("large"), "claims 30,000,000"),
        ('"Cell"><DataItem', '"Cell">' + template.format("huge"), "do not fit together"),
        ('"4 3"', '"5 3"', "claims 15 numbers for its topology, and holds 12"),
    ):
        with pytest.raises(dd_ocp.InputError, match=message):
            read_xdmf_text(tmp_directory, format_grid(f=[1, 1, 1, 1]).replace(old, new))


@pytest.mark.parametrize(
    ("file", "group"),
    [("a.msh", "a\rcells = [2, 2]\x1b\x7f"), ('q"\\\xa0\x7f\n\U0001f525.msh', "domain")],
    ids=["group", "file"],
)
def test_init_escapes_file_and_group_names(tmp_directory, file, group):
    (tmp_directory / "deep/down").mkdir(parents=True)
    (tmp_directory / "link").symlink_to(tmp_directory / "deep/down")
    meshes.write_msh22_file(tmp_directory / file, SQUARE, FAN, name=group)
    assert run_cli("init", tmp_directory / "link/p.toml", "--mesh", tmp_directory / file) == 0
    assert run_cli("solve", tmp_directory / "link/p.toml") == 0


def test_init_fixes_entire_boundary_despite_group_named_boundary(tmp_directory):
    file = meshes.write_halves_mesh(tmp_directory / "a.msh")
    for name, text in (("a", "seam"), ("b", "boundary")):
        (tmp_directory / f"{name}.msh").write_text(file.read_text().replace("seam", text))
        assert (
            run_cli("init", tmp_directory / f"{name}.toml", "--mesh", tmp_directory / f"{name}.msh")
            == 0
        )
    plain, named = (
        load_problem_file(tmp_directory / f"{name}.toml").boundary[0].on for name in "ab"
    )
    boundary_midpoints = gather_midpoints(
        dd_ocp.read_mesh(tmp_directory / "b.msh"), named, facets=True
    )
    assert np.array_equal(
        boundary_midpoints, gather_midpoints(dd_ocp.read_mesh(file), plain, facets=True)
    )


def test_init_rejects_non_utf8_path(tmp_directory, capfd):
    file = meshes.write_msh22_file(tmp_directory / os.fsdecode(b"W\xe4rme.msh"), SQUARE, FAN)
    assert run_cli("init", tmp_directory / "p.toml", "--mesh", file) == 2
    assert "is not UTF-8" in capfd.readouterr().err
    assert not (tmp_directory / "p.toml").exists()


def test_compiled_number_parser_matches_numpy(monkeypatch):
    monkeypatch.setattr(numbers, "_MIN_KERNEL_BYTES", 0)
    rng = np.random.default_rng(0)
    values = rng.normal(size=3000) * 10.0 ** rng.integers(-8, 20, 3000)
    tokens = [format(v, style) for v in values for style in (".16g", ".17g", ".3f", ".0f")]
    tokens += ["-0", "5.", ".5", "-.5", "+1", "nan", "-inf", "1e400", str(2**53 + 1), "9" * 40]
    text = (" \t" + "\r\n".join(tokens)).encode()
    assert numbers.parse_numbers(text).tobytes() == np.fromstring(text, sep=" ").tobytes()
    for token in (b"-", b".", b"1.2.3", b"1-2", b"1,2", b"x", b"\xff"):
        with pytest.raises(ValueError, match="could not be read"):
            numbers.parse_numbers(b"1 " + token + b" 2")
