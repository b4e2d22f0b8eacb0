"""The steps that keep the linearised constraints, and the curvature of a Hessian along them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from dd_ocp._base.arrays import release_zero_pages
from dd_ocp._base.parallel import Array, compute_global_dot
from dd_ocp._base.roles import Role
from dd_ocp._linear.driver import LinearSolver
from dd_ocp._optimize.kkt import KKTConditions, add_vectors, compute_curvature
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._system.system import BlockSystem, Vector

_LANCZOS_RTOL = 1e-4  # of its solves; the eigenvalues that matter are of order 1
# Solves to the first tolerance move a Ritz value by a few hundredths, far less than the second.
_SCREENING_RTOL, _SCREENING_MARGIN = 1e-2, 0.25
_PROJECTION_RTOL = 1e-9
_MAX_LANCZOS_STEPS = 30
_BREAKDOWN = 1e-9  # the norm of a new Lanczos vector below which the Krylov space is invariant
# Lanczos stops once an eigenvector of the sign in question can have at most this weight in the
# start vector. A few parameters may differ widely in their units, and their steps are cheap.
_UNDETECTED_WEIGHT, _UNDETECTED_PARAMETER_WEIGHT = 1e-3, 1e-8


class _RitzPair(NamedTuple):
    """The least Ritz value after a Lanczos step.

    Attributes:
        value: The Ritz value.
        basis: The Lanczos vectors.
        coefficients: The Ritz vector in that basis.
        is_resolved: Whether a nonpositive eigenvalue would have shown in the Ritz values.
    """

    value: float = 1.0
    basis: Sequence[Vector] = ()
    coefficients: Iterable[float] = ()
    is_resolved: bool = False


@dataclass(frozen=True)
class TangentSpace:
    """The null space ``Z`` of the linearised equations and active constraints. All is collective.

    Its inner product is that of a Hessian ``G`` which is positive definite on it. One solve of the
    optimality system with ``G`` applies ``Z (Z^T G Z)^-1 Z^T``, so no basis ``Z`` is formed, and
    the state operator need not be invertible. Source: Gould, Hribar and Nocedal, "On the solution
    of equality constrained quadratic programming problems arising in optimization".

    Attributes:
        kkt: Holds ``G`` as its system, and the scales.
        linear_solver: Solves the systems.
        is_active: Marks the bounded dofs that may not move; ``None`` without bounds or an L1 term.
    """

    kkt: KKTConditions
    linear_solver: LinearSolver
    is_active: Array | None

    @cached_property
    def system(self) -> BlockSystem:
        """``G``, with the active dofs fixed or penalised."""
        if self.is_active is None:
            return self.kkt.system
        return self.kkt.constrain_active_dofs(self.is_active)

    @cached_property
    def free_control_count(self) -> int:
        """The number of control dofs that may move, which bounds the dimension of the space."""
        fields = (self.system.fields[u] for u in self.system.get_field_indices(Role.CONTROL))
        return self.system.comm.allreduce(sum(int((~field.fixed).sum()) for field in fields))

    def solve(self, rhs: Vector, rtol: float) -> Vector:
        """Return the primal part of the solution for ``G``.

        Args:
            rhs: The right-hand side. Its entries at the fixed dofs are ignored.
            rtol: The relative residual tolerance.

        Raises:
            StepFailed: If the linear solver fails.
        """
        system, kkt = self.system, self.kkt
        pairs = zip(system.fields, rhs, strict=True)
        if not (rhs_norm := kkt.compute_norm(np.where(f.fixed, 0.0, part) for f, part in pairs)):
            return [np.zeros_like(part) for part in rhs]

        def update_tolerance(solution: Vector) -> float:
            # The multipliers may absorb nearly all of the right-hand side.
            solution[:] = self._drop_multipliers(solution)
            return rtol * min(rhs_norm, kkt.compute_norm(self._iter_free_products(solution)))

        outcome = self.linear_solver.solve(
            system, rhs, kkt.scales, rtol * rhs_norm, update_tolerance
        )
        if outcome.failure:
            raise StepFailed(f"a linear solve of the curvature test failed: {outcome.failure}")
        return self._drop_multipliers(outcome.step)

    def project(self, direction: Vector) -> Vector:
        """Return the ``G``-orthogonal projection of a direction onto the space."""
        return self.solve(self._multiply_primal(self.kkt.system, direction), _PROJECTION_RTOL)

    def refine_null_vector(self, hessian: BlockSystem, direction: Vector) -> Vector:
        """Apply ``G^-1 (G - H)``, which keeps a null vector of ``H`` and damps its errors."""
        products = (self._multiply_primal(A, direction) for A in (self.kkt.system, hessian))
        return self.solve(add_vectors(next(products), next(products), -1), _PROJECTION_RTOL)

    def is_clearly_positive(self, hessian: BlockSystem) -> bool:
        """Return whether the Lanczos method excludes a nonpositive curvature by a wide margin.

        That is the usual outcome, and needs only inexact solves, with the last Newton step's
        preconditioner. Any other outcome decides nothing: see :meth:`find_least_curvature`.
        """
        if self.free_control_count <= _MAX_LANCZOS_STEPS:
            return False
        with self.linear_solver.reuse_preconditioner():
            for pair in self._iter_ritz_pairs(hessian, _SCREENING_RTOL):
                if pair.value < _SCREENING_MARGIN or pair.is_resolved:
                    return pair.value >= _SCREENING_MARGIN
        return False

    def find_least_curvature(self, hessian: BlockSystem, threshold: float) -> tuple[float, Vector]:
        """Return the least Ritz value of the pencil ``(Z^T H Z, Z^T G Z)``, and its vector.

        The Lanczos method runs on ``G^-1 (H - G)``, whose eigenvalues cluster at 0. It ends once
        a negative Ritz value has converged, or once the Lanczos polynomial at 0 is so large that
        no nonpositive eigenvalue can have gone unseen. Source of that test: van Dorsselaer,
        Hochstenbach and van der Vorst, "Computing probabilistic bounds for extreme eigenvalues of
        symmetric matrices with the Lanczos method".

        Args:
            hessian: The system whose primal blocks are ``H``.
            threshold: If negative, higher Ritz values do not count as negative. If positive, one
                of a smaller absolute value counts as zero, and ends the search.
        """
        pair = _RitzPair()
        previous_value = pair.value
        for pair in self._iter_ritz_pairs(hessian, _LANCZOS_RTOL):
            is_resolved = pair.is_resolved
            if pair.value < min(threshold, 0):  # the most negative direction descends furthest
                is_resolved = previous_value - pair.value < -_LANCZOS_RTOL * pair.value
            if is_resolved or abs(pair.value) < threshold:
                break
            previous_value = pair.value
        return pair.value, self._combine_basis(pair.basis, pair.coefficients)

    def _iter_ritz_pairs(self, hessian: BlockSystem, rtol: float) -> Iterator[_RitzPair]:
        """Yield the result of each Lanczos step, whose solve has the tolerance ``rtol``."""
        metric, comm = self.kkt.system, self.system.comm
        pairs = zip(self.kkt.units, self.system.fields, strict=True)
        random = np.random.default_rng(comm.rank)
        vector = [unit * random.uniform(-1, 1, field.dofs.size) for unit, field in pairs]
        vector = self._drop_multipliers(_zero_fixed_dofs(self.system, vector))
        rhs = add_vectors(
            self._multiply_primal(hessian, vector), self._multiply_primal(metric, vector), -1
        )
        del vector
        step_limit = min(self.free_control_count, _MAX_LANCZOS_STEPS)
        is_small = self.free_control_count <= _MAX_LANCZOS_STEPS
        undetected_weight = _UNDETECTED_PARAMETER_WEIGHT if is_small else _UNDETECTED_WEIGHT
        basis: list[Vector] = []
        projected_hessian, gram_matrix = np.zeros((2, step_limit, step_limit))
        pair, ritz_values, norm_product = _RitzPair(), np.ones(1), 1.0
        for k in range(step_limit):
            vector = self.solve(rhs, rtol)
            vector_norm = math.sqrt(max(compute_curvature(metric, vector), 0.0))
            norm_product *= vector_norm if basis else 1.0
            if vector_norm <= (_BREAKDOWN if basis else 0.0):
                break
            basis.append(vector := self._drop_multipliers([part / vector_norm for part in vector]))
            hessian_product, metric_product = (
                self._multiply_primal(A, vector) for A in (hessian, metric)
            )
            projected_hessian[k, : k + 1] = self._compute_products(basis, hessian_product)
            gram_matrix[k, : k + 1] = self._compute_products(basis, metric_product)
            is_resolved = bool(norm_product <= undetected_weight * ritz_values.prod())
            if scipy.linalg.eigvalsh(gram_matrix[: k + 1, : k + 1])[0] < 0.5:
                # The new vector is only the error of its solve.
                yield pair._replace(is_resolved=is_resolved)
                break
            ritz_values, ritz_vectors = scipy.linalg.eigh(
                projected_hessian[: k + 1, : k + 1], gram_matrix[: k + 1, : k + 1]
            )
            pair = _RitzPair(float(ritz_values[0]), [*basis], ritz_vectors[:, 0], is_resolved)
            yield pair
            # Orthogonalising the solution instead would magnify the error of its solve.
            rhs = add_vectors(hessian_product, metric_product, -1)
            del hessian_product, metric_product  # the next solve is the memory peak
            overlaps = scipy.linalg.solve(
                gram_matrix[: k + 1, : k + 1],
                self._compute_products(basis, rhs),
                assume_a="pos",
                lower=True,
            )
            rhs = add_vectors(
                rhs, self._multiply_primal(metric, self._combine_basis(basis, overlaps)), -1
            )
            rhs = self._drop_multipliers(rhs)

    def _drop_multipliers(self, vector: Vector) -> Vector:
        """Return ``vector`` with zero multipliers, which are shared and must not be modified."""
        return [self._zero_multipliers.get(i, part) for i, part in enumerate(vector)]

    @cached_property
    def _zero_multipliers(self) -> dict[int, Array]:
        fields, duals = self.kkt.system.fields, self.kkt.system.dual_fields
        return {p: release_zero_pages(np.zeros(fields[p].dofs.size)) for p in duals}

    def _multiply_primal(self, hessian: BlockSystem, direction: Vector) -> Vector:
        return self._drop_multipliers(hessian.multiply_unconstrained(direction))

    def _iter_free_products(self, direction: Vector) -> Iterator[Array]:
        """Yield each field of ``G`` times the primal part of ``direction``; zero at fixed dofs."""
        for row, field in enumerate(self.system.fields):
            product = np.zeros(field.dofs.size)
            for (i, j), block in self.kkt.system.blocks.items():
                if i == row and j not in self._zero_multipliers:
                    block.add_product(direction[j], product)
            product[field.fixed] = 0
            yield product

    def _compute_products(self, basis: list[Vector], vector: Vector) -> Array:
        comm = self.system.comm
        return np.array(
            [
                sum(compute_global_dot(comm, a, b) for a, b in zip(row, vector, strict=True))
                for row in basis
            ]
        )

    def _combine_basis(self, basis: Sequence[Vector], coefficients: Iterable[float]) -> Vector:
        combination = [np.zeros(field.dofs.size) for field in self.system.fields]
        for vector, coefficient in zip(basis, coefficients, strict=True):
            combination = add_vectors(combination, vector, coefficient)
        return combination


def _zero_fixed_dofs(system: BlockSystem, vector: Vector) -> Vector:
    pairs = zip(system.fields, vector, strict=True)
    return [np.where(field.fixed, 0.0, part) for field, part in pairs]
