"""Previous results are replaced only on request, and every summary records how its run ended."""

import dataclasses
import json
import shutil

import pytest
from mpi4py import MPI
from support import SENSOR_PROBLEM, STORED, create_test_model, run_cli, write_sample_problem_file

import dd_ocp
from dd_ocp._app import sweeps
from dd_ocp._app.output.pictures import charts, plots
from dd_ocp._app.study.runner import ParameterStudy
from dd_ocp._base.parallel import run_on_root
from dd_ocp._optimize.checkpoint import Checkpoint

BOUNDED = "--set=control.upper=15"
FAILING = BOUNDED, "--set=solver.max_newton_steps=1"
PICTURES = (plots, "plot_overview"), (charts, "plot_l_curve"), (charts, "plot_residuals")
COMMANDS = {
    "solve": [],
    "sweep": ["--alphas", "1e-3"],
    "study": ["--vary", "control.alpha=[1e-3, 1e-4]"],
}
SUMMARIES = {"solve": "summary", "sweep": "sweep", "study": "study"}


@pytest.fixture(autouse=True)
def blank_pictures(monkeypatch):
    for module, name in PICTURES:
        monkeypatch.setattr(module, name, lambda *_: plots.render_png(plots.Figure((0.1, 0.1))))


@pytest.fixture
def output(tmp_directory):
    return tmp_directory / "out"


@pytest.fixture
def run_command(tmp_directory, output):
    path = write_sample_problem_file(tmp_directory)
    return lambda name, *flags: run_cli(
        name, path, "--quiet", "--output", output, *COMMANDS.get(name, ()), *flags
    )


def read_files(directory):
    def read_contents():
        paths = (path for path in directory.rglob("*") if path.is_file())
        return {str(path.relative_to(directory)): path.read_bytes() for path in paths}

    MPI.COMM_WORLD.Barrier()
    return run_on_root(MPI.COMM_WORLD, read_contents)


def read_json(path):
    return run_on_root(MPI.COMM_WORLD, lambda: json.loads(path.read_text()))


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", COMMANDS)
def test_a_failed_run_only_adds_unfinished_files(run_command, output, tmp_directory, name):
    json_flags = "--json", tmp_directory / "a.json"
    assert run_command(name, *json_flags) == 0
    previous, previous_json = read_files(output), read_json(tmp_directory / "a.json")
    for _ in range(2):
        assert run_command(name, *json_flags, *FAILING) == 3
    files = read_files(output)
    assert files.items() >= previous.items()
    assert all(".unfinished." in file for file in files.keys() - previous.keys())
    assert read_json(tmp_directory / "a.previous.json") == previous_json
    failed = read_json(output / f"{SUMMARIES[name]}.unfinished.json")
    assert failed == read_json(tmp_directory / "a.json")
    if name == "study":
        assert {cell["status"] for cell in failed["cells"]} == {"not converged"}
    else:
        assert not failed["converged"] and "did not converge" in failed["error"]
    assert run_command(name, BOUNDED) == 0
    files = read_files(output)
    assert not any(".unfinished." in file for file in files)
    assert files[f"{SUMMARIES[name]}.json"] != previous[f"{SUMMARIES[name]}.json"]


@pytest.mark.parallel(ranks=2)
def test_a_stopped_batch_job_keeps_the_previous_result_and_resumes(
    run_command, output, monkeypatch
):
    assert run_command("solve", "--resume") == 0
    previous = read_files(output)
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "is_interrupted", lambda _: True)
        assert run_command("solve", "--resume", BOUNDED) == 143
    assert "SIGTERM" in read_json(output / "summary.unfinished.json")["error"]
    assert run_command("solve", "--resume", *FAILING, "--json", output / "summary.json") == 3
    assert read_files(output).items() >= previous.items()
    first_steps = read_json(output / "summary.unfinished.json")["optimality"]
    assert run_command("solve", "--resume", BOUNDED) == 0
    summary = read_json(output / "summary.json")
    assert summary["optimality"][: len(first_steps)] == first_steps
    expected = dd_ocp.solve(create_test_model(cells=8, control={"upper": 15}).problem, "direct")
    assert summary["objective"] == pytest.approx(expected.objective)
    assert not any(".unfinished." in file for file in read_files(output))


def test_killed_run_leaves_unfinished_marker_and_rejected_run_does_not(
    run_command, output, monkeypatch
):
    def raise_interrupt(*_):
        raise KeyboardInterrupt

    assert run_command("solve") == run_command("study") == 0
    previous = read_files(output)
    assert run_command("solve", "--set=control.alpha=-1") == 2
    assert read_files(output) == previous
    monkeypatch.setattr(dd_ocp.Solver, "solve", raise_interrupt)
    monkeypatch.setattr(ParameterStudy, "_solve_entry", raise_interrupt)
    for name in ("solve", "study"):
        with pytest.raises(KeyboardInterrupt):
            run_command(name)
        assert not read_json(output / f"{SUMMARIES[name]}.unfinished.json")["converged"]
    assert read_files(output).items() >= previous.items()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("names", [("solve", "sweep", "study"), ("study", "sweep", "solve")])
