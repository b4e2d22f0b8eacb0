"""The block preconditioners, for one elliptic field and for Stokes flow."""

import numpy as np
import pytest
import scipy.linalg
from support import assert_matches_direct, create_stokes_model, create_test_model
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp.pc import BlockDiagonal, Presb

CHANNEL = [
    {"on": ["top", "bottom"], "dirichlet": [0, 0]},
    {"on": "left", "dirichlet": ["4*y*(1 - y)", 0]},
]


def invert_in_system_order(blocks, matrix):
    """Invert ``matrix``, ordered by field over the free dofs, and return it in system order."""
    order = np.concatenate([blocks.get_free_rows(i) for i in range(blocks.field.max() + 1)])
    result = np.zeros_like(blocks.A)
    result[np.ix_(order, order)] = np.linalg.inv(matrix)
    return result


@pytest.mark.parallel(ranks=3)
def test_the_2x2_preconditioners_equal_their_formulas(comm):
    blocks = DenseBlockProblem(comm, 6)
    M, K, alpha = blocks.get_block(0, 0), blocks.get_block(1, 0), blocks.alpha
    W = M + np.sqrt(alpha) * K
    diagonal = scipy.linalg.block_diag(W, W / alpha)
    blocks.assert_applies(
        BlockDiagonal(block_solver="lu"), invert_in_system_order(blocks, diagonal)
    )
    square = np.block([[2 * W - M, K], [K, -M / alpha]])
    blocks.assert_applies(Presb(block_solver="lu"), invert_in_system_order(blocks, square))


@pytest.mark.parallel(ranks=2)
def test_the_3x3_preconditioner_equals_its_formula(comm):
    blocks = DenseBlockProblem(comm, 6, fields=3, dirichlet=False)
    M, K, alpha = blocks.get_block(0, 0), blocks.get_block(2, 0), blocks.alpha
    W = M + np.sqrt(alpha) * K
    matrix = scipy.linalg.block_diag(M, blocks.get_block(1, 1), W @ np.linalg.solve(M, W) / alpha)
    blocks.assert_applies(BlockDiagonal(block_solver="lu"), invert_in_system_order(blocks, matrix))


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("alpha", [1e4, 1e-4, 1e-12])
def test_eigenvalues_satisfy_the_theoretical_bounds(alpha):
    problem = create_test_model(cells=8, alpha=alpha).problem
    exact = BlockDiagonal(block_solver="lu")
    magnitudes = np.abs(dd_ocp.spectrum(problem, exact))
    assert len(magnitudes) == 2 * 7**2
    assert 2**-0.5 - 1e-9 < magnitudes.min() <= magnitudes.max() < 1 + 1e-9
    assert dd_ocp.condition_number(problem, exact) == pytest.approx(
        magnitudes.max() / magnitudes.min(), 0.01
    )
    values = dd_ocp.spectrum(problem, Presb(block_solver="lu"))
    assert np.abs(values.imag).max() < 1e-5
    assert 0.5 - 1e-5 < values.real.min() <= values.real.max() < 1 + 1e-5


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("solver", ["multigrid", "amg", "lu"])
@pytest.mark.parametrize("config_class", [BlockDiagonal, Presb])
@pytest.mark.parametrize(
    ("name", "system"), [("dg0", "2x2"), ("3d", "2x2"), ("distributed", "3x3")]
)
def test_solutions_match_the_direct_solver(name, system, config_class, solver):
    problem = create_test_model(name, cells=28).problem
    assert_matches_direct(problem, config_class(block_solver=solver), system=system)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("name", "max_iterations"), [("block-diagonal", 270), ("block-triangular", 60)]
)
@pytest.mark.parametrize("changes", [{}, {"boundary": CHANNEL}], ids=["enclosed", "channel"])
@pytest.mark.parametrize("alpha", [1, 1e-6])
def test_stokes_control(name, max_iterations, changes, alpha):
    problem = create_stokes_model(cells=16, alpha=alpha, **changes).problem
    assert assert_matches_direct(problem, name, tolerance=1e-5).iterations <= max_iterations


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["block-diagonal", "block-triangular"])
def test_stokes_control_in_3d(name):
    case = create_stokes_model(mesh={"cells": [4, 4, 4]}, objective={"target": ["y", "z*x", "x"]})
    assert_matches_direct(case.problem, name, tolerance=1e-5)


def test_a_net_flux_into_a_closed_box_is_rejected():
    boundary = [{"on": "boundary", "dirichlet": ["x", 0]}]
    with pytest.raises(dd_ocp.InputError, match="net flux"):
        dd_ocp.solve(create_stokes_model(boundary=boundary).problem)


@pytest.mark.parametrize("name", ["block-diagonal", "presb", "block-triangular"])
def test_a_problem_outside_the_theory_is_rejected(name):
    with pytest.raises(dd_ocp.InputError, match="use multigrid"):
        dd_ocp.solve(create_test_model("local").problem, name)
