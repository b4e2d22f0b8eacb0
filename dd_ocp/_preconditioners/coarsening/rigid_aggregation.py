"""Aggregation of an elastic body whose stiffness jumps, into parts that are rigid.

Stiff inclusions that touch at a vertex or along an edge form a hinge. Their couplings are strong,
but an aggregate that holds both lacks the hinge's rotation, whose energy is that of the soft
material. So a node joins an aggregate only if its couplings to it resist every relative motion.

The energy is modelled by a *truss*, with a bar for each pair of coupled nodes. If node ``i``
follows the rigid motion with the coefficients ``q_i``, the energy is the sum of
``(q_i - q_j)^T E_ij (q_i - q_j)`` over the pairs. A bar's ``E_ij`` has rank 1, and that between two
aggregates is the sum over their bars. A truss is a ``Matrix`` with these blocks and no diagonal.
"""

import numpy as np
import scipy.sparse

from dd_ocp._assembly.fields import Dofs, Modes, SpaceDofs
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._linalg.bsr import to_bsr
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.aggregation import number_aggregates
from dd_ocp._preconditioners.coarsening.coarse_dofs import NodalDofs
from dd_ocp._system.measurements.contrast import has_contrast
from dd_ocp._system.measurements.structure import compute_symmetric_part
from dd_ocp._system.near_null_space import compute_rigid_body_modes

# A node may join an aggregate that provides this fraction of its stiffness against every motion.
# Three of a mesh node's 14 bars reach about 0.05. Between aggregates, the short lever of a common
# face resists rotations far less.
_MESH_THRESHOLD, _AGGREGATE_THRESHOLD = 0.02, 0.003
# Remaining nodes try these multiples of the threshold in turn, and so prefer the stiffer joint.
_THRESHOLD_FACTORS = 8.0, 3.0, 1.0
# A bar is strong above this fraction of the stiffness of its nodes: about half of the mean.
_STRONG_FRACTION = 0.03
_MIN_JOINED_COUNT = 2  # a root that fewer nodes join waits until its neighbours are aggregated
# Nodes whose stiffness is within this ratio become roots in their own order. A strict order by
# stiffness gives fewer and larger aggregates, which need up to 70% more iterations.
_BIN_RATIO = 10.0
_ROUNDOFF_RTOL = 1e-13  # of a node's stiffness; added so that the rotations of a point pass

_Truss = tuple[Array, Array, Array]  # row offsets, columns, blocks


def find_truss(K: Matrix, dofs: Dofs, fixed: Array, modes: Modes) -> Matrix | None:
    """Return the truss of an elastic operator ``K`` with jumps, or else None. Collective.

    Args:
        dofs: The dofs of ``K``: those of degree 1, or of a coarse level.
        fixed: The mask of the fixed dofs. A node that is fixed in all components has no bar.
        modes: The near-null space of ``K``.
    """
    if not isinstance(dofs, SpaceDofs):
        return dofs.truss if isinstance(dofs, NodalDofs) else None
    dim = get_geometric_dimension(dofs.space.mesh)
    mode_count = dim * (dim + 1) // 2
    is_elastic = (modes.component_groups, modes.mode_groups) == ((0,) * dim, (0,) * mode_count)
    if not (is_elastic and has_contrast(K, fixed)):
        return None
    bsr = to_bsr(compute_symmetric_part(K), dim, dim)
    pattern, rows = bsr.pattern, bsr.pattern.get_entry_rows()
    is_free = pattern.halo.append_ghosts(~fixed.reshape(-1, dim).all(axis=1))
    points = pattern.halo.append_ghosts(np.ascontiguousarray(dofs.points[::dim, :dim]))
    stiffness = Matrix(pattern, np.linalg.norm(bsr.data, axis=(1, 2))).select_entries(
        is_free[rows] & is_free[pattern.indices] & (rows != pattern.indices)
    )
    rows = stiffness.pattern.get_entry_rows()
    directions = points[rows] - points[stiffness.pattern.indices]
    directions *= (np.sqrt(stiffness.data) / np.linalg.norm(directions, axis=1))[:, None]
    motions = compute_rigid_body_modes(dofs, range(dim)).reshape(-1, dim, mode_count)
    elongations = directions[:, None] @ motions[rows]
    return Matrix(stiffness.pattern, elongations.mT * elongations)


