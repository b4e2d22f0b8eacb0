"""The Schwarz preconditioner: subdomain solves, a coarse correction, and their composition."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack, indent_viewer
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.coarse_grid import CoarseGrid, FieldwiseCoarseGrid
from dd_ocp._preconditioners.schwarz.composition import ADDITIVE, Composition, CorrectionStep
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem


class Correction(Protocol):
    """A linear map ``B`` from residuals to corrections. All methods are collective.

    Attributes:
        symmetric: Whether ``B`` is symmetric if the system is.
        variable: Whether it contains a Krylov method.
    """

    symmetric: bool
    variable: bool

    def add(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x += B r``."""

    def add_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x += B^T r``."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Print the inner solvers."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


class SubdomainCorrection(PetscExitStack):
    """``S = sum_i R_i^T D_i B_i R_i``, where ``B_i`` approximates ``(R_i A R_i^T)^-1``.

    Args:
        system: The system ``A``.
        index_sets: The nodes that each ``R_i`` selects.
        solver: The ``B_i``, of which this object takes ownership.
        restricted: Whether ``D_i`` selects the core. If not, it is the identity.

    Attributes:
        variant: ``restricted``, ``basic``, or another PCASM type.
    """

    def __init__(
        self,
        system: BlockSystem,
        index_sets: SubdomainIndexSets,
        solver: BatchedSolver,
        restricted: bool,
    ) -> None:
        super().__init__()
        comm, self.solver = system.comm, self.register(solver)
        self._restriction = index_sets.create_restriction(system, restricted)
        is_truncated = restricted and is_true_on_any_rank(comm, not index_sets.is_core.all())
        self.symmetric, self.variable = solver.symmetric and not is_truncated, solver.variable
        self.variant = "restricted" if restricted else "basic"
        max_size = index_sets.compute_max_node_count(comm) * index_sets.get_node_size(system)
        self._heading = (
            f"{comm.allreduce(index_sets.count)} subdomains of up to {max_size} unknowns"
        )

    def add(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solver.add_solutions(self._restriction, r, x, transpose=False)

    def add_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solver.add_solutions(self._restriction, r, x, transpose=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        with indent_viewer(viewer, f"{self._heading}, {self.solver.backend}:"):
            self.solver.view(viewer)


class CoarseCorrection(PetscExitStack):
    """``C = P B_0 P^T``, where ``B_0`` approximates the inverse of the coarse system.

    Args:
        space_name: The name of the coarse space.
        grid: The coarse system, and the products with ``P``. This object takes ownership.
        create_solver: Creates ``B_0`` from the coarse system.

    Attributes:
        size: The number of coarse unknowns.
    """

    def __init__(
        self,
        space_name: str,
        grid: CoarseGrid | FieldwiseCoarseGrid,
        create_solver: Callable[[BlockSystem], PreconditionerOperator],
    ) -> None:
        super().__init__()
        self.space_name, self.size = space_name, grid.system.size
        self._grid = self.register(grid)
        with self.destroy_on_error():
            self.solver = self.register(create_solver(grid.system))
        self.symmetric, self.variable = self.solver.symmetric, self.solver.variable

    def add(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._grid.restrict_residual([r.array_r])
        self.solver.apply(self._grid.b, self._grid.x)
        self._grid.add_correction(x)

    def add_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._grid.restrict_residual([r.array_r])
        self.solver.apply_transpose(self._grid.b, self._grid.x)
        self._grid.add_correction(x)

    def view(self, viewer: PETSc.Viewer) -> None:
        with indent_viewer(viewer, f"coarse problem of {self.size} unknowns ({self.space_name}):"):
            self.solver.view(viewer)


class SchwarzOperator[C: Correction = CoarseCorrection](PreconditionerOperator):
    """Composes a local and an optional coarse correction, and takes ownership of both.

    Without a coarse correction, damped local steps make it a patch smoother.

    Args:
        operator: The system, for the residuals.
        local: The one-level operator ``S``.
        coarse: The coarse correction ``C``. If None, it counts as zero.
        composition: The sequence of the corrections.

    Attributes:
        is_additive: Whether there is a single step, and so no residual.
    """

    def __init__(
        self,
        operator: Operator,
        local: Correction,
        coarse: C | None = None,
        composition: Composition = ADDITIVE,
    ) -> None:
        super().__init__()
        self._operator, self._local = operator, self.register(local)
        self.coarse = self.register(coarse) if coarse else None
        self._steps = [step for step in composition.steps if step.local or coarse]
        self.is_additive = len(self._steps) == 1
        corrections: list[Correction] = [local, coarse] if coarse else [local]
        self.variable = any(correction.variable for correction in corrections)
        self.symmetric = (
            operator.system.symmetric
            and self._steps == self._steps[::-1]
            and all(correction.symmetric for correction in corrections)
        )

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_steps(self._steps, x, y, transpose=False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_steps(self._steps[::-1], x, y, transpose=True)

    def _apply_steps(
        self, steps: Sequence[CorrectionStep], b: PETSc.Vec, x: PETSc.Vec, transpose: bool
    ) -> None:
        x.zeroEntries()
        for index, step in enumerate(steps):
            r = self._compute_residual(b, x, transpose) if index else b
            scale = 1.0  # of r, relative to the residual
            for correction, weight in ((self.coarse, step.coarse), (self._local, step.local)):
                if correction is None or not weight:
                    continue
                if weight != scale:
                    if r is b:
                        r = b.copy(self._residual)
                    r.scale(weight / scale)
                    scale = weight
                if transpose:
                    correction.add_transpose(r, x)
                else:
                    correction.add(r, x)
        fixed_rows = self._operator.system.fixed_rows
        x.array_w[fixed_rows] = b.array_r[fixed_rows]

    def _compute_residual(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> PETSc.Vec:
        operator = self._transposed_operator if transpose else self._operator
        operator.product.mult(x, self._residual)
        self._residual.aypx(-1, b)
        return self._residual

    @cached_property
    def _residual(self) -> PETSc.Vec:
        return self.register(self._operator.system.create_vector())

    @cached_property
    def _transposed_operator(self) -> Operator:
        """The transposed system, since a shell matrix has no transposed product."""
        system = self._operator.system
        if system.symmetric:
            return self._operator
        return self.register(Operator(system.create_transpose()))

    def view(self, viewer: PETSc.Viewer) -> None:
        self._local.view(viewer)
        if self.coarse:
            self.coarse.view(viewer)
