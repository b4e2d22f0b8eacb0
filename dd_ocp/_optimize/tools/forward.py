"""The forward solve: the state and the cost for a given control."""

from dataclasses import replace

import numpy as np

from dd_ocp._base.errors import ConvergenceError, SingularError, SingularPreconditionerError
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.accuracy import divide_safely
from dd_ocp._optimize.compatibility import (
    IncompatibleControlError,
    check_control_compatibility,
    check_data_compatibility,
    is_multiplier,
)
from dd_ocp._optimize.constraint_summary import summarize_constraints
from dd_ocp._optimize.kkt import KKTConditions
from dd_ocp._optimize.monitor import IterationMonitor, Progress, StepFailed
from dd_ocp._optimize.newton import NewtonResult
from dd_ocp._optimize.start import find_finite_guess
from dd_ocp._optimize.state_equation import STATE_KRYLOV_METHOD, StateEquation
from dd_ocp._system.null_space import find_pde_operator_null_vectors, shift_to_zero_mean
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp._system.system import Vector


def solve_forward_problem(
    discrete: DiscreteModel,
    values: Vector,
    settings: Settings,
    report: ProgressLogger,
    allow_imbalance: bool = False,
) -> tuple[NewtonResult, Progress]:
    """Solve for the state and the adjoint. Collective.

    Args:
        discrete: The discrete problem.
        values: The control, and an initial guess of the state.
        settings: The solver options.
        report: Logs progress and timings.
        allow_imbalance: Whether to project out a net flux into a closed domain. The state then does
            not solve the user's equation, and serves only estimates.

    Raises:
        InputError: If the equation alone does not determine a state, or has no solution.
        ConvergenceError: If no state is found.
    """
    # Such a preconditioner requires the cost's Hessian.
    if settings.preconditioner_config and not settings.preconditioner_config.supports_forward_solve:
        settings = Settings(rtol=settings.rtol, max_newton_steps=settings.max_newton_steps)
    state_settings = replace(settings, system=None, krylov=STATE_KRYLOV_METHOD)
    linear_solver = LinearSolver(state_settings, report, allow_direct_fallback=True)
    monitor = IterationMonitor(progress := Progress(values), 0, report, lambda _: None)
    with report.time_phase("solve"), StateEquation(discrete, linear_solver, report) as equation:
        try:
            values = _solve_state_and_adjoint(
                discrete, equation, values, settings, report, allow_imbalance
            )
        except StepFailed as failure:
            raise ConvergenceError(
                f"no state was found for this control, since {failure}. Check that the equation "
                "has one, or give an initial guess of it"
            ) from None
        except IncompatibleControlError, SingularPreconditionerError:
            raise
        except SingularError:
            raise SingularError(
                "for this control, the state equation alone does not determine the state. It needs "
                "a Dirichlet condition, convection or a reaction, and nonzero coefficients"
            ) from None
        monitor.record_solves(equation.outcomes)
        partition = linear_solver.get_partition()
    progress.optimality = [
        divide_safely(residual_norm, equation.residuals[0])
        for residual_norm in equation.residuals[1:]
    ]
    system = discrete.assemble_state_operator(values)
    if not (allow_imbalance or discrete.forms.linear):
        check_control_compatibility(discrete, system, values)
    constants = [*system.null_space, *find_pde_operator_null_vectors(system, Role.ADJOINT)]
    shift_to_zero_mean(replace(system, null_space=constants), values)
    kkt = KKTConditions(system, compute_field_scales(system), discrete.get_nonsmooth_term())
    point = kkt.create_iterate(values, discrete.compute_gradient(values))
    if point.active_status is not None:
        point = replace(point, active_status=np.full_like(point.active_status, NonsmoothTerm.FREE))
    summary = replace(summarize_constraints(discrete, kkt, point), active={}, active_set=None)
    residual = progress.optimality[-1] if progress.optimality else 0.0
    return NewtonResult(
        point, residual, discrete.compute_cost_terms(values), None, partition, summary
    ), progress


def _solve_state_and_adjoint(
    discrete: DiscreteModel,
    equation: StateEquation,
    initial_values: Vector,
    settings: Settings,
    report: ProgressLogger,
    allow_imbalance: bool,
) -> Vector:
    """Return ``initial_values`` with the state and the adjoint for its control.

    Args:
        discrete: The discrete model.
        equation: The solver of the state and adjoint equations.
        initial_values: The control, and the initial guess of the state.
        settings: The source of ``rtol`` and ``max_newton_steps``.
        report: The progress logger.
        allow_imbalance: Whether to skip :func:`check_control_compatibility`.

    Raises:
        SingularError: If the cost depends on a state's undetermined constant.
    """
    guess, _ = find_finite_guess(discrete, initial_values, report)
    state_count = len(discrete.forms.spec.states)
    values = [*guess[:state_count], *initial_values[state_count:]]
    equation.update_jacobian(values)
    check_data_compatibility(discrete, equation.system)
    if not allow_imbalance:
        check_control_compatibility(discrete, equation.system, values, not discrete.forms.linear)
    values, gradient = equation.solve_state(values, settings.rtol, settings.max_newton_steps)
    equation.update_jacobian(values)
    if observed_constants := find_pde_operator_null_vectors(equation.system, Role.STATE):
        if not all(is_multiplier(equation.system, *entry) for entry in observed_constants):
            raise SingularError("the cost depends on a state's undetermined constant")
        shift_to_zero_mean(replace(equation.system, null_space=observed_constants), values)
        gradient = discrete.compute_gradient(values, precise=True)
    return equation.solve_adjoint(values, gradient, settings.rtol)
