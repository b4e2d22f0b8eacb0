"""A transient result's fields, sampled at some steps for the picture or the animation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from ufl.classes import Expr

from dd_ocp._app.output.lagrange import convert_to_lagrange
from dd_ocp._app.output.pictures import field_panels, vectors
from dd_ocp._app.output.pictures.axes import choose_color_scale, compute_value_range, format_label
from dd_ocp._app.output.pictures.sampling import (
    Raster,
    gather_markers,
    get_nodal_values,
    reduce_to_scalar,
)
from dd_ocp._app.output.pictures.slicing import SliceSelector
from dd_ocp._app.slices import SlicePlane
from dd_ocp._assembly.compilation import compile_expression
from dd_ocp._assembly.series import Series
from dd_ocp._base.parallel import Array
from dd_ocp._discrete.regions import Region, find_control_region, find_observed_regions
from dd_ocp._formulation.integrals import depends_on
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._optimize.result import Field, Result, as_tuple

MAX_CONTROL_ROWS = 4  # controls with a row each


@dataclass
class SnapshotRow:
    """A field's samples, and how to draw them. Drawing is for rank 0.

    Attributes:
        name: The field's name.
        samples: By step: raster values by row, column and component, or else rows of x, y, z and a
            value for some nodes.
        raster: The sample points; ``None`` in 1D.
        domain_mask: Which raster points are in the mesh.
        dim: The spatial dimension.
        unit: The label of the colorbar.
        color_scale: Matplotlib's ``cmap``, ``vmin`` and ``vmax``, for all steps.
        magnification: For a displacement, the factor by which the body is drawn deformed.
        margins: The largest magnified displacement along each axis of the raster.
    """

    name: str
    samples: dict[int, Array]
    raster: Raster | None
    domain_mask: Array | None
    dim: int
    unit: str | None
    color_scale: dict[str, Any] = field(default_factory=dict)
    magnification: float | None = None
    margins: Array = field(default_factory=lambda: np.zeros(2))

    @property
    def is_nodal(self) -> bool:
        return next(iter(self.samples.values())).ndim == 2

    @property
    def title(self) -> str:
        title = self.name + (self.raster.title_suffix if self.raster and not self.is_nodal else "")
        return title if self.magnification in (None, 1) else f"{title} (x {self.magnification:g})"

    @property
    def projection(self) -> str | None:
        return "3d" if self.dim == 3 and self.is_nodal else None

    @property
    def aspect_ratio(self) -> float:
        """The height of a snapshot over its width."""
        width, height = (
            np.diff(self.raster.extent)[::2] + 2 * self.margins if self.raster else (3, 2)
        )
        return float(height / width)

    def compute_extrema(self) -> Array:
        """Return the least and the largest finite value of each sample that has any."""
        arrays = (s[:, 3] if self.is_nodal else reduce_to_scalar(s) for s in self.samples.values())
        return np.array([compute_value_range(a) for a in arrays if np.isfinite(a).any()])

    def draw_sample(self, axes: Axes, step: int) -> None:
        """Draw one step as a line plot (1D), an image, a deformed body or a scatter plot."""
        raster, sample, color_scale = self.raster, self.samples[step], self.color_scale
        if not raster:
            marker = "o" if len(sample) < 3 else ""
            axes.plot(*sample[sample[:, 0].argsort()].T[[0, 3]], "C0", marker=marker)
            axes.update_datalim([(0, color_scale["vmin"]), (0, color_scale["vmax"])], updatex=False)
            axes.grid(alpha=0.3)
            return
        if self.domain_mask is not None and not self.projection:
            field_panels.draw_domain(axes, raster, self.domain_mask)
        if self.is_nodal:
            points = sample[:, : self.dim].T
            axes.scatter(*points, c=sample[:, 3], s=14, clip_on=False, **color_scale)
        elif self.magnification:
            vectors.draw_deformed_raster(axes, raster, sample, self.magnification, **color_scale)
            limits = np.reshape(raster.extent, (2, 2)) + np.outer(self.margins, [-1.1, 1.1])
            axes.set(xlim=limits[0], ylim=limits[1])
        else:
            options = {"origin": "lower", "extent": raster.extent, **color_scale}
            axes.imshow(reduce_to_scalar(sample), **options, **field_panels.FAST_IMSHOW_OPTIONS)
            if sample.shape[2] in (2, 3):
                vectors.draw_arrows(axes, raster, sample)

    def label_axes(
        self, axes: Axes, units: Mapping[str, str], is_left: bool, is_bottom: bool
    ) -> None:
        """Label those sides of ``axes`` that are at the left or the bottom of a grid of them."""
        axes.tick_params(labelleft=is_left, labelbottom=is_bottom, labelsize=8)
        names = "xyz" if self.projection else self.raster.axis_names if self.raster else "x"
        for axis_name, name, is_labeled in zip(
            "xyz", names, (is_bottom, is_left, is_left), strict=False
        ):
            label = format_label(name, units.get("length")) if is_labeled else ""
            getattr(axes, f"set_{axis_name}label")(label, labelpad=1, parse_math=False)

    def draw_colorbar(self, axes: Axes) -> None:
        """Fill ``axes`` with the colorbar."""
        scale = self.color_scale
        mappable = ScalarMappable(Normalize(scale["vmin"], scale["vmax"]), scale["cmap"])
        axes.figure.colorbar(mappable, cax=axes).set_label(self.unit or "", parse_math=False)


def sample_rows(
    result: Result,
    steps: list[int],
    target: Expr | None,
    planes: Sequence[SlicePlane],
    units: Mapping[str, str],
    reference: Result | None,
    resolution: float = 1.0,
) -> list[SnapshotRow]:
    """Sample any target and reference state, the first state, and the field controls. Collective.

    ``steps`` holds increasing step indices, from 0 to the last, and ``resolution`` is that of each
    :class:`Raster`. The other arguments are those of :func:`save`, after validation.
    """
    spec, states = result.problem.spec(), as_tuple(result.state)
    final_state = field_panels.get_first_function(states[0][-1])
    dim, (cells, facets) = get_geometric_dimension(spec.mesh), find_observed_regions(spec)
    slice_selector = SliceSelector(spec.mesh, planes, final_state, resolution)

    def select_slices(region: Region | None) -> list[tuple[Raster | None, Array | None]]:
        rasters = slice_selector.select_rasters(region) if dim > 1 else [None]
        return [(raster, raster.compute_mask(None) if raster else None) for raster in rasters]

    rows, unit = [], units.get("state")
    if target is not None:
        raster, domain_mask = select_slices(cells)[0]
        sample: Callable[[Expr], Array] = partial(
            _sample_expression_at_nodes, function=final_state, region=cells or facets
        )
        if raster and (cells or not facets):
            sample = partial(raster.sample_field, region=cells)
        samples = {n: sample(ufl.as_ufl(target)) for n in _iter_tracking_steps(spec, steps)}
        rows.append(SnapshotRow("target", samples, raster, domain_mask, dim, unit))
    named_states = {"state": states[0]}
    if reference:
        is_uncontrolled = not any(s["min"] or s["max"] for s in reference.controls.values())
        name = "uncontrolled" if is_uncontrolled else "reference"
        named_states = {name: as_tuple(reference.state)[0]} | named_states
    for raster, domain_mask in select_slices(None if planes else cells):
        sample = raster.sample_field if raster else _sample_at_nodes
        for name, state in named_states.items():
            samples = {n: sample(function) for n, function in _iter_steps(state, steps)}
            rows.append(SnapshotRow(name, samples, raster, domain_mask, dim, unit))
    color_scale = choose_color_scale(False, *(row.compute_extrema() for row in rows))
    for row in rows:
        row.color_scale = color_scale
    shapes = [state.function_space.value_shape for state in states]
    if vectors.infer_state_kind(spec, shapes) is vectors.StateKind.DISPLACEMENT:
        _set_magnification(rows)
    field_controls = [
        (k, name, control)
        for k, (name, control) in enumerate(
            zip(result.controls, as_tuple(result.control), strict=True)
        )
        if "values" not in result.controls[name]
    ]
    for k, name, control in field_controls[:MAX_CONTROL_ROWS]:
        region = find_control_region(spec, k)
        is_cell_region = (
            control.function_space.mesh is spec.mesh and region and not region.is_surface
        )
        raster, domain_mask = select_slices(region if is_cell_region else None)[0]
        sample = (
            partial(raster.sample_field, region=region)
            if raster and is_cell_region
            else partial(_sample_at_nodes, with_zeros=bool(is_cell_region))
        )
        samples = {n: sample(function) for n, function in _iter_steps(control, steps)}
        rows.append(SnapshotRow(name, samples, raster, domain_mask, dim, units.get("control")))
        rows[-1].color_scale = choose_color_scale(True, rows[-1].compute_extrema())
    return rows


def _set_magnification(rows: list[SnapshotRow]) -> None:
    """Give the ``rows`` with rasters of a displacement one magnification, for all steps."""
    pairs = [(row, row.raster) for row in rows if row.raster and not row.is_nodal]
    maxima = np.zeros(2)
    for row, raster in pairs:
        for sample in row.samples.values():
            if sample.shape[2] == row.dim:  # a target may have another shape
                in_plane = np.nan_to_num(abs(sample[..., raster.plane_axes]), posinf=0)
                maxima = np.maximum(maxima, in_plane.max(axis=(0, 1)))
    corners = np.array([np.reshape(raster.extent, (2, 2)).T for _, raster in pairs])
    magnification = vectors.compute_magnification(corners, maxima)
    for row, _ in pairs:
        if next(iter(row.samples.values())).shape[2] == row.dim:
            row.magnification, row.margins = magnification, magnification * maxima


def _iter_steps(field: Field, steps: list[int]) -> Iterator[tuple[int, fem.Function]]:
    """Yield ``field`` at the ``steps`` where it is defined. A single function is at step 0."""
    if not isinstance(field, Series):
        yield 0, convert_to_lagrange(field, field.name)[0]
        return
    first_step = steps[-1] + 1 - len(field)
    for n in steps:
        if n >= first_step:
            yield n, convert_to_lagrange(field[n - first_step], field.name)[0]


def _iter_tracking_steps(spec: ProblemSpec, steps: list[int]) -> Iterator[int]:
    """Yield those of ``steps`` at which the target is tracked, with the data updated to each."""
    time = spec.time
    assert time
    has_final_tracking = time.final is not None and depends_on(time.final, spec.states)
    is_final_only = has_final_tracking and not depends_on(spec.cost, spec.states)
    with spec.stages.preserve_data():
        for n in steps[-1:] if is_final_only else steps[1:]:
            spec.stages.set_data(n - 1)
            yield n


def _sample_at_nodes(function: fem.Function, with_zeros: bool = True) -> Array:
    points, values = get_nodal_values(function)
    is_selected = (values != 0) | with_zeros
    return gather_markers(
        function.function_space.mesh.comm, points[is_selected], values[is_selected]
    )


def _sample_expression_at_nodes(
    expression: Expr, function: fem.Function, region: Region | None
) -> Array:
    """Sample ``expression`` at the nodes of ``function`` that lie in ``region``. Collective."""
    V = function.function_space
    interpolant = fem.Function(V)
    interpolant.interpolate(
        compile_expression(expression + interpolant, V.element.interpolation_points, V.mesh.comm)
    )
    points, values = get_nodal_values(interpolant)
    nodes = region.find_nodes(V) if region else V.dofmap.list
    is_selected = np.isin(np.arange(len(points)), nodes)
    return gather_markers(V.mesh.comm, points[is_selected], values[is_selected])
