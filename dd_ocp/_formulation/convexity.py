"""Proofs of convexity from the expression trees of forms.

The composition rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006). The
sign of a weight comes from interval arithmetic on the current values of constants and functions.
The rules are sufficient and not necessary: a form without a proof may still be convex.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dd_ocp._base.parallel import Array, compute_global_max

type Interval = tuple[float, float]

_REAL_LINE = -math.inf, math.inf
# Operators whose components are components of their first operand. The arithmetic is real.
_SELECTIONS = (
    classes.Indexed,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
)
_LINEAR_OPERATORS = (
    *_SELECTIONS,
    classes.Sum,
    classes.IndexSum,
    classes.ListTensor,
    classes.CompoundDerivative,
    classes.Sym,
    classes.Skew,
    classes.Trace,
    classes.Transposed,
    classes.Deviatoric,
)
_BILINEAR_OPERATORS = classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross
_NONNEGATIVE_OPERATORS = (
    classes.Abs,
    classes.Sqrt,
    classes.Exp,
    classes.Cosh,
    classes.CellVolume,
    classes.CellDiameter,
    classes.Circumradius,
    classes.FacetArea,
)


class ConvexityProof(NamedTuple):
    """The provable properties of a problem.

    Attributes:
        unproven_cost_parts: The subset of ``tracking``, ``control`` and ``mixed`` that may be
            nonconvex.
        has_affine_constraints: Whether the state equation and all integral constraints are affine.
    """

    unproven_cost_parts: frozenset[str]
    has_affine_constraints: bool

    @property
    def is_convex(self) -> bool:
        """Whether the problem is convex, so that every stationary point is a global minimum."""
        return self.has_affine_constraints and not self.unproven_cost_parts


class _Dependence(IntEnum):
    """How an expression depends on the unknowns."""

    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


class ConvexityAnalysis:
    """Proves that forms are affine or convex in some functions. All methods are collective.

    Args:
        comm: The communicator of the forms' meshes.
        unknowns: The functions that vary. All other functions and constants keep their values.
    """

    def __init__(self, comm: MPI.Comm, unknowns: Sequence[fem.Function]) -> None:
        self._comm, self._unknowns = comm, set(unknowns)
        self._dependences: dict[classes.Expr, _Dependence] = {}
        self._intervals: dict[classes.Expr, Interval] = {}

    def is_affine(self, integrals: Iterable[ufl.Integral]) -> bool:
        """Return whether all ``integrals`` are provably affine in the unknowns."""
        return all(self._is_affine(integral.integrand()) for integral in integrals)

    def is_convex(self, functional: ufl.Form) -> bool:
        """Return whether every integrand of ``functional`` is provably convex in the unknowns."""
        return all(self._is_convex(integral.integrand()) for integral in functional.integrals())

    def _is_affine(self, expression: classes.Expr) -> bool:
        return self._get_dependence(expression) <= _Dependence.AFFINE

    def _get_dependence(self, expression: classes.Expr) -> _Dependence:
        if expression not in self._dependences:
            for node in unique_post_traversal(expression):
                self._dependences[node] = self._compute_dependence(node)
        return self._dependences[expression]

    def _compute_dependence(self, node: classes.Expr) -> _Dependence:
        """Return the dependence of ``node``, whose operands must have been classified."""
        if isinstance(node, classes.Coefficient) and node in self._unknowns:
            return _Dependence.AFFINE
        operands = [self._dependences[operand] for operand in node.ufl_operands]
        if not any(operands):
            return _Dependence.CONSTANT
        if isinstance(node, _BILINEAR_OPERATORS):
            return _Dependence(min(sum(operands), _Dependence.NONLINEAR))
        if (
            isinstance(node, _LINEAR_OPERATORS)
            or (isinstance(node, classes.Division) and not operands[1])
            or (isinstance(node, classes.Conditional) and not operands[0])
        ):
            return max(operands)
        return _Dependence.NONLINEAR

    def _is_convex(self, term: classes.Expr) -> bool:
        if self._is_affine(term):
            return True
        operands = term.ufl_operands
        match term:
            case classes.Sum() | classes.MaxValue():
                return all(self._is_convex(operand) for operand in operands)
            case classes.Conditional() if not self._get_dependence(operands[0]):
                return all(self._is_convex(branch) for branch in operands[1:])
            case classes.Product() | classes.Division() | classes.Inner() | classes.Dot():
                factors = self._get_nonconstant_factors(term)
                if len(factors) == 1:
                    return self._is_convex(factors[0])
                return self._is_sum_of_squares(term)
            case classes.Abs() | classes.Cosh():
                return self._is_affine(operands[0])
            case classes.Sqrt():
                return self._is_sum_of_squares(operands[0])
            case classes.Power() if isinstance(operands[1], classes.RealValue):
                return self._is_convex_power(operands[0], float(operands[1]))
        is_monotone = isinstance(term, (*_SELECTIONS, classes.IndexSum, classes.Exp))
        return is_monotone and self._is_convex(operands[0])

    def _is_convex_power(self, base: classes.Expr, exponent: float) -> bool:
        if exponent > 0 and exponent % 2 == 0 and self._is_affine(base):
            return True
        if exponent >= 0.5 and self._is_sum_of_squares(base):  # a power of a Euclidean norm
            return True
        return exponent >= 1 and self._get_interval(base)[0] >= 0 and self._is_convex(base)

    def _is_sum_of_squares(self, term: classes.Expr) -> bool:
        """Return whether ``term = c + sum_k w_k |a_k|^2``, with ``c, w_k >= 0``, ``a_k`` affine."""
        if not self._get_dependence(term):
            return self._get_interval(term)[0] >= 0
        operands = term.ufl_operands
        match term:
            case classes.Sum():
                return all(self._is_sum_of_squares(operand) for operand in operands)
            case classes.Power() if isinstance(operands[1], classes.RealValue):
                return float(operands[1]) == 2 and self._is_affine(operands[0])
            case classes.Product() | classes.Division() | classes.Inner() | classes.Dot():
                match self._get_nonconstant_factors(term):
                    case [factor]:
                        return self._is_sum_of_squares(factor)
                    case [left, right]:
                        return left == right and self._is_affine(left)
                return False
        is_sum = isinstance(term, (*_SELECTIONS, classes.IndexSum))
        return is_sum and self._is_sum_of_squares(operands[0])

    def _get_nonconstant_factors(self, product: classes.Expr) -> list[classes.Expr]:
        """Return the factors with unknowns; none unless the others form a nonnegative scalar."""
        nonconstant_factors, weight = [], (1.0, 1.0)
        for factor, is_divisor in _split_product(product):
            if self._get_dependence(factor):
                if is_divisor:
                    return []
                nonconstant_factors.append(factor)
            elif factor.ufl_shape:
                return []
            else:  # only the sign matters, which a divisor shares with its reciprocal
                weight = _multiply_intervals(weight, self._get_interval(factor))
        return nonconstant_factors if weight[0] >= 0 else []

    def _get_interval(self, expression: classes.Expr) -> Interval:
        """Return bounds on all components of ``expression``, for any values of the unknowns."""
        if expression not in self._intervals:
            self._intervals[expression] = self._compute_interval(expression)
        return self._intervals[expression]

    def _compute_interval(self, node: classes.Expr) -> Interval:
        operands = node.ufl_operands
        match node:
            case classes.RealValue() | classes.Zero():
                value = float(node) if isinstance(node, classes.RealValue) else 0.0
                return value, value
            case fem.Constant():
                return self._compute_range(np.ravel(node.value))
            case fem.Function() if node not in self._unknowns and _has_nonnegative_basis(node):
                return self._compute_range(node.x.array)
            case classes.Sin() | classes.Cos() | classes.Tanh() | classes.Erf():
                return -1.0, 1.0
            case classes.Sum():
                left, right = map(self._get_interval, operands)
                return left[0] + right[0], left[1] + right[1]
            case classes.Product():
                return _multiply_intervals(*map(self._get_interval, operands))
            case classes.Division():
                numerator, (lower, upper) = map(self._get_interval, operands)
                reciprocal = (1 / upper, 1 / lower) if lower > 0 else (0.0, math.inf)
                return _multiply_intervals(numerator, reciprocal) if lower >= 0 else _REAL_LINE
            case classes.Power():
                is_even = isinstance(operands[1], classes.RealValue) and float(operands[1]) % 2 == 0
                if is_even or self._get_interval(operands[0])[0] >= 0:
                    return 0.0, math.inf
            case classes.MaxValue() | classes.MinValue():
                select = max if isinstance(node, classes.MaxValue) else min
                left, right = map(self._get_interval, operands)
                return select(left[0], right[0]), select(left[1], right[1])
            case classes.Conditional():
                left, right = map(self._get_interval, operands[1:])
                return min(left[0], right[0]), max(left[1], right[1])
            case classes.Indexed() if isinstance(operands[0], classes.SpatialCoordinate):
                coordinates = ufl.domain.extract_unique_domain(node).ufl_cargo().geometry.x
                if isinstance(index := operands[1][0], classes.FixedIndex):
                    return self._compute_range(coordinates[:, int(index)])
        if isinstance(node, _SELECTIONS):
            return self._get_interval(operands[0])
        return (0.0, math.inf) if isinstance(node, _NONNEGATIVE_OPERATORS) else _REAL_LINE

    def _compute_range(self, values: Array) -> Interval:
        return -compute_global_max(self._comm, -values, -math.inf), compute_global_max(
            self._comm, values, -math.inf
        )


def _split_product(
    term: classes.Expr, is_divisor: bool = False
) -> Iterator[tuple[classes.Expr, bool]]:
    """Yield the factors of a scalar product, each with whether it divides."""
    operands = term.ufl_operands
    if isinstance(term, classes.Product | classes.Division):
        yield from _split_product(operands[0], is_divisor)
        yield from _split_product(operands[1], is_divisor != isinstance(term, classes.Division))
    elif isinstance(term, classes.Conj):
        yield from _split_product(operands[0], is_divisor)
    elif isinstance(term, classes.Inner | classes.Dot) and not term.ufl_shape:
        for tensor in operands:
            yield from ((factor, is_divisor) for factor in _split_scaled_tensor(tensor))
    else:
        yield term, is_divisor


def _split_scaled_tensor(tensor: classes.Expr) -> list[classes.Expr]:
    """Return ``[c, T]`` for UFL's form ``as_tensor(c * T[i], i)`` of ``c T``, else ``[tensor]``."""
    if isinstance(tensor, classes.ComponentTensor):
        product, indices = tensor.ufl_operands
        if isinstance(product, classes.Product):
            for scalar, component in (product.ufl_operands, product.ufl_operands[::-1]):
                is_component = isinstance(component, classes.Indexed)
                is_scalar = not scalar.ufl_free_indices
                if is_scalar and is_component and component.ufl_operands[1] == indices:
                    return [scalar, *_split_scaled_tensor(component.ufl_operands[0])]
    return [tensor]


def _multiply_intervals(left: Interval, right: Interval) -> Interval:
    products = [a * b if a and b else 0.0 for a in left for b in right]
    return min(products), max(products)


def _has_nonnegative_basis(function: fem.Function) -> bool:
    """Return whether the values of ``function`` lie between its minimum and maximum dof."""
    element = function.ufl_element()
    return element.family_name in ("P", "real") and element.degree <= 1
