"""Point observations, and Dirichlet control."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import (
    assert_matches_direct,
    compute_convergence_rates,
    create_test_model,
    run_cli,
    write_sample_problem_file,
)

import dd_ocp


def create_sensor_problem(points, values, comm=MPI.COMM_WORLD, alpha=1e-4, **changes):
    base = create_test_model(comm=comm, cells=24, **changes).problem
    y, u, sensors = base.state, base.control, dd_ocp.Observations(points, values)
    cost = 0.5 * alpha * u**2 * ufl.dx
    return dd_ocp.ControlProblem(
        cost, base.pde, state=y, control=u, bcs=base.bcs, observations=sensors
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("point", [(0.5, 0.5), (0.31, 0.62)], ids=["vertex", "inside"])
def test_single_sensor_cost_matches_greens_function(point):
    k = np.pi * np.arange(1, 400)
    modes = 2 * np.outer(np.sin(k * point[0]), np.sin(k * point[1])) / np.add.outer(k**2, k**2)
    alpha = 0.01  # about the squared norm of Green's function, so that a double count would show
    result = dd_ocp.solve(create_sensor_problem([point], [1.0], alpha=alpha, state={"degree": 2}))
    assert result.objective == pytest.approx(0.5 * alpha / (alpha + (modes**2).sum()), rel=1e-3)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["multigrid", "schwarz", "neumann-neumann"])
def test_sensors_are_solved_iteratively(name):
    points = np.vstack([np.random.default_rng(0).random((9, 2)), [[0.5, 0.5], [1, 1]]])
    assert_matches_direct(create_sensor_problem(points, points[:, 0]), name)


@pytest.mark.parallel(ranks=2)
def test_a_sensor_outside_the_mesh_is_named():
    with pytest.raises(dd_ocp.InputError, match=r"row 2: the point \(1.5, 0.5\) is outside"):
        dd_ocp.solve(create_sensor_problem([[0.1, 0.1], [0.5, 0.5], [1.5, 0.5]], [1, 2, 3]))


def test_convergence_rate_of_dirichlet_control():
    # y = 1 + x, so u = 2 on the right; p = sin(pi x) alpha u / pi has dp/dn = -alpha u there.
    def solve(n):
        case = create_test_model(
            cells=n,
            alpha=0.1,
            boundary=[{"on": "left", "dirichlet": 1}],
            control={"kind": "dirichlet", "on": "right"},
            objective={"target": "1 + x + 0.2*pi*sin(pi*x)"},
        )
        return dd_ocp.solve(case.problem, "direct")

    assert compute_convergence_rates(solve, (16, 32), {"state": lambda x: 1 + x[0]})[0] > 1.4


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("bounds", [{}, {"upper": 1.5}])
@pytest.mark.parametrize("name", ["auto", "schwarz", "multigrid"])
def test_dirichlet_control_holds_on_the_boundary(name, bounds):
    control = {"kind": "dirichlet", "on": ["right", "top"]} | bounds
    case = create_test_model(
        cells=24, alpha=1e-2, boundary=[{"on": "left", "dirichlet": 1}], control=control
    )
    result = assert_matches_direct(case.problem, name, tolerance=1e-5)
    right = result.state.function_space.tabulate_dof_coordinates()[:, 0] > 1 - 1e-9
    assert np.array_equal(result.state.x.array[right], result.control.x.array[right])
    assert result.control.x.array.max() <= bounds.get("upper", np.inf)


@pytest.mark.parallel(ranks=2)
def test_csv_sensor_outside_mesh_is_reported_with_its_row(comm, tmp_directory, capfd):
    if comm.rank == 0:
        (tmp_directory / "a.csv").write_text("Readings\n\nx;y;value\n0,5;0,5;1\n0,5;7;1\n")
    assert (
        run_cli("solve", write_sample_problem_file(tmp_directory), "--set=objective.points=a.csv")
        == 2
    )
    assert ("a.csv, row 5: the point (0.5, 7)" in capfd.readouterr().err) == (comm.rank == 0)
