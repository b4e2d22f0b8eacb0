import numpy as np
import pytest
import scipy.sparse.linalg
from support import assert_matches_direct, create_test_model
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._preconditioners.substructuring import inexact
from dd_ocp.pc import CustomLocalSolver, CustomSubdomains, NeumannNeumann, RobinRobin

EXACT = {"bddc_sub_pc_type": "lu", "bddc_sub_pc_factor_mat_solver_type": "mumps"}


@pytest.mark.parallel(ranks=2)
def test_one_level_with_exact_solvers_is_the_exact_method(comm, monkeypatch):
    monkeypatch.setattr(inexact, "_ROBIN_FACTOR", 0.0)
    blocks = DenseBlockProblem(comm, 9)
    vectors = np.random.default_rng(0).normal(size=(len(blocks.A), 2))
    # Without corners, stiffness weights equal multiplicity weights.
    expected = blocks.apply_preconditioner(NeumannNeumann((3, 1), coarse=False), vectors)
    config = NeumannNeumann((3, 1), coarse=False, local_solver="ilu")
    assert blocks.apply_preconditioner(config, vectors, EXACT) == pytest.approx(
        expected, rel=1e-7, abs=1e-9
    )


@pytest.mark.parallel(ranks=3)
def test_two_levels_are_exact_if_every_unknown_is_constrained(comm):
    """Edges of 3 nodes have as many moments, so the Robin term must cancel in full."""
    blocks = DenseBlockProblem(comm, 12)
    config = NeumannNeumann((3, 3), local_solver="ilu")
    blocks.assert_applies(config, np.linalg.inv(blocks.A), EXACT, tolerance=1e-8)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("local_solver", ["ilu", "amg"])
def test_preconditioner_is_linear_and_symmetric(comm, local_solver):
    blocks = DenseBlockProblem(comm, 24)
    vectors = np.random.default_rng(0).normal(size=(len(blocks.A), 2))
    vectors = np.column_stack([vectors, vectors @ [2, -3]])
    products = blocks.apply_preconditioner(
        NeumannNeumann((3, 2), local_solver=local_solver), vectors
    )
    assert vectors[:, 0] @ products[:, 1] == pytest.approx(vectors[:, 1] @ products[:, 0], rel=1e-8)
    assert np.abs(products[:, :2] @ [2, -3] - products[:, 2]).max() < 1e-9 * np.abs(products).max()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("local_solver", "coarse", "max_iterations"),
    [("amg", True, 20), ("ilu", True, 60), ("amg", False, 60)],
)
@pytest.mark.parametrize("name", ["local", "boundary dg0", "supg", "3d"])
def test_solutions_match_the_direct_solver(name, local_solver, coarse, max_iterations):
    config = RobinRobin(10, coarse=coarse, local_solver=local_solver)
    result = assert_matches_direct(create_test_model(name, cells=24).problem, config)
    assert result.iterations <= max_iterations
    assert result.decomposition["local_solver"] == local_solver


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("local_solver", ["lu", "amg"])
def test_more_ranks_than_subdomains_on_the_3x3_system(local_solver):
    config = NeumannNeumann(1, local_solver=local_solver)
    assert assert_matches_direct(create_test_model().problem, config, system="3x3").iterations <= 15


@pytest.mark.parametrize("local_solver", ["ilu", "amg"])
def test_iterations_do_not_grow_with_the_subdomain_count(local_solver):
    iterations_4x4, iterations_12x12 = (
        dd_ocp.solve(
            create_test_model(cells=8 * boxes, alpha=1).problem,
            NeumannNeumann((boxes, boxes), local_solver=local_solver),
        ).iterations
        for boxes in (4, 12)
    )
    assert iterations_12x12 <= iterations_4x4 + 2


@pytest.mark.parallel(ranks=3)
def test_petsc_options_configure_the_local_solvers():
    problem = create_test_model(cells=32).problem
    config = NeumannNeumann((2, 2), local_solver="ilu")
    ilu0, ilu4, inner_gmres = (
        assert_matches_direct(problem, config, petsc_options=options)
        for options in (
            {},
            {"bddc_sub_pc_factor_levels": 4},
            {"bddc_sub_ksp_type": "gmres", "bddc_sub_ksp_rtol": 1e-8},
        )
    )
    assert inner_gmres.iterations < ilu4.iterations < ilu0.iterations
    assert (ilu0.krylov, inner_gmres.krylov) == ("gmres", "fgmres")


class SparseLU(CustomLocalSolver):
    def __init__(self):
        self.unknowns = []

    def factorize(self, matrix, unknowns):
        self.unknowns.append(unknowns)
        return scipy.sparse.linalg.splu(matrix)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("transpose", [False, True])
def test_a_custom_exact_solver_gives_the_inverse_if_every_unknown_is_constrained(comm, transpose):
    blocks, solver = DenseBlockProblem(comm, 12, skew=3), SparseLU()
    inverse = np.linalg.inv(blocks.A.T if transpose else blocks.A)
    config = NeumannNeumann((3, 3), local_solver=solver)
    blocks.assert_applies(config, inverse, tolerance=1e-8, transpose=transpose)
    # Each box has 3 x 3 interior nodes, and 4 or 5 free nodes along a side.
    sizes = sorted(comm.allreduce([len(unknowns.rows) for unknowns in solver.unknowns]))
    assert sizes == [2 * 9] * 9 + [2 * 16] * 4 + [2 * 20] * 4 + [2 * 25]
    for unknowns in solver.unknowns:
        assert np.ptp(unknowns.points, axis=0).max() < 1 / 3 + 1e-9
        assert (
            np.unique(unknowns.fields, return_counts=True)[1].tolist()
            == [len(unknowns.rows) / 2] * 2
        )


@pytest.mark.parallel(ranks=3)
def test_a_custom_solver_is_named_and_its_failure_is_raised_on_all_ranks():
    class NoSolver(CustomLocalSolver):
        def factorize(self, matrix, unknowns):
            return None

    problem = create_test_model().problem
    result = assert_matches_direct(problem, RobinRobin((2, 1), local_solver=SparseLU()))
    assert result.decomposition["local_solver"] == "SparseLU"
    with pytest.raises(dd_ocp.InputError, match="symmetric"):
        dd_ocp.solve(problem, NeumannNeumann(2, local_solver=SparseLU()), krylov="sqmr")
    with pytest.raises(dd_ocp.InputError, match=r"NoSolver.*method solve"):
        dd_ocp.solve(problem, NeumannNeumann(1, local_solver=NoSolver()))


@pytest.mark.parallel(ranks=3)
def test_bad_options_and_arguments_are_rejected():
    with pytest.raises(dd_ocp.InputError, match="refused"):
        dd_ocp.solve(
            create_test_model().problem,
            NeumannNeumann(1, local_solver="ilu"),
            petsc_options={"bddc_sub_pc_type": "nonsense"},
        )
    with pytest.raises(dd_ocp.InputError, match="local_solver"):
        NeumannNeumann(local_solver="jacobi")
    with pytest.raises(dd_ocp.InputError, match="local_solver='lu'"):
        NeumannNeumann(local_solver="amg", adaptive=True)

    class RowLabels(CustomSubdomains):
        def label_cores(self, system):
            return np.zeros(system.matrix.getLocalSize()[0], dtype=int)

    with pytest.raises(dd_ocp.InputError, match="partitions cells"):
        NeumannNeumann(RowLabels())
