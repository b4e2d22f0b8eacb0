"""The factors of each node's block tridiagonal matrix in time.

Its step ``n`` has these rows, with a value for each dof of the node in ``y`` and in ``p``::

    M y_n + K^T p_n + L'^T p_(n+1)        L y_(n-1) + K y_n + C p_n

Block Thomas elimination of the steps in order changes only ``C``. Each step stores its pivot's
inverse and ``L``, in single precision. Any other coupling in time remains in the residual.
A node with several dofs is damped at a rank's interface, as in a steady problem.
"""

import numpy as np

from dd_ocp._base.arrays import hash_uint64
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.kronecker import convert_to_kronecker, get_padded_diagonal
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Block
from dd_ocp._preconditioners.multigrid.nodal_sweeps import RANK_DAMPING, invert_blocks
from dd_ocp._preconditioners.multigrid.smoother import split_into_chunks
from dd_ocp._system.system import BlockSystem
from dd_ocp._system.time_lines import LineFactors, TimeLineOperator

_IGNORED_BITS = 26  # of the 52 in an entry's mantissa; the factors keep only 23


def _find_node_entries(pattern: Pattern, size: int) -> tuple[Array, Array]:
    """Return the entries within nodes of ``size`` dofs, and their flat indices in nodal blocks."""
    if size == 1:
        return pattern.diagonal_indices, pattern.indices[pattern.diagonal_indices]
    rows = pattern.get_entry_rows()
    entries = np.flatnonzero(rows // size == pattern.indices // size)
    return entries, rows[entries] * size + pattern.indices[entries] % size


class _NodeBlocks:
    """The entries of a space-time block within each node, on the diagonal ``offset`` in time.

    Args:
        block: The space-time block.
        offset: The column step minus the row step.
        shape: The numbers of nodes, of a node's dofs, and of steps.

    Attributes:
        spatial_values: The constant terms' entries, indexed by node, entry and term.
        varying_terms: Each varying term, with its entries within nodes and their flat indices.
    """

    def __init__(self, block: Block, offset: int, shape: tuple[int, int, int]) -> None:
        node_count, self._size, self._steps = shape
        matrix, self._factor = convert_to_kronecker(block.matrix, self._steps), block.factor
        self.spatial_values = np.zeros((node_count, self._size**2, len(matrix.terms)))
        self._time = np.zeros((len(matrix.terms), self._steps))
        for k, (A, theta) in enumerate(matrix.terms):
            entries, indices = _find_node_entries(A.pattern, self._size)
            self.spatial_values.reshape(-1, len(matrix.terms))[indices, k] = A.data[entries]
            self._time[k] = block.factor * get_padded_diagonal(theta, offset)
        self.varying_terms = [
            (term, *_find_node_entries(term.pattern, self._size))
            for term in matrix.varying_terms
            if term.offset == offset
        ]

    def extract_values(self, nodes: slice) -> Array:
        """Return the values at ``nodes``, indexed by node, row, column and row step."""
        start, stop = nodes.start * self._size**2, nodes.stop * self._size**2
        values = self.spatial_values[nodes].reshape(stop - start, len(self._time)) @ self._time
        for term, entries, indices in self.varying_terms:
            chunk = slice(*np.searchsorted(indices, np.array([start, stop], indices.dtype)))
            term_values = self._factor * term.gather_values(entries[chunk])
            values[indices[chunk] - start, term.row_steps] += term_values
        return values.reshape(-1, self._size, self._size, self._steps)


def factorize_time_lines(system: BlockSystem, lines: TimeLineOperator) -> LineFactors:
    """Return the factors of each node's matrix. Collective.

    Nodes with equal matrices, such as most of a uniform grid, share their factors.

    Args:
        system: A system that ``has_time_lines``.
        lines: Its operator.
    """
    dofs, (M, _, K, C) = system.fields[0].dofs, system.get_2x2_blocks()
    size, steps = dofs.component_count, dofs.stage_count
    free = lines.free.reshape(-1, size)
    scale = system.size / float(M.entrywise_l1_norm + K.entrywise_l1_norm)
    blocks = [
        _NodeBlocks(block * scale, offset, (len(free), size, steps))
        for block, offset in ((M, 0), (K, 0), (C, 0), (K, -1))
    ]
    damping = 1 + RANK_DAMPING * (size > 1) * lines.compute_off_rank_fractions(size)
    indices = np.arange(len(free))
    if len(free) and not any(block.varying_terms for block in blocks):
        values = [block.spatial_values.reshape(len(free), -1) for block in blocks]
        distinct, indices = _find_distinct_rows(np.column_stack([*values, free, damping]))
        free, damping = free[distinct], damping[distinct]
        for block in blocks:
            block.spatial_values = block.spatial_values[distinct]
    shape = (4, steps) if size == 1 else (steps, 5 * size**2)
    factors = np.zeros((len(free), *shape), np.float32)
    factorize = _factorize_scalar_lines if size == 1 else _factorize_node_lines
    for nodes in split_into_chunks(len(free), steps * size**2):
        weights = damping[nodes, None, None, None]
        tables = tuple(weights * block.extract_values(nodes) for block in blocks)
        factorize(tables, free[nodes], factors[nodes])
    return factors, indices, scale


def _find_distinct_rows(values: Array) -> tuple[Array, Array]:
    """Return the first of each set of rows that are equal to about 8 digits, and each row's set."""
    bits = (values.view(np.uint64) + (1 << (_IGNORED_BITS - 1))) >> _IGNORED_BITS
    keys = np.zeros(len(bits), np.uint64)
    for column in bits.T:
        keys = hash_uint64(keys ^ column)
    _, first_rows, labels = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first_rows)  # so that a sweep reads the factors in order
    return first_rows[order], np.argsort(order)[labels]


