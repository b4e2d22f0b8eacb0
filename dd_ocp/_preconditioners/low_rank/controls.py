"""The response of the optimal controls to an adjoint."""

import numpy as np

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.ilu.polynomial_solver import PolynomialSolver
from dd_ocp._preconditioners.ilu.sparse_operator import SparseOperator, extract_submatrix
from dd_ocp._system.measurements.structure import is_mass_like
from dd_ocp._system.system import BlockSystem

# An error in Q multiplies the preconditioned eigenvalues by as much, and is not amplified.
_REGULARISATION_RTOL = 0.05


class ControlResponse:
    """The load ``-C p = B u + D p`` on the state equation, for the ``u`` with ``Q u + B^T p = 0``.

    ``D`` is the adjoint's diagonal block, which includes any control that has been eliminated.
    Adjoints and loads are vectors or blocks, on the ``support``. All methods are collective.

    Args:
        system: A symmetric system with one state, whose entries are of order 1.
        dofs: The free dofs of the adjoint, in the order of the state solver.

    Attributes:
        support: The indices into ``dofs`` of the rows that a control acts on.
    """

    def __init__(self, system: BlockSystem, dofs: Array) -> None:
        (p,) = system.get_field_indices(Role.ADJOINT)
        self._solvers = {
            u: PolynomialSolver(
                system.restrict_to_fields([u]),
                "the control's block",
                _REGULARISATION_RTOL,
                coarsen=not is_mass_like(system.blocks[u, u].matrix),
            )
            for u in system.distributed_controls
            if is_true_on_any_rank(system.comm, not system.fields[u].fixed.all())
        }
        blocks = {j: system.blocks[p, j] for j in [*self._solvers, p] if (p, j) in system.blocks}
        row_norms = np.zeros(system.fields[p].dofs.size)
        for j, block in blocks.items():
            row_norms += block.matrix.to_absolute().mult(1.0 * ~system.fields[j].fixed)
        self.support = np.flatnonzero(row_norms[dofs])
        rows = dofs[self.support]
        self._diagonal_block = None
        if D := blocks.pop(p, None):
            self._diagonal_block = SparseOperator(extract_submatrix(D, rows, rows))
        self._couplings = {
            u: SparseOperator(extract_submatrix(B, rows, self._solvers[u].dofs))
            for u, B in blocks.items()
        }

    def get_control_dofs(self) -> dict[int, Array]:
        """Return the free dofs of each control field that has any, in the order of its vectors."""
        return {u: solver.dofs for u, solver in self._solvers.items()}

    def solve(self, adjoint: Array, rhs: dict[int, Array]) -> tuple[dict[int, Array], Array]:
        """Return the ``u`` with ``Q u + B^T p = rhs``, by field, and the load ``B u + D p``."""
        controls, load = {}, np.zeros_like(adjoint)
        if self._diagonal_block:
            self._diagonal_block.add_product(load, adjoint, load)
        for u, solver in self._solvers.items():
            shape = len(solver.dofs), *adjoint.shape[1:]
            residual = rhs[u].copy() if u in rhs else np.zeros(shape, adjoint.dtype)
            if u in self._couplings:
                self._couplings[u].add_product(residual, -adjoint, residual, transposed=True)
            controls[u] = solver.solve(residual)
            if u in self._couplings:
                self._couplings[u].add_product(load, controls[u], load)
        return controls, load

    def multiply(self, adjoint: Array) -> Array:
        """Return ``C p``."""
        return -self.solve(adjoint, {})[1]
