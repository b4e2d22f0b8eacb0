"""The linearised state equation of each step, as a map of the coordinates in a basis.

A map needs to be accurate only on the directions that the controls can reach.

* In general the equation is solved on those directions. While the operators stay the same the
  solutions are kept, so the basis is a block Krylov space, and most steps need no solve. No
  projected operator is inverted, so flows and waves need no stability condition.
* If the operators of a single state change, its Galerkin equation is solved instead. Random probes
  measure the error, which then extends the basis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dd_ocp._base.errors import SingularError
from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_any_rank
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.stage_blocks import BlockTerms
from dd_ocp._discrete.stage_hessian import StageHessian
from dd_ocp._optimize.reduced.scalar.basis import (
    compute_dominant_directions,
    pad_matrix,
    sum_over_ranks,
)
from dd_ocp._optimize.reduced.scalar.projection import BlockProjector
from dd_ocp._optimize.stepping.stepper import TimeStepper

_FACTOR_RTOL = 1e-12  # within which a term's factor counts as unchanged
_MIN_FIELD_SHARE = 1e-3  # of its equations' terms, so that no unit is a rounding error
_MIN_PROBE_COUNT, _MAX_PROBE_ROUNDS = 3, 6
_PROBE_RTOL = 1e-2  # of the solve for a probe's error
_PROBE_MARGIN = 0.25  # of the tolerance: the error that is left, so that some steps need no solve


@dataclass
class StepMap:
    """The coordinates of a step's state: ``propagator @ previous + responses @ actuators``.

    Steps with the same operators share one map, which later ones extend in place.
    """

    propagator: Array
    responses: Array

    def apply(self, previous: Array, actuators: Array) -> Array:
        """Return the coordinates. ``previous`` may lack those of the latest basis vectors."""
        count = min(len(previous), self.propagator.shape[1])
        return self.propagator[:, :count] @ previous[:count] + self.responses @ actuators


class StepMapBuilder:
    """Computes the maps of one sweep, in the order of the steps. All methods are collective.

    Args:
        discrete: The discrete problem.
        stepper: Has the solver for the current step.
        projector: Has the basis, which this extends.
        tolerance: The error of a step, over the largest response to an actuator.

    Attributes:
        response_norms: For each actuator, the largest norm of its response within one step.
        source_norms: For each equation and actuator, the largest 1-norm of its source.
    """

    def __init__(
        self,
        discrete: DiscreteModel,
        stepper: TimeStepper,
        projector: BlockProjector,
        tolerance: float,
    ) -> None:
        self._stepper, self._projector, self._tolerance = stepper, projector, tolerance
        self._comm, self._basis, self._slices = (
            discrete.comm,
            projector.basis,
            projector.basis.slices,
        )
        self._previous_slots = discrete.lagrangian.layout.previous_slots
        # By slot, a column for each actuator. A Dirichlet control also sets dofs of a state.
        self._actuators = {u: projector.get_vectors(u).T.copy() for u in stepper.controls}
        actuator_count = self._actuators[stepper.controls[0]].shape[1]
        self._liftings: dict[int, Array] = {}
        for t in discrete.stage_unknowns.control_maps:
            lifting = t.matrix.mult(self._actuators[t.control])
            self._liftings[t.state] = self._liftings.get(t.state, 0.0) + lifting
        self._lifting_coordinates = np.zeros((0, actuator_count))
        if self._liftings and len(self._slices) == 1:  # the other vectors are then test functions
            scales = _replace_zeros(self._basis.compute_norms(self._liftings[0]))
            self._lifting_coordinates = self._basis.absorb(self._liftings[0] / scales, 0) * scales
        self.response_norms = np.zeros(actuator_count)
        self.source_norms = np.zeros((len(self._slices), actuator_count))
        self._map = StepMap(np.zeros((0, 0)), np.zeros((0, actuator_count)))
        self._unsolved_directions = np.zeros((0, 0))  # orthonormal; the propagator is 0 on them
        self._state_terms: BlockTerms = []
        self._control_terms: BlockTerms = []
        self._is_reusable = False  # whether the propagator is accurate for any later tangent
        self._error_per_residual = math.inf  # of the last probes that were solved for
        self._rng = np.random.default_rng(0)

    def compute_step_map(
        self, hessian: StageHessian, compute_tangents: Callable[[], Array]
    ) -> tuple[StepMap, bool]:
        """Return the map of the next step, and whether later steps may share its arrays.

        Args:
            hessian: The step's blocks.
            compute_tangents: Returns the previous states for which the map must be accurate, as
                columns in units of ``response_norms``.
        """
        state_terms: BlockTerms = []
        control_terms: BlockTerms = []
        for key, block in hessian.blocks:
            if any(i in self._stepper.adjoints for i in key):
                is_control = any(i in self._actuators for i in key)
                (control_terms if is_control else state_terms).append((key, block))
        is_repeated = _are_equal_terms(state_terms, self._state_terms)
        has_same_responses = is_repeated and _are_equal_terms(control_terms, self._control_terms)
        if not (is_repeated and self._is_reusable):
            self._map = StepMap(np.zeros((0, 0)), self._map.responses)
            self._unsolved_directions = np.zeros((0, 0))
        self._state_terms, self._control_terms = state_terms, control_terms
        self._is_reusable = is_repeated
        if not has_same_responses:
            sources = self._compute_sources(hessian)
            can_project = not is_repeated and len(self._slices) == 1 and self.response_norms.any()
            if can_project and self._fit_galerkin_map(hessian, sources, compute_tangents):
                return self._map, False
            self._map = StepMap(self._map.propagator, self._compute_responses(hessian, sources))
        self._pad_map()
        tangents = compute_tangents()
        unsolved = self._unsolved_directions[: len(tangents)].T @ tangents
        if is_true_on_any_rank(self._comm, np.linalg.norm(unsolved) > self._tolerance):
            self._extend_propagator(hessian, unsolved)
        return self._map, is_repeated

    def _pad_map(self) -> None:
        """Extend the map and the unsolved directions to all vectors of the basis."""
        size, (old_size, count) = len(self._basis), self._unsolved_directions.shape
        self._map.propagator = pad_matrix(self._map.propagator, (size, size))
        self._map.responses = pad_matrix(self._map.responses, (size, len(self.response_norms)))
        if size > old_size:
            directions = pad_matrix(self._unsolved_directions, (size, count + size - old_size))
            directions[old_size:, count:] = np.eye(size - old_size)
            self._unsolved_directions = directions

    def _compute_residual(self, hessian: StageHessian, vectors: dict[int, Array]) -> Array:
        rows = hessian.multiply(vectors, self._stepper.adjoints)
        residual = np.concatenate([rows[p] for p in self._stepper.adjoints])
        residual[self._stepper.solver.layout.fixed] = 0
        return residual

    def _solve(self, residual: Array, rtol: float | None = None) -> Array:
        """Return the states that cancel ``residual``."""
        states = self._stepper.solver.solve(-residual, rtol=rtol or self._tolerance / 10)
        if is_true_on_any_rank(self._comm, not np.isfinite(states).all()):
            raise SingularError("the state's response to the controls is NaN or infinite")
        return states

    def _compute_sources(self, hessian: StageHessian) -> Array:
        """Return the residual of each actuator."""
        sources = self._compute_residual(hessian, self._actuators | self._liftings)
        norms = np.array([np.abs(sources[part]).sum(axis=0) for part in self._slices])
        self.source_norms = np.maximum(self.source_norms, sum_over_ranks(self._comm, norms))
        return sources

    def _compute_responses(self, hessian: StageHessian, sources: Array) -> Array:
        """Return the coordinates of the response to each actuator within the step."""
        responses = self._solve(sources)
        for y, lifting in self._liftings.items():
            responses[self._slices[y]] += lifting
        if len(self._slices) > 1 and not len(self._basis):
            self._basis.units = self._compute_units(hessian, responses)
        self.response_norms = np.maximum(self.response_norms, self._basis.compute_norms(responses))
        scales = _replace_zeros(self.response_norms)
        return self._basis.absorb(responses / scales, self._tolerance) * scales

    def _compute_units(self, hessian: StageHessian, responses: Array) -> Array:
        """Return the states' magnitudes in ``responses``, since their units may be unrelated."""
        squares = np.array([(responses[part] ** 2).sum(axis=0) for part in self._slices])
        squares = sum_over_ranks(self._comm, squares)
        units = np.sqrt((squares / np.maximum(squares.sum(axis=0), 1e-300)).sum(axis=1))
        norms, adjoints = np.zeros((len(units), len(units))), self._stepper.adjoints
        for (p, y), block in hessian.blocks:
            if p in adjoints and y in self._stepper.states:
                norms[p - adjoints[0], y] += block.entrywise_l1_norm
        for _ in units:  # a state without a response gets its unit from its neighbours
            with np.errstate(divide="ignore", invalid="ignore"):
                balances = (norms * units).max(axis=1, keepdims=True) / norms
            floors = np.where(balances > 0, balances, np.inf).min(axis=0)
            units = np.maximum(units, _MIN_FIELD_SHARE * np.where(floors < np.inf, floors, 0.0))
        return np.where(units > 0, units, 1.0)

    def _extend_propagator(self, hessian: StageHessian, unsolved: Array) -> None:
        """Solve on the dominant directions of the tangents' components ``unsolved``."""
        rotation, weights = compute_dominant_directions(self._comm, unsolved)
        if not (count := np.count_nonzero(weights > self._tolerance)):
            return
        directions = self._unsolved_directions @ rotation[:, :count]
        if self._is_reusable:
            complement = np.linalg.qr(rotation[:, :count], "complete")[0][:, count:]
            self._unsolved_directions = self._unsolved_directions @ complement
            weights = np.maximum(weights, 1.0)
        previous = self._basis.vectors.T @ (directions * weights[:count])
        vectors = {slot: previous[self._slices[y]] for slot, y in self._previous_slots.items()}
        images = self._basis.absorb(
            self._solve(self._compute_residual(hessian, vectors)), self._tolerance
        )
        self._pad_map()
        self._map.propagator[:, : len(directions)] += images / weights[:count] @ directions.T

    def _compute_galerkin_map(self, sources: Array) -> StepMap | None:
        """Return the map of the Galerkin equation of a single state, unless that is singular."""
        size, count = len(self._basis), len(self._lifting_coordinates)
        operator, coupling = np.zeros((2, size, size))
        for (i, j), block in self._state_terms:
            product = block.factor * self._projector.project_matrix(i, j, block.matrix)
            if i in self._previous_slots:
                coupling += product.T
            else:
                operator += product
        rhs = np.hstack([coupling, sum_over_ranks(self._comm, self._basis.vectors @ sources)])
        solution = np.zeros_like(rhs)
        solution[:count, size:] = self._lifting_coordinates
        try:
            solution[count:] = -np.linalg.solve(operator[count:, count:], rhs[count:])
        except np.linalg.LinAlgError:
            solution[:] = np.nan
        if is_true_on_any_rank(self._comm, not np.isfinite(solution).all()):
            return None
        return StepMap(solution[:, :size], solution[:, size:])

    def _fit_galerkin_map(
        self, hessian: StageHessian, sources: Array, compute_tangents: Callable[[], Array]
    ) -> bool:
        """Extend the basis until the Galerkin map is accurate, and return whether that worked."""
        basis, tangents = self._basis, compute_tangents()
        row_norms = _replace_zeros(self._stepper.solver.compute_row_norms())[:, None]
        probe_count = _MIN_PROBE_COUNT + len(self.response_norms) // 2
        for _ in range(_MAX_PROBE_ROUNDS):
            if not (step_map := self._compute_galerkin_map(sources)):
                return False
            norms = np.maximum(self.response_norms, np.linalg.norm(step_map.responses, axis=0))
            weights, actuators = (
                self._rng.normal(0, probe_count**-0.5, (count, probe_count))
                for count in (tangents.shape[1], len(norms))
            )
            previous, actuators = tangents @ weights, actuators / _replace_zeros(norms)[:, None]
            vectors = {u: unit_vectors @ actuators for u, unit_vectors in self._actuators.items()}
            vectors |= dict.fromkeys(
                self._previous_slots, basis.vectors[: len(previous)].T @ previous
            )
            vectors[0] = basis.vectors.T @ step_map.apply(previous, actuators)
            residual = self._compute_residual(hessian, vectors)
            residual_norm = compute_global_norm(self._comm, (residual / row_norms).ravel())
            error = residual_norm and residual_norm * self._error_per_residual
            if error > self._tolerance:
                errors = self._solve(residual, _PROBE_RTOL)
                error = compute_global_norm(self._comm, errors.ravel())
                self._error_per_residual = error / residual_norm
                basis.absorb(errors, _PROBE_MARGIN * self._tolerance)
            if error <= self._tolerance:
                self._map, self.response_norms = step_map, norms
                self._pad_map()
                return True
        return False


def _replace_zeros(norms: Array) -> Array:
    return np.where(norms > 0, norms, 1.0)


def _are_equal_terms(left: BlockTerms, right: BlockTerms) -> bool:
    return len(left) == len(right) and all(
        a.matrix is b.matrix and math.isclose(a.factor, b.factor, rel_tol=_FACTOR_RTOL)
        for (_, a), (_, b) in zip(left, right, strict=True)
    )
