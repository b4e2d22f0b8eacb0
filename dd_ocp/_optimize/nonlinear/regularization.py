"""Levenberg-Marquardt regularisation of the Hessian.

The Lagrangian's Hessian contains the adjoint times the equation's second derivative, which has
either sign: for a flow it is ``p . (dy . grad) dy``, about ``|grad p| |dy|^2``. Where that exceeds
the cost's curvature, Newton steps are far too long or lead to a saddle point, and Gauss-Newton
steps converge slowly. So ``sigma/2 |step|^2`` is added to the model. ``sigma`` decreases after each
good step, which keeps the local convergence fast.

All magnitudes derive from the Rayleigh quotient ``kappa`` of the steps, so none depends on units.
Scaling a step by ``t`` requires adding about ``kappa (1/t - 1)`` to ``sigma``.
"""

from dataclasses import dataclass

from dd_ocp._optimize.nonlinear.metrics import StepMetric
from dd_ocp._optimize.nonlinear.subproblem import SearchDirection
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True)
class RegularizationRule:
    """The constants of the updates of ``sigma``.

    Attributes:
        half_step_factor: The minimum factor on ``sigma`` after a step length from 0.5 up to 1.
        short_step_factor: That after a shorter step, and after negative curvature.
        max_growth_factor: The maximum factor on ``sigma`` or ``kappa`` after one step, or ``None``.
        initial_multiple: ``sigma`` after the first step, over its ``kappa``; 0 for no such start.
        min_multiple: Below this multiple of ``kappa``, ``sigma`` is set to 0.
        rejection_multiple: The minimum ``sigma`` after a rejected model, over the last ``kappa``.
    """

    half_step_factor: float = 2.0
    short_step_factor: float = 2.0
    max_growth_factor: float | None = None
    initial_multiple: float = 0.0
    min_multiple: float = 0.0
    rejection_multiple: float = 0.0


class RegularizationParameter:
    """The parameter ``sigma``, adapted after each step. It starts at 0.

    Args:
        rule: The constants of the updates.

    Attributes:
        sigma: The multiple of the metric that is added to the Hessian.
        last_kappa: The Rayleigh quotient of the first step, or of the last that was not short.
    """

    def __init__(self, rule: RegularizationRule) -> None:
        self._rule = rule
        self.sigma = 0.0
        self.last_kappa = 0.0

    def update_after_step(self, kappa: float, length: float, decrease_factor: float) -> None:
        """Update ``sigma`` after an accepted step.

        Args:
            kappa: The step's Rayleigh quotient.
            length: The step length. Below 1, ``sigma`` increases so as to shorten the next step.
            decrease_factor: The factor on ``sigma`` otherwise; the smaller, the better the step.
        """
        rule, kappa = self._rule, max(kappa, 0.0)
        is_initialized_here = rule.initial_multiple and not self.last_kappa
        if kappa and (length >= 0.5 or not self.last_kappa):
            self.last_kappa = kappa
        if is_initialized_here:
            self.sigma = rule.initial_multiple * kappa
        if length >= 1:
            self.sigma *= decrease_factor
            if self.sigma <= rule.min_multiple * kappa:
                self.sigma = 0.0
        elif not is_initialized_here:
            target = self.sigma + kappa * (1 / length - 1) / 2
            if rule.max_growth_factor:
                target = min(target, rule.max_growth_factor * max(self.sigma, self.last_kappa))
            factor = rule.half_step_factor if length >= 0.5 else rule.short_step_factor
            self.increase_sigma(factor, target)

    def update_after_rejection(self, kappa: float = 0.0) -> None:
        """Update ``sigma`` after a model with the negative quotient ``kappa``, or a failed one."""
        min_sigma = max(self.sigma - 2 * kappa, self._rule.rejection_multiple * self.last_kappa)
        self.increase_sigma(self._rule.short_step_factor, min_sigma)

    def increase_sigma(self, factor: float, min_sigma: float) -> None:
        """Multiply ``sigma`` by ``factor``, and raise it to at least ``min_sigma``."""
        self.sigma = max(factor * self.sigma, min_sigma)


class HessianRegularization(RegularizationParameter):
    """``sigma`` with the ``metric`` of the steps, whose multiple it adds to a system."""

    def __init__(self, metric: StepMetric, rule: RegularizationRule) -> None:
        super().__init__(rule)
        self._metric = metric

    def regularize_hessian(self, system: BlockSystem) -> BlockSystem:
        """Return the Hessian ``system`` plus ``sigma`` times the metric. Collective."""
        return self._metric.add_to_hessian(system, self.sigma) if self.sigma else system

    def compute_rayleigh_quotient(self, direction: SearchDirection) -> float:
        """Return ``kappa`` for a step on the regularised Hessian. Collective."""
        squared_norm = self._metric.compute_squared_norm(direction.kkt.system, direction.step)
        return direction.curvature / squared_norm if squared_norm > 0 else 0.0
