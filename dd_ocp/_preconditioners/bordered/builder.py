"""Selection of the method for a bordered system, and reuse of its set-up between systems."""

from typing import Protocol

import numpy as np

from dd_ocp._base.parallel import is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import Role
from dd_ocp._linalg.columns import TallMatrix, WideMatrix
from dd_ocp._linalg.sparse import Block
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.bordered.null_space import NullSpacePreconditioner, StatePreconditioner
from dd_ocp._preconditioners.bordered.schur import (
    BorderedSchurPreconditioner,
    DistributedFieldSolver,
)
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._system.border import has_only_scalar_controls


class PreconditionerFactory(Protocol):
    """The part of a ``PreconditionerConfig`` that the builder uses."""

    @property
    def supports_forward_solve(self) -> bool:
        """Whether the preconditioner also approximates the inverse of the forward system."""

    def build(self, context: SetupContext) -> PreconditionerOperator:
        """Set the preconditioner up for a system without scalar parameters."""


class BorderedPreconditionerBuilder(PetscExitStack):
    """Builds preconditioners for systems with or without scalar parameters.

    It owns the last preconditioner of the distributed fields, and reuses it while its blocks and
    fixed dofs are unchanged, as they are when only the parameters have active bounds.
    """

    def __init__(self) -> None:
        super().__init__()
        self._cached_solver: StatePreconditioner | DistributedFieldSolver | None = None
        self._cache_key: tuple[object, ...] = ()
        self._cached_blocks: dict[tuple[int, int], Block] = {}

    def destroy(self) -> None:
        super().destroy()
        self._cached_solver, self._cache_key, self._cached_blocks = None, (), {}

    def build(self, config: PreconditionerFactory, context: SetupContext) -> PreconditionerOperator:
        """Build a preconditioner, which the caller destroys before the next call. Collective."""
        system = context.system
        if not system.scalar_fields:
            return config.build(context)
        use_null_space = (
            config.supports_forward_solve and system.symmetric and has_only_scalar_controls(system)
        )
        rows = (
            system.get_field_indices(Role.ADJOINT) if use_null_space else system.distributed_fields
        )
        blocks = {key: block for key, block in system.blocks.items() if set(key) & set(rows)}
        fixed = [np.packbits(system.fields[i].fixed).tobytes() for i in rows]
        key = config, use_null_space, fixed, [*blocks]
        is_unchanged = key == self._cache_key and all(
            map(_is_same_block, blocks.values(), self._cached_blocks.values(), strict=False)
        )
        if not is_true_on_all_ranks(system.comm, is_unchanged):
            self.destroy()
            solver_class = StatePreconditioner if use_null_space else DistributedFieldSolver
            self._cached_solver = self.register(solver_class(system, config.build, context.prefix))
            self._cache_key, self._cached_blocks = key, blocks
        assert self._cached_solver
        if isinstance(self._cached_solver, StatePreconditioner):
            return NullSpacePreconditioner(system, self._cached_solver)
        return BorderedSchurPreconditioner(system, self._cached_solver)


def build_standalone(
    config: PreconditionerFactory, context: SetupContext
) -> PreconditionerOperator:
    """Build a preconditioner, with or without scalar parameters, that owns all of its data."""
    builder = BorderedPreconditionerBuilder()
    with builder.destroy_on_error():
        preconditioner = builder.build(config, context)
    preconditioner.register(builder)
    return preconditioner


def _is_same_block(block: Block, other: Block) -> bool:
    """Return whether two blocks are equal on this rank.

    An elimination recreates its blocks, so sparse blocks are compared by value.
    """
    a, b = block.matrix, other.matrix
    if a is b or isinstance(a, TallMatrix | WideMatrix) or isinstance(b, TallMatrix | WideMatrix):
        return a is b and block.factor == other.factor
    pairs = (a.data, b.data), (a.pattern.indptr, b.pattern.indptr)
    has_equal_arrays = all(np.array_equal(*pair) for pair in pairs)
    return (
        block.factor == other.factor
        and has_equal_arrays
        and np.array_equal(a.pattern.get_entry_columns(), b.pattern.get_entry_columns())
    )
