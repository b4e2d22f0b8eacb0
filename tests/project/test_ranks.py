"""Long MPI launches that need exclusive use of the cores. They run after all other tests."""

import os
import sys

import pytest
from support import ROOT, run_mpirun
from support.case_selection import select_combinations

LOWER_LAYERS = ["base", "geometry", "linalg", "system"]


def get_wait_environment(ranks):
    """Return the variables that let ranks busy-wait if each has a core, which lowers latency."""
    if ranks > len(os.sched_getaffinity(0)):
        return {}
    return {
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "0",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "500",
    }


def test_two_shards_together_cover_every_parameter_value():
    shards = [select_combinations(["abcdefg", "xyz"], shard_index) for shard_index in (0, 1)]
    assert [{long for long, _ in shard} for shard in shards] == [set("aceg"), set("bdf")]
    assert [{short for _, short in shard} for shard in shards] == [set("xyz")] * 2


def run_leak_benchmark(cycles):
    script = ROOT / "benchmarks" / "leaks.py"
    return run_mpirun(2, sys.executable, script, "--cycles", cycles, env=get_wait_environment(2))


def test_repeated_solves_leak_no_communicator():
    """Each method runs once before the count and three times after: too few to judge memory."""
    process = run_leak_benchmark(28)
    assert "communicators left: 0" in process.stdout, process.stdout + process.stderr


@pytest.mark.slow
def test_repeated_solves_leak_nothing():
    process = run_leak_benchmark(160)
    assert process.returncode == 0, process.stdout + process.stderr
    assert "communicators left: 0" in process.stdout


@pytest.mark.parametrize(
    ("ranks", "markers", "directories", "timeout_seconds"),
    [
        # Three ranks oversubscribe two cores, so only the lower layers fit CI's time limit.
        pytest.param(3, "parallel and not slow", LOWER_LAYERS, 600, id="quick-3"),
        # This launch keeps both cores busy, so it starts last, when the other worker has finished.
        pytest.param(2, "parallel and not slow", [], 600, id="quick-2"),
        pytest.param(2, "parallel", [], 3600, id="long-2", marks=pytest.mark.slow),
        pytest.param(3, "parallel", [], 3600, id="long-3", marks=pytest.mark.slow),
    ],
)
def test_the_parallel_tests_pass_under_mpirun(ranks, markers, directories, timeout_seconds):
    paths = (ROOT / "tests" / directory for directory in directories)
    flags = "-q", "-m", markers, "-p", "no:cacheprovider", *paths
    env = get_wait_environment(ranks)
    process = run_mpirun(
        ranks, sys.executable, "-m", "pytest", *flags, timeout_seconds=timeout_seconds, env=env
    )
    assert process.returncode == 0, process.stdout[-6000:] + process.stderr[-3000:]
    assert process.stdout.count(" passed") == ranks
