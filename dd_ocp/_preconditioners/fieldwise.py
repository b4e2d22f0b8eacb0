"""Block preconditioners, which are applied field by field."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

from petsc4py import PETSc

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import indent_viewer
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, create_diagonal_matrix
from dd_ocp._preconditioners.base import PreconditionerOperator, PreconditionerWrapper
from dd_ocp._preconditioners.block_solvers import BlockSolver
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.control_lines import ControlLineSolver
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.elimination import has_constrained_control
from dd_ocp._system.measurements.structure import has_temporal_coupling
from dd_ocp._system.merging import is_coupled
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem

PreconditionerBuilder = Callable[[SetupContext], PreconditionerOperator]

_CONTROL_SWEEP_PAIRS = 2  # of symmetric Gauss-Seidel, which gain two digits on a mass matrix


class FieldwisePreconditioner(PreconditionerOperator, ABC):
    """A preconditioner that maps field residuals, zeroed at the fixed dofs, to corrections."""

    def __init__(self, system: BlockSystem) -> None:
        super().__init__()
        self.system = system
        self._inner_solvers: dict[str, BlockSolver | PreconditionerOperator] = {}

    def register_solver(self, name: str, solver: BlockSolver) -> BlockSolver:
        """Take ownership of ``solver``, list it as ``name`` in ``view``, and return it."""
        self._inner_solvers[name] = self.register(solver)
        self.variable = self.variable or solver.variable
        return solver

    def register_preconditioner(self, name: str, inner: PreconditionerOperator) -> None:
        """List ``inner`` as ``name`` in ``view``, and copy its properties, without owning it."""
        self._inner_solvers[name] = inner
        self.summary, self.decomposition_info = inner.summary, inner.decomposition_info
        self.symmetric, self.variable = inner.symmetric and self.system.symmetric, inner.variable

    @abstractmethod
    def solve(self, residuals: list[Array]) -> list[Array]:
        """Return the correction of each field."""

    def solve_transposed(self, residuals: list[Array]) -> list[Array]:
        """Apply the transpose of :meth:`solve`. Nonsymmetric subclasses override this method."""
        if not self.symmetric:
            raise UnsuitableError(f"this preconditioner ({self.summary}) has no transpose")
        return self.solve(residuals)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_fieldwise(self.solve, x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_fieldwise(self.solve_transposed, x, y)

    def _apply_fieldwise(
        self, solve: Callable[[list[Array]], list[Array]], x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        """Apply ``solve`` to the free dofs of ``x``, and the identity to the fixed rows.

        Args:
            solve: Maps the residual of each field to the correction of each field.
            y: Output vector.
        """
        system, source, target = self.system, x.array_r, y.array_w
        residuals = system.copy_free_values(source)
        for field_vector, correction in zip(
            system.split_fields(target), solve(residuals), strict=True
        ):
            field_vector[:] = correction
        target[system.fixed_rows] = source[system.fixed_rows]

    def multiply_block(self, i: int, j: int, values: Array, transposed: bool = False) -> Array:
        """Return block ``(i, j)`` times ``values``, with zeros in the fixed rows.

        ``values`` must vanish at the fixed dofs. If ``transposed``, the block is that of the
        system's transpose.
        """
        block = self.system.blocks[(j, i) if transposed else (i, j)]
        result = (
            block.factor * block.matrix.mult_transpose(values) if transposed else block.mult(values)
        )
        result[self.system.fields[i].fixed] = 0
        return result

    def view(self, viewer: PETSc.Viewer) -> None:
        for name, solver in self._inner_solvers.items():
            with indent_viewer(viewer, f"{name}:"):
                solver.view(viewer)


class SubsystemPreconditioner(PreconditionerWrapper):
    """A preconditioner for some fields or subdomains of a system, which owns their ``Operator``."""

    def __init__(self, system: BlockSystem, build: PreconditionerBuilder, prefix: str) -> None:
        super().__init__()
        self._system = system
        with self.destroy_on_error():
            self.set_inner(build(SetupContext(self.register(Operator(system)), prefix)))

    @cached_property
    def _work_vectors(self) -> list[PETSc.Vec]:
        return [self.register(self._system.create_vector()) for _ in range(2)]

    def __call__(self, residuals: list[Array], transposed: bool = False) -> list[Array]:
        """Return the correction of each field of the subsystem."""
        x, y = self._work_vectors
        for field_vector, residual in zip(
            self._system.split_fields(x.array_w), residuals, strict=True
        ):
            field_vector[:] = residual
        (self.apply_transpose if transposed else self.apply)(x, y)
        return [field_vector.copy() for field_vector in self._system.split_fields(y.array_r)]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.inner.apply(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.inner.apply_transpose(x, y)


class ControlSchurPreconditioner(FieldwisePreconditioner):
    """A block factorisation of the 3x3 system, around a preconditioner for the 2x2 system.

    With ``x`` for state and adjoint, the control's block ``Q`` and its coupling ``B``::

        x = S^-1 (r_x - B Q^-1 r_u)
        u = Q^-1 (r_u - B^T x)

    ``Q`` is inverted by Chebyshev iteration, or in time by Gauss-Seidel. The Schur complement ``S``
    is replaced by the sparse approximation of the elimination. Both are exact for a DG0 control.
    With an H1 regularisation, ``Q`` is inverted by one BoomerAMG cycle, and both ``Q`` and ``S``
    include its L2 surrogate.

    Args:
        context: The 3x3 system.
        build: Creates the approximation of ``S^-1``.
    """

    def __init__(self, context: SetupContext, build: PreconditionerBuilder) -> None:
        super().__init__(context.system)
        system, elimination, prefix = context.system, context.elimination, context.prefix
        self._retained_fields = elimination.retained_fields
        with self.destroy_on_error():
            self._inner = self.register(SubsystemPreconditioner(elimination.system, build, prefix))
            self.register_preconditioner("state and adjoint", self._inner)
            self._control_solvers = {
                u: self._create_control_solver(context, u, f"control {k}")
                for k, u in enumerate(system.get_field_indices(Role.CONTROL))
            }
        if system.is_transient:  # where the basis of GMRES would take most of the memory
            self.restart = self._inner.restart
            if self.symmetric or self._inner.krylov != "sqmr":
                self.krylov = self._inner.krylov
        elif has_constrained_control(system):
            # These solves take a few iterations, to which GMRES would add one more application.
            self.krylov = "fgmres"

    def _create_control_solver(
        self, context: SetupContext, u: int, name: str
    ) -> Callable[[Array, bool], Array]:
        """Return the approximation of ``Q^-1``, or of its transpose, for control ``u``."""
        system, control_map = context.system, context.elimination.control_maps.get(u)
        Q, method = system.blocks[u, u], "chebyshev"
        if has_temporal_coupling(system.fields[u], Q):
            line_solver = ControlLineSolver(system.fields[u], Q)
            return lambda rhs, _: line_solver(rhs)
        if control_map and (surrogate := control_map[1].l2_surrogate):
            Q, method = Q + Block(create_diagonal_matrix(system.comm, surrogate.shift)), "amg"
        elif relaxation := ControlRelaxation.create(system, u):
            return lambda rhs, _: relaxation.apply_symmetric_sweeps(rhs, _CONTROL_SWEEP_PAIRS)
        solver = BlockSolver(system, system.fields[u], Q, method, context.prefix + "control_")
        return self.register_solver(name, solver)

    def solve(self, residuals: list[Array]) -> list[Array]:
        return self._apply_block_factors(residuals, False)

    def solve_transposed(self, residuals: list[Array]) -> list[Array]:
        return self._apply_block_factors(residuals, True)

    def _apply_block_factors(self, residuals: list[Array], transposed: bool) -> list[Array]:
        """Apply the factorisation; if ``transposed``, with the transposed blocks and solvers."""
        block_keys = {key[::-1] if transposed else key for key in self.system.blocks}
        retained_fields = self._retained_fields
        for u, solver in self._control_solvers.items():
            control_correction = solver(residuals[u], transposed)
            for i in retained_fields:
                if (i, u) in block_keys:
                    residuals[i] -= self.multiply_block(i, u, control_correction, transposed)
        corrections = dict(
            zip(
                retained_fields,
                self._inner([residuals[i] for i in retained_fields], transposed),
                strict=True,
            )
        )
        for u, solver in self._control_solvers.items():
            coupling_term = sum(
                self.multiply_block(u, j, corrections[j], transposed)
                for j in retained_fields
                if (u, j) in block_keys
            )
            corrections[u] = solver(residuals[u] - coupling_term, transposed)
        return [corrections[i] for i in sorted(corrections)]


class MergedFieldPreconditioner(PreconditionerWrapper):
    """Applies a preconditioner of the merged system to the system with separate coupled fields."""

    def __init__(self, context: SetupContext, build: PreconditionerBuilder) -> None:
        super().__init__()
        merged = context.operator.merged
        with self.destroy_on_error():
            self.set_inner(
                build(SetupContext(self.register(Operator(merged.system)), context.prefix))
            )
        self._rows = merged.compute_rows()
        self.is_convergence_verified = self.inner.is_convergence_verified
        self._x = self.register(merged.system.create_vector())
        self._y = self.register(merged.system.create_vector())

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_permuted(self.inner.apply, x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_permuted(self.inner.apply_transpose, x, y)

    def _apply_permuted(self, apply: Callable[..., None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Call ``apply(x, y)`` in the row order of the inner system."""
        self._x.array[self._rows] = x.array_r
        apply(self._x, self._y)
        self._y.array_r.take(self._rows, out=y.array_w)


def build_on_merged_system(
    context: SetupContext, build: PreconditionerBuilder
) -> PreconditionerOperator:
    """Call ``build`` on a system with one state field, merging any coupled fields first."""
    return (
        MergedFieldPreconditioner(context, build) if is_coupled(context.system) else build(context)
    )


def build_on_condensed_system(
    context: SetupContext, build: PreconditionerBuilder
) -> PreconditionerOperator:
    """Call ``build`` on the 2x2 system, within a block factorisation if there is a control."""
    return (
        build(context)
        if context.system.kind == "2x2"
        else ControlSchurPreconditioner(context, build)
    )
