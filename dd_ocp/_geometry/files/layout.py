"""Geometric partitioning and ordering of cells, from coordinates alone."""

from collections.abc import Iterator

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._geometry.tables import reduce_over_rows

# The number of sampled cells from which the normal of a cut is selected.
_SAMPLE_SIZE = 4096
# To reduce sampling noise, the cut size is summed over planes within this quantile distance.
_QUANTILE_HALF_WIDTH = 0.025
# A cut along a layer of a regular grid would split that layer by rounding errors. With this tilt it
# splits the layer along a line. The components are incommensurate, so grid cells do not tie.
_TILT = 1e-6 * np.array([1, 2**-0.5, 1 / np.pi])


def partition_by_bisection(points: Array, vertices: Array, rank_count: int) -> Iterator[Array]:
    """Yield the cells of each rank, by recursive bisection. The counts differ by at most one.

    Each cut is a plane normal to the coordinate axis or principal axis of inertia for which it
    intersects the fewest cells. This adapts to thin, graded and stretched meshes, in a small
    fraction of a graph partitioner's time.

    Args:
        points: The coordinates of the nodes.
        vertices: A row of nodes for each cell.
        rank_count: The number of parts.
    """
    points = points - points[0]  # avoids cancellation far from the origin
    centres = reduce_over_rows(np.add, points / vertices.shape[1], vertices)

    def bisect_cells(cells: Array, rank_start: int, rank_stop: int) -> Iterator[Array]:
        if rank_stop - rank_start == 1 or not len(cells):
            yield from [cells] * (rank_stop - rank_start)
            return
        rank_middle = (rank_start + rank_stop) // 2
        lower_count = (
            rank_middle * len(vertices) // rank_count - rank_start * len(vertices) // rank_count
        )
        sample = cells
        if len(cells) > _SAMPLE_SIZE:
            sample = np.random.default_rng(0).choice(cells, _SAMPLE_SIZE)
        direction = _select_cut_normal(points[vertices[sample]], lower_count / len(cells))
        projections = (
            centres if len(cells) == len(centres) else centres.take(cells, 0)
        ) @ direction
        is_lower = _mark_smallest(projections, lower_count)
        del projections
        yield from bisect_cells(cells[is_lower], rank_start, rank_middle)
        yield from bisect_cells(cells[~is_lower], rank_middle, rank_stop)

    return bisect_cells(np.arange(len(vertices), dtype=np.int32), 0, rank_count)


def _select_cut_normal(corners: Array, lower_fraction: float) -> Array:
    """Return the normal of the smallest cut that has ``lower_fraction`` of the cells below it."""
    centres = corners.mean(axis=1)
    deviations, dim = centres - centres.mean(axis=0), centres.shape[1]
    normals = np.concatenate([np.eye(dim), np.linalg.eigh(deviations.T @ deviations)[1].T])
    band_start, band_end = (
        int(max(lower_fraction + sign * _QUANTILE_HALF_WIDTH, 0) * len(centres)) for sign in (-1, 1)
    )

    def count_cut_cells(normal: Array) -> int:
        projections, planes = normal @ corners.T.swapaxes(0, 1), np.sort(centres @ normal)
        low, high = np.searchsorted(
            planes[band_start : band_end + 1], [projections.min(0), projections.max(0)]
        )
        return int((high - low).sum())

    normal, extents = min(normals, key=count_cut_cells), np.ptp(centres, axis=0)
    return normal + _TILT[:dim] * np.ptp(centres @ normal) / np.where(extents > 0, extents, np.inf)


def _mark_smallest(values: Array, count: int) -> Array:
    """Return a mask of exactly ``count`` of the smallest ``values``."""
    if count >= len(values):
        return np.ones(len(values), dtype=bool)
    threshold = np.partition(values, count)[count]
    is_selected = values < threshold
    is_selected[np.flatnonzero(values == threshold)[: count - np.count_nonzero(is_selected)]] = True
    return is_selected


def compute_morton_order(points: Array) -> Array:
    """Return each point's index on a Z-order curve, which keeps most neighbours close in memory."""
    if not len(points):
        return np.empty(0, dtype=np.int32)
    dim, columns = points.shape[1], [x - x.min() for x in points.T]
    size = max(x.max() for x in columns) or 1.0
    bit_count = 10  # bits of a coordinate that one table lookup interleaves
    bit_patterns, pass_count = np.arange(1 << bit_count), min(6 // dim, 5)
    interleave_table = sum((bit_patterns >> bit & 1) << bit * dim for bit in range(bit_count))
    keys = np.zeros(len(points), dtype=np.int64)
    for axis, x in enumerate(columns):
        quantized = (x / size * (2.0 ** (bit_count * pass_count) - 1)).astype(np.int64)
        for k in range(pass_count):
            keys |= np.take(
                interleave_table << k * bit_count * dim + axis,
                quantized >> k * bit_count & bit_patterns[-1],
            )
    curve_indices = np.empty(len(points), dtype=np.int32)
    curve_indices[np.argsort(keys)] = np.arange(len(points), dtype=np.int32)
    return curve_indices
