"""Cones of directions that the bounds allow, and the search for low curvature within them."""

from dataclasses import dataclass, replace

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_any_rank
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._optimize.kkt import Iterate, KKTConditions, compute_curvature
from dd_ocp._optimize.second_order.tangent_space import TangentSpace
from dd_ocp._system.system import BlockSystem, Vector

# Of a field's largest value: a slack, or the step that a multiplier opposes, that counts as zero.
DEGENERATE = 1e-6
MAX_ROUNDS = 6  # of fixing the dofs at which a direction leaves the cone


@dataclass(frozen=True)
class Cone:
    """The signs that a direction may have at the bounded dofs.

    Attributes:
        blocks_decrease: Marks the dofs at which it may not be negative.
        blocks_increase: Marks the dofs at which it may not be positive.
    """

    blocks_decrease: Array
    blocks_increase: Array


def create_critical_cone(kkt: KKTConditions, point: Iterate) -> Cone | None:
    """Return the feasible directions along which the cost is constant to first order.

    A dof at a bound with a nonzero multiplier is fixed. With a zero multiplier it may leave the
    bound. Without bounds or an L1 term, return ``None``. Collective.
    """
    if not (nonsmooth_term := kkt.nonsmooth_term):
        return None
    assert point.active_status is not None
    bounded_dofs = nonsmooth_term.dof_map
    values = bounded_dofs.gather_fields(point.values)
    gradient = bounded_dofs.gather_fields(point.gradient)
    tolerance = DEGENERATE * bounded_dofs.expand_field_values(
        kkt.system.compute_max_norms(point.values)
    )
    has_multiplier = (np.abs(gradient) > tolerance * kkt.weights) | (nonsmooth_term.l1_weight > 0)
    is_fixed = (NonsmoothTerm.is_active(point.active_status) & has_multiplier) | kkt.fixed
    return Cone(
        is_fixed | (values <= nonsmooth_term.lower + tolerance),
        is_fixed | (values >= nonsmooth_term.upper - tolerance),
    )


def create_recession_cone(kkt: KKTConditions) -> Cone | None:
    """Return the directions that no bound ever blocks; ``None`` without bounds or an L1 term."""
    if not (nonsmooth_term := kkt.nonsmooth_term):
        return None
    return Cone(np.isfinite(nonsmooth_term.lower), np.isfinite(nonsmooth_term.upper))


def restrict_to_span(space: TangentSpace, cone: Cone | None) -> TangentSpace:
    """Return ``space`` with the dofs active that no direction of ``cone`` moves."""
    return replace(space, is_active=cone.blocks_decrease & cone.blocks_increase) if cone else space


def find_direction_in_cone(
    space: TangentSpace, cone: Cone | None, hessian: BlockSystem, threshold: float
) -> tuple[TangentSpace, Vector] | None:
    """Find a direction of a cone whose curvature is below ``threshold`` times that of ``G``.

    The exact test, for copositivity, is NP-hard. This one fixes the dofs at which the direction of
    least curvature leaves the cone, and searches again. Collective.

    Args:
        space: The tangent space, which has ``G``. The cone decides on its active dofs.
        cone: The cone, or ``None`` for the whole space.
        hessian: The Hessian whose curvature counts.
        threshold: The bound on the Rayleigh quotient.

    Returns:
        The space in which the direction was found, and the direction; or ``None``.
    """
    kkt, comm = space.kkt, hessian.comm
    space = restrict_to_span(space, cone)
    for _ in range(MAX_ROUNDS):
        quotient, direction = space.find_least_curvature(hessian, threshold)
        if quotient >= threshold:
            return None
        direction = space.project(direction)
        metric_curvature = compute_curvature(kkt.system, direction)
        if not compute_curvature(hessian, direction) < threshold * metric_curvature:
            return None  # the errors of the inexact solves had made the curvature low
        if not cone:
            return space, direction
        assert space.is_active is not None
        bounded_dofs = kkt.bounded_dofs
        changes = np.where(space.is_active, 0.0, bounded_dofs.gather_fields(direction))
        changes /= np.maximum(
            bounded_dofs.expand_field_values(hessian.compute_max_norms(direction)),
            np.finfo(float).tiny,
        )
        candidates = []
        for sign in (1.0, -1.0):
            is_blocked = cone.blocks_decrease & (sign * changes < -DEGENERATE)
            is_blocked |= cone.blocks_increase & (sign * changes > DEGENERATE)
            candidates.append((compute_global_norm(comm, changes[is_blocked]), sign, is_blocked))
        _, sign, is_blocked = min(candidates, key=lambda candidate: candidate[0])
        if not is_true_on_any_rank(comm, is_blocked.any()):
            return space, [sign * part for part in direction]
        space = replace(space, is_active=space.is_active | is_blocked)
    return None
