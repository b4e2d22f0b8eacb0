"""Checkpoints detect corruption and changed problems, and a failed write loses no result."""

import errno
import fcntl
import json
import os
import shutil
import tomllib

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    SENSOR_PROBLEM,
    STORED,
    create_test_model,
    hold_file_lock,
    run_cli,
    write_sample_problem_file,
)
from support.heaters import create_heater_problem, get_heater_powers

import dd_ocp
from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._base.files import get_hidden_sibling
from dd_ocp._base.parallel import run_on_root
from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.fingerprint import is_same_fingerprint
from dd_ocp._optimize import checkpoint


def get_resume_error(problem, path, content):
    path.write_bytes(content)
    with pytest.raises(dd_ocp.InputError) as caught:
        dd_ocp.Solver(problem, checkpoint=path, resume=True)
    return str(caught.value)


def test_corruption_and_truncation_are_detected(tmp_directory):
    path, problem = tmp_directory / "run", create_test_model(cells=2).problem
    cost = dd_ocp.solve(problem, checkpoint=path).objective
    intact, field_bytes = path.read_bytes(), 9 * 16
    flipped = [
        intact[:k] + bytes([intact[k] ^ 1]) + intact[k + 1 :] for k in range(18, len(intact), 97)
    ]
    swapped = (
        intact[: -2 * field_bytes] + intact[-field_bytes:] + intact[-2 * field_bytes : -field_bytes]
    )
    for corrupted in [
        *flipped,
        swapped,
        intact + b"\0",
        b"",
        intact[:7],
        intact[:18],
        intact[:99],
        intact[:-1],
    ]:
        assert "truncated or damaged" in get_resume_error(problem, path, corrupted)
    assert dd_ocp.solve(problem, checkpoint=path).objective == pytest.approx(cost)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"factor"', b'"factnr"'),
        (b'"krylov"', b'"krylow"'),
        (b'"misfit"', b'"misfat"'),
        (b'"history": []', b'"history": [1]'),
        (b'"sizes"', b'"si\xffes"'),
        (b'"objective": 1.', b'"objective": 8.'),
    ],
)
def test_a_damaged_header_of_format_1_is_rejected(tmp_directory, old, new):
    (tmp_directory / "run").write_bytes((STORED / "sweep-1.bin").read_bytes().replace(old, new, 1))
    flags = "--alphas", "0.1", "--checkpoint", tmp_directory / "run", "--resume"
    assert run_cli("sweep", STORED / "problem-1.toml", *flags) == 2


@pytest.mark.parallel(ranks=3)
def test_format_1_sweep_is_resumed(comm, tmp_directory, capfd):
    run_on_root(comm, lambda: shutil.copy(STORED / "sweep-1.bin", tmp_directory / "run"))
    flags = "--checkpoint", tmp_directory / "run", "--resume", "--json", tmp_directory / "a.json"
    assert run_cli("sweep", STORED / "problem-1.toml", "--alphas", "0.1,1e-3", *flags) == 0
    assert "alpha = 0.1\n" not in capfd.readouterr().out
    cost = json.loads((tmp_directory / "a.json").read_text())["runs"][1]["objective"]
    assert cost == pytest.approx(json.loads((STORED / "summary-1.json").read_text())["objective"])


@pytest.mark.parallel(ranks=3)
def test_format_2_checkpoint_matches_its_problem_on_any_rank_count(comm, tmp_directory, capfd):
    run_on_root(comm, lambda: shutil.copy(STORED / "checkpoint-2.bin", tmp_directory / "run"))
    flags = "--checkpoint", tmp_directory / "run", "--resume", "--json", tmp_directory / "a.json"
    assert run_cli("solve", STORED / "problem-1.toml", *flags) == 0
    assert "another problem" not in capfd.readouterr().err
    old = json.loads((STORED / "checkpoint-2.bin").read_bytes().split(b"\n")[1])["history"]
    assert json.loads((tmp_directory / "a.json").read_text())["history"][: len(old)] == old


