"""Probing of a matrix between scalars in time."""

import numpy as np
import pytest

from dd_ocp._preconditioners.bordered.probing import probe_matrix


@pytest.mark.parametrize("series_count", [1, 2])
@pytest.mark.parametrize(
    ("step_count", "decay", "product_count", "tolerance"),
    [(1, 0.5, 1, 0), (37, 1.0, 37, 1e-13), (100, 0.1, 8, 1e-3), (300, 0.5, 32, 1e-3)],
)
def test_the_product_count_follows_the_decay(
    series_count, step_count, decay, product_count, tolerance
):
    steps, products = np.arange(step_count), []
    shape = (series_count, step_count) * 2
    matrix = np.random.default_rng(0).uniform(0.5, 1, shape)
    matrix *= decay ** np.abs(steps[:, None] - steps)[:, None]

    def multiply(series):
        products.append(np.tensordot(matrix, series))
        return products[-1]

    assert probe_matrix(multiply, step_count, series_count) == pytest.approx(matrix, abs=tolerance)
    assert len(products) == series_count * product_count
