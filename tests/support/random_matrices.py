"""Seeded random matrices that all ranks know in full, and their distributed copies."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix

COMM = MPI.COMM_WORLD
# With several ranks, the rank whose number equals the seed owns no rows.
FOR_EACH_SEED = [
    pytest.mark.parallel(ranks=3, all_cases=True),
    pytest.mark.parametrize("seed", range(4)),
]


class RandomMatrices:
    """A source of ownership ranges and dense arrays, which are the same on all ranks."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self._empty_rank = seed if COMM.size > 1 else None

    def draw_ranges(self):
        counts = self.rng.integers(3, 8, COMM.size)
        counts[np.arange(COMM.size) == self._empty_rank] = 0
        return compute_offsets(counts)

    def draw_values(self, *shape):
        return self.rng.uniform(-1, 1, shape)

    def draw_dense(self, row_ranges, column_ranges, density=0.4):
        """Return a dense array with few nonzeros, and none in one row."""
        shape = row_ranges[-1], column_ranges[-1]
        dense = self.draw_values(*shape) * (self.rng.random(shape) < density)
        dense[self.rng.integers(len(dense))] = 0
        return dense

    def draw_matrix(self, row_ranges, column_ranges, density=0.4):
        """Return a distributed matrix and its dense copy."""
        dense = self.draw_dense(row_ranges, column_ranges, density)
        return distribute_matrix(dense, row_ranges, column_ranges), dense


def get_owned_rows(array, ranges):
    """Return a copy of this rank's rows of a global array."""
    return array[ranges[COMM.rank] : ranges[COMM.rank + 1]].copy()


def distribute_matrix(dense, row_ranges, column_ranges):
    csr = scipy.sparse.csr_array(get_owned_rows(dense, row_ranges))
    return Matrix(Pattern.from_global(COMM, column_ranges, csr.indptr, csr.indices), csr.data)


def expand_local_rows(matrix):
    """Return this rank's rows as a dense array, from the raw arrays of a CSR or BSR matrix."""
    pattern = matrix.pattern
    height, width = matrix.data.shape[1:] or (1, 1)
    start, end = pattern.column_ranges[matrix.comm.rank : matrix.comm.rank + 2]
    columns = np.concatenate([np.arange(start, end), pattern.ghosts])[pattern.indices]
    row_count, column_count = len(pattern.indptr) - 1, pattern.column_ranges[-1]
    rows = np.repeat(np.arange(row_count), np.diff(pattern.indptr))
    assert len(set(zip(rows, columns, strict=True))) == len(rows), "duplicate entries"
    assert len(set(pattern.ghosts) - set(range(start, end))) == len(pattern.ghosts)
    dense = np.zeros((row_count, height, column_count, width))
    dense[rows, :, columns, :] = matrix.data.reshape(-1, height, width)
    return dense.reshape(row_count * height, column_count * width)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-13, strict=True)


def assert_distributes(actual, expected, ranges):
    """Assert that the matrix or array ``actual`` has this rank's rows of ``expected``."""
    local_rows = expand_local_rows(actual) if isinstance(actual, Matrix) else actual
    assert_close(local_rows, get_owned_rows(expected, ranges))


def assert_products_match(matrix, dense, row_ranges, column_ranges, source):
    """Compare the three products with a random vector."""
    x, y = source.draw_values(column_ranges[-1]), source.draw_values(row_ranges[-1])
    local_x, local_y = get_owned_rows(x, column_ranges), get_owned_rows(y, row_ranges)
    assert_distributes(matrix.mult(local_x), dense @ x, row_ranges)
    assert_distributes(matrix.mult_transpose(local_y), dense.T @ y, column_ranges)
    matrix.add_product(local_x, -2.0, local_y)
    assert_distributes(local_y, y - 2 * dense @ x, row_ranges)
    assert_distributes(local_x, x, column_ranges)


def assert_norms_match(matrix, dense, row_ranges):
    row_norms = np.abs(dense).sum(axis=1)
    assert_distributes(matrix.row_norms, row_norms, row_ranges)
    assert_close(matrix.entrywise_l1_norm, row_norms.sum())
    assert_close(matrix.row_norm_l2, np.linalg.norm(row_norms))
    assert_distributes(matrix.to_absolute(), np.abs(dense), row_ranges)
