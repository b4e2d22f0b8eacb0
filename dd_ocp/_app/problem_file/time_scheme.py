"""The ``[time]`` table of a problem file: the time grid, the scheme and time-dependent data."""

from collections.abc import Callable
from enum import Enum

import ufl
from dolfinx import fem, mesh

from dd_ocp._app.problem_file import schema
from dd_ocp._base.parallel import Array
from dd_ocp._formulation.time import compute_step_lengths


class EvaluationTime(Enum):
    """The time within a step at which nodal data are evaluated."""

    START = "t = 0, in every step"
    MIDDLE = "the step's midpoint for Crank-Nicolson, and its end for backward Euler"
    END = "the step's end"


class TimeScheme:
    """The time grid and time-stepping scheme of a problem file.

    Attributes:
        spec: The ``[time]`` table.
        t: The end time of the current step, for use in forms.
        tau: The length of the current step, for use in forms.
        step_lengths: The length of each step.
        theta: The weight of a step's end: 0.5 for Crank-Nicolson, and 1 for backward Euler.
        is_crank_nicolson: Whether the scheme is Crank-Nicolson, and not backward Euler.
    """

    def __init__(self, spec: schema.TimeTable, msh: mesh.Mesh) -> None:
        self.spec, self.is_crank_nicolson = spec, spec.scheme == "crank-nicolson"
        self.theta = 0.5 if self.is_crank_nicolson else 1.0
        self._grid = spec.times
        self.step_lengths = compute_step_lengths(self._grid)
        self.t, self.tau = (fem.Constant(msh, self._grid[1]) for _ in range(2))
        self._setters: list[tuple[Callable[[float], None], float]] = []

    @property
    def times(self) -> Array:
        """The times at which the scheme evaluates the coefficients."""
        return self._grid[0 if self.is_crank_nicolson else 1 :]

    @property
    def update(self) -> Callable[[float], None] | None:
        """The ``update`` argument of ``dd_ocp.Time``. If ``None``, steps can share matrices."""
        return self._update_data if self._setters else None

    def _update_data(self, t: float) -> None:
        for setter, relative_lag in self._setters:
            setter(t - relative_lag * float(self.tau.value))

    def register_setter(
        self, setter: Callable[[float], None], evaluation_time: EvaluationTime
    ) -> None:
        """Call ``setter`` now with the first step's ``evaluation_time``, and then in each step."""
        if evaluation_time is EvaluationTime.START:
            return setter(0.0)
        self._setters.append((setter, self._get_relative_lag(evaluation_time)))
        return setter(float(self.compute_evaluation_times(evaluation_time)[0]))

    def compute_evaluation_times(self, evaluation_time: EvaluationTime) -> Array:
        """Return the ``evaluation_time`` of each step."""
        return self._grid[1:] - self._get_relative_lag(evaluation_time) * self.step_lengths

    def _get_relative_lag(self, evaluation_time: EvaluationTime) -> float:
        """Return the step's end time minus ``evaluation_time``, as a fraction of its length."""
        return 1 - self.theta if evaluation_time is EvaluationTime.MIDDLE else 0.0

    def apply_to_form(
        self, form: ufl.Form, state: fem.Function, previous: fem.Function
    ) -> ufl.Form:
        """Return a steady ``form`` at the step's end or, for Crank-Nicolson, its mean at both ends.

        Args:
            form: The form, in terms of ``state`` and ``t``.
            state: The state at the step's end.
            previous: The state at the step's start.
        """
        if not self.is_crank_nicolson:
            return form
        return 0.5 * (form + ufl.replace(form, {state: previous, self.t: self.t - self.tau}))
