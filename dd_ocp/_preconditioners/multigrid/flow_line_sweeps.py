"""Kernels for a flow in time, which process all steps of a dof together in single precision.

Vectors have the axes (dof, state or adjoint, step). The last axis is padded with zeros to a
multiple of ``LANE_COUNT``. This module imports Numba, so it is imported on first use.
"""

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array
from dd_ocp._base.simd import LANE_COUNT, broadcast_scalar, load_vector, store_vector

# The arrays of ``PairedLineMatrix``: its spatial terms, its bands in time, and a workspace.
LineRows = tuple[tuple[Array, ...], tuple[Array, ...], Array]
_CsrArrays = tuple[Array, Array, Array]  # row offsets, local columns, and values


@inline
def _subtract_row(rows: LineRows, i: int, x: Array, out: Array) -> None:
    """Subtract the row of dof ``i`` of ``A x`` from ``out``, whose rows are the bands' targets."""
    (indptr, indices, values, data_rows, data, is_varying), bands, sums = rows
    band_offsets, sources, starts, targets, weights = bands
    width = x.shape[2]
    padding = (sums.shape[1] - width) // 2
    for m in range(len(indptr)):
        entries = range(np.uint32(indptr[m, i]), np.uint32(indptr[m, i + 1]))
        if indptr[m, i] == indptr[m, i + 1]:
            continue
        for n in range(0, width, LANE_COUNT):
            state = adjoint = broadcast_scalar(0.0)
            if is_varying[m]:
                for k in entries:
                    entry = load_vector(data, (data_rows[k], n))
                    state = state + entry * load_vector(x, (indices[k], 0, n))
                    adjoint = adjoint + entry * load_vector(x, (indices[k], 1, n))
            else:
                for k in entries:
                    entry = broadcast_scalar(values[k])
                    state = state + entry * load_vector(x, (indices[k], 0, n))
                    adjoint = adjoint + entry * load_vector(x, (indices[k], 1, n))
            store_vector(sums, (0, padding + n), state)
            store_vector(sums, (1, padding + n), adjoint)
        for band in range(np.uint32(band_offsets[m]), np.uint32(band_offsets[m + 1])):
            source, start, target = sources[band], starts[band], targets[band]
            for n in range(0, width, LANE_COUNT):
                term = load_vector(weights, (band, n)) * load_vector(sums, (source, start + n))
                store_vector(out, (target, n), load_vector(out, (target, n)) - term)


@inline
def _compute_row_residual(rows: LineRows, i: int, b: Array, x: Array, r: Array) -> None:
    for a in range(2):
        for n in range(0, x.shape[2], LANE_COUNT):
            store_vector(r, (a, n), load_vector(b, (i, a, n)))
    _subtract_row(rows, i, x, r)


@kernel
def compute_residual(rows: LineRows, b: Array, x: Array, r: Array) -> None:
    """Compute the owned rows of ``r = b - A x``."""
    for i in range(len(b)):
        _compute_row_residual(rows, i, b, x, r[i])


@kernel
def compute_neighbor_maxima(indptr: Array, indices: Array, values: Array, out: Array) -> None:
    """Raise each row of ``out`` to the ``values`` at the columns of that row in any term."""
    for m in range(len(indptr)):
        for i in range(len(out)):
            for k in range(indptr[m, i], indptr[m, i + 1]):
                line, maxima = values[indices[k]], out[i]
                for n in range(len(maxima)):
                    maxima[n] = line[n] if line[n] > maxima[n] else maxima[n]


