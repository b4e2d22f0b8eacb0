"""The low-rank preconditioner and its block solver, against dense formulas and MUMPS."""

import numpy as np
import pytest
from random_problems import TOLERANCES, compute_errors, draw_case
from support import ZERO_DIRICHLET, allgather_array, assert_matches_direct, create_test_model
from support.blocks import DenseBlockProblem
from support.heaters import create_heater_problem

import dd_ocp
from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._preconditioners.ilu.columns import BLOCK_WIDTH
from dd_ocp._preconditioners.ilu.polynomial_solver import PolynomialSolver
from dd_ocp._preconditioners.low_rank import preconditioner
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.system import BlockSystem
from dd_ocp.pc import LowRank

SLOW = pytest.mark.slow
FLOW = {"diffusion": 2e-3, "advection": [1, 0.4]}
SIDES = {
    "control": {"kind": "neumann", "on": "bottom"},
    "objective": {"on_boundary": ["right", "top"]},
}
REGIONS = {"control": {"on": "x < 0.4"}, "objective": {"on": "x > 0.7"}}


def create_distant_problem(alpha, cells=40, **changes):
    tables = {"boundary": [{"on": "left", "dirichlet": 0}]} | changes
    return create_test_model(cells=cells, alpha=alpha, **tables).problem


def assemble_hessian(problem):
    return DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()


@pytest.mark.parallel(ranks=3, all_cases=True)
@pytest.mark.parametrize("state", [{}, FLOW])
def test_block_solves_reach_their_tolerance_and_have_an_exact_transpose(comm, state):
    hessian = assemble_hessian(create_distant_problem(1, state=state, **SIDES))
    field, K = hessian.fields[0], hessian.blocks[2, 0]
    system = BlockSystem(comm, [field], {(0, 0): K}, False, mesh=hessian.mesh)
    solver = PolynomialSolver(system, "K", 1e-4)
    b, c = np.random.default_rng(comm.rank).random((2, len(solver.dofs), BLOCK_WIDTH))
    x = np.zeros((field.dofs.size, BLOCK_WIDTH))
    x[solver.dofs] = solution = solver.solve(b)
    residual = allgather_array(comm, K.mult(x)[solver.dofs] - b)
    assert np.linalg.norm(residual) < 1e-3 * np.linalg.norm(allgather_array(comm, b))
    products = c.T @ solution, solver.solve(c, transposed=True).T @ b
    assert comm.allreduce(products[0]) == pytest.approx(comm.allreduce(products[1]), rel=1e-11)
    assert solver.solve(b[:, 5].copy()) == pytest.approx(solution[:, 5], rel=1e-11)
    assert solver.solve(b.astype(np.float32)) == pytest.approx(solution, rel=1e-3)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("transpose", [False, True])
def test_is_the_inverse_if_the_modes_span_the_observation(comm, transpose):
    blocks = DenseBlockProblem(comm, 6, alpha=1e-5)  # 25 free nodes
    blocks.assert_applies(LowRank(), np.linalg.inv(blocks.A), tolerance=1e-4, transpose=transpose)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("alpha", "changes"),
    [
        (1, SIDES),
        (1e-12, SIDES),
        (1e-9, SIDES | {"state": FLOW}),
        (1e-10, SIDES | {"boundary": []}),
        pytest.param(1e-5, REGIONS | {"state": FLOW}, marks=SLOW),
        pytest.param(1e-7, REGIONS | {"state": FLOW | {"diffusion": 1e-5}}, marks=SLOW),
        pytest.param(1e-7, REGIONS | {"state": FLOW | {"degree": 2}, "cells": 20}, marks=SLOW),
        pytest.param(1e-10, REGIONS | {"control": {"on": "x < 0.4", "element": "DG0"}}, marks=SLOW),
        pytest.param(1e-10, REGIONS | {"control": {"on": "x < 0.4", "h1": 1e-10}}, marks=SLOW),
        pytest.param(
            1e-9,
            {"boundary": [], "control": {"kind": "dirichlet", "on": "left"}}
            | {"objective": {"on_boundary": "right"}},
            marks=SLOW,
        ),
        pytest.param(
            1e-5,
            REGIONS | {"mesh": {"cells": [14] * 3}, "state": FLOW | {"advection": [1, "x", 0.3]}},
            marks=SLOW,
        ),
        pytest.param(
            1e-9,
            {
                "state": {"equation": "elasticity"},
                "boundary": [{"on": "left", "dirichlet": [0, 0]}],
                "control": SIDES["control"],
                "objective": {"on_boundary": "top", "target": [0, "x*x"]},
            },
            marks=SLOW,
        ),
    ],
)
def test_iterations_are_bounded_for_a_distant_observation(alpha, changes):
    problem = create_distant_problem(alpha, **changes)
    result = assert_matches_direct(problem, LowRank(), tolerance=1e-5)
    assert result.preconditioner == "low-rank"
    assert result.iterations <= 20


