"""The values of basis functions at points, as a distributed matrix."""

import math

import basix.ufl
import numpy as np
from dolfinx import fem, geometry

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.parallel import Array, redistribute_rows
from dd_ocp._geometry.tagged import compute_bounding_box
from dd_ocp._linalg.sparse import Matrix


def build_evaluation_matrix(dofs: SpaceDofs, points: Array) -> tuple[Matrix, Array]:
    """Build the matrix that evaluates a Lagrange function at this rank's ``points``.

    It has a row for each point and component. Each point is evaluated in one cell, on any rank. For
    use with coarse meshes, a point outside the mesh is extrapolated if it lies in the bounding box
    of a cell.

    Returns:
        The matrix, and the mask of the points in the mesh. The other points have empty rows.
    """
    space, comm = dofs.space, dofs.comm
    extent = float(np.ptp(compute_bounding_box(space.mesh), axis=0).max())
    # DOLFINx's tolerance is absolute, so a small mesh is enlarged, exactly, by a power of two.
    x, scale = space.mesh.geometry.x, 2.0 ** max(0, -math.frexp(extent)[1])
    x *= scale
    try:
        point_ownership = geometry.determine_point_ownership(
            space.mesh, np.ascontiguousarray(points * scale), 1e-9 * extent * scale
        )
    finally:
        x /= scale
    owners = np.asarray(point_ownership.src_owner)
    cells = np.asarray(point_ownership.dest_cells, dtype=np.int32)
    values = _evaluate_basis(
        space, np.asarray(point_ownership.dest_points).reshape(-1, 3) / scale, cells
    )
    local_nodes = space.dofmap.list[cells]
    nodes = space.dofmap.index_map.local_to_global(local_nodes.ravel()).reshape(local_nodes.shape)
    nodes, values = redistribute_rows(comm, np.asarray(point_ownership.dest_owner), nodes, values)
    inside = np.flatnonzero(owners >= 0)
    rows = np.broadcast_to(inside[np.argsort(owners[inside], kind="stable"), None], nodes.shape)
    return _build_matrix(dofs, len(points), rows, nodes, values), owners >= 0


def build_cell_evaluation_matrix(dofs: SpaceDofs, cells: Array, reference: Array) -> Matrix:
    """Build the matrix that evaluates a Lagrange function in local cells. Collective.

    It has a row for each point and component.

    Args:
        dofs: The dofs of the function.
        cells: The cell of each point.
        reference: The coordinates of each point on the reference cell.
    """
    space = dofs.space
    local = space.dofmap.list[cells]
    nodes = space.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
    rows = np.broadcast_to(np.arange(len(cells))[:, None], nodes.shape)
    return _build_matrix(dofs, len(cells), rows, nodes, tabulate_basis(space, reference))


def tabulate_basis(space: fem.FunctionSpace, reference: Array) -> Array:
    """Return a row of the scalar basis functions' values for each point of the reference cell."""
    element = space.element.basix_element
    if not len(reference):
        return np.empty((0, element.dim))
    return element.tabulate(0, np.ascontiguousarray(reference))[0, ..., 0]


def _build_matrix(
    dofs: SpaceDofs, point_count: int, rows: Array, nodes: Array, values: Array
) -> Matrix:
    """Build the interpolation matrix for ``point_count`` points, dropping negligible entries.

    Args:
        rows: The local point index of each entry of ``values``.
        nodes: The global node index of each entry of ``values``.
        values: The values of the scalar basis functions.
    """
    block_size, keep = dofs.block_size, np.abs(values) > 1e-11
    entries = (
        unroll_dofs(rows[keep], block_size),
        unroll_dofs(nodes[keep], block_size),
        np.repeat(values[keep], block_size),
    )
    return Matrix.from_entries(dofs.comm, point_count * block_size, dofs.ownership_ranges, *entries)


def _evaluate_basis(space: fem.FunctionSpace, points: Array, cells: Array) -> Array:
    """Return the basis values at each point, by evaluating a DG function to use its pull-back."""
    scalar = space.element.basix_element
    broken = basix.ufl.element(
        scalar.family,
        scalar.cell_type,
        scalar.degree,
        scalar.lagrange_variant,
        shape=(scalar.dim,),
        discontinuous=True,
    )
    basis = fem.Function(fem.functionspace(space.mesh, broken))
    basis.x.array.reshape(-1, scalar.dim)[basis.function_space.dofmap.list] = np.eye(scalar.dim)
    if not len(cells):
        return np.empty((0, scalar.dim))
    return basis.eval(points, cells).reshape(-1, scalar.dim)
