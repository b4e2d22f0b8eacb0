"""The dual graph of a mesh, in a cell numbering that depends only on coordinates."""

from dataclasses import dataclass

import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from dd_ocp._base.arrays import hash_uint64
from dd_ocp._base.parallel import (
    Array,
    Halo,
    compute_ownership_ranges,
    find_owner_ranks,
    redistribute_rows,
)
from dd_ocp._geometry.partition.sorting import compute_sorted_indices
from dd_ocp._geometry.tagged import compute_bounding_box, get_cell_facets, get_geometric_dimension

_COORDINATE_BITS = 40  # far finer than any cell, and far coarser than rounding


@dataclass(frozen=True)
class CellGraph:
    """The dual graph of a mesh. Each rank owns a contiguous range of rows.

    Attributes:
        comm: The mesh's communicator.
        ownership_ranges: The first row of each rank, followed by the row count.
        neighbours: For each owned row, the cell across each facet; on the boundary, the cell
            itself.
        cell_indices: The graph index of each cell that this rank owns in the mesh.
    """

    comm: MPI.Comm
    ownership_ranges: Array
    neighbours: Array
    cell_indices: Array

    @property
    def rows(self) -> Array:
        """The global indices of this rank's rows."""
        return np.arange(*self.ownership_ranges[self.comm.rank : self.comm.rank + 2])

    def scatter_to_mesh(self, values: Array) -> Array:
        """Redistribute ``values`` from the graph's rows to the mesh's owned cells. Collective."""
        return Halo(self.comm, self.ownership_ranges, self.cell_indices).scatter_forward(values)


def build_cell_graph(msh: mesh.Mesh, run_length: int) -> CellGraph:
    """Build the dual graph, with the cells numbered along a Z-order curve. Collective.

    Args:
        msh: The mesh, with or without ghost cells.
        run_length: Each rank's range starts at a multiple of this value.
    """
    comm, cell_map = msh.comm, msh.topology.index_map(msh.topology.dim)
    cell_indices = compute_sorted_indices(comm, *_compute_sort_keys(msh, cell_map.size_local))
    run_count = -(-cell_map.size_global // run_length)
    ownership_ranges = np.minimum(
        np.arange(comm.size + 1) * run_count // comm.size * run_length, cell_map.size_global
    )
    rows, received_neighbours = redistribute_rows(
        comm,
        find_owner_ranks(ownership_ranges, cell_indices),
        cell_indices,
        _find_facet_neighbours(msh, cell_indices),
    )
    neighbours = np.empty_like(received_neighbours)
    neighbours[rows - ownership_ranges[comm.rank]] = received_neighbours
    return CellGraph(comm, ownership_ranges, neighbours, cell_indices)


def _compute_sort_keys(msh: mesh.Mesh, count: int) -> tuple[Array, Array]:
    """Return the Morton code of each owned cell's midpoint, and a hash of its nodes for ties.

    Both are based on sums of integers, so the order of a cell's nodes does not matter.
    """
    (low, high), dim = compute_bounding_box(msh), get_geometric_dimension(msh)
    table, bits = msh.geometry.dofmaps[0][:count], min(63 // dim, _COORDINATE_BITS)
    morton_codes, hashes = np.zeros(count, np.int64), np.zeros(len(msh.geometry.x), np.uint64)
    # Each byte with its bits spread out, for interleaving those of the axes.
    interleave_table = (np.arange(256)[:, None] >> np.arange(8) & 1) @ (1 << dim * np.arange(8))
    for axis in range(dim):
        unit_coordinates = (msh.geometry.x[:, axis] - low[axis]) / (high - low).max()
        # The offset keeps regular grids away from the rounding thresholds.
        quantized = (unit_coordinates * (2**_COORDINATE_BITS - 1) + 0.381966).astype(np.int64)
        hashes = hash_uint64(hashes ^ quantized.astype(np.uint64))
        centres = quantized[table].sum(axis=1) // table.shape[1] >> (_COORDINATE_BITS - bits)
        for shift in range(0, bits, 8):
            morton_codes |= interleave_table[centres >> shift & 255] << (dim * shift + axis)
    return morton_codes, hashes[table].sum(axis=1)


def _find_facet_neighbours(msh: mesh.Mesh, cell_indices: Array) -> Array:
    """Return the graph index of the cell across each facet of each owned cell.

    It is the sum of ``cell_indices`` over the facet's two cells, minus the cell's own index.
    """
    dim = msh.topology.dim
    msh.topology.create_entities(dim - 1)
    facets, index_map = get_cell_facets(msh)[: len(cell_indices)], msh.topology.index_map(dim - 1)
    owned_count, size = index_map.size_local, index_map.size_local + index_map.num_ghosts
    halo = Halo(msh.comm, compute_ownership_ranges(msh.comm, owned_count), index_map.ghosts)
    sums = []
    for weights in (None, np.repeat(cell_indices, facets.shape[1])):
        local_sums = np.bincount(facets.ravel(), weights, size).astype(np.int64)
        halo.scatter_reverse(local_sums[owned_count:], local_sums)
        sums.append(halo.append_ghosts(local_sums[:owned_count])[facets])
    return np.where(sums[0] == 2, sums[1] - cell_indices[:, None], cell_indices[:, None])
