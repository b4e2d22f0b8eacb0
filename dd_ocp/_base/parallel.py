"""Collective helpers: reductions, exception propagation, and array exchange between ranks."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from dd_ocp._base.errors import OcpError

Array = NDArray[Any]
_Messages = list[tuple[int, Any]]  # (neighbour rank, slice or index array) pairs

_HALO_TAG, _COUNT_TAG = 7301, 7302
# NumPy's indexed updates are several times faster in one dimension, so narrow rows go by column.
_MAX_COLUMNWISE_WIDTH = 6
_PRIVATE_COMM_KEY = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, private: private.Free())


def get_private_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return the duplicate of ``comm`` that carries dd_ocp's point-to-point messages.

    No send or receive on ``comm`` can match them. The first call is collective. It caches the
    duplicate as an attribute of ``comm``, so that MPI frees both together.
    """
    if comm.size == 1:  # no messages are sent, and MPI has few communicators
        return comm
    private_comm = comm.Get_attr(_PRIVATE_COMM_KEY)
    if private_comm is None:
        private_comm = comm.Dup()
        comm.Set_attr(_PRIVATE_COMM_KEY, private_comm)
    return private_comm


def is_true_on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Return whether ``condition`` is true on at least one rank."""
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def is_true_on_all_ranks(comm: MPI.Comm, condition: object) -> bool:
    """Return whether ``condition`` is true on every rank."""
    return not is_true_on_any_rank(comm, not condition)


def compute_global_dot(comm: MPI.Comm, left: Array, right: Array) -> float:
    """Return the inner product of two distributed vectors."""
    return float(comm.allreduce(float(left @ right)))


def compute_global_norm(comm: MPI.Comm, *subvectors: Array) -> float:
    """Return the 2-norm of the distributed vector that consists of ``subvectors``."""
    return float(
        np.sqrt(comm.allreduce(sum(float(subvector @ subvector) for subvector in subvectors)))
    )


def compute_global_max(comm: MPI.Comm, values: Array, initial: float = 0.0) -> float:
    """Return the maximum of ``initial`` and of ``values`` on all ranks."""
    return float(comm.allreduce(float(np.max(values, initial=initial)), op=MPI.MAX))


@contextmanager
def propagate_exceptions(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks an exception from any rank. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    failed_rank = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if failed_rank < comm.size:
        remote_error = comm.bcast(
            _make_picklable(failure) if comm.rank == failed_rank else None, root=failed_rank
        )
        raise failure if comm.rank == failed_rank else remote_error  # type: ignore[misc]


def _make_picklable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return OcpError(f"{type(error).__name__} on another rank: {error}")


def run_on_root[T](comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Call ``function`` on rank 0, and broadcast its return value or its exception."""
    with propagate_exceptions(comm):
        value = function() if comm.rank == 0 else None
    return comm.bcast(value)


def compute_ownership_ranges(comm: MPI.Comm, size: int) -> Array:
    """Return PETSc-style ownership ranges: each rank's first global index, then the global size.

    Args:
        comm: The communicator.
        size: The number of indices that this rank owns.
    """
    return np.concatenate([[0], np.cumsum(comm.allgather(int(size)))]).astype(np.int64)


def find_owner_ranks(ownership_ranges: Array, indices: Array) -> Array:
    """Return the rank that owns each global index."""
    return np.searchsorted(ownership_ranges, indices, side="right") - 1


def redistribute_rows(comm: MPI.Comm, destination: Array, *arrays: Array) -> list[Array]:
    """Send row ``i`` of each array to rank ``destination[i]``; rows arrive in rank order."""
    if comm.size == 1:
        return list(arrays)
    comm = get_private_comm(comm)
    order, counts = np.argsort(destination, kind="stable"), np.bincount(destination)
    send_counts = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
    receive_counts = _exchange_counts(comm, send_counts)
    outgoing, incoming = _compute_rank_slices(send_counts), _compute_rank_slices(receive_counts)
    results = []
    for array in arrays:
        source = array.take(order, axis=0)
        result = np.empty((sum(receive_counts.values()), *array.shape[1:]), dtype=array.dtype)
        MPI.Request.Waitall(
            [comm.Irecv((result[rows], MPI.BYTE), rank, _HALO_TAG) for rank, rows in incoming]
            + [comm.Isend((source[rows], MPI.BYTE), rank, _HALO_TAG) for rank, rows in outgoing]
        )
        results.append(result)
    return results


