"""The dofs that a Dirichlet condition constrains on facets, in discontinuous spaces too."""

import numpy as np
from dolfinx import fem, la

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._geometry.cell_maps import get_reference_facets


def locate_facet_dofs(V: fem.FunctionSpace, facets: Array) -> Array:
    """Return the local dofs, ghosts included, that determine the trace on facets. Collective.

    Args:
        V: A space or a subspace.
        facets: Local facet indices; nonempty on at least one rank.

    Raises:
        InputError: If the element has no dofs on facets.
    """
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    if is_true_on_any_rank(V.mesh.comm, len(dofs)):
        return dofs
    if V.ufl_element().is_mixed:
        subspace_dofs = [locate_facet_dofs(V.sub(k), facets) for k in range(V.num_sub_spaces)]
        return np.unique(np.concatenate(subspace_dofs))
    return _locate_discontinuous_dofs(V, facets)


def _locate_discontinuous_dofs(V: fem.FunctionSpace, facets: Array) -> Array:
    """Return the dofs of a discontinuous space whose nodes lie on ``facets``.

    DOLFINx associates all dofs of such an element with the cell's interior.
    """
    topology, dofmap = V.mesh.topology, V.dofmap
    on_facet = _mark_facet_nodes(V)
    on_facet = np.repeat(on_facet, dofmap.list.shape[1] // on_facet.shape[1], axis=1)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    cell_to_facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(
        -1, len(on_facet)
    )
    cells, local_facets = np.nonzero(np.isin(cell_to_facets, facets))
    dof_marker = la.vector(dofmap.index_map, dofmap.index_map_bs // dofmap.bs)
    dof_marker.array[dofmap.list[cells][on_facet[local_facets]]] = 1
    dof_marker.scatter_reverse(la.InsertMode.add)
    dof_marker.scatter_forward()
    return np.flatnonzero(dof_marker.array).astype(np.int32)


def _mark_facet_nodes(V: fem.FunctionSpace) -> Array:
    """Return a mask of shape ``(facets, nodes)`` of the nodes on each reference facet."""
    ufl_element = V.ufl_element()
    if ufl_element.family_name == "P" and V.element.interpolation_ident:
        element = V.element.basix_element
        centres, normals = get_reference_facets(element.cell_type)
        on_facet = (
            np.abs(((element.points - centres[:, None]) * normals[:, None]).sum(axis=2)) < 1e-6
        )
        if on_facet.any(axis=1).all():
            return on_facet
    raise InputError(
        f"the space ({ufl_element.family_name}, degree {ufl_element.degree}) has no dofs on "
        "facets, so a Dirichlet condition would fix nothing. Impose it weakly, by Nitsche's terms "
        "or a penalty on ds, or use Lagrange elements of degree 1 or more"
    )
