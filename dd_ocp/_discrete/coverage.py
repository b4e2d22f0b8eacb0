"""Whether a field from another mesh, region or time grid is defined wherever a problem needs it.

A source's extent is given as ``corners``: the coordinates of this rank's cells or facets, by
entity, vertex and axis. They may be distributed in any way.
"""

import basix.ufl
import numpy as np
from dolfinx import geometry, mesh
from mpi4py import MPI

from dd_ocp._base.arrays import hash_uint64
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    is_true_on_all_ranks,
    is_true_on_any_rank,
)
from dd_ocp._discrete.regions import Region
from dd_ocp._geometry.sides import get_facet_vertices
from dd_ocp._geometry.surface import (
    compute_exterior_geometry,
    find_exterior_sides,
    send_to_nearby_ranks,
)
from dd_ocp._geometry.tagged import compute_bounding_box, get_geometric_dimension

# As fractions of a cell's diameter: the gap between two meshes of one curved boundary, and the
# rounding of coordinates in a mesh file.
CURVED_GAP, _COORDINATE_RTOL = 0.3, 1e-3
_TIME_RTOL = 1e-9  # relative to the end time
_NEIGHBOUR_COUNT, _CANDIDATE_COUNT = 4, 12  # nearest entities, for a bounding box and a distance
_CHUNK_SIZE = 1 << 10  # points that are tested at a time, so that a gap ends the search early
# A cell type for each number of vertices. Distances depend only on their convex hull.
_HULL_TYPES = {2: "interval", 3: "triangle", 4: "tetrahedron", 8: "hexahedron"}


def get_corners(msh: mesh.Mesh, region: Region | None = None) -> Array:
    """Return the corners of ``region``, or else of all cells of ``msh``. Collective."""
    msh = region.mesh if region else msh
    return msh.geometry.x[_get_vertices(msh, region)]


def check_mesh_coverage(corners: Array, msh: mesh.Mesh, region: Region | None, name: str) -> None:
    """Raise InputError if ``region``, or else ``msh``, extends beyond a source mesh. Collective.

    Two meshes of a curved domain differ by a fraction of a cell. If all boundaries of ``msh`` are
    normal to the axes, only rounding is accepted.

    Args:
        corners: The source mesh's coordinates on this rank, by cell, vertex and axis.
        msh: The target mesh.
        region: The part of the target that must be covered, or ``None`` for all of ``msh``.
        name: The name of the source in the error message.
    """
    msh = region.mesh if region else msh
    if _has_same_entities(msh.comm, corners, get_corners(msh)):
        return
    x, vertices = msh.geometry.x, _get_vertices(msh, region)
    is_needed, is_exterior = np.zeros((2, len(x)), dtype=bool)
    is_needed[vertices], gap = True, CURVED_GAP
    if msh.topology.dim == get_geometric_dimension(msh):
        facets = get_facet_vertices(msh.basix_cell())
        is_exterior[find_exterior_sides(msh).gather_entries(msh.geometry.dofmaps[0], facets)] = True
        normals = np.abs(compute_exterior_geometry(msh).normals)
        if is_true_on_all_ranks(
            msh.comm, np.allclose(normals.max(axis=1) / normals.sum(axis=1), 1)
        ):
            gap = _COORDINATE_RTOL
    tolerance = _compute_tolerance(msh, gap, corners, x[vertices])
    corners = _distribute_entities(corners, msh, tolerance)
    # Away from the boundary only a hole can be missing, and bounding boxes find that faster.
    interior = _select_outside_boxes(corners, x[is_needed & ~is_exterior])
    points = np.vstack([x[is_needed & is_exterior], interior])
    if point := _find_gap(corners, msh, points, tolerance):
        raise InputError(
            f"{name} does not cover the mesh: it has no value at {point}, where the control acts. "
            "Give a control that is defined there, and check the units of both meshes"
        )


def find_region_gap(corners: Array, msh: mesh.Mesh, region: Region | None) -> str | None:
    """Return a point of ``region``, or else of ``msh``, outside a source region. Collective.

    Two meshes resolve the edge of one region differently, by up to a cell. So that much is
    accepted, unless the two regions consist of the same cells where they overlap.

    Args:
        corners: The source region's coordinates on this rank, by entity, vertex and axis.
        msh: The target mesh.
        region: The part of the target that must be covered, or ``None`` for all of ``msh``.
    """
    msh = region.mesh if region else msh
    target_corners = get_corners(msh, region)
    if _has_same_entities(msh.comm, corners, target_corners):
        return None
    tolerance = _compute_tolerance(msh, 1.0, corners, target_corners)
    corners = _distribute_entities(corners, msh, tolerance)
    if _has_common_entities(msh.comm, corners, target_corners):
        tolerance *= _COORDINATE_RTOL
    return _find_gap(corners, msh, target_corners.mean(axis=1), tolerance)


