"""Space-time matrices against ``np.kron``."""

import numpy as np
import scipy.sparse
from support.random_matrices import (
    COMM,
    FOR_EACH_SEED,
    RandomMatrices,
    assert_close,
    assert_distributes,
    assert_norms_match,
    assert_products_match,
    distribute_matrix,
    get_owned_rows,
)

from dd_ocp._linalg.kronecker import (
    Kronecker,
    convert_to_kronecker,
    create_identity_kronecker,
    create_space_time_diagonal,
    extract_steady_operator,
    extract_time_diagonal,
    project_in_space,
)
from dd_ocp._linalg.sparse import Block
from dd_ocp._linalg.varying import VaryingTerm

pytestmark = FOR_EACH_SEED


def draw_time_factor(source, shape, offsets):
    """Return a DIA matrix whose storage has nonzeros outside of the matrix too."""
    return scipy.sparse.dia_array((source.draw_values(len(offsets), shape[1]), offsets), shape)


def draw_kronecker(source, rows, columns, shape):
    """Return a sum of a diagonal and a banded term in time, and each term as a dense array."""
    terms, arrays = [], []
    for offsets in ([0], [1, -2, 0, -1]):
        (A, dense), theta = (
            source.draw_matrix(rows, columns),
            draw_time_factor(source, shape, offsets),
        )
        terms.append((A, theta))
        arrays.append(np.kron(dense, theta.toarray()))
    return Kronecker(terms), arrays


def assert_matches_dense_terms(K, arrays, rows, columns, source):
    dense = sum(arrays)
    assert_products_match(K, dense, rows, columns, source)
    assert_distributes(K, dense, rows)
    assert_distributes(K.transpose(), dense.T, columns)
    assert_close(K.sum_entries(), dense.sum())
    assert_norms_match(K, np.abs(arrays).sum(axis=0), rows)


def test_products_transpose_and_norms(seed):
    source = RandomMatrices(seed)
    nodes, column_nodes = source.draw_ranges(), RandomMatrices(seed + 1).draw_ranges()
    for height, width in [(4, 4), (3, 5), (4, 1), (1, 1)]:
        K, arrays = draw_kronecker(source, nodes, column_nodes, (height, width))
        rows, columns = height * nodes, width * column_nodes
        assert_matches_dense_terms(K, arrays, rows, columns, source)


