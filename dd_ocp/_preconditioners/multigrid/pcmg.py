"""The multigrid cycle by PETSc's PCMG, which honours the user's PETSc options."""

from functools import partial

from petsc4py import PETSc

from dd_ocp._base.petsc import get_options
from dd_ocp._base.report import log_event
from dd_ocp._preconditioners.base import install_preconditioner
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer
from dd_ocp._preconditioners.multigrid.cycle import CycleBase, MultigridCycle
from dd_ocp._preconditioners.multigrid.richardson import RichardsonSmoother, RichardsonSmoothing
from dd_ocp._system.operator import Operator


def has_pcmg_options(prefix: str) -> bool:
    """Return whether an option under ``prefix`` addresses PCMG or one of its levels."""
    return any(key.startswith(("mg_", "pc_")) for key in get_options(prefix))


def create_richardson_cycle(
    operator: Operator,
    transfers: list[GridTransfer],
    prefix: str,
    smoothing: RichardsonSmoothing,
    is_w_cycle: bool = False,
    use_pcmg: bool = False,
) -> CycleBase:
    """Return the cycle with ``smoothing``: by PCMG if ``use_pcmg`` or if options address it.

    The other arguments are those of :class:`PCMGCycle`.
    """
    if use_pcmg or has_pcmg_options(prefix):
        return PCMGCycle(operator, transfers, prefix, smoothing, is_w_cycle)
    w_cycle_levels = range(1, len(transfers)) if is_w_cycle else ()
    create_smoother = partial(RichardsonSmoother, smoothing)
    return MultigridCycle(operator, transfers, prefix, create_smoother, w_cycle_levels)


class PCMGCycle(CycleBase):
    """The operator of :class:`MultigridCycle`, as modified by the options under ``prefix``.

    Args:
        operator, transfers, prefix: As for :class:`CycleBase`.
        smoothing: The smoother of each level but the coarsest.
        is_w_cycle: Whether a coarse correction is two cycles.
    """

    def __init__(
        self,
        operator: Operator,
        transfers: list[GridTransfer],
        prefix: str,
        smoothing: RichardsonSmoothing,
        is_w_cycle: bool,
    ) -> None:
        super().__init__(operator, transfers, prefix)
        self._smoothing, self._is_w_cycle = smoothing, is_w_cycle
        self._pc = pc = self.register(PETSc.PC().create(operator.system.comm))
        coarse_solver = self._coarse_solver
        with self.destroy_on_error():
            pc.setOptionsPrefix(prefix)
            pc.setOperators(operator.mat)
            pc.setType("mg")
            pc.setMGLevels(len(self._operators))
            pc.setMGCycleType(PETSc.PC.MGCycleType.W if is_w_cycle else PETSc.PC.MGCycleType.V)
            coarse_ksp = self.register(pc.getMGCoarseSolve())
            coarse_ksp.setOperators(self._operators[-1].mat)
            coarse_ksp.setType("preonly")
            install_preconditioner(coarse_ksp.getPC(), lambda _: coarse_solver)
            with log_event("smoother_setup"):
                for depth in range(len(transfers)):
                    self._configure_level(depth)
            pc.setFromOptions()
            pc.setUp()

    def _configure_level(self, depth: int) -> None:
        pc, index = self._pc, len(self._transfers) - depth  # PCMG counts from the coarsest level
        pc.setMGInterpolation(index, self.register(self._transfers[depth].to_petsc()))
        for is_presmoother in (True, False):
            ksp = pc.getMGSmootherDown(index) if is_presmoother else pc.getMGSmootherUp(index)
            self._smoothing.configure_ksp(
                self.register(ksp), self._operators[depth], is_presmoother
            )
            if self._is_w_cycle:  # or PCMG's second visit to a level discards the first
                ksp.setInitialGuessNonzero(True)

    def _create_similar(self, operator: Operator, transfers: list[GridTransfer]) -> CycleBase:
        return PCMGCycle(operator, transfers, self._prefix, self._smoothing, self._is_w_cycle)

    def _apply_to_free_dofs(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._pc.apply(b, x)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._pc.view(viewer)
