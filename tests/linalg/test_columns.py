"""Tall and wide matrices against dense NumPy arrays."""

import numpy as np
from support.random_matrices import (
    FOR_EACH_SEED,
    RandomMatrices,
    assert_close,
    assert_distributes,
    assert_norms_match,
    assert_products_match,
    get_owned_rows,
)

from dd_ocp._linalg.columns import TallMatrix, compress_column

pytestmark = FOR_EACH_SEED


def test_tall_matrix_and_its_transpose(comm, seed):
    source = RandomMatrices(seed)
    rows = 3 * source.draw_ranges()
    columns = np.where(np.arange(comm.size + 1) > seed % 2 % comm.size, 4, 0)  # one rank owns all
    dense = source.draw_values(rows[-1], 4) * (source.rng.random((rows[-1], 4)) < [1, 0.2, 0, 0.7])
    local_rows = get_owned_rows(dense, rows)
    tall = TallMatrix(comm, len(local_rows), columns, map(compress_column, local_rows.T))
    assert tall.transpose().transpose() is tall
    for matrix, expected, row_ranges, column_ranges in [
        (tall, dense, rows, columns),
        (tall.transpose(), dense.T, columns, rows),
    ]:
        assert_products_match(matrix, expected, row_ranges, column_ranges, source)
        X = source.draw_values(column_ranges[-1], 2)
        assert_distributes(matrix.mult(get_owned_rows(X, column_ranges)), expected @ X, row_ranges)
        assert_norms_match(matrix, expected, row_ranges)
        assert_distributes(matrix, expected, row_ranges)
        assert_close(matrix.sum_entries(), expected.sum())


def test_compressed_column_takes_the_smaller_storage(seed):
    source = RandomMatrices(seed)
    for nonzero_count in range(13):
        values = source.draw_values(12) * (source.rng.permutation(12) < nonzero_count)
        rows, stored_values = compress_column(values)
        index_bytes = 0 if isinstance(rows, slice) else rows.nbytes
        assert index_bytes + stored_values.nbytes == min(values.nbytes, 12 * nonzero_count)
        assert_close(stored_values, values[rows])
