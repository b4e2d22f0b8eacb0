"""The merit function of SQP steps, and the line search on it.

The merit function is the exact penalty ``J + sum_i nu_i |c_i|``, for the cost ``J`` and the state
equation's residual ``c``. An SQP step is a descent direction if each ``nu_i`` exceeds the new
adjoint's absolute value. One weight for all rows would be far too large for most of them. Integral
constraints and state bounds are further rows of ``c``, with their own multipliers.

That penalty rejects good steps along a curved constraint (the Maratos effect). There are two
remedies. A step may be accepted on the Lagrangian with a smaller penalty, if ``|c|`` stays below a
funnel bound that decreases with each such step. A rejected step may get a second-order correction,
``x + t d + t^2 e``, where ``e`` removes the second-order term of ``c``.

Source: Powell, "A fast algorithm for nonlinearly constrained optimization calculations".
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max
from dd_ocp._optimize.globalization import NewtonContext
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._optimize.line_search import Rejection, backtrack
from dd_ocp._optimize.nonlinear.subproblem import SearchDirection
from dd_ocp._system.system import Vector

_ARMIJO = 1e-4  # the fraction of the predicted reduction that a step must achieve
_MIN_WEIGHT_FRACTION = 1e-3  # of the largest weight, for rows in which the adjoint vanishes
_RELAXED_PENALTY_FRACTION = 1 / 3  # added to the Lagrangian: half the adjoint's absolute value
_FUNNEL_REDUCTION = 0.9  # factor on the funnel bound
_MAX_TRIALS = 40  # down to 1e-12, or to 1e-36 where a longer step overflows
_MAX_MODERATE_GROWTH = 1e6  # of the residual; beyond it, the step is far too long


class LineSearchResult(NamedTuple):
    """The accepted point, the step length, and whether a second-order correction was needed."""

    point: Iterate
    length: float
    used_correction: bool = False


def _compute_constraint_violations(kkt: KKTConditions, point: Iterate) -> dict[int, Array]:
    """Return each equation's absolute residual, and each dependent field's bound violation."""
    residual = kkt.compute_residual(point)
    violations = {p: np.abs(residual[p]) for p in kkt.system.dual_fields}
    if kkt.nonsmooth_term and kkt.dependent_fields:
        values = kkt.bounded_dofs.gather_fields(point.values)
        excess = kkt.bounded_dofs.split_fields(np.abs(values - kkt.nonsmooth_term.clip(values)))
        violations |= {i: excess[i] for i in kkt.dependent_fields}
    return violations


class MeritLineSearch:
    """Backtracks on the merit function, whose weights persist between steps. All is collective."""

    def __init__(self, context: NewtonContext) -> None:
        self._context = context
        self._penalties: dict[int, Array] = {}
        self._max_infeasibility, self._funnel_fraction = 0.0, 1.0  # product: the funnel bound

    def reset(self) -> None:
        """Reset the penalty weights, which a poor initial guess may have made too large."""
        self._penalties.clear()
        self._max_infeasibility = 0.0

    def compute_merit(self, kkt: KKTConditions, point: Iterate) -> float:
        """Return the merit function at ``point``; infinite where the problem is undefined."""
        return sum(self._compute_merit_terms(kkt, point))

    def _compute_merit_terms(self, kkt: KKTConditions, point: Iterate) -> tuple[float, float]:
        """Return the cost and the penalty at ``point``."""
        if not math.isfinite(point.residual):
            return math.inf, math.inf
        cost = sum(self._context.discrete.compute_cost_terms(point.values).values())
        comm, violations = kkt.system.comm, _compute_constraint_violations(kkt, point)
        return cost, sum(
            compute_global_dot(comm, nu, violations[i]) for i, nu in self._penalties.items()
        )

    def find_step(
        self,
        direction: SearchDirection,
        compute_correction: Callable[[Vector], Vector | None] | None = None,
    ) -> LineSearchResult | None:
        """Return the next iterate and the step length, or ``None`` if no length is acceptable.

        Args:
            direction: The full step.
            compute_correction: Returns a step that removes a residual of the linearised equations,
                or ``None``. Without it, neither remedy for the Maratos effect is used.
        """
        kkt, start = direction.kkt, direction.start
        use_funnel = bool(compute_correction) and not kkt.dependent_fields
        is_acceptable = self._create_acceptance_test(direction, use_funnel)
        rejected_trial: Iterate | None = None  # the last, unless it was far too long

        def evaluate_trial(
            length: float, correction: Vector | None = None
        ) -> LineSearchResult | Rejection:
            nonlocal rejected_trial
            values = add_vectors(start.values, direction.step, length)
            if correction:
                values = kkt.clip_controls(add_vectors(values, correction, length**2))
            trial = kkt.evaluate_iterate(self._context.discrete, values, start.roundoff_level)
            if is_acceptable(trial, length):
                return LineSearchResult(trial, length, used_correction=bool(correction))
            if correction or trial.residual < _MAX_MODERATE_GROWTH * start.residual:
                rejected_trial = trial
                return Rejection(1 / 2)
            rejected_trial = None
            return Rejection(1 / 8)

        result = backtrack(evaluate_trial, _MAX_TRIALS)
        if not (result and compute_correction and rejected_trial):
            return result
        residual = _estimate_second_order_term(kkt, start, rejected_trial, 2 * result.length)
        if not (correction := compute_correction(residual)):
            return result
        evaluate_corrected_trial = partial(evaluate_trial, correction=correction)
        return backtrack(evaluate_corrected_trial, _MAX_TRIALS, min_length=result.length) or result

    def _update_penalties(self, direction: SearchDirection) -> float:
        """Raise the weights above the step's multipliers, and return the merit's descent rate."""
        kkt, end = direction.kkt, direction.end
        system, descent_rate = kkt.system, max(direction.curvature, 0) / 2
        for i, violation in _compute_constraint_violations(kkt, direction.start).items():
            if i in system.dual_fields:
                multiplier = np.abs(end.values[i])
            else:
                multiplier = np.where(system.fields[i].fixed, 0.0, np.abs(end.gradient[i]))
            max_multiplier = compute_global_max(system.comm, multiplier)
            min_penalty = 1.5 * multiplier + _MIN_WEIGHT_FRACTION * max_multiplier
            self._penalties[i] = np.maximum(min_penalty, 0.5 * self._penalties.get(i, 0.0))
            descent_rate += compute_global_dot(
                system.comm, self._penalties[i] - multiplier, violation
            )
        return descent_rate

    def _create_acceptance_test(
        self, direction: SearchDirection, use_funnel: bool
    ) -> Callable[[Iterate, float], bool]:
        """Update the weights and the funnel, and return the test for a trial and its length."""
        kkt, start, system = direction.kkt, direction.start, direction.kkt.system
        descent_rate = self._update_penalties(direction)
        self._max_infeasibility = max(self._max_infeasibility, kkt.compute_infeasibility(start))
        get_initial_terms = cache(partial(self._compute_merit_terms, kkt, start))

        def is_acceptable(trial: Iterate, length: float) -> bool:
            is_converging = length == 1 and trial.residual <= 0.5 * start.residual
            if is_converging and self._context.is_below_max_cost(kkt, trial):
                return True
            cost, penalty = self._compute_merit_terms(kkt, trial)
            initial_cost, initial_penalty = get_initial_terms()
            cost_change, penalty_change = cost - initial_cost, penalty - initial_penalty
            max_change = -_ARMIJO * length * descent_rate
            if cost_change + penalty_change <= max_change:
                return True
            if not (use_funnel and math.isfinite(cost_change + penalty_change)):
                return False
            change = add_vectors(kkt.compute_residual(trial), kkt.compute_residual(start), -1)
            lagrangian_change = cost_change + sum(
                compute_global_dot(system.comm, direction.end.values[p], change[p])
                for p in system.dual_fields
            )
            funnel_bound = self._funnel_fraction * self._max_infeasibility
            if (
                lagrangian_change + _RELAXED_PENALTY_FRACTION * penalty_change <= max_change
                and kkt.compute_infeasibility(trial) <= funnel_bound
            ):
                self._funnel_fraction *= _FUNNEL_REDUCTION
                return True
            return False

        return is_acceptable


def _estimate_second_order_term(
    kkt: KKTConditions, start: Iterate, trial: Iterate, length: float
) -> Vector:
    """Return the ``q`` of ``c(t) = (1 - t) c(0) + t^2 q``, from ``trial`` at ``t = length``."""
    remainder = add_vectors(kkt.compute_residual(trial), kkt.compute_residual(start), length - 1)
    factors = [1.0 if i in kkt.system.dual_fields else 0.0 for i in range(len(remainder))]
    return [part * factor / length**2 for part, factor in zip(remainder, factors, strict=True)]
