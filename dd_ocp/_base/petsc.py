"""Lifetimes, options and errors of PETSc objects."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.diagnostics import OcpWarning
from dd_ocp._base.errors import InputError, OcpError, format_value
from dd_ocp._base.parallel import Array

OUT_OF_MEMORY, _UNKNOWN_TYPE = 55, 86  # PETSc's error codes
# Error codes for an invalid option value, or for a solver that does not support a matrix.
_INPUT_ERROR_CODES = {56, 60, 62, 63, 73, 75, 83, _UNKNOWN_TYPE, 92}
# PETSc has 512 bytes for a name with its prefix, and 4,096 for a value that is a path.
_OPTION_NAME, _MAX_VALUE_LENGTH = re.compile(r"-*[^\W_][!-~]{0,400}", re.ASCII), 4096
# Upper limits on options that size a work array or an inner loop, by name suffix. They far exceed
# practical values: GMRES with a restart of 10,000 has 1.6 GB of Hessenberg matrices.
_OPTION_LIMITS = {
    **dict.fromkeys(("_restart", "_augment", "_mmax", "_nprealloc", "_bcgsl_ell"), 10_000),
    **dict.fromkeys(("mg_levels_ksp_max_it", "_sor_its", "_sor_lits", "_sweeps_all"), 1000),
    **dict.fromkeys(("_blocks", "_total_subdomains"), 10_000),
    **dict.fromkeys(("asm_overlap", "pc_mg_levels", "_max_levels"), 1000),
}


class PetscExitStack:
    """Owns PETSc objects and nested stacks, and destroys them together, like an ``ExitStack``."""

    def __init__(self) -> None:
        self._resources: list[Any] = []

    def register[T](self, resource: T) -> T:
        """Take ownership of ``resource``, which has a ``destroy`` method, and return it."""
        self._resources.append(resource)
        return resource

    def destroy(self) -> None:
        """Destroy the registered objects in reverse order. Collective."""
        while self._resources:
            self._resources.pop().destroy()

    @contextmanager
    def destroy_on_error(self) -> Iterator[None]:
        """Destroy the registered objects if a set-up block fails, since no caller can do so."""
        try:
            yield
        except OcpError, OcpWarning:
            self.destroy()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        # Other exceptions may be local to this rank, and a collective destroy would deadlock.
        if error_type is None or issubclass(error_type, OcpError | OcpWarning):
            self.destroy()


def as_petsc_indices(indices: Array) -> Array:
    """Return ``indices`` as an array of ``PETSc.IntType``."""
    return np.asarray(indices, dtype=PETSc.IntType)


def create_work_vector(template: PETSc.Vec) -> PETSc.Vec:
    """Return an uninitialised vector with the layout of ``template``.

    NumPy allocates it, since NumPy requests huge pages, whose first touch is faster.
    """
    if template.getType() not in ("seq", "mpi"):
        return template.duplicate()
    array = np.empty(template.getLocalSize())
    return PETSc.Vec().createWithArray(
        array, template.getSizes(), template.getBlockSize(), template.comm
    )


def create_block_index_set(
    nodes: Array, block_size: int, comm: MPI.Comm = MPI.COMM_SELF
) -> PETSc.IS:
    """Return the block index set of the ``block_size`` entries of each of ``nodes``."""
    return PETSc.IS().createBlock(block_size, as_petsc_indices(nodes), comm=comm)


def normalize_options(options: Mapping[str, object]) -> dict[str, object]:
    """Return ``options`` with lower-case names, no leading dashes, and huge counts capped.

    Raises:
        InputError: For names and values that would crash PETSc, or that it would misread.
    """
    if not isinstance(options, Mapping):
        raise InputError(f"petsc_options must map names to values, not {format_value(options)}")
    normalized: dict[str, object] = {}
    for key, value in options.items():
        if not isinstance(key, str) or not _OPTION_NAME.fullmatch(key):
            raise InputError(f"petsc_options: {format_value(key)} is not the name of an option")
        name = key.lstrip("-").lower()
        value = _validate_option_value(name, value)
        if name in normalized and normalized[name] != value:
            raise InputError(
                f"petsc_options sets {name} twice, to {format_value(normalized[name])} and "
                f"{format_value(value)}: PETSc ignores the case of option names. Remove one"
            )
        normalized[name] = value
    return normalized


def get_options(prefix: str | None) -> dict[str, str]:
    """Return the database's options under ``prefix``, by lower-case name without the prefix.

    PETSc ignores the case of names, but ``Options.getAll`` does not. No option is marked as used.
    """
    prefix = (prefix or "").lower()
    return {
        name.lower().removeprefix(prefix): value
        for name, value in PETSc.Options().getAll().items()
        if name.lower().startswith(prefix)
    }


def get_viewer_file(key: str, value: object) -> Path | None:
    """Return the output file of a viewer option whose value is ``TYPE:FILE:FORMAT``, or None."""
    is_viewer = any(word in key.lower() for word in ("view", "monitor", "reason"))
    if not (is_viewer and isinstance(value, str)):
        return None
    viewer_type, name, *_ = f"{value}:".split(":")
    is_file = viewer_type in ("", "ascii", "binary") and name not in ("", "stdout", "stderr")
    return Path(name) if is_file else None


def _validate_option_value(key: str, value: Any) -> object:
    number: Any = value
    if isinstance(value, str):
        if "\0" in value or len(value) > _MAX_VALUE_LENGTH:
            raise InputError(
                f"petsc_options.{key}: {format_value(value)} cannot be passed to PETSc"
            )
        file = get_viewer_file(key, value)
        if file and (os.path.isdir(file) or not os.path.isdir(file.parent)):
            raise InputError(f"petsc_options.{key}: cannot write {file}")
        with suppress(ValueError):
            number = float(value)
    if not isinstance(number, int | float | np.integer | np.floating):
        return value
    limit = next((limit for suffix, limit in _OPTION_LIMITS.items() if key.endswith(suffix)), None)
    if limit and number > limit:
        return limit
    if number != number or (isinstance(number, int) and abs(number) > 1e308):
        raise InputError(f"petsc_options.{key} must be a number, not {format_value(value)}")
    return value


@contextmanager
def set_temporary_options(prefix: str, options: Mapping[str, object]) -> Iterator[None]:
    """Set ``options`` in PETSc's database under ``prefix``, and restore it after the block."""
    database = PETSc.Options(prefix)
    options = normalize_options(options)
    previous_values = {key: database.getString(key, "") for key in options if database.hasName(key)}
    try:
        for key, value in options.items():
            database.delValue(key)  # also clears the mark that it has been used
            # Viewers and monitors would take "true" for a file name.
            database.setValue(key, None if value is True else value)
        yield
    finally:
        for key in options:
            database.delValue(key)
        for key, text in previous_values.items():
            database.setValue(key, text or None)


