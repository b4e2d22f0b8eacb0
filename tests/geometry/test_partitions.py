import numpy as np
import pytest
import scipy.sparse
from dolfinx import mesh
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components
from support import allgather_array, assert_matches_direct, create_test_model, meshes

import dd_ocp
from dd_ocp._geometry.decomposition import count_owned_cells, decompose_mesh
from dd_ocp._geometry.partition import distributed
from dd_ocp._geometry.partition.serial import import_pymetis
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._geometry.tagged import compute_entity_midpoints, get_cell_facets


def compute_owned_midpoints(msh):
    return compute_entity_midpoints(msh, msh.topology.dim, np.arange(count_owned_cells(msh)))


def gather_labels_by_position(msh, labels):
    points = np.concatenate(msh.comm.allgather(compute_owned_midpoints(msh)))
    return allgather_array(msh.comm, labels)[np.lexsort(points.round(9).T)]


def build_dual_graph(msh):
    facets = get_cell_facets(msh)
    rows = np.repeat(np.arange(len(facets)), facets.shape[1])
    incidence = scipy.sparse.csr_array((np.ones(facets.size), (rows, facets.ravel())))
    upper = scipy.sparse.triu(incidence @ incidence.T, 1)
    return (upper + upper.T).tocoo()


def count_connected_parts(graph, labels):
    same = labels[graph.row] == labels[graph.col]
    inner = scipy.sparse.coo_array(
        (graph.data[same], (graph.row[same], graph.col[same])), graph.shape
    )
    return connected_components(inner)[0]


def partition_and_check(create_mesh, comm, count):
    """Assert that parallel and serial partitions agree; return the labels and the dual graph."""
    parallel_mesh, serial_mesh = create_mesh(comm), create_mesh(MPI.COMM_SELF)
    labels = decompose_mesh(serial_mesh, count).labels
    assert np.array_equal(
        gather_labels_by_position(parallel_mesh, decompose_mesh(parallel_mesh, count).labels),
        gather_labels_by_position(serial_mesh, labels),
    )
    assert np.array_equal(np.unique(labels), np.arange(min(count, len(labels))))
    return labels, build_dual_graph(serial_mesh)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("group", [pytest.param(10**5, marks=pytest.mark.slow), 1500])
def test_partition_is_rank_independent_with_edge_cut_near_metis(
    comm, tmp_directory, monkeypatch, group
):
    monkeypatch.setattr(distributed, "_GROUP_SIZE", group)
    ring = meshes.write_ring_mesh(tmp_directory / "ring.msh", size=0.04)
    comm.Barrier()
    for create_mesh in (
        lambda c: create_box_mesh(c, [4000]).mesh,
        lambda c: create_box_mesh(c, [70, 60], shape="quadrilateral").mesh,
        lambda c: create_box_mesh(c, [10, 9, 8]).mesh,
        lambda c: mesh.create_unit_square(c, 50, 40),
        lambda c: dd_ocp.read_mesh(ring, comm=c).mesh,
    ):
        for count in (23, 2) if group > 1500 else (23,):
            labels, graph = partition_and_check(create_mesh, comm, count)
            assert count_connected_parts(graph, labels) == count
            assert np.bincount(labels).max() <= 1.12 * len(labels) / count
            rows = graph.tocsr()
            pymetis = import_pymetis()
            metis_partition = pymetis.part_graph(
                count, pymetis.CSRAdjacency(rows.indptr, rows.indices)
            )
            assert (
                labels[graph.row] != labels[graph.col]
            ).sum() / 2 <= 1.35 * metis_partition.edge_cuts


@pytest.mark.parallel(ranks=3)
def test_even_tiny_parts_are_connected_and_none_is_empty(comm, monkeypatch):
    rng = np.random.default_rng(0)
    for trial in range(30):
        monkeypatch.setattr(distributed, "_GROUP_SIZE", 100 if trial % 2 else 10**5)
        cells, count = rng.integers(1, 16, 2), int(rng.integers(1, 120))
        labels, graph = partition_and_check(
            lambda c, cells=cells: create_box_mesh(c, cells).mesh, comm, count
        )
        assert count_connected_parts(graph, labels) == min(count, len(labels))
        assert np.bincount(labels).max() <= 2 * len(labels) / count + 3


@pytest.mark.parallel(ranks=3)
def test_disconnected_bodies_get_separate_parts(comm, tmp_directory):
    path = meshes.write_unjoined_mesh(
        tmp_directory / "two.msh", 2, lambda occ: occ.addRectangle(2, 0, 0, 2, 1)
    )
    comm.Barrier()
    for count in (1, 2, 7):
        labels, graph = partition_and_check(
            lambda c: dd_ocp.read_mesh(path, comm=c).mesh, comm, count
        )
        assert count_connected_parts(graph, labels) == max(count, 2)


def label_rings(x):
    return 10 * np.floor(3 * np.hypot(x[0], x[1])) - 20


@pytest.mark.parallel(ranks=2)
def test_user_function_defines_partition(comm):
    msh = create_box_mesh(comm, [8, 8]).mesh
    assert np.array_equal(
        decompose_mesh(msh, label_rings).labels,
        label_rings(compute_owned_midpoints(msh).T) / 10 + 2,
    )
    for config in (dd_ocp.pc.Schwarz(label_rings), dd_ocp.pc.NeumannNeumann(lambda x: x[0] < x[1])):
        assert_matches_direct(create_test_model("local").problem, config)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 0, "a label for each"),
        (lambda x: x, "a label for each"),
        (lambda x: x[0], "whole numbers"),
        (lambda x: x[0].astype(str), "whole numbers"),
        (lambda x: np.where(x[0] + x[1] > 1.8, np.inf, 0), "whole numbers"),  # on one rank
    ],
)
def test_partition_function_result_is_validated(comm, function, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        decompose_mesh(create_box_mesh(comm, [8, 8]).mesh, function)
