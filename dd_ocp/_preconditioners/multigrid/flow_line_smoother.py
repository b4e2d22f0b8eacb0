"""The sweeps of :class:`FlowSmoother` for a flow in time, which relax all steps of a dof together.

A velocity's time line is block tridiagonal, and is solved exactly. A patch's exact ``Z_s`` would be
dense in time. It is replaced by ``D^-1 B_s^T``, where ``D`` has the 2x2 block of each dof and step
for errors that are smooth in time. With the blocks of one step in its place, the sweep diverges at
a control's interface. The patch is solved on the span of that column and the pressure::

    [ T  G^T ] [q ]   [ 0 ]
    [ G  C_s ] [dp] = [r_s]      dv = Z_s q      with T = Z_s^T A_s Z_s and G = B_s Z_s

``G`` is diagonal in time and ``T`` is tridiagonal, so ``q = G^-1 r_s`` and ``dp = -G^-T T q`` need
no recurrence. A nonzero ``C_s`` is eliminated with the main diagonal of ``T``.
"""

from dataclasses import replace

import numpy as np

from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_global_max,
    compute_ownership_ranges,
    is_true_on_any_rank,
)
from dd_ocp._linalg.kronecker import extract_time_diagonal
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.flow_in_time import (
    compute_smooth_diagonal,
    measure_advection,
)
from dd_ocp._preconditioners.multigrid.flow_line_matrix import (
    PairedLineMatrix,
    create_aligned_zeros,
)
from dd_ocp._preconditioners.multigrid.flow_smoother import (
    PATCH_DAMPING,
    FlowSmoother,
    get_field_pairs,
)
from dd_ocp._system.operator import Operator

# The control's strength at a dof is m c / k^2. Below this, its interface needs no damping.
_MIN_STRENGTH = 0.03
_INTERFACE_RATIO = 0.1  # the fall of c to a neighbour; between degree-2 dofs it is 0.2 elsewhere
_SHIFT_FACTOR = 3.0  # times m; without it, boundary control stagnates from alpha = 1e-6
# The factor on the smoothing steps of a level on which the control at its interface, or advection,
# exceeds k. It takes a third to a half of the iterations there, in less time and memory.
_DOMINATED_STEP_FACTOR = 3


