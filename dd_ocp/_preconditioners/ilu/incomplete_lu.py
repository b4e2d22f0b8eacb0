"""An incomplete LU factorisation that drops small entries, for vectors and blocks of columns.

In downstream order it is nearly exact for advection. PETSc has no such factorisation, and solves
with its own for one column at a time.

Source: Saad, "ILUT: a dual threshold incomplete LU factorization".
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, Halo
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.ilu.columns import allocate_rows
from dd_ocp._preconditioners.ilu.levels import Level
from dd_ocp._preconditioners.ilu.sparse_operator import RowSweep

# The entries of each factor, per entry of the matrix, from which all further ones are dropped.
_MAX_FILL = 6
_OVERLAP = 2  # layers of dofs; a third costs more than it saves


class IncompleteLU:
    """Incomplete factors ``(I - L) diag(pivots) (I - U)`` of each rank's rows. Collective.

    A rank's rows of a nonsymmetric matrix are extended by an overlap, as in restricted Schwarz.
    Without it, the artificial outflow boundary between two ranks doubles the number of cycles.

    Args:
        level: The matrix. With several fields, its rows are first multiplied by the inverses of the
            nodal blocks, so that no pivot vanishes for any alpha.
        drop_tolerance: Entries below this multiple of ``sqrt(|a_ii a_jj|)`` are dropped. That rule
            is symmetric, so the factorisation is symmetric if the matrix is.
    """

    def __init__(self, level: Level, drop_tolerance: float) -> None:
        matrix, positions, self._scaling = (
            level.matrix,
            level.positions,
            level.invert_nodal_blocks(),
        )
        if self._scaling is not None:
            csr = self._scaling @ matrix.to_scipy()
            indptr, indices = (a.astype(np.int32, copy=False) for a in (csr.indptr, csr.indices))
            matrix = Matrix(replace(matrix.pattern, indptr=indptr, indices=indices), csr.data)
        csr, size = matrix.to_scipy(), matrix.pattern.shape[0]
        self._halo: Halo | None = None
        if positions is not None and matrix.comm.size > 1:
            csr, self._halo = extend_by_overlap(matrix, _OVERLAP)
            order = np.argsort(self._halo.append_ghosts(positions), kind="stable")
            self._owned_rows, self._overlap_rows = np.split(np.argsort(order), [size])
            csr = csr[order][:, order]
        elif len(matrix.pattern.ghosts):
            csr = csr[:, :size]
        self._lower, self._pivots, self._upper = _factorize(csr, drop_tolerance)
        self._sweeps = self._create_sweeps(self._lower, self._upper)
        self._is_symmetric = positions is None

    def _create_sweeps(
        self, lower: scipy.sparse.csr_array, upper: scipy.sparse.csr_array
    ) -> tuple[RowSweep, RowSweep]:
        with np.errstate(divide="ignore"):  # the caller detects the resulting NaN
            return RowSweep(lower), RowSweep(upper, 1 / self._pivots, backward=True)

    @cached_property
    def _transposed_sweeps(self) -> tuple[RowSweep, RowSweep]:
        if self._is_symmetric:
            return self._sweeps
        return self._create_sweeps(self._upper.T.tocsr(), self._lower.T.tocsr())

    def solve(self, b: Array, x: Array, transposed: bool) -> None:
        """Apply the inverse of the factors, or its transpose, to ``b``; ``x`` may be ``b``."""
        if self._scaling is not None and not transposed:
            b = self._scaling @ b
        self._substitute(b, x, transposed)
        if self._scaling is not None and transposed:
            x[:] = self._scaling.T @ x

    def _substitute(self, b: Array, x: Array, transposed: bool) -> None:
        forward, backward = self._transposed_sweeps if transposed else self._sweeps
        if not self._halo:
            forward(b, x, x)
            backward(x, x, x)
            return
        extended = allocate_rows(len(b) + self._halo.size, b)
        extended[self._owned_rows] = b
        extended[self._overlap_rows] = 0 if transposed else self._halo.scatter_forward(b)
        forward(extended, extended, extended)
        backward(extended, extended, extended)
        extended.take(self._owned_rows, axis=0, out=x, mode="clip")  # this mode needs no buffer
        if transposed:
            self._halo.scatter_reverse(extended[self._overlap_rows], x)


def extend_by_overlap(matrix: Matrix, layer_count: int) -> tuple[scipy.sparse.csr_array, Halo]:
    """Return the square submatrix of the owned dofs and then the overlap, and the latter's halo."""
    extended = matrix
    for _ in range(layer_count):
        overlap = extended.pattern.ghosts
        extended = matrix.append_ghost_rows(overlap)
    owned_columns = np.arange(matrix.pattern.shape[1])
    columns = np.concatenate([owned_columns, extended.pattern.map_to_local(overlap)[0]])
    return extended.to_scipy()[:, columns], Halo(matrix.comm, matrix.pattern.column_ranges, overlap)


