"""Dirichlet control: dofs of a state that take their values from a control."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.fields import Field, SpaceDofs
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, find_owner_ranks, redistribute_rows
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker, create_identity_kronecker
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix
from dd_ocp._system.system import BlockSystem, SystemTransform, create_fields


@dataclass(frozen=True)
class DirichletControlMap:
    """The change of variables ``state = y0 + T control``, with ``y0 = 0`` at the controlled dofs.

    Attributes:
        state: The state's field index.
        control: The control's field index.
        matrix: ``T``. The row of each controlled dof has one entry: 1, or the control's shape at
            that dof.
        kronecker: In time, the same matrix as a Kronecker product.
    """

    state: int
    control: int
    matrix: Matrix
    kronecker: Kronecker | None = None

    @property
    def controlled_mask(self) -> Array:
        """A mask of the state's dofs that the control sets."""
        return np.diff(self.matrix.pattern.indptr) > 0

    @property
    def factors(self) -> Array:
        """The entry of ``T`` in each row, or zero."""
        return self.matrix.to_scipy().sum(axis=1)

    def repeat_over_stages(self, stage_count: int) -> DirichletControlMap:
        """Return the map that applies this one in each of ``stage_count`` stages."""
        if stage_count == 1:
            return self
        kronecker = create_identity_kronecker(self.matrix, stage_count)
        return replace(self, matrix=kronecker.explicit, kronecker=kronecker)

    def fit_control(self, state: Array) -> Array:
        """Return the least-squares solution of ``T control = state``. Collective."""
        squares = self.matrix.mult_transpose(self.factors)
        return self.matrix.mult_transpose(state) / np.where(squares > 0, squares, 1.0)


