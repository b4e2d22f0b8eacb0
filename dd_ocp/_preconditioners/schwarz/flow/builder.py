"""The parts of Schwarz for the full optimality system of a flow."""

from dataclasses import replace
from functools import partial

import numpy as np

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._base.petsc import get_options
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.vertices import get_vertex_graph
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.schwarz.builder import (
    SchwarzBuilder,
    SubdomainLayout,
    get_overlap_layers,
    get_partition_factory,
)
from dd_ocp._preconditioners.schwarz.coarse import (
    derive_next_level_options,
    needs_next_level_in_time,
)
from dd_ocp._preconditioners.schwarz.composition import Composition, CorrectionStep
from dd_ocp._preconditioners.schwarz.flow.coarse import (
    VertexLevel,
    build_flow_coarse_grid,
    create_mesh_level,
)
from dd_ocp._preconditioners.schwarz.flow.patches import VertexIncidenceKey, build_vanka_patches
from dd_ocp._preconditioners.schwarz.operator import CoarseCorrection, SubdomainCorrection
from dd_ocp._preconditioners.schwarz.options import SchwarzOptions
from dd_ocp._preconditioners.schwarz.parts import CustomCoarseSpace, CustomSubdomains
from dd_ocp._preconditioners.schwarz.richardson import RichardsonSolver
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._preconditioners.subdomains.batched_solver import has_petsc_solver_options
from dd_ocp._preconditioners.subdomains.dense_inverses import DenseInverseSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._preconditioners.transient_direct import fix_null_space_dofs
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

# The radius of the default clusters, by dimension. Either gives subdomains of 300 to 400 unknowns
# for Taylor-Hood elements. In 3D the next size takes three times the memory and the set-up.
_CLUSTER_RADIUS = {1: 2, 2: 2, 3: 0}
_MIN_COARSE_RADIUS = 1  # on a coarse level, single vertices take half as many iterations again
_SPACE_NAME = "partition of unity"
_DAMPING = 0.8  # undamped, the two sweeps amplify some errors at subdomain interfaces
_MAX_DENSE_SIZE = 2500  # the largest subdomain, in unknowns, that is inverted as a dense matrix


def build_flow_schwarz(options: SchwarzOptions, context: SetupContext) -> PreconditionerOperator:
    """Build Schwarz for a system with the property ``is_incompressible``. Collective."""
    has_custom_subdomains = isinstance(options.subdomains, CustomSubdomains)
    unsupported = {
        "a mesh or a function as coarse": not isinstance(options.coarse, bool | CustomCoarseSpace),
        "a spectral coarse space": options.adaptive or options.threshold,
        "more than two levels": (options.levels or 2) > 2 and not context.system.is_transient,
        "overlap=0": options.overlap == 0 and not has_custom_subdomains,
        "overlap_shape='box'": options.overlap_shape != "layers",
        "local_problem='spd'": options.local_problem != "control",
        "an inexact local_solver": options.local_solver in ("ilu", "amg"),
    }
    for feature in filter(unsupported.get, unsupported):
        raise UnsuitableError(f"for a flow, schwarz does not take {feature}: use its default")
    restricted = options.restricted is None or bool(options.restricted)
    options = replace(options, restricted=restricted, correction=options.effective_correction)

    if context.operator.properties.has_control_state_coupling:
        return _build_level(options, None, context)
    return build_on_condensed_system(context, partial(_build_level, options, None))


def _build_level(
    options: SchwarzOptions, vertices: VertexLevel | None, context: SetupContext
) -> PreconditionerOperator:
    return FlowSchwarzBuilder(options, context.with_prefix("schwarz_"), vertices).build()


