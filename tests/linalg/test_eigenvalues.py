"""Lanczos and Arnoldi estimates against LAPACK."""

import numpy as np
import pytest
import scipy.linalg
from support import allgather_array
from support.random_matrices import COMM, FOR_EACH_SEED, RandomMatrices, get_owned_rows

from dd_ocp._linalg.eigenvalues import (
    compute_max_ritz_value,
    estimate_condition_arnoldi,
    estimate_condition_lanczos,
)

pytestmark = FOR_EACH_SEED


def create_operator(dense, ranges):
    return lambda x: get_owned_rows(dense @ allgather_array(COMM, x), ranges)


def draw_symmetric_matrix(source, eigenvalues):
    """Return a matrix with ``eigenvalues``, and its eigenvectors."""
    Q = np.linalg.qr(source.draw_values(len(eigenvalues), len(eigenvalues))).Q
    return Q * eigenvalues @ Q.T, Q


def test_ritz_value_increases_to_the_largest_eigenvalue(comm, seed):
    source = RandomMatrices(seed)
    ranges = 2 * source.draw_ranges()
    dense, _ = draw_symmetric_matrix(source, np.linspace(-5, 2, ranges[-1]))
    operator, start = create_operator(dense, ranges), source.draw_values(ranges[-1])
    local_start = get_owned_rows(start, ranges)
    estimates = [compute_max_ritz_value(comm, operator, local_start, k) for k in (1, 3, 50)]
    assert estimates[0] == pytest.approx(start @ dense @ start / (start @ start))
    assert estimates[0] < estimates[1] < estimates[2] == pytest.approx(2)
    assert compute_max_ritz_value(comm, operator, 0 * local_start, 3) == 0
    assert compute_max_ritz_value(comm, np.zeros_like, local_start, 3) == 0
    assert compute_max_ritz_value(comm, np.negative, local_start, 3) == pytest.approx(-1)


def test_lanczos_condition_number_of_an_indefinite_matrix(comm, seed):
    source = RandomMatrices(seed)
    ranges = 2 * source.draw_ranges()
    size = ranges[-1]
    A, _ = draw_symmetric_matrix(source, np.linspace(1, 4, size) * (-1) ** np.arange(size))
    B, _ = draw_symmetric_matrix(source, np.linspace(1, 3, size))
    magnitudes = np.abs(scipy.linalg.eigvalsh(A, np.linalg.inv(B)))
    operators = create_operator(A, ranges), create_operator(B, ranges)
    start = get_owned_rows(source.draw_values(size), ranges)
    estimate = estimate_condition_lanczos(comm, *operators, start, lambda _: None)
    assert estimate == pytest.approx(magnitudes.max() / magnitudes.min(), rel=1e-3)


def test_arnoldi_condition_number_of_a_nonsymmetric_matrix(comm, seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    A, B = source.draw_values(2, ranges[-1], ranges[-1])
    operators = create_operator(A, ranges), create_operator(B, ranges)
    start = get_owned_rows(source.draw_values(ranges[-1]), ranges)
    estimate = estimate_condition_arnoldi(comm, *operators, start, lambda _: None)
    assert estimate == pytest.approx(np.linalg.cond(A @ B))


@pytest.mark.parametrize("estimate", [estimate_condition_lanczos, estimate_condition_arnoldi])
def test_condition_number_excludes_the_null_space(comm, seed, estimate):
    source = RandomMatrices(seed)
    ranges = 2 * source.draw_ranges()
    A, Q = draw_symmetric_matrix(source, [0, *np.linspace(1, 7, ranges[-1] - 1)])
    null_vector = get_owned_rows(Q[:, 0], ranges)

    def project(x):
        x -= comm.allreduce(null_vector @ x) * null_vector

    start = get_owned_rows(source.draw_values(ranges[-1]), ranges)
    actual = estimate(comm, create_operator(A, ranges), np.copy, start, project)
    assert actual == pytest.approx(7, rel=1e-3)
