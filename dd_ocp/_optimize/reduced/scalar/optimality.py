"""The stopping test's measures for scalar controls, in the metric of the reduced Hessian."""

import math

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._discrete.nonsmooth_term import BoundedDofMap, NonsmoothTerm
from dd_ocp._optimize.accuracy import EPS, divide_safely
from dd_ocp._optimize.reduced.scalar.assembly import (
    AssembledProgram,
)
from dd_ocp._optimize.reduced.scalar.condensing import CondensedModel
from dd_ocp._optimize.reduced.scalar.constraints import ConstraintRows
from dd_ocp._optimize.reduced.subproblem import (
    Optimality,
    ReducedContext,
)
from dd_ocp._system.system import Vector

ROUNDING = 64 * EPS
_MIN_CONTROL_FRACTION = 1e-2  # lower bound on a control's scaled size, over the largest


class FieldScales:
    """The magnitudes of the fields ``values``, each computed once. All methods are collective."""

    def __init__(self, context: ReducedContext, values: Vector) -> None:
        self._comm, self._rtol, self.values = context.discrete.comm, context.rtol, values
        self._extrema: dict[int, tuple[float, float]] = {}

    def _get_extrema(self, i: int) -> tuple[float, float]:
        if i not in self._extrema:
            minimum = self.values[i].min(initial=np.inf, keepdims=True)
            self._extrema[i] = (
                -compute_global_max(self._comm, -minimum, -np.inf),
                compute_global_max(self._comm, self.values[i], -np.inf),
            )
        return self._extrema[i]

    def get_max_norm(self, i: int) -> float:
        """Return the largest absolute value of field ``i``."""
        return max(map(abs, self._get_extrema(i)))

    def get_range(self, i: int) -> float:
        """Return the range of field ``i``, plus its rounding error over ``rtol``."""
        minimum, maximum = self._get_extrema(i)
        return maximum - minimum + 16 * ROUNDING * self.get_max_norm(i) / self._rtol


def compute_relative_change(
    model: CondensedModel, controls: Array, change: Array, discount: Array | float = 0.0
) -> float:
    """Return the largest ``|change| - discount`` of a variable, over its actuator's size."""
    actuators = model.variables.actuators
    sizes, roots = np.zeros((2, model.variables.actuator_count))
    np.maximum.at(sizes, actuators, np.maximum(np.abs(controls), np.abs(controls + change)))
    np.maximum.at(roots, actuators, np.sqrt(model.metric))
    sizes = np.maximum(sizes, _MIN_CONTROL_FRACTION * (sizes * roots).max() / roots)
    return (
        float(((np.abs(change) - discount) / sizes[actuators]).max(initial=0))
        if sizes.all()
        else 0.0
    )


def compute_optimality(
    context: ReducedContext,
    model: CondensedModel,
    constraints: ConstraintRows,
    assembled: AssembledProgram,
    scales: FieldScales,
    change: Array,
) -> Optimality:
    """Return the largest residual of the controls' equations and the constraints. Collective.

    Args:
        context: The problem.
        model: Provides the metric, and the sizes of the terms.
        constraints: The constraints.
        assembled: The program at the iterate.
        scales: The iterate's fields.
        change: The step from the iterate, which estimates its error.
    """
    variables, table = model.variables, assembled.table
    (controls, gradient, *_), (lower, upper, l1_weight) = assembled.point, variables.bounds
    metric, root = model.metric, np.sqrt(model.metric)
    term = NonsmoothTerm(BoundedDofMap({}), lower, upper, l1_weight)
    projected, status = term.compute_proximal(controls - gradient / metric, metric)
    projected[variables.is_fixed] = controls[variables.is_fixed]
    status[variables.is_fixed] = NonsmoothTerm.FIXED
    adjoint_norms = np.array([*map(scales.get_max_norm, context.stepper.adjoints)])
    sources = (adjoint_norms @ model.source_norms)[variables.actuators] * variables.step_counts
    terms = np.abs(root * controls).max() + (sources / root).max()
    # A rounding error of the state is the response to a change of this size.
    state_norm = math.hypot(
        *(
            scales.get_max_norm(y) * math.sqrt(model.state_sizes[y]) / unit
            for y, unit in enumerate(model.basis.units)
        )
    )
    gain = (model.response_norms / root).max()
    rounding_error = ROUNDING * (terms + (state_norm / gain if gain else 0.0))
    residual = np.abs(root * (controls - projected)).max()
    terms = max(terms, rounding_error, residual)

    distances = np.where(table.multipliers > 0, table.upper, table.lower) - table.values
    distances[table.multipliers == 0] = 0
    unit_changes = assembled.assign_to_table_rows(assembled.program.norms)
    residuals = [divide_safely(residual, terms)]
    violations = constraints.compute_max_violations(scales.values)
    for i, violation in zip(constraints.fields, violations, strict=True):
        is_row = table.fields == i
        size = unit_changes[is_row].max(initial=0) * np.abs(root * controls).max()
        error = np.abs(distances[is_row]).max(initial=violation)
        residuals.append(min(divide_safely(error, scales.get_range(i) + size), 1.0))
    error = compute_relative_change(model, controls, change, 100 * rounding_error / root)
    return Optimality(
        max(residuals),
        error / 100,
        divide_safely(rounding_error, terms),
        variables.scatter(status),
    )
