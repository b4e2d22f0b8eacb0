"""The exact inverse of the optimality system with a low-rank observation.

The observation ``M`` is replaced by its projection ``M U U^T M`` on the states ``U`` that the
control reaches. With their adjoints ``L = K^-T M U``, and ``C = B Q^-1 B^T``, the system::

    [ M U U^T M  0  K^T ] [y]   [f]
    [ 0          Q  B^T ] [u] = [h]
    [ K          B  0   ] [p]   [g]

is solved by one adjoint solve, one small dense solve and one forward solve::

    K^T p' = f                 Q u' = h - B^T p'
    (I + L^T C L) c = L^T (g - B u')
    p = p' - L c               Q u = h - B^T p               K y = g - B u

This is a constraint preconditioner (Keller, Gould and Wathen, "Constraint preconditioning for
indefinite linear systems"). Its eigenvalues lie between 1 and ``1 + s^2``, where ``s`` is the
largest gain that ``U`` omits. Bounds on the control only lower the gains, so ``L`` serves every
active set and barrier.
"""

import math
import weakref
from dataclasses import dataclass

import numpy as np
import scipy

from dd_ocp._base.errors import SingularPreconditionerError, UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._base.roles import Role
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.fieldwise import FieldwisePreconditioner
from dd_ocp._preconditioners.ilu.columns import (
    BLOCK_WIDTH,
    expand_rows,
    project_on_blocks,
    subtract_combination,
)
from dd_ocp._preconditioners.low_rank.controls import ControlResponse
from dd_ocp._preconditioners.low_rank.modes import ObservedModes, find_observed_modes
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.system import BlockSystem


class LowRankPreconditioner(FieldwisePreconditioner):
    """The solve in the module docstring. Blocks between a control and the state are omitted.

    Args:
        system: A steady 2x2 or 3x3 system with one elliptic state.
        max_rank: The limit on the number of columns of ``U``.
    """

    def __init__(self, system: BlockSystem, max_rank: int) -> None:
        super().__init__(system)
        (y,), (p,) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
        has_same_mask = np.array_equal(system.fields[y].fixed, system.fields[p].fixed)
        if not (system.symmetric and is_true_on_all_ranks(system.comm, has_same_mask)):
            raise UnsuitableError(
                "low-rank needs a symmetric system, whose state and adjoint have the same fixed "
                "dofs: use multigrid or schwarz"
            )
        self._state, self._adjoint, self._scales = y, p, _compute_unit_scales(system)
        reference = weakref.ref(_select_reference_system(system))
        modes = system.blocks[p, y].matrix.get_cached(_CachedModes(reference, max_rank))
        self._solver, self._adjoints = modes.solver, modes.adjoints
        self._response = ControlResponse(system.scale_fields(self._scales), self._solver.dofs)
        self._dofs = {y: self._solver.dofs, p: self._solver.dofs}
        self._dofs |= self._response.get_control_dofs()
        dense_matrix = self._assemble_dense_matrix()
        if not np.isfinite(dense_matrix).all():
            raise SingularPreconditionerError.for_matrix("the state operator")
        self._dense_factors = scipy.linalg.lu_factor(dense_matrix)
        self.symmetric = True
        self.summary = (
            f"a reduced Hessian of rank {len(dense_matrix)}, and {self._solver.summary} per solve"
        )

    def _assemble_dense_matrix(self) -> Array:
        """Return ``I + L^T C L``."""
        blocks = [block[self._response.support] for block in self._adjoints]
        products = np.zeros((len(blocks), BLOCK_WIDTH, len(blocks), BLOCK_WIDTH))
        for j, block in enumerate(blocks):
            loads = self._response.multiply(block)
            for i in range(j + 1):
                products[i, :, j] = blocks[i].T @ loads
        size = BLOCK_WIDTH * len(blocks)
        upper = np.triu(self.system.comm.allreduce(products).reshape(size, size))
        return np.eye(size) + upper + np.triu(upper, 1).T

    def solve(self, residuals: list[Array]) -> list[Array]:
        rhs = {i: self._scales[i] * residuals[i][dofs] for i, dofs in self._dofs.items()}
        response, support, g = self._response, self._response.support, rhs[self._adjoint]
        adjoint = self._solver.solve(rhs[self._state], transposed=True)
        if self._adjoints:
            load = g.copy()
            load[support] -= response.solve(adjoint[support], rhs)[1]
            moments = project_on_blocks(self.system.comm, self._adjoints, load)
            weights = scipy.linalg.lu_solve(self._dense_factors, moments, check_finite=False)
            subtract_combination(self._adjoints, weights, adjoint)
        solution, load = response.solve(adjoint[support], rhs)
        g[support] -= load
        solution |= {self._state: self._solver.solve(g), self._adjoint: adjoint}
        for i, values in solution.items():
            residuals[i] = expand_rows(self._scales[i] * values, self._dofs[i], len(residuals[i]))
        return residuals


def _compute_unit_scales(system: BlockSystem) -> list[float]:
    """Return the field scales with which the rows of ``M``, ``Q`` and ``K`` have a mean norm of 1.

    Single precision then holds all values, in any units, and the scaled ``M`` and ``K`` are
    independent of the system's own scales.
    """

    def compute_mean_row_norm(i: int, j: int) -> float:
        block, row_count = system.blocks.get((i, j)), system.fields[i].dofs.ownership_ranges[-1]
        return (block.entrywise_l1_norm if block else 0.0) / int(row_count) or 1.0

    (y,), (p,) = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
    scales = [1 / math.sqrt(compute_mean_row_norm(i, i)) for i in range(len(system.fields))]
    scales[p] = 1 / (scales[y] * compute_mean_row_norm(p, y))
    return scales


def _select_reference_system(system: BlockSystem) -> BlockSystem:
    """Return the system before any bounds on its control, if it has the same ``M`` and ``K``."""
    assembled = system.assembled
    for row in (Role.STATE, Role.ADJOINT):
        block, assembled_block = (s.get_block(row, Role.STATE) for s in (system, assembled))
        if not (block and assembled_block and block.matrix is assembled_block.matrix):
            return system
    y = system.get_field_indices(Role.STATE)[0]
    has_same_mask = np.array_equal(system.fields[y].fixed, assembled.fields[y].fixed)
    is_same = is_true_on_all_ranks(system.comm, has_same_mask)
    return assembled if is_same and not OperatorProperties(system).has_dirichlet_control else system


@dataclass(frozen=True, eq=False)
class _CachedModes(CachedComputation[ObservedModes]):
    """The modes of a system, on its ``K``. A weak reference avoids a cycle through that matrix."""

    system: weakref.ref[BlockSystem]
    max_rank: int

    def compute(self, matrix: Matrix) -> ObservedModes:
        system = self.system()
        assert system is not None
        return find_observed_modes(system.scale_fields(_compute_unit_scales(system)), self.max_rank)
