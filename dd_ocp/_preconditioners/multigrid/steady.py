"""The choice of the multigrid preconditioner for a steady elliptic system."""

from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.multigrid.advection import (
    MAX_DIFFUSIVE_PECLET,
    build_advective_preconditioner,
)
from dd_ocp._preconditioners.multigrid.coefficient import build_coefficient_preconditioner
from dd_ocp._preconditioners.multigrid.elliptic import build_elliptic_preconditioner
from dd_ocp._preconditioners.multigrid.options import CycleOptions
from dd_ocp._preconditioners.multigrid.pcmg import has_pcmg_options


def build_steady_preconditioner(
    options: CycleOptions, context: SetupContext
) -> PreconditionerOperator:
    """Return the preconditioner for a 2x2 or 3x3 system with one state field. Collective."""
    if context.system.has_coefficient:
        return build_coefficient_preconditioner(options, context)
    if _is_advective(context) and _has_default_options(options, context.prefix):
        return build_advective_preconditioner(context)
    return build_elliptic_preconditioner(options, context)


def _is_advective(context: SetupContext) -> bool:
    """Return whether advection dominates, and state and adjoint can share the nodes of a cycle."""
    fields, properties = context.system.fields, context.operator.properties
    return (
        len({field.dofs for field in fields if field.role is not Role.CONTROL}) == 1
        and properties.peclet_number >= MAX_DIFFUSIVE_PECLET
        and not properties.has_control_state_coupling
    )


def _has_default_options(options: CycleOptions, prefix: str) -> bool:
    """Return whether the user has set none of the options, which configure Gauss-Seidel's cycle."""
    is_default_cycle = options.cycle == "V" and options.compiled and options.geometric
    return is_default_cycle and not (
        options.steps or options.levels or options.meshes or has_pcmg_options(prefix)
    )
