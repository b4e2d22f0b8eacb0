"""The blocks of one time step after another, in the coordinates of a :class:`ResponseBasis`."""

from enum import IntEnum

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.stage_hessian import StageHessian
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._optimize.reduced.scalar.basis import (
    ResponseBasis,
    iter_column_chunks,
    pad_matrix,
    sum_over_ranks,
)
from dd_ocp._optimize.stepping.stepper import TimeStepper


class SlotGroup(IntEnum):
    """The slots that share their coordinates."""

    STATE, PREVIOUS, CONTROL, INTEGRAL = range(4)


class BlockProjector:
    """Computes Galerkin products, and keeps those of the last step. All methods are collective.

    Attributes:
        basis: The basis of the states. It starts empty.
    """

    def __init__(self, discrete: DiscreteModel, stepper: TimeStepper) -> None:
        self._comm, self._unknowns = discrete.comm, discrete.stage_unknowns
        self._slices = stepper.solver.layout.slices
        self.basis = ResponseBasis(self._comm, self._slices, discrete.forms.spec.stages.count + 64)
        previous_slots = discrete.lagrangian.layout.previous_slots
        self._states = previous_slots | dict(zip(stepper.adjoints, stepper.states, strict=True))
        multipliers = [m for m, role in enumerate(discrete.forms.roles) if role is Role.MULTIPLIER]
        integrals = multipliers[: len(discrete.forms.spec.integrals)]
        self._groups = (
            dict.fromkeys(stepper.states, SlotGroup.STATE)
            | dict.fromkeys(previous_slots, SlotGroup.PREVIOUS)
            | dict.fromkeys(stepper.controls, SlotGroup.CONTROL)
            | dict.fromkeys(integrals, SlotGroup.INTEGRAL)
        )
        self._unit_vectors = self._create_unit_vectors(stepper.controls)
        self._unit_vectors |= self._create_unit_vectors(integrals)
        self._cache: dict[object, Array] = {}
        self._previous_cache: dict[object, Array] = {}

    def start_step(self) -> None:
        """Forget the products that the last step has not used."""
        self._previous_cache, self._cache = self._cache, {}

    def _create_unit_vectors(self, fields: list[int]) -> dict[int, Array]:
        """Return the owned columns of the identity on the concatenated scalar ``fields``."""
        ranges = [self._unknowns.dofs[i].ownership_ranges for i in fields]
        offsets, rank = np.cumsum([0, *(r[-1] for r in ranges)]), self._comm.rank
        identity = np.eye(offsets[-1])
        triples = zip(fields, offsets, ranges, strict=False)
        return {i: identity[:, k + r[rank] : k + r[rank + 1]] for i, k, r in triples}

    def get_vectors(self, slot: int) -> Array:
        """Return the owned part of each basis vector of ``slot``, as a row."""
        if slot in self._unit_vectors:
            return self._unit_vectors[slot]
        return self.basis.vectors[:, self._slices[self._states.get(slot, slot)]]

    def project_blocks(self, hessian: StageHessian) -> dict[tuple[SlotGroup, SlotGroup], Array]:
        """Return blocks ``C`` for which the step's Hessian, without adjoints, is ``C + C^T``."""
        blocks: dict[tuple[SlotGroup, SlotGroup], Array] = {}
        for (i, j), block in hessian.blocks:
            if i in self._groups and j in self._groups:
                factor = block.factor / 2 if i == j else block.factor
                term = factor * self.project_matrix(i, j, block.matrix)
                key = self._groups[i], self._groups[j]
                key, term = (key[::-1], term.T) if key[0] < key[1] else (key, term)
                blocks[key] = blocks[key] + term if key in blocks else term
        for _, matrices, weight in hessian.readings:
            images = {self._groups[j]: self._multiply(j, matrix) for j, matrix in matrices.items()}
            for key in ((a, b) for a in images for b in images if a >= b):
                term = sum_over_ranks(self._comm, images[key[0]].T @ images[key[1]])
                blocks[key] = blocks.get(key, 0.0) + weight / (1 + (key[0] == key[1])) * term
        return blocks

    def _multiply(self, j: int, matrix: Matrix) -> Array:
        """Return ``matrix`` times the basis vectors of slot ``j``."""
        product = self._previous_cache.get((j, matrix), np.empty((matrix.pattern.shape[0], 0)))
        new_columns = map(matrix.mult, iter_column_chunks(self.get_vectors(j)[product.shape[1] :]))
        self._cache[j, matrix] = np.hstack([product, *new_columns])
        return self._cache[j, matrix]

    def project_matrix(self, i: int, j: int, matrix: Matrix) -> Array:
        """Return the block ``(i, j)``. A known product is only extended to the new vectors."""
        left, right = self.get_vectors(i), self.get_vectors(j)
        key = i, j, matrix
        product = self._cache.get(key, self._previous_cache.get(key, np.empty((0, 0))))
        if product.shape != (shape := (len(left), len(right))):
            (height, width), change = product.shape, np.zeros(shape)
            if columns := [left @ matrix.mult(x) for x in iter_column_chunks(right[width:])]:
                change[:, width:] = np.hstack(columns)
            if width and height < len(left):
                chunks = iter_column_chunks(left[height:])
                rows = [right[:width] @ matrix.mult_transpose(x) for x in chunks]
                change[height:, :width] = np.hstack(rows).T
            product = pad_matrix(product, shape) + sum_over_ranks(self._comm, change)
        self._cache[key] = product
        return product
