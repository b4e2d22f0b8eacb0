import csv
import json
import re

import numpy as np
import pytest
from mpi4py import MPI
from support import create_test_model, hold_file_lock, run_cli, write_sample_problem_file
from support.paraview import read_active_array

import dd_ocp
from dd_ocp._app.problem_file import case
from dd_ocp._app.study.grid import ParameterGrid
from dd_ocp._app.study.runner import ParameterStudy, StudyEntry
from dd_ocp._app.study.tables import create_pivot_table, format_csv
from dd_ocp._base.errors import SingularError

SCHWARZ = "--set=solver.preconditioner=schwarz"
FILES = {f"study.{suffix}" for suffix in ("csv", "md", "tex", "png", "json")}


def run_study(directory, *arguments):
    return run_cli(
        "study", write_sample_problem_file(directory), "--output", directory / "out", *arguments
    )


def read_csv_rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def list_visible_files(directory):
    MPI.COMM_WORLD.Barrier()
    return {path.name for path in directory.glob("[!.]*")}


@pytest.mark.parallel(ranks=3)
def test_study_matches_separate_serial_solves(comm, tmp_directory, monkeypatch, capfd):
    created_meshes, box_mesh = [], case.create_box_mesh
    monkeypatch.setattr(
        case, "create_box_mesh", lambda *a: created_meshes.append(a[1]) or box_mesh(*a)
    )
    vary = "--vary=solver.subdomains=[3, [2,2]]", "--vary=mesh.cells=[[8,8],[12,12]]"
    assert run_study(tmp_directory, SCHWARZ, "--set=solver.coarse=false", *vary) == 0
    assert created_meshes == [[8, 8], [12, 12]]
    rows, counts = read_csv_rows(tmp_directory / "out" / "study.csv"), []
    for row, (subdomains, cells) in zip(
        rows, [(p, n) for p in (3, [2, 2]) for n in (8, 12)], strict=True
    ):
        assert (json.loads(row["solver.subdomains"]), row["mesh.cells"]) == (
            subdomains,
            f"[{cells},{cells}]",
        )
        problem = create_test_model(comm=MPI.COMM_SELF, cells=cells).problem
        expected = dd_ocp.solve(problem, dd_ocp.pc.Schwarz(subdomains, coarse=False))
        assert (row["status"], int(row["iterations"])) == ("solved", expected.iterations)
        assert float(row["objective"]) == pytest.approx(expected.objective, rel=1e-7)
        assert {key: row[key] for key in expected.decomposition} == {
            key: str(value) for key, value in expected.decomposition.items()
        }
        counts.append(expected.iterations)
    assert list_visible_files(tmp_directory / "out") == FILES
    printed = comm.bcast(capfd.readouterr().out)
    for text in (
        printed,
        *((tmp_directory / "out" / f"study.{s}").read_text() for s in ("md", "tex")),
    ):
        assert re.search(r"(?m)^\W*3\W+{}\W+{}\W+2,2\W+{}\W+{}\W*$".format(*counts), text)
    assert (
        run_cli(
            "solve", write_sample_problem_file(tmp_directory), "--output", tmp_directory / "out"
        )
        == 0
    )
    assert list_visible_files(tmp_directory / "out") > FILES


@pytest.mark.parallel(ranks=2)
def test_study_marks_failed_cells_and_continues(tmp_directory):
    solvers = [
        "{preconditioner='schwarz', subdomains=4, max_iterations=2}",
        "{preconditioner='block-triangular'}",
        "{preconditioner='direct'}",
    ]
    vary = f"solver=[{','.join(solvers)}]", "mesh.refine=[20, 0]"
    assert run_study(tmp_directory, "--vary", *vary) == 0
    rows = read_csv_rows(tmp_directory / "out" / "study.csv")
    assert [row["status"] for row in rows[::2]] == ["too large"] * 3
    assert [row["status"] for row in rows[1::2]] == ["not converged", "unsuitable", "solved"]
    assert all(row["cause"] and not row["iterations"] + row["objective"] for row in rows[:-1])
    assert "max_iterations" in (tmp_directory / "out" / "study.md").read_text()
    assert run_study(tmp_directory, "--vary", f"solver=[{solvers[0]}]") == 3