@pytest.mark.parametrize(
    "change",
    [
        {"alpha": 1.001e-4},
        {"control": {"upper": 40}},
        {"state": {"diffusion": 1.001}},
        {"boundary": [{"on": "boundary", "dirichlet": 1e-3}]},
        {"boundary": [{"on": "left", "dirichlet": 0}]},
    ],
    ids=str,
)
def test_checkpoint_of_another_problem_is_only_an_initial_guess(tmp_directory, change):
    old = dd_ocp.solve(create_test_model(cells=4).problem, checkpoint=tmp_directory / "run")
    problem = create_test_model(cells=4, **change).problem
    with pytest.warns(dd_ocp.OcpWarning, match="another problem"):
        result = dd_ocp.solve(problem, checkpoint=tmp_directory / "run", resume=True)
    assert result.objective == pytest.approx(dd_ocp.solve(problem).objective)
    assert result.optimality[:1] != old.optimality[:1]


@pytest.mark.parallel(ranks=3)
def test_a_sweep_is_rejected_after_its_sensors_have_changed(comm, tmp_directory):
    def run_sweep(value, *flags):
        run_on_root(
            comm, lambda: (tmp_directory / "s.csv").write_text(f"x,y,value\n0.5,0.5,{value}\n")
        )
        files = "--checkpoint", tmp_directory / "run", "--json", tmp_directory / "a.json"
        return run_cli("sweep", tmp_directory / "p.toml", *files, "--alphas", 1, *flags)

    run_on_root(comm, lambda: (tmp_directory / "p.toml").write_text(SENSOR_PROBLEM))
    assert run_sweep(1) == 0
    assert run_sweep(1.0001, 0.1, "--resume") == 2
    assert run_sweep(1, 0.1, "--resume") == 0
    cost = json.loads((tmp_directory / "a.json").read_text())["runs"][0]["objective"]
    assert cost == pytest.approx(0.427754, rel=1e-5)


@pytest.mark.parallel(ranks=3)
def test_locked_checkpoint_is_rejected_and_stale_files_are_removed(comm, tmp_directory):
    path, problem = tmp_directory / "12:00", create_test_model(cells=2).problem
    get_hidden_sibling(path, f"{'a' * 32}.partial").touch()
    with (
        hold_file_lock(get_hidden_sibling(path, "lock")),
        pytest.raises(dd_ocp.InputError, match="in use"),
    ):
        dd_ocp.solve(problem, checkpoint=path)
    dd_ocp.solve(problem, checkpoint=path)
    assert run_on_root(comm, lambda: list(tmp_directory.iterdir())) == [path]


def create_failing_call(code):
    def raise_os_error(*_):
        raise OSError(code, os.strerror(code))

    return raise_os_error


