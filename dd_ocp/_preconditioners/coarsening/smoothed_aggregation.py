"""Smoothed aggregation, which needs no mesh hierarchy, for scalar operators and systems of PDEs.

Source: Vanek, Mandel and Brezina, "Algebraic multigrid by smoothed aggregation for second and
fourth order elliptic problems".
"""

from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._assembly.fields import Dofs, Modes
from dd_ocp._base.arrays import compute_offsets, hash_uint64
from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.bsr import BsrProlongation, from_bsr, to_bsr
from dd_ocp._linalg.eigenvalues import compute_max_ritz_value
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.aggregation import aggregate_nodes, compute_priorities
from dd_ocp._preconditioners.coarsening.coarse_dofs import (
    CoarseLevelSpace,
    NodalDofs,
    get_node_dofs,
)
from dd_ocp._preconditioners.coarsening.strength import (
    FilteredMatrix,
    filter_blocks,
    filter_entries,
    invert_where,
)
from dd_ocp._system.measurements.structure import compute_symmetric_part
from dd_ocp._system.near_null_space import decouple_component_groups

_DAMPING = 4 / 3  # over the spectral radius, this minimises the energy of the coarse functions
# Absolute row sums overestimate the spectral radius by about a third. On Gmsh's triangles, this
# damping and the strength threshold of greedy aggregation reduce the iterations from 20 to 16.
_GREEDY_DAMPING = 1.7
_LANCZOS_STEPS = 6  # they underestimate the spectral radius by under 10%, which does no harm
# Within an aggregate, a mode is linearly dependent if orthogonalisation leaves at most this
# fraction of its norm.
_DEPENDENCE_TOLERANCE = 1e-9


def build_smoothed_aggregation(
    K: Matrix,
    dofs: Dofs,
    fixed: Array,
    modes: Modes | None = None,
    greedy: bool = False,
    region: Array | None = None,
    aggregates: tuple[Array, Dofs] | None = None,
) -> CoarseLevelSpace:
    """Return coarse dofs and their prolongation ``P = (I - W A) T``. Collective.

    The four steps are strength of connection, aggregation, the tentative prolongator ``T`` and its
    smoothing. On each aggregate, the columns of ``T`` are an orthogonal basis of the near-null
    space. ``A`` is the symmetric part of ``K`` without the couplings between fields, and ``W`` has
    the weights of a damped Jacobi step.

    Args:
        K: An elliptic operator. Each field's block may have either sign.
        dofs: The dofs of ``K``.
        fixed: The mask of the dofs that get empty rows.
        modes: The near-null space of ``K``. Aggregates then consist of nodes, and a coarse node has
            one dof for each mode. By default, each component is aggregated on its own, and its
            constant is the mode.
        greedy: Whether each rank aggregates its nodes in one greedy pass. This is many times faster
            and packs the aggregates more tightly, but they then depend on the partition.
        region: The mask of the dofs of the control's region. No aggregate crosses its
            interface, where ``P`` keeps the rows of ``T``, and so conforms to it.
        aggregates: Each node's global aggregate and the coarse nodes, in place of those from the
            strength of connection.
    """
    if modes:
        A = compute_symmetric_part(decouple_component_groups(K, dofs, modes))
        nodes, bsr = get_node_dofs(dofs), to_bsr(A, dofs.block_size, dofs.block_size)
        inverse_diagonal = invert_where(A.get_diagonal(), ~fixed)
        filtered = filter_blocks(bsr, inverse_diagonal)
        jacobi = _create_block_jacobi_step(A, bsr, inverse_diagonal, dofs)
    else:
        nodes, components = dofs, np.where(fixed, np.int8(-1), dofs.components)
        filtered = filter_entries(compute_symmetric_part(K), components, greedy)
        jacobi = _create_filtered_jacobi_step(filtered, _GREEDY_DAMPING if greedy else _DAMPING)
    node_region = region[:: dofs.block_size] if modes and region is not None else region
    labels, coarse_nodes = aggregates or aggregate_nodes(filtered, nodes, greedy, node_region)
    if node_region is not None:
        jacobi = jacobi.skip_interface(node_region)
    if not modes:
        return coarse_nodes, jacobi.smooth_prolongation(labels, np.ones(dofs.size), coarse_nodes)
    basis, coarse_modes = _fit_modes(modes, fixed, labels, coarse_nodes)
    block_P = jacobi.smooth_prolongation(labels, basis, coarse_nodes)
    P = from_bsr(block_P)
    P = P.select_entries(P.data != 0)
    return NodalDofs(coarse_nodes, coarse_modes), BsrProlongation(P.pattern, P.data, block_P)