def set_default_options(prefix: str, options: Mapping[str, object]) -> AbstractContextManager[None]:
    """Temporarily set those ``options`` under ``prefix`` that the user has not set."""
    user_options = get_options(prefix)
    return set_temporary_options(
        prefix, {k: v for k, v in options.items() if k not in user_options}
    )


def find_unused_options(prefix: str) -> list[str]:
    """Return the names of the options under ``prefix`` that have not been read."""
    return sorted(k for k in get_options(prefix) if not PETSc.Options().used(prefix + k))


@contextmanager
def translate_petsc_errors() -> Iterator[None]:
    """Unwrap exceptions from Python callbacks, and convert PETSc's option errors to InputError."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, PETSc.Error):
            raise cause from None
        if cause.ierr in _INPUT_ERROR_CODES:
            reason = str(cause).strip().splitlines()[-1].partition("] ")[2]
            raise InputError(f"PETSc refused the solver options: {reason}") from cause
        raise


@contextmanager
def indent_viewer(viewer: PETSc.Viewer, heading: str) -> Iterator[None]:
    """Print ``heading``, and indent the viewer's output during the block."""
    viewer.printfASCII(heading + "\n")
    viewer.pushASCIITab()
    try:
        yield
    finally:
        viewer.popASCIITab()


def view_root_solver(viewer: PETSc.Viewer, solvers: Sequence[PETSc.KSP]) -> None:
    """View the first of rank 0's sequential ``solvers``, if there is one. Collective."""
    subviewer = viewer.getSubViewer(PETSc.COMM_SELF)
    if viewer.comm.rank == 0 and solvers:
        solvers[0].view(subviewer)
    viewer.restoreSubViewer(subviewer)
