"""Newton's method for the state equation at a fixed control, and the associated adjoint solve.

For a monotone equation ``c(y) = 0``, the slope ``d . c(y + t d)`` along a Newton step ``d`` is
monotone in ``t``, and its root minimises the energy, if there is one. With that step length,
Newton's method converges globally.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from dd_ocp._base.errors import NotFiniteError, SingularError
from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max, compute_global_norm
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._linear.driver import LinearSolver, LinearSolveResult
from dd_ocp._linear.scaled_problem import PREFIX
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.accuracy import EPS, divide_safely
from dd_ocp._optimize.kkt import add_vectors
from dd_ocp._optimize.line_search import Rejection, backtrack, find_slope_root
from dd_ocp._optimize.monitor import LinearSolveFailed, StepFailed
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._system.border import extract_pde_operators
from dd_ocp._system.field_group import FieldGroup
from dd_ocp._system.null_space import (
    attach_null_space,
    find_pde_operator_null_vectors,
    project_out_null_space,
)
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp._system.state_solver import StateSolver
from dd_ocp._system.system import BlockSystem, Vector

# Raised for a control for which no state is found.
STATE_SOLVE_ERRORS = StepFailed, SingularError, NotFiniteError

# Half of each right-hand side is zero, on which a symmetric Krylov method breaks down.
STATE_KRYLOV_METHOD = "gmres"
_INNER_KRYLOV_METHOD = "fgmres"  # saves two preconditionings, of the few that a loose solve takes

_FULL_STEP_REDUCTION = 0.1  # residual reduction factor that accepts a full step without line search
_SLOPE_RTOL = 0.1  # the fraction of the initial slope that may remain at the end of a step
_MAX_ROOT_TRIALS = 60  # enough to bracket a length of any units, and to bisect for it
_MAX_HALVINGS = 12  # of the step length, if the equation is not monotone
# A step is round-off below this fraction of the state's maximum norm,
_ROUNDOFF_RTOL = 1e3 * EPS
# or below this fraction of the state's range if it no longer reduces the residual.
_STAGNATION_RTOL = 1e-7
# A constant state has no range, yet sources that cancel leave round-off: this fraction of its size.
_STAGNATION_FLOOR = 1e-8


class StateIterate(NamedTuple):
    """The values of all fields, and the gradient of the Lagrangian there."""

    values: Vector
    gradient: Vector


class StateEquation(PetscExitStack):
    """The state equation, with its Jacobian at one point. All methods are collective.

    Args:
        discrete: The discrete problem.
        linear_solver: Solves the systems ``[[0, K^T], [K, 0]]``. It keeps its set-up until the
            Jacobian changes, or until :meth:`destroy`, after which this object remains usable.
        report: Records timings.

    Attributes:
        system: The Hessian that holds the Jacobian.
        outcomes: The results of the linear solves, until the caller clears them.
        residuals: The last solve's initial scaled residual, and that after each step.
    """

    def __init__(
        self, discrete: DiscreteModel, linear_solver: LinearSolver, report: ProgressLogger
    ) -> None:
        super().__init__()
        self._discrete = discrete
        self._linear_solver = linear_solver
        self._report = report
        self._operators: BlockSystem | None = None
        self._scales: list[float] = []
        self._states: FieldGroup
        self._adjoints: FieldGroup
        self._linear_error: Array  # of each state, in the last linear solve
        self.system: BlockSystem
        self.outcomes: list[LinearSolveResult] = []
        self.residuals: list[float] = []

    def destroy(self) -> None:
        """Free the set-up, and clear ``outcomes``. The next Jacobian sets a new scaling."""
        self._linear_solver.destroy()
        self.outcomes.clear()
        self._scales = []

    def update_jacobian(self, values: Vector) -> Array:
        """Assemble the Jacobian at ``values``, and return its diagonal at the free dofs.

        Raises:
            SingularError: If the Jacobian evidently leaves the state undetermined.
            NotFiniteError: If the Jacobian is not finite.
        """
        with self._report.time_phase("assemble"), np.errstate(all="ignore"):
            system = self._discrete.assemble_state_operator(values)
        self.set_jacobian(system)
        return get_state_diagonal(system)

    def set_jacobian(self, system: BlockSystem) -> None:
        """Take the Jacobian from the Hessian ``system``.

        Raises:
            SingularError: If the Jacobian evidently leaves the state undetermined.
        """
        self.system = system
        self._states = FieldGroup(system, system.get_field_indices(Role.STATE))
        self._adjoints = FieldGroup(system, system.get_field_indices(Role.ADJOINT))
        operators, previous = extract_pde_operators(system), self._operators
        if not previous or any(
            (block.matrix, block.factor)
            != (previous.blocks[key].matrix, previous.blocks[key].factor)
            for key, block in operators.blocks.items()
        ):
            self._operators = attach_null_space(operators)
        if not self._scales:
            scales = compute_field_scales(system)
            self._scales = [scales[i] for i in self._states.indices + self._adjoints.indices]

    def create_solver(self, rtol: float) -> StateSolver:
        """Return a solver with the current Jacobian, to the relative residual ``rtol``.

        It raises :class:`LinearSolveFailed` if a solve fails. All such solvers share one set-up.
        """
        assert self._operators
        solve = partial(self._solve_linear_system, self._operators, self._scales, rtol)
        return StateSolver(self._operators, solve, self._scales)

    def solve_state(
        self, values: Vector, rtol: float, max_steps: int, correction_rtol: float = 0.0
    ) -> StateIterate:
        """Return the last iterate of :meth:`iter_newton_steps`, which describes the arguments."""
        linear_rtol = max(0.1 * correction_rtol, 0.1 * rtol, 1e-10)
        steps = self.iter_newton_steps(values, rtol, max_steps, correction_rtol, linear_rtol)
        last_step = deque(steps, maxlen=1)
        return last_step.pop() if last_step else self._evaluate_iterate(values)

    def iter_newton_steps(
        self,
        values: Vector,
        rtol: float,
        max_steps: int,
        correction_rtol: float,
        linear_rtol: float,
    ) -> Iterator[StateIterate]:
        """Yield the iterate after each Newton step, until its states solve the state equation.

        Args:
            values: The control and the initial guess, at which the Jacobian has been assembled.
            rtol: The tolerance on the states' error, relative to their range.
            max_steps: The maximum number of Newton steps.
            correction_rtol: An additional tolerance, relative to the change from the initial guess.
            linear_rtol: The relative residual tolerance of each linear solve.

        Raises:
            StepFailed: If the iteration does not converge.
            NotFiniteError: If the equation is undefined at the initial guess.
        """
        point = self._evaluate_iterate(values, only=self._adjoints.indices)
        self.residuals = [self._compute_residual_norm(point)]
        if not math.isfinite(self.residuals[0]):
            raise NotFiniteError(
                "the state equation is NaN or infinite at the initial guess "
                f"(residual norm {self.residuals[0]})"
            )
        for step_index in range(max_steps):
            if not (previous_residual := self.residuals[-1]):
                return
            if step_index:
                self.update_jacobian(point.values)
            zeros = [np.zeros(len(part)) for part in values]
            step = self.add_state_response(zeros, point.gradient, linear_rtol)
            step_norms = self._compute_max_norms(step)
            floors = _STAGNATION_FLOOR * self._compute_max_norms(point.values)
            is_tiny = all(
                step_norms <= self._compute_tolerances(point.values, _STAGNATION_RTOL) + floors
            )
            point, length = self._search_step_length(point, step, take_full_step=is_tiny)
            self.residuals.append(self._compute_residual_norm(point))
            yield point
            reduction_factor = divide_safely(self.residuals[-1], previous_residual)
            contraction = min(reduction_factor, 1.0) if length == 1 else 1.0
            errors = self._mask_pressures(self._linear_error) + contraction * step_norms
            corrections = self._compute_max_norms(add_vectors(point.values, values, -1))
            tolerances = (
                self._compute_tolerances(point.values, rtol) + correction_rtol * corrections
            )
            if all(errors <= tolerances) or (is_tiny and reduction_factor > 0.5):
                return
        raise StepFailed(f"the state equation was not solved in {max_steps} steps")

    def shift_undetermined_constant(self, values: Vector) -> StateIterate:
        """Return the iterate after a step along a constant null vector of the Jacobian.

        The Jacobian of ``y^3`` has one at zero, in an insulated body.

        Raises:
            StepFailed: If there is no such constant, or no multiple of it balances the sources.
        """
        point = self._evaluate_iterate(values)
        for y, constant in find_pde_operator_null_vectors(self.system, Role.STATE)[:1]:
            for sign in (1, -1):
                step = [np.zeros(len(part)) for part in values]
                step[y] = sign * constant
                evaluate_trial = self._create_trial_function(point, step)
                if length := self._find_orthogonal_length(point, step, evaluate_trial):
                    return evaluate_trial(length)
        raise StepFailed("the Jacobian of the state equation is singular")

    def solve_adjoint(self, values: Vector, gradient: Vector, rtol: float) -> Vector:
        """Return ``values`` with the adjoint for which the states' ``gradient`` vanishes."""
        rhs = -self._states.gather(gradient)[None]
        (change,) = self.create_solver(rtol).solve_adjoint(rhs, overwrite=True)
        return _add_fields(values, self._adjoints, change)

    def add_state_response(self, step: Vector, gradient_change: Vector, rtol: float) -> Vector:
        """Return a control ``step`` plus the linearised response of the states.

        Args:
            step: The step of the controls.
            gradient_change: The change of the Lagrangian's gradient that ``step`` causes.
            rtol: The relative tolerance of the linear solve.
        """
        rhs = -self._adjoints.gather(gradient_change)[None]
        (change,) = self.create_solver(rtol).solve_forward(rhs, overwrite=True)
        return _add_fields(step, self._states, change)

    def _solve_linear_system(
        self, operators: BlockSystem, scales: list[float], rtol: float, rhs: Vector
    ) -> Vector:
        state_count = len(self._states.indices)
        project_out_null_space(operators, rhs)
        self._linear_error = np.zeros(state_count)
        if not (tolerance := rtol * _compute_scaled_norm(operators, scales, rhs)):
            return rhs
        outcome = self._linear_solver.solve(operators, rhs, scales, tolerance, estimate_error=True)
        self.outcomes.append(outcome.drop_vectors())
        if outcome.failure:
            raise LinearSolveFailed(outcome.failure)
        self._linear_error = outcome.error[:state_count]
        return outcome.step

    def _evaluate_iterate(self, values: Vector, only: list[int] | None = None) -> StateIterate:
        with np.errstate(all="ignore"):
            return StateIterate(
                values, self._discrete.compute_gradient(values, precise=True, only=only)
            )

    def _compute_residual_norm(self, point: StateIterate) -> float:
        assert self._operators
        fields = self.system.fields
        rows = [np.zeros(fields[y].dofs.size) for y in self._states.indices]
        rows += [np.where(fields[p].fixed, 0.0, point.gradient[p]) for p in self._adjoints.indices]
        with np.errstate(all="ignore"):
            project_out_null_space(self._operators, rows)
            return _compute_scaled_norm(self._operators, self._scales, rows)

    def _mask_pressures(self, sizes: Array) -> Array:
        """Return ``sizes``, one per state, with 0 for a pressure, which its velocity determines."""
        pairs = zip(self._adjoints.indices, self._states.indices, strict=True)
        return np.where([pair in self.system.blocks for pair in pairs], sizes, 0.0)

    def _compute_max_norms(self, values: Vector) -> Array:
        states = [values[y] for y in self._states.indices]
        return self._mask_pressures(self.system.compute_max_norms(states))

    def _compute_tolerances(self, values: Vector, rtol: float) -> Array:
        """Return ``rtol`` times each state's range, plus its round-off."""
        comm = self._discrete.comm
        ranges = [
            compute_global_max(comm, values[y], -np.inf)
            + compute_global_max(comm, -values[y], -np.inf)
            for y in self._states.indices
        ]
        return rtol * np.array(ranges) + _ROUNDOFF_RTOL * self._compute_max_norms(values)

    def _create_trial_function(
        self, start: StateIterate, step: Vector
    ) -> Callable[[float], StateIterate]:
        """Return the function from a step length to its iterate, which caches the last one."""
        return lru_cache(maxsize=1)(
            lambda length: self._evaluate_iterate(add_vectors(start.values, step, length))
        )

    def _find_orthogonal_length(
        self, start: StateIterate, step: Vector, evaluate_trial: Callable[[float], StateIterate]
    ) -> float | None:
        """Return a step length at which the residual is nearly orthogonal to ``step``."""

        def compute_slope(point: StateIterate) -> float:
            pairs = zip(self._states.indices, self._adjoints.indices, strict=True)
            comm = self._discrete.comm
            with np.errstate(all="ignore"):
                return sum(compute_global_dot(comm, step[y], point.gradient[p]) for y, p in pairs)

        if not (initial_slope := compute_slope(start)):
            return None
        return find_slope_root(
            lambda length: compute_slope(evaluate_trial(length)) / initial_slope,
            _SLOPE_RTOL,
            _MAX_ROOT_TRIALS,
        )

    def _search_step_length(
        self, start: StateIterate, step: Vector, take_full_step: bool
    ) -> tuple[StateIterate, float]:
        """Return the iterate after a line search along ``step``, and the step length.

        A scalar equation is assumed to be monotone. For a system, and if that assumption fails, the
        search backtracks until the residual norm decreases.

        Raises:
            StepFailed: If no step length decreases the residual.
        """
        initial_residual = self.residuals[-1]
        evaluate_trial = self._create_trial_function(start, step)

        def compute_reduction(length: float) -> float:
            return self._compute_residual_norm(evaluate_trial(length)) / initial_residual

        length = None
        if take_full_step or compute_reduction(1.0) <= _FULL_STEP_REDUCTION:
            length = 1.0
        elif self._discrete.forms.spec.is_scalar:
            length = self._find_orthogonal_length(start, step, evaluate_trial)
        length = length or backtrack(
            lambda t: t if compute_reduction(t) < 1 - t / 10 else Rejection(), _MAX_HALVINGS
        )
        if not length:
            raise StepFailed(
                f"no step lowers the residual of the state equation from {initial_residual:.1e}"
            )
        return evaluate_trial(length), length


