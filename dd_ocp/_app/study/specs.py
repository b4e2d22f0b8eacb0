"""The problem file of each cell of a study, from ``--set`` and ``--vary``."""

import os
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

from dd_ocp._app.problem_file.loading import read_tables, resolve_path, validate_tables
from dd_ocp._app.problem_file.overrides import KeyPath, apply_override, set_default
from dd_ocp._app.problem_file.schema import ProblemFile
from dd_ocp._app.problem_file.solver_keys import (
    check_solver,
    describe_ineffective_key,
    find_ineffective_keys,
    remove_solver_keys,
)
from dd_ocp._app.study.grid import GridIndex, ParameterGrid
from dd_ocp._base.errors import InputError, add_error_context


class NoEffectError(InputError):
    """A varied key has no effect on a cell, which therefore gets no iteration count."""


def build_cell_specs(
    path: Path, overrides: Sequence[str], grid: ParameterGrid
) -> dict[GridIndex, ProblemFile | InputError]:
    """Return each cell's problem, or the reason why it is not solved.

    A solver key that is not varied applies to the cells on which it has an effect.

    Args:
        path: The problem file.
        overrides: The ``KEY=VALUE`` arguments of ``--set``.
        grid: The combinations of ``--vary`` values.

    Raises:
        InputError: If a solver key has no effect on any cell.
    """
    content, assigned_values = read_tables(path), {}
    for assignment in overrides:
        with add_error_context(f"--set {assignment}"):
            assigned_values[assignment] = apply_override(content, assignment)
    specs: dict[GridIndex, ProblemFile | InputError] = {}
    effective_keys: set[str] = set()
    reasons: dict[str, str] = {}
    for grid_index in grid.indices:
        try:
            cell_content = deepcopy(content)
            varied_values = _apply_axes(cell_content, grid.list_assignments(grid_index))
            for assignment in reversed(overrides):
                if _is_discarded(assignment, assigned_values[assignment], varied_values):
                    with add_error_context(f"--set {assignment}"):
                        set_default(cell_content, assignment)
            spec = validate_tables(cell_content)
            ineffective_keys = find_ineffective_keys(spec)
            effective_keys |= spec.solver.model_fields_set - ineffective_keys.keys()
            reasons = ineffective_keys | reasons
            spec = remove_solver_keys(spec, ineffective_keys)
            check_solver(spec)
            _check_files(path, spec)
            for key, reason in ineffective_keys.items():
                if _has_overlap(varied_values, ("solver", key)):
                    raise NoEffectError(f"solver.{key} has no effect, since {reason}")
            specs[grid_index] = spec
        except InputError as error:
            specs[grid_index] = error
    for key, reason in reasons.items():
        if key not in effective_keys:
            raise InputError(f"in every cell, {describe_ineffective_key(key, reason)}")
    return specs


def _apply_axes(content: dict[str, Any], assignments: Sequence[str]) -> dict[KeyPath, Any]:
    """Apply a cell's assignments, and return their values. None may override another's."""
    applied: dict[str, dict[KeyPath, Any]] = {}
    for assignment in assignments:
        values = deepcopy(apply_override(content, assignment))
        for previous_assignment, previous_values in applied.items():
            if all(
                any(_has_overlap({path: value}, later_path) for later_path in values)
                for path, value in previous_values.items()
            ):
                raise InputError(
                    f"{assignment} overrides {previous_assignment}: vary each key only once"
                )
        applied[assignment] = values
    return {path: value for values in applied.values() for path, value in values.items()}


def _has_overlap(values: dict[KeyPath, Any], path: KeyPath) -> bool:
    """Return whether assigning to ``path`` would replace one of ``values``, or a part of one."""
    for assigned_path, value in values.items():
        if assigned_path[: len(path)] == path:
            return True
        if path[: len(assigned_path)] == assigned_path:
            if assigned_path == ("control",) and isinstance(value, dict):
                value = [value]
            if isinstance(value, list):
                value = dict(enumerate(value))
            items = value.items() if isinstance(value, dict) else ()
            children = {(*assigned_path, str(key).lower()): item for key, item in items}
            if _has_overlap(children, path):
                return True
    return False


def _is_discarded(
    assignment: str, set_values: dict[KeyPath, Any], varied_values: dict[KeyPath, Any]
) -> bool:
    """Return whether a varied table has replaced the table in which ``--set`` has set a key.

    Args:
        assignment: The argument of ``--set``, for error messages.
        set_values: The values that it assigns, by key path.
        varied_values: The values that ``--vary`` assigns for this cell, by key path.

    Raises:
        InputError: If ``--vary`` replaces a table that ``assignment`` sets.
    """
    for path, value in set_values.items():
        if path in varied_values and isinstance(value, dict):
            raise InputError(
                f"--vary replaces the table of --set {assignment}: give each of its keys a --set"
            )
    return any(
        len(varied_path) < len(path) and path[: len(varied_path)] == varied_path
        for path in set_values
        for varied_path in varied_values
    )


def _check_files(path: Path, spec: ProblemFile) -> None:
    for name in (spec.mesh.file, spec.mesh.facet_file, spec.objective.points):
        if name and not os.path.exists(file := resolve_path(path, name)):
            raise InputError(f"{file} does not exist")
