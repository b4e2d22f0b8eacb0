"""The panels of fields in 2D and 3D. All ranks gather their values, and rank 0 draws them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from ufl.classes import Expr

from dd_ocp._app.output.lagrange import convert_to_lagrange
from dd_ocp._app.output.pictures import surfaces, vectors
from dd_ocp._app.output.pictures.axes import add_colorbar, choose_color_scale, label_axes
from dd_ocp._app.output.pictures.sampling import (
    Raster,
    SurfaceSampler,
    gather_markers,
    get_nodal_values,
    reduce_to_scalar,
)
from dd_ocp._app.output.pictures.slicing import SliceSelector
from dd_ocp._app.slices import SlicePlane
from dd_ocp._base.arrays import hash_uint64
from dd_ocp._base.parallel import Array
from dd_ocp._discrete.regions import Region, find_observed_regions
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._optimize.result import Result, as_tuple

# A raster has about one point per pixel, so smooth interpolation is unnecessary.
FAST_IMSHOW_OPTIONS: dict[str, Any] = {"interpolation": "nearest", "interpolation_stage": "data"}


class Panel(NamedTuple):
    """A function that draws gathered values into one subplot on rank 0, and its projection."""

    draw: Callable[[Axes], None]
    projection: str | None = None


class PlottedControl(NamedTuple):
    """A control's name, region, optimal function and active-set indicator."""

    name: str
    region: Region | None
    function: fem.Function
    active_set: fem.Function | None


def get_first_function(fields: Any) -> fem.Function:
    """Convert the first of ``fields`` to Lagrange functions, and return the first of those."""
    function = as_tuple(fields)[0]
    return convert_to_lagrange(function, function.name)[0]


