"""Gauss-Seidel on a transient control's block, against dense formulas."""

import numpy as np
import pytest
import scipy.sparse
from support import allgather_array
from support.random_matrices import COMM, distribute_matrix, get_owned_rows

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block
from dd_ocp._preconditioners.coarsening.transfer import CoarseStagedDofs
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.system import BlockSystem

pytestmark = pytest.mark.parallel(ranks=3)

NODE_COUNT, STEP_COUNT = 9, 5
SIZE = NODE_COUNT * STEP_COUNT
# The first rank of several owns one node, and the second of three none.
RANGES = np.array([0, *[1] * (COMM.size - 1), NODE_COUNT])
MASS = sum(w * np.eye(NODE_COUNT, k=k) for k, w in zip(range(-2, 3), (1, 2, 6, 2, 1), strict=True))


def get_owned_values(values):
    return get_owned_rows(values, STEP_COUNT * RANGES).copy()


def create_system(spatial, temporal, fixed):
    A = distribute_matrix(spatial, RANGES, RANGES)
    node_count = A.pattern.shape[0]
    dofs = Dofs(COMM, np.zeros((node_count, 3)), np.zeros(node_count, np.int8))
    field = Field(Role.CONTROL, CoarseStagedDofs(dofs, STEP_COUNT), get_owned_values(fixed))
    Q = Block(Kronecker([(A, scipy.sparse.dia_array(temporal))]), 0.5)
    return BlockSystem(COMM, [field], {(0, 0): Q})


def draw_relaxation(rng, has_barrier):
    """Return a relaxation, its dense matrix and the mask of its free dofs."""
    temporal, is_free = np.diag(rng.uniform(0.5, 2, STEP_COUNT)), rng.random(SIZE) < 0.7
    system, dense = create_system(MASS, temporal, ~is_free), 0.5 * np.kron(MASS, temporal)
    if has_barrier:
        factors = 1 + 10 ** rng.uniform(-3, 6, SIZE)
        system = system.scale_diagonal(0, get_owned_values(factors))
        dense[np.diag_indices(SIZE)] *= factors
    return ControlRelaxation.create(system, 0), dense, is_free


@pytest.mark.parametrize("has_barrier", [True, False])
def test_solve_inverts_the_free_block(has_barrier):
    rng = np.random.default_rng(0)
    relaxation, dense, is_free = draw_relaxation(rng, has_barrier)
    rhs, expected = rng.uniform(-1, 1, SIZE), np.zeros(SIZE)
    expected[is_free] = np.linalg.solve(dense[is_free][:, is_free], rhs[is_free])
    solution = allgather_array(COMM, relaxation.solve(get_owned_values(rhs)))
    assert solution == pytest.approx(expected, abs=1e-13)
    solution = allgather_array(COMM, relaxation.solve(get_owned_values(rhs), rtol=1e-3))
    assert 1e-7 < np.linalg.norm((dense @ solution - rhs)[is_free]) < 1e-3 * np.linalg.norm(rhs)


def test_symmetric_sweeps_are_a_symmetric_approximate_inverse():
    relaxation, dense, is_free = draw_relaxation(np.random.default_rng(1), has_barrier=False)
    columns = (relaxation.apply_symmetric_sweeps(get_owned_values(e), 2) for e in np.eye(SIZE))
    inverse = np.array([allgather_array(COMM, column) for column in columns])
    assert inverse == pytest.approx(inverse.T, abs=1e-14)
    eigenvalues = np.linalg.eigvals((inverse @ dense)[is_free][:, is_free])
    assert eigenvalues == pytest.approx(1, abs=0.1)  # between ranks, a sweep is Jacobi's


def test_projected_sweeps_reach_a_fixed_point_of_the_proximal_step():
    rng = np.random.default_rng(2)
    relaxation, dense, is_free = draw_relaxation(rng, has_barrier=False)
    rhs, start = rng.uniform(-3, 3, (2, SIZE))
    upper, l1_weight = rng.uniform(0.05, 0.5, SIZE), rng.uniform(0, 1, SIZE)
    x = get_owned_values(start)
    limits = np.broadcast_to(-0.2, len(x)), get_owned_values(upper), get_owned_values(l1_weight)
    relaxation.minimize_in_box(get_owned_values(rhs), x, limits, 1e-14)
    x = allgather_array(COMM, x)
    shifted = x - (dense @ x - rhs)
    proximal = np.clip(np.sign(shifted) * np.maximum(abs(shifted) - l1_weight, 0), -0.2, upper)
    assert x == pytest.approx(np.where(is_free, proximal, start), abs=1e-12)
    assert all((x == limit).any() for limit in (-0.2, 0, upper))


def test_stiffness_matrices_and_couplings_in_time_have_no_relaxation():
    identity, is_fixed = np.eye(STEP_COUNT), np.zeros(SIZE, bool)
    stiffness = 2 * np.diag(np.diag(MASS)) - MASS
    coupled = 2 * identity - np.eye(STEP_COUNT, k=1) - np.eye(STEP_COUNT, k=-1)
    for spatial, temporal in ((stiffness, identity), (MASS, coupled)):
        assert ControlRelaxation.create(create_system(spatial, temporal, is_fixed), 0) is None
