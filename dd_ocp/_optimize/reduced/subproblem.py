"""The interface between the reduced-space Newton loop and the models that give its steps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from dd_ocp._base.parallel import Array
from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.convexity import ConvexityProof
from dd_ocp._optimize.reduced.state_bounds import StateBounds, StateMultipliers
from dd_ocp._optimize.second_order.verification import UndeterminedError
from dd_ocp._optimize.stepping.stepper import TimeStepper
from dd_ocp._system.system import Vector


@dataclass(frozen=True)
class ReducedContext:
    """The problem and the tools that a :class:`Subproblem` works with.

    Attributes:
        discrete: The discrete problem. Use its ``assemble_split_bounds`` for the controls' bounds.
        stepper: Solves with the steps' operators.
        state_bounds: The bounds on the states.
        proof: The convexity properties that follow from the forms.
        report: Logs progress and timings.
        rtol: The tolerance of the stopping test.
    """

    discrete: DiscreteModel
    stepper: TimeStepper
    state_bounds: StateBounds
    proof: ConvexityProof
    report: ProgressLogger
    rtol: float


@dataclass(frozen=True)
class ReducedIterate:
    """Controls within their bounds, and multipliers, with the state and adjoint that they give.

    Attributes:
        values: The owned dofs of each field. All iterates share the arrays of the states and the
            adjoints, so those belong to the latest one.
        gradient: By control, the derivative of the smooth Lagrangian, with the terms of all
            multipliers but those of the control's own bounds.
        state_multipliers: The nonzero multipliers of the bounds on the states.
    """

    values: Vector
    gradient: dict[int, Array]
    state_multipliers: StateMultipliers


class Optimality(NamedTuple):
    """How far an iterate is from a stationary point.

    Attributes:
        residual: The optimality residual over the terms that balance in it.
        error: The estimated relative error of the controls, over 100.
        rounding_level: The size of the rounding errors in ``residual``.
        active_status: By control, the active-set status of its owned dofs, if there are bounds.
    """

    residual: float
    error: float
    rounding_level: float
    active_status: dict[int, Array]

    @property
    def max_error(self) -> float:
        """The measure that ``rtol`` bounds."""
        return max(self.residual - self.rounding_level, self.error)


@dataclass(frozen=True, kw_only=True)
class ReducedStep:
    """A step, and its merit function ``cost + compute_penalty(values)``.

    Attributes:
        controls: By control, its owned values at the end of the step. Trial points on the line to
            these are clipped to the bounds.
        multipliers: By field, the new multipliers of integrals and rate limits, for any length.
        state_multipliers: The same for the bounds on the states.
        slope: The derivative of the merit function along the step.
        curvature: The model's second derivative along the step.
        squared_norm: The step's squared norm, in the metric that ``sigma`` multiplies.
        is_trusted: Whether to take the full step without evaluating the cost.
        compute_penalty: Returns the constraints' term of the merit function.
        compute_correction: Returns a second-order correction, from the values at the step's end.
    """

    controls: dict[int, Array]
    multipliers: dict[int, Array] = field(default_factory=dict)
    state_multipliers: StateMultipliers = field(default_factory=dict)
    slope: float
    curvature: float
    squared_norm: float = 0.0
    is_trusted: bool = False
    compute_penalty: Callable[[Vector], float] = lambda _: 0.0
    compute_correction: Callable[[Vector], ReducedStep | None] | None = None


class Subproblem(Protocol):
    """Builds quadratic models of the reduced cost, and minimises them. All is collective."""

    def compute_step(
        self, point: ReducedIterate, use_exact_hessian: bool, sigma: float
    ) -> tuple[Optimality, ReducedStep]:
        """Return the optimality of ``point``, and the step, which is unused if that suffices.

        Args:
            point: The latest iterate.
            use_exact_hessian: Whether the Gauss-Newton Hessian has become too slow.
            sigma: The multiple of the metric to add to the Hessian.

        Raises:
            InputError: If the constraints cannot hold, or the cost is unbounded below.
            IterationStopped: If there is no step.
        """

    def find_negative_curvature(self, point: ReducedIterate) -> ReducedStep | None:
        """Return a direction of negative curvature in the critical cone at ``point``, if any.

        It is called only if the problem is not provably convex. Both signs are searched.
        """

    def find_flat_direction(
        self, point: ReducedIterate
    ) -> tuple[ReducedStep, UndeterminedError] | None:
        """Return a direction of that cone along which the model is constant, and its error."""

    def compute_disturbance_rejection(self, point: ReducedIterate, control_cost: float) -> float:
        """Return ``lambda / (lambda + alpha)``, for the misfit's curvature along the control.

        The value 1 suppresses the warning that the control's cost is too high.
        """
