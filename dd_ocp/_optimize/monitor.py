"""Monitoring of the Newton iteration: step counts, residual histories and the restart iterate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dd_ocp._base.errors import OcpError
from dd_ocp._base.report import ProgressLogger
from dd_ocp._linear.driver import LinearSolveResult, SolverInfo
from dd_ocp._system.system import Vector


class IterationStopped(OcpError):
    """The iteration ended before convergence, for the reason in the message."""


class StepFailed(IterationStopped):
    """A step could not be taken. Another kind of step may yet succeed."""


class LinearSolveFailed(StepFailed):
    """A step failed because its Krylov solve did not converge."""


@dataclass
class Progress:
    """The state of a run, sufficient to resume it.

    Attributes:
        values: The last iterate.
        history: The residual history of each Krylov solve.
        optimality: The relative optimality residual after each Newton step.
        solver_info: How the last linear system was solved, if there has been one.
    """

    values: Vector
    history: list[list[float]] = field(default_factory=list)
    optimality: list[float] = field(default_factory=list)
    solver_info: SolverInfo | None = None


class IterationMonitor:
    """Counts and logs Newton steps, enforces the step limit, and triggers checkpoints.

    Args:
        progress: The initial state of the run. It is updated in place.
        max_steps: The maximum number of Newton steps.
        report: Logs the steps, and signals an interruption.
        save_checkpoint: Called with ``progress`` after each step.

    Attributes:
        solve_count: The number of linear solves in this run.
    """

    def __init__(
        self,
        progress: Progress,
        max_steps: int,
        report: ProgressLogger,
        save_checkpoint: Callable[[Progress], None],
    ) -> None:
        self.progress, self.solve_count = progress, 0
        self._max_steps, self._report, self._save_checkpoint = max_steps, report, save_checkpoint

    def check_step_limit(self) -> None:
        """Raise :class:`IterationStopped` if no further step is allowed."""
        if len(self.progress.optimality) >= self._max_steps:
            raise IterationStopped(f"it reached max_newton_steps = {self._max_steps}")

    def record_solves(
        self,
        outcomes: Sequence[LinearSolveResult],
        is_refinement: bool = False,
        is_state_solve: bool = False,
    ) -> None:
        """Record the results of linear solves.

        Args:
            outcomes: The result of each solve.
            is_refinement: Whether they continue the residual history of the previous solve.
            is_state_solve: Whether they solved only the state equation, and so leave
                ``solver_info`` unchanged.
        """
        for outcome in outcomes:
            histories = list(outcome.histories)
            if is_refinement:
                last_residual = self.progress.history[-1][-1]
                self.progress.history[-1] += [last_residual * r for r in histories.pop(0)[1:]]
            self.progress.history += histories
            if not is_state_solve:
                self.progress.solver_info = outcome.solver_info
            self.solve_count += 1

    def record_step(
        self, residual: float, values: Vector | None = None, quiet: bool = False
    ) -> None:
        """Record a Newton step.

        Args:
            residual: The relative optimality residual after the step.
            values: The new iterate, if a later run could resume from it.
            quiet: Whether to omit the log message.
        """
        self.progress.optimality.append(residual)
        if not quiet:
            step_count = len(self.progress.optimality)
            self._report.log_message(
                f"Newton step {step_count}: optimality residual {residual:.2e}"
            )
        self.record_iterate(values or self.progress.values)

    def record_iterate(self, values: Vector) -> None:
        """Record an iterate, or raise :class:`IterationStopped` if the run has been interrupted."""
        self.progress.values = values
        if self._report.stop_requested():
            raise IterationStopped("it was interrupted")
        self._save_checkpoint(self.progress)
