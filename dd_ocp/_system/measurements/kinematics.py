"""Finds the equations that define a velocity, which make a transient system a wave equation."""

from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.measurements.structure import is_mass_like
from dd_ocp._system.system import BlockSystem

_DIFFERENCE_RTOL = 1e-12  # the round-off in the sum of a difference quotient's two weights


class KinematicEquation(NamedTuple):
    """The equation ``mass (y_n - y_(n-1) - tau_n (theta v_n + (1 - theta) v_(n-1))) = 0``.

    Attributes:
        displacement: The field index of ``y``.
        velocity: The field index of ``v``, which has no fixed dofs.
        adjoint: The field index of the equation's adjoint.
        mass: The spatial factor of both of the equation's blocks.
        step_lengths: ``tau_n``, times the ratio of the two fields' scales.
    """

    displacement: int
    velocity: int
    adjoint: int
    mass: Matrix
    step_lengths: Array


def find_kinematic_equations(system: BlockSystem) -> list[KinematicEquation]:
    """Return the state equations of that form, which no control loads. Collective."""
    states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
    equations = (_match_equation(system, v, q) for v, q in zip(states, adjoints, strict=True))
    return [equation for equation in equations if equation]


def _match_equation(system: BlockSystem, v: int, q: int) -> KinematicEquation | None:
    """Return the equation of adjoint ``q``, if it makes state ``v`` a velocity."""
    columns = [j for i, j in system.blocks if i == q and j != v]
    if (q, v) not in system.blocks or len(columns) != 1:
        return None
    (y,), terms = columns, []
    for block in (system.blocks[q, y], system.blocks[q, v]):
        matrix = block.matrix
        if not isinstance(matrix, Kronecker) or len(matrix.terms) != 1 or matrix.varying_terms:
            return None
        terms.append((matrix.terms[0][0], block.factor * matrix.terms[0][1]))
    (mass, difference), (velocity_mass, mean) = terms
    if system.fields[y].role is not Role.STATE or mass is not velocity_mass:
        return None
    weights = difference.diagonal()
    is_difference = np.allclose(difference.diagonal(-1), -weights[1:], _DIFFERENCE_RTOL, 0)
    if not (is_difference and weights.all() and mass.is_symmetric and is_mass_like(mass)):
        return None
    if is_true_on_any_rank(system.comm, system.fields[v].fixed.any()):
        return None
    # The first step has no term for the step before, so its length follows from theta.
    new, old = mean.diagonal(), mean.diagonal(-1)
    inverse_theta = 1 + old[0] / new[1] if len(old) and new[1] else 1.0
    return KinematicEquation(y, v, q, mass, np.abs(inverse_theta * new / weights))
