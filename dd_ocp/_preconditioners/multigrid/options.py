"""The options that all multigrid cycles share."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx import mesh

from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.multigrid.pcmg import create_richardson_cycle
from dd_ocp._preconditioners.multigrid.richardson import RichardsonSmoothing
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True)
class CycleOptions:
    """The validated arguments of ``Multigrid`` that do not depend on the smoother."""

    cycle: str
    steps: int | None
    levels: int | None
    meshes: Sequence[mesh.Mesh]
    geometric: bool
    compiled: bool

    def build_hierarchy(self, system: BlockSystem) -> list[GridTransfer]:
        """Return the coarse levels of ``system``, finest first. Collective."""
        key = system.get_field_indices(Role.ADJOINT)[0], system.get_field_indices(Role.STATE)[0]
        return build_hierarchy(system, key, self.levels, self.meshes, self.geometric)

    def format_summary(self, steps: int, smoother: str, transfers: list[GridTransfer]) -> str:
        """Return the description of the cycle for the log."""
        return f"multigrid {self.cycle}({steps},{steps}), {smoother}, {len(transfers) + 1} levels"

    def create_richardson_cycle(
        self, context: SetupContext, transfers: list[GridTransfer], smoothing: RichardsonSmoothing
    ) -> PreconditionerOperator:
        """Return the cycle with Richardson steps as its smoother, in PCMG if requested."""
        return create_richardson_cycle(
            context.operator,
            transfers,
            context.prefix,
            smoothing,
            is_w_cycle=self.cycle == "W",
            use_pcmg=not self.compiled,
        )
