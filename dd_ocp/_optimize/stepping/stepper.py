"""Forward and adjoint runs that store no matrix beyond those of the current step."""

from collections.abc import Collection, Generator, Iterator, Mapping
from functools import cached_property

import numpy as np
import ufl

from dd_ocp._assembly.blocks import Key
from dd_ocp._assembly.compilation import compile_form
from dd_ocp._assembly.fields import Field
from dd_ocp._assembly.forms import assemble_vector
from dd_ocp._base.errors import NotFiniteError, SingularError
from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.stage_hessian import StageHessian
from dd_ocp._linear.scaled_problem import PREFIX
from dd_ocp._optimize.monitor import IterationStopped, StepFailed
from dd_ocp._optimize.stepping.step_newton import LINEAR_RTOL, StepNewton
from dd_ocp._preconditioners.stepping.step_solver import StepSolver
from dd_ocp._system.system import Vector

type SlotValues = dict[int, Array]

_INTERRUPTION_INTERVAL = 16  # steps
_BALANCE_RTOL = 1e-10  # the round-off of a sum that vanishes, relative to its terms


class TimeStepper(PetscExitStack):
    """Solves the equations of a problem with time, step by step. All methods are collective.

    The argument ``values`` has all fields in the layout of ``discrete.lagrangian``, with the
    Dirichlet data at the states' fixed dofs. The forms must be symmetric.

    A ``SingularError`` means that the steps alone do not determine the state and the adjoint,
    though the optimality system may.

    Args:
        discrete: The discrete problem.
        report: Signals an interruption, on which a run raises ``IterationStopped``.

    Attributes:
        solver: Solves with the state operator of the current step.
        states: The field indices of the states; likewise ``controls`` and ``adjoints``.
    """

    def __init__(self, discrete: DiscreteModel, report: ProgressLogger) -> None:
        super().__init__()
        self._discrete, self._lagrangian, self._report = discrete, discrete.lagrangian, report
        self._layout, self._unknowns = discrete.lagrangian.layout, discrete.stage_unknowns
        self._comm, self._is_linear = discrete.comm, discrete.forms.linear
        self.states, self.controls, self.adjoints, self._integrals, self._multipliers = (
            [i for i, field_role in enumerate(discrete.forms.roles) if field_role is role]
            for role in Role
        )
        integral_count = len(discrete.forms.spec.integrals)  # the others are in no form
        del self._integrals[integral_count:], self._multipliers[integral_count:]
        self._operator_keys = {(p, y) for p in self.adjoints for y in self.states}
        dofs, fixed = self._unknowns.dofs, self._unknowns.fixed
        fields = [Field(Role.STATE, dofs[y], fixed[y]) for y in self.states]
        self.solver = StepSolver(fields, discrete.forms.mesh, PREFIX + "step_")
        self._slices = self.solver.layout.slices
        self._newton = StepNewton(
            self._comm,
            [self._slices[y] for y in self._layout.previous_slots.values()],
            lambda residual: self.solver.solve(residual, rtol=LINEAR_RTOL),
        )

    def destroy(self) -> None:
        """Free the set-up. The stepper remains usable."""
        self.solver.destroy()

    def solve_state(self, values: Vector, rtol: float) -> None:
        """Overwrite the states and the constrained integrals in ``values``, for its controls.

        Args:
            values: The controls. A nonlinear equation takes its states as an initial guess.
            rtol: The error of each step, relative to the state's range.

        Raises:
            StepFailed: If no state is found for a step.
        """
        layout, lagrangian, loads = self._layout, self._lagrangian, self._discrete.get_form_loads()
        state = old_state = self._join_initial_states(values)
        for stage in self._iter_stages():
            slots = self._get_slot_values(values, stage, with_duals=False)
            previous_state, previous_old_state = state, old_state
            old_state, fixed = self._join(slots, self.states), self.solver.layout.fixed
            guesses = [previous_state.copy()]
            if not self._is_linear:  # the last run's increment
                guesses.insert(0, previous_state + (old_state - previous_old_state))
            for guess in guesses:
                guess[fixed] = old_state[fixed]
            load = self._join(layout.get_stage_views(loads, stage), self.adjoints)
            try:
                state = self._solve_step(stage, slots, guesses, load, rtol)
            except (StepFailed, NotFiniteError) as error:
                raise StepFailed(f"{error}, in time step {stage + 1}") from None
            self._shift_to_zero_mean(state)
            slots |= self._split(state, self.states)
            for y in self.states:
                view = layout.get_stage_view(values, y, stage)
                np.copyto(view, slots[y], where=~self._unknowns.fixed[y])
            if self._integrals:
                self._load_point(slots)
                rows = lagrangian.assemble_stage_gradient(stage, slots, self._multipliers)
                for i, m in zip(self._integrals, self._multipliers, strict=True):
                    integral = rows[m] + layout.get_stage_view(loads, m, stage)
                    layout.get_stage_view(values, i, stage)[:] = integral

    def _solve_step(
        self, stage: int, slots: SlotValues, guesses: list[Array], load: Array, rtol: float
    ) -> Array:
        """Return the concatenated states of ``stage``, whose other values are ``slots``."""
        lagrangian = self._lagrangian

        def compute_residual(state: Array) -> Array:
            states = self._split(state, self.states)
            if not self._is_linear:
                lagrangian.load_slots(states)
            rows = lagrangian.assemble_stage_gradient(stage, slots | states, self.adjoints)
            residual = self._join(rows, self.adjoints) + load
            residual[self.solver.layout.fixed] = 0
            return residual

        with np.errstate(all="ignore"):
            if self._is_linear:
                self._update_operator(stage)
                state = guesses[0] - self.solver.solve(compute_residual(guesses[0]), rtol=rtol)
            else:
                self._load_point(slots)
                state = self._newton.find_state(
                    guesses, compute_residual, lambda: self._update_operator(stage), rtol
                )
        if self.solver.null_space:
            terms = self.solver.compute_row_norms() * compute_global_max(self._comm, abs(state))
            self._check_balance(compute_residual(state), terms, "the data of a time step")
        return state

    def solve_adjoint(
        self,
        values: Vector,
        rtol: float,
        state_loads: Mapping[int, tuple[Array, Array]] | None = None,
    ) -> dict[int, Array]:
        """Overwrite the adjoints in ``values``, and return the Lagrangian's gradient by control.

        Args:
            values: The controls, their states, and the integral constraints' multipliers.
            rtol: The relative residual of each step's solve.
            state_loads: By state, indices into its array and values to add to its gradient there.
        """
        layout, lagrangian, loads = self._layout, self._lagrangian, self._discrete.get_form_loads()
        gradient = [load.copy() if i in self.controls else load for i, load in enumerate(loads)]
        stage_loads = {y: self._sort_by_stage(*load) for y, load in (state_loads or {}).items()}
        control_maps, previous_slots = self._unknowns.control_maps, layout.previous_slots
        other_rows = [*self.controls, *previous_slots, *{t.state for t in control_maps}]
        next_stage_rows: SlotValues = {}
        for stage in self._iter_stages(reverse=True):
            slots = self._get_slot_values(values, stage, with_duals=False)
            slots |= {m: layout.get_stage_view(values, m, stage) for m in self._multipliers}
            self._load_point(slots)
            data = {
                y: layout.get_stage_view(loads, y, stage) + next_stage_rows.get(y, 0.0)
                for y in self.states
            }
            for y, pairs in stage_loads.items():
                np.add.at(data[y], *pairs[stage])
            rows = lagrangian.assemble_stage_gradient(stage, slots, self.states)
            rhs = -self._join(rows, self.states) - self._join(data, self.states)
            self._update_operator(stage)
            self._check_balance(rhs, abs(rhs), "the cost's derivatives")
            adjoint = self.solver.solve(rhs, transposed=True, rtol=rtol)
            self._shift_to_zero_mean(adjoint)
            adjoints = self._split(adjoint, self.adjoints)
            for p, part in adjoints.items():
                layout.get_stage_view(values, p, stage)[:] = part
            if not self._is_linear:
                lagrangian.load_slots(adjoints)
            rows = lagrangian.assemble_stage_gradient(stage, slots | adjoints, other_rows)
            for t in control_maps:
                rows[t.control] += t.matrix.mult_transpose(rows[t.state] + data[t.state])
            for u in self.controls:
                layout.get_stage_view(gradient, u, stage)[:] += rows[u]
            next_stage_rows = {y: rows[slot] for slot, y in previous_slots.items()}
        if layout.initial_control:
            gradient[layout.initial_control] += next_stage_rows[0]
        return {u: gradient[u] for u in self.controls}

    def iter_linearizations(
        self,
        values: Vector,
        exact: bool = True,
        reverse: bool = False,
        only: Collection[Key] | None = None,
    ) -> Generator[StageHessian]:
        """Yield each step's Hessian at ``values``, with its state operator set in ``solver``.

        Its states and previous states include the dofs that Dirichlet controls set.

        Args:
            values: The point.
            exact: Whether to use the adjoints and multipliers. If not, it is Gauss-Newton's.
            reverse: Whether the last step comes first.
            only: The pairs of slots ``i >= j`` that are needed beside the state operator's.
        """
        keys = None if only is None else self._operator_keys.union(only)
        for stage in self._iter_stages(reverse):
            if not self._is_linear:
                self._load_point(self._get_slot_values(values, stage, exact))
            with np.errstate(all="ignore"):
                hessian = self._lagrangian.assemble_stage_hessian(stage, keys)
            self._set_operator(hessian)
            yield hessian

    def _iter_stages(self, reverse: bool = False) -> Iterator[int]:
        for stage in self._lagrangian.iter_stages(reverse=reverse):
            if stage % _INTERRUPTION_INTERVAL == 0 and self._report.stop_requested():
                raise IterationStopped("it was interrupted")
            yield stage

    def _update_operator(self, stage: int) -> None:
        self._set_operator(self._lagrangian.assemble_stage_hessian(stage, self._operator_keys))

    def _set_operator(self, hessian: StageHessian) -> None:
        terms = (item for item in hessian.blocks if item[0] in self._operator_keys)
        self.solver.set_operator([((p - self.adjoints[0], y), block) for (p, y), block in terms])
        if self.solver.null_space and self._unknowns.control_maps:
            raise SingularError("a Dirichlet control must balance the flux into a closed domain")

    def _get_states(self, values: Vector, stage: int) -> SlotValues:
        """Return the states at the end of ``stage``, as the forms see them. It may be -1."""
        layout = self._layout
        if stage < 0:
            states = dict(self._discrete.initial_states)
            if layout.initial_control:
                states[0] = states[0] + values[layout.initial_control]
            return states
        states = {y: layout.get_stage_view(values, y, stage).copy() for y in self.states}
        for t in self._unknowns.control_maps:
            states[t.state] += t.matrix.mult(layout.get_stage_view(values, t.control, stage))
        return states

    def _join_initial_states(self, values: Vector) -> Array:
        """Return the initial states, and those of the first step for the fields that have none."""
        return self._join(self._get_states(values, 0) | self._get_states(values, -1), self.states)

    def _get_slot_values(self, values: Vector, stage: int, with_duals: bool) -> SlotValues:
        layout, previous_states = self._layout, self._get_states(values, stage - 1)
        fields = self.controls + (self.adjoints + self._multipliers if with_duals else [])
        return (
            self._get_states(values, stage)
            | {i: np.ascontiguousarray(layout.get_stage_view(values, i, stage)) for i in fields}
            | {slot: previous_states[y] for slot, y in layout.previous_slots.items()}
        )

    def _load_point(self, slots: SlotValues) -> None:
        """Set a nonlinear problem's private functions to ``slots``, and other duals to zero."""
        if not self._is_linear:
            duals = self.adjoints + self._multipliers
            zeros = {i: np.zeros(self._unknowns.dofs[i].size) for i in duals}
            self._lagrangian.load_slots(zeros | slots)

    def _join(self, vectors: SlotValues | Vector, slots: list[int]) -> Array:
        return np.concatenate([vectors[slot] for slot in slots])

    def _split(self, vector: Array, slots: list[int]) -> SlotValues:
        return {slot: vector[part] for slot, part in zip(slots, self._slices, strict=True)}

    def _sort_by_stage(self, indices: Array, load: Array) -> list[tuple[Array, Array]]:
        """Return each stage's spatial dofs and values, for ``indices`` into a state's array."""
        count = self._layout.stage_counts[0]
        dofs, stages = np.divmod(indices, count)
        order = np.argsort(stages)
        stage_entries = np.split(order, np.searchsorted(stages[order], np.arange(1, count)))
        return [(dofs[entries], load[entries]) for entries in stage_entries]

    def _check_balance(self, rhs: Array, terms: Array, name: str) -> None:
        """Raise SingularError if ``rhs``, of the magnitude ``terms``, excites a null vector."""
        for i, vector in self.solver.null_space:
            net, gross = (
                compute_global_dot(self._comm, vector, array[self._slices[i]])
                for array in (rhs, terms)
            )
            if abs(net) > _BALANCE_RTOL * gross:
                raise SingularError(f"{name} do not balance in a closed domain (net {net:.3g})")

    @cached_property
    def _mean_weights(self) -> list[Array]:
        """For each null vector, the weights that give its coefficient from a field's integral."""
        weights = []
        for i, vector in self.solver.null_space:
            dofs = self._unknowns.dofs[i]
            form = ufl.inner(dofs.create_function(vector), ufl.TestFunction(dofs.space)) * ufl.dx
            integrals = assemble_vector(compile_form(form), dofs)
            weights.append(integrals / compute_global_dot(self._comm, integrals, vector))
        return weights

    def _shift_to_zero_mean(self, vector: Array) -> None:
        for (i, constant), weights in zip(self.solver.null_space, self._mean_weights, strict=True):
            part = vector[self._slices[i]]
            part -= compute_global_dot(self._comm, weights, part) * constant
