"""Coefficient fitting, noise, forward solves and warm starts from the command line."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from support import mark_slow_cases, run_cli, write_sample_problem_file

from dd_ocp._base.errors import InputError
from dd_ocp._formulation.sensor_table import parse_table

# With a flux q in at x = 0, the state is 20 + q / transfer + q (1 - x) / diffusion.
SLAB = """mesh.cells = [4, 2]
state.diffusion = 10
boundary = [{on = "left", neumann = 60}, {on = "right", transfer = 1, ambient = 20}]
control = [
  {name = "k", kind = "diffusion", element = "constant", alpha = 0},
  {name = "h", kind = "transfer", element = "constant", alpha = 0},
]
objective.points = "s.csv"
output.points = [[0.5, 0.5]]
"""


def write_problem_and_sensors(directory, text, rows, header="x,y,value,sigma"):
    if MPI.COMM_WORLD.rank == 0:
        (directory / "p.toml").write_text(text)
        np.savetxt(directory / "s.csv", rows, delimiter=",", header=header, comments="")
    return directory / "p.toml"


def run_to_summary(directory, *arguments):
    assert run_cli(*arguments, "--quiet", "--json", directory / "s.json") == 0
    return json.loads((directory / "s.json").read_text())


@pytest.mark.parallel(ranks=2)
def test_a_conductivity_and_a_transfer_coefficient_are_fitted(tmp_directory):
    path = write_problem_and_sensors(
        tmp_directory, SLAB, [[x, 0.4, 20 + 60 / 12 + 60 * (1 - x) / 3, 0.1] for x in (0.1, 0.8)]
    )
    nominal = run_to_summary(tmp_directory, "forward", path)
    assert nominal["points"][0]["values"]["state"] == pytest.approx(83)
    at_true_values = run_to_summary(
        tmp_directory, "forward", path, "--control", "h=log(12)", "--control", "k=log(0.3)"
    )
    assert at_true_values["objective"] < 1e-12 * nominal["objective"]
    fitted = run_to_summary(tmp_directory, "solve", path)
    assert fitted["coefficients"]["k"]["value"] == pytest.approx([3, 3])
    assert fitted["coefficients"]["h"]["value"] == pytest.approx([12, 12])
    assert fitted["points"][0]["values"]["state"] == pytest.approx(35)
    assert run_to_summary(tmp_directory, "check", path)["rates"]["hessian"] == pytest.approx(
        3, abs=0.1
    )


@pytest.mark.parametrize("element", ["constant", "state"])
def test_control_is_zero_at_point_outside_its_region(tmp_directory, element):
    """The first point is in a cell beside the region, where a continuous control is not zero."""
    changes = "control.on=x > 0.5", f"control.element={element}"
    changes += ("output.points=[[0.45, 0.5], [0.75, 0.5]]",)
    summary_data = run_to_summary(
        tmp_directory,
        "solve",
        write_sample_problem_file(tmp_directory),
        *(f"--set={c}" for c in changes),
    )
    outside, inside = (point["values"]["control"] for point in summary_data["points"])
    assert outside == 0
    assert 0 < inside <= summary_data["controls"]["control"]["max"]


def test_a_sweep_marks_the_alpha_of_the_discrepancy_principle(tmp_directory, capfd):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 40)
    measurements = np.log1p(3 * x) / np.log(4) + 0.01 * rng.normal(size=40)  # for 1 + 3 x
    text = """mesh.cells = [30]
    boundary = [{on = "left", dirichlet = 0}, {on = "right", dirichlet = 1}]
    control = {kind = "diffusion", alpha = 1e-2, tv = 1}
    objective.points = "s.csv"
    """
    path = write_problem_and_sensors(
        tmp_directory, text, np.column_stack([x, measurements, 0 * x + 0.011]), "x,value,sigma"
    )
    flags = "--weight", "tv", "--alphas", 100, 10, "--output", tmp_directory / "out"
    summary_data = run_to_summary(tmp_directory, "sweep", path, *flags)
    discrepancy = summary_data["discrepancy"]
    assert [run["alpha"] for run in summary_data["runs"]] == [100, 10]
    assert f"chooses tv = {discrepancy['alpha']:.3e}" in capfd.readouterr().out
    larger = run_to_summary(
        tmp_directory, "solve", path, f"--set=control.tv={1.021 * discrepancy['alpha']}"
    )
    assert np.sqrt(2 * discrepancy["cost"]["tracking"] / 40) <= 1 < larger["misfit_in_sigmas"]
    assert run_cli("solve", path, "--output", tmp_directory / "out") == 0
    assert (tmp_directory / "out" / "sweep.json").exists()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "override",
    mark_slow_cases(
        ["time={end=1, steps=3}", "control.element=DG0", "state.degree=2"],
        "control.element=DG0",
        "state.degree=2",
    ),
)
def test_output_directory_warm_starts_on_any_mesh(tmp_directory, override):
    path = write_sample_problem_file(tmp_directory)
    overrides = ["--set", override, "--set", "state.nonlinearity=50*state^3"]
    optimum = run_to_summary(
        tmp_directory, "solve", path, *overrides, "--output", tmp_directory / "out"
    )
    forward_summary = run_to_summary(
        tmp_directory, "forward", path, *overrides, "--start", tmp_directory / "out"
    )
    assert forward_summary["objective"] == pytest.approx(optimum["objective"], rel=1e-7)
    overrides += ["--set", "mesh.cells=[11,11]"]
    cold, warm = (
        run_to_summary(tmp_directory, "solve", path, *overrides, *f)
        for f in ([], ["--start", tmp_directory / "out"])
    )
    assert warm["objective"] == pytest.approx(cold["objective"], rel=1e-7)
    assert warm["newton_steps"] < cold["newton_steps"]


def test_forward_accepts_time_dependent_control_expression(tmp_directory):
    """The state of an insulated body is the time integral of the source."""
    overrides = (
        "boundary=[]",
        "time={end=2, steps=4}",
        "control.element=constant",
        "output.points=[[0,0]]",
    )
    flags = [f"--set={text}" for text in (*overrides, "time.scheme=crank-nicolson")]
    summary_data = run_to_summary(
        tmp_directory,
        "forward",
        write_sample_problem_file(tmp_directory),
        *flags,
        "--control",
        "2*t",
    )
    assert summary_data["points"][0]["values"]["state"] == pytest.approx([0, 0.25, 1, 2.25, 4])


def test_taylor_check_fails_for_optimize_then_discretize_supg(tmp_directory, capfd):
    flow = "--set=state.advection=[5,2]", "--set=state.diffusion=0.01", "--control=1"
    assert run_cli("check", write_sample_problem_file(tmp_directory), *flow) == 0
    assert (
        run_cli(
            "check",
            write_sample_problem_file(tmp_directory),
            *flow,
            "--set=state.stabilization=supg-otd",
        )
        == 3
    )
    assert "stabilised after their derivation" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--set=control.kind=young", "needs equation = 'elasticity'"),
        ("--set=control.kind=reaction", "needs a state.reaction"),
        ("--set=control.kind=transfer", "needs a boundary.transfer"),
        ("--set=control.tv_smoothing=1", "goes with tv"),
        ("--set=objective.sigma=1", "goes with points"),
        ("--set=output.points=[[3, 3]]", "output.points, row 0"),
        ("--control=1/0", "control.start"),
        ("--start=nowhere", "holds no whole result"),
    ],
)
def test_invalid_input_error_names_cause(tmp_directory, capfd, flag, message):
    assert run_cli("forward", write_sample_problem_file(tmp_directory), flag) == 2
    assert message in capfd.readouterr().err


def test_sigma_column_is_parsed_and_validated():
    assert parse_table("x;Sigma [K];value\n1;0,5;2\n2;0,25;3").sigma == [[0.5], [0.25]]
    assert parse_table("x,y,value_x,value_y,sigma_y,sigma_x\n0,0,1,1,2,3").sigma == [[3, 2]]
    for cell in ("0", "-1", "", "low"):
        with pytest.raises(InputError, match=r"row 3: sigma .* rename it"):
            parse_table(f"x,value,sigma\n1,2,1\n2,3,{cell}")
        assert parse_table(f"x,value,sigma\n1,2,1\n2,3,{cell}", read_sigma=False).values == [
            [2],
            [3],
        ]
