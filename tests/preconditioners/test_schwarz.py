from itertools import product

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc
from scipy.spatial import KDTree
from support import PROBLEMS, assert_matches_direct, create_stokes_model, create_test_model
from support.blocks import DenseBlockProblem, compute_restricted_inverse

import dd_ocp
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.schwarz import coarse as coarse_spaces
from dd_ocp._preconditioners.schwarz import elliptic
from dd_ocp._preconditioners.schwarz.subdomains import _prune_couplings
from dd_ocp.pc import Schwarz

CELLS, BOXES = 9, 3


def iter_box_subdomains(blocks, overlap, shape):
    """Yield each box subdomain's rows and its core mask, computed from coordinates alone."""
    x, y = np.rint(blocks.points * CELLS).T
    side, is_assigned = CELLS // BOXES, np.zeros(len(x), dtype=bool)
    for j, i in product(range(BOXES), repeat=2):
        dx, dy = x - np.clip(x, i * side, (i + 1) * side), y - np.clip(y, j * side, (j + 1) * side)
        distances = np.maximum(abs(dx), abs(dy))
        if shape == "layers":  # edges run along one diagonal only
            distances = np.maximum(distances, abs(dx - dy))
        core = (distances == 0) & ~is_assigned
        is_assigned |= core
        yield np.flatnonzero((distances < overlap if overlap else core) & blocks.free), core


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("fields", "overlap", "shape", "restricted", "correction", "local"),
    [
        (2, 1, "layers", False, None, "control"),
        (2, 0, "layers", False, "additive", "control"),
        (2, 2, "box", False, "additive", "control"),
        (2, 3, "layers", False, "multiplicative", "control"),
        (2, 2, "layers", True, "additive", "control"),
        (2, 2, "box", False, "additive", "spd"),
        (3, 2, "layers", False, None, "control"),
        (3, 2, "layers", False, "additive", "control"),
        (3, 1, "layers", True, "multiplicative", "control"),
    ],
)
def test_each_variant_equals_its_formula(
    comm, fields, overlap, shape, restricted, correction, local
):
    blocks = DenseBlockProblem(comm, CELLS, fields=fields)
    A = blocks.A
    if local == "spd":
        W = blocks.get_block(0, 0) + np.sqrt(blocks.alpha) * blocks.get_block(1, 0)
        A = np.eye(len(A))
        A[np.ix_(blocks.get_free_rows(0), blocks.get_free_rows(0))] = W
        A[np.ix_(blocks.get_free_rows(1), blocks.get_free_rows(1))] = W / blocks.alpha
    S = sum(
        compute_restricted_inverse(A, rows) * (core[:, None] if restricted else 1)
        for rows, core in iter_box_subdomains(blocks, overlap, shape)
    )
    P = blocks.create_prolongation(BOXES)
    C = P @ np.linalg.solve(P.T @ A @ P, P.T)
    formula = {None: S, "additive": C + S, "multiplicative": C + S - S @ A @ C}[correction]
    config = Schwarz(
        (BOXES, BOXES),
        overlap,
        coarse=mesh.create_unit_square(comm, BOXES, BOXES) if correction else False,
        restricted=restricted,
        correction=correction,
        overlap_shape=shape,
        local_problem=local,
    )
    for stacked in ("false", "true"):
        options = {"schwarz_stacked": stacked}
        blocks.assert_applies(config, formula, options)
        blocks.assert_applies(config, formula.T, options, transpose=True)


def compute_two_level_matrix(blocks, P, overlap=1, restricted=True):
    """Return the dense Schwarz matrix with a multiplicative coarse level."""
    A, boxes = blocks.A, iter_box_subdomains(blocks, overlap, "layers")
    S = sum(
        compute_restricted_inverse(A, rows) * (core[:, None] if restricted else 1)
        for rows, core in boxes
    )
    C = P @ np.linalg.solve(P.T @ A @ P, P.T)
    return C + S - S @ A @ C


