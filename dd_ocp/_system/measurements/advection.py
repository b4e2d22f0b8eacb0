"""The advection field of a state equation, estimated from its matrix."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix


class AdvectionEstimate(NamedTuple):
    """The advection in an operator.

    Attributes:
        flow: The advection vector at each owned dof, times the volume around it.
        crosswind_spread: The number of cells by which a disturbance spreads across the mesh.
    """

    flow: Array
    crosswind_spread: float


def measure_advection(K: Matrix, dofs: Dofs) -> AdvectionEstimate:
    """Return the advection in ``K``, whose ``dofs`` are on a mesh. Collective; cached on ``K``."""
    return K.get_cached(_CachedAdvection(dofs))


@dataclass(frozen=True, eq=False)
class _CachedAdvection(CachedComputation[AdvectionEstimate]):
    dofs: Dofs

    def compute(self, matrix: Matrix) -> AdvectionEstimate:
        assert self.dofs.space is not None
        flow, dim = estimate_advection(matrix, self.dofs.points), self.dofs.space.mesh.topology.dim
        return AdvectionEstimate(flow, estimate_crosswind_spread(matrix, self.dofs, flow, dim))


def estimate_advection(K: Matrix, points: Array) -> Array:
    """Return the advection at each dof, times the volume around it. Collective.

    The skew-symmetric part ``S`` of ``K`` contains no diffusion, reaction or SUPG, and ``sum_j S_ij
    (x_j - x_i)`` is the advection's integral against the basis function ``i``. That is averaged
    over each dof's neighbours, since a vertex basis function of degree 2 has zero integral.
    """
    if K.is_symmetric:
        return np.zeros((len(points), 3))
    centre = K.comm.allreduce(points.sum(axis=0)) / K.pattern.column_ranges[-1]
    linear_functions = np.column_stack([points - centre, np.ones(len(points))])
    skew = (K.mult(linear_functions) - K.mult_transpose(linear_functions)) / 2
    return average_over_neighbors(K.pattern, skew[:, :3] - linear_functions[:, :3] * skew[:, 3:])


def average_over_neighbors(graph: Pattern, values: Array) -> Array:
    """Return the mean of the rows of ``values`` over each dof and its neighbours. Collective."""
    sums = Matrix(graph, np.ones(len(graph.indices))).mult(values)
    return sums / np.maximum(np.diff(graph.indptr), 1)[:, None]


def estimate_crosswind_spread(K: Matrix, dofs: Dofs, flow: Array, dim: int) -> float:
    """Estimate by how many cells a disturbance spreads crosswind over the mesh. Collective.

    With the crosswind diffusion ``d`` and the advection ``a``, that is ``sqrt(2 d L / |a|) / h``.
    The row sums ``-sum_j K_ij |x_j - x_i|^2`` of the crosswind distances contain ``2 d`` for each
    crosswind direction, and so include the scheme's numerical diffusion.

    Args:
        K: The state operator.
        dofs: Its dofs.
        flow: The result of :func:`estimate_advection`.
        dim: The mesh's dimension.
    """
    pattern = K.pattern
    points = np.ascontiguousarray(pattern.halo.append_ghosts(dofs.points))
    rates = _sum_transport_rates(pattern.indptr, pattern.indices, K.data, points, flow)
    diffusion_rate, advection_rate = K.comm.allreduce(np.array(rates))
    cells_per_side = (dofs.ownership_ranges[-1] / dofs.block_size) ** (1 / dim)
    return (
        math.sqrt(cells_per_side * abs(diffusion_rate) / (max(dim - 1, 1) * advection_rate))
        if advection_rate
        else math.inf
    )


@kernel
def _sum_transport_rates(
    indptr: Array, indices: Array, data: Array, points: Array, flow: Array
) -> tuple[float, float]:
    """Return the sums over the dofs of ``2 d / h^2`` and ``|a| / h``, weighted by volume.

    Args:
        indptr, indices, data: The CSR arrays of the state operator.
        points: The coordinates of the owned and ghost dofs.
        flow: The result of :func:`estimate_advection`.
    """
    diffusion_rate = advection_rate = 0.0
    for i in range(len(flow)):
        speed = np.sqrt(flow[i, 0] ** 2 + flow[i, 1] ** 2 + flow[i, 2] ** 2)
        moment = width = length = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            streamwise = squared = 0.0
            for axis in range(3):
                offset = points[indices[k], axis] - points[i, axis]
                streamwise = streamwise + offset * flow[i, axis] / (speed or 1.0)
                squared = squared + offset**2
            moment -= data[k] * (squared - streamwise**2)
            width, length = max(width, squared - streamwise**2), max(length, squared)
        diffusion_rate += moment / width if width > 1e-12 * length else 0.0
        advection_rate += speed / np.sqrt(length) if length else 0.0
    return diffusion_rate, advection_rate
