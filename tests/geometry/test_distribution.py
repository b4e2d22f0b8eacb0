"""Distributed meshes from files, compared with those that DOLFINx creates from the same arrays."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import allgather_array, meshes

import dd_ocp
from dd_ocp._geometry.files.elements import build_mesh_arrays
from dd_ocp._geometry.files.layout import partition_by_bisection
from dd_ocp._geometry.files.msh import read_msh
from dd_ocp._geometry.files.reading import load_mesh
from dd_ocp._geometry.tagged import compute_entity_midpoints

KINDS = {
    "triangles": {"dim": 2},
    "cubic tetrahedra": {"dim": 3, "ElementOrder": 3, "size": 0.5},
    "quadratic quadrilaterals": {"dim": 2, "ElementOrder": 2, "SubdivisionAlgorithm": 1},
    "hexahedra": {"dim": 3, "SubdivisionAlgorithm": 2, "size": 1},
}


def create_serial_dolfinx_mesh(comm, file):
    """Return a serial copy of the mesh on every rank, and the arrays that define it."""
    arrays = comm.bcast(build_mesh_arrays(read_msh(file.read_bytes())) if comm.rank == 0 else None)
    variant, shape = basix.LagrangeVariant.equispaced, arrays.points.shape[1:]
    element = basix.ufl.element("P", arrays.shape, arrays.degree, variant, shape=shape)
    cells = arrays.cells.nodes.astype(np.int64)
    return mesh.create_mesh(MPI.COMM_SELF, cells, element, arrays.points), arrays


def gather_sorted_points(comm, points):
    points = allgather_array(comm, points).round(9)
    return points[np.lexsort(points.T)]


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("ghosts", [False, True])
def test_distributed_mesh_matches_dolfinx(comm, tmp_directory, ghosts):
    for options in KINDS.values():
        file = meshes.write_halves_mesh(tmp_directory / "a.msh", **options)
        msh = load_mesh(comm, file, None, ghosts).mesh
        (serial_mesh, arrays) = create_serial_dolfinx_mesh(comm, file)
        topology, geometry, dim = msh.topology, msh.geometry, msh.topology.dim
        node_indices, cell_indices = geometry.input_global_indices, topology.original_cell_index
        assert np.array_equal(node_indices[geometry.dofmaps[0]], arrays.cells.nodes[cell_indices])
        assert np.array_equal(geometry.x[:, :dim], arrays.points[node_indices])
        assert np.ptp(comm.allgather(topology.index_map(dim).size_local)) <= 1
        for k in range(dim + 1):
            centres = []
            for current_mesh in (msh, serial_mesh):
                current_mesh.topology.create_entities(k)
                owned = np.arange(current_mesh.topology.index_map(k).size_local)
                centres.append(
                    gather_sorted_points(
                        current_mesh.comm, compute_entity_midpoints(current_mesh, k, owned)
                    )
                )
            assert np.array_equal(*centres)
        if ghosts:  # each owned facet has all its cells here
            cell_counts = np.diff(topology.connectivity(dim - 1, dim).offsets)
            exterior_count = np.count_nonzero(
                cell_counts[: topology.index_map(dim - 1).size_local] == 1
            )
            assert comm.allreduce(exterior_count) == len(
                mesh.exterior_facet_indices(serial_mesh.topology)
            )
        for index_map, labels in (
            (geometry.index_map(), node_indices),
            (topology.index_map(dim), cell_indices),
        ):
            all_labels = allgather_array(comm, labels[: index_map.size_local])
            assert np.array_equal(np.sort(all_labels), np.arange(len(all_labels)))
            assert np.array_equal(all_labels[index_map.ghosts], labels[index_map.size_local :])


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("ghosts", [False, True])
def test_boundary_dofs_are_located_without_facet_numbering(comm, tmp_directory, ghosts):
    regions = ["boundary", "ends", "seam", "top", "x + y < 0.7", ["cold end", "bottom"]]
    for options in KINDS.values():
        domain = load_mesh(
            comm, meshes.write_halves_mesh(tmp_directory / "a.msh", **options), None, ghosts
        )
        msh, dim = domain.mesh, options["dim"]
        linear = fem.functionspace(msh, ("P", 1))
        domain.dofs(linear, "ends")
        assert msh.topology._cpp_object.connectivity(dim, dim - 1) is None
        for V in (linear, fem.functionspace(msh, ("P", 3, (2,)))):
            for region in regions:
                expected = fem.locate_dofs_topological(V, dim - 1, domain.facets(region))
                assert np.array_equal(domain.dofs(V, region), np.sort(expected))
        for region, expected_x in (("ends", {0, 1}), ("seam", {0.5})):
            x = compute_entity_midpoints(msh, dim - 1, domain.facets(region))[:, 0]
            assert set(allgather_array(comm, x).round(9)) == expected_x


@pytest.mark.parallel(ranks=2)
def test_optimum_matches_dolfinx_mesh(comm, tmp_directory):
    def compute_optimal_cost(domain):
        V = fem.functionspace(domain.mesh, ("P", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        target = ufl.SpatialCoordinate(domain.mesh)[0]
        problem = dd_ocp.ControlProblem(
            ((y - target) ** 2 + 1e-3 * u**2) * ufl.dx,
            (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
            state=y,
            control=u,
            bcs=[fem.dirichletbc(0.0, domain.dofs(V), V)],
        )
        return dd_ocp.solve(problem, preconditioner="direct").objective

    file = meshes.write_ring_mesh(tmp_directory / "a.msh")
    expected = compute_optimal_cost(dd_ocp.TaggedMesh(create_serial_dolfinx_mesh(comm, file)[0]))
    assert compute_optimal_cost(dd_ocp.read_mesh(file)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parallel(ranks=2)
def test_nonmanifold_facet_is_rejected_on_any_rank_count(comm, tmp_directory):
    points = [(0, 0), (1, 0), (0.5, 1), (0.5, -1), (0.6, 2)]
    file = meshes.write_msh22_file(
        tmp_directory / "a.msh", points, [(0, 1, 2), (0, 1, 3), (0, 1, 4)]
    )
    for ghosts in (False, True):
        with pytest.raises(dd_ocp.InputError, match=r"more than two cells.* x = 0.5, y = 0\)"):
            load_mesh(comm, file, None, ghosts, cracks=True)


def test_sparse_node_tags_are_read(tmp_directory):
    file = meshes.write_msh22_file(
        tmp_directory / "a.msh", [(0, 0), (1, 0), (0, 1)], [(0, 1, 10**12 - 1)]
    )
    with pytest.raises(dd_ocp.InputError, match="a node that is not in the file"):
        dd_ocp.read_mesh(file)
    file.write_text(file.read_text().replace("\n3 0 1", f"\n{10**12} 0 1"))
    assert dd_ocp.read_mesh(file).mesh.geometry.x.sum() == 2


def create_strip_grid(x_count, y_count):
    """Return the points and triangles of a grid on the unit square."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, x_count, y_count)
    return msh.geometry.x[:, :2].T, msh.geometry.dofmaps[0]


