"""A node ordering that gives the matrix of a long, thin subdomain a small bandwidth."""

import numpy as np

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.submatrices import gather_pattern
from dd_ocp._system.system import BlockSystem


def reorder_for_bandwidth(
    system: BlockSystem, index_sets: SubdomainIndexSets
) -> SubdomainIndexSets:
    """Return ``index_sets`` with the nodes in reverse Cuthill-McKee order. Collective.

    SciPy's version starts from a node of minimum degree, which may lie halfway along a strip, and
    then doubles the bandwidth.
    """
    pattern, _ = system.compute_node_values()
    rows, _ = gather_pattern(pattern, index_sets.nodes, index_sets.nodes)
    graph = rows.indptr, rows.indices, rows.rows, rows.columns
    order = _compute_reverse_bfs_order(*graph, index_sets.offsets, len(rows.column_map))
    return index_sets.permute_nodes(order)


@kernel
def _compute_reverse_bfs_order(
    indptr: Array, indices: Array, rows: Array, columns: Array, starts: Array, width: int
) -> Array:
    """Search each connected component twice: the first search finds a pseudo-peripheral root.

    Args:
        rows, columns: The CSR row and column of each subdomain node.
        starts: The offset of each subdomain in ``rows`` and ``columns``.
        width: The number of CSR columns.
    """
    order, local_index = np.empty(len(rows), np.int64), np.full(width, -1, np.int32)
    visit_counts = np.zeros(len(rows), np.int8)
    for s in range(len(starts) - 1):
        for i in range(starts[s], starts[s + 1]):
            local_index[columns[i]] = i
        top = starts[s + 1] - 1  # the order is filled from the back
        for seed in range(starts[s], starts[s + 1]):
            if visit_counts[seed]:
                continue
            root, tail = seed, top
            for search in range(1, 3):
                order[top], visit_counts[root], head, tail = root, search, top, top - 1
                while head > tail:
                    row, head = rows[order[head]], head - 1
                    for column in indices[indptr[row] : indptr[row + 1]]:
                        j = local_index[column]
                        if j >= 0 and visit_counts[j] < search:
                            order[tail], visit_counts[j], tail = j, search, tail - 1
                root = order[tail + 1]
            top = tail
        for i in range(starts[s], starts[s + 1]):
            local_index[columns[i]] = -1
    return order
