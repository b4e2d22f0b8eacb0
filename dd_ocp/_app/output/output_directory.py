"""An output directory, which holds one result each of a solve, a sweep and a study.

dd_ocp recognises its files by name and content, including those of killed runs, and modifies no
others. A result is identified by the name of its summary.
"""

import json
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dd_ocp._base.errors import InputError, OcpError
from dd_ocp._base.files import (
    check_writable,
    get_hidden_sibling,
    replace_files_atomically,
    write_atomically,
)
from dd_ocp._base.locks import acquire_exclusive_lock
from dd_ocp._base.names import UNFINISHED, add_label
from dd_ocp._base.parallel import run_on_root
from dd_ocp._optimize.checkpoint import get_unfinished_path
from dd_ocp._optimize.checkpoint_file import MAGIC, read_header

SUMMARY_FILE, PICTURE_FILE = "summary.json", "result.png"
SCHEDULES_CSV, KNOTS_CSV, ANIMATION_FILE = "schedules.csv", "knots.csv", "animation.gif"
SWEEP_JSON, SWEEP_CSV, L_CURVE_PNG = "sweep.json", "sweep.csv", "l-curve.png"
SPECTRUM_PNG, CHECKPOINT_FILE = "spectrum.png", "checkpoint.bin"
SPECTRUM_CSV, SPECTRUM_CSV_HEADER = "spectrum.csv", "real,imaginary,modulus\n"
STUDY_JSON, STUDY_CSV, STUDY_PNG = "study.json", "study.csv", "study.png"
# A study's tables, and the first line of each.
STUDY_TABLES = {"study.md": "<!-- dd-ocp study -->\n", "study.tex": "% dd-ocp study\n"}
PNG_AUTHOR = "dd_ocp"  # the author in a picture's metadata

# The files that a run which did not finish may leave, by the name of its summary.
_UNFINISHED_FILES = {
    SUMMARY_FILE: (SUMMARY_FILE,),
    SWEEP_JSON: (SWEEP_JSON, SWEEP_CSV, L_CURVE_PNG),
    STUDY_JSON: (STUDY_JSON, STUDY_CSV, STUDY_PNG, *STUDY_TABLES),
}
_RUNNING_MARKER = b'{\n  "schema": 1,\n  "converged": false,\n  "error": "running, or killed"\n}\n'
_DATA_DIRECTORY = re.compile(r"fields-[0-9a-f]{12}")
_DATA_FILE = re.compile(r".*(\d{6}\.p?vtu|\.pvd)|series\.h5")
# How a field file of each suffix names its data directory and its own stem.
_FIELD_FILE_PATTERNS = {".pvd": r'file="{}00000[01]\.pvtu"', ".vtkhdf": "<{}>"}
_TEMPORARY_FILE = re.compile(
    r"\.(.+\.(pvd|vtkhdf|png|gif)"
    r"|(summary|schedules|knots|sweep|spectrum|study)(\.unfinished)?\.(json|csv|md|tex))"
    r"\.[0-9a-f]{8}\.[0-9a-f]{32}\.partial"
)
_HEADER_SIZE = (
    4096  # bytes that hold a PNG's metadata, or the data's path in one of our field files
)


@contextmanager
def lock_directory(comm: MPI.Comm, directory: Path) -> Iterator[None]:
    """Lock ``directory`` against other runs for the duration of a block. Collective.

    Raises:
        InputError: If ``directory`` is locked by another run, or is not writable.
    """
    run_on_root(comm, lambda: check_writable(directory))
    with acquire_exclusive_lock(comm, directory / ".dd_ocp.lock", directory):
        yield


def get_unfinished_name(name: str) -> str:
    """Return the name that a file has while its run has not replaced the previous result."""
    return add_label(Path(name), UNFINISHED).name


def list_unfinished_names(summary_name: str) -> list[str]:
    """Return the names of all the files that a run which does not finish may write."""
    return [get_unfinished_name(name) for name in _UNFINISHED_FILES[summary_name]]


