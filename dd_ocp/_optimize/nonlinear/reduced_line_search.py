"""The line search on the reduced cost, with a state solve at each trial length.

* A step of negative curvature is oriented to descend, and a step that exceeds its predicted
  decrease is doubled. Both lead away from a saddle point.
* If the full step falls short of its prediction, the search follows a parabola, on which the
  control cancels the equation's second-order effect on the misfit. Source: Transtrum and Sethna's
  geodesic acceleration of the Levenberg-Marquardt method.
* No step may change the Jacobian's diagonal more than tenfold, so a conductivity keeps its sign.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._optimize.globalization import NewtonContext
from dd_ocp._optimize.kkt import add_vectors
from dd_ocp._optimize.line_search import Rejection, backtrack, extend_step
from dd_ocp._optimize.nonlinear.subproblem import SearchDirection
from dd_ocp._optimize.state_equation import STATE_SOLVE_ERRORS, StateIterate, get_state_diagonal
from dd_ocp._system.null_space import project_out_null_space
from dd_ocp._system.system import Vector

_MAX_STATE_STEPS = 8  # Newton steps on the state equation, from a trial's prediction
_MAX_DIAGONAL_CHANGE = 10.0  # factor on the Jacobian's diagonal, in one step
# The gain ratio is the actual decrease of the cost over the model's predicted decrease.
_MIN_GAIN_RATIO, GOOD_GAIN_RATIO, _DOUBLING_GAIN_RATIO = 0.05, 0.7, 1.25
_DIFFERENCE_LENGTH = 0.1  # of the step, for the equation's second derivative along it
_MAX_TRIALS, _MAX_DOUBLINGS = 12, 6
_DEFAULT_REJECTION = Rejection(0.3)  # of a trial that gives no parabola to interpolate


class ReducedTrial(NamedTuple):
    """A control with its state, the step length to it, the merit's decrease, and the cost."""

    state: StateIterate
    length: float
    decrease: float
    cost_terms: list[float]


