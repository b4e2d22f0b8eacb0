"""Field files and pictures contain the functions' values."""

import os

import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.paraview import read_active_array, read_times

from dd_ocp import Series
from dd_ocp._app.output import output_directory as output_files
from dd_ocp._app.output import saving, vtk_grids
from dd_ocp._app.output.output_field import OutputField
from dd_ocp._app.output.pictures.sampling import Raster
from dd_ocp._app.slices import SlicePlane
from dd_ocp._base.errors import OcpError
from dd_ocp._base.parallel import run_on_root

TIMES = [0, 0.5, 2]
# The vertices whose mean is each higher-order node of a quadratic cell, from VTK's manual.
PARENT_VERTICES = {
    "interval": "01",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30 0123",
    "tetrahedron": "01 12 20 03 13 23",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 37 26 0347 1256 0145 2367 0123 4567 01234567",
}


def create_unit_mesh(comm, cell, count=2):
    ghosts = {"ghost_mode": mesh.GhostMode.shared_facet}
    if cell == "interval":
        return mesh.create_unit_interval(comm, count, **ghosts)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, count, count, mesh.CellType[cell], **ghosts)
    return mesh.create_unit_cube(comm, count, count, count, mesh.CellType[cell], **ghosts)


def evaluate_affine(x):
    return np.pi + x[0] + 3 * x[1] - 7 * x[2]


def interpolate_function(msh, element, name, formula=evaluate_affine):
    f = fem.Function(fem.functionspace(msh, element), name=name)
    f.interpolate(formula)
    return f


def write_and_read_fields(comm, directory, *functions):
    tracks = [OutputField(f.name, f.name, f, 0) for f in functions]
    saving._write_fields(comm, directory, tracks, [0.0], {})
    return [read_active_array(directory / f"{f.name}.pvd") for f in functions]


def write_series(comm, directory, *functions):
    """Write ``(1 + t) f`` for each function ``f``. Every other series lacks the first time."""
    fields = []
    for k, f in enumerate(functions):
        times = np.array(TIMES[k % 2 :])
        series = Series(f.function_space, times, np.outer(1 + times, f.x.array))
        fields.append(OutputField(f.name, f.name, series, len(TIMES) - 1))
    saving._write_fields(comm, directory, fields, TIMES, {})


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("cell", PARENT_VERTICES)
def test_nodes_and_cells_are_written_once_with_their_values(comm, tmp_directory, monkeypatch, cell):
    monkeypatch.setattr(vtk_grids, "_CHUNK_ROWS", 5)
    msh = create_unit_mesh(comm, cell)  # the interval leaves a third rank without cells
    elements = ("P", 1), ("P", 2), ("DG", 1), ("P", 3), ("DG", 0)
    functions = [interpolate_function(msh, element, f"f{k}") for k, element in enumerate(elements)]
    results = write_and_read_fields(comm, tmp_directory, *functions)
    for f, (grid, name, values) in zip(functions, results, strict=True):
        (cells,) = grid.cells
        assert (name, len(cells)) == (f.name, msh.topology.index_map(msh.topology.dim).size_global)
        assert len(values) == f.function_space.dofmap.index_map.size_global
        centres = grid.points[cells.data].mean(axis=1)
        assert len(np.unique(centres.round(9), axis=0)) == len(cells)
        points = centres if f is functions[-1] else grid.points
        assert np.abs(values[:, 0] - evaluate_affine(points.T)).max() < 1e-13
    nodes = results[1].grid.points[results[1].grid.cells[0].data]
    groups = PARENT_VERTICES[cell].split()
    for k, corners in enumerate(groups, nodes.shape[1] - len(groups)):
        assert np.allclose(nodes[:, k], nodes[:, [*map(int, corners)]].mean(axis=1))
    assert np.allclose(6 * results[3].grid.points, np.rint(6 * results[3].grid.points))


