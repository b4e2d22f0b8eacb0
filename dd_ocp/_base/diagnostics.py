"""Warnings: issued through Python's ``warnings`` module, and recorded for results.

A warning never announces a wrong result. Input that would give one raises an ``InputError``.
"""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from contextvars import ContextVar
from pathlib import Path

from mpi4py import MPI

from dd_ocp._base.streams import write_stream

_PACKAGE_DIRECTORY = f"{Path(__file__).parents[1]}/"
# The message lists of the enclosing record_warnings blocks, and whether one of them is silent.
_recorders: ContextVar[tuple[tuple[list[str], ...], bool]] = ContextVar(
    "warning_recorders", default=((), False)
)


class OcpWarning(UserWarning):
    """The category of dd_ocp's warnings, for filters of the ``warnings`` module."""


def issue_warning(comm: MPI.Comm, message: str) -> None:
    """Record a message and issue it as an :class:`OcpWarning`, which only rank 0 prints.

    All ranks of ``comm`` must call this with the same message, since a filter may turn the warning
    into an exception.
    """
    message_lists, is_silent = _recorders.get()
    for messages in message_lists:
        if message not in messages:
            messages.append(message)
    if is_silent:
        return
    with redirect_stderr(io.StringIO()) as output:
        warnings.warn(OcpWarning(message), stacklevel=2, skip_file_prefixes=(_PACKAGE_DIRECTORY,))
    if comm.rank == 0:
        write_stream(sys.stderr, output.getvalue(), end="")


@contextmanager
def record_warnings(*, silent: bool = False) -> Iterator[list[str]]:
    """Yield a list that receives each distinct message of :func:`issue_warning` in the block.

    Args:
        silent: Whether to withhold the messages from the user, and from enclosing blocks.
    """
    messages: list[str] = []
    message_lists, is_silent = _recorders.get()
    token = _recorders.set(
        ((messages,), True) if silent else ((*message_lists, messages), is_silent)
    )
    try:
        yield messages
    finally:
        _recorders.reset(token)


@contextmanager
def use_command_line_format() -> Iterator[None]:
    """Print each :class:`OcpWarning` of the block once, on one line, without a source location."""
    with warnings.catch_warnings():
        show_other_warning = warnings.showwarning

        def show_warning(message: Warning | str, *details: object) -> None:
            if isinstance(message, OcpWarning):
                write_stream(sys.stderr, f"dd_ocp: warning: {message}")
            else:
                show_other_warning(message, *details)  # type: ignore[arg-type]

        warnings.showwarning = show_warning  # type: ignore[assignment]
        yield
