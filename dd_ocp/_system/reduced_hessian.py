"""The states' sensitivities to the controls, and the Hessian of the reduced cost.

With the states ``y``, the controls ``u`` and the adjoints ``p``, the Lagrangian's Hessian is::

    [ M    G    K^T ]
    [ G^T  D    B^T ]
    [ K    B    0   ]

The sensitivities are ``Y = -K^-1 B``, and the reduced Hessian is
``S = D + G^T Y + Y^T G + Y^T M Y``. Both act on blocks, with a row for each vector, as
:class:`StateSolver` does. All methods are collective.
"""

from typing import Protocol

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array, compute_global_norm
from dd_ocp._base.roles import Role
from dd_ocp._system.border import Border
from dd_ocp._system.field_group import FieldGroup, multiply_blocks
from dd_ocp._system.state_solver import StateSolver
from dd_ocp._system.system import BlockSystem

_CHUNK_ROWS = 2**13  # rows of Y whose double-precision copy fits the cache


class Sensitivities(Protocol):
    """The matrix ``Y``."""

    def multiply(self, controls: Array) -> Array:
        """Return the linearised response ``Y u`` of the states to each row ``u``."""

    def multiply_transpose(self, loads: Array) -> Array:
        """Return ``Y^T f`` for each row ``f``."""


class MatrixFreeSensitivities:
    """``Y``, applied by one solve for each vector.

    Args:
        system: A Hessian, which provides ``B``.
        solver: Inverts its ``K``.
        controls: The layout of a control vector.
    """

    def __init__(self, system: BlockSystem, solver: StateSolver, controls: FieldGroup) -> None:
        self._system = system
        self._solver = solver
        self._controls = controls
        self._adjoints = FieldGroup(system, system.get_field_indices(Role.ADJOINT))

    def multiply(self, controls: Array) -> Array:
        """Return the linearised response ``Y u`` of the states to each row ``u``."""
        loads = _multiply_groups(self._system, self._adjoints, self._controls, -controls)
        return self._solver.solve_forward(loads, overwrite=True)

    def multiply_transpose(self, loads: Array) -> Array:
        """Return ``Y^T f`` for each row ``f``."""
        adjoints = self._solver.solve_adjoint(-loads, overwrite=True)
        return _multiply_groups(self._system, self._controls, self._adjoints, adjoints)


class StoredSensitivities:
    """``Y`` for the scalar parameters, in the layout of :class:`Border`, stored by column.

    Single precision halves the memory. The columns are independent of the cost, and of which
    parameters are fixed.

    Args:
        system: A Hessian, which provides ``B``.
        solver: Inverts its ``K``. Only the constructor uses it.
    """

    def __init__(self, system: BlockSystem, solver: StateSolver) -> None:
        border = Border(system)
        self._comm = system.comm
        self._parameter_count = border.size
        self._coupled_parameters = np.flatnonzero(
            border.find_coupled_scalars(system.get_field_indices(Role.ADJOINT))
        )
        column_count = len(self._coupled_parameters)
        self._columns = np.empty((column_count, solver.size), dtype=np.float32)
        self._norms = np.ones(column_count)  # normalisation avoids overflow in single precision
        matrix_free = MatrixFreeSensitivities(system, solver, border)
        unit_vectors = np.eye(border.size)[self._coupled_parameters]
        for start in range(0, column_count, solver.batch_size):
            batch = unit_vectors[start : start + solver.batch_size]
            for k, column in enumerate(matrix_free.multiply(batch), start):
                self._norms[k] = compute_global_norm(self._comm, column)
                self._columns[k] = column / (self._norms[k] or 1.0)

    def multiply(self, controls: Array) -> Array:
        """Return the linearised response ``Y u`` of the states to each row ``u``."""
        weights = self._norms * controls[:, self._coupled_parameters]
        nonzero = np.flatnonzero(weights.any(axis=0))
        weights = weights[:, nonzero]
        states = np.empty((len(controls), self._columns.shape[1]))
        for start in range(0, states.shape[1], _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            states[:, rows] = weights @ self._columns[nonzero, rows].astype(float)
        return states

    def multiply_transpose(self, loads: Array) -> Array:
        """Return ``Y^T f`` for each row ``f``."""
        sums = np.zeros((len(loads), len(self._columns)))
        for start in range(0, loads.shape[1], _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            sums += loads[:, rows] @ self._columns[:, rows].astype(float).T
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return self._expand_columns(sums)

    def get_rows(self, indices: Array) -> Array:
        """Return the rows of ``Y`` with the local ``indices``. Not collective."""
        return self._expand_columns(self._columns[:, indices].T)

    def _expand_columns(self, stored_values: Array) -> Array:
        """Return values for all parameters, from normalised ones for the stored columns."""
        values = np.zeros((len(stored_values), self._parameter_count))
        values[:, self._coupled_parameters] = self._norms * stored_values
        return values


class ReducedHessian:
    """``S``, with zero rows and columns at the fixed controls.

    Args:
        system: The exact or the Gauss-Newton Hessian, with its controls not eliminated.
        sensitivities: Its ``Y``.
        controls: The layout of a control vector, as in ``sensitivities``.
        excluded_dofs: The local indices of state dofs whose rows and columns of ``M`` are omitted.
    """

    def __init__(
        self,
        system: BlockSystem,
        sensitivities: Sensitivities,
        controls: FieldGroup,
        excluded_dofs: Array | None = None,
    ) -> None:
        self._system = system
        self._sensitivities = sensitivities
        self._controls = controls
        self._is_fixed_control = controls.gather_fixed_mask(system)
        self._states = FieldGroup(system, system.get_field_indices(Role.STATE))
        self._excluded_dofs = np.flatnonzero(self._states.gather_fixed_mask(system))
        if excluded_dofs is not None:
            self._excluded_dofs = np.union1d(self._excluded_dofs, excluded_dofs)
        self._has_mixed_blocks = any(
            i in self._states.indices and j in controls.indices for i, j in system.blocks
        )

    def multiply(self, controls: Array) -> Array:
        """Return ``S u`` for each row ``u``, by one product each with ``Y`` and ``Y^T``."""
        controls = np.where(self._is_fixed_control, 0.0, controls)
        states = self._sensitivities.multiply(controls)
        products = _multiply_groups(self._system, self._controls, self._controls, controls)
        if self._has_mixed_blocks:
            products += _multiply_groups(self._system, self._controls, self._states, states)
        for y, u in zip(states, controls, strict=True):
            y[:] = self.multiply_state_rows(y, u)
        products += self._sensitivities.multiply_transpose(states)
        products[:, self._is_fixed_control] = 0
        return products

    def multiply_state_rows(self, y: Array, u: Array | None = None) -> Array:
        """Return ``M y + G u`` for a single vector."""
        system, states, excluded = self._system, self._states, self._excluded_dofs
        excluded_values = y[excluded]
        y[excluded] = 0  # restored below, which avoids a copy where a solve's memory use peaks
        product = states.gather(multiply_blocks(system, states.indices, states.scatter(y)))
        y[excluded] = excluded_values
        product[excluded] = 0
        if u is not None and self._has_mixed_blocks:
            product += _multiply_groups(system, states, self._controls, u[None])[0]
        return product


def _multiply_groups(
    system: BlockSystem, rows: FieldGroup, columns: FieldGroup, block: Array
) -> Array:
    """Return the products of the submatrix ``(rows, columns)`` with each row of ``block``."""
    products = np.empty((len(block), rows.size))
    for product, x in zip(products, block, strict=True):
        product[:] = rows.gather(multiply_blocks(system, rows.indices, columns.scatter(x)))
    return products
