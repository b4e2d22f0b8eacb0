"""Products and sweeps for a space-time state-adjoint system, on all time steps of a dof at once.

A vector is a 2D array with a row ``y_1, p_1, y_2, p_2, ...`` for each dof: its *time line*. The
blocks then sum to ``sum_m A_m (x) Theta_m``, where ``Theta_m`` has few bands, and the values of
``A_m`` may vary from step to step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets, sort_unique
from dd_ocp._base.parallel import Array, Halo, is_true_on_all_ranks
from dd_ocp._linalg.kronecker import convert_to_kronecker, get_padded_diagonal
from dd_ocp._linalg.space_time_kernels import as_read_only
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._linalg.varying import VaryingTerm
from dd_ocp._system.system import BlockSystem

if TYPE_CHECKING:
    from dd_ocp._system.time_line_kernels import Bands, Entries, PackedOperator

# The distinct factors, each node's index among them, and the scale by which the matrices were
# multiplied to keep the factors in the range of single precision.
LineFactors = tuple[Array, Array, float]


def has_time_lines(system: BlockSystem) -> bool:
    """Return whether ``system`` is symmetric, with two transient fields that fix the same lines."""
    steps, fields = system.fields[0].dofs.stage_count, system.fields
    if not (steps and system.node_size == 2 and system.symmetric):
        return False
    line_mask = np.repeat(fields[0].fixed[::steps], steps)
    return is_true_on_all_ranks(
        system.comm, all(np.array_equal(field.fixed, line_mask) for field in fields)
    )


@dataclass
class _LineTerm:
    """A spatial matrix, with the weights of its bands on a time line, by their shifts."""

    matrix: Matrix | VaryingTerm
    bands: dict[int, Array] = field(default_factory=dict)

    def add_band(self, key: tuple[int, int], offset: int, weights: Array) -> None:
        """Add ``weights`` by row step, on the diagonal ``offset`` in time of the block ``key``."""
        shift = 2 * offset + key[1] - key[0]
        self.bands.setdefault(shift, np.zeros(2 * len(weights)))[key[0] :: 2] += weights


def _collect_terms(system: BlockSystem) -> list[_LineTerm]:
    """Return the terms of all blocks, constant ones first. Blocks share their equal matrices."""
    steps = system.fields[0].dofs.stage_count
    constant_terms: dict[Matrix, _LineTerm] = {}
    varying_terms: dict[tuple[int, ...], _LineTerm] = {}
    for key, block in system.blocks.items():
        matrix = convert_to_kronecker(block.matrix, steps)
        for A, theta in matrix.terms:
            for offset in theta.offsets.tolist():
                weights = block.factor * get_padded_diagonal(theta, offset)
                constant_terms.setdefault(A, _LineTerm(A)).add_band(key, offset, weights)
        for term in matrix.varying_terms:
            weights = np.zeros(steps)
            weights[term.row_steps] = block.factor * term.factor
            identity = id(term.data), id(term.data_rows), term.column_steps.start
            varying_terms.setdefault(identity, _LineTerm(term)).add_band(key, term.offset, weights)
    return [*constant_terms.values(), *varying_terms.values()]


def _pack_entries(terms: list[_LineTerm], ghosts: Array) -> Entries:
    """Return the nonzero entries of ``terms``, whose ghost columns are numbered as ``ghosts``."""
    rows: list[scipy.sparse.csr_array] = []
    values, addresses = [np.empty(0)], [np.empty(0, np.int64)]
    for matrix in (term.matrix for term in terms):
        pattern = matrix.pattern
        row_count, owned_count = pattern.shape
        ghost_columns = owned_count + np.searchsorted(ghosts, pattern.ghosts)
        columns = np.concatenate([np.arange(owned_count), ghost_columns]).astype(np.int32)
        if isinstance(matrix, VaryingTerm):
            data = matrix.data.ctypes.data + matrix.data_rows * np.int64(matrix.data.strides[0])
        else:
            data = matrix.data.copy()
        csr = scipy.sparse.csr_array(
            (data, columns[pattern.indices], pattern.indptr.copy()),
            (row_count, owned_count + len(ghosts)),
        )
        csr.eliminate_zeros()
        csr.sort_indices()
        rows.append(csr)
        (addresses if isinstance(matrix, VaryingTerm) else values).append(csr.data)
    offsets = np.array([csr.indptr for csr in rows], np.int64)
    offsets += compute_offsets(offsets[:, -1])[:-1, None]
    columns = np.concatenate([csr.indices for csr in rows], dtype=np.int32)
    return offsets, columns, np.concatenate(values), np.concatenate(addresses)


def _pack_bands(terms: list[_LineTerm], lane_count: int) -> Bands:
    """Return the bands of ``terms``, with weights padded to a multiple of ``lane_count``."""
    column_steps, value_counts = np.zeros((2, len(terms)), np.int64)
    for k, matrix in enumerate(term.matrix for term in terms):
        if isinstance(matrix, VaryingTerm):
            column_steps[k], value_counts[k] = matrix.column_steps.start, matrix.data.shape[1]
    band_offsets = compute_offsets(np.array([len(term.bands) for term in terms])).astype(np.int64)
    shifts = np.array([shift for term in terms for shift in term.bands], np.int64)
    weights = np.array([weights for term in terms for weights in term.bands.values()])
    weights = np.pad(weights, ((0, 0), (0, -weights.shape[1] % lane_count)))
    return band_offsets, column_steps, value_counts, shifts, weights


class TimeLineOperator:
    """Products with a space-time system, and block Gauss-Seidel over its nodes. Collective.

    Input vectors must vanish at the fixed dofs, and so do the results.

    Attributes:
        width: The length of a time line.
        free: The mask of the spatial dofs that are not fixed.
    """

    def __init__(self, system: BlockSystem) -> None:
        from dd_ocp._base.simd import DOUBLE_COUNT
        from dd_ocp._system import time_line_kernels

        steps = system.fields[0].dofs.stage_count
        self.width, self.free = 2 * steps, ~system.fields[0].fixed[::steps]
        # The kernels read the varying terms' values by address, so the terms must stay alive.
        self._kernels, self._terms = time_line_kernels, _collect_terms(system)
        ghosts = sort_unique(np.concatenate([term.matrix.pattern.ghosts for term in self._terms]))
        self._halo = Halo(system.comm, system.node_ranges // steps, ghosts)
        self._ghosts = np.zeros((len(ghosts), self.width))
        bands = *_, shifts, weights = _pack_bands(self._terms, DOUBLE_COUNT)
        workspace = np.zeros(weights.shape[1] + 2 * np.abs(shifts).max())
        entries = _pack_entries(self._terms, ghosts)
        self._packed: PackedOperator = entries, bands, self.free, self._ghosts, workspace

    def compute_off_rank_fractions(self, node_size: int) -> Array:
        """Return the fraction of ghost columns in the rows of each node of ``node_size`` dofs."""
        offsets, columns = self._packed[0][:2]
        node_offsets = offsets[:, ::node_size]
        ghost_offsets = np.searchsorted(np.flatnonzero(columns >= len(self.free)), node_offsets)
        ghost_counts, counts = (np.diff(a).sum(axis=0) for a in (ghost_offsets, node_offsets))
        return ghost_counts / np.maximum(counts, 1)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = A x`` as a PETSc shell matrix, for any ``x``."""
        source, target = (a.reshape(-1, self.width) for a in (x.array_r, y.array_w))
        fixed = np.flatnonzero(~self.free)
        free = as_read_only(source * self.free[:, None] if source[fixed].any() else source)
        self._halo.scatter_forward(free, self._ghosts)
        self._kernels.multiply_lines(self._packed, free[:0], free, 0, target)
        target[fixed] = source[fixed]

    def sweep(
        self, factors: LineFactors, b: Array, x: Array, forward: bool, from_zero: bool
    ) -> None:
        """Relax each node of ``A x = b``.

        Args:
            factors: The factors of the nodes' matrices.
            b: The right-hand side, with a line for each owned dof.
            x: The solution, which is updated in place.
            forward: Whether to visit the nodes in ascending order.
            from_zero: Whether a forward sweep ignores the input in ``x``.
        """
        if not from_zero:
            self._halo.scatter_forward(x, self._ghosts)
        self._kernels.relax_lines(self._packed, factors, (forward, from_zero), as_read_only(b), x)

    def iter_residual(self, b: Array, x: Array, chunks: Sequence[slice]) -> Iterator[Array]:
        """Yield the lines of ``b - A x`` for each range in ``chunks``, in a shared buffer."""
        self._halo.scatter_forward(x, self._ghosts)
        b, x = as_read_only(b), as_read_only(x)
        buffer = np.empty((max((c.stop - c.start for c in chunks), default=0), self.width))
        for rows in chunks:
            residual = buffer[: rows.stop - rows.start]
            self._kernels.multiply_lines(self._packed, b, x, rows.start, residual)
            yield residual
