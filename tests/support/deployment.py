"""Programs that the deployment tests install, and a private Slurm cluster. They need root."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from support import ROOT

# Persists between runs, since the installations take minutes.
TOOLS_DIRECTORY = Path(os.environ.get("DD_OCP_TOOLS", ROOT / ".venv" / "deployment"))


def run_external(*arguments, timeout_seconds=3600, status=0, env=None, **options):
    """Run a command and return its output. Assert the exit ``status``, unless it is ``None``."""
    process = subprocess.run(
        [*map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout_seconds,
        env=get_clean_environment() | (env or {}),
        **options,
    )
    assert status in (None, process.returncode), process.stdout[-8000:]
    return process.stdout


def get_clean_environment():
    """Return the variables of a user who has not activated the project's environment."""
    prefix = os.environ.get("CONDA_PREFIX", "none")
    path = [entry for entry in os.environ["PATH"].split(":") if not entry.startswith(prefix)]
    variables = {k: v for k, v in os.environ.items() if prefix not in v}
    excluded_prefixes = ("PYTHON", "PYTEST", "CONDA", "XDG_CACHE", "DD_OCP", "NUMBA")
    return {k: v for k, v in variables.items() if not k.startswith(excluded_prefixes)} | {
        "PATH": ":".join(path)
    }


def install_debian_packages(*packages):
    if os.geteuid() or not shutil.which("apt-get"):
        pytest.skip("this installs Debian's packages, and so needs root and apt-get")
    if subprocess.run(["dpkg", "--status", *packages], capture_output=True).returncode:
        run_external("apt-get", "update")
        flags = "--yes", "--no-install-recommends"
        run_external(
            "apt-get", "install", *flags, *packages, env={"DEBIAN_FRONTEND": "noninteractive"}
        )


def find_micromamba():
    """Return micromamba from ``PATH``, or else the copy that the run script downloaded."""
    return shutil.which("micromamba") or ROOT / ".venv" / "installer" / "bin" / "micromamba"


def create_cached_directory(name, populate):
    """Return the tool directory ``name``, calling ``populate(directory)`` if it is not complete."""
    directory, stamp = TOOLS_DIRECTORY / name, TOOLS_DIRECTORY / f"{name}.stamp"
    if not stamp.exists():
        shutil.rmtree(directory, ignore_errors=True)
        TOOLS_DIRECTORY.mkdir(parents=True, exist_ok=True)
        populate(directory)
        stamp.touch()
    return directory


def create_base_system():
    """Create a minimal Debian with micromamba and the host's certificates. It needs no registry."""

    def populate_root(directory):
        run_external("debootstrap", "--variant=minbase", "bookworm", directory)
        # An unprivileged build can neither create device files nor change a file's owner.
        run_external("find", directory / "dev", "-type", "c", "-delete")
        run_external("chown", "-hR", "0:0", directory)
        shutil.copy(find_micromamba(), directory / "usr/local/bin")
        (directory / "etc/ssl/certs").mkdir(parents=True, exist_ok=True)
        shutil.copy("/etc/ssl/certs/ca-certificates.crt", directory / "etc/ssl/certs")
        (directory / "etc/conda").mkdir()
        (directory / "etc/conda/.condarc").write_text(
            "ssl_verify: /etc/ssl/certs/ca-certificates.crt"
        )
        (directory / "etc/pip.conf").write_text(
            "[global]\ncert = /etc/ssl/certs/ca-certificates.crt"
        )

    install_debian_packages("debootstrap", "ca-certificates")
    return create_cached_directory("debian", populate_root)


def _format_slurm_config(directory):
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmUser": "root",
        "AuthInfo": f"socket={directory}/socket",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SlurmdParameters": "config_overrides",
        "StateSaveLocation": directory,
        "SlurmdSpoolDir": directory / "%n",
        "SlurmctldPidFile": directory / "pid",
        "SlurmdPidFile": directory / "%n.pid",
    }
    nodes = [f"NodeName=n{k} NodeHostname=localhost NodeAddr=127.0.0.1 Port=700{k}" for k in (1, 2)]
    lines = [f"{key}={value}" for key, value in settings.items()]
    return "\n".join([*lines, *nodes, "PartitionName=both Nodes=ALL Default=YES", ""])


@contextmanager
def start_slurm_cluster(directory):
    """Start two Slurm nodes in private namespaces, and yield a function to run commands there."""
    install_debian_packages("slurmctld", "slurmd", "slurm-client", "munge", "iproute2")
    (directory / "slurm.conf").write_text(_format_slurm_config(directory))
    (directory / "key").write_bytes(os.urandom(256))
    (directory / "key").chmod(0o600)
    namespaces = "--net", "--uts", "--mount"
    init_command = (
        "bash",
        "-c",
        "echo; while :; do sleep 60; done",
    )  # as process 1, it reaps the orphans
    unshare_command = "unshare", *namespaces, "--pid", "--mount-proc", "--kill-child"
    init_process = subprocess.Popen([*unshare_command, *init_command], stdout=subprocess.PIPE)
    init_process.stdout.readline()

    def run_in_cluster(*arguments, cwd=directory, env=None, **options):
        pids = f"--pid=/proc/{init_process.pid}/ns/pid_for_children"
        nsenter_command = (
            "nsenter",
            f"--target={init_process.pid}",
            *namespaces,
            pids,
            "env",
            f"--chdir={cwd}",
        )
        env = {"SLURM_CONF": str(directory / "slurm.conf")} | (env or {})
        return run_external(
            *nsenter_command, *arguments, env=env, **{"timeout_seconds": 900} | options
        )

    startup_script = """hostname localhost; ip link set lo up
    ip address add 127.0.0.2/8 dev lo  # or names resolve to no IPv4 address
    mount -t tmpfs own /dev/shm  # MPI names its files there by process ids, which repeat here
    exec &>log
    munged --force --key-file=$PWD/key --socket=$PWD/socket --pid-file=$PWD/m.pid --log-file=$PWD/m.log --seed-file=$PWD/seed
    slurmctld; slurmd -N n1; slurmd -N n2"""  # noqa: E501
    try:
        run_in_cluster("bash", "-ec", startup_script)
        for _ in range(60):
            if run_in_cluster("sinfo", "--noheader", "--states=idle", "--format=%D").strip() == "2":
                break
            time.sleep(1)
        else:
            pytest.fail("Slurm's nodes did not come up")
        yield run_in_cluster
    finally:
        init_process.kill()
        init_process.communicate()
