"""The user's options for a solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from dd_ocp._base.errors import InputError, check_choice, check_count, clamp_count, format_value
from dd_ocp._base.petsc import normalize_options
from dd_ocp._preconditioners.block.configs import BlockDiagonal, BlockTriangular, Presb
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.custom import CustomPreconditioner, CustomPreconditionerConfig
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._preconditioners.low_rank.config import LowRank
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._preconditioners.reduced_space.config import ReducedSpace
from dd_ocp._preconditioners.schwarz.config import Schwarz
from dd_ocp._preconditioners.streamlines.config import Streamlines
from dd_ocp._preconditioners.substructuring.configs import NeumannNeumann, RobinRobin

PRECONDITIONER_TYPES: dict[str, type[PreconditionerConfig]] = {
    config_type.name: config_type
    for config_type in (
        Direct,
        Schwarz,
        NeumannNeumann,
        RobinRobin,
        Streamlines,
        Multigrid,
        LowRank,
        ReducedSpace,
        BlockDiagonal,
        Presb,
        BlockTriangular,
    )
}
KRYLOV_METHODS = ("gmres", "fgmres", "minres", "sqmr", "bcgs", "gcr", "richardson")
MAX_PETSC_ITERATIONS = 2**31 - 1  # the range of PETSc's iteration counter

PreconditionerChoice = PreconditionerConfig | CustomPreconditioner | str


@dataclass(frozen=True)
class Settings:
    """The validated arguments of :func:`dd_ocp.solve`."""

    preconditioner: PreconditionerChoice = "auto"
    krylov: str | None = None
    system: str | None = None
    rtol: float = 1e-8
    max_iterations: int = 1000
    max_newton_steps: int = 300
    petsc_options: Mapping[str, object] = field(default_factory=dict)
    rescue: bool = True  # whether an explicit preconditioner may fall back to MUMPS; not in a study

    def __post_init__(self) -> None:
        if isinstance(self.preconditioner, type):
            raise InputError(
                f"preconditioner is a class: call it, {self.preconditioner.__name__}()"
            )
        if isinstance(self.preconditioner, CustomPreconditioner):
            object.__setattr__(
                self, "preconditioner", CustomPreconditionerConfig(self.preconditioner)
            )
        has_pc_type = "pc_type" in normalize_options(self.petsc_options)
        if self.krylov == "minres" and self.preconditioner == "auto" and not has_pc_type:
            raise InputError(
                "minres needs a definite preconditioner: choose block-diagonal, or schwarz with "
                "local_problem='spd'"
            )
        if not isinstance(self.preconditioner, PreconditionerConfig):
            check_choice("preconditioner", self.preconditioner, ("auto", *PRECONDITIONER_TYPES))
        if self.krylov is not None:
            check_choice("krylov", self.krylov, KRYLOV_METHODS)
        if self.system is not None:
            check_choice("system", self.system, ("2x2", "3x3"))
        if not isinstance(self.rtol, Real) or not 0 < self.rtol < 1:
            raise InputError(f"rtol must lie between 0 and 1, not {format_value(self.rtol)}")
        iterations = clamp_count("max_iterations", self.max_iterations, 1, MAX_PETSC_ITERATIONS)
        object.__setattr__(self, "max_iterations", iterations)
        check_count("max_newton_steps", self.max_newton_steps, 1)

    @property
    def preconditioner_config(self) -> PreconditionerConfig | None:
        """The preconditioner's configuration, or ``None`` for ``auto``."""
        if isinstance(self.preconditioner, PreconditionerConfig):
            return self.preconditioner
        assert isinstance(self.preconditioner, str)
        return (
            None if self.preconditioner == "auto" else PRECONDITIONER_TYPES[self.preconditioner]()
        )
