"""Vector fields in pictures: arrows, streamlines and deformed bodies. Drawing is for rank 0."""

from enum import Enum, auto
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from ufl.classes import Grad, NablaGrad, Sym, Transposed
from ufl.corealg.traversal import unique_pre_traversal

from dd_ocp._app.output.pictures.sampling import Raster
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.integrals import depends_on
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._geometry.tagged import get_geometric_dimension

_MAX_ARROWS = 300  # in one panel
_STREAMLINE_DENSITY = 0.7  # relative to Matplotlib's default, which takes twice as long
_MIN_RELATIVE_LENGTH = 1e-3  # relative to the longest arrow; a shorter one would be a dot
_MAX_RELATIVE_LENGTH = 0.15  # of an arrow or a displacement, relative to the extent of the points
_FEATURE_ANGLE_COSINE = np.cos(np.radians(35))  # an edge is drawn where the normals differ by more
_TARGET_STYLE: dict[str, Any] = {"colors": "tab:red", "linewidths": 1.3, "zorder": 3}
_UNDEFORMED_STYLE: dict[str, Any] = {"colors": "0.6", "linewidths": 0.8, "zorder": 0}


class StateKind(Enum):
    """The physical quantity that the first state field represents."""

    VELOCITY = auto()
    DISPLACEMENT = auto()
    OTHER = auto()


def infer_state_kind(spec: ProblemSpec, shapes: list[tuple[int, ...]]) -> StateKind:
    """Infer the kind of the first state from the forms and the ``shapes`` of all state functions.

    A velocity is accompanied by a pressure, a scalar whose gradient does not occur. The equation of
    a displacement has a symmetric gradient.
    """
    if shapes[0] != (get_geometric_dimension(spec.mesh),) or shapes[0] == (1,):
        return StateKind.OTHER
    integrands = [i.integrand() for form in spec.residuals for i in form.integrals()]
    nodes = [node for integrand in integrands for node in unique_pre_traversal(integrand)]
    operands = (node.ufl_operands[0] for node in nodes if isinstance(node, Grad | NablaGrad))
    differentiated_scalars = {f for f in operands if not f.ufl_shape and depends_on(f, spec.states)}
    if shapes.count(()) > len(differentiated_scalars):
        return StateKind.VELOCITY
    has_symmetric_gradient = any(isinstance(node, Sym | Transposed) for node in nodes)
    return StateKind.DISPLACEMENT if has_symmetric_gradient else StateKind.OTHER


