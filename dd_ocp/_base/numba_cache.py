"""Numba's compiler options and disk cache for the kernels of ``compiled.py``."""

import io
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, registry, serialize
from numba.core.runtime import rtsys

from dd_ocp._base.report import log_slow_task
from dd_ocp._base.startup import suspend_gc

# No test for division by zero, and fused multiply-adds, but no reordering of sums. No C code calls
# a kernel, so its C wrapper would only add compile time.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
# Allocations and error messages come from these modules, which take 0.1 s to import.
_COMPILER_MODULES = "numba.np.arrayobj", "numba.cpython.charseq", "numba.cpython.unicode"


class _KernelUnpickler(pickle.Unpickler):
    """Loads a kernel without importing the modules of Numba's compiler that generated its code.

    Each routine in a kernel names its module, for globals that only object mode would look up.
    """

    def find_class(self, module: str, name: str) -> Any:
        resolved = super().find_class(module, name)
        if (module, name) != ("numba.core.environment", "_rebuild_env"):
            return resolved
        return lambda module_name, *args: resolved(
            "numba" if module_name in _COMPILER_MODULES else module_name, *args
        )


class _ChecksummedCacheFile(caching.IndexDataCacheFile):
    """A kernel's cache files. A corrupt entry is treated as a cache miss, and is rewritten.

    Each entry stores a checksum, since corrupt machine code loads without an error, and its key,
    since two concurrent writers may assign one file to two signatures.
    """

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((key, data))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a corrupt pickle can raise any exception
            checksum, content = super().load(key)
            if zlib.crc32(content) == checksum:
                stored_key, data = _KernelUnpickler(io.BytesIO(content)).load()
                return data if stored_key == key else None
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            index = super()._load_index()
            names = {self._data_name(number + 1) for number in range(len(index))}
            return index if set(index.values()) == names else {}
        return {}


class _FaultTolerantCache(caching.FunctionCache):
    """Numba's function cache, made tolerant of corrupt files and of a full disk.

    Each kernel owns one. Its key is Numba's: the source file's stamp, the kernel's bytecode, the
    argument types and the processor.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name, stamp = f"{self._impl.filename_base}.checked", self._impl.locator.get_source_stamp()
        self._cache_file = _ChecksummedCacheFile(self.cache_path, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel from the disk, or None.

        Numba's version first loads all compiler registries and SciPy's LAPACK, which takes longer
        than importing Numba. Compiled code needs only the memory manager.
        """
        rtsys.initialize(target_context)
        overload = None
        with suppress(OSError):
            overload = self._load_overload(sig, target_context)
        if overload is None:
            log_slow_task("compiling kernels, which later runs reuse")
        return overload

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _CachingDispatcher(registry.CPUDispatcher):
    """The dispatcher of ``numba.njit`` with a custom cache, for which ``njit`` has no argument."""

    def enable_caching(self) -> None:
        self._cache = _FaultTolerantCache(self.py_func)

    def compile(self, sig: Any) -> Any:
        with suspend_gc():  # collections would add a tenth to the compile time
            return super().compile(sig)


def compile_cached[T](function: Callable[..., T]) -> Callable[..., T]:
    """Compile ``function``, and cache it if a cache directory is writable."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = _CachingDispatcher(function, locals={}, targetoptions={"nopython": True, **_OPTIONS})
    with suppress(RuntimeError):
        compiled.enable_caching()
    return compiled


def compile_inlined[T](function: Callable[..., T]) -> Callable[..., T]:
    """Inline ``function`` into the kernels of the same module that call it.

    The result has no Python wrapper, so only kernels may call it.
    """
    return numba.njit(forceinline=True, _nrt=False, no_cpython_wrapper=True, **_OPTIONS)(function)
