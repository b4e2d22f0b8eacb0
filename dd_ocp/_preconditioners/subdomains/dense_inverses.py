"""Small subdomain problems, solved by products with rows of their inverses."""

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np
import scipy
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.errors import SingularPreconditionerError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.submatrices import Submatrices, iter_batches
from dd_ocp._system.system import BlockSystem

_EQUILIBRATION_SWEEPS = 4  # each halves the orders of magnitude between the rows
_BATCH_NODE_COUNT = 2000  # nodes per extraction: their sparse rows fit in the cache


class DenseInverseSolver(BatchedSolver):
    """Stores the core rows of each ``A_i^-1``, and treats the others as zero. Collective.

    That suffices for restricted Schwarz. Subdomains in 3D, and those of a flow, overlap so much
    that these rows are smaller than sparse factors, and LAPACK computes them faster. They are
    computed in single precision, for the equilibrated system, and accumulated in double precision.
    So the operator is linear to double precision. Fixed unknowns are omitted, and left unchanged.
    """

    backend = "dense"
    symmetric = False

    def __init__(self, system: BlockSystem, index_sets: SubdomainIndexSets) -> None:
        super().__init__()
        restriction = index_sets.create_restriction(system)
        is_free = ~restriction.gather_node_values(system.get_nodal_fixed_mask()).ravel()
        is_core = np.repeat(index_sets.is_core, system.node_size)[is_free]
        self._unknowns = np.flatnonzero(is_free).astype(np.uint32)
        self._offsets = compute_offsets(is_free)[index_sets.offsets * system.node_size]
        self._core_offsets = compute_offsets(is_core)[self._offsets]
        self._core_indices = np.flatnonzero(is_core)
        self._value_offsets = compute_offsets(np.diff(self._offsets) * np.diff(self._core_offsets))
        self._values = np.empty(self._value_offsets[-1], np.float32)
        scales = restriction.gather(_compute_equilibration(system))
        self._scales = scales[is_free]
        matrices = _iter_dense_matrices(system, index_sets, is_free, scales)
        is_nonsingular = all(self._store_core_rows(s, matrix) for s, matrix in enumerate(matrices))
        if not is_true_on_all_ranks(system.comm, is_nonsingular):
            raise SingularPreconditionerError.for_matrix("a subdomain problem")

    def _store_core_rows(self, s: int, matrix: Array) -> bool:
        """Compute the columns of ``A_s^-T D_s``. Return False if ``matrix`` is singular."""
        core = self._core_indices[slice(*self._core_offsets[s : s + 2])] - self._offsets[s]
        if not len(core):
            return True
        unit_vectors = np.zeros((len(matrix), len(core)), np.float32, order="F")
        unit_vectors[core, np.arange(len(core))] = 1
        *_, solution, info = scipy.linalg.lapack.sgesv(matrix.T, unit_vectors, True, True)
        self._values[slice(*self._value_offsets[s : s + 2])].reshape(solution.shape)[:] = solution
        return not info

    def solve(self, x: Array, transpose: bool = False) -> None:
        multiply = _multiply_inverses_transposed if transpose else _multiply_inverses
        cores = self._core_offsets, self._core_indices
        inverses = self._value_offsets, self._values, self._scales
        multiply(self._offsets, self._unknowns, *cores, *inverses, x)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("rows of the inverses by dense LU, in single precision\n")


def _iter_dense_matrices(
    system: BlockSystem, index_sets: SubdomainIndexSets, is_free: Array, scales: Array
) -> Iterator[Array]:
    """Return an iterator over each subdomain's ``S A_i S``, on its free unknowns. Collective.

    Args:
        is_free: The mask of the free entries of a stacked vector.
        scales: The diagonal of ``S``, as a stacked vector.
    """
    submatrices = Submatrices(system, index_sets.nodes)

    def iter_batch(node_offsets: Array) -> Iterator[Array]:
        sparse, offsets = submatrices.extract_sparse(node_offsets), system.node_size * node_offsets
        batch = slice(offsets[0], offsets[-1])
        rows = sparse.indptr, sparse.indices, sparse.data, compute_offsets(is_free[batch])
        for start, stop in pairwise((offsets - offsets[0]).tolist()):
            yield _create_dense_block(*rows, scales[batch], start, stop)

    return chain.from_iterable(map(iter_batch, iter_batches(index_sets.offsets, _BATCH_NODE_COUNT)))


