"""The Newton loop on the controls of a problem with time, whose state is found step by step.

It stores the state and the adjoint once, and no matrix over all steps. So a trial point overwrites
the state of the iterate. A :class:`Subproblem` gives the steps, and measures the optimality.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import NotFiniteError, OcpError, SingularError
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.accuracy import RELAXED_RTOL, divide_safely
from dd_ocp._optimize.inequality.feasibility import InfeasibleError
from dd_ocp._optimize.line_search import Rejection, backtrack
from dd_ocp._optimize.monitor import IterationMonitor, IterationStopped, StepFailed
from dd_ocp._optimize.newton import MAX_STAGNANT_STEPS, STATIONARY_RESIDUAL, NewtonResult
from dd_ocp._optimize.nonlinear.regularization import RegularizationParameter, RegularizationRule
from dd_ocp._optimize.reduced.initial.subproblem import (
    InitialStateSubproblem,
    is_initial_state_problem,
)
from dd_ocp._optimize.reduced.iterates import (
    clip_controls,
    compute_run_rtol,
    create_context,
    move_controls,
    solve_adjoint,
    solve_state,
    uses_time_stepping,
)
from dd_ocp._optimize.reduced.scalar.subproblem import ScalarSubproblem
from dd_ocp._optimize.reduced.subproblem import (
    Optimality,
    ReducedContext,
    ReducedIterate,
    ReducedStep,
    Subproblem,
)
from dd_ocp._optimize.reduced.summary import create_result, create_solver_info
from dd_ocp._optimize.second_order.descent import (
    Trial,
    create_divergence_error,
    search_along_curvature,
)
from dd_ocp._optimize.second_order.verification import COST_RTOL, FLAT_TRIAL_LIMIT, TRIAL_LIMIT
from dd_ocp._optimize.tools.diagnostics import diagnose_control_cost
from dd_ocp._system.system import Vector

type SubproblemType = Callable[[ReducedContext], Subproblem]

# Far from a nonlinear problem's optimum, a run's error is this fraction of the square of the step's
# relative size, which is about the next decrease of the cost; and at most this.
_INEXACT_RUN_RTOL = 1e-4
# The gain ratio is the actual decrease of the merit function over the predicted one.
_MIN_GAIN_RATIO, _GOOD_GAIN_RATIO = 0.05, 0.7
_MAX_TRIALS = 20
_EXACT_HESSIAN_DECREASE = 0.2  # below this relative decrease of the cost, use the exact Hessian
_DIVERGENCE_FACTOR = 1e30  # on the first cost, below minus which the cost is unbounded
_REGULARIZATION_RULE = RegularizationRule(min_multiple=1e-3)


class SteppingFailed(OcpError):
    """Time stepping cannot solve the problem, for the reason in the message. Other methods may."""


def select_subproblem(discrete: DiscreteModel, settings: Settings) -> SubproblemType | None:
    """Return the subproblem for the controls, or None if all steps are to be solved at once."""
    if not uses_time_stepping(discrete, settings):
        return None
    forms = discrete.forms
    controls = [u for u, role in enumerate(forms.roles) if role is Role.CONTROL]
    if all(discrete.dofs[u].is_real_space for u in controls):
        return ScalarSubproblem
    return InitialStateSubproblem if is_initial_state_problem(discrete) else None


class TimeSteppingSolver:
    """A line-search SQP method on the controls. All methods are collective.

    The Hessian is Gauss-Newton's while the cost falls fast, and then the exact one.

    Args:
        discrete: The discrete problem.
        settings: The solver options.
        report: Logs progress and timings.
        monitor: Holds the initial guess, whose arrays are overwritten, and records each step.
        subproblem_type: Creates the subproblem.
    """

    def __init__(
        self,
        discrete: DiscreteModel,
        settings: Settings,
        report: ProgressLogger,
        monitor: IterationMonitor,
        subproblem_type: SubproblemType,
    ) -> None:
        self._discrete, self._report, self._monitor = discrete, report, monitor
        self._context = create_context(discrete, settings.rtol, report)
        stepper = self._context.stepper
        with report.time_phase("setup"):
            self._subproblem = subproblem_type(self._context)
        values = clip_controls(self._context, monitor.progress.values)
        self._point = ReducedIterate(values, {u: 0 * values[u] for u in stepper.controls}, {})
        self._optimality = Optimality(1.0, math.inf, 0.0, {})
        self._cost: dict[str, float] | None = None  # at the iterate, if it has been evaluated
        self._cost_scale = 0.0  # the first nonzero sum of the absolute values of its terms
        self._final_run_rtol = compute_run_rtol(settings.rtol)
        has_adjoint = is_true_on_any_rank(discrete.comm, values[stepper.adjoints[0]].any())
        is_near = discrete.forms.linear or has_adjoint
        self._run_rtol = max(self._final_run_rtol, 0.0 if is_near else _INEXACT_RUN_RTOL)
        self._regularization = RegularizationParameter(_REGULARIZATION_RULE)
        self._use_exact_hessian = False

    def run(self) -> NewtonResult:
        """Iterate until a minimum is found or the iteration fails.

        Raises:
            SteppingFailed: If there is no state or no step. The monitor's iterate is then invalid.
        """
        failure: IterationStopped | None = None
        context = self._context
        self._monitor.progress.solver_info = create_solver_info(self._discrete)
        with self._report.time_phase("solve"), context.stepper:
            try:
                self._find_minimum()
            except InfeasibleError as error:
                if context.proof.has_affine_constraints:
                    raise
                failure = StepFailed(f"near the last iterate {error.cause}")
            except (StepFailed, SingularError, NotFiniteError) as error:
                raise SteppingFailed(str(error)) from None
            except IterationStopped as stop:
                failure = stop
            cost = self._get_cost_terms()
        if (
            not failure
            and not context.state_bounds.boxes
            and not context.discrete.forms.spec.integrals
        ):
            compute_rejection = partial(
                self._subproblem.compute_disturbance_rejection,
                self._point,
                cost.get("control", 0.0),
            )
            for warning in diagnose_control_cost(self._discrete.forms, cost, compute_rejection):
                issue_warning(self._discrete.comm, warning)
        del self._subproblem  # frees the model before the multipliers become fields
        self._monitor.progress.values = self._point.values
        return create_result(
            context, self._point, self._optimality, cost, failure, self._discrete.fixed
        )

    def _find_minimum(self) -> None:
        """Iterate until the point is stationary, and the second-order test finds no lower one."""
        solve_state(self._context, self._point.values, self._run_rtol)
        self._accept_values(self._point.values, None, None)
        has_stepped = False
        while True:
            try:
                self._find_stationary_point(has_stepped)
            except StepFailed:
                is_stationary = self._optimality.residual <= STATIONARY_RESIDUAL
                if is_stationary and (flat := self._subproblem.find_flat_direction(self._point)):
                    raise flat[1] from None
                raise
            if not (has_stepped := self._leave_stationary_point()):
                return

    def _find_stationary_point(self, has_stepped: bool) -> None:
        """Take steps until the stopping test passes, or round-off prevents progress."""
        rtol, is_linear = self._context.rtol, self._discrete.forms.linear
        relaxed_rtol, min_error, stagnant_step_count = max(rtol, RELAXED_RTOL), math.inf, 0
        while True:
            self._optimality, step = self._subproblem.compute_step(
                self._point, self._use_exact_hessian, self._regularization.sigma
            )
            residual, error = self._optimality.residual, self._optimality.max_error
            if has_stepped:
                self._monitor.progress.history.append([1.0, residual])
                self._monitor.record_step(residual, self._point.values)
            is_reliable = self._run_rtol <= 10 * self._final_run_rtol
            if error <= rtol and is_reliable and not self._regularization.sigma:
                return
            is_stagnant = step.is_trusted and not error < 0.5 * min_error
            stagnant_step_count = stagnant_step_count + 1 if is_stagnant else 0
            min_error = min(min_error, error) if step.is_trusted and has_stepped else math.inf
            if stagnant_step_count >= MAX_STAGNANT_STEPS:
                if error > relaxed_rtol:
                    raise StepFailed("its steps have stopped converging")
                self._report.log_message(
                    f"rounding errors prevent further progress towards rtol = {rtol:g}"
                )
                return
            self._monitor.check_step_limit()
            if not is_linear:
                run_rtol = _INEXACT_RUN_RTOL * min(100 * self._optimality.error, 1.0) ** 2
                self._run_rtol = max(run_rtol, self._final_run_rtol)
            self._take_step(step)
            has_stepped = True

    def _get_cost_terms(self) -> dict[str, float]:
        if self._cost is None:
            self._cost = self._compute_cost_terms(self._point.values)
        return self._cost

    def _compute_cost_terms(self, values: Vector) -> dict[str, float]:
        with np.errstate(all="ignore"):
            return self._discrete.compute_cost_terms(values)

    def _accept_values(
        self, values: Vector, step: ReducedStep | None, cost: dict[str, float] | None
    ) -> None:
        """Make ``values``, whose states are solved for, the iterate after ``step``."""
        multipliers = step.state_multipliers if step else {}
        self._point = solve_adjoint(self._context, values, multipliers, self._run_rtol)
        self._cost = cost

    def _evaluate_merit(self, values: Vector, step: ReducedStep) -> tuple[float, dict[str, float]]:
        """Solve for the states. Return the merit function, infinite on failure, and the cost."""
        with suppress(StepFailed, SingularError):
            solve_state(self._context, values, self._run_rtol)
            cost = self._compute_cost_terms(values)
            if not math.isnan(merit := sum(cost.values()) + step.compute_penalty(values)):
                return merit, cost
        return math.inf, {}

    def _take_step(self, step: ReducedStep) -> None:
        context, start, regularization = self._context, self._point.values, self._regularization
        if step.is_trusted:
            solve_state(context, values := move_controls(context, start, step, 1), self._run_rtol)
            self._accept_values(values, step, None)
            regularization.sigma, self._use_exact_hessian = 0.0, True
            return
        cost_terms = self._get_cost_terms().values()
        initial_merit = sum(cost_terms) + step.compute_penalty(start)
        cost_size = sum(map(abs, cost_terms))
        self._cost_scale = self._cost_scale or cost_size

        def test_length(length: float) -> tuple[float, float, float] | Rejection:
            """Accept the trial, and return its length, decrease and gain ratio; or reject it."""
            values, final_step = move_controls(context, start, step, length), step
            merit, cost = self._evaluate_merit(values, step)
            predicted_decrease = -length * step.slope - length**2 * step.curvature / 2
            max_merit = initial_merit - _MIN_GAIN_RATIO * predicted_decrease
            max_merit += 10 * self._run_rtol * cost_size
            excess = merit - initial_merit - length * step.slope
            can_correct = length == 1 and max_merit < merit < math.inf and step.compute_correction
            if can_correct and (correction := can_correct(values)):
                values, final_step = move_controls(context, values, correction, 1), correction
                merit, cost = self._evaluate_merit(values, step)
            if merit > max_merit:  # the next length minimises a parabola
                return Rejection(np.clip(divide_safely(-length * step.slope, 2 * excess), 0.2, 0.5))
            self._accept_values(values, final_step, cost)
            decrease = initial_merit - merit
            return length, decrease, divide_safely(decrease, predicted_decrease)

        if not (outcome := backtrack(test_length, _MAX_TRIALS)):
            solve_state(context, start, self._run_rtol)
            raise StepFailed("no step lowers the cost")
        length, decrease, gain_ratio = outcome
        if decrease > _DIVERGENCE_FACTOR * self._cost_scale > 0 > initial_merit:
            raise create_divergence_error(decrease)
        kappa = regularization.sigma + divide_safely(step.curvature, step.squared_norm)
        regularization.update_after_step(kappa, length, 0.1 if gain_ratio > _GOOD_GAIN_RATIO else 1)
        is_slow = decrease < _EXACT_HESSIAN_DECREASE * cost_size
        self._use_exact_hessian = is_slow and (length >= 1 or self._use_exact_hessian)

    def _leave_stationary_point(self) -> bool:
        """Move to a point of lower cost, if the iterate is no local minimum.

        Raises:
            UndeterminedError: If the minimum is not isolated.
        """
        is_convex, subproblem = self._context.proof.is_convex, self._subproblem
        step = None if is_convex else subproblem.find_negative_curvature(self._point)
        if step and self._follow_curvature(step, TRIAL_LIMIT):
            return True
        if not (flat := subproblem.find_flat_direction(self._point)):
            return False
        # Terms of third or fourth order may yet lower the cost.
        if not is_convex and self._follow_curvature(flat[0], FLAT_TRIAL_LIMIT):
            return True
        raise flat[1]

    def _follow_curvature(self, step: ReducedStep, trial_limit: int) -> bool:
        """Search along both signs of ``step``, and return whether the iterate has moved."""
        context, start, cost_terms = self._context, self._point.values, self._get_cost_terms()
        initial_merit = sum(cost_terms.values()) + step.compute_penalty(start)
        cost_size = sum(map(abs, cost_terms.values()))
        tolerance = COST_RTOL * cost_size + COST_RTOL**2 * step.squared_norm

        def try_step(sign: float, length: float) -> Trial | None:
            values = move_controls(context, start, step, sign * length)
            merit = self._evaluate_merit(values, step)[0]
            return Trial(values, length, initial_merit - merit) if merit < math.inf else None

        # On the quadratic model, this length takes away half of the cost.
        length = math.sqrt(cost_size / -step.curvature) if cost_size and step.curvature < 0 else 1.0
        ends = [
            search_along_curvature(
                partial(try_step, sign), step.curvature, length, trial_limit, tolerance
            )
            for sign in (1.0, -1.0)
        ]
        trial = max(filter(None, ends), key=lambda trial: trial.decrease, default=None)
        solve_state(context, start, self._run_rtol)
        if trial:
            self._monitor.check_step_limit()
            self._report.log_message(
                f"this stationary point is no minimum: leaving it lowers the cost by "
                f"{trial.decrease:.2e}"
            )
            solve_state(context, trial.values, self._run_rtol)
            self._accept_values(trial.values, step, None)
        return bool(trial)
