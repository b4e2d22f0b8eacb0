"""The fields in an output directory, as a warm start for another solve.

Rank 0 reads them. Values between their nodes come from a weighted linear least-squares fit to the
nearest nodes, which is exact on the same mesh, and of second order on another.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from dd_ocp._app.output.field_readers import StoredField, read_field
from dd_ocp._app.output.output_directory import SUMMARY_FILE
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, is_true_on_any_rank, propagate_exceptions, run_on_root
from dd_ocp._base.roles import Role
from dd_ocp._discrete.evaluation import interpolate_in_time
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._geometry.tagged import get_dof_coordinates
from dd_ocp._optimize.tools.warm_start import WarmStartSource

_NEIGHBOR_COUNT = 10
# By VTK's cell type: a point, the cells of degree 1, and the Lagrange cells.
_VERTEX_COUNTS = {1: 1, 3: 2, 5: 3, 9: 4, 10: 4, 12: 8, 68: 2, 69: 3, 70: 4, 71: 4, 72: 8}
_RELATIVE_SHIFT = 1e-6  # as a fraction of the distance from a node to its cells' centres
_PINV_RCOND = 1e-6  # ignores directions in which a neighbourhood has no extent


class StoredResult(WarmStartSource):
    """The result that ``--output`` has written to ``directory``. Collective."""

    def __init__(self, comm: MPI.Comm, directory: Path) -> None:
        self._comm, self._directory = comm, directory
        self.label = f"--start {directory}"
        self.controls, self.constraints, self._suffix = run_on_root(comm, self._read_summary)

    @contextmanager
    def _translate_read_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except OSError, ValueError, LookupError, TypeError, AttributeError, SyntaxError:
            raise InputError(
                f"--start: {self._directory} holds no whole result of this version's "
                "solve or forward"
            ) from None

    def _read_summary(self) -> tuple[dict[str, Any], dict[str, Any], str]:
        """Return the summary's controls and constraints, and the suffix of the field files."""
        with self._translate_read_errors():
            summary = json.loads((self._directory / SUMMARY_FILE).read_bytes())
            has_hdf_files = summary.get("times") and any(self._directory.glob("state*.vtkhdf"))
            return (
                summary["controls"],
                summary["constraints"],
                ".vtkhdf" if has_hdf_files else ".pvd",
            )

    def _find_field_files(self, role: Role) -> list[Path]:
        paths = [path for path in [self._directory / f"{role}{self._suffix}"] if path.exists()]
        while (path := self._directory / f"{role}_{len(paths)}{self._suffix}").exists():
            paths.append(path)
        return paths

    def _read_field(self, role: Role, k: int) -> StoredField:
        with self._translate_read_errors():
            return read_field(self._find_field_files(role)[k])

    def get_names(self, role: Role, spec: ProblemSpec) -> tuple[list[str], list[str]]:
        if role is Role.CONTROL:
            return list(self.controls), spec.control_names
        state_count = run_on_root(self._comm, lambda: len(self._find_field_files(role)))
        return ["state"] * state_count, ["state"] * len(spec.states)

    def get_mesh_corners(self) -> Array:
        return self._read_corners(Role.STATE, 0)

    def get_region_corners(self, k: int) -> Array:
        return self._read_corners(Role.CONTROL, k)

    def get_times(self, k: int) -> Array | None:
        times = run_on_root(self._comm, lambda: self._read_field(Role.CONTROL, k).times)
        return times if times[-1] > 0 else None

    def _read_corners(self, role: Role, k: int) -> Array:
        """Return the corners of a field's cells on rank 0, and of no cells on the others."""
        corners = np.empty(0)
        with propagate_exceptions(self._comm), self._translate_read_errors():
            if self._comm.rank == 0:
                field = self._read_field(role, k)
                corners = field.points[field.cells[:, : _VERTEX_COUNTS[field.cell_type]]]
        return corners.reshape(-1, self._comm.bcast(corners.shape)[1], 3)

    def interpolate_field(self, dofs: SpaceDofs, role: Role, k: int) -> Array:
        space_dofs = dofs.stage_dofs
        block_size, tables = space_dofs.block_size, None
        points = np.zeros((space_dofs.size // block_size, 2, 3))
        if not space_dofs.is_real_space:
            points = _add_shifted_points(
                get_dof_coordinates(space_dofs.space), space_dofs.space.dofmap.list
            )[: len(points)]
        points_by_rank, times = self._comm.gather(points), np.zeros(0)
        with propagate_exceptions(self._comm), self._translate_read_errors():
            if points_by_rank:
                field, label = self._read_field(role, k), f"the {role} of {self.label}"
                times = field.times
                table = _interpolate_steps(field, np.vstack(points_by_rank), block_size, label)
                tables = np.split(table, block_size * np.cumsum([*map(len, points_by_rank)])[:-1])
        times, table = self._comm.bcast(times), self._comm.scatter(tables)
        if isinstance(dofs, StagedDofs):
            return interpolate_in_time(table, times, dofs)
        if len(times) > 1 and is_true_on_any_rank(self._comm, np.ptp(table, axis=1).any()):
            raise InputError(f"--start: its {role} changes in time, and here it must be steady")
        return table[:, 0].copy()


def _interpolate_steps(field: StoredField, points: Array, width: int, label: str) -> Array:
    """Interpolate ``field`` at ``points``, and return one column for each of its times.

    Args:
        field: The stored field.
        points: The point pairs from :func:`_add_shifted_points`.
        width: The number of components.
        label: The field's description, for error messages.

    Raises:
        InputError: If the stored field is a scalar and ``width > 1``, or the reverse.
    """
    neighbors, neighbor_weights = _compute_interpolation_weights(field, points)
    table = np.empty((len(points) * width, len(field.times)))
    for step, values in enumerate(field.step_values):
        if (values.shape[1] > 1) != (width > 1):
            raise InputError(f"{label} has another shape than the problem's")
        neighbor_values = values[neighbors, :width]
        interpolated = np.einsum("pn,pnc->pc", neighbor_weights, neighbor_values)
        bounds = neighbor_values.min(axis=1), neighbor_values.max(axis=1)
        table[:, step] = np.clip(interpolated, *bounds).ravel()
    return table


def _add_shifted_points(points: Array, cells: Array) -> Array:
    """Return each node's coordinates, paired with a point slightly inside the node's cells.

    The second point distinguishes the coincident nodes of a discontinuous function.
    """
    centres, nodes = np.repeat(points[cells].mean(axis=1), cells.shape[1], axis=0), cells.ravel()
    offsets = [np.bincount(nodes, column, len(points)) for column in (centres - points[nodes]).T]
    cell_counts = np.maximum(np.bincount(nodes, minlength=len(points)), 1)
    return np.stack([points, points + _RELATIVE_SHIFT * (offsets / cell_counts).T], axis=1)


def _compute_interpolation_weights(field: StoredField, point_pairs: Array) -> tuple[Array, Array]:
    """Return each point's nearest data sites and their weights in a weighted linear fit."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    sites, cells = field.points, field.cells
    if field.has_cell_data:
        sites = shifted_sites = sites[cells].mean(axis=1)
        neighbor_count = 1
    else:
        shifted_sites, neighbor_count = _add_shifted_points(sites, cells)[:, 1], _NEIGHBOR_COUNT
    points, shifted_points = point_pairs[:, 0], point_pairs[:, 1]
    _, neighbors = KDTree(shifted_sites).query(
        shifted_points, [*range(1, min(neighbor_count, len(sites)) + 1)]
    )
    distances = np.linalg.norm(sites[neighbors] - points[:, None], axis=2)
    weights, is_off_site = np.zeros(neighbors.shape), distances[:, 0] > 1e-9 * distances[:, -1]
    weights[:, 0] = 1
    if neighbors.shape[1] > 1:
        extent = distances[is_off_site, -1:]
        offsets = (sites[neighbors[is_off_site]] - sites[neighbors[is_off_site, :1]]) / extent[
            ..., None
        ]
        fit_weights = extent / (distances[is_off_site] + 0.1 * extent)
        gradient_operator = (
            np.linalg.pinv(offsets * fit_weights[..., None], _PINV_RCOND) * fit_weights[:, None]
        )
        corrections = np.einsum(
            "pd,pdn->pn",
            (points[is_off_site] - sites[neighbors[is_off_site, 0]]) / extent,
            gradient_operator,
        )
        corrections[:, 0] -= corrections.sum(axis=1)
        weights[is_off_site] += corrections
    return neighbors, weights
