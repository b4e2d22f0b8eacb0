"""End the whole job when an exception goes uncaught, so that no rank waits forever."""

import sys
import threading
import time
from collections.abc import Callable
from types import TracebackType

from mpi4py import MPI

from dd_ocp._base.errors import OcpError
from dd_ocp._base.streams import ignore_sigpipe, write_stream

_TIMEOUT_SECONDS = 3.0  # for the other ranks to fail as well
_OUTPUT_DELAY_SECONDS = (
    0.2  # seconds for the launcher to forward the message before it kills the ranks
)


def report_fatal_error(status: int, print_error: Callable[[], object]) -> None:
    """Report a fatal error once if every rank has it; otherwise report it and abort the job.

    Args:
        status: The exit status to pass to ``MPI_Abort``.
        print_error: Prints the error message.
    """
    comm = MPI.COMM_WORLD

    def print_report() -> None:
        write_stream(sys.stdout, end="")
        print_error()
        write_stream(sys.stderr, end="")

    def abort_job() -> None:
        try:
            print_report()
            time.sleep(_OUTPUT_DELAY_SECONDS)
        finally:
            comm.Abort(status)

    if comm.size > 1:
        # Rank 0 times out first, so that an error which it shares with others is printed once.
        timer = threading.Timer(_TIMEOUT_SECONDS * (1 if comm.rank == 0 else 2), abort_job)
        try:
            timer.start()
            _wait_for_all_ranks(comm)
        except RuntimeError:  # no thread or communicator is available
            abort_job()
        timer.cancel()
        timer.join()
    if comm.rank == 0:
        print_report()


def _wait_for_all_ranks(comm: MPI.Intracomm) -> None:
    """Block until every rank of ``comm`` has called this function.

    Other ranks may be in any collective or receive on ``comm``, and ``Create_group`` matches
    neither. A duplicate made on import would deadlock if only some ranks import the package.
    """
    group = comm.Get_group()
    private_comm = comm.Create_group(group)
    private_comm.Barrier()
    private_comm.Free()
    group.Free()


def install_exception_hook() -> None:
    """Route uncaught exceptions through :func:`report_fatal_error`, with their exit status.

    A broken pipe becomes an exception too. PETSc must have been initialised.
    """
    ignore_sigpipe()
    previous_hook = sys.excepthook

    def handle_exception(
        error_type: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if sys.flags.inspect or hasattr(sys, "ps1") or not _is_mpi_running():
            previous_hook(error_type, error, trace)
            return
        status = error.exit_status if isinstance(error, OcpError) else 1
        report_fatal_error(status, lambda: previous_hook(error_type, error, trace))
        if status != 1:
            sys.exit(status)

    sys.excepthook = handle_exception


def _is_mpi_running() -> bool:
    return MPI.Is_initialized() and not MPI.Is_finalized()
