"""Terms of a space-time matrix whose spatial matrix has other values at each step.

All steps share one pattern, and the steps are the fastest axis of the values, as they are of a
vector. So a kernel reads an entry's indices once, and its loop over the steps is vectorised.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from mpi4py import MPI

from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    find_owner_ranks,
    is_true_on_any_rank,
    redistribute_rows,
)
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.space_time_kernels import (
    CsrArrays,
    add_varying_row_norms,
    project_varying_rows,
)
from dd_ocp._linalg.sparse import Block, Matrix, merge_patterns

_ENTRY_CHUNK_SIZE = 2**12  # entries whose values at all steps are copied together, in the CPU cache
# Up to this fraction of nonzero entries, a term drops the others, and stops sharing its pattern.
_MAX_NONZERO_FRACTION = 1 / 3


@dataclass(eq=False)
class VaryingTerm:
    """A spatial matrix for each position on one diagonal in time.

    Position ``k`` couples the row step ``row_steps[k]`` to the column step ``column_steps[k]``.
    Its entry ``e`` is ``factor * data[data_rows[e], k]``.

    Attributes:
        pattern: The spatial pattern.
        data: The values, with a column for each position. A transpose shares them.
        data_rows: For each entry, its row in ``data``. Mirrored entries may share a row.
        offset: The column step minus the row step.
        factor: The factor on all values.
        has_symmetric_steps: Whether each spatial matrix is known to be symmetric.
    """

    pattern: Pattern
    data: Array
    data_rows: Array
    offset: int = 0
    factor: float = 1.0
    has_symmetric_steps: bool = False

    @classmethod
    def from_values(cls, pattern: Pattern, values: Array, offset: int = 0) -> VaryingTerm:
        """Create a term from ``values[entry, position]``, without a copy if they are contiguous."""
        data = np.ascontiguousarray(values, dtype=float)
        return cls(pattern, data, np.arange(len(data), dtype=np.int32), offset)

    @classmethod
    def from_entries(
        cls,
        comm: MPI.Comm,
        row_count: int,
        column_ranges: Array,
        rows: Array,
        columns: Array,
        values: Array,
    ) -> VaryingTerm:
        """Create a term as ``Matrix.from_entries`` does, with a row of ``values`` for an entry."""
        column_count = max(int(column_ranges[-1]), 1)
        keys, targets = np.unique(rows * np.int64(column_count) + columns, return_inverse=True)
        indptr = np.searchsorted(keys, np.arange(row_count + 1) * column_count)
        summation = scipy.sparse.csr_array(
            (np.ones(len(rows)), (targets, np.arange(len(rows)))), (len(keys), len(rows))
        )
        pattern = Pattern.from_global(comm, column_ranges, indptr, keys % column_count)
        return cls.from_values(pattern, summation @ values)

    @classmethod
    def from_blocks(
        cls, blocks: Sequence[tuple[int, Block]], step_count: int, offset: int
    ) -> VaryingTerm:
        """Sum ``blocks``, each with its row step. Mirrored equal entries share storage. Collective.

        Args:
            blocks: The spatial matrices. A step may have several, or none.
            step_count: The number of time steps.
            offset: The column step minus the row step, of all of them.
        """
        pattern, values = merge_patterns([block.matrix for _, block in blocks])
        # The matrices are all symmetric if a random combination of them is.
        weights = np.random.default_rng(0).uniform(1, 2, len(blocks))
        combination, is_nonzero = np.zeros(len(pattern.indices)), np.zeros(len(values[0]), bool)
        for weight, (_, block), data in zip(weights, blocks, values, strict=True):
            combination += (weight * block.factor) * data
            is_nonzero |= data != 0
        is_symmetric = Matrix(pattern, combination).is_symmetric
        entries = np.arange(len(combination), dtype=np.int32)
        counts = pattern.comm.allreduce(np.array([is_nonzero.sum(), len(is_nonzero)]))
        if counts[0] < _MAX_NONZERO_FRACTION * counts[1]:
            selected = Matrix(pattern, entries).select_entries(is_nonzero)
            pattern, entries = selected.pattern, selected.data
        data_rows = np.arange(len(entries), dtype=np.int32)
        if is_symmetric:
            stored_entries, data_rows = _pair_mirrored_entries(pattern)
            entries = entries[stored_entries]
        data = np.empty((len(entries), step_count - abs(offset)))
        for start in range(0, len(entries), _ENTRY_CHUNK_SIZE):
            chunk = entries[start : start + _ENTRY_CHUNK_SIZE]
            sums = np.zeros((data.shape[1], len(chunk)))
            for (step, block), step_values in zip(blocks, values, strict=True):
                sums[step + min(offset, 0)] += block.factor * step_values.take(chunk)
            data[start : start + len(chunk)] = sums.T
        return cls(pattern, data, data_rows, offset, 1.0, is_symmetric)

    @property
    def step_count(self) -> int:
        """The number of time steps."""
        return self.data.shape[1] + abs(self.offset)

    @property
    def row_steps(self) -> slice:
        """The row step of each position."""
        return slice(max(-self.offset, 0), self.step_count - max(self.offset, 0))

    @property
    def column_steps(self) -> slice:
        """The column step of each position."""
        return slice(max(self.offset, 0), self.step_count - max(-self.offset, 0))

    def gather_values(self, entries: Array | slice = slice(None)) -> Array:
        """Return a copy of the values of ``entries`` at each position, times the factor."""
        values = self.data.take(self.data_rows[entries], axis=0)
        values *= self.factor
        return values

    def combine_positions(self, weights: Array) -> Matrix:
        """Return the sum of the spatial matrices, with one of ``weights`` for each position."""
        return Matrix(self.pattern, (self.data @ (self.factor * weights))[self.data_rows])

    def add_row_norms(self, out: Array) -> None:
        """Add the 1-norm of each row to ``out[dof, step]``."""
        rows = self.pattern.indptr, self.data_rows, self.data
        add_varying_row_norms(*rows, abs(float(self.factor)), self.row_steps.start, out)

    def transpose(self) -> VaryingTerm:
        """Return the transpose, which shares ``data``. Collective."""
        if self.has_symmetric_steps:
            return replace(self, offset=-self.offset) if self.offset else self
        comm = self.pattern.comm
        ranges = compute_ownership_ranges(comm, len(self.data))
        pattern, rows = self.pattern.transpose_values(self.data_rows + ranges[comm.rank])
        remote = np.flatnonzero((rows < ranges[comm.rank]) | (rows >= ranges[comm.rank + 1]))
        if is_true_on_any_rank(comm, len(remote) > 0):
            received = Halo(comm, ranges, rows[remote]).scatter_forward(self.data)
            rows[remote] = ranges[comm.rank + 1] + np.arange(len(remote))
            self.data = np.concatenate([self.data, received])  # so that both keep one array
        data_rows = (rows - ranges[comm.rank]).astype(np.int32)
        return VaryingTerm(pattern, self.data, data_rows, -self.offset, self.factor)

    def share_mirrored_entries(self) -> VaryingTerm:
        """Return a term of symmetric spatial matrices with one row of ``data`` for each pair."""
        stored_entries, data_rows = _pair_mirrored_entries(self.pattern)
        data = self.data.take(self.data_rows[stored_entries], axis=0)
        return replace(self, data=data, data_rows=data_rows, has_symmetric_steps=True)

    def scale_entries(self, rows: Array, columns: Array | None) -> VaryingTerm:
        """Return ``diag(rows) A diag(columns)``, for factors ``[dof, step]``. Collective."""
        pattern, entries = self.pattern, np.arange(len(self.data_rows))
        data_rows = entries.astype(np.int32)
        is_symmetric = self.has_symmetric_steps and columns is rows and not self.offset
        if is_symmetric:
            entries, data_rows = _pair_mirrored_entries(pattern)
        entry_rows = pattern.get_entry_rows()
        if columns is not None:
            columns = pattern.halo.append_ghosts(columns)
        data = np.empty((len(entries), self.data.shape[1]))
        for start in range(0, len(entries), _ENTRY_CHUNK_SIZE):
            chunk = entries[start : start + _ENTRY_CHUNK_SIZE]
            values = self.data[self.data_rows[chunk]] * rows[entry_rows[chunk], self.row_steps]
            if columns is not None:
                values *= columns[pattern.indices[chunk], self.column_steps]
            data[start : start + len(chunk)] = values
        return VaryingTerm(pattern, data, data_rows, self.offset, self.factor, is_symmetric)

    def project(self, left: Matrix, right: Matrix) -> VaryingTerm:
        """Return the term with the spatial matrices ``left^T A right``. Collective."""
        pattern, coarse_rows, is_symmetric = self.pattern, left.pattern, left is right
        comm, owned_count = pattern.comm, coarse_rows.shape[1]
        right = right.append_ghost_rows(pattern.ghosts)
        R, P = left.to_scipy().T.tocsr(), right.to_scipy()
        adjacency = Matrix(pattern, np.ones(len(pattern.indices))).to_scipy()
        graph = abs(R) @ adjacency @ right.to_absolute().to_scipy()  # abs(P) would sort P in place
        values = np.zeros((graph.nnz, self.data.shape[1]))
        project_varying_rows(
            _get_csr_arrays(R),
            (pattern.indptr, pattern.indices, self.data_rows),
            self.data,
            _get_csr_arrays(P),
            _get_csr_arrays(graph),
            P.shape[1],
            values,
        )
        rows = np.repeat(coarse_rows.get_column_map(), np.diff(graph.indptr))
        entries = rows, right.pattern.get_column_map()[graph.indices], values
        if comm.size > 1:  # send the rows of ghost nodes to their owners
            end = graph.indptr[owned_count]
            owners = find_owner_ranks(coarse_rows.column_ranges, rows[end:])
            received = redistribute_rows(comm, owners, *(array[end:] for array in entries))
            pairs = zip(entries, received, strict=True)
            rows, columns, values = (np.concatenate([a[:end], b]) for a, b in pairs)
            entries = rows - coarse_rows.column_ranges[comm.rank], columns, values
        product = self.from_entries(comm, owned_count, right.pattern.column_ranges, *entries)
        product = replace(product, offset=self.offset, factor=self.factor)
        is_symmetric = is_symmetric and self.has_symmetric_steps
        return product.share_mirrored_entries() if is_symmetric else product


def _get_csr_arrays(csr: scipy.sparse.csr_array) -> CsrArrays:
    indptr, indices = (a.astype(np.int32, copy=False) for a in (csr.indptr, csr.indices))
    return indptr, indices, csr.data


def _pair_mirrored_entries(pattern: Pattern) -> tuple[Array, Array]:
    """Return one of each pair of mirrored local entries, and each entry's index among those."""
    rows, columns = pattern.get_entry_rows(), pattern.indices
    column_count = np.int64(pattern.shape[1] + len(pattern.ghosts))
    keys = np.minimum(rows, columns) * column_count + np.maximum(rows, columns)
    _, stored_entries, indices = np.unique(keys, return_index=True, return_inverse=True)
    return stored_entries, indices.astype(np.int32)
