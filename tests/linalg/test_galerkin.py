"""Galerkin products against dense NumPy arrays."""

import numpy as np
from support.random_matrices import (
    FOR_EACH_SEED,
    RandomMatrices,
    assert_distributes,
    assert_products_match,
    distribute_matrix,
)

from dd_ocp._linalg.bsr import BsrProlongation, to_bsr
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.sparse import Matrix

pytestmark = FOR_EACH_SEED


def draw_matrices(source, rows, columns):
    """Return three matrices on one pattern, one on another and a repetition, with dense copies."""
    (A, a), (B, b) = source.draw_matrix(rows, columns), source.draw_matrix(rows, columns)
    squared, cubed = (Matrix(A.pattern, A.data**power) for power in (2, 3))
    return [A, B, squared, A, cubed], [a, b, a**2, a, a**3]


def test_products_between_two_spaces(seed):
    source, coarse_source = RandomMatrices(seed), RandomMatrices(seed + 1)
    rows, columns = source.draw_ranges(), source.draw_ranges()
    coarse_rows, coarse_columns = coarse_source.draw_ranges(), coarse_source.draw_ranges()
    matrices, arrays = draw_matrices(source, rows, columns)
    for _ in range(2):  # other prolongations must not hit the cache
        L, left = source.draw_matrix(rows, coarse_rows)
        R, right = source.draw_matrix(columns, coarse_columns)
        products = compute_galerkin_products(matrices, L, R)
        for product, dense in zip(products, arrays, strict=True):
            expected = left.T @ dense @ right
            assert_distributes(product, expected, coarse_rows)
            assert_products_match(product, expected, coarse_rows, coarse_columns, source)
        assert compute_galerkin_products(matrices, L, R) == products


def test_product_with_more_entries_than_the_fine_matrix(seed):
    source = RandomMatrices(seed)
    fine, coarse = source.draw_ranges(), 4 * source.draw_ranges()
    P, p = source.draw_matrix(fine, coarse, density=1)
    identity = distribute_matrix(np.eye(fine[-1]), fine, fine)
    assert_distributes(compute_galerkin_products([identity], P, P)[0], p.T @ p, coarse)


def test_products_with_a_block_prolongation(seed):
    source = RandomMatrices(seed)
    fine, coarse = 2 * source.draw_ranges(), 3 * RandomMatrices(seed + 1).draw_ranges()
    matrices, arrays = draw_matrices(source, fine, fine)
    P, p = source.draw_matrix(fine, coarse, density=0.1)
    P = BsrProlongation(P.pattern, P.data, to_bsr(P, 2, 3))
    products = compute_galerkin_products(matrices, P, P)
    for product, dense in zip(products, arrays, strict=True):
        assert_distributes(product, p.T @ dense @ p, coarse)
    assert products[0].pattern is products[2].pattern