@pytest.mark.parallel(ranks=3)
def test_method_that_fell_back_to_direct_has_no_iteration_count(tmp_directory, monkeypatch):
    def raise_singular_error(*_):
        raise SingularError("a subdomain problem is singular")

    monkeypatch.setattr(dd_ocp.pc.Schwarz, "build", raise_singular_error)
    assert run_cli("solve", write_sample_problem_file(tmp_directory), SCHWARZ) == 0

    assert run_study(tmp_directory, "--vary=solver.preconditioner=[schwarz,auto]") == 0
    explicit, auto = read_csv_rows(tmp_directory / "out" / "study.csv")
    assert (explicit["status"], explicit["iterations"]) == ("singular", "")
    assert "singular" in explicit["cause"]
    assert (auto["status"], auto["preconditioner"]) == ("solved", "direct")


@pytest.mark.parallel(ranks=3)
def test_invalid_combination_is_a_failed_cell(tmp_directory):
    vary = "solver.preconditioner=[auto, block-diagonal]", "solver.krylov=[minres, gmres]"
    assert run_study(tmp_directory, "--vary", *vary) == 0
    rows = read_csv_rows(tmp_directory / "out" / "study.csv")
    assert [row["status"] for row in rows] == ["refused", "solved", "solved", "solved"]


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("control.alfa=[1,2]", "did you mean 'alpha'"),
        ("control.alpha=[1,-1]", "control.alpha=-1"),
        ("solver.krylov=[gmres,gmrs]", "did you mean 'gmres'"),
        ("solver.subdomains=[4,four]", "whole number"),
        ("boundary.0.on=[left,lfet]", "did you mean 'left'"),
        ("objective.points=[absent.csv]", "does not exist"),
        ("mesh.cells=[16,32]", "list"),
        ("control.alpha=1,2", "list of its values"),
        ("control.alpha=[]", "list of its values"),
        ("control.alpha=[1],[2]", "list of its values"),
        ("Solver.Overlap=[3]", "twice"),
    ],
)
def test_invalid_vary_argument_is_rejected_before_any_solve(
    comm, tmp_directory, capfd, monkeypatch, vary, message
):
    monkeypatch.delattr(dd_ocp.Solver, "solve")
    assert run_study(tmp_directory, SCHWARZ, "--vary", "solver.overlap=[1,2]", "--vary", vary) == 2
    assert message in comm.bcast(capfd.readouterr().err)
    assert list_visible_files(tmp_directory) == {"problem.toml"}


@pytest.mark.parallel(ranks=2)
def test_study_overwrites_neither_inputs_nor_locked_directory(comm, tmp_directory):
    if comm.rank == 0:
        for name in ("a.csv", "study.csv"):
            (tmp_directory / name).write_text("x,y,value\n0.5,0.5,1\n")
    arguments = (
        "study",
        write_sample_problem_file(tmp_directory),
        "--output",
        tmp_directory,
        "--vary",
    )
    assert run_cli(*arguments, "objective.points=[a.csv,study.csv]") == 2
    with hold_file_lock(tmp_directory / ".dd_ocp.lock"):
        assert run_cli(*arguments, "control.alpha=[1]") == 2
    assert (tmp_directory / "study.csv").read_text().startswith("x,y")


