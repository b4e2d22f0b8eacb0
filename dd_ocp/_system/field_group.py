"""Groups of a system's fields as single arrays, and products with the blocks between groups."""

from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array
from dd_ocp._system.system import BlockSystem

FieldVectors = dict[int, Array]  # the owned values, by field index


class FieldGroup:
    """The layout of an array that concatenates the owned dofs of the fields ``indices``.

    Attributes:
        indices: The field indices.
        size: The length of the array.
    """

    def __init__(self, system: BlockSystem, indices: Sequence[int]) -> None:
        self.indices = list(indices)
        self.size = 0
        self._owned_slices: dict[int, slice] = {}
        for i in indices:
            self._owned_slices[i] = slice(self.size, self.size + system.fields[i].dofs.size)
            self.size = self._owned_slices[i].stop

    def gather(self, field_vectors: Mapping[int, Array] | Sequence[Array]) -> Array:
        """Return the array, from the owned values of each field. A single field is not copied."""
        if len(self.indices) == 1:
            return field_vectors[self.indices[0]]
        return np.concatenate([field_vectors[i] for i in self.indices])

    def scatter(self, array: Array) -> FieldVectors:
        """Return views of the owned values of each field in ``array``."""
        return {i: array[owned] for i, owned in self._owned_slices.items()}

    def gather_fixed_mask(self, system: BlockSystem) -> Array:
        """Return the mask of the entries that are fixed in ``system``."""
        return np.asarray(self.gather([field.fixed for field in system.fields]), dtype=bool)


def multiply_blocks(system: BlockSystem, rows: Sequence[int], x: FieldVectors) -> FieldVectors:
    """Return the fields ``rows`` of ``A x``, with the blocks as assembled. Collective.

    Args:
        system: The matrix ``A``. Its fixed dofs are not masked.
        rows: The field indices of the result.
        x: The vector, which is zero in the fields that it omits.
    """
    sums = {i: np.zeros(system.fields[i].dofs.size) for i in rows}
    keys = [(i, j) for i, j in system.blocks if i in sums and j in x]
    if len(x) > 1 and keys:  # of many parameters, often only one is nonzero
        is_nonzero = np.array([j in x and x[j].any() for j in range(len(system.fields))], dtype=int)
        system.comm.Allreduce(MPI.IN_PLACE, is_nonzero)
        keys = [(i, j) for i, j in keys if is_nonzero[j]]
    for i, j in keys:
        system.blocks[i, j].add_product(x[j], sums[i])
    return sums
