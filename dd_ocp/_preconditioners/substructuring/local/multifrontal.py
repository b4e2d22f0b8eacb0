"""Multifrontal elimination of a subdomain's interior, which yields its Schur complement."""

import numpy as np
import scipy.sparse

from dd_ocp._base.arrays import compute_offsets, concatenate_ranges
from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.substructuring.local.dissection import compute_dissection_order

# A multiplier above this would cost half the digits: pivots must then come from outside the front.
MAX_MULTIPLIER = 1e8


class MultifrontalFactors:
    """The factors of a partial block factorisation.

    Each leaf or separator ``P`` of a nested dissection is eliminated as one dense block, with the
    later unknowns ``B`` that it is coupled to by then. Its front keeps ``F_PP^-1``, the multipliers
    ``X = F_PP^-1 F_PB`` and, unless the matrix is symmetric, ``Y = (F_BP F_PP^-1)^T``. Pivoting
    stays within ``P``. That is enough where state and adjoint are eliminated together, since the
    unknowns so far then form a control problem with Dirichlet conditions.

    Source: Liu, "The multifrontal method for sparse matrix solution: theory and practice".

    Args:
        table, unknowns: As from :func:`_analyze_fronts`.
        values: The factors, at the offsets in ``table``.

    Attributes:
        size: The number of eliminated unknowns.
    """

    def __init__(self, table: Array, unknowns: Array, values: Array) -> None:
        self._factors = table, unknowns, values
        self.size = int(table[:, 0].sum())

    def extract_interior_factors(self) -> MultifrontalFactors:
        """Return the factors of a symmetric ``A_II`` alone, rounded to single precision.

        In 3D, most of the multipliers are those of the interface. The sweeps of the result still
        compute in double precision.
        """
        table, unknowns, values = self._factors
        pivot_counts, sizes, starts, inverse_offsets = table[:, :4].T
        counts = np.diff(compute_offsets(unknowns < self.size)[np.append(starts, len(unknowns))])
        # Each front is one range for its inverse, and the start of each row of its multipliers.
        front = np.repeat(np.arange(len(table)), pivot_counts + 1)
        row = concatenate_ranges(np.full(len(table), -1), pivot_counts + 1)
        p = pivot_counts[front]
        range_starts = np.where(row < 0, 0, p * p + row * (sizes[front] - p))
        indices = concatenate_ranges(
            inverse_offsets[front] + range_starts, np.where(row < 0, p * p, counts[front] - p)
        )
        return create_symmetric_factors(
            pivot_counts, counts, starts, unknowns, values[indices].astype(np.float32)
        )

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        """Overwrite each of ``rows`` with its product with ``A_II^-1``, if ``G`` is empty."""
        x, starts = rows.reshape(-1), np.arange(0, rows.size, self.size)
        self.condense_rhs(x, starts, transpose)
        self.solve_interiors(x, starts, transpose)
        return x.reshape(rows.shape)

    def condense_rhs(self, x: Array, starts: Array, transpose: bool) -> None:
        """Subtract ``A_GI A_II^-1 x_I`` from ``x_G``, in the subdomains at the offsets ``starts``.

        ``x_I`` is left with intermediate values for :meth:`solve_interiors`.
        """
        _sweep_fronts(*self._factors, x, starts, transpose, False)

    def solve_interiors(self, x: Array, starts: Array, transpose: bool) -> None:
        """Set ``x_I`` to ``A_II^-1 (x_I - A_IG x_G)``, with ``x_I`` as it was before condensing."""
        _sweep_fronts(*self._factors, x, starts, transpose, True)


def create_symmetric_factors(
    pivot_counts: Array, sizes: Array, starts: Array, unknowns: Array, values: Array
) -> MultifrontalFactors:
    """Return the factors whose ``values`` are each front's ``F_PP^-1`` and ``X``, in turn.

    Args:
        pivot_counts: The number of each front's pivots. The last front has none.
        sizes: The number of each front's unknowns, of which the pivots are the first.
        starts: The offset of each front in ``unknowns``.
    """
    offsets = compute_offsets(pivot_counts * sizes)[:-1]
    multiplier_offsets = offsets + pivot_counts**2
    columns = pivot_counts, sizes, starts, offsets, multiplier_offsets, multiplier_offsets
    return MultifrontalFactors(np.column_stack(columns), unknowns, values)


