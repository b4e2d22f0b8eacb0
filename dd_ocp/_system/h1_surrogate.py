"""L2 surrogates for controls with an H1 cost, whose regularisation ``Q`` has no sparse inverse.

For wave number ``k``, a distributed control has the symbol ``alpha + beta k^2`` from its
regularisation, and ``k^-4`` from the misfit. The last two terms are equal at some ``k*``. Adding
the L2 cost ``beta k*^2`` then changes no mode's total by more than half: the misfit dominates it
below ``k*``, and the gradient term above. So the problem with that cost preconditions the true one.
In it, the Schur complement's symbol ``1 / (alpha + beta k*^2 + beta k^2)`` may drop its last term,
which matters only where the state operator dominates. What remains is the 2x2 system of an L2 cost.
"""

from dataclasses import dataclass

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Matrix, create_random_vector
from dd_ocp._system.measurements.structure import MIN_MASS_SUM_FRACTION, is_mass_like
from dd_ocp._system.system import BlockSystem

_SURFACE_GROWTH = 1.5  # a region is a surface if one layer of dofs enlarges it by this factor


@dataclass(frozen=True)
class L2Surrogate:
    """The L2 cost that approximates a control's H1 cost.

    Attributes:
        shift: The lumped L2 cost, to be added to the diagonal of ``Q``.
        total_weight: The sum of all entries of the shifted ``Q``: its norm on smooth controls.
    """

    shift: Array
    total_weight: float


def compute_l2_surrogate(system: BlockSystem, u: int) -> L2Surrogate | None:
    """Return the surrogate for control ``u``, if it is a source or flux with a mostly H1 cost.

    Otherwise return None. Collective.
    """
    comm = system.comm
    states = system.get_field_indices(Role.STATE)
    adjoints = system.get_field_indices(Role.ADJOINT)
    y, p = states[0], adjoints[0]
    Q, Bt, K = (system.blocks.get(key) for key in ((u, u), (u, p), (p, y)))
    M = system.assembled.get_block(Role.STATE, Role.STATE)  # without penalty terms
    space = system.fields[y].dofs.space
    if not (Q and Bt and K and M and space) or (u, y) in system.blocks:
        return None

    def sum_globally(values: Array) -> float:
        return float(comm.allreduce(values.sum()))

    diagonal, entry_sum = sum_globally(Q.get_diagonal()), Q.factor * Q.matrix.sum_entries()
    stiffness = diagonal - entry_sum
    # A diagonal Q leaves only rounding.
    couplings = max(Q.entrywise_l1_norm - diagonal, 1e-12 * diagonal)
    # The off-diagonal part of a stiffness matrix is like a mass matrix with a negative sign.
    has_gradient_term = stiffness > MIN_MASS_SUM_FRACTION * couplings
    if not (has_gradient_term and M.entrywise_l1_norm and K.entrywise_l1_norm):
        return None
    if not is_mass_like(Bt.matrix):
        return None
    mass, dim = Bt.row_norms, space.mesh.topology.dim
    control_dof_count = sum_globally(_find_significant_entries(Bt.matrix, mass))
    state_dof_count = int(system.fields[y].dofs.ownership_ranges[-1])
    codim = int(dim > 1 and _is_surface_control(Bt.matrix, K.matrix))
    # For a mode of ``xi`` radians per cell, a row of Q gives ``q xi^2`` and one of K ``k xi^2``. A
    # source on a surface penetrates ``1 / xi`` cells.
    q = stiffness / control_dof_count / (2 * (dim - codim))
    k = K.entrywise_l1_norm / state_dof_count / (4 * dim)
    misfit = (
        M.entrywise_l1_norm
        / state_dof_count
        * (Bt.entrywise_l1_norm / control_dof_count / k) ** 2
        / 2**codim
    )
    xi = min((misfit / q) ** (1 / (6 - codim)), 1.0)
    added_weight = q * xi**2 * control_dof_count
    return L2Surrogate(
        added_weight / Bt.entrywise_l1_norm * mass, max(entry_sum, 0.0) + added_weight
    )


def _find_significant_entries(matrix: Matrix, values: Array) -> Array:
    """Return the mask of ``values`` above the round-off that facet integrals leave elsewhere."""
    return np.abs(values) > 1e-12 * compute_global_max(matrix.comm, np.abs(values))


def _is_surface_control(Bt: Matrix, K: Matrix) -> bool:
    """Return whether the state dofs that a control acts on form a surface."""
    support = _find_significant_entries(
        Bt, Bt.mult_transpose(2 + create_random_vector(Bt.comm, len(Bt.row_norms)))
    )
    extended_support = _find_significant_entries(
        K, K.mult(support * create_random_vector(K.comm, len(support)))
    )
    return K.comm.allreduce(int(extended_support.sum())) > _SURFACE_GROWTH * K.comm.allreduce(
        int(support.sum())
    )


def compute_surrogate_response(
    system: BlockSystem, u: int, p: int, surrogate: L2Surrogate
) -> Array:
    """Estimate the optimal control for a constant adjoint under ``surrogate``. Collective.

    It is a ratio of row sums, each averaged over its neighbours, since those of higher degrees may
    vanish. It tends to zero at fixed and at strongly penalised dofs.

    Args:
        system: The 3x3 system.
        u: The control's field index.
        p: The adjoint's field index.
        surrogate: The L2 cost that is added to ``Q``.
    """
    Q, Bt, free = system.blocks[u, u], system.blocks[u, p], ~system.fields[u].fixed
    averaging_matrix, sums = Q.matrix.to_absolute(), Q.mult(1.0 * free) + surrogate.shift
    load = averaging_matrix.mult(Bt.row_norms * free)
    cost = averaging_matrix.mult(np.abs(sums) * free)
    sign = -np.sign(Bt.factor * Bt.matrix.sum_entries())
    return sign * np.divide(load, cost, out=np.zeros(len(load)), where=free & (cost > 0))
