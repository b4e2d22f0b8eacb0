"""The caches of compiled kernels and forms: reuse, corrupt entries, and failures."""

import math
import subprocess
import threading
from functools import partial

import numba
import numpy as np
import pytest
import scipy.special
import ufl
from dolfinx import fem, jit, mesh

from dd_ocp._assembly.forms import Functional
from dd_ocp._assembly.jit import compile_with_cache, is_compiling
from dd_ocp._base.compiled import kernel
from dd_ocp._base.diagnostics import record_warnings
from dd_ocp._base.errors import OcpError


def double_value(x):
    return 2 * x


def flip_middle_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


def test_a_damaged_kernel_is_compiled_and_cached_again(tmp_directory, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_directory))
    assert kernel(double_value)(2) == 4
    for pattern, corrupt in (("*.nbi", lambda _: b""), ("*.nbc", flip_middle_bit)):
        (file,) = tmp_directory.rglob(pattern)
        file.write_bytes(corrupt(file.read_bytes()))
        for hits in (0, 1):
            function = kernel(double_value)
            assert (function(2), function.stats.cache_hits.total()) == (4, hits)


def assemble_with_cache(comm, cache, integrand=3, **jit_options):
    """Return the integral of ``integrand`` over the unit interval, and the warnings."""
    form = integrand * ufl.dx(domain=mesh.create_unit_interval(comm, 4))
    build = partial(fem.form, form, jit_options={"cache_dir": cache, **jit_options})
    with record_warnings(silent=True) as messages:
        return comm.allreduce(fem.assemble_scalar(compile_with_cache(comm, build))), messages


@pytest.mark.parallel(ranks=2)
def test_a_damaged_form_is_never_loaded(comm, tmp_directory):
    assert assemble_with_cache(comm, tmp_directory / "whole") == (pytest.approx(3), [])
    (original,) = (tmp_directory / "whole").iterdir()
    content = original.read_bytes()
    corruptions = {"flipped": flip_middle_bit(content), "cut": content[:5000], "zeroed": bytes(4)}
    for name, corrupt_content in corruptions.items():
        library = tmp_directory / name / original.name  # the original is in use
        if comm.rank == 0:
            library.parent.mkdir()
            library.write_bytes(corrupt_content)
        assert assemble_with_cache(comm, library.parent) == (pytest.approx(3), [])
        assert list(library.parent.iterdir()) == [library]
        assert library.read_bytes() == content


@pytest.mark.parallel(ranks=2)
def test_a_cached_form_is_reused_unless_the_flags_differ(comm, tmp_directory, monkeypatch):
    assemble_with_cache(comm, tmp_directory)
    monkeypatch.setattr("ffcx.compiler.compile_ufl_objects", lambda *_, **__: 1 / 0)
    assert assemble_with_cache(comm, tmp_directory) == (pytest.approx(3), [])
    with pytest.raises(ZeroDivisionError):
        assemble_with_cache(comm, tmp_directory, cffi_extra_compile_args=["-O1"])


@pytest.mark.parallel(ranks=2)
def test_ranks_need_neither_a_shared_nor_a_writable_cache(comm, tmp_directory):
    assert assemble_with_cache(comm, tmp_directory / f"{comm.rank}") == (pytest.approx(3), [])
    (tmp_directory / "file").touch()
    cache = tmp_directory / ("file" if comm.rank == comm.size - 1 else "0")
    value, (message,) = assemble_with_cache(comm, cache)
    assert value == pytest.approx(3) and "form cache" in message


@pytest.mark.parallel(ranks=2)
def test_a_compiler_failure_is_raised_on_all_ranks(comm, tmp_directory, monkeypatch):
    original_jit = jit.ffcx_jit
    with pytest.raises(OcpError, match=r"cannot compile a form.*--no-such-flag"):
        assemble_with_cache(comm, tmp_directory, cffi_extra_compile_args=["--no-such-flag"])
    monkeypatch.setenv("CC", str(tmp_directory / "missing-cc"))
    with pytest.raises(OcpError, match=r"cannot compile a form with .*missing-cc"):
        assemble_with_cache(comm, tmp_directory)
    assert jit.ffcx_jit is original_jit and not list(tmp_directory.iterdir())


def test_default_flags_provide_the_functions_of_the_math_library(comm, tmp_directory):
    domain = mesh.create_unit_interval(comm, 1)
    (x,) = ufl.SpatialCoordinate(domain)
    options = {"cache_dir": tmp_directory, "cffi_extra_compile_args": ["-O2", "-g0"]}
    for point in (0.5, 0.5 + 1e-10):  # NumPy prints both as 0.5
        value = ufl.bessel_J(1, x) + ufl.erf(x)
        build = partial(fem.Expression, value, np.array([[point]]), jit_options=options)
        actual = compile_with_cache(comm, build).eval(domain, np.zeros(1, np.int32)).item()
        assert actual == pytest.approx(scipy.special.j1(point) + math.erf(point), abs=1e-14)


def test_compilers_run_while_further_forms_are_prepared(comm, tmp_directory, monkeypatch):
    get_options, run, is_released = jit.get_options, subprocess.run, threading.Event()

    def run_when_released(*arguments, **options):
        assert is_released.wait(timeout=30)
        return run(*arguments, **options)

    monkeypatch.setattr(
        jit, "get_options", lambda _=None: get_options({"cache_dir": tmp_directory})
    )
    monkeypatch.setattr(subprocess, "run", run_when_released)
    dx = ufl.dx(domain=mesh.create_unit_interval(comm, 4))
    functionals = [Functional(value * dx) for value in (2, 3, 2)]
    assert is_compiling() and not list(tmp_directory.iterdir())
    is_released.set()
    assert [functional(comm) for functional in functionals] == pytest.approx([2, 3, 2])
    assert len(list(tmp_directory.iterdir())) == 2


@pytest.mark.parallel(ranks=2)
def test_a_background_failure_is_raised_on_all_ranks_at_first_use(comm, monkeypatch):
    monkeypatch.setenv("CC", "false")
    functional = Functional(3 * ufl.dx(domain=mesh.create_unit_interval(comm, 4)))
    with pytest.raises(OcpError, match="cannot compile a form with false"):
        functional(comm)
