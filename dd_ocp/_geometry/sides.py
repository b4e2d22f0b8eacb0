"""Facets as sides, i.e. (cell, local facet index) pairs, which avoids numbering all facets."""

from typing import NamedTuple

import basix
import numpy as np
from mpi4py import MPI

from dd_ocp._base.arrays import concatenate_ranges, sort_unique
from dd_ocp._base.parallel import Array, redistribute_rows
from dd_ocp._geometry.cell_maps import get_reference_facets
from dd_ocp._geometry.tables import (
    compute_node_hashes,
    filter_hashes,
    group_equal_rows,
    iter_row_chunks,
    reduce_over_rows,
)


class CellFacetPairs(NamedTuple):
    """A set of sides: pairs of a local cell and a facet index within that cell."""

    cells: Array
    local_facets: Array

    def select_pairs(self, selection: Array) -> CellFacetPairs:
        """Return the pairs selected by a mask or an index array."""
        return CellFacetPairs(self.cells[selection], self.local_facets[selection])

    def gather_entries(self, table: Array, columns: Array) -> Array:
        """Return, for each side, the entries of its cell's row of ``table`` that lie on the facet.

        Args:
            table: The nodes, dofs or facets of each cell.
            columns: For each facet of the reference cell, its columns of ``table``.
        """
        return table[self.cells[:, None], columns[self.local_facets]]


class FacetAdjacency(NamedTuple):
    """The facet adjacency of a rank's owned cells.

    Attributes:
        exterior: The sides whose facet has one cell.
        nonmanifold: The sides whose facet has more than two cells.
        overlapping: The sides whose two cells lie on the same side of the facet.
        cells: The cells that share a facet with a cell of another rank, once per such rank.
        ranks: The neighbouring rank for each entry of ``cells``.
    """

    exterior: CellFacetPairs
    nonmanifold: CellFacetPairs
    overlapping: CellFacetPairs
    cells: Array
    ranks: Array


def get_facet_vertices(cell: basix.CellType) -> Array:
    """Return one row of vertex indices per facet of a reference cell."""
    return np.array(basix.topology(cell)[-2])


def find_marked_sides(table: Array, corners: Array, is_marked: Array) -> CellFacetPairs:
    """Return the sides whose vertices are all marked.

    Args:
        table: The vertices of each cell.
        corners: The result of :func:`get_facet_vertices`.
        is_marked: A flag for each vertex.
    """
    candidate_cells = np.flatnonzero(
        reduce_over_rows(np.add, is_marked.view(np.uint8), table) >= corners.shape[1]
    )
    cells, local_facets = np.nonzero(is_marked[table[candidate_cells]][:, corners].all(axis=2))
    return CellFacetPairs(candidate_cells[cells], local_facets)


def compute_facet_adjacency(
    comm: MPI.Comm,
    cell: basix.CellType,
    table: Array,
    is_positive: Array,
    global_vertices: Array,
    is_shared: Array,
) -> FacetAdjacency:
    """Match the sides of the cells of all ranks. Collective.

    Nearly all sides are paired within a rank, and sorting their hashes eliminates those. The
    remaining sides are compared by their vertices, on rank ``min(vertices) % comm.size``.

    Args:
        comm: The communicator.
        cell: The cell type.
        table: The local vertices of each owned cell.
        is_positive: Whether the Jacobian determinant of each owned cell is positive.
        global_vertices: The global index of each local vertex, in ascending order.
        is_shared: A mask of the local vertices that other ranks have too.
    """
    corners = get_facet_vertices(cell)
    orientations = _compute_orientations(cell, table, is_positive)
    shared_sides = find_marked_sides(table, corners, is_shared)
    flat_indices = [
        _find_unpaired_sides(table, corners, orientations, len(global_vertices)),
        shared_sides.cells * len(corners) + shared_sides.local_facets,
    ]
    sides = CellFacetPairs(*np.divmod(sort_unique(np.concatenate(flat_indices)), len(corners)))
    vertices, count = global_vertices[sides.gather_entries(table, corners)], len(sides.cells)
    matching_ranks = vertices.min(axis=1) % comm.size
    vertices, source_ranks, source_indices, orientations = redistribute_rows(
        comm,
        matching_ranks,
        vertices,
        np.full(count, comm.rank),
        np.arange(count),
        orientations[sides],
    )
    order, run_offsets = group_equal_rows(vertices)
    source_ranks = source_ranks[order]
    source_indices = source_indices[order]
    run_lengths = np.diff(run_offsets, append=len(order))
    run_offsets = np.repeat(run_offsets, run_lengths)
    run_lengths = np.repeat(run_lengths, run_lengths)
    orientations = orientations[order]
    is_aligned = orientations[run_offsets] == orientations[run_offsets + run_lengths - 1]
    multiplicity, is_overlapping = np.empty(count, dtype=np.int64), np.empty(count, dtype=bool)
    side_indices, *replies = redistribute_rows(
        comm, source_ranks, source_indices, run_lengths, is_aligned & (run_lengths == 2)
    )
    multiplicity[side_indices], is_overlapping[side_indices] = replies

    # Ranks ascend within a run, so each side is paired with the first side of every rank.
    rank_starts = np.flatnonzero(
        (np.diff(source_ranks, prepend=-1) != 0) | (run_offsets == np.arange(len(source_ranks)))
    )
    side_rows = concatenate_ranges(run_offsets[rank_starts], run_lengths[rank_starts])
    neighbour_ranks = np.repeat(source_ranks[rank_starts], run_lengths[rank_starts])
    is_remote = source_ranks[side_rows] != neighbour_ranks
    side_indices, ranks = redistribute_rows(
        comm,
        source_ranks[side_rows[is_remote]],
        source_indices[side_rows[is_remote]],
        neighbour_ranks[is_remote],
    )
    pairs = np.divmod(sort_unique(sides.cells[side_indices] * comm.size + ranks), comm.size)
    return FacetAdjacency(
        sides.select_pairs(multiplicity == 1),
        sides.select_pairs(multiplicity > 2),
        sides.select_pairs(is_overlapping),
        *pairs,
    )


