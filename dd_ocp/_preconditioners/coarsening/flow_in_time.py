"""The advection and the control's strength on a level of a flow in time.

Multigrid in space must reduce errors of every frequency in time. The time derivative does little
for the smoothest ones, so they decide whether advection or the control dominates a level.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_all_ranks
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.kronecker import Kronecker, convert_to_kronecker, extract_time_diagonal
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix, merge_patterns
from dd_ocp._system.system import BlockSystem

_SAMPLE_COUNT = 3  # the steps at which advection is measured
# As a fraction of upwinding. From 0.1 to 0.6 it takes a third off the iterations at a cell Peclet
# number of 10, where Galerkin levels have spurious oscillatory modes.
_ARTIFICIAL_DIFFUSION = 0.25


class Advection(NamedTuple):
    """A bound on the skew part of the steady operator: ``weights[n] * matrix`` at step ``n``."""

    matrix: Matrix
    weights: Array


def measure_advection(K: Matrix, step_count: int) -> Advection | None:
    """Return the advection in the space-time matrix ``K``, or None without any. Collective."""
    return K.get_cached(_SampledAdvection(step_count))


@dataclass(frozen=True, eq=False)
class _SampledAdvection(CachedComputation[Advection | None]):
    """The entrywise maximum of the skew part's absolute value, over a few steps."""

    step_count: int

    def compute(self, matrix: Matrix) -> Advection | None:
        K, step_count = convert_to_kronecker(matrix, self.step_count), self.step_count
        if not K.varying_terms and all(A.is_symmetric for A, _ in K.terms):
            return None
        diagonal, subdiagonal = (extract_time_diagonal(K, step_count, k) for k in (0, -1))
        # Each step's equation is multiplied by its length, and so is its steady operator.
        weights = K.comm.allreduce(np.abs(diagonal + subdiagonal).sum(axis=0))
        weights[0] = weights[min(1, step_count - 1)]
        skew_parts = []
        for n in sorted(
            {k * (step_count - 1) // _SAMPLE_COUNT for k in range(1, _SAMPLE_COUNT + 1)}
        ):
            steady = K.extract_step_matrix(n, n)
            if n:
                steady = Matrix(steady.pattern, steady.data + K.extract_step_matrix(n, n - 1).data)
            difference = Block(steady) + Block(steady.transpose(), -1.0)
            factor = abs(difference.factor) / (2 * weights[n] or np.inf)
            skew_parts.append(Matrix(difference.matrix.pattern, factor * difference.matrix.data))
        pattern, values = merge_patterns(skew_parts)
        skew = Matrix(pattern, np.abs(values).max(axis=0))
        return Advection(skew, weights) if skew.entrywise_l1_norm else None


def add_artificial_diffusion(system: BlockSystem) -> BlockSystem:
    """Return a coarse 2x2 ``system`` with diffusion in proportion to its advection. Collective."""
    blocks, step_count = dict(system.blocks), system.fields[0].dofs.stage_count
    states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
    for y, p in zip(states, adjoints, strict=True):
        K = blocks.get((p, y))
        if not (K and (advection := measure_advection(K.matrix, step_count))):
            continue
        degrees = create_diagonal_matrix(system.comm, advection.matrix.row_norms)
        laplacian = (Block(degrees) + Block(advection.matrix, -1.0)).matrix
        theta = scipy.sparse.diags_array(_ARTIFICIAL_DIFFUSION * advection.weights).todia()
        sign = np.sign(system.comm.allreduce(K.get_diagonal().sum()))
        diffusion = Block(Kronecker([(laplacian, theta)]), sign * abs(K.factor))
        blocks[p, y], blocks[y, p] = K + diffusion, blocks[y, p] + diffusion
    return replace(system, blocks=blocks)


def estimate_control_strength(system: BlockSystem) -> float:
    """Return ``max(M_ii / K_ii) max(C_jj / K_jj)`` for errors that are smooth in time. Collective.

    It is 0 if control and observation both cover all velocities, and so have no interface.
    """
    y, p = (system.get_field_indices(role)[0] for role in (Role.STATE, Role.ADJOINT))
    if not {(y, y), (p, y), (p, p)} <= system.blocks.keys():
        return 0.0
    steps, K = system.fields[y].dofs.stage_count, system.blocks[p, y]
    diagonals = (extract_time_diagonal(K.matrix, steps, offset) for offset in (0, -1))
    k = K.factor * compute_smooth_diagonal(*diagonals).ravel()
    rows = ~system.fields[y].fixed & (k != 0)
    m, c = (np.abs(system.blocks[i, i].get_diagonal()[rows] / k[rows]) for i in (y, p))
    if is_true_on_all_ranks(system.comm, m.all() and c.all()):
        return 0.0
    return compute_global_max(system.comm, m) * compute_global_max(system.comm, c)


def compute_smooth_diagonal(diagonal: Array, subdiagonal: Array) -> Array:
    """Return what a dof's bidiagonal time line multiplies its smoothest functions with.

    That is the steady operator's entry, plus the mass times the lowest frequency, which is about
    ``1.5 / end``. The arguments and the result are by dof and step.
    """
    step_count = diagonal.shape[1]
    values = diagonal + subdiagonal * (1 - min(1.5 / step_count, 1))
    values[:, 0] = values[:, min(1, step_count - 1)]  # the first step has no subdiagonal entry
    return values
