"""Distributed sparse matrices that multiply a vector, or a block of columns in one pass."""

from functools import cached_property

import numpy as np
import scipy.sparse

from dd_ocp._base.parallel import Array, compute_ownership_ranges
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.ilu.columns import allocate_rows


def extract_submatrix(block: Block, rows: Array, columns: Array) -> Matrix:
    """Return the owned ``rows`` and ``columns`` of ``block``, in their order. Collective.

    Stored zeros are dropped: a region's mass matrix may have the pattern of the whole mesh.
    """
    pattern, comm = block.matrix.pattern, block.matrix.comm
    ranges = compute_ownership_ranges(comm, len(columns))
    new_indices = np.full(pattern.shape[1], -1)
    new_indices[columns] = ranges[comm.rank] + np.arange(len(columns))
    csr = block.matrix.to_scipy()[rows]
    entry_columns = pattern.halo.append_ghosts(new_indices).take(csr.indices)
    entries = np.flatnonzero((entry_columns >= 0) & (csr.data != 0))
    indptr = np.searchsorted(entries, csr.indptr)
    return Matrix(
        Pattern.from_global(comm, ranges, indptr, entry_columns.take(entries)),
        block.factor * csr.data.take(entries),
    )


class RowSweep:
    """The update ``out[i] = factors[i] * b[i] + (A x)[i]`` of all rows of a local matrix, in turn.

    Args:
        csr: ``A``.
        factors: The factor of each row; by default 1.
        backward: Whether the last row comes first.
    """

    def __init__(
        self, csr: scipy.sparse.csr_array, factors: Array | None = None, backward: bool = False
    ) -> None:
        row_count = csr.shape[0]
        indptr, indices = (
            array.astype(np.int32, copy=False).view(np.uint32)
            for array in (csr.indptr, csr.indices)
        )
        rows = np.arange(row_count, dtype=np.uint32)
        self._arguments = (
            (indptr, indices, csr.data),
            rows[::-1].copy() if backward else rows,
            np.ones(row_count) if factors is None else factors,
        )

    def __call__(self, b: Array, x: Array, out: Array) -> None:
        """Update ``out``, which may be ``b`` or ``x``. All three are contiguous and of one type."""
        from dd_ocp._preconditioners.ilu.row_kernel import add_row_products

        add_row_products(*self._arguments, b, x, out)


class SparseOperator:
    """A matrix ``A`` and its transpose, for products with vectors and blocks. Collective."""

    def __init__(self, matrix: Matrix, is_symmetric: bool = False) -> None:
        csr, column_count = matrix.to_scipy(), matrix.pattern.shape[1]
        self._halo, self._is_symmetric = matrix.pattern.halo, is_symmetric
        ghost_part = csr[:, column_count:]
        self._interface_rows = np.flatnonzero(np.diff(ghost_part.indptr))
        self._ghost_part = ghost_part[self._interface_rows]
        self._local_part = csr[:, :column_count] if ghost_part.shape[1] else csr
        self._sweep = RowSweep(self._local_part)

    @cached_property
    def _transposed_sweep(self) -> RowSweep:
        return RowSweep(self._local_part.T.tocsr())

    def add_product(self, b: Array, x: Array, out: Array, transposed: bool = False) -> None:
        """Compute ``out = b + A x``, or with ``A^T``; ``out`` may be ``b``."""
        if transposed and not self._is_symmetric:
            self._transposed_sweep(b, x, out)
            ghost_sums = self._ghost_part.T @ x[self._interface_rows]
            self._halo.scatter_reverse(ghost_sums.astype(out.dtype, copy=False), out)
        else:
            self._sweep(b, x, out)
            out[self._interface_rows] += self._ghost_part @ self._halo.scatter_forward(x)

    def multiply(self, x: Array, transposed: bool = False) -> Array:
        """Return ``A x``, or ``A^T x``."""
        product = allocate_rows(self._local_part.shape[transposed], x)
        product[:] = 0
        self.add_product(product, x, product, transposed)
        return product
