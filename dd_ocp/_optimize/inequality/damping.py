"""A dual line search that prevents the active-set method from cycling.

For each adjoint, one control minimises the Lagrangian within the bounds. With that control, the
Lagrangian is convex in the state and concave in the adjoint, so its slope along a Newton step,

    step_p . gradient_p - step_y . gradient_y,

decreases monotonically. The step ends where the slope vanishes. Once the adjoint equation holds,
this maximises the dual function, which makes the iteration globally convergent.
"""

from functools import lru_cache, partial

import numpy as np

from dd_ocp._base.parallel import (
    Array,
    compute_global_dot,
    compute_global_norm,
    is_true_on_all_ranks,
)
from dd_ocp._base.roles import MAIN_ROLES, Role
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._optimize.line_search import find_slope_root
from dd_ocp._preconditioners.multigrid.advection import MAX_DIFFUSIVE_PECLET
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.scaling import compute_observation_norm

# Scaled by its row sums, a P1 mass matrix has a condition number of 4 to 5. Nesterov's momentum for
# that is (sqrt(5) - 1) / (sqrt(5) + 1), with which these steps gain three digits.
_PROXIMAL_STEP_COUNT, _MOMENTUM = 12, 0.4
_RELAXATION_RTOL = 1e-2  # before the last Gauss-Seidel sweep, which gains half a digit more
_MAX_TRIALS = 20  # each shrinks the bracket by a quarter at least
_MIN_LENGTH = 1e-12  # if no trial ascends, the step only releases the dofs that block it
_SLOPE_RTOL = 0.2  # the fraction of the initial slope that may remain at the end of a step
_MIN_LUMPED_NODES = 10_000  # on fewer, a step costs too little to repay the coarse levels' steps
# The error of lumping is about the scaled |M| / |K|, which is h^2 / (8 sqrt(alpha)) in 2D.
_MIN_STIFFNESS_RATIO = 5
_MIN_LOAD_SUM_FRACTION = 0.9  # of |B|; below it, the control's load has entries of both signs


def can_damp(kkt: KKTConditions) -> bool:
    """Return whether each optimal control depends only on the adjoint, through a mass matrix."""
    system, controls = kkt.system, kkt.system.get_field_indices(Role.CONTROL)
    if (
        kkt.dependent_fields
        or kkt.unpenalized_controls
        or any(i != j and i in controls and j not in system.dual_fields for i, j in system.blocks)
    ):
        return False
    return all(_has_nonnegative_entries(system.blocks[u, u].matrix) for u in controls)


def _has_nonnegative_entries(matrix: Matrix) -> bool:
    if isinstance(matrix, Kronecker):
        return matrix.sum_entries() >= (1 - 1e-12) * matrix.entrywise_l1_norm
    return is_true_on_all_ranks(matrix.comm, (matrix.data >= 0).all())


def is_advective(kkt: KKTConditions) -> bool:
    """Return whether advection dominates a steady, elliptic state equation. Collective."""
    properties = OperatorProperties(kkt.system)
    return (
        not properties.is_transient
        and properties.is_elliptic
        and properties.peclet_number >= MAX_DIFFUSIVE_PECLET
    )


def can_lump(kkt: KKTConditions) -> bool:
    """Return whether a lumped control hardly changes a step, given :func:`can_damp`.

    That needs a large problem with one scalar diffusion equation, and a mesh that resolves
    the length over which the control acts on the state.
    """
    system = kkt.system
    if [f.role for f in system.fields] != list(MAIN_ROLES) or system.scalar_fields:
        return False
    state_dofs, B = system.fields[0].dofs, system.blocks.get((2, 1))
    if (
        state_dofs.component_count > 1
        or state_dofs.ownership_ranges[-1] < _MIN_LUMPED_NODES
        or not (system.symmetric and B)
        or (2, 2) in system.blocks
    ):
        return False
    properties = OperatorProperties(system)
    if not properties.is_elliptic:
        return False
    K = system.blocks[2, 0] if system.is_transient else properties.elliptic_operator
    return (
        properties.peclet_number < MAX_DIFFUSIVE_PECLET
        and abs(B.matrix.sum_entries()) > _MIN_LOAD_SUM_FRACTION * B.matrix.entrywise_l1_norm
        and kkt.scales[2] * K.entrywise_l1_norm
        > _MIN_STIFFNESS_RATIO * kkt.scales[0] * compute_observation_norm(system)
    )


