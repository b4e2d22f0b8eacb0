"""Distributed CSR matrices against dense NumPy arrays."""

import numpy as np
import scipy.linalg
import scipy.sparse
from support import gather_dense_matrix
from support.random_matrices import (
    FOR_EACH_SEED,
    RandomMatrices,
    assert_close,
    assert_distributes,
    assert_norms_match,
    assert_products_match,
    distribute_matrix,
    expand_local_rows,
    get_owned_rows,
)

from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg import sparse
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix, merge_patterns

pytestmark = FOR_EACH_SEED


def test_duplicate_entries_are_summed(comm, seed):
    source = RandomMatrices(seed)
    rows, columns = source.draw_ranges(), source.draw_ranges()
    i, j = (source.rng.integers(ranges[-1], size=200) for ranges in (rows, columns))
    values, expected = source.draw_values(200), np.zeros((rows[-1], columns[-1]))
    np.add.at(expected, (i, j), values)
    start, end = rows[comm.rank : comm.rank + 2]
    is_owned = (start <= i) & (i < end)
    entries = i[is_owned] - start, j[is_owned], values[is_owned]
    assert_distributes(Matrix.from_entries(comm, end - start, columns, *entries), expected, rows)


def test_products_and_norms(seed, monkeypatch):
    monkeypatch.setattr(sparse, "_ROW_CHUNK_SIZE", 2)
    source = RandomMatrices(seed)
    rows, columns = source.draw_ranges(), source.draw_ranges()
    for density in (0, 0.4):
        A, dense = source.draw_matrix(rows, columns, density)
        assert_products_match(A, dense, rows, columns, source)
        assert_norms_match(A, dense, rows)
        assert_close(A.sum_entries(), dense.sum())
        X, Y = source.draw_values(columns[-1], 3), source.draw_values(rows[-1], 3)
        assert_distributes(A.mult(get_owned_rows(X, columns)), dense @ X, rows)
        assert_distributes(A.mult_transpose(get_owned_rows(Y, rows)), dense.T @ Y, columns)


def test_transpose_and_matrix_product(seed):
    source = RandomMatrices(seed)
    rows, columns = source.draw_ranges(), source.draw_ranges()
    inner = RandomMatrices(seed + 1).draw_ranges()  # with another empty rank
    (A, a), (B, b) = source.draw_matrix(rows, inner), source.draw_matrix(inner, columns)
    assert_distributes(A.transpose(), a.T, inner)
    assert_distributes(A.multiply_matrix(B), a @ b, rows)
    assert_products_match(A.multiply_matrix(B), a @ b, rows, columns, source)


