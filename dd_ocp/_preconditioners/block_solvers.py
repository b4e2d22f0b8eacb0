"""Solvers for one definite block: factorisation, multigrid, or Chebyshev iteration."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

from dd_ocp._assembly.fields import Field
from dd_ocp._base.parallel import Array, compute_ownership_ranges, is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack, set_default_options
from dd_ocp._base.report import log_event
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.boomeramg import get_boomeramg_options
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.coarsening.ordering import order_coarse_nodes_first
from dd_ocp._preconditioners.direct_solver import factorise_system
from dd_ocp._preconditioners.factorisation import create_preonly_ksp, is_iterative, setup_solvers
from dd_ocp._preconditioners.multigrid.pcmg import create_richardson_cycle
from dd_ocp._preconditioners.multigrid.richardson import (
    RichardsonSmoothing,
    configure_symmetric_gauss_seidel,
)
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

_IDENTITY_ORDER = slice(None)
BLOCK_SOLVERS = ("multigrid", "amg", "lu")


class BlockSolver(PetscExitStack):
    """An approximate inverse of a block on a field's free dofs, symmetric if the block is.

    Args:
        system: The system that contains ``field``.
        field: The field of the block's rows and columns.
        block: A positive definite block, or a semidefinite one whose null space is the constants.
        method: One of ``BLOCK_SOLVERS``; or, for a mass matrix, ``chebyshev`` or ``sgs``.
        prefix: The options prefix.
        meshes: Coarser meshes for multigrid.
        has_constant_null_space: Whether the constants are the null space of ``block``.
        order: The dof ordering for ``sgs``.

    Attributes:
        order: The dof ordering of the Gauss-Seidel sweeps; for ``chebyshev``, the free dofs.
    """

    def __init__(
        self,
        system: BlockSystem,
        field: Field,
        block: Block,
        method: str,
        prefix: str,
        meshes: Sequence[mesh.Mesh] = (),
        has_constant_null_space: bool = False,
        order: Array | slice = _IDENTITY_ORDER,
    ) -> None:
        super().__init__()
        self._comm = system.comm
        self.order = order
        self._has_constant_null_space = has_constant_null_space
        null_space = [(0, np.ones(field.dofs.size))] if has_constant_null_space else []
        block_system = BlockSystem(
            system.comm,
            [field],
            {(0, 0): block},
            block.matrix.is_symmetric,
            null_space,
            system.mesh,
        )
        self._size = block_system.size
        if method == "chebyshev":  # most of a bounded control, or of one on a boundary, is fixed
            self.order = np.flatnonzero(~field.fixed)
            sizes = len(self.order), PETSc.DETERMINE
            self._x = self.register(PETSc.Vec().createMPI(sizes, comm=system.comm))
        else:
            self._x = self.register(block_system.create_vector())
        self._y = self.register(self._x.duplicate())
        with self.destroy_on_error(), log_event("block_setup"):
            self._preconditioner = self.register(
                self._create_solver(block_system, method, prefix, meshes)
            )
        self.variable = self._preconditioner.variable

    def _create_solver(
        self, block_system: BlockSystem, method: str, prefix: str, meshes: Sequence[mesh.Mesh]
    ) -> PreconditionerOperator:
        """Create the solver for one block.

        Args:
            method: ``lu``, ``multigrid``, or the method of a :class:`_StationaryIteration`.
            meshes: The meshes of a geometric hierarchy; may be empty.
        """
        if method == "lu":
            return factorise_system(block_system, prefix, "a block of the preconditioner")
        if method == "chebyshev":
            matrix = _extract_free_submatrix(block_system)
            return _StationaryIteration(block_system, matrix, method, prefix)
        if method != "multigrid":
            if not isinstance(self.order, slice):
                block_system = block_system.permute_dofs(self.order)
            matrix = block_system.assemble_matrix().to_scalar_entries()
            return _StationaryIteration(block_system, matrix, method, prefix)
        meshes = [m for m in meshes if m is not block_system.mesh]
        transfers = build_hierarchy(
            block_system, (0, 0), len(meshes) + 1 if meshes else None, meshes
        )
        if meshes and transfers:
            self.order, transfers = order_coarse_nodes_first(transfers)
            block_system = transfers[0].fine
        if self._has_constant_null_space and transfers:
            coarsest_system = transfers[-1].coarse
            coarsest_system = replace(
                coarsest_system, null_space=[(0, np.ones(coarsest_system.fields[0].dofs.size))]
            )
            transfers[-1] = replace(transfers[-1], coarse=coarsest_system)
        smoothing = RichardsonSmoothing(configure_symmetric_gauss_seidel)
        operator = self.register(Operator(block_system))
        return create_richardson_cycle(operator, transfers, prefix, smoothing)

    def __call__(self, rhs: Array, transposed: bool = False) -> Array:
        """Apply the approximate inverse, or its transpose, to ``rhs``, and return a new array."""
        self._x.array_w[:] = self._project_out_constants(rhs)[self.order]
        (self._preconditioner.apply_transpose if transposed else self._preconditioner.apply)(
            self._x, self._y
        )
        solution = rhs.copy()  # the identity at the dofs that are not in ``order``
        solution[self.order] = self._y.array_r
        return self._project_out_constants(solution)

    def _project_out_constants(self, values: Array) -> Array:
        return (
            values - self._comm.allreduce(values.sum()) / self._size
            if self._has_constant_null_space
            else values
        )

    def view(self, viewer: PETSc.Viewer) -> None:
        """Print the solver."""
        self._preconditioner.view(viewer)


def _extract_free_submatrix(block_system: BlockSystem) -> Matrix:
    """Return the nonzero entries between the free dofs of a one-field system. Collective."""
    comm, block, is_free = (
        block_system.comm,
        block_system.blocks[0, 0],
        ~block_system.fields[0].fixed,
    )
    free_dofs = np.flatnonzero(is_free)
    ranges = compute_ownership_ranges(comm, len(free_dofs))
    new_indices = block.matrix.pattern.halo.append_ghosts(
        np.where(is_free, ranges[comm.rank] + np.cumsum(is_free) - 1, -1)
    )
    csr = block.matrix.to_scipy()[free_dofs]
    columns = new_indices[csr.indices]
    csr.data *= block.factor * (columns >= 0)
    csr.eliminate_zeros()
    return Matrix(Pattern.from_global(comm, ranges, csr.indptr, new_indices[csr.indices]), csr.data)


class _StationaryIteration(PreconditionerOperator):
    """A fixed number of iterations of a PETSc solver on ``matrix``, from ``block_system``."""

    def __init__(self, block_system: BlockSystem, matrix: Matrix, method: str, prefix: str) -> None:
        super().__init__()
        options: dict[str, object] = {"pc_type": "sor"}
        if method == "amg":
            assert block_system.mesh is not None
            options = {"pc_type": "hypre"} | get_boomeramg_options(block_system.mesh.topology.dim)
        elif is_true_on_all_ranks(block_system.comm, len(matrix.data) == matrix.pattern.shape[0]):
            options = {"pc_type": "jacobi"}
        elif method == "chebyshev":
            # Jacobi leaves a degree-1 mass matrix a condition number of 4 or 5, so five steps gain
            # about two digits: Wathen and Rees, "Chebyshev semi-iteration in preconditioning for
            # problems including the mass matrix". The estimated bounds lie inside the spectrum,
            # and are widened by 5 and 10 per cent.
            options = {
                "pc_type": "jacobi",
                "ksp_type": "chebyshev",
                "ksp_norm_type": "none",
                "ksp_max_it": 5,
            }
            options |= {"ksp_chebyshev_esteig": "0.95,0,0,1.1", "ksp_chebyshev_esteig_steps": 15}
            if block_system.symmetric:
                options["esteig_ksp_type"] = "cg"
        with self.destroy_on_error(), set_default_options(prefix, options):
            self._ksp = create_preonly_ksp(self, self.register(matrix.to_petsc()), prefix)
            self._ksp.setFromOptions()
            setup_solvers(block_system.comm, [self._ksp], "a block of the preconditioner")
        self.symmetric, self.variable = block_system.symmetric, is_iterative(self._ksp)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._ksp.solve(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose. BoomerAMG's is only approximate for a nonsymmetric matrix."""
        (self._ksp.solve if self.symmetric else self._ksp.solveTranspose)(x, y)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)
