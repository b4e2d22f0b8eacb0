"""Rewriting the integrals of UFL forms: measures, quadrature rules and the parts of a cost."""

import math
import operator
import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from dd_ocp._base.parallel import Array

_NOT_POLYNOMIAL = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Conditional,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
    classes.Inverse,
)
_SIMPLICES = "point", "interval", "triangle", "tetrahedron"
# Derivatives of a product grow with its factors, so higher powers are left to C's pow.
_MAX_POWER = 8
# Basix's default rules of these degrees on a tetrahedron have negative weights, or points on the
# cell's boundary, which may sample the wrong side of a jump. Each maps to the next safe degree.
_INTERIOR_TETRAHEDRON_DEGREES = {3: 6, 4: 6, 5: 6, 7: 9, 8: 9}


def depends_on(expression: ufl.Form | classes.Expr, functions: Sequence[ufl.Coefficient]) -> bool:
    """Return whether any of ``functions`` appears in an expression or a form."""
    if isinstance(expression, ufl.Form):
        return not set(functions).isdisjoint(expression.coefficients())
    return not set(functions).isdisjoint(traverse_unique_terminals(expression))


def has_condition_on(form: ufl.Form, functions: Sequence[ufl.Coefficient]) -> bool:
    """Return whether a UFL condition depends on ``functions``, which derivatives do not show."""
    return any(
        depends_on(condition, functions) for condition in extract_type(form, classes.Condition)
    )


def expand_operators(expression: classes.Expr) -> classes.Expr:
    """Return UFL's ``expand_derivatives(expression)``, without its cost if nothing would change."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Grad):
            if not isinstance(node.ufl_operands[0], classes.Grad | classes.FormArgument):
                return expand_derivatives(expression)
        elif isinstance(node, classes.CompoundTensorOperator | classes.Derivative):
            return expand_derivatives(expression)
    return expression


def has_affine_cells(integral: ufl.Integral) -> bool:
    """Return whether the mesh consists of straight simplices. UFL's own test takes 0.3 ms."""
    element = integral.ufl_domain().ufl_coordinate_element()
    return element.embedded_superdegree <= 1 and element.cell_type.name in _SIMPLICES


def is_spatially_constant(expression: classes.Expr) -> bool:
    """Return whether ``expression`` consists only of literals and constants."""
    varying = (classes.FormArgument, classes.GeometricQuantity)
    return not any(isinstance(node, varying) for node in unique_pre_traversal(expression))


def is_varying_in_cell(expression: classes.Expr) -> bool:
    """Return whether a coefficient or geometric quantity of an expression varies in an affine cell.

    Test and trial functions do not count.
    """
    pending, visited = [expression], set()
    while pending:
        node, derivative_order = pending.pop(), 0
        if id(node) in visited:
            continue
        visited.add(id(node))
        while isinstance(node, classes.Grad):
            node, derivative_order = node.ufl_operands[0], derivative_order + 1
        if isinstance(node, classes.Coefficient):
            element = node.ufl_element()
            if element.has_custom_quadrature or element.embedded_superdegree > derivative_order:
                return True
        elif isinstance(node, classes.GeometricQuantity) and not node.is_cellwise_constant():
            return True
        pending += node.ufl_operands
    return False


def get_region_entities(integral: ufl.Integral, tags: Any = None) -> Array:
    """Return a row for each of this rank's entities in the region of a tagged integral. Collective.

    As in DOLFINx, a row is a cell, a cell and its local facet, or two such pairs.

    Args:
        integral: An integral with ``subdomain_data``.
        tags: One or more tags of that data; by default the integral's.
    """
    kind, data = integral.integral_type(), integral.subdomain_data()
    tags = np.atleast_1d(integral.subdomain_id() if tags is None else tags).tolist()
    if not isinstance(data, list):
        data = get_integration_domains(fem.IntegralType[kind], data, tags)
    width = {"cell": 1, "interior_facet": 4}.get(kind, 2)
    arrays = [np.empty(0, np.int32), *(np.ravel(array) for tag, array in data if tag in tags)]
    entities = np.concatenate(arrays).astype(np.int32, copy=False).reshape(-1, width)
    if kind != "cell":
        return entities
    # A user's list may hold ghost cells, which would be integrated on several ranks.
    topology = integral.ufl_domain().ufl_cargo().topology
    return entities[entities[:, 0] < topology.index_map(topology.dim).size_local]