class FlowLineSmoother(FlowSmoother):
    """The smoother of a symmetric transient ``level``, in single precision. Collective."""

    def __init__(self, level: Operator, steps: int) -> None:
        from dd_ocp._preconditioners.multigrid import flow_line_sweeps

        super().__init__(level, steps)
        self._kernels, self._pairs = flow_line_sweeps, get_field_pairs(level.system)
        width = self._stage_count + -self._stage_count % flow_line_sweeps.LANE_COUNT
        self._matrix = PairedLineMatrix(level.system, self._pairs, self._scale, width)
        self._halo, is_free = self._matrix.pattern.halo, self._find_free_unknowns()
        self._b, self._r = (create_aligned_zeros(len(is_free), 2, width) for _ in range(2))
        self._x = create_aligned_zeros(len(is_free) + self._halo.size, 2, width)

        m, k, c, subdiagonal = (
            self._extract_diagonal(*position)
            for position in ((0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 0, -1))
        )
        is_pressure = ~k.any(axis=1)
        self._velocities = np.flatnonzero(is_free.any(axis=(1, 2)) & ~is_pressure)
        self._pressures = pressures = np.flatnonzero(is_free.any(axis=(1, 2)) & is_pressure)
        C, is_free_pressure = np.stack([m[pressures], c[pressures]], axis=1), is_free[pressures]
        is_free[is_pressure] = False
        smooth_k = compute_smooth_diagonal(k, subdiagonal)
        is_advective = self._stabilize_advection(k, smooth_k)
        if self._damp_interface(m, smooth_k, c, is_free.all(axis=1)) or is_advective:
            self._steps *= _DOMINATED_STEP_FACTOR

        self._factors = create_aligned_zeros(len(is_free), 4, width)
        self._inverses = create_aligned_zeros(len(self._x), 3, width)
        flow_line_sweeps.factorise_lines((m, smooth_k, c, 0 * subdiagonal), is_free, self._factors)
        self._inverses[: len(is_free)] = self._factors[:, :3]
        self._halo.scatter_forward(*np.split(self._inverses, [len(is_free)]))
        flow_line_sweeps.factorise_lines((m, k, c, subdiagonal), is_free, self._factors)
        self._solvers = create_aligned_zeros(len(pressures), 4, 2, 2, width)
        steps_span = np.s_[..., : self._stage_count]
        products = self._project_patches()
        _solve_patches(products[steps_span], C, is_free_pressure, self._solvers[steps_span])

    def _damp_interface(self, m: Array, k: Array, c: Array, is_free: Array) -> bool:
        """Increase ``m`` at the control's interface; return whether the control dominates there.

        The reason for the shift is that of ``interface_shift``. The interface is where ``c`` falls
        steeply, so that of a coarse level or an active set counts too. Collective.

        Args:
            m, k, c: The diagonals of the 2x2 blocks by dof and step, with ``k`` for smooth errors.
            is_free: The mask of the free velocities.
        """
        comm, observation, control = self._system.comm, m * is_free, np.abs(c) * is_free
        strengths = observation * control / np.where(is_free, k * k, 1)
        if compute_global_max(comm, strengths) < _MIN_STRENGTH:
            return False
        is_outside = control <= _INTERFACE_RATIO * self._compute_neighbor_maxima(control)
        shift = np.minimum(observation, self._compute_neighbor_maxima(observation * is_outside))
        is_interface = (shift > 0) & ~is_outside
        m[is_interface] += _SHIFT_FACTOR * shift[is_interface]
        return compute_global_max(comm, strengths[is_interface]) > 1

    def _compute_neighbor_maxima(self, values: Array) -> Array:
        """Return the maximum of nonnegative ``values`` over each row's columns. Collective."""
        maxima, (indptr, indices, *_) = np.zeros_like(values), self._matrix.rows[0]
        self._kernels.compute_neighbor_maxima(
            indptr, indices, self._halo.append_ghosts(values), maxima
        )
        return maxima

    def _extract_diagonal(self, row: int, column: int, offset: int) -> Array:
        """Return, by dof and step, an entry of its 2x2 block at the ``offset`` in time."""
        values = np.zeros((len(self._b), self._stage_count))
        for state, pair in enumerate(self._pairs):
            if block := self._matrix.blocks.get((pair[row], pair[column])):
                diagonal = extract_time_diagonal(block[0], self._stage_count, offset)
                np.multiply(diagonal, block[1], out=values[self._matrix.get_rows(state)])
        return values

    def _stabilize_advection(self, k: Array, smooth_k: Array) -> bool:
        """Raise both diagonals, so that ``smooth_k`` is at least the norm of the row's skew part.

        Gauss-Seidel would otherwise diverge. Collective.

        Returns:
            Whether advection dominates the level, so that the diagonal has at least doubled.
        """
        totals = np.zeros(2)
        for state, (y, p) in enumerate(self._pairs):
            K, rows = self._system.blocks.get((p, y)), self._matrix.get_rows(state)
            if K and (advection := measure_advection(K.matrix, self._stage_count)):
                weights = abs(K.factor) / self._scale * advection.weights
                norms, signs = np.outer(advection.matrix.row_norms, weights), np.sign(k[rows])
                shift = np.maximum(norms - signs * smooth_k[rows], 0)
                totals += shift.sum(), np.abs(smooth_k[rows]).sum()
                k[rows] += signs * shift
                smooth_k[rows] += signs * shift
        shift_total, diagonal_total = self._system.comm.allreduce(totals)
        return bool(shift_total > diagonal_total)

    def _extract_divergence(self) -> Matrix:
        """Return the rows ``B_s`` of the last step, with the matrix's local columns. Collective."""
        pattern, last_step, entries = self._matrix.pattern, self._stage_count - 1, []
        patch_indices = np.full(len(self._b), -1)
        patch_indices[self._pressures] = np.arange(len(self._pressures))
        for row_state, column_state in np.ndindex(len(self._pairs), len(self._pairs)):
            block = self._matrix.blocks.get(
                (self._pairs[row_state][1], self._pairs[column_state][0])
            )
            row_indices = patch_indices[self._matrix.get_rows(row_state)]
            if block and is_true_on_any_rank(pattern.comm, (row_indices >= 0).any()):
                B = block[0].extract_step_matrix(last_step, last_step)
                rows = row_indices[B.pattern.get_entry_rows()]
                columns = self._matrix.get_global_columns(column_state, B.pattern)
                keep = (rows >= 0) & (B.data != 0)
                entries.append((rows[keep], columns[keep], block[1] * B.data[keep]))
        coo_arrays = map(np.concatenate, zip(*entries, strict=True))
        B = Matrix.from_entries(
            pattern.comm, len(self._pressures), pattern.column_ranges, *coo_arrays
        )
        indices, ghosts = pattern.map_to_local(B.pattern.get_entry_columns())
        return Matrix(replace(B.pattern, indices=indices, ghosts=ghosts), B.data)

    def _project_patches(self) -> Array:
        """Store the patches, and return their Galerkin matrices. Collective.

        Each rank adds the terms of its own rows, also to the patches of its ghost pressures.
        """
        comm, owned_count = self._system.comm, len(self._b)
        ranges = compute_ownership_ranges(comm, len(self._pressures))
        global_indices = np.full(owned_count, -1)
        global_indices[self._pressures] = np.arange(*ranges[comm.rank : comm.rank + 2])
        ghost_indices = self._halo.scatter_forward(global_indices)
        ghost_pressures = np.flatnonzero(ghost_indices >= 0)
        B = self._extract_divergence().append_ghost_rows(ghost_indices[ghost_pressures])
        B = B.select_entries(B.pattern.indices < len(self._x))
        self._patches = B.pattern.indptr, B.pattern.indices, B.data.astype(np.float32)
        pressures = np.concatenate([self._pressures, owned_count + ghost_pressures])
        products = create_aligned_zeros(len(pressures), *self._solvers.shape[1:])
        self._kernels.project_patches(
            self._matrix.rows_by_band, self._patches, pressures, self._inverses, self._x, products
        )
        owned, ghosts = np.split(products, [len(self._pressures)])
        Halo(comm, ranges, ghost_indices[ghost_pressures]).scatter_reverse(ghosts, owned)
        return owned

    def _compute_residual(self) -> None:
        self._kernels.compute_residual(self._matrix.rows, self._b, self._x, self._r)

    def _sweep_velocities(self) -> None:
        self._kernels.sweep_lines(
            self._matrix.rows, self._velocities, self._factors, self._stage_count, self._b, self._x
        )

    def _sweep_patches(self, forward: bool) -> None:
        patches = self._patches, self._pressures, self._inverses, self._solvers
        with self._accumulate_ghost_changes():
            self._kernels.sweep_patches(self._matrix.rows, *patches, self._b, self._x, forward)


