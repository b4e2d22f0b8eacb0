"""Detection of bilinear forms that differ by a constant factor, and can share one assembly.

In tracking problems the Hessian's blocks ``(y, v)``, ``alpha (u, w)`` and ``-(u, q)`` are all
multiples of one mass matrix. To detect this, each integrand is expanded into monomials,

    form = sum_k  c_k  integral of (f_k1 f_k2 ...) over a measure,

where ``c_k`` consists of literals and constants, and the factors ``f`` are compared by their
expression trees. The measure and the multiset of factors are the key of ``c_k``.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dd_ocp._base.parallel import Array

# Expanding products of sums has exponential cost. A product with more terms stays one factor, which
# at worst costs an extra assembly.
_MAX_TERMS = 64
# Tens of machine epsilons: the effect of multiplying constants in a different order.
_PROPORTIONALITY_RTOL = 1e-14


type _Scalar = float | fem.Constant | _Power


@dataclass(frozen=True, eq=False)
class _InternedKey:
    """The key of an operator and its operands. Within one expander, equal keys are one object.

    Nested tuples would take exponential time to hash and compare where subtrees are shared.
    """

    index: int
    parts: tuple[Hashable, ...]


class _Power(NamedTuple):
    """``base ** exponent``, for literals and constants."""

    base: _Scalar
    exponent: _Scalar


class _Term(NamedTuple):
    """A monomial: the ``scalars`` whose product is its coefficient, and its factors' keys."""

    scalars: tuple[_Scalar, ...]
    factors: tuple[Hashable, ...]


class Monomials:
    """The monomials of a form, whose coefficients can be evaluated without symbolic work.

    Attributes:
        keys: The key of each monomial, in a canonical order. Forms with the same keys and
            proportional coefficients are proportional; the converse need not hold.
        inputs: The functions and constants inside the monomials' factors.
    """

    def __init__(
        self,
        products: dict[_InternedKey, list[tuple[_Scalar, ...]]],
        inputs: Sequence[fem.Function | fem.Constant],
    ) -> None:
        self.keys, self.inputs = tuple(sorted(products, key=lambda key: key.index)), inputs
        self._products = [products[key] for key in self.keys]

    def evaluate_coefficients(self) -> Array:
        """Return each monomial's coefficient, for the current values of the constants."""
        with np.errstate(all="ignore"):
            return np.array(
                [
                    sum(math.prod(map(_evaluate_scalar, scalars)) for scalars in products)
                    for products in self._products
                ]
            )

    def get_input_arrays(self) -> list[Array]:
        """Return the current values of ``inputs``."""
        return [f.x.array if isinstance(f, fem.Function) else f.value for f in self.inputs]


def find_proportionality_factor(coefficients: Array, reference: Array) -> float | None:
    """Return ``c`` with ``coefficients = c * reference``, or ``None`` if there is none."""
    pivot = np.argmax(np.abs(reference))
    if reference[pivot] == 0 or not np.isfinite([coefficients, reference]).all():
        return None
    factor = float(coefficients[pivot] / reference[pivot])
    errors = np.abs(coefficients - factor * reference)
    return factor if (errors <= _PROPORTIONALITY_RTOL * np.abs(coefficients)).all() else None