def eliminate_interior(
    matrix: scipy.sparse.csr_array,
    block_slice: slice,
    points: Array,
    partners: Array,
    symmetric: bool,
    interface_order: Array | None = None,
) -> tuple[MultifrontalFactors, Array] | None:
    """Return the factors and the Schur complement of a block, or None if a pivot is too small.

    Args:
        matrix: A block-diagonal matrix.
        block_slice: The rows of one block, with the interior first.
        points: The coordinates of the interior unknowns.
        partners: For each interior unknown, the one to eliminate with it, indexed within the block.
        symmetric: Whether the block is symmetric.
        interface_order: A permutation of the interface, for the Schur complement.
    """
    indptr = matrix.indptr[block_slice.start : block_slice.stop + 1]
    column_offset = int(block_slice.start)
    order, starts = compute_dissection_order(
        indptr, matrix.indices, column_offset, points, partners
    )
    if interface_order is None:
        interface_order = np.arange(len(indptr) - 1 - len(order))
    order = np.concatenate([order, len(order) + interface_order])
    table, unknowns, links, entries = _analyze_fronts(
        indptr, matrix.indices, column_offset, order, starts, symmetric
    )
    # Sort each front's unknowns in elimination order, so that a triangle maps to a triangle.
    keys = np.repeat(np.arange(len(table)) << 32, table[:, 1]) + np.argsort(order)[unknowns]
    unknowns = order.astype(np.uint32)[np.sort(keys) & 0xFFFFFFFF]
    values = np.empty(table[-1, 3])
    try:
        complement, growth = _factorize_fronts(
            table, unknowns, links, entries, matrix.data, values, symmetric
        )
    except np.linalg.LinAlgError:
        return None
    if not growth < MAX_MULTIPLIER:
        return None
    return MultifrontalFactors(table, unknowns, values), complement


@kernel
def _analyze_fronts(
    indptr: Array, indices: Array, column_offset: int, order: Array, starts: Array, symmetric: bool
) -> tuple[Array, Array, Array, Array]:
    """Compute the symbolic factorisation. The last front is the interface, and has no pivots.

    Args:
        column_offset: The CSR column of the first unknown.
        order: The elimination order.
        starts: The offset of each front's pivots in ``order``.

    Returns:
        ``table``, with six columns for each front: the pivot count, the size, the offset of its
        unknowns, and the offsets of ``F_PP^-1``, ``X`` and ``Y``. Then the fronts' unknowns. Then
        ``links``, with each front's first child, next sibling and offset in ``entries``. Then
        ``entries``, with each entry's row, column and index in the CSR data.
    """
    size, front_count = len(order), len(starts)
    front, last_front = np.full(size, front_count - 1), np.full(size, -1)
    for f in range(front_count - 1):
        for n in range(starts[f], starts[f + 1]):
            front[order[n]] = f
    table, links = np.full((front_count, 6), 0), np.full((front_count + 1, 3), -1)
    entry_offsets = np.full(front_count + 1, 0)
    for i in range(size):
        for k in range(indptr[i], indptr[i + 1]):
            entry_offsets[min(front[i], front[indices[k] - column_offset]) + 1] += 1
    links[0, 2] = 0
    for f in range(front_count):
        entry_offsets[f + 1] += entry_offsets[f]
        links[f + 1, 2] = entry_offsets[f + 1]
    entries = np.empty((entry_offsets[front_count], 3), np.uint32)
    for i in range(size):
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k] - column_offset
            f = min(front[i], front[j])
            (
                entries[entry_offsets[f], 0],
                entries[entry_offsets[f], 1],
                entries[entry_offsets[f], 2],
            ) = i, j, k
            entry_offsets[f] += 1

    unknowns, unknown_count, value_count = np.empty(4 * size, np.uint32), 0, 0
    for f in range(front_count):
        if unknown_count + size > len(unknowns):
            old, unknowns = unknowns, np.empty(2 * len(unknowns), np.uint32)
            for n in range(unknown_count):
                unknowns[n] = old[n]
        begin = unknown_count
        for n in range(starts[f], starts[f + 1] if f < front_count - 1 else size):
            unknown_count = _append_unknown(order[n], f, last_front, unknowns, unknown_count)
        p = unknown_count - begin if f < front_count - 1 else 0
        for e in range(links[f, 2], links[f + 1, 2]):
            for side in range(2):
                unknown_count = _append_unknown(
                    np.int64(entries[e, side]), f, last_front, unknowns, unknown_count
                )
        child = links[f, 0]
        while child >= 0:
            for n in range(table[child, 0], table[child, 1]):
                unknown_count = _append_unknown(
                    np.int64(unknowns[table[child, 2] + n]), f, last_front, unknowns, unknown_count
                )
            child = links[child, 1]
        parent, m = front_count - 1, unknown_count - begin
        for n in range(begin + p, unknown_count):
            parent = min(parent, front[unknowns[n]])
        if parent > f:
            links[f, 1], links[parent, 0] = links[parent, 0], f
        table[f, 0], table[f, 1], table[f, 2], table[f, 3] = p, m, begin, value_count
        table[f, 4], table[f, 5] = value_count + p * p, value_count + p * (p if symmetric else m)
        value_count = table[f, 5] + p * (m - p)
    return table, unknowns[:unknown_count].copy(), links, entries


