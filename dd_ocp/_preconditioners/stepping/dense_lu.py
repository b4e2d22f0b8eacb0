"""The LU factorisation of a small dense matrix."""

import numpy as np
import scipy

from dd_ocp._base.errors import SingularError
from dd_ocp._base.parallel import Array

_MIN_PIVOT = 1e-14  # of the equilibrated matrix: some tens of rounding errors


class DenseLU:
    """The inverse of ``matrix``, by LAPACK alone: SciPy's checks would dominate a solve.

    Raises:
        SingularError: If a pivot is round-off, or is not finite.
    """

    def __init__(self, matrix: Array) -> None:
        if not len(matrix):
            return
        rows, columns, *_, status = scipy.linalg.lapack.dgeequb(matrix)
        self._scales = rows, columns
        self._factors = scipy.linalg.lapack.dgetrf(rows[:, None] * matrix * columns)[:2]
        if status or not np.abs(self._factors[0].diagonal()).min() > _MIN_PIVOT:
            raise SingularError("the state operator of a time step is singular")

    def solve(self, b: Array, transposed: bool) -> Array:
        """Return the solution for a vector, or for each column of a block."""
        rows, columns = self._scales[::-1] if transposed else self._scales
        x, _ = scipy.linalg.lapack.dgetrs(*self._factors, (rows * b.T).T, trans=transposed)
        return (columns * x.T).T