@dataclass(frozen=True)
class _JacobiStep:
    """The prolongation smoother ``diag(identity_weights) - diag(weights) A``.

    Attributes:
        matrix: The entries of ``A``, scalars or blocks, for each pair of nodes.
        is_retained: The mask of the entries that belong to ``A``.
        weights: The weight of each dof, with a row for each node if the entries are blocks.
        identity_weights: For each node, 1 less any diagonal term that ``A`` leaves out.
    """

    matrix: Matrix
    is_retained: Array
    weights: Array
    identity_weights: Array

    def skip_interface(self, region: Array) -> _JacobiStep:
        """Return the step without the rows of ``region`` that refer to nodes outside it."""
        pattern = self.matrix.pattern
        rows, is_outside = pattern.get_entry_rows(), ~pattern.halo.append_ghosts(region)
        is_interface = np.zeros(len(region), bool)
        is_interface[rows[self.is_retained & is_outside[pattern.indices]]] = True
        is_interface &= region
        return replace(
            self,
            is_retained=self.is_retained & ~is_interface[rows],
            identity_weights=np.where(is_interface, 1.0, self.identity_weights),
        )

    def smooth_prolongation(self, labels: Array, basis: Array, coarse_nodes: Dofs) -> Matrix:
        """Return this smoother times the tentative prolongator. Collective.

        Args:
            labels: The global aggregate of each node, or -1.
            basis: Each node's entry of the tentative prolongator, in the column of its aggregate.
            coarse_nodes: One dof for each aggregate.
        """
        pattern = self.matrix.pattern
        capacity = len(pattern.indices) + len(labels)  # pages that are not written use no memory
        indptr, columns = np.zeros(len(labels) + 1, np.int32), np.empty(capacity, np.int32)
        values = np.zeros((capacity, *basis.shape[1:]))
        _smooth_rows(
            (pattern.indptr, pattern.indices, self.matrix.data),
            self.is_retained,
            self.weights,
            self.identity_weights,
            pattern.halo.append_ghosts(labels),
            pattern.halo.append_ghosts(basis),
            (indptr, columns, values),
        )
        ranges, entry_count = coarse_nodes.ownership_ranges, indptr[-1]
        smoothed = Pattern.from_global(pattern.comm, ranges, indptr, columns[:entry_count])
        return Matrix(smoothed, values[:entry_count])


def _create_filtered_jacobi_step(filtered: FilteredMatrix, damping: float) -> _JacobiStep:
    """Return the l1-Jacobi step on the filtered matrix, whose spectral radius needs no estimate."""
    norms = filtered.row_norms
    weights = damping * np.sign(filtered.diagonal) / np.where(norms > 0, norms, np.inf)
    return _JacobiStep(filtered.matrix, filtered.strong, weights, 1 - weights * filtered.diagonal)


def _create_block_jacobi_step(
    A: Matrix, bsr: Matrix, inverse_diagonal: Array, dofs: Dofs
) -> _JacobiStep:
    """Return the Jacobi step on all entries: lumping would give the rotations nonzero energy.

    Args:
        A: The symmetric operator. ``bsr`` is the same in block CSR storage.
        inverse_diagonal: The inverse of its diagonal, zero at fixed dofs.
        dofs: Its dofs, whose points give a start vector that is independent of the partition.
    """
    keys = compute_priorities(dofs) if dofs.points.shape[1] else np.arange(dofs.size)
    start = hash_uint64(keys) / 2.0**64 - 0.5
    scales = np.sqrt(np.abs(inverse_diagonal))
    signed_scales = np.copysign(scales, inverse_diagonal)
    spectral_radius = compute_max_ritz_value(
        A.comm, lambda x: signed_scales * A.mult(scales * x), start, _LANCZOS_STEPS
    )
    weights = _DAMPING / (spectral_radius or 1.0) * inverse_diagonal.reshape(-1, dofs.block_size)
    return _JacobiStep(bsr, np.ones(len(bsr.data), bool), weights, np.ones(len(weights)))


