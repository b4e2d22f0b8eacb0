"""Text tables of a result's controls and constraints."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm

SummariesByName = Mapping[str, Mapping[str, Any]]  # ``Result.controls`` or ``Result.constraints``

_STATUS_NAMES = {code: name for name, (_, code) in NonsmoothTerm.ACTIVE_SET_CODES.items()}
_MAX_ROWS, _MAX_COLUMNS = 20, 7  # of schedules, which then fit a terminal


class Schedule(NamedTuple):
    """A scalar parameter's or an integral's value in each time step.

    Attributes:
        is_active: For each step, whether a bound, the L1 cost or a rate limit is active.
        knots: For a control with knots, its value at each knot's time.
    """

    label: str
    values: list[float]
    is_active: list[bool]
    knots: Mapping[float, float] = MappingProxyType({})


def list_component_labels(name: str, count: int) -> list[str]:
    """Return the label of each of the ``count`` scalar parameters of the control ``name``."""
    return [f"{name}[{k}]" for k in range(count)] if count > 1 else [name]


def has_schedule(control: Mapping[str, Any]) -> bool:
    """Return whether an entry of ``Result.controls`` holds time-dependent scalar parameters."""
    return "values" in control and isinstance(control["values"][0], list)


def iter_control_schedules(controls: SummariesByName) -> Iterator[Schedule]:
    """Yield the schedule of each scalar parameter that has a value in each time step."""
    for name, summary in controls.items():
        if not has_schedule(summary):
            continue
        for k, label in enumerate(list_component_labels(name, len(summary["values"]))):
            values = summary["values"][k]
            codes = [summary[key][k] for key in ("marks", "rate_marks") if key in summary]
            is_active = np.any([np.zeros(len(values)), *codes], axis=0).tolist()
            knot_values = summary["knot_values"][k] if "knot_values" in summary else ()
            knots = dict(zip(summary.get("knots", ()), knot_values, strict=False))
            yield Schedule(label, values, is_active, knots)


def iter_integral_schedules(constraints: SummariesByName) -> Iterator[Schedule]:
    """Yield the schedule of each integral constraint of a time-dependent problem."""
    for name, summary in constraints.items():
        if "values" in summary:
            yield Schedule(
                name, summary["values"], [multiplier != 0 for multiplier in summary["multipliers"]]
            )


def format_schedule_table(
    times: Sequence[float], controls: SummariesByName, constraints: SummariesByName
) -> str:
    """Return a table with a column for each scalar parameter and integral constraint.

    Args:
        times: The end of each time step. Each gets a row, or every n-th if there are many.
        controls: ``Result.controls``.
        constraints: ``Result.constraints``.
    """
    columns = (
        [*iter_control_schedules(controls), *iter_integral_schedules(constraints)] if times else []
    )
    if not columns:
        return ""
    stride, tables = -(-len(times) // _MAX_ROWS), []
    steps = np.arange(len(times))[::-stride][::-1].tolist()
    for offset in range(0, len(columns), _MAX_COLUMNS):
        page_columns = columns[offset : offset + _MAX_COLUMNS]
        rows = [
            [
                f"{times[n]:.6g}",
                *(f"{s.values[n] + 0.0:.6g}{'*' if s.is_active[n] else ' '}" for s in page_columns),
            ]
            for n in steps
        ]
        tables.append(
            format_text_table(
                ["t", *(f"{s.label} " for s in page_columns)], ">" * len(rows[0]), rows
            )
        )
    notes = []
    if any(s.is_active[n] for s in columns for n in steps):
        notes.append("* held by a limit")
    if stride > 1:
        notes.append(f"one step in {stride}; the summary has all")
    return "\n\n".join(tables) + "".join(f"\n({note})" for note in notes)


def iter_parameter_rows(controls: SummariesByName) -> Iterator[tuple[str, float, str]]:
    """Yield each scalar parameter's label, value and active-set status name (empty if free)."""
    for name, summary in controls.items():
        values = summary.get("values", ())
        for k, value in enumerate(values):
            status_name = _STATUS_NAMES.get(summary["marks"][k], "") if "marks" in summary else ""
            yield f"{name}[{k}]" if values[1:] else name, value, status_name


def format_method(krylov: str, preconditioner: str) -> str:
    """Return the name of a result's method, which may have no Krylov iteration."""
    return preconditioner if krylov == "none" else f"{krylov} with {preconditioner}"


def format_number(value: Any, unit: str = "", digits: int = 6) -> str:
    """Format a number or a vector with ``digits`` significant digits, followed by ``unit``."""
    text = ", ".join(f"{number + 0.0:.{digits}g}" for number in np.ravel(value))
    return f"{f'({text})' if np.ndim(value) else text} {unit}".rstrip()


