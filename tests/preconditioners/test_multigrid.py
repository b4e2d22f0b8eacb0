from functools import partial

import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI
from support import (
    PROBLEMS,
    ZERO_DIRICHLET,
    allgather_array,
    assert_matches_direct,
    create_test_model,
    gather_dense_matrix,
)
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._app.problem_file.loading import validate_tables
from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._preconditioners.coarsening.grids import GridDofs
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.coarsening.prolongation import Prolongation
from dd_ocp._preconditioners.coarsening.smoothed_aggregation import build_smoothed_aggregation
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.multigrid import smoother
from dd_ocp._preconditioners.multigrid.cycle import MultigridCycle
from dd_ocp._preconditioners.multigrid.pcmg import PCMGCycle, create_richardson_cycle
from dd_ocp._preconditioners.multigrid.richardson import (
    RichardsonSmoother,
    RichardsonSmoothing,
    configure_gauss_seidel,
)
from dd_ocp._system.elimination import Elimination
from dd_ocp._system.operator import Operator, create_shell_matrix
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp.pc import Multigrid, Schwarz


def build_scaled_operator(problem):
    system = DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    return Operator(Elimination(system.scale_fields(compute_field_scales(system))).system)


def create_problem_on_mesh(msh):
    tables = {"mesh": {"cells": [1, 1]}, "control": {"alpha": 1e-4}, "objective": {"target": "x"}}
    return ProblemModel(
        validate_tables(tables | {"boundary": ZERO_DIRICHLET}), dd_ocp.TaggedMesh(msh)
    ).problem


def compute_two_grid_matrix(A, P, presmoother, postsmoother, inverse=np.linalg.inv):
    """Return the matrix of presmoothing, coarse correction by ``inverse``, and postsmoothing."""
    identity = np.eye(len(A))
    coarse = P @ inverse(P.T @ A @ P) @ P.T
    error = (identity - postsmoother @ A) @ (identity - coarse @ A) @ (identity - presmoother @ A)
    return (identity - error) @ np.linalg.inv(A)


