"""A study's cells as CSV, and its iteration counts as a table in text, Markdown and LaTeX."""

import csv
import io
import re
import string
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dd_ocp._app.study.grid import ParameterGrid
from dd_ocp._app.study.runner import StudyEntry
from dd_ocp._base.names import escape_formula

_SOLUTION_COLUMNS = "iterations", "objective", "newton_steps"  # only for solved cells
_METHOD_COLUMNS = "residual", "preconditioner", "krylov", "system", "unknowns", "ranks"
_DECOMPOSITION_COLUMNS = (
    "subdomains",
    "overlap",
    "interface",
    "coarse",
    "coarse_space",
    "local_solver",
)
_PHASES = "mesh", "assemble", "setup", "solve", "total"
_NUMBER_PATTERN = re.compile(r"([-+]?\d+(?:\.\d+)?)(?:[eE]([-+]?\d{1,3}))?", re.ASCII)
_LATEX_ESCAPES = {
    **{c: f"\\{c}" for c in "#$%&_{}"},
    **{c: f"{{{c}}}" for c in "[]*-`'"},  # which would join a row's end, or form ligatures
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
# The characters of LaTeX's default fonts. Any other is a compilation error.
_LATEX_CHARACTERS = set(
    string.printable + "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿ"
)


def format_csv(grid: ParameterGrid, study_entries: Sequence[StudyEntry]) -> str:
    """Format ``study_entries`` as CSV, with a row for each."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    seconds = [f"seconds_{phase}" for phase in _PHASES]
    keys = [escape_formula(axis.key) for axis in grid.axes]
    writer.writerow(
        [
            *keys,
            "status",
            *_SOLUTION_COLUMNS,
            *_METHOD_COLUMNS,
            *_DECOMPOSITION_COLUMNS,
            *seconds,
            "cause",
            "warnings",
        ]
    )
    for entry in study_entries:
        summary = entry.summary
        sizes, times = summary.get("decomposition", {}), summary.get("seconds", {})
        writer.writerow(
            [
                *map(escape_formula, grid.format_values(entry.grid_index)),
                entry.status,
                *(summary[key] if entry.is_solved else None for key in _SOLUTION_COLUMNS),
                *map(summary.get, _METHOD_COLUMNS),
                *map(sizes.get, _DECOMPOSITION_COLUMNS),
                *(f"{times[phase]:.4g}" if times else None for phase in _PHASES),
                escape_formula(entry.cause),
                escape_formula("; ".join(entry.warnings)),
            ]
        )
    return text.getvalue()


@dataclass(frozen=True)
class PivotTable:
    """The iteration counts, with a column per value of the last key, and a row per combination of
    the others.

    Attributes:
        row_keys: The keys of the leading columns.
        column_key: The last key.
        columns: The values of ``column_key``.
        rows: The values of ``row_keys``, then an iteration count, a status or ``""`` per column.
        caption: The table's caption.
        causes: A line for each failed cell.
    """

    row_keys: list[str]
    column_key: str
    columns: list[str]
    rows: list[list[str]]
    caption: str
    causes: list[str]

    def format_text(self) -> str:
        """Format the table for a terminal."""
        lines = [" ".join(f"{x} " for x in row).rstrip() for row in self._pad_entries(str)]
        if self.causes:
            lines += ["", *self.causes]
        return "\n".join([self.caption, *lines])

    def format_markdown(self) -> str:
        """Format a pipe table, between the caption and a list of the failures."""
        header, *rows = self._pad_entries(_escape_markdown)
        rule = [
            "-" * (len(x) - 1) + ("-" if k < len(self.row_keys) else ":")
            for k, x in enumerate(header)
        ]
        table = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        causes = [f"- {_escape_markdown(cause)}" for cause in self.causes]
        return (
            "\n".join(["", _escape_markdown(self.caption), "", *table, "", *causes]).rstrip() + "\n"
        )

    def format_latex(self) -> str:
        """Format a LaTeX ``tabular`` environment that needs no package."""
        header, *rows = (" & ".join(row) + r" \\" for row in self._pad_entries(_escape_latex))
        span = rf"\multicolumn{{{len(self.columns)}}}{{c}}{{{_escape_latex(self.column_key)}}} \\"
        lines = [
            *(f"% {line}" for line in (self.caption, *self.causes)),
            rf"\begin{{tabular}}{{{'l' * len(self.row_keys)}{'r' * len(self.columns)}}}",
            *(r"\hline", "& " * len(self.row_keys) + span, header, r"\hline"),
            *rows,
            *(r"\hline", r"\end{tabular}", ""),
        ]
        return "\n".join(lines)

    def _pad_entries(self, escape: Callable[[str], str]) -> list[list[str]]:
        rows = [list(map(escape, row)) for row in ([*self.row_keys, *self.columns], *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        alignments = "<" * len(self.row_keys) + ">" * len(self.columns)
        return [
            [
                f"{x:{alignment}{width}}"
                for x, alignment, width in zip(row, alignments, widths, strict=True)
            ]
            for row in rows
        ]


def create_pivot_table(grid: ParameterGrid, study_entries: Sequence[StudyEntry]) -> PivotTable:
    """Create the table of iteration counts of the completed ``study_entries``."""
    *row_axes, last_axis = grid.axes
    has_newton_steps = any(
        entry.is_solved and entry.summary["newton_steps"] > 1 for entry in study_entries
    )
    count_format = "{iterations} ({newton_steps})" if has_newton_steps else "{iterations}"
    entry_texts = {
        c.grid_index: count_format.format(**c.summary) if c.is_solved else c.status
        for c in study_entries
    }
    column_indices = range(len(last_axis.texts))
    rows = [
        [
            *grid.format_values(grid_index[:-1]),
            *(entry_texts.get((*grid_index[:-1], k), "") for k in column_indices),
        ]
        for grid_index in grid.indices[:: len(column_indices)]
    ]
    causes = [
        f"{grid.format_combination(c.grid_index)}: {' '.join(c.cause.split())}"
        for c in study_entries
        if not c.is_solved
    ]
    caption = "Iterations (Newton steps)" if has_newton_steps else "Iterations"
    return PivotTable(
        [axis.key for axis in row_axes],
        last_axis.key,
        [last_axis.format_value(k) for k in column_indices],
        rows,
        f"{caption}, with {last_axis.key} across",
        ["".join(c if c.isprintable() else "?" for c in cause) for cause in causes],
    )


def _escape_markdown(text: str) -> str:
    """Escape Markdown syntax, except brackets that form no link and underscores within a word."""
    return re.sub(r"[\\`*<>|~&$^#]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(:]", r"\\\g<0>", text)


def _escape_latex(text: str) -> str:
    if number := _NUMBER_PATTERN.fullmatch(text):
        digits, exponent = number.groups()
        if exponent:
            factor = "" if digits == "1" else digits + r" \cdot "
            return f"${factor}10^{{{int(exponent)}}}$"
        return f"${digits}$" if digits.startswith("-") else digits
    return "".join(
        _LATEX_ESCAPES.get(c, c) if c in _LATEX_CHARACTERS else f"(U+{ord(c):04X})" for c in text
    )
