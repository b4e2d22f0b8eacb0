"""Kernels for matrices with a 2x2 block, for state and adjoint, in each entry.

Vectors have a row of two values for each dof. A block is stored as a row of four values, in
row-major order. Entries have single precision and vectors double, so each sweep is linear.
"""

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array

BlockRows = tuple[Array, Array, Array]  # CSR row offsets, local columns, and blocks
_Pair = tuple[float, float]


@inline
def _multiply_block(blocks: Array, k: int, u: float, v: float) -> _Pair:
    """Return block ``k`` times the vector ``(u, v)``."""
    return blocks[k, 0] * u + blocks[k, 1] * v, blocks[k, 2] * u + blocks[k, 3] * v


@inline
def _multiply_row(rows: BlockRows, i: int, x: Array) -> _Pair:
    """Return row ``i`` times ``x``. Four independent sums hide the latency of the additions."""
    indptr, indices, blocks = rows
    a = b = c = d = 0.0
    for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):  # unsigned: no wraparound
        j = np.uint32(indices[k])
        a += blocks[k, 0] * x[j, 0]
        b += blocks[k, 1] * x[j, 1]
        c += blocks[k, 2] * x[j, 0]
        d += blocks[k, 3] * x[j, 1]
    return a + b, c + d


@kernel
def compute_residual(rows: BlockRows, b: Array, x: Array, r: Array) -> None:
    """Compute the owned rows of ``r = b - A x``."""
    for i in range(len(b)):
        u, v = _multiply_row(rows, i, x)
        r[i, 0], r[i, 1] = b[i, 0] - u, b[i, 1] - v


@kernel
def sweep_dofs(rows: BlockRows, dofs: Array, inverse: Array, b: Array, x: Array) -> None:
    """Run a Gauss-Seidel sweep over ``dofs``, with the ``inverse`` diagonal block of each row."""
    for i in dofs:
        u, v = _multiply_row(rows, i, x)
        u, v = _multiply_block(inverse, i, b[i, 0] - u, b[i, 1] - v)
        x[i, 0] += u
        x[i, 1] += v


@kernel
def sweep_patches(
    rows: BlockRows,
    updates: Array,
    inverse: Array,
    pressures: Array,
    b: Array,
    y: Array,
    x: Array,
    forward: bool,
) -> None:
    """For each patch ``s``, with the pressure ``i = pressures[s]``, compute in turn::

        d     = inverse[s] (b[i] - rows[s] y)
        x[i] += d
        y    -= updates[s] d

    Args:
        rows: A row for each patch.
        updates: The blocks of a column for each patch, on the pattern of ``rows``.
        b, y, x: Vectors, which may be the same array.
    """
    indptr, indices, _ = rows
    for step in range(len(pressures)):
        s = step if forward else len(pressures) - 1 - step
        i = pressures[s]
        u, v = _multiply_row(rows, s, y)
        u, v = _multiply_block(inverse, s, b[i, 0] - u, b[i, 1] - v)
        x[i, 0] += u
        x[i, 1] += v
        for k in range(np.uint32(indptr[s]), np.uint32(indptr[s + 1])):
            j = np.uint32(indices[k])
            state_change, adjoint_change = _multiply_block(updates, k, u, v)
            y[j, 0] -= state_change
            y[j, 1] -= adjoint_change


@kernel
def solve_patches(
    rows: BlockRows, inverse: Array, patches: BlockRows, z: Array, Z: Array, products: Array
) -> None:
    """Compute ``Z_s = A_s^-1 B_s^T`` and ``B_s Z_s``, by one symmetric Gauss-Seidel step.

    Args:
        rows: The rows of ``A`` at all dofs of the patches, including ghosts.
        inverse: Their inverse diagonal blocks, which are zero at pressures and at fixed dofs.
        patches: The row ``B_s`` of each patch. Its columns are the dofs of ``A_s``.
        z: A work array with a block for each local column of ``rows``; zero on entry and on exit.
        Z: Output: the blocks of the ``Z_s``, on the pattern of ``patches``.
        products: Output, zero on entry: the block ``B_s Z_s`` of each patch.
    """
    (indptr, indices, blocks), (patch_indptr, patch_dofs, B) = rows, patches
    for s in range(len(products)):
        start, end = patch_indptr[s], patch_indptr[s + 1]
        for step in range(2 * (end - start)):
            k = min(start + step, 2 * end - start - 1 - step)
            i = patch_dofs[k]
            a, b, c, d = 1.0 * B[k, 0], 1.0 * B[k, 2], 1.0 * B[k, 1], 1.0 * B[k, 3]
            for m in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                j = np.uint32(indices[m])
                a -= blocks[m, 0] * z[j, 0] + blocks[m, 1] * z[j, 2]
                b -= blocks[m, 0] * z[j, 1] + blocks[m, 1] * z[j, 3]
                c -= blocks[m, 2] * z[j, 0] + blocks[m, 3] * z[j, 2]
                d -= blocks[m, 2] * z[j, 1] + blocks[m, 3] * z[j, 3]
            a, c = _multiply_block(inverse, i, a, c)
            b, d = _multiply_block(inverse, i, b, d)
            z[i, 0] += a
            z[i, 1] += b
            z[i, 2] += c
            z[i, 3] += d
        for k in range(start, end):
            i = patch_dofs[k]
            for column in range(2):
                u, v = _multiply_block(B, k, z[i, column], z[i, 2 + column])
                products[s, column] += u
                products[s, 2 + column] += v
            for entry in range(4):
                Z[k, entry], z[i, entry] = z[i, entry], 0.0
