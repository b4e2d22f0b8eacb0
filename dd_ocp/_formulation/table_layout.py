"""The header and data rows of a sensor table written by hand, by NumPy or by a spreadsheet."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from dd_ocp._base.errors import InputError
from dd_ocp._formulation.sensor_columns import Column, parse_columns
from dd_ocp._formulation.units import LENGTH, parse_unit

NUMBER_PATTERN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#\S{2,}[!?]|#[A-Z/.]{2,}|#{3,}")  # such as #DIV/0! or #N/A
_LENGTH_UNIT_LINE = re.compile(r"\W*length units?[\s:,;=]+([^\s,;]+)", re.I)  # as COMSOL writes it
_UNIT_ALONE = re.compile(r"[(\[].*[)\]]|-|(?!(?i:nan|inf|na|null|none)$)[^\W\d]{1,6}")
_SUMMARY = re.compile(
    r"(grand |sub)?totale?s?|sum|summe|somme|suma|gesamt|mean|average|mittelwert|moyenne", re.I
)
_COMMENT_SIGNS = "#", "%"  # of NumPy; of MATLAB and COMSOL
_DELIMITERS = ",", ";", "\t", "|", " "  # the last matches any run of whitespace
_REQUIRED_COLUMNS = "the columns x, (y, z,) value"
# Every rank holds all sensors, and reading takes about a kilobyte for each.
_MAX_ROWS = 10**7
# The number of rows searched for the header, far more than any title or preamble has.
_MAX_HEADER_ROW = 10_000

Record = tuple[int, list[str]]  # a row's number in the file, and its cells


class Header(NamedTuple):
    """The row that names the columns; row 0 for a table of bare numbers."""

    row: int
    fields: list[Column]
    delimiter: str
    is_commented: bool = False

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.fields]

    @property
    def axes(self) -> list[str]:
        return [axis for axis in "xyz" if axis in self.names]

    @property
    def value_names(self) -> list[str]:
        choices = [*(f"value_{axis}" for axis in self.axes), "value"]
        return [name for name in choices if name in self.names]

    @property
    def column_indices(self) -> list[int]:
        """The indices of the coordinate columns, followed by those of the value columns."""
        return [self.names.index(name) for name in self.axes + self.value_names]

    def is_reading(self, cells: list[str]) -> bool:
        """Return whether ``cells`` has numbers in all coordinate and value columns."""
        return all(
            k < len(cells) and NUMBER_PATTERN.fullmatch(cells[k]) for k in self.column_indices
        )

    def is_unit_row(self, cells: list[str]) -> bool:
        """Return whether ``cells`` is a row of units, as data loggers write under the header."""
        first_cell = next(
            (cells[k] for k in self.column_indices if k < len(cells) and cells[k]), ""
        )
        if cells[0].startswith(_COMMENT_SIGNS):  # most comments are not units
            cells = _strip_comment_sign(cells, self.delimiter)
            unit = (
                parse_unit(cells[self.column_indices[0]])
                if len(cells) == len(self.fields)
                else None
            )
            return bool(unit and unit.dimension == LENGTH)
        unit = parse_unit(first_cell)
        is_unit = _UNIT_ALONE.fullmatch(first_cell) or (unit and unit.dimension)
        return bool(is_unit) and not any(
            NUMBER_PATTERN.fullmatch(cell) for cell in cells if cell != "1"
        )


def parse_layout(text: str) -> tuple[Header, list[Record], str]:
    """Return the header with its units, the data rows, and the data rows' delimiter."""
    if text.count("\n") > _MAX_ROWS:
        raise InputError(f"has more than {_MAX_ROWS:,} rows: use fewer sensors")
    lines = text.replace("\u2212", "-").split("\n")
    header = _find_header(lines)
    value_names = header.value_names
    if not value_names or ("value" in value_names and len(value_names) > 1):
        names = ", ".join(header.names)[:200]
        raise InputError(f"needs either a column value or the columns value_x, ...; it has {names}")

    delimiter = _detect_delimiter(lines, header)
    records, original_header = list(_iter_records(lines, delimiter, header.row)), header
    if records and header.is_unit_row(records[0][1]):
        header = _apply_unit_row(header, records.pop(0))
    records = _filter_data_rows(records, original_header, delimiter)
    if not records:
        raise InputError(f"has no readings under its header (row {header.row})")
    _check_widths(records, header, delimiter)
    _check_summaries(records)
    return _apply_preamble(header, lines), records, delimiter


def _strip_comment_sign(cells: list[str], delimiter: str) -> list[str]:
    first_cell = cells[0].lstrip("#% ")
    return cells[1:] if delimiter == " " and not first_cell else [first_cell, *cells[1:]]


