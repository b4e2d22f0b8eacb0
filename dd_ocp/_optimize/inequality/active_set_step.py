"""One primal-dual active-set step: estimate the active set, constrain it, solve, and update.

The caller solves the linear system, so the same step serves the active-set iteration, the coarse
levels of a nested iteration, and the external solver of an open system::

    active_set = ActiveSet.estimate(kkt, point)
    step = ActiveSetStep(active_set, point)
    point = step.apply_solution(solve(active_set.constrain_system(), step.rhs))

The multiplier of an active bound is minus the gradient there, so an iterate contains it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._system.system import BlockSystem, Vector

MAX_FORCING_TERM = 1e-2  # relative tolerance of a linear solve while the active set changes


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """The bounded dofs whose values a step prescribes. Its counts are collective.

    Attributes:
        kkt: The KKT conditions, which have bounds or an L1 term.
        status: The status of each bounded dof, as :class:`NonsmoothTerm` defines it.
        prescribed_values: The value of each active dof: a bound, or zero under an L1 term.
        is_released: The mask of the dofs that the step frees, although their status is active.
    """

    kkt: KKTConditions
    status: Array
    prescribed_values: Array
    is_released: Array

    @classmethod
    def estimate(
        cls, kkt: KKTConditions, point: Iterate, previous_status: Array | None = None
    ) -> ActiveSet:
        """Return the active set of ``point``.

        Args:
            kkt: The KKT conditions.
            point: An iterate with the status of each bounded dof.
            previous_status: If passed, each dof moves from it at most to an adjacent status.
        """
        status, values = point.active_status, point.projected_values
        assert kkt.nonsmooth_term and status is not None and values is not None
        if previous_status is not None:
            status, values = kkt.nonsmooth_term.limit_status_changes(
                previous_status, status, values
            )
        return cls(kkt, status, values, np.zeros(len(status), dtype=bool))

    @cached_property
    def is_active(self) -> Array:
        """The mask of the prescribed dofs, including those that are fixed without bounds."""
        return NonsmoothTerm.is_active(self.status) & ~self.is_released

    def deactivate_dofs(self, mask: Array) -> ActiveSet:
        """Return a copy in which the dofs in ``mask`` are free, and have no multiplier."""
        return replace(self, status=np.where(mask, NonsmoothTerm.FREE, self.status))

    def release_dofs(self, mask: Array) -> ActiveSet:
        """Return a copy in which the active dofs in ``mask`` move, but keep their multipliers."""
        return replace(self, is_released=self.is_active & mask)

    def count_active_dofs(self, fields: Sequence[int]) -> int:
        """Return the number of dofs of the field indices ``fields`` with an active constraint."""
        return self._count(self.is_active & self.kkt.create_field_mask(fields) & ~self.kkt.fixed)

    def count_free_controls(self) -> int:
        """Return the number of control dofs that the step solves for."""
        return self._count(~self.is_active & ~self.kkt.create_field_mask(self.kkt.dependent_fields))

    def count_status_changes(self, status: Array | None) -> int:
        """Return the number of dofs whose status differs from ``status``."""
        return self._count(self.status != status)

    def constrain_system(self) -> BlockSystem:
        """Return the Hessian with active controls fixed, and active dependent dofs penalised."""
        return self.kkt.constrain_active_dofs(self.is_active)

    def fix_system(self) -> BlockSystem:
        """Return the Hessian with all active dofs fixed: singular if too few controls are free."""
        system = self.kkt.system
        for i, is_active in self.kkt.bounded_dofs.split_fields(self.is_active).items():
            system = system.fix_dofs(i, is_active)
        return system

    def _count(self, mask: Array) -> int:
        return int(self.kkt.system.comm.allreduce(np.count_nonzero(mask)))


class ActiveSetStep:
    """The linear equations of a step from ``point`` with ``active_set``. Collective.

    Attributes:
        start_values: The values of ``point``, with the active dofs at their prescribed values.
        rhs: The right-hand side for the step from there. It is zero at the active dofs.
    """

    def __init__(self, active_set: ActiveSet, point: Iterate) -> None:
        kkt, is_active = active_set.kkt, active_set.is_active
        assert kkt.nonsmooth_term
        self._kkt, self._is_active, self._point = kkt, is_active, point
        gather_fields = kkt.bounded_dofs.gather_fields
        target = np.where(is_active, active_set.prescribed_values, gather_fields(point.values))
        self.start_values, gradient = kkt.move_bounded_dofs(point.values, point.gradient, target)
        self.rhs: Vector = [-field_gradient for field_gradient in gradient]
        # A released dof's multiplier balances its gradient, as an active dof's does.
        bounded_rhs = gather_fields(self.rhs)
        bounded_rhs -= kkt.nonsmooth_term.compute_l1_gradient(active_set.status)
        released = np.flatnonzero(active_set.is_released)
        bounded_rhs[released] += gather_fields(point.gradient)[released]
        bounded_rhs[is_active] = 0
        self.rhs = kkt.bounded_dofs.replace_fields(self.rhs, bounded_rhs)

    def compute_inexact_tolerance(self) -> float:
        """Return the absolute residual that suffices to update the active set. Collective."""
        pairs = zip(self._kkt.system.fields, self.rhs, strict=True)
        free_rhs = (np.where(field.fixed, 0.0, field_rhs) for field, field_rhs in pairs)
        return MAX_FORCING_TERM * self._kkt.compute_norm(free_rhs)

    def apply_solution(self, solution: Vector, classify_by_value: bool = False) -> Iterate:
        """Return the next iterate, with its multipliers and its status. Collective.

        It releases ``rhs``, so it can be called once.

        Args:
            solution: The solution of the constrained system for ``rhs``.
            classify_by_value: Whether an inactive dependent dof becomes active only by violating a
                bound. Its gradient is then regarded as the residual of an inexact solve.
        """
        kkt, start = self._kkt, self._point
        self.rhs = []
        step = dict(enumerate(solution))
        for i in kkt.bounded_dofs.field_slices:
            step[i] = self.start_values[i] - start.values[i]
            step[i] += solution[i]
        gradient = kkt.system.add_products(start.gradient, step)
        del step
        point = kkt.create_iterate(add_vectors(self.start_values, solution), gradient)
        if classify_by_value:
            return self._kkt.update_state_active_set(point, self._is_active)
        return point
