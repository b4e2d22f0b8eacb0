"""The choice of alpha: the largest value whose misfit is within a tolerance.

For noisy sensors that is Morozov's discrepancy principle. The true state misses each measurement by
about its standard deviation, so a closer fit is a fit to the noise.
"""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import ConvergenceError, InputError, format_value
from dd_ocp._discrete.sensors import sum_squared_misfits
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._optimize.result import Result
from dd_ocp._optimize.solve import Solver
from dd_ocp._optimize.tools.diagnostics import suppress_diagnostics

_BRACKET_RATIO = 1.02  # of the final bracket's ends
_BRACKET_FACTOR, _MAX_BRACKET_STEPS = 10.0, 30
_PLATEAU_RTOL = 1e-3  # the misfit's relative change in a bracketing step on a plateau
_PLATEAU_STEPS = 3  # consecutive, of two decades each: a plateau between two modes can be long
INITIAL_ALPHA_FRACTION = 1e-2  # of the characteristic scale of alpha


class AlphaSearchResult(NamedTuple):
    """The result of a search for alpha.

    Attributes:
        alpha: The selected value.
        misfit: Its misfit.
        discrepancy_sign: 0 if the misfit crosses the tolerance at ``alpha``; 1 if it is always
            above the tolerance, and -1 if always below.
    """

    alpha: float
    misfit: float
    discrepancy_sign: int


def find_largest_alpha(
    compute_misfit: Callable[[float], float],
    tolerance: float,
    initial_alpha: float,
    cached_misfits: Mapping[float, float],
) -> AlphaSearchResult:
    """Find the largest alpha with ``compute_misfit(alpha) <= tolerance``, to within 2%.

    The misfit increases with alpha between two plateaus. If ``tolerance`` is not between them, the
    result is an alpha on the nearer plateau.

    Args:
        compute_misfit: Solves the problem for one alpha, and returns the misfit.
        tolerance: The upper bound on the misfit.
        initial_alpha: The start of the bracketing search, if ``cached_misfits`` is empty.
        cached_misfits: The misfits already computed, by alpha.
    """
    with suppress_diagnostics():
        misfits = dict(cached_misfits) or {initial_alpha: compute_misfit(initial_alpha)}
        factor = _BRACKET_FACTOR
        plateau_step_count = 0
        has_changed = False
        for _ in range(_MAX_BRACKET_STEPS):
            admissible_alphas = [alpha for alpha, value in misfits.items() if value <= tolerance]
            if admissible_alphas and max(admissible_alphas) < max(misfits):
                return _refine_bracket(compute_misfit, tolerance, misfits, max(admissible_alphas))
            if plateau_step_count >= (_PLATEAU_STEPS if has_changed else 2 * _PLATEAU_STEPS):
                break
            last_alpha = max(misfits) if admissible_alphas else min(misfits)
            alpha = last_alpha * factor if admissible_alphas else last_alpha / factor
            try:
                misfits[alpha] = compute_misfit(alpha)
            except ConvergenceError:  # round-off prevents so small an alpha
                break
            is_plateau = abs(misfits[alpha] - misfits[last_alpha]) < _PLATEAU_RTOL * misfits[alpha]
            if is_plateau:
                plateau_step_count, factor = plateau_step_count + 1, _BRACKET_FACTOR**2
            else:
                plateau_step_count, factor, has_changed = 0, _BRACKET_FACTOR, True
    discrepancy_sign = 1 if min(misfits.values()) > tolerance else -1
    plateau_misfit = misfits[min(misfits) if discrepancy_sign > 0 else max(misfits)]
    plateau_alphas = [
        alpha
        for alpha, value in misfits.items()
        if abs(value - plateau_misfit) <= _PLATEAU_RTOL * plateau_misfit
    ]
    alpha = max(plateau_alphas) if discrepancy_sign > 0 else min(plateau_alphas)
    return AlphaSearchResult(alpha, plateau_misfit, discrepancy_sign)


def find_alpha_for_tolerance(
    compute_misfit: Callable[[float], float], tolerance: float, initial_alpha: float, comm: MPI.Comm
) -> float:
    """Return the largest alpha with ``compute_misfit(alpha) <= tolerance``. Collective.

    If every alpha satisfies ``tolerance``, warn and return the smallest sampled alpha at which the
    misfit has stopped increasing.

    Args:
        compute_misfit: Solves the problem for one alpha, and returns the RMS misfit.
        tolerance: The upper bound on the RMS misfit.
        initial_alpha: The start of the bracketing search.
        comm: The communicator for the warning.

    Raises:
        InputError: If the misfit exceeds ``tolerance`` for every alpha.
    """
    choice = find_largest_alpha(compute_misfit, tolerance, initial_alpha, {})
    if choice.discrepancy_sign > 0:
        raise InputError(
            f"no alpha brings the misfit within {tolerance:g}: the controls can come no closer "
            f"than {choice.misfit:.4g} (root mean square), at alpha = {choice.alpha:.1e}. "
            "Raise the tolerance, widen their bounds, or let them act in more places"
        )
    if choice.discrepancy_sign:
        issue_warning(
            comm, f"any alpha meets the tolerance: the misfit is at most {choice.misfit:.4g}"
        )
    return choice.alpha