def test_symmetry_and_diagonality_depend_on_each_entry(comm, seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    dense, diagonal = source.draw_dense(ranges, ranges), source.draw_values(ranges[-1])
    perturbation = np.zeros_like(dense)
    perturbation[-1, 0] = 1e-9
    symmetric = distribute_matrix(dense + dense.T, ranges, ranges)
    assert symmetric.is_symmetric and symmetric.transpose() is symmetric
    assert not distribute_matrix(dense + dense.T + perturbation, ranges, ranges).is_symmetric
    D = create_diagonal_matrix(comm, get_owned_rows(diagonal, ranges))
    assert_distributes(D, np.diag(diagonal), ranges)
    assert D.is_diagonal
    assert not distribute_matrix(np.diag(diagonal) + perturbation, ranges, ranges).is_diagonal


def test_diagonal_and_scaling(seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    (A, dense), d = source.draw_matrix(ranges, ranges), source.draw_values(ranges[-1])
    local_d = get_owned_rows(d, ranges)
    A.get_diagonal().fill(7)
    assert_distributes(A.get_diagonal(), np.diag(dense), ranges)
    assert_distributes(A.scale_rows(local_d), d[:, None] * dense, ranges)
    assert_distributes(A.scale_symmetrically(local_d), np.outer(d, d) * dense, ranges)
    assert_distributes(A, dense, ranges)


def test_selection_repetition_and_permutation(comm, seed):
    source = RandomMatrices(seed)
    rows, columns = source.draw_ranges(), source.draw_ranges()
    A, dense = source.draw_matrix(rows, columns)
    assert_distributes(A.select_entries(A.data > 0), np.maximum(dense, 0), rows)
    assert_distributes(A.repeat_rows(3), np.repeat(dense, 3, axis=0), 3 * rows)
    row_orders, column_orders = (
        [source.rng.permutation(size) for size in np.diff(ranges)] for ranges in (rows, columns)
    )
    P, Q = (
        scipy.linalg.block_diag(*(np.eye(len(order))[order] for order in orders))
        for orders in (row_orders, column_orders)
    )
    permuted = A.permute_locally(row_orders[comm.rank], column_orders[comm.rank])
    assert_distributes(permuted, P @ dense @ Q.T, rows)


def test_rows_move_between_ranks(comm, seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    A, dense = source.draw_matrix(ranges, ranges)
    requested = source.rng.permutation(ranges[-1])
    requested = requested[~np.isin(requested, get_owned_rows(np.arange(ranges[-1]), ranges))]
    expected = np.vstack([get_owned_rows(dense, ranges), dense[requested]])
    assert_close(expand_local_rows(A.append_ghost_rows(requested)), expected)
    destinations = source.rng.integers(comm.size, size=ranges[-1])
    indptr, columns, values = A.send_rows(get_owned_rows(destinations, ranges))
    received = scipy.sparse.csr_array((values, columns, indptr), (len(indptr) - 1, ranges[-1]))
    assert_close(received.toarray(), dense[destinations == comm.rank])
    expected = dense if comm.rank == 0 else np.zeros((0, 0))
    assert_close(expand_local_rows(A.gather_to_root()), expected)


def test_conversion_to_and_from_petsc(comm, seed):
    source = RandomMatrices(seed)
    rows, inner, columns = (source.draw_ranges() for _ in range(3))
    (A, a), (B, b) = source.draw_matrix(rows, inner), source.draw_matrix(inner, columns)
    with PetscExitStack() as stack:
        mat = stack.register(A.multiply_matrix(B).to_petsc())  # its columns are unsorted
        assert_close(gather_dense_matrix(mat), a @ b)
        assert_distributes(Matrix.from_petsc(comm, mat), a @ b, rows)


def test_merged_pattern_holds_each_matrix(seed):
    source = RandomMatrices(seed)
    rows, columns = source.draw_ranges(), source.draw_ranges()
    a, b = source.draw_dense(rows, columns), source.draw_dense(rows, columns)
    for arrays in ([a, 2 * a], [np.maximum(a, 0), a, 0 * a], [a, b, np.minimum(b, 0)]):
        pattern, values = merge_patterns([distribute_matrix(x, rows, columns) for x in arrays])
        for data, expected in zip(values, arrays, strict=True):
            assert_distributes(Matrix(pattern, data), expected, rows)
        assert len(pattern.indices) == get_owned_rows(np.any(arrays, axis=0), rows).sum()


def test_scatter_fails_on_all_ranks_if_one_entry_is_missing(seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    dense = source.draw_values(ranges[-1], ranges[-1])
    A = distribute_matrix(dense, ranges, ranges)
    dense[-1, 0] = 0
    assert A.scatter_to_pattern(distribute_matrix(dense, ranges, ranges).pattern) is None


def test_block_arithmetic(seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    (A, a), (B, b) = source.draw_matrix(ranges, ranges), source.draw_matrix(ranges, ranges)
    x = source.draw_values(ranges[-1])
    assert (Block(A, 2) + Block(A) * -5).matrix is A
    for block, dense in [
        (Block(A, 2) + Block(A) * -5, -3 * a),
        (Block(A, 2) + Block(B, -3), 2 * a - 3 * b),
        (Block(A, -2).transpose(), -2 * a.T),
    ]:
        out = get_owned_rows(x, ranges)
        assert_distributes(block.mult(out), dense @ x, ranges)
        block.add_product(out.copy(), out)
        assert_distributes(out, x + dense @ x, ranges)
        assert_distributes(block.get_diagonal(), np.diag(dense), ranges)
        assert_distributes(block.row_norms, np.abs(dense).sum(axis=1), ranges)
        assert_close(block.entrywise_l1_norm, np.abs(dense).sum())
