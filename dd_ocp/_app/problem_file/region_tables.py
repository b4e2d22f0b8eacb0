"""Values that are tables of regions: which entry applies to each cell and each node."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la

from dd_ocp._base.errors import InputError
from dd_ocp._base.expressions import Expression
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._discrete.regions import Region
from dd_ocp._geometry.files.elements import format_group_labels
from dd_ocp._geometry.tagged import (
    TaggedMesh,
    compute_bounding_box,
    compute_entity_midpoints,
    count_local_entities,
    get_cell_groups,
    get_dof_coordinates,
    get_geometric_dimension,
)

NO_ENTRY = -1
_DISCONTINUOUS_FUNCTIONS = "where", "sign", "atan2"  # a comparison is parsed into a where
_MAX_LISTED_GROUPS = 5
_COORDINATE_DIGITS = 13  # significant digits; the mapping from the reference cell keeps about 15
_GAP_REMEDY = "Add entries for them, or start the table with domain = VALUE"


def can_jump(expression: Expression) -> bool:
    """Return whether an expression calls a discontinuous function."""
    return any(map(expression.contains_variable, _DISCONTINUOUS_FUNCTIONS))


def compute_node_coordinates(V: fem.FunctionSpace, expression: Expression) -> Array:
    """Return the coordinates at which to evaluate ``expression`` for the local nodes of ``V``.

    Unless they are the vertices, their rounding error depends on which adjacent cell they were
    mapped from, and so on the partition. They are rounded for an expression that can jump, so that
    a node on ``x = 0.5`` satisfies ``x <= 0.5`` on any number of ranks. Collective.
    """
    points = get_dof_coordinates(V)
    is_on_vertices = V.ufl_element().degree == 1 and V.mesh.geometry.cmaps[0].degree == 1
    if is_on_vertices or not can_jump(expression):
        return points
    magnitude = np.abs(compute_bounding_box(V.mesh)).max() or 1.0
    return points.round(_COORDINATE_DIGITS - math.ceil(math.log10(magnitude)))


def sum_over_ranks(index_map: cpp.common.IndexMap, indices: Array, values: Any = 1.0) -> Array:
    """Return, for each owned and ghost index, the sum of all ranks' ``values``. Collective.

    Args:
        index_map: The parallel layout.
        indices: Local indices, owned or ghost. Repeated indices accumulate.
        values: A scalar, or the value to add at each of ``indices``.
    """
    vector = la.vector(index_map)
    np.add.at(vector.array, indices, values)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


class RegionTables:
    """Resolves tables on a mesh, in which later entries win. All methods are collective."""

    def __init__(self, domain: TaggedMesh) -> None:
        self._domain, self._mesh = domain, domain.mesh
        self._cell_entries: dict[tuple[str, ...], Array] = {}
        # A space is not hashable. Each value refers to its space, which keeps the id unique.
        self._node_entries: dict[tuple[tuple[str, ...], int], tuple[Array, fem.FunctionSpace]] = {}

    def find_cell_entries(self, table: Mapping[str, Any]) -> Array:
        """Return the index of each local cell's entry, or ``NO_ENTRY``.

        Raises:
            InputError: If later entries override all cells of an entry other than ``domain``.
        """
        regions = tuple(table)
        if regions not in self._cell_entries:
            cell_count = count_local_entities(self._mesh, self._mesh.topology.dim)
            entries = np.full(cell_count, NO_ENTRY, dtype=np.int16)
            for index, region in enumerate(regions):
                entries[self._domain.cells(region)] = index
            self._check_overridden_entries(regions, entries)
            self._cell_entries[regions] = entries
        return self._cell_entries[regions]

    def _check_overridden_entries(self, regions: tuple[str, ...], cell_entries: Array) -> None:
        local_counts = np.bincount(cell_entries[cell_entries != NO_ENTRY], minlength=len(regions))
        for region, count in zip(regions, self._mesh.comm.allreduce(local_counts), strict=True):
            if not count and region != "domain":
                raise InputError(
                    f"the entry {region!r} has no effect, since later entries override it in all "
                    "its cells: move it after them, or remove it"
                )

    def find_node_entries(self, table: Mapping[str, Any], V: fem.FunctionSpace) -> Array:
        """Return the index of the last entry among each local node's cells, or ``NO_ENTRY``."""
        cache_key, index_map = (tuple(table), id(V)), V.dofmap.index_map
        if cache_key not in self._node_entries:
            cell_entries = self.find_cell_entries(table)
            entries = np.full(index_map.size_local + index_map.num_ghosts, NO_ENTRY, dtype=np.int16)
            for index in range(len(table)):
                entries[sum_over_ranks(index_map, V.dofmap.list[cell_entries == index]) > 0] = index
            self._node_entries[cache_key] = entries, V
        return self._node_entries[cache_key][0]

    def check_cell_coverage(self, table: Mapping[str, Any], measure: ufl.Measure) -> None:
        """Raise InputError if a cell of ``measure``, or one at its facets, has no entry."""
        msh, markers = self._mesh, get_cell_groups(self._mesh)
        cell_entries = self.find_cell_entries(table)
        cells = Region(msh, (1 * measure).integrals()[0]).cells
        is_omitted = np.zeros(len(cell_entries), dtype=bool)
        is_omitted[cells] = cell_entries[cells] == NO_ENTRY
        if not is_true_on_any_rank(msh.comm, is_omitted.any()):
            return
        group_names = [
            repr(group.name or label)
            for group, label in zip(
                markers.groups, format_group_labels(markers.groups), strict=True
            )
            if is_true_on_any_rank(msh.comm, is_omitted[markers.find_members([group])].any())
        ]
        location = f" in {', '.join(group_names[:_MAX_LISTED_GROUPS])}" if group_names else ""
        points = compute_entity_midpoints(msh, msh.topology.dim, np.flatnonzero(is_omitted))
        raise InputError(
            f"the table has no value for {msh.comm.allreduce(len(points)):,} cell(s){location}, "
            f"such as the one at {self._format_first_point(points)}. {_GAP_REMEDY}"
        )

    def check_node_coverage(
        self, table: Mapping[str, Any], V: fem.FunctionSpace, nodes: Array
    ) -> None:
        """Raise InputError if one of the ``nodes`` of ``V`` has no entry."""
        omitted_nodes = nodes[self.find_node_entries(table, V)[nodes] == NO_ENTRY]
        if is_true_on_any_rank(self._mesh.comm, len(omitted_nodes)):
            point = self._format_first_point(get_dof_coordinates(V)[omitted_nodes])
            raise InputError(
                f"the table has no value for some nodes, such as the one at {point}. {_GAP_REMEDY}"
            )

    def _format_first_point(self, points: Array) -> str:
        """Format the lexicographically smallest of all ranks' points."""
        local_min_point = points[np.lexsort(points.T[::-1])[:1]].tolist()
        min_point = min(
            point
            for rank_points in self._mesh.comm.allgather(local_min_point)
            for point in rank_points
        )
        return f"({', '.join(f'{x:g}' for x in min_point[: get_geometric_dimension(self._mesh)])})"
