"""The parts of Schwarz for a system with one elliptic state."""

from dataclasses import replace
from functools import cached_property, partial

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.petsc import get_options
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.coarse_problems import get_state_dofs
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._preconditioners.requirements import compute_definiteness_sign, require_elliptic
from dd_ocp._preconditioners.schwarz.builder import (
    SchwarzBuilder,
    SubdomainLayout,
    get_overlap_layers,
    get_partition_factory,
)
from dd_ocp._preconditioners.schwarz.coarse import (
    build_coarse_level,
    derive_next_level_options,
    needs_next_level_in_time,
    resolve_defaults,
    uses_spectral_space,
)
from dd_ocp._preconditioners.schwarz.operator import (
    CoarseCorrection,
    SchwarzOperator,
    SubdomainCorrection,
)
from dd_ocp._preconditioners.schwarz.options import SchwarzOptions
from dd_ocp._preconditioners.schwarz.richardson import RichardsonSolver
from dd_ocp._preconditioners.schwarz.subdomains import (
    SubdomainIncidence,
    SubdomainIncidenceKey,
    build_index_sets,
    compute_mean_degree,
)
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._preconditioners.subdomains.batched_solver import has_petsc_solver_options
from dd_ocp._preconditioners.subdomains.dense_inverses import DenseInverseSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.near_null_space import get_near_null_space
from dd_ocp._system.operator import Operator
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.system import BlockSystem

_MAX_DIRECT_SIZE = 10_000  # largest coarse problem that is factorised by default, in unknowns
_MAX_SPECTRAL_DIRECT_SIZE = 40_000  # for a spectral space in 2D, where another level saves less
# Neighbours of a dof up to which sparse factors are faster than dense inverses. Linear tetrahedra
# have 14; trilinear and quadratic elements have over 20, even on a coarse mesh.
_MAX_SKYLINE_DEGREE = 18


def build_elliptic_schwarz(
    options: SchwarzOptions, context: SetupContext
) -> PreconditionerOperator:
    """Build Schwarz for one state field, on the 2x2 system if the parts need that. Collective."""
    options = resolve_defaults(options, context.system)
    build_levels, method = partial(_build_level, options), options.local_solver
    needs_2x2 = method == "amg" or (method == "ilu" and context.system.node_size == 1)
    # In time, a control would more than double the pivots, and each active set would need its own.
    properties, system = context.operator.properties, context.system
    if system.is_transient and not options.has_custom_part:
        needs_2x2 = not (properties.has_control_state_coupling or system.has_coefficient)
    if needs_2x2 or properties.has_h1_cost:
        return build_on_condensed_system(context, build_levels)
    return build_levels(context)


def create_elliptic_coarse_correction(
    options: SchwarzOptions, context: SetupContext
) -> CoarseCorrection | None:
    """Return the coarse correction alone, or None if its space is empty. Collective."""
    options = resolve_defaults(options, context.system)
    return EllipticSchwarzBuilder(options, context).create_coarse_correction()


def _build_level(options: SchwarzOptions, context: SetupContext) -> SchwarzOperator:
    return EllipticSchwarzBuilder(options, context.with_prefix("schwarz_")).build()


