"""Multigrid for a control that is a coefficient of the state operator.

A conductivity couples to the state through a first-order operator, so its elimination would leave
an anisotropic one. The cycle therefore keeps the control, with a coarse space of its own. On fine
levels the penalty dominates the misfit, and the system is nearly block diagonal: each control is
smoothed on its own, and then state and adjoint together. The modes that the data determine are
smooth. Coarsening ends at the level that just resolves them, which is factorised.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
from petsc4py import PETSc

from dd_ocp._assembly.fields import Field
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, indent_viewer
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import create_diagonal_matrix
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.coarse_dofs import CoarseLevelSpace
from dd_ocp._preconditioners.coarsening.coefficients import create_control_coarse_space
from dd_ocp._preconditioners.coarsening.interpolation import drop_rows
from dd_ocp._preconditioners.coarsening.transfer import GridTransfer, project_system
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.direct_solver import factorise_system
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.multigrid.elliptic import build_gauss_seidel_cycle
from dd_ocp._preconditioners.multigrid.gauss_seidel import GaussSeidelSmoother
from dd_ocp._preconditioners.multigrid.options import CycleOptions
from dd_ocp._preconditioners.multigrid.pcmg import has_pcmg_options
from dd_ocp._system.measurements.coupling import estimate_coupling_strength
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

# Thresholds on ``estimate_coupling_strength``. The smoother diverges from about 1. Above a tenth it
# doubles the iteration count, which costs more than factorising a small level.
_MAX_SMOOTHED_COUPLING, _MAX_SMALL_LEVEL_COUPLING = 0.5, 0.1
_SMALL_LEVEL_SIZE = 4000  # unknowns
# Below this, a level is smoothed without the blocks between the controls and the other fields.
# That halves its time, and costs at most one iteration.
_NEGLIGIBLE_COUPLING = 2e-3
# A control is aggregated if it has this many times the nodes of the state's next level. Aggregation
# keeps about an eighth of them, and a much coarser control would miss modes that the data inform.
_MIN_CONTROL_SURPLUS = 3.5
_W_CYCLE_RATIO = 3  # of two levels' sizes, from which two visits keep the cycle's cost linear


def build_coefficient_preconditioner(
    options: CycleOptions, context: SetupContext
) -> PreconditionerOperator:
    """Return the preconditioner for a steady 3x3 system with a coefficient. Collective."""
    system = context.system
    is_default_cycle = (options.cycle, options.steps or 1, options.compiled) == ("V", 1, True)
    pde_system = system.restrict_to_fields(_get_pde_fields(system))
    if not (is_default_cycle and pde_system.is_compilable) or has_pcmg_options(context.prefix):
        return build_on_condensed_system(context, partial(build_gauss_seidel_cycle, options))
    transfers, couplings = _build_hierarchy(options, system)
    cycle = CoefficientCycle(system, transfers, couplings, context.prefix)
    cycle.summary = options.format_summary(1, "Gauss-Seidel by fields", transfers)
    return cycle


def _get_pde_fields(system: BlockSystem) -> list[int]:
    return system.get_field_indices(Role.STATE) + system.get_field_indices(Role.ADJOINT)


def _build_hierarchy(
    options: CycleOptions, system: BlockSystem
) -> tuple[list[GridTransfer], list[float]]:
    """Return the coarse levels, finest first, and the coupling strength of each finer level."""
    pde_transfers = options.build_hierarchy(system.restrict_to_fields(_get_pde_fields(system)))
    # A Gauss-Newton Hessian may store zero blocks.
    system = replace(system, blocks={k: b for k, b in system.blocks.items() if b.entrywise_l1_norm})
    transfers, couplings = [], []
    for pde_transfer in pde_transfers:
        coupling = estimate_coupling_strength(system)
        is_small = system.size <= _SMALL_LEVEL_SIZE
        max_coupling = _MAX_SMALL_LEVEL_COUPLING if is_small else _MAX_SMOOTHED_COUPLING
        if coupling > max_coupling and not (options.levels or options.meshes):
            break
        state_space = pde_transfer.coarse.fields[0].dofs, pde_transfer.blocks[0, 0].matrix
        with log_event("coarsen"):
            spaces = [
                _coarsen_control(system, i, state_space) if f.role is Role.CONTROL else state_space
                for i, f in enumerate(system.fields)
            ]
        transfers.append(_project_symmetric_system(system, spaces))
        couplings.append(coupling)
        system = transfers[-1].coarse
    return transfers, couplings


def _coarsen_control(
    system: BlockSystem, u: int, state_space: CoarseLevelSpace
) -> CoarseLevelSpace:
    """Return the next space of control ``u``: its own, if the state's is not much coarser yet."""
    field, (state_dofs, _) = system.fields[u], state_space
    free_count = system.comm.allreduce(np.count_nonzero(~field.fixed))
    state_node_count = state_dofs.ownership_ranges[-1] // state_dofs.block_size
    if free_count > _MIN_CONTROL_SURPLUS * field.dofs.block_size * state_node_count:
        return create_control_coarse_space(system, u, greedy=True)
    identity = create_diagonal_matrix(system.comm, np.ones(field.dofs.size))
    return field.dofs, drop_rows(identity, field.fixed)


