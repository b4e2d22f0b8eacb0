"""Output that tolerates a broken pipe or a full disk."""

import os
import signal
from contextlib import suppress
from typing import TextIO


def write_stream(stream: TextIO | None, text: str = "", end: str = "\n") -> OSError | None:
    """Write ``text + end`` and flush. On an OSError, discard the output and return the error."""
    if stream is None or getattr(stream, "closed", False):
        return None
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write((text + end).encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        with suppress(OSError):
            _drop_buffer(stream)
        return error
    return None


def _drop_buffer(stream: TextIO) -> None:
    """Discard buffered output, which Python would retry at exit and then exit with status 120."""
    descriptor = stream.fileno()
    with open(os.devnull, "wb") as null_device, open(os.dup(descriptor), "wb") as original:
        os.dup2(null_device.fileno(), descriptor)
        try:
            stream.flush()
        finally:
            os.dup2(original.fileno(), descriptor)


def ignore_sigpipe() -> None:
    """Ignore SIGPIPE again, as Python does until PETSc installs a handler that aborts."""
    # otherwise the program has set a handler
    if signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN:
        with suppress(ValueError):  # only the main thread may set handlers
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)
