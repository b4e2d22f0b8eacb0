"""Block solves with the state operator, sensitivities and reduced Hessians, in dense formulas."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import allgather_array, create_test_model
from support.heaters import create_heater_problem
from support.inverse import create_conductivity_problem

from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.state_equation import create_inner_state_solver
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._system.border import Border
from dd_ocp._system.field_group import FieldGroup
from dd_ocp._system.reduced_hessian import (
    MatrixFreeSensitivities,
    ReducedHessian,
    StoredSensitivities,
)

STATE, CONTROL, ADJOINT = range(3)  # field indices
PROBLEMS = {
    "symmetric": lambda comm: create_test_model(comm=comm, cells=4).problem,
    "advection": lambda comm: create_test_model("robin", comm, cells=4).problem,
    "coefficient": lambda _: create_conductivity_problem(4, readings=np.ones(100)).problem,
    "parameters": lambda comm: create_heater_problem(comm, cells=12),
}


@pytest.fixture
def linearization(request, comm):
    """Yield the exact Hessian at a random point, its dense blocks, and a solver for it."""
    discrete = DiscreteModel(LagrangianForms(PROBLEMS[request.param](comm).spec()))
    rng = np.random.default_rng(comm.rank)
    system = discrete.assemble_hessian([rng.random(dofs.size) for dofs in discrete.dofs])
    free = [allgather_array(comm, ~field.fixed) for field in system.fields]

    def get_owned_columns(block, i):
        ranges = system.fields[i].dofs.ownership_ranges
        return block[:, ranges[comm.rank] : ranges[comm.rank + 1]].copy()

    def get_dense_block(i, j):
        """Return a block of the Hessian, with zeros at the fixed dofs."""
        if (i, j) not in system.blocks:
            return np.zeros((len(free[i]), len(free[j])))
        unit_vectors = get_owned_columns(np.diag(free[j] * 1.0), j)
        columns = [allgather_array(comm, system.blocks[i, j].mult(e)) for e in unit_vectors]
        return free[i][:, None] * np.transpose(columns)

    with create_inner_state_solver(discrete, Settings("direct"), ProgressLogger(comm)) as equation:
        equation.set_jacobian(system)
        yield SimpleNamespace(
            system=system,
            equation=equation,
            solver=equation.create_solver(1e-12),
            inverse=np.linalg.pinv(get_dense_block(ADJOINT, STATE)),
            get_dense_block=get_dense_block,
            get_owned_columns=get_owned_columns,
        )


def compute_dense_reduced_hessian(linearization):
    get_block = linearization.get_dense_block
    Y = -linearization.inverse @ get_block(ADJOINT, CONTROL)
    mixed_term = get_block(CONTROL, STATE) @ Y
    return (
        get_block(CONTROL, CONTROL) + mixed_term + mixed_term.T + Y.T @ get_block(STATE, STATE) @ Y
    )


@pytest.mark.parallel(ranks=2, all_cases=True)
@pytest.mark.parametrize(
    ("linearization", "solve_count"),
    [("symmetric", 3), ("advection", 4)],
    indirect=["linearization"],
)
def test_block_solves_match_the_dense_inverse_and_share_one_setup(
    linearization, solve_count, monkeypatch
):
    build_calls, original_build = [], Direct.build
    monkeypatch.setattr(
        Direct, "build", lambda *arguments: build_calls.append(1) or original_build(*arguments)
    )
    solver, inverse = linearization.solver, linearization.inverse
    # Two rows that share a solve may differ widely in size, or be zero.
    sizes = np.array([1e-20, 1e20, 0, 1, 1])[:, None]
    rhs = sizes * np.random.default_rng(0).normal(size=(5, len(inverse)))
    owned_rhs = linearization.get_owned_columns(rhs, STATE)
    for solve, matrix in (solver.solve_forward, inverse), (solver.solve_adjoint, inverse.T):
        expected = linearization.get_owned_columns(rhs @ matrix.T, STATE)
        assert (abs(solve(owned_rhs) - expected) <= 1e-9 * sizes).all()
    assert (owned_rhs == linearization.get_owned_columns(rhs, STATE)).all()
    assert len(build_calls) == 1
    assert len(linearization.equation.outcomes) == 2 * solve_count


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("linearization", ["coefficient", "advection"], indirect=True)
def test_matrix_free_reduced_hessian_matches_the_dense_formula(linearization):
    system, get_owned_columns = linearization.system, linearization.get_owned_columns
    controls = FieldGroup(system, system.get_field_indices(Role.CONTROL))
    sensitivities = MatrixFreeSensitivities(system, linearization.solver, controls)
    dense_hessian = compute_dense_reduced_hessian(linearization)
    block = np.random.default_rng(0).normal(size=(3, len(dense_hessian)))
    actual = ReducedHessian(system, sensitivities, controls).multiply(
        get_owned_columns(block, CONTROL)
    )
    expected = block @ dense_hessian
    assert actual == pytest.approx(
        get_owned_columns(expected, CONTROL), abs=1e-9 * abs(expected).max()
    )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("linearization", ["parameters"], indirect=True)
def test_stored_sensitivities_serve_any_set_of_fixed_parameters(linearization):
    system = linearization.system
    sensitivities = StoredSensitivities(system, linearization.solver)
    is_fixed = np.array([[False, True, False]])
    system = system.fix_dofs(CONTROL, linearization.get_owned_columns(is_fixed, CONTROL)[0])
    expected = np.where(is_fixed | is_fixed.T, 0.0, compute_dense_reduced_hessian(linearization))
    actual = ReducedHessian(system, sensitivities, Border(system)).multiply(np.eye(3))
    assert actual == pytest.approx(expected, rel=1e-6)
