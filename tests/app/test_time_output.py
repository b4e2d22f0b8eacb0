"""A transient result's series, quantities, tables of schedules and animation."""

import csv
import json
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from PIL import Image
from support import run_cli
from support.paraview import read_times

import dd_ocp
from dd_ocp._app.output.pictures import plots, snapshots
from dd_ocp._base.parallel import run_on_root

TIMES = [0.25, 0.5, 1.5, 2]
# The state is uniform in space, with the sum of the two controls as its rate of change.
ROD = f"""
mesh.cells = [6]
time.points = {TIMES}
state.initial = 1
control = [
    {{name = "=1+1", element = "constant", alpha = 0.1, start = 3}},
    {{name = 'a,"b"', element = "constant", alpha = 0.2, start = "7 + 0*t"}},
]
objective.target = "10 + t"
solver.preconditioner = "direct"
"""
INTEGRATION = np.tri(4) * np.diff([0, *TIMES])


@pytest.fixture(autouse=True)
def blank_picture(monkeypatch):
    monkeypatch.setattr(
        snapshots, "plot_overview", lambda *_: plots.render_png(plots.Figure((0.1, 0.1)))
    )


@pytest.fixture
def run_command(comm, tmp_directory):
    """Return a function that runs a command on ``ROD``, and returns its summary or exit status."""

    def run_command(name, *flags):
        run_on_root(comm, lambda: (tmp_directory / "a.toml").write_text(ROD))
        summary_path = tmp_directory / "a.json"
        status = run_cli(name, tmp_directory / "a.toml", "--quiet", "--json", summary_path, *flags)
        return status or run_on_root(comm, lambda: json.loads(summary_path.read_text()))

    return run_command


def create_problem(comm, offset=0):
    """Return a heat problem with two schedules, its target, and the target's amplitude."""
    msh = mesh.create_unit_interval(comm, 7)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    previous.x.array[:] = -2
    t, tau, amplitude = (fem.Constant(msh, 1.0) for _ in range(3))
    u, (x,) = dd_ocp.parameters(msh, 2, name="u"), ufl.SpatialCoordinate(msh)
    pde = ((y - previous) / tau * v + y.dx(0) * v.dx(0) - (u[0] + x * u[1]) * v) * ufl.dx
    target = amplitude * t * x
    cost = 3 * ((y - target) ** 2 + offset * x) * ufl.dx + 0.1 * ufl.inner(u, u) * ufl.dx
    time = dd_ocp.Time(points=TIMES, previous=previous, t=t, tau=tau)
    return dd_ocp.ControlProblem(cost, pde, state=y, control=u, time=time), target, amplitude


@pytest.mark.parallel(ranks=3)
def test_series_are_independent_of_later_solves_and_of_edits(comm):
    problem, _, amplitude = create_problem(comm)
    solver = dd_ocp.Solver(problem)
    first = solver.solve()
    expected = np.array([f.x.array for f in first.state])
    assert (expected[0] == -2).all() and (expected[-1] == problem.state.x.array).all()
    edited = solver.solve()
    edited.state.array[:] = edited.control.array[:] = edited.adjoint.array[:] = np.nan
    assert np.isnan(edited.state[2].x.array).all()
    assert solver.solve().objective == pytest.approx(first.objective)
    amplitude.value = 5
    assert solver.solve().objective > 2 * first.objective
    solver.forward(1)
    assert (first.state.array == expected).all()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("offset", [0, 1])
