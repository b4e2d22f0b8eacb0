"""Reduced-space Newton steps for coefficient controls, which keep the state equation solved.

A coefficient multiplies the state, so a step on the linearised equation strongly violates the
nonlinear one, and a merit function then allows only short steps. Here the state is solved for at
each trial control, and the cost is the merit function. The step still minimises the full-space
quadratic model, which at a feasible point equals the model of the reduced cost.

* The Hessian is Gauss-Newton's while the cost decreases fast, and then the exact one: Fletcher and
  Xu, "Hybrid methods for nonlinear least squares".
* With bounds on a field, models far from the optimum get only a few active-set steps.
* If steps are too long, the Hessian is regularised in the :class:`PenaltyMetric`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dd_ocp._base.errors import InputError, SingularError
from dd_ocp._optimize.accuracy import divide_safely
from dd_ocp._optimize.globalization import Globalization, NewtonContext, StepResult
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.nonlinear.hessians import HessianAssembler
from dd_ocp._optimize.nonlinear.metrics import PenaltyMetric
from dd_ocp._optimize.nonlinear.reduced_line_search import (
    GOOD_GAIN_RATIO,
    ReducedLineSearch,
)
from dd_ocp._optimize.nonlinear.regularization import HessianRegularization, RegularizationRule
from dd_ocp._optimize.nonlinear.subproblem import SearchDirection, SubproblemSolver
from dd_ocp._optimize.nonlinear.truncated_subproblem import TruncatedSubproblemSolver, can_truncate
from dd_ocp._optimize.state_equation import STATE_SOLVE_ERRORS
from dd_ocp._system.system import Vector


class _Tolerances(NamedTuple):
    """The accuracy of the solves in a step.

    Attributes:
        forcing_term: The largest relative residual at which a model counts as solved.
        residual_factor: The factor on the iterate's relative residual, where that sets the former.
        state_rtol: The error of a trial's state, and of its adjoint, over their correction.
    """

    forcing_term: float
    residual_factor: float
    state_rtol: float


# Multigrid leaves an oscillatory residual, which overstates a field's error tenfold and more.
# Scalar parameters have no penalty that would bound their error by the residual.
_FIELD_TOLERANCES, _PARAMETER_TOLERANCES = _Tolerances(0.05, 10, 0.1), _Tolerances(1e-4, 1, 1e-3)
# The gain ratio is the actual decrease of the cost over the model's predicted decrease.
_POOR_GAIN_RATIO = 0.3
_EXACT_HESSIAN_DECREASE = 0.2  # below this relative decrease of the cost, use the exact Hessian
# With bounds on a field, a nonconvex model wastes several active-set steps, so it is tried later.
_BOUNDED_EXACT_HESSIAN_DECREASE = 0.01
_LOCAL_RESIDUAL = 1e-2  # below this relative residual, rely on Newton's local convergence
_TRUNCATION_RESIDUAL = 1e-3  # below it, a model with bounds is minimised in full
_CHORD_RESIDUAL = 1e-6  # below it, the step after a full Newton step keeps that step's Hessian
_LAGGING_RESIDUAL = 0.1  # below this relative residual, steps try the last preconditioner
_INITIAL_RTOL = 1e-4  # the error of the first state, relative to its change from the initial guess
_MAX_ATTEMPTS = 4  # models for one step, with increasing regularisation
_MAX_EXACT_FAILURES = 12  # until then, a stagnating linear solve rejects the exact Hessian
_MAX_INITIAL_STATE_STEPS = 60  # Newton steps on the state equation from the initial guess


class ReducedSpaceNewton:
    """A :class:`Globalization` by a line search on the reduced cost.

    Args:
        context: The problem and its solvers.
        create_fallback: Creates the method that takes over if no state or no step is found.
    """

    def __init__(
        self,
        context: NewtonContext,
        create_fallback: Callable[[NewtonContext, SubproblemSolver], Globalization],
    ) -> None:
        self._context = context
        self._create_fallback = create_fallback
        self._fallback: Globalization | None = None
        discrete = context.discrete
        self._has_field = not all(
            discrete.dofs[u].is_real_space for u in discrete.forms.coefficient_controls
        )
        self._tolerances = _FIELD_TOLERANCES if self._has_field else _PARAMETER_TOLERANCES
        self._subproblem = SubproblemSolver(
            context, self._tolerances.forcing_term, start_from_bounds=True
        )
        self._truncated_subproblem = TruncatedSubproblemSolver(context)
        self._assembler = HessianAssembler(context)
        self._metric = PenaltyMetric()
        self._regularization = HessianRegularization(self._metric, RegularizationRule())
        self._is_started = False
        self._cost_terms: list[float] | None = None  # at the iterate, after a line search
        self._is_converging_quadratically = False
        self._use_exact_hessian = False
        self._exact_retry_delay = 0  # steps until the exact Hessian is retried
        self._exact_failure_count = 0

    def compute_step(self, kkt: KKTConditions, point: Iterate, max_residual: float) -> StepResult:
        """Return the iterate after a reduced-space step, or after one of the fallback."""
        context = self._context
        if not self._fallback:
            try:
                if not self._is_started:
                    kkt, point = self._solve_initial_state(kkt, point)
                return self._compute_reduced_step(kkt, point, max_residual)
            except STATE_SOLVE_ERRORS as failure:
                relative_residual = context.compute_relative_residual(kkt, point)
                if self._is_started and relative_residual < _LOCAL_RESIDUAL**2:
                    raise
                context.report.log_message(
                    f"switching from reduced-space steps to SQP, since {failure}"
                )
                self._fallback = self._create_fallback(context, self._subproblem)
        return self._fallback.compute_step(kkt, point, max_residual)

    def _solve_initial_state(self, kkt: KKTConditions, point: Iterate) -> StepResult:
        """Return the initial guess, with its state and adjoint solved for."""
        equation = self._context.state_equation
        try:
            equation.update_jacobian(point.values)
            state = equation.solve_state(
                point.values, 1e-10, _MAX_INITIAL_STATE_STEPS, _INITIAL_RTOL
            )
            values = equation.solve_adjoint(*state, self._tolerances.state_rtol)
        finally:
            self._context.record_state_solves()
        self._is_started = True
        self._use_exact_hessian = kkt.has_adjoint(point)
        kkt = self._assemble_gauss_newton(kkt, values)
        # The gradient is affine in the adjoint.
        adjoint_step = add_vectors(values, state.values, -1)
        return StepResult(kkt, kkt.apply_step(kkt.create_iterate(*state), adjoint_step))

    def _assemble_gauss_newton(self, kkt: KKTConditions, values: Vector) -> KKTConditions:
        """Return the conditions with the Gauss-Newton Hessian, which also sets the metric."""
        kkt = self._assembler.create_conditions(kkt, self._assembler.assemble_gauss_newton(values))
        self._metric.update_weights(kkt)
        return kkt

    def _assemble_model(self, kkt: KKTConditions, values: Vector, is_exact: bool) -> KKTConditions:
        """Return the conditions with the regularised exact or Gauss-Newton Hessian."""
        if is_exact:
            system = self._assembler.assemble_exact(values)
        else:
            kkt = self._assemble_gauss_newton(kkt, values)
            system = kkt.system
        return kkt.with_system(self._regularization.regularize_hessian(system))

    def _compute_reduced_step(
        self, kkt: KKTConditions, point: Iterate, max_residual: float
    ) -> StepResult:
        context, regularization = self._context, self._regularization
        relative_residual = context.compute_relative_residual(kkt, point)
        may_truncate = relative_residual >= _TRUNCATION_RESIDUAL and can_truncate(kkt)
        keep_hessian = self._is_converging_quadratically and relative_residual < _CHORD_RESIDUAL
        self._is_converging_quadratically = False
        for attempt_number in range(1, _MAX_ATTEMPTS + 1):
            is_exact = self._use_exact_hessian and not self._exact_retry_delay
            self._exact_retry_delay = max(self._exact_retry_delay - 1, 0)
            can_reject = is_exact and self._exact_failure_count < _MAX_EXACT_FAILURES
            try:
                with (
                    context.linear_solver.reuse_preconditioner(
                        relative_residual < _LAGGING_RESIDUAL
                    ),
                    context.linear_solver.fail_on_stagnation(can_reject),
                ):
                    model = kkt
                    if not (keep_hessian and attempt_number == 1):
                        model = self._assemble_model(kkt, point.values, is_exact)
                    direction = self._compute_direction(
                        model, point, max_residual, relative_residual, is_exact, may_truncate
                    )
            except (StepFailed, InputError) as error:
                if is_exact:
                    regularization.increase_sigma(4, min_sigma=0.1)
                    self._delay_exact_hessian()
                elif isinstance(error, SingularError) and attempt_number < _MAX_ATTEMPTS:
                    regularization.increase_sigma(100, min_sigma=1e-6)
                else:
                    raise
                continue
            try:
                # A truncated step may end outside the bounds.
                new_point = (
                    None if may_truncate else self._try_full_step(direction, relative_residual)
                ) or self._search_step(direction, is_exact)
            finally:
                context.record_state_solves()
            if new_point:
                self._assembler.record_step(direction)
                step = StepResult(direction.kkt, new_point)
                context.monitor.record_step(
                    context.compute_relative_residual(*step), new_point.values
                )
                return step
            context.monitor.record_step(relative_residual, quiet=True)
            if is_exact:
                self._delay_exact_hessian()
            else:
                may_truncate = False
                kappa = abs(regularization.compute_rayleigh_quotient(direction))
                regularization.sigma = 100 * regularization.sigma + 10 * kappa
        raise StepFailed(
            f"no step lowers the cost in {_MAX_ATTEMPTS} attempts: try a better initial guess, or "
            "a larger penalty"
        )

    def _compute_direction(
        self,
        model: KKTConditions,
        point: Iterate,
        max_residual: float,
        relative_residual: float,
        is_exact: bool,
        may_truncate: bool,
    ) -> SearchDirection:
        """Return the step on ``model``; if ``may_truncate``, after only a few active-set steps."""
        if may_truncate:
            if direction := self._truncated_subproblem.reduce_model(
                model, point, relative_residual, is_convex=not is_exact
            ):
                return direction
            if is_exact:
                raise StepFailed("no active set was found that lowers the exact Hessian's model")
        self._truncated_subproblem.discard_active_set()
        relative_residual *= self._tolerances.residual_factor
        return self._subproblem.minimize_model(
            model, point, max_residual, relative_residual, is_convex=not is_exact
        )

    def _delay_exact_hessian(self) -> None:
        """Delay the exact Hessian by one more Gauss-Newton step after each failure, up to 3."""
        self._exact_failure_count += 1
        self._exact_retry_delay = min(self._exact_failure_count, 3)

    def _try_full_step(
        self, direction: SearchDirection, relative_residual: float
    ) -> Iterate | None:
        """Return the full step's end, without a state solve, if Newton's method converges there."""
        context, kkt, start = self._context, direction.kkt, direction.start
        is_small = context.create_test(kkt).is_step_small(direction.step, start.values)
        if not (is_small or (relative_residual < _LOCAL_RESIDUAL and direction.curvature > 0)):
            return None
        end = kkt.evaluate_iterate(context.discrete, direction.end.values, start.roundoff_level)
        if not (
            (is_small and not math.isnan(end.residual))
            or (end.residual <= 0.1 * start.residual and context.is_below_max_cost(kkt, end))
        ):
            return None
        self._regularization.sigma *= 0.01
        self._cost_terms = None
        self._is_converging_quadratically = end.residual < 0.01 * start.residual
        if end.residual > 0.01 * start.residual:
            self._use_exact_hessian = True
        return self._subproblem.estimate_error(direction, end, 1.0)

    def _search_step(self, direction: SearchDirection, is_exact: bool) -> Iterate | None:
        """Return the next iterate, or ``None`` if the line search fails; and adapt the model.

        Args:
            direction: The search direction.
            is_exact: Whether it was computed with the exact Hessian.
        """
        context = self._context
        # Under total variation, a poor step is the penalty's fault, and not the equation's.
        is_curved = self._has_field and not context.discrete.forms.variation.corrections
        compute_correction = partial(self._subproblem.compute_correction, direction)
        search = ReducedLineSearch(
            context,
            direction,
            self._tolerances.state_rtol,
            self._cost_terms,
            compute_correction if is_curved else None,
        )
        with context.linear_solver.reuse_preconditioner():
            if not (trial := search.find_best_trial()):
                return None
        self._cost_terms = trial.cost_terms
        gain_ratio = divide_safely(trial.decrease, search.predict_decrease(trial.length))
        self._update_regularization(direction, trial.length, gain_ratio)
        if is_exact and (direction.curvature < 0 or trial.length < 0.2):
            self._delay_exact_hessian()
        is_bounded = can_truncate(direction.kkt)
        min_decrease = _BOUNDED_EXACT_HESSIAN_DECREASE if is_bounded else _EXACT_HESSIAN_DECREASE
        is_slow = trial.decrease < min_decrease * search.cost
        self._use_exact_hessian = is_slow and (is_exact or trial.length >= 1)
        values = context.state_equation.solve_adjoint(*trial.state, self._tolerances.state_rtol)
        end = direction.kkt.evaluate_iterate(context.discrete, values)
        if self._use_exact_hessian and not is_exact:  # it is often nearly singular at first
            relative_residual = context.compute_relative_residual(direction.kkt, end)
            self._regularization.increase_sigma(1, min_sigma=min(3 * relative_residual, 1.0))
        return self._subproblem.estimate_error(direction, end, trial.length)

    def _update_regularization(
        self, direction: SearchDirection, length: float, gain_ratio: float
    ) -> None:
        regularization = self._regularization
        kappa = regularization.compute_rayleigh_quotient(direction)
        if direction.curvature < 0:
            regularization.update_after_rejection(kappa)
            return
        has_total_variation = bool(self._context.discrete.forms.variation.corrections)
        if has_total_variation and gain_ratio <= GOOD_GAIN_RATIO and 0.15 < length <= 1:
            length = 1.0  # the total variation's dual flux lags, and converges by itself
        elif length == 1 and gain_ratio < _POOR_GAIN_RATIO:
            length = 0.5  # such a step was too long, though it was accepted
        is_good = length > 1 or gain_ratio > GOOD_GAIN_RATIO
        regularization.update_after_step(kappa, length, 0.1 / length if is_good else 0.5)
