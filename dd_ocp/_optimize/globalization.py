"""The interface between the Newton loop and the methods that make its steps converge globally."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.convexity import ConvexityProof
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._optimize.accuracy import StoppingTest
from dd_ocp._optimize.inequality.quadratic import iter_model_steps
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._optimize.monitor import IterationMonitor
from dd_ocp._optimize.state_equation import StateEquation
from dd_ocp._optimize.steps import ModelStep, QuadraticModel


class StepResult(NamedTuple):
    """The next iterate, and the KKT conditions in whose scaling its residual is measured."""

    kkt: KKTConditions
    point: Iterate


class Globalization(Protocol):
    """Computes the steps of one run towards a stationary point, and records them in the monitor."""

    def compute_step(self, kkt: KKTConditions, point: Iterate, max_residual: float) -> StepResult:
        """Return the next iterate. Collective.

        Args:
            kkt: The KKT conditions of the last step, or of the initial guess.
            point: The current iterate.
            max_residual: As for :class:`QuadraticModel`.

        Raises:
            IterationStopped: If no step can be taken.
        """


@dataclass(frozen=True)
class NewtonContext:
    """The problem and the solvers that a :class:`Globalization` works with.

    Attributes:
        discrete: The discrete problem.
        linear_solver: Solves the optimality systems.
        state_equation: Solves for the states and the adjoints at a fixed control.
        monitor: Records each step.
        report: Logs progress and timings.
        rtol: The tolerance of the stopping test.
        proof: Names the terms of the cost that may be nonconvex.
        max_cost: Up to this cost, a step that reduces the residual need not reduce the merit
            function. The bound prevents a return to a saddle point.
    """

    discrete: DiscreteModel
    linear_solver: LinearSolver
    state_equation: StateEquation
    monitor: IterationMonitor
    report: ProgressLogger
    rtol: float
    proof: ConvexityProof
    max_cost: float

    def create_test(self, kkt: KKTConditions) -> StoppingTest:
        """Return the stopping test in the scaling of ``kkt``."""
        return StoppingTest(kkt, self.rtol)

    def compute_relative_residual(self, kkt: KKTConditions, point: Iterate) -> float:
        """Return the relative residual of ``point``, capped at 1."""
        return self.create_test(kkt).compute_relative_residual(point)

    def is_below_max_cost(self, kkt: KKTConditions, point: Iterate) -> bool:
        """Return whether the Lagrangian (the cost corrected for infeasibility) is low enough."""
        if self.max_cost == math.inf:
            return True
        return kkt.evaluate_lagrangian(self.discrete, point) <= self.max_cost

    def record_state_solves(self) -> None:
        """Pass the linear solves of ``state_equation`` since the last call to the monitor."""
        self.monitor.record_solves(self.state_equation.outcomes, is_state_solve=True)
        self.state_equation.outcomes.clear()


class FullStep:
    """The :class:`Globalization` of a convex linear-quadratic problem, which equals its model.

    The first step solves the problem, and further ones are iterative refinement.

    Args:
        context: The problem and its solvers.
        accept_iterate: Called with each iterate of the model, since it is one of the problem too.
    """

    def __init__(self, context: NewtonContext, accept_iterate: Callable[[Iterate], None]) -> None:
        self._context = context
        self._accept_iterate = accept_iterate
        self._is_first_step = True

    def compute_step(self, kkt: KKTConditions, point: Iterate, max_residual: float) -> StepResult:
        """Return the minimiser of the model."""
        context, monitor = self._context, self._context.monitor
        test = context.create_test(kkt)
        is_refinement = not (self._is_first_step or kkt.nonsmooth_term)
        self._is_first_step = False
        if kkt.nonsmooth_term:
            monitor.check_step_limit()
        model = QuadraticModel(test, context.linear_solver, max_residual=max_residual)
        step = ModelStep(None, [])
        for step in iter_model_steps(model, point, context.report, is_convex=True):
            monitor.record_solves(step.outcomes, is_refinement)
            if step.point and math.isfinite(step.point.residual):
                point = step.point
                self._accept_iterate(point)
            if is_refinement:
                monitor.record_iterate(point.values)
            elif kkt.nonsmooth_term:
                monitor.record_step(test.compute_relative_residual(point), point.values)
            else:
                monitor.record_step(1.0, point.values, quiet=True)
            if not step.done:
                monitor.check_step_limit()
        step.get_solution()  # raises the failure, if there is one
        return StepResult(kkt, point)
