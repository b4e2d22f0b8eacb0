"""Gauss-Seidel kernels for nodes with vector-valued state and adjoint.

For elasticity a node's block is 4x4 in 2D and 6x6 in 3D, and 6x6 and 12x12 on aggregates. The
kernels receive the block size as the length of a tuple, which is a compile-time constant, so their
loops are unrolled.

The sweeps are limited by memory bandwidth. So if ``K`` is symmetric and the blocks of ``M`` and
``C`` are multiples of the identity, as on a mesh of an elastic body, a block is *compact*: it
stores the entries of ``K`` once, followed by those two multiples. In 3D that is 11 values for 36.
"""

import math

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array, compute_global_norm
from dd_ocp._linalg.bsr import compute_node_graph
from dd_ocp._linalg.sparse import Block, Matrix, create_random_vector, merge_patterns
from dd_ocp._system.system import BlockSystem

_Rows = tuple[Array, Array, Array]  # row offsets, columns, entries
_BlockSizeTuple = tuple[int, ...]

# Between ranks a sweep is a Jacobi step, which diverges for quadratic elasticity. So a node's
# diagonal block grows by this factor times the fraction of its neighbours on other ranks. Values
# from 1 to 2 take the same number of iterations.
RANK_DAMPING = 1.5


class NodalSweeps:
    """Sweeps for a symmetric 2x2 system ``A = L + D + L^T + G``, where ``G`` couples ranks.

    Vectors have one row for each dof, with its state and adjoint. Fixed dofs stay zero.

    Args:
        system: The 2x2 system.
        scale: The power of two by which the stored entries are divided.
        shift: Added to the diagonal of block (0, 0).
        dtype: The type of the stored off-diagonal entries.
    """

    def __init__(
        self,
        system: BlockSystem,
        scale: float,
        shift: Array | None = None,
        dtype: type[np.floating] = np.float32,
    ) -> None:
        dofs, blocks = system.fields[0].dofs, system.blocks
        block_size, node_count = dofs.block_size, dofs.size // dofs.block_size
        patterns = dict.fromkeys(block.matrix.pattern for block in blocks.values())
        graphs = [compute_node_graph(pattern, block_size) for pattern in patterns]
        graph = merge_patterns([Matrix(g, np.zeros(len(g.indices))) for g in graphs])[0]
        self._size_tuple, self._halo = (0,) * (2 * block_size), graph.halo
        self._scale = scale

        is_compact = _has_compact_blocks(system)
        block_shape = (block_size**2 + 2,) if is_compact else (2 * block_size, 2 * block_size)

        def allocate_rows(entry_mask: Array) -> _Rows:
            subgraph = Matrix(graph, entry_mask).select_entries(entry_mask).pattern
            values = np.zeros((len(subgraph.indices), *block_shape), dtype)
            return subgraph.indptr.astype(np.uint32), subgraph.indices.astype(np.uint32), values

        self._lower = allocate_rows(graph.indices < graph.get_entry_rows())
        self._off_rank = allocate_rows(graph.indices >= node_count)
        self._inverse = np.zeros((node_count, 2 * block_size, 2 * block_size))
        free = ~system.fields[0].fixed
        for (i, j), block in blocks.items():
            if is_compact and i < j:
                continue
            pattern = block.matrix.pattern
            columns, components = np.divmod(pattern.get_column_map().astype(np.int64), block_size)
            columns = np.where(pattern.halo.append_ghosts(free), graph.map_to_local(columns)[0], -1)
            csr = block.matrix.compressed if i == j else None
            _pack_entries(
                (pattern.indptr, pattern.indices, block.matrix.data)
                if csr is None
                else (csr.indptr, csr.indices, csr.data),
                block.factor / scale,
                (i, j),
                _compute_block_offsets(block_size, i, j, is_compact),
                (columns.astype(np.int32), components.astype(np.uint8)),
                np.empty(node_count + len(graph.ghosts), np.uint64),
                *((*rows[:2], rows[2].reshape(-1)) for rows in (self._lower, self._off_rank)),
                math.prod(block_shape),
                self._inverse,
            )
        self._inverse[:, ::2, 1::2] = self._inverse[:, 1::2, ::2].mT
        if shift is not None:
            states = np.arange(0, 2 * block_size, 2)
            self._inverse[:, states, states] += shift.reshape(-1, block_size) / scale
        off_rank_counts = np.diff(self._off_rank[0])
        self._damped_nodes = nodes = np.flatnonzero(off_rank_counts)
        weights = RANK_DAMPING * off_rank_counts[nodes] / np.diff(graph.indptr)[nodes]
        excess = weights[:, None, None] * self._inverse[nodes]
        self._inverse[nodes] += excess
        self._excess = scale * excess
        invert_blocks(self._inverse, np.repeat(free, 2).reshape(node_count, 2 * block_size))
        self._ghosts = np.empty((len(graph.ghosts), 2 * block_size))

    def sweep_forward(self, b: Array, x: Array, r: Array) -> None:
        """Compute ``x = (D + L)^-1 b`` and ``r = -L^T x``."""
        self._run_sweep(b, x, r, True)

    def sweep_backward(self, b: Array, x: Array, r: Array) -> None:
        """Compute ``x = (D + L^T)^-1 (b + r - L x)``, overwriting ``r``."""
        self._run_sweep(b, x, r, False)

    def _run_sweep(self, b: Array, x: Array, r: Array, forward: bool) -> None:
        vectors = b.reshape(-1), x.reshape(-1), r.reshape(-1)
        _sweep_nodes(
            self._lower,
            self._inverse.reshape(-1),
            self._scale,
            *vectors,
            forward,
            self._size_tuple,
        )

    def subtract_off_rank(self, x: Array, r: Array) -> None:
        """Compute ``r -= G x``, where ``G`` also cancels what the damping adds to ``D``."""
        nodes, shape = self._damped_nodes, (-1, len(self._size_tuple))
        r.reshape(shape)[nodes] += np.matvec(self._excess, x.reshape(shape)[nodes])
        ghosts = self._halo.scatter_forward(x.reshape(-1, len(self._size_tuple)), self._ghosts)
        if len(ghosts):
            scaled_ghosts = self._scale * ghosts.reshape(-1)
            _subtract_off_rank(self._off_rank, scaled_ghosts, r.reshape(-1), self._size_tuple)


