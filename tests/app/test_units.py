"""Problems in physical units: the scale of alpha, results in K and W, and modelling errors."""

import csv
import json

import gmsh
import numpy as np
import pytest
from mpi4py import MPI
from support import create_test_model, run_cli, write_sample_problem_file
from support.meshes import open_gmsh_session
from support.paraview import read_active_array

import dd_ocp

# A heater on the interior facets "film" in the middle of a bar of 60 by 40 mm, whose left end is
# fixed at 293 K. The temperature of the right half rises by RISE per W/m^2.
BAR = """mesh = {file = "bar.msh", scale = 1e-3}
state.diffusion = 200
boundary = [{on = "clamp", dirichlet = 293}]
control = {name = "film", on = "film", element = "constant", alpha = 1e-10}
objective = {on = "east", target = 353}
output.units = {length = "m", state = "K", total = "W/m", flux = "W/m"}
"""
RISE, WIDTH = 0.03 / 200, 0.04
SCALE = 0.03 * RISE**2  # the alpha that halves the misfit


def compute_exact_misfit(alpha):
    return 60 * alpha / (alpha + SCALE)


def write_bar_problem(directory, periodic=False):
    if MPI.COMM_WORLD.rank == 0:
        with open_gmsh_session():
            occ = gmsh.model.occ
            occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 30, 40))] for x in (0, 30)))
            occ.synchronize()
            lines = [
                gmsh.model.getEntitiesInBoundingBox(x - 1, -1, -1, x + 1, 41, 1, 1)[0][1]
                for x in (0, 30, 60)
            ]
            for dim, tag, name in zip(
                (2, 2, 1, 1, 1),
                (1, 2, *lines),
                ("west", "east", "clamp", "film", "end"),
                strict=True,
            ):
                gmsh.model.addPhysicalGroup(dim, [tag], name=name)
            if periodic:
                shift = np.eye(4) + 60 * np.eye(4, k=3)
                gmsh.model.mesh.setPeriodic(1, lines[2:], lines[:1], shift.ravel())
            gmsh.option.setNumber("Mesh.MeshSizeMax", 9)
            gmsh.model.mesh.generate(2)
            gmsh.write(str(directory / "bar.msh"))
        (directory / "bar.toml").write_text(BAR)
    return directory / "bar.toml"


def run_to_summary(path, *changes, subcommand="solve", flags=()):
    overrides, summary_path = (f"--set={change}" for change in changes), path.with_name("s.json")
    assert run_cli(subcommand, path, *overrides, *flags, "--quiet", "--json", summary_path) == 0
    return json.loads(summary_path.read_text())


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("element", ["constant", "state", "DG0"])
def test_interior_facet_heater_result_is_in_kelvin_and_watts(tmp_directory, element):
    quantities = run_to_summary(write_bar_problem(tmp_directory), f"control.element={element}")[
        "quantities"
    ]
    expected_misfit = compute_exact_misfit(1e-10)
    power = (60 - expected_misfit) / RISE
    rel = 1e-6 if element == "constant" else 1e-3  # a field follows the quadratic adjoint
    keys = "misfit_rms", "misfit_max", "state_min", "state_max"
    assert [quantities[key] for key in keys] == pytest.approx(
        [expected_misfit, expected_misfit, 293, 353 - expected_misfit], rel=rel
    )
    expected_control = {"alpha": 1e-10, "integral": power * WIDTH, "min": power, "max": power}
    assert quantities["controls"] == {"film": pytest.approx(expected_control, rel=rel)}
    fluxes = {"clamp": -power * WIDTH, "film": power * WIDTH, "end": 0}
    assert quantities["fluxes"] == pytest.approx(fluxes, rel=1e-6)
    assert abs(quantities["balance"]["sum"]) < 1e-6 * power * WIDTH


@pytest.mark.parallel(ranks=2)
def test_sources_and_fluxes_balance(tmp_directory, capfd):
    """The state is 293 + 1e4 x in the west, which takes 2e6 W/m^2, and constant in the east."""
    ends = '[{on = "clamp", dirichlet = 293}, {on = "end", transfer = 10, ambient = 593}]'
    changes = "state.source={film = 2e6}", f"boundary={ends}", "control.on=west"
    quantities = run_to_summary(write_bar_problem(tmp_directory), *changes, subcommand="forward")[
        "quantities"
    ]
    assert quantities["state_max"] == pytest.approx(593)
    assert quantities["fluxes"] == pytest.approx({"clamp": -8e4, "film": 8e4, "end": 0}, abs=1e-3)
    changes = "state.source={east = 5e6}", "state.reaction=1e3", *changes[1:]
    forward_summary = run_to_summary(
        tmp_directory / "bar.toml", *changes, subcommand="forward", flags=["--control=1e6"]
    )
    balance = forward_summary["quantities"]["balance"]
    assert [balance["sources"], balance["controls"]] == pytest.approx([6000, 1200])
    assert balance["interior"] < -293e3 * 0.06 * WIDTH
    assert abs(balance["sum"]) < 1e-4
    assert MPI.COMM_WORLD.rank or "through clamp" in capfd.readouterr().out


