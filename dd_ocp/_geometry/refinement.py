"""Uniform refinement that preserves the cell and facet groups."""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    find_owner_ranks,
    is_true_on_any_rank,
)
from dd_ocp._geometry.cell_maps import get_reference_facets
from dd_ocp._geometry.markers import Markers
from dd_ocp._geometry.tagged import (
    MarkedMesh,
    TaggedMesh,
    compute_entity_midpoints,
    count_local_entities,
    get_cell_facets,
)


def refine_mesh(coarse: TaggedMesh) -> TaggedMesh:
    """Return the mesh with every edge bisected, with ghost cells if ``coarse`` has any. Collective.

    Raises:
        InputError: If the cells are curved.
    """
    msh, dim = coarse.mesh, coarse.mesh.topology.dim
    if msh.geometry.cmaps[0].degree > 1:
        raise InputError(
            "curved cells cannot be refined here: make a finer mesh with Gmsh "
            f"(the geometry has degree {msh.geometry.cmaps[0].degree})"
        )
    fine = _refine_uniformly(msh)
    if not isinstance(coarse, MarkedMesh) or not any(m.groups for m in coarse.markers.values()):
        return TaggedMesh(fine)
    cells, facets = coarse.markers[dim], coarse.markers[dim - 1]
    parent, child = _get_parent_cells(fine)
    owned_count = msh.topology.index_map(dim).size_local
    parent_halo = Halo(msh.comm, compute_ownership_ranges(msh.comm, owned_count), parent)
    if cells.groups:
        cells = Markers(cells.groups, parent_halo.scatter_forward(cells.classes[:owned_count]))
    if facets.groups:
        classes = np.zeros(count_local_entities(fine, dim - 1), dtype=np.int32)
        parent_facet_classes = parent_halo.scatter_forward(
            facets.classes[get_cell_facets(msh)[:owned_count]]
        )
        parent_facets = _compute_parent_facets(msh)[child]
        cell, local_facet = np.nonzero(parent_facets >= 0)
        classes[get_cell_facets(fine)[cell, local_facet]] = parent_facet_classes[
            cell, parent_facets[cell, local_facet]
        ]
        facets = Markers(facets.groups, classes)
    return MarkedMesh(fine, {dim: cells, dim - 1: facets})


def _refine_uniformly(msh: mesh.Mesh) -> mesh.Mesh:
    """Refine ``msh``. Without a partitioner, children stay on their parent's rank, unghosted."""
    partitioner = None
    has_ghosts = is_true_on_any_rank(msh.comm, msh.topology.index_map(msh.topology.dim).num_ghosts)
    if has_ghosts or (msh.topology.dim == 1 and msh.comm.size > 1):  # see needs_interval_ghosts
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    if msh.topology.dim == 1:
        return _split_intervals(msh, partitioner)
    for dim in range(1, msh.topology.dim):
        msh.topology.create_entities(dim)
    return mesh.uniform_refine(msh, partitioner)


def _split_intervals(msh: mesh.Mesh, partitioner: Callable | None) -> mesh.Mesh:
    """Bisect a mesh of intervals, which ``uniform_refine`` does not support.

    Each rank numbers its coarse nodes first, and then its midpoints.
    """
    comm, x, node_map = msh.comm, msh.geometry.x[:, :1], msh.geometry.index_map()
    endpoints = msh.geometry.dofmaps[0][: msh.topology.index_map(1).size_local]
    node_ranges = compute_ownership_ranges(comm, node_map.size_local)
    cell_ranges = compute_ownership_ranges(comm, len(endpoints))
    coarse_nodes = node_map.local_to_global(endpoints.ravel()).reshape(-1, 2)
    left_nodes, right_nodes = (
        coarse_nodes + cell_ranges[find_owner_ranks(node_ranges, coarse_nodes)]
    ).T
    middle_nodes = node_ranges[comm.rank + 1] + cell_ranges[comm.rank] + np.arange(len(endpoints))
    cells = np.column_stack([left_nodes, middle_nodes, middle_nodes, right_nodes]).reshape(-1, 2)
    points = np.concatenate([x[: node_map.size_local], x[endpoints].mean(axis=1)])
    element = msh.ufl_domain().ufl_coordinate_element()
    return mesh.create_mesh(comm, cells, element, points, partitioner)


def _get_parent_cells(fine: mesh.Mesh) -> tuple[Array, Array]:
    """Return the global index of each cell's parent, and the cell's index among the children."""
    return np.divmod(np.asarray(fine.topology.original_cell_index), 2**fine.topology.dim)


def _compute_parent_facets(msh: mesh.Mesh) -> Array:
    """Return the parent facet that contains each facet of each child cell, or -1.

    All cells have the same refinement pattern, so it is computed on the reference cell.
    """
    cell, dim = msh.basix_cell(), msh.topology.dim
    corners = basix.geometry(cell)
    element = msh.ufl_domain().ufl_coordinate_element()
    fine = _refine_uniformly(
        mesh.create_mesh(MPI.COMM_SELF, np.arange(len(corners))[None], element, corners)
    )
    facets = get_cell_facets(fine)[np.argsort(_get_parent_cells(fine)[1])]
    centres = compute_entity_midpoints(fine, dim - 1, facets.ravel())[:, None, :dim]
    facet_centres, normals = get_reference_facets(cell)
    is_on_facet = np.abs(((centres - facet_centres) * normals).sum(axis=2)) < 1e-12
    return np.where(is_on_facet.any(axis=1), is_on_facet.argmax(axis=1), -1).reshape(facets.shape)