class PanelBuilder:
    """Creates the field panels of a result. All methods are collective.

    Args:
        result: The result of a steady problem.
        planes: The slice planes that the user has chosen.
        units: The unit labels.
    """

    def __init__(
        self, result: Result, planes: Sequence[SlicePlane], units: Mapping[str, str]
    ) -> None:
        self._result, self._spec, self._units = result, result.problem.spec(), units
        self._state = get_first_function(result.state)
        self._mesh = self._spec.mesh
        self._planes = planes
        self._slice_selector = SliceSelector(self._mesh, planes, self._state)
        self._is_3d = get_geometric_dimension(self._mesh) == 3
        self._has_surface = self._mesh.topology.dim == get_geometric_dimension(self._mesh)
        functions = [
            function for f in as_tuple(result.state) for function in convert_to_lagrange(f, f.name)
        ]
        self._state_kind = vectors.infer_state_kind(
            self._spec, [function.ufl_shape for function in functions]
        )
        self._aspect_ratios: list[float] = []  # the height of each raster over its width

    @cached_property
    def _surface(self) -> SurfaceSampler:
        return SurfaceSampler(self._mesh)

    def compute_row_height(self, panels: list[Panel]) -> float:
        """Return the height of a row of ``panels``, in inches."""
        min_height = 3.5 if any(panel.projection for panel in panels) else 2
        return float(np.clip(4 * max(self._aspect_ratios, default=1), min_height, 4))

    def create_state_panels(self, target: Expr | None) -> list[Panel]:
        """Return panels of the state, and of ``target`` on the observation region or else the
        adjoint.
        """
        cells, facets = find_observed_regions(self._spec)
        reference_field = (
            get_first_function(self._result.adjoint) if target is None else ufl.as_ufl(target)
        )
        rasters = self._slice_selector.select_rasters(cells)
        domain_rasters = self._slice_selector.select_rasters(None) if self._planes else []
        state_rasters = list(dict.fromkeys([*rasters, *domain_rasters]))
        state_samples = {raster: raster.sample_field(self._state) for raster in state_rasters}
        reference_samples = {}
        if cells or not facets or target is None:
            reference_samples = {
                r: r.sample_field(reference_field, None if target is None else cells)
                for r in rasters
            }
        observed_surface = (
            SurfaceSampler(self._mesh, facets.cell_facet_pairs)
            if facets and target is not None
            else None
        )
        facet_target = observed_surface and (
            observed_surface.corners,
            reduce_to_scalar(observed_surface.sample_field(reference_field)),
        )
        has_3d_surface = self._is_3d and self._has_surface
        surface_values = (
            reduce_to_scalar(self._surface.sample_field(self._state))
            if has_3d_surface
            else np.empty(0)
        )
        reference_values = [
            *map(reduce_to_scalar, reference_samples.values()),
            *(facet_target[1:] if facet_target else ()),
        ]
        target_values = [] if target is None else reference_values
        color_scale = choose_color_scale(
            False, surface_values, *map(reduce_to_scalar, state_samples.values()), *target_values
        )

        panels = []
        if self._state_kind is vectors.StateKind.DISPLACEMENT and self._has_surface:
            panels = [
                self._create_deformation_panel(
                    target, state_rasters[0], state_samples[state_rasters[0]]
                )
            ]
            reference_samples = {}
        elif has_3d_surface:
            for side, view in (
                ("above", surfaces.VIEW_FROM_ABOVE),
                ("below", surfaces.VIEW_FROM_BELOW),
            ):
                panels.append(
                    self._create_facet_panel(
                        f"state, from {side}",
                        (self._surface.corners, surface_values),
                        color_scale,
                        "state",
                        view,
                    )
                )
        if facet_target and (self._is_3d or not reference_samples):
            panels.append(self._create_facet_panel("target", facet_target, color_scale, "state"))
        active_nodes = self._gather_active_nodes()
        for raster, values in state_samples.items():
            if raster in reference_samples and target is None:
                adjoint_scale = choose_color_scale(
                    False, reduce_to_scalar(reference_samples[raster])
                )
                panels.append(
                    self._create_raster_panel(
                        "adjoint", raster, reference_samples[raster], adjoint_scale, ""
                    )
                )
            elif raster in reference_samples:
                draw_overlay = (
                    partial(surfaces.draw_edges, facets=facet_target, color_scale=color_scale)
                    if facet_target and not self._is_3d
                    else None
                )
                panels.append(
                    self._create_raster_panel(
                        "target",
                        raster,
                        reference_samples[raster],
                        color_scale,
                        "state",
                        draw_overlay,
                    )
                )
            draw_markers = partial(self._mark_state, raster=raster, active_nodes=active_nodes)
            panels.append(
                self._create_raster_panel(
                    "state", raster, values, color_scale, "state", draw_markers
                )
            )
        return panels

    def _mark_state(self, axes: Axes, raster: Raster, active_nodes: Array) -> None:
        """Mark the coordinates ``active_nodes`` of active state bounds and, in 2D, the sensors."""
        if len(active_nodes):
            style: dict[str, Any] = {"clip_on": False, "scalex": False, "scaley": False}
            axes.plot(*active_nodes[:, raster.plane_axes].T, "r.", markersize=4, **style)
            note = "red: at a bound, on any plane" if self._is_3d else "red: at a bound"
            _add_to_title(axes, note)
        if not self._is_3d:
            for _, sensors in self._spec.observations:
                axes.plot(*sensors.points.T, "+", color="0.6", markersize=5)

    def _gather_active_nodes(self) -> Array:
        """Return rows of x, y, z and the multiplier where a bound on the first state is active."""
        spec, rows = self._spec, [np.empty((0, 4))]
        for bound in (b for b in spec.bounds if b.of is spec.states[0]):
            if bound.name in self._result.multipliers:
                points, multipliers = get_nodal_values(
                    get_first_function(self._result.multipliers[bound.name])
                )
                rows.append(
                    gather_markers(
                        spec.mesh.comm, points[multipliers != 0], multipliers[multipliers != 0]
                    )
                )
        return np.vstack(rows)

    def create_control_panels(self, control: PlottedControl) -> list[Panel]:
        """Return the panels of ``control`` on its region."""
        region, control_mesh = control.region, control.function.function_space.mesh
        if control_mesh is not self._mesh or not region or region.is_surface:
            return [self._create_facet_control_panel(control)]
        rasters = self._slice_selector.select_rasters(region)
        active_set = control.active_set and control.active_set.copy()
        samples = [raster.sample_field(control.function, region) for raster in rasters]
        color_scale, panels = choose_color_scale(True, *map(reduce_to_scalar, samples)), []
        if active_set is not None:
            active_set.x.array[:] = abs(active_set.x.array) == 1
        for raster, values in zip(rasters, samples, strict=True):
            active_mask = (
                np.zeros(1)
                if active_set is None
                else raster.sample_field(active_set, region).max(axis=2)
            )
            draw_hatching = partial(
                _hatch_active_set, raster=raster, active_mask=np.nan_to_num(active_mask)
            )
            panels.append(
                self._create_raster_panel(
                    control.name, raster, values, color_scale, "control", draw_hatching, False
                )
            )
        return panels

    def _create_facet_control_panel(self, control: PlottedControl) -> Panel:
        """Return the panel of a control on facets or on another mesh, with crosses at active
        bounds.
        """
        function = control.function
        region = control.region
        dim = get_geometric_dimension(self._mesh)
        control_mesh, active_nodes = function.function_space.mesh, np.empty((0, 4))
        points, magnitudes = get_nodal_values(function)
        dof_values = function.x.array.reshape(-1, function.function_space.dofmap.index_map_bs)[
            : len(points)
        ]
        rows = gather_markers(
            control_mesh.comm,
            points[magnitudes != 0],
            np.column_stack([magnitudes, dof_values])[magnitudes != 0],
        )
        if control.active_set is not None:
            is_active = (
                abs(control.active_set.x.array.reshape(-1, dof_values.shape[1])[: len(points)]) == 1
            ).any(axis=1)
            active_nodes = gather_markers(
                control_mesh.comm, points[is_active], magnitudes[is_active]
            )
        surface = None
        if control_mesh is self._mesh and region and region.is_surface:
            surface = SurfaceSampler(control_mesh, region.cell_facet_pairs)
        elif control_mesh.topology.dim == dim - 1:
            surface = SurfaceSampler(control_mesh, use_cells=True)
        facets = (
            (surface.corners, reduce_to_scalar(surface.sample_field(function)))
            if surface
            else (np.empty((0, dim, dim)), np.empty((0, dim)))
        )
        color_scale = choose_color_scale(True, facets[1] if surface else rows[:, 3])
        base_panel = self._create_facet_panel(control.name, facets, color_scale, "control")

        def draw_panel(axes: Any) -> None:
            base_panel.draw(axes)
            if not surface:
                axes.scatter(*rows[:, :dim].T, c=rows[:, 3], s=14, clip_on=False, **color_scale)
            if function.ufl_shape == (dim,) and len(rows):
                vectors.draw_nodal_arrows(axes, rows[:, :dim], rows[:, 4:])
            if len(active_nodes):
                axes.scatter(
                    *active_nodes[:, :dim].T,
                    c="0.5",
                    s=5,
                    marker="x",
                    linewidths=0.6,
                    clip_on=False,
                    zorder=4,
                )
                _add_to_title(axes, "crosses: at a bound")

        return Panel(draw_panel, base_panel.projection)

    def create_partition_panel(self, partition: fem.Function) -> Panel:
        """Return the panel of the subdomain ``partition``."""
        raster = self._slice_selector.select_rasters(None)[0]
        title = f"{self._result.decomposition['subdomains']:,} subdomains{raster.title_suffix}"
        return Panel(
            partial(
                draw_partition, raster=raster, labels=raster.sample_labels(partition), title=title
            )
        )

    def _create_raster_panel(
        self,
        name: str,
        raster: Raster,
        values: Array,
        color_scale: dict[str, Any],
        unit_key: str,
        draw_overlay: Callable[[Axes], object] | None = None,
        allow_streamlines: bool = True,
    ) -> Panel:
        """Return a colour plot of a sampled field; for a vector, its norm with arrows or
        streamlines.

        Args:
            name: The title.
            raster: The sample points.
            values: The samples, by row, column and component.
            color_scale: The result of :func:`choose_color_scale`.
            unit_key: The key of the field's unit label.
            draw_overlay: Draws on top of the field.
            allow_streamlines: Whether a 2D flow problem's field is drawn with streamlines.
        """
        use_streamlines = (
            allow_streamlines and self._state_kind is vectors.StateKind.VELOCITY and not self._is_3d
        )
        domain_mask = raster.compute_mask(None)
        self._aspect_ratios.append(np.divide(*np.diff(raster.extent)[2::-2]))

        def draw_panel(axes: Axes) -> None:
            draw_domain(axes, raster, domain_mask)
            image = axes.imshow(
                reduce_to_scalar(values),
                origin="lower",
                extent=raster.extent,
                **FAST_IMSHOW_OPTIONS,
                **color_scale,
            )
            add_colorbar(axes, image, self._units.get(unit_key))
            label_axes(axes, raster.axis_names, self._units)
            # An explicit y avoids measuring the labels.
            axes.set_title(name + raster.title_suffix, y=1, parse_math=False)
            if values.shape[2] in (2, 3):
                draw_vectors = vectors.draw_streamlines if use_streamlines else vectors.draw_arrows
                draw_vectors(axes, raster, values)
            if draw_overlay:
                draw_overlay(axes)

        return Panel(draw_panel)

    def _create_facet_panel(
        self,
        title: str,
        facets: tuple[Array, Array],
        color_scale: dict[str, Any],
        unit_key: str,
        view: tuple[float, float] | None = None,
    ) -> Panel:
        """Return the panel of a field on ``facets``, with the domain as background.

        Args:
            title: The title.
            facets: The corner coordinates of the facets, and the field's values there.
            color_scale: The result of :func:`choose_color_scale`.
            unit_key: The key of the field's unit label.
            view: The elevation and azimuth in 3D. By default the view faces ``facets``.
        """
        if self._is_3d:
            boundary_corners = self._surface.corners if self._has_surface else facets[0]
        else:
            raster = self._slice_selector.select_rasters(None)[0]
            domain_mask = raster.compute_mask(None)

        def draw_panel(axes: Any) -> None:
            if self._is_3d:
                view_angles = view or surfaces.choose_view(
                    facets[0] if len(facets[0]) else boundary_corners, boundary_corners
                )
                surfaces.draw_surface(
                    axes,
                    facets,
                    boundary_corners,
                    color_scale,
                    view_angles,
                    (self._units, unit_key),
                )
            else:
                draw_domain(axes, raster, domain_mask)
                add_colorbar(
                    axes, surfaces.draw_edges(axes, facets, color_scale), self._units.get(unit_key)
                )
                label_axes(axes, "xy", self._units)
            axes.set_title(title, y=1.02, parse_math=False)

        return Panel(draw_panel, "3d" if self._is_3d else None)

    def _create_deformation_panel(
        self, target: Expr | None, raster: Raster, state_samples: Array
    ) -> Panel:
        """Return the panel of the deformed body, with its undeformed outline and that of
        ``target``.
        """
        surface, state = self._surface, self._state
        displacements = [surface.sample_field(state)]
        if target is not None and ufl.as_ufl(target).ufl_shape == state.ufl_shape:
            displacements.append(surface.sample_field(target))

        def draw_panel(axes: Axes) -> None:
            factor = vectors.compute_magnification(surface.corners, *displacements)
            configurations = [
                surface.corners + factor * displacement
                for displacement in (0 * displacements[0], *displacements)
            ]
            if self._is_3d:
                vectors.draw_deformed_3d(
                    axes, reduce_to_scalar(displacements[0]).mean(axis=1), configurations
                )
            else:
                vectors.draw_deformed_2d(axes, raster, state_samples, factor, configurations)
            label_axes(axes, "xyz" if self._is_3d else "xy", self._units)
            title = "deformed"
            if factor != 1:
                title += f", magnified {factor:g} times"
            if len(displacements) > 1:
                title += " (red: target)"
            axes.set_title(title, y=1)

        return Panel(draw_panel, "3d" if self._is_3d else None)


