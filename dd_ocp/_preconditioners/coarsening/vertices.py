"""Interpolation from the mesh's vertices to the dofs of a flow.

Subdomains and coarse functions are built on the vertices, and interpolated to each field by the hat
functions. So a mixed element and separate spaces, of any degree, are treated identically.
"""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._assembly.compilation import compile_form
from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._assembly.forms import MatrixAssembler
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._linalg.global_entries import assemble_global_entries
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.measurements.pressure import (
    find_pressure_components,
    is_lagrange,
    iter_scalar_subspaces,
)
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True, eq=False)
class VertexInterpolation:
    """The interpolation from the vertices to one field's dofs.

    Attributes:
        hat_values: The value of each vertex's hat function at each dof.
        components: The index of each dof's scalar subspace.
        pressure_components: The scalar subspaces that are pressures.
    """

    hat_values: Matrix
    components: Array
    pressure_components: tuple[int, ...] = ()


class VertexGraph:
    """The vertices of a mesh and their adjacency. Construction is collective.

    Attributes:
        dofs: The dofs of the degree-1 elements.
        graph: Ones between the vertices that share a cell. It caches the data computed from it.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        comm = space.mesh.comm
        self.dofs = dofs = SpaceDofs(comm, fem.functionspace(space.mesh, ("Lagrange", 1)))
        owned_indices = np.arange(dofs.size) + dofs.ownership_ranges[comm.rank]
        self._cell_vertices = np.concatenate([owned_indices, dofs.get_ghost_dofs()])[
            dofs.space.dofmap.list
        ]
        vertices_per_cell = self._cell_vertices.shape[1]
        rows = np.repeat(self._cell_vertices, vertices_per_cell)
        columns = np.tile(self._cell_vertices, vertices_per_cell).ravel()
        ranges, ones = dofs.ownership_ranges, np.ones(len(rows))
        self.graph = assemble_global_entries(comm, ranges, ranges, rows, columns, ones)
        self.graph.data[:] = 1
        self._interpolation_cache: WeakKeyDictionary[Dofs, VertexInterpolation] = (
            WeakKeyDictionary()
        )

    @cached_property
    def laplacian(self) -> Matrix:
        """The stiffness matrix of the hat functions. Collective on first use."""
        u, v = ufl.TrialFunction(self.dofs.space), ufl.TestFunction(self.dofs.space)
        forms = [compile_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)]
        return MatrixAssembler(self.dofs, self.dofs, forms).assemble(forms)[0]

    def get_interpolation(self, system: BlockSystem, i: int) -> VertexInterpolation:
        """Return the vertex interpolation of field ``i`` of ``system``, at one step. Collective."""
        dofs = get_stage_dofs(system.fields[i].dofs)
        if dofs.space.mesh is not self.dofs.space.mesh or not is_lagrange(dofs.space):
            return self._interpolate_by_coupling(system, i)
        if dofs not in self._interpolation_cache:
            pairs = zip(
                system.get_field_indices(Role.STATE), find_pressure_components(system), strict=True
            )
            pressures = next(
                (
                    components
                    for y, components in pairs
                    if get_stage_dofs(system.fields[y].dofs) is dofs
                ),
                (),
            )
            self._interpolation_cache[dofs] = VertexInterpolation(
                *self._tabulate_hat_functions(dofs), pressures
            )
        return self._interpolation_cache[dofs]

    def _tabulate_hat_functions(self, dofs: Dofs) -> tuple[Matrix, Array]:
        assert dofs.space is not None
        linear_element, cell_vertices = self.dofs.space.element.basix_element, self._cell_vertices
        components, cells = np.zeros(dofs.size, np.int16), np.zeros(dofs.size, np.int64)
        values = np.zeros((dofs.size, cell_vertices.shape[1]))
        for k, subspace in enumerate(iter_scalar_subspaces(dofs.space)):
            table = linear_element.tabulate(0, subspace.element.interpolation_points)[0, :, :, 0]
            cell, node = np.nonzero(subspace.dofmap.list < dofs.size)
            owned_dofs, first_occurrence = np.unique(
                subspace.dofmap.list[cell, node], return_index=True
            )
            components[owned_dofs] = k
            cells[owned_dofs] = cell[first_occurrence]
            values[owned_dofs] = table[node[first_occurrence]]
        rows, corner = np.nonzero(values > 1e-9)
        entries = rows, cell_vertices[cells[rows], corner], values[rows, corner]
        return Matrix.from_entries(
            dofs.comm, dofs.size, self.dofs.ownership_ranges, *entries
        ), components

    def _interpolate_by_coupling(self, system: BlockSystem, u: int) -> VertexInterpolation:
        """Average over the dofs that control ``u`` acts on, if it is on a submesh or not nodal."""
        j = next(j for j in system.get_field_indices(Role.ADJOINT) if (u, j) in system.blocks)
        coupling = system.blocks[u, j].matrix
        if isinstance(coupling, Kronecker):
            coupling = coupling.extract_step_matrix(*(count - 1 for count in coupling.steps))
        weights = coupling.to_absolute().scale_rows(1 / np.maximum(coupling.row_norms, 1e-300))
        return VertexInterpolation(
            weights.multiply_matrix(self.get_interpolation(system, j).hat_values),
            get_stage_dofs(system.fields[u].dofs).components,
        )


def get_stage_dofs(dofs: Dofs) -> SpaceDofs:
    """Return the dofs of one time step of a field on the mesh."""
    assert isinstance(dofs, SpaceDofs)
    return dofs.stage_dofs


def get_vertex_graph(system: BlockSystem) -> VertexGraph:
    """Return the vertex graph of the state's mesh, cached on the state's dofs. Collective."""
    dofs = system.fields[system.get_field_indices(Role.STATE)[0]].dofs
    return dofs.get_cached(VertexGraph, dofs.space)
