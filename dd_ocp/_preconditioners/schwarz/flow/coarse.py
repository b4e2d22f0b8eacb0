"""The coarse space for flow: a partition of unity, times linear functions for the velocity.

The partition ``phi_a`` comes from smoothed aggregation on the vertices, so it adapts to holes and
grading, and needs no coarser mesh. Pressures use the ``phi_a``. Each component of any other field
uses ``phi_a`` and ``phi_a (x - x_a)``, as in Melenk and Babuska, "The partition of unity finite
element method: basic theory and applications". The velocity is then one degree above the pressure,
as in Taylor-Hood elements, and can vanish linearly at a Dirichlet boundary.

A further level treats the clusters as vertices, and is built in the same way.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.arrays import compute_offsets, concatenate_ranges
from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix, create_diagonal_matrix
from dd_ocp._preconditioners.coarsening.coarse_grid import FieldwiseCoarseGrid
from dd_ocp._preconditioners.coarsening.flow import regularize_coarse_system
from dd_ocp._preconditioners.coarsening.transfer import project_system
from dd_ocp._preconditioners.coarsening.vertices import VertexGraph, VertexInterpolation
from dd_ocp._preconditioners.schwarz.subdomains import build_clusters
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._system.system import BlockSystem

_CLUSTER_RADIUS = 2  # 1 saves a fifth of the iterations, and takes ten times the set-up


class VertexLevel(NamedTuple):
    """The vertices of a level, and how its fields depend on them: the mesh's, or clusters of those.

    Attributes:
        dofs: A dof for each vertex.
        graph: Ones between adjacent vertices. It caches the data computed from it.
        widths: The extent of each vertex along each axis, which is zero on the mesh.
        interpolations: The interpolation from the vertices to each field, at one time step.
        axes: For each field, None on the mesh. Otherwise the axis along which each dof's function
            is linear, or -1 for a ``phi_a`` itself.
    """

    dofs: Dofs
    graph: Matrix
    widths: Array
    interpolations: list[VertexInterpolation]
    axes: list[Array | None]


def create_mesh_level(spatial_system: BlockSystem, vertices: VertexGraph) -> VertexLevel:
    """Return the level of the mesh's ``vertices``. Collective."""
    fields = range(len(spatial_system.fields))
    return VertexLevel(
        vertices.dofs,
        vertices.graph,
        np.zeros((vertices.dofs.size, get_geometric_dimension(vertices.dofs.space.mesh))),
        [vertices.get_interpolation(spatial_system, i) for i in fields],
        [None for _ in fields],
    )


class _Clusters(NamedTuple):
    """The values ``unity`` of the ``phi_a`` at the vertices, and the clusters as vertices."""

    unity: Matrix
    dofs: Dofs
    graph: Matrix
    widths: Array


@dataclass(frozen=True, eq=False)
class _PartitionOfUnity(CachedComputation[_Clusters]):
    """The ``phi_a``: the indicators of clusters of vertices, averaged over the neighbours."""

    dofs: Dofs
    widths: Array

    def compute(self, matrix: Matrix) -> _Clusters:
        indicators = build_clusters(matrix.pattern, self.dofs, _CLUSTER_RADIUS, 0)[0]
        unity = matrix.scale_rows(1 / matrix.row_norms).multiply_matrix(indicators)
        pattern, points, ones = unity.pattern, self.dofs.points, np.ones(self.dofs.size)
        mass = unity.mult_transpose(ones)[:, None]
        centres = unity.mult_transpose(points) / mass
        displacements = points[pattern.get_entry_rows()]
        displacements -= pattern.halo.append_ghosts(centres)[pattern.indices]
        second_moments = unity.mult_transpose(self.widths**2)
        for axis, moments in enumerate(second_moments.T):
            moments += Matrix(pattern, unity.data * displacements[:, axis] ** 2).mult_transpose(
                ones
            )
        graph = indicators.transpose().multiply_matrix(unity)
        return _Clusters(
            unity,
            Dofs(matrix.comm, centres, np.zeros(len(centres), np.int8)),
            Matrix(graph.pattern, np.ones(len(graph.data))),
            np.sqrt(second_moments / mass),
        )


class _CoarseField(NamedTuple):
    """A field's coarse dofs, their prolongation ``P``, and its entries in a ``VertexLevel``."""

    dofs: Dofs
    P: Matrix
    interpolation: VertexInterpolation
    axes: Array


