"""Transient problem files: time schemes, time-dependent data and reported results."""

import csv
import json
import tomllib

import numpy as np
import pytest
from support import run_cli
from support.paraview import read_active_array, read_times

import dd_ocp
from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.loading import apply_override, validate_tables
from dd_ocp._base.parallel import run_on_root
from dd_ocp._base.report import ProgressLogger

slow = pytest.mark.slow
SCHEMES = "backward-euler", "crank-nicolson"
# The state is uniform in space, and y_n = 1 + tau (u_1 + ... + u_n).
UNIFORM_ROD = """
mesh.cells = [6]
time = {end = 2, steps = 4}
state.initial = 1
control = {name = "<$power$>", element = "constant", alpha = 0.1}
objective.target = "10 + t"
solver.preconditioner = "direct"
"""
POWER, TAU, ALPHA, TIMES = "<$power$>", 0.5, 0.1, np.array([0.5, 1, 1.5, 2])
TIME_INTEGRATION = TAU * np.tri(4)


def compute_uniform_optimum(alpha=ALPHA):
    return np.linalg.solve(
        TIME_INTEGRATION.T @ TIME_INTEGRATION + alpha * np.eye(4), TIME_INTEGRATION.T @ (9 + TIMES)
    )


@pytest.fixture
def solve(comm, tmp_directory):
    """Return a function that solves problem-file text with overrides."""

    def solve(text, *changes):
        content = tomllib.loads(text)
        for change in ("solver.preconditioner=direct", *changes):
            apply_override(content, change)
        case = ProblemCase(
            tmp_directory / "a.toml", (), comm, ProgressLogger(comm), spec=validate_tables(content)
        )
        return case.create_solver().solve()

    return solve


@pytest.fixture
def run_command(comm, tmp_directory):
    """Return a function that runs a command with overrides and returns the exit status."""

    def run_command(name, *flags, changes=(), text=UNIFORM_ROD):
        run_on_root(comm, lambda: (tmp_directory / "a.toml").write_text(text))
        set_flags = (word for change in changes for word in ("--set", change))
        return run_cli(name, tmp_directory / "a.toml", *flags, "--quiet", *set_flags)

    return run_command


# The optimum y = exp(t) (1 + x^2), u = x (1 - x) cos(2 t) is exact in space for degree 2.
MANUFACTURED = """
mesh.cells = [6]
time.end = 1
boundary = [{on = "boundary", dirichlet = "exp(t) * (1 + x^2)"}]
control.alpha = 0.5
[state]
degree = 2
initial = "1 + x^2"
capacity = "1 + t"
diffusion = "0.1 * (1 + t)"
source = "(1 + t) * exp(t) * (0.8 + x^2) - x*(1 - x) * cos(2*t)"
[objective]
target = "exp(t)*(1 + x^2) - x*(1 - x)*(cos(2*t)/2 - (1 + t)*sin(2*t)) + 0.1*(1 + t)*cos(2*t)"
final = "exp(t) * (1 + x^2) + x*(1 - x) * cos(2*t) / 2"
final_weight = 2
"""


@pytest.mark.parametrize(("scheme", "order"), [(SCHEMES[0], 1), (SCHEMES[1], 2)])
def test_error_converges_at_order_of_scheme(solve, scheme, order):
    def compute_errors(steps):
        result = solve(MANUFACTURED, f"time.steps={steps}", f"time.scheme={scheme}")
        x = result.state.function_space.tabulate_dof_coordinates()[:, 0]
        evaluation_times = result.control.times - (order - 1) / (2 * steps)
        state = np.outer(np.exp(result.state.times), 1 + x**2)
        control = np.outer(np.cos(2 * evaluation_times), x * (1 - x))
        return abs(result.state.array - state).max(), abs(result.control.array - control).max()

    assert np.log2(np.divide(compute_errors(16), compute_errors(32))) == pytest.approx(
        [order] * 2, abs=0.1
    )