class EllipticSchwarzBuilder(SchwarzBuilder):
    """Subdomains and coarse spaces from the state operator, and recursion on the coarse problem."""

    def __init__(self, options: SchwarzOptions, context: SetupContext) -> None:
        self._control_operator = context.operator
        self._control_system = get_spatial_system(context.system)
        self._properties = require_elliptic(self._control_system, "schwarz")
        self._K = self._properties.elliptic_operator
        self._dofs = get_state_dofs(self._control_system)[0]
        self._is_spd = options.local_problem == "spd"
        if self._is_spd:
            self.title = "Schwarz (SPD)"
            context = replace(context, operator=Operator(_create_spd_system(context.system)))
        super().__init__(options, context, get_overlap_layers(options, context.prefix))
        if self._is_spd:
            self.resources.register(context.operator)

    def build(self) -> SchwarzOperator:
        operator = super().build()
        steps = self.get_composition().steps
        # A product of steps, or a negative weight, may be indefinite.
        is_positive_sum = len(steps) == 1 and steps[0].local > 0 and steps[0].coarse >= 0
        operator.definite = self._is_spd and operator.symmetric and is_positive_sum
        if operator.definite:
            operator.krylov = "minres"
        return operator

    @cached_property
    def _subdomains(self) -> SubdomainIncidence:
        options, modes = self.options, get_near_null_space(self._control_system)
        as_boxes = options.overlap_shape == "box"
        # Advection and a spectral coarse space need the wider overlap.
        is_pruned = (
            self._prefers_dense_inverses
            and self._properties.has_symmetric_operator
            and not uses_spectral_space(options, self._control_system)
        )
        return self._K.matrix.get_cached(
            SubdomainIncidenceKey(
                self._dofs,
                options.cell_partition,
                self.overlap,
                as_boxes,
                modes,
                is_pruned,
                self.system.is_transient,
            )
        )

    @cached_property
    def _prefers_dense_inverses(self) -> bool:
        """Whether dense inverses suit the subdomains: the restricted default ones in 3D, unless
        the skyline solver is faster. Collective.
        """
        options, system = self.options, self.system
        is_default = options.subdomains is None and self.overlap == 1
        if not (is_default and options.restricted and system.mesh):
            return False
        return system.mesh.topology.dim == 3 and not (
            not system.is_transient
            and system.is_compilable
            and compute_mean_degree(self._K.matrix.pattern) < _MAX_SKYLINE_DEGREE
        )

    def create_local_correction(
        self, system: BlockSystem, index_sets: SubdomainIndexSets
    ) -> SubdomainCorrection:
        if (
            self._prefers_dense_inverses
            and not system.is_transient
            and self.options.local_solver == "lu"
            and not has_petsc_solver_options(self.prefix)
        ):
            free_sets = index_sets.drop_fixed_nodes(system)
            solver = DenseInverseSolver(system, free_sets)
            return SubdomainCorrection(system, free_sets, solver, restricted=True)
        return super().create_local_correction(system, index_sets)

    def create_subdomains(self) -> SubdomainLayout:
        return SubdomainLayout(
            build_index_sets(self._control_system, self._subdomains),
            get_partition_factory(self._dofs, self._subdomains),
        )

    def create_coarse_correction(self) -> CoarseCorrection | None:
        transfer, space_name = build_coarse_level(
            self.options, self._control_operator, self._K, self._subdomains
        )
        if not transfer.coarse.size:
            return None
        create_solver = partial(self._create_coarse_solver, space_name=space_name)
        return CoarseCorrection(space_name, transfer.create_coarse_grid(), create_solver)

    def _create_coarse_solver(self, coarse: BlockSystem, space_name: str) -> PreconditionerOperator:
        """Return a factorisation or, for a large problem, multigrid or another Schwarz level."""
        options, prefix, msh = self.options, self.prefix + "coarse_", self.system.mesh
        is_spectral = space_name.startswith("spectral")
        if options.levels:
            needs_next_level = options.levels > 2
        elif coarse.is_transient:
            needs_next_level = needs_next_level_in_time(coarse, self.system) and space_name != "own"
        elif is_spectral and msh and msh.topology.dim < 3:
            needs_next_level = coarse.size > _MAX_SPECTRAL_DIRECT_SIZE
        else:  # another level assumes a constant near-null space, which a user's basis may lack
            needs_next_level = coarse.size > _MAX_DIRECT_SIZE and space_name != "own"
        petsc_options = get_options(prefix)
        if not needs_next_level or "pc_type" in petsc_options:
            factorised = _create_spd_system(coarse) if self._is_spd else coarse
            return self.factorise_coarse_problem(factorised)
        requests_schwarz = options.levels or any(k.startswith("schwarz_") for k in petsc_options)
        if (
            msh
            and not (requests_schwarz or self._is_spd or coarse.is_transient)
            and _should_use_multigrid(coarse, is_spectral)
        ):
            return RichardsonSolver(replace(coarse, mesh=msh), Multigrid().build, prefix)
        next_options = replace(
            derive_next_level_options(options, space_name),
            restricted=options.restricted
            and (coarse.is_transient or not self.local_correction.symmetric),
        )
        return RichardsonSolver(coarse, partial(_build_level, next_options), prefix)


def _create_spd_system(system: BlockSystem) -> BlockSystem:
    """Return ``diag(M + K, C + K)`` for the scaled system ``[[M, K], [K, -C]]``."""
    method = "local_problem='spd'"
    properties = require_elliptic(system, method)
    if system.kind != "2x2":
        raise UnsuitableError(f"{method} needs the 2x2 system: use schwarz with its defaults")
    if not (system.symmetric and properties.has_symmetric_operator):
        raise UnsuitableError(
            f"{method} needs a symmetric state operator: with advection, use robin-robin or "
            "schwarz with its defaults"
        )
    K, blocks = properties.elliptic_operator, {}
    for i in range(2):
        terms = [
            block * compute_definiteness_sign(block)
            for block in (K, system.blocks.get((i, i)))
            if block
        ]
        blocks[i, i] = sum(terms[1:], terms[0])
    return replace(system, blocks=blocks)


def _should_use_multigrid(coarse: BlockSystem, is_spectral: bool) -> bool:
    """Return whether multigrid solves the coarse problem faster than more Schwarz levels.

    It does without advection, if control and observation cover the domain. Successive spectral
    levels fill in, so they are avoided for any control, as are the levels of a PDE system with
    large nodal blocks.
    """
    properties = OperatorProperties(coarse)
    if properties.has_coefficient_control or not properties.principal_operator.matrix.is_symmetric:
        return False
    return bool(is_spectral or coarse.is_paired or get_near_null_space(coarse))