@contextmanager
def mark_unfinished(comm: MPI.Comm, directory: Path, summary_name: str) -> Iterator[None]:
    """Write a marker file that identifies the existing result as that of a previous run.

    The marker persists if this run is killed. It is removed when the run replaces the result or
    raises ``InputError``.

    Args:
        comm: The communicator. Only rank 0 writes.
        directory: The output directory.
        summary_name: The summary's file name. The marker is written only if this file exists.
    """
    marker = directory / get_unfinished_name(summary_name)
    is_marked = comm.rank == 0 and (directory / summary_name).exists() and not marker.exists()
    if is_marked:
        with suppress(OcpError):  # a full disk must not prevent the solve
            write_atomically(marker, _RUNNING_MARKER)
    try:
        yield
    except InputError:
        if is_marked and _read_header_bytes(marker) == _RUNNING_MARKER:
            marker.unlink()
        raise


def check_replaceable(directory: Path, kind: str, converged: bool, flag: str) -> None:
    """Raise InputError if a converged result would be replaced by another kind, or an unconverged
    one.

    Args:
        directory: The output directory.
        kind: The new result's kind, ``solve`` or ``forward``.
        converged: Whether the new result has converged.
        flag: The option that permits the replacement, for the message.
    """
    previous = read_summary(directory / SUMMARY_FILE)
    if previous.get("converged") and (get_kind(previous) != kind or not converged):
        labels = {"solve": "a solve", "forward": "a forward solve"}
        replacement = f"that of {labels[kind]}" if converged else "an unconverged result"
        raise InputError(
            f"{directory} holds the result of {labels.get(get_kind(previous), 'another run')}, "
            f"which {replacement} would replace: choose another directory, or give {flag}"
        )


def get_kind(summary: Mapping[str, Any]) -> str:
    """Return ``forward`` for the summary of a forward solve, and otherwise ``solve``."""
    return str(summary.get("kind", "solve"))


def replace_result(directory: Path, summary_name: str, files: Mapping[str, bytes]) -> None:
    """Replace all files of the previous result of the same command. Call on one rank.

    Nothing changes until the new files are on disk. The old summary is then removed first, and the
    new one is renamed last, so a summary never accompanies another run's files.

    Args:
        directory: The locked output directory.
        summary_name: The file name of the summary of a solve, a sweep or a study.
        files: The content for each name, with the summary last.
    """
    for path in directory.glob(".*.partial"):
        if _TEMPORARY_FILE.fullmatch(path.name):  # left by a killed run
            with suppress(OSError):
                path.unlink()
    with replace_files_atomically({directory / name: content for name, content in files.items()}):
        for path in _list_result_files(directory, summary_name):
            if not path.is_symlink():  # symbolic links are the user's
                path.unlink()
    remove_unfinished(directory, summary_name)
    remove_unused_data(directory)


def remove_unfinished(directory: Path, summary_name: str) -> None:
    """Remove the files of a run that did not finish, but not its checkpoint. For one rank."""
    for name in list_unfinished_names(summary_name):
        with suppress(OSError):
            (directory / name).unlink()


def find_checkpoint(directory: Path, command: str) -> Path:
    """Return the checkpoint of ``solve`` or ``sweep`` in a directory. For one rank.

    It is ``checkpoint.bin``, unless the other command has written that file first.
    """
    shared_path = directory / CHECKPOINT_FILE
    labelled_path = add_label(shared_path, command)
    if labelled_path.exists():
        return labelled_path
    if _read_header_bytes(shared_path).startswith(MAGIC):
        with suppress(OSError, InputError):  # the command that opens it reports any damage
            writer = "sweep" if read_header(shared_path)[0]["notes"] else "solve"
            if writer != command:
                return labelled_path
    return shared_path


