"""Lagrange functions as the arrays of VTK's unstructured grids, in the global numbering."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem

from dd_ocp._app.output.lagrange import get_node_coordinates
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._base.shared_file import Chunk

# VTK's numbers for cells of degree 1, which it draws faster than its Lagrange cells.
_LINEAR_CELL_TYPES = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
}
ATTRIBUTE_TYPES = {1: "Scalars", 3: "Vectors", 9: "Tensors"}  # by an array's width
_CHUNK_ROWS = 1 << 16  # rows converted at a time, to fit the cache and bound the peak memory


@dataclass(frozen=True)
class VtkArray:
    """An array of a VTK file, with a row per node or cell.

    Attributes:
        section: ``Points``, ``Cells``, ``PointData`` or ``CellData``.
        name: The array's name.
        dtype: The type of its entries in the file.
        width: The number of entries per row.
        row_range: The start and end of this rank's rows, and the global row count.
        get_rows: Returns a slice of this rank's rows, by local indices.
    """

    section: str
    name: str
    dtype: str
    width: int
    row_range: tuple[int, int, int]
    get_rows: Callable[[slice], Array]

    @property
    def row_bytes(self) -> int:
        return self.width * np.dtype(self.dtype).itemsize

    def iter_chunks(self, offset: int) -> Iterator[Chunk]:
        """Yield this rank's rows, for an array that starts at the byte ``offset`` of a file."""
        row_start, row_end, _ = self.row_range
        for row in range(0, row_end - row_start, _CHUNK_ROWS):
            rows = self.get_rows(slice(row, min(row + _CHUNK_ROWS, row_end - row_start)))
            content = np.ascontiguousarray(rows, self.dtype).data.cast("B")
            yield offset + (row_start + row) * self.row_bytes, content


@dataclass
class VtkGrid:
    """The nodes and cells of a space, and the functions on them by the stems of their files."""

    space: fem.FunctionSpace
    functions: dict[str, fem.Function] = field(default_factory=dict)

    def can_store(self, function: fem.Function) -> bool:
        """Return whether ``function`` can be an array on this grid. Collective."""
        V, W = self.space, function.function_space
        if W.mesh is not V.mesh or any(f.name == function.name for f in self.functions.values()):
            return False
        if _get_degree(W) == 0:
            return _get_degree(V) >= V.mesh.geometry.cmaps[0].degree
        has_same_layout = _get_row_range(V.dofmap.index_map) == _get_row_range(W.dofmap.index_map)
        has_same_layout = has_same_layout and np.array_equal(
            V.dofmap.index_map.ghosts, W.dofmap.index_map.ghosts
        )
        return is_true_on_all_ranks(
            V.mesh.comm, has_same_layout and np.array_equal(V.dofmap.list, W.dofmap.list)
        )


def group_by_grid(functions: Mapping[str, fem.Function]) -> list[VtkGrid]:
    """Assign equispaced Lagrange ``functions``, by file stem, to the fewest grids. Collective."""
    grids: list[VtkGrid] = []
    for stem in sorted(
        functions, key=lambda stem: _get_degree(functions[stem].function_space) == 0
    ):
        function = functions[stem]
        grid = next((grid for grid in grids if grid.can_store(function)), None)
        if grid is None:
            V = function.function_space
            degree = V.mesh.geometry.cmaps[0].degree
            grids.append(
                grid := VtkGrid(
                    V if _get_degree(V) else _create_lagrange_space(V, degree, (), False)
                )
            )
        grid.functions[stem] = function
    return grids


def _get_degree(V: fem.FunctionSpace) -> int:
    return V.element.basix_element.degree


def _get_row_range(index_map: cpp.common.IndexMap) -> tuple[int, int, int]:
    return (*index_map.local_range, index_map.size_global)


def _create_element(
    V: fem.FunctionSpace, degree: int, shape: tuple[int, ...], is_discontinuous: bool
) -> Any:
    return basix.ufl.element(
        "Lagrange",
        V.mesh.basix_cell(),
        degree,
        basix.LagrangeVariant.equispaced,
        shape=shape or None,
        discontinuous=is_discontinuous,
        dtype=V.mesh.geometry.x.dtype,
    )