def test_the_results_of_different_commands_coexist(comm, run_command, output, monkeypatch, names):
    for name in names:
        previous = read_files(output)
        assert run_command(name) == 0
        assert read_files(output).items() > previous.items()
    history = read_json(output / "summary.json")["history"]
    monkeypatch.setattr(sweeps.WeightSweep, "_solve_row", None)  # its checkpoint has every row
    assert run_command("sweep", "--resume") == run_command("solve", "--resume") == 0
    summary = read_json(output / "summary.json")
    assert (summary["history"], summary["warnings"]) == (history, [])


@pytest.mark.parallel(ranks=2)
def test_forward_and_solve_replace_each_other_only_with_overwrite(run_command, output):
    assert run_command("solve") == 0
    optimum = read_json(output / "summary.json")
    for name, flags in (("forward", ["--start", output]), ("solve", [])):
        previous = read_files(output)
        assert run_command(name, *flags) == 2
        assert read_files(output) == previous
        assert run_command(name, *flags, "--overwrite") == run_command(name, *flags) == 0
        summary = read_json(output / "summary.json")
        assert summary["kind"] == name
        assert summary["objective"] == pytest.approx(optimum["objective"])


def test_save_replaces_an_optimum_by_another_kind_only_with_overwrite(output):
    problem = create_test_model(cells=2).problem
    optimum = dd_ocp.solve(problem)
    for result in (dataclasses.replace(optimum, converged=False), dd_ocp.forward(problem, 0)):
        dd_ocp.save(optimum, output)
        previous = read_files(output)
        with pytest.raises(dd_ocp.InputError, match="overwrite=True"):
            dd_ocp.save(result, output)
        assert read_files(output) == previous
        dd_ocp.save(result, output, overwrite=True)
        assert read_json(output / "summary.json")["objective"] == result.objective


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("name", "problem"), [("output-1", 1), ("output-2", 2), ("output-3", 2)])
def test_a_stored_output_directory_is_read_protected_and_replaced(
    comm, run_command, output, tmp_directory, name, problem
):
    run_on_root(comm, lambda: shutil.copytree(STORED / name, output))
    flags = STORED / f"output-{problem}.toml", "--start", output, "--json", tmp_directory / "a.json"
    assert run_cli("forward", *flags, "--output", output) == 2
    assert run_cli("forward", *flags) == 0
    expected = read_json(output / "summary.json")["objective"]
    assert read_json(tmp_directory / "a.json")["objective"] == pytest.approx(expected)
    previous = read_files(output)
    assert run_command("solve") == 0
    common_names = {"state.pvd", "adjoint.pvd", "summary.json", "checkpoint.bin"}
    assert read_files(output).keys() & previous.keys() == common_names & previous.keys()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("solve", ["--partition"], ["no partition", "could not be drawn"]),
        ("sweep", ["--alphas", "1e3", "1e4"], ["hardly changes", "could not be drawn"]),
        ("study", [], ["could not be drawn"]),
    ],
)
def test_summaries_list_late_warnings(
    run_command, output, tmp_directory, monkeypatch, name, flags, expected
):
    for module, function_name in PICTURES:
        monkeypatch.setattr(module, function_name, lambda *_: 1 / 0)
    assert run_command(name, *flags, "--json", tmp_directory / "a.json") == 0
    for path in (tmp_directory / "a.json", output / f"{SUMMARIES[name]}.json"):
        messages = read_json(path)["warnings"]
        assert all(text in message for text, message in zip(expected, messages, strict=True))


def test_a_sweep_fails_with_any_alpha_of_the_discrepancy_search(tmp_directory, monkeypatch):
    (tmp_directory / "p.toml").write_text(SENSOR_PROBLEM + "objective.sigma = 0.1\n")
    (tmp_directory / "s.csv").write_text("x,y,value\n0.5,0.5,1\n")
    sweep = (
        "sweep",
        tmp_directory / "p.toml",
        "--json",
        tmp_directory / "a.json",
        "--alphas",
        "1e3",
        "1e-4",
    )
    assert run_cli(*sweep, "--set=objective.sigma=100") == 0  # every alpha fits the sensor
    summary = read_json(tmp_directory / "a.json")
    assert "discrepancy" not in summary and "sigma" in summary["warnings"][0]
    solve_row = sweeps.WeightSweep._solve_row

    def fail_between(self, alpha):
        if alpha not in (1e3, 1e-4):
            raise dd_ocp.ConvergenceError("did not converge")
        return solve_row(self, alpha)

    monkeypatch.setattr(sweeps.WeightSweep, "_solve_row", fail_between)
    assert run_cli(*sweep) == 3
    summary = read_json(tmp_directory / "a.json")
    assert (summary["converged"], len(summary["runs"])) == (False, 2)


def test_a_constant_coefficient_in_time_is_printed_as_one_value(tmp_directory, capfd):
    """The state of y' + k y = 0 after one implicit step of length 1 is 1 / (1 + k)."""
    (tmp_directory / "p.toml").write_text(
        "mesh.cells = [2]\ntime = {end = 1, steps = 1}\nstate = {reaction = 1, initial = 1}\n"
        "control = {name = 'k', kind = 'reaction', element = 'constant', alpha = 1e-12}\n"
        "objective.final = 0.25\n"
    )
    assert run_cli("solve", tmp_directory / "p.toml", "--json", tmp_directory / "a.json") == 0
    summary = read_json(tmp_directory / "a.json")
    assert summary["coefficients"]["k"]["value"] == pytest.approx([3, 3])
    assert f"{summary['controls']['k']['values'][0]:.7g}" in capfd.readouterr().out
