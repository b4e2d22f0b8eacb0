"""Symmetric QMR, and its recurrences without the smoothing, as PETSc KSPs."""

import math

from petsc4py import PETSc

from dd_ocp._base.petsc import PetscExitStack, create_work_vector

_Reason = PETSc.KSP.ConvergedReason
# Below this cosine between the residual and its preconditioned form, their product is mostly the
# rounding error of a preconditioner with single-precision factors.
_BREAKDOWN_COSINE = 1e-6


class SymmetricQMR:
    """QMR for a symmetric system with a symmetric, possibly indefinite, preconditioner.

    It needs one product and one preconditioning a step, and a fixed number of vectors. With left
    preconditioning it monitors the preconditioned residual, with right preconditioning the true
    one. A breakdown ends the solve with the reason ``DIVERGED_BREAKDOWN``.

    Use ``SymmetricQMR().attach(ksp)``, or ``-ksp_type python -ksp_python_type
    dd_ocp.SymmetricQMR``.

    Source: Freund and Nachtigal, "A new Krylov-subspace method for symmetric indefinite linear
    systems".
    """

    name = "sqmr"

    def attach(self, ksp: PETSc.KSP) -> None:
        """Make your own ``ksp`` use this method."""
        ksp.setType("python")
        ksp.setPythonContext(self)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b``. PETSc calls this from ``KSP.solve``."""
        with PetscExitStack() as scratch:
            work = [scratch.register(create_work_vector(b)) for _ in range(5)]
            ksp.setConvergedReason(_run_iterations(ksp, b, x, work))


class SymmetricBiCG:
    """BiCG for a symmetric system and preconditioner: :class:`SymmetricQMR` without the smoothing.

    With a good preconditioner both take the same number of iterations, and this one needs two work
    vectors in place of five. Its residual is not monotone, so it reports the least norm so far.
    The initial guess must be zero.

    At a breakdown it takes a minimal-residual step, and restarts. That happens in every iteration
    if all controls are at their bounds and only the adjoint equation has a residual.

    Attributes:
        residual: A vector that holds the right-hand side, which the solve overwrites.
    """

    name = "sbicg"
    residual: PETSc.Vec

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b``. PETSc calls this from ``KSP.solve``."""
        with PetscExitStack() as scratch:
            q, t = (scratch.register(create_work_vector(b)) for _ in range(2))
            ksp.setConvergedReason(_run_cg_recurrences(ksp, x, self.residual, q, t))


def _run_cg_recurrences(
    ksp: PETSc.KSP, x: PETSc.Vec, r: PETSc.Vec, q: PETSc.Vec, t: PETSc.Vec
) -> int:
    """Update ``x`` and its residual ``r``, with two work vectors; return the converged reason."""
    A, pc = ksp.getOperators()[0], ksp.getPC()
    min_norm = norm = r.norm()
    old_rho, iteration = 0.0, 0
    while not (reason := check_convergence(ksp, iteration, min_norm)):
        if iteration >= ksp.getTolerances()[3]:
            return _Reason.DIVERGED_MAX_IT
        pc.apply(r, t)
        rho = r.dot(t)
        if abs(rho) <= _BREAKDOWN_COSINE * norm * t.norm():
            rho = 0.0
        if rho and old_rho:
            q.aypx(rho / old_rho, t)
        else:
            q, t = t, q
        A.mult(q, t)
        numerator, denominator = (rho, q.dot(t)) if rho else (r.dot(t), t.dot(t))
        if not (numerator and denominator):
            return _Reason.DIVERGED_BREAKDOWN
        x.axpy(numerator / denominator, q)
        r.axpy(-numerator / denominator, t)
        norm, old_rho, iteration = r.norm(), rho, iteration + 1
        min_norm = min(min_norm, norm) if math.isfinite(norm) else norm
    return reason


def _run_iterations(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, work: list[PETSc.Vec]) -> int:
    """Run the recurrences of preconditioned CG with QMR smoothing; return the converged reason.

    With the preconditioner ``B``, and at first ``q = B r``, ``tau = |r|`` and ``d = 0``::

        rho = r . B r          alpha = rho / (q . A q)        r -= alpha A q
        theta = |r| / tau      c^2 = 1 / (1 + theta^2)        tau *= theta c
        d = c^2 (theta_old^2 d + alpha q)                     x += d
        q = B r + (rho_new / rho) q

    ``r`` is the residual of CG, which may jump since ``A`` and ``B`` are indefinite. The residual
    of ``x`` is ``s = c^2 (theta^2 s + r)``, which takes no further product. With left
    preconditioning, ``B r`` stands for ``r`` in ``theta``, ``tau`` and ``s``.

    Args:
        ksp: Holds the matrix, the preconditioner and the convergence test.
        b: The right-hand side.
        x: The initial guess, and then the solution.
        work: Five vectors.
    """
    A, pc = ksp.getOperators()[0], ksp.getPC()
    r, q, d, t, smoothed = work
    is_left_preconditioned = ksp.getPCSide() == PETSc.PC.Side.LEFT
    b.copy(r)
    if ksp.getInitialGuessNonzero():
        A.mult(x, t)
        r.axpy(-1, t)
    pc.apply(r, q)
    (q if is_left_preconditioned else r).copy(smoothed)
    tau, theta, rho = smoothed.norm(), 0.0, r.dot(q)
    d.zeroEntries()
    reason, iteration = check_convergence(ksp, 0, tau), 0
    while not reason:
        if iteration >= ksp.getTolerances()[3]:
            return _Reason.DIVERGED_MAX_IT
        A.mult(q, t)
        sigma = q.dot(t)
        if sigma == 0 or rho == 0 or tau == 0:
            return _Reason.DIVERGED_BREAKDOWN
        alpha = rho / sigma
        r.axpy(-alpha, t)
        if is_left_preconditioned:
            pc.apply(r, t)
        monitored = t if is_left_preconditioned else r
        old_theta, theta = theta, monitored.norm() / tau
        if theta > 1e15:  # the Lanczos pivot is zero to rounding
            return _Reason.DIVERGED_BREAKDOWN
        c2 = 1 / (1 + theta * theta)
        tau *= theta * math.sqrt(c2)
        d.axpby(c2 * alpha, c2 * old_theta * old_theta, q)
        x.axpy(1, d)
        smoothed.axpby(c2, c2 * theta * theta, monitored)
        iteration += 1
        if not (reason := check_convergence(ksp, iteration, smoothed.norm())):
            if not is_left_preconditioned:
                pc.apply(r, t)
            old_rho, rho = rho, r.dot(t)
            q.aypx(rho / old_rho, t)
    return reason


def check_convergence(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
    """Record the norm ``residual`` of ``iteration``, and return the KSP's converged reason."""
    ksp.setIterationNumber(iteration)
    if not math.isfinite(residual):
        return _Reason.DIVERGED_NANORINF
    ksp.setResidualNorm(residual)
    ksp.logConvergenceHistory(residual)
    ksp.monitor(iteration, residual)
    return ksp.callConvergenceTest(iteration, residual)
