"""Controls in the null space of their penalty, which only the misfit can determine."""

import numpy as np

from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    compute_global_norm,
    is_true_on_any_rank,
)
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._optimize.accuracy import compute_state_variation
from dd_ocp._optimize.kkt import KKTConditions
from dd_ocp._system.scaling import compute_observation_norm, estimate_smoothest_response
from dd_ocp._system.system import BlockSystem, Vector

_ROUNDING = 1e-12  # of a row's 1-norm: what rounding leaves of a sum that vanishes
# A coefficient that changes by its own size, or by 1, is expected to move the state by at least
# this fraction of its range. Without such a floor, an effect that is only rounding errors would
# set its own scale.
MIN_RESPONSE = 0.1
_NEGLIGIBLE_COMPONENT = 1e-3  # of the largest, in a combination of parameters
_MAX_NAMED_COMPONENTS = 6


def find_unpenalized_dofs(system: BlockSystem) -> dict[int, Array]:
    """Mark the dofs of each control whose penalty may be singular. Collective.

    Those are the scalar parameters whose rows of the penalty's Hessian ``Q`` are not strictly
    diagonally dominant, and all free dofs of a field with ``Q 1 = 0``, as under an H1 seminorm.
    """
    unpenalized = {}
    controls = system.get_field_indices(Role.CONTROL)
    for u in controls:
        penalty, is_free = system.blocks[u, u], ~system.fields[u].fixed
        if u in system.scalar_fields:
            row = (system.blocks[u, j] for j in controls if (u, j) in system.blocks)
            row_norms = np.sum([block.row_norms for block in row], axis=0)
            mask = is_free & (2 * penalty.get_diagonal() <= (1 + _ROUNDING) * row_norms)
        else:
            row_sums = np.abs(penalty.mult(is_free.astype(float)))
            has_cost = is_free & (row_sums > _ROUNDING * penalty.row_norms)
            mask = is_free & (not is_true_on_any_rank(system.comm, has_cost.any()))
        if is_true_on_any_rank(system.comm, mask.any()):
            unpenalized[u] = mask
    return unpenalized


def estimate_misfit_curvatures(
    kkt: KKTConditions, values: Vector, unpenalized: dict[int, Array]
) -> dict[int, Array]:
    """Estimate the diagonal ``W`` of the misfit's reduced Hessian at some dofs. Collective.

    The estimate comes from the sizes of the blocks, and may be wrong by some orders of magnitude.
    For a field, ``1^T W 1`` is the curvature along a constant.

    Args:
        kkt: The KKT conditions with the Hessian.
        values: The owned dofs of each field.
        unpenalized: For each control's field index, the mask of the dofs at which to estimate.
    """
    system, comm, curvatures = kkt.system, kkt.system.comm, {}
    state_weight = compute_observation_norm(system)
    for u, mask in unpenalized.items():
        blocks = (system.blocks.get((u, p)) for p in system.get_field_indices(Role.ADJOINT))
        effects = sum((block.row_norms for block in blocks if block), np.zeros(len(mask)))
        total_effect = comm.allreduce(effects.sum())
        if u in system.scalar_fields:
            responses = effects / (total_effect or 1.0) / kkt.units[u]
            estimates = state_weight * responses**2
        elif system.fields[u].is_coefficient:
            estimates = np.zeros(len(mask))
        else:
            response = total_effect / (estimate_smoothest_response(system) or state_weight)
            estimates = np.full(len(mask), state_weight * response**2 / comm.allreduce(mask.sum()))
        estimates = np.maximum(estimates, compute_curvature_floor(system, values, u))
        curvatures[u] = np.where(mask, np.where(estimates > 0, estimates, state_weight), 0.0)
    return curvatures


def compute_curvature_floor(system: BlockSystem, values: Vector, u: int) -> Array:
    """Return the least misfit curvature expected of each dof of a coefficient; else zeros.

    Args:
        system: The Hessian.
        values: The owned dofs of each field.
        u: The field index of the control.
    """
    if not system.fields[u].is_coefficient:
        return np.zeros(len(values[u]))
    curvature = MIN_RESPONSE**2 * compute_state_variation(system, values)
    if u not in system.scalar_fields:
        curvature /= system.fields[u].dofs.ownership_ranges[-1]
    return curvature / np.maximum(np.abs(values[u]), 1.0) ** 2


def extract_dominant_component(
    system: BlockSystem, direction: Vector, curvatures: dict[int, Array]
) -> tuple[int, Array]:
    """Return the control of a direction's largest scalar parameter or field, and just that part.

    Args:
        system: The Hessian.
        direction: The direction, with the owned dofs of each field.
        curvatures: The weights that define the size, from :func:`estimate_misfit_curvatures`.
    """
    comm, candidates = system.comm, []
    for u, weights in curvatures.items():
        sizes = np.sqrt(weights) * np.abs(direction[u])
        if u in system.scalar_fields:
            size = compute_global_max(comm, sizes)
            # Of equal components the first is taken, since their effects may cancel.
            indices = (
                np.flatnonzero(sizes == size) + system.fields[u].dofs.ownership_ranges[comm.rank]
            )
            first_index = -compute_global_max(comm, -indices.astype(float), -np.inf)
            is_first = (
                np.arange(*system.fields[u].dofs.ownership_ranges[comm.rank :][:2]) == first_index
            )
            candidates.append((size, u, np.where(is_first, direction[u], 0.0)))
        else:
            candidates.append((compute_global_norm(comm, sizes), u, direction[u]))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def format_combination(
    discrete: DiscreteModel, direction: dict[int, Array], curvatures: dict[int, Array]
) -> str:
    """Describe a direction by its largest components, as in ``'k' by 1 and 'h' by -0.4``.

    Args:
        discrete: The model, which provides the controls' names and dofs.
        direction: The direction, with the owned dofs of each control.
        curvatures: The weights that define the size, from :func:`estimate_misfit_curvatures`.
    """
    comm, components = discrete.comm, []
    for u, weights in curvatures.items():
        name, dofs = discrete.layout.names[u], discrete.dofs[u]
        sizes = np.sqrt(weights) * np.abs(direction[u])
        if not dofs.is_real_space:
            mean = comm.allreduce(direction[u].sum()) / comm.allreduce(np.count_nonzero(weights))
            components.append((compute_global_norm(comm, sizes), f"all of {name!r}", mean))
            continue
        sizes, changes = (np.concatenate(comm.allgather(part)) for part in (sizes, direction[u]))
        step_count = dofs.stage_count
        for index in np.argsort(-sizes, kind="stable")[: _MAX_NAMED_COMPONENTS + 1]:
            component, step = divmod(int(index), step_count)
            label = f"{name!r}[{component}]" if len(sizes) > step_count else repr(name)
            if isinstance(dofs, StagedDofs):
                label += f" at t = {dofs.times[step]:g}"
            components.append((sizes[index], label, changes[index]))
    largest_size = max(size for size, _, _ in components)
    components = [c for c in components if c[0] >= _NEGLIGIBLE_COMPONENT * largest_size]
    if len(components) > _MAX_NAMED_COMPONENTS:
        components.sort(key=lambda component: -component[0])
    unit = components[0][2] or 1.0
    phrases = [f"{label} by {change / unit:.3g}" for _, label, change in components]
    if len(phrases) > _MAX_NAMED_COMPONENTS:
        phrases[_MAX_NAMED_COMPONENTS:] = ["further values"]
    return " and ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))
