"""Block CSR (BSR) matrices, with a dense block for each pair of nodes of several dofs.

A block product reads one index for dozens of multiplications, and so takes a fraction of the time
of the same product with scalar entries.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from dd_ocp._base.arrays import sort_unique, unroll_dofs
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import (
    Array,
)
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix

_BsrArrays = tuple[Array, Array, Array]  # indptr, indices, and the blocks' values


def to_bsr(matrix: Matrix, height: int, width: int) -> Matrix:
    """Convert a scalar matrix to blocks of shape ``(height, width)``, padded with zeros."""
    old = matrix.pattern
    columns, ghosts = _expand_ghosts_to_nodes(old, width)
    indices = columns.take(old.indices) if len(ghosts) else old.indices
    shape = old.shape[0], max(old.shape[1] + width * len(ghosts), width)
    bsr = scipy.sparse.csr_array((matrix.data, indices, old.indptr), shape).tobsr((height, width))
    rows = bsr.indptr.astype(np.int32, copy=False), bsr.indices.astype(np.int32, copy=False)
    return Matrix(Pattern(old.comm, old.column_ranges // width, *rows, ghosts), bsr.data)


def compute_node_graph(pattern: Pattern, block_size: int) -> Pattern:
    """Return the block sparsity pattern of a square matrix."""
    columns, ghosts = _expand_ghosts_to_nodes(pattern, block_size)
    identity_indptr = np.arange(len(columns) + 1, dtype=np.int32)
    column_count = pattern.shape[1] // block_size + len(ghosts)
    rows = _compute_product_pattern(
        pattern.indptr[::block_size].copy(),
        pattern.indices,
        identity_indptr,
        columns // block_size,
        column_count,
    )
    return Pattern(pattern.comm, pattern.column_ranges // block_size, *rows, ghosts)


def _expand_ghosts_to_nodes(pattern: Pattern, block_size: int) -> tuple[Array, Array]:
    """Return the local column indices with ghost nodes padded to full blocks, and those nodes."""
    nodes, components = np.divmod(pattern.ghosts, block_size)
    ghosts, owned_count = sort_unique(nodes), pattern.shape[1]
    ghost_columns = owned_count + np.searchsorted(ghosts, nodes) * block_size + components
    return np.concatenate([np.arange(owned_count), ghost_columns]).astype(np.int32), ghosts


def from_bsr(bsr_matrix: Matrix) -> Matrix:
    """Convert a BSR matrix to scalar entries, including the zeros in its blocks."""
    old, (_, height, width) = bsr_matrix.pattern, bsr_matrix.data.shape
    shape = height * old.shape[0], width * max(old.shape[1] + len(old.ghosts), 1)
    csr = scipy.sparse.bsr_array((bsr_matrix.data, old.indices, old.indptr), shape).tocsr()
    rows = csr.indptr.astype(np.int32, copy=False), csr.indices.astype(np.int32, copy=False)
    return Matrix(
        Pattern(old.comm, old.column_ranges * width, *rows, unroll_dofs(old.ghosts, width)),
        csr.data,
    )


def expand_to_components(matrix: Matrix, block_size: int) -> Matrix:
    """Return ``matrix (x) I`` for a nodal ``matrix`` and an identity of size ``block_size``."""
    repeated = matrix.repeat_rows(block_size)
    old = repeated.pattern
    indices = old.indices * block_size + old.get_entry_rows() % block_size
    pattern = Pattern(
        old.comm,
        old.column_ranges * block_size,
        old.indptr,
        indices,
        unroll_dofs(old.ghosts, block_size),
    )
    return Matrix(pattern, repeated.data)


def multiply_bsr(left: Matrix, right: Matrix) -> Matrix:
    """Return the product of two BSR matrices. Collective."""
    right = right.append_ghost_rows(left.pattern.ghosts)
    a = left.pattern
    b = right.pattern
    (_, height, inner) = left.data.shape
    width = right.data.shape[2]
    indptr, indices = _compute_product_pattern(
        a.indptr, a.indices, b.indptr, b.indices, b.shape[1] + len(b.ghosts)
    )
    data = np.zeros((len(indices), height, width))
    _multiply_blocks(
        (a.indptr, a.indices, left.data.ravel()),
        (b.indptr, b.indices, right.data.ravel()),
        (indptr, indices, data.ravel()),
        b.shape[1] + len(b.ghosts),
        height,
        (0,) * inner,
        (0,) * width,
    )
    return Matrix(replace(b, indptr=indptr, indices=indices), data)


@dataclass(eq=False)
class BsrProlongation(Matrix):
    """A prolongation that also stores a BSR copy, for fast Galerkin products."""

    bsr_matrix: Matrix

    def project_matrix(self, matrix: Matrix) -> Matrix:
        """Return ``P^T A P`` for ``A = matrix``. Collective."""
        block_size = self.bsr_matrix.data.shape[1]
        product = multiply_bsr(to_bsr(matrix, block_size, block_size), self.bsr_matrix)
        return from_bsr(multiply_bsr(self.bsr_matrix.get_cached(_BsrTranspose()), product))


class _BsrTranspose(CachedComputation[Matrix]):
    """The transpose of a BSR matrix, whose blocks are transposed too."""

    def compute(self, matrix: Matrix) -> Matrix:
        pattern, blocks = matrix.pattern.transpose_values(matrix.data)
        return Matrix(pattern, np.ascontiguousarray(blocks.transpose(0, 2, 1)))


@kernel
def _compute_product_pattern(
    a_ptr: Array, a_col: Array, b_ptr: Array, b_col: Array, column_count: int
) -> tuple[Array, Array]:
    """Return the CSR pattern of ``A B``: one pass counts the entries, and a second fills them.

    Args:
        a_ptr: The CSR row offsets of ``A``; ``b_ptr`` has those of ``B``.
        a_col: The column indices of ``A``; ``b_col`` has those of ``B``.
        column_count: The number of columns of ``B``.
    """
    ptr, col = np.zeros(len(a_ptr), np.int32), np.empty(0, np.int32)
    for is_fill_pass in range(2):
        col, last_row, size = np.empty(ptr[-1], np.int32), np.full(column_count, -1, np.int32), 0
        for i in range(len(ptr) - 1):
            for k in range(np.uint32(a_ptr[i]), np.uint32(a_ptr[i + 1])):
                m = np.uint32(a_col[k])
                for n in range(np.uint32(b_ptr[m]), np.uint32(b_ptr[m + 1])):
                    j = np.uint32(b_col[n])
                    if last_row[j] != i:
                        last_row[j] = i
                        if is_fill_pass:
                            col[size] = j
                        size += 1
            ptr[i + 1] = size
    return ptr, col


@kernel
def _multiply_blocks(
    A: _BsrArrays,
    B: _BsrArrays,
    C: _BsrArrays,
    column_count: int,
    height: int,
    inner: tuple[int, ...],
    outer: tuple[int, ...],
) -> None:
    """Compute ``C += A B`` for blocks of ``height`` rows.

    The other two block dimensions are ``len(inner)`` and ``len(outer)``. Tuple lengths are
    compile-time constants, so the compiler unrolls their loops.
    """
    (a_ptr, a_col, a), (b_ptr, b_col, b), (c_ptr, c_col, c) = A, B, C
    depth, width, rows = np.uint64(len(inner)), np.uint64(len(outer)), np.uint64(height)
    output_offset = np.empty(column_count, np.uint64)
    for i in range(len(a_ptr) - 1):
        for k in range(c_ptr[i], c_ptr[i + 1]):
            output_offset[c_col[k]] = np.uint64(k) * rows * width
        for k in range(np.uint64(a_ptr[i]), np.uint64(a_ptr[i + 1])):
            m, a_offset, is_nonzero = np.uint32(a_col[k]), k * rows * depth, False
            for r in range(rows * depth):
                is_nonzero |= a[a_offset + r] != 0
            for n in range(np.uint64(b_ptr[m]), np.uint64(b_ptr[m + 1] if is_nonzero else 0)):
                b_offset, target = n * depth * width, output_offset[np.uint32(b_col[n])]
                for r in range(rows):
                    for s in range(width):
                        total = c[target + r * width + s]
                        for t in range(depth):
                            total += a[a_offset + r * depth + t] * b[b_offset + t * width + s]
                        c[target + r * width + s] = total
