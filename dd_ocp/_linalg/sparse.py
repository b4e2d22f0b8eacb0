"""Distributed sparse matrices whose rows are CSR arrays.

These matrices are immutable and hold no PETSc object, so blocks, levels and successive systems
share them freely.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets, reduce_rows, sort_unique, unroll_dofs
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import (
    Array,
    compute_global_norm,
    compute_ownership_ranges,
    is_true_on_all_ranks,
    redistribute_rows,
)
from dd_ocp._base.petsc import as_petsc_indices
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.pattern import Pattern

_ROW_CHUNK_SIZE = 2**13  # so that a chunk's absolute values fit in the CPU cache
# Up to this fraction of nonzero entries, a few products repay a copy without the stored zeros.
_MAX_NONZERO_FRACTION = 1 / 3


@dataclass(eq=False)
class Matrix:
    """The owned rows of a distributed matrix. An entry is a scalar or a square block."""

    pattern: Pattern
    data: Array
    _cache: dict[type, tuple[CachedComputation[Any], Any]] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def from_entries(
        cls,
        comm: MPI.Comm,
        row_count: int,
        column_ranges: Array,
        rows: Array,
        columns: Array,
        values: Array,
    ) -> Matrix:
        """Create a matrix from COO entries, summing duplicates.

        Args:
            comm: The communicator.
            row_count: The number of local rows.
            column_ranges: The ownership ranges of the columns.
            rows: The local row of each entry.
            columns: The global column of each entry.
            values: The value of each entry.
        """
        coordinates = rows.astype(np.int32, copy=False), as_petsc_indices(columns)
        csr = scipy.sparse.csr_array(
            (values, coordinates), (row_count, max(int(column_ranges[-1]), 1))
        )
        return cls(Pattern.from_global(comm, column_ranges, csr.indptr, csr.indices), csr.data)

    @classmethod
    def from_petsc(cls, comm: MPI.Comm, mat: PETSc.Mat) -> Matrix:
        """Return a copy of an AIJ matrix."""
        indptr, columns, data = mat.getValuesCSR()
        column_ranges = mat.getOwnershipRangesColumn().astype(np.int64)
        return cls(Pattern.from_global(comm, column_ranges, indptr, columns), data)

    @property
    def comm(self) -> MPI.Comm:
        """The communicator."""
        return self.pattern.comm

    @property
    def block_size(self) -> int:
        """The number of rows in an entry's block."""
        return 1 if self.data.ndim == 1 else self.data.shape[1]

    def get_cached[T](self, computation: CachedComputation[T]) -> T:
        """Return the result of ``computation``, recomputed only if its key changed. Collective.

        The matrix caches the last result of each computation class for its lifetime. A key may
        change on some ranks only, so the ranks agree on whether to recompute.
        """
        key_type = type(computation)
        is_cached = key_type in self._cache and computation.matches(self._cache[key_type][0])
        if not is_true_on_all_ranks(self.comm, is_cached):
            self._cache[key_type] = computation, computation.compute(self)
        return self._cache[key_type][1]

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return a SciPy view of the owned rows, with local column indices."""
        pattern = self.pattern
        shape = pattern.shape[0], pattern.shape[1] + len(pattern.ghosts)
        return scipy.sparse.csr_array((self.data, pattern.indices, pattern.indptr), shape)

    @cached_property
    def compressed(self) -> scipy.sparse.csr_array | None:
        """A copy of ``to_scipy()`` without stored zeros, or None if this rank has few of them.

        A block on a boundary or a small region is stored on the pattern of the whole mesh.
        """
        is_nonzero = self.data != 0
        if np.count_nonzero(is_nonzero) >= _MAX_NONZERO_FRACTION * len(is_nonzero):
            return None
        csr, entries = self.to_scipy(), np.flatnonzero(is_nonzero)
        indptr = np.searchsorted(entries, csr.indptr).astype(csr.indptr.dtype)
        return scipy.sparse.csr_array((csr.data[entries], csr.indices[entries], indptr), csr.shape)

    def to_petsc(self) -> PETSc.Mat:
        """Return a new AIJ matrix, or BAIJ if the entries are blocks."""
        bs, pattern = self.block_size, self.pattern
        sizes = tuple((bs * n, PETSc.DETERMINE) for n in pattern.shape)
        csr = as_petsc_indices(pattern.indptr), pattern.get_entry_columns(), self.data.reshape(-1)
        if bs == 1:
            return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)
        return PETSc.Mat().createBAIJ(sizes, bs, csr=csr, comm=self.comm)

    def mult(self, x: Array) -> Array:
        """Return ``A x`` for a distributed vector ``x``."""
        return self._product_operand @ self.pattern.halo.append_ghosts(x)

    @cached_property
    def _product_operand(self) -> scipy.sparse.csr_array:
        """SciPy validates a new view, which takes as long as a product on a coarse level."""
        return self.to_scipy() if self.compressed is None else self.compressed

    @cached_property
    def _transposed_operand(self) -> scipy.sparse.csc_array:
        return self._product_operand.T

    def add_product(self, x: Array, factor: float, out: Array) -> None:
        """Compute ``out += factor * A x``."""
        product = self.mult(x)
        product *= factor
        out += product

    def compute_sum(self, factor: float, other: Matrix, other_factor: float) -> Matrix:
        """Return ``factor * A + other_factor * other``. Collective."""
        pattern, (values, other_values) = merge_patterns([self, other])
        return Matrix(pattern, factor * values + other_factor * other_values)

    def sum_entries(self) -> float:
        """Return the sum of all entries. Collective."""
        return float(self.comm.allreduce(self.data.sum()))

    def to_absolute(self) -> Matrix:
        """Return the entrywise absolute value ``|A|``."""
        return Matrix(self.pattern, np.abs(self.data))

    def mult_transpose(self, x: Array) -> Array:
        """Return ``A^T x`` for a distributed vector ``x``."""
        y, owned_count = self._transposed_operand @ x, self.pattern.shape[1]
        self.pattern.halo.scatter_reverse(y[owned_count:], y)
        return y[:owned_count]

    def get_diagonal(self) -> Array:
        """Return the diagonal of a square matrix, as a new array."""
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Array:
        return self.to_scipy().diagonal()

    @cached_property
    def row_norms(self) -> Array:
        """The 1-norm of each row."""
        indptr, norms = self.pattern.indptr, np.empty(self.pattern.shape[0])
        for row_start in range(0, len(norms), _ROW_CHUNK_SIZE):
            chunk_indptr = indptr[row_start : row_start + _ROW_CHUNK_SIZE + 1]
            absolute_values = np.abs(self.data[chunk_indptr[0] : chunk_indptr[-1]])
            norms[row_start : row_start + _ROW_CHUNK_SIZE] = reduce_rows(
                np.add, absolute_values, chunk_indptr - chunk_indptr[0]
            )
        return norms

    @cached_property
    def entrywise_l1_norm(self) -> float:
        """The sum of the absolute values of all entries. Collective on first use."""
        return float(self.comm.allreduce(float(self.row_norms.sum())))

    @cached_property
    def row_norm_l2(self) -> float:
        """The 2-norm of the vector of row 1-norms. Collective on first use."""
        return compute_global_norm(self.comm, self.row_norms)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the matrix equals its transpose to rounding. Collective on first use."""
        rows, columns = self.pattern.shape
        if not is_true_on_all_ranks(self.comm, rows == columns):
            return False
        x = create_random_vector(self.comm, rows)
        y = self.mult(x)
        return compute_global_norm(
            self.comm, y - self.mult_transpose(x)
        ) <= 1e-13 * compute_global_norm(self.comm, y)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether all off-diagonal entries are zero. Collective on first use."""
        return is_true_on_all_ranks(
            self.comm, np.allclose(self.row_norms, abs(self.get_diagonal()), 1e-14, 0)
        )

    def select_entries(self, keep: Array) -> Matrix:
        """Return the matrix with only the entries where the mask ``keep`` is true."""
        old = self.pattern
        retained_indices = np.flatnonzero(keep)
        retained_offsets = np.zeros(len(keep) + 1, dtype=np.int32)
        np.cumsum(keep, out=retained_offsets[1:])
        indptr, indices = retained_offsets.take(old.indptr), old.indices.take(retained_indices)
        pattern = Pattern(old.comm, old.column_ranges, indptr, indices, old.ghosts)
        return Matrix(pattern, self.data.take(retained_indices, axis=0))

    def scatter_to_pattern(self, target_pattern: Pattern) -> Array | None:
        """Return the values on ``target_pattern``, or None if that lacks an entry. Collective."""
        if target_pattern is self.pattern:
            return self.data
        pattern, data = self.pattern, np.zeros(len(target_pattern.indices))
        columns, ghosts = target_pattern.map_to_local(pattern.get_column_map().astype(np.int64))
        column_count = target_pattern.shape[1] + len(ghosts)
        is_subset = _scatter_to_pattern(
            pattern.indptr,
            columns[pattern.indices],
            self.data,
            target_pattern.indptr,
            target_pattern.indices,
            data,
            column_count,
        )
        return data if is_true_on_all_ranks(self.comm, is_subset) else None

    def permute_locally(self, rows: Array, columns: Array) -> Matrix:
        """Return the matrix under the local permutations ``rows`` and ``columns``. Collective."""
        old, entries = self.pattern, self.pattern.get_entry_indices(rows)
        new_columns = old.halo.append_ghosts(
            np.argsort(columns) + old.column_ranges[self.comm.rank]
        )
        indptr = compute_offsets(np.diff(old.indptr)[rows])
        return Matrix(
            Pattern.from_global(
                self.comm, old.column_ranges, indptr, new_columns[old.indices[entries]]
            ),
            self.data[entries],
        )

    def repeat_rows(self, repeat_count: int) -> Matrix:
        """Return the matrix with each row repeated ``repeat_count`` times. Collective."""
        return self.select_rows(np.repeat(np.arange(self.pattern.shape[0]), repeat_count))

    def select_rows(self, rows: Array) -> Matrix:
        """Return the matrix of the local ``rows``, which shares this one's halo. Collective."""
        old = self.pattern
        entries = old.get_entry_indices(rows)
        indptr = compute_offsets(old.indptr[rows + 1] - old.indptr[rows]).astype(np.int32)
        pattern = Pattern(old.comm, old.column_ranges, indptr, old.indices[entries], old.ghosts)
        pattern.halo = old.halo
        return Matrix(pattern, self.data[entries])

    def scale_rows(self, factors: Array) -> Matrix:
        """Return ``diag(factors) A``."""
        return Matrix(self.pattern, self.data * np.repeat(factors, np.diff(self.pattern.indptr)))

    def scale_symmetrically(self, factors: Array) -> Matrix:
        """Return ``D A D`` with ``D = diag(factors)``. Collective."""
        data = self.scale_rows(factors).data
        data *= self.pattern.halo.append_ghosts(factors)[self.pattern.indices]
        return Matrix(self.pattern, data)

    def transpose(self) -> Matrix:
        """Return the transpose, which is ``self`` if the matrix is symmetric."""
        return self if self.is_symmetric else self.get_cached(_CsrTranspose())

    def multiply_matrix(self, other: Matrix) -> Matrix:
        """Return the sparse matrix product ``A other``."""
        right = other.append_ghost_rows(self.pattern.ghosts)
        csr = self.to_scipy() @ right.to_scipy()
        return Matrix(replace(right.pattern, indptr=csr.indptr, indices=csr.indices), csr.data)

    def append_ghost_rows(self, rows: Array) -> Matrix:
        """Return the matrix with copies of the global ``rows`` appended. Collective."""
        if self.comm.size == 1:
            return self
        pattern, entry_halo = self.pattern.append_ghost_rows(rows)
        return Matrix(pattern, np.concatenate([self.data, entry_halo.scatter_forward(self.data)]))

    def send_rows(self, destination_ranks: Array) -> tuple[Array, Array, Array]:
        """Send each row to its rank; return the received indptr, global columns and values."""
        counts = np.diff(self.pattern.indptr)
        entries = redistribute_rows(
            self.comm,
            np.repeat(destination_ranks, counts),
            self.pattern.get_entry_columns(),
            self.data,
        )
        return (
            compute_offsets(*redistribute_rows(self.comm, destination_ranks, counts)),
            entries[0],
            entries[1],
        )

    def gather_to_root(self) -> Matrix:
        """Return a sequential copy on rank 0, and an empty matrix elsewhere. Collective."""
        indptr, columns, data = self.send_rows(np.zeros(self.pattern.shape[0], np.int64))
        column_ranges = np.array([0, len(indptr) - 1])
        return Matrix(Pattern.from_global(MPI.COMM_SELF, column_ranges, indptr, columns), data)

    def to_scalar_entries(self) -> Matrix:
        """Return the square matrix with scalar entries, and no stored zeros off the diagonal."""
        scalar, pattern, size = self, self.pattern, self.block_size
        if size > 1:
            shape = size * pattern.shape[0], size * (pattern.shape[1] + len(pattern.ghosts))
            csr = scipy.sparse.bsr_array(
                (self.data, pattern.indices, pattern.indptr), shape
            ).tocsr()
            ghosts = unroll_dofs(pattern.ghosts, size)
            scalar_pattern = Pattern(
                self.comm, size * pattern.column_ranges, csr.indptr, csr.indices, ghosts
            )
            scalar = Matrix(scalar_pattern, csr.data)
        keep = scalar.data != 0
        keep[scalar.pattern.diagonal_indices] = True
        return scalar.select_entries(keep)


