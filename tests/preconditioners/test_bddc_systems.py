"""Neumann-Neumann for elasticity and for coupled fields."""

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from support import allgather_array, assert_matches_direct, create_test_model, gather_dense_matrix
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._app.reproduce.harness import PaperSystem
from dd_ocp.pc import NeumannNeumann, RobinRobin


def compute_stress(u):
    return 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(len(u))


def create_clamp(V, subspace=None):
    """Return the zero Dirichlet condition at x = 0, on ``subspace`` of a mixed space if passed."""
    spaces = (subspace, V) if subspace else V
    dofs = fem.locate_dofs_geometrical(spaces, lambda x: np.isclose(x[0], 0))
    if subspace:
        return fem.dirichletbc(fem.Function(V), dofs, subspace)
    return fem.dirichletbc(fem.Function(V), dofs)


def label_wavy_strips(x):
    """Label three strips with jagged sides. They have no corners, and two of them float."""
    return np.digitize(x[0] + 0.13 * np.sin(7 * x[1]), [0.35, 0.7])


class ElasticPlateBlocks(DenseBlockProblem):
    """Control of a clamped elastic square, with dense ``subdomain_matrices``."""

    def __init__(self, comm):
        self.comm, msh = comm, mesh.create_unit_square(comm, 9, 9)
        V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
        spaces, weight = [V, V.clone()], fem.Function(fem.functionspace(msh, ("DG", 0)))
        (y, p), (z, q) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
        terms = [
            [ufl.inner(y, z), ufl.inner(compute_stress(p), ufl.grad(z))],
            [ufl.inner(compute_stress(y), ufl.grad(q)), -10 * ufl.inner(p, q)],
        ]
        a = [[weight * term * ufl.dx for term in row] for row in terms]
        matrices = []
        for labels in ([0], [1], [2], [0, 1, 2]):
            weight.interpolate(lambda x, labels=labels: 1.0 * np.isin(label_wavy_strips(x), labels))
            self.system = PaperSystem(
                a, [z[0] * ufl.dx, q[0] * ufl.dx], [*map(create_clamp, spaces)]
            )
            matrices.append(gather_dense_matrix(self.system.A))
        *self.subdomain_matrices, self.A = matrices
        points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2].repeat(2, 0)
        self.points = allgather_array(comm, np.tile(points, (2, 1)))
        self.field = allgather_array(comm, np.repeat([0, 1], len(points)))
        self.free = self.points[:, 0] > 1e-9


def compute_edge_moments(plate, rows):
    """Return each component's moments along an edge's main axis, and the rotational moment."""
    x = plate.points[rows] - plate.points[rows].mean(axis=0)
    axial_coordinate, component = x @ np.linalg.svd(x)[2][0], rows % 2
    moments = [(component == c) * axial_coordinate**power for c in range(2) for power in range(3)]
    moments.append(np.where(component, x[:, 0], -x[:, 1]))
    return [moment * (plate.field[rows] == field) for field in range(2) for moment in moments]


@pytest.mark.parallel(ranks=3)
def test_elasticity_equals_the_formula_with_rigid_body_modes(comm):
    plate = ElasticPlateBlocks(comm)
    A = plate.A
    incidence = np.array(
        [plate.free & local_matrix.any(axis=1) for local_matrix in plate.subdomain_matrices]
    )
    is_interior = incidence.sum(axis=0) == 1
    interior = np.zeros_like(A)
    interior[np.ix_(is_interior, is_interior)] = np.linalg.inv(A[np.ix_(is_interior, is_interior)])
    owner, rows = np.nonzero(incidence & ~is_interior)
    complements = [
        local_matrix - local_matrix @ interior @ local_matrix
        for local_matrix in plate.subdomain_matrices
    ]
    S = scipy.linalg.block_diag(
        *(
            complement[np.ix_(rows[owner == k], rows[owner == k])]
            for k, complement in enumerate(complements)
        )
    )
    D, jumps = np.zeros_like(S), []
    for k in range(2):
        left_copies, right_copies = (
            np.flatnonzero(incidence[k, rows] & incidence[k + 1, rows] & (owner == k + side))
            for side in range(2)
        )
        total = S[np.ix_(left_copies, left_copies)] + S[np.ix_(right_copies, right_copies)]
        for copies in (left_copies, right_copies):
            D[np.ix_(copies, copies)] = np.linalg.solve(total, S[np.ix_(copies, copies)])
        for moment in compute_edge_moments(plate, rows[left_copies]):
            jumps.append(np.zeros(len(rows)))
            jumps[-1][left_copies], jumps[-1][right_copies] = moment, -moment
    Z = scipy.linalg.null_space(jumps)
    average = (np.eye(len(A)) - interior @ A)[:, rows] @ D @ Z
    formula = interior + average @ np.linalg.solve(Z.T @ S @ Z, average.T)
    plate.assert_applies(NeumannNeumann(label_wavy_strips, adaptive=False), formula, tolerance=1e-7)


