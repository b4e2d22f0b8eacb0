"""Restricted Schwarz on strips along the streamlines."""

import math
from dataclasses import dataclass

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.errors import UnsuitableError, clamp_count
from dd_ocp._base.petsc import get_options, set_default_options
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.requirements import check_steady, require_elliptic
from dd_ocp._preconditioners.schwarz.builder import (
    SchwarzBuilder,
    SubdomainLayout,
    get_partition_factory,
)
from dd_ocp._preconditioners.schwarz.local_solvers import create_skyline_correction
from dd_ocp._preconditioners.schwarz.operator import SubdomainCorrection
from dd_ocp._preconditioners.schwarz.options import SchwarzOptions
from dd_ocp._preconditioners.schwarz.subdomains import (
    SubdomainIncidence,
    build_index_sets,
    grow_cores,
)
from dd_ocp._preconditioners.streamlines.ordering import reorder_for_bandwidth
from dd_ocp._preconditioners.streamlines.tracing import label_strips
from dd_ocp._preconditioners.subdomains.block_diagonal import BlockDiagonalKSPSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.measurements.advection import average_over_neighbors, measure_advection
from dd_ocp._system.system import BlockSystem

# The minimum and maximum default overlap, by dimension. With less, a small alpha takes twice the
# iterations. With more, the band factors take more memory than MUMPS does for the global system.
_OVERLAP_RANGES = {1: (5, 10), 2: (5, 10), 3: (2, 2)}
_MIN_SPACING = 4  # closer streamlines touch through discretisation error, and end there
_MAX_OVERLAP = 1000  # such a strip covers any mesh that fits in memory
_BANDED_LU_OPTIONS = {
    "sub_pc_factor_mat_solver_type": "petsc",
    "sub_pc_factor_mat_ordering_type": "natural",
}


@dataclass(frozen=True)
class Streamlines(PreconditionerConfig):
    """Restricted Schwarz whose subdomains are strips, or tubes in 3D, along the flow.

    Strong advection transports the state downstream and the adjoint upstream, with little crosswind
    coupling. So the control problem nearly decouples into one along each streamline. A strip
    contains that entire problem, however far apart control and observation are, and is solved
    exactly by a band factorisation. There is no coarse level: the iteration count grows once
    diffusion spreads across several strips.

    It needs one state field with advection, which it estimates from the matrix. The strips depend
    on the number of ranks. Use GMRES.

    Options prefixes: ``streamlines_sub_``, which selects PETSc's solvers for the strips; and
    ``control_`` for a control that is eliminated within the preconditioner.

    Args:
        overlap: The layers of cells by which a strip is extended; at least 1. Strips are about
            three times as wide. The default is the crosswind spread of diffusion, from 5 to 10; it
            is 2 in 3D. A larger overlap takes fewer iterations and more memory.
    """

    name = "streamlines"

    overlap: int | None = None

    def __post_init__(self) -> None:
        if self.overlap is not None:
            overlap = clamp_count("overlap", self.overlap, 1, _MAX_OVERLAP)
            object.__setattr__(self, "overlap", overlap)

    @property
    def supports_forward_solve(self) -> bool:
        return True

    def build(self, context: SetupContext) -> PreconditionerOperator:
        check_steady(context.system, self.name)
        properties = require_elliptic(context.system, self.name)
        if properties.has_symmetric_operator or context.system.mesh is None:
            raise UnsuitableError(
                "streamlines needs advection in the state equation: use multigrid or schwarz"
            )

        def build_strips(inner_context: SetupContext) -> PreconditionerOperator:
            return _StripSchwarzBuilder(self.overlap, inner_context).build()

        # No 2x2 system approximates one whose control is part of the state, or multiplies it.
        if properties.has_control_state_coupling or properties.has_dirichlet_control:
            return build_strips(context)
        return build_on_condensed_system(context, build_strips)


@dataclass(frozen=True, eq=False)
class _StripDecomposition(CachedComputation[SubdomainIncidence]):
    """The overlapping strips of a state operator."""

    dofs: SpaceDofs
    overlap: int

    def compute(self, matrix: Matrix) -> SubdomainIncidence:
        flow = measure_advection(matrix, self.dofs).flow
        spacing = max(3 * self.overlap - 1, _MIN_SPACING)
        points = self.dofs.points
        if self.dofs.space.ufl_element().discontinuous:  # a line cannot pass dofs that coincide
            points = average_over_neighbors(matrix.pattern, points)
        labels, strip_count = label_strips(matrix.pattern, points, flow, spacing)
        return SubdomainIncidence(
            grow_cores(matrix.pattern, labels, strip_count, self.overlap), labels
        )


class _StripSchwarzBuilder(SchwarzBuilder):
    """Strips, ordered for their band factorisations."""

    title = "Schwarz on strips"

    def __init__(self, overlap: int | None, context: SetupContext) -> None:
        system, properties = context.system, context.operator.properties
        dofs = system.fields[system.get_field_indices(Role.STATE)[0]].dofs
        assert isinstance(dofs, SpaceDofs)
        self._dofs, self._K = dofs, properties.elliptic_operator.matrix
        if overlap is None:  # the crosswind spread, clipped to the range in dofs, as cell layers
            min_overlap, max_overlap = _OVERLAP_RANGES[dofs.space.mesh.topology.dim]
            spread = min(max(properties.advection.crosswind_spread, min_overlap), max_overlap)
            overlap = math.ceil(spread / max(dofs.space.ufl_element().degree, 1))
        options = SchwarzOptions(coarse=False, restricted=True)
        super().__init__(options, context.with_prefix("streamlines_"), overlap)

    def create_subdomains(self) -> SubdomainLayout:
        strips = self._K.get_cached(_StripDecomposition(self._dofs, self.overlap))
        index_sets = build_index_sets(self.system, strips, balance_load=True)
        return SubdomainLayout(
            reorder_for_bandwidth(self.system, index_sets),
            get_partition_factory(self._dofs, strips),
        )

    def create_local_correction(
        self, system: BlockSystem, index_sets: SubdomainIndexSets
    ) -> SubdomainCorrection:
        has_user_options = bool(get_options(self.prefix + "sub_"))
        if system.is_compilable and not has_user_options:
            return create_skyline_correction(system, index_sets, restricted=True)
        # PETSc's own LU pivots only within a node, so it needs all fields at each.
        use_band = system.node_size > 1 and not has_user_options
        with set_default_options(self.prefix, _BANDED_LU_OPTIONS if use_band else {}):
            solver = BlockDiagonalKSPSolver(system, index_sets, "lu", self.prefix)
        return SubdomainCorrection(system, index_sets, solver, restricted=True)
