"""Compilation of UFL forms and expressions into plain shared libraries, with a disk cache.

FFCx generates the C code. DOLFINx would build a CFFI extension module from it through setuptools,
which takes twice as long as one compiler call (see benchmarks/libraries.py). Its cache also
keeps the lock of a killed job, and loads corrupt libraries, which crash the process.

A cache entry is one file: the library, followed by its checksum. It appears atomically, so
concurrent jobs need no lock. :func:`start_compilation` fills the cache in the background.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cffi
import ffcx
import ufl
from dolfinx import default_scalar_type, jit
from ffcx.codegeneration import get_include_path
from ffcx.codegeneration import jit as ffcx_jit
from ffcx.naming import compute_signature
from mpi4py import MPI

from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import OcpError
from dd_ocp._base.parallel import Array, is_true_on_any_rank, propagate_exceptions
from dd_ocp._base.report import log_slow_task
from dd_ocp._base.startup import suspend_gc
from dd_ocp._formulation.integrals import expand_integer_powers, split_conditionals


class SourceCode(NamedTuple):
    """C code that does not come from FFCx, and further flags for its compiler."""

    text: str
    flags: tuple[str, ...]


type _UflObject = ufl.Form | tuple[ufl.classes.Expr, Array]  # an expression has its points

_NAMESPACE = "dd_ocp"  # FFCx exports the pointer form_dd_ocp_0 or expression_dd_ocp_0
_CHECKSUM_BYTES = 4
# A rank that has waited this long for another's compiler starts to sleep, which frees its core.
_BUSY_WAIT_SECONDS = 0.005
# Parsing the C library's headers and linking its start files would take half the time of a typical
# form. The kernels call only the mathematical functions, which are declared in their place.
_LIBRARY_HEADERS = re.compile(r"^#include <(math|stdlib|string)\.h>$", re.MULTILINE)
_DECLARATIONS = """#include <stddef.h>
double fabs(double), sqrt(double), exp(double), log(double), erf(double);
double cos(double), sin(double), tan(double), acos(double), asin(double), atan(double);
double cosh(double), sinh(double), tanh(double), acosh(double), asinh(double), atanh(double);
double pow(double, double), atan2(double, double), fmin(double, double), fmax(double, double);
double jn(int, double), yn(int, double);
"""
_LINK_FLAGS = ["-nostdlib"] if sys.platform == "linux" else []


def start_compilation(comm: MPI.Comm, form: ufl.Form | SourceCode) -> None:
    """Start to compile ``form`` into the cache, on one rank. It does not communicate.

    That rank generates the code, and leaves the C compiler running. A failure is ignored here:
    :func:`compile_with_cache` then repeats the compilation, and raises the error on all ranks.
    """
    with suppress(Exception):
        entry = _create_default_entry(form)
        if int(entry.signature, 16) % comm.size == comm.rank:
            _get_build_queue().submit(entry)


def _create_default_entry(source: ufl.Form | SourceCode) -> _CacheEntry:
    options = ffcx.get_options({"scalar_type": default_scalar_type})
    return _CacheEntry(source, options, jit.get_options())


def load_library(comm: MPI.Comm, source: SourceCode) -> ctypes.CDLL:
    """Return the library of ``source``, through the cache. Collective."""
    with propagate_exceptions(comm):
        entry = _create_default_entry(source)
    library = (compiler := _Compiler()).load_on_all_ranks(comm, entry)
    compiler.warn_if_bypassed(comm)
    return library


def is_compiling() -> bool:
    """Return whether a compiler that this rank has started is still queued or running."""
    return _get_build_queue().has_jobs


def compile_with_cache[T](comm: MPI.Comm, build: Callable[[], T]) -> T:
    """Return ``build()``, whose ``fem.form`` and ``fem.Expression`` use this cache. Collective.

    DOLFINx has no parameter for the compiler, so its ``ffcx_jit`` is replaced during the call.
    """
    compiler = _Compiler()
    original_jit, jit.ffcx_jit = jit.ffcx_jit, compiler.compile_object
    try:
        result = build()
    finally:
        jit.ffcx_jit = original_jit
    compiler.warn_if_bypassed(comm)
    return result


class _Module(NamedTuple):
    """The part of a CFFI module that DOLFINx uses."""

    ffi: cffi.FFI


class _Compiler:
    """A replacement for ``dolfinx.jit.ffcx_jit``, which records whether the cache was unusable."""

    def __init__(self) -> None:
        self._has_bypassed_cache = False

    def warn_if_bypassed(self, comm: MPI.Comm) -> None:
        """Warn if any rank has compiled without the cache. Collective."""
        if is_true_on_any_rank(comm, self._has_bypassed_cache):
            directory = comm.bcast(jit.get_options()["cache_dir"])
            issue_warning(
                comm,
                f"the form cache {directory} is unusable, so a form was compiled without it. Set "
                "XDG_CACHE_HOME to a directory that all ranks can write to and load libraries from",
            )

    def compile_object(
        self,
        comm: MPI.Comm,
        ufl_object: _UflObject,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> tuple[Any, _Module, None]:
        """Return the UFCx struct of ``ufl_object``, its module, and no source code. Collective."""
        with propagate_exceptions(comm):
            entry = _CacheEntry(
                ufl_object, ffcx.get_options(form_compiler_options), jit.get_options(jit_options)
            )
        library = self.load_on_all_ranks(comm, entry)
        kind = "form" if isinstance(ufl_object, ufl.Form) else "expression"
        address = ctypes.c_void_p.in_dll(library, f"{kind}_{_NAMESPACE}_0").value
        ffi = _declare_ufcx_types()
        return ffi.cast(f"ufcx_{kind} *", address)[0], _Module(ffi), None

    def load_on_all_ranks(self, comm: MPI.Comm, entry: _CacheEntry) -> ctypes.CDLL:
        """Return the library of ``entry``, once any compiler for it has ended. Collective."""
        _get_build_queue().wait_for(entry)
        _wait_for_all_ranks(comm)
        with propagate_exceptions(comm):
            if comm.rank == 0:
                library = self._load_library(entry)
        with propagate_exceptions(comm):
            if comm.rank != 0:  # these compile only if they do not see the entry of rank 0
                library = self._load_library(entry)
        return library

    def _load_library(self, entry: _CacheEntry) -> ctypes.CDLL:
        """Load the library of ``entry``, which stays loaded for the lifetime of the process."""
        with suppress(OSError):
            return entry.load()
        source = entry.generate_source()
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
            library_path = entry.build(source, Path(directory))
            with suppress(OSError):
                entry.store(library_path.read_bytes())
                return entry.load()
            self._has_bypassed_cache = True
            return ctypes.CDLL(library_path)


class _BuildQueue:
    """Runs C compilers in the background, at most one for each core. No thread calls MPI."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(os.process_cpu_count(), "dd_ocp-compiler")
        self._jobs: dict[Path, Future[None]] = {}

    @property
    def has_jobs(self) -> bool:
        return bool(self._jobs)

    def submit(self, entry: _CacheEntry) -> None:
        """Generate the code of ``entry`` and queue it, unless it is cached or already queued."""
        if entry.path not in self._jobs and not entry.path.exists():
            job = self._executor.submit(self._build_entry, entry, entry.generate_source())
            self._jobs[entry.path] = job
            job.add_done_callback(lambda _: self._jobs.pop(entry.path, None))

    def wait_for(self, entry: _CacheEntry) -> None:
        """Block until no job for ``entry`` is pending, whether or not it succeeds."""
        if job := self._jobs.get(entry.path):
            job.exception()

    @staticmethod
    def _build_entry(entry: _CacheEntry, source: str) -> None:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as directory:
            entry.store(entry.build(source, Path(directory)).read_bytes())


