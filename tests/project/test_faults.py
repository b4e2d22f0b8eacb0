"""Fault injection: exceptions, signals, full disks and stale caches. Each has a timeout."""

import json
import os
import signal
import subprocess
import sys
import textwrap

import pytest
from mpi4py import MPI
from support import (
    ROOT,
    create_stokes_model,
    create_test_model,
    run_cli,
    run_mpirun,
    write_sample_problem_file,
)

import dd_ocp
from dd_ocp._linear.settings import PRECONDITIONER_TYPES
from dd_ocp.pc import NeumannNeumann, Schwarz

NEWTON_FLAGS = [
    f"--set={change}"
    for change in (
        "mesh.cells=[48,48]",
        "control.element=DG0",
        "control.upper=300",
        "control.l1=1e-4",
    )
]


def run_script(directory, ranks, text, *arguments, **options):
    (directory / "script.py").write_text(textwrap.dedent(text))
    env = {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), str(ROOT)])} | options.pop("env", {})
    return run_mpirun(
        ranks, sys.executable, directory / "script.py", *arguments, env=env, **options
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "name", [*PRECONDITIONER_TYPES, Schwarz(1), Schwarz(9), NeumannNeumann(1)], ids=str
)
def test_more_ranks_than_cells_or_subdomains(name):
    boundary = [{"on": "left", "dirichlet": 0}]
    create_case = create_stokes_model if name == "block-triangular" else create_test_model
    state = {"degree": 2} | ({"advection": [1, 2]} if name == "streamlines" else {})
    tables = {"boundary": boundary, "state": state}
    tables |= {"time": {"end": 1, "steps": 3}} if name == "reduced-space" else {}
    problem = create_case(cells=1, **tables).problem
    expected = dd_ocp.solve(create_case(comm=MPI.COMM_SELF, cells=1, **tables).problem)
    assert dd_ocp.solve(problem, name).objective == pytest.approx(expected.objective)


@pytest.mark.parametrize(
    "location", [pytest.param("script", marks=pytest.mark.slow), "preconditioner"]
)
def test_an_exception_on_one_rank_ends_the_job(tmp_directory, location):
    text = """
        import sys
        from mpi4py import MPI
        from support import create_test_model
        import dd_ocp
        from dd_ocp._preconditioners.schwarz.operator import SchwarzOperator

        def fail(*_):
            raise KeyError("on rank 1 alone")

        if MPI.COMM_WORLD.rank == 1:
            SchwarzOperator.apply = fail if sys.argv[1] == "preconditioner" else fail()
        dd_ocp.solve(create_test_model().problem, "schwarz")
    """
    process = run_script(tmp_directory, 3, text, location, timeout_seconds=60)
    assert process.returncode == 1
    assert "KeyError: 'on rank 1 alone'" in process.stderr


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("fault", "writing"),
    [
        ("kill", "fields"),
        ("full disk", "checkpoint"),
        pytest.param("kill", "checkpoint", marks=pytest.mark.slow),
        pytest.param("full disk", "fields", marks=pytest.mark.slow),
    ],
)
def test_previous_results_survive_a_fault_while_writing(tmp_directory, fault, writing):
    file, output_directory = write_sample_problem_file(tmp_directory), tmp_directory / "out"
    assert run_cli("solve", file, "--set=mesh.cells=[32,32]", "--output", output_directory) == 0
    before = read_files(output_directory)
    # Past a limit on file sizes, a write kills the process, or else fails as on a full disk.
    text = """
        import resource, signal, sys
        from support import PIXELS, create_test_model
        import dd_ocp, dd_ocp._app.output.pictures.plots

        dd_ocp._app.output.pictures.sampling._PIXEL_COUNT = PIXELS
        out, fault, writing = sys.argv[1:]
        problem = create_test_model(cells=32).problem
        result = dd_ocp.solve(problem)
        dd_ocp.save(result, out + "-spare")
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL if fault == "kill" else signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        if writing == "fields":
            dd_ocp.save(result, out)
        else:
            dd_ocp.solve(problem, checkpoint=out + "/checkpoint.bin")
    """
    process = run_script(
        tmp_directory, 2, text, output_directory, fault, writing, timeout_seconds=90
    )
    assert process.returncode != 0
    assert ("cannot write" in process.stderr) == (fault == "full disk"), process.stderr
    after = read_files(output_directory)
    assert {path: after[path] for path in before} == before
    assert fault == "kill" or after == before


