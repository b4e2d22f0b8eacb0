"""Aggregation of the nodes of a graph.

By default, aggregates grow from an independent set whose priorities are hashes of the nodes'
coordinates (after Bell, Dalton and Olson, "Exposing fine-grained parallelism in algebraic multigrid
methods"), so they do not depend on the number of ranks.
"""

import numpy as np
from mpi4py import MPI

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.arrays import hash_uint64
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    compute_ownership_ranges,
    is_true_on_any_rank,
)
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._preconditioners.coarsening.coarse_dofs import GreedyAggregateDofs
from dd_ocp._preconditioners.coarsening.strength import FilteredMatrix


def aggregate_nodes(
    filtered: FilteredMatrix, nodes: Dofs, greedy: bool, region: Array | None = None
) -> tuple[Array, Dofs]:
    """Return each node's global aggregate (-1 without a strong coupling), and the coarse nodes.

    Args:
        filtered: The strong couplings between ``nodes``.
        nodes: One dof for each node.
        greedy: Whether to aggregate greedily within each rank, instead of by a distance-2 maximal
            independent set.
        region: A mask of the nodes. Each aggregate lies either inside it or outside it.
    """
    comm, matrix = nodes.comm, filtered.matrix
    strong = filtered.strong if region is None else _cut_couplings(filtered, region)
    if greedy:
        pattern = matrix.pattern
        labels, roots = _aggregate_greedily(pattern.indptr, pattern.indices, matrix.data, strong)
        return number_aggregates(comm, labels, nodes.components[roots])
    graph = matrix.select_entries(strong).pattern
    labels, roots = compute_mis_aggregates(graph, nodes, np.diff(graph.indptr) > 0, radius=2)
    return labels, Dofs(comm, nodes.points[roots], nodes.components[roots])


def number_aggregates(comm: MPI.Comm, labels: Array, components: Array) -> tuple[Array, Dofs]:
    """Return rank-local ``labels`` as global indices, and the coarse nodes with ``components``."""
    coarse = GreedyAggregateDofs(comm, np.empty((len(components), 0)), components)
    return np.where(labels < 0, -1, labels + coarse.ownership_ranges[comm.rank]), coarse


def _cut_couplings(filtered: FilteredMatrix, region: Array) -> Array:
    """Return the mask of the strong couplings that do not cross the interface of ``region``.

    A node that loses a coupling gets one to itself, so that it is aggregated even if it is alone.
    """
    pattern, strong = filtered.matrix.pattern, filtered.strong.copy()
    rows = pattern.get_entry_rows()
    is_cut = strong & (region[rows] != pattern.halo.append_ghosts(region)[pattern.indices])
    has_cut = np.zeros(len(region), bool)
    has_cut[rows[is_cut]] = True
    strong[is_cut] = False
    strong[pattern.diagonal_indices] = has_cut[rows[pattern.diagonal_indices]]
    return strong


def compute_mis_aggregates(
    graph: Pattern, dofs: Dofs, eligible: Array, radius: int
) -> tuple[Array, Array]:
    """Aggregate dofs around a distance-``radius`` maximal independent set. Collective.

    In each round, a candidate becomes a root if its priority is the highest within ``radius``
    edges, and the other candidates within that distance are removed. Each remaining dof then joins
    its nearest root; ties go to the highest priority.

    Args:
        graph: A symmetric pattern over the dofs.
        dofs: The dofs, whose points and components determine the priorities.
        eligible: The mask of the dofs to aggregate.
        radius: The maximum number of edges between a dof and its root.

    Returns:
        The global index of each dof's aggregate (-1 if it is not eligible), and the local roots.
    """
    comm, priority, propagate = graph.comm, compute_priorities(dofs), _MaxPropagator(graph)
    undecided, is_root = np.flatnonzero(eligible), np.zeros(dofs.size, dtype=bool)
    while is_true_on_any_rank(comm, len(undecided)):
        candidate_priority = priority[undecided]
        new_roots = undecided[
            propagate(undecided, candidate_priority, radius)[undecided] == candidate_priority
        ]
        is_root[new_roots] = True
        undecided = undecided[propagate(new_roots, np.zeros_like(new_roots), radius)[undecided] < 0]
    roots = np.flatnonzero(is_root)
    root_indices = compute_ownership_ranges(comm, len(roots))[comm.rank] + np.arange(len(roots))
    nearest_root = propagate(roots, (priority[roots] >> 32 << 32) | root_indices, radius, eligible)
    return np.where(nearest_root < 0, -1, nearest_root & 0xFFFFFFFF), roots


def compute_priorities(dofs: Dofs) -> Array:
    """Return a 62-bit hash of each dof's component and point, rounded to 22 bits per axis."""
    hashes = dofs.components.astype(np.uint64)
    bounds = [
        (-compute_global_max(dofs.comm, -x, -np.inf), compute_global_max(dofs.comm, x, -np.inf))
        for x in dofs.points.T
    ]
    extent = max(high - low for low, high in bounds) or 1.0
    for x, (low, high) in zip(dofs.points.T, bounds, strict=True):
        if high > low:  # the offset keeps regular grids away from the rounding thresholds
            quantized = ((x - low) * (2.0**22 / extent) + 0.381966).astype(np.uint64)
            hashes = hash_uint64(hashes ^ quantized << np.uint64(8))
    return (hashes >> np.uint64(2)).astype(np.int64)


