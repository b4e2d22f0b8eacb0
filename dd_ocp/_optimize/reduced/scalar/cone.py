"""The search for low curvature among the directions that a program's constraints allow."""

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._optimize.reduced.scalar.quadratic_program import QuadraticProgram
from dd_ocp._optimize.second_order.cone import DEGENERATE, MAX_ROUNDS


def find_critical_direction(
    program: QuadraticProgram, threshold: float, is_ignored: Array | None = None
) -> Array | None:
    """Return a direction of the critical cone with a Rayleigh quotient below ``threshold``.

    Args:
        program: The program at a stationary point.
        threshold: The bound on the quotient, in the program's metric.
        is_ignored: The mask of any variables that the direction must not change.
    """
    values, min_slopes, max_slopes, multipliers = program.kinks
    tolerance = DEGENERATE * program.scale
    margins = np.minimum(multipliers - min_slopes, max_slopes - multipliers)
    is_at_kink = np.abs(values) <= tolerance * program.norms
    is_l1_term = np.isfinite(min_slopes) & np.isfinite(max_slopes)
    is_fixed = (margins * program.norms > tolerance) | (is_at_kink & is_l1_term)
    return _find_direction(program, is_fixed, is_at_kink, threshold, is_ignored)


def find_recession_direction(program: QuadraticProgram, threshold: float) -> Array | None:
    """Return a direction that no bound ever blocks, with a quotient below ``threshold``."""
    is_bound = np.isinf(program.kinks.max_slopes - program.kinks.min_slopes)
    bounded_variables = program.bound_variables[is_bound[: len(program.bound_variables)]]
    has_two_bounds = np.bincount(bounded_variables, minlength=len(program.metric)) == 2
    return _find_direction(program, np.zeros_like(is_bound), is_bound, threshold, has_two_bounds)


def _find_direction(
    program: QuadraticProgram,
    is_fixed: Array,
    is_blocking: Array,
    threshold: float,
    is_ignored: Array | None,
) -> Array | None:
    """Fix the rows at which the direction of least curvature leaves the cone, and search again."""
    _, min_slopes, max_slopes, _ = program.kinks
    for _ in range(MAX_ROUNDS):
        if (direction := program.find_low_curvature(is_fixed, threshold, is_ignored)) is None:
            return None
        changes = program.rows.multiply(program.hessian.expand(direction)) / program.norms
        changes[is_fixed | ~is_blocking | (np.abs(changes) <= DEGENERATE)] = 0
        masks = [
            np.isinf(np.where(sign * changes > 0, max_slopes, min_slopes)) & (changes != 0)
            for sign in (1, -1)
        ]
        is_reversed = np.linalg.norm(changes[masks[1]]) < np.linalg.norm(changes[masks[0]])
        if not (is_blocked := masks[int(is_reversed)]).any():
            direction[program.bound_variables[is_fixed[: len(program.bound_variables)]]] = 0
            return -direction if is_reversed else direction
        is_fixed = is_fixed | is_blocked
    return None
