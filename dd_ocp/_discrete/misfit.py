"""The root mean square and the maximum of the first state's misfit, over all stages."""

import math
from collections.abc import Mapping
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes
from ufl.algorithms import expand_indices, extract_coefficients

from dd_ocp._assembly.compilation import compile_expression
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import Functional
from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._discrete.lagrangian import FunctionValues
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.regions import Region, find_tracking_terms
from dd_ocp._formulation.integrals import (
    depends_on,
    expand_operators,
    fix_quadrature_degrees,
    minimize_quadrature_degrees,
    split_cost_terms,
)
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._formulation.pointwise import evaluate_pointwise
from dd_ocp._formulation.squares import iter_square_terms
from dd_ocp._geometry.cell_maps import get_reference_facets
from dd_ocp._system.system import Vector

_CHUNK_SIZE = 1 << 15  # cells evaluated at a time, so that the peak memory does not grow


class MisfitEvaluator:
    """Measures the bases of the cost's squares, or else the sensors' misfits. Collective."""

    def __init__(self, discrete: DiscreteModel) -> None:
        self._discrete, forms, spec = discrete, discrete.forms, discrete.forms.spec
        terms, is_final = find_tracking_terms(spec)
        self._first_stage = spec.stages.count - 1 if is_final else 0
        squares, weights = [], []
        for integral, (weight, base) in terms:
            square = ufl.Form([integral.reconstruct(integrand=weight * ufl.inner(base, base))])
            squares += fix_quadrature_degrees(square).integrals()
            # The same quadrature rule, so that a discontinuous weight matches the numerator.
            weights.append(squares[-1].reconstruct(integrand=weight))
        self._square_integral = None
        if is_final or not _is_tracking_cost_only_misfit(forms, len(terms)):
            self._square_integral = Functional(ufl.Form(squares), forms.entity_maps)
        weight_form = minimize_quadrature_degrees(ufl.Form(weights))
        self._weight_integral = Functional(weight_form, forms.entity_maps)
        self._has_varying_weight = spec.stages.changes_data_of(weight_form) and bool(
            weight_form.constants() or weight_form.coefficients()
        )
        self._nodal_misfits, self._cell_misfits = [], []
        for integral, (_, base) in terms:
            region, dofs = Region(spec.mesh, integral), discrete.layout.spatial_dofs[0]
            if not _can_evaluate_in_cells(spec.mesh, base):
                continue
            try:
                self._nodal_misfits.append(_NodalMisfit(base, region, dofs))
            except NotImplementedError:
                self._cell_misfits.append(_CellMisfit(base, region, dofs))

    def compute_norms(
        self, values: Vector, point: FunctionValues, cost: Mapping[str, float]
    ) -> tuple[float | None, float | None]:
        """Return the root mean square and the maximum, or ``None`` twice if nothing is tracked.

        Args:
            values: The unknowns.
            point: The same, as the forms see them.
            cost: The terms of the cost at ``values``.
        """
        if self._nodal_misfits or self._cell_misfits:
            square_sum, weight_sum, max_square = self._sum_stages(values, point, cost)
        else:
            squares = self._discrete.compute_sensor_misfits(values) ** 2
            square_sum, weight_sum, max_square = squares.sum(), len(squares), squares.max(initial=0)
        if not weight_sum > 0:
            return None, None
        return math.sqrt(max(square_sum, 0.0) / weight_sum), math.sqrt(max_square)

    def _sum_stages(
        self, values: Vector, point: FunctionValues, cost: Mapping[str, float]
    ) -> tuple[float, float, float]:
        """Return the integrals of the weighted squares and the weights, and the largest square."""
        discrete, forms, comm = self._discrete, self._discrete.forms, self._discrete.comm
        stages, layout = forms.spec.stages, discrete.layout
        square_sum = 0.0 if self._square_integral else cost["tracking"]
        weight_sum = weight_integral = max_square = 0.0
        needs_functions = self._square_integral or self._cell_misfits
        for stage in discrete.iter_stages(values) if needs_functions else stages.iter_data():
            if stage < self._first_stage:
                continue
            if self._square_integral:
                square_sum += stages.weights[stage] * self._square_integral(comm)
            if self._has_varying_weight or stage == self._first_stage:
                weight_integral = self._weight_integral(comm)
            weight_sum += stages.weights[stage] * weight_integral
            states = {forms.spec.states[0]: layout.get_stage_view(point.fields, 0, stage)}
            if 0 in forms.previous_states:
                states[forms.previous_states[0]] = (
                    layout.get_stage_view(point.fields, 0, stage - 1)
                    if stage
                    else point.initial_states[0]
                )
            max_square = max(
                max_square,
                *(misfit.compute_max_square(states) for misfit in self._nodal_misfits),
                *(misfit.compute_max_square() for misfit in self._cell_misfits),
            )
        return square_sum, weight_sum, compute_global_max(comm, np.array(max_square))


