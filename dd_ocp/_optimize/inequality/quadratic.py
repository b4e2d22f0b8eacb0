"""Minimisation of a quadratic model: one linear solve, or a sequence if there are bounds."""

import math
from collections.abc import Iterator

from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._optimize.inequality.active_set import iter_active_set_steps
from dd_ocp._optimize.inequality.coarse_start import compute_coarse_start
from dd_ocp._optimize.inequality.feasibility import check_balance, check_integrals
from dd_ocp._optimize.inequality.interior import iter_interior_point_steps
from dd_ocp._optimize.kkt import Iterate
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.steps import ModelStep, QuadraticModel
from dd_ocp._system.null_space import find_pde_operator_null_vectors


def iter_model_steps(
    model: QuadraticModel, point: Iterate, report: ProgressLogger, is_convex: bool
) -> Iterator[ModelStep]:
    """Yield steps that minimise ``model``. The last is ``done``, unless all methods have failed.

    Args:
        model: The model.
        point: The initial iterate.
        report: Logs a change of method.
        is_convex: Whether the model is convex, as the interior-point method requires.
    """
    if not model.kkt.nonsmooth_term:
        yield model.compute_unconstrained_step(point)
        return
    check_integrals(model.kkt, point)
    if model.max_residual < math.inf and model.kkt.has_adjoint(point):
        # This refines a solution. Damping would amplify its error by 1 / alpha in the control.
        for step in iter_active_set_steps(model, point, is_polishing=True):
            yield step
            if step.done:
                return
    for step in _iter_active_set_runs(model, point, report, is_convex):
        yield step
        if step.done:
            return
    check_balance(model.kkt, point)
    if is_convex:
        report.log_message("active sets would be slow here: going on with an interior-point method")
        for is_damped in (False, True):
            for step in iter_interior_point_steps(model, point, is_damped):
                yield step
                if step.done:
                    return
        if find_pde_operator_null_vectors(model.kkt.system, Role.STATE):
            raise StepFailed(
                "no control within the bounds was found that balances the sources of the insulated "
                "state: widen them, or add a Dirichlet condition or a reaction"
            )


def _iter_active_set_runs(
    model: QuadraticModel, point: Iterate, report: ProgressLogger, allow_early_switch: bool
) -> Iterator[ModelStep]:
    """Yield the active-set steps from a previous solve's point, then from the coarse levels'."""
    if is_warm_start := model.kkt.has_adjoint(point):
        yield from iter_active_set_steps(model, point, allow_early_switch=allow_early_switch)
    start = compute_coarse_start(model.kkt, point, report)
    if start or not is_warm_start:
        steps = iter_active_set_steps(model, start or point, allow_early_switch=allow_early_switch)
        del start  # so that the first step frees it
        yield from steps
