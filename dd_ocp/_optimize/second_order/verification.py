"""The tests that distinguish an isolated minimum from any other stationary point.

A stationary point is a strict local minimum if the Lagrangian's Hessian ``H`` is positive on the
critical cone (Nocedal and Wright, Numerical Optimization, theorem 12.6). The tests compare ``H``
with a positive definite ``G``: the Gauss-Newton Hessian, convexified if the cost needs it, plus a
small multiple of the misfit's curvature for controls without a penalty.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from dd_ocp._base.arrays import release_zero_pages
from dd_ocp._base.errors import InputError, SingularError
from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.lagrangian import HessianSource
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.convexity import ConvexityProof
from dd_ocp._linalg.eigenvalues import compute_max_ritz_value
from dd_ocp._linalg.sparse import create_random_vector
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._optimize.accuracy import compute_state_variation
from dd_ocp._optimize.kkt import Iterate, KKTConditions, compute_curvature, zero_multipliers
from dd_ocp._optimize.nonlinear.convexification import convexify_hessian
from dd_ocp._optimize.second_order import identifiability
from dd_ocp._optimize.second_order.cone import (
    Cone,
    create_critical_cone,
    create_recession_cone,
    find_direction_in_cone,
    restrict_to_span,
)
from dd_ocp._optimize.second_order.descent import CurvilinearSearch, Trial
from dd_ocp._optimize.second_order.tangent_space import TangentSpace
from dd_ocp._optimize.state_equation import StateEquation
from dd_ocp._system.field_group import FieldGroup, FieldVectors
from dd_ocp._system.null_space import find_pde_operator_null_vectors
from dd_ocp._system.reduced_hessian import MatrixFreeSensitivities
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp._system.system import BlockSystem, Vector

# The multiple of the misfit's estimated curvature that makes G definite. It must exceed the
# curvature that a stationary point's own error, of about 1e-8, leaves along a flat direction.
_REGULARIZATION = 1e-6
NEGATIVE_QUOTIENT = -1e-4  # of H to G: the tolerance of the Lanczos solves
# A direction is flat if the cost sees less than 1e-6 of the change that its dominant component
# makes in the state. Rounding errors then decide the parameters' fourth digit, or more.
FLAT_CURVATURE = 1e-12
FLAT_EXACT_CURVATURE = 1e-6  # for H, in which the adjoint has the error of the solve
# So many Lanczos steps find any negative eigenvalue of a block whose others are above this bound.
_BLOCK_LANCZOS_STEPS, _MIN_BLOCK_EIGENVALUE = 30, 0.02
# Of each field's maximum norm. It moves the screening's Ritz values by far less than their margin.
_MAX_LAGGED_CHANGE = 1e-3
TRIAL_LIMIT, FLAT_TRIAL_LIMIT = 30, 4
COST_RTOL = 1e-6  # the accuracy of the cost, and of the state, at the default rtol


class UndeterminedError(InputError):
    """The cost is constant along a combination of controls that have no penalty."""


@dataclass(frozen=True)
class SecondOrderTest:
    """The tests at one point. All methods are collective.

    Attributes:
        discrete: The problem.
        linear_solver: Solves the systems with ``G``.
        state_equation: Solves for the states' response to a control.
        proof: The convexity properties that follow from the forms.
        point: The point, with its active set.
        last_kkt: The KKT conditions of the last Newton step, which gave that active set.
        lagged_hessian: A Hessian from a nearby point, to use in place of that at ``point``.
    """

    discrete: DiscreteModel
    linear_solver: LinearSolver
    state_equation: StateEquation
    proof: ConvexityProof
    point: Iterate
    last_kkt: KKTConditions
    lagged_hessian: BlockSystem | None = None

    def has_negative_curvature(self) -> bool:
        """Return whether a linear-quadratic problem is nonconvex, whatever its bounds.

        Raises:
            InputError: If no bound blocks a direction of negative curvature.
        """
        unconstrained_space = replace(self._space, is_active=None)
        if not find_direction_in_cone(unconstrained_space, None, self._hessian, NEGATIVE_QUOTIENT):
            return False
        cone = create_recession_cone(self._gauss_newton)
        if not cone or find_direction_in_cone(self._space, cone, self._hessian, NEGATIVE_QUOTIENT):
            raise create_unbounded_error(self.proof)
        return True

    def find_lower_point(self, cost: float) -> Trial | None:
        """Return a feasible point of lower cost, unless the stationary point is a local minimum.

        Args:
            cost: The sum of the absolute values of the parts of its cost.

        Raises:
            UndeterminedError: If the minimum is not isolated.
            InputError: If the cost is unbounded below.
        """
        cone = create_critical_cone(self.last_kkt, self.point)
        if not (self.proof.is_convex or self.passes_screening(cone)):
            candidate = find_direction_in_cone(self._space, cone, self._hessian, NEGATIVE_QUOTIENT)
            if candidate:
                space, direction = candidate
                curvature = compute_curvature(self._hessian, direction)
                # On the quadratic model, this length takes away half of the cost.
                length = math.sqrt(cost / -curvature) or self._compute_natural_length(direction)
                search = self._create_search(space, cost)
                if trial := search.find_lower_point(direction, curvature, length, TRIAL_LIMIT):
                    return trial
        if not (candidate := self._find_flat_direction(cone)):
            return None
        space, direction = candidate
        if not self.proof.is_convex:  # terms of third or fourth order may yet lower the cost
            length = self._compute_natural_length(direction)
            search = self._create_search(space, cost)
            if trial := search.find_lower_point(direction, 0.0, length, FLAT_TRIAL_LIMIT):
                return trial
        raise self._create_undetermined_error(direction)

    def check_identifiability(self) -> None:
        """Raise an ``UndeterminedError`` if the cost is flat along a direction of the cone."""
        if candidate := self._find_flat_direction(create_critical_cone(self.last_kkt, self.point)):
            raise self._create_undetermined_error(candidate[1])

    def passes_screening(self, cone: Cone | None) -> bool:
        """Return whether the curvature is positive by a wide margin.

        In time, the Hessians take most of the memory. So the last step's serves, if it is near.
        """
        if not self.lagged_hessian and self._is_last_hessian_near():
            return replace(self, lagged_hessian=self.last_kkt.system).passes_screening(cone)
        return self._has_convex_lagrangian() or self._has_clearly_positive_curvature(cone)

    def _is_last_hessian_near(self) -> bool:
        """Return whether the last step had an exact transient Hessian from nearly this point."""
        system, source = self.last_kkt.system, self.last_kkt.system.source
        if not (self._has_only_state_curvature and isinstance(source, HessianSource)):
            return False
        if system.transforms or not source.point:
            return False
        fields = self.discrete.compute_function_values(self.point.values).fields
        changes = system.compute_max_norms(
            map(np.subtract, fields, source.point.fields, strict=True)
        )
        return bool((changes <= _MAX_LAGGED_CHANGE * system.compute_max_norms(fields)).all())

    @property
    def _has_only_state_curvature(self) -> bool:
        """Whether the problem is transient, and its adjoint enters only the states' blocks."""
        forms = self.discrete.forms
        return self.last_kkt.system.is_transient and not (
            forms.coefficient_controls
            or forms.spec.integrals
            or self.discrete.control_maps
            or self.proof.has_affine_constraints
        )

    def _has_convex_lagrangian(self) -> bool:
        """Return whether ``H`` is block diagonal with convex blocks, which needs no solve.

        That is the usual case for a semilinear equation. The states' blocks are then weighted mass
        matrices, whose Jacobi-scaled spectra are bounded away from zero if the weight is positive.
        """
        forms = self.discrete.forms
        if forms.coefficient_controls or forms.spec.integrals or self.discrete.control_maps:
            return False
        if self.proof.unproven_cost_parts - {"tracking"}:
            return False
        hessian = self._hessian
        states = hessian.get_field_indices(Role.STATE)
        controls = hessian.get_field_indices(Role.CONTROL)
        if any((y, j) in hessian.blocks for y in states for j in states + controls if j != y):
            return False
        return all(_is_well_conditioned_convex(hessian, y) for y in states)

    def _has_clearly_positive_curvature(self, cone: Cone | None) -> bool:
        """Return whether inexact solves prove the curvature positive on the span of ``cone``.

        They are not trusted if ``G`` is nearly singular, as it may be without a penalty.
        """
        if self._misfit_curvatures:
            return False
        return restrict_to_span(self._space, cone).is_clearly_positive(self._hessian)

    @cached_property
    def _gauss_newton(self) -> KKTConditions:
        forms, kkt = self.discrete.forms, self.last_kkt
        if forms.linear:
            return KKTConditions(self.discrete.assemble_hessian(), kkt.scales, kkt.nonsmooth_term)
        values = [*map(release_zero_pages, zero_multipliers(forms.roles, self.point.values))]
        if self.lagged_hessian:
            system = self._replace_state_blocks(self.lagged_hessian, values)
        else:
            system = self.discrete.assemble_hessian(values)
        return KKTConditions(system, compute_field_scales(system), kkt.nonsmooth_term)

    def _replace_state_blocks(self, system: BlockSystem, values: Vector) -> BlockSystem:
        """Return ``system`` with the blocks between its states assembled at ``values``."""
        lagrangian, point = self.discrete.lagrangian, self.discrete.compute_function_values(values)
        states = system.get_field_indices(Role.STATE)
        keys = [*product(states, states)]
        blocks = {key: block for key, block in system.blocks.items() if key not in keys}
        blocks |= lagrangian.assemble_hessian(point, keys).blocks
        return replace(system, blocks=blocks, source=HessianSource(lagrangian, point))

    @cached_property
    def _hessian(self) -> BlockSystem:
        if self.proof.has_affine_constraints:
            return self._gauss_newton.system
        return self.lagged_hessian or self.discrete.assemble_hessian(self.point.values)

    @cached_property
    def _misfit_curvatures(self) -> dict[int, Array]:
        """``W``, for the controls that have dofs without a penalty."""
        unpenalized = identifiability.find_unpenalized_dofs(self._gauss_newton.system)
        return identifiability.estimate_misfit_curvatures(
            self._gauss_newton, self.point.values, unpenalized
        )

    @cached_property
    def _space(self) -> TangentSpace:
        metric = convexify_hessian(self._gauss_newton, self.proof)
        for u, curvatures in self._misfit_curvatures.items():
            shift = _REGULARIZATION * curvatures
            if u in metric.scalar_fields and not self.proof.has_affine_constraints:
                # A parameter without a first-order effect has only this scale.
                shift += np.where(curvatures > 0, self._hessian.blocks[u, u].row_norms, 0.0)
            metric = metric.add_diagonal(u, shift)
        return TangentSpace(self._gauss_newton.with_system(metric), self.linear_solver, None)

    def _find_flat_direction(self, cone: Cone | None) -> tuple[TangentSpace, Vector] | None:
        """Find a direction of zero curvature for both the Gauss-Newton and the exact Hessian."""
        if not self._can_have_flat_direction():
            return None
        gauss_newton = self._gauss_newton.system
        threshold = FLAT_CURVATURE / _REGULARIZATION
        if not (candidate := find_direction_in_cone(self._space, cone, gauss_newton, threshold)):
            return None
        space, direction = candidate[0], candidate[0].refine_null_vector(gauss_newton, candidate[1])
        reference = self._compute_reference_curvature(direction)
        curvature, exact_curvature = (
            compute_curvature(hessian, direction) for hessian in (gauss_newton, self._hessian)
        )
        is_flat = abs(curvature) <= FLAT_CURVATURE * reference
        is_flat &= exact_curvature <= FLAT_EXACT_CURVATURE * reference
        return (space, direction) if is_flat else None

    def _can_have_flat_direction(self) -> bool:
        system = self.last_kkt.reference or self.last_kkt.system
        if (
            self.discrete.forms.coefficient_controls
            or self.discrete.control_maps
            or system.scalar_fields
        ):
            system = self._gauss_newton.system
        unpenalized = identifiability.find_unpenalized_dofs(system)
        if self.proof.is_convex and len(unpenalized) == 1 and not self.discrete.get_rate_terms():
            # The constant of one scalar field is a source, which a tracked state always shows.
            field = system.fields[next(iter(unpenalized))]
            return field.dofs.is_real_space or bool(self.discrete.forms.spec.observations)
        return bool(unpenalized)

    def _compute_reference_curvature(self, direction: Vector) -> float:
        """Return the curvature if the full response to the dominant component were observed."""
        system, curvatures = self._gauss_newton.system, self._misfit_curvatures
        u, change = identifiability.extract_dominant_component(system, direction, curvatures)
        if (response := self._compute_response(u, change)) is None:
            return compute_global_dot(system.comm, curvatures[u], change**2)
        max_norms = system.compute_max_norms(list(response.values()))
        misfit_curvature = sum(
            system.blocks[y, y].entrywise_l1_norm * max_norm**2
            for y, max_norm in zip(response, max_norms, strict=True)
            if (y, y) in system.blocks
        )
        min_curvature = identifiability.compute_curvature_floor(system, self.point.values, u)
        return max(misfit_curvature, compute_global_dot(system.comm, min_curvature, change**2))

    def _compute_response(self, u: int, change: Array) -> FieldVectors | None:
        """Return the states' response to a ``change`` of the control ``u``, if it is unique."""
        system = self._gauss_newton.system
        if find_pde_operator_null_vectors(system, Role.STATE):
            return None
        with self.state_equation as equation, suppress(SingularError):
            equation.set_jacobian(system)
            solver = equation.create_solver(_REGULARIZATION)
            sensitivities = MatrixFreeSensitivities(system, solver, FieldGroup(system, [u]))
            (response,) = sensitivities.multiply(change[None])
            return FieldGroup(system, system.get_field_indices(Role.STATE)).scatter(response)
        return None

    def _compute_natural_length(self, direction: Vector) -> float:
        """Return the length at which some control changes by its own size, or by 1."""
        system = self._gauss_newton.system
        return 1 / max(
            compute_global_max(
                system.comm, np.abs(direction[u]) / np.maximum(np.abs(self.point.values[u]), 1)
            )
            for u in system.get_field_indices(Role.CONTROL)
        )

    def _create_search(self, space: TangentSpace, cost: float) -> CurvilinearSearch:
        variation = compute_state_variation(self._gauss_newton.system, self.point.values)
        cost_tolerance = COST_RTOL * cost + COST_RTOL**2 * variation
        return CurvilinearSearch(self.discrete, space, self.point, cost_tolerance)

    def _create_undetermined_error(self, direction: Vector) -> UndeterminedError:
        changes = dict(enumerate(direction))
        return create_undetermined_error(self.discrete, changes, self._misfit_curvatures)


