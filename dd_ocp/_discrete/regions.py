"""The control regions and the observation region of a problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, mesh

from dd_ocp._base.parallel import Array
from dd_ocp._formulation.integrals import depends_on, get_region_entities, merge_integral_regions
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._formulation.squares import Square, find_misfit_terms
from dd_ocp._formulation.time import get_previous_states
from dd_ocp._geometry.sides import CellFacetPairs, get_facet_vertices
from dd_ocp._geometry.surface import find_exterior_sides


@dataclass(frozen=True, eq=False)
class Region:
    """The domain of an integral: owned cells, or facets as (cell, local facet index) pairs.

    Attributes:
        mesh: The mesh of the integral.
        integral: The integral. Its integrand is ignored.
    """

    mesh: mesh.Mesh
    integral: ufl.Integral

    @property
    def is_surface(self) -> bool:
        """Whether the region consists of facets."""
        return self.integral.integral_type() != "cell"

    @property
    def is_entire_mesh(self) -> bool:
        """Whether the region was specified as all cells."""
        return not self.is_surface and self.integral.subdomain_id() == "everywhere"

    @cached_property
    def _entities(self) -> Array:
        topology, integral = self.mesh.topology, self.integral
        if self.is_entire_mesh:
            return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)[:, None]
        if integral.subdomain_id() == "everywhere":
            return np.column_stack(find_exterior_sides(self.mesh)).astype(np.int32)
        return get_region_entities(integral)

    @property
    def cells(self) -> Array:
        """The cells, or the cell of each facet. The first access is collective."""
        return np.ascontiguousarray(self._entities[:, 0])

    @property
    def cell_facet_pairs(self) -> CellFacetPairs:
        """The facets of a surface region. The first access is collective."""
        return CellFacetPairs(*self._entities.T)

    def find_nodes(self, V: fem.FunctionSpace) -> Array:
        """Return the local nodes of ``V`` in each cell or facet of the region. Collective."""
        if not self.is_surface:
            return V.dofmap.list[self.cells]
        facet_count = len(get_facet_vertices(self.mesh.basix_cell()))
        get_closure, dim = V.dofmap.dof_layout.entity_closure_dofs, self.mesh.topology.dim - 1
        columns = np.array([get_closure(dim, k) for k in range(facet_count)], int)
        return self.cell_facet_pairs.gather_entries(V.dofmap.list, columns)

    def create_form(self, integrand: ufl.classes.Expr) -> ufl.Form:
        """Return the integral of ``integrand`` over the region."""
        return ufl.Form([self.integral.reconstruct(integrand=integrand, metadata={})])


def compute_region_union(spec: ProblemSpec, integrals: Sequence[ufl.Integral]) -> Region | None:
    """Return the union of the cells of ``integrals`` or, if none is over cells, of their facets."""
    meshes = [f.function_space.mesh for f in (*spec.states, *spec.controls)]
    for integral_type, msh in ((k, m) for k in ("cell", "exterior_facet") for m in meshes):
        matching = [
            i
            for i in integrals
            if (i.integral_type(), i.ufl_domain()) == (integral_type, msh.ufl_domain())
        ]
        if matching:
            return Region(msh, merge_integral_regions(matching) if matching[1:] else matching[0])
    return None


def find_control_region(spec: ProblemSpec, k: int) -> Region | None:
    """Return the region where control ``k`` is a source or a flux; otherwise, that of its cost."""
    control, integral_lists = spec.controls[k], []
    for forms in (spec.residuals, spec.costs):
        integrals = (integral for form in forms for integral in form.integrals())
        integral_lists.append([i for i in integrals if depends_on(i.integrand(), [control])])
    is_coefficient = any(depends_on(i.integrand(), spec.states) for i in integral_lists[0])
    region, cost_region = (
        compute_region_union(spec, control_integrals) for control_integrals in integral_lists
    )
    return (
        cost_region
        if not region or (is_coefficient and region.is_entire_mesh and cost_region)
        else region
    )


def find_observed_regions(spec: ProblemSpec) -> tuple[Region | None, Region | None]:
    """Return the cell region and the facet region in which the cost depends on the first state."""
    state_integrals = [
        i
        for cost in spec.costs
        for i in cost.integrals()
        if depends_on(i.integrand(), spec.states[:1])
    ]
    state_integrals = [integral for integral, _ in find_tracking_terms(spec)[0]] or state_integrals
    state_integrals = [
        integral for integral in state_integrals if integral.ufl_domain() == spec.mesh.ufl_domain()
    ]
    cells, facets = (
        compute_region_union(
            spec, [i for i in state_integrals if i.integral_type() == integral_type]
        )
        for integral_type in ("cell", "exterior_facet")
    )
    return cells, facets


def find_tracking_terms(spec: ProblemSpec) -> tuple[list[tuple[ufl.Integral, Square]], bool]:
    """Return the misfit terms of the first state, and whether they belong to the final cost.

    The final cost's terms are returned only if the running cost has none.
    """
    previous = get_previous_states(spec.time) if spec.time else {}
    states = [spec.states[0], *([previous[0]] if 0 in previous else [])]
    unknowns = [*spec.states, *spec.controls, *previous.values()]
    running_terms, *final_terms = (find_misfit_terms(cost, states, unknowns) for cost in spec.costs)
    return (final_terms[0], True) if final_terms and not running_terms else (running_terms, False)
