"""Mathematical expressions in user input. They are parsed into a tree, and never executed."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from dd_ocp._base.errors import InputError, format_suggestion
from dd_ocp._base.parallel import Array

MAX_LENGTH = 4000  # characters: far longer than any typed formula
MAX_DEPTH = 60  # UFL recurses several times for each level, and Python's stack is limited
COORDINATES = ("x", "y", "z")
TIME = "t"

Operations = Mapping[str, Callable[..., Any]]

_UNARY_FUNCTIONS = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs sign erf"
_FUNCTION_ARITIES = dict.fromkeys(_UNARY_FUNCTIONS.split(), 1) | {
    "atan2": 2,
    "min": 2,
    "max": 2,
    "where": 3,
}
_ALIASES = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "minimum": "min",
    "maximum": "max",
}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_CONDITIONS = {*_COMPARISONS.values(), "and", "or", "not"}
_INVALID_CHARACTER = re.compile(r"[^A-Za-z0-9_.,+\-*/^()<>=! ]")

NUMPY: Operations = {
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh exp log log10".split()},  # noqa: SIM905
    **{name: getattr(np, "arc" + name[1:]) for name in ("asin", "acos", "atan", "atan2")},
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "erf": lambda x: scipy.special.erf(x),  # SciPy imports a submodule on first use
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}


@dataclass(frozen=True)
class Expression:
    """A number or truth value, a variable's name, or an operation with its operands."""

    head: str | float | bool
    operands: tuple[Expression, ...] = ()

    @property
    def is_condition(self) -> bool:
        """Whether the value is true or false, not a number."""
        return isinstance(self.head, bool) or self.head in _CONDITIONS

    @property
    def is_constant(self) -> bool:
        """Whether no variable appears."""
        return not isinstance(self.head, str)

    def contains_variable(self, variable: str) -> bool:
        """Return whether ``variable`` occurs in the expression."""
        return self.head == variable or any(
            operand.contains_variable(variable) for operand in self.operands
        )

    def evaluate(self, operations: Operations, variables: Mapping[str, Any]) -> Any:
        """Evaluate the tree with the functions ``operations`` and the values ``variables``."""
        if not isinstance(self.head, str):
            return self.head
        if not self.operands:
            return variables[self.head]
        values = (operand.evaluate(operations, variables) for operand in self.operands)
        return operations[self.head](*values)

    def evaluate_at(self, points: Array, time: float = 0.0) -> Array:
        """Evaluate the expression with NumPy at ``time``, at each row of ``points``."""
        variables = dict(zip(COORDINATES, points.T, strict=False)) | {TIME: time}
        with np.errstate(all="ignore"):
            values = self.evaluate(NUMPY, variables)
        return np.broadcast_to(values, len(points))


def parse_number(text: str | float, variables: Collection[str]) -> Expression:
    """Parse a numeric expression in ``variables``; a condition evaluates to 1 or 0."""
    if not isinstance(text, str):
        return _create_literal(text)
    return _as_number(_parse_expression(text, variables))


def parse_condition(text: str, variables: Collection[str]) -> Expression:
    """Parse a boolean expression in ``variables``."""
    return _as_condition(_parse_expression(text, variables))


def _parse_expression(text: str, variables: Collection[str]) -> Expression:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the expression is longer than {MAX_LENGTH} characters: it has {len(text)}"
        )
    source = " ".join(text.split())
    if invalid_match := _INVALID_CHARACTER.search(source):
        raise InputError(f"the character {invalid_match[0]!r} has no meaning in an expression")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            tree = ast.parse(source.replace("^", "**"), mode="eval")
    except RecursionError, MemoryError:
        raise _create_depth_error() from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise _create_depth_error() from None
        raise InputError(f"{_format_excerpt(source)} is not a valid expression") from None
    return _convert_node(tree.body, variables, 1)


