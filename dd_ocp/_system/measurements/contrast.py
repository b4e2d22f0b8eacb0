"""Detection of coefficient jumps, which need operator-dependent coarse spaces."""

from dataclasses import dataclass

import numpy as np

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.measurements.structure import compute_symmetric_part

# The stiffness ratio of two neighbours above which a coefficient counts as jumping. Corners, higher
# degrees and the slivers of mesh generators stay below it, and aggregation handles smaller ratios.
_CONTRAST_THRESHOLD = 24


def has_contrast(matrix: Matrix, fixed: Array) -> bool:
    """Return whether the stiffness jumps between two neighbouring free dofs. Collective.

    The stiffness of a row is the 1-norm of its off-diagonal entries, so reaction and Robin terms do
    not count. The result is cached on ``matrix``.

    Args:
        matrix: An elliptic operator.
        fixed: The mask of its fixed dofs.
    """
    return matrix.get_cached(_HasContrast(fixed))


@dataclass(frozen=True, eq=False)
class _HasContrast(CachedComputation[bool]):
    fixed: Array

    def compute(self, matrix: Matrix) -> bool:
        matrix = compute_symmetric_part(matrix)
        stiffness = matrix.row_norms - np.abs(matrix.get_diagonal())
        stiffness[self.fixed] = 0
        pattern = matrix.pattern
        max_ratio = _compute_max_neighbour_ratio(
            pattern.indptr, pattern.indices, pattern.halo.append_ghosts(stiffness)
        )
        return is_true_on_any_rank(matrix.comm, max_ratio > _CONTRAST_THRESHOLD)


@kernel
def _compute_max_neighbour_ratio(indptr: Array, indices: Array, values: Array) -> float:
    """Return the largest ``values[j] / values[i]`` over entries (i, j) with ``values[i] > 0``."""
    max_ratio = 0.0
    for i in range(len(indptr) - 1):
        if values[i] > 0:
            max_neighbour = 0.0
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                max_neighbour = max(max_neighbour, values[np.uint32(indices[k])])
            max_ratio = max(max_ratio, max_neighbour / values[i])
    return max_ratio
