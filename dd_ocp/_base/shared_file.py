"""Files with content from all ranks, which only rank 0 opens.

On NFS, nodes that write to one file can write back stale copies of each other's bytes. Byte-range
locks and MPI-IO prevent that only where the mount supports locks.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import propagate_exceptions

type Chunk = tuple[int, bytes | memoryview]  # an offset in the file, and the bytes that go there

_MESSAGE_BYTES = 1 << 22  # the most that rank 0 holds of another rank's data


def write_shared_file(comm: MPI.Comm, path: Path, chunks: Iterable[Chunk]) -> None:
    """Write every rank's ``chunks`` to a new file, and flush it to the disk. Collective.

    Args:
        comm: The ranks.
        path: The file, as rank 0 sees it.
        chunks: This rank's content. A generator must not communicate.

    Raises:
        OSError: On all ranks, if rank 0 cannot write.
    """
    with open_shared_file(comm, path) as write_chunks:
        write_chunks(chunks)


@contextmanager
def open_shared_file(comm: MPI.Comm, path: Path) -> Iterator[Callable[[Iterable[Chunk]], None]]:
    """Yield a collective function that writes every rank's chunks to the new file ``path``.

    The block may communicate between its calls. The file is flushed to the disk at the end. See
    :func:`write_shared_file` for the arguments and errors.
    """

    def write_chunks(chunks: Iterable[Chunk]) -> None:
        with propagate_exceptions(comm):
            if file:
                _write_chunks(file, chunks, _receive_chunks(private_comm))
            else:
                _send_chunks(private_comm, chunks)

    with propagate_exceptions(comm):
        file = path.open("wb") if comm.rank == 0 else None
    private_comm = comm.Dup()
    try:
        yield write_chunks
        with propagate_exceptions(comm):
            if file:
                file.flush()
                os.fsync(file.fileno())
                file.close()
    finally:
        private_comm.Free()
        if file:
            with suppress(OSError):  # it fails only after an error that all ranks have raised
                file.close()


def _write_chunks(file: BinaryIO, local_chunks: Iterable[Chunk], received: Iterator[Chunk]) -> None:
    """Write ``local_chunks`` and then ``received``, which is exhausted even after an error."""
    try:
        for offset, content in chain(local_chunks, received):
            file.seek(offset)
            file.write(content)
    finally:
        for _ in received:  # after an error, the other ranks are still sending
            pass


def _send_chunks(comm: MPI.Comm, chunks: Iterable[Chunk]) -> None:
    """Send synchronously, so that no unreceived messages accumulate on rank 0."""
    try:
        for offset, content in chunks:
            for start in range(0, len(content), _MESSAGE_BYTES):
                message = memoryview(content)[start : start + _MESSAGE_BYTES]
                comm.ssend((offset + start, len(message)), 0)
                comm.Send([message, MPI.BYTE], 0)
    finally:
        comm.ssend(None, 0)


def _receive_chunks(comm: MPI.Comm) -> Iterator[Chunk]:
    """Yield the chunks of the other ranks. Each is valid until the next is requested."""
    buffer = np.empty(_MESSAGE_BYTES, np.uint8)
    for rank in range(1, comm.size):
        while header := comm.recv(source=rank):
            offset, size = header
            comm.Recv([buffer[:size], MPI.BYTE], rank)
            yield offset, buffer[:size].data
