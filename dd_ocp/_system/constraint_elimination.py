"""The elimination of the fields that a distributed control's constraints in time add.

With their values ``s``, their multipliers ``m`` and the penalty or barrier ``S`` on ``s``::

    [ Q   0  C^T ] [u]   [f]
    [ 0   S  -I  ] [s] = [g]    becomes    (Q + C^T S C) u = f + C^T (S h + g)
    [ C  -I   0  ] [m]   [h]

``S`` is diagonal, and a row of ``C`` couples two consecutive values of one dof. So ``C^T S C`` is
tridiagonal in time at each dof, and preconditioners see only states, controls and adjoints.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block
from dd_ocp._linalg.varying import VaryingTerm
from dd_ocp._system.system import BlockSystem, SystemTransform, Vector


class _Constraint(NamedTuple):
    """The field indices of ``u``, ``s`` and ``m``, the block ``C``, and the diagonal of ``S``."""

    control: int
    value: int
    multiplier: int
    block: Block
    penalty: Array


class _EliminateConstraints(SystemTransform):
    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        return ConstraintElimination(broken).system


def has_distributed_constraints(system: BlockSystem) -> bool:
    """Return whether ``system`` has fields for :class:`ConstraintElimination` to remove."""
    return any(system.fields[i].role is Role.VALUE for i in system.distributed_fields)


class ConstraintElimination:
    """The condensed system, and the maps between its vectors and those of ``full``. Collective.

    Args:
        full: An unscaled system.

    Attributes:
        full: The argument.
        retained_fields: The indices in ``full`` of the fields of ``system``.
        system: The condensed system.
    """

    def __init__(self, full: BlockSystem) -> None:
        self.full, self._constraints, blocks = full, [], dict(full.blocks)
        pairs = zip(*map(full.get_field_indices, (Role.VALUE, Role.MULTIPLIER)), strict=True)
        for s, m in pairs:
            if s in full.scalar_fields:
                continue
            u = next(u for u in full.distributed_controls if (m, u) in blocks)
            S = blocks.get((s, s))
            penalty = S.get_diagonal() if S else np.zeros(full.fields[s].dofs.size)
            self._constraints.append(_Constraint(u, s, m, blocks[m, u], penalty))
            if S:
                blocks[u, u] = blocks[u, u] + _assemble_penalty_block(blocks[m, u], penalty)
        eliminated = {i for c in self._constraints for i in (c.value, c.multiplier)}
        self.retained_fields = [i for i in range(len(full.fields)) if i not in eliminated]
        self.system = replace(
            replace(full, blocks=blocks).restrict_to_fields(self.retained_fields),
            history=full.extend_history(_EliminateConstraints()),
        )

    def select_fields[T](self, by_field: list[T]) -> list[T]:
        """Return the entries of ``by_field`` that belong to the condensed system."""
        return [by_field[i] for i in self.retained_fields]

    def reduce_rhs(self, rhs: Vector) -> Vector:
        """Return the right-hand side of the condensed system."""
        rhs = list(rhs)
        for u, s, m, C, penalty in self._constraints:
            rhs[u] = rhs[u] + C.transpose().mult(penalty * rhs[m] + rhs[s])
        return self.select_fields(rhs)

    def expand_solution(self, solution: Vector, rhs: Vector) -> Vector:
        """Return all fields for the condensed ``solution``; ``rhs`` is that of ``full``."""
        fields = dict(zip(self.retained_fields, solution, strict=True))
        for u, s, m, C, penalty in self._constraints:
            fields[s] = C.mult(fields[u]) - rhs[m]
            fields[m] = penalty * fields[s] - rhs[s]
        return [fields[i] for i in sorted(fields)]

    def expand_residual(self, residual: Vector) -> Vector:
        """Return all fields of the residual; the eliminated equations hold exactly."""
        fields = dict(zip(self.retained_fields, residual, strict=True))
        return [
            fields[i] if i in fields else np.zeros(field.dofs.size)
            for i, field in enumerate(self.full.fields)
        ]

    def expand_errors(self, errors: Array) -> Array:
        """Return the maximum error of all fields. A value's is about that of its control."""
        result = np.zeros(len(self.full.fields))
        result[self.retained_fields] = errors
        for constraint in self._constraints:
            result[constraint.value] = result[constraint.control]
        return result


def _assemble_penalty_block(C: Block, penalty: Array) -> Block:
    """Return ``C^T diag(penalty) C``, for ``C = I (x) theta``."""
    assert isinstance(C.matrix, Kronecker)
    ((identity, theta),) = C.matrix.terms
    theta, lines = theta.tocsc(), penalty.reshape(-1, theta.shape[0])
    diagonal, couplings = lines @ (theta * theta), lines @ (theta[:, :-1] * theta[:, 1:])
    couplings = np.ascontiguousarray(couplings)  # so that both of its terms share it
    values_by_offset = {0: diagonal} | dict.fromkeys(
        (-1, 1) if theta.shape[1] > 1 else (), couplings
    )
    terms = [
        replace(VaryingTerm.from_values(identity.pattern, values, offset), has_symmetric_steps=True)
        for offset, values in values_by_offset.items()
    ]
    return Block(Kronecker([], terms), C.factor**2)
