"""The null-space method for transient problems."""

from dataclasses import dataclass

from dd_ocp._base.errors import InputError, UnsuitableError, format_value
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.reduced_space.preconditioner import ReducedSpacePreconditioner


@dataclass(frozen=True)
class ReducedSpace(PreconditionerConfig):
    """Conjugate gradients on the reduced Hessian of a transient problem.

    An iteration solves the linearised state equation forward in time, and its adjoint backward. So
    the method suits any equation whose steps can be solved one after another, such as advection or
    waves, and its iteration count is bounded independently of the mesh and of the step count.

    Options prefixes: ``reduced_space_step_`` for a step that MUMPS solves, and
    ``reduced_space_control_`` for a control's block that is not a mass matrix.

    Args:
        feedback: Whether the steps are solved in a closed loop, at the nodes that are both
            controlled and observed. Those nodes then add few iterations for any alpha.
    """

    name = "reduced-space"

    feedback: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.feedback, bool):
            raise InputError(f"feedback must be True or False, not {format_value(self.feedback)}")

    @property
    def supports_forward_solve(self) -> bool:
        return True

    def build(self, context: SetupContext) -> PreconditionerOperator:
        system = context.system
        if not system.is_transient:
            raise UnsuitableError(f"{self.name} is for problems in time: use low-rank or multigrid")
        if not system.symmetric:
            raise UnsuitableError(f"{self.name} needs a symmetric optimality system: use direct")
        return ReducedSpacePreconditioner(context.with_prefix("reduced_space_"), self.feedback)
