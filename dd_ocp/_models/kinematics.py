"""A second time derivative, as a first-order system in displacement and velocity."""

from numbers import Real

import ufl
from dolfinx import fem
from ufl.classes import Expr

from dd_ocp._base.errors import InputError, format_value


class Kinematics:
    """The velocity and acceleration of a state in one time step, for waves and vibrations.

    The theta method is applied to ``dy/dt = velocity``, which becomes a second state equation::

        (y_n - y_(n-1)) / tau = theta velocity_n + (1 - theta) velocity_(n-1).

    It holds at all nodes, so the velocity needs no Dirichlet condition. For a wave::

        motion = Kinematics(y, previous, tau)
        momentum = (motion.acceleration * v + inner(grad(motion.mean_displacement), grad(v))) * dx
        time = Time(end=1, steps=50, tau=tau, previous=motion.previous_states)
        ControlProblem(cost, [momentum - u * v * dx, motion.equation], state=motion.states, ...)

    Args:
        displacement: The state ``y_n``.
        previous: The function for ``y_(n-1)``, whose values are the initial displacement.
        tau: The step length: the constant that :class:`Time` sets.
        theta: From 0.5 to 1. 0.5 is Crank-Nicolson, which is Newmark's average acceleration: it has
            order 2, and conserves energy. 1 is backward Euler, which damps all vibrations.

    Attributes:
        velocity: The second state, in a clone of the displacement's space.
        previous_velocity: Its value a step before. Set its values to the initial velocity.
        states: The argument ``state`` of :class:`ControlProblem`.
        previous_states: The argument ``previous`` of :class:`Time`.
        mean_displacement: ``theta y_n + (1 - theta) y_(n-1)``, for the stiffness.
        mean_velocity: ``(y_n - y_(n-1)) / tau``, for the damping.
        acceleration: ``(velocity_n - velocity_(n-1)) / tau``, for the inertia.
        equation: The residual of the second state equation.

    Raises:
        InputError: If an argument is invalid.
    """

    def __init__(
        self,
        displacement: fem.Function,
        previous: fem.Function,
        tau: fem.Constant | float,
        *,
        theta: float = 0.5,
    ) -> None:
        for name, function in (("displacement", displacement), ("previous", previous)):
            if not isinstance(function, fem.Function):
                raise InputError(f"{name} must be a fem.Function, not {format_value(function)}")
        if previous.ufl_shape != displacement.ufl_shape:
            raise InputError(
                f"previous must have the shape of displacement: expected {displacement.ufl_shape}, "
                f"got {previous.ufl_shape}"
            )
        if not (isinstance(tau, fem.Constant) or (isinstance(tau, Real) and float(tau) > 0)):
            raise InputError(f"tau must be a fem.Constant or positive, not {format_value(tau)}")
        if not (isinstance(theta, Real) and 0.5 <= theta <= 1):
            raise InputError(
                "theta must be from 0.5 to 1, where the scheme is stable, "
                f"not {format_value(theta)}"
            )
        space = displacement.function_space.clone()
        self.velocity: fem.Function = fem.Function(space, name="velocity")
        self.previous_velocity: fem.Function = fem.Function(space)
        self.states: list[fem.Function] = [displacement, self.velocity]
        self.previous_states: list[fem.Function] = [previous, self.previous_velocity]
        self.mean_displacement: Expr = theta * displacement + (1 - theta) * previous
        self.mean_velocity: Expr = (displacement - previous) / tau
        self.acceleration: Expr = (self.velocity - self.previous_velocity) / tau
        # A product for each function, so that each block is recognised as a multiple of the mass.
        test = ufl.TestFunction(space)
        new, old, new_velocity, old_velocity = (
            ufl.inner(function, test)
            for function in (displacement, previous, self.velocity, self.previous_velocity)
        )
        self.equation: ufl.Form = (
            (new - old) / tau - theta * new_velocity - (1 - theta) * old_velocity
        ) * ufl.dx(domain=space.mesh)