def _has_compact_blocks(system: BlockSystem) -> bool:
    """Return whether ``K`` is symmetric, and ``M`` and ``C`` treat all components alike.

    Their blocks are multiples of the identity if they commute with a random matrix. Collective.
    """
    (M, Kt, K, C), comm, dofs = system.get_2x2_blocks(), system.comm, system.fields[0].dofs
    if K.matrix is not Kt.matrix:
        return False
    mixing = np.random.default_rng(0).uniform(-1, 1, (dofs.block_size, dofs.block_size))
    x = create_random_vector(comm, dofs.size)

    def mix_components(values: Array) -> Array:
        return (values.reshape(-1, dofs.block_size) @ mixing).ravel()

    def is_commuting(block: Block) -> bool:
        product = block.mult(mix_components(x))
        difference = product - mix_components(block.mult(x))
        return compute_global_norm(comm, difference) <= 1e-12 * compute_global_norm(comm, product)

    return is_commuting(M) and is_commuting(C)


def _compute_block_offsets(block_size: int, i: int, j: int, is_compact: bool) -> Array:
    """Return where a block stores each entry of its quadrant ``(i, j)``, or -1 for nowhere."""
    rows, columns = np.indices((block_size, block_size))
    if not is_compact:
        return (2 * rows + i) * 2 * block_size + 2 * columns + j
    if i == j:
        return np.where(rows == columns, block_size**2 + i, -1)
    return rows * block_size + columns


@kernel
def _pack_entries(
    rows: _Rows,
    factor: float,
    quadrant: tuple[int, int],
    offsets: Array,
    columns: tuple[Array, Array],
    block_start: Array,
    lower: _Rows,
    off_rank: _Rows,
    block_length: int,
    diagonal: Array,
) -> None:
    """Copy one quadrant's entries between free dofs into the nodal blocks.

    Args:
        rows: The CSR arrays of one block of the 2x2 system.
        factor: The scalar factor of that block.
        quadrant: Its row and column in the 2x2 system.
        offsets: The result of :func:`_compute_block_offsets`.
        columns: Each column's node, or -1 if it is fixed, and its component.
        block_start: A work array with an entry for each owned and ghost node.
        lower, off_rank: The nodal block rows, whose flattened entries are written.
        block_length: The number of entries of a block.
        diagonal: Output: the diagonal block of each node.
    """
    (indptr, indices, data), (node_of, component_of) = rows, columns
    node_count, block_size = len(diagonal), len(offsets)
    for node in range(node_count):
        for k in range(lower[0][node], lower[0][node + 1]):
            block_start[lower[1][k]] = k * block_length
        for k in range(off_rank[0][node], off_rank[0][node + 1]):
            block_start[off_rank[1][k]] = k * block_length
        for c in range(block_size):
            i = node * block_size + c
            for k in range(
                np.uint32(indptr[i]), np.uint32(indptr[i + 1] if node_of[i] >= 0 else 0)
            ):
                j = np.uint32(indices[k])
                column_node, value = node_of[j], factor * data[k]
                offset = offsets[c, component_of[j]]
                if column_node == node:
                    diagonal[node, 2 * c + quadrant[0], 2 * component_of[j] + quadrant[1]] = value
                elif offset >= 0 and 0 <= column_node < node:
                    lower[2][block_start[np.uint32(column_node)] + np.uint64(offset)] = value
                elif offset >= 0 and column_node >= node_count:
                    off_rank[2][block_start[np.uint32(column_node)] + np.uint64(offset)] = value


