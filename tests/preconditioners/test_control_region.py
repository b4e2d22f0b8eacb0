"""Multigrid for local, boundary and Dirichlet control at a small alpha."""

import numpy as np
import pytest
from support import assert_matches_direct, create_test_model

import dd_ocp
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._preconditioners.coarsening.control_region import find_control_region
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._system.operator import Operator
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp.pc import Multigrid


def create_dirichlet_problem(cells=40, alpha=1e-4, state=(), **control):
    return create_test_model(
        cells=cells,
        alpha=alpha,
        state=dict(state),
        boundary=[{"on": "right", "dirichlet": 0}],
        control={"kind": "dirichlet", "on": "left"} | control,
    ).problem


def build_scaled_system(problem):
    system = DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    return system.scale_fields(compute_field_scales(system))


@pytest.mark.parallel(ranks=3)
def test_coarse_functions_of_outside_nodes_vanish_in_the_control_region(comm):
    problem = create_test_model("local", cells=45, alpha=1e-12).problem
    system = Operator(build_scaled_system(problem)).elimination.system
    region = system.blocks[1, 1].get_diagonal() != 0
    assert np.array_equal(find_control_region(system), region)
    P = build_hierarchy(system, (1, 0))[0].blocks[0, 0].matrix
    inside_weights, weights = (P.mult_transpose(1.0 * mask) for mask in (region, region | True))
    reaches_inside = inside_weights != 0
    assert comm.allreduce(reaches_inside.sum()) > 10
    assert (inside_weights[reaches_inside] > 0.4 * weights[reaches_inside]).all()
    assert P.mult(np.ones(len(weights)))[region] == pytest.approx(1)


@pytest.mark.parallel(ranks=2)
def test_active_set_does_not_change_the_coarse_spaces(comm):
    full = build_scaled_system(create_test_model("local", cells=24, alpha=1e-12).problem)
    with_active_set = full.fix_dofs(1, full.fields[1].dofs.points[:, 0] < 0.5)
    first, second = (
        build_hierarchy(Operator(system).elimination.system, (1, 0))[0]
        for system in (full, with_active_set)
    )
    assert first.blocks[0, 0].matrix is second.blocks[0, 0].matrix


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("alpha", [1e-10, 1e-4, 1e2])
def test_dirichlet_control_iterations_are_bounded_in_alpha_and_h(alpha):
    assert_matches_direct(create_dirichlet_problem(alpha=alpha), Multigrid(levels=3))
    assert dd_ocp.solve(create_dirichlet_problem(130, alpha), "multigrid").iterations <= 20


@pytest.mark.slow
@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("config", "changes"),
    [
        (Multigrid(), {"lower": 1.1, "upper": 1.5}),
        (Multigrid(), {"h1": 1e-3}),
        (Multigrid(), {"state": {"degree": 2}}),
        (Multigrid(), {"state": {"advection": [2, 1], "stabilization": "none"}}),
        (Multigrid(geometric=False), {}),
        (Multigrid(compiled=False), {}),
    ],
)
def test_dirichlet_control_variants(config, changes):
    result = assert_matches_direct(create_dirichlet_problem(**changes), config)
    assert result.iterations <= 30 * result.newton_steps


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "state",
    [{}, pytest.param({"advection": [2, 1], "stabilization": "none"}, marks=pytest.mark.slow)],
)
def test_dirichlet_control_preconditioner_has_its_transpose(comm, state):
    with Operator(build_scaled_system(create_dirichlet_problem(state=state))) as operator:
        preconditioner = operator.register(Multigrid().build(SetupContext(operator, "test_")))
        x, z, y = (operator.register(operator.system.create_vector()) for _ in range(3))
        x.array[:] = create_random_vector(comm, x.local_size)
        z.array[:] = x.array[::-1]
        preconditioner.apply(x, y)
        expected = z.dot(y)
        preconditioner.apply_transpose(z, y)
        assert x.dot(y) == pytest.approx(expected, rel=1e-5)