def _refine_bracket(
    compute_misfit: Callable[[float], float],
    tolerance: float,
    misfits: dict[float, float],
    low: float,
) -> AlphaSearchResult:
    """Refine the bracket above ``low`` by log-log secants, offset so that both ends converge.

    Args:
        compute_misfit: Solves the problem for an alpha, and returns the misfit.
        tolerance: The largest admissible misfit.
        misfits: The misfit for each alpha tried so far. New trials are added in place.
        low: An alpha in ``misfits`` whose misfit is within ``tolerance``.
    """
    high, margin = min(alpha for alpha in misfits if alpha > low), math.log(_BRACKET_RATIO) / 2.2
    widths = [math.inf] * 2
    while high > _BRACKET_RATIO * low:
        width = math.log(high / low)
        below, above = (math.log(max(misfits[end], 1e-300) / tolerance) for end in (low, high))
        fraction = 0.5 if width > widths[-2] / 2 else below / (below - above)
        offset = fraction * width + (margin if fraction < 0.5 else -margin)
        alpha = low * math.exp(np.clip(offset, margin, width - margin))
        misfits[alpha] = compute_misfit(alpha)
        low, high = (alpha, high) if misfits[alpha] <= tolerance else (low, alpha)
        widths.append(width)
    return AlphaSearchResult(low, misfits[low], 0)


def compute_normalized_misfit(result: Result) -> float:
    """Return the root mean square of the sensors' misfits, in standard deviations. Collective."""
    total, count, spec = 0.0, 0, result.problem.spec()
    for y, sensors in spec.observations:
        state = result.state[y] if isinstance(result.state, tuple) else result.state
        total, count = total + sum_squared_misfits(sensors, state), count + sensors.values.size
    return math.sqrt(total / count)


def has_noise(problem: ControlProblem) -> bool:
    """Return whether there are sensors, and all are measurements with a standard deviation."""
    spec = problem.spec()
    return bool(spec.observations) and all(
        sensors.sigma is not None and (sensors.times is not None or not spec.time)
        for _, sensors in spec.observations
    )


def format_discrepancy_failure(choice: AlphaSearchResult) -> str:
    """Return the message for a search in which no alpha satisfies the discrepancy principle."""
    misfit_text = f"{choice.misfit:.3g} standard deviations, at alpha = {choice.alpha:.3g}"
    if choice.discrepancy_sign > 0:
        return (
            f"no alpha fits the sensors to within their noise: the misfit levels off at "
            f"{misfit_text}. The model or its bounds cannot explain them, or sigma is too small"
        )
    return (
        f"every alpha fits the sensors to within their noise: the misfit levels off at "
        f"{misfit_text}. The measurements add no information, or sigma is too large"
    )


def choose_alpha(
    problem: ControlProblem, alpha: fem.Constant, tolerance: float | None = None, **options: Any
) -> Result:
    """Solve with the largest admissible alpha, and leave that value in ``alpha``. Collective.

    Args:
        problem: The problem.
        alpha: The constant that weights its penalty. Its initial value need not suit the problem.
        tolerance: The upper bound on ``quantities["misfit_rms"]``. Without it, the discrepancy
            principle applies: the sensors' misfits must have a root mean square of one ``sigma``.
        options: The options of :class:`Solver`.

    Raises:
        InputError: Also if no alpha is admissible, or if every alpha fits to within the noise.
    """
    solver = Solver(problem, **options)
    if tolerance is None and not has_noise(problem):
        raise InputError("choose_alpha needs a tolerance, or observations that have a sigma")
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance must be a positive number, not {format_value(tolerance)}")
    is_in_cost = any(
        alpha is constant for cost in problem.spec().costs for constant in cost.constants()
    )
    if not (is_in_cost and not alpha.ufl_shape and 0 < alpha.value < math.inf):
        raise InputError(
            f"alpha must be a positive fem.Constant of the cost, not {format_value(alpha)}"
        )
    final_alpha = float(alpha.value)

    def compute_misfit(value: float) -> float:
        alpha.value = value
        result = solver.solve()
        rms_misfit = (
            result.quantities["misfit_rms"] if tolerance else compute_normalized_misfit(result)
        )
        if rms_misfit is None:
            raise InputError(
                "tolerance needs sensors, or a cost with (state - target)**2: the problem has no "
                f"misfit to compare with tolerance={tolerance}"
            )
        return rms_misfit

    try:
        initial_alpha = INITIAL_ALPHA_FRACTION * final_alpha * solver.alpha_scale()
        if tolerance:
            final_alpha = find_alpha_for_tolerance(
                compute_misfit, tolerance, initial_alpha, problem.spec().mesh.comm
            )
        elif (
            choice := find_largest_alpha(compute_misfit, 1.0, initial_alpha, {})
        ).discrepancy_sign:
            raise InputError(format_discrepancy_failure(choice))
        else:
            final_alpha = choice.alpha
    finally:
        alpha.value = final_alpha
    with suppress_diagnostics():
        return solver.solve()