def _project_symmetric_system(
    system: BlockSystem, spaces: Sequence[CoarseLevelSpace]
) -> GridTransfer:
    """Return :func:`project_system`, with the controls' rows as transposes of their columns."""
    mirrored = [(i, j) for i, j in system.blocks if i != j and i in system.distributed_controls]
    mirrored = [(i, j) for i, j in mirrored if j not in system.distributed_controls]
    blocks = {key: block for key, block in system.blocks.items() if key not in mirrored}
    transfer = project_system(replace(system, blocks=blocks), spaces)
    blocks = transfer.coarse.blocks
    blocks = blocks | {(i, j): blocks[j, i].transpose() for i, j in mirrored}
    return GridTransfer(system, replace(transfer.coarse, blocks=blocks), transfer.blocks)


def _extract_group_system(system: BlockSystem, indices: list[int]) -> BlockSystem:
    """Return the 2x2 system of state and adjoint, or ``[[0, Q], [Q, 0]]`` for one control.

    The compiled sweeps and transfers take two values at each node. Their time is that of the index
    accesses, so a control uses them too, with its residual first and its correction second.
    """
    if len(indices) == 2:
        return system.restrict_to_fields(indices)
    (u,) = indices
    field, Q = system.fields[u], system.blocks[u, u]
    fields = [Field(role, field.dofs, field.fixed) for role in (Role.STATE, Role.ADJOINT)]
    return BlockSystem(system.comm, fields, {(0, 1): Q, (1, 0): Q})


class _GroupVectors:
    """A level's right-hand side and solution, with a vector for each group of fields.

    Attributes:
        b, x: The vector of each group.
    """

    def __init__(self, groups: list[list[int]], b: list[PETSc.Vec], x: list[PETSc.Vec]) -> None:
        self.b, self.x = b, x
        self._positions = {
            i: (group, column, column if len(indices) == 2 else 1)
            for group, indices in enumerate(groups)
            for column, i in enumerate(indices)
        }

    def get_rhs(self, i: int) -> Array:
        """Return a writable view of field ``i`` of the right-hand side."""
        group, column, _ = self._positions[i]
        return self.b[group].array[column::2]

    def get_solution(self, i: int) -> Array:
        """Return a writable view of field ``i`` of the solution."""
        group, _, column = self._positions[i]
        return self.x[group].array[column::2]


class _Level(PetscExitStack):
    """The smoother of a level, which is block Gauss-Seidel over the groups, and its transfers.

    Args:
        transfer: The level, and the next coarser one.
        groups: The field indices of each group, in the order of pre-smoothing.
        is_coupled: Whether smoothing includes the blocks between the groups.
        over_relax: As for :class:`GaussSeidelSmoother`.

    Attributes:
        coarse_vectors: The vectors of the next coarser level.
    """

    def __init__(
        self, transfer: GridTransfer, groups: list[list[int]], is_coupled: bool, over_relax: bool
    ) -> None:
        super().__init__()
        self._smoothers, self._coarse_grids, self._work_vectors, self._couplings = [], [], [], []
        for indices in groups:
            fine, coarse = (
                _extract_group_system(system, indices)
                for system in (transfer.fine, transfer.coarse)
            )
            P = transfer.blocks[indices[0], indices[0]]
            grid = GridTransfer(fine, coarse, {(0, 0): P, (1, 1): P}).create_coarse_grid()
            self._coarse_grids.append(self.register(grid))
            smoother = GaussSeidelSmoother(self.register(Operator(fine)), over_relax)
            self._smoothers.append(self.register(smoother))
            self._work_vectors.append(self.register(fine.create_vector()))
            self._couplings.append(
                [
                    (i, j, block)
                    for (i, j), block in transfer.fine.blocks.items()
                    if is_coupled and i in indices and j not in indices
                ]
            )
        self._groups = groups
        grids = self._coarse_grids
        self.coarse_vectors = _GroupVectors(groups, [g.b for g in grids], [g.x for g in grids])

    def presmooth_and_restrict(self, vectors: _GroupVectors) -> None:
        """Smooth from a zero solution, and restrict the residual to ``coarse_vectors``."""
        for group, (b, x) in enumerate(zip(vectors.b, vectors.x, strict=True)):
            rhs = self._subtract_couplings(b, vectors, group, self._groups[:group])
            self._smoothers[group].presmooth(rhs, x)
        for group, (b, x) in enumerate(zip(vectors.b, vectors.x, strict=True)):
            residual = self._smoothers[group].iter_residual(b, x)
            if self._couplings[group] and (later_groups := self._groups[group + 1 :]):
                work = self._work_vectors[group]
                work.array_w[:] = np.concatenate([[], *map(np.copy, residual)])
                self._subtract_couplings(work, vectors, group, later_groups)
                residual = iter([work.array_r])
            self._coarse_grids[group].restrict_residual(residual)

    def correct_and_postsmooth(self, vectors: _GroupVectors) -> None:
        """Add the solution of ``coarse_vectors``, and smooth the groups in the reverse order."""
        for grid, x in zip(self._coarse_grids, vectors.x, strict=True):
            grid.add_correction(x)
        for group in reversed(range(len(self._groups))):
            rhs = self._subtract_couplings(vectors.b[group], vectors, group, self._groups)
            self._smoothers[group].postsmooth(rhs, vectors.x[group])

    def _subtract_couplings(
        self, b: PETSc.Vec, vectors: _GroupVectors, group: int, sources: list[list[int]]
    ) -> PETSc.Vec:
        """Return ``b`` less the products with the solution of ``sources``, in a work vector."""
        blocks = [(i, j, block) for i, j, block in self._couplings[group] if j in chain(*sources)]
        if not blocks:
            return b
        work = self._work_vectors[group]
        work.array[:] = b.array_r
        for i, j, block in blocks:
            work.array[self._groups[group].index(i) :: 2] -= block.mult(vectors.get_solution(j))
        return work


