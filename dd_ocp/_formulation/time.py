"""The time steps of a transient problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._base.errors import InputError, check_count, format_value
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.integrals import depends_on

MAX_TIME_STEPS = 20_000  # every evaluation loops over them in Python, on any mesh
_MIN_STEP_LENGTH = 1e-290  # its reciprocal is finite
# Relative to t_n: the rounding error of a difference of two points that were summed or multiplied.
_POINT_RTOL = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False, kw_only=True)
class Time:
    """Makes a problem's ``pde`` the equation of one step, and its ``cost`` a rate.

    Step ``n`` has the length ``tau_n = t_n - t_(n-1)``, with ``t_0 = 0``. The problem is to::

        minimise    sum_n tau_n cost(y_n, y_(n-1), u_n, t_n)  +  final(y_steps)
        subject to  pde(y_n, y_(n-1), u_n, t_n; v) = 0,       for n = 1, ..., steps.

    A control has independent values in each step, and bounds and constraints hold in each. Backward
    Euler's ``pde`` is ``(y - previous) / tau * v * dx`` plus the steady residual.

    Args:
        end: The length of the time interval, which starts at 0.
        steps: The number of equal steps.
        points: In place of ``end`` and ``steps``: the increasing end ``t_n`` of each step. A
            leading 0 is ignored.
        previous: The function that represents ``y_(n-1)`` in the forms. Its values are the initial
            state, and a solve does not change them. For several states, a list with a function or
            ``None`` for each.
        t: A ``fem.Constant`` that represents ``t_n``.
        tau: A ``fem.Constant`` that represents ``tau_n``. Between solves it has the first step's
            length. Unequal steps need it. Without it, the attribute is the number ``end / steps``.
        theta: The controls act at ``t_(n-1) + theta tau_n``: 1 for backward Euler, and 0.5 for
            Crank-Nicolson. Only ``knots`` and ``rate_cost`` use it, and not for Dirichlet controls.
        final: A functional of the final state and of ``initial_control``, added to the cost once.
        initial_control: One of the controls, which is added to the (first) initial state. It has
            that state's element. If ``final`` penalises it, it is zero at all other nodes.
        steady_controls: The controls that have the same value in all steps, such as a material
            coefficient. They satisfy the bounds of every step, as ``initial_control`` does.
        update: A callback that receives ``t_n`` before each step is evaluated, in any order and on
            all ranks. It sets the data that are functions, such as Dirichlet values, for that time.
    """

    end: float = None  # type: ignore[assignment]
    steps: int = None  # type: ignore[assignment]
    points: Sequence[float] | Array | None = None
    previous: fem.Function | Sequence[fem.Function | None]
    t: fem.Constant | None = None
    tau: fem.Constant | float | None = None
    theta: float = 1.0
    final: ufl.Form | None = None
    initial_control: fem.Function | None = None
    steady_controls: Sequence[fem.Function] = ()
    update: Callable[[float], None] | None = None

    def __post_init__(self) -> None:
        self._initialize_grid()
        if self.t is not None and not _is_scalar_constant(self.t):
            raise InputError(f"t must be a scalar fem.Constant, not {format_value(self.t)}")
        self._initialize_tau()
        if not (isinstance(self.theta, Real) and 0 <= self.theta <= 1):
            raise InputError(f"theta must be from 0 to 1, not {format_value(self.theta)}")
        final = self.final
        if final is not None and (not isinstance(final, ufl.Form) or final.arguments()):
            raise InputError(
                "final must be a UFL functional: integrals without a test function "
                f"(final has type {type(final).__name__})"
            )
        if self.update is not None and not callable(self.update):
            raise InputError(
                f"update must be a function that takes the time, not {type(self.update).__name__}"
            )
        value = self.steady_controls
        controls = tuple(value) if isinstance(value, list | tuple) else (value,)
        object.__setattr__(self, "steady_controls", controls)

    def _initialize_grid(self) -> None:
        """Validate ``end``, ``steps`` and ``points``, and derive the first two from the third."""
        if self.points is not None:
            points = validate_time_points(self.points)
            for name, value in (("end", float(points[-1])), ("steps", len(points))):
                if (given := getattr(self, name)) is not None and not np.array_equal(given, value):
                    raise InputError(
                        f"give either points, or end and steps: points has {name} = {value:g}, "
                        f"not {format_value(given)}"
                    )
                object.__setattr__(self, name, value)
            object.__setattr__(self, "points", points)
            return
        if self.end is None or self.steps is None:
            raise InputError("Time needs end and steps, or points")
        check_count("steps", self.steps, 1)
        if self.steps > MAX_TIME_STEPS:
            raise InputError(f"steps must be at most {MAX_TIME_STEPS:,}, not {self.steps}")
        if not (isinstance(self.end, Real) and _MIN_STEP_LENGTH < self.end < math.inf):
            raise InputError(f"end must be a positive number, not {format_value(self.end)}")

    def _initialize_tau(self) -> None:
        """Validate ``tau``, and give it the first step's length."""
        tau, length = self.tau, float(self.step_lengths[0])
        if tau is not None and tau is self.t:
            raise InputError("t and tau must be two constants, not the same one")
        if isinstance(tau, fem.Constant) and _is_scalar_constant(tau):
            tau.value = length
        elif np.ptp(self.step_lengths):
            raise InputError(
                "unequal steps need tau: the scalar fem.Constant that represents the step length "
                f"in pde (got {format_value(tau)})"
            )
        elif tau is None or (isinstance(tau, Real) and math.isclose(tau, length)):
            object.__setattr__(self, "tau", length)
        else:
            raise InputError(
                f"tau must be a scalar fem.Constant, or the step length {length:g}, "
                f"not {format_value(tau)}"
            )

    @property
    def times(self) -> Array:
        """The time grid ``t_0, ..., t_steps``."""
        return create_time_grid(self.end, self.steps, self.points)

    @cached_property
    def step_lengths(self) -> Array:
        """The length of each step."""
        return compute_step_lengths(self.times)


