from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from support import PROBLEMS, assert_matches_direct, create_test_model
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._app.reproduce.bartlett import BartlettExample
from dd_ocp._app.reproduce.harness import PaperSystem, create_homogeneous_bcs
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._geometry.decomposition import decompose_mesh
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.substructuring.advection import extract_advection
from dd_ocp._preconditioners.substructuring.broken import create_broken_system
from dd_ocp._preconditioners.substructuring.coarse import factorize_coarse_problem
from dd_ocp._preconditioners.substructuring.dirichlet import MultifrontalDirichletSolver
from dd_ocp._preconditioners.substructuring.exact import create_exact_bddc
from dd_ocp._preconditioners.substructuring.globs import PrimalConstraints, find_globs
from dd_ocp._preconditioners.substructuring.local.dense import RefinedLU
from dd_ocp._preconditioners.substructuring.scaling import create_multiplicity_scaling
from dd_ocp._preconditioners.substructuring.substructures import gather_substructures
from dd_ocp._system.operator import Operator
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp.pc import NeumannNeumann, RobinRobin

CELLS, BOXES = 15, 3


def iter_local_matrices(blocks):
    """Yield each box's free rows and its Neumann matrix, assembled on a mesh of that box."""
    side = CELLS // BOXES
    box_mesh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1 / BOXES] * 2], [side, side])
    V = fem.functionspace(box_mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M, K = (
        fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense()
        for a in (y * v, ufl.inner(ufl.grad(y), ufl.grad(v)))
    )
    A = np.block([[M, K], [K, -M / blocks.alpha]])
    grid_coordinates = np.rint(V.tabulate_dof_coordinates()[:, :2] * CELLS).astype(int)
    row_indices = np.empty((2, CELLS + 1, CELLS + 1), dtype=int)
    row_indices[blocks.field, *np.rint(blocks.points * CELLS).astype(int).T] = range(len(blocks.A))
    for corner in np.ndindex(BOXES, BOXES):
        rows = row_indices[:, *(grid_coordinates + side * np.array(corner)).T].ravel()
        free = blocks.free[rows]
        yield rows[free], A[np.ix_(free, free)]


def compute_schur_complement(A, is_interface):
    interior_response = np.linalg.solve(
        A[np.ix_(~is_interface, ~is_interface)], A[np.ix_(~is_interface, is_interface)]
    )
    return (
        A[np.ix_(is_interface, is_interface)]
        - A[np.ix_(is_interface, ~is_interface)] @ interior_response
    )


def compute_bddc_matrix(blocks, subdomains, primal, is_deluxe):
    """Return ``R^T D S~^-1 D^T R``, where S~ is assembled only in the ``primal`` moments."""
    rows = np.concatenate([r for r, _ in subdomains])
    owner = np.repeat(range(len(subdomains)), [len(r) for r, _ in subdomains])
    S = scipy.linalg.block_diag(*(S for _, S in subdomains))
    sharing_sets = [tuple(owner[rows == row]) for row in rows]
    D, jumps = np.zeros_like(S), []
    for glob in set(sharing_sets):
        copies = [np.flatnonzero([s == glob for s in sharing_sets] & (owner == k)) for k in glob]
        copies = [copy[np.argsort(rows[copy])] for copy in copies]
        total = sum(S[np.ix_(copy, copy)] for copy in copies)
        edge_coordinate = blocks.points[rows[copies[0]]].sum(axis=1)
        if len(glob) > 2:
            moment_count = 1 if primal.corners else 0
        else:
            moment_count = 0 if primal.edge_degree is None else primal.edge_degree + 1
        for copy in copies:
            if is_deluxe:
                D[np.ix_(copy, copy)] = np.linalg.solve(total, S[np.ix_(copy, copy)])
            else:
                D[copy, copy] = 1 / len(glob)
            for field, power in np.ndindex(2, moment_count):
                moment = (blocks.field[rows[copy]] == field) * (
                    edge_coordinate - edge_coordinate.mean()
                ) ** power
                jumps.append(np.zeros(len(rows)))
                jumps[-1][copy] += moment
                jumps[-1][copies[0]] -= moment
    Z = scipy.linalg.null_space(jumps, 1e-10)
    average = np.eye(len(blocks.A))[:, rows] @ D @ Z
    return average @ np.linalg.solve(Z.T @ S @ Z, average.T)


def compute_one_level_matrix(blocks, subdomains):
    """Return ``sum_i R_i^T D_i S_i^-1 D_i R_i``."""
    multiplicity = np.bincount(np.concatenate([rows for rows, _ in subdomains]))
    matrix = np.zeros_like(blocks.A)
    for rows, S in subdomains:
        weights = 1 / multiplicity[rows]
        matrix[np.ix_(rows, rows)] += np.linalg.inv(S) * np.outer(weights, weights)
    return matrix


def compute_block_factorisation(blocks, compute_interface_matrix):
    """Return the preconditioner whose inverse Schur complement is ``compute_interface_matrix``."""
    A, neumann_matrices = blocks.A, list(iter_local_matrices(blocks))
    multiplicity = np.bincount(
        np.concatenate([rows for rows, _ in neumann_matrices]), minlength=len(A)
    )
    subdomains = [
        (rows[multiplicity[rows] > 1], compute_schur_complement(Ai, multiplicity[rows] > 1))
        for rows, Ai in neumann_matrices
    ]
    interface = compute_interface_matrix(blocks, subdomains)
    interior, interior_block = np.zeros_like(A), np.ix_(multiplicity == 1, multiplicity == 1)
    interior[interior_block] = np.linalg.inv(A[interior_block])
    extension = np.eye(len(A)) - interior @ A
    return interior + extension @ interface @ extension.T


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("coarse", [False, True])
def test_each_level_equals_its_formula(comm, coarse):
    blocks = DenseBlockProblem(comm, CELLS)
    bddc = partial(compute_bddc_matrix, primal=PrimalConstraints(), is_deluxe=True)
    expected = compute_block_factorisation(blocks, bddc if coarse else compute_one_level_matrix)
    blocks.assert_applies(NeumannNeumann((BOXES, BOXES), coarse=coarse), expected, tolerance=1e-8)


@dataclass(frozen=True)
class BddcFromParts(PreconditionerConfig):
    name = "parts"

    primal: PrimalConstraints
    is_deluxe: bool

    def build(self, context):
        system = context.system
        labels = decompose_mesh(system.mesh, (BOXES, BOXES)).labels
        subdomains = gather_substructures(system, create_broken_system(system, labels, None))
        globs = find_globs(subdomains, np.ones(2, dtype=bool), 2, self.primal)
        scaling = None if self.is_deluxe else create_multiplicity_scaling(subdomains)
        return create_exact_bddc(
            system, subdomains, globs, context.prefix, factorize_coarse_problem, scaling
        )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("primal", "is_deluxe"),
    [
        (PrimalConstraints(edge_degree=None), False),
        (PrimalConstraints(corners=False, edge_degree=0), True),
        (PrimalConstraints(edge_degree=1), False),
    ],
)
def test_other_constraints_and_scalings_equal_their_formula(comm, primal, is_deluxe):
    blocks = DenseBlockProblem(comm, CELLS)
    expected = compute_block_factorisation(
        blocks, partial(compute_bddc_matrix, primal=primal, is_deluxe=is_deluxe)
    )
    blocks.assert_applies(BddcFromParts(primal, is_deluxe), expected, tolerance=1e-8)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["local", "robin", "boundary dg0", "supg", "3d"])
