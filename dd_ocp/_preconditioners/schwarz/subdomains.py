"""Overlapping subdomains as sets of a system's nodes.

During construction, subdomains are the columns of an incidence matrix whose rows are dofs, so a
layer of overlap is a product with the matrix graph. Each subdomain is then sent to one rank.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from dd_ocp._assembly.fields import Dofs, Modes, SpaceDofs
from dd_ocp._base.arrays import reduce_rows, sort_unique
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    compute_ownership_ranges,
    is_true_on_any_rank,
)
from dd_ocp._base.roles import Role
from dd_ocp._geometry.decomposition import Decomposition, Subdomains, decompose_mesh
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.global_entries import assemble_global_entries
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.aggregation import compute_mis_aggregates
from dd_ocp._preconditioners.coarsening.coarse_dofs import get_node_dofs
from dd_ocp._preconditioners.coarsening.strength import (
    build_node_strength_graph,
    invert_where,
    select_strong_couplings,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets, distribute_subdomains
from dd_ocp._system.system import BlockSystem

# In a pruned graph, a coupling is at least this fraction of the strongest one of either dof. That
# halves the set-up on unstructured tetrahedra, for a fifth more iterations. It must be below the
# 1/2 of trilinear elements, whose strongest couplings alone form a disconnected graph.
_PRUNING_FRACTION = 0.35
_DENSE_NEIGHBOR_COUNT = 9  # from this many neighbours of a dof, a cluster in time has radius 1


@dataclass(frozen=True, eq=False)
class SubdomainIncidence:
    """Overlapping subdomains of the state's dofs.

    Attributes:
        incidence: The dof-by-subdomain incidence matrix.
        core_labels: For each dof, the subdomain whose core contains it.
        cell_labels: The subdomain of each owned cell, if the subdomains were built from cells.
    """

    incidence: Matrix
    core_labels: Array
    cell_labels: Array | None = None


@dataclass(frozen=True, eq=False)
class SubdomainIncidenceKey(CachedComputation[SubdomainIncidence]):
    """The cache key that builds an elliptic operator's subdomains from the Schwarz options.

    Attributes:
        is_pruned: Whether a scalar operator's clusters follow only each dof's strongest couplings.
        is_transient: Whether they will span all time steps. Clusters are then smaller, since their
            pivots are dense.
    """

    dofs: Dofs
    subdomains: Subdomains | None
    overlap: int
    as_boxes: bool
    modes: Modes | None = None
    is_pruned: bool = False
    is_transient: bool = False

    def compute(self, matrix: Matrix) -> SubdomainIncidence:
        dofs = self.dofs
        if self.subdomains is None and self.modes:  # keep each node's dofs together
            graph = build_node_strength_graph(matrix, dofs, self.modes)
            # A smaller radius halves the set-up, and costs three more iterations.
            radius = _choose_cluster_radius(graph) - 1
            incidence, cores = build_clusters(graph, get_node_dofs(dofs), radius, self.overlap)
            block_size = dofs.block_size
            return SubdomainIncidence(
                incidence.repeat_rows(block_size), np.repeat(cores, block_size)
            )
        if self.subdomains is None:
            couplings = select_strong_couplings(matrix)
            radius = _choose_cluster_radius(couplings.pattern)
            if self.is_transient:
                radius = 2 if compute_mean_degree(couplings.pattern) < _DENSE_NEIGHBOR_COUNT else 1
            graph = _prune_couplings(couplings) if self.is_pruned else couplings.pattern
            return SubdomainIncidence(*build_clusters(graph, dofs, radius, self.overlap))
        assert isinstance(dofs, SpaceDofs)
        decomposition = decompose_mesh(dofs.space.mesh, self.subdomains)
        incidence_and_cores = build_cell_subdomains(
            matrix.pattern, dofs, decomposition, self.overlap, self.as_boxes
        )
        return SubdomainIncidence(*incidence_and_cores, decomposition.labels)


def _prune_couplings(couplings: Matrix) -> Pattern:
    """Return the diagonal and each dof's strongest off-diagonal ``couplings``. Collective."""
    pattern, rows = couplings.pattern, couplings.pattern.get_entry_rows()
    diagonal = np.abs(couplings.get_diagonal())
    scales = pattern.halo.append_ghosts(invert_where(np.sqrt(diagonal), diagonal > 0))
    strengths = np.abs(couplings.data) * scales[rows] * scales[pattern.indices]
    strengths[pattern.diagonal_indices] = 0
    maxima = pattern.halo.append_ghosts(reduce_rows(np.maximum, strengths, pattern.indptr))
    is_retained = strengths >= _PRUNING_FRACTION * np.minimum(maxima[rows], maxima[pattern.indices])
    is_retained[pattern.diagonal_indices] = True
    return couplings.select_entries(is_retained).pattern


