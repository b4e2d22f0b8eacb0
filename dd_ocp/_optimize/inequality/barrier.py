"""The slacks and multipliers of an interior-point method, dof by dof.

The control is split as ``u = a - b``, with ``b = 0`` unless there is an L1 cost, which is then
linear. Each finite bound on ``a`` or ``b`` has a slack ``s`` and a multiplier ``z``. Their arrays
are indexed by part (a, b), bound (lower, upper) and dof, and hold 1 and 0 for an absent bound.
"""

from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_any_rank
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm

_SIGNS = np.array([1.0, -1.0])[:, None]


@dataclass(frozen=True)
class SplitBounds:
    """The bounds on both parts ``a`` and ``b`` of the split control.

    Attributes:
        term: The bounds and L1 weights of the control.
        is_variable: The mask of the parts that may vary, indexed by part and dof.
        has_bound: The mask of the finite bounds on such parts, indexed by part, bound and dof.
        sides: The range of (lower, upper) that the bound axis covers.
    """

    term: NonsmoothTerm
    is_variable: Array
    has_bound: Array
    sides: slice = slice(0, 2)

    @classmethod
    def from_term(cls, term: NonsmoothTerm, fixed: Array, has_l1_cost: bool = True) -> SplitBounds:
        """Split the bounds of ``term``. The dofs in the mask ``fixed`` do not vary.

        Unless ``has_l1_cost``, the arrays have no part ``b``, and take half the memory.
        """
        bound_values = _split_bound_values(term, has_l1_cost)
        is_variable = (bound_values[:, 0] < bound_values[:, 1]) & ~fixed
        return cls(term, is_variable, (np.abs(bound_values) < 1e300) & is_variable[:, None])

    def drop_unbounded_side(self, comm: MPI.Comm) -> SplitBounds:
        """Return a copy without the lower or the upper side, if no dof has it. Collective."""
        has_lower, has_upper = (
            is_true_on_any_rank(comm, self.has_bound[:, k].any()) for k in (0, 1)
        )
        if has_lower == has_upper:
            return self
        sides = slice(0, 1) if has_lower else slice(1, 2)
        return replace(self, has_bound=self.has_bound[:, sides].copy(), sides=sides)

    def compute_bound_values(self) -> Array:
        """Return the bounds of both sides, indexed by part, side (lower, upper) and dof."""
        return _split_bound_values(self.term, len(self.is_variable) == 2)

    def compute_distances(self, parts: Array) -> Array:
        """Return the distance of ``parts[part, dof]`` from each bound; negative if violated."""
        return self.bound_signs * (parts[:, None] - self.compute_bound_values()[:, self.sides])

    @property
    def bound_signs(self) -> Array:
        """The sign of a part in the slack of each bound, as a column."""
        return _SIGNS[self.sides]

    @property
    def part_signs(self) -> Array:
        """The sign of each part in the control, as a column."""
        return _SIGNS[: len(self.is_variable)]

    def find_interior_parts(self, relative_slack_step: Array) -> Array:
        """Return the mask of the parts whose slacks decrease less than their multipliers.

        ``relative_slack_step`` is the predictor's ``ds / s``. Until mu is tiny, a proximal step
        marks far too many dofs as active. Source: El-Bakry, Tapia and Zhang, "A study of indicators
        for identifying zero variables in interior-point methods".
        """
        return self.is_variable & ~(self.has_bound & (relative_slack_step < -0.5)).any(axis=1)


def _split_bound_values(term: NonsmoothTerm, has_l1_cost: bool) -> Array:
    """Return the bounds of part ``a``, and if ``has_l1_cost`` of ``b``, by side and dof."""
    box, has_l1_weight = np.array([term.lower, term.upper]), term.l1_weight > 0
    parts = [np.where(has_l1_weight, np.maximum(box, 0), box)]
    if has_l1_cost:
        parts.append(has_l1_weight * np.maximum(-box[::-1], 0).clip(max=1e300))
    return np.array(parts)


class BarrierElimination:
    """Eliminates the changes of ``slack`` and ``multiplier`` from the central path's equations.

    A part ``x`` with the sign ``sigma`` satisfies ``sigma dg + D dx = -rho``, where ``D`` is the
    sum of its ``z / s``, and ``rho`` is its stationarity residual with ``target / s`` for each
    ``z``. If both parts vary, the control's barrier diagonal is ``D_a D_b / (D_a + D_b)``.

    Attributes:
        diagonal: The term to add to the Hessian.
        is_free: The mask of the dofs that may vary.
    """

    def __init__(self, bounds: SplitBounds, slack: Array, multiplier: Array) -> None:
        self._bounds, self._slack, self._multiplier = bounds, slack, multiplier
        part_barriers = (multiplier / slack).sum(axis=1)
        self._has_both_parts = bounds.is_variable.sum(axis=0) == 2
        self._barrier_sum: Array | float = 1.0
        self._part_fractions = bounds.is_variable
        if self._has_both_parts.any():
            self._barrier_sum = np.where(self._has_both_parts, part_barriers.sum(axis=0), 1.0)
            self._part_fractions = np.where(
                self._has_both_parts, part_barriers[::-1] / self._barrier_sum, bounds.is_variable
            )
        self.diagonal = (self._part_fractions**2 * part_barriers).sum(axis=0)
        self.is_free = bounds.is_variable.any(axis=0)

    def _compute_rho(self, gradient: Array, target: Array) -> Array:
        bounds = self._bounds
        barrier_terms = bounds.has_bound * bounds.bound_signs * target / self._slack
        return bounds.part_signs * gradient + bounds.term.l1_weight - barrier_terms.sum(axis=1)

    def compute_rhs(self, gradient: Array, target: Array) -> Array:
        """Return the right-hand side of the step towards ``s z = target``."""
        rho = self._compute_rho(gradient, target)
        return -(self._part_fractions * self._bounds.part_signs * rho).sum(axis=0)

    def compute_changes(self, gradient: Array, target: Array, step: Array) -> tuple[Array, Array]:
        """Return the changes of the slacks and of the multipliers that go with that ``step``."""
        has_bound, s, z = self._bounds.has_bound, self._slack, self._multiplier
        rho_sum = self._compute_rho(gradient, target).sum(axis=0)
        part_steps = self._part_fractions * self._bounds.part_signs * step
        part_steps -= self._has_both_parts * rho_sum / self._barrier_sum
        slack_change = has_bound * self._bounds.bound_signs * part_steps[:, None]
        return slack_change, has_bound * (target - z * (s + slack_change)) / s

    def compute_max_length(self, comm: MPI.Comm, slack: Array, multiplier: Array) -> float:
        """Return the multiple of these changes at which a slack or a multiplier becomes zero."""
        multiplier_rates = multiplier / np.where(self._multiplier > 0, self._multiplier, 1.0)
        decrease_rates = -np.minimum(slack / self._slack, multiplier_rates)
        return 1 / compute_global_max(comm, decrease_rates, 1e-300)
