"""Point location in a distributed mesh, independent of the length unit and the partition.

DOLFINx's ``determine_point_ownership`` is unsuitable for user-supplied points: its tolerance is
absolute, and it accepts any point in a cell's bounding box, which may overlap a hole.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse
from dolfinx import geometry, mesh
from mpi4py import MPI

from dd_ocp._base.arrays import search_sorted
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.cell_maps import CellMaps
from dd_ocp._geometry.surface import (
    ExteriorFacetGeometry,
    compute_exterior_geometry,
    send_to_nearby_ranks,
)
from dd_ocp._geometry.tagged import compute_bounding_box

# A point may lie outside a flat boundary by the rounding error of coordinates with four or five
# digits, which is this fraction of the mesh's extent.
_MESH_RTOL = 1e-4
# That tolerance is capped at _CELL_RTOL times the cell's diameter. Curved cells approximate the
# true surface to _CELL_RTOL too or, if coarse, to _CURVED_GAP_FRACTION of a straight facet's gap.
_CELL_RTOL, _CURVED_GAP_FRACTION = 0.01, 0.25
# A larger angle between facet normals is a corner. Gmsh's coarsest circle has 360 / 7 degrees.
CORNER_ANGLE = np.radians(55)
# Weight of concave against convex angles in the curvature estimate: large enough to outweigh a
# convex edge on the boundary of a hole, and too small to cancel the convex direction of a saddle.
_CONCAVE_WEIGHT = 0.5
# Among the cells that share a point, the one whose centre is lowest in this direction is selected.
# The components are incommensurate, so that the cells of a grid do not tie.
_TIE_BREAK_DIRECTION = np.array([1, 2**-0.5, 1 / np.pi])


class PointCellPairs(NamedTuple):
    """Pairs of a point and a local cell.

    Attributes:
        points: The point index of each pair.
        cells: The cell index of each pair.
        reference: The point's coordinates on the reference cell.
    """

    points: Array
    cells: Array
    reference: Array

    def select_pairs(self, selection: Array) -> PointCellPairs:
        """Return the pairs selected by a mask or an index array."""
        return PointCellPairs(*(array[selection] for array in self))


def locate_points(msh: mesh.Mesh, points: Array) -> tuple[PointCellPairs, Array]:
    """Assign each point to one cell, on the rank that owns the cell. Collective.

    A point just outside the mesh, such as one on a curved boundary that straight facets
    approximate, is assigned to the nearest cell.

    Args:
        msh: The mesh.
        points: Rows of three coordinates, the same on all ranks.

    Returns:
        This rank's pairs, and the indices of the points outside the mesh.
    """
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    pairs, is_located = _select_unique_cells(msh, points, find_containing_cells(msh, points, cells))
    if not is_located.all():
        nearest_pairs, is_near = _select_unique_cells(
            msh, points, _find_nearest_cells(msh, points, ~is_located, cells)
        )
        pairs = PointCellPairs(*map(np.concatenate, zip(pairs, nearest_pairs, strict=True)))
        is_located |= is_near
    return pairs, np.flatnonzero(~is_located)


def find_containing_cells(msh: mesh.Mesh, points: Array, cells: Array) -> PointCellPairs:
    """Return all pairs of a point and a cell in ``cells`` that contains it. Collective.

    A point may be missed where a curved cell extends beyond the bounding box of its nodes.
    """
    tree = create_cell_tree(msh, cells)
    if not len(cells) or not len(points):
        return PointCellPairs(np.empty(0, int), cells[:0], np.empty((0, msh.topology.dim)))
    return filter_containing_cells(msh, points, *find_candidate_cells(msh, tree, points))


def create_cell_tree(msh: mesh.Mesh, cells: Array) -> geometry.BoundingBoxTree:
    """Return the bounding box tree of some local ``cells``. Collective."""
    return geometry.bb_tree(msh, msh.topology.dim, entities=cells.astype(np.int32), padding=0.0)


def find_candidate_cells(
    msh: mesh.Mesh, tree: geometry.BoundingBoxTree, points: Array
) -> tuple[Array, Array]:
    """Return all pairs of a point index and a cell of ``tree`` whose box contains the point."""
    boxes = geometry.compute_collisions_points(tree, points.astype(msh.geometry.x.dtype))
    return np.repeat(np.arange(len(points)), np.diff(boxes.offsets)), boxes.array.copy()


def filter_containing_cells(
    msh: mesh.Mesh, points: Array, indices: Array, cells: Array
) -> PointCellPairs:
    """Return the candidate pairs in which the cell contains the point.

    Args:
        indices: The row of ``points`` of each candidate pair.
        cells: The local cell index of each candidate pair.
    """
    maps = CellMaps(msh, cells)
    X, residuals = maps.pull_back(points[indices])
    return PointCellPairs(indices, cells, X).select_pairs(
        maps.is_in_reference_cell(X) & (residuals <= 1e-10 * maps.compute_diameters())
    )


def _select_unique_cells(
    msh: mesh.Mesh, points: Array, pairs: PointCellPairs
) -> tuple[PointCellPairs, Array]:
    """Select one of ``pairs`` per point, by geometry alone.

    Returns:
        This rank's selected pairs, and a mask of the points that have a pair on any rank.
    """
    comm, maps = msh.comm, CellMaps(msh, pairs.cells)
    keys = (maps.origins - points[pairs.points] + maps.nodes.mean(axis=1)) @ _TIE_BREAK_DIRECTION
    pairs = pairs.select_pairs(
        keys == _reduce_min_by_index(comm, len(points), pairs.points, keys)[pairs.points]
    )
    ranks = _reduce_min_by_index(
        comm, len(points), pairs.points, np.full(len(pairs.points), comm.rank)
    )
    pairs = pairs.select_pairs(ranks[pairs.points] == comm.rank)
    return pairs.select_pairs(np.unique(pairs.points, return_index=True)[1]), np.isfinite(ranks)


def _reduce_min_by_index(comm: MPI.Comm, count: int, indices: Array, values: Array) -> Array:
    """Return the global minimum of ``values`` for each index below ``count``, or infinity."""
    minima = np.full(count, np.inf)
    np.minimum.at(minima, indices, values)
    comm.Allreduce(MPI.IN_PLACE, minima, op=MPI.MIN)
    return minima


def _find_nearest_cells(
    msh: mesh.Mesh, points: Array, is_unlocated: Array, cells: Array
) -> PointCellPairs:
    """Return the nearest cells of the points marked by ``is_unlocated``, if within tolerance."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    box = compute_bounding_box(msh)
    extent = np.ptp(box, axis=0).max()
    candidates = np.flatnonzero(
        is_unlocated & (np.abs(points - box.mean(axis=0)) <= 2 * extent).all(axis=1)
    )
    maps, tree = CellMaps(msh, cells), KDTree(points[candidates])
    centres, sizes = maps.origins + maps.nodes.mean(axis=1), maps.compute_diameters()
    counts = tree.query_ball_point(centres, sizes, return_length=True)
    neighbour_lists = tree.query_ball_point(centres[counts > 0], sizes[counts > 0])
    point_indices = candidates[np.fromiter(chain.from_iterable(neighbour_lists), int)]
    cells = np.repeat(cells, counts)

    maps = CellMaps(msh, cells)
    X = maps.pull_back(points[point_indices])[0]
    distances = maps.compute_distances(points[point_indices], X)
    cell_tolerances = _CELL_RTOL * sizes[cells]
    if msh.geometry.cmaps[0].degree == 1:
        tolerances = np.maximum(
            np.minimum(cell_tolerances, _MESH_RTOL * extent), _estimate_boundary_gaps(msh, cells)
        )
    else:
        tolerances = np.maximum(
            cell_tolerances, _CURVED_GAP_FRACTION * _estimate_boundary_gaps(msh, cells)
        )
    min_distances = _reduce_min_by_index(msh.comm, len(points), point_indices, distances)[
        point_indices
    ]
    return PointCellPairs(point_indices, cells, X).select_pairs(
        distances <= np.minimum(tolerances, min_distances * (1 + 1e-6))
    )


