"""The Taylor test of the gradient and the Hessian that Newton's method uses.

The Lagrangian ``L(x)`` is the cost plus the adjoint times the equation's residual, and needs no
derivative. Along a smooth direction ``d`` in all fields at once::

    L(x + h d) - L(x) - h g.d                     is O(h^2), if the gradient g is correct
    L(x + h d) - L(x) - h g.d - h^2/2 d.H d       is O(h^3), if the Hessian H is correct too

The derivatives of the reduced cost follow from these. Testing ``L`` takes no solve for each ``h``,
so only round-off limits it, and it works for an insulated state too.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

import numpy as np

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.errors import ConvergenceError, NotFiniteError, SingularError
from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._geometry.tagged import compute_bounding_box
from dd_ocp._linear.settings import Settings
from dd_ocp._optimize.accuracy import EPS
from dd_ocp._optimize.kkt import add_vectors
from dd_ocp._optimize.start import find_finite_guess
from dd_ocp._optimize.tools.forward import solve_forward_problem
from dd_ocp._system.scaling import compute_field_scales, compute_field_units
from dd_ocp._system.system import BlockSystem, Vector

# Relative to each field's size. Smooth forms are retested with the short steps after a failure.
# Forms with a conditional are not: such a step crosses it at no quadrature point, and hides a jump.
_STEP_LENGTHS, _SHORT_STEP_LENGTHS = 0.5 ** np.arange(6, 13), 0.5 ** np.arange(13, 20)
_RATE_TOLERANCE = 0.3
_ROUNDING = 30 * EPS  # of the terms of L
_WAVE_VECTOR = np.array(
    [2.3, 3.1, 1.7]
)  # radians across the mesh, for a direction with no symmetry


@dataclass(frozen=True)
class TaylorTest:
    """The remainders of a Taylor test. It is truthy if their rates are as expected.

    Attributes:
        steps: The lengths ``h``, relative to the size of each field.
        remainders: For ``gradient`` and for ``hessian``, the remainder at each length; 0 if it is
            only round-off.
        rates: For each, the median order of convergence: at least 2 and 3 if correct. It is
            infinite if the expansion is exact, as the second is for a linear problem.
        finding: A message that states the result.
    """

    steps: list[float]
    remainders: dict[str, list[float]]
    rates: dict[str, float]
    finding: str

    def __bool__(self) -> bool:
        return not _has_low_rate(self.rates)

    def __str__(self) -> str:
        lines = [f"{'step':>9}{'gradient':>12}{'rate':>7}{'Hessian':>12}{'rate':>7}"]
        for k, step in enumerate(self.steps):
            cells = [f"{step:9.2e}"]
            for errors in self.remainders.values():
                rate = (
                    f"{math.log2(errors[k - 1] / errors[k]):.2f}"
                    if k and errors[k] * errors[k - 1]
                    else ""
                )
                cells += [f"{errors[k]:12.3e}" if errors[k] else f"{'rounding':>12}", f"{rate:>7}"]
            lines.append("".join(cells).rstrip())
        return "\n".join([*lines, self.finding])


def _has_low_rate(rates: dict[str, float]) -> bool:
    return not (
        rates["gradient"] >= 2 - _RATE_TOLERANCE and rates["hessian"] >= 3 - _RATE_TOLERANCE
    )


def run_taylor_test(
    discrete: DiscreteModel, values: Vector, settings: Settings, report: ProgressLogger
) -> TaylorTest:
    """Run the test at the control in ``values``, with its state if one exists. Collective."""
    state_count = len(discrete.forms.spec.states)
    values = [*find_finite_guess(discrete, values, report)[0][:state_count], *values[state_count:]]
    with suppress(SingularError, ConvergenceError):
        values = solve_forward_problem(discrete, values, settings, ProgressLogger(discrete.comm))[
            0
        ].point.values
    direction = _create_test_direction(
        discrete, system := discrete.assemble_hessian(values), values
    )
    # An adjoint that is zero would hide the equation's derivatives.
    dual_part = [d * (1.0 if i in system.dual_fields else 0.0) for i, d in enumerate(direction)]
    values = add_vectors(values, dual_part)
    system, comm = discrete.assemble_hessian(values), discrete.comm

    def dot_with_direction(vector: Vector) -> float:
        return sum(compute_global_dot(comm, *pair) for pair in zip(vector, direction, strict=True))

    slope = dot_with_direction(discrete.compute_gradient(values))
    curvature = dot_with_direction(system.multiply_unconstrained(direction))
    initial_value, magnitude = _evaluate_smooth_lagrangian(discrete, values)
    value_bounds = [
        np.abs(x) + _STEP_LENGTHS[0] * np.abs(d) for x, d in zip(values, direction, strict=True)
    ]
    for (i, j), block in system.blocks.items():  # their round-off errors add in quadrature
        terms = (
            abs(block.factor) * value_bounds[i] * block.matrix.to_absolute().mult(value_bounds[j])
        )
        magnitude += math.sqrt(compute_global_dot(comm, terms, terms))
    step_sequences = (
        [_STEP_LENGTHS, _SHORT_STEP_LENGTHS] if discrete.forms.is_smooth else [_STEP_LENGTHS]
    )
    for steps in step_sequences:
        evaluations = np.array(
            [
                _evaluate_smooth_lagrangian(discrete, add_vectors(values, direction, h))
                for h in steps
            ]
        )
        first_order_remainder = evaluations[:, 0] - initial_value - steps * slope
        absolute_remainders = np.abs(
            [first_order_remainder, first_order_remainder - steps**2 * curvature / 2]
        )
        absolute_remainders[absolute_remainders <= _ROUNDING * (magnitude + evaluations[:, 1])] = 0
        remainders = dict(zip(("gradient", "hessian"), absolute_remainders.tolist(), strict=True))
        rates = {name: _estimate_convergence_rate(errors) for name, errors in remainders.items()}
        if steps is _STEP_LENGTHS or not (_has_low_rate(rates) or math.isinf(rates["hessian"])):
            test = TaylorTest(
                steps.tolist(), remainders, rates, _format_message(rates, discrete.forms)
            )
        if test:
            break
    return test


def _evaluate_smooth_lagrangian(discrete: DiscreteModel, values: Vector) -> tuple[float, float]:
    """Return the Lagrangian without the L1 term, and the sum of its absolute cost terms."""
    roles, comm = discrete.forms.roles, discrete.comm
    with np.errstate(all="ignore"):
        gradient = discrete.compute_gradient(values, precise=True)
        cost_terms = [
            term for name, term in discrete.compute_cost_terms(values).items() if name != "l1"
        ]
        duals = (i for i, role in enumerate(roles) if role.is_dual)
        total = sum(cost_terms) + sum(
            compute_global_dot(comm, values[i], gradient[i]) for i in duals
        )
    if not math.isfinite(total):
        raise NotFiniteError(
            f"the cost or the PDE is NaN or infinite near this control and its state "
            f"(Lagrangian = {total})"
        )
    return total, sum(map(abs, cost_terms))


def _create_test_direction(discrete: DiscreteModel, system: BlockSystem, values: Vector) -> Vector:
    """Return a sine wave in each field, scaled by the field's size or, if zero, by its unit."""
    comm, sizes, direction = discrete.comm, system.compute_max_norms(values), []
    state_range = compute_global_max(comm, values[0], -np.inf) + compute_global_max(
        comm, -values[0], -np.inf
    )
    sizes[0] = state_range if state_range > 1e-6 * sizes[0] else sizes[0] or 1.0
    units = sizes[0] * np.array(compute_field_units(system, compute_field_scales(system)))
    for role in (Role.VALUE, Role.MULTIPLIER):
        sizes[system.get_field_indices(role)] = 0  # so that they get their units
    for i, (field, dofs) in enumerate(zip(system.fields, discrete.dofs, strict=True)):
        size = sizes[i] or units[i]
        if field.role is Role.CONTROL and not discrete.forms.linear:
            size = sizes[i] or (1.0 if field.is_coefficient else min(units[i], 1.0))
            size = np.where(values[i], np.abs(values[i]), size) if dofs.is_real_space else size
        direction.append(size * _create_sine_wave(dofs, i) * ~field.fixed)
    return direction