@inline
def _append_unknown(
    i: int, front: int, last_front: Array, unknowns: Array, unknown_count: int
) -> int:
    """Append ``i`` to ``unknowns`` unless ``front`` has it already, and return the new count.

    Args:
        last_front: The last front to which each unknown was appended; updated in place.
    """
    if last_front[i] == front:
        return unknown_count
    last_front[i], unknowns[unknown_count] = front, i
    return unknown_count + 1


@kernel
def _factorize_fronts(
    table: Array,
    unknowns: Array,
    links: Array,
    entries: Array,
    data: Array,
    values: Array,
    symmetric: bool,
) -> tuple[Array, float]:
    """Compute the fronts' ``values``. Return the Schur complement and the largest multiplier.

    A front passes ``F_BP X - F_BB`` to its parent. The product initialises that update, and the
    terms of ``F_BB`` are added to it afterwards, so that it is neither zeroed nor copied.

    Args:
        table, unknowns, links, entries: The result of :func:`_analyze_fronts`, with each front's
            unknowns in elimination order.
        data: The matrix's CSR data.
        values: Output: the factors, at the offsets in ``table``.
        symmetric: Whether the matrix is. Only the updates' upper triangles are then valid.
    """
    front_count, growth = len(table), 0.0
    local_index = np.empty(len(unknowns), np.uint32)
    parent_index, empty = np.empty(len(local_index), np.uint32), np.zeros((0, 0))
    updates = [empty for _ in range(front_count)]
    for f in range(front_count):
        p, m, begin = table[f, 0], table[f, 1], table[f, 2]
        b = m - p
        for n in range(m):
            local_index[unknowns[begin + n]] = n
        # The pivots' rows of the front, and the transpose of their columns.
        rows, columns = np.zeros((p, m)), np.zeros((0 if symmetric else p, m))
        for e in range(links[f, 2], links[f + 1, 2] if p else 0):
            i, j = local_index[entries[e, 0]], local_index[entries[e, 1]]
            if i < p:
                rows[i, j] += data[entries[e, 2]]
            elif not symmetric:
                columns[j, i] += data[entries[e, 2]]
        child = links[f, 0]
        while child >= 0:
            update = updates[child]
            count = _map_to_parent(table[child], unknowns, local_index, p, parent_index)
            for i in range(count):
                _add_row(
                    update[i], i if symmetric else 0, parent_index, 0, -1.0, rows[parent_index[i]]
                )
                for j in range(count, 0 if symmetric else len(update)):
                    columns[parent_index[i], parent_index[j]] -= update[j, i]
            child = links[child, 1]

        if p:
            inverse = values[table[f, 3] : table[f, 4]].reshape(p, p)
            _copy_block(rows, 0, inverse)
            for i in range(p if symmetric else 0):
                for j in range(i):
                    inverse[i, j] = inverse[j, i]
            _copy_block(np.linalg.inv(inverse), 0, inverse)
        if p and b:
            coupling = np.empty((p, b))  # F_PB, and then the transpose of F_BP
            _copy_block(rows, p, coupling)
            X = values[table[f, 4] : table[f, 4] + p * b].reshape(p, b)
            np.dot(inverse, coupling, X)
            if not symmetric:
                _copy_block(columns, p, coupling)
                np.dot(inverse.T, coupling, values[table[f, 5] : table[f + 1, 3]].reshape(p, b))
            for multiplier in values[table[f, 4] : table[f + 1, 3]]:
                growth = max(growth, abs(multiplier))
            updates[f] = np.dot(coupling.T, X, np.empty((b, b)))
        else:
            updates[f] = np.zeros((b, b))

        target, child = updates[f], links[f, 0]
        while child >= 0:
            update = updates[child]
            count = _map_to_parent(table[child], unknowns, local_index, p, parent_index)
            for i in range(count, len(update)):
                first_column = i if symmetric else count
                _add_row(update[i], first_column, parent_index, p, 1.0, target[parent_index[i] - p])
            updates[child], child = empty, links[child, 1]

    complement = updates[-1]  # its own entries remain to be added
    for e in range(links[-2, 2], links[-1, 2]):
        complement[local_index[entries[e, 0]], local_index[entries[e, 1]]] -= data[entries[e, 2]]
    for i in range(len(complement)):
        for j in range(np.uint32(i if symmetric else 0)):
            complement[i, j] = complement[j, i]
        for j in range(np.uint32(i if symmetric else 0), np.uint32(len(complement))):
            complement[i, j] = -complement[i, j]
    return complement, growth


