"""Detection of subdomains with equal matrices, which abound on grids with constant coefficients."""

import numpy as np
import scipy.sparse

from dd_ocp._base.arrays import find_run_starts
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array

# Entries count as equal within this fraction of the largest in their row and field. The rounding of
# coordinates alone causes 1e-16 times the number of cells across the mesh.
_ENTRY_RTOL = 1e-11


def group_identical_subdomains(
    matrix: scipy.sparse.csr_array, starts: Array, row_types: Array
) -> list[Array]:
    """Return the indices of the diagonal blocks of ``matrix``, in groups equal up to rounding.

    Blocks are sorted by a weighted sum of their diagonals. Each is then compared entrywise with the
    first block of the preceding group.

    Args:
        matrix: A block-diagonal matrix.
        starts: The offset of each block.
        row_types: For each row, twice its field index, plus 1 on the interface. Equal blocks must
            have equal row types.
    """
    if len(starts) == 1:
        return []
    checksums = _compute_diagonal_checksums(matrix.diagonal(), starts)
    order = np.lexsort((checksums, np.diff(starts)))
    csr = matrix.indptr, matrix.indices, matrix.data
    representatives = _find_representatives(
        *csr, starts, row_types, int(row_types.max()) // 2 + 1, order, _ENTRY_RTOL
    )
    return np.split(order, find_run_starts(representatives)[1:])


@kernel
def _compute_diagonal_checksums(diagonal: Array, starts: Array) -> Array:
    sums = np.zeros(len(starts) - 1)
    for s in range(len(sums)):
        for i in range(starts[s + 1] - starts[s]):
            sums[s] += abs(diagonal[starts[s] + i]) * (1000 + i * i % 1009)
    return sums


@kernel
def _find_representatives(
    indptr: Array,
    indices: Array,
    data: Array,
    starts: Array,
    row_types: Array,
    field_count: int,
    order: Array,
    tolerance: float,
) -> Array:
    """Return for each block in ``order`` the first block of its run of equal blocks.

    Args:
        starts, row_types: As in :func:`group_identical_subdomains`.
        order: The block indices, sorted so that equal blocks are adjacent.
        tolerance: The relative tolerance for comparing entries.
    """
    representatives = order.copy()
    dense_row = np.zeros(len(row_types))
    field_maxima = np.zeros(field_count)
    for n in range(1, len(order)):
        s, representative = order[n], representatives[n - 1]
        shift = starts[s] - starts[representative]
        is_equal = starts[s + 1] - starts[representative + 1] == shift
        for i in range(starts[representative], starts[representative + 1]):
            if not is_equal or row_types[i] != row_types[i + shift]:
                is_equal = False
                break
            for field_index in range(field_count):
                field_maxima[field_index] = 0
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                j = np.uint64(indices[k])
                dense_row[j], field = data[k], np.uint64(row_types[j] // 2)
                field_maxima[field] = max(field_maxima[field], abs(data[k]))
            for k in range(np.uint64(indptr[i + shift]), np.uint64(indptr[i + shift + 1])):
                j = np.uint64(indices[k] - shift)
                is_equal &= (
                    abs(dense_row[j] - data[k])
                    <= tolerance * field_maxima[np.uint64(row_types[j] // 2)]
                )
                dense_row[j] = 0
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                j = np.uint64(indices[k])
                is_equal &= (
                    abs(dense_row[j]) <= tolerance * field_maxima[np.uint64(row_types[j] // 2)]
                )
                dense_row[j] = 0
        if is_equal:
            representatives[n] = representative
    return representatives
