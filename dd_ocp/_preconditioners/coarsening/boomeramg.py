"""Operator-dependent coarse spaces from BoomerAMG, for coefficients that jump."""

import numpy as np
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, set_temporary_options
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.coarse_dofs import CoarseLevelSpace
from dd_ocp._system.measurements.structure import compute_symmetric_part
from dd_ocp._system.system import BlockSystem


def get_boomeramg_options(dim: int) -> dict[str, object]:
    """Return BoomerAMG's options for dimension ``dim``. PETSc's defaults fill in badly in 3D.

    On stretched quadrilaterals, a weak coupling is just above the default threshold of 1/4.
    """
    options_3d = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "strong_threshold": 0.5,
    }
    options = options_3d if dim == 3 else {"strong_threshold": 0.3}
    return {f"pc_hypre_boomeramg_{key}": value for key, value in options.items()}


def coarsen_with_boomeramg(K: Matrix, dofs: Dofs, fixed: Array, dim: int) -> list[CoarseLevelSpace]:
    """Return all of BoomerAMG's levels for the symmetric part of ``K``, finest first. Collective.

    Only the interpolations are used, which PCHMG exposes. Source: Henson and Yang, "BoomerAMG: a
    parallel algebraic multigrid solver and preconditioner".

    Args:
        K: The elliptic operator, of either sign.
        dofs: The dofs of ``K``.
        fixed: The mask of fixed dofs.
        dim: The dimension of the mesh.
    """
    comm, symmetric_K = dofs.comm, compute_symmetric_part(K)
    sign = np.sign(comm.allreduce(symmetric_K.get_diagonal().sum()))
    scalar_system = BlockSystem(
        comm, [Field(Role.STATE, dofs, fixed)], {(0, 0): Block(symmetric_K, sign)}
    )
    options = {f"hmg_inner_{key}": value for key, value in get_boomeramg_options(dim).items()}
    options |= {"hmg_inner_pc_type": "hypre", "mg_coarse_pc_type": "none"}
    options |= {"mg_levels_ksp_type": "preonly", "mg_levels_pc_type": "none"}
    with PetscExitStack() as scratch, set_temporary_options("dd_ocp.coarsening_", options):
        pc = scratch.register(PETSc.PC().create(comm))
        pc.setOptionsPrefix("dd_ocp.coarsening_")
        pc.setOperators(
            scratch.register(scalar_system.assemble_matrix().to_scalar_entries().to_petsc())
        )
        pc.setType("hmg")
        pc.setFromOptions()
        pc.setUp()
        levels = range(pc.getMGLevels() - 1, 0, -1)
        prolongations = [
            Matrix.from_petsc(comm, scratch.register(pc.getMGInterpolation(k))) for k in levels
        ]
    sizes = [P.pattern.shape[1] for P in prolongations]
    return [
        (Dofs(comm, np.empty((n, 0)), np.zeros(n, np.int8)), P)
        for n, P in zip(sizes, prolongations, strict=True)
    ]
