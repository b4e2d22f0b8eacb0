"""User-defined preconditioners, and the PETSc view of the system that they receive."""

import copy
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dd_ocp._base.callback_guard import CallbackGuard
from dd_ocp._base.errors import InputError, UnsuitableError, check_choice, format_value
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import build_on_condensed_system
from dd_ocp._preconditioners.unknowns import Unknowns, describe_unknowns
from dd_ocp._system.block_operator import BlockOperator
from dd_ocp._system.petsc_blocks import (
    create_group_index_sets,
    create_permuted_matrix,
    get_field_names,
    get_field_rows,
    group_fields_by_role,
    set_null_space,
)


class ScaledSystem:
    """The scaled system ``S A S`` that user-defined preconditioners and Schwarz parts receive.

    ``S`` has one scale factor for each field, chosen so that the regularisation and the control
    term have the same magnitude as the observation term. Distributed control becomes ``[[M, K^T],
    [K, -M]]``, with ``sqrt(alpha)`` in ``K``. In a vector, each rank stores its owned dofs field by
    field, in DOLFINx's order. dd_ocp owns the PETSc objects, which outlive ``destroy``.

    Attributes:
        comm: The MPI communicator.
        prefix: The options prefix, which each of your inner solvers should extend with a suffix.
        fields: The index set of each field, in order, by name. The name is the field's role or, for
            a role with several fields, ``state_0``, ``state_1`` and so on.
        spaces: The function space of each field.
        fixed: For each field, the mask of owned dofs that have the row and column of the identity:
            Dirichlet dofs, and control dofs that are active or have no effect.
        scales: The scale factor of each field.
    """

    def __init__(self, _context: SetupContext, _owner: PetscExitStack) -> None:
        system = self._system = _context.system
        self._owner, self.comm, self.prefix = _owner, system.comm, _context.prefix
        names = get_field_names(system)
        self._groups = {name: [i] for i, name in enumerate(names)}
        index_sets = map(
            _owner.register, create_group_index_sets(system, list(self._groups.values()))
        )
        self.fields: dict[str, PETSc.IS] = dict(zip(names, index_sets, strict=True))
        fields_by_name = dict(zip(names, system.fields, strict=True))
        self.spaces: dict[str, fem.FunctionSpace] = {
            name: field.dofs.space for name, field in fields_by_name.items() if field.dofs.space
        }
        self.fixed: dict[str, Array] = {
            name: field.fixed.copy() for name, field in fields_by_name.items()
        }
        scales = system.scales or [1.0] * len(names)
        self.scales: dict[str, float] = dict(zip(names, scales, strict=True))
        self._groups |= group_fields_by_role(system)
        self._blocks: dict[tuple[str, str], PETSc.Mat] = {}

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The monolithic AIJ matrix, with its null space attached. Collective on first use."""
        order = get_field_rows(self._system, range(len(self.fields)))
        mat = self._owner.register(create_permuted_matrix(self._system, order))
        set_null_space(mat, self._system, order)
        return mat

    @cached_property
    def unknowns(self) -> Unknowns:
        """The field, component, step and point of each owned row. Collective on first use."""
        return describe_unknowns(self._system)

    def block(self, row: str, column: str) -> PETSc.Mat:
        """Return the AIJ block of two fields or roles. The adjoint's row is the state equation."""
        for name in (row, column):
            check_choice("a field of this system", name, self._groups)
        if (row, column) not in self._blocks:
            with PetscExitStack() as scratch:
                index_sets = [
                    scratch.register(self._create_index_set(name)) for name in (row, column)
                ]
                self._blocks[row, column] = self._owner.register(
                    self.matrix.createSubMatrix(*index_sets)
                )
        return self._blocks[row, column]

    def _create_index_set(self, name: str) -> PETSc.IS:
        index_sets = list(self.fields.values())
        indices = np.concatenate([index_sets[i].getIndices() for i in self._groups[name]])
        return PETSc.IS().createGeneral(indices, comm=self.comm)


