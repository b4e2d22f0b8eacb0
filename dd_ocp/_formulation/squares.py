"""Detection of squares in a cost, such as a misfit ``w |y - target|^2`` or ``alpha/2 |u|^2``."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from dd_ocp._formulation.integrals import depends_on, is_spatially_constant


class Square(NamedTuple):
    """The term ``weight * |base|^2``. If the term is not a square, ``base`` is ``None``."""

    weight: classes.Expr
    base: classes.Expr | None


def iter_square_terms(term: classes.Expr, functions: Sequence[fem.Function]) -> Iterator[Square]:
    """Yield the summands of ``term`` that depend on ``functions``; the weights do not."""
    if not depends_on(term, functions):
        return
    operands = [p.ufl_operands[0] if isinstance(p, classes.Conj) else p for p in term.ufl_operands]
    is_dependent = [depends_on(operand, functions) for operand in operands]
    is_product = isinstance(term, classes.Inner | classes.Dot | classes.Product)
    if term.ufl_free_indices:
        yield Square(ufl.as_ufl(1), None)
    elif isinstance(term, classes.Sum | classes.Conj):
        for operand in operands:
            yield from iter_square_terms(operand, functions)
    elif is_power(term, 2) or (is_product and operands[0] == operands[1]):
        yield Square(ufl.as_ufl(1), operands[0])
    elif isinstance(term, classes.Product) and not all(is_dependent):
        factor, dependent_factor = operands[::-1] if is_dependent[0] else operands
        yield from (
            Square(factor * weight, base)
            for weight, base in iter_square_terms(dependent_factor, functions)
        )
    elif isinstance(term, classes.Division) and not is_dependent[1]:
        yield from (
            Square(weight / operands[1], base)
            for weight, base in iter_square_terms(operands[0], functions)
        )
    else:
        yield Square(ufl.as_ufl(1), None)


def is_power(node: classes.Expr, exponent: float) -> bool:
    """Return whether ``node`` is a power with the constant ``exponent``."""
    operand = node.ufl_operands[1] if isinstance(node, classes.Power) else None
    return isinstance(operand, classes.RealValue) and float(operand) == exponent


def differentiate_expression(
    expression: classes.Expr, function: fem.Function, argument_number: int = 0
) -> classes.Expr:
    """Return the Gateaux derivative of ``expression`` with respect to ``function``.

    The direction is a test function if ``argument_number`` is 0, and a trial function if it is 1.
    """
    direction = ufl.Argument(function.function_space, argument_number)
    return expand_derivatives(ufl.derivative(expression, function, direction))


def find_misfit_terms(
    cost: ufl.Form, states: Sequence[fem.Function], unknowns: Sequence[fem.Function]
) -> list[tuple[ufl.Integral, Square]]:
    """Return the squared differences between a state and data, each with its integral.

    Args:
        cost: The functional.
        states: A state and, in a transient problem, its previous value.
        unknowns: All states and controls.
    """
    terms = []
    for integral in cost.integrals():
        for square in iter_square_terms(integral.integrand(), unknowns):
            dependencies = [
                f for f in unknowns if square.base is not None and depends_on(square.base, [f])
            ]
            if len(dependencies) == 1 and any(dependencies[0] is state for state in states):
                derivative = differentiate_expression(square.base, dependencies[0])
                if not (
                    depends_on(derivative, dependencies) or extract_type(derivative, classes.Grad)
                ):
                    terms.append((integral, square))
    return [term for term in terms if term[0].integral_type() in ("cell", "exterior_facet")]


def find_regularization_weight(costs: Sequence[ufl.Form], control: fem.Function) -> float | None:
    """Return ``alpha`` if ``costs`` has exactly one term ``alpha/2 |control|^2``, else None."""
    integrands = (integral.integrand() for cost in costs for integral in cost.integrals())
    weights = [
        w
        for integrand in integrands
        for w, base in iter_square_terms(integrand, [control])
        if base is control
    ]
    if len(weights) != 1 or not is_spatially_constant(weights[0]):
        return None
    values = {c: c.value.tolist() for c in extract_type(weights[0], classes.Constant)}
    return 2 * float(weights[0]((), values))