def _apply_unit_row(header: Header, record: Record) -> Header:
    """Return the header with the units of the row under it."""
    number, cells = record
    if cells[0].startswith(_COMMENT_SIGNS):
        cells = _strip_comment_sign(cells, header.delimiter)
    if header.delimiter == " " and len(cells) != len(header.fields):
        raise InputError(
            f"row {number} has {len(cells)} units for {len(header.fields)} columns: write one word "
            "for each, and - for a column without a unit"
        )
    fields = list(header.fields)
    for index, (column, unit) in enumerate(
        zip(header.fields, map(parse_unit, cells), strict=False)
    ):
        if unit and column.unit and unit != column.unit:
            raise InputError(
                f"the column {column.label} has the unit {column.unit.symbol!r} in row "
                f"{header.row} and {unit.symbol!r} in row {number}: delete one"
            )
        fields[index] = column._replace(unit=unit or column.unit)
    return header._replace(fields=fields)


def _apply_preamble(header: Header, lines: list[str]) -> Header:
    """Return the header with the unit of a line such as ``% Length unit: mm`` on its axes."""
    match = next(filter(None, map(_LENGTH_UNIT_LINE.match, lines[: header.row])), None)
    if not match:
        return header
    unit = parse_unit(match[1])
    fields = [
        c._replace(unit=c.unit or unit) if c.name in header.axes else c for c in header.fields
    ]
    return header._replace(fields=fields)


def _iter_records(lines: list[str], delimiter: str, start: int = 0) -> Iterator[Record]:
    """Yield the nonempty rows after the first ``start`` lines."""
    source = islice(lines, start, None)
    if delimiter == " ":
        source = (" ".join(line.split()) for line in source)  # type: ignore[assignment]
    reader = csv.reader(
        (line + "\n" for line in source), delimiter=delimiter, skipinitialspace=True
    )
    first_line = start + 1
    try:
        for cells in reader:
            last_line = start + reader.line_num
            if last_line > first_line and any(
                _contains_data_row(cell, delimiter) for cell in cells
            ):
                raise csv.Error
            if any(cells := [cell.strip() for cell in cells]):
                yield last_line, cells
            first_line = last_line + 1
    except csv.Error:
        raise InputError(
            f"row {first_line} has a quote that is not closed, or a very long cell: fix that row"
        ) from None


def _contains_data_row(cell: str, delimiter: str) -> bool:
    """Return whether a quoted multiline ``cell`` contains a line that looks like a data row."""
    return any(
        sum(bool(NUMBER_PATTERN.fullmatch(part.strip('" '))) for part in line.split(delimiter)) > 1
        for line in cell.split("\n")[1:]
    )


def _iter_leading_records(lines: list[str], delimiter: str, start: int = 0) -> Iterator[Record]:
    """Yield the first rows, up to any parse error, since ``delimiter`` may be the wrong one."""
    with suppress(InputError):
        yield from islice(_iter_records(lines, delimiter, start), _MAX_HEADER_ROW)


def _find_header(lines: list[str]) -> Header:
    """Return the best-scoring row above the data that has a cell ``x``, or a default header."""
    candidates: list[Header] = []
    first_data_row = len(lines) + 1  # the first reading
    for delimiter in _DELIMITERS:
        best = None
        for number, cells in _iter_leading_records(lines, delimiter):
            if number >= first_data_row or (best and best.is_reading(cells)):
                first_data_row = min(first_data_row, number)
                break
            header = Header(
                number,
                parse_columns(cells, delimiter),
                delimiter,
                cells[0].startswith(_COMMENT_SIGNS),
            )
            if "x" in header.names and not (best and best.names == header.names):
                candidates.append(header)
                best = candidates[-1] if candidates[-1].value_names else best
    if candidates := [header for header in candidates if header.row < first_data_row]:
        return max(candidates, key=_score_header)
    first_rows = {d: next(_iter_leading_records(lines, d), (0, []))[1] for d in _DELIMITERS}
    if not any(first_rows.values()) and not any(line.strip(' \t,;|"') for line in lines):
        raise InputError(f"is empty: it needs {_REQUIRED_COLUMNS}")
    delimiter = max(first_rows, key=lambda d: _count_numeric_columns(first_rows[d]))
    width = _count_numeric_columns(first_rows[delimiter])
    if width in (2, 3):  # four columns are ambiguous: 3D points, or a vector in 2D
        return Header(0, parse_columns([*"xy"[: width - 1], "value"], delimiter), delimiter)
    raise InputError(f"has no row that names {_REQUIRED_COLUMNS}")


def _score_header(header: Header) -> tuple[int, bool, int]:
    """Return a sort key that is largest for the most likely header.

    A title or a comment may contain x and y too, but a title is higher up, and a comment is longer.
    """
    tie_breaker = -len(header.names) if header.is_commented else header.row
    return len(header.column_indices), not header.is_commented, tie_breaker


