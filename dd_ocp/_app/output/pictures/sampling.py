"""Fields sampled for a picture. Rank 0 gets a fixed number of values, or those on the boundary."""

from functools import reduce
from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl.classes import Expr
from ufl.domain import extract_domains

from dd_ocp._app.output.lagrange import get_node_coordinates, is_nodal_lagrange
from dd_ocp._app.slices import SlicePlane
from dd_ocp._assembly.compilation import compile_expression
from dd_ocp._base.parallel import Array, propagate_exceptions
from dd_ocp._discrete.regions import Region
from dd_ocp._geometry.cell_maps import CellMaps
from dd_ocp._geometry.sides import CellFacetPairs
from dd_ocp._geometry.surface import find_exterior_sides
from dd_ocp._geometry.tagged import compute_bounding_box, get_geometric_dimension

_PIXEL_COUNT = 120_000  # 400 by 300, about one panel of the picture
_MAX_MARKERS = 5_000  # more would overlap
_CURVED_CELL_MARGIN = (
    0.1  # how far a curved cell may exceed its nodes' bounding box, relative to that box
)
_ROUNDOFF_TOLERANCE = 1e-9  # relative to a pixel or a cell


class Raster:
    """A regular grid of points over a 2D mesh, or over a slice of a 3D one.

    Each cell tests the points in its bounding box. This needs no search tree, which for a large
    mesh takes longer to build than the problem takes to solve.

    Args:
        msh: The mesh.
        plane: The slice of a 3D mesh.
        resolution: The factor on the default number of points along each axis.

    Attributes:
        plane_axes: The indices of the horizontal and the vertical coordinate.
        axis_names: The letters of those coordinates.
        title_suffix: The slice's plane, as text to append to a title.
        extent: The limits of those coordinates.
    """

    def __init__(
        self, msh: mesh.Mesh, plane: SlicePlane | None = None, resolution: float = 1.0
    ) -> None:
        self._normal_axis, self._plane_coordinate = plane or (2, 0.0)
        self.plane_axes = [k for k in range(3) if k != self._normal_axis]
        self.axis_names = "".join("xyz"[k] for k in self.plane_axes)
        self.title_suffix = f" at {plane}" if plane else ""
        self._mesh = msh
        (low, high) = compute_bounding_box(msh)[:, [*self.plane_axes, self._normal_axis]]
        self.extent = low[0], high[0], low[1], high[1]
        aspect = np.clip((high[0] - low[0]) / (high[1] - low[1]), 1 / 30, 30)
        count = _PIXEL_COUNT * resolution**2
        self._shape = int(np.sqrt(count / aspect)), int(np.sqrt(count * aspect))
        self._spacing = np.where(high > low, high - low, 1)[:2] / self._shape[::-1]
        self._origin = low[:2] + self._spacing / 2
        with propagate_exceptions(msh.comm):
            cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
            if high[2] > low[2]:
                cells = cells[
                    self._mark_intersected_cells(len(cells), top=self._plane_coordinate >= high[2])
                ]
            self._pixel_indices, self._cells, self._reference_points = self._locate_pixels(cells)

    def compute_mask(self, region: Region | None) -> Array:
        """Return the image of which points lie in ``region``, or by default in the mesh.
        Collective.
        """
        is_all = not region or region.is_entire_mesh
        inside = (
            np.ones(len(self._cells))
            if not region or is_all
            else np.isin(self._cells, region.cells)
        )
        return self._assemble_image(1.0 * inside[:, None])[..., 0] == 1

    def sample_field(self, field: Expr, region: Region | None = None) -> Array:
        """Return values by row, column and component; NaN outside the mesh or ``region``.
        Collective.
        """
        element, dof_values = _extract_cell_values(self._mesh, field, self._cells)
        basis_values = np.empty(dof_values.shape[:2])
        if len(basis_values):
            basis_values = element.tabulate(0, self._reference_points.astype(element.dtype))[
                0, ..., 0
            ]
        values = self._assemble_image(np.einsum("pn,pnk->pk", basis_values, dof_values))
        return np.where(self.compute_mask(region)[..., None], values, np.nan) if region else values

    def get_coordinates(self) -> tuple[Array, Array]:
        """Return the coordinate of each column, and that of each row."""
        x, y = (self._origin[k] + self._spacing[k] * np.arange(self._shape[1 - k]) for k in (0, 1))
        return x, y

    def sample_labels(self, function: fem.Function) -> Array:
        """Return the largest nodal label of each point's cell; labels cannot be interpolated."""
        V = function.function_space
        dof_values = function.x.array.reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list[self._cells]]
        return self._assemble_image(dof_values.max(axis=(1, 2))[:, None])[..., 0]

    def _assemble_image(self, local_values: Array) -> Array:
        values = np.full((np.prod(self._shape), local_values.shape[1]), -np.inf)
        values[self._pixel_indices] = np.where(np.isnan(local_values), -np.inf, local_values)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
        return np.where(np.isinf(values), np.nan, values).reshape(*self._shape, -1)

    def _mark_intersected_cells(self, cell_count: int, top: bool) -> Array:
        """Mark the cells with nodes on both sides of the plane. Of two that touch in it, one is
        marked.
        """
        geometry = self._mesh.geometry
        above = (np.greater_equal if top else np.greater)(
            geometry.x[:, self._normal_axis], self._plane_coordinate
        )
        sides = above[geometry.dofmaps[0][:cell_count]].T
        return reduce(np.logical_or, (side != sides[0] for side in sides[1:]))

    def _compute_pixel_boxes(self, cells: Array) -> tuple[Array, Array]:
        """Return the first column and row of each cell's bounding box, and its size in pixels."""
        geometry, box_starts, box_sizes = self._mesh.geometry, [], []
        nodes, is_curved = geometry.dofmaps[0][cells].T, geometry.cmaps[0].degree > 1
        for axis, size in enumerate(self._shape[::-1]):
            pixel_coordinates = (
                (geometry.x[:, self.plane_axes[axis]] - self._origin[axis]) / self._spacing[axis]
            ).take(nodes)
            low, high = pixel_coordinates.min(axis=0), pixel_coordinates.max(axis=0)
            margin = _CURVED_CELL_MARGIN * (high - low) if is_curved else _ROUNDOFF_TOLERANCE
            box_starts.append(np.maximum(np.ceil(low - margin), 0))
            box_sizes.append(np.minimum(np.floor(high + margin), size - 1) + 1 - box_starts[-1])
        return np.array(box_starts, int), np.array(box_sizes, int)

    def _locate_pixels(self, cells: Array) -> tuple[Array, Array, Array]:
        """Return the pixels inside ``cells``, with the cell and reference coordinates of each."""
        box_starts, box_sizes = self._compute_pixel_boxes(cells)
        is_nonempty = (box_sizes > 0).all(axis=0)
        cells = cells[is_nonempty]
        box_starts = box_starts[:, is_nonempty]
        box_sizes = box_sizes[:, is_nonempty]
        pixel_counts = box_sizes.prod(axis=0)
        cell_indices = np.repeat(np.arange(len(cells)), pixel_counts)
        index_in_box = np.arange(len(cell_indices)) - np.repeat(
            np.cumsum(pixel_counts) - pixel_counts, pixel_counts
        )
        rows, columns = np.divmod(index_in_box, box_sizes[0][cell_indices])
        columns, rows = columns + box_starts[0][cell_indices], rows + box_starts[1][cell_indices]
        x = [
            self._origin[0] + self._spacing[0] * columns,
            self._origin[1] + self._spacing[1] * rows,
        ]
        x.insert(self._normal_axis, np.full(len(cell_indices), self._plane_coordinate))
        maps, dim = CellMaps(self._mesh, cells), self._mesh.topology.dim
        if maps.is_affine and not maps.nodes[..., dim:].any():  # one inverse serves a cell's points
            inverses = np.linalg.inv(maps.nodes[:, 1:, :dim]).transpose(1, 2, 0)
            offsets = [p - maps.origins[:, k][cell_indices] for k, p in enumerate(x[:dim])]
            terms = (
                row.take(cell_indices, axis=1) * offset
                for row, offset in zip(inverses, offsets, strict=True)
            )
            X = sum(terms, next(terms))
            inside = (X.min(axis=0) >= -_ROUNDOFF_TOLERANCE) & (
                X.sum(axis=0) <= 1 + _ROUNDOFF_TOLERANCE
            )
            X = X.T
        else:
            maps = CellMaps(self._mesh, cells[cell_indices])
            X, distances = maps.pull_back(np.column_stack(x))
            inside = maps.is_in_reference_cell(X) & (
                distances <= _ROUNDOFF_TOLERANCE * maps.compute_diameters()
            )
        pixels = (rows * self._shape[1] + columns)[inside]
        return pixels, cells[cell_indices[inside]], np.ascontiguousarray(X[inside])


