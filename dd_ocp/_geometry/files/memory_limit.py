"""A check, before reading, that the arrays of a mesh file fit in memory."""

import os
import resource

from dd_ocp._base.errors import InputError

OUT_OF_MEMORY_MESSAGE = "is too large for the memory of rank 0: read a coarser mesh, and refine it"
# A number takes 8 bytes, and sorting and distributing a mesh hold at least four copies at once.
_BYTES_PER_NUMBER = 32


def check_memory_limit(value_count: int, description: str) -> None:
    """Raise InputError if a mesh with ``value_count`` numbers exceeds this process's memory.

    Args:
        value_count: The number of values that the file declares.
        description: What the values are, for the message.
    """
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        memory = min(memory, limit)
    if value_count * _BYTES_PER_NUMBER > memory:
        raise InputError(
            f"with {value_count:,} numbers for {description}, it {OUT_OF_MEMORY_MESSAGE}"
        )
