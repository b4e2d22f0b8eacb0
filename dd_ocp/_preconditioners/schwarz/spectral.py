"""The spectral coarse space (GenEO), whose quality does not depend on the coefficients' contrast.

Source: Spillane, Dolean, Hauret, Nataf, Pechstein and Scheichl, "Abstract robust coarse spaces for
systems of PDEs via generalized eigenproblems in the overlaps".

The eigenproblems need each overlapping subdomain's Neumann matrix. They are posed for the graph
Laplacian of the state operator, whose energy is a sum over edges. So they need no forms and no
assembly, and also work on a coarse level.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.arrays import compute_offsets, reduce_rows
from dd_ocp._base.parallel import Array, Halo, propagate_exceptions
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.global_entries import assemble_global_entries
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.aggregation import compute_priorities
from dd_ocp._preconditioners.schwarz.subdomains import SubdomainIncidence, build_index_sets
from dd_ocp._system.measurements.structure import compute_symmetric_part
from dd_ocp._system.submatrices import Submatrices, iter_batches
from dd_ocp._system.system import BlockSystem

# The default eigenvalue above which a mode is kept. At 4, random inclusions take over 20
# iterations; at 2, the coarse problem is twice as large. No regular stencil has this eigenvalue.
DEFAULT_GENEO_THRESHOLD = 3.1
_RELATIVE_SHIFT = 1e-13  # times the diagonal: makes a floating subdomain's matrices definite
_BATCH_NODE_COUNT = 4000  # nodes whose eigenproblems are solved in one padded dense array


@dataclass(frozen=True, eq=False)
class SpectralSpace(CachedComputation[tuple[Dofs, Matrix]]):
    """The GenEO coarse dofs of an elliptic operator, and their prolongation.

    With the graph Laplacian ``L``, its Neumann matrix ``N_i`` on a subdomain, and ``D_i`` for the
    indicator of the subdomain's core, the columns of ``T`` span all ``D_i v`` with::

        D_i L D_i v = lambda N_i v,        lambda > threshold.

    These low-energy functions gain much energy when truncated at the core's boundary: the constant,
    and one for each stiff inclusion that crosses the boundary. One Jacobi step smooths the
    truncation, as in smoothed aggregation.

    Attributes:
        dofs: The operator's dofs.
        fixed: The mask of the dofs that get empty rows.
        subdomains: The subdomains of the eigenproblems.
        threshold: A value above 1. The condition number is bounded by a multiple of it.
    """

    dofs: Dofs
    fixed: Array
    subdomains: SubdomainIncidence
    threshold: float

    def compute(self, matrix: Matrix) -> tuple[Dofs, Matrix]:
        with log_event("eigenproblems"):
            L, reaction = build_graph_laplacian(matrix, self.dofs, self.fixed)
            coarse, T = self._build_tentative_prolongation(L, reaction)
            jacobi_weights = np.where(self.fixed, 0.0, 1 / np.maximum(L.row_norms, 1e-300))
            smoother = L.scale_rows(-jacobi_weights)
            smoother.data[smoother.pattern.diagonal_indices] += 1
            return coarse, smoother.multiply_matrix(T)

    def _build_tentative_prolongation(self, L: Matrix, reaction: Array) -> tuple[Dofs, Matrix]:
        dofs, comm = self.dofs, self.dofs.comm
        laplacian_system = BlockSystem(
            comm, [Field(Role.STATE, dofs, self.fixed)], {(0, 0): Block(L)}
        )
        index_sets = build_index_sets(laplacian_system, self.subdomains)
        index_sets = index_sets.drop_fixed_nodes(laplacian_system)
        restriction = index_sets.create_restriction(laplacian_system)
        submatrices = Submatrices(laplacian_system, index_sets.nodes)
        # Weights hashed from the coordinates break ties between pivots, for any number of ranks.
        node_data = (
            reaction,
            np.diff(L.pattern.indptr),
            1 + 1e-3 * compute_priorities(dofs) / 2.0**62,
        )
        reaction, row_lengths, weights = map(restriction.gather_node_values, node_data)
        batch_results = [(np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0, int))]
        mode_count = 0
        with propagate_exceptions(comm):
            for batch_offsets in iter_batches(index_sets.offsets, _BATCH_NODE_COUNT):
                offset, span = batch_offsets[0], slice(batch_offsets[0], batch_offsets[-1])
                batch = _EigenproblemBatch(
                    submatrices.extract_sparse(batch_offsets, keep_zeros=True),
                    batch_offsets - offset,
                    index_sets.is_core[span],
                    reaction[span],
                    row_lengths[span],
                )
                rows, columns, values, pivots = batch.compute_modes(self.threshold, weights[span])
                batch_results.append((offset + rows, mode_count + columns, values, offset + pivots))
                mode_count += len(pivots)
        rows, columns, values, pivots = map(np.concatenate, zip(*batch_results, strict=True))
        pivot_halo = Halo(comm, dofs.ownership_ranges, index_sets.nodes[pivots])
        coarse = Dofs(
            comm,
            pivot_halo.scatter_forward(dofs.points),
            pivot_halo.scatter_forward(dofs.components),
        )
        rows, columns = index_sets.nodes[rows], columns + coarse.ownership_ranges[comm.rank]
        return coarse, assemble_global_entries(
            comm, dofs.ownership_ranges, coarse.ownership_ranges, rows, columns, values
        )


def build_graph_laplacian(operator: Matrix, dofs: Dofs, fixed: Array) -> tuple[Matrix, Array]:
    """Return the matrix of the energy ``sum_ij w_ij (v_i - v_j)^2 + sum_i g_i v_i^2``, and ``g``.

    The weights are the negative couplings of the operator's symmetric part, between free dofs of
    one component. ``g`` holds the row sums and the couplings to fixed dofs. For an M-matrix this is
    the operator itself. Otherwise its energy is larger, by a factor that depends on the elements'
    shape and degree, and not on the coefficients. Collective.
    """
    matrix = compute_symmetric_part(operator)
    pattern, rows = matrix.pattern, matrix.pattern.get_entry_rows()
    data = matrix.data * np.sign(matrix.comm.allreduce(matrix.get_diagonal().sum()))
    data[pattern.halo.append_ghosts(dofs.components)[pattern.indices] != dofs.components[rows]] = 0
    edge_weights = np.where(pattern.indices == rows, 0.0, np.maximum(-data, 0))
    is_fixed_column = pattern.halo.append_ghosts(fixed)[pattern.indices]

    def sum_rows(values: Array) -> Array:
        return reduce_rows(np.add, values, pattern.indptr)

    reaction = np.maximum(sum_rows(data), 0) + sum_rows(edge_weights * is_fixed_column)
    edge_weights[is_fixed_column | fixed[rows]] = 0
    diagonal = reaction + sum_rows(edge_weights)
    data = np.where(
        pattern.indices == rows, np.where(diagonal > 0, diagonal, 1)[rows], -edge_weights
    )
    return Matrix(pattern, data).select_entries(data != 0), np.where(diagonal > 0, reaction, 1)


class _EigenproblemBatch:
    """The eigenproblems of a batch of subdomains, reduced to their core boundaries.

    The core boundary is the set of core nodes that have neighbours outside the core. An eigenvector
    with an eigenvalue above 1 is harmonic elsewhere, so the Schur complements on the core boundary
    have the same eigenvalues. They are small enough for a dense solver, which misses no multiple
    eigenvalue.

    Args:
        L: The block-diagonal matrix of the Laplacian's subdomain submatrices.
        subdomain_offsets: The first row of each subdomain.
        is_core: Whether each node is in its subdomain's core.
        reaction: Each node's ``g`` in :func:`build_graph_laplacian`.
        row_lengths: The number of entries of each node's row in the global Laplacian.
    """

    def __init__(
        self,
        L: scipy.sparse.csr_array,
        subdomain_offsets: Array,
        is_core: Array,
        reaction: Array,
        row_lengths: Array,
    ) -> None:
        self._subdomain_count = len(subdomain_offsets) - 1
        self._subdomain = np.repeat(np.arange(self._subdomain_count), np.diff(subdomain_offsets))
        is_boundary = is_core & (
            reduce_rows(np.add, 1 * is_core[L.indices], L.indptr) < row_lengths
        )
        self._core_boundary, eliminated = np.flatnonzero(is_boundary), np.flatnonzero(~is_boundary)
        self._core_interior = eliminated[is_core[eliminated]]
        self._boundary_sizes = np.bincount(
            self._subdomain[is_boundary], minlength=self._subdomain_count
        )
        self._max_boundary_size = int(self._boundary_sizes.max())
        if not self._max_boundary_size:
            return
        diagonal = L.diagonal()
        cut_weights = np.maximum(L.sum(axis=1) - reaction, 0)  # the edges that leave the subdomain
        N = L + scipy.sparse.diags_array(_RELATIVE_SHIFT * diagonal - cut_weights)
        # The subdomains are uncoupled, so column k serves the k-th boundary node of all of them.
        local_indices = self._get_local_indices(self._core_boundary)
        columns = (
            N[:, self._core_boundary]
            @ scipy.sparse.eye_array(self._max_boundary_size, format="csr")[local_indices]
        )
        harmonic = -columns[eliminated].toarray()
        if len(eliminated):
            harmonic = scipy.sparse.linalg.splu(
                N[eliminated][:, eliminated].tocsc(), "MMD_AT_PLUS_A", 0.0
            ).solve(harmonic)
        self._extension, rows = harmonic[is_core[eliminated]], N[self._core_boundary]
        truncated = (
            columns[self._core_boundary].toarray() + rows[:, self._core_interior] @ self._extension
        )
        neumann = (
            truncated + rows[:, eliminated[~is_core[eliminated]]] @ harmonic[~is_core[eliminated]]
        )
        truncated[np.arange(len(local_indices)), local_indices] += cut_weights[self._core_boundary]
        self._neumann, self._truncated = (
            self._pad_rows(self._core_boundary, a) for a in (neumann, truncated)
        )
        padded_subdomains, padded_indices = np.nonzero(
            np.arange(self._max_boundary_size) >= self._boundary_sizes[:, None]
        )
        self._neumann[padded_subdomains, padded_indices, padded_indices] = self._truncated[
            padded_subdomains, padded_indices, padded_indices
        ] = 1

    def _get_local_indices(self, nodes: Array) -> Array:
        """Return the index of each of ``nodes`` among those in the same subdomain."""
        subdomain = self._subdomain[nodes]
        return np.arange(len(nodes)) - np.searchsorted(subdomain, subdomain)

    def _pad_rows(self, nodes: Array, rows: Array) -> Array:
        """Return the ``rows`` of ``nodes`` as one zero-padded array for each subdomain."""
        local_indices = self._get_local_indices(nodes)
        padded = np.zeros(
            (self._subdomain_count, local_indices.max(initial=-1) + 1, *rows.shape[1:])
        )
        padded[self._subdomain[nodes], local_indices] = rows
        return padded

    def compute_modes(self, threshold: float, weights: Array) -> tuple[Array, Array, Array, Array]:
        """Return the coarse functions' rows, columns and values, and the pivot node of each.

        Args:
            threshold: The eigenvalue above which modes are kept.
            weights: For each node, a factor near 1 that breaks ties between pivots.
        """
        if not self._max_boundary_size:
            return np.empty(0, int), np.empty(0, int), np.empty(0), np.empty(0, int)
        # With B = D L D, N + B is definite, and N v = mu (N + B) v has mu = 1 / (1 + lambda).
        total = self._neumann + self._truncated
        inverse_factor = np.linalg.inv(np.linalg.cholesky(total)).mT
        eigenvalues, vectors = np.linalg.eigh(inverse_factor.mT @ self._neumann @ inverse_factor)
        is_selected = eigenvalues < (1 - 1e-9) / (1 + threshold)
        is_selected = is_selected[:, : is_selected.sum(axis=1).max()]
        boundary_values = (
            inverse_factor @ vectors[:, :, : is_selected.shape[1]] * is_selected[:, None, :]
        )
        pivots = _convert_to_nodal_basis(
            boundary_values,
            is_selected,
            self._pad_rows(self._core_boundary, weights[self._core_boundary]),
        )
        interior_values = self._pad_rows(self._core_interior, self._extension) @ boundary_values

        nodes = np.concatenate([self._core_boundary, self._core_interior])
        values = np.concatenate(
            [
                padded[self._subdomain[node_set], self._get_local_indices(node_set)]
                for padded, node_set in (
                    (boundary_values, self._core_boundary),
                    (interior_values, self._core_interior),
                )
            ]
        )
        row, mode = np.nonzero(values)
        columns = compute_offsets(is_selected.sum(axis=1))[self._subdomain[nodes[row]]] + mode
        pivots = self._core_boundary[
            (compute_offsets(self._boundary_sizes)[:-1, None] + pivots)[is_selected]
        ]
        return nodes[row], columns, values[row, mode], pivots


def _convert_to_nodal_basis(modes: Array, is_selected: Array, weights: Array) -> Array:
    """Change each subdomain's basis to functions that are 1 at one pivot and 0 at the others.

    Their sum is then the constant, and each stiff inclusion has about one function. So the coarse
    operator is again like a Laplacian, and can be coarsened by the same method.

    Args:
        modes: The basis, indexed by subdomain, node and mode. Gauss-Jordan elimination overwrites
            it.
        is_selected: Whether a mode exists, indexed by subdomain and mode.
        weights: The factors on the pivot candidates, indexed by subdomain and node.

    Returns:
        The pivot node of each function.
    """
    pivots, subdomain_indices = np.zeros(is_selected.shape, dtype=np.int64), np.arange(len(modes))
    for k in range(is_selected.shape[1]):
        pivots[:, k] = node = np.argmax(np.abs(modes[:, :, k]) * weights, axis=1)
        mode = (
            modes[:, :, k]
            / np.where(is_selected[:, k], modes[subdomain_indices, node, k], 1)[:, None]
        )
        modes -= mode[:, :, None] * modes[subdomain_indices, node][:, None, :]
        modes[:, :, k] = mode
    return pivots
