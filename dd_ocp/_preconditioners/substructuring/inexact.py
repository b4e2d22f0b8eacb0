"""The parts for inexact subdomain solves, which form no Schur complement and no coarse basis."""

from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.parallel import Array, compute_global_max, propagate_exceptions
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import log_event
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver
from dd_ocp._preconditioners.subdomains.custom_solver import CustomBatchedSolver, CustomLocalSolver
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._preconditioners.substructuring.coarse import (
    CoarseCorrection,
    CoarseElementMatrices,
    CoarseSolverFactory,
    factorize_coarse_problem,
)
from dd_ocp._preconditioners.substructuring.dirichlet import BatchedDirichletSolver
from dd_ocp._preconditioners.substructuring.energy import EnergySurrogate
from dd_ocp._preconditioners.substructuring.globs import Globs
from dd_ocp._preconditioners.substructuring.local.dense import (
    create_singular_subdomain_error,
    invert_dense,
)
from dd_ocp._preconditioners.substructuring.local.sparse import InexactSubdomainSolver
from dd_ocp._preconditioners.substructuring.operator import SubstructuringOperator
from dd_ocp._preconditioners.substructuring.parts import (
    BatchedNeumannSolver,
    CoarseSpace,
    NeumannSolver,
)
from dd_ocp._preconditioners.substructuring.robin import (
    compute_glob_stiffness,
    create_robin_matrix,
    estimate_nodes_per_side,
)
from dd_ocp._preconditioners.substructuring.scaling import create_stiffness_scaling
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    get_state_adjoint_indices,
)
from dd_ocp._system.system import BlockSystem

# The Robin term, as a fraction of the diagonal times h/H. A larger one perturbs the Neumann
# problems enough to cost iterations; a smaller one leaves them too nearly singular for multigrid.
_ROBIN_FACTOR = 0.1
# Multigrid cycles in a Neumann solve. Its error affects the iteration count directly, while the
# Dirichlet solves gain nothing from a second cycle.
_NEUMANN_CYCLE_COUNT = 2


def create_inexact_operator(
    system: BlockSystem,
    subdomains: Substructures,
    method: str | CustomLocalSolver,
    prefix: str,
    globs: Globs | None = None,
    create_coarse_solver: CoarseSolverFactory = factorize_coarse_problem,
) -> SubstructuringOperator:
    """Return Neumann-Neumann or BDDC with inexact solves and stiffness scaling. Collective.

    Each state operator gets a weak Robin term, so that no subdomain floats. That term's
    contribution is subtracted from the coarse matrix.

    Args:
        system: The global system of state and adjoint.
        subdomains: This rank's subdomains.
        method: ``ilu``, ``amg`` or a user's solver.
        prefix: The options prefix of the subdomain solvers and the coarse solver.
        globs: The globs with their constraints, or None for one level.
        create_coarse_solver: Creates the coarse solver.
    """
    assert system.mesh is not None
    comm, sub_prefix = system.comm, prefix + "sub_"
    energy = EnergySurrogate(subdomains, get_state_adjoint_indices(system))
    scaling = create_stiffness_scaling(comm, subdomains, energy)
    coefficients = _ROBIN_FACTOR * compute_glob_stiffness(subdomains, energy)
    coefficients /= estimate_nodes_per_side(energy, system.mesh.topology.dim)
    robin = create_robin_matrix(subdomains, energy, coefficients)
    del energy, coefficients
    has_user_options = any(
        PETSc.Options(sub_prefix).hasName(key) for key in ("ksp_type", "pc_type")
    )
    cycle_count = _NEUMANN_CYCLE_COUNT if method == "amg" and not has_user_options else 1
    create_solver = partial(_create_local_solver, system, subdomains, method, sub_prefix)
    resources, coarse = PetscExitStack(), None
    with resources.destroy_on_error():
        with log_event("local_setup"):
            matrix, all_unknowns = subdomains.matrix + robin, np.ones(len(subdomains.rows), bool)
            solver = resources.register(create_solver(matrix, all_unknowns, cycle_count))
            neumann = DeflatedNeumannSolver(comm, subdomains, matrix, solver)
            del matrix
            solver = resources.register(
                create_solver(subdomains.matrix, subdomains.multiplicity == 1, 1)
            )
            dirichlet = BatchedDirichletSolver(
                subdomains, subdomains.interior, solver, system.symmetric
            )
        if globs:
            with log_event("bddc_setup"):
                space = MultiplierCoarseSpace(comm, subdomains, globs, neumann, system.symmetric)
                matrices = space.compute_coarse_matrices(robin)
                elements = CoarseElementMatrices.from_matrices(comm, subdomains, globs, matrices)
                coarse = CoarseCorrection(
                    system, space, elements, prefix + "coarse_", create_coarse_solver
                )
    return SubstructuringOperator(system, subdomains, dirichlet, neumann, scaling, coarse)


