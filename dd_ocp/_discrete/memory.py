"""The memory available to an MPI job."""

import os
import resource
from collections import Counter
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dd_ocp._base.errors import InputError

_CGROUP_MEMBERSHIP, _CGROUP_MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class TooLargeError(InputError):
    """The problem exceeds the job's memory or index range."""


def get_job_memory(comm: MPI.Comm) -> float:
    """Return the number of bytes that all ranks together may use. Collective."""
    node_comm = comm.Split_type(MPI.COMM_TYPE_SHARED)
    limit_files = _list_cgroup_limit_files()
    rank_counts = Counter(path for paths in node_comm.allgather(limit_files) for path in paths)
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / node_comm.size]
    node_comm.Free()
    if (address_space_limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space_limit)
    for path in limit_files:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()) / rank_counts[path])
    return comm.allreduce(min(limits))


def _list_cgroup_limit_files() -> list[Path]:
    """Return the memory limit files of this process's cgroup and its ancestors, for v1 and v2.

    Slurm sets the limit on an ancestor of the task's group. A container mounts its own group as
    the root of the hierarchy, so the files of the other groups need not exist.
    """
    files = []
    with suppress(OSError):
        for line in _CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, group_name = line.split(":", 2)
            if not controllers:
                mount, file_name = _CGROUP_MOUNT, "memory.max"
            elif "memory" in controllers.split(","):
                mount, file_name = _CGROUP_MOUNT / "memory", "memory.limit_in_bytes"
            else:
                continue
            group = Path(group_name.lstrip("/"))
            files += [mount / path / file_name for path in (group, *group.parents)]
    return files
