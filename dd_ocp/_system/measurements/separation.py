"""Estimates the difficulty of preconditioning when control and observation are disjoint.

Where both act, a smoother or a subdomain solve resolves their coupling locally. Where they are
disjoint, an error in the state equation is strongly amplified through observation, adjoint and
control. The preconditioner must then be accurate on every mode that propagates from the control to
the observation.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, Matrix, PenalizedMatrix
from dd_ocp._system.scaling import estimate_min_relative_eigenvalue
from dd_ocp._system.system import BlockSystem

# Control and observation are disjoint if more than this fraction of each lies outside the other.
_DISJOINT_FRACTION = 0.25
# A threshold on the fraction of a dof's neighbours that the observation couples it to. That is 1 in
# a cell region, and on facets from 3 in 6 (quadrilaterals) to 7 in 11 (tetrahedra).
_FACET_COUPLING_FRACTION = 0.75
_MAX_SENSOR_DOFS = 2000  # 500 sensors in tetrahedra, each of which adds a mode
# A threshold on the mean of ``M_ij^2 / (M_ii M_jj)``. That is 1 for sensors in different cells, and
# below 0.4 for a mass matrix.
_MIN_SENSOR_CORRELATION = 0.6


@dataclass(frozen=True)
class SeparationEstimate:
    """The properties that select the method for disjoint control and observation regions.

    Attributes:
        amplification: An estimate of the square root of the reduced Hessian's condition number,
            ``|K^-1| / sqrt(alpha)``. It is 0 if the regions are not disjoint, unless the
            observation is pointwise.
        on_boundary: Whether the observation is on facets. Multigrid's and Schwarz's coarse levels
            then fail at a much lower amplification.
        overlap: The smaller of the fractions of the two regions that lie within the other.
        gap: The distance between the regions' bounding boxes, over the longest side of the mesh's.
        is_pointwise: Whether the observation is by a moderate number of sensors.
    """

    amplification: float = 0.0
    on_boundary: bool = False
    overlap: float = 0.0
    gap: float = 0.0
    is_pointwise: bool = False


def estimate_dirichlet_separation(system: BlockSystem, u: int) -> SeparationEstimate:
    """Return the estimate for the Dirichlet control ``u`` of a scaled system. Collective.

    The state is as large as the control, so the amplification does not depend on ``K``.
    """
    M = _get_observation(system)
    if not M:
        return SeparationEstimate()
    is_controlled = ~system.fields[u].fixed
    # A geometric mean is insensitive to the few rows that include observation terms.
    log_costs = np.log(system.blocks[u, u].row_norms[is_controlled])
    count, total = system.comm.allreduce(np.array([len(log_costs), log_costs.sum()]))
    scale = system.scales[u] if system.scales else 1.0
    amplification = scale * np.sqrt(M.entrywise_l1_norm / (count * np.exp(total / count)))
    return _classify_regions(system, M, is_controlled.astype(float), amplification)


def estimate_source_separation(
    system: BlockSystem, C: Block | None, advection_norm: float
) -> SeparationEstimate:
    """Return the estimate for a source or flux control. Collective.

    Args:
        system: A scaled system with one elliptic state, with or without its control.
        C: The adjoint's diagonal block after the control's elimination.
        advection_norm: The 1-norm of ``K`` times a state that grows by 1 along the flow.
    """
    M, K = _get_observation(system), system.get_block(Role.ADJOINT, Role.STATE)
    if not (M and K and C):
        return SeparationEstimate()
    diffusion_norm = K.entrywise_l1_norm * estimate_min_relative_eigenvalue(system) / 2
    amplification = M.entrywise_l1_norm / (diffusion_norm + advection_norm)
    return _classify_regions(system, M, C.row_norms, amplification)


def _get_observation(system: BlockSystem) -> Block | None:
    """Return ``M`` without the penalty terms of state bounds, or None if it is zero."""
    M = system.get_block(Role.STATE, Role.STATE)
    if M and isinstance(M.matrix, PenalizedMatrix):
        return M.matrix.base_block * M.factor if M.matrix.base_block else None
    return M


def _classify_regions(
    system: BlockSystem, M: Block, controlled: Array, amplification: float
) -> SeparationEstimate:
    """Return an estimate with ``amplification`` if the regions are disjoint, else the default.

    Args:
        system: The scaled system.
        M: Its observation.
        controlled: The control's weight at each dof of the state.
        amplification: The amplification that disjoint regions have.
    """
    comm, K = system.comm, system.get_block(Role.ADJOINT, Role.STATE)
    assert K is not None
    dofs = system.fields[system.get_field_indices(Role.STATE)[0]].dofs
    observed = M.row_norms

    def compute_outside_fraction(weights: Array, other_weights: Array) -> float:
        outside_weight = comm.allreduce(weights[other_weights == 0].sum())
        return float(outside_weight / (comm.allreduce(weights.sum()) or 1.0))

    outside_fractions = (
        compute_outside_fraction(observed, controlled),
        compute_outside_fraction(controlled, observed),
    )
    rows = np.flatnonzero(observed)
    is_pointwise = is_point_observation(M.matrix)
    if min(outside_fractions) <= _DISJOINT_FRACTION and not is_pointwise:
        return SeparationEstimate()
    lengths = np.diff(K.matrix.pattern.indptr)[rows] // dofs.block_size
    counts = len(rows), np.count_nonzero(M.matrix.data), lengths.sum()
    observed_count, entry_count, neighbor_count = comm.allreduce(np.array(counts))
    assert system.mesh is not None
    # Sensors couple as few dofs as facets do, but observe far fewer.
    boundary_node_count = (dofs.ownership_ranges[-1] / dofs.block_size) ** (
        1 - 1 / system.mesh.topology.dim
    )
    return SeparationEstimate(
        float(amplification),
        bool(
            entry_count < _FACET_COUPLING_FRACTION * neighbor_count
            and 4 * observed_count > boundary_node_count
        ),
        1 - max(outside_fractions),
        _measure_gap(dofs, observed > 0, controlled > 0),
        is_pointwise,
    )


def is_point_observation(M: Matrix) -> bool:
    """Return whether ``M`` consists of a moderate number of blocks of rank 1. Collective."""
    rows = np.flatnonzero(M.row_norms)
    if M.comm.allreduce(len(rows)) > _MAX_SENSOR_DOFS:
        return False
    diagonal, entries = M.get_diagonal(), M.to_scipy()[rows].tocoo()
    products = diagonal[rows[entries.row]] * M.pattern.halo.append_ghosts(diagonal)[entries.col]
    is_counted = (entries.data != 0) & (products > 0)
    correlations = entries.data[is_counted] ** 2 / products[is_counted]
    count, total = M.comm.allreduce(np.array([len(correlations), correlations.sum()]))
    return bool(total > _MIN_SENSOR_CORRELATION * count)


def _measure_gap(dofs: Dofs, first: Array, second: Array) -> float:
    """Return ``SeparationEstimate.gap`` for the masks ``first`` and ``second`` of the ``dofs``."""
    corners = np.column_stack([dofs.points, -dofs.points])
    boxes = np.array([corners[mask].max(0, initial=-np.inf) for mask in (first, second, ...)])
    dofs.comm.Allreduce(MPI.IN_PLACE, boxes, MPI.MAX)
    upper, lower = boxes[:, : boxes.shape[1] // 2], -boxes[:, boxes.shape[1] // 2 :]
    distances = np.maximum(lower[:2].max(axis=0) - upper[:2].min(axis=0), 0)
    return float(np.linalg.norm(distances) / (upper[2] - lower[2]).max())
