"""Certificates that the bounds and the (linearised) equations are infeasible.

Any multipliers ``d`` give one condition ``d . c(x) = 0`` on the equations' residual ``c``, which is
affine in the unknowns ``x``. If its left side is positive on the whole box of the bounds, there is
no solution: Farkas's lemma. The multipliers of an interior-point method diverge along such a ``d``.
Their steps reveal it sooner, since those do not contain the cost's gradient.
"""

import numpy as np

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import compute_global_dot
from dd_ocp._base.roles import Role
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._system.null_space import find_pde_operator_null_vectors
from dd_ocp._system.system import Vector

# A certificate excludes solutions up to a radius, in multiples of the iterate's norm. While steps
# can continue, it must far exceed any solution's norm; after they stall, it only explains why.
PROVEN_RADIUS, LIKELY_RADIUS = 1e6, 10
_MIN_CONTRIBUTION = 1e-4  # to a certificate, relative to the largest, of a named constraint


class InfeasibleError(InputError):
    """No control satisfies the constraints and the (linearised) state equation.

    Attributes:
        cause: The conflicting constraints, as a clause that follows "since".
        nearest: A nearly feasible iterate, or ``None``.
    """

    def __init__(self, message: str, cause: str = "", nearest: Vector | None = None) -> None:
        super().__init__(message)
        self.cause, self.nearest = cause, nearest


def check_integrals(kkt: KKTConditions, point: Iterate) -> None:
    """Raise InfeasibleError if the bounds on an integral's fields contradict its own bounds."""
    for m in kkt.system.get_field_indices(Role.MULTIPLIER):
        for sign in (1.0, -1.0):
            unit_multiplier = [
                np.full(len(part), sign * (i == m)) for i, part in enumerate(point.values)
            ]
            check_feasible(kkt, point, unit_multiplier, np.inf)


def check_feasible(kkt: KKTConditions, point: Iterate, multipliers: Vector, radius: float) -> float:
    """Raise :class:`InfeasibleError` if ``multipliers`` are a Farkas certificate.

    Args:
        kkt: The KKT conditions, which have bounds.
        point: An iterate.
        multipliers: A vector that holds the multipliers ``d``; its other fields are ignored.
        radius: The certificate must hold for unbounded dofs up to this multiple of their current
            magnitude.

    Returns:
        The smaller radius for which the certificate does hold.
    """
    system, nonsmooth_term, comm = kkt.system, kkt.nonsmooth_term, kkt.system.comm
    assert nonsmooth_term
    if not kkt.dependent_fields and all(box.is_control_bound for box in nonsmooth_term.boxes):
        return 0.0
    is_dual = [f.role.is_dual for f in system.fields]
    duals = [
        part * (d & ~f.fixed)
        for part, d, f in zip(multipliers, is_dual, system.fields, strict=True)
    ]
    rows = zip(system.multiply_unconstrained(duals), is_dual, system.fields, strict=True)
    slopes = [np.zeros_like(part) if d else part * ~f.fixed for part, d, f in rows]
    slope = nonsmooth_term.dof_map.gather_fields(slopes)
    minimizing_bounds = np.where(slope > 0, nonsmooth_term.lower, nonsmooth_term.upper)
    is_bounded = np.isfinite(minimizing_bounds)
    decreases = slope * np.where(
        is_bounded, minimizing_bounds - nonsmooth_term.dof_map.gather_fields(point.values), 0.0
    )
    terms = [compute_global_dot(comm, d, g) for d, g in zip(duals, point.gradient, strict=True)]
    min_value = sum(terms) + comm.allreduce(decreases.sum())

    units = np.array(kkt.units)
    maxima = system.compute_max_norms(point.values) * np.logical_not(is_dual)
    max_scaled_value = (maxima / units)[
        system.get_field_indices(Role.STATE) + system.get_field_indices(Role.VALUE)
    ].max()
    sizes = np.maximum(maxima, units * (max_scaled_value or 1.0))
    unbounded_slopes = nonsmooth_term.dof_map.replace_fields(slopes, slope * ~is_bounded)
    unbounded_term = comm.allreduce(
        sum(size * np.abs(part).sum() for size, part in zip(sizes, unbounded_slopes, strict=True))
    )
    weights = np.abs(slope) * is_bounded * nonsmooth_term.dof_map.expand_field_values(sizes)
    min_value -= 1e-10 * comm.allreduce(weights.sum())
    if not min_value > (radius * unbounded_term if unbounded_term else 0.0):
        return min_value / unbounded_term if min_value > 0 else 0.0
    contributions: dict[str, float] = {}
    for box in nonsmooth_term.boxes:
        part = nonsmooth_term.dof_map.field_slices[box.field]
        is_binding = np.where(slope[part] > 0, box.lower, box.upper) == minimizing_bounds[part]
        contributions[box.description] = contributions.get(box.description, 0.0) + comm.allreduce(
            weights[part][is_binding].sum()
        )
    raise create_infeasible_error(contributions, point.values)


def create_infeasible_error(
    contributions: dict[str, float], nearest: Vector | None = None
) -> InfeasibleError:
    """Return the error that names the constraints with notable ``contributions`` to a certificate.

    Args:
        contributions: The weight of each constraint in the certificate, by its description.
        nearest: A nearly feasible iterate.
    """
    *other_titles, last_title = [
        t
        for t, contribution in contributions.items()
        if contribution >= _MIN_CONTRIBUTION * max(contributions.values())
    ]
    cause = (
        f"{', '.join(other_titles)} and {last_title} cannot "
        f"{'all' if other_titles[1:] else 'both'} hold"
        if other_titles
        else f"no control makes {last_title} hold"
    )
    remedy = "Widen one of them" if other_titles else "Widen it, or let a control act nearer to it"
    return InfeasibleError(f"the problem has no solution: {cause}. {remedy}", cause, nearest)


def check_balance(kkt: KKTConditions, point: Iterate) -> None:
    """Raise InfeasibleError if no bounded control balances an insulated state's sources."""
    system, nonsmooth_term, comm = kkt.system, kkt.nonsmooth_term, kkt.system.comm
    assert nonsmooth_term
    for p, constant in find_pde_operator_null_vectors(system, Role.ADJOINT):
        source_weights = kkt.evaluate_control_blocks(p, lambda block, c=constant: block.mult(c))  # type: ignore[misc]
        row_norms = kkt.evaluate_control_blocks(p, lambda block: block.row_norms)
        is_effective = ~kkt.fixed & (np.abs(source_weights) > 1e-12 * row_norms)
        step_bounds = np.array(
            [nonsmooth_term.lower, nonsmooth_term.upper]
        ) - nonsmooth_term.dof_map.gather_fields(point.values)
        source_changes = source_weights[is_effective] * step_bounds[:, is_effective]
        net_source = compute_global_dot(comm, constant, point.gradient[p])
        min_source, max_source = (
            net_source + comm.allreduce(reduction(source_changes, axis=0).sum())
            for reduction in (np.min, np.max)
        )
        roundoff = 1e-10 * compute_global_dot(comm, constant, np.abs(point.gradient[p]))
        if min_source > roundoff or max_source < -roundoff:
            raise InfeasibleError(
                "the problem has no solution: the bounds leave no control free to balance the "
                f"state equation's sources, which miss by {max(min_source, -max_source):.3g} at "
                "best. Widen them, or add a Dirichlet condition or a reaction",
                "no control within the bounds balances the sources",
            )
