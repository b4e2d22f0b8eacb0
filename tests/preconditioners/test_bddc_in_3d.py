"""BDDC on subdomains that share no factors: single precision, and fewer constraints."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from support import assert_matches_direct, create_test_model

import dd_ocp
from dd_ocp._base.arrays import compute_offsets
from dd_ocp._preconditioners.substructuring import configs, constraints
from dd_ocp._preconditioners.substructuring.globs import PrimalConstraints, find_globs
from dd_ocp._preconditioners.substructuring.local.block_products import multiply_blocks
from dd_ocp._preconditioners.substructuring.local.constrained import factorize_by_globs
from dd_ocp._preconditioners.substructuring.substructures import Substructures, classify_shared_rows
from dd_ocp.pc import NeumannNeumann


def test_factorisation_by_globs_matches_the_inverse_of_the_bordered_matrix():
    """The subdomain floats, and has neither observation nor control. One glob is unconstrained."""
    rng, node_counts = np.random.default_rng(0), np.array([1, 14, 3, 1, 20, 2, 9])
    weights = rng.random((node_counts.sum(),) * 2)
    laplacian = np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T
    S = np.kron(laplacian, [[0, 1], [1, 0]])
    means = [np.kron(np.ones(count), np.eye(2)) for count in node_counts]
    means[2] = means[2][:0]
    C, size = scipy.linalg.block_diag(*means), len(S)
    offsets = compute_offsets(2 * node_counts), compute_offsets([len(rows) for rows in means])
    problem = factorize_by_globs(S, C, *offsets)
    inverse = np.linalg.inv(np.block([[S, C.T], [C, np.zeros((len(C),) * 2)]]))
    assert problem.factors.solve(np.eye(size)) == pytest.approx(inverse[:size, :size], abs=1e-8)
    assert problem.Phi == pytest.approx(inverse[size:, :size], abs=1e-7)
    assert problem.coarse_matrix == pytest.approx(-inverse[size:, size:], abs=1e-11)
    assert factorize_by_globs(0 * S, C, *offsets) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("transpose", [False, True])
def test_block_products_are_accumulated_in_double_precision(dtype, transpose):
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(3, 7, 5)).astype(dtype)
    matrices = (blocks.mT if transpose else blocks).astype(float)
    targets, sources = (rng.permutation(6 * n).reshape(3, 2, n) for n in matrices.shape[1:])
    x, y = rng.normal(size=sources.size), np.empty(targets.size)
    multiply_blocks(blocks, transpose, x, sources, y, targets)
    assert y[targets] == pytest.approx(np.einsum("kij,knj->kni", matrices, x[sources]), abs=1e-14)


@pytest.mark.parallel(ranks=3)
def test_single_precision_retains_the_residual_history(monkeypatch):
    problem, config = create_test_model("3d", mesh={"cells": [9] * 3}).problem, NeumannNeumann(11)
    single = assert_matches_direct(problem, config).history[0][:6]
    monkeypatch.setattr(configs, "_allows_single_precision", lambda context: False)
    double = dd_ocp.solve(problem, config, rtol=1e-10).history[0][:6]
    assert single == pytest.approx(double, rel=1e-3)
    assert single != pytest.approx(double, rel=1e-10, abs=0)


@pytest.mark.parametrize("factor", [1e-45, 1e45])
def test_factors_beyond_the_range_of_single_precision_are_not_rounded(factor):
    def count_iterations(diffusion):
        model = create_test_model("3d", alpha=1e-4 / diffusion**2, state={"diffusion": diffusion})
        return dd_ocp.solve(model.problem, NeumannNeumann(4)).iterations

    assert count_iterations(factor) <= count_iterations(1.0) + 1


@pytest.mark.parallel(ranks=3)
def test_dropping_minor_corners_shrinks_the_coarse_problem_on_any_ranks(comm, monkeypatch):
    def solve_on(ranks):
        problem = create_test_model("3d", ranks, mesh={"cells": [9] * 3}).problem
        return dd_ocp.solve(problem, NeumannNeumann(24))

    parallel, serial = solve_on(comm), solve_on(MPI.COMM_SELF)
    monkeypatch.setattr(constraints, "_drop_minor_corners", lambda comm, subdomains, globs: globs)
    complete = solve_on(comm)
    assert parallel.decomposition["coarse"] == serial.decomposition["coarse"]
    assert parallel.decomposition["coarse"] < 0.9 * complete.decomposition["coarse"]
    assert parallel.iterations <= complete.iterations + 2


def test_a_corner_that_alone_connects_subdomains_is_retained():
    """Faces chain the subdomains 0, 1 and 2. Row 4 joins 0 and 2, and row 5 joins 2 and 3."""
    subdomain_rows = [[0, 1, 4], [0, 1, 2, 3], [2, 3, 4, 5], [5]]
    rows, sizes = np.concatenate(subdomain_rows), list(map(len, subdomain_rows))
    comm, ranges, zeros = MPI.COMM_SELF, np.array([0, 6]), np.zeros(len(rows), np.int16)
    sharing = classify_shared_rows(comm, ranges, rows, np.repeat(np.arange(4), sizes))
    matrix, points = scipy.sparse.eye_array(len(rows), format="csr"), np.outer(rows, np.ones(3))
    subdomains = Substructures(
        matrix, compute_offsets(sizes), rows, zeros, rows, zeros, points, *sharing, ranges
    )
    globs = find_globs(subdomains, np.array([True]), 3, PrimalConstraints(True, 0, 0))
    globs = constraints._drop_minor_corners(comm, subdomains, globs)
    assert rows[globs.first_members[globs.constraint_counts == 0]].tolist() == [4, 4]
