"""The data that the mesh readers return, and its conversion to the arrays of one mesh."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import chain, combinations, count
from typing import NamedTuple

import numpy as np

from dd_ocp._base.arrays import find_run_starts, sort_unique
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.tables import (
    compute_node_hashes,
    filter_hashes,
    find_first_occurrences,
    gather_values,
    iter_row_chunks,
    mark_used_indices,
    reduce_over_rows,
)

# The dimension and the number of vertices of each shape.
SHAPES = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}
GMSH_TAGS = "gmsh:physical"  # meshio's name for the set of Gmsh's groups
UNTAGGED = np.iinfo(np.int64).min
# The cube of a length must stay well inside the range of floats.
_MAX_COORDINATE = 1e60
_NO_CELLS_MESSAGE = (
    "holds no 2D or 3D cells, and is not an interval on the x axis. Once a model has groups, Gmsh "
    "saves only their elements: add a Physical Surface or Volume, and mesh with -2 or -3"
)


@dataclass
class MeshElementBlock:
    """A block of elements of one shape.

    Attributes:
        nodes: A row of point indices for each element, in DOLFINx's node order.
        tags: The group tag of each element, or None. An element in several groups is repeated, and
            one in no group may have the tag ``UNTAGGED``.
        tag_set: The name of the set that the tags belong to. Each set has independent tags.
    """

    shape: str
    degree: int
    nodes: Array
    tags: Array | None = None
    tag_set: str = GMSH_TAGS

    @property
    def dim(self) -> int:
        """The dimension of the shape."""
        return SHAPES[self.shape][0]

    @property
    def vertices(self) -> Array:
        """The corner nodes."""
        return self.nodes[:, : SHAPES[self.shape][1]]


@dataclass
class FileContent:
    """The points and elements of a file.

    Attributes:
        names: The names of groups, by tag set, dimension and tag.
        model_dim: The dimension of the meshed geometry, if the file states it.
        warnings: Messages for the user about how the file was interpreted.
        is_periodic: Whether the file declares periodic entities.
    """

    points: Array
    elements: list[MeshElementBlock]
    names: dict[tuple[str, int, int], str] = field(default_factory=dict)
    model_dim: int = 0
    warnings: list[str] = field(default_factory=list)
    is_periodic: bool = False


class Group(NamedTuple):
    """A group of cells or facets.

    Groups may overlap, so entities are marked with a *class*: one for each combination of groups
    that occurs. A group is a set of classes. If ``defect`` is not empty, it is the message of the
    error that any use of the group raises.
    """

    tag: int
    name: str | None
    classes: tuple[int, ...]
    tag_set: str
    defect: str = ""

    @property
    def qualified_tag(self) -> str:
        """The region name ``set:tag``, which is unambiguous if other sets use the same tag."""
        return f"{self.tag_set}:{self.tag}"


def format_group_labels(groups: list[Group]) -> list[str]:
    """Return each group's tag, qualified by its tag set if there are several sets."""
    has_multiple_sets = len({group.tag_set for group in groups}) > 1
    return [group.qualified_tag if has_multiple_sets else str(group.tag) for group in groups]


def make_unique_name(name: str, used_names: Collection[str]) -> str:
    """Return ``name``, with a suffix ``#k`` if it is in ``used_names``."""
    suffixed_names = (f"{name}#{k}" for k in count(2))
    return next(
        candidate for candidate in chain([name], suffixed_names) if candidate not in used_names
    )


class Entities(NamedTuple):
    """Distinct cells or facets, the class of each, and their groups."""

    nodes: Array
    classes: Array
    groups: list[Group]


class MeshArrays(NamedTuple):
    """A mesh of one cell shape, without unused points.

    Attributes:
        facets: The tagged facets of the file. The index of a node that no cell uses is -1.
        facet_points: The coordinates of the first node of each tagged facet.
    """

    shape: str
    degree: int
    points: Array
    cells: Entities
    facets: Entities
    facet_points: Array


