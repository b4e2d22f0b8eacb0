"""Feasibility restoration: solving the state equation at a fixed control if SQP steps are short.

Far from the solution, a nonlinearity such as ``sinh`` allows only tiny steps on the merit function.
Newton's method on a monotone state equation alone converges globally.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

from dd_ocp._base.errors import SingularError
from dd_ocp._base.roles import Role
from dd_ocp._optimize.globalization import NewtonContext, StepResult
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors, zero_multipliers
from dd_ocp._optimize.nonlinear.hessians import HessianAssembler
from dd_ocp._optimize.state_equation import STATE_SOLVE_ERRORS, StateIterate
from dd_ocp._system.system import Vector

_STATE_RTOL = 1e-3  # of the state's range; the SQP steps remove the remaining error
_CORRECTION_RTOL = 1e-6  # of the state's total change, since a constant state has no range
_LINEAR_RTOL = 1e-6  # a few rows may hold nearly all of the residual, and the others matter too
_MAX_STEPS = 40  # from above, a step lowers an exponential by a few e-folds only
_MIN_CONTROL_CHANGE = 1e-3  # relative; a smaller one leads to the same infeasible linearisation


def restore_feasibility(
    context: NewtonContext, assembler: HessianAssembler, kkt: KKTConditions, point: Iterate
) -> StepResult | None:
    """Solve the state equation at the control of ``point``; ``None`` unless its residual halves.

    Each Newton step on that equation counts as a step of the run. Collective.
    """
    context.report.log_message(
        "the steps are short: solving the state equation for this control first"
    )
    context.monitor.check_step_limit()
    context.linear_solver.destroy()  # free memory for the state solver
    new_point = None
    with context.state_equation, suppress(*STATE_SOLVE_ERRORS):
        try:
            for values, gradient in _iter_states(context, point.values):
                new_point = kkt.create_iterate(values, gradient)
                context.record_state_solves()
                context.monitor.record_step(context.compute_relative_residual(kkt, new_point))
                context.monitor.check_step_limit()
        finally:
            context.record_state_solves()
    if not new_point:
        return None
    kkt = assembler.create_conditions(kkt, assembler.assemble_gauss_newton(new_point.values))
    new_point = context.create_test(kkt).subtract_roundoff(
        kkt.create_iterate(new_point.values, new_point.gradient)
    )
    is_halved = kkt.compute_infeasibility(new_point) < 0.5 * kkt.compute_infeasibility(point)
    return StepResult(kkt, new_point) if is_halved else None


def _iter_states(context: NewtonContext, values: Vector) -> Iterator[StateIterate]:
    """Yield Newton's iterates, after a step along any constant that the Jacobian leaves free."""
    equation = context.state_equation
    system = context.discrete.assemble_state_operator(values)
    try:
        equation.set_jacobian(system)
    except SingularError:
        yield (shifted := equation.shift_undetermined_constant(values))
        values = shifted.values
        equation.update_jacobian(values)
    yield from equation.iter_newton_steps(
        values, _STATE_RTOL, _MAX_STEPS, _CORRECTION_RTOL, _LINEAR_RTOL
    )


def move_to_controls(
    context: NewtonContext, kkt: KKTConditions, point: Iterate, target: Vector
) -> Iterate | None:
    """Return ``point`` with the controls of ``target`` and no adjoint, as a start for restoration.

    Return ``None`` if the controls hardly differ, or the problem is undefined there. Collective.
    """
    system = kkt.system
    controls = system.get_field_indices(Role.CONTROL)
    values = [target[i] if i in controls else part for i, part in enumerate(point.values)]
    change = system.compute_max_norms(add_vectors(values, point.values, -1))
    if (change <= _MIN_CONTROL_CHANGE * system.compute_max_norms(values)).all():
        return None
    values = zero_multipliers(context.discrete.forms.roles, values)
    new_point = kkt.evaluate_iterate(context.discrete, values)
    return new_point if math.isfinite(new_point.residual) else None
