"""The picture of a transient result: snapshots of its fields, and its schedules."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ufl.classes import Expr

from dd_ocp._app.output.pictures import field_panels
from dd_ocp._app.output.pictures.axes import format_label, render_png
from dd_ocp._app.output.pictures.charts import draw_history
from dd_ocp._app.output.pictures.plots import format_title
from dd_ocp._app.output.pictures.snapshot_rows import MAX_CONTROL_ROWS, SnapshotRow, sample_rows
from dd_ocp._app.slices import SlicePlane
from dd_ocp._base.parallel import run_on_root
from dd_ocp._optimize.result import Result
from dd_ocp._optimize.result_tables import (
    Schedule,
    format_constraint_table,
    iter_control_schedules,
    iter_integral_schedules,
)

_SNAPSHOT_COUNT = 4  # besides the one at t = 0
_MAX_LEGEND_LABELS = 10  # the size of the colour cycle
_FIGURE_WIDTH, _CHART_HEIGHT = 15.0, 2.8  # in inches


def plot_overview(
    result: Result,
    target: Expr | None,
    partition: fem.Function | None,
    planes: Sequence[SlicePlane],
    units: Mapping[str, str],
    reference: Result | None = None,
) -> bytes:
    """Plot snapshots of the target, state and controls, above the schedules and the convergence.

    Collective. Returns a PNG on rank 0. The arguments are those of :func:`save`, after validation.
    """
    spec, last_step = result.problem.spec(), len(result.times)
    steps = np.unique(np.linspace(0, last_step, _SNAPSHOT_COUNT + 1).round().astype(int)).tolist()
    rows = sample_rows(result, steps, target, planes, units, reference)
    raster = rows[0].raster
    charts = _create_charts(result, units)
    if partition is not None and raster:
        title = f"{result.decomposition['subdomains']:,} subdomains"
        labels = raster.sample_labels(partition)
        charts.append(
            partial(field_panels.draw_partition, raster=raster, labels=labels, title=title)
        )
    title = f"{format_title(result, units)}, {last_step:,} steps, {result.unknowns:,} unknowns"
    field_count = sum("values" not in summary for summary in result.controls.values())
    if (omitted_count := field_count - MAX_CONTROL_ROWS) > 0:
        title += f" ({omitted_count} more controls are in the files)"

    def draw_figure() -> bytes:
        times, notes = [0.0, *result.times], format_constraint_table(result.constraints)
        columns = {n: f"t = {times[n]:.4g} {units.get('time', '')}" for n in steps}
        snapshot_figure = _SnapshotFigure(rows, columns, len(notes.splitlines()), units)
        snapshot_figure.draw_rows()
        return render_png(snapshot_figure.finish_figure(charts, title, notes))

    return run_on_root(spec.mesh.comm, draw_figure)


def _create_charts(result: Result, units: Mapping[str, str]) -> list[Callable[[Axes], None]]:
    groups = {
        "schedules": list(iter_control_schedules(result.controls)),
        "integrals": list(iter_integral_schedules(result.constraints)),
    }
    return [
        *(
            partial(
                draw_schedules,
                times=result.times,
                curves=curves,
                title=title,
                unit=units.get("time"),
            )
            for title, curves in groups.items()
            if curves
        ),
        partial(draw_history, result=result),
    ]


def draw_schedules(
    axes: Axes, times: list[float], curves: list[Schedule], title: str, unit: str | None
) -> None:
    """Draw each schedule as a step function, with a thicker line where it is in the active set.

    Dots mark the values at any knots.

    Args:
        axes: The axes to draw on.
        times: The end time of each step. The first step starts at 0.
        curves: The schedules, with one value for each step.
        title: The title of the chart.
        unit: The unit of time, if any.
    """
    edges, lines = np.array([0.0, *times]), []
    for curve in curves:
        lines.append(axes.stairs(curve.values, edges, baseline=None, linewidth=1.3))
        active_steps, color = np.flatnonzero(curve.is_active), lines[-1].get_edgecolor()
        active_values = np.take(curve.values, active_steps)
        axes.hlines(
            active_values,
            edges[active_steps],
            edges[active_steps + 1],
            color=color,
            linewidth=4,
            alpha=0.5,
        )
        axes.plot([*curve.knots], [*curve.knots.values()], "o", color=color, markersize=3)
    if len(curves) <= _MAX_LEGEND_LABELS:
        legend = axes.legend(lines, [f" {curve.label}" for curve in curves], fontsize=8)
        for text in legend.get_texts():
            text.set_parse_math(False)
    has_active_steps = any(any(curve.is_active) for curve in curves)
    axes.set_title(f"{title} (thick: held by a limit)" if has_active_steps else title, y=1)
    axes.set_xlabel(format_label("t", unit), parse_math=False)
    axes.set_xlim(0, times[-1])
    axes.grid(alpha=0.3)


class _SnapshotFigure:
    """A figure with a grid of snapshots, a row of charts, and lines of text. For rank 0.

    Args:
        rows: The rows of snapshots.
        column_titles: The title of each step's column.
        line_count: The number of lines of text.
        units: The unit labels.
    """

    def __init__(
        self,
        rows: list[SnapshotRow],
        column_titles: dict[int, str],
        line_count: int,
        units: Mapping[str, str],
    ) -> None:
        self._rows, self._column_titles, self._units = rows, column_titles, units
        row_count, min_height = len(rows), 2.0 if rows[0].dim == 3 else 1.0
        self._row_height = float(np.clip(2.5 * rows[0].aspect_ratio, min_height, 2.5)) + 0.2
        self._text_height = 0.17 * line_count + (0.3 if line_count else 0.0)
        self._height = row_count * self._row_height + _CHART_HEIGHT + self._text_height + 2.0
        self._figure = Figure((_FIGURE_WIDTH, self._height))
        self._grid = self._figure.add_gridspec(
            row_count,
            len(column_titles) + 1,
            width_ratios=[1] * len(column_titles) + [0.012 * len(column_titles)],
            **{"left": 0.07, "right": 0.945, "wspace": 0.13, "hspace": 0.25 / self._row_height},
            **{
                "top": 1 - 0.75 / self._height,
                "bottom": 1 - (0.75 + row_count * self._row_height) / self._height,
            },
        )

    def draw_rows(self) -> None:
        """Draw each row's snapshots and colorbar."""
        for i, row in enumerate(self._rows):
            for j, (step, title) in enumerate(self._column_titles.items()):
                box = self._grid[i, j].get_position(self._figure)
                if not i:
                    self._figure.text(
                        box.intervalx.mean(),
                        box.y1 + 0.005,
                        title,
                        ha="center",
                        size=12,
                        parse_math=False,
                    )
                if not j:
                    text_style = {"rotation": 90, "va": "center", "size": 11, "parse_math": False}
                    self._figure.text(0.012, box.intervaly.mean(), row.title, **text_style)
                if step in row.samples:
                    axes = self._figure.add_subplot(self._grid[i, j], projection=row.projection)
                    row.draw_sample(axes, step)
                    is_left, is_bottom = step == min(row.samples), i == len(self._rows) - 1
                    row.label_axes(axes, self._units, is_left, is_bottom)
            if row.raster:
                row.draw_colorbar(self._figure.add_subplot(self._grid[i, -1]))

    def finish_figure(self, charts: list[Callable[[Axes], None]], title: str, notes: str) -> Figure:
        """Add the charts, title and notes, and return the figure.

        Args:
            charts: Functions that each draw on one axes, side by side. The first chart is the
                widest.
            title: The title of the figure.
            notes: The text below the charts.
        """
        figure, bottom = self._figure, (0.55 + self._text_height) / self._height
        grid = figure.add_gridspec(
            1,
            len(charts),
            width_ratios=[1.6] + [1] * len(charts[1:]),
            **{"left": 0.07, "right": 0.945, "wspace": 0.25},
            **{"bottom": bottom, "top": bottom + _CHART_HEIGHT / self._height},
        )
        for k, chart in enumerate(charts):
            chart(figure.add_subplot(grid[k]))
        figure.suptitle(title, y=1 - 0.1 / self._height, parse_math=False)
        figure.text(0.07, 0.15 / self._height, notes, family="monospace", parse_math=False)
        return figure