def format_manufactured_problem(equation, inertia):
    """Return a file with the optimum ``y = e^t (1 + x^2)``, ``u = x (1 - x) (1 - cos(2 - 2 t))``.

    Both are exact in space. An elastic body moves along x, and a flow along y.
    """
    profile, shape = "(1 + x^2)", "x*(1 - x)"
    g, g_t, g_tt = "(1 - cos(2 - 2*t))", "(-2*sin(2 - 2*t))", "4*cos(2 - 2*t)"
    source = f"exp(t) * ({inertia + 0.5} * {profile} - 0.2) - {shape} * {g}"
    adjoint_operator = f"({inertia} * {g_tt} - 0.5 * {g_t}) * {shape} + 0.2 * {g}"
    quote = {"scalar": "'{}'", "elasticity": "['{}', 0]", "stokes": "[0, '{}']"}[equation].format
    material = "young = 0.1\npoisson = 0" if equation == "elasticity" else "diffusion = 0.1"
    inertia_keys = f"inertia = {inertia}\ninitial_velocity = {quote(profile)}" if inertia else ""
    return f"""
        mesh.cells = {[6] if equation == "scalar" else [2, 2]}
        boundary = [{{on = ["left", "right"], dirichlet = {quote(f"exp(t) * {profile}")}}}]
        control.alpha = 0.5
        objective.target = {quote(f"exp(t) * {profile} + 0.5 * ({adjoint_operator})")}
        [state]
        equation = "{equation}"
        degree = 2
        capacity = 0.5
        initial = {quote(profile)}
        source = {quote(source)}
        {material}
        {inertia_keys}
    """


@pytest.mark.parametrize(
    ("equation", "inertia", "order"),
    [
        pytest.param(equation, inertia, order, marks=[] if is_quick else [slow])
        for equation, inertia in (("scalar", 0), ("scalar", 2), ("elasticity", 2), ("stokes", 0))
        for order in (1, 2)
        for is_quick in [(equation, inertia, order) == ("scalar", 2, 2)]
    ],
)
@pytest.mark.parametrize("grading", [0, 0.7], ids=["equal steps", "unequal steps"])
def test_waves_flows_and_unequal_steps_have_order_of_scheme(
    solve, equation, inertia, order, grading
):
    def compute_errors(steps):
        uniform = np.linspace(0, 1, steps + 1)
        times = uniform + grading * uniform * (uniform - 1)
        changes = f"time.points={times.tolist()}", f"time.scheme={SCHEMES[order - 1]}"
        result = solve(format_manufactured_problem(equation, inertia), *changes)
        state = result.state if isinstance(result.state, dd_ocp.Series) else result.state[0]
        x = state.function_space.tabulate_dof_coordinates()[:, 0]
        direction = {"scalar": [1], "elasticity": [1, 0], "stokes": [0, 1]}[equation]
        control_times = times[1:] - (order - 1) * np.diff(times) / 2
        expected_state = np.outer(np.exp(times), np.kron(1 + x**2, direction))
        expected_control = np.outer(1 - np.cos(2 - 2 * control_times), np.kron(x - x**2, direction))
        pairs = (state, expected_state), (result.control, expected_control)
        return [abs(series.array - expected).max() for series, expected in pairs]

    rates = np.log2(np.divide(compute_errors(24), compute_errors(48)))
    assert rates == pytest.approx([order] * 2, abs=0.1)


