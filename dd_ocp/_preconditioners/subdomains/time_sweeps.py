"""The kernels of :class:`BlockTridiagonalSolver`.

A pivot's inverse is ``diag(scales) inverse diag(scales)``. ``L`` is the block below the diagonal,
as COO arrays. ``entries`` is a :class:`StepEntries` as a plain tuple.
"""

from typing import NamedTuple

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array

_EQUILIBRATION_SWEEPS = 4  # each halves the orders of magnitude between the rows
# For this many steps after a pivot, the tolerance is larger by this factor. An error there has few
# steps to accumulate, and pivots that close together would take most of the memory.
_SHORT_REUSE_STEPS, _SHORT_REUSE_FACTOR = 8, 3.0

type _Arrays = tuple[Array, ...]
type _Span = tuple[int, int]  # a range, in place of a slice, whose reference counting is slow


class Factors(NamedTuple):
    """The pivots of consecutive subdomains.

    Attributes:
        unknown_offsets: The offset of each subdomain among the unknowns of one step.
        pivot_indices: The pivot of each step of each subdomain.
        inverse_offsets: The offset of each pivot in ``inverses``.
        scale_offsets: Its offset in ``scales``.
        entry_offsets: The offset of its ``L`` in ``rows``, ``columns`` and ``values``.
    """

    unknown_offsets: Array
    pivot_indices: Array
    inverse_offsets: Array
    scale_offsets: Array
    entry_offsets: Array
    inverses: Array
    scales: Array
    rows: Array
    columns: Array
    values: Array


@kernel
def assemble_step(entries: _Arrays, subdomain: int, step: int, A: Array, L: Array) -> None:
    """Add a step's blocks to ``A`` and ``L``. Step 0 has no ``L``, and gets that of step 1."""
    bounds, rows, columns, starts, values, weights, strides, time_offsets = entries
    for t in range(len(bounds)):
        n, target = max(step, -time_offsets[t]), L if time_offsets[t] else A
        weight, position = weights[t, n], strides[t] * (n + time_offsets[t])
        for e in range(bounds[t, subdomain], bounds[t, subdomain + 1]):
            target[rows[e], columns[e]] += weight * values[starts[e] + position]


@kernel
def list_entries(L: Array) -> tuple[Array, Array, Array]:
    """Return the COO arrays of a dense matrix, diagonal by diagonal.

    Consecutive entries then update different values of a product, and do not wait for each other.
    """
    size = len(L)
    ends = np.zeros(2 * size + 1, np.int64)
    for i in range(size):
        for j in range(size):
            ends[np.uint64(size + j - i + 1)] += L[i, j] != 0
    for diagonal in range(2 * size):
        ends[diagonal + 1] += ends[diagonal]
    count = ends[2 * size]
    rows, columns, values = np.empty(count, np.uint16), np.empty(count, np.uint16), np.empty(count)
    for i in range(size):
        for j in range(size):
            if L[i, j] != 0:
                e = ends[size + j - i]
                rows[e], columns[e], values[e], ends[size + j - i] = i, j, L[i, j], e + 1
    return rows, columns, values


@kernel
def compute_congruence(
    rows: Array, columns: Array, values: Array, inverse: Array, scales: Array
) -> Array:
    """Return ``L S^-1 L^T``."""
    size = len(scales)
    product, out = np.zeros((size, size)), np.zeros((size, size))
    for e in range(len(rows)):
        weight = values[e] * scales[columns[e]]
        for j in range(size):
            product[rows[e], j] += weight * inverse[columns[e], j]
    for i in range(size):
        for j in range(i):
            product[i, j], product[j, i] = product[j, i], product[i, j]
    for e in range(len(rows)):
        weight = values[e] * scales[columns[e]]
        for j in range(size):
            out[rows[e], j] += weight * product[columns[e], j]
    return out


