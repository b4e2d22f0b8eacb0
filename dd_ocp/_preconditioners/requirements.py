"""Checks of the preconditioners' requirements, with errors that name an alternative method."""

from numbers import Real

from dd_ocp._base.errors import InputError, UnsuitableError, format_value
from dd_ocp._linalg.sparse import Block
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.system import BlockSystem


def check_adaptivity(adaptive: bool | None, threshold: float | None) -> None:
    """Raise InputError if ``adaptive`` or ``threshold`` is invalid for an adaptive coarse space."""
    if not isinstance(adaptive, bool | None):
        raise InputError(f"adaptive must be True, False or None, not {format_value(adaptive)}")
    if threshold is not None and not (isinstance(threshold, Real) and 1 < threshold < 1e300):
        raise InputError(f"threshold must be a number above 1, not {format_value(threshold)}")
    if adaptive is False:
        check_unused_arguments("with adaptive=False", {"threshold": threshold is not None})


def check_unused_arguments(condition: str, is_given: dict[str, bool]) -> None:
    """Raise UnsuitableError for arguments that are given, but have no effect under a condition.

    Args:
        condition: The phrase that follows "has no effect", such as ``with levels=1``.
        is_given: For each such argument, as the message names it, whether it is given.
    """
    if names := [name for name, is_set in is_given.items() if is_set]:
        verb, pronoun = ("has", "it") if len(names) == 1 else ("have", "them")
        raise UnsuitableError(f"{', '.join(names)} {verb} no effect {condition}: remove {pronoun}")


def require_elliptic(system: BlockSystem, method: str) -> OperatorProperties:
    """Return the properties of ``system``. Collective.

    Raises:
        UnsuitableError: Naming ``method``, unless the state is one Lagrange field and ``K`` has a
            nonzero diagonal.
    """
    properties = OperatorProperties(system)
    if not properties.is_elliptic:
        raise UnsuitableError(
            f"{method} needs a state equation for one Lagrange field with an elliptic operator: "
            "use multigrid or schwarz for a flow, or direct"
        )
    return properties


def check_steady(system: BlockSystem, method: str) -> None:
    """Raise UnsuitableError for a transient system: ``method`` would treat time steps as
    components.
    """
    if system.is_transient:
        raise UnsuitableError(
            f"{method} is for steady problems: in time, use auto, schwarz or neumann-neumann"
        )


def check_no_waves(system: BlockSystem, method: str) -> None:
    """Raise UnsuitableError if a state equation has a second time derivative. Collective."""
    if system.is_transient and OperatorProperties(system).has_inertia:
        raise UnsuitableError(
            f"{method} does not converge for a state equation with inertia, since waves are "
            "reflected at the subdomains' boundaries: use reduced-space or direct"
        )


def compute_definiteness_sign(block: Block) -> float:
    """Return 1 for a positive definite block and -1 for a negative definite one."""
    return -1.0 if block.matrix.comm.allreduce(block.get_diagonal().sum()) < 0 else 1.0


def check_distributed(
    properties: OperatorProperties, method: str, alternatives: str = "multigrid or schwarz"
) -> None:
    """Raise UnsuitableError unless observation and control weights are comparable at all free dofs.

    Args:
        properties: The properties of the scaled system.
        method: The preconditioner's name, for the message.
        alternatives: The methods that the message recommends.
    """
    if not properties.is_distributed:
        raise UnsuitableError(
            f"the theory of {method} needs control and observation on the whole domain, and no "
            f"active bounds: use {alternatives}"
        )
