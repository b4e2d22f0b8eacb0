"""A sparse LU factorisation for thousands of solves, each with one small reduction.

Each rank eliminates its interior dofs. The Schur complement on the interface between the ranks is
dense, and every rank factorises it. MUMPS's parallel solves take several times as long, and each
loses memory.
"""

from typing import NamedTuple

import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack, as_petsc_indices
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.ilu.columns import allocate_rows
from dd_ocp._preconditioners.ilu.sparse_operator import RowSweep
from dd_ocp._preconditioners.stepping.dense_lu import DenseLU

_MAX_INTERFACE_SIZE = 2000  # its dense solve then takes as long as an interior of 50,000 nodes
_EQUILIBRATION_STEPS = 4
_PIVOT_THRESHOLD = 1e-3  # a pivot off the diagonal adds fill
_DROP_TOLERANCE = 1e-17  # below round-off; the mass matrix makes a fifth of the fill that small
_INTERFACE_ROW_SCALE = 2.0**-60  # so small that such a row is no pivot of an interior column


class Substitution(NamedTuple):
    """The factors ``(I - lower) diag(pivots) (I - upper)`` of a matrix or of its transpose.

    Their rows and columns are this rank's interior dofs, followed by the whole interface.

    Attributes:
        rows: The factors' row for each owned dof.
        columns: The factors' column for each owned dof.
    """

    lower: scipy.sparse.csr_array
    pivots: Array
    upper: scipy.sparse.csr_array
    rows: Array
    columns: Array

    def transpose(self) -> Substitution:
        """Return the factors of the transpose."""
        lower, upper = self.upper.T.tocsr(), self.lower.T.tocsr()
        return Substitution(lower, self.pivots, upper, self.columns, self.rows)


class InterfaceSolver(NamedTuple):
    """The Schur complement's ``factors``, for the rows from ``start`` on."""

    comm: MPI.Comm
    start: int
    factors: DenseLU

    def solve(self, work: Array, transposed: bool) -> None:
        """Sum the ranks' interface rows of ``work``, and solve for them in place. Collective."""
        if len(values := work[self.start :]):
            self.comm.Allreduce(MPI.IN_PLACE, values)
            values[:] = self.factors.solve(values, transposed)


class DistributedLU:
    """The inverse of a square ``matrix`` with scalar entries. Collective.

    Args:
        matrix: The matrix ``A``.
        other: A matrix for :meth:`split_matrix`, which the interface must separate too.

    Attributes:
        scales: The diagonal of the ``D`` for which ``D A D`` is factorised.
        factors: The factors of the interior.
        interface_solver: The solver between the forward and the backward substitution.

    Raises:
        UnsuitableError: If the interface is large, or the interior of a rank is singular.
        SingularError: If the Schur complement is singular.
    """

    def __init__(self, matrix: Matrix, other: Matrix | None = None) -> None:
        comm, self._is_symmetric = matrix.comm, matrix.is_symmetric
        interface = _find_interface(matrix)
        if other:
            interface = np.union1d(interface, _find_interface(other))
        self.scales = _compute_equilibration(matrix)
        owned_range = matrix.pattern.column_ranges[comm.rank : comm.rank + 2]
        owned_interface = np.arange(*np.searchsorted(interface, owned_range))
        interface_dofs = interface[owned_interface] - owned_range[0]
        interior = np.setdiff1d(np.arange(len(self.scales)), interface_dofs)
        interior = interior[_order_by_minimum_degree(matrix.to_scipy()[interior][:, interior])]
        self._partition, size = (interior, interface), len(interior)
        local, schur = _split_matrix(matrix.scale_symmetrically(self.scales), interior, interface)
        factors = _factorize_interior(_pad_interface(local, size), size)
        if is_true_on_any_rank(comm, factors is None):
            raise UnsuitableError("the interior of a rank's part of the matrix is singular")
        assert factors
        lower, pivots, upper, row_order, contribution = factors
        rows, columns = np.empty((2, len(self.scales)), int)
        rows[interior[row_order]] = columns[interior] = np.arange(size)
        rows[interface_dofs] = columns[interface_dofs] = size + owned_interface
        self.factors = Substitution(lower, pivots, upper, rows, columns)
        comm.Allreduce(MPI.IN_PLACE, contribution)
        self.interface_solver = InterfaceSolver(comm, size, DenseLU(schur.toarray() + contribution))
        self._sweeps: dict[bool, tuple[Substitution, RowSweep, RowSweep]] = {}

    def split_matrix(self, other: Matrix) -> scipy.sparse.csr_array:
        """Return this rank's summand of ``D other D``, in the order of the factors' columns."""
        local, corner = _split_matrix(other.scale_symmetrically(self.scales), *self._partition)
        if other.comm.rank == 0:
            zeros = scipy.sparse.csr_array((self.interface_solver.start,) * 2)
            local = local + scipy.sparse.block_diag([zeros, corner])
        return local.tocsr()

    def solve(self, b: Array, transposed: bool) -> Array:
        """Return the solution for a vector, or for a block of ``BLOCK_WIDTH`` columns."""
        transposed = transposed and not self._is_symmetric
        if transposed not in self._sweeps:
            factors = self.factors.transpose() if transposed else self.factors
            backward = RowSweep(factors.upper, 1 / factors.pivots, backward=True)
            self._sweeps[transposed] = factors, RowSweep(factors.lower), backward
        factors, forward, backward = self._sweeps[transposed]
        scales = self.scales if b.ndim == 1 else self.scales[:, None]
        work = allocate_rows(len(factors.pivots), b)
        work[self.interface_solver.start :] = 0
        work[factors.rows] = scales * b
        forward(work, work, work)
        self.interface_solver.solve(work, transposed)
        backward(work, work, work)
        x = work.take(factors.columns, axis=0)
        x *= scales
        return x


