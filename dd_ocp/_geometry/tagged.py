"""A distributed mesh with its groups, and the regions that users name on it."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

from dd_ocp._base.errors import InputError, format_suggestion
from dd_ocp._base.expressions import COORDINATES, parse_condition
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._geometry.exterior import find_exterior_facets, needs_interval_ghosts
from dd_ocp._geometry.facet_dofs import locate_facet_dofs
from dd_ocp._geometry.files.elements import GMSH_TAGS, Group, format_group_labels
from dd_ocp._geometry.lifetime import defer_mesh_destruction
from dd_ocp._geometry.markers import UNMARKED, Markers
from dd_ocp._geometry.sides import CellFacetPairs

Region = int | str | Sequence[int | str]

SIDES = ("left", "right", "bottom", "top", "front", "back")

# DOLFINx takes one subdomain_data per integral type of a form, and regions may overlap, which mesh
# tags cannot. So all measures of one type on a mesh share one list of numbered regions. The lists
# are keyed by mesh and integral type, are append-only, and are freed with their mesh.
_REGIONS: WeakKeyDictionary[dmesh.Mesh, dict[str, list[tuple[int, Array]]]] = WeakKeyDictionary()
# The mesh file data needed to write a result: the cell groups, the groups of the tagged sides, and
# the tagged sides.
_GROUPS: WeakKeyDictionary[dmesh.Mesh, tuple[Markers, Markers, CellFacetPairs]] = (
    WeakKeyDictionary()
)
_NO_GROUPS = UNMARKED, UNMARKED, CellFacetPairs(*np.empty((2, 0), dtype=np.int32))
BOX_MESHES: WeakSet[dmesh.Mesh] = WeakSet()  # the meshes that fill their bounding box


class TaggedMesh:
    """A DOLFINx mesh with named regions.

    A region is a group's tag or name; ``domain`` or ``boundary``; a side of the bounding box
    (``left``, ``right``, ``bottom``, ``top``, ``front``, ``back``); a condition on the midpoints of
    cells or exterior facets, such as ``"x < 0.5 and y > 0"``; or a list of these. A group takes
    precedence over a built-in name. If a file has several sets of tags, ``"material:1"`` is tag 1
    of the set ``material``. All methods are collective, and raise ``InputError`` for an unknown,
    ambiguous or empty region.

    Args:
        mesh: Any mesh. A mesh from :func:`read_mesh` also has the groups of its file.
    """

    def __init__(self, mesh: dmesh.Mesh) -> None:
        if not isinstance(mesh, dmesh.Mesh):
            raise InputError(
                "TaggedMesh takes a DOLFINx mesh: for a file, use read_mesh "
                f"(mesh has the type {type(mesh).__name__})"
            )
        defer_mesh_destruction(mesh)
        self.mesh = mesh
        self._dim: int = mesh.topology.dim
        self._markers = {self._dim: UNMARKED, self._dim - 1: UNMARKED}
        # Keyed by dx or ds and the region's repr, so that a region is numbered only once.
        self._measures: dict[tuple[str, str], ufl.Measure] = {}
        self._interior_regions: set[str] = set()  # reprs of the regions with interior facets

    def cells(self, region: Region = "domain") -> Array:
        """Return the local indices of the cells in ``region``."""
        return self._find_entities(self._dim, region)

    def facets(self, region: Region = "boundary") -> Array:
        """Return the local indices of the facets in ``region``."""
        self.mesh.topology.create_connectivity(self._dim - 1, self._dim)  # callers need it
        return self._find_entities(self._dim - 1, region)

    def dofs(self, V: fem.FunctionSpace, region: Region = "boundary") -> Array:
        """Return the dofs of ``V`` on a facet region, as ``dolfinx.fem.dirichletbc`` takes them.

        In a discontinuous Lagrange space these are the nodes that lie on the facets.

        Raises:
            InputError: If ``V`` is on another mesh, or has no nodes on facets, as for DG0.
        """
        if not isinstance(V, fem.FunctionSpace):
            raise InputError(f"dofs takes a function space and then a region, not {V!r}")
        if V.mesh is not self.mesh and is_true_on_any_rank(
            self.mesh.comm,
            not np.array_equal(V.mesh.geometry.dofmaps[0], self.mesh.geometry.dofmaps[0]),
        ):
            raise InputError("the space is on another mesh: use a TaggedMesh of the space's mesh")
        return self._locate_dofs(V, region)

    def _locate_dofs(self, V: fem.FunctionSpace, region: Region) -> Array:
        return locate_facet_dofs(V, self.facets(region))

    def _is_on_box_face(self, points: Array, side: str) -> Array:
        axis, end = divmod(SIDES.index(side), 2)
        low, high = self._box[:, axis]
        # Far above the rounding of coordinates, and far below the width of any cell.
        return np.abs(points[:, axis] - (high if end else low)) <= 1e-9 * (high - low)

    @cached_property
    def _box(self) -> Array:
        """The bounding box at its first use, which is collective."""
        return compute_bounding_box(self.mesh)

    def dx(self, region: Region = "domain") -> ufl.Measure:
        """Return the measure of a region of cells."""
        return self._get_measure("dx", self._dim, region)

    def ds(self, region: Region = "boundary", *, inside: bool = False) -> ufl.Measure:
        """Return the measure of a region of the boundary.

        With ``inside``, the region may contain interior facets, such as those of a film heater.
        Each is integrated once, from one of its cells, so the integrand must be continuous across
        it.
        """
        measure = self._get_measure("ds", self._dim - 1, region)
        if not inside and repr(region) in self._interior_regions:
            raise InputError(
                f"the region {region!r} has facets inside the domain. If the integrand is "
                "continuous across them, use ds(region, inside=True)"
            )
        return measure

    def _get_measure(self, kind: str, dim: int, region: Region) -> ufl.Measure:
        key = kind, repr(region)
        if key not in self._measures:
            measure = ufl.Measure(kind, domain=self.mesh)
            if not self._is_full_region(dim, region) or (
                kind == "ds" and needs_interval_ghosts(self.mesh.topology)
            ):
                entities = self._find_entities(dim, region)
                if dim < self._dim and self._has_interior_facets(entities):
                    self._interior_regions.add(repr(region))
                measure = restrict_measure(self.mesh, measure, entities)
            self._measures[key] = measure
        return self._measures[key]

    def _has_interior_facets(self, facets: Array) -> bool:
        owned = facets[facets < self.mesh.topology.index_map(self._dim - 1).size_local]
        return is_true_on_any_rank(self.mesh.comm, not np.isin(owned, self._exterior_facets).all())

    def _is_full_region(self, dim: int, region: Region) -> bool:
        full_region = "domain" if dim == self._dim else "boundary"
        return (
            isinstance(region, str) and region == full_region and not self._find_groups(dim, region)
        )

    def _find_groups(self, dim: int, region: int | str) -> list[Group]:
        """Return the groups that match a name or a tag."""
        groups = self._markers[dim].groups
        name_matches = [group for group in groups if group.name == region]
        name_matches = name_matches or [group for group in groups if group.qualified_tag == region]
        if name_matches:
            return name_matches
        tag_matches = [group for group in groups if str(group.tag) == str(region)]
        tag_matches = [g for g in tag_matches if g.tag_set.startswith(GMSH_TAGS)] or tag_matches
        if len({group.classes for group in tag_matches}) > 1:
            choices = " or ".join(repr(group.qualified_tag) for group in tag_matches)
            raise InputError(f"the tag {region} is in several sets of tags: write {choices}")
        return tag_matches

    def _find_entities(self, dim: int, region: Region) -> Array:
        entity_arrays = []
        for subregion in split_region(region):
            entity_arrays.append(self._find_subregion_entities(dim, subregion))
            if not is_true_on_any_rank(self.mesh.comm, len(entity_arrays[-1])):
                entity_name = "cell" if dim == self._dim else "boundary facet"
                raise InputError(f"the region {subregion!r} is empty: it holds no {entity_name}")
        return (
            entity_arrays[0]
            if len(entity_arrays) == 1
            else np.unique(np.concatenate(entity_arrays))
        ).astype(np.int32)

    def _find_subregion_entities(self, dim: int, region: int | str) -> Array:
        if groups := self._find_groups(dim, region):
            for group in groups:
                if group.defect:
                    raise InputError(group.defect)
            return self._get_markers(dim).find_members(groups)
        sides = SIDES[: 2 * get_geometric_dimension(self.mesh)] if dim < self._dim else ()
        if self._is_full_region(dim, region):
            return self._get_candidate_entities(dim)
        if region in sides:
            return self._exterior_facets[
                self._is_on_box_face(self._compute_candidate_midpoints(dim), str(region))
            ]
        if isinstance(region, str) and re.search("[<>=]", region):
            condition = parse_condition(region, COORDINATES[: get_geometric_dimension(self.mesh)])
            return self._get_candidate_entities(dim)[
                condition.evaluate_at(self._compute_candidate_midpoints(dim))
            ]
        raise self._create_unknown_region_error(dim, region, sides)

    def _get_markers(self, dim: int) -> Markers:
        return self._markers[dim]

    def _create_unknown_region_error(
        self, dim: int, region: int | str, sides: Sequence[str]
    ) -> InputError:
        entity_name, full_region = ("cell", "domain") if dim == self._dim else ("facet", "boundary")
        groups = self._markers[dim].groups
        group_names = [
            f"{group.name} ({label})" if group.name else label
            for group, label in zip(groups[:40], format_group_labels(groups), strict=False)
        ]
        hint = format_suggestion(
            str(region), [*(g.name for g in groups if g.name), full_region, *sides]
        )
        if self._find_groups(2 * self._dim - 1 - dim, region):
            hint = f" (that is a group of {'facets' if entity_name == 'cell' else 'cells'})"
        return InputError(
            f"unknown {entity_name} region {region!r}{hint}. The valid ones are "
            f"{', '.join([*group_names, full_region, *sides])}, or a condition such as 'x < 0.5'"
        )

    def _get_candidate_entities(self, dim: int) -> Array:
        return (
            np.arange(count_local_entities(self.mesh, dim))
            if dim == self._dim
            else self._exterior_facets
        )

    def _compute_candidate_midpoints(self, dim: int) -> Array:
        return compute_entity_midpoints(self.mesh, dim, self._get_candidate_entities(dim))

    @cached_property
    def _exterior_facets(self) -> Array:
        return find_exterior_facets(self.mesh.topology)


class MarkedMesh(TaggedMesh):
    """A mesh with the groups of its file.

    Args:
        mesh: The mesh.
        markers: The groups of its cells and of its facets, by dimension.
    """

    def __init__(self, mesh: dmesh.Mesh, markers: Mapping[int, Markers]) -> None:
        super().__init__(mesh)
        self._markers.update(markers)
        self._register_groups()

    def _register_groups(self) -> None:
        groups, classes = self._markers[self._dim - 1]
        sides = _NO_GROUPS[2]
        if groups:
            table = get_cell_facets(self.mesh)
            sides = CellFacetPairs(*np.nonzero(classes[table]))
            classes = classes[table[sides]]
        record_groups(self.mesh, self._markers[self._dim], Markers(groups, classes), sides)

    @property
    def markers(self) -> Mapping[int, Markers]:
        """The groups of the cells and of the facets, by dimension."""
        return self._markers


class BoxMesh(TaggedMesh):
    """A mesh that fills its bounding box, so that boundary nodes can be located by coordinates."""

    def __init__(self, mesh: dmesh.Mesh) -> None:
        super().__init__(mesh)
        BOX_MESHES.add(mesh)

    def _locate_dofs(self, V: fem.FunctionSpace, region: Region) -> Array:
        sides = SIDES[: 2 * self._dim]
        subregions = (
            sides if isinstance(region, str) and region == "boundary" else split_region(region)
        )
        element = V.ufl_element()
        is_nodal = not (V.component() or element.is_mixed or element.discontinuous)
        is_nodal = is_nodal and V.element.interpolation_ident
        if not (is_nodal and all(subregion in sides for subregion in subregions)):
            return super()._locate_dofs(V, region)
        points = get_dof_coordinates(V)  # avoids creating all facets
        return np.flatnonzero(
            np.any([self._is_on_box_face(points, str(s)) for s in subregions], axis=0)
        ).astype(np.int32)


def record_groups(mesh: dmesh.Mesh, cells: Markers, facets: Markers, sides: CellFacetPairs) -> None:
    """Store a mesh's groups for its lifetime. ``facets`` has the class of each of ``sides``."""
    _GROUPS[mesh] = cells, facets, sides


