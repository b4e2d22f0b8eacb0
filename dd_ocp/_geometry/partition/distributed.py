"""A two-stage graph partition that is independent of the mesh's distribution over the ranks.

1. Connected cells that are consecutive on a space-filling curve are merged. METIS partitions the
   coarse graph into *groups*, whose boundaries are then smoothed on the fine graph.

2. Each group is sent to one rank, where METIS partitions it into its quota of the parts.

A small mesh is one group. The groups are distributed evenly over the ranks, and a group is large
only if it is a single part, which the solver gathers anyway.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from dolfinx import mesh
from scipy.sparse import csr_array

from dd_ocp._base.arrays import compute_offsets, search_sorted, sort_unique
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    find_owner_ranks,
    propagate_exceptions,
    redistribute_rows,
)
from dd_ocp._geometry.partition.cell_graph import CellGraph, build_cell_graph
from dd_ocp._geometry.partition.serial import (
    allocate_parts,
    enforce_connected_parts,
    group_indices_by_label,
    partition_serial_graph,
)

_GROUP_SIZE = 150_000  # cells; METIS needs tenths of a second and tens of megabytes for these
_GROUP_PARTS = 256  # and as long for this many parts, however small they are
_MIN_GROUP_SIZE = 20_000  # cells; enough runs for a balanced group
# The run length is chosen to give about _TARGET_RUN_COUNT runs, within two limits: a run must
# shrink the graph, and a group needs hundreds of runs to be balanced.
_TARGET_RUN_COUNT, _MIN_RUN_LENGTH, _MAX_RUN_LENGTH = 2**14, 32, 512
# Diffusion steps in each smoothing round. The first round spans a run of about 64 cells, and the
# last removes single cells.
_DIFFUSION_STEPS = 32, 8, 2
_BAND_LAYERS = 8  # cell layers beside a boundary; those steps propagate a label no farther
_INITIAL_MARGIN = 2**20  # an integer, so that sums do not depend on their order


def partition_mesh_graph(msh: mesh.Mesh, part_count: int) -> Array:
    """Return the part index of each owned cell. Collective.

    Args:
        msh: The mesh.
        part_count: The number of parts. No part is empty, so a mesh with fewer cells gets one part
            per cell.
    """
    cell_map = msh.topology.index_map(msh.topology.dim)
    part_count = min(part_count, cell_map.size_global)
    if part_count <= 1:
        return np.zeros(cell_map.size_local, np.int64)
    run_length = int(
        np.clip(
            2 ** (cell_map.size_global // _TARGET_RUN_COUNT).bit_length(),
            _MIN_RUN_LENGTH,
            _MAX_RUN_LENGTH,
        )
    )
    graph = build_cell_graph(msh, run_length)
    groups = np.zeros(len(graph.rows), np.int64)
    group_size = min(
        _GROUP_SIZE, max(cell_map.size_global * _GROUP_PARTS // part_count, _MIN_GROUP_SIZE)
    )
    if cell_map.size_global > group_size:
        coarsener = _GraphCoarsener(graph, run_length)
        groups = coarsener.update_labels(
            groups,
            lambda g, weights, _: partition_serial_graph(g, weights, part_count, group_size),
        )
        groups = coarsener.update_labels(coarsener.smooth_labels(groups), enforce_connected_parts)
    return graph.scatter_to_mesh(_partition_groups(graph, groups, part_count))


class _GraphCoarsener:
    """Updates the labels of a distributed graph by way of a coarsened graph.

    Args:
        graph: The dual graph.
        run_length: The number of consecutive cells that may be merged. No run spans two ranks.
    """

    def __init__(self, graph: CellGraph, run_length: int) -> None:
        comm, self._run_length = graph.comm, run_length
        row_start, row_stop = graph.ownership_ranges[comm.rank : comm.rank + 2]
        is_ghost = (graph.neighbours < row_start) | (graph.neighbours >= row_stop)
        ghosts = sort_unique(graph.neighbours[is_ghost])
        self._halo = Halo(comm, graph.ownership_ranges, ghosts)
        self._table = graph.neighbours - row_start  # indexes the rows, followed by the ghosts
        self._table[is_ghost] = (
            row_stop - row_start + np.searchsorted(ghosts, graph.neighbours[is_ghost])
        )

    def update_labels(
        self, labels: Array, relabel: Callable[[csr_array, Array, Array], Array]
    ) -> Array:
        """Merge connected cells of equal run and label, and relabel the coarse graph on rank 0.

        Args:
            labels: The labels of this rank's rows.
            relabel: Maps the coarse graph, its vertex weights and its labels to new labels.
        """
        comm, table, rows = self._halo.comm, self._table, np.arange(len(labels))[:, None]
        is_mergeable = self._halo.append_ghosts(labels)[table] == labels[:, None]
        is_mergeable &= (table < len(labels)) & (
            table // self._run_length == rows // self._run_length
        )
        # Components are numbered by their first vertices, hence as on a single rank.
        count, components = scipy.sparse.csgraph.connected_components(
            _build_adjacency(table, is_mergeable), directed=False
        )
        ownership_ranges = compute_ownership_ranges(comm, count)
        coarse_indices = self._halo.append_ghosts(components + ownership_ranges[comm.rank])
        coarse_edges = np.nonzero(coarse_indices[table] != coarse_indices[rows])
        keys, edge_weights = np.unique(
            coarse_indices[coarse_edges[0]] * ownership_ranges[-1]
            + coarse_indices[table[coarse_edges]],
            return_counts=True,
        )
        old_labels = np.empty(count, np.int64)
        old_labels[components] = labels
        gathered = comm.gather((keys, edge_weights, np.bincount(components), old_labels))
        new_labels = None
        with propagate_exceptions(comm):
            if gathered:
                keys, edge_weights, weights, old_labels = map(
                    np.concatenate, zip(*gathered, strict=True)
                )
                coarse_graph = csr_array(
                    (edge_weights, np.divmod(keys, ownership_ranges[-1])),
                    (ownership_ranges[-1],) * 2,
                )
                new_labels = np.split(
                    relabel(coarse_graph, weights, old_labels), ownership_ranges[1:-1]
                )
        return comm.scatter(new_labels)[components]

    def smooth_labels(self, labels: Array) -> Array:
        """Smooth the part boundaries by diffusing the labels and thresholding.

        This is the threshold dynamics of Merriman, Bence and Osher, "Motion of multiple junctions:
        a level set approach", with one label and its margin for each cell.
        """
        columns = np.ascontiguousarray(self._table.T)
        is_in_band = (self._halo.append_ghosts(labels)[columns] != labels).any(axis=0)
        for _ in range(_BAND_LAYERS):
            is_in_band |= self._halo.append_ghosts(is_in_band)[columns].any(axis=0)
        band = np.flatnonzero(is_in_band)
        for steps in _DIFFUSION_STEPS:
            state = np.column_stack([labels, np.full(len(labels), _INITIAL_MARGIN)]).astype(
                np.int32
            )
            for _ in range(steps):
                _diffuse_labels(self._table, band, self._halo.append_ghosts(state), state)
            labels = state[:, 0].astype(np.int64)
        return labels


@kernel
def _diffuse_labels(table: Array, cells: Array, state: Array, out: Array) -> None:
    """Perform one diffusion step: a cell takes the label with the largest local sum of margins.

    Args:
        table: The neighbours of each row.
        cells: The rows to update.
        state: The label and the margin of each row, ghosts included.
        out: Output: the new label, and its excess over all other labels, averaged over the stencil.
    """
    width, result = table.shape[1], np.empty((len(cells), 2), np.int32)
    for n, i in enumerate(cells):
        total_weight = np.int64(state[i, 1])
        best_weight = np.int64(state[i, 1])
        best_label = state[i, 0]
        for k in range(width):
            total_weight += state[table[i, k], 1]
            best_weight += state[table[i, k], 1] * (state[table[i, k], 0] == best_label)
        for k in range(width if 2 * best_weight < total_weight else 0):
            label, label_weight = state[table[i, k], 0], np.int64(0)
            for other in range(width):
                label_weight += state[table[i, other], 1] * (state[table[i, other], 0] == label)
            if label_weight > best_weight or (label_weight == best_weight and label < best_label):
                best_weight, best_label = label_weight, label
        result[n, 0], result[n, 1] = (
            best_label,
            max(2 * best_weight - total_weight, 0) // (width + 1),
        )
    for n, i in enumerate(cells):
        out[i, 0], out[i, 1] = result[n, 0], result[n, 1]


def _partition_groups(graph: CellGraph, groups: Array, part_count: int) -> Array:
    """Return the part of each row. One rank splits each group, in proportion to its size.

    Args:
        groups: The group label of each local row of ``graph``.
        part_count: The total number of parts over all groups.
    """
    comm = graph.comm
    count = comm.allreduce(int(groups.max(initial=0)), op=max) + 1
    sizes = comm.allreduce(np.bincount(groups, minlength=count))
    groups, sizes = (np.cumsum(sizes > 0) - 1)[groups], sizes[sizes > 0]
    part_counts = allocate_parts(sizes, part_count)
    label_offsets = compute_offsets(part_counts)
    if part_count == len(sizes):
        return groups
    # Rows arrive in rank order, and hence sorted.
    owner_ranks = groups * comm.size // len(sizes)
    groups, rows, neighbours = redistribute_rows(
        comm, owner_ranks, groups, graph.rows, graph.neighbours
    )
    labels = label_offsets[groups]
    with propagate_exceptions(comm):
        for cells in group_indices_by_label(groups):
            if (group_parts := part_counts[groups[cells[0]]]) > 1:
                indices, is_inside = search_sorted(rows[cells], neighbours[cells].ravel())
                subgraph = _build_adjacency(
                    *(a.reshape(len(cells), -1) for a in (indices, is_inside))
                )
                labels[cells] += partition_serial_graph(
                    subgraph, np.ones(len(cells), np.int64), group_parts
                )
    rows, labels = redistribute_rows(
        comm, find_owner_ranks(graph.ownership_ranges, rows), rows, labels
    )
    return labels[np.argsort(rows, kind="stable")]


def _build_adjacency(table: Array, is_edge: Array) -> csr_array:
    """Return the sorted CSR graph of the entries of ``table`` that ``is_edge`` selects."""
    is_edge = is_edge & (table != np.arange(len(table))[:, None])
    indptr = compute_offsets(is_edge.sum(axis=1))
    graph = csr_array((np.ones(indptr[-1], np.int64), table[is_edge], indptr), (len(table),) * 2)
    graph.sum_duplicates()
    return graph
