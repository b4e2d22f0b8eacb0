"""The minimiser of a quadratic model under bounds and an L1 term, without any run in time.

Active-set steps solve it at once from a good start, but cycle from a bad one if the model is
ill-conditioned. Interior-point steps then provide the start.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import (
    Array,
    compute_global_dot,
    compute_global_max,
    is_true_on_all_ranks,
)
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._optimize.accuracy import divide_safely
from dd_ocp._optimize.inequality.barrier import BarrierElimination, SplitBounds
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.reduced.initial.model import HessianModel, ModelInverse

_MAX_INTERIOR_STEPS, _FRACTION_TO_BOUNDARY = 80, 0.995
_GUESS_MU = 1e-5  # of the control squared; below it, the slacks identify most active dofs
_MAX_ACTIVE_SET_STEPS = 8
_RTOL = 1e-10  # of the control's size: a change of the active set within it is round-off


class ModelSolution(NamedTuple):
    """A minimiser, and the active-set status of each of its dofs."""

    values: Array
    status: Array


class BoundedModelSolver(PetscExitStack):
    """Minimises ``g . d + d . H d / 2 + term(center + d)``. All methods are collective.

    Args:
        model: ``H``.
        term: The bounds and the L1 term of the control.
    """

    def __init__(self, model: HessianModel, term: NonsmoothTerm) -> None:
        super().__init__()
        self.model, self._term, self._comm = model, term, model.msh.comm
        self._weights = np.where(model.field.fixed, 1.0, model.penalty.row_norms)
        self._bounds = SplitBounds.from_term(term, model.field.fixed)
        self._inverse: tuple[Array, ModelInverse] | None = None

    def destroy(self) -> None:
        super().destroy()
        self._inverse = None

    def get_inverse(self, status: Array) -> ModelInverse:
        """Return the inverse of ``H`` on the dofs that ``status`` leaves free."""
        is_active = NonsmoothTerm.is_active(status)
        is_cached = self._inverse and np.array_equal(self._inverse[0], is_active)
        if not is_true_on_all_ranks(self._comm, is_cached):
            self.destroy()
            self._inverse = is_active, self.register(ModelInverse(self.model, is_active))
        assert self._inverse
        return self._inverse[1]

    def minimize(
        self, center: Array, gradient: Array, start: ModelSolution | None
    ) -> ModelSolution:
        """Return the minimiser, for the ``gradient`` at ``center``. ``start`` is a similar one.

        Raises:
            StepFailed: If no active set is found.
        """
        first_guess = start or self._compute_proximal(
            center, -self._term.l1_weight * np.sign(center)
        )
        for guess in chain([first_guess], self._iter_interior_guesses(center, gradient)):
            if solution := self._run_active_sets(center, gradient, guess):
                return solution
        raise StepFailed("the active set of the initial state was not found")

    def _compute_proximal(self, x: Array, gradient: Array) -> ModelSolution:
        values, status = self._term.compute_proximal(x - gradient / self._weights, self._weights)
        fixed = self.model.field.fixed
        values[fixed], status[fixed] = x[fixed], NonsmoothTerm.FIXED
        return ModelSolution(values, status)

    def _run_active_sets(
        self, center: Array, gradient: Array, guess: ModelSolution
    ) -> ModelSolution | None:
        """Return the minimiser, unless the number of changes of the active set stops falling."""
        last_change_count = np.inf
        for _ in range(_MAX_ACTIVE_SET_STEPS):
            is_active = NonsmoothTerm.is_active(guess.status)
            l1_gradient = self._term.compute_l1_gradient(guess.status)
            x = np.where(is_active, guess.values, center)
            inverse = self.get_inverse(guess.status)
            for _ in range(2):  # Woodbury's formula loses digits, which the multipliers would show
                x -= inverse.solve(gradient + l1_gradient + self.model.multiply(x - center))
            slopes = np.where(is_active, gradient + self.model.multiply(x - center), -l1_gradient)
            solution = self._compute_proximal(x, slopes)
            error, size = (compute_global_max(self._comm, abs(a)) for a in (x - solution.values, x))
            if error <= _RTOL * size:
                return ModelSolution(self._term.clip(x), guess.status)
            change_count = self._comm.allreduce(np.count_nonzero(solution.status != guess.status))
            if change_count > last_change_count / 2:
                break
            status, values = self._term.limit_status_changes(guess.status, *solution[::-1])
            guess, last_change_count = ModelSolution(values, status), change_count
        return None

    def _iter_interior_guesses(self, center: Array, gradient: Array) -> Iterator[ModelSolution]:
        """Run Mehrotra's method, and yield its active set whenever that is worth a try."""
        comm, model, bounds = self._comm, self.model, self._bounds
        self.destroy()
        x, s, z = self._create_interior_start(center, gradient)
        weights = bounds.has_bound * self._weights
        total_weight, last_guess_mu = comm.allreduce(weights.sum()), np.inf

        def compute_gap(slack: Array, multiplier: Array) -> float:
            return compute_global_dot(comm, slack.ravel(), multiplier.ravel()) / total_weight

        for _ in range(_MAX_INTERIOR_STEPS if total_weight else 0):
            mu, slopes = compute_gap(s, z), gradient + model.multiply(x - center)
            barrier = BarrierElimination(bounds, s, z)
            with ModelInverse(model, ~barrier.is_free, barrier.diagonal) as inverse:
                step = inverse.solve(barrier.compute_rhs(slopes, 0 * z))
                ds, dz = barrier.compute_changes(slopes, 0 * z, step)
                is_interior = bounds.find_interior_parts(ds / s).any(axis=0)
                length = min(barrier.compute_max_length(comm, ds, dz), 1.0)
                centring = (compute_gap(s + length * ds, z + length * dz) / mu) ** 3
                target = centring * mu * weights - length * ds * dz
                step = inverse.solve(barrier.compute_rhs(slopes, target))
            if mu <= min(_GUESS_MU * compute_global_max(comm, x * x), last_guess_mu / 100):
                last_guess_mu = mu
                slopes_of_guess = np.where(is_interior, -np.sign(x) * bounds.term.l1_weight, slopes)
                yield self._compute_proximal(x, slopes_of_guess)
            ds, dz = barrier.compute_changes(slopes, target, step)
            length = min(_FRACTION_TO_BOUNDARY * barrier.compute_max_length(comm, ds, dz), 1.0)
            x, s, z = x + length * step, s + length * ds, z + length * dz

    def _create_interior_start(self, center: Array, gradient: Array) -> tuple[Array, Array, Array]:
        """Return a point near ``center`` with its slacks, and multipliers on the central path."""
        bounds, model, comm = self._bounds, self.model, self._comm
        direction = np.where(model.field.fixed, 0.0, gradient / self._weights)
        cauchy_length = divide_safely(
            *(compute_global_dot(comm, direction, g) for g in (gradient, model.multiply(direction)))
        )
        size = compute_global_max(comm, abs(center) + cauchy_length * abs(direction)) or 1.0
        lower, upper = bounds.compute_bound_values().swapaxes(0, 1)
        margin = np.minimum(size, upper - lower) / 4
        parts = np.clip(bounds.part_signs * center, lower + margin, upper - margin)
        x = np.where(model.field.fixed, center, parts[0] - parts[1])
        s = np.where(bounds.has_bound, bounds.compute_distances(parts), 1.0)
        slopes = abs(gradient + model.multiply(x - center)) + bounds.term.l1_weight
        mu = size * max(
            compute_global_max(comm, (slopes / self._weights)[~model.field.fixed]), size
        )
        return x, s, bounds.has_bound * mu * self._weights / s
