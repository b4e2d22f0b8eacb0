"""The names and units of a sensor table's columns, and detection of the time column."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dd_ocp._base.errors import InputError
from dd_ocp._formulation.units import (
    LENGTH,
    TEMPERATURE,
    TIME,
    Unit,
    convert_numbers,
    parse_unit,
    select_problem_unit,
)

TIME_NAMES = "t", "time", "elapsed", "elapsed_time"
_DIMENSIONS = dict.fromkeys("xyz", LENGTH) | dict.fromkeys(TIME_NAMES, TIME)
_BRACKETED_UNIT = re.compile(r"([^(\[]*)(.*)", re.DOTALL)
_WORD_WITH_UNIT = re.compile(r"[^\0(\[]+(?:\0?(?:\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)))?")
_SUFFIXED_UNIT = re.compile(
    r"([xyzt]|time|elapsed(?:[_ ]time)?|(?:value|sigma)(?:[_ ][xyz])?)[\s_/,-]+(.+)", re.IGNORECASE
)
_TIME_LIKE_NAME = re.compile(
    r".*(time|zeit|elapsed|stamp).*|(\u03b4|d|delta_)t|t_?\d+|t_(s|[mun]s|sec|min|h)|tau"
    r"|(.*_)?(date|datum|clock|epoch"
    r"|step|frame|duration|temps|tiempo|sec|second|minute|hour|day|year)s?(_.*)?"
)
_DATE_OR_CLOCK = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?|\d+:\d\d.*")


class Column(NamedTuple):
    """A cell of the header.

    Attributes:
        name: In lower case, with underscores, and without a unit.
        label: The name as the table spells it.
        unit: The unit that the table states, if any.
    """

    name: str
    label: str
    unit: Unit | None


def parse_columns(cells: list[str], delimiter: str) -> list[Column]:
    """Return the columns that a row names. A unit may be in brackets, or a suffix as in x_mm."""
    if delimiter == " ":  # a comment sign or a unit would be a separate cell
        cells = _WORD_WITH_UNIT.findall("\0".join(cells))
        cells = [cell.replace("\0", " ") for cell in cells]
        if cells and not cells[0].strip("#% \ufeff"):
            del cells[0]
    columns = []
    for cell in cells:
        label, unit_text = _BRACKETED_UNIT.findall(cell)[0]
        label = label.strip("#% \n\ufeff")
        columns.append(Column(_normalize_name(label), label, parse_unit(unit_text)))
    names = {column.name for column in columns}
    return [_split_unit_suffix(column, names) for column in columns]


def _normalize_name(label: str) -> str:
    return re.sub(r"[\s-]+", "_", label.lower())


def _split_unit_suffix(column: Column, names: set[str]) -> Column:
    """Return ``time_s`` as ``time`` in seconds, unless the table has a column ``time`` too."""
    if column.unit or not (match := _SUFFIXED_UNIT.fullmatch(column.label)):
        return column
    name, unit = _normalize_name(match[1]), parse_unit(match[2])
    if name in names or match[1] == "T" or not (unit and unit.dimension):  # T_s: of a surface
        return column
    if _DIMENSIONS.get(name, unit.dimension) != unit.dimension:  # such as x_min
        return column
    return Column(name, match[1], unit)


def find_time_column(columns: list[Column], has_repeated_points: bool) -> int | None:
    """Return the index of the time column, if there is one.

    A capital ``T`` without a unit of time usually is a temperature. It is the time only if ``X`` is
    a capital too, points repeat, and no other column could distinguish their readings.
    """
    indices = [
        index
        for index, (name, label, unit) in enumerate(columns)
        if name in TIME_NAMES
        and not (name == "t" and unit and unit.dimension == TEMPERATURE)
        and (label != "T" or (unit and unit.dimension == TIME))
    ]
    if len(indices) > 1:
        first_label, second_label = (columns[index].label for index in indices[:2])
        raise InputError(
            f"has two columns of times, {first_label} and {second_label}: rename the one that is "
            "to be ignored"
        )
    if indices:
        return indices[0]
    other_columns = [
        c for c in columns if not re.fullmatch(r"[xyz]?|(value|sigma)(_[xyz])?", c.name)
    ]
    has_capitals = any(column.label == "X" for column in columns)
    if has_capitals and has_repeated_points and other_columns == [Column("t", "T", None)]:
        return columns.index(other_columns[0])
    return None


def is_time_like_column(column: Column, first_cell: str) -> bool:
    """Return whether the name, the unit or the first cell of an ignored column suggests times."""
    if column.unit and column.unit.dimension:
        return column.unit.dimension == TIME
    has_time_name = column.name == "t" or _TIME_LIKE_NAME.fullmatch(column.name)
    return bool(has_time_name or _DATE_OR_CLOCK.fullmatch(first_cell))


def convert_columns(
    columns: list[Column], numbers: list[list[float]], problem_units: Sequence[Unit]
) -> list[list[float]]:
    """Return the numbers of each column in the problem's units.

    Args:
        columns: Columns of one quantity: the coordinates, the time, or the values with their sigma.
        numbers: The numbers of each of these columns.
        problem_units: The units that the user has listed.
    """
    targets = {
        column: select_problem_unit(
            column.label, column.unit, problem_units, _DIMENSIONS.get(column.name, "")
        )
        for column in columns
        if column.unit
    }
    _check_consistent_units(columns, targets)
    return [
        convert_numbers(column_numbers, column.unit, targets[column], _is_sigma(column))
        if column.unit
        else column_numbers
        for column, column_numbers in zip(columns, numbers, strict=True)
    ]


def _is_sigma(column: Column) -> bool:
    return column.name.startswith("sigma")


def _check_consistent_units(columns: list[Column], targets: dict[Column, Unit]) -> None:
    """Raise InputError unless all columns have the same unit after their conversion."""
    unlabelled = [column for column in columns if not column.unit]
    reference = next(iter(targets), None)
    for column, target in targets.items():
        assert reference and reference.unit and column.unit
        if unlabelled and (column.unit != target or (_is_sigma(column) and target.symbol == "%")):
            raise InputError(
                f"the column {column.label} has the unit {column.unit.symbol!r}, and "
                f"{unlabelled[0].label} has none: state the unit of both"
            )
        # A standard deviation is a difference, so K and °C are the same unit for it.
        is_same_scale = target.dimension and target[1:3] == targets[reference][1:3]
        if target != targets[reference] and not (_is_sigma(column) and is_same_scale):
            raise InputError(
                f"the column {reference.label} has the unit {reference.unit.symbol!r}, and "
                f"{column.label} has {column.unit.symbol!r}: convert them to one unit"
            )
