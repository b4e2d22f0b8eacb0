"""Damping of collective Gauss-Seidel at the interface of a local or boundary control.

For a small alpha, a node in the control's region takes its state from the observation's diagonal
entry alone. At the region's interface, a change of the state also spreads to the nodes outside,
so the Schur complement is several times that entry, and an undamped sweep amplifies the error.
"""

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.arrays import compute_offsets, reduce_rows
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._preconditioners.coarsening.control_region import find_support
from dd_ocp._preconditioners.multigrid.penalty import split_penalty
from dd_ocp._preconditioners.multigrid.richardson import RichardsonSmoothing
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

# In multiples of the observation's diagonal entry. With 3, Dirichlet control converges more slowly.
_SHIFT_FACTOR = 2.0


def compute_interface_shift(system: BlockSystem) -> Array | None:
    """Return what the smoother adds to the state's diagonal, or None for nothing. Collective.

    It is a multiple of the observation's diagonal entry, or of the largest one among the outside
    neighbours if that is smaller: a cost on the interface alone needs no damping.

    Args:
        system: A 2x2 system without a state penalty.
    """
    if not {(0, 0), (1, 1)} <= system.blocks.keys() or system.is_paired:
        return None
    M, _, K, C = system.get_2x2_blocks()
    free, pattern = ~system.fields[0].fixed, K.matrix.pattern
    region = find_support(system, np.abs(C.get_diagonal()))
    observation = np.where(free, np.maximum(M.get_diagonal(), 0), 0)
    outside_observation = np.where(region, 0, observation)
    if not is_true_on_any_rank(system.comm, outside_observation.any()):
        return None
    rows = np.flatnonzero(region & (observation > 0))
    neighbour_values = pattern.halo.append_ghosts(outside_observation)[
        pattern.indices[pattern.get_entry_indices(rows)]
    ]
    offsets, shift = compute_offsets(np.diff(pattern.indptr)[rows]), np.zeros(len(free))
    neighbour_max = reduce_rows(np.maximum, neighbour_values, offsets)
    shift[rows] = _SHIFT_FACTOR * np.minimum(observation[rows], neighbour_max)
    return shift if is_true_on_any_rank(system.comm, shift.any()) else None


class ShiftedSmoothing(RichardsonSmoothing):
    """Richardson steps whose preconditioner is built from the matrix with the interface shift."""

    def configure_ksp(self, ksp: PETSc.KSP, level: Operator, is_presmoother: bool) -> None:
        super().configure_ksp(ksp, level, is_presmoother)
        if (shift := compute_interface_shift(split_penalty(level.system)[0])) is None:
            return
        with Operator(level.system.add_diagonal(0, shift)) as shifted:
            ksp.setOperators(level.mat, shifted.mat)
        ksp.getPC().setUseAmat(True)
        # Without a monitor, PETSc leaves the steps to PCSOR, whose residuals include the shift.
        ksp.setMonitor(lambda *_: None)
