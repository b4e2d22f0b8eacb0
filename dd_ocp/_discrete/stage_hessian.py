"""The second derivatives of the Lagrangian in one stage."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._discrete.sensor_term import StageReadings
from dd_ocp._discrete.stage_blocks import BlockTerms


@dataclass(frozen=True)
class StageHessian:
    """A symmetric matrix over the slots of :class:`FieldLayout`, with the stage's weight.

    Fixed dofs are not masked. A matrix that does not change is the same object in all stages.

    Attributes:
        stage: The index of the stage.
        blocks: The terms of the integrals' blocks ``(i, j)``, for ``i >= j``.
        readings: The sensors, whose Hessian is not formed.
        sizes: The number of owned dofs of each slot.
    """

    stage: int
    blocks: BlockTerms
    readings: Sequence[StageReadings]
    sizes: Sequence[int]

    def multiply(self, vectors: Mapping[int, Array], rows: Collection[int]) -> dict[int, Array]:
        """Return the slots ``rows`` of the product with ``vectors``. Collective.

        Args:
            vectors: By slot, a vector, or a block with a column for each vector. At least one slot
                is passed, and the others are zero.
            rows: The slots of the result.
        """
        column_shape = next(iter(vectors.values())).shape[1:]
        sums = {i: np.zeros((self.sizes[i], *column_shape)) for i in rows}
        for (i, j), block in self.blocks:
            if i in sums and j in vectors:
                block.add_product(vectors[j], sums[i])
            if i != j and j in sums and i in vectors:
                sums[j] += block.factor * block.matrix.mult_transpose(vectors[i])
        for _, matrices, weight in self.readings:
            row_slots, column_slots = ([i for i in matrices if i in x] for x in (sums, vectors))
            if row_slots and column_slots:
                predictions = weight * sum(matrices[j].mult(vectors[j]) for j in column_slots)
                for i in row_slots:
                    sums[i] += matrices[i].mult_transpose(np.asarray(predictions))
        return sums
