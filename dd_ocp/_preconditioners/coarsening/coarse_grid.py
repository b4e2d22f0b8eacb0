"""The vectors of a coarse level, with the transfers to and from them."""

from collections.abc import Iterable

from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.prolongation import Prolongation
from dd_ocp._system.system import BlockSystem


class CoarseGrid(PetscExitStack):
    """The products with a prolongation ``P``, on the vectors of the coarse ``system``.

    Attributes:
        b, x: The coarse right-hand side and solution. They are views of the ghosted arrays.
    """

    def __init__(self, P: Prolongation, system: BlockSystem) -> None:
        super().__init__()
        self._P, self.system = P, system
        self._b_array, self._x_array = P.create_coarse_array(), P.create_coarse_array()
        self.b, self.x = self._create_view(self._b_array), self._create_view(self._x_array)

    def _create_view(self, array: Array) -> PETSc.Vec:
        owned, system = array[: self._P.coarse_size], self.system
        sizes = len(owned), system.size
        return self.register(
            PETSc.Vec().createWithArray(owned, sizes, system.node_size, system.comm)
        )

    def restrict_residual(self, chunks: Iterable[Array]) -> None:
        """Set ``b`` to ``P^T`` times the residual in ``chunks``."""
        self._P.restrict_chunks(chunks, self._b_array)
        self.b.stateIncrease()  # or PETSc would reuse a cached norm

    def add_correction(self, fine: PETSc.Vec) -> None:
        """Compute ``fine += P x``."""
        self._P.add_prolongation(self._x_array, fine.array)


class FieldwiseCoarseGrid(PetscExitStack):
    """A :class:`CoarseGrid` with a prolongation for each field, which it does not copy.

    Args:
        prolongations: The prolongation of each field, from ``system`` to ``fine``.
    """

    def __init__(
        self, prolongations: Iterable[Matrix], fine: BlockSystem, system: BlockSystem
    ) -> None:
        super().__init__()
        self.system = system
        self.b, self.x = (self.register(system.create_vector()) for _ in range(2))
        self._blocks = [
            (fine.get_field_slice(i), system.get_field_slice(i), P)
            for i, P in enumerate(prolongations)
        ]

    def restrict_residual(self, chunks: Iterable[Array]) -> None:
        """Set ``b`` to ``P^T`` times the residual, which must be a single chunk."""
        (residual,) = chunks
        for fine_rows, coarse_rows, P in self._blocks:
            self.b.array[coarse_rows] = P.mult_transpose(residual[fine_rows])

    def add_correction(self, fine: PETSc.Vec) -> None:
        """Compute ``fine += P x``."""
        for fine_rows, coarse_rows, P in self._blocks:
            fine.array[fine_rows] += P.mult(self.x.array_r[coarse_rows])
