"""The base classes of a user's subdomains and coarse space."""

from abc import ABC, abstractmethod
from typing import Any

from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.custom import ScaledSystem


class CustomSubdomains(ABC):
    """The base class of user-defined subdomains. Pass an instance to Schwarz as ``subdomains``.

    Each rank describes its own rows of ``system.matrix``, and dd_ocp sends each subdomain to one
    rank. Both methods are called on all ranks, for each new system. An exception on any rank is
    raised on all ranks, as for :class:`CustomPreconditioner`.

    If all fields are in one space, their unknowns at a dof stay together: they need equal labels,
    and a subdomain that contains one contains all.
    """

    @abstractmethod
    def label_cores(self, system: ScaledSystem) -> Array:
        """Return for each owned row the subdomain whose core contains it: 0, 1, 2 and so on."""

    def extend_cores(self, system: ScaledSystem, subdomain_count: int) -> Any:
        """Return the rows that each subdomain contains besides its core.

        Returns:
            A SciPy sparse or NumPy array of shape ``(owned row count, subdomain_count)``, which is
            nonzero where a row is in a subdomain. By default None, which adds Schwarz's ``overlap``
            layers of neighbours in the graph of the nonzero entries of ``system.matrix``.
        """
        return None


class CustomCoarseSpace(ABC):
    """The base class of user-defined coarse spaces. Pass an instance to Schwarz as ``coarse``.

    The coarse matrix ``P^T A P`` is factorised. An exception on any rank is raised on all ranks, as
    for :class:`CustomPreconditioner`.

    Attributes:
        name: The name in logs and results; by default the name of the class.
    """

    name: str = ""

    @abstractmethod
    def build_basis(self, system: ScaledSystem) -> Any:
        """Return ``P``, with a basis vector of the whole system in each column. Collective.

        Entries in fixed rows are ignored, and so are columns that have no other entry. The other
        columns must be linearly independent.

        Returns:
            A SciPy sparse or NumPy array with the rank's rows of ``system.matrix`` and all columns.
            Or an assembled PETSc matrix with that row layout, which dd_ocp does not destroy.
        """
