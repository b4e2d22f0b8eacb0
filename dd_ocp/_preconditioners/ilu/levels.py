"""The levels of a cycle with incomplete LU smoothing, with their rows in downstream order.

Coarsening stops where advection dominates a cell: Galerkin levels are unstable from there on, and
the smoother alone converges quickly.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from dd_ocp._base.parallel import Array
from dd_ocp._linalg.bsr import expand_to_components
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.ilu.sparse_operator import SparseOperator, extract_submatrix
from dd_ocp._system.measurements.structure import measure_skewness
from dd_ocp._system.system import BlockSystem

_MAX_COARSENED_SKEWNESS = 0.4  # a cell Peclet number of about 1


class Level:
    """The matrix of a system whose fields share their dofs, on its free rows. Collective.

    Args:
        system: The system.
        positions: The downstream coordinate of each owned dof, or None for a symmetric field.

    Attributes:
        rows: The system's local row for each row of the level.
        positions: The downstream coordinate of each of those, or None.
        matrix: The matrix ``A``.
        prolongation: From the next level, unless this is the last.
    """

    def __init__(self, system: BlockSystem, positions: Array | None) -> None:
        self._system, self.positions = system, None
        self.rows = np.flatnonzero(~system.get_nodal_fixed_mask())
        if positions is not None:
            row_positions = positions[self.rows // system.node_size]
            order = np.argsort(row_positions, kind="stable")
            self.rows, self.positions = self.rows[order], row_positions[order]
        block = (
            system.blocks[0, 0]
            if system.node_size == 1
            else Block(system.assemble_matrix().to_scalar_entries())
        )
        self.matrix = extract_submatrix(block, self.rows, self.rows)
        self.prolongation: SparseOperator | None = None

    @cached_property
    def negated(self) -> SparseOperator:
        """``-A``, for residuals."""
        is_symmetric = self.positions is None
        return SparseOperator(Matrix(self.matrix.pattern, -self.matrix.data), is_symmetric)

    def invert_nodal_blocks(self) -> scipy.sparse.csr_array | None:
        """Return the inverse of the matrix's block diagonal, or None if there is only one field."""
        system, size = self._system, self._system.node_size
        if size == 1:
            return None
        is_free = ~system.get_nodal_fixed_mask()
        blocks = np.eye(size) * ~is_free[:, None]
        for (i, j), block in system.blocks.items():
            blocks[:, i, j] += block.get_diagonal() * is_free[:, i] * is_free[:, j]
        blocks[np.linalg.det(blocks) == 0] = np.eye(size)
        offsets, shape = np.arange(len(blocks) + 1), (is_free.size, is_free.size)
        inverse = scipy.sparse.bsr_array((np.linalg.inv(blocks), offsets[:-1], offsets), shape)
        return inverse.tocsr()[self.rows][:, self.rows]


def is_coarsenable(K: Block) -> bool:
    """Return whether diffusion dominates the cells of the operator ``K``. Collective."""
    return measure_skewness(K.matrix) < _MAX_COARSENED_SKEWNESS


def build_levels(system: BlockSystem, key: tuple[int, int], coarsen: bool = True) -> list[Level]:
    """Return the levels of ``system``, finest first. Collective.

    Args:
        system: A system whose fields share their dofs. If there are several, it has advection.
        key: The (row, column) of the block with the elliptic operator.
        coarsen: Whether there may be coarse levels.
    """
    K = system.blocks[key]
    positions = _compute_downstream_positions(K.matrix, system.fields[0].dofs.points)
    levels = [Level(system, positions)]
    for transfer in build_hierarchy(system, key) if coarsen and is_coarsenable(K) else []:
        P = transfer.blocks[0, 0].matrix
        if positions is not None:
            weights = P.to_absolute()
            sums = weights.mult_transpose(np.ones(len(positions)))
            positions = weights.mult_transpose(positions) / np.where(sums, sums, 1)
        fine, coarse = levels[-1], Level(transfer.coarse, positions)
        nodal_P = Block(expand_to_components(P, system.node_size))
        fine.prolongation = SparseOperator(extract_submatrix(nodal_P, fine.rows, coarse.rows))
        levels.append(coarse)
        if not is_coarsenable(transfer.coarse.blocks[key]):
            break
    return levels


def _compute_downstream_positions(K: Matrix, points: Array) -> Array | None:
    """Return each point's coordinate along the mean flow, or None if ``K`` is symmetric.

    The sum of ``K_ij (x_j - x_i)`` over all entries is the integral of the advection.
    """
    if K.is_symmetric:
        return None
    ones = np.ones(len(points))
    net_outflow = K.mult_transpose(ones) - K.mult(ones)
    sign = np.sign(K.comm.allreduce(K.get_diagonal().sum()))
    return points @ (sign * K.comm.allreduce(net_outflow @ points))
