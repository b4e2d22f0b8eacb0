"""The scalar controls of all steps as one vector, which every rank holds."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI

from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm


class ScalarFields:
    """The concatenation of all dofs of the scalar ``fields``.

    Attributes:
        slices: Each field's part of the vector.
        size: The length of the vector.
        field_indices: The field of each entry.
    """

    def __init__(self, discrete: DiscreteModel, fields: Sequence[int]) -> None:
        self._comm, self.size = discrete.comm, 0
        self.slices: dict[int, slice] = {}
        self._owned_slices: dict[int, slice] = {}
        for i in fields:
            ranges = (self.size + discrete.dofs[i].ownership_ranges).tolist()
            self._owned_slices[i] = slice(*ranges[self._comm.rank :][:2])
            self.slices[i], self.size = slice(self.size, ranges[-1]), ranges[-1]
        sizes = [part.stop - part.start for part in self.slices.values()]
        self.field_indices = np.repeat(np.array(fields, dtype=int), sizes)

    def gather(self, field_vectors: Mapping[int, Array] | Sequence[Array]) -> Array:
        """Return the vector, from the owned values of each field. Collective."""
        vector = np.zeros(self.size)
        for i, owned in self._owned_slices.items():
            vector[owned] = field_vectors[i]
        self._comm.Allreduce(MPI.IN_PLACE, vector)
        return vector

    def gather_nonsmooth_term(self, term: NonsmoothTerm | None) -> list[Array]:
        """Return the lower bounds, the upper bounds and the L1 weights. Collective."""
        if not term:
            return [np.full(self.size, value) for value in (-np.inf, np.inf, 0.0)]
        arrays = term.lower, term.upper, term.l1_weight
        return [self.gather(term.dof_map.split_fields(array)) for array in arrays]

    def scatter(self, vector: Array) -> dict[int, Array]:
        """Return a copy of each field's owned values in ``vector``."""
        return {i: vector[owned].copy() for i, owned in self._owned_slices.items()}


class ControlVariables(ScalarFields):
    """The unknowns of the controls, and their relation to the time steps. Collective.

    An *actuator* is one component of a control. Its value in a step is a linear combination of
    variables: the step's own, a steady one, or those of two knots.

    Attributes:
        bounds: The lower bounds, the upper bounds and the L1 weights.
        is_fixed: The mask of the variables that a Dirichlet condition sets.
        is_coefficient: The mask of those that enter the state equation nonlinearly.
        actuator_count: The number of actuators.
        actuators: The actuator of each variable.
        step_counts: For each variable, the sum of its weights over the steps.
        rate_hessian: The Hessian of the costs on rates of change.
        temporal_rows: The linear maps from the variables to the values of rate limits.
        first_steps: The first step that uses each variable.
        last_steps: The last step that needs it, for itself or for a rate.
    """

    def __init__(self, discrete: DiscreteModel) -> None:
        controls = [u for u, role in enumerate(discrete.forms.roles) if role is Role.CONTROL]
        super().__init__(discrete, controls)
        self.bounds = self.gather_nonsmooth_term(discrete.assemble_split_bounds().term)
        self.is_fixed = self.gather(discrete.fixed) != 0
        self.is_coefficient = np.isin(self.field_indices, discrete.forms.coefficient_controls)
        step_count = discrete.forms.spec.stages.count
        maps = [
            _get_stage_map(discrete, u)
            for u in controls
            for _ in range(discrete.stage_unknowns.dofs[u].ownership_ranges[-1])
        ]
        self.actuator_count = len(maps)
        self.actuators = np.repeat(np.arange(len(maps)), [W.shape[1] for W in maps])
        step_major_order = np.arange(len(maps) * step_count).reshape(len(maps), -1).T.ravel()
        self._actuation = scipy.sparse.block_diag(maps, "csr")[step_major_order]
        self.step_counts = np.maximum(self._actuation.sum(axis=0), 1.0)
        identity = scipy.sparse.eye_array(self.size, format="csr")
        self.rate_hessian = 0 * identity
        for u, term in discrete.get_rate_terms().items():
            selection = identity[self.slices[u]]
            self.rate_hessian += selection.T @ term.gather_matrix() @ selection
        rows = [identity[:0]]
        for constraint in discrete.temporal_constraints:
            selection = identity[self.slices[constraint.control]]
            copies = [constraint.matrix] * (selection.shape[0] // constraint.matrix.shape[1])
            rows.append(scipy.sparse.block_diag(copies, "csr") @ selection)
        self.temporal_rows = scipy.sparse.vstack(rows, "csr")

        uses = self._actuation.tocoo()
        self.first_steps, self.last_steps = np.full((2, self.size), [[step_count - 1], [0]])
        np.minimum.at(self.first_steps, uses.col, uses.row // len(maps))
        np.maximum.at(self.last_steps, uses.col, uses.row // len(maps))
        couplings = abs(self.rate_hessian) + abs(self.temporal_rows.T) @ abs(self.temporal_rows)
        couplings = couplings.tocoo()
        np.maximum.at(self.last_steps, couplings.row, self.first_steps[couplings.col])

    def get_actuation(self, steps: range, variables: Array, width: int) -> Array:
        """Return each step's map to the actuators, from a vector that ends with ``variables``."""
        rows = slice(steps.start * self.actuator_count, steps.stop * self.actuator_count)
        matrix = np.zeros((rows.stop - rows.start, width))
        matrix[:, width - len(variables) :] = self._actuation[rows][:, variables].toarray()
        return matrix.reshape(len(steps), self.actuator_count, width)


def _get_stage_map(discrete: DiscreteModel, u: int) -> scipy.sparse.csr_array:
    """Return the matrix from the unknowns of one component of control ``u`` to all steps."""
    if u in discrete.knot_maps:
        return discrete.knot_maps[u].matrix
    step_count = discrete.forms.spec.stages.count
    if discrete.dofs[u].has_stage_axis:
        return scipy.sparse.eye_array(step_count, format="csr")
    return scipy.sparse.csr_array(np.ones((step_count, 1)))
