"""The characteristic scale of a problem's regularisation parameter alpha."""

import math

import numpy as np

from dd_ocp._base.errors import ConvergenceError, InputError, SingularError
from dd_ocp._base.parallel import compute_global_dot, compute_global_norm
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.kkt import zero_multipliers
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.state_equation import create_inner_state_solver
from dd_ocp._optimize.tools.forward import solve_forward_problem
from dd_ocp._system.elimination import solve_regularisation
from dd_ocp._system.scaling import estimate_smoothest_response
from dd_ocp._system.system import BlockSystem, Vector

_RTOL = 1e-4  # the tolerance of all solves here


def compute_alpha_scale(discrete: DiscreteModel, values: Vector, settings: Settings) -> float:
    """Return the factor on the controls' cost that balances it with the misfit. Collective.

    It is the ratio of their curvatures along the steepest-descent step from ``values``, which takes
    three forward solves. If the equation alone has no solution, as for an insulated body, the
    smoothest state replaces that step's state.
    """
    silent_report, roles = ProgressLogger(discrete.comm), discrete.forms.roles
    try:
        values = solve_forward_problem(
            discrete,
            values,
            Settings(settings.preconditioner, rtol=_RTOL),
            silent_report,
            allow_imbalance=True,
        )[0].point.values
        lagrangian_gradient, cost_gradient = (
            discrete.compute_gradient(vector)
            for vector in (values, zero_multipliers(roles, values))
        )
        values = zero_multipliers(roles, values)
        step = _compute_descent_direction(
            system := discrete.assemble_hessian(values), lagrangian_gradient, cost_gradient
        )
        with create_inner_state_solver(discrete, settings, silent_report) as equation:
            equation.update_jacobian(values)
            step = equation.add_state_response(step, system.multiply_unconstrained(step), _RTOL)
    except SingularError, ConvergenceError, StepFailed:
        system = discrete.assemble_hessian(zero_multipliers(roles, values))
        factor = _estimate_scale_from_norms(system)
    else:
        for tie in discrete.control_maps:
            control_step = discrete.expand_knots(step)[tie.control]
            step[tie.state] = step[tie.state] + tie.matrix.mult(control_step)
        misfit_curvature, control_curvature = (
            _compute_curvature(system.assembled, discrete.expand_knots(step), role)
            for role in (Role.STATE, Role.CONTROL)
        )
        factor = misfit_curvature / control_curvature if control_curvature else 0.0
    if not 0 < factor < math.inf:
        raise InputError(
            "alpha has no scale: the controls have no cost, or do not move the misfit "
            f"(curvature ratio {factor:g})"
        )
    return factor


def _compute_descent_direction(
    system: BlockSystem, lagrangian_gradient: Vector, cost_gradient: Vector
) -> Vector:
    """Return the normalised control step ``Q^-1 B^T p``, or constants if ``B^T p = 0``.

    Args:
        system: The Hessian, whose diagonal control blocks are ``Q``.
        lagrangian_gradient: The gradient at the state and its adjoint ``p``.
        cost_gradient: The gradient with zero multipliers. The difference of the two is ``B^T p``.
    """
    step = [np.zeros_like(part) for part in cost_gradient]
    controls = [
        u for u in system.get_field_indices(Role.CONTROL) if system.blocks[u, u].entrywise_l1_norm
    ]
    adjoint_terms = {
        u: (lagrangian_gradient[u] - cost_gradient[u]) * ~system.fields[u].fixed for u in controls
    }
    is_stationary = not compute_global_norm(system.comm, *adjoint_terms.values())
    for u, adjoint_term in adjoint_terms.items():
        try:
            step[u] = solve_regularisation(
                system, u, adjoint_term, _RTOL * compute_global_norm(system.comm, adjoint_term)
            )
        except SingularError:  # a seminorm, with constants in its null space
            step[u] = adjoint_term / np.where(adjoint_term, system.blocks[u, u].row_norms, 1.0)
        step[u] += is_stationary * ~system.fields[u].fixed
    size = system.compute_max_norms(step).max() or 1.0
    return [part / size for part in step]


def _compute_curvature(system: BlockSystem, step: Vector, role: Role) -> float:
    """Return ``step^T H step`` over the diagonal blocks of the fields with ``role``."""
    blocks = ((i, system.blocks.get((i, i))) for i in system.get_field_indices(role))
    return sum(
        compute_global_dot(system.comm, step[i], block.mult(step[i]))
        for i, block in blocks
        if block
    )


def _estimate_scale_from_norms(system: BlockSystem) -> float:
    M, adjoint = system.get_block(Role.STATE, Role.STATE), system.get_field_indices(Role.ADJOINT)[0]
    if not (M and (response := estimate_smoothest_response(system))):
        return 0.0
    blocks = (
        (system.blocks.get((adjoint, u)), system.blocks.get((u, u)))
        for u in system.get_field_indices(Role.CONTROL)
    )
    return sum(
        M.entrywise_l1_norm / Q.entrywise_l1_norm * (B.entrywise_l1_norm / response) ** 2
        for B, Q in blocks
        if B and Q and Q.entrywise_l1_norm
    )