def compute_mean_degree(graph: Pattern) -> float:
    """Return the mean number of off-diagonal entries in a row of ``graph``. Collective."""
    return graph.comm.allreduce(len(graph.indices)) / max(graph.column_ranges[-1], 1) - 1


def _choose_cluster_radius(graph: Pattern) -> int:
    """Return the radius of the default subdomains: smaller where dofs have many neighbours.

    This keeps subdomains at a few dozen nodes. The thresholds lie between the 4 neighbours of the
    five-point stencil and the 6 of general triangles.
    """
    neighbours = compute_mean_degree(graph)
    if neighbours < 4.5:
        return 4
    return 3 if neighbours < 5.5 else 2


def build_clusters(graph: Pattern, dofs: Dofs, radius: int, overlap: int) -> tuple[Matrix, Array]:
    """Aggregate dofs and add overlap. Return the incidence matrix and the core labels.

    Args:
        graph: The graph of strong couplings.
        dofs: The state's dofs.
        radius: The maximum number of edges between a core dof and its root.
        overlap: The number of neighbour layers to add.
    """
    labels, roots = compute_mis_aggregates(graph, dofs, np.ones(dofs.size, dtype=bool), radius)
    incidence = _build_indicator(dofs.comm, compute_ownership_ranges(dofs.comm, len(roots)), labels)
    return _add_layers(graph, incidence, overlap), labels


def build_cell_subdomains(
    graph: Pattern, dofs: SpaceDofs, decomposition: Decomposition, overlap: int, as_boxes: bool
) -> tuple[Matrix, Array]:
    """Return the incidence matrix and the core labels of subdomains made of cells.

    A subdomain is extended by ``overlap`` layers of cells, and contains the dofs interior to the
    extended region.

    Args:
        graph: The pattern of the state operator.
        dofs: The state's dofs.
        decomposition: The subdomain of each cell.
        overlap: The number of layers. With 0, each dof belongs only to the first subdomain that
            touches it.
        as_boxes: Whether to fill each extended subdomain's bounding box.
    """
    comm, subdomain_count = dofs.comm, int(compute_global_max(dofs.comm, decomposition.labels)) + 1
    cell_dofs = np.concatenate(
        [np.arange(dofs.size) + dofs.ownership_ranges[comm.rank], dofs.get_ghost_dofs()]
    )[dofs.get_cell_dofs()]
    rows, labels = np.divmod(
        sort_unique(cell_dofs * subdomain_count + decomposition.labels[:, None]), subdomain_count
    )
    column_ranges = np.arange(comm.size + 1) * subdomain_count // comm.size
    closed = assemble_global_entries(
        comm, dofs.ownership_ranges, column_ranges, rows, labels, np.ones(len(rows), "f4")
    )
    cores = reduce_rows(np.minimum, closed.pattern.get_entry_columns(), closed.pattern.indptr)
    if overlap == 0:
        return _build_indicator(comm, column_ranges, cores), cores
    is_degree_one = dofs.space.ufl_element().degree == 1  # then all of a cell's dofs are vertices
    layer_count = overlap - 1 if is_degree_one else overlap
    incidence = _add_layers(graph, closed, layer_count)
    if as_boxes:
        expanded = _add_layers(graph, incidence, layer_count * (len(decomposition.boxes or ()) - 1))
        incidence = expanded.select_entries(
            _mark_in_bounding_boxes(incidence, expanded, dofs.points)
        )
    if not is_degree_one:
        neighbour_counts = _add_layers(graph, incidence, 1, binary=False)
        incidence = neighbour_counts.select_entries(
            neighbour_counts.data
            == np.diff(graph.indptr)[neighbour_counts.pattern.get_entry_rows()]
        )
        incidence = Matrix(incidence.pattern, np.ones_like(incidence.data))
    return incidence, cores


