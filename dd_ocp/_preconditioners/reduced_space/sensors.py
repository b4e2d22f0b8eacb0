"""The exact low-rank term of the reduced Hessian, for sensors and a time-invariant equation.

Sensors observe ``M = U W U^T``, where ``U`` has a few spatial columns in each step. With the
sensitivities ``Y`` and ``J = U^T Y``, the reduced Hessian is ``Q + J^T W J``. Woodbury's formula
gives its inverse::

    Q^-1 - Q^-1 J^T (I + W G)^-1 W J Q^-1          G = J Q^-1 J^T

Without it, sensors that the control reaches take hundreds of iterations. If all steps have the same
blocks, a row of ``J`` is a shift in time of the last step's row. So ``G`` takes one adjoint sweep
for each sensor, and not one for each reading.
"""

from collections.abc import Callable
from itertools import batched

import numpy as np
import scipy

from dd_ocp._base.parallel import Array, compute_global_norm
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block, Matrix, PenalizedMatrix
from dd_ocp._preconditioners.ilu.sparse_operator import extract_submatrix
from dd_ocp._system.field_group import FieldVectors
from dd_ocp._system.measurements.separation import is_point_observation
from dd_ocp._system.system import BlockSystem

# Maps loads ``f`` on the states' rows to ``Y^T f`` and ``Q^-1 Y^T f``.
type AdjointResponse = Callable[[FieldVectors], tuple[FieldVectors, FieldVectors]]

_MAX_RANK = 3000  # sensors times steps; G then takes 72 MB on each rank
_MAX_STORED_RESPONSES = 12  # each takes the memory of the free controls; others are recomputed
_RANK_RTOL = 1e-12  # the round-off in the eigenvalues of the sensors' spatial matrix
_SHIFT_RTOL = 1e-10  # the round-off of two sweeps that solve the same equations