def create_time_grid(end: float | None, steps: int | None, points: Any) -> Array:
    """Return ``t_0, ..., t_steps`` for the validated ``points``, or else ``end`` and ``steps``."""
    if points is not None:
        return np.concatenate([[0.0], points])
    assert end and steps
    return np.linspace(0.0, float(end), steps + 1)


def compute_step_lengths(times: Array) -> Array:
    """Return the differences of ``times``.

    Consecutive differences that are equal up to rounding are made identical, so that their steps
    share matrices and factorisations.
    """
    lengths = np.diff(times).tolist()
    for n, time in enumerate(times[2:].tolist(), 1):
        if abs(lengths[n] - lengths[n - 1]) <= _POINT_RTOL * time:
            lengths[n] = lengths[n - 1]
    return np.array(lengths)


def validate_increasing_times(name: str, value: Any) -> Array:
    """Return a copy of ``value``, the argument ``name``, as an array.

    Raises:
        InputError: If it is not a list of finite, non-negative and strictly increasing numbers.
    """
    try:
        times = np.array(value, dtype=float)
    except TypeError, ValueError, OverflowError:
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError(f"{name} must be a list of finite times, not {format_value(value)}")
    if times[0] < 0:
        raise InputError(f"{name} must not be negative: time starts at 0 (got {times[0]:g})")
    min_gaps = np.maximum(_POINT_RTOL * times[1:], _MIN_STEP_LENGTH)
    for k in np.flatnonzero(np.diff(times) <= min_gaps):
        raise InputError(
            f"{name} must increase, but {times[k + 1]:g} follows {times[k]:g} at index {k + 1}"
        )
    return times


def validate_time_points(value: Any) -> Array:
    """Return the end of each step: the argument ``points`` without any leading 0."""
    points = validate_increasing_times("points", value)
    points = points[points > _MIN_STEP_LENGTH]
    if not 0 < len(points) <= MAX_TIME_STEPS:
        raise InputError(
            f"points must hold 1 to {MAX_TIME_STEPS:,} positive times, not {len(points):,}"
        )
    return points


def _is_scalar_constant(value: Any) -> bool:
    return isinstance(value, fem.Constant) and not value.ufl_shape


def get_previous_states(time: Time) -> dict[int, fem.Function]:
    """Return the function for the previous step's value, by index of each state that has one."""
    functions = time.previous if isinstance(time.previous, list | tuple) else [time.previous]
    return {k: function for k, function in enumerate(functions) if function is not None}


def is_time_independent(time: Time, function: fem.Function) -> bool:
    """Return whether the unknown ``function`` has the same value in all steps."""
    return any(function is control for control in (time.initial_control, *time.steady_controls))


def check_time(
    time: Time,
    cost: ufl.Form,
    residuals: list[ufl.Form],
    states: list[fem.Function],
    controls: list[fem.Function],
) -> None:
    """Raise InputError if ``time`` is inconsistent with the problem's forms and functions."""
    if not isinstance(time, Time):
        raise InputError(f"time must be a dd_ocp.Time, not {format_value(time)}")
    previous, initial = get_previous_states(time), time.initial_control
    if not previous or max(previous) >= len(states):
        raise InputError(
            "previous must be a function, or a list with an entry for each state "
            f"(the problem has {len(states)})"
        )
    for k, function in previous.items():
        if not (isinstance(function, fem.Function) and _has_same_space(function, states[k])):
            raise InputError(f"previous must be a fem.Function in its state's space (state {k})")
        if sum(function is f for f in (*states, *controls, *previous.values())) > 1:
            raise InputError(
                "previous must be a function of its own, and no state or control: pass a copy "
                f"for state {k}"
            )
        if not any(depends_on(form, [function]) for form in residuals):
            raise InputError(
                f"previous does not appear in pde: add the time derivative of state {k}"
            )
    if isinstance(time.tau, fem.Constant) and not any(
        constant is time.tau for form in residuals for constant in form.constants()
    ):
        raise InputError("tau does not appear in pde: divide the difference of the states by it")
    if time.final is not None and depends_on(time.final, [*previous.values()]):
        raise InputError("final must not hold previous: the state itself stands for its last value")
    for function in (*states, *controls):
        element = function.ufl_element()
        if element.is_mixed or not (
            element.is_real or function.function_space.element.interpolation_ident
        ):
            raise InputError(
                "a problem with time needs Lagrange elements or scalar parameters: give each part "
                f"of a mixed element a function of its own (here, of {function.name!r})"
            )
    for steady_control in time.steady_controls:
        if steady_control is initial or not any(steady_control is control for control in controls):
            raise InputError(
                "steady_controls must hold controls of the problem, but no initial one "
                f"(the problem's controls are {', '.join(repr(c.name) for c in controls)})"
            )
    if initial is None:
        return
    if not any(initial is control for control in controls):
        raise InputError(
            "initial_control must be one of the problem's controls "
            f"({', '.join(repr(control.name) for control in controls)})"
        )
    if 0 not in previous or not _has_same_space(initial, states[0]):
        raise InputError(
            "initial_control must have the mesh and the element of the (first) state "
            f"({states[0].name!r})"
        )
    if any(depends_on(form, [initial]) for form in (cost, *residuals)):
        raise InputError("initial_control acts through previous alone: put its cost into final")


def _has_same_space(function: fem.Function, reference: fem.Function) -> bool:
    V, W = function.function_space, reference.function_space
    return V.mesh is W.mesh and V.ufl_element() == W.ufl_element() and not V.component()
