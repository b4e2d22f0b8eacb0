"""Charts: convergence, the L-curve and spectra."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from dd_ocp._app.output.pictures.axes import render_png
from dd_ocp._base.parallel import Array
from dd_ocp._optimize.result import Result
from dd_ocp._optimize.result_tables import format_method

_MIN_AXIS_RATIO = 3.0  # of an L-curve's axis limits; a narrower range would suggest a false corner


def draw_history(axes: Axes, result: Result) -> None:
    """Plot the residual per Newton step or, if there is only one step, per Krylov iteration."""
    has_newton_steps = result.newton_steps > 1
    for history in [[1, *result.optimality]] if has_newton_steps else result.history:
        axes.semilogy(np.maximum(history, 1e-17), "o-", markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter("{x:.0e}")  # typesetting powers takes 0.2 s
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set(xlabel="Newton step" if has_newton_steps else "iteration", ylabel="relative residual")
    axes.set_title(format_method(result.krylov, result.preconditioner), y=1, parse_math=False)
    axes.grid(alpha=0.3)


def plot_l_curve(
    alphas: list[float],
    misfits: list[float],
    norms: list[float],
    discrepancy_alpha: float | None,
    label: str,
) -> bytes:
    """Return a PNG of the control norm against the misfit.

    Args:
        alphas: The weight of each point.
        misfits: The horizontal coordinates.
        norms: The vertical coordinates.
        discrepancy_alpha: The weight that the discrepancy principle selects, if any.
        label: The label of the misfit axis.
    """
    figure = Figure((6.5, 5), layout="constrained")
    is_misfit_constant = min(misfits) >= 0.99 * max(misfits)
    title = "L-curve"
    if is_misfit_constant and len(alphas) > 1:
        title += ": no corner, as the misfit hardly changes"
    axes = figure.add_subplot(ylabel="norm of the control", title=title)
    axes.set_xlabel(label, parse_math=False)
    points = sorted(zip(alphas, misfits, norms, strict=True))
    axes.plot(*np.transpose(points)[1:], "o-")
    for name, values in (("x", misfits), ("y", norms)):
        if (low := min(values)) > 0:
            margin = max(np.sqrt(_MIN_AXIS_RATIO * low / max(values)), (max(values) / low) ** 0.08)
            axes.set(**{f"{name}scale": "log", f"{name}lim": (low / margin, max(values) * margin)})
    for alpha, *position in points:
        axes.annotate(f"{alpha:.2g}", position, xytext=(5, 5), textcoords="offset points")
        if alpha == discrepancy_alpha:
            axes.plot(*position, "r*", markersize=14, label=f"discrepancy principle: {alpha:.3g}")
            axes.legend()
    axes.grid(alpha=0.3)
    return render_png(figure)


def plot_eigenvalues(values: Array) -> bytes:
    """Return a PNG of a spectrum: sorted if it is real, and otherwise in the complex plane."""
    figure = Figure((6.5, 5), layout="constrained")
    magnitudes = np.abs(values)
    axes = figure.add_subplot(title=f"moduli from {magnitudes.min():.4g} to {magnitudes.max():.4g}")
    if np.abs(values.imag).max() < 1e-6 * magnitudes.max():
        axes.plot(np.sort(values.real), ".")
        axes.set(xlabel="number", ylabel="eigenvalue")
    else:
        axes.plot(values.real, values.imag, ".")
        axes.set(xlabel="real part", ylabel="imaginary part")
    axes.grid(alpha=0.3)
    return render_png(figure)


def plot_residuals(
    panels: list[tuple[str, list[tuple[int, list[float], bool]]]], labels: list[str]
) -> bytes:
    """Return a PNG of residual histories.

    Args:
        panels: Each panel's title and curves. A curve is the label's index, the residuals, and
            whether the solve converged; if not, it is dotted.
        labels: The legend, which is omitted if there are more labels than colours.
    """
    column_count, needs_large_palette = min(len(panels), 3), len(labels) > 10
    row_count = -(-len(panels) // column_count)
    colormap = colormaps["tab20" if needs_large_palette else "tab10"]
    legend = labels if len(labels) <= colormap.N else []
    size = max(4.5 * column_count, 7), 3.6 * row_count + 0.22 * len(legend) + 0.4
    figure = Figure(size, layout="constrained")
    for panel_number, (title, curves) in enumerate(panels, 1):
        axes = figure.add_subplot(
            row_count, column_count, panel_number, sharey=(figure.axes or [None])[0]
        )
        axes.set(xlabel="iteration", ylabel="relative residual", yscale="log")
        axes.set_title(title, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        for label_index, history, is_solved in curves:
            style = ".-" if is_solved else ":"
            axes.plot(
                np.clip(history, 1e-17, 1e17), style, color=colormap(label_index % colormap.N)
            )
    if legend:
        lines = [Line2D([], [], color=colormap(k)) for k in range(len(legend))]
        for text in figure.legend(lines, legend, loc="outside lower center").get_texts():
            text.set_parse_math(False)
    return render_png(figure)
