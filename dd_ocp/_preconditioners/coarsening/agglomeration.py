"""Agglomeration of small coarse levels onto fewer ranks.

The global numbering is unchanged, and only the ownership ranges change: the first rank of each
contiguous group takes the dofs of the group. The other ranks own nothing on that level and below,
and so neither compute nor communicate there. PCTELESCOPE does the same for PETSc matrices, which
the multigrid cycle does not use.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.parallel import Array, find_owner_ranks, redistribute_rows
from dd_ocp._linalg.bsr import BsrProlongation
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.coarse_dofs import NodalDofs

_MIN_DOFS_PER_RANK = 500  # a sweep over these takes about as long as one message
_MIN_REDUCTION_FACTOR = 4  # the smallest worthwhile reduction of the rank count


def agglomerate_space(fine: Dofs, dofs: Dofs, P: Matrix) -> tuple[Dofs, Matrix]:
    """Redistribute a coarse space onto a number of ranks that suits its size. Collective.

    Args:
        fine: The dofs of the finer level, which may have been redistributed since ``P`` was built.
        dofs: The coarse dofs. Dofs of a mesh stay on the ranks that own its cells.
        P: The prolongation from ``dofs`` to ``fine``.
    """
    ownership_ranges = (
        dofs.ownership_ranges
        if isinstance(dofs, SpaceDofs)
        else _compute_agglomerated_ranges(dofs.ownership_ranges)
    )
    if ownership_ranges is dofs.ownership_ranges and not fine.is_agglomerated:
        return dofs, P
    return P.get_cached(_RedistributedProlongation(dofs, fine.ownership_ranges, ownership_ranges))


def _compute_agglomerated_ranges(ownership_ranges: Array) -> Array:
    """Return ownership ranges in which the first rank of each group owns the group's dofs."""
    owners = np.flatnonzero(np.diff(ownership_ranges))
    rank_count = max(int(ownership_ranges[-1]) // _MIN_DOFS_PER_RANK, 1)
    if _MIN_REDUCTION_FACTOR * rank_count > len(owners):
        return ownership_ranges
    destination_ranks = owners[np.arange(rank_count) * len(owners) // rank_count]
    sizes = np.zeros(len(ownership_ranges) - 1, dtype=np.int64)
    sizes[destination_ranks] = np.diff(
        ownership_ranges[destination_ranks], append=ownership_ranges[-1]
    )
    return compute_offsets(sizes)


@dataclass(frozen=True, eq=False)
class _RedistributedProlongation(CachedComputation[tuple[Dofs, Matrix]]):
    """A prolongation and its coarse dofs, for new ownership ranges of its rows and columns."""

    dofs: Dofs
    row_ranges: Array
    column_ranges: Array

    def compute(self, matrix: Matrix) -> tuple[Dofs, Matrix]:
        is_unchanged = np.array_equal(self.dofs.ownership_ranges, self.column_ranges)
        dofs = self.dofs if is_unchanged else _redistribute_dofs(self.dofs, self.column_ranges)
        P = _redistribute_matrix(matrix, self.row_ranges, self.column_ranges)
        if isinstance(matrix, BsrProlongation):
            height, width = matrix.bsr_matrix.data.shape[1:]
            blocks = _redistribute_matrix(
                matrix.bsr_matrix, self.row_ranges // height, self.column_ranges // width
            )
            P = BsrProlongation(P.pattern, P.data, blocks)
        return dofs, P


def _redistribute_matrix(matrix: Matrix, row_ranges: Array, column_ranges: Array) -> Matrix:
    """Return ``matrix`` with new ownership ranges of its rows and columns. Collective."""
    comm, row_count = matrix.comm, matrix.pattern.shape[0]
    destination_ranks = find_owner_ranks(
        row_ranges, comm.scan(row_count) - row_count + np.arange(row_count)
    )
    indptr, indices, data = matrix.send_rows(destination_ranks)
    return Matrix(Pattern.from_global(comm, column_ranges, indptr, indices), data)


def _redistribute_dofs(dofs: Dofs, ownership_ranges: Array) -> Dofs:
    comm, new_dofs = dofs.comm, copy(dofs)
    destination_ranks = find_owner_ranks(
        ownership_ranges, dofs.ownership_ranges[comm.rank] + np.arange(dofs.size)
    )
    new_dofs.points, new_dofs.components = redistribute_rows(
        comm, destination_ranks, dofs.points, dofs.components
    )
    new_dofs.size = len(new_dofs.points)
    new_dofs.ownership_ranges = ownership_ranges
    new_dofs.is_agglomerated = True
    if dofs.modes:
        new_dofs.modes = replace(
            dofs.modes, vectors=redistribute_rows(comm, destination_ranks, dofs.modes.vectors)[0]
        )
    if isinstance(new_dofs, NodalDofs):
        node_ranges = ownership_ranges // dofs.block_size
        new_dofs.nodes = _redistribute_dofs(new_dofs.nodes, node_ranges)
        if new_dofs.truss:
            new_dofs.truss = _redistribute_matrix(new_dofs.truss, node_ranges, node_ranges)
    return new_dofs
