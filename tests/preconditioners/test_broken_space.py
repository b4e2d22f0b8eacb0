import numpy as np
import pytest
from dolfinx import fem, mesh
from mpi4py import MPI
from support import assert_matches_direct, create_test_model

import dd_ocp
from dd_ocp._app.reproduce.bartlett import BartlettExample
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp.pc import RobinRobin, Schwarz

BOXES = (6, 6)  # so that interfaces run along the ranks' boundaries


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("ghost_cells", [False, True])
@pytest.mark.parametrize("degree", [1, 2])
def test_boxes_have_separate_dofs_that_their_owner_ranks_interpolate(comm, degree, ghost_cells):
    msh = (
        mesh.create_unit_square(comm, 12, 12)
        if ghost_cells
        else create_box_mesh(comm, (12, 12)).mesh
    )
    V = dd_ocp.broken_space(fem.functionspace(msh, ("Lagrange", degree)), BOXES)
    dofs = V.dofmap.index_map
    assert dofs.size_global == 36 * (2 * degree + 1) ** 2
    f = fem.Function(V)
    f.interpolate(lambda x: 1 + x[0] + x[1])
    assert comm.allreduce(f.x.array[: dofs.size_local].sum()) == pytest.approx(2 * dofs.size_global)
    cell_dofs = V.dofmap.list[: msh.topology.index_map(2).size_local]
    assert np.isin(np.arange(dofs.size_local), cell_dofs).all()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("config", [RobinRobin(BOXES), RobinRobin(BOXES, coarse=False), Schwarz(4)])
@pytest.mark.parametrize("name", ["supg", "local", "robin"])
def test_a_broken_control_is_solved(name, config):
    case = create_test_model(
        name, control={"element": "broken"}, solver={"subdomains": list(BOXES)}
    )
    assert_matches_direct(case.problem, config)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("bounds", [{}, {"upper": 30}])
def test_the_cost_does_not_depend_on_the_ranks(comm, bounds):
    tables = {"control": {"element": "broken"} | bounds, "solver": {"subdomains": list(BOXES)}}
    parallel, serial = (
        dd_ocp.solve(create_test_model("supg", c, **tables).problem) for c in (comm, MPI.COMM_SELF)
    )
    assert parallel.objective == pytest.approx(serial.objective, rel=1e-8)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(("robin_control", "published_count"), [(False, 16), (True, 12)])
def test_iterations_match_bartlett_tables_5_4_and_5_8(comm, robin_control, published_count):
    example = BartlettExample(robin_control, 1.0, (4, 4), 32)
    problem, flow = (example.with_fitted_parameters() if robin_control else example).create_system(
        comm
    )
    with problem:
        config = RobinRobin((4, 4), coarse=False, advection=flow)
        assert abs(problem.count_iterations(config, "sqmr", 1e-9) - published_count) <= 1
