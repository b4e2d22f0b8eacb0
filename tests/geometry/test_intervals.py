"""The boundary of a distributed interval mesh consists of its two ends."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import allgather_array, meshes

import dd_ocp
from dd_ocp._geometry.files.reading import load_mesh
from dd_ocp._geometry.refinement import refine_mesh
from dd_ocp._geometry.structured import create_box_mesh


def assert_boundary_is_endpoints(domain, measure):
    """The interval must be [0, 2]."""
    msh, V = domain.mesh, fem.functionspace(domain.mesh, ("P", 1))
    form = fem.form((1 + ufl.SpatialCoordinate(msh)[0]) * measure)
    assert msh.comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(4)
    x = V.tabulate_dof_coordinates()[domain.dofs(V), 0]
    assert set(allgather_array(msh.comm, x).round(9)) == {0, 2}


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("cell_count", [1, 2, 7])
def test_boxes_and_files_with_refinement(comm, tmp_directory, cell_count):
    points = [(x, 0) for x in np.linspace(0, 2, cell_count + 1)]
    file = meshes.write_msh22_file(
        tmp_directory / "a.msh", points, [(k, k + 1) for k in range(cell_count)], 1
    )
    for coarse in (create_box_mesh(comm, [cell_count], [[0], [2]]), load_mesh(comm, file, None)):
        for domain in (coarse, refine_mesh(refine_mesh(coarse))):
            assert_boundary_is_endpoints(domain, ufl.ds(domain.mesh))


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_dolfinx_mesh(comm, ghost_mode):
    domain = dd_ocp.TaggedMesh(mesh.create_interval(comm, 9, [0, 2], ghost_mode=ghost_mode))
    for region in ("boundary", "x > -1", ["left", "right"]):
        assert_boundary_is_endpoints(domain, domain.ds(region))


@pytest.mark.parallel(ranks=2)
def test_robin_optimum_without_ghost_cells_matches_serial(comm):
    def compute_objective(communicator):
        msh = mesh.create_unit_interval(communicator, 9, ghost_mode=mesh.GhostMode.none)
        V = fem.functionspace(msh, ("P", 1))
        y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        pde = (y.dx(0) * v.dx(0) - u * v) * ufl.dx + y * v * dd_ocp.TaggedMesh(msh).ds()
        cost = ((y - 1) ** 2 + 1e-2 * u**2) * ufl.dx
        return dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=u)).objective

    assert compute_objective(comm) == pytest.approx(compute_objective(MPI.COMM_SELF))