def test_subdomain_matrices_sum_to_the_global_matrix(comm, name):
    case = create_test_model(name)
    system = DiscreteModel(LagrangianForms(case.problem.spec())).assemble_hessian()
    broken = create_broken_system(
        system, decompose_mesh(system.mesh, 5).labels, case.transport.advection
    )
    x = [create_random_vector(comm, field.dofs.size) for field in system.fields]
    parents = [field.dofs.parents for field in broken.fields]
    local_products = broken.multiply_unconstrained(
        [field_vector[copies] for field_vector, copies in zip(x, parents, strict=True)]
    )
    assert broken.size > system.size
    for local_product, copies, global_product in zip(
        local_products, parents, system.multiply_unconstrained(x), strict=True
    ):
        assert np.bincount(copies, local_product, len(global_product)) == pytest.approx(
            global_product, abs=1e-12
        )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(("coarse", "krylov"), [(True, "gmres"), (False, "gmres"), (True, "sqmr")])
@pytest.mark.parametrize("name", PROBLEMS)
def test_solutions_and_iterations_do_not_depend_on_the_ranks(comm, name, coarse, krylov):
    def count_iterations(comm, solve):
        case = create_test_model(name, comm)
        boxes = (2, 2, 2) if name == "3d" else (3, 3)
        config = RobinRobin(boxes, coarse=coarse, advection=case.transport.advection)
        return solve(case.problem, config, krylov=krylov, rtol=1e-10).iterations

    iterations = count_iterations(comm, assert_matches_direct)
    assert abs(iterations - count_iterations(MPI.COMM_SELF, dd_ocp.solve)) <= 1
    assert iterations < (25 if coarse else 80)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("coarse", [True, False])