def merge_integral_regions(integrals: Sequence[ufl.Integral]) -> ufl.Integral:
    """Return ``integrals[0]`` over the union of all regions. All have the same type and mesh."""
    template = integrals[0]
    if any(integral.subdomain_id() == "everywhere" for integral in integrals):
        return template.reconstruct(subdomain_id="everywhere")
    union = np.unique(np.concatenate([*map(get_region_entities, integrals)]), axis=0).ravel()
    return template.reconstruct(subdomain_id=1, subdomain_data=[(1, union)])


def fix_quadrature_degrees(form: ufl.Form) -> ufl.Form:
    """Return ``form`` with an explicit quadrature degree in each integral.

    Its derivatives then inherit the rule, and are the exact derivatives of the discrete form.
    Otherwise UFL would estimate a degree for each derivative, and the gradient would be
    inconsistent with the cost. User-specified degrees and rules are unchanged.
    """
    return ufl.Form([_set_degree(i) if _needs_degree(i) else i for i in form.integrals()])


def cap_quadrature_degrees(form: ufl.Form, limit: int) -> ufl.Form:
    """Return ``form`` with a cap on UFL's degree estimates, which grow fast with nesting.

    Args:
        form: The form. Integrals that have metadata are unchanged.
        limit: The highest polynomial degree that a rule must integrate exactly.
    """
    return ufl.Form([i if i.metadata() else _set_degree(i, limit) for i in form.integrals()])


def fix_conditional_quadrature(form: ufl.Form) -> ufl.Form:
    """Return the form with a degree for those integrals that may jump within a cell."""
    return ufl.Form(
        [
            _set_degree(i) if _needs_degree(i) and _has_jump_in_cell(i) else i
            for i in form.integrals()
        ]
    )


def _needs_degree(integral: ufl.Integral) -> bool:
    """Return whether FFCx would select the integral's rule from an estimated degree."""
    metadata = integral.metadata()
    return (
        metadata.get("quadrature_degree", -1) < 0
        and metadata.get("quadrature_rule") not in ("vertex", "custom")
        and not _has_quadrature_element(integral)
    )


def _has_jump_in_cell(integral: ufl.Integral) -> bool:
    return any(map(is_varying_in_cell, extract_type(integral.integrand(), classes.Condition)))


def _set_degree(integral: ufl.Integral, limit: int = sys.maxsize) -> ufl.Integral:
    """Return the integral with its estimated degree, capped at ``limit``, in its metadata."""
    degree = min(_estimate_degree(integral), limit)
    if _has_jump_in_cell(integral):
        degree = max(degree, 2)  # UFL's estimate ignores conditions, and may give a one-point rule
        cell_name = integral.ufl_domain().ufl_cell().cellname
        if (cell_name, integral.integral_type()) == ("tetrahedron", "cell"):
            degree = _INTERIOR_TETRAHEDRON_DEGREES.get(degree, degree)
    return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})


def minimize_quadrature_degrees(form: ufl.Form) -> ufl.Form:
    """Return ``form`` with the lowest exact quadrature degree for each polynomial integrand.

    A derivative inherits the rule of its form, but often has a lower degree: the second derivative
    of ``(y - sin(x))^2`` is a mass matrix. Both rules are exact for it, so only rounding changes.
    """
    integrals = []
    for integral in form.integrals():
        degree = integral.metadata().get("quadrature_degree")
        if degree is not None and not has_custom_rule(integral) and _is_polynomial(integral):
            degree = min(degree, _estimate_degree(integral))
            integral = integral.reconstruct(
                metadata={**integral.metadata(), "quadrature_degree": degree}
            )
        integrals.append(integral)
    return ufl.Form(integrals)