@pytest.mark.parametrize("compiled", [False, True])
def test_collective_gauss_seidel_equals_its_formula(comm, compiled):
    blocks = DenseBlockProblem(comm, 8)
    A, node = blocks.A, np.arange(len(blocks.A)) % (len(blocks.A) // 2)
    forward = np.linalg.inv(A * (node[:, None] >= node))
    formula = compute_two_grid_matrix(A, blocks.create_prolongation(4), forward, forward.T)
    tolerance = 1e-5 if compiled else 1e-9  # the kernels store single precision
    for meshes in ([], [mesh.create_unit_square(comm, 4, 4)]):
        config = Multigrid(levels=2, meshes=meshes, compiled=compiled)
        blocks.assert_applies(config, formula, tolerance=tolerance)


@pytest.mark.parallel(ranks=3)
def test_kernels_over_relax_in_3d_except_at_rank_boundaries(comm):
    blocks = DenseBlockProblem(comm, 4, dim=3)
    A, owned = blocks.A, blocks.system.A.getLocalSize()[0] // 2
    node = allgather_array(comm, np.tile(np.arange(owned), 2))
    rank = allgather_array(comm, np.full(2 * owned, comm.rank))
    same_rank = rank[:, None] == rank
    omega = np.where(((A != 0) & ~same_rank).any(axis=1), 1, 1.2)
    forward = np.linalg.inv(
        A * same_rank * ((node[:, None] > node) + (node[:, None] == node) / omega)
    )
    offsets = np.column_stack([2 * blocks.points - 1, np.zeros(len(A))])
    hat = np.maximum(1 - np.ptp(offsets, axis=1), 0)  # of the one free coarse node
    P = np.transpose([hat * (blocks.field == i) for i in (0, 1)])
    blocks.assert_applies(
        Multigrid(levels=2), compute_two_grid_matrix(A, P, forward, forward.T), tolerance=1e-5
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "box",
    [
        {"cells": [65, 47]},
        {"cells": [301, 9]},
        {"cells": [15, 17, 13]},
        {"cells": [47, 49], "cell": "quadrilateral"},
        {"cells": [4001]},
    ],
)
def test_box_with_any_cell_counts_is_coarsened_geometrically(box):
    problem = create_test_model(
        mesh=box, boundary=[], state={"reaction": 1}, objective={"target": "x"}
    )
    with build_scaled_operator(problem.problem) as operator:
        for transfer in build_hierarchy(operator.system, (1, 0)):
            P = transfer.blocks[0, 0].matrix
            assert isinstance(transfer.coarse.fields[0].dofs, GridDofs)
            assert np.allclose(P.mult(np.ones(P.pattern.shape[1])), 1)
        assert transfer.coarse.size <= 800
    assert assert_matches_direct(problem.problem, "multigrid").iterations <= 20


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("diagonal", ["left", "crossed"])
def test_other_diagonals_use_geometric_or_aggregation_coarsening(comm, diagonal):
    msh = mesh.create_unit_square(comm, 41, 41, diagonal=getattr(mesh.DiagonalType, diagonal))
    problem = create_problem_on_mesh(msh)
    with build_scaled_operator(problem) as operator:
        coarse = build_hierarchy(operator.system, (1, 0))[0].coarse
    assert isinstance(coarse.fields[0].dofs, GridDofs) == (diagonal == "left")
    assert assert_matches_direct(problem, "multigrid").iterations <= 20


def test_compiled_cycle_on_aggregates_equals_a_w_cycle(comm):
    msh = mesh.create_unit_square(comm, 50, 50, diagonal=mesh.DiagonalType.crossed)
    with build_scaled_operator(create_problem_on_mesh(msh)) as operator:
        assert len(build_hierarchy(operator.system, (1, 0))) > 1
        x, actual, reference = (
            operator.register(operator.system.create_vector()) for _ in range(3)
        )
        x.array[:] = create_random_vector(comm, x.local_size)
        for config, y in ((Multigrid(), actual), (Multigrid(cycle="W"), reference)):
            operator.register(config.build(SetupContext(operator, "test_"))).apply(x, y)
        assert np.abs(actual.array - reference.array).max() < 1e-4 * np.abs(reference.array).max()


def test_compiled_cycle_visits_the_grids_of_a_16th_and_a_64th_twice(comm):
    with build_scaled_operator(create_test_model(cells=64).problem) as operator:
        transfers = build_hierarchy(operator.system, (1, 0), levels=6)
        create_smoother = partial(RichardsonSmoother, RichardsonSmoothing(configure_gauss_seidel))
        x, actual, reference = (
            operator.register(operator.system.create_vector()) for _ in range(3)
        )
        x.array[:] = create_random_vector(comm, x.local_size)
        context = SetupContext(operator, "test_")
        operator.register(Multigrid(levels=6).build(context)).apply(x, actual)
        cycle = MultigridCycle(operator, transfers, "test_", create_smoother, [2, 3])
        operator.register(cycle).apply(x, reference)
        assert np.abs(actual.array - reference.array).max() < 1e-5 * np.abs(reference.array).max()


@pytest.mark.parallel(ranks=3)
def test_penalized_cycle_is_symmetric_and_kernels_equal_petsc(comm):
    with build_scaled_operator(create_test_model(cells=44).problem) as unpenalized:
        is_active = (
            np.linalg.norm(unpenalized.system.fields[0].dofs.points[:, :2] - 0.4, axis=1) < 0.23
        )
        operator = unpenalized.register(
            Operator(unpenalized.system.add_diagonal(0, 1e8 * is_active))
        )
        x, z, actual, reference = (
            unpenalized.register(operator.system.create_vector()) for _ in range(4)
        )
        x.array[:] = create_random_vector(comm, x.local_size)
        z.array[:] = x.array[::-1]
        for config, y in ((Multigrid(), actual), (Multigrid(compiled=False), reference)):
            preconditioner = unpenalized.register(config.build(SetupContext(operator, "test_")))
            preconditioner.apply(z, y)
            transposed_product = x.dot(y)
            preconditioner.apply(x, y)
            assert z.dot(y) == pytest.approx(transposed_product, rel=1e-4)
        assert np.abs(actual.array - reference.array).max() < 1e-4 * reference.max()[1]


def test_a_w_cycle_visits_the_coarse_level_twice(comm):
    blocks = DenseBlockProblem(comm, 8)
    A, node = blocks.A, np.arange(len(blocks.A)) % (len(blocks.A) // 2)
    P = blocks.create_prolongation(4)

    def apply_two_cycles(coarse_matrix):
        order = node[P.argmax(axis=0)]
        forward = np.linalg.inv(coarse_matrix * (order[:, None] >= order))
        single_cycle = compute_two_grid_matrix(
            coarse_matrix, np.linalg.pinv(P) @ blocks.create_prolongation(2), forward, forward.T
        )
        return 2 * single_cycle - single_cycle @ coarse_matrix @ single_cycle

    forward = np.linalg.inv(A * (node[:, None] >= node))
    blocks.assert_applies(
        Multigrid(cycle="W", levels=3),
        compute_two_grid_matrix(A, P, forward, forward.T, apply_two_cycles),
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("modified", [True, False])
def test_the_additive_patch_smoother_equals_its_formula(comm, modified):
    blocks, sigma, tau = DenseBlockProblem(comm, 6, fields=3, dirichlet=False), 0.5, 1.8
    A = blocks.A
    primal = np.r_[blocks.get_free_rows(0), blocks.get_free_rows(1)]
    dual = blocks.get_free_rows(2)
    state_block = blocks.get_block(2, 0) if modified else blocks.get_block(0, 0)
    diagonal = np.r_[np.diag(state_block), np.diag(blocks.get_block(1, 1))] / sigma
    B, multiplicity = A[np.ix_(dual, primal)], np.tile((blocks.get_block(0, 0) != 0).sum(axis=0), 2)
    S = np.diag(B * (multiplicity / diagonal) @ B.T) / tau
    local = np.block([[np.diag(diagonal), B.T], [B, B / diagonal @ B.T - np.diag(S)]])
    smoother, order = np.empty_like(A), np.r_[primal, dual]
    smoother[np.ix_(order, order)] = np.linalg.inv(local)
    config = Multigrid(smoother="patch", steps=1, levels=2, modified=modified, sigma=sigma, tau=tau)
    blocks.assert_applies(
        config, compute_two_grid_matrix(A, blocks.create_prolongation(3), smoother, smoother)
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", ["supg", "boundary dg0"])
def test_the_product_by_blocks_equals_petsc(comm, name):
    with Operator(
        DiscreteModel(LagrangianForms(create_test_model(name).problem.spec())).assemble_hessian()
    ) as operator:
        x, actual, reference = (
            operator.register(operator.system.create_vector()) for _ in range(3)
        )
        x.array[:] = create_random_vector(comm, x.local_size)
        operator.register(create_shell_matrix(operator.system)).mult(x, actual)
        operator.mat.mult(x, reference)
        assert np.abs(actual.array - reference.array).max() < 1e-13 * reference.norm()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["distributed", "local", "robin", "p2 quadrilaterals"])
def test_kernels_equal_petsc(comm, name, monkeypatch):
    monkeypatch.setattr(smoother, "_CHUNK_SIZE", 700)  # several chunks, and a shorter last one
    with build_scaled_operator(create_test_model(name, cells=44).problem) as operator:
        system = operator.system
        x, actual, reference = (operator.register(system.create_vector()) for _ in range(3))
        x.array[:] = create_random_vector(comm, x.local_size)

        operator.register(create_shell_matrix(system)).mult(x, actual)
        operator.mat.mult(x, reference)
        assert np.abs(actual.array - reference.array).max() < 1e-13 * reference.norm()

        for compiled, y in ((True, actual), (False, reference)):
            preconditioner = operator.register(
                Multigrid(compiled=compiled, levels=3).build(SetupContext(operator, "test_"))
            )
            assert isinstance(preconditioner, MultigridCycle if compiled else PCMGCycle)
            preconditioner.apply(x, y)
        actual.axpy(-1, reference)
        assert actual.norm() < 1e-4 * reference.norm()

        for transfer in build_hierarchy(system, (1, 0)):
            P, fine, coarse = map(
                operator.register,
                (
                    transfer.to_petsc(),
                    *(s.assemble_matrix().to_petsc() for s in (transfer.fine, transfer.coarse)),
                ),
            )
            z, product = map(operator.register, coarse.createVecs())
            z.array[:] = create_random_vector(comm, z.local_size)
            z.array[transfer.coarse.fixed_rows] = 0
            coarse.mult(z, product)
            expected = z.duplicate()
            P.multTranspose(fine @ (P @ z), expected)
            assert (product - expected).norm() < 1e-13 * expected.norm()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(("name", "cycle", "steps"), [("robin", "W", 2), ("local", "V", 3)])
def test_cycle_with_petsc_smoothers_equals_pcmg(comm, name, cycle, steps):
    with build_scaled_operator(create_test_model(name, cells=16).problem) as operator:
        x, actual, reference = (
            operator.register(operator.system.create_vector()) for _ in range(3)
        )
        x.array[:] = create_random_vector(comm, x.local_size)
        for compiled, y in ((True, actual), (False, reference)):
            config = Multigrid(cycle=cycle, steps=steps, levels=4, compiled=compiled)
            preconditioner = operator.register(config.build(SetupContext(operator, "test_")))
            assert isinstance(preconditioner, MultigridCycle if compiled else PCMGCycle)
            preconditioner.apply(x, y)
        actual.axpy(-1, reference)
        assert actual.norm() < 1e-10 * reference.norm()


@pytest.mark.parallel(ranks=2)
def test_a_schwarz_operator_serves_as_a_smoother(comm):
    def build_schwarz(level, is_presmoother):
        return Schwarz(coarse=False, subdomains=4).build(SetupContext(level, "test_"))

    with build_scaled_operator(create_test_model(cells=6).problem) as operator:
        system, A = operator.system, gather_dense_matrix(operator.mat)
        transfers = build_hierarchy(system, (1, 0), levels=2)
        P = gather_dense_matrix(operator.register(transfers[0].to_petsc()))
        smoothing = RichardsonSmoothing.from_operators(build_schwarz)
        cycle = operator.register(create_richardson_cycle(operator, transfers, "test_", smoothing))
        schwarz = operator.register(build_schwarz(operator, True))
        source, target = (operator.register(system.create_vector()) for _ in range(2))

        def apply(preconditioner, values):
            source.array[:] = values[slice(*source.getOwnershipRange())]
            preconditioner.apply(source, target)
            return allgather_array(comm, target.array_r)

        b = np.random.default_rng(0).normal(size=len(A))
        x = apply(schwarz, b)
        x += P @ np.linalg.solve(P.T @ A @ P, P.T @ (b - A @ x))
        x += apply(schwarz, b - A @ x)
        assert np.abs(apply(cycle, b) - x).max() < 1e-5 * np.abs(x).max()


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("width", [2, 1, 7])
def test_prolongation_equals_the_dense_kronecker_product(comm, width):
    with build_scaled_operator(create_test_model(cells=12).problem) as operator:
        state, K = operator.system.fields[0], operator.system.blocks[1, 0].matrix
        P = build_smoothed_aggregation(K, state.dofs, state.fixed)[1]
        dense = np.kron(gather_dense_matrix(operator.register(P.to_petsc())), np.eye(width))
    fine, coarse = (create_random_vector(comm, width * size) for size in P.pattern.shape)
    global_fine, global_coarse = allgather_array(comm, fine), allgather_array(comm, coarse)
    prolongation = Prolongation(P, width)
    ghosted = prolongation.create_coarse_array() + np.nan
    prolongation.restrict_chunks(np.split(fine, [5 * width, 6 * width]), ghosted)
    restricted = allgather_array(comm, ghosted[: len(coarse)])
    assert restricted == pytest.approx(dense.T @ global_fine, abs=1e-13)
    ghosted[: len(coarse)] = coarse
    prolongation.add_prolongation(ghosted, fine)
    expected = global_fine + dense @ global_coarse
    assert allgather_array(comm, fine) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "supg"])
def test_solutions_match_the_direct_solver(name):
    changes = {"mesh": {"cells": [10, 10, 10]}} if name == "3d" else {}
    result = assert_matches_direct(
        create_test_model(name, cells=32, **changes).problem, "multigrid"
    )
    assert result.iterations < 40


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("config", "options", "max_iterations"),
    [
        (Multigrid(geometric=False), {}, 15),
        (Multigrid(), {"system": "3x3"}, 25),
        (Multigrid(cycle="W", steps=2), {"krylov": "richardson"}, 15),
        (Multigrid(cycle="W", smoother="patch"), {}, 35),
        (Multigrid(cycle="W", smoother="patch-multiplicative"), {"krylov": "richardson"}, 40),
    ],
)
def test_variants(config, options, max_iterations):
    problem = create_test_model(cells=48, alpha=1e-2).problem
    assert assert_matches_direct(problem, config, **options).iterations <= max_iterations


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("alpha", [1e4, 1, 1e-6, 1e-12])
@pytest.mark.parametrize(
    ("name", "max_iterations"), [("multigrid", 15), ("presb", 20), ("block-diagonal", 35)]
)
def test_iterations_are_bounded_in_alpha_and_h(name, max_iterations, alpha):
    corner = {"target": "where(x < 0.5, 1, 0) * where(y < 0.5, 1, 0)"}
    for cells in (64, 128):
        problem = create_test_model(cells=cells, alpha=alpha, objective=corner).problem
        assert dd_ocp.solve(problem, name).iterations <= max_iterations


def test_petsc_options_configure_pcmg():
    problem = create_test_model(cells=48, comm=MPI.COMM_SELF).problem
    options = {"multigrid_mg_levels_ksp_max_it": 4, "multigrid_mistake": 1}
    default, more_smoothing = (
        dd_ocp.solve(problem, "multigrid", petsc_options=o) for o in ({}, options)
    )
    assert more_smoothing.iterations < default.iterations
    assert more_smoothing.warnings == ["unused PETSc options: multigrid_mistake"]
