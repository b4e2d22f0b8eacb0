"""An initial active set, by nested iteration on multigrid's coarse levels.

The multiplier of a state bound is a measure on the boundary of the active set, and an active-set
step moves that boundary by about one cell. So the step count grows under mesh refinement, unless
the boundary starts within a few cells of its final position. Solving on each level in turn ensures
that. Source: Brandt and Cryer, "Multigrid algorithms for the solution of linear complementarity
problems arising from free boundary problems".

With bounds or an L1 term on the control, the step count is independent of the mesh, but the first
steps are damped. The coarse levels take those, at a fraction of their cost.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.diagnostics import record_warnings
from dd_ocp._base.errors import SingularError, UnsuitableError
from dd_ocp._base.parallel import (
    Array,
    compute_global_norm,
    is_true_on_all_ranks,
    is_true_on_any_rank,
)
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.nonsmooth_term import BoundedDofMap, NonsmoothTerm
from dd_ocp._linalg.kronecker import create_space_time_diagonal
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.accuracy import StoppingTest
from dd_ocp._optimize.inequality.active_set import iter_active_set_steps
from dd_ocp._optimize.inequality.active_set_step import ActiveSet, ActiveSetStep
from dd_ocp._optimize.inequality.damping import can_damp, can_lump
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._optimize.steps import QuadraticModel
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.coarsening.transient import build_transient_hierarchy
from dd_ocp._preconditioners.requirements import require_elliptic
from dd_ocp._system.elimination import Elimination
from dd_ocp._system.null_space import find_pde_operator_null_vectors
from dd_ocp._system.system import BlockSystem, Vector

# A level ends once its status changes have decreased to this fraction of their peak, since the next
# level moves the active set's boundary again; or after this many steps.
_CHANGE_FRACTION, _MAX_STEPS_PER_LEVEL = 0.1, 30
# A fine node starts active if this fraction of its coarse parents is. An active set that is too
# small is corrected in one step, and one that is too large only layer by layer.
_ACTIVE_PARENT_FRACTION = 0.75
# With a bounded control, a level ends at this relative residual, which is below its own error.
_LEVEL_RTOL = 2e-2


def compute_coarse_start(
    kkt: KKTConditions, point: Iterate, report: ProgressLogger
) -> Iterate | None:
    """Return a point near the model's minimum, or ``None`` if no coarse level helps. Collective."""
    start_from_levels = _start_bounded_state if kkt.dependent_fields else _start_bounded_control
    try:
        return start_from_levels(kkt, point, report)
    except UnsuitableError, SingularError:
        return None


def _start_bounded_control(
    kkt: KKTConditions, point: Iterate, report: ProgressLogger
) -> Iterate | None:
    """Return ``point`` with the coarse levels' state and adjoint, if it has no adjoint yet."""
    if (
        kkt.has_adjoint(point)
        or not (can_damp(kkt) and can_lump(kkt))
        or find_pde_operator_null_vectors(kkt.system, Role.STATE)
    ):
        return None
    levels = _build_control_levels(kkt, point)
    if not (solution := _run_nested_iteration(levels, Settings("multigrid"), report)):
        return None
    state_step, _, adjoint_step = solution[0]
    return kkt.apply_step(point, [state_step, np.zeros_like(point.values[1]), adjoint_step])


def _start_bounded_state(
    kkt: KKTConditions, point: Iterate, report: ProgressLogger
) -> Iterate | None:
    """Return a point with the coarse levels' active set.

    Return ``None`` unless the only inequality constraints are bounds on one state, at nodes where a
    control acts.
    """
    system, nonsmooth_term, scales = kkt.system, kkt.nonsmooth_term, kkt.scales
    assert nonsmooth_term and point.active_status is not None
    if kkt.dependent_fields != [0] or system.scalar_fields or system.is_transient:
        return None
    state_slice = nonsmooth_term.dof_map.field_slices[0]
    is_other_field = ~kkt.create_field_mask([0]) & ~kkt.fixed
    bounds = np.array([nonsmooth_term.lower, nonsmooth_term.upper])
    if is_true_on_any_rank(
        system.comm, np.isfinite(bounds[:, is_other_field]).any() or nonsmooth_term.l1_weight.any()
    ):
        return None
    elimination = Elimination(system.scale_fields(scales))
    fine, step_bounds = elimination.system, (bounds[:, state_slice] - point.values[0]) / scales[0]
    is_bounded = np.isfinite(step_bounds).any(axis=0)
    control_block = fine.get_block(Role.ADJOINT, Role.ADJOINT)
    if not (
        fine.node_size == 2
        and control_block
        and is_true_on_all_ranks(fine.comm, control_block.get_diagonal()[is_bounded].all())
    ):
        return None
    rhs = [-s * g * ~f.fixed for s, g, f in zip(scales, point.gradient, system.fields, strict=True)]
    rhs, offsets = elimination.reduce_rhs(rhs, 0.0)
    require_elliptic(fine, "multigrid")
    levels = _build_state_levels(fine, rhs, step_bounds)
    if not (coarse_solution := _run_nested_iteration(levels, Settings(), report)):
        return None
    condensed_step, active_signs = coarse_solution
    step = elimination.expand_solution(condensed_step, offsets)
    new_point = kkt.apply_step(point, [s * values for s, values in zip(scales, step, strict=True)])
    return _assign_state_status(kkt, new_point, active_signs)


