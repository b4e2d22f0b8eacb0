"""Colour scales, axis labels and PNG encoding, shared by all pictures."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from dd_ocp._app.output.output_directory import PNG_AUTHOR
from dd_ocp._base.parallel import Array

# A field counts as one-signed if its values of the other sign are below this relative size.
_SIGN_TOLERANCE = 0.05


@contextmanager
def ignore_missing_glyphs() -> Iterator[None]:
    """Suppress the warning about a letter that the font lacks, and that shows as a box."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def render_png(figure: Figure) -> bytes:
    """Return ``figure`` as the content of a PNG file."""
    buffer = io.BytesIO()
    with ignore_missing_glyphs():
        figure.savefig(buffer, format="png", dpi=100, metadata={"Author": PNG_AUTHOR})
    return buffer.getvalue()


def compute_value_range(*arrays: Array) -> tuple[float, float]:
    """Return the minimum and maximum of the finite values in ``arrays``."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    return (values.min(), values.max()) if len(values) else (0.0, 1.0)


def choose_color_scale(is_control: bool, *arrays: Array) -> dict[str, Any]:
    """Return Matplotlib's ``cmap``, ``vmin`` and ``vmax`` for the values in ``arrays``.

    Values of both signs are white at zero. A one-signed control is dark at its smallest magnitude.
    """
    low, high = compute_value_range(*arrays)
    if low < -_SIGN_TOLERANCE * high and high > -_SIGN_TOLERANCE * low and low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    if high - low <= 1e-9 * abs(high):  # a constant, which Matplotlib would put at the dark end
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    colormap = ("magma" if low + high >= 0 else "Blues_r") if is_control else "viridis"
    return {"cmap": colormap, "vmin": low, "vmax": high}


def format_label(name: str, unit: str | None) -> str:
    """Return a label such as ``x [m]``."""
    return f"{name} [{unit}]" if unit else name


def label_axes(axes: Any, names: str, units: Mapping[str, str]) -> None:
    """Label the two or three axes with the coordinate letters ``names`` and the length unit."""
    for axis_name, name in zip("xyz", names, strict=False):
        padding = 4 if len(names) == 3 and axis_name != "z" else 1
        style = {"labelpad": padding, "parse_math": False}
        getattr(axes, f"set_{axis_name}label")(format_label(name, units.get("length")), **style)
    axes.tick_params(labelsize=8, pad=1)


def add_colorbar(axes: Any, scale: ScalarMappable, unit: str | None, pad: float = 0.05) -> None:
    """Add a colorbar for ``scale`` beside ``axes``, with tick labels that have no offset.

    Args:
        axes: The plot's axes.
        scale: The mapping from values to colours.
        unit: The colorbar's label, if any.
        pad: The gap to the colorbar, as a fraction of the width of ``axes``.
    """
    bar = axes.figure.colorbar(scale, ax=axes, shrink=0.85, pad=pad)
    bar.formatter.set_useOffset(False)
    bar.ax.tick_params(labelsize=9)
    bar.ax.yaxis.set_offset_position("left")
    bar.set_label(unit or "", parse_math=False)
