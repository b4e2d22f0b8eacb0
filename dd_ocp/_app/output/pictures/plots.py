"""The picture of a steady result."""

from collections.abc import Mapping, Sequence
from functools import partial

from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from ufl.classes import Expr

from dd_ocp._app.output.pictures.axes import format_label, render_png
from dd_ocp._app.output.pictures.charts import draw_history
from dd_ocp._app.output.pictures.field_panels import (
    Panel,
    PanelBuilder,
    PlottedControl,
    get_first_function,
)
from dd_ocp._app.output.pictures.sampling import gather_markers, get_nodal_values
from dd_ocp._app.slices import SlicePlane
from dd_ocp._base.parallel import run_on_root
from dd_ocp._discrete.regions import find_control_region
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._optimize.result import Fields, Result, as_tuple
from dd_ocp._optimize.result_tables import (
    format_constraint_table,
    format_number,
    iter_parameter_rows,
)

_MAX_CONTROL_PANELS = 8  # with the other panels, fills four rows
_MAX_HORIZONTAL_BARS = 8  # their labels fit in a panel of the minimum height
_MAX_BAR_LABELS = 35  # fit side by side when rotated


def plot_overview(
    result: Result,
    target: Expr | None,
    partition: fem.Function | None,
    planes: Sequence[SlicePlane],
    units: Mapping[str, str],
) -> bytes:
    """Plot the target (or adjoint), state, controls, convergence, constraints and any partition.

    Collective. Returns a PNG on rank 0. The arguments are those of :func:`save`, after validation.
    """
    spec = result.problem.spec()
    active_sets = as_tuple(result.active_set) or (None,) * len(result.controls)
    indexed_controls = enumerate(
        zip(result.controls, as_tuple(result.control), active_sets, strict=True)
    )
    controls = [
        PlottedControl(
            name,
            find_control_region(spec, k),
            get_first_function(function),
            active_set and get_first_function(active_set),
        )
        for k, (name, function, active_set) in indexed_controls
        if "values" not in result.controls[name]
    ]
    omitted_count, controls = len(controls[_MAX_CONTROL_PANELS:]), controls[:_MAX_CONTROL_PANELS]
    if get_geometric_dimension(spec.mesh) == 1:
        panels, height = _create_1d_panels(result, controls, partition, units), 2.55
    else:
        panel_builder = PanelBuilder(result, planes, units)
        panels = panel_builder.create_state_panels(target)
        panels += [
            panel for control in controls for panel in panel_builder.create_control_panels(control)
        ]
        if partition is not None:
            panels.append(panel_builder.create_partition_panel(partition))
        height = panel_builder.compute_row_height(panels)
    if any("values" in statistics for statistics in result.controls.values()):
        panels.append(Panel(partial(_draw_parameters, result=result)))
    panels.append(Panel(partial(draw_history, result=result)))
    title = format_title(result, units) + f", {result.unknowns:,} unknowns"
    if omitted_count:
        title += f" ({omitted_count} more controls are in the files)"
    notes = format_constraint_table(result.constraints)
    return run_on_root(
        spec.mesh.comm, lambda: render_png(_arrange_panels(panels, height, title, notes))
    )


def format_title(result: Result, units: Mapping[str, str]) -> str:
    """Format the RMS and maximum misfit, if available, and the cost."""
    quantities, cost = result.quantities, f"cost {result.objective:.6g}"
    if quantities.get("misfit_rms") is None:
        return cost
    rms_misfit, max_misfit = (
        format_number(quantities[f"misfit_{key}"], units.get("state", ""), 3)
        for key in ("rms", "max")
    )
    return f"misfit {rms_misfit} (root mean square) and at most {max_misfit}, {cost}"


