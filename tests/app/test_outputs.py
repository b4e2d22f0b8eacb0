"""Outputs overwrite no input, a directory holds one result, and a finished solve is never lost."""

import dataclasses
import json
import os
import re
import sys

import numpy as np
import pytest
from basix import ufl as elements
from dolfinx import fem, io, mesh
from support import (
    SENSOR_PROBLEM,
    create_test_model,
    hold_file_lock,
    run_cli,
    write_sample_problem_file,
)
from support.paraview import read_active_array

import dd_ocp
from dd_ocp._app.output.lagrange import convert_to_lagrange
from dd_ocp._app.output.pictures import charts, plots
from dd_ocp._base.parallel import run_on_root

RESULT_FILES = {"state.pvd", "control.pvd", "adjoint.pvd", "summary.json", "result.png", "fields"}


@pytest.fixture(autouse=True)
def blank_pictures(monkeypatch):
    """Replace pictures by blank ones, since drawing dominates the time of these tests."""
    for module, name in ((plots, "plot_overview"), (charts, "plot_l_curve")):
        monkeypatch.setattr(module, name, lambda *_: plots.render_png(plots.Figure((0.1, 0.1))))


@pytest.fixture(scope="module")
def result():
    return dd_ocp.solve(create_test_model(cells=2).problem)


def list_directory(comm, directory):
    """Return the names in ``directory``, without the suffix of its single ``fields-*`` entry."""
    names = run_on_root(
        comm, lambda: [re.sub("^fields-.*", "fields", n) for n in os.listdir(directory)]
    )
    assert len(names) == len(set(names))
    return set(names)


def read_field_values(directory, name):
    """Read the field ``name``, with one row per node or cell."""
    return next(v for _, n, v in map(read_active_array, directory.glob("*.pvd")) if n == name)


@pytest.mark.parametrize(
    "flags",
    [
        "--json s.csv",
        "--json m.xdmf",
        "--json m.h5",
        "--json soft",
        "--json hard",
        "--checkpoint s.csv",
        "--output linked",
        "--json a --checkpoint a",
        "--json o --output o",
        "--json o/result.png --output o",
        "--json o/checkpoint.bin --output o",
        "--checkpoint o/summary.json --output o",
        "--set solver.petsc_options.ksp_view=ascii:s.csv",
    ],
)
def test_no_output_overwrites_an_input_or_another_output(comm, tmp_directory, monkeypatch, flags):
    monkeypatch.chdir(tmp_directory)
    square = mesh.create_unit_square(comm, 2, 2)
    with io.XDMFFile(comm, "m.xdmf", "w") as file:
        file.write_mesh(square)
    (tmp_directory / "p.toml").write_text(
        SENSOR_PROBLEM.replace("cells = [8, 8]", "file = 'm.xdmf'")
    )
    (tmp_directory / "s.csv").write_text("x,y,value\n0.5,0.5,1\n")
    (tmp_directory / "soft").symlink_to("s.csv")
    (tmp_directory / "hard").hardlink_to("p.toml")
    (tmp_directory / "linked").mkdir()
    (tmp_directory / "linked" / "summary.json").symlink_to("../m.h5")
    before = {p: p.is_file() and p.read_bytes() for p in tmp_directory.rglob("*")}
    assert run_cli("solve", "p.toml", *flags.split()) == 2
    assert {p: p.is_file() and p.read_bytes() for p in tmp_directory.rglob("*")} == before


@pytest.mark.parallel(ranks=3)
def test_output_directory_keeps_last_result_and_user_files(comm, tmp_directory):
    output_directory, user_files = tmp_directory / "out", {"notes.txt", "mine.pvd", "spectrum.png"}
    arguments = write_sample_problem_file(tmp_directory), "--output", output_directory
    assert run_cli("solve", *arguments, "--set=control.upper=5") == 0
    run_on_root(comm, lambda: [(output_directory / name).write_text("mine") for name in user_files])
    assert run_cli("solve", *arguments, "--json", output_directory / "summary.json") == 0
    assert list_directory(comm, output_directory) == user_files | RESULT_FILES | {"checkpoint.bin"}
    assert run_cli("solve", *arguments, "--set=control.alpha=0") == 2
    assert list_directory(comm, output_directory) == user_files | RESULT_FILES | {"checkpoint.bin"}
    assert run_cli("solve", *arguments, "--checkpoint", tmp_directory / "elsewhere") == 0
    assert list_directory(comm, output_directory) == user_files | RESULT_FILES