def _assign_state_status(kkt: KKTConditions, point: Iterate, active_signs: Array) -> Iterate:
    """Return ``point`` with the state's status from ``active_signs``: -1, 0 or 1 at each node."""
    term = kkt.nonsmooth_term
    assert term and point.active_status is not None
    status = point.active_status.copy()
    status[term.dof_map.field_slices[0]] = np.choose(
        active_signs + 1, [term.LOWER, term.FREE, term.UPPER]
    )
    status[kkt.fixed] = term.FIXED
    projected_values = np.select(
        [status == term.LOWER, status == term.UPPER],
        [term.lower, term.upper],
        term.dof_map.gather_fields(point.values),
    )
    return replace(point, active_status=status, projected_values=projected_values)


@dataclass(frozen=True)
class _CoarseLevel:
    """The Galerkin projection of the model ``A x = rhs``, with its bounds and L1 term.

    Attributes:
        kkt: Its KKT conditions.
        rhs: Its right-hand side.
        prolongation: The prolongation of each field to the next finer level.
        fine_bounds: The lower and the upper bound on the state on that level, if it has any.
    """

    kkt: KKTConditions
    rhs: Vector
    prolongation: Matrix
    fine_bounds: Array | None = None

    def interpolate_status(self, status: Array) -> Array:
        """Return, for each finer node, -1 at its lower bound, 1 at its upper bound, else 0."""
        assert self.fine_bounds is not None
        P, (lower, upper) = self.prolongation, self.fine_bounds
        signs = P.mult(
            np.select([status == NonsmoothTerm.LOWER, status == NonsmoothTerm.UPPER], [-1.0, 1.0])
        )
        threshold = _ACTIVE_PARENT_FRACTION * np.abs(P.mult(np.ones(len(status))))
        is_at_lower = (signs < -threshold) & np.isfinite(lower)
        is_at_upper = (signs > threshold) & np.isfinite(upper)
        return np.select([is_at_lower, is_at_upper], [-1, 1])


def _build_state_levels(fine: BlockSystem, rhs: Vector, bounds: Array) -> list[_CoarseLevel]:
    """Return the coarse levels of the system ``fine`` with ``rhs`` and ``bounds``, finest first."""
    levels = []
    for transfer in build_hierarchy(fine, (1, 0)):
        P = transfer.blocks[0, 0].matrix
        rhs = [P.mult_transpose(part) for part in rhs]
        lower, upper = _restrict_bounds(P.to_absolute(), bounds, np.ones(bounds.shape[1]))
        dof_map = BoundedDofMap.from_sizes({0: len(lower)})
        term = NonsmoothTerm(dof_map, lower, upper, np.zeros(len(lower)))
        kkt = KKTConditions(replace(transfer.coarse, mesh=fine.mesh), [1.0, 1.0], term)
        levels.append(_CoarseLevel(kkt, rhs, P, bounds))
        bounds = np.array([lower, upper])
    return levels


def _build_control_levels(kkt: KKTConditions, point: Iterate) -> list[_CoarseLevel]:
    """Return the coarse levels for a bounded control, finest first.

    Their unknowns are the steps of state and adjoint from ``point``, and a control at each node,
    whose regularisation, load and L1 weight are lumped.
    """
    system, term = kkt.system, kkt.nonsmooth_term
    assert term
    gradient = kkt.replace_bounded_values(point, kkt.fixed * point.values[1]).gradient
    Bt = system.blocks[1, 2]
    load_sign = np.sign(Bt.factor * Bt.matrix.sum_entries())
    loads = Bt.row_norms * ~kkt.fixed
    # Each control dof is first distributed over the nodes on which it acts.
    weights = Bt.matrix.to_absolute().scale_rows(
        abs(Bt.factor) / np.where(loads > 0, loads, np.inf)
    )
    bounds = _restrict_bounds(weights, (term.lower, term.upper), loads)
    sums = [*map(weights.mult_transpose, (loads, kkt.weights, term.l1_weight, gradient[1]))]
    rhs, levels = [-gradient[0], -gradient[2]], []
    if system.is_transient:  # the levels of the linear solves, whose depth depends on the control
        fine = Elimination(system, is_lumped=True).system
        transfers = build_transient_hierarchy(fine, None, (), True)
    else:
        transfers = build_hierarchy(system.restrict_to_fields([0, 2]), (1, 0))
    for transfer in transfers:
        P, coarse = transfer.blocks[0, 0].matrix, transfer.coarse
        rhs, weights = [P.mult_transpose(part) for part in rhs], P.to_absolute()
        bounds = _restrict_bounds(weights, bounds, sums[0])
        loads, regularization, l1_weights, control_gradient = sums = [
            *map(weights.mult_transpose, sums)
        ]
        state, adjoint = coarse.fields
        B = Block(_create_diagonal(state.dofs, loads), load_sign)
        Q = Block(_create_diagonal(state.dofs, regularization))
        coarse = replace(
            coarse,
            fields=[state, Field(Role.CONTROL, state.dofs, loads == 0), adjoint],
            blocks={(2 * i, 2 * j): block for (i, j), block in coarse.blocks.items() if i + j < 2}
            | {(1, 1): Q, (1, 2): B, (2, 1): B},
            mesh=system.mesh,
        )
        dof_map = BoundedDofMap.from_sizes({1: len(loads)})
        coarse_term = NonsmoothTerm(dof_map, bounds[0], bounds[1], l1_weights)
        coarse_kkt = KKTConditions(coarse, kkt.scales, coarse_term)
        levels.append(_CoarseLevel(coarse_kkt, [rhs[0], -control_gradient, rhs[1]], P))
    return levels


