"""Bordered preconditioners for scalar parameters, and controls with an H1 cost."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from support import allgather_array, assert_matches_direct, create_test_model, gather_dense_matrix
from support.heaters import create_heater_problem, get_heater_powers

import dd_ocp
from dd_ocp._assembly import scalar_blocks
from dd_ocp._linalg.columns import TallMatrix, compress_column
from dd_ocp._linear import scaled_problem
from dd_ocp._preconditioners.multigrid.config import Multigrid

NAMES = ["multigrid", "schwarz", "neumann-neumann", "robin-robin", "presb", "direct"]


@pytest.fixture
def bordered_direct(monkeypatch):
    """Return a checked solve that applies MUMPS to the fields alone, as for large systems."""

    def solve_and_check(problem, name, **options):
        reference = dd_ocp.solve(problem, "direct", rtol=1e-11)
        with monkeypatch.context() as patch:
            patch.setattr(scaled_problem, "SMALL_SYSTEM_SIZE", 0)
            result = dd_ocp.solve(problem, name, max_iterations=60, **options)
        assert result.objective == pytest.approx(reference.objective, rel=1e-7)
        assert get_heater_powers(result.control) == pytest.approx(
            get_heater_powers(reference.control), abs=1e-4
        )
        return result

    return solve_and_check


def get_max_iterations(result):
    return max(len(history) - 1 for history in result.history)


@pytest.mark.parallel(ranks=3)
def test_columns_match_their_dense_matrix(comm):
    rng, row_count = np.random.default_rng(comm.rank), 5 + comm.rank
    local_dense = rng.uniform(-1, 1, (row_count, 3)) * (rng.random((row_count, 3)) < [0, 0.4, 1])
    ownership_ranges = np.array([0] * comm.size + [3])  # the last rank owns the scalar parameters
    owned_slice = slice(*ownership_ranges[comm.rank : comm.rank + 2])
    tall = TallMatrix(comm, row_count, ownership_ranges, map(compress_column, local_dense.T.copy()))
    wide, global_dense = tall.transpose(), allgather_array(comm, local_dense)
    z, x = np.array([1.0, -2.0, 3.0]), rng.random(row_count)
    assert tall.mult(z[owned_slice]) == pytest.approx(local_dense @ z)
    assert tall.to_absolute().mult(z[owned_slice]) == pytest.approx(abs(local_dense) @ z)
    for matrix in (wide, wide.explicit):
        assert matrix.mult(x) == pytest.approx(
            (allgather_array(comm, x) @ global_dense)[owned_slice]
        )
        assert matrix.row_norms == pytest.approx(abs(global_dense).sum(axis=0)[owned_slice])
    assert tall.entrywise_l1_norm == pytest.approx(abs(global_dense).sum())


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("compiled_apart", [False, True])
def test_columns_are_those_of_the_bilinear_form(comm, monkeypatch, compiled_apart):
    monkeypatch.setattr(
        scalar_blocks, "_PER_COLUMN_COMPILE_THRESHOLD", 0 if compiled_apart else np.inf
    )
    problem = create_heater_problem(comm, 6)
    (powers,), v = problem.control, problem.pde.arguments()[0]
    form = ufl.derivative(problem.pde, powers, ufl.TrialFunction(powers.function_space))
    expected = fem.petsc.assemble_matrix(fem.form(ufl.algorithms.expand_derivatives(form)))
    expected.assemble()
    V = v.ufl_function_space()
    free = allgather_array(
        comm, V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 1] < 0.99
    )
    with dd_ocp.optimality_system(problem) as system:
        block = system.matrix.getNestSubMatrix(2, 1)
        assert gather_dense_matrix(block)[free] == pytest.approx(
            gather_dense_matrix(expected)[free]
        )
        block.destroy()
    expected.destroy()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("has_dirichlet", [True, False], ids=["cooled", "insulated"])
def test_scalar_parameters_alone_take_the_iterations_of_a_forward_solve(
    comm, bordered_direct, name, has_dirichlet
):
    result = bordered_direct(
        create_heater_problem(comm, has_dirichlet=has_dirichlet, alpha=1e-12), name
    )
    assert result.preconditioner == name and result.iterations <= 20


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", NAMES[:3])
def test_scalar_parameters_and_an_integral_constraint_with_a_field_control(
    comm, bordered_direct, name
):
    result = bordered_direct(create_heater_problem(comm, field=True, budget=0.5), name)
    assert result.constraints["constraint_0"]["value"] == pytest.approx(0.5)
    assert result.preconditioner == name and get_max_iterations(result) <= 20


@pytest.mark.parametrize("count", [3, 12], ids=["stored", "recomputed"])
def test_exact_field_solver_gives_the_exact_inverse(comm, count):
    problem = create_heater_problem(comm, 12, count, field=True, scalars=True, alpha=1e-3)
    assert dd_ocp.spectrum(problem, "direct") == pytest.approx(1, abs=1e-6)


def test_border_preserves_definiteness(comm, bordered_direct):
    assert (
        bordered_direct(create_heater_problem(comm, field=True), "block-diagonal").krylov
        == "minres"
    )


@pytest.mark.parallel(ranks=3)
def test_petsc_pc_handles_the_fields_of_an_insulated_body(comm, bordered_direct):
    result = bordered_direct(
        create_heater_problem(comm, has_dirichlet=False), "auto", petsc_options={"pc_type": "lu"}
    )
    assert result.preconditioner == "lu" and result.iterations <= 15


def test_custom_preconditioner_receives_no_scalar_parameters(comm, bordered_direct):
    class FieldBlockInverse(dd_ocp.pc.CustomPreconditioner):
        def setup(self, system):
            self.fields = list(system.fields)
            self.inverse = np.linalg.inv(gather_dense_matrix(system.matrix))

        def apply(self, x, y):
            y.array[:] = self.inverse @ x.array_r

    result = bordered_direct(
        create_heater_problem(comm, 8, mean=0.7), preconditioner := FieldBlockInverse()
    )
    assert preconditioner.fields == ["state", "adjoint"] and get_max_iterations(result) <= 2


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("constraints", [{"chip": 1.0}, {"mean": 0.7}], ids=["chip", "mean"])
@pytest.mark.parametrize("alpha", [1e-6, 0])
def test_active_set_steps_reuse_one_preconditioner(
    comm, bordered_direct, monkeypatch, constraints, alpha
):
    build_calls, original_build = [], Multigrid.build
    monkeypatch.setattr(
        Multigrid, "build", lambda *arguments: build_calls.append(1) or original_build(*arguments)
    )
    problem = create_heater_problem(
        comm, scalars=True, alpha=alpha, lower=0.0, upper=12.0, **constraints
    )
    result = bordered_direct(problem, "multigrid")
    assert result.constraints["constraint_0"]["active"]
    assert result.preconditioner == "multigrid" and len(build_calls) == 1 < len(result.history)


@pytest.mark.parallel(ranks=3)
def test_a_coefficient_without_a_penalty_is_recovered(comm):
    square = create_heater_problem(comm, 8).state.function_space.mesh
    V, x = fem.functionspace(square, ("Lagrange", 2)), ufl.SpatialCoordinate(square)
    y, v, k = fem.Function(V), ufl.TestFunction(V), dd_ocp.parameters(square)
    k.x.array[:] = 1
    dirichlet_dofs = dd_ocp.TaggedMesh(square).dofs(V, ["left", "right"])
    problem = dd_ocp.ControlProblem(
        (y - x[0] * (1 - x[0])) ** 2 * ufl.dx,  # the state for k = 2
        (k * ufl.inner(ufl.grad(y), ufl.grad(v)) - 4 * v) * ufl.dx,
        state=y,
        control=k,
        bcs=[fem.dirichletbc(0.0, dirichlet_dofs, V)],
    )
    result = dd_ocp.solve(problem, "multigrid")
    assert result.control.x.array == pytest.approx(2) and result.preconditioner == "multigrid"


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("kind", ["3x3", "2x2"])
def test_the_open_system_leads_to_the_optimum(comm, kind):
    problem = create_heater_problem(comm, 12, field=True, scalars=True, mean=0.7)
    expected = get_heater_powers(
        dd_ocp.solve(create_heater_problem(comm, 12, field=True, mean=0.7)).control
    )
    for _ in range(3):  # active-set steps
        with dd_ocp.optimality_system(problem, kind) as system:
            ksp, step = PETSc.KSP().create(comm), system.rhs.duplicate()
            ksp.setOperators(system.matrix)
            ksp.setTolerances(rtol=1e-12, max_it=30)
            dd_ocp.pc.Direct().attach(ksp.getPC(), system.operator)
            ksp.solve(system.rhs, step)
            system.update(step)
            assert list(system.fields)[-3:] == ["adjoint", "value", "multiplier"]
            ksp.destroy(), step.destroy()
    assert get_heater_powers(problem.control) == pytest.approx(expected, rel=1e-6)


H1 = {
    "local": {"on": "y < 0.75", "alpha": 1e-8, "h1": 1e-7},
    "seminorm": {"alpha": 0, "h1": 1e-9},
    "flux": {"kind": "neumann", "on": "right", "alpha": 0, "h1": 1e-6},
}


def create_h1_problem(comm, name, cells):
    boundary = [{"on": "left", "dirichlet": 0}]
    return create_test_model(comm=comm, cells=cells, control=H1[name], boundary=boundary).problem


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("method", NAMES[:3])
@pytest.mark.parametrize("name", H1)
def test_an_h1_cost_under_each_method(comm, name, method):
    result = assert_matches_direct(create_h1_problem(comm, name, 24), method, max_iterations=45)
    assert result.preconditioner == method


@pytest.mark.parametrize("name", H1)
def test_iterations_with_an_h1_cost_are_mesh_independent(comm, name):
    coarse, fine = (dd_ocp.solve(create_h1_problem(comm, name, n), "multigrid") for n in (32, 96))
    assert fine.preconditioner == "multigrid" and fine.iterations <= min(coarse.iterations + 3, 25)


def test_the_open_system_rejects_more_constraints_than_controls(comm):
    problem = create_heater_problem(comm, 12, chip=1.0)
    problem.state.x.array[:] = 2
    with pytest.raises(dd_ocp.InputError, match="only 3 control value"):
        dd_ocp.optimality_system(problem)
