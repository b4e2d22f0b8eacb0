"""Newton steps on a quadratic model, shared by the active-set and interior-point methods."""

from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._linear.driver import LinearSolver, LinearSolveResult
from dd_ocp._optimize.accuracy import StoppingTest
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._optimize.monitor import LinearSolveFailed, StepFailed
from dd_ocp._system.system import BlockSystem, Vector

_TOLERANCE_FRACTION = 0.3  # of the tolerance, for a linear solve to whose error others add
_SMALL_STEP_RESIDUAL = 1e-2  # relative; below it, a step hardly changes the adjoint's terms


@dataclass(frozen=True)
class ModelStep:
    """One step of a method for the quadratic model.

    Attributes:
        point: The new iterate, or ``None`` if the step failed.
        outcomes: The results of the step's linear solves, without their vectors.
        done: Whether ``point`` solves the model, to the requested or attainable accuracy.
    """

    point: Iterate | None
    outcomes: list[LinearSolveResult]
    done: bool = False

    def __post_init__(self) -> None:
        # The caller holds a step during the next one's solve, where the memory peaks.
        object.__setattr__(self, "outcomes", [outcome.drop_vectors() for outcome in self.outcomes])

    def get_solution(self) -> Iterate:
        """Return the model's solution, if this is the last step of a method.

        Raises:
            StepFailed: If the step does not solve the model.
        """
        if self.outcomes and (failure := self.outcomes[-1].failure):
            raise LinearSolveFailed(failure)
        if not (self.done and self.point):
            raise StepFailed("no method found the active set: try a larger alpha")
        return self.point


@dataclass(frozen=True)
class QuadraticModel:
    """The quadratic model at an iterate, with the tolerances for solving it.

    Attributes:
        test: The stopping test, with the KKT conditions.
        linear_solver: Solves the model's linear systems.
        inexact_tolerance: The absolute residual that suffices for an inexact Newton step, or 0 to
            require ``test``.
        max_residual: An absolute residual to reach even if ``test`` accepts a larger one.
    """

    test: StoppingTest
    linear_solver: LinearSolver
    inexact_tolerance: float = 0.0
    max_residual: float = np.inf

    @property
    def kkt(self) -> KKTConditions:
        """The KKT conditions."""
        return self.test.kkt

    def compute_tolerance(self, values: Vector) -> float:
        """Return the absolute residual tolerance near ``values``."""
        return max(
            self.inexact_tolerance, min(self.test.compute_tolerance(values), self.max_residual)
        )

    def is_solved(self, point: Iterate) -> bool:
        """Return whether ``point`` meets the model's tolerances."""
        if point.residual <= self.inexact_tolerance:
            return True
        return (
            point.residual <= self.max_residual
            and self.test.compute_status(point).max_error <= self.test.rtol
        )

    def compute_rhs_norm(self, system: BlockSystem, rhs: Vector) -> float:
        """Return the scaled norm of ``rhs`` on the free dofs of ``system``."""
        return self.kkt.compute_norm(r * ~f.fixed for r, f in zip(rhs, system.fields, strict=True))

    def solve(
        self,
        system: BlockSystem,
        rhs: Vector,
        values: Vector,
        tolerance_fraction: float,
        sign: int = 1,
    ) -> LinearSolveResult:
        """Solve a linear system for a step, to a fraction of the tolerance at the new iterate.

        Args:
            system: The matrix.
            rhs: The right-hand side.
            values: The iterate from which the step starts.
            tolerance_fraction: The fraction of the model's tolerance to reach.
            sign: 1 if the step is the solution, or -1 if it is minus the solution.
        """
        rhs_norm = self.compute_rhs_norm(system, rhs)
        initial_tolerance = max(
            self.compute_tolerance(values), min(self.test.rtol * rhs_norm, self.max_residual)
        )
        if self.inexact_tolerance >= initial_tolerance:
            return self.linear_solver.solve(
                system, rhs, self.kkt.scales, tolerance_fraction * initial_tolerance
            )
        residual_scale = self.test.compute_tolerance(values) / self.test.rtol
        if system.is_transient and rhs_norm < _SMALL_STEP_RESIDUAL * residual_scale:
            # An update would not change the tolerance, and its vectors would raise the peak memory.
            tolerance = tolerance_fraction * initial_tolerance
            return self.linear_solver.solve(
                system, rhs, self.kkt.scales, tolerance, estimate_error=True
            )

        def update_tolerance(step: Vector) -> float:
            return tolerance_fraction * self.compute_tolerance(_move_by_step(values, step, sign))

        return self.linear_solver.solve(
            system, rhs, self.kkt.scales, tolerance_fraction * initial_tolerance, update_tolerance
        )

    def compute_unconstrained_step(self, point: Iterate) -> ModelStep:
        """Return the step to the stationary point of a model without bounds or an L1 term."""
        kkt = self.kkt
        # The gradient itself is the right-hand side, since a solve's memory peaks here.
        outcome = self.solve(kkt.system, point.gradient, point.values, 1.0, sign=-1)
        new_point = kkt.create_iterate(
            _move_by_step(point.values, outcome.step, -1), outcome.residual
        )
        return ModelStep(replace(new_point, error=outcome.error), [outcome], done=True)

    def solve_constrained_system(
        self, system: BlockSystem, rhs: Vector, values: Vector, tolerance: float | None
    ) -> LinearSolveResult:
        """Solve for the step from ``values`` with constrained active dofs.

        Args:
            system: The Hessian with the active dofs fixed or penalised.
            rhs: The right-hand side.
            values: The iterate from which the step starts.
            tolerance: The absolute residual tolerance, or None for the model's tolerance.
        """
        if tolerance is None:
            return self.solve(system, rhs, values, _TOLERANCE_FRACTION)
        return self.linear_solver.solve(system, rhs, self.kkt.scales, tolerance)


def _move_by_step(values: Vector, step: Vector, sign: int) -> Vector:
    """Return ``values + sign * step`` in the arrays of ``step``, for a ``sign`` of 1 or -1."""
    combine = np.add if sign > 0 else np.subtract
    return [combine(a, b, out=b) for a, b in zip(values, step, strict=True)]
