"""Flexible GMRES with its basis in single precision, as a PETSc KSP."""

import math

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, create_work_vector
from dd_ocp._linear.sqmr import check_convergence

_Reason = PETSc.KSP.ConvergedReason
# A good preconditioner reaches this reduction in about six iterations, and the restart then costs
# it at most one more. A cycle that needs many more converges superlinearly, and so goes on as far
# as single precision allows.
_RESTART_RTOL, _SHORT_CYCLE_LENGTH = 2e-3, 15
_ROUNDOFF_RTOL = 1e-7  # of single precision
_SINGLE_PASS_COUNT = 6  # iterations after which one Gram-Schmidt pass may lose orthogonality
_INITIAL_CAPACITY = 16  # iterations of a cycle; it doubles when they are exceeded
_CHUNK_SIZE = 2**13  # values of each direction, which are summed in the CPU cache


class SinglePrecisionFGMRES:
    """FGMRES that restarts whenever the residual has fallen by a fixed factor.

    Each iteration of a cycle stores one double for each unknown, where PETSc's FGMRES stores two
    for each iteration of the solve. The iterate and the residual have double precision, so the
    restarts are iterative refinement. The initial guess must be zero.

    Args:
        restart: The maximum number of iterations of a cycle.

    Attributes:
        residual: A vector that holds the right-hand side, which the solve overwrites.
    """

    name = "sfgmres"
    residual: PETSc.Vec

    def __init__(self, restart: int) -> None:
        self._restart = restart
        # By iteration, the basis vector and the preconditioned one. Unused rows take no memory.
        self._vectors = np.empty((0, 2, 0), np.float32)
        self._coefficients = np.empty(0)  # of the preconditioned vectors in the cycle's correction

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve ``A x = b``. PETSc calls this from ``KSP.solve``."""
        r, reason = self.residual, check_convergence(ksp, 0, self.residual.norm())
        self._vectors = np.empty((_INITIAL_CAPACITY, 2, b.getLocalSize()), np.float32)
        with PetscExitStack() as scratch:
            v, w = (scratch.register(create_work_vector(b)) for _ in range(2))
            while not reason:
                reason = self._run_cycle(ksp, v, w)
                v.zeroEntries()
                self._add_correction(v.array)
                self._coefficients = np.empty(0)
                x.axpy(1, v)
                if not reason:
                    ksp.getOperators()[0].mult(v, w)
                    r.axpy(-1, w)
        self._vectors = np.empty((0, 2, 0), np.float32)
        ksp.setConvergedReason(reason)

    def buildSolution(self, ksp: PETSc.KSP, out: PETSc.Vec) -> None:
        """Write the current iterate to ``out``. PETSc calls this from ``KSP.buildSolution``."""
        ksp.getSolution().copy(out)
        self._add_correction(out.array)

    def _add_correction(self, x: Array) -> None:
        directions = self._vectors[: len(self._coefficients), 1]
        for start in range(0, directions.shape[1], _CHUNK_SIZE):
            chunk = slice(start, start + _CHUNK_SIZE)
            x[chunk] += self._coefficients @ directions[:, chunk].astype(float)

    def _run_cycle(self, ksp: PETSc.KSP, v: PETSc.Vec, w: PETSc.Vec) -> int:
        """Run Arnoldi steps from the residual; return the converged reason, or 0 to restart."""
        A, pc, comm = ksp.getOperators()[0], ksp.getPC(), ksp.comm.tompi4py()
        H, rhs = np.zeros((self._restart + 1, self._restart)), np.zeros(self._restart + 1)
        rhs[0], norms = _round_to_unit_vector(self.residual, self._vectors[0, 0]), []
        for k in range(self._restart):
            if (iteration := ksp.getIterationNumber()) >= ksp.getTolerances()[3]:
                return _Reason.DIVERGED_MAX_IT
            if k + 1 == len(self._vectors):
                vectors = np.empty((2 * (k + 1), *self._vectors.shape[1:]), np.float32)
                vectors[: k + 1], self._vectors = self._vectors, vectors
            basis, vector = self._vectors[: k + 1, 0], self._vectors[k + 1, 0]
            v.array_w[:] = basis[k]
            pc.apply(v, w)
            _round_to_unit_vector(w, self._vectors[k, 1])
            v.array_w[:] = self._vectors[k, 1]
            A.mult(v, w)
            norms.append(_round_to_unit_vector(w, vector))
            if not 0 < norms[k] < math.inf:
                return _Reason.DIVERGED_NANORINF if norms[k] else _Reason.DIVERGED_BREAKDOWN
            for _ in range(1 if k < _SINGLE_PASS_COUNT else 2):  # classical Gram-Schmidt
                products = comm.allreduce(basis @ vector)
                vector -= np.matmul(products, basis, out=w.array_w.view(np.float32)[: len(vector)])
                H[: k + 1, k] += products
            H[k + 1, k] = math.sqrt(comm.allreduce(float(vector @ vector)))
            vector /= np.float32(H[k + 1, k] or 1)
            solution = np.linalg.lstsq(H[: k + 2, : k + 1], rhs[: k + 2])[0]
            self._coefficients = solution / norms
            estimate = np.linalg.norm(rhs[: k + 2] - H[: k + 2, : k + 1] @ solution)
            # The rounding errors of the basis bound the reduction that one cycle can have reached.
            roundoff = _ROUNDOFF_RTOL * np.linalg.norm(solution)
            reason = check_convergence(ksp, iteration + 1, float(max(estimate, roundoff)))
            target = max(10 * roundoff, _RESTART_RTOL * rhs[0] * (k < _SHORT_CYCLE_LENGTH))
            if reason or estimate <= target or H[k + 1, k] <= _ROUNDOFF_RTOL:
                return reason
        return 0


def _round_to_unit_vector(vector: PETSc.Vec, out: Array) -> float:
    """Write ``vector`` divided by its norm to ``out``, and return that norm. Collective."""
    norm = vector.norm()
    np.multiply(vector.array_r, 1 / (norm or 1), out=out, casting="same_kind")
    return float(norm)
