"""Detection of points that form a tensor-product grid."""

import math

import numpy as np
from mpi4py import MPI

from dd_ocp._base.arrays import sort_unique
from dd_ocp._base.parallel import Array, compute_global_max


def find_grid_lines(comm: MPI.Comm, points: Array, point_count: int) -> list[Array] | None:
    """Return the grid coordinates per axis, or None if the points are not a tensor-product grid.

    Args:
        comm: The communicator. The call is collective.
        points: This rank's points, with a column for each axis. Ranks may share points.
        point_count: The global number of distinct points.
    """
    lines: list[Array] = []
    for x in points.T:
        # Far above the rounding of coordinates, and far below the width of any cell.
        tolerance = 1e-10 * (
            compute_global_max(comm, x, -np.inf) + compute_global_max(comm, -x, -np.inf)
        )
        local_lines = _merge_close_values(sort_unique(x), tolerance)
        # An unstructured mesh has about one line per point, which is too many to gather. The bound
        # admits 2D grids whose line counts differ by a factor of up to 64.
        if comm.allreduce(len(local_lines), op=MPI.MAX) > 8 * math.isqrt(point_count) + 8:
            return None
        lines.append(_merge_close_values(comm.allreduce(local_lines, op=np.union1d), tolerance))
    return lines if math.prod(map(len, lines)) == point_count else None


def _merge_close_values(values: Array, tolerance: float) -> Array:
    return values[np.diff(values, prepend=-np.inf) > tolerance]
