"""The KKT conditions at an iterate, including bounds and the L1 term.

"Bounded dofs" are the dofs of the fields in the index map of the bounds and the L1 term.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import (
    Array,
    compute_global_dot,
    compute_global_max,
    compute_global_norm,
    is_true_on_any_rank,
)
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.nonsmooth_term import BoundedDofMap, NonsmoothTerm
from dd_ocp._linalg.sparse import Block
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.elimination import ConstrainControl, check_regularisation
from dd_ocp._system.null_space import project_out_null_space
from dd_ocp._system.scaling import (
    compute_field_scales,
    compute_field_units,
    compute_mean_observation_norm,
)
from dd_ocp._system.system import BlockSystem, Vector

# Active state bounds are enforced by adding PENALTY_FACTOR * local_stiffness to the Hessian's
# diagonal. A Newton step then violates an active bound by about 1 / PENALTY_FACTOR of its length.
PENALTY_FACTOR = 1e10


@dataclass(frozen=True)
class Iterate:
    """An iterate with its gradient, active set and KKT residual.

    Attributes:
        values: The owned dofs of each field.
        gradient: The derivative of the smooth Lagrangian with respect to ``values``.
        active_status: The active-set status of each bounded dof, from
            :meth:`NonsmoothTerm.compute_proximal_step`; ``None`` without bounds or an L1 term.
        projected_values: The result of the proximal gradient step at the bounded dofs.
        residual: The scaled norm of the KKT residual.
        roundoff_level: The part of each dof's residual that is attributed to round-off, or ``None``
            if that is negligible.
        error: The maximum-norm error of each field, estimated from the last step.
    """

    values: Vector
    gradient: Vector
    active_status: Array | None
    projected_values: Array | None
    residual: float
    roundoff_level: Vector | None = None
    error: Array | None = None


class AdjointTermNorms(NamedTuple):
    """The norms of the term ``|K^T p|`` in a state's rows, or of ``|B^T p|`` in a control's.

    Attributes:
        balanced: The 2-norm, without the part that the multipliers of a control's bounds balance.
        total: For a state, the sum of the entries.
        implied_magnitude: For a control, the maximum of the entries over the lumped regularisation.
    """

    balanced: float
    total: float = 0.0
    implied_magnitude: float = 0.0


@dataclass(frozen=True)
class KKTConditions:
    """The first-order conditions in a fixed scaling, and the quadratic model around an iterate.

    The conditions are ``gradient = 0`` at the free dofs. At a bounded dof ``x`` the condition is
    ``m (x - prox(x - gradient / m)) = 0``, for the weight ``m`` of :attr:`lumped_regularization`.
    Where a bound is active, the gradient is minus its multiplier.

    Attributes:
        system: A Hessian. It defines the fixed dofs and the magnitude of the regularisation.
        scales: The scale of each field.
        nonsmooth_term: The bounds and the L1 term, or ``None``.
        reference: A convex Hessian that defines the magnitude of the regularisation instead of
            ``system``.
    """

    system: BlockSystem
    scales: list[float]
    nonsmooth_term: NonsmoothTerm | None
    reference: BlockSystem | None = None

    @classmethod
    def linearize_at(
        cls, discrete: DiscreteModel, values: Vector, report: ProgressLogger
    ) -> KKTConditions:
        """Return the KKT conditions with the Hessian assembled at ``values``."""
        with report.time_phase("assemble"):
            system = discrete.assemble_hessian(values)
        with report.time_phase("setup"):
            check_regularisation(system)
            scales = compute_field_scales(system)
        with report.time_phase("assemble"):
            return cls(system, scales, discrete.get_nonsmooth_term())

    def with_system(self, system: BlockSystem) -> KKTConditions:
        """Return the conditions for the Hessian ``system``, with unchanged scales and weights."""
        return KKTConditions(
            system, self.scales, self.nonsmooth_term, self.reference or self.system
        )

    @property
    def bounded_dofs(self) -> BoundedDofMap:
        """The index map of the bounded dofs."""
        assert self.nonsmooth_term
        return self.nonsmooth_term.dof_map

    @cached_property
    def units(self) -> list[float]:
        """For each field, the value whose scaled magnitude equals that of a state of 1."""
        return compute_field_units(self.system, self.scales)

    @cached_property
    def fixed(self) -> Array:
        """The mask of the bounded dofs that are fixed regardless of their bounds."""
        return self.bounded_dofs.gather_fields([field.fixed for field in self.system.fields])

    @cached_property
    def dependent_fields(self) -> list[int]:
        """The indices of the bounded fields that depend on the controls: states and integrals."""
        fields = self.bounded_dofs.field_slices if self.nonsmooth_term else ()
        return [i for i in fields if self.system.fields[i].role is not Role.CONTROL]

    def create_field_mask(self, fields: Sequence[int]) -> Array:
        """Return the mask of the bounded dofs that belong to the field indices ``fields``."""
        return self.bounded_dofs.expand_field_values(
            {i: i in fields for i in self.bounded_dofs.field_slices}
        )

    def evaluate_control_blocks(self, column: int, product: Callable[[Block], Array]) -> Array:
        """Return ``product(block)`` on the bounded dofs, for each control's block in ``column``."""
        result = np.zeros(self.bounded_dofs.size)
        for u in self.system.get_field_indices(Role.CONTROL):
            if block := self.system.blocks.get((u, column)):
                result[self.bounded_dofs.field_slices[u]] = product(block)
        return result

    def create_iterate(
        self, values: Vector, gradient: Vector, roundoff_level: Vector | None = None
    ) -> Iterate:
        """Return the iterate with its active set and residual norm.

        Args:
            values: The owned dofs of each field.
            gradient: The gradient of the smooth Lagrangian at ``values``.
            roundoff_level: The magnitude to discount from each entry of the residual.
        """
        active_status = projected_values = None
        if self.nonsmooth_term:
            projected_values, active_status = self.compute_proximal_step(
                self.bounded_dofs.gather_fields(values), self.bounded_dofs.gather_fields(gradient)
            )
        point = Iterate(values, gradient, active_status, projected_values, 0.0, roundoff_level)
        return replace(point, residual=self.compute_norm(self.iter_residuals(point)))

    def evaluate_iterate(
        self, discrete: DiscreteModel, values: Vector, roundoff_level: Vector | None = None
    ) -> Iterate:
        """Assemble the gradient, and call :meth:`create_iterate`. The residual may be NaN."""
        with np.errstate(all="ignore"):
            return self.create_iterate(values, discrete.compute_gradient(values), roundoff_level)

    def evaluate_lagrangian(self, discrete: DiscreteModel, point: Iterate) -> float:
        """Return the cost plus each multiplier times its equation's residual. It may be NaN."""
        violation = self.compute_residual(point, include_roundoff=True)
        with np.errstate(all="ignore"):
            cost = sum(discrete.compute_cost_terms(point.values).values())
            return cost + sum(
                compute_global_dot(self.system.comm, point.values[p], violation[p])
                for p in self.system.dual_fields
            )

    def compute_infeasibility(self, point: Iterate) -> float:
        """Return the norm of the state equation's residual, in the units of its first field."""
        adjoints, scales = self.system.get_field_indices(Role.ADJOINT), self.scales
        violation = self.compute_residual(point)
        residuals = (violation[p] * (scales[p] / scales[adjoints[0]]) for p in adjoints)
        return compute_global_norm(self.system.comm, *residuals)

    def compute_residual(self, point: Iterate, include_roundoff: bool = False) -> Vector:
        """Return the unscaled KKT residual, less round-off unless ``include_roundoff``."""
        return list(self.iter_residuals(point, include_roundoff))

    def iter_residuals(self, point: Iterate, include_roundoff: bool = False) -> Iterator[Array]:
        """Yield the fields of :meth:`compute_residual`, as new arrays. Collective."""
        system, projected = self.system, point.projected_values
        null_fields, gradients = {i for i, _ in system.null_space}, list(point.gradient)
        for i in null_fields:
            gradients[i] = np.where(system.fields[i].fixed, 0.0, gradients[i])
        project_out_null_space(system, gradients)
        for i, gradient in enumerate(gradients):
            if projected is not None and (part := self.bounded_dofs.field_slices.get(i)):
                residual = point.values[i] - projected[part]
                residual *= self.weights[part]
            elif i in null_fields:
                residual = gradient
            else:
                residual = gradient.copy()
                residual[system.fields[i].fixed] = 0
            if point.roundoff_level and not include_roundoff:
                residual -= np.clip(residual, -point.roundoff_level[i], point.roundoff_level[i])
            yield residual

    def compute_norm(self, residuals: Iterable[Array]) -> float:
        """Return the Euclidean norm of a residual in the scaled system."""
        pairs = zip(self.scales, residuals, strict=True)
        return compute_global_norm(
            self.system.comm, np.array([s * np.sqrt(residual @ residual) for s, residual in pairs])
        )

    @cached_property
    def lumped_regularization(self) -> dict[int, Array]:
        """For each control, a diagonal that is no smaller than its regularisation.

        Dependent fields and unpenalised scalar parameters have no regularisation. Their diagonal
        has the scaled magnitude of the observation block.
        """
        system, fields = self.reference or self.system, self.system.fields
        lumped = {
            u: np.where(fields[u].fixed, 1.0, system.blocks[u, u].row_norms)
            for u in system.get_field_indices(Role.CONTROL)
        }
        for i in [*self.dependent_fields, *self.unpenalized_controls]:
            diagonal = lumped.get(i, np.zeros(fields[i].dofs.size))
            lumped[i] = np.where(
                diagonal > 0, diagonal, compute_mean_observation_norm(system) / self.scales[i] ** 2
            )
        return lumped

    @cached_property
    def unpenalized_controls(self) -> list[int]:
        """The indices of the controls with a scalar parameter that has no penalty in the cost."""
        system = self.reference or self.system
        return [
            u
            for u in system.get_field_indices(Role.CONTROL)
            if u in system.scalar_fields
            and is_true_on_any_rank(
                system.comm, not system.blocks[u, u].get_diagonal()[~system.fields[u].fixed].all()
            )
        ]

    @cached_property
    def weights(self) -> Array:
        """The lumped regularisation at the bounded dofs."""
        return self.bounded_dofs.gather_fields(self.lumped_regularization)

    @cached_property
    def control_relaxations(self) -> dict[int, ControlRelaxation]:
        """The Gauss-Seidel sweeps of each control's block; empty unless every control has them."""
        controls = self.system.get_field_indices(Role.CONTROL)
        relaxations = {u: r for u in controls if (r := ControlRelaxation.create(self.system, u))}
        return relaxations if len(relaxations) == len(controls) else {}

    def compute_proximal_step(self, values: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the bounded dofs after a proximal gradient step, and their active-set status."""
        assert self.nonsmooth_term
        shifted_values = gradient / self.weights
        np.subtract(values, shifted_values, out=shifted_values)
        projected_values, active_status = self.nonsmooth_term.compute_proximal(
            shifted_values, self.weights
        )
        np.copyto(projected_values, values, where=self.fixed)
        np.copyto(active_status, NonsmoothTerm.FIXED, where=self.fixed)
        return projected_values, active_status

    def compute_proximal_values(self, values: Array, gradient: Array) -> Array:
        """Return only the values of :meth:`compute_proximal_step`, at a third of its cost."""
        assert self.nonsmooth_term
        term = self.nonsmooth_term
        projected_values = term.clip(term.shrink(values - gradient / self.weights, self.weights))
        np.copyto(projected_values, values, where=self.fixed)
        return projected_values

    def has_adjoint(self, point: Iterate) -> bool:
        """Return whether any multiplier is nonzero. All are zero at a cold start."""
        return bool(self.system.compute_max_norms(point.values)[self.system.dual_fields].any())

    def compute_adjoint_norms(self, values: Vector) -> dict[int, AdjointTermNorms]:
        """Return the norms of ``|K^T p|`` for each state, and of ``|B^T p|`` for each control."""
        system, cache = self.system, self._adjoint_norms_cache
        for i in system.get_field_indices(Role.STATE) + system.get_field_indices(Role.CONTROL):
            arguments = [values[p] for p in system.dual_fields]
            if self.nonsmooth_term and system.fields[i].role is Role.CONTROL:
                arguments.append(values[i])
            if i not in cache or any(
                reference() is not array
                for reference, array in zip(cache[i][0], arguments, strict=True)
            ):
                cache[i] = [*map(weakref.ref, arguments)], self._measure_adjoint_term(i, values)
        return {i: norms for i, (_, norms) in cache.items()}

    @cached_property
    def _adjoint_norms_cache(self) -> dict[int, tuple[list[weakref.ref], AdjointTermNorms]]:
        """Each field's last norms, keyed by the identity of the arrays that they depend on."""
        return {}

    def _measure_adjoint_term(self, i: int, values: Vector) -> AdjointTermNorms:
        """Return the norms for field ``i``, with the integral multipliers' absolute terms added."""
        system, comm = self.system, self.system.comm
        duals = [
            p
            for p in system.dual_fields
            if (i, p) in system.blocks and is_true_on_any_rank(comm, values[p].any())
        ]
        if not duals:
            return AdjointTermNorms(0.0)
        term, multipliers = np.zeros(len(values[i])), system.get_field_indices(Role.MULTIPLIER)
        for p in (p for p in duals if p not in multipliers):
            system.blocks[i, p].add_product(values[p], term)
        np.abs(term, out=term)
        for m in (p for p in duals if p in multipliers):
            term += np.abs(system.blocks[i, m].mult(values[m]))
        term[system.fields[i].fixed] = 0
        norm = compute_global_norm(comm, term)
        if system.fields[i].role is Role.STATE:
            return AdjointTermNorms(norm, total=comm.allreduce(term.sum()))
        weights = self.lumped_regularization[i]
        term /= weights
        implied_magnitude = compute_global_max(comm, term)
        if self.nonsmooth_term:
            np.minimum(term, np.abs(values[i]), out=term)
            norm = compute_global_norm(comm, np.multiply(term, weights, out=term))
        return AdjointTermNorms(norm, implied_magnitude=implied_magnitude)

    def update_state_active_set(self, point: Iterate, is_active: Array) -> Iterate:
        """Return ``point`` with the dependent dofs outside ``is_active`` classified by value only.

        Their gradient is only the residual of an inexact solve, which the weights would amplify.
        """
        is_inactive_dependent = self.create_field_mask(self.dependent_fields) & ~is_active
        values, gradient = map(self.bounded_dofs.gather_fields, (point.values, point.gradient))
        projected_values, active_status = self.compute_proximal_step(
            values, np.where(is_inactive_dependent, 0.0, gradient)
        )
        return replace(point, active_status=active_status, projected_values=projected_values)

    def constrain_active_dofs(
        self, active: Array, system: BlockSystem | None = None
    ) -> BlockSystem:
        """Return ``system``, by default the Hessian, with the ``active`` dofs constrained.

        Control dofs are fixed. Dependent dofs get a large diagonal penalty instead: there may be
        too few controls to satisfy them all, and fixing them would make the system singular.
        """
        system = system or self.system
        for i, is_active in self.bounded_dofs.split_fields(active).items():
            if is_true_on_any_rank(system.comm, (is_active & ~system.fields[i].fixed).any()):
                if i in self.dependent_fields:
                    penalty_diagonal = (
                        is_active
                        * PENALTY_FACTOR
                        * self.stiffness[self.bounded_dofs.field_slices[i]]
                    )
                    system = system.add_diagonal(i, penalty_diagonal)
                else:
                    system = _record_constraint(system.fix_dofs(i, is_active), i)
        return system

    @cached_property
    def stiffness(self) -> Array:
        """The multiplier that changes one dependent dof by 1, if a control acts at that dof."""
        system, diagonals = self.system, dict(self.lumped_regularization)
        for i in self.dependent_fields:
            blocks = (
                (p, system.blocks.get((i, p))) for p in system.get_field_indices(Role.ADJOINT)
            )
            K = sum(self.scales[p] * block.row_norms for p, block in blocks if block)
            diagonals[i] = diagonals[i] + K**2 / compute_mean_observation_norm(system)
        return self.bounded_dofs.gather_fields(diagonals)

    def add_penalty_diagonal(self, penalty_diagonal: Array) -> BlockSystem:
        """Return the Hessian with ``penalty_diagonal`` added at the bounded dofs."""
        system = self.system
        for i, field_penalty in self.bounded_dofs.split_fields(penalty_diagonal).items():
            if not is_true_on_any_rank(system.comm, field_penalty.any()):
                continue
            if i in self.dependent_fields or i in self.unpenalized_controls or self.reference:
                system = system.add_diagonal(i, field_penalty)
            else:
                diagonal = np.where(system.fields[i].fixed, 1.0, system.blocks[i, i].get_diagonal())
                system = system.scale_diagonal(i, 1 + field_penalty / diagonal)
            system = _record_constraint(system, i)
        return system

    def apply_step(self, point: Iterate, step: Vector) -> Iterate:
        """Return the iterate ``point + step``, with the gradient of the quadratic model."""
        gradient = self.system.add_products(point.gradient, dict(enumerate(step)))
        return self.create_iterate(add_vectors(point.values, step), gradient)

    def project_onto_bounds(self, point: Iterate) -> Iterate:
        """Return the iterate with its active and infeasible control dofs projected onto bounds."""
        if not self.nonsmooth_term:
            return point
        assert point.active_status is not None and point.projected_values is not None
        values = self.bounded_dofs.gather_fields(point.values)
        target = np.where(
            NonsmoothTerm.is_active(point.active_status),
            point.projected_values,
            self.nonsmooth_term.clip(values),
        )
        target = np.where(self.create_field_mask(self.dependent_fields), values, target)
        has_changed = is_true_on_any_rank(self.system.comm, (target != values).any())
        return self.replace_bounded_values(point, target) if has_changed else point

    def clip_controls(self, values: Vector) -> Vector:
        """Return ``values`` with the controls clipped to their bounds."""
        if not self.nonsmooth_term:
            return values
        bounded_values = self.bounded_dofs.gather_fields(values)
        is_exempt = self.create_field_mask(self.dependent_fields) | self.fixed
        clipped = np.where(is_exempt, bounded_values, self.nonsmooth_term.clip(bounded_values))
        return self.bounded_dofs.replace_fields(values, clipped)

    def replace_bounded_values(self, point: Iterate, target: Array) -> Iterate:
        """Return the iterate with ``target`` at the bounded dofs, and the model's gradient."""
        return self.create_iterate(*self.move_bounded_dofs(point.values, point.gradient, target))

    def move_bounded_dofs(
        self, values: Vector, gradient: Vector, target: Array
    ) -> tuple[Vector, Vector]:
        """Return ``values`` with ``target`` at the bounded dofs, and the model's gradient there."""
        bounded_dofs = self.bounded_dofs
        step = bounded_dofs.split_fields(target - bounded_dofs.gather_fields(values))
        return bounded_dofs.replace_fields(values, target), self.system.add_products(gradient, step)


def _record_constraint(system: BlockSystem, i: int) -> BlockSystem:
    """Return ``system``, marked as having a constrained control if field ``i`` is a control."""
    if i not in system.distributed_controls:
        return system
    return replace(system, history=system.extend_history(ConstrainControl()))


def zero_multipliers(roles: Sequence[Role], values: Vector) -> Vector:
    """Return ``values`` with all multipliers zero, which gives the Gauss-Newton Hessian."""
    pairs = zip(values, roles, strict=True)
    return [np.zeros_like(part) if role.is_dual else part for part, role in pairs]


def compute_curvature(hessian: BlockSystem, step: Vector) -> float:
    """Return ``d^T H d``, for ``step`` without its multipliers. Collective.

    If the step satisfies the linearised equations, that is the reduced Hessian's quadratic form.
    """
    step = zero_multipliers([field.role for field in hessian.fields], step)
    pairs = zip(step, hessian.multiply_unconstrained(step), strict=True)
    return sum(compute_global_dot(hessian.comm, a, b) for a, b in pairs)


def add_vectors(x: Vector, y: Vector, factor: float = 1.0) -> Vector:
    """Return ``x + factor * y``, field by field."""
    combine = {1.0: np.add, -1.0: np.subtract}.get(factor, lambda a, b: a + factor * b)
    return [combine(a, b) for a, b in zip(x, y, strict=True)]
