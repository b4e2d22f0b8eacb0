import gc
import os
import shutil
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import settings
from mpi4py import MPI
from support import PIXELS
from support.case_selection import find_deselected_cases
from support.compiler import enable_fast_compilation

from dd_ocp._app.output.pictures import sampling

MAX_WORKERS = 4  # more gain little, since each compiles the same kernels at its start

enable_fast_compilation()
# UFL, FFCx and Numba create many small objects. At the default of 2,000, collections take 6%.
gc.set_threshold(30_000)

# Ranks launched by a test share the cores with each other and with the workers, so they must not
# busy-wait. MPICH yields after a number of idle polls, and only its heavy yield sleeps.
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "5"
os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("quick")


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def tmp_directory(comm):
    """Yield a temporary directory that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(autouse=True)
def coarse_pictures(monkeypatch):
    monkeypatch.setattr(sampling, "_PIXEL_COUNT", PIXELS)


def pytest_xdist_auto_num_workers(config):
    """Return one worker per core, or none under mpirun or for a single file."""
    one_file = len(config.args) == 1 and ".py" in config.args[0]
    cores = len(os.sched_getaffinity(0))
    return 0 if MPI.COMM_WORLD.size > 1 or one_file or cores == 1 else min(cores, MAX_WORKERS)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Order the files for the workers, and distribute cases between the rank counts.

    The longest serial file runs first, and fills the kernel cache: in a launch, each rank would
    compile a missing kernel. The files with many launches are apart. The longest launches run
    last, when the cores are idle.
    """
    sort_keys = {"test_random_problems.py": -3, "app": -2, "test_faults.py": -1, "test_ranks.py": 1}
    items.sort(
        key=lambda item: sort_keys.get(item.path.name, sort_keys.get(item.path.parent.name, 0))
    )
    if MPI.COMM_WORLD.size > 1:
        for item in find_deselected_cases(items, MPI.COMM_WORLD.size):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_logreport(report):
    """Abort the MPI job on a failure, since the other ranks could otherwise deadlock."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(
            f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}",
            flush=True,
        )
        time.sleep(0.5)
        MPI.COMM_WORLD.Abort(1)
