"""Monolithic multigrid for the optimality system of an incompressible flow."""

from collections.abc import Collection
from functools import partial

from petsc4py import PETSc

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.flow import build_flow_hierarchy
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.multigrid.cycle import CycleBase, MultigridCycle
from dd_ocp._preconditioners.multigrid.flow_line_smoother import FlowLineSmoother
from dd_ocp._preconditioners.multigrid.flow_steady_smoother import SteadyFlowSmoother
from dd_ocp._preconditioners.multigrid.options import CycleOptions
from dd_ocp._system.operator import Operator


def build_flow_preconditioner(
    options: CycleOptions, context: SetupContext
) -> PreconditionerOperator:
    """Return the preconditioner for a system that ``is_incompressible``. Collective."""
    return build_on_condensed_system(context, partial(_build_cycle, options))


def _build_cycle(options: CycleOptions, context: SetupContext) -> PreconditionerOperator:
    transfers, steps = build_flow_hierarchy(context.system, options.levels), options.steps or 1
    w_cycle_levels = range(1, len(transfers)) if options.cycle == "W" else ()
    cycle = _FlowCycle(context.operator, transfers, context.prefix, steps, w_cycle_levels)
    # GMRES would need another cycle to form each iterate.
    cycle.krylov = "sfgmres" if context.system.is_transient else "fgmres"
    cycle.summary = options.format_summary(steps, "pressure patches", transfers)
    return cycle


class _FlowCycle(MultigridCycle):
    """The cycle with :class:`FlowSmoother`, which is not symmetric even if the system is."""

    def __init__(
        self,
        operator: Operator,
        transfers: list[GridTransfer],
        prefix: str,
        steps: int,
        w_cycle_levels: Collection[int],
    ) -> None:
        smoother_class = FlowLineSmoother if operator.system.is_transient else SteadyFlowSmoother
        super().__init__(
            operator, transfers, prefix, partial(smoother_class, steps=steps), w_cycle_levels
        )
        self._steps, self.symmetric = steps, False

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._system.is_transient:
            raise UnsuitableError("multigrid for a flow in time has no transpose")
        self._transposed.apply(x, y)

    def _create_similar(self, operator: Operator, transfers: list[GridTransfer]) -> CycleBase:
        create_smoother = partial(SteadyFlowSmoother, steps=self._steps, transposed=True)
        return MultigridCycle(
            operator, transfers, self._prefix, create_smoother, self._w_cycle_levels
        )
