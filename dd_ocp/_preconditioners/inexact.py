"""Inexact solvers for the control problem of a subdomain."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.roles import Role
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.base import install_preconditioner
from dd_ocp._preconditioners.factorisation import use_richardson
from dd_ocp._preconditioners.fieldwise import SubsystemPreconditioner
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._system.system import BlockSystem

LOCAL_SOLVERS = ("lu", "ilu", "amg")


def use_inexact_solver(
    ksp: PETSc.KSP, method: str, global_system: BlockSystem, steps: int = 1
) -> None:
    """Configure a sequential KSP as a fixed linear approximate inverse, then read its options.

    ``ilu`` is block ILU(0), with pivoting within each node's block. ``amg`` is the cycle of
    :class:`Multigrid` with BoomerAMG's interpolation: a scalar AMG would ignore the coupling of
    state and adjoint. Neither couples the blocks of a block-diagonal matrix, so one KSP can solve
    many subdomains.

    Args:
        ksp: A KSP whose matrix is BAIJ, with all fields in a node's block. For ``amg`` the fields
            are state and adjoint, in the order of ``global_system``. Identity rows count as fixed
            dofs.
        method: ``ilu`` or ``amg``.
        global_system: The system from which the matrix was extracted.
        steps: The number of Richardson iterations.
    """
    if steps == 1:
        ksp.setType("preonly")
    else:
        use_richardson(ksp, steps)
    if PETSc.Options(ksp.getOptionsPrefix()).hasName("ksp_type"):
        ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
    if method == "ilu":
        ksp.getPC().setType("ilu")
    elif global_system.get_block(Role.ADJOINT, Role.STATE) is None:  # two uncoupled definite blocks
        ksp.getPC().setType("hypre")
    else:
        mat, build = ksp.getOperators()[1], Multigrid(geometric=False).build
        install_preconditioner(
            ksp.getPC(),
            lambda prefix: SubsystemPreconditioner(
                _to_block_system(mat, global_system), build, prefix
            ),
        )
    ksp.setFromOptions()


def _to_block_system(mat: PETSc.Mat, global_system: BlockSystem) -> BlockSystem:
    """Split a sequential matrix with two interleaved fields into a 2x2 block system."""
    indptr, indices, data = mat.getValuesCSR()
    csr = scipy.sparse.csr_array((data, indices, indptr), mat.getSize())
    fixed = ((abs(csr).sum(axis=1) == 1) & (csr.diagonal() == 1)).reshape(-1, 2)
    bsr, node_count = csr.tobsr((2, 2)), len(fixed)
    del csr, indices, data
    pattern = Pattern.from_global(MPI.COMM_SELF, np.array([0, node_count]), bsr.indptr, bsr.indices)
    dofs = Dofs(MPI.COMM_SELF, np.empty((node_count, 0)), np.zeros(node_count, np.int8))
    fields = [
        Field(field.role, dofs, fixed[:, i].copy()) for i, field in enumerate(global_system.fields)
    ]
    assert {field.role for field in fields} == {Role.STATE, Role.ADJOINT}
    # The fields' masks replace the identity rows. Blocks that are then equal up to sign share a
    # matrix.
    bsr.data[pattern.diagonal_indices] *= ~fixed[:, :, None]
    blocks: dict[tuple[int, int], Block] = {}
    for i, j in np.ndindex(2, 2):
        data, opposite, sign = bsr.data[:, i, j], blocks.get((1 - i, 1 - j)), -1 if i == j else 1
        if opposite and np.allclose(sign * data, opposite.matrix.data, 1e-13, 0):
            blocks[i, j] = opposite * sign
        else:
            blocks[i, j] = Block(Matrix(pattern, data.copy()))
    return BlockSystem(
        MPI.COMM_SELF, fields, blocks, global_system.symmetric, mesh=global_system.mesh
    )
