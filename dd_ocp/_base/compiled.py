"""Kernels that Numba compiles on first use and caches on disk.

Numba is imported at the first call of a kernel, so a run that calls none does not import it.
"""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

from dd_ocp._base.startup import suspend_gc


class _LazyDispatcher:
    """A lazy proxy for a function's Numba dispatcher, callable from Python and from kernels."""

    def __init__(self, function: Callable[..., Any], inlined: bool) -> None:
        self._function, self._is_inlined = function, inlined
        update_wrapper(self, function)

    @cached_property
    def _dispatcher(self) -> Callable[..., Any]:
        with suspend_gc():
            from dd_ocp._base import numba_cache

        return (numba_cache.compile_inlined if self._is_inlined else numba_cache.compile_cached)(
            self._function
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_inlined:  # compiled only as part of a kernel
            return self._function(*args, **kwargs)
        return self._dispatcher(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_dispatcher":
            raise AttributeError(name)
        return getattr(self._dispatcher, name)  # Numba asks for ``_numba_type_``


def kernel[T](function: Callable[..., T]) -> Callable[..., T]:
    """Compile ``function`` on first use, and cache it if a cache directory is writable."""
    return _LazyDispatcher(function, inlined=False)


def inline[T](function: Callable[..., T]) -> Callable[..., T]:
    """Inline ``function`` into the kernels of the same module that call it."""
    return _LazyDispatcher(function, inlined=True)


@kernel
def start_runtime() -> None:
    """Trigger Numba's first-call initialisation, so that no solver's timing includes it."""
