"""Active sets for a bound on the state, where the control acts on a boundary.

Without interior sources, the maximum principle puts the state's extrema on the boundary. So the
bound is often active only at nodes with a control, although an iterate violates it in a whole
region. At those nodes it is a second-order obstacle problem, which active-set steps solve.
"""

from dataclasses import dataclass

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max, is_true_on_any_rank
from dd_ocp._base.roles import MAIN_ROLES
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._optimize.inequality.active_set_step import ActiveSet
from dd_ocp._optimize.kkt import Iterate, KKTConditions

# A control is on a boundary if this fraction of its nodes has a neighbour without a control. Nodes
# on edges and corners may have none.
_MIN_BOUNDARY_FRACTION = 0.75


@dataclass(frozen=True)
class BoundaryContact:
    """Restricts the active state bounds to nodes whose control is free to enforce them.

    Attributes:
        kkt: The KKT conditions of a steady problem whose state and control share their dofs.
        raises_state: Whether a larger control gives a larger state.
    """

    kkt: KKTConditions
    raises_state: bool

    @classmethod
    def detect(cls, kkt: KKTConditions) -> BoundaryContact | None:
        """Return an instance if the state is bounded and the control is on a boundary."""
        system, term = kkt.system, kkt.nonsmooth_term
        assert term
        K, B = system.blocks.get((2, 0)), system.blocks.get((2, 1))
        if (
            kkt.dependent_fields != [0]
            or [field.role for field in system.fields] != list(MAIN_ROLES)
            or system.node_size != 3
            or system.is_transient
            or not (K and B)
            or is_true_on_any_rank(system.comm, term.l1_weight.any())
        ):
            return None
        is_controlled = ~(system.fields[1].fixed | system.fields[0].fixed)
        is_on_boundary = K.mult(1.0 * ~is_controlled)[is_controlled] != 0
        boundary_count, total_count = system.comm.allreduce(
            np.array([is_on_boundary.sum(), is_controlled.sum()])
        )
        if boundary_count <= _MIN_BOUNDARY_FRACTION * total_count:
            return None
        coupling = compute_global_dot(system.comm, K.get_diagonal(), B.get_diagonal())
        return cls(kkt, raises_state=coupling < 0)

    def is_violation_controlled(self, point: Iterate) -> bool:
        """Return whether the state violates its bounds most at a node with a control."""
        term, system = self.kkt.nonsmooth_term, self.kkt.system
        assert term
        values = term.dof_map.gather_fields(point.values)
        violations = np.abs(values - term.clip(values))[term.dof_map.field_slices[0]]
        has_no_control = system.fields[1].fixed
        return compute_global_max(system.comm, violations[has_no_control]) <= compute_global_max(
            system.comm, violations[~has_no_control]
        )

    def filter_active_set(self, active_set: ActiveSet, previous_status: Array) -> ActiveSet:
        """Return ``active_set`` with at most one of state and control active at each node.

        If both are, the control is released. The exception is a state that was active in
        ``previous_status``, and that the control's bound keeps from reaching its own.
        """
        kkt, bounded_dofs = self.kkt, self.kkt.bounded_dofs
        is_active = bounded_dofs.split_fields(active_set.is_active)
        was_active = bounded_dofs.split_fields(NonsmoothTerm.is_active(previous_status))
        status = bounded_dofs.split_fields(active_set.status)
        is_control_tighter = was_active[0] & ((status[0] == status[1]) == self.raises_state)
        releases_state = kkt.system.fields[1].fixed | (is_active[1] & is_control_tighter)
        is_released = {0: releases_state, 1: is_active[0] & ~releases_state}
        return active_set.deactivate_dofs(bounded_dofs.gather_fields(is_released) & ~kkt.fixed)
