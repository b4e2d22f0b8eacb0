"""The animation of a transient result: its fields, above its schedules with a time cursor."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from ufl.classes import Expr

from dd_ocp._app.output.output_directory import PNG_AUTHOR
from dd_ocp._app.output.pictures.axes import ignore_missing_glyphs
from dd_ocp._app.output.pictures.snapshot_rows import SnapshotRow, sample_rows
from dd_ocp._app.output.pictures.snapshots import draw_schedules
from dd_ocp._app.slices import SlicePlane
from dd_ocp._base.parallel import Array, run_on_root
from dd_ocp._optimize.result import Result
from dd_ocp._optimize.result_tables import iter_control_schedules

_MAX_FRAME_COUNT = 61  # ten for each second of the loop
_SECONDS = 6.0  # of one loop
_MIN_FRAME_MILLISECONDS = 20  # browsers slow shorter frames down
_RESOLUTION = 0.5  # of the rasters, which are all held in memory: 30,000 points each
_COLOR_COUNT = 128
_PANEL_WIDTH, _CHART_HEIGHT, _DPI = 4.6, 2.3, 80  # in inches, with their labels


def animate_result(
    result: Result,
    target: Expr | None,
    planes: Sequence[SlicePlane],
    units: Mapping[str, str],
    reference: Result | None,
) -> bytes:
    """Return a GIF on rank 0, which plays at a constant speed with any steps. Collective.

    The arguments are those of :func:`save`, after validation.
    """
    times = np.array([0.0, *result.times])
    frame_times = np.linspace(0, times[-1], _MAX_FRAME_COUNT)
    nearest_steps = np.rint(np.interp(frame_times, times, np.arange(len(times))))
    steps = np.unique(nearest_steps).astype(int).tolist()
    rows = sample_rows(result, steps, target, planes, units, reference, _RESOLUTION)

    def draw_animation() -> bytes:
        with ignore_missing_glyphs():
            return _encode_gif(_draw_frames(result, rows, steps, units), times[steps])

    return run_on_root(result.problem.spec().mesh.comm, draw_animation)


def _draw_frames(
    result: Result, rows: list[SnapshotRow], steps: list[int], units: Mapping[str, str]
) -> list[Image.Image]:
    """Return an image for each of ``steps``. A row without that step shows its nearest one."""
    schedules = list(iter_control_schedules(result.controls))
    column_count = 3 if len(rows) in (3, 5, 6) else 2
    row_count = -(-len(rows) // column_count)
    aspect_ratio = 1.0 if any(row.projection for row in rows) else rows[0].aspect_ratio
    heights = [float(np.clip(0.7 * _PANEL_WIDTH * aspect_ratio, 0.8, 3.2)) + 0.8] * row_count
    heights += [_CHART_HEIGHT] if schedules else []
    column_count = min(column_count, len(rows))
    size = _PANEL_WIDTH * max(column_count, 1.5), sum(heights) + 0.4
    figure = Figure(size, _DPI, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    grid, panels = figure.add_gridspec(len(heights), column_count, height_ratios=heights), []
    for k, row in enumerate(rows):
        axes = figure.add_subplot(grid[divmod(k, column_count)], projection=row.projection)
        axes.set_title(row.title, parse_math=False)
        row.label_axes(axes, units, is_left=True, is_bottom=True)
        if row.raster:
            row.draw_colorbar(axes.inset_axes((1.2 if row.projection else 1.03, 0, 0.03, 1)))
        panels.append(axes)
    cursor = None
    if schedules:
        chart = figure.add_subplot(grid[-1, :])
        draw_schedules(chart, result.times, schedules, "schedules", units.get("time"))
        cursor = chart.axvline(0, color="0.2", linewidth=1)
    title, times = figure.suptitle("t", parse_math=False), [0.0, *result.times]
    frames, background = [], None
    for step in steps:
        title.set_text(f"t = {times[step]:.4g} {units.get('time', '')}")
        changing_artists = [title]
        for axes, row in zip(panels, rows, strict=True):
            for artist in _list_data_artists(axes):
                artist.remove()
            row.draw_sample(axes, min(row.samples, key=lambda n: abs(n - step)))
            changing_artists += [axes] if row.projection else _list_data_artists(axes)
        if cursor:
            cursor.set_xdata([times[step]] * 2)
            changing_artists.append(cursor)
        if background is None:  # the ticks and labels take most of the time, so draw them once
            canvas.draw()
            figure.set_layout_engine("none")
            for artist in changing_artists:
                artist.set_visible(False)
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(background)
        for artist in changing_artists:
            artist.set_visible(True)
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return frames


def _list_data_artists(axes: Axes) -> list[Artist]:
    return [*axes.images, *axes.collections, *axes.lines]


def _encode_gif(frames: list[Image.Image], times: Array) -> bytes:
    """Return a looping GIF of ``frames``, with one palette so that only changed pixels count."""
    samples = np.vstack([np.asarray(frame) for frame in frames[:: len(frames) // 4 + 1]])
    palette = Image.fromarray(samples).quantize(_COLOR_COUNT, Image.Quantize.MAXCOVERAGE)
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    durations = 1000 * _SECONDS / times[-1] * np.gradient(times)
    buffer = io.BytesIO()
    first.save(
        buffer,
        "GIF",
        append_images=others,
        duration=np.maximum(durations.round(-1), _MIN_FRAME_MILLISECONDS).astype(int).tolist(),
        loop=0,
        comment=f"Author\0{PNG_AUTHOR}",  # as in a PNG, by which dd_ocp recognises its files
    )
    return buffer.getvalue()
