"""A nodal feedback ``u = v + F y``, which preconditions the reduced Hessian for any alpha.

The substitution is exact for any ``F``. It replaces the state operator ``K`` by ``K + B F``, and
the unknown ``u`` by the open-loop control ``v``. With the optimal feedback, from the Riccati
equation, the reduced Hessian in ``v`` would be the regularisation ``Q``. Here the Riccati equation
is solved at each node, without its neighbours. For control and observation everywhere, the gain is
``alpha^-1/2``, and the condition number is 2.

Source, for that case: Pearson, Stoll and Wathen, "Regularization-robust preconditioners for
time-dependent PDE-constrained optimization problems".
"""

import numpy as np

from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_all_ranks
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker, convert_to_kronecker, extract_time_diagonal
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.measurements.kinematics import KinematicEquation, find_kinematic_equations
from dd_ocp._system.measurements.separation import is_point_observation
from dd_ocp._system.measurements.structure import has_temporal_coupling
from dd_ocp._system.system import BlockSystem

type Gains = dict[tuple[int, int], Array]  # by control and state: F's diagonal, as [dof, step]

# The number of distinct steps up to which each has a factorisation or a multigrid hierarchy, which
# takes the memory of about 100 vectors of one step.
MAX_FACTORIZED_STEPS = 4
# A step keeps the gains of the step before while all are within this factor, so that both share
# their operator. The condition number grows by about the square of the factor, at worst.
_MAX_GAIN_RATIO = 2.0
# The estimated gain of the open loop, to which its iteration count is proportional, from which
# feedback pays; and from which it pays although many steps then differ, as under bounds. Such steps
# take four times as long.
_MIN_LOOP_GAIN, _MIN_VARYING_LOOP_GAIN = 4, 100
# The damping of a second-order equation, relative to the optimum for its lowest frequencies. Higher
# frequencies need less.
_RELATIVE_DAMPING = 0.4


def compute_feedback_gains(system: BlockSystem, controls: list[int]) -> Gains:
    """Return the gains of those ``controls`` that are sources in a state's space. Collective."""
    gains: Gains = {}
    kinematics = {equation.displacement: equation for equation in find_kinematic_equations(system)}
    states, adjoints = (system.get_field_indices(role) for role in (Role.STATE, Role.ADJOINT))
    for u in controls:
        for y, p in zip(states, adjoints, strict=True):
            if _is_nodal_source(system, u, y, p):
                gains |= _compute_control_gains(system, u, y, p, kinematics.get(y))
    return gains


def _is_nodal_source(system: BlockSystem, u: int, y: int, p: int) -> bool:
    """Return whether control ``u`` loads the equation of state ``y``, with a cost for each step."""
    control = system.fields[u]
    return (
        control.dofs is system.fields[y].dofs
        and not control.is_coefficient
        and {(p, u), (p, y), (u, u)} <= system.blocks.keys()
        and not has_temporal_coupling(control, system.blocks[u, u])
    )


def _compute_control_gains(
    system: BlockSystem, u: int, y: int, p: int, kinematics: KinematicEquation | None
) -> Gains:
    """Return the gains from state ``y``, and from its velocity if its equation has inertia."""
    load = _extract_diagonal(system, p, u)
    is_free = ~(system.fields[u].fixed | system.fields[y].fixed).reshape(load.shape) & (load != 0)
    load[~is_free] = np.inf

    def compute_squared_gain(state: int) -> Array:
        observation = np.maximum(_extract_observation(system, state), 0)
        cost = _extract_diagonal(system, u, u)
        return np.divide(observation, cost, out=np.zeros(cost.shape), where=is_free & (cost > 0))

    magnitudes, damped_state = {y: np.sqrt(compute_squared_gain(y))}, y
    if kinematics:
        damped_state, step_lengths = kinematics.velocity, kinematics.step_lengths
        inertia = np.abs(_extract_diagonal(system, p, damped_state) / load) * step_lengths
        squared_damping = 2 * _RELATIVE_DAMPING**2 * inertia * magnitudes[y]
        magnitudes[damped_state] = np.sqrt(compute_squared_gain(damped_state) + squared_damping)
    capacity = np.abs(_extract_diagonal(system, p, damped_state, -1) / load)
    exponents = np.divide(
        magnitudes[damped_state], capacity, out=np.zeros(load.shape), where=capacity > 0
    )
    # The closed loop's decay exponent over all steps, to the power of the equation's order.
    loop_gain = compute_global_max(system.comm, exponents.sum(axis=1)) ** len(magnitudes)
    if load.shape[1] > 1 and loop_gain < _MIN_LOOP_GAIN:
        return {}
    for state, values in magnitudes.items():
        is_varying = _share_similar_steps(system, values) > MAX_FACTORIZED_STEPS
        if is_varying and loop_gain < _MIN_VARYING_LOOP_GAIN:
            values[:] = values.min(axis=1, keepdims=True)
        values *= np.sign(load) * np.sign(_extract_diagonal(system, p, state))
    return {(u, state): values for state, values in magnitudes.items()}


def _extract_observation(system: BlockSystem, y: int) -> Array | float:
    """Return the diagonal of state ``y``'s block as [dof, step], without any sensors' terms.

    A sensor observes one combination of its cell's nodes. A gain at each of them would constrain
    the others too, and take ten times the iterations.
    """
    if not (block := system.blocks.get((y, y))):
        return 0.0
    M = convert_to_kronecker(block.matrix, system.fields[y].dofs.stage_count)

    def is_retained(A: Matrix) -> bool:
        return A.is_diagonal or not is_point_observation(A)

    terms = [(A, theta) for A, theta in M.terms if is_retained(A)]
    varying_terms = [
        term
        for term in M.varying_terms
        if not term.offset and is_retained(term.combine_positions(np.ones(term.step_count)))
    ]
    if not (terms or varying_terms):
        return 0.0
    return block.factor * extract_time_diagonal(Kronecker(terms, varying_terms), M.steps[0], 0)


def _extract_diagonal(system: BlockSystem, i: int, j: int, offset: int = 0) -> Array:
    """Return the spatial diagonal of block ``(i, j)`` at a time ``offset``, as [dof, step]."""
    dofs, block = system.fields[i].dofs, system.blocks.get((i, j))
    if not block:
        return np.zeros((dofs.size // dofs.stage_count, dofs.stage_count))
    return block.factor * extract_time_diagonal(block.matrix, dofs.stage_count, offset)


def _share_similar_steps(system: BlockSystem, gains: Array) -> int:
    """Copy each step's ``gains`` to the next if all are similar; return the distinct count."""
    reference, distinct_count = gains[:, 0].copy(), 1
    for step in range(1, gains.shape[1]):
        current = gains[:, step].copy()
        limit = _MAX_GAIN_RATIO * np.minimum(current, reference)
        if is_true_on_all_ranks(system.comm, (np.maximum(current, reference) <= limit).all()):
            gains[:, step] = reference
        else:
            reference, distinct_count = current, distinct_count + 1
    return distinct_count
