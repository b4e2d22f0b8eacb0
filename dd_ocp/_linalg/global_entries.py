"""The assembly of a distributed matrix from entries that may belong to any rank."""

from mpi4py import MPI

from dd_ocp._base.parallel import Array, find_owner_ranks, redistribute_rows
from dd_ocp._linalg.sparse import Matrix


def assemble_global_entries(
    comm: MPI.Comm,
    row_ranges: Array,
    column_ranges: Array,
    rows: Array,
    columns: Array,
    values: Array,
) -> Matrix:
    """Send the entries to the owners of their global ``rows``, and sum duplicates. Collective."""
    owners = find_owner_ranks(row_ranges, rows)
    rows, columns, values = redistribute_rows(comm, owners, rows, columns, values)
    start, stop = row_ranges[comm.rank : comm.rank + 2].tolist()
    return Matrix.from_entries(comm, stop - start, column_ranges, rows - start, columns, values)
