"""Subdomain solves by a user's :class:`CustomLocalSolver`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import fields
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dd_ocp._base.callback_guard import CallbackGuard
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._preconditioners.unknowns import Unknowns, describe_unknowns
from dd_ocp._system.petsc_blocks import get_field_rows
from dd_ocp._system.system import BlockSystem


class CustomLocalSolver(ABC):
    """The base class of user-defined subdomain solvers. Pass one as ``local_solver``.

    It is called only on the rank that solves a subdomain, so it must not communicate. An exception
    on any rank is raised on all ranks, as the cause of an ``OcpError``.

    Attributes:
        name: The name in logs and results; by default the name of the class.
        symmetric: Whether the solves are symmetric if the matrix is, which allows ``sqmr``. With
            ``local_problem='spd'`` they must then be positive definite too.
        variable: Whether the solves are nonlinear, as a Krylov method is, and so need ``fgmres``.
    """

    name: str = ""
    symmetric: bool = False
    variable: bool = False

    @abstractmethod
    def factorize(self, matrix: scipy.sparse.csc_array, unknowns: Unknowns) -> Any:
        """Return a solver for one subdomain, with the interface of SciPy's ``splu``.

        Its ``solve(rhs)`` returns the solution for a vector. For transposed applications of the
        preconditioner, ``solve(rhs, "T")`` solves with the transpose.

        Args:
            matrix: The subdomain's principal submatrix of the scaled system, or its Neumann matrix.
            unknowns: The description of its rows.
        """


class CustomBatchedSolver(BatchedSolver):
    """Solves each subdomain by the solver that the user's ``part`` returns for it.

    Construction and :meth:`solve` are collective, since an exception is raised on all ranks.

    Args:
        part: The user's solver.
        system: The global system.
        restriction: Selects the unknowns of all this rank's subdomains from ``system``.
        matrices: The matrix of each subdomain, in that order.
    """

    backend = "custom"

    def __init__(
        self,
        part: CustomLocalSolver,
        system: BlockSystem,
        restriction: Restriction,
        matrices: Iterable[scipy.sparse.csr_array],
    ) -> None:
        super().__init__()
        self.method = get_part_name(part)
        self.symmetric, self.variable = bool(part.symmetric), bool(part.variable)
        self._offsets = [0]
        self._solvers: list[Any] = []
        columns = _gather_unknowns(system, restriction)

        def factorize() -> None:
            for matrix in matrices:
                span = slice(self._offsets[-1], self._offsets[-1] + matrix.shape[0])
                unknowns = Unknowns(*(column[span] for column in columns))
                solver = part.factorize(matrix.tocsc(), unknowns)
                if not callable(getattr(solver, "solve", None)):
                    raise InputError(
                        f"expected an object with a method solve, not {describe_value(solver)}"
                    )
                self._solvers.append(solver)
                self._offsets.append(span.stop)

        with self.destroy_on_error():
            self._guard = self.register(CallbackGuard(system.comm, self.method))
            self._guard.run(factorize)

    def solve(self, x: Array, transpose: bool = False) -> None:
        def solve() -> None:
            for solver, (start, end) in zip(self._solvers, pairwise(self._offsets), strict=True):
                rhs = x[start:end].copy()
                solution = solver.solve(rhs, "T") if transpose else solver.solve(rhs)
                if np.shape(solution) != rhs.shape or np.asarray(solution).dtype.kind not in "iuf":
                    raise InputError(
                        f"expected a real vector of shape {rhs.shape}, not "
                        + describe_value(solution)
                    )
                x[start:end] = solution

        self._guard.run(solve)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"solved by {self.method}\n")


def get_part_name(part: Any) -> str:
    """Return the name of a user's ``part`` in logs and results."""
    return str(part.name or type(part).__name__)


def describe_value(value: Any) -> str:
    """Return the type of a ``value`` that a user's part returned, for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {value.shape} and type {value.dtype}"
    return f"a {type(value).__name__}"


def get_row_order(system: BlockSystem) -> Array:
    """Return for each local row of ``system`` its index in the user's field-by-field order."""
    return np.argsort(get_field_rows(system, range(len(system.fields))))


def _gather_unknowns(system: BlockSystem, restriction: Restriction) -> list[Array]:
    """Return the attributes of :class:`Unknowns` for the stacked subdomains. Collective."""
    unknowns, order = describe_unknowns(system), get_row_order(system)
    columns = []
    for attribute in fields(Unknowns):
        values = getattr(unknowns, attribute.name)[order]
        nodal = values.reshape(-1, restriction.node_size, *values.shape[1:])
        columns.append(restriction.gather_node_values(nodal).reshape(-1, *values.shape[1:]))
    return columns
