"""Gauss-Seidel on a transient control's regularisation, with all steps of a dof in one pass.

The steps of an L2 cost are independent mass matrices. So a sweep is vectorised over them, needs no
space-time matrix, and gains half a digit. Projected onto the bounds, the same sweep minimises over
a box. Source: Cryer, "The solution of a quadratic programming problem using systematic
overrelaxation".
"""

import math

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_all_ranks
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._system.system import BlockSystem

# |sum of entries| / sum of |entries|. The mass matrices of degree 2 have 0.4 to 0.7. With less,
# a gradient term dominates, and the sweep count depends on the mesh.
_MIN_MASS_FRACTION = 0.4
_ROUNDOFF_RTOL = 1e-15
_MAX_SWEEPS = 300  # triquadratic elements need about 200 to reach round-off

# The CSR arrays of the spatial factor, its pivots, its factor in each step, and the added diagonal.
_MatrixArrays = tuple[Array, Array, Array, Array, Array, Array]
_Limits = tuple[Array, Array, Array]  # lower bounds, upper bounds and L1 weights


class ControlRelaxation:
    """Sweeps on the free dofs of ``Q = A (x) diag(weights) + diag(shift)``. All is collective.

    Args:
        A: The spatial mass matrix.
        weights: Its factor in each step.
        shift: The added diagonal, such as a barrier term, or ``None``.
        fixed: The mask of the dofs that keep their values.
    """

    def __init__(self, A: Matrix, weights: Array, shift: Array | None, fixed: Array) -> None:
        self._steps, self._halo, self._comm = len(weights), A.pattern.halo, A.comm
        self._is_diagonal = A.is_diagonal
        self._is_free = is_free = ~fixed.reshape(-1, self._steps)
        # Each spatial dof with a free step, and the range of those steps.
        ranges = is_free.argmax(axis=1), self._steps - is_free[:, ::-1].argmax(axis=1)
        self._segments = np.column_stack([np.arange(len(is_free)), *ranges])[is_free.any(axis=1)]
        # Between ranks a sweep is Jacobi's, which converges if twice the pivot exceeds the diagonal
        # plus the couplings to other ranks. Source: Baker, Falgout, Kolev and Yang, "Multigrid
        # smoothers for ultraparallel computing".
        diagonal = A.get_diagonal()
        remote_norms = abs(A.to_scipy()[:, len(diagonal) :]).sum(axis=1)
        pivots = np.maximum(diagonal, 0.5 * diagonal + 0.75 * remote_norms)
        csr = A.pattern.indptr, A.pattern.indices, np.ascontiguousarray(A.data)
        self._matrix = (*csr, pivots, weights, self._to_lines(shift))
        self._row_norms = A.row_norms

    @classmethod
    def create(cls, system: BlockSystem, u: int) -> ControlRelaxation | None:
        """Return the relaxation for control ``u``, or ``None`` if its block has another form."""
        Q, comm = system.blocks[u, u], system.comm
        matrix = Q.matrix
        if not isinstance(matrix, Kronecker) or not matrix.terms or u in system.scalar_fields:
            return None
        weights = matrix.terms[0][1].diagonal()
        summands = []
        for A, theta in matrix.terms:
            factor = theta.diagonal().sum() / (weights.sum() or 1.0)
            is_multiple = np.allclose(theta.diagonal(), factor * weights, 1e-14, 0)
            if not is_multiple or np.count_nonzero(theta.data) > np.count_nonzero(weights):
                return None
            summands.append(Block(A, factor))
        spatial = sum(summands[1:], summands[0])
        A, weights = spatial.matrix, Q.factor * spatial.factor * weights
        is_mass = A.sum_entries() >= _MIN_MASS_FRACTION * A.entrywise_l1_norm
        if not is_true_on_all_ranks(comm, is_mass and (weights >= 0).all()):
            return None
        shift = None
        if matrix.varying_terms:
            if not (varying_part := Kronecker([], matrix.varying_terms)).is_diagonal:
                return None
            shift = Block(varying_part, Q.factor).get_diagonal()
        return cls(A, weights, shift, system.fields[u].fixed)

    def solve(self, rhs: Array, rtol: float = 0.0, atol: float = 0.0) -> Array:
        """Return ``Q^-1 rhs`` on the free dofs, and zero elsewhere.

        Args:
            rhs: The right-hand side. Its fixed dofs are ignored.
            rtol: The relative residual tolerance. By default it iterates to round-off.
            atol: The absolute residual tolerance.
        """
        x = np.zeros(len(rhs))
        # The lumped matrix gives a guess that is exact for a smooth solution.
        norm = self._sweep(self._segments, rhs, x, None, is_lumped=True)
        atol = max(atol, max(rtol, _ROUNDOFF_RTOL) * norm)
        for _ in range(0 if self._is_diagonal else _MAX_SWEEPS):
            if not self._sweep(self._segments, rhs, x, None) > atol:
                break
        return x

    def minimize_in_box(self, rhs: Array, x: Array, limits: _Limits, rtol: float) -> None:
        """Minimise ``x.Q x / 2 - rhs.x`` plus an L1 term within bounds, in place from ``x``.

        Args:
            rhs: The linear term.
            x: The initial guess, and then the minimiser.
            limits: The lower bound, the upper bound and the L1 weight of each dof.
            rtol: The factor by which the projected gradient must fall.
        """
        norm = self._sweep(self._segments, rhs, x, limits)
        atol = max(rtol * norm, _ROUNDOFF_RTOL * compute_global_norm(self._comm, rhs))
        for _ in range(0 if self._is_diagonal else _MAX_SWEEPS):
            if not self._sweep(self._segments, rhs, x, limits) > atol:
                break

    def apply_symmetric_sweeps(self, rhs: Array, pair_count: int) -> Array:
        """Return a symmetric linear approximation of ``Q^-1 rhs``, by pairs of opposite sweeps."""
        x = np.zeros(len(rhs))
        for segments in (self._segments, self._segments[::-1].copy()) * pair_count:
            self._sweep(segments, rhs, x, None)
        return x

    def _sweep(
        self, segments: Array, rhs: Array, x: Array, limits: _Limits | None, is_lumped: bool = False
    ) -> float:
        """Relax ``segments`` in order; return the norm of the residuals before each update.

        Args:
            segments: A row for each spatial dof: its index, its first step and its end step.
            rhs: The right-hand side.
            x: The iterate, which is updated in place.
            limits: The bounds and L1 weights, if the sweep is projected.
            is_lumped: Whether to use only the row norms of ``A``. Then ``x`` must be zero.
        """
        lines, workspace = x.reshape(-1, self._steps), np.zeros((2, self._steps))
        matrix = self._matrix
        if is_lumped:
            matrix = (np.zeros_like(matrix[0]), *matrix[1:3], self._row_norms, *matrix[4:])
        _run_sweep(
            matrix,
            segments,
            self._is_free,
            tuple(map(self._to_lines, limits or (None,) * 3)),
            limits is not None,
            self._to_lines(rhs),
            (lines, self._halo.scatter_forward(lines), workspace),
        )
        return math.sqrt(self._comm.allreduce(workspace[1].sum()))

    def _to_lines(self, values: Array | None) -> Array:
        """Return a read-only row for each spatial dof, or one row for a constant or ``None``."""
        if values is None or not values.strides[0]:
            values = np.full(self._steps, values[0] if values is not None and len(values) else 0.0)
        lines = np.ascontiguousarray(values).reshape(-1, self._steps)
        lines.flags.writeable = False
        return lines


