"""The interface between the multigrid cycle and the smoother of one level."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._system.operator import Operator

_CHUNK_SIZE = 2**16  # values of a residual: 512 kB stay in the CPU cache until they are restricted


class Smoother(PetscExitStack, ABC):
    """The pre-smoother ``S`` and the post-smoother ``S'`` of a level's matrix ``A``.

    In each visit, the cycle calls :meth:`presmooth`, exhausts :meth:`iter_residual`, adds the
    coarse correction to ``x``, and calls :meth:`postsmooth`. All are collective.
    """

    @abstractmethod
    def presmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x = S b``, ignoring the input in ``x``."""

    @abstractmethod
    def iter_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[Array]:
        """Yield the owned values of ``b - A x`` after pre-smoothing, in chunks of whole nodes.

        A chunk is valid until the next is requested, so a smoother need not store the residual.
        Its values at fixed dofs are not read.
        """

    @abstractmethod
    def postsmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x += S' (b - A x)``."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Print the inner solvers."""


class RestartableSmoother(Smoother, ABC):
    """A smoother that can pre-smooth from any iterate, which saves a W-cycle one residual."""

    @abstractmethod
    def presmooth_iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x += S (b - A x)``, in place of :meth:`presmooth`."""


SmootherFactory = Callable[[Operator], Smoother]  # creates the smoother of a level


def split_into_chunks(node_count: int, width: int) -> list[slice]:
    """Return consecutive ranges of nodes, of ``width`` values each, that fit in the CPU cache."""
    step = max(_CHUNK_SIZE // width, 1)
    return [slice(start, min(start + step, node_count)) for start in range(0, node_count, step)]
