"""The ``[[constraint]]`` entries of a problem file, as bounds at nodes and on integrals."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._app.problem_file import schema
from dd_ocp._app.problem_file.coefficients import CoefficientFactory
from dd_ocp._app.problem_file.controls import NO_BOUND, ControlBuilder
from dd_ocp._app.problem_file.region_tables import sum_over_ranks
from dd_ocp._app.problem_file.time_scheme import EvaluationTime
from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.expressions import COORDINATES
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._formulation.constraints import Bound, Constraint, Integral
from dd_ocp._geometry.tagged import TaggedMesh, get_cell_facets, restrict_measure


class ConstraintBuilder:
    """Creates ``Bound`` and ``Integral`` constraints from a problem file's entries. Collective.

    Args:
        state: The state, or the velocity.
        builders: The control builders, by name.
        domain: The mesh.
        coefficients: Converts the values of the bounds.
    """

    def __init__(
        self,
        state: fem.Function,
        builders: Mapping[str, ControlBuilder],
        domain: TaggedMesh,
        coefficients: CoefficientFactory,
    ) -> None:
        self._state = state
        self._builders = builders
        self._domain = domain
        self._coefficients = coefficients

    def create_constraints(self, file: schema.ProblemFile) -> Iterator[Constraint]:
        """Yield, for each entry, one constraint per integral component or per bounded function."""
        for k, entry in enumerate(file.constraint):
            key, field_names = f"constraint.{k}", file.get_constrained_names(entry)
            name = entry.name or key
            if entry.integral:
                yield from self._create_integrals(key, entry, field_names, name)
            else:
                for field_name in field_names:
                    bound_name = f"{name}.{field_name}" if field_names[1:] else name
                    yield self._create_bound(key, entry, field_name, bound_name)

    def _create_integrals(
        self, key: str, entry: schema.ConstraintTable, field_names: list[str], name: str
    ) -> Iterator[Integral]:
        """Yield the integral constraints that ``entry`` defines.

        Args:
            key: The constraint's dotted key, for errors.
            entry: The constraint's table.
            field_names: The constrained fields, each a control or the state.
            name: The constraint's name.
        """
        terms = []
        for field_name in field_names:
            if builder := self._builders.get(field_name):
                measure = builder.measure
                entities = self._find_control_entities(key, entry, builder)
                if entities is not None:
                    measure_type = ufl.ds if builder.on_boundary else ufl.dx
                    measure = restrict_measure(
                        self._domain.mesh, measure_type(domain=self._domain.mesh), entities
                    )
                terms.append((builder.function, measure))
            else:
                terms.append((self._state, self._get_measure(key, entry)))
        if len({function.ufl_shape for function, _ in terms}) > 1:
            raise InputError(f"{key}.of: scalar and vector controls cannot share an integral")
        is_vector = bool(terms[0][0].ufl_shape)
        evaluation_times = {
            a.evaluation_time if (a := self._builders.get(s)) else EvaluationTime.END
            for s in field_names
        }
        if EvaluationTime.START in evaluation_times and len(evaluation_times) > 1:
            raise InputError(f"{key}.of: the initial control cannot share an integral with others")
        evaluation_time = (
            EvaluationTime.MIDDLE
            if EvaluationTime.MIDDLE in evaluation_times
            else evaluation_times.pop()
        )
        lower, upper = (
            self._coefficients.create_integral_bounds(
                f"{key}.{side}", getattr(entry, side), is_vector, unbounded_value, evaluation_time
            )
            for side, unbounded_value in NO_BOUND.items()
        )
        for k, (low, high) in enumerate(zip(lower, upper, strict=True)):
            is_time_dependent = isinstance(low, fem.Constant) or isinstance(high, fem.Constant)
            if is_time_dependent or (low, high) != tuple(NO_BOUND.values()):
                form = sum((f[k] if is_vector else f) * measure for f, measure in terms)
                component_name = f"{name}.{COORDINATES[k]}" if is_vector else name
                yield Integral(form, lower=low, upper=high, name=component_name)

    def _create_bound(
        self, key: str, entry: schema.ConstraintTable, field_name: str, name: str
    ) -> Bound:
        """Return the pointwise bound that ``entry`` defines.

        Args:
            key: The constraint's dotted key, for errors.
            entry: The constraint's table.
            field_name: The name of a control or of the state.
            name: The constraint's name.
        """
        on: Any = self._get_measure(key, entry)
        bounds = {side: getattr(entry, side) for side in NO_BOUND}
        if builder := self._builders.get(field_name):
            function, entities = builder.function, self._find_control_entities(key, entry, builder)
            bounds = {
                side: builder.create_bound(key, side, value, entities)
                for side, value in bounds.items()
            }
            if entities is None:
                on = None
            elif builder.entity_map is not None:
                on = builder.entity_map.sub_topology_to_topology(entities, inverse=True)
        else:
            function, V = self._state, self._state.function_space
            bounds = {
                side: self._coefficients.create_bound(
                    f"{key}.{side}", value, V, NO_BOUND[side], EvaluationTime.END
                )
                for side, value in bounds.items()
            }
        return Bound(function, on=on, name=name, **bounds)

    def _get_measure(self, key: str, entry: schema.ConstraintTable) -> ufl.Measure:
        if entry.on_boundary is not None:
            with add_error_context(f"{key}.on_boundary"):
                return self._domain.ds(entry.on_boundary, inside=True)
        if entry.on is None:
            return ufl.dx(domain=self._domain.mesh)
        try:
            return self._domain.dx(entry.on)
        except InputError as error:
            hint = ""
            if "unknown" in str(error):
                hint = ". For a part of the boundary, write on_boundary"
            raise InputError(f"{key}.on: {error}{hint}") from None

    def _find_control_entities(
        self, key: str, entry: schema.ConstraintTable, builder: ControlBuilder
    ) -> Array | None:
        """Return the control's cells or facets in the region of ``entry``, or ``None`` without one.

        Args:
            key: The constraint's dotted key, for errors.
            entry: The constraint's table.
            builder: The constrained control.

        Raises:
            InputError: If the region is unknown or disjoint from the control's, or if
                ``on_boundary`` is set for a control in cells.
        """
        if (entry.on, entry.on_boundary) == (None, None):
            return None
        domain, name = self._domain, builder.function.name
        self._get_measure(key, entry)  # raises for an unknown region, naming the key
        if entry.on_boundary is None:
            region = domain.cells(entry.on)
            if builder.on_boundary:  # an interior facet's owner may lack the cell
                facets, topology = get_cell_facets(domain.mesh)[region], domain.mesh.topology
                region = np.flatnonzero(sum_over_ranks(topology.index_map(builder.dim), facets))
        elif builder.on_boundary:
            region = domain.facets(entry.on_boundary)
        else:
            raise InputError(f"{key}.on_boundary: {name!r} acts in cells, so name those with on")
        entities = np.intersect1d(builder.entities, region).astype(np.int32)
        if not is_true_on_any_rank(domain.mesh.comm, len(entities) > 0):
            raise InputError(f"{key}: {name!r} acts nowhere in the constraint's region")
        return entities