class _CsrTranspose(CachedComputation[Matrix]):
    """The transpose of a matrix with scalar entries."""

    def compute(self, matrix: Matrix) -> Matrix:
        return Matrix(*matrix.pattern.transpose_values(matrix.data))


def create_random_vector(comm: MPI.Comm, size: int) -> Array:
    """Return a seeded random vector of local length ``size``, for testing operator identities."""
    return np.random.default_rng(comm.rank).uniform(-1, 1, size)


def create_diagonal_matrix(comm: MPI.Comm, values: Array) -> Matrix:
    """Return ``diag(values)``."""
    indptr = np.arange(len(values) + 1, dtype=np.int32)
    ghosts = np.empty(0, dtype=np.int64)
    return Matrix(
        Pattern(comm, compute_ownership_ranges(comm, len(values)), indptr, indptr[:-1], ghosts),
        values,
    )


def merge_patterns(matrices: Sequence[Matrix]) -> tuple[Pattern, list[Array]]:
    """Return a pattern that contains those of all ``matrices``, and each one's values on it."""
    patterns = list(dict.fromkeys(matrix.pattern for matrix in matrices))
    reference = patterns[0]
    if len(patterns) == 1 or is_true_on_all_ranks(
        reference.comm, all(_is_same_pattern(reference, p) for p in patterns[1:])
    ):
        return reference, [matrix.data for matrix in matrices]
    largest_pattern = max(
        patterns, key=lambda pattern: reference.comm.allreduce(len(pattern.indices))
    )
    scattered_values = [matrix.scatter_to_pattern(largest_pattern) for matrix in matrices]
    if all(data is not None for data in scattered_values):
        return largest_pattern, scattered_values  # type: ignore[return-value]
    column_count = max(int(reference.column_ranges[-1]), 1)
    union = sort_unique(
        np.concatenate(
            [p.get_entry_rows() * np.int64(column_count) + p.get_entry_columns() for p in patterns]
        )
    )
    indptr = np.searchsorted(union, np.arange(reference.shape[0] + 1) * column_count)
    union_pattern = Pattern.from_global(
        reference.comm, reference.column_ranges, indptr, union % column_count
    )
    return union_pattern, [matrix.scatter_to_pattern(union_pattern) for matrix in matrices]  # type: ignore[misc]


