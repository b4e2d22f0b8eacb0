"""Active-set steps on a bounded model that end long before the active set has settled.

Far from the optimum, the next model moves the active set anyway. So a step suffices if it lowers
the model and is nearly feasible: the line search projects it onto the bounds. The next model starts
from the last active set, and so continues the same iteration.
"""

from dataclasses import replace

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_all_ranks
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._optimize.globalization import NewtonContext
from dd_ocp._optimize.inequality.active_set_step import ActiveSet, ActiveSetStep
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors, compute_curvature
from dd_ocp._optimize.monitor import LinearSolveFailed
from dd_ocp._optimize.nonlinear.reduced_line_search import compute_slope
from dd_ocp._optimize.nonlinear.subproblem import SearchDirection

_FORCING_TERM = 1e-3  # tighter than without bounds, since the multipliers' signs must be right
# The excess over the bounds, relative to the step. Projecting more spoils the fit to the data.
_MAX_RELATIVE_EXCESS = 0.1
# A convex model then goes to the methods that cannot cycle, and any other is rejected.
_MAX_CONVEX_STEPS, _MAX_NONCONVEX_STEPS = 8, 3


def can_truncate(kkt: KKTConditions) -> bool:
    """Return whether a coefficient field has bounds and no L1 term. Collective."""
    term, system = kkt.nonsmooth_term, kkt.system
    if not (term and system.has_coefficient):
        return False
    return is_true_on_all_ranks(system.comm, not term.l1_weight.any())


class TruncatedSubproblemSolver:
    """Lowers successive models for which :func:`can_truncate` holds. All methods are collective."""

    def __init__(self, context: NewtonContext) -> None:
        self._context = context
        self._status: Array | None = None  # the active set that the last accepted step proposes

    def discard_active_set(self) -> None:
        """Make the next model start from the dofs that are at a bound."""
        self._status = None

    def reduce_model(
        self, kkt: KKTConditions, point: Iterate, relative_residual: float, is_convex: bool
    ) -> SearchDirection | None:
        """Return a nearly feasible step of positive curvature that lowers the model, or ``None``.

        The arguments are as for :meth:`SubproblemSolver.minimize_model`.

        Raises:
            LinearSolveFailed: If a linear solve does not converge.
        """
        monitor, term, comm = self._context.monitor, kkt.nonsmooth_term, kkt.system.comm
        start = kkt.create_iterate(point.values, point.gradient)
        assert term and start.active_status is not None
        if (status := self._status) is None:
            values = term.dof_map.gather_fields(start.values)
            is_interior = (term.lower < values) & (values < term.upper) & ~kkt.fixed
            status = np.where(is_interior, NonsmoothTerm.FREE, start.active_status)
        for _ in range(_MAX_CONVEX_STEPS if is_convex else _MAX_NONCONVEX_STEPS):
            monitor.check_step_limit()
            end = self._solve_with_active_set(kkt, start, status)
            assert end.active_status is not None and end.projected_values is not None
            step = add_vectors(end.values, start.values, -1)
            curvature = compute_curvature(kkt.system, step)
            direction = SearchDirection(
                kkt, start, replace(end, active_status=status), step, curvature
            )
            status, _ = term.limit_status_changes(status, end.active_status, end.projected_values)
            values, changes = map(term.dof_map.gather_fields, (end.values, step))
            excess = compute_global_norm(comm, values - term.clip(values))
            is_nearly_feasible = excess <= _MAX_RELATIVE_EXCESS * compute_global_norm(comm, changes)
            if is_nearly_feasible and 0 < curvature / 2 < -compute_slope(direction):
                self._status = status
                return direction  # the line search completes this step, and its caller records it
            monitor.record_step(relative_residual)
            if curvature < 0:
                break
        return None

    def _solve_with_active_set(self, kkt: KKTConditions, start: Iterate, status: Array) -> Iterate:
        """Return the model's stationary point with the active dofs of ``status`` at a bound."""
        context, term = self._context, kkt.nonsmooth_term
        assert term
        bounds = np.where(status == NonsmoothTerm.LOWER, term.lower, term.upper)
        prescribed_values = np.where(kkt.fixed, term.dof_map.gather_fields(start.values), bounds)
        active_set = ActiveSet(kkt, status, prescribed_values, np.zeros(len(status), dtype=bool))
        equations = ActiveSetStep(active_set, start)
        outcome = context.linear_solver.solve(
            active_set.constrain_system(), equations.rhs, kkt.scales, _FORCING_TERM * start.residual
        )
        context.monitor.record_solves([outcome])
        if outcome.failure:
            raise LinearSolveFailed(outcome.failure)
        return equations.apply_solution(outcome.step)
