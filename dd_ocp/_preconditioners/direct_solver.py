"""The factorisation of a distributed system, by MUMPS or on rank 0."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.parallel import Array, Halo, propagate_exceptions
from dd_ocp._base.petsc import (
    PetscExitStack,
    set_default_options,
    translate_petsc_errors,
    view_root_solver,
)
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.factorisation import (
    create_preonly_ksp,
    is_iterative,
    setup_solvers,
    use_factorisation,
)
from dd_ocp._system.system import BlockSystem

# Within both of these limits, a serial factorisation on rank 0 is faster than parallel MUMPS.
_MAX_SERIAL_ROWS_PER_RANK, _MAX_SERIAL_ROWS = 1000, 40_000


class DirectSolver(PreconditionerOperator):
    """The exact inverse of a matrix, unless PETSc options select another solver.

    MUMPS orders the unknowns of a node as one block, so that a zero diagonal entry has a pivot
    within its block. Otherwise local and boundary control take three times as long.

    A small matrix is factorised on rank 0 only. This avoids MUMPS's many messages, and the memory
    that it leaks in every parallel solve.

    Args:
        matrix: The matrix to factorise.
        symmetric: Whether to use LDL^T instead of LU.
        prefix: The options prefix.
        matrix_name: The name of ``matrix`` in error messages.
        node_size: The number of consecutive unknowns of each node.
        order: A permutation of this rank's rows and columns, after which the nodes are consecutive.
    """

    def __init__(
        self,
        matrix: Matrix,
        symmetric: bool,
        prefix: str,
        matrix_name: str,
        node_size: int = 1,
        order: Array | None = None,
    ) -> None:
        super().__init__()
        self._order = order
        if order is not None:
            matrix = matrix.permute_locally(order, order)
        comm, ownership_ranges = matrix.comm, matrix.pattern.column_ranges
        self._halo: Halo | None = None  # gathers all rows on rank 0
        self._solvers: list[PETSc.KSP] = []  # empty on the other ranks if the rows are gathered
        if comm.size > 1 and ownership_ranges[-1] <= min(
            _MAX_SERIAL_ROWS_PER_RANK * comm.size, _MAX_SERIAL_ROWS
        ):
            matrix = matrix.gather_to_root()
            self._halo = Halo(comm, ownership_ranges, np.arange(matrix.pattern.shape[0]))
        block_options = {"mat_mumps_icntl_15": -node_size} if node_size > 1 else {}
        with (
            log_event("factorise"),
            self.destroy_on_error(),
            set_default_options(prefix, block_options),
        ):
            with propagate_exceptions(comm), translate_petsc_errors():
                if not (self._halo and comm.rank):
                    self._create_solver(matrix, symmetric, prefix)
            setup_solvers(comm, self._solvers, matrix_name)
        self.symmetric = symmetric
        self.summary, self.variable = comm.bcast([_describe_solver(ksp) for ksp in self._solvers])[
            0
        ]

    def _create_solver(self, matrix: Matrix, symmetric: bool, prefix: str) -> None:
        mat = self.register(matrix.to_petsc())
        if symmetric:
            mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solvers.append(create_preonly_ksp(self, mat, prefix))
        use_factorisation(self._solvers[0], "mumps", symmetric)
        if self._halo:
            self._b, self._x = map(self.register, mat.createVecs())

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(PETSc.KSP.solve, x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._solve(PETSc.KSP.solve if self.symmetric else PETSc.KSP.solveTranspose, x, y)

    def _solve(self, solve: Callable[..., None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for ``x`` into ``y``, gathering the values onto the solver's ranks if necessary.

        Args:
            solve: Called as ``solve(ksp, b, x)``.
        """
        if self._order is None:
            self._solve_permuted(solve, x, y)
            return
        with PetscExitStack() as scratch:
            b = scratch.register(x.duplicate())
            b.array_w[:] = x.array_r[self._order]
            self._solve_permuted(solve, b, y)
        y.array[self._order] = y.array_r.copy()

    def _solve_permuted(self, solve: Callable[..., None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not self._halo:
            solve(self._solvers[0], x, y)
            return
        gathered_values = self._halo.scatter_forward(x.array_r)
        for ksp in self._solvers:
            self._b.array_w[:] = gathered_values
            solve(ksp, self._b, self._x)
            gathered_values[:] = self._x.array_r
        y.zeroEntries()
        self._halo.scatter_reverse(gathered_values, y.array)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._halo:
            view_root_solver(viewer, self._solvers)
        else:
            self._solvers[0].view(viewer)


def _describe_solver(ksp: PETSc.KSP) -> tuple[str, bool]:
    """Return a short description of ``ksp``, and whether it is a Krylov method."""
    pc = ksp.getPC()
    factorisation_name = {"cholesky": "LDL^T", "lu": "LU"}.get(pc.getType())
    return (
        f"{factorisation_name} by {pc.getFactorSolverType()}"
        if factorisation_name
        else pc.getType(),
        is_iterative(ksp),
    )


def factorise_system(system: BlockSystem, prefix: str, matrix_name: str) -> DirectSolver:
    """Factorise ``system`` with its null space pinned. Error messages call it ``matrix_name``."""
    matrix, order = pin_null_space(system), _pair_states_with_adjoints(system)
    node_size = system.node_size if order is None else 2
    return DirectSolver(matrix, system.symmetric, prefix, matrix_name, node_size, order)


def _pair_states_with_adjoints(system: BlockSystem) -> Array | None:
    """Return the row order that interleaves several states with their adjoints, if there is one.

    Without those pairs MUMPS delays most pivots. A flow then takes twice as long, and its coarsest
    level up to 100 times.
    """
    states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
    is_split = states + adjoints == [*range(len(system.fields))] and len(states) == len(adjoints)
    if system.node_size > 1 or not is_split:
        return None
    ranges = np.array([field.dofs.ownership_ranges for field in system.fields])
    if not np.array_equal(ranges[states], ranges[adjoints]):
        return None
    return np.arange(sum(field.dofs.size for field in system.fields)).reshape(2, -1).T.ravel()


def pin_null_space(system: BlockSystem) -> Matrix:
    """Return the system's matrix with one diagonal entry increased for each null vector.

    For a consistent right-hand side, this selects the solution that vanishes at those dofs.
    """
    matrix, comm = system.assemble_matrix().to_scalar_entries(), system.comm
    for i, vector in system.null_space:
        shape = -1, system.fields[i].dofs.stage_count
        rows = np.arange(matrix.pattern.shape[0])[system.get_field_slice(i)].reshape(shape)
        support = vector.reshape(shape) != 0
        nodes = np.flatnonzero(support.any(axis=1))
        if comm.allreduce(comm.rank if len(nodes) else comm.size, op=MPI.MIN) == comm.rank:
            for row in rows[nodes[0], support[nodes[0]]]:  # one for each stage
                entries = slice(*matrix.pattern.indptr[row : row + 2])
                row_norm = np.abs(matrix.data[entries]).sum()
                matrix.data[matrix.pattern.diagonal_indices[row]] += row_norm or 1.0
    return matrix
