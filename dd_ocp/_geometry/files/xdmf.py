"""XDMF meshes and tags, as meshio, DOLFINx and legacy DOLFIN write them.

Neither meshio nor DOLFINx reads all that the other writes: see benchmarks/libraries.py.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx import cpp, mesh

from dd_ocp._base.arrays import sort_unique
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.files.elements import (
    UNTAGGED,
    FileContent,
    MeshElementBlock,
    make_unique_name,
)
from dd_ocp._geometry.files.xdmf_data import Document

# The shape, order and number of nodes of each topology, and its code in a mixed topology.
_TOPOLOGIES = {
    "polyvertex": ("point", 1, 1, 1),
    "polyline": ("interval", 1, 2, 2),
    "edge_3": ("interval", 2, 3, 34),
    "triangle": ("triangle", 1, 3, 4),
    "triangle_6": ("triangle", 2, 6, 36),
    "quadrilateral": ("quadrilateral", 1, 4, 5),
    "quadrilateral_9": ("quadrilateral", 2, 9, 35),
    "tetrahedron": ("tetrahedron", 1, 4, 6),
    "tetrahedron_10": ("tetrahedron", 2, 10, 38),
    "hexahedron": ("hexahedron", 1, 8, 9),
    "hexahedron_27": ("hexahedron", 2, 27, 50),
}
_SHORT_NAMES = {"tri_6": "triangle_6", "quad_9": "quadrilateral_9", "tet_10": "tetrahedron_10"}
_TOPOLOGY_BY_CODE = {code: name for name, (*_, code) in _TOPOLOGIES.items()}
# Legacy DOLFIN gives untagged entities the largest unsigned integer.
_UNSET_TAG_VALUES = 2.0**32 - 1, 2.0**64
# Cell data with more distinct values are cell indices or a field, and not tags.
_MAX_TAGS = 100_000
_CONTAINERS = "Xdmf", "Domain", "Grid"


class _XdmfGrid(NamedTuple):
    """A grid's name, points and elements, and its tag sets, each with a tag per element."""

    name: str
    points: Array
    elements: list[MeshElementBlock]
    tags: dict[str, Array]

    @property
    def extent(self) -> tuple[int, int]:
        """The highest dimension of the elements, and the number of points."""
        return max((b.dim for b in self.elements if len(b.nodes)), default=0), len(self.points)


def read_xdmf(path: Path) -> FileContent:
    """Read the points of a file's largest mesh, and the elements and tags of all grids on it.

    In a time series, each attribute is read from the first step that has it.

    Raises:
        InputError: If the file is damaged, has no grid, or has several unrelated meshes.
    """
    document = Document(path)
    try:
        reader = _GridReader(document)
        grids = list(reader.read_grids())
        if not grids:
            raise InputError("holds no XDMF grid with a topology")
        main = max(grids, key=lambda grid: grid.extent)
        elements = _collect_elements(main, grids)
        return FileContent(main.points, elements, warnings=list(dict.fromkeys(reader.warnings)))
    except InputError:
        raise
    except ValueError, IndexError, KeyError, TypeError, OverflowError, RecursionError:
        raise InputError("is damaged: its arrays do not fit together. Save it again") from None


