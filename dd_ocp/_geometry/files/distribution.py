"""Creation of a distributed DOLFINx mesh from arrays on rank 0.

``create_mesh`` builds the cells' dual graph twice, to partition and to reorder it, which takes
several times as long as solving a control problem on the mesh.
"""

from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from mpi4py import MPI

from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    get_private_comm,
    redistribute_rows,
)
from dd_ocp._geometry.files.elements import SHAPES, MeshArrays
from dd_ocp._geometry.files.jacobians import JacobianSigns, compute_jacobian_signs
from dd_ocp._geometry.files.layout import compute_morton_order, partition_by_bisection
from dd_ocp._geometry.sides import FacetAdjacency, compute_facet_adjacency
from dd_ocp._geometry.tables import (
    gather_values,
    iter_row_chunks,
    mark_used_indices,
    reduce_over_rows,
    sort_indices_by_key,
)

_MPI_TAG = 7305


class _CellBatch(NamedTuple):
    """Cells with their nodes and their indices, both in the file's numbering, and their classes."""

    nodes: Array
    file_indices: Array
    classes: Array


def distribute_mesh(
    comm: MPI.Comm, arrays: MeshArrays, ghosts: bool
) -> tuple[mesh.Mesh, Array, JacobianSigns, FacetAdjacency]:
    """Distribute a mesh from rank 0. Collective.

    The cells of a rank are ordered along a space-filling curve. Nodes are numbered in cell order,
    as DOLFINx numbers dofs.

    Args:
        comm: The communicator.
        arrays: The mesh on rank 0, and a mesh without points or cells on the other ranks.
        ghosts: Whether to add the cells that share a facet with an owned cell. A mesh of intervals
            always has them: see :func:`needs_interval_ghosts`.

    Returns:
        The mesh, the class of each local cell, and the Jacobian signs and facet adjacency of the
        owned cells.
    """
    dim, vertex_count = SHAPES[arrays.shape]
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", arrays.shape, arrays.degree, variant, shape=(dim,))
    directory = _NodeDirectory(comm, arrays.points)
    cells = _scatter_cells(comm, arrays)
    nodes = _LocalNodes(directory, cells.nodes)
    x = nodes.fetch_coordinates()
    order = sort_indices_by_key(
        reduce_over_rows(np.maximum, compute_morton_order(x), nodes.table[:, :vertex_count])
    )
    cells = _CellBatch(*(array.take(order, axis=0) for array in cells))
    nodes.table, owned_count = nodes.table.take(order, axis=0), len(order)
    signs = compute_jacobian_signs(element.basix_element, x, nodes.table)
    vertices = nodes.table[:, :vertex_count]
    facet_adjacency = compute_facet_adjacency(
        comm,
        element.cell_type,
        vertices,
        signs.is_positive,
        nodes.file_indices,
        nodes.mark_shared_nodes(),
    )

    ghost_indices, ghost_owners = np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int32)
    if (ghosts or dim == 1) and comm.size > 1:
        sent_cells = facet_adjacency.cells
        indices_and_owners = (
            sent_cells + compute_ownership_ranges(comm, owned_count)[comm.rank],
            np.full(len(sent_cells), comm.rank, np.int32),
        )
        ghost_indices, ghost_owners, *ghost_arrays = redistribute_rows(
            comm,
            facet_adjacency.ranks,
            *indices_and_owners,
            *(array[sent_cells] for array in cells),
        )
        cells = _CellBatch(*map(np.concatenate, zip(cells, ghost_arrays, strict=True)))
        nodes = _LocalNodes(directory, cells.nodes)
        x = nodes.fetch_coordinates()
    cell_map = cpp.common.IndexMap(
        get_private_comm(comm), owned_count, ghost_indices, ghost_owners, _MPI_TAG
    )
    node_map, table, order = nodes.create_numbering(owned_count)
    vertex_map, vertices = node_map, table
    if arrays.degree > 1:
        vertex_map, vertices, _ = _LocalNodes(
            directory, cells.nodes[:, :vertex_count]
        ).create_numbering(owned_count)

    adjacency = cpp.graph.AdjacencyList_int32(vertices)
    original_cell_indices = cells.file_indices.astype(np.int64)
    cell_type = mesh.to_type(arrays.shape)
    topology = cpp.mesh.Topology(cell_type, vertex_map, cell_map, adjacency, original_cell_indices)
    coordinates = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(
        node_map, table, coordinates, x.take(order, axis=0), nodes.file_indices[order]
    )
    msh = mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
    return msh, cells.classes, signs, facet_adjacency


