"""Neumann-Neumann in time, with no matrix that is dense across the steps.

A subdomain's Schur complement couples all steps, and so do BDDC's weights and its coarse matrix. So
none of these is formed: each application solves the subdomains' Dirichlet and Neumann problems,
after a coarse correction. The Neumann problems get a weak Robin term. It bounds their inverses on
the constants, so any good coarse space suffices.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._base.petsc import PetscExitStack, indent_viewer
from dd_ocp._base.report import log_event
from dd_ocp._linalg.kronecker import convert_to_kronecker, create_space_time_diagonal
from dd_ocp._linalg.sparse import Block
from dd_ocp._preconditioners.base import PreconditionerWrapper
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.schwarz.builder import TRANSIENT_KRYLOV
from dd_ocp._preconditioners.schwarz.composition import (
    MULTIPLICATIVE,
    Composition,
    CorrectionStep,
)
from dd_ocp._preconditioners.schwarz.elliptic import create_elliptic_coarse_correction
from dd_ocp._preconditioners.schwarz.operator import SchwarzOperator, SubdomainCorrection
from dd_ocp._preconditioners.schwarz.options import SchwarzOptions
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver
from dd_ocp._preconditioners.subdomains.block_diagonal import BlockDiagonalKSPSolver
from dd_ocp._preconditioners.subdomains.block_tridiagonal import (
    BlockTridiagonalSolver,
    PivotAccuracy,
    extend_over_steps,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets, distribute_subdomains
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._preconditioners.substructuring.substructures import get_state_adjoint_indices
from dd_ocp._system.system import BlockSystem

# The state's dofs per step in a default subdomain, by dimension: 6^2 and 3^3. The memory per dof
# grows with this number.
DOFS_PER_SUBDOMAIN = {1: 16, 2: 36, 3: 27}
# The Robin term is this factor times the operator's diagonal, divided by H/h. A third of it, or
# three times as much, takes 20% to 50% more iterations.
_ROBIN_FACTOR = 1.0
# The interiors, the Neumann problems in the role of the coarse correction, and the interiors again.
_BLOCK_FACTORISATION = Composition(
    [CorrectionStep(local=1), CorrectionStep(coarse=1), CorrectionStep(local=1)]
)


class TransientSubstructuring(PreconditionerWrapper):
    """One level with stiffness scaling: interior solves, Neumann solves, and interior solves.

    Each acts on the residual of those before it. With exact solves that is the operator of
    :class:`SubstructuringOperator`, but it needs no matrix besides the system. Collective.

    Args:
        context: A symmetric transient system. The solvers extend its prefix by ``sub_``.
        broken: Its copy with the Neumann matrices of the subdomains.
        accuracy: The accuracy of the subdomain solves.
        has_coarse_level: Whether a coarse correction will precede it. Only then does it get the
            weak Robin term.
        is_advective: Whether to add Robin-Robin's term ``-1/2 (a . n)``.

    Attributes:
        interface_size: The global number of free unknowns on the interface.
    """

    def __init__(
        self,
        context: SetupContext,
        broken: BlockSystem,
        accuracy: PivotAccuracy,
        has_coarse_level: bool,
        is_advective: bool,
    ) -> None:
        super().__init__()
        self._system = system = context.system
        copies = _SubdomainCopies(system, broken)
        self.interface_size = copies.count_interface_unknowns()
        if has_coarse_level or is_advective:
            broken = copies.add_robin_term(has_coarse_level, is_advective)
        prefix = context.prefix
        with log_event("local_setup"):
            interiors, dirichlet = _factorize(
                system, copies.create_interior_sets(), accuracy, prefix
            )
            with dirichlet.destroy_on_error():
                subdomains, neumann = _factorize(
                    broken, copies.create_neumann_sets(), accuracy, prefix
                )
        inner = SchwarzOperator(
            context.operator,
            SubdomainCorrection(system, interiors, dirichlet, restricted=False),
            _NeumannCorrection(neumann, copies.create_weighted_restriction(subdomains)),
            _BLOCK_FACTORISATION,
        )
        self.set_inner(inner)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.inner.apply(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.inner.apply_transpose(x, y)

    def add(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """Add the correction for the residual ``r`` to ``x``."""
        self.inner.apply(r, self._correction)
        x.axpy(1, self._correction)

    def add_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the transpose of :meth:`add`."""
        self.inner.apply_transpose(r, self._correction)
        x.axpy(1, self._correction)

    @cached_property
    def _correction(self) -> PETSc.Vec:
        return self.register(self._system.create_vector())


