"""The norms ``|d|^2 = d^T W d`` in which the Hessian regularisation measures a step ``d``."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, create_diagonal_matrix
from dd_ocp._optimize.kkt import KKTConditions
from dd_ocp._system.system import BlockSystem, Vector


class StepMetric(Protocol):
    """A positive semidefinite matrix ``W``. All methods are collective."""

    def add_to_hessian(self, system: BlockSystem, factor: float) -> BlockSystem:
        """Return ``system + factor W``."""

    def compute_squared_norm(self, system: BlockSystem, step: Vector) -> float:
        """Return ``step^T W step``, for the fields of ``system``."""


class StateMetric:
    """A diagonal ``W`` on the fields that may enter the equation nonlinearly.

    A large multiple of it gives the minimum-norm step that solves the linearised equation, as in a
    forward solve. A coefficient is weighted so that its longest step has the norm of the states'
    longest.

    Args:
        coefficients: The field indices of the controls that multiply a state.
    """

    def __init__(self, coefficients: list[int]) -> None:
        self._max_coefficient_steps = dict.fromkeys(coefficients, 0.0)
        self._max_state_step = 0.0

    def add_to_hessian(self, system: BlockSystem, factor: float) -> BlockSystem:
        """Return ``system + factor W``."""
        for i, weights in self._compute_weights(system).items():
            system = system.add_diagonal(i, factor * weights)
        return system

    def compute_squared_norm(self, system: BlockSystem, step: Vector) -> float:
        """Return ``step^T W step``, for the fields of ``system``."""
        return sum(
            compute_global_dot(system.comm, weights * step[i], step[i])
            for i, weights in self._compute_weights(system).items()
        )

    def update_weights(self, system: BlockSystem, step: Vector) -> None:
        """Update the coefficients' weights from an accepted ``step``."""
        comm, states = system.comm, system.get_field_indices(Role.STATE)
        state_step = sum(compute_global_dot(comm, step[y], step[y]) for y in states)
        self._max_state_step = max(self._max_state_step, state_step)
        for u, max_step in self._max_coefficient_steps.items():
            self._max_coefficient_steps[u] = max(
                max_step, compute_global_dot(comm, step[u], step[u])
            )

    def _compute_weights(self, system: BlockSystem) -> dict[int, Array]:
        """Return the diagonal by field index; none for a pressure, which its velocity sets."""
        weights: dict[int, Array] = {}
        states = system.get_field_indices(Role.STATE)
        for y, p in zip(states, system.get_field_indices(Role.ADJOINT), strict=True):
            if block := system.blocks.get((p, y)):
                weights[y] = np.where(block.get_diagonal() != 0, 1.0, 0.0)
        for u in system.get_field_indices(Role.CONTROL):
            if any((u, y) in system.blocks for y in states):
                weight = 1.0  # a Dirichlet control is part of the state
                if u in self._max_coefficient_steps:
                    weight = self._max_state_step / (self._max_coefficient_steps[u] or np.inf)
                weights[u] = np.full(system.fields[u].dofs.size, weight)
        return {i: np.where(system.fields[i].fixed, 0.0, w) for i, w in weights.items()}


class PenaltyMetric:
    """A ``W`` on the controls.

    For a field it is the Hessian of its penalty, so that the smoothness of the steps is independent
    of the mesh. A scalar parameter is weighted by its effect on the equation.
    """

    def __init__(self) -> None:
        self._blocks: dict[int, Block] = {}

    def add_to_hessian(self, system: BlockSystem, factor: float) -> BlockSystem:
        """Return ``system + factor W``."""
        blocks = {(u, u): system.blocks[u, u] + W * factor for u, W in self._blocks.items()}
        return replace(system, blocks=system.blocks | blocks)

    def compute_squared_norm(self, system: BlockSystem, step: Vector) -> float:
        """Return ``step^T W step``, for the fields of ``system``."""
        return sum(
            compute_global_dot(system.comm, step[u], W.mult(step[u]))
            for u, W in self._blocks.items()
        )

    def update_weights(self, kkt: KKTConditions) -> None:
        """Take ``W`` from the Gauss-Newton Hessian in ``kkt``."""
        system, comm = kkt.system, kkt.system.comm
        for u in system.get_field_indices(Role.CONTROL):
            self._blocks[u] = system.blocks[u, u]
            if u in system.scalar_fields:
                blocks = (system.blocks.get((u, p)) for p in system.get_field_indices(Role.ADJOINT))
                effects = np.sum([block.row_norms for block in blocks if block], axis=0) ** 2
                effects = effects / (compute_global_max(comm, effects) or 1.0)
                max_weight = compute_global_max(comm, kkt.lumped_regularization[u])
                weights = max_weight * np.where(effects, effects, 1)
                self._blocks[u] = Block(create_diagonal_matrix(comm, weights))
