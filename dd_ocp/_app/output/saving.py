"""Results on disk: fields for ParaView, a picture and a summary."""

import importlib
import json
import math
import re
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

from dolfinx import fem
from mpi4py import MPI
from ufl.classes import Expr

from dd_ocp._app.output import vtk, vtkhdf
from dd_ocp._app.output.lagrange import convert_to_lagrange
from dd_ocp._app.output.output_directory import (
    ANIMATION_FILE,
    KNOTS_CSV,
    PICTURE_FILE,
    SCHEDULES_CSV,
    SUMMARY_FILE,
    check_replaceable,
    get_kind,
    lock_directory,
    remove_unused_data,
    replace_result,
)
from dd_ocp._app.output.output_field import OutputField
from dd_ocp._app.output.schedule_files import format_schedule_files
from dd_ocp._app.output.submeshes import (
    SubmeshRestriction,
    create_group_functions,
    create_restriction,
)
from dd_ocp._app.slices import parse_slices, validate_units
from dd_ocp._assembly.series import Series
from dd_ocp._base.diagnostics import issue_warning, record_warnings
from dd_ocp._base.errors import InputError, OcpError
from dd_ocp._base.files import PathLike, as_path, write_atomically
from dd_ocp._base.parallel import propagate_exceptions, run_on_root
from dd_ocp._base.report import log_event
from dd_ocp._base.startup import skip_matplotlib_docstrings, suspend_gc
from dd_ocp._discrete.regions import find_control_region
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._formulation.scalar_parameters import is_real_space
from dd_ocp._formulation.spec import NamedFunction
from dd_ocp._optimize.result import Field, Result, as_tuple

DECOMPOSITION_METHODS = ("schwarz", "neumann-neumann", "robin-robin", "streamlines")

# Characters that are unsafe in a file name or in XML. A dot would start a suffix.
_UNSAFE_CHARACTERS = re.compile(r"""[./\\&<>"']""")
_DEFAULT_CONTROL_NAME = re.compile(r"control(_\d+)?")  # unless the user renamed it
_MAX_STEM_BYTES = 200  # file names have at most 255 bytes, including suffixes


