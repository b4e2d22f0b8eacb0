"""The geometry of a mesh's exterior facets, and its exchange between nearby ranks."""

from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem, mesh

from dd_ocp._base.arrays import sort_unique
from dd_ocp._base.parallel import Array, redistribute_rows
from dd_ocp._geometry.cell_maps import CellMaps, get_reference_facets
from dd_ocp._geometry.exterior import find_exterior_facets
from dd_ocp._geometry.sides import CellFacetPairs, find_marked_sides, get_facet_vertices
from dd_ocp._geometry.tagged import BOX_MESHES, compute_bounding_box

# Filled when a mesh is read. Recomputing it by numbering all facets takes longer than a solve.
EXTERIOR_SIDES_CACHE: WeakKeyDictionary[mesh.Mesh, CellFacetPairs] = WeakKeyDictionary()
_BOX_SIDES_CACHE: WeakKeyDictionary[mesh.Mesh, list[CellFacetPairs]] = WeakKeyDictionary()


class ExteriorFacetGeometry(NamedTuple):
    """The geometry of exterior facets, with one row per facet.

    Attributes:
        vertices: Global node indices.
        corners: The coordinates of ``vertices``.
        normals: The outward normal at the facet's centre, scaled by the facet's area.
    """

    vertices: Array
    corners: Array
    normals: Array


def find_exterior_sides(msh: mesh.Mesh) -> CellFacetPairs:
    """Return the owned exterior facets as (cell, local facet) pairs. Collective."""
    if msh in EXTERIOR_SIDES_CACHE:
        return EXTERIOR_SIDES_CACHE[msh]
    if msh in BOX_MESHES:
        return get_box_sides(msh, range(2 * msh.topology.dim))
    return convert_facets_to_sides(msh, find_exterior_facets(msh.topology))


def convert_facets_to_sides(msh: mesh.Mesh, facets: Array) -> CellFacetPairs:
    """Return one (cell, local facet) pair for each owned facet in ``facets``. Collective."""
    topology = msh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    owned = facets[facets < topology.index_map(topology.dim - 1).size_local]
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, owned)
    return CellFacetPairs(*np.reshape(pairs, (-1, 2)).T)


def get_box_sides(msh: mesh.Mesh, face_indices: Iterable[int]) -> CellFacetPairs:
    """Return the owned sides on the faces ``SIDES[i]``, ``i`` in ``face_indices``. Collective."""
    if msh not in _BOX_SIDES_CACHE:
        _BOX_SIDES_CACHE[msh] = _compute_box_sides(msh)
    selected_sides = (_BOX_SIDES_CACHE[msh][face_index] for face_index in face_indices)
    return CellFacetPairs(*map(np.concatenate, zip(*selected_sides, strict=True)))


def _compute_box_sides(msh: mesh.Mesh) -> list[CellFacetPairs]:
    """Return the owned sides on each face of a box mesh.

    One pass over all cells finds the boundary cells, and only those are searched for each face.
    """
    box = compute_bounding_box(msh)
    dim = msh.topology.dim
    corners = get_facet_vertices(msh.basix_cell())
    table = msh.geometry.dofmaps[0][: msh.topology.index_map(dim).size_local]
    face_masks = [
        np.abs(msh.geometry.x[:, axis] - box[end, axis]) <= 1e-9 * np.ptp(box[:, axis])
        for axis, end in np.ndindex(dim, 2)
    ]
    boundary_cells = sort_unique(
        find_marked_sides(table, corners, np.any(face_masks, axis=0)).cells
    )
    face_sides = (
        find_marked_sides(table[boundary_cells], corners, face_mask) for face_mask in face_masks
    )
    return [
        CellFacetPairs(boundary_cells[cells], local_facets) for cells, local_facets in face_sides
    ]


def compute_side_midpoints(msh: mesh.Mesh, sides: CellFacetPairs) -> Array:
    """Return the mean of the node coordinates of each side."""
    layout = msh.geometry.cmaps[0].create_dof_layout()
    count = len(get_facet_vertices(msh.basix_cell()))
    columns = np.array([layout.entity_closure_dofs(msh.topology.dim - 1, k) for k in range(count)])
    return msh.geometry.x[sides.gather_entries(msh.geometry.dofmaps[0], columns)].mean(axis=1)


def compute_exterior_geometry(
    msh: mesh.Mesh, exterior: CellFacetPairs | None = None
) -> ExteriorFacetGeometry:
    """Return the geometry of the owned exterior facets, or of ``exterior``. Collective."""
    cell, geometry = msh.basix_cell(), msh.geometry
    cells, local_facets = exterior = exterior or find_exterior_sides(msh)
    nodes = exterior.gather_entries(geometry.dofmaps[0], get_facet_vertices(cell))
    vertices = geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    centres, normals = get_reference_facets(cell)
    areas = np.ones(2) if msh.topology.dim == 1 else basix.cell.facet_reference_volumes(cell)
    if msh.topology.dim > 1:
        facet_jacobians = basix.cell.facet_jacobians(cell)
        areas = areas * np.sqrt(np.linalg.det(facet_jacobians.transpose(0, 2, 1) @ facet_jacobians))
    J = CellMaps(msh, cells).compute_jacobians(centres[local_facets])
    outward_normals = _push_normals_forward(J, (normals * areas[:, None])[local_facets])
    return ExteriorFacetGeometry(vertices, geometry.x[nodes], outward_normals)


def send_to_nearby_ranks(msh: mesh.Mesh, corners: Array, *arrays: Array) -> list[Array]:
    """Send each row of ``arrays`` to the ranks whose bounding box it intersects. Collective.

    Args:
        msh: The mesh.
        corners: For each row, the points that define its bounding box.
        arrays: The data to send. The sending rank is a possible destination too.
    """
    x, comm = msh.geometry.x, msh.comm
    boxes = np.array(
        comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    )
    low, high = corners.min(axis=1), corners.max(axis=1)
    is_near = (low.min(axis=0, initial=np.inf) <= boxes[:, 1]).all(axis=1)
    is_near &= (high.max(axis=0, initial=-np.inf) >= boxes[:, 0]).all(axis=1)
    intersects = (low <= boxes[is_near, 1, None]) & (high >= boxes[is_near, 0, None])
    ranks, rows = np.nonzero(intersects.all(axis=2))
    return redistribute_rows(
        comm, np.flatnonzero(is_near)[ranks], *(array[rows] for array in arrays)
    )


def _push_normals_forward(J: Array, normals: Array) -> Array:
    """Map reference normals by Nanson's formula, ``n da = |det J| J^-T N dA``."""
    if J.shape[2] == 3:  # by cofactors, which take a tenth of the time
        cofactors = np.cross(J[:, :, [1, 2, 0]], J[:, :, [2, 0, 1]], axis=1)
        signs = np.sign(np.einsum("ci,ci->c", cofactors[:, :, 0], J[:, :, 0]))
        return np.einsum("cij,cj->ci", cofactors, normals * signs[:, None])
    Q, R = np.linalg.qr(J)  # so that it holds on manifolds too
    scaled = normals * np.abs(np.linalg.det(R))[:, None]
    return (Q @ np.linalg.solve(R.transpose(0, 2, 1), scaled[..., None]))[..., 0]
