"""Subdomains for flow: a set of pressure nodes, with every velocity that they couple to.

A subdomain selected by position has pressures on its boundary with too few velocities to determine
them. These are instead the patches of Vanka, "Block-implicit multigrid solution of Navier-Stokes
equations in primitive variables", around clusters of vertices.
"""

from dataclasses import dataclass

import numpy as np

from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._base.arrays import reduce_rows, sort_unique
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.decomposition import Subdomains, decompose_mesh
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.aggregation import compute_priorities
from dd_ocp._preconditioners.schwarz.flow.coarse import VertexLevel
from dd_ocp._preconditioners.schwarz.subdomains import (
    SubdomainIncidence,
    build_cell_subdomains,
    build_clusters,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets, distribute_subdomains
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True, eq=False)
class VertexIncidenceKey(CachedComputation[SubdomainIncidence]):
    """The pressure vertices of each subdomain, computed from the vertex graph.

    Attributes:
        dofs: A dof for each vertex.
        subdomains: The ``subdomains`` argument of :class:`Schwarz`.
        radius: If ``subdomains`` is None, the maximum number of edges from a vertex to its
            cluster's root.
        overlap: 1 for only these vertices; each increment adds a layer.
    """

    dofs: Dofs
    subdomains: Subdomains | None
    radius: int
    overlap: int

    def compute(self, matrix: Matrix) -> SubdomainIncidence:
        graph, dofs = matrix.pattern, self.dofs
        if self.subdomains is None:
            return SubdomainIncidence(*build_clusters(graph, dofs, self.radius, self.overlap - 1))
        assert isinstance(dofs, SpaceDofs)
        decomposition = decompose_mesh(dofs.space.mesh, self.subdomains)
        return SubdomainIncidence(
            *build_cell_subdomains(graph, dofs, decomposition, self.overlap, False),
            decomposition.labels,
        )


@dataclass(frozen=True, eq=False)
class _PatchIncidence(CachedComputation[tuple[Array, Array, Array]]):
    """The pairs (dof, subdomain that contains it), and whether the dof is in that core.

    A subdomain contains a pressure dof that lies in a cell, facet or edge at one of its vertices.
    It contains any other dof whose surrounding vertices are all its vertices or their neighbours. A
    dof is in the core of one surrounding vertex, chosen by a coordinate hash that is independent of
    the number of ranks.
    """

    is_pressure: Array
    dofs: Dofs
    graph: Matrix
    vertex_subdomains: SubdomainIncidence

    def compute(self, matrix: Matrix) -> tuple[Array, Array, Array]:
        inner, vertex_pattern = self.vertex_subdomains.incidence, matrix.pattern
        outer = self.graph.multiply_matrix(inner)
        outer.data[:] = 1
        is_pressure = self.is_pressure
        touched, enclosed = matrix.multiply_matrix(inner), matrix.multiply_matrix(outer)
        is_enclosed = (enclosed.data > 1 - 1e-9) & ~is_pressure[enclosed.pattern.get_entry_rows()]
        incidences = (
            touched.select_entries(is_pressure[touched.pattern.get_entry_rows()]),
            enclosed.select_entries(is_enclosed),
        )

        core_keys = vertex_pattern.halo.append_ghosts(
            compute_priorities(self.dofs) >> 32 << 32 | self.vertex_subdomains.core_labels
        )
        core_keys = reduce_rows(
            np.maximum, core_keys[vertex_pattern.indices], vertex_pattern.indptr, -1
        )
        subdomain_count = inner.pattern.column_ranges[-1]
        assigned_dofs = np.flatnonzero(core_keys >= 0)
        cores = core_keys & 0xFFFFFFFF
        pairs = [
            m.pattern.get_entry_rows() * subdomain_count + m.pattern.get_entry_columns()
            for m in incidences
        ]
        pairs.append(assigned_dofs * subdomain_count + cores[assigned_dofs])
        rows, labels = np.divmod(sort_unique(np.concatenate(pairs)), subdomain_count)
        return rows.astype(np.int32), labels.astype(np.int32), labels == cores[rows]


def build_vanka_patches(
    system: BlockSystem, vertices: VertexLevel, vertex_subdomains: SubdomainIncidence
) -> SubdomainIndexSets:
    """Return the subdomains of the full system, without the fixed nodes. Collective.

    Args:
        vertex_subdomains: The overlapping subdomains of ``vertices``.
    """
    comm, node_size, entries = system.comm, system.node_size, []
    for i, field in enumerate(system.fields[: 1 if node_size > 1 else None]):
        interpolation = vertices.interpolations[i]
        incidence_key = _PatchIncidence(
            np.isin(interpolation.components, interpolation.pressure_components),
            vertices.dofs,
            vertices.graph,
            vertex_subdomains,
        )
        rows, labels, is_core = interpolation.hat_values.get_cached(incidence_key)
        free = ~(system.get_nodal_fixed_mask().all(axis=1) if node_size > 1 else field.fixed)[rows]
        nodes = (
            system.get_global_rows(i, rows[free] + field.dofs.ownership_ranges[comm.rank])
            // node_size
        )
        entries.append((labels[free], nodes, is_core[free]))
    return distribute_subdomains(comm, entries)