class SurfaceSampler:
    """Samples fields at the corners of facets, which are in cyclic order. Collective.

    Args:
        msh: The mesh.
        facets: The facets; by default, all exterior ones.
        use_cells: Whether to use the cells instead, for a mesh that is itself a surface.

    Attributes:
        corners: The coordinates by facet, corner and axis, on rank 0.
    """

    def __init__(
        self, msh: mesh.Mesh, facets: CellFacetPairs | None = None, use_cells: bool = False
    ) -> None:
        dim = msh.topology.dim
        if use_cells:
            cells = np.arange(msh.topology.index_map(dim).size_local)
            facets = CellFacetPairs(cells, 0 * cells)
        cells, local_facets = facets or find_exterior_sides(msh)
        reference_vertices = np.array(
            basix.topology(msh.basix_cell())[dim if use_cells else dim - 1]
        )
        reference_vertices = (
            reference_vertices[:, [0, 1, 3, 2]]
            if reference_vertices.shape[1] == 4
            else reference_vertices
        )
        self._mesh = msh
        self._cells = cells.astype(np.int32)
        self._vertices = reference_vertices[local_facets]
        nodes = msh.geometry.dofmaps[0][self._cells[:, None], self._vertices]
        self.corners = self._gather_values(msh.geometry.x[nodes, : get_geometric_dimension(msh)])

    def sample_field(self, field: Expr) -> Array:
        """Return the values by facet, corner and component, on rank 0. Collective."""
        element, dof_values = _extract_cell_values(self._mesh, field, self._cells)
        corners = basix.geometry(element.cell_type).astype(element.dtype)
        basis_values = element.tabulate(0, corners)[0, ..., 0]
        return self._gather_values(
            np.einsum("fcn,fnk->fck", basis_values[self._vertices], dof_values)
        )

    def _gather_values(self, values: Array) -> Array:
        return np.vstack(self._mesh.comm.gather(values) or [values[:0]])


