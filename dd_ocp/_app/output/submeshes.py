"""Restriction of functions to a submesh, and a mesh's groups as functions."""

import numpy as np
from dolfinx import fem, mesh

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._discrete.regions import Region
from dd_ocp._geometry.files.elements import Group, format_group_labels
from dd_ocp._geometry.tagged import get_cell_facets, get_cell_groups, get_tagged_sides


class SubmeshRestriction:
    """Copies Lagrange functions onto the submesh of a region. Collective.

    On the full mesh, a continuous control decays to zero over one more layer of cells. It does not
    act there, but ParaView would include that layer in an integral.
    """

    def __init__(self, region: Region) -> None:
        self._region, msh = region, region.mesh
        dim = msh.topology.dim - 1 if region.is_surface else msh.topology.dim
        cells = region.cells
        entities = get_cell_facets(msh)[region.cell_facet_pairs] if region.is_surface else cells
        self._mesh, entity_map, *_ = mesh.create_submesh(msh, dim, entities)
        submesh_cells = np.arange(len(self._mesh.geometry.dofmaps[0]), dtype=np.int32)
        parent_entities = entity_map.sub_topology_to_topology(submesh_cells, inverse=False)
        order = np.argsort(entities)
        # The parent cell of each submesh cell.
        self._cells = cells[order[np.searchsorted(entities[order], parent_entities)]]
        self._spaces: dict[object, fem.FunctionSpace] = {}

    def __call__(self, function: fem.Function) -> fem.Function:
        V, element = function.function_space, function.ufl_element()
        if element not in self._spaces:
            family = "DG" if element.discontinuous else "Lagrange"
            submesh_element = (
                (family, element.degree, V.value_shape) if self._region.is_surface else element
            )
            self._spaces[element] = fem.functionspace(self._mesh, submesh_element)
        W = self._spaces[element]
        restricted_function = fem.Function(W, name=function.name)
        target = restricted_function.x.array.reshape(-1, W.dofmap.index_map_bs)
        nodes = W.dofmap.list
        if not self._region.is_surface:
            target[nodes] = function.x.array.reshape(-1, target.shape[1])[
                V.dofmap.list[self._cells]
            ]
        elif len(nodes):
            points = W.tabulate_dof_coordinates()[nodes.ravel()]
            values = function.eval(points, np.repeat(self._cells, nodes.shape[1]))
            target[nodes.ravel()] = values.reshape(-1, target.shape[1])
        return restricted_function


def create_restriction(region: Region | None, V: fem.FunctionSpace) -> SubmeshRestriction | None:
    """Return the restriction of ``V`` to ``region``, or ``None`` if there is no submesh to restrict
    to.

    That is the case if ``region`` is the entire mesh, lies on another mesh, or consists of points.
    """
    if not region or region.is_entire_mesh or region.mesh is not V.mesh:
        return None
    region_dim = V.mesh.topology.dim - 1 if region.is_surface else V.mesh.topology.dim
    return SubmeshRestriction(region) if region_dim > 0 else None


def create_group_functions(msh: mesh.Mesh) -> tuple[list[fem.Function], dict[str, dict[str, int]]]:
    """Return ``groups`` and ``facet_groups`` as cell data, and each group's number. Collective.

    Where groups overlap, the smallest group takes precedence.
    """
    functions, legend, dim = [], {}, msh.topology.dim
    groups, classes = get_cell_groups(msh)
    if groups:
        functions.append(_create_group_function("groups", msh, groups, classes))
        legend["groups"] = _assign_group_numbers(groups)
    (groups, classes), sides = get_tagged_sides(msh)
    if groups and dim > 1 and is_true_on_any_rank(msh.comm, len(classes)):
        facets, first_indices = np.unique(get_cell_facets(msh)[sides], return_index=True)
        surface, entity_map, *_ = mesh.create_submesh(msh, dim - 1, facets)
        submesh_cells = np.arange(len(surface.geometry.dofmaps[0]), dtype=np.int32)
        facet_indices = np.searchsorted(
            facets, entity_map.sub_topology_to_topology(submesh_cells, inverse=False)
        )
        functions.append(
            _create_group_function(
                "facet_groups", surface, groups, classes[first_indices[facet_indices]]
            )
        )
        legend["facet_groups"] = _assign_group_numbers(groups)
    return functions, legend


def _assign_group_numbers(groups: list[Group]) -> dict[str, int]:
    """Return each group's tag by name or, if tags are not unique, its 1-based position."""
    are_distinct = len({group.tag for group in groups}) == len(groups)
    indexed_groups = enumerate(zip(groups, format_group_labels(groups), strict=True), 1)
    names = [group.name for group in groups]
    return {
        (group.name if group.name and names.count(group.name) == 1 else label): int(group.tag)
        if are_distinct
        else k
        for k, (group, label) in indexed_groups
    }


def _create_group_function(
    name: str, msh: mesh.Mesh, groups: list[Group], classes: Array
) -> fem.Function:
    """Return a DG0 function with the group number of each cell, or 0 for no group. Collective.

    Args:
        name: The function's name.
        msh: The mesh.
        groups: The groups, each a union of cell classes. Where groups overlap, the one with the
            fewest cells takes precedence.
        classes: The class index of each owned and ghost cell.
    """
    class_count = 1 + max(max(group.classes, default=0) for group in groups)
    owned_classes = classes[: msh.topology.index_map(msh.topology.dim).size_local]
    sizes = msh.comm.allreduce(np.bincount(owned_classes, minlength=class_count))
    number_by_class = np.zeros(class_count)
    numbered_groups = zip(groups, _assign_group_numbers(groups).values(), strict=True)
    for group, number in sorted(numbered_groups, key=lambda pair: -sizes[[*pair[0].classes]].sum()):
        number_by_class[[*group.classes]] = number
    function = fem.Function(fem.functionspace(msh, ("DG", 0)), name=name)
    function.x.array[function.function_space.dofmap.list[:, 0]] = number_by_class[classes]
    return function