def add_transient_coarse_level(
    context: SetupContext, one_level: TransientSubstructuring, options: SchwarzOptions
) -> SchwarzOperator:
    """Return Schwarz's coarse correction for ``options``, followed by ``one_level``. Collective."""
    with one_level.destroy_on_error(), log_event("coarse_setup"):
        coarse = create_elliptic_coarse_correction(options, context)
    operator = SchwarzOperator(context.operator, one_level, coarse, MULTIPLICATIVE)
    operator.krylov = TRANSIENT_KRYLOV
    return operator


class _NeumannCorrection(PetscExitStack):
    """``sum_i R_i^T D_i A_i^-1 D_i R_i``, for the Neumann matrices ``A_i``. It owns ``solver``."""

    def __init__(self, solver: BatchedSolver, restriction: Restriction) -> None:
        super().__init__()
        self._solver, self._restriction = self.register(solver), restriction
        self.symmetric, self.variable = solver.symmetric, solver.variable

    def add(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solver.add_solutions(self._restriction, r, x, transpose=False)

    def add_transpose(self, r: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solver.add_solutions(self._restriction, r, x, transpose=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        with indent_viewer(viewer, "Neumann problems:"):
            self._solver.view(viewer)


def _factorize(
    system: BlockSystem, spatial_sets: SubdomainIndexSets, accuracy: PivotAccuracy, prefix: str
) -> tuple[SubdomainIndexSets, BatchedSolver]:
    """Return the subdomains with all their steps, and their solver. Collective."""
    index_sets = extend_over_steps(spatial_sets, system, accuracy, prefix)
    if index_sets.spans_steps:
        return index_sets, BlockTridiagonalSolver(system, index_sets, accuracy)
    return index_sets, BlockDiagonalKSPSolver(system, index_sets, "lu", prefix)


class _SubdomainCopies:
    """The relation between the dofs of a transient ``system`` and those of its ``broken`` copy.

    A copy is on the rank of its dof. Construction and all public methods are collective.
    """

    def __init__(self, system: BlockSystem, broken: BlockSystem) -> None:
        self._system, self._broken = system, broken
        self._spatial, self._spatial_broken = map(get_spatial_system, (system, broken))
        self._y, self._p = get_state_adjoint_indices(system)
        # The fields whose dofs are the nodes: the first, if all are interleaved.
        self._node_fields = range(len(system.fields) if self._spatial.node_size == 1 else 1)

    def _sum_over_copies(self, i: int, values: Array) -> Array:
        """Return at each spatial dof of field ``i`` the sum of the ``values`` of its copies."""
        parents = _get_parents(self._spatial_broken, i)
        return np.bincount(parents, values, self._spatial.fields[i].dofs.size)

    def _count_copies(self, i: int) -> Array:
        return self._sum_over_copies(i, np.ones(self._spatial_broken.fields[i].dofs.size))

    def _compute_weights(self, i: int) -> Array:
        """Return each spatial copy's fraction of ``diag(K)``, or equal fractions for a control."""
        field = self._spatial_broken.fields[i]
        shares = 1.0 * ~field.fixed
        if field.dofs is self._spatial_broken.fields[self._y].dofs:
            diagonal = np.abs(self._broken.blocks[self._p, self._y].get_diagonal())
            shares = diagonal.reshape(-1, self._broken.fields[self._y].dofs.stage_count).sum(axis=1)
        sums = self._sum_over_copies(i, shares)[field.dofs.parents]
        return shares / np.where(sums > 0, sums, 1)

    def count_interface_unknowns(self) -> int:
        """Return the global number of free unknowns that have several copies."""
        counts = (
            np.count_nonzero(
                ~field.fixed.reshape(-1, field.dofs.stage_count)[self._count_copies(i) > 1]
            )
            for i, field in enumerate(self._system.fields)
        )
        return self._system.comm.allreduce(int(sum(counts)))

    def create_neumann_sets(self) -> SubdomainIndexSets:
        """Return the subdomains, as spatial nodes of the broken system."""
        broken, entries = self._spatial_broken, []
        for i in self._node_fields:
            dofs = broken.fields[i].dofs
            nodes = _get_global_nodes(broken, i, np.arange(dofs.size))
            entries.append((dofs.labels, nodes, np.ones(dofs.size, bool)))
        return distribute_subdomains(broken.comm, entries).drop_fixed_nodes(broken)

    def create_interior_sets(self) -> SubdomainIndexSets:
        """Return the interiors of the subdomains, as spatial nodes of the system."""
        spatial, entries = self._spatial, []
        for i in self._node_fields:
            dofs = self._spatial_broken.fields[i].dofs
            interior = np.flatnonzero(self._count_copies(i)[dofs.parents] == 1)
            nodes = _get_global_nodes(spatial, i, _get_parents(self._spatial_broken, i)[interior])
            entries.append((dofs.labels[interior], nodes, np.ones(len(nodes), bool)))
        return distribute_subdomains(spatial.comm, entries).drop_fixed_nodes(spatial)

    def create_weighted_restriction(self, subdomains: SubdomainIndexSets) -> Restriction:
        """Return ``D R``, from the system's vectors to the ``subdomains`` of the broken system."""
        system, broken = self._system, self._broken
        fields = range(len(system.fields) if system.node_size == 1 else 1)
        step_count = subdomains.get_step_count(system)
        nodes, weights = [], []
        for i in fields:
            dofs = broken.fields[i].dofs
            nodes.append(_get_global_nodes(system, i, _get_parents(broken, i)[::step_count]))
            weights.append(np.repeat(self._compute_weights(i), dofs.stage_count // step_count))
        gather = subdomains.create_restriction(broken).gather_node_values
        return Restriction(
            system.comm,
            system.node_ranges // step_count,
            gather(np.concatenate(nodes)) // step_count,
            system.node_size * step_count,
            gather(np.concatenate(weights)),
            weights_both_sides=True,
        )

    def add_robin_term(self, is_weak_term: bool, is_advective: bool) -> BlockSystem:
        """Return the broken system with a diagonal term on the interface of its state operator.

        Args:
            is_weak_term: Whether it includes the weak term, a fraction of the diagonal.
            is_advective: Whether it includes the lumped ``-1/2 (a . n)``. That is the row sums of
                ``-(K_i + K_i^T) / 2`` minus ``D_i`` times the global ones, for any advection ``a``.
        """
        broken, y, p = self._broken, self._y, self._p
        K, dofs = broken.blocks[p, y], self._spatial_broken.fields[y].dofs
        step_count = broken.fields[y].dofs.stage_count
        coefficients = np.zeros((dofs.size, step_count))
        if is_weak_term:
            assert self._system.mesh is not None
            subdomain_count = compute_global_max(broken.comm, dofs.labels) + 1
            node_count = dofs.ownership_ranges[-1] / dofs.block_size / subdomain_count
            factor = _ROBIN_FACTOR / node_count ** (1 / self._system.mesh.topology.dim)
            coefficients += factor * K.get_diagonal().reshape(-1, step_count)
        if is_advective:
            coefficients -= self._compute_symmetric_row_sums(broken)
            global_sums = self._compute_symmetric_row_sums(self._system)[dofs.parents]
            coefficients += self._compute_weights(y)[:, None] * global_sums
        coefficients[self._count_copies(y)[dofs.parents] == 1] = 0
        robin = create_space_time_diagonal(broken.comm, coefficients.ravel(), step_count)
        K = Block(convert_to_kronecker(K.matrix, step_count).compute_sum(K.factor, robin, 1.0))
        return replace(broken, blocks=broken.blocks | {(p, y): K, (y, p): K.transpose()})

    def _compute_symmetric_row_sums(self, system: BlockSystem) -> Array:
        """Return ``(K + K^T) / 2`` times the indicator of the free dofs, with a row for each."""
        y, p = self._y, self._p
        free = 1.0 * ~system.fields[y].fixed
        sums = (system.blocks[p, y].mult(free) + system.blocks[y, p].mult(free)) / 2
        return sums.reshape(-1, system.fields[y].dofs.stage_count)


def _get_parents(broken: BlockSystem, i: int) -> Array:
    """Return the local index of the original of each dof of field ``i``."""
    parents = broken.fields[i].dofs.parents
    assert not isinstance(parents, slice)
    return parents


def _get_global_nodes(system: BlockSystem, i: int, owned_dofs: Array) -> Array:
    """Return the global nodes of the local dofs ``owned_dofs`` of field ``i``."""
    start = system.fields[i].dofs.ownership_ranges[system.comm.rank]
    return system.get_global_rows(i, owned_dofs + start) // system.node_size