def aggregate_rigid_bodies(truss: Matrix, dofs: Dofs, region: Array | None) -> tuple[Array, Dofs]:
    """Return each node's global aggregate (-1 without a bar), and the coarse nodes. Collective.

    Args:
        truss: The truss of the nodes of ``dofs``.
        dofs: The dofs of the level.
        region: A mask of the dofs. Aggregates are split at its interface.
    """
    pattern, dim = truss.pattern, 3 if truss.block_size == 6 else 2
    weights = np.einsum("kii->k", truss.data[:, :dim, :dim])
    stiffness = pattern.halo.append_ghosts(Matrix(pattern, weights).row_norms)
    owned_stiffness = stiffness[: pattern.shape[0]]
    nodes = np.flatnonzero(owned_stiffness)
    # Stiff nodes become roots first, since a soft node can join a stiff one but not conversely.
    ratios = compute_global_max(dofs.comm, stiffness) / stiffness[nodes]
    bins = np.floor(np.log(ratios) / np.log(_BIN_RATIO))
    is_mesh = dofs.block_size == dim
    labels = _grow_aggregates(
        (pattern.indptr, pattern.indices, truss.data),
        weights,
        stiffness,
        nodes[np.argsort(bins, kind="stable")],
        dim - 1 if is_mesh else 0,
        _MESH_THRESHOLD if is_mesh else _AGGREGATE_THRESHOLD,
    )[: pattern.shape[0]]
    keys = 2 * labels[nodes] + (0 if region is None else region[:: dofs.block_size][nodes])
    unique_keys, labels[nodes] = np.unique(keys, return_inverse=True)
    return number_aggregates(dofs.comm, labels, np.zeros(len(unique_keys), np.int8))


def coarsen_truss(truss: Matrix, labels: Array, coarse_nodes: Dofs) -> Matrix:
    """Return the truss between the rank-local aggregates ``labels``. Collective."""
    pattern, comm, ranges = truss.pattern, truss.comm, coarse_nodes.ownership_ranges
    rows = labels[pattern.get_entry_rows()]
    columns = pattern.halo.append_ghosts(labels)[pattern.indices]
    bars = np.flatnonzero((rows != columns) & (rows >= 0) & (columns >= 0))
    pairs, indices = np.unique(rows[bars] * ranges[-1] + columns[bars], return_inverse=True)
    summation = scipy.sparse.csr_array(
        (np.ones(len(bars)), (indices, bars)), (len(pairs), len(rows))
    )
    size = truss.block_size
    blocks = (summation @ truss.data.reshape(-1, size * size)).reshape(-1, size, size)
    row_keys = np.arange(ranges[comm.rank], ranges[comm.rank + 1] + 1) * ranges[-1]
    indptr = np.searchsorted(pairs, row_keys)
    return Matrix(Pattern.from_global(comm, ranges, indptr, pairs % ranges[-1]), blocks)


@kernel
def _is_rigid_joint(
    truss: _Truss, labels: Array, node: int, label: int, threshold: float, work: Array
) -> bool:
    """Return whether ``node``'s bars to aggregate ``label`` have ``threshold`` of all its energy.

    That holds for every motion if their sum, less ``threshold`` times the sum over all its bars,
    has a Cholesky factorisation. ``work`` has the shape of a block.
    """
    (indptr, indices, blocks), size, trace = truss, len(work), 0.0
    work.fill(0)
    for k in range(indptr[node], indptr[node + 1]):
        factor = (labels[indices[k]] == label) - threshold
        for r in range(size):
            trace += blocks[k, r, r]
            for c in range(r + 1):
                work[r, c] += factor * blocks[k, r, c]
    for p in range(size):
        pivot = work[p, p] + _ROUNDOFF_RTOL * trace
        if pivot <= 0:
            return False
        for r in range(p + 1, size):
            for c in range(p + 1, r + 1):
                work[r, c] -= work[r, p] * work[c, p] / pivot
    return True


