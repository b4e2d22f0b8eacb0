"""Several controls, convective boundaries and constraints in problem files and their summaries."""

import csv
import json
import re
import tomllib

import pytest
from numpy.polynomial import Polynomial
from support import run_cli
from support.paraview import read_active_array

from dd_ocp._app.problem_file.loading import apply_override
from dd_ocp._base.parallel import run_on_root

# A rod that is cooled at its left end. Cubic elements represent its state exactly.
ROD = """
mesh.cells = [6]
state.degree = 3
boundary = [{on = "left", transfer = 4, ambient = 2}]
objective.target = 5
"""
X, AMBIENT, TARGET, ALPHA = Polynomial([0, 1]), 2, 5, 0.01
HEATER = '{name = "f", element = "constant", shape = "x", alpha = 0.01}'
END_CONTROL = (
    '{name = "<end> $x$", kind = "neumann", on = "right", element = "constant", alpha = 0.01}'
)
TWO_CONTROLS = f"{ROD}control = [{HEATER}, {END_CONTROL}]\n"


def integrate_polynomial(polynomial):
    return polynomial.integ()(1.0)


def compute_exact_optimum(response, start):
    """Return the optimal ``u`` and the cost for the state ``start + u * response``."""
    u = integrate_polynomial(response * (TARGET - start)) / (
        integrate_polynomial(response**2) + ALPHA
    )
    return u, (integrate_polynomial((start + u * response - TARGET) ** 2) + ALPHA * u**2) / 2


@pytest.fixture
def run_command(comm, tmp_directory):
    """Return a function that runs a command on problem-file text and returns the exit status."""

    def run_command(text, *flags, name="solve"):
        run_on_root(comm, lambda: (tmp_directory / "a.toml").write_text(text))
        return run_cli(
            name, tmp_directory / "a.toml", "--quiet", "--json", tmp_directory / "a.json", *flags
        )

    return run_command


@pytest.fixture
def solve_to_summary(run_command, tmp_directory):
    """Return a function that solves problem-file text and returns the JSON summary."""

    def solve_to_summary(text, *flags):
        assert run_command(text, *flags) == 0
        return json.loads((tmp_directory / "a.json").read_text())

    return solve_to_summary


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("control", "response", "start"),
    [
        (HEATER, 1 / 8 + X / 2 - X**3 / 6, 2 + 0 * X),
        ('{kind = "neumann", on = "right", shape = "3*x", alpha = 0.01}', 3 / 4 + 3 * X, 2 + 0 * X),
        pytest.param(
            '{kind = "robin", on = "right", weight = 4, shape = 3, alpha = 0.01}',
            1 / 2 + 2 * X,
            5 / 3 - 4 / 3 * X,
            marks=pytest.mark.slow,
        ),
        (
            '{kind = "dirichlet", on = "right", element = "constant", shape = 5, alpha = 0.01}',
            1 + 4 * X,
            1.6 - 1.6 * X,
        ),
    ],
    ids=["distributed", "neumann", "robin", "dirichlet"],
)
def test_convection_and_shapes_give_the_exact_optimum(solve_to_summary, control, response, start):
    summary = solve_to_summary(f"{ROD}control = {control}")
    (u, cost) = compute_exact_optimum(response, start)
    (control_summary,) = summary["controls"].values()
    assert (control_summary["max"], summary["objective"]) == pytest.approx((u, cost), rel=1e-7)