@pytest.mark.parametrize("name", ["local", "neumann", "3d"])
def test_graph_partitions_with_floating_subdomains(name, coarse):
    assert_matches_direct(
        create_test_model(name, cells=16).problem, NeumannNeumann(14, coarse=coarse)
    )


@pytest.mark.parametrize("alpha", [1, 1e-4, 1e-8])
def test_two_levels_need_few_iterations_for_poisson_control(alpha):
    for boxes in (4, 16):
        problem = create_test_model(cells=8 * boxes, alpha=alpha).problem
        assert dd_ocp.solve(problem, NeumannNeumann((boxes, boxes))).iterations <= 10


@pytest.mark.parametrize(
    "example",
    [
        BartlettExample(False, 1.0, (16, 16), 128),
        BartlettExample(True, 1e-4, (16, 16), 128).with_fitted_parameters(),
    ],
)
def test_two_levels_need_few_iterations_for_bartletts_worst_cases(comm, example):
    problem, flow = example.create_system(comm)
    with problem:
        assert problem.count_iterations(RobinRobin((16, 16), advection=flow), "sqmr", 1e-9) <= 15


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("conservative", [False, True])
def test_advection_velocity_is_inferred_from_the_form(comm, degree, conservative):
    msh = mesh.create_unit_square(comm, 6, 6)
    V = fem.functionspace(msh, ("Lagrange", degree))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    a, diffusion = ufl.as_vector([2.0, -3.0]), 1 + ufl.SpatialCoordinate(msh)[0]
    advection_term = -y * ufl.dot(a, ufl.grad(v)) if conservative else ufl.dot(a, ufl.grad(y)) * v
    pde = (
        diffusion * ufl.inner(ufl.grad(y), ufl.grad(v)) + advection_term + (5 * y - u) * v
    ) * ufl.dx
    problem = dd_ocp.ControlProblem((y**2 + u**2) * ufl.dx, pde, state=y, control=u)
    velocity = extract_advection(DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian())
    for component, expected in zip(velocity, [-2, 3] if conservative else [2, -3], strict=True):
        assert component.x.array == pytest.approx(expected)


@pytest.mark.parallel(ranks=2)
def test_cached_robin_term_equals_a_fresh_one_on_other_subdomains(comm):
    def assemble_system():
        problem = create_test_model("supg").problem
        return DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()

    def multiply_broken_system(system, subdomains):
        labels = decompose_mesh(system.mesh, subdomains).labels
        broken = create_broken_system(system, labels, extract_advection(system))
        x = [create_random_vector(comm, field.dofs.size) for field in broken.fields]
        return np.concatenate(broken.multiply_unconstrained(x))

    system = assemble_system()
    multiply_broken_system(system, (2, 2))
    expected = multiply_broken_system(assemble_system(), (3, 1))
    assert multiply_broken_system(system, (3, 1)) == pytest.approx(expected)
    assert extract_advection(system) is extract_advection(system)


@pytest.mark.parallel(ranks=2)
def test_robin_robin_with_inferred_velocity_matches_explicit_velocity():
    case = create_test_model(
        "supg", cells=32, alpha=1, state={"diffusion": 1e-4, "advection": ["y", "1 - x"]}
    )
    explicit, inferred, neumann_neumann = (
        assert_matches_direct(case.problem, config).iterations
        for config in (
            RobinRobin((4, 4), advection=case.transport.advection),
            RobinRobin((4, 4)),
            NeumannNeumann((4, 4)),
        )
    )
    assert abs(inferred - explicit) <= 1
    assert inferred < 0.7 * neumann_neumann