def remove_checkpoint(directory: Path, command: str, current_checkpoint: Path) -> None:
    """Remove the previous result's checkpoint, unless a run is using it. For one rank.

    Args:
        directory: The output directory.
        command: The subcommand, which selects the checkpoint file.
        current_checkpoint: The checkpoint of this run, which is never removed.
    """
    path = find_checkpoint(directory, command)
    if (
        _read_header_bytes(path).startswith(MAGIC)
        and path.resolve() != current_checkpoint.resolve()
    ):
        lock = acquire_exclusive_lock(MPI.COMM_SELF, get_hidden_sibling(path, "lock"), path)
        with suppress(OSError, InputError), lock:
            get_unfinished_path(path).unlink(missing_ok=True)
            path.unlink()


def remove_unused_data(directory: Path) -> None:
    """Remove the data directories that no field file refers to. Call on one rank."""
    with suppress(OSError):
        references = b"".join(
            [
                *(path.read_bytes() for path in directory.glob("*.pvd") if path.is_file()),
                *map(_read_header_bytes, directory.glob("*.vtkhdf")),
            ]
        )
        for data_directory in directory.iterdir():
            if (
                _DATA_DIRECTORY.fullmatch(data_directory.name)
                and data_directory.name.encode() not in references
            ):
                with suppress(OSError):
                    for path in data_directory.iterdir():
                        if _DATA_FILE.fullmatch(path.name):
                            path.unlink()
                    data_directory.rmdir()


def _list_result_files(directory: Path, summary_name: str) -> list[Path]:
    """Return the files that dd_ocp wrote for a result, with the summary first."""
    summary = read_summary(directory / summary_name)
    keys = summary.keys()

    def has_author_tag(name: str) -> bool:
        return f"Author\0{PNG_AUTHOR}".encode() in _read_header_bytes(directory / name)

    if summary_name == SWEEP_JSON:
        columns = b"alpha,objective,misfit,control_norm,iterations,"
        is_result_file = {
            SWEEP_JSON: {"converged", "runs"} <= keys,
            SWEEP_CSV: _read_header_bytes(directory / SWEEP_CSV).startswith(columns),
            L_CURVE_PNG: has_author_tag(L_CURVE_PNG),
        }
    elif summary_name == STUDY_JSON:
        is_result_file = {
            STUDY_JSON: {"keys", "complete", "cells"} <= keys,
            STUDY_CSV: b",status,iterations,objective,newton_steps,"
            in _read_header_bytes(directory / STUDY_CSV),
            STUDY_PNG: has_author_tag(STUDY_PNG),
        }
        for name, line in STUDY_TABLES.items():
            is_result_file[name] = _read_header_bytes(directory / name).startswith(line.encode())
    else:
        is_result_file = {
            SUMMARY_FILE: {"objective", "history", "optimality"} <= keys,
            PICTURE_FILE: has_author_tag(PICTURE_FILE),
            ANIMATION_FILE: has_author_tag(ANIMATION_FILE),
        }
        for name in (SCHEDULES_CSV, KNOTS_CSV):  # an edited table is the user's
            with suppress(OSError, KeyError):
                checksum = summary["checksums"][name]
                is_result_file[name] = checksum == zlib.crc32((directory / name).read_bytes())
        for suffix, template in _FIELD_FILE_PATTERNS.items():
            for path in directory.glob(f"*{suffix}"):  # a copy under another name is the user's
                pattern = template.format(f"{_DATA_DIRECTORY.pattern}/{re.escape(path.stem)}")
                is_result_file[path.name] = bool(
                    re.search(pattern, _read_header_bytes(path).decode(errors="replace"))
                )
    return [directory / name for name in is_result_file if is_result_file[name]]


def _read_header_bytes(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(_HEADER_SIZE)
    return b""


def read_summary(path: Path) -> dict[str, Any]:
    """Return the content of a JSON summary written by dd_ocp, or ``{}`` for any other path."""
    with suppress(OSError, ValueError):
        if _read_header_bytes(path).startswith(b'{\n  "schema": '):
            return dict(json.loads(path.read_bytes()))
    return {}
