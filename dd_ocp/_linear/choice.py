"""``auto``: a table of rules from a system's measured properties to its preconditioners."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._preconditioners.block.configs import BlockTriangular
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.direct import Direct
from dd_ocp._preconditioners.low_rank.config import LowRank
from dd_ocp._preconditioners.multigrid.advection import MAX_DIFFUSIVE_PECLET
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._preconditioners.reduced_space.config import ReducedSpace
from dd_ocp._preconditioners.schwarz.config import Schwarz
from dd_ocp._preconditioners.streamlines.config import Streamlines
from dd_ocp._preconditioners.substructuring.configs import NeumannNeumann, RobinRobin
from dd_ocp._system.border import remove_border
from dd_ocp._system.operator import Operator
from dd_ocp._system.properties import OperatorProperties

# The unknown count up to which a factorisation costs less than loading the kernels.
SMALL_SYSTEM_SIZE = 5_000
# The unknown counts in 2D and in 3D from which a flow is solved faster than by MUMPS: by multigrid,
# and under Dirichlet control by Schwarz.
_LARGE_FLOW_SIZE = 20_000, 8_000
_LARGE_DIRICHLET_FLOW_SIZE = 1_000_000, 20_000
# The Peclet number from which advection brings many more modes to a distant observation.
_TRANSPORT_PECLET = 4
# Above both this skewness and this decay length, multigrid takes more than 30 iterations in 2D.
_STREAMLINE_SKEWNESS = 0.7
_STREAMLINE_DECAY_LENGTH = 15
# The coefficient's ``coupling_strength`` up to which multigrid is faster than Schwarz.
_MAX_COEFFICIENT_COUPLING = 0.5
# The values of ``SeparationEstimate.amplification`` above which multigrid takes over 30 iterations.
_MAX_TRANSPORT_AMPLIFICATION = 5
_MAX_BOUNDARY_AMPLIFICATION = 10  # its smoother diverges where the control meets such a region
_MAX_REMOTE_AMPLIFICATION = 2000
_MIN_REMOTE_GAP = 0.3  # across which diffusion leaves only about ten modes
_MAX_LOW_RANK_OVERLAP = 0.25  # regions that only touch share less, even on a coarse mesh


class Candidate(NamedTuple):
    """A preconditioner, and the reason that is logged when ``auto`` tries it."""

    config: PreconditionerConfig
    reason: str


class Rule(NamedTuple):
    """A row of the table.

    Attributes:
        description: The condition in words, as the manual shows it.
        condition: Whether the rule applies, given that no earlier one does.
        candidates: The preconditioners to try, in order.
    """

    description: str
    condition: Callable[[OperatorProperties], bool]
    candidates: tuple[Candidate, ...]


def _is_large_flow(p: OperatorProperties) -> bool:
    limits = _LARGE_DIRICHLET_FLOW_SIZE if p.has_control_state_coupling else _LARGE_FLOW_SIZE
    return p.is_incompressible and p.size > limits[p.dim == 3]


def _is_distributed_stokes(p: OperatorProperties) -> bool:
    if not (p.is_incompressible and p.has_separate_pressure):
        return False
    velocity = p.velocity_properties
    return velocity.is_distributed and velocity.is_elliptic and velocity.has_symmetric_operator


def _is_advective(p: OperatorProperties) -> bool:
    return p.peclet_number >= MAX_DIFFUSIVE_PECLET


def _has_distant_observation(p: OperatorProperties) -> bool:
    """Return whether the control reaches few modes of the observation, but too many for multigrid.

    Each dof of a shared region, or of a state bound's active set, would add a mode.
    """
    separation = p.separation
    is_thin = separation.on_boundary or separation.is_pointwise or p.has_dirichlet_control
    if p.has_state_penalty or (separation.overlap > _MAX_LOW_RANK_OVERLAP and not is_thin):
        return False
    if p.peclet_number >= _TRANSPORT_PECLET:
        return separation.amplification > _MAX_TRANSPORT_AMPLIFICATION
    if separation.gap >= _MIN_REMOTE_GAP:
        return separation.amplification > _MAX_REMOTE_AMPLIFICATION
    return is_thin and separation.amplification > _MAX_BOUNDARY_AMPLIFICATION


def _has_long_range_transport(p: OperatorProperties) -> bool:
    """Return whether advection carries errors far, so that streamline strips pay.

    Tubes in 3D overlap too much, and strips stagnate under an active set or a barrier.
    """
    return (
        p.dim < 3
        and _is_advective(p)
        and not (p.is_merged or p.has_constrained_control)
        and p.skewness > _STREAMLINE_SKEWNESS
        and p.decay_length > _STREAMLINE_DECAY_LENGTH
    )


def _has_weakly_coupled_coefficient(p: OperatorProperties) -> bool:
    return (
        p.has_coefficient_control
        and p.is_symmetric
        and not _is_advective(p)
        and p.coupling_strength <= _MAX_COEFFICIENT_COUPLING
    )


# Candidates that several rules share.
_DIRECT = Candidate(Direct(), "no iterative method fits")
_SCHWARZ = Candidate(Schwarz(), "its subdomain problems are solved exactly")
_ADVECTIVE_SCHWARZ = Candidate(Schwarz(), "advection dominates the state operator")
_FLOW_SCHWARZ = Candidate(Schwarz(), "this flow is too large to factorise quickly")
_FLOW_MULTIGRID = Candidate(Multigrid(), _FLOW_SCHWARZ.reason)
_TIME_LINES = Candidate(Multigrid(), "its smoother solves for all time steps of a node")
_STEPPING = Candidate(ReducedSpace(), "it solves the time steps one after another")
_BDDC = Candidate(NeumannNeumann(), "its coarse space adapts to the operator")

_SMALL_SYSTEM_RULE = Rule(
    f"Up to {SMALL_SYSTEM_SIZE:,} unknowns",
    lambda p: p.size <= SMALL_SYSTEM_SIZE,
    (Candidate(Direct(), "the system is small"),),
)

# The first rule that applies decides.
RULES = (
    _SMALL_SYSTEM_RULE,
    Rule(
        "In time, a wave, a coefficient, or a control with knots or a rate term",
        lambda p: (
            p.is_transient
            and (p.has_inertia or p.has_coefficient_control or p.has_temporal_control)
        ),
        (_STEPPING, _DIRECT),
    ),
    Rule(
        "In time, a flow",
        lambda p: p.is_transient and p.is_symmetric and p.is_incompressible,
        (_TIME_LINES, _SCHWARZ, _STEPPING, _DIRECT),
    ),
    Rule(
        "In time, fields that are not elliptic",
        lambda p: p.is_transient and not (p.is_symmetric and p.is_elliptic),
        (_STEPPING, _DIRECT),
    ),
    Rule(
        f"In time, with a Peclet number from {MAX_DIFFUSIVE_PECLET} and a bound on the state",
        lambda p: p.is_transient and _is_advective(p) and p.has_state_penalty,
        (_ADVECTIVE_SCHWARZ, _STEPPING, _DIRECT),
    ),
    Rule(
        f"In time, any other problem with a Peclet number from {MAX_DIFFUSIVE_PECLET}",
        lambda p: p.is_transient and _is_advective(p),
        (_STEPPING, _ADVECTIVE_SCHWARZ, _DIRECT),
    ),
    Rule(
        "Any other problem in time",
        lambda p: p.is_transient,
        (_TIME_LINES, _STEPPING, _SCHWARZ, _DIRECT),
    ),
    Rule(
        "Stokes flow, controlled and observed everywhere",
        _is_distributed_stokes,
        (
            Candidate(BlockTriangular(), "this is Stokes flow, controlled and observed everywhere"),
            _FLOW_MULTIGRID,
            _DIRECT,
        ),
    ),
    Rule(
        "A large flow under Dirichlet control",
        lambda p: _is_large_flow(p) and p.has_control_state_coupling,
        (_FLOW_SCHWARZ, _DIRECT),
    ),
    Rule(
        "Any other large flow",
        _is_large_flow,
        (_FLOW_MULTIGRID, _FLOW_SCHWARZ, _DIRECT),
    ),
    Rule(
        "Any other flow",
        lambda p: p.is_incompressible,
        (Candidate(Direct(), "for a flow of this size it is quicker than iterating"),),
    ),
    Rule("Fields that are not elliptic", lambda p: not p.is_elliptic, (_DIRECT,)),
    Rule(
        "A coefficient whose cost dominates the misfit at the scale of a cell",
        _has_weakly_coupled_coefficient,
        (Candidate(Multigrid(), "the control is a coefficient"), _SCHWARZ, _DIRECT),
    ),
    Rule(
        "Any other coefficient",
        lambda p: p.has_coefficient_control,
        (Candidate(Schwarz(), "the control is a coefficient"), _DIRECT),
    ),
    Rule(
        "A distant observation",
        _has_distant_observation,
        (
            Candidate(LowRank(), "alpha is small, and the observation is far from the control"),
            _BDDC,
            _DIRECT,
        ),
    ),
    Rule(
        f"In 2D, one field with a Peclet number from {MAX_DIFFUSIVE_PECLET} and long transport",
        _has_long_range_transport,
        (
            Candidate(
                Streamlines(), "advection transports errors far, with little crosswind diffusion"
            ),
            _BDDC,
            _DIRECT,
        ),
    ),
    Rule(
        f"One field with a Peclet number from {MAX_DIFFUSIVE_PECLET}, and a source or flux control",
        lambda p: _is_advective(p) and not (p.is_merged or p.has_control_state_coupling),
        (
            Candidate(Multigrid(), "its incomplete factors follow the advection"),
            _ADVECTIVE_SCHWARZ,
            _BDDC,
            _DIRECT,
        ),
    ),
    Rule(
        f"Any other problem with a Peclet number from {MAX_DIFFUSIVE_PECLET}",
        _is_advective,
        (_ADVECTIVE_SCHWARZ, _BDDC, _DIRECT),
    ),
    # On the active set, only the control's block determines the adjoint. Cell averages miss its
    # most oscillatory modes, and so does multigrid's smoother.
    Rule(
        "A bound on the state, with a DG0 control",
        lambda p: p.has_state_penalty and p.has_diagonal_regularisation,
        (
            Candidate(Schwarz(), "the state is bounded and the control is piecewise constant"),
            _BDDC,
            _DIRECT,
        ),
    ),
    Rule(
        "Weak advection",
        lambda p: p.skewness > 0,
        (
            Candidate(Multigrid(), "diffusion dominates the state operator"),
            _SCHWARZ,
            _BDDC,
            _DIRECT,
        ),
    ),
    Rule(
        "No advection",
        lambda p: True,
        (
            Candidate(Multigrid(), "the state operator is symmetric and elliptic"),
            _SCHWARZ,
            _BDDC,
            _DIRECT,
        ),
    ),
)


def select_candidates(operator: Operator) -> list[Candidate]:
    """Return the preconditioners for a scaled system, in order. The last is direct. Collective."""
    if _SMALL_SYSTEM_RULE.condition(operator.properties):
        return list(_SMALL_SYSTEM_RULE.candidates)
    return apply_rules(_get_preconditioned_properties(operator), RULES[1:])


def apply_rules(properties: OperatorProperties, rules: tuple[Rule, ...] = RULES) -> list[Candidate]:
    """Return the candidates of the first of ``rules`` that applies to ``properties``.

    With the advection of one field, Neumann-Neumann is replaced by its Robin-Robin variant.
    """
    rule = next(rule for rule in rules if rule.condition(properties))
    return [
        Candidate(RobinRobin(), reason)
        if config == NeumannNeumann() and properties.skewness > 0 and not properties.is_merged
        else Candidate(config, reason)
        for config, reason in rule.candidates
    ]


def _get_preconditioned_properties(operator: Operator) -> OperatorProperties:
    """Return the properties of the system as the iterative methods receive it. Collective.

    That system has no scalar unknowns, and its coupled elliptic fields are merged into one.
    """
    if operator.system.scalar_fields:
        operator = Operator(remove_border(operator.system))
    properties = operator.properties
    if properties.has_coupled_fields and not properties.is_incompressible:
        with suppress(UnsuitableError):  # fields that cannot be merged are not elliptic
            return OperatorProperties(operator.merged.system)
    return properties
