"""Dirichlet control as a 2x2 system, whose state includes the controlled boundary values.

The change of variables ``z = y + T u`` is exact. It leaves a system in which the state is free on
the controlled boundary and the adjoint is fixed. A penalty in the adjoint's diagonal block replaces
that condition, so that both fields share their coarse spaces. The result is the limit of Neumann
control for a vanishing alpha.
"""

from dataclasses import replace

import numpy as np

from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._base.roles import MAIN_ROLES
from dd_ocp._discrete.dirichlet_control import DirichletControlTransform
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import (
    FieldwisePreconditioner,
    PreconditionerBuilder,
    SubsystemPreconditioner,
)
from dd_ocp._system.system import BlockSystem

# The penalty over ``K_ii^2 / M_ii``. It perturbs the system by about the reciprocal, which is far
# below the error of a cycle.
_PENALTY_FACTOR = 1e6


def find_trace_map(system: BlockSystem) -> Matrix | None:
    """Return the map from a state's boundary values to its Dirichlet control. Collective.

    Returns:
        The left inverse of ``T`` in scaled fields, with empty rows at the control's fixed dofs.
        None unless ``system`` consists of a state, such a control and an adjoint, and each dof of
        the control sets at most one of the state.
    """
    if tuple(field.role for field in system.fields) != MAIN_ROLES or system.null_space:
        return None
    state, control, _ = system.fields
    matrices = [
        control_map.matrix
        for transform in system.transforms
        if isinstance(transform, DirichletControlTransform)
        for control_map in transform.control_maps
        if transform.fields[control_map.state].dofs is state.dofs
        and transform.fields[control_map.control].dofs is control.dofs
    ]
    if len(matrices) != 1:
        return None
    transposed = matrices[0].transpose()
    is_free = ~control.fixed[transposed.pattern.get_entry_rows()]
    transposed = transposed.select_entries(is_free & (transposed.data != 0))
    if not is_true_on_all_ranks(system.comm, (np.diff(transposed.pattern.indptr) <= 1).all()):
        return None
    state_scale, control_scale = system.scales[:2] or (1.0, 1.0)
    return Matrix(transposed.pattern, state_scale / control_scale / transposed.data)


class DirichletControlPreconditioner(FieldwisePreconditioner):
    """Applies a preconditioner of the penalised 2x2 system to the 3x3 system.

    Args:
        context: The 3x3 system.
        trace_map: Its result of :func:`find_trace_map`.
        build: Creates the preconditioner of the 2x2 system.
    """

    def __init__(
        self, context: SetupContext, trace_map: Matrix, build: PreconditionerBuilder
    ) -> None:
        super().__init__(context.system)
        self._trace_map = trace_map
        penalized = _build_penalized_system(context.system, trace_map)
        self._inner = self.register(SubsystemPreconditioner(penalized, build, context.prefix))
        self.register_preconditioner("state and adjoint", self._inner)

    def solve(self, residuals: list[Array]) -> list[Array]:
        return self._apply_change_of_variables(residuals, False)

    def solve_transposed(self, residuals: list[Array]) -> list[Array]:
        return self._apply_change_of_variables(residuals, True)

    def _apply_change_of_variables(self, residuals: list[Array], transposed: bool) -> list[Array]:
        state_residual = residuals[0] + self._trace_map.mult_transpose(residuals[1])
        state, adjoint = self._inner([state_residual, residuals[2]], transposed)
        return [state, self._trace_map.mult(state), adjoint]


def _build_penalized_system(system: BlockSystem, trace_map: Matrix) -> BlockSystem:
    """Return the 2x2 system for the state with its controlled values, and the adjoint."""
    is_controlled = trace_map.to_absolute().mult_transpose(np.ones(trace_map.pattern.shape[0])) > 0
    subsystem = system.restrict_to_fields([0, 2])
    blocks, Q = dict(subsystem.blocks), system.blocks[1, 1]
    M = Block(compute_galerkin_products([Q.matrix], trace_map, trace_map)[0], Q.factor)
    if observation := blocks.get((0, 0)):  # Q already has its entries between controlled dofs
        pattern, data = observation.matrix.pattern, observation.matrix.data.copy()
        entries = pattern.get_entry_indices(np.flatnonzero(is_controlled))
        data[entries[pattern.halo.append_ghosts(is_controlled)[pattern.indices[entries]]]] = 0
        M = Block(Matrix(pattern, data), observation.factor) + M
    penalty = np.zeros(len(is_controlled))
    m, k = (np.abs(block.get_diagonal()[is_controlled]) for block in (M, blocks[1, 0]))
    penalty[is_controlled] = _PENALTY_FACTOR * k * (k / np.where(m > 0, m, k))
    C = Block(create_diagonal_matrix(system.comm, penalty).select_entries(is_controlled), -1.0)
    blocks |= {(0, 0): M, (1, 1): blocks[1, 1] + C if (1, 1) in blocks else C}
    fields = [replace(field, fixed=field.fixed & ~is_controlled) for field in subsystem.fields]
    return replace(subsystem, fields=fields, blocks=blocks)