SQUARE = "mesh.cells = [{0}, {0}]\ntime = {{end = {1}, steps = {2}}}\n"
# These costs come from direct solves by a separate program.
REFERENCE_CASES = {
    "moving spot": (
        SQUARE.format(24, 1, 16)
        + """boundary = [{on = "boundary", dirichlet = 0}]
        control.alpha = 1e-6
        objective.target = "exp(-30*((x-0.5-0.25*cos(2*pi*t))^2 + (y-0.5-0.25*sin(2*pi*t))^2))"
        """,
        2.299678000e-04,
    ),
    "final profile": (
        SQUARE.format(24, 0.5, 12)
        + """state = {capacity = 2, initial = "y*(1-y)"}
        boundary = [{on = "left", dirichlet = "y*(1-y) + t"}]
        control = {kind = "neumann", on = "right", alpha = 1e-3}
        objective.final = "0.5 + x*y"
        """,
        3.747026652e-03,
    ),
    "changing wind": (
        SQUARE.format(20, 1, 10)
        + """state = {diffusion = 0.1, advection = [1, "0.5*sin(2*pi*t)"], stabilization = "none"}
        boundary = [{on = "left", dirichlet = 0}]
        control = {on = "x < 0.5", element = "DG0", alpha = 1e-3, lower = 0, upper = 3}
        objective = {on = "x > 0.5", target = "t*y", final = "y", final_weight = 0.5}
        """,
        2.907100490e-03,
    ),
    "bistable": (
        SQUARE.format(20, 1, 10)
        + """state = {diffusion = 0.05, nonlinearity = "state^3 - state", initial = "cos(pi*x)"}
        control.alpha = 1e-3
        objective.target = "(1-t)*cos(pi*x) + t*cos(pi*y)"
        """,
        5.166864618e-04,
    ),
    "initial state": (
        SQUARE.format(24, 0.2, 10)
        + """state.diffusion = 0.1
        control = {kind = "initial", alpha = 1e-4}
        objective.final = "exp(-20*((x-0.4)^2 + (y-0.6)^2))"
        """,
        1.366832573e-04,
    ),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "initial state" else [slow])
        for name in REFERENCE_CASES
    ],
)
def test_optimal_cost_matches_reference(solve, name):
    text, cost = REFERENCE_CASES[name]
    assert solve(text).objective == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize(
    ("state", "exact", "scheme"),
    [
        pytest.param(
            "advection = [1, 't'], source = 'x^2 + y + t*(2*x + t - 2)'",
            "'t*(x^2 + y)'",
            0,
            marks=slow,
        ),
        pytest.param(
            "advection = [1, 'x'], source = '2*t*(x^2 + y) + t^2*(3*x - 2)'",
            "'t^2*(x^2 + y)'",
            1,
            marks=slow,
        ),
        pytest.param(
            "equation = 'navier-stokes', capacity = 2, "
            "source = ['4*t*y^2 - 2*t^2 + 2*t^4*x^2*y', '4*t*x^2 - 2*t^2 + 2*t^4*x*y^2']",
            "['t^2*y^2', 't^2*x^2']",
            1,
            marks=slow,
        ),
        pytest.param(
            "equation = 'elasticity', young = '1 + t', poisson = 0, "
            "source = ['y^2 - t*(1 + t)', 'x^2 - t*(1 + t)']",
            "['t*y^2', 't*x^2']",
            0,
            marks=slow,
        ),
        pytest.param(
            "inertia = '2 + x', advection = [1, 'x'], "
            "source = '2*(2 + x)*(x^2 + y) + t^2*(3*x - 2)'",
            "'t^2*(x^2 + y)'",
            1,
            marks=slow,
        ),
    ],
    ids=["supg", "supg centred", "flow", "elasticity", "supg wave"],
)
def test_exactly_representable_state_has_zero_cost(solve, state, exact, scheme):
    text = f"""{SQUARE.format(3, 1, 3)}state = {{degree = 2, {state}}}
        boundary = [{{on = "boundary", dirichlet = {exact}}}]
        control.alpha = 1e-3
        objective.target = {exact}
    """
    assert abs(solve(text, f"time.scheme={SCHEMES[scheme]}").objective) < 1e-16


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(("scheme", "lag"), [(SCHEMES[0], 0), (SCHEMES[1], TAU / 2)])
def test_control_bound_is_evaluated_at_scheme_evaluation_time(solve, scheme, lag):
    result = solve(UNIFORM_ROD, "control.upper='t + x'", f"time.scheme={scheme}")
    assert result.times == TIMES.tolist()
    assert result.controls[POWER]["values"] == [pytest.approx(TIMES - lag)]
    assert result.controls[POWER]["marks"] == [[1] * 4]


