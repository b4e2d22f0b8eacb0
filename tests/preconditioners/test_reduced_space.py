"""The null-space method in time, against dense formulas, MUMPS and the random reference."""

from dataclasses import replace

import numpy as np
import pytest
import random_transient
import ufl
from dolfinx import fem, mesh
from support import allgather_array, gather_dense_matrix, mark_slow_cases
from support.problem_files import solve_problem

import dd_ocp
from dd_ocp._base.errors import InputError, UnsuitableError
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.stepping import inverses
from dd_ocp._system.operator import Operator
from dd_ocp._system.scaling import compute_field_scales

STEADY = """
mesh.cells = [12, 12]
state = {diffusion = 1e-3, advection = ["0.5 - y", "x - 0.5"]}
boundary = [{on = "left", dirichlet = 0}]
control.alpha = 1e-3
objective.target = "x"
solver.preconditioner = "reduced-space"
"""
PLUME = STEADY + "time = {end = 2, steps = 8}"
WAVE = """
mesh.cells = [12, 12]
time = {end = 2, steps = 12, scheme = "crank-nicolson"}
state = {inertia = 1, initial = "x * y", initial_velocity = "x"}
boundary = [{on = "left", dirichlet = 0}]
control.alpha = 1e-3
objective.target = "x"
solver.preconditioner = "reduced-space"
"""
DISJOINT = "control.on=y < 0.25", "objective.on=y > 0.5"
TURNING_WIND = 'state.advection=["cos(3*t)", "sin(3*t)"]'
SLOW_CASES = [
    (PLUME, (*DISJOINT, TURNING_WIND, "time.scheme=crank-nicolson")),
    (PLUME, (*DISJOINT, "state.nonlinearity=0.1 * state^3", "control.lower=0")),
    (PLUME, ("objective.final=y", "control.element=DG0")),
    (PLUME, ("control.h1=1e-4",)),
    (PLUME, ("state.degree=2", "solver.krylov=gmres")),
    (STEADY, ("time.points=[0.1, 0.25, 0.45, 0.7, 1, 1.4, 2]",)),
    (WAVE, (*DISJOINT, "time.scheme=backward-euler")),
    (WAVE, ("control.upper=2", "state.capacity=0.2")),
    (WAVE, ("solver.krylov=sqmr",)),
]


def assert_solution_matches_direct(text, *overrides, **options):
    expected = solve_problem(
        text, *overrides, "solver.preconditioner=direct", "solver.rtol=1e-10", **options
    )
    result = solve_problem(text, *overrides, **options)
    assert result.preconditioner == "reduced-space"
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    for role in ("state", "control", "adjoint"):
        fields = [getattr(r, role) for r in (result, expected)]
        pairs = zip(*fields, strict=True) if isinstance(fields[0], tuple) else [fields]
        for actual, reference in pairs:
            scale = np.abs(reference.array).max()
            assert np.abs(actual.array - reference.array).max() <= 1e-5 * scale, role
    return result


def create_small_system(comm, element):
    """Return the scaled Hessian of advection on an interval, with 4 steps."""
    msh = mesh.create_unit_interval(comm, 8)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u = fem.Function(fem.functionspace(msh, element))
    problem = dd_ocp.ControlProblem(
        ((y - 1) ** 2 + 1e-2 * u**2) / 2 * ufl.dx,
        (4 * (y - previous) + y.dx(0) - u) * v * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, dd_ocp.TaggedMesh(msh).dofs(V, "left"), V)],
        time=dd_ocp.Time(end=1, steps=4, previous=previous),
    )
    system = DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    return system.scale_fields(compute_field_scales(system))


def compute_dense_preconditioner(config, operator):
    comm = operator.system.comm
    with config.build(SetupContext(operator, "")) as preconditioner:
        x, y = (preconditioner.register(operator.system.create_vector()) for _ in range(2))
        columns = []
        for unit_vector in np.eye(x.size):
            x.array[:] = unit_vector[slice(*x.getOwnershipRange())]
            preconditioner.apply(x, y)
            columns.append(allgather_array(comm, y.array))
    return np.column_stack(columns)


@pytest.mark.parallel(ranks=2)
def test_open_loop_inverts_the_system_without_its_observation(comm):
    system = create_small_system(comm, ("DG", 0))
    blocks = {key: block for key, block in system.blocks.items() if key != (0, 0)}
    with Operator(system) as operator, Operator(replace(system, blocks=blocks)) as unobserved:
        expected = gather_dense_matrix(unobserved.mat)
        actual = compute_dense_preconditioner(dd_ocp.pc.ReducedSpace(feedback=False), operator)
    assert actual @ expected == pytest.approx(np.eye(len(actual)), abs=1e-9)


