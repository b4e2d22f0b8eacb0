"""The job script, under real Slurm with two nodes."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from support import ROOT, run_cli, write_sample_problem_file
from support.deployment import start_slurm_cluster

pytestmark = pytest.mark.deployment

BOUNDED = "--set=mesh.cells=[48,48]", "--set=control.element=DG0", "--set=control.upper=20"
# Simulates a large problem: the third Newton step blocks until a signal arrives.
BLOCKING_SCRIPT = """import sys, time
from dd_ocp._app.cli import main
from dd_ocp._base.report import ProgressLogger

def log_message(self, text, original=ProgressLogger.log_message):
    original(self, text)
    while "Newton step 2" in text and not self.stop_requested():
        time.sleep(0.2)

ProgressLogger.log_message = log_message
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def sbatch():
    """Yield a function that submits jobs from a directory, waits, and returns their output."""
    state = Path(tempfile.mkdtemp())  # short enough for a socket's name
    environment = {
        "DD_OCP_CACHE": str(state / "cache"),
        "DD_OCP_ENV": os.environ.get("DD_OCP_ENV", ""),
    }

    def submit_job(directory, flags, *arguments, status=0, **variables):
        sbatch_arguments = (
            "--wait",
            "--ntasks-per-node=1",
            *flags,
            ROOT / "docker" / "job.slurm",
            *arguments,
        )
        logs = set(directory.glob("slurm-*"))
        try:
            run_in_cluster(
                "sbatch",
                *sbatch_arguments,
                cwd=directory,
                env=environment | variables,
                status=status,
            )
        finally:
            print(text := "".join(log.read_text() for log in set(directory.glob("slurm-*")) - logs))
        return text

    with start_slurm_cluster(state) as run_in_cluster:
        yield submit_job
    shutil.rmtree(state)


def read_summary(directory):
    return json.loads((directory / "summary.json").read_text())


def test_job_resumes_after_time_limit(sbatch, tmp_directory):
    job = write_sample_problem_file(tmp_directory).name, "out", *BOUNDED
    sbatch(tmp_directory, [], job[0], "whole", *BOUNDED)
    (tmp_directory / "slowed.py").write_text(BLOCKING_SCRIPT)
    launcher = f"{ROOT / 'run'} python slowed.py"
    sbatch(tmp_directory, ["--time=1", "--signal=TERM@20"], *job, status=143, DD_OCP_RUN=launcher)
    assert not (tmp_directory / "out" / "state.pvd").exists()
    resumed_log = sbatch(tmp_directory, [], *job, DD_OCP_RUN=os.fspath(ROOT / "run"))
    assert "Newton step 1:" not in resumed_log and "Newton step 3:" in resumed_log
    uninterrupted = read_summary(tmp_directory / "whole")
    resumed = read_summary(tmp_directory / "out")
    assert (resumed["ranks"], resumed["active"]) == (2, uninterrupted["active"])
    assert resumed["objective"] == pytest.approx(uninterrupted["objective"], rel=1e-8)


def test_an_array_solves_a_case_for_each_line(sbatch, tmp_directory):
    cases = ["--set=control.alpha=1e-2"], ["--set", "control.on=x < 0.5"]
    (tmp_directory / "cases.txt").write_bytes(
        b'--set=control.alpha=1e-2\r\n--set "control.on=x < 0.5"'
    )
    path = write_sample_problem_file(tmp_directory)
    sbatch(tmp_directory, ["--array=1-2"], path, "out", DD_OCP_CASES="cases.txt")
    for line, flags in enumerate(cases, 1):
        assert run_cli("solve", path, *flags, "--output", tmp_directory / "alone") == 0
        expected = read_summary(tmp_directory / "alone")["objective"]
        assert read_summary(tmp_directory / "out" / str(line))["objective"] == pytest.approx(
            expected
        )
    missing = sbatch(tmp_directory, ["--array=3"], path, "out", status=2, DD_OCP_CASES="cases.txt")
    assert "no flags in line 3" in missing