def _estimate_boundary_gaps(msh: mesh.Mesh, cells: Array) -> Array:
    """Estimate the gap between ``cells`` and a smooth boundary through the vertices. Collective.

    A facet of radius r lies k r^2 / 2 inside a boundary of curvature k, where k is estimated as the
    mean angle per distance between the normals of neighbouring facets. The factor 2 applied here
    allows for uneven facets and for cylinders. The gap is zero on flat and concave boundaries.
    """
    local_surface = compute_exterior_geometry(msh)
    nearby_surface = ExteriorFacetGeometry(
        *send_to_nearby_ranks(msh, local_surface.corners, *local_surface)
    )
    # A rank is guaranteed to have all neighbours only for the facets that it owns.
    vertices, gaps = send_to_nearby_ranks(
        msh,
        local_surface.corners,
        local_surface.vertices,
        _estimate_facet_gaps(local_surface, nearby_surface),
    )
    unique_vertices, inverse = np.unique(vertices, return_inverse=True)
    vertex_gaps = np.zeros(len(unique_vertices) + 1)
    np.maximum.at(vertex_gaps, inverse.reshape(vertices.shape), gaps[:, None])
    nodes = msh.geometry.dofmaps[0][cells]
    positions, is_present = search_sorted(
        unique_vertices, msh.geometry.index_map().local_to_global(nodes.ravel())
    )
    return (vertex_gaps[positions] * is_present).reshape(nodes.shape).max(axis=1)


