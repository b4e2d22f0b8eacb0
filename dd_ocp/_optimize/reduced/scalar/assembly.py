"""The quadratic program at an iterate, from a model, the bounds and the constraints' rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dd_ocp._base.parallel import Array
from dd_ocp._optimize.reduced.scalar.condensing import CondensedModel
from dd_ocp._optimize.reduced.scalar.constraints import RowTable
from dd_ocp._optimize.reduced.scalar.quadratic_program import Kinks, QuadraticProgram, Solution
from dd_ocp._optimize.reduced.scalar.riccati import RowMatrix

# Of the largest norm among a constraint's rows. A smaller one may be only the model's error.
_MIN_ROW_NORM = 1e-4


class ControlPoint(NamedTuple):
    """The variables, the Lagrangian's gradient, the bounds and the L1 weights, on all ranks."""

    values: Array
    gradient: Array
    lower: Array
    upper: Array
    l1_weight: Array

    @property
    def linear_l1_slopes(self) -> Array:
        """The L1 term's derivative where the bounds fix a variable's sign; else zero."""
        return self.l1_weight * np.where(self.lower >= 0, 1.0, -1.0 * (self.upper <= 0))


@dataclass(frozen=True)
class AssembledProgram:
    """A quadratic program, and the meaning of its rows. Nothing here communicates.

    Attributes:
        program: The program.
        point: The controls at its zero step.
        table: Its constraints.
        kink_positions: For each of the first rows, the value of its variable at the kink.
        table_rows: For each other row, its index in ``table``.
    """

    program: QuadraticProgram
    point: ControlPoint
    table: RowTable
    kink_positions: Array
    table_rows: Array

    def compute_controls(self, solution: Solution) -> Array:
        """Return the variables after the step. Active ones are exactly at their kinks."""
        program, point = self.program, self.point
        controls = point.values + solution.step[program.hessian.positions]
        is_active = solution.is_active[: len(self.kink_positions)]
        controls[program.bound_variables[is_active]] = self.kink_positions[is_active]
        return np.clip(controls, point.lower, point.upper)

    def sum_by_table_row(self, multipliers: Array) -> Array:
        """Return the multiplier of each row of the table, from those of the program."""
        weights = multipliers[len(self.kink_positions) :]
        return np.bincount(self.table_rows, weights, len(self.table.values)).astype(float)

    def predict_table(self, solution: Solution) -> RowTable:
        """Return the table with the model's values after the step."""
        changes = self.assign_to_table_rows(self.program.rows.multiply(solution.step))
        return self.table._replace(values=self.table.values + changes)

    def transfer_solution(self, solution: Solution, table_multipliers: Array) -> Solution:
        """Return a guess from the ``solution`` for another table, and this table's multipliers."""
        parts = solution.multipliers[: len(self.kink_positions)], table_multipliers[self.table_rows]
        kinks = self.program.kinks
        multipliers = np.clip(np.concatenate(parts), kinks.min_slopes, kinks.max_slopes)
        return solution._replace(multipliers=multipliers)

    def assign_to_table_rows(self, values: Array) -> Array:
        """Return the entry of ``values`` for each row of the table, or 0 if it has no bound."""
        result = np.zeros(len(self.table.values))
        result[self.table_rows] = values[len(self.kink_positions) :]
        return result