class _NodalMisfit:
    """Evaluates ``misfit`` by NumPy, once at each of the state's owned nodes in ``region``.

    Raises:
        NotImplementedError: On all ranks, unless ``misfit`` is a pointwise expression of the
            coordinates, of constants, and of continuous functions with the numbering of ``dofs``.
    """

    def __init__(self, misfit: classes.Expr, region: Region, dofs: SpaceDofs) -> None:
        V, self._functions = dofs.space, extract_coefficients(misfit)
        if not (
            dofs.is_nodal
            and V.ufl_element().sobolev_space == ufl.H1
            and V.value_shape in ((), (dofs.block_size,))
            and all(dofs.has_same_numbering(f.function_space) for f in self._functions)
        ):
            raise NotImplementedError("the misfit is not defined at the state's nodes")
        misfit = expand_operators(misfit)
        self._components = [
            expand_indices(misfit[index] if index else misfit)
            for index in np.ndindex(misfit.ufl_shape)
        ]
        self._size, self._block_size = dofs.size, dofs.block_size
        self._nodes = _find_owned_nodes(V, region)
        points = dofs.points[:: dofs.block_size][self._nodes]
        x = ufl.SpatialCoordinate(V.mesh)
        self._coordinates = {x[k]: points[:, k].copy() for k in range(len(x))}
        self.compute_max_square({})

    def compute_max_square(self, owned_values: Mapping[fem.Function, Array]) -> float:
        """Return this rank's largest square. ``owned_values`` replace those of their functions."""
        leaves = dict(self._coordinates)
        for function in self._functions:
            values = owned_values.get(function, function.x.array[: self._size])
            for k in range(self._block_size):
                leaf = function[k] if function.ufl_shape else function
                leaves[leaf] = values[k :: self._block_size][self._nodes]
        squares = sum(np.square(evaluate_pointwise(c, leaves)) for c in self._components)
        return float(np.max(squares, initial=0, where=np.isfinite(squares)))


class _CellMisfit:
    """Evaluates any ``misfit`` by a compiled kernel, at the nodes of each cell of ``region``."""

    def __init__(self, misfit: classes.Expr, region: Region, dofs: SpaceDofs) -> None:
        self._region, cell = region, region.mesh.basix_cell()
        degree = max(dofs.space.ufl_element().embedded_superdegree, 1)
        points = basix.create_lattice(cell, degree, basix.LatticeType.equispaced, True)
        self._expression = compile_expression(misfit, points, dofs.comm)
        centres, normals = get_reference_facets(cell)
        self._is_on_facet = abs(((points - centres[:, None]) * normals[:, None]).sum(axis=2)) < 1e-9

    def compute_max_square(self) -> float:
        """Return this rank's largest square, at the current values of the functions."""
        region, max_square = self._region, 0.0
        cells, point_count = region.cells, self._is_on_facet.shape[1]
        for start in range(0, len(cells), _CHUNK_SIZE):
            rows = slice(start, start + _CHUNK_SIZE)
            misfits = self._expression.eval(region.mesh, cells[rows])
            misfits = misfits.reshape(len(cells[rows]), point_count, -1)
            squares = np.einsum("cpk,cpk->cp", misfits, misfits)
            is_tracked = np.isfinite(squares)
            if region.is_surface:
                is_tracked &= self._is_on_facet[region.cell_facet_pairs.local_facets[rows]]
            max_square = max(max_square, np.max(squares, initial=0, where=is_tracked))
        return max_square


def _find_owned_nodes(V: fem.FunctionSpace, region: Region) -> Array | slice:
    """Return the owned nodes of ``V`` in the closure of ``region``. Collective."""
    if region.is_entire_mesh:
        return slice(None)
    marks = la.vector(V.dofmap.index_map)
    marks.array[region.find_nodes(V)] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(marks.array[: V.dofmap.index_map.size_local])


def _is_tracking_cost_only_misfit(forms: LagrangianForms, term_count: int) -> bool:
    """Return whether the cost's part ``tracking`` is the sum of ``term_count`` misfit terms."""
    spec, states = forms.spec, [*forms.spec.states, *forms.previous_states.values()]
    parts = split_cost_terms(spec.cost, states, spec.controls)
    if spec.observations or "mixed" in parts or "tracking" not in parts:
        return False
    if forms.final and "tracking" in forms.final.cost:
        return False
    integrands = [integral.integrand() for integral in parts["tracking"].integrals()]
    squares = [square for term in integrands for square in iter_square_terms(term, states)]
    return len(squares) == term_count and not any(_has_offset(term, states) for term in integrands)


def _has_offset(term: classes.Expr, states: list[fem.Function]) -> bool:
    """Return whether ``term`` has a summand without ``states``, outside its squares."""
    operands = [operand for operand in term.ufl_operands if depends_on(operand, states)]
    if not operands:
        return True
    if isinstance(term, classes.Sum | classes.Conj):
        return any(_has_offset(operand, states) for operand in term.ufl_operands)
    is_scaled = isinstance(term, classes.Product | classes.Division) and len(operands) == 1
    return is_scaled and _has_offset(operands[0], states)


def _can_evaluate_in_cells(msh: Any, misfit: classes.Expr) -> bool:
    """Return whether ``misfit`` can be evaluated at any point of a cell of ``msh``."""
    nodes = ufl.algorithms.analysis.extract_type(misfit, classes.Terminal)
    return not any(
        isinstance(node, classes.GeometricFacetQuantity)
        or (
            isinstance(node, fem.Function)
            and (node.function_space.mesh is not msh or node.ufl_element().has_custom_quadrature)
        )
        for node in nodes
    )