def _scatter_cells(comm: MPI.Comm, arrays: MeshArrays) -> _CellBatch:
    """Partition the cells on rank 0, send them to their owners, and return this rank's cells."""
    nodes, classes, _ = arrays.cells
    if comm.size == 1:
        return _CellBatch(nodes, np.arange(len(nodes), dtype=np.int32), classes)
    cell_count, width = comm.bcast(len(nodes)), nodes.shape[1]
    private_comm = get_private_comm(comm)
    if comm.rank:
        count = (comm.rank + 1) * cell_count // comm.size - comm.rank * cell_count // comm.size
        local_cells = _CellBatch(
            *(np.empty(shape, np.int32) for shape in ((count, width), count, count))
        )
        for array in local_cells:
            private_comm.Recv(array, 0, _MPI_TAG)
        return local_cells
    root_indices, *remote_indices = partition_by_bisection(
        arrays.points, nodes[:, : SHAPES[arrays.shape][1]], comm.size
    )
    for rank, cell_indices in enumerate(remote_indices, 1):
        for array in (nodes.take(cell_indices, axis=0), cell_indices, classes.take(cell_indices)):
            private_comm.Send(array, rank, _MPI_TAG)
    return _CellBatch(nodes.take(root_indices, axis=0), root_indices, classes.take(root_indices))


class _NodeDirectory:
    """A rendezvous directory: the nodes in file order, distributed evenly over the ranks."""

    def __init__(self, comm: MPI.Comm, points: Array) -> None:
        self.comm, self.count, dim = comm, comm.bcast(len(points)), points.shape[1]
        self.ownership_ranges = np.arange(comm.size + 1) * self.count // comm.size
        sizes = np.diff(self.ownership_ranges)
        self.points = np.empty((sizes[comm.rank], dim))
        comm.Scatterv((points, sizes * dim) if comm.rank == 0 else None, self.points)


class _LocalNodes:
    """The nodes of a rank's cells. All methods are collective.

    Attributes:
        file_indices: The index of each node in the file, ascending.
        table: The nodes of each cell, as indices into ``file_indices``.
    """

    def __init__(self, directory: _NodeDirectory, cells: Array) -> None:
        self._directory, self._comm = directory, directory.comm
        self.file_indices = np.flatnonzero(mark_used_indices(cells, directory.count))
        local_indices = np.empty(directory.count, dtype=np.int32)
        local_indices[self.file_indices] = np.arange(len(self.file_indices), dtype=np.int32)
        self.table = gather_values(local_indices, cells)
        self._halo = Halo(self._comm, directory.ownership_ranges, self.file_indices)

    def fetch_coordinates(self) -> Array:
        """Return the coordinates of the nodes."""
        return self._halo.scatter_forward(self._directory.points)

    def mark_shared_nodes(self) -> Array:
        """Return a mask of the nodes that another rank has too."""
        return self._reduce_over_ranks(np.add, np.ones(len(self.file_indices), dtype=np.int32)) > 1

    def create_numbering(self, owned_cell_count: int) -> tuple[cpp.common.IndexMap, Array, Array]:
        """Assign owners and local indices to the nodes.

        Args:
            owned_cell_count: The number of cells that are not ghosts. A node is owned by the
                highest rank that has it in an owned cell.

        Returns:
            The index map, the cells in its local numbering, and the index into ``file_indices`` of
            each local node.
        """
        comm, width = self._comm, self.table.shape[1]
        first_cells = np.full(len(self.file_indices), len(self.table), dtype=np.int32)
        for rows in iter_row_chunks(len(self.table)):
            chunk = self.table[rows]
            cells = np.arange(rows.start, rows.start + len(chunk), dtype=np.int32)
            np.minimum.at(first_cells, chunk.ravel().astype(np.intp), np.repeat(cells, width))
        owners = self._reduce_over_ranks(
            np.maximum, np.where(first_cells < owned_cell_count, comm.rank, 0).astype(np.int32)
        )
        is_owned = owners == comm.rank
        order = sort_indices_by_key(np.where(is_owned, first_cells, len(self.table)))
        owned_node_count = int(is_owned.sum())
        local_indices = np.empty(len(order), dtype=np.int32)
        local_indices[order] = np.arange(len(order), dtype=np.int32)
        start = compute_ownership_ranges(comm, owned_node_count)[comm.rank]
        ghosts = order[owned_node_count:]
        global_indices = self._reduce_over_ranks(
            np.maximum, np.where(is_owned, local_indices + start, 0)
        )
        index_map = cpp.common.IndexMap(
            get_private_comm(comm),
            owned_node_count,
            global_indices[ghosts],
            owners[ghosts],
            _MPI_TAG,
        )
        return index_map, gather_values(local_indices, self.table), order

    def _reduce_over_ranks(self, combine: np.ufunc, values: Array) -> Array:
        """Reduce each node's ``values`` over the ranks by ``combine``, starting from zero."""
        if self._comm.size == 1:
            return values
        reduced_values = np.zeros(len(self._directory.points), dtype=values.dtype)
        self._halo.scatter_reverse(values, reduced_values, combine)
        return self._halo.scatter_forward(reduced_values)
