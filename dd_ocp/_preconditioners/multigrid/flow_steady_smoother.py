"""The sweeps of :class:`FlowSmoother` for a steady flow, on a matrix of 2x2 blocks.

Each patch stores its column ``Z_s = A_s^-1 B_s^T``, which is as large as ``B_s``.
"""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets, reduce_rows
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import as_petsc_indices
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix, merge_patterns
from dd_ocp._preconditioners.multigrid import flow_sweeps
from dd_ocp._preconditioners.multigrid.flow_smoother import (
    PATCH_DAMPING,
    FlowSmoother,
    get_field_pairs,
)
from dd_ocp._preconditioners.multigrid.flow_sweeps import BlockRows
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

_TRANSPOSED_ENTRIES = [0, 2, 1, 3]  # the permutation that transposes a block


class SteadyFlowSmoother(FlowSmoother):
    """The smoother of a steady ``level``, with vectors in double precision. Collective.

    Args:
        level, steps: As for :class:`FlowSmoother`.
        transposed: Whether to apply the transposes of the post-smoother and the pre-smoother that
            the transpose of ``level`` would get.
    """

    def __init__(self, level: Operator, steps: int, transposed: bool = False) -> None:
        super().__init__(level, steps)
        system, self._is_transposed = level.system, transposed
        self._matrix = matrix = _assemble_paired_matrix(system, self._scale)
        if transposed and not system.symmetric:
            matrix = _assemble_paired_matrix(system.create_transpose(), self._scale)
        is_free = self._find_free_unknowns()[:, :, 0]
        self._build_local_solvers(matrix, is_free)
        self._halo = self._matrix.pattern.halo
        self._b, self._r = np.empty((2, len(is_free), 2))
        self._x = np.zeros((len(is_free) + self._halo.size, 2))

    def _build_local_solvers(self, matrix: Matrix, is_free: Array) -> None:
        """Invert the diagonal blocks of the velocities, and solve the patches. Collective."""
        pattern, diagonal = matrix.pattern, np.zeros((len(is_free), 4))
        entries = pattern.diagonal_indices
        diagonal[pattern.indices[entries]] = matrix.data[entries]
        is_pressure = diagonal[:, 2] == 0
        self._velocities = np.flatnonzero(is_free.any(axis=1) & ~is_pressure)
        self._pressures = pressures = np.flatnonzero(is_free.any(axis=1) & is_pressure)
        self._inverse = _invert_blocks(
            _stabilize_diagonal(matrix, diagonal, is_pressure), is_free & ~is_pressure[:, None]
        )

        indptr, indices, B = _extract_sorted_rows(matrix, pressures)
        extended = matrix.append_ghost_rows(pattern.ghosts)
        Z, products = np.empty_like(B), np.zeros((len(pressures), 4))
        flow_sweeps.solve_patches(
            _get_block_rows(extended),
            pattern.halo.append_ghosts(self._inverse),
            (indptr, indices, B),
            np.zeros((len(is_free) + len(extended.pattern.ghosts), 4)),
            Z,
            products,
        )
        schur = diagonal[pressures] - products
        schur_inverse = PATCH_DAMPING * _invert_blocks(schur, is_free[pressures])
        if self._is_transposed:
            self._velocities = self._velocities[::-1].copy()
            B, Z, self._inverse, schur_inverse = (
                blocks.take(_TRANSPOSED_ENTRIES, axis=1)
                for blocks in (Z, B, self._inverse, schur_inverse)
            )
        self._patches = (indptr, indices, B), Z, schur_inverse, pressures
        self._patch_halo = pattern.halo

    def _compute_residual(self) -> None:
        flow_sweeps.compute_residual(_get_block_rows(self._matrix), self._b, self._x, self._r)

    def _sweep_velocities(self) -> None:
        rows = _get_block_rows(self._matrix)
        flow_sweeps.sweep_dofs(rows, self._velocities, self._inverse, self._b, self._x)

    def _sweep_patches(self, forward: bool) -> None:
        if self._is_transposed:
            self._update_ghosts()
            self._compute_residual()
            residual = self._patch_halo.append_ghosts(self._r)
            flow_sweeps.sweep_patches(*self._patches, residual, residual, self._x, forward)
        else:
            with self._accumulate_ghost_changes():
                flow_sweeps.sweep_patches(*self._patches, self._b, self._x, self._x, forward)


