"""Near-null spaces: the low-energy modes of an elliptic operator that coarse spaces must span."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from dd_ocp._assembly.fields import Dofs, Field, Modes
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.system import BlockSystem

# The response to a rotation, relative to that to a shear, below which an operator is elastic. It is
# 0 for elasticity, up to reaction and boundary terms, and 1 for a vector Laplacian.
_ELASTIC_THRESHOLD = 0.8


def get_near_null_space(system: BlockSystem) -> Modes | None:
    """Return the near-null space of the operator of the only state. Collective.

    The field's stored modes take precedence: the user's, a merged state's or a coarse level's.
    Otherwise it is the rigid-body modes of an elastic operator, or each component's constant.

    Returns:
        ``None`` if it consists of the constants of uncoupled components, which behave as scalar
        fields.
    """
    state = system.fields[system.get_field_indices(Role.STATE)[0]]
    K = system.get_block(Role.ADJOINT, Role.STATE)
    return get_field_modes(state, K.matrix) if K else state.modes


def get_field_modes(field: Field, K: Matrix) -> Modes | None:
    """Return the near-null space of any ``field`` with an elliptic operator ``K``, or None."""
    if field.modes or field.dofs.block_size == 1 or field.dofs.has_stage_axis:
        return field.modes
    return K.get_cached(_DetectedModes(field.dofs))


@dataclass(frozen=True, eq=False)
class _DetectedModes(CachedComputation[Modes | None]):
    """The near-null space of a vector field's operator, if that couples the components."""

    dofs: Dofs

    def compute(self, matrix: Matrix) -> Modes | None:
        pattern, dofs = matrix.pattern, self.dofs
        components = pattern.halo.append_ghosts(dofs.components)
        if is_true_on_any_rank(
            dofs.comm,
            _has_component_coupling(pattern.indptr, pattern.indices, matrix.data, components),
        ):
            return concatenate_modes(detect_modes(matrix, dofs, range(dofs.block_size)))
        return None


def decouple_component_groups(K: Matrix, dofs: Dofs, modes: Modes) -> Matrix:
    """Return ``K`` without the couplings between the component groups of ``modes``, such as
    species.

    If there are several groups, each is scaled to a mean diagonal of 1, which removes its units.
    """
    return (
        K.get_cached(_DecoupledOperator(dofs, modes.component_groups))
        if any(modes.component_groups)
        else K
    )


@dataclass(frozen=True, eq=False)
class _DecoupledOperator(CachedComputation[Matrix]):
    dofs: Dofs
    component_groups: tuple[int, ...]

    def compute(self, matrix: Matrix) -> Matrix:
        pattern = matrix.pattern
        row_groups = np.array(self.component_groups, np.int16)[self.dofs.components]
        entry_groups = np.repeat(row_groups, np.diff(pattern.indptr))
        group_count, diagonal = max(self.component_groups) + 1, matrix.get_diagonal()
        row_counts, sums = matrix.comm.allreduce(
            np.array(
                [
                    np.bincount(row_groups, values, group_count)
                    for values in (diagonal != 0, diagonal)
                ]
            )
        )
        decoupled = matrix.select_entries(
            entry_groups == pattern.halo.append_ghosts(row_groups)[pattern.indices]
        )
        return decoupled.scale_rows((row_counts / np.where(sums, sums, 1))[row_groups])


def detect_modes(K: Matrix, dofs: Dofs, components: range) -> list[tuple[Sequence[int], Array]]:
    """Return the groups among a field's ``components``, each with its modes. Collective.

    An elastic field is one group, and any other field has a group for each component.

    Args:
        K: The state operator.
        dofs: The dofs of the rows of ``K``.
        components: The component indices in ``dofs`` that belong to the field.
    """
    dim = get_geometric_dimension(dofs.space.mesh) if dofs.space else 0
    if len(components) == dim > 1 and _is_elastic(K, dofs, components):
        return [(components, compute_rigid_body_modes(dofs, components))]
    return [([c], (dofs.components == c)[:, None].astype(float)) for c in components]


