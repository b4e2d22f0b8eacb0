"""Seeded random problems against a plain SciPy solve. benchmarks/trust.py draws thousands."""

import pytest
import random_constraints
import random_inverse
import random_nonconvex
import random_transient
import random_transient_systems
from constrained_reference import ConstrainedReference
from random_problems import TOLERANCES, compute_errors, create_problem, draw_case
from random_schwarz_parts import draw_schwarz_arguments
from reference import ReferenceProblem

import dd_ocp


def parametrize_seeds(quick, stop):
    """Run each seed on 1 and on 2 ranks. Those below ``stop`` that are not ``quick`` are slow."""
    parallel = pytest.mark.parallel(ranks=2, all_cases=True)
    cases = [pytest.param(seed, marks=parallel) for seed in quick]
    slow_seeds = (seed for seed in range(stop) if seed not in quick)
    cases += [pytest.param(seed, marks=[parallel, pytest.mark.slow]) for seed in slow_seeds]
    return pytest.mark.parametrize("seed", cases)


@parametrize_seeds(range(8), stop=30)
def test_optimum_matches_the_reference(seed):
    _, errors = compute_errors(draw_case(seed, quick=True))
    assert {name: error for name, error in errors.items() if not error <= TOLERANCES[name]} == {}


@parametrize_seeds(range(2), stop=20)
def test_user_defined_schwarz_parts_reach_the_reference(seed):
    case = draw_case(seed, quick=True)
    case.method, case.arguments = "schwarz", draw_schwarz_arguments(seed)
    _, errors = compute_errors(case)
    assert {name: error for name, error in errors.items() if not error <= TOLERANCES[name]} == {}


@parametrize_seeds(range(2), stop=30)
def test_low_rank_reaches_the_reference(seed):
    case = draw_case(seed, quick=True)
    case.method, case.arguments = "low-rank", {}
    _, errors = compute_errors(case)
    assert {name: error for name, error in errors.items() if not error <= TOLERANCES[name]} == {}


def test_the_reference_does_not_depend_on_its_start(comm):
    d = next(
        d for d in (draw_case(seed, quick=True) for seed in range(99)) if d.l1 and not d.strength
    )
    problem, extract_solution = create_problem(d, comm)
    cost, y, u = extract_solution(dd_ocp.solve(problem))
    reference = ReferenceProblem(d)
    assert reference.compute_cost(*reference.compute_optimum(0 * y, 0.9 * u)) == pytest.approx(
        cost, rel=1e-6
    )


@parametrize_seeds(range(3), stop=40)
def test_constrained_optimum_matches_the_reference(seed):
    _, errors = random_constraints.compute_errors(random_constraints.draw_case(seed, quick=True))
    tolerances = random_constraints.TOLERANCES
    assert {name: error for name, error in errors.items() if not error <= tolerances[name]} == {}


@parametrize_seeds(range(2), stop=4)
def test_error_names_infeasible_constraints(seed):
    assert (
        random_constraints.check_infeasibility_report(
            random_constraints.draw_infeasible_case(seed, quick=True)
        )
        is None
    )


def test_the_constrained_reference_does_not_depend_on_its_start():
    draws = (random_constraints.draw_case(seed, quick=True) for seed in range(99))
    d = next(d for d in draws if d.constraints and d.controls[0].l1 and not d.strength)
    reference = ConstrainedReference(d)
    optimum, _ = reference.solve_linearized(d.feasible, 0.0)
    assert abs(optimum - d.feasible).max() > 0.01
    assert reference.solve_linearized(optimum, 0.0)[0] == pytest.approx(optimum, abs=1e-7)


@parametrize_seeds([0, 1, 3, 9, 17], stop=60)
def test_transient_optimum_matches_the_reference(seed):
    _, errors = random_transient.compute_errors(random_transient.draw_case(seed, quick=True))
    tolerances = random_transient.TOLERANCES
    assert {name: error for name, error in errors.items() if not error <= tolerances[name]} == {}


@parametrize_seeds([3], stop=24)
def test_transient_system_matches_the_reference(seed):
    _, error = random_transient_systems.compute_error(random_transient_systems.draw_case(seed))
    assert error <= random_transient_systems.TOLERANCE


@parametrize_seeds(range(2), stop=60)
def test_fitted_coefficient_minimises_the_reference_cost(seed):
    _, errors = random_inverse.compute_errors(random_inverse.draw_case(seed, quick=True))
    tolerances = random_inverse.TOLERANCES
    assert {name: error for name, error in errors.items() if not error <= tolerances[name]} == {}


@parametrize_seeds([3, 11, 19, 23], stop=40)
def test_a_nonconvex_problem_ends_at_a_local_minimum(seed):
    _, errors_by_name = random_nonconvex.compute_errors(
        random_nonconvex.draw_case(seed, quick=True)
    )
    tolerances = random_nonconvex.TOLERANCES
    assert {name: e for name, e in errors_by_name.items() if not e <= tolerances[name]} == {}