def draw_domain(axes: Axes, raster: Raster, domain_mask: Array) -> None:
    """Draw in grey the raster points that ``domain_mask`` marks as inside the mesh."""
    shade = np.where(domain_mask, 0.22, np.nan)
    axes.imshow(
        shade,
        origin="lower",
        extent=raster.extent,
        cmap="Greys",
        vmin=0,
        vmax=1,
        **FAST_IMSHOW_OPTIONS,
    )


def _add_to_title(axes: Axes, note: str) -> None:
    axes.title.set_text(f"{axes.get_title()} ({note})")


def _hatch_active_set(axes: Axes, raster: Raster, active_mask: Array) -> None:
    """Hatch the raster points at which ``active_mask`` exceeds 0.5."""
    if (active_mask > 0.5).any():
        style = {"colors": "none", "hatches": ["///"], "origin": "lower"}
        hatching = axes.contourf(active_mask, [0.5, 2], extent=raster.extent, **style)
        hatching.set(edgecolor="0.6", linewidth=0.5)
        _add_to_title(axes, "hatched: at a bound")


def draw_partition(axes: Axes, raster: Raster, labels: Array, title: str) -> None:
    """Draw the subdomains in 20 colours, with dark outlines since neighbours may share a colour.

    Args:
        axes: The axes to draw on.
        raster: The sampling grid.
        labels: The subdomain index at each raster point; negative or NaN outside the mesh.
        title: The panel's title.
    """
    inside = labels >= 0
    subdomain_indices = np.where(inside, np.rint(labels), -1).astype(np.int64)
    colors = colormaps["tab20"]((hash_uint64(subdomain_indices) % np.uint64(20)).astype(int))
    for axis in (0, 1):
        colors[
            np.diff(subdomain_indices, axis=axis, prepend=subdomain_indices.take([0], axis)) != 0,
            :3,
        ] *= 0.4
    colors[~inside] = 0
    axes.imshow(colors, origin="lower", extent=raster.extent)
    axes.set_title(title)
    label_axes(axes, raster.axis_names, {})
