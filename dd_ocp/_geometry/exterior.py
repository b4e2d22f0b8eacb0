"""The exterior facets of a distributed mesh, including a mesh of intervals without ghost cells."""

import numpy as np
from dolfinx import la, mesh

from dd_ocp._base.parallel import Array, is_true_on_any_rank


def find_exterior_facets(topology: mesh.Topology) -> Array:
    """Return the sorted indices of the owned facets that have one cell on all ranks. Collective."""
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    if topology.dim > 1:
        return facets
    cell_counts = la.vector(topology.index_map(0))
    owned_vertices = topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local]
    cell_counts.array[:] = np.bincount(owned_vertices, minlength=len(cell_counts.array))
    cell_counts.scatter_reverse(la.InsertMode.add)
    return facets[cell_counts.array[facets] == 1]


def needs_interval_ghosts(topology: mesh.Topology) -> bool:
    """Return whether DOLFINx reports an interior vertex as an exterior facet. Collective.

    DOLFINx finds no interprocess facets in 1D, so this happens between ranks without ghost cells.
    """
    if topology.dim > 1:
        return False
    facet_count = len(find_exterior_facets(topology))
    return is_true_on_any_rank(
        topology.comm, facet_count != len(mesh.exterior_facet_indices(topology))
    )
