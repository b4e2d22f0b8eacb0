"""Knots, rate costs and rate limits: small matrices on the stage axis of a control.

The Lagrangian sees a control's value in each step. Its unknowns may be values at fewer knots, which
is the change of variables ``u = (I (x) W) c``. So each block stays a sum of Kronecker products.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.sparse

from dd_ocp._assembly.blocks import BlockForms, Key
from dd_ocp._assembly.fields import Field, SpaceDofs
from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix
from dd_ocp._system.system import BlockSystem, SystemTransform

_MASS_RTOL = 1e-13  # two assemblies of one mass matrix differ by their quadrature rules' rounding


def multiply_in_time(matrix: scipy.sparse.sparray, values: Array) -> Array:
    """Return ``(I (x) matrix) values``."""
    return (matrix @ values.reshape(-1, matrix.shape[1]).T).T.ravel()


@dataclass(frozen=True, eq=False)
class KnotMap:
    """The linear interpolation of a control from its knots to the steps.

    Attributes:
        times: The knots.
        matrix: ``W``, with a row for each step and a column for each knot. Its rank is full.
    """

    times: Array
    matrix: scipy.sparse.csr_array

    def expand_values(self, knot_values: Array) -> Array:
        """Return the values in the steps."""
        return multiply_in_time(self.matrix, knot_values)

    def reduce_gradient(self, step_gradient: Array) -> Array:
        """Return the derivative with respect to the values at the knots."""
        return multiply_in_time(self.matrix.T, step_gradient)

    def fit_values(self, step_values: Array) -> Array:
        """Return the values at the knots that reproduce ``step_values``, by least squares."""
        gram = self.matrix.T @ self.matrix
        bands = np.array([np.concatenate([[0.0], gram.diagonal(1)]), gram.diagonal()])
        rhs = self.reduce_gradient(step_values).reshape(-1, len(self.times))
        factor = scipy.linalg.cholesky_banded(bands)
        return scipy.linalg.cho_solve_banded((factor, False), rhs.T, check_finite=False).T.ravel()


@dataclass(frozen=True, eq=False)
class RateTerm:
    """The cost ``u^T (mass (x) temporal) u / 2`` of a control's rate of change.

    Attributes:
        forms: The form of ``mass``, as the block ``(0, 0)``.
        mass: The mass matrix of the control's region.
        temporal: The stiffness matrix of the control's grid in time, times ``rate_cost``.
    """

    forms: BlockForms
    mass: Matrix
    temporal: scipy.sparse.csr_array

    def apply(self, values: Array) -> Array:
        """Return the gradient at the owned ``values``. Collective."""
        lines = multiply_in_time(self.temporal, values).reshape(-1, self.temporal.shape[0])
        return self.mass.mult(lines).ravel()

    def gather_matrix(self) -> scipy.sparse.csr_array:
        """Return the Hessian of scalar parameters, on all ranks. Collective."""
        mass = self.mass.comm.bcast(self.mass.gather_to_root().to_scipy())
        return scipy.sparse.kron(mass, self.temporal, format="csr")


@dataclass(frozen=True, eq=False)
class TemporalConstraint:
    """The equation ``value = (I (x) matrix) control``, whose ``value`` is bounded.

    It adds ``multiplier . ((I (x) matrix) control - value)`` to the Lagrangian, as an integral
    constraint does.

    Attributes:
        control: The control's field index; likewise ``value`` and ``multiplier``.
        matrix: The map in time.
        is_rate_limit: Whether ``value`` has differences. If not, it has the values in the steps.
    """

    control: int
    value: int
    multiplier: int
    matrix: scipy.sparse.csr_array
    is_rate_limit: bool


@dataclass(frozen=True, eq=False)
class TemporalControlTransform(SystemTransform):
    """The change to the knots, followed by the rate costs and the temporal constraints.

    Attributes:
        knot_maps: The map of each control that has knots, by field index.
        rate_terms: The rate cost of each control that has one, by field index.
        constraints: The temporal constraints.
        dofs: The dofs of each field's unknowns.
    """

    knot_maps: Mapping[int, KnotMap]
    rate_terms: Mapping[int, RateTerm]
    constraints: Sequence[TemporalConstraint]
    dofs: Sequence[SpaceDofs]

    def transform_hessian(self, system: BlockSystem) -> BlockSystem:
        """Return the Hessian in the unknowns, from the Lagrangian's ``system``. Collective."""
        for u in self.rate_terms:
            _check_temporal_means_determined(system, u)
        masses = {u: term.mass for u, term in self.rate_terms.items()}
        return self._transform_system(system, self.dofs, masses)

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        dofs, masses = [cast(SpaceDofs, field.dofs) for field in broken.fields], {}
        for u, knot_map in self.knot_maps.items():
            dofs[u] = StagedDofs(dofs[u].stage_dofs, knot_map.times)
        for u, term in self.rate_terms.items():
            if u not in broken.scalar_fields:  # whose blocks are only in the border
                masses[u] = term.forms.assemble_on([dofs[u].stage_dofs])[0, 0].matrix
        return self._transform_system(broken, dofs, masses)

    def _transform_system(
        self,
        system: BlockSystem,
        dofs: Sequence[SpaceDofs],
        masses: Mapping[int, Matrix],
    ) -> BlockSystem:
        """Transform ``system``, given the new ``dofs`` and the rate costs' ``masses``."""
        controls = {*self.knot_maps, *self.rate_terms, *(c.control for c in self.constraints)}
        blocks, fields = dict(system.blocks), list(system.fields)
        for u in sorted(controls):
            # A step in which the control has no effect is still coupled to its neighbours.
            is_line_fixed = fields[u].fixed.reshape(-1, fields[u].dofs.stage_count).all(axis=1)
            fields[u] = Field(fields[u].role, dofs[u], is_line_fixed.repeat(dofs[u].stage_count))
            identity = create_diagonal_matrix(system.comm, np.ones(len(is_line_fixed)))
            if u in self.knot_maps:
                _change_to_knots(blocks, u, identity, self.knot_maps[u].matrix)
            if u in masses:
                temporal = self.rate_terms[u].temporal
                blocks[u, u] = _add_rate_term(blocks.get((u, u)), masses[u], temporal)
            for constraint in (c for c in self.constraints if c.control == u):
                block = Block(Kronecker([(identity, _convert_to_diagonals(constraint.matrix))]))
                blocks[constraint.multiplier, u] = block
                blocks[u, constraint.multiplier] = block.transpose()
        return replace(system, fields=fields, blocks=blocks, history=system.extend_history(self))


