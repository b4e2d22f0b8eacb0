"""Solves with the state operators of successive time steps, which share few set-ups."""

from collections.abc import Sequence

import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from dd_ocp._assembly.blocks import Key
from dd_ocp._assembly.fields import Field
from dd_ocp._base.errors import NotFiniteError, SingularError, UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.sparse import Block
from dd_ocp._preconditioners.stepping.inverses import (
    FillPatterns,
    NullSpace,
    StepInverse,
    list_inverse_builders,
)
from dd_ocp._preconditioners.stepping.step_operator import StepLayout, StepOperator
from dd_ocp._system.null_space import find_system_null_vectors

_RESTART = 20
_MAX_ITERATIONS = 200


class StepSolver(PetscExitStack):
    """Solves with one step's operator ``K``, or its transpose. All methods are collective.

    A vector concatenates the owned dofs of the states, and a block has a column for each vector.
    Solutions vanish at the fixed dofs, where right-hand sides are ignored.

    The inverse of an earlier operator preconditions GCR, until a solve costs more for each digit
    than the average since the set-up, with that included. If the cost grows steadily, that rule
    minimises the total.

    Args:
        fields: The states of one step. Equation ``i`` has the dofs of state ``i``.
        msh: Their mesh.
        prefix: The options prefix of MUMPS, which takes what no other inverse suits.
        fill_patterns: If passed, incomplete factors are preferred, since they take little memory.
            The solvers of many steps share this dictionary, and ``fields``.

    Attributes:
        layout: The layout of a vector.
        null_space: The constant null vectors of the first operator, such as an enclosed flow's
            pressure. They are projected out of right-hand sides, and are arbitrary in solutions.
        iteration_count: The number of applications of an inverse so far.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        msh: mesh.Mesh,
        prefix: str = "",
        fill_patterns: FillPatterns | None = None,
    ) -> None:
        super().__init__()
        self._fill_patterns = fill_patterns
        self.layout, self._comm, self._prefix = StepLayout(fields, msh), msh.comm, prefix
        self.null_space: NullSpace = ()
        self.iteration_count = 0
        self._operator: StepOperator | None = None
        self._inverse: StepInverse | None = None
        self._inverted_operator: StepOperator
        self._row_weights: Array
        self._failed_inverse_count = 0
        self._work = self._digits = 0.0  # since the set-up; the first in iterations
        self._is_stale = False

    @property
    def summary(self) -> str:
        """The name of the last inverse."""
        return self._inverse.summary if self._inverse else "none"

    @property
    def is_exact(self) -> bool:
        """Whether the last inverse is a factorisation of the current operator."""
        inverse, operator = self._inverse, self._operator
        return bool(
            inverse and inverse.is_exact and operator and operator.equals(self._inverted_operator)
        )

    def destroy(self) -> None:
        """Free the set-up. The solver remains usable."""
        super().destroy()
        self._inverse = None

    def set_operator(self, terms: Sequence[tuple[Key, Block]]) -> None:
        """Make ``K`` the sum of ``terms``, whose keys index the equations and the states."""
        is_first, self._operator = not self._operator, StepOperator(self.layout, terms)
        diagonal_keys = {key for key, _ in terms if key[0] == key[1]}
        if is_first and len(diagonal_keys) < len(self.layout.slices):
            vectors = find_system_null_vectors(self._operator.create_system())
            self.null_space = [(i, vector) for i, vector in vectors if (i, i) not in diagonal_keys]

    def compute_row_norms(self) -> Array:
        """Return the sum of the 1-norms of the terms of ``K`` in each row."""
        assert self._operator
        return self._operator.compute_row_norms()

    def solve(self, rhs: Array, transposed: bool = False, rtol: float = 1e-10) -> Array:
        """Return ``K^-1 rhs``, or ``K^-T rhs``, to a relative residual ``rtol`` in each column.

        Raises:
            SingularError: If ``K`` is singular.
            NotFiniteError: If ``K`` is not finite.
        """
        assert self._operator
        b = np.array(rhs, order="C")
        b[self.layout.fixed] = 0
        for i, vector in self.null_space:
            part = b[self.layout.slices[i]]
            mean = self._comm.allreduce(vector @ part) / self._comm.allreduce(vector @ vector)
            part -= np.multiply.outer(vector, mean)
        digits = max(-np.log10(rtol), 1)
        while True:
            is_lagged = self._inverse and not self._operator.equals(self._inverted_operator)
            if is_lagged and self._is_stale:
                self.destroy()
                continue
            inverse = self._inverse or self._build_inverse()
            x: Array | None
            if inverse.is_exact and not is_lagged:
                x, count = inverse.solve(b, transposed), 1
            else:
                max_count = max(inverse.setup_cost, _RESTART) if is_lagged else _MAX_ITERATIONS
                x, count = self._iterate(inverse, b, transposed, rtol, max_count)
            self.iteration_count += count
            self._is_stale |= count * self._digits > self._work * digits
            self._work, self._digits = self._work + count, self._digits + digits
            if x is not None:
                return x
            self._failed_inverse_count += not is_lagged
            self.destroy()

    def _build_inverse(self) -> StepInverse:
        operator = self._operator
        assert operator
        norms = operator.compute_row_norms()
        norms[self.layout.fixed] = 1
        if is_true_on_any_rank(self._comm, not np.isfinite(norms).all()):
            raise NotFiniteError("the state operator of a time step is NaN or infinite somewhere")
        self._row_weights = 1 / np.where(norms > 0, norms, 1.0)
        builders = list_inverse_builders(
            operator, self.null_space, self._prefix, self._fill_patterns
        )
        for build in builders[self._failed_inverse_count :]:
            try:
                self._inverse, self._inverted_operator = self.register(build()), operator
            except UnsuitableError:
                self._failed_inverse_count += 1
            else:
                self._work, self._digits = self._inverse.setup_cost, 0.0
                self._is_stale = not self._work
                return self._inverse
        raise SingularError("no method inverts the state operator of a time step")

    def _iterate(
        self, inverse: StepInverse, b: Array, transposed: bool, rtol: float, max_count: int
    ) -> tuple[Array | None, int]:
        """Run GCR on each column. Return the solution, if it converged, and the iteration count.

        The rows are weighted by the operator's, so the residual has the units of the solution.
        """
        assert self._operator
        weights = self._row_weights if b.ndim == 1 else self._row_weights[:, None]
        x, residual = np.zeros_like(b), weights * b
        (initial_squares,) = self._compute_dots([residual], residual)
        if not np.isfinite(initial_squares).all():
            return np.full_like(b, np.nan), 0
        directions: list[Array] = []
        images: list[Array] = []
        for count in range(1, max_count + 1):
            direction = inverse.solve(residual / weights, transposed)
            image = weights * self._operator.multiply(direction, transposed)
            for old_direction, old_image in zip(directions, images, strict=True):
                (product,) = self._compute_dots([old_image], image)
                direction -= product * old_direction
                image -= product * old_image
            squares, product = self._compute_dots([image, residual], image)
            scale = np.where(squares > 0, squares, np.inf) ** -0.5
            x += product * scale**2 * direction
            residual -= product * scale**2 * image
            (squares,) = self._compute_dots([residual], residual)
            if (squares <= rtol**2 * initial_squares).all():
                return x, count
            if not np.isfinite(squares).all():
                break
            directions.append(scale * direction)
            images.append(scale * image)
            if count % _RESTART == 0:
                directions, images = [], []
        return None, count

    def _compute_dots(self, left: Sequence[Array], right: Array) -> Array:
        """Return the inner product of each of ``left`` with ``right``, column by column."""
        dots = np.array(
            [a @ right if a.ndim == 1 else np.einsum("ij,ij->j", a, right) for a in left]
        )
        self._comm.Allreduce(MPI.IN_PLACE, dots)
        return dots
