"""The Newton loop. A linear problem without bounds or an L1 term takes a single step."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.diagnostics import issue_warning, record_warnings
from dd_ocp._base.errors import InputError, SingularError
from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.convexity import ConvexityProof
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._linear.scaled_problem import PREFIX
from dd_ocp._linear.settings import PRECONDITIONER_TYPES, Settings
from dd_ocp._optimize.accuracy import ConvergenceStatus, StoppingTest, divide_safely
from dd_ocp._optimize.constraint_summary import ConstraintSummary, summarize_constraints
from dd_ocp._optimize.globalization import FullStep, Globalization, NewtonContext
from dd_ocp._optimize.kkt import Iterate
from dd_ocp._optimize.monitor import (
    IterationMonitor,
    IterationStopped,
    LinearSolveFailed,
    StepFailed,
)
from dd_ocp._optimize.nonlinear.reduced_space import ReducedSpaceNewton
from dd_ocp._optimize.nonlinear.sqp import SQPMethod
from dd_ocp._optimize.nonlinear.subproblem import SubproblemSolver
from dd_ocp._optimize.second_order.verification import SecondOrderTest, UndeterminedError
from dd_ocp._optimize.start import create_initial_iterate
from dd_ocp._optimize.state_equation import create_inner_state_solver
from dd_ocp._optimize.tools.diagnostics import diagnose_solution
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._system.null_space import shift_to_zero_mean

_DEFAULT_CONFIGS = [config_type() for config_type in PRECONDITIONER_TYPES.values()]
MAX_STAGNANT_STEPS = 4  # steps near the optimum in which the error must halve
STATIONARY_RESIDUAL = 1e-4  # relative; below it, a flat direction is attributed to the optimum
_MAX_RETURNS = 3  # to stationary points that are no lower than a rejected one


@dataclass(frozen=True)
class NewtonResult:
    """The result of a Newton iteration.

    Attributes:
        point: The last iterate, in which each undetermined constant gives a zero mean.
        residual: Its relative optimality residual.
        cost: The terms of its cost.
        failure: Why the iteration did not converge, or ``None``.
        partition: The subdomains of the last linear solve, if it had any.
        constraint_summary: The attributes of ``Result`` that describe controls and constraints.
        rounding_level: The size of the rounding errors in ``residual``, on the same scale; ``None``
            for a forward solve.
    """

    point: Iterate
    residual: float
    cost: dict[str, float]
    failure: IterationStopped | None
    partition: fem.Function | None
    constraint_summary: ConstraintSummary
    rounding_level: float | None = None


class NewtonSolver:
    """Newton's method on the KKT conditions. Each step minimises a bounded quadratic model.

    A linear problem equals its model, so further steps are iterative refinement. Unless the problem
    is provably strictly convex, the stationary point is then tested for being an isolated minimum,
    and the iteration restarts from any point of lower cost that the test finds.

    Args:
        discrete: The discrete problem.
        settings: The solver options.
        report: Logs progress and timings.
        monitor: Holds the initial guess, and records each step.
    """

    def __init__(
        self,
        discrete: DiscreteModel,
        settings: Settings,
        report: ProgressLogger,
        monitor: IterationMonitor,
    ) -> None:
        self._discrete, self._report, self._monitor = discrete, report, monitor
        forms = discrete.forms
        # A customised method gets no fallback on a plain linear problem: its failure must be
        # visible.
        config = settings.preconditioner_config
        is_customized = (
            settings.krylov or settings.petsc_options or (config and config not in _DEFAULT_CONFIGS)
        )
        allow_direct_fallback = settings.rescue and (
            forms.spec.has_nonsmooth_terms or not forms.linear or not is_customized
        )
        self._linear_solver = LinearSolver(settings, report, allow_direct_fallback)
        self._state_equation = create_inner_state_solver(discrete, settings, report)
        self._curvature_solver = _select_curvature_solver(
            self._linear_solver, settings, discrete.comm
        )
        self._partition: fem.Function | None = None
        self._max_cost = math.inf  # below the cost of each rejected stationary point
        with report.time_phase("setup"):
            self._proof = forms.prove_convexity()
            self._kkt, self._point = create_initial_iterate(
                discrete, monitor.progress.values, report
            )
        monitor.progress.values = self._point.values
        self._rtol = settings.rtol
        self._use_precise_gradient = not discrete.forms.linear  # whether it is assembled from forms
        # Otherwise the gradient is a sum of Hessian products with fields up to these magnitudes.
        self._peak_magnitudes = self._kkt.system.compute_max_norms(self._point.values)
        self._cost: dict[str, float] = {}

    @property
    def _test(self) -> StoppingTest:
        """The stopping test, in the scaling of the last step."""
        return StoppingTest(self._kkt, self._rtol)

    def run(self) -> NewtonResult:
        """Iterate until a minimum is found or the iteration fails. Collective."""
        failure, initial_step_count = None, len(self._monitor.progress.optimality)
        with (
            self._report.time_phase("solve"),
            self._linear_solver,
            self._state_equation,
            self._curvature_solver,
        ):
            try:
                self._find_minimum()
            except IterationStopped as stop:
                failure = stop
            residual, rounding_level = self._test.compute_true_residual(self._point)
            with self._report.time_phase("advice"), self._report.suppress_output():
                diagnostic_arguments = (
                    self._discrete.forms,
                    self._kkt,
                    self._point,
                    self._cost,
                )
                warnings = (
                    []
                    if failure
                    else list(diagnose_solution(*diagnostic_arguments, self._linear_solver))
                )
        for warning in warnings:
            issue_warning(self._discrete.comm, warning)
        if len(self._monitor.progress.optimality) > initial_step_count:
            self._monitor.progress.optimality[-1] = residual
        values, system = self._point.values, self._kkt.system
        if not failure:
            self._monitor.progress.values = values
        if failure or system.null_space:
            values = [part.copy() for part in values]
            shift_to_zero_mean(system, values)
            self._cost = self._discrete.compute_cost_terms(values)
        summary = summarize_constraints(self._discrete, self._kkt, self._point)
        point = replace(self._point, values=values)
        return NewtonResult(
            point, residual, self._cost, failure, self._partition, summary, rounding_level
        )

    def _find_minimum(self) -> None:
        """Iterate until the point is stationary, and the second-order test finds no lower one."""
        is_convex_quadratic = self._discrete.forms.linear
        if is_convex_quadratic and not self._proof.is_convex:
            with self._create_second_order_test() as test:
                is_convex_quadratic = not test.has_negative_curvature()
            if is_convex_quadratic:
                self._proof = ConvexityProof(frozenset(), has_affine_constraints=True)
            else:
                self._use_precise_gradient = True
        return_count = 0
        while True:
            try:
                self._find_stationary_point(is_convex_quadratic)
            except (StepFailed, SingularError) as error:
                self._partition = self._linear_solver.get_partition()
                raise self._diagnose_failure(error) from None
            with self._create_second_order_test() as test:
                trial = test.find_lower_point(sum(map(abs, self._cost.values())))
            if not trial:
                return
            cost = sum(self._cost.values())
            if cost > self._max_cost:
                return_count += 1
            self._max_cost = min(self._max_cost, cost - trial.decrease / 2)
            if return_count >= _MAX_RETURNS:
                raise IterationStopped(
                    f"its steps keep returning to a stationary point of cost {cost:.6g} that is no "
                    "minimum: give another initial guess"
                )
            self._monitor.check_step_limit()
            self._report.log_message(
                f"this stationary point is no minimum: leaving it lowers the cost by "
                f"{trial.decrease:.2e}"
            )
            self._point = self._kkt.evaluate_iterate(self._discrete, trial.values)
            self._monitor.record_step(
                self._test.compute_relative_residual(self._point), trial.values
            )

    @contextmanager
    def _create_second_order_test(self) -> Iterator[SecondOrderTest]:
        """Yield the second-order test at the iterate, without logging."""
        discrete, solver = self._discrete, self._curvature_solver
        can_reuse = solver is self._linear_solver and not self._kkt.system.is_transient
        if not (self._proof.is_convex or can_reuse):
            self._linear_solver.destroy()  # free memory for the test's matrices
        with (
            self._report.suppress_output(),
            record_warnings(silent=True),
            np.errstate(all="ignore"),
        ):
            yield SecondOrderTest(
                discrete, solver, self._state_equation, self._proof, self._point, self._kkt
            )

    def _diagnose_failure(self, error: StepFailed | SingularError) -> Exception:
        """Return the error, or one that names undetermined controls as its cause."""
        try:
            with self._create_second_order_test() as test:
                test.check_identifiability()
        except UndeterminedError as cause:
            is_global = self._proof.is_convex and not self._kkt.nonsmooth_term
            is_stationary = self._test.compute_relative_residual(self._point) <= STATIONARY_RESIDUAL
            if is_global or is_stationary or isinstance(error, SingularError):
                return cause
            return type(error)(f"{error}. At the last iterate, {cause}")
        except StepFailed, InputError:
            pass
        return error

    def _select_globalization(self, is_convex_quadratic: bool) -> Globalization:
        context = NewtonContext(
            self._discrete,
            self._linear_solver,
            self._state_equation,
            self._monitor,
            self._report,
            self._rtol,
            self._proof,
            self._max_cost,
        )
        if is_convex_quadratic:
            return FullStep(context, self._accept_linear_iterate)
        forms = self._discrete.forms
        has_only_control_bounds = all(
            bound.of in forms.spec.controls for bound in forms.spec.bounds
        )
        if forms.coefficient_controls and has_only_control_bounds and not forms.spec.value_names:
            return ReducedSpaceNewton(context, create_fallback=SQPMethod)
        return SQPMethod(context, SubproblemSolver(context))

    def _accept_linear_iterate(self, point: Iterate) -> None:
        self._point = point
        maxima = self._kkt.system.compute_max_norms(point.values)
        self._peak_magnitudes = np.maximum(self._peak_magnitudes, maxima)

    def _find_stationary_point(self, is_convex_quadratic: bool) -> None:
        try:
            self._run_iterations(is_convex_quadratic)
        finally:
            self._discrete.forms.variation.set_primal_dual(enabled=False)
        self._partition = self._linear_solver.get_partition()

    def _run_iterations(self, is_linear: bool) -> None:
        """Take Newton steps until the stopping test passes, or round-off prevents progress."""
        rtol, globalization = self._rtol, self._select_globalization(is_linear)
        min_error, stagnant_step_count, has_stepped = math.inf, 0, False
        while (status := self._check_convergence(self._test)).max_error > rtol:
            relaxed_test = self._test.relax_tolerances()
            is_near_optimum = has_stepped and (
                is_linear or min(status.residual, status.error) <= relaxed_test.rtol
            )
            stagnant_step_count = (
                stagnant_step_count + 1
                if is_near_optimum and not status.max_error < 0.5 * min_error
                else 0
            )
            min_error = min(min_error, status.max_error) if is_near_optimum else math.inf
            try:
                if stagnant_step_count >= MAX_STAGNANT_STEPS:
                    raise self._create_stagnation_error()
                if has_stepped and not self._use_precise_gradient:
                    self._use_precise_gradient = True
                    self._point = self._reassemble_gradient(self._point)
                max_residual = self._compute_max_residual(status) if has_stepped else math.inf
                self._take_step(globalization, max_residual, is_linear)
            except StepFailed as failure:
                is_krylov_failure = (
                    isinstance(failure, LinearSolveFailed) and not stagnant_step_count
                )
                if (
                    not is_near_optimum
                    or is_krylov_failure
                    or self._linear_solver.stopped_by_user_tolerance
                    or not self._passes_test(relaxed_test)
                ):
                    raise
                self._report.log_message(
                    f"rounding errors prevent further progress towards rtol = {rtol:g}"
                )
                return
            has_stepped = True

    def _take_step(
        self, globalization: Globalization, max_residual: float, is_linear: bool
    ) -> None:
        start = self._point
        self._kkt, self._point = globalization.compute_step(self._kkt, start, max_residual)
        # The iterates of a linear problem have the gradient of its model.
        if is_linear and self._use_precise_gradient and (error := self._point.error) is not None:
            point = self._reassemble_gradient(self._point)
            self._point = self._test.estimate_error(start, point, error)

    def _create_stagnation_error(self) -> IterationStopped:
        if self._linear_solver.stopped_by_user_tolerance:
            return IterationStopped(
                "ksp_rtol or ksp_atol ends the linear solves too early for "
                f"rtol = {self._rtol:g}: lower or remove that option"
            )
        return StepFailed(
            "rounding errors keep the control from converging: the problem is nearly singular. "
            "Check that the cost determines the control, raise alpha, or lessen the contrast of "
            "the coefficients"
        )

    def _passes_test(self, test: StoppingTest) -> bool:
        if self._use_precise_gradient:
            self._point = replace(test.subtract_roundoff(self._point), error=self._point.error)
        return self._check_convergence(test).max_error <= test.rtol

    def _compute_max_residual(self, status: ConvergenceStatus) -> float:
        """Return the residual that the next step must reach if the residual understates errors.

        The residual must decrease by the factor that the error estimate requires, and by 10 more.
        """
        if status.residual > self._rtol and not self._discrete.forms.linear:
            return math.inf
        reduction_factor = 0.1 * divide_safely(self._rtol, status.error)
        kkt = self._kkt
        return kkt.compute_norm(kkt.compute_residual(self._point, include_roundoff=True)) * float(
            np.clip(reduction_factor, 1e-6, 0.1)
        )

    def _check_convergence(self, test: StoppingTest) -> ConvergenceStatus:
        """Return the iterate's convergence status. A converged iterate is first made feasible."""
        status = test.compute_status(self._point)
        if status.max_error > test.rtol:
            return status
        projected_point = test.kkt.project_onto_bounds(self._point)
        if projected_point is not self._point:
            projected_point = (
                self._reassemble_gradient(projected_point)
                if self._use_precise_gradient
                else projected_point
            )
            self._point = replace(projected_point, error=self._point.error)
            status = test.compute_status(self._point)
        with self._report.time_phase("cost"):
            self._cost = self._discrete.compute_cost_terms(self._point.values)
        cost = sum(map(abs, self._cost.values()))
        if not math.isfinite(cost):
            return status  # the caller raises the error
        if not (
            self._use_precise_gradient
            or test.is_roundoff_negligible(self._peak_magnitudes, self._point, status, cost)
        ):
            return status._replace(error=math.inf)
        return test.include_cost_errors(status, self._point, cost)

    def _reassemble_gradient(self, point: Iterate) -> Iterate:
        """Return ``point`` with its gradient reassembled to full precision."""
        gradient = self._discrete.compute_gradient(point.values, precise=True)
        return self._test.subtract_roundoff(self._kkt.create_iterate(point.values, gradient))


def _select_curvature_solver(
    step_solver: LinearSolver, settings: Settings, comm: MPI.Comm
) -> LinearSolver:
    """Return the linear solver for the second-order test, independent of the user's options.

    Under default ``settings`` this is ``step_solver``, whose set-up can then be reused.
    """
    defaults = Settings("direct" if settings.preconditioner_config == Direct() else "auto")
    is_default = (
        settings.preconditioner_config == defaults.preconditioner_config
        and settings.max_iterations == defaults.max_iterations
        and not (settings.krylov or settings.system or PETSc.Options(PREFIX).getAll())
    )
    if is_default:
        return step_solver
    return LinearSolver(
        defaults, ProgressLogger(comm), allow_direct_fallback=True, prefix=PREFIX + "curvature_"
    )
