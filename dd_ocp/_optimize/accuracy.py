"""The stopping test, which bounds the errors of the control and the cost.

It is independent of the initial guess, of a constant offset of the state, and of units. An iterate
passes if

1. its scaled residual is within ``rtol`` of the terms that balance in the adjoint equation and in
   the gradient equation, ``2 |K^T p| + 2 |B^T p|``. Those are the misfit and the control's cost;
2. the estimated error of each control, and of each state, is within ``100 rtol`` of its size, in
   the maximum norm. A state's size is its range;
3. the error of the cost, which to first order is the adjoint times the state equation's residual,
   is within ``100 rtol`` of the cost;
4. the gradient equation of each field control, and of each scalar parameter, is within
   ``1e4 rtol`` of its own terms ``|B^T| |p|``, or the resulting error is within the bound
   of criterion 2. Criterion 1 sums over all equations, so one large term could mask this one.

Each criterion allows for round-off. In the first, a row may retain a multiple of
``eps (|A| |x|)_i``: the componentwise backward error of Oettli and Prager, which no solver can
reduce.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import (
    Array,
    compute_global_dot,
    compute_global_max,
    compute_global_norm,
    is_true_on_any_rank,
)
from dd_ocp._base.roles import Role
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._system.system import BlockSystem, Vector

EPS = float(np.finfo(float).eps)
# Errors are estimates, in the maximum norm. With this factor on rtol they are decisive only where
# the residual understates them, and add no iteration for well-conditioned problems.
_ERROR_FACTOR = 100
_ROUNDOFF_THRESHOLD = 1e-2  # round-off is discounted above this fraction of the residual
_MIN_CONTROL_FRACTION = 1e-2  # lower bound on a control's scaled reference norm, over the largest
RELAXED_RTOL = 1e-7  # must hold even where round-off makes rtol unattainable


class ReferenceNorms(NamedTuple):
    """The norms to which an iterate's residual and errors are relative.

    Attributes:
        residual_scale: The reference norm of the residual, ``2 |K^T p| + 2 |B^T p|``.
        gradient_scale: The gradient equation's contribution to ``residual_scale``.
        field_norms: The reference norm of each field's error; infinite for an untested field.
        max_scaled_value: The largest scaled value of any field, which determines the round-off.
        sensitivity: The change of the cost if each state dof changes by its own magnitude.
    """

    residual_scale: float
    gradient_scale: float
    field_norms: Array
    max_scaled_value: float
    sensitivity: float


class ConvergenceStatus(NamedTuple):
    """An iterate's residual and error, each scaled so that it passes if at most ``rtol``.

    Attributes:
        residual: The relative residual.
        error: The relative error of the fields and, if it was included, of the cost.
        reference_norms: The norms to which both are relative.
    """

    residual: float
    error: float
    reference_norms: ReferenceNorms

    @property
    def max_error(self) -> float:
        """The maximum of ``residual`` and ``error``."""
        return max(self.residual, self.error)


@dataclass(frozen=True)
class StoppingTest:
    """The stopping test in the scaling of ``kkt``. It holds no state. All methods are collective.

    Attributes:
        kkt: The KKT conditions.
        rtol: The relative tolerance.
        rounding: The relative round-off error of one row of a matrix-vector product; a few ulps.
    """

    kkt: KKTConditions
    rtol: float
    rounding: float = 16 * EPS

    def relax_tolerances(self) -> StoppingTest:
        """Return the relaxed test for an iterate that further steps do not improve."""
        return replace(self, rtol=max(self.rtol, RELAXED_RTOL), rounding=64 * self.rounding)

    def compute_tolerance(self, values: Vector) -> float:
        """Return the absolute residual tolerance near ``values``."""
        return self.rtol * self._compute_residual_scales(values)[0]

    def compute_relative_residual(self, point: Iterate) -> float:
        """Return the relative residual of ``point``, capped at 1."""
        return min(
            divide_safely(point.residual, self.compute_tolerance(point.values) / self.rtol), 1.0
        )

    def compute_true_residual(self, point: Iterate) -> tuple[float, float]:
        """Return the relative residual including round-off, and the relative round-off level.

        If the balancing terms are smaller than the round-off, as when the optimal control is zero,
        the round-off is the reference norm. For a point without an adjoint, the residual itself is.
        """
        kkt, system = self.kkt, self.kkt.system
        residual = kkt.compute_norm(kkt.iter_residuals(point, include_roundoff=True))
        if point.roundoff_level:
            rounding_error = kkt.compute_norm(point.roundoff_level)
        else:
            rounding_error = self._bound_rounding_error(system.compute_max_norms(point.values))
        terms = self._compute_residual_scales(point.values)[0]
        terms = (
            max(terms, rounding_error if point.roundoff_level else 0.0)
            or residual
            or rounding_error
        )
        return divide_safely(residual, terms), divide_safely(rounding_error, terms)

    def _bound_rounding_error(self, maxima: Array) -> float:
        """Return a cheap bound on the scaled norm of a residual's rounding errors."""
        return float(self._bound_product_roundoff(maxima) @ self.kkt.scales * self.rounding / EPS)

    def _compute_residual_scales(self, values: Vector) -> tuple[float, float]:
        kkt = self.kkt
        misfit = control = 0.0
        for i, norms in kkt.compute_adjoint_norms(values).items():
            if kkt.system.fields[i].role is Role.STATE:
                misfit += kkt.scales[i] * norms.balanced
            else:
                control += kkt.scales[i] * norms.balanced
        return 2 * (misfit + control), 2 * control

    def compute_reference_norms(self, values: Vector) -> ReferenceNorms:
        """Return the reference norms at ``values``."""
        kkt = self.kkt
        system = self.kkt.system
        adjoint_terms = self.kkt.compute_adjoint_norms(values)
        scales, maxima = np.array(kkt.units), system.compute_max_norms(values)
        norms, controls = np.full(len(values), np.inf), system.get_field_indices(Role.CONTROL)
        for u in controls:
            # A control that shares the state's offset, such as an ambient temperature, is measured
            # by its range.
            implied_magnitude = adjoint_terms[u].implied_magnitude
            control_range = self._compute_range(values[u][~system.fields[u].fixed])
            use_max_norm = u in kkt.unpenalized_controls or system.fields[u].is_coefficient
            norms[u] = min(maxima[u], np.inf if use_max_norm else control_range + implied_magnitude)
        max_scaled_control, sensitivity = (norms[controls] / scales[controls]).max(), 0.0
        # One of several controls may be nearly zero.
        norms[controls] = np.maximum(
            norms[controls], _MIN_CONTROL_FRACTION * max_scaled_control * scales[controls]
        )
        for y, p in zip(
            system.get_field_indices(Role.STATE),
            system.get_field_indices(Role.ADJOINT),
            strict=True,
        ):
            sensitivity += maxima[y] * adjoint_terms[y].total
            if (p, y) in system.blocks:  # a pressure has no such block: its velocity determines it
                norms[y] = self._compute_range(values[y]) + max_scaled_control * scales[y]
        for s, m in zip(
            system.get_field_indices(Role.VALUE),
            system.get_field_indices(Role.MULTIPLIER),
            strict=True,
        ):
            column = ((i, system.blocks.get((i, m))) for i in adjoint_terms)
            norms[s] = (
                sum(block.entrywise_l1_norm * norms[i] for i, block in column if block) or np.inf
            )
            norms[s] /= system.fields[s].dofs.ownership_ranges[
                -1
            ]  # there is one for each time step
        return ReferenceNorms(
            *self._compute_residual_scales(values),
            norms,
            (maxima / scales).max(),
            sensitivity,
        )

    def _compute_range(self, values: Array) -> float:
        comm = self.kkt.system.comm
        low = values.min(initial=np.inf, keepdims=True)
        return max(
            compute_global_max(comm, values, -np.inf) + compute_global_max(comm, -low, -np.inf), 0.0
        )

    def compute_status(self, point: Iterate) -> ConvergenceStatus:
        """Return the convergence status under criteria 1 and 2."""
        kkt, norms = self.kkt, self.compute_reference_norms(point.values)
        # If the optimal control is zero, all terms are themselves round-off.
        terms = max(
            norms.residual_scale,
            kkt.compute_norm(point.roundoff_level) if point.roundoff_level else 0.0,
        )
        residual = divide_safely(point.residual, terms)
        if point.error is None:  # an initial guess must pass under the worst scaling
            error = (
                math.inf
                if point.roundoff_level
                else divide_safely(point.residual, norms.gradient_scale) / _ERROR_FACTOR
            )
        else:
            error = max(
                map(divide_safely, point.error, self._compute_allowed_errors(norms), strict=True)
            )
        return ConvergenceStatus(residual, error, norms)

    def subtract_roundoff(self, point: Iterate) -> Iterate:
        """Return ``point`` with round-off discounted. Its gradient must have full precision."""
        kkt, system = self.kkt, self.kkt.system
        point = kkt.create_iterate(point.values, point.gradient) if point.roundoff_level else point
        bound = self._bound_rounding_error(system.compute_max_norms(point.values))
        if not _ROUNDOFF_THRESHOLD * point.residual < bound < math.inf:
            return point
        roundoff_level = [np.zeros_like(part) for part in point.values]
        for (i, j), block in system.blocks.items():
            absolute_matrix = block.matrix.to_absolute()
            roundoff_level[i] += (
                self.rounding * abs(block.factor) * absolute_matrix.mult(np.abs(point.values[j]))
            )
        for part, system_field in zip(roundoff_level, system.fields, strict=True):
            part[system_field.fixed] = 0
        for i, constant in system.null_space:  # its projection spreads each row's error over all
            roundoff_level[i] += constant * compute_global_max(
                system.comm, roundoff_level[i] * constant
            )
        return kkt.create_iterate(point.values, point.gradient, roundoff_level)

    def include_cost_errors(
        self, status: ConvergenceStatus, point: Iterate, cost: float
    ) -> ConvergenceStatus:
        """Return ``status`` updated with criteria 3 and 4.

        Args:
            status: The status under criteria 1 and 2.
            point: The iterate.
            cost: The sum of the absolute values of the cost's terms.
        """
        system, residual = self.kkt.system, self.kkt.compute_residual(point, include_roundoff=True)
        cost_error = abs(
            sum(
                compute_global_dot(system.comm, point.values[p], residual[p])
                for p in system.dual_fields
            )
        )
        roundoff = self.rounding * status.reference_norms.sensitivity / self.rtol
        errors = [status.error, divide_safely(cost_error, _ERROR_FACTOR * cost + roundoff)]
        for u in system.get_field_indices(Role.CONTROL):
            if is_true_on_any_rank(
                system.comm, residual[u].any()
            ):  # an eliminated control has none
                errors.append(self._compute_gradient_error(point, u, residual[u], status, cost))
        return status._replace(error=max(errors))

    def _compute_gradient_error(
        self, point: Iterate, u: int, residual: Array, status: ConvergenceStatus, cost: float
    ) -> float:
        """Return criterion 4 for one control: the minimum of three scale-invariant errors.

        Args:
            point: The iterate.
            u: The control's field index.
            residual: The residual of its gradient equation.
            status: Provides the reference norms of the fields.
            cost: The sum of the absolute values of the cost's terms.
        """
        kkt, values = self.kkt, point.values
        system, comm = kkt.reference or kkt.system, kkt.system.comm
        residual, terms = np.abs(residual), np.zeros(len(residual))
        # The penalty's curvature bounds the error of a field, and of a penalised parameter.
        errors = (
            residual
            / kkt.lumped_regularization[u]
            / self._compute_allowed_errors(status.reference_norms)[u]
        )
        if u in kkt.unpenalized_controls:
            errors[system.blocks[u, u].get_diagonal() == 0] = np.inf
        if compute_global_max(comm, errors) <= self.rtol:
            return compute_global_max(comm, errors)
        for p in system.dual_fields:
            if block := system.blocks.get((u, p)):
                terms += abs(block.factor) * block.matrix.to_absolute().mult(np.abs(values[p]))
        if u not in system.scalar_fields:
            return divide_safely(
                compute_global_norm(comm, residual),
                _ERROR_FACTOR**2 * compute_global_norm(comm, terms),
            )
        # A zero-residual fit has no balancing terms. A nonnegative cost then bounds the Newton step
        # by 2 cost / gradient, until only round-off remains.
        variation = compute_state_variation(system, values, self.rounding / self.rtol)
        if cost <= self.rtol**2 * variation:
            return 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            step_bounds = 2 * cost / residual / (_ERROR_FACTOR * np.abs(values[u]))
            errors = np.fmin(errors, np.fmin(residual / (_ERROR_FACTOR**2 * terms), step_bounds))
        return compute_global_max(comm, errors[residual > 0])

    def _compute_allowed_errors(self, norms: ReferenceNorms) -> Array:
        """Return each field's error tolerance, divided by ``rtol``."""
        roundoff = self.rounding * norms.max_scaled_value * np.array(self.kkt.units) / self.rtol
        return np.maximum(_ERROR_FACTOR * norms.field_norms + roundoff, np.finfo(float).tiny)

    def _bound_product_roundoff(self, maxima: Array) -> Array:
        """Return a cheap bound on the norm of each field's round-off in a Hessian product."""
        rows = np.zeros(len(maxima))
        for (i, j), block in self.kkt.system.blocks.items():
            rows[i] += EPS * maxima[j] * abs(block.factor) * block.matrix.row_norm_l2
        return rows

    def is_roundoff_negligible(
        self, maxima: Array, point: Iterate, status: ConvergenceStatus, cost: float
    ) -> bool:
        """Return whether round-off is negligible in a gradient updated by Hessian products.

        Args:
            maxima: The largest magnitude of each field in those products.
            point: The iterate.
            status: Provides the reference norms.
            cost: The sum of the absolute values of the cost's terms.
        """
        system, scales = self.kkt.system, self.kkt.scales
        rows = self._bound_product_roundoff(maxima)
        cost_error = sum(
            rows[p] * compute_global_norm(system.comm, point.values[p]) for p in system.dual_fields
        )
        tolerance = _ERROR_FACTOR * self.rtol
        return bool(
            rows @ scales <= tolerance * status.reference_norms.residual_scale
            and cost_error <= tolerance * cost
        )

    def is_step_small(self, step: Vector, values: Vector) -> bool:
        """Return whether ``step`` is so short that round-off would dominate a line search."""
        norms = self.compute_reference_norms(values)
        maxima = self.kkt.system.compute_max_norms(step)
        roundoff = 64 * self.rounding * norms.max_scaled_value * np.array(self.kkt.units)
        return bool(
            (
                maxima <= math.sqrt(self.rounding) * _ERROR_FACTOR * norms.field_norms + roundoff
            ).all()
        )

    def estimate_error(
        self, previous_point: Iterate, point: Iterate, linear_error: Array
    ) -> Iterate:
        """Return ``point`` with an error estimate, assuming errors contract like the residual.

        Args:
            previous_point: The iterate before the step.
            point: The iterate after the step.
            linear_error: Each field's error from the step's linear solve.
        """
        system = self.kkt.system
        reduction_factor = min(divide_safely(point.residual, previous_point.residual), 1.0)
        if point.roundoff_level and point.residual <= self.kkt.compute_norm(point.roundoff_level):
            reduction_factor = 1.0  # the residual is round-off, and shows no contraction
        steps = map(np.subtract, point.values, previous_point.values, strict=True)
        error = linear_error + reduction_factor * system.compute_max_norms(steps)
        if point.projected_values is not None and point.active_status is not None:
            bounded_dofs = self.kkt.bounded_dofs
            dependent = self.kkt.create_field_mask(self.kkt.dependent_fields)
            # A dependent field is never projected onto its bounds, so it must be within rtol of
            # them.
            factors = np.where(
                dependent, _ERROR_FACTOR * NonsmoothTerm.is_active(point.active_status), 1.0
            )
            distances = factors * np.abs(
                bounded_dofs.gather_fields(point.values) - point.projected_values
            )
            error[list(bounded_dofs.field_slices)] += system.compute_max_norms(
                list(bounded_dofs.split_fields(distances).values())
            )
            equations = [point.gradient[m] for m in system.get_field_indices(Role.MULTIPLIER)]
            error[system.get_field_indices(Role.VALUE)] += _ERROR_FACTOR * system.compute_max_norms(
                equations
            )
        return replace(point, error=error)


def compute_state_variation(
    system: BlockSystem, values: Vector, offset_fraction: float = 0.0
) -> float:
    """Return the misfit's quadratic form for an error of each state's full range. Collective.

    Args:
        system: The Hessian.
        values: The fields.
        offset_fraction: The fraction of a state's maximum norm that is added to its range.
    """
    comm, maxima, variation = system.comm, system.compute_max_norms(values), 0.0
    for y in system.get_field_indices(Role.STATE):
        if block := system.blocks.get((y, y)):
            state_range = compute_global_max(comm, values[y], -np.inf) + compute_global_max(
                comm, -values[y], -np.inf
            )
            variation += block.entrywise_l1_norm * (state_range + offset_fraction * maxima[y]) ** 2
    return variation


def divide_safely(numerator: float, denominator: float) -> float:
    """Return the quotient, with ``0 / 0 = 0``. A NaN or another division by zero gives infinity."""
    if numerator == 0:
        return 0.0
    return (
        float(numerator) / float(denominator)
        if denominator > 0 and numerator < math.inf
        else math.inf
    )
