"""The quadratic program for a step of the scalar controls. Nothing here communicates.

Every nonsmooth term is a *kink* ``max(min_slope v, max_slope v)`` of an affine function ``v`` of
the step, and its multiplier lies between those slopes. An L1 term has the slopes ``-w`` and ``w``.
An upper bound has 0 and infinity, a lower bound minus infinity and 0, and an equality both
infinities.

Active-set steps from the last multipliers usually solve a program at once. Otherwise Mehrotra's
interior-point method finds the active set. Both regularise their Newton systems by proximal terms,
which admit dependent rows and do not change the solution (Friedlander and Orban, 2012).
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._optimize.inequality.feasibility import LIKELY_RADIUS, PROVEN_RADIUS
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.reduced.scalar.riccati import (
    CondensedHessian,
    RiccatiFactorization,
    RowMatrix,
)

# These constants are in the units in which the metric and each row have the norm 1.
_PRIMAL_REGULARIZATION = 1e-14
_DUAL_REGULARIZATION = 1e-9  # an active row's rounding errors are eps over this, in the Hessian
_MAX_REGULARIZATION_FACTOR = 1e4  # on both, after a factorisation has failed
_INFINITE_SLOPE = 1e14  # over the program's scale
_TOLERANCE = 1e-12  # of the program's scale: a residual or a wrong sign that counts as zero
_FEASIBILITY_TOLERANCE = 1e-7  # of that scale, for an interior-point solution
_MAX_REFINEMENTS, _MAX_ACTIVE_SET_STEPS, _MAX_INTERIOR_STEPS = 8, 8, 150
# The duality measures, over the scale's square, at which active-set steps are tried.
_CROSSOVER_GAPS = 1e-12, 1e-16, 1e-20, 1e-24
_BOUNDARY_FRACTION = 0.995
_WARM_START_GAP = 0.03  # over the relative violation; a hundredth of it triples the steps
_CERTIFICATE_MULTIPLIER = (
    1e3  # over the scale: multipliers that are tested for proving infeasibility
)
_INVERSE_ITERATIONS = 30
_PENALTY_PER_THRESHOLD = 1e12


class Kinks(NamedTuple):
    """For each row of a program: ``v`` for the zero step, the two slopes, and a multiplier."""

    values: Array
    min_slopes: Array
    max_slopes: Array
    multipliers: Array


class Solution(NamedTuple):
    """The result of a quadratic program.

    Attributes:
        step: The minimiser, as an extended vector.
        multipliers: The multiplier of each row or, if it is not feasible, a Farkas certificate.
        is_active: The mask of the rows with ``v = 0``.
        is_feasible: Whether the rows with an infinite slope can hold.
        iteration_count: The number of interior-point steps.
    """

    step: Array
    multipliers: Array
    is_active: Array
    is_feasible: bool = True
    iteration_count: int = 0


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise ``gradient . d + d . (H + shift diag(metric)) d / 2`` plus the kinks.

    Attributes:
        hessian: ``H``.
        metric: A positive diagonal of the magnitude of ``H``.
        rows: The linear part of each kink.
        norms: The unit of each row, which is about its norm.
        bound_variables: The variable of each of the first rows, which are bounds and L1 terms.
        gradient: The linear term, as an extended vector.
        kinks: The kinks, with an estimate of their multipliers.
        scale: The expected magnitude of the variables and of the gradient, in the metric.
        shift: The Levenberg-Marquardt parameter.
    """

    hessian: CondensedHessian
    metric: Array
    rows: RowMatrix
    norms: Array
    bound_variables: Array
    gradient: Array
    kinks: Kinks
    scale: float
    shift: float = 0.0

    def solve(self, guess: Solution | None = None) -> Solution:
        """Return the minimiser. A nonconvex program gets a local one, or else a larger shift.

        Args:
            guess: The step and the multipliers of the same program with other rows.
        """
        values, min_slopes, max_slopes, multipliers = self.kinks
        step, multipliers = guess[:2] if guess else (np.zeros(len(self.gradient)), multipliers)
        values = values + self.rows.multiply(step)
        is_active = (min_slopes < multipliers) & (multipliers < max_slopes)
        is_active |= np.isinf(np.where(values > 0, max_slopes, min_slopes)) & (values != 0)
        solution = self._solve_by_active_sets(Solution(step, multipliers, is_active))
        if solution and solution.step @ self._multiply(solution.step) >= 0:
            return solution
        diagonal = self.shift * self.metric
        if shift := self._find_convexifying_shift(np.zeros(len(values)), diagonal, 2.0):
            return replace(self, shift=self.shift + 1.5 * shift).solve()
        if guess:
            with suppress(StepFailed):
                return self._solve_by_interior_points(guess)
        return self._solve_by_interior_points(None)

    def _multiply(self, step: Array) -> Array:
        product, positions = self.hessian.multiply(step), self.hessian.positions
        product[positions] += self.shift * self.metric * step[positions]
        return product

    def _factorize(self, compliances: Array) -> tuple[RiccatiFactorization, Array] | None:
        """Return the factorised Newton matrix and the rows' weights in it, if it is definite.

        Args:
            compliances: For each row, the change of its value over that of its multiplier.
        """
        factor = 1.0
        while factor <= _MAX_REGULARIZATION_FACTOR:
            weights = 1 / (compliances + factor * _DUAL_REGULARIZATION * self.norms**2)
            diagonal = (self.shift + factor * _PRIMAL_REGULARIZATION) * self.metric
            if factorization := self.rows.factorize(weights, diagonal):
                return factorization, weights
            factor *= 100
        return None

    def _compute_newton_step(
        self, system: tuple[RiccatiFactorization, Array], gradient: Array, residual: Array
    ) -> tuple[Array, Array]:
        """Return the changes of step and multipliers that cancel ``gradient`` and ``residual``."""
        factorization, weights = system
        change = factorization.minimize(gradient + self.rows.multiply_transpose(weights * residual))
        return change, weights * (self.rows.multiply(change) + residual)

    def _compute_lagrangian_gradient(self, step: Array, multipliers: Array) -> Array:
        return self.gradient + self._multiply(step) + self.rows.multiply_transpose(multipliers)

    def _solve_by_active_sets(self, start: Solution) -> Solution | None:
        """Return the solution, unless primal-dual active-set steps from ``start`` stagnate."""
        initial_values, min_slopes, max_slopes, _ = self.kinks
        step, multipliers, is_active = start[:3]
        tolerance, previous_change_count = _TOLERANCE * self.scale, np.inf
        for _ in range(_MAX_ACTIVE_SET_STEPS):
            if not (system := self._factorize(np.where(is_active, 0.0, np.inf))):
                return None
            is_at_min = multipliers - min_slopes < max_slopes - multipliers
            slopes = np.where(is_at_min, min_slopes, max_slopes)
            multipliers = np.where(is_active, multipliers, slopes)
            values, previous_size = initial_values + self.rows.multiply(step), np.inf
            for _ in range(_MAX_REFINEMENTS):
                gradient = self._compute_lagrangian_gradient(step, multipliers)
                change, multiplier_change = self._compute_newton_step(system, gradient, values)
                step, multipliers = step + change, multipliers + multiplier_change
                values = initial_values + self.rows.multiply(step)
                size = np.abs(np.sqrt(self.metric) * change[self.hessian.positions]).max()
                if np.isfinite(previous_size) and not tolerance < size < 0.5 * previous_size:
                    break
                previous_size = size
            excess = np.maximum(min_slopes - multipliers, multipliers - max_slopes) * self.norms
            crossing = np.where(is_at_min, values, -values) / self.norms
            is_changed = np.where(is_active, excess, crossing) > tolerance
            multipliers = np.clip(multipliers, min_slopes, max_slopes)
            if not (change_count := int(is_changed.sum())):
                error = np.abs(values / self.norms)[is_active].max(initial=0.0)
                return Solution(step, multipliers, is_active) if error <= 100 * tolerance else None
            if change_count > 0.7 * previous_change_count:
                return None
            is_active, previous_change_count = is_active ^ is_changed, change_count
        return None

    def _find_interior_start(
        self, slopes: Array, guess: Solution | None
    ) -> tuple[Array, Array, float]:
        """Return a step, multipliers strictly within the finite ``slopes``, and their gap."""
        step, multipliers = guess[:2] if guess else (np.zeros(len(self.gradient)), 0 * self.norms)
        values, gap = self.kinks.values + self.rows.multiply(step), self.scale**2
        sides = np.sign(slopes.sum(axis=0))
        if guess:  # the largest violation says how far the solution will move
            violation = np.clip((sides * values / self.norms).max() / self.scale, _TOLERANCE, 1)
            gap *= _WARM_START_GAP * violation
        margins = gap / np.maximum(np.abs(values), np.sqrt(gap) * self.norms)
        widths = slopes[1] - slopes[0]  # an L1 term's margin must survive rounding
        margins = np.clip(margins, _TOLERANCE * np.abs(slopes).min(axis=0), widths / 2)
        return step, np.clip(multipliers, slopes[0] + margins, slopes[1] - margins), gap

    def _solve_by_interior_points(self, guess: Solution | None) -> Solution:
        """Run Mehrotra's predictor-corrector method, until active-set steps can finish.

        The arrays ``parts`` hold the negative and the positive part of ``v``, and ``margins`` the
        multiplier's distances from its two slopes. The central path has ``parts * margins = gap``.
        """
        initial_values, min_slopes, max_slopes, _ = self.kinks
        if not len(initial_values):
            raise StepFailed("the reduced Hessian is singular to working precision")
        limit, signs = _INFINITE_SLOPE * self.scale / self.norms, np.array([[1.0], [-1.0]])
        slopes = np.clip([min_slopes, max_slopes], -limit, limit)
        step, multipliers, gap = self._find_interior_start(slopes, guess)
        margins = signs * (multipliers - slopes)
        parts, crossover_gaps = gap / margins, list(_CROSSOVER_GAPS)
        for iteration_count in count():
            gap = (parts * margins).mean()
            is_inactive = parts > margins * self.norms**2
            solution = Solution(
                step,
                np.select(list(is_inactive), list(slopes), multipliers),
                ~is_inactive.any(axis=0),
                iteration_count=iteration_count,
            )
            if self._proves_infeasibility(multipliers, PROVEN_RADIUS):
                return solution._replace(multipliers=multipliers, is_feasible=False)
            if gap <= crossover_gaps[0] * self.scale**2:
                if exact_solution := self._solve_by_active_sets(solution):
                    return exact_solution._replace(iteration_count=iteration_count)
                crossover_gaps = [g for g in crossover_gaps if g * self.scale**2 < gap]
            system = self._factorize((parts / margins).sum(axis=0))
            if not (system and crossover_gaps) or iteration_count == _MAX_INTERIOR_STEPS:
                break
            gradient = self._compute_lagrangian_gradient(step, multipliers)
            values, targets = initial_values + self.rows.multiply(step), np.zeros_like(parts)
            for is_predictor in (True, False):
                residual = values + (signs * targets / margins).sum(axis=0)
                change, multiplier_change = self._compute_newton_step(system, gradient, residual)
                margin_changes = signs * multiplier_change
                part_changes = (targets - parts * margin_changes) / margins - parts
                decrease = -min((part_changes / parts).min(), (margin_changes / margins).min())
                length = _BOUNDARY_FRACTION / max(decrease, _BOUNDARY_FRACTION)
                new_parts = parts + length * part_changes
                new_margins = margins + length * margin_changes
                if is_predictor:
                    centering = min((new_parts * new_margins).mean() / gap, 1.0) ** 3
                    targets = centering * gap - length * part_changes * margin_changes
            step, multipliers = step + length * change, multipliers + length * multiplier_change
            parts, margins = new_parts, new_margins
        values = initial_values + self.rows.multiply(step)
        is_violated = np.isinf(np.where(values > 0, max_slopes, min_slopes))
        if (np.abs(values) <= _FEASIBILITY_TOLERANCE * self.scale * self.norms)[is_violated].all():
            return solution
        if self._proves_infeasibility(multipliers, LIKELY_RADIUS):
            return solution._replace(multipliers=multipliers, is_feasible=False)
        raise StepFailed("the interior-point steps on the controls' quadratic program have stalled")

    def _proves_infeasibility(self, multipliers: Array, radius: float) -> bool:
        """Return whether the constraints, summed with ``multipliers``, exclude all feasible steps.

        Unbounded variables may change by ``radius`` times the scale.
        """
        values, min_slopes, max_slopes, _ = self.kinks
        bounds = slice(len(self.bound_variables))
        weights = multipliers.copy()
        weights[bounds] = 0
        if np.abs(weights * self.norms).max() < _CERTIFICATE_MULTIPLIER * self.scale:
            return False
        slope = self.hessian.contract(self.rows.multiply_transpose(weights))
        distances = radius * self.scale / np.sqrt(self.metric)
        row_slopes = slope[self.bound_variables]
        is_blocking = np.isinf(np.where(row_slopes > 0, min_slopes[bounds], max_slopes[bounds]))
        distances[self.bound_variables[is_blocking]] = np.abs(values[bounds][is_blocking])
        roundoff = _FEASIBILITY_TOLERANCE * self.scale * np.abs(weights) @ self.norms
        return bool(weights @ values - np.abs(slope) @ distances > roundoff)

    def _find_convexifying_shift(self, weights: Array, diagonal: Array, factor: float) -> float:
        """Return the least multiple of the metric, within ``factor``, that makes a matrix definite.

        The matrix is that of :meth:`RowMatrix.factorize` for ``weights`` and ``diagonal``.
        """
        low = _MAX_REGULARIZATION_FACTOR * _PRIMAL_REGULARIZATION / 2
        if self.rows.factorize(weights, diagonal + low * self.metric):
            return 0.0
        high = 1 / low
        while high > factor * low:
            middle = np.sqrt(low * high)
            is_definite = self.rows.factorize(weights, diagonal + middle * self.metric)
            low, high = (low, middle) if is_definite else (middle, high)
        return high

    def find_low_curvature(
        self, is_fixed: Array, threshold: float, is_ignored: Array | None = None
    ) -> Array | None:
        """Return a direction of norm 1 with a Rayleigh quotient below ``threshold``, if any.

        Args:
            is_fixed: The mask of the rows that the direction must not change.
            threshold: The bound on the quotient, in the metric.
            is_ignored: The mask of any variables that it must not change.
        """
        # The rounding errors of a row's penalty must stay below the threshold.
        weights = is_fixed * _PENALTY_PER_THRESHOLD * abs(threshold) / self.norms**2
        weights[: len(self.bound_variables)] /= abs(threshold)
        diagonal = _PENALTY_PER_THRESHOLD * self.metric * (0 if is_ignored is None else is_ignored)
        if self.rows.factorize(weights, diagonal - threshold * self.metric):
            return None
        shift = self._find_convexifying_shift(weights, diagonal, 1.1) or abs(threshold)
        while not (factorization := self.rows.factorize(weights, diagonal + shift * self.metric)):
            shift *= 2
        direction = np.random.default_rng(0).normal(size=len(self.metric)) / np.sqrt(self.metric)
        for _ in range(_INVERSE_ITERATIONS):
            extended = factorization.minimize(self.hessian.embed(-self.metric * direction))
            direction = extended[self.hessian.positions]
            direction /= np.sqrt(self.metric @ direction**2)
        return direction
