"""Newton steps for an initial state: a model chooses the active set, and preconditions CG."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dd_ocp._assembly.fields import Field
from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.nonsmooth_term import BoundedDofMap, NonsmoothTerm
from dd_ocp._formulation.integrals import depends_on
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._optimize.accuracy import divide_safely
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.reduced.initial.bounded_model import BoundedModelSolver, ModelSolution
from dd_ocp._optimize.reduced.initial.hessian import InitialStateHessian
from dd_ocp._optimize.reduced.initial.model import HessianModel
from dd_ocp._optimize.reduced.subproblem import (
    Optimality,
    ReducedContext,
    ReducedIterate,
    ReducedStep,
)

# The modes and their responses may take two doubles for each node and step, or these on a rank.
_MIN_MODE_ENTRIES, _MIN_MAX_RANK, _MAX_RANK = 2**23, 64, 2048
_MAX_CG_ITERATIONS = 500
_LOOSE_FORCING = 0.05  # while the active set or the Hessian changes
_CURVATURE_FORCING = 1e-4  # CG meets a negative eigenvalue before it gains this much on noise
# Relative changes of the control: one that outdates a nonlinear model, and one within which the
# cost's change would be near its errors.
_LARGE_CHANGE, _SMALL_CHANGE = 0.05, 1e-4
_MODES_PER_ITERATION = 4  # that a block finds in the time of one CG iteration


def is_initial_state_problem(discrete: DiscreteModel) -> bool:
    """Return whether :class:`InitialStateSubproblem` suits the problem.

    The initial state must be the only control, and alone have bounds. If the state is tracked in
    cells all the time, the misfit's Hessian has no low rank.
    """
    forms, spec = discrete.forms, discrete.forms.spec
    states = [*spec.states, *forms.previous_states.values()]
    return (
        discrete.layout.initial_control is not None
        and len(spec.controls) == 1
        and not spec.integrals
        and all(bound.of is spec.controls[0] for bound in spec.bounds)
        and not any(depends_on(i.integrand(), states) for i in spec.cost.integrals_by_type("cell"))
    )


class _CgResult(NamedTuple):
    solution: Array
    product: Array  # of the Hessian with the solution, also at the active dofs
    negative_direction: tuple[Array, float] | None  # with its curvature
    iteration_count: int


class InitialStateSubproblem:
    """Implements :class:`Subproblem` by Newton-CG. All methods are collective."""

    def __init__(self, context: ReducedContext) -> None:
        self._context, self._comm, discrete = context, context.discrete.comm, context.discrete
        self._hessian = InitialStateHessian(discrete, context.stepper)
        self._control = u = self._hessian.control
        self._is_linear, size = discrete.forms.linear, discrete.dofs[u].size
        self._field = Field(Role.CONTROL, discrete.dofs[u], discrete.fixed[u])
        infinity = np.full(size, np.inf)
        self._term = discrete.assemble_split_bounds().term or NonsmoothTerm(
            BoundedDofMap.from_sizes({u: size}), -infinity, infinity, np.zeros(size)
        )
        self._dot = partial(compute_global_dot, self._comm)
        self._model: HessianModel | None = None
        self._solver: BoundedModelSolver | None = None
        self._solution: ModelSolution | None = None
        self._distance = 0.0  # the sum of the relative steps since the model was built
        self._iteration_count = 0  # of CG, since then

    def _update_model(self, point: ReducedIterate, sigma: float) -> BoundedModelSolver:
        """Return the solver for the model, with ``sigma`` times its penalty added."""
        discrete, values = self._context.discrete, point.values
        if not self._model or (
            self._distance > _LARGE_CHANGE
            and _MODES_PER_ITERATION * self._iteration_count > self._model.modes.shape[1]
        ):
            self._model = self._solver = None
            penalty, is_free = self._hessian.assemble_penalty(values), ~self._field.fixed
            is_penalized = penalty and (penalty.get_diagonal()[is_free] > 0).all()
            if is_true_on_any_rank(self._comm, not is_penalized) or not (
                penalty and is_true_on_any_rank(self._comm, is_free.any())
            ):
                raise StepFailed("the initial state has no positive definite penalty")
            model = HessianModel(
                self._field, discrete.forms.mesh, penalty, np.empty((len(is_free), 0))
            )
            mode_count = (
                _MIN_MODE_ENTRIES * self._comm.size // self._field.dofs.ownership_ranges[-1]
            )
            max_rank = max(discrete.forms.spec.stages.count, mode_count, _MIN_MAX_RANK)
            multiply = partial(self._hessian.multiply, values, exact=False)
            with self._context.report.time_phase("setup"):
                self._model = model.add_modes(
                    multiply, self._hessian.rtol, min(max_rank, _MAX_RANK)
                )
            self._distance, self._iteration_count = 0.0, 0
            self._context.report.log_message(
                f"the data determine {self._model.modes.shape[1]} modes of the initial state"
            )
        penalty = self._model.penalty * (1 + sigma)
        if not self._solver or self._solver.model.penalty.factor != penalty.factor:
            solver = BoundedModelSolver(replace(self._model, penalty=penalty), self._term)
            self._solver = solver
        return self._solver

    def compute_step(
        self, point: ReducedIterate, use_exact_hessian: bool, sigma: float
    ) -> tuple[Optimality, ReducedStep]:
        """Return the step. The model's own step, which errs on the long side, gives the errors."""
        u, rtol, solver = self._control, self._context.rtol, self._update_model(point, sigma)
        control, gradient, model = point.values[u], point.gradient[u], solver.model
        previous, solution = self._solution, solver.minimize(control, gradient, self._solution)
        self._solution, change = solution, solution.values - control
        curvature = self._dot(change, model.multiply(change))
        squared_size = self._dot(solution.values, model.multiply(solution.values))
        relative_change = divide_safely(
            *(compute_global_max(self._comm, abs(x)) for x in (change, solution.values))
        )
        has_term = self._context.discrete.forms.spec.has_nonsmooth_terms
        optimality = Optimality(
            min(math.sqrt(divide_safely(abs(curvature), abs(squared_size))), 1.0),
            min(relative_change, 1.0) / 100,
            0.0,
            {u: solution.status} if has_term else {},
        )
        step = self._create_step(point, solution.values, curvature)
        if optimality.max_error <= rtol:
            is_active = NonsmoothTerm.is_active(solution.status)
            if is_true_on_any_rank(self._comm, change[is_active].any()):  # it must be on its bounds
                optimality = optimality._replace(error=2 * rtol)
            return optimality, replace(step, is_trusted=True)
        self._distance += 0.0 if self._is_linear else relative_change
        has_new_active_set = has_term and is_true_on_any_rank(
            self._comm, not previous or (previous.status != solution.status).any()
        )
        forcing = 0.0 if self._is_linear else min(relative_change, _LOOSE_FORCING)
        forcing = _LOOSE_FORCING if has_new_active_set else forcing
        forcing = max(forcing, 0.03 * rtol / optimality.max_error)

        def multiply(x: Array) -> Array:
            product = self._hessian.multiply(point.values, x, use_exact_hessian)
            return product + sigma / (1 + sigma) * model.multiply_penalty(x)

        newton_step = self._compute_newton_step(point, solver, solution, multiply, forcing)
        is_quadratic = self._is_linear and self._context.proof.is_convex and not has_term
        is_trusted = is_quadratic or relative_change < _SMALL_CHANGE
        return optimality, replace(newton_step or step, is_trusted=is_trusted)

    def _compute_newton_step(
        self,
        point: ReducedIterate,
        solver: BoundedModelSolver,
        solution: ModelSolution,
        multiply: Callable[[Array], Array],
        forcing: float,
    ) -> ReducedStep | None:
        """Return the step on the active set of ``solution``, or None if it is no descent step.

        Args:
            point: The iterate.
            solver: The solver for the model.
            solution: The model's minimiser.
            multiply: Returns a product with the Hessian.
            forcing: The factor by which CG reduces its preconditioned residual.
        """
        control, gradient = point.values[self._control], point.gradient[self._control]
        is_active = NonsmoothTerm.is_active(solution.status)
        change = np.where(is_active, solution.values - control, 0.0)
        product = multiply(change) if is_true_on_any_rank(self._comm, change.any()) else 0 * change
        residual = -(gradient + product + self._term.compute_l1_gradient(solution.status))
        result = self._run_cg(
            multiply, solver.get_inverse(solution.status).solve, residual, forcing
        )
        self._iteration_count += result.iteration_count
        if result.negative_direction and self._is_linear:
            raise StepFailed("the cost is not convex")
        change, product = change + result.solution, product + result.product
        end, curvature = control + change, self._dot(change, product)
        if self._context.discrete.forms.spec.has_nonsmooth_terms:  # the model restores the bounds
            self._solution = solver.minimize(end, gradient + product, solution)
            correction, end = self._solution.values - end, self._solution.values
            curvature += self._dot(correction, 2 * product + solver.model.multiply(correction))
        step = self._create_step(point, end, curvature)
        return step if max(step.slope, step.slope + step.curvature / 2) < 0 else None

    def _create_step(self, point: ReducedIterate, end: Array, curvature: float) -> ReducedStep:
        assert self._model
        control, gradient = point.values[self._control], point.gradient[self._control]
        change = end - control
        l1_change = self._dot(self._term.l1_weight, abs(end) - abs(control))
        return ReducedStep(
            controls={self._control: end},
            slope=self._dot(gradient, change) + l1_change,
            curvature=curvature,
            squared_norm=self._dot(change, self._model.multiply_penalty(change)),
        )

    def _run_cg(
        self,
        multiply: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        b: Array,
        forcing: float,
    ) -> _CgResult:
        """Run CG until it has gained the factor ``forcing``, or meets negative curvature."""
        x, product = np.zeros(len(b)), np.zeros(len(b))
        direction = precondition(b)
        energy = initial_energy = self._dot(b, direction)
        for count in range(_MAX_CG_ITERATIONS):
            if not energy > forcing**2 * initial_energy:
                return _CgResult(x, product, None, count)
            image = multiply(direction)
            if not (curvature := self._dot(direction, image)) > 0:
                return _CgResult(x, product, (direction, curvature), count)
            x += energy / curvature * direction
            product += energy / curvature * image
            preconditioned = precondition(b - product)
            previous_energy, energy = energy, self._dot(b - product, preconditioned)
            direction = preconditioned + energy / previous_energy * direction
        raise StepFailed(f"CG did not converge in {_MAX_CG_ITERATIONS} iterations")

    def find_negative_curvature(self, point: ReducedIterate) -> ReducedStep | None:
        """Return a direction of negative curvature on the inactive dofs, if CG meets one."""
        solver, u = self._update_model(point, 0.0), self._control
        assert self._solution
        noise = create_random_vector(self._comm, len(point.values[u]))
        noise *= np.sqrt(solver.model.penalty.row_norms)
        noise += solver.model.modes @ np.random.default_rng(0).normal(
            size=solver.model.modes.shape[1]
        )
        multiply = partial(self._hessian.multiply, point.values, exact=True)
        precondition = solver.get_inverse(self._solution.status).solve
        result = self._run_cg(multiply, precondition, noise, _CURVATURE_FORCING)
        if not result.negative_direction:
            return None
        direction, curvature = result.negative_direction
        scale = 1 / compute_global_max(self._comm, abs(direction))
        step = self._create_step(point, point.values[u] + scale * direction, scale**2 * curvature)
        return replace(step, slope=0.0)

    def find_flat_direction(self, point: ReducedIterate) -> None:
        """Return None: the penalty determines the control."""

    def compute_disturbance_rejection(self, point: ReducedIterate, control_cost: float) -> float:
        """Return the misfit's share of the curvature along the control."""
        assert self._solution
        control, bounds = point.values[self._control], (NonsmoothTerm.LOWER, NonsmoothTerm.UPPER)
        if is_true_on_any_rank(self._comm, control[np.isin(self._solution.status, bounds)].any()):
            return 1.0  # a smaller alpha would leave it at its bound
        product = self._hessian.multiply(point.values, control * ~self._field.fixed, exact=False)
        return 1 - divide_safely(2 * control_cost, self._dot(control, product))
