"""The input of a preconditioner's set-up."""

from dataclasses import dataclass, replace

from dd_ocp._system.elimination import Elimination
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True)
class SetupContext:
    """A scaled system to precondition, and the options prefix of its solvers.

    Attributes:
        operator: The system with its PETSc matrices. The caller owns it, and it outlives the
            preconditioner.
        prefix: The options prefix, which each inner solver extends with a suffix.
        uncondensed_system: The system with its controls, if the Krylov method's matrix eliminates
            them exactly, and ``operator`` only approximates that.
    """

    operator: Operator
    prefix: str
    uncondensed_system: BlockSystem | None = None

    @property
    def system(self) -> BlockSystem:
        """The fields and blocks."""
        return self.operator.system

    @property
    def elimination(self) -> Elimination:
        """The cached elimination of the system's control. Collective on first use."""
        return self.operator.elimination

    def with_prefix(self, prefix: str) -> SetupContext:
        """Return a copy with ``prefix`` appended to the options prefix."""
        return replace(self, prefix=self.prefix + prefix)
