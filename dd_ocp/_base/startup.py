"""Fast import of the libraries, which takes most of a small problem's run time."""

import gc
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# SciPy accesses every attribute of NumPy, which would import these submodules in 0.06 s.
_UNUSED_NUMPY_MODULES = "f2py", "testing", "polynomial", "ma", "char", "fft"


def is_command() -> bool:
    """Return whether the process is ``dd-ocp`` or ``python -m dd_ocp``, not a user's script."""
    launch_arguments = sys.orig_argv[: len(sys.orig_argv) - len(sys.argv) + 1]
    return (
        launch_arguments[-2:] == ["-m", "dd_ocp"]
        or os.path.basename("".join(launch_arguments[-1:])) == "dd-ocp"
    )


@contextmanager
def suspend_gc() -> Iterator[None]:
    """Disable the garbage collector, which would rescan a growing import or compiler repeatedly."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def suspend_gc_for_imports() -> Iterator[None]:
    """Disable the garbage collector during the imports at start-up, when only modules exist.

    The command-line program then excludes all existing objects from future collections.
    """
    with suspend_gc():
        yield
        if is_command():
            gc.freeze()


def import_dolfinx() -> None:
    """Import DOLFINx. Call this before importing any module that uses it.

    DOLFINx passes ``sys.argv`` to its logger on import, and fails on an argument that is not UTF-8,
    such as some file names. It and FFCx also import Numba if available, for custom assembly
    kernels. The command-line program has none, so it hides Numba from them.
    """
    original_argv, hide_numba = sys.argv, is_command() and "numba" not in sys.modules
    sys.argv = [argument.encode(errors="replace").decode() for argument in original_argv]
    if hide_numba:
        sys.modules["numba"] = None  # type: ignore[assignment]
        _defer_numpy_imports()
    try:
        _check_petsc_scalar_type()
        importlib.import_module("dolfinx.fem.petsc")
    finally:
        sys.argv = original_argv
        if hide_numba:
            del sys.modules["numba"]


@contextmanager
def skip_matplotlib_docstrings() -> Iterator[None]:
    """In the command-line program, import Matplotlib's classes without their tables of properties.

    Generating those docstrings takes a third of the import time.
    """
    if not is_command():
        yield
        return
    artist: Any = importlib.import_module("matplotlib.artist")
    original_kwdoc, artist.kwdoc = artist.kwdoc, lambda _: ""
    try:
        yield
    finally:
        artist.kwdoc = original_kwdoc


def _check_petsc_scalar_type() -> None:
    """Raise ImportError unless PETSc's scalars are float64, as all kernels and arrays assume."""
    scalar_name = importlib.import_module("petsc4py.PETSc").ScalarType.__name__
    if scalar_name != "float64":
        raise ImportError(
            "dd_ocp needs PETSc with real scalars in double precision (float64), but "
            f"PETSc.ScalarType is {scalar_name}. Install a real build (conda-forge: "
            "'petsc=*=*real*'), or select one with PETSC_DIR and PETSC_ARCH"
        )


def _defer_numpy_imports() -> None:
    """Make unused NumPy submodules load on first use, not on attribute access of ``numpy``."""
    numpy = importlib.import_module("numpy")
    for name in _UNUSED_NUMPY_MODULES:
        spec = None if name in vars(numpy) else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
