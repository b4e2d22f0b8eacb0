"""The spatial system, on which subdomains and coarse spaces are built for all time steps."""

from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.kronecker import Kronecker, extract_steady_operator
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._system.system import BlockSystem

# The weight of a step's matrix in the steady operator. It is above round-off, and gives a diagonal
# to a field whose equation has only a time derivative.
DERIVATIVE_WEIGHT = 1e-10


def get_spatial_system(system: BlockSystem) -> BlockSystem:
    """Return a steady ``system`` itself, and otherwise its fields at one step. Collective.

    The latter has only the blocks that subdomains and coarse spaces need: the state operator
    without its time derivative, and the magnitudes in each control's rows, summed over the steps.
    A dof is fixed if it is so at every step.
    """
    if not system.is_transient:
        return system
    blocks, step_counts = {}, [field.dofs.stage_count for field in system.fields]
    for (i, j), block in system.blocks.items():
        if (system.fields[i].role, system.fields[j].role) == (Role.ADJOINT, Role.STATE):
            matrix = block.matrix.get_cached(_SteadyOperator(step_counts[i]))
            blocks[i, j] = Block(matrix, block.factor)
        elif system.fields[i].role is Role.CONTROL and i != j:
            matrix = block.matrix.get_cached(_SummedMagnitudes(step_counts[i], step_counts[j]))
            blocks[i, j] = Block(matrix)
    fields = [_get_spatial_field(field) for field in system.fields]
    return BlockSystem(system.comm, fields, blocks, mesh=system.mesh)


def _get_spatial_field(field: Field) -> Field:
    if not field.dofs.has_stage_axis:
        return field
    dofs: Dofs = field.dofs.stage_dofs  # type: ignore[attr-defined]
    fixed = field.fixed.reshape(-1, field.dofs.stage_count).all(axis=1)
    return replace(field, dofs=dofs, fixed=fixed, modes=field.modes or dofs.modes)


@dataclass(frozen=True, eq=False)
class _SteadyOperator(CachedComputation[Matrix]):
    """A state operator without its time derivative. That caches the subdomains in turn."""

    step_count: int

    def compute(self, matrix: Matrix) -> Matrix:
        return extract_steady_operator(matrix, self.step_count, DERIVATIVE_WEIGHT)


@dataclass(frozen=True, eq=False)
class _SummedMagnitudes(CachedComputation[Matrix]):
    """The spatial matrix of a block's absolute values, summed over all pairs of steps."""

    row_step_count: int
    column_step_count: int

    def compute(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, Kronecker):
            absolute = matrix.to_absolute()
            blocks = [Block(A, theta.sum()) for A, theta in absolute.terms] + [
                Block(term.combine_positions(np.ones(term.data.shape[1])))
                for term in absolute.varying_terms
            ]
            return sum(blocks[1:], blocks[0]).matrix
        pattern = matrix.pattern
        return Matrix.from_entries(
            matrix.comm,
            pattern.shape[0] // self.row_step_count,
            pattern.column_ranges // self.column_step_count,
            pattern.get_entry_rows() // self.row_step_count,
            pattern.get_entry_columns() // self.column_step_count,
            np.abs(matrix.data),
        )
