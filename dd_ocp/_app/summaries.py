"""Deferred errors, and a ``--json`` summary that is never stale and preserves previous results."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dd_ocp._app.output import output_directory
from dd_ocp._app.output.saving import write_json
from dd_ocp._app.study.runner import SOLVED
from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import OcpError
from dd_ocp._base.names import add_label
from dd_ocp._base.parallel import run_on_root


class DeferredErrors:
    """Errors that are deferred, so that one output's failure does not prevent the others."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.errors: list[OcpError] = []

    @contextmanager
    def capture_errors(self) -> Iterator[None]:
        """Run a block, and append any OcpError that it raises to ``errors``."""
        try:
            yield
        except OcpError as error:
            self.errors.append(error)

    def get_summary_fields(self, warnings: list[str]) -> dict[str, Any]:
        """Return the summary's keys ``warnings`` and ``error``, as stderr will show them."""
        messages = [str(error) for error in self.errors]
        description: dict[str, Any] = {"warnings": list(dict.fromkeys([*warnings, *messages[1:]]))}
        if messages:
            description["error"] = messages[0]
        return description

    def raise_first(self) -> None:
        """Raise the first error, after warning of the others."""
        for error in self.errors[1:]:
            issue_warning(self._comm, str(error))
        if self.errors:
            raise self.errors[0]


def get_json_path(options: Namespace, summary_name: str | None) -> Path | None:
    """Return ``--json``, unless it names the output directory's own file ``summary_name``."""
    path: Path | None = getattr(options, "json", None)
    summary_path = summary_name and options.output and (options.output / summary_name).resolve()
    if path and path.resolve() == summary_path:
        return None
    return path


def get_backup_path(path: Path) -> Path:
    """Return where a successful run's ``--json`` file goes when a later run fails."""
    return add_label(Path(os.path.realpath(path)), "previous")


def back_up_json(comm: MPI.Comm, path: Path) -> bool:
    """Move a successful run's summary to its backup path; return whether there was one.

    Collective.
    """

    def move_summary() -> bool:
        summary = output_directory.read_summary(path)
        is_solved_study = summary.get("complete") and any(
            cell["status"] == SOLVED for cell in summary.get("cells", ())
        )
        if not (summary.get("converged") or is_solved_study):
            return False
        try:
            path.resolve().replace(get_backup_path(path))
        except OSError as error:
            raise OcpError(f"cannot write {get_backup_path(path)}: {error.strerror}") from None
        return True

    return run_on_root(comm, move_summary)


def write_json_summary(comm: MPI.Comm, path: Path, summary: dict[str, Any] | None) -> None:
    """Write ``summary``, after backing up the previous file unless the run converged. Collective.

    Args:
        comm: The communicator.
        path: The argument of ``--json``.
        summary: The summary, or ``None`` if the run ended early, in which case none is written.
    """
    if not (summary and summary["converged"]):
        back_up_json(comm, path)
    if summary:
        write_json(comm, path, summary)