def _count_numeric_columns(cells: list[str]) -> int:
    """Return the number of nonempty ``cells`` if all are numbers, else 0."""
    nonempty_cells = [cell for cell in cells if cell]
    return (
        len(nonempty_cells) if all(NUMBER_PATTERN.fullmatch(cell) for cell in nonempty_cells) else 0
    )


def _detect_delimiter(lines: list[str], header: Header) -> str:
    """Return the data rows' delimiter, which differs from the header's in some NumPy output.

    ``numpy.savetxt`` writes its header verbatim.
    """
    for delimiter in _DELIMITERS if header.delimiter == " " else (header.delimiter, *_DELIMITERS):
        rows = (cells for _, cells in _iter_leading_records(lines, delimiter, header.row))
        cells = next((cells for cells in rows if not cells[0].startswith(_COMMENT_SIGNS)), [])
        is_consistent = delimiter == header.delimiter or len(cells) == len(header.names)
        if is_consistent and header.is_reading(cells):
            return delimiter
    return header.delimiter


def _filter_data_rows(records: list[Record], header: Header, delimiter: str) -> list[Record]:
    """Return the ``records`` that are neither comments nor a repeated header.

    In a first column of labels, ``#2`` is a probe's name, unless the other labels are bare numbers.
    """
    labels = [cells[0] for _, cells in records if not cells[0].startswith(_COMMENT_SIGNS)]
    has_numeric_labels = bool(labels) and all(label.isdecimal() for label in labels)
    readings = []
    for number, cells in records:
        first_cell = cells[0]
        if _is_repeated_header(number, cells, header, delimiter):
            continue
        if first_cell.startswith(_COMMENT_SIGNS) and not (
            _SPREADSHEET_ERROR.fullmatch(first_cell) and any(cells[1:])
        ):
            if not (first_cell[1:2].strip() and header.is_reading(cells)):
                continue
            if has_numeric_labels or not re.fullmatch(r"#\d+", first_cell):
                raise InputError(
                    f"row {number} starts with {first_cell[:30]!r}, and may be a comment or a "
                    f"reading: delete the {first_cell[0]} to use the row, or put a space after it "
                    "to skip the row"
                )
        readings.append((number, cells))
    return readings


def _is_repeated_header(number: int, cells: list[str], header: Header, delimiter: str) -> bool:
    """Return whether a row repeats the header.

    Args:
        number: The row number of ``cells``, for messages.

    Raises:
        InputError: If the row repeats the header's names in another order or with other units.
    """
    if NUMBER_PATTERN.fullmatch(cells[-1]) or not any("x" in cell.lower() for cell in cells):
        return False
    repeated = header._replace(fields=parse_columns(cells, delimiter))
    if sorted(repeated.names) != sorted(header.names):
        return False
    if repeated.names != header.names:
        raise InputError(f"row {number} names the columns in another order: use one order")
    if any(
        new.unit not in (None, old.unit)
        for new, old in zip(repeated.fields, header.fields, strict=True)
    ):
        raise InputError(
            f"row {number} names other units than row {header.row}: use one unit for each column"
        )
    return True


def _check_widths(records: list[Record], header: Header, delimiter: str) -> None:
    """Raise InputError for rows whose cells may be misaligned with the header."""
    width = len(header.names)
    for number, cells in records:
        extra_cells = cells[width:]
        if (any(extra_cells) and not extra_cells[0].startswith("#")) or (
            delimiter == "," and extra_cells and not header.names[-1]
        ):
            remedy = "put decimal commas in quotes, or separate the cells with semicolons"
            if delimiter != ",":
                remedy = "name every column, and put text with spaces in quotes"
            raise InputError(f"row {number} has more cells than the header: {remedy}")
    has_leading_columns = max(header.column_indices) < len(header.column_indices)
    if (
        delimiter == " "
        and not has_leading_columns
        and all(len(cells) < width for _, cells in records)
    ):
        raise InputError(
            f"row {header.row} has more names than the readings have cells: write each name as "
            "one word, or separate the cells with commas"
        )


def _check_summaries(records: list[Record]) -> None:
    """Raise InputError for a spreadsheet's row of sums or means, which would parse as a sensor."""
    summary_rows = [
        (n, cells[0]) for n, cells in records if _SUMMARY.fullmatch(cells[0].rstrip(":"))
    ]
    if 0 < len(summary_rows) < len(records):
        number, label = summary_rows[0]
        raise InputError(
            f"row {number} is called {label!r}, and seems to sum up the others: delete it or, if "
            "it is a sensor, rename it"
        )
