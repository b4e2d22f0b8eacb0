"""Evaluation of scalar UFL expressions by NumPy, for many points and stages at once."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy
from dolfinx import fem
from ufl import classes

from dd_ocp._base.parallel import Array

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: lambda base, exponent: np.asarray(base) ** exponent,  # fast for squares
    classes.Abs: np.abs,
    classes.Conj: np.asarray,
    classes.Real: np.asarray,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: lambda x: scipy.special.erf(x),
    classes.MinValue: np.fmin,
    classes.MaxValue: np.fmax,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


def is_pointwise_operator(node: classes.Expr) -> bool:
    """Return whether :func:`evaluate_pointwise` computes ``node`` from its operands' values."""
    is_scalar = isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)
    return type(node) in _OPERATIONS and is_scalar


def is_constant_scalar(node: classes.Expr) -> bool:
    """Return whether ``node`` is a number that :func:`evaluate_pointwise` needs no leaves for."""
    if is_pointwise_operator(node):
        return all(map(is_constant_scalar, node.ufl_operands))
    return _get_number(node) is not None


def evaluate_constant_expression(value: Any) -> Any:
    """Return the current value of a constant, or of a scalar or vector expression of constants.

    Any other ``value`` is returned unchanged.
    """
    if isinstance(value, fem.Constant):
        return value.value
    if isinstance(value, classes.Expr) and is_constant_scalar(value):
        return evaluate_pointwise(value)
    if isinstance(value, classes.ListTensor) and all(map(is_constant_scalar, value.ufl_operands)):
        return np.array([*map(evaluate_pointwise, value.ufl_operands)])
    return value


def _get_number(node: classes.Expr) -> float | None:
    """Return the current value of a literal, a scalar constant or a constant's component."""
    if isinstance(node, fem.Constant):
        return None if node.ufl_shape else float(node.value)
    if isinstance(node, classes.RealValue | classes.Zero):
        return None if node.ufl_shape or node.ufl_free_indices else float(node)
    if isinstance(node, classes.Indexed) and not node.ufl_free_indices:
        tensor, indices = node.ufl_operands
        if isinstance(tensor, fem.Constant):
            return float(tensor.value[tuple(map(int, indices))])
    return None


def evaluate_pointwise(
    expression: classes.Expr, leaves: Mapping[classes.Expr, Array] | None = None
) -> Array:
    """Return the value of a scalar ``expression`` without free indices. It may be NaN.

    Args:
        expression: An expression of literals, constants and ``leaves``.
        leaves: The values of subexpressions, which are broadcast against each other.

    Raises:
        NotImplementedError: If ``expression`` has any other terminal or operator.
    """
    values: dict[classes.Expr, Any] = dict(leaves or {})

    def evaluate_node(node: classes.Expr) -> Any:
        if node not in values:
            if operation := _OPERATIONS.get(type(node)):
                values[node] = operation(*map(evaluate_node, node.ufl_operands))
            elif (number := _get_number(node)) is not None:
                values[node] = number
            else:
                raise NotImplementedError(f"no pointwise rule for {type(node).__name__}")
        return values[node]

    with np.errstate(all="ignore"):
        result = np.asarray(evaluate_node(expression))
    values.clear()  # the recursive function is a reference cycle
    return result