def _add_fields(vector: Vector, fields: FieldGroup, change: Array) -> Vector:
    """Return a copy of ``vector`` with ``change`` added to ``fields``."""
    changes = fields.scatter(change)
    return [part + changes.get(i, 0.0) for i, part in enumerate(vector)]


def _compute_scaled_norm(operators: BlockSystem, scales: list[float], rows: Vector) -> float:
    return compute_global_norm(operators.comm, *map(np.multiply, scales, rows, strict=True))


def create_inner_state_solver(
    discrete: DiscreteModel, settings: Settings, report: ProgressLogger
) -> StateEquation:
    """Return a silent state solver for use within a step: ``auto``, unless ``direct`` is set."""
    inner_settings = Settings(
        "direct" if settings.preconditioner_config == Direct() else "auto",
        krylov=_INNER_KRYLOV_METHOD,
    )
    linear_solver = LinearSolver(
        inner_settings,
        ProgressLogger(discrete.comm),
        allow_direct_fallback=True,
        prefix=PREFIX + "state_",
    )
    return StateEquation(discrete, linear_solver, report)


def get_state_diagonal(system: BlockSystem) -> Array:
    """Return the diagonal of the state equation's Jacobian at the free dofs."""
    pairs = zip(
        system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT), strict=True
    )
    jacobians = [(y, system.blocks.get((p, y))) for y, p in pairs]
    return np.concatenate(
        [[], *(K.get_diagonal()[~system.fields[y].fixed] for y, K in jacobians if K)]
    )
