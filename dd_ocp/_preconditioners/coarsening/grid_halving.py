"""Geometric coarsening of a structured box grid, for any cell counts."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import (
    Array,
    Halo,
    is_true_on_all_ranks,
)
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.grids import GridDofs, StructuredGrid

# Semi-coarsening: an axis is coarsened only if no other axis is this many times stiffer. A point
# smoother leaves errors that oscillate along a weak axis, which the coarse grid must represent.
_MAX_ANISOTROPY = 2.5
# In place of a coarse index: a node between coarse lines, and an excluded node on them.
_FINE, _EXCLUDED = -1, -2


@dataclass(frozen=True)
class GridHalving:
    """A grid and its coarse grid, between which there are two interpolations.

    Attributes:
        lines: For each axis, the indices of the fine grid lines that the coarse grid retains.
        off_line_axes: For each fine node, a bit mask of the axes on which it is between two lines.
        coarse_nodes: The local fine index of each coarse node.
    """

    fine: GridDofs
    coarse: GridDofs
    lines: list[Array]
    off_line_axes: Array
    coarse_nodes: Array

    def build_mean_interpolation(self, graph: Pattern, fixed: Array) -> Matrix | None:
        """Return the prolongation that averages each node's coarse neighbours. Collective.

        These are ``2^k`` on boxes if the node is off the lines of ``k`` axes, and on simplices the
        two on the diagonal. On a uniform grid this is the coarse elements' interpolation.

        Args:
            graph: The operator's pattern, in which the neighbours are found.
            fixed: The mask of the fixed dofs, which count as zeros in a mean.

        Returns:
            None if ``graph`` does not match the grid.
        """
        comm, fine, grid = graph.comm, self.fine, self.fine.grid
        ranges = self.coarse.ownership_ranges
        coarse_indices = np.where(self.off_line_axes == 0, np.int32(_EXCLUDED), np.int32(_FINE))
        coarse_indices[self.coarse_nodes] = np.arange(*ranges[comm.rank : comm.rank + 2])
        node_data = map(graph.halo.append_ghosts, (coarse_indices, fine.components, fine.points))
        indptr, columns, values, min_excess, max_excess = _build_mean_rows(
            graph.indptr, graph.indices, *node_data, self.off_line_axes, fixed, grid.diagonal_signs
        )
        matches_grid = max_excess <= 0 and (min_excess >= 0 or not grid.has_fixed_couplings)
        if not is_true_on_all_ranks(comm, matches_grid):
            return None
        return Matrix(Pattern.from_global(comm, ranges, indptr, columns), values)

    def build_multilinear_interpolation(self) -> Matrix:
        """Return the prolongation that is exact for linear functions. Collective.

        Odd cell counts leave cells of different widths, between which a mean is not exact. This
        hardly affects a scalar field, but would lock the bending of a slender body. Coarse
        simplices would be stiffer in bending than these boxes, and cost two more iterations. The
        coarse grid must have no excluded node.
        """
        fine, lines = self.fine, self.lines
        cells, fractions = np.empty(fine.points.shape, np.int64), np.empty(fine.points.shape)
        for axis, (widths, axis_lines) in enumerate(zip(fine.grid.widths, lines, strict=True)):
            x, coordinate = compute_offsets(widths), fine.points[:, axis]
            cell = np.searchsorted(axis_lines[:-1], np.arange(len(x)), "right") - 1
            fraction = (x - x[axis_lines[cell]]) / (x[axis_lines[cell + 1]] - x[axis_lines[cell]])
            cells[:, axis], fractions[:, axis] = cell[coordinate], fraction[coordinate]
        corners = np.array(list(product((0, 1), repeat=len(lines))))
        weights = np.where(corners, fractions[:, None], 1 - fractions[:, None]).prod(axis=2)
        rows, corner_indices = np.nonzero(weights > 1e-12)
        columns = self._find_coarse_indices(cells[rows] + corners[corner_indices])
        entries = rows, columns, weights[rows, corner_indices]
        return Matrix.from_entries(fine.comm, fine.size, self.coarse.ownership_ranges, *entries)

    def _find_coarse_indices(self, grid_coordinates: Array) -> Array:
        """Return the global indices of coarse nodes, from a distributed table. Collective."""
        comm, coarse = self.coarse.comm, self.coarse
        shape = [len(axis_lines) for axis_lines in self.lines]
        table_ranges = np.arange(comm.size + 1) * math.prod(shape) // comm.size
        table = np.zeros(np.diff(table_ranges)[comm.rank], dtype=np.int64)
        owned_keys = np.asarray(np.ravel_multi_index(coarse.points.T, shape))
        owned_indices = np.arange(*coarse.ownership_ranges[comm.rank : comm.rank + 2])
        Halo(comm, table_ranges, owned_keys).scatter_reverse(owned_indices, table)
        requested_keys = np.ravel_multi_index(grid_coordinates.T, shape)
        keys, inverse = np.unique(requested_keys, return_inverse=True)
        return Halo(comm, table_ranges, keys).scatter_forward(table)[inverse]


def halve_grid(fine: GridDofs, excluded: Array | None = None) -> GridHalving | None:
    """Select about every second grid line of the stiffest axes. Collective.

    Args:
        fine: The nodes of the grid.
        excluded: The mask of the nodes that do not become coarse nodes.

    Returns:
        None if the stiffest axis has only one cell.
    """
    if not (selection := _select_coarse_grid(fine.grid)):
        return None
    lines, coarse_grid = selection
    line_indices = np.full((len(lines), max(map(len, fine.grid.widths)) + 1), -1, dtype=np.int32)
    for table, axis_lines in zip(line_indices, lines, strict=True):
        table[axis_lines] = np.arange(len(axis_lines))
    off_line_axes = _mark_off_line_axes(fine.points, line_indices)
    is_coarse = off_line_axes == 0
    if excluded is not None:
        is_coarse &= ~excluded
    coarse_nodes = np.flatnonzero(is_coarse)
    grid_coordinates = line_indices[np.arange(len(lines)), fine.points[coarse_nodes]]
    coarse = GridDofs(fine, grid_coordinates, fine.components[coarse_nodes], coarse_grid)
    return GridHalving(fine, coarse, lines, off_line_axes, coarse_nodes)


def _select_coarse_grid(grid: StructuredGrid) -> tuple[list[Array], StructuredGrid] | None:
    """Return each axis's coarse lines and their grid; None if the stiff axis has one cell."""
    stiffness = grid.stiffness * [len(widths) > 1 for widths in grid.widths]
    is_coarsened = _MAX_ANISOTROPY * stiffness >= stiffness.max()
    if _MAX_ANISOTROPY * stiffness.max() < grid.stiffness.max():
        return None
    lines = [
        _select_coarse_lines(w) if coarsen_axis else np.arange(len(w) + 1)
        for w, coarsen_axis in zip(grid.widths, is_coarsened, strict=True)
    ]
    return lines, replace(
        grid,
        widths=tuple(
            np.diff(compute_offsets(w)[k]) for w, k in zip(grid.widths, lines, strict=True)
        ),
        stiffness=grid.stiffness / np.where(is_coarsened, 4, 1),
        has_fixed_couplings=False,
    )