def test_a_file_system_without_locks_works(tmp_directory, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", create_failing_call(errno.ENOLCK))
    dd_ocp.solve(create_test_model(cells=2).problem, checkpoint=tmp_directory / "run")
    assert list(tmp_directory.iterdir()) == [tmp_directory / "run"]


@pytest.fixture
def full_disk(monkeypatch):
    """Make checkpoints due at every step, and make their fsync fail with ENOSPC."""
    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    original_fsync = os.fsync

    def fail_checkpoint_fsync(descriptor):
        with open(f"/proc/self/fd/{descriptor}", "rb") as file:
            is_checkpoint = file.read(6) == b"dd_ocp"
        (create_failing_call(errno.ENOSPC) if is_checkpoint else original_fsync)(descriptor)

    monkeypatch.setattr(os, "fsync", fail_checkpoint_fsync)


@pytest.mark.parallel(ranks=3)
@pytest.mark.usefixtures("full_disk")
def test_result_is_available_if_the_checkpoint_write_fails(tmp_directory):
    problem = create_test_model(cells=4, control={"upper": 40}).problem
    with (
        pytest.warns(dd_ocp.OcpWarning, match="The run goes on"),
        pytest.raises(dd_ocp.OcpError, match="No space left") as caught,
    ):
        dd_ocp.solve(problem, checkpoint=tmp_directory / "run")
    result = caught.value.result
    assert np.array_equal(result.control.x.array, problem.control.x.array)
    assert result.objective == pytest.approx(dd_ocp.solve(problem).objective)
    assert sum("The run goes on" in message for message in result.warnings) == 1
    flags = (
        write_sample_problem_file(tmp_directory),
        "--checkpoint",
        tmp_directory / "run",
        "--json",
        tmp_directory / "a.json",
    )
    assert run_cli("solve", *flags) == 1
    summary = json.loads((tmp_directory / "a.json").read_text())
    assert summary["converged"] and "No space left" in summary["error"]
    assert run_cli("sweep", *flags, "--alphas", "1,0.1") == 1
    summary = json.loads((tmp_directory / "a.json").read_text())
    assert (summary["converged"], len(summary["runs"])) == (True, 2)
    assert any("The sweep goes on" in message for message in summary["warnings"])


@pytest.mark.parallel(ranks=3)
def test_decomposition_is_reported_and_restored_from_a_checkpoint(comm, tmp_directory):
    problem, config = create_test_model(cells=8).problem, dd_ocp.pc.NeumannNeumann((2, 2))
    solver = dd_ocp.Solver(problem, config, checkpoint=tmp_directory / "run")
    initial, repeated = solver.solve(), solver.solve()
    # A cross of 13 free nodes, each with a state and an adjoint.
    assert initial.decomposition.items() >= {"subdomains": 4, "overlap": 0, "interface": 26}.items()
    assert "\nsubdomains  4 " in str(initial) and "partition" not in initial.summary()
    assert set().union(*comm.allgather(initial.partition.x.array.tolist())) == {0, 1, 2, 3}
    assert repeated.partition is not None
    resumed = dd_ocp.solve(problem, config, checkpoint=tmp_directory / "run", resume=True)
    assert resumed.summary()["decomposition"] == repeated.decomposition == initial.decomposition
    direct = dd_ocp.solve(problem, "direct")
    assert (direct.decomposition, direct.partition) == ({}, None)


@pytest.mark.parallel(ranks=2)
def test_scalar_parameters_and_constraints_resume_on_another_rank_count(comm, tmp_directory):
    def create_problem(problem_comm):
        return create_heater_problem(
            problem_comm, 12, scalars=True, field=True, mean=0.7, chip=0.8, lower=-2.0
        )

    def solve_serially():
        result = dd_ocp.solve(create_problem(MPI.COMM_SELF), checkpoint=tmp_directory / "run")
        return (
            get_heater_powers(result.control),
            result.newton_steps,
            result.multipliers["constraint_0"],
        )

    powers, steps, multiplier = run_on_root(comm, solve_serially)
    resumed = dd_ocp.Solver(
        create_problem(comm), checkpoint=tmp_directory / "run", resume=True
    ).solve()
    assert get_heater_powers(resumed.control) == pytest.approx(powers)
    assert resumed.multipliers["constraint_0"] == pytest.approx(multiplier)
    assert steps <= resumed.newton_steps <= steps + 1  # with the history, and no new search


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["output-1/checkpoint.bin", "checkpoint-3.bin"])
def test_stored_checkpoints_restore_history_and_decomposition(comm, tmp_directory, name):
    run_on_root(comm, lambda: shutil.copy(STORED / name, tmp_directory / "run"))
    flags = "--checkpoint", tmp_directory / "run", "--resume", "--json", tmp_directory / "a.json"
    assert run_cli("solve", STORED / "output-1.toml", *flags) == 0
    summary = json.loads((tmp_directory / "a.json").read_text())
    expected = json.loads((STORED / "output-1" / "summary.json").read_text())
    assert summary["history"] == json.loads((STORED / name).read_bytes().split(b"\n")[1])["history"]
    assert summary["objective"] == pytest.approx(expected["objective"])
    assert summary["decomposition"] == expected["decomposition"]


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", ["output-2", "output-3"])  # formats 3 and 4
def test_stored_transient_checkpoints_match_their_problem(comm, tmp_directory, name):
    stored_path, summary_path = STORED / name / "checkpoint.bin", tmp_directory / "a.json"
    run_on_root(comm, lambda: shutil.copy(stored_path, tmp_directory / "run"))
    flags = "--checkpoint", tmp_directory / "run", "--resume", "--json", summary_path
    expected = json.loads((STORED / name / "summary.json").read_text())
    for _ in range(2):  # the second run reads the file that the first has written
        assert run_cli("solve", STORED / "output-2.toml", *flags) == 0
        summary = run_on_root(comm, lambda: json.loads(summary_path.read_text()))
        assert (summary["history"], summary["warnings"]) == (expected["history"], [])
        assert summary["objective"] == pytest.approx(expected["objective"])


