"""The compatibility conditions of a singular state operator, such as an enclosed flow's.

If ``K^T c = 0``, the state equation has a solution only if its residual is orthogonal to ``c``.
Solvers project that component out of each right-hand side. The checks here raise an error first,
unless the component is within the discretisation error of the data.
"""

import numpy as np

from dd_ocp._base.errors import InputError, SingularError
from dd_ocp._base.parallel import Array, compute_global_max, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._optimize.accuracy import EPS
from dd_ocp._system.null_space import find_pde_operator_null_vectors, sum_by_stage
from dd_ocp._system.system import BlockSystem, Vector

# The accepted imbalance is the estimated discretisation error, clipped to these fractions of the
# gross flux. The lower one admits coefficients that are rounded to three digits.
_MIN_IMBALANCE, _MAX_IMBALANCE = 1e-3, 0.02
_ROUNDOFF = 1e-8  # Dirichlet data below this fraction of the state's magnitude count as zero
# In 3D, a polygon with N dofs has about 2 / N less area than the disc that it approximates. So the
# flux through an inlet and an outlet is uncertain by the contributions of this many dofs.
_AREA_ERROR_DOF_COUNT = 4


class IncompatibleControlError(SingularError):
    """The state equation has no solution for one control, though it may have one for others."""


def check_data_compatibility(discrete: DiscreteModel, system: BlockSystem) -> None:
    """Raise InputError if no control satisfies the compatibility conditions. Collective.

    Args:
        discrete: The problem. Its functions may be overwritten.
        system: Its Hessian, whose ``null_space`` gives the conditions.
    """
    if not system.null_space:
        return
    balance = _FluxBalance(discrete, system, discrete.apply_dirichlet_values())
    for field_index, constant in system.null_space:
        if system.fields[field_index].role is Role.STATE:
            balance.check_cost_invariance(field_index, constant)
        elif cause := balance.describe_violation(field_index, constant):
            raise InputError(f"the problem has no solution: {cause}")


def check_control_compatibility(
    discrete: DiscreteModel, system: BlockSystem, values: Vector, only_multipliers: bool = False
) -> None:
    """Raise IncompatibleControlError if the controls in ``values`` admit no state. Collective.

    Args:
        discrete: The problem. Its functions may be overwritten.
        system: A Hessian with the current state operator.
        values: The unknowns, of which only the controls are read.
        only_multipliers: Whether to check only constraints such as incompressibility. Other null
            vectors of a nonlinear equation's derivative need not persist at its solution.
    """
    constants = [
        (field_index, constant)
        for field_index, constant in find_pde_operator_null_vectors(system, Role.ADJOINT)
        if not only_multipliers or is_multiplier(system, field_index, constant)
    ]
    if not constants:
        return
    pairs = zip(system.fields, values, discrete.apply_dirichlet_values(), strict=True)
    data = [
        user_values if field.role is Role.CONTROL else dirichlet_values
        for field, user_values, dirichlet_values in pairs
    ]
    balance = _FluxBalance(discrete, system, data)
    for field_index, constant in constants:
        if cause := balance.describe_violation(field_index, constant):
            raise IncompatibleControlError(
                f"for this control, the state equation has no solution: {cause}"
            )


def is_multiplier(system: BlockSystem, field_index: int, constant: Array) -> bool:
    """Return whether a null vector is a pressure's constant, not an insulated field's. Collective.

    A pressure has no diagonal in the state operator or, if it is stabilised, its equation is
    coupled to the Dirichlet dofs of a velocity.

    Args:
        system: The Hessian.
        field_index: The state or adjoint to which the null vector belongs.
        constant: The null vector.
    """
    states, adjoints = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
    pair = next(pair for pair in zip(adjoints, states, strict=True) if field_index in pair)
    K = system.blocks.get(pair)
    if not (K and is_true_on_any_rank(system.comm, K.get_diagonal()[constant != 0].any())):
        return True
    return any(
        is_true_on_any_rank(system.comm, block.mult(constant)[system.fields[y].fixed].any())
        for y in states
        if (block := system.blocks.get((y, pair[0])))
    )


