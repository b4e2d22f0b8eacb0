"""A quadratic form of a linear dynamical system's inputs, and its Riccati factorisation.

The time steps are grouped into segments, within which the states are eliminated (partial
condensing; Axehill, "Controlling the level of sparsity in MPC", 2015). A segment's *local vector*
holds what it receives from the segment before, and then the variables that it uses first. It
receives a compressed state, and the earlier variables that are still in use, such as a steady
parameter. An *extended vector* concatenates the local vectors of all segments.

Nothing here communicates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse

from dd_ocp._base.parallel import Array


@dataclass(frozen=True)
class Segment:
    """Consecutive time steps.

    Attributes:
        steps: Their indices.
        variables: The index of the variable in each of the local vector's last entries.
        new_count: The number of those variables, at the end, that no earlier segment has.
        hessian: The quadratic form on the local vector.
        transition: Maps the local vector to the entries that the next segment receives.
    """

    steps: range
    variables: Array
    new_count: int
    hessian: Array
    transition: Array

    @property
    def received_count(self) -> int:
        """The number of entries that come from the segment before."""
        return len(self.hessian) - self.new_count


class CondensedHessian:
    """The sum of the quadratic forms of ``segments``.

    Attributes:
        slices: Each segment's part of an extended vector.
        extended_size: The length of an extended vector.
        positions: Each variable's index in an extended vector, within its first segment.
    """

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments = segments
        self._offsets = np.cumsum([0, *(len(segment.hessian) for segment in segments)])
        self.slices = [slice(*pair) for pair in pairwise(self._offsets.tolist())]
        self.extended_size = int(self._offsets[-1])
        self.positions = np.empty(sum(segment.new_count for segment in segments), dtype=int)
        for segment, part in self.iter_segments():
            new_variables = segment.variables[-segment.new_count :]
            self.positions[new_variables] = np.arange(part.stop - segment.new_count, part.stop)

    def iter_segments(self, reverse: bool = False) -> Iterator[tuple[Segment, slice]]:
        """Yield each segment with its part of an extended vector."""
        order = slice(None, None, -1 if reverse else 1)
        return zip(self.segments[order], self.slices[order], strict=True)

    def embed(self, values: Array) -> Array:
        """Return the extended vector with the variables' ``values`` at ``positions``, else 0."""
        extended = np.zeros(self.extended_size)
        extended[self.positions] = values
        return extended

    def expand(self, values: Array) -> Array:
        """Return the extended vector that the dynamics give for the variables' ``values``."""
        extended, received = self.embed(values), np.empty(0)
        for segment, part in self.iter_segments():
            extended[part][: len(received)] = received
            received = segment.transition @ extended[part]
        return extended

    def contract(self, extended: Array) -> Array:
        """Apply the transpose of :meth:`expand`."""
        extended, costate = extended.copy(), np.empty(0)
        for segment, part in self.iter_segments(reverse=True):
            extended[part] += costate @ segment.transition
            costate = extended[part][: segment.received_count]
        return extended[self.positions]

    def multiply(self, extended: Array) -> Array:
        """Multiply each local vector by its segment's Hessian."""
        return np.concatenate([s.hessian @ extended[part] for s, part in self.iter_segments()])

    def compute_curvature(self, direction: Array) -> float:
        """Return the quadratic form for a ``direction`` of the variables."""
        extended = self.expand(direction)
        return float(extended @ self.multiply(extended))

    def compute_diagonal(self) -> Array:
        """Return the second derivative with respect to each variable."""
        diagonals, cost_to_go = [], np.empty((0, 0))
        for segment in self.segments[::-1]:
            matrix = segment.hessian + segment.transition.T @ cost_to_go @ segment.transition
            diagonals.append(matrix.diagonal().copy())
            cost_to_go = matrix[: segment.received_count, : segment.received_count]
        return np.concatenate(diagonals[::-1])[self.positions]

    def extend_rows(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Return ``rows`` on extended vectors, each within the segment of its newest variable."""
        entries, variable_count = rows.tocoo(), len(self.positions)
        newest = np.zeros(rows.shape[0], dtype=int)
        np.maximum.at(newest, entries.row, self.positions[entries.col])
        segment_indices = np.searchsorted(self._offsets, newest, side="right") - 1
        keys, columns = self._columns_by_key
        entry_keys = segment_indices[entries.row] * variable_count + entries.col
        indices = entries.row, columns[np.searchsorted(keys, entry_keys)]
        return scipy.sparse.csr_array((entries.data, indices), (len(newest), self.extended_size))

    @cached_property
    def _columns_by_key(self) -> tuple[Array, Array]:
        """The sorted keys of all (segment, variable) pairs, and their extended indices."""
        keys = np.concatenate(
            [k * len(self.positions) + s.variables for k, s in enumerate(self.segments)]
        )
        columns = [np.arange(p.stop - len(s.variables), p.stop) for s, p in self.iter_segments()]
        order = np.argsort(keys)
        return keys[order], np.concatenate(columns)[order]


class RowMatrix:
    """Linear functionals of an extended vector, each within one segment.

    Args:
        hessian: Defines the extended vectors.
        sparse_rows: The first rows, on the variables.
        dense_rows: The other rows: for each segment, those on its local vector.
    """

    def __init__(
        self,
        hessian: CondensedHessian,
        sparse_rows: scipy.sparse.csr_array,
        dense_rows: Sequence[Array],
    ) -> None:
        self._hessian, self._dense_rows = hessian, dense_rows
        self._sparse_rows = hessian.extend_rows(sparse_rows)
        self._sparse_columns = self._sparse_rows.T.tocsr()
        offsets = np.cumsum([sparse_rows.shape[0], *map(len, dense_rows)]).tolist()
        self._sparse_count = offsets[0]
        self._dense_slices = [slice(*pair) for pair in pairwise(offsets)]
        blocks = zip(dense_rows, self._dense_slices, hessian.slices, strict=True)
        self._dense_blocks = [block for block in blocks if len(block[0])]

    def multiply(self, extended: Array) -> Array:
        """Return the value of each row."""
        dense_values = (rows @ extended[part] for rows, _, part in self._dense_blocks)
        return np.concatenate([self._sparse_rows @ extended, *dense_values])

    def multiply_transpose(self, weights: Array) -> Array:
        """Return the sum of the rows times their ``weights``."""
        extended = self._sparse_columns @ weights[: self._sparse_count]
        for rows, row_slice, part in self._dense_blocks:
            extended[part] += weights[row_slice] @ rows
        return extended

    def compute_norms(self, metric: Array) -> Array:
        """Return each row's norm on the variables, dual to the diagonal ``metric``."""
        hessian, variances = self._hessian, self._hessian.embed(1 / metric)
        covariance, squares = np.empty((0, 0)), []
        for (segment, part), rows in zip(hessian.iter_segments(), self._dense_rows, strict=True):
            received_covariance, covariance = covariance, np.diag(variances[part])
            covariance[: segment.received_count, : segment.received_count] = received_covariance
            variances[part] = covariance.diagonal()
            squares.append(((rows @ covariance) * rows).sum(axis=1))
            covariance = segment.transition @ covariance @ segment.transition.T
        return np.sqrt(np.abs(np.concatenate([self._sparse_rows.power(2) @ variances, *squares])))

    def factorize(self, weights: Array, diagonal: Array) -> RiccatiFactorization | None:
        """Factorise ``H + G^T diag(weights) G + diag(diagonal)``; None unless positive definite.

        ``H`` is the Hessian, and ``G`` is this matrix. No weight may be negative.
        """
        hessian, sparse_weights = self._hessian, weights[: self._sparse_count, None]
        gram = (self._sparse_columns @ self._sparse_rows.multiply(sparse_weights)).tocsr()
        gram_rows = np.repeat(np.arange(hessian.extended_size), np.diff(gram.indptr))
        diagonal, cost_to_go, factors = hessian.embed(diagonal), np.empty((0, 0)), []
        for k in reversed(range(len(hessian.segments))):
            segment, part = hessian.segments[k], hessian.slices[k]
            matrix = segment.hessian + segment.transition.T @ cost_to_go @ segment.transition
            entries = slice(gram.indptr[part.start], gram.indptr[part.stop])
            indices = gram_rows[entries] - part.start, gram.indices[entries] - part.start
            matrix[indices] += gram.data[entries]
            matrix.flat[:: len(matrix) + 1] += diagonal[part]
            if (dense_weights := weights[self._dense_slices[k]]).any():
                used = np.flatnonzero(dense_weights)
                rows = np.sqrt(dense_weights[used, None]) * self._dense_rows[k][used]
                matrix += rows.T @ rows
            count = segment.received_count
            cholesky, status = scipy.linalg.lapack.dpotrf(matrix[count:, count:], lower=True)
            if status or not np.isfinite(cholesky[-1, -1]):
                return None
            coupling = matrix[count:, :count]
            if count:
                coupling = scipy.linalg.lapack.dtrtrs(cholesky, coupling, lower=True)[0]
            cost_to_go = matrix[:count, :count] - coupling.T @ coupling
            cost_to_go = (cost_to_go + cost_to_go.T) / 2
            factors.append((cholesky, coupling))
        return RiccatiFactorization(hessian, factors[::-1])


@dataclass(frozen=True)
class RiccatiFactorization:
    """The block Cholesky factorisation that eliminates the variables from the last segment on.

    Attributes:
        hessian: Provides the segments.
        factors: For each segment, the lower Cholesky factor ``L`` for its new variables, and
            ``L^-1`` times their coupling to the received entries.
    """

    hessian: CondensedHessian
    factors: Sequence[tuple[Array, Array]]

    def minimize(self, gradient: Array) -> Array:
        """Return the extended vector that minimises the form with the linear term ``gradient``."""
        costate, offsets = np.empty(0), []
        segments = zip(self.hessian.iter_segments(reverse=True), self.factors[::-1], strict=True)
        for (segment, part), (cholesky, coupling) in segments:
            local, count = gradient[part] + costate @ segment.transition, coupling.shape[1]
            offsets.append(scipy.linalg.lapack.dtrtrs(cholesky, local[count:], lower=True)[0])
            costate = local[:count] - offsets[-1] @ coupling
        extended, received = np.empty(len(gradient)), np.empty(0)
        segments = zip(self.hessian.iter_segments(), self.factors, strict=True)
        for (segment, part), (cholesky, coupling) in segments:
            local, rhs = extended[part], -offsets.pop() - coupling @ received
            local[: len(received)] = received
            local[len(received) :] = scipy.linalg.lapack.dtrtrs(cholesky, rhs, lower=True, trans=1)[
                0
            ]
            received = segment.transition @ local
        return extended