@dataclass(frozen=True, eq=False)
class _CoarseBasis(CachedComputation[_CoarseField]):
    """A field's coarse functions, computed from its vertex interpolation."""

    components: Array
    pressure_components: tuple[int, ...]
    axes: Array | None
    vertices: Dofs
    widths: Array
    clusters: _Clusters
    fixed: Array

    def matches(self, other: _CoarseBasis) -> bool:
        return self.clusters is other.clusters and np.array_equal(self.fixed, other.fixed)

    def compute(self, matrix: Matrix) -> _CoarseField:
        comm, clusters, dof_components = matrix.comm, self.clusters, self.components
        dim = self.widths.shape[1]
        # The coefficients that represent the functions 1 and x on the fine level.
        constant: Array = np.ones(len(self.fixed))
        coordinates = matrix.mult(self.vertices.points[:, :dim])
        if self.axes is not None:
            constant = 1.0 * (self.axes < 0)
            slopes = matrix.mult(self.widths) * (self.axes[:, None] == np.arange(dim))
            coordinates = constant[:, None] * coordinates + slopes

        free_rows = matrix.select_entries(~self.fixed[matrix.pattern.get_entry_rows()])
        phi = free_rows.multiply_matrix(clusters.unity)
        rows, halo = phi.pattern.get_entry_rows(), phi.pattern.halo
        centres = halo.append_ghosts(clusters.dofs.points[:, :dim].copy())[phi.pattern.indices]
        linear = coordinates[rows] - constant[rows, None] * centres
        linear /= halo.append_ghosts(clusters.widths)[phi.pattern.indices]
        values = phi.data[:, None] * np.column_stack([constant[rows], linear])
        counts = np.full(int(compute_global_max(comm, dof_components)) + 1, dim + 1)
        counts[list(self.pressure_components)] = 1
        dofs_per_cluster, function_counts = counts.sum(), counts[dof_components[rows]]
        columns = concatenate_ranges(
            phi.pattern.get_entry_columns() * dofs_per_cluster
            + compute_offsets(counts)[dof_components[rows]],
            function_counts,
        )
        values = values[np.arange(dim + 1) < function_counts[:, None]]
        cluster_count = clusters.dofs.size
        components = np.tile(
            np.repeat(np.arange(len(counts), dtype=np.int16), counts), cluster_count
        )
        dofs = Dofs(comm, np.repeat(clusters.dofs.points, dofs_per_cluster, axis=0), components)
        entries = np.repeat(rows, function_counts), columns, values
        P = Matrix.from_entries(comm, len(dof_components), dofs.ownership_ranges, *entries)
        membership = create_diagonal_matrix(comm, np.ones(cluster_count))
        return _CoarseField(
            dofs,
            P if self.axes is None else P.select_entries(P.data != 0),
            VertexInterpolation(
                membership.repeat_rows(dofs_per_cluster), components, self.pressure_components
            ),
            np.tile(concatenate_ranges(np.full(len(counts), -1), counts), cluster_count),
        )


class _ControlCoarseBasis(_CoarseBasis):
    """A separate cache key for a control, which may share its dofs with a state."""


def build_flow_coarse_grid(
    system: BlockSystem, level: VertexLevel
) -> tuple[FieldwiseCoarseGrid, VertexLevel]:
    """Return the Galerkin coarse system with its prolongation, and its vertices. Collective."""
    clusters, coarse_fields = (
        level.graph.get_cached(_PartitionOfUnity(level.dofs, level.widths)),
        [],
    )
    for interpolation, axes, field in zip(
        level.interpolations, level.axes, get_spatial_system(system).fields, strict=True
    ):
        basis_class = _ControlCoarseBasis if field.role is Role.CONTROL else _CoarseBasis
        basis_key = basis_class(
            interpolation.components,
            interpolation.pressure_components,
            axes,
            level.dofs,
            level.widths,
            clusters,
            field.fixed,
        )
        coarse_fields.append(interpolation.hat_values.get_cached(basis_key))
    transfer = project_system(system, [(field.dofs, field.P) for field in coarse_fields])
    coarse = regularize_coarse_system(transfer.coarse, system, level.interpolations)
    prolongations = [block.matrix for block in transfer.blocks.values()]
    coarse_level = VertexLevel(
        clusters.dofs,
        clusters.graph,
        clusters.widths,
        [field.interpolation for field in coarse_fields],
        [field.axes for field in coarse_fields],
    )
    return FieldwiseCoarseGrid(prolongations, system, coarse), coarse_level
