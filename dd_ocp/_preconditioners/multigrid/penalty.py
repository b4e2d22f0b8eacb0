"""Multigrid for a system whose active state bounds are enforced by a diagonal penalty.

Where the state is penalised and the adjoint is not, the 2x2 system is that of a clamped plate.
Coarse levels cannot resolve the boundary of the active set, and a plain cycle takes 40 to 60
iterations. A few extra sweeps near that boundary, on each level, reduce this to 10 to 15. Source:
Brandt, "Rigorous quantitative analysis of multigrid, I", on relaxation near boundaries.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.sparse import PenalizedMatrix, merge_patterns
from dd_ocp._preconditioners.base import PreconditionerOperator, install_preconditioner
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer
from dd_ocp._preconditioners.multigrid.richardson import configure_gauss_seidel
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

# Node layers on each side of the active set's boundary, and sweeps over them. Larger values save no
# iteration in 2D. In 3D those would double the cost of a cycle, and save a tenth of the iterations.
_LAYERS_AND_SWEEPS_2D, _LAYERS_AND_SWEEPS_3D = (4, 8), (2, 2)

_Rows = tuple[Array, Array, Array, Array]  # nodes, row offsets, columns, 2x2 entries


def split_penalty(system: BlockSystem) -> tuple[BlockSystem, Array | None]:
    """Return a 2x2 system without its state penalty, and the penalty diagonal or None."""
    block = system.blocks.get((0, 0))
    if not (block and isinstance(block.matrix, PenalizedMatrix) and system.node_size == 2):
        return system, None
    blocks = {key: other for key, other in system.blocks.items() if other is not block}
    if block.matrix.base_block:
        blocks = {(0, 0): block.matrix.base_block * block.factor} | blocks
    return replace(system, blocks=blocks), block.factor * block.matrix.penalty_diagonal


def add_penalty_to_levels(
    transfers: list[GridTransfer], fine: BlockSystem, penalty_diagonal: Array
) -> list[GridTransfer]:
    """Add ``penalty_diagonal`` to the coarse levels of a hierarchy, restricted by ``|P|^T``.

    This lumping avoids new Galerkin products for each active set. A coarse correction may violate a
    penalised node, since the smoother then restores that node alone. So the penalty acts in series
    with the node's own stiffness ``M + K^2 / C``. The whole penalty would lock every coarse
    function that touches an active node, and stall the cycle on thin or scattered active sets.

    Args:
        transfers: The hierarchy without the penalty.
        fine: The finest level with the penalty.
        penalty_diagonal: That level's penalty.
    """
    result = []
    for transfer in transfers:
        P = transfer.blocks[0, 0].matrix
        M, _, K, C = (np.abs(block.get_diagonal()) for block in transfer.fine.get_2x2_blocks())
        compliance = np.divide(C, M * C + K**2, out=np.zeros(len(C)), where=K > 0)
        penalty_diagonal = P.to_absolute().mult_transpose(
            penalty_diagonal / (1 + penalty_diagonal * compliance)
        )
        coarse = replace(transfer.coarse.add_diagonal(0, penalty_diagonal), mesh=fine.mesh)
        result.append(GridTransfer(fine, coarse, transfer.blocks))
        fine = coarse
    return result


class ActiveSetBoundarySmoother:
    """Collective Gauss-Seidel on the nodes near the boundary of the penalised active set.

    Args:
        system: A 2x2 system with a state penalty. Vectors have one row for each of its nodes.
    """

    def __init__(self, system: BlockSystem) -> None:
        unpenalized, penalty_diagonal = split_penalty(system)
        assert penalty_diagonal is not None and system.mesh is not None
        layer_count, self._sweep_count = (
            _LAYERS_AND_SWEEPS_3D if system.mesh.topology.dim == 3 else _LAYERS_AND_SWEEPS_2D
        )
        M, _, K, C = blocks = unpenalized.get_2x2_blocks()
        pattern, values = merge_patterns([block.matrix for block in blocks])
        self._halo, self._ghosts = pattern.halo, np.zeros((len(pattern.ghosts), 2))
        free = ~(system.fields[0].fixed | system.fields[1].fixed)

        def add_layer(mask: Array) -> Array:
            expanded = _mark_neighbours(pattern.indptr, pattern.indices, mask, len(pattern.ghosts))
            self._halo.scatter_reverse(expanded[len(free) :], expanded, np.logical_or)
            return expanded[: len(free)] & free

        mass = (M.entrywise_l1_norm + C.entrywise_l1_norm) / system.size
        is_active = free & (penalty_diagonal * mass > K.get_diagonal() ** 2 + mass**2)
        in_strip = add_layer(is_active) & ~is_active
        for _ in range(layer_count):
            in_strip = add_layer(in_strip)
        self.is_empty = not is_true_on_any_rank(system.comm, in_strip.any())
        self._relaxed_count = int(in_strip.sum())
        nodes = np.concatenate(
            [np.flatnonzero(in_strip), np.flatnonzero(add_layer(in_strip) & ~in_strip)]
        )
        entries, counts = pattern.get_entry_indices(nodes), np.diff(pattern.indptr)[nodes]
        columns = pattern.indices[entries]
        data = np.column_stack([b.factor * v[entries] for b, v in zip(blocks, values, strict=True)])
        is_diagonal = columns == np.repeat(nodes, counts)
        data[is_diagonal, 0] += penalty_diagonal[nodes]
        a, b, c, d = data[is_diagonal].T
        self._inverse = np.column_stack([d, -b, -c, a]) / (a * d - b * c)[:, None]
        self._rows = nodes, compute_offsets(counts), columns, data

    def relax_boundary(self, b: Array, x: Array, forward: bool) -> None:
        """Relax ``x`` near the boundary. The backward sweeps are the transpose of the forward."""
        if self.is_empty:
            return
        for _ in range(self._sweep_count):
            ghosts = self._halo.scatter_forward(x, self._ghosts)
            _sweep_rows(self._rows, self._inverse, self._relaxed_count, forward, b, x, ghosts)

    def update_residual(self, b: Array, x: Array, r: Array) -> None:
        """Set ``r = b - A x`` in the rows that :meth:`relax_boundary` has affected."""
        _compute_residual(self._rows, b, x, self._halo.scatter_forward(x, self._ghosts), r)


def configure_penalized_gauss_seidel(
    pc: PETSc.PC, operator: Operator, is_presmoother: bool
) -> None:
    """Configure Gauss-Seidel, with active-set boundary sweeps next to the coarse correction."""
    pc.setType("composite")
    pc.setCompositeType(PETSc.PC.CompositeType.MULTIPLICATIVE)
    for _ in range(2):
        pc.addCompositePCType("none")
    boundary_pc = _ActiveSetBoundaryPC(ActiveSetBoundarySmoother(operator.system), is_presmoother)
    with PetscExitStack() as scratch:
        configure_gauss_seidel(
            scratch.register(pc.getCompositePC(int(not is_presmoother))), operator, is_presmoother
        )
        install_preconditioner(
            scratch.register(pc.getCompositePC(int(is_presmoother))), lambda _: boundary_pc
        )


class _ActiveSetBoundaryPC(PreconditionerOperator):
    """The active-set boundary sweeps from a zero guess, as a component of a composite PC."""

    def __init__(self, smoother: ActiveSetBoundarySmoother, forward: bool) -> None:
        super().__init__()
        self._smoother, self._forward = smoother, forward
        self.summary = "collective Gauss-Seidel along the edge of the active set"

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._smoother.relax_boundary(
            x.array_r.reshape(-1, 2), y.array.reshape(-1, 2), self._forward
        )


@kernel
def _mark_neighbours(indptr: Array, indices: Array, marked: Array, ghost_count: int) -> Array:
    """Return the mask of the columns that have an entry in a ``marked`` row.

    Args:
        marked: A mask of the owned rows.
        ghost_count: The number of ghost columns, which follow the owned ones in the result.
    """
    is_neighbour = np.zeros(len(marked) + ghost_count, np.bool_)
    for i in range(len(marked)):
        if marked[i]:
            for k in range(indptr[i], indptr[i + 1]):
                is_neighbour[indices[k]] = True
    return is_neighbour


@inline
def _compute_row_residual(
    rows: _Rows, row: int, b: Array, x: Array, ghosts: Array
) -> tuple[float, float]:
    """Return ``b - A x`` at the node of row ``row`` of ``rows``; ``ghosts`` extends ``x``."""
    nodes, ptr, col, a = rows
    u, v = b[nodes[row], 0], b[nodes[row], 1]
    for k in range(np.uint32(ptr[row]), np.uint32(ptr[row + 1])):
        j = np.uint32(col[k])
        if j < len(x):
            y, p = x[j, 0], x[j, 1]
        else:
            y, p = ghosts[j - len(x), 0], ghosts[j - len(x), 1]
        u, v = u - (a[k, 0] * y + a[k, 1] * p), v - (a[k, 2] * y + a[k, 3] * p)
    return u, v


@kernel
def _sweep_rows(
    rows: _Rows, inverse: Array, count: int, forward: bool, b: Array, x: Array, ghosts: Array
) -> None:
    """Run a block Gauss-Seidel sweep that updates ``x`` in place.

    Args:
        inverse: The inverse 2x2 diagonal block of each row, flattened in row-major order.
        count: The number of leading ``rows`` to relax.
        ghosts: The ghost values of ``x``.
    """
    for step in range(count):
        row = step if forward else count - 1 - step
        u, v = _compute_row_residual(rows, row, b, x, ghosts)
        x[rows[0][row], 0] += inverse[row, 0] * u + inverse[row, 1] * v
        x[rows[0][row], 1] += inverse[row, 2] * u + inverse[row, 3] * v


@kernel
def _compute_residual(rows: _Rows, b: Array, x: Array, ghosts: Array, r: Array) -> None:
    """Set ``r = b - A x`` at the nodes of ``rows``; ``ghosts`` extends ``x``."""
    for row, i in enumerate(rows[0]):
        r[i, 0], r[i, 1] = _compute_row_residual(rows, row, b, x, ghosts)