@kernel
def invert_blocks(blocks: Array, free: Array) -> None:
    """Invert each symmetric block on its free rows, by Gauss-Jordan with scaled pivoting.

    Coupled fields may have any units, so each row is scaled by its largest entry.
    """
    block_size = blocks.shape[1]
    work = np.empty((block_size, 2 * block_size))
    for node in range(len(blocks)):
        for r in range(block_size):
            row_scale = 0.0 if free[node, r] else 1.0
            for c in range(block_size):
                row_scale = max(row_scale, abs(blocks[node, r, c]))
            for c in range(block_size):
                work[r, c], work[r, block_size + c] = blocks[node, r, c] / row_scale, 0.0
            if free[node, r]:
                work[r, block_size + r] = 1 / row_scale
            else:
                work[r, r] = 1
        for c in range(block_size):
            pivot_row = c
            for r in range(c, block_size):
                pivot_row = r if abs(work[r, c]) > abs(work[pivot_row, c]) else pivot_row
            inverse = 1 / work[pivot_row, c]
            for t in range(c, 2 * block_size):
                pivot = work[pivot_row, t] * inverse
                work[pivot_row, t] = work[c, t]
                work[c, t] = pivot
            for r in range(block_size):
                factor = work[r, c]
                if r != c and factor:
                    for t in range(np.uint32(c), np.uint32(2 * block_size)):
                        work[r, t] -= factor * work[c, t]
        for r in range(block_size):
            for c in range(block_size):
                blocks[node, r, c] = (work[r, block_size + c] + work[c, block_size + r]) / 2


@inline
def _subtract_block_product(
    blocks: Array,
    k: int,
    transposed: bool,
    source: Array,
    source_start: int,
    target: Array,
    target_start: int,
    size_tuple: _BlockSizeTuple,
) -> None:
    """Subtract block ``k``, or its transpose, times a node of ``source`` from one of ``target``.

    The nodes' values begin at the unsigned ``source_start`` and ``target_start``.
    """
    one, two, n = np.uint64(1), np.uint64(2), np.uint64(len(size_tuple))
    size = n // two
    if blocks.ndim == 3:
        for i in range(n):
            total = target[target_start + i]
            for j in range(n):
                entry = blocks[k, j, i] if transposed else blocks[k, i, j]
                total -= entry * source[source_start + j]
            target[target_start + i] = total
    else:
        m, c = blocks[k, size * size], blocks[k, size * size + one]
        for i in range(size):
            row, column = target_start + two * i, source_start + two * i
            state_total = target[row] - m * source[column]
            adjoint_total = target[row + one] - c * source[column + one]
            for j in range(size):
                entry = blocks[k, j * size + i if transposed else i * size + j]
                state_total -= entry * source[source_start + two * j + one]
                adjoint_total -= entry * source[source_start + two * j]
            target[row], target[row + one] = state_total, adjoint_total


@kernel
def _sweep_nodes(
    lower: _Rows,
    inverse: Array,
    scale: float,
    b: Array,
    x: Array,
    r: Array,
    forward: bool,
    size_tuple: _BlockSizeTuple,
) -> None:
    """Run a forward or backward block Gauss-Seidel sweep on flattened vectors.

    Args:
        inverse: The flattened inverse diagonal blocks.
        scale: The factor by which the matrix exceeds the stored entries.
        size_tuple: A tuple whose length is the block size, which is then a compile-time constant.
    """
    ptr, col, blocks = lower
    n, node_count, zero = np.uint64(len(size_tuple)), len(ptr) - 1, np.uint64(0)
    residual, solution = np.empty(len(size_tuple)), np.empty(len(size_tuple))
    inverse_scale = 1 / scale
    for step in range(node_count):
        node = np.uint64(step if forward else node_count - 1 - step)
        row_start, begin, end = node * n, np.uint64(ptr[node]), np.uint64(ptr[node + np.uint64(1)])
        for i in range(n):
            residual[i] = inverse_scale * (
                b[row_start + i] + (0.0 if forward else r[row_start + i])
            )
            r[row_start + i] = 0
        for position in range(begin, end):
            # The blocks are read in the direction of the sweep, so that they are prefetched.
            k = position if forward else begin + end - position - np.uint64(1)
            _subtract_block_product(blocks, k, False, x, col[k] * n, residual, zero, size_tuple)
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += inverse[(row_start + i) * n + j] * residual[j]
            x[row_start + i], solution[i] = total, scale * total
        for k in range(begin, end):
            _subtract_block_product(blocks, k, True, solution, zero, r, col[k] * n, size_tuple)


@kernel
def _subtract_off_rank(
    off_rank: _Rows, scaled_ghosts: Array, r: Array, size_tuple: _BlockSizeTuple
) -> None:
    """Subtract the off-rank blocks times ``scaled_ghosts`` from ``r``."""
    ptr, col, blocks = off_rank
    n, node_count = np.uint64(len(size_tuple)), np.uint64(len(ptr) - 1)
    for node in range(node_count):
        for k in range(ptr[node], ptr[node + np.uint64(1)]):
            ghost_start = (col[k] - node_count) * n
            _subtract_block_product(
                blocks, k, False, scaled_ghosts, ghost_start, r, node * n, size_tuple
            )