@dataclass(frozen=True)
class ControlledStateBounds:
    """Bounds on a state at the dofs that a Dirichlet control sets, which bound that control.

    ``lower_i <= T_ij u_j <= upper_i`` holds if ``u_j`` lies in the intervals of all its rows.

    Attributes:
        control_map: The map ``T`` from the control to the state.
        lower: The lower bound at each of the state's dofs.
        upper: The upper bound at each of the state's dofs.
    """

    control_map: DirichletControlMap
    lower: Array
    upper: Array

    def _compute_intervals(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds on the control that each entry of ``T`` implies."""
        rows = self.control_map.matrix.pattern.get_entry_rows()
        factors = self.control_map.matrix.data
        endpoints = np.array([self.lower[rows], self.upper[rows]]) / np.where(factors, factors, 1.0)
        low, high = np.sort(endpoints, axis=0)
        return np.where(factors, low, -np.inf), np.where(factors, high, np.inf)

    def compute_control_bounds(self) -> tuple[Array, Array]:
        """Return the tightest lower and upper bound at each of the control's dofs. Collective."""
        pattern = self.control_map.matrix.pattern
        comm, columns = pattern.comm, pattern.get_entry_columns()
        columns, low, high = redistribute_rows(
            comm,
            find_owner_ranks(pattern.column_ranges, columns),
            columns,
            *self._compute_intervals(),
        )
        lower, upper = (np.full(pattern.shape[1], default) for default in (-np.inf, np.inf))
        np.maximum.at(lower, columns - pattern.column_ranges[comm.rank], low)
        np.minimum.at(upper, columns - pattern.column_ranges[comm.rank], high)
        return lower, upper

    def compute_state_multipliers(self, control_multipliers: Array) -> Array:
        """Convert the multipliers of the control's bounds to the state's dofs. Collective.

        A multiplier is distributed over the rows that attain the tightest bound, so that ``T^T
        result = control_multipliers``.
        """
        T = self.control_map.matrix
        (lower, upper) = self.compute_control_bounds()
        (low, high) = self._compute_intervals()
        active_bounds = T.pattern.halo.append_ghosts(
            np.where(control_multipliers > 0, upper, lower)
        )[T.pattern.indices]
        entry_multipliers = T.pattern.halo.append_ghosts(control_multipliers)[T.pattern.indices]
        T_active = T.select_entries(
            (np.where(entry_multipliers > 0, high, low) == active_bounds) & (T.data != 0)
        )
        squares = T_active.mult_transpose(self.control_map.factors)
        return T_active.mult(control_multipliers / np.where(squares > 0, squares, 1.0))


def create_copy_matrix(
    bc: fem.DirichletBC, work_function: fem.Function, state_dofs: SpaceDofs, control_dofs: SpaceDofs
) -> Matrix:
    """Return the 0-1 matrix by which ``bc`` copies a control's values into the state's dofs.

    Args:
        bc: A Dirichlet condition whose value is ``work_function``, or a subfunction of it.
        work_function: A function in the control's space or, for scalar parameters, a function to be
            filled with their values.
        state_dofs: The state's dofs.
        control_dofs: The control's dofs.
    """
    comm = state_dofs.comm
    if control_dofs.is_real_space:
        global_indices = np.arange(len(work_function.x.array)) % control_dofs.ownership_ranges[-1]
    else:
        owned = np.arange(control_dofs.size) + control_dofs.ownership_ranges[comm.rank]
        global_indices = np.concatenate([owned, control_dofs.get_ghost_dofs()])
    sources = (
        apply_bc_to_zero_state(bc, work_function, global_indices + 1, state_dofs).astype(np.int64)
        - 1
    )
    controlled_rows = np.flatnonzero(sources >= 0)
    return Matrix.from_entries(
        comm,
        state_dofs.size,
        control_dofs.ownership_ranges,
        controlled_rows,
        sources[controlled_rows],
        np.ones(len(controlled_rows)),
    )


def apply_bc_to_zero_state(
    bc: fem.DirichletBC, work_function: fem.Function, values: Array, state_dofs: SpaceDofs
) -> Array:
    """Return the owned values that ``bc`` sets in a zero state, for ``work_function = values``.

    Args:
        bc: The Dirichlet condition, which reads its values from ``work_function``.
        work_function: The function that is set to ``values`` temporarily.
        values: The owned and ghost values of ``work_function``.
        state_dofs: The dofs of the state.
    """
    saved = work_function.x.array.copy()
    state = np.zeros(state_dofs.size + len(state_dofs.get_ghost_dofs()))
    try:  # DOLFINx does not tell which dofs of its value a condition reads
        work_function.x.array[:] = values
        bc.set(state)
    finally:
        work_function.x.array[:] = saved
    return state[: state_dofs.size]


def apply_control_maps(
    system: BlockSystem, control_maps: Sequence[DirichletControlMap], fixed: Sequence[Array]
) -> BlockSystem:
    """Return the Hessian in the new unknowns: ``S^T A S``, for ``S = I + T``.

    Args:
        system: The Hessian ``A`` with respect to the original state.
        control_maps: The maps ``T`` of the Dirichlet controls.
        fixed: A mask of the fixed dofs of each field.
    """
    blocks, adjoints = dict(system.blocks), system.get_field_indices(Role.ADJOINT)

    def add_block(key: tuple[int, int], term: Block) -> None:
        blocks[key] = blocks[key] + term if key in blocks else term

    for control_map in control_maps:
        y, u, T = control_map.state, control_map.control, control_map.matrix
        kronecker = None if system.scalar_fields else control_map.kronecker
        # An adjoint's fixed rows and columns are left out: they would only distort the scaling.
        for i in [i for i, j in blocks if j == y]:
            A = blocks[i, y].matrix
            if kronecker and isinstance(A, Kronecker):
                product = _multiply_free_rows(A, kronecker, fixed[i] if i in adjoints else None)
            else:
                A = A.select_entries(~fixed[i][A.pattern.get_entry_rows()]) if i in adjoints else A
                product = A.multiply_matrix(T)
            add_block((i, u), Block(product, blocks[i, y].factor))
        for j in [j for i, j in blocks if i == y]:
            A = blocks[y, j].matrix
            if kronecker and isinstance(A, Kronecker):
                mask = fixed[j] if j in adjoints else None
                product = _multiply_free_rows(A.transpose(), kronecker, mask).transpose()
            else:
                if j in adjoints:
                    A = A.select_entries(~A.pattern.halo.append_ghosts(fixed[j])[A.pattern.indices])
                product = T.transpose().multiply_matrix(A)
            add_block((u, j), Block(product, blocks[y, j].factor))
    roles, dofs = [f.role for f in system.fields], [f.dofs for f in system.fields]
    fields = create_fields(roles, dofs, fixed, blocks)
    transform = DirichletControlTransform(tuple(control_maps), tuple(fields))
    return replace(system, fields=fields, blocks=blocks, history=system.extend_history(transform))


def _multiply_free_rows(A: Kronecker, T: Kronecker, fixed: Array | None) -> Matrix:
    """Return ``A T``, with zeros in the rows of the mask ``fixed``, if there is one."""
    product = A.multiply_matrix(T)
    return product if fixed is None else product.scale_rows(1.0 * ~fixed)


@dataclass(frozen=True, eq=False)
class DirichletControlTransform(SystemTransform):
    """The change of variables by ``control_maps``, which resulted in ``fields``."""

    control_maps: tuple[DirichletControlMap, ...]
    fields: tuple[Field, ...]

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        # scalar parameters are only in the border
        field_maps = [t for t in self.control_maps if t.control not in broken.scalar_fields]
        dofs = [f.dofs for f in self.fields]
        parent_indices = [f.dofs.parents for f in broken.fields]
        if not all(dofs[t.state] is dofs[t.control] and t.matrix.is_diagonal for t in field_maps):
            raise UnsuitableError(
                "subdomain matrices need a Dirichlet control in the state's space: use schwarz"
            )
        broken_maps = []
        for t in field_maps:
            step_count = dofs[t.state].stage_count
            factors = t.factors[parent_indices[t.state]][::step_count]
            T = create_diagonal_matrix(broken.comm, np.ascontiguousarray(factors))
            broken_maps.append(
                DirichletControlMap(t.state, t.control, T).repeat_over_stages(step_count)
            )
        return apply_control_maps(
            broken,
            broken_maps,
            [f.fixed[parents] for f, parents in zip(self.fields, parent_indices, strict=True)],
        )