@pytest.mark.parallel(ranks=2)
def test_the_transpose_for_a_system_that_is_not_symmetric(comm):
    blocks = DenseBlockProblem(comm, CELLS, skew=5)
    config = Schwarz((BOXES, BOXES), 2, coarse=mesh.create_unit_square(comm, BOXES, BOXES))
    formula = compute_two_level_matrix(blocks, blocks.create_prolongation(BOXES), 2)
    for stacked in ("false", "true"):
        blocks.assert_applies(config, formula.T, {"schwarz_stacked": stacked}, transpose=True)
    x, y = np.random.default_rng(0).normal(size=(2, len(blocks.A), 1)) * blocks.free[:, None]
    for config in (Schwarz(4, levels=3), *(Schwarz(4, local_solver=s) for s in ("ilu", "amg"))):
        forward = blocks.apply_preconditioner(config, x)
        backward = blocks.apply_preconditioner(config, y, transpose=True)
        assert np.vdot(y, forward) == pytest.approx(np.vdot(backward, x), rel=1e-9)


@pytest.mark.parallel(ranks=2)
def test_the_options_of_pcasm_take_effect(comm):
    blocks = DenseBlockProblem(comm, CELLS)
    config = Schwarz((BOXES, BOXES), coarse=mesh.create_unit_square(comm, BOXES, BOXES))
    options = {"schwarz_pc_asm_type": "basic", "schwarz_pc_asm_overlap": 1}
    blocks.assert_applies(
        config,
        compute_two_level_matrix(blocks, blocks.create_prolongation(BOXES), 2, False),
        options,
    )
    problem = create_test_model(cells=24).problem
    options = {"schwarz_pc_asm_local_type": "multiplicative"}
    additive = dd_ocp.solve(problem, Schwarz(9, coarse=False, restricted=False))
    multiplicative = dd_ocp.solve(
        problem, Schwarz(9, coarse=False, restricted=False), petsc_options=options
    )
    assert multiplicative.iterations < additive.iterations
    assert multiplicative.objective == pytest.approx(additive.objective, rel=1e-7)


@pytest.mark.parallel(ranks=3)
def test_summary_reports_sizes_coarse_space_and_local_solver(comm):
    problem = create_test_model(cells=CELLS).problem
    coarse = mesh.create_unit_square(comm, BOXES, BOXES)
    result = dd_ocp.solve(problem, Schwarz((BOXES, BOXES), coarse=coarse))
    assert result.decomposition == {
        "subdomains": 9,
        "overlap": 1,
        "interface": 2 * (4 * 8 - 4),  # four lines of inner nodes, with four crossings
        "coarse": 2 * 16,
        "coarse_space": "mesh",
        "local_solver": "lu, PCASM",
    }
    x, y, _ = np.floor(BOXES * result.partition.function_space.tabulate_dof_coordinates()).T
    assert np.array_equal(result.partition.x.array, x + BOXES * y)
    stacked_result = dd_ocp.solve(
        create_test_model(cells=32).problem, Schwarz((16, 16), local_solver="amg")
    )
    assert stacked_result.decomposition["local_solver"] == "amg, stacked"


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", ["distributed", "supg", "boundary dg0", "3d"])
@pytest.mark.parametrize("local_solver", ["ilu", "amg"])
def test_inexact_solves_take_few_more_iterations(name, local_solver):
    problem = create_test_model(name, cells=32).problem  # so that multigrid has two levels
    exact = dd_ocp.solve(problem, Schwarz(2), system="3x3", rtol=1e-10)
    result = assert_matches_direct(problem, Schwarz(2, local_solver=local_solver), system="3x3")
    assert result.decomposition["local_solver"] == f"{local_solver}, PCASM"
    assert result.iterations <= 2 * exact.iterations


@pytest.mark.parallel(ranks=3)
def test_dense_inverses_in_3d_match_petsc_residual_history():
    """The control is fixed at most nodes, where the dense matrices omit it."""
    problem = create_test_model("neumann", mesh={"cells": [6, 6, 6]}).problem
    dense = assert_matches_direct(problem, "schwarz", system="3x3")
    options = {"schwarz_stacked": "false"}
    pcasm = dd_ocp.solve(problem, "schwarz", system="3x3", rtol=1e-10, petsc_options=options)
    assert [r.decomposition["local_solver"] for r in (dense, pcasm)] == ["lu, dense", "lu, PCASM"]
    assert dd_ocp.solve(problem, "schwarz").decomposition["local_solver"] != "lu, dense"
    assert dense.history[0][:6] == pytest.approx(pcasm.history[0][:6], rel=1e-3)


