"""The flux through each named boundary, and the balance of all sources and fluxes.

Testing the discrete equation with 1 gives an exact balance. The flux through a Dirichlet boundary
is the residual at its nodes, which is far more accurate than the state's gradient there. Inflow is
positive. For elasticity the values are forces on the body; for a flow they are volume flow rates.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._app.problem_file.schema import ProblemFile
from dd_ocp._assembly.compilation import compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import Functional, assemble_vector
from dd_ocp._assembly.series import Series
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._discrete.regions import Region
from dd_ocp._formulation.integrals import depends_on
from dd_ocp._formulation.time import get_previous_states
from dd_ocp._geometry.files.elements import format_group_labels
from dd_ocp._geometry.region_sides import find_region_sides
from dd_ocp._geometry.sides import CellFacetPairs, get_facet_vertices
from dd_ocp._geometry.tagged import (
    SIDES,
    MarkedMesh,
    TaggedMesh,
    get_geometric_dimension,
    get_tagged_sides,
)
from dd_ocp._optimize.result import Result, as_tuple

# A facet's code is cell * _FACET_STRIDE + local facet index. No cell type has this many facets.
_FACET_STRIDE = 8
_MAX_GROUPS = 50  # each facet group costs a pass over the boundary


class FluxBalance:
    """Evaluates the boundary fluxes and the balance of a problem file's model. Collective."""

    def __init__(self, file: ProblemFile, domain: TaggedMesh, model: ProblemModel) -> None:
        self._file, self._domain, self._model = file, domain, model
        self._spec, self._comm = model.problem.spec(), domain.mesh.comm
        self._state, self._pde = self._spec.states[0], self._spec.residuals[0]
        self._dofs = SpaceDofs(self._comm, self._state.function_space)
        self._test_constant = fem.Constant(domain.mesh, np.zeros(self._state.ufl_shape))
        self._code_cache: dict[str, Array] = {}
        self._boundary_codes = dict(self._iter_boundaries())

    def _iter_boundaries(self) -> Iterator[tuple[str, Array]]:
        """Yield the name and facet codes of each group or box side, and each condition's or
        control's region.
        """
        domain, groups = self._domain, get_tagged_sides(self._domain.mesh)[0].groups[:_MAX_GROUPS]
        regions: dict[str, Any] = {
            group.name or label: group.qualified_tag
            for group, label in zip(groups, format_group_labels(groups), strict=True)
        }
        if not isinstance(domain, MarkedMesh):
            regions = {side: side for side in SIDES[: 2 * get_geometric_dimension(domain.mesh)]}
        selectors = [entry.on for entry in self._file.boundary]
        selectors += [
            "boundary" if builder.spec.on is None else builder.spec.on
            for builder in self._model.control_builders
            if builder.on_boundary
        ]
        tags = {str(group.tag) for group in groups}
        for item in (
            item
            for selector in selectors
            for item in (selector if isinstance(selector, list) else [selector])
        ):
            if str(item) not in regions.keys() | tags:
                regions[str(item)] = item
        for name, region in regions.items():
            try:
                yield name, self._get_facet_codes(region)
            except InputError:  # a group whose facets belong to no cell
                continue

    def _get_facet_codes(self, region: Any) -> Array:
        if (key := repr(region)) not in self._code_cache:
            self._code_cache[key] = _encode_facets(find_region_sides(self._domain, region))
        return self._code_cache[key]

    def compute_fluxes(self, result: Result) -> dict[str, Any]:
        """Return the tables ``fluxes`` and ``balance``; if transient, those of the last step."""
        stages = self._spec.stages
        previous = get_previous_states(self._spec.time) if self._spec.time else {}
        saved_values = {
            state_index: function.x.array.copy() for state_index, function in previous.items()
        }
        solution_fields = *as_tuple(result.state), *as_tuple(result.control)
        for function, field in zip(
            (*self._spec.states, *self._spec.controls), solution_fields, strict=True
        ):
            function.x.array[:] = (field[-1] if isinstance(field, Series) else field).x.array
        for state_index, function in previous.items():
            function.x.array[:] = solution_fields[state_index][-2].x.array
        with stages.preserve_data():
            stages.set_data(stages.count - 1)
            tables = (
                self._compute_volume_fluxes()
                if self._file.state.is_flow
                else self._compute_residual_fluxes()
            )
        for state_index, function in previous.items():
            function.x.array[:] = saved_values[state_index]
        return {key: {n: v.tolist() for n, v in table.items()} for key, table in tables.items()}

    def _compute_volume_fluxes(self) -> dict[str, dict[str, Array]]:
        msh = self._domain.mesh
        (inflow,) = (-ufl.dot(self._state, ufl.FacetNormal(msh)) * ufl.ds(msh)).integrals()
        exterior_codes = self._get_facet_codes("0 < 1")

        def compute_flux(codes: Array) -> Array:
            integral = _restrict_integral(inflow, np.intersect1d(codes, exterior_codes))
            return np.array(Functional(ufl.Form([integral]))(self._comm))

        fluxes = {name: compute_flux(codes) for name, codes in self._boundary_codes.items()}
        return {"fluxes": fluxes, "balance": {"sum": compute_flux(exterior_codes)}}

    def _compute_residual_fluxes(self) -> dict[str, dict[str, Array]]:
        integrals_by_label = defaultdict(list)
        for integral in self._pde.integrals():
            integrals_by_label[self._classify_integral(integral)].append(integral)
        facet_integrals = [
            (i, _encode_facets(Region(self._domain.mesh, i).cell_facet_pairs))
            for i in integrals_by_label.pop("", [])
        ]
        dirichlet_regions = [
            entry.on for entry in self._file.boundary if entry.dirichlet is not None
        ]
        dirichlet_regions += [
            "0 < 1" if builder.spec.on is None else builder.spec.on
            for builder in self._model.control_builders
            if builder.spec.kind == "dirichlet"
        ]
        dirichlet_codes = np.unique(
            np.concatenate([np.empty(0, int), *map(self._get_facet_codes, dirichlet_regions)])
        )
        residual_per_facet = np.zeros(
            (self._dofs.size // self._dofs.block_size, self._dofs.block_size)
        )
        # All forms are created before the first is assembled, so that they compile in parallel.
        compiled = compile_form(self._pde, self._spec.entity_maps) if dirichlet_regions else None
        cell_supplies = {
            label: self._create_supply(integrals) for label, integrals in integrals_by_label.items()
        }
        facet_supplies = [
            self._create_supply([_restrict_integral(*pair)]) for pair in facet_integrals
        ]
        if compiled:  # divide each node's residual equally among its Dirichlet facets
            counts = self._count_node_facets(dirichlet_codes)
            residual = assemble_vector(compiled, self._dofs).reshape(residual_per_facet.shape)
            residual_per_facet[counts > 0] = residual[counts > 0] / counts[counts > 0, None]

        def sum_residuals(codes: Array) -> Array:
            total = self._comm.allreduce(self._count_node_facets(codes) @ residual_per_facet)
            return total.reshape(self._test_constant.ufl_shape)

        def compute_flux(codes: Array) -> Array:
            total = sum_residuals(np.intersect1d(codes, dirichlet_codes))
            for integral, integral_codes in facet_integrals:
                common_codes = np.intersect1d(codes, integral_codes)
                if is_true_on_any_rank(self._comm, len(common_codes)):
                    supply = self._create_supply([_restrict_integral(integral, common_codes)])
                    total = total + self._integrate_supply(supply)
            return total

        balance = {label: self._integrate_supply(form) for label, form in cell_supplies.items()}
        balance = {
            label: value for label, value in balance.items() if label == "controls" or value.any()
        }
        balance["boundaries"] = sum(
            map(self._integrate_supply, facet_supplies), sum_residuals(dirichlet_codes)
        )
        fluxes = {name: compute_flux(codes) for name, codes in self._boundary_codes.items()}
        return {"fluxes": fluxes, "balance": balance | {"sum": np.sum([*balance.values()], axis=0)}}

    def _classify_integral(self, integral: ufl.Integral) -> str:
        """Return the balance row that ``integral`` belongs to, or ``""`` for a facet integral."""
        if integral.integral_type() != "cell":
            return ""
        if depends_on(integral.integrand(), self._spec.states):
            return "interior"
        time = self._spec.time
        if time and depends_on(integral.integrand(), [*get_previous_states(time).values()]):
            return "interior"
        return "controls" if depends_on(integral.integrand(), self._spec.controls) else "sources"

    def _create_supply(self, integrals: list[ufl.Integral]) -> Functional:
        """Return the sum of ``integrals``, with the test function replaced by a constant."""
        form = ufl.Form(integrals)
        form = expand_derivatives(ufl.replace(form, {form.arguments()[0]: self._test_constant}))
        return Functional(form, self._spec.entity_maps)

    def _integrate_supply(self, supply: Functional) -> Array:
        """Return minus the value of ``supply`` for the test function 1, in each component."""
        return 0.0 - supply.evaluate_components(self._comm, self._test_constant)

    def _count_node_facets(self, codes: Array) -> Array:
        """Return, for each owned node, how many of the facets ``codes`` contain it."""
        dofmap, msh = self._dofs.space.dofmap, self._domain.mesh
        facets_per_cell, dim = len(get_facet_vertices(msh.basix_cell())), msh.topology.dim - 1
        columns = np.array(
            [dofmap.dof_layout.entity_closure_dofs(dim, k) for k in range(facets_per_cell)]
        )
        counts = la.vector(dofmap.index_map)
        np.add.at(
            counts.array,
            CellFacetPairs(*np.divmod(codes, _FACET_STRIDE)).gather_entries(dofmap.list, columns),
            1,
        )
        counts.scatter_reverse(la.InsertMode.add)
        return counts.array[: dofmap.index_map.size_local]


def _encode_facets(sides: CellFacetPairs) -> Array:
    return np.unique(sides.cells.astype(np.int64) * _FACET_STRIDE + sides.local_facets)


def _restrict_integral(integral: ufl.Integral, codes: Array) -> ufl.Integral:
    pairs = np.column_stack(np.divmod(codes, _FACET_STRIDE)).astype(np.int32).ravel()
    return integral.reconstruct(subdomain_id=1, subdomain_data=[(1, pairs)])