def _factorize(
    csr: scipy.sparse.csr_array, drop_tolerance: float
) -> tuple[scipy.sparse.csr_array, Array, scipy.sparse.csr_array]:
    """Return ``L``, the pivots and ``U`` of :class:`IncompleteLU`."""
    size, capacity = csr.shape[0], _MAX_FILL * csr.nnz  # pages that are not written use no memory
    lower, upper = (
        (np.zeros(size + 1, np.int32), np.empty(capacity, np.int32), np.empty(capacity))
        for _ in range(2)
    )
    pivots, thresholds = np.empty(size), np.sqrt(drop_tolerance * np.abs(csr.diagonal()))
    workspace = np.zeros(size), np.full(size, -1, np.int32), np.empty((2, size), np.int32)
    matrix = csr.indptr.astype(np.int32), csr.indices.astype(np.int32, copy=False), csr.data
    _eliminate_rows(matrix, thresholds, lower, pivots, upper, workspace)
    lower_csr, upper_csr = (
        scipy.sparse.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), csr.shape)
        for indptr, indices, data in (lower, upper)
    )
    return lower_csr, pivots, upper_csr


@kernel
def _eliminate_rows(
    matrix: tuple[Array, Array, Array],
    thresholds: Array,
    lower: tuple[Array, Array, Array],
    pivots: Array,
    upper: tuple[Array, Array, Array],
    workspace: tuple[Array, Array, Array],
) -> None:
    """Compute the CSR arrays and the pivots of :class:`IncompleteLU`, row by row.

    Args:
        thresholds: An entry ``(i, j)`` below ``thresholds[i] * thresholds[j]`` is dropped.
        workspace: The current row as a dense vector; the last row that had each column, at first
            -1; and two lists for the row's columns, left of the diagonal and from it.
    """
    (indptr, indices, data), (row, last_rows, lists) = matrix, workspace
    (l_ptr, l_col, l_val), (u_ptr, u_col, u_val) = lower, upper
    lower_count = upper_count = 0
    for i in range(len(pivots)):
        left_count = right_count = 0
        columns, values, factor, start, stop = indices, data, 1.0, indptr[i], indptr[i + 1]
        while True:  # add the matrix's row, and then multiples of earlier rows of the upper factor
            for k in range(np.uint32(start), np.uint32(stop)):
                j = np.uint32(columns[k])
                if last_rows[j] != i:
                    last_rows[j], row[j] = i, 0.0
                    if j < i:
                        lists[0, left_count], left_count = j, left_count + 1
                    else:
                        lists[1, right_count], right_count = j, right_count + 1
                row[j] += factor * values[k]
            first, retained_count = i, 0
            for k in range(left_count):
                j = np.uint32(lists[0, k])
                if j < first and abs(row[j]) > thresholds[i] * thresholds[j]:
                    first = np.int64(j)  # type: ignore[assignment]
            if first == i or lower_count == len(l_col):
                break
            for k in range(left_count):  # the columns before the first large one are dropped
                lists[0, retained_count] = lists[0, k]
                retained_count += lists[0, k] > first
            left_count, factor = retained_count, row[first]
            l_col[lower_count], l_val[lower_count] = first, -factor / pivots[first]
            lower_count += 1
            columns, values, start, stop = u_col, u_val, u_ptr[first], u_ptr[first + 1]
        pivots[i] = row[i]
        for k in range(right_count):
            j = np.uint32(lists[1, k])
            if j > i and abs(row[j]) > thresholds[i] * thresholds[j] and upper_count < len(u_col):
                u_col[upper_count], u_val[upper_count] = j, -row[j] / row[i]
                upper_count += 1
        l_ptr[i + 1], u_ptr[i + 1] = lower_count, upper_count
