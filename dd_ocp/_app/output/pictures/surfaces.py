"""Drawing of fields on facets and on the surface of a 3D mesh. For rank 0."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from dd_ocp._app.output.pictures import vectors
from dd_ocp._app.output.pictures.axes import add_colorbar, label_axes
from dd_ocp._base.parallel import Array

# Elevation and azimuth. Together these views show all six sides.
VIEW_FROM_ABOVE, VIEW_FROM_BELOW = (28, -58), (-28, 122)
_SUBDIVISION_THRESHOLD = 2_500  # fewer facets are subdivided, so that the colour varies within each


def choose_view(corners: Array, boundary_corners: Array) -> tuple[float, float]:
    """Return the elevation and azimuth that put the facets ``corners`` nearest to the camera."""
    points = boundary_corners.reshape(-1, 3)
    low, high = points.min(axis=0), points.max(axis=0)
    x, y, z = (corners.mean(axis=(0, 1)) - (low + high) / 2) / (high - low)
    return -28 if z < -0.1 else 28, (-1 if y < 0.1 else 1) * (122 if x < -0.1 else 58)


def draw_surface(
    axes: Any,
    facets: tuple[Array, Array],
    boundary_corners: Array,
    color_scale: dict[str, Any],
    view: tuple[float, float],
    labels: tuple[Mapping[str, str], str],
) -> None:
    """Draw a field on facets, with the feature edges of the domain's boundary.

    Args:
        axes: The 3D axes.
        facets: The corner coordinates of the facets, and the field's values there.
        boundary_corners: The corner coordinates of all boundary facets.
        color_scale: Matplotlib's ``cmap``, ``vmin`` and ``vmax``.
        view: The elevation and azimuth.
        labels: The unit labels, and the key of the field's unit.
    """
    scale = ScalarMappable(Normalize(color_scale["vmin"], color_scale["vmax"]), color_scale["cmap"])
    is_entire_boundary, (corners, values) = facets[0] is boundary_corners, facets
    while 0 < len(corners) < _SUBDIVISION_THRESHOLD:
        corners, values = _subdivide_facets(corners), _subdivide_facets(values[..., None])[..., 0]
    shading = 0.82 + 0.18 * np.abs(vectors.compute_normals(corners) @ [0.25, -0.45, 0.85])
    face_colors = scale.to_rgba(values.mean(axis=1))[:, :3] * shading[:, None]
    axes.computed_zorder = False
    axes.add_collection3d(
        Poly3DCollection(corners, facecolors=face_colors, linewidth=0, antialiased=False)
    )
    if not is_entire_boundary and len(
        feature_indices := vectors.find_feature_edges(boundary_corners)
    ):
        edges = vectors.extract_edges(boundary_corners)[feature_indices]
        axes.add_collection3d(Line3DCollection(edges, colors="0.45", linewidths=0.6, zorder=3))
    axes.view_init(*view)
    vectors.fit_axis_limits(axes, boundary_corners.reshape(-1, 3))
    axes.grid(False)
    if view[0] < 0:  # the default position would cover the title
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks_position("lower")
            axis.set_label_position("lower")
    label_axes(axes, "xyz", labels[0])
    add_colorbar(axes, scale, labels[0].get(labels[1]), pad=0.19)


def _subdivide_facets(corners: Array) -> Array:
    """Split each triangle or quadrilateral into four."""
    next_midpoints = (corners + np.roll(corners, -1, axis=1)) / 2
    previous_midpoints, corner_count = np.roll(next_midpoints, 1, axis=1), corners.shape[1]
    if corner_count == 3:
        return np.vstack(
            [
                np.stack([corners, next_midpoints, previous_midpoints], axis=2).reshape(
                    -1, *corners.shape[1:]
                ),
                next_midpoints,
            ]
        )
    centres = np.repeat(corners.mean(axis=1, keepdims=True), corner_count, axis=1)
    return np.stack([corners, next_midpoints, centres, previous_midpoints], axis=2).reshape(
        -1, *corners.shape[1:]
    )


def draw_edges(
    axes: Any, facets: tuple[Array, Array], color_scale: dict[str, Any]
) -> ScalarMappable:
    """Draw a field on ``facets`` of a 2D mesh as thick coloured lines.

    Args:
        axes: The axes to draw on.
        facets: The vertex coordinates and the values, each indexed by facet first. A line has the
            colour of the mean of its values.
        color_scale: The keys ``vmin``, ``vmax`` and ``cmap``.
    """
    corners, values = facets
    scale = Normalize(color_scale["vmin"], color_scale["vmax"])
    style = {"linewidths": 5, "capstyle": "projecting", "clip_on": False, "zorder": 3}
    lines = LineCollection(
        list(corners), array=values.mean(axis=1), norm=scale, cmap=color_scale["cmap"], **style
    )
    axes.add_collection(lines, autolim=False)
    return lines
