"""Coarsening of a transient system in space only: every level has all time steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import mesh

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.parallel import is_true_on_all_ranks
from dd_ocp._linalg.kronecker import (
    Kronecker,
    convert_to_kronecker,
    create_space_time_diagonal,
    extract_steady_operator,
    project_in_space,
)
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._linalg.varying import VaryingTerm
from dd_ocp._preconditioners.coarsening.hierarchy import MAX_LEVELS, build_hierarchy
from dd_ocp._preconditioners.coarsening.transfer import (
    GridTransfer,
    project_system,
)
from dd_ocp._preconditioners.spatial_system import DERIVATIVE_WEIGHT, get_spatial_system
from dd_ocp._system.system import BlockSystem

# The coarsest level's dofs at one step, if control and observation cover the domain.
_DISTRIBUTED_COARSEST_SIZE = 25
# Otherwise it must resolve the decay of the smooth modes. With regions that are apart and alpha =
# 1e-8, a grid of 12 nodes takes 92 iterations, and one of 42 takes 16.
_COARSEST_SIZE_RANGE = 80, 400
# Control of the initial state takes 62 iterations with 30 nodes, and 13 with 342. So if control or
# observation is that sparse, the pivots may take this many doubles (64 MB) on any mesh.
_SPARSE_PIVOT_BUDGET = 8_000_000
_MAX_SPARSE_FRACTION = 0.1  # of the dofs that are observed
_MAX_VARYING_FRACTION = 0.5  # of a row's norm; this much changes no strong connection much


def build_transient_hierarchy(
    system: BlockSystem, levels: int | None, meshes: Sequence[mesh.Mesh], geometric: bool
) -> list[GridTransfer]:
    """Build the Galerkin levels of a transient 2x2 system for ``P (x) I``, finest first.

    ``P`` comes from :func:`build_hierarchy`, which takes the other arguments. Its limit on the
    coarsest level does not apply, since even a level with few nodes has many time steps.
    """
    max_coarsest_size = _choose_coarsest_size(system)
    K = convert_to_kronecker(system.blocks[1, 0].matrix, system.fields[0].dofs.stage_count)
    blocks = {(1, 0): Block(_drop_small_varying_terms(K))}
    spatial_system = get_spatial_system(replace(system, blocks=blocks))
    transfers = []
    for spatial in build_hierarchy(spatial_system, (1, 0), levels or MAX_LEVELS, meshes, geometric):
        if spatial.fine.fields[0].dofs.ownership_ranges[-1] <= max_coarsest_size:
            break
        P = spatial.blocks[0, 0].matrix
        transfers.append(_project_level(system, spatial.coarse.fields[0].dofs, P))
        system = transfers[-1].coarse
    return transfers


def _drop_small_varying_terms(K: Kronecker) -> Kronecker:
    """Return the constant terms of ``K`` if they dominate its steady operator. Collective.

    The Newton steps of a nonlinear reaction then share their coarse spaces.
    """
    if not (K.terms and K.varying_terms):
        return K
    constant, varying = Kronecker(K.terms), Kronecker([], K.varying_terms)
    constant_norms, varying_norms = (
        extract_steady_operator(part, K.steps[0], DERIVATIVE_WEIGHT).row_norms
        for part in (constant, varying)
    )
    is_small = (varying_norms <= _MAX_VARYING_FRACTION * constant_norms).all()
    return constant if is_true_on_all_ranks(K.comm, is_small) else K


def _project_level(system: BlockSystem, dofs: Dofs, P: Matrix) -> GridTransfer:
    """Return the coarse level for the spatial prolongation ``P`` from ``dofs``. Collective.

    The diagonal terms of an active set or a barrier are lumped, so they need no Galerkin product.
    A penalty on the state acts in series with the node's stiffness, as in a steady problem.
    """
    steps, blocks, diagonals = system.fields[0].dofs.stage_count, {}, {}
    for key, block in system.blocks.items():
        matrix = convert_to_kronecker(block.matrix, steps)
        lumped = [term for term in matrix.varying_terms if key[0] == key[1] and _is_diagonal(term)]
        if lumped:
            diagonals[key] = block.factor * Kronecker([], lumped).get_diagonal()
            varying_terms = [term for term in matrix.varying_terms if term not in lumped]
            if not (matrix.terms or varying_terms):
                continue
            matrix = Kronecker(matrix.terms, varying_terms)
        blocks[key] = Block(matrix, block.factor)
    if (0, 0) in diagonals:
        M = np.abs(blocks[0, 0].get_diagonal()) if (0, 0) in blocks else 0.0
        K, C = (np.abs(block.get_diagonal()) for block in system.get_2x2_blocks()[2:])
        compliance = np.divide(C, M * C + K**2, out=np.zeros(len(C)), where=K > 0)
        diagonals[0, 0] /= 1 + np.abs(diagonals[0, 0]) * compliance
    transfer = project_system(replace(system, blocks=blocks), [(dofs, P)] * 2)
    blocks = dict(transfer.coarse.blocks)
    for key, values in diagonals.items():
        if dofs.block_size == 1:
            values = P.to_absolute().mult_transpose(values.reshape(-1, steps)).ravel()
        diagonal: Matrix = create_space_time_diagonal(system.comm, values, steps)
        if dofs.block_size > 1:  # the coarse functions of rotations have no meaningful sum
            (diagonal,) = project_in_space([diagonal], P, P)
        blocks[key] = blocks[key] + Block(diagonal) if key in blocks else Block(diagonal)
    return GridTransfer(system, replace(transfer.coarse, blocks=blocks), transfer.blocks)


def _is_diagonal(term: VaryingTerm) -> bool:
    """Return whether ``term`` stores only entries of the space-time diagonal. Collective."""
    pattern = term.pattern
    return not term.offset and is_true_on_all_ranks(
        pattern.comm, len(pattern.diagonal_indices) == len(pattern.indices)
    )


def _choose_coarsest_size(system: BlockSystem) -> float:
    """Return the number of dofs at one step up to which a level is factorised.

    On a large mesh its dense pivots take at most 4 doubles for each fine dof and step. That is 1
    for a varying operator or an active set, where few steps share a pivot, and few solves a set-up.
    """
    M, _, K, C = system.get_2x2_blocks()
    if M.matrix is C.matrix and M.factor and C.factor:
        return _DISTRIBUTED_COARSEST_SIZE
    steps = system.fields[0].dofs.stage_count
    dof_count = system.size // (2 * steps)
    if any(convert_to_kronecker(block.matrix, steps).varying_terms for block in (K, C)):
        return float(np.clip(np.sqrt(dof_count), *_COARSEST_SIZE_RANGE) / 2)
    observed_count = system.comm.allreduce(M.get_diagonal().reshape(-1, steps).any(axis=1).sum())
    controlled_counts = system.comm.allreduce(
        np.count_nonzero(C.get_diagonal().reshape(-1, steps), axis=0)
    )
    is_sparse = observed_count < _MAX_SPARSE_FRACTION * dof_count or not controlled_counts.all()
    squared_size = max(dof_count, is_sparse * _SPARSE_PIVOT_BUDGET / (4 * steps))
    return float(np.clip(np.sqrt(squared_size), *_COARSEST_SIZE_RANGE))