class CoefficientCycle(PreconditionerOperator):
    """One symmetric multigrid cycle from a zero initial guess.

    It has the steps of :class:`MultigridCycle`, on a separate vector for each group of fields. It
    visits a level twice if that is small, and at least two levels above the coarsest.

    Args:
        system: The finest level.
        transfers: The coarser levels with their prolongations, finest first.
        couplings: The coupling strength of each level but the coarsest.
        prefix: The options prefix. That of the coarsest level's solver adds ``coarsest_``.
    """

    def __init__(
        self,
        system: BlockSystem,
        transfers: list[GridTransfer],
        couplings: list[float],
        prefix: str,
    ) -> None:
        super().__init__()
        self._systems = [system, *(transfer.coarse for transfer in transfers)]
        groups = [*([u] for u in system.distributed_controls), _get_pde_fields(system)]
        is_3d = system.mesh is not None and system.mesh.topology.dim == 3
        coarsest = self._systems[-1]
        with self.destroy_on_error():
            self._coarse_solver = self.register(
                factorise_system(coarsest, prefix + "coarsest_", "the coarsest level")
            )
            with log_event("smoother_setup"):
                self._levels = [
                    self.register(_Level(transfer, groups, coupling > _NEGLIGIBLE_COUPLING, is_3d))
                    for transfer, coupling in zip(transfers, couplings, strict=True)
                ]
        self._coarse_b, self._coarse_x = (self.register(coarsest.create_vector()) for _ in "bx")
        b, x = (
            [self.register(_extract_group_system(system, g).create_vector()) for g in groups]
            for _ in "bx"
        )
        self._vectors = [_GroupVectors(groups, b, x), *(k.coarse_vectors for k in self._levels)]
        self._w_cycle_levels = [
            depth
            for depth, transfer in enumerate(transfers[:-2], 1)
            if transfer.fine.size > _W_CYCLE_RATIO * transfer.coarse.size
        ]
        self.symmetric, self.variable = True, self._coarse_solver.variable
        self.krylov = "fgmres"  # GMRES needs another cycle for each iterate that it forms

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system, vectors = self._systems[0], self._vectors[0]
        for i, residual in enumerate(system.split_fields(x.array_r)):
            vectors.get_rhs(i)[:] = residual
        self._solve_level(0)
        for i, correction in enumerate(system.split_fields(y.array_w)):
            correction[:] = vectors.get_solution(i)
        y.array_w[system.fixed_rows] = x.array_r[system.fixed_rows]

    def _solve_level(self, depth: int) -> None:
        """Compute the solution on level ``depth`` from its right-hand side, which it may change."""
        system, vectors = self._systems[depth], self._vectors[depth]
        fields = range(len(system.fields))
        if depth == len(self._levels):
            self._coarse_b.array_w[:] = system.join_fields([*map(vectors.get_rhs, fields)])
            self._coarse_solver.apply(self._coarse_b, self._coarse_x)
            for i, part in enumerate(system.split_fields(self._coarse_x.array_r)):
                vectors.get_solution(i)[:] = part
            return
        self._run_cycle(depth)
        if depth in self._w_cycle_levels:
            first_solution = [vectors.get_solution(i).copy() for i in fields]
            for (i, j), block in system.blocks.items():
                vectors.get_rhs(i)[:] -= block.mult(first_solution[j])
            self._run_cycle(depth)
            for i, part in enumerate(first_solution):
                vectors.get_solution(i)[:] += part

    def _run_cycle(self, depth: int) -> None:
        self._levels[depth].presmooth_and_restrict(self._vectors[depth])
        self._solve_level(depth + 1)
        self._levels[depth].correct_and_postsmooth(self._vectors[depth])

    def view(self, viewer: PETSc.Viewer) -> None:
        sizes = ", ".join(str(system.size) for system in self._systems)
        viewer.printfASCII(f"levels of {sizes} unknowns\n")
        with indent_viewer(viewer, "coarsest level:"):
            self._coarse_solver.view(viewer)