def _create_diagonal(dofs: Dofs, values: Array) -> Matrix:
    """Return ``diag(values)`` on ``dofs``, in the storage for space-time blocks if in time."""
    if dofs.has_stage_axis:
        return create_space_time_diagonal(dofs.comm, values, dofs.stage_count)
    return create_diagonal_matrix(dofs.comm, values)


def _run_nested_iteration(
    levels: list[_CoarseLevel], settings: Settings, report: ProgressLogger
) -> tuple[Vector, Array] | None:
    """Return the interpolated solution of the first coarse level, and each node's state status.

    The status is -1 at the lower bound, 1 at the upper bound, and otherwise 0.

    Args:
        levels: The coarse levels, finest first.
        settings: The options of their linear solves.
        report: Logs each level.
    """
    if not levels:
        return None
    comm = levels[0].kkt.system.comm
    x = [np.zeros_like(part) for part in levels[-1].rhs]
    active_signs = np.zeros(len(x[0]), dtype=np.int8)
    with (
        LinearSolver(settings, ProgressLogger(comm), allow_direct_fallback=True) as linear_solver,
        record_warnings(silent=True),
    ):
        for level in reversed(levels):
            kkt = level.kkt
            gradient = add_vectors(kkt.system.multiply_unconstrained(x), level.rhs, -1)
            point = kkt.create_iterate(x, gradient)
            if kkt.dependent_fields:
                point = _assign_state_status(kkt, point, active_signs)
                point, status, step_count = _solve_state_level(linear_solver, kkt, point)
                active_signs = level.interpolate_status(status)
            else:
                point, step_count = _solve_control_level(linear_solver, kkt, point)
            report.log_message(
                f"coarse level with {kkt.system.size:,} unknowns: {step_count} active-set step(s)"
            )
            x = [level.prolongation.mult(part) for part in point.values]
    return (x, active_signs) if np.isfinite(compute_global_norm(comm, *x)) else None


def _restrict_bounds(P: Matrix, bounds: Iterable[Array], weights: Array) -> Array:
    """Return the weighted means of the fine ``bounds`` under each coarse basis function.

    A mean is infinite where its bound is finite on less than about half of the weight.

    Args:
        P: The absolute value of the prolongation from the coarse to the fine level.
        bounds: The lower and the upper bound at the owned fine dofs; infinite where there is none.
        weights: The weight of each of those dofs.
    """
    total_weight = P.mult_transpose(weights)
    means = np.repeat([[-np.inf], [np.inf]], len(total_weight), axis=1)
    for bound, mean in zip(bounds, means, strict=True):
        is_bounded = np.isfinite(bound)
        bounded_weight = P.mult_transpose(weights * is_bounded)
        sums = P.mult_transpose(weights * np.where(is_bounded, bound, 0.0))
        np.divide(sums, bounded_weight, out=mean, where=bounded_weight > 0.45 * total_weight)
    return means


def _solve_control_level(
    linear_solver: LinearSolver, kkt: KKTConditions, point: Iterate
) -> tuple[Iterate, int]:
    """Run damped active-set steps from ``point``; return the last iterate and the step count."""
    test, step_count = StoppingTest(kkt, _LEVEL_RTOL**2), 0
    for step in iter_active_set_steps(QuadraticModel(test, linear_solver), point):
        point, step_count = step.point or point, step_count + 1
        if test.compute_relative_residual(point) <= _LEVEL_RTOL:
            break
    return point, step_count


def _solve_state_level(
    linear_solver: LinearSolver, kkt: KKTConditions, point: Iterate
) -> tuple[Iterate, Array, int]:
    """Run inexact active-set steps from ``point``; return the iterate, status and step count."""
    active_set = ActiveSet.estimate(kkt, point)
    change_counts: list[int] = []
    for _ in range(_MAX_STEPS_PER_LEVEL):
        step = ActiveSetStep(active_set, point)
        outcome = linear_solver.solve(
            active_set.constrain_system(), step.rhs, kkt.scales, step.compute_inexact_tolerance()
        )
        point = step.apply_solution(outcome.step, classify_by_value=True)
        previous_status = active_set.status
        active_set = ActiveSet.estimate(kkt, point, previous_status)
        change_counts.append(active_set.count_status_changes(previous_status))
        if change_counts[-1] <= _CHANGE_FRACTION * max(change_counts):
            break
    return point, active_set.status, len(change_counts)
