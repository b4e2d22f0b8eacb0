"""The sparsity pattern of a distributed matrix, with its ghost columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from mpi4py import MPI

from dd_ocp._base.arrays import compute_offsets, concatenate_ranges, sort_unique
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    find_owner_ranks,
    is_true_on_all_ranks,
    redistribute_rows,
)
from dd_ocp._base.petsc import as_petsc_indices


@dataclass(eq=False)
class Pattern:
    """The CSR sparsity pattern of the rows that this rank owns.

    Attributes:
        column_ranges: The ownership ranges of the columns.
        indptr: The CSR row offsets.
        indices: Local column indices: the owned columns, followed by ``ghosts``.
        ghosts: The global indices of the ghost columns.
    """

    comm: MPI.Comm
    column_ranges: Array
    indptr: Array
    indices: Array
    ghosts: Array

    @classmethod
    def from_global(
        cls, comm: MPI.Comm, column_ranges: Array, indptr: Array, columns: Array
    ) -> Pattern:
        """Create a pattern from the CSR arrays of this rank's rows.

        Args:
            column_ranges: Rank ``r`` owns the columns ``column_ranges[r]:column_ranges[r + 1]``.
            indptr: The CSR row offsets.
            columns: The global column index of each entry.
        """
        column_start, column_end = column_ranges[comm.rank : comm.rank + 2].tolist()
        ghost_entries = np.flatnonzero((columns < column_start) | (columns >= column_end))
        ghosts = sort_unique(columns[ghost_entries]).astype(np.int64)
        indices = (columns - column_start if column_start else columns).astype(
            np.int32, copy=bool(len(ghosts))
        )
        if len(ghosts):
            indices[ghost_entries] = (
                column_end - column_start + np.searchsorted(ghosts, columns[ghost_entries])
            )
        return cls(comm, column_ranges, indptr.astype(np.int32, copy=False), indices, ghosts)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of owned rows and owned columns."""
        rank = self.comm.rank
        return len(self.indptr) - 1, int(self.column_ranges[rank + 1] - self.column_ranges[rank])

    @cached_property
    def halo(self) -> Halo:
        """The ghost update for the ghost columns of a vector. Collective on first use."""
        return Halo(self.comm, self.column_ranges, self.ghosts)

    def get_column_map(self) -> Array:
        """Return the global index of each local column."""
        owned = np.arange(*self.column_ranges[self.comm.rank : self.comm.rank + 2])
        return as_petsc_indices(np.concatenate([owned, self.ghosts]))

    def get_entry_columns(self) -> Array:
        """Return the global column of each entry."""
        if self.comm.size == 1:
            return as_petsc_indices(self.indices)
        return self.get_column_map()[self.indices]

    def get_entry_rows(self) -> Array:
        """Return the local row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.indptr))

    def get_entry_indices(self, rows: Array) -> Array:
        """Return the indices of the entries in the local ``rows``."""
        return concatenate_ranges(self.indptr[rows], self.indptr[rows + 1] - self.indptr[rows])

    def map_to_local(self, columns: Array) -> tuple[Array, Array]:
        """Return the local indices of global ``columns``, and ``ghosts`` extended by new ones."""
        column_start, column_end = self.column_ranges[self.comm.rank : self.comm.rank + 2].tolist()
        local = columns - column_start
        ghost_entries = np.flatnonzero((columns < column_start) | (columns >= column_end))
        ghosts = np.concatenate([self.ghosts, np.setdiff1d(columns[ghost_entries], self.ghosts)])
        order = np.argsort(ghosts)
        local[ghost_entries] = (
            column_end
            - column_start
            + order[np.searchsorted(ghosts[order], columns[ghost_entries])]
        )
        return local.astype(np.int32), ghosts.astype(np.int64)

    def append_ghost_rows(self, rows: Array) -> tuple[Pattern, Halo]:
        """Return the pattern with global ``rows`` appended, and their values' halo. Collective."""
        comm = self.comm
        entry_ranges = compute_ownership_ranges(comm, len(self.indices))
        halo = Halo(comm, compute_ownership_ranges(comm, self.shape[0]), rows)
        row_offsets = halo.scatter_forward(self.indptr[:-1] + entry_ranges[comm.rank])
        counts = halo.scatter_forward(np.diff(self.indptr))
        entry_halo = Halo(comm, entry_ranges, concatenate_ranges(row_offsets, counts))
        local, ghosts = self.map_to_local(
            entry_halo.scatter_forward(self.indices, lookup_table=self.get_column_map())
        )
        indptr = np.concatenate([self.indptr, self.indptr[-1] + np.cumsum(counts, dtype=np.int32)])
        indices = np.concatenate([self.indices, local]) if len(local) else self.indices
        return Pattern(comm, self.column_ranges, indptr, indices, ghosts), entry_halo

    @cached_property
    def diagonal_indices(self) -> Array:
        """The indices of the diagonal entries."""
        return np.flatnonzero(self.indices == self.get_entry_rows())

    def transpose_values(self, data: Array) -> tuple[Pattern, Array]:
        """Return the transposed pattern, and the entries ``data`` in its order. Collective.

        A symmetric pattern with sorted rows returns itself. The permutation is cached.
        """
        pattern, sources, sent_entries, destination_ranks = self._transposition
        if self.comm.size > 1:
            received = redistribute_rows(self.comm, destination_ranks, data[sent_entries])
            data = np.concatenate([data, *received])
        return pattern or self, data.take(sources, axis=0)

    @cached_property
    def _transposition(self) -> _Transposition:
        comm, (row_count, column_count), entry_count = self.comm, self.shape, len(self.indices)
        row_ranges = compute_ownership_ranges(comm, row_count)
        csc = scipy.sparse.csr_array(
            (np.arange(entry_count, dtype=np.int32), self.indices, self.indptr),
            (row_count, column_count + len(self.ghosts)),
        ).tocsc()
        indptr, owned_end = csc.indptr[: column_count + 1], csc.indptr[column_count]
        ghost_columns = np.repeat(self.ghosts, np.diff(csc.indptr[column_count:]))
        destination_ranks = find_owner_ranks(self.column_ranges, ghost_columns)
        rows, columns = redistribute_rows(
            comm, destination_ranks, ghost_columns, csc.indices[owned_end:] + row_ranges[comm.rank]
        )
        rows = rows - self.column_ranges[comm.rank]
        is_square = np.array_equal(row_ranges, self.column_ranges)
        known_ghosts = self.ghosts if is_square else self.ghosts[:0]
        numbering = Pattern(comm, row_ranges, self.indptr, self.indices, known_ghosts)
        columns, ghosts = numbering.map_to_local(columns)
        order = np.lexsort((columns, rows))
        row_ends = indptr[rows[order] + 1]
        indices = np.insert(csc.indices[:owned_end], row_ends, columns[order]).astype(np.int32)
        sources = np.insert(csc.data[:owned_end], row_ends, entry_count + order)
        indptr = indptr + compute_offsets(np.bincount(rows, minlength=column_count))
        is_symmetric = is_square and is_true_on_all_ranks(
            comm, np.array_equal(indptr, self.indptr) and np.array_equal(indices, self.indices)
        )
        transposed = Pattern(comm, row_ranges, indptr.astype(np.int32), indices, ghosts)
        sent_entries = csc.data[owned_end:].copy()
        return _Transposition(
            None if is_symmetric else transposed, sources, sent_entries, destination_ranks
        )


class _Transposition(NamedTuple):
    """How the entries of a pattern move to its transpose.

    Attributes:
        pattern: The transposed pattern. None if that is the original, to avoid a reference cycle.
        sources: For each of its entries, an index into the local entries and then those received.
        sent_entries: The entries in ghost columns.
        destination_ranks: The owner of the column of each of those.
    """

    pattern: Pattern | None
    sources: Array
    sent_entries: Array
    destination_ranks: Array