def test_symmetry_and_diagonality_need_both_factors(seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    A, dense = source.draw_matrix(ranges, ranges, density=1)
    symmetric = distribute_matrix(dense + dense.T, ranges, ranges)
    diagonal = distribute_matrix(np.diag(source.draw_values(ranges[-1])), ranges, ranges)
    weights, banded = (draw_time_factor(source, (50, 50), offsets) for offsets in ([0], [0, -1]))
    for term, expected in [
        ((diagonal, weights), (True, True)),
        ((symmetric, weights), (True, False)),
        ((A, weights), (False, False)),
        ((diagonal, banded), (False, False)),
        ((diagonal, (banded + banded.T).todia()), (True, False)),
    ]:
        K = Kronecker([term])
        assert (K.is_symmetric, K.is_diagonal) == expected
    assert_distributes(create_identity_kronecker(A, 3), np.kron(dense, np.eye(3)), 3 * ranges)


def test_extraction_from_both_storage_formats(seed):
    source, steps = RandomMatrices(seed), 4
    nodes = source.draw_ranges()
    K, arrays = draw_kronecker(source, nodes, nodes, (steps, steps))
    dense = sum(arrays)
    blocks = dense.reshape(nodes[-1], steps, nodes[-1], steps)
    assert_distributes(K.get_diagonal(), np.diag(dense), steps * nodes)
    for matrix in (K, distribute_matrix(dense, steps * nodes, steps * nodes)):
        assert_distributes(extract_steady_operator(matrix, steps), blocks[:, -1].sum(-1), nodes)
        for offset in (-steps, -2, -1, 0, 1, steps):
            expected = np.einsum("imin,mn->im", blocks, np.eye(steps, k=offset))
            assert_distributes(extract_time_diagonal(matrix, steps, offset), expected, nodes)


def draw_varying_term(source, rows, columns, steps, offset, is_symmetric=False):
    """Return a term whose steps have different patterns, and the same as a dense array."""
    blocks, array = [], 0
    for step in range(max(-offset, 0), steps - max(offset, 0)):
        dense = source.draw_dense(rows, columns, density=0.2)
        dense = dense + dense.T if is_symmetric else dense
        blocks.append((step, Block(distribute_matrix(dense, rows, columns), step + 2.0)))
        position = np.outer(np.eye(steps)[step], np.eye(steps)[step + offset])
        array = array + (step + 2) * np.kron(dense, position)
    return VaryingTerm.from_blocks(blocks, steps, offset), array


def draw_varying_kronecker(source, rows, columns, steps):
    """Return a sum of constant and varying terms, and each term as a dense array."""
    constant, arrays = draw_kronecker(source, rows, columns, (steps, steps))
    pairs = [
        draw_varying_term(source, rows, columns, steps, offset, is_symmetric and rows is columns)
        for offset, is_symmetric in [(0, False), (0, True), (-1, True), (1, False)]
    ]
    varying = Kronecker([], [term for term, _ in pairs])
    total = constant.compute_sum(1.0, varying, -3.0)
    return total, arrays + [-3 * array for _, array in pairs]


def test_varying_terms_match_dense_products_norms_and_steps(seed):
    source, steps = RandomMatrices(seed), 4
    nodes = source.draw_ranges()
    for column_nodes in (nodes, RandomMatrices(seed + 1).draw_ranges()):
        K, arrays = draw_varying_kronecker(source, nodes, column_nodes, steps)
        rows, columns, dense = steps * nodes, steps * column_nodes, sum(arrays)
        assert_matches_dense_terms(K, arrays, rows, columns, source)
        assert_distributes(convert_to_kronecker(K.explicit, steps), dense, rows)
        for n, m in np.ndindex(steps, steps):
            assert_distributes(K.extract_step_matrix(n, m), dense[n::steps, m::steps], nodes)
        for term, transposed in zip(K.varying_terms, K.transpose().varying_terms, strict=True):
            assert term.data is transposed.data


def test_varying_terms_match_dense_diagonals_and_scalings(seed):
    source, steps = RandomMatrices(seed), 4
    nodes = source.draw_ranges()
    (K, arrays), rows = draw_varying_kronecker(source, nodes, nodes, steps), steps * nodes
    dense, values = sum(arrays), source.draw_values(rows[-1])
    blocks = dense.reshape(nodes[-1], steps, nodes[-1], steps)
    assert_distributes(extract_steady_operator(K, steps), blocks[:, -1].sum(-1), nodes)
    for offset in (-1, 0, 1):
        expected = np.einsum("imin,mn->im", blocks, np.eye(steps, k=offset))
        assert_distributes(extract_time_diagonal(K, steps, offset), expected, nodes)
    diagonal = create_space_time_diagonal(COMM, get_owned_rows(values, rows), steps)
    assert (diagonal.is_diagonal, diagonal.is_symmetric) == (True, True)
    assert (K.is_diagonal, K.is_symmetric) == (False, False)
    assert_distributes(K.compute_sum(1.0, diagonal, 1.0), dense + np.diag(values), rows)
    separable = np.kron(source.draw_values(nodes[-1]), np.arange(steps))
    for factors, term_count in [(values, 0), (separable, 2)]:
        scaled = K.scale_symmetrically(get_owned_rows(factors, rows))
        assert len(scaled.terms) == term_count
        assert_distributes(scaled, factors[:, None] * dense * factors, rows)
        assert_distributes(
            K.scale_rows(get_owned_rows(factors, rows)), factors[:, None] * dense, rows
        )
    constant, arrays = draw_kronecker(source, nodes, nodes, (steps, steps))
    assert_distributes(constant.multiply_matrix(constant), sum(arrays) @ sum(arrays), rows)


def test_projection_in_space_matches_dense_galerkin_product(seed):
    source, steps = RandomMatrices(seed), 3
    nodes, coarse_nodes = source.draw_ranges(), RandomMatrices(seed + 1).draw_ranges()
    K, arrays = draw_varying_kronecker(source, nodes, nodes, steps)
    prolongations = [source.draw_matrix(nodes, coarse_nodes) for _ in range(2)]
    left, dense_left = prolongations[0]
    for right, dense_right in prolongations:
        L, R = (np.kron(dense, np.eye(steps)) for dense in (dense_left, dense_right))
        for product in project_in_space([K, K.explicit], left, right):
            assert_distributes(product, L.T @ sum(arrays) @ R, steps * coarse_nodes)


def test_projection_does_not_reorder_an_unsorted_prolongation(seed):
    source, steps = RandomMatrices(seed), 2
    nodes = source.draw_ranges()
    P, dense = source.draw_matrix(nodes, nodes, density=1)
    order = np.lexsort((-P.pattern.indices, P.pattern.get_entry_rows()))
    P.pattern.indices, P.data = P.pattern.indices[order], P.data[order]
    indices, values = P.pattern.indices.copy(), source.draw_values(steps * nodes[-1])
    diagonal = create_space_time_diagonal(COMM, get_owned_rows(values, steps * nodes), steps)
    (product,) = project_in_space([diagonal], P, P)
    expanded = np.kron(dense, np.eye(steps))
    assert_distributes(product, expanded.T @ np.diag(values) @ expanded, steps * nodes)
    assert np.array_equal(P.pattern.indices, indices)