def test_quantities_cover_all_unequal_steps(comm, offset):
    problem, _, _ = create_problem(comm, offset)
    result, x = dd_ocp.solve(problem), np.linspace(0, 1, 8)
    states = result.at(x[:, None])
    assert result.at(0.0) == pytest.approx(states[:, 0])  # some ranks own no point
    misfits = states[1:] - np.outer(TIMES, x)
    left, right = misfits[:, :-1], misfits[:, 1:]
    mean_squares = (left**2 + left * right + right**2).mean(axis=1) / 3
    expected = {
        "misfit_rms": np.sqrt(INTEGRATION[-1] @ mean_squares / TIMES[-1]),
        "misfit_max": abs(misfits).max(),
        "state_min": -2,
        "state_max": states.max(),
    }
    assert {key: result.quantities[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parallel(ranks=3)
def test_schedules_are_written_as_text_and_read_back(comm, tmp_directory, run_command):
    output, path = tmp_directory / "out", tmp_directory / "out" / "schedules.csv"
    optimum = run_command("solve", "--output", output)
    header, *rows = csv.reader(run_on_root(comm, path.read_text).splitlines())
    assert header == ["time", "'=1+1", 'a,"b"']
    schedules = [control["values"][0] for control in optimum["controls"].values()]
    assert np.array(rows, float).T.tolist() == [TIMES, *schedules]
    for name in ("forward", "solve"):
        summary = run_command(name, "--start", path)
        assert summary["objective"] == pytest.approx(optimum["objective"])
    assert run_command("solve", "--start", path, "--output", output) == 2  # an input stays
    own_path = tmp_directory / "own.csv"
    run_on_root(comm, lambda: own_path.write_text("t,=1+1\n\n0,0\n2,4\n"))
    summary = run_command("forward", "--start", own_path)
    assert summary["controls"]["=1+1"]["values"] == [pytest.approx(2 * np.array(TIMES))]
    assert summary["quantities"]["controls"]["=1+1"]["integral"] == pytest.approx(
        2 * INTEGRATION[-1] @ TIMES
    )
    assert summary["controls"]['a,"b"']["values"] == [[7] * 4]


@pytest.mark.parallel(ranks=2)
def test_knots_are_written_and_rate_limits_are_marked(comm, tmp_directory, run_command, capfd):
    controls = (
        "[{name='a', element='constant', alpha=1, knots=[0, 2]},"
        "{name='b', element='constant', alpha=1, knots=[0, 0.5, 2]},"
        "{name='c', element='constant', alpha=1, max_rate=0.01}]"
    )
    assert run_command("solve", "--output", tmp_directory, f"--set=control={controls}")["converged"]
    knots, steps = (
        run_on_root(comm, partial(np.genfromtxt, tmp_directory / name, delimiter=",", names=True))
        for name in ("knots.csv", "schedules.csv")
    )
    assert knots.dtype.names == ("time", "a", "b")
    assert np.isnan(knots["a"]).tolist() == [False, True, False]
    assert np.interp(TIMES, knots["time"], knots["b"]) == pytest.approx(steps["b"])
    assert np.diff(steps["c"]) == pytest.approx(-0.01 * np.diff(TIMES))
    printed = comm.bcast(capfd.readouterr().out)
    assert "max_rate (3)" in printed and f"{steps['c'][-1]:.6g}*" in printed


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("other_knots", [[0, 2], [0.5, 1.5]])
def test_tables_of_knots_reproduce_the_optimum(tmp_directory, run_command, other_knots):
    overrides = (
        "--set=time.scheme=crank-nicolson",
        "--set=control=[{name='a', element='constant', alpha=1, knots=[0, 2]},"
        f"{{name='b', element='constant', alpha=1, knots={other_knots}}}]",
    )
    optimum = run_command("solve", "--output", tmp_directory, *overrides)
    for name in ("knots.csv", "schedules.csv"):
        summary = run_command("forward", "--start", tmp_directory / name, *overrides)
        assert summary["objective"] == pytest.approx(optimum["objective"], rel=1e-10)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("is_edited", [False, True])
def test_a_later_result_removes_only_unedited_schedules(
    comm, tmp_directory, run_command, is_edited
):
    output, path = tmp_directory / "out", tmp_directory / "out" / "schedules.csv"
    assert run_command("solve", "--output", output)["converged"]
    if is_edited:
        run_on_root(comm, lambda: path.write_text(path.read_text().replace("0.25", "0.2")))
    assert run_command("solve", "--output", output, "--set=control={alpha=1}")["converged"]
    assert run_on_root(comm, path.exists) == is_edited


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a header"),
        ("time;u[0];u[1]\n0;1;2\n", "separated by commas"),
        ("time,u[0],u[2]\n0,1,2\n", r"'u\[2\]' is no schedule"),
        ("time,u[0]\n0,1\n", r"no column 'u\[1\]'"),
        ("time,u[0],u[0]\n0,1,2\n", "two columns named"),
        ("time,u[0],u[1]\n0,1,2\n1,nan,2\n", "row 3 must have 3 finite numbers"),
        ("time,u[0],u[1]\n0,1,2\n2,,2\n", "empty cell for 'u' at the time 2"),
        ("time,u[0],u[1]\n0,1\n", "row 2 must have 3 finite numbers"),
        ("time,u[0],u[1]\n1,1,2\n1,1,2\n", "times must increase"),
        ("time,u[0],u[1]\n0,1,2\n1,1,2\n", "covers the times from 0 to 1"),
    ],
)
def test_invalid_tables_of_schedules_are_rejected(comm, tmp_directory, text, message):
    problem, path = create_problem(comm)[0], tmp_directory / "a.csv"
    run_on_root(comm, lambda: path.write_text(text))
    with pytest.raises(dd_ocp.InputError, match=message):
        dd_ocp.forward(problem, dd_ocp.read_schedules(path, problem))


