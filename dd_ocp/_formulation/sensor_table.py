"""The readings of a sensor table: its cells as numbers, in the problem's units."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dd_ocp._base.errors import InputError
from dd_ocp._base.files import read_text
from dd_ocp._formulation.sensor_columns import (
    TIME_NAMES,
    Column,
    convert_columns,
    find_time_column,
    is_time_like_column,
)
from dd_ocp._formulation.table_layout import NUMBER_PATTERN, Header, Record, parse_layout
from dd_ocp._formulation.units import Unit, parse_unit

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SIGMA = "sigma"
_LIKE_SIGMA = re.compile(
    r"(value_)?(st(an)?d(ard)?\.?(_?(dev(iation)?|err(or)?))?|sd|noise|uncertainty|variance|\u03c3"
    r"|sigmas?)(_(value|std|level|\w\w?))?|sigma_\w+"
)
_SIGMA_REMEDY = "If that column holds no standard deviations, rename it"
_TIME_REMEDY = (
    "Give each time as a number, counted from the problem's start. If that column holds no times, "
    "rename it"
)
_MAX_BYTES = 2 * 10**9


class SensorTable(NamedTuple):
    """The readings of a table, in the problem's units.

    Attributes:
        points: The coordinates of each reading.
        values: The components of each reading.
        rows: The 1-based row of each reading in the file.
        times: The time of each reading, if the table has a time column.
        sigma: The standard deviations of each reading, if the table has any.
        time_like_columns: The names of the ignored columns that may contain times.
    """

    points: list[list[float]]
    values: list[list[float]]
    rows: list[int]
    times: list[float] | None
    sigma: list[list[float]] | None
    time_like_columns: list[str]


def read_table(path: Path, read_sigma: bool = True, units: Sequence[Unit] = ()) -> SensorTable:
    """Read a sensor table from a file.

    Args:
        path: The file.
        read_sigma: Whether to read the columns of standard deviations.
        units: The problem's units, to which the columns are converted.
    """
    with suppress(OSError):  # read_text reports the error
        if path.is_file() and path.stat().st_size > _MAX_BYTES:
            raise InputError(f"is larger than {_MAX_BYTES / 1e9:g} GB: use fewer sensors")
    return parse_table(read_text(path), read_sigma, units)


def parse_table(text: str, read_sigma: bool = True, units: Sequence[Unit] = ()) -> SensorTable:
    """Parse ``text`` as :func:`read_table` parses a file. Unrecognised columns are ignored."""
    header, records, delimiter = parse_layout(text)
    return _read_columns(records, header, delimiter, read_sigma, units)


def _read_columns(
    records: list[Record], header: Header, delimiter: str, read_sigma: bool, units: Sequence[Unit]
) -> SensorTable:
    """Return the table of the recognised columns, converted to the problem's ``units``."""
    sigma_names = _find_sigma_columns(header) if read_sigma else []
    names = header.names
    if duplicates := [
        n for n in header.axes + header.value_names + sigma_names if names.count(n) > 1
    ]:
        raise InputError(f"has two columns named {duplicates[0]}")
    axes, values, sigma = (
        [*map(names.index, n)] for n in (header.axes, header.value_names, sigma_names)
    )
    points = {tuple(_get_cell(cells, k) for k in axes) for _, cells in records}
    time_index = find_time_column(header.fields, len(points) < len(records))
    time_indices = [] if time_index is None else [time_index]
    fields = _apply_unit_column(header, records)
    numbers = _parse_numbers(records, fields, axes + values + time_indices + sigma, delimiter)
    for indices in (axes, time_indices, values + sigma):
        columns = [fields[k] for k in indices]
        converted = convert_columns(columns, [numbers[k] for k in indices], units)
        numbers.update(zip(indices, converted, strict=True))
    _check_ranges(records, numbers, sigma)

    def get_rows(indices: list[int]) -> list[list[float]]:
        return [[*row] for row in zip(*(numbers[k] for k in indices), strict=True)]

    return SensorTable(
        points=get_rows(axes),
        values=get_rows(values),
        rows=[row_number for row_number, _ in records],
        times=numbers[time_indices[0]] if time_indices else None,
        sigma=get_rows(sigma) if sigma else None,
        time_like_columns=[
            column.label or f"number {k + 1}"
            for k, column in enumerate(fields)
            if k not in numbers
            and not (time_indices and column.label == "T")
            and is_time_like_column(column, _get_cell(records[0][1], k))
        ],
    )


