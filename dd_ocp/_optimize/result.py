"""The result of a solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.series import Series
from dd_ocp._base.errors import check_choice
from dd_ocp._base.parallel import Array
from dd_ocp._discrete.evaluation import evaluate_at_points
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._optimize.result_tables import (
    format_constraint_table,
    format_control_table,
    format_method,
    format_quantities,
    format_schedule_table,
    iter_control_schedules,
)

SUMMARY_VERSION = 1
_SUBDOMAINS_FORMAT = (
    "subdomains  {subdomains:,} by {local_solver}, overlap {overlap}, interface {interface:,}, "
    "coarse {coarse:,} ({coarse_space})\n"
)

type Field = fem.Function | Series
type Fields = Field | tuple[Field, ...]


def as_tuple(fields: Fields | None) -> tuple[Any, ...]:
    """Return the functions or series of one role as a tuple, which is empty for ``None``."""
    if fields is None:
        return ()
    return fields if isinstance(fields, tuple) else (fields,)


@dataclass(frozen=True, kw_only=True)
class Result:
    """The optimum of a control problem, and how it was found. The same on all ranks.

    Attributes:
        state: A copy of the optimal state; a tuple if the problem gave a sequence. With time, it
            is a :class:`Series` that starts at 0, and the other fields are series that start at
            the end of the first step.
        control: The same for the control.
        adjoint: The multiplier of the state equation, shaped like the state.
        active_set: With bounds or an L1 cost, a function that marks the control's dofs: -1 at the
            lower bound, 1 at the upper, 2 where the L1 cost holds it at zero, and 0 elsewhere.
            For several controls, a tuple.
        objective: The cost.
        cost: Its terms: ``tracking`` (those without the control), ``control`` and any others.
        kind: ``solve``, or ``forward`` for a forward solve, whose control is no optimum.
        converged: True, except in the result that a ``ConvergenceError`` carries.
        iterations: Krylov iterations, summed over the Newton steps.
        newton_steps: The number of Newton steps; 1 for a linear problem.
        residual: The residual of the scaled optimality conditions, relative to the terms that
            balance in them.
        rounding_level: The size of the rounding errors in ``residual``. At an optimum,
            ``residual <= rtol + rounding_level``, unless round-off has stopped the iteration
            between that and 1e-7. A forward solve has ``None``.
        active: The number of dofs at ``lower``, ``upper`` and ``zero``; empty without bounds or an
            L1 cost.
        history: The Krylov method's relative residuals, a list for each solve.
        optimality: ``residual`` after each Newton step.
        unknowns: The size of the system that was solved.
        system: ``2x2``, ``3x3``, or ``reduced`` for time stepping in the space of the controls.
        preconditioner: The name of the preconditioner that computed the solution.
        krylov: The name of the Krylov method, or ``none``.
        ranks: The number of MPI ranks.
        peak_memory_mb: The processes' peak resident memory so far, summed over the ranks.
        seconds: The slowest rank's ``mesh``, ``assemble``, ``setup``, ``solve`` and ``total``.
        problem: The problem that was solved.
        decomposition: If a domain decomposition method computed the solution, its number of
            ``subdomains``, its layers of ``overlap``, the unknown counts of its ``interface`` and
            ``coarse`` problem, and the names of its ``coarse_space`` and ``local_solver``.
            Otherwise empty.
        partition: For such a method, a function that holds each cell's or dof's subdomain. It is
            also ``None`` if a checkpoint already held the optimum.
        controls: For each control, by name: its ``min`` and ``max`` where it acts, and for scalar
            parameters their ``values``. If any control has bounds or an L1 cost, also the number
            of dofs at ``lower``, ``upper`` and ``zero``, and for scalar parameters the codes of
            ``active_set`` as ``marks``. With time, each entry of ``values`` and ``marks`` is a list
            over the steps; schedules with knots also have ``knots`` and ``knot_values``, and a
            control with ``max_rate`` has ``rate_limited`` and, for schedules, ``rate_marks``.
        constraints: For each constraint, by name: whether it is an ``integral``; its ``value``,
            ``lower`` and ``upper``, for a bound at the node with the least slack; whether it is
            ``active``, and at how many ``nodes``; and its ``multiplier``, summed over those.
            With time, nodes count in each step, and there are also the ``time`` with the least
            slack, the ``multipliers`` of each step, and an integral's ``values``.
        multipliers: For each constraint, minus the derivative of the optimal cost with respect to
            its bound: positive at an upper bound, and negative at a lower one. For an ``Integral``
            it is a number, and for a ``Bound`` a function whose dofs hold each node's
            contribution. With time, they are an array over the steps, and a series.
        times: The end of each step; empty for a steady problem.
        quantities: In the problem's units: ``misfit_rms`` and ``misfit_max`` where the first
            state is tracked, or else at its sensors; its ``state_min`` and ``state_max``; and under
            ``controls`` each control's ``alpha``, ``integral``, ``min`` and ``max``. With time,
            they cover all steps. A quantity that the forms do not define is ``None``.
        warnings: The messages of the :class:`OcpWarning`s that set-up and solve have issued.
    """

    state: Fields = field(repr=False)
    control: Fields = field(repr=False)
    adjoint: Fields = field(repr=False)
    active_set: Fields | None = field(repr=False)
    objective: float
    cost: dict[str, float]
    kind: str = "solve"
    converged: bool
    iterations: int
    newton_steps: int
    residual: float
    active: dict[str, int]
    history: list[list[float]] = field(repr=False)
    optimality: list[float] = field(repr=False)
    unknowns: int
    system: str
    preconditioner: str
    krylov: str
    ranks: int
    peak_memory_mb: float
    seconds: dict[str, float]
    problem: ControlProblem = field(repr=False)
    decomposition: dict[str, int | str] = field(default_factory=dict)
    partition: fem.Function | None = field(default=None, repr=False)
    controls: dict[str, dict[str, Any]] = field(default_factory=dict)
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    multipliers: dict[str, float | Array | Field] = field(default_factory=dict, repr=False)
    times: list[float] = field(default_factory=list, repr=False)
    quantities: dict[str, Any] = field(default_factory=dict)
    rounding_level: float | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def schedules(self) -> dict[str, Array]:
        """Each schedule's value at each of ``times``, by name; for several, as ``power[0]``."""
        return {s.label: np.array(s.values) for s in iter_control_schedules(self.controls)}

    def at(self, points: Any, field: str | Field = "state") -> Array:
        """Evaluate a field at ``points``. The result is the same on all ranks. Collective.

        Args:
            points: A row of coordinates for each point, or one point; the same on all ranks.
            field: ``state``, ``control`` or ``adjoint``, for the first field of that role; an
                indexed name such as ``state_1``; a control's name; or any function or series.

        Returns:
            A value for each point, which for a vector field is a row. A series gives these for each
            of its ``times``.

        Raises:
            InputError: If a point is outside the field's mesh.
        """
        if isinstance(field, str):
            fields_by_name = dict(zip(self.controls, as_tuple(self.control), strict=True))
            for role in ("state", "control", "adjoint"):
                fields = as_tuple(getattr(self, role))
                indexed_fields = {
                    f"{role}_{k}": function for k, function in enumerate(fields) if fields[1:]
                }
                fields_by_name = {role: fields[0]} | indexed_fields | fields_by_name
            check_choice("field", field, sorted(fields_by_name))
            field = fields_by_name[field]
        return evaluate_at_points(field, points)

    def summary(self) -> dict[str, Any]:
        """Return all but the fields as plain data, with the format's version under ``schema``."""
        excluded_names = (
            "state",
            "control",
            "adjoint",
            "active_set",
            "problem",
            "partition",
            "multipliers",
        )
        return {"schema": SUMMARY_VERSION} | {
            k: v for k, v in vars(self).items() if k not in excluded_names
        }

    def __str__(self) -> str:
        return self._format_text({})

    def _format_text(self, units: Mapping[str, str]) -> str:
        cost_terms = ", ".join(f"{name} {value:.6e}" for name, value in self.cost.items())
        timings = ", ".join(f"{name} {value:.2f}" for name, value in self.seconds.items())
        active = ", ".join(f"{count:,} at {name}" for name, count in self.active.items())
        active = f"active      {active}\n" if active else ""
        steps = f" in {self.newton_steps} Newton steps" if self.newton_steps > 1 else ""
        rounding = f", rounding level {self.rounding_level:.0e}" if self.rounding_level else ""
        subdomains = _SUBDOMAINS_FORMAT.format(**self.decomposition) if self.decomposition else ""
        has_single_field_control = (
            list(self.controls) == ["control"] and "values" not in self.controls["control"]
        )
        tables = (
            ""
            if has_single_field_control
            else format_control_table(self.controls, bool(self.times), self.quantities, units),
            format_constraint_table(self.constraints),
            format_schedule_table(self.times, self.controls, self.constraints),
        )
        time = (
            f"time        {len(self.times):,} steps to {self.times[-1]:g}\n" if self.times else ""
        )
        return (
            f"cost        {self.objective:.9e} ({cost_terms})\n"
            f"{format_quantities(self.quantities, units, has_table=not has_single_field_control)}"
            f"{time}"
            f"solver      {format_method(self.krylov, self.preconditioner)}, {self.system} system, "
            f"{self.unknowns:,} unknowns, {self.ranks} rank(s)\n"
            f"{subdomains}"
            f"iterations  {self.iterations}{steps}\n"
            f"residual    {self.residual:.2e}{rounding}"
            f"{'' if self.converged else ' (NOT CONVERGED)'}\n"
            f"{active}"
            f"seconds     {timings}\n"
            f"memory      {self.peak_memory_mb:.0f} MB"
        ) + "".join(f"\n\n{table}" for table in tables if table)