def _estimate_facet_gaps(
    local_surface: ExteriorFacetGeometry, nearby_surface: ExteriorFacetGeometry
) -> Array:
    """Return ``k r^2`` for each local facet; ``nearby_surface`` includes all their neighbours."""
    count = len(local_surface.vertices)
    if not count:
        return np.zeros(0)
    facet, angles, is_convex, distances = compute_facet_angles(local_surface, nearby_surface)
    is_smooth = (distances > 0) & ((angles < CORNER_ANGLE) | ~is_convex)
    rates = np.where(is_convex, angles, -_CONCAVE_WEIGHT * angles)[is_smooth] / distances[is_smooth]
    counts = np.maximum(np.bincount(facet[is_smooth], minlength=count), 1)
    curvatures = np.bincount(facet[is_smooth], rates, count) / counts
    radii = local_surface.corners - local_surface.corners.mean(axis=1, keepdims=True)
    return curvatures * (radii**2).sum(axis=2).max(axis=1)


def compute_facet_angles(
    local_surface: ExteriorFacetGeometry, nearby_surface: ExteriorFacetGeometry
) -> tuple[Array, Array, Array, Array]:
    """Compare each facet of ``local_surface`` with its vertex neighbours in ``nearby_surface``.

    Returns:
        For each pair: the index in ``local_surface``, the angle between the normals, whether the
        boundary is convex there, and the distance between the centres.
    """
    count = len(local_surface.vertices)
    vertices, corners, normals = map(
        np.concatenate, zip(local_surface, nearby_surface, strict=True)
    )
    inverse = np.unique(vertices, return_inverse=True)[1]
    facets = np.repeat(np.arange(len(vertices)), vertices.shape[1])
    incidence = scipy.sparse.csr_array((np.ones(len(facets)), (facets, inverse.ravel())))
    facet, neighbour = (incidence[:count] @ incidence[count:].T).nonzero()
    neighbour = neighbour + count
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    centres = corners.mean(axis=1)
    angles = np.arccos(np.clip((normals[facet] * normals[neighbour]).sum(axis=1), -1, 1))
    displacements = centres[neighbour] - centres[facet]
    is_convex = (displacements * normals[facet]).sum(axis=1) < 0
    return facet, angles, is_convex, np.linalg.norm(displacements, axis=1)
