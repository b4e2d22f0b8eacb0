"""The cycle with collective Gauss-Seidel, for a steady elliptic 2x2 system."""

from functools import partial

from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.coarsening.coarse_dofs import GreedyAggregateDofs, NodalDofs
from dd_ocp._preconditioners.coarsening.grids import GridDofs
from dd_ocp._preconditioners.coarsening.transfer import CoarseStagedDofs, GridTransfer
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.multigrid.cycle import MultigridCycle
from dd_ocp._preconditioners.multigrid.dirichlet_control import (
    DirichletControlPreconditioner,
    find_trace_map,
)
from dd_ocp._preconditioners.multigrid.gauss_seidel import GaussSeidelSmoother
from dd_ocp._preconditioners.multigrid.interface_shift import ShiftedSmoothing
from dd_ocp._preconditioners.multigrid.options import CycleOptions
from dd_ocp._preconditioners.multigrid.pcmg import has_pcmg_options
from dd_ocp._preconditioners.multigrid.penalty import (
    add_penalty_to_levels,
    configure_penalized_gauss_seidel,
    split_penalty,
)
from dd_ocp._preconditioners.multigrid.richardson import configure_gauss_seidel

# The sizes of the grids that are visited twice, relative to the finest level. A second visit to a
# larger one costs more than it saves, and one to a smaller one saves nothing.
_MIN_W_CYCLE_FRACTION, _MAX_W_CYCLE_FRACTION = 1 / 100, 1 / 6


def select_w_cycle_levels(transfers: list[GridTransfer]) -> list[int]:
    """Return the levels that are small enough to visit twice, and on which that saves iterations.

    With a plain V-cycle on aggregates or for a PDE system, the iteration count would grow from 16
    to 22 under refinement. On a grid, two such levels reduce it from 15 to 10 in 3D.
    """

    def is_selected(transfer: GridTransfer) -> bool:
        dofs, size = transfer.coarse.fields[0].dofs, transfer.coarse.size
        dofs = dofs.stage_dofs if isinstance(dofs, CoarseStagedDofs) else dofs
        if isinstance(dofs, GridDofs):
            return _MIN_W_CYCLE_FRACTION < size / transfers[0].fine.size < _MAX_W_CYCLE_FRACTION
        ratio = transfer.fine.size / size
        return ratio > 3 if dofs.modes else isinstance(dofs, GreedyAggregateDofs) and ratio > 4

    return [depth for depth, transfer in enumerate(transfers[:-1], 1) if is_selected(transfer)]


def build_elliptic_preconditioner(
    options: CycleOptions, context: SetupContext
) -> PreconditionerOperator:
    """Return the cycle for a 2x2 system, within the reduction of a 3x3 one to it. Collective."""
    build = partial(build_gauss_seidel_cycle, options)
    if trace_map := find_trace_map(context.system):
        return DirichletControlPreconditioner(context, trace_map, build)
    return build_on_condensed_system(context, build)


def build_gauss_seidel_cycle(
    options: CycleOptions, context: SetupContext
) -> PreconditionerOperator:
    """Return the cycle for a 2x2 system with one state field. Collective."""
    system, prefix, steps = context.system, context.prefix, options.steps or 1
    unpenalized, penalty_diagonal = split_penalty(system)
    transfers, configure_pc = options.build_hierarchy(unpenalized), configure_gauss_seidel
    if penalty_diagonal is not None:
        transfers = add_penalty_to_levels(transfers, system, penalty_diagonal)
        configure_pc = configure_penalized_gauss_seidel
    is_default_cycle = (options.cycle, steps) == ("V", 1) and not has_pcmg_options(prefix)
    cycle: PreconditionerOperator
    if options.compiled and is_default_cycle and transfers and system.is_compilable:
        is_3d = system.mesh is not None and system.mesh.topology.dim == 3
        coarse_dofs = (transfer.coarse.fields[0].dofs for transfer in transfers)
        has_stiff_bodies = any(isinstance(d, NodalDofs) and d.truss for d in coarse_dofs)
        create_smoother = partial(
            GaussSeidelSmoother, over_relax=is_3d, has_stiff_bodies=has_stiff_bodies
        )
        w_cycle_levels = select_w_cycle_levels(transfers)
        cycle = MultigridCycle(context.operator, transfers, prefix, create_smoother, w_cycle_levels)
        # Where a diagonal block may vanish, so may the inner products that sQMR divides by.
        # With stiff inclusions, GMRES's orthogonalisation costs little beside a cycle.
        cycle.krylov = "sqmr" if unpenalized.is_paired and not has_stiff_bodies else "gmres"
    else:
        smoothing = ShiftedSmoothing(configure_pc, steps)
        cycle = options.create_richardson_cycle(context, transfers, smoothing)
    cycle.summary = options.format_summary(steps, "collective Gauss-Seidel", transfers)
    return cycle
