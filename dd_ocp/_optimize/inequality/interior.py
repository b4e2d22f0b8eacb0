"""A primal-dual interior-point method for a convex quadratic model with bounds or an L1 term.

It takes 10 to 25 steps independently of alpha and the mesh, so it replaces the active-set method
where that is slow. Each step has a predictor and a corrector. Once the active set is identified, a
few active-set steps put the dofs exactly on their bounds.

On a fine mesh a few dofs block every step. So steps have full length, and those dofs are then
projected onto the central path, as in a smoothing Newton method. That violates the equations, which
the next step restores. It has no proof of convergence, so damped steps are the fallback.

Sources: Mehrotra, "On the implementation of a primal-dual interior point method"; Kanzow, "Some
noninterior continuation methods for linear complementarity problems".
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dd_ocp._base.errors import SingularError
from dd_ocp._base.parallel import Array, compute_global_dot, is_true_on_any_rank
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._linear.driver import LinearSolveResult
from dd_ocp._optimize.inequality.active_set import iter_active_set_steps
from dd_ocp._optimize.inequality.barrier import SplitBounds
from dd_ocp._optimize.inequality.central_path import (
    CentralPathSystem,
    PrimalDualDirection,
    PrimalDualIterate,
)
from dd_ocp._optimize.inequality.feasibility import LIKELY_RADIUS, PROVEN_RADIUS, check_feasible
from dd_ocp._optimize.inequality.interior_start import create_interior_start
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._optimize.steps import ModelStep, QuadraticModel
from dd_ocp._system.system import Vector

_FRACTION_TO_BOUNDARY = 0.995
_POLISH_MU = 1e-4  # of the control squared; below it, the slacks identify most active dofs
_POLISH_RESIDUAL = 1e-5  # the relative residual above which active-set steps fail even then
# The centring parameter of a full step. Below 1e-3 the projection dominates the next step. Above
# 0.3 it only slows the iteration, since the projection centres the iterate anyway.
_CENTRING_RANGE = 3e-3, 0.3
# A blocked predictor raises that parameter up to this value: for controls; and for dependent
# fields, whose multipliers are concentrated at few dofs.
_BLOCKED_CENTRING, _BLOCKED_DEPENDENT_CENTRING = 0.03, 0.2
# Full steps end after this many, which reduce mu by 1e18 if they converge; or once mu has grown
# this often, which shows that the projections and the steps undo each other.
_MAX_FULL_STEPS, _MAX_MU_INCREASES = 35, 2
_POLISH_MU_REDUCTION = 1e-2  # the reduction of mu after which polishing is retried
_MIN_STEP_LENGTH = 1e-10  # below it, the iteration has stalled


def iter_interior_point_steps(
    model: QuadraticModel, point: Iterate, is_damped: bool
) -> Iterator[ModelStep]:
    """Yield predictor-corrector steps until one is ``done``, or until they stall.

    Args:
        model: The model, which is convex and has bounds or an L1 term.
        point: Any point.
        is_damped: Whether steps stop short of the bounds, and have accurate linear solves.

    Raises:
        InfeasibleError: If the constraints are infeasible.
    """
    kkt, term = model.kkt, model.kkt.nonsmooth_term
    assert term
    system, bounded_dofs = kkt.system, kkt.bounded_dofs
    has_l1_cost = is_true_on_any_rank(system.comm, term.l1_weight.any())
    bounds = SplitBounds.from_term(term, kkt.fixed, has_l1_cost).drop_unbounded_side(system.comm)
    iterate, barrier_levels, outcomes = create_interior_start(model, bounds, point, is_damped)
    yield ModelStep(iterate.point if iterate else None, outcomes)
    outcomes.clear()
    if not iterate:
        return
    weights = bounds.has_bound * kkt.weights * bounded_dofs.expand_field_values(barrier_levels)
    method = _PredictorCorrector(model, bounds, weights, is_damped)
    increase_count = 0
    best_certificate = 0.0, point, point.values  # the one with the largest radius
    last_polish_mu, min_change_count, active_status = np.inf, np.inf, point.active_status
    for _ in itertools.count() if is_damped else range(_MAX_FULL_STEPS):
        mu, previous_point = method.compute_gap(iterate.slack, iterate.multiplier), iterate.point
        try:
            iterate, full_step, is_interior, outcomes = method.take_step(iterate, mu)
        except SingularError:
            if not is_damped:
                return
            check_feasible(kkt, *best_certificate[1:], LIKELY_RADIUS)
            raise
        if not iterate:
            check_feasible(
                kkt, *best_certificate[1:], LIKELY_RADIUS if is_damped else PROVEN_RADIUS
            )
            yield ModelStep(None, outcomes)
            return
        point = iterate.point
        for multipliers in (point.values, full_step):
            if (
                radius := check_feasible(kkt, point, multipliers, PROVEN_RADIUS)
            ) > best_certificate[0]:
                best_certificate = radius, point, multipliers
        del multipliers, full_step  # free memory for the next solves
        end = model.test.estimate_error(
            previous_point, kkt.project_onto_bounds(point), np.zeros(len(point.values))
        )
        done = model.is_solved(end)
        yield ModelStep(end if done else point, outcomes, done)
        if done:
            return
        del end, previous_point
        change_count = system.comm.allreduce(int(np.sum(point.active_status != active_status)))
        active_status = point.active_status
        maxima = system.compute_max_norms(point.values)
        new_mu = method.compute_gap(iterate.slack, iterate.multiplier)
        increase_count += new_mu > mu
        if increase_count >= _MAX_MU_INCREASES and not is_damped:
            return
        mu_threshold = (
            _POLISH_MU
            if model.test.compute_relative_residual(point) <= _POLISH_RESIDUAL
            else _POLISH_MU**2
        )
        is_near_optimum = any(
            new_mu * barrier_levels[i] <= mu_threshold * maxima[i] ** 2
            for i in bounded_dofs.field_slices
            if barrier_levels[i]
        )
        if (
            is_near_optimum
            and change_count <= min_change_count
            and mu <= _POLISH_MU_REDUCTION * last_polish_mu
        ):
            last_polish_mu, min_change_count = mu, change_count
            start = _identify_active_set(kkt, bounds, point, is_interior)
            for step in iter_active_set_steps(model, start, is_polishing=True):
                yield step
                if step.done:
                    return


class _StepResult(NamedTuple):
    """The result of a predictor-corrector step.

    Attributes:
        iterate: The new iterate, or ``None`` if a solve failed or the step is too short.
        full_step: The corrector's change of the fields.
        is_interior: The mask of the parts that the predictor identifies as interior.
        outcomes: The results of the linear solves.
    """

    iterate: PrimalDualIterate | None
    full_step: Vector
    is_interior: Array
    outcomes: list[LinearSolveResult]


class _PredictorCorrector:
    """Takes steps along the central path ``s z = mu weights``. All methods are collective.

    Args:
        model: The quadratic model.
        bounds: The bounds on the split control.
        weights: The weight of each bound.
        is_damped: As for :func:`iter_interior_point_steps`.
    """

    def __init__(
        self, model: QuadraticModel, bounds: SplitBounds, weights: Array, is_damped: bool
    ) -> None:
        self._model, self._bounds, self._weights = model, bounds, weights
        self._is_damped, self._comm = is_damped, model.kkt.system.comm
        self._total_weight = self._comm.allreduce(weights.sum()) or 1.0

    def compute_gap(self, slack: Array, multiplier: Array) -> float:
        """Return mu: the sum of ``slack * multiplier`` over the sum of the weights."""
        gap = compute_global_dot(self._comm, slack.ravel(), multiplier.ravel())
        return gap / self._total_weight

    def take_step(self, iterate: PrimalDualIterate, mu: float) -> _StepResult:
        """Return the step from ``iterate``, whose gap is ``mu``."""
        kkt, bounds = self._model.kkt, self._bounds
        newton_system = CentralPathSystem(self._model, bounds, iterate, self._is_damped)
        direction = newton_system.compute_direction(np.broadcast_to(0.0, iterate.slack.shape))
        is_interior = bounds.find_interior_parts(direction.slack / iterate.slack)
        outcomes = [direction.outcome]
        if direction.outcome.failure:
            return _StepResult(None, [], is_interior, outcomes)
        target, target_mu = self._compute_target(iterate, direction, mu)
        del direction  # free memory for the corrector's solve
        direction = newton_system.compute_direction(target)
        del newton_system, target
        outcomes.append(direction.outcome)
        length = min(_FRACTION_TO_BOUNDARY * direction.max_length, 1.0)
        if direction.outcome.failure or not length > _MIN_STEP_LENGTH:
            return _StepResult(None, [], is_interior, outcomes)
        if self._is_damped:
            iterate = PrimalDualIterate(
                kkt.apply_step(iterate.point, [length * part for part in direction.step]),
                iterate.slack + length * direction.slack,
                iterate.multiplier + length * direction.multiplier,
            )
        else:
            products = target_mu * self._weights
            iterate = _take_projected_step(kkt, bounds, iterate, direction, products)
        return _StepResult(iterate, direction.step, is_interior, outcomes)

    def _compute_target(
        self, iterate: PrimalDualIterate, predictor: PrimalDualDirection, mu: float
    ) -> tuple[Array, float]:
        """Return the corrector's target for ``s z``, and the gap that it approaches from ``mu``."""
        s, z, ds, dz = iterate.slack, iterate.multiplier, predictor.slack, predictor.multiplier
        length = min(predictor.max_length, 1.0)
        centring = (self.compute_gap(s + length * ds, z + length * dz) / (mu or 1)) ** 3
        if self._is_damped:
            # The second-order term is damped by the predictor's feasible step length.
            return centring * mu * self._weights - length * ds * dz, centring * mu
        has_dependent_fields = bool(self._model.kkt.dependent_fields)
        max_centring = _BLOCKED_DEPENDENT_CENTRING if has_dependent_fields else _BLOCKED_CENTRING
        full_step_gap = self.compute_gap(abs(s + ds), abs(z + dz))
        centring = max((full_step_gap / (mu or 1)) ** 2, min(centring, max_centring))
        target_mu = np.clip(centring, *_CENTRING_RANGE) * mu
        return _compute_smoothed_target(iterate, predictor, target_mu * self._weights), target_mu


