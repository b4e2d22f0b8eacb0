"""Products of dense blocks with parts of a vector, accumulated in double precision."""

import numpy as np

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array


def multiply_blocks(
    blocks: Array, transpose: bool, x: Array, sources: Array, y: Array, targets: Array
) -> None:
    """Set ``y[targets[k, n]]`` to ``blocks[k] @ x[sources[k, n]]``, for all ``k`` and ``n``.

    Args:
        blocks: Matrices of one shape, in double precision or contiguous in single precision.
        transpose: Whether to multiply by their transposes.
    """
    if blocks.dtype == np.float64:
        y[targets] = x[sources] @ (blocks if transpose else blocks.mT)
    else:  # NumPy would copy the blocks to double precision
        _multiply_single_blocks(
            blocks, transpose, x, sources, y, targets, np.empty(blocks.shape[2])
        )


@kernel
def _multiply_single_blocks(
    blocks: Array, transpose: bool, x: Array, sources: Array, y: Array, targets: Array, work: Array
) -> None:
    """Compute :func:`multiply_blocks`. ``work`` has an entry for each column of a block."""
    block_count, row_count, column_count = blocks.shape
    for k in range(block_count):
        for n in range(sources.shape[1]):
            for j in range(column_count):
                work[j] = 0.0 if transpose else x[sources[k, n, j]]
            if transpose:
                for i in range(row_count):
                    factor = x[sources[k, n, i]]
                    for j in range(column_count):
                        work[j] += factor * blocks[k, i, j]
                for j in range(column_count):
                    y[targets[k, n, j]] = work[j]
                continue
            for i in range(0, row_count, 4):  # four independent sums; the last row may be repeated
                last = row_count - 1
                rows = i, min(i + 1, last), min(i + 2, last), min(i + 3, last)
                a = b = c = d = 0.0
                for j in range(column_count):
                    a += blocks[k, rows[0], j] * work[j]
                    b += blocks[k, rows[1], j] * work[j]
                    c += blocks[k, rows[2], j] * work[j]
                    d += blocks[k, rows[3], j] * work[j]
                y[targets[k, n, rows[0]]], y[targets[k, n, rows[1]]] = a, b
                y[targets[k, n, rows[2]]], y[targets[k, n, rows[3]]] = c, d