@pytest.mark.parallel(ranks=3)
def test_integral_constraint_on_two_controls_appears_in_all_outputs(
    comm, solve_to_summary, tmp_directory, capfd
):
    heater_response, flux_response, total = 1 / 8 + X / 2 - X**3 / 6, 1 / 4 + X, 4.0
    # On the line u + w = total, the cost is a parabola in u.
    direction, start = heater_response - flux_response, AMBIENT - TARGET + total * flux_response
    u = (ALPHA * total - integrate_polynomial(direction * start)) / (
        integrate_polynomial(direction**2) + 2 * ALPHA
    )
    multiplier = -integrate_polynomial(heater_response * (start + u * direction)) - ALPHA * u
    constraints = """constraint = [
        {name = "total", of = ["F", "<end> $x$"], integral = true, upper = 4},
        {of = "state", on_boundary = "left", upper = "50 + x"},
    ]"""
    summary = solve_to_summary(TWO_CONTROLS + constraints, "--output", tmp_directory / "out")
    assert {name: control["values"] for name, control in summary["controls"].items()} == {
        "f": pytest.approx([u]),
        "<end> $x$": pytest.approx([total - u]),
    }
    total_constraint = summary["constraints"]["total"]
    state_bound = summary["constraints"]["constraint.1"]
    assert (total_constraint["value"], total_constraint["multiplier"]) == pytest.approx(
        (total, multiplier)
    )
    assert state_bound["value"] == pytest.approx((start + u * direction)(0) + TARGET)
    assert (total_constraint["active"], state_bound["active"], state_bound["upper"]) == (
        True,
        False,
        50,
    )

    rows = {
        line.split("  ")[0]: line.split() for line in comm.bcast(capfd.readouterr().out).split("\n")
    }
    assert float(rows["f"][1]) == pytest.approx(u)
    assert rows["total"][1:] == ["integral", "4", "-", "4", "yes", f"{multiplier:.5g}"]
    end_control = read_active_array(tmp_directory / "out" / "control_1.pvd")
    assert (end_control.name, end_control.values.max()) == ("<end> $x$", pytest.approx(total - u))
    assert (
        read_active_array(tmp_directory / "out" / "multiplier_0.pvd").name
        == "multiplier of constraint.1"
    )
    assert (tmp_directory / "out" / "result.png").exists()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "overrides",
    [
        ["control.F.upper=2 - x"],
        ['constraint=[{of = "f", on = "x < 0.5", upper = "1.5 - x"}]'],
        ['constraint=[{of = "f", on = "x < 0.5", upper = "1/2", integral = true}]'],
    ],
    ids=["bound", "pointwise", "integral"],
)
def test_scalar_control_satisfies_bound_throughout_region(solve_to_summary, overrides):
    summary = solve_to_summary(
        f"{ROD}control = {HEATER}", *(f"--set={change}" for change in overrides)
    )
    assert summary["controls"]["f"]["values"] == pytest.approx([1])


@pytest.mark.parallel(ranks=3)
def test_infeasible_constraints_are_named_and_write_no_result(
    comm, run_command, tmp_directory, capfd
):
    constraints = """constraint = [
        {name = "total", of = ["f", "<end> $x$"], integral = true, upper = 4},
        {name = "warm wall", of = "state", on_boundary = "left", lower = 50},
    ]"""
    assert (
        run_command(
            TWO_CONTROLS + constraints, "--output", tmp_directory / "out", "--set=control.lower=0"
        )
        == 2
    )
    printed, error = comm.bcast(tuple(capfd.readouterr()))
    assert "the constraint 'total' and the constraint 'warm wall' cannot" in error
    assert not (
        printed or list(tmp_directory.rglob("*.json")) or list(tmp_directory.rglob("*.pvd"))
    )
    assert run_command(TWO_CONTROLS + constraints, "--vary=control.lower=[0]", name="study") == 2
    assert json.loads((tmp_directory / "a.json").read_text())["cells"][0]["status"] == "infeasible"


def test_sweep_and_study_apply_alpha_to_all_controls(run_command, solve_to_summary, tmp_directory):
    assert run_command(TWO_CONTROLS, "--alphas", "1,0.1", name="sweep") == 0
    sweep_row = json.loads((tmp_directory / "a.json").read_text())["runs"][1]
    assert (
        run_command(
            TWO_CONTROLS, "--vary", "control.alpha=[0.1]", "--output", tmp_directory, name="study"
        )
        == 0
    )
    (cell,) = csv.DictReader((tmp_directory / "study.csv").read_text().splitlines())
    expected = solve_to_summary(TWO_CONTROLS.replace("alpha = 0.01", "alpha = 0.1"))
    assert [sweep_row["objective"], float(cell["objective"])] == pytest.approx(
        [expected["objective"]] * 2
    )
    squares = sum(control["max"] ** 2 for control in expected["controls"].values())
    assert sweep_row["control_norm"] == pytest.approx(squares**0.5)


def test_memory_estimate_includes_additional_controls(run_command, capfd):
    required_gigabytes = []
    for control in ("{alpha = 1}", "[{alpha = 1}, {alpha = 1}]"):
        assert run_command(f"{ROD}control = {control}", "--set=mesh.cells=[1000000000000]") == 2
        required_gigabytes.append(float(re.search(r"at least (\S+) GB", capfd.readouterr().err)[1]))
    assert (
        required_gigabytes[1] > required_gigabytes[0] + 3e12 * 8 / 1e9
    )  # the second control's dof values