class _MaxPropagator:
    """Propagates maxima along a symmetric graph's edges, visiting only the dofs that it reaches."""

    def __init__(self, graph: Pattern) -> None:
        self._graph, self._size = graph, graph.shape[0]
        ghost_entries = np.flatnonzero(graph.indices >= self._size)
        rows = np.searchsorted(graph.indptr, ghost_entries, side="right") - 1
        self._ghost_edges = rows, graph.indices[ghost_entries] - self._size
        self._is_updated = np.zeros(self._size, bool)
        self._all_dofs_mask = np.ones(self._size, bool)

    def __call__(
        self, seeds: Array, values: Array, steps: int, target_mask: Array | None = None
    ) -> Array:
        """Return each dof's largest seed value within ``steps`` edges, or -1. Collective.

        With ``target_mask``, values propagate only to its dofs, and a dof keeps the first value
        that reaches it.

        Args:
            seeds: The local indices of the dofs that have a value.
            values: The nonnegative integer value of each seed.
        """
        graph, maxima = self._graph, np.full(self._size, -1, dtype=np.int64)
        maxima[seeds] = values
        is_accepting = self._all_dofs_mask if target_mask is None else target_mask.copy()
        for _ in range(steps):
            if target_mask is not None:
                is_accepting[seeds] = False
            ghost_updates = (
                self._ghost_edges[0],
                graph.halo.scatter_forward(maxima)[self._ghost_edges[1]],
            )
            rows = graph.indptr, graph.indices
            seeds = _propagate_max(
                *rows, seeds, maxima[seeds], *ghost_updates, is_accepting, maxima, self._is_updated
            )
        return maxima


@kernel
def _propagate_max(
    indptr: Array,
    indices: Array,
    frontier: Array,
    values: Array,
    ghost_neighbours: Array,
    ghost_values: Array,
    is_accepting: Array,
    maxima: Array,
    is_updated: Array,
) -> Array:
    """Update ``maxima`` from the ``frontier`` and the ghosts, and return the updated dofs.

    ``is_updated`` is a work array that is all false on entry and on exit.

    Args:
        frontier: The local dofs from which values propagate.
        values: The value of each dof in ``frontier``.
        ghost_neighbours: For each edge to a ghost, its owned dof.
        ghost_values: For each such edge, the ghost's value.
        is_accepting: The mask of the dofs that may be updated.
    """
    size = np.uint32(len(maxima))
    for position in range(len(frontier)):
        value = values[position]
        for k in range(
            np.uint32(indptr[frontier[position]]), np.uint32(indptr[frontier[position] + 1])
        ):
            j = np.uint32(indices[k])
            if j < size:
                is_larger = is_accepting[j] & (value > maxima[j])
                maxima[j] = value if is_larger else maxima[j]
                is_updated[j] |= is_larger
    for position in range(len(ghost_neighbours)):
        if (
            is_accepting[ghost_neighbours[position]]
            and ghost_values[position] > maxima[ghost_neighbours[position]]
        ):
            maxima[ghost_neighbours[position]], is_updated[ghost_neighbours[position]] = (
                ghost_values[position],
                True,
            )
    updated_dofs, count = np.empty(len(maxima) + 1, np.int64), 0
    for i in range(len(maxima)):
        updated_dofs[count] = i
        count += is_updated[i]
        is_updated[i] = False
    return updated_dofs[:count]


@kernel
def _aggregate_greedily(
    indptr: Array, indices: Array, data: Array, strong: Array
) -> tuple[Array, Array]:
    """Return the aggregate of each local dof, or -1, and the roots.

    A dof whose strong neighbours on this rank are all unassigned becomes a root. Each remaining dof
    then joins the aggregate to which it has the strongest coupling.

    Args:
        strong: The mask of the strong couplings among the CSR entries.
    """
    size, root_count = len(indptr) - 1, 0
    initial_labels, roots = np.full(size, -1, np.int64), np.empty(size, np.int64)
    for i in range(size):
        is_coupled, is_unassigned = False, initial_labels[i] < 0
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1] if is_unassigned else 0)):
            if strong[k]:
                is_coupled = True
                if indices[k] < size and initial_labels[np.uint32(indices[k])] >= 0:
                    is_unassigned = False
                    break
        if is_coupled and is_unassigned:
            initial_labels[i], roots[root_count] = root_count, i
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                if strong[k] and indices[k] < size:
                    initial_labels[np.uint32(indices[k])] = root_count
            root_count += 1
    labels = initial_labels.copy()
    for i in range(size):
        strongest = 0.0
        for k in range(
            np.uint32(indptr[i]), np.uint32(indptr[i + 1] if initial_labels[i] < 0 else 0)
        ):
            j = np.uint32(indices[k])
            if strong[k] and j < size and initial_labels[j] >= 0 and abs(data[k]) > strongest:
                labels[i], strongest = initial_labels[j], abs(data[k])
    return labels, roots[:root_count]