def check_time_coverage(source_times: Array, target_times: Array, name: str) -> None:
    """Raise InputError unless values for steps that end at ``source_times`` span all steps.

    Args:
        source_times: The end time of each step of the source.
        target_times: The end time of each step of the problem.
        name: The name of the source in the error message.
    """
    longest_step = np.diff(source_times).max() if len(source_times) > 1 else source_times[0]
    start, end = max(source_times[0] - longest_step, 0.0), source_times[-1]
    tolerance = _TIME_RTOL * target_times[-1]
    is_late = start > tolerance and source_times[0] > target_times[0] + tolerance
    if is_late or end < target_times[-1] - tolerance:
        raise InputError(
            f"{name} covers the times from {start:g} to {end:g}, and the problem needs 0 to "
            f"{target_times[-1]:g}. Give a control for the whole interval"
        )


def _get_vertices(msh: mesh.Mesh, region: Region | None) -> Array:
    """Return the geometry's node indices, by entity and vertex."""
    cell_nodes, topology = msh.geometry.dofmaps[0], msh.topology
    if region and region.is_surface:
        return region.cell_facet_pairs.gather_entries(
            cell_nodes, get_facet_vertices(msh.basix_cell())
        )
    cells = region.cells if region else slice(topology.index_map(topology.dim).size_local)
    return cell_nodes[cells, : len(basix.geometry(msh.basix_cell()))]


def _has_same_entities(comm: MPI.Comm, corners: Array, other_corners: Array) -> bool:
    """Return whether two sets of entities are equal, in any order and on any ranks, by a hash."""

    def compute_hash(entities: Array) -> int:
        hashes = np.zeros(entities.shape[:2], dtype=np.uint64)
        for axis in range(3):
            hashes = hash_uint64(hashes ^ (entities[..., axis] + 0.0).view(np.uint64))
        return int(comm.allreduce(int(hash_uint64(hashes.sum(axis=1)).sum()))) % 2**64

    return compute_hash(corners) == compute_hash(other_corners)


def _compute_diameters(corners: Array) -> Array:
    return np.linalg.norm(np.ptp(corners, axis=1), axis=1)


def _compute_tolerance(msh: mesh.Mesh, fraction: float, *regions: Array) -> float:
    """Return ``fraction`` of the largest entity's diameter; for points, a rounding error."""
    diameter = max(compute_global_max(msh.comm, _compute_diameters(corners)) for corners in regions)
    return fraction * diameter or _COORDINATE_RTOL * float(
        np.ptp(compute_bounding_box(msh), axis=0).max()
    )


def _distribute_entities(corners: Array, msh: mesh.Mesh, padding: float) -> Array:
    """Return the entities, of all ranks, that are within ``padding`` of this rank's ``msh``."""
    boxes = np.stack([corners.min(axis=1) - padding, corners.max(axis=1) + padding], axis=1)
    return send_to_nearby_ranks(msh, boxes, corners)[0]


