"""Dense factorisations of the matrices on a subdomain's interface."""

import numpy as np
import scipy

from dd_ocp._base.errors import SingularPreconditionerError
from dd_ocp._base.parallel import Array


class DenseLU:
    """LU factorisation with partial pivoting, which overwrites ``matrix``."""

    def __init__(self, matrix: Array) -> None:
        self.size = len(matrix)
        # LAPACK is column-major, so factorising the transpose avoids a copy.
        self._factors, self._pivots, info = scipy.linalg.lapack.dgetrf(matrix.T, overwrite_a=True)
        if info:
            raise create_singular_subdomain_error()

    def estimate_inverse_norm(self) -> float:
        """Return LAPACK's estimate of the inverse's infinity norm."""
        reciprocal = scipy.linalg.lapack.dgecon(self._factors, 1.0)[0]
        return 1 / reciprocal if reciprocal > 0 else np.inf

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        """Solve with the matrix, or its transpose, for each right-hand side in ``rows``."""
        dgetrs = scipy.linalg.lapack.dgetrs
        return dgetrs(self._factors, self._pivots, rows.T, trans=not transpose)[0].T


class RefinedLU(DenseLU):
    """LU factorisation with one step of iterative refinement per solve; it stores the matrix.

    Pivoting loses digits on a Neumann problem under strong advection. The solve is then not exactly
    symmetric, which costs sQMR up to a third more iterations.
    """

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix.copy())
        self._matrix = matrix

    def solve(self, rows: Array, transpose: bool = False) -> Array:
        x, matrix = super().solve(rows, transpose), self._matrix if transpose else self._matrix.T
        return x + super().solve(rows - x @ matrix, transpose)


def invert_dense(matrix: Array) -> Array:
    """Invert a subdomain's dense matrix, or each matrix of a batch.

    Raises:
        SingularPreconditionerError: If a matrix is singular.
    """
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise create_singular_subdomain_error() from None


def create_singular_subdomain_error() -> SingularPreconditionerError:
    """Return the error for a failed factorisation of a subdomain problem."""
    return SingularPreconditionerError.for_matrix("a subdomain problem")
