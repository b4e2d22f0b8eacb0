"""Gauss-Seidel kernels for the 2x2 blocks of a scalar state and adjoint.

They keep a block in registers, and where the diagonal blocks are ``M`` and ``-M`` they store it as
the pair ``K + iM``. ``benchmarks/multigrid_kernels.py`` compares them with the general kernels.
They can also over-relax, which PETSc's SOR cannot do on blocks.
"""

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.sparse import merge_patterns
from dd_ocp._system.system import BlockSystem

_Rows = tuple[Array, Array, Array]  # row offsets, columns, entries

# Over-relaxation factor in 3D, where Gauss-Seidel smooths less well. On tetrahedra it reduces the
# iteration count from 15 to 13. It gains nothing in 2D, and is worse on a level where the mass
# matrix dominates. Nodes on a rank's interface are excluded: the sweep is partly Jacobi there, and
# would diverge.
_OMEGA = 1.2


class ScalarSweeps:
    """The sweeps of :class:`NodalSweeps` for nodes with one state and one adjoint unknown.

    Args:
        system: The 2x2 system without its penalty.
        penalty_diagonal: The penalty on the state, if there is one.
        scale: The power of two by which the stored entries are divided.
        over_relax: Whether to over-relax where that pays.
    """

    def __init__(
        self, system: BlockSystem, penalty_diagonal: Array | None, scale: float, over_relax: bool
    ) -> None:
        blocks, is_paired = system.get_2x2_blocks(), system.is_paired
        M, _, K, _ = blocks
        pattern, values = merge_patterns([block.matrix for block in blocks])
        size, self._halo = pattern.shape[0], pattern.halo
        free = self._halo.append_ghosts(~system.fields[0].fixed)
        self._scale = scale
        factors = np.array([block.factor for block in blocks]) / scale
        shape = (2,) if is_paired else (2, 2)

        def allocate_rows(row_count: int, entry_count: int) -> _Rows:
            return (
                np.zeros(row_count + 1, np.uint32),
                np.empty(entry_count, np.uint32),
                np.empty((entry_count, *shape), np.float32),
            )

        self._lower = allocate_rows(size, len(pattern.indices))
        self._off_rank = allocate_rows(size, len(pattern.indices))
        self._inverse = np.zeros(
            (size, *(shape if penalty_diagonal is None else (2, 2))), np.float32
        )
        interface_rows = np.empty(size, np.uint32)
        interface_count = _pack_entries(
            pattern.indptr,
            pattern.indices,
            tuple(values),
            factors,
            np.empty(0) if penalty_diagonal is None else penalty_diagonal / scale,
            free,
            self._lower,
            self._off_rank,
            interface_rows,
            self._inverse,
        )
        self._interface_rows = interface_rows[:interface_count]
        self._omega = np.ones(size, np.float32)
        if (
            over_relax
            and is_paired
            and K.entrywise_l1_norm > M.entrywise_l1_norm
            and penalty_diagonal is None
        ):
            self._omega *= _OMEGA
            self._omega[self._interface_rows] = 1
            self._inverse *= self._omega[:, None]
        self._ghosts = np.empty((len(pattern.ghosts), 2))

    def sweep_forward(self, b: Array, x: Array, r: Array) -> None:
        """Run :func:`_sweep_forward` with this level's matrix, overwriting ``x`` and ``r``."""
        _sweep_forward(self._lower, self._inverse, self._omega, self._scale, b, x, r)

    def sweep_backward(self, b: Array, x: Array, r: Array) -> None:
        """Run :func:`_sweep_backward` with this level's matrix, updating ``x`` and ``r``."""
        _sweep_backward(self._lower, self._inverse, self._omega, self._scale, b, x, r)

    def subtract_off_rank(self, x: Array, r: Array) -> None:
        """Compute ``r -= G x``."""
        ghosts = self._halo.scatter_forward(x, self._ghosts)
        _subtract_off_rank(self._off_rank, self._interface_rows, self._scale, ghosts, r)


@inline
def _multiply_block(a: Array, k: int, u: float, v: float) -> tuple[float, float]:
    """Return the 2x2 block ``a[k]`` times ``(u, v)``.

    Args:
        a: Blocks of shape ``(n, 2, 2)``, or pairs ``(c, d)`` of shape ``(n, 2)`` that represent
            ``[[c, d], [d, -c]]``.
    """
    if a.ndim == 2:
        return a[k, 0] * u + a[k, 1] * v, a[k, 1] * u - a[k, 0] * v
    return a[k, 0, 0] * u + a[k, 0, 1] * v, a[k, 1, 0] * u + a[k, 1, 1] * v


@inline
def _multiply_block_transpose(a: Array, k: int, u: float, v: float) -> tuple[float, float]:
    """Return the transpose of ``a[k]`` times ``(u, v)``; see :func:`_multiply_block`."""
    if a.ndim == 2:
        return _multiply_block(a, k, u, v)
    return a[k, 0, 0] * u + a[k, 1, 0] * v, a[k, 0, 1] * u + a[k, 1, 1] * v


@inline
def _store_block(a: Array, k: int, a00: float, a01: float, a10: float, a11: float) -> None:
    """Store a 2x2 block in ``a[k]``, in the layout of :func:`_multiply_block`."""
    if a.ndim == 2:
        a[k, 0], a[k, 1] = a00, a01
    else:
        a[k, 0, 0], a[k, 0, 1], a[k, 1, 0], a[k, 1, 1] = a00, a01, a10, a11


