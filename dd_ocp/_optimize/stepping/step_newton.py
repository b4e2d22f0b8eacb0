"""Newton's method for the state of one time step.

A step length is accepted if the next correction, with the same Jacobian, is shorter than the step.
That test needs no scaling of the equations. Source: Deuflhard, "Newton methods for nonlinear
problems", section 3.3.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array
from dd_ocp._optimize.line_search import Rejection, backtrack
from dd_ocp._optimize.monitor import StepFailed

LINEAR_RTOL = 1e-3  # a lagged factorisation often reaches it in one iteration

_MAX_ITERATIONS = 100
_MAX_TRIALS = 60  # enough for a step that an exponential makes too long by 30 orders of magnitude
_MAX_CHORD_CONTRACTION = 0.02  # up to which the Jacobian is kept
_ROUNDOFF_RTOL = 1e-13  # of a state's maximum norm
_STAGNATION_RTOL = 1e-7  # of a state's range; a smaller step that gains nothing is round-off


class _Trial(NamedTuple):
    length: float
    state: Array
    residual: Array
    correction: Array
    contraction: float


class StepNewton:
    """Solves the equations of one step after another. Collective.

    Args:
        comm: The communicator.
        slices: The part of a vector for each state whose error counts. A pressure's does not.
        solve: Applies the inverse of the last Jacobian, to a relative residual of ``LINEAR_RTOL``.
    """

    def __init__(
        self, comm: MPI.Comm, slices: Sequence[slice], solve: Callable[[Array], Array]
    ) -> None:
        self._comm, self._slices, self._solve = comm, slices, solve

    def find_state(
        self,
        guesses: Sequence[Array],
        compute_residual: Callable[[Array], Array],
        update_jacobian: Callable[[], None],
        rtol: float,
    ) -> Array:
        """Return the root, with an error of ``rtol`` times each state's range.

        Args:
            guesses: Initial guesses. The first with a finite residual is used.
            compute_residual: Returns the residual of a state, with zeros at the fixed dofs.
            update_jacobian: Assembles the Jacobian at the state of the last residual.

        Raises:
            StepFailed: If no root is found.
        """
        for state in guesses:
            if self._is_finite(residual := compute_residual(state)):
                break
        else:
            raise StepFailed("the state equation is NaN or infinite at the initial guess")
        step = None
        for _ in range(_MAX_ITERATIONS):
            if is_new_jacobian := step is None:
                update_jacobian()
                step = self._solve(residual)
            assert step is not None
            tolerances = self._compute_tolerances(state, rtol)
            if (self._compute_norms(step) <= tolerances).all():
                return state - step
            is_tiny = self._is_tiny(state, step)
            max_trials = _MAX_TRIALS if is_new_jacobian and not is_tiny else 1
            if not (trial := self._search_step_length(state, step, compute_residual, max_trials)):
                if is_tiny:
                    return state - step
                if is_new_jacobian:
                    raise StepFailed("no step lowers the error of the state equation")
                residual, step = compute_residual(state), None
                continue
            state, residual, step = trial.state, trial.residual, trial.correction
            if trial.length < 1 or trial.contraction > _MAX_CHORD_CONTRACTION:
                step = None
            elif (
                max(2 * trial.contraction, LINEAR_RTOL) * self._compute_norms(step)
                <= self._compute_tolerances(state, rtol)
            ).all():
                return state - step
        raise StepFailed(f"the state equation was not solved in {_MAX_ITERATIONS} Newton steps")

    def _search_step_length(
        self, state: Array, step: Array, compute_residual: Callable[[Array], Array], max_trials: int
    ) -> _Trial | None:
        step_norms = self._compute_norms(step)
        scales = step_norms + self._compute_norms(state)
        scales[scales == 0] = math.inf
        step_size = (step_norms / scales).max()

        def evaluate_trial(length: float) -> _Trial | Rejection:
            trial_state = state - length * step
            if not self._is_finite(residual := compute_residual(trial_state)):
                return Rejection(0.1)
            correction = self._solve(residual)
            contraction = (self._compute_norms(correction) / scales).max() / step_size
            if contraction <= 1 - length / 4:
                return _Trial(length, trial_state, residual, correction, contraction)
            return Rejection(0.5 if contraction < 10 else 0.1)

        return backtrack(evaluate_trial, max_trials)

    def _is_finite(self, residual: Array) -> bool:
        return math.isfinite(self._comm.allreduce(float(residual @ residual)))

    def _is_tiny(self, state: Array, step: Array) -> bool:
        """Return whether ``step`` may be round-off, which other fields and a pressure cause too."""
        (max_norm,) = self._reduce_maxima([np.abs(state).max(initial=0)])
        tolerances = self._compute_tolerances(state, _STAGNATION_RTOL) + _ROUNDOFF_RTOL * max_norm
        return bool((self._compute_norms(step) <= tolerances).all())

    def _compute_norms(self, vector: Array) -> Array:
        return self._reduce_maxima([np.abs(vector[part]).max(initial=0) for part in self._slices])

    def _compute_tolerances(self, state: Array, rtol: float) -> Array:
        """Return ``rtol`` times each state's range, plus its round-off."""
        parts = [state[part] for part in self._slices]
        extrema = [(part.max(initial=-np.inf), -part.min(initial=np.inf)) for part in parts]
        maxima = self._reduce_maxima(extrema)
        return rtol * maxima.sum(axis=1) + _ROUNDOFF_RTOL * maxima.max(axis=1)

    def _reduce_maxima(self, local_maxima: Sequence[object]) -> Array:
        maxima = np.array(local_maxima, dtype=float)
        maxima[np.isnan(maxima)] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)
        return maxima