def _compute_rank_slices(counts: dict[int, int]) -> _Messages:
    """Return each rank's slice of a buffer that holds ``counts[rank]`` rows in rank order."""
    ranks = sorted(counts)
    boundaries = list(accumulate((counts[rank] for rank in ranks), initial=0))
    return list(zip(ranks, map(slice, boundaries, boundaries[1:], strict=False), strict=True))


def _exchange_counts(comm: MPI.Comm, counts: dict[int, int]) -> dict[int, int]:
    """Return the receive count from each source rank, given the send ``counts`` by destination.

    An all-to-all would cost each rank O(comm.size). In this non-blocking consensus (NBX), a rank
    receives until a barrier completes, which it enters once its synchronous sends have been
    received. Source: Hoefler, Siebert and Lumsdaine, "Scalable communication protocols for dynamic
    sparse data exchange".
    """
    receive_counts = {rank: count for rank, count in counts.items() if rank == comm.rank}
    send_buffers = {
        rank: np.array([n], np.int64) for rank, n in counts.items() if rank != comm.rank
    }
    pending_requests = [
        comm.Issend(buffer, rank, _COUNT_TAG) for rank, buffer in send_buffers.items()
    ]
    # After the sends come the barrier, and then a message to self that ends the receive loop.
    receive_buffer, status = np.zeros(1, np.int64), MPI.Status()
    remaining_stages = [
        comm.Ibarrier,
        lambda: comm.Isend(np.zeros(0, np.int64), comm.rank, _COUNT_TAG),
    ]
    receive_request = comm.Irecv(receive_buffer, MPI.ANY_SOURCE, _COUNT_TAG)
    while True:
        if remaining_stages and not any(pending_requests):
            pending_requests = [remaining_stages.pop(0)()]
        if MPI.Request.Waitany([receive_request, *pending_requests], status) == 0:
            if status.source == comm.rank:
                break
            receive_counts[status.source] = int(receive_buffer[0])
            receive_request = comm.Irecv(receive_buffer, MPI.ANY_SOURCE, _COUNT_TAG)
    MPI.Request.Waitall(pending_requests)
    comm.Barrier()  # or a fast rank's next exchange could match this one's receives
    return receive_counts


def renumber_labels(comm: MPI.Comm, labels: Array) -> tuple[Array, int]:
    """Return each label's index among the sorted unique labels of all ranks, and their count."""
    local_labels, inverse = np.unique(labels, return_inverse=True)
    low = -compute_global_max(comm, -1.0 * local_labels, -np.inf)
    high = compute_global_max(comm, 1.0 * local_labels, -np.inf)
    scaled_labels = (local_labels - low) / max(high - low, 1) * comm.size
    directory_ranks = np.minimum(scaled_labels.astype(np.int64), comm.size - 1)
    requested_labels, source_ranks = redistribute_rows(
        comm, directory_ranks, local_labels, np.full(len(local_labels), comm.rank)
    )
    directory_labels, directory_indices = np.unique(requested_labels, return_inverse=True)
    (global_indices,) = redistribute_rows(
        comm,
        source_ranks,
        directory_indices + comm.scan(len(directory_labels)) - len(directory_labels),
    )
    return global_indices[inverse], comm.allreduce(len(directory_labels))


def _compress_indices(indices: Array) -> Array | slice:
    """Return increasing ``indices`` as a slice if contiguous, as one owner's sorted ghosts are."""
    if len(indices) and indices[-1] - indices[0] + 1 == len(indices):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def _count_indices(indices: Array | slice) -> int:
    return indices.stop - indices.start if isinstance(indices, slice) else len(indices)


def _pack_rows(source: Array, indices: Array | slice) -> Array:
    if isinstance(indices, slice):
        return np.ascontiguousarray(source[indices])
    return source.take(indices, axis=0)


def _assign_rows(target: Array, indices: Array | slice, values: Array) -> None:
    if isinstance(indices, slice) or target.ndim != 2 or target.shape[1] > _MAX_COLUMNWISE_WIDTH:
        target[indices] = values
        return
    for column in range(target.shape[1]):
        target[:, column][indices] = values[:, column]


def _accumulate_rows(combine: np.ufunc, target: Array, indices: Array, values: Array) -> None:
    if target.ndim != 2 or target.shape[1] > _MAX_COLUMNWISE_WIDTH:
        combine.at(target, indices, values)
        return
    for column in range(target.shape[1]):
        combine.at(target[:, column], indices, values[:, column])


