import csv
import json
import re
import sys

import pytest
from support import meshes, run_cli, run_mpirun, write_sample_problem_file
from support.paraview import read_active_array

PNG = b"\x89PNG"


@pytest.mark.parallel(ranks=2)
def test_init_writes_solvable_file_and_solve_writes_all_output(comm, tmp_directory, capfd):
    file, output_directory = tmp_directory / "problem.toml", tmp_directory / "out"
    mesh = meshes.write_halves_mesh(tmp_directory / "a.msh", size=0.1)
    assert run_cli("init", file, "--mesh", mesh) == 0
    assert run_cli("init", file) == 2
    assert run_cli("solve", file, "--output", output_directory, "--set", "control.upper=100") == 0
    summary = json.loads((output_directory / "summary.json").read_text())
    assert (summary["converged"], summary["ranks"]) == (True, comm.size)
    assert (output_directory / "result.png").read_bytes().startswith(PNG)
    fields = {"state", "control", "adjoint", "active_set", "groups", "facet_groups"}
    assert {p.stem for p in output_directory.glob("*.pvd")} == fields
    assert read_active_array(output_directory / "control.pvd").values.max() == 100
    assert capfd.readouterr().out.count("cost   ") == (comm.rank == 0)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "changes",
    [
        ["mesh.cells=[3,3,3]"],
        ["control.kind=neumann", "control.element=DG0", "control.upper=0.3", "boundary=[]"],
        ["state.equation=stokes", 'objective.target=["y", 0]'],
    ],
)
def test_every_kind_of_result_can_be_saved(tmp_directory, changes):
    set_flags = [f"--set={change}" for change in changes]
    assert (
        run_cli(
            "solve", write_sample_problem_file(tmp_directory), "--output", tmp_directory, *set_flags
        )
        == 0
    )
    assert (tmp_directory / "result.png").read_bytes().startswith(PNG)


@pytest.mark.parallel(ranks=3)
def test_mesh_lists_the_groups(comm, tmp_directory, capfd):
    assert run_cli("mesh", meshes.write_halves_mesh(tmp_directory / "a.msh")) == 0
    listing = comm.bcast(capfd.readouterr().out)
    count = int(re.search(r"facets +3  cold end +(\d+)  length 1\n", listing)[1])
    assert re.search(rf"facets +4  ends +{2 * count}  length 2\n", listing)
    assert re.search(r"seam +(\d+)  \(\1 inside the domain", listing)


@pytest.mark.parallel(ranks=2)
def test_sweep_costs_match_separate_solves(tmp_directory):
    file, summary = write_sample_problem_file(tmp_directory), tmp_directory / "one.json"
    assert run_cli("sweep", file, "--alphas", "1e-2", "1e-3,1e-4", "--output", tmp_directory) == 0
    rows = list(csv.DictReader((tmp_directory / "sweep.csv").read_text().splitlines()))
    assert [float(row["alpha"]) for row in rows] == [1e-2, 1e-3, 1e-4]
    for row in rows:
        assert run_cli("solve", file, f"--set=control.alpha={row['alpha']}", "--json", summary) == 0
        assert float(row["objective"]) == pytest.approx(
            json.loads(summary.read_text())["objective"]
        )
    assert (tmp_directory / "l-curve.png").read_bytes().startswith(PNG)


@pytest.mark.parallel(ranks=2)
def test_spectrum_writes_condition_number_and_plot(tmp_directory):
    set_flags = "--set=solver.preconditioner=block-diagonal", "--set=solver.block_solver=lu"
    json_path = tmp_directory / "a.json"
    assert (
        run_cli(
            "spectrum",
            write_sample_problem_file(tmp_directory),
            *set_flags,
            "--json",
            json_path,
            "--output",
            tmp_directory,
        )
        == 0
    )
    assert 1.3 < json.loads(json_path.read_text())["condition_number"] <= 2**0.5
    assert (tmp_directory / "spectrum.png").read_bytes().startswith(PNG)


def test_solve_writes_no_files_by_default(tmp_directory, monkeypatch):
    monkeypatch.chdir(tmp_directory)
    file = write_sample_problem_file(tmp_directory)
    assert run_cli("solve", file) == 0
    assert list(tmp_directory.iterdir()) == [file]


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["control.alhpa=1"], "unknown key 'alhpa' (did you mean 'alpha'?)"),
        (["control.on=heater"], "control.on: unknown cell region 'heater'. The valid ones are"),
        (["control.on=x > 2"], "control.on: the region 'x > 2' is empty"),
        (["objective.on=x > 2"], "objective.on: the region 'x > 2' is empty"),
        (["control.alpha=0"], "control.alpha: must be greater than 0"),
        (["control.lower=2", "control.upper=1"], "lower (2) is above upper (1)"),
        (["objective.target=sqrt(x - 0.9)"], "objective.target: is NaN or infinite"),
        (["state.reaction=log(x - 0.9)"], "state.reaction: is NaN or infinite"),
        (["boundary.0.dirichlet=1/x"], "boundary.0.dirichlet: is NaN or infinite"),
        (["state.source=exec(x)"], "state.source: unknown function 'exec'"),
        (["state.diffusion=x - 0.5"], "state.diffusion: must be positive"),
        (["mesh.cells=[100000,100000,100000]"], "cells need at least"),
        (["boundary=[]", "control.kind=neumann", "objective.target=0", "schema=2"], "upgrade it"),
        (["control.kind=neumann"], "a Dirichlet condition covers its region"),
        (["objective.points=none.csv"], "none.csv: cannot be read"),
        (["solver.petsc_options.ksp_type=nonsense"], "PETSc refused"),
        (["solver.preconditioner=schwarz", "solver.krylov=minres"], "minres needs"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_invalid_input_gives_one_line_error(comm, tmp_directory, capfd, changes, message):
    assert (
        run_cli("solve", write_sample_problem_file(tmp_directory), *(f"--set={c}" for c in changes))
        == 2
    )
    error = capfd.readouterr().err
    assert error.count("\n") == error.count(message) == (comm.rank == 0), error


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 3])
def test_exit_statuses(tmp_directory, ranks):
    solve = sys.executable, "-m", "dd_ocp", "solve", write_sample_problem_file(tmp_directory)
    process = run_mpirun(ranks, *solve, "--set=control.alpha=-1")
    assert (process.returncode, process.stderr.count("\n")) == (2, 1)
    limited = "--set=solver.preconditioner=schwarz", "--set=solver.max_iterations=1"
    process = run_mpirun(
        ranks, *solve, *limited, "--json", tmp_directory / "a.json", "--output", tmp_directory
    )
    assert (process.returncode, process.stderr.count("did not converge")) == (3, 1)
    assert json.loads((tmp_directory / "a.json").read_text())["converged"] is False
    assert not list(tmp_directory.glob("*.pvd"))
