"""The Dirichlet problems of a rank's subdomains, and their Schur complements."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets, concatenate_ranges
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, get_options, indent_viewer, translate_petsc_errors
from dd_ocp._preconditioners.factorisation import is_iterative, try_setup, use_factorisation
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver, KSPBatchedSolver
from dd_ocp._preconditioners.substructuring.local.dense import create_singular_subdomain_error
from dd_ocp._preconditioners.substructuring.local.multifrontal import (
    MultifrontalFactors,
    eliminate_interior,
)
from dd_ocp._preconditioners.substructuring.local.sparse import create_local_ksp
from dd_ocp._preconditioners.substructuring.parts import DirichletSolver
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    get_state_adjoint_indices,
)
from dd_ocp._system.system import BlockSystem

_MAX_MUMPS_INSTANCES = 100  # per rank; about 500 corrupt the heap
_RHS_BATCH_SIZE = 256  # enough for matrix products, with little memory


class BatchedDirichletSolver(DirichletSolver):
    """Applies a solver for many interiors, once in each sweep.

    Args:
        subdomains: This rank's subdomains.
        interior: The local unknowns of those interiors, in the order of ``solver``.
        solver: Any approximation of ``A_II^-1``. This object destroys it.
        symmetric: Whether the subdomain matrices are symmetric.
    """

    def __init__(
        self, subdomains: Substructures, interior: Array, solver: BatchedSolver, symmetric: bool
    ) -> None:
        super().__init__()
        self._solver = self.register(solver)
        self.symmetric, self.variable = solver.symmetric, solver.variable
        self._interior, self._interface = interior, subdomains.interface
        A = subdomains.matrix
        self._A_GI = A[self._interface][:, self._interior]
        self._A_IG = self._A_GI.T if symmetric else A[:, self._interface][self._interior]

    def condense_rhs(self, x: Array, transpose: bool) -> None:
        A_GI, values = self._A_IG.T if transpose else self._A_GI, x[self._interior]
        self._solver.solve(values, transpose)
        x[self._interface] -= A_GI @ values

    def solve_interiors(self, x: Array, transpose: bool) -> None:
        A_IG = self._A_GI.T if transpose else self._A_IG
        values = x[self._interior] - A_IG @ x[self._interface]
        self._solver.solve(values, transpose)
        x[self._interior] = values

    def view(self, viewer: PETSc.Viewer) -> None:
        with indent_viewer(viewer, "Dirichlet problems of rank 0, as one matrix:"):
            self._solver.view(viewer)


class _RoundedInteriorSolver(BatchedSolver):
    """Solves consecutive interiors, each with its own symmetric factors in single precision."""

    def __init__(self, factors: list[MultifrontalFactors]) -> None:
        super().__init__()
        starts = compute_offsets(np.array([interior.size for interior in factors]))
        self._factors = list(zip(factors, starts[:, None], strict=False))

    def solve(self, x: Array, transpose: bool = False) -> None:
        for factors, starts in self._factors:
            factors.condense_rhs(x, starts, False)
            factors.solve_interiors(x, starts, False)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("nested dissection, in single precision\n")


class MultifrontalDirichletSolver(DirichletSolver):
    """Factorises each class of identical subdomains once, by :class:`MultifrontalFactors` or PETSc.

    Each sweep is half of a solve, and the factorisation gives the Schur complement too. PETSc is
    used if ``prefix`` has options, and where the multifrontal method finds no stable pivot.

    Args:
        system: The global system.
        prefix: The options prefix.
        single_precision: Whether a subdomain that shares no factors retains only those of
            ``A_II``, in single precision. Each of its sweeps is then a whole solve.
    """

    def __init__(self, system: BlockSystem, prefix: str, single_precision: bool = False) -> None:
        super().__init__()
        self._single_precision = single_precision
        self._roles, self._symmetric = get_state_adjoint_indices(system), system.symmetric
        self._prefix = prefix
        self._factors: list[tuple[MultifrontalFactors, Array]] = []
        self._ksps = self.register(KSPBatchedSolver())
        self._batched_solvers: list[BatchedDirichletSolver] = []
        self._has_user_options = bool(get_options(prefix))

    def iter_schur_complements(
        self, subdomains: Substructures, members: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Factorise, and yield each class with an interface and ``A_GG - A_GI A_II^-1 A_IG``.

        The solver is complete once the iterator is exhausted.

        Args:
            members: The interface unknowns of each subdomain in turn. A Schur complement has the
                order of those of its class's first subdomain.
        """
        classes, ksp_subdomains = subdomains.subdomain_classes, []
        rounded_factors: dict[int, MultifrontalFactors] = {}
        package = "mumps" if len(classes) <= _MAX_MUMPS_INSTANCES else "superlu"
        for subdomain_class in classes:
            start, stop = subdomains.starts[subdomain_class[0] : subdomain_class[0] + 2].tolist()
            block_slice = slice(start, stop)
            interior = slice(start, start + int(subdomains.interior_sizes[subdomain_class[0]]))
            interface = slice(*subdomains.interface_starts[subdomain_class[0] :][:2])
            factorization, order = None, members[interface] - interior.stop
            if not self._has_user_options or interior.stop == start:
                states, adjoints = subdomains.pair_unknowns(interior, self._roles)
                partners = np.arange(interior.stop - start)  # an unpaired unknown maps to itself
                partners[states], partners[adjoints] = adjoints, states
                points = subdomains.points[interior]
                factorization = eliminate_interior(
                    subdomains.matrix, block_slice, points, partners, self._symmetric, order
                )
            if factorization:
                factors, complement = factorization
                if self._single_precision and len(subdomain_class) == 1 and factors.size:
                    rounded_factors[subdomain_class[0]] = factors.extract_interior_factors()
                else:
                    self._factors.append((factors, subdomains.starts[subdomain_class]))
            else:
                block, size = subdomains.matrix[block_slice, block_slice], interior.stop - start
                ksp = self._factorize_by_petsc(block[:size, :size], package)
                complement = _compute_schur_complement(block, size, ksp)[np.ix_(order, order)]
                self._ksps.solvers += [ksp] * len(subdomain_class)
                ksp_subdomains += subdomain_class.tolist()
            if len(complement):
                yield subdomain_class, complement
        if rounded_factors:
            solver = _RoundedInteriorSolver(list(rounded_factors.values()))
            self._add_batched_solver(subdomains, list(rounded_factors), solver)
        if ksp_subdomains:
            self._add_batched_solver(subdomains, ksp_subdomains, self._ksps)
            self.variable = any(map(is_iterative, self._ksps.solvers))

    def _add_batched_solver(
        self, subdomains: Substructures, indices: list[int], solver: BatchedSolver
    ) -> None:
        """Let ``solver`` solve the interiors of the subdomains with the given ``indices``."""
        unknowns = concatenate_ranges(
            subdomains.starts[indices], subdomains.interior_sizes[indices]
        )
        self._batched_solvers.append(
            BatchedDirichletSolver(subdomains, unknowns, solver, self._symmetric)
        )

    def _factorize_by_petsc(self, matrix: scipy.sparse.csr_array, package: str) -> PETSc.KSP:
        """Return a KSP that is set up for ``matrix``, by default as LU by ``package``."""
        with translate_petsc_errors():
            ksp = create_local_ksp(self._ksps, matrix.sorted_indices(), self._prefix)
            use_factorisation(ksp, package)
        if try_setup(ksp):
            raise create_singular_subdomain_error()
        return ksp

    def condense_rhs(self, x: Array, transpose: bool) -> None:
        for factors, starts in self._factors:
            factors.condense_rhs(x, starts, transpose)
        for solver in self._batched_solvers:
            solver.condense_rhs(x, transpose)

    def solve_interiors(self, x: Array, transpose: bool) -> None:
        for factors, starts in self._factors:
            factors.solve_interiors(x, starts, transpose)
        for solver in self._batched_solvers:
            solver.solve_interiors(x, transpose)

    def view(self, viewer: PETSc.Viewer) -> None:
        method = "PETSc" if self._has_user_options else "nested dissection"
        suffix = ", with unshared factors in single precision" if self._single_precision else ""
        viewer.printfASCII(f"Dirichlet problems by {method}{suffix}\n")
        self._ksps.view(viewer)


def _compute_schur_complement(matrix: scipy.sparse.csr_array, size: int, ksp: PETSc.KSP) -> Array:
    """Return the dense Schur complement of ``matrix[:size, :size]``, which ``ksp`` inverts."""
    A_IG, A_GI, result = matrix[:size, size:], matrix[size:, :size], matrix[size:, size:].toarray()
    for start in range(0, len(result), _RHS_BATCH_SIZE):
        columns = slice(start, start + _RHS_BATCH_SIZE)
        loads = A_IG[:, columns].toarray(order="F")
        with PetscExitStack() as scratch, translate_petsc_errors():
            B = PETSc.Mat().createDense(loads.shape, array=loads, comm=PETSc.COMM_SELF)
            X = scratch.register(scratch.register(B).duplicate())
            ksp.matSolve(B, X)
            result[:, columns] -= A_GI @ X.getDenseArray()
    return result
