"""The primal-dual active-set method for a quadratic model with bounds or an L1 term.

Each step fixes the dofs that the proximal step puts at a bound or at zero, and solves for the
others. This is semismooth Newton: Hintermueller, Ito and Kunisch, "The primal-dual active set
strategy as a semismooth Newton method". It is fast, but it may cycle.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.errors import SingularError
from dd_ocp._base.parallel import (
    Array,
    compute_global_dot,
    compute_global_max,
    compute_global_norm,
    is_true_on_all_ranks,
)
from dd_ocp._base.roles import Role
from dd_ocp._optimize.accuracy import divide_safely
from dd_ocp._optimize.inequality.active_set_step import MAX_FORCING_TERM, ActiveSet, ActiveSetStep
from dd_ocp._optimize.inequality.boundary_contact import BoundaryContact
from dd_ocp._optimize.inequality.damping import (
    can_damp,
    can_lump,
    is_advective,
    is_dual_feasible,
    minimize_over_control,
    search_dual_step,
)
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._optimize.steps import ModelStep, QuadraticModel
from dd_ocp._system.null_space import find_pde_operator_null_vectors
from dd_ocp._system.system import BlockSystem, Vector

# Steps without a clear new minimum of the residual, or of the number of status changes. Damped
# steps do converge, but beyond this count an interior-point method is faster.
_MAX_STAGNANT_STEPS, _MAX_STAGNANT_DAMPED_STEPS = 4, 8
# From a far start it is also faster if an early step is very short, or several later ones are, or
# if the status changes have not halved by a given step. Each case predicts 20 to 100 steps.
_FAR_START_RESIDUAL = 1e-3  # relative residual
_EARLY_STEP_COUNT, _SHORT_STEP_LENGTH, _MAX_SHORT_STEPS = 9, 0.3, 3
# Advection spreads the multipliers over many orders of magnitude, so later steps are slow too.
_HALVING_CHECK_STEP, _ADVECTIVE_HALVING_CHECK_STEP = 5, 2
# Polishing has failed once a step changes more statuses than this, and the residual stagnates.
_MAX_POLISH_CHANGES = 10
# The reduction of the residual in the first polishing solve, and in later ones, which are likely
# to be the last. With a small alpha, less leaves an error that needs two refinement steps.
_FIRST_POLISH_REDUCTION, _POLISH_REDUCTION = 1e-3, 1e-5
# An inexact step without a status change resets the stagnation count. A cycle would do so forever.
_MAX_UNCHANGED_STEPS = 4
# The largest bound violation of a penalised dof, relative to the step's max norm. A feasible active
# set gives far less.
_MAX_PENALTY_VIOLATION = 1e-3
# The largest residual of the compatibility condition, relative to the tolerance.
_IMBALANCE_FRACTION = 0.1
# A step with a lumped control gains one or two digits. Down to this relative residual, the changes
# of the active set allow no more.
_MIN_LUMPING_RESIDUAL = 1e-3
# On a large mesh, each step but the last changes some statuses, which limits its gain to this.
_MIN_LARGE_FORCING_TERM = 1e-3


def iter_active_set_steps(
    model: QuadraticModel,
    point: Iterate,
    is_polishing: bool = False,
    allow_early_switch: bool = False,
) -> Iterator[ModelStep]:
    """Yield active-set steps until one is ``done``, or until they stagnate.

    Args:
        model: The model, which has bounds or an L1 term.
        point: The initial iterate.
        is_polishing: Whether the initial active set is nearly correct. Then no step is damped or
            inexact, and only a few are allowed.
        allow_early_switch: Whether to stop at the first sign of slow convergence, since the
            interior-point method is available.
    """
    kkt, test, comm = model.kkt, model.test, model.kkt.system.comm
    use_damping = not is_polishing and can_damp(kkt)
    use_lumping = use_damping and can_lump(kkt)
    min_forcing_term = _MIN_LARGE_FORCING_TERM if use_lumping else 0.0
    if is_polishing:
        max_stagnant_steps = 2
    elif use_damping:
        max_stagnant_steps = _MAX_STAGNANT_DAMPED_STEPS
    else:
        max_stagnant_steps = _MAX_STAGNANT_STEPS
    point = minimize_over_control(kkt, point) if use_damping else point
    stagnation = _StagnationMonitor(
        max_stagnant_steps,
        allow_early_switch
        and use_damping
        and test.compute_relative_residual(point) > _FAR_START_RESIDUAL,
        _ADVECTIVE_HALVING_CHECK_STEP if use_damping and is_advective(kkt) else _HALVING_CHECK_STEP,
    )
    previous_status = None
    is_leaving: Array | None = None  # the dofs that the last dual line search released
    constrained_system, is_constrained = kkt.system, kkt.fixed
    states = kkt.system.get_field_indices(Role.STATE)
    dependent = kkt.create_field_mask(kkt.dependent_fields)
    initial_residual = point.residual
    is_cold_start = not (is_polishing or kkt.has_adjoint(point))
    contact = BoundaryContact.detect(kkt) if is_cold_start else None
    while not stagnation.is_stagnant:
        active_set = ActiveSet.estimate(kkt, point, None if use_damping else previous_status)
        if is_cold_start and previous_status is None:
            active_set = _deactivate_dependent_dofs(active_set)
        if is_leaving is not None:
            active_set = active_set.release_dofs(is_leaving)
        if contact and previous_status is not None:
            if len(stagnation.change_counts) == 1 and not contact.is_violation_controlled(point):
                return
            active_set = contact.filter_active_set(active_set, previous_status)
        # Stop if a state bound is active on a cold start, unless on a controlled boundary, or if
        # active state dofs outnumber free control dofs: the step count would grow with the mesh.
        active_state_count = active_set.count_active_dofs(states)
        free_control_count = active_set.count_free_controls()
        if active_state_count > (0 if is_cold_start and not contact else free_control_count):
            return
        # The linear solver keeps its preconditioner while it receives the same system.
        if not is_true_on_all_ranks(comm, (is_constrained == active_set.is_active).all()):
            constrained_system, is_constrained = active_set.constrain_system(), active_set.is_active
        tolerance = model.compute_tolerance(point.values)
        step = ActiveSetStep(active_set, point)
        if not free_control_count:
            solvable_system = _regularize_fixed_control_system(
                kkt, constrained_system, step.rhs, tolerance
            )
            if not solvable_system:
                return
            constrained_system = solvable_system
        if active_state_count:
            # The KKT residual underweights a violated state bound; the norm of rhs does not.
            inexact_tolerance = step.compute_inexact_tolerance()
        else:
            forcing_term = min(MAX_FORCING_TERM, divide_safely(point.residual, initial_residual))
            use_lumping = (
                use_lumping and test.compute_relative_residual(point) > _MIN_LUMPING_RESIDUAL
            )
            forcing_term = MAX_FORCING_TERM if use_lumping else max(forcing_term, min_forcing_term)
            inexact_tolerance = forcing_term * min(point.residual, initial_residual)
        is_exact = (
            is_polishing or stagnation.is_last_status_unchanged or inexact_tolerance <= tolerance
        )
        try:
            if is_exact:
                exact_model = model
                if is_polishing and point.residual and not kkt.dependent_fields:
                    # A solve that starts within its tolerance would confirm any active set. With
                    # a state penalty, a lower tolerance may be below the rounding errors.
                    is_first = previous_status is None
                    reduction = _FIRST_POLISH_REDUCTION if is_first else _POLISH_REDUCTION
                    max_residual = min(model.max_residual, reduction * point.residual)
                    exact_model = replace(model, max_residual=max_residual)
                outcome = exact_model.solve_constrained_system(
                    constrained_system, step.rhs, step.start_values, None
                )
            else:
                outcome = model.linear_solver.solve(
                    constrained_system,
                    step.rhs,
                    kkt.scales,
                    inexact_tolerance,
                    allow_lumping=use_lumping,
                )
        except SingularError:
            # This may be specific to the active set. If not, the next method raises it too.
            return
        change, outcome = outcome.step, outcome.drop_vectors()
        new_point = step.apply_solution(change, classify_by_value=active_state_count > 0)
        if outcome.failure or _is_penalty_violated(
            kkt, active_set.is_active & dependent, point.values, step.start_values, new_point.values
        ):
            yield ModelStep(None, [outcome])
            return
        del step, change
        is_solution = is_exact and not active_set.count_status_changes(new_point.active_status)
        length, is_leaving = 1.0, None
        if use_damping and not is_solution:
            if previous_status is not None or is_dual_feasible(kkt, point):
                new_point, length, is_leaving = search_dual_step(kkt, point, new_point)
            else:
                new_point = minimize_over_control(kkt, new_point)
        change_count = active_set.count_status_changes(new_point.active_status)
        stagnation.record_step(change_count, new_point.residual, length)
        if is_solution or new_point.residual <= 10 * tolerance:
            solution = test.estimate_error(point, kkt.project_onto_bounds(new_point), outcome.error)
            if is_solution or model.is_solved(solution):
                yield ModelStep(solution, [outcome], done=True)
                return
            del solution
        yield ModelStep(new_point, [outcome])
        if (
            is_polishing
            and change_count > _MAX_POLISH_CHANGES
            and new_point.residual > 0.3 * point.residual
        ):
            return
        previous_status, point = active_set.status, new_point


def _deactivate_dependent_dofs(active_set: ActiveSet) -> ActiveSet:
    """Return ``active_set`` without the inequalities on states and integrals.

    Without an adjoint, neither the gradient nor the value of such a field predicts its status.
    """
    kkt = active_set.kkt
    assert kkt.nonsmooth_term
    is_inequality = kkt.nonsmooth_term.lower < kkt.nonsmooth_term.upper
    is_dependent = kkt.create_field_mask(kkt.dependent_fields)
    return active_set.deactivate_dofs(is_dependent & is_inequality & ~kkt.fixed)


def _is_penalty_violated(
    kkt: KKTConditions, is_penalized: Array, previous: Vector, start: Vector, end: Vector
) -> bool:
    """Return whether penalised dofs left their bounds, since the controls cannot satisfy them all.

    Args:
        kkt: The KKT conditions.
        is_penalized: The mask of the active dependent dofs.
        previous: The values of the previous iterate.
        start: Those values with the active dofs at their bounds.
        end: The values after the step.
    """
    if not kkt.dependent_fields:
        return False
    system, bounded_dofs, units = kkt.system, kkt.bounded_dofs, np.array(kkt.units)
    violations = (
        is_penalized
        * np.abs(bounded_dofs.gather_fields(end) - bounded_dofs.gather_fields(start))
        / bounded_dofs.expand_field_values(units)
    )
    step_norms = (
        system.compute_max_norms(add_vectors(values, previous, -1)) / units
        for values in (start, end)
    )
    step_norm = max(np.delete(norms, system.dual_fields).max() for norms in step_norms)
    return compute_global_max(system.comm, violations) > _MAX_PENALTY_VIOLATION * step_norm


class _StagnationMonitor:
    """Detects stagnation and cycling of active-set steps."""

    def __init__(
        self, max_stagnant_steps: int, allow_early_switch: bool, halving_check_step: int
    ) -> None:
        self._halving_check_step = halving_check_step
        self._max_stagnant_steps, self._allow_early_switch = max_stagnant_steps, allow_early_switch
        self._min_change_count = math.inf
        self._min_residual = math.inf
        self._stagnant_step_count = 0
        self._short_step_count = 0
        self.change_counts: list[int] = []
        self.is_stagnant = False

    @property
    def is_last_status_unchanged(self) -> bool:
        """Whether a step was recorded, and the last one changed no status."""
        return bool(self.change_counts) and self.change_counts[-1] == 0

    def record_step(self, change_count: int, residual: float, step_length: float) -> None:
        """Record a step's number of status changes, its final residual and its length."""
        self.change_counts.append(change_count)
        self._stagnant_step_count += 1
        if change_count <= 0.7 * self._min_change_count:
            # After a step without status changes, the next step counts as progress.
            self._min_change_count = math.inf if change_count == 0 else change_count
            self._stagnant_step_count = 0
        if residual < 0.1 * self._min_residual:
            self._min_residual, self._stagnant_step_count = residual, 0
        step_count = len(self.change_counts)
        if step_length < _SHORT_STEP_LENGTH:
            self._short_step_count += 1
        is_converging_slowly = self._short_step_count >= (
            1 if step_count <= _EARLY_STEP_COUNT else _MAX_SHORT_STEPS
        )
        is_converging_slowly |= (
            step_count == self._halving_check_step and 2 * change_count > self.change_counts[0]
        )
        is_cycling = self.change_counts.count(0) > _MAX_UNCHANGED_STEPS
        self.is_stagnant = (
            self._stagnant_step_count >= self._max_stagnant_steps
            or is_cycling
            or (self._allow_early_switch and is_converging_slowly)
        )


def _regularize_fixed_control_system(
    kkt: KKTConditions, constrained_system: BlockSystem, rhs: Vector, tolerance: float
) -> BlockSystem | None:
    """Return the system with no free control dof, or ``None`` if the state equation needs one.

    For a pure Neumann state equation, the compatibility condition may hold with all controls fixed.
    The adjoint's constant is then undetermined, and is added to the null space.

    Args:
        kkt: The KKT conditions.
        constrained_system: The Hessian with all control dofs fixed.
        rhs: The right-hand side of the step, with the controls at their bounds.
        tolerance: The model's absolute residual tolerance.
    """
    system = kkt.system
    if not isinstance(system.fields[0].dofs, SpaceDofs):  # an insulated state has no coarse start
        return constrained_system
    constants = find_pde_operator_null_vectors(system, Role.ADJOINT)
    if not constants:
        return None if find_pde_operator_null_vectors(system, Role.STATE) else constrained_system
    for p, c in constants:
        imbalance = compute_global_dot(system.comm, c, rhs[p]) / compute_global_norm(system.comm, c)
        if abs(kkt.scales[p] * imbalance) > _IMBALANCE_FRACTION * tolerance:
            return None
    return replace(constrained_system, null_space=[*system.null_space, *constants])
