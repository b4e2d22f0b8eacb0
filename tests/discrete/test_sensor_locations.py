"""Point location in meshes, and the values that sensors evaluate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import meshes

import dd_ocp
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.interpolation import build_evaluation_matrix
from dd_ocp._discrete.sensors import ObservationOperator
from dd_ocp._geometry.location import locate_points
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._geometry.tagged import compute_entity_midpoints


def compute_sensor_misfit(function, points, values):
    dofs = SpaceDofs(function.function_space.mesh.comm, function.function_space)
    operator = ObservationOperator(dd_ocp.Observations(points, values), dofs)
    predictions = operator.matrix.mult(function.x.array[: dofs.size])
    residual = predictions - operator.get_measurements(slice(None))
    return dofs.comm.allreduce(residual @ residual) / 2


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, marks=pytest.mark.parallel(ranks=3)),
        {"radius": 1e-9},
        {"radius": 1e3, "centre": 1e9},
        {"ElementOrder": 2},
        {"ElementOrder": 2, "SubdivisionAlgorithm": 1},
        {"dim": 3, "size": 0.25},
    ],
    ids=str,
)
def test_sensors_are_located_up_to_curved_boundary_only(tmp_directory, options):
    msh = dd_ocp.read_mesh(meshes.write_ring_mesh(tmp_directory / "a.msh", **options)).mesh
    dim, radius, centre = msh.topology.dim, options.get("radius", 1), options.get("centre", 0)
    directions = np.zeros((60, 3))
    directions[:, :dim] = np.random.default_rng(0).normal(size=(60, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    origin = np.array([centre, 0, 0])
    for r in (0.22, 1.03) if dim == 2 else (0.18, 1.08):
        assert len(locate_points(msh, origin + r * radius * directions)[1]) == 60
    inside = np.concatenate([r * directions for r in (0.3, 0.6, 0.99, 1)])
    linear = fem.Function(fem.functionspace(msh, ("P", 2)))
    linear.interpolate(lambda x: (x[0] - centre + 2 * x[1]) / radius)
    assert (
        compute_sensor_misfit(linear, (origin + radius * inside)[:, :dim], inside @ [1, 2, 0])
        < 1e-15
    )


@pytest.mark.parallel(ranks=3)
def test_flat_boundary_tolerates_only_rounding_error(comm):
    points = np.array([[1 + 1e-6, 0.3, 0], [1.001, 0.3, 0], [1.001, 1.001, 0], [1e300, 0, 0]])
    assert locate_points(create_box_mesh(comm, (2, 2)).mesh, points)[1].tolist() == [1, 2, 3]


@pytest.mark.parallel(ranks=2)
def test_sensor_on_shared_vertex_selects_same_cell_on_any_rank_count(comm):
    msh = mesh.create_unit_square(comm, 4, 4, mesh.CellType.quadrilateral)
    step = fem.Function(fem.functionspace(msh, ("DG", 0)))
    cells = np.arange(len(step.x.array))
    step.x.array[step.function_space.dofmap.list[:, 0]] = compute_entity_midpoints(
        msh, 2, cells
    ) @ [1, 10, 0]
    vertices = np.mgrid[1:4, 1:4].reshape(2, -1).T / 4
    assert compute_sensor_misfit(step, vertices, (vertices - 1 / 8) @ [1, 10]) < 1e-25


def test_a_tiny_coarse_mesh_interpolates_and_does_not_extrapolate(comm):
    V = fem.functionspace(create_box_mesh(comm, (4, 4), [[0, 0], [1e-9, 1e-9]]).mesh, ("P", 1))
    dofs, points = SpaceDofs(comm, V), np.random.default_rng(0).random((30, 3)) * [1e-9, 1e-9, 0]
    matrix, inside = build_evaluation_matrix(dofs, points)
    assert inside.all() and (matrix.data > 0).all()
    assert matrix.mult(1e9 * dofs.points[:, 0]) == pytest.approx(1e9 * points[:, 0])


@pytest.mark.parallel(ranks=2)
def test_rank_dependent_sensor_points_are_rejected(comm):
    if comm.size > 1:
        zero = fem.Function(fem.functionspace(create_box_mesh(comm, (3, 3)).mesh, ("P", 1)))
        with pytest.raises(dd_ocp.InputError, match="different sensor points"):
            compute_sensor_misfit(zero, [[0.5, 0.1 * comm.rank]], [1])


@pytest.mark.parallel(ranks=3)
def test_interval_sensor_cost_matches_greens_function(tmp_directory):
    rod = create_box_mesh(MPI.COMM_WORLD, [10])
    V = fem.functionspace(rod.mesh, ("P", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    if MPI.COMM_WORLD.rank == 0:
        (tmp_directory / "a.csv").write_text("x,value\n0.5,1\n")
    problem = dd_ocp.ControlProblem(
        0.005 * u**2 * ufl.dx,
        (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, rod.dofs(V), V)],
        observations=dd_ocp.Observations.from_csv(tmp_directory / "a.csv"),
    )
    assert dd_ocp.solve(problem).objective == pytest.approx(0.005 / (0.01 + 1 / 48), rel=1e-7)