def save(
    result: Result,
    directory: PathLike,
    *,
    target: Expr | None = None,
    partition: bool = False,
    slices: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
    overwrite: bool = False,
    animation: bool = False,
    reference: Result | None = None,
) -> None:
    """Write a result into a directory, where it replaces one of the same kind. Collective.

    The files are ``state.pvd``, ``control.pvd`` and ``adjoint.pvd`` for ParaView (numbered where a
    role has several fields), ``active_set.pvd`` if a control has bounds or an L1 term, a numbered
    ``multiplier_0.pvd`` for each bound on a field, ``result.png`` and ``summary.json``. The
    previous result is removed only once these are complete, and files that dd_ocp did not write are
    preserved. Non-Lagrange elements are written as discontinuous Lagrange functions. A picture that
    cannot be drawn is omitted, with a warning that is added to ``result.warnings`` and the summary.
    A control is written on its region only, and a mesh's groups are written to ``groups.pvd`` and
    ``facet_groups.pvd``, with their numbers in the summary. For a transient problem, the fields are
    time series with the suffix ``.vtkhdf``, the picture shows snapshots, and any schedules are
    written to ``schedules.csv``, with the values at any knots in ``knots.csv``.

    Args:
        result: The return value of ``dd_ocp.solve`` or ``dd_ocp.forward``.
        directory: The output directory, which is created if necessary.
        target: The tracking target, as a function or a UFL expression, for the picture. It may
            depend on ``t``. If only the terminal cost depends on the state, it is shown at the
            final time.
        partition: Whether to show the subdomains too, in ``partition.pvd`` and in the picture.
        slices: For the picture of a 3D mesh, planes such as ``"z = 0.005"``. By default there is
            one through the observation region, and one through each control region.
        units: Unit labels for the picture, with keys ``length``, ``time``, ``state``, ``control``.
        overwrite: Whether a forward solve may replace a solve's result or the reverse, and an
            unconverged result a converged one.
        animation: Whether to write a transient result's ``animation.gif`` too.
        reference: A transient result on the same mesh and steps, such as a forward solve without
            control. The picture and the animation show its state too.

    Raises:
        InputError: If ``directory`` is unusable, is locked by another run, or holds a result that
            needs ``overwrite``; or if ``partition``, ``animation`` or ``reference`` does not suit
            the result.
        OcpError: If the files cannot be written.
    """
    if not isinstance(result, Result):
        raise InputError(f"save takes the result of a solve, not a {type(result).__name__}")
    if not isinstance(target, Expr | Real | None):
        raise InputError(
            "target must be a number, a fem.Function or a UFL expression, "
            f"not a {type(target).__name__}"
        )
    for name, value in (
        ("partition", partition),
        ("overwrite", overwrite),
        ("animation", animation),
    ):
        if not isinstance(value, bool):
            raise InputError(f"{name} must be True or False, not a {type(value).__name__}")
    if partition and result.partition is None:
        raise InputError(describe_missing_partition(result.preconditioner))
    if (animation or reference is not None) and not result.times:
        raise InputError("animation and reference are for a problem with time, and this is steady")
    if reference is not None:
        _check_reference(reference, result)
    directory_path, step_count = as_path("directory", directory), len(result.times)
    msh = result.problem.spec().mesh
    planes, unit_labels = parse_slices(slices, msh), validate_units(units)
    output_fields = [
        OutputField(
            _replace_unprintable(stem),
            _replace_unprintable(name),
            f,
            step_count,
            submesh_restriction,
        )
        for stem, name, f, submesh_restriction in _iter_fields(result)
    ]
    groups, legend = create_group_functions(msh)
    output_fields += [OutputField(f.name, f.name, f, step_count) for f in groups]
    partition_function = (
        convert_to_lagrange(result.partition, "partition")[0]
        if partition and result.partition is not None
        else None
    )
    if partition_function is not None:
        output_fields.append(
            OutputField(
                partition_function.name, partition_function.name, partition_function, step_count
            )
        )
    comm, summary, tables = msh.comm, result.summary() | legend, format_schedule_files(result)
    if tables:
        summary["checksums"] = {name: zlib.crc32(content) for name, content in tables.items()}
    with lock_directory(comm, directory_path):
        if not overwrite:
            kind = get_kind(summary)
            run_on_root(
                comm,
                lambda: check_replaceable(directory_path, kind, result.converged, "overwrite=True"),
            )
        with record_warnings() as messages:
            with log_event("output"):
                other_files = tables | {SUMMARY_FILE: encode_json(summary)}
                times = [0.0, *result.times]
                _write_fields(comm, directory_path, output_fields, times, other_files)
            arguments = [result, target, partition_function, planes, unit_labels]
            arguments += [reference] if step_count else []
            write_picture(
                comm,
                directory_path / PICTURE_FILE,
                lambda module: module.plot_overview(*arguments),
                "snapshots" if step_count else "plots",
            )
            if animation:
                write_picture(
                    comm,
                    directory_path / ANIMATION_FILE,
                    lambda module: module.animate_result(
                        result, target, planes, unit_labels, reference
                    ),
                    "animation",
                )
        if messages:
            result.warnings[:] = dict.fromkeys([*result.warnings, *messages])
            write_json(comm, directory_path / SUMMARY_FILE, summary | {"warnings": result.warnings})


def _check_reference(reference: object, result: Result) -> None:
    """Raise InputError unless ``reference`` has the mesh, steps and state shape of ``result``."""
    if not isinstance(reference, Result):
        raise InputError(f"reference must be a result, not a {type(reference).__name__}")
    V, W = (as_tuple(r.state)[0].function_space for r in (reference, result))
    if V.mesh is not W.mesh or V.value_shape != W.value_shape or reference.times != result.times:
        raise InputError("reference must have the mesh, the steps and the kind of state of result")


def list_data_files(problem: ControlProblem) -> list[str]:
    """Return the names that :func:`save` may write for ``problem``, but the summary and picture."""
    spec = problem.spec()
    counts = dict.fromkeys(("state", "adjoint"), len(spec.states))
    counts |= dict.fromkeys(("control", "active_set"), len(spec.controls))
    counts["multiplier"] = len(spec.bounds)
    stems = [f"{stem}_{k}" for stem, count in counts.items() for k in range(count)]
    stems += ["state", "adjoint", "control", "active_set", "groups", "facet_groups", "partition"]
    if not spec.time:
        return [f"{stem}.pvd" for stem in stems]
    return [*(f"{stem}.vtkhdf" for stem in stems), SCHEDULES_CSV, KNOTS_CSV, ANIMATION_FILE]


def _iter_fields(result: Result) -> Iterator[tuple[str, str, Field, SubmeshRestriction | None]]:
    """Yield the file stem, array name, field and submesh restriction of each output field."""
    spec = result.problem.spec()
    use_control_names = spec.controls[1:] or isinstance(spec.controls[0], NamedFunction)
    for f in as_tuple(result.state):
        yield f.name, f.name, f, None
    controls = list(zip(result.controls, as_tuple(result.control), strict=False))
    restrictions = [
        create_restriction(find_control_region(spec, k), f.function_space)
        for k, (_, f) in enumerate(controls)
    ]
    for (name, f), submesh_restriction in zip(controls, restrictions, strict=True):
        yield (
            f.name,
            name if use_control_names and _DEFAULT_CONTROL_NAME.fullmatch(f.name) else f.name,
            f,
            submesh_restriction,
        )
    for f in as_tuple(result.adjoint):
        yield f.name, f.name, f, None
    for f, submesh_restriction in zip(as_tuple(result.active_set), restrictions, strict=False):
        yield f.name, f.name, f, submesh_restriction
    for k, bound in enumerate(spec.bounds):
        multiplier = result.multipliers.get(bound.name)
        if isinstance(multiplier, fem.Function | Series) and not is_real_space(
            multiplier.function_space
        ):
            yield f"multiplier_{k}", f"multiplier of {bound.name}", multiplier, None