@pytest.mark.parallel(ranks=2)
def test_pruning_retains_the_strongest_couplings_of_either_dof(comm):
    """In the scaled matrix, 0-2 is weak for both its dofs, and 2-3 is the strongest of dof 3."""
    A = np.eye(4 * comm.size)
    for i, j, strength in [(0, 1, 0.4), (1, 2, 0.4), (0, 2, 0.1), (2, 3, 0.05)]:
        A[i * comm.size, j * comm.size] = A[j * comm.size, i * comm.size] = -strength
    expected = A != 0
    expected[0, 2 * comm.size] = expected[2 * comm.size, 0] = False
    scales, owned = 10.0 ** np.arange(len(A)), slice(4 * comm.rank, 4 * comm.rank + 4)
    local = (A * np.outer(scales, scales))[owned]
    ranges = 4 * np.arange(comm.size + 1)
    graph = _prune_couplings(
        Matrix.from_entries(comm, 4, ranges, *local.nonzero(), local[local != 0])
    )
    entries = np.column_stack([graph.get_entry_rows(), graph.get_entry_columns()])
    assert sorted(entries.tolist()) == np.argwhere(expected[owned]).tolist()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", ["local", "neumann", "3d"])
def test_compiled_kernels_match_pcasm_residual_history(name):
    problem = create_test_model(name).problem
    results = [
        dd_ocp.solve(problem, Schwarz(7, 2), petsc_options={"schwarz_stacked": stacked})
        for stacked in ("true", "false")
    ]
    assert [r.decomposition["local_solver"] for r in results] == ["lu, compiled", "lu, PCASM"]
    assert results[0].history[0][:6] == pytest.approx(results[1].history[0][:6], rel=1e-6)


@pytest.mark.parallel(ranks=2)
def test_large_coarse_problem_uses_multigrid_without_more_iterations(monkeypatch, capfd):
    problem = create_test_model(cells=64).problem
    exact = dd_ocp.solve(problem, Schwarz(), rtol=1e-10)
    monkeypatch.setattr(elliptic, "_MAX_DIRECT_SIZE", 500)
    result = assert_matches_direct(problem, Schwarz(), verbose=True)
    assert MPI.COMM_WORLD.bcast("solved by multigrid" in capfd.readouterr().out)
    assert result.iterations <= exact.iterations + 1
    assert_matches_direct(problem, Schwarz(restricted=False), krylov="sqmr")


def evaluate_channel_diffusion(x):
    return 1 + 1e5 * ((abs(x[1] - 0.5) < 0.05) | (abs(x[0] - 0.17) < 0.05)) * (x[1] > 0.12)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("overlap", "threshold"), [(1, 2.3), (2, 1.7)])
def test_the_spectral_coarse_space_equals_its_formula(comm, overlap, threshold):
    blocks = DenseBlockProblem(comm, CELLS, diffusion=evaluate_channel_diffusion)
    states, K, columns = blocks.get_free_rows(0), blocks.get_block(1, 0), []  # an M-matrix
    for rows, core in iter_box_subdomains(blocks, overlap, "layers"):
        inside = np.isin(states, rows)
        local, D = K[np.ix_(inside, inside)], np.diag(1.0 * core[states][inside])
        neumann = local + np.diag(K[np.ix_(inside, ~inside)].sum(axis=1))
        eigenvalues, modes = scipy.linalg.eigh(D @ local @ D, neumann + D @ local @ D)
        selected_modes = D @ modes[:, eigenvalues > threshold / (1 + threshold)]
        columns.append(np.eye(len(K))[:, inside] @ selected_modes)
    T = np.hstack(columns)
    P = np.zeros((2, len(blocks.A), T.shape[1]))
    P[0, states] = P[1, blocks.get_free_rows(1)] = T - K @ T / np.abs(K).sum(axis=1, keepdims=True)
    assert BOXES**2 / 2 < T.shape[1] < len(T) / 2
    formula = compute_two_level_matrix(blocks, np.hstack(P), overlap, restricted=False)
    config = Schwarz((BOXES, BOXES), overlap, threshold=threshold)
    blocks.assert_applies(config, formula, tolerance=1e-6)


