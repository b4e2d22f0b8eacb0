"""The small dense system of the scalar parameters, which every rank solves redundantly."""

import numpy as np
import scipy

from dd_ocp._base.errors import SingularError, SingularPreconditionerError
from dd_ocp._base.parallel import Array

# Each sweep halves the orders of magnitude between rows, of which penalties cause up to 30.
_EQUILIBRATION_SWEEPS = 8


class EquilibratedDenseSolver:
    """The inverse of ``matrix`` on its ``free`` rows and columns, and zero on the others.

    Before its LU factorisation the matrix is equilibrated, as in Ruiz, "A scaling algorithm to
    equilibrate both rows and columns norms in matrices", since large penalties make its rows differ
    by many orders of magnitude.

    Raises:
        SingularError: If the free submatrix is singular.
    """

    def __init__(self, matrix: Array, free: Array) -> None:
        matrix, self._free = matrix[np.ix_(free, free)], free
        self._scales = np.ones(len(matrix))
        if not len(matrix):
            return
        if not np.isfinite(matrix).all():  # an inner solver has failed
            raise SingularPreconditionerError.for_matrix("the block of the distributed fields")
        if matrix.any(axis=1).all():
            for _ in range(_EQUILIBRATION_SWEEPS):
                factors = np.abs(matrix).max(axis=1) ** -0.5
                matrix, self._scales = factors[:, None] * matrix * factors, self._scales * factors
        self._factors, self._pivots, zero_pivot_number = scipy.linalg.lapack.dgetrf(matrix)
        if zero_pivot_number:
            raise SingularError(
                "the problem is singular: nothing determines some of the scalar parameters, or of "
                f"the constraints' multipliers (their {len(matrix)}x{len(matrix)} matrix is "
                "singular). Regularise the parameters, or remove redundant constraints"
            )

    def __call__(self, rhs: Array) -> Array:
        """Return the solution for ``rhs``."""
        solution = np.zeros(len(rhs))
        if len(self._scales):
            scaled = self._scales * rhs[self._free]
            scaled, _ = scipy.linalg.lapack.dgetrs(self._factors, self._pivots, scaled)
            solution[self._free] = self._scales * scaled
        return solution
