"""An approximate inverse of one field's matrix, as a fixed polynomial in a multigrid cycle.

The polynomial is that of GMRES for a random right-hand side. So it converges about as fast as
GMRES, but it is linear, has an exact transpose, and needs no inner products for a block of columns.

Source: Loe and Morgan, "Toward efficient polynomial preconditioning for GMRES".
"""

import numpy as np

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, compute_global_norm
from dd_ocp._preconditioners.ilu.columns import add_multiple, allocate_rows
from dd_ocp._preconditioners.ilu.cycle import Cycle
from dd_ocp._preconditioners.ilu.levels import build_levels
from dd_ocp._system.system import BlockSystem

# The first is the fastest for diffusion, and for moderate advection. The others serve where its
# factors are unstable, as for a SUPG matrix with hardly any diffusion.
_DROP_TOLERANCES = 1e-2, 2e-3, 2e-4
_MAX_DEGREE = 60
_MIN_DIGITS_PER_STEP = 0.12  # for a slower rate, a smaller drop tolerance is cheaper
_VERIFICATION_FACTOR = 10  # by which another right-hand side may exceed the tolerance


class PolynomialSolver:
    """Solves with a matrix or its transpose, for a vector or a block. All methods are collective.

    Vectors have an entry for each of ``dofs``.

    Args:
        system: A system with one field, whose entries are of order 1.
        name: The matrix's name, for error messages.
        rtol: The relative residual of the solves.
        coarsen: Whether the cycle may have coarse levels, which a mass matrix does not need.

    Attributes:
        dofs: The free owned dofs, in the order of the vectors' entries.

    Raises:
        UnsuitableError: If no polynomial reaches ``rtol``.
    """

    def __init__(self, system: BlockSystem, name: str, rtol: float, coarsen: bool = True) -> None:
        self._comm, self._name = system.comm, name
        self._levels = build_levels(system, (0, 0), coarsen)
        self.dofs, self._negated = self._levels[0].rows, self._levels[0].negated
        self._weights = np.abs(system.blocks[0, 0].get_diagonal()[self.dofs]) ** -0.5
        self._drop_tolerances = list(_DROP_TOLERANCES)
        self._steps: list[tuple[float, float]] = []
        self._cycle = Cycle(self._levels, self._drop_tolerances.pop(0))
        self.set_tolerance(rtol)

    @property
    def summary(self) -> str:
        """The work of a solve, for the log."""
        return f"{len(self._steps)} ILU cycles on {len(self._levels)} level(s)"

    def set_tolerance(self, rtol: float) -> None:
        """Choose the polynomial for the relative residual ``rtol``."""
        # Half of such a vector is constant, since the smooth errors are the ones that matter.
        fitted, tested = np.random.default_rng(self._comm.rank).random((2, len(self.dofs)))
        while True:
            max_degree = _MAX_DEGREE
            if self._drop_tolerances:
                max_degree = min(int((1 - np.log10(rtol)) / _MIN_DIGITS_PER_STEP), max_degree)
            with np.errstate(all="ignore"):
                if (roots := self._compute_gmres_roots(fitted, rtol, max_degree)) is not None:
                    self._steps = _convert_to_steps(roots)
                    if self._measure_residual(tested) <= _VERIFICATION_FACTOR * rtol:
                        return
            if not self._drop_tolerances:
                raise UnsuitableError(
                    f"{_MAX_DEGREE} cycles with incomplete LU factors do not solve {self._name} to "
                    f"a relative residual of {rtol:.0e}: use schwarz or direct"
                )
            self._cycle = Cycle(self._levels, self._drop_tolerances.pop(0))

    def _measure_residual(self, weighted_b: Array) -> float:
        residual = weighted_b / self._weights
        self._negated.add_product(residual, self.solve(residual), residual)
        norm = compute_global_norm(self._comm, self._weights * residual)
        return norm / compute_global_norm(self._comm, weighted_b)

    def _compute_gmres_roots(self, start: Array, rtol: float, max_degree: int) -> Array | None:
        """Return the harmonic Ritz values at which GMRES reaches ``rtol``, or None if it does not.

        Residuals are weighted by the diagonal, so that no large row dominates their norm.
        """
        comm, x = self._comm, np.empty(len(start))
        basis, H = np.empty((max_degree + 1, len(start))), np.zeros((max_degree + 1, max_degree))
        basis[0] = start / compute_global_norm(comm, start)
        for degree in range(1, max_degree + 1):
            self._cycle.apply(basis[degree - 1] / self._weights, x)
            w = -self._weights * self._negated.multiply(x)
            for _ in range(2):  # classical Gram-Schmidt with reorthogonalisation
                coefficients = comm.allreduce(basis[:degree] @ w)
                w -= coefficients @ basis[:degree]
                H[:degree, degree - 1] += coefficients
            H[degree, degree - 1] = compute_global_norm(comm, w)
            if not np.isfinite(H).all():
                break
            hessenberg, unit_vectors = H[: degree + 1, :degree], np.eye(degree + 1)
            if abs(np.linalg.qr(hessenberg, "complete")[0][0, -1]) <= rtol:
                square = hessenberg[:-1].copy()
                last_row = np.linalg.lstsq(square.T, unit_vectors[degree - 1, :-1])[0]
                square[:, -1] += hessenberg[-1, -1] ** 2 * last_row
                return comm.bcast(np.linalg.eigvals(square))
            basis[degree] = w / H[degree, degree - 1]
        return None

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """Return the approximate solution for a contiguous vector or block ``b``."""
        residual = b
        x, correction = (allocate_rows(len(b), b) for _ in range(2))
        x[:] = 0
        for index, (weight, momentum) in enumerate(self._steps, 1):
            self._cycle.apply(residual, correction, transposed)
            add_multiple(weight, correction, x)
            if index < len(self._steps):
                residual = allocate_rows(len(b), b) if residual is b else residual
                self._negated.add_product(b, x, residual, transposed)
                add_multiple(momentum, correction, x)
        return x


def _convert_to_steps(roots: Array) -> list[tuple[float, float]]:
    """Return Richardson steps whose residual polynomial has ``roots``, in real arithmetic.

    A step has the weight of its correction, and a second weight with which that is added after the
    next residual is computed. A conjugate pair takes two steps. The roots are in Leja order, in
    which the partial products stay bounded.
    """
    remaining = roots[roots.imag >= 0].astype(complex)
    log_distances, steps = np.log(np.abs(remaining)), []
    while len(remaining):
        index = np.argmax(log_distances)
        root, remaining = remaining[index], np.delete(remaining, index)
        log_distances = np.delete(log_distances, index) + np.log(np.abs(remaining - root))
        if root.imag:
            log_distances += np.log(np.abs(remaining - root.conjugate()))
            weight = 1 / abs(root)
            steps += [(weight, 2 * weight * (weight * root.real - 1)), (weight, 0.0)]
        else:
            steps.append((1 / root.real, 0.0))
    return steps
