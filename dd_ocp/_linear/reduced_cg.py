"""Conjugate gradients on the reduced Hessian, as a PETSc KSP for the whole optimality system.

Each iterate solves the state equation and the adjoint equation. So the recurrences need only
vectors in the controls' space, and no product with the whole system.

Source: Gould, Hribar and Nocedal, "On the solution of equality constrained quadratic programming
problems arising in optimization".
"""

from collections.abc import Generator

from petsc4py import PETSc

from dd_ocp._linear.sqmr import check_convergence
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.ilu.columns import add_multiple
from dd_ocp._preconditioners.reduced_space.preconditioner import (
    REDUCED_CG,
    ReducedSpacePreconditioner,
)
from dd_ocp._system.field_group import FieldVectors

_Reason = PETSc.KSP.ConvergedReason
# The tolerance of an iterative step, relative to the reduction that remains: later directions
# contribute less. Looser steps with restarts are slower, since a restart costs about 12 iterations.
# Source: Simoncini and Szyld, "Theory of inexact Krylov subspace methods".
_STEP_RTOL_FACTOR = 1e-2
_MIN_STEP_RTOL, _MAX_STEP_RTOL = 1e-12, 1e-3


class ReducedCG:
    """The context of a Python KSP. The initial guess must be zero.

    The KSP's absolute tolerance also sets the accuracy of iterative step solves.
    """

    name = REDUCED_CG

    def __init__(self, preconditioner: PreconditionerOperator) -> None:
        assert isinstance(preconditioner, ReducedSpacePreconditioner)
        self._preconditioner = preconditioner
        self._iterate: FieldVectors = {}  # during a solve

    def attach(self, ksp: PETSc.KSP) -> None:
        """Make ``ksp`` use this method."""
        ksp.setType("python")
        ksp.setPythonContext(self)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b``. PETSc calls this from ``KSP.solve``."""
        (_, atol, _, max_iterations), norm, iteration = ksp.getTolerances(), b.norm(), 0
        self._iterate = self._preconditioner.create_iterate(x.array)
        norms = self._iter_residual_norms(self._preconditioner.split_rhs(b.array_r), norm, atol)
        while not (reason := check_convergence(ksp, iteration, norm)):
            if iteration >= max_iterations:
                reason = _Reason.DIVERGED_MAX_IT
                break
            if (norm := next(norms, -1.0)) < 0:
                reason = _Reason.DIVERGED_BREAKDOWN
                break
            iteration += 1
        norms.close()
        self._iterate = {i: values.copy() for i, values in self._iterate.items()}  # out of ``x``
        self.buildSolution(ksp, x)
        self._iterate = {}
        ksp.setConvergedReason(reason)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        """Set ``x`` to the current iterate. PETSc calls this from ``KSP.buildSolution``."""
        if self._iterate:
            self._preconditioner.store_solution(self._iterate, ksp.getRhs().array_r, x.array)
        else:
            ksp.getSolution().copy(x)

    def _iter_residual_norms(self, rhs: FieldVectors, norm: float, atol: float) -> Generator[float]:
        """Update the iterate, and yield its residual's norm after each iteration.

        It ends only at a breakdown.

        Args:
            rhs: The right-hand side, which is emptied.
            norm: Its norm.
            atol: The residual norm at which the caller is expected to stop.
        """

        def compute_step_rtol() -> float:
            return min(
                max(_STEP_RTOL_FACTOR * atol / (norm or 1.0), _MIN_STEP_RTOL), _MAX_STEP_RTOL
            )

        preconditioner, iterate = self._preconditioner, self._iterate
        fields, residual = preconditioner.compute_response({}, rhs, compute_step_rtol())
        rhs.clear()
        _add_multiple(1.0, fields, iterate)
        direction: FieldVectors = {}
        rho = 0.0
        while True:
            yield (norm := preconditioner.compute_residual_norm(residual))
            old_direction, old_rho = direction, rho
            direction = preconditioner.precondition_residual(residual, iterate)
            rho = self._compute_dot(residual, direction)
            _add_multiple(rho / (old_rho or 1.0), old_direction, direction)
            fields, change = preconditioner.compute_response(direction, {}, compute_step_rtol())
            curvature = -self._compute_dot(direction, change)
            if rho == 0 or curvature == 0:
                return
            _add_multiple(rho / curvature, fields, iterate)
            _add_multiple(rho / curvature, change, residual)

    def _compute_dot(self, left: FieldVectors, right: FieldVectors) -> float:
        return float(self._preconditioner.comm.allreduce(sum(left[u] @ right[u] for u in left)))


def _add_multiple(factor: float, terms: FieldVectors, sums: FieldVectors) -> None:
    """Compute ``sums += factor * terms``, and empty ``terms`` to free their memory."""
    while terms:
        i, values = terms.popitem()
        add_multiple(factor, values, sums[i])