@kernel
def _scatter_to_pattern(
    indptr: Array,
    indices: Array,
    data: Array,
    target_indptr: Array,
    target_indices: Array,
    out: Array,
    column_count: int,
) -> bool:
    """Copy CSR values to ``out`` on a target pattern; return False if that lacks an entry."""
    output_index = np.full(column_count, -1, np.int32)
    for i in range(len(indptr) - 1):
        if indptr[i + 1] > indptr[i]:
            for k in range(target_indptr[i], target_indptr[i + 1]):
                output_index[target_indices[k]] = k
            for k in range(indptr[i], indptr[i + 1]):
                if output_index[indices[k]] < target_indptr[i]:
                    return False
                out[output_index[indices[k]]] = data[k]
    return True


def _is_same_pattern(left: Pattern, right: Pattern) -> bool:
    names = "indptr", "indices", "ghosts"
    return all(np.array_equal(getattr(left, name), getattr(right, name)) for name in names)


@dataclass(frozen=True, eq=False)
class Block:
    """A multiple of a matrix. Blocks that differ by a factor share the matrix."""

    matrix: Matrix
    factor: float = 1.0

    def __mul__(self, factor: float) -> Block:
        return Block(self.matrix, self.factor * factor)

    def __add__(self, other: Block) -> Block:
        if self.matrix is other.matrix:
            return Block(self.matrix, self.factor + other.factor)
        return Block(self.matrix.compute_sum(self.factor, other.matrix, other.factor))

    def mult(self, x: Array) -> Array:
        """Return ``factor * A x`` for a distributed vector ``x``."""
        product = self.matrix.mult(x)
        product *= self.factor
        return product

    def add_product(self, x: Array, out: Array) -> None:
        """Compute ``out += factor * A x``."""
        self.matrix.add_product(x, self.factor, out)

    def get_diagonal(self) -> Array:
        """Return the diagonal."""
        return self.factor * self.matrix.get_diagonal()

    def transpose(self) -> Block:
        """Return the transpose."""
        return Block(self.matrix.transpose(), self.factor)

    @property
    def row_norms(self) -> Array:
        """The 1-norm of each row."""
        return abs(self.factor) * self.matrix.row_norms

    @property
    def entrywise_l1_norm(self) -> float:
        """The sum of the absolute values of all entries."""
        return abs(self.factor) * self.matrix.entrywise_l1_norm


@dataclass(eq=False)
class PenalizedMatrix(Matrix):
    """The matrix ``base_block + diag(penalty_diagonal)``, which also stores both terms.

    ``base_block`` is None if the matrix is only the diagonal.
    """

    base_block: Block | None
    penalty_diagonal: Array