def _create_lagrange_space(
    V: fem.FunctionSpace, degree: int, shape: tuple[int, ...], is_discontinuous: bool
) -> fem.FunctionSpace:
    return fem.functionspace(V.mesh, _create_element(V, degree, shape, is_discontinuous))


def interpolate_equispaced(function: fem.Function) -> fem.Function:
    """Interpolate ``function`` at VTK's equispaced nodes, which differ from DOLFINx's from degree
    3.
    """
    V = function.function_space
    element = V.element.basix_element
    if not element.degree or np.allclose(
        element.points,
        _create_element(V, element.degree, (), element.discontinuous).basix_element.points,
    ):
        return function
    W = _create_lagrange_space(V, element.degree, function.ufl_shape, element.discontinuous)
    equispaced_function = fem.Function(W, name=function.name, dtype=function.dtype)
    equispaced_function.interpolate(function)
    return equispaced_function


def _compute_node_order(V: fem.FunctionSpace, swap_last_edges: bool) -> Array:
    """Return the permutation of a cell's nodes into VTK's order."""
    cell, degree = V.mesh.topology.cell_type, _get_degree(V)
    order = np.argsort(cpp.io.perm_vtk(cell, V.dofmap.list.shape[1]))
    if swap_last_edges and cell.name == "hexahedron":
        edges = order[8 : 8 + 12 * (degree - 1)].reshape(12, degree - 1)
        edges[[10, 11]] = edges[[11, 10]]
    return order


def create_mesh_arrays(V: fem.FunctionSpace, swap_last_edges: bool = False) -> list[VtkArray]:
    """Return the points, the connectivity, each cell's end offset and the cell types of ``V``.

    Args:
        V: An equispaced Lagrange space.
        swap_last_edges: Whether to exchange the nodes on the last two edges of a hexahedron.
    """
    topology, index_map = V.mesh.topology, V.dofmap.index_map
    cell_range = _get_row_range(topology.index_map(topology.dim))
    order = _compute_node_order(V, swap_last_edges)
    points = get_node_coordinates(V)
    vtk_cell_type = cpp.io.get_vtk_cell_type(topology.cell_type, topology.dim)
    if _get_degree(V) == 1:
        vtk_cell_type = _LINEAR_CELL_TYPES.get(topology.cell_name(), vtk_cell_type)
    width, cell_nodes = len(order), V.dofmap.list
    index_dtype = "<i4" if max(width * cell_range[2], index_map.size_global) < 2**31 else "<i8"
    global_indices = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(
        index_dtype
    )
    columns = slice(None) if (order == np.arange(width)).all() else order

    def compute_offsets(rows: slice) -> Array:
        first_cell, last_cell = cell_range[0] + rows.start + 1, cell_range[0] + rows.stop
        return np.arange(width * first_cell, width * last_cell + 1, width, dtype=index_dtype)

    return [
        VtkArray(
            "Points", "Points", "<f8", 3, _get_row_range(index_map), lambda rows: points[rows]
        ),
        VtkArray(
            "Cells",
            "connectivity",
            index_dtype,
            width,
            cell_range,
            lambda r: global_indices.take(cell_nodes[r, columns]),
        ),
        VtkArray("Cells", "offsets", index_dtype, 1, cell_range, compute_offsets),
        VtkArray(
            "Cells",
            "types",
            "u1",
            1,
            cell_range,
            lambda r: np.full(r.stop - r.start, vtk_cell_type, "u1"),
        ),
    ]


def create_data_array(function: fem.Function) -> VtkArray:
    """Return the VTK array of ``function``, with vectors padded by zeros to three components."""
    V, width = function.function_space, 3 ** len(function.ufl_shape)
    values = function.x.array.reshape(-1, V.dofmap.index_map_bs)
    section, row_range = "PointData", _get_row_range(V.dofmap.index_map)
    if _get_degree(V) == 0:
        section = "CellData"
        row_range = _get_row_range(V.mesh.topology.index_map(V.mesh.topology.dim))
        values = values[V.dofmap.list[:, 0]]
    if values.shape[1] < width:
        values = np.pad(values, ((0, 0), (0, width - values.shape[1])))
    return VtkArray(section, function.name, "<f8", width, row_range, lambda rows: values[rows])