def _extract_cell_values(msh: mesh.Mesh, field: Expr, cells: Array) -> tuple[Any, Array]:
    """Return a scalar Basix element, and the dofs of ``field`` by cell, node and component.

    Collective.

    Args:
        msh: The mesh.
        field: A function or a UFL expression. Unless it is a nodal Lagrange function on ``msh``, it
            is sampled near the vertices of each cell, as a degree 1 function.
        cells: Local cell indices, which may repeat.
    """
    V = field.function_space if isinstance(field, fem.Function) else None
    if V is not None and V.mesh is msh and is_nodal_lagrange(V) and not V.component():
        dof_values = field.x.array.reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list[cells]]
        return V.element.basix_element, dof_values
    element = basix.create_element(basix.ElementFamily.P, msh.basix_cell(), 1)
    corners, size = element.points, int(np.prod(field.ufl_shape))
    if not extract_domains(field):  # plain numbers
        field = field + fem.Constant(msh, np.zeros(field.ufl_shape))
    interior_points = 0.999 * corners + 0.001 * corners.mean(
        axis=0
    )  # preserves jumps between cells
    cells, inverse_indices = np.unique(cells, return_inverse=True)
    values = compile_expression(field, interior_points, msh.comm).eval(msh, cells)
    return element, values.reshape(len(cells), len(interior_points), size)[inverse_indices]


def get_nodal_values(function: fem.Function) -> tuple[Array, Array]:
    """Return the owned nodes' coordinates, and the values there (norms, for a vector)."""
    V = function.function_space
    owned_count = V.dofmap.index_map.size_local
    values = function.x.array.reshape(-1, V.dofmap.index_map_bs)[:owned_count]
    return get_node_coordinates(V)[:owned_count], reduce_to_scalar(values)


def reduce_to_scalar(values: Array) -> Array:
    """Return the only component along the last axis, or the Euclidean norm of several."""
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def gather_markers(comm: MPI.Comm, points: Array, values: Array) -> Array:
    """Gather rows of x, y, z and values on all ranks, subsampled to about ``_MAX_MARKERS``."""
    stride = comm.allreduce(len(values)) // _MAX_MARKERS + 1
    return np.vstack(comm.allgather(np.column_stack([points, values])[::stride]))
