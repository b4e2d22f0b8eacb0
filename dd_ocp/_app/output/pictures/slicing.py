"""Selection of the slice planes of a 3D mesh, and a cache of their rasters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem, mesh
from mpi4py import MPI

from dd_ocp._app.output.pictures.sampling import Raster, get_nodal_values
from dd_ocp._app.slices import SlicePlane
from dd_ocp._discrete.regions import Region
from dd_ocp._geometry.tagged import compute_bounding_box, get_geometric_dimension

_MAX_SAMPLED_CELLS = 20_000  # per rank
_Z_AXIS_BIAS = (
    0.9  # scales the z extent, so that z is the normal unless another extent is clearly less
)


class SliceSelector:
    """Selects slice planes, and creates each one's raster once. All methods are collective.

    Args:
        msh: A mesh in 2D or 3D.
        user_planes: The planes of the option ``slices``.
        state: Determines the default slice of the entire mesh.
        resolution: That of each :class:`Raster`.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        user_planes: Sequence[SlicePlane],
        state: fem.Function,
        resolution: float = 1.0,
    ) -> None:
        self._resolution = resolution
        self._mesh, self._user_planes, self._state = msh, user_planes, state
        self._rasters: dict[SlicePlane | None, Raster] = {}

    def select_rasters(self, region: Region | None) -> list[Raster]:
        """Return the rasters of the user's planes that intersect ``region``, or else of a central
        plane.
        """
        if get_geometric_dimension(self._mesh) < 3:
            return [self._get_raster(None)]
        rasters = [
            raster
            for raster in map(self._get_raster, self._user_planes)
            if raster.compute_mask(region).any()
        ]
        return rasters or [self._get_raster(self._find_central_plane(region))]

    def _get_raster(self, plane: SlicePlane | None) -> Raster:
        if plane not in self._rasters:
            self._rasters[plane] = Raster(self._mesh, plane, self._resolution)
        return self._rasters[plane]

    @cached_property
    def _default_plane(self) -> SlicePlane:
        """The plane normal to the mesh's shortest axis, where the state deviates most from its
        mean.
        """
        comm, (low, high) = self._mesh.comm, compute_bounding_box(self._mesh)
        axis = int(np.argmin((high - low) * [1, 1, _Z_AXIS_BIAS]))
        points, values = get_nodal_values(self._state)
        mean = comm.allreduce(values.sum()) / comm.allreduce(len(values))
        fractions = (points[:, axis] - low[axis]) / (high - low)[axis]
        weights = np.square(np.square(values - mean))
        total = comm.allreduce(weights.sum())
        fraction = round(8 * comm.allreduce(weights @ fractions) / total) / 8 if total else 0.5
        return SlicePlane(axis, low[axis] + fraction * (high - low)[axis])

    def _find_central_plane(self, region: Region | None) -> SlicePlane:
        """Return the plane normal to the region's shortest axis that cuts it nearest its centre."""
        if not region or region.is_entire_mesh:
            return self._default_plane
        geometry, comm = self._mesh.geometry, self._mesh.comm
        cells = region.cells[:: len(region.cells) // _MAX_SAMPLED_CELLS + 1]
        corners = geometry.x[geometry.dofmaps[0][cells]]
        signed_maxima = np.array(
            [(sign * corners).max(axis=(0, 1), initial=-np.inf) for sign in (-1, 1)]
        )
        comm.Allreduce(MPI.IN_PLACE, signed_maxima, op=MPI.MAX)
        axis = int(np.argmin(signed_maxima.sum(axis=0) * [1, 1, _Z_AXIS_BIAS]))
        center = (signed_maxima[1, axis] - signed_maxima[0, axis]) / 2
        corner_coordinates = corners[..., axis]
        if comm.allreduce(
            (
                (corner_coordinates.min(axis=1) <= center)
                & (center < corner_coordinates.max(axis=1))
            ).sum()
        ):
            return SlicePlane(axis, center)
        cell_coordinates = np.concatenate(comm.allgather(corner_coordinates.mean(axis=1)))
        return SlicePlane(axis, cell_coordinates[np.abs(cell_coordinates - center).argmin()])
