"""The searches for a step length, on functions of one variable."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from dd_ocp._optimize.line_search import Rejection, backtrack, extend_step, find_slope_root


class Trial(NamedTuple):
    length: float
    decrease: float


def test_backtracking_applies_the_factor_of_each_rejection():
    def evaluate_trial(length):
        return length if length < 0.03 else Rejection(0.1 if length > 0.5 else 0.5)

    assert backtrack(evaluate_trial, max_trials=4) == 0.025
    assert backtrack(evaluate_trial, max_trials=3) is None
    assert backtrack(evaluate_trial, max_trials=9, min_length=0.025) is None
    assert backtrack(lambda length: Rejection(0.0) if length else length, max_trials=9) is None


def test_a_step_is_doubled_while_the_cost_falls():
    def evaluate_trial(length):
        return Trial(length, length * (20 - length))

    start = evaluate_trial(1.0)
    assert extend_step(evaluate_trial, start, 9).length == 8
    assert extend_step(evaluate_trial, start, 2).length == 4
    assert extend_step(evaluate_trial, start, 9, min_gain=17) == start
    assert extend_step(evaluate_trial, start, 9, is_promising=lambda t: t.length < 2).length == 2
    assert extend_step(lambda _: None, start, 9) == start


@pytest.mark.parametrize("root", [1e-30, 0.3, 1e12])
def test_the_root_of_an_exponential_slope_is_found_in_any_units(root):
    def compute_slope(length):
        with np.errstate(over="ignore"):
            return 1 - np.expm1(5 * length / root) / np.expm1(5)

    assert find_slope_root(compute_slope, 0.1, 60) == pytest.approx(root, rel=0.03)


def test_interpolation_solves_a_linear_slope_in_two_trials():
    root = find_slope_root(lambda length: 1 - length / 0.4, 1e-12, 2, interpolate=True)
    assert root == pytest.approx(0.4)


def test_a_slope_without_a_root_gives_the_end_of_its_domain_or_none():
    length = find_slope_root(lambda t: 1 - t if t < 0.3 else math.nan, 0.1, 60)
    assert 0.29 < length < 0.3
    assert find_slope_root(lambda _: 0.5, 0.1, 60) is None
    assert find_slope_root(lambda t: 1 + t, 0.1, 60) is None
