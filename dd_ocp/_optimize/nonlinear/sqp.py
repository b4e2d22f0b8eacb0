"""Sequential quadratic programming (SQP) for nonlinear problems, with its safeguards."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from dd_ocp._base.errors import SingularError
from dd_ocp._optimize.accuracy import divide_safely
from dd_ocp._optimize.globalization import NewtonContext, StepResult
from dd_ocp._optimize.inequality.feasibility import InfeasibleError
from dd_ocp._optimize.kkt import Iterate, KKTConditions, zero_multipliers
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.nonlinear.directions import (
    EXACT_HESSIAN_RESIDUAL,
    DirectionSelector,
    split_nonlinear_controls,
)
from dd_ocp._optimize.nonlinear.hessians import HessianAssembler
from dd_ocp._optimize.nonlinear.merit import LineSearchResult, MeritLineSearch
from dd_ocp._optimize.nonlinear.metrics import StateMetric
from dd_ocp._optimize.nonlinear.regularization import HessianRegularization, RegularizationRule
from dd_ocp._optimize.nonlinear.restoration import move_to_controls, restore_feasibility
from dd_ocp._optimize.nonlinear.subproblem import (
    TIGHT_FORCING_TERM,
    SearchDirection,
    SubproblemSolver,
)

_SHORT_STEP_LENGTH = 0.2  # a shorter step indicates a poor model
# Consecutive steps that gain no digit in the state equation. Short steps count twice, and with
# regularisation only short steps count.
_MAX_SLOW_STEPS = 8
_MAX_INFEASIBLE_MODELS = 4  # infeasible linearisations before the solve fails
# Below this relative residual the Hessian changes so little that a new set-up saves no time.
_LAGGED_PRECONDITIONER_RESIDUAL = 0.05

# The constants of the regularisation were chosen on flows past a cylinder at Re = 100.
_WARM_START_RULE = RegularizationRule(
    half_step_factor=1.5,
    short_step_factor=3.0,
    max_growth_factor=100.0,  # an exponential can force a step length of 1e-20, for any sigma
    min_multiple=1e-4,
    rejection_multiple=0.5,
)
# With a multiple of 0.3, the steps after the first lose feasibility.
_COLD_START_RULE = replace(_WARM_START_RULE, initial_multiple=5.0)
_FAST_REDUCTION = 0.3  # a residual reduction factor below this also multiplies sigma
# Factors on sigma after a slower full step, and after one with a second-order correction.
_FULL_STEP_FACTOR, _CORRECTED_STEP_FACTOR = 0.5, 0.8
# The adjoint enters the Hessian after this reduction of the infeasibility, or this many steps.
_FEASIBILITY_REDUCTION, _MAX_GAUSS_NEWTON_STEPS = 0.1, 8


class _RegularizedPhase:
    """The regularisation of the SQP steps from one start: the initial guess, or a restored point.

    Args:
        coefficients: As for :class:`StateMetric`.
        is_cold_start: Whether the start has no adjoint. Otherwise it is assumed to be near the
            optimum.
        has_integrals: Whether there are integral constraints, whose curvature requires their
            multipliers.

    Attributes:
        is_far_from_feasible: Whether the state equation's residual is still so large that the
            adjoint gives no curvature information, and the Gauss-Newton Hessian is better.
    """

    def __init__(self, coefficients: list[int], is_cold_start: bool, has_integrals: bool) -> None:
        self._metric = StateMetric(coefficients)
        self._is_cold_start = is_cold_start
        self._step_count = 0
        self._max_infeasibility = 0.0
        self.regularization = HessianRegularization(
            self._metric, _COLD_START_RULE if is_cold_start else _WARM_START_RULE
        )
        self.is_far_from_feasible = is_cold_start and not has_integrals

    def record_step(self, direction: SearchDirection, result: LineSearchResult) -> None:
        """Update the regularisation after an accepted step. Collective."""
        regularization = self.regularization
        # On a zero state, a coefficient has no effect.
        if regularization.last_kappa or not self._is_cold_start:
            self._metric.update_weights(direction.kkt.system, direction.step)
        factor = divide_safely(result.point.residual, direction.start.residual)
        if factor >= _FAST_REDUCTION:
            factor = _CORRECTED_STEP_FACTOR if result.used_correction else _FULL_STEP_FACTOR
        kappa = regularization.compute_rayleigh_quotient(direction)
        regularization.update_after_step(kappa, result.length, factor)

    def record_infeasibility(self, old_infeasibility: float, new_infeasibility: float) -> None:
        """Record the state equation's residual norm before and after a step."""
        self._step_count += 1
        self._max_infeasibility = max(self._max_infeasibility, old_infeasibility)
        is_large = new_infeasibility > _FEASIBILITY_REDUCTION * self._max_infeasibility > 0
        if not is_large or self._step_count >= _MAX_GAUSS_NEWTON_STEPS:
            self.is_far_from_feasible = False


