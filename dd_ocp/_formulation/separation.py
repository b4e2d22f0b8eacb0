"""Separation of a form into spatial forms, times factors that change from stage to stage.

With unequal steps, ``tau (y / tau v + a(y, v))`` is a mass matrix plus ``tau`` times a stiffness
matrix. Each is then assembled once for all steps, as is each component of a turning wind.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.sorting import sorted_expr

from dd_ocp._formulation.integrals import depends_on
from dd_ocp._formulation.pointwise import is_constant_scalar

_MAX_FACTOR_COUNT = 4  # each is compiled, and multiplied with all steps
# These are linear in their first operand, and any other is an index.
_LINEAR_OPERATORS = (
    classes.IndexSum,
    classes.Indexed,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
    classes.Real,
)

type _Factor = frozenset[tuple[classes.Expr, int]]  # a product of scalars, with their exponents
type _Terms = dict[_Factor, classes.Expr]


class SeparatedTerm(NamedTuple):
    """``factor * form``.

    Attributes:
        factor: A scalar expression of constants.
        form: The spatial form.
        varies: Whether ``form`` itself depends on the stage or on the unknowns.
    """

    factor: classes.Expr
    form: ufl.Form
    varies: bool


class _NotSeparable(Exception):
    """A constant is inside a nonlinear function of something that varies in space."""


def separate_form(
    form: ufl.Form, constants: Collection[fem.Constant], unknowns: Collection[fem.Function]
) -> list[SeparatedTerm]:
    """Return terms that sum to ``form``, of which at most the last varies.

    That term takes all integrals of a type if it takes one, since their kernel is then called in
    each stage anyway.

    Args:
        form: A form in index notation.
        constants: The constants whose values change from stage to stage.
        unknowns: The functions that do.
    """
    fixed_integrals: dict[_Factor, list[ufl.Integral]] = defaultdict(list)
    varying_integrals: list[ufl.Integral] = []
    for integral_type in dict.fromkeys(i.integral_type() for i in form.integrals()):
        integrals = form.integrals_by_type(integral_type)
        try:
            if depends_on(ufl.Form(integrals), [*unknowns]):
                raise _NotSeparable
            separated = [_separate_expression(i.integrand(), constants) for i in integrals]
            if len(set(fixed_integrals).union(*separated)) > _MAX_FACTOR_COUNT:
                raise _NotSeparable
        except _NotSeparable:
            varying_integrals += integrals
            continue
        for integral, terms in zip(integrals, separated, strict=True):
            for factor, integrand in terms.items():
                fixed_integrals[factor].append(integral.reconstruct(integrand=integrand))
    one = ufl.as_ufl(1)
    result = [
        SeparatedTerm(
            math.prod(sorted_expr([scalar**exponent for scalar, exponent in factor]), start=one),
            ufl.Form(factor_integrals),
            False,
        )
        for factor, factor_integrals in fixed_integrals.items()
    ]
    if varying_integrals:
        result.append(SeparatedTerm(one, ufl.Form(varying_integrals), True))
    return result


def _separate_expression(node: classes.Expr, constants: Collection[fem.Constant]) -> _Terms:
    """Return the expression that multiplies each factor in ``node``."""
    if not depends_on(node, [*constants]):
        return {frozenset(): node}
    operands = node.ufl_operands
    if isinstance(node, classes.Product | classes.Division):
        left, right = (_separate_expression(operand, constants) for operand in operands)
        sign = 1 if isinstance(node, classes.Product) else -1
        if sign == 1 or len(right) == 1:
            return _sum_terms(
                (_multiply_factors(f, g, sign), type(node)(a, b))
                for f, a in left.items()
                for g, b in right.items()
            )
        if is_constant_scalar(operands[1]):
            divisor = frozenset({(operands[1], 1)})
            return {_multiply_factors(f, divisor, -1): a for f, a in left.items()}
    if is_constant_scalar(node):
        return {frozenset({(node, 1)}): ufl.as_ufl(1)}
    if isinstance(node, classes.Sum):
        return _sum_terms(
            term
            for operand in operands
            for term in _separate_expression(operand, constants).items()
        )
    if isinstance(node, _LINEAR_OPERATORS):
        terms = _separate_expression(operands[0], constants)
        return {f: node._ufl_expr_reconstruct_(a, *operands[1:]) for f, a in terms.items()}
    if isinstance(node, classes.ListTensor):
        rows = [_separate_expression(operand, constants) for operand in operands]
        zero = 0 * operands[0]
        return {
            factor: classes.ListTensor(*(row.get(factor, zero) for row in rows))
            for factor in dict.fromkeys(f for row in rows for f in row)
        }
    raise _NotSeparable


def _multiply_factors(left: _Factor, right: _Factor, sign: int) -> _Factor:
    """Return ``left * right**sign``."""
    exponents = dict(left)
    for scalar, exponent in right:
        exponents[scalar] = exponents.get(scalar, 0) + sign * exponent
    return frozenset(item for item in exponents.items() if item[1])


def _sum_terms(terms: Iterable[tuple[_Factor, classes.Expr]]) -> _Terms:
    sums: _Terms = {}
    for factor, expression in terms:
        if not isinstance(expression, classes.Zero):
            sums[factor] = sums[factor] + expression if factor in sums else expression
    if len(sums) > _MAX_FACTOR_COUNT:
        raise _NotSeparable
    return sums