def _query_nearest(data: Array, points: Array, count: int = 1) -> tuple[Array, Array]:
    """Return the distances and indices of each point's ``count`` nearest rows of ``data``."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    return KDTree(data, balanced_tree=False).query(points, [*range(1, count + 1)])


def _select_outside_boxes(corners: Array, points: Array) -> Array:
    """Return the points that are outside the bounding boxes of their nearest entities."""
    if not len(corners):
        return points
    low, high = corners.min(axis=1), corners.max(axis=1)
    _, nearest = _query_nearest(corners.mean(axis=1), points, min(_NEIGHBOUR_COUNT, len(corners)))
    is_inside = np.zeros(len(points), dtype=bool)
    for entities in nearest.T:
        is_inside |= ((low[entities] <= points) & (points <= high[entities])).all(axis=1)
    return points[~is_inside]


def _has_common_entities(comm: MPI.Comm, corners: Array, target_corners: Array) -> bool:
    """Return whether the target has entities of the source, and no others within the source."""

    def compute_signatures(entities: Array) -> Array:
        return np.hstack([entities.mean(axis=1), entities.min(axis=1), entities.max(axis=1)])

    tolerances = _COORDINATE_RTOL * _compute_diameters(target_corners)
    is_shared = (
        _query_nearest(compute_signatures(corners), compute_signatures(target_corners))[0][:, 0]
        <= tolerances
    )
    if not is_true_on_any_rank(comm, is_shared.any()):
        return False
    midpoints, tolerances = target_corners[~is_shared].mean(axis=1), tolerances[~is_shared]
    distances = _compute_distances(corners, midpoints, tolerances.max(initial=0.0))
    return is_true_on_all_ranks(comm, (distances > tolerances).all())


def _find_gap(corners: Array, msh: mesh.Mesh, points: Array, tolerance: float) -> str | None:
    """Return any rank's point that is further than ``tolerance`` from its entities, as text.

    Args:
        corners: The source's coordinates near this rank's cells, by entity, vertex and axis.
        msh: The target mesh.
        points: This rank's points to test, with three coordinates in each row.
        tolerance: The largest distance at which a point is covered.
    """
    points, upper_bounds = _select_distant_points(corners, points, tolerance)
    order = np.argsort(-upper_bounds)
    gap = None
    for start in range(0, len(order), _CHUNK_SIZE):
        chunk = points[order[start : start + _CHUNK_SIZE]]
        uncovered = chunk[_compute_distances(corners, chunk, tolerance) > tolerance]
        if len(uncovered):
            gap = f"({', '.join(f'{x:g}' for x in uncovered[0, : get_geometric_dimension(msh)])})"
            break
    return next(filter(None, msh.comm.allgather(gap)), None)


def _select_distant_points(corners: Array, points: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the points whose cheap distance bound exceeds ``tolerance``, and those bounds.

    The upper bound is the distance from a convex combination of a nearby entity's vertices, or from
    a cell that fills its bounding box.
    """
    if not len(corners):
        return points, np.full(len(points), np.inf)
    centres = corners.mean(axis=1)
    bounds = _query_nearest(centres, points)[0][:, 0]
    points, bounds = points[bounds > tolerance], bounds[bounds > tolerance]
    if not len(points):
        return points, bounds
    _, nearest = _query_nearest(centres, points, min(_CANDIDATE_COUNT, len(corners)))
    for entities in nearest.T:
        rows = np.flatnonzero(bounds > tolerance)
        offsets = corners[entities[rows]] - points[rows, None]
        edges = offsets[:, 1:] - offsets[:, :1]
        weights = np.einsum("pd,pde->pe", -offsets[:, 0], np.linalg.pinv(edges))
        weights = np.column_stack([1 - weights.sum(axis=1), weights]).clip(min=0)
        closest = np.einsum("pv,pvd->pd", weights, offsets) / weights.sum(axis=1, keepdims=True)
        low, high = offsets.min(axis=1, keepdims=True), offsets.max(axis=1, keepdims=True)
        is_box = ((offsets == low) | (offsets == high)).all(axis=(1, 2))
        is_box &= 2 ** (low < high).sum(axis=(1, 2)) == corners.shape[1]
        closest[is_box] = np.clip(0, low, high)[is_box, 0]
        bounds[rows] = np.minimum(bounds[rows], np.linalg.norm(closest, axis=1))
    return points[bounds > tolerance], bounds[bounds > tolerance]


def _compute_distances(corners: Array, points: Array, limit: float) -> Array:
    """Return each point's distance from the nearest entity. Only those up to ``limit`` are exact.

    DOLFINx measures it, on a serial mesh of the nearby entities as disconnected cells.

    Args:
        corners: The coordinates of the entities, by entity, vertex and axis.
        points: The query points, with three coordinates in each row.
        limit: The distance beyond which entities may be ignored.
    """
    if not len(points):
        return np.zeros(0)
    radii = _compute_diameters(corners) + limit
    corners = corners[_query_nearest(points, corners.mean(axis=1))[0][:, 0] <= radii]
    if not len(corners):
        return np.full(len(points), np.inf)
    vertex_count = min(count for count in _HULL_TYPES if count >= corners.shape[1])
    corners = corners[:, np.arange(vertex_count) % corners.shape[1]]
    origin, unit = corners[0, 0], radii.max()  # DOLFINx's tolerances are absolute
    hulls = mesh.create_mesh(
        MPI.COMM_SELF,
        np.arange(len(corners) * vertex_count).reshape(-1, vertex_count),
        basix.ufl.element("Lagrange", _HULL_TYPES[vertex_count], 1, shape=(3,)),
        ((corners - origin) / unit).reshape(-1, 3),
    )
    dim, cells = hulls.topology.dim, np.arange(len(corners), dtype=np.int32)
    trees = geometry.bb_tree(hulls, dim), geometry.create_midpoint_tree(hulls, dim, cells)
    points = (points - origin) / unit
    nearest = geometry.compute_closest_entity(*trees, hulls, points)
    return unit * np.sqrt(geometry.squared_distance(hulls, dim, nearest, points))