def _replace_unprintable(name: str) -> str:
    return "".join(c if c.isprintable() else "_" for c in name)


def describe_missing_partition(method: str) -> str:
    """Return the message for a result of the preconditioner ``method`` that has no partition."""
    if method in DECOMPOSITION_METHODS:
        return "there is no partition to show, since the checkpoint already held the optimum"
    return f"{method} has no partition to show: choose one of {', '.join(DECOMPOSITION_METHODS)}"


def encode_json(content: Any) -> bytes:
    """Encode ``content`` as JSON, with ``null`` for NaN and infinity."""
    return (json.dumps(_replace_nonfinite(content), indent=2) + "\n").encode()


def write_json(comm: MPI.Comm, path: Path, content: Any) -> None:
    """Write ``content`` as JSON on rank 0. Collective."""
    with log_event("output"):
        run_on_root(comm, lambda: write_atomically(path, encode_json(content)))


def write_picture(
    comm: MPI.Comm, path: Path, draw: Callable[[ModuleType], bytes], module_name: str
) -> None:
    """Draw a picture and write it to ``path``, or warn if drawing fails. Collective.

    Args:
        comm: The communicator.
        path: The image file.
        draw: A collective function that takes the imported module and returns the image on rank 0.
        module_name: A module of ``pictures``. It is imported on demand, since Matplotlib loads
            slowly.
    """
    try:
        with log_event("plot"):
            with propagate_exceptions(comm):
                picture_module = _import_picture_module(module_name)
            picture = draw(picture_module)
    except Exception as error:  # a failed picture must not lose the numerical results
        issue_warning(comm, f"{path} could not be drawn ({type(error).__name__}: {error})")
        return
    run_on_root(comm, lambda: write_atomically(path, picture))


def preload_pictures() -> None:
    """Import Matplotlib ahead of :func:`write_picture`, which reports any failure."""
    with suppress(Exception):
        _import_picture_module("plots")


def _import_picture_module(name: str) -> ModuleType:
    with suspend_gc(), skip_matplotlib_docstrings():
        return importlib.import_module(f"dd_ocp._app.output.pictures.{name}")


def _replace_nonfinite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _replace_nonfinite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_replace_nonfinite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _sanitize_stems(stems: list[str]) -> list[str]:
    """Return ``stems`` as valid file names that are unique regardless of letter case."""
    names: list[str] = []
    for stem in stems:
        encoded_stem = _UNSAFE_CHARACTERS.sub("_", stem).encode()[:_MAX_STEM_BYTES]
        name = encoded_stem.decode(errors="ignore") or "field"
        while name.casefold() in map(str.casefold, names):
            name += f"_{len(names)}"
        names.append(name)
    return names


def _write_fields(
    comm: MPI.Comm,
    directory: Path,
    output_fields: list[OutputField],
    times: list[float],
    other_files: Mapping[str, bytes],
) -> None:
    """Write the data to a new subdirectory, then the fields' files and the others. Collective.

    Args:
        comm: The communicator.
        directory: The output directory.
        output_fields: The fields to write.
        times: The time of each step, indexed as in ``OutputField.steps``.
        other_files: The content of the result's other files by name, with the summary last.
    """
    data_directory = directory / comm.bcast(f"fields-{uuid.uuid4().hex[:12]}")
    unique_stems = iter(
        _sanitize_stems([stem for output_field in output_fields for stem in output_field.stems])
    )
    names = {
        output_field: [next(unique_stems) for _ in output_field.stems]
        for output_field in output_fields
    }
    try:
        run_on_root(comm, lambda: data_directory.mkdir(parents=True))
        if len(times) > 1:
            files = vtkhdf.write_series(comm, data_directory, names, times)
        else:
            functions = {
                name: function
                for output_field, stems in names.items()
                for name, function in zip(stems, output_field.functions, strict=True)
            }
            files = vtk.write_fields(comm, data_directory, functions)
        run_on_root(
            comm,
            lambda: replace_result(directory, SUMMARY_FILE, {**files, **other_files}),
        )
    except OSError as error:
        raise OcpError(f"cannot write to {directory}: {error.strerror}") from None
    finally:
        if comm.rank == 0:
            remove_unused_data(directory)