@kernel
def factorise_lines(diagonals: tuple[Array, ...], is_free: Array, factors: Array) -> None:
    """Factorise each dof's block tridiagonal matrix, whose step ``n`` has the rows::

        m y_n + k p_n + l' p_(n+1)        l y_(n-1) + k y_n + c p_n

    Args:
        diagonals: ``m``, ``k``, ``c`` and ``l``, each by dof and step.
        is_free: The mask of the unknowns to solve for, with the axes of a vector.
        factors: Output: by dof, the three entries of each pivot's inverse and ``l``, by step.
    """
    for i in range(len(is_free)):
        yy = 0.0
        for n in range(is_free.shape[2]):
            has_state, has_adjoint = is_free[i, 0, n], is_free[i, 1, n]
            subdiagonal = diagonals[3][i, n]
            m = diagonals[0][i, n] if has_state else 1.0
            k = diagonals[1][i, n] if has_state and has_adjoint else 0.0
            c = diagonals[2][i, n] - subdiagonal * subdiagonal * yy if has_adjoint else 1.0
            determinant = m * c - k * k
            inverse = 1 / determinant if determinant else 0.0
            yy = c * inverse if has_state else 0.0
            factors[i, 0, n], factors[i, 1, n] = yy, -k * inverse
            factors[i, 2, n], factors[i, 3, n] = m * inverse if has_adjoint else 0.0, subdiagonal


@kernel
def sweep_lines(
    rows: LineRows, dofs: Array, factors: Array, step_count: int, b: Array, x: Array
) -> None:
    """Run a Gauss-Seidel sweep over ``dofs``, with the ``factors`` of :func:`factorise_lines`."""
    r, zero = np.empty((2, x.shape[2]), np.float32), np.float32(0)
    for i in dofs:
        _compute_row_residual(rows, i, b, x, r)
        # Each recurrence has only one product with the previous step on its critical path.
        y = zero
        for step in range(step_count):
            n = np.uint32(step)
            yy, yp, subdiagonal = factors[i, 0, n], factors[i, 1, n], factors[i, 3, n]
            uncoupled = yy * r[0, n] + yp * r[1, n]
            r[1, n] -= subdiagonal * y
            y = uncoupled - (yp * subdiagonal) * y
        p = subdiagonal = zero
        for step in range(step_count):
            n = np.uint32(step_count - 1 - step)
            yy, yp, pp = factors[i, 0, n], factors[i, 1, n], factors[i, 2, n]
            x[i, 0, n] += yy * (r[0, n] - subdiagonal * p) + yp * r[1, n]
            p = (yp * r[0, n] + pp * r[1, n]) - (yp * subdiagonal) * p
            x[i, 1, n] += p
            subdiagonal = factors[i, 3, n]


@inline
def _add_patch_velocities(patches: _CsrArrays, s: int, inverses: Array, q: Array, x: Array) -> None:
    """Compute ``x += Z_s q``, for ``q`` with one vector of padding at each end."""
    indptr, indices, weights = patches
    for n in range(0, x.shape[2], LANE_COUNT):
        u, v = load_vector(q, (0, LANE_COUNT + n)), load_vector(q, (1, LANE_COUNT + n))
        for k in range(np.uint32(indptr[s]), np.uint32(indptr[s + 1])):
            j, weight = indices[k], broadcast_scalar(weights[k])
            yp = load_vector(inverses, (j, 1, n))
            state = load_vector(inverses, (j, 0, n)) * u + yp * v
            adjoint = yp * u + load_vector(inverses, (j, 2, n)) * v
            store_vector(x, (j, 0, n), load_vector(x, (j, 0, n)) + weight * state)
            store_vector(x, (j, 1, n), load_vector(x, (j, 1, n)) + weight * adjoint)


