"""Incomplete LU factors of many matrices with one sparsity pattern, such as a run's time steps.

The ordering and the fill are computed once. A matrix then adds only its factors' values, in single
precision. PETSc's factors each have their own indices, and take three times the memory.
"""

from typing import NamedTuple

import numpy as np
import scipy

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, Halo, compute_ownership_ranges
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.ilu.incomplete_lu import extend_by_overlap

# The factors' entries for each entry of the matrix. For degree 1 that admits ILU(3) in 2D, and
# ILU(1) in 3D.
_MAX_FILL = 3.5
_OVERLAP = 4  # layers of dofs, so that the ranks' boundaries cost as little accuracy as the fill


class Factors(NamedTuple):
    """``(I + L) D (I + U)``: the values of ``L + U`` on a :class:`FillPattern`, and ``D^-1``."""

    values: Array
    inverse_pivots: Array


class FillPattern:
    """The pattern of the factors of each rank's rows, with an overlap as in restricted Schwarz.

    All methods are collective.

    Args:
        pattern: The matrices' pattern, which is square.
        fixed: The mask of the owned rows and columns to omit.
    """

    def __init__(self, pattern: Pattern, fixed: Array) -> None:
        comm, entry_ranges = (
            pattern.comm,
            compute_ownership_ranges(pattern.comm, len(pattern.indices)),
        )
        entry_numbers = np.arange(*entry_ranges[comm.rank : comm.rank + 2]) + 1.0
        csr, self._halo = extend_by_overlap(Matrix(pattern, entry_numbers), _OVERLAP)
        order = np.flatnonzero(self._halo.append_ghosts(~fixed))
        if len(order):
            order = order[scipy.sparse.csgraph.reverse_cuthill_mckee(csr[order][:, order])]
        csr, self._order = csr[order][:, order], order.astype(np.uint32)
        filled = csr + 0.5 * _compute_fill(csr)  # the matrix's entries stay at least 1
        filled.sort_indices()
        self._positions = np.flatnonzero(filled.data >= 1)
        self._entry_halo = Halo(comm, entry_ranges, filled.data[self._positions].astype(int) - 1)
        rows = np.repeat(np.arange(len(order)), np.diff(filled.indptr))
        arrays = filled.indptr, np.flatnonzero(filled.indices == rows), filled.indices
        self._graph = tuple(array.astype(np.uint32) for array in arrays)

    def factorize(self, data: Array) -> Factors:
        """Return the factors of the matrix with the entries ``data``. They may not be finite."""
        values, inverse_pivots = np.zeros(len(self._graph[2])), np.empty(len(self._order))
        values[self._positions] = self._entry_halo.scatter_forward(data)
        _eliminate_rows(self._graph, values, inverse_pivots, np.full(len(self._order), -1))
        with np.errstate(over="ignore"):  # the caller's iteration then fails
            return Factors(values.astype(np.float32), inverse_pivots)

    def solve(self, factors: Factors, b: Array, transposed: bool) -> Array:
        """Return the approximate solution for the vector ``b``, with zeros at the fixed dofs."""
        extended = self._halo.append_ghosts(b)
        x, work = np.zeros(len(extended)), extended.take(self._order)
        _substitute(self._graph, *factors, transposed, work)
        x[self._order] = work
        return x[: len(b)]


def _compute_fill(csr: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return the mask of the largest of ILU(0), ILU(1), ILU(3), ... within ``_MAX_FILL``."""
    fill = (csr != 0) + scipy.sparse.eye_array(csr.shape[0], dtype=bool, format="csr")
    while True:
        grown = fill + scipy.sparse.tril(fill, -1, "csr") @ scipy.sparse.triu(fill, 1, "csr")
        if grown.nnz == fill.nnz or grown.nnz > _MAX_FILL * csr.nnz:
            return fill
        fill = grown


@kernel
def _eliminate_rows(
    graph: tuple[Array, Array, Array], values: Array, inverse_pivots: Array, positions: Array
) -> None:
    """Overwrite a matrix's ``values`` with those of :class:`Factors`.

    Args:
        graph: The CSR row offsets, the index of each diagonal entry, and the sorted columns.
        values: The matrix, with zeros for the fill.
        inverse_pivots: The output ``D^-1``.
        positions: A workspace for the last entry index of each column, at first -1.
    """
    indptr, diagonal, columns = graph
    for i in range(len(diagonal)):
        for k in range(indptr[i], indptr[i + 1]):
            positions[columns[k]] = k
        for k in range(indptr[i], diagonal[i]):
            j, weight = columns[k], values[k]
            for m in range(diagonal[j] + np.uint32(1), indptr[j + np.uint32(1)]):
                position = positions[columns[m]]
                if position >= indptr[i]:
                    values[np.uint64(position)] -= weight * values[m]
            values[k] = weight * inverse_pivots[j]
        inverse_pivots[i] = 1 / values[diagonal[i]]
        values[diagonal[i]] = 0.0
        for k in range(diagonal[i], indptr[i + 1]):
            values[k] *= inverse_pivots[i]


@kernel
def _substitute(
    graph: tuple[Array, Array, Array],
    values: Array,
    inverse_pivots: Array,
    transposed: bool,
    x: Array,
) -> None:
    """Apply the inverse of :class:`Factors`, or its transpose, to ``x`` in place."""
    (indptr, diagonal, columns), size, one = graph, len(x), np.uint32(1)
    if transposed:
        for i in range(size):
            value = x[i]
            for k in range(diagonal[i] + one, indptr[i + 1]):
                x[columns[k]] -= values[k] * value
            x[i] = value * inverse_pivots[i]
        for i in range(size - 1, -1, -1):
            value = x[i]
            for k in range(indptr[i], diagonal[i]):
                x[columns[k]] -= values[k] * value
        return
    # Each sum takes the last computed unknown last, so that consecutive rows overlap in the CPU.
    for i in range(size):
        value = x[i]
        for k in range(indptr[i], diagonal[i]):
            value -= values[k] * x[columns[k]]
        x[i] = value
    for i in range(size - 1, -1, -1):
        value, k = x[i] * inverse_pivots[i], indptr[i + 1] - one
        while k > diagonal[i]:
            value -= values[k] * x[columns[k]]
            k -= one
        x[i] = value
