"""The model is a function of its point, on private functions, over weighted stages."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import create_test_model, gather_dense_matrix

import dd_ocp
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._formulation.stages import Stages
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._preconditioners.stepping.step_solver import StepSolver
from dd_ocp._system.operator import Operator


def create_problem(kind, step_count=3):
    """Return a problem with a cubic reaction, and bounds that are expressions."""
    tables = {
        "state": {"nonlinearity": "state**3"},
        "control": {"upper": "20 + x"},
    }
    if kind == "dirichlet":
        tables["boundary"] = [{"on": "right", "dirichlet": 1}]
        tables["control"] = {"kind": "dirichlet", "on": "left"}
    if kind == "transient":
        tables["time"] = {"end": 0.5, "steps": step_count}
        tables["state"]["initial"] = "x*(1 - x)"
    return create_test_model(cells=5, alpha=1e-3, **tables).problem


def copy_user_arrays(problem):
    spec = problem.spec()
    previous = [spec.time.previous] if spec.time else []
    return [f.x.array.copy() for f in (*spec.states, *spec.controls, *previous)]


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("kind", ["steady", "dirichlet", "transient"])
@pytest.mark.parametrize("call", [dd_ocp.solve, dd_ocp.forward])
def test_the_users_functions_change_only_on_success(monkeypatch, kind, call):
    problem = create_problem(kind)
    problem.state.x.array[:], problem.control.x.array[:] = 0.3, 0.7
    solver_type = StepSolver if (kind, call) == ("transient", dd_ocp.forward) else LinearSolver
    before, solve_linear, solve_count = copy_user_arrays(problem), solver_type.solve, 0

    def interrupt_third_solve(self, *arguments, **options):
        nonlocal solve_count
        assert all(map(np.array_equal, copy_user_arrays(problem), before, strict=True))
        if (solve_count := solve_count + 1) == 3:
            raise KeyboardInterrupt
        return solve_linear(self, *arguments, **options)

    monkeypatch.setattr(solver_type, "solve", interrupt_third_solve)
    with pytest.raises(KeyboardInterrupt):
        call(problem)
    assert all(map(np.array_equal, copy_user_arrays(problem), before, strict=True))
    result = call(problem)
    last_state = result.state[-1] if kind == "transient" else result.state
    assert np.array_equal(problem.state.x.array, last_state.x.array)
    assert not np.array_equal(problem.state.x.array, before[0])


@pytest.mark.parametrize("kind", ["steady", "dirichlet", "transient"])
def test_an_evaluation_depends_only_on_its_point(kind):
    problem = create_problem(kind)
    model, rng = DiscreteModel(LagrangianForms(problem.spec())), np.random.default_rng(0)
    point, other_point = ([rng.random(dofs.size) for dofs in model.dofs] for _ in range(2))

    def evaluate_all(values):
        return np.concatenate(
            [
                list(model.compute_cost_terms(values).values()),
                *model.compute_gradient(values),
                *model.assemble_hessian(values).multiply_unconstrained(point),
            ]
        )

    expected = evaluate_all(point)
    assert not np.allclose(evaluate_all(other_point), expected)
    problem.state.x.array[:] = problem.control.x.array[:] = np.nan
    assert np.array_equal(evaluate_all(point), expected)
    assert np.array_equal(
        model.compute_gradient(point, only=[2])[2], model.compute_gradient(point)[2]
    )


@pytest.mark.parallel(ranks=2)
def test_gauss_newton_blocks_are_assembled_only_if_they_change():
    spec = create_problem("steady").spec()
    model, rng = DiscreteModel(LagrangianForms(spec)), np.random.default_rng(0)
    states, (u, p) = ([rng.random(model.dofs[0].size) for _ in range(2)] for _ in range(2))
    p *= model.comm.rank == 0
    systems = []
    for point in ([states[0], u, 0 * p], [states[1], u, 0 * p], [states[1], u, p], [u, u, 0 * p]):
        systems.append(model.assemble_hessian(point))
        expected = DiscreteModel(LagrangianForms(spec)).assemble_hessian(point)
        for key, block in expected.blocks.items():
            assert systems[-1].blocks[key].mult(u) == pytest.approx(block.mult(u), rel=1e-12)
    assert systems[1].blocks[0, 0].matrix is systems[0].blocks[0, 0].matrix


def count_ufl_calls(function):
    """Return the number of calls into UFL's algorithms and the package's own form analysis."""
    call_count = 0

    def record_call(frame, event, _):
        nonlocal call_count
        path = frame.f_code.co_filename
        is_symbolic = "/ufl/algorithms/" in path or "/ufl/corealg/" in path
        call_count += event == "call" and (is_symbolic or frame.f_code.co_name == "expand_form")

    sys.setprofile(record_call)
    try:
        function()
    finally:
        sys.setprofile(None)
    return call_count


@pytest.mark.parametrize("preconditioner", ["direct", "neumann-neumann"])
def test_symbolic_work_does_not_grow_with_steps_or_iterations(preconditioner):
    def count_calls(step_count, rtol):
        solver = dd_ocp.Solver(create_problem("transient", step_count), preconditioner, rtol=rtol)
        results = []
        return count_ufl_calls(lambda: results.append(solver.solve())), results[0].newton_steps

    count_calls(2, 1e-10)  # fills the caches of compiled forms
    short_count, short_newton_steps = count_calls(2, 1e-1)
    long_count, long_newton_steps = count_calls(6, 1e-10)
    assert long_newton_steps > short_newton_steps
    assert 0 < long_count <= 1.02 * short_count  # UFL's own caches vary a little


@pytest.mark.parallel(ranks=2)
def test_load_cases_as_stages_equal_a_problem_with_a_state_for_each(comm):
    square = mesh.create_unit_square(comm, 4, 4)
    V, x = fem.functionspace(square, ("Lagrange", 1)), ufl.SpatialCoordinate(square)
    weights, loads, control = np.array([0.7, 0.3]), np.array([1.0, 4.0]), fem.Function(V)

    def create_case_forms(state, load):
        v = ufl.TestFunction(state.function_space)
        flux = load * ufl.inner(ufl.grad(state), ufl.grad(v))
        cost = ((state - load * x[0]) ** 2 + 0.01 * control**2) * ufl.dx
        return cost, (flux + (state - control - load) * v) * ufl.dx

    states = [fem.Function(V.clone()) for _ in loads]
    costs, equations = zip(*map(create_case_forms, states, loads, strict=True), strict=True)
    total_cost = weights[0] * costs[0] + weights[1] * costs[1]
    expected = dd_ocp.solve(
        dd_ocp.ControlProblem(total_cost, equations, state=states, control=control), "direct"
    )

    state, load = fem.Function(V), fem.Constant(square, 0.0)
    spec = dd_ocp.ControlProblem(
        *create_case_forms(state, load), state=state, control=control
    ).spec()
    stages = Stages(weights=weights, coordinates=loads, constant=load, shared_controls={0})
    model = DiscreteModel(LagrangianForms(replace(spec, stages=stages)))
    system, zero = model.assemble_hessian(), model.apply_dirichlet_values()
    assert [field.name for field in system.fields] == ["state", "control", "adjoint"]
    with Operator(system) as operator:
        matrix = gather_dense_matrix(operator.mat)
    gradient = np.concatenate(comm.allgather(system.join_fields(model.compute_gradient(zero))))
    start, end = system.node_ranges[comm.rank : comm.rank + 2]
    optimum = system.split_fields(np.linalg.solve(matrix, -gradient)[start:end])
    assert optimum[1] == pytest.approx(expected.control.x.array[: len(optimum[1])], rel=1e-8)
    assert sum(model.compute_cost_terms(optimum).values()) == pytest.approx(expected.objective)
    assert system.compute_max_norms(model.compute_gradient(optimum, precise=True)).max() < 1e-12


def test_a_view_of_an_unknown_in_a_form_is_refused(comm):
    square = mesh.create_unit_square(comm, 2, 2)
    V = fem.functionspace(square, ("Lagrange", 1, (2,)))
    state, control, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cost = ((state.sub(0) - 1) ** 2 + ufl.inner(control, control)) * ufl.dx
    with pytest.raises(dd_ocp.InputError, match=r"cost holds a function .* ufl\.split"):
        dd_ocp.ControlProblem(
            cost, ufl.inner(state - control, v) * ufl.dx, state=state, control=control
        )


def test_a_failed_assembly_restores_the_time_at_once():
    state = {"diffusion": "1 + sqrt(0.3 - t)", "nonlinearity": "state**3"}
    problem = create_test_model(cells=3, state=state, time={"end": 0.5, "steps": 3}).problem
    time = problem.spec().time.t
    time.value = 7
    with pytest.raises(dd_ocp.InputError, match="NaN") as error:
        DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    assert error.traceback and time.value == 7  # while the traceback keeps all frames alive


@pytest.mark.parametrize("is_transient", [False, True])
def test_a_submesh_cost_takes_constants_of_its_parent_and_results_keep_their_spaces(is_transient):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    square.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(square.topology)
    boundary, entity_map, *_ = mesh.create_submesh(square, 1, facets)
    V, U = (fem.functionspace(msh, ("Lagrange", 1)) for msh in (square, boundary))
    state, previous, control, v = *map(fem.Function, (V, V, U)), ufl.TestFunction(V)
    source, alpha = fem.Function(V.clone()), fem.Constant(square, 1.0)
    pde = ((state - previous - source) * v + ufl.dot(ufl.grad(state), ufl.grad(v))) * ufl.dx

    def solve_with_measure(measure):
        alpha.value = 1
        solver = dd_ocp.Solver(
            dd_ocp.ControlProblem(
                ((state - 1) ** 2 + source**2) * ufl.dx + alpha * control**2 * measure,
                pde - control * v * ufl.ds(square),
                state=state,
                control=[control, source],
                entity_maps=[entity_map],
                time=dd_ocp.Time(end=1, steps=3, previous=previous) if is_transient else None,
            )
        )
        alpha.value = 0.01
        return solver.solve()

    result, expected = solve_with_measure(ufl.dx(boundary)), solve_with_measure(ufl.ds(square))
    assert result.objective == pytest.approx(expected.objective, rel=1e-10)
    assert result.control[1].function_space is source.function_space
