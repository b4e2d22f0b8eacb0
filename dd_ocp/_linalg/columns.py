"""Tall matrices of few columns, and their transposes, which couple scalar parameters to fields.

One rank owns the scalar parameters, so their CSR rows would be long and on that rank alone. CSR
offsets for the many local rows of the columns would take more memory than the entries. So each rank
stores its part of each column, and a transpose is only a view.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix

Column = tuple[Array | slice, Array]  # local rows, and the values there


def compress_column(values: Array) -> Column:
    """Return a column in sparse form, or in dense form if that takes less memory."""
    if 3 * np.count_nonzero(values) > 2 * len(values):
        return slice(None), values
    rows = np.flatnonzero(values).astype(np.int32)
    return rows, values[rows]


class ImplicitMatrix(Matrix):
    """A matrix whose CSR arrays are built only when they are read, which is then collective."""

    explicit: Matrix

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._cache = comm, {}

    @property
    def comm(self) -> MPI.Comm:
        return self._comm

    @property
    def pattern(self) -> Pattern:  # type: ignore[override]
        return self.explicit.pattern

    @property
    def data(self) -> Array:  # type: ignore[override]
        return self.explicit.data


class TallMatrix(ImplicitMatrix):
    """A matrix with few columns, stored by column.

    Args:
        comm: The communicator.
        row_count: The number of rows that this rank owns.
        column_ranges: The ownership ranges of the columns.
        columns: This rank's part of every column.
    """

    def __init__(
        self, comm: MPI.Comm, row_count: int, column_ranges: Array, columns: Iterable[Column]
    ) -> None:
        super().__init__(comm)
        self._row_count = row_count
        self._column_ranges = column_ranges
        self._columns = list(columns)
        self._owned_columns = slice(*column_ranges[comm.rank : comm.rank + 2])

    @cached_property
    def explicit(self) -> Matrix:  # type: ignore[override]
        """The same matrix in CSR format."""
        all_rows = np.arange(self._row_count)
        rows = np.concatenate([all_rows[column_rows] for column_rows, _ in self._columns])
        values = [values for _, values in self._columns]
        columns = np.repeat(
            np.arange(len(values)), [len(column_values) for column_values in values]
        )
        entries = rows, columns, np.concatenate(values)
        return Matrix.from_entries(self.comm, self._row_count, self._column_ranges, *entries)

    def add_product(self, x: Array, factor: float, out: Array) -> None:
        weights = np.zeros((len(self._columns), *x.shape[1:]))
        weights[self._owned_columns] = factor * x
        self.comm.Allreduce(MPI.IN_PLACE, weights)
        for k in np.flatnonzero(weights.reshape(len(weights), -1).any(axis=1)):
            rows, values = self._columns[k]
            out[rows] += np.multiply.outer(values, weights[k])

    def mult(self, x: Array) -> Array:
        self.add_product(x, 1.0, product := np.zeros((self._row_count, *x.shape[1:])))
        return product

    def mult_transpose(self, x: Array) -> Array:
        return self._sum_over_ranks([values @ x[rows] for rows, values in self._columns])

    def compute_column_norms(self) -> Array:
        """Return the 1-norm of each owned column. Collective."""
        return self._sum_over_ranks([np.abs(values).sum() for _, values in self._columns])

    def _sum_over_ranks(self, local_sums: list[Array]) -> Array:
        sums = np.array(local_sums, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums[self._owned_columns]

    @property
    def row_norms(self) -> Array:
        """The 1-norm of each row. Not cached, since it is as long as a column."""
        norms = np.zeros(self._row_count)
        for rows, values in self._columns:
            norms[rows] += np.abs(values)
        return norms

    def to_absolute(self) -> TallMatrix:
        columns = ((rows, v if (v >= 0).all() else np.abs(v)) for rows, v in self._columns)
        return TallMatrix(self.comm, self._row_count, self._column_ranges, columns)

    def transpose(self) -> WideMatrix:
        return WideMatrix(self)


class WideMatrix(ImplicitMatrix):
    """A transposed view of a :class:`TallMatrix`. Construction is collective."""

    def __init__(self, columns: TallMatrix) -> None:
        super().__init__(columns.comm)
        self._columns, self.row_norms = columns, columns.compute_column_norms()

    @cached_property
    def explicit(self) -> Matrix:  # type: ignore[override]
        """The same matrix in CSR format, on the rank that owns its rows."""
        return self._columns.explicit.transpose()

    def mult(self, x: Array) -> Array:
        return self._columns.mult_transpose(x)

    def mult_transpose(self, x: Array) -> Array:
        return self._columns.mult(x)

    def to_absolute(self) -> WideMatrix:
        return WideMatrix(self._columns.to_absolute())

    def transpose(self) -> TallMatrix:
        return self._columns
