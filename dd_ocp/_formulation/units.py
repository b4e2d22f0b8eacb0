"""The units that a sensor table states, and their conversion to those of the problem.

A problem has no unit system. Unless the user lists its units, a table may state only SI units
without a prefix, which are not converted.
"""

import re
import unicodedata
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from dd_ocp._base.errors import InputError, format_value

LENGTH, TIME, TEMPERATURE = "length", "time", "temperature"
_PARAMETER = "objective.units (in Python, the argument units of from_csv)"


class Unit(NamedTuple):
    """A unit, in which the number ``n`` is ``scale * n + offset`` in the SI base unit.

    A unit that is not in the table of known units has the dimension ``""``.
    """

    symbol: str
    dimension: str = ""
    scale: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)


_METRES = "(meter|metre)s?"
# Each with a pattern for its other spellings, in lower case and without spaces.
_KNOWN_UNITS = {
    Unit("m", LENGTH): _METRES,
    Unit("km", LENGTH, Fraction(1000)): f"kilo{_METRES}",
    Unit("cm", LENGTH, Fraction("1e-2")): f"centi{_METRES}",
    Unit("mm", LENGTH, Fraction("1e-3")): f"milli{_METRES}",
    Unit("um", LENGTH, Fraction("1e-6")): f"\u03bcm|microns?|micro{_METRES}",
    Unit("nm", LENGTH, Fraction("1e-9")): f"nano{_METRES}",
    Unit("in", LENGTH, Fraction("0.0254")): "inch(es)?",
    Unit("ft", LENGTH, Fraction("0.3048")): "foot|feet",
    Unit("s", TIME): "secs?|seconds?",
    Unit("ms", TIME, Fraction("1e-3")): "msecs?|milliseconds?",
    Unit("us", TIME, Fraction("1e-6")): "\u03bcs|microseconds?",
    Unit("ns", TIME, Fraction("1e-9")): "nanoseconds?",
    Unit("min", TIME, Fraction(60)): "mins|minutes?",
    Unit("h", TIME, Fraction(3600)): "hrs?|hours?",
    Unit("d", TIME, Fraction(86400)): "days?",
    Unit("K", TEMPERATURE): "kelvin",
    Unit("mK", TEMPERATURE, Fraction("1e-3")): "millikelvin",
    Unit("°C", TEMPERATURE, Fraction(1), Fraction("273.15")): "(°|o|deg(rees?)?\\.?)?c(elsius)?",
    Unit("°F", TEMPERATURE, Fraction(5, 9), Fraction(45967, 180)): "(°|o|deg)?f(ahrenheit)?",
}
_MECHANICAL_SYMBOLS = {"n", "pa", "j", "w", "v", "t"}  # derived from the metre or the second
_SI_SYMBOLS = {"m", "s", "kg", "k", "°c", "a", "mol", "hz", "rad"} | _MECHANICAL_SYMBOLS
_CASE_SENSITIVE = re.compile("[mnu\u03bc][MS]|Nm")  # molar, siemens, torque: no lengths or times
_DIMENSIONLESS = re.compile(r"|-+|1|a\.?u\.?", re.IGNORECASE)


def parse_unit(text: str) -> Unit | None:
    """Return the unit that a text names, or ``None`` if it is empty or means "no unit"."""
    symbol = re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", text)).strip("()[] ")
    symbol = symbol.removeprefix("in ")
    if _DIMENSIONLESS.fullmatch(symbol):
        return None
    spelling = symbol.lower().replace(" ", "")
    if _CASE_SENSITIVE.fullmatch(symbol):
        return Unit(symbol)
    for unit, pattern in _KNOWN_UNITS.items():
        if spelling == unit.symbol.lower() or re.fullmatch(pattern, spelling):
            return unit
    return Unit(symbol)


def parse_problem_units(units: object) -> list[Unit]:
    """Return the units of the argument ``units``: a text, or a sequence of texts."""
    texts = [units] if isinstance(units, str) else units
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(
            f"units must be a list of texts, such as ['mm', 'min'], not {format_value(units)}"
        )
    problem_units = [*dict.fromkeys(filter(None, map(parse_unit, texts)))]
    for dimension in (LENGTH, TIME, TEMPERATURE):
        symbols = [unit.symbol for unit in problem_units if unit.dimension == dimension]
        if len(symbols) > 1:
            raise InputError(
                f"units lists {' and '.join(symbols)}: list only the problem's unit of {dimension}"
            )
    return problem_units


def select_problem_unit(
    column: str, unit: Unit, problem_units: Sequence[Unit], dimension: str = ""
) -> Unit:
    """Return the problem's unit for a column that states ``unit``.

    Args:
        column: The column's name, for messages.
        unit: The unit that the table states.
        problem_units: The units that the user has listed.
        dimension: The dimension that the column must have, if any.

    Raises:
        InputError: If ``problem_units`` do not determine the unit, and it is no plain SI unit.
    """
    is_listed = unit in problem_units
    if dimension and unit.dimension != dimension and (unit.dimension or not is_listed):
        raise InputError(
            f"the column {column} has the unit {unit.symbol!r}, which is no known unit of "
            f"{dimension}. Convert the column to the problem's unit, and delete the unit's name"
        )
    if is_listed:
        return unit
    for problem_unit in problem_units:
        if unit.dimension and problem_unit.dimension == unit.dimension:
            return problem_unit
    if _is_consistent_si(unit, problem_units):
        return unit
    remedy = "convert the column to the problem's unit, and delete the unit's name"
    if unit.dimension:
        remedy = f"list its unit of {unit.dimension} there, and the column is converted"
    raise InputError(
        f"the column {column} has the unit {unit.symbol!r}, and the problem's unit is unknown. If "
        f"the problem uses it too, list {unit.symbol!r} in {_PARAMETER}. Otherwise {remedy}"
    )


def _is_consistent_si(unit: Unit, problem_units: Sequence[Unit]) -> bool:
    """Return whether a unit is a product of SI units that ``problem_units`` do not replace."""
    symbols = set(re.findall(r"[^\s/*.·^()\d\u2212-]+", unit.symbol.lower()))
    has_factor = re.search(r"(^|[\s*/(])(?!1/)\d", unit.symbol)  # as in "1e-3 m"
    replaced = {u.dimension for u in problem_units if u.scale != 1}
    allowed = _SI_SYMBOLS
    if LENGTH in replaced:
        allowed = allowed - _MECHANICAL_SYMBOLS - {"m"}
    if TIME in replaced:
        allowed = allowed - _MECHANICAL_SYMBOLS - {"s", "hz"}
    return symbols <= allowed and not has_factor


def convert_numbers(
    numbers: list[float], source: Unit, target: Unit, is_difference: bool = False
) -> list[float]:
    """Convert ``numbers`` from the unit ``source`` to the unit ``target`` of the same dimension.

    Args:
        is_difference: Whether the numbers are differences, to which the units' offsets do not
            apply.
    """
    if source == target:
        return numbers
    ratio = source.scale / target.scale
    offset = 0.0 if is_difference else float((source.offset - target.offset) / target.scale)
    return [number * ratio.numerator / ratio.denominator + offset for number in numbers]
