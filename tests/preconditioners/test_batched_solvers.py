"""Restrictions, submatrices and batched solvers, against dense formulas on random systems."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.csgraph
from support import allgather_array

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.arrays import compute_offsets, unroll_dofs
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.subdomains.block_diagonal import BlockDiagonalKSPSolver
from dd_ocp._preconditioners.subdomains.dense_inverses import DenseInverseSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._preconditioners.subdomains.pcasm import PCASMSolver
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._preconditioners.subdomains.skyline import SkylineLDLSolver
from dd_ocp._system.submatrices import Submatrices
from dd_ocp._system.system import BlockSystem

pytestmark = pytest.mark.parallel(ranks=2)
DOFS_PER_RANK = 9


def create_random_system(comm, interleaved, symmetric=False, density=0.3):
    """Return a 2x2 system with fixed dofs, and its dense matrix in the order of its vectors."""
    rng, size = np.random.default_rng(0), DOFS_PER_RANK * comm.size
    dofs = [Dofs(comm, np.zeros((DOFS_PER_RANK, 3)), np.zeros(DOFS_PER_RANK)) for _ in "yp"]
    owned = np.arange(DOFS_PER_RANK) + DOFS_PER_RANK * comm.rank
    fixed = np.arange(size) % 7 == 3
    fields = [
        Field(role, dofs[0 if interleaved else i], fixed[owned])
        for i, role in enumerate((Role.STATE, Role.ADJOINT))
    ]
    dense = rng.normal(size=(2 * size,) * 2) * (rng.random((2 * size,) * 2) < density)
    if symmetric:
        dense += dense.T
    dense += np.diag(np.repeat([20, -20], size))
    blocks = {}
    for i, j in np.ndindex(2, 2):
        local = dense[i * size + owned, j * size : (j + 1) * size]
        rows, columns = local.nonzero()
        entries = rows, columns, local[rows, columns] / 2
        matrix = Matrix.from_entries(comm, DOFS_PER_RANK, dofs[0].ownership_ranges, *entries)
        blocks[i, j] = Block(matrix, 2.0)
    system = BlockSystem(comm, fields, blocks, symmetric)
    is_free = ~np.tile(fixed, 2)
    dense = dense * np.outer(is_free, is_free) + np.diag(~is_free)
    order = allgather_array(comm, system.join_fields([owned, size + owned]))
    return system, dense[np.ix_(order, order)]


def draw_subdomains(system):
    """Return this rank's two unsorted, overlapping subdomains, whose nodes are on all ranks."""
    rng, comm, node_count = np.random.default_rng(1), system.comm, system.node_ranges[-1]
    labels = np.arange(node_count) % (2 * comm.size)
    members = [
        rng.permutation(np.flatnonzero((labels == s) | (rng.random(node_count) < 0.3)))
        for s in range(2 * comm.size)
    ]
    local = 2 * comm.rank, 2 * comm.rank + 1
    return SubdomainIndexSets(
        compute_offsets([len(members[s]) for s in local]),
        np.concatenate([members[s] for s in local]),
        np.concatenate([labels[members[s]] == s for s in local]),
    )


def get_dense_submatrices(system, A, index_sets):
    rows = unroll_dofs(index_sets.nodes, system.node_size)
    return [A[np.ix_(r, r)] for r in np.split(rows, system.node_size * index_sets.offsets[1:-1])]


@pytest.mark.parametrize("node_size", [1, 2])
def test_restriction_equals_its_matrix(comm, node_size):
    rng, ranges = np.random.default_rng(comm.rank), 5 * np.arange(comm.size + 1)
    nodes, weights = rng.integers(ranges[-1], size=12), rng.random(12)
    restriction = Restriction(comm, ranges, nodes, node_size, weights)
    R = np.eye(node_size * ranges[-1])[unroll_dofs(nodes, node_size)]
    owned = slice(*node_size * ranges[comm.rank : comm.rank + 2])
    x, stacked = np.sin(np.arange(R.shape[1])), rng.random(len(R))
    for weighted, D in [(False, 1), (True, np.repeat(weights, node_size))]:
        assert restriction.gather(x[owned], weighted) == pytest.approx(D * (R @ x))
        result = x[owned].copy()
        restriction.scatter_add(stacked, result, weighted)
        assert result == pytest.approx((x + comm.allreduce(R.T @ (D * stacked)))[owned])
    assert restriction.sum_over_copies(stacked) == pytest.approx(R @ comm.allreduce(R.T @ stacked))


@pytest.mark.parametrize("interleaved", [False, True])
def test_sparse_submatrices_equal_slices(comm, interleaved):
    system, A = create_random_system(comm, interleaved)
    index_sets = draw_subdomains(system)
    submatrices = Submatrices(system, index_sets.nodes)
    expected = get_dense_submatrices(system, A, index_sets)
    sparse = submatrices.extract_sparse(index_sets.offsets)
    assert np.array_equal(sparse.toarray(), scipy.linalg.block_diag(*expected))
    assert np.array_equal(submatrices.extract_sparse(index_sets.offsets[1:]).toarray(), expected[1])


@pytest.mark.parametrize("interleaved", [False, True])
def test_permuted_submatrix_and_its_components_match_scipy(comm, interleaved):
    system, A = create_random_system(comm, interleaved, density=0.05)
    submatrices = Submatrices(system, np.arange(system.node_ranges[-1]))
    unknowns = np.random.default_rng(comm.rank).permutation(len(A))[3:]
    expected = A[np.ix_(unknowns, unknowns)]
    assert np.array_equal(submatrices.extract_submatrix(unknowns).toarray(), expected)
    count, labels = submatrices.find_connected_components(unknowns)
    expected_count, expected_labels = scipy.sparse.csgraph.connected_components(expected != 0)
    assert 1 < count == expected_count < len(unknowns)
    assert np.array_equal(labels, expected_labels)


SOLVERS = {
    "skyline": SkylineLDLSolver,
    "dense": DenseInverseSolver,
    "stacked": lambda system, sets: BlockDiagonalKSPSolver(system, sets, "lu", "test_"),
    "pcasm": lambda system, sets: PCASMSolver(system, sets, "lu", True, "test_"),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_inverts_the_stacked_matrix(comm, name):
    system, A = create_random_system(comm, interleaved=True, symmetric=name == "skyline")
    index_sets = draw_subdomains(system).drop_fixed_nodes(system)
    inverse = np.linalg.inv(scipy.linalg.block_diag(*get_dense_submatrices(system, A, index_sets)))
    if name == "dense":
        inverse *= np.repeat(index_sets.is_core, 2)[:, None]
    rhs = np.cos(np.arange(len(inverse)))
    with SOLVERS[name](system, index_sets) as solver:
        for transpose, expected in [(False, inverse @ rhs), (True, rhs @ inverse)]:
            x = rhs.copy()
            solver.solve(x, transpose)
            assert x == pytest.approx(expected, abs=1e-7 if name == "dense" else 1e-14)
