"""A previous result's fields are matched by name, and must cover a forward solve's domain."""

import json

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import create_test_model, run_cli

import dd_ocp
from dd_ocp._app.output.pictures import plots, snapshots
from dd_ocp._app.output.stored import StoredResult
from dd_ocp._base.parallel import run_on_root
from dd_ocp._optimize.checkpoint import Checkpoint

WEST = '{name="west", on="x < 0.5", alpha=1e-2}'
EAST = '{name="east", on="x > 0.5", alpha=1e-2, element="DG0"}'


@pytest.fixture(autouse=True)
def blank_pictures(monkeypatch):
    for module in (plots, snapshots):
        monkeypatch.setattr(
            module, "plot_overview", lambda *_: plots.render_png(plots.Figure((0.1, 0.1)))
        )


@pytest.fixture(params=["memory", "directory"])
def store(request, comm, tmp_directory):
    """Return a converter from a result to a warm start: in memory, or via an output directory."""

    def convert_result(result):
        if request.param == "memory":
            return result
        dd_ocp.save(result, tmp_directory / "out")
        return StoredResult(comm, tmp_directory / "out")

    return convert_result


def create_heaters(*controls, cells=8, **changes):
    entries = [{"alpha": 1e-2} | control for control in controls]
    boundary = [{"on": "left", "dirichlet": 0}]
    return create_test_model(cells=cells, control=entries, boundary=boundary, **changes).problem


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("element", ["DG0", "constant"])
def test_controls_are_matched_by_name(store, element):
    west, east = {"on": "x < 0.5", "element": element}, {"on": "x > 0.5", "element": element}
    named = west | {"name": "west"}, east | {"name": "east"}
    optimum = dd_ocp.solve(create_heaters(*named))
    start, reordered = store(optimum), create_heaters(*named[::-1])
    assert dd_ocp.forward(reordered, start).objective == pytest.approx(optimum.objective)
    assert dd_ocp.forward(reordered, start=start).objective == pytest.approx(optimum.objective)
    renamed = create_heaters(named[0], east | {"name": "other"})
    with pytest.raises(dd_ocp.InputError, match="no control named 'other'"):
        dd_ocp.forward(renamed, start)
    with pytest.warns(dd_ocp.OcpWarning, match="'east' for 'other'"):
        assert dd_ocp.solve(renamed, start=start).objective == pytest.approx(optimum.objective)
    unnamed = create_heaters(west, east)
    assert dd_ocp.forward(unnamed, start).objective == pytest.approx(optimum.objective)
    with pytest.raises(dd_ocp.InputError, match="does not act at"):
        dd_ocp.forward(create_heaters(east, west), store(dd_ocp.solve(unnamed)))


@pytest.mark.parallel(ranks=2)
def test_unnamed_states_and_controls_are_matched_by_identity(comm):
    """Pointwise, y_k = u_k = c_k / 2 minimises (y_k - c_k)^2 + u_k^2."""
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("Lagrange", 1))
    states, controls = ([fem.Function(V.clone()) for _ in range(2)] for _ in range(2))
    cost = sum(((states[k] - 2 - 4 * k) ** 2 + controls[k] ** 2) * ufl.dx for k in range(2))
    pde = [
        (y - u) * ufl.TestFunction(y.function_space) * ufl.dx
        for y, u in zip(states, controls, strict=True)
    ]
    optimum = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=states, control=controls))
    reordered = dd_ocp.ControlProblem(cost, pde[::-1], state=states[::-1], control=controls[::-1])
    assert dd_ocp.forward(reordered, optimum).objective == pytest.approx(2 * (1 + 9))
    assert dd_ocp.solve(reordered, start=optimum).iterations == 0