def concatenate_modes(groups: Sequence[tuple[Sequence[int], Array]]) -> Modes:
    """Combine ``groups`` of (components, vectors), in component order, into one ``Modes``."""
    return Modes(
        np.hstack([vectors for _, vectors in groups]),
        tuple(k for k, (components, _) in enumerate(groups) for _ in components),
        tuple(k for k, (_, vectors) in enumerate(groups) for _ in range(vectors.shape[1])),
    )


def compute_rigid_body_modes(dofs: Dofs, components: range) -> Array:
    """Return the translations of a displacement, followed by its rotations. Collective.

    The rotations are about the centre of the bounding box, and have about unit magnitude at its
    ends.

    Args:
        dofs: The dofs of a vector field.
        components: The components of a node that form the displacement, one for each axis.
    """
    dim, size = len(components), dofs.block_size
    points = dofs.points[::size, :dim]
    low = np.array([-compute_global_max(dofs.comm, -x, -np.inf) for x in points.T])
    high = np.array([compute_global_max(dofs.comm, x, -np.inf) for x in points.T])
    points = (points - (low + high) / 2) * (2 / (high - low).max())
    modes = np.zeros((len(points), size, dim * (dim + 1) // 2))
    modes[:, components, range(dim)] = 1
    for k, (a, b) in enumerate(combinations(range(dim), 2), dim):
        modes[:, components[a], k], modes[:, components[b], k] = -points[:, b], points[:, a]
    return modes.reshape(dofs.size, modes.shape[2])


def _is_elastic(K: Matrix, dofs: Dofs, components: range) -> bool:
    """Return whether ``K`` responds to a shear, but not to a rotation. Collective.

    Both are centred at each row's node, so that reactions and Robin terms barely contribute. Any
    elliptic operator annihilates both inside a uniform body: only the boundary rows differ.
    """
    pattern, dim = K.pattern, len(components)
    axes = pattern.halo.append_ghosts(dofs.components - components[0])
    points = pattern.halo.append_ghosts(dofs.points)
    sums = _compute_strain_responses(
        pattern.indptr, pattern.indices, K.data, K.get_diagonal(), axes, points, dim
    )
    rotation, shear = dofs.comm.allreduce(np.array(sums))
    return bool(rotation < _ELASTIC_THRESHOLD * shear)


@kernel
def _compute_strain_responses(
    indptr: Array, indices: Array, data: Array, diagonal: Array, axes: Array, x: Array, dim: int
) -> tuple[float, float]:
    """Return the 1-norms of ``D^-1 K`` times the rotations, and times the shears.

    Args:
        indptr: The CSR row offsets of ``K``.
        indices: The local column indices of ``K``.
        data: The CSR values of ``K``.
        diagonal: The diagonal ``D`` of ``K``.
        axes: The displacement axis of each owned and ghost dof. Dofs with a value outside
            ``range(dim)`` are skipped.
        x: The three coordinates of each owned and ghost dof.
        dim: The number of displacement components.
    """
    rotation = shear = 0.0
    moments = np.empty((3, 3))
    for i in range(len(diagonal)):
        if 0 <= axes[i] < dim and diagonal[i]:
            moments[:] = 0
            for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
                j = np.uint32(indices[k])
                if 0 <= axes[j] < dim:
                    for a in range(3):
                        moments[np.uint8(axes[j]), a] += data[k] * (x[j, a] - x[i, a])
            for a in range(dim):
                for b in range(a):
                    rotation += abs((moments[a, b] - moments[b, a]) / diagonal[i])
                    shear += abs((moments[a, b] + moments[b, a]) / diagonal[i])
    return rotation, shear


@kernel
def _has_component_coupling(indptr: Array, indices: Array, data: Array, components: Array) -> bool:
    """Return whether an entry between two different components is non-zero.

    Args:
        indptr: The CSR row offsets.
        indices: The local column indices.
        data: The CSR values.
        components: The component index of each local column.
    """
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            if data[k] and components[indices[k]] != components[i]:
                return True
    return False