def test_override_selects_control_by_index_or_name():
    content = tomllib.loads(TWO_CONTROLS)
    for change in ("control.l1=1", "control.1.upper=2", "Control.F.upper=3"):
        apply_override(content, change)
    assert [(control["l1"], control["upper"]) for control in content["control"]] == [(1, 3), (1, 2)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("control=[]", "control: give 1 to 100"),
        ("control.1.name=F", "control.1.name: 'F' is the name of control.0 too"),
        ("control.1.name=state", "control.1: a control cannot have the name 'state'"),
        ("control.g.alpha=1", "'g' must be the number of an entry, from 0 to 1, or its name"),
        ("control.1={alpha=0}", "control.1.alpha: must be greater than 0, or 0 with an h1"),
        ("control.0={alpha=-1,element='constant'}", "control.0.alpha: must be greater than 0"),
        ("control.0={alpha=1,h1=1,element='DG0'}", "control.0: h1 needs a continuous control"),
        ("control.0={alpha=1,lower=0}", "control.0: bounds and l1 need a control of degree 0"),
        ("control.1.on=nowhere", "control.1.on: unknown facet region"),
        ("control.f.shape=[1,2]", "control.0.shape: must be one value"),
        ("boundary.0.transfer=x - 1", "boundary.0.transfer: must not be negative"),
        ("boundary.0={on='left',ambient=1}", "boundary.0: ambient goes with transfer"),
        ("boundary.0.dirichlet=1", "boundary.0: give either dirichlet, or a flux"),
        ("constraint.of=state", "constraint: write each condition under [[constraint]]"),
        ("constraint=[{upper=1}]", "constraint.0.of is missing"),
        ("constraint=[{of='f'}]", "constraint.0: give lower, upper or both"),
        ("constraint=[{of='stat',upper=1}]", "constraint.0.of: no control is named 'stat' (did"),
        ("constraint=[{of=['f','state'],upper=1}]", "constraint.0.of: a list may hold controls"),
        ("constraint=[{of='state',on='left',upper=1}]", "write on_boundary"),
        ("constraint=[{of='f',on_boundary='left',upper=1}]", "on_boundary: 'f' acts in cells"),
        ("constraint=[{of='<end> $x$',on='x<0.5',upper=1}]", "acts nowhere in the constraint's"),
        ("constraint=[{of='f',upper='x',integral=true}]", "constraint.0.upper: must be a number"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(run_command, capfd, change, message):
    assert run_command(TWO_CONTROLS, f"--set={change}") == 2
    error = capfd.readouterr().err
    assert error.count("\n") == error.count(message) == 1, error


DIRICHLET_BOUNDARY = 'boundary = [{on = "boundary", dirichlet = 0}]\n'
# The expected costs come from a separate program with a direct solver.
CASES = {
    "heaters": """
        mesh = {box = [[0, 0], [2, 1]], cells = [96, 48]}
        boundary = [{on = "top", transfer = 4, ambient = 20}]
        control = [
            {on = "x < 0.5 and y < 0.25", element = "constant", alpha = 1e-4, lower = 0},
            {on = "x > 1.5 and y < 0.25", element = "constant", alpha = 1e-4, upper = 500},
            {kind="neumann", on="bottom", element="constant", shape="x*(2-x)", alpha=1e-3},
        ]
        objective = {on = "y > 0.5", target = "50 + 10*x"}
    """,
    "two controls": """
        mesh.cells = [64, 64]
        boundary = [{on = "left", dirichlet = 0}]
        control = [
            {on = "x < 0.5", element = "DG0", alpha = 1e-4, lower = -5, upper = 10},
            {kind = "neumann", on = "right", alpha = 1e-3, h1 = 1e-4},
        ]
        objective.target = "sin(pi*x)*sin(2*pi*y) + x"
    """,
    "smooth control": DIRICHLET_BOUNDARY
    + """
        mesh.cells = [64, 64]
        control = {on = "y < 0.75", alpha = 1e-8, h1 = 1e-7}
        objective.target = "where(x < 0.5, 1, 0) * where(y < 0.5, 1, 0)"
    """,
    "state bound": DIRICHLET_BOUNDARY
    + """
        mesh.cells = [64, 64]
        control.alpha = 1e-4
        constraint = [{of = "state", upper = 0.25}]
        objective.target = "sin(2*pi*x*y)"
    """,
    "budget": DIRICHLET_BOUNDARY
    + """
        mesh.cells = [48, 48]
        control = {name = "power", element = "DG0", alpha = 1e-4, lower = 0}
        constraint = [
            {of = "power", integral = true, upper = 6},
            {of = "state", on = "x > 0.75", integral = true, lower = 0.03},
            {of = "state", on = "x < 0.25", upper = 0.15},
        ]
        objective.target = 1
    """,
}


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        pytest.param("heaters", 6.816471367e01, marks=pytest.mark.slow),
        ("two controls", 6.033590639e-02),
        pytest.param("smooth control", 2.716555224e-02, marks=pytest.mark.slow),
        pytest.param("state bound", 1.300583678e-01, marks=pytest.mark.slow),
        pytest.param("budget", 3.209097791e-01, marks=pytest.mark.slow),
    ],
)
def test_optimal_cost_matches_reference(solve_to_summary, name, cost):
    assert solve_to_summary(CASES[name])["objective"] == pytest.approx(cost, rel=1e-6)