def test_bound_is_evaluated_at_midpoint_of_each_unequal_step(solve):
    changes = "time={points=[0, 0.2, 1, 1.5], scheme='crank-nicolson'}", "control.upper='t + x'"
    result = solve(UNIFORM_ROD, *changes)
    assert result.times == [0.2, 1, 1.5]
    assert result.controls[POWER]["values"] == [pytest.approx([0.1, 0.6, 1.25])]


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("method", ["auto", "direct"])
def test_summary_reports_active_rate_limits(solve, method):
    # The last step's upper bound is 0, and the control would be larger in every step.
    changes = "control.upper='where(t < 2, 100, 0)'", "control.max_rate=2"
    result = solve(UNIFORM_ROD, *changes, f"solver.preconditioner={method}")
    summary = result.controls[POWER]
    assert summary["values"] == [pytest.approx([3, 2, 1, 0])]
    assert (summary["rate_marks"], summary["rate_limited"]) == ([[0, -1, -1, -1]], 3)
    assert (summary["marks"], result.constraints) == ([[0, 0, 0, 1]], {})


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("element", ["constant", "state"])
def test_knots_and_rate_cost_without_alpha_match_dense_solve(solve, element):
    knots, rate_cost = np.array([0, 0.8, 2]), 0.3
    changes = f"control.knots={knots.tolist()}", f"control.rate_cost={rate_cost}", "control.alpha=0"
    result = solve(UNIFORM_ROD, *changes, f"control.element={element}")
    W = np.transpose([np.interp(TIMES, knots, unit) for unit in np.eye(3)])
    slopes, response = np.diff(np.eye(3), axis=0) / np.diff(knots)[:, None], TIME_INTEGRATION @ W
    stiffness = rate_cost * slopes.T * np.diff(knots) @ slopes
    expected = np.linalg.solve(
        TAU * response.T @ response + stiffness, TAU * response.T @ (9 + TIMES)
    )
    assert result.at([0.3], "control").ravel() == pytest.approx(W @ expected)
    assert result.cost["rate"] == pytest.approx(expected @ stiffness @ expected / 2)
    assert result.controls[POWER]["knots"] == knots.tolist()
    if element == "constant":
        assert result.controls[POWER]["knot_values"] == [pytest.approx(expected)]


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_bound_between_knots_has_multiplier_in_its_step(solve, method):
    def solve_with_bound(bound):
        constraint = f"constraint=[{{of='{POWER}', upper='where(t == 1, {bound}, 100)'}}]"
        return solve(
            UNIFORM_ROD, "control.knots=[0, 2]", constraint, f"solver.preconditioner={method}"
        )

    result, lower, higher = map(solve_with_bound, (2, 1.9, 2.1))
    slope = (lower.objective - higher.objective) / 0.2  # exact, since the cost is quadratic
    summary = result.constraints["constraint.0"]
    assert summary["multipliers"] == pytest.approx([0, slope, 0, 0], abs=1e-6)
    assert (summary["time"], summary["value"]) == pytest.approx((1, 2))
    assert result.controls[POWER]["marks"] == [[0, 1, 0, 0]]


@pytest.mark.parallel(ranks=3)
def test_an_integral_has_a_value_and_a_multiplier_in_each_step(solve):
    constraint = f"constraint=[{{name='mains', of='{POWER}', integral=true, upper='1 + t^4'}}]"
    result = solve(UNIFORM_ROD, constraint)
    u = np.array(result.controls[POWER]["values"][0])
    constraint_summary = result.constraints["mains"]
    expected_multipliers = -TAU * (
        ALPHA * u + TIME_INTEGRATION.T @ (TIME_INTEGRATION @ u - 9 - TIMES)
    )
    assert u[:3] == pytest.approx(1 + TIMES[:3] ** 4)
    assert constraint_summary["values"] == pytest.approx(u)
    assert constraint_summary["multipliers"] == pytest.approx(expected_multipliers, abs=1e-8)
    assert result.multipliers["mains"].tolist() == constraint_summary["multipliers"]
    assert (
        constraint_summary["nodes"],
        constraint_summary["multipliers"][3],
        min(expected_multipliers[:3]) > 0,
    ) == (3, 0, True)
    assert "in 3 steps" in str(result)
    assert ["1", "2", "2*"] in [line.split() for line in str(result).splitlines()]


def test_a_bound_on_the_state_holds_at_the_end_of_each_step(solve):
    constraint = "constraint=[{of='state', on='x < 0.2', upper='1 + t^2 + x'}]"
    result = solve(UNIFORM_ROD, constraint, "time.scheme=crank-nicolson")
    assert result.state.array[:, 0] == pytest.approx(1 + result.state.times**2)
    constraint_summary = result.constraints["constraint.0"]
    assert constraint_summary["upper"] == pytest.approx(1 + constraint_summary["time"] ** 2)


def test_initial_control_respects_region_and_bounds_at_time_zero(solve):
    start = "{kind='initial', name='start', on='x < 0.5', alpha=1e-3, upper='1 + x + t', l1=1e-3}"
    result = solve(UNIFORM_ROD, f"control=[{start}, {{element='constant', alpha=1e3}}]")
    x = result.state.function_space.tabulate_dof_coordinates()[:, 0]
    assert result.control[0].x.array == pytest.approx(np.where(x < 0.6, 1 + x, 0))
    assert result.state.array[0] == pytest.approx(1 + result.control[0].x.array)