@kernel
def equilibrate_pivot(S: Array, is_fixed: Array, step: int) -> Array:
    """Scale the symmetric ``S`` in place to rows with 1-norms of about 1, and return the scales.

    The unknowns in ``is_fixed[:, step]`` get the rows and columns of the identity, and the scale 0.
    Source: Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices".
    """
    size = len(S)
    scales, norms = np.empty(size), np.zeros(size)
    for i in range(size):
        scales[i] = 0.0 if is_fixed[i, step] else 1.0
    for _ in range(_EQUILIBRATION_SWEEPS):
        for i in range(size):
            scale = scales[i]
            for j in range(size):
                norms[j] += scale * abs(S[i, j])
        for i in range(size):
            scales[i], norms[i] = np.sqrt(scales[i] / (norms[i] if norms[i] else 1.0)), 0.0
    for i in range(size):
        scale = scales[i]
        for j in range(size):
            S[i, j] *= scale * scales[j]
        S[i, i] += is_fixed[i, step]
    return scales


@inline
def _subtract_product(
    rows: Array, columns: Array, values: Array, span: _Span, x: Array, k: int, out: Array
) -> None:
    """Subtract from ``out`` the product of the COO entries in ``span`` with ``x[k]``."""
    for e in range(np.uint64(span[0]), np.uint64(span[1])):
        out[rows[e]] -= values[e] * x[np.uint64(k), columns[e]]


@inline
def _apply_inverse(
    inverses: Array, start: int, scales: Array, span: _Span, x: Array, out: Array, rows: Array
) -> None:
    """Set ``out`` to ``S^-1 x``. It adds four rows in each pass, and skips the zeros of ``x``.

    Args:
        inverses: A flat array with the symmetric ``inverse`` from ``start`` on.
        scales: An array with the scales in ``span``.
        x: The input, which is overwritten.
        rows: A workspace of unsigned integers.
    """
    first, size, count = np.uint64(span[0]), np.uint64(span[1] - span[0]), 0
    for i in range(size):
        out[i], value = 0.0, scales[first + i] * x[i]
        x[np.uint64(count)], rows[np.uint64(count)] = value, np.uint64(start) + i * size
        count += value != 0
    for k in range(count, count + 3):
        x[k], rows[k] = 0.0, start
    for k in range(0, count, 4):
        a, b, c, d = x[k], x[k + 1], x[k + 2], x[k + 3]
        p, q, r, s = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for j in range(size):
            total = out[j] + a * inverses[p + j] + b * inverses[q + j]
            out[j] = total + c * inverses[r + j] + d * inverses[s + j]
    for i in range(size):
        out[i] *= scales[first + i]


@kernel
def find_reuse_limit(
    entries: _Arrays,
    settings: tuple[int, int, float],
    pivot: _Arrays,
    defect: Array,
    is_fixed: Array,
    probes: Array,
) -> int:
    """Return the first step that needs another pivot, or the number of steps.

    A pivot that is reused replaces each ``A_n`` by ``S + L S^-1 L^T``, and each ``L_n`` by ``L``.
    Both sweeps are applied to the product of those differences with a random vector, and so
    estimate the error of a solution, as it accumulates over the steps. The second sweep also runs
    forward here, which amplifies a persistent error equally.

    Args:
        entries: The entries of a batch of subdomains.
        settings: The subdomain, the pivot's step, and the tolerance on the error.
        pivot: Its ``inverse`` and ``scales``, and the COO arrays of ``L``.
        defect: ``S + L S^-1 L^T`` minus the ``A_n`` of the pivot's step.
        is_fixed: The mask of the fixed unknowns, with a column for each step.
        probes: The random vector, with a column for the even steps and one for the odd steps.
    """
    bounds, entry_rows, entry_columns, starts, entry_values, weights, strides, offsets = entries
    (subdomain, step, tolerance), (inverse, scales, rows, columns, values) = settings, pivot
    (size, step_count), inverses = is_fixed.shape, inverse.reshape(-1)
    x, defects, errors = np.empty((2, size)), np.zeros((2, size)), np.zeros((2, size))
    forward_error, error, span = errors[0], errors[1], (0, len(rows))
    residual, workspace = np.empty(size + 3), np.empty(size + 3, np.uint64)
    for parity in range(2):
        for i in range(size):
            x[parity, i] = scales[i] * probes[i, parity]
        for i in range(size):
            for j in range(size):
                defects[parity, j] += defect[i, j] * x[parity, i]
    for n in range(step + 1, step_count):
        for i in range(size):
            if is_fixed[i, n] != is_fixed[i, step]:
                return n
            residual[i] = defects[n % 2, i]
        for t in range(len(bounds)):
            m, source = max(step, -offsets[t]), x[(n + offsets[t]) % 2]
            if not strides[t] and weights[t, n] == weights[t, m]:
                continue
            for e in range(bounds[t, subdomain], bounds[t, subdomain + 1]):
                start, i, j = starts[e] + strides[t] * offsets[t], entry_rows[e], entry_columns[e]
                difference = weights[t, m] * entry_values[start + strides[t] * m]
                difference -= weights[t, n] * entry_values[start + strides[t] * n]
                residual[i] += difference * source[j]
                if offsets[t]:
                    residual[j] += difference * source[i]
        _subtract_product(rows, columns, values, span, errors, 0, residual)
        _apply_inverse(inverses, 0, scales, (0, size), residual, forward_error, workspace)
        for i in range(size):
            residual[i] = 0.0
        _subtract_product(columns, rows, values, span, errors, 1, residual)
        _apply_inverse(inverses, 0, scales, (0, size), residual, error, workspace)
        limit = tolerance * (_SHORT_REUSE_FACTOR if n - step < _SHORT_REUSE_STEPS else 1.0)
        for i in range(size):
            error[i] += forward_error[i]
            if not abs(error[i]) <= limit * scales[i]:
                return n
    return step_count