@kernel
def _pack_entries(
    indptr: Array,
    indices: Array,
    values: tuple[Array, ...],
    factors: Array,
    penalty_diagonal: Array,
    free: Array,
    lower: _Rows,
    off_rank: _Rows,
    interface_rows: Array,
    inverse: Array,
) -> int:
    """Split the entries of free nodes into lower triangle, inverse diagonal and off-rank part.

    Returns the number of rows with off-rank entries, which are written to ``interface_rows``.

    Args:
        values: The entries of the blocks (0, 0), (0, 1), (1, 0) and (1, 1), on one CSR pattern.
        factors: The scalar factor of each block.
        penalty_diagonal: Added to the diagonal of block (0, 0); empty if there is no penalty.
        free: The mask of the free nodes, with ghosts.
        lower: Output: the strictly lower triangle.
        off_rank: Output: the entries in ghost columns, with a row for each of ``interface_rows``.
        inverse: Output: the inverse diagonal blocks.
    """
    v00, v01, v10, v11 = values
    f00, f01, f10, f11 = factors[0], factors[1], factors[2], factors[3]
    (l_ptr, l_col, l_val), (o_ptr, o_col, o_val) = lower, off_rank
    size, lower_count, off_rank_count, interface_count = len(inverse), 0, 0, 0
    for i in range(size):
        for k in range(indptr[i], indptr[i + 1] if free[i] else 0):
            j = indices[k]
            if (j <= i or j >= size) and free[j]:
                a00, a01, a10, a11 = f00 * v00[k], f01 * v01[k], f10 * v10[k], f11 * v11[k]
                if j < i:
                    _store_block(l_val, lower_count, a00, a01, a10, a11)
                    l_col[lower_count] = j
                    lower_count += 1
                elif j == i:
                    a00 += penalty_diagonal[i] if len(penalty_diagonal) else 0.0
                    d = 1 / (a00 * a11 - a01 * a01)
                    _store_block(inverse, i, a11 * d, -a01 * d, -a01 * d, a00 * d)
                else:
                    _store_block(o_val, off_rank_count, a00, a01, a10, a11)
                    o_col[off_rank_count] = j - size
                    off_rank_count += 1
        l_ptr[i + 1] = lower_count
        if off_rank_count > o_ptr[interface_count]:
            interface_rows[interface_count], o_ptr[interface_count + 1] = i, off_rank_count
            interface_count += 1
    return interface_count


@inline
def _subtract_lower(lower: _Rows, i: int, u: float, v: float, x: Array) -> tuple[float, float]:
    """Return node ``i``'s right-hand side ``(u, v)`` minus ``(L x)_i``."""
    ptr, col, val = lower
    for k in range(ptr[i], ptr[i + 1]):
        du, dv = _multiply_block(val, k, x[col[k], 0], x[col[k], 1])
        u, v = u - du, v - dv
    return u, v


@inline
def _set_node_and_update_residual(
    lower: _Rows, scale: float, i: int, u: float, v: float, x: Array, r: Array
) -> None:
    """Set ``x_i = (u, v)``, and subtract its contribution to ``scale L^T x`` from ``r``."""
    ptr, col, val = lower
    x[i, 0], x[i, 1] = u, v
    u, v = scale * u, scale * v
    for k in range(ptr[i], ptr[i + 1]):
        du, dv = _multiply_block_transpose(val, k, u, v)
        r[col[k], 0] -= du
        r[col[k], 1] -= dv


@kernel
def _sweep_forward(
    lower: _Rows, inverse: Array, omega: Array, scale: float, b: Array, x: Array, r: Array
) -> None:
    """Run a forward SOR sweep from a zero initial guess.

    Args:
        inverse: The inverse diagonal blocks, times ``omega``.
        omega: The relaxation factor of each node.
        scale: The factor by which the matrix exceeds the stored entries.
        x: Output: the iterate, with shape ``(node_count, 2)``.
        r: Output: the residual, without the off-rank couplings.
    """
    inverse_scale = 1 / scale
    for i in range(len(x)):
        u, v = _subtract_lower(lower, i, inverse_scale * b[i, 0], inverse_scale * b[i, 1], x)
        residual_factor = scale * (1 - omega[i])
        r[i, 0], r[i, 1] = residual_factor * u, residual_factor * v
        u, v = _multiply_block(inverse, i, u, v)
        _set_node_and_update_residual(lower, scale, i, u, v, x, r)


@kernel
def _sweep_backward(
    lower: _Rows, inverse: Array, omega: Array, scale: float, b: Array, x: Array, r: Array
) -> None:
    """Run a backward SOR sweep on ``x``, with the arguments of :func:`_sweep_forward`.

    On entry, ``r`` holds a term that is added to the right-hand side. It is overwritten.
    """
    inverse_scale = 1 / scale
    for step in range(len(x)):
        i = np.uint32(len(x) - 1 - step)
        u, v = _subtract_lower(lower, i, inverse_scale * b[i, 0], inverse_scale * b[i, 1], x)
        # Only r depends on the previous node, so it is added last.
        u, v = _multiply_block(inverse, i, u + inverse_scale * r[i, 0], v + inverse_scale * r[i, 1])
        _set_node_and_update_residual(
            lower, scale, i, u + (1 - omega[i]) * x[i, 0], v + (1 - omega[i]) * x[i, 1], x, r
        )


@kernel
def _subtract_off_rank(
    off_rank: _Rows, interface_rows: Array, scale: float, ghosts: Array, r: Array
) -> None:
    """Subtract ``scale`` times the off-rank entries times ``ghosts`` from ``r``.

    Args:
        interface_rows: The node of each row of ``off_rank``.
    """
    ptr, col, val = off_rank
    for row, i in enumerate(interface_rows):
        for k in range(ptr[row], ptr[row + 1]):
            du, dv = _multiply_block(val, k, ghosts[col[k], 0], ghosts[col[k], 1])
            r[i, 0] -= scale * du
            r[i, 1] -= scale * dv