@pytest.mark.parallel(ranks=2)
def test_sensors_with_times(comm, tmp_directory, solve):
    times, values = np.array([0.25, 0.5, 1.2, 2, 2]), np.array([2, 3, 1, 4, 5])
    rows = (f"0.3;{t};{value}\n" for t, value in zip(times, values, strict=True))
    run_on_root(
        comm, lambda: (tmp_directory / "s.csv").write_text("x;Time (s);value\n" + "".join(rows))
    )
    result = solve(UNIFORM_ROD, "objective={points='s.csv'}")
    observation_matrix = np.clip(times[:, None] - (TIMES - TAU), 0, TAU)
    exact = np.linalg.solve(
        observation_matrix.T @ observation_matrix + TAU * ALPHA * np.eye(4),
        observation_matrix.T @ (values - 1),
    )
    assert result.controls[POWER]["values"] == [pytest.approx(exact)]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("x,t,value\n0.5,12:00,1", "s.csv: row 2: t is '12:00', not a plain number"),
        ("x,t,time,value\n0.5,1,2,1", "s.csv: has two columns of times"),
        ("x,t,value\n0.5,1,1\n0.5,3,1", "s.csv, row 3: the time 3 is not from 0 to 2"),
    ],
)
def test_invalid_sensor_times_are_rejected(tmp_directory, solve, table, message):
    (tmp_directory / "s.csv").write_text(table)
    with pytest.raises(dd_ocp.InputError, match=message):
        solve(UNIFORM_ROD, "objective={points='s.csv'}")


@pytest.mark.parallel(ranks=3)
def test_time_series_output_is_preserved_by_resume_and_sweep(comm, tmp_directory, run_command):
    output_directory, u = tmp_directory / "out", compute_uniform_optimum()
    for flags in ((), ("--resume",)):
        assert run_command("solve", "--output", output_directory, *flags) == 0
        assert read_times(output_directory / "state.vtkhdf") == [0, *TIMES]
        assert (
            read_times(output_directory / "control.vtkhdf")
            == read_times(output_directory / "adjoint.vtkhdf")
            == TIMES.tolist()
        )
        for k, value in enumerate([1, *(1 + TIME_INTEGRATION @ u)]):
            assert read_active_array(output_directory / "state.vtkhdf", k).values == pytest.approx(
                value
            )
        for k, value in enumerate(u):
            assert read_active_array(
                output_directory / "control.vtkhdf", k
            ).values == pytest.approx(value)
        summary = json.loads((output_directory / "summary.json").read_text())
        assert summary["controls"][POWER]["values"] == [pytest.approx(u)]
        assert (output_directory / "result.png").exists()
    assert run_command("sweep", "--alphas", "0.1", "1", "--output", output_directory) == 0
    assert read_times(output_directory / "state.vtkhdf") == [0, *TIMES]
    rows = csv.DictReader((output_directory / "sweep.csv").read_text().splitlines())
    norms = [np.sqrt(TAU) * np.linalg.norm(compute_uniform_optimum(alpha)) for alpha in (0.1, 1)]
    assert [float(row["control_norm"]) for row in rows] == pytest.approx(norms)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("cells", [[4, 4], pytest.param([3, 3, 3], marks=slow)])
def test_snapshots_are_drawn(comm, tmp_directory, run_command, capfd, cells):
    controls = "[{kind='neumann', on='top', alpha=1}, {kind='initial', alpha=1}]"
    changes = f"mesh.cells={cells}", f"control={controls}", "objective={final='t*x'}"
    assert run_command("solve", "--output", tmp_directory / "out", changes=changes) == 0
    assert (tmp_directory / "out" / "result.png").exists(), capfd.readouterr().err
    assert read_times(tmp_directory / "out" / "control_1.vtkhdf") == [0]