@pytest.mark.parallel(ranks=2)
def test_feedback_keeps_the_eigenvalues_between_a_half_and_one(comm):
    with Operator(create_small_system(comm, ("Lagrange", 1))) as full:
        operator = full.register(Operator(full.elimination.system))
        A = gather_dense_matrix(operator.mat)
        closed_loop, open_loop = (
            compute_dense_preconditioner(dd_ocp.pc.ReducedSpace(feedback), operator)
            for feedback in (True, False)
        )
    assert closed_loop == pytest.approx(closed_loop.T, abs=1e-10 * np.abs(closed_loop).max())
    eigenvalues = np.linalg.eigvals(closed_loop @ A).real
    assert 0.45 < eigenvalues.min() < eigenvalues.max() < 1.05
    assert np.linalg.eigvals(open_loop @ A).real.max() > 10


@pytest.mark.parallel(ranks=2, all_cases=True)
@pytest.mark.parametrize(
    ("text", "overrides"),
    [(PLUME, DISJOINT), (PLUME, ("control.upper=3",)), (WAVE, ())]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in SLOW_CASES],
    ids=lambda value: " ".join(value) if isinstance(value, tuple) else "wave" * (value is WAVE),
)
def test_solution_matches_direct(text, overrides):
    assert_solution_matches_direct(text, *overrides)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("text", "overrides"), [(PLUME, DISJOINT), (WAVE, ())], ids=["plume", "wave"]
)
def test_iterative_steps_give_the_same_solution(text, overrides, monkeypatch):
    monkeypatch.setattr(inverses, "_MAX_FACTORIZED_SIZE", (0, 0))
    assert_solution_matches_direct(text, *overrides, "mesh.cells=[36, 32]", "time.steps=3")


@pytest.mark.parametrize(
    ("text", "overrides", "max_iterations"),
    [
        (PLUME, ("control.alpha=1",), 20),
        (PLUME, ("control.alpha=1e-6",), 30),
        (PLUME, DISJOINT, 50),
        (WAVE, ("control.alpha=1e-6",), 40),
    ],
    ids=["large alpha", "small alpha", "disjoint", "wave"],
)
def test_iterations_are_bounded_and_no_space_time_matrix_is_assembled(
    text, overrides, max_iterations, monkeypatch
):
    monkeypatch.setattr(Kronecker.explicit, "func", lambda _: pytest.fail("assembled"))
    for cells, steps in ((12, 32), (32, 16)):
        sizes = f"mesh.cells=[{cells}, {cells}]", f"time.steps={steps}"
        assert solve_problem(text, *overrides, *sizes).iterations <= max_iterations


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("has_times", "overrides", "max_iterations"),
    [
        (False, ("control.alpha=1e-5",), 14),
        (True, ("control.element=DG0", "time.scheme=crank-nicolson"), 4),
        pytest.param(False, ("control.alpha=1", TURNING_WIND), 200, marks=pytest.mark.slow),
    ],
    ids=["continuous", "timed", "time-dependent"],
)
def test_sensors_take_few_iterations(comm, tmp_directory, has_times, overrides, max_iterations):
    table = np.random.default_rng(0).uniform(0.1, 0.9, (14, 4 if has_times else 3))
    if comm.rank == 0:
        header = "x,y,t,value" if has_times else "x,y,value"
        np.savetxt(tmp_directory / "points.csv", table, delimiter=",", header=header, comments="")
    comm.barrier()
    text = PLUME.replace('objective.target = "x"', 'objective.points = "points.csv"')
    result = assert_solution_matches_direct(text, *overrides, directory=tmp_directory)
    assert result.iterations <= max_iterations


@pytest.mark.parallel(ranks=2, all_cases=True)
@pytest.mark.parametrize("seed", mark_slow_cases(range(30), *range(8), *range(9, 30)))
def test_optimum_matches_the_random_reference(seed):
    case = random_transient.draw_case(seed, quick=True)
    case.method, case.state_bound = "reduced-space", None  # a state bound needs the fallback
    result, errors = random_transient.compute_errors(case)
    tolerances = random_transient.TOLERANCES
    assert result.preconditioner == "reduced-space"
    assert {name: error for name, error in errors.items() if not error <= tolerances[name]} == {}


def test_a_steady_problem_and_an_invalid_argument_are_refused():
    with pytest.raises(UnsuitableError, match="for problems in time"):
        solve_problem(STEADY)
    with pytest.raises(InputError, match="feedback must be True or False"):
        dd_ocp.pc.ReducedSpace(feedback="yes")
