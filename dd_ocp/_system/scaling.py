"""Field scales that make an optimality system robust in the regularisation parameter."""

import math
from functools import partial

import numpy as np

from dd_ocp._base.parallel import compute_global_dot, compute_global_max, compute_global_norm
from dd_ocp._base.roles import MAIN_ROLES, Role
from dd_ocp._system.h1_surrogate import compute_l2_surrogate
from dd_ocp._system.system import BlockSystem

# |row sum| / row 1-norm, in every row, above which diffusion is negligible
_REACTION_DOMINATED = 0.99


def compute_field_scales(system: BlockSystem) -> list[float]:
    """Return a scale ``s`` for each field, computed from the norms of the blocks. Collective.

    With ``|X|`` for the entrywise 1-norm of a block, the system::

        [ M  0  K^T ]   state y             s_y = 1
        [ 0  Q  B^T ]   control u    gets   s_u = sqrt(|M| / |Q|)
        [ K  B  -C  ]   adjoint p           s_p = sqrt(|M| / (|C| + |B|^2 / |Q|))

    In ``S A S``, the regularisation ``Q`` and the Schur complement ``C + B Q^-1 B^T`` then have
    the norm of the observation ``M``. For distributed control and observation ``S`` is
    ``diag(1, alpha^-1/2, alpha^1/2)``, which leaves alpha only in ``sqrt(alpha) K``. Euclidean
    norms then weight the fields as the robust norms do in Zulehner, "Non-standard norms and robust
    estimates for saddle point problems".

    For an H1 cost, ``|Q|`` is that of its L2 surrogate, and so is independent of ``h``.

    Scalar parameters cannot cancel an error in the state, however small their cost, so they add
    nothing to the Schur complement. If they are the only controls, ``s_p K`` has the norm of ``M``
    on the smoothest state. Their scale is that of a control whose ``|Q|`` includes the misfit's
    curvature, ``(s_p |B|)^2 / |M|``, and so stays finite without regularisation.

    A pressure is scaled so that its gradient has the norm of the other terms of the momentum
    equation, ``|M| + s_p |K|``. The column of an integral's multiplier, and that of its value, get
    the Euclidean norm of one row of ``M``.

    Args:
        system: The unscaled system, with or without its control.
    """
    states, controls, adjoints = (system.get_field_indices(role) for role in MAIN_ROLES)
    block_norm = partial(_sum_block_norms, system)
    observation_norm = compute_observation_norm(system)
    schur_norm = block_norm(adjoints, adjoints)
    scales = [1.0] * len(system.fields)
    for u in system.distributed_controls:
        surrogate = compute_l2_surrogate(system, u)
        if regularisation := surrogate.total_weight if surrogate else block_norm([u], [u]):
            scales[u] = math.sqrt(observation_norm / regularisation)
            coupling = block_norm(adjoints, [u])
            schur_norm += coupling * (coupling / regularisation)
    adjoint_scale = math.sqrt(observation_norm / schur_norm) if schur_norm else 1.0
    if system.scalar_fields and not schur_norm:
        adjoint_scale = observation_norm / (estimate_smoothest_response(system) or observation_norm)
    for p in adjoints:
        scales[p] = adjoint_scale
    for u in (u for u in controls if u in system.scalar_fields):
        # A load on rows with a penalty or a strong reaction moves the state only by their ratio.
        gain = adjoint_scale / (
            1 + adjoint_scale * _compute_local_reaction(system, u) / observation_norm
        )
        curvature = (
            block_norm([u], [u]) + (gain * block_norm(adjoints, [u])) ** 2 / observation_norm
        )
        scales[u] = math.sqrt(
            observation_norm / (curvature or observation_norm)
        ) / _compute_scalar_factor(system, u)

    pairs = list(zip(states, adjoints, strict=True))
    primary = [(y, p) for y, p in pairs if block_norm([p], [y])]
    ys, ps = [y for y, _ in primary], [p for _, p in primary]
    momentum = observation_norm + adjoint_scale * block_norm(ps, ys)
    for y, p in set(pairs) - set(primary):
        scales[y] = momentum / (adjoint_scale * block_norm(ps, [y]) or momentum)
        scales[p] = momentum / (block_norm([p], ys) or momentum)

    mean_row_norm = compute_mean_observation_norm(system)
    for s, m in zip(
        system.get_field_indices(Role.VALUE), system.get_field_indices(Role.MULTIPLIER), strict=True
    ):
        column = [(i, system.blocks[i, m]) for i in [*states, *controls] if (i, m) in system.blocks]
        rows = (scales[i] * block.row_norms[~system.fields[i].fixed] for i, block in column)
        scales[s] = (
            compute_global_norm(system.comm, *rows)
            / math.sqrt(system.fields[s].dofs.ownership_ranges[-1])
            or 1.0
        )
        scales[m] = mean_row_norm / scales[s]
    return scales


