"""PETSc's solvers for all the subdomain problems of a rank, as one block-diagonal matrix."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.parallel import Array, propagate_exceptions
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors
from dd_ocp._preconditioners.factorisation import create_preonly_ksp, use_factorisation
from dd_ocp._preconditioners.inexact import use_inexact_solver
from dd_ocp._preconditioners.subdomains.batched_solver import KSPBatchedSolver
from dd_ocp._preconditioners.subdomains.block_diagonal import create_sequential_matrix
from dd_ocp._preconditioners.substructuring.substructures import Substructures
from dd_ocp._system.system import BlockSystem


def create_local_ksp(
    owner: PetscExitStack, matrix: scipy.sparse.csr_array, prefix: str, node_size: int = 1
) -> PETSc.KSP:
    """Return a sequential KSP for ``matrix``, in blocks of ``node_size``. ``owner`` destroys it."""
    mat = owner.register(create_sequential_matrix(matrix, node_size))
    return create_preonly_ksp(owner, mat, prefix)


class SparseLDLSolver(KSPBatchedSolver):
    """Factorises a symmetric ``matrix`` by MUMPS, or as the options ``prefix`` say. Collective."""

    def __init__(self, comm: MPI.Comm, matrix: scipy.sparse.csr_array, prefix: str) -> None:
        super().__init__()
        solvers = []
        with self.destroy_on_error():
            with propagate_exceptions(comm), translate_petsc_errors():
                if matrix.shape[0]:
                    solvers.append(create_local_ksp(self, matrix.sorted_indices(), prefix))
                    solvers[0].getOperators()[0].setOption(PETSc.Mat.Option.SYMMETRIC, True)
                    use_factorisation(solvers[0], "mumps", symmetric=True)
            self.setup_ksps(comm, solvers)


class InexactSubdomainSolver(KSPBatchedSolver):
    """A KSP for a principal submatrix of the subdomains' block-diagonal matrix. Collective.

    Its unknowns are interleaved into nodes of state and adjoint. Where one of the two is fixed, it
    gets a row of the identity.

    Args:
        system: The global system of state and adjoint.
        subdomains: This rank's subdomains.
        matrix: A matrix over their unknowns.
        mask: A mask of the unknowns of the submatrix.
        method: ``ilu`` or ``amg``.
        prefix: The options prefix.
        steps: The number of Richardson iterations.
    """

    def __init__(
        self,
        system: BlockSystem,
        subdomains: Substructures,
        matrix: scipy.sparse.csr_array,
        mask: Array,
        method: str,
        prefix: str,
        steps: int,
    ) -> None:
        super().__init__()
        nodes, node_indices = np.unique(subdomains.node_keys[mask], return_inverse=True)
        self._indices, self._size = 2 * node_indices + subdomains.fields[mask], 2 * len(nodes)
        solvers = []
        with self.destroy_on_error():
            with propagate_exceptions(system.comm), translate_petsc_errors():
                if self._size:
                    solvers.append(
                        create_local_ksp(self, self._interleave(matrix, mask), prefix, 2)
                    )
                    use_inexact_solver(solvers[0], method, system, steps)
            self.setup_ksps(system.comm, solvers)

    def _interleave(self, matrix: scipy.sparse.csr_array, mask: Array) -> scipy.sparse.bsr_array:
        """Return the submatrix on ``mask``, with 2x2 blocks."""
        index_map = np.full(matrix.shape[0], -1, dtype=np.int32)
        index_map[mask] = self._indices
        rows, columns = np.repeat(index_map, np.diff(matrix.indptr)), index_map[matrix.indices]
        is_retained = (rows >= 0) & (columns >= 0)
        fixed = np.ones(self._size)
        fixed[self._indices] = 0
        scalar = scipy.sparse.csr_array(
            (matrix.data[is_retained], (rows[is_retained], columns[is_retained])),
            (self._size, self._size),
        )
        del rows, columns, is_retained
        nodal = (scalar + scipy.sparse.diags_array(fixed)).tobsr((2, 2))
        nodal.sort_indices()
        return nodal

    def solve(self, x: Array, transpose: bool = False) -> None:
        nodal = np.zeros(self._size)
        nodal[self._indices] = x
        super().solve(nodal, transpose)
        nodal.take(self._indices, out=x)
