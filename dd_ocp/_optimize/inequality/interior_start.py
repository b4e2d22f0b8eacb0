"""The initial iterate of the interior-point method: strictly feasible, near the central path."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block
from dd_ocp._linear.driver import LinearSolveResult
from dd_ocp._optimize.inequality.barrier import SplitBounds
from dd_ocp._optimize.inequality.central_path import (
    ACCURATE_RTOL,
    INEXACT_RTOL,
    PrimalDualIterate,
    find_decoupled_dofs,
    get_regularization_diagonal,
)
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._optimize.steps import QuadraticModel
from dd_ocp._system.null_space import find_pde_operator_null_vectors
from dd_ocp._system.system import BlockSystem, Vector

_Solve = Callable[[BlockSystem, Vector], LinearSolveResult]

_MIN_SIZE_FRACTION = 1e-2  # of the largest field, for one that is nearly 0 without bounds
_PENALTY_FACTORS = 1e4, 1e8, 1e12, 1e16  # relative to the regularisation


def create_interior_start(
    model: QuadraticModel, bounds: SplitBounds, point: Iterate, is_damped: bool
) -> tuple[PrimalDualIterate | None, dict[int, float], list[LinearSolveResult]]:
    """Return a point well inside the bounds, with multipliers that dominate its gradient.

    The unconstrained optimum gives the magnitude of each field. A dependent field is moved inside
    its bounds. That violates its equation, which the steps then restore.

    If the steps are to be damped (``is_damped``), the solves are accurate, and the multipliers
    are ten times as large.

    Returns:
        The iterate, or ``None`` if the first solve fails; each field's ``s z / m`` there; and the
        results of the linear solves.
    """
    kkt = model.kkt
    system = model.kkt.system
    bounded_dofs = model.kkt.bounded_dofs
    assert kkt.nonsmooth_term
    comm, dependent = system.comm, kkt.create_field_mask(kkt.dependent_fields)
    rtol, safety_factor = (ACCURATE_RTOL, 10) if is_damped else (INEXACT_RTOL, 1)

    def solve(matrix: BlockSystem, rhs: Vector) -> LinearSolveResult:
        tolerance = rtol * model.compute_rhs_norm(matrix, rhs)
        return model.linear_solver.solve(matrix, rhs, kkt.scales, tolerance)

    outcomes = [solve(system, [-part for part in point.gradient])]
    if outcomes[0].failure:
        return None, {}, outcomes
    unconstrained_values = bounded_dofs.gather_fields(add_vectors(point.values, outcomes[0].step))
    outcomes[0] = outcomes[0].drop_vectors()
    clipped_values = kkt.nonsmooth_term.clip(unconstrained_values)
    sizes = _estimate_field_sizes(kkt, unconstrained_values, clipped_values)
    low, high = bounds.compute_bound_values().swapaxes(0, 1)
    margin = np.minimum(bounded_dofs.expand_field_values(sizes), (high - low) / 2)
    stiffness = {
        i: _estimate_stiffness(kkt, solve, bounds, i, outcomes) for i in kkt.dependent_fields
    }
    split_values = np.clip(bounds.part_signs * clipped_values, low + margin, high - margin)
    is_unchanged = kkt.fixed | dependent
    point = kkt.replace_bounded_values(
        point,
        np.where(
            is_unchanged,
            bounded_dofs.gather_fields(point.values),
            (bounds.part_signs * split_values).sum(axis=0),
        ),
    )
    max_margins = {
        i: compute_global_max(comm, (margin * bounds.is_variable)[:, part]) or sizes[i]
        for i, part in bounded_dofs.field_slices.items()
    }
    is_bounded = bounds.has_bound.any(axis=(0, 1)) | ~bounds.is_variable.any(axis=0)
    point, control_multipliers, penalty_outcomes = _solve_with_penalized_controls(
        kkt, solve, point, is_bounded & ~is_unchanged, bounded_dofs.expand_field_values(max_margins)
    )
    if kkt.dependent_fields:
        values = bounded_dofs.gather_fields(point.values)
        split_values[0] = np.where(
            dependent, np.clip(values, low[0] + margin[0], high[0] - margin[0]), split_values[0]
        )
        point = kkt.replace_bounded_values(
            point, np.where(dependent & ~kkt.fixed, split_values[0], values)
        )
    distances = bounds.compute_distances(split_values)
    slack = np.where(bounds.has_bound, np.maximum(distances, margin[:, None]), 1.0)
    multiplier_profile = bounds.has_bound * kkt.weights * np.minimum(margin[:, None] / slack, 1)

    # Each field requires some duality gap, and all get the largest.
    scaled_l1_weights = kkt.nonsmooth_term.l1_weight / kkt.weights
    multiplier_scales = {}
    gaps = {}
    for i, part in bounded_dofs.field_slices.items():
        multiplier_scale = (
            stiffness[i] * sizes[i]
            if i in stiffness
            else max(compute_global_max(comm, control_multipliers[part]), sizes[i])
        )
        multiplier_scales[i] = safety_factor * multiplier_scale + compute_global_max(
            comm, scaled_l1_weights[part]
        )
        gaps[i] = comm.allreduce((multiplier_profile * slack)[..., part].sum())
    gap = max(multiplier_scales[i] * gaps[i] for i in gaps)
    multiplier_scales = {i: gap / field_gap if field_gap else 0.0 for i, field_gap in gaps.items()}
    barrier_levels = {
        i: multiplier_scale * max_margins[i] for i, multiplier_scale in multiplier_scales.items()
    }
    return (
        PrimalDualIterate(
            point, slack, multiplier_profile * bounded_dofs.expand_field_values(multiplier_scales)
        ),
        barrier_levels,
        outcomes + penalty_outcomes,
    )


def _estimate_field_sizes(
    kkt: KKTConditions, unconstrained_values: Array, clipped_values: Array
) -> dict[int, float]:
    """Estimate how far each bounded field may have to move, from the unconstrained optimum.

    Args:
        kkt: The KKT conditions.
        unconstrained_values: The unconstrained optimum at the bounded dofs.
        clipped_values: The projection of ``unconstrained_values`` onto the bounds.
    """
    comm, sizes = kkt.system.comm, {}
    for i, part in kkt.bounded_dofs.field_slices.items():
        unconstrained, clipped = unconstrained_values[part], clipped_values[part]
        if i in kkt.dependent_fields:  # whose offset may far exceed its range
            extent = compute_global_max(comm, unconstrained, -np.inf) + compute_global_max(
                comm, -unconstrained, -np.inf
            )
            sizes[i] = max(extent, compute_global_max(comm, np.abs(unconstrained - clipped)))
        else:
            sizes[i] = compute_global_max(comm, np.abs(clipped)) or compute_global_max(
                comm, np.abs(unconstrained)
            )
    units = kkt.units
    max_scaled_size = max(size / units[i] for i, size in sizes.items())
    return {
        i: max(size, _MIN_SIZE_FRACTION * max_scaled_size * units[i]) or 1.0
        for i, size in sizes.items()
    }


def _estimate_stiffness(
    kkt: KKTConditions,
    solve: _Solve,
    bounds: SplitBounds,
    i: int,
    outcomes: list[LinearSolveResult],
) -> float:
    """Return the uniform multiplier, per weight, that moves dependent field ``i`` by 1 on average.

    The result of the linear solve is appended to ``outcomes``.
    """
    system = kkt.system
    load = (bounds.has_bound.any(axis=(0, 1)) * kkt.weights)[kkt.bounded_dofs.field_slices[i]]
    if not (total := system.comm.allreduce(load.sum())):
        return 1.0
    rhs = [load if j == i else np.zeros(f.dofs.size) for j, f in enumerate(system.fields)]
    outcome = solve(system, rhs)
    outcomes.append(outcome.drop_vectors())
    return 1 / max(compute_global_dot(system.comm, load, outcome.step[i]) / total, ACCURATE_RTOL**2)


def _solve_with_penalized_controls(
    kkt: KKTConditions, solve: _Solve, point: Iterate, is_penalized: Array, max_displacement: Array
) -> tuple[Iterate, Array, list[LinearSolveResult]]:
    """Solve for the other fields while a penalty keeps some control dofs at their values.

    Fixing the control would leave an insulated state's equation singular. So the penalty grows
    until the control moves by less than ``max_displacement``, apart from balancing the sources.

    Args:
        kkt: The KKT conditions.
        solve: Solves a linear system for a right-hand side.
        point: The iterate with the prescribed control.
        is_penalized: The mask of the control dofs to keep.
        max_displacement: The tolerance at each bounded dof.

    Returns:
        The iterate, the absolute multipliers of the penalised dofs relative to the regularisation,
        and the results of the linear solves.
    """
    system, bounded_dofs = kkt.system, kkt.bounded_dofs
    comm, diagonal, outcomes = system.comm, get_regularization_diagonal(kkt), []
    balancing_modes = [
        is_penalized * kkt.evaluate_control_blocks(p, partial(Block.mult, x=c)) / diagonal
        for p, c in find_pde_operator_null_vectors(system, Role.ADJOINT)
    ]
    if not balancing_modes and find_pde_operator_null_vectors(
        system, Role.STATE
    ):  # its shape is unknown under advection
        max_displacement = 10 * max_displacement
    solution = point, np.zeros(bounded_dofs.size)
    for penalty_factor in _PENALTY_FACTORS:
        penalty_diagonal = is_penalized * (penalty_factor - 1) * diagonal
        penalized_system = kkt.constrain_active_dofs(
            find_decoupled_dofs(kkt, penalty_diagonal), kkt.add_penalty_diagonal(penalty_diagonal)
        )
        outcome = solve(penalized_system, [-part for part in point.gradient])
        if outcome.failure:
            break
        outcomes.append(outcome.drop_vectors())
        displacement = is_penalized * bounded_dofs.gather_fields(outcome.step)
        step = bounded_dofs.replace_fields(
            outcome.step, bounded_dofs.gather_fields(outcome.step) - displacement
        )
        new_point = kkt.apply_step(point, step)
        gradient = bounded_dofs.gather_fields(new_point.gradient)
        solution = new_point, is_penalized * np.abs(gradient) / diagonal
        for mode in balancing_modes:
            displacement = displacement - mode * compute_global_dot(comm, mode, displacement) / (
                compute_global_dot(comm, mode, mode) or 1.0
            )
        if compute_global_max(comm, np.abs(displacement) / max_displacement) <= 1:
            break
    return *solution, outcomes