def build_mesh_arrays(content: FileContent) -> MeshArrays:
    """Return the mesh formed by a file's elements of the highest dimension.

    Raises:
        InputError: If there are no cells, cells of several types, or invalid nodes or coordinates.
    """
    elements = [block for block in content.elements if len(block.nodes)]
    dim = max((block.dim for block in elements), default=0)
    if dim == 0 or (dim == 1 and content.model_dim > 1):
        raise InputError(_NO_CELLS_MESSAGE)
    cell_types = sorted({(block.shape, block.degree) for block in elements if block.dim == dim})
    if len(cell_types) > 1:
        type_names = " and ".join(f"{shape} (order {degree})" for shape, degree in cell_types)
        raise InputError(
            f"mixes cells: {type_names}. Mesh with one kind: in Gmsh, drop Recombine, or set "
            "Mesh.SubdivisionAlgorithm = 1 for quadrilaterals alone"
        )
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(content.points) for b in elements):
        raise InputError(
            "is damaged: an element uses a node that is not in the file "
            f"(the file has {len(content.points):,} nodes)"
        )
    (shape, degree) = cell_types[0]
    facet_vertex_count = 4 if cell_types[0][0] == "hexahedron" else dim
    cell_blocks = [block for block in elements if block.dim == dim]
    cells = _merge_blocks(cell_blocks, SHAPES[shape][1], content.names, dim)
    facet_blocks = [
        replace(
            block,
            degree=1,
            nodes=_fit_facets(block.vertices, facet_vertex_count, len(content.points)),
        )
        for block in elements
        if block.dim == dim - 1 and block.tags is not None
    ]
    facets = _merge_blocks(facet_blocks, facet_vertex_count, content.names, dim - 1)

    if dim == 1:  # the facets of a 2D mesh may lie on a line too, but not all of its points
        _extract_coordinates(content.points, dim)
    points, facet_points = content.points, content.points[facets.nodes[:, 0], :dim]
    is_used = mark_used_indices(cells.nodes, len(points) + 1)
    indices = np.where(is_used, np.cumsum(is_used, dtype=np.int32) - 1, -1)
    facets = facets._replace(nodes=indices[facets.nodes])
    if not is_used[:-1].all():
        points = points[is_used[:-1]]
        cells = cells._replace(nodes=gather_values(indices, cells.nodes))
    return MeshArrays(shape, degree, _extract_coordinates(points, dim), cells, facets, facet_points)


def _fit_facets(vertices: Array, width: int, unused_node: int) -> Array:
    """Return ``vertices`` with ``width`` columns.

    Args:
        vertices: One row of node indices per facet.
        width: The vertex count of a facet of the mesh's cells.
        unused_node: A node index that replaces the last vertex of facets of another shape.
    """
    if vertices.shape[1] == width:
        return vertices
    return np.column_stack([vertices[:, : width - 1], np.full(len(vertices), unused_node)])


def _extract_coordinates(points: Array, dim: int) -> Array:
    """Validate ``points`` and return their first ``dim`` coordinates."""
    if not np.isfinite(points).all():
        raise InputError(
            "is damaged: a coordinate is NaN or infinite "
            f"({np.count_nonzero(~np.isfinite(points)):,} in total)"
        )
    if np.abs(points).max() > _MAX_COORDINATE:
        raise InputError(f"has a coordinate beyond {_MAX_COORDINATE:g}: use larger units")
    extent = np.array([np.ptp(x) for x in points.T])
    if points.shape[1] < dim:
        raise InputError("is damaged: it has 3D cells on 2D points")
    if (extent[dim:] > 1e-10 * extent.max()).any():
        raise InputError(
            _NO_CELLS_MESSAGE
            if dim == 1
            else "holds a surface in space, not a volume or a mesh in the x-y plane. For a volume, "
            "add a Physical Volume and mesh with -3"
        )
    return np.ascontiguousarray(points[:, :dim], dtype=np.float64)