@pytest.mark.parallel(ranks=2)
def test_a_checkpoint_matches_controls_and_constraints_by_name(comm, tmp_directory, monkeypatch):
    total = '{name="total", of="west", integral=true, upper=0.1}'
    mean = '{name="mean", of="state", integral=true, upper=0.2}'
    text = 'mesh.cells=[6,6]\nboundary=[{on="left", dirichlet=0}]\nobjective.target=1\n'
    run_on_root(comm, lambda: (tmp_directory / "p.toml").write_text(text))
    iterates, write, begin = [], Checkpoint.write, Checkpoint.start_solve

    def run_solve(controls, constraints):
        set_flags = f"--set=control=[{controls}]", f"--set=constraint=[{constraints}]"
        files = (
            "--checkpoint",
            tmp_directory / "run",
            "--resume",
            "--json",
            tmp_directory / "a.json",
        )
        assert run_cli("solve", tmp_directory / "p.toml", *set_flags, *files) == 0
        return json.loads((tmp_directory / "a.json").read_text())["objective"]

    monkeypatch.setattr(Checkpoint, "write", lambda c, p: (iterates.append(p.values), write(c, p)))
    expected = run_solve(f"{WEST},{EAST}", f"{total},{mean}")
    saved = iterates[-1]
    monkeypatch.setattr(
        Checkpoint, "start_solve", lambda c: iterates.append(c.saved.values) or begin(c)
    )
    iterates.clear()
    assert run_solve(f"{EAST},{WEST}", f"{mean},{total}") == pytest.approx(expected)
    for values, index in zip(iterates[0], [0, 2, 1, 3, 5, 4, 7, 6], strict=True):
        assert np.array_equal(values, saved[index])


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mesh": {"box": [[0, 0], [1.02, 1]]}}, "does not cover the mesh"),
        ({"mesh": {"box": [[0, 0], [1000, 1]]}}, "does not cover the mesh"),
        ({"control": {"on": "x < 1.1 and y < 0.63"}}, "does not act at"),
        ({"cells": 11, "control": {"on": "y < 0.9"}}, "does not act at"),
        ({"time": {"end": 1.1, "steps": 2}}, "covers the times from 0 to 1,"),
        ({"control": {"on": "y < 0.5", "element": "constant"}}, "is a field"),
    ],
    ids=str,
)
def test_a_result_must_cover_a_forward_solve_but_not_a_guess(store, changes, message):
    tables = {"cells": 8, "control": {"on": "y < 0.5"}}
    if "time" in changes:
        tables["time"] = {"end": 1, "steps": 2}
    start = store(dd_ocp.solve(create_test_model(**tables).problem))
    problem = create_test_model(**tables | changes).problem
    with pytest.raises(dd_ocp.InputError, match=message):
        dd_ocp.forward(problem, start)
    if message != "is a field":
        with pytest.raises(dd_ocp.InputError, match=message):
            dd_ocp.forward(problem, start=start)
        expected = dd_ocp.solve(problem).objective
        assert dd_ocp.solve(problem, start=start).objective == pytest.approx(expected)


def create_annulus_problem(sector_count):
    """A control on an annulus, whose boundaries are polygons with ``sector_count`` sides."""
    layer_count, comm = sector_count // 6, MPI.COMM_WORLD
    radii, angles = np.meshgrid(
        np.linspace(1, 2, layer_count + 1), np.arange(sector_count) * 2 * np.pi / sector_count
    )
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    nodes = np.arange(len(points)).reshape(radii.shape)
    next_nodes = np.roll(nodes, -1, axis=0)
    quads = np.stack(
        [nodes[:, :-1], nodes[:, 1:], next_nodes[:, 1:], next_nodes[:, :-1]], -1
    ).reshape(-1, 4)
    cells = np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])
    element = mesh.create_unit_square(comm, 2, 2).ufl_domain().ufl_coordinate_element()
    rows = slice(None if comm.rank == 0 else 0)
    msh = mesh.create_mesh(comm, cells[rows], ufl.Mesh(element), points[rows])
    V = fem.functionspace(msh, ("Lagrange", 2))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cost = ((y - 2) ** 2 + u**2) * ufl.dx
    return dd_ocp.ControlProblem(cost, (y - u) * v * ufl.dx, state=y, control=u)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("sector_counts", [(7, 96), (96, 7)])
def test_another_mesh_of_a_curved_domain_is_covered(store, sector_counts):
    source, target = map(create_annulus_problem, sector_counts)
    result = dd_ocp.forward(target, store(dd_ocp.forward(source, 1)))
    assert result.control.x.array == pytest.approx(1)


@pytest.mark.parallel(ranks=2)
def test_a_function_must_cover_only_the_controls_region(comm):
    half = mesh.create_rectangle(comm, [[0, 0], [0.5, 1]], [3, 5])
    function = fem.Function(fem.functionspace(half, ("Lagrange", 1)))
    function.x.array[:] = 3
    problem = create_test_model(cells=4, control={"on": "x < 0.5"}).problem
    expected = dd_ocp.forward(problem, 3).objective
    assert dd_ocp.forward(problem, function).objective == pytest.approx(expected)
    with pytest.raises(dd_ocp.InputError, match="does not cover the mesh"):
        dd_ocp.forward(create_test_model(cells=4).problem, function)
    with pytest.raises(dd_ocp.InputError, match="does not cover the mesh"):
        dd_ocp.forward(create_annulus_problem(12), function)
    with pytest.raises(dd_ocp.InputError, match="a function on another mesh"):
        dd_ocp.forward(problem, 2 * function)


@pytest.mark.parallel(ranks=2)
def test_a_series_must_cover_the_time_interval():
    problem = create_test_model(cells=2, time={"end": 1, "steps": 4}).problem
    series = dd_ocp.solve(problem).control
    for partial_series in (series[:3], series[1:]):
        with pytest.raises(dd_ocp.InputError, match="covers the times"):
            dd_ocp.forward(problem, partial_series)


@pytest.mark.parallel(ranks=3)
def test_a_discontinuous_control_is_read_exactly(store):
    tables = {"control": {"element": "broken"}, "solver": {"subdomains": [2, 2]}}
    tables["solver"]["preconditioner"] = "neumann-neumann"
    problem = create_test_model(cells=4, **tables).problem
    V = problem.control.function_space
    control = fem.Function(V)
    control.x.array[:] = np.random.default_rng(0).random(len(control.x.array))
    control.x.scatter_forward()
    result = dd_ocp.forward(problem, store(dd_ocp.forward(problem, control)))
    assert result.control.x.array == pytest.approx(control.x.array)