def _create_local_solver(
    system: BlockSystem,
    subdomains: Substructures,
    method: str | CustomLocalSolver,
    prefix: str,
    matrix: scipy.sparse.csr_array,
    mask: Array,
    steps: int,
) -> BatchedSolver:
    """Return a solver for the submatrix on ``mask``, as :class:`InexactSubdomainSolver` does."""
    if isinstance(method, str):
        return InexactSubdomainSolver(system, subdomains, matrix, mask, method, prefix, steps)
    submatrix, offsets = matrix[mask][:, mask], np.unique(compute_offsets(mask)[subdomains.starts])
    blocks = (submatrix[start:stop, start:stop] for start, stop in pairwise(offsets))
    restriction = Restriction(system.comm, subdomains.row_starts, subdomains.rows[mask])
    return CustomBatchedSolver(method, system, restriction, blocks)


class DeflatedNeumannSolver(BatchedNeumannSolver):
    """``Q + (I - Q A) N (I - A Q)``, with ``Q = W (W^T A W)^-1 W^T``. Construction is collective.

    ``W`` spans each subdomain's constants. The result is exact for them, as the coarse problem must
    represent their small energy.

    Source: Dohrmann, "An approximate BDDC preconditioner".

    Args:
        comm: The communicator.
        subdomains: This rank's subdomains.
        matrix: Their Neumann matrix ``A``.
        solver: The approximation ``N`` of its inverse.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        subdomains: Substructures,
        matrix: scipy.sparse.csr_array,
        solver: BatchedSolver,
    ) -> None:
        super().__init__(solver)
        stride = int(subdomains.components.max(initial=0)) + 1
        keys = (
            subdomains.subdomain_indices * 2 + subdomains.fields
        ) * stride + subdomains.components
        unique_keys, columns = np.unique(keys, return_inverse=True)
        rows = np.arange(len(keys))
        W = scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, columns)), (len(rows), len(unique_keys))
        )
        self._constants, self._constant_products = W, (matrix @ W, matrix.T @ W)
        with propagate_exceptions(comm):
            try:
                self._galerkin_lu = scipy.sparse.linalg.splu(
                    (W.T @ self._constant_products[0]).tocsc()
                )
            except RuntimeError:
                raise create_singular_subdomain_error() from None

    def solve(self, loads: Array, transpose: bool) -> Array:
        W, mode = self._constants, "T" if transpose else "N"
        AW, AtW = self._constant_products[::-1] if transpose else self._constant_products
        constant_loads = loads @ W
        x = super().solve(loads - AW @ self._galerkin_lu.solve(constant_loads, mode), transpose)
        return x + W @ self._galerkin_lu.solve(constant_loads - x @ AtW, mode)


class MultiplierCoarseSpace(CoarseSpace):
    """Enforces the constraints ``C_i`` by Lagrange multipliers ``m_i``, with any Neumann solver::

        S_i = (C_i N_i C_i^T)^-1         sum_i S_i u = sum_i S_i C_i N_i r_i
        m_i = S_i (u - C_i N_i r_i)      x_i = N_i (r_i + C_i^T m_i)

    That takes a second Neumann solve, in place of a stored basis. Construction is collective.

    Args:
        comm: The communicator.
        subdomains: This rank's subdomains.
        globs: Their globs, with the constraints.
        neumann: The unconstrained solver ``N``, which includes the interiors.
        symmetric: Whether the system is symmetric. Each ``S_i`` is then symmetrised.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        subdomains: Substructures,
        globs: Globs,
        neumann: NeumannSolver,
        symmetric: bool,
    ) -> None:
        C = globs.assemble_constraint_matrix(globs.members, len(subdomains.rows))
        self._constraints, self._neumann = C, neumann
        starts = globs.constraint_offsets
        counts = np.diff(starts)
        # Each Neumann solve handles one constraint of every subdomain.
        local_indices = np.arange(starts[-1]) - np.repeat(starts[:-1], counts)
        responses = np.empty((len(local_indices), int(compute_global_max(comm, counts))))
        for k in range(responses.shape[1]):
            responses[:, k] = C @ neumann.solve((local_indices == k) @ C, False)
        self._slices = list(map(slice, starts, starts[1:], strict=False))
        with propagate_exceptions(comm):
            blocks = [
                invert_dense(responses[block_slice, :count])
                for block_slice, count in zip(self._slices, counts, strict=True)
            ]
        if symmetric:
            blocks = [(S + S.T) / 2 for S in blocks]
        empty = scipy.sparse.csr_array((0, 0))
        self._stiffness = scipy.sparse.csr_array(scipy.sparse.block_diag([empty, *blocks]))

    def compute_coarse_matrices(self, robin: scipy.sparse.csr_array) -> list[Array]:
        """Return each ``S_i``, without the part that the term ``robin`` of its matrix causes."""
        C = self._constraints
        matrix = self._stiffness - C @ robin @ C.T
        return [matrix[block_slice, block_slice].toarray() for block_slice in self._slices]

    def restrict_loads(self, loads: Array, solution: Array, transpose: bool) -> Array:
        S = self._stiffness.T if transpose else self._stiffness
        return S @ (self._constraints @ solution)

    def compute_correction(self, values: Array, coarse_loads: Array, transpose: bool) -> Array:
        S = self._stiffness.T if transpose else self._stiffness
        return self._neumann.solve((S @ values - coarse_loads) @ self._constraints, transpose)
