"""The steps that quadratic programs on a model give, with their merit functions."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dd_ocp._base.parallel import Array, run_on_root
from dd_ocp._optimize.inequality.feasibility import InfeasibleError, create_infeasible_error
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.reduced.scalar.assembly import (
    AssembledProgram,
    ControlPoint,
    assemble_program,
)
from dd_ocp._optimize.reduced.scalar.condensing import CondensedModel
from dd_ocp._optimize.reduced.scalar.constraints import ConstraintRows, WorkingSet
from dd_ocp._optimize.reduced.scalar.optimality import FieldScales
from dd_ocp._optimize.reduced.scalar.quadratic_program import Kinks, Solution
from dd_ocp._optimize.reduced.scalar.trust_region import TrustRegion
from dd_ocp._optimize.reduced.scalar.variables import ControlVariables
from dd_ocp._optimize.reduced.state_bounds import StateMultipliers
from dd_ocp._optimize.reduced.subproblem import (
    ReducedContext,
    ReducedIterate,
    ReducedStep,
)
from dd_ocp._system.system import Vector

_MAX_WORKING_SET_ROUNDS, _MAX_PRUNING_ROUNDS = 100, 20  # pruning for ever could cycle
_NEAR_SLACK = 0.2  # of the largest violation: the slack up to which a row stays in the working set
_ELASTIC_SLOPE = 1e3  # over the program's scale: the price of a violation if it is infeasible
_MIN_VIOLATION_DECREASE = 1e-2  # relative; with less, the constraints are locally infeasible


class StepCalculator:
    """Minimises models under the constraints. Rank 0 solves the programs. All is collective.

    Attributes:
        variables: The variables.
        constraints: The constraints other than the controls' bounds.
        trust_region: Limits the changes of the coefficients.
        model: The model. The caller sets it.
    """

    model: CondensedModel

    def __init__(self, context: ReducedContext) -> None:
        discrete = context.discrete
        self._context, self._discrete, self._comm = context, discrete, discrete.comm
        self.variables = variables = ControlVariables(discrete)
        self.constraints = ConstraintRows(discrete, context.state_bounds)
        self.trust_region = TrustRegion(variables.is_coefficient)
        self._working_set: WorkingSet = {}
        self._penalties = np.zeros(len(self.constraints.fields))

    def compute_step(
        self, point: ReducedIterate, sigma: float, scales: FieldScales
    ) -> tuple[AssembledProgram, ReducedStep]:
        """Return the program at ``point`` and its step, for the Hessian plus ``sigma``."""
        tolerances = {
            y: 0.1 * self._context.rtol * scales.get_range(y)
            for y in self._context.state_bounds.intersections
        }
        assembled, solution = self._solve_program(point, sigma, tolerances)
        if not solution.is_feasible:
            return assembled, self._create_restoration_step(point, assembled, solution, sigma)
        step = self._create_step(point, assembled, solution)
        correct = partial(self._compute_correction, assembled, solution, step, sigma, tolerances)
        return assembled, replace(
            step, compute_correction=correct if self.constraints.fields else None
        )

    def assemble_program_at(
        self,
        point: ReducedIterate,
        metric: Array | None = None,
        max_changes: Array | float = np.inf,
    ) -> AssembledProgram:
        """Return the program on the working set, by default in the model's metric."""
        constraints, model, variables = self.constraints, self.model, self.variables
        active_set = {y: indices for y, (indices, _) in point.state_multipliers.items()}
        self._working_set = constraints.extend_working_set(self._working_set, active_set)
        controls, gradient = variables.gather(point.values), variables.gather(point.gradient)
        max_changes = np.where(variables.is_fixed, 0.0, max_changes)
        lower = np.maximum(variables.bounds[0], controls - max_changes)
        upper = np.minimum(variables.bounds[1], controls + max_changes)
        return assemble_program(
            model,
            model.metric if metric is None else metric,
            ControlPoint(controls, gradient, lower, upper, variables.bounds[2]),
            constraints.gather_table(point.values, point.state_multipliers, self._working_set),
            constraints.compute_dense_rows(model, self._working_set),
        )

    def _solve_program(
        self, point: ReducedIterate, sigma: float, tolerances: dict[int, float]
    ) -> tuple[AssembledProgram, Solution]:
        """Solve, and extend the working set, until the model predicts no other violation."""
        constraints, max_changes = self.constraints, self.trust_region.max_changes
        previous: tuple[Solution, Array, StateMultipliers] | None = None
        for round_index in range(_MAX_WORKING_SET_ROUNDS):
            assembled, guess = self.assemble_program_at(point, max_changes=max_changes), None
            if previous:
                table = constraints.gather_table(point.values, previous[2], self._working_set)
                table.multipliers[: len(previous[1])] = previous[1]
                guess = assembled.transfer_solution(previous[0], table.multipliers)
            program = replace(assembled.program, shift=sigma)
            solution = run_on_root(self._comm, partial(program.solve, guess))
            if not solution.is_feasible and np.isfinite(max_changes).any():
                max_changes, previous = np.full_like(max_changes, np.inf), None
                continue
            if not (solution.is_feasible and self._working_set):
                return assembled, solution
            violated, max_violation = constraints.find_violated_rows(
                self.model, point.values, solution.step, tolerances, self.model.tolerance
            )
            count = sum(len(np.setdiff1d(violated[y], self._working_set[y])) for y in violated)
            if not self._comm.allreduce(count):
                return assembled, solution
            multipliers = assembled.sum_by_table_row(solution.multipliers)
            state_multipliers = constraints.select_rows(self._working_set, multipliers)
            previous = solution, multipliers[: constraints.value_fields.size], state_multipliers
            if round_index < _MAX_PRUNING_ROUNDS:
                slack = assembled.predict_table(solution).slack
                is_near = (multipliers != 0) | (slack < _NEAR_SLACK * max_violation)
                near_rows = constraints.select_rows(self._working_set, is_near)
                self._working_set = {y: indices for y, (indices, _) in near_rows.items()}
            self._working_set = constraints.extend_working_set(self._working_set, violated)
            del assembled, program  # frees the rows
        raise StepFailed(f"the working set still grows after {_MAX_WORKING_SET_ROUNDS} programs")

    def _create_step(
        self, point: ReducedIterate, assembled: AssembledProgram, solution: Solution
    ) -> ReducedStep:
        """Return the step, with an exact penalty on each constraint's largest violation."""
        constraints, fields = self.constraints, assembled.table.fields
        multipliers = assembled.sum_by_table_row(solution.multipliers)
        totals = np.array([np.abs(multipliers[fields == i]).sum() for i in constraints.fields])
        self._penalties = penalties = np.maximum(2 * totals, self._penalties / 4)

        def compute_penalty(values: Vector) -> float:
            return float(penalties @ constraints.compute_max_violations(values))

        step = self._create_model_step(assembled, solution)
        return replace(
            step,
            multipliers=constraints.scatter_multipliers(multipliers),
            state_multipliers=constraints.select_rows(self._working_set, multipliers),
            slope=step.slope - (compute_penalty(point.values) if penalties.any() else 0.0),
            compute_penalty=compute_penalty,
        )

    def _create_model_step(self, assembled: AssembledProgram, solution: Solution) -> ReducedStep:
        """Return the step with zero multipliers, and with the slope of the cost alone."""
        program, point, step = assembled.program, assembled.point, solution.step
        controls = assembled.compute_controls(solution)
        l1_weight = point.l1_weight - np.abs(point.linear_l1_slopes)
        return ReducedStep(
            controls=self.variables.scatter(controls),
            multipliers=self.constraints.scatter_multipliers(0 * assembled.table.multipliers),
            slope=program.gradient @ step + l1_weight @ (np.abs(controls) - np.abs(point.values)),
            curvature=float(step @ program.hessian.multiply(step)),
            squared_norm=float(program.metric @ (controls - point.values) ** 2),
        )

    def _compute_correction(
        self,
        assembled: AssembledProgram,
        solution: Solution,
        step: ReducedStep,
        sigma: float,
        tolerances: dict[int, float],
        values: Vector,
    ) -> ReducedStep | None:
        """Return the model's step from the end of ``step``, with the constraints' true values."""
        program = assembled.program
        multipliers = solution.multipliers.copy()
        multipliers[: len(program.bound_variables)] = 0
        change = program.hessian.multiply(solution.step) + program.rows.multiply_transpose(
            multipliers
        )
        gradient = program.hessian.contract(program.gradient + change)
        gradient -= assembled.point.linear_l1_slopes
        end = ReducedIterate(values, self.variables.scatter(gradient), step.state_multipliers)
        assembled, solution = self._solve_program(end, sigma, tolerances)
        return self._create_step(end, assembled, solution) if solution.is_feasible else None

    def _create_restoration_step(
        self, point: ReducedIterate, assembled: AssembledProgram, proof: Solution, sigma: float
    ) -> ReducedStep:
        """Return a step that lowers the violation, for the certificate ``proof`` of a program.

        Raises:
            InfeasibleError: If the constraints are affine, or no step lowers their violation.
        """
        program, constraints, working_set = assembled.program, self.constraints, self._working_set
        if self._context.proof.has_affine_constraints:
            raise self._create_infeasible_error(assembled, proof)
        limits = _ELASTIC_SLOPE * program.scale / program.norms
        limits[: len(program.bound_variables)] = np.inf
        values, *slopes = program.kinks
        kinks = Kinks(values, *np.clip(slopes, -limits, limits))
        solution = run_on_root(self._comm, replace(program, kinks=kinks, shift=sigma).solve)
        table, prices = assembled.table, assembled.assign_to_table_rows(limits)
        penalty = prices @ table.violations
        decrease = penalty - prices @ assembled.predict_table(solution).violations
        if not decrease > _MIN_VIOLATION_DECREASE * penalty:
            raise self._create_infeasible_error(assembled, proof)

        def compute_penalty(values: Vector) -> float:
            return float(prices @ constraints.gather_table(values, {}, working_set).violations)

        step = self._create_model_step(assembled, solution)
        return replace(step, slope=step.slope - decrease, compute_penalty=compute_penalty)

    def _create_infeasible_error(
        self, assembled: AssembledProgram, proof: Solution
    ) -> InfeasibleError:
        """Return the error that names the constraints with large multipliers in ``proof``."""
        program, variables = assembled.program, self.variables
        weights = proof.multipliers * program.norms
        bound_weights = np.bincount(
            program.bound_variables, weights[: len(program.bound_variables)], variables.size
        )
        row_weights = assembled.sum_by_table_row(weights)
        field_weights = variables.scatter(bound_weights)
        field_weights |= self.constraints.value_fields.scatter(row_weights)
        contributions: dict[str, float] = {}
        term = self._discrete.assemble_split_bounds().term
        assert term
        for box in term.boxes:
            part, box_weights = term.dof_map.field_slices[box.field], field_weights[box.field]
            is_binding = np.where(
                box_weights > 0, box.upper == term.upper[part], box.lower == term.lower[part]
            )
            contributions.setdefault(box.description, 0.0)
            contributions[box.description] += np.abs(box_weights[is_binding]).sum()
        state_weights = self.constraints.select_rows(self._working_set, row_weights)
        for box, _, box_weights in self._context.state_bounds.iter_box_multipliers(state_weights):
            contributions.setdefault(box.description, 0.0)
            contributions[box.description] += np.abs(box_weights).sum()
        return create_infeasible_error(
            {k: self._comm.allreduce(v) for k, v in contributions.items()}
        )

    def create_descent_step(
        self, point: ReducedIterate, assembled: AssembledProgram, direction: Array
    ) -> ReducedStep:
        """Return a step along which some variable changes by its own size, or by 1.

        Its merit function is the Lagrangian. Inactive constraints may be violated only as much as
        the curvature of the active ones violates those.
        """
        constraints, working_set = self.constraints, self._working_set
        controls, table = assembled.point.values, assembled.table
        direction = direction / (np.abs(direction) / np.maximum(np.abs(controls), 1)).max()
        initial_violations = constraints.compute_max_violations(point.values)

        def compute_penalty(values: Vector) -> float:
            changes = constraints.gather_table(values, {}, working_set).values - table.values
            active_changes = np.abs(changes * (table.multipliers != 0))
            limits = [
                2 * active_changes[table.fields == i].max(initial=0) for i in constraints.fields
            ]
            is_feasible = constraints.compute_max_violations(values) <= initial_violations + limits
            return float(table.multipliers @ changes) if is_feasible.all() else math.inf

        return ReducedStep(
            controls=self.variables.scatter(controls + direction),
            state_multipliers=point.state_multipliers,
            slope=0.0,
            curvature=self.model.hessian.compute_curvature(direction),
            squared_norm=float(assembled.program.metric @ direction**2),
            compute_penalty=compute_penalty,
        )
