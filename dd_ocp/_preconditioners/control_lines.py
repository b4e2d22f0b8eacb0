"""An approximate inverse of a control's block that couples consecutive values in time."""

import numpy as np
import scipy.sparse

from dd_ocp._assembly.fields import Field
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_any_rank
from dd_ocp._linalg.kronecker import Kronecker, extract_time_diagonal
from dd_ocp._linalg.sparse import Block

# Jacobi leaves a degree-1 mass matrix a condition number of 4 or 5. These steps reduce it to 1.2.
_CHEBYSHEV_STEP_COUNT = 3
_CONDITION_NUMBER = 5.0
_SINGULAR_RTOL = 1e-13  # of a matrix's trace: a smaller sum of its entries is rounding
_PIVOT_RTOL = 1e-15  # keeps the pivots positive where a penalty on differences absorbs the cost


class ControlLineSolver:
    """Chebyshev steps around the exact inverse of each dof's tridiagonal matrix in time.

    The result is symmetric and positive definite. For ``M (x) Theta`` plus any penalty on single
    dofs' time lines, its quality depends only on the elements of the mass matrix ``M``. All is
    collective.

    Args:
        field: The control.
        block: Its regularisation.

    Raises:
        UnsuitableError: If the block is not positive definite.
    """

    def __init__(self, field: Field, block: Block) -> None:
        comm, steps, is_free = field.dofs.comm, field.dofs.stage_count, ~field.fixed
        self._block, self._is_free = block, is_free
        diagonal, couplings = (
            block.factor * extract_time_diagonal(block.matrix, steps, offset) for offset in (0, 1)
        )
        diagonal *= 1 + _PIVOT_RTOL
        terms = block.matrix.terms if isinstance(block.matrix, Kronecker) else []
        if terms and not any(_has_cost_for_constants(theta) for _, theta in terms):
            # A constant then gets about the cost of the next mode, which is a half cosine.
            diagonal += block.factor * extract_time_diagonal(Kronecker(terms), steps, 0) / steps**2
        diagonal = np.where(is_free, diagonal.ravel(), 1.0)
        couplings = couplings.ravel()[:-1] * (is_free[:-1] & is_free[1:])
        self._factors: list[Array]
        *self._factors, status = (
            scipy.linalg.lapack.dpttrf(diagonal, couplings) if len(diagonal) else (0,)
        )
        if is_true_on_any_rank(comm, status != 0):
            raise UnsuitableError("the control's cost is not positive definite in time: use direct")
        self._max_eigenvalue = _bound_jacobi_eigenvalues(block)

    def __call__(self, rhs: Array) -> Array:
        """Return the approximate solution as a new array, which is zero at the fixed dofs."""
        if not self._max_eigenvalue:
            return self._solve_lines(rhs)
        high, low = self._max_eigenvalue, self._max_eigenvalue / _CONDITION_NUMBER
        center, radius = (high + low) / 2, (high - low) / 2
        update = self._solve_lines(rhs) / center
        solution, ratio = update.copy(), radius / center
        for _ in range(_CHEBYSHEV_STEP_COUNT - 1):
            previous_ratio, ratio = ratio, 1 / (2 * center / radius - ratio)
            update *= ratio * previous_ratio
            update += 2 * ratio / radius * self._solve_lines(rhs - self._block.mult(solution))
            solution += update
        return solution

    def _solve_lines(self, rhs: Array) -> Array:
        rhs = rhs * self._is_free
        return (
            scipy.linalg.lapack.dpttrs(*self._factors, rhs, overwrite_b=True)[0]
            if len(rhs)
            else rhs
        )


def _has_cost_for_constants(theta: scipy.sparse.dia_array) -> bool:
    return bool(abs(theta.sum()) > _SINGULAR_RTOL * abs(theta.trace()))


def _bound_jacobi_eigenvalues(block: Block) -> float:
    """Return Gershgorin's bound on the block relative to its lines, or 0 if it equals them."""
    matrix = block.matrix
    if not isinstance(matrix, Kronecker):
        return 0.0
    bounds = [0.0]
    for A, _ in matrix.terms:
        if not A.is_diagonal:
            diagonal = A.get_diagonal()
            ratios = A.row_norms[diagonal > 0] / diagonal[diagonal > 0]
            bounds.append(compute_global_max(A.comm, ratios))
    return max(bounds)