@pytest.mark.parallel(ranks=3)
def test_auto_is_the_largest_alpha_within_the_tolerance(tmp_directory):
    quantities = run_to_summary(
        write_bar_problem(tmp_directory), "control.alpha=auto", "objective.tolerance=6"
    )["quantities"]
    assert SCALE / 9 / 1.02 <= quantities["controls"]["film"]["alpha"] <= SCALE / 9
    assert quantities["misfit_rms"] == pytest.approx(
        compute_exact_misfit(quantities["controls"]["film"]["alpha"])
    )


def test_auto_alpha_reports_smallest_attainable_misfit(tmp_directory, capfd):
    changes = "control.alpha=auto", "objective.tolerance=6", f"control.upper={45 / RISE}"
    assert (
        run_cli(
            "solve", write_bar_problem(tmp_directory), *(f"--set={change}" for change in changes)
        )
        == 2
    )
    assert "can come no closer than 15 " in capfd.readouterr().err


def test_over_regularized_control_warning_suggests_effective_alpha(tmp_directory, capfd):
    run_to_summary(path := write_bar_problem(tmp_directory), "control.alpha=1e-4")
    suggested_alpha = float(capfd.readouterr().err.split("Try alpha = ")[1].split(",")[0])
    assert SCALE / 1000 <= suggested_alpha <= SCALE / 50
    run_to_summary(path, f"control.alpha={suggested_alpha}")
    run_to_summary(path, "control.upper=1e-3")  # which a smaller alpha would not help
    assert not capfd.readouterr().err


def test_sweep_selects_alpha_range_and_reports_no_spurious_corner(tmp_directory, capfd):
    assert (
        run_cli(
            "sweep", path := write_bar_problem(tmp_directory), "--output", tmp_directory / "out"
        )
        == 0
    )
    rows = list(csv.DictReader((tmp_directory / "out" / "sweep.csv").read_text().splitlines()))
    misfits, alphas = ([float(row[key]) for row in rows] for key in ("misfit_rms", "alpha"))
    assert misfits == pytest.approx([*map(compute_exact_misfit, alphas)], rel=1e-4)
    assert misfits[0] > 45 and misfits[-1] < 0.01
    assert not capfd.readouterr().err
    assert run_cli("sweep", path, "--alphas", 1e-2, 1e-3, 1e-4) == 0
    assert "the L-curve has no corner" in capfd.readouterr().err


def test_init_scales_alpha_with_mesh_size(tmp_directory):
    write_bar_problem(tmp_directory)
    relative_misfits = []
    for scale in (1e-3, 1e3):
        path = tmp_directory / f"{scale}.toml"
        assert run_cli("init", path, "--mesh", tmp_directory / "bar.msh", "--scale", scale) == 0
        relative_misfits.append(
            run_to_summary(path, "objective.target=1")["quantities"]["misfit_rms"]
        )
    assert relative_misfits[0] == pytest.approx(relative_misfits[1])
    assert relative_misfits[0] < 0.7  # much of the misfit is at the boundary, which is fixed at 0