class _GridReader:
    """Reads the grids of ``document``.

    Attributes:
        warnings: A message for each part of the file that may hold tags and is not read.
    """

    def __init__(self, document: Document) -> None:
        self._document = document
        self._points: dict[Element | None, Array] = {None: np.empty((0, 3))}
        self._visited: set[Element] = set()
        self.warnings: list[str] = []

    def read_grids(self) -> Iterator[_XdmfGrid]:
        """Yield each grid that has a topology."""
        for grid, attributes in self._find_grids(self._document.root):
            elements = _read_elements(self._document, grid)
            count = sum(len(block.nodes) for block in elements)
            tags: dict[str, Array] = {}
            for attribute in attributes:
                name = attribute.get("Name") or grid.get("Name") or "tags"
                if (values := self._read_tags(attribute, name, count)) is not None:
                    tags[make_unique_name(name, tags)] = values
            yield _XdmfGrid(grid.get("Name", ""), self._get_points(grid), elements, tags)

    def _find_grids(self, parent: Element) -> list[tuple[Element, list[Element]]]:
        """Return the grids in ``parent`` that have a topology, each with the attributes to read."""
        if parent in self._visited:
            return []
        self._visited.add(parent)
        document, name = self._document, parent.get("Name", "")
        attributes = document.get_children(parent, "Attribute")
        grids = [(parent, attributes)] if document.get_children(parent, "Topology") else []
        for link in document.find_broken_links(parent):
            if not link.rstrip(")").endswith("Geometry"):  # see Document.find_geometry
                self.warnings.append(f"the link {link!r} selects nothing, and is ignored")
        if not grids and any(_get_center(attribute) != "node" for attribute in attributes):
            self.warnings.append(f"the grid {name!r} has no topology: its attributes are ignored")
        for item in document.get_children(parent, "Set"):
            if item.get("SetType", "").lower() != "node":
                self.warnings.append(
                    f"the Set {item.get('Name', '')!r} is ignored: write tags as cell attributes"
                )
        children = [self._find_grids(c) for c in document.get_children(parent, *_CONTAINERS)]
        if parent.get("CollectionType", "").lower() == "temporal":
            return grids + self._merge_steps(name, [step for step in children if step])
        return grids + [grid for child in children for grid in child]

    def _merge_steps(
        self, name: str, steps: list[list[tuple[Element, list[Element]]]]
    ) -> list[tuple[Element, list[Element]]]:
        """Return the grids of the first step, and those of later steps with new attributes."""
        document, grids = self._document, list(steps[0]) if steps else []
        names = {attribute.get("Name") for _, attributes in grids for attribute in attributes}
        for index, step in enumerate(steps[1:], 1):
            for (initial_grid, _), (grid, _) in zip(steps[0], step, strict=False):
                expected_points = self._get_points(initial_grid)
                geometry = document.find_geometry(grid)
                if geometry is None or geometry in self._points:
                    points = self._points[geometry]
                else:  # not cached, since a series may repeat its points in every step
                    number_count = document.number_count
                    points = _read_points(document, geometry)
                    document.number_count = number_count
                if points is not expected_points and not np.array_equal(points, expected_points):
                    raise InputError(
                        f"the mesh of the time series {name!r} changes in time: the points of "
                        f"step {index} differ from those of step 0. Write the mesh of one step "
                        "to a file of its own"
                    )
            for grid, attributes in step:
                if new_attributes := [a for a in attributes if a.get("Name") not in names]:
                    grids.append((grid, new_attributes))
            names |= {attribute.get("Name") for _, attributes in step for attribute in attributes}
        return grids

    def _get_points(self, grid: Element) -> Array:
        """Return the points of ``grid``. Grids with one geometry get the same array."""
        geometry = self._document.find_geometry(grid)
        if geometry is not None and geometry not in self._points:
            self._points[geometry] = _read_points(self._document, geometry)
        return self._points[geometry]

    def _read_tags(self, attribute: Element, name: str, element_count: int) -> Array | None:
        """Return the values of ``attribute`` if they are one integer for each element."""
        document, center = self._document, _get_center(attribute)
        kind = attribute.get("AttributeType", attribute.get("Type", "Scalar")).lower()
        if center == "node" or kind != "scalar" or name == "gmsh:geometrical":
            return None
        if center == "other":  # a finite element function, in dof order
            if attribute.get("ElementDegree", "0") == "0":
                self.warnings.append(f"the attribute {name!r} is ignored: its Center is not Cell")
            return None
        shape = document.get_shape(attribute)
        size = math.prod(shape) if shape else element_count
        if size != element_count and math.prod(shape[1:]) > 1:
            return None  # a field with several values in each cell
        values = document.read_array(attribute, size).astype(np.float64).ravel()
        if center == "grid" and size == 1:
            values = np.repeat(values, element_count)
        is_unset = np.isin(values, _UNSET_TAG_VALUES) | np.isnan(values)
        values[is_unset] = 0
        if (values != np.round(values)).any() or len(sort_unique(values)) > _MAX_TAGS:
            return None
        if len(values) != element_count:
            reason = f"it has {len(values):,} values for the {element_count:,} elements of its grid"
        elif (np.abs(values) >= 2**31).any():
            reason = "tags must be below 2^31"
        else:
            return np.where(is_unset, UNTAGGED, values.astype(np.int64))
        self.warnings.append(f"the attribute {name!r} is ignored: {reason}")
        return None


def _get_center(attribute: Element) -> str:
    return attribute.get("Center", "Node").lower()


def _read_points(document: Document, geometry: Element) -> Array:
    """Return the points of ``geometry``, with three coordinates."""
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ"):
        raise InputError(f"has the geometry type {kind}: convert it to XY or XYZ with meshio")
    points = document.read_array(geometry).astype(np.float64)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        points = points.reshape(-1, len(kind))
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _collect_elements(main: _XdmfGrid, grids: list[_XdmfGrid]) -> list[MeshElementBlock]:
    """Return the elements of all ``grids`` on the points of ``main``, once per tag set."""
    elements: list[MeshElementBlock] = []
    for grid in grids:
        blocks, dim = grid.elements, grid.extent[0]
        if grid.points is not main.points and not np.array_equal(grid.points, main.points):
            if dim < main.extent[0] and not grid.tags:
                continue
            blocks = _map_to_main_grid(grid, main)
        ends = np.cumsum([len(block.nodes) for block in blocks])[:-1]
        for attribute_name, tags in grid.tags.items():
            name = _choose_tag_set_name(attribute_name, dim, blocks, elements)
            elements += [
                replace(block, tags=block_tags, tag_set=name)
                for block, block_tags in zip(blocks, np.split(tags, ends), strict=False)
            ]
        if not grid.tags:
            elements += blocks
    return elements


