"""The solution of a small transient system, such as a coarsest level, by elimination in time."""

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.petsc import get_options
from dd_ocp._base.report import log_event
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.direct_solver import factorise_system
from dd_ocp._preconditioners.subdomains.block_tridiagonal import (
    COARSEST,
    BlockTridiagonalSolver,
    PivotAccuracy,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.step_submatrices import is_block_tridiagonal
from dd_ocp._system.system import BlockSystem

_MIN_SIZE = 5000  # below this many unknowns, MUMPS takes less time than loading the kernels


class _TransientDirectSolver(PreconditionerOperator):
    """Solves a block tridiagonal ``system`` on rank 0, as a single subdomain. Collective."""

    summary = "block elimination in time"
    symmetric = True

    def __init__(self, system: BlockSystem, matrix_name: str, accuracy: PivotAccuracy) -> None:
        super().__init__()
        comm, step_count = system.comm, system.fields[0].dofs.stage_count
        nodes = np.arange(0 if comm.rank else system.node_ranges[-1] // step_count)
        index_sets = SubdomainIndexSets(np.unique([0, len(nodes)]), nodes, nodes >= 0, True)
        with log_event("factorise"):
            self._solver = BlockTridiagonalSolver(
                fix_null_space_dofs(system), index_sets, accuracy, matrix_name
            )
        self._restriction = index_sets.create_restriction(system)
        self._fixed_rows = system.fixed_rows

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self._solver.add_solutions(self._restriction, x, y, transpose=False)
        y.array_w[self._fixed_rows] = x.array_r[self._fixed_rows]

    def view(self, viewer: PETSc.Viewer) -> None:
        self._solver.view(viewer)


def factorise_transient_system(
    system: BlockSystem,
    prefix: str,
    matrix_name: str,
    accuracy: PivotAccuracy = COARSEST,
    min_size: int = _MIN_SIZE,
) -> PreconditionerOperator:
    """Return a solver for a coarse ``system``, for use within a preconditioner. Collective.

    It is that of :func:`factorise_system`, which takes the first arguments, if ``prefix`` has
    options, or if ``system`` is steady, is smaller than ``min_size`` or does not suit dense pivots.
    """
    step_size = system.size // system.fields[0].dofs.stage_count
    is_suitable_size = system.size >= min_size and step_size <= accuracy.max_size
    if not is_suitable_size or get_options(prefix) or not is_block_tridiagonal(system):
        return factorise_system(system, prefix, matrix_name)
    return _TransientDirectSolver(system, matrix_name, accuracy)


def fix_null_space_dofs(system: BlockSystem) -> BlockSystem:
    """Return ``system`` with one dof fixed in the support of each null vector, at all steps."""
    for i, vector in system.null_space:
        step_count = system.fields[i].dofs.stage_count
        support = vector.reshape(-1, step_count).any(axis=1)
        preceding_count = system.comm.exscan(np.count_nonzero(support)) or 0
        is_first = support & (preceding_count + np.cumsum(support) == 1)
        system = system.fix_dofs(i, np.repeat(is_first, step_count))
    return system
