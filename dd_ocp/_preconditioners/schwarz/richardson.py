"""The inexact solution of a coarse problem, by cycles of a further preconditioner."""

from collections.abc import Callable

from petsc4py import PETSc

from dd_ocp._preconditioners.base import PreconditionerOperator, install_preconditioner
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.factorisation import (
    create_preonly_ksp,
    is_iterative,
    setup_solvers,
    use_richardson,
)
from dd_ocp._preconditioners.schwarz.operator import SchwarzOperator
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem


class RichardsonSolver(PreconditionerOperator):
    """Two preconditioned Richardson iterations, or one for additive Schwarz, which would diverge.

    With two (a W-cycle), the outer iteration count does not grow with the number of levels.

    Args:
        system: The coarse system.
        build_cycle: Creates its preconditioner: Schwarz or multigrid.
        prefix: The options prefix.
    """

    def __init__(
        self,
        system: BlockSystem,
        build_cycle: Callable[[SetupContext], PreconditionerOperator],
        prefix: str,
    ) -> None:
        super().__init__()
        with self.destroy_on_error():
            operator = self.register(Operator(system))
            self.cycle = cycle = self.register(build_cycle(SetupContext(operator, prefix)))
            self._ksp = ksp = create_preonly_ksp(self, operator.product, prefix)
            if not (isinstance(cycle, SchwarzOperator) and cycle.is_additive):
                use_richardson(ksp, 2)
            install_preconditioner(ksp.getPC(), lambda _: cycle, owns=False)
            ksp.setFromOptions()
            setup_solvers(system.comm, [ksp], "the coarse problem")
        self.symmetric = cycle.symmetric
        self.variable = cycle.variable or is_iterative(ksp)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._ksp.solve(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._ksp.solveTranspose(x, y)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksp.view(viewer)
