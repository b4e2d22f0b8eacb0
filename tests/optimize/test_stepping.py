"""Step-by-step runs, against the residual of the all-at-once optimality conditions."""

import numpy as np
import pytest
import random_transient
from mpi4py import MPI

from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._optimize.stepping.stepper import TimeStepper


def compute_max(array):
    return MPI.COMM_WORLD.allreduce(np.abs(array).max(initial=0), op=MPI.MAX)


def check_runs(problem, rtol=1e-9):
    discrete = DiscreteModel(LagrangianForms(problem.spec()))
    values, rng = discrete.get_initial_guess(), np.random.default_rng(discrete.comm.rank)
    with TimeStepper(discrete, ProgressLogger(discrete.comm)) as stepper:
        multipliers = [i for i, role in enumerate(discrete.forms.roles) if role == "multiplier"]
        for i in stepper.controls + multipliers:
            values[i] = values[i] + rng.random(len(values[i])) * ~discrete.fixed[i]
        scales = [*map(compute_max, discrete.compute_gradient(values, precise=True))]
        indices = np.arange(0, len(values[0]), 7)
        load = rng.random(len(indices)) * 1e-3
        stepper.solve_state(values, 1e-12)
        gradient = stepper.solve_adjoint(values, 1e-12, {0: (indices, load)})
    expected = discrete.compute_gradient(values, precise=True)
    expected[0][indices] += load
    for control_map in discrete.control_maps:
        state_load = np.zeros(len(values[0]))
        state_load[indices] = load
        expected[control_map.control] += control_map.matrix.mult_transpose(state_load)
    for i in stepper.states + stepper.adjoints + multipliers:
        assert compute_max(expected[i][~discrete.fixed[i]]) < rtol * max(scales)
    for u in stepper.controls:
        assert compute_max(gradient[u] - expected[u]) < rtol * compute_max(expected[u])


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "seed",
    [0, 2, 7, 9, 10, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(11, 30))],
)
def test_runs_solve_the_state_and_adjoint_equations(seed):
    case = random_transient.draw_case(seed, quick=True)
    case.max_rates = case.rate_costs = case.knots = None  # the stepper sees only the steps
    check_runs(random_transient.create_problem(case, MPI.COMM_WORLD))
