"""A model of the reduced Hessian: the control's penalty ``Q``, plus ``W W^T`` for the misfit.

Diffusion and a finite number of readings leave the misfit's Hessian few eigenvalues above those of
``Q``. Block Krylov steps find them, and ``W`` is the factor of Nystrom's approximation. Source:
Frangella, Tropp and Udell, "Randomized Nystrom preconditioning".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from dolfinx import mesh

from dd_ocp._assembly.fields import Field
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.sparse import Block, create_diagonal_matrix
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._preconditioners.ilu.columns import BLOCK_WIDTH, compute_inner_products
from dd_ocp._preconditioners.stepping.step_solver import StepSolver

_PENALTY_RTOL = 1e-13  # Woodbury's formula multiplies it by the largest eigenvalue
# Relative to ``Q``: the search ends at a block whose median eigenvalue is below the first, or whose
# largest is below the second. An eigenvalue below the third is not worth its memory.
_FINAL_MEDIAN, _FINAL_MAXIMUM, _MIN_EIGENVALUE = 0.03, 0.3, 1e-4
_MIN_DECAY = 0.7  # of that median in two blocks; Crank-Nicolson's undamped modes have none
_KRYLOV_COLUMNS = 24  # of a block. The others are random, and find what those miss.


@dataclass(frozen=True)
class HessianModel:
    """``Q + W W^T`` on the free dofs of ``field``. All methods are collective.

    Attributes:
        field: The control.
        msh: Its mesh.
        penalty: ``Q``.
        modes: ``W``, with a row for each owned dof.
    """

    field: Field
    msh: mesh.Mesh
    penalty: Block
    modes: Array

    def multiply_penalty(self, x: Array) -> Array:
        """Return ``Q x``, with zeros at the fixed dofs."""
        product = self.penalty.mult(x)
        product[self.field.fixed] = 0
        return product

    def multiply(self, x: Array) -> Array:
        """Return the product with a vector, or with each column of a block."""
        weights = compute_inner_products(self.msh.comm, self.modes, x)
        return self.multiply_penalty(x) + self.modes @ weights

    def create_penalty_solver(
        self, is_active: Array | bool = False, diagonal: Array | None = None
    ) -> StepSolver:
        """Return a solver with ``Q + diag(diagonal)`` that also fixes the dofs ``is_active``."""
        solver = StepSolver([replace(self.field, fixed=self.field.fixed | is_active)], self.msh)
        blocks = [self.penalty]
        if diagonal is not None:
            blocks.append(Block(create_diagonal_matrix(self.msh.comm, diagonal)))
        solver.set_operator([((0, 0), block) for block in blocks])
        return solver

    def add_modes(
        self, multiply_hessian: Callable[[Array], Array], rtol: float, max_rank: int
    ) -> HessianModel:
        """Return the model with the modes of a Hessian whose relative error is ``rtol``.

        Raises:
            StepFailed: If there are more than about ``max_rank``.
        """
        comm, model, rng = self.msh.comm, self, np.random.default_rng(self.msh.comm.rank)
        directions, medians = self.modes[:, :0], [np.inf, np.inf]
        with self.create_penalty_solver() as solver:
            while True:
                noise = rng.standard_normal((len(directions), BLOCK_WIDTH - directions.shape[1]))
                noise *= np.sqrt(self.penalty.row_norms)[:, None]
                directions = np.hstack([directions, solver.solve(noise, rtol=_PENALTY_RTOL)])
                products = multiply_hessian(directions)
                sizes = np.sqrt(abs(compute_inner_products(comm, directions, products).diagonal()))
                products -= model.multiply(directions)
                gram = compute_inner_products(comm, directions, products) / np.outer(sizes, sizes)
                values, vectors = _decompose(gram)
                is_significant = values > BLOCK_WIDTH * rtol
                weights = vectors[:, is_significant] / np.sqrt(values[is_significant])
                modes = products @ (weights / sizes[:, None])
                responses = solver.solve(modes, rtol=_PENALTY_RTOL)
                values, vectors = _decompose(compute_inner_products(comm, modes, responses))
                new_modes = modes @ vectors[:, values > _MIN_EIGENVALUE]
                model = replace(model, modes=np.hstack([model.modes, new_modes]))
                medians.append(np.median(np.pad(values, (0, BLOCK_WIDTH - len(values)))))
                if values.max(initial=0) < _FINAL_MAXIMUM or medians[-1] < _FINAL_MEDIAN:
                    return model
                if model.modes.shape[1] >= max_rank or medians[-1] > medians[-3] * _MIN_DECAY:
                    if medians[-1] < 1:
                        return model
                    raise StepFailed("the misfit's Hessian has no low rank")
                directions = responses @ vectors[:, -_KRYLOV_COLUMNS:]


def _decompose(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the symmetric part of ``matrix``."""
    if not np.isfinite(matrix).all():
        raise StepFailed("the reduced Hessian is NaN or infinite")
    return np.linalg.eigh((matrix + matrix.T) / 2)


class ModelInverse(PetscExitStack):
    """The inverse of ``model``, by Woodbury's formula. Collective.

    The other arguments are those of :meth:`HessianModel.create_penalty_solver`.
    """

    def __init__(
        self, model: HessianModel, is_active: Array | bool = False, diagonal: Array | None = None
    ) -> None:
        super().__init__()
        self._comm, modes = model.msh.comm, model.modes
        self._solver = self.register(model.create_penalty_solver(is_active, diagonal))
        self._responses = np.empty_like(modes)
        for start in range(0, modes.shape[1], BLOCK_WIDTH):
            columns = slice(start, start + BLOCK_WIDTH)
            self._responses[:, columns] = self._solver.solve(modes[:, columns], rtol=_PENALTY_RTOL)
        gram = compute_inner_products(self._comm, modes, self._responses)
        self._factors = scipy.linalg.lu_factor(np.eye(len(gram)) + gram, check_finite=False)

    def solve(self, b: Array) -> Array:
        """Return the solution, which vanishes at the fixed and the active dofs."""
        weights = compute_inner_products(self._comm, self._responses, b)
        weights = scipy.linalg.lu_solve(self._factors, weights, check_finite=False)
        return self._solver.solve(b, rtol=_PENALTY_RTOL) - self._responses @ weights