def grow_cores(graph: Pattern, labels: Array, count: int, overlap: int) -> Matrix:
    """Return the incidence matrix of the ``count`` cores in ``labels``, with ``overlap`` layers."""
    ownership_ranges = np.arange(graph.comm.size + 1) * count // graph.comm.size
    return _add_layers(graph, _build_indicator(graph.comm, ownership_ranges, labels), overlap)


def _build_indicator(comm: MPI.Comm, ownership_ranges: Array, labels: Array) -> Matrix:
    """Return the matrix with a 1 in column ``labels[i]`` of each row ``i``.

    Args:
        ownership_ranges: The distribution of the columns over the ranks.
    """
    pattern = Pattern.from_global(comm, ownership_ranges, np.arange(len(labels) + 1), labels)
    return Matrix(pattern, np.ones(len(labels), dtype=np.float32))


def _add_layers(graph: Pattern, incidence: Matrix, layers: int, binary: bool = True) -> Matrix:
    """Add ``layers`` of neighbours. Unless ``binary``, entries count a dof's member neighbours."""
    adjacency = Matrix(graph, np.ones(len(graph.indices), dtype=np.float32))
    for layer in range(layers):
        previous_nnz = len(incidence.data)
        incidence = adjacency.multiply_matrix(
            Matrix(incidence.pattern, np.ones(previous_nnz, "f4"))
        )
        if layer and not is_true_on_any_rank(graph.comm, len(incidence.data) != previous_nnz):
            break  # every subdomain is the whole mesh
    return Matrix(incidence.pattern, np.ones_like(incidence.data)) if binary else incidence


def _mark_in_bounding_boxes(inner: Matrix, outer: Matrix, points: Array) -> Array:
    """Return the mask of ``outer``'s entries within the bounding boxes of ``inner``'s columns.

    Args:
        inner, outer: Incidence matrices, with a row for each dof and a column for each subdomain.
        points: The coordinates of the owned dofs, with shape ``(n, 3)``.
    """
    signed = np.hstack([points, -points])
    pattern, owned_count = inner.pattern, inner.pattern.shape[1]
    bounds = np.full((owned_count + len(pattern.ghosts), 6), -np.inf)
    np.maximum.at(bounds, pattern.indices, signed[pattern.get_entry_rows()])
    pattern.halo.scatter_reverse(bounds[owned_count:], bounds, np.maximum)
    tolerance = 1e-9 * compute_global_max(inner.comm, bounds[:, :3] + bounds[:, 3:])
    bounds = outer.pattern.halo.append_ghosts(bounds[:owned_count])[outer.pattern.indices]
    return (signed[outer.pattern.get_entry_rows()] <= bounds + tolerance).all(axis=1)


def build_index_sets(
    system: BlockSystem, subdomains: SubdomainIncidence, balance_load: bool = False
) -> SubdomainIndexSets:
    """Extend subdomains of the state's dofs to all fields, and distribute them. Collective.

    A control with separate dofs joins every subdomain in which it acts. A subdomain goes to the
    rank that owns most of it or, with ``balance_load``, to the rank that equalises the load.
    """
    incidence, cores = subdomains.incidence, subdomains.core_labels
    comm, (y,) = system.comm, system.get_field_indices(Role.STATE)
    entries = []
    for i, field in enumerate(system.fields if system.node_size == 1 else system.fields[:1]):
        field_incidence, field_cores = incidence, cores
        if field.dofs is not system.fields[y].dofs:
            coupling = next(b for (r, c), b in system.blocks.items() if r == i and c != i).matrix
            graph = coupling.select_entries(coupling.data != 0).pattern
            if field.is_coefficient:  # no effect where the state is constant
                graph = system.blocks[i, system.get_field_indices(Role.ADJOINT)[0]].matrix.pattern
            field_incidence = _add_layers(graph, incidence, 1)
            field_cores = reduce_rows(
                np.minimum, graph.halo.append_ghosts(cores)[graph.indices], graph.indptr
            )
        rows = field_incidence.pattern.get_entry_rows()
        labels = field_incidence.pattern.get_entry_columns()
        nodes = (
            system.get_global_rows(i, rows + field.dofs.ownership_ranges[comm.rank])
            // system.node_size
        )
        entries.append((labels, nodes, labels == field_cores[rows]))
    return distribute_subdomains(comm, entries, balance_load)