def draw_arrows(axes: Axes, raster: Raster, values: Array) -> None:
    """Draw arrows of a sampled field's in-plane components, where they are not negligible.

    Args:
        axes: The axes to draw on.
        raster: The sampling grid.
        values: The samples, by raster row, column and component.
    """
    lengths = np.nan_to_num(np.linalg.norm(values[..., raster.plane_axes], axis=2))
    is_visible = lengths > _MIN_RELATIVE_LENGTH * np.nanmax(
        np.linalg.norm(values, axis=2), initial=0
    )
    if not is_visible.any():
        return
    step = int(np.sqrt(max(float(is_visible.sum()), is_visible.size / 4) / _MAX_ARROWS)) + 1
    subsample = (slice(step // 2, None, step),) * 2
    (x, y), is_visible = raster.get_coordinates(), is_visible[subsample]
    tails = [grid[subsample][is_visible] for grid in np.meshgrid(x, y)]
    scale = lengths.max() / (1.5 * step * (x[1] - x[0]))
    style = {"color": "white", "edgecolor": "0.2", "linewidth": 0.3, "pivot": "middle"}
    axes.quiver(
        *tails,
        *values[subsample][is_visible].T[raster.plane_axes],
        scale=scale,
        scale_units="x",
        **style,
    )


def draw_streamlines(axes: Axes, raster: Raster, values: Array) -> None:
    """Draw the streamlines of a sampled 2D velocity.

    Args:
        axes: The axes to draw on.
        raster: The sampling grid.
        values: The samples, by raster row, column and component.
    """
    if np.nansum(np.abs(values)) > 0:
        u, v = np.ma.masked_invalid(values).transpose(2, 0, 1)
        rows, columns = u.shape
        density = _STREAMLINE_DENSITY * np.clip(np.sqrt([columns / rows, rows / columns]), 0.5, 2)
        style = {"color": "white", "linewidth": 0.6, "arrowsize": 0.6}
        axes.streamplot(*raster.get_coordinates(), u, v, density=density, **style)
        axes.set(xlim=raster.extent[:2], ylim=raster.extent[2:])


def draw_nodal_arrows(axes: Any, points: Array, vectors: Array) -> None:
    """Draw ``vectors`` as arrows from ``points``, in 2D or 3D, and fit the axis limits to them."""
    size, dim = np.ptp(points, axis=0).max() or 1.0, points.shape[1]
    bins = np.floor(points / size * (40 if dim == 2 else 14))  # at most one arrow per bin
    selected_indices = np.unique(bins, axis=0, return_index=True)[1]
    scale = 2 * _MAX_RELATIVE_LENGTH * size / np.linalg.norm(vectors, axis=1).max() / (dim - 1)
    tails, arrows = points[selected_indices], scale * vectors[selected_indices]
    endpoints = np.vstack([points, tails + arrows])
    if dim == 3:
        axes.quiver(*tails.T, *arrows.T, color="0.2", linewidth=0.7, arrow_length_ratio=0.2)
        fit_axis_limits(axes, endpoints)
    else:
        axes.quiver(*tails.T, *arrows.T, angles="xy", scale_units="xy", scale=1, width=0.004)
        fit_axis_limits(axes, endpoints, margin=0.08)


def compute_magnification(points: Array, *displacements: Array) -> float:
    """Return a factor 1, 2 or 5 times a power of ten that makes ``displacements`` visible."""
    lengths = [np.linalg.norm(d, axis=-1) for d in displacements]
    max_length = max(np.max(norms, where=np.isfinite(norms), initial=0) for norms in lengths)
    ideal_factor = (
        _MAX_RELATIVE_LENGTH * np.ptp(points, axis=(0, 1)).max() / max_length if max_length else 1.0
    )
    if ideal_factor <= 2:
        return 1.0
    decade = 10 ** np.floor(np.log10(ideal_factor))
    return float(max(k * decade for k in (1, 2, 5) if k * decade <= ideal_factor * (1 + 1e-9)))


def draw_deformed_raster(
    axes: Axes, raster: Raster, values: Array, factor: float, **color_scale: Any
) -> ScalarMappable:
    """Draw the raster, moved by ``factor`` times the displacements ``values`` within its plane.

    Its colours, by Matplotlib's arguments ``color_scale``, show the norm of the displacement.
    """
    points = np.stack(np.meshgrid(*raster.get_coordinates()), axis=2)
    points += factor * np.nan_to_num(values[..., raster.plane_axes])
    lengths = np.linalg.norm(values, axis=2)
    means = (lengths[1:, 1:] + lengths[1:, :-1] + lengths[:-1, 1:] + lengths[:-1, :-1]) / 4
    return axes.pcolormesh(points[..., 0], points[..., 1], means, shading="flat", **color_scale)


def draw_deformed_2d(
    axes: Axes, raster: Raster, values: Array, factor: float, outlines: list[Array]
) -> None:
    """Draw a deformed 2D body, coloured by the norm of its displacement.

    Args:
        axes: The axes.
        raster: The sample points of the undeformed body.
        values: The displacements at those points.
        factor: The magnification.
        outlines: The boundary segments: undeformed, deformed, and optionally of the target.
    """
    image = draw_deformed_raster(axes, raster, values, factor, vmin=0)
    styles = _UNDEFORMED_STYLE, {"colors": "0.1", "linewidths": 1.3}, _TARGET_STYLE
    for segments, style in zip(outlines, styles, strict=False):
        axes.add_collection(LineCollection(list(segments), **style))
    axes.figure.colorbar(image, shrink=0.85)
    axes.set_aspect("equal")
    fit_axis_limits(axes, np.vstack(outlines).reshape(-1, 2))


def draw_deformed_3d(axes: Any, lengths: Array, surfaces: list[Array]) -> None:
    """Draw a deformed 3D body, with the feature edges of its undeformed and target shapes.

    Args:
        axes: The 3D axes.
        lengths: The norm of each facet's displacement.
        surfaces: The facet corners: undeformed, deformed, and optionally of the target.
    """
    undeformed, deformed, *targets = surfaces
    color_scale = ScalarMappable(Normalize(0, lengths.max() or 1), colormaps["viridis"])
    shading = 0.55 + 0.45 * np.abs(compute_normals(deformed) @ [0.3, -0.5, 0.8])
    face_colors = color_scale.to_rgba(lengths)[:, :3] * shading[:, None]
    axes.computed_zorder = False
    axes.add_collection3d(
        Poly3DCollection(deformed, facecolors=face_colors, edgecolors=face_colors, linewidth=0.3)
    )
    feature_indices = find_feature_edges(undeformed)
    for corners, style in zip(
        [undeformed, *targets], (_UNDEFORMED_STYLE, _TARGET_STYLE), strict=False
    ):
        if len(feature_indices):
            axes.add_collection3d(
                Line3DCollection(extract_edges(corners)[feature_indices], **style)
            )
    axes.figure.colorbar(color_scale, ax=axes, shrink=0.85, pad=0.19)
    fit_axis_limits(axes, np.vstack(surfaces).reshape(-1, 3))


def extract_edges(corners: Array) -> Array:
    """Return the two endpoints of each edge of the facets ``corners``."""
    return np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 3)


def compute_normals(corners: Array) -> Array:
    """Return the unit normal of each facet, with arbitrary orientation."""
    cross_products = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return cross_products / np.maximum(
        np.linalg.norm(cross_products, axis=1, keepdims=True), 1e-300
    )


def find_feature_edges(corners: Array) -> Array:
    """Return the indices into :func:`extract_edges` of the sharp edges between facets."""
    edge_keys = extract_edges(corners).sum(axis=1)
    order = np.lexsort(edge_keys.T)
    unit_normals = compute_normals(corners)[order // corners.shape[1]]
    is_shared = (np.diff(edge_keys[order], axis=0) == 0).all(axis=1)
    return order[1:][
        is_shared
        & (np.abs((unit_normals[1:] * unit_normals[:-1]).sum(axis=1)) < _FEATURE_ANGLE_COSINE)
    ]


def fit_axis_limits(axes: Any, points: Array, margin: float = 0.03) -> None:
    """Set the axis limits to contain ``points``, with the same scale on all axes.

    Args:
        axes: 2D or 3D axes.
        points: One row of coordinates for each point. Non-finite rows are ignored.
        margin: The padding, relative to the largest extent of ``points``.
    """
    points = points[np.isfinite(points).all(axis=1)]
    pad = margin * (np.ptp(points, axis=0).max() or 1.0)
    low, high = points.min(axis=0) - pad, points.max(axis=0) + pad
    axes.set(**{f"{name}lim": limits for name, *limits in zip("xyz", low, high, strict=False)})
    if len(low) == 3:
        axes.set_box_aspect(high - low, zoom=0.9)
        for axis, extent in zip("xyz", high - low, strict=True):
            axes.locator_params(axis, nbins=1 + int(4 * extent / (high - low).max()))
