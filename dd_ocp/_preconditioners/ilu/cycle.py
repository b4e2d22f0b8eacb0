"""A V-cycle with incomplete LU smoothing, on a vector or on a block of columns.

``MultigridCycle`` cannot serve here: it works on one PETSc vector in double precision, and
factorises its last level, which is large under strong advection.
"""

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.ilu.columns import allocate_rows
from dd_ocp._preconditioners.ilu.incomplete_lu import IncompleteLU
from dd_ocp._preconditioners.ilu.levels import Level

_MAX_DENSE_SIZE = 1000  # of a coarsest level that every rank inverts


class Cycle:
    """One V(1,1) cycle from a zero initial guess, and its transpose. Collective.

    Args:
        levels: The levels, finest first. The last is inverted if it is small, and else smoothed.
        drop_tolerance: That of the incomplete factors.
    """

    def __init__(self, levels: list[Level], drop_tolerance: float) -> None:
        self._level, *coarse_levels = levels
        matrix = self._level.matrix
        self._coarse = Cycle(coarse_levels, drop_tolerance) if coarse_levels else None
        self._smoother = (
            _DenseInverse(matrix)
            if not coarse_levels and matrix.pattern.column_ranges[-1] <= _MAX_DENSE_SIZE
            else IncompleteLU(self._level, drop_tolerance)
        )

    def apply(self, b: Array, x: Array, transposed: bool = False) -> None:
        """Set ``x`` to the cycle applied to ``b``."""
        self._smoother.solve(b, x, transposed)
        if not (self._coarse and (P := self._level.prolongation)):
            return
        negated, residual = self._level.negated, allocate_rows(len(b), b)
        negated.add_product(b, x, residual, transposed)
        coarse_b = P.multiply(residual, transposed=True)
        coarse_x = allocate_rows(len(coarse_b), b)
        self._coarse.apply(coarse_b, coarse_x, transposed)
        P.add_product(x, coarse_x, x)
        negated.add_product(b, x, residual, transposed)
        self._smoother.solve(residual, residual, transposed)
        x += residual


class _DenseInverse:
    """The inverse of a small matrix, on every rank. Its entries are NaN if that is singular."""

    def __init__(self, matrix: Matrix) -> None:
        pattern, self._comm = matrix.pattern, matrix.comm
        self._owned = slice(*pattern.column_ranges[self._comm.rank : self._comm.rank + 2])
        rows = np.zeros((pattern.shape[0], pattern.column_ranges[-1]))
        rows[pattern.get_entry_rows(), pattern.get_entry_columns()] = matrix.data
        dense = np.vstack(self._comm.allgather(rows))
        try:
            self._inverse = np.linalg.inv(dense)
        except np.linalg.LinAlgError:
            self._inverse = np.full_like(dense, np.nan)

    def solve(self, b: Array, x: Array, transposed: bool) -> None:
        solution = (self._inverse.T if transposed else self._inverse)[:, self._owned] @ b
        self._comm.Allreduce(MPI.IN_PLACE, solution)
        x[:] = solution[self._owned]
