"""Schedules as CSV: a column for the time, and one for each scalar parameter."""

import csv
import io
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dd_ocp._app.output.output_directory import KNOTS_CSV, SCHEDULES_CSV
from dd_ocp._assembly.series import Series
from dd_ocp._base.errors import InputError, add_error_context, format_suggestion, format_value
from dd_ocp._base.files import PathLike, as_path, read_text
from dd_ocp._base.names import escape_formula
from dd_ocp._base.parallel import Array, run_on_root
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._formulation.scalar_parameters import is_real_space
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._optimize.result import Result
from dd_ocp._optimize.result_tables import iter_control_schedules, list_component_labels

_TIME_COLUMN = "time"
_TIME_RTOL = 1e-9  # a spreadsheet may save 10 significant digits


def format_schedule_files(result: Result) -> dict[str, bytes]:
    """Return the content of ``schedules.csv`` and ``knots.csv`` by name, if they have columns."""
    schedules = list(iter_control_schedules(result.controls))
    tables: dict[str, dict[str, Mapping[float, float]]] = {
        SCHEDULES_CSV: {s.label: dict(zip(result.times, s.values, strict=True)) for s in schedules},
        KNOTS_CSV: {s.label: s.knots for s in schedules if s.knots},
    }
    return {name: _format_table(columns) for name, columns in tables.items() if columns}


def _format_table(columns: Mapping[str, Mapping[float, float]]) -> bytes:
    """Return a row for each time in any of ``columns``, whose other cells are empty."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([_TIME_COLUMN, *map(escape_formula, columns)])
    for time in sorted(set().union(*columns.values())):
        writer.writerow([time, *(column.get(time) for column in columns.values())])
    return text.getvalue().encode(errors="replace")


def read_schedules(file: PathLike, problem: ControlProblem) -> Series | list[Series | None] | None:
    """Read schedules from a CSV file, as the argument ``control`` of ``forward``. Collective.

    Args:
        file: A table like the ``schedules.csv`` of :func:`save`: a first column ``time``, and
            columns with the labels of ``Result.schedules``. Its times need not be the problem's.
            Rows at exactly a control's knots, as in ``knots.csv``, are its values at those knots.
        problem: The problem whose controls the columns name.

    Returns:
        A series, or for several controls a list, with ``None`` for each that has no column.

    Raises:
        InputError: If the file is no such table, a column names no schedule of ``problem``, or a
            control lacks the column of one of its components.
    """
    if not isinstance(problem, ControlProblem):
        raise InputError(f"a ControlProblem is needed, not {type(problem).__name__}")
    path, spec = as_path("file", file), problem.spec()
    labels = {
        k: list_component_labels(name, math.prod(control.ufl_shape))
        for k, (name, control) in enumerate(zip(spec.control_names, spec.controls, strict=True))
        if spec.time
        and is_real_space(control.function_space)
        and k not in spec.stages.shared_controls
    }
    headers = {k: [*map(escape_formula, names)] for k, names in labels.items()}
    valid_headers = [header for names in headers.values() for header in names]
    series: list[Series | None] = [None] * len(spec.controls)
    with add_error_context(path):
        times, columns = run_on_root(spec.mesh.comm, lambda: _parse_table(path))
        for header in columns:
            if header not in valid_headers:
                raise InputError(
                    f"the column {format_value(header)} is no schedule of the problem"
                    f"{format_suggestion(header, valid_headers)}. "
                    f"Its schedules are {format_value(valid_headers)}"
                )
        for k, names in headers.items():
            if missing := [name for name in names if name not in columns]:
                if missing == names:
                    continue
                raise InputError(f"has no column {missing[0]!r}: give all components of a control")
            table = np.column_stack([columns[name] for name in names])
            series[k] = _create_series(spec, k, times, table)
    return series if series[1:] else series[0]


def _create_series(spec: ProblemSpec, control_index: int, times: Array, table: Array) -> Series:
    """Return a control's series for its columns ``table``, which has NaN for an empty cell.

    A series is sampled at the end of each step, and knots where the control acts. So values at the
    knots are interpolated to the steps here.

    Raises:
        InputError: If a cell is empty, and the complete rows are not at the control's knots.
    """
    assert spec.time
    control, step_ends = spec.controls[control_index], spec.time.times[1:]
    grid = next((grid for grid in spec.control_grids if grid.control == control_index), None)
    is_empty = np.isnan(table)
    has_values = ~is_empty.all(axis=1)
    if (
        grid
        and grid.interpolation is not None
        and _are_times_equal(times[has_values], grid.times)
        and not _are_times_equal(times, step_ends)
        and not is_empty[has_values].any()
    ):
        times, table = step_ends, grid.interpolation @ table[has_values]
    elif is_empty.any():
        raise InputError(
            f"has an empty cell for {spec.control_names[control_index]!r} at the time "
            f"{times[is_empty.any(axis=1)][0]:g}: give a number in each row, or in exactly the "
            "rows of the control's knots"
        )
    # A rank without cells has no copy of the parameters.
    return Series(control.function_space, times, table[:, : len(control.x.array)])


def _are_times_equal(left: Array, right: Array) -> bool:
    return len(left) == len(right) and np.allclose(left, right, rtol=_TIME_RTOL, atol=0)


def _parse_table(path: Path) -> tuple[Array, dict[str, Array]]:
    """Return the first column of the file ``path``, and the others by their escaped headers.

    An empty cell of those is NaN.
    """
    try:
        numbered_rows = enumerate(csv.reader(io.StringIO(read_text(path))), 1)
        rows = {row_number: row for row_number, row in numbered_rows if "".join(row).strip()}
    except csv.Error as error:
        raise InputError(f"is no CSV file: {error}") from None
    time_header, *headers = map(escape_formula, rows.pop(min(rows)) if rows else [""])
    if time_header.lower() not in (_TIME_COLUMN, "t") or not headers or not rows:
        raise InputError(
            f"needs a header such as {_TIME_COLUMN},power and rows of numbers, separated by commas"
        )
    if len(set(headers)) < len(headers):
        raise InputError(f"has two columns named {format_value(max(headers, key=headers.count))}")
    table = np.empty((len(rows), 1 + len(headers)))
    for index, (row_number, row) in enumerate(rows.items()):
        try:
            numbers = [
                float(row[0]),
                *(float(cell) if cell.strip() else math.nan for cell in row[1:]),
            ]
        except ValueError:
            numbers = []
        finite_count, empty_count = np.isfinite(numbers).sum(), sum(not c.strip() for c in row)
        if not len(numbers) == finite_count + empty_count == table.shape[1]:
            raise InputError(
                f"row {row_number} must have {table.shape[1]} finite numbers, "
                f"not {format_value(','.join(row))}"
            )
        table[index] = numbers
        if index and numbers[0] <= table[index - 1, 0]:
            raise InputError(f"the times must increase, but row {row_number} has {numbers[0]:g}")
    return table[:, 0].copy(), dict(zip(headers, table.T[1:], strict=True))