def _create_1d_panels(
    result: Result,
    controls: list[PlottedControl],
    partition: fem.Function | None,
    units: Mapping[str, str],
) -> list[Panel]:
    """Return the line plots of the fields on a 1D mesh. Collective."""

    def create_panel(title: str, fields: Fields) -> Panel:
        function = get_first_function(fields)
        rows = gather_markers(function.function_space.mesh.comm, *get_nodal_values(function))

        def draw_panel(axes: Axes) -> None:
            marker = "o" if len(rows) < 3 else ""
            axes.plot(*rows[rows[:, 0].argsort()].T[[0, 3]], marker=marker)
            unit = units.get("control" if any(title == c.name for c in controls) else title)
            axes.set_title(format_label(title, unit), parse_math=False)
            axes.set_xlabel(format_label("x", units.get("length")), parse_math=False)

        return Panel(draw_panel)

    named_fields = [("state", result.state), *((c.name, c.function) for c in controls)]
    named_fields += [
        ("adjoint", result.adjoint),
        *([] if partition is None else [("subdomain", partition)]),
    ]
    return [create_panel(*pair) for pair in named_fields]


def _arrange_panels(panels: list[Panel], row_height: float, title: str, notes: str) -> Figure:
    """Arrange ``panels`` in rows above the text ``notes``. The last panel fills its row.

    ``row_height`` is in inches. The margins are fixed, since fitting them to the labels takes
    longer than drawing.
    """
    column_count = 2 if len(panels) <= 4 else 3
    row_count = -(-len(panels) // column_count)
    text_height = 0.17 * len(notes.splitlines()) + (0.3 if notes else 0.0)
    width, height = 5.5 * column_count + 0.5, row_count * (row_height + 0.85) + 0.55 + text_height
    canvas = Figure((width, height))
    horizontal_layout = {"left": 0.8 / width, "right": 1 - 0.3 / width, "wspace": 0.26}
    vertical_layout = {
        "bottom": (0.55 + text_height) / height,
        "top": 1 - 0.7 / height,
        "hspace": 0.85 / row_height,
    }
    grid = canvas.add_gridspec(row_count, column_count, **horizontal_layout, **vertical_layout)
    for k, panel in enumerate(panels):
        i, j = divmod(k, column_count)
        subplot_spec = grid[i, j:] if k == len(panels) - 1 else grid[i, j]
        panel.draw(canvas.add_subplot(subplot_spec, projection=panel.projection))
    canvas.suptitle(title, y=1 - 0.1 / height, parse_math=False)
    if notes:
        canvas.text(0.8 / width, 0.15 / height, notes, family="monospace", parse_math=False)
    return canvas


def _draw_parameters(axes: Axes, result: Result) -> None:
    """Draw a bar for each scalar parameter, with its name and, if there are few, its value."""
    labels, values, active_labels = zip(*iter_parameter_rows(result.controls), strict=True)
    colors = ["tab:red" if active_label else "tab:blue" for active_label in active_labels]
    if len(values) > _MAX_HORIZONTAL_BARS:
        axes.bar(range(len(values)), values, color=colors)
        axes.set_xticks([])
        text_style = {"transform": axes.get_xaxis_transform(), "ha": "center", "rotation": 90}
        for k in range(0, len(labels), -(-len(labels) // _MAX_BAR_LABELS)):
            axes.text(k, 0.97, labels[k], va="top", fontsize=8, parse_math=False, **text_style)
        axes.margins(y=0.4)
    else:
        bars = axes.barh(range(len(values)), values, 0.4, color=colors)
        axes.set(yticks=[], ylim=(len(values) - 0.6, -0.8))
        for bar, label, value, active_label in zip(
            bars, labels, values, active_labels, strict=True
        ):
            text = f"{label} = {value:.5g}"
            if active_label:
                text += f", at {active_label}"
            text_style = {"transform": axes.get_yaxis_transform(), "va": "bottom"}
            axes.text(0.02, bar.get_y(), text, fontsize=9, parse_math=False, **text_style)
    axes.set_title("numbers (red: held by a limit)" if any(active_labels) else "numbers", y=1)
