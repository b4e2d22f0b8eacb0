"""Detection of parts that touch or overlap without sharing their nodes.

Probe points near the exterior facets are located in the cells. Each probe depends only on the
geometry of the mesh, so the result does not depend on the partition.
"""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la, mesh

from dd_ocp._base.arrays import label_connected_components, sort_unique
from dd_ocp._base.parallel import Array, is_true_on_any_rank, redistribute_rows
from dd_ocp._geometry.cell_maps import CellMaps
from dd_ocp._geometry.location import (
    CORNER_ANGLE,
    compute_facet_angles,
    create_cell_tree,
    filter_containing_cells,
    find_candidate_cells,
)
from dd_ocp._geometry.sides import CellFacetPairs, get_facet_vertices
from dd_ocp._geometry.surface import (
    ExteriorFacetGeometry,
    compute_exterior_geometry,
    send_to_nearby_ranks,
)

# A gap below this fraction of the cell size is a rounding error. A wider one is a slot.
_GAP_TOLERANCE = 1e-4
# Overlap probes are displaced by this fraction of the distance from a facet to its cell's centre.
_OVERLAP_DEPTH = 1e-3
# Partial-contact probes are displaced by this fraction of the distance from a vertex to its facet's
# centre.
_CORNER_INSET = 0.05
# Weights of a facet's vertices that displace its probes from its centre, which is where a symmetric
# part is likely to touch it in a single point or line.
_ASYMMETRY = np.array([0.2319, -0.0773, 0.0, 0.0])
# The gaps between two tessellations of one curved surface, as fractions of the facet diameter.
_CURVED_GAPS = 0.25 ** np.arange(1, 7)
# Below this cell count, a search of all cells takes a few hundredths of a second.
_FULL_SEARCH_CELL_COUNT = 10_000


class Seams(NamedTuple):
    """Points on this rank at which two parts meet without sharing nodes.

    Attributes:
        contacts: The parts touch, up to rounding and the tessellation of curved surfaces.
        overlaps: One part extends into the other.
    """

    contacts: Array
    overlaps: Array


class _CellSearch:
    """Point location in the owned ``cells`` of all ranks. All methods are collective."""

    def __init__(self, msh: mesh.Mesh, cells: Array) -> None:
        self._mesh, self._tree = msh, create_cell_tree(msh, cells)
        self._cell_count = len(cells)
        node_map = msh.geometry.index_map()
        self._node_indices = node_map.local_to_global(
            np.arange(len(msh.geometry.x), dtype=np.int32)
        )

    def is_covered(self, points: Array, source_nodes: Array) -> Array:
        """Return a mask of the ``points`` that lie in a cell.

        Args:
            points: One row of coordinates per probe.
            source_nodes: One row of global node indices per probe. Cells that have all of these
                nodes are ignored.
        """
        msh, mask = self._mesh, np.zeros(len(points), dtype=bool)
        senders, rows = np.full(len(points), msh.comm.rank), np.arange(len(points))
        points, source_nodes, senders, rows = send_to_nearby_ranks(
            msh, points[:, None], points, source_nodes, senders, rows
        )
        hits = np.empty(0, dtype=np.int64)
        if self._cell_count and len(points):
            indices, cells = find_candidate_cells(msh, self._tree, points)
            cell_nodes = self._node_indices[msh.geometry.dofmaps[0][cells].T]
            is_other_cell = np.zeros(len(cells), dtype=bool)
            for nodes in source_nodes[indices].T:
                is_other_cell |= (cell_nodes != nodes).all(axis=0)
            indices, cells = indices[is_other_cell], cells[is_other_cell]
            hits = filter_containing_cells(msh, points, indices, cells).points
        (covered_rows,) = redistribute_rows(msh.comm, senders[hits], rows[hits])
        mask[covered_rows] = True
        return mask


def find_seams(msh: mesh.Mesh, exterior: CellFacetPairs) -> Seams:
    """Return the contacts and overlaps at the ``exterior`` sides of the owned cells. Collective."""
    comm, dim = msh.comm, msh.topology.dim
    surface, maps = compute_exterior_geometry(msh, exterior), CellMaps(msh, exterior.cells)
    vertices, corners, normals = surface
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    samples, second_samples = (
        maps.push_forward(X[exterior.local_facets])
        for X in _compute_facet_samples(msh.basix_cell())
    )
    centres = corners.mean(axis=1)
    cell_centres = maps.push_forward(maps.centre[None])
    depths = (((samples + second_samples) / 2 - cell_centres) * normals).sum(axis=1)
    sizes = (dim + 1) * np.abs(depths)
    diameters = 2 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    if dim > 1:
        sizes = np.minimum(sizes, diameters)
    offsets = _GAP_TOLERANCE * sizes[:, None] * normals

    cell_map = msh.topology.index_map(dim)
    # A single body that overlaps itself does so in cells at its boundary too.
    if cell_map.size_global > _FULL_SEARCH_CELL_COUNT and _count_bodies(msh, surface) == 1:
        search = _CellSearch(msh, sort_unique(exterior.cells))
        if not is_true_on_any_rank(comm, search.is_covered(samples + offsets, vertices).any()):
            return Seams(centres[:0], centres[:0])

    search = _CellSearch(msh, np.arange(cell_map.size_local))
    is_touching = _find_touching_vertices(msh, exterior, offsets, search)
    facets, columns = np.nonzero(is_touching)
    touching_corners = corners[facets, columns]

    anchors = np.concatenate([samples, touching_corners])
    anchor_facets = np.concatenate([np.arange(len(centres)), facets])
    # A probe at a vertex ignores all cells around that vertex.
    vertex_nodes = np.repeat(vertices[facets, columns, None], vertices.shape[1], axis=1)
    inner_probes = anchors + _OVERLAP_DEPTH * (cell_centres[anchor_facets] - anchors)
    overlaps = inner_probes[search.is_covered(inner_probes, np.vstack([vertices, vertex_nodes]))]

    # If all vertices of a facet touch another part, the facet may be a chord of its surface.
    chords = np.flatnonzero(is_touching.all(axis=1))
    chord_offsets = np.kron((diameters[:, None] * normals)[chords], _CURVED_GAPS[:, None])
    chords = np.repeat(chords, len(_CURVED_GAPS))
    # Only exact contact counts near a vertex, where two tangent surfaces are arbitrarily close.
    insets = touching_corners + _CORNER_INSET * (samples[facets] - touching_corners)
    # Two samples must be within the tolerance, which excludes a contact in a single point.
    near_contacts = np.flatnonzero(search.is_covered(samples + offsets, vertices))
    anchors = np.concatenate([second_samples[near_contacts], insets, samples[chords]])
    outer_probes = anchors + np.concatenate(
        [offsets[near_contacts], offsets[facets] / 100, chord_offsets]
    )
    contacts = anchors[
        search.is_covered(outer_probes, vertices[np.r_[near_contacts, facets, chords]])
    ]

    if not is_true_on_any_rank(comm, len(overlaps)):
        return Seams(contacts, overlaps)
    (overlaps,) = _gather_on_root(msh, overlaps)
    is_contact = _is_behind_concave_facet(
        overlaps, ExteriorFacetGeometry(*_gather_on_root(msh, *surface))
    )
    return Seams(np.concatenate([contacts, overlaps[is_contact]]), overlaps[~is_contact])


