"""Point observations as a sparse matrix."""

from functools import cached_property

import numpy as np
from dolfinx import fem, mesh

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.interpolation import build_cell_evaluation_matrix, tabulate_basis
from dd_ocp._assembly.series import Series
from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, compute_global_dot, propagate_exceptions
from dd_ocp._formulation.observations import (
    Observations,
    check_observation_data,
    format_sensor_location,
    get_standard_deviations,
)
from dd_ocp._geometry.location import PointCellPairs, locate_points
from dd_ocp._geometry.tagged import compute_bounding_box
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.sparse import Block, create_diagonal_matrix

_POINT_RTOL = 1e-12  # relative difference allowed between the points of different ranks


class ObservationOperator:
    """The cost ``|E y - d|^2 / 2``. Each rank stores the points that lie in its cells. Collective.

    ``E_ij`` is the basis function ``j`` at the point ``i``, so ``E y`` contains the state's values
    at the sensors, and ``d`` contains the measurements. A vector state has a row for each
    component. Each row of ``E`` and ``d`` is divided by its standard deviation.

    Args:
        observations: The points, which are located now, and the values, which are read at each use.
        dofs: The dofs of the observed field.

    Attributes:
        matrix: ``E``.
        local_sensors: The indices of the sensors in this rank's cells.
        row_count: The number of local rows.

    Raises:
        InputError: If a point is outside the mesh, or the points differ between ranks.
    """

    def __init__(self, observations: Observations, dofs: SpaceDofs) -> None:
        self._observations, self._comm, self._dofs = observations, (comm := dofs.comm), dofs
        with propagate_exceptions(comm):
            check_observation_data(observations)
        locations = locate_sensors(observations, dofs.space.mesh)
        self.local_sensors = locations.points
        self.row_count = len(locations.points) * dofs.block_size
        self._value_indices = unroll_dofs(locations.points, dofs.block_size)
        self._row_weights = 1 / get_standard_deviations(observations)[locations.points].ravel()
        self.matrix = build_cell_evaluation_matrix(
            dofs, locations.cells, locations.reference
        ).scale_rows(self._row_weights)

    @cached_property
    def hessian(self) -> Block:
        """The Hessian with respect to the state, ``E^T E``."""
        identity = create_diagonal_matrix(self._comm, np.ones(self.row_count))
        return Block(compute_galerkin_products([identity], self.matrix, self.matrix)[0])

    def get_measurements(self, rows: Array | slice) -> Array:
        """Return the local ``rows`` of ``d``."""
        indices = self._value_indices[rows]
        return self._row_weights[rows] * np.ravel(self._observations.values)[indices]

    def compute_norms(self, residual: Array, rows: Array | slice) -> Array:
        """Return each sensor's norm of the ``residual`` in ``rows``, in the state's units."""
        unweighted = residual / self._row_weights[rows]
        return np.linalg.norm(unweighted.reshape(-1, self._dofs.block_size), axis=1)


def locate_sensors(observations: Observations, msh: mesh.Mesh) -> PointCellPairs:
    """Locate the sensors that lie in this rank's cells. Collective.

    Raises:
        InputError: If a point is outside the mesh, or the points differ between ranks.
    """
    local_points = np.asarray(observations.points, dtype=float)
    points = msh.comm.bcast(local_points)
    with propagate_exceptions(msh.comm):
        if points.shape != local_points.shape or np.abs(points - local_points).max() > (
            _POINT_RTOL * np.abs(points).max()
        ):
            raise InputError(
                "the ranks give different sensor points: pass all of them on every rank "
                f"(rank 0 has {len(points)}), and seed any random numbers"
            )
    locations, outside = locate_points(
        msh, np.pad(points, ((0, 0), (0, 3 - local_points.shape[1])))
    )
    if len(outside):
        raise _create_outside_mesh_error(observations, outside, compute_bounding_box(msh))
    return locations


def sum_squared_misfits(observations: Observations, state: fem.Function | Series) -> float:
    """Return the sum of ``((state - value) / sigma)^2`` over all readings. Collective.

    A series is read only in the sensors' cells, and interpolated linearly in time.
    """
    space = state.function_space
    locations, block_size = locate_sensors(observations, space.mesh), space.dofmap.index_map_bs
    dofs = space.dofmap.list[locations.cells][:, :, None] * block_size + np.arange(block_size)
    if isinstance(state, Series):
        assert observations.times is not None
        positions = np.interp(
            observations.times[locations.points], state.times, np.arange(len(state))
        )
        positions = positions[:, None, None]
        steps = np.minimum(positions.astype(int), len(state) - 2)
        unique_dofs, columns = np.unique(dofs, return_inverse=True)
        history = np.array([function.x.array[unique_dofs] for function in state])
        before, after = history[steps, columns], history[steps + 1, columns]
        cell_values = before + (positions - steps) * (after - before)
    else:
        cell_values = state.x.array[dofs]
    predicted = np.einsum("pi,pik->pk", tabulate_basis(space, locations.reference), cell_values)
    measured = np.reshape(observations.values, (-1, block_size))[locations.points]
    misfits = (
        (predicted - measured) / get_standard_deviations(observations)[locations.points]
    ).ravel()
    return compute_global_dot(space.mesh.comm, misfits, misfits)


def _create_outside_mesh_error(
    observations: Observations, outside: Array, box: Array
) -> InputError:
    """Return the error for the sensor indices ``outside``, which names the first sensor.

    Args:
        observations: The sensors.
        outside: The indices of the sensors that are outside the mesh.
        box: The mesh's bounding box: a row of minima and a row of maxima.
    """
    point = observations.points[outside[0]]
    count_suffix = f", as are {len(outside) - 1:,} more" if len(outside) > 1 else ""
    extents = ", ".join(
        f"{axis} from {low:g} to {high:g}"
        for axis, (low, high) in zip("xyz"[: len(point)], box.T, strict=False)
    )
    return InputError(
        f"{format_sensor_location(observations, int(outside[0]))}: the point "
        f"({', '.join(f'{x:g}' for x in point)}) is outside the mesh{count_suffix}. The mesh has "
        f"{extents}: check the units, and that no sensor is in a hole"
    )
