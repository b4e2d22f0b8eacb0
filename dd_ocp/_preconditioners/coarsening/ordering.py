"""The ordering in which refinement creates dofs, in which Gauss-Seidel smooths best."""

import numpy as np

from dd_ocp._base.arrays import reduce_rows
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.interpolation import CoarseMeshDofs, coarsen_to_degree_one
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer


def order_coarse_nodes_first(transfers: list[GridTransfer]) -> tuple[Array, list[GridTransfer]]:
    """Reorder a one-field mesh hierarchy on each rank; return the finest order and the levels.

    The nodes of the coarser mesh come first, then the other nodes, sorted by their two parents.
    """
    system = transfers[-1].coarse
    dofs, result = system.fields[0].dofs, []
    assert isinstance(dofs, CoarseMeshDofs)
    vertices, P = coarsen_to_degree_one(dofs)
    geometry, vertex_dofmap = dofs.space.mesh.geometry, vertices.space.dofmap.list
    vertex_indices = np.empty(vertex_dofmap.max(initial=-1) + 1)
    vertex_indices[vertex_dofmap] = np.asarray(geometry.input_global_indices)[
        geometry.dofmaps[0][:, : vertex_dofmap.shape[1]]
    ]
    positions = np.argsort(
        _sort_by_parents(P, np.repeat(vertex_indices, dofs.block_size)[: vertices.size])
    )
    order = np.arange(dofs.size)
    for transfer in transfers[::-1]:
        dofs = transfer.coarse.fields[0].dofs
        assert isinstance(dofs, CoarseMeshDofs)
        coarse_order, order = order, _sort_by_parents(dofs.interpolation, positions)
        positions, fine = np.argsort(order), transfer.fine.permute_dofs(order)
        P = transfer.blocks[0, 0].matrix.permute_locally(order, coarse_order)
        result.append(GridTransfer(fine, system, {(0, 0): Block(P)}))
        system = fine
    return order, result[::-1]


def _sort_by_parents(P: Matrix, positions: Array) -> Array:
    # A midpoint's parents have weight 1/2, and a face's corners 1/4.
    parent_graph = P.select_entries(P.data > 0.3).pattern
    parents = parent_graph.halo.append_ghosts(positions)[parent_graph.indices]
    min_parent, max_parent = (
        reduce_rows(reduction, parents, parent_graph.indptr)
        for reduction in (np.minimum, np.maximum)
    )
    return np.lexsort((max_parent, min_parent, min_parent != max_parent))
