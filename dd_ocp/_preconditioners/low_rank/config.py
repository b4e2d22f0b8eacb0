"""The null-space method with a low-rank reduced Hessian."""

from dataclasses import dataclass

from dd_ocp._base.errors import check_count
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_merged_system
from dd_ocp._preconditioners.low_rank.preconditioner import LowRankPreconditioner
from dd_ocp._preconditioners.requirements import check_steady, require_elliptic


@dataclass(frozen=True)
class LowRank(PreconditionerConfig):
    """One adjoint and one forward solve, around a reduced Hessian of low rank.

    Where control and observation lie apart, or alpha is large, the control reaches few modes of the
    observation. The set-up finds them, 32 at a time, and the iteration count is then independent of
    alpha and of the mesh. The state equation is solved by multigrid with incomplete LU factors in
    downstream order, so it may have any amount of advection.

    The modes are computed once for all active sets of bounds on the control.

    Args:
        max_rank: The number of modes, rounded up to a multiple of 32, at which the search ends in
            any case. Each takes 4 or 8 bytes for a state dof.
    """

    name = "low-rank"

    max_rank: int = 1024

    def __post_init__(self) -> None:
        check_count("max_rank", self.max_rank, 1)

    @property
    def supports_forward_solve(self) -> bool:
        return True

    def build(self, context: SetupContext) -> PreconditionerOperator:
        check_steady(context.system, self.name)
        return build_on_merged_system(context, self._build_single_state)

    def _build_single_state(self, context: SetupContext) -> PreconditionerOperator:
        require_elliptic(context.system, self.name)
        return LowRankPreconditioner(context.system, self.max_rank)
