"""Interpolations between finite element spaces, and their restriction to free dofs."""

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._assembly.interpolation import build_evaluation_matrix
from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.sparse import Matrix


def coarsen_to_degree_one(dofs: SpaceDofs) -> tuple[SpaceDofs, Matrix]:
    """Return the degree-1 space of the same mesh, with ``P_ij = phi_j(x_i)``. Collective.

    Args:
        dofs: The fine dofs, of Lagrange elements with the nodes ``x_i``.
    """
    V, block_size = dofs.space, dofs.block_size
    coarse = SpaceDofs(dofs.comm, fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape)))
    weights = basix.ufl.element("Lagrange", V.mesh.basix_cell(), 1).tabulate(
        0, V.element.interpolation_points
    )[0]
    node_count = dofs.size // block_size
    dofmap_position = np.empty(node_count + V.dofmap.index_map.num_ghosts, dtype=np.int64)
    dofmap_position[V.dofmap.list.ravel()] = np.arange(V.dofmap.list.size)
    cell, local = np.divmod(dofmap_position[:node_count], len(weights))
    rows, corner = np.nonzero(np.abs(weights[local]) > 1e-12)
    columns = coarse.space.dofmap.index_map.local_to_global(
        coarse.space.dofmap.list[cell[rows], corner]
    )
    values = np.repeat(weights[local[rows], corner], block_size)
    interpolation = Matrix.from_entries(
        dofs.comm,
        dofs.size,
        coarse.ownership_ranges,
        unroll_dofs(rows, block_size),
        unroll_dofs(columns, block_size),
        values,
    )
    return coarse, interpolation


class CoarseMeshDofs(SpaceDofs):
    """The dofs on a coarser mesh, with the matrix that interpolates them at all fine dofs."""

    def __init__(self, fine: SpaceDofs, coarse_mesh: mesh.Mesh) -> None:
        super().__init__(fine.comm, fem.functionspace(coarse_mesh, fine.space.ufl_element()))
        self.interpolation = build_evaluation_matrix(self, fine.points[:: fine.block_size])[0]


def extract_injection(interpolation: Matrix) -> Matrix:
    """Return the unit entries of ``interpolation``, which join coinciding nodes."""
    return interpolation.select_entries(interpolation.data > 1 - 1e-9)


def restrict_to_free_dofs(interpolation: Matrix, dofs: Dofs, fixed: Array) -> Matrix:
    """Drop from ``interpolation`` the coarse functions that are nonzero at a ``fixed`` dof."""
    if dofs.padding is not None:  # padding dofs are fixed, but are not on a boundary
        interpolation = drop_rows(interpolation, dofs.padding)
    return drop_columns(interpolation, find_nonempty_columns(interpolation, fixed))


def find_nonempty_columns(P: Matrix, row_mask: Array | None = None) -> Array:
    """Return the mask of owned columns with an entry in any row, or in a row of ``row_mask``."""
    pattern = P.pattern
    is_nonempty = np.zeros(pattern.shape[1] + len(pattern.ghosts), dtype=bool)
    is_nonempty[
        pattern.indices if row_mask is None else pattern.indices[row_mask[pattern.get_entry_rows()]]
    ] = True
    pattern.halo.scatter_reverse(is_nonempty[pattern.shape[1] :], is_nonempty, np.logical_or)
    return is_nonempty[: pattern.shape[1]]


def drop_columns(P: Matrix, dropped: Array) -> Matrix:
    """Return ``P`` without the entries of the owned columns in the mask ``dropped``."""
    return P.select_entries(~P.pattern.halo.append_ghosts(dropped)[P.pattern.indices])


def drop_rows(P: Matrix, dropped: Array) -> Matrix:
    """Return ``P`` without the entries of the rows in the mask ``dropped``."""
    return P.select_entries(~dropped[P.pattern.get_entry_rows()])