@kernel
def _run_sweep(
    matrix: _MatrixArrays,
    segments: Array,
    is_free: Array,
    limits: _Limits,
    is_projected: bool,
    rhs: Array,
    vectors: tuple[Array, Array, Array],
) -> None:
    """Call :func:`_relax_segments`, which as an inlined function counts no references."""
    _relax_segments(matrix, segments, is_free, limits, is_projected, rhs, vectors)


@inline
def _relax_segments(
    matrix: _MatrixArrays,
    segments: Array,
    is_free: Array,
    limits: _Limits,
    is_projected: bool,
    rhs: Array,
    vectors: tuple[Array, Array, Array],
) -> None:
    """Relax each spatial dof in its range of steps.

    Args:
        matrix: The arrays of ``Q``.
        segments: A row for each spatial dof: its index, its first step and its end step.
        is_free: The mask of the values to update, by dof and step.
        limits: The bounds and the L1 weights, by dof and step, or as one row for all dofs.
        is_projected: Whether ``limits`` apply.
        rhs: The right-hand side, by dof and step.
        vectors: The iterate, its ghost rows, and two work rows. The second of those accumulates
            each step's squared residuals.
    """
    indptr, indices, data, pivots, weights, shifts = matrix
    x, ghosts, workspace = vectors
    sums, squares = workspace[0], workspace[1]
    for segment in range(len(segments)):
        i = segments[segment, 0]
        start, stop = np.uint64(segments[segment, 1]), np.uint64(segments[segment, 2])
        for n in range(start, stop):  # unsigned, so that no index can wrap around
            sums[n] = 0.0
        last = indptr[i + 1] - 1
        for k in range(indptr[i], last + 1, 4):  # by fours, to load and store the sums less often
            a, j = data[k], indices[k]
            x0 = x[j] if j < len(x) else ghosts[j - len(x)]
            b, j = data[k + 1] if k + 1 <= last else 0.0, indices[min(k + 1, last)]
            x1 = x[j] if j < len(x) else ghosts[j - len(x)]
            c, j = data[k + 2] if k + 2 <= last else 0.0, indices[min(k + 2, last)]
            x2 = x[j] if j < len(x) else ghosts[j - len(x)]
            d, j = data[k + 3] if k + 3 <= last else 0.0, indices[min(k + 3, last)]
            x3 = x[j] if j < len(x) else ghosts[j - len(x)]
            for n in range(start, stop):
                sums[n] += a * x0[n] + b * x1[n] + c * x2[n] + d * x3[n]
        shift, load = shifts[min(i, len(shifts) - 1)], rhs[min(i, len(rhs) - 1)]
        line, mask, diagonal = x[i], is_free[i], pivots[i]
        for n in range(start, stop):
            sums[n] = load[n] - weights[n] * sums[n] - shift[n] * line[n]
        if is_projected:
            lower = limits[0][min(i, len(limits[0]) - 1)]
            upper = limits[1][min(i, len(limits[1]) - 1)]
            l1 = limits[2][min(i, len(limits[2]) - 1)]
            for n in range(start, stop):
                pivot, old = weights[n] * diagonal + shift[n], line[n]
                scaled = sums[n] + pivot * old
                value = (scaled - min(max(scaled, -l1[n]), l1[n])) / pivot
                value = min(max(value, lower[n]), upper[n])
                sums[n] = value if mask[n] else old
            for n in range(start, stop):
                squares[n] += ((weights[n] * diagonal + shift[n]) * (sums[n] - line[n])) ** 2
                line[n] = sums[n]
            continue
        for n in range(start, stop):
            residual = sums[n]
            step = residual / (weights[n] * diagonal + shift[n])
            is_updated = mask[n]
            line[n] += step if is_updated else 0.0
            squares[n] += residual * residual if is_updated else 0.0