class SQPMethod:
    """A :class:`Globalization` by inexact SQP steps with a line search on a merit function.

    For a scalar equation whose control enters linearly, the concave part of the Hessian can be
    dropped. Systems and coefficients get a :class:`HessianRegularization`. They, and sources that
    are nonlinear in the control, get second-order corrections. All fall back to a Gauss-Newton
    step. If steps fail or are short because the state equation's residual is large, a restoration
    phase solves that equation with the control fixed.

    Args:
        context: The problem and its solvers.
        subproblem: Minimises the quadratic models.
    """

    def __init__(self, context: NewtonContext, subproblem: SubproblemSolver) -> None:
        self._context = context
        self._subproblem = subproblem
        self._assembler = HessianAssembler(context)
        self._line_search = MeritLineSearch(context)
        forms = context.discrete.forms
        self._coefficients, sources = split_nonlinear_controls(forms)
        self._needs_regularization = bool(self._coefficients) or not forms.spec.is_scalar
        self._uses_corrections = self._needs_regularization or bool(sources)
        self._needs_last_hessian = bool(sources)  # as the reference of the KKT conditions
        self._phase: _RegularizedPhase | None = None
        self._was_restored = False
        self._slow_step_count = 0
        self._max_slow_steps = _MAX_SLOW_STEPS
        self._infeasible_model_count = 0

    def compute_step(self, kkt: KKTConditions, point: Iterate, max_residual: float) -> StepResult:
        """Return the iterate after an SQP step, or after restoration."""
        context = self._context
        can_restore, self._was_restored = not self._was_restored, False
        if self._needs_regularization and not self._phase:
            has_integrals = bool(context.discrete.forms.spec.value_names)
            is_cold_start = not kkt.has_adjoint(point)
            self._phase = _RegularizedPhase(self._coefficients, is_cold_start, has_integrals)
        relative_residual = context.compute_relative_residual(kkt, point)
        is_near = relative_residual < _LAGGED_PRECONDITIONER_RESIDUAL
        try:
            with (
                context.linear_solver.reuse_preconditioner(is_near),
                nullcontext()
                if self._needs_last_hessian
                else self._assembler.release_varying_blocks(kkt.system),
            ):
                step, length = self._search_step(kkt, point, max_residual, relative_residual)
        except (StepFailed, InfeasibleError, SingularError) as error:
            return self._recover_from_failure(kkt, point, error, can_restore)
        relative_residual = context.compute_relative_residual(*step)
        context.monitor.record_step(relative_residual, step.point.values)
        old_infeasibility = step.kkt.compute_infeasibility(point)
        new_infeasibility = step.kkt.compute_infeasibility(step.point)
        if self._phase:
            self._phase.record_infeasibility(old_infeasibility, new_infeasibility)
        if relative_residual <= 0.1 or new_infeasibility <= 0.1 * old_infeasibility:
            self._slow_step_count = 0
        elif length < _SHORT_STEP_LENGTH:
            self._slow_step_count += 2
        elif not self._phase:
            self._slow_step_count += 1
        if self._slow_step_count >= self._max_slow_steps:
            self._max_slow_steps *= 3  # the control may be the cause, not the state
            compute_merit = partial(self._line_search.compute_merit, step.kkt)
            restored = self._restore_feasibility(*step)
            if restored and compute_merit(restored.point) < compute_merit(step.point):
                return self._restart_from(restored)
        return step

    def _search_step(
        self, kkt: KKTConditions, point: Iterate, max_residual: float, relative_residual: float
    ) -> tuple[StepResult, float]:
        """Return the step and its length. A poor inexact step is recomputed more accurately."""
        subproblem = self._subproblem
        while True:
            was_tight = subproblem.use_tight_forcing
            direction = self._compute_direction(kkt, point, max_residual, relative_residual)
            result = self._run_line_search(direction)
            length = result.length if result else 0.0
            if self._phase:
                subproblem.use_tight_forcing = length < _SHORT_STEP_LENGTH
            else:
                is_far = relative_residual > EXACT_HESSIAN_RESIDUAL
                subproblem.use_tight_forcing = length < 1 or (was_tight and is_far)
            is_accurate = (
                was_tight or direction.end.residual <= TIGHT_FORCING_TERM * direction.start.residual
            )
            if result and (is_accurate or length >= _SHORT_STEP_LENGTH):
                if self._phase:
                    self._phase.record_step(direction, result)
                self._assembler.record_step(direction)
                return StepResult(direction.kkt, result.point), length
            self._context.monitor.record_step(relative_residual, quiet=True)
            if was_tight:
                raise StepFailed(
                    "the line search found no better point: try a better initial guess, or a "
                    "larger alpha"
                )

    def _compute_direction(
        self, kkt: KKTConditions, point: Iterate, max_residual: float, relative_residual: float
    ) -> SearchDirection:
        selector = DirectionSelector(
            self._context,
            self._assembler,
            self._subproblem,
            kkt,
            point,
            max_residual,
            relative_residual,
        )
        if phase := self._phase:
            return selector.select_regularized(phase.regularization, not phase.is_far_from_feasible)
        return selector.select_convex_part()

    def _run_line_search(self, direction: SearchDirection) -> LineSearchResult | None:
        """Return the line search's result with its error estimate, or ``None`` if it fails."""
        context = self._context
        if not self._uses_corrections:
            context.linear_solver.release_inexpensive_setup()  # free memory for the trial points
        result: LineSearchResult | None
        if context.create_test(direction.kkt).is_step_small(direction.step, direction.start.values):
            end = direction.kkt.evaluate_iterate(context.discrete, direction.end.values)
            result = LineSearchResult(end, 1.0)
        elif self._uses_corrections:
            compute_correction = partial(self._subproblem.compute_correction, direction)
            result = self._line_search.find_step(direction, compute_correction)
        else:
            result = self._line_search.find_step(direction)
        if not result or not math.isfinite(result.point.residual):
            return None
        point = self._subproblem.estimate_error(direction, result.point, result.length)
        return result._replace(point=point)

    def _recover_from_failure(
        self, kkt: KKTConditions, point: Iterate, error: Exception, can_restore: bool
    ) -> StepResult:
        """Return a restored point after a step has failed with ``error``, or raise the failure."""
        restored = None
        if isinstance(error, InfeasibleError):
            # The nonlinear constraints may be feasible near the most nearly feasible controls.
            self._infeasible_model_count += 1
            if (
                error.nearest is not None
                and self._infeasible_model_count <= _MAX_INFEASIBLE_MODELS
                and (start := move_to_controls(self._context, kkt, point, error.nearest))
            ):
                restored = self._restore_feasibility(kkt, start)
        if not restored and can_restore:
            restored = self._restore_feasibility(kkt, point)
        if restored:
            return self._restart_from(restored)
        if isinstance(error, InfeasibleError):
            raise StepFailed(f"{error.cause} near its last iterate") from None
        raise error

    def _restore_feasibility(self, kkt: KKTConditions, point: Iterate) -> StepResult | None:
        self._slow_step_count = 0
        return restore_feasibility(self._context, self._assembler, kkt, point)

    def _restart_from(self, restored: StepResult) -> StepResult:
        """Return a restored point without its adjoint, which belongs to the old state."""
        discrete = self._context.discrete
        self._line_search.reset()
        self._phase = None
        self._was_restored = True
        values = zero_multipliers(discrete.forms.roles, restored.point.values)
        self._context.monitor.record_iterate(values)
        return StepResult(restored.kkt, restored.kkt.evaluate_iterate(discrete, values))
