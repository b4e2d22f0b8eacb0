"""The choice of the Hessian for an SQP step, so that the step has nonnegative curvature."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.sparse import Block
from dd_ocp._optimize.globalization import NewtonContext
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._optimize.monitor import StepFailed
from dd_ocp._optimize.nonlinear.convexification import convexify_hessian
from dd_ocp._optimize.nonlinear.hessians import HessianAssembler
from dd_ocp._optimize.nonlinear.regularization import HessianRegularization
from dd_ocp._optimize.nonlinear.subproblem import SearchDirection, SubproblemSolver
from dd_ocp._system.system import BlockSystem, Vector

EXACT_HESSIAN_RESIDUAL = 1e-3  # below it, a model with bounds uses the exact Hessian
_MAX_REGULARIZATION_TRIALS = 3  # of the exact Hessian in one step, before Gauss-Newton is used


def split_nonlinear_controls(forms: LagrangianForms) -> tuple[list[int], list[int]]:
    """Return the field indices of the controls that multiply a state, and of nonlinear sources."""
    states = [y for y, role in enumerate(forms.roles) if role is Role.STATE]
    controls = [u for u, role in enumerate(forms.roles) if role is Role.CONTROL]
    coefficients = [u for u in controls if any((u, y) in forms.hessian for y in states)]
    return coefficients, [u for u in forms.coefficient_controls if u not in coefficients]


class DirectionSelector:
    """Tries the Hessians at one iterate in turn, and ends with Gauss-Newton's. All is collective.

    Args:
        context: The problem and its solvers.
        assembler: Assembles the Hessians.
        subproblem: Minimises the models.
        kkt: The KKT conditions of the last step. Only nonlinear sources need its Hessian's blocks.
        point: The iterate.
        max_residual: As for :class:`QuadraticModel`.
        relative_residual: That of ``point`` under ``kkt``.
    """

    def __init__(
        self,
        context: NewtonContext,
        assembler: HessianAssembler,
        subproblem: SubproblemSolver,
        kkt: KKTConditions,
        point: Iterate,
        max_residual: float,
        relative_residual: float,
    ) -> None:
        self._context = context
        self._assembler = assembler
        self._kkt = kkt
        self._values = point.values
        self._has_adjoint = kkt.has_adjoint(point)
        self._relative_residual = relative_residual
        self._minimize_model = partial(
            subproblem.minimize_model,
            point=point,
            max_residual=max_residual,
            relative_residual=self._relative_residual,
        )
        _, self._sources = split_nonlinear_controls(context.discrete.forms)
        self._exact_source_blocks: dict[int, Block] = {}

    def select_convex_part(self) -> SearchDirection:
        """Return the step for the exact Hessian, for its convex part, or for Gauss-Newton's."""
        for kkt, is_convex in self._iter_hessians():
            with suppress(InputError, StepFailed):  # indefinite, or unsupported by the solver
                if self._check_curvature(
                    direction := self._minimize_model(kkt, is_convex=is_convex)
                ):
                    return direction
        system = self._assembler.assemble_gauss_newton(self._values)
        return self._select_gauss_newton(self._assembler.create_conditions(self._kkt, system))

    def select_regularized(
        self, regularization: HessianRegularization, try_exact: bool
    ) -> SearchDirection:
        """Return the step for the least regularisation, of a few, with nonnegative curvature.

        Args:
            regularization: Its ``sigma`` increases with each rejected model.
            try_exact: Whether to try the exact Hessian before Gauss-Newton's.
        """
        if self._has_adjoint and try_exact:
            with suppress(InputError):  # the linear solver does not support this Hessian
                if direction := self._try_regularized_exact_hessian(regularization):
                    return direction
        if self._has_adjoint and self._sources and not self._exact_source_blocks:
            self._assemble_exact()
        system = self._assembler.assemble_gauss_newton(self._values)
        return self._select_gauss_newton(self._regularize(system, regularization))

    def _try_regularized_exact_hessian(
        self, regularization: HessianRegularization
    ) -> SearchDirection | None:
        system = self._assemble_exact()
        for _ in range(_MAX_REGULARIZATION_TRIALS):
            kkt = self._regularize(system, regularization)
            try:
                direction = self._minimize_model(kkt, is_convex=False)
            except StepFailed:
                regularization.update_after_rejection()
                return None
            if self._check_curvature(direction):
                return direction
            regularization.update_after_rejection(
                regularization.compute_rayleigh_quotient(direction)
            )
            self._context.linear_solver.destroy()  # free memory for the next model
        return None

    def _regularize(
        self, system: BlockSystem, regularization: HessianRegularization
    ) -> KKTConditions:
        with self._context.report.time_phase("setup"):
            system = regularization.regularize_hessian(system)
        # A Dirichlet control's block holds some of the state's, and may be indefinite.
        check_penalty = not any(self._context.discrete.forms.spec.dirichlet_controls)
        return self._assembler.create_conditions(self._kkt, system, check_penalty)

    def _assemble_exact(self) -> BlockSystem:
        """Return the exact Hessian, and keep the blocks that the Gauss-Newton step needs of it."""
        system = self._assembler.assemble_exact(self._values)
        self._exact_source_blocks = {u: system.blocks[u, u] for u in self._sources}
        return system

    def _check_curvature(self, direction: SearchDirection) -> bool:
        """Return whether the curvature is nonnegative. Otherwise record a discarded step."""
        if direction.curvature >= 0:
            return True
        self._context.monitor.record_step(self._relative_residual, quiet=True)
        return False

    def _iter_hessians(self) -> Iterator[tuple[KKTConditions, bool]]:
        """Yield the Hessians to try before Gauss-Newton's, and whether each is assumed convex.

        They are the exact Hessian, and the Hessian with the adjoint zeroed at the dofs where it
        makes the diagonal negative.
        """
        if not self._has_adjoint:
            return
        if self._sources:  # their blocks may be indefinite, even at a minimum
            yield self._kkt.with_system(self._assemble_exact()), False
            return
        is_cost_convex = not self._context.proof.unproven_cost_parts
        with suppress(InputError):
            exact = self._linearize_at(self._values)
            is_concave = np.zeros(len(self._values[0]), dtype=bool)
            if block := exact.system.blocks.get((0, 0)):
                is_concave = ~exact.system.fields[0].fixed & (block.get_diagonal() < 0)
            if not is_true_on_any_rank(exact.system.comm, is_concave.any()):
                yield exact, is_cost_convex
                return
            # Only its multiplier gives the model the curvature of an integral.
            if (
                not exact.nonsmooth_term
                or self._relative_residual < EXACT_HESSIAN_RESIDUAL
                or self._context.discrete.forms.spec.integrals
            ):
                yield exact, False
            (p,) = exact.system.get_field_indices(Role.ADJOINT)
            values = list(self._values)
            values[p] = np.where(is_concave, 0.0, values[p])
            del exact, block  # free memory for the next Hessian
            yield self._linearize_at(values), is_cost_convex

    def _linearize_at(self, values: Vector) -> KKTConditions:
        return self._assembler.create_conditions(self._kkt, self._assembler.assemble_exact(values))

    def _select_gauss_newton(self, kkt: KKTConditions) -> SearchDirection:
        """Return the Gauss-Newton step, convexified if the cost has negative curvature along it."""
        kkt, proof = self._add_source_curvature(kkt), self._context.proof
        if proof.unproven_cost_parts:
            with suppress(InputError, StepFailed):
                if self._check_curvature(direction := self._minimize_model(kkt, is_convex=False)):
                    return direction
            kkt = kkt.with_system(convexify_hessian(kkt, proof))
        return self._minimize_model(kkt, is_convex=True)

    def _add_source_curvature(self, kkt: KKTConditions) -> KKTConditions:
        """Add the lumped ``max(p f''(u), 0)`` to the Gauss-Newton block of a source ``f(u)``.

        Where ``f'`` vanishes, that term is all that limits the step, and it may far exceed alpha.
        """
        if not self._exact_source_blocks:
            return kkt
        system = kkt.system
        for u, exact_block in self._exact_source_blocks.items():
            curvature = exact_block + kkt.system.blocks[u, u] * -1.0
            shift = np.where(curvature.get_diagonal() > 0, curvature.row_norms, 0.0)
            system = system.add_diagonal(u, shift)
        return kkt.with_system(system)
