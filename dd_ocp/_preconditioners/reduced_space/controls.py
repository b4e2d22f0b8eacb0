"""The controls of the null-space method: restores eliminated ones, and inverts their blocks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.block_solvers import BlockSolver
from dd_ocp._preconditioners.control_lines import ControlLineSolver
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.measurements.structure import has_temporal_coupling, is_mass_like
from dd_ocp._system.system import BlockSystem


def restore_controls(system: BlockSystem) -> tuple[BlockSystem, dict[int, int]]:
    """Return the system with controls in place of its block ``-C``, and the adjoint of each.

    The new controls follow all other fields. They have ``Q = B = C``, and converge to ``-p``.
    """
    adjoints = system.get_field_indices(Role.ADJOINT)
    condensed = {(i, j): b * -1.0 for (i, j), b in system.blocks.items() if {i, j} <= {*adjoints}}
    blocks = {key: block for key, block in system.blocks.items() if key not in condensed}
    fields, controls = list(system.fields), {}
    for p in sorted({i for i, _ in condensed}):
        controls[p], is_unused = len(fields), condensed[p, p].get_diagonal() == 0
        fields.append(replace(fields[p], role=Role.CONTROL, fixed=fields[p].fixed | is_unused))
    for (i, j), C in condensed.items():
        blocks |= dict.fromkeys([(controls[i], controls[j]), (i, controls[j]), (controls[i], j)], C)
    restored = BlockSystem(system.comm, fields, blocks, mesh=system.mesh)
    return restored, {u: p for p, u in controls.items()}


def create_control_solver(
    system: BlockSystem, u: int, prefix: str, owner: PetscExitStack
) -> Callable[[Array], Array]:
    """Return a symmetric approximation of ``Q^-1`` for control ``u``. Collective.

    Args:
        system: A system with that control.
        u: The control's field index.
        prefix: The options prefix of a PETSc solver.
        owner: Destroys that solver.
    """
    if relaxation := ControlRelaxation.create(system, u):
        return partial(relaxation.apply_symmetric_sweeps, pair_count=1)
    Q = system.blocks[u, u]
    if has_temporal_coupling(system.fields[u], Q):
        return ControlLineSolver(system.fields[u], Q)
    method = "chebyshev" if is_mass_like(Q.matrix) else "amg"
    return owner.register(BlockSolver(system, system.fields[u], Q, method, prefix))
