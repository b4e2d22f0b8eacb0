"""When a checkpoint is written, and what a resumed run restores from it."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import InputError, OcpError
from dd_ocp._base.files import PathLike, as_path, check_writable, get_hidden_sibling
from dd_ocp._base.locks import acquire_exclusive_lock
from dd_ocp._base.names import UNFINISHED, add_label
from dd_ocp._base.parallel import is_true_on_any_rank, run_on_root
from dd_ocp._base.roles import Role
from dd_ocp._discrete.fingerprint import Fingerprint, compute_fingerprint, is_same_fingerprint
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._optimize.checkpoint_file import CheckpointFile, is_checkpoint, remove_temporary_files
from dd_ocp._optimize.monitor import Progress

INTERVAL = 30.0  # seconds between checkpoints, so that fast steps do not wait for the disk


class Interrupted(OcpError):
    """SIGTERM has ended the run, after its checkpoint was written."""

    exit_status = 128 + signal.SIGTERM


class CheckpointWriteError(OcpError):
    """A solve has converged, but its checkpoint could not be written.

    Attributes:
        result: The optimum.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def get_unfinished_path(path: Path) -> Path:
    """Return where a run saves while the checkpoint at ``path`` belongs to a previous run."""
    return add_label(Path(os.path.realpath(path)), UNFINISHED)


