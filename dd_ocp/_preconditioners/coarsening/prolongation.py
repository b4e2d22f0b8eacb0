"""Products with a prolongation and with its transpose, for every multilevel method."""

from collections.abc import Iterable

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.sparse import Matrix

# Up to this many values of a node stay in registers, which saves a quarter of the time: a field
# alone, state and adjoint, or those with a control. Longer rows, as in time, are vectorised.
_MAX_UNROLLED_WIDTH = 3

_CsrArrays = tuple[Array, Array, Array]  # row offsets, columns, entries
_NodeValues = tuple[float, float, float]  # padded with zeros to _MAX_UNROLLED_WIDTH
_WidthTuple = tuple[int, ...]  # its length is a compile-time constant


class Prolongation:
    """The operator ``P (x) I``, which reads each entry of ``P`` once for all values of a node.

    Both products are collective. Their coarse arrays come from :meth:`create_coarse_array`.

    Args:
        P: A matrix with scalar entries.
        width: The size of ``I``: the number of consecutive values of a node in a vector.

    Attributes:
        coarse_size: The number of owned values of a coarse vector.
    """

    def __init__(self, P: Matrix, width: int) -> None:
        pattern = P.pattern
        self._indptr, self._entries = pattern.indptr, (pattern.indices, P.data)
        self._halo, self._width = pattern.halo, width
        self._unrolled = (0,) * width if width <= _MAX_UNROLLED_WIDTH else ()
        self.coarse_size = width * pattern.shape[1]

    def create_coarse_array(self) -> Array:
        """Return zeros for the owned coarse values, followed by a workspace for their ghosts."""
        return np.zeros(self.coarse_size + self._width * self._halo.size)

    def add_prolongation(self, coarse: Array, fine: Array) -> None:
        """Compute ``fine += (P (x) I) coarse``."""
        self._halo.scatter_forward(*self._split_ghosts(coarse))
        _prolong_rows((self._indptr, *self._entries), coarse, fine, self._width, self._unrolled)

    def restrict_chunks(self, fine_chunks: Iterable[Array], coarse: Array) -> None:
        """Compute ``coarse = (P (x) I)^T fine``.

        Args:
            fine_chunks: The owned values of ``fine``, as consecutive flat arrays of whole nodes.
                Each is consumed before the next is requested, so they may share one buffer.
            coarse: The output.
        """
        coarse.fill(0)
        row_start = 0
        for chunk in fine_chunks:
            fine = chunk.view()
            fine.flags.writeable = False  # as PETSc's is, so that one compilation serves both
            row_end = row_start + len(fine) // self._width
            rows = self._indptr[row_start : row_end + 1], *self._entries
            _restrict_rows(rows, coarse, fine, self._width, self._unrolled)
            row_start = row_end
        owned, ghosts = self._split_ghosts(coarse)
        self._halo.scatter_reverse(ghosts, owned)

    def _split_ghosts(self, coarse: Array) -> tuple[Array, Array]:
        """Return views of the owned values and of the ghosts, with a row for each node."""
        nodes, owned_count = coarse.reshape(-1, self._width), self.coarse_size // self._width
        return nodes[:owned_count], nodes[owned_count:]


@inline
def _load_node(values: Array, node: int, unrolled: _WidthTuple) -> _NodeValues:
    """Return the ``len(unrolled)`` values of ``node``."""
    start = np.uint64(node) * np.uint64(len(unrolled))
    return (
        values[start],
        values[start + np.uint64(1)] if len(unrolled) > 1 else 0.0,
        values[start + np.uint64(2)] if len(unrolled) > 2 else 0.0,
    )


@inline
def _store_node(values: Array, node: int, new_values: _NodeValues, unrolled: _WidthTuple) -> None:
    """Set the ``len(unrolled)`` values of ``node``."""
    start = np.uint64(node) * np.uint64(len(unrolled))
    for q in range(len(unrolled)):
        values[start + np.uint64(q)] = new_values[q]


@inline
def _add_multiple(y: _NodeValues, weight: float, x: _NodeValues) -> _NodeValues:
    return y[0] + weight * x[0], y[1] + weight * x[1], y[2] + weight * x[2]


@inline
def _add_row(target: Array, i: int, weight: float, source: Array, j: int, width: int) -> None:
    """Add ``weight`` times node ``j`` of ``source`` to node ``i`` of ``target``."""
    target_start, source_start = np.uint64(i * width), np.uint64(j * width)
    for q in range(np.uint64(width)):
        target[target_start + q] += weight * source[source_start + q]


@kernel
def _prolong_rows(
    P: _CsrArrays, coarse: Array, fine: Array, width: int, unrolled: _WidthTuple
) -> None:
    """Compute ``fine += (P (x) I) coarse``. ``unrolled`` is empty, or of length ``width``."""
    indptr, indices, data = P
    for i in range(len(indptr) - 1):
        entries = range(np.uint32(indptr[i]), np.uint32(indptr[i + 1]))
        if len(unrolled):
            total = _load_node(fine, i, unrolled)
            for k in entries:
                total = _add_multiple(total, data[k], _load_node(coarse, indices[k], unrolled))
            _store_node(fine, i, total, unrolled)
        else:
            for k in entries:
                _add_row(fine, i, data[k], coarse, indices[k], width)


@kernel
def _restrict_rows(
    P: _CsrArrays, coarse: Array, fine: Array, width: int, unrolled: _WidthTuple
) -> None:
    """Compute ``coarse += (P (x) I)^T fine``. ``unrolled`` is empty, or of length ``width``."""
    indptr, indices, data = P
    for i in range(len(indptr) - 1):
        entries = range(np.uint32(indptr[i]), np.uint32(indptr[i + 1]))
        if len(unrolled):
            source = _load_node(fine, i, unrolled)
            for k in entries:
                total = _add_multiple(_load_node(coarse, indices[k], unrolled), data[k], source)
                _store_node(coarse, indices[k], total, unrolled)
        else:
            for k in entries:
                _add_row(coarse, indices[k], data[k], fine, i, width)
