"""The quadratic subproblem of a nonlinear problem's step, solved inexactly."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dd_ocp._base.errors import SingularError, UnsuitableError
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._optimize.globalization import NewtonContext
from dd_ocp._optimize.inequality.quadratic import iter_model_steps
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors, compute_curvature
from dd_ocp._optimize.steps import ModelStep, QuadraticModel
from dd_ocp._system.system import Vector

_MAX_FORCING_TERM = 1e-2  # the relative residual at which a model counts as solved
TIGHT_FORCING_TERM = 1e-7  # after a damped step, since the merit function amplifies the residual


class SearchDirection(NamedTuple):
    """The step to the minimiser of a model.

    Attributes:
        kkt: The KKT conditions, with the model's Hessian.
        start: The current iterate, under ``kkt``.
        end: The minimiser, with the gradient of the model.
        step: ``end - start``.
        curvature: The Hessian's quadratic form of the step in the states and the controls.
    """

    kkt: KKTConditions
    start: Iterate
    end: Iterate
    step: Vector
    curvature: float


class SubproblemSolver:
    """Minimises quadratic models within the bounds. All methods are collective.

    Args:
        context: The problem and its solvers.
        max_forcing_term: The relative residual at which a model counts as solved.
        start_from_bounds: Whether only dofs at a bound are active at first. With a small penalty,
            the proximal step would activate all.

    Attributes:
        use_tight_forcing: Whether ``TIGHT_FORCING_TERM`` replaces ``max_forcing_term``.
    """

    def __init__(
        self,
        context: NewtonContext,
        max_forcing_term: float = _MAX_FORCING_TERM,
        start_from_bounds: bool = False,
    ) -> None:
        self._context = context
        self._max_forcing_term = max_forcing_term
        self._start_from_bounds = start_from_bounds
        self.use_tight_forcing = False

    def minimize_model(
        self,
        kkt: KKTConditions,
        point: Iterate,
        max_residual: float,
        relative_residual: float,
        is_convex: bool,
    ) -> SearchDirection:
        """Return the step to the minimiser of a model, or to a stationary point of a nonconvex one.

        Args:
            kkt: Holds the model's Hessian.
            point: The current iterate.
            max_residual: As for :class:`QuadraticModel`.
            relative_residual: That of ``point``, which sets the forcing term.
            is_convex: Whether the model is known to be convex.

        Raises:
            StepFailed: If no method solves the model.
        """
        context, monitor = self._context, self._context.monitor
        test = context.create_test(kkt)
        point = test.subtract_roundoff(kkt.create_iterate(point.values, point.gradient))
        if self._start_from_bounds:
            point = _release_interior_dofs(kkt, point)
        # Quadratic convergence needs the relative residual as the forcing term, and an iteration
        # costs far less than another step.
        max_forcing_term = TIGHT_FORCING_TERM if self.use_tight_forcing else self._max_forcing_term
        tolerance = min(max_forcing_term, 0.1 * relative_residual) * point.residual
        if tolerance <= 10 * test.compute_tolerance(point.values) or max_residual < math.inf:
            tolerance = 0.0
        monitor.check_step_limit()
        model = QuadraticModel(test, context.linear_solver, tolerance, max_residual)
        model_step = ModelStep(None, [])
        for model_step in iter_model_steps(model, point, context.report, is_convex):
            monitor.record_solves(model_step.outcomes)
            # The line search completes the last step, and its caller records it.
            if not model_step.done or model_step.outcomes[-1].failure:
                monitor.record_step(test.compute_relative_residual(model_step.point or point))
                monitor.check_step_limit()
        end = model_step.get_solution()
        step = add_vectors(end.values, point.values, -1)
        return SearchDirection(kkt, point, end, step, compute_curvature(kkt.system, step))

    def compute_correction(self, direction: SearchDirection, residual: Vector) -> Vector | None:
        """Return the second-order correction: the least-cost step that removes ``residual``.

        It is a second, inexact solve with the system of ``direction``.
        """
        kkt, active_status = direction.kkt, direction.end.active_status
        system = kkt.system
        if active_status is not None:
            system = kkt.constrain_active_dofs(NonsmoothTerm.is_active(active_status))
        if not (tolerance := _MAX_FORCING_TERM * kkt.compute_norm(residual)):
            return None
        rhs = [-part for part in residual]
        try:
            outcome = self._context.linear_solver.solve(system, rhs, kkt.scales, tolerance)
        except UnsuitableError, SingularError:
            return None
        self._context.monitor.record_solves([outcome])
        return None if outcome.failure else outcome.step

    def estimate_error(self, direction: SearchDirection, point: Iterate, length: float) -> Iterate:
        """Return ``point``, at ``length`` along ``direction``, with an estimate of its error."""
        test = self._context.create_test(direction.kkt)
        error = abs(1 - length) * direction.kkt.system.compute_max_norms(direction.step)
        if direction.end.error is not None:
            error += direction.end.error
        return test.estimate_error(direction.start, test.subtract_roundoff(point), error)


def _release_interior_dofs(kkt: KKTConditions, point: Iterate) -> Iterate:
    """Return ``point`` with the dofs free that are strictly within their bounds."""
    if not (term := kkt.nonsmooth_term) or point.active_status is None:
        return point
    values = term.dof_map.gather_fields(point.values)
    is_interior = (term.lower < values) & (values < term.upper) & (term.l1_weight == 0) & ~kkt.fixed
    return replace(
        point, active_status=np.where(is_interior, NonsmoothTerm.FREE, point.active_status)
    )
