"""The misfit of point observations, as a term of the Lagrangian."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.blocks import Key
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.parallel import Array, compute_global_dot
from dd_ocp._discrete.sensors import ObservationOperator
from dd_ocp._discrete.stage_blocks import BlockTerms
from dd_ocp._discrete.terms import SlotVectors, StageAssembler
from dd_ocp._formulation.observations import Observations
from dd_ocp._formulation.stages import Stages
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix

_STEP_RTOL = 1e-9  # in steps: an observation this close to a step's end is moved there


class StageReadings(NamedTuple):
    """The cost ``weight / 2 |sum_slot matrices[slot] x_slot - d|^2`` of one stage's readings.

    Attributes:
        rows: The local rows of the :class:`ObservationOperator`, which select ``d``.
        matrices: By slot, the part of the predictions. It is empty if no rank has a reading.
        weight: The factor on the cost.
    """

    rows: Array | slice
    matrices: dict[int, Matrix]
    weight: float


class SensorTerm:
    """``|a E y + b E previous - d|^2 / 2`` in each stage. A :class:`LagrangianTerm`.

    An observation with a time counts once, in the step that contains it, where ``a`` and ``b``
    interpolate linearly. One without a time counts in every stage, with that stage's weight.

    Args:
        observations: The points, values and times.
        dofs: The state's dofs in one stage.
        stages: The stages.
        functions: By slot, the function of the state, and then any of its previous value.

    Attributes:
        field: The index of the observed state.
    """

    is_lower_triangle = True

    def __init__(
        self,
        observations: Observations,
        dofs: SpaceDofs,
        stages: Stages,
        functions: Mapping[int, fem.Function],
    ) -> None:
        self._observations, self._dofs, self._stages = observations, dofs, stages
        self._functions, self.field = functions, min(functions)
        self._operator = ObservationOperator(observations, dofs)
        self.stages = range(stages.count)

    @cached_property
    def _timed_readings(self) -> list[StageReadings]:
        """The readings of each stage, for observations with times."""
        operator, count = self._operator, self._stages.count
        assert self._observations.times is not None and self._stages.coordinates is not None
        times = np.repeat(self._observations.times[operator.local_sensors], self._dofs.block_size)
        positions = np.interp(times, [0.0, *self._stages.coordinates], np.arange(count + 1))
        is_at_end = np.abs(positions - positions.round()) < _STEP_RTOL
        positions = np.where(is_at_end, positions.round(), positions)
        row_stages = np.maximum(np.ceil(positions) - 1, 0).astype(int)
        weights = np.array([positions - row_stages, row_stages + 1 - positions])
        local_counts = np.array([np.bincount(row_stages[w > 0], minlength=count) for w in weights])
        is_used = self._dofs.comm.allreduce(local_counts) > 0
        order = np.argsort(row_stages, kind="stable")
        stage_rows = np.split(order, np.searchsorted(row_stages[order], np.arange(1, count)))
        return [
            StageReadings(
                rows,
                {
                    slot: operator.matrix.select_rows(rows).scale_rows(slot_weights[rows])
                    for slot, slot_weights, used in zip(
                        self._functions, weights, is_used[:, stage], strict=True
                    )
                    if used
                },
                1.0,
            )
            for stage, rows in enumerate(stage_rows)
        ]

    def get_readings(self, stage: int) -> StageReadings:
        """Return the readings that count in ``stage``."""
        if self._observations.times is not None:
            return self._timed_readings[stage]
        weight = float(self._stages.weights[stage])
        return StageReadings(slice(None), {self.field: self._operator.matrix}, weight)

    def _compute_misfit(
        self, readings: StageReadings, states: Mapping[int, Array] | None = None
    ) -> Array:
        misfit = -self._operator.get_measurements(readings.rows)
        for slot, matrix in readings.matrices.items():
            if states is None:
                misfit += matrix.mult(self._functions[slot].x.array[: self._dofs.size])
            elif slot in states:
                misfit += matrix.mult(states[slot])
        return misfit

    def compute_cost_terms(self, stage: int) -> dict[str, float]:
        readings = self.get_readings(stage)
        misfit = self._compute_misfit(readings)
        squared_norm = compute_global_dot(self._dofs.comm, misfit, misfit)
        return {"tracking": 0.5 * readings.weight * squared_norm}

    def compute_misfit_norms(self, stage: int) -> Array:
        """Return the unweighted misfit of each local observation that counts in ``stage``."""
        readings = self.get_readings(stage)
        return self._operator.compute_norms(self._compute_misfit(readings), readings.rows)

    def iter_gradients(
        self,
        stage: int,
        only: Collection[int] | None = None,
        states: Mapping[int, Array] | None = None,
    ) -> SlotVectors:
        """Yield the gradient at the functions' values, or at ``states``, whose default is zero."""
        readings = self.get_readings(stage)
        if slots := [slot for slot in readings.matrices if only is None or slot in only]:
            misfit = readings.weight * self._compute_misfit(readings, states)
            for slot in slots:
                yield slot, readings.matrices[slot].mult_transpose(misfit)

    def assemble_blocks(self, stage: int, only: Collection[Key] | None = None) -> BlockTerms:
        readings = self.get_readings(stage)
        if not readings.matrices or (only is not None and (self.field, self.field) not in only):
            return []
        if self._observations.times is None:
            return [((self.field, self.field), self._operator.hessian * readings.weight)]
        assert not isinstance(readings.rows, slice)
        identity = create_diagonal_matrix(self._dofs.comm, np.ones(len(readings.rows)))
        return [
            ((i, j), Block(compute_galerkin_products([identity], left, right)[0]))
            for i, left in readings.matrices.items()
            for j, right in readings.matrices.items()
            if i >= j
        ]

    def create_block_assembler(self, dofs: Sequence[SpaceDofs]) -> StageAssembler:
        term = SensorTerm(self._observations, dofs[self.field], self._stages, self._functions)
        return term.assemble_blocks