def _compute_smoothed_target(
    iterate: PrimalDualIterate, predictor: PrimalDualDirection, products: Array
) -> Array:
    """Return the corrector's target, for which ``s z`` approaches ``products`` in a full step.

    Let ``a`` and ``b`` be the factors by which a step changes a slack and its multiplier. The
    linearised condition prescribes ``a + b``, and the exact one is ``(a + b)^2 = (a - b)^2 + 4 t``,
    for ``t = products / (s z)``. The predictor supplies ``a - b``. Unlike Mehrotra's second-order
    term, this is exact at a degenerate dof, where ``s`` and ``z`` both tend to zero, and it grows
    only linearly at a dof that blocks the step.
    """
    s, z = iterate.slack, iterate.multiplier
    difference = z * predictor.slack - s * predictor.multiplier
    return np.sqrt(difference**2 + 4 * products * s * z) - s * z


def _take_projected_step(
    kkt: KKTConditions,
    bounds: SplitBounds,
    iterate: PrimalDualIterate,
    direction: PrimalDualDirection,
    products: Array,
) -> PrimalDualIterate:
    """Return the iterate after a full step, with each ``s z`` raised to ``products`` if it is less.

    That adds the same amount to the factors ``a`` and ``b`` of :func:`_compute_smoothed_target`.
    It never enlarges a slack beyond both of its values, so the opposite slack stays positive.
    """
    s, z = iterate.slack, iterate.multiplier
    slack, multiplier = s + direction.slack, z + direction.multiplier
    is_raised = bounds.has_bound & ((slack * multiplier < products) | (slack <= 0))
    old_slack = s[is_raised]
    a, b = slack[is_raised] / old_slack, multiplier[is_raised] / z[is_raised]
    t = products[is_raised] / (old_slack * z[is_raised])
    larger_factor = (np.abs(a - b) + np.sqrt((a - b) ** 2 + 4 * t)) / 2
    slack_factor = np.minimum(np.where(a > b, larger_factor, t / larger_factor), np.maximum(a, 1))
    excess = np.zeros_like(slack)
    excess[is_raised] = (slack_factor - a) * old_slack
    correction = (bounds.bound_signs * excess).sum(axis=1)
    slack += bounds.has_bound * bounds.bound_signs * correction[:, None]
    # A slack far below its step is lost to cancellation in that sum.
    slack[is_raised] = np.maximum(slack[is_raised], 1e-12 * old_slack)
    multiplier[is_raised] = products[is_raised] / (slack_factor * old_slack)
    step = kkt.bounded_dofs.replace_fields(
        direction.step,
        kkt.bounded_dofs.gather_fields(direction.step)
        + (bounds.part_signs * correction).sum(axis=0),
    )
    return PrimalDualIterate(kkt.apply_step(iterate.point, step), slack, multiplier)


def _identify_active_set(
    kkt: KKTConditions, bounds: SplitBounds, point: Iterate, is_interior: Array
) -> Iterate:
    """Return ``point`` with each dof free that has a part in the mask ``is_interior``."""
    assert kkt.nonsmooth_term and point.active_status is not None
    signs = (kkt.nonsmooth_term.l1_weight > 0) * (bounds.part_signs * is_interior).sum(
        axis=0
    ).astype(np.int8)
    is_released = is_interior.any(axis=0) & NonsmoothTerm.is_active(point.active_status)
    return replace(
        point, active_status=np.where(is_released, NonsmoothTerm.FREE + signs, point.active_status)
    )