def create_grain_problem(name, contrast, cells, comm=MPI.COMM_WORLD):
    """Return a problem with random grains, about a third of which have diffusion ``contrast``."""
    dim = 3 if name == "3d" else 2
    base = create_test_model(name, comm, alpha=1e-2, mesh={"cells": [cells] * dim}).problem
    y, rng = base.state, np.random.default_rng(1)
    centres, is_conductive = KDTree(rng.random((400, dim))), rng.random(400) < 0.35
    extra_diffusion = fem.Function(fem.functionspace(y.function_space.mesh, ("DG", 0)))
    extra_diffusion.interpolate(
        lambda x: (contrast - 1) * is_conductive[centres.query(x[:dim].T)[1]]
    )
    (v,) = base.pde.arguments()
    pde = base.pde + extra_diffusion * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
    return dd_ocp.ControlProblem(base.cost, pde, state=y, control=base.control, bcs=base.bcs)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("distributed", Schwarz()),
        ("local", Schwarz(9)),
        ("p2 quadrilaterals", Schwarz((3, 3), 2)),
        ("3d", Schwarz(8)),
        ("distributed", Schwarz(levels=3)),
    ],
)
def test_high_contrast_selects_the_spectral_coarse_space_and_iterations_stay_bounded(name, config):
    def solve_with_contrast(contrast, comm=MPI.COMM_WORLD):
        result = dd_ocp.solve(
            create_grain_problem(name, contrast, 10 if name == "3d" else 30, comm), config
        )
        return result.decomposition, np.argmax(np.array(result.history[0]) < 1e-6)

    (low_contrast, _) = solve_with_contrast(2)
    (high_contrast, iterations) = solve_with_contrast(1e6)
    assert (low_contrast["coarse_space"], high_contrast["coarse_space"]) == (
        "aggregation",
        "spectral",
    )
    assert 0 < iterations <= 25
    if MPI.COMM_WORLD.size > 1:
        sizes, serial = solve_with_contrast(1e6, MPI.COMM_SELF)
        assert sizes["coarse"] == high_contrast["coarse"]
        assert abs(serial - iterations) <= 1


def test_large_spectral_problems_use_clusters_and_multigrid(monkeypatch):
    monkeypatch.setattr(coarse_spaces, "_MAX_CORE_BOUNDARY_DOFS", 50)
    monkeypatch.setattr(elliptic, "_MAX_SPECTRAL_DIRECT_SIZE", 500)
    problem = create_grain_problem("distributed", 1e6, 64)
    result = assert_matches_direct(problem, Schwarz(4))
    assert result.decomposition["coarse_space"] == "spectral on clusters"
    assert result.decomposition["coarse"] > 800
    assert 0 < np.argmax(np.array(result.history[0]) < 1e-6) <= 25


def create_coarse_space(functions):
    """Return a ``coarse`` callback whose columns are ``functions`` of the coordinates."""

    def build_basis(V, K):
        x = V.tabulate_dof_coordinates()[: K.getLocalSize()[0]].T
        values = np.asfortranarray(np.transpose([f(x) for f in functions]))
        sizes = (len(values), None), (None, len(functions))
        mat = PETSc.Mat().createDense(sizes, array=values, comm=K.comm)
        mat.assemble()
        return mat

    return build_basis


