"""The base class of the preconditioners' configurations, and its use in a user's PC."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.errors import InputError
from dd_ocp._base.report import log_event
from dd_ocp._preconditioners.base import (
    PCShellContext,
    PreconditionerOperator,
    PreconditionerWrapper,
    set_shell_context,
)
from dd_ocp._preconditioners.bordered.builder import build_standalone
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._system.block_operator import BlockOperator, Snapshot
from dd_ocp._system.operator import Operator
from dd_ocp._system.operator_tracker import OperatorTracker
from dd_ocp._system.scaling import compute_field_scales


class PreconditionerConfig(ABC):
    """The immutable configuration of a preconditioner. It holds no PETSc object, and is reusable.

    Attributes:
        name: The preconditioner's name in problem files, logs and results.
    """

    name: str

    def attach(self, pc: PETSc.PC, operator: BlockOperator) -> None:
        """Configure ``pc`` to apply this preconditioner for the assembled system ``operator``.

        ``pc`` owns the preconditioner's data, and frees it when destroyed. Inner solvers read their
        options under the prefix of ``pc``. Like a native PC type, it tracks ``setOperators``, has a
        transpose, prints its inner solvers in ``ksp_view``, and replaces the previous type of
        ``pc``.
        """
        if not (isinstance(pc, PETSc.PC) and pc and isinstance(operator, BlockOperator)):
            raise InputError(
                "attach takes a PETSc PC and a dd_ocp.BlockOperator: pc must be a created PC "
                f"(got {type(pc).__name__}), and operator a BlockOperator "
                f"(got {type(operator).__name__})"
            )
        tracker = OperatorTracker(operator, pc)

        def build_operator(pc: PETSc.PC) -> PreconditionerOperator:
            return _UserOrderingWrapper(self, tracker.get_snapshot(pc), pc.getOptionsPrefix() or "")

        set_shell_context(pc, PCShellContext(build_operator, owns=True))

    @abstractmethod
    def build(self, context: SetupContext) -> PreconditionerOperator:
        """Set the preconditioner up for a scaled system. Collective.

        Args:
            context: The system, its elimination and the options prefix.

        Returns:
            The preconditioner, which the caller must destroy.

        Raises:
            UnsuitableError: If the system lacks something that the method needs.
        """

    @property
    def keeps_control(self) -> bool:
        """Whether the preconditioner prefers the 3x3 system to an equivalent 2x2 system."""
        return False

    @property
    def supports_forward_solve(self) -> bool:
        """Whether it also approximates the inverse of the forward system ``[[0, K^T], [K, 0]]``."""
        return False


class _UserOrderingWrapper(PreconditionerWrapper):
    """Applies a preconditioner of the scaled system in the user's ordering and scaling."""

    def __init__(self, config: PreconditionerConfig, snapshot: Snapshot, prefix: str) -> None:
        super().__init__()
        system, diagonal = snapshot
        scales = compute_field_scales(system)
        sizes = [field.dofs.size for field in system.fields]
        self._permutation = system.join_fields(
            np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        )
        self._input_scale = np.repeat(scales, sizes)[self._permutation]
        self._output_scale, fixed_rows = self._input_scale.copy(), system.fixed_rows
        self._input_scale[fixed_rows], self._output_scale[fixed_rows] = (
            1,
            1 / diagonal[self._permutation[fixed_rows]],
        )
        with self.destroy_on_error(), log_event("pc_setup"):
            context = SetupContext(self.register(Operator(system.scale_fields(scales))), prefix)
            self.set_inner(build_standalone(config, context))
        if self.definite:
            self._output_scale = np.abs(self._output_scale)
        self._x = self.register(system.create_vector())
        self._y = self.register(system.create_vector())

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._x.array_w[:] = x.array_r[self._permutation] * self._input_scale
        self.inner.apply(self._x, self._y)
        y.array_w[self._permutation] = self._y.array_r * self._output_scale

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._x.array_w[:] = x.array_r[self._permutation] * self._output_scale
        self.inner.apply_transpose(self._x, self._y)
        y.array_w[self._permutation] = self._y.array_r * self._input_scale
