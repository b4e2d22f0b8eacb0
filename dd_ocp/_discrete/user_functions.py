"""The user's states and controls, which a solve reads at its start and writes on success."""

from collections.abc import Sequence

import numpy as np

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._formulation.spec import ProblemSpec, StoredSolution
from dd_ocp._formulation.time import get_previous_states
from dd_ocp._system.system import Vector


class UserFunctions:
    """The only access to the values of the user's unknowns.

    Args:
        spec: The problem, with the user's functions.
        dofs: The dofs of each field in one stage.
    """

    def __init__(self, spec: ProblemSpec, dofs: Sequence[SpaceDofs]) -> None:
        self._spec, self._dofs = spec, dofs
        self._functions = [*spec.states, *spec.controls]

    def _get_owned_views(self) -> Vector:
        pairs = zip(self._functions, self._dofs, strict=False)
        return [function.x.array[: dofs.size] for function, dofs in pairs]

    def read_values(self) -> Vector:
        """Return a copy of the states and controls, followed by zeros for the other fields."""
        zeros = [np.zeros(dofs.size) for dofs in self._dofs[len(self._functions) :]]
        return [*map(np.copy, self._get_owned_views()), *zeros]

    def read_initial_states(self) -> dict[int, Array]:
        """Return a copy of the initial value of each state that has one, by field index."""
        previous = get_previous_states(self._spec.time) if self._spec.time else {}
        return {
            y: function.x.array[: self._dofs[y].size].copy() for y, function in previous.items()
        }

    def write_solution(self, function_values: Vector, values: Vector) -> StoredSolution:
        """Set the functions to ``function_values``, which belong to the point ``values``.

        Collective. Nothing that can fail or communicate lies between the writes.
        """
        owned = [np.ascontiguousarray(part) for part in function_values[: len(self._functions)]]
        new_functions = [*map(SpaceDofs.create_function, self._dofs, owned, strict=False)]
        solution = StoredSolution(owned, values[len(self._spec.states) :])
        for function, new_function in zip(self._functions, new_functions, strict=True):
            function.x.array[:] = new_function.x.array
        self._spec.solution_store.last = solution
        return solution

    def holds(self, solution: StoredSolution) -> bool:
        """Return whether the functions still have the values of ``solution``. Collective."""
        views, stored = self._get_owned_views(), solution.function_values
        is_unchanged = len(views) == len(stored) and all(
            map(np.array_equal, views, stored, strict=True)
        )
        return is_true_on_all_ranks(self._dofs[0].comm, is_unchanged)

    def get_last_solution(self) -> StoredSolution | None:
        """Return the problem's last solution, if the functions still hold it. Collective."""
        solution = self._spec.solution_store.last
        return solution if solution and self.holds(solution) else None