def _get_cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _apply_unit_column(header: Header, records: list[Record]) -> list[Column]:
    """Return the columns, with the values' unit taken from a column named ``unit``."""
    index = next((k for k, name in enumerate(header.names) if name in ("unit", "units")), None)
    if index is None:
        return header.fields
    texts = {_get_cell(cells, index) for _, cells in records}
    if any(NUMBER_PATTERN.fullmatch(text) for text in texts):  # device identifiers
        return header.fields
    units = {
        *map(parse_unit, texts),
        *(c.unit for c in header.fields if c.name in header.value_names),
    }
    if len(symbols := sorted(unit.symbol for unit in units if unit)) > 1:
        raise InputError(
            f"the values have the units {symbols[0]!r} and {symbols[1]!r}: convert them to one. If "
            f"the column {header.fields[index].label} holds no units, rename it"
        )
    unit = next(filter(None, units), None)
    return [c._replace(unit=unit) if c.name in header.value_names else c for c in header.fields]


def _find_sigma_columns(header: Header) -> list[str]:
    """Return ``sigma``, or a vector's ``sigma_x`` and so on, if the table has them."""
    component_names = [name.replace("value", _SIGMA) for name in header.value_names]
    for names in (component_names, [_SIGMA]):
        if set(names) <= set(header.names):
            return names
    for column in header.fields:
        if _LIKE_SIGMA.fullmatch(column.name):
            raise InputError(
                f"the column {column.label} may describe the noise, and would be ignored. Give the "
                f"standard deviations as {', '.join(component_names)}. To ignore the column, "
                "rename it, or set objective.sigma (in Python, the argument sigma)"
            )
    return []


def _parse_numbers(
    records: list[Record], fields: list[Column], indices: list[int], delimiter: str
) -> dict[int, list[float]]:
    """Return the numbers in each of the columns ``indices``, by column index."""
    rows = {row_number: [_get_cell(cells, k) for k in indices] for row_number, cells in records}
    _check_decimal_mark(rows, [fields[k].name for k in indices], delimiter)
    return {
        index: [float(cell.replace(",", ".")) for cell in cells]
        for index, cells in zip(indices, zip(*rows.values(), strict=True), strict=True)
    }


def _check_ranges(
    records: list[Record], numbers: dict[int, list[float]], sigma_indices: list[int]
) -> None:
    for index, column in numbers.items():
        for (row, _), number in zip(records, column, strict=True):
            if index in sigma_indices and not 1e-100 < number < 1e100:
                raise InputError(f"row {row}: sigma must be from 1e-100 to 1e100. {_SIGMA_REMEDY}")
            if not math.isfinite(number):
                raise InputError(f"row {row} has a number that is too large")


def _check_decimal_mark(rows: dict[int, list[str]], names: list[str], delimiter: str) -> None:
    """Raise InputError for a non-numeric cell, or a mark that may be a thousands separator."""
    cells_by_mark: dict[str, list[tuple[int, str]]] = {".": [], ",": []}
    for row_number, cells in rows.items():
        for name, cell in zip(names, cells, strict=True):
            if not NUMBER_PATTERN.fullmatch(cell):
                defect = f"is {cell[:30]!r}, not a plain number" if cell else "is empty"
                remedy = ""
                if name.startswith(_SIGMA):
                    remedy = f". {_SIGMA_REMEDY}"
                elif name in TIME_NAMES:
                    remedy = f". {_TIME_REMEDY}"
                raise InputError(f"row {row_number}: {name} {defect}{remedy}")
            for mark in cells_by_mark.keys() & set(cell):
                cells_by_mark[mark].append((row_number, cell))
    if all(cells_by_mark.values()):
        (point_row, point), (comma_row, comma) = cells_by_mark["."][0], cells_by_mark[","][0]
        raise InputError(
            f"row {point_row} has {point} and row {comma_row} has {comma}: use one decimal mark, "
            "and none for thousands"
        )
    for mark, occurrences in cells_by_mark.items():
        is_ambiguous = mark == "," or delimiter == ";"
        if (
            occurrences
            and is_ambiguous
            and all(_THOUSANDS.fullmatch(cell) for _, cell in occurrences)
        ):
            row_number, cell = occurrences[0]
            raise InputError(
                f"row {row_number}: {cell} may be a decimal or thousands: "
                f"write {cell}0 or {cell.replace(mark, '')}"
            )
