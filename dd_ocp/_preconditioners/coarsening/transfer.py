"""A Galerkin coarse system with its prolongation."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.kronecker import Kronecker, create_identity_kronecker, project_in_space
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.coarsening.coarse_grid import CoarseGrid
from dd_ocp._preconditioners.coarsening.interpolation import find_nonempty_columns
from dd_ocp._preconditioners.coarsening.prolongation import Prolongation
from dd_ocp._system.system import BlockSystem


class CoarseStagedDofs(Dofs):
    """The coarse dofs ``stage_dofs`` in each of ``stage_count`` stages, without coordinates."""

    has_stage_axis = True

    def __init__(self, stage_dofs: Dofs, stage_count: int) -> None:
        components = np.repeat(stage_dofs.components, stage_count)
        super().__init__(stage_dofs.comm, np.empty((len(components), 0)), components)
        self.stage_dofs, self.stage_count = stage_dofs, stage_count
        self.block_size = stage_dofs.block_size * stage_count


@dataclass(frozen=True)
class GridTransfer:
    """A Galerkin coarse system. ``blocks[i, a]`` maps coarse field ``a`` to fine field ``i``."""

    fine: BlockSystem
    coarse: BlockSystem
    blocks: dict[tuple[int, int], Block]

    def create_prolongation(self) -> Prolongation:
        """Return the products with the prolongation, in one pass if all fields share it."""
        node_size, P = self.fine.node_size, next(iter(self.blocks.values())).matrix
        is_shared = self.coarse.node_size == node_size and all(
            i == a and block.matrix is P and block.factor == 1
            for (i, a), block in self.blocks.items()
        )
        if not (is_shared and len(self.blocks) == node_size):
            is_spatial = isinstance(P, Kronecker) and node_size == self.coarse.node_size == 1
            steps = self.fine.fields[0].dofs.stage_count if is_spatial else 1
            return Prolongation(self._assemble_matrix(steps), steps)
        if isinstance(P, Kronecker):  # a spatial prolongation times the identity in time
            return Prolongation(P.terms[0][0], node_size * P.steps[0])
        return Prolongation(P, node_size)

    def create_coarse_grid(self) -> CoarseGrid:
        """Return new coarse vectors, with the transfers to and from them."""
        return CoarseGrid(self.create_prolongation(), self.coarse)

    def to_petsc(self) -> PETSc.Mat:
        """Return the prolongation as a new AIJ matrix."""
        return self._assemble_matrix().to_petsc()

    def _assemble_matrix(self, steps: int = 1) -> Matrix:
        """Return the prolongation of all fields or, for several ``steps``, its spatial factor."""
        fine, coarse, entries = self.fine, self.coarse, []
        row_count = sum(f.dofs.size for f in fine.fields) // steps
        for (i, a), block in self.blocks.items():
            P, span = block.matrix, fine.get_field_slice(i)
            if steps > 1:
                assert isinstance(P, Kronecker)
                P, span = P.terms[0][0], slice(span.start // steps, span.stop // steps)
            rows = np.arange(row_count, dtype=np.int32)[span][P.pattern.get_entry_rows()]
            first_steps = P.pattern.get_column_map().astype(np.int64) * steps
            columns = coarse.get_global_rows(a, first_steps) // steps
            entries.append((rows, columns[P.pattern.indices], block.factor * P.data))
        column_ranges = coarse.node_ranges * coarse.node_size // steps
        coo_arrays = map(np.concatenate, zip(*entries, strict=True))
        return Matrix.from_entries(fine.comm, row_count, column_ranges, *coo_arrays)


def project_system(system: BlockSystem, spaces: Sequence[tuple[Dofs, Matrix]]) -> GridTransfer:
    """Return the Galerkin system, with the blocks ``P_i^T A_ij P_j``. Collective.

    Args:
        system: The fine system.
        spaces: For each field, its coarse dofs and their prolongation ``P_i``. A coarse dof whose
            column is empty is fixed. In time both may be those of one step, and the coarse
            system then has all steps.
    """
    # In time a transpose shares the values of the varying terms, so it is not projected again.
    mirrored_keys = [
        (i, j)
        for (i, j), block in system.blocks.items()
        if i < j and system.symmetric and isinstance(block.matrix, Kronecker)
        if block.matrix.varying_terms
    ]
    groups = defaultdict(list)
    for i, j in system.blocks:
        if (i, j) not in mirrored_keys:
            groups[spaces[i][1], spaces[j][1]].append((i, j))
    is_spatial = system.is_transient and not any(dofs.has_stage_axis for dofs, _ in spaces)
    project = project_in_space if is_spatial else compute_galerkin_products
    blocks = {}
    for (P_row, P_column), keys in groups.items():
        products = project([system.blocks[key].matrix for key in keys], P_row, P_column)
        for key, product in zip(keys, products, strict=True):
            blocks[key] = Block(product, system.blocks[key].factor)
    blocks |= {(i, j): blocks[j, i].transpose() for i, j in mirrored_keys}
    fields, prolongations = [], {}
    create_staged_dofs, create_staged_prolongation = (
        cache(CoarseStagedDofs),
        cache(create_identity_kronecker),
    )
    for i, (f, (dofs, P)) in enumerate(zip(system.fields, spaces, strict=True)):
        fixed = P.get_cached(_EmptyColumns())
        if is_spatial and f.dofs.has_stage_axis:
            steps = f.dofs.stage_count
            dofs, P = create_staged_dofs(dofs, steps), create_staged_prolongation(P, steps)
            fixed = np.repeat(fixed, steps)
        fields.append(Field(f.role, dofs, fixed, dofs.modes, f.is_coefficient))
        prolongations[i, i] = Block(P)
    coarse = BlockSystem(system.comm, fields, blocks, system.symmetric)
    return GridTransfer(system, coarse, prolongations)


class _EmptyColumns(CachedComputation[Array]):
    """The mask of a prolongation's owned columns that have no entry."""

    def compute(self, matrix: Matrix) -> Array:
        return ~find_nonempty_columns(matrix)
