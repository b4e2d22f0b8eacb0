"""The Hessians of a nonlinear problem's models."""

from collections.abc import Iterator
from contextlib import contextmanager

from dd_ocp._base.errors import OcpError
from dd_ocp._discrete.lagrangian import HessianSource
from dd_ocp._formulation.integrals import depends_on
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._optimize.globalization import NewtonContext
from dd_ocp._optimize.kkt import KKTConditions, zero_multipliers
from dd_ocp._optimize.nonlinear.subproblem import SearchDirection
from dd_ocp._system.elimination import check_regularisation
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp._system.system import BlockSystem, Vector


class HessianAssembler:
    """Assembles Hessians, and derives the scaling from them. All methods are collective."""

    def __init__(self, context: NewtonContext) -> None:
        self._context = context
        spec = context.discrete.forms.spec
        # If the cost is independent of the state, the adjoint is round-off, and must set no scale.
        self._keep_scales = not (spec.observations or depends_on(spec.cost, spec.states))

    def assemble_exact(self, values: Vector) -> BlockSystem:
        """Return the Hessian of the Lagrangian at ``values``."""
        self._context.linear_solver.release_unless_reused()  # free memory for the new matrices
        with self._context.report.time_phase("assemble"):
            return self._context.discrete.assemble_hessian(values)

    def assemble_gauss_newton(self, values: Vector) -> BlockSystem:
        """Return the Hessian at ``values`` with zero multipliers."""
        return self.assemble_exact(zero_multipliers(self._context.discrete.forms.roles, values))

    @contextmanager
    def release_varying_blocks(self, system: BlockSystem) -> Iterator[None]:
        """Delete the blocks of ``system`` that vary in time, to free memory for the next Hessian.

        Only a failed step needs them, so they are reassembled if the body raises an ``OcpError``.
        Otherwise the caller must discard ``system``. A system is left unchanged if it has
        transforms, or if the linear solver reuses a preconditioner.
        """
        keys = [
            key
            for key, block in system.blocks.items()
            if isinstance(block.matrix, Kronecker) and block.matrix.varying_terms
        ]
        source, solver = system.source, self._context.linear_solver
        solver.release_unless_reused()
        is_reproducible = isinstance(source, HessianSource) and source.point and not system.history
        if not (keys and is_reproducible) or solver.has_system:
            yield
            return
        assert isinstance(source, HessianSource)
        for key in keys:
            del system.blocks[key]
        try:
            yield
        except OcpError:
            system.blocks.update(source.lagrangian.assemble_hessian(source.point, keys).blocks)
            raise

    def create_conditions(
        self, previous: KKTConditions, system: BlockSystem, check_penalty: bool = True
    ) -> KKTConditions:
        """Return the KKT conditions in the scaling of the Hessian ``system``.

        Args:
            previous: The conditions to replace.
            system: The Hessian.
            check_penalty: Whether the controls' blocks must be positive.

        Raises:
            InputError: If they must be and are not.
        """
        with self._context.report.time_phase("setup"):
            if check_penalty:
                check_regularisation(system)
            scales = previous.scales if self._keep_scales else compute_field_scales(system)
        return KKTConditions(system, scales, self._context.discrete.get_nonsmooth_term())

    def record_step(self, direction: SearchDirection) -> None:
        """Update the dual variable of any total variation term after an accepted step."""
        forms = self._context.discrete.forms
        for u, function in enumerate(forms.functions):
            if function in forms.variation.corrections:
                forms.variation.record_step(
                    function, direction.start.values[u], direction.end.values[u]
                )
        forms.variation.set_primal_dual(enabled=True)