@kernel
def _grow_aggregate(
    truss: _Truss,
    weights: Array,
    stiffness: Array,
    labels: Array,
    root: int,
    seed_count: int,
    threshold: float,
    work: Array,
) -> int:
    """Give the label ``root`` to it and to the unlabelled neighbours that are rigidly joined.

    Returns the size of the aggregate. The arguments are those of :func:`_grow_aggregates`.
    """
    indptr, indices, _ = truss
    labels[root], size = root, 1
    for _ in range(seed_count):  # add the node whose weakest bar to each member is the strongest
        best_node, best_weight = -1, threshold
        for j in indices[indptr[root] : indptr[root + 1]]:
            if labels[j] == -1:
                bar_count, weight = 0, np.inf
                for k in range(indptr[j], indptr[j + 1]):
                    if labels[indices[k]] == root:
                        bar_count += 1
                        weight = min(weight, weights[k] / max(stiffness[j], stiffness[root]))
                if bar_count == size and weight > best_weight:
                    best_node, best_weight = j, weight
        if best_node >= 0:
            labels[best_node], size = root, size + 1
    previous_size = 0
    while size > previous_size:
        previous_size = size
        for j in indices[indptr[root] : indptr[root + 1]]:
            if labels[j] == -1 and _is_rigid_joint(truss, labels, j, root, threshold, work):
                labels[j], size = root, size + 1
    return size


@kernel
def _grow_aggregates(
    truss: _Truss, weights: Array, stiffness: Array, order: Array, seed_count: int, threshold: float
) -> Array:
    """Return the root of each node's aggregate; -1 for a node without a bar, and -2 for a ghost.

    First, each node without an aggregated strong neighbour becomes a root. The other nodes then
    join a neighbouring aggregate if they can, and the rest become roots.

    Args:
        weights: The stiffness of each entry of ``truss`` against translations.
        stiffness: The sum of ``weights`` at each owned and ghost node.
        order: The nodes that have a bar, in the order in which they become roots.
        seed_count: The number of further nodes that determine the rotation of a root: for points,
            1 in 2D and 2 in 3D.
        threshold: As for :func:`_is_rigid_joint`.
    """
    indptr, indices, blocks = truss
    labels, work = np.full(len(stiffness), -2), np.empty(blocks.shape[1:])
    labels[: len(indptr) - 1] = -1
    arguments, min_size = (truss, weights, stiffness, labels), 1 + seed_count + _MIN_JOINED_COUNT
    for i in order:
        is_root = labels[i] == -1
        for k in range(indptr[i], indptr[i + 1]):
            min_weight = _STRONG_FRACTION * np.sqrt(stiffness[i] * stiffness[indices[k]])
            is_root &= labels[indices[k]] < 0 or weights[k] < min_weight
        if is_root and (_grow_aggregate(*arguments, i, seed_count, threshold, work) < min_size):
            labels[i] = -1
            for j in indices[indptr[i] : indptr[i + 1]]:
                labels[j] = -1 if labels[j] == i else labels[j]
    for factor in _THRESHOLD_FACTORS:
        previous = labels.copy()
        for i in order:
            for j in indices[indptr[i] : indptr[i + 1]]:
                is_candidate = labels[i] == -1 and previous[j] >= 0
                if is_candidate and _is_rigid_joint(
                    truss, previous, i, previous[j], factor * threshold, work
                ):
                    labels[i] = previous[j]
    for i in order:
        if labels[i] == -1:
            _grow_aggregate(*arguments, i, seed_count, threshold, work)
    return labels
