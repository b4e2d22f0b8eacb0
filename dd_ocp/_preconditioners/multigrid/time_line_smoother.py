"""Line smoothing in time, for multigrid in space on a transient problem.

The smoother solves for all components of state and adjoint at all time steps of a node at once, so
time needs no coarsening, and the iteration count is independent of the time step and of alpha.
Source: Borzi, "Multigrid methods for parabolic distributed optimal control problems".
"""

from collections.abc import Iterator

from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.multigrid.smoother import RestartableSmoother, split_into_chunks
from dd_ocp._preconditioners.multigrid.time_line_factors import factorize_time_lines
from dd_ocp._system.operator import Operator


class TimeLineSmoother(RestartableSmoother):
    """Block Gauss-Seidel over the nodes of ``level``: forward, and backward to post-smooth."""

    def __init__(self, level: Operator) -> None:
        super().__init__()
        self._lines = level.time_lines
        self._factors = factorize_time_lines(level.system, self._lines)

    def presmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._sweep(b, x, forward=True, from_zero=True)

    def presmooth_iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._sweep(b, x, forward=True)

    def iter_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[Array]:
        rhs, solution = self._to_lines(b.array_r), self._to_lines(x.array_r)
        chunks = split_into_chunks(*rhs.shape)
        return (lines.ravel() for lines in self._lines.iter_residual(rhs, solution, chunks))

    def postsmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._sweep(b, x, forward=False)

    def _sweep(self, b: PETSc.Vec, x: PETSc.Vec, forward: bool, from_zero: bool = False) -> None:
        rhs, solution = self._to_lines(b.array_r), self._to_lines(x.array)
        self._lines.sweep(self._factors, rhs, solution, forward, from_zero)

    def _to_lines(self, values: Array) -> Array:
        return values.reshape(-1, self._lines.width)
