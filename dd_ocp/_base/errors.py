"""The exceptions of dd_ocp. Collective calls raise them on every rank."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any


class OcpError(Exception):
    """Base class of the errors that dd_ocp raises deliberately.

    Attributes:
        exit_status: The process's exit status if the error is not caught.
    """

    exit_status = 1


class InputError(OcpError, ValueError):
    """The problem, a file or an option cannot be used. The message names the cause."""

    exit_status = 2


class UnsuitableError(InputError):
    """A solver's assumptions do not hold for this operator."""


class SingularError(InputError):
    """A matrix that had to be factorised is singular."""


class SingularPreconditionerError(SingularError):
    """A matrix within a preconditioner cannot be factorised. The problem may be well posed."""

    @classmethod
    def for_matrix(cls, matrix_name: str) -> SingularPreconditionerError:
        """Return the error for a matrix, such as ``a subdomain problem``."""
        return cls(
            f"the preconditioner's set-up failed, since {matrix_name} is singular or has a zero "
            "pivot: change its subdomains or options, or use preconditioner 'direct'"
        )


class NotFiniteError(InputError):
    """The data of a problem evaluate to NaN or infinity."""


class ConvergenceError(OcpError, RuntimeError):
    """The solver stopped before reaching its tolerance.

    Attributes:
        result: The last iterate and its history, with ``converged`` false.
    """

    exit_status = 3

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def format_suggestion(word: str, candidates: Iterable[str]) -> str:
    """Return `` (did you mean 'x'?)`` for the candidate closest to ``word``, or an empty string."""
    by_lower_case = {name.lower(): name for name in candidates}
    matches = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" (did you mean '{by_lower_case[matches[0]]}'?)" if matches else ""


def format_value(value: object) -> str:
    """Return ``repr(value)``, truncated to 80 characters, for use in a message."""
    try:
        text = repr(value)
    except ValueError:  # Python prints no integer of over 4,300 digits
        return "a number of thousands of digits"
    return text if len(text) <= 80 else text[:77] + "..."


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise InputError unless ``value``, of the parameter ``name``, is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        hint = format_suggestion(value, choices) if isinstance(value, str) else ""
        raise InputError(
            f"{name} must be one of {', '.join(choices)}, not {format_value(value)}{hint}"
        )


def check_count(name: str, value: object, minimum: int) -> None:
    """Raise InputError unless the parameter ``name`` has an integer ``value >= minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{name} must be a whole number, at least {minimum}, not {format_value(value)}"
        )


def clamp_count(name: str, value: Any, minimum: int, maximum: int) -> int:
    """Validate an integer parameter, and return ``min(value, maximum)``.

    Args:
        name: The parameter's name, for the error message.
        value: The user's value.
        minimum: The smallest valid value.
        maximum: The value beyond which all values are equivalent.

    Raises:
        InputError: If ``value`` is not an integer, or is below ``minimum``.
    """
    check_count(name, value, minimum)
    return min(int(value), maximum)


@contextmanager
def add_error_context(subject: object) -> Iterator[None]:
    """Prefix the message of an InputError from the block with ``subject``, a key or file name."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{subject}: {error}") from None
