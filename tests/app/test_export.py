import json
from argparse import Namespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from support import mark_slow_cases, run_cli, write_sample_problem_file

import dd_ocp
from dd_ocp._app import commands
from dd_ocp._app.problem_file.case import ProblemCase
from dd_ocp._base.report import ProgressLogger

pytestmark = [pytest.mark.filterwarnings("ignore:The default value for")]
SELF = MPI.COMM_SELF
STOKES = [
    "state.equation=stokes",
    'objective.target=["y", 0]',
    "boundary.0.on=left",
    "mesh.cells=[3,3]",
]
BROKEN = ["control.element=broken", "solver.subdomains=[2,2]", "mesh.cell=quadrilateral"]
CASES = {
    "3x3": ("3x3", ["boundary.0.dirichlet=x"]),
    "2x2": ("2x2", ["boundary.0.dirichlet=x"]),
    "broken": ("3x3", BROKEN),
    "stokes": ("3x3", STOKES),
}


def load_petsc_object(kind, path):
    viewer = PETSc.Viewer().createBinary(str(path), "r", comm=SELF)
    petsc_object = kind().create(SELF).load(viewer)
    viewer.destroy()
    return petsc_object


def solve_exported_with_petsc(output_directory):
    A = load_petsc_object(PETSc.Mat, output_directory / "matrix.petsc")
    b = load_petsc_object(PETSc.Vec, output_directory / "rhs.petsc")
    x, pc = b.duplicate(), PETSc.PC().create(SELF)
    pc.setType("lu")
    pc.setFactorSolverType("umfpack")
    pc.setOperators(A)
    pc.apply(b, x)
    return x.array.copy()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", mark_slow_cases(CASES, "stokes", "broken"))
def test_exported_system_gives_optimum_with_rank_independent_ordering(comm, tmp_directory, name):
    (kind, overrides) = CASES[name]
    file = write_sample_problem_file(tmp_directory)
    output_directory = tmp_directory / "out"
    assert (
        run_cli(
            "export", file, output_directory, "--system", kind, *(f"--set={s}" for s in overrides)
        )
        == 0
    )
    index = json.loads((output_directory / "system.json").read_text())
    assert {path.name for path in output_directory.glob("[!.]*")} == {
        *index["files"],
        "system.json",
    }
    A = scipy.io.mmread(output_directory / "matrix.mtx").tocsc()
    b = scipy.io.mmread(output_directory / "rhs.mtx").ravel()
    x, roles = spsolve(A, b), index["roles"]
    assert solve_exported_with_petsc(output_directory) == pytest.approx(x, rel=1e-7, abs=1e-9)

    matlab = scipy.io.loadmat(output_directory / "system.mat", simplify_cells=True)
    for read in (
        lambda name: scipy.io.mmread(output_directory / f"{name}.mtx"),
        lambda name: matlab[name],
        lambda name: scipy.sparse.csr_array(
            (m := load_petsc_object(PETSc.Mat, output_directory / f"{name}.petsc")).getValuesCSR()[
                ::-1
            ],
            m.getSize(),
        ),
    ):
        blocks = [[read(f"{row}_{column}") for column in roles] for row in roles]
        assert abs(scipy.sparse.block_array(blocks) - A).max() == 0
    assert np.array_equal(matlab["rhs"], b)
    assert list(matlab["rows"]["adjoint"][[0, -1]]) == [roles["adjoint"][0] + 1, len(b)]

    result = dd_ocp.solve(
        ProblemCase(file, overrides, SELF, ProgressLogger(SELF)).model.problem, "direct"
    )
    dofs = np.genfromtxt(output_directory / "dofs.csv", delimiter=",", names=True, dtype=None)
    fields = {"state_0": result.state[0]} if name == "stokes" else {"state": result.state}
    for field, function in (
        fields | ({"control": result.control} if name == "3x3" else {})
    ).items():
        points = function.function_space.tabulate_dof_coordinates().round(9)
        expected = function.x.array.reshape(len(points), -1)[order := np.lexsort(points.T)]
        in_field = dofs["field"] == field
        assert x[in_field] == pytest.approx(expected.ravel(), rel=1e-6, abs=1e-8)
        assert dofs["y"][in_field & (dofs["component"] == 0)] == pytest.approx(points[order, 1])
    if name != "stokes":
        on_boundary = np.isin(dofs["x"].round(9), [0, 1]) | np.isin(dofs["y"].round(9), [0, 1])
        assert np.array_equal(dofs["fixed"], on_boundary & (dofs["field"] != "control"))

    serial_directory = tmp_directory / f"alone{comm.rank}"
    commands.run_export(
        Namespace(command="export", file=file, output=serial_directory, set=overrides, system=kind),
        SELF,
    )
    assert abs(scipy.io.mmread(serial_directory / "matrix.mtx") - A).max() < 1e-12


@pytest.mark.parallel(ranks=2)
def test_export_replaces_previous_export_only_on_success(comm, tmp_directory):
    arguments = "export", write_sample_problem_file(tmp_directory), tmp_directory
    assert run_cli(*arguments) == 0
    assert run_cli(*arguments, "--system=2x2", "--set=state.advection=[1,2]") == 2
    assert (tmp_directory / "control_control.mtx").exists()
    assert run_cli(*arguments, "--set=solver.system=2x2") == 0
    assert not list(tmp_directory.glob("*control*"))
    if comm.rank == 0:
        (tmp_directory / "dofs.csv").write_text("x,y,value\n0.5,0.5,1\n")
    assert run_cli(*arguments, "--set=objective.points=dofs.csv") == 2
    assert run_cli(*arguments, "--set=control.upper=1") == 0
    assert (
        json.loads((tmp_directory / "system.json").read_text())["solution"] == "first Newton step"
    )


@pytest.mark.parallel(ranks=2)
def test_parameters_and_integrals_have_rows_without_coordinates(comm, tmp_directory):
    overrides = [
        'control=[{element="constant", on="x < 0.5", alpha=1e-4}, {element="DG0", alpha=1e-2}]',
        'constraint=[{of="state", integral=true, lower=0.2, upper=0.2}]',
    ]
    file, output_directory = write_sample_problem_file(tmp_directory), tmp_directory / "out"
    assert run_cli("export", file, output_directory, *(f"--set={s}" for s in overrides)) == 0
    fields = json.loads((output_directory / "system.json").read_text())["fields"]
    x = spsolve(
        scipy.io.mmread(output_directory / "matrix.mtx").tocsc(),
        scipy.io.mmread(output_directory / "rhs.mtx"),
    )
    result = ProblemCase(file, overrides, comm, ProgressLogger(comm)).create_solver().solve()
    assert x[slice(*fields["control_0"])] == pytest.approx(result.control[0].x.array)
    assert x[slice(*fields["value"])] == pytest.approx(0.2)
    assert x[slice(*fields["multiplier"])] == pytest.approx([*result.multipliers.values()])
    assert "\ncontrol_0,0,nan,nan,nan,0\n" in (output_directory / "dofs.csv").read_text()
