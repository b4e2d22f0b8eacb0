"""A Krylov solve that converges on the true residual, and estimates the solution's error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, set_default_options, translate_petsc_errors
from dd_ocp._base.report import ProgressLogger, log_event
from dd_ocp._linear.reduced_cg import ReducedCG
from dd_ocp._linear.sfgmres import SinglePrecisionFGMRES
from dd_ocp._linear.sqmr import SymmetricBiCG, SymmetricQMR
from dd_ocp._preconditioners.base import (
    PreconditionerOperator,
    get_krylov_name,
    install_preconditioner,
)
from dd_ocp._preconditioners.from_options import NativePC

_Reason = PETSc.KSP.ConvergedReason
LOW_MEMORY_METHODS = SymmetricBiCG.name, SinglePrecisionFGMRES.name  # they overwrite the residual
_IN_PLACE_METHODS = "sqmr", SymmetricBiCG.name  # their solution vector holds each iterate
# The recursive residual drifts from the true one, so the KSP is restarted from the true residual (a
# new *cycle*) after a reduction of 1e-10, or of 1e-6 followed by stagnation over a few iterations.
_CYCLE_RTOL, _STAGNATION_RTOL, _STAGNATION_STEPS = 1e-10, 1e-6, 8
_MIN_RTOL = 1e-13  # relative to the right-hand side; a smaller residual is only round-off
_DIVERGENCE_TOLERANCE = 1e10  # no method recovers from this growth of the residual
# One pass of Gram-Schmidt loses orthogonality, and GMRES then stalls for a whole restart. A second
# pass is enough: Giraud, Langou and Rozloznik, "The loss of orthogonality in the Gram-Schmidt
# orthogonalization process".
_REORTHOGONALIZATION_OPTIONS = {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
# The tolerance is updated at this multiple of it, while the iterate still changes measurably.
_UPDATE_FACTOR = 100


class DivergedReason(StrEnum):
    """Why a solve did not converge. Each value is a clause that follows "since" in a message."""

    NOT_FINITE = "the iteration produced NaN or infinity"
    INTERRUPTED = "it was interrupted"
    MAX_ITERATIONS = "it reached its limit"
    PC_FAILED = "the preconditioner failed, at a zero pivot or in an inner solver"
    STAGNATED = "it stalled or diverged"
    BREAKDOWN = "it broke down"
    ROUNDING = "rounding errors keep the residual from falling"


@dataclass
class KrylovResult:
    """The result of a Krylov solve.

    Attributes:
        solution: The last iterate.
        residual_vector: Its true residual.
        residual_norm: The 2-norm of ``residual_vector``.
        error: An estimate of the iterate's error, if the tolerance was adaptive.
        history: The method's relative residual estimate at each iteration, starting with 1.
        diverged_reason: Why the solve did not converge, or ``None``.
    """

    solution: Array
    residual_vector: Array
    residual_norm: float
    error: Array | None = None
    history: list[float] = field(default_factory=lambda: [1.0])
    diverged_reason: DivergedReason | None = None


class _AdaptiveTolerance:
    """An absolute tolerance that is recomputed from the iterate two digits before convergence.

    Attributes:
        value: The absolute residual tolerance.
        next_update: The residual norm at which to recompute ``value``; negative for never.
        last_sample: The iterate of the last update, and its residual norm.
    """

    def __init__(
        self, value: float, rhs_norm: float, update_tolerance: Callable[[Array], float] | None
    ) -> None:
        self._min_value, self._update_tolerance = _MIN_RTOL * rhs_norm, update_tolerance
        self.value = max(value, self._min_value)
        self.next_update = _UPDATE_FACTOR * self.value if update_tolerance else -1.0
        self.last_sample: tuple[Array, float] | None = None

    def update_from_iterate(self, solution: Array, residual: float) -> None:
        assert self._update_tolerance
        self.last_sample = None  # frees its memory for the update
        self.value = max(self._update_tolerance(solution), self._min_value)
        self.last_sample = (solution.copy(), residual)
        self.next_update = (
            _UPDATE_FACTOR * self.value if residual > 10 * _UPDATE_FACTOR * self.value else -1.0
        )


class KrylovSolver(PetscExitStack):
    """A KSP around a preconditioner that is already set up, and that the caller still owns.

    Args:
        mat: The matrix.
        preconditioner: The preconditioner.
        method: The Krylov method; by default the one that suits the preconditioner.
        prefix: The PETSc options prefix.
        keeps_vectors: Whether the KSP may hold its work vectors, and those of the last solve, until
            the next solve. That saves their allocation.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        preconditioner: PreconditionerOperator,
        method: str | None,
        prefix: str,
        keeps_vectors: bool = True,
    ) -> None:
        super().__init__()
        self._keeps_vectors = keeps_vectors or isinstance(preconditioner, NativePC)
        method = method or preconditioner.krylov
        if preconditioner.variable and method in ("gmres", preconditioner.krylov):
            method = "fgmres"
        self._mat, self.ksp = mat, self.register(PETSc.KSP().create(mat.comm))
        ksp = self.ksp
        ksp.setOptionsPrefix(prefix)
        options = PETSc.Options(prefix)
        if isinstance(preconditioner, NativePC):
            ksp.setPC(preconditioner.pc)
        else:
            ksp.setOperators(mat)
            install_preconditioner(ksp.getPC(), lambda _: preconditioner, owns=False)
            if options.hasName("pc_type"):  # that PC has failed, so its options must not apply
                ksp.getPC().setOptionsPrefix(prefix + "fallback_")
        if method == "sqmr":
            SymmetricQMR().attach(ksp)
        elif method == ReducedCG.name:
            ReducedCG(preconditioner).attach(ksp)
        elif method == SymmetricBiCG.name:
            ksp.setType("python")
            ksp.setPythonContext(SymmetricBiCG())
        elif method == SinglePrecisionFGMRES.name:
            ksp.setType("python")
            ksp.setPythonContext(SinglePrecisionFGMRES(preconditioner.restart))
        else:
            ksp.setType(method)
        ksp.setGMRESRestart(preconditioner.restart)
        ksp.setTolerances(divtol=_DIVERGENCE_TOLERANCE)
        if method != "minres" and not any(map(options.hasName, ("ksp_type", "ksp_pc_side"))):
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            if method != "richardson":
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
        with (
            self.destroy_on_error(),
            translate_petsc_errors(),
            set_default_options(prefix, _REORTHOGONALIZATION_OPTIONS),
        ):
            ksp.setFromOptions()
            self.method = get_krylov_name(ksp)

            preconditioner.check_krylov(self.method)
            ksp.setUp()

    def solve(
        self,
        rhs: Array | Callable[[], Array],
        tolerance: float,
        max_iterations: int,
        report: ProgressLogger,
        *,
        update_tolerance: Callable[[Array], float] | None = None,
        stagnation_window: int = 0,
    ) -> KrylovResult:
        """Solve from a zero guess, restarting from the true residual if the estimate has drifted.

        Args:
            rhs: The right-hand side, or a function that returns a new copy of it. With a function,
                no copy is stored during the iterations.
            tolerance: The absolute residual tolerance.
            max_iterations: The iteration limit over all cycles.
            report: The progress logger.
            update_tolerance: Returns a better tolerance from an iterate close to the solution.
            stagnation_window: If not 0, stop once the residual has not fallen tenfold in this many
                iterations.
        """
        create_rhs = rhs if callable(rhs) else rhs.copy
        with PetscExitStack() as scratch, translate_petsc_errors():

            def wrap_array(array: Array) -> PETSc.Vec:
                return scratch.register(PETSc.Vec().createWithArray(array, comm=self._mat.comm))

            residual = create_rhs()
            r = wrap_array(residual)
            result = KrylovResult(np.zeros(len(residual)), residual, rhs_norm := r.norm())
            x = wrap_array(result.solution)
            adaptive_tolerance = _AdaptiveTolerance(tolerance, rhs_norm, update_tolerance)
            report.log_iteration(0, 1.0)
            while (
                not result.residual_norm <= adaptive_tolerance.value and not result.diverged_reason
            ):
                previous_norm, iteration_count = result.residual_norm, len(result.history) - 1
                correction = scratch.register(x.duplicate()) if iteration_count else x
                self.ksp.setConvergenceTest(
                    self._create_convergence_test(
                        result, adaptive_tolerance, rhs_norm, report, stagnation_window
                    )
                )
                self.ksp.setTolerances(max_it=max_iterations - iteration_count)
                if self.method == ReducedCG.name:
                    self.ksp.setTolerances(atol=adaptive_tolerance.value)
                if self.method in LOW_MEMORY_METHODS:
                    # PETSc locks ``r``, but not another vector on its array.
                    self.ksp.getPythonContext().residual = wrap_array(residual)
                with log_event("krylov"):
                    self.ksp.solve(r, correction)
                if iteration_count:
                    x.axpy(1, correction)
                self._mat.mult(x, r)
                np.subtract(create_rhs(), r.array, out=residual)
                result.residual_norm = r.norm()
                if len(result.history) == iteration_count + 1 and self.ksp.getIterationNumber():
                    result.history.append(result.residual_norm / rhs_norm)  # preonly calls no test
                if not result.residual_norm <= adaptive_tolerance.value:
                    result.diverged_reason = self._get_diverged_reason(
                        result, previous_norm, max_iterations
                    )
            if update_tolerance and math.isfinite(result.residual_norm):
                result.error = self._estimate_error(result, adaptive_tolerance, r)
            self._release_vectors()
            return result

    def _release_vectors(self) -> None:
        """Drop the KSP's references to the vectors of the last solve."""
        self.ksp.setConvergenceTest(None)
        if not self._keeps_vectors:
            self.ksp.reset()
            self.ksp.setOperators(self._mat)

    def _estimate_error(
        self, result: KrylovResult, adaptive_tolerance: _AdaptiveTolerance, r: PETSc.Vec
    ) -> Array:
        """Estimate the error by extrapolating the iterate's change since the last sample.

        If the residual fell in one large step, the preconditioner is nearly exact, so the estimate
        is the preconditioned residual.

        Args:
            result: The solve so far, with its iterate and residual norm.
            adaptive_tolerance: The holder of the last sampled iterate, which may be overwritten.
            r: The true residual of the iterate.
        """
        if (
            adaptive_tolerance.last_sample
            and 3 * result.residual_norm
            < adaptive_tolerance.last_sample[1]
            < 1e5 * result.residual_norm
        ):
            difference = np.subtract(
                result.solution,
                adaptive_tolerance.last_sample[0],
                out=adaptive_tolerance.last_sample[0],
            )
            difference *= result.residual_norm / adaptive_tolerance.last_sample[1]
            return difference
        adaptive_tolerance.last_sample = None
        with PetscExitStack() as scratch:
            error = np.empty(len(result.solution))
            vector = scratch.register(PETSc.Vec().createWithArray(error, comm=r.comm))
            self.ksp.getPC().apply(r, vector)
            return error

    def _build_solution(self) -> Array:
        """Return the current iterate of the running cycle, which may be a read-only view."""
        if self.method in _IN_PLACE_METHODS:
            return self.ksp.getSolution().array_r
        with PetscExitStack() as scratch:
            return scratch.register(self.ksp.buildSolution()).array_r.copy()

    def _create_convergence_test(
        self,
        result: KrylovResult,
        adaptive_tolerance: _AdaptiveTolerance,
        rhs_norm: float,
        report: ProgressLogger,
        stagnation_window: int,
    ) -> Callable[[PETSc.KSP, int, float], int]:
        """Return the convergence test of one cycle. It records each iteration, in any norm type.

        Args:
            result: The solve so far, to whose history the test appends.
            adaptive_tolerance: The tolerance, which the test updates from the iterates.
            rhs_norm: The norm by which the history is divided.
            report: The logger of the iterations.
            stagnation_window: The iteration count within which the residual must fall tenfold, or
                0.
        """
        start_norm, is_restarted = result.residual_norm, len(result.history) > 1
        initial_norm, last_iteration, divtol = 1.0, 0, self.ksp.getTolerances()[2]

        def check_convergence(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal initial_norm, last_iteration
            if not math.isfinite(norm):
                return _Reason.DIVERGED_NANORINF
            if iteration == 0:
                initial_norm = norm or 1.0
            if iteration == last_iteration:  # GMRES tests again as it restarts
                return 0
            last_iteration, reduction = iteration, norm / initial_norm
            estimate, history = start_norm * reduction, result.history
            history.append(estimate / rhs_norm)
            report.log_iteration(len(history) - 1, history[-1])
            if estimate <= adaptive_tolerance.next_update:
                iterate = self._build_solution()
                adaptive_tolerance.update_from_iterate(
                    iterate + result.solution if is_restarted else iterate, estimate
                )
            if reduction <= _CYCLE_RTOL or (
                estimate <= adaptive_tolerance.value
                and self._is_residual_below(adaptive_tolerance.value)
            ):
                return _Reason.CONVERGED_RTOL
            if (
                reduction <= _STAGNATION_RTOL
                and iteration > _STAGNATION_STEPS
                and history[-1] > 0.9 * history[-_STAGNATION_STEPS]
            ):
                return _Reason.CONVERGED_RTOL
            if report.stop_requested():
                return _Reason.DIVERGED_NULL
            has_stagnated = (
                0 < stagnation_window <= iteration
                and history[-1] > 0.1 * history[-stagnation_window]
            )
            return _Reason.DIVERGED_DTOL if has_stagnated or reduction > divtol else 0

        return check_convergence

    def _is_residual_below(self, tolerance: float) -> bool:
        """Return whether the true residual is within ``tolerance``, if the KSP's norm differs."""
        if self.ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
            return True
        with PetscExitStack() as scratch:
            return scratch.register(self.ksp.buildResidual()).norm() <= tolerance

    def _get_diverged_reason(
        self, result: KrylovResult, previous_norm: float, max_iterations: int
    ) -> DivergedReason | None:
        """Return why an unconverged cycle must be the last, or ``None`` to try another.

        Args:
            result: The solve, including the cycle that has just ended.
            previous_norm: The residual norm before that cycle.
            max_iterations: The limit on the iterations of all cycles together.
        """
        reason, iteration_count = self.ksp.getConvergedReason(), len(result.history) - 1
        if reason == _Reason.DIVERGED_PCSETUP_FAILED:
            return DivergedReason.PC_FAILED
        if not math.isfinite(result.residual_norm):
            return DivergedReason.NOT_FINITE
        if reason == _Reason.DIVERGED_NULL:
            return DivergedReason.INTERRUPTED
        if iteration_count >= max_iterations:
            return DivergedReason.MAX_ITERATIONS
        if reason == _Reason.DIVERGED_DTOL:
            return DivergedReason.STAGNATED
        if result.residual_norm < 0.5 * previous_norm and iteration_count:
            return None
        if self.method == "preonly" and result.history[-1] > _STAGNATION_RTOL:
            return DivergedReason.STAGNATED
        return DivergedReason.BREAKDOWN if reason < 0 else DivergedReason.ROUNDING
