"""The interfaces of the four parts of a substructuring method.

A *local vector* has an entry for each unknown of this rank's subdomains, and an *interface vector*
has one for each index in ``Substructures.interface``. Both hold a copy of a shared unknown for each
of its subdomains. ``I`` denotes the interiors, and ``G`` the interface.
"""

from abc import ABC, abstractmethod

from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, indent_viewer
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver


class DirichletSolver(PetscExitStack, ABC):
    """The two sweeps of a block elimination of the interiors, on a local vector ``x``.

    Attributes:
        symmetric: Whether its solves are symmetric if the subdomain matrices are.
        variable: Whether a solver on this rank is a Krylov method.
    """

    symmetric = True
    variable = False

    @abstractmethod
    def condense_rhs(self, x: Array, transpose: bool) -> None:
        """Subtract ``A_GI A_II^-1 x_I`` from ``x_G``. This may apply a linear map to ``x_I``."""

    @abstractmethod
    def solve_interiors(self, x: Array, transpose: bool) -> None:
        """Set ``x_I`` to ``A_II^-1 (x_I - A_IG x_G)``, with ``x_I`` as it was before condensing."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """Print rank 0's solver."""


class NeumannSolver(PetscExitStack, ABC):
    """The inverse of each subdomain's own matrix, possibly subject to constraints.

    Attributes:
        includes_interiors: Whether it acts on local vectors. Otherwise it inverts the Schur
            complements, and acts on interface vectors.
        symmetric: Whether its solves are symmetric if the subdomain matrices are.
        variable: Whether a solver on this rank is a Krylov method.
    """

    includes_interiors: bool
    symmetric = True
    variable = False

    @abstractmethod
    def solve(self, loads: Array, transpose: bool) -> Array:
        """Return the solution for ``loads``, as a new array."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """Print rank 0's solver."""


class BatchedNeumannSolver(NeumannSolver):
    """Applies and owns ``solver``, any approximate inverse of all Neumann matrices of a rank."""

    includes_interiors = True

    def __init__(self, solver: BatchedSolver) -> None:
        super().__init__()
        self._solver = self.register(solver)
        self.symmetric, self.variable = solver.symmetric, solver.variable

    def solve(self, loads: Array, transpose: bool) -> Array:
        solution = loads.copy()
        self._solver.solve(solution, transpose)
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        with indent_viewer(viewer, "Neumann problems of rank 0, as one matrix:"):
            self._solver.view(viewer)


class Scaling(ABC):
    """Weights ``D_i`` and ``D_i'`` on interface vectors. Each sums to ``I`` over the subdomains."""

    @abstractmethod
    def split_residual(self, residual: Array, transpose: bool) -> Array:
        """Return ``D_i' residual``, or ``D_i^T residual`` if ``transpose``."""

    @abstractmethod
    def weight_solution(self, solution: Array, transpose: bool) -> Array:
        """Return ``D_i solution``, or ``D_i'^T solution`` if ``transpose``."""


class CoarseSpace(ABC):
    """The maps between the vectors of a :class:`NeumannSolver` and the subdomains' constraints."""

    @abstractmethod
    def restrict_loads(self, loads: Array, solution: Array, transpose: bool) -> Array:
        """Return the load on each constraint, for ``loads`` and their Neumann ``solution``."""

    @abstractmethod
    def compute_correction(self, values: Array, coarse_loads: Array, transpose: bool) -> Array:
        """Return the change of the Neumann solution that gives the constraints these ``values``.

        Args:
            coarse_loads: The result of :meth:`restrict_loads`.
        """