class Halo:
    """Ghost updates of a distributed array. After construction only neighbours communicate.

    A PetscSF must be destroyed collectively. A halo lives as long as its matrix and is garbage
    collected, so a PetscSF would leak one of MPI's limited communicators for each mesh.
    benchmarks/libraries.py compares the two.

    Args:
        comm: The communicator.
        ownership_ranges: The result of :func:`compute_ownership_ranges`.
        requested_indices: The global indices that this rank needs (its ghosts), in any order.
    """

    def __init__(self, comm: MPI.Comm, ownership_ranges: Array, requested_indices: Array) -> None:
        self.comm, self.size = comm, len(requested_indices)
        self._private_comm = get_private_comm(comm)
        row_start, row_end = ownership_ranges[comm.rank : comm.rank + 2]
        is_owned = (row_start <= requested_indices) & (requested_indices < row_end)
        local_positions, remote_positions = np.flatnonzero(is_owned), np.flatnonzero(~is_owned)
        # Requested indices that this rank owns need no message.
        self._local_positions = _compress_indices(local_positions)
        self._local_indices = requested_indices[local_positions] - row_start
        remote_indices = requested_indices[remote_positions].astype(np.int64)
        owners = find_owner_ranks(ownership_ranges, remote_indices)
        shared_indices, source_ranks = redistribute_rows(
            comm, owners, remote_indices, np.full(len(remote_indices), comm.rank)
        )
        self._ghost_indices: _Messages = [
            (int(r), _compress_indices(remote_positions[owners == r])) for r in np.unique(owners)
        ]
        self._shared_indices: _Messages = [
            (int(r), shared_indices[source_ranks == r] - row_start) for r in np.unique(source_ranks)
        ]

    def scatter_forward(
        self, owned: Array, out: Array | None = None, lookup_table: Array | None = None
    ) -> Array:
        """Return the ghost entries (or rows) of a distributed array.

        Args:
            owned: This rank's entries.
            out: An optional output array.
            lookup_table: If passed, the distributed array is ``lookup_table[owned]``.
        """
        outgoing, local_indices = self._shared_indices, self._local_indices
        if lookup_table is not None:
            outgoing = [(rank, owned[indices]) for rank, indices in outgoing]
            local_indices = owned[local_indices]
            owned = lookup_table
        if out is None:
            out = np.empty((self.size, *owned.shape[1:]), dtype=owned.dtype)
        requests = self._start_sends(owned, outgoing)
        can_receive_in_place = out.dtype == owned.dtype and out.flags.c_contiguous
        buffers = []
        for rank, positions in self._ghost_indices:
            if can_receive_in_place and isinstance(positions, slice):
                buffer = out[positions]
            else:
                buffer = np.empty((_count_indices(positions), *owned.shape[1:]), owned.dtype)
                buffers.append((positions, buffer))
            requests.append(self._private_comm.Irecv((buffer, MPI.BYTE), rank, _HALO_TAG))
        MPI.Request.Waitall(requests)
        if len(local_indices):
            _assign_rows(out, self._local_positions, owned.take(local_indices, axis=0))
        for positions, buffer in buffers:
            _assign_rows(out, positions, buffer)
        return out

    def append_ghosts(self, owned: Array) -> Array:
        """Return the owned entries followed by the ghost entries."""
        ghost_values = self.scatter_forward(owned)
        return np.concatenate([owned, ghost_values]) if self.size else owned

    def scatter_reverse(
        self, ghost_values: Array, owned: Array, combine: np.ufunc = np.add
    ) -> None:
        """Accumulate ``ghost_values`` into the owners' ``owned`` with the ufunc ``combine``."""
        requests = self._start_sends(ghost_values, self._ghost_indices)
        buffers = []
        for rank, indices in self._shared_indices:
            buffer = np.empty((len(indices), *ghost_values.shape[1:]), ghost_values.dtype)
            buffers.append((indices, buffer))
            requests.append(self._private_comm.Irecv((buffer, MPI.BYTE), rank, _HALO_TAG))
        MPI.Request.Waitall(requests)
        if len(self._local_indices):
            local_values = _pack_rows(ghost_values, self._local_positions)
            _accumulate_rows(combine, owned, self._local_indices, local_values)
        for indices, buffer in buffers:
            _accumulate_rows(combine, owned, indices, buffer)

    def _start_sends(self, source: Array, outgoing: _Messages) -> list[MPI.Request]:
        """Start sending rows of ``source``. Each request keeps its buffer alive."""
        return [
            self._private_comm.Isend((_pack_rows(source, indices), MPI.BYTE), rank, _HALO_TAG)
            for rank, indices in outgoing
        ]
