"""Solves with the linearised state operator ``K``, and with its adjoint."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_all_ranks
from dd_ocp._base.roles import Role
from dd_ocp._system.field_group import FieldGroup
from dd_ocp._system.system import BlockSystem, Vector


class StateSolver:
    """Forward and adjoint solves on blocks of right-hand sides. All methods are collective.

    A block is a 2D array with a row for each vector, which concatenates the owned dofs of all
    states, or of all adjoints. Solutions vanish at the fixed dofs, where right-hand sides are
    ignored.

    Args:
        operators: ``[[0, K^T], [K, 0]]``, from :func:`extract_pde_operators`.
        solve: Applies the inverse of ``operators``, or an approximation such as a preconditioner.
            It holds the set-up, which all solves share. Its next call may overwrite its result.
        scales: The weight of each field of ``operators`` in the residual norm that ``solve``
            reduces. By default they are equal.

    Attributes:
        size: The length of a row of a block.
    """

    def __init__(
        self,
        operators: BlockSystem,
        solve: Callable[[Vector], Vector],
        scales: Sequence[float] | None = None,
    ) -> None:
        self._operators = operators
        self._solve = solve
        self._scales = scales or [1.0] * len(operators.fields)
        self._states = FieldGroup(operators, operators.get_field_indices(Role.STATE))
        self._adjoints = FieldGroup(operators, operators.get_field_indices(Role.ADJOINT))
        self.size = self._states.size

    @cached_property
    def batch_size(self) -> int:
        """The number of vectors in one call of ``solve``: 2 if both halves of it invert ``K``."""
        operators = self._operators
        if len(operators.fields) != 2 or not {(0, 1), (1, 0)} <= operators.blocks.keys():
            return 1
        K, Kt = operators.blocks[1, 0], operators.blocks[0, 1]
        is_symmetric = (
            K.matrix is Kt.matrix
            and K.factor == Kt.factor
            and np.array_equal(operators.fields[0].fixed, operators.fields[1].fixed)
        )
        return 2 if is_true_on_all_ranks(operators.comm, is_symmetric) else 1

    def solve_forward(self, rhs: Array, overwrite: bool = False) -> Array:
        """Return ``K^-1 g`` for each row ``g`` of ``rhs``; with ``overwrite``, in its memory."""
        return self._solve_block(rhs if overwrite else rhs.copy(), self._adjoints, self._states)

    def solve_adjoint(self, rhs: Array, overwrite: bool = False) -> Array:
        """Return ``K^-T f`` for each row ``f`` of ``rhs``; with ``overwrite``, in its memory."""
        return self._solve_block(rhs if overwrite else rhs.copy(), self._states, self._adjoints)

    def _solve_block(self, block: Array, equations: FieldGroup, unknowns: FieldGroup) -> Array:
        """Replace each row of ``block``, a right-hand side of ``equations``, by its solution."""
        block[:, equations.gather_fixed_mask(self._operators)] = 0
        paired_count = 0
        if len(block) > 1 and self.batch_size == 2:
            paired_count = len(block) - len(block) % 2
        for k in range(0, paired_count, 2):
            self._solve_pair(block[k], block[k + 1])
        for row in block[paired_count:]:
            rhs = equations.scatter(row) | unknowns.scatter(np.zeros(self.size))
            row[:] = unknowns.gather(self._solve([rhs[i] for i in range(len(rhs))]))
        return block

    def _solve_pair(self, first: Array, second: Array) -> None:
        """Solve for two rows in place. They get equal weight, so that both meet the tolerance."""
        comm = self._operators.comm
        first_norm = self._scales[0] * compute_global_norm(comm, first)
        second_norm = self._scales[1] * compute_global_norm(comm, second)
        first /= first_norm or 1.0
        second /= second_norm or 1.0
        state, adjoint = self._solve([first, second])
        first[:], second[:] = first_norm * adjoint, second_norm * state