class FlowSchwarzBuilder(SchwarzBuilder):
    """Vanka patches, dense inverses, and a partition-of-unity coarse space.

    The multiplicative form sweeps over the subdomains before and after the coarse correction,
    because a sweep costs far less than its set-up.

    Args:
        vertices: For a coarse level, the clusters that take the role of the mesh's vertices.
    """

    title = "Schwarz for flow"
    multiplicative_composition = Composition(
        [CorrectionStep(local=_DAMPING), CorrectionStep(coarse=1), CorrectionStep(local=_DAMPING)]
    )

    def __init__(
        self, options: SchwarzOptions, context: SetupContext, vertices: VertexLevel | None
    ) -> None:
        system, spatial_system = context.system, get_spatial_system(context.system)
        self._vertices = vertices or create_mesh_level(
            spatial_system, get_vertex_graph(spatial_system)
        )
        self._dim = system.mesh.topology.dim if system.mesh else self._vertices.widths.shape[1]
        overlap, properties = (
            get_overlap_layers(options, context.prefix),
            context.operator.properties,
        )
        # With advection or Dirichlet control, another layer saves about 40% of the iterations. It
        # doubles the set-up time in 2D, but would multiply it by more than 20 in 3D.
        if (
            options.subdomains is None
            and self._dim == 2
            and not system.is_transient
            and (properties.has_control_state_coupling or not properties.has_symmetric_operator)
        ):
            overlap += 1
        operator = context.operator if system.is_transient else Operator(_drop_stored_zeros(system))
        super().__init__(options, replace(context, operator=operator), overlap)
        if operator is not context.operator:
            self.resources.register(operator)
        if vertices:  # its basis functions may be linearly dependent
            self.pivot_accuracy = self.pivot_accuracy._replace(dtype=np.float64)

    def create_subdomains(self) -> SubdomainLayout:
        vertices, radius = self._vertices, _CLUSTER_RADIUS[self._dim]
        if self.system.mesh is None:
            radius = max(radius, _MIN_COARSE_RADIUS)
        subdomains = vertices.graph.get_cached(
            VertexIncidenceKey(vertices.dofs, self.options.cell_partition, radius, self.overlap)
        )
        return SubdomainLayout(
            build_vanka_patches(self.spatial_system, vertices, subdomains),
            get_partition_factory(vertices.dofs, subdomains),
        )

    def get_local_problems(
        self, index_sets: SubdomainIndexSets
    ) -> tuple[BlockSystem, SubdomainIndexSets]:
        if not _contains_null_vector(self.system, index_sets):
            return self.system, index_sets
        system = fix_null_space_dofs(self.system)
        return system, index_sets.drop_fixed_nodes(system)

    def create_local_correction(
        self, system: BlockSystem, index_sets: SubdomainIndexSets
    ) -> SubdomainCorrection:
        """Invert the default subdomains, unless an option requires PETSc's solvers."""
        max_size = index_sets.compute_max_node_count(system.comm) * system.node_size
        if (
            max_size > _MAX_DENSE_SIZE
            or system.is_transient
            or self.options.subdomains is not None
            or not self.options.restricted
            or has_petsc_solver_options(self.prefix)
        ):
            return super().create_local_correction(system, index_sets)
        solver = DenseInverseSolver(system, index_sets)
        return SubdomainCorrection(system, index_sets, solver, restricted=True)

    def create_coarse_correction(self) -> CoarseCorrection:
        grid, vertices = build_flow_coarse_grid(self.system, self._vertices)
        return CoarseCorrection(_SPACE_NAME, grid, partial(self._create_coarse_solver, vertices))

    def _create_coarse_solver(
        self, vertices: VertexLevel, coarse: BlockSystem
    ) -> PreconditionerOperator:
        """Return a factorisation or, for a large problem in time, another Schwarz level."""
        options, prefix = self.options, self.prefix + "coarse_"
        if options.levels:
            needs_next_level = options.levels > 2
        else:
            needs_next_level = coarse.is_transient and needs_next_level_in_time(coarse, self.system)
        if not needs_next_level or "pc_type" in get_options(prefix):
            return self.factorise_coarse_problem(coarse)
        next_options = derive_next_level_options(options, _SPACE_NAME)
        return RichardsonSolver(coarse, partial(_build_level, next_options, vertices), prefix)


def _contains_null_vector(system: BlockSystem, index_sets: SubdomainIndexSets) -> bool:
    """Return whether a subdomain contains the support of a null vector, and so is singular."""
    restriction = index_sets.create_restriction(system)
    for i, vector in system.null_space:
        support = np.zeros(sum(field.dofs.size for field in system.fields), bool)
        support[system.get_field_slice(i)] = vector != 0
        support = support.reshape(-1, restriction.node_size).any(axis=1)
        counts = np.diff(
            compute_offsets(restriction.gather_node_values(support))[index_sets.offsets]
        )
        if is_true_on_any_rank(system.comm, (counts == system.comm.allreduce(support.sum())).any()):
            return True
    return False


class _CompressedMatrix(CachedComputation[Matrix | None]):
    """A matrix without its stored zeros, unless they are too few to be worth a copy."""

    def compute(self, matrix: Matrix) -> Matrix | None:
        is_nonzero = matrix.data != 0
        nonzero_count, stored_count = matrix.comm.allreduce(
            np.array([is_nonzero.sum(), len(is_nonzero)])
        )
        return matrix.select_entries(is_nonzero) if nonzero_count < 0.75 * stored_count else None


def _drop_stored_zeros(system: BlockSystem) -> BlockSystem:
    """Return ``system`` without the explicit zeros of its blocks.

    Vector Laplacians and mass matrices store zero couplings between components, and matrices of a
    subregion store more.
    """
    blocks = {
        key: Block(block.matrix.get_cached(_CompressedMatrix()) or block.matrix, block.factor)
        for key, block in system.blocks.items()
    }
    return replace(system, blocks=blocks)