class Checkpoint:
    """Saves the solves of one problem in a file. All methods are collective.

    Args:
        comm: The communicator of the run.
        path: The file. An existing file that is not a checkpoint raises ``InputError``.

    Attributes:
        metadata: Plain data that is saved and restored with the iterate.
        saved: The progress read from the file, until a solve consumes it.
        expects_change: Whether to omit the warning that the file was written for other data.
        failure: Why the last write failed, or ``None``.
    """

    def __init__(self, comm: MPI.Comm, path: PathLike) -> None:
        self.path, self._comm = as_path("checkpoint", path), comm
        self._unfinished_path = run_on_root(comm, lambda: get_unfinished_path(self.path))
        run_on_root(comm, self._check_path)
        self._write_path = self._read_path = self.path
        self.metadata: dict[str, Any] = {}
        self.saved: Progress | None = None
        self.expects_change = False
        self.failure: str | None = None
        self._saved_fingerprint: Fingerprint | None = None
        self._current_fingerprint: Fingerprint | None = None
        self._last_write_time, self._signalled = time.monotonic(), False

    def _check_path(self) -> None:
        check_writable(self.path.parent)
        for path in (self.path, self._unfinished_path):
            try:
                if path.exists() and not is_checkpoint(path):
                    raise InputError(f"{path}: is not a checkpoint, and is left as it is")
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}") from None

    def open(self, discrete: DiscreteModel, resume: bool) -> None:
        """Set the problem, before any write. If ``resume``, read the newest file, if any."""
        self._discrete = discrete
        self._file = CheckpointFile(discrete.dofs, _get_field_names(discrete.forms.spec))
        with self.lock_file() as has_lock:
            if has_lock and self._comm.rank == 0:
                remove_temporary_files(self.path)
                remove_temporary_files(self._unfinished_path)
            if resume and run_on_root(self._comm, self.path.exists):
                if run_on_root(self._comm, self._unfinished_path.exists):
                    self._read_path = self._unfinished_path
                header, values = self._file.read(self._read_path)
                self.saved = Progress(
                    values, header["history"], header["optimality"], header["used"] or None
                )
                self.metadata, self._saved_fingerprint = header["notes"], header.get("fingerprint")

    def protect_previous(self) -> None:
        """Preserve an existing file until :meth:`commit`, and write to a sibling file meanwhile."""
        if run_on_root(self._comm, self.path.exists):
            self._write_path = self._unfinished_path

    def commit(self) -> None:
        """Replace the previous run's checkpoint, now that this run has succeeded."""
        if self._write_path != self.path and not self.failure:
            try:
                run_on_root(self._comm, self._replace_previous)
                self._write_path = self.path
            except OSError as error:
                issue_warning(
                    self._comm,
                    f"cannot replace {self.path}: {error.strerror}. This run's checkpoint is "
                    f"{self._unfinished_path}",
                )

    def _replace_previous(self) -> None:
        with suppress(FileNotFoundError):  # a resumed sweep with all its rows writes nothing
            self._unfinished_path.replace(os.path.realpath(self.path))

    @contextmanager
    def lock_file(self) -> Iterator[bool]:
        """Lock the file against other runs during a block, and yield whether that worked."""
        with acquire_exclusive_lock(
            self._comm, get_hidden_sibling(self.path, "lock"), self.path
        ) as has_lock:
            yield has_lock

    @contextmanager
    def guard_run(self) -> Iterator[None]:
        """Lock the file during a block, and record SIGTERM instead of terminating."""
        with self.lock_file():
            if threading.current_thread() is not threading.main_thread():
                yield
                return
            previous = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_signalled", True))
            try:
                yield
            finally:
                signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)

    def compute_fingerprint(self) -> Fingerprint:
        """Return the fingerprint of the problem's current data. Not for use during a solve."""
        self._discrete.invalidate_caches()
        return compute_fingerprint(self._discrete, self._file.keys)

    def compute_saved_cost(self) -> float:
        """Return the cost of the saved iterate under the problem's current data."""
        assert self.saved
        discrete = self._discrete
        discrete.invalidate_caches()
        values = discrete.apply_dirichlet_values(self.saved.values)
        return sum(discrete.compute_cost_terms(values).values())

    def start_solve(self) -> Progress | None:
        """Return the saved progress to the first solve; only its iterate if the data differ."""
        saved, self.saved, self._current_fingerprint = self.saved, None, None
        if saved is None or self._saved_fingerprint is None:
            return saved
        self._current_fingerprint = self.compute_fingerprint()
        if is_same_fingerprint(self._current_fingerprint, self._saved_fingerprint):
            self._write_path = self._read_path  # this run continues the one that wrote it
            return saved
        if not self.expects_change:
            issue_warning(
                self._comm,
                f"{self._read_path} was written for another problem, or other data: its iterate "
                "is used as a start, and its history is dropped",
            )
        return Progress(saved.values)

    def is_interrupted(self) -> bool:
        """Return whether any rank has received SIGTERM."""
        return is_true_on_any_rank(self._comm, self._signalled)

    def write_if_due(self, progress: Progress) -> None:
        """Write if ``INTERVAL`` seconds have passed. A failure only causes a warning."""
        if is_true_on_any_rank(self._comm, time.monotonic() - self._last_write_time >= INTERVAL):
            previous_failure = self.failure
            self.write(progress)
            if self.failure and not previous_failure:
                issue_warning(self._comm, f"{self.failure}. The run goes on")

    def write(self, progress: Progress) -> None:
        """Replace the file. On an error, set ``failure`` and keep the old file."""
        # Computed here and not before the solve, since the matrices are now assembled.
        include_costs = not self._discrete.forms.linear
        self._current_fingerprint = self._current_fingerprint or compute_fingerprint(
            self._discrete, self._file.keys, include_costs
        )
        header = {
            "history": progress.history,
            "optimality": progress.optimality,
            "used": progress.solver_info or {},
            "notes": self.metadata,
            "fingerprint": self._current_fingerprint,
        }
        self._last_progress, self.failure = progress, None
        try:
            self._file.write(self._write_path, header, progress.values)
            if self._write_path == self.path:  # or a resumed run would prefer the older file
                run_on_root(self._comm, lambda: self._unfinished_path.unlink(missing_ok=True))
        except OSError as error:
            self.failure = f"cannot write the checkpoint {self.path}: {error.strerror}"
        self._last_write_time = time.monotonic()

    def write_as_start(self) -> None:
        """Rewrite the last iterate with the metadata but no history, for the next solve."""
        self.write(
            Progress(self._last_progress.values, solver_info=self._last_progress.solver_info)
        )


def _get_field_names(spec: ProblemSpec) -> dict[str, list[str]]:
    """Return the names of each role's fields. A multiplier has the name of its equation."""
    states = [state.name for state in spec.states]
    return {
        Role.STATE: states,
        Role.CONTROL: spec.control_names,
        Role.ADJOINT: states,
        Role.VALUE: spec.value_names,
        Role.MULTIPLIER: spec.value_names,
    }
