"""Subdomain solves by PETSc's factorisations, of many subdomains at a time."""

import scipy.sparse
from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import as_petsc_indices, get_options, set_temporary_options
from dd_ocp._preconditioners.factorisation import create_preonly_ksp, use_factorisation
from dd_ocp._preconditioners.inexact import use_inexact_solver
from dd_ocp._preconditioners.subdomains.batched_solver import KSPBatchedSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.submatrices import Submatrices, iter_batches
from dd_ocp._system.system import BlockSystem

_BATCH_NODE_COUNT = 20_000  # nodes per factorisation: few enough to reuse memory and fit the cache
_MAX_NATURAL_ORDER_NODES = 150  # up to this subdomain size, reordering does not save time
_MAX_NON_MUMPS_SIZE = 3000  # up to this many subdomain unknowns, MUMPS does not save time


class BlockDiagonalKSPSolver(KSPBatchedSolver):
    """Solves batches of subdomains as block-diagonal matrices, with no per-subdomain overhead.

    Construction is collective.

    Args:
        method: ``lu``, ``ilu`` or ``amg``.
        prefix: The options prefix, to which ``sub_`` is appended.
    """

    def __init__(
        self, system: BlockSystem, index_sets: SubdomainIndexSets, method: str, prefix: str
    ) -> None:
        super().__init__()
        self.method = method
        submatrices = Submatrices(system, index_sets.nodes)
        max_node_count = index_sets.compute_max_node_count(system.comm)

        def create_ksp(offsets: Array) -> PETSc.KSP:
            matrix = submatrices.extract_sparse(offsets, keep_zeros=True)
            mat = self.register(create_sequential_matrix(matrix, system.node_size))
            ksp = create_preonly_ksp(self, mat, prefix + "sub_")
            return configure_subdomain_ksp(ksp, system, method, max_node_count, in_place=True)

        with self.destroy_on_error():
            batches = iter_batches(index_sets.offsets, _BATCH_NODE_COUNT)
            self.setup_ksps(system.comm, map(create_ksp, batches))


def create_sequential_matrix(matrix: scipy.sparse.csr_array, node_size: int) -> PETSc.Mat:
    """Return a copy of ``matrix`` in BAIJ format, or in AIJ if ``node_size`` is 1."""
    nodal = matrix if node_size == 1 else matrix.tobsr((node_size, node_size))
    csr = as_petsc_indices(nodal.indptr), as_petsc_indices(nodal.indices), nodal.data.ravel()
    if node_size == 1:
        return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
    return PETSc.Mat().createBAIJ(matrix.shape, node_size, csr=csr, comm=PETSc.COMM_SELF)


def configure_subdomain_ksp(
    ksp: PETSc.KSP, system: BlockSystem, method: str, max_node_count: int, in_place: bool
) -> PETSc.KSP:
    """Choose the factorisation of ``ksp``, read its options, and return it.

    PETSc's native LU pivots only within a node, so it needs all fields at each node.

    Args:
        system: The system from which the matrix of ``ksp`` was extracted.
        method: ``lu``, ``ilu`` or ``amg``.
        max_node_count: The node count of the largest subdomain.
        in_place: Whether the factors may overwrite the matrix.
    """
    ksp.setType("preonly")
    if method != "lu":
        use_inexact_solver(ksp, method, system)
    elif max_node_count * system.node_size > _MAX_NON_MUMPS_SIZE or has_zero_pivot_nodes(system):
        use_factorisation(ksp, "mumps")
    elif system.node_size == 1:
        use_factorisation(ksp, "klu")
    else:
        prefix = ksp.getOptionsPrefix()
        ordering = "natural" if max_node_count <= _MAX_NATURAL_ORDER_NODES else "nd"
        defaults = {"pc_factor_in_place": in_place, "pc_factor_mat_ordering_type": ordering}
        with set_temporary_options(prefix, {} if get_options(prefix) else defaults):
            use_factorisation(ksp, "petsc")
    return ksp


def has_zero_pivot_nodes(system: BlockSystem) -> bool:
    """Return whether a node's block may have no pivot, as for a mixed element's pressure."""
    space = system.fields[0].dofs.space
    return system.node_size > 1 and space is not None and space.ufl_element().is_mixed