@kernel
def solve_subdomains(factors: _Arrays, node_size: int, x: Array) -> None:
    """Apply ``z_n = S_n^-1 (r_n - L_n z_(n-1))``, then ``x_n = z_n - S_n^-1 L_(n+1)^T x_(n+1)``.

    Args:
        factors: A :class:`Factors` as a plain tuple.
        node_size: The number of unknowns of a spatial node at one step.
        x: The right-hand side ``r``, indexed by node, step and field. It becomes the solution.
    """
    unknown_offsets, pivot_indices, inverse_offsets, scale_offsets, entry_offsets = factors[:5]
    inverses, scales, rows, columns, values = factors[5:]
    subdomain_count, max_size = len(unknown_offsets) - 1, 0
    step_count = len(pivot_indices) // subdomain_count
    for s in range(subdomain_count):
        max_size = max(max_size, unknown_offsets[s + 1] - unknown_offsets[s])
    z, correction = np.empty((step_count, max_size)), np.empty(max_size)
    residual, workspace = np.empty(max_size + 3), np.empty(max_size + 3, np.uint64)
    for s in range(subdomain_count):
        size, pivots = unknown_offsets[s + 1] - unknown_offsets[s], pivot_indices[s * step_count :]
        lines = x[unknown_offsets[s] * step_count :]
        for i in range(size):
            start = np.uint64((i - i % node_size) * step_count + i % node_size)
            for n in range(step_count):
                z[n, i] = lines[start + np.uint64(n * node_size)]
        for sweep_step in range(2 * step_count - 1):
            is_forward = sweep_step < step_count
            n = sweep_step if is_forward else 2 * step_count - 2 - sweep_step
            p = pivots[n]
            for i in range(size):
                residual[i] = z[n, i] if is_forward else 0.0
            if not is_forward:
                span = entry_offsets[pivots[n + 1]], entry_offsets[pivots[n + 1] + 1]
                _subtract_product(columns, rows, values, span, z, n + 1, residual)
            elif n:
                span = entry_offsets[p], entry_offsets[p + 1]
                _subtract_product(rows, columns, values, span, z, n - 1, residual)
            span = scale_offsets[p], scale_offsets[p + 1]
            _apply_inverse(
                inverses, inverse_offsets[p], scales, span, residual, correction, workspace
            )
            for i in range(size):
                z[n, i] = correction[i] if is_forward else z[n, i] + correction[i]
        for i in range(size):
            start = np.uint64((i - i % node_size) * step_count + i % node_size)
            for n in range(step_count):
                lines[start + np.uint64(n * node_size)] = z[n, i]
