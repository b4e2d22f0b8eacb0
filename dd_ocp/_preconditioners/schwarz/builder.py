"""The set-up of a Schwarz level from its parts, which a problem class or the user supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

from dolfinx import fem
from petsc4py import PETSc

from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.errors import check_count
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._geometry.decomposition import create_cell_function
from dd_ocp._preconditioners.base import DecompositionInfo, PreconditionerOperator
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.schwarz.adapters import (
    build_custom_subdomains,
    create_custom_coarse_correction,
)
from dd_ocp._preconditioners.schwarz.composition import ADDITIVE, MULTIPLICATIVE, Composition
from dd_ocp._preconditioners.schwarz.local_solvers import create_general_correction
from dd_ocp._preconditioners.schwarz.operator import (
    CoarseCorrection,
    SchwarzOperator,
    SubdomainCorrection,
)
from dd_ocp._preconditioners.schwarz.options import SchwarzOptions
from dd_ocp._preconditioners.schwarz.parts import CustomCoarseSpace, CustomSubdomains
from dd_ocp._preconditioners.schwarz.richardson import RichardsonSolver
from dd_ocp._preconditioners.schwarz.subdomains import SubdomainIncidence
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver
from dd_ocp._preconditioners.subdomains.block_tridiagonal import (
    APPROXIMATE,
    COARSEST,
    EXACT,
    BlockTridiagonalSolver,
    extend_over_steps,
)
from dd_ocp._preconditioners.subdomains.custom_solver import CustomBatchedSolver, CustomLocalSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets, count_shared_unknowns
from dd_ocp._preconditioners.transient_direct import factorise_transient_system
from dd_ocp._system.submatrices import Submatrices
from dd_ocp._system.system import BlockSystem

TRANSIENT_KRYLOV = "sfgmres"  # the basis of PETSc's GMRES would take most of the memory


class SubdomainLayout(NamedTuple):
    """A level's subdomains.

    Attributes:
        index_sets: Those that this rank solves.
        create_partition: Creates the function that shows their cores. None without a mesh.
    """

    index_sets: SubdomainIndexSets
    create_partition: Callable[[], fem.Function] | None


class SchwarzBuilder(ABC):
    """Sets up one :class:`SchwarzOperator`. A subclass supplies the parts for a class of problems.

    A user's part in ``options`` takes precedence over the subclass's. All methods are collective.
    In time, the subclass builds subdomains and coarse spaces in space, and they get all steps.

    Args:
        options: The options, with ``restricted`` and ``correction`` resolved.
        context: The system from which subdomain problems and residuals are formed, and its prefix.
        overlap: The number of overlap layers.

    Attributes:
        title: The method's name in the summary.
        multiplicative_composition: The meaning of ``correction='multiplicative'``.
        spatial_system: The system itself if it is steady, and otherwise its fields at one step.
        pivot_accuracy: In time, the accuracy of the built-in subdomain solves.
        resources: Owns the PETSc objects during the set-up, and then passes to the operator.
    """

    title = "Schwarz"
    multiplicative_composition = MULTIPLICATIVE

    def __init__(self, options: SchwarzOptions, context: SetupContext, overlap: int) -> None:
        self.options, self.context, self.overlap = options, context, overlap
        self.system, self.prefix = context.system, context.prefix
        self.spatial_system = get_spatial_system(context.system)
        self.resources = PetscExitStack()
        self.pivot_accuracy = APPROXIMATE if options.subdomains is None else EXACT

    @abstractmethod
    def create_subdomains(self) -> SubdomainLayout:
        """Return the built-in subdomains, as nodes of ``spatial_system``."""

    def create_local_correction(
        self, system: BlockSystem, index_sets: SubdomainIndexSets
    ) -> SubdomainCorrection:
        """Return the built-in solves of the subdomain problems of ``system``."""
        method, restricted = str(self.options.local_solver), bool(self.options.restricted)
        return create_general_correction(system, index_sets, method, restricted, self.prefix)

    def create_coarse_correction(self) -> CoarseCorrection | None:
        """Return the built-in coarse correction, or None if its space is empty."""
        return None

    def factorise_coarse_problem(self, coarse: BlockSystem) -> PreconditionerOperator:
        """Return a direct solver. In time it is exact only if the subdomain solves are."""
        accuracy = EXACT if self.pivot_accuracy is EXACT else COARSEST
        prefix = self.prefix + "coarse_"
        return factorise_transient_system(
            coarse, prefix, "the coarse problem", accuracy, min_size=0
        )

    def get_local_problems(
        self, index_sets: SubdomainIndexSets
    ) -> tuple[BlockSystem, SubdomainIndexSets]:
        """Return the system and the index sets whose submatrices are the subdomain problems."""
        return self.system, index_sets

    def build(self) -> SchwarzOperator:
        """Set up the level, and any coarser ones."""
        options, coarse = self.options, None
        with self.resources.destroy_on_error():
            index_sets, create_partition = self._layout
            # The coarse level's temporary products are freed before the local factors exist.
            if options.has_coarse_level:
                with log_event("coarse_setup"):
                    coarse = self._create_any_coarse_correction()
            local = self.local_correction
        operator = SchwarzOperator(self.context.operator, local, coarse, self.get_composition())
        operator.register(self.resources)
        if self.system.is_transient:
            operator.krylov = TRANSIENT_KRYLOV
        count, solver = self.system.comm.allreduce(index_sets.count), local.solver
        title = self.title + (" on whole time lines" if self.system.is_transient else "")
        operator.summary = (
            f"{local.variant} {title}, {count} subdomains ({solver.backend}, "
            f"{solver.method}), overlap {self.overlap}, {self._describe_levels(coarse)}"
        )
        if create_partition:
            operator.decomposition_info = DecompositionInfo(
                count,
                self.overlap,
                count_shared_unknowns(self.system, index_sets),
                coarse.size if coarse else 0,
                coarse.space_name if coarse else "none",
                f"{solver.method}, {solver.backend}",
                create_partition,
            )
        return operator

    @cached_property
    def local_correction(self) -> SubdomainCorrection:
        """The subdomain solves."""
        system, index_sets = self.get_local_problems(self._layout.index_sets)
        part, restricted = self.options.local_solver, bool(self.options.restricted)
        with log_event("local_setup"):
            solver: BatchedSolver
            if index_sets.spans_steps:
                solver = BlockTridiagonalSolver(system, index_sets, self.pivot_accuracy)
            elif isinstance(part, CustomLocalSolver):
                index_sets = index_sets.drop_fixed_nodes(system)
                submatrices, offsets = Submatrices(system, index_sets.nodes), index_sets.offsets
                matrices = (
                    submatrices.extract_sparse(offsets[s : s + 2]) for s in range(index_sets.count)
                )
                solver = CustomBatchedSolver(
                    part, system, index_sets.create_restriction(system), matrices
                )
            else:
                return self.resources.register(self.create_local_correction(system, index_sets))
        return self.resources.register(SubdomainCorrection(system, index_sets, solver, restricted))

    @cached_property
    def _layout(self) -> SubdomainLayout:
        part, system = self.options.subdomains, self.system
        with log_event("subdomains"):
            if not isinstance(part, CustomSubdomains):
                index_sets, create_partition = self.create_subdomains()
                if self.options.restricted and not self.overlap:
                    # Block Jacobi: no control dof is shared either.
                    index_sets = index_sets.select_nodes(index_sets.is_core)
                return SubdomainLayout(self._add_time_steps(index_sets), create_partition)
            index_sets, row_labels = build_custom_subdomains(part, self.context, self.overlap)
        state = system.get_field_indices(Role.STATE)[0]
        dofs, labels = system.fields[state].dofs, system.split_fields(row_labels)[state]
        if isinstance(dofs, StagedDofs):
            dofs, labels = dofs.stage_dofs, labels[:: dofs.stage_count]
        if not isinstance(dofs, SpaceDofs):
            return SubdomainLayout(index_sets, None)
        return SubdomainLayout(index_sets, partial(dofs.create_function, labels))

    def _add_time_steps(self, index_sets: SubdomainIndexSets) -> SubdomainIndexSets:
        if not self.system.is_transient:
            return index_sets
        if isinstance(self.options.local_solver, CustomLocalSolver):
            return index_sets.unroll_steps(self.spatial_system, self.system)
        return extend_over_steps(index_sets, self.system, self.pivot_accuracy, self.prefix)

    def _create_any_coarse_correction(self) -> CoarseCorrection | None:
        part = self.options.coarse
        if isinstance(part, CustomCoarseSpace):
            coarse = create_custom_coarse_correction(part, self.context, self.prefix + "coarse_")
            return self.resources.register(coarse)
        built_in = self.create_coarse_correction()
        return self.resources.register(built_in) if built_in else None

    def get_composition(self) -> Composition:
        """Return the composition that ``options.correction`` names."""
        correction = self.options.effective_correction
        if isinstance(correction, Composition):
            return correction
        return ADDITIVE if correction == "additive" else self.multiplicative_composition

    def _describe_levels(self, coarse: CoarseCorrection | None) -> str:
        if coarse is None:
            return "1 level"
        level_count, solver = 2, coarse.solver
        while isinstance(solver, RichardsonSolver) and isinstance(solver.cycle, SchwarzOperator):
            level_count += 1
            if solver.cycle.coarse is None:
                break
            solver = solver.cycle.coarse.solver
        correction = self.options.effective_correction
        if isinstance(correction, Composition):
            correction = "custom composition"
        text = f"{level_count} levels, {correction}, coarse space: {coarse.space_name}"
        if level_count == 2 and isinstance(solver, RichardsonSolver):
            return text + ", solved by multigrid"
        return text


def get_overlap_layers(options: SchwarzOptions, prefix: str) -> int:
    """Return ``options.overlap`` plus the value of the option ``pc_asm_overlap``."""
    with translate_petsc_errors():
        layers = PETSc.Options(prefix).getInt("pc_asm_overlap", 0)
    check_count("pc_asm_overlap", layers, 0)
    return options.overlap + layers


def get_partition_factory(
    dofs: Dofs, subdomains: SubdomainIncidence
) -> Callable[[], fem.Function] | None:
    """Return what creates a function with the subdomain of each cell or, for clusters, each dof."""
    if not isinstance(dofs, SpaceDofs):
        return None
    if subdomains.cell_labels is None:
        return partial(dofs.create_function, subdomains.core_labels)
    return partial(create_cell_function, dofs.space.mesh, subdomains.cell_labels)
