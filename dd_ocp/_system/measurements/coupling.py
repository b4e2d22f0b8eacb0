"""The strength with which a control couples to the state at the scale of one cell."""

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._base.roles import MAIN_ROLES
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.system import BlockSystem


def estimate_misfit_diagonal(system: BlockSystem, u: int) -> Array:
    """Return the diagonal of ``B^T D^-1 M D^-1 B``, for the diagonal ``D`` of ``K``. Collective.

    That is the misfit's curvature along one dof of the control ``u``, if the state responds to it
    by one Jacobi step. ``M`` is lumped.
    """
    states, _, adjoints = (system.get_field_indices(role) for role in MAIN_ROLES)
    curvatures = np.zeros(system.fields[u].dofs.size)
    for y, p in zip(states, adjoints, strict=True):
        M, K, Bt = (system.blocks.get(key) for key in ((y, y), (p, y), (u, p)))
        if M and K and Bt:
            diagonal = K.get_diagonal()
            diagonal[system.fields[y].fixed | (diagonal == 0)] = np.inf
            squares = Matrix(Bt.matrix.pattern, Bt.matrix.data**2)
            curvatures += squares.mult(M.row_norms * (Bt.factor / diagonal) ** 2)
    return curvatures


def estimate_coupling_strength(system: BlockSystem) -> float:
    """Return the largest ratio of the misfit's curvature to the penalty's at a dof. Collective.

    It is independent of the fields' scales, and infinite where the penalty's is not positive. For
    a conductivity with an H1 penalty it is proportional to ``h^4``.
    """
    ratios = []
    for u in system.distributed_controls:
        is_free = ~system.fields[u].fixed
        misfit = estimate_misfit_diagonal(system, u)[is_free]
        penalty = system.blocks[u, u].get_diagonal()[is_free]
        ratios.append(np.divide(misfit, penalty, np.full(len(misfit), np.inf), where=penalty > 0))
    return compute_global_max(system.comm, np.concatenate([[], *ratios]))
