"""Computation of a paper's cells, and their output next to the published values."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

from mpi4py import MPI

from dd_ocp._app.reproduce.cells import ComparisonBasis, ComparisonCell, Tally
from dd_ocp._base.report import ProgressLogger

VERSION = 1
# The command's names. Each has a module here, with a ``PAPER``.
PAPERS = ("heinkenschloss-nguyen", "tan-gong-yan", "bartlett", "simon-zulehner", "zulehner")


@dataclass(frozen=True)
class Paper:
    """A paper's tables and claims.

    Attributes:
        title: Authors and title.
        conventions: The stopping rules and tolerances, which are printed above the tables.
        compute_cells: Computes the cells on a communicator: all if ``full``, else the subset.
        published_count: The number of results that the paper prints, as counted in its text.
    """

    title: str
    conventions: str
    compute_cells: Callable[[MPI.Comm, bool], Iterable[ComparisonCell]]
    published_count: int


class ComparisonCells(list[ComparisonCell]):
    """The cells of a run. Its ``tally`` also counts those that the run omits."""

    tally: Tally


def reproduce_paper(
    paper: Paper, comm: MPI.Comm, full: bool, report: ProgressLogger
) -> ComparisonCells:
    """Compute the cells, with a line of progress for each."""
    cells = ComparisonCells()
    for cell in paper.compute_cells(comm, full):
        cells.append(cell)
        location = f"{cell.table.partition(':')[0]}, {cell.row}, {cell.column}"
        report.log_message(f"{len(cells):3d}  {location}: {_format_cell(cell)}")
    cells.tally = Tally.from_cells(cells, paper.published_count, full)
    return cells


def format_report_lines(paper: Paper, cells: ComparisonCells) -> Iterator[str]:
    """Yield the lines of the tables, and then of the tally."""
    yield from ("", paper.title, paper.conventions)
    if paper.published_count:
        yield "Each cell is paper/measured; ! is outside the tolerance; - did not converge."
    if any(cell.basis is ComparisonBasis.CLAIM for cell in cells):
        yield "A claim is judged by its last column; ! fails the criterion; - did not converge."
    for table, group in groupby(sorted(cells, key=lambda c: c.table), lambda c: c.table):
        yield from ("", table, *_format_table(list(group)))
    yield ""
    yield from _format_tally(cells)


def _format_table(cells: list[ComparisonCell]) -> Iterator[str]:
    entries = {
        (c.row, label): _format_number(value) for c in cells for label, value in c.series.items()
    }
    entries |= {(cell.row, cell.column): _format_cell(cell) for cell in cells}
    rows = list(dict.fromkeys(cell.row for cell in cells))
    columns = list(dict.fromkeys(column for _, column in entries))
    if cells[0].basis is not ComparisonBasis.CLAIM:
        prefixes = [row.rpartition(" ")[0] for row in rows]  # group the rows that have one prefix
        rows.sort(key=lambda row: prefixes.index(row.rpartition(" ")[0]))
    grid = [["", *columns], *([row, *(entries.get((row, c), "") for c in columns)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    for row_label, *row_entries in grid:
        padded = (text.rjust(width) for text, width in zip(row_entries, widths[1:], strict=True))
        yield "  ".join([row_label.ljust(widths[0]), *padded])
    yield from sorted({f"* {cell.exemption}" for cell in cells if cell.exemption})


def _format_tally(cells: ComparisonCells) -> Iterator[str]:
    tally = cells.tally
    exact_count = sum(c.paper == c.measured for c in cells if c.outcome in ("matched", "fitted"))
    yield (
        f"Of the paper's {tally.printed} printed cells: "
        f"{tally.matched + tally.fitted} matched on both sides, "
        f"{tally.beaten} only beaten, {tally.missed} missed, {tally.omitted_count} left out."
    )
    if tally.printed:
        yield (
            f"  Matched: {tally.matched} with the paper's parameters, {tally.fitted} with fitted "
            f"parameters; {exact_count} matches are exact."
        )
        yield (
            f"  Left out: {tally.no_verdict} shown without a verdict, {tally.skipped} skipped by "
            f"the subset (see --full), {tally.not_run} not run."
        )
    if variants := [cell for cell in cells if cell.basis is ComparisonBasis.VARIANT]:
        yield (
            f"Not counted, as variants of its problems: {len(variants)} cells, of which "
            f"{sum(not c.exemption for c in variants)} are judged and "
            f"{sum(c.has_failed for c in variants)} fail."
        )
    claims = _count_claim_outcomes(cells)
    if total := sum(claims.values()):
        yield (
            f"Of {total} cells for its claims: {claims['held']} hold, {claims['failed']} fail, "
            f"{claims['no_verdict']} are shown without a verdict."
        )


def _count_claim_outcomes(cells: ComparisonCells) -> dict[str, int]:
    outcomes = [
        None if c.exemption else c.is_within_tolerance
        for c in cells
        if c.basis is ComparisonBasis.CLAIM
    ]
    names = {"held": True, "failed": False, "no_verdict": None}
    return {name: outcomes.count(outcome) for name, outcome in names.items()}


def summarize_reproduction(name: str, full: bool, cells: ComparisonCells) -> dict[str, Any]:
    """Return the outcome as JSON-serialisable data."""
    return {
        "schema": VERSION,
        "paper": name,
        "full": full,
        "reproduced": not any(cell.has_failed for cell in cells),
        "tally": asdict(cells.tally),
        "claims": _count_claim_outcomes(cells),
        "cells": [
            asdict(c) | {"within": c.is_within_tolerance, "outcome": c.outcome} for c in cells
        ],
    }


def _format_cell(cell: ComparisonCell) -> str:
    published = "" if cell.basis is ComparisonBasis.CLAIM else f"{_format_number(cell.paper)}/"
    if cell.has_failed:
        marker = "!"
    elif cell.exemption:
        marker = "*"
    else:
        marker = ""
    return published + _format_number(cell.measured) + marker


def _format_number(value: float) -> str:
    return f"{value:.3g}" if value < float("inf") else "-"