def _select_coarse_lines(widths: Array) -> Array:
    """Return the indices of the grid lines that remain when cells are merged in pairs.

    For an odd count, a widest cell stays unpaired, so that no cell stays unpaired on every level
    and becomes a sliver.
    """
    cell_count = len(widths)
    unpaired_cell = cell_count - 1 - 2 * np.argmax(widths[::-2]) if cell_count % 2 else cell_count
    return np.concatenate(
        [np.arange(0, unpaired_cell + 1, 2), np.arange(unpaired_cell + 1, cell_count + 1, 2)]
    )


@kernel
def _mark_off_line_axes(grid_coordinates: Array, coarse_line_index: Array) -> Array:
    """Return for each node a bit mask of the axes on which it lies between two coarse lines."""
    off_line_axes = np.zeros(len(grid_coordinates), np.int8)
    for i in range(len(grid_coordinates)):
        for axis in range(grid_coordinates.shape[1]):
            off_line_axes[i] |= (coarse_line_index[axis, grid_coordinates[i, axis]] < 0) << axis
    return off_line_axes


@kernel
def _build_mean_rows(
    indptr: Array,
    indices: Array,
    coarse_indices: Array,
    components: Array,
    grid_coordinates: Array,
    off_line_axes: Array,
    fixed: Array,
    diagonal_signs: Array,
) -> tuple[Array, Array, Array, int, int]:
    """Build the CSR rows that average each node's coarse neighbours.

    Also returns the minimum and maximum over the rows of (neighbours found - neighbours expected).

    Args:
        coarse_indices: The coarse index of each node, or ``_FINE`` or ``_EXCLUDED``.
        off_line_axes: The result of :func:`_mark_off_line_axes`.
        diagonal_signs: If its first entry is nonzero, a node has two parents; otherwise ``2^k``,
            for ``k`` axes in ``off_line_axes``.
    """
    nnz, min_excess, max_excess = 0, 0, 0
    ptr = np.zeros(len(indptr), np.int32)
    columns, values = np.empty(len(indices), np.int32), np.empty(len(indices))
    for i in range(len(off_line_axes)):
        if off_line_axes[i] == 0 and not fixed[i]:
            columns[nnz], values[nnz] = coarse_indices[i], 1.0
            nnz += 1
        elif not fixed[i]:
            axis_count = (
                (off_line_axes[i] & 1) + (off_line_axes[i] >> 1 & 1) + (off_line_axes[i] >> 2)
            )
            parent_count = 2 if diagonal_signs[0] else 1 << axis_count
            excess = -parent_count
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                j = np.uint32(indices[k])
                if coarse_indices[j] == _FINE or components[j] != components[i]:
                    continue
                is_adjacent, diagonal_offset = True, 0
                for axis in range(len(diagonal_signs)):
                    step = grid_coordinates[j, axis] - grid_coordinates[i, axis]
                    is_adjacent &= abs(step) == off_line_axes[i] >> axis & 1
                    diagonal_offset += step * diagonal_signs[axis]
                if is_adjacent and (not diagonal_signs[0] or abs(diagonal_offset) == axis_count):
                    excess += 1
                    if coarse_indices[j] >= 0:
                        columns[nnz], values[nnz] = coarse_indices[j], 1 / parent_count
                        nnz += 1
            min_excess, max_excess = min(min_excess, excess), max(max_excess, excess)
        ptr[i + 1] = nnz
    return ptr, columns[:nnz], values[:nnz], min_excess, max_excess
