"""Coarse spaces for a control that is a PDE coefficient.

A source control is determined by its adjoint, and so shares the adjoint's coarse space. A
coefficient depends on the product of two gradients, and gets a separate space: smoothed aggregation
of its regularisation matrix.
"""

import numpy as np

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix
from dd_ocp._preconditioners.coarsening.smoothed_aggregation import build_smoothed_aggregation
from dd_ocp._system.system import BlockSystem


def create_control_coarse_space(
    system: BlockSystem, u: int, greedy: bool = False
) -> tuple[Dofs, Matrix]:
    """Return the coarse dofs of control field ``u``, and their prolongation. Collective.

    Args:
        system: The 3x3 system.
        u: The control's field index.
        greedy: As for :func:`build_smoothed_aggregation`.
    """
    field, Q, comm = system.fields[u], system.blocks[u, u].matrix, system.comm
    # The diagonal may hold a barrier term, so only the other entries show a stiffness matrix.
    couplings = np.where(Q.pattern.indices == Q.pattern.get_entry_rows(), 0.0, Q.data)
    if not comm.allreduce(couplings.sum()) * system.blocks[u, u].factor < 0:
        if Q.is_diagonal:  # connect the dofs that act on the same node
            Bt = system.blocks[u, system.get_field_indices(Role.ADJOINT)[0]].matrix
            incidence = Matrix(Bt.pattern, np.ones(len(Bt.data)))
            Q = incidence.multiply_matrix(incidence.transpose())
        adjacency = Matrix(Q.pattern, np.ones(len(Q.data)))
        Q = (
            Block(create_diagonal_matrix(comm, adjacency.row_norms)) + Block(adjacency, -1.0)
        ).matrix
    return build_smoothed_aggregation(Q, field.dofs, field.fixed, greedy=greedy)
