"""Checks, before a solve, that its outputs are writable and would overwrite no input."""

import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

from dd_ocp._app.problem_file.loading import resolve_path
from dd_ocp._app.problem_file.schema import ProblemFile
from dd_ocp._base.errors import InputError
from dd_ocp._base.files import check_writable
from dd_ocp._base.petsc import get_viewer_file

LabeledPaths = list[tuple[str, Path]]  # pairs of a label for messages and a path


def check_output_file(path: Path) -> None:
    """Raise InputError if ``path`` cannot be written. Pipes and devices are accepted."""
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a directory")
    if os.path.isfile(path) or not os.path.exists(path):
        check_writable(path.parent)


def list_input_files(path: Path, spec: ProblemFile) -> LabeledPaths:
    """Return the problem file ``path``, and all files that it refers to directly or indirectly."""
    input_files = [("the problem file", path)]
    for label, name in (
        ("the mesh", spec.mesh.file),
        ("the facet file", spec.mesh.facet_file),
        ("the sensor table", spec.objective.points),
    ):
        if name:
            file = resolve_path(path, name)
            input_files += [
                (label, file),
                *((f"the data of {label}", data_file) for data_file in _iter_xdmf_data_files(file)),
            ]
    return input_files


def list_petsc_outputs(spec: ProblemFile) -> LabeledPaths:
    """Return the files that PETSc viewer options write, each once even if viewers share it."""
    keys = {get_viewer_file(key, value): key for key, value in spec.solver.petsc_options.items()}
    return [(f"solver.petsc_options.{key}", file) for file, key in keys.items() if file]


def check_path_collisions(outputs: LabeledPaths, input_files: LabeledPaths) -> None:
    """Raise InputError if an output is an input or another output, following links."""
    files = [
        (name, file) for name, file in outputs if os.path.isfile(file) or not os.path.exists(file)
    ]
    identify = cache(_identify_file)
    for (name, path), (other_name, other_path) in itertools.product(files, input_files):
        if identify(path) == identify(other_path):
            raise InputError(
                f"{name} would overwrite {other_name}, {other_path}: choose another name"
            )
    lineages = {
        path: set(map(identify, (path, *_resolve_links(path).parents))) for _, path in files
    }
    for (name, path), (other_name, other_path) in itertools.permutations(files, 2):
        if identify(path) in lineages[other_path]:
            raise InputError(
                f"{name} and {other_name} would both write {path}: choose another name"
            )


def _resolve_links(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _identify_file(path: Path) -> Path | tuple[int, int]:
    """Return the device and inode of an existing file, and otherwise its path without links."""
    resolved_path = _resolve_links(path)
    with suppress(OSError):
        status = resolved_path.stat()
        return status.st_dev, status.st_ino
    return resolved_path


def _iter_xdmf_data_files(file: Path) -> Iterator[Path]:
    """Yield the HDF5 and binary files that an XDMF ``file`` refers to."""
    if file.suffix.lower() in (".xdmf", ".xmf"):
        with suppress(OSError, ValueError, LookupError, ElementTree.ParseError):
            for item in ElementTree.parse(file).iter("DataItem"):
                if item.get("Format", "XML").upper() != "XML":
                    text = (item.text or "").strip()
                    yield resolve_path(
                        file, text.rpartition(":/" if ":/" in text else ":")[0] or text
                    )
