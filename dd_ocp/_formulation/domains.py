"""Checks that integrands are defined on their integration domains, which DOLFINx omits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la, mesh
from ufl.algorithms.analysis import extract_type
from ufl.classes import CompoundDerivative, Expr, FormArgument, GeometricQuantity, Restricted

from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.parallel import Array, is_true_on_all_ranks, is_true_on_any_rank
from dd_ocp._formulation.integrals import get_region_entities
from dd_ocp._geometry.tagged import count_local_entities

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1}
_MEASURE_NAMES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS", "vertex": "dP"}
_REMEDY = (
    "Interpolate it onto the state's mesh, with Function.interpolate_nonmatching or, for a "
    "submesh, pass entity_maps"
)


def find_expression_meshes(expression: Expr) -> dict[ufl.Mesh, str]:
    """Map each mesh in ``expression`` to a description of one term on it, for messages."""
    descriptions = {}
    for node in extract_type(expression, (FormArgument, GeometricQuantity)):
        name = f"the function {node.name!r}" if isinstance(node, fem.Function) else "a term"
        descriptions[ufl.domain.extract_unique_domain(node)] = name
    return dict(sorted(descriptions.items(), key=lambda item: item[0].ufl_id()))


def is_entity_array(value: Any, msh: mesh.Mesh, dim: int) -> bool:
    """Return whether ``value`` has valid indices of ``dim``-entities on all ranks. Collective."""
    count = count_local_entities(msh, dim)
    try:
        indices = np.asarray(value)
    except ValueError:  # a ragged list
        indices = np.asarray(None)
    is_integer_array = indices.ndim == 1 and (indices.dtype.kind in "iu" or not indices.size)
    return is_true_on_all_ranks(
        msh.comm, is_integer_array and ((indices >= 0) & (indices < count)).all()
    )


def check_expression(name: str, expression: Expr, msh: mesh.Mesh) -> None:
    """Raise InputError if ``expression``, the argument ``name``, is defined on another mesh."""
    for domain, description in find_expression_meshes(expression).items():
        if domain.ufl_cargo() is not msh._cpp_object:
            raise InputError(
                f"{name}: {description} lives on another mesh than the function that it is for. "
                "Interpolate it into that one's space, with Function.interpolate_nonmatching"
            )


def check_form(name: str, form: ufl.Form, entity_maps: Sequence[mesh.EntityMap]) -> None:
    """Raise InputError for an empty region, and for data or tags of another mesh. Collective."""
    checked_measures = set()
    with add_error_context(name):
        for integral in form.integrals():
            region = integral.subdomain_id(), id(integral.subdomain_data())
            measure = integral.ufl_domain(), integral.integral_type(), region
            if measure not in checked_measures:
                checked_measures.add(measure)
                _check_measure(integral)
            _check_integrand_meshes(integral, entity_maps)


def _check_measure(integral: ufl.Integral) -> None:
    if integral.subdomain_id() == "everywhere":
        _check_ghost_cells(integral)
        return
    _check_subdomain_data(integral)
    if isinstance(integral.subdomain_data(), mesh.MeshTags):
        _check_ghost_cells(integral)
    comm = integral.ufl_domain().ufl_cargo().comm
    for tag in np.atleast_1d(integral.subdomain_id()).tolist():
        if not is_true_on_any_rank(comm, len(get_region_entities(integral, tag))):
            raise InputError(_describe_empty_region(integral, tag))


def _check_subdomain_data(integral: ufl.Integral) -> None:
    topology, data = integral.ufl_domain().ufl_cargo().topology, integral.subdomain_data()
    if not isinstance(data, mesh.MeshTags | list):
        raise InputError(
            f"a measure names the region {integral.subdomain_id()} but has no subdomain_data: "
            "pass the MeshTags to ufl.Measure as subdomain_data, or use a TaggedMesh's dx or ds"
        )
    if isinstance(data, list):
        return
    if data.topology is not topology:
        raise InputError(
            "a measure has the tags of another mesh: pass MeshTags of the measure's mesh as "
            "subdomain_data"
        )
    codimension = _CODIMENSIONS.get(integral.integral_type())
    if codimension is not None and data.dim != topology.dim - codimension:
        raise InputError(
            f"a measure has tags of dimension {data.dim}: dx needs those of cells, and ds those "
            "of facets"
        )


def _describe_empty_region(integral: ufl.Integral, tag: int) -> str:
    """Return the cause and the remedy for a tag that selects no entity on any rank. Collective."""
    kind, data = integral.integral_type(), integral.subdomain_data()
    if isinstance(data, mesh.MeshTags):
        local_tags = np.unique(data.values).tolist()
    else:
        local_tags = [region_id for region_id, entities in data if np.size(entities)]
    tags = sorted(set().union(*integral.ufl_domain().ufl_cargo().comm.allgather(local_tags)))
    subject = f"the region of {_MEASURE_NAMES.get(kind, kind)}({tag}) is empty"
    if tag in tags and kind == "exterior_facet":
        return f"{subject}: the tag marks only interior facets. Integrate over those with dS"
    if tag in tags and kind == "interior_facet":
        return f"{subject}: the tag marks only exterior facets. Integrate over those with ds"
    return (
        f"{subject}: its subdomain_data has the tags {str(tags)[:200]}. Correct the tag, or "
        "remove the term"
    )


def _check_ghost_cells(integral: ufl.Integral) -> None:
    """Raise InputError if a facet integral needs cells of other ranks that the mesh lacks."""
    msh, integral_type = integral.ufl_domain().ufl_cargo(), integral.integral_type()
    topology, facet_dim = msh.topology, msh.topology.dim - 1
    # On an interval, DOLFINx takes a vertex between two ranks for an exterior facet.
    is_interval_boundary = integral_type == "exterior_facet" and facet_dim == 0
    if msh.comm.size == 1 or not (integral_type == "interior_facet" or is_interval_boundary):
        return
    facets = _find_one_sided_interior_facets(topology)
    if is_interval_boundary:
        facets = np.intersect1d(facets, cpp.mesh.exterior_facet_indices(topology))
    if integral.subdomain_id() != "everywhere":
        tags = integral.subdomain_data()
        facets = np.intersect1d(facets, tags.indices[np.isin(tags.values, integral.subdomain_id())])
    if is_true_on_any_rank(msh.comm, len(facets)):
        raise InputError(
            f"{_MEASURE_NAMES[integral_type]} needs ghost cells on {msh.comm.size} ranks, and this "
            "mesh has none: create it with ghost_mode=dolfinx.mesh.GhostMode.shared_facet, or with "
            "dd_ocp.read_mesh"
        )


def _find_one_sided_interior_facets(topology: cpp.mesh.Topology) -> Array:
    """Return the owned interior facets that have only one cell on this rank. Collective."""
    dim = topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    cell_facets, facet_map = topology.connectivity(dim, dim - 1), topology.index_map(dim - 1)
    owned_entries = cell_facets.array[: cell_facets.offsets[topology.index_map(dim).size_local]]
    global_counts = la.vector(facet_map)
    global_counts.array[:] = np.bincount(owned_entries, minlength=len(global_counts.array))
    global_counts.scatter_reverse(la.InsertMode.add)
    local_counts = np.diff(topology.connectivity(dim - 1, dim).offsets)
    is_one_sided = (local_counts == 1) & (global_counts.array > 1)
    return np.flatnonzero(is_one_sided[: facet_map.size_local])


def _check_integrand_meshes(integral: ufl.Integral, entity_maps: Sequence[mesh.EntityMap]) -> None:
    topology = integral.ufl_domain().ufl_cargo().topology
    for domain, term in find_expression_meshes(integral.integrand()).items():
        if (other_topology := domain.ufl_cargo().topology) is topology:
            continue
        matching_maps = [
            entity_map
            for entity_map in entity_maps
            if {id(entity_map.topology._cpp_object), id(entity_map.sub_topology._cpp_object)}
            == {id(other_topology), id(topology)}
        ]
        if not matching_maps:
            raise InputError(f"{term} lives on another mesh than its integral. {_REMEDY}")
        if other_topology.dim > topology.dim:
            raise InputError(
                f"{term} lives on the parent mesh, and is integrated over a submesh of its facets: "
                "use a measure ds of the parent mesh"
            )
        if matching_maps[
            0
        ].sub_topology._cpp_object is other_topology and not _is_covered_by_submesh(
            matching_maps[0], domain, integral
        ):
            raise InputError(
                f"{term} lives on a submesh, and is integrated beyond it: restrict the measure to "
                "the submesh's region"
            )
        if other_topology.dim < topology.dim and _needs_geometry(integral.integrand(), domain):
            raise InputError(
                "a derivative, a coordinate or a mapped element of a facet submesh is integrated "
                "over the parent mesh, where DOLFINx evaluates it with the wrong geometry. "
                "Integrate that term with ufl.dx(domain=submesh), or use the parent's coordinates"
            )


def _needs_geometry(expression: Expr, domain: ufl.Mesh) -> bool:
    """Return whether the evaluation of an expression needs the coordinates of ``domain``."""
    nodes = extract_type(expression, (CompoundDerivative, GeometricQuantity))
    functions = extract_type(expression, FormArgument)
    mapped = (f for f in functions if not f.ufl_element().pullback.is_identity)
    return any(domain in find_expression_meshes(node) for node in (*nodes, *mapped))


def _is_covered_by_submesh(
    entity_map: mesh.EntityMap, submesh: ufl.Mesh, integral: ufl.Integral
) -> bool:
    """Return whether ``submesh`` contains all entities of an integral on its parent. Collective."""
    topology, dim, kind = entity_map.topology, entity_map.dim, integral.integral_type()
    if kind not in _CODIMENSIONS:
        return True
    if dim < topology.dim - _CODIMENSIONS[kind]:
        return False
    entities = _get_integration_entities(integral, topology)
    if dim < topology.dim:
        topology.create_connectivity(topology.dim, dim)
        cell_facets = topology.connectivity(topology.dim, dim)
        visited = cell_facets.array[cell_facets.offsets[entities[:, 0]] + entities[:, 1]]
    elif kind == "interior_facet":
        restrictions = extract_type(integral.integrand(), Restricted)
        sides = {node.side() for node in restrictions if submesh in find_expression_meshes(node)}
        visited = entities[:, [{"+": 0, "-": 2}[side] for side in sides or "+"]].ravel()
    else:
        visited = entities[:, 0]
    submesh_indices = entity_map.sub_topology_to_topology(visited.astype(np.int32), inverse=True)
    return not is_true_on_any_rank(topology.comm, (submesh_indices < 0).any())


def _get_integration_entities(integral: ufl.Integral, topology: mesh.Topology) -> Array:
    """Return :func:`get_region_entities`, also for an integral without a tag. Collective."""
    kind, dim = integral.integral_type(), topology.dim
    if integral.subdomain_id() != "everywhere":
        return get_region_entities(integral)
    if kind == "cell":
        return np.arange(topology.index_map(dim).size_local)[:, None]
    topology.create_entities(dim - 1)
    facets = np.arange(topology.index_map(dim - 1).size_local, dtype=np.int32)
    tags = mesh.MeshTags(
        cpp.mesh.MeshTags_int32(topology._cpp_object, dim - 1, facets, np.ones_like(facets))
    )
    return get_region_entities(integral.reconstruct(subdomain_id=1, subdomain_data=tags))