def test_a_study_varies_the_steps(tmp_directory, run_command):
    assert run_command("study", "--vary", "time.steps=[1, 4]", "--output", tmp_directory) == 0
    rows = csv.DictReader((tmp_directory / "study.csv").read_text().splitlines())
    u, single_step_optimum = compute_uniform_optimum(), 22 / (4 + ALPHA)
    costs = (
        (2 * single_step_optimum - 11) ** 2 + ALPHA * single_step_optimum**2,
        sum((TIME_INTEGRATION @ u - 9 - TIMES) ** 2 + ALPHA * u**2) / 4,
    )
    assert [float(row["objective"]) for row in rows] == pytest.approx(costs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("time.steps=0", "time.steps: must be greater than or equal to 1"),
        ("time.steps=2.5", "time.steps: must be a whole number"),
        ("time.end=inf", "time.end: must be"),
        ("time={end=2}", "time: steps is missing: give end and steps, or points"),
        ("time.points=[1, 3]", "give either points, or end and steps"),
        ("time={points=[1, 3, 2]}", "must increase, but 2 follows 3 at index 2"),
        ("time={points=[0]}", "must hold 1 to 20,000 positive times"),
        ("state.inertia=0", "state.inertia: must be positive everywhere"),
        ("state={inertia=1, capacity=-1}", "state.capacity: must be 0 or positive everywhere"),
        ("state.initial_velocity=1", "initial_velocity goes with inertia"),
        ("state={equation='stokes', inertia=1}", "inertia is for the scalar equation"),
        ("control.max_rate=-1", "max_rate must not be negative"),
        ("control.max_rate='1 - t'", "is negative or NaN somewhere"),
        ("control.knots=[0, 3]", "knots must be from 0 to the end, 2, not 3"),
        ("control.knots=[0, 0.7, 0.8, 1.2, 1.7, 2]", "knots must be coarser than the steps"),
        ("control={kind='initial', alpha=1, knots=[1]}", "knots is for a control that changes"),
        (
            "control={element='constant', alpha=1, lower='t', upper='t + 1', max_rate=0.1}",
            "the max_rate of 'control' is too low to follow the bounds of 'control' at t = 2",
        ),
        (
            "control={element='constant', alpha=1, lower='t^2', upper='t^2 + 0.1', knots=[0, 2]}",
            "the problem has no solution",
        ),
        ("time.scheme=crank-nicholson", "crank-nicolson"),
        ("objective.final_weight=2", "final_weight goes with final"),
        ("objective.on='x < t'", "objective.on: unknown name 't': the time may stand in"),
        ("state.capacity='1 - t'", "state.capacity: must be positive everywhere"),
        ("state.source='1 / (t - 1)'", "state.source: is NaN or infinite somewhere at t = 1"),
        ("boundary=[{on='left', dirichlet='log(2 - t)'}]", "infinite somewhere at t = 2"),
        ("boundary=[{on='left', transfer='1 - t'}]", "boundary.0.transfer: must not be negative"),
        ("state={advection=[1], stabilization='supg-otd'}", "supg-otd is for steady problems"),
        ("control.kind=initial", "an initial control has the element of the state"),
        ("control=[{kind='initial', alpha=1}, {kind='initial', alpha=1}]", "control.1.kind: only"),
        ("control={kind='dirichlet', alpha=1, shape='t'}", "control.shape: that of a Dirichlet"),
        ("control={alpha=1, lower='t', upper=1}", "lower is above upper"),
        ("constraint=[{of='state', integral=true, upper='x*t'}]", "or depend on t alone"),
    ],
)
def test_invalid_transient_input_is_rejected(run_command, capfd, change, message):
    assert run_command("solve", changes=[change]) == 2
    assert message in capfd.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("objective.target=t", "objective.target: unknown name 't'"),
        ("objective.final=1", "objective.final: needs a [time] table"),
        ("state.initial=0", "state.initial: needs a [time] table"),
        ("state.inertia=1", "state.inertia: needs a [time] table"),
        ("control.max_rate=1", "control.max_rate: needs a [time] table"),
        ("control.kind=initial", "control.kind: needs a [time] table"),
    ],
)
def test_steady_problem_rejects_transient_keys(run_command, capfd, change, message):
    text = "mesh.cells = [6]\ncontrol.alpha = 1\nobjective.target = 1"
    assert run_command("solve", changes=[change], text=text) == 2
    assert message in capfd.readouterr().err


def test_rate_cost_alone_is_rejected_if_control_has_more_dofs_than_state(solve):
    changes = "control={alpha=0, rate_cost=1}", "boundary=[{on='left', dirichlet=0}]"
    with pytest.raises(dd_ocp.InputError, match="its 7 dofs act on 6 free dofs of the state"):
        solve(UNIFORM_ROD, *changes)


def test_too_many_steps_are_rejected_before_mesh_creation(run_command, capfd):
    assert run_command("solve", changes=["mesh.cells=[2000, 2000]", "time.steps=20000"]) == 2
    assert "8e+06 cells and 20,000 steps need at least" in capfd.readouterr().err


def test_export_and_spectrum_reject_transient_problems(comm, tmp_directory, capfd):
    (tmp_directory / "a.toml").write_text(UNIFORM_ROD)
    for name, *arguments in (("export", tmp_directory / "out"), ("spectrum",)):
        assert run_cli(name, tmp_directory / "a.toml", *arguments) == 2
        assert "a problem with time has no assembled system" in capfd.readouterr().err
