"""The steps of the reduced-space method if all controls are scalar parameters.

The model is approximate, and the gradient and the constraints' values are exact. So the model's
error sets only the rate of convergence. A model is kept while its steps shrink fast.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from dd_ocp._base.parallel import Array, run_on_root
from dd_ocp._optimize.accuracy import divide_safely
from dd_ocp._optimize.reduced.scalar.assembly import (
    AssembledProgram,
)
from dd_ocp._optimize.reduced.scalar.condensing import ModelBuilder
from dd_ocp._optimize.reduced.scalar.cone import find_critical_direction, find_recession_direction
from dd_ocp._optimize.reduced.scalar.optimality import (
    FieldScales,
    compute_optimality,
    compute_relative_change,
)
from dd_ocp._optimize.reduced.scalar.steps import StepCalculator
from dd_ocp._optimize.reduced.subproblem import (
    Optimality,
    ReducedContext,
    ReducedIterate,
    ReducedStep,
)
from dd_ocp._optimize.second_order.identifiability import MIN_RESPONSE
from dd_ocp._optimize.second_order.verification import (
    FLAT_CURVATURE,
    FLAT_EXACT_CURVATURE,
    NEGATIVE_QUOTIENT,
    UndeterminedError,
    create_unbounded_error,
    create_undetermined_error,
)
from dd_ocp._system.system import Vector

# The relative errors of the tangents. A nonlinear problem's model is soon outdated, and costs
# solves in each time step. The square of the third must be below FLAT_CURVATURE.
_LINEAR_TOLERANCE, _NONLINEAR_TOLERANCE, _FLAT_TOLERANCE, _MIN_TOLERANCE = 1e-5, 1e-3, 1e-8, 1e-11
# With so many dofs and steps for each actuator, a model that solves a linear problem in one step
# takes less time than the runs of a second step, and less memory than the state.
_ONE_STEP_DOFS, _ONE_STEP_STEPS = 1000, 25
_MAX_CONTRACTION = 0.1  # of successive steps, up to which a model is kept
# Relative changes of the controls: one that outdates a nonlinear model, and one within which the
# model is trusted, since the cost's change would be near its errors.
_LARGE_CHANGE, _SMALL_CHANGE = 1e-2, 1e-3
_SMALL_RESIDUAL = 1e-8  # the same for an optimum of zero, where relative changes stay large


class ScalarSubproblem:
    """Implements :class:`Subproblem` by a condensed model and a quadratic program. Collective."""

    def __init__(self, context: ReducedContext) -> None:
        discrete = context.discrete
        self._context, self._discrete = context, discrete
        self._comm, self._is_linear = discrete.comm, discrete.forms.linear
        self._steps = StepCalculator(context)
        self._variables = self._steps.variables
        self._tolerance = _LINEAR_TOLERANCE if self._is_linear else _NONLINEAR_TOLERANCE
        count = self._variables.actuator_count
        is_large = context.stepper.solver.layout.size >= _ONE_STEP_DOFS * count
        if (
            self._is_linear
            and is_large
            and discrete.forms.spec.stages.count >= _ONE_STEP_STEPS * count
        ):
            self._tolerance = float(np.clip(context.rtol / 10, _MIN_TOLERANCE, self._tolerance))
        self._is_exact = False  # whether the model has the exact Hessian
        self._is_unpenalized = np.zeros(self._variables.size, dtype=bool)
        self._changes: list[float] = []  # the relative size of each step on the model

    def _build_model(self, values: Vector, is_exact: bool) -> None:
        context = self._context
        with suppress(AttributeError):
            del self._steps.model  # frees its memory
        builder = ModelBuilder(self._discrete, context.stepper, self._variables, self._tolerance)
        with context.report.time_phase("setup"):
            self._steps.model = builder.build_model(self._discrete.expand_knots(values), is_exact)
        self._is_exact, self._changes = is_exact or context.proof.has_affine_constraints, []
        if not is_exact:
            self._is_unpenalized = (self._steps.model.penalties <= 0) & ~self._variables.is_fixed

    def compute_step(
        self, point: ReducedIterate, use_exact_hessian: bool, sigma: float
    ) -> tuple[Optimality, ReducedStep]:
        """Return the step on the last model if that still converges fast, or on a new one."""
        changes, proof = self._changes, self._context.proof
        self._steps.trust_region.move_center(self._variables.gather(point.values))
        if changes and (self._is_linear or changes[-1] < _LARGE_CHANGE):
            optimality, step = self._minimize_model(point, sigma)
            is_fast = changes[-1] <= _MAX_CONTRACTION * changes[-2]
            is_rounding = optimality.residual <= 10 * optimality.rounding_level
            if is_fast or is_rounding or optimality.max_error <= self._context.rtol:
                return optimality, step
            is_model_error = self._is_exact and len(changes) == 2 and changes[0] < _SMALL_CHANGE
            if self._is_linear and not (proof.is_convex and self._tolerance > _MIN_TOLERANCE):
                return optimality, step
            if self._is_linear or is_model_error:
                self._tolerance = max(self._tolerance / 100, _MIN_TOLERANCE)
        self._build_model(point.values, use_exact_hessian and not self._is_linear)
        if self._is_linear and not proof.is_convex and not self._context.state_bounds.boxes:
            program = self._steps.assemble_program_at(point).program
            search = partial(find_recession_direction, program, NEGATIVE_QUOTIENT)
            if run_on_root(self._comm, search) is not None:
                raise create_unbounded_error(proof)
        return self._minimize_model(point, sigma)

    def _minimize_model(
        self, point: ReducedIterate, sigma: float
    ) -> tuple[Optimality, ReducedStep]:
        context, steps = self._context, self._steps
        scales = FieldScales(context, point.values)
        assembled, step = steps.compute_step(point, sigma, scales)
        controls = assembled.point.values
        steps.trust_region.proposed_change = change = (
            self._variables.gather(step.controls) - controls
        )
        self._changes.append(compute_relative_change(steps.model, controls, change))
        optimality = compute_optimality(
            context, steps.model, steps.constraints, assembled, scales, change
        )
        is_small = self._changes[-1] < _SMALL_CHANGE or optimality.residual < _SMALL_RESIDUAL
        return optimality, replace(
            step, is_trusted=is_small or (self._is_linear and context.proof.is_convex)
        )

    def _update_exact_model(self, values: Vector) -> None:
        if not (self._is_exact and (self._is_linear or sum(self._changes) < _SMALL_CHANGE)):
            self._build_model(values, is_exact=True)

    def find_negative_curvature(self, point: ReducedIterate) -> ReducedStep | None:
        """Return the direction of least curvature of the exact Hessian, if that is negative."""
        self._update_exact_model(point.values)
        assembled = self._steps.assemble_program_at(point)
        search = partial(find_critical_direction, assembled.program, NEGATIVE_QUOTIENT)
        if (direction := run_on_root(self._comm, search)) is None:
            return None
        return self._steps.create_descent_step(point, assembled, direction)

    def find_flat_direction(
        self, point: ReducedIterate
    ) -> tuple[ReducedStep, UndeterminedError] | None:
        """Return a combination of unpenalised variables along which both Hessians vanish."""
        if not self._is_unpenalized.any():
            return None
        self._update_exact_model(point.values)
        metric, exact_model = self._compute_reference_curvatures(point.values), self._steps.model

        def search(threshold: float) -> tuple[AssembledProgram, Array | None]:
            assembled = self._steps.assemble_program_at(point, metric)
            is_unused = (
                (self._steps.model.response_norms == 0) & self._is_unpenalized & self._is_linear
            )
            find = partial(find_critical_direction, assembled.program, threshold, is_unused)
            return assembled, run_on_root(self._comm, find)

        exact_direction = search(max(FLAT_EXACT_CURVATURE, 10 * self._tolerance**2))[1]
        if exact_direction is None:
            return None
        self._tolerance = min(self._tolerance, _FLAT_TOLERANCE)
        self._build_model(point.values, is_exact=False)
        assembled, direction = search(FLAT_CURVATURE)
        if direction is None:
            return None
        if exact_model.hessian.compute_curvature(direction) > FLAT_EXACT_CURVATURE:
            direction = exact_direction
            if self._steps.model.hessian.compute_curvature(direction) > FLAT_CURVATURE:
                return None
        changes, curvatures = map(
            self._variables.scatter, (direction, metric * self._is_unpenalized)
        )
        error = create_undetermined_error(self._discrete, changes, curvatures)
        return replace(
            self._steps.create_descent_step(point, assembled, direction), curvature=0.0
        ), error

    def _compute_reference_curvatures(self, values: Vector) -> Array:
        """Return each variable's curvature if its whole response were observed, or its penalty."""
        model, variables = self._steps.model, self._variables
        step_fractions = variables.step_counts / self._discrete.forms.spec.stages.count
        weight = model.observation_norms @ (model.basis.units**2 / model.state_sizes)
        scales = FieldScales(self._context, values)
        ranges = np.array([*map(scales.get_range, self._context.stepper.states)])
        floors = MIN_RESPONSE**2 * (model.observation_norms @ ranges**2)
        floors /= np.maximum(np.abs(variables.gather(values)), 1.0) ** 2
        floors *= variables.is_coefficient
        curvatures = step_fractions * np.maximum(weight * model.response_norms**2, floors)
        penalized_curvatures = np.maximum(model.penalties, FLAT_EXACT_CURVATURE * model.metric)
        return np.where(
            self._is_unpenalized, np.maximum(curvatures, model.metric), penalized_curvatures
        )

    def compute_disturbance_rejection(self, point: ReducedIterate, control_cost: float) -> float:
        """Return the misfit's share of the curvature along the controls."""
        controls = self._variables.gather(point.values)
        if ((controls != 0) & (controls == self._variables.bounds[:2])).any():
            return 1.0  # it is at a bound, and a smaller alpha would leave it there
        rate_cost = controls @ self._variables.rate_hessian @ controls / 2
        return 1 - divide_safely(
            2 * (control_cost + rate_cost), self._steps.model.hessian.compute_curvature(controls)
        )