class SensorCorrection:
    """The second term of the inverse in the module docstring. All methods are collective.

    Args:
        system: The system, with its controls.
        state: The field index of the observed state.
        rows: The owned spatial dofs that the sensors observe.
        basis: The rows of ``U`` at those dofs. Its columns are orthonormal.
    """

    def __init__(self, system: BlockSystem, state: int, rows: Array, basis: Array) -> None:
        self._system, self._state, self._rows, self._basis = system, state, rows, basis
        self._shape = basis.shape[1], system.fields[state].dofs.stage_count

    @classmethod
    def create(cls, system: BlockSystem, respond: AdjointResponse) -> SensorCorrection | None:
        """Return the correction, if few sensors are all that observes a time-invariant system."""
        states = system.get_field_indices(Role.STATE)
        keys = [key for key in system.blocks if {*key} <= {*states}]
        M = system.blocks[keys[0]].matrix if len(keys) == 1 else None
        if not isinstance(M, Kronecker) or isinstance(M, PenalizedMatrix):
            return None
        state, step_count = keys[0][0], M.steps[0]
        parts = [Block(A, theta.diagonal().sum()) for A, theta in M.terms] + [
            Block(term.combine_positions(np.full(term.data.shape[1], not term.offset)))
            for term in M.varying_terms
        ]
        total = sum(parts[1:], parts[0])
        if step_count < 2 or not is_point_observation(total.matrix):
            return None
        rows = np.flatnonzero(total.row_norms * ~system.fields[state].fixed[::step_count])
        basis = _compute_range(extract_submatrix(total, rows, rows))
        if not 0 < basis.shape[1] * step_count <= _MAX_RANK:
            return None
        correction = cls(system, state, rows, basis)
        return correction if correction.factorize(M, respond) else None

    def factorize(self, M: Kronecker, respond: AdjointResponse) -> bool:
        """Compute ``W``, and factorise ``I + W G``; return False if the steps' blocks differ."""
        if not self._is_time_invariant(respond):
            return False
        self._weights = self._system.blocks[self._state, self._state].factor * self._project(M)
        matrix = self._weights @ self._compute_gram_matrix(respond)
        matrix[np.diag_indices_from(matrix)] += 1
        self._factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        return True

    def compute_loads(self, states: FieldVectors) -> FieldVectors:
        """Return ``U (I + W G)^-1 W U^T y``."""
        lines = states[self._state].reshape(-1, self._shape[1])[self._rows]
        readings = self._system.comm.allreduce(self._basis.T @ lines).ravel()
        weights = scipy.linalg.lu_solve(self._factors, self._weights @ readings, check_finite=False)
        return self._expand_readings(weights.reshape(self._shape))

    def _expand_readings(self, readings: Array) -> FieldVectors:
        """Return ``U`` times ``readings``, which are indexed by column and step."""
        loads = np.zeros(self._system.fields[self._state].dofs.size)
        loads.reshape(-1, self._shape[1])[self._rows] = self._basis @ readings
        return {self._state: loads}

    def _respond_to_impulse(
        self, respond: AdjointResponse, weights: Array, step: int = -1
    ) -> list[Array]:
        """Return both responses to ``U weights`` in one step, as [free control dof, step]."""
        readings, fields = np.zeros(self._shape), self._system.fields
        readings[:, step] = weights

        def select_free_lines(u: int, values: Array) -> Array:
            lines, is_fixed = (a.reshape(-1, self._shape[1]) for a in (values, fields[u].fixed))
            return lines[~is_fixed.all(axis=1)]

        return [
            np.concatenate([select_free_lines(*item) for item in controls.items()])
            for controls in respond(self._expand_readings(readings))
        ]

    def _is_time_invariant(self, respond: AdjointResponse) -> bool:
        """Return whether an earlier impulse has the shifted response, in both of its forms."""
        system, (column_count, step_count) = self._system, self._shape
        if any(
            system.fields[u].dofs.stage_count != step_count for u in system.distributed_controls
        ):
            return False
        weights = np.random.default_rng(0).random((column_count,)) + 1
        responses = (self._respond_to_impulse(respond, weights, step) for step in (-1, -2))
        return all(
            compute_global_norm(system.comm, (late[:, 1:] - early[:, :-1]).ravel(), early[:, -1])
            <= _SHIFT_RTOL * compute_global_norm(system.comm, late.ravel())
            for late, early in zip(*responses, strict=True)
        )

    def _project(self, M: Kronecker) -> scipy.sparse.csr_array:
        """Return ``U^T M U``, whose rows and columns are ordered by column of ``U``, then step."""
        basis, rows, step_count = self._basis, self._rows, self._shape[1]
        summands = []
        for offset in M.time_offsets:
            for step in range(max(-offset, 0), step_count - max(offset, 0)):
                A = extract_submatrix(Block(M.extract_step_matrix(step, step + offset)), rows, rows)
                position = scipy.sparse.coo_array(([1.0], ([step], [step + offset])), M.steps)
                summands.append(
                    scipy.sparse.kron(M.comm.allreduce(basis.T @ A.mult(basis)), position)
                )
        return sum(summands[1:], summands[0]).tocsr()

    def _compute_gram_matrix(self, respond: AdjointResponse) -> Array:
        """Return ``G``."""
        (column_count, step_count), units = self._shape, np.eye(self._shape[0])
        products = np.zeros(2 * self._shape)  # of the responses at two steps
        for batch in batched(range(column_count), _MAX_STORED_RESPONSES, strict=False):
            stored = {}
            for j in range(batch[0], column_count):
                gradient, control = self._respond_to_impulse(respond, units[j])
                if j in batch:
                    stored[j] = gradient
                for i, other_gradient in stored.items():
                    products[i, :, j] = other_gradient.T @ control
                    products[j, :, i] = products[i, :, j].T
        # A reading at step n has the responses at the last n + 1 steps, the latest at step n.
        gram = self._system.comm.allreduce(products)[:, ::-1, :, ::-1].copy()
        for step in range(1, step_count):
            gram[:, step, :, 1:] += gram[:, step - 1, :, :-1]
        return gram.reshape(column_count * step_count, -1)


def _compute_range(matrix: Matrix) -> Array:
    """Return the owned rows of an orthonormal basis for a small symmetric matrix's range."""
    pattern, comm = matrix.pattern, matrix.comm
    rows = np.zeros((pattern.shape[0], pattern.column_ranges[-1]))
    rows[pattern.get_entry_rows(), pattern.get_entry_columns()] = matrix.data
    values, vectors = comm.bcast(np.linalg.eigh(np.vstack(comm.allgather(rows))))
    is_nonzero = np.abs(values) > _RANK_RTOL * np.abs(values).max(initial=0)
    return vectors[slice(*pattern.column_ranges[comm.rank : comm.rank + 2])][:, is_nonzero]