def get_cell_groups(mesh: dmesh.Mesh) -> Markers:
    """Return the cell groups from the mesh's file."""
    return _GROUPS.get(mesh, _NO_GROUPS)[0]


def get_tagged_sides(mesh: dmesh.Mesh) -> tuple[Markers, CellFacetPairs]:
    """Return the facet groups, with the class of each tagged side, and the tagged sides."""
    return _GROUPS.get(mesh, _NO_GROUPS)[1:]


def restrict_measure(mesh: dmesh.Mesh, measure: ufl.Measure, entities: Array) -> ufl.Measure:
    """Return ``measure`` restricted to the local cells or facets ``entities``. Collective."""
    integral_type, topology = measure.integral_type(), mesh.topology
    if integral_type != "cell":
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        entities = entities[entities < topology.index_map(topology.dim - 1).size_local]
    domains = fem.compute_integration_domains(fem.IntegralType[integral_type], topology, entities)
    regions = _REGIONS.setdefault(mesh, {}).setdefault(integral_type, [])
    regions.append((len(regions) + 1, domains))
    return measure(len(regions), subdomain_data=regions)


def split_region(region: Any) -> Sequence[Any]:
    subregions = [region] if isinstance(region, str | Integral) else list(region)
    if not subregions:
        raise InputError("the list of regions is empty: name at least one region")
    return subregions