@pytest.mark.parallel(ranks=2)
def test_interrupted_study_keeps_completed_cells(tmp_directory, monkeypatch):
    solve = ParameterStudy._solve_entry

    def solve_or_interrupt(self, grid_index):
        if grid_index == (2,):
            raise KeyboardInterrupt
        return solve(self, grid_index)

    monkeypatch.setattr(ParameterStudy, "_solve_entry", solve_or_interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_study(tmp_directory, "--vary=control.alpha=[1,1e-2,1e-4]")
    assert [row["control.alpha"] for row in read_csv_rows(tmp_directory / "out" / "study.csv")] == [
        "1",
        "1e-2",
    ]
    assert not json.loads((tmp_directory / "out" / "study.json").read_text())["complete"]


@pytest.mark.parallel(ranks=3)
def test_user_text_is_escaped_in_csv_markdown_and_latex():
    grid = ParameterGrid(
        [r"""a_b=[-max(x,y), '\input{x} 5% & $é中|<b>', [1,2]]""", "c=[-1, 2.5e-03]"]
    )
    cells = [StudyEntry(grid_index, "refused", "=one\ntwo") for grid_index in grid.indices]
    rows = list(csv.DictReader(format_csv(grid, cells).splitlines()))
    assert (rows[0]["a_b"], rows[0]["c"], rows[0]["cause"]) == ("'-max(x,y)", "-1", "'=one two")
    table = create_pivot_table(grid, cells)
    assert r"\\input{x} 5% \& \$é中\|\<b\>" in table.format_markdown()
    latex = " ".join(table.format_latex().partition(r"\begin")[2].split())
    assert r"a\_b & $-1$ & $2.5 \cdot 10^{-3}$ \\" in latex
    assert r"\textbackslash{}input\{x\} 5\% \& \$é(U+4E2D)\textbar{}" in latex
    assert r"\\ {[}1,2{]} &" in latex


@pytest.mark.parallel(ranks=2)
def test_spectrum_writes_its_eigenvalues(tmp_directory):
    overrides = "--set=solver.preconditioner=presb", "--set=solver.block_solver=lu"
    assert (
        run_cli(
            "spectrum",
            write_sample_problem_file(tmp_directory),
            *overrides,
            "--output",
            tmp_directory,
        )
        == 0
    )
    real, imaginary, magnitude = np.loadtxt(
        tmp_directory / "spectrum.csv", delimiter=",", skiprows=1
    ).T
    assert len(real) == 2 * 7**2
    assert 0.5 <= real.min() < 0.6  # PRESB's eigenvalues lie in [1/2, 1]
    assert real.max() == pytest.approx(1)
    assert magnitude == pytest.approx(np.hypot(real, imaginary))


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "overrides",
    [
        ["solver.preconditioner=neumann-neumann", "solver.subdomains=5"],
        ["solver.preconditioner=schwarz"],
        [
            "solver={preconditioner='neumann-neumann', subdomains=5}",
            "mesh.cells=[20]",
            "objective.target=x",
        ],
    ],
)
def test_the_output_shows_the_partition(tmp_directory, capfd, overrides):
    overrides = [f"--set={change}" for change in overrides]
    assert (
        run_cli(
            "solve",
            write_sample_problem_file(tmp_directory),
            *overrides,
            "--partition",
            "--output",
            tmp_directory,
        )
        == 0
    )
    assert not re.search("be drawn|no partition", capfd.readouterr().err)
    count = json.loads((tmp_directory / "summary.json").read_text())["decomposition"]["subdomains"]
    assert (
        len(
            {
                value
                for value in read_active_array(tmp_directory / "partition.pvd").values.flat
                if value >= 0
            }
        )
        == count
    )
    assert {"partition.pvd", "result.png"} <= list_visible_files(tmp_directory)


@pytest.mark.parallel(ranks=3)
def test_method_without_partition_reports_it(comm, tmp_directory, capfd):
    arguments = (
        "solve",
        write_sample_problem_file(tmp_directory),
        "--partition",
        "--output",
        tmp_directory,
    )
    assert run_cli(*arguments, "--set=solver.preconditioner=multigrid") == 2
    assert run_cli(*arguments) == 0
    assert comm.bcast(capfd.readouterr().err).count("has no partition to show") == 2
    with pytest.raises(dd_ocp.InputError, match="no partition"):
        dd_ocp.save(dd_ocp.solve(create_test_model().problem), tmp_directory, partition=True)
    assert "state.pvd" in list_visible_files(tmp_directory)
