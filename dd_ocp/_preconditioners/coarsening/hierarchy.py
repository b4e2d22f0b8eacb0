"""Multigrid hierarchies: geometric as far as the mesh and the operator allow, then algebraic."""

from collections.abc import Sequence

import numpy as np
from dolfinx import mesh

from dd_ocp._base.errors import InputError
from dd_ocp._base.report import log_event
from dd_ocp._preconditioners.coarsening.agglomeration import agglomerate_space
from dd_ocp._preconditioners.coarsening.coarse_dofs import CoarseLevelSpace
from dd_ocp._preconditioners.coarsening.control_region import (
    compute_control_strength,
    find_control_region,
    restrict_region,
)
from dd_ocp._preconditioners.coarsening.selection import CoarserSpaces
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer, project_system
from dd_ocp._system.near_null_space import get_field_modes
from dd_ocp._system.system import BlockSystem

# Coarsening stops at this many dofs per field: a factorisation is then cheaper than another level.
_MAX_COARSEST_DOFS = 400
_MAX_COARSEST_SYSTEM_DOFS = 1000  # for a PDE system, whose coarse levels are too stiff in bending
# The control's strength up to which a grid is halved across the interface of its region. Halving
# multiplies it by 16, so above this value it exceeds 1 on the coarse grid.
_MAX_NONCONFORMING_STRENGTH = 0.1
MAX_LEVELS = 25  # a guard against stalled coarsening


def validate_meshes(meshes: Sequence[mesh.Mesh]) -> tuple[mesh.Mesh, ...]:
    """Return ``meshes`` as a tuple. Raise InputError unless they are ordered coarse to fine."""
    if not isinstance(meshes, list | tuple) or not all(isinstance(m, mesh.Mesh) for m in meshes):
        raise InputError(
            "meshes must be a list of the coarser meshes, each a dolfinx.mesh.Mesh "
            f"(got a {type(meshes).__name__})"
        )
    cell_counts = [m.topology.index_map(m.topology.dim).size_global for m in meshes]
    if (np.diff(cell_counts) <= 0).any():
        raise InputError(
            "meshes must run from the coarsest to the finest, but their cell counts are "
            f"{cell_counts}"
        )
    return tuple(meshes)


def build_hierarchy(
    system: BlockSystem,
    key: tuple[int, int],
    levels: int | None = None,
    meshes: Sequence[mesh.Mesh] = (),
    geometric: bool = True,
) -> list[GridTransfer]:
    """Build the Galerkin coarse levels, finest first, with one coarse space for all fields.

    Args:
        system: The finest level. Its fields must share their dofs.
        key: The (row, column) of the block with the elliptic operator.
        levels: The maximum number of levels. By default, coarsen until the system is small.
        meshes: Coarser meshes, coarsest first, which are all used before any other coarsening.
        geometric: Whether to use grid coarsening and aggregation. If not, BoomerAMG coarsens.
    """
    assert system.mesh is not None
    dim = system.mesh.topology.dim
    transfers: list[GridTransfer] = []
    remaining_meshes = [m for m in meshes if m is not system.mesh]
    pending_spaces: list[CoarseLevelSpace] = []
    region = find_control_region(system)
    while len(transfers) + 1 < (levels or MAX_LEVELS):
        dofs, K = system.fields[0].dofs, system.blocks[key].matrix
        modes, dof_count = get_field_modes(system.fields[key[1]], K), dofs.ownership_ranges[-1]
        is_small = dof_count <= (_MAX_COARSEST_SYSTEM_DOFS if modes else _MAX_COARSEST_DOFS)
        if is_small and not levels and not remaining_meshes:
            break
        if not pending_spaces:
            fixed = system.fields[key[0]].fixed | system.fields[key[1]].fixed
            coarse_mesh = remaining_meshes.pop() if remaining_meshes else None
            must_conform = region is not None and (
                compute_control_strength(system) > _MAX_NONCONFORMING_STRENGTH
            )
            with log_event("coarsen"):
                pending_spaces += K.get_cached(
                    CoarserSpaces(
                        dofs, fixed, modes, coarse_mesh, geometric, dim, region, must_conform
                    )
                )
        if not pending_spaces or not 0 < pending_spaces[0][0].ownership_ranges[-1] < dof_count:
            break
        space = agglomerate_space(dofs, *pending_spaces.pop(0))
        transfers.append(project_system(system, [space] * len(system.fields)))
        system = transfers[-1].coarse
        if region is not None:
            region = restrict_region(region, space[1], space[0].block_size)
    return transfers
