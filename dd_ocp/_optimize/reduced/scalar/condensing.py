"""The quadratic model of the reduced cost, from one sweep over the steps' linearisations.

Within a segment, the sweep advances the *tangents*: the derivatives of the state's coordinates with
respect to the segment's local vector. At its end they are compressed by a singular value
decomposition, so the next segment receives only the directions that the controls can reach. Time
and memory are then linear in the number of steps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dd_ocp._base.errors import NotFiniteError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.stage_hessian import StageHessian
from dd_ocp._optimize.reduced.scalar.basis import (
    ResponseBasis,
    compute_dominant_directions,
    pad_matrix,
)
from dd_ocp._optimize.reduced.scalar.projection import BlockProjector, SlotGroup
from dd_ocp._optimize.reduced.scalar.riccati import CondensedHessian, Segment
from dd_ocp._optimize.reduced.scalar.step_maps import StepMap, StepMapBuilder
from dd_ocp._optimize.reduced.scalar.variables import ControlVariables
from dd_ocp._optimize.stepping.stepper import TimeStepper
from dd_ocp._system.system import Vector

# With fewer new variables in a segment, Python takes longer than LAPACK. Beyond that, half the
# received entries minimise the operations of a Riccati factorisation.
_MIN_SEGMENT_VARIABLES = 40
_ROUNDOFF_RTOL = 1e-12
_MIN_METRIC_FRACTION = 1e-4  # of the largest second derivative for the same actuator


@dataclass(frozen=True)
class CondensedModel:
    """The reduced Hessian, and the linearised constraints, at one iterate.

    Attributes:
        variables: The variables.
        hessian: The reduced Hessian.
        tolerance: The relative error of the tangents.
        basis: The basis of the states' coordinates.
        state_sizes: The number of dofs of each state.
        integral_rows: For each segment, the derivatives of the integrals, step by step.
        state_maps: For each segment, its first tangents and each step's map, if states have bounds.
            A map for one step alone acts on the local vector, and has no propagator.
        response_norms: For each variable, the largest norm of its tangent in its segments.
        penalties: For each variable, by how much the diagonal dominates the controls' own block.
        source_norms: For each equation and actuator, the largest 1-norm of its source.
        observation_norms: For each state, the sum of the absolute entries of its Hessian.
    """

    variables: ControlVariables
    hessian: CondensedHessian
    tolerance: float
    basis: ResponseBasis
    state_sizes: Array
    integral_rows: Sequence[Array]
    state_maps: Sequence[tuple[Array, Sequence[StepMap | Array]]]
    response_norms: Array
    penalties: Array
    source_norms: Array
    observation_norms: Array

    @cached_property
    def metric(self) -> Array:
        """A positive diagonal of the Hessian's magnitude; 1 for an actuator without curvature."""
        diagonal, actuators = np.abs(self.hessian.compute_diagonal()), self.variables.actuators
        maxima = np.zeros(self.variables.actuator_count)
        np.maximum.at(maxima, actuators, diagonal)
        floors = np.where(maxima > 0, _MIN_METRIC_FRACTION * maxima, maxima.max() or 1.0)
        return np.maximum(diagonal, floors[actuators])

    def iter_coordinates(self, k: int, local_vectors: Array) -> Iterator[Array]:
        """Yield the states' coordinates in each step of segment ``k``, for ``local_vectors``."""
        segment, (tangents, step_maps) = self.hessian.segments[k], self.state_maps[k]
        actuation = self.variables.get_actuation(
            segment.steps, segment.variables, len(local_vectors)
        )
        coordinates = tangents @ local_vectors
        for step_map, actuators in zip(step_maps, actuation @ local_vectors, strict=True):
            if isinstance(step_map, StepMap):
                coordinates = step_map.apply(coordinates, actuators)
            else:
                coordinates = step_map @ local_vectors
            yield coordinates