class ReducedLineSearch:
    """The search along one direction. All methods are collective.

    Args:
        context: The problem and its solvers.
        direction: The search direction.
        state_rtol: A trial state's error over its correction. The merit's error is its square.
        cost_terms: The terms of the cost at the start, if they are known.
        compute_correction: Returns the least-cost step that removes a residual of the state
            equation, if it finds one. Without this function, the search follows a straight line.

    Attributes:
        cost: The sum of the absolute values of the cost's terms at the start.
    """

    def __init__(
        self,
        context: NewtonContext,
        direction: SearchDirection,
        state_rtol: float,
        cost_terms: list[float] | None,
        compute_correction: Callable[[Vector], Vector | None] | None,
    ) -> None:
        self._context = context
        self._state_rtol = state_rtol
        self._compute_correction = compute_correction
        self._correction: Vector | None = None  # the path's term in the square of the length
        self._direction = direction
        start = direction.start
        self._diagonal = get_state_diagonal(direction.kkt.system)
        cost_terms = cost_terms or self._compute_cost_terms(start.values)
        self.cost = sum(map(abs, cost_terms))
        self._merit = self._compute_merit(cost_terms, start.gradient)
        slope = compute_slope(direction)
        # Reverse a step that ascends towards a saddle point.
        self._sign = -1.0 if slope > 0 > direction.curvature else 1.0
        self._slope = self._sign * slope
        self._last_trial: ReducedTrial | None = None  # if the equation has its Jacobian there

    def predict_decrease(self, length: float) -> float:
        """Return the decrease of the cost that the model predicts for ``length``."""
        return -length * self._slope - length**2 * self._direction.curvature / 2

    def find_best_trial(self) -> ReducedTrial | None:
        """Backtrack to a sufficient decrease; double a full step while it exceeds the model.

        The state equation is left with its Jacobian at the trial that is returned.
        """
        if not self.predict_decrease(1e-3) > 0:
            return None
        outcome = self._test_full_step()
        trial = (
            backtrack(self._test_trial, _MAX_TRIALS - 1, outcome.factor)
            if isinstance(outcome, Rejection)
            else outcome
        )
        if trial and trial.length == 1:
            trial = extend_step(
                self._evaluate_longer_trial, trial, _MAX_DOUBLINGS, is_promising=self._is_promising
            )
            if trial is not self._last_trial:
                self._context.state_equation.update_jacobian(trial.state.values)
        return trial

    def _test_full_step(self) -> ReducedTrial | Rejection:
        """Return the trial at length 1: on the parabola if the straight one is poor, and worse."""
        straight = self._test_trial(1.0)
        decrease = -math.inf if isinstance(straight, Rejection) else straight.decrease
        if decrease >= GOOD_GAIN_RATIO * self.predict_decrease(1.0):
            return straight
        self._correction = self._compute_second_order_term()
        if not self._correction:
            return straight
        curved = self._test_trial(1.0)
        if isinstance(straight, Rejection) or (
            isinstance(curved, ReducedTrial) and curved.decrease > decrease
        ):
            return curved
        self._correction = None
        return straight

    def _compute_second_order_term(self) -> Vector | None:
        """Return the correction for half the equation's second derivative along the step."""
        if not self._compute_correction:
            return None
        kkt, start, end, step, _ = self._direction
        t = self._sign * _DIFFERENCE_LENGTH
        probe = kkt.evaluate_iterate(self._context.discrete, add_vectors(start.values, step, t))
        if not math.isfinite(probe.residual):
            return None
        residual = [np.zeros_like(part) for part in step]
        for p in kkt.system.dual_fields:
            nonlinear_part = probe.gradient[p] - (1 - t) * start.gradient[p] - t * end.gradient[p]
            residual[p] = np.where(kkt.system.fields[p].fixed, 0.0, nonlinear_part / t**2)
        project_out_null_space(kkt.system, residual)
        return self._compute_correction(residual)

    def _test_trial(self, length: float) -> ReducedTrial | Rejection:
        trial = self._evaluate_trial(length)
        min_decrease = _MIN_GAIN_RATIO * max(self.predict_decrease(length), 0.0)
        if isinstance(trial, Rejection) or trial.decrease >= min_decrease:
            return trial
        linear_decrease = -length * self._slope
        if trial.decrease >= linear_decrease:
            return _DEFAULT_REJECTION
        parabola_minimum = linear_decrease / (2 * (linear_decrease - trial.decrease))
        return Rejection(float(np.clip(parabola_minimum, 0.2, 0.5)))

    def _is_promising(self, trial: ReducedTrial) -> bool:
        min_decrease = _DOUBLING_GAIN_RATIO * trial.length * self.predict_decrease(1.0)
        return self._direction.curvature < 0 or trial.decrease >= min_decrease

    def _evaluate_longer_trial(self, length: float) -> ReducedTrial | None:
        trial = self._evaluate_trial(length)
        return None if isinstance(trial, Rejection) else trial

    def _evaluate_trial(self, length: float) -> ReducedTrial | Rejection:
        """Return the trial at ``length``, or reject it if no state is found for its control."""
        direction, equation = self._direction, self._context.state_equation
        values = add_vectors(direction.start.values, direction.step, self._sign * length)
        if self._correction:
            values = add_vectors(values, self._correction, length**2)
        values = direction.kkt.clip_controls(values)
        self._last_trial = None
        try:
            allowed_fraction = self._compute_allowed_fraction(equation.update_jacobian(values))
            if allowed_fraction < 1:
                return Rejection(allowed_fraction)
            state = equation.solve_state(values, 1e-10, _MAX_STATE_STEPS, self._state_rtol)
        except STATE_SOLVE_ERRORS:
            return _DEFAULT_REJECTION
        cost_terms = self._compute_cost_terms(state.values)
        decrease = self._merit - self._compute_merit(cost_terms, state.gradient)
        if not math.isfinite(decrease):
            return _DEFAULT_REJECTION
        self._last_trial = ReducedTrial(state, length, decrease, cost_terms)
        return self._last_trial

    def _compute_cost_terms(self, values: Vector) -> list[float]:
        with np.errstate(all="ignore"):
            return [*self._context.discrete.compute_cost_terms(values).values()]

    def _compute_merit(self, cost_terms: list[float], gradient: Vector) -> float:
        """Return the Lagrangian at the model's adjoint, which is more accurate than the cost."""
        system, values = self._direction.kkt.system, self._direction.end.values
        return sum(cost_terms) + sum(
            compute_global_dot(system.comm, values[p], gradient[p]) for p in system.dual_fields
        )

    def _compute_allowed_fraction(self, diagonal: Array) -> float:
        """Return the fraction of a trial's length, up to 1, that the new ``diagonal`` allows."""
        comm, is_nonzero = self._context.discrete.comm, self._diagonal != 0
        ratios = diagonal[is_nonzero] / self._diagonal[is_nonzero]
        min_ratio = -compute_global_max(comm, -ratios, -1.0)
        max_ratio = compute_global_max(comm, ratios, 1.0)
        if min_ratio >= 1 / _MAX_DIAGONAL_CHANGE and max_ratio <= _MAX_DIAGONAL_CHANGE:
            return 1.0
        if min_ratio <= 0:  # a sign change: the dependence is not exponential
            return min(0.8 / (1 - min_ratio), 0.5)
        return min(
            0.8 * math.log(_MAX_DIAGONAL_CHANGE) / math.log(max(max_ratio, 1 / min_ratio)), 0.7
        )


def compute_slope(direction: SearchDirection) -> float:
    """Return the derivative of the reduced cost along the step, with any L1 term linearised."""
    system, start, end = direction.kkt.system, direction.start, direction.end
    primal = system.get_field_indices(Role.STATE) + system.get_field_indices(Role.CONTROL)
    end_slope = sum(
        compute_global_dot(system.comm, end.gradient[i], direction.step[i]) for i in primal
    )
    slope = end_slope - direction.curvature
    if term := direction.kkt.nonsmooth_term:
        start_magnitudes = np.abs(term.dof_map.gather_fields(start.values))
        end_magnitudes = np.abs(term.dof_map.gather_fields(end.values))
        slope += compute_global_dot(system.comm, term.l1_weight, end_magnitudes - start_magnitudes)
    return slope
