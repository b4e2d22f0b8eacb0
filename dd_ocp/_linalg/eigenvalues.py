"""Estimates of extreme eigenvalues and singular values, from an operator's products alone.

They do not use SLEPc, whose initialisation is collective on ``COMM_WORLD``: a job hangs at its end
if only some ranks have loaded it, as happens with problems on sub-communicators.
"""

from collections.abc import Callable

import numpy as np
import scipy
from mpi4py import MPI

from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_norm

Map = Callable[[Array], Array]  # from the owned part of a vector to that of a new one

_MAX_LANCZOS_STEPS = 600  # the estimate usually converges within a fifth of them
_CHECK_INTERVAL = 30  # steps: enough that a plateau is seldom mistaken for convergence
_CONVERGED_GROWTH = 1.001  # less growth between two checks means three converged digits
_MAX_ARNOLDI_STEPS = 80  # each stores a vector; a good preconditioner converges in fewer
# Happy breakdown: a new vector below this fraction of the projected matrix is mostly round-off.
_LANCZOS_BREAKDOWN_RTOL, _ARNOLDI_BREAKDOWN_RTOL = 1e-8, 1e-7


def compute_max_ritz_value(comm: MPI.Comm, apply_operator: Map, start: Array, steps: int) -> float:
    """Return a Lanczos lower bound on a symmetric operator's largest eigenvalue. Collective.

    Args:
        comm: The communicator of the vectors.
        apply_operator: Returns the operator's product with a vector.
        start: The initial vector. If it is zero, so is the result.
        steps: The dimension of the Krylov space.
    """
    if not (beta := compute_global_norm(comm, start)):
        return 0.0
    vector, previous = start, np.zeros_like(start)
    alphas: list[float] = []
    betas: list[float] = []
    for _ in range(steps):
        vector = vector / beta
        residual = apply_operator(vector) - beta * previous
        alphas.append(compute_global_dot(comm, residual, vector))
        previous, vector = vector, residual - alphas[-1] * vector
        betas.append(beta := compute_global_norm(comm, vector))
        if beta <= _LANCZOS_BREAKDOWN_RTOL * np.abs(alphas).max():
            break
    return float(np.linalg.eigvalsh(np.diag(alphas) + np.diag(betas[:-1], -1))[-1])


def estimate_condition_lanczos(
    comm: MPI.Comm, A: Map, B: Map, start: Array, project: Callable[[Array], None]
) -> float:
    """Return a lower bound on ``max |lambda| / min |lambda|`` of ``A B``. Collective.

    ``A B`` is symmetric in the inner product of ``B``, so the ``|lambda|`` are its singular values
    there. The Lanczos method gives ``A B V_k = V_(k+1) T`` with a tridiagonal ``T`` of ``k + 1``
    rows, whose singular values lie between the extreme ones. Ritz values are unsuitable: ``A`` is
    indefinite, so they can lie anywhere in the spectral gap around zero.

    Args:
        comm: The communicator of the vectors.
        A: A symmetric operator.
        B: A symmetric positive definite operator.
        start: The initial vector, which is overwritten.
        project: Removes the null space of ``A`` from a vector, in place.
    """
    v, previous = start, np.zeros_like(start)
    alphas: list[float] = []
    betas: list[float] = []
    estimates = [0.0]
    while True:
        project(v)
        z = B(v)
        betas.append(np.sqrt(max(compute_global_dot(comm, v, z), 0)))
        entries = [*alphas, *betas[1:]]
        is_breakdown = bool(entries) and betas[-1] < _LANCZOS_BREAKDOWN_RTOL * np.abs(entries).max()
        if alphas and (len(alphas) % _CHECK_INTERVAL == 0 or is_breakdown):
            T = np.diag(alphas) + np.diag(betas[1:-1], 1) + np.diag(betas[1:-1], -1)
            singular_values = scipy.linalg.svdvals(np.vstack([T, np.eye(len(T))[-1] * betas[-1]]))
            estimates.append(singular_values[0] / singular_values[-1])
            is_converged = estimates[-1] < _CONVERGED_GROWTH * estimates[-2]
            if is_breakdown or is_converged or len(alphas) >= _MAX_LANCZOS_STEPS:
                return float(estimates[-1])
        v, z = v / betas[-1], z / betas[-1]
        w = A(z) - betas[-1] * previous
        alphas.append(compute_global_dot(comm, w, z))
        previous, v = v, w - alphas[-1] * v


def estimate_condition_arnoldi(
    comm: MPI.Comm, A: Map, B: Map, start: Array, project: Callable[[Array], None]
) -> float:
    """Return the ratio of the extreme singular values of ``A B`` on a Krylov space. Collective.

    They are the singular values of the Hessenberg matrix in ``A B V_k = V_(k+1) H``. An SVD solver
    would need the transpose of ``B``, which preconditioners lack.

    The arguments are as in :func:`estimate_condition_lanczos`, but ``A`` and ``B`` may be any
    operators.
    """
    H = np.zeros((_MAX_ARNOLDI_STEPS + 1, _MAX_ARNOLDI_STEPS))
    project(start)
    w = start / compute_global_norm(comm, start)
    basis = np.empty((_MAX_ARNOLDI_STEPS, len(w)))
    for k in range(_MAX_ARNOLDI_STEPS):
        basis[k] = w
        w = A(B(w))
        for _ in range(2):  # classical Gram-Schmidt with reorthogonalisation
            coefficients = comm.allreduce(basis[: k + 1] @ w)
            w = w - coefficients @ basis[: k + 1]
            H[: k + 1, k] += coefficients
        project(w)
        H[k + 1, k] = compute_global_norm(comm, w)
        if H[k + 1, k] < _ARNOLDI_BREAKDOWN_RTOL * np.abs(H).max():
            break
        w /= H[k + 1, k]
    return float(np.linalg.cond(H[: k + 2, : k + 1]))
