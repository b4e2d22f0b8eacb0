"""The product with one term of a space-time matrix. This module imports Numba, on first use."""

import numpy as np

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._base.simd import (
    DOUBLE_COUNT,
    DOUBLE_SIZE,
    broadcast_double,
    get_address,
    load_padded_doubles,
    store_doubles,
)


@kernel
def add_term_product(
    A: tuple[Array, Array, Array, Array],
    theta: tuple[Array, Array],
    x: Array,
    ghosts: Array,
    out: Array,
) -> None:
    """Compute ``out += (A x) Theta^T``, for a spatial matrix ``A`` that may vary with the step.

    Args:
        A: The CSR row offsets and column indices, each entry's row of values, and those rows. For
            a constant matrix the third is empty, and each entry has a row with one value.
        theta: The offsets of the diagonals, and their values by column, as in SciPy's DIA format.
            The values of a varying matrix start in the first column of the first diagonal.
        x: The input, with a contiguous row for each owned column of ``A``.
        ghosts: The rows of the input at the ghost columns.
        out: The output, which may be strided.
    """
    (indptr, indices, data_rows, data), (offsets, diagonals) = A, theta
    width, value_count, sums = x.shape[1], data.shape[1], np.empty(x.shape[1] + DOUBLE_COUNT)
    owned_lines, stride = get_address(x), DOUBLE_SIZE * width
    ghost_lines = get_address(ghosts) - stride * len(x)
    for i in range(len(indptr) - 1):
        is_empty = True
        for q in range(0, width, DOUBLE_COUNT):
            total = broadcast_double(0.0)
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                if len(data_rows):
                    address = get_address(data) + DOUBLE_SIZE * value_count * data_rows[k]
                    entry = load_padded_doubles(address, q - max(offsets[0], 0), value_count)
                elif data[k, 0]:
                    entry = broadcast_double(data[k, 0])
                else:
                    continue
                j, is_empty = np.int64(indices[k]), False
                line = (owned_lines if j < len(x) else ghost_lines) + stride * j
                total = total + entry * load_padded_doubles(line, q, width)
            if is_empty:
                break
            store_doubles(get_address(sums), q, total)
        for m in range(0 if is_empty else len(offsets)):
            offset = offsets[m]
            start, end = max(offset, 0), min(width, diagonals.shape[1], out.shape[1] + offset)
            for n in range(np.uint64(start), np.uint64(max(start, end))):
                out[i, n - np.uint64(offset)] += diagonals[m, n] * sums[n]
