"""Kernels for the terms of a space-time matrix. Their inner loops run over the time steps."""

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array

CsrArrays = tuple[Array, Array, Array]  # row offsets, column indices, and values or data rows


def as_read_only(array: Array) -> Array:
    """Return a read-only view, like PETSc's arrays, so that one compiled signature serves all."""
    view = array.view()
    view.flags.writeable = False
    return view


@kernel
def add_varying_row_norms(
    indptr: Array, data_rows: Array, data: Array, weight: float, row_step: int, out: Array
) -> None:
    """Add ``weight`` times a varying term's row norms to ``out``, from the step ``row_step`` on."""
    for i in range(len(indptr) - 1):
        target = out[i, row_step:]
        for k in range(indptr[i], indptr[i + 1]):
            values = data[data_rows[k]]
            for n in range(len(values)):
                target[n] += weight * abs(values[n])


@inline
def _add_multiple(target: Array, weight: float, source: Array) -> None:
    for n in range(len(target)):
        target[n] += weight * source[n]


@kernel
def project_varying_rows(
    R: CsrArrays,
    A: CsrArrays,
    data: Array,
    P: CsrArrays,
    graph: CsrArrays,
    column_count: int,
    out: Array,
) -> None:
    """Add ``R A P`` at each position to ``out``, row by row: first ``R A``, then its product.

    Args:
        R: CSR row offsets, column indices and values, as is ``P``.
        A: The CSR row offsets and column indices, and each entry's row in ``data``.
        data: The values of ``A``.
        graph: A CSR matrix with an entry wherever the product has a nonzero one.
        column_count: The number of columns of ``P``.
        out: The values on the pattern of ``graph``.
    """
    (r_ptr, r_col, r_val), (a_ptr, a_col, data_rows), (p_ptr, p_col, p_val) = R, A, P
    fine_count = len(p_ptr) - 1
    slots, touched = np.full(fine_count, -1, np.int32), np.empty(fine_count, np.int32)
    output_index = np.empty(column_count, np.int32)
    sums = np.empty((fine_count, data.shape[1]))  # only the first rows are touched, and use memory
    for row in range(len(r_ptr) - 1):
        count = 0
        for r in range(r_ptr[row], r_ptr[row + 1]):
            i = r_col[r]
            for k in range(a_ptr[i], a_ptr[i + 1] if r_val[r] != 0 else 0):
                j = a_col[k]
                if slots[j] < 0:
                    slots[j], touched[count] = count, j
                    for n in range(data.shape[1]):
                        sums[count, n] = 0.0
                    count += 1
                _add_multiple(sums[slots[j]], r_val[r], data[data_rows[k]])
        for k in range(graph[0][row], graph[0][row + 1]):
            output_index[graph[1][k]] = k
        for slot in range(count):
            j = touched[slot]
            for k in range(p_ptr[j], p_ptr[j + 1]):
                if p_val[k] != 0:
                    _add_multiple(out[output_index[p_col[k]]], p_val[k], sums[slot])
            slots[j] = -1