TRANSIENT_PROBLEM = """
mesh.cells = [5]
time.points = [0.5, 1, 1.5, 2]
state = {initial = 1, source = "1 * (0.7 < t < 1.2)", reaction = "1 + 1 * (0.7 < t < 1.2)"}
boundary = [{on = "left", dirichlet = "1 * (0.7 < t < 1.2)"}]
constraint = [{of = "state", upper = "90 + 1 * (0.7 < t < 1.2)"}]
objective.target = 2
solver.preconditioner = "direct"
[control]
alpha = 1e-12
lower = "-900 + 1 * (0.7 < t < 1.2)"
knots = [0, 1, 2]
rate_cost = 1e-3
max_rate = 1e4
"""


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("initial = 1", "initial = 1"),
        ("initial = 1", "initial = 1.001"),
        ("0.5, 1, 1.5", "0.5, 1, 1.501"),
        *(
            (f"{start}1 *", f"{start}1.001 *")
            for start in ('source = "', '"1 + ', 'let = "', '"90 + ')
        ),
        ("-900 + 1", "-900 + 1.001"),
        ("1e-12", "2e-12"),
        ("[0, 1, 2]", "[0, 1.001, 2]"),
        ("1e-3", "1.001e-3"),
        ("1e4", "2e4"),
    ],
)
def test_transient_fingerprint_detects_a_change_in_any_step(comm, tmp_directory, old, new):
    def compute_fingerprint(problem_comm, text):
        spec = validate_tables(tomllib.loads(text))
        case = ProblemCase(tmp_directory, (), problem_comm, ProgressLogger(problem_comm), spec=spec)
        run = checkpoint.Checkpoint(problem_comm, tmp_directory / "run")
        case.create_solver(checkpoint=run)
        return run.compute_fingerprint()

    assert TRANSIENT_PROBLEM.count(old) == 1
    serial = run_on_root(comm, lambda: compute_fingerprint(MPI.COMM_SELF, TRANSIENT_PROBLEM))
    changed = compute_fingerprint(comm, TRANSIENT_PROBLEM.replace(old, new))
    assert is_same_fingerprint(serial, changed) == (old == new)


@pytest.mark.parallel(ranks=2)
def test_a_failed_solve_keeps_the_previous_checkpoint_and_can_be_resumed(comm, tmp_directory):
    path = tmp_directory / "run.bin"
    dd_ocp.solve(create_test_model(cells=4).problem, checkpoint=path)
    previous = run_on_root(comm, path.read_bytes)
    problem = create_test_model(cells=4, state={"nonlinearity": "100 * state^5"}).problem
    with pytest.raises(dd_ocp.ConvergenceError) as caught:
        dd_ocp.solve(problem, checkpoint=path, max_newton_steps=2)
    assert run_on_root(comm, path.read_bytes) == previous
    resumed = dd_ocp.solve(problem, checkpoint=path, resume=True)
    assert resumed.optimality[:2] == caught.value.result.optimality
    assert run_on_root(comm, lambda: list(tmp_directory.iterdir())) == [path]
    assert run_on_root(comm, path.read_bytes) != previous
