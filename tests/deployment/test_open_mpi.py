"""The tests of ranks, signals and checkpoints, with Open MPI instead of MPICH."""

import zlib

import pytest
from support import ROOT
from support.deployment import create_cached_directory, find_micromamba, run_external

pytestmark = pytest.mark.deployment

PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
FILES = "project/test_faults.py", "optimize/test_checkpoints.py", "project/test_ranks.py"


def test_ranks_signals_and_checkpoints(tmp_directory):
    packages = (ROOT / "environment.yml").read_text().replace("- mpich", "- openmpi")
    (environment_file := tmp_directory / "environment.yml").write_text(packages)
    create = find_micromamba(), "create", "--yes", "--file", environment_file, "--prefix"
    prefix = create_cached_directory(
        f"openmpi-{zlib.crc32(packages.encode())}",
        lambda directory: run_external(*create, directory),
    )
    run_prefix = find_micromamba(), "run", "--prefix", prefix
    env = PERMISSIONS | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    assert "Open MPI" in run_external(*run_prefix, "mpirun", "--version")
    tests = [f"tests/{name}" for name in FILES]
    assert " passed" in run_external(
        *run_prefix, "python", "-m", "pytest", "-n0", *tests, env=env, cwd=ROOT
    )