def create_elastic_problem(cells, **state):
    """Return a clamped body with tractions on top. Most subdomains have no control, and float."""
    dim = len(cells)
    return create_test_model(
        mesh={"cells": cells, "box": [[0] * dim, [n / cells[1] for n in cells]]},
        state={"equation": "elasticity", "young": 1, "poisson": 0.3} | state,
        boundary=[{"on": "left", "dirichlet": [0] * dim}],
        control={"kind": "neumann", "on": "top"},
        objective={"target": ["y*y", "x", "x*y"][:dim]},
    ).problem


@pytest.mark.parametrize("boxes", [3, 9])
def test_iterations_are_independent_of_the_subdomain_count(boxes):
    problem = create_elastic_problem([6 * boxes] * 2)
    for subdomains, max_iterations in [((boxes, boxes), 6), (boxes**2, 12)]:
        assert dd_ocp.solve(problem, NeumannNeumann(subdomains)).iterations <= max_iterations


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("cells", "state", "config", "max_iterations"),
    [
        ([24, 6, 6], {}, NeumannNeumann(), 16),
        ([24, 24], {"young": "where(sin(23*x)*sin(17*y) > 0.3, 1e4, 1)"}, NeumannNeumann(9), 20),
        pytest.param([12, 12], {"degree": 2}, NeumannNeumann(9), 16, marks=pytest.mark.slow),
        pytest.param([8, 8, 8], {}, NeumannNeumann(14), 16, marks=pytest.mark.slow),
        ([16, 16], {}, NeumannNeumann((3, 3), local_solver="amg"), 60),
    ],
)
def test_elastic_bodies(cells, state, config, max_iterations):
    assert (
        assert_matches_direct(create_elastic_problem(cells, **state), config).iterations
        <= max_iterations
    )


def create_thermoelastic_problem(comm, mixed):
    """Return a P2 plate bent by a heat source; its elastic modulus far exceeds the conductivity."""
    msh = mesh.create_unit_square(comm, 12, 12)
    shapes = [(1, ()), (2, (2,))]
    elements = [basix.ufl.element("Lagrange", "triangle", k, shape=shape) for k, shape in shapes]
    if mixed:
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        state = fem.Function(W)
        (T, u), (s, v) = ufl.split(state), ufl.TestFunctions(W)
        bcs = [create_clamp(W.sub(k).collapse()[0], W.sub(k)) for k in range(2)]
    else:
        spaces = [fem.functionspace(msh, element) for element in elements]
        state = T, u = [*map(fem.Function, spaces)]
        (s, v), bcs = map(ufl.TestFunction, spaces), [*map(create_clamp, spaces)]
    source, x = fem.Function(fem.functionspace(msh, ("DG", 0))), ufl.SpatialCoordinate(msh)
    heat = (ufl.inner(ufl.grad(T), ufl.grad(s)) - source * s) * ufl.dx
    bending = 1e3 * (ufl.inner(compute_stress(u), ufl.grad(v)) - T * ufl.div(v)) * ufl.dx
    cost = ((u[1] - x[0] ** 2) ** 2 + 1e-4 * source**2) * ufl.dx
    pde = heat + bending if mixed else [heat, bending]
    return dd_ocp.ControlProblem(cost, pde, state=state, control=source, bcs=bcs)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("mixed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_coupled_fields(comm, mixed):
    problem = create_thermoelastic_problem(comm, mixed)
    result = assert_matches_direct(problem, NeumannNeumann(9))
    assert result.iterations <= 20
    assert result.decomposition["coarse_space"] == "moments"
    with pytest.raises(dd_ocp.InputError, match="one field only"):
        dd_ocp.solve(problem, RobinRobin(9))