def expand_integer_powers(form: ufl.Form) -> ufl.Form:
    """Rewrite small integer powers as products. C's ``pow`` would take half the assembly time.

    Only the innermost powers change, so that nested ones stay within Python's recursion limit.
    """

    def expand_power(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
        if isinstance(node, classes.Power) and not extract_type(node.ufl_operands[0], type(node)):
            base, exponent = operands
            if isinstance(exponent, classes.IntValue) and 2 <= int(exponent) <= _MAX_POWER:
                return math.prod([base] * int(exponent))
        return _replace_operands(node, operands)

    return map_integrand_dags(expand_power, form)


def split_conditionals(form: ufl.Form) -> ufl.Form:
    """Rewrite each conditional with arguments in both branches as a sum of two with a zero branch.

    FFCx raises a KeyError if the branches have different components of an argument.
    """

    def split_conditional(node: classes.Expr, *operands: classes.Expr) -> classes.Expr:
        if isinstance(node, classes.Conditional):
            condition, left, right = operands
            if extract_type(left, classes.Argument) and extract_type(right, classes.Argument):
                zero = 0 * left
                return ufl.conditional(condition, left, zero) + ufl.conditional(
                    condition, zero, right
                )
        return _replace_operands(node, operands)

    has_conditional = extract_type(form, classes.Conditional)
    return map_integrand_dags(split_conditional, form) if has_conditional else form


def _replace_operands(node: classes.Expr, operands: Sequence[classes.Expr]) -> classes.Expr:
    is_unchanged = all(map(operator.is_, operands, node.ufl_operands, strict=False))
    return node if is_unchanged else node._ufl_expr_reconstruct_(*operands)


def has_custom_rule(integral: ufl.Integral) -> bool:
    """Return whether a scheme or a quadrature element replaces the default rule."""
    scheme = integral.metadata().get("quadrature_rule", "default")
    return scheme != "default" or _has_quadrature_element(integral)


def _has_quadrature_element(integral: ufl.Integral) -> bool:
    functions = extract_type(integral.integrand(), classes.FormArgument)
    return any(function.ufl_element().has_custom_quadrature for function in functions)


def _estimate_degree(integral: ufl.Integral) -> int:
    """Return UFL's degree estimate for the integrand, plus that of the Jacobian determinant.

    Degrees add in a product, and a sum has their maximum: Alnaes, Logg, Oelgaard, Rognes and Wells,
    ACM Trans. Math. Software 40 (2014), describe the language and its algorithms.
    """
    degree = estimate_total_polynomial_degree(expand_operators(integral.integrand()))
    if has_affine_cells(integral):  # a constant determinant
        return int(degree)
    return int(degree + compute_integrand_scaling_factor(integral)[1])


def _is_polynomial(integral: ufl.Integral) -> bool:
    """Return whether the integrand is a polynomial on the reference cell, so a rule is exact."""
    is_affine = has_affine_cells(integral)
    for node in unique_pre_traversal(integral.integrand()):
        if isinstance(node, classes.Grad | classes.GeometricQuantity) and not is_affine:
            if not isinstance(node, classes.SpatialCoordinate):
                return False
        elif isinstance(node, classes.Division):
            if not is_spatially_constant(node.ufl_operands[1]):
                return False
        elif isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            is_natural_power = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
            if not is_natural_power and not is_spatially_constant(node):
                return False
        elif isinstance(node, _NOT_POLYNOMIAL) and not is_spatially_constant(node):
            return False
    return is_affine or integral.integral_type() == "cell"


def split_cost_terms(
    cost: ufl.Form, states: Sequence[ufl.Coefficient], controls: Sequence[ufl.Coefficient]
) -> dict[str, ufl.Form]:
    """Split the cost into ``tracking`` (no control), ``control`` (no state) and ``mixed`` terms.

    Sums are split, also under factors that contain no unknown. Empty parts are omitted.

    Args:
        cost: The functional.
        states: The functions to treat as the state.
        controls: The functions to treat as the control.
    """

    def split_term(term: classes.Expr) -> list[tuple[str, classes.Expr]]:
        if not depends_on(term, controls):
            return [("tracking", term)]
        if not depends_on(term, states):
            return [("control", term)]
        if isinstance(term, classes.Sum):
            return [summand for operand in term.ufl_operands for summand in split_term(operand)]
        if isinstance(term, classes.Product | classes.Division):
            left, right = term.ufl_operands
            if not depends_on(right, [*states, *controls]):
                return [(name, type(term)(summand, right)) for name, summand in split_term(left)]
            if isinstance(term, classes.Product) and not depends_on(left, [*states, *controls]):
                return [(name, left * summand) for name, summand in split_term(right)]
        return [("mixed", term)]

    integrals_by_kind = defaultdict(list)
    for integral in cost.integrals():
        for name, term in split_term(integral.integrand()):
            integrals_by_kind[name].append(integral.reconstruct(integrand=term))
    return {
        name: ufl.Form(integrals_by_kind[name])
        for name in ("tracking", "control", "mixed")
        if integrals_by_kind[name]
    }