@kernel
def _factorize_scalar_lines(tables: tuple[Array, ...], free: Array, factors: Array) -> None:
    """Factorise nodes with one dof. Each step has three entries of its pivot's inverse, and ``L``.

    Args:
        tables: ``M``, ``K``, ``C`` and ``L``, each indexed by node, row, column and step.
        free: The mask of the free dofs, with a row for each node.
        factors: The output, indexed by node, stored entry and step.
    """
    M, K, C, L = tables
    for i in range(len(free)):
        previous_inverse = 0.0
        for n in range(factors.shape[2] if free[i, 0] else 0):
            m, k, subdiagonal = M[i, 0, 0, n], K[i, 0, 0, n], L[i, 0, 0, n]
            c = C[i, 0, 0, n] - subdiagonal * subdiagonal * previous_inverse
            inverse = 1 / (m * c - k * k)
            previous_inverse = c * inverse
            factors[i, 0, n], factors[i, 1, n] = previous_inverse, -k * inverse
            factors[i, 2, n], factors[i, 3, n] = m * inverse, subdiagonal


@kernel
def _factorize_node_lines(tables: tuple[Array, ...], free: Array, factors: Array) -> None:
    """Factorise nodes with several dofs. The factors vanish in the rows and columns of fixed ones.

    Args:
        tables: ``M``, ``K``, ``C`` and ``L``, each indexed by node, row, column and step.
        free: The mask of the free dofs, with a row for each node.
        factors: The output, indexed by node and step: the pivot's inverse and then ``L``, by rows.
    """
    M, K, C, L = tables
    size = free.shape[1]
    pivot, product = np.zeros((1, 2 * size, 2 * size)), np.empty((size, size))
    is_free = np.empty((1, 2 * size), np.bool_)
    for i in range(len(free)):
        for r in range(2 * size):
            is_free[0, r] = free[i, r % size]
        for n in range(factors.shape[1]):
            for r in range(size):
                for c in range(size):
                    product[r, c] = 0.0  # of L and the states' block of the previous inverse
                    for k in range(size if n else 0):
                        product[r, c] += L[i, r, k, n] * pivot[0, k, c]
            for r in range(size):
                for c in range(size):
                    weight, schur = 1.0 if free[i, r] and free[i, c] else 0.0, C[i, r, c, n]
                    for k in range(size):
                        schur -= product[r, k] * L[i, c, k, n]
                    pivot[0, r, c] = weight * M[i, r, c, n]
                    pivot[0, size + r, c] = pivot[0, c, size + r] = weight * K[i, r, c, n]
                    pivot[0, size + r, size + c] = weight * schur
                    factors[i, n, (4 * size + r) * size + c] = weight * L[i, r, c, n]
            invert_blocks(pivot, is_free)
            for r in range(2 * size):
                for c in range(2 * size):
                    factors[i, n, 2 * size * r + c] = pivot[0, r, c]