def _solve_patches(products: Array, C: Array, is_free: Array, solvers: Array) -> None:
    """Compute the ``solvers`` of ``sweep_patches``. All arrays have a last axis for the steps.

    Args:
        products: By patch, the three bands of ``-T``, and ``-G``.
        C: By patch, the diagonal of ``C_s``.
        is_free: By patch, the mask of the free pressure and its adjoint.
        solvers: Output: by patch, the three bands of ``-G^-T T``, and the damped map from ``r_s``
            to ``q``.
    """
    G, is_active = -products[:, 3].astype(float), is_free.all(axis=1)
    inverse = _invert_blocks(G, is_active)
    solvers[:, :3] = np.einsum("scan,sbcdn->sbadn", inverse, products[:, :3])
    if C.any():
        inverse = _invert_blocks(G + C[:, :, None] * solvers[:, 1], is_active)
    solvers[:, 3] = PATCH_DAMPING * inverse


def _invert_blocks(blocks: Array, is_active: Array) -> Array:
    """Return the inverses of ``blocks[s, :, :, n]``; zero if singular, or outside ``is_active``."""
    (a, b), (c, d) = blocks.transpose(1, 2, 0, 3)
    determinant = a * d - b * c
    determinant[~is_active | (determinant == 0)] = np.inf
    return (np.array([[d, -b], [-c, a]]) / determinant).transpose(2, 0, 1, 3)
