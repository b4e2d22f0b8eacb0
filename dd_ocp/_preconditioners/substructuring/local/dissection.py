"""Geometric nested dissection of a subdomain's interior."""

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array

# A set of this size is not bisected. Smaller leaves cost more calls, and larger ones more memory.
_LEAF_SIZE = 24
_BELOW, _ABOVE, _SEPARATOR, _UNASSIGNED = range(4)


@kernel
def compute_dissection_order(
    indptr: Array, indices: Array, column_offset: int, points: Array, partners: Array
) -> tuple[Array, Array]:
    """Return an elimination order, and the offsets of its leaves and separators.

    A set is bisected through its centroid, normal to the axis along which it has most cells.

    Args:
        indptr: The CSR row pointers of the interior rows.
        indices: The CSR column indices.
        column_offset: The column of the first interior unknown.
        points: The coordinates of the interior unknowns.
        partners: For each unknown, one at the same point that must be in the same front, or the
            unknown itself.
    """
    size = len(points)
    order, workspace, side = np.arange(size), np.arange(size), np.full(size, _UNASSIGNED)
    edge_length_sums = np.full(3, 1e-300)
    for i in range(size):
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k] - column_offset
            if j < size:
                for axis in range(3):
                    edge_length_sums[axis] += abs(points[i, axis] - points[j, axis])
    # Each set is a range of order. ends[start] is its end, negated once the set is final.
    ends, starts = np.full(size + 1, size), np.full(size + 1, 0)
    start = front_count = 0
    while start < size:
        stop = ends[start]
        axis, plane = _choose_cutting_plane(
            points, order, start, stop if stop - start > _LEAF_SIZE else start, edge_length_sums
        )
        below_count = 0
        for n in range(start, stop if axis >= 0 else start):
            side[order[n]] = _BELOW if points[order[n], axis] < plane else _ABOVE
            below_count += side[order[n]] == _BELOW
        if 0 < below_count < stop - start:
            for n in range(start, stop):
                i = order[n]
                for k in range(indptr[i], indptr[i + 1]):
                    j = indices[k] - column_offset
                    if j < size and side[i] + side[j] == _BELOW + _ABOVE:
                        upper = i if side[i] == _ABOVE else j
                        side[upper] = _SEPARATOR
                        if side[partners[upper]] == _ABOVE:
                            side[partners[upper]] = _SEPARATOR
            _partition_range(order, workspace, side, ends, start, stop)
        else:
            for n in range(start, stop):
                side[order[n]] = _UNASSIGNED
            front_count += 1
            start = starts[front_count] = abs(stop)
    return order, starts[: front_count + 1]


@inline
def _choose_cutting_plane(
    points: Array, order: Array, start: int, stop: int, edge_length_sums: Array
) -> tuple[int, float]:
    """Return the axis to bisect, or -1, and the plane. Points at the centroid count as above.

    Args:
        order: A permutation of the points, whose range ``start:stop`` is to be bisected.
        edge_length_sums: The sum of the edges' lengths along each axis, which normalises extents.
    """
    best_axis, plane, max_extent = -1, 0.0, 0.0
    for axis in range(3 if stop > start else 0):
        low, high, total = np.inf, -np.inf, 0.0
        for n in range(start, stop):
            x = points[order[n], axis]
            low, high, total = min(low, x), max(high, x), total + x
        if (high - low) / edge_length_sums[
            axis
        ] > 1.001 * max_extent:  # so that rounding decides no tie
            best_axis, max_extent = axis, (high - low) / edge_length_sums[axis]
            plane = total / (stop - start) - 1e-6 * (high - low)
    return best_axis, plane


@inline
def _partition_range(
    order: Array, workspace: Array, side: Array, ends: Array, start: int, stop: int
) -> None:
    """Reorder ``order[start:stop]`` into three ranges: both sides, then the separator.

    Args:
        workspace: A work array of the size of ``order``.
        side: ``_BELOW``, ``_ABOVE`` or ``_SEPARATOR`` for each unknown; reset to ``_UNASSIGNED``.
        ends: Output: at the start of each nonempty range its end, negated for the separator.
    """
    position = start
    for label in range(_UNASSIGNED):
        begin = position
        for n in range(start, stop):
            if side[order[n]] == label:
                workspace[position] = order[n]
                position += 1
        if position > begin:
            ends[begin] = -position if label == _SEPARATOR else position
    for n in range(start, stop):
        order[n] = workspace[n]
        side[order[n]] = _UNASSIGNED
