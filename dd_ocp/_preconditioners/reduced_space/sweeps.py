"""Forward and adjoint solves with a transient state operator, one step after another."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from dd_ocp._assembly.blocks import Key
from dd_ocp._assembly.fields import Field
from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.errors import SingularError, UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks, is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block
from dd_ocp._preconditioners.direct_solver import pin_null_space
from dd_ocp._preconditioners.reduced_space.feedback import MAX_FACTORIZED_STEPS, Gains
from dd_ocp._preconditioners.reduced_space.step_blocks import StepBlocks
from dd_ocp._preconditioners.stepping.inverses import INCOMPLETE_LU, FillPatterns, is_factorizable
from dd_ocp._preconditioners.stepping.recurrence import Recurrence
from dd_ocp._preconditioners.stepping.step_operator import StepLayout, StepOperator
from dd_ocp._preconditioners.stepping.step_solver import StepSolver
from dd_ocp._system.system import BlockSystem

type _Terms = list[tuple[Key, Block]]

# Many distinct steps have incomplete factors, if those converge within these limits. Otherwise
# diffusion dominates, so the steps differ little, and one step's inverse preconditions the next.
_TRIAL_RTOL, _MAX_TRIAL_ITERATIONS = 1e-6, 20
_SETUP_RTOL = 0.5  # of the solve that triggers a set-up


class TimeSweeps(PetscExitStack):
    """The inverse of the closed-loop operator ``K + B F``, and its transpose. Collective.

    Args:
        system: A symmetric transient system.
        gains: The diagonals of ``F``.
        prefix: The options prefix of the steps' solvers.

    Attributes:
        summary: The names of the steps' inverses.

    Raises:
        UnsuitableError: If the steps cannot be solved one after another.
    """

    def __init__(self, system: BlockSystem, gains: Gains, prefix: str) -> None:
        super().__init__()
        assert system.mesh
        fields, blocks = _extract_step_fields(system), StepBlocks(system, gains)
        self._layout, self._step_count = StepLayout(fields, system.mesh), blocks.step_count
        first_steps = blocks.find_equal_steps(-1).tolist()
        couplings = {
            step: StepOperator(self._layout, blocks.extract_step(step, -1))
            for step in sorted(set(first_steps[1:]))
        }
        self._couplings = [couplings.get(step) for step in first_steps]
        first_steps = blocks.find_equal_steps(0).tolist()
        terms = {step: blocks.extract_step(step, 0) for step in sorted(set(first_steps))}
        self._terms = [terms[step] for step in first_steps]
        solvers: dict[int, Recurrence | StepSolver] = {}
        fused_couplings = {}
        if len(terms) <= MAX_FACTORIZED_STEPS and not system.null_space:
            for first_step, first_terms in terms.items():
                steps = [n for n in range(self._step_count) if first_steps[n] == first_step]
                counts = Counter(self._couplings[n] for n in steps if n)
                coupling = max(counts, key=counts.__getitem__, default=None)
                if recurrence := self._create_recurrence(first_terms, coupling):
                    solvers[first_step], fused_couplings[first_step] = recurrence, coupling
        with self.destroy_on_error():
            solvers |= self._create_solvers(
                partial(StepSolver, fields, system.mesh, prefix),
                {step: terms[step] for step in terms if step not in solvers},
            )
        self._runs: list[tuple[range, Recurrence | StepSolver]] = []
        for step, first_step in enumerate(first_steps):
            is_fused = step and self._couplings[step] is fused_couplings.get(first_step)
            start = (
                self._runs.pop()[0].start
                if is_fused and first_steps[step - 1] == first_step
                else step
            )
            self._runs.append((range(start, step + 1), solvers[first_step]))
        self.summary = " and ".join(dict.fromkeys(solver.summary for solver in solvers.values()))

    def _create_recurrence(self, terms: _Terms, coupling: StepOperator | None) -> Recurrence | None:
        """Return the solver for equal steps, unless they are large or it cannot factorise them."""
        system = StepOperator(self._layout, terms).create_system()
        if coupling and is_factorizable(system):
            matrices = pin_null_space(system), pin_null_space(coupling.create_system())
            with suppress(UnsuitableError, SingularError):
                return Recurrence(*matrices, self._layout.fixed)
        return None

    def _create_solvers(
        self, create_solver: Callable[[FillPatterns | None], StepSolver], terms: dict[int, _Terms]
    ) -> dict[int, StepSolver]:
        """Return a solver for each distinct step, set up for it or for the first one."""
        ones = np.ones(self._layout.slices[-1].stop)

        def set_up(step: int, fill_patterns: FillPatterns | None, rtol: float) -> StepSolver:
            solver = self.register(create_solver(fill_patterns))
            solver.set_operator(terms[step])
            solver.solve(ones, rtol=rtol)
            return solver

        if len(terms) <= MAX_FACTORIZED_STEPS:
            return {step: set_up(step, None, _SETUP_RTOL) for step in terms}
        fill_patterns: FillPatterns = {}
        first = set_up(0, fill_patterns, _TRIAL_RTOL)
        if not first.summary.startswith(INCOMPLETE_LU):
            return dict.fromkeys(terms, first)
        if first.iteration_count > _MAX_TRIAL_ITERATIONS:
            return dict.fromkeys(terms, set_up(0, None, _SETUP_RTOL))
        return {step: set_up(step, fill_patterns, _SETUP_RTOL) if step else first for step in terms}

    def solve(self, vectors: list[Array], transposed: bool, rtol: float) -> None:
        """Overwrite a right-hand side with the solution, which vanishes at the fixed dofs.

        Args:
            vectors: A contiguous array for each equation, or for each state if ``transposed``.
            transposed: Whether to solve the adjoint equation, backward in time.
            rtol: The relative residual of a step that is solved iteratively.
        """
        if not is_true_on_any_rank(self._layout.system.comm, any(map(np.any, vectors))):
            return
        lines = [vector.reshape(-1, self._step_count, copy=False) for vector in vectors]
        fields, solution = [*zip(lines, self._layout.slices, strict=True)], None
        for steps, solver in reversed(self._runs) if transposed else self._runs:
            first, last = (steps[-1], steps[0]) if transposed else (steps[0], steps[-1])
            rhs = np.concatenate([values[:, first] for values in lines])
            if solution is not None:
                coupling = self._couplings[first + transposed]
                assert coupling
                rhs -= coupling.multiply(solution, transposed)
            if isinstance(solver, StepSolver):
                solver.set_operator(self._terms[first])
                solution = solver.solve(rhs, transposed, rtol)
                for values, field_slice in fields:
                    values[:, first] = solution[field_slice]
                continue
            for values, field_slice in fields:
                values[:, first] = rhs[field_slice]
            solver.solve(lines, steps, transposed)
            solution = np.concatenate([values[:, last] for values in lines])


def _extract_step_fields(system: BlockSystem) -> list[Field]:
    """Return the states of one step; raise UnsuitableError unless all steps fix the same dofs."""
    fields = []
    states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
    for y, p in zip(states, adjoints, strict=True):
        state = system.fields[y]
        assert isinstance(state.dofs, StagedDofs)
        fixed = state.fixed[:: state.dofs.stage_count]
        expected = np.repeat(fixed, state.dofs.stage_count)
        has_same_mask = all(np.array_equal(system.fields[i].fixed, expected) for i in (y, p))
        if not is_true_on_all_ranks(system.comm, has_same_mask):
            raise UnsuitableError(
                "reduced-space needs the same fixed dofs in state and adjoint, and in all steps: "
                "use direct"
            )
        fields.append(Field(Role.STATE, state.dofs.stage_dofs, fixed))
    return fields