class CustomPreconditioner(ABC):
    """The base class of user-defined preconditioners. Implement ``setup`` and ``apply``.

    Pass an instance wherever a built-in preconditioner is accepted: to ``solve``, ``Solver``,
    ``spectrum`` and ``condition_number``, or ``attach`` it to a PC. ``setup`` is called for each
    new system, so for each Newton step, after ``destroy`` for the previous system. If two systems
    use the instance at once, the second gets a shallow copy. All methods are called on all ranks.

    An exception on any rank is raised on all ranks, as the cause of an ``OcpError``. If the other
    ranks are waiting for that rank inside your method, the job is aborted.

    Attributes:
        name: The name in logs and results; by default the name of the class.
        shape: ``2x2`` if the preconditioner is for state and adjoint only: a control that remains
            in the system is then handled by an outer block factorisation. ``3x3`` if it needs the
            control. By default it accepts either.
        symmetric: Whether it is a symmetric matrix if the system is, which allows ``sqmr``.
        definite: Whether it is also positive definite. The default method is then ``minres``.
        variable: Whether it contains an inner Krylov method, and so needs ``fgmres``.
            ``symmetric``, ``definite`` and ``variable`` may be set in ``setup``.
        dd_ocp_in_use: Set by dd_ocp between ``setup`` and ``destroy``. Do not assign it.
    """

    name: str = ""
    shape: str | None = None
    symmetric: bool = False
    definite: bool = False
    variable: bool = False
    dd_ocp_in_use: bool = False

    @abstractmethod
    def setup(self, system: ScaledSystem) -> None:
        """Set up the preconditioner for ``system``."""

    @abstractmethod
    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y``, which is zero on entry, to an approximation of ``A^-1 x``.

        ``x`` is zero at the fixed dofs, and the values of ``y`` at those dofs are ignored.
        """

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose, for transposed solves and BiCG. Not needed if ``symmetric``."""
        raise UnsuitableError(f"{type(self).__name__} has no transpose: give it apply_transpose")

    def view(self, viewer: PETSc.Viewer) -> None:  # noqa: B027
        """Print any inner solvers, for ``ksp_view``."""

    def destroy(self) -> None:  # noqa: B027
        """Free the PETSc objects that ``setup`` has made."""

    def attach(self, pc: PETSc.PC, operator: BlockOperator) -> None:
        """Configure ``pc`` to apply this preconditioner for the assembled system ``operator``."""
        CustomPreconditionerConfig(self).attach(pc, operator)


class CustomPreconditionerConfig(PreconditionerConfig):
    """Adapts a :class:`CustomPreconditioner` to the solver's configuration interface."""

    def __init__(self, custom: CustomPreconditioner) -> None:
        self._custom, self.name = custom, custom.name or type(custom).__name__
        if not isinstance(self.name, str) or not self.name.isprintable():
            raise InputError(
                f"a preconditioner's name must be a line of text: {format_value(self.name)}"
            )
        if custom.shape is not None:
            check_choice(f"the shape of {self.name}", custom.shape, ("2x2", "3x3"))

    @property
    def keeps_control(self) -> bool:
        return self._custom.shape == "3x3"

    def build(self, context: SetupContext) -> PreconditionerOperator:
        if self.keeps_control and context.system.kind != "3x3":
            raise UnsuitableError(
                f"{self.name} needs the 3x3 system, since its shape is '3x3', but the system is "
                f"{context.system.kind}"
            )
        if self._custom.shape == "2x2":
            return build_on_condensed_system(
                context, lambda condensed: _CustomOperator(self._custom, self.name, condensed)
            )
        return _CustomOperator(self._custom, self.name, context)


class _CustomOperator(PreconditionerOperator):
    """Calls a user's preconditioner on field-ordered vectors, and raises errors on all ranks."""

    def __init__(self, custom: CustomPreconditioner, name: str, context: SetupContext) -> None:
        super().__init__()
        system, self.summary = context.system, name
        self._custom = custom = copy.copy(custom) if custom.dd_ocp_in_use else custom
        self._callback_guard = self.register(CallbackGuard(system.comm, name))
        self._is_set_up = False
        self._order = get_field_rows(system, range(len(system.fields)))
        self._fixed_rows = system.fixed_rows
        self._is_free = ~np.concatenate([field.fixed for field in system.fields])
        sizes = len(self._order), system.size
        self._x, self._y = (
            self.register(PETSc.Vec().createMPI(sizes, comm=system.comm)) for _ in "xy"
        )
        with self.destroy_on_error():
            self._callback_guard.run(custom.setup, ScaledSystem(context, self))
        self._mark_set_up(True)
        self.symmetric = system.symmetric and bool(custom.symmetric or custom.definite)
        self.definite, self.variable = self.symmetric and custom.definite, custom.variable
        self.krylov = "minres" if self.definite else "gmres"

    def _mark_set_up(self, is_set_up: bool) -> None:
        self._is_set_up = is_set_up
        # The user's class may be a frozen dataclass.
        object.__setattr__(self._custom, "dd_ocp_in_use", is_set_up)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_permuted(False, x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_permuted(not self.symmetric, x, y)

    def _apply_permuted(self, transposed: bool, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the user's preconditioner in its dof order, and the identity at the fixed rows."""
        source, target, custom = x.array_r, y.array_w, self._custom
        self._x.array_w[:] = source[self._order] * self._is_free
        self._y.zeroEntries()
        self._callback_guard.run(
            custom.apply_transpose if transposed else custom.apply, self._x, self._y
        )
        target[self._order] = self._y.array_r
        target[self._fixed_rows] = source[self._fixed_rows]

    def view(self, viewer: PETSc.Viewer) -> None:
        self._callback_guard.run(self._custom.view, viewer)

    def destroy(self) -> None:
        try:
            if self._is_set_up:
                self._mark_set_up(False)
                self._callback_guard.run(self._custom.destroy)
        finally:
            super().destroy()
