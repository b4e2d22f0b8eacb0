from itertools import cycle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from support import assert_matches_direct, create_test_model
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._preconditioners.substructuring import dirichlet
from dd_ocp._preconditioners.substructuring.local import multifrontal, subdomain_classes
from dd_ocp.pc import NeumannNeumann


@pytest.mark.parametrize("symmetric", [True, False])
def test_multifrontal_elimination_matches_a_dense_solve(symmetric):
    """Pairs of dofs with a zero diagonal, in two point clouds, with one- or two-way coupling."""
    rng, interior_count, size = np.random.default_rng(0), 240, 300
    points = np.repeat(rng.random((size // 2, 3)) + rng.integers(2, size=(size // 2, 1)), 2, axis=0)
    is_coupled = np.linalg.norm(points[:, None] - points, axis=2) < 0.3
    A = is_coupled * rng.normal(size=is_coupled.shape) * (rng.random(is_coupled.shape) < 0.5)
    A = A + A.T if symmetric else A
    partners = np.arange(size) ^ 1
    A[range(size), partners], A[range(size), range(size)] = 20, 0
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag([np.eye(3), scipy.sparse.coo_array(A)]))
    order, interior = rng.permutation(size - interior_count), slice(interior_count)
    factors, S = multifrontal.eliminate_interior(
        matrix, slice(3, 3 + size), points[interior], partners[interior], symmetric, order
    )
    S = S[np.ix_(np.argsort(order), np.argsort(order))]
    assert np.linalg.inv(S) == pytest.approx(
        np.linalg.inv(A)[interior_count:, interior_count:], abs=1e-12
    )
    if symmetric:
        rounded_inverse = factors.extract_interior_factors().solve(np.eye(interior_count))
        assert rounded_inverse == pytest.approx(np.linalg.inv(A[interior, interior]), abs=1e-7)
    for transpose in (False, True):
        b = rng.normal(size=size)
        x, offsets = b.copy(), np.array([0])
        factors.condense_rhs(x, offsets, transpose)
        x[interior_count:] = np.linalg.solve(S.T if transpose else S, x[interior_count:])
        factors.solve_interiors(x, offsets, transpose)
        assert (A.T if transpose else A) @ x == pytest.approx(b, abs=1e-11)


@pytest.mark.parametrize("pivot", [0, 1e-12])
def test_multifrontal_elimination_returns_none_for_a_small_pivot(pivot):
    matrix = scipy.sparse.csr_array([[pivot, 1.0], [1.0, 1.0]])
    assert (
        multifrontal.eliminate_interior(matrix, slice(0, 2), np.zeros((1, 3)), np.arange(1), True)
        is None
    )


def test_only_equal_subdomain_matrices_are_grouped():
    """The second field's entries are tiny, and must still distinguish the matrices."""
    A = np.array([[2, -1, 1e-14], [-1, 2, 0], [1e-14, 0, 3]])
    perturbed, extra_entry, missing_entry = A.copy(), A.copy(), A.copy()
    perturbed[0, 2], extra_entry[1, 2], missing_entry[1, 0] = 2e-14, 1, 0

    def count_classes(other, dof_types=(0, 0, 2)):
        matrix = scipy.sparse.csr_array(scipy.linalg.block_diag(A, other))
        return len(
            subdomain_classes.group_identical_subdomains(
                matrix, np.array([0, 3, 6]), np.array([0, 0, 2, *dof_types], np.int8)
            )
        )

    assert count_classes(A * (1 + 1e-13)) == 1
    assert [count_classes(B) for B in (A * (1 + 1e-9), perturbed, extra_entry, missing_entry)] == [
        2
    ] * 4
    assert count_classes(A, (0, 0, 3)) == 2


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("coarse", [False, True])
def test_shared_factors_and_petsc_solvers_give_the_same_operator(comm, monkeypatch, coarse):
    blocks, config = DenseBlockProblem(comm, 20), NeumannNeumann((5, 4), coarse=coarse)
    vectors = np.random.default_rng(0).normal(size=(len(blocks.A), 2))
    calls, original_dissect = [], multifrontal.compute_dissection_order
    monkeypatch.setattr(
        multifrontal, "compute_dissection_order", lambda *a: calls.append(1) or original_dissect(*a)
    )
    expected = pytest.approx(blocks.apply_preconditioner(config, vectors), rel=1e-7, abs=1e-9)
    assert 0 < len(calls) <= 9  # corners, sides and the middle
    assert blocks.apply_preconditioner(config, vectors, {"bddc_sub_pc_type": "lu"}) == expected
    calls.clear()
    monkeypatch.setattr(subdomain_classes, "_ENTRY_RTOL", -1.0)
    assert blocks.apply_preconditioner(config, vectors) == expected
    assert comm.allreduce(len(calls)) == 20
    monkeypatch.setattr(multifrontal, "MAX_MULTIPLIER", 0.0)
    assert blocks.apply_preconditioner(config, vectors) == expected


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("transpose", [False, True])
def test_petsc_replaces_only_the_failed_multifrontal_eliminations(comm, monkeypatch, transpose):
    blocks, config = DenseBlockProblem(comm, 12, skew=3), NeumannNeumann((4, 3))
    vectors = np.random.default_rng(0).normal(size=(len(blocks.A), 2))
    expected = blocks.apply_preconditioner(config, vectors, transpose=transpose)
    eliminations = cycle([multifrontal.eliminate_interior, lambda *_: None])
    monkeypatch.setattr(dirichlet, "eliminate_interior", lambda *a: next(eliminations)(*a))
    actual = blocks.apply_preconditioner(config, vectors, transpose=transpose)
    assert actual == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parallel(ranks=3)
def test_petsc_options_configure_the_interior_solvers():
    problem, config = create_test_model(cells=16).problem, NeumannNeumann((2, 2))
    options = {"bddc_sub_ksp_type": "gmres", "bddc_sub_pc_type": "ilu"}
    assert assert_matches_direct(problem, config, petsc_options=options).krylov == "fgmres"
    with pytest.raises(dd_ocp.InputError, match="refused"):
        dd_ocp.solve(problem, config, petsc_options={"bddc_sub_pc_type": "nonsense"})


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("cells", "subdomains", "coarse"),
    [([12, 12], 1, 0), ([12, 12, 12], 8, 2 * (1 + 6 + 12))],  # a corner, and a mean on each glob
)
def test_default_subdomains_do_not_depend_on_the_ranks(comm, cells, subdomains, coarse):
    parallel, serial = (
        dd_ocp.solve(create_test_model(comm=c, mesh={"cells": cells}).problem, NeumannNeumann())
        for c in (comm, MPI.COMM_SELF)
    )
    assert (parallel.decomposition["subdomains"], parallel.decomposition["coarse"]) == (
        subdomains,
        coarse,
    )
    assert parallel.iterations == serial.iterations <= 10
