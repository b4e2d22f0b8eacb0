"""All-at-once multigrid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real

from dolfinx import mesh

from dd_ocp._base.errors import (
    InputError,
    UnsuitableError,
    check_choice,
    check_count,
    clamp_count,
    format_value,
)
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.hierarchy import validate_meshes
from dd_ocp._preconditioners.coarsening.transient import build_transient_hierarchy
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system, build_on_merged_system
from dd_ocp._preconditioners.multigrid.cycle import MultigridCycle
from dd_ocp._preconditioners.multigrid.elliptic import select_w_cycle_levels
from dd_ocp._preconditioners.multigrid.flow import build_flow_preconditioner
from dd_ocp._preconditioners.multigrid.options import CycleOptions
from dd_ocp._preconditioners.multigrid.patch_smoother import (
    AdditivePatchSmoother,
    MultiplicativePatchSmoother,
    PatchProblems,
)
from dd_ocp._preconditioners.multigrid.richardson import RichardsonSmoothing
from dd_ocp._preconditioners.multigrid.steady import build_steady_preconditioner
from dd_ocp._preconditioners.multigrid.time_line_smoother import TimeLineSmoother
from dd_ocp._preconditioners.requirements import (
    check_distributed,
    check_steady,
    check_unused_arguments,
    require_elliptic,
)
from dd_ocp._system.operator import Operator
from dd_ocp._system.time_lines import has_time_lines

_MAX_SMOOTHING_STEPS = 1000  # 100 times what smoothing needs; bounds the time of a cycle


@dataclass(frozen=True, kw_only=True)
class Multigrid(PreconditionerConfig):
    """One multigrid cycle on the full optimality system, with Galerkin coarse levels.

    State and adjoint share their coarse spaces. Higher degrees are first coarsened to degree 1. A
    uniform grid with nearly constant coefficients is then coarsened geometrically, for any cell
    counts. Other meshes use smoothed aggregation, or BoomerAMG's interpolation if the coefficients
    jump. For elasticity and coupled fields, coarsening is by nodes, and aggregation preserves the
    near-null space. The method needs elliptic state operators. It is symmetric if the system is,
    except from a Peclet number of 20: with its default arguments it then smooths with incomplete LU
    factors in downstream order. With ``krylov="richardson"`` it is the solver.

    The default smoother is collective Gauss-Seidel: it solves for state and adjoint together at
    each node, which is robust in alpha (Borzi and Schulz, "Multigrid methods for PDE
    optimization"). The patch smoothers are those of Simon and Zulehner, "On Schwarz-type smoothers
    for saddle point problems with applications to PDE-constrained optimization problems". They work
    on the 3x3 system of distributed control, need several steps and a W-cycle, and diverge for
    alpha below about 1e-5.

    A steady incompressible flow gets algebraic levels and a smoother on the patches of its
    pressures. That cycle is not symmetric, and takes only ``cycle``, ``steps`` and ``levels``.

    Options prefixes: ``multigrid_mg_levels_`` for PCMG's smoothers, ``multigrid_coarsest_``, and
    ``multigrid_control_`` for the control's block of a 3x3 system.

    Args:
        cycle: ``V`` or ``W``.
        smoother: ``gauss-seidel``, ``patch`` (additive) or ``patch-multiplicative``.
        steps: The number of pre-smoothing steps, and of post-smoothing steps. The default is 1, or
            5 for patches. Values above 1,000 are reduced to 1,000.
        levels: The maximum number of levels. By default it coarsens until the system is small.
        meshes: Coarser meshes to use first, coarsest first.
        geometric: Whether grids are coarsened geometrically. If not, all levels come from BoomerAMG
            or, for a PDE system, from aggregation.
        compiled: Whether the built-in cycle may replace PCMG, when no ``mg_`` or ``pc_`` option is
            set. For the V-cycle with one Gauss-Seidel step on a symmetric system, it has compiled
            sweeps, which over-relax in 3D, and it visits small coarse levels twice.
        modified: Whether patches use the paper's (28), and not the plain diagonal (27).
        sigma: The damping of state and control in a patch; by default the largest safe value.
        tau: The damping of the adjoint in a patch; by default the largest safe value.
    """

    name = "multigrid"

    cycle: str = "V"
    smoother: str = "gauss-seidel"
    steps: int | None = None
    levels: int | None = None
    meshes: Sequence[mesh.Mesh] = ()
    geometric: bool = True
    compiled: bool = True
    modified: bool = True
    sigma: float | None = None
    tau: float | None = None

    def __post_init__(self) -> None:
        check_choice("cycle", self.cycle, ("V", "W"))
        check_choice("smoother", self.smoother, ("gauss-seidel", "patch", "patch-multiplicative"))
        object.__setattr__(self, "meshes", validate_meshes(self.meshes))
        if self.steps is not None:
            object.__setattr__(
                self, "steps", clamp_count("steps", self.steps, 1, _MAX_SMOOTHING_STEPS)
            )
        if self.levels is not None:
            check_count("levels", self.levels, 1)
        for name in ("sigma", "tau"):
            value = getattr(self, name)
            is_real = isinstance(value, Real)
            if value is not None and not (is_real and 1e-100 < value < 1e6):
                raise InputError(
                    f"{name} must be a positive number, from 1e-100 to 1e6, "
                    f"not {format_value(value)}"
                )
        if self.smoother == "gauss-seidel":
            check_unused_arguments(
                "with smoother='gauss-seidel'",
                {
                    "sigma": self.sigma is not None,
                    "tau": self.tau is not None,
                    "modified=False": not self.modified,
                },
            )
        if self.levels == 1:
            check_unused_arguments(
                "with levels=1, which factorises the whole system",
                {
                    "cycle='W'": self.cycle == "W",
                    "steps": self.steps is not None,
                    f"smoother={self.smoother!r}": self.keeps_control,
                    "meshes": bool(self.meshes),
                    "geometric=False": not self.geometric,
                },
            )

    @property
    def keeps_control(self) -> bool:
        return self.smoother != "gauss-seidel"

    @property
    def supports_forward_solve(self) -> bool:
        return not self.keeps_control

    @property
    def _options(self) -> CycleOptions:
        return CycleOptions(
            self.cycle, self.steps, self.levels, self.meshes, self.geometric, self.compiled
        )

    def build(self, context: SetupContext) -> PreconditionerOperator:
        context = context.with_prefix("multigrid_")
        if context.operator.properties.is_incompressible:
            check_unused_arguments(
                "for a flow, which has its own smoother and algebraic levels",
                {
                    f"smoother={self.smoother!r}": self.keeps_control,
                    "meshes": bool(self.meshes),
                    "geometric=False": not self.geometric,
                    "compiled=False": not self.compiled,
                },
            )
            return build_flow_preconditioner(self._options, context)
        return build_on_merged_system(context, self._build_single_state)

    def _build_single_state(self, context: SetupContext) -> PreconditionerOperator:
        require_elliptic(context.system, self.name)
        if self.keeps_control:
            return self._build_patch_cycle(context)
        if context.system.is_transient:
            return build_on_condensed_system(context, self._build_time_line_cycle)
        return build_steady_preconditioner(self._options, context)

    def _build_time_line_cycle(self, context: SetupContext) -> PreconditionerOperator:
        system = context.system
        check_unused_arguments(
            "in time, where multigrid is a compiled V(1,1) cycle",
            {
                "cycle='W'": self.cycle == "W",
                f"steps={self.steps}": self.steps not in (None, 1),
                "compiled=False": not self.compiled,
            },
        )
        if not has_time_lines(system):
            raise UnsuitableError(
                "multigrid in time needs a symmetric system whose state and adjoint fix the same "
                "dofs at all steps: use schwarz or direct"
            )
        transfers = build_transient_hierarchy(system, self.levels, self.meshes, self.geometric)
        w_cycle_levels = select_w_cycle_levels(transfers)
        cycle = MultigridCycle(
            context.operator, transfers, context.prefix, TimeLineSmoother, w_cycle_levels
        )
        cycle.krylov = "sqmr"
        cycle.summary = self._options.format_summary(1, "Gauss-Seidel on time lines", transfers)
        return cycle

    def _build_patch_cycle(self, context: SetupContext) -> PreconditionerOperator:
        operator = context.operator
        system, steps = operator.system, self.steps or 5
        check_steady(system, "the patch smoother")
        if system.node_size != 3 or not system.symmetric:
            raise UnsuitableError(
                "patch smoothers need the symmetric 3x3 system, with the control in the state's "
                "space: use smoother='gauss-seidel' "
                f"(unknowns per node: {system.node_size}, symmetric: {system.symmetric})"
            )
        check_distributed(operator.properties, "the patch smoother")
        (y,), (p,) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
        stiffness_scale = system.scales[y] / system.scales[p] if self.modified else None
        relaxation = 1.0 if self.smoother == "patch" else 1.25  # multiplicative: stable to 1.6
        get_patches = cache(
            lambda level: PatchProblems(level, stiffness_scale, self.sigma, self.tau, relaxation)
        )

        def build_smoother(level: Operator, is_presmoother: bool) -> PreconditionerOperator:
            if self.smoother == "patch":
                return AdditivePatchSmoother(get_patches(level))
            return MultiplicativePatchSmoother(get_patches(level), is_presmoother)

        transfers = self._options.build_hierarchy(system)
        smoothing = RichardsonSmoothing.from_operators(build_smoother, steps)
        cycle = self._options.create_richardson_cycle(context, transfers, smoothing)
        cycle.symmetric = self.smoother == "patch"
        cycle.summary = self._options.format_summary(steps, f"{self.smoother} smoother", transfers)
        return cycle