@pytest.mark.parallel(ranks=2)
def test_locked_output_directory_is_rejected(comm, tmp_directory, result):
    with hold_file_lock(tmp_directory / ".dd_ocp.lock"):
        assert (
            run_cli("solve", write_sample_problem_file(tmp_directory), "--output", tmp_directory)
            == 2
        )
        with pytest.raises(dd_ocp.InputError, match="in use"):
            dd_ocp.save(result, tmp_directory)
    dd_ocp.save(result, tmp_directory)
    assert list_directory(comm, tmp_directory) == RESULT_FILES | {"problem.toml"}


@pytest.mark.parallel(ranks=2)
def test_failed_picture_is_omitted_with_warning(comm, tmp_directory, result, monkeypatch):
    result = dataclasses.replace(result, warnings=[])
    dd_ocp.save(result, tmp_directory)
    monkeypatch.setattr(plots, "plot_overview", lambda *_: 1 / 0)
    with pytest.warns(dd_ocp.OcpWarning, match="could not be drawn") as records:
        dd_ocp.save(result, tmp_directory)
    assert list_directory(comm, tmp_directory) == RESULT_FILES - {"result.png"}
    summary = json.loads((tmp_directory / "summary.json").read_text())
    assert summary["warnings"] == result.warnings == [str(records[0].message)]


@pytest.mark.parametrize("fault", ["no reader", "full disk"])
def test_solve_completes_when_stdout_and_stderr_fail(tmp_directory, monkeypatch, fault):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, open("/dev/full", "w") as full, monkeypatch.context() as patch:
        for name in ("stdout", "stderr"):
            patch.setattr(sys, name, pipe if fault == "no reader" else full)
        solve = (
            "solve",
            write_sample_problem_file(tmp_directory),
            "--set=solver.petsc_options.unused=1",
        )  # which warns
        assert run_cli(*solve, "--json", tmp_directory / "a.json") == 0
        assert run_cli(*solve) == (fault == "full disk")
        cost = dd_ocp.solve(create_test_model(cells=8).problem, verbose=True).objective
    assert json.loads((tmp_directory / "a.json").read_text())["objective"] == pytest.approx(cost)


P1 = elements.element("P", "triangle", 1)
MINI = elements.enriched_element([P1, elements.element("Bubble", "triangle", 3)])


@pytest.mark.parametrize(
    ("element", "components", "name", "expected"),
    [
        (elements.element("RT", "triangle", 1), [1, 2], "control", [1, 2, 0]),
        (MINI, [3], "control", [3]),
        (
            elements.blocked_element(P1, (2, 2)),
            [1, 2, 3, 4],
            "control",
            [1, 2, 0, 3, 4, 0, 0, 0, 0],
        ),
        (elements.blocked_element(P1, (4,)), [1, 2, 3, 4], "control_3", [4]),
        (elements.quadrature_element("triangle", degree=2), [5], "control", [5]),
    ],
    ids=["RT", "MINI", "tensor", "four components", "quadrature"],
)
def test_any_element_is_saved_with_its_values(
    tmp_directory, result, element, components, name, expected
):
    u = fem.Function(fem.functionspace(result.state.function_space.mesh, element), name="control")
    u.interpolate(lambda x: np.outer(components, np.ones(x.shape[1])))
    dd_ocp.save(dataclasses.replace(result, control=u), tmp_directory)
    assert np.allclose(read_field_values(tmp_directory, name), expected)


def test_nested_mixed_functions_are_split(result):
    element = elements.mixed_element([elements.mixed_element([P1, P1]), P1])
    u = fem.Function(fem.functionspace(result.state.function_space.mesh, element))
    u.sub(0).sub(1).interpolate(lambda x: 7 + 0 * x[0])
    maxima = {f.name: f.x.array.max() for f in convert_to_lagrange(u, "u")}
    assert maxima == pytest.approx({"u_0_0": 0, "u_0_1": 7, "u_1": 0})


def test_arbitrary_function_names_are_saved(comm, tmp_directory, result):
    fields = {role: getattr(result, role).copy() for role in ("state", "control", "adjoint")}
    for function, name in zip(fields.values(), ["T v1.2", "T v1.2", '../<a&"b"'], strict=True):
        function.name = name
    dd_ocp.save(dataclasses.replace(result, **fields), tmp_directory)
    actual = sorted(
        (name, array.max())
        for _, name, array in map(read_active_array, tmp_directory.glob("*.pvd"))
    )
    assert actual == sorted((f.name, f.x.array.max()) for f in fields.values())
    dd_ocp.save(result, tmp_directory)
    assert list_directory(comm, tmp_directory) == RESULT_FILES
