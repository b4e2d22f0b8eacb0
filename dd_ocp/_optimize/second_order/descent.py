"""Leaving a stationary point that is no minimum, along a direction of nonpositive curvature."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dd_ocp._base.errors import InputError, SingularError
from dd_ocp._base.parallel import compute_global_max, is_true_on_any_rank
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._optimize.kkt import Iterate, add_vectors
from dd_ocp._optimize.line_search import Rejection, backtrack, extend_step
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.second_order.tangent_space import TangentSpace
from dd_ocp._system.system import Vector

_SHORTENING = 0.25  # of the step length after a trial fails
_SUFFICIENT_DECREASE = 0.1  # the fraction of the decrease that the curvature predicts
_MAX_DOUBLINGS = 100  # a cost that falls along a step 1e30 times its natural length is unbounded
_MAX_CORRECTIONS, _CORRECTION_RTOL = 10, 1e-6  # of the chord method that restores feasibility
_BOUND_RTOL = 1e-6  # of the scaled step: the excess over a bound that those corrections may leave
_MERIT_RTOL = 1e-2  # of a trial's decrease: the change at which its corrections have converged


class Trial(NamedTuple):
    """A feasible point, the step length to it, and the decrease from the stationary cost."""

    values: Vector
    length: float
    decrease: float


def search_along_curvature(
    try_step: Callable[[float], Trial | None],
    curvature: float,
    length: float,
    trial_limit: int,
    cost_tolerance: float,
    max_length: float = math.inf,
) -> Trial | None:
    """Return a trial along one direction that decreases the cost sufficiently, or ``None``.

    Args:
        try_step: Returns the feasible point for a step length, if it finds one.
        curvature: The second derivative of the cost along the direction.
        length: The initial step length.
        trial_limit: The maximum number of backtracking trials.
        cost_tolerance: The least decrease that is no error of the solve.
        max_length: The bound on the step length.

    Raises:
        InputError: If the cost falls without bound.
    """

    def test_trial(length: float) -> Trial | Rejection:
        predicted_decrease = -curvature * length**2 / 2
        trial = try_step(length)
        if trial and trial.decrease > _SUFFICIENT_DECREASE * predicted_decrease + cost_tolerance:
            return trial
        is_measurable = not 0 < predicted_decrease < cost_tolerance
        return Rejection(_SHORTENING if is_measurable else 0.0)

    if not (first_trial := backtrack(test_trial, trial_limit, min(length, max_length))):
        return None
    trial = extend_step(
        lambda length: try_step(min(length, max_length)),
        first_trial,
        _MAX_DOUBLINGS,
        min_gain=cost_tolerance,
    )
    if trial.length < 2.0**_MAX_DOUBLINGS * first_trial.length:
        return trial
    raise create_divergence_error(trial.decrease)


def create_divergence_error(decrease: float) -> InputError:
    """Return the error for a cost that has fallen by ``decrease``, and falls further."""
    return InputError(
        f"the cost is unbounded below: a feasible change of the control lowers it by "
        f"{decrease:.1e}, and a larger change by more. Check the signs in the cost, or "
        "bound the control"
    )


class CurvilinearSearch:
    """A line search that returns each trial point to the constraints. All methods are collective.

    It judges by the Lagrangian with the stationary point's multipliers, in which the remaining
    infeasibility is an error of second order.

    Args:
        discrete: The problem.
        space: The tangent space at ``point``, whose solves give the corrections.
        point: The stationary point.
        cost_tolerance: The least decrease that is no error of the solve.
    """

    def __init__(
        self, discrete: DiscreteModel, space: TangentSpace, point: Iterate, cost_tolerance: float
    ) -> None:
        self._discrete, self._space, self._point = discrete, space, point
        self._kkt, self._cost_tolerance = space.kkt, cost_tolerance
        self._initial_merit = self._evaluate_merit(point.values)[0]

    def find_lower_point(
        self, direction: Vector, curvature: float, length: float, trial_limit: int
    ) -> Trial | None:
        """Search along a direction and its opposite, and return the lower end, if there is one.

        Args:
            direction: A tangent vector.
            curvature: The quadratic form of the Lagrangian's Hessian for it; at most 0.
            length: The first step length.
            trial_limit: The maximum number of backtracking trials.

        Raises:
            InputError: If the cost falls without bound.
        """
        ends = [
            search_along_curvature(
                partial(self._try_step, d),
                curvature,
                length,
                trial_limit,
                self._cost_tolerance,
                self._compute_max_length(d),
            )
            for d in (direction, [-part for part in direction])
        ]
        return max(filter(None, ends), key=lambda trial: trial.decrease, default=None)

    def _compute_max_length(self, direction: Vector) -> float:
        """Return the length at which a state or an integral hits a bound. Controls are clipped."""
        kkt = self._kkt
        if not (kkt.nonsmooth_term and kkt.dependent_fields):
            return math.inf
        assert self._space.is_active is not None
        values, changes = (
            kkt.bounded_dofs.gather_fields(vector) for vector in (self._point.values, direction)
        )
        slack = np.where(changes > 0, kkt.nonsmooth_term.upper, kkt.nonsmooth_term.lower) - values
        is_moving = (
            kkt.create_field_mask(kkt.dependent_fields) & ~self._space.is_active & (changes != 0)
        )
        lengths = np.maximum(slack[is_moving] / changes[is_moving], 0.0)
        return -compute_global_max(kkt.system.comm, -lengths, -math.inf)

    def _try_step(self, direction: Vector, length: float) -> Trial | None:
        """Return the feasible point near a step's end, or ``None`` if the chord method fails."""
        kkt, space = self._kkt, self._space
        unclipped = add_vectors(self._point.values, direction, length)
        previous_merit = previous_infeasibility = math.inf
        for _ in range(_MAX_CORRECTIONS):
            values = kkt.clip_controls(unclipped)
            if (reduced_space := self._fix_clipped_dofs(space, unclipped, values)) is not space:
                space, previous_merit, previous_infeasibility = reduced_space, math.inf, math.inf
            merit, residual = self._evaluate_merit(values)
            infeasibility, decrease = kkt.compute_norm(residual), self._initial_merit - merit
            if not math.isfinite(merit + infeasibility):
                return None
            if abs(merit - previous_merit) <= _MERIT_RTOL * (abs(decrease) + self._cost_tolerance):
                return Trial(values, length, decrease) if self._satisfies_bounds(values) else None
            if infeasibility > previous_infeasibility:
                return None
            try:
                unclipped = add_vectors(values, space.solve(residual, _CORRECTION_RTOL), -1)
            except StepFailed, SingularError:  # the controls that are still free are too few
                return None
            previous_merit, previous_infeasibility = merit, infeasibility
        return None

    def _fix_clipped_dofs(
        self, space: TangentSpace, unclipped: Vector, values: Vector
    ) -> TangentSpace:
        """Return ``space`` with the clipped dofs active, so that no correction relies on them.

        Args:
            space: The current tangent space.
            unclipped: The fields before the projection onto the bounds.
            values: The fields after that projection.
        """
        if space.is_active is None:
            return space
        bounded_dofs = self._kkt.bounded_dofs
        is_clipped = (
            bounded_dofs.gather_fields(unclipped) != bounded_dofs.gather_fields(values)
        ) & ~space.is_active
        if not is_true_on_any_rank(self._discrete.comm, is_clipped.any()):
            return space
        return replace(space, is_active=space.is_active | is_clipped)

    def _satisfies_bounds(self, values: Vector) -> bool:
        """Return whether states and integrals satisfy their bounds, to a fraction of the step."""
        kkt = self._kkt
        if not (kkt.nonsmooth_term and kkt.dependent_fields):
            return True
        bounded_dofs, units = kkt.bounded_dofs, np.array(kkt.units)
        changes = kkt.system.compute_max_norms(add_vectors(values, self._point.values, -1))
        initial_values, trial_values = (
            bounded_dofs.gather_fields(vector) for vector in (self._point.values, values)
        )
        excess, initial_excess = (
            np.abs(x - kkt.nonsmooth_term.clip(x)) for x in (trial_values, initial_values)
        )
        tolerance = _BOUND_RTOL * (changes / units).max() * bounded_dofs.expand_field_values(units)
        return not is_true_on_any_rank(
            self._discrete.comm, (excess > initial_excess + tolerance).any()
        )

    def _evaluate_merit(self, values: Vector) -> tuple[float, Vector]:
        """Return the Lagrangian, and the equations' residuals in the rows of their multipliers."""
        kkt, duals = self._kkt, self._kkt.system.dual_fields
        point = kkt.evaluate_iterate(self._discrete, values)
        violation = kkt.compute_residual(point)
        residual = [r if i in duals else np.zeros_like(r) for i, r in enumerate(violation)]
        return kkt.evaluate_lagrangian(self._discrete, point), residual
