"""Calls to user callbacks, which may communicate, and may fail on some ranks only."""

import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from dd_ocp._base.errors import InputError, OcpError
from dd_ocp._base.streams import write_stream

_TIMEOUT_SECONDS = 10.0  # for the other ranks to return, before they count as deadlocked
_OUTPUT_DELAY_SECONDS = 0.2  # seconds for the launcher to forward the traceback


class CallbackGuard:
    """Runs a callback on all ranks, and raises any rank's exception on all. Collective.

    The ranks exchange their status on a duplicate communicator, which no collective of the callback
    can match. A rank that has failed while the others are blocked waiting for it aborts the job.

    Args:
        comm: The communicator.
        subject: The name of the callbacks' owner in error messages.
    """

    def __init__(self, comm: MPI.Comm, subject: str) -> None:
        self._comm, self._subject = comm.Dup(), subject

    def run(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call ``function(*arguments)``.

        Raises:
            OcpError: On all ranks if any fails. On those that fail, the exception is its cause.
        """
        comm, failure = self._comm, None
        try:
            function(*arguments)
        except Exception as error:
            failure = error
        first_failed_rank = np.array([comm.size if failure is None else comm.rank])
        request = comm.Iallreduce(MPI.IN_PLACE, first_failed_rank, op=MPI.MIN)
        if failure is not None:
            self._wait_or_abort(request, failure)
        request.Wait()
        if (rank := int(first_failed_rank[0])) < comm.size:
            local_status = isinstance(failure, InputError), f"{type(failure).__name__}: {failure}"
            is_input_error, text = comm.bcast(local_status, root=rank)
            location = f" on rank {rank}" if comm.size > 1 else ""
            method_name = getattr(function, "__name__", "a method")
            message = f"{method_name} of {self._subject} failed{location} with {text}"
            raise (InputError if is_input_error else OcpError)(message) from failure

    def _wait_or_abort(self, request: MPI.Request, failure: Exception) -> None:
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not request.Test():
            if time.monotonic() > deadline:
                write_stream(sys.stderr, "".join(traceback.format_exception(failure)))
                time.sleep(_OUTPUT_DELAY_SECONDS)
                MPI.COMM_WORLD.Abort(1)
            time.sleep(0.005)

    def destroy(self) -> None:
        """Free the communicator."""
        self._comm.Free()