def _convert_node(node: ast.expr, variables: Collection[str], depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise _create_depth_error()

    def convert_child(child: ast.expr) -> Expression:
        return _convert_node(child, variables, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _create_literal(value)
        case ast.Name(id="pi"):
            return Expression(math.pi)
        case ast.Name(id=name) if name in variables:
            return Expression(name)
        case ast.Name(id=name) if name == TIME:
            raise InputError(
                "unknown name 't': the time may stand in the values of a problem that has a [time] "
                "table, but never in a region"
            )
        case ast.Name(id=name):
            valid_names = [*variables, "pi"]
            raise InputError(
                f"unknown name {_format_excerpt(name)}: the valid names are "
                f"{', '.join(valid_names)}"
            )
        case ast.UnaryOp(op=ast.UAdd()):
            return _as_number(convert_child(node.operand))
        case ast.UnaryOp(op=ast.USub()):
            return _apply_operation("*", Expression(-1.0), convert_child(node.operand))
        case ast.UnaryOp(op=ast.Not()):
            return _apply_operation("not", convert_child(node.operand))
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            return _apply_operation(
                _ARITHMETIC[type(node.op)], convert_child(node.left), convert_child(node.right)
            )
        case ast.BoolOp():
            operation = "and" if isinstance(node.op, ast.And) else "or"
            return _build_balanced_tree(operation, [convert_child(value) for value in node.values])
        case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
            operands = [convert_child(operand) for operand in (node.left, *node.comparators)]
            if len(operands) > 2 and any(
                _contains_condition(operand) for operand in operands[1:-1]
            ):
                raise InputError("a condition cannot be a middle operand of a comparison chain")
            comparisons = zip(node.ops, operands, operands[1:], strict=False)
            return _build_balanced_tree(
                "and", [_apply_operation(_COMPARISONS[type(op)], a, b) for op, a, b in comparisons]
            )
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return _build_call(
                _ALIASES.get(name, name), [convert_child(argument) for argument in node.args]
            )
        case ast.Tuple():
            raise InputError("a comma is valid only between arguments: write decimals with a point")
    raise InputError("this is not mathematics: use + - * / ^, comparisons and functions")


def _contains_condition(expression: Expression) -> bool:
    """Return whether ``expression`` contains a condition.

    A comparison chain duplicates its middle operands, so nested chains would grow exponentially.
    """
    return expression.is_condition or any(map(_contains_condition, expression.operands))


def _build_call(name: str, arguments: list[Expression]) -> Expression:
    if name not in _FUNCTION_ARITIES:
        raise InputError(
            f"unknown function {_format_excerpt(name)}{format_suggestion(name, _FUNCTION_ARITIES)}"
        )
    if name in ("min", "max") and len(arguments) > 2:
        return _build_balanced_tree(name, arguments)
    if len(arguments) != _FUNCTION_ARITIES[name]:
        raise InputError(
            f"{name} takes {_FUNCTION_ARITIES[name]} argument(s), not {len(arguments)}"
        )
    return _apply_operation(name, *arguments)


def _build_balanced_tree(operation: str, operands: list[Expression]) -> Expression:
    """Reduce ``operands`` by an associative binary ``operation``, in a tree of minimal depth."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    halves = (
        _build_balanced_tree(operation, operands[:half]),
        _build_balanced_tree(operation, operands[half:]),
    )
    return _apply_operation(operation, *halves)


def _apply_operation(operation: str, *arguments: Expression) -> Expression:
    """Return the node for ``operation``, with type-checked operands and constants folded."""
    condition_count = {"and": 2, "or": 2, "not": 1, "where": 1}.get(operation, 0)
    operands = (
        *map(_as_condition, arguments[:condition_count]),
        *map(_as_number, arguments[condition_count:]),
    )
    if all(operand.is_constant for operand in operands):
        with np.errstate(all="ignore"):
            value = NUMPY[operation](*(operand.head for operand in operands)).item()
        return Expression(value) if isinstance(value, bool) else _create_literal(value)
    if operation == "where" and operands[0].is_constant:
        return operands[1] if operands[0].head else operands[2]
    if operation in ("and", "or"):
        for candidate, other in (operands, operands[::-1]):
            if candidate.is_constant:
                return other if candidate.head == (operation == "and") else candidate
    return Expression(operation, operands)


def _create_literal(value: float) -> Expression:
    if not abs(value) < 1e308:
        raise InputError("the value is NaN or infinite")
    return Expression(float(value))


def _as_number(expression: Expression) -> Expression:
    if expression.is_condition:
        return _apply_operation("where", expression, Expression(1.0), Expression(0.0))
    return expression


def _as_condition(expression: Expression) -> Expression:
    if not expression.is_condition:
        raise InputError("expected a condition, such as x < 0.5, but got a numeric expression")
    return expression


def _create_depth_error() -> InputError:
    return InputError(f"the expression is nested more than {MAX_DEPTH} operations deep")


def _format_excerpt(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
