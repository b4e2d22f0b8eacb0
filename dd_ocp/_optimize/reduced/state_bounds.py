"""Bounds on the states, stored once if they are the same in all steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._discrete.nonsmooth_term import BoxConstraint
from dd_ocp._system.system import Vector

# By state: indices into its owned values over all steps, and the multipliers of its bounds there.
type StateMultipliers = dict[int, tuple[Array, Array]]


class StateBounds:
    """The boxes on the states. Their arrays have a row for each dof, and a column for each step.

    Args:
        stage_boxes: For each box, its bounds in each step: the same object while they are equal.

    Attributes:
        boxes: The boxes of the constraints.
        intersections: By state, the intersection of its boxes.
    """

    def __init__(self, stage_boxes: Sequence[Sequence[BoxConstraint]]) -> None:
        boxes = [_stack_distinct_bounds(boxes) for boxes in stage_boxes]
        self._step_count = len(stage_boxes[0]) if boxes else 0
        self.boxes = [self._broadcast_bounds(box) for box in boxes]
        self.intersections = {
            y: self._broadcast_bounds(reduce(_intersect_boxes, (b for b in boxes if b.field == y)))
            for y in sorted({box.field for box in boxes})
        }

    def _broadcast_bounds(self, box: BoxConstraint) -> BoxConstraint:
        shape = len(box.lower), self._step_count
        lower, upper = np.broadcast_to(box.lower, shape), np.broadcast_to(box.upper, shape)
        return replace(box, lower=lower, upper=upper)

    def iter_box_multipliers(
        self, multipliers: StateMultipliers
    ) -> Iterator[tuple[BoxConstraint, Array, Array]]:
        """Yield each box with its indices and multipliers. Of equal bounds, the first counts."""
        remaining = dict(multipliers)
        for box in self.boxes:
            indices, values = remaining.get(box.field, (np.empty(0, dtype=int), np.empty(0)))
            entries, tightest = np.divmod(indices, self._step_count), self.intersections[box.field]
            is_binding = np.where(
                values > 0,
                box.upper[entries] == tightest.upper[entries],
                box.lower[entries] == tightest.lower[entries],
            )
            remaining[box.field] = indices[~is_binding], values[~is_binding]
            yield box, indices[is_binding], values[is_binding]

    def create_constraint_data(
        self, values: Vector, multipliers: StateMultipliers
    ) -> dict[str, tuple[BoxConstraint, Array, Array]]:
        """Return each constraint's box, its state's values, and its multiplier at all dofs."""
        constraint_data = {}
        for box, indices, box_multipliers in self.iter_box_multipliers(multipliers):
            multiplier = np.zeros(len(values[box.field]))
            multiplier[indices] = box_multipliers
            constraint_data[box.name] = box, values[box.field], multiplier
        return constraint_data


def _stack_distinct_bounds(boxes: Sequence[BoxConstraint]) -> BoxConstraint:
    """Return the bounds of all steps as columns; a bound that never changes has one column."""

    def stack_columns(columns: list[Array]) -> Array:
        is_constant = all(c is columns[0] or np.array_equal(c, columns[0]) for c in columns)
        return np.column_stack(columns[:1] if is_constant else columns)

    lower, upper = [box.lower for box in boxes], [box.upper for box in boxes]
    return replace(boxes[0], lower=stack_columns(lower), upper=stack_columns(upper))


def _intersect_boxes(left: BoxConstraint, right: BoxConstraint) -> BoxConstraint:
    lower, upper = np.maximum(left.lower, right.lower), np.minimum(left.upper, right.upper)
    return replace(left, lower=lower, upper=upper)
