"""Smoothing by Richardson steps with any preconditioner: one of PETSc's, or an operator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import indent_viewer, set_temporary_options
from dd_ocp._preconditioners.base import PreconditionerOperator, install_preconditioner
from dd_ocp._preconditioners.factorisation import use_richardson
from dd_ocp._preconditioners.multigrid.smoother import RestartableSmoother
from dd_ocp._system.operator import Operator

# Configures a smoother's PC, given the level's operator and whether it is the pre-smoother.
PCSetup = Callable[[PETSc.PC, Operator, bool], None]
# Builds a smoother's preconditioner, such as a one-level Schwarz operator, from the last two.
OperatorFactory = Callable[[Operator, bool], PreconditionerOperator]


@dataclass(frozen=True)
class RichardsonSmoothing:
    """The description of ``steps`` updates ``x += PC (b - A x)``, for the cycle and for PCMG."""

    configure_pc: PCSetup
    steps: int = 1

    @classmethod
    def from_operators(cls, build: OperatorFactory, steps: int = 1) -> RichardsonSmoothing:
        """Describe the steps with the preconditioners from ``build``, which the smoother owns."""

        def configure_pc(pc: PETSc.PC, level: Operator, is_presmoother: bool) -> None:
            preconditioner = build(level, is_presmoother)
            install_preconditioner(pc, lambda _: preconditioner)

        return cls(configure_pc, steps)

    def configure_ksp(self, ksp: PETSc.KSP, level: Operator, is_presmoother: bool) -> None:
        """Make ``ksp`` the pre-smoother or the post-smoother of ``level``."""
        ksp.setOperators(level.mat)
        use_richardson(ksp, self.steps)
        self.configure_pc(ksp.getPC(), level, is_presmoother)


class RichardsonSmoother(RestartableSmoother):
    """The steps of ``smoothing`` on ``level``, by two KSPs that read no option of the user's."""

    def __init__(self, smoothing: RichardsonSmoothing, level: Operator) -> None:
        super().__init__()
        self._matrix, self._residual = level.mat, self.register(level.system.create_vector())
        with self.destroy_on_error():
            self._presmoother = self._create_ksp(smoothing, level, is_presmoother=True)
            self._postsmoother = self._create_ksp(smoothing, level, is_presmoother=False)

    def _create_ksp(
        self, smoothing: RichardsonSmoothing, level: Operator, is_presmoother: bool
    ) -> PETSc.KSP:
        ksp = self.register(PETSc.KSP().create(level.system.comm))
        ksp.setOptionsPrefix("dd_ocp.smoother_")
        smoothing.configure_ksp(ksp, level, is_presmoother)
        ksp.setInitialGuessNonzero(not is_presmoother)
        ksp.setUp()
        return ksp

    def presmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._presmoother.setInitialGuessNonzero(False)
        self._presmoother.solve(b, x)

    def presmooth_iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._presmoother.setInitialGuessNonzero(True)
        self._presmoother.solve(b, x)

    def iter_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[Array]:
        self._matrix.mult(x, self._residual)
        self._residual.aypx(-1, b)
        yield self._residual.array_r

    def postsmooth(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._postsmoother.solve(b, x)

    def view(self, viewer: PETSc.Viewer) -> None:
        with indent_viewer(viewer, "pre-smoother of the finest level:"):
            self._presmoother.view(viewer)


def configure_gauss_seidel(pc: PETSc.PC, operator: Operator, is_presmoother: bool) -> None:
    """Configure rank-local block Gauss-Seidel: forward to pre-smooth, backward to post-smooth."""
    pc.setType("sor")
    with set_temporary_options(
        pc.getOptionsPrefix(), {f"pc_sor_local_{'forward' if is_presmoother else 'backward'}": True}
    ):
        pc.setFromOptions()


def configure_symmetric_gauss_seidel(
    pc: PETSc.PC, operator: Operator, is_presmoother: bool
) -> None:
    """Configure a forward and a backward sweep over each rank's nodes."""
    pc.setType("sor")
