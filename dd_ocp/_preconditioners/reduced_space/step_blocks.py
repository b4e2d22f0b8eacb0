"""The blocks of a transient state operator, step by step."""

from collections import defaultdict

import numpy as np

from dd_ocp._assembly.blocks import Key
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker, convert_to_kronecker
from dd_ocp._linalg.sparse import Block, Matrix, create_random_vector
from dd_ocp._preconditioners.reduced_space.feedback import Gains
from dd_ocp._system.system import BlockSystem

_SIGNATURE_RTOL = 1e-12  # the differences of equally spaced times agree to this


class StepBlocks:
    """The closed-loop operator ``K + B F``, whose step ``n`` is ``K_n y_n + L_n y_(n-1)``.

    All methods are collective. Keys are the positions of an equation and of a state.

    Raises:
        UnsuitableError: If a step depends on any step but itself and the one before.
    """

    def __init__(self, system: BlockSystem, gains: Gains) -> None:
        states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
        self._comm, self.step_count = system.comm, system.fields[states[0]].dofs.stage_count
        self._sizes = [system.fields[y].dofs.size // self.step_count for y in states]
        columns = [(y, y, None) for y in states] + [(u, y, F) for (u, y), F in gains.items()]
        self._terms: list[tuple[Key, Kronecker, float, Array | None]] = []
        for i, p in enumerate(adjoints):
            for column, y, column_scales in columns:
                if block := system.blocks.get((p, column)):
                    matrix = convert_to_kronecker(block.matrix, self.step_count)
                    if not set(matrix.time_offsets) <= {-1, 0}:
                        raise UnsuitableError(
                            "reduced-space needs a scheme with one step, and this state operator "
                            f"has the time offsets {matrix.time_offsets}: use direct"
                        )
                    self._terms.append(((i, states.index(y)), matrix, block.factor, column_scales))

    def extract_step(self, step: int, offset: int) -> list[tuple[Key, Block]]:
        """Return the blocks of ``K_n`` for the ``offset`` 0, or those of ``L_n`` for -1."""
        summands: dict[Key, list[Block]] = defaultdict(list)
        for key, matrix, factor, column_scales in self._terms:
            if offset not in matrix.time_offsets:
                continue
            if len(matrix.terms) == 1 and not matrix.varying_terms:  # multiples stay recognisable
                ((A, theta),) = matrix.terms
                factor *= theta.diagonal(offset)[step + offset]
            else:
                A = matrix.extract_step_matrix(step, step + offset)
            if column_scales is not None:
                scales = A.pattern.halo.append_ghosts(column_scales[:, step + offset].copy())
                A = Matrix(A.pattern, A.data * scales[A.pattern.indices])
            summands[key].append(Block(A, factor))
        return [(key, sum(blocks[1:], blocks[0])) for key, blocks in summands.items()]

    def find_equal_steps(self, offset: int) -> Array:
        """Return for each step the first one with the same blocks at ``offset``.

        Blocks are compared by a random bilinear form. A step that has no such blocks is its own.
        """
        steps = np.arange(self.step_count)
        labels = [steps + offset >= 0]
        for (i, j), matrix, _, column_scales in self._terms:
            if offset not in matrix.time_offsets:
                continue
            left = 2 + create_random_vector(self._comm, self._sizes[i])
            right = 1 + create_random_vector(self._comm, self._sizes[j]) ** 2  # unlike ``left``
            signatures = np.zeros(self.step_count)
            for is_selected in (steps % 2 == 0, steps % 2 == 1):  # so that K and L stay apart
                x = np.outer(right, is_selected)
                if column_scales is not None:
                    x *= column_scales
                sums = left @ matrix.mult(x.ravel()).reshape(-1, self.step_count)
                signatures += sums * (is_selected if offset == 0 else ~is_selected)
            labels.append(_label_close_values(self._comm.allreduce(signatures)))
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True, axis=1)
        return first[inverse]


def _label_close_values(values: Array) -> Array:
    """Return an integer for each of ``values``, which is shared by those equal up to rounding."""
    order = np.argsort(values)
    is_gap = ~(np.diff(values[order]) <= _SIGNATURE_RTOL * np.abs(values[order][1:]))
    labels = np.zeros(len(values), int)
    labels[order[1:]] = np.cumsum(is_gap)
    return labels
