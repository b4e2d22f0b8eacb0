"""Strength of connection: the couplings along which an operator's error is smooth.

A system of PDEs is first condensed to one norm for each pair of nodes, and then filtered like a
scalar operator.
"""

from dataclasses import dataclass

import numpy as np

from dd_ocp._assembly.fields import Dofs, Modes
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.bsr import to_bsr
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.measurements.structure import compute_symmetric_part
from dd_ocp._system.near_null_space import decouple_component_groups

# A coupling is strong above this fraction of the diagonal. No regular stencil has exactly this
# ratio, so the result does not depend on rounding.
_STRENGTH_THRESHOLD = 0.0217
# In the limit of stretched quadrilaterals, a_ij / a_ii is -1/2 across the cells, +1/4 along them
# and -1/8 to the corners. Only the first coupling is strong.
_STRETCHED_THRESHOLD = 0.21
_STRETCHED_ACROSS, _STRETCHED_ALONG = -0.41, 0.17  # a_ij / a_ii at an aspect ratio near 3
# Thresholds as fractions of a row's mean relative entry, which is 1 / mean row length: for greedy
# aggregation of scalar entries (tuned with its damping), and for the norms of blocks.
_GREEDY_THRESHOLD, _BLOCK_THRESHOLD = 0.51, 0.5


@dataclass(frozen=True)
class FilteredMatrix:
    """A matrix split into strong and weak couplings, and ``A_F``, which lumps the weak ones.

    Attributes:
        matrix: The symmetric matrix, with a scalar entry for each pair of nodes.
        strong: The mask of its strong off-diagonal entries.
        diagonal: The diagonal of ``A_F``.
        row_norms: The 1-norm of each row of ``A_F``, with its couplings to fixed dofs.
    """

    matrix: Matrix
    strong: Array
    diagonal: Array
    row_norms: Array

    def select_strong_entries(self) -> Matrix:
        """Return the diagonal and the strong couplings of ``matrix``."""
        is_selected = self.strong.copy()
        is_selected[self.matrix.pattern.diagonal_indices] = True
        return self.matrix.select_entries(is_selected)


def filter_entries(A: Matrix, components: Array, greedy: bool = False) -> FilteredMatrix:
    """Find the couplings with ``|a_ij| > threshold sqrt(a_ii a_jj)`` in a component. Collective.

    Args:
        A: A symmetric matrix with scalar entries.
        components: The component of each owned dof, negative at fixed dofs.
        greedy: Whether to use the higher threshold of greedy aggregation.
    """
    threshold = _GREEDY_THRESHOLD / _compute_mean_row_length(A) if greedy else _STRENGTH_THRESHOLD
    return _filter_matrix(A, components, threshold)


def filter_blocks(bsr: Matrix, inverse_diagonal: Array) -> FilteredMatrix:
    """Find the strong couplings among the norms of the blocks of ``D^-1/2 A D^-1/2``. Collective.

    The scaling removes the units of the fields.

    Args:
        bsr: The symmetric matrix ``A`` in block CSR storage, with a block for each pair of nodes.
        inverse_diagonal: The scalar diagonal ``D^-1`` at the owned dofs, zero at fixed dofs.
    """
    pattern = bsr.pattern
    weights = np.abs(inverse_diagonal).reshape(-1, bsr.block_size)
    column_weights = pattern.halo.append_ghosts(weights)[pattern.indices]
    row_squares = np.einsum("kij,kij,kj->ki", bsr.data, bsr.data, column_weights)
    squares = np.einsum("ki,ki->k", row_squares, weights[pattern.get_entry_rows()])
    norms = Matrix(pattern, np.sqrt(squares))
    threshold = _BLOCK_THRESHOLD / _compute_mean_row_length(norms)
    return _filter_matrix(norms, np.zeros(pattern.shape[0], np.int8), threshold)


