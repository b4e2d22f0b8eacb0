"""Detection of degree-1 dofs on a structured box grid."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    is_true_on_all_ranks,
)
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._linalg.sparse import Matrix

# The largest ratio of two diagonal entries for which interpolation may ignore the operator.
_MAX_DIAGONAL_RATIO = 30
_SAMPLE_ROW_COUNT = 2000  # rows per rank from which the operator's stencil is estimated


@dataclass(frozen=True)
class StructuredGrid:
    """The description of a structured grid, identical on all ranks.

    Attributes:
        widths: For each axis, the cell widths, in units of the finest grid's cells.
        stiffness: For each axis, the strength of the operator's coupling along it.
        diagonal_signs: On simplices, the signs of the direction in which edges cross a box; else
            zeros.
        has_fixed_couplings: Whether the matrix graph still connects free nodes to fixed nodes, as
            the graph of a mesh does.
    """

    widths: tuple[Array, ...]
    stiffness: Array
    diagonal_signs: Array
    has_fixed_couplings: bool


class GridDofs(Dofs):
    """Degree-1 dofs on a structured grid. Their points are integer grid coordinates."""

    def __init__(
        self, template: Dofs, grid_coordinates: Array, components: Array, grid: StructuredGrid
    ) -> None:
        super().__init__(template.comm, grid_coordinates, components)
        self.grid = grid


def detect_grid(
    K: Matrix, dofs: SpaceDofs, fixed: Array, component_fields: tuple[int, ...] = ()
) -> GridDofs | None:
    """Return ``dofs`` as grid dofs if geometric coarsening applies, else None. Collective.

    The dofs must form a uniform grid, on which the diagonal of ``K`` varies little. A row's
    stiffness along an axis is ``-sum_j K_ij d_ij^2``, where ``d_ij`` is the number of grid steps
    between the two nodes along that axis.

    Args:
        K: The elliptic operator.
        dofs: The dofs of ``K``, of degree 1.
        fixed: The mask of fixed dofs, which are ignored.
        component_fields: For a PDE system, the field of each component. Each field's diagonal is
            checked separately, and the grid has one dof for each node.
    """
    comm, msh, pattern = dofs.comm, dofs.space.mesh, K.pattern
    points = dofs.points[:, : get_geometric_dimension(msh)]
    grid_data = _compute_grid_coordinates(
        comm, points, int(dofs.ownership_ranges[-1]) // dofs.block_size
    )
    if grid_data is None:
        return None
    grid_coordinates, cell_counts = grid_data
    diagonal, size = K.get_diagonal(), len(component_fields) or 1
    dof_fields = np.array(component_fields or [0] * dofs.block_size)[dofs.components]
    for field_index in range(max(component_fields, default=0) + 1):
        field_diagonal = np.abs(diagonal[~fixed & (dof_fields == field_index)])
        if compute_global_max(comm, field_diagonal) > _MAX_DIAGONAL_RATIO * -compute_global_max(
            comm, -field_diagonal, -np.inf
        ):
            return None
    rows = unroll_dofs(
        np.arange(0, dofs.size // size, max(dofs.size // _SAMPLE_ROW_COUNT, 1)), size
    )
    rows = rows[~fixed[rows]]
    entries = pattern.get_entry_indices(rows)
    counts = pattern.indptr[rows + 1] - pattern.indptr[rows]
    displacements = (
        pattern.halo.append_ghosts(grid_coordinates)[pattern.indices[entries]]
        - grid_coordinates[np.repeat(rows, counts)]
    )
    values = K.data[entries]
    if component_fields:  # the trace of a node's block is like a Laplacian's entry
        row = np.repeat(rows, counts)
        is_same_component = (
            pattern.halo.append_ghosts(dofs.components)[pattern.indices[entries]] == row % size
        )
        values = values * is_same_component / diagonal[row]
    stiffness = np.abs(comm.allreduce(values @ displacements**2))
    signs = np.sign(comm.allreduce(displacements[:, 0] @ displacements)) * msh.ufl_cell().is_simplex
    if not stiffness.min() > 0 or signs.any() != signs.all():
        return None
    has_fixed_couplings = is_true_on_all_ranks(comm, np.diff(pattern.indptr).all())
    grid = StructuredGrid(
        tuple(np.ones(n) for n in cell_counts),
        stiffness,
        signs.astype(np.int32),
        has_fixed_couplings,
    )
    return GridDofs(dofs, grid_coordinates[::size], dofs.components[::size], grid)


def _compute_grid_coordinates(
    comm: MPI.Comm, points: Array, point_count: int
) -> tuple[Array, Array] | None:
    """Return grid coordinates and cell counts if the points form a uniform grid, else None.

    Args:
        points: The coordinates of this rank's points.
        point_count: The number of points on all ranks.
    """
    low, high, spacing = _compute_extent(points)
    comm.Allreduce(MPI.IN_PLACE, low, op=MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, op=MPI.MAX)
    comm.Allreduce(MPI.IN_PLACE, spacing, op=MPI.MIN)
    cell_counts = np.rint((high - low) / spacing)
    if not (cell_counts.all() and math.prod(cell_counts + 1) == point_count):
        return None
    grid_coordinates, max_error = _round_to_grid(points, low, cell_counts / (high - low))
    return (
        (grid_coordinates, cell_counts.astype(int))
        if is_true_on_all_ranks(comm, max_error < 1e-6)
        else None
    )


@kernel
def _compute_extent(points: Array) -> tuple[Array, Array, Array]:
    """Return the minimum, the maximum and the grid spacing of ``points`` along each axis."""
    dim = points.shape[1]
    low, high, spacing = np.full(dim, np.inf), np.full(dim, -np.inf), np.full(dim, np.inf)
    for axis in range(dim):
        for i in range(len(points)):
            low[axis], high[axis] = (
                min(low[axis], points[i, axis]),
                max(high[axis], points[i, axis]),
            )
        tolerance = 1e-10 * (high[axis] - low[axis]) + 1e-14 * max(-low[axis], high[axis])
        for i in range(len(points)):
            if tolerance < points[i, axis] - low[axis] < spacing[axis]:
                spacing[axis] = points[i, axis] - low[axis]
    return low, high, spacing


@kernel
def _round_to_grid(points: Array, low: Array, inverse_spacing: Array) -> tuple[Array, float]:
    """Return ``points`` rounded to integer grid coordinates, and the largest rounding error.

    Args:
        low: The grid's lower corner.
        inverse_spacing: The reciprocal of the cell width on each axis.
    """
    grid_coordinates, max_error = np.empty(points.shape, np.int32), 0.0
    for i in range(len(points)):
        for axis in range(points.shape[1]):
            coordinate = (points[i, axis] - low[axis]) * inverse_spacing[axis]
            grid_coordinates[i, axis] = int(coordinate + 0.5)
            max_error = max(max_error, abs(coordinate - grid_coordinates[i, axis]))
    return grid_coordinates, max_error
