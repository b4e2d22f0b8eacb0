"""Galerkin products of several matrices at once, without an intermediate matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, find_owner_ranks, redistribute_rows
from dd_ocp._base.report import log_event
from dd_ocp._linalg.bsr import BsrProlongation
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix

_CsrPair = tuple[Array, Array, Array, Array]  # indptr, indices, and two matrices' values


def compute_galerkin_products(
    matrices: Sequence[Matrix], left: Matrix, right: Matrix
) -> list[Matrix]:
    """Return ``left^T A right`` for each ``A`` in ``matrices``. Collective.

    Each coarse row is summed in a dense work array, after Gustavson, "Two fast algorithms for
    sparse matrices: multiplication and permuted transposition". Matrices with one pattern, such as
    mass and stiffness, are projected in pairs, which reads the indices once for both. The first of
    a pair caches the products, so a change of the blocks' factors costs nothing.

    Args:
        matrices: Matrices with scalar entries, all between the same two spaces.
        left: The prolongation to their row space.
        right: The prolongation to their column space.
    """
    products: dict[Matrix, Matrix] = {}
    if left is right and isinstance(left, BsrProlongation):
        patterns: dict[Pattern, Pattern] = {}
        for matrix in dict.fromkeys(matrices):
            products[matrix] = product = matrix.get_cached(_BsrGalerkinProduct(left))
            # Equal patterns are one object, which later steps need not compare.
            product.pattern = patterns.setdefault(matrix.pattern, product.pattern)
    for primary in matrices:
        if primary not in products:
            peers = (m for m in matrices if m.pattern is primary.pattern and m not in products)
            partner = next((m for m in peers if m is not primary), None)
            pair = primary.get_cached(_GalerkinProductPair(partner, left, right))
            products |= dict(zip((primary, partner) if partner else (primary,), pair, strict=False))
    return [products[matrix] for matrix in matrices]


@dataclass(frozen=True, eq=False)
class _BsrGalerkinProduct(CachedComputation[Matrix]):
    """The Galerkin product with a prolongation in block CSR format."""

    prolongation: BsrProlongation

    def compute(self, matrix: Matrix) -> Matrix:
        with log_event("galerkin"):
            return self.prolongation.project_matrix(matrix)


@dataclass(frozen=True, eq=False)
class _GalerkinProductPair(CachedComputation[tuple[Matrix, Matrix]]):
    """The Galerkin products of a matrix and of ``partner``, which defaults to the matrix itself."""

    partner: Matrix | None
    left: Matrix
    right: Matrix

    def compute(self, matrix: Matrix) -> tuple[Matrix, Matrix]:
        with log_event("galerkin"):
            return _project_pair(matrix, self.partner or matrix, self.left, self.right)


def _project_pair(A1: Matrix, A2: Matrix, left: Matrix, right: Matrix) -> tuple[Matrix, Matrix]:
    """Return ``left^T A right`` for ``A1`` and ``A2``, which share a pattern. Collective."""
    comm, pattern, owned_count = A1.comm, A1.pattern, left.pattern.shape[1]
    right = right.append_ghost_rows(pattern.ghosts)
    restriction = left.to_scipy().T.tocsr()
    operands = pattern.indptr, pattern.indices, A1.data, A2.data
    if A1 is A2 and (csr := A1.compressed) is not None:
        operands = csr.indptr, csr.indices, csr.data, csr.data
    factors = (
        (restriction.indptr, restriction.indices, restriction.data),
        operands,
        (right.pattern.indptr, right.pattern.indices, right.data),
    )
    column_count = right.pattern.shape[1] + len(right.pattern.ghosts)

    # Compute the rows that other ranks own first, and send them as those ranks' initial values.
    empty_indptr = np.zeros(restriction.shape[0] + 1, np.int64)
    empty_rows = empty_indptr, np.empty(0, np.int32), np.empty(0), np.empty(0)
    indptr, columns, *values = _compute_product_rows(
        factors, empty_rows, owned_count, restriction.shape[0], column_count
    )
    rows = np.repeat(left.pattern.ghosts, np.diff(indptr))
    columns = right.pattern.get_column_map()[columns]
    rows, columns, *values = redistribute_rows(
        comm, find_owner_ranks(left.pattern.column_ranges, rows), rows, columns, *values
    )
    columns, ghosts = right.pattern.map_to_local(columns)
    order = np.argsort(rows, kind="stable")
    counts = np.bincount(rows - left.pattern.column_ranges[comm.rank], minlength=owned_count)
    received = compute_offsets(counts), columns[order], values[0][order], values[1][order]

    indptr, columns, *values = _compute_product_rows(
        factors, received, 0, owned_count, right.pattern.shape[1] + len(ghosts)
    )
    product: Pattern = replace(right.pattern, indptr=indptr, indices=columns, ghosts=ghosts)
    return Matrix(product, values[0]), Matrix(product, values[1])


def _compute_product_rows(
    factors: tuple[tuple[Array, ...], ...],
    initial_rows: _CsrPair,
    row_start: int,
    row_end: int,
    column_count: int,
) -> _CsrPair:
    """Compute rows ``row_start:row_end`` of ``initial_rows + R A P`` for ``factors = (R, A, P)``.

    The output capacity is overestimated, since pages that are never written use no memory.
    """
    capacity = len(factors[1][1]) + 2 * column_count + 1
    while True:
        out = (
            np.zeros(row_end - row_start + 1, np.int32),
            np.empty(capacity, np.int32),
            np.empty(capacity),
            np.empty(capacity),
        )
        if row_start == row_end or _compute_triple_product(
            *factors, initial_rows, row_start, row_end, column_count, out
        ):
            size = out[0][-1]
            return out[0], out[1][:size], out[2][:size], out[3][:size]
        capacity *= 4


@kernel
def _compute_triple_product(
    R: tuple[Array, Array, Array],
    A: _CsrPair,
    P: tuple[Array, Array, Array],
    initial_rows: _CsrPair,
    row_start: int,
    row_end: int,
    column_count: int,
    out: _CsrPair,
) -> bool:
    """Write rows of ``initial_rows + R A P`` to ``out``; return False if ``out`` is too small.

    Args:
        R: CSR row offsets, column indices and values, as is ``P``.
        A: CSR row offsets, column indices and two value arrays, as are ``initial_rows`` and
            ``out``.
        row_start: The first row to compute; ``row_end`` is exclusive.
        column_count: The number of columns of ``P``, including ghosts.
    """
    r_ptr, r_col, r_val = R
    a_ptr, a_col, a_val1, a_val2 = A
    p_ptr, p_col, p_val = P
    s_ptr, s_col, s_val1, s_val2 = initial_rows
    ptr, col, val1, val2 = out
    # Dense accumulators for a row of R A and for one of R A P, with the last row that touched each
    # column. They need no branch on a first touch, which the processor could not predict.
    fine_count = len(p_ptr) - 1
    fine_sums, sums = np.zeros((fine_count, 2)), np.zeros((column_count, 2))
    last_fine_row = np.full(fine_count, -1, np.int32)
    last_row = np.full(column_count, -1, np.int32)
    touched, size = np.empty(fine_count + 1, np.uint32), np.uint64(0)
    for row in range(row_start, row_end):
        if np.int64(size) + column_count >= len(col):
            return False
        count, row_offset = np.uint64(0), size
        for r in range(np.uint32(r_ptr[row]), np.uint32(r_ptr[row + 1])):
            i, weight = np.uint32(r_col[r]), r_val[r]
            for k in range(np.uint32(a_ptr[i]), np.uint32(a_ptr[i + 1])):
                touched[count] = j = np.uint32(a_col[k])
                count += np.uint64(last_fine_row[j] != row)
                last_fine_row[j] = row
                fine_sums[j, 0] += weight * a_val1[k]
                fine_sums[j, 1] += weight * a_val2[k]
        for position in range(count):
            i = touched[position]
            sum1, sum2 = fine_sums[i, 0], fine_sums[i, 1]
            fine_sums[i, 0] = fine_sums[i, 1] = 0.0
            for k in range(np.uint32(p_ptr[i]), np.uint32(p_ptr[i + 1])):
                col[size] = j = np.uint32(p_col[k])
                size += np.uint64(last_row[j] != row)
                last_row[j] = row
                sums[j, 0] += sum1 * p_val[k]
                sums[j, 1] += sum2 * p_val[k]
        for k in range(np.uint32(s_ptr[row]), np.uint32(s_ptr[row + 1])):
            col[size] = j = np.uint32(s_col[k])
            size += np.uint64(last_row[j] != row)
            last_row[j] = row
            sums[j, 0] += s_val1[k]
            sums[j, 1] += s_val2[k]
        for position in range(row_offset, size):
            j = np.uint32(col[position])
            val1[position], val2[position] = sums[j, 0], sums[j, 1]
            sums[j, 0] = sums[j, 1] = 0.0
        ptr[row - row_start + 1] = size
    return True
