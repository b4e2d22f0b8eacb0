"""Warnings about a problem that was solved correctly, but probably has a modelling error."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import numpy as np

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import compute_global_dot, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._formulation.squares import find_regularization_weight
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._system.field_group import multiply_blocks
from dd_ocp._system.null_space import find_pde_operator_null_vectors

_SMALL_COST_RATIO = 5e-3  # control cost over misfit, below which the control may be negligible
_MIN_REJECTION = 0.02  # the disturbance rejection below which it is negligible
_ROUNDOFF_RATIO = 1e8  # rejection over cost ratio, above which the control is round-off
_LINEAR_RTOL = 0.1  # of the solve for the disturbance rejection
# Of the characteristic scale of alpha. It leaves 1% of the most controllable part of the misfit.
_SUGGESTED_ALPHA_FRACTION = 1e-2

_is_enabled = ContextVar("diagnostics", default=True)


@contextmanager
def suppress_diagnostics() -> Iterator[None]:
    """Disable the diagnostics during a block, as a search for alpha requires."""
    token = _is_enabled.set(False)
    try:
        yield
    finally:
        _is_enabled.reset(token)


def diagnose_solution(
    forms: LagrangianForms,
    kkt: KKTConditions,
    point: Iterate,
    cost: dict[str, float],
    linear_solver: LinearSolver,
) -> Iterator[str]:
    """Yield the modelling warnings for an optimum. Collective.

    Args:
        forms: The problem's forms.
        kkt: The KKT conditions of the last step.
        point: The optimum.
        cost: The terms of its cost.
        linear_solver: Solves for the control's disturbance rejection.
    """
    if not _is_enabled.get():
        return
    system = kkt.system
    if forms.linear and any((p, y) in system.blocks for y, p in _find_singular_state_pairs(kkt)):
        yield (
            "no boundary condition or reaction fixes the level of the state, so the cost alone "
            "sets it, and the controls must balance all sources. If that is not meant, add a "
            "Dirichlet condition, convection or a reaction"
        )
    if not kkt.dependent_fields:
        compute_rejection = partial(_compute_disturbance_rejection, kkt, point, linear_solver)
        yield from diagnose_control_cost(forms, cost, compute_rejection)


def diagnose_control_cost(
    forms: LagrangianForms, cost: dict[str, float], compute_rejection: Callable[[], float]
) -> Iterator[str]:
    """Yield a warning if the control's cost makes it negligible. Collective.

    Args:
        forms: The problem's forms.
        cost: The terms of the optimum's cost.
        compute_rejection: Returns the fraction of its own effect that the control would cancel.
    """
    control_cost, misfit = cost.get("control", 0.0), cost.get("tracking", 0.0)
    is_small = 0 < control_cost < _SMALL_COST_RATIO * misfit
    if not (_is_enabled.get() and is_small) or forms.coefficient_controls:
        return
    max_rejection = min(_MIN_REJECTION, _ROUNDOFF_RATIO * control_cost / misfit)
    if 0 < (rejection := compute_rejection()) < max_rejection:
        alphas = {
            find_regularization_weight(forms.spec.costs, control) for control in forms.spec.controls
        }
        factor = _SUGGESTED_ALPHA_FRACTION * rejection
        remedy = f"Multiply the weights of its cost by {10 ** math.floor(math.log10(factor)):.0e}"
        if len(alphas) == 1 and (alpha := alphas.pop()):
            suggested_alpha = 10.0 ** math.floor(math.log10(factor * alpha))
            remedy = (
                f"Try alpha = {suggested_alpha:.0e}, with any other weight of its cost in "
                "proportion"
            )
        yield (
            "the control does next to nothing, since its cost is too high for these units: it "
            f"lowers the misfit by {100 * control_cost / misfit:.1g}%. {remedy}"
        )


def _find_singular_state_pairs(kkt: KKTConditions) -> list[tuple[int, int]]:
    system = kkt.system
    adjoints = dict(
        zip(
            system.get_field_indices(Role.STATE),
            system.get_field_indices(Role.ADJOINT),
            strict=True,
        )
    )
    return [(y, adjoints[y]) for y, _ in find_pde_operator_null_vectors(system, Role.STATE)]


def _compute_disturbance_rejection(
    kkt: KKTConditions, point: Iterate, linear_solver: LinearSolver
) -> float:
    """Return the fraction of its own effect that the control would cancel as a disturbance.

    For the misfit's curvature ``lambda`` along the control, that is ``lambda / (lambda + alpha)``.
    It is near 1 for a cheap control that is small only because the target is unreachable.
    """
    system, controls = kkt.system, kkt.system.get_field_indices(Role.CONTROL)
    if point.active_status is not None:
        active = NonsmoothTerm.is_active(point.active_status) & ~kkt.fixed
        if is_true_on_any_rank(
            system.comm, kkt.bounded_dofs.gather_fields(point.values)[active].any()
        ):
            return 1.0  # it is at a bound, and a smaller alpha would leave it there
        system = (
            kkt.constrain_active_dofs(active)
            if is_true_on_any_rank(system.comm, active.any())
            else system
        )
    disturbance = {u: point.values[u] for u in controls}
    rhs = [np.zeros(field.dofs.size) for field in system.fields]  # unwritten pages take no memory
    for (i, j), block in system.blocks.items():
        if j in controls and i not in controls:
            block.add_product(disturbance[j], rhs[i])
            rhs[i][system.fields[i].fixed] = 0
    try:
        outcome = linear_solver.solve(system, rhs, kkt.scales, _LINEAR_RTOL * kkt.compute_norm(rhs))
    except InputError:
        return 1.0
    rejected = total = 0.0
    for u, penalty_gradient in multiply_blocks(system, controls, disturbance).items():
        penalty_gradient[system.fields[u].fixed] = 0
        rejected += compute_global_dot(system.comm, penalty_gradient, outcome.step[u])
        total += compute_global_dot(system.comm, penalty_gradient, disturbance[u])
    return rejected / total if total > 0 and not outcome.failure else 1.0
