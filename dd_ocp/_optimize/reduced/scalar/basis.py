"""An orthonormal basis for the states' responses to the controls, which grows on demand."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array

_CHUNK_SIZE = 16  # vectors in one sparse product, so that its temporary arrays stay small
_GRAM_RTOL = 1e-6  # the least relative singular value that one Gram matrix resolves well
_ROUNDOFF_RTOL = 1e-13


class ResponseBasis:
    """Vectors that concatenate the owned dofs of the states. All methods are collective.

    Args:
        comm: The communicator.
        slices: Each state's part of a vector.
        capacity: The number of vectors to reserve. Their memory is not touched until they exist.

    Attributes:
        units: The unit of each state in the inner product. Set it before the first vector.
    """

    def __init__(self, comm: MPI.Comm, slices: Sequence[slice], capacity: int) -> None:
        self.comm, self.slices = comm, slices
        self._storage = np.empty((capacity, slices[-1].stop))
        self.vectors = self._storage[:0]
        self.units = np.ones(len(slices))

    def __len__(self) -> int:
        return len(self.vectors)

    def _apply_metric(self, block: Array) -> Array:
        if len(self.slices) == 1 and self.units[0] == 1:
            return block
        sizes = [part.stop - part.start for part in self.slices]
        return np.repeat(self.units**-2, sizes)[:, None] * block

    def compute_norms(self, block: Array) -> Array:
        """Return the norm of each column of ``block``."""
        return np.sqrt(sum_over_ranks(self.comm, (block * self._apply_metric(block)).sum(axis=0)))

    def _orthogonalize(self, block: Array) -> tuple[Array, Array, Array]:
        """Subtract the projection from ``block``. Return its coordinates, and the rest's SVD."""
        coordinates = sum_over_ranks(self.comm, self.vectors @ self._apply_metric(block))
        block -= self.vectors.T @ coordinates
        gram = sum_over_ranks(self.comm, block.T @ self._apply_metric(block))
        directions, squares = compute_dominant_directions(self.comm, gram)
        return coordinates, np.sqrt(squares), directions

    def absorb(self, block: Array, tolerance: float) -> Array:
        """Return the coordinates of ``block``, after extending the basis to within ``tolerance``.

        The columns of ``block`` are overwritten with the error.
        """
        coordinates = np.zeros((0, block.shape[1]))
        tolerance = max(tolerance, _ROUNDOFF_RTOL * self.compute_norms(block).max())
        while True:
            change, norms, directions = self._orthogonalize(block)
            coordinates = pad_matrix(coordinates, change.shape) + change
            if not (count := np.count_nonzero(norms > max(tolerance, _GRAM_RTOL * norms[0]))):
                return coordinates
            new_vectors = block @ (directions[:, :count] / norms[:count])
            _, norms, directions = self._orthogonalize(new_vectors)
            size = len(self) + count
            if size > len(self._storage):
                self._storage = np.empty((2 * size, self._storage.shape[1]))
                self._storage[: len(self)] = self.vectors
            self._storage[len(self) : size] = (directions / norms).T @ new_vectors.T
            self.vectors = self._storage[:size]


def iter_column_chunks(vectors: Array) -> Iterator[Array]:
    """Yield the rows of ``vectors``, a few at a time, as the columns of a contiguous block."""
    for start in range(0, len(vectors), _CHUNK_SIZE):
        yield np.ascontiguousarray(vectors[start : start + _CHUNK_SIZE].T)


def sum_over_ranks(comm: MPI.Comm, array: Array) -> Array:
    """Return the sum of a new ``array`` over the ranks, which may overwrite it."""
    array = np.ascontiguousarray(array)
    comm.Allreduce(MPI.IN_PLACE, array)
    return array


def compute_dominant_directions(comm: MPI.Comm, matrix: Array) -> tuple[Array, Array]:
    """Return rank 0's left singular vectors and singular values, so that all ranks agree."""
    factors = np.linalg.svd(matrix, full_matrices=False)[:2] if comm.rank == 0 else None
    return comm.bcast(factors) if comm.size > 1 else factors  # type: ignore[return-value]


def pad_matrix(matrix: Array, shape: tuple[int, ...]) -> Array:
    """Return ``matrix`` with zero rows and columns appended; itself if it has ``shape``."""
    if matrix.shape == shape:
        return matrix
    padded = np.zeros(shape)
    padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return padded
