"""A matrix between scalars in time, from its products with sums of distant unit vectors.

The response to a scalar of one step decays with the distance in time. So one product yields the
columns of many distant steps, and the product count depends on the decay and not on the duration.
Source: Chan and Mathew, "The interface probing technique in domain decomposition".
"""

from collections.abc import Callable

import numpy as np

from dd_ocp._base.parallel import Array

_MIN_STRIDE = 4
# The entries halfway between two probed steps, relative to the diagonal. They are the error.
_DECAY_RTOL = 1e-3


def probe_matrix(multiply: Callable[[Array], Array], step_count: int, series_count: int) -> Array:
    """Return an approximation of a square matrix, which is exact if its entries do not decay.

    The stride between the probed steps doubles until it spans the decay. That takes no more
    products than the matrix has columns.

    Args:
        multiply: The product with an array that is indexed by series and step, as is the result.
        step_count: The number of time steps.
        series_count: The number of scalars in each step.

    Returns:
        The matrix, indexed by row series, row step, column series and column step.
    """
    steps, all_series = np.arange(step_count), np.arange(series_count)

    def probe(offset: int, stride: int) -> Array:
        """Return the response to each series at the steps ``offset::stride``, as the last axis."""
        unit_vectors = (np.outer(all_series == k, steps % stride == offset) for k in all_series)
        return np.stack([multiply(1.0 * vector) for vector in unit_vectors], axis=-1)

    stride = min(_MIN_STRIDE, step_count)
    responses = [probe(offset, stride) for offset in range(stride)]
    while True:
        matrix = np.zeros((series_count, step_count) * 2)
        for offset, response in enumerate(responses):
            columns = steps[offset::stride]
            nearest = columns[np.abs(steps[:, None] - columns).argmin(axis=1)]
            matrix[:, steps, :, nearest] = response.swapaxes(0, 1)
        if stride >= step_count or _has_decayed(matrix, stride):
            return matrix
        for offset in range(min(stride, step_count - stride)):
            responses.append(probe(offset + stride, 2 * stride))
            responses[offset] -= responses[-1]
        stride *= 2


def _has_decayed(matrix: Array, stride: int) -> bool:
    """Return whether the entries at half of ``stride`` from the diagonal are negligible."""
    scales = np.sqrt(np.abs(np.einsum("knkn->kn", matrix)))
    # An entry may belong to a column on either side.
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(scales, ((0, 0), (stride, stride))), 2 * stride + 1, axis=1
    )
    steps = np.arange(matrix.shape[1])
    is_distant = np.abs(steps[:, None] - steps) >= stride // 2
    distant_entries = (np.abs(matrix) * is_distant[:, None]).max(axis=-1)
    return bool((distant_entries <= _DECAY_RTOL * scales[..., None] * windows.max(axis=-1).T).all())
