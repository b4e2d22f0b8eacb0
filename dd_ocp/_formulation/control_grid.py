"""The grid in time of a control that has knots, a rate limit or a rate cost."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from dolfinx import fem

from dd_ocp._base.errors import InputError, format_value
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.time import Time, validate_increasing_times

# Of a step's length: a knot this close to a step's time is moved there. It covers times typed with
# a few digits, and excludes interpolation weights that would barely determine a knot.
_KNOT_RTOL = 1e-3


class GridConstraint(NamedTuple):
    """Bounds on ``matrix`` times the values in time of each of a control's dofs.

    Attributes:
        name: The name of the constraint's fields.
        grid: The control's grid.
        matrix: The map from the grid's values to the bounded ones.
        times: A time for each row of ``matrix``.
        is_rate_limit: Whether the rows are differences. If not, they are the values in the steps.
    """

    name: str
    grid: ControlGrid
    matrix: scipy.sparse.csr_array
    times: Array
    is_rate_limit: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlGrid:
    """The times at which a control has its unknowns, and the conditions between them.

    Attributes:
        control: The index among the controls.
        times: The knots, or else ``step_times``.
        step_times: The time within each step at which the control acts.
        interpolation: ``W``, which maps the values at the knots to the steps; None without knots.
        limit_intervals: For each two consecutive values, the time that multiplies ``max_rate``.
        max_rate: The user's argument, or None; likewise ``rate_cost``.
        has_step_bounds: Whether it has knots and bounds that may change with time. The bounds at
            the knots then do not imply those in the steps.
    """

    control: int
    times: Array
    step_times: Array
    interpolation: scipy.sparse.csr_array | None
    limit_intervals: Array
    max_rate: Any
    rate_cost: float | fem.Constant | None
    has_step_bounds: bool

    @property
    def difference_matrix(self) -> scipy.sparse.csr_array:
        """``D``, whose rows subtract consecutive values."""
        identity = scipy.sparse.eye_array(len(self.times), format="csr")
        return identity[1:] - identity[:-1]

    def assemble_rate_matrix(self) -> scipy.sparse.csr_array:
        """Return the quadratic form of ``rate_cost`` times the integral of the squared rate."""
        D, weights = self.difference_matrix, get_rate_cost(self.rate_cost) / np.diff(self.times)
        return (D.T @ scipy.sparse.diags_array(weights) @ D).tocsr()

    def list_constraints(self, control_name: str) -> list[GridConstraint]:
        """Return the constraints that are not bounds on single unknowns."""
        constraints = []
        if self.has_step_bounds:
            name = f"steps of {control_name}"
            constraints.append(
                GridConstraint(name, self, self.interpolation, self.step_times, False)
            )
        if self.max_rate is not None and len(self.times) > 1:
            name = f"rate of {control_name}"
            constraints.append(
                GridConstraint(name, self, self.difference_matrix, self.times[1:], True)
            )
        return constraints


def create_control_grid(
    time: Time,
    control: int,
    *,
    theta: float,
    knots: Any,
    max_rate: Any,
    rate_cost: Any,
    has_varying_bounds: bool,
) -> ControlGrid:
    """Validate ``knots`` and ``rate_cost``, and return the grid.

    Args:
        time: The steps.
        control: The index among the controls.
        theta: The fraction of each step at which the control acts.
        knots: The user's argument for this control; likewise ``max_rate`` and ``rate_cost``.
        has_varying_bounds: Whether a bound on the control may change with time.
    """
    if isinstance(rate_cost, fem.Constant) and (rate_cost is time.t or rate_cost is time.tau):
        raise InputError("rate_cost must be the same in all steps: it cannot be Time's t or tau")
    get_rate_cost(rate_cost)
    times = step_times = time.times[1:] - (1 - theta) * time.step_lengths
    interpolation, limit_intervals = None, time.step_lengths[1:]
    if knots is not None:
        times, interpolation = _create_interpolation(knots, step_times, time)
        limit_intervals = np.diff(times)
    return ControlGrid(
        control=control,
        times=times,
        step_times=step_times,
        interpolation=interpolation,
        limit_intervals=limit_intervals,
        max_rate=max_rate,
        rate_cost=rate_cost if len(times) > 1 else None,
        has_step_bounds=knots is not None and has_varying_bounds,
    )


def get_rate_cost(rate_cost: Any) -> float:
    """Return the current value of the argument ``rate_cost``; 0 for None.

    Raises:
        InputError: If it is not a finite, non-negative number.
    """
    value = rate_cost.value[()] if isinstance(rate_cost, fem.Constant) else rate_cost
    if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(
            "rate_cost must be a finite number or a scalar fem.Constant, and not negative "
            f"(got {format_value(value)})"
        )
    return float(value or 0)


def _create_interpolation(
    user_knots: Any, step_times: Array, time: Time
) -> tuple[Array, scipy.sparse.csr_array]:
    """Return the knots that some step depends on, and the linear interpolation to ``step_times``.

    Before the first knot and after the last, the interpolant is constant.

    Raises:
        InputError: If ``user_knots`` is invalid, or the steps do not determine the knots' values.
    """
    knots = validate_increasing_times("knots", user_knots)
    if knots[-1] > time.end + _KNOT_RTOL * time.step_lengths[-1]:
        raise InputError(f"knots must be from 0 to the end, {time.end:g}, not {knots[-1]:g}")
    steps = np.arange(len(step_times))
    nearest_knots = np.interp(step_times, knots, np.arange(len(knots))).round().astype(int)
    is_at_knot = np.abs(knots[nearest_knots] - step_times) <= _KNOT_RTOL * time.step_lengths
    positions = np.where(
        is_at_knot, nearest_knots, np.interp(step_times, knots, np.arange(len(knots)))
    )
    before, fractions = positions.astype(int), positions % 1
    columns = np.concatenate([before, np.minimum(before + 1, len(knots) - 1)])
    entries = np.concatenate([1 - fractions, fractions]), (np.tile(steps, 2), columns)
    matrix = scipy.sparse.csc_array(entries, (len(steps), len(knots)))
    matrix.eliminate_zeros()
    is_used = np.diff(matrix.indptr) > 0
    knots, matrix = knots[is_used], matrix[:, is_used]
    matrix.sort_indices()
    # Schoenberg and Whitney: the rank is full if increasing steps lie in the knots' supports.
    step = -1
    for knot, start, end in zip(knots, matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        step = max(step + 1, matrix.indices[start])
        if step > matrix.indices[end - 1]:
            raise InputError(
                f"knots must be coarser than the steps: up to t = {knot:g} the steps do not "
                "determine the value at each knot. Remove a knot, or use shorter steps"
            )
    return knots, matrix.tocsr()