def _fit_modes(
    modes: Modes, fixed: Array, labels: Array, coarse_nodes: Dofs
) -> tuple[Array, Modes]:
    """Return each node's block of the tentative prolongator, and the coarse modes. Collective.

    They are the factors of ``Q R = modes`` on each aggregate, by modified Gram-Schmidt. Each column
    of ``Q`` has mean square 1 over its nodes, so a constant is unchanged. A column is zero if the
    previous columns span its mode, as for a rotation about a line of nodes.

    Args:
        modes: The near-null space, which counts as zero at the ``fixed`` dofs.
        labels: The global aggregate of each node, or -1.
        coarse_nodes: One dof for each aggregate.
    """
    is_member, ranges = labels >= 0, coarse_nodes.ownership_ranges
    members = Pattern.from_global(
        coarse_nodes.comm, ranges, compute_offsets(is_member), labels[is_member]
    )
    incidence, mode_count = Matrix(members, np.ones(len(members.indices))), len(modes.mode_groups)
    sizes = np.maximum(incidence.mult_transpose(np.ones(len(labels))), 1)
    vectors = np.where(fixed[:, None], 0.0, modes.vectors)
    vectors = vectors.reshape(-1, len(modes.component_groups), mode_count)

    def compute_mean_product(u: Array, v: Array) -> Array:
        return incidence.mult_transpose(np.einsum("cn,cn->n", u, v)) / sizes

    Q, R = np.ascontiguousarray(vectors.T), np.zeros((len(sizes), mode_count, mode_count))
    initial_norms = [np.sqrt(compute_mean_product(v, v)) for v in Q]
    for i, v in enumerate(Q):
        remaining_norm = np.sqrt(compute_mean_product(v, v))
        is_independent = remaining_norm > _DEPENDENCE_TOLERANCE * initial_norms[i]
        R[:, i, i] = np.where(is_independent, remaining_norm, 0.0)
        v *= incidence.mult(invert_where(remaining_norm, is_independent))
        for j in range(i + 1, mode_count):
            R[:, i, j] = compute_mean_product(v, Q[j])
            Q[j] -= incidence.mult(np.ascontiguousarray(R[:, i, j])) * v
    coarse_vectors = R.reshape(-1, mode_count)
    coarse_modes = replace(modes, vectors=coarse_vectors, component_groups=modes.mode_groups)
    return np.ascontiguousarray(Q.T), coarse_modes


@inline
def _add_entry(out: Array, position: int, factor: float, T: Array, i: int) -> None:
    """Compute ``out[position] += factor T[i]``, for scalars or for blocks."""
    if T.ndim == 1:
        out[position] += factor * T[i]
    else:
        for r in range(T.shape[1]):
            for c in range(T.shape[2]):
                out[position, r, c] += factor * T[i, r, c]


@inline
def _subtract_product(
    out: Array, position: int, weights: Array, i: int, A: Array, k: int, T: Array, j: int
) -> None:
    """Compute ``out[position] -= diag(weights[i]) A[k] T[j]``, for scalars or for blocks."""
    if T.ndim == 1:
        out[position] -= weights[i] * A[k] * T[j]
    else:
        for r in range(T.shape[1]):
            for c in range(T.shape[2]):
                total = 0.0
                for m in range(T.shape[1]):
                    total += A[k, r, m] * T[j, m, c]
                out[position, r, c] -= weights[i, r] * total


@kernel
def _smooth_rows(
    A: tuple[Array, Array, Array],
    is_retained: Array,
    weights: Array,
    identity_weights: Array,
    labels: Array,
    basis: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """Compute the rows of :meth:`_JacobiStep.smooth_prolongation`.

    Args:
        A: The CSR arrays of the matrix.
        labels: The global aggregate of each owned and ghost node, or -1.
        basis: The tentative prolongator's entry at each owned and ghost node.
        out: Output: CSR arrays with global columns, whose values are zero on entry.
    """
    (indptr, indices, data), (ptr, columns, values) = A, out
    entry_count = 0
    for i in range(len(identity_weights)):
        row_start = entry_count
        if labels[i] >= 0:
            columns[entry_count] = labels[i]
            _add_entry(values, entry_count, identity_weights[i], basis, i)
            entry_count += 1
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[k])
            label = labels[j]
            if is_retained[k] and label >= 0:
                position = row_start
                while position < entry_count and columns[position] != label:
                    position += 1
                if position == entry_count:
                    columns[position] = label
                    entry_count += 1
                _subtract_product(values, np.uint64(position), weights, i, data, k, basis, j)
        ptr[i + 1] = entry_count