@pytest.mark.parallel(ranks=3)
def test_fields_share_one_grid_on_any_rank_count(comm, tmp_directory):
    msh = create_unit_mesh(comm, "triangle", 3)
    flow = interpolate_function(msh, ("P", 1, (2,)), "flow", lambda x: x[:2])
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 1))
    boundary_function = interpolate_function(
        mesh.create_submesh(msh, 1, facets)[0], ("P", 1), "wall"
    )
    heat, vector, edge = write_and_read_fields(
        comm, tmp_directory, interpolate_function(msh, ("P", 1), "heat"), flow, boundary_function
    )
    assert set(heat.grid.point_data) == {"heat", "flow"}
    assert np.allclose(vector.values, vector.grid.points)
    assert np.allclose(edge.values[:, 0], evaluate_affine(edge.grid.points.T))
    assert (len(edge.grid.cells[0]), set(edge.grid.points[:, 0])) == (3, {1})
    assert (
        sorted(p.suffix for p in tmp_directory.glob("fields-*/*")) == [".pvtu"] * 3 + [".vtu"] * 2
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_time_series_hold_each_step_and_share_the_mesh(comm, tmp_directory, monkeypatch, cell):
    monkeypatch.setattr(vtk_grids, "_CHUNK_ROWS", 5)
    msh = create_unit_mesh(comm, cell)
    elements = {"p1": ("P", 1), "p2": ("P", 2), "p3": ("P", 3), "100% dg0": ("DG", 0)}
    functions = [interpolate_function(msh, element, name) for name, element in elements.items()]
    vector = interpolate_function(msh, ("P", 1, (2,)), "vector", lambda x: x[:2])
    write_series(comm, tmp_directory, *functions, vector)
    for k, f in enumerate(functions):
        path = tmp_directory / f"{f.name}.vtkhdf"
        assert read_times(path) == TIMES[k % 2 :]
        for step, time in enumerate(read_times(path)):
            grid, name, values = read_active_array(path, step)
            points = grid.points[grid.cells[0].data].mean(axis=1) if k == 3 else grid.points
            assert (name, len(values)) == (f.name, f.function_space.dofmap.index_map.size_global)
            assert values[:, 0] == pytest.approx((1 + time) * evaluate_affine(points.T))
    grid = read_active_array(tmp_directory / "100% dg0.vtkhdf", 1).grid
    assert grid.point_data["vector"] == pytest.approx((1 + TIMES[2]) * grid.points * [1, 1, 0])
    if cell == "hexahedron":  # unlike VTK's XML files of version 1.0, which meshio converts
        grid = read_active_array(tmp_directory / "p2.vtkhdf").grid
        nodes = grid.points[grid.cells[0].data]
        assert np.allclose(nodes[:, 18:20], (nodes[:, [2, 3]] + nodes[:, [6, 7]]) / 2)
    (data_path,) = tmp_directory.glob("fields-*/*")
    with h5py.File(data_path) as file:
        assert [name for name in file if name != "fields"] == ["grid_0", "grid_1", "grid_2"]


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("write", [write_and_read_fields, write_series])
def test_full_disk_preserves_previous_fields(comm, tmp_directory, monkeypatch, write):
    msh = create_unit_mesh(comm, "triangle")
    write(comm, tmp_directory, interpolate_function(msh, ("P", 1), "old"))
    before = run_on_root(comm, lambda: sorted(tmp_directory.rglob("*")))
    if comm.rank == 0:
        monkeypatch.setattr(os, "fsync", lambda _: open("/dev/full", "wb", 0).write(b"0"))  # noqa: SIM115
    with pytest.raises(OcpError, match="No space left"):
        write(comm, tmp_directory, interpolate_function(msh, ("P", 1), "new"))
    assert run_on_root(comm, lambda: sorted(tmp_directory.rglob("*"))) == before


@pytest.mark.parallel(ranks=3)
def test_the_text_files_of_the_first_release_are_replaced(comm, tmp_directory):
    def replace_legacy_result():
        data = tmp_directory / "fields-0123456789ab"
        data.mkdir()
        for name in ("state.pvd", "state000000.pvtu", "state_p0_000000.vtu", "state_p1_000000.vtu"):
            (data / name).touch()
        (tmp_directory / "state.pvd").write_text(f'<DataSet file="{data.name}/state000000.pvtu" />')
        output_files.replace_result(tmp_directory, output_files.SUMMARY_FILE, {})
        return list(tmp_directory.iterdir())

    assert run_on_root(comm, replace_legacy_result) == []


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("cell", "height"),
    [
        ("triangle", 0),
        ("quadrilateral", 0),
        ("tetrahedron", 0.5),
        ("tetrahedron", 1),
        ("hexahedron", 0.3),
    ],
)
def test_raster_samples_function_at_pixel_centers(comm, monkeypatch, cell, height):
    monkeypatch.setattr("dd_ocp._app.output.pictures.sampling._PIXEL_COUNT", 800)
    msh = create_unit_mesh(comm, cell)
    msh.geometry.x[:, 0] += msh.geometry.x[:, 1]  # which leaves corners of the picture empty
    raster = Raster(msh, SlicePlane(2, height))
    x, y = np.meshgrid((np.arange(40) + 0.5) / 20, (np.arange(20) + 0.5) / 20)
    inside, outside = abs(x - y - 0.5) < 0.501, abs(x - y - 0.5) > 0.501
    f = interpolate_function(msh, ("P", 2), "f", lambda x: evaluate_affine(x) ** 2)
    values = raster.sample_field(f)[..., 0]
    assert np.allclose(values[inside], evaluate_affine([x, y, height])[inside] ** 2)
    assert np.isnan(values[outside]).all()
    if cell == "triangle":
        values = raster.sample_field(evaluate_affine([*ufl.SpatialCoordinate(msh), 0]))[..., 0]
        assert np.allclose(values[inside], evaluate_affine([x, y, 0])[inside], atol=0.01)
        assert np.allclose(raster.sample_field(ufl.as_ufl(2.0))[inside], 2)
