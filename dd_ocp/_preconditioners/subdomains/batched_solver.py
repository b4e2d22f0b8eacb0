"""The interface of the solvers for all subdomain problems of a rank."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack, get_options, view_root_solver
from dd_ocp._preconditioners.factorisation import is_iterative, setup_solvers
from dd_ocp._preconditioners.subdomains.restriction import Restriction


def has_petsc_solver_options(prefix: str) -> bool:
    """Return whether an option asks for PETSc's subdomain solvers in place of a special one."""
    return any(key.startswith(("sub_", "pc_asm_", "stacked")) for key in get_options(prefix))


class BatchedSolver(PetscExitStack, ABC):
    """An exact or approximate inverse ``B`` of the block-diagonal matrix ``diag(A_1, A_2, ...)``.

    It acts on the stacked vectors of a :class:`Restriction`.

    Attributes:
        backend: The name of the implementation.
        method: The name of the algorithm, such as ``lu``.
        symmetric: Whether ``B`` is symmetric if the ``A_i`` are.
        variable: Whether a subdomain on any rank uses a Krylov method.
    """

    backend = ""
    method = "lu"
    symmetric = True
    variable = False

    @abstractmethod
    def solve(self, x: Array, transpose: bool = False) -> None:
        """Overwrite the stacked vector ``x`` with ``B x``, or with ``B^T x`` if ``transpose``."""

    def add_solutions(
        self, restriction: Restriction, r: PETSc.Vec, x: PETSc.Vec, transpose: bool
    ) -> None:
        """Add ``R^T D B R r``, or the transposed operator's product, to ``x``. Collective.

        A solver overrides this method if it can fuse the three steps.
        """
        stacked = restriction.gather(r.array_r, weighted=transpose, out=restriction.workspace)
        self.solve(stacked, transpose)
        restriction.scatter_add(stacked, x.array, weighted=not transpose)

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """Print how the subdomains are solved. Collective."""


class KSPBatchedSolver(BatchedSolver):
    """Solves consecutive ranges of a stacked vector, each by a sequential KSP.

    Attributes:
        solvers: This rank's KSPs, in the order of their ranges.
    """

    backend = "stacked"

    def __init__(self) -> None:
        super().__init__()
        self.solvers: list[PETSc.KSP] = []

    def setup_ksps(self, comm: MPI.Comm, solvers: Iterable[PETSc.KSP]) -> None:
        """Set up the configured ``solvers``, without taking ownership of them. Collective.

        A generator may create them, so that each matrix is factorised while it is in the cache.

        Raises:
            SingularPreconditionerError: On all ranks, if a factorisation meets a zero pivot.
        """

        def append_solver(ksp: PETSc.KSP) -> PETSc.KSP:
            self.solvers.append(ksp)
            return ksp

        setup_solvers(comm, map(append_solver, solvers), "a subdomain problem")
        self.variable = is_true_on_any_rank(comm, any(map(is_iterative, self.solvers)))
        pc_types = {ksp.getPC().getType() for ksp in self.solvers[:1]} - {"python"}
        self.method = min(set.union(*comm.allgather(pc_types)), default=self.method)

    @cached_property
    def _work_vectors(self) -> list[list[PETSc.Vec]]:
        """Each solver's right-hand side and solution. All solvers share the memory."""
        sizes = [ksp.getOperators()[0].getSize()[0] for ksp in self.solvers]
        buffers = np.zeros((2, max(sizes, default=0)))
        return [
            [
                self.register(PETSc.Vec().createWithArray(buffer[:size], comm=PETSc.COMM_SELF))
                for buffer in buffers
            ]
            for size in sizes
        ]

    def solve(self, x: Array, transpose: bool = False) -> None:
        start = 0
        for ksp, (rhs, solution) in zip(self.solvers, self._work_vectors, strict=True):
            values = x[start : start + rhs.size]
            rhs.array_w[:] = values
            if transpose:
                ksp.solveTranspose(rhs, solution)
            else:
                ksp.solve(rhs, solution)
            values[:] = solution.array_r
            start += len(values)

    def view(self, viewer: PETSc.Viewer) -> None:
        view_root_solver(viewer, self.solvers)
