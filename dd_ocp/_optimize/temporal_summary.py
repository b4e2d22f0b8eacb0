"""The values, active sets and multipliers of controls with knots or rate limits, step by step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.nonsmooth_term import BoxConstraint, NonsmoothTerm
from dd_ocp._discrete.temporal_controls import multiply_in_time


def expand_active_status(
    discrete: DiscreteModel, active_status: Mapping[int, Array]
) -> dict[int, Array]:
    """Return ``active_status``, by field index, with the steps in place of any knots.

    A step is active if its own bound is, or if the knots around it have the same active status.
    """
    statuses = dict(active_status)
    for u in discrete.knot_maps.keys() & statuses.keys():
        W = discrete.knot_maps[u].matrix
        lines = statuses[u].reshape(-1, W.shape[1])
        before, after = lines[:, W.indices[W.indptr[:-1]]], lines[:, W.indices[W.indptr[1:] - 1]]
        statuses[u] = np.where(before == after, before, NonsmoothTerm.FREE).ravel()
    for constraint in discrete.temporal_constraints:
        if not constraint.is_rate_limit and constraint.value in statuses:
            own_status, u = statuses[constraint.value], constraint.control
            statuses[u] = np.where(NonsmoothTerm.is_active(own_status), own_status, statuses[u])
    return statuses


def summarize_control_grid(
    discrete: DiscreteModel, u: int, values: Array, active_status: Mapping[int, Array]
) -> dict[str, Any]:
    """Return the summary's keys for the knots and the rate limit of the control ``u``. Collective.

    Args:
        discrete: The model.
        u: The control's field index.
        values: Its owned unknowns.
        active_status: The status of each bounded dof, by field index.
    """
    comm, is_schedule = discrete.comm, discrete.dofs[u].is_real_space
    summary: dict[str, Any] = {}

    def gather_lines(lines: Array) -> list[Any]:
        return np.concatenate(comm.allgather(lines)).tolist()

    if knot_map := discrete.knot_maps.get(u):
        summary["knots"] = knot_map.times.tolist()
        if is_schedule:
            summary["knot_values"] = gather_lines(values.reshape(-1, len(knot_map.times)))
    for constraint in discrete.temporal_constraints:
        if constraint.control == u and constraint.is_rate_limit:
            status = active_status[constraint.value].reshape(-1, constraint.matrix.shape[0])
            marks = (status == NonsmoothTerm.UPPER).astype(np.int8) - (
                status == NonsmoothTerm.LOWER
            )
            summary["rate_limited"] = comm.allreduce(int(np.count_nonzero(marks)))
            if is_schedule:
                # A step has the mark of the interval of the grid that ends at or after it.
                marks = np.pad(marks, ((0, 0), (1, 0)))
                if knot_map:
                    W = knot_map.matrix
                    is_changing = np.concatenate([[False], abs(W[1:] - W[:-1]).sum(axis=1) > 0])
                    marks = marks[:, W.indices[W.indptr[1:] - 1]] * is_changing
                summary["rate_marks"] = gather_lines(marks)
    return summary


def expand_box_multipliers(
    discrete: DiscreteModel, box_multipliers: Sequence[tuple[BoxConstraint, Array]]
) -> list[tuple[BoxConstraint, Array]]:
    """Return the user's constraints with their multipliers, with the steps in place of any knots.

    A knot's multiplier is distributed over the steps that depend on it, which preserves the sum.
    """
    expanded: list[tuple[BoxConstraint, Array]] = []
    for box, multiplier in box_multipliers:
        if box.is_control_bound or box.is_rate_limit:
            continue
        if knot_map := discrete.knot_maps.get(box.field):
            multiplier = multiply_in_time(knot_map.matrix / knot_map.matrix.sum(axis=0), multiplier)
        elif box.step_box:  # it follows the box of its knots
            multiplier = multiplier + expanded.pop()[1]
        expanded.append((box.step_box or box, multiplier))
    return expanded
