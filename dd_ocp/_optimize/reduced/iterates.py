"""The states, adjoints and reduced gradients that belong to given controls."""

import math

import numpy as np

from dd_ocp._base.parallel import compute_global_norm
from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.temporal_controls import multiply_in_time
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.reduced.state_bounds import StateBounds, StateMultipliers
from dd_ocp._optimize.reduced.subproblem import ReducedContext, ReducedIterate, ReducedStep
from dd_ocp._optimize.stepping.stepper import TimeStepper
from dd_ocp._system.system import Vector

_RUN_RTOL_FRACTION, _MIN_RUN_RTOL = 1e-2, 1e-13  # the errors of all steps add up


def uses_time_stepping(discrete: DiscreteModel, settings: Settings) -> bool:
    """Return whether the problem has time steps, and ``settings`` leave the method open."""
    config, forms = settings.preconditioner_config, discrete.forms
    has_method = config or settings.krylov or settings.system or settings.petsc_options
    return bool(forms.spec.time and forms.symmetric and not has_method)


def compute_run_rtol(rtol: float) -> float:
    """Return the tolerance of each time step, for a result with the tolerance ``rtol``."""
    return max(_RUN_RTOL_FRACTION * rtol, _MIN_RUN_RTOL)


def create_context(discrete: DiscreteModel, rtol: float, report: ProgressLogger) -> ReducedContext:
    """Return the context for the problem's current data. Collective."""
    with report.time_phase("assemble"):
        discrete.invalidate_caches()
        discrete.get_form_loads()
        state_bounds = StateBounds(discrete.assemble_split_bounds().state_boxes)
    with report.time_phase("setup"):
        stepper, proof = TimeStepper(discrete, report), discrete.forms.prove_convexity()
    return ReducedContext(discrete, stepper, state_bounds, proof, report, rtol)


def clip_controls(context: ReducedContext, values: Vector) -> Vector:
    """Return ``values`` with the controls within their bounds. The other arrays are shared."""
    values, term = list(values), context.discrete.assemble_split_bounds().term
    if not term:
        return values
    for u in context.stepper.controls:
        part = term.dof_map.field_slices[u]
        values[u] = np.clip(values[u], term.lower[part], term.upper[part])
    return values


def move_controls(
    context: ReducedContext, values: Vector, step: ReducedStep, length: float
) -> Vector:
    """Return ``values`` after ``length`` times ``step``, but with the old states and adjoints."""
    changes = step.multipliers | {
        u: end if length == 1 else values[u] + length * (end - values[u])
        for u, end in step.controls.items()
    }
    return clip_controls(context, [changes.get(i, part) for i, part in enumerate(values)])


def solve_state(context: ReducedContext, values: Vector, rtol: float) -> None:
    """Overwrite the states and the constrained values in ``values``. Collective.

    Raises:
        StepFailed: If no state is found.
    """
    discrete = context.discrete
    context.stepper.solve_state(discrete.expand_knots(values), rtol)
    values[:] = discrete.update_temporal_values(values)


def solve_adjoint(
    context: ReducedContext, values: Vector, state_multipliers: StateMultipliers, rtol: float
) -> ReducedIterate:
    """Overwrite the adjoints in ``values``, whose states are solved for. Collective.

    Raises:
        StepFailed: If the gradient is not finite.
    """
    discrete = context.discrete
    with np.errstate(all="ignore"):
        gradient = context.stepper.solve_adjoint(
            discrete.expand_knots(values), rtol, state_multipliers
        )
    for u, knot_map in discrete.knot_maps.items():
        gradient[u] = knot_map.reduce_gradient(gradient[u])
    for u, term in discrete.get_rate_terms().items():
        gradient[u] += term.apply(values[u])
    for constraint in discrete.temporal_constraints:
        multiplier = values[constraint.multiplier]
        gradient[constraint.control] += multiply_in_time(constraint.matrix.T, multiplier)
    if not math.isfinite(compute_global_norm(discrete.comm, *gradient.values())):
        raise StepFailed("the reduced gradient is NaN or infinite")
    return ReducedIterate(values, gradient, state_multipliers)