def _find_interface(matrix: Matrix) -> Array:
    """Return the sorted global dofs that separate the ranks: of two coupled dofs, the later."""
    pattern, comm = matrix.pattern, matrix.comm
    is_cut = pattern.indices >= pattern.shape[1]
    rows = pattern.get_entry_rows()[is_cut] + pattern.column_ranges[comm.rank]
    dofs = np.unique(np.maximum(rows, pattern.get_entry_columns()[is_cut]))
    # Each is found on about two ranks.
    if (count := comm.allreduce(len(dofs)) // 2) > _MAX_INTERFACE_SIZE:
        raise UnsuitableError(f"the interface between the ranks has about {count:,} dofs")
    return np.unique(np.concatenate(comm.allgather(dofs)))


def _compute_equilibration(matrix: Matrix) -> Array:
    """Return the diagonal of ``D`` for which the rows of ``D A D`` have 1-norms near 1."""
    absolute, scales = matrix.to_absolute(), np.ones(matrix.pattern.shape[0])
    for _ in range(_EQUILIBRATION_STEPS):
        norms = scales * absolute.mult(scales)
        scales /= np.sqrt(np.where(norms > 0, norms, 1.0))
    return scales


def _order_by_minimum_degree(csr: scipy.sparse.csr_array) -> Array:
    if not (size := csr.shape[0]):
        return np.empty(0, int)
    csr.sort_indices()
    arrays = as_petsc_indices(csr.indptr), as_petsc_indices(csr.indices), csr.data
    with PetscExitStack() as scratch:
        mat = scratch.register(PETSc.Mat().createAIJ(size, csr=arrays, comm=MPI.COMM_SELF))
        rows, _ = map(scratch.register, mat.getOrdering("amd"))
        return rows.getIndices().copy()


def _split_matrix(
    matrix: Matrix, interior: Array, interface: Array
) -> tuple[scipy.sparse.csc_array, scipy.sparse.csc_array]:
    """Return ``[[A_II, A_IG], [A_GI, 0]]`` and ``A_GG``.

    Args:
        matrix: ``A``.
        interior: This rank's local dofs ``I``, in their new order.
        interface: The global dofs ``G`` of all ranks.
    """
    pattern, comm, size = matrix.pattern, matrix.comm, len(interior)
    first_row, total = pattern.column_ranges[comm.rank], size + len(interface)
    dofs = np.concatenate([interior + first_row, interface, [np.iinfo(np.int64).max]])
    order = np.argsort(dofs)

    def find_indices(global_dofs: Array) -> Array:
        indices = order[np.searchsorted(dofs[order], global_dofs)]
        return np.where(dofs[indices] == global_dofs, indices, total)

    owned_indices = find_indices(pattern.get_column_map())
    rows, columns = owned_indices[pattern.get_entry_rows()], owned_indices[pattern.indices]
    is_interior = rows < size
    entries = rows - size, pattern.get_entry_columns(), matrix.data
    gathered = zip(*comm.allgather([array[~is_interior] for array in entries]), strict=True)
    shared_rows, global_columns, shared_values = map(np.concatenate, gathered)
    interface_rows = scipy.sparse.csc_array(
        (shared_values, (shared_rows, find_indices(global_columns))), (len(interface), total + 1)
    )
    interior_rows = scipy.sparse.csc_array(
        (matrix.data[is_interior], (rows[is_interior], columns[is_interior])), (size, total)
    )
    coupling = interface_rows[:, :size]
    coupling.resize(len(interface), total)
    local = scipy.sparse.vstack([interior_rows, coupling], format="csc")
    return local, interface_rows[:, size:total]


def _pad_interface(local: scipy.sparse.csc_array, size: int) -> scipy.sparse.csc_array:
    """Return ``[[A_II, A_IG], [A_GI, -I]]`` with scaled interface rows, for ``size`` rows in I."""
    is_interface = np.arange(local.shape[0]) >= size
    padded = (local - scipy.sparse.diags_array(1.0 * is_interface)).tocsc()
    padded.data[padded.indices >= size] *= _INTERFACE_ROW_SCALE
    return padded


def _factorize_interior(
    local: scipy.sparse.csc_array, size: int
) -> tuple[scipy.sparse.csr_array, Array, scipy.sparse.csr_array, Array, Array] | None:
    """Eliminate the first ``size`` dofs of a matrix from :func:`_pad_interface`.

    Returns:
        ``L``, the pivots and ``U`` of the factors ``(I - L) diag(pivots) (I - U)``, which are the
        identity on the interface; the order of the interior rows; and ``-A_GI A_II^-1 A_IG``.
        None if ``A_II`` is singular.
    """
    options = {"SymmetricMode": True, "Equil": False}  # the first keeps the order of the columns
    try:
        lu = scipy.sparse.linalg.splu(local, "NATURAL", _PIVOT_THRESHOLD, options=options)
    except RuntimeError:
        return None
    total, row_positions, L, U = local.shape[0], lu.perm_r.copy(), lu.L, lu.U
    if (row_positions[size:] < size).any() or (lu.perm_c != np.arange(total)).any():
        return None
    del lu  # each copy of the factors is freed as soon as possible
    trailing = L[:, size:][row_positions[size:]].toarray() @ U[:, size:][size:].toarray()
    contribution = trailing / _INTERFACE_ROW_SCALE + np.eye(total - size)
    is_interior = np.arange(total) < size
    pivots = np.where(is_interior, U.diagonal(), 1.0)
    U = _scale_off_diagonal(U, -1.0 * is_interior / pivots)
    L.data[L.indptr[size] :] = 0
    L = _scale_off_diagonal(L, np.where(is_interior, -1.0, -1 / _INTERFACE_ROW_SCALE))
    L = L[np.concatenate([np.arange(size), row_positions[size:]])]
    return L, pivots, U, np.argsort(row_positions[:size]), contribution


def _scale_off_diagonal(csc: scipy.sparse.csc_array, row_factors: Array) -> scipy.sparse.csr_array:
    """Return the scaled rows of ``csc``, without the diagonal. ``csc`` is overwritten."""
    csc.setdiag(0)
    csc.data *= row_factors[csc.indices]
    csc.data[np.abs(csc.data) < _DROP_TOLERANCE] = 0
    csc.eliminate_zeros()
    return csc.tocsr()