@pytest.mark.parametrize("method", ["multigrid", "schwarz", "neumann-neumann", "presb"])
@pytest.mark.parametrize("bounded", [False, True])
def test_iterations_and_misfit_are_independent_of_units(method, bounded):
    def solve_in_units(length, conductivity, state_unit):
        power = conductivity * state_unit / length**2
        problem = create_test_model(
            cells=16,
            alpha=1e-4 * (state_unit / power) ** 2,
            mesh={"box": [[0, 0], [length, length]]},
            state={"diffusion": conductivity},
            control={"upper": 40 * power} if bounded and method != "presb" else {},
            objective={"target": f"{state_unit} * (1 + x*y / {length**2})"},
        ).problem
        result = dd_ocp.solve(problem, method)
        return result.iterations, result.quantities["misfit_rms"] / state_unit

    (expected_iterations, expected_misfit), *others = (
        solve_in_units(*u) for u in ((1, 1, 1), (1e-5, 200, 300), (1e4, 1e-6, 1e-7))
    )
    assert all(abs(iterations - expected_iterations) <= 2 for iterations, _ in others)
    assert [relative_misfit for _, relative_misfit in others] == pytest.approx(
        [expected_misfit] * 2, rel=1e-6
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("on", ["west", "film"])
def test_saved_control_integrates_to_reported_total(tmp_directory, on):
    changes = f"control.on={on}", "control.element=state", "objective.target=353 + 500*y"
    solve_summary = run_to_summary(
        write_bar_problem(tmp_directory), *changes, flags=["--output", tmp_directory / "out"]
    )
    grid, _, values = read_active_array(tmp_directory / "out" / "control.pvd")
    (cells,) = (block.data for block in grid.cells)
    edges = grid.points[cells[:, 1:], :2] - grid.points[cells[:, :1], :2]
    sizes = abs(np.linalg.det(edges)) / 2 if on == "west" else np.linalg.norm(edges, axis=(1, 2))
    total = sizes @ values[cells, 0].mean(axis=1)
    assert total == pytest.approx(solve_summary["quantities"]["controls"]["film"]["integral"])
    legend = json.loads((tmp_directory / "out" / "summary.json").read_text())
    for name, group, center in (("groups", "east", 0.045), ("facet_groups", "film", 0.03)):
        grid, _, values = read_active_array(tmp_directory / "out" / f"{name}.pvd")
        x_coordinates = grid.points[grid.cells[0].data[values[:, 0] == legend[name][group]], 0]
        assert (x_coordinates.min() + x_coordinates.max()) / 2 == pytest.approx(center)
    assert (tmp_directory / "out" / "result.png").exists()


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        (["state.diffusion={west = 200}"], 2, "cell(s) in 'east'"),
        (["boundary=[]", "control.element=state"], 0, "fixes the level of the state"),
        (["boundary=[]", "state.source=1e6", "control.lower=0"], 2, "balance"),
        (["control.alpha=auto"], 2, "needs objective.tolerance"),
        (["control.alpha=small"], 2, 'or "auto"'),
        (["mesh.scale=0"], 2, "mesh.scale"),
        (["output.slices=['z = 0']"], 2, "slices are for meshes in 3D"),
    ],
)
def test_modelling_errors_are_reported(tmp_directory, capfd, changes, status, message):
    assert (
        run_cli(
            "solve", write_bar_problem(tmp_directory), *(f"--set={change}" for change in changes)
        )
        == status
    )
    assert message in capfd.readouterr().err


def test_periodic_mesh_is_solved_only_with_periodic_false(tmp_directory, capfd):
    path = write_bar_problem(tmp_directory, periodic=True)
    assert run_cli("init", tmp_directory / "new.toml", "--mesh", tmp_directory / "bar.msh") == 0
    assert run_cli("solve", tmp_directory / "new.toml") == 2
    assert MPI.COMM_WORLD.rank or "mesh.periodic = false" in capfd.readouterr().err
    quantities = run_to_summary(path, "mesh.periodic=false")["quantities"]
    assert quantities["misfit_rms"] == pytest.approx(compute_exact_misfit(1e-10))


@pytest.mark.parallel(ranks=2)
def test_3d_output_is_sliced_at_requested_planes(tmp_directory, capfd):
    overrides = "mesh.cells=[4,3,2]", "mesh.scale=0.01", "control.kind=neumann", "control.on=top"
    flags = [f"--set={text}" for text in (*overrides, "boundary.0.on=bottom", "control.alpha=1e-9")]
    flags += ["--output", tmp_directory / "out", "--quiet"]
    path = write_sample_problem_file(tmp_directory)
    assert run_cli("solve", path, *flags, "--set=output.slices=['x = 0.005', 'z=1e-3']") == 0
    assert (tmp_directory / "out" / "result.png").exists()
    assert run_cli("solve", path, *flags, "--set=output.slices='x = 5'") == 2
    assert MPI.COMM_WORLD.rank or "misses the mesh" in capfd.readouterr().err


def test_alpha_scale_and_choose_alpha_match_eigenfunction_formula():
    """A sine is an eigenfunction, for which the scale is the square of ``1 / (2 pi^2)``."""
    case = create_test_model(cells=16, alpha=1.0, objective={"target": "sin(pi*x) * sin(pi*y)"})
    assert dd_ocp.Solver(case.problem).alpha_scale() == pytest.approx(0.25 / np.pi**4, rel=0.03)
    alpha = case.control_builders[0].weights["alpha"]
    result = dd_ocp.choose_alpha(case.problem, alpha, tolerance=0.05)
    assert 0.049 < result.quantities["misfit_rms"] <= 0.05
    assert alpha.value == pytest.approx(0.25 / np.pi**4 / 9, rel=0.06)
