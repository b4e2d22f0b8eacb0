"""Parsing and evaluation of users' expressions."""

import math
from contextlib import suppress

import numpy as np
import pytest
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import dd_ocp
from dd_ocp._app.problem_file.coefficients import CoefficientFactory
from dd_ocp._base.expressions import parse_number
from dd_ocp._geometry.structured import create_box_mesh

X, Y = 0.3, 0.7
VALUES = {
    "-x^2": -(X**2),
    "2^3^2 * x": 512 * X,
    "2**-1 + y/x*2": 0.5 + Y / X * 2,
    "where(0 < x < y and not y > 1, sin(pi*x), 5)": math.sin(math.pi * X),
    "(x < y or y < 0) * 3": 3,
    "max(x, y, 0.5) + min(x, y) + abs(-x) + sign(x - y)": Y + 2 * X - 1,
    "ln(y) + log10(x) + atan2(y, x) + erf(x)": math.log(Y)
    + math.log10(X)
    + math.atan2(Y, X)
    + math.erf(X),
    "abs(abs(x - y))": Y - X,
    "(x - 1)^3": (X - 1) ** 3,
}


@pytest.mark.parametrize("text", VALUES)
def test_expressions_have_the_same_value_in_numpy_and_ufl(text):
    expression = parse_number(text, ("x", "y"))
    domain = create_box_mesh(MPI.COMM_SELF, (1, 1), shape="quadrilateral")
    assert expression.evaluate_at(np.array([[X, Y]]))[0] == pytest.approx(VALUES[text])
    compiled = fem.Expression(
        CoefficientFactory(domain).convert_to_ufl(expression), np.array([[X, Y]])
    )
    assert compiled.eval(domain.mesh, np.zeros(1, np.int32)).item() == pytest.approx(VALUES[text])


def combine_formulas(operands):
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply}
    return st.tuples(operands, st.sampled_from(list(operations)), operands).map(
        lambda t: (f"({t[0][0]}) {t[1]} cos({t[2][0]})", operations[t[1]](t[0][1], np.cos(t[2][1])))
    )


@given(
    st.recursive(st.sampled_from([("x", X), ("y", Y), ("2", 2), ("1e-1", 0.1)]), combine_formulas)
)
def test_random_formulas_keep_their_value(formula):
    text, value = formula
    assert parse_number(text, ("x", "y")).evaluate_at(np.array([[X, Y]]))[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "has no meaning"),
        ("x.real", "not mathematics"),
        ("x if y else 1", "not mathematics"),
        ("open(x)", "unknown function"),
        ("sine(x)", "did you mean 'sin'"),
        ("2x", "not a valid expression"),
        ("1j", "not mathematics"),
        ("0,5", "decimals with a point"),
        ("t + 1", "unknown name 't'"),
        ("9^9^9^9", "NaN or infinite"),
        ("1/0", "NaN or infinite"),
        ("where(x, 1, 0)", "a condition"),
        ("x+" * 2500 + "1", "longer than 4000"),
        ("(" * 300 + "x" + ")" * 300, "more than 60"),
        ("-" * 3000 + "x", "more than 60"),
    ],
    ids=lambda value: value[:20],
)
def test_invalid_expression_is_rejected(text, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        parse_number(text, ("x", "y"))


TOKENS = [*"xy()+-*/^<>=,.019e ", "pi", "**", " and ", " not ", "where(", "sin(", "max(", "1e308"]


@given(st.lists(st.sampled_from(TOKENS), max_size=14).map("".join))
def test_any_expression_gives_values_or_an_input_error(text):
    with suppress(dd_ocp.InputError):
        assert parse_number(text, ("x", "y")).evaluate_at(np.array([[X, Y]])).dtype == float
