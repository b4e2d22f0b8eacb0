"""The iterates of the interior-point method, and the Newton equations for its central path.

The slacks ``s`` and multipliers ``z`` of :mod:`barrier` follow the path ``s z = mu m``, for the
lumped regularisation ``m``. A step solves the optimality system with ``z / s`` added to the
control's diagonal. A bounded state, or the value of an integral, is treated like a control.
"""

from dataclasses import dataclass

import numpy as np

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._linear.driver import LinearSolveResult
from dd_ocp._optimize.inequality.barrier import BarrierElimination, SplitBounds
from dd_ocp._optimize.inequality.damping import is_advective
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._optimize.steps import QuadraticModel
from dd_ocp._system.null_space import find_pde_operator_null_vectors
from dd_ocp._system.scaling import compute_observation_norm, estimate_smoothest_response
from dd_ocp._system.system import Vector

# Relative tolerances of the linear solves. The next full step corrects their errors, as it does the
# projection's. Tighter ones save a tenth of the steps, and double the iterations.
_PREDICTOR_RTOL, INEXACT_RTOL = 1e-1, 1e-2
ACCURATE_RTOL = 1e-6  # for damped steps, which must be accurate relative to their smallest slack


@dataclass(frozen=True)
class PrimalDualIterate:
    """An iterate with the slacks and multipliers of its bounds; 1 and 0 for an absent bound."""

    point: Iterate
    slack: Array
    multiplier: Array


@dataclass(frozen=True)
class PrimalDualDirection:
    """The changes of the unknowns, slacks and multipliers in a full step.

    At ``max_length`` times that step, the first slack or multiplier becomes zero.
    """

    step: Vector
    slack: Array
    multiplier: Array
    outcome: LinearSolveResult
    max_length: float


def get_regularization_diagonal(kkt: KKTConditions) -> Array:
    """Return the diagonal of the controls' regularisation; lumped weights at other bounded dofs."""
    system = kkt.system
    penalised = (
        u for u in system.get_field_indices(Role.CONTROL) if u not in kkt.unpenalized_controls
    )
    diagonals = {u: system.blocks[u, u].get_diagonal() for u in penalised}
    return np.where(
        kkt.fixed, 1.0, kkt.bounded_dofs.gather_fields(kkt.lumped_regularization | diagonals)
    )


def find_decoupled_dofs(kkt: KKTConditions, barrier_diagonal: Array) -> Array:
    """Return the mask of the control dofs whose barrier term dominates the reduced Hessian.

    A linear solve can fix them. Advection needs that, since its preconditioners factorise on
    subdomains, and lose all accuracy if some rows exceed the others by 1e12. Collective.
    """
    system = kkt.system
    if (
        kkt.dependent_fields
        or not is_advective(kkt)
        or find_pde_operator_null_vectors(system, Role.STATE)
    ):
        return np.zeros(len(barrier_diagonal), dtype=bool)
    adjoint_scale = kkt.scales[system.get_field_indices(Role.ADJOINT)[0]]
    amplification = compute_observation_norm(system) / (
        adjoint_scale * estimate_smoothest_response(system)
    )
    return barrier_diagonal > (1 + amplification**2) * kkt.weights


class CentralPathSystem:
    """The linearised central-path equations, with slacks and multipliers eliminated.

    Args:
        model: The quadratic model.
        bounds: The bounds on the split control.
        iterate: The point of linearisation.
        is_accurate: Whether the linear solves have the tolerance ``ACCURATE_RTOL``.
    """

    def __init__(
        self,
        model: QuadraticModel,
        bounds: SplitBounds,
        iterate: PrimalDualIterate,
        is_accurate: bool,
    ) -> None:
        self._is_accurate = is_accurate
        self._model, self._point, kkt = model, iterate.point, model.kkt
        self._barrier = BarrierElimination(bounds, iterate.slack, iterate.multiplier)
        barrier_diagonal, self._is_free = self._barrier.diagonal, self._barrier.is_free
        # Each dof's step per unit of its right-hand side, if the barrier term dominates its row.
        dependent = kkt.create_field_mask(kkt.dependent_fields)
        hessian_diagonal = np.where(dependent, kkt.stiffness, get_regularization_diagonal(kkt))
        self._jacobi_weights = (
            barrier_diagonal
            / (hessian_diagonal + barrier_diagonal)
            / (hessian_diagonal + barrier_diagonal)
        )
        penalized_system = kkt.add_penalty_diagonal(barrier_diagonal)
        # These dofs are fixed in the linear solve, and a Jacobi step solves their rows afterwards.
        self._is_decoupled = find_decoupled_dofs(kkt, barrier_diagonal) & (not is_accurate)
        self._system = kkt.constrain_active_dofs(
            ~self._is_free | self._is_decoupled, penalized_system
        )

        # The last solve is the next one's initial guess: its step, and its bounded dofs' rhs.
        self._last_step = [np.zeros_like(part) for part in iterate.point.values]
        self._last_rows = np.zeros(len(self._is_free))
        self._first_rhs_norm = 0.0

    def compute_direction(self, target: Array) -> PrimalDualDirection:
        """Return the Newton direction for the complementarity condition ``s z = target``."""
        model, barrier, gradient = self._model, self._barrier, self._point.gradient
        kkt, bounded_dofs = model.kkt, model.kkt.bounded_dofs
        rows = barrier.compute_rhs(bounded_dofs.gather_fields(gradient), target)
        rhs = bounded_dofs.replace_fields([-part for part in gradient], rows)
        # Remove the barrier terms from the right-hand side, or they would dominate the tolerance.
        initial_step = bounded_dofs.replace_fields(
            self._last_step,
            bounded_dofs.gather_fields(self._last_step)
            + (rows - self._last_rows) * self._jacobi_weights,
        )
        self._last_step, self._last_rows = [], rows
        rhs = add_vectors(rhs, self._system.multiply_unconstrained(initial_step), -1)
        inexact_rtol = INEXACT_RTOL if self._first_rhs_norm else _PREDICTOR_RTOL
        self._first_rhs_norm = self._first_rhs_norm or model.compute_rhs_norm(self._system, rhs)
        tolerance = (ACCURATE_RTOL if self._is_accurate else inexact_rtol) * self._first_rhs_norm
        outcome = model.linear_solver.solve(self._system, rhs, kkt.scales, tolerance)
        step = add_vectors(outcome.step, initial_step)
        if is_true_on_any_rank(kkt.system.comm, self._is_decoupled.any()):
            product = bounded_dofs.gather_fields(self._system.multiply_unconstrained(outcome.step))
            residual = self._is_decoupled * (bounded_dofs.gather_fields(rhs) - product)
            step = bounded_dofs.replace_fields(
                step, bounded_dofs.gather_fields(step) + residual * self._jacobi_weights
            )
        step = bounded_dofs.replace_fields(
            step, bounded_step := bounded_dofs.gather_fields(step) * self._is_free
        )
        self._last_step = step
        outcome = outcome.drop_vectors()
        del rhs, initial_step  # free memory for the changes
        bounded_gradient = bounded_dofs.gather_fields(gradient)
        slack, multiplier = barrier.compute_changes(bounded_gradient, target, bounded_step)
        max_length = barrier.compute_max_length(kkt.system.comm, slack, multiplier)
        return PrimalDualDirection(step, slack, multiplier, outcome, max_length)