def estimate_min_relative_eigenvalue(system: BlockSystem) -> float:
    """Estimate the smallest eigenvalue of ``D^-1 K`` for a Laplacian on the state's dofs."""
    assert system.mesh is not None
    return min(5 * _count_state_dofs(system) ** (-2 / system.mesh.topology.dim), 1.0)


def estimate_smoothest_response(system: BlockSystem) -> float:
    """Estimate ``|K|`` on the smoothest state: its diffusive part plus any uniform reaction."""
    K = system.get_block(Role.ADJOINT, Role.STATE)
    if K is None:
        return 0.0
    norms = K.row_norms
    sums = np.abs(K.mult(np.ones(len(norms))))
    reaction_fraction = -compute_global_max(system.comm, -sums[norms > 0] / norms[norms > 0], -1.0)
    # Ignore row sums above the uniform reaction, such as those of a boundary penalty.
    operator_norm = K.entrywise_l1_norm
    if reaction_fraction < _REACTION_DOMINATED:
        operator_norm = system.comm.allreduce((norms - sums).sum()) / (1 - reaction_fraction)
    return operator_norm * (estimate_min_relative_eigenvalue(system) / 2 + reaction_fraction)


def _compute_local_reaction(system: BlockSystem, u: int) -> float:
    """Return the sum of ``|K 1|`` over the rows of control ``u``, weighted by its relative load."""
    reaction = 0.0
    for y, p in zip(
        system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT), strict=True
    ):
        K, B = system.blocks.get((p, y)), system.blocks.get((p, u))
        if K and B and (largest_load := compute_global_max(system.comm, B.row_norms)):
            row_sums = np.abs(K.mult(np.ones(system.fields[y].dofs.size)))
            reaction += compute_global_dot(system.comm, row_sums, B.row_norms) / largest_load
    return reaction


def compute_field_units(system: BlockSystem, scales: list[float]) -> list[float]:
    """Return the value of each field that has the scaled norm of a state equal to 1 everywhere."""
    return [scale * _compute_scalar_factor(system, i) for i, scale in enumerate(scales)]


def _compute_scalar_factor(system: BlockSystem, i: int) -> float:
    """Return the ratio of a scaled scalar parameter to a field dof with the same effect, else 1."""
    dofs = system.fields[i].dofs
    return math.sqrt(_count_state_dofs(system) / dofs.stage_count) if dofs.is_real_space else 1.0


def _count_state_dofs(system: BlockSystem) -> int:
    return int(system.fields[system.get_field_indices(Role.STATE)[0]].dofs.ownership_ranges[-1])


def compute_mean_observation_norm(system: BlockSystem) -> float:
    """Return the 1-norm of a row of the observation ``M``, averaged over the first state's dofs."""
    return compute_observation_norm(system) / _count_state_dofs(system)


def compute_observation_norm(system: BlockSystem) -> float:
    """Return ``|M|``, or a positive substitute if the cost does not depend on the state."""
    states, controls, adjoints = (system.get_field_indices(role) for role in MAIN_ROLES)
    state_block_norm = _sum_block_norms(system, states, states)
    return state_block_norm or _sum_block_norms(system, adjoints, [*controls, *adjoints]) or 1.0


def _sum_block_norms(system: BlockSystem, rows: list[int], columns: list[int]) -> float:
    """Sum the entrywise 1-norms of the blocks with field indices in ``rows`` and ``columns``."""
    blocks = (system.blocks.get((i, j)) for i in rows for j in columns)
    return sum(block.entrywise_l1_norm for block in blocks if block)
