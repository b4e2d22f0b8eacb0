"""The numbers, expressions and region tables of a problem file, as UFL and as functions."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants
from ufl.classes import Expr

from dd_ocp._app.problem_file.interior_facets import check_continuity
from dd_ocp._app.problem_file.region_tables import RegionTables, compute_node_coordinates
from dd_ocp._app.problem_file.time_scheme import EvaluationTime, TimeScheme
from dd_ocp._assembly.forms import Functional
from dd_ocp._base.errors import InputError, NotFiniteError, add_error_context
from dd_ocp._base.expressions import COORDINATES, TIME, Expression, Operations, parse_number
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._geometry.tagged import (
    TaggedMesh,
    compute_entity_midpoints,
    get_cell_groups,
    get_geometric_dimension,
    get_tagged_sides,
    split_region,
)

EVERYWHERE = "0 < 1"  # unlike "domain", cannot be shadowed by a group's name
FINAL_TARGET_KEY = "objective.final"  # the only coefficient evaluated at the final time alone
_ORIGIN = np.zeros((1, 3))
_MAX_EXPRESSIONS = 30  # in one table; each nests a conditional


def _is_integer_exponent(exponent: Expression) -> bool:
    value = exponent.head
    return isinstance(value, float) and value.is_integer() and abs(value) < 1000


UFL_OPERATIONS: Operations = {
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(ufl, name) for name in ("sinh", "cosh", "tanh", "exp", "sqrt", "sign", "erf")},
    "log": ufl.ln,
    "log10": lambda value: ufl.ln(value) / math.log(10),
    # UFL's abs of an Abs would create a node that contains itself.
    "abs": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),
    "min": ufl.min_value,
    "max": ufl.max_value,
    "where": ufl.conditional,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "<": ufl.lt,
    "<=": ufl.le,
    ">": ufl.gt,
    ">=": ufl.ge,
    "==": ufl.eq,
    "!=": ufl.ne,
    "and": ufl.And,
    "or": ufl.Or,
    "not": ufl.Not,
}


def depends_on_time(value: Any) -> bool:
    """Return whether ``value``, or an item of a list or table, depends on ``t``."""
    if isinstance(value, list | dict):
        return any(map(depends_on_time, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and parse_number(value, (*COORDINATES, TIME)).contains_variable(
        TIME
    )


def is_interior_facet_group(domain: TaggedMesh, region: Any) -> bool:
    """Return whether ``region`` names facet groups that contain interior facets. Collective."""
    msh = domain.mesh
    names = [str(name) for name in split_region("domain" if region is None else region)]
    cell_group_names, facet_group_names = (
        {
            identifier
            for group in markers.groups
            for identifier in (group.name, str(group.tag), group.qualified_tag)
        }
        for markers in (get_cell_groups(msh), get_tagged_sides(msh)[0])
    )
    if not set(names) <= facet_group_names - cell_group_names - {"domain"}:
        return False
    region_facets = domain.facets(region)
    owned_facets = region_facets[
        region_facets < msh.topology.index_map(msh.topology.dim - 1).size_local
    ]
    return is_true_on_any_rank(msh.comm, not np.isin(owned_facets, domain.facets(EVERYWHERE)).all())


class CoefficientFactory:
    """Converts a problem file's values to coefficients on a mesh. Errors name the dotted key.

    With a ``time_scheme``, the values may depend on ``t``.
    """

    def __init__(self, domain: TaggedMesh, time_scheme: TimeScheme | None = None) -> None:
        self._domain, self._mesh, self._time_scheme = domain, domain.mesh, time_scheme
        self._axes = COORDINATES[: get_geometric_dimension(self._mesh)]
        self._variable_names = (*self._axes, TIME) if time_scheme else self._axes
        self._tables = RegionTables(domain)
        self._integrands: list[tuple[str, Expr, ufl.Measure]] = []

    def create_coefficient(
        self,
        key: str,
        value: Any,
        measure: ufl.Measure | Sequence[ufl.Measure],
        vector: bool = False,
        *,
        allow_gaps: bool = True,
    ) -> Expr | None:
        """Return a scalar or a vector to integrate with one or several measures. Collective.

        Args:
            key: The dotted key, for errors.
            value: Its value, or ``None``.
            measure: The integration domains. The value must be continuous across their facets.
            vector: Whether it has a component for each axis.
            allow_gaps: Whether a table is zero where it has no entry. If not, it must cover
                the integration domains.
        """
        if value is None:
            return None
        measures = [measure] if isinstance(measure, ufl.Measure) else measure
        with add_error_context(key):
            components = self._split_components(value, vector)
            scalars = [self._create_scalar(component) for component in components]
            for component, subdomain in itertools.product(components, measures):
                if isinstance(component, dict) and not allow_gaps:
                    self._tables.check_cell_coverage(component, subdomain)
                self._check_continuity(component, subdomain)
        expression = ufl.as_vector(scalars) if vector else scalars[0]
        self._integrands += [(key, expression, subdomain) for subdomain in measures]
        return expression

    def _check_continuity(self, value: Any, measure: ufl.Measure) -> None:
        """Raise InputError if a scalar value jumps across an interior facet of ``measure``."""
        if measure.integral_type() == "cell" or measure.subdomain_id() == "everywhere":
            return
        entries = value.values() if isinstance(value, dict) else [value]
        expressions = [parse_number(entry, self._variable_names) for entry in entries]
        times = self._time_scheme.times if self._time_scheme and depends_on_time(value) else [0.0]
        cell_entries = self._tables.find_cell_entries(value) if isinstance(value, dict) else None
        check_continuity(self._mesh, measure, expressions, cell_entries, times)

    def convert_to_ufl(self, expression: Expression, **variables: Expr) -> Expr:
        """Convert a parsed ``expression`` to UFL, with ``variables`` besides the coordinates and
        ``t``.

        Each number becomes a constant, so that the compiled forms do not depend on its value. An
        integer exponent stays a literal, since it determines the polynomial degree.
        """
        x = ufl.SpatialCoordinate(self._mesh)
        variables |= {TIME: self._time_scheme.t} if self._time_scheme else {}
        variables |= {name: x[k] for k, name in enumerate(self._axes)}

        def convert_node(node: Expression) -> Expr:
            if node.is_constant:
                return fem.Constant(self._mesh, float(node.head))
            if not node.operands:
                return variables[str(node.head)]
            if node.head == "^" and _is_integer_exponent(exponent := node.operands[1]):
                power = convert_node(node.operands[0]) ** int(exponent.head)
                return power if exponent.head else fem.Constant(self._mesh, 1.0)
            return UFL_OPERATIONS[str(node.head)](*map(convert_node, node.operands))

        return convert_node(expression)

    def create_state_term(self, key: str, text: str) -> Callable[[Expr], Expr]:
        """Return a function that maps the state to the expression ``text``, which may use
        ``state``.
        """
        with add_error_context(key):
            expression = parse_number(text, [*self._variable_names, "state"])

        def create_term(state: Expr) -> Expr:
            with add_error_context(key):
                value = self.convert_to_ufl(expression, state=state)
            self._integrands.append((key, value, ufl.dx(domain=self._mesh)))
            return value

        return create_term

    def register_setter(
        self, value: Any, setter: Callable[[float], None], evaluation_time: EvaluationTime
    ) -> None:
        """Call ``setter`` once or, if ``value`` depends on ``t``, in each time step.

        Args:
            value: A value in the problem file.
            setter: A function of the time. Unless ``value`` depends on ``t``, it is called once,
                with 0.
            evaluation_time: The time within each step at which ``value`` is evaluated.
        """
        if self._time_scheme and depends_on_time(value):
            self._time_scheme.register_setter(setter, evaluation_time)
        else:
            setter(0.0)

    def evaluate_at_nodes(
        self,
        key: str,
        value: Any,
        V: fem.FunctionSpace,
        nodes: Array,
        default: float = 0.0,
        time: float = 0.0,
        *,
        allow_gaps: bool = True,
    ) -> Array:
        """Evaluate ``value`` at nodes of ``V``, with a column per component. Collective.

        Args:
            key: The dotted key, for errors.
            value: A number, expression, list or region table.
            V: The function space.
            nodes: Local node indices.
            default: The value at nodes that a table omits. If it is infinite, so may the values be.
            time: The value of ``t``.
            allow_gaps: If false, a node that a table omits is an error.
        """
        with add_error_context(key):
            components = self._split_components(value, vector=V.dofmap.index_map_bs > 1)
            values = np.column_stack(
                [
                    self._evaluate_scalar_at_nodes(component, V, nodes, default, time)
                    for component in components
                ]
            )
            for component in components:
                if isinstance(component, dict) and not allow_gaps:
                    self._tables.check_node_coverage(component, V, nodes)
            if is_true_on_any_rank(
                self._mesh.comm,
                np.isnan(values).any() or (np.isinf(values).any() and math.isfinite(default)),
            ):
                time_suffix = f" at t = {time:g}" if depends_on_time(value) else ""
                raise NotFiniteError(f"is NaN or infinite somewhere{time_suffix}")
        return values

    def create_function(
        self,
        key: str,
        value: Any,
        V: fem.FunctionSpace,
        default: float,
        evaluation_time: EvaluationTime,
    ) -> fem.Function:
        """Interpolate ``value`` into ``V``, and update it in each step if it depends on ``t``.

        Args:
            key: The dotted key, for errors.
            value: Its value in the problem file.
            V: The function space.
            default: The value at nodes that a region table omits.
            evaluation_time: The time within each step at which ``value`` is evaluated.
        """
        function = fem.Function(V)
        nodes = np.arange(len(function.x.array) // V.dofmap.index_map_bs)

        def update_values(time: float) -> None:
            function.x.array[:] = self.evaluate_at_nodes(
                key, value, V, nodes, default, time
            ).ravel()

        self.register_setter(value, update_values, evaluation_time)
        return function

    def create_bound(
        self,
        key: str,
        value: Any,
        V: fem.FunctionSpace,
        unbounded_value: float,
        evaluation_time: EvaluationTime,
    ) -> fem.Function | float | None:
        """Return a pointwise bound on functions in ``V``, or ``None`` if there is no bound.

        Args:
            key: The dotted key, for errors.
            value: Its value in the problem file.
            V: The space of the bounded function.
            unbounded_value: The infinity that means no bound: ``-inf`` for lower, ``inf`` for
                upper.
            evaluation_time: The time within each step at which ``value`` is evaluated.
        """
        if value is None or isinstance(value, int | float):
            return None if value == unbounded_value else value
        return self.create_function(key, value, V, unbounded_value, evaluation_time)

    def create_integral_bounds(
        self,
        key: str,
        value: Any,
        is_vector: bool,
        unbounded_value: float,
        evaluation_time: EvaluationTime,
    ) -> list[float | fem.Constant]:
        """Return a bound for each component of an integral. A single value applies to all of them.

        Args:
            key: The dotted key, for errors.
            value: Its value in the problem file.
            is_vector: Whether the integral has a component for each axis.
            unbounded_value: The infinity that replaces a ``value`` of ``None``.
            evaluation_time: The time within each step at which ``value`` is evaluated.
        """
        value = unbounded_value if value is None else value
        with add_error_context(key):
            should_broadcast = is_vector and not isinstance(value, list)
            components = self._split_components(
                [value] * len(self._axes) if should_broadcast else value, is_vector
            )
            return [
                self._create_scalar_bound(component, evaluation_time) for component in components
            ]

    def _create_scalar_bound(
        self, value: Any, evaluation_time: EvaluationTime
    ) -> float | fem.Constant:
        if isinstance(value, int | float):
            return float(value)
        parsed = None if isinstance(value, dict) else parse_number(value, self._variable_names)
        if not parsed or any(map(parsed.contains_variable, self._axes)):
            time_clause = ", or depend on t alone" if self._time_scheme else ""
            raise InputError(f"must be a number{time_clause}, since it bounds an integral")
        if parsed.is_constant:
            return float(parsed.head)
        constant = fem.Constant(self._mesh, 0.0)

        def update_values(time: float) -> None:
            constant.value = parsed.evaluate_at(_ORIGIN, time)[0]

        self.register_setter(value, update_values, evaluation_time)
        return constant

    def _is_violated_anywhere(
        self, expression: Expression, points: Array, is_invalid: Callable[[Array], Array]
    ) -> bool:
        """Return whether ``expression`` is invalid at any point and time. Collective.

        Args:
            expression: A scalar expression.
            points: This rank's evaluation points.
            is_invalid: A function that maps an array of values to a Boolean mask.
        """
        times = (
            self._time_scheme.times
            if self._time_scheme and expression.contains_variable(TIME)
            else [0.0]
        )
        return is_true_on_any_rank(
            self._mesh.comm, any(is_invalid(expression.evaluate_at(points, t)).any() for t in times)
        )

    def check_nonnegative(self, key: str, value: Any, facets: Array) -> None:
        """Raise InputError if ``value`` is negative at the midpoint of one of ``facets``."""
        points = compute_entity_midpoints(self._mesh, self._mesh.topology.dim - 1, facets)
        entries = value.values() if isinstance(value, dict) else [value]
        with add_error_context(key):
            for expression in (parse_number(entry, self._variable_names) for entry in entries):
                should_check = expression.is_constant or not isinstance(value, dict)
                if should_check and self._is_violated_anywhere(
                    expression, points, lambda values: values < 0
                ):
                    raise InputError(f"must not be negative (got {value!r:.60})")

    def check_open_interval(
        self, key: str, value: Any, low: float = 0, high: float = math.inf, allow_low: bool = False
    ) -> None:
        """Raise InputError if ``value`` is outside the open interval ``(low, high)`` at a cell
        midpoint. With ``allow_low``, the interval includes ``low``.
        """
        dim = self._mesh.topology.dim
        requirement = (
            "positive" if (low, high) == (0, math.inf) else f"above {low} and below {high}"
        )
        if allow_low:
            requirement, low = f"{low} or {requirement}", math.nextafter(low, -math.inf)
        with add_error_context(key):
            table = value if isinstance(value, dict) else {EVERYWHERE: value}
            for region, entry in table.items():
                expression = parse_number(entry, self._variable_names)
                points = _ORIGIN
                if not expression.is_constant:
                    points = compute_entity_midpoints(self._mesh, dim, self._domain.cells(region))
                if self._is_violated_anywhere(
                    expression, points, lambda v: (v <= low) | (np.isfinite(v) & (v >= high))
                ):
                    raise InputError(f"must be {requirement} everywhere")

    def locate_nonfinite_key(self, error: NotFiniteError) -> NotFiniteError:
        """Return an error that names the first coefficient with a non-finite L2 norm, or else
        ``error``.
        """
        for key, expression, measure in self._integrands:
            for degree in (2, 4, 6):
                form = ufl.inner(expression, expression) * measure(degree=degree)
                squared_norm = Functional(form)
                for time_suffix in self._iter_times(key, expression):
                    if not np.isfinite(squared_norm(self._mesh.comm)):
                        return NotFiniteError(f"{key}: is NaN or infinite somewhere{time_suffix}")
        return error

    def _iter_times(self, key: str, expression: Expr) -> Iterator[str]:
        """Set ``t`` to each evaluation time of ``expression``, and yield a message suffix."""
        time_scheme = self._time_scheme
        if not (time_scheme and any(c is time_scheme.t for c in extract_constants(expression))):
            yield ""
            return
        for time in time_scheme.times[-1:] if key == FINAL_TARGET_KEY else time_scheme.times:
            time_scheme.t.value = time
            yield f" at t = {time:g}"

    def _split_components(self, value: Any, vector: bool) -> list[Any]:
        """Split ``value`` into one number, expression or table per component."""
        size = len(self._axes) if vector else 1
        if isinstance(value, dict):
            rows = {
                region: self._split_components(entry, vector) for region, entry in value.items()
            }
            if any(isinstance(item, dict) for row in rows.values() for item in row):
                raise InputError(f"a table of regions cannot hold another (got {value!r:.60})")
            return [{region: row[k] for region, row in rows.items()} for k in range(size)]
        if vector and value == 0:
            return [0.0] * size
        components = value if isinstance(value, list) else [value]
        is_nested = any(
            isinstance(item, list)
            for entry in components
            for item in (entry.values() if isinstance(entry, dict) else [entry])
        )
        if len(components) != size or isinstance(value, list) != vector or is_nested:
            raise InputError(
                f"must be a list of {size} components"
                if vector
                else "must be one value, not a list"
            )
        return components

    def _create_scalar(self, value: Any) -> Expr:
        if not isinstance(value, dict):
            return self.convert_to_ufl(parse_number(value, self._variable_names))
        Q = fem.functionspace(self._mesh, ("DG", 0))
        constants, expression_index = fem.Function(Q), fem.Function(Q)
        result, expression_count = constants, 0
        cell_entries = self._tables.find_cell_entries(value)
        for index, entry in enumerate(value.values()):
            expression = parse_number(entry, self._variable_names)
            dofs = Q.dofmap.list[cell_entries == index, 0]
            if expression.is_constant:
                constants.x.array[dofs] = expression.head
            elif (expression_count := expression_count + 1) > _MAX_EXPRESSIONS:
                raise InputError(
                    f"a table may hold {_MAX_EXPRESSIONS} expressions, besides numbers"
                )
            else:
                expression_index.x.array[dofs] = expression_count
                result = ufl.conditional(
                    abs(expression_index - expression_count) < 0.5,
                    self.convert_to_ufl(expression),
                    result,
                )
        return result

    def _evaluate_scalar_at_nodes(
        self, value: Any, V: fem.FunctionSpace, nodes: Array, default: float, time: float
    ) -> Array:
        """Return the scalar ``value`` at each of ``nodes``.

        Args:
            value: A number, an expression or a region table.
            V: The function space.
            nodes: Local node indices of ``V``.
            default: The value at nodes that a region table omits.
            time: The value of ``t``.

        Raises:
            InputError: If ``value`` is a region table and ``V`` is on a submesh.
        """
        if value in (math.inf, -math.inf):
            return np.full(len(nodes), value)
        if not isinstance(value, dict):
            expression = parse_number(value, self._variable_names)
            if expression.is_constant:
                return np.full(len(nodes), expression.head)
            return expression.evaluate_at(compute_node_coordinates(V, expression)[nodes], time)
        if V.mesh is not self._mesh:
            raise InputError(
                f"must be a number or an expression on a boundary, not a table (got {value!r:.60})"
            )
        values = np.full(len(nodes), default)
        node_entries = self._tables.find_node_entries(value, V)[nodes]
        for index, entry in enumerate(value.values()):
            in_region = node_entries == index
            values[in_region] = self._evaluate_scalar_at_nodes(
                entry, V, nodes[in_region], default, time
            )
        return values