@cache
def _get_build_queue() -> _BuildQueue:
    """Return the process's only queue, since all problems share its cores."""
    return _BuildQueue()


def _wait_for_all_ranks(comm: MPI.Comm) -> None:
    """Block until all ranks have arrived. Unlike MPI's barrier, a long wait does not spin."""
    request, deadline = comm.Ibarrier(), time.perf_counter() + _BUSY_WAIT_SECONDS
    while not request.Test():
        if time.perf_counter() > deadline:
            time.sleep(_BUSY_WAIT_SECONDS / 5)


class _CacheEntry:
    """The library of one form or expression, keyed by all that determines its machine code.

    Attributes:
        signature: The key, in hexadecimal digits.
        path: The file in the cache, which need not exist.
    """

    def __init__(
        self,
        ufl_object: _UflObject | SourceCode,
        ffcx_options: dict[str, Any],
        jit_options: dict[str, Any],
    ) -> None:
        self._ufl_object = ufl_object
        self._ffcx_options = ffcx_options
        self._command = _create_compiler_command(jit_options["cffi_extra_compile_args"])
        if jit_options["cffi_debug"]:
            self._command.append("-g")
        self._link_flags = [*_LINK_FLAGS, *shlex.split(os.environ.get("LDFLAGS", ""))]
        self._link_flags += [f"-l{name}" for name in ["m", *(jit_options["cffi_libraries"] or [])]]
        key = [sorted(ffcx_options.items()), self._command, self._link_flags, platform.machine()]
        self.signature: str
        if isinstance(ufl_object, SourceCode):
            self._command += ufl_object.flags
            if _LINK_FLAGS:  # they omit this library, which detects the instruction sets
                self._link_flags.append("-lgcc")
            self.signature = hashlib.sha1(str([key, ufl_object.text]).encode()).hexdigest()
        else:
            if isinstance(ufl_object, tuple):  # FFCx hashes the points' repr, which omits digits
                key.append(ufl_object[1].tobytes())
            self.signature = compute_signature([ufl_object], str(key))
        self.path: Path = jit_options["cache_dir"].absolute() / f"dd_ocp_{self.signature}.so"

    def load(self) -> ctypes.CDLL:
        """Load the cached library. The dynamic loader ignores the checksum at its end.

        Raises:
            OSError: If the entry is missing, cannot be loaded, or is corrupt and has been removed.
        """
        content = self.path.read_bytes()
        library, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if not library or checksum != _compute_checksum(library):
            self.path.unlink()
            raise OSError(f"{self.path} is corrupt")
        return ctypes.CDLL(self.path)

    def generate_source(self) -> str:
        """Return the C code."""
        log_slow_task("compiling forms, which later runs reuse")
        if isinstance(ufl_object := self._ufl_object, SourceCode):
            return ufl_object.text
        from ffcx.compiler import compile_ufl_objects  # a run with a warm cache needs no generator

        with suspend_gc():
            if isinstance(ufl_object, ufl.Form):
                ufl_object = split_conditionals(expand_integer_powers(ufl_object))
            (_, source), _ = compile_ufl_objects(
                [ufl_object], self._ffcx_options, namespace=_NAMESPACE
            )
        return _DECLARATIONS + _LIBRARY_HEADERS.sub("", source)

    def build(self, source: str, directory: Path) -> Path:
        """Compile the C code ``source`` in ``directory``, and return the library's path."""
        library_path = directory / self.path.name
        source_path = library_path.with_suffix(".c")
        command = [*self._command, "-shared", str(source_path), "-o", str(library_path)]
        command += self._link_flags
        try:
            source_path.write_text(source)
            process = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise OcpError(f"cannot compile a form with {command[0]}: {error}") from None
        if process.returncode != 0:
            raise OcpError(f"cannot compile a form with {command[0]}: {process.stderr[-2000:]}")
        return library_path

    def store(self, library: bytes) -> None:
        """Write the entry, unless a concurrent job has written it.

        On NFS, replacing a library would crash the processes on other nodes that have loaded it.
        """
        self.path.parent.mkdir(parents=True, exist_ok=True)
        temporary_path = self.path.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            temporary_path.write_bytes(library + _compute_checksum(library))
            try:
                self.path.hardlink_to(temporary_path)
            except FileExistsError:
                pass
            except OSError:  # the file system has no hard links
                temporary_path.replace(self.path)
        finally:
            temporary_path.unlink(missing_ok=True)


def _create_compiler_command(extra_flags: list[str]) -> list[str]:
    """Return the C compiler with the flags of Python's extension modules, and ``extra_flags``."""
    compiler, flags = (
        os.environ.get(name) or sysconfig.get_config_var(name) for name in ("CC", "CFLAGS")
    )
    language_flags = "-std=c17", "-fPIC", "-pipe", f"-I{get_include_path()}"
    return [*_split_words(f"{compiler} {flags}"), *language_flags, *extra_flags]


@cache
def _split_words(text: str) -> tuple[str, ...]:
    """Return ``shlex.split(text)``, which is too slow to repeat for each form."""
    return tuple(shlex.split(text))


@cache
def _declare_ufcx_types() -> cffi.FFI:
    ffi = cffi.FFI()
    ffi.cdef(
        ffcx_jit.UFC_HEADER_DECL.format()
        + ffcx_jit.UFC_INTEGRAL_DECL
        + ffcx_jit.UFC_FORM_DECL
        + ffcx_jit.UFC_EXPRESSION_DECL
    )
    return ffi


def _compute_checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)