def select_strong_couplings(K: Matrix) -> Matrix:
    """Return the diagonal and the strong couplings of the symmetric part of ``K``. Collective."""
    components = np.zeros(K.pattern.shape[0], np.int8)
    return filter_entries(compute_symmetric_part(K), components).select_strong_entries()


def build_node_strength_graph(K: Matrix, dofs: Dofs, modes: Modes) -> Pattern:
    """Return the graph of strong couplings between nodes, with its diagonal. Collective."""
    A = compute_symmetric_part(decouple_component_groups(K, dofs, modes))
    bsr, diagonal = to_bsr(A, dofs.block_size, dofs.block_size), A.get_diagonal()
    filtered = filter_blocks(bsr, invert_where(diagonal, diagonal != 0))
    return filtered.select_strong_entries().pattern


def invert_where(values: Array, mask: Array) -> Array:
    """Return ``1 / values`` where ``mask`` is true, and 0 elsewhere."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=mask)


def _compute_mean_row_length(A: Matrix) -> float:
    return A.comm.allreduce(len(A.data)) / max(A.pattern.column_ranges[-1], 1)


def _filter_matrix(A: Matrix, components: Array, threshold: float) -> FilteredMatrix:
    pattern, diagonal = A.pattern, A.get_diagonal()
    rows = pattern.indptr, pattern.indices, A.data
    row_data = np.sqrt(np.abs(diagonal)), _find_stretched_rows(*rows, diagonal), components
    ghosted_data = map(pattern.halo.append_ghosts, row_data)
    return FilteredMatrix(A, *_filter_rows(*rows, np.sign(diagonal), *ghosted_data, threshold))


@kernel
def _find_stretched_rows(indptr: Array, indices: Array, data: Array, diagonal: Array) -> Array:
    """Return the mask of the rows of stretched quadrilaterals or hexahedra.

    Their couplings along the cells are not small: they have both signs, and cancel.
    """
    is_stretched = np.zeros(len(diagonal), np.bool_)
    for i in range(len(is_stretched)):
        low = high = 0.0
        inverse = 1 / diagonal[i]
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1] if diagonal[i] else 0)):
            ratio = data[k] * inverse if indices[k] != i else 0.0
            low, high = min(low, ratio), max(high, ratio)
        is_stretched[i] = low < _STRETCHED_ACROSS and high > _STRETCHED_ALONG
    return is_stretched


@kernel
def _filter_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    sign: Array,
    sqrt_diagonal: Array,
    is_stretched: Array,
    components: Array,
    threshold: float,
) -> tuple[Array, Array, Array]:
    """Return the mask of strong couplings, the lumped diagonal, and the row norms of ``A_F``.

    ``sign`` is the sign of the diagonal, and ``sqrt_diagonal`` the square root of its absolute
    value. ``components`` is negative at fixed dofs.

    Args:
        is_stretched: The result of :func:`_find_stretched_rows`, with ghosts.
        threshold: The strength threshold, relative to ``sqrt_diagonal[i] * sqrt_diagonal[j]``.
    """
    row_count = len(indptr) - 1
    strong = np.zeros(len(data), np.bool_)
    diagonal = np.zeros(row_count)
    norms = np.zeros(row_count)
    for i in range(row_count):
        lumped = norm = 0.0
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1] if components[i] >= 0 else 0)):
            j, value = np.uint32(indices[k]), data[k]
            if components[j] < 0:
                norm += abs(value)
            elif components[j] == components[i]:
                scale = sqrt_diagonal[i] * sqrt_diagonal[j]
                if is_stretched[i] or is_stretched[j]:
                    is_strong = value * sign[i] < -_STRETCHED_THRESHOLD * scale
                else:
                    is_strong = abs(value) > threshold * scale
                is_strong &= j != i
                strong[k] = is_strong
                norm += abs(value) * is_strong
                lumped += value * (not is_strong)
        diagonal[i], norms[i] = lumped, norm + abs(lumped)
    return strong, diagonal, norms