def run_and_terminate(ranks, *arguments, trigger):
    """Run a command, send SIGTERM to the rank that logs ``trigger``, and return the exit code."""
    delayed_script = textwrap.dedent(f"""
        import os, sys, time
        from dd_ocp._app.cli import main
        from dd_ocp._base.report import ProgressLogger

        def log_message(self, text, original=ProgressLogger.log_message):
            original(self, f"{{os.getpid()}} {{text}}")
            time.sleep(2 if {trigger!r} in text else 0)

        ProgressLogger.log_message = log_message
        sys.exit(main())
    """)
    process = subprocess.Popen(
        ["mpirun", "-n", str(ranks), sys.executable, "-c", delayed_script, *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"MPIEXEC_TIMEOUT": "120"},
    )
    line = next(line for line in process.stdout if trigger in line)
    os.kill(int(line.partition("] ")[2].split()[0]), signal.SIGTERM)
    process.communicate(timeout=130)
    return process.returncode


def test_a_newton_run_resumes_after_sigterm_on_other_ranks(tmp_directory):
    solve_arguments = ["solve", write_sample_problem_file(tmp_directory), *NEWTON_FLAGS]
    checkpoint_flags = ["--checkpoint", tmp_directory / "run"]
    assert run_cli(*solve_arguments, "--json", tmp_directory / "whole.json") == 0
    assert run_and_terminate(2, *solve_arguments, *checkpoint_flags, trigger="Newton step 2") == 143
    resumed_process = run_mpirun(
        3,
        sys.executable,
        "-m",
        "dd_ocp",
        *solve_arguments,
        *checkpoint_flags,
        "--resume",
        "--json",
        tmp_directory / "b.json",
    )
    assert resumed_process.returncode == 0, resumed_process.stderr
    assert "Newton step 2:" not in resumed_process.stdout
    assert "Newton step 3:" in resumed_process.stdout
    uninterrupted, resumed = (
        json.loads((tmp_directory / f"{name}.json").read_text()) for name in ("whole", "b")
    )
    assert resumed["objective"] == pytest.approx(uninterrupted["objective"], rel=1e-8)
    assert resumed["active"] == uninterrupted["active"]
    assert resumed["optimality"][:2] == pytest.approx(uninterrupted["optimality"][:2], rel=0.1)
    assert (
        len(resumed["optimality"]) == resumed["newton_steps"] <= uninterrupted["newton_steps"] + 1
    )


@pytest.mark.slow
def test_a_sweep_resumes_after_sigterm(tmp_directory, capfd):
    sweep = [
        "sweep",
        write_sample_problem_file(tmp_directory),
        *NEWTON_FLAGS,
        "--alphas",
        "1e-3,1e-4,1e-5",
        "--output",
    ]
    assert run_cli(*sweep, tmp_directory / "whole") == 0
    assert run_and_terminate(2, *sweep, tmp_directory / "parts", trigger="alpha = 0.0001") == 143
    capfd.readouterr()
    assert run_cli(*sweep, tmp_directory / "parts", "--resume") == 0
    assert "alpha = 0.001\n" not in capfd.readouterr().out
    uninterrupted, resumed = (
        [
            run["objective"]
            for run in json.loads((tmp_directory / name / "sweep.json").read_text())["runs"]
        ]
        for name in ("whole", "parts")
    )
    assert resumed == pytest.approx(uninterrupted, rel=1e-7)


def test_incompatible_or_corrupt_checkpoint_is_rejected(tmp_directory):
    path, problem = tmp_directory / "run", create_test_model().problem
    dd_ocp.solve(problem, checkpoint=path)
    with pytest.raises(dd_ocp.InputError, match="another mesh"):
        dd_ocp.solve(create_test_model(cells=8).problem, checkpoint=path, resume=True)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(dd_ocp.InputError, match="truncated or damaged"):
        dd_ocp.solve(problem, checkpoint=path, resume=True)
    path.write_text("my thesis")
    with pytest.raises(dd_ocp.InputError, match="is not a checkpoint"):
        dd_ocp.solve(problem, checkpoint=path)
    assert path.read_text() == "my thesis"
