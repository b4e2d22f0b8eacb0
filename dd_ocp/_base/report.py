"""Progress logging and phase timings."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.streams import write_stream

_MAX_SILENCE_SECONDS = 5.0  # a longer silence looks like a hang
_IMPORT_TIME = time.perf_counter()
_SLOW_TASK_SIZE = 100_000  # cells or unknowns, from which a phase can take a second
_current_logger: ContextVar[ProgressLogger | None] = ContextVar("report", default=None)


def log_slow_task(text: str, size: float = _SLOW_TASK_SIZE) -> None:
    """Call ``log_slow_task`` on the logger of the running phase, if there is one."""
    if logger := _current_logger.get():
        logger.log_slow_task(text, size)


def log_event(name: str) -> AbstractContextManager[object]:
    """Time a block as the PETSc log event ``dd_ocp_<name>``, which ``-log_view`` shows."""
    return PETSc.Log.Event(f"dd_ocp_{name}")


class Timings(NamedTuple):
    """A logger's start time, and this rank's seconds in each phase since then."""

    start: float
    seconds: dict[str, float]


class ProgressLogger:
    """Times the phases of a run, and prints progress lines on rank 0 if ``verbose`` is true."""

    def __init__(self, comm: MPI.Comm, verbose: bool = False) -> None:
        self._comm, self.verbose = comm, verbose
        self._is_printing = verbose and comm.rank == 0
        self._start_time = self._last_line_time = time.perf_counter()
        self._last_residual = float("inf")
        self._seconds: dict[str, float] = defaultdict(float)
        self._phase = self._last_text = ""
        self.stop_requested: Callable[[], bool] = lambda: False  # collective

    def log_message(self, text: str) -> None:
        """Print ``text``, prefixed with the time since the package was imported."""
        self._last_line_time, self._last_text = time.perf_counter(), text
        if self._is_printing:
            write_stream(sys.stdout, f"[{self._last_line_time - _IMPORT_TIME:7.2f} s] {text}")

    def log_slow_task(self, text: str, size: float = _SLOW_TASK_SIZE) -> None:
        """Log a task that is about to start, unless it is small or repeats the last line.

        Args:
            text: The description of the task.
            size: Its number of cells or unknowns. By default the task counts as slow.
        """
        if size >= _SLOW_TASK_SIZE and text != self._last_text:
            self.log_message(text)

    @contextmanager
    def suppress_output(self) -> Iterator[None]:
        """Suppress progress output during the block."""
        was_printing, self._is_printing = self._is_printing, False
        try:
            yield
        finally:
            self._is_printing = was_printing

    def get_timings(self) -> Timings:
        """Return a copy of the timings so far."""
        return Timings(self._start_time, dict(self._seconds))

    def merge_timings(self, previous_timings: Timings) -> None:
        """Adopt the start time of a previous logger, and add its phase times."""
        self._start_time = previous_timings.start
        for name, seconds in previous_timings.seconds.items():
            self._seconds[name] += seconds

    def log_iteration(self, count: int, residual: float) -> None:
        """Log Krylov iteration ``count`` if ``residual`` fell tenfold, or after a long silence."""
        if count == 0:
            self._last_residual = residual
        elif (
            residual <= 0.1 * self._last_residual
            or time.perf_counter() - self._last_line_time > _MAX_SILENCE_SECONDS
        ):
            self._last_residual = residual
            self.log_message(f"  iteration {count:4d}  residual {residual:.2e}")

    @contextmanager
    def time_phase(self, name: str) -> Iterator[None]:
        """Charge the block's time to the phase ``name``, not to the enclosing one. Collective."""
        start, outer_phase, self._phase = time.perf_counter(), self._phase, name
        token = _current_logger.set(self)
        try:
            with log_event(name):
                yield
            self._comm.Barrier()  # so that no phase is charged for another's imbalance
        finally:
            _current_logger.reset(token)
            elapsed, self._phase = time.perf_counter() - start, outer_phase
            self._seconds[name] += elapsed
            self._seconds[outer_phase] -= elapsed

    def reduce_timings(self, *phases: str) -> dict[str, float]:
        """Return the maximum over ranks of each phase's time and of the total. Collective."""
        local_seconds = {name: self._seconds[name] for name in phases}
        local_seconds["total"] = time.perf_counter() - self._start_time
        return {
            name: self._comm.allreduce(value, op=MPI.MAX) for name, value in local_seconds.items()
        }
