import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import allgather_array, assert_matches_direct, create_test_model, gather_dense_matrix
from support.blocks import DenseBlockProblem, compute_restricted_inverse

import dd_ocp
from dd_ocp._app.reproduce.harness import PaperSystem
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._system.properties import OperatorProperties
from dd_ocp.pc import Streamlines

INFLOW = [{"on": "left", "dirichlet": 0}]
VORTEX = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]


def create_downstream_problem(cells=48, alpha=1e-3, flow=("2 - x*y", "0.3*sin(pi*x)"), **changes):
    """Return a problem with a control near the inflow, and an observation near the outflow."""
    state = {"diffusion": 1e-4, "advection": list(flow)} | changes.pop("state", {})
    tables = {"boundary": INFLOW, "control": {"on": "x < 0.4"}, "objective": {"on": "x > 0.7"}}
    return create_test_model(cells=cells, alpha=alpha, state=state, **tables | changes).problem


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("options", [{}, {"streamlines_sub_pc_factor_mat_solver_type": "petsc"}])
def test_equals_restricted_schwarz_on_the_reported_strips(comm, transpose, options):
    state = {"advection": [9, 4], "reaction": 1, "stabilization": "none"}
    case = create_test_model(cells=14, state=state, boundary=[])
    cores = dd_ocp.solve(case.problem, Streamlines(2)).partition
    V, W = cores.function_space, cores.function_space.clone()
    (y, p), (z, q) = map(ufl.TrialFunction, (V, W)), map(ufl.TestFunction, (V, W))

    def create_state_form(u, v):
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + (9 * u.dx(0) + 4 * u.dx(1) + u) * v) * ufl.dx

    blocks, size = DenseBlockProblem.__new__(DenseBlockProblem), V.dofmap.index_map.size_local
    a = [
        [y * z * ufl.dx, create_state_form(z, p)],
        [create_state_form(y, q), -100 * p * q * ufl.dx],
    ]
    blocks.comm, blocks.system = comm, PaperSystem(a, [z * ufl.dx, q * ufl.dx])
    A = blocks.A = gather_dense_matrix(blocks.system.A)
    blocks.field = allgather_array(comm, np.repeat([0, 1], size))
    blocks.free = np.ones(len(A), dtype=bool)
    labels = allgather_array(comm, np.tile(cores.x.array[:size], 2))
    x = allgather_array(comm, np.tile(V.tabulate_dof_coordinates()[:size, :2], (2, 1)))
    dx, dy = np.moveaxis(14 * (x[:, None] - x), 2, 0)
    in_overlap = np.maximum.reduce([abs(dx), abs(dy), abs(dx - dy)]) < 2.5  # in edges of the mesh
    formula = sum(
        (labels == k)[:, None] * compute_restricted_inverse(A, in_overlap[labels == k].any(axis=0))
        for k in np.unique(labels)
    )
    assert len(np.unique(labels)) > 2
    expected = formula.T if transpose else formula
    blocks.assert_applies(Streamlines(2), expected, options, transpose=transpose)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("flow", "stream_function"),
    [(["y", "-x"], np.hypot), (["0.5 - y", "x - 0.5"], lambda x, y: np.hypot(x - 0.5, y - 0.5))],
)
def test_strips_follow_open_and_closed_streamlines(comm, flow, stream_function):
    problem = create_downstream_problem(flow=flow, state={"reaction": 1})
    cores = dd_ocp.solve(problem, Streamlines(2)).partition
    labels = allgather_array(comm, cores.x.array)
    radii = allgather_array(
        comm, 48 * stream_function(*cores.function_space.tabulate_dof_coordinates().T[:2])
    )
    widths = [np.ptp(radii[labels == k]) for k in np.unique(labels)]
    assert max(widths) < 14  # cells, where lines are 5 to 10 edges apart
    assert len(widths) < 25


@pytest.mark.parametrize("diffusion", [1e-3, 1e-2])
def test_crosswind_spreading_matches_the_heat_kernel(diffusion):
    problem = create_downstream_problem(flow=[2, 0], state={"diffusion": diffusion})
    system = DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    spread = OperatorProperties(system).advection.crosswind_spread
    assert spread == pytest.approx(48 * np.sqrt(2 * diffusion / 2), rel=0.25)


BOUNDARY = {"objective": {"on_boundary": ["top", "right"]}}
SLOW = pytest.mark.slow


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("changes", "max_iterations"),
    [
        ({}, 14),
        ({"alpha": 1e-7}, 40),
        ({"control": {"kind": "dirichlet", "on": "left"}, "boundary": [], **BOUNDARY}, 30),
        ({"control": {"on": "x < 0.4", "element": "DG0"}}, 14),
        pytest.param({"control": {"kind": "neumann", "on": "bottom"}, **BOUNDARY}, 14, marks=SLOW),
        pytest.param({"flow": VORTEX}, 25, marks=SLOW),
        pytest.param({"cells": 24, "state": {"degree": 2}}, 20, marks=SLOW),
        pytest.param({"mesh": {"cell": "quadrilateral"}}, 14, marks=SLOW),
        pytest.param({"mesh": {"cells": [12] * 3}, "flow": [2, "x", 0.3]}, 25, marks=SLOW),
    ],
)
def test_iterations_are_bounded_for_a_distant_observation(changes, max_iterations):
    result = assert_matches_direct(
        create_downstream_problem(**changes), "streamlines", tolerance=1e-5
    )
    assert result.iterations <= max_iterations


@pytest.mark.slow
@pytest.mark.parallel(ranks=3)
def test_streamlines_cross_discontinuous_elements(comm):
    msh = mesh.create_unit_square(comm, 40, 40, ghost_mode=mesh.GhostMode.shared_facet)
    V, x = fem.functionspace(msh, ("DG", 1)), ufl.SpatialCoordinate(msh)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    flow = ufl.as_vector([2 - x[0] * x[1], 0.3 * x[0]])
    outflow = ufl.max_value(ufl.dot(flow, ufl.FacetNormal(msh)), 0) * y
    pde = -(y * ufl.dot(flow, ufl.grad(v)) + u * v) * ufl.dx + outflow * v * ufl.ds
    pde += ufl.jump(outflow) * ufl.jump(v) * ufl.dS
    cost = (ufl.conditional(x[0] > 0.7, (y - x[1]) ** 2, 0) + 1e-3 * u**2) * ufl.dx
    problem = dd_ocp.ControlProblem(cost, pde, state=y, control=u)
    assert assert_matches_direct(problem, "streamlines").iterations <= 15


@pytest.mark.parallel(ranks=3)
def test_requires_advection_and_positive_overlap():
    with pytest.raises(dd_ocp.InputError, match="needs advection"):
        dd_ocp.solve(create_test_model().problem, "streamlines")
    with pytest.raises(dd_ocp.InputError, match="overlap"):
        Streamlines(0)
