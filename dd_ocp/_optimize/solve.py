"""The entry points: ``Solver`` for repeated solves, and the functions for a single one."""

import inspect
import math
import resource
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dd_ocp._base.compiled import start_runtime
from dd_ocp._base.diagnostics import issue_warning, record_warnings
from dd_ocp._base.errors import (
    ConvergenceError,
    InputError,
    NotFiniteError,
    OcpError,
    format_suggestion,
)
from dd_ocp._base.files import PathLike
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._base.petsc import find_unused_options, set_temporary_options
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._base.streams import write_stream
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.quantities import QuantityEvaluator
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._formulation.spec import StoredSolution
from dd_ocp._linear.choice import SMALL_SYSTEM_SIZE
from dd_ocp._linear.driver import SolverInfo
from dd_ocp._linear.scaled_problem import PREFIX
from dd_ocp._linear.settings import PreconditionerChoice, Settings
from dd_ocp._optimize.checkpoint import Checkpoint, CheckpointWriteError, Interrupted
from dd_ocp._optimize.kkt import zero_multipliers
from dd_ocp._optimize.monitor import (
    IterationMonitor,
    IterationStopped,
    LinearSolveFailed,
    Progress,
    StepFailed,
)
from dd_ocp._optimize.newton import NewtonResult, NewtonSolver
from dd_ocp._optimize.reduced.forward import solve_forward_by_steps
from dd_ocp._optimize.reduced.iterates import uses_time_stepping
from dd_ocp._optimize.reduced.newton import SteppingFailed, TimeSteppingSolver, select_subproblem
from dd_ocp._optimize.result import Fields, Result, as_tuple
from dd_ocp._optimize.tools.forward import solve_forward_problem
from dd_ocp._optimize.tools.scale import compute_alpha_scale
from dd_ocp._optimize.tools.taylor import TaylorTest, run_taylor_test
from dd_ocp._optimize.tools.warm_start import (
    WarmStartSource,
    as_warm_start_source,
    interpolate_controls,
    interpolate_warm_start,
)
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._system.system import Vector