@kernel
def sweep_patches(
    rows: LineRows,
    patches: _CsrArrays,
    pressures: Array,
    inverses: Array,
    solvers: Array,
    b: Array,
    x: Array,
    forward: bool,
) -> None:
    """For each patch ``s``, with the pressure ``i = pressures[s]``, compute in turn::

        q     = solvers[s, 3] (b - A x)[i]
        x    += Z_s q
        x[i] += solvers[s, 0] q_(n-1) + solvers[s, 1] q_n + solvers[s, 2] q_(n+1)

    ``Z_s`` has, at each dof of the row ``s`` of ``patches``, that entry times the dof's
    symmetric 2x2 block in ``inverses``. Each of ``solvers`` is a 2x2 block by step.
    """
    width = x.shape[2]
    r, q = np.empty((2, width), np.float32), np.zeros((2, width + 2 * LANE_COUNT), np.float32)
    for count in range(len(pressures)):
        s = count if forward else len(pressures) - 1 - count
        i = pressures[s]
        _compute_row_residual(rows, i, b, x, r)
        for a in range(2):
            for n in range(0, width, LANE_COUNT):
                total = load_vector(solvers, (s, 3, a, 0, n)) * load_vector(r, (0, n))
                total = total + load_vector(solvers, (s, 3, a, 1, n)) * load_vector(r, (1, n))
                store_vector(q, (a, LANE_COUNT + n), total)
        _add_patch_velocities(patches, s, inverses, q, x)
        for a in range(2):
            for n in range(0, width, LANE_COUNT):
                total = load_vector(x, (i, a, n))
                for band in range(3):
                    for c in range(2):
                        shifted = load_vector(q, (c, LANE_COUNT + n + band - 1))
                        total = total + load_vector(solvers, (s, band, a, c, n)) * shifted
                store_vector(x, (i, a, n), total)


@kernel
def project_patches(
    rows: LineRows, patches: _CsrArrays, pressures: Array, inverses: Array, z: Array, out: Array
) -> None:
    """Compute this rank's part of each patch's Galerkin matrices, for :func:`sweep_patches`.

    Args:
        rows: The matrix, with the target ``2 * (offset + 1) + a`` for a band in time with an offset
            from -1 to 1 in the state's or the adjoint's row ``a``, and 6 for any other band.
        patches, pressures, inverses: As for the sweep, but with the patches of ghost pressures.
        z: A work vector; zero on entry and on exit.
        out: Zero on entry. By patch, the three bands of ``-Z_s^T A Z_s``, and the main one of the
            pressure's row of ``-A Z_s``.
    """
    (indptr, indices, weights), width = patches, z.shape[2]
    owned_count, zero = rows[0][0].shape[1] - 1, broadcast_scalar(0.0)
    product = np.zeros((7, width), np.float32)
    units = np.zeros((2, 2, width + 2 * LANE_COUNT), np.float32)
    for n in range(units.shape[2]):
        units[0, 0, n] = units[1, 1, n] = 1
    for s in range(len(pressures)):
        for c in range(2):
            _add_patch_velocities(patches, s, inverses, units[c], z)
            for k in range(indptr[s], indptr[s + 1] + 1):
                is_pressure = k == indptr[s + 1]
                i = pressures[s] if is_pressure else indices[k]
                if i >= owned_count:
                    continue
                _subtract_row(rows, i, z, product)
                for n in range(0, width, LANE_COUNT):
                    for band in range(3):
                        u = load_vector(product, (2 * band, n))
                        v = load_vector(product, (2 * band + 1, n))
                        store_vector(product, (2 * band, n), zero)
                        store_vector(product, (2 * band + 1, n), zero)
                        if is_pressure and band == 1:
                            store_vector(out, (s, 3, 0, c, n), u)
                            store_vector(out, (s, 3, 1, c, n), v)
                        for a in range(0 if is_pressure else 2):
                            term = load_vector(inverses, (i, a, n)) * u
                            term = term + load_vector(inverses, (i, a + 1, n)) * v
                            total = load_vector(out, (s, band, a, c, n))
                            total = total + broadcast_scalar(weights[k]) * term
                            store_vector(out, (s, band, a, c, n), total)
            for k in range(indptr[s], indptr[s + 1]):
                for n in range(0, width, LANE_COUNT):
                    store_vector(z, (indices[k], 0, n), zero)
                    store_vector(z, (indices[k], 1, n), zero)
