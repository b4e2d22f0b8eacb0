"""Effects of a cluster's settings and limits: compilers, cgroups, Slurm and communicators."""

import os
import subprocess
import sys

import pytest
from support import ROOT, run_mpirun

from dd_ocp._discrete import memory

SUBCOMMUNICATOR_SCRIPT = """
from mpi4py import MPI
from support import create_test_model
import dd_ocp

if MPI.COMM_WORLD.rank == 1:
    problem = create_test_model(comm=MPI.COMM_SELF, cells=8).problem
    print(dd_ocp.condition_number(problem, dd_ocp.pc.Schwarz((1, 1), coarse=False)))
"""


@pytest.mark.parametrize(
    ("membership", "limit_file"),
    [
        ("4:memory:/slurm/job_1/step_0/task_0\n0::/", "memory/slurm/job_1/memory.limit_in_bytes"),
        ("5:cpu:/\n4:memory,hugetlb:/docker/unmounted", "memory/memory.limit_in_bytes"),
        ("0::/slurm/job_1/step_0", "slurm/job_1/memory.max"),
    ],
)
def test_the_limit_of_an_ancestor_cgroup_is_found(
    comm, tmp_path, monkeypatch, membership, limit_file
):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / limit_file).parent.mkdir(parents=True)
    (tmp_path / limit_file).write_text("1000000\n")
    monkeypatch.setattr(memory, "_CGROUP_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUP_MOUNT", tmp_path)
    assert memory.get_job_memory(comm) == 1e6


def write_script(path, body):
    path.write_text(f"#!/usr/bin/env bash\n{body}\n")
    path.chmod(0o755)


def test_the_job_script_reads_a_long_listing_of_squeue(tmp_path):
    write_script(tmp_path / "squeue", f"yes {ROOT}/docker/job.slurm | head -n 20000")
    write_script(tmp_path / "srun", 'echo "$@"')
    environment = {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_JOB_ID": "1", "HOME": str(tmp_path)}
    command = "bash", ROOT / "docker" / "job.slurm", "problem.toml"
    output = subprocess.check_output(command, env=environment, text=True, timeout=60)
    assert f" {ROOT}/run dd-ocp solve problem.toml " in output


@pytest.mark.skipif(
    os.environ.get("CONDA_PREFIX") != str(ROOT / ".venv" / "conda"),
    reason="./run would create an environment",
)
def test_run_drops_the_compiler_settings_of_the_host():
    settings = dict.fromkeys(["CC", "CFLAGS", "LDSHARED", "LDFLAGS", "CPATH"], "from-the-host")
    command = ROOT / "run", "env"
    output = subprocess.check_output(command, env=os.environ | settings, text=True, timeout=60)
    assert "CONDA_PREFIX=" in output and "from-the-host" not in output


def test_a_job_ends_after_one_rank_has_estimated_a_condition_number():
    environment = {"PYTHONPATH": str(ROOT / "tests")}
    process = run_mpirun(
        2, sys.executable, "-c", SUBCOMMUNICATOR_SCRIPT, timeout_seconds=120, env=environment
    )
    assert process.returncode == 0, process.stderr
    assert float(process.stdout) == pytest.approx(1)  # one subdomain gives the exact inverse