class Solver:
    """Solves a problem, and solves it again after its constants or data functions have changed.

    Later solves start from the last optimum. They reuse the compiled forms, every matrix that has
    changed by at most a scalar factor, and the subdomains and coarse levels built from those. If
    the mesh, a region or a sensor has moved, or a form has been replaced, a solve raises
    ``InputError``: create a new solver. All calls are collective.

    Args:
        problem: The cost and the PDE. If it is nonlinear, the values of its state and control at
            the start of a solve are the initial guess.
        preconditioner: A configuration from :mod:`dd_ocp.pc`, or its name for the defaults, or a
            ``CustomPreconditioner``. ``auto`` selects one from the operator's properties, and falls
            back to another if it stagnates.
        krylov: ``gmres``, ``fgmres``, ``minres``, ``sqmr``, ``bcgs``, ``gcr`` or ``richardson``.
            The default depends on the preconditioner.
        system: ``2x2`` or ``3x3``. By default the control is eliminated where that is exact.
        rtol: The bound on the residual of the scaled optimality conditions, relative to the terms
            that balance in them. The control and the cost are then accurate to about ``100 rtol``,
            or as far as round-off allows.
        max_iterations: The maximum number of Krylov iterations for one linear system.
        max_newton_steps: The maximum number of steps, including active-set and interior-point
            steps.
        petsc_options: Options for the KSP and, under their prefixes, for the inner solvers. Unused
            options cause a warning. ``pc_type`` replaces ``preconditioner`` by one of PETSc's.
            ``ksp_rtol``, ``ksp_atol`` and ``ksp_max_it`` terminate each linear solve, and ``rtol``
            still applies to the optimum.
        checkpoint: A file for the iterate. It is written after a Newton step if 30 seconds have
            passed, at the end, and on SIGTERM, which then ends the solve with an ``OcpError``. The
            file is locked against other runs during a solve.
        resume: Whether the first solve resumes from that file, if it exists. A file written for
            other data on the same mesh gives only an initial guess, and a warning.
        start: A previous result as the initial guess of the first solve, unless that resumes. It
            may have another mesh, other elements and other time steps, on the same ranks.
        verbose: Whether rank 0 prints progress.

    Raises:
        InputError: If the problem or an option is invalid.
    """

    def __init__(
        self,
        problem: ControlProblem,
        preconditioner: PreconditionerChoice = "auto",
        *,
        krylov: str | None = None,
        system: str | None = None,
        rtol: float = 1e-8,
        max_iterations: int = 1000,
        max_newton_steps: int = 300,
        petsc_options: Mapping[str, object] | None = None,
        checkpoint: PathLike | Checkpoint | None = None,
        resume: bool = False,
        start: Result | WarmStartSource | None = None,
        verbose: bool = False,
    ) -> None:
        if not isinstance(problem, ControlProblem):
            raise InputError(f"a ControlProblem is needed, not {type(problem).__name__}")
        if resume and checkpoint is None:
            raise InputError("resume needs a checkpoint, but checkpoint=None: pass a file path")
        options = petsc_options or {}
        self._warm_start = None if start is None else as_warm_start_source(start)
        self._settings = Settings(
            preconditioner, krylov, system, rtol, max_iterations, max_newton_steps, options
        )
        self._problem, self._spec, self._verbose = problem, problem.spec(), verbose
        self._report: ProgressLogger | None = ProgressLogger(self._spec.mesh.comm, verbose)
        topology = self._spec.mesh.topology
        self._report.log_slow_task("assembling", topology.index_map(topology.dim).size_global)
        with self._report.time_phase("assemble"), record_warnings() as self._setup_warnings:
            self._discrete = discrete = DiscreteModel(LagrangianForms(self._spec))
        if self._needs_kernels():
            with self._report.time_phase("loading"):
                start_runtime()
        self._static_checksums = self._spec.compute_static_checksums()
        self._stored_optimum: StoredSolution | None = None
        self._last_optimum: Progress | None = None
        self._quantities: QuantityEvaluator | None = None
        self._partition: fem.Function | None = None  # of the last optimum's linear solve
        self._owns_checkpoint = not isinstance(checkpoint, Checkpoint)  # or a command commits it
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(discrete.comm, checkpoint)
        self._checkpoint = checkpoint
        if checkpoint:
            checkpoint.open(discrete, resume)

    def _needs_kernels(self) -> bool:
        """Return whether assembly or the linear solves will import Numba."""
        size = sum(dofs.ownership_ranges[-1] for dofs in self._discrete.dofs)
        config = self._settings.preconditioner_config
        return size > 2 * SMALL_SYSTEM_SIZE or config not in (None, Direct())

    def solve(self) -> Result:
        """Find the optimum, and leave it in the problem's state and control.

        Those functions change once, at the end: any other exception leaves them as they were.

        Raises:
            InputError: If the problem or an option is invalid.
            ConvergenceError: If the tolerance is not reached.
            OcpError: On SIGTERM, or if the checkpoint of the optimum cannot be written. In the
                latter case the optimum is in the problem's functions, and in the error's
                ``result``.
        """
        discrete = self._discrete
        with self._start_call() as report:
            with report.time_phase("assemble"):
                if self._checkpoint and self._owns_checkpoint:
                    self._checkpoint.protect_previous()
                progress = self._create_initial_progress()
            save_checkpoint = self._checkpoint.write_if_due if self._checkpoint else lambda _: None
            monitor = IterationMonitor(
                progress, self._settings.max_newton_steps, report, save_checkpoint
            )
            with set_temporary_options(PREFIX, self._settings.petsc_options):
                outcome = self._run_newton(monitor, report)
                unused = discrete.comm.allgather(set(find_unused_options(PREFIX)))
            if monitor.solve_count and (names := sorted(set.intersection(*unused))):
                issue_warning(discrete.comm, f"unused PETSc options: {', '.join(names)}")
            if (
                not monitor.solve_count
                and (info := progress.solver_info)
                and info.get("decomposition")
            ):
                outcome = replace(outcome, partition=self._partition)
            result = self._create_result(outcome, progress, report)
            if outcome.failure:
                is_krylov_failure = isinstance(outcome.failure, LinearSolveFailed)
                method = f"{result.krylov} with {result.preconditioner}"
                method = method if is_krylov_failure else "Newton's method"
                raise ConvergenceError(
                    f"{method} did not converge, since "
                    f"{outcome.failure} (residual {result.residual:.1e} after "
                    f"{result.iterations} iterations)"
                    f"{_format_feasibility_hint(result, outcome.failure)}",
                    result,
                )
            if not math.isfinite(result.objective):
                raise NotFiniteError(
                    f"the cost is NaN or infinite (objective = {result.objective})"
                )
        if self._checkpoint and self._owns_checkpoint:
            self._checkpoint.commit()
        self._stored_optimum = discrete.store_solution(outcome.point.values)
        self._last_optimum = Progress(
            outcome.point.values, solver_info=deepcopy(progress.solver_info)
        )
        self._partition = outcome.partition
        if self._checkpoint and self._checkpoint.failure:
            raise CheckpointWriteError(self._checkpoint.failure, result)
        return result

    def forward(self, control: Any = None) -> Result:
        """Solve the state equation for a given control, and leave both in the problem's functions.

        Bounds and constraints are not enforced: the result has each constraint's value, and the
        adjoint for that control.

        Args:
            control: A number, a function on any mesh, a UFL expression, the values of
                :func:`parameters` or, with time, a series. For several controls, a list. The
                default is the control of ``start``, or else the values of the problem's functions.

        Raises:
            InputError: If ``control`` is invalid, or the equation does not determine its state.
            ConvergenceError: If no state is found. After either error, the functions are unchanged.
        """
        discrete, settings = self._discrete, self._settings
        with self._start_call() as report:
            with report.time_phase("assemble"):
                values = self._create_forward_guess(control, self._warm_start)
            with set_temporary_options(PREFIX, settings.petsc_options):
                outcome, progress = self._solve_forward(values, report)
            result = replace(self._create_result(outcome, progress, report), kind="forward")
            if not math.isfinite(result.objective):
                raise NotFiniteError(
                    f"the cost is NaN or infinite (objective = {result.objective})"
                )
        discrete.store_solution(outcome.point.values)
        return result

    def _solve_forward(
        self, values: Vector, report: ProgressLogger
    ) -> tuple[NewtonResult, Progress]:
        """Step through time if that is possible, or else solve for all steps at once."""
        discrete, settings = self._discrete, self._settings
        if uses_time_stepping(discrete, settings):
            if solution := solve_forward_by_steps(discrete, values, settings.rtol, report):
                return solution
            triples = zip(discrete.forms.roles, values, self._create_cold_start(), strict=True)
            values = [part if role is Role.CONTROL else start for role, part, start in triples]
        return solve_forward_problem(discrete, values, settings, report)

    def check_derivatives(self, control: Any = None) -> TaylorTest:
        """Run the Taylor test at ``control`` (see :meth:`forward`). No function changes."""
        with self._start_call() as report:
            return run_taylor_test(
                self._discrete, self._create_forward_guess(control), self._settings, report
            )

    def alpha_scale(self) -> float:
        """Return the factor on the controls' cost at which its curvature equals the misfit's.

        With alpha = 1 in the cost, that is the problem's characteristic scale of alpha. Well above
        it the control is negligible, and useful values lie 2 to 6 decades below. It takes three
        forward solves, and changes no function.
        """
        start = self._warm_start
        with self._start_call():
            values, self._warm_start = self._create_forward_guess(None), start
            return compute_alpha_scale(self._discrete, values, self._settings)

    def _create_forward_guess(self, control: Any, default: WarmStartSource | None = None) -> Vector:
        """Return all fields for a forward solve: ``control`` and an initial guess of its state."""
        discrete, start, self._warm_start = self._discrete, self._warm_start, None
        discrete.invalidate_caches()
        current_values = discrete.read_last_solution()
        values = self._create_cold_start()
        if start:
            values = current_values = interpolate_warm_start(start, discrete, values)
        controls = interpolate_controls(self._problem, discrete, control, default)
        roles = enumerate(discrete.forms.roles)
        controls = {
            u: controls.get(u, current_values[u]) for u, role in roles if role is Role.CONTROL
        }
        values = zero_multipliers(discrete.forms.roles, values)
        return discrete.apply_dirichlet_values(
            [controls.get(i, part) for i, part in enumerate(values)]
        )

    @contextmanager
    def _start_call(self) -> Iterator[ProgressLogger]:
        """Check that the problem is unchanged. Yield a logger, and record the warnings."""
        self._check_unchanged()
        report = self._report or ProgressLogger(self._discrete.comm, self._verbose)
        self._report = None
        with record_warnings() as self._solve_warnings:
            yield report

    def _check_unchanged(self) -> None:
        """Raise InputError after a change that invalidates the compiled forms or their matrices."""
        changes = [] if self._problem.spec() is self._spec else ["the problem has changed"]
        checksum_by_key, comm = self._spec.compute_static_checksums(), self._discrete.comm
        changes += [
            key
            for key, old_checksum in self._static_checksums.items()
            if is_true_on_any_rank(comm, checksum_by_key[key] != old_checksum)
        ]
        if changes:
            raise InputError(f"{changes[0]} since this Solver was made: make a new one")

    def _create_initial_progress(self) -> Progress:
        """Return the first available of: checkpoint, warm start, last optimum, current guess."""
        discrete, is_linear = self._discrete, self._discrete.forms.linear
        start = self._checkpoint.start_solve() if self._checkpoint else None
        warm_start, self._warm_start = self._warm_start, None
        if warm_start and not start:
            values = interpolate_warm_start(warm_start, discrete, self._create_cold_start())
            return Progress(discrete.clip_to_control_bounds(values))
        stored = self._stored_optimum
        if not start and stored and (is_linear or discrete.user_functions.holds(stored)):
            start = self._last_optimum
        if start:
            values = discrete.apply_dirichlet_values(start.values)
            return replace(deepcopy(replace(start, values=[])), values=values)
        return Progress(self._create_cold_start())

    def _create_cold_start(self) -> Vector:
        """Return zero for a linear problem, and else the values of the user's functions."""
        discrete = self._discrete
        if discrete.forms.linear:
            return discrete.apply_dirichlet_values()
        return discrete.get_initial_guess()

    def _find_minimum(self, monitor: IterationMonitor, report: ProgressLogger) -> NewtonResult:
        """Run the reduced-space method if it suits the problem, or else the all-at-once one."""
        arguments = self._discrete, self._settings, report, monitor
        if subproblem_type := select_subproblem(self._discrete, self._settings):
            try:
                return TimeSteppingSolver(*arguments, subproblem_type).run()
            except SteppingFailed as failure:
                report.log_message(f"switching from time stepping to all steps at once: {failure}")
            monitor.progress.values = self._create_cold_start()
        return NewtonSolver(*arguments).run()

    def _run_newton(self, monitor: IterationMonitor, report: ProgressLogger) -> NewtonResult:
        checkpoint = self._checkpoint
        if checkpoint:
            report.stop_requested = checkpoint.is_interrupted
        with checkpoint.guard_run() if checkpoint else nullcontext():
            outcome = self._find_minimum(monitor, report)
            if checkpoint:
                checkpoint.write(monitor.progress)
                if checkpoint.is_interrupted() and not checkpoint.failure:
                    raise Interrupted(f"stopped by SIGTERM; resume from {checkpoint.path}")
                if checkpoint.failure and outcome.failure:
                    if checkpoint.is_interrupted():
                        raise OcpError(f"stopped by SIGTERM, and {checkpoint.failure}")
                    issue_warning(self._discrete.comm, checkpoint.failure)
        return outcome

    def _create_result(
        self, outcome: NewtonResult, progress: Progress, report: ProgressLogger
    ) -> Result:
        discrete, problem = self._discrete, self._problem
        comm, cost, values = discrete.comm, outcome.cost, outcome.point.values

        def copy_fields(role: Role, user_fields: object) -> Fields:
            functions = discrete.create_result_fields(values, role)
            for k, function in enumerate(functions):
                function.name = f"{role}_{k}" if len(functions) > 1 else str(role)
            return functions[0] if isinstance(user_fields, fem.Function) else tuple(functions)

        solver_info = progress.solver_info or SolverInfo(  # the start was already the optimum
            unknowns=sum(int(dofs.ownership_ranges[-1]) for dofs in discrete.dofs),
            system="3x3",
            preconditioner="none",
            krylov="none",
            decomposition={},
        )
        summary, time = outcome.constraint_summary, self._spec.time
        state, quantities = copy_fields(Role.STATE, problem.state), {}
        if not outcome.failure and math.isfinite(sum(cost.values())):
            with report.time_phase("quantities"), np.errstate(all="ignore"):
                self._quantities = self._quantities or QuantityEvaluator(discrete)
                quantities = self._quantities(values, as_tuple(state)[0], summary.controls, cost)
        return Result(
            state=state,
            quantities=quantities,
            control=copy_fields(Role.CONTROL, problem.control),
            adjoint=copy_fields(Role.ADJOINT, problem.state),
            partition=outcome.partition,
            objective=sum(cost.values()),
            cost=cost,
            converged=not outcome.failure,
            iterations=sum(len(history) - 1 for history in progress.history),
            newton_steps=len(progress.optimality),
            residual=outcome.residual,
            rounding_level=outcome.rounding_level,
            history=progress.history,
            optimality=progress.optimality,
            **solver_info,
            controls=summary.controls,
            active=summary.active,
            active_set=summary.active_set,
            constraints=summary.constraints,
            multipliers=summary.multipliers,
            times=time.times[1:].tolist() if time else [],
            ranks=comm.size,
            peak_memory_mb=comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
            / 1024,
            seconds=report.reduce_timings("mesh", "assemble", "setup", "solve"),
            problem=problem,
            warnings=list(dict.fromkeys([*self._setup_warnings, *self._solve_warnings])),
        )


