"""Cells for a paper's qualitative claims: each reduces measurements to one criterion."""

import math
from collections.abc import Mapping

from dd_ocp._app.reproduce.cells import ComparisonBasis, ComparisonCell

MeasurementSeries = Mapping[str, float]

# The largest max/min ratio of a series that counts as constant. With exact blocks, alpha and h
# alone change a condition number by up to sqrt(2). Growth like 1/H or 1/h has a ratio of 2 at each
# step.
MAX_CONSTANT_RATIO = 1.5


def create_claim_cell(
    title: str,
    row: str,
    statistic: str,
    series: MeasurementSeries,
    measured: float,
    ideal: float,
    limits: tuple[float, float],
) -> ComparisonCell:
    """Return a cell that fails outside ``limits``, or if any measurement is not finite.

    Args:
        title: A label, a colon, and the claim with its criterion.
        row: The row label.
        statistic: The name of ``measured``.
        series: The measurements to show next to it.
        measured: The value to judge.
        ideal: Its value if the claim held exactly.
        limits: The lowest and highest values that pass.
    """
    measured = float(measured) if all(map(math.isfinite, series.values())) else math.nan
    return ComparisonCell(
        title, row, statistic, ideal, measured, *limits, basis=ComparisonBasis.CLAIM, series=series
    )


def create_constancy_cell(title: str, row: str, series: MeasurementSeries) -> ComparisonCell:
    """Return the cell for the claim that ``series`` is independent of its parameter."""
    ratio = max(series.values()) / min(series.values())
    title = f"{title}; largest/smallest is at most {MAX_CONSTANT_RATIO}"
    return create_claim_cell(
        title, row, "largest/smallest", series, ratio, 1, (1, MAX_CONSTANT_RATIO)
    )


def create_growth_cell(
    title: str, row: str, series: MeasurementSeries, limits: tuple[float, float]
) -> ComparisonCell:
    """Return the cell for the claim that ``series`` grows like a power of its parameter.

    The parameter doubles at each step. The exponent, which must be within ``limits``, is that of
    the last step, where constant terms matter least. Its ideal value is 1.
    """
    *_, previous, last = series.values()
    exponent = math.log2(last / previous) if math.isfinite(previous) else math.nan
    return create_claim_cell(title, row, "exponent", series, exponent, 1, limits)