def _compute_equilibration(system: BlockSystem) -> Array:
    """Return a diagonal ``S`` for which each row of ``S A S`` has a 1-norm of about 1.

    ``S`` is 1 at the fixed dofs. Collective.

    Source: Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices".
    """
    scales = [1.0 * ~field.fixed for field in system.fields]
    for _ in range(_EQUILIBRATION_SWEEPS):
        sums = [np.zeros(len(field_scales)) for field_scales in scales]
        for (i, j), block in system.blocks.items():
            block.matrix.to_absolute().add_product(scales[j], abs(block.factor), sums[i])
        scales = [np.sqrt(s / np.where(t > 0, t, 1)) for s, t in zip(scales, sums, strict=True)]
    joined = system.join_fields(scales)
    joined[system.fixed_rows] = 1
    return joined


@kernel
def _create_dense_block(
    indptr: Array,
    indices: Array,
    data: Array,
    free_counts: Array,
    scales: Array,
    start: int,
    stop: int,
) -> Array:
    """Return the free part of the scaled diagonal block ``start:stop`` of a CSR matrix.

    Args:
        free_counts: The number of free rows before each row. A fixed row is that of the identity.
    """
    offset, size = free_counts[start], free_counts[stop] - free_counts[start]
    dense = np.zeros((size, size), np.float32)
    for i in range(start, stop):
        if free_counts[i + 1] > free_counts[i]:
            row = dense[free_counts[i] - offset]
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                j = np.uint32(indices[k])
                row[np.uint32(free_counts[j] - offset)] += scales[i] * data[k] * scales[j]
    return dense


@kernel
def _multiply_inverses(
    offsets: Array,
    unknowns: Array,
    core_offsets: Array,
    core_indices: Array,
    value_offsets: Array,
    values: Array,
    scales: Array,
    x: Array,
) -> None:
    """Overwrite ``x_i`` with ``D_i A_i^-1 x_i``. Column-major storage avoids a reduction.

    Args:
        offsets: The offset of each subdomain in ``unknowns`` and ``scales``.
        unknowns: The indices in ``x`` of the free unknowns.
        core_offsets: The offset of each subdomain in ``core_indices``.
        core_indices: The indices in ``unknowns`` of the cores.
        value_offsets: The offset of each subdomain in ``values``.
        values: The core rows of each equilibrated inverse, in column-major order.
    """
    sums, rhs = np.zeros(_compute_max_size(offsets)), np.empty(_compute_max_size(offsets))
    for s in range(len(offsets) - 1):
        size, count = offsets[s + 1] - offsets[s], core_offsets[s + 1] - core_offsets[s]
        for j in range(size):
            k = np.uint64(offsets[s] + j)
            rhs[j], x[unknowns[k]] = scales[k] * x[unknowns[k]], 0.0
        stride, start = np.uint64(count), np.uint64(value_offsets[s])
        for j in range(0, size - 3, 4):  # four columns in a pass, since the cores are short
            a, b, c, d = rhs[j], rhs[j + 1], rhs[j + 2], rhs[j + 3]
            second = start + stride
            third = second + stride
            fourth = third + stride
            for i in range(stride):
                sums[i] += (a * values[start + i] + b * values[second + i]) + (
                    c * values[third + i] + d * values[fourth + i]
                )
            start = fourth + stride
        for j in range(size - size % 4, size):
            for i in range(stride):
                sums[i] += rhs[j] * values[start + i]
            start += stride
        for i in range(count):
            j = core_indices[core_offsets[s] + i]
            x[unknowns[j]], sums[i] = scales[j] * sums[i], 0.0


@kernel
def _multiply_inverses_transposed(
    offsets: Array,
    unknowns: Array,
    core_offsets: Array,
    core_indices: Array,
    value_offsets: Array,
    values: Array,
    scales: Array,
    x: Array,
) -> None:
    """Overwrite ``x_i`` with ``(D_i A_i^-1)^T x_i``, as laid out for :func:`_multiply_inverses`."""
    rhs = np.zeros(_compute_max_size(offsets))
    for s in range(len(offsets) - 1):
        core_size = core_offsets[s + 1] - core_offsets[s]
        for i in range(core_size):
            j = core_indices[core_offsets[s] + i]
            rhs[i] = scales[j] * x[unknowns[j]]
        for j in range(offsets[s], offsets[s + 1]):
            total, start = 0.0, value_offsets[s] + (j - offsets[s]) * core_size
            for i in range(core_size):
                total += values[start + i] * rhs[i]
            x[unknowns[j]] = scales[j] * total


@inline
def _compute_max_size(offsets: Array) -> int:
    size = 0
    for s in range(len(offsets) - 1):
        size = max(size, offsets[s + 1] - offsets[s])
    return size
