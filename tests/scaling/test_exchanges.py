"""Sparse exchanges between ranks, against the same operations done by an allgather."""

import numpy as np
import pytest
from mpi4py import MPI

from dd_ocp._base.parallel import redistribute_rows, renumber_labels


class SparseOnlyComm(MPI.Intracomm):
    """A communicator without the collectives whose cost per rank is linear in the rank count."""

    Alltoall = Alltoallv = alltoall = allgather = Allgather = Allgatherv = None


@pytest.mark.parallel(ranks=3)
def test_rows_arrive_in_rank_order(comm):
    """Exchanges run back to back, and many ranks send nothing."""
    rng, sent, received = np.random.default_rng(comm.rank), [], []
    for _ in range(100):
        count = rng.choice([0, 0, 1, 7, 5000])
        destination = rng.integers(rng.integers(comm.size), comm.size, count)
        sent.append((destination, rng.normal(size=(count, 4))[:, ::2], rng.random(count) < 0.5))
        received.append(redistribute_rows(SparseOnlyComm(comm), *sent[-1]))
    for received_arrays, *sent_by_rank in zip(received, *comm.allgather(sent), strict=True):
        destination, *arrays = map(np.concatenate, zip(*sent_by_rank, strict=True))
        for local_array, global_array in zip(received_arrays, arrays, strict=True):
            np.testing.assert_array_equal(
                local_array, global_array[destination == comm.rank], strict=True
            )


@pytest.mark.parallel(ranks=3)
def test_labels_are_numbered_in_their_order(comm):
    rng = np.random.default_rng(comm.rank)
    for low, high in [(0, 1), (-5, 30), (2**62, 2**62 + 50), (-(2**62), 2**62)]:
        labels = rng.integers(low, high, 0 if comm.rank == 1 else 20)
        unique_labels = np.unique(np.concatenate(comm.allgather(labels)))
        indices, count = renumber_labels(SparseOnlyComm(comm), labels)
        assert count == len(unique_labels)
        np.testing.assert_array_equal(unique_labels[indices], labels)
