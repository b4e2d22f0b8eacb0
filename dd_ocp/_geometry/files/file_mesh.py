"""A mesh read from a file, whose boundary regions are found without numbering all facets."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from dolfinx import fem, la, mesh
from mpi4py import MPI

from dd_ocp._base.arrays import search_sorted
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.files.defects import format_point
from dd_ocp._geometry.files.elements import Entities, Group
from dd_ocp._geometry.markers import Markers
from dd_ocp._geometry.sides import CellFacetPairs, find_marked_sides, get_facet_vertices
from dd_ocp._geometry.surface import EXTERIOR_SIDES_CACHE, compute_side_midpoints
from dd_ocp._geometry.tables import find_first_occurrences, mark_used_indices
from dd_ocp._geometry.tagged import (
    MarkedMesh,
    Region,
    count_local_entities,
    get_cell_facets,
    record_groups,
)


class FileMesh(MarkedMesh):
    """A mesh whose DOLFINx facets are created only when facet indices are requested. Collective.

    Args:
        msh: The mesh.
        cells: The cell groups.
        facets: The tagged facets of the file, the same on all ranks.
        facet_points: A point on each tagged facet, for messages.
        exterior: The exterior sides of the owned cells.

    Attributes:
        facet_groups: The facet groups. A group with a facet that no cell has is marked defective.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        cells: Markers,
        facets: Entities,
        facet_points: Array,
        exterior: CellFacetPairs,
    ) -> None:
        self._tagged_sides, rows = _match_tagged_facets(msh, facets.nodes)
        is_matched = mark_used_indices(rows, len(facets.nodes))
        msh.comm.Allreduce(MPI.IN_PLACE, is_matched, op=MPI.LOR)
        groups, unmatched = facets.groups, np.flatnonzero(~is_matched)
        if len(unmatched):
            groups = [
                _mark_incomplete(g, facets.classes[unmatched], facet_points[unmatched])
                for g in groups
            ]
        self.facet_groups = groups
        self._side_markers = Markers(groups, facets.classes[rows])
        dim = msh.topology.dim
        super().__init__(msh, {dim: cells, dim - 1: self._side_markers._replace(classes=rows[:0])})
        self._sides = CellFacetPairs(
            *map(np.concatenate, zip(exterior, self._tagged_sides, strict=True))
        )
        classes = np.pad(self._side_markers.classes, (len(exterior.cells), 0))
        markers = {dim: cells, dim - 1: Markers(groups, classes)}
        EXTERIOR_SIDES_CACHE[msh] = exterior
        self._regions = _SideRegions(msh, markers, exterior)

    def _register_groups(self) -> None:
        record_groups(self.mesh, self._markers[self._dim], self._side_markers, self._tagged_sides)

    def find_sides(self, region: Region) -> CellFacetPairs:
        """Return the (owned cell, local facet) pairs of ``region``. Collective."""
        region_sides = self._sides.select_pairs(self._regions.find_rows(region))
        return region_sides.select_pairs(
            region_sides.cells < self.mesh.topology.index_map(self._dim).size_local
        )

    @cached_property
    def markers(self) -> Mapping[int, Markers]:
        """The cell and facet groups, by dimension. The first access is collective."""
        msh, dim, (groups, side_classes) = self.mesh, self._dim - 1, self._side_markers
        if not groups:
            return self._markers
        classes = np.zeros(count_local_entities(msh, dim), dtype=np.int32)
        classes[get_cell_facets(msh)[self._tagged_sides]] = side_classes
        return self._markers | {dim: Markers(groups, classes)}

    def _get_markers(self, dim: int) -> Markers:
        return self._markers[dim] if dim == self._dim else self.markers[dim]

    def _locate_dofs(self, V: fem.FunctionSpace, region: Region) -> Array:
        layout, dofmap = V.dofmap.dof_layout, V.dofmap
        facet_count = len(get_facet_vertices(self.mesh.basix_cell()))
        columns = np.array(
            [layout.entity_closure_dofs(self._dim - 1, k) for k in range(facet_count)]
        )
        if V.component() or not columns.size:
            return super()._locate_dofs(V, region)
        dof_marker = la.vector(dofmap.index_map)
        dof_marker.array[
            self._sides.select_pairs(self._regions.find_rows(region)).gather_entries(
                dofmap.list, columns
            )
        ] = 1
        dof_marker.scatter_reverse(la.InsertMode.add)
        dof_marker.scatter_forward()
        return np.flatnonzero(dof_marker.array).astype(np.int32)


class _SideRegions(MarkedMesh):
    """Region lookup over a list of sides, exterior sides first, in place of facet indices."""

    def __init__(
        self, msh: mesh.Mesh, markers: Mapping[int, Markers], exterior: CellFacetPairs
    ) -> None:
        super().__init__(msh, markers)
        self._sides, self._exterior_facets = exterior, np.arange(len(exterior.cells))

    def _register_groups(self) -> None:
        """Register nothing, since the entities here are not facets of the mesh."""

    def find_rows(self, region: Region) -> Array:
        """Return the indices in the list of sides that belong to ``region``. Collective."""
        return self._find_entities(self._dim - 1, region)

    def _compute_candidate_midpoints(self, dim: int) -> Array:
        return compute_side_midpoints(self.mesh, self._sides)


def _mark_incomplete(group: Group, unmatched_classes: Array, unmatched_points: Array) -> Group:
    """Return ``group``, with a defect if it contains a facet that is no side of a cell.

    Args:
        unmatched_classes: The class of each facet that is no side of a cell.
        unmatched_points: The position of each of those facets, for the message.
    """
    points = unmatched_points[np.isin(unmatched_classes, group.classes)]
    if not len(points):
        return group
    return group._replace(
        defect=f"the group {group.name or group.tag!r} cannot be used: it has {len(points):,} "
        f"facet(s) that are no side of a cell (the first near {format_point(points[0])}). In "
        "Gmsh, embed inner curves and surfaces, and put all cells in a physical group"
    )


def _match_tagged_facets(msh: mesh.Mesh, facets: Array) -> tuple[CellFacetPairs, Array]:
    """Return the local sides that match one of the file's ``facets``, and each match's row."""
    if not len(facets):
        return CellFacetPairs(*np.empty((2, 0), dtype=np.int64)), np.empty(0, dtype=np.int64)
    file_indices = np.asarray(msh.geometry.input_global_indices)
    corners = get_facet_vertices(msh.basix_cell())
    order = np.argsort(file_indices)
    positions, is_present = search_sorted(file_indices[order], facets.ravel())
    local_rows = np.flatnonzero(is_present.reshape(facets.shape).all(axis=1))
    local_nodes, table = order[positions.reshape(facets.shape)[local_rows]], msh.geometry.dofmaps[0]
    sides = find_marked_sides(
        table[:, : corners.max() + 1], corners, mark_used_indices(local_nodes, len(file_indices))
    )
    first_rows = find_first_occurrences(
        np.concatenate([local_nodes, sides.gather_entries(table, corners)])
    )[len(local_nodes) :]
    return sides.select_pairs(first_rows < len(local_nodes)), local_rows[
        first_rows[first_rows < len(local_nodes)]
    ]
