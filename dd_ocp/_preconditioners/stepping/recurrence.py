"""Solves ``K y_n = g_n - L y_(n-1)`` for many steps with the same two matrices.

The unknowns stay in the factors' order, and ``L`` is a part of the forward substitution. So a step
takes two kernels and one small reduction.
"""

import numpy as np
import scipy.sparse

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.ilu.sparse_operator import RowSweep
from dd_ocp._preconditioners.stepping.distributed_lu import DistributedLU

_CHUNK_STEPS = 8  # whose values are reordered together: one cache line for each dof


class _Substitutions:
    """The steps in one direction of time.

    Args:
        lu: The factorisation of ``K``.
        coupling: ``L``, from :meth:`DistributedLU.split_matrix`.
        transposed: Whether to solve with ``K^T`` and ``L^T``.
    """

    def __init__(
        self, lu: DistributedLU, coupling: scipy.sparse.csr_array, transposed: bool
    ) -> None:
        factors = lu.factors.transpose() if transposed else lu.factors
        self.rows, self.columns, self.size = factors.rows, factors.columns, len(factors.pivots)
        self._interface_solver, self._transposed = lu.interface_solver, transposed
        order = np.arange(self.size)  # pivoting may have permuted the rows
        order[lu.factors.rows] = lu.factors.columns
        coupling = coupling[order].T.tocsr() if transposed else coupling[order]
        self._forward = RowSweep(scipy.sparse.hstack([-coupling, factors.lower], format="csr"))
        self._backward = RowSweep(factors.upper, 1 / factors.pivots, backward=True)

    def advance(self, rhs: Array, workspace: Array) -> Array:
        """Return the next solution, as a view of ``workspace``, which holds the last one."""
        solution, work = workspace[: self.size], workspace[self.size :]
        self._forward(rhs, workspace, work)
        self._interface_solver.solve(work, self._transposed)
        self._backward(work, solution, solution)
        return solution


class Recurrence:
    """The inverse of a block bidiagonal matrix with equal blocks. All methods are collective.

    Args:
        matrix: ``K``, with identity rows and columns at the fixed dofs.
        coupling: ``L``, with no entries between fixed and free dofs.
        fixed: The indices of the fixed dofs, where solutions vanish.

    Raises:
        UnsuitableError: As :class:`DistributedLU` does.
        SingularError: As :class:`DistributedLU` does.
    """

    summary = "sparse LU"

    def __init__(self, matrix: Matrix, coupling: Matrix, fixed: Array) -> None:
        lu = DistributedLU(matrix, coupling)
        self._scales, local_coupling = lu.scales.copy(), lu.split_matrix(coupling)
        self._scales[fixed] = 0
        self._directions = [_Substitutions(lu, local_coupling, flag) for flag in (False, True)]

    def solve(self, lines: list[Array], steps: range, transposed: bool) -> None:
        """Overwrite the right-hand side of ``steps`` with the solution.

        Args:
            lines: For each field, its contiguous values as [dof, step].
            steps: The steps, ascending. The one that is solved first has no coupling.
            transposed: Whether to solve with the transpose, from the last step to the first.
        """
        direction, order = self._directions[transposed], -1 if transposed else 1
        workspace, ends = np.zeros(2 * direction.size), np.cumsum([len(values) for values in lines])
        scales, rows, columns = (
            np.split(array, ends[:-1])
            for array in (self._scales, direction.rows, direction.columns)
        )
        for start in steps[::_CHUNK_STEPS][::order]:
            vectors = np.zeros((min(_CHUNK_STEPS, steps.stop - start), direction.size))
            for field_arguments in zip(lines, scales, rows, strict=True):
                _copy_lines(*field_arguments, start, vectors, False)
            for vector in vectors[::order]:
                vector[:] = direction.advance(vector, workspace)
            for field_arguments in zip(lines, scales, columns, strict=True):
                _copy_lines(*field_arguments, start, vectors, True)


@kernel
def _copy_lines(
    lines: Array, scales: Array, indices: Array, start: int, vectors: Array, is_output: bool
) -> None:
    """Copy ``scales[i] * lines[i, start:]`` to ``vectors[:, indices[i]]``, or back."""
    for i in range(len(lines)):
        scale, index = scales[i], np.uint64(indices[i])
        for k in range(len(vectors)):
            if is_output:
                lines[i, np.uint64(start + k)] = scale * vectors[k, index]
            else:
                vectors[k, index] = scale * lines[i, np.uint64(start + k)]
