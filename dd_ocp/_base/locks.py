"""File locks that prevent two runs from writing to the same path.

They are ``flock`` locks, so the kernel releases them when their process exits for any reason. On a
file system without locks, as on some clusters, a run continues unlocked.
"""

import fcntl
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import run_on_root

_acquired_locks: set[tuple[int, str]] = set()  # (thread id, lock path), which makes locks reentrant


@contextmanager
def acquire_exclusive_lock(comm: MPI.Comm, lock_path: Path, protected_path: Path) -> Iterator[bool]:
    """Hold a lock on rank 0 during the block, and yield whether locking is supported. Collective.

    Args:
        comm: The communicator of the run.
        lock_path: The lock file. It is removed afterwards, with empty directories created for it.
        protected_path: The file or directory that the lock protects, for the error message.

    Raises:
        InputError: If another run holds the lock.
    """
    with ExitStack() as stack:
        yield run_on_root(comm, lambda: _acquire_lock(lock_path, protected_path, stack))


def _acquire_lock(lock_path: Path, protected_path: Path, stack: ExitStack) -> bool:
    """Lock ``lock_path`` until ``stack`` closes. Return False on any other OSError than contention.

    Args:
        protected_path: The path that the lock protects, for the error message.

    Raises:
        InputError: If another run holds the lock.
    """
    lock_path = Path(os.path.realpath(lock_path.parent), lock_path.name)
    if (holder := (threading.get_ident(), str(lock_path))) in _acquired_locks:
        return True
    for directory in reversed([p for p in lock_path.parents if not os.path.lexists(p)]):
        stack.callback(_remove_if_empty, directory)
    try:
        # A run removes its lock file on exit, so retry if the locked file has been unlinked.
        while not _lock_file(lock_path, stack):
            pass
    except BlockingIOError:
        raise InputError(
            f"{protected_path} is in use by another run: wait for that to end, or write elsewhere"
        ) from None
    except OSError:
        _remove_lock_file(lock_path)
        return False
    stack.callback(_remove_lock_file, lock_path)
    _acquired_locks.add(holder)
    stack.callback(_acquired_locks.discard, holder)
    return True


def _lock_file(lock_path: Path, stack: ExitStack) -> bool:
    """Lock a file until ``stack`` closes, and return whether ``lock_path`` still refers to it."""
    lock_path.parent.mkdir(parents=True, exist_ok=True)
    try:
        descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except PermissionError:  # another user owns the file; only NFS needs write access to lock it
        descriptor = os.open(lock_path, os.O_RDONLY | os.O_NOFOLLOW)
    stack.callback(os.close, descriptor)
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    try:
        return os.path.samestat(os.fstat(descriptor), lock_path.stat())
    except FileNotFoundError:
        return False


def _remove_lock_file(lock_path: Path) -> None:
    with suppress(OSError):
        lock_path.unlink()


def _remove_if_empty(directory: Path) -> None:
    with suppress(OSError):
        directory.rmdir()