@pytest.mark.parallel(ranks=2)
def test_animation_plays_unequal_steps_at_constant_speed(comm, tmp_directory):
    problem, target, _ = create_problem(comm)
    reference, result = dd_ocp.forward(problem, 0), dd_ocp.solve(problem)
    dd_ocp.save(result, tmp_directory, target=target, animation=True, reference=reference)
    assert not result.warnings

    def read_durations():
        with Image.open(tmp_directory / "animation.gif") as image:
            return [image.seek(k) or image.info["duration"] for k in range(image.n_frames)]

    assert run_on_root(comm, read_durations) == pytest.approx([750, 750, 1875, 2250, 1500], abs=10)
    schedules = dd_ocp.read_schedules(tmp_directory / "schedules.csv", problem)
    repeated = dd_ocp.forward(problem, schedules).schedules
    assert list(repeated) == ["u[0]", "u[1]"]
    assert repeated["u[1]"].tolist() == result.controls["u"]["values"][1]
    dd_ocp.save(result, tmp_directory)
    assert not run_on_root(comm, (tmp_directory / "animation.gif").exists)
    with pytest.raises(dd_ocp.InputError, match="reference must have the mesh"):
        dd_ocp.save(result, tmp_directory, reference=dd_ocp.forward(create_problem(comm)[0]))


def test_animation_needs_an_output_directory(run_command):
    assert run_command("solve", "--animation") == 2


@pytest.mark.slow
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("changes", "second_state"),
    [
        (["state={equation='stokes'}", "objective.target=['t*y', 0]"], "pressure"),
        (["state={equation='elasticity', young=1, poisson=0.3, inertia=1}"], "velocity"),
        (
            [
                "mesh.cells=[2, 2, 2]",
                "state={inertia=1}",
                "boundary=[]",
                "control={kind='neumann', on='top', alpha=1}",
                "objective.target='t'",
                "output.points=[[0.5, 0.5, 0.5]]",
            ],
            "velocity",
        ),
    ],
    ids=["flow", "vibration", "wave in 3D"],
)
def test_problems_with_two_states_are_saved_and_animated(
    comm, tmp_directory, run_command, changes, second_state
):
    defaults = [
        "mesh.cells=[3, 3]",
        "boundary=[{on='left', dirichlet=[0, 0]}]",
        "control={alpha=0.1}",
        "objective.target=[0, 't*x']",
        "output.points=[[0.5, 0.5]]",
    ]
    flags = [f"--set={change}" for change in (*defaults, *changes)]
    summary = run_command("solve", *flags, "--output", tmp_directory, "--animation")
    assert not summary["warnings"] and second_state in summary["points"][0]["values"]
    assert read_times(tmp_directory / "state_0.vtkhdf") == [0, *TIMES]
    assert run_on_root(comm, (tmp_directory / "animation.gif").exists)
    repeated = run_command("forward", *flags, "--start", tmp_directory)
    assert repeated["objective"] == pytest.approx(summary["objective"])