class _FluxBalance:
    """The residual for a state that is zero except for its Dirichlet data. All is collective.

    Args:
        discrete: The problem.
        system: Its Hessian.
        values: Unknowns with that state, a control and a zero adjoint.
    """

    def __init__(self, discrete: DiscreteModel, system: BlockSystem, values: Vector) -> None:
        self._system, self._comm = system, system.comm
        pairs = zip(system.fields, discrete.compute_gradient(values), strict=True)
        self._residual = [np.where(field.fixed, 0.0, part) for field, part in pairs]
        self._adjoint_indices = dict(
            zip(
                system.get_field_indices(Role.STATE),
                system.get_field_indices(Role.ADJOINT),
                strict=True,
            )
        )
        self._dirichlet_data = {y: values[y] for y in self._adjoint_indices}
        for tie in discrete.control_maps:
            tied_values = tie.matrix.mult(discrete.expand_knots(values)[tie.control])
            self._dirichlet_data[tie.state] = self._dirichlet_data[tie.state] + tied_values
        self._controls = {u: values[u] for u in system.get_field_indices(Role.CONTROL)}
        self._time = discrete.forms.spec.time

    def check_cost_invariance(self, state_index: int, constant: Array) -> None:
        """Raise InputError if the cost is linear along a state's undetermined ``constant``."""
        gradient = self._residual[state_index]
        slopes, gross = self._sum_net_and_gross(state_index, constant)
        roundoff = _ROUNDOFF * compute_global_max(self._comm, np.abs(gradient))
        for slope in slopes[np.abs(slopes) > _MAX_IMBALANCE * gross + roundoff][:1]:
            raise InputError(
                "the cost is unbounded below: a constant can be added to a state, such as an "
                f"enclosed flow's pressure, and the cost has the slope {slope:.3g} along it. Use "
                "differences of that state in the cost, or add a condition that fixes its level"
            )

    def _sum_net_and_gross(self, field_index: int, constant: Array) -> tuple[Array, Array]:
        """Return by stage the sums of the residual, and of its absolute value, on ``constant``."""
        dofs, terms = self._system.fields[field_index].dofs, constant * self._residual[field_index]
        return sum_by_stage(dofs, terms), sum_by_stage(dofs, np.abs(terms))

    def describe_violation(self, adjoint_index: int, constant: Array) -> str | None:
        """Return the cause and the remedy if the residual has a component along ``constant``."""
        nets, gross = self._sum_net_and_gross(adjoint_index, constant)
        if not (np.abs(nets) > _MIN_IMBALANCE * gross).any():
            return None
        errors, roundoff = self._estimate_errors(adjoint_index, constant)
        tolerances = np.clip(errors, _MIN_IMBALANCE * gross, _MAX_IMBALANCE * gross) + roundoff
        if not (is_violated := np.abs(nets) > tolerances).any():
            return None
        stage, time_text = int(is_violated.argmax()), ""
        net, tolerance = nets[stage], tolerances[stage]
        if time := self._time:
            time_text = f" at t = {time.times[stage + 1]:g}"
            step_length = time.step_lengths[stage]  # the weight of a step's equation
            net, tolerance = net / step_length, tolerance / step_length
        amount = f"{abs(net):.3g}{time_text}"
        tolerance_text = f"above the tolerance of {tolerance:.3g} for discretisation errors"
        if is_multiplier(self._system, adjoint_index, constant):
            return (
                f"the boundary data carry a net flux of {amount} into or out of a closed domain, "
                f"{tolerance_text}. Balance inflow and outflow, or leave an outflow boundary free"
            )
        return (
            f"a state with no Dirichlet condition has a net source or net flux of {amount}, "
            f"{tolerance_text}. Balance its sources, or add a Dirichlet condition, a Robin term or "
            "a reaction"
        )

    def _estimate_errors(self, adjoint_index: int, constant: Array) -> tuple[Array, Array]:
        """Return by stage the net fluxes that discretisation and rounding errors can explain."""
        system, comm, dofs = self._system, self._comm, self._system.fields[adjoint_index].dofs
        assert system.mesh is not None
        sources, (error, roundoff) = self._residual[adjoint_index], np.zeros((2, dofs.stage_count))
        for y, data in self._dirichlet_data.items():
            if not {(adjoint_index, y), (y, adjoint_index)} <= system.blocks.keys():
                continue
            K, state = system.blocks[adjoint_index, y], system.fields[y]
            sources = sources - K.mult(data)
            # The net flux is weights . data. For a flow, weights_j is the integral of phi_j . n.
            weights = np.abs(system.blocks[y, adjoint_index].mult(constant))
            weights[~state.fixed | (weights <= _ROUNDOFF * compute_global_max(comm, weights))] = 0
            differences = self._compute_second_differences(y, weights > 0)
            error += sum_by_stage(state.dofs, weights * differences)
            if system.mesh.topology.dim == 3:
                fluxes = (weights * np.abs(data)).reshape(-1, dofs.stage_count)
                max_fluxes = np.max(comm.allgather(fluxes.max(axis=0, initial=0)), axis=0)
                error += _AREA_ERROR_DOF_COUNT * max_fluxes
            sensitivity = _ROUNDOFF * sum_by_stage(state.dofs, weights)
            if adjoint_index == self._adjoint_indices[y]:
                sensitivity += EPS * sum_by_stage(dofs, constant * np.abs(K.get_diagonal()))
            roundoff += sensitivity * self._estimate_magnitude(y)
        for u, control in self._controls.items():  # whose source may cancel a given one
            if B := system.blocks.get((adjoint_index, u)):
                terms = abs(B.factor) * B.matrix.to_absolute().mult(np.abs(control))
                roundoff += _ROUNDOFF * sum_by_stage(dofs, constant * terms)
        return error + _MAX_IMBALANCE * sum_by_stage(dofs, constant * np.abs(sources)), roundoff

    def _compute_second_differences(self, state_index: int, mask: Array) -> Array:
        """Return how far the Dirichlet data in ``mask`` are from their neighbours' weighted mean.

        This bounds the interpolation error: it is O(h^2) for smooth data, and O(1) at a jump.
        """
        system, data = self._system, self._dirichlet_data[state_index]
        K = system.blocks.get((self._adjoint_indices[state_index], state_index))
        if K is None:
            return np.abs(data)
        couplings, differences = K.matrix.to_absolute(), np.zeros(len(data))
        diagonal = np.abs(K.matrix.get_diagonal())
        dofs = system.fields[state_index].dofs
        # K couples only consecutive stages, so every other one is treated together.
        components = dofs.stages % 2 * dofs.component_count + dofs.components
        for component in sorted(self._comm.allreduce(set(components[mask].tolist()), set.union)):
            selected = mask & (components == component)
            indicator = selected.astype(float)
            sums = couplings.mult(indicator)
            weighted_differences = np.abs(sums * data - couplings.mult(indicator * data))[selected]
            weights = (sums - diagonal)[selected]
            has_neighbours = weights > _ROUNDOFF * sums[selected]
            differences[selected] = np.divide(
                weighted_differences, weights, out=np.abs(data[selected]), where=has_neighbours
            )
        return differences

    def _estimate_magnitude(self, state_index: int) -> float:
        """Return the magnitude of a state, from its Dirichlet data, its load and its target."""
        magnitude = compute_global_max(self._comm, np.abs(self._dirichlet_data[state_index]))
        for row_index in (self._adjoint_indices[state_index], state_index):
            if block := self._system.blocks.get((row_index, state_index)):
                diagonal = block.get_diagonal()
                jacobi_step = self._residual[row_index][diagonal != 0] / diagonal[diagonal != 0]
                magnitude = max(magnitude, compute_global_max(self._comm, np.abs(jacobi_step)))
        return magnitude