@inline
def _map_to_parent(
    child: Array, unknowns: Array, local_index: Array, pivot_count: int, parent_index: Array
) -> int:
    """Fill ``parent_index`` for a front's boundary. Return how many are the parent's pivots.

    Args:
        child: The front's row of the table.
        local_index: The index of each unknown in the parent.
        pivot_count: The number of the parent's pivots.
    """
    count = 0
    for n in range(child[1] - child[0]):
        parent_index[n] = local_index[unknowns[child[2] + child[0] + n]]
        count += parent_index[n] < pivot_count
    return count


@inline
def _add_row(
    row: Array, start: int, indices: Array, shift: int, factor: float, target: Array
) -> None:
    """Compute ``target[indices[start:] - shift] += factor * row[start:]``."""
    for j in range(np.uint32(start), np.uint32(len(row))):
        target[np.uint32(indices[j] - shift)] += factor * row[j]


@inline
def _copy_block(source: Array, column: int, block: Array) -> None:
    """Fill ``block`` from the columns of ``source`` that start at ``column``."""
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            block[i, j] = source[i, np.uint64(column + j)]


@kernel
def _sweep_fronts(
    table: Array,
    unknowns: Array,
    values: Array,
    vector: Array,
    starts: Array,
    transpose: bool,
    backward: bool,
) -> None:
    """Apply ``x_B -= Y^T x_P`` up the tree or, if ``backward``, ``x_P = F_PP^-1 x_P - X x_B``.

    Args:
        table, unknowns: From :func:`_analyze_fronts`.
        values: From :func:`_factorize_fronts`.
        vector: The values of the subdomains, updated in place.
        starts: The offset in ``vector`` of each subdomain that has these factors.
    """
    front_count, max_size = len(table) - 1, 0
    for f in range(front_count):
        max_size = max(max_size, table[f, 1])
    x_P, x_B = np.empty(max_size), np.empty(max_size)
    for start in starts:
        x = vector[start:]
        for step in range(front_count):
            f = front_count - 1 - step if backward else step
            p, b = table[f, 0], table[f, 1] - table[f, 0]
            pivots, boundary = unknowns[table[f, 2] :], unknowns[table[f, 2] + p :]
            multipliers = values[table[f, 4 if backward != transpose else 5] :]
            for i in range(p):
                x_P[i] = x[pivots[i]]
            for j in range(b):
                x_B[j] = x[boundary[j]]
            if backward:
                inverse = values[table[f, 3] :]
                for i in range(p):
                    if transpose:
                        total = 0.0
                        for j in range(p):
                            total += inverse[j * p + i] * x_P[j]
                    else:
                        total = _compute_dot(inverse[i * p :], x_P, p)
                    x[pivots[i]] = total - _compute_dot(multipliers[i * b :], x_B, b)
            else:
                for i in range(p):
                    row, factor = multipliers[i * b :], x_P[i]
                    for j in range(b):
                        x_B[j] -= factor * row[j]
                for j in range(b):
                    x[boundary[j]] = x_B[j]


@inline
def _compute_dot(x: Array, y: Array, size: int) -> float:
    """Return the dot product of ``size`` entries, with four accumulators for pipelining."""
    a = b = c = d = 0.0
    for quarter in range(size // 4):
        j = 4 * quarter
        a += x[j] * y[j]
        b += x[j + 1] * y[j + 1]
        c += x[j + 2] * y[j + 2]
        d += x[j + 3] * y[j + 3]
    for j in range(size - size % 4, size):
        a += x[np.uint64(j)] * y[np.uint64(j)]
    return (a + b) + (c + d)