def _check_temporal_means_determined(system: BlockSystem, u: int) -> None:
    """Raise InputError if a rate cost leaves more values of a field free than it can influence.

    Without another cost, only the state determines a control that is constant in time. Collective.

    Args:
        system: The Hessian, without the rate cost.
        u: The control's field index.
    """
    rows = {i: b for (i, j), b in system.blocks.items() if j == u and b.entrywise_l1_norm}
    field, equation_count = system.fields[u], 0
    for i, block in rows.items():
        matrix, row_field = block.matrix, system.fields[i]
        if row_field.role is not Role.ADJOINT or not isinstance(matrix, Kronecker):
            return
        if matrix.terms[1:] or matrix.varying_terms:  # the steps may reveal different dofs
            return
        is_loaded = (block.row_norms > 0) & ~row_field.fixed
        equation_count += int(is_loaded.reshape(-1, row_field.dofs.stage_count).any(axis=1).sum())
    dof_count = (~field.fixed).reshape(-1, field.dofs.stage_count).any(axis=1).sum()
    dof_count, equation_count = system.comm.allreduce(np.array([dof_count, equation_count]))
    if rows and not field.dofs.is_real_space and dof_count > equation_count:
        raise InputError(
            "nothing determines the control's mean over time: with only a rate cost, its "
            f"{dof_count:,} dofs act on {equation_count:,} free dofs of the state. Set alpha > 0"
        )


def _change_to_knots(
    blocks: dict[Key, Block], u: int, identity: Matrix, W: scipy.sparse.csr_array
) -> None:
    """Multiply the columns of ``u`` by ``identity (x) W``, and its rows by the transpose."""

    def multiply_columns(block: Block) -> Block:
        matrix = block.matrix
        if isinstance(matrix, Kronecker) and not matrix.varying_terms:
            terms = [(A, _convert_to_diagonals(theta.tocsr() @ W)) for A, theta in matrix.terms]
            return Block(Kronecker(terms), block.factor)
        right = Kronecker([(identity, _convert_to_diagonals(W))]).explicit
        return Block(matrix.multiply_matrix(right), block.factor)

    for i in sorted(i for i, j in blocks if j == u):
        blocks[i, u] = multiply_columns(blocks[i, u])
        transposed = blocks[i, u].transpose()
        blocks[u, i] = multiply_columns(transposed) if i == u else transposed


def _add_rate_term(block: Block | None, mass: Matrix, temporal: scipy.sparse.csr_array) -> Block:
    """Return ``block + mass (x) temporal``, as one product if ``block`` has that mass matrix."""
    for A, _ in block.matrix.terms if block and isinstance(block.matrix, Kronecker) else ():
        is_equal = np.array_equal(A.pattern.indices, mass.pattern.indices) and np.allclose(
            A.data, mass.data, 0, _MASS_RTOL * np.abs(mass.data).max(initial=0)
        )
        if is_true_on_all_ranks(mass.comm, is_equal):
            mass = A
    term = Block(Kronecker([(mass, _convert_to_diagonals(temporal))]))
    return block + term if block and block.entrywise_l1_norm else term


def _convert_to_diagonals(matrix: scipy.sparse.sparray) -> scipy.sparse.dia_array:
    """Return ``matrix.todia()``, without SciPy's warning if it has many diagonals."""
    entries = matrix.tocoo()
    offsets, diagonal_indices = np.unique(entries.col - entries.row, return_inverse=True)
    data = np.zeros((len(offsets), matrix.shape[1]))
    data[diagonal_indices, entries.col] = entries.data
    return scipy.sparse.dia_array((data, offsets), matrix.shape)
