"""The dofs of coarse levels that have no mesh."""

import numpy as np

from dd_ocp._assembly.fields import Dofs, Modes
from dd_ocp._linalg.sparse import Matrix

CoarseLevelSpace = tuple[Dofs, Matrix]  # coarse dofs, and the prolongation from them


class GreedyAggregateDofs(Dofs):
    """The coarse dofs of rank-local greedy aggregation. They have no points."""


class NodalDofs(Dofs):
    """Dofs in equally sized blocks, one block for each node.

    Args:
        nodes: One dof for each node.
        modes: The near-null space of the coarse operator on these dofs.

    Attributes:
        truss: If the nodes are rigid aggregates, the energy of their relative motions.
    """

    truss: Matrix | None = None

    def __init__(self, nodes: Dofs, modes: Modes) -> None:
        size = self.block_size = len(modes.component_groups)
        signed_dtype = np.min_scalar_type(-size)
        components = np.tile(np.arange(size, dtype=signed_dtype), nodes.size)
        points = np.repeat(nodes.points.astype(float), size, axis=0)
        super().__init__(nodes.comm, points, components)
        self.nodes, self.modes = nodes, modes


def get_node_dofs(dofs: Dofs) -> Dofs:
    """Return a dof set with one dof for each node of ``dofs``. Collective."""
    if isinstance(dofs, NodalDofs):
        return dofs.nodes
    points = np.ascontiguousarray(dofs.points[:: dofs.block_size])
    nodes = Dofs(dofs.comm, points, np.zeros(len(points), np.int8))
    nodes.space = dofs.space
    return nodes
