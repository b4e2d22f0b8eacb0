"""Gmsh's MSH 2.2 and 4.1 files, ASCII and binary.

They are parsed here and not by Gmsh, which runs a file as a script if it looks like one, and also
runs any ``.opt`` file beside it.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from dolfinx import cpp, mesh

from dd_ocp._base.arrays import find_run_starts, search_sorted
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.files.elements import GMSH_TAGS, FileContent, MeshElementBlock
from dd_ocp._geometry.files.memory_limit import check_memory_limit
from dd_ocp._geometry.files.numbers import parse_numbers
from dd_ocp._geometry.tables import iter_row_chunks

# For each shape, Gmsh's element type and number of nodes at the orders 1, 2 and 3.
_TYPES_BY_SHAPE = {
    "point": [(15, 1)],
    "interval": [(1, 2), (8, 3), (26, 4)],
    "triangle": [(2, 3), (9, 6), (21, 10)],
    "quadrilateral": [(3, 4), (10, 9), (36, 16)],
    "tetrahedron": [(4, 4), (11, 10), (29, 20)],
    "hexahedron": [(5, 8), (12, 27), (92, 64)],
}
_TYPES = {
    kind: (shape, degree, width)
    for shape, orders in _TYPES_BY_SHAPE.items()
    for degree, (kind, width) in enumerate(orders, 1)
}
_INCOMPLETE = {16: "8-node quadrilaterals", 17: "20-node hexahedra", 20: "9-node triangles"}
_PRISMS_AND_PYRAMIDS = {6, 7, 13, 14, 18, 19, 90, 118}
_HEADER = re.compile(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+([48])[ \t\r]*\n")
_SECTION_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_PARSED_SECTIONS = (
    "PhysicalNames",
    "Entities",
    "PartitionedEntities",
    "Nodes",
    "ParametricNodes",
    "Elements",
    "Periodic",
)
# Gmsh's index of each DOLFINx node, for the element types that DOLFINx's perm_gmsh lacks.
_PERMUTATIONS = {
    92: [
        *(0, 1, 3, 2, 4, 5, 7, 6),  # vertices
        *(8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 19, 18),  # edges
        *(22, 23, 20, 21, 24, 25, 26, 27, 28, 29, 31, 30),
        *(32, 35, 33, 34, 36, 37, 39, 38, 40, 43, 41, 42),  # faces
        *(44, 45, 47, 46, 49, 48, 50, 51, 52, 53, 55, 54),
        *(56, 57, 59, 58, 60, 61, 63, 62),  # interior
    ],
    15: [0],
}
# Node tags are looked up in a dense table, unless it would have this many entries per node.
_MAX_LOOKUP_RATIO = 16

_Blocks = list[tuple[int, Array, Array | None]]  # element type, node tags, group tags


class _SectionReader:
    """A sequential reader of the numbers in one section."""

    def __init__(self, body: memoryview, types: dict[str, str] | None) -> None:
        self._types, self._position = types, 0
        self.is_binary = types is not None
        self._body = body
        if not self.is_binary:
            self._numbers = parse_numbers(body)

    def read_array(self, kind: str, count: int) -> Array:
        """Read ``count`` numbers of the type ``kind``: ``int``, ``size`` or ``float``."""
        if count < 0:
            raise ValueError
        if self._types is None:
            values = self._numbers[self._position : self._position + count]
            if len(values) < count:
                raise ValueError
            self._position += count
        else:
            values = np.frombuffer(self._body, self._types[kind], count, self._position)
            self._position += values.nbytes
        if values.dtype == np.uint64:
            return values.view(np.int64)
        with np.errstate(invalid="ignore"):
            return values.astype(np.float64 if kind == "float" else np.int64, copy=False)

    def read_integer(self, kind: str) -> int:
        """Read one integer of the type ``kind``."""
        return int(self.read_array(kind, 1)[0])

    def read_count_line(self) -> int:
        """Read the count that starts a section of format 2, which is text in binary files too."""
        if not self.is_binary:
            return self.read_integer("int")
        self._position = bytes(self._body[:256]).index(b"\n") + 1
        return int(bytes(self._body[: self._position]))

    def read_remaining(self) -> Array:
        """Read all remaining integers."""
        length = len(self._body) if self.is_binary else len(self._numbers)
        return self.read_array("int", (length - self._position) // (4 if self.is_binary else 1))

    def check_exhausted(self) -> None:
        """Raise ValueError if the section has unread data."""
        if (
            bytes(self._body[self._position :]).strip()
            if self.is_binary
            else len(self.read_remaining())
        ):
            raise ValueError

    def read_parametric_points(self, count: int) -> tuple[Array, Array]:
        """Read ``count`` parametric nodes, and return their tags and coordinates.

        A record has a tag, three coordinates, an entity's dimension and tag, and parameters: one
        for a node on a curve, and two for a node on a surface.
        """
        if self._types is None:
            remaining = self._numbers[self._position :]
            prefix_size = 6
            parameter_size = 1
            key_columns = slice(4, 5)
            record = np.dtype([("tag", float), ("x", float, 3), ("dim", float), ("entity", float)])
        else:
            remaining = np.frombuffer(self._body, np.uint8, offset=self._position)
            int_type, float_type = self._types["int"], self._types["float"]
            record = np.dtype(
                [("tag", int_type), ("x", float_type, 3), ("dim", int_type), ("entity", int_type)]
            )
            prefix_size, parameter_size, key_columns = record.itemsize, 8, slice(28, 32)
        runs = [np.empty(0, record)]
        while count > 0:
            dim = int(remaining[:prefix_size].view(record)["dim"][0])
            run = _take_matching_records(
                remaining, prefix_size + parameter_size * (dim if dim in (1, 2) else 0), key_columns
            )[:count]
            runs.append(np.ascontiguousarray(run[:, :prefix_size]).view(record).ravel())
            count, remaining = count - len(run), remaining[run.size :]
        records = np.concatenate(runs)
        return records["tag"].astype(np.int64), records["x"].astype(np.float64)

    def read_tagged_points(self, count: int) -> tuple[Array, Array]:
        """Read ``count`` records of a tag and three coordinates."""
        if self._types is None:
            table = self.read_array("float", 4 * count).reshape(count, 4)
            return table[:, 0].astype(np.int64), table[:, 1:]
        record = np.dtype([("tag", self._types["int"]), ("x", self._types["float"], 3)])
        records = np.frombuffer(self._body, record, count, self._position)
        return records["tag"].astype(np.int64), records["x"].astype(np.float64)


def read_msh(data: bytes) -> FileContent:
    """Parse the bytes of an MSH file.

    Raises:
        InputError: If the file is truncated or damaged, or has an unsupported version or element.
    """
    header = _HEADER.search(data, 0, 1 << 16)
    if not header:
        raise InputError("is not a Gmsh mesh: it has no $MeshFormat. Make one with gmsh -2 or -3")
    version = header[1].decode()
    if version != "4.1" and int(float(version)) != 2:
        raise InputError(f"has MSH format {version}: save it again as format 4.1 or 2.2")
    types = None
    if header[2] == b"1":
        byte_order = "<" if data[header.end() : header.end() + 1] == b"\1" else ">"
        types = {
            "int": byte_order + "i4",
            "size": f"{byte_order}u{int(header[3])}",
            "float": byte_order + "f8",
        }

    bodies = _split_sections(data, header.end())
    for name in ("Nodes", "Elements"):
        if not bodies[name] and not (name == "Nodes" and bodies["ParametricNodes"]):
            raise InputError(f"is truncated: it has no ${name} section. Save or copy it again")

    def iter_sections(name: str) -> Iterator[_SectionReader]:
        return (_SectionReader(body, types) for body in bodies[name])

    groups: dict[tuple[int, int], list[int]] = {}
    try:
        if version == "4.1":
            for name in ("Entities", "PartitionedEntities"):
                for section in iter_sections(name):
                    for entity, tags in _read_entity_groups(section, name != "Entities").items():
                        groups[entity] = [*dict.fromkeys(groups.get(entity, []) + tags)]
            nodes = [_read_nodes_v4(section) for section in iter_sections("Nodes")]
            blocks = [
                b
                for section in iter_sections("Elements")
                for b in _read_elements_v4(section, groups)
            ]
        else:
            nodes = [s.read_tagged_points(s.read_count_line()) for s in iter_sections("Nodes")]
            nodes += [
                s.read_parametric_points(s.read_count_line())
                for s in iter_sections("ParametricNodes")
            ]
            blocks = [
                block
                for section in iter_sections("Elements")
                for block in _read_elements_v2(section)
            ]
        node_tags, points = map(np.concatenate, zip(*nodes, strict=True))
    except InputError:
        raise
    except ValueError, IndexError, OverflowError:
        raise InputError("is damaged: a section's numbers are wrong. Save it again") from None
    names = _parse_physical_names(b"\n".join(bodies["PhysicalNames"]))
    model_dim = max((dim for dim, _ in groups), default=0)
    # An empty section has at most a count of zero, as text or in binary.
    is_periodic = any(bytes(body).strip(b"0\0 \t\r\n") for body in bodies["Periodic"])
    elements = _convert_elements(blocks, node_tags, points)
    return FileContent(points, elements, names, model_dim, is_periodic=is_periodic)


def _split_sections(data: bytes, position: int) -> dict[str, list[memoryview]]:
    """Return the bodies of the mesh sections after ``position``, by name. Sections may repeat."""
    bodies: dict[str, list[memoryview]] = {name: [] for name in _PARSED_SECTIONS}
    unterminated = set()
    while start_match := _SECTION_START.search(data, position):
        name, position = start_match[1].decode(), start_match.end()
        if name.startswith("End") or name in unterminated:
            continue
        end = data.find(b"$End" + start_match[1], position)
        if name in bodies:
            if end < 0:
                raise InputError(f"is truncated: it ends inside ${name}. Save or copy it again")
            bodies[name].append(memoryview(data)[position:end])
        if end < 0:
            unterminated.add(name)
        position = max(position, end)
    return bodies


def _parse_physical_names(body: bytes) -> dict[tuple[str, int, int], str]:
    lines = re.findall(rb'^[ \t]*(\d)\s+(-?\d{1,10})\s+"(.*)"', body, re.MULTILINE)
    return {
        (GMSH_TAGS, int(dim), int(tag)): name.decode(errors="replace") for dim, tag, name in lines
    }


def _get_node_count(element_type: int) -> int:
    """Return the number of nodes of a Gmsh element type, or raise InputError if unsupported."""
    if element_type in _TYPES:
        return _TYPES[element_type][2]
    if element_type in _INCOMPLETE:
        raise InputError(
            f"has {_INCOMPLETE[element_type]}: mesh again with Mesh.SecondOrderIncomplete = 0"
        )
    if element_type in _PRISMS_AND_PYRAMIDS:
        raise InputError(
            "has prisms or pyramids: mesh again with tetrahedra or hexahedra alone "
            f"(Gmsh element type {element_type})"
        )
    raise InputError(
        f"has elements of Gmsh type {element_type}: mesh again with an order of 1, 2 or 3"
    )


def _read_entity_groups(
    section: _SectionReader, partitioned: bool
) -> dict[tuple[int, int], list[int]]:
    if partitioned:
        section.read_integer("size")
        section.read_array("int", 2 * section.read_integer("size"))
    groups = {}
    for dim, count in enumerate(section.read_array("size", 4)):
        for _ in range(count):
            tag, parent_dim = section.read_integer("int"), dim
            if partitioned:
                parent_dim = section.read_array("int", 2)[0]
                section.read_array("int", section.read_integer("size"))
            section.read_array("float", 6 if dim else 3)
            # the sign is an orientation
            tags = np.abs(section.read_array("int", section.read_integer("size"))).tolist()
            groups[dim, tag] = tags if parent_dim == dim else []
            if dim:
                section.read_array("int", section.read_integer("size"))
    return groups


def _read_nodes_v4(section: _SectionReader) -> tuple[Array, Array]:
    tags, points = [np.empty(0, dtype=np.int64)], [np.empty((0, 3))]
    for _ in range(section.read_array("size", 4)[0]):
        (dim, _, parametric) = section.read_array("int", 3).tolist()
        count = section.read_integer("size")
        width = 3 + dim * parametric
        tags.append(section.read_array("size", count))
        points.append(section.read_array("float", count * width).reshape(count, width)[:, :3])
    section.check_exhausted()
    return np.concatenate(tags), np.concatenate(points)


def _read_elements_v4(
    section: _SectionReader, groups: dict[tuple[int, int], list[int]]
) -> Iterator[tuple[int, Array, Array | None]]:
    for _ in range(section.read_array("size", 4)[0]):
        (dim, entity, element_type) = section.read_array("int", 3).tolist()
        count = section.read_integer("size")
        width = 1 + _get_node_count(element_type)
        nodes = section.read_array("size", count * width).reshape(count, width)[:, 1:]
        for tag in groups.get((dim, entity)) or [None]:  # type: ignore[list-item]
            yield element_type, nodes, None if tag is None else np.broadcast_to(tag, count)
    section.check_exhausted()


def _read_elements_v2(section: _SectionReader) -> _Blocks:
    """Read the elements of format 2, which has a record per element or per few elements.

    Consecutive records with equal headers are read at once.
    """
    remaining_count, numbers = section.read_count_line(), section.read_remaining()
    blocks: _Blocks = []
    while remaining_count > 0:
        if section.is_binary:
            element_type, count, tag_count = numbers[:3].tolist()
            header_size, key_columns, first_tag = 3, slice(0, 3), 1
        else:
            (_, element_type, tag_count), count = numbers[:3].tolist(), 1
            header_size, key_columns, first_tag = 0, slice(1, 3), 3
        if count < 1 or tag_count < 0:
            raise ValueError
        width = first_tag + tag_count + _get_node_count(element_type)
        records = _take_matching_records(numbers, header_size + count * width, key_columns)
        table = records[:, header_size:].reshape(-1, width)
        group = np.abs(table[:, first_tag]) if tag_count else np.zeros(len(table), dtype=np.int64)
        nodes = table[:, first_tag + tag_count :]
        blocks += [
            (element_type, nodes[group == 0], None),
            (element_type, nodes[group > 0], group[group > 0]),
        ]
        remaining_count, numbers = remaining_count - len(table), numbers[records.size :]
    if remaining_count or len(numbers):
        raise ValueError
    return blocks


def _take_matching_records(numbers: Array, length: int, key_columns: slice) -> Array:
    """Return the leading records of size ``length`` whose ``key_columns`` equal the first's."""
    table = numbers[: len(numbers) // length * length].reshape(-1, length)
    window = 16
    while True:
        mismatches = np.flatnonzero(
            (table[:window, key_columns] != table[0, key_columns]).any(axis=1)
        )
        if len(mismatches) or window >= len(table):
            return table[: mismatches[0]] if len(mismatches) else table
        window *= 16


def _convert_elements(blocks: _Blocks, node_tags: Array, points: Array) -> list[MeshElementBlock]:
    """Convert node tags to point indices, and Gmsh's node order to DOLFINx's.

    Args:
        blocks: The element type, node tags and group tags of each block of elements.
        node_tags: The Gmsh tag of each row of ``points``.

    Raises:
        InputError: If a node tag occurs with two different coordinates.
    """
    check_memory_limit(sum(nodes.size for _, nodes, _ in blocks), "the elements of its groups")
    order = np.argsort(node_tags, kind="stable")
    sorted_tags = node_tags[order]
    duplicates = np.flatnonzero(sorted_tags[1:] == sorted_tags[:-1])
    if len(
        conflicts := duplicates[
            (points[order[duplicates]] != points[order[duplicates + 1]]).any(axis=1)
        ]
    ):
        raise InputError(
            f"has the node {sorted_tags[conflicts[0]]} in two places. To join meshes, merge them "
            "in Gmsh"
        )
    lookup_nodes, tables = _create_node_lookup(sorted_tags, order.astype(np.int32)), {}
    elements = []
    for element_type, nodes, tags in blocks:
        shape, degree, width = _TYPES[element_type]
        if len(nodes):
            if id(nodes) not in tables:  # the groups of an entity share its table
                permutation = _PERMUTATIONS.get(element_type) or cpp.io.perm_gmsh(
                    mesh.to_type(shape), width
                )
                tables[id(nodes)] = table = np.empty(nodes.shape, dtype=np.int32)
                for rows in iter_row_chunks(len(nodes)):
                    table[rows] = lookup_nodes(nodes[rows][:, permutation])
            elements.append(MeshElementBlock(shape, degree, tables[id(nodes)], tags))
    return elements


def _create_node_lookup(sorted_tags: Array, order: Array) -> Callable[[Array], Array]:
    """Return a function from node tags to point indices, or -1 for an unknown tag.

    Args:
        sorted_tags: The node tags, ascending.
        order: The point index of each of ``sorted_tags``.
    """
    if (
        len(sorted_tags)
        and sorted_tags[0] > 0
        and sorted_tags[-1] < _MAX_LOOKUP_RATIO * len(sorted_tags)
    ):
        lookup_table = np.full(sorted_tags[-1] + 2, -1, dtype=np.int32)
        first_occurrences = find_run_starts(sorted_tags)
        lookup_table[sorted_tags[first_occurrences]] = order[first_occurrences]
        return partial(lookup_table.take, mode="clip")
    order = np.append(order, -1)

    def search_tags(tags: Array) -> Array:
        positions, is_present = search_sorted(sorted_tags, tags.ravel())
        return order[np.where(is_present, positions, -1)].reshape(tags.shape)

    return search_tags