def _get_block_rows(matrix: Matrix) -> BlockRows:
    return matrix.pattern.indptr, matrix.pattern.indices, matrix.data


def _extract_sorted_rows(matrix: Matrix, rows: Array) -> BlockRows:
    """Return ``rows`` with increasing columns, so that no patch depends on the order of storage."""
    pattern, entries = matrix.pattern, matrix.pattern.get_entry_indices(rows)
    indptr = compute_offsets(np.diff(pattern.indptr)[rows]).astype(np.int32)
    shape = len(rows), max(pattern.shape[1] + len(pattern.ghosts), 1)
    csr = scipy.sparse.csr_array((entries, pattern.indices[entries], indptr), shape)
    csr.sort_indices()
    return indptr, pattern.indices[csr.data], matrix.data.take(csr.data, axis=0)


def _assemble_paired_matrix(system: BlockSystem, scale: float) -> Matrix:
    """Return ``system / scale`` with a row for each dof of the states. Collective.

    Each entry is a row of four single-precision values, for the 2x2 block of state and adjoint.
    """
    pairs = get_field_pairs(system)
    states = system.restrict_to_fields([y for y, _ in pairs])
    row_lengths, quadrants = np.zeros(sum(f.dofs.size for f in states.fields), np.int64), []
    for a, b in np.ndindex(len(pairs), len(pairs)):
        keys = enumerate((i, j) for i in pairs[a] for j in pairs[b])
        if blocks := {k: system.blocks[key] for k, key in keys if key in system.blocks}:
            pattern, values = merge_patterns([block.matrix for block in blocks.values()])
            rows = states.get_field_slice(a)
            quadrants.append((rows, b, pattern, row_lengths[rows].copy(), blocks, values))
            row_lengths[rows] += np.diff(pattern.indptr)
    indptr = compute_offsets(row_lengths)
    columns, data = np.empty(indptr[-1], PETSc.IntType), np.empty((indptr[-1], 4), np.float32)
    for rows, b, pattern, preceding_lengths, blocks, values in quadrants:
        shifts = indptr[:-1][rows] + preceding_lengths - pattern.indptr[:-1]
        positions = np.repeat(shifts, np.diff(pattern.indptr))
        positions += np.arange(len(positions))
        column_map = as_petsc_indices(states.get_global_rows(b, pattern.get_column_map()))
        columns[positions] = column_map.take(pattern.indices)
        entries = np.zeros((len(positions), 4), np.float32)
        for (k, block), block_values in zip(blocks.items(), values, strict=True):
            np.multiply(block_values, block.factor / scale, out=entries[:, k], casting="same_kind")
        # As one 16-byte item, a block is copied several times faster than as a row.
        data.view(np.complex128)[:, 0][positions] = entries.view(np.complex128)[:, 0]
    return Matrix(Pattern.from_global(system.comm, states.node_ranges, indptr, columns), data)


def _stabilize_diagonal(matrix: Matrix, diagonal: Array, is_pressure: Array) -> Array:
    """Return the blocks ``diagonal``, with that of ``K`` at least the norm of its skew part's row.

    Gauss-Seidel would otherwise diverge where advection dominates, as it does on coarse levels.
    """
    pattern = matrix.pattern
    skew_part = np.abs(matrix.data[:, 1] - matrix.data[:, 2])
    skew_part[pattern.halo.append_ghosts(is_pressure).take(pattern.indices)] = 0
    skew_norms = reduce_rows(np.add, skew_part, pattern.indptr) / 2
    stabilized, K = diagonal.copy(), diagonal[:, 1:3]
    stabilized[:, 1:3] = np.copysign(np.maximum(np.abs(K), skew_norms[:, None]), K)
    return stabilized


def _invert_blocks(blocks: Array, is_free: Array) -> Array:
    """Return each block's inverse on its free rows and columns; zero if that is singular."""
    is_free_entry = (is_free[:, :, None] & is_free[:, None, :]).reshape(-1, 4)
    a, b, c, d = np.where(is_free_entry, blocks, [1.0, 0.0, 0.0, 1.0]).T
    determinant = a * d - b * c
    determinant[determinant == 0] = np.inf
    return np.column_stack([d, -b, -c, a]) * is_free_entry / determinant[:, None]