def _merge_blocks(
    blocks: list[MeshElementBlock],
    vertex_count: int,
    names: dict[tuple[str, int, int], str],
    dim: int,
) -> Entities:
    """Merge element blocks into distinct entities, in file order, each with its class.

    Args:
        blocks: Elements of one shape.
        vertex_count: The number of vertices per element.
        names: The group names, by tag set, dimension and tag.
        dim: The dimension of the elements.
    """
    if not blocks:
        return Entities(
            np.empty((0, vertex_count), dtype=np.int32), np.empty(0, dtype=np.int32), []
        )
    tables = {id(block.nodes): block.nodes for block in blocks}  # groups may share a table
    table_offsets = dict(
        zip(tables, np.cumsum([0, *map(len, tables.values())]).tolist(), strict=False)
    )
    nodes = np.concatenate(list(tables.values()), dtype=np.int32)
    duplicates, originals = _find_duplicate_elements(nodes[:, :vertex_count])
    first_occurrences = np.arange(len(nodes), dtype=np.int32)  # the first copy of each element
    first_occurrences[duplicates] = originals

    tag_sets: dict[str, dict[int, list[Array]]] = {}
    for block in blocks:
        if block.tags is not None:
            elements = first_occurrences[table_offsets[id(block.nodes)] :][: len(block.nodes)]
            elements_by_tag = tag_sets.setdefault(block.tag_set, {})
            for tag, element_indices in _group_by_tag(elements, block.tags).items():
                elements_by_tag.setdefault(tag, []).append(element_indices)
    members = {
        (tag_set, tag): np.concatenate(elements_by_tag[tag], dtype=np.intp)
        for tag_set, elements_by_tag in tag_sets.items()
        for tag in sorted(elements_by_tag)
    }
    classes, class_count = np.zeros(len(nodes), dtype=np.int32), 1
    for element_indices in members.values():
        previous_classes = _get_unique_values(member_classes := classes[element_indices])
        classes[element_indices] = class_count + (
            np.searchsorted(previous_classes, member_classes) if len(previous_classes) > 1 else 0
        )
        class_count += len(previous_classes)
    groups = [
        Group(
            tag,
            names.get((tag_set, dim, tag)),
            tuple(_get_unique_values(classes[element_indices]).tolist()),
            tag_set,
        )
        for (tag_set, tag), element_indices in members.items()
    ]
    if len(duplicates):
        nodes, classes = np.delete(nodes, duplicates, axis=0), np.delete(classes, duplicates)
    return Entities(nodes, classes, groups)


def _find_duplicate_elements(vertices: Array) -> tuple[Array, Array]:
    """Return the indices of the duplicate elements, and of the first occurrence of each."""
    for rows in iter_row_chunks(len(vertices)):
        if any((a == b).any() for a, b in combinations(vertices[rows].T.copy(), 2)):
            raise InputError("is damaged: an element has the same vertex twice")
    hashes = reduce_over_rows(np.add, compute_node_hashes(int(vertices.max()) + 1), vertices)
    sorted_hashes = np.sort(hashes)
    repeated_hashes = sorted_hashes[1:][sorted_hashes[1:] == sorted_hashes[:-1]]
    candidates = (
        filter_hashes(hashes, repeated_hashes)
        if len(repeated_hashes)
        else np.empty(0, dtype=np.int64)
    )
    first_occurrences = candidates[find_first_occurrences(vertices[candidates])]
    return candidates[first_occurrences != candidates], first_occurrences[
        first_occurrences != candidates
    ]


def _get_unique_values(values: Array) -> Array:
    """Return the distinct ``values``, with a fast path if all are equal."""
    return values[:1] if values.min() == values.max() else sort_unique(values)


def _group_by_tag(elements: Array, tags: Array) -> dict[int, Array]:
    """Return ``elements`` grouped by ``tags``, without the untagged ones."""
    if tags.min() == tags.max():
        elements_by_tag = {int(tags[0]): elements}
    else:
        order = np.argsort(tags, kind="stable")
        run_offsets = find_run_starts(sorted_tags := tags[order])
        element_groups = np.split(elements[order], run_offsets[1:])
        elements_by_tag = dict(zip(sorted_tags[run_offsets].tolist(), element_groups, strict=True))
    elements_by_tag.pop(UNTAGGED, None)
    return elements_by_tag
