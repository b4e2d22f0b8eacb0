"""Solves one linear optimality system: scale, eliminate, precondition and iterate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import InputError, SingularError, UnsuitableError
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors
from dd_ocp._base.report import ProgressLogger
from dd_ocp._linear.choice import SMALL_SYSTEM_SIZE, select_candidates
from dd_ocp._linear.krylov import DivergedReason, KrylovResult
from dd_ocp._linear.scaled_problem import (
    PREFIX,
    LinearSolverConfig,
    ScaledLinearProblem,
    ScaledRightHandSide,
    allows_approximate_elimination,
)
from dd_ocp._linear.settings import Settings
from dd_ocp._linear.sqmr import SymmetricBiCG
from dd_ocp._linear.stopping import KrylovStoppingOptions
from dd_ocp._preconditioners.bordered.builder import BorderedPreconditionerBuilder
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._preconditioners.from_options import get_native_pc_config
from dd_ocp._preconditioners.reduced_space.preconditioner import REDUCED_CG
from dd_ocp._system.constraint_elimination import ConstraintElimination, has_distributed_constraints
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem, Vector

# A solve limited by round-off is still a usable Newton step up to this relative residual.
_MAX_USABLE_RESIDUAL = 1e-2
# Iterations in which the residual must fall tenfold, if a fallback exists. Each mode of a
# coefficient that the data determine costs a few iterations before the residual falls. In time,
# so do the penalised rows of a state bound, whose residual first grows by several digits.
_STAGNATION_WINDOW, _LONG_STAGNATION_WINDOW = 25, 80
# The same for an earlier system's preconditioner. A new set-up costs at least as many iterations.
_LAGGED_STAGNATION_WINDOW = 12


class SolverInfo(TypedDict):
    """How a system was solved. The keys are attributes of ``Result``, and checkpoints store it."""

    system: str
    unknowns: int
    preconditioner: str
    krylov: str
    decomposition: dict[str, int | str]


@dataclass(frozen=True)
class LinearSolveResult:
    """The result of a linear solve. Vectors are unscaled, with an array for each field.

    Attributes:
        step: The solution, or the last iterate after a failure.
        residual: ``rhs - A step``.
        error: The estimated maximum error of each field; zeros if no estimate was requested.
        histories: The residual history of each Krylov method that was tried.
        is_same_system: Whether the system was that of the previous solve.
        solver_info: The method that produced ``step``.
        failure: Why the solve did not converge, or ``None``.
    """

    step: Vector
    residual: Vector
    error: Array
    histories: list[list[float]]
    is_same_system: bool
    solver_info: SolverInfo
    failure: str | None

    def drop_vectors(self) -> LinearSolveResult:
        """Return a copy without ``step`` and ``residual``, which then need no memory."""
        return replace(self, step=[], residual=[])


class LinearSolver(PetscExitStack):
    """Solves the linear systems of one run, and caches the last one's preconditioner.

    If a method fails, it reports that and falls back to a more robust one: FGMRES for an
    automatically chosen Krylov method, stricter pivoting for MUMPS and, under ``auto``, the next
    preconditioner.

    Args:
        settings: The user's options.
        report: The logger for progress and timings.
        allow_direct_fallback: Whether an explicitly chosen preconditioner may fall back to MUMPS.
        prefix: The PETSc options prefix.

    Attributes:
        stopped_by_user_tolerance: Whether ``ksp_rtol`` or ``ksp_atol`` ended the last solve early.
    """

    def __init__(
        self,
        settings: Settings,
        report: ProgressLogger,
        allow_direct_fallback: bool,
        prefix: str = PREFIX,
    ) -> None:
        super().__init__()
        self._override_warning: str | None = None
        if native := get_native_pc_config(prefix):
            if config := settings.preconditioner_config:
                self._override_warning = f"pc_type = {native.name} takes the place of {config.name}"
                if not settings.rescue:  # a study would tabulate it under the wrong name
                    raise InputError(
                        f"pc_type = {native.name} contradicts preconditioner = "
                        f"{config.name}: a study needs only one of them"
                    )
            settings = replace(settings, preconditioner=native)
        self._stopping = KrylovStoppingOptions.from_options(prefix, settings.max_iterations)
        self.stopped_by_user_tolerance = False
        # An iteration limit below the default means that the user wants to bound the work.
        self._allow_direct_fallback = (
            allow_direct_fallback and self._stopping.max_iterations >= Settings.max_iterations
        )
        self._settings, self._logger, self._prefix = settings, report, prefix
        self._problem: ScaledLinearProblem | None = None
        self._lagged_problem: ScaledLinearProblem | None = None  # lends its preconditioner
        self._constraints: ConstraintElimination | None = None  # of the last system that had any
        self._reuse_preconditioner = False
        self._borders = BorderedPreconditionerBuilder()
        self._failed_methods: list[LinearSolverConfig] = []  # users' parts may be unhashable
        self._failed_bicg_methods: list[LinearSolverConfig] = []
        self._logged_messages: set[str] = set()
        self._fail_on_stagnation = False
        self._has_logged_setup = False  # later Newton steps are logged separately

    def destroy(self) -> None:
        """Free the last system's preconditioner. Collective."""
        self._release_system()
        self._borders.destroy()
        self._constraints = None

    def _release_system(self) -> None:
        for problem in filter(None, (self._problem, self._lagged_problem)):
            problem.destroy()
        self._problem = self._lagged_problem = None

    @contextmanager
    def reuse_preconditioner(self, enabled: bool = True) -> Iterator[None]:
        """If ``enabled``, try the last preconditioner on new systems in the block, under ``auto``.

        A system gets its own set-up if it is small, if it is not near the last one, or if
        GMRES stagnates. The tolerances are unchanged.
        """
        settings, stopping = self._settings, self._stopping
        is_automatic = not (
            settings.preconditioner_config or settings.krylov or stopping.rtol or stopping.atol
        )
        previous_value = self._reuse_preconditioner
        self._reuse_preconditioner = enabled and is_automatic
        try:
            yield
        finally:
            self._reuse_preconditioner = previous_value

    @property
    def has_system(self) -> bool:
        """Whether the solver holds a system with its preconditioner."""
        return self._problem is not None

    def release_unless_reused(self) -> None:
        """Free the last system, unless :meth:`reuse_preconditioner` needs it. Collective."""
        if self._reuse_preconditioner:
            self.release_inexpensive_setup()
        else:
            self.destroy()

    def release_inexpensive_setup(self) -> None:
        """Free the last system if its preconditioner is inexpensive to rebuild. Collective."""
        if self._problem and self._problem.has_inexpensive_setup:
            self._release_system()

    def _set_system(
        self, full: BlockSystem, scales: list[float], is_lumped: bool
    ) -> ScaledLinearProblem:
        """Replace the cached system, and keep the last preconditioner if it is to be reused."""
        owner = self._lagged_problem or self._problem
        is_lagged = self._reuse_preconditioner and full.size > 2 * SMALL_SYSTEM_SIZE
        # The reduced Hessian's CG needs the system's own steps, and FGMRES would be slow.
        if not (is_lagged and owner and owner.method and owner.krylov.method != REDUCED_CG):
            self._release_system()
            self._problem = ScaledLinearProblem(full, scales, self._settings, is_lumped)
            return self._problem
        if self._problem and self._problem is not owner:
            self._problem.destroy()
        self._problem, self._lagged_problem = None, owner
        self._problem = problem = ScaledLinearProblem(full, scales, self._settings, is_lumped)
        if problem.is_near(owner):
            problem.borrow_preconditioner(owner, self._prefix)
        else:
            self._release_lagged_problem(problem)
        return problem

    def _release_lagged_problem(self, borrower: ScaledLinearProblem) -> None:
        assert self._lagged_problem
        self._lagged_problem.destroy()
        self._lagged_problem = borrower.method = None

    @contextmanager
    def fail_on_stagnation(self, enabled: bool) -> Iterator[None]:
        """If ``enabled``, blame stagnation in the block on the system, and do not fall back."""
        self._fail_on_stagnation = enabled
        try:
            yield
        finally:
            self._fail_on_stagnation = False

    def get_partition(self) -> fem.Function | None:
        """Return the subdomains of the last solve's preconditioner, or None. Collective."""
        problem = self._problem
        decomposition = problem.built.decomposition_info if problem and problem.method else None
        return decomposition.partition() if decomposition else None

    def solve(
        self,
        full: BlockSystem,
        rhs: Vector,
        scales: list[float],
        tolerance: float,
        update_tolerance: Callable[[Vector], float] | None = None,
        allow_lumping: bool = False,
        estimate_error: bool = False,
    ) -> LinearSolveResult:
        """Solve ``full * step = rhs``.

        Args:
            full: The unscaled system, including its control.
            rhs: The right-hand side.
            scales: The scale of each field.
            tolerance: The absolute tolerance on the scaled residual.
            update_tolerance: Returns a better tolerance from a nearly converged step, which it may
                overwrite. If passed, the step's error is estimated too.
            allow_lumping: Whether the step may be that of the 2x2 system with a lumped control,
                which is cheaper. The result's residual is then that system's.
            estimate_error: Whether to estimate the step's error even without ``update_tolerance``.
        """
        if has_distributed_constraints(full):
            return self._solve_condensed(
                full, rhs, scales, tolerance, update_tolerance, estimate_error
            )
        settings, report = self._settings, self._logger
        if self._override_warning:
            self._warn_once(full.comm, self._override_warning)
        is_lumped = allow_lumping and allows_approximate_elimination(settings)
        is_same_system = bool(
            self._problem and self._problem.full is full and self._problem.is_lumped == is_lumped
        )
        with report.time_phase("setup"):
            problem = (is_same_system and self._problem) or self._set_system(
                full, scales, is_lumped
            )
            system = problem.system
            b = ScaledRightHandSide(problem, rhs, tolerance)
        # With only scalar parameters as controls, the 2x2 and 3x3 systems are the same.
        kind = settings.system or system.kind
        self._log_once(f"{kind} system of {system.size:,} unknowns on {system.comm.size} rank(s)")

        def update_from_iterate(x: Array) -> float:
            if not update_tolerance:
                return tolerance
            new_tolerance = update_tolerance(problem.unscale_solution(x, b.offsets))
            problem.set_inner_tolerance(new_tolerance, b.norm)
            return new_tolerance

        result, histories = self._try_methods(
            problem,
            b,
            tolerance,
            update_from_iterate if update_tolerance or estimate_error else None,
        )
        assert problem.method
        error = np.zeros(len(scales))
        if result.error is not None:
            error = full.compute_max_norms(problem.unscale_solution(result.error, {}))
            result.error = None  # frees its memory for the step
        decomposition = problem.built.decomposition_info
        return LinearSolveResult(
            problem.unscale_solution(result.solution, b.offsets),
            problem.unscale_residual(result.residual_vector),
            error,
            histories,
            is_same_system,
            {
                "system": kind,
                "unknowns": system.size,
                "preconditioner": problem.method.preconditioner_config.name,
                "krylov": problem.krylov.method,
                "decomposition": decomposition.to_statistics() if decomposition else {},
            },
            self._format_failure(result.diverged_reason, problem.method)
            if result.diverged_reason
            else None,
        )

    def _solve_condensed(
        self,
        full: BlockSystem,
        rhs: Vector,
        scales: list[float],
        tolerance: float,
        update_tolerance: Callable[[Vector], float] | None,
        estimate_error: bool,
    ) -> LinearSolveResult:
        """Call :meth:`solve` without the fields of distributed constraints in time."""
        with self._logger.time_phase("setup"):
            if not (self._constraints and self._constraints.full is full):
                self._constraints = ConstraintElimination(full)
        elimination = self._constraints
        result = self.solve(
            elimination.system,
            elimination.reduce_rhs(rhs),
            elimination.select_fields(scales),
            tolerance,
            (lambda step: update_tolerance(elimination.expand_solution(step, rhs)))
            if update_tolerance
            else None,
            estimate_error=estimate_error,
        )
        return replace(
            result,
            step=elimination.expand_solution(result.step, rhs),
            residual=elimination.expand_residual(result.residual),
            error=elimination.expand_errors(result.error),
        )

    def _format_failure(self, reason: DivergedReason | None, method: LinearSolverConfig) -> str:
        if reason is DivergedReason.MAX_ITERATIONS:
            return (
                f"it reached {self._stopping.max_iterations_name} = {self._stopping.max_iterations}"
            )
        if reason is DivergedReason.ROUNDING:
            if method.preconditioner_config == Direct():
                return f"{reason}: the problem is nearly singular"
            return f"{reason}: the preconditioner or the system is nearly singular"
        return str(reason)

    def _list_methods(self, operator: Operator) -> list[LinearSolverConfig]:
        """Return the methods to try, in order."""
        preconditioner_config, krylov = self._settings.preconditioner_config, self._settings.krylov
        with self._logger.time_phase("setup"):
            choices = (
                [(preconditioner_config, "")]
                if preconditioner_config
                else select_candidates(operator)
            )
        methods = [LinearSolverConfig(*choice, krylov) for choice in choices]
        methods = [_switch_to_fgmres(m) if m in self._failed_bicg_methods else m for m in methods]
        if choices[-1][0] != Direct():
            if not krylov:
                methods.append(LinearSolverConfig(*choices[-1], "fgmres"))
            if self._allow_direct_fallback:
                methods.append(LinearSolverConfig(Direct()))
        if methods[-1].preconditioner_config == Direct():
            methods.append(replace(methods[-1], strict_pivots=True))
        return [m for m in methods[:-1] if m not in self._failed_methods] + methods[-1:]

    def _try_methods(
        self,
        problem: ScaledLinearProblem,
        b: ScaledRightHandSide,
        tolerance: float,
        update_tolerance: Callable[[Array], float] | None,
    ) -> tuple[KrylovResult, list[list[float]]]:
        """Return the result of the first method that succeeds, or the last, and all histories.

        Args:
            problem: The scaled system, on which each method is set up in turn.
            b: The scaled right-hand side.
            tolerance: The absolute residual tolerance, unless the user's PETSc options set one.
            update_tolerance: Returns a better tolerance from an iterate close to the solution.
        """
        report, comm, histories = self._logger, problem.system.comm, []
        if self._lagged_problem:
            problem.set_inner_tolerance(tolerance, b.norm)
            result = problem.krylov.solve(
                b.create_vector,
                tolerance,
                self._stopping.max_iterations,
                report,
                update_tolerance=update_tolerance,
                stagnation_window=_LAGGED_STAGNATION_WINDOW,
            )
            histories.append(result.history)
            if result.diverged_reason in (None, DivergedReason.INTERRUPTED):
                return result, histories
            self._release_lagged_problem(problem)
        methods, rhs_norm = self._list_methods(problem.operator), b.norm
        requested_tolerance, user_tolerance = tolerance, self._stopping.compute_tolerance(rhs_norm)
        if user_tolerance is not None:
            tolerance = user_tolerance
            if update_tolerance:
                update_tolerance = lambda _: user_tolerance  # noqa: E731
        while True:
            method = methods.pop(0)
            if method.reason:
                self._log_once(f"auto chooses {method.preconditioner_config.name}: {method.reason}")
            try:
                if problem.method != method:
                    if not self._has_logged_setup:
                        report.log_slow_task(
                            f"setting up {method.preconditioner_config.name}", problem.system.size
                        )
                    self._has_logged_setup = True
                    with report.time_phase("setup"), translate_petsc_errors():
                        problem.build_solver(method, self._borders, self._prefix)
            except (UnsuitableError, SingularError) as error:
                methods = [
                    m
                    for m in methods
                    if m.preconditioner_config != method.preconditioner_config or m.strict_pivots
                ]
                # An explicitly chosen preconditioner that is unsuitable raises; it is not replaced.
                if not methods or not (method.reason or isinstance(error, SingularError)):
                    raise
                self._fall_back(comm, method, methods[0], str(error))
                continue
            krylov_type = problem.krylov.method
            self._log_once(f"{krylov_type} with {problem.built.summary}")
            detect_stagnation = methods and (
                method.reason
                or krylov_type in ("sqmr", SymmetricBiCG.name)
                or self._fail_on_stagnation
            )
            window = (
                _LONG_STAGNATION_WINDOW
                if problem.system.has_coefficient
                or (problem.system.is_transient and problem.operator.properties.has_state_penalty)
                else _STAGNATION_WINDOW
            )
            problem.set_inner_tolerance(tolerance, rhs_norm)
            result = problem.krylov.solve(
                b.create_vector,
                tolerance,
                self._stopping.max_iterations,
                report,
                update_tolerance=update_tolerance,
                stagnation_window=window
                if detect_stagnation and not problem.built.is_convergence_verified
                else 0,
            )
            histories.append(result.history)
            if result.diverged_reason in (DivergedReason.ROUNDING, DivergedReason.BREAKDOWN) and (
                result.residual_norm <= _MAX_USABLE_RESIDUAL * rhs_norm
                or (
                    problem.built.is_convergence_verified
                    and result.residual_norm <= problem.estimate_roundoff_level(result.solution)
                )
            ):
                result.diverged_reason = None
            if user_tolerance is not None and not result.diverged_reason:
                self.stopped_by_user_tolerance = (
                    requested_tolerance < result.residual_norm <= user_tolerance
                )
                if result.residual_norm > user_tolerance:
                    self._warn_once(comm, "rounding errors keep ksp_rtol or ksp_atol out of reach")
            if result.diverged_reason is DivergedReason.STAGNATED and self._fail_on_stagnation:
                return result, histories
            if is_at_limit := result.diverged_reason is DivergedReason.MAX_ITERATIONS:
                other_methods = [
                    m for m in methods if m.preconditioner_config != method.preconditioner_config
                ]
                self._failed_methods += [m for m in methods if m not in other_methods]
                methods = other_methods if self._allow_direct_fallback else []
            if result.diverged_reason in (None, DivergedReason.INTERRUPTED) or not methods:
                return result, histories
            if krylov_type == SymmetricBiCG.name and method.reason and not is_at_limit:
                # The short recurrence may be the cause, and other preconditioners cost far more.
                self._failed_bicg_methods.append(method)
                methods.insert(0, _switch_to_fgmres(method))
            self._fall_back(
                comm, method, methods[0], self._format_failure(result.diverged_reason, method)
            )

    def _fall_back(
        self, comm: MPI.Comm, method: LinearSolverConfig, fallback: LinearSolverConfig, cause: str
    ) -> None:
        """Mark ``method`` as failed, and report the switch to ``fallback`` and its ``cause``."""
        self._failed_methods.append(method)
        name = method.preconditioner_config.name
        if fallback.preconditioner_config != method.preconditioner_config:
            subject = "auto" if method.reason else "the solver"
            issue_warning(
                comm,
                f"{subject} gives up {name} ({cause}), "
                f"and falls back to {fallback.preconditioner_config.name}",
            )
        else:
            remedy = "stricter pivoting" if fallback.strict_pivots else fallback.krylov
            self._logger.log_message(f"{name} continues with {remedy}, since {cause}")

    def _log_once(self, text: str) -> None:
        if text not in self._logged_messages:
            self._logged_messages.add(text)
            self._logger.log_message(text)

    def _warn_once(self, comm: MPI.Comm, message: str) -> None:
        if message not in self._logged_messages:
            self._logged_messages.add(message)
            issue_warning(comm, message)


def _switch_to_fgmres(method: LinearSolverConfig) -> LinearSolverConfig:
    """Return ``method`` with FGMRES."""
    return replace(method, krylov="fgmres")
