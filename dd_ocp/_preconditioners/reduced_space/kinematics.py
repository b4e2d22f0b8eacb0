"""Removes the mass matrix from a velocity's equation, so that a step needs no solve with it."""

from dataclasses import replace

import numpy as np

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block, create_diagonal_matrix
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.measurements.kinematics import KinematicEquation
from dd_ocp._system.system import BlockSystem


class PointwiseKinematics:
    """Multiplies a kinematic equation by ``D mass^-1``, with ``D`` the lumped mass. Collective.

    Its adjoint ``p`` is thereby replaced by ``D^-1 mass p``.
    """

    def __init__(self, equation: KinematicEquation) -> None:
        self._equation, mass = equation, equation.mass
        self._lumped_mass, step_count = mass.row_norms[:, None], len(equation.step_lengths)
        is_fixed = np.zeros(len(self._lumped_mass) * step_count, bool)
        self._relaxation = ControlRelaxation(mass, np.ones(step_count), None, is_fixed)

    def transform_system(self, system: BlockSystem) -> BlockSystem:
        """Return ``system`` with ``D`` in place of the mass matrix, in both triangles."""
        equation, blocks = self._equation, dict(system.blocks)
        lumped = create_diagonal_matrix(system.comm, self._lumped_mass.ravel())
        for state in (equation.displacement, equation.velocity):
            block = blocks[equation.adjoint, state]
            assert isinstance(block.matrix, Kronecker)
            block = Block(Kronecker([(lumped, block.matrix.terms[0][1])]), block.factor)
            blocks[equation.adjoint, state] = block
            blocks[state, equation.adjoint] = block.transpose()
        return replace(system, blocks=blocks)

    def transform_rhs(self, rhs: dict[int, Array]) -> None:
        """Replace the equation's array in ``rhs``, which is keyed by field index."""
        q = self._equation.adjoint
        if is_true_on_any_rank(self._equation.mass.comm, rhs[q].any()):
            rhs[q] = self._multiply_lumped(self._relaxation.solve(np.ascontiguousarray(rhs[q])))

    def restore_adjoint(self, solution: dict[int, Array]) -> None:
        """Overwrite the transformed adjoint in ``solution`` with ``p``."""
        adjoint = solution[self._equation.adjoint]
        adjoint[:] = self._relaxation.solve(self._multiply_lumped(adjoint))

    def _multiply_lumped(self, values: Array) -> Array:
        lines = values.reshape(-1, len(self._equation.step_lengths))
        return (self._lumped_mass * lines).ravel()