def _compute_facet_samples(cell: basix.CellType) -> tuple[Array, Array]:
    """Return two points on each facet of the reference cell, symmetric about the facet's centre."""
    corners = basix.geometry(cell)[get_facet_vertices(cell)]
    centres = corners.mean(axis=1)
    displacements = _ASYMMETRY[: corners.shape[1]] @ (corners - centres[:, None])
    return centres + displacements, centres - displacements


def _find_touching_vertices(
    msh: mesh.Mesh, exterior: CellFacetPairs, offsets: Array, search: _CellSearch
) -> Array:
    """Return, for each vertex of each side, whether it is on or in a cell of another part.

    Each vertex is probed once, displaced by the mean of the ``offsets`` of its facets.
    """
    node_map = msh.geometry.index_map()
    nodes = exterior.gather_entries(msh.geometry.dofmaps[0], get_facet_vertices(msh.basix_cell()))
    accumulator = la.vector(node_map, 4)  # the sum of the offsets, and their count
    sums = accumulator.array.reshape(-1, 4)
    np.add.at(sums, nodes, np.column_stack([offsets, np.ones(len(offsets))])[:, None])
    accumulator.scatter_reverse(la.InsertMode.add)
    owned = np.flatnonzero(sums[: node_map.size_local, 3])
    probes = msh.geometry.x[owned] + sums[owned, :3] / sums[owned, 3:]
    flags = la.vector(node_map)
    flags.array[owned] = search.is_covered(probes, owned[:, None] + node_map.local_range[0])
    flags.scatter_forward()
    return flags.array[nodes] > 0


def _is_behind_concave_facet(points: Array, surface: ExteriorFacetGeometry) -> Array:
    """Return a mask of the ``points`` between a facet and the concave surface it approximates.

    The cells along a hole extend into it, and so overlap a separately meshed part that fills it.
    """
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    mask = np.zeros(len(points), dtype=bool)
    if not len(points):
        return mask
    centres = surface.corners.mean(axis=1)
    radii = np.linalg.norm(surface.corners - centres[:, None], axis=2).max(axis=1)
    facets, angles, is_convex, _ = compute_facet_angles(surface, surface)
    is_smooth = ~is_convex & (angles < CORNER_ANGLE)
    heights = np.zeros(len(centres))  # twice the sagitta of a circular arc with the largest angle
    np.maximum.at(heights, facets[is_smooth], (angles * radii[facets] / 2)[is_smooth])
    concave = np.flatnonzero(heights > 0)
    if len(concave):
        matches = KDTree(points).query_ball_point(centres[concave], (radii + heights)[concave])
        facets = np.repeat(concave, list(map(len, matches)))
        indices = np.concatenate(matches).astype(np.int64)
        normals = surface.normals[facets]
        depths = np.abs(((points[indices] - centres[facets]) * normals).sum(axis=1))
        mask[indices[depths <= heights[facets] * np.linalg.norm(normals, axis=1)]] = True
    return mask


def _gather_on_root(msh: mesh.Mesh, *arrays: Array) -> list[Array]:
    """Send all rows of ``arrays`` to rank 0, which has already held the whole mesh."""
    return redistribute_rows(msh.comm, np.zeros(len(arrays[0]), dtype=np.int64), *arrays)


def _count_bodies(msh: mesh.Mesh, surface: ExteriorFacetGeometry) -> int:
    """Return the number of boundary components that enclose a body, not a hole. Collective."""
    vertices, corners, normals = _gather_on_root(msh, *surface)
    if vertices.size == len(vertices):  # the ends of intervals, or not rank 0
        return msh.comm.bcast(len(vertices) // 2)
    is_used = np.zeros(vertices.max() + 1, dtype=bool)
    is_used[vertices] = True
    labels = label_connected_components(np.cumsum(is_used, dtype=np.int32)[vertices] - 1)
    flux = ((corners.mean(axis=1) - corners[0, 0]) * normals).sum(axis=1)  # of x: the volume's sign
    return msh.comm.bcast(int((np.bincount(labels, flux) > 0).sum()))
