"""Partitioning of a serial graph into connected, nonempty parts."""

import importlib
import os
import sys
from types import ModuleType

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from dd_ocp._base.arrays import compute_offsets, concatenate_ranges, find_run_starts
from dd_ocp._base.parallel import Array

# Parts with fewer vertices are computed by recursive bisection, since METIS's k-way method cannot
# balance them well.
_MIN_KWAY_PART_SIZE = 16
# A part may exceed the mean by METIS's default imbalance, or by _IMBALANCE_VERTICES vertices.
# Without that slack, the k-way method balances small parts by moves that roughen their boundaries.
_IMBALANCE_TOLERANCE, _IMBALANCE_VERTICES = 0.03, 2.1
# Connected components are partitioned separately, unless the largest part would then exceed the
# mean by this factor, as with one large component and several tiny ones.
_MAX_COMPONENT_IMBALANCE = 2.0
# A small graph is partitioned up to 4 times, within this total of vertices. The best cut is used.
_VERTEX_BUDGET, _MAX_ATTEMPTS = 100_000, 4
_PART_COST = 500  # METIS takes as long for each part as for this many vertices


def partition_serial_graph(
    graph: csr_array, weights: Array, part_count: int, group_weight: int = 0
) -> Array:
    """Return a label per vertex, for parts of equal weight with a small edge cut.

    Args:
        graph: A symmetric matrix with sorted indices, integer weights and no diagonal.
        weights: The vertex weights.
        part_count: The number of parts, at most the total weight.
        group_weight: If nonzero, each label denotes a group of parts with about this total weight.
    """
    component_count, components = scipy.sparse.csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(components, weights).astype(np.int64)
    part_counts = allocate_parts(sizes, max(part_count, component_count))
    if (
        component_count > part_count
        or (sizes / part_counts).max() >= _MAX_COMPONENT_IMBALANCE * sizes.sum() / part_count
    ):
        components = np.zeros_like(components)
        sizes = sizes.sum(keepdims=True)
        part_counts = np.array([part_count])
    labels, label_offset = np.empty(len(weights), np.int64), 0
    for vertices, size, component_parts in zip(
        group_indices_by_label(components), sizes, part_counts, strict=True
    ):
        label_count = int(
            min(component_parts, -(-size // group_weight), len(vertices))
            if group_weight
            else component_parts
        )
        targets = (
            np.diff(np.arange(label_count + 1) * component_parts // label_count) / component_parts
        )
        subgraph = graph if len(sizes) == 1 else graph[vertices][:, vertices]
        labels[vertices] = label_offset + _partition_with_metis(
            subgraph, weights[vertices], targets, len(sizes) == component_count
        )
        label_offset += label_count
    return labels


def allocate_parts(sizes: Array, part_count: int) -> Array:
    """Return a positive part count for each of ``sizes`` that minimises the largest part.

    This is Adams's apportionment method: the next of the ``part_count`` parts goes to the size
    whose parts are currently largest.
    """
    max_extra_parts = np.minimum(sizes * part_count // sizes.sum() + 1, sizes - 1)
    candidates = np.repeat(np.arange(len(sizes)), max_extra_parts)
    priorities = sizes[candidates] / concatenate_ranges(
        np.ones_like(max_extra_parts), max_extra_parts
    )
    selected = np.argsort(-priorities, kind="stable")[: part_count - len(sizes)]
    return 1 + np.bincount(candidates[selected], minlength=len(sizes))


def group_indices_by_label(labels: Array) -> list[Array]:
    """Return the ascending indices of each label that occurs in ``labels``."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, find_run_starts(labels[order]))[1:]


def enforce_connected_parts(graph: csr_array, weights: Array, labels: Array) -> Array:
    """Return labels with connected parts: each part retains only its heaviest component.

    Every other component joins the part with which it shares most edges; on a tie, the lightest
    part. A component that is adjacent to no part retains its label.

    Args:
        graph: The weighted adjacency matrix.
        weights: The vertex weights.
        labels: The current part of each vertex.
    """
    count, components = scipy.sparse.csgraph.connected_components(
        _remove_cut_edges(graph, labels), directed=False
    )
    owners, sizes = np.empty(count, np.int64), np.bincount(components, weights)
    owners[components] = labels
    is_assigned = np.zeros(count, bool)
    is_assigned[_find_group_minima(owners, -sizes)] = True
    if is_assigned.all():
        return labels
    edges = graph.tocoo()
    row_components, column_components = components[edges.row], components[edges.col]
    while (is_frontier := ~is_assigned[row_components] & is_assigned[column_components]).any():
        couplings = csr_array(
            (
                edges.data[is_frontier],
                (row_components[is_frontier], owners[column_components[is_frontier]]),
            )
        ).tocoo()
        loads = np.bincount(owners, sizes * is_assigned)
        best = _find_group_minima(couplings.row, -couplings.data, loads[couplings.col])
        owners[couplings.row[best]], is_assigned[couplings.row[best]] = couplings.col[best], True
    return owners[components]


def import_pymetis() -> ModuleType:
    """Import PyMetis, which is slow to import, with its calls bound to its own copy of METIS.

    Its wheels hold a METIS with 64-bit indices. By default the dynamic linker would resolve their
    calls to the 32-bit METIS that PETSc has loaded globally, which corrupts memory.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))  # glibc alone has and needs it
    try:
        return importlib.import_module("pymetis")
    finally:
        sys.setdlopenflags(flags)


def _partition_with_metis(
    graph: csr_array, weights: Array, targets: Array, is_connected: bool
) -> Array:
    """Partition ``graph`` into one nonempty part per entry of ``targets``.

    METIS is the multilevel method of Karypis and Kumar, SIAM J. Sci. Comput. 20 (1998).

    Args:
        graph: The weighted adjacency matrix.
        weights: The vertex weights.
        targets: Each part's fraction of the total weight.
        is_connected: Whether the graph is connected, in which case the parts are too.
    """
    pymetis = import_pymetis()
    size, part_count = len(weights), len(targets)
    metis_part_count = min(part_count, size // 2)  # METIS leaves smaller parts empty
    labels = np.zeros(size, np.int64)
    if metis_part_count > 1:
        has_small_parts = size < _MIN_KWAY_PART_SIZE * metis_part_count
        cost = max(size, _PART_COST * metis_part_count)
        attempt_count = int(np.clip(_VERTEX_BUDGET // cost, 1, _MAX_ATTEMPTS))
        options = pymetis.Options(
            seed=1, ncuts=attempt_count, contig=int(is_connected and not has_small_parts)
        )
        if not has_small_parts:
            options.ufactor = int(
                1000 * max(_IMBALANCE_TOLERANCE, _IMBALANCE_VERTICES * metis_part_count / size)
            )
        partition = pymetis.part_graph(
            metis_part_count,
            pymetis.CSRAdjacency(graph.indptr, graph.indices),
            vweights=weights,
            eweights=graph.data if graph.nnz else None,
            tpwgts=targets.tolist() if np.ptp(targets) and metis_part_count == part_count else None,
            options=options,
            recursive=has_small_parts,
        )
        labels = np.asarray(partition.vertex_part, dtype=np.int64)
    labels = enforce_connected_parts(graph, weights, labels) if is_connected else labels
    labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
    while missing_count := part_count - 1 - int(labels.max()):
        labels = _bisect_largest_parts(graph, labels, missing_count)
    return labels


def _bisect_largest_parts(graph: csr_array, labels: Array, max_splits: int) -> Array:
    """Bisect up to ``max_splits`` of the largest parts, each at a spanning tree's best edge."""
    size, sizes = len(labels), np.bincount(labels)
    subgraph = _remove_cut_edges(graph, labels)
    roots = np.unique(
        scipy.sparse.csgraph.connected_components(subgraph, directed=False)[1], return_index=True
    )[1]
    indices = np.concatenate([subgraph.indices, roots])  # one more vertex joins the trees
    indptr = np.append(subgraph.indptr, len(indices))
    forest = csr_array((np.ones(len(indices)), indices, indptr), (size + 1, size + 1))
    parents = scipy.sparse.csgraph.breadth_first_order(forest, size)[1]
    parents[size] = size
    ancestors, subtree_sizes = [parents], np.ones(size + 1)
    while (ancestors[-1] < size).any():  # the sizes of the subtrees, by pointer doubling
        subtree_sizes += np.bincount(ancestors[-1], subtree_sizes, size + 1)
        ancestors.append(ancestors[-1][ancestors[-1]])
    subtree_roots = _find_group_minima(labels, np.abs(2 * subtree_sizes[:size] - sizes[labels]))
    largest_parts = np.argsort(-sizes, kind="stable")[:max_splits]
    largest_parts = largest_parts[sizes[largest_parts] > max(int(sizes.max()) // 2, 1)]
    new_labels = np.zeros(size + 1, np.int64)
    new_labels[subtree_roots[largest_parts]] = len(sizes) + np.arange(len(largest_parts))
    for ancestor in ancestors:
        new_labels = np.maximum(new_labels, new_labels[ancestor])
    return np.where(new_labels[:size] > 0, new_labels[:size], labels)


def _remove_cut_edges(graph: csr_array, labels: Array) -> csr_array:
    """Return the subgraph of the edges whose endpoints have the same label."""
    is_internal = np.repeat(labels, np.diff(graph.indptr)) == labels[graph.indices]
    indptr = compute_offsets(is_internal)[graph.indptr]
    return csr_array((graph.data[is_internal], graph.indices[is_internal], indptr), graph.shape)


def _find_group_minima(groups: Array, *costs: Array) -> Array:
    """Return the index of the minimum cost in each group. Later ``costs`` break ties."""
    order = np.lexsort((*costs[::-1], groups))
    return order[find_run_starts(groups[order])]