def get_geometric_dimension(mesh: dmesh.Mesh) -> int:
    """Return the number of coordinates. ``geometry.dim`` is 3 after a 2D ``uniform_refine``."""
    return mesh.ufl_domain().geometric_dimension


def get_dof_coordinates(V: fem.FunctionSpace) -> Array:
    """Return the coordinates of the local nodes of ``V``; for degree 1, from the mesh geometry."""
    element, geometry = V.ufl_element(), V.mesh.geometry
    if (
        element.degree != 1
        or element.discontinuous
        or element.family_name != "P"
        or geometry.cmaps[0].degree != 1
    ):
        return V.tabulate_dof_coordinates()
    nodes = np.empty(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, np.int32)
    nodes[V.dofmap.list.ravel()] = geometry.dofmaps[0].ravel()
    return geometry.x.take(nodes, axis=0)


def count_local_entities(mesh: dmesh.Mesh, dim: int) -> int:
    """Return the number of local entities of dimension ``dim``, ghosts included."""
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    return index_map.size_local + index_map.num_ghosts


def compute_entity_midpoints(mesh: dmesh.Mesh, dim: int, entities: Array) -> Array:
    """Return the mean of the node coordinates of each entity."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return dmesh.compute_midpoints(mesh, dim, entities.astype(np.int32)).reshape(-1, 3)


def compute_bounding_box(mesh: dmesh.Mesh) -> Array:
    """Return the global minimum and maximum coordinates, as two rows. Collective."""
    columns = mesh.geometry.x.T
    box = np.array([[-x.min(initial=np.inf), x.max(initial=-np.inf)] for x in columns]).T.copy()
    mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    return box * [[-1], [1]]


def get_cell_facets(mesh: dmesh.Mesh) -> Array:
    """Return one row of facet indices per cell."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    count = len(basix.topology(mesh.basix_cell())[dim - 1])
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, count)
