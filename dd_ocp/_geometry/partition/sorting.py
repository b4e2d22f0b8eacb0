"""A global numbering of distributed items that depends only on their keys."""

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array, compute_ownership_ranges, redistribute_rows

_SAMPLES_PER_RANK = 64  # balances the buckets to about 15%


def compute_sorted_indices(comm: MPI.Comm, keys: Array, tie_breakers: Array) -> Array:
    """Return each item's global index when sorted by ``keys``, then ``tie_breakers``. Collective.

    The algorithm is a sample sort. At least one rank must have an item.
    """
    stride = comm.allreduce(len(keys)) // (_SAMPLES_PER_RANK * comm.size) + 1
    samples = np.sort(np.concatenate(comm.allgather(keys[::stride])))
    bucket_ranks = np.searchsorted(
        samples[np.arange(1, comm.size) * len(samples) // comm.size], keys
    )
    keys, tie_breakers, source_ranks = redistribute_rows(
        comm, bucket_ranks, keys, tie_breakers, np.full(len(keys), comm.rank)
    )
    order = np.argsort(keys)
    if (np.diff(keys[order]) == 0).any():
        order = np.lexsort((tie_breakers, keys))
    sorted_indices = np.empty_like(order)
    sorted_indices[order] = compute_ownership_ranges(comm, len(order))[comm.rank] + np.arange(
        len(order)
    )
    (received_indices,) = redistribute_rows(comm, source_ranks, sorted_indices)
    sorted_indices = np.empty_like(received_indices)
    sorted_indices[np.argsort(bucket_ranks, kind="stable")] = (
        received_indices  # they arrive in rank order
    )
    return sorted_indices