def format_quantities(
    quantities: Mapping[str, Any], units: Mapping[str, str], has_table: bool
) -> str:
    """Return lines on the misfit, the state and, unless ``has_table``, the single control.

    Args:
        quantities: The ``quantities`` of a result.
        units: The unit labels, under the keys ``state``, ``control`` and ``total``.
        has_table: Whether a separate table lists the controls.
    """
    lines, unit = [], units.get("state", "")
    if quantities.get("misfit_rms") is not None:
        rms, maximum = (
            format_number(quantities[f"misfit_{key}"], unit, 4) for key in ("rms", "max")
        )
        lines.append(f"misfit      {rms} root mean square, {maximum} at most")
    if quantities.get("state_min") is not None:
        extremes = (
            format_number(quantities["state_min"]),
            format_number(quantities["state_max"], unit),
        )
        lines.append(f"state       {' to '.join(extremes)}")
    if not has_table:
        for summary in quantities.get("controls", {}).values():
            maximum = format_number(summary["max"], units.get("control", ""))
            phrases = [f"{format_number(summary['min'])} to {maximum}"]
            if summary["integral"] is not None:
                phrases.append(
                    f"total {format_number(summary['integral'], units.get('total', ''))}"
                )
            if summary["alpha"] is not None:
                phrases.append(f"alpha {summary['alpha']:.4g}")
            lines.append(f"control     {', '.join(phrases)}")
    return "".join(f"{line}\n" for line in lines)


def format_control_table(
    controls: SummariesByName,
    is_transient: bool,
    quantities: Mapping[str, Any],
    units: Mapping[str, str],
) -> str:
    """Return a table with a row for each scalar parameter, and the range of other controls.

    Args:
        controls: ``Result.controls``.
        is_transient: Whether the problem depends on time.
        quantities: ``Result.quantities``.
        units: The unit labels, under ``control`` and ``total``.
    """
    rows = []
    for name, summary in controls.items():
        if "values" in summary and not (is_transient and has_schedule(summary)):
            control_rows = [
                [label, f"{value:.7g}", status_name]
                for label, value, status_name in iter_parameter_rows({name: summary})
            ]
        else:
            keys = {key: key for key in NonsmoothTerm.ACTIVE_SET_CODES}
            active_counts = ", ".join(
                f"{label} ({summary[key]:,})"
                for label, key in (keys | {"max_rate": "rate_limited"}).items()
                if summary.get(key)
            )
            control_rows = [[name, f"{summary['min']:.5g} to {summary['max']:.5g}", active_counts]]
        control_quantities = quantities.get("controls", {}).get(name, {})
        total = control_quantities.get("integral")
        if len(control_rows) <= 1:
            totals = [total]
        else:
            totals = [None] * len(control_rows) if total is None else total
        for row, row_total in zip(control_rows, totals, strict=True):
            extra_cells = (
                "" if v is None else format_number(v, digits=d)
                for v, d in ((row_total, 6), (control_quantities.get("alpha"), 4))
            )
            rows.append([*row[:2], *extra_cells, row[2]])
    column_units = {
        "value": units.get("control"),
        "total": units.get("total"),
        "alpha": None,
        "held at": None,
    }
    header = [
        "control",
        *(f"{name} [{unit}]" if unit else name for name, unit in column_units.items()),
    ]
    header = [name if any(row[k] for row in rows) else "" for k, name in enumerate(header)]
    return format_text_table(header, "<>>><", rows)


def format_constraint_table(constraints: SummariesByName) -> str:
    """Return a row for each constraint; for a bound, at the node and step of least slack."""
    rows = []
    for name, summary in constraints.items():
        active = "yes" if summary["active"] else "no"
        if summary["active"] and "multipliers" in summary:
            step_count = np.count_nonzero(summary["multipliers"])
            active = f"in {step_count:,} step{'s' if step_count > 1 else ''}"
        elif summary["active"] and not summary["integral"]:
            active = f"at {summary['nodes']:,} node{'s' if summary['nodes'] > 1 else ''}"
        value_cells = (
            "-" if summary[k] is None else f"{summary[k]:.7g}" for k in ("value", "lower", "upper")
        )
        kind = "integral" if summary["integral"] else "pointwise"
        rows.append([name, kind, *value_cells, active, f"{summary['multiplier'] + 0.0:.5g}"])
    header = ["constraint", "kind", "value", "lower", "upper", "active", "multiplier"]
    return format_text_table(header, "<<>>><>", rows)


def format_text_table(header: list[str], alignments: str, rows: list[list[str]]) -> str:
    """Return an aligned text table without its empty columns, or "" if there are no rows.

    Args:
        header: The column titles.
        alignments: ``<`` or ``>`` for each column.
        rows: The cells of each row.
    """
    header, *lines = (
        ["".join(c if c.isprintable() else "?" for c in cell) for cell in row]
        for row in (header, *rows)
    )
    widths = [max(map(len, column)) for column in zip(header, *lines, strict=True)]
    styles = [
        f"{alignment}{width}" if width else ""
        for alignment, width in zip(alignments, widths, strict=True)
    ]
    cells = (
        [format(c, s) for c, s in zip(line, styles, strict=True) if s] for line in [header, *lines]
    )
    texts = ("  ".join(line).rstrip() for line in cells)
    return "\n".join(texts) if rows else ""