class MonomialExpander:
    """Expands forms into monomials whose keys are comparable between those forms."""

    def __init__(self) -> None:
        self._keys: dict[Hashable, _InternedKey] = {}

    def expand_form(self, form: ufl.Form) -> Monomials:
        """Return the monomials of ``form``. Arguments are compared by mesh and element."""
        products: dict[_InternedKey, list[tuple[_Scalar, ...]]] = defaultdict(list)
        for integral in form.integrals():
            is_everywhere = integral.subdomain_id() == "everywhere"
            measure = (
                integral.ufl_domain(),
                integral.integral_type(),
                integral.subdomain_id(),
                None if is_everywhere else id(integral.subdomain_data()),
                repr(sorted(integral.metadata().items())),
            )
            for scalars, factors in self._expand_terms(integral.integrand()):
                products[self._intern_key((measure, _count_factors(factors)))].append(scalars)
        return Monomials(products, _collect_inputs(products))

    def _intern_key(self, parts: tuple[Hashable, ...]) -> _InternedKey:
        return self._keys.setdefault(parts, _InternedKey(len(self._keys), parts))

    def _expand_terms(self, expression: classes.Expr) -> list[_Term]:
        """Return the monomials of a scalar ``expression``, by the distributive law."""
        if (scalar := _as_scalar(expression)) is not None:
            return [_Term((scalar,), ())]
        operands = expression.ufl_operands
        if isinstance(expression, classes.Sum):
            return self._expand_terms(operands[0]) + self._expand_terms(operands[1])
        if isinstance(expression, classes.Product):
            left, right = map(self._expand_terms, operands)
            if len(left) * len(right) <= _MAX_TERMS:
                return [
                    _Term(a.scalars + b.scalars, a.factors + b.factors) for a in left for b in right
                ]
        divisor = _as_scalar(operands[1]) if isinstance(expression, classes.Division) else None
        if divisor is not None:
            return [
                _Term((*scalars, _Power(divisor, -1.0)), factors)
                for scalars, factors in self._expand_terms(operands[0])
            ]
        if isinstance(expression, classes.Conj | classes.Real):  # the arithmetic is real
            return self._expand_terms(operands[0])
        if isinstance(expression, classes.IndexSum):
            index_key = operands[1], expression.dimension()
            return [
                _Term(scalars, (self._make_contraction_key(factors, index_key),))
                for scalars, factors in self._expand_terms(operands[0])
            ]
        if expression.ufl_free_indices:  # its sum may be a dot product
            return [_Term((), (expression,))]
        return [_Term((), (self._make_expression_key(expression, {}),))]

    def _make_contraction_key(self, factors: tuple[Hashable, ...], index_key: Hashable) -> Hashable:
        """Return a key for a sum over an index. A plain dot product's key omits ``index_key``."""
        indexed = [factor.ufl_operands for factor in factors if isinstance(factor, classes.Indexed)]
        vectors = [self._make_expression_key(v, {}) for v, index in indexed if len(index) == 1]
        if len(vectors) == len(factors) == 2 and len({index for _, index in indexed}) == 1:
            return "dot", _count_factors(vectors)
        return "sum", index_key, _count_factors(factors)

    def _make_expression_key(
        self, expression: classes.Expr, cache: dict[int, Hashable]
    ) -> Hashable:
        """Return a key for an expression tree, with arguments keyed by number, mesh and element.

        ``cache`` stores the keys of shared subtrees by their ``id`` during one traversal.
        """
        if isinstance(expression, classes.Argument):
            space = expression.ufl_function_space()
            return "argument", expression.number(), space.ufl_domain(), space.ufl_element()
        if expression._ufl_is_terminal_:
            return expression
        if id(expression) not in cache:
            operand_keys = (self._make_expression_key(o, cache) for o in expression.ufl_operands)
            cache[id(expression)] = self._intern_key((type(expression), *operand_keys))
        return cache[id(expression)]


def _count_factors(factors: Sequence[Hashable]) -> Hashable:
    """Return ``factors`` as a multiset."""
    return frozenset(Counter(factors).items())


def _collect_inputs(keys: Iterable[_InternedKey]) -> list[fem.Function | fem.Constant]:
    """Return the functions and constants inside ``keys``."""
    inputs, visited = [], set()
    stack: list[object] = list(keys)
    while stack:
        item = stack.pop()
        if id(item) in visited:
            continue
        visited.add(id(item))
        if isinstance(item, tuple | frozenset):
            stack += item
        elif isinstance(item, _InternedKey):
            stack += item.parts
        elif isinstance(item, fem.Function | fem.Constant):
            inputs.append(item)
        elif isinstance(item, classes.Expr):
            stack += item.ufl_operands
    return inputs


def _as_scalar(expression: classes.Expr) -> _Scalar | None:
    """Return a literal, a scalar constant or a power of those, or else None."""
    if expression.ufl_shape or expression.ufl_free_indices:
        return None
    if isinstance(expression, fem.Constant):
        return expression
    if isinstance(expression, classes.RealValue | classes.Zero):
        return float(expression)
    if isinstance(expression, classes.Power):
        base, exponent = map(_as_scalar, expression.ufl_operands)
        if base is not None and exponent is not None:
            return _Power(base, exponent)
    return None


def _evaluate_scalar(scalar: _Scalar) -> float:
    """Return the current value of ``scalar``, which is not finite where it is undefined."""
    if isinstance(scalar, _Power):
        return float(np.power(_evaluate_scalar(scalar.base), _evaluate_scalar(scalar.exponent)))
    return float(scalar.value) if isinstance(scalar, fem.Constant) else scalar