@pytest.mark.parallel(ranks=2)
def test_all_active_sets_share_one_search_for_the_modes(monkeypatch):
    calls, find_modes = [], preconditioner.find_observed_modes
    monkeypatch.setattr(
        preconditioner, "find_observed_modes", lambda *args: calls.append(1) or find_modes(*args)
    )
    control = SIDES["control"] | {"lower": -2, "upper": 3}
    problem = create_distant_problem(1e-5, cells=24, **SIDES | {"control": control})
    result = assert_matches_direct(problem, LowRank())
    assert result.newton_steps > 2
    assert len(calls) == 1


@SLOW
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "changes",
    [
        {"state": {"nonlinearity": "state^3"}},
        {"constraint": [{"of": "control", "integral": True, "upper": 0.1}]},
    ],
)
def test_serves_newton_steps_and_integral_constraints(changes):
    problem = create_distant_problem(1e-7, **SIDES | changes)
    assert assert_matches_direct(problem, LowRank(), tolerance=1e-5).preconditioner == "low-rank"


def test_a_lower_rank_takes_more_iterations():
    problem = create_distant_problem(1e-5, cells=16)  # controlled and observed everywhere
    truncated, complete = (dd_ocp.solve(problem, LowRank(rank)) for rank in (1, 1024))
    assert truncated.objective == pytest.approx(complete.objective)
    assert truncated.iterations > complete.iterations
    with pytest.raises(dd_ocp.InputError, match="max_rank"):
        LowRank(0)


@pytest.mark.parallel(ranks=2)
def test_solves_the_state_equation_for_scalar_parameters(comm):
    result = assert_matches_direct(create_heater_problem(comm, cells=12), LowRank())
    assert result.preconditioner == "low-rank"


@SLOW
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("observed", "overlap", "gap"),
    [("x > 0.7", 0, 0.3), ("x > 0.4", 1 / 48, 0), ("y > 0.5", 0.41, 0)],
)
def test_separation_measures_the_overlap_and_the_gap(observed, overlap, gap):
    problem = create_distant_problem(1, **REGIONS | {"objective": {"on": observed}})
    separation = OperatorProperties(assemble_hessian(problem)).separation
    assert (separation.overlap, separation.gap) == pytest.approx((overlap, gap), abs=0.01)


@SLOW
@pytest.mark.parallel(ranks=2)
def test_auto_selects_it_for_sensors_within_the_control_region(comm):
    readings = np.random.default_rng(0).random((20, 3))
    tables = {"mesh": {"cells": [56, 56]}, "boundary": ZERO_DIRICHLET, "control": {"alpha": 1e-8}}
    spec = validate_tables(tables | {"objective": {"points": "unread.csv"}})
    domain = create_box_mesh(comm, spec.mesh.cells, spec.mesh.box, spec.mesh.cell)
    problem = ProblemModel(
        spec, domain, dd_ocp.Observations(readings[:, :2], readings[:, 2])
    ).problem
    result = assert_matches_direct(problem)
    assert (result.preconditioner, result.iterations <= 10) == ("low-rank", True)


@SLOW
@pytest.mark.filterwarnings("ignore::dd_ocp.OcpWarning")
@pytest.mark.parallel(ranks=2, all_cases=True)
@pytest.mark.parametrize("seed", range(12))
def test_random_problems_reach_the_reference(seed):
    case = draw_case(seed, quick=True)
    case.method, case.arguments = "low-rank", {}
    _, errors = compute_errors(case)
    assert {name: error for name, error in errors.items() if not error <= TOLERANCES[name]} == {}
