"""The cycle for a state operator with strong advection, on which Gauss-Seidel diverges.

Its smoother is an incomplete LU factorisation of the whole system in downstream order. That
carries the state downstream and the adjoint back, like the Riccati sweep of a problem in time.
"""

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.ilu.cycle import Cycle
from dd_ocp._preconditioners.ilu.levels import build_levels, is_coarsenable
from dd_ocp._system.system import BlockSystem

# The Peclet number up to which the coarsest levels stay stable under Gauss-Seidel.
MAX_DIFFUSIVE_PECLET = 20
# From 3e-3 to 1e-2 the times are alike in 3D, since the fill costs what the iterations save.
_DROP_TOLERANCE = 5e-3


def build_advective_preconditioner(context: SetupContext) -> PreconditionerOperator:
    """Return the cycle for a 2x2 or 3x3 system with one state field. Collective.

    Where advection dominates the cells there are no coarse levels, and a control in the state's
    space stays in the system. SUPG makes its elimination inexact, which would take up to ten times
    the iterations at a small alpha.
    """
    system, K = context.system, context.operator.properties.elliptic_operator
    if system.node_size > 1 and not is_coarsenable(K):
        return _IncompleteLUCycle(system)
    return build_on_condensed_system(context, lambda inner: _IncompleteLUCycle(inner.system))


class _IncompleteLUCycle(PreconditionerOperator):
    """One cycle for a system whose fields share their dofs."""

    def __init__(self, system: BlockSystem) -> None:
        super().__init__()
        key = system.get_field_indices(Role.ADJOINT)[0], system.get_field_indices(Role.STATE)[0]
        levels = build_levels(system, key)
        self._rows, self._cycle = levels[0].rows, Cycle(levels, _DROP_TOLERANCE)
        self.summary = (
            f"multigrid V(1,1), incomplete LU in downstream order, {len(levels)} level(s)"
        )

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_cycle(x, y, transposed=False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_cycle(x, y, transposed=True)

    def _apply_cycle(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        solution = np.empty(len(self._rows))
        self._cycle.apply(x.array_r[self._rows], solution, transposed)
        x.copy(y)  # the identity at the fixed dofs
        y.array[self._rows] = solution