def _format_feasibility_hint(result: Result, failure: IterationStopped) -> str:
    """Return a hint on marginally infeasible constraints, which fail without a certificate."""
    if not (result.constraints and isinstance(failure, StepFailed)):
        return ""
    names = ", ".join(map(repr, result.constraints))
    return f". Check that these can hold together, and within the controls' bounds: {names}"


def solve(
    problem: ControlProblem, preconditioner: PreconditionerChoice = "auto", **options: Any
) -> Result:
    """Find the optimum, and leave it in the problem's state and control. Collective.

    This is ``Solver(problem, preconditioner, **options).solve()``: see :class:`Solver` for the
    options, such as ``rtol`` and ``verbose``, and for the errors.
    """
    return _create_solver("solve", problem, preconditioner, options).solve()


def forward(problem: ControlProblem, control: Any = None, **options: Any) -> Result:
    """Return the state and the cost for a given control. Collective.

    This is ``Solver(problem, **options).forward(control)``: see :meth:`Solver.forward`.
    """
    return _create_solver(
        "forward", problem, options.pop("preconditioner", "auto"), options
    ).forward(control)


def check_derivatives(
    problem: ControlProblem, control: Any = None, *, verbose: bool = True
) -> TaylorTest:
    """Test the derived gradient and Hessian against the cost and the equation. Collective.

    Args:
        problem: The problem. Its functions keep their values.
        control: The control at which to test, as for :meth:`Solver.forward`.
        verbose: Whether rank 0 prints the table. A failure causes a warning in any case.

    Returns:
        The remainders and their convergence rates. It is truthy if the rates are as expected.
    """
    test = Solver(problem).check_derivatives(control)
    comm = problem.spec().mesh.comm
    if verbose and comm.rank == 0:
        write_stream(sys.stdout, str(test))
    if not test:
        issue_warning(comm, test.finding)
    return test


def _create_solver(
    function_name: str,
    problem: ControlProblem,
    preconditioner: PreconditionerChoice,
    options: dict[str, Any],
) -> Solver:
    """Return a :class:`Solver` for the keyword arguments of a public function.

    Args:
        function_name: The function's name in the error message.
        problem: The problem to solve.
        preconditioner: The preconditioner's name or configuration.
        options: The other keyword arguments of :class:`Solver`.

    Raises:
        InputError: If ``options`` has an unknown key.
    """
    valid_options = inspect.signature(Solver).parameters
    for key in sorted(options.keys() - valid_options.keys()):
        raise InputError(
            f"{function_name} has no option {key!r}{format_suggestion(key, valid_options)}. "
            "Pass a preconditioner's options to its configuration, as in "
            "dd_ocp.pc.Schwarz(overlap=2)"
        )
    return Solver(problem, preconditioner, **options)