def assemble_program(
    model: CondensedModel,
    metric: Array,
    point: ControlPoint,
    table: RowTable,
    dense_rows: Sequence[tuple[Array, Array]],
) -> AssembledProgram:
    """Return the program for the step from ``point``.

    The model's rows are inexact. So the linear term is the exact gradient of the Lagrangian, minus
    the model's rows times the present multipliers: a zero step then proves exact optimality.

    Args:
        model: The Hessian.
        metric: A positive diagonal of its magnitude.
        point: The controls.
        table: The constraints.
        dense_rows: For each segment, the indices in ``table`` and the derivatives of its rows.
    """
    values, gradient, lower, upper, l1_weight = point
    gradient = gradient + point.linear_l1_slopes
    (sparse_variables,) = np.nonzero((l1_weight > 0) & (point.linear_l1_slopes == 0))
    slopes = l1_weight[sparse_variables]
    l1_values = values[sparse_variables]
    l1_multipliers = np.where(
        l1_values,
        np.sign(l1_values) * slopes,
        np.clip(-gradient[sparse_variables], -slopes, slopes),
    )
    bound_multipliers = -gradient
    bound_multipliers[sparse_variables] -= l1_multipliers
    bounded_variables, bounds, bound_kinks = _split_sides(values, lower, upper, bound_multipliers)
    bound_kinks.multipliers[bound_kinks.values != 0] = 0

    temporal_rows = model.variables.temporal_rows
    first_temporal_row = sum(map(len, model.integral_rows))
    temporal_indices = first_temporal_row + np.arange(temporal_rows.shape[0])
    kinks, table_rows = [Kinks(l1_values, -slopes, slopes, l1_multipliers), bound_kinks], []
    derivatives = []
    for indices, matrix in [(temporal_indices, temporal_rows), *dense_rows]:
        selection, _, row_kinks = _split_sides(*(column[indices] for column in table[:4]))
        kinks.append(row_kinks)
        table_rows.append(indices[selection])
        derivatives.append(matrix if np.array_equal(table_rows[-1], indices) else matrix[selection])
    bound_variables = np.concatenate([sparse_variables, bounded_variables])
    unit_rows = scipy.sparse.eye_array(len(values), format="csr")[bound_variables]
    sparse_rows = scipy.sparse.vstack([unit_rows, derivatives[0]], "csr")
    rows = RowMatrix(model.hessian, sparse_rows, derivatives[1:])
    all_kinks = Kinks(*map(np.concatenate, zip(*kinks, strict=True)))

    norms, row_indices = rows.compute_norms(metric), np.concatenate(table_rows)
    row_norms, row_fields = norms[len(bound_variables) :], table.fields[row_indices]
    for field in np.unique(row_fields):
        field_norms = row_norms[row_fields == field]
        min_norm = _MIN_ROW_NORM * field_norms.max() or 1.0
        row_norms[row_fields == field] = np.maximum(field_norms, min_norm)
    multipliers = all_kinks.multipliers.copy()
    multipliers[: len(bound_variables)] = 0
    is_free = np.ones(len(values), dtype=bool)
    is_free[bounded_variables[bound_kinks.multipliers != 0]] = False
    magnitudes = [
        np.sqrt(metric) * values,
        gradient / np.sqrt(metric) * np.where(is_free, 1.0, _MIN_ROW_NORM),
        table.violations[row_indices] / row_norms,
    ]
    program = QuadraticProgram(
        model.hessian,
        metric,
        rows,
        norms,
        bound_variables,
        model.hessian.embed(gradient) - rows.multiply_transpose(multipliers),
        all_kinks,
        np.abs(np.concatenate(magnitudes)).max() or 1.0,
    )
    kink_positions = np.concatenate([np.zeros(len(sparse_variables)), bounds])
    return AssembledProgram(program, point, table, kink_positions, row_indices)


def _split_sides(
    values: Array, lower: Array, upper: Array, multipliers: Array
) -> tuple[Array, Array, Kinks]:
    """Return the row, the bound and the kink for each finite bound. Equal bounds have one kink."""
    is_equality = lower == upper
    rows, is_upper = np.nonzero(np.column_stack([(lower > -np.inf) & ~is_equality, upper < np.inf]))
    bounds = np.where(is_upper, upper[rows], lower[rows])
    min_slopes = np.where(is_upper & ~is_equality[rows], 0.0, -np.inf)
    max_slopes = np.where(is_upper, np.inf, 0.0)
    multipliers = np.clip(multipliers[rows], min_slopes, max_slopes)
    return rows, bounds, Kinks(values[rows] - bounds, min_slopes, max_slopes, multipliers)