def _create_sine_wave(dofs: SpaceDofs, phase_offset: int) -> Array:
    """Return values between 1/2 and 3/2, which are smooth if the dofs have coordinates."""
    if dofs.is_real_space or not dofs.is_nodal:
        return (
            1 + np.sin(phase_offset + np.arange(*dofs.ownership_ranges[dofs.comm.rank :][:2])) / 2
        )
    low, high = compute_bounding_box(dofs.space.mesh)
    phases = (dofs.points - low) @ _WAVE_VECTOR / (high - low).max()
    return 1 + np.sin(phase_offset + phases + dofs.components + dofs.stages / dofs.stage_count) / 2


def _estimate_convergence_rate(remainders: list[float]) -> float:
    """Return the median convergence rate of the shortest steps that are above round-off."""
    rates = [math.log2(a / b) for a, b in pairwise(remainders) if a and b]
    return median(rates[-5:]) if rates else math.inf


def _format_message(rates: dict[str, float], forms: LagrangianForms) -> str:
    rate_texts = ["exact" if math.isinf(rate) else f"{rate:.2f}" for rate in rates.values()]
    rates_text = f"rates {rate_texts[0]} and {rate_texts[1]}, where 2 and 3 are due"
    if not _has_low_rate(rates):
        return f"the gradient and the Hessian are right ({rates_text})"
    derivative_name = "gradient" if min(rates.values()) < 2 - _RATE_TOLERANCE else "Hessian"
    cause = "Look for a kink or a jump, and for data that follow the state or the control"
    if not forms.symmetric:
        cause = (
            "It cannot be, since the optimality conditions are stabilised after their derivation"
        )
    return f"the {derivative_name} is not that of the discrete problem ({rates_text}). {cause}"
