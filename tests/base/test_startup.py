"""Lazy imports at start-up, and progress messages."""

import subprocess
import sys

import basix.ufl
import numba
import numpy as np
import pytest
import ufl
from support import run_cli, write_sample_problem_file

from dd_ocp._base import report, startup
from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.report import ProgressLogger


@inline
def square_value(x):
    return x * x


def square_array(values):
    result = np.empty(len(values))
    for k in range(len(values)):
        result[k] = square_value(values[k])
    return result


def test_cli_invocation_is_distinguished_from_scripts(monkeypatch):
    for launcher, script_arguments, expected in [
        ("python -X dev -m dd_ocp", "solve p.toml", True),
        ("python /env/bin/dd-ocp", "--version", True),
        ("python -m pytest", "-m dd_ocp", False),
        ("python script.py", "dd-ocp", False),
        ("python", "", False),
    ]:
        monkeypatch.setattr(sys, "orig_argv", [*launcher.split(), *script_arguments.split()])
        monkeypatch.setattr(sys, "argv", ["first", *script_arguments.split()])
        assert startup.is_command() == expected


def test_a_small_problem_loads_no_slow_library(tmp_directory):
    arguments = (
        "-X",
        "importtime",
        "-m",
        "dd_ocp",
        "solve",
        write_sample_problem_file(tmp_directory),
    )
    process = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, timeout=120
    )
    assert process.returncode == 0, process.stderr
    loaded = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "dolfinx.fem" in loaded
    slow = "numba.core", "matplotlib", "pymetis", "bs4", "h5py", "numpy.f2py.rules"
    assert not loaded & {*slow, "scipy.io"}


@pytest.mark.parametrize("scalar_type", [np.complex128, np.float32])
def test_a_petsc_build_without_real_doubles_is_refused(monkeypatch, scalar_type):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", scalar_type)
    with pytest.raises(ImportError, match=f"float64.*ScalarType is {scalar_type.__name__}"):
        startup.import_dolfinx()


def test_compiling_is_announced_and_loading_is_not(comm, tmp_directory, monkeypatch, capsys):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_directory))
    for expected_count in (1, 0):
        with ProgressLogger(comm, verbose=True).time_phase("setup"):
            for dtype in (float, int):
                assert kernel(square_array)(np.array([2, 3], dtype)).tolist() == [4, 9]
        assert capsys.readouterr().out.count("compiling kernels") == expected_count


def test_only_long_phases_are_announced(tmp_directory, monkeypatch, capsys):
    phases = "making the mesh", "assembling", "writing"
    arguments = "solve", write_sample_problem_file(tmp_directory), "--output", tmp_directory / "out"
    monkeypatch.setattr("dd_ocp._app.output.saving.write_picture", lambda *_: None)
    for size_threshold, flags, is_logged in [
        (report._SLOW_TASK_SIZE, [], False),
        (1, [], True),
        (1, ["--quiet"], False),
    ]:
        monkeypatch.setattr(report, "_SLOW_TASK_SIZE", size_threshold)
        assert run_cli(*arguments, *flags) == 0
        text = capsys.readouterr().out
        assert [phase in text for phase in phases] == [is_logged] * len(phases)


def test_elements_share_one_cell_for_each_cell_type():
    for name in ("interval", "triangle", "hexahedron"):
        scalar, vector = (basix.ufl.element("P", name, 1, shape=shape) for shape in (None, (2,)))
        assert scalar.cell is vector.cell is basix.ufl.mixed_element([scalar, vector]).cell
        assert scalar.cell == ufl.Cell(name)
