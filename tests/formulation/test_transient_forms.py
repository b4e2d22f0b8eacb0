"""Transient problems in the Python API. Their optima are tested by the random problems."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dd_ocp
from dd_ocp._base.roles import Role
from dd_ocp._discrete import size_check
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms


@pytest.fixture
def rod(comm):
    msh = mesh.create_unit_interval(comm, 12)
    V = fem.functionspace(msh, ("Lagrange", 1))
    r = SimpleNamespace(t=fem.Constant(msh, -1.0), alpha=fem.Constant(msh, 1e-2))
    r.y, r.previous, r.u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    r.previous.x.array[:], r.tau = 2, fem.Constant(msh, 0.25)
    cost = ((r.y - r.t) ** 2 + r.alpha * r.u**2) / 2 * ufl.dx
    pde = (((r.y - r.previous) / r.tau - r.u) * v + r.y.dx(0) * v.dx(0)) * ufl.dx

    def create_problem(observations=None, options=None, **changes):
        time = dd_ocp.Time(**{"end": 1, "steps": 4, "previous": r.previous, "t": r.t} | changes)
        return dd_ocp.ControlProblem(
            cost, pde, state=r.y, control=r.u, observations=observations, time=time, **options or {}
        )

    r.create_problem = create_problem
    r.create_on_points = lambda points, **options: create_problem(
        end=None, steps=None, points=points, tau=r.tau, options=options
    )
    return r


def compute_uniform_states(start, alpha):
    """Return the optimal states of the insulated rod, where ``u_n = 4 (y_n - y_(n-1))``."""
    D = 4 * (np.eye(4) - np.eye(4, k=-1))
    load = np.arange(1, 5) / 4 + alpha * D.T @ (4 * start * np.eye(4)[0])
    return [start, *np.linalg.solve(np.eye(4) + alpha * D.T @ D, load)]


@pytest.mark.parallel(ranks=2)
def test_solver_uses_updated_data_and_preserves_initial_state(rod):
    solver = dd_ocp.Solver(rod.create_problem())
    for start, alpha in ((2.0, 1e-2), (-1.0, 1e-2), (-1.0, 1.0)):
        rod.previous.x.array[:], rod.alpha.value = start, alpha
        result, expected = solver.solve(), compute_uniform_states(start, alpha)
        assert result.state.times == pytest.approx([0, 0.25, 0.5, 0.75, 1])
        for function, value in zip(result.state, expected, strict=True):
            assert function.x.array == pytest.approx(value)
        assert result.control[-1].x.array == pytest.approx(4 * np.diff(expected)[-1])
        assert rod.y.x.array == pytest.approx(expected[-1])
        assert (rod.previous.x.array == start).all() and rod.t.value == -1


def test_problems_that_share_tau_each_use_their_own_steps(rod):
    problem, _ = rod.create_problem(tau=rod.tau), rod.create_on_points([0.1, 0.3, 1])
    states = dd_ocp.solve(problem).state.array[:, 0]
    assert states == pytest.approx(compute_uniform_states(2, 1e-2))


def test_points_with_equal_spacing_give_identical_step_lengths(rod):
    points = np.cumsum([0.1] * 30 + [0.7] * 30)
    time = rod.create_on_points(points).spec().time
    assert len(set(np.diff(points))) > 2
    assert sorted(set(time.step_lengths)) == pytest.approx([0.1, 0.7])
    assert (time.end, time.steps) == (points[-1], 60)


def test_single_precision_end_gives_equal_steps(rod):
    assert dd_ocp.Time(end=np.float32(1), steps=7, previous=rod.previous).tau == 1 / 7


@pytest.mark.parallel(ranks=2)
def test_schedule_limits_may_be_expressions_of_time(rod):
    power = dd_ocp.parameters(rod.y.function_space.mesh, 2)
    t, y, v = rod.t, rod.y, ufl.TestFunction(rod.y.function_space)
    pde = (((y - rod.previous) / rod.tau - power[0] - power[1]) * v + y.dx(0) * v.dx(0)) * ufl.dx
    rod.previous.x.array[:] = 0

    def compute_schedules(**limits):
        """Return the optimal schedules, for a target that the limits put out of reach."""
        cost = ((y - 100) ** 2 + 1e-2 * power**2) * ufl.dx
        time = dd_ocp.Time(end=1, steps=4, previous=rod.previous, t=t, tau=rod.tau)
        problem = dd_ocp.ControlProblem(cost, pde, state=y, control=power, time=time, **limits)
        return np.array([*dd_ocp.solve(problem).schedules.values()])

    upper = ufl.as_vector([ufl.min_value(2, 4 * t), ufl.conditional(t < 0.3, 0, 9)])
    assert compute_schedules(upper=upper, max_rate=16 * t) == pytest.approx(
        np.array([[1, 2, 2, 2], [0, 2, 5, 9]])
    )
    constraint = dd_ocp.Integral(y * ufl.dx, upper=2 * t)
    assert compute_schedules(constraints=[constraint]) == pytest.approx(np.ones((2, 4)))


def test_unequal_steps_knots_and_rate_cost_keep_few_spatial_matrices(rod):
    problem = rod.create_on_points(np.geomspace(0.01, 1, 12), knots=[0, 0.1, 1], rate_cost=1)
    system = DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    matrices = [block.matrix for block in system.blocks.values()]
    assert len({A for matrix in matrices for A, _ in matrix.terms}) <= 3
    assert not any(matrix.varying_terms for matrix in matrices)
    assert len(system.get_block(Role.CONTROL, Role.CONTROL).matrix.terms) == 1


@pytest.mark.parallel(ranks=2)
def test_knots_and_rates_work_with_checkpoints_starts_and_forward_solves(rod, tmp_directory):
    options = {"knots": [0, 0.5, 1], "max_rate": 4, "rate_cost": 1e-4, "lower": -5, "l1": 1e-3}
    points, checkpoint = [0.1, 0.3, 0.6, 0.8, 1], tmp_directory / "run"
    problem = rod.create_on_points(points, **options)
    result = dd_ocp.solve(problem, checkpoint=checkpoint)
    assert result.controls["control"]["rate_limited"] > 0
    assert dd_ocp.solve(problem, checkpoint=checkpoint, resume=True).history == result.history
    assert dd_ocp.forward(problem, result.control).cost == pytest.approx(result.cost)
    assert dd_ocp.check_derivatives(problem, result.control, verbose=False)
    finer_problem = rod.create_on_points(np.linspace(0, 1, 21), **options)
    expected = dd_ocp.solve(finer_problem).objective
    assert dd_ocp.solve(finer_problem, start=result).objective == pytest.approx(expected)
    other_problem = rod.create_on_points(points, **options | {"max_rate": 3})
    with pytest.warns(dd_ocp.OcpWarning, match="another problem"):
        other_result = dd_ocp.solve(other_problem, checkpoint=checkpoint, resume=True)
    assert other_result.objective > result.objective


def test_undamped_wave_conserves_energy_over_unequal_steps(rod):
    motion, v = (
        dd_ocp.Kinematics(rod.y, rod.previous, rod.tau),
        ufl.TestFunction(rod.y.function_space),
    )
    rod.previous.interpolate(lambda x: x[0] ** 2)
    motion.previous_velocity.interpolate(lambda x: np.sin(5 * x[0]))
    momentum = (motion.acceleration - rod.u) * v + motion.mean_displacement.dx(0) * v.dx(0)
    problem = dd_ocp.ControlProblem(
        (rod.y**2 + rod.u**2) * ufl.dx,
        [momentum * ufl.dx, motion.equation],
        state=motion.states,
        control=rod.u,
        time=dd_ocp.Time(points=[0.1, 0.5, 0.6, 2], tau=rod.tau, previous=motion.previous_states),
    )
    order = np.argsort(rod.y.function_space.tabulate_dof_coordinates()[:, 0])
    y, velocity = (series.array[:, order] for series in dd_ocp.forward(problem, 0.0).state)
    left, right = velocity[:, :-1], velocity[:, 1:]
    energies = (12 * np.diff(y) ** 2 + (left**2 + left * right + right**2) / 36).sum(axis=1)
    assert energies == pytest.approx(energies[0], rel=1e-9)
    assert np.ptp(y[:, 0]) > 0.1


@pytest.mark.parallel(ranks=3)
def test_a_checkpoint_holds_all_steps(rod, tmp_directory, capfd):
    initial_result = dd_ocp.solve(rod.create_problem(), checkpoint=tmp_directory / "run")
    resumed = dd_ocp.solve(rod.create_problem(), checkpoint=tmp_directory / "run", resume=True)
    assert resumed.history == initial_result.history
    assert resumed.state.array == pytest.approx(initial_result.state.array)
    assert "another problem" not in capfd.readouterr().err
    rod.previous.x.array[:] = 3
    other = dd_ocp.solve(rod.create_problem(), checkpoint=tmp_directory / "run", resume=True)
    assert other.state[-1].x.array == pytest.approx(compute_uniform_states(3, 1e-2)[-1])
    with pytest.raises(dd_ocp.InputError):
        dd_ocp.solve(rod.create_problem(steps=5), checkpoint=tmp_directory / "run", resume=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: {"steps": 0}, "steps"),
        (lambda r: {"steps": 10**9}, "at most"),
        (lambda r: {"end": -1}, "end must be a positive"),
        (lambda r: {"end": None}, "needs end and steps, or points"),
        (lambda r: {"points": [0.5, 1]}, "points has steps = 2, not 4"),
        (lambda r: {"points": [0.1, 0.2, 0.5, 1]}, "unequal steps need tau"),
        (lambda r: {"points": [[1]]}, "list of finite times"),
        (lambda r: {"tau": 0.5}, "or the step length 0.25"),
        (lambda r: {"tau": r.t}, "two constants"),
        (lambda r: {"tau": r.alpha}, "tau does not appear in pde"),
        (lambda r: {"theta": 2}, "theta must be from 0 to 1"),
        (lambda r: {"options": {"rate_cost": -1}}, "rate_cost must be a finite number"),
        (lambda r: {"options": {"rate_cost": r.t}}, "same in all steps"),
        (lambda r: {"points": [1], "steps": np.ones(2)}, "points has steps = 1"),
        (lambda r: {"options": {"knots": 3}}, "knots must be a list of finite times"),
        (lambda r: {"options": {"max_rate": r.y}}, "must not depend on the state"),
        (lambda r: {"t": 0.0}, "fem.Constant"),
        (lambda r: {"previous": r.y}, "of its own"),
        (lambda r: {"previous": r.y.copy()}, "does not appear"),
        (lambda r: {"previous": [r.previous, r.previous]}, "an entry for each state"),
        (lambda r: {"final": r.previous * ufl.dx}, "must not hold previous"),
        (lambda r: {"initial_control": r.u}, "put its cost into final"),
        (lambda r: {"observations": dd_ocp.Observations([0.5], [1], times=[2])}, "not from 0 to 1"),
    ],
)
def test_invalid_time_arguments_are_rejected(rod, change, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        rod.create_problem(**change(rod))


def test_insufficient_memory_error_gives_estimate(rod, monkeypatch):
    monkeypatch.setattr(size_check, "get_job_memory", lambda _: 1e6)
    with pytest.raises(
        dd_ocp.InputError, match=r"1,000 steps of 13 dofs need at least 0\.00\d+ GB"
    ):
        dd_ocp.Solver(rod.create_problem(steps=1000))


def test_optimality_system_rejects_transient_problem(rod):
    with pytest.raises(dd_ocp.InputError, match="no assembled system"):
        dd_ocp.optimality_system(rod.create_problem())