@pytest.mark.parallel(ranks=2)
def test_user_defined_coarse_space(comm):
    blocks = DenseBlockProblem(comm, CELLS)
    functions = [lambda x: 1 + 0 * x[0], lambda x: x[0] * x[1]]
    P = [f(blocks.points.T) * blocks.free * (blocks.field == i) for f in functions for i in (0, 1)]
    config = Schwarz((BOXES, BOXES), coarse=create_coarse_space([*functions, lambda x: 0 * x[0]]))
    blocks.assert_applies(config, compute_two_level_matrix(blocks, np.transpose(P)))
    for invalid, message in [
        (lambda V, K: np.ones((100, 2)), "PETSc matrix"),
        (create_coarse_space([lambda x: np.nan * x[0]]), "not finite"),
        (
            lambda V, K: create_coarse_space(functions)(V, K).transpose(PETSc.Mat()),
            "a row for each dof",
        ),
    ]:
        with pytest.raises(dd_ocp.InputError, match=message):
            dd_ocp.solve(create_test_model().problem, Schwarz(coarse=invalid))


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("system", [None, "3x3"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_solutions_and_iterations_do_not_depend_on_the_ranks(name, system):
    config = Schwarz((2, 2, 2) if name == "3d" else (3, 2)) if system else Schwarz()
    result = assert_matches_direct(create_test_model(name).problem, config, system=system)
    serial = dd_ocp.solve(
        create_test_model(name, MPI.COMM_SELF).problem, config, system=system, rtol=1e-10
    )
    assert abs(result.iterations - serial.iterations) <= 1
    assert result.iterations < 40


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("config", "options"),
    [
        (Schwarz(5), {}),
        (Schwarz(1), {}),
        (Schwarz(100, levels=3), {}),
        (Schwarz(4, local_solver="ilu"), {}),
        (Schwarz(4, 2, restricted=False), {"krylov": "sqmr"}),
        (Schwarz(4, 2, local_problem="spd"), {}),
        (Schwarz(4, 2, local_problem="spd", local_solver="amg", adaptive=True), {}),
        (Schwarz(1, adaptive=True), {}),
        (Schwarz(4, 0, adaptive=True), {"system": "3x3"}),
        (Schwarz(4, 2, local_problem="spd", levels=3), {"krylov": "minres"}),
    ],
)
def test_variants_solve_local_control(config, options):
    assert_matches_direct(create_test_model("local").problem, config, **options)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("inner", ["sub", "coarse"])
def test_petsc_options_configure_the_inner_solvers(inner):
    options = {
        f"schwarz_{inner}_{key}": value
        for key, value in [("ksp_type", "gmres"), ("ksp_max_it", 3), ("pc_type", "jacobi")]
    }
    problem = create_test_model(cells=24, alpha=1).problem
    result = assert_matches_direct(problem, Schwarz(4), petsc_options=options)
    assert result.krylov == "fgmres"
    assert result.iterations > dd_ocp.solve(problem, Schwarz(4), rtol=1e-10).iterations
    assert not any("unused" in message for message in result.warnings)


def test_coarse_level_bounds_iterations_in_the_subdomain_count():
    def count_iterations(boxes, coarse):
        problem = create_test_model(cells=4 * boxes, alpha=1).problem
        if coarse:
            coarse = mesh.create_unit_square(MPI.COMM_WORLD, boxes, boxes)
        config = Schwarz((boxes, boxes), coarse=coarse, restricted=False)
        return dd_ocp.solve(problem, config, system="3x3").iterations

    assert count_iterations(16, False) > 2 * count_iterations(4, False)
    assert count_iterations(16, True) < 1.2 * count_iterations(8, True)


def test_error_for_an_unsuitable_option_suggests_an_alternative():
    with pytest.raises(dd_ocp.InputError, match=r"minres needs .* local_problem='spd'"):
        dd_ocp.solve(create_test_model().problem, "schwarz", krylov="minres")
    with pytest.raises(dd_ocp.InputError, match=r"sqmr needs .* restricted=False"):
        dd_ocp.solve(create_test_model().problem, "schwarz", krylov="sqmr")
    with pytest.raises(dd_ocp.InputError, match=r"for a flow, .* use its default"):
        dd_ocp.solve(create_stokes_model().problem, Schwarz(local_problem="spd"))


@pytest.mark.parametrize(
    "arguments",
    [
        {"subdomains": 0},
        {"subdomains": (2, 0)},
        {"overlap": -1},
        {"coarse": 3},
        {"correction": "x"},
        {"overlap_shape": "box"},
        {"threshold": 1},
        {"adaptive": "yes"},
        {"adaptive": True, "coarse": False},
    ],
)
def test_error_names_the_invalid_argument(arguments):
    with pytest.raises(dd_ocp.InputError, match=next(iter(arguments))):
        Schwarz(**arguments)
