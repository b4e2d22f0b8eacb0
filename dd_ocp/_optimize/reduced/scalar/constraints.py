"""The rows of rate limits, integrals and state bounds in the quadratic program.

Of the bounds on a state, only a *working set* of (dof, step) pairs become rows. It grows by the
pairs at which the model's prediction violates its bounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._optimize.reduced.scalar.basis import pad_matrix
from dd_ocp._optimize.reduced.scalar.condensing import CondensedModel
from dd_ocp._optimize.reduced.scalar.variables import ScalarFields
from dd_ocp._optimize.reduced.state_bounds import StateBounds, StateMultipliers
from dd_ocp._system.system import Vector

type WorkingSet = dict[int, Array]  # by state, sorted indices into its owned values

_STEP_CHUNK = 16  # steps whose states are examined at once, so that temporary arrays stay small
_ROWS_PER_ACTUATOR = 3  # that a step gains in one search; about as many as can be active


class RowTable(NamedTuple):
    """The rows ``lower <= values <= upper``: all VALUE fields, then each rank's working set.

    Attributes:
        fields: The index of the field that each row bounds.
    """

    values: Array
    lower: Array
    upper: Array
    multipliers: Array
    fields: Array

    @property
    def slack(self) -> Array:
        """The distance of each value from its nearer bound; negative beyond it."""
        return np.minimum(self.values - self.lower, self.upper - self.values)

    @property
    def violations(self) -> Array:
        """How far each value exceeds its bounds."""
        return np.maximum(-self.slack, 0.0)


class ConstraintRows:
    """The constraints other than the controls' bounds. All methods are collective.

    Attributes:
        value_fields: The values of the integrals, and then those of the rate limits.
        fields: The indices of those fields, and of the bounded states.
    """

    def __init__(self, discrete: DiscreteModel, state_bounds: StateBounds) -> None:
        self._comm, self._boxes = discrete.comm, state_bounds.intersections
        self._step_count = discrete.forms.spec.stages.count
        values, multipliers = (
            [i for i, field_role in enumerate(discrete.forms.roles) if field_role is role]
            for role in (Role.VALUE, Role.MULTIPLIER)
        )
        self.value_fields = ScalarFields(discrete, values)
        self._multiplier_fields = ScalarFields(discrete, multipliers)
        self.fields = [*values, *self._boxes]
        self._integral_count = len(discrete.forms.spec.integrals)
        term = discrete.assemble_split_bounds().term
        self._lower, self._upper, _ = self.value_fields.gather_nonsmooth_term(term)
        self._bounded_dofs = {
            y: np.flatnonzero((box.lower.max(axis=1) > -np.inf) | (box.upper.min(axis=1) < np.inf))
            for y, box in self._boxes.items()
        }

    def extend_working_set(self, working_set: WorkingSet, additions: WorkingSet) -> WorkingSet:
        """Return the union, which has an entry for each bounded state."""
        empty = np.empty(0, dtype=int)
        return {
            y: np.union1d(working_set.get(y, empty), additions.get(y, empty)) for y in self._boxes
        }

    def gather_table(
        self, values: Vector, multipliers: StateMultipliers, working_set: WorkingSet
    ) -> RowTable:
        """Return the rows, on all ranks. ``working_set`` must contain those of ``multipliers``."""
        local_rows = [np.empty((5, 0))]
        for y, indices in working_set.items():
            box, entries = self._boxes[y], np.divmod(indices, self._step_count)
            row_multipliers = np.zeros(len(indices))
            if y in multipliers:
                row_multipliers[np.searchsorted(indices, multipliers[y][0])] = multipliers[y][1]
            columns = values[y][indices], box.lower[entries], box.upper[entries], row_multipliers
            local_rows.append(np.array([*columns, np.full(len(indices), y)]))
        scalar_rows = [
            self.value_fields.gather(values),
            self._lower,
            self._upper,
            self._multiplier_fields.gather(values),
            self.value_fields.field_indices,
        ]
        return RowTable(*np.hstack([scalar_rows, *self._comm.allgather(np.hstack(local_rows))]))

    def _compute_first_local_row(self, working_set: WorkingSet) -> int:
        count = sum(map(len, working_set.values()))
        return int(self.value_fields.size + self._comm.scan(count) - count)

    def select_rows(
        self, working_set: WorkingSet, row_values: Array
    ) -> dict[int, tuple[Array, Array]]:
        """Return, by state, this rank's indices with nonzero ``row_values``, and those values."""
        start, selection = self._compute_first_local_row(working_set), {}
        for y, indices in working_set.items():
            part, start = row_values[start : start + len(indices)], start + len(indices)
            selection[y] = indices[part != 0], part[part != 0]
        return selection

    def scatter_multipliers(self, multipliers: Array) -> dict[int, Array]:
        """Return the owned values of the MULTIPLIER fields, from those of a table's rows."""
        return self._multiplier_fields.scatter(multipliers)

    def compute_dense_rows(
        self, model: CondensedModel, working_set: WorkingSet
    ) -> list[tuple[Array, Array]]:
        """Return each segment's rows: their indices in the table, and their derivatives."""
        slices, step_count = model.basis.slices, self._step_count
        flat_indices = [slices[y].start * step_count + i for y, i in working_set.items()]
        dofs, steps = np.divmod(np.concatenate([np.empty(0, int), *flat_indices]), step_count)
        order, first_row = np.argsort(steps), self._compute_first_local_row(working_set)
        offsets = np.searchsorted(steps[order], np.arange(step_count + 1))
        segment_rows = []
        for k, segment in enumerate(model.hessian.segments):
            selection = order[offsets[segment.steps.start] : offsets[segment.steps.stop]]
            rows = [np.empty((0, len(segment.hessian)))]
            if len(selection):
                tangents = model.iter_coordinates(k, np.eye(len(segment.hessian)))
                for n, tangent in zip(segment.steps, tangents, strict=True):
                    step_dofs = dofs[order[offsets[n] : offsets[n + 1]]]
                    rows.append(model.basis.vectors[: len(tangent), step_dofs].T @ tangent)
            integrals = np.add.outer(segment.steps, step_count * np.arange(self._integral_count))
            parts = [(integrals.ravel(), model.integral_rows[k])]
            if self._boxes:
                parts += self._comm.allgather((first_row + selection, np.vstack(rows)))
            indices, derivatives = zip(*parts, strict=True)
            segment_rows.append((np.concatenate(indices), np.vstack(derivatives)))
        return segment_rows

    def _compute_excess(self, y: int, values: Vector, steps: slice, change: Array | float) -> Array:
        """Return how far the bounded dofs of state ``y``, plus ``change``, exceed the bounds."""
        box, dofs = self._boxes[y], self._bounded_dofs[y]
        state = values[y].reshape(-1, self._step_count)[dofs, steps] + change
        return np.maximum(box.lower[dofs, steps] - state, state - box.upper[dofs, steps])

    def compute_max_violations(self, values: Vector) -> Array:
        """Return the largest violation of the bounds of each of ``fields``."""
        scalars = self.value_fields.gather(values)
        violations = np.abs(scalars - np.clip(scalars, self._lower, self._upper))
        maxima = [violations[part].max(initial=0) for part in self.value_fields.slices.values()]
        chunks = [slice(n, n + _STEP_CHUNK) for n in range(0, self._step_count, _STEP_CHUNK)]
        for y in self._boxes:
            excesses = (self._compute_excess(y, values, steps, 0.0) for steps in chunks)
            maxima.append(max(excess.max(initial=0) for excess in excesses))
        self._comm.Allreduce(MPI.IN_PLACE, result := np.array(maxima, dtype=float), op=MPI.MAX)
        return result

    def _iter_predicted_coordinates(
        self, model: CondensedModel, step: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of time steps, with a column of the states' change for each."""
        columns, shape = [], (len(model.basis), 1)
        for k, (segment, part) in enumerate(model.hessian.iter_segments()):
            changes = model.iter_coordinates(k, step[part, None])
            for n, change in zip(segment.steps, changes, strict=True):
                columns.append(pad_matrix(change, shape))
                if len(columns) == _STEP_CHUNK or n + 1 == self._step_count:
                    yield slice(n + 1 - len(columns), n + 1), np.hstack(columns)
                    columns = []

    def find_violated_rows(
        self,
        model: CondensedModel,
        values: Vector,
        step: Array,
        tolerances: dict[int, float],
        model_rtol: float,
    ) -> tuple[WorkingSet, float]:
        """Return the pairs that ``step`` violates most, and the largest violation.

        Each time step gives one pair in each of a few ranges of dofs. Neighbouring dofs have nearly
        equal rows, and DOLFINx numbers them closely.

        Args:
            model: Predicts the states.
            values: The states at the start of the step.
            step: An extended vector.
            tolerances: By state, the violation that does not count.
            model_rtol: Nor does this fraction of the predicted change.
        """
        rows_per_rank = -(-_ROWS_PER_ACTUATOR * model.variables.actuator_count // self._comm.size)
        violated: dict[int, list[Array]] = {y: [np.empty(0, dtype=int)] for y in self._boxes}
        maxima = []
        for steps, coordinates in self._iter_predicted_coordinates(model, step):
            for y, dofs in self._bounded_dofs.items():
                change = (model.basis.vectors[:, model.basis.slices[y]].T @ coordinates)[dofs]
                excess = self._compute_excess(y, values, steps, change)
                maxima.append(excess.max(initial=0))
                excess -= tolerances[y] + model_rtol * np.abs(change).max(axis=0, initial=0)
                range_size = max(-(-len(dofs) // rows_per_rank), 1)
                for start in range(0, len(dofs), range_size):
                    part = excess[start : start + range_size]
                    (columns,) = np.nonzero(part.max(axis=0) > 0)
                    worst_dofs = dofs[start + part[:, columns].argmax(axis=0)]
                    violated[y].append(worst_dofs * self._step_count + steps.start + columns)
        max_violation = compute_global_max(self._comm, np.array(maxima))
        return {y: np.concatenate(indices) for y, indices in violated.items()}, max_violation