def _compute_orientations(cell: basix.CellType, table: Array, is_positive: Array) -> Array:
    """Return a flag per cell and side, which differs for two cells on opposite sides of a facet.

    It compares the outward normal with the normal that the order of the vertex indices defines.

    Args:
        table: One row of vertex indices per cell.
        is_positive: Whether each cell's Jacobian determinant is positive.
    """
    corners, reference_points = get_facet_vertices(cell), basix.geometry(cell)
    normals = get_reference_facets(cell)[1]
    spans = reference_points[corners[:, 1 : normals.shape[1]]] - reference_points[corners[:, :1]]
    is_outward = np.linalg.det(np.concatenate([normals[:, None], spans], axis=1)) > 0
    orientations = is_outward[:, None] ^ is_positive
    for rows in iter_row_chunks(len(table)):
        columns = table[rows].T.copy()
        for side, vertices in enumerate(corners):
            match [columns[vertex] for vertex in vertices]:
                case [a, b]:
                    orientations[side, rows] ^= a < b
                case [a, b, c]:
                    orientations[side, rows] ^= (a < b) ^ (b < c) ^ (c < a)
                case [a, b, c, d]:  # the diagonals are a-d and b-c
                    is_first_lower = np.minimum(a, d) < np.minimum(b, c)
                    orientations[side, rows] ^= (a < d) ^ (b < c) ^ is_first_lower
    return orientations.T


def _find_unpaired_sides(
    table: Array, corners: Array, orientations: Array, vertex_count: int
) -> Array:
    """Return the flat indices of the sides that do not occur once in each orientation.

    A few other sides are included. The lowest bit of a side's hash is its orientation.

    Args:
        table: One row of vertex indices per cell.
        corners: The local vertex indices of each side of the reference cell.
        orientations: The result of :func:`_compute_orientations`.
    """
    vertex_hashes, one = compute_node_hashes(vertex_count) << np.uint64(1), np.uint64(1)
    hashes = np.empty((len(table), len(corners)), dtype=np.uint64)
    for rows in iter_row_chunks(len(table)):
        corner_hashes = vertex_hashes.take(table[rows].T)
        for side, (first_corner, *other_corners) in enumerate(corners):
            hashes[rows, side] = sum(
                (corner_hashes[k] for k in other_corners),
                corner_hashes[first_corner] | orientations[rows, side],
            )
    sorted_hashes = np.sort(hashes, axis=None)
    is_repeated = np.append(sorted_hashes[1:] == sorted_hashes[:-1], False)[: len(sorted_hashes)]
    sorted_hashes >>= one
    is_run_start = np.ones(len(sorted_hashes) + 1, dtype=bool)
    np.not_equal(sorted_hashes[1:], sorted_hashes[:-1], out=is_run_start[1:-1])
    unpaired_hashes = (
        sorted_hashes[(is_run_start[:-1] & is_run_start[1:]) | is_repeated] << one
    )  # the filter ignores the low bits
    del sorted_hashes
    return filter_hashes(hashes.ravel(), unpaired_hashes)
