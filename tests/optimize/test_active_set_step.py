"""The active-set step, on uncoupled scalar problems whose optima have a closed form.

Each dof minimises ``(y - target)^2 / 2 + ALPHA u^2 / 2 + l1 |u|`` subject to ``K y = u``.
"""

import numpy as np
import pytest

from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.roles import Role
from dd_ocp._discrete.nonsmooth_term import BoundedDofMap, NonsmoothTerm
from dd_ocp._linalg.sparse import Block, create_diagonal_matrix
from dd_ocp._optimize.inequality.active_set_step import ActiveSet, ActiveSetStep
from dd_ocp._optimize.kkt import KKTConditions
from dd_ocp._system.system import BlockSystem

ALPHA, K = 2.0, 1.5
TARGET = np.linspace(-9, 9, 14)


def create_kkt(comm, state_bound, control_bound, l1):
    """Return the conditions with ``|y| <= state_bound`` and ``|u| <= control_bound``."""
    size = len(TARGET)
    dofs = Dofs(comm, np.zeros((size, 3)), np.zeros(size, np.int8))
    roles = Role.STATE, Role.CONTROL, Role.ADJOINT
    fields = [Field(role, dofs, np.zeros(size, bool)) for role in roles]
    identity = create_diagonal_matrix(comm, np.ones(size))
    factors = {(0, 0): 1, (1, 1): ALPHA, (0, 2): K, (2, 0): K, (1, 2): -1, (2, 1): -1}
    system = BlockSystem(comm, fields, {key: Block(identity, f) for key, f in factors.items()})
    upper = np.repeat([control_bound, state_bound], size)
    dof_map = BoundedDofMap.from_sizes({1: size, 0: size})
    term = NonsmoothTerm(dof_map, -upper, upper, np.repeat([l1, 0.0], size))
    return KKTConditions(system, [1.0] * 3, term)


def solve_nodewise(system, rhs):
    matrices = np.zeros((len(TARGET), 3, 3))
    for (i, j), block in system.blocks.items():
        matrices[:, i, j] = block.get_diagonal()
    for i, field in enumerate(system.fields):
        matrices[field.fixed, i] = np.eye(3)[i]
    return list(np.linalg.solve(matrices, np.column_stack(rhs)[:, :, None])[:, :, 0].T)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("constrain", [ActiveSet.constrain_system, ActiveSet.fix_system])
@pytest.mark.parametrize(
    ("state_bound", "control_bound", "l1"), [(np.inf, 1.2, 1.0), (0.8, np.inf, 0.0)]
)
def test_repeated_steps_reach_the_closed_form(comm, constrain, state_bound, control_bound, l1):
    kkt = create_kkt(comm, state_bound, control_bound, l1)
    zeros = np.zeros_like(TARGET)
    point, status = kkt.create_iterate([zeros] * 3, [-TARGET, zeros, zeros]), None
    point = kkt.update_state_active_set(point, np.zeros(kkt.bounded_dofs.size, bool))
    for _ in range(5):
        active_set = ActiveSet.estimate(kkt, point, status)
        step, status = ActiveSetStep(active_set, point), active_set.status
        solution = solve_nodewise(constrain(active_set), step.rhs)
        point = step.apply_solution(solution, classify_by_value=True)
    shrunk = np.sign(TARGET) * np.maximum(abs(TARGET) / K - l1, 0) / (1 / K**2 + ALPHA)
    limit = min(control_bound, K * state_bound)
    assert point.values[1] == pytest.approx(np.clip(shrunk, -limit, limit), abs=1e-9)
    assert active_set.count_status_changes(point.active_status) == 0
    active_count = np.count_nonzero((abs(shrunk) > limit) | (shrunk == 0))
    assert 0 < active_count < len(TARGET)
    assert active_set.count_active_dofs([0, 1]) == comm.size * active_count