SHAPES = {
    "cells far longer than the part is wide": lambda s, t: (1e-3 * s, t),
    "slanted": lambda s, t: (40 * s + t, 40 * s - t),
    "graded": lambda s, t: (np.exp(12 * s) * np.cos(t), np.exp(12 * s) * np.sin(t)),
    "bent": lambda s, t: ((10 + t) * np.cos(3 * s), (10 + t) * np.sin(3 * s)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("ranks", [2, 7, 16])
def test_bisection_cuts_strip_across_its_width(shape, ranks):
    coordinates, cells = create_strip_grid(400, 10)
    parts = list(partition_by_bisection(np.column_stack(SHAPES[shape](*coordinates)), cells, ranks))
    assert np.array_equal(np.sort(np.concatenate(parts)), np.arange(len(cells)))
    assert np.ptp([len(part) for part in parts]) <= 1
    duplicate_node_count = sum(len(np.unique(cells[part])) for part in parts) - coordinates.shape[1]
    assert duplicate_node_count <= 2 * 11 * (ranks - 1)  # an optimal cut duplicates 11 nodes


def test_dof_numbering_preserves_locality(tmp_directory):
    msh = dd_ocp.read_mesh(
        meshes.write_ring_mesh(tmp_directory / "a.msh", size=0.04), comm=MPI.COMM_SELF
    ).mesh
    spans = np.ptp(fem.functionspace(msh, ("P", 1)).dofmap.list, axis=1)
    assert np.median(spans) < 20
