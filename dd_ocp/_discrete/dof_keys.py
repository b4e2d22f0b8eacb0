"""Dof keys that do not depend on the distribution of the mesh."""

import numpy as np

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.arrays import hash_uint64
from dd_ocp._base.parallel import Array, Halo
from dd_ocp._geometry.tagged import compute_bounding_box

_CHUNK_SIZE = 1 << 14  # cells hashed at a time, so that they stay in the CPU cache


def compute_dof_keys(dofs: SpaceDofs) -> Array:
    """Return a 64-bit key for each owned dof. Checkpoints store the keys, so they must not change.

    A node's hash is computed from its single-precision offset from the lowest corner of the mesh,
    and a cell's hash is the sum of its nodes' hashes. A dof's key is the minimum, over its cells,
    of the hash of the cell and the local dof index. Along an axis whose extent is outside the range
    of single precision, offsets are divided by that extent.
    """
    msh, cell_dofs = dofs.space.mesh, dofs.get_cell_dofs()
    node_hashes = np.zeros(len(msh.geometry.x), dtype=np.uint64)
    low, high = compute_bounding_box(msh)
    float32_info, extents = np.finfo(np.float32), high - low
    units = np.where(
        (extents > float32_info.max) | ((extents > 0) & (extents < float32_info.tiny)), extents, 1.0
    )
    for column in ((msh.geometry.x - low) / units).astype(np.float32).T:
        node_hashes = hash_uint64(node_hashes ^ np.abs(column).view(np.uint32))
    cell_nodes, ghosts = msh.geometry.dofmaps[0][: len(cell_dofs)], dofs.get_ghost_dofs()
    keys = np.full(dofs.size + len(ghosts), np.iinfo(np.uint64).max, dtype=np.uint64)
    for start in range(0, len(cell_dofs), _CHUNK_SIZE):
        cell_hashes = node_hashes.take(cell_nodes[start : start + _CHUNK_SIZE].T).sum(axis=0)
        for local_index, column in enumerate(cell_dofs[start : start + _CHUNK_SIZE].T):
            np.minimum.at(
                keys, column.astype(np.intp), hash_uint64(cell_hashes + np.uint64(local_index))
            )
    Halo(dofs.comm, dofs.ownership_ranges, ghosts).scatter_reverse(
        keys[dofs.size :], keys, np.minimum
    )
    return keys[: dofs.size]
