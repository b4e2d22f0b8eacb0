"""Values on interior facets, which are integrated from the side that the partition selects."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl
from dolfinx import mesh

from dd_ocp._app.problem_file.region_tables import can_jump, sum_over_ranks
from dd_ocp._base.errors import InputError
from dd_ocp._base.expressions import Expression
from dd_ocp._base.parallel import Array
from dd_ocp._discrete.regions import Region
from dd_ocp._geometry.sides import CellFacetPairs, get_facet_vertices
from dd_ocp._geometry.tagged import (
    compute_entity_midpoints,
    get_cell_facets,
    get_geometric_dimension,
)

# Weights of a facet's vertices. They are irrational, so that the sample point is unlikely to lie
# on a discontinuity that crosses the facet.
_VERTEX_WEIGHTS = np.sqrt([2.0, 3.0, 7.0, 13.0])
_OFFSET = 1e-9  # of a sample point from its facet, relative to the distance to the cell's midpoint
_VARIATION_TOLERANCE = 1e-3  # of a jump, relative to the variation within the adjacent cells
_ROUNDOFF_TOLERANCE = 1e-12  # of a jump, relative to the value


def check_continuity(
    msh: mesh.Mesh,
    measure: ufl.Measure,
    expressions: Sequence[Expression],
    cell_entries: Array | None,
    times: Iterable[float],
) -> None:
    """Raise InputError if a value differs between the sides of an interior facet. Collective.

    Args:
        msh: The mesh.
        measure: A measure of facets.
        expressions: The entries of a table, or a single expression.
        cell_entries: For a table, the index of each cell's entry. Cells without one have 0.
        times: The times at which to evaluate the expressions.
    """
    if cell_entries is None and not can_jump(expressions[0]):
        return
    sides, entries = _find_interior_sides(msh, measure, cell_entries)
    vertices = sides.gather_entries(msh.geometry.dofmaps[0], get_facet_vertices(msh.basix_cell()))
    weights = _VERTEX_WEIGHTS[: vertices.shape[1]]
    points = np.einsum("v,fvx->fx", weights / weights.sum(), msh.geometry.x[vertices])
    inward = compute_entity_midpoints(msh, msh.topology.dim, sides.cells) - points

    def evaluate_sides(distance: float, time: float) -> Array:
        values = np.zeros(entries.shape)
        for side, direction in enumerate((inward, -inward)):
            for index, expression in enumerate(expressions):
                rows = entries[side] == index
                values[side, rows] = expression.evaluate_at(
                    points[rows] + distance * direction[rows], time
                )
        return values

    jumps: list[list[float]] = []
    for time in times:
        values = evaluate_sides(_OFFSET, time)
        variation = np.nan_to_num(np.abs(evaluate_sides(1.0, time) - values), posinf=0).max(axis=0)
        tolerance = _VARIATION_TOLERANCE * variation + _ROUNDOFF_TOLERANCE * np.abs(values[0])
        has_jump = np.abs(values[0] - values[1]) > tolerance
        if jumps := np.column_stack([np.sort(values, axis=0).T, points])[has_jump][:1].tolist():
            break
    if jumps := [jump for rank_jumps in msh.comm.allgather(jumps) for jump in rank_jumps]:
        low, high, *point = jumps[0]
        coordinates = ", ".join(f"{x:g}" for x in point[: get_geometric_dimension(msh)])
        raise InputError(
            f"is ambiguous on interior facets: at ({coordinates}) it is {low:g} on one side "
            f"and {high:g} on the other. Give a value that is continuous across these facets"
        )


def _find_interior_sides(
    msh: mesh.Mesh, measure: ufl.Measure, cell_entries: Array | None
) -> tuple[CellFacetPairs, Array]:
    """Return the measure's interior facets, and a row of entry indices for each of their sides.

    Args:
        msh: The mesh.
        measure: A measure of facets.
        cell_entries: The table entry index of each cell, or ``None``, for which all indices are 0.
    """
    topology, sides = msh.topology, Region(msh, (1 * measure).integrals()[0]).cell_facet_pairs
    facet_map, facet_table = topology.index_map(topology.dim - 1), get_cell_facets(msh)
    facets = facet_table[sides]
    owned_table = facet_table[: topology.index_map(topology.dim).size_local]
    # The second cell of a facet may be on another rank.
    adjacent = CellFacetPairs(*np.nonzero((sum_over_ranks(facet_map, facets) > 0)[owned_table]))
    is_interior = sum_over_ranks(facet_map, owned_table[adjacent])[facets] == 2
    sides, facets = sides.select_pairs(is_interior), facets[is_interior]
    if cell_entries is None:
        return sides, np.zeros((2, len(facets)))
    entry_sums = sum_over_ranks(facet_map, owned_table[adjacent], cell_entries[adjacent.cells])
    near_entries = cell_entries[sides.cells]
    return sides, np.array([near_entries, entry_sums[facets] - near_entries])