def search_dual_step(
    kkt: KKTConditions, start: Iterate, end: Iterate
) -> tuple[Iterate, float, Array | None]:
    """Find where the dual slope vanishes on the step from ``start`` to ``end``.

    Returns:
        The point there, with its optimal control; the step length; and, if that is below 1, the
        mask of the active dofs that the next step must release.
    """
    system, comm, bounded_dofs = kkt.system, kkt.system.comm, kkt.bounded_dofs
    signs = dict.fromkeys(system.get_field_indices(Role.STATE), -1) | dict.fromkeys(
        system.get_field_indices(Role.ADJOINT), 1
    )
    initial_slope, final_slope, adjoint_term = 0.0, 0.0, np.zeros(bounded_dofs.size)
    for i, sign in signs.items():
        step = end.values[i] - start.values[i]
        initial_slope += sign * compute_global_dot(comm, step, start.gradient[i])
        final_slope += sign * compute_global_dot(comm, step, end.gradient[i])
        if sign > 0:
            adjoint_term += kkt.evaluate_control_blocks(i, partial(Block.mult, x=step))
    del step
    controls, gradients = (
        [bounded_dofs.gather_fields(vector) for vector in pair]
        for pair in ((start.values, end.values), (start.gradient, end.gradient))
    )

    @lru_cache(maxsize=1)
    def evaluate_trial(length: float) -> tuple[float, Array]:
        control = _interpolate(controls[0], controls[1], length=length)
        optimal_control = _compute_optimal_control(
            kkt, control, _interpolate(gradients[0], gradients[1], length=length)
        )
        slope = initial_slope + length * (final_slope - initial_slope)
        slope += compute_global_dot(comm, adjoint_term, optimal_control - control)
        return slope, optimal_control

    length = 1.0
    if initial_slope > 0 > evaluate_trial(length)[0]:
        root = find_slope_root(
            lambda t: evaluate_trial(t)[0] / initial_slope,
            _SLOPE_RTOL,
            _MAX_TRIALS,
            interpolate=True,
        )
        length = root or _MIN_LENGTH
    optimal_control = evaluate_trial(length)[1]
    if length == 1:
        return kkt.replace_bounded_values(end, optimal_control), length, None
    # The step was shortened by the dofs that are about to leave their bounds.
    is_leaving = evaluate_trial(min(2 * length, 1.0))[1] != optimal_control
    evaluate_trial.cache_clear()
    values, gradient = (
        [*map(partial(_interpolate, length=length), *pair, strict=True)]
        for pair in ((start.values, end.values), (start.gradient, end.gradient))
    )
    values, gradient = kkt.move_bounded_dofs(values, gradient, optimal_control)
    return kkt.create_iterate(values, gradient), length, is_leaving


def _interpolate(start: Array, end: Array, *, length: float) -> Array:
    """Return ``start + length (end - start)``, which is ``end`` itself for a length of 1."""
    if length == 1:
        return end
    values = end - start
    values *= length
    values += start
    return values


def is_dual_feasible(kkt: KKTConditions, point: Iterate) -> bool:
    """Return whether the adjoint equation nearly holds. If not, a full step makes it hold."""
    system = kkt.system
    residuals = (
        kkt.scales[y] * point.gradient[y][~system.fields[y].fixed]
        for y in system.get_field_indices(Role.STATE)
    )
    return compute_global_norm(system.comm, *residuals) < 0.1 * point.residual


def minimize_over_control(kkt: KKTConditions, point: Iterate) -> Iterate:
    """Return ``point`` with the control that minimises the Lagrangian for its adjoint."""
    control, gradient = map(kkt.bounded_dofs.gather_fields, (point.values, point.gradient))
    return kkt.replace_bounded_values(point, _compute_optimal_control(kkt, control, gradient))


def _compute_optimal_control(kkt: KKTConditions, control: Array, gradient: Array) -> Array:
    """Minimise by accelerated proximal gradient steps. A diagonal mass matrix needs one.

    Args:
        kkt: The KKT conditions, with the regularisation blocks and the proximal operator.
        control: The initial values at the bounded dofs.
        gradient: The gradient at ``control``, in the same layout.
    """
    bounded_dofs = kkt.bounded_dofs
    Q = {u: kkt.system.blocks[u, u] for u in kkt.bounded_dofs.field_slices}
    if relaxations := kkt.control_relaxations:
        return _relax_optimal_control(kkt, relaxations, control, gradient)
    optimal_control = extrapolated = kkt.compute_proximal_values(control, gradient)
    if all(block.matrix.is_diagonal for block in Q.values()):
        return optimal_control
    for _ in range(_PROXIMAL_STEP_COUNT):
        change = bounded_dofs.gather_fields(
            {
                u: Q[u].mult(part)
                for u, part in bounded_dofs.split_fields(extrapolated - control).items()
            }
        )
        previous = optimal_control
        optimal_control = kkt.compute_proximal_values(extrapolated, gradient + change)
        extrapolated = optimal_control + _MOMENTUM * (optimal_control - previous)
    return optimal_control


def _relax_optimal_control(
    kkt: KKTConditions, relaxations: dict[int, ControlRelaxation], control: Array, gradient: Array
) -> Array:
    """Return :func:`_compute_optimal_control` by each control's projected Gauss-Seidel sweeps."""
    term, optimal_control = kkt.nonsmooth_term, control.copy()
    assert term
    for u, part in kkt.bounded_dofs.field_slices.items():
        rhs = -gradient[part]
        kkt.system.blocks[u, u].add_product(control[part], rhs)
        limits = term.lower[part], term.upper[part], term.l1_weight[part]
        relaxations[u].minimize_in_box(rhs, optimal_control[part], limits, _RELAXATION_RTOL)
    return optimal_control