def _choose_tag_set_name(
    attribute_name: str,
    dim: int,
    blocks: list[MeshElementBlock],
    previous_blocks: list[MeshElementBlock],
) -> str:
    """Return the name of the tag set for an attribute.

    Attributes of the same name share a tag set, unless they would tag an element twice.

    Args:
        attribute_name: The attribute's name in the file.
        dim: The dimension of the attribute's grid.
        blocks: The elements of the attribute's grid.
        previous_blocks: The elements collected so far.
    """
    tagged = [block for block in previous_blocks if block.dim == dim and block.tags is not None]
    previous_vertices = _get_sorted_vertices(
        [block for block in tagged if block.tag_set == attribute_name], dim
    )
    new_vertices = _get_sorted_vertices(blocks, dim) if previous_vertices else []
    if new_vertices and _count_distinct_rows(
        previous_vertices + new_vertices
    ) < _count_distinct_rows(previous_vertices) + _count_distinct_rows(new_vertices):
        return make_unique_name(attribute_name, {block.tag_set for block in tagged})
    return attribute_name


def _get_sorted_vertices(blocks: list[MeshElementBlock], dim: int) -> list[Array]:
    return [np.sort(block.vertices, axis=1) for block in blocks if block.dim == dim]


def _map_to_main_grid(subgrid: _XdmfGrid, main: _XdmfGrid) -> list[MeshElementBlock]:
    """Return the elements of ``subgrid`` with the point indices of ``main``.

    Raises:
        InputError: If ``subgrid`` is not a submesh of ``main``.
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    distances, point_indices = KDTree(main.points).query(subgrid.points)
    if any(block.nodes.min(initial=0) < 0 for block in subgrid.elements):
        raise ValueError
    blocks = [replace(block, nodes=point_indices[block.nodes]) for block in subgrid.elements]
    main_vertices, subgrid_vertices = (
        _get_sorted_vertices(grid_blocks, main.extent[0]) for grid_blocks in (main.elements, blocks)
    )
    if distances.max(initial=0) > 1e-10 * np.ptp(main.points, axis=0).max() or (
        subgrid_vertices
        and _count_distinct_rows(main_vertices + subgrid_vertices)
        != _count_distinct_rows(main_vertices)
    ):
        raise InputError(
            f"holds two meshes, the grids {main.name!r} and {subgrid.name!r}, and neither is a "
            "part of the other. Write each to a file of its own"
        )
    return blocks


def _count_distinct_rows(tables: list[Array]) -> int:
    """Return the number of distinct rows in ``tables``, or -1 if they differ in width."""
    if len({table.shape[1] for table in tables}) > 1:
        return -1
    return len(np.unique(np.concatenate(tables), axis=0))


def _read_elements(document: Document, grid: Element) -> list[MeshElementBlock]:
    topology = document.get_children(grid, "Topology")[0]
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    name = _SHORT_NAMES.get(name, name)
    width = 0 if name == "mixed" else _get_topology_info(name)[2]
    connectivity = document.read_array(topology).astype(np.int64)
    if (
        width
        and connectivity.ndim == 2
        and connectivity.shape[1] not in (1, width)
        and len(connectivity) > 1
    ):
        raise ValueError
    tables = (
        [(name, connectivity.reshape(-1, width))]
        if width
        else _split_mixed_topology(connectivity.ravel())
    )
    elements = []
    for name, table in tables:
        shape, degree, width, _ = _get_topology_info(name)
        order = cpp.io.perm_vtk(mesh.to_type(shape), width) if width > 1 else [0]
        elements.append(
            MeshElementBlock(shape, degree, table[:, order] - int(topology.get("BaseOffset", 0)))
        )
    return elements


def _get_topology_info(name: str) -> tuple[str, int, int, int]:
    if name not in _TOPOLOGIES:
        raise InputError(
            f"has cells of the type {name}: mesh again with triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of order 1 or complete order 2"
        )
    return _TOPOLOGIES[name]


def _split_mixed_topology(connectivity: Array) -> list[tuple[str, Array]]:
    """Split a mixed topology into runs of elements of one type."""
    tables = []
    while len(connectivity):
        name = _TOPOLOGY_BY_CODE.get(int(connectivity[0]), f"number {connectivity[0]}")
        header = 2 if name.startswith("poly") else 1  # these types also store a node count
        length = header + _get_topology_info(name)[2]
        table = connectivity[: len(connectivity) // length * length].reshape(-1, length)
        count = np.argmin(np.append(table[:, 0] == table[0, 0], False))
        tables.append((name, table[:count, header:]))
        connectivity = connectivity[count * length :]
    return tables