@pytest.mark.parallel(ranks=2)
def test_interior_facet_integrals_are_rejected(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 6, 6), ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    pde = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx
    pde += 0.01 * ufl.inner(ufl.jump(ufl.grad(y)), ufl.jump(ufl.grad(v))) * ufl.dS
    problem = dd_ocp.ControlProblem(((y - 1) ** 2 + u**2) * ufl.dx, pde, state=y, control=u)
    with pytest.raises(dd_ocp.InputError, match=r"interior facets.*use schwarz"):
        dd_ocp.solve(problem, "neumann-neumann")
    assert_matches_direct(problem, "schwarz")


@pytest.mark.parallel(ranks=3)
def test_neumann_solves_are_backward_stable_under_strong_advection(comm):
    example = BartlettExample(True, 1e-4, (2, 2), 64).with_fitted_parameters()
    with example.create_system(comm)[0] as problem:
        system = problem.operator.snapshot().system
        labels = decompose_mesh(system.mesh, example.boxes).labels
        subdomains = gather_substructures(system, create_broken_system(system, labels, None))
    errors = [0.0]
    solver = MultifrontalDirichletSolver(system, "test_")
    for _, A in solver.iter_schur_complements(subdomains, subdomains.interface):
        b = np.random.default_rng(0).standard_normal(len(A))
        x = RefinedLU(A).solve(b)
        errors.append(np.max(abs(b - A @ x) / (abs(A) @ abs(x) + abs(b))))
    assert 0 < comm.allreduce(max(errors), op=MPI.MAX) < 2e-15


@contextmanager
def build_preconditioner(system, config):
    """Yield the preconditioner of ``config``, set up for the scaled system."""
    system = system.scale_fields(compute_field_scales(system))
    with (
        Operator(system) as operator,
        config.build(SetupContext(operator, "test_")) as preconditioner,
    ):
        yield preconditioner


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("local_solver", ["lu", "ilu", "amg"])
@pytest.mark.parametrize("coarse", [False, True])
def test_the_transpose_is_the_adjoint(comm, coarse, local_solver):
    V = fem.functionspace(mesh.create_unit_square(comm, 12, 12), ("Lagrange", 1))
    W = V.clone()
    (y, p), (v, q) = map(ufl.TrialFunction, (V, W)), map(ufl.TestFunction, (V, W))
    state, adjoint = (ufl.inner(ufl.grad(f), ufl.grad(g)) for f, g in ((y, q), (p, v)))
    a = [[y * v, adjoint], [state + 9 * y.dx(0) * q, -99 * p * q]]
    a = [[term * ufl.dx for term in row] for row in a]
    with PaperSystem(a, [v * ufl.dx, q * ufl.dx], create_homogeneous_bcs(V, W)) as problem:
        system = problem.operator.snapshot().system
    config = NeumannNeumann((3, 3), coarse=coarse, local_solver=local_solver)
    with build_preconditioner(system, config) as preconditioner:
        x, y, Bx, Bty = (preconditioner.register(system.create_vector()) for _ in range(4))
        x.array[:], y.array[:] = np.random.default_rng(comm.rank).normal(size=(2, x.local_size))
        preconditioner.apply(x, Bx)
        preconditioner.apply_transpose(y, Bty)
        assert not preconditioner.symmetric
        assert Bx.dot(y) == pytest.approx(Bty.dot(x), rel=1e-9)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("coarse", [False, True])
def test_the_decomposition_is_recorded(coarse):
    system = DiscreteModel(
        LagrangianForms(create_test_model("dg0").problem.spec())
    ).assemble_hessian()
    with build_preconditioner(system, NeumannNeumann((3, 2), coarse=coarse)) as preconditioner:
        info = preconditioner.decomposition_info
    # Three lines of 11 free nodes cross in 2 corners, which leaves 7 edges of 3 moments each.
    assert (info.subdomains, info.overlap, info.interface) == (6, 0, 2 * (3 * 11 - 2))
    assert info.coarse == (2 * (2 + 7 * 3) if coarse else 0)
    partition = info.partition()
    x, y, _ = partition.function_space.tabulate_dof_coordinates().T
    assert np.array_equal(partition.x.array, np.floor(3 * x) + 3 * np.floor(2 * y))
