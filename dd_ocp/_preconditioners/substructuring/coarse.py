"""The coarse problem of BDDC, whose unknowns are the values of the constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.arrays import concatenate_ranges
from dd_ocp._base.parallel import Array, Halo
from dd_ocp._base.petsc import PetscExitStack, indent_viewer
from dd_ocp._linalg.global_entries import assemble_global_entries
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.direct_solver import DirectSolver
from dd_ocp._preconditioners.substructuring.globs import Globs, allocate_glob_storage
from dd_ocp._preconditioners.substructuring.parts import CoarseSpace
from dd_ocp._preconditioners.substructuring.substructures import Substructures
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True)
class CoarseElementMatrices:
    """The unassembled coarse problem: a dense matrix for each of this rank's subdomains.

    Attributes:
        subdomains: This rank's subdomains.
        globs: Their globs.
        matrices: Each subdomain's matrix, over the constraints of its globs.
        primal: The global coarse index of each constraint, ordered by subdomain.
        ownership_ranges: The ownership ranges of the coarse unknowns.
    """

    subdomains: Substructures
    globs: Globs
    matrices: Sequence[Array]
    primal: Array
    ownership_ranges: Array

    @classmethod
    def from_matrices(
        cls, comm: MPI.Comm, subdomains: Substructures, globs: Globs, matrices: Sequence[Array]
    ) -> CoarseElementMatrices:
        """Number the constraints of ``globs`` as coarse unknowns. Collective."""
        counts = globs.constraint_counts
        ownership_ranges, glob_offsets = allocate_glob_storage(comm, subdomains, globs, counts)
        primal = concatenate_ranges(glob_offsets, counts)
        return cls(subdomains, globs, matrices, primal, ownership_ranges)

    def get_coo_entries(self) -> tuple[Array, Array, Array]:
        """Return the rows and columns, as indices into ``primal``, and values of all entries."""
        sizes = np.diff(self.globs.constraint_offsets)
        widths = np.repeat(sizes, sizes)
        rows = np.repeat(np.arange(len(widths)), widths)
        columns = concatenate_ranges(np.repeat(self.globs.constraint_offsets[:-1], sizes), widths)
        return rows, columns, np.concatenate([np.empty(0), *(A.ravel() for A in self.matrices)])

    def assemble_matrix(self, comm: MPI.Comm) -> Matrix:
        """Assemble the global coarse matrix. Collective."""
        i, j, values = self.get_coo_entries()
        ranges = self.ownership_ranges
        return assemble_global_entries(comm, ranges, ranges, self.primal[i], self.primal[j], values)


class CoarseSolver(NamedTuple):
    """A solver for the coarse problem, and the number of levels that it consists of."""

    operator: PreconditionerOperator
    level_count: int


# Creates the solver for the sum of the coarse element matrices, with an options prefix.
CoarseSolverFactory = Callable[[BlockSystem, CoarseElementMatrices, str], CoarseSolver]


def factorize_coarse_problem(
    system: BlockSystem, elements: CoarseElementMatrices, prefix: str
) -> CoarseSolver:
    """Return a direct solver, or the one that the options with ``prefix`` select. Collective."""
    matrix = elements.assemble_matrix(system.comm)
    return CoarseSolver(DirectSolver(matrix, system.symmetric, prefix, "the coarse problem"), 1)


class CoarseCorrection(PetscExitStack):
    """Makes the constraints of the subdomains' Neumann solutions solve the coarse problem.

    Args:
        system: The global system.
        space: The maps to and from the constraints.
        elements: The subdomains' terms of the coarse matrix.
        prefix: The options prefix of the solver.
        create_solver: Creates that solver.

    Attributes:
        size: The number of coarse unknowns, which may be 0.
        level_count: The number of coarse levels.
        variable: Whether options have made the solver a Krylov method.
    """

    def __init__(
        self,
        system: BlockSystem,
        space: CoarseSpace,
        elements: CoarseElementMatrices,
        prefix: str,
        create_solver: CoarseSolverFactory,
    ) -> None:
        super().__init__()
        comm, ownership_ranges = system.comm, elements.ownership_ranges
        self._space, self._halo = space, Halo(comm, ownership_ranges, elements.primal)
        self.size, self.level_count, self.variable = int(ownership_ranges[-1]), 0, False
        if not self.size:
            return
        solver, self.level_count = create_solver(system, elements, prefix)
        self._solver, self.variable = self.register(solver), solver.variable
        local_size = int(np.diff(ownership_ranges)[comm.rank])
        self._r = self.register(PETSc.Vec().createMPI((local_size, self.size), comm=comm))
        self._x = self.register(self._r.duplicate())

    def compute_correction(self, loads: Array, solution: Array, transpose: bool) -> Array:
        """Return the correction of ``solution``, the Neumann solution for ``loads``. Collective."""
        if not self.size:
            return np.zeros(len(solution))
        coarse_loads = self._space.restrict_loads(loads, solution, transpose)
        self._r.zeroEntries()
        self._halo.scatter_reverse(coarse_loads, self._r.array)
        (self._solver.apply_transpose if transpose else self._solver.apply)(self._r, self._x)
        values = self._halo.scatter_forward(self._x.array_r)
        return self._space.compute_correction(values, coarse_loads, transpose)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Print the solver."""
        if self.size:
            with indent_viewer(viewer, f"coarse problem of {self.size} unknowns:"):
                self._solver.view(viewer)
