"""Searches for a step length. The callers supply the trial points and the acceptance tests."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

_MIN_BRACKET_FRACTION = 0.25  # that an interpolation advances: the slope may be flat, then steep
_BRACKET_RTOL = 0.01  # a narrower bracket holds a jump of the slope, or the end of its domain


class Rejection(NamedTuple):
    """The rejection of a trial, with the factor on its length for the next; 0 ends the search."""

    factor: float = 0.5


class DescentTrial(Protocol):
    """A trial point that has lowered the cost."""

    @property
    def length(self) -> float:
        """The step length."""

    @property
    def decrease(self) -> float:
        """The cost at the start of the step, minus that at the trial point."""


def backtrack[T](
    evaluate_trial: Callable[[float], T | Rejection],
    max_trials: int,
    length: float = 1.0,
    min_length: float = 0.0,
) -> T | None:
    """Return the first trial that is accepted as the step is shortened, or ``None``.

    Args:
        evaluate_trial: Returns the trial for a step length, or rejects it.
        max_trials: The maximum number of calls of ``evaluate_trial``.
        length: The first step length.
        min_length: Only longer steps are tried.
    """
    for _ in range(max_trials):
        if length <= min_length:
            break
        outcome = evaluate_trial(length)
        if not isinstance(outcome, Rejection):
            return outcome
        length *= outcome.factor
    return None


def extend_step[T: DescentTrial](
    evaluate_trial: Callable[[float], T | None],
    trial: T,
    max_doublings: int,
    min_gain: float = 0.0,
    is_promising: Callable[[T], bool] = lambda _: True,
) -> T:
    """Double the length of an accepted ``trial`` while the cost falls, and return the lowest trial.

    Args:
        evaluate_trial: Returns the trial for a step length, or ``None`` if it has none.
        trial: The accepted trial.
        max_doublings: The maximum number of calls of ``evaluate_trial``.
        min_gain: The further decrease that a doubling must exceed.
        is_promising: Returns whether doubling a trial is worth an evaluation.
    """
    for _ in range(max_doublings):
        if not is_promising(trial):
            break
        longer_trial = evaluate_trial(2 * trial.length)
        if not longer_trial or longer_trial.decrease <= trial.decrease + min_gain:
            break
        trial = longer_trial
    return trial


def find_slope_root(
    compute_relative_slope: Callable[[float], float],
    rtol: float,
    max_trials: int,
    interpolate: bool = False,
) -> float | None:
    """Return a positive step length at which a decreasing slope nearly vanishes.

    The root is bracketed from the length 1, and the bracket is then bisected geometrically, since
    an exponential can make a step too long by many orders of magnitude. SciPy's root finders need
    finite values at both ends, and cannot stop on the value.

    Args:
        compute_relative_slope: Returns the slope at a length, divided by that at 0. It may be
            infinite or NaN beyond the root.
        rtol: The absolute value of the relative slope that counts as zero.
        max_trials: The maximum number of calls of ``compute_relative_slope``.
        interpolate: Whether to use regula falsi instead, as suits a piecewise linear slope.

    Returns:
        That length. Without one, the longest length before the root at which the slope has
        decreased, or ``None`` if there is none or the slope never changes its sign.
    """
    low, low_slope = 0.0, 1.0
    high, high_slope = math.inf, math.nan
    length = 1.0
    for trial_number in range(1, max_trials + 1):
        slope = compute_relative_slope(length)
        if abs(slope) <= rtol:
            return length
        if 0 < slope < 2:  # a slope that has doubled is not monotone up to this length
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        if high <= (1 + _BRACKET_RTOL) * low:
            break
        growth_factor = 2.0 ** min(trial_number, 8)  # increases, to bracket a length in any units
        if high == math.inf:
            length = low * growth_factor
        elif interpolate and -math.inf < high_slope < 0:
            fraction = max(low_slope / (low_slope - high_slope), _MIN_BRACKET_FRACTION)
            length = low + fraction * (high - low)
        else:
            length = math.sqrt(low * high) or high / growth_factor
    return low if low_slope < 1 and high < math.inf else None