class ModelBuilder:
    """Runs one sweep. All methods are collective.

    Args:
        discrete: The discrete problem.
        stepper: Provides the linearisations.
        variables: The variables.
        tolerance: The relative error of the tangents.
    """

    def __init__(
        self,
        discrete: DiscreteModel,
        stepper: TimeStepper,
        variables: ControlVariables,
        tolerance: float,
    ) -> None:
        self._discrete, self._stepper, self._variables = discrete, stepper, variables
        self._tolerance, self._projector = tolerance, BlockProjector(discrete, stepper)
        self._maps = StepMapBuilder(discrete, stepper, self._projector, tolerance)
        self._keep_maps = bool(discrete.assemble_split_bounds().state_boxes)
        self._integral_rows: list[Array] = []
        self._state_maps: list[tuple[Array, list[StepMap | Array]]] = []
        self._response_norms, self._penalties = np.zeros((2, variables.size))
        self._observation_norms = np.zeros(len(stepper.states))

    def build_model(self, values: Vector, is_exact: bool) -> CondensedModel:
        """Return the model at ``values``, with the exact Hessian or with Gauss-Newton's."""
        variables, segments = self._variables, []
        linearizations = self._stepper.iter_linearizations(values, is_exact)
        tangents, carried_variables = np.zeros((0, 0)), np.empty(0, dtype=int)
        unused, start = np.argsort(variables.first_steps, kind="stable"), 0
        while len(unused):
            first_steps = variables.first_steps[unused]
            count = min(max(_MIN_SEGMENT_VARIABLES, tangents.shape[1] // 2), len(unused))
            count = int(np.searchsorted(first_steps, first_steps[count - 1], side="right"))
            local_variables, unused = (
                np.concatenate([carried_variables, unused[:count]]),
                unused[count:],
            )
            stop = first_steps[count] if len(unused) else self._discrete.forms.spec.stages.count
            steps, start = range(start, stop), stop
            tangents = pad_matrix(tangents, (len(tangents), tangents.shape[1] + count))
            hessian, tangents = self._condense(steps, local_variables, tangents, linearizations)
            rates = variables.rate_hessian[local_variables][:, local_variables].toarray()
            rates[: len(carried_variables), : len(carried_variables)] = 0
            hessian[-len(rates) :, -len(rates) :] += rates
            transition = np.zeros((0, len(hessian)))
            if len(unused):
                is_carried = variables.last_steps[local_variables] >= stop
                tangents, transition = self._compress(tangents, local_variables, is_carried)
                carried_variables = local_variables[is_carried]
            segments.append(Segment(steps, local_variables, count, hessian, transition))
        next(linearizations, None)  # restores the user's constants
        dofs = self._discrete.stage_unknowns.dofs
        return CondensedModel(
            variables,
            CondensedHessian(segments),
            self._tolerance,
            self._projector.basis,
            np.array([dofs[y].ownership_ranges[-1] for y in self._stepper.states]),
            self._integral_rows,
            self._state_maps,
            self._response_norms,
            self._penalties,
            self._maps.source_norms,
            self._observation_norms,
        )

    def _compute_column_weights(self, local_variables: Array, width: int) -> Array:
        """Return the factors that make the tangents independent of the controls' units."""
        norms = self._maps.response_norms[self._variables.actuators[local_variables]]
        return np.concatenate([np.ones(width - len(norms)), 1 / np.where(norms > 0, norms, 1.0)])

    def _weight_tangents(self, tangents: Array, local_variables: Array) -> Array:
        return tangents * self._compute_column_weights(local_variables, tangents.shape[1])

    def _condense(
        self,
        steps: range,
        local_variables: Array,
        tangents: Array,
        linearizations: Iterator[StageHessian],
    ) -> tuple[Array, Array]:
        """Return the Hessian of a segment and its last tangents, from those that it receives."""
        projector, width = self._projector, tangents.shape[1]
        half_hessian, (squares, penalties) = np.zeros((width, width)), np.zeros((2, width))
        integral_rows = np.zeros((len(steps), len(self._discrete.forms.spec.integrals), width))
        self._state_maps.append((tangents if self._keep_maps else np.empty(0), []))
        actuation = self._variables.get_actuation(steps, local_variables, width)
        for actuators, rows, hessian in zip(actuation, integral_rows, linearizations, strict=False):
            projector.start_step()
            step_map, is_shared = self._maps.compute_step_map(
                hessian, partial(self._weight_tangents, tangents, local_variables)
            )
            previous = pad_matrix(tangents, (len(projector.basis), width))
            tangents = step_map.apply(previous, actuators)
            coordinates = tangents, previous, actuators
            for (row, column), block in projector.project_blocks(hessian).items():
                if row is SlotGroup.INTEGRAL:
                    rows += block @ coordinates[column]
                else:
                    half_hessian += coordinates[row].T @ (block @ coordinates[column])
                if row is column is SlotGroup.CONTROL:
                    row_norms = (1 + _ROUNDOFF_RTOL) * np.abs(block + block.T).sum(axis=1)
                    penalties += (4 * block.diagonal() - row_norms) @ actuators
            if self._keep_maps:
                self._state_maps[-1][1].append(step_map if is_shared else tangents)
            squares = np.maximum(squares, np.einsum("ij,ij->j", tangents, tangents))
            self._add_observation_norms(hessian)
        if is_true_on_any_rank(self._discrete.comm, not np.isfinite(half_hessian).all()):
            raise NotFiniteError("a second derivative of the cost or the PDE is NaN or infinite")
        self._integral_rows.append(integral_rows.reshape(-1, width))
        norms = np.sqrt(squares[-len(local_variables) :])
        np.maximum.at(self._response_norms, local_variables, norms)
        self._penalties[local_variables] += penalties[-len(local_variables) :]
        return half_hessian + half_hessian.T, tangents

    def _add_observation_norms(self, hessian: StageHessian) -> None:
        norms = self._observation_norms
        for (i, j), block in hessian.blocks:
            if i == j < len(norms):
                norms[i] += block.entrywise_l1_norm
        for _, matrices, weight in hessian.readings:
            for j, matrix in matrices.items():
                if j < len(norms):
                    norms[j] += weight * matrix.row_norm_l2**2

    def _compress(
        self, tangents: Array, local_variables: Array, is_carried: Array
    ) -> tuple[Array, Array]:
        """Return the tangents that the next segment receives, and the transition to it."""
        width = tangents.shape[1]
        carried_columns = width - len(local_variables) + np.flatnonzero(is_carried)
        weights = self._compute_column_weights(local_variables, width)
        weighted = tangents * weights
        weighted[:, carried_columns] = 0
        directions, norms = compute_dominant_directions(self._discrete.comm, weighted.T)
        directions = directions[:, norms > self._tolerance]
        directions[carried_columns] = 0
        transition = np.vstack([directions.T / weights, np.eye(width)[carried_columns]])
        return np.hstack([weighted @ directions, tangents[:, carried_columns]]), transition
