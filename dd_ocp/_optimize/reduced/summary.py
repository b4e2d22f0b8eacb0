"""The result of a reduced-space solve, in the form of an all-at-once one."""

from collections.abc import Sequence

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._linear.driver import SolverInfo
from dd_ocp._optimize.constraint_summary import summarize_nonsmooth_term
from dd_ocp._optimize.kkt import Iterate
from dd_ocp._optimize.monitor import IterationStopped
from dd_ocp._optimize.newton import NewtonResult
from dd_ocp._optimize.reduced.subproblem import Optimality, ReducedContext, ReducedIterate


def create_solver_info(discrete: DiscreteModel) -> SolverInfo:
    """Return the method's description."""
    return SolverInfo(
        system="reduced",
        unknowns=sum(int(dofs.ownership_ranges[-1]) for dofs in discrete.dofs),
        preconditioner="time-stepping",
        krylov="none",
        decomposition={},
    )


def create_result(
    context: ReducedContext,
    point: ReducedIterate,
    optimality: Optimality,
    cost: dict[str, float],
    failure: IterationStopped | None,
    fixed: Sequence[Array],
) -> NewtonResult:
    """Return the result, with the gradient and the active set of all but the states. Collective.

    Args:
        context: The problem.
        point: The last iterate.
        optimality: Its residual and its controls' active set.
        cost: The terms of its cost.
        failure: Why the iteration did not converge, or ``None``.
        fixed: For each field, the mask of the dofs that a control's range omits.
    """
    discrete, values = context.discrete, point.values
    gradient = [point.gradient.get(i, np.empty(0)) for i in range(len(values))]
    status = {u: np.full(len(values[u]), NonsmoothTerm.FREE, np.int8) for u in point.gradient}
    status |= optimality.active_status
    value_fields, multiplier_fields = (
        [i for i, field_role in enumerate(discrete.forms.roles) if field_role is role]
        for role in (Role.VALUE, Role.MULTIPLIER)
    )
    for i, m in zip(value_fields, multiplier_fields, strict=True):
        gradient[i], gradient[m] = -values[m], np.zeros(len(values[m]))
        sides = NonsmoothTerm.LOWER, NonsmoothTerm.UPPER
        status[i] = np.select([values[m] < 0, values[m] > 0], sides, NonsmoothTerm.FREE)
    term = discrete.assemble_split_bounds().term
    active_status = term.dof_map.gather_fields(status) if term else None
    iterate = Iterate(values, gradient, active_status, None, optimality.residual)
    state_data = context.state_bounds.create_constraint_data(values, point.state_multipliers)
    summary = summarize_nonsmooth_term(discrete, fixed, term, iterate, state_data)
    return NewtonResult(
        iterate, optimality.residual, cost, failure, None, summary, optimality.rounding_level
    )
