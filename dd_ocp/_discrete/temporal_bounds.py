"""The bounds of a control with knots or a rate limit, from their values in each step."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._discrete.nonsmooth_term import BoxConstraint
from dd_ocp._formulation.control_grid import ControlGrid

_BOUND_RTOL = 1e-12  # bounds that differ by less are equal: sums of many rounded differences


def create_knot_boxes(
    box: BoxConstraint, grid: ControlGrid, step_field: int | None
) -> list[BoxConstraint]:
    """Return the boxes on the unknowns that enforce ``box``, which has a value for each step.

    A knot gets the looser bound of the two steps around it. Where those of the knots do not imply a
    step's bound, that goes to the field ``step_field``, which has the values in the steps.
    """
    W = grid.interpolation
    assert W is not None
    positions = np.interp(grid.times, grid.step_times, np.arange(W.shape[0]))
    before, after = np.floor(positions).astype(int), np.ceil(positions).astype(int)
    steps, knots = W.floor().nonzero()
    # A knot that is a step's value gets that step's bound.
    is_adjacent = (steps == before[knots]) | (steps == after[knots])
    before[knots[is_adjacent]] = after[knots[is_adjacent]] = steps[is_adjacent]
    knot_bounds, step_bounds = [], []
    for sign, bound in ((-1, box.lower), (1, box.upper)):
        upper = sign * bound.reshape(-1, W.shape[0])
        knot_upper = np.maximum(upper[:, before], upper[:, after])
        knot_bounds.append(sign * knot_upper.ravel())
        if step_field is not None:
            tolerance = _BOUND_RTOL * np.abs(np.where(np.isfinite(upper), upper, 0.0))
            is_implied = upper + tolerance >= (W @ knot_upper.T).T
            step_bounds.append(sign * np.where(is_implied, np.inf, upper).ravel())
    template = replace(box, step_box=box, state_bounds=None)
    boxes = [replace(template, lower=knot_bounds[0], upper=knot_bounds[1])]
    if step_field is not None:
        boxes.append(
            replace(template, field=step_field, lower=step_bounds[0], upper=step_bounds[1])
        )
    return boxes


def compute_max_changes(grid: ControlGrid, step_rates: Sequence[Array], times: Array) -> Array:
    """Return the largest change between consecutive unknowns, with a row for each spatial dof.

    Args:
        grid: The control's grid.
        step_rates: ``max_rate`` at the spatial dofs, in each step.
        times: The time grid ``t_0, ..., t_steps``.
    """
    if grid.interpolation is None:
        return np.column_stack(step_rates[1:]) * grid.limit_intervals
    # The least rate of the steps whose midpoints lie between two knots, or else of the next step.
    starts = np.searchsorted((times[:-1] + times[1:]) / 2, grid.times).tolist()
    rates = [
        np.min(step_rates[start:end] or [step_rates[min(start, len(step_rates) - 1)]], axis=0)
        for start, end in pairwise(starts)
    ]
    return np.column_stack(rates) * grid.limit_intervals


def check_rate_feasible(
    comm: MPI.Comm, boxes: Sequence[BoxConstraint], rate_box: BoxConstraint, times: Array
) -> None:
    """Raise InputError if a control's ``boxes`` change faster than ``rate_box`` allows. Collective.

    The interval of reachable values is propagated along ``times``, the times of the unknowns.
    """
    lower = np.max([box.lower for box in boxes], axis=0).reshape(-1, len(times))
    upper = np.min([box.upper for box in boxes], axis=0).reshape(-1, len(times))
    if not is_true_on_any_rank(comm, (lower.max(axis=1) > upper.min(axis=1)).any()):
        return  # a constant satisfies them
    max_changes = rate_box.upper.reshape(-1, len(times) - 1)
    low, high, first_index = lower[:, 0], upper[:, 0], len(times)
    for k in range(1, len(times)):
        low = np.maximum(low - max_changes[:, k - 1], lower[:, k])
        high = np.minimum(high + max_changes[:, k - 1], upper[:, k])
        if (low - high > _BOUND_RTOL * np.maximum(np.abs(low), np.abs(high))).any():
            first_index = k
            break
    if (first_index := comm.allreduce(first_index, MPI.MIN)) < len(times):
        bounded = (b for b in boxes if np.isfinite(b.lower).any() or np.isfinite(b.upper).any())
        descriptions = sorted(set(comm.allreduce([box.description for box in bounded])))
        raise InputError(
            f"the problem has no solution: {rate_box.description} is too low to follow "
            f"{' and '.join(descriptions)} at t = {times[first_index]:g}. Raise it, or let the "
            "bounds change more slowly"
        )
