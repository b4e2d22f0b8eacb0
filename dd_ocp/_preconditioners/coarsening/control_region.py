"""Coarse spaces that keep the interface between the control's region and the rest of the domain.

For a small alpha, the block ``C = B Q^-1 B^T / alpha`` of a local or boundary control forces the
adjoint to zero in the control's region, and leaves the state free there. The adjoint outside it is
then that of a clamped plate. If the basis functions of outside nodes reach into the region, ``C``
locks them too, and the plate's clamped edge moves on every level. So a prolongation is *conforming*
if the region's rows refer only to coarse nodes of the region.
"""

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.interpolation import (
    extract_injection,
    find_nonempty_columns,
)
from dd_ocp._system.system import BlockSystem

_ROUNDOFF_RTOL = 1e-14  # a row below this fraction of the largest one counts as zero
# Where the observation lies elsewhere, the interface is no clamped edge. Conforming aggregates then
# only approximate the state equation less well, which doubles the iteration count.
_MIN_OBSERVED_FRACTION = 0.2


def find_control_region(system: BlockSystem) -> Array | None:
    """Return the mask of the dofs at the nodes on which the control acts. Collective.

    It is read from the system as assembled, if that has the same dofs. The region then does not
    change with an active set, and the cached coarse spaces stay valid.

    Returns:
        None unless ``system`` is a 2x2 system with free nodes outside the region, and a good
        part of the region is observed.
    """
    if system.node_size != 2 or not {(0, 0), (1, 1)} <= system.blocks.keys() or system.is_paired:
        return None
    adjoint, assembled = system.fields[1], system.assembled
    blocks = [
        block
        for (i, j), block in assembled.blocks.items()
        if assembled.fields[i].role is Role.ADJOINT
        and assembled.fields[i].dofs is adjoint.dofs
        and j in assembled.distributed_controls
    ] or [system.blocks[1, 1]]
    region = np.any([find_support(system, block.row_norms) for block in blocks], axis=0)
    free, is_observed = ~adjoint.fixed, find_support(system, system.blocks[0, 0].row_norms)
    outside_count, inside_count, observed_count = system.comm.allreduce(
        np.array([(free & mask).sum() for mask in (~region, region, region & is_observed)])
    )
    is_plate = outside_count > 0 and observed_count > _MIN_OBSERVED_FRACTION * inside_count
    return region if is_plate else None


def find_support(system: BlockSystem, magnitudes: Array) -> Array:
    """Return the mask of the dofs at the nodes where ``magnitudes`` is nonzero. Collective."""
    is_nonzero = magnitudes > _ROUNDOFF_RTOL * compute_global_max(system.comm, magnitudes)
    return _extend_to_nodes(is_nonzero, system.fields[0].dofs.block_size)


def restrict_region(region: Array, P: Matrix, block_size: int) -> Array:
    """Return the mask of the coarse nodes, of ``block_size`` dofs, that reach into ``region``."""
    return _extend_to_nodes(find_nonempty_columns(P, region), block_size)


def _extend_to_nodes(mask: Array, block_size: int) -> Array:
    return np.repeat(mask.reshape(-1, block_size).any(axis=1), block_size)


def compute_control_strength(system: BlockSystem) -> float:
    """Return the largest ``M_ii C_ii / K_ii^2`` of a 2x2 system. Collective.

    Above 1, the control cancels a residual of the state equation at less cost than the state does.
    """
    m, _, k, c = (block.get_diagonal() for block in system.get_2x2_blocks())
    rows = ~system.fields[0].fixed & (k != 0)
    return compute_global_max(system.comm, np.abs(m[rows] / k[rows] * (c[rows] / k[rows])))


def is_conforming(P: Matrix, region: Array) -> bool:
    """Return whether the nodal interpolation ``P`` conforms to ``region``. Collective."""
    is_outside = find_nonempty_columns(extract_injection(P), ~region)
    return not is_true_on_any_rank(P.comm, (is_outside & find_nonempty_columns(P, region)).any())
