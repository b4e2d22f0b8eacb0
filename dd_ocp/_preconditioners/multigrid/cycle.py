"""The multigrid cycle, over any hierarchy and any smoother.

Source: Trottenberg, Oosterlee and Schueller, "Multigrid".
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property
from itertools import pairwise

from petsc4py import PETSc

from dd_ocp._base.petsc import indent_viewer
from dd_ocp._base.report import log_event
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer
from dd_ocp._preconditioners.multigrid.smoother import RestartableSmoother, SmootherFactory
from dd_ocp._preconditioners.transient_direct import factorise_transient_system
from dd_ocp._system.operator import Operator, create_shell_matrix
from dd_ocp._system.system import BlockSystem


class CycleBase(PreconditionerOperator, ABC):
    """The levels of a cycle, its exact solver on the coarsest one, and its transpose.

    Args:
        operator: The finest level.
        transfers: The coarser levels with their prolongations, finest first.
        prefix: The options prefix. That of the coarsest level's solver adds ``coarsest_``.
    """

    def __init__(self, operator: Operator, transfers: list[GridTransfer], prefix: str) -> None:
        super().__init__()
        self._system, self._transfers, self._prefix = operator.system, transfers, prefix
        self._operators = [operator, *(self.register(Operator(t.coarse)) for t in transfers)]
        self._coarse_solver = self.register(
            factorise_transient_system(
                self._operators[-1].system, prefix + "coarsest_", "the coarsest level"
            )
        )
        self.symmetric, self.variable = self._system.symmetric, self._coarse_solver.variable

    @abstractmethod
    def _apply_to_free_dofs(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set ``x`` to one cycle applied to ``b``, with any values at the fixed dofs."""

    @abstractmethod
    def _create_similar(self, operator: Operator, transfers: list[GridTransfer]) -> CycleBase:
        """Return a cycle with the same settings on other levels."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_to_free_dofs(x, y)
        fixed_rows = self._system.fixed_rows
        y.array_w[fixed_rows] = x.array_r[fixed_rows]

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self if self._system.symmetric else self._transposed).apply(x, y)

    @cached_property
    def _transposed(self) -> CycleBase:
        """The same cycle for ``A^T``, whose pre-smoother is the transpose of the post-smoother.

        The smoothers are not transposed one by one, since PCSOR cannot be if ``A`` is nonsymmetric.
        """
        systems = [operator.system.create_transpose() for operator in self._operators]
        transfers = [
            GridTransfer(fine, coarse, transfer.blocks)
            for transfer, (fine, coarse) in zip(self._transfers, pairwise(systems), strict=True)
        ]
        return self.register(self._create_similar(self.register(Operator(systems[0])), transfers))


class MultigridCycle(CycleBase):
    """One multigrid cycle from a zero initial guess.

    On a level with the matrix ``A`` and the right-hand side ``b``, the steps are::

        x  = S b                     with the pre-smoother S
        x += P B P^T (b - A x)       B is one or two cycles on the next level, or its inverse
        x += S' (b - A x)            with the post-smoother S'

    The cycle is symmetric if ``A`` is and ``S' = S^T``.

    Args:
        operator, transfers, prefix: As for :class:`CycleBase`.
        create_smoother: Creates ``S`` and ``S'`` for each level but the coarsest.
        w_cycle_levels: The levels, counted from 0 at the finest, on which ``B`` is two cycles.
    """

    def __init__(
        self,
        operator: Operator,
        transfers: list[GridTransfer],
        prefix: str,
        create_smoother: SmootherFactory,
        w_cycle_levels: Collection[int] = (),
    ) -> None:
        super().__init__(operator, transfers, prefix)
        self._create_smoother, self._w_cycle_levels = create_smoother, w_cycle_levels
        with self.destroy_on_error(), log_event("smoother_setup"):
            self._smoothers = [self.register(create_smoother(op)) for op in self._operators[:-1]]
        self._coarse_grids = [self.register(t.create_coarse_grid()) for t in transfers]
        self._residual_equations = {
            depth: self._create_residual_equation(transfers[depth].fine)
            for depth in w_cycle_levels
            if not isinstance(self._smoothers[depth], RestartableSmoother)
        }

    def _create_residual_equation(
        self, system: BlockSystem
    ) -> tuple[PETSc.Mat, PETSc.Vec, PETSc.Vec]:
        """Return a level's matrix, and vectors for its residual and its correction."""
        residual, correction = (self.register(system.create_vector()) for _ in range(2))
        return self.register(create_shell_matrix(system)), residual, correction

    def _create_similar(self, operator: Operator, transfers: list[GridTransfer]) -> CycleBase:
        return MultigridCycle(
            operator, transfers, self._prefix, self._create_smoother, self._w_cycle_levels
        )

    def _apply_to_free_dofs(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve_level(0, b, x)

    def _solve_level(self, depth: int, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Compute ``x = B b`` on level ``depth``, where 0 is the finest."""
        if depth == len(self._smoothers):
            self._coarse_solver.apply(b, x)
            return
        smoother = self._smoothers[depth]
        smoother.presmooth(b, x)
        self._complete_cycle(depth, b, x)
        if depth not in self._w_cycle_levels:
            return
        if isinstance(smoother, RestartableSmoother):
            smoother.presmooth_iterate(b, x)
            self._complete_cycle(depth, b, x)
        else:
            A, residual, correction = self._residual_equations[depth]
            A.mult(x, residual)
            residual.aypx(-1, b)
            smoother.presmooth(residual, correction)
            self._complete_cycle(depth, residual, correction)
            x.axpy(1, correction)

    def _complete_cycle(self, depth: int, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Add the coarse correction to a pre-smoothed ``x`` of level ``depth``; post-smooth."""
        smoother, coarse = self._smoothers[depth], self._coarse_grids[depth]
        coarse.restrict_residual(smoother.iter_residual(b, x))
        self._solve_level(depth + 1, coarse.b, coarse.x)
        coarse.add_correction(x)
        smoother.postsmooth(b, x)

    def view(self, viewer: PETSc.Viewer) -> None:
        sizes = ", ".join(str(operator.system.size) for operator in self._operators)
        viewer.printfASCII(f"levels of {sizes} unknowns\n")
        if self._smoothers:
            self._smoothers[0].view(viewer)
        with indent_viewer(viewer, "coarsest level:"):
            self._coarse_solver.view(viewer)
