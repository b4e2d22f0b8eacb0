"""Structured meshes of boxes, in which each rank creates its block of cells.

The cells are the same as in DOLFINx's ``create_interval``, ``create_rectangle`` and ``create_box``.
Those functions build and partition a dual graph, which takes longer than solving a control problem
on the mesh.
"""

from collections.abc import Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from mpi4py import MPI

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.parallel import Array, find_owner_ranks, get_private_comm
from dd_ocp._geometry.tagged import BoxMesh, TaggedMesh

_NODE_TAG, _CELL_TAG = 7304, 7306
# The cells of a grid box, by corner index. Bit k of a corner index is its offset along axis k.
_BOX_SUBDIVISIONS = {
    "interval": [[0, 1]],
    "triangle": [[0, 1, 3], [0, 2, 3]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [
        [0, 1, 3, 7],
        [0, 1, 7, 5],
        [0, 5, 7, 4],
        [0, 3, 2, 7],
        [0, 6, 4, 7],
        [0, 2, 6, 7],
    ],
    "hexahedron": [list(range(8))],
}


def get_default_cell_type(dim: int) -> str:
    """Return the name of the simplex of dimension ``dim``."""
    return ("interval", "triangle", "tetrahedron")[dim - 1]


def count_cells_per_box(shape: str) -> int:
    """Return the number of cells of type ``shape`` in one grid box."""
    return len(_BOX_SUBDIVISIONS[shape])


def create_box_mesh(
    comm: MPI.Comm,
    cells: Sequence[int],
    box: Sequence[Sequence[float]] | None = None,
    shape: str | None = None,
) -> TaggedMesh:
    """Create a structured mesh of a box.

    Only a mesh of intervals has ghost cells: see :func:`needs_interval_ghosts`.

    Args:
        comm: The communicator. The call is collective.
        cells: The number of grid boxes along each axis.
        box: The lower and the upper corner; by default those of the unit box.
        shape: The cell type; by default the simplex.
    """
    dim = len(cells)
    shape, counts = shape or get_default_cell_type(dim), np.array(cells)
    low, high = np.array(box if box is not None else [[0] * dim, [1] * dim], dtype=float)
    process_grid = _compute_process_grid(comm.size, counts)
    cuts = [np.arange(b + 1) * n // b for b, n in zip(process_grid, counts, strict=True)]
    rank_coordinates = np.unravel_index(comm.rank, process_grid)
    block_start, block_stop = (
        np.array([cut[k + end] for cut, k in zip(cuts, rank_coordinates, strict=True)])
        for end in (0, 1)
    )

    ghost_width = 1 if dim == 1 and (block_stop > block_start).all() else 0
    lower = np.maximum(block_start - ghost_width, 0)
    upper = np.minimum(block_stop + ghost_width, counts)
    private_comm = get_private_comm(comm)

    nodes = _enumerate_grid_points(lower, upper + (block_stop > block_start).all())
    owners, global_indices = _compute_node_ownership(nodes, cuts)
    order = np.argsort(owners != comm.rank, kind="stable")
    local_indices = np.empty(len(order), dtype=np.int32)
    owned_count = int((owners == comm.rank).sum())
    local_indices[order] = np.arange(len(order))
    ghosts = order[owned_count:]
    node_map = cpp.common.IndexMap(
        private_comm,
        owned_count,
        global_indices[ghosts],
        owners[ghosts].astype(np.int32),
        _NODE_TAG,
    )
    x = np.stack(
        [
            np.linspace(a, b, n + 1)[k[order]]
            for a, b, n, k in zip(low, high, counts, nodes, strict=True)
        ],
        axis=1,
    )

    # Dofs are numbered in cell order. With wavefronts oblique to the cells' diagonals, a
    # Gauss-Seidel sweep smooths best, and a row seldom depends on the row just before it.
    boxes = _enumerate_grid_points(block_start, block_stop)
    fronts = np.array([1, -2, 1][:dim]) @ boxes + 2 * counts[1:2].sum()
    boxes = boxes[:, np.argsort(fronts.astype(np.min_scalar_type(2 * counts.sum())), kind="stable")]
    strides = np.cumprod([1, *(upper - lower + 1)[:-1]])
    pattern = np.array(_BOX_SUBDIVISIONS[shape])
    if dim == 1:
        ghost_cells = np.r_[lower[0] : block_start[0], block_stop[0] : upper[0]].astype(np.int64)
        ghost_owners = find_owner_ranks(cuts[0], ghost_cells).astype(np.int32)
        cell_map = cpp.common.IndexMap(
            private_comm, boxes.size, ghost_cells, ghost_owners, _CELL_TAG
        )
        boxes = np.append(boxes, ghost_cells)[None]
    else:
        cell_map = cpp.common.IndexMap(comm, boxes.shape[1] * len(pattern))
    corner_offsets = (pattern[..., None] >> np.arange(dim) & 1) @ strides
    corners = (strides @ (boxes - lower[:, None])).astype(np.int32)[:, None, None]
    table = local_indices[corners + corner_offsets.astype(np.int32)].reshape(-1, pattern.shape[1])
    original_cell_indices = (np.cumprod([1, *counts[:-1]]) @ boxes * len(pattern))[
        :, None
    ] + np.arange(len(pattern))

    element = basix.ufl.element("Lagrange", shape, 1, shape=(dim,))
    adjacency = cpp.graph.AdjacencyList_int32(table)
    topology = cpp.mesh.Topology(
        mesh.to_type(shape), node_map, cell_map, adjacency, original_cell_indices.ravel()
    )
    input_node_indices = (np.cumprod([1, *(counts + 1)[:-1]]) @ nodes)[order]
    coordinates = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(node_map, table, coordinates, x, input_node_indices)
    return BoxMesh(mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element)))


def _compute_process_grid(rank_count: int, counts: Array) -> tuple[int, ...]:
    """Return the number of ranks along each axis that makes the blocks most compact."""
    process_grid, factor = np.ones(len(counts), dtype=int), 2
    factors: list[int] = []
    while rank_count > 1:
        if rank_count % factor:
            factor += 1
        else:
            rank_count, factors = rank_count // factor, [factor, *factors]
    for factor in factors:
        process_grid[np.argmax(counts / process_grid)] *= factor
    return tuple(process_grid.tolist())


def _enumerate_grid_points(start: Array, stop: Array) -> Array:
    """Return the grid coordinates in ``[start, stop)``, one row per axis, with x fastest."""
    grid_coordinates = np.indices((stop - start)[::-1].tolist(), dtype=np.int32)[::-1]
    return grid_coordinates.reshape(len(start), -1) + start[:, None].astype(np.int32)


def _compute_node_ownership(nodes: Array, cuts: list[Array]) -> tuple[Array, Array]:
    """Return the owner rank and global index of each node. A rank owns its block's lower faces."""
    owners, local_indices, stride, sizes = 0, 0, 1, np.ones(1, dtype=np.int64)
    for grid_coordinates, cut in zip(nodes, cuts, strict=True):
        widths = np.diff(np.append(cut[:-1], cut[-1] + 1))
        block = np.repeat(np.arange(len(widths)), widths)[grid_coordinates]
        owners = owners * len(widths) + block
        local_indices = local_indices + stride * (grid_coordinates - cut[block])
        stride = stride * widths[block]
        sizes = np.outer(sizes, widths).ravel()
    return np.asarray(owners), compute_offsets(sizes)[owners] + local_indices