def create_unbounded_error(proof: ConvexityProof) -> InputError:
    """Return the error for a linear-quadratic problem whose negative curvature nothing blocks."""
    parts = " and ".join(sorted(proof.unproven_cost_parts))
    return InputError(
        "the cost is unbounded below: it has negative curvature along a change of the "
        f"control that nothing limits. Check the signs of its {parts} terms, raise alpha, "
        "or bound the control on both sides"
    )


def create_undetermined_error(
    discrete: DiscreteModel, direction: FieldVectors, curvatures: FieldVectors
) -> UndeterminedError:
    """Return the error that names the largest components of a flat ``direction``. Collective."""
    combination = identifiability.format_combination(discrete, direction, curvatures)
    return UndeterminedError(
        f"the data do not determine the controls: changing {combination} leaves the cost "
        "unchanged. Fix one of these controls, give it a penalty (alpha > 0), or add "
        "measurements that respond to this change"
    )


def _is_well_conditioned_convex(hessian: BlockSystem, i: int) -> bool:
    """Return whether the nonzero part of block ``(i, i)``, row-scaled, is clearly positive."""
    if not (block := hessian.blocks.get((i, i))):
        return True
    row_norms = np.where(hessian.fields[i].fixed, 0.0, block.row_norms)
    is_nonzero = row_norms > 0
    if is_true_on_any_rank(hessian.comm, (block.get_diagonal()[is_nonzero] <= 0).any()):
        return False
    scales = is_nonzero / np.sqrt(np.where(is_nonzero, row_norms, 1.0))
    start = is_nonzero * create_random_vector(hessian.comm, len(scales))
    min_eigenvalue = -compute_max_ritz_value(
        hessian.comm, lambda x: -scales * block.mult(scales * x), start, _BLOCK_LANCZOS_STEPS
    )
    return min_eigenvalue >= _MIN_BLOCK_EIGENVALUE
