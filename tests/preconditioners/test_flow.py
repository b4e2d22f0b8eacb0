"""Schwarz and multigrid for Stokes and Navier-Stokes flow."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc
from support import allgather_array, assert_matches_direct, create_stokes_model, gather_dense_matrix
from support.blocks import compute_restricted_inverse
from support.flows import CONTROLS, create_flow_problem, draw_flow_arguments
from ufl import div, grad, inner

import dd_ocp
from dd_ocp._app.reproduce.harness import PaperSystem
from dd_ocp._assembly.fields import Dofs
from dd_ocp._preconditioners import direct_solver
from dd_ocp._preconditioners.coarsening import flow as flow_coarsening
from dd_ocp._preconditioners.coarsening.aggregation import compute_priorities
from dd_ocp._preconditioners.multigrid import flow as flow_multigrid
from dd_ocp._preconditioners.schwarz.flow import coarse, patches
from dd_ocp.pc import Multigrid, Schwarz

CELLS = 7


class Oseen:
    """The dense matrix of a flow on the unit square, with the P1 hat functions at its dofs.

    ``skew`` adds advection to the state equation alone, so that the matrix is not symmetric.
    """

    def __init__(self, comm, skew):
        self.comm, msh = comm, mesh.create_unit_square(comm, CELLS, CELLS)
        V, Q = (fem.functionspace(msh, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
        spaces = [V, Q, V.clone(), Q.clone()]
        (y, p, w, r), tests = map(ufl.TrialFunction, spaces), list(map(ufl.TestFunction, spaces))
        (v, q, z, s), dx = tests, ufl.dx
        drift = fem.Constant(msh, float(skew)) * inner(y.dx(0), z)
        a = [
            [inner(y, v) * dx, None, inner(grad(w), grad(v)) * dx, -r * div(v) * dx],
            [None, None, -q * div(w) * dx, None],
            [
                (inner(grad(y), grad(z)) + drift) * dx,
                -p * div(z) * dx,
                -50 * inner(w, z) * dx,
                None,
            ],
            [-s * div(y) * dx, None, None, None],
        ]
        dirichlet_dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        bcs = [fem.dirichletbc(np.zeros(2), dirichlet_dofs, W) for W in spaces[::2]]
        loads = [inner(ufl.as_vector([1, 1]) if t.ufl_shape else 1, t) * dx for t in tests]
        self.system = PaperSystem(a, loads, bcs, ["state", "state", "adjoint", "adjoint"])
        self.A = gather_dense_matrix(self.system.A)
        nodes, corners = (
            W.tabulate_dof_coordinates()[: W.dofmap.index_map.size_local] for W in (V, Q)
        )
        points = allgather_array(comm, np.vstack([np.repeat(nodes, 2, axis=0), corners] * 2))
        components = np.concatenate([np.tile([0, 1], len(nodes)), np.full(len(corners), 2)])
        self.components = allgather_array(comm, np.concatenate([components, components + 3]))
        self.points, self.corners = points[:, :2], allgather_array(comm, corners)
        self.free = (self.components % 3 == 2) | (points[:, 0] > 1e-9)
        self.hats = self.evaluate_hats(points)

    def evaluate_hats(self, points):
        dx, dy = ((points[:, None, k] - self.corners[:, k]) * CELLS for k in range(2))
        return np.maximum(1 - np.maximum.reduce([abs(dx), abs(dy), abs(dx - dy)]), 0).round(9)

    def apply_preconditioner(self, config, vectors):
        """Return the products with the preconditioner and its transpose, and any vertex labels."""
        pc, (x, y) = PETSc.PC().create(self.comm), self.system.A.createVecs()
        pc.setOperators(self.system.A)
        config.attach(pc, self.system.operator)
        x.array[:], products = vectors[slice(*x.getOwnershipRange())], []
        for apply in (pc.apply, pc.applyTranspose):
            apply(x, y)
            products.append(allgather_array(self.comm, y.array_r))
        if decomposition := pc.getPythonContext().preconditioner.decomposition_info:
            labels = decomposition.partition()
            owned_count = labels.function_space.dofmap.index_map.size_local
            products.append(allgather_array(self.comm, labels.x.array[:owned_count]))
        for petsc_object in (pc, x, y):
            petsc_object.destroy()
        return products

    def get_subdomain_dofs(self, vertices):
        """Return the pressure dofs at ``vertices``, and the free velocity dofs in their cells."""
        corners = [(0.6, 0.3), (0.3, 0.6)]
        cell_points = np.array([np.add(ij, c) for ij in np.ndindex(CELLS, CELLS) for c in corners])
        cells = self.evaluate_hats(cell_points / CELLS) > 0
        star = cells[cells[:, vertices].any(axis=1)]
        inside = (self.hats @ star.T > 1 - 1e-6).any(axis=1)
        in_subdomain = np.where(
            self.components % 3 == 2, self.hats[:, vertices].any(axis=1), inside
        )
        return np.flatnonzero(in_subdomain & self.free)

    def build_coarse_basis(self, clusters):
        neighbours = 1.0 * (self.hats.T @ self.hats > 0)
        phi = self.hats @ (neighbours / neighbours.sum(axis=1)[:, None]) @ clusters
        columns = [
            phi * (factor * self.free * (self.components == component))[:, None]
            for component in range(6)
            for factor in [1, *self.points.T][: 1 if component % 3 == 2 else 3]
        ]
        return np.hstack(columns), neighbours


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("skew", [0, 3])
def test_the_preconditioner_equals_its_formula(comm, skew):
    case = Oseen(comm, skew)
    A, r = case.A, np.random.default_rng(0).normal(size=len(case.A)) * case.free
    *products, labels = case.apply_preconditioner(Schwarz(), r)
    clusters = labels[:, None] == np.unique(labels)
    P, neighbours = case.build_coarse_basis(clusters)
    C, S = P @ np.linalg.solve(P.T @ A @ P, P.T), np.zeros_like(A)
    vertex_priorities = compute_priorities(
        Dofs(MPI.COMM_SELF, case.corners, np.zeros(len(labels), np.int8))
    )
    cores = clusters[np.argmax((case.hats > 0) * vertex_priorities, axis=1)]
    for cluster, core in zip(clusters.T, cores.T, strict=True):
        vertices = neighbours @ cluster > 0 if skew else cluster
        S += 0.8 * core[:, None] * compute_restricted_inverse(A, case.get_subdomain_dofs(vertices))
    assert clusters.shape[1] > 3
    for result, (B, smoother, coarse_solver) in zip(
        products, [(A, S, C), (A.T, S.T, C.T)], strict=True
    ):
        x = np.zeros(len(r))
        for step in (smoother, coarse_solver, smoother):
            x += step @ (r - B @ x)
        for component in range(6):
            rows = case.free & (case.components == component)
            assert abs(result - x)[rows].max() < 1e-3 * abs(x[rows]).max()  # single precision


@pytest.mark.parallel(ranks=3)
def test_user_boxes_equal_their_formula(comm):
    case = Oseen(comm, 3)
    r = np.random.default_rng(0).normal(size=len(case.A)) * case.free
    pc = Schwarz((1, CELLS), restricted=False, coarse=False)
    rows = case.corners[:, 1] * CELLS
    strips = (case.get_subdomain_dofs(abs(rows - k - 0.5) < 0.6) for k in range(CELLS))
    S = sum(compute_restricted_inverse(case.A, strip) for strip in strips)
    for result, expected in zip(case.apply_preconditioner(pc, r), (S @ r, S.T @ r), strict=False):
        assert abs(result - expected).max() < 1e-9 * abs(expected).max()


def assert_solves(max_iterations, arguments, config="schwarz"):
    result = assert_matches_direct(create_flow_problem(**arguments), config, tolerance=1e-5)
    assert result.preconditioner == "schwarz"
    assert max(map(len, result.history)) - 1 <= max_iterations
    return result


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("control", CONTROLS)
def test_each_kind_of_control(control):
    assert_solves(40, {"control": control})


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "arguments",
    [
        {"closed": True, "vorticity": True},
        {"closed": True, "mixed": True},
        {"reynolds": 20},
        {"closed": True, "cells": (2, 2)},
        pytest.param({"cells": (4, 4, 4)}, marks=pytest.mark.slow),
        pytest.param({"pressure": ("DG", 0)}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_kind_of_flow(arguments):
    assert_solves(40, arguments)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize(("subdomains", "max_iterations"), [(1, 12), (6, 30), (80, 40)])
def test_user_subdomains(mixed, subdomains, max_iterations):
    result = assert_solves(max_iterations, {"closed": True, "mixed": mixed}, Schwarz(subdomains, 2))
    assert result.decomposition["subdomains"] == subdomains


@pytest.mark.slow
@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("seed", range(24))
def test_random_flows(seed):
    assert_solves(150, draw_flow_arguments(seed))


@pytest.mark.parallel(ranks=2)
def test_iterations_are_independent_of_mesh_and_ranks():
    def count_iterations(cells, **options):
        return dd_ocp.solve(
            create_flow_problem((cells, cells), alpha=1e-6, **options), "schwarz"
        ).iterations

    coarse_count = count_iterations(12)
    assert abs(count_iterations(12, comm=MPI.COMM_SELF) - coarse_count) <= 1
    assert count_iterations(30) <= coarse_count + 3


def test_newton_reuses_subdomains_and_coarse_basis(monkeypatch):
    calls = []
    for computation_class in (patches.VertexIncidenceKey, coarse._CoarseBasis):

        def record_compute(self, matrix, original=computation_class.compute):
            calls.append(type(self))
            return original(self, matrix)

        monkeypatch.setattr(computation_class, "compute", record_compute)
    assert dd_ocp.solve(create_flow_problem(reynolds=20), "schwarz").newton_steps > 2
    assert calls == [patches.VertexIncidenceKey, coarse._CoarseBasis, coarse._CoarseBasis]


def apply_dense_cycle(case, P, b):
    """Return the two-level cycle for ``b``, on one rank, where the adjoints follow the states."""
    A, half = case.A, len(case.A) // 2

    def get_rows(dofs):
        return np.column_stack([dofs, np.add(dofs, half)]).ravel()

    def extract_triangles(dofs):
        nodes, block = np.arange(2 * len(dofs)) // 2, A[np.ix_(*[get_rows(dofs)] * 2)]
        return block, block * (nodes[:, None] >= nodes), block * (nodes[:, None] <= nodes)

    def sweep_velocities():
        x[get_rows(velocities)] += np.linalg.solve(lower, (b - A @ x)[get_rows(velocities)])

    def sweep_patches(pressures):
        for pressure in pressures:
            patch = case.get_subdomain_dofs(case.hats[pressure] > 0)
            dofs = np.intersect1d(patch, velocities)
            rows, pair = get_rows(dofs), get_rows([pressure])
            (block, L, U), B = extract_triangles(dofs), A[np.ix_(pair, rows)]
            Z = np.linalg.solve(L, B.T)
            Z += np.linalg.solve(U, B.T - block @ Z)
            update = 0.75 * np.linalg.solve(-B @ Z, b[pair] - A[pair] @ x)
            x[pair] += update
            x[rows] -= Z @ update

    is_pressure = case.components[:half] == 2
    velocities, x = np.flatnonzero(case.free[:half] & ~is_pressure), np.zeros(len(A))
    lower = extract_triangles(velocities)[1]
    sweep_velocities()
    sweep_patches(np.flatnonzero(is_pressure))
    x += P @ np.linalg.lstsq(P.T @ A @ P, P.T @ (b - A @ x))[0]
    sweep_patches(np.flatnonzero(is_pressure)[::-1])
    sweep_velocities()
    return x


def test_multigrid_equals_its_formula(monkeypatch):
    prolongations = []

    def record_hierarchy(*arguments):
        transfers = flow_coarsening.build_flow_hierarchy(*arguments)
        prolongations.append(gather_dense_matrix(transfers[0].to_petsc()))
        return transfers

    monkeypatch.setattr(flow_multigrid, "build_flow_hierarchy", record_hierarchy)
    case = Oseen(MPI.COMM_SELF, 3)
    r = np.random.default_rng(0).normal(size=len(case.A)) * case.free
    result, _ = case.apply_preconditioner(Multigrid(levels=2), r)
    (P,) = prolongations
    is_velocity = case.components % 3 < 2
    hats = case.hats * (case.free & (case.components == 0))[:, None]
    assert np.allclose(P[:, : hats.shape[1]], hats)
    assert np.allclose(P[~is_velocity].sum(axis=1), 1)
    assert 2 <= (~is_velocity).sum() / P[~is_velocity].any(axis=0).sum() < 8
    expected = apply_dense_cycle(case, P, r)
    for component in range(6):
        rows = case.free & (case.components == component)
        assert abs(result - expected)[rows].max() < 1e-3 * abs(expected[rows]).max()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("skew", [0, 3])
def test_multigrid_transpose_is_exact(comm, skew):
    case, config = Oseen(comm, skew), Multigrid(levels=3, cycle="W", steps=2)
    u, v = np.random.default_rng(0).normal(size=(2, len(case.A))) * case.free
    product, transposed_product = (case.apply_preconditioner(config, w) for w in (u, v))
    assert v @ product[0] == pytest.approx(u @ transposed_product[1], rel=1e-4)
    assert v @ product[0] != pytest.approx(v @ product[1], rel=1e-4)


def assert_multigrid_solves(max_iterations, arguments):
    problem = create_flow_problem(**arguments)
    result = assert_matches_direct(problem, Multigrid(levels=3), tolerance=1e-5)
    assert result.preconditioner == "multigrid"
    assert max(map(len, result.history)) - 1 <= max_iterations


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("arguments", "max_iterations"),
    [
        ({"alpha": 1}, 20),
        ({"alpha": 1e-8}, 35),
        ({"control": "bounded"}, 20),
        ({"control": "dirichlet"}, 40),
        ({"control": "both"}, 20),
        ({"closed": True, "vorticity": True}, 30),
        ({"closed": True, "mixed": True}, 20),
        ({"closed": True, "cells": (2, 2)}, 20),
        pytest.param({"cells": (4, 4, 4)}, 20, marks=pytest.mark.slow),
        pytest.param({"pressure": ("DG", 0)}, 20, marks=pytest.mark.slow),
        pytest.param({"cells": (30, 30), "reynolds": 100, "alpha": 10}, 25, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_multigrid_solves_each_kind_of_flow(arguments, max_iterations):
    assert_multigrid_solves(max_iterations, arguments)


@pytest.mark.slow
@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("seed", range(12))
def test_multigrid_solves_random_flows(seed):
    arguments = draw_flow_arguments(seed)
    if arguments["vorticity"]:  # a smaller alpha is the next test's subject
        arguments["alpha"] = max(arguments["alpha"], 1e-4)
    assert_multigrid_solves(150, arguments)


@pytest.mark.slow
def test_auto_falls_back_where_multigrid_stagnates():
    problem = create_flow_problem((40, 30), alpha=1e-10, vorticity=True)
    with pytest.warns(dd_ocp.OcpWarning, match="auto gives up multigrid"):
        assert_matches_direct(problem, "auto", tolerance=1e-5)


@pytest.mark.parallel(ranks=2)
def test_multigrid_iterations_are_independent_of_mesh_and_levels():
    coarse_count, fine_count = (
        dd_ocp.solve(create_flow_problem((cells, cells)), Multigrid(levels=levels)).iterations
        for cells, levels in ((10, 2), (40, 4))
    )
    assert fine_count <= coarse_count + 4


def test_newton_reuses_multigrid_coarse_spaces(monkeypatch):
    calls, coarsen = [], flow_coarsening.coarsen_with_boomeramg

    def record_coarsening(*arguments, **options):
        calls.append(arguments)
        return coarsen(*arguments, **options)

    monkeypatch.setattr(flow_coarsening, "coarsen_with_boomeramg", record_coarsening)
    assert dd_ocp.solve(create_flow_problem(reynolds=20), Multigrid(levels=3)).newton_steps > 2
    assert len(calls) == 2  # one for both velocity components, and one for the pressure


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (Multigrid(compiled=False), "compiled=False has no effect for a flow"),
        (Multigrid(smoother="patch"), "smoother='patch' has no effect for a flow"),
    ],
)
def test_multigrid_refuses_unused_arguments(config, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        dd_ocp.solve(create_flow_problem((3, 3)), config)


def test_the_coarsest_level_is_factorised_with_few_delayed_pivots(monkeypatch):
    fractions, setup_solvers = [], direct_solver.setup_solvers

    def set_up_and_record(comm, solvers, name):
        setup_solvers(comm, solvers, name)
        factor = solvers[0].getPC().getFactorMatrix()
        fractions.append(factor.getMumpsInfog(13) / factor.getSize()[0])

    monkeypatch.setattr(direct_solver, "setup_solvers", set_up_and_record)
    dd_ocp.solve(create_stokes_model(cells=24, alpha=1e-2).problem, "multigrid")
    assert max(fractions) < 0.1
