"""The kernels of ``TimeLineOperator``. It imports this module, and so Numba, on first use."""

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array
from dd_ocp._base.simd import (
    DOUBLE_COUNT,
    DOUBLE_SIZE,
    broadcast_double,
    get_address,
    load_doubles,
    load_padded_doubles,
    load_repeated_doubles,
    store_doubles,
)

# For each term and dof the offset of its entries; their sorted columns; the values of the constant
# terms' entries, which come first; and for each other entry, the address of its values.
Entries = tuple[Array, Array, Array, Array]
# For each term its first band, and its first column step and its number of values if it varies;
# for each band its shift and its weights, which are padded to whole vectors.
Bands = tuple[Array, Array, Array, Array, Array]
# With the mask of the free dofs, the ghosts' lines, and a workspace that is padded with zeros.
PackedOperator = tuple[Entries, Bands, Array, Array, Array]
_LineFactors = tuple[Array, Array, float]
_SweepMode = tuple[bool, bool]


@inline
def _multiply_row(packed: PackedOperator, row: int, end: int, x: Array, out: Array) -> None:
    """Compute the line ``row`` of ``A x`` in the padded ``out``, with ``x`` zero from ``end`` on.

    Each term's spatial row is summed over the neighbours' lines, and the sum is then shifted and
    weighted for each of the term's bands.
    """
    (offsets, columns, values, addresses), bands, _, ghosts, workspace = packed
    band_offsets, column_steps, value_counts, shifts, weights = bands
    owned_count, width, padded_width = len(x), x.shape[1], weights.shape[1]
    stride, target = DOUBLE_SIZE * width, get_address(out)
    owned_lines, ghost_lines = get_address(x), get_address(ghosts) - stride * owned_count
    sums = get_address(workspace) + DOUBLE_SIZE * ((len(workspace) - padded_width) // 2)
    for q in range(0, padded_width, DOUBLE_COUNT):
        store_doubles(target, q, broadcast_double(0.0))
    for term in range(len(offsets)):
        start, stop = offsets[term, row], offsets[term, row + 1]
        while stop > start and columns[stop - 1] >= end:
            stop -= 1
        if start == stop:
            continue
        value_count, column_step = value_counts[term], column_steps[term]
        for q in range(0, padded_width, DOUBLE_COUNT):
            total = broadcast_double(0.0)
            for k in range(np.uint64(start), np.uint64(stop)):
                j = np.int64(columns[k])
                line = (owned_lines if j < owned_count else ghost_lines) + stride * j
                if value_count:
                    address = addresses[k - np.uint64(len(values))]
                    entry = load_repeated_doubles(address, (q >> 1) - column_step, value_count)
                else:
                    entry = broadcast_double(values[k])
                total = total + entry * load_padded_doubles(line, q, width)
            store_doubles(sums, q, total)
        for band in range(band_offsets[term], band_offsets[term + 1]):
            band_weights, shift = get_address(weights[band]), shifts[band]
            for q in range(0, padded_width, DOUBLE_COUNT):
                product = load_doubles(band_weights, q) * load_doubles(sums, q + shift)
                store_doubles(target, q, load_doubles(target, q) + product)


@kernel
def multiply_lines(packed: PackedOperator, b: Array, x: Array, start: int, y: Array) -> None:
    """Set ``y`` to the lines of ``A x`` from ``start`` on, and to zero at the fixed dofs.

    Unless ``b`` is empty, the lines are those of ``b - A x``.
    """
    free, product = packed[2], np.empty(packed[1][4].shape[1])
    for i in range(len(y)):
        line = y[i]
        if not free[start + i]:
            for q in range(len(line)):
                line[q] = 0.0
            continue
        _multiply_row(packed, start + i, len(x) + len(packed[3]), x, product)
        if len(b):
            rhs = b[start + i]
            for q in range(len(line)):
                line[q] = rhs[q] - product[q]
        else:
            for q in range(len(line)):
                line[q] = product[q]


@kernel
def relax_lines(
    packed: PackedOperator, line_factors: _LineFactors, mode: _SweepMode, b: Array, x: Array
) -> None:
    """Run one block Gauss-Seidel sweep over the nodes of ``A x = b``.

    Args:
        packed: The matrix and its work arrays.
        line_factors: The distinct factors, each node's index there, and the scale of its matrix.
        mode: Whether to sweep in ascending order, and whether that starts from zero.
        b: The right-hand side, with a line for each owned dof.
        x: The solution, which is updated in place.
    """
    size = len(x) // max(len(line_factors[1]), 1)
    residuals = np.empty((size, packed[1][4].shape[1]))
    workspace = np.empty(size * (x.shape[1] + 2))
    _relax_nodes(packed, line_factors, mode, b, x, residuals, workspace)


@inline
def _relax_nodes(
    packed: PackedOperator,
    line_factors: _LineFactors,
    mode: _SweepMode,
    b: Array,
    x: Array,
    residuals: Array,
    workspace: Array,
) -> None:
    """Run :func:`relax_lines`, with a padded line in ``residuals`` for each dof of a node."""
    free, size, width = packed[2], len(residuals), x.shape[1]
    (factors, indices, scale), (forward, from_zero) = line_factors, mode
    for count in range(len(indices)):
        node = count if forward else len(indices) - 1 - count
        first_row, is_node_free = node * size, False
        for c in range(size):
            row, r = first_row + c, residuals[c]
            x_line, b_line = x[row], b[row]
            for q in range(width if from_zero else 0):
                x_line[q] = 0.0
            if free[row]:
                _multiply_row(
                    packed, row, first_row if from_zero else len(x) + len(packed[3]), x, r
                )
                for q in range(width):
                    r[q] = scale * (b_line[q] - r[q])
                is_node_free = True
            else:
                for q in range(width):
                    r[q] = 0.0
        node_factors = factors[indices[node]]
        if is_node_free and size == 1:
            _solve_scalar_line(node_factors, residuals[0], x[node], workspace)
        elif is_node_free:
            _solve_node_lines(node_factors, residuals, x[first_row : first_row + size], workspace)


@inline
def _solve_scalar_line(factors: Array, r: Array, x: Array, previous_states: Array) -> None:
    """Add the solution for the residual ``r`` to ``x``, at a node with one dof.

    Each recurrence has only one product with the previous step on its critical path.
    """
    yy, yp, pp, subdiagonal = factors[0], factors[1], factors[2], factors[3]
    y, steps = 0.0, factors.shape[1]
    for n in range(steps):
        previous_states[n] = y
        y = (yy[n] * r[2 * n] + yp[n] * r[2 * n + 1]) - (np.float64(yp[n]) * subdiagonal[n]) * y
    p, next_subdiagonal = 0.0, 0.0
    for reverse_step in range(steps):
        m = np.uint64(steps - 1 - reverse_step)
        u, v = r[m + m], r[m + m + np.uint64(1)] - subdiagonal[m] * previous_states[m]
        x[m + m] += yy[m] * (u - next_subdiagonal * p) + yp[m] * v
        p = (yp[m] * u + pp[m] * v) - (yp[m] * next_subdiagonal) * p
        next_subdiagonal = np.float64(subdiagonal[m])
        x[m + m + np.uint64(1)] += p


@inline
def _compute_dot(row: Array, start: int, stride: int, vector: Array, count: int) -> float:
    """Return the product of ``row[start::stride]`` and ``vector``, over ``count`` values."""
    total, index = 0.0, np.uint64(start)
    for k in range(np.uint64(count)):
        total += row[index] * vector[k]
        index += np.uint64(stride)
    return total


@inline
def _solve_node_lines(factors: Array, r: Array, x: Array, workspace: Array) -> None:
    """Add the solution for the residuals ``r`` to ``x``, with a line for each dof of a node."""
    size, steps = len(x), len(factors)
    order, subdiagonal_start = 2 * size, 4 * size * size
    solution = workspace[order * steps :]  # the states and then the adjoints, at one step
    for n in range(steps):
        rhs, step_factors = workspace[order * n :], factors[n]
        for c in range(size):
            rhs[c], rhs[size + c] = r[c, 2 * n], r[c, 2 * n + 1]
            if n:
                rhs[size + c] -= _compute_dot(
                    step_factors, subdiagonal_start + c * size, 1, solution, size
                )
        for c in range(size):
            solution[c] = _compute_dot(step_factors, c * order, 1, rhs, order)
    for n in range(steps - 1, -1, -1):
        rhs, step_factors = workspace[order * n :], factors[n]
        for c in range(size if n + 1 < steps else 0):
            rhs[c] -= _compute_dot(
                factors[n + 1], subdiagonal_start + c, size, solution[size:], size
            )
        for c in range(size):
            solution[size + c] = _compute_dot(step_factors, (size + c) * order, 1, rhs, order)
            x[c, 2 * n] += _compute_dot(step_factors, c * order, 1, rhs, order)
            x[c, 2 * n + 1] += solution[size + c]
