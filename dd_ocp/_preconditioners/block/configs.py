"""Block preconditioners that are robust in the mesh size and in alpha."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx import mesh

from dd_ocp._base.errors import UnsuitableError, check_choice
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.block.stokes import StokesDiagonal, StokesTriangular
from dd_ocp._preconditioners.block_solvers import BLOCK_SOLVERS, BlockSolver
from dd_ocp._preconditioners.coarsening.hierarchy import validate_meshes
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import FieldwisePreconditioner, build_on_condensed_system
from dd_ocp._preconditioners.requirements import (
    check_distributed,
    check_steady,
    check_unused_arguments,
    compute_definiteness_sign,
    require_elliptic,
)
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True, kw_only=True)
class _BlockConfig(PreconditionerConfig):
    block_solver: str = "multigrid"
    meshes: Sequence[mesh.Mesh] = ()

    def __post_init__(self) -> None:
        check_choice("block_solver", self.block_solver, BLOCK_SOLVERS)
        object.__setattr__(self, "meshes", validate_meshes(self.meshes))
        if self.block_solver != "multigrid":
            check_unused_arguments(
                f"with block_solver={self.block_solver!r}", {"meshes": bool(self.meshes)}
            )

    @property
    def supports_forward_solve(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class BlockDiagonal(_BlockConfig):
    """Symmetric positive definite block-diagonal preconditioners, for MINRES.

    With ``W = M + sqrt(alpha) K``:

    * The 2x2 system uses ``diag(W, W / alpha)``. With exact blocks, the absolute values of the
      eigenvalues lie between ``1 / sqrt(2)`` and 1.
    * The 3x3 system uses ``diag(M, alpha M, W M^-1 W^T / alpha)``, with the Schur complement of
      Pearson and Wathen.
    * Stokes control uses ``diag(W, alpha S, W / alpha, S)``, with the Cahouet-Chabard
      approximation ``S^-1 = sqrt(alpha) M_p^-1 + K_p^-1``.

    It needs control and observation on the whole domain; for the 2x2 system and for Stokes, also
    a symmetric ``K``.

    Options prefixes: ``block_`` for ``W``, ``mass_`` for mass matrices, ``pressure_`` for ``K_p``.

    Sources: Zulehner, "Non-standard norms and robust estimates for saddle point problems"; Pearson
    and Wathen, "A new approximation of the Schur complement in preconditioners for PDE-constrained
    optimization".

    Args:
        block_solver: ``multigrid`` (one V-cycle, geometric where it can be), ``amg`` (one cycle of
            BoomerAMG) or ``lu``.
        meshes: Coarser meshes for ``multigrid``, coarsest first.
    """

    name = "block-diagonal"

    def build(self, context: SetupContext) -> PreconditionerOperator:
        check_steady(context.system, self.name)
        system, properties = context.system, context.operator.properties
        if properties.has_separate_pressure:
            return StokesDiagonal(context, self.block_solver, self.meshes)
        require_elliptic(system, self.name)
        if _is_forward(system):
            return _ForwardBlockOperator(self, context)
        if not system.symmetric or (system.kind == "2x2" and not properties.has_symmetric_operator):
            raise UnsuitableError(
                "block-diagonal needs a symmetric state operator here: use robin-robin or "
                "schwarz or, if the advection is weak, presb "
                f"(system kind: {system.kind})"
            )
        return (_BlockDiagonalOperator if system.kind == "2x2" else _PearsonWathenOperator)(
            self, context
        )


@dataclass(frozen=True, kw_only=True)
class Presb(_BlockConfig):
    """The preconditioner for square blocks, for GMRES.

    For the scaled system ``[[M, K^T], [K, -M]]`` it is ``[[M + K + K^T, K^T], [K, -M]]``, whose
    inverse takes one solve with ``M + K`` and one with its transpose. With exact solves the
    eigenvalues lie between 1/2 and 1. It needs control and observation on the whole domain. Under
    strong advection multigrid fails for these blocks, and they need ``lu``.

    Options prefix: ``block_``.

    Source: Axelsson, Farouq and Neytcheva, "Comparison of preconditioned Krylov subspace iteration
    methods for PDE-constrained optimization problems: Poisson and convection-diffusion control".

    Args:
        block_solver: As for :class:`BlockDiagonal`.
        meshes: Coarser meshes for ``multigrid``, coarsest first.
    """

    name = "presb"

    def build(self, context: SetupContext) -> PreconditionerOperator:
        check_steady(context.system, self.name)
        require_elliptic(context.system, self.name)
        if _is_forward(context.system):
            return _ForwardBlockOperator(self, context)
        return build_on_condensed_system(context, lambda condensed: _PresbOperator(self, condensed))


@dataclass(frozen=True)
class BlockTriangular(PreconditionerConfig):
    """The default for Stokes control, for GMRES.

    The state's and the adjoint's velocities together form an elliptic control problem, which gets
    one cycle of :class:`Multigrid`. Their Schur complement on the two pressures gets the coupled
    Cahouet-Chabard approximation ``[[K_p^-1, s M_p^-1], [s M_p^-1, -K_p^-1]]``, where ``s`` is
    ``sqrt(alpha)`` times the viscosity. It needs control and observation on the whole domain.

    Options prefixes: ``multigrid_``, ``mass_`` for ``M_p`` and ``pressure_`` for ``K_p``.
    """

    name = "block-triangular"

    def build(self, context: SetupContext) -> PreconditionerOperator:
        check_steady(context.system, self.name)
        if not context.operator.properties.has_separate_pressure:
            raise UnsuitableError(
                "block-triangular needs a velocity and a pressure as two state functions: use "
                "multigrid for one elliptic field, or direct "
                f"(the system has {len(context.system.fields)} fields)"
            )
        return build_on_condensed_system(context, StokesTriangular)


def _is_forward(system: BlockSystem) -> bool:
    """Return whether ``system`` is ``[[0, K^T], [K, 0]]``, as with only scalar parameters."""
    return system.blocks.keys() == {(0, 1), (1, 0)}


class _ForwardBlockOperator(FieldwisePreconditioner):
    """An approximate inverse of ``[[0, K^T], [K, 0]]``, with a block solver for ``K``."""

    def __init__(self, config: _BlockConfig, context: SetupContext) -> None:
        super().__init__(context.system)
        system, K = context.system, context.system.blocks[1, 0]
        self._sign, self.symmetric = compute_definiteness_sign(K), K.matrix.is_symmetric
        self.summary = f"{config.name}, blocks by {config.block_solver}"
        arguments = config.block_solver, context.prefix + "block_", config.meshes
        with self.destroy_on_error():
            solver = BlockSolver(system, system.fields[0], K * self._sign, *arguments)
            self._K = self.register_solver("K", solver)

    def solve(self, residuals: list[Array]) -> list[Array]:
        return [self._sign * self._K(residuals[1 - i], transposed=i == 1) for i in range(2)]


class _ShiftedBlockOperator(FieldwisePreconditioner):
    """A base class with solvers for ``W = M + K`` and its transpose, for either sign of ``K``."""

    def __init__(self, config: _BlockConfig, context: SetupContext) -> None:
        super().__init__(context.system)
        system, prefix = context.system, context.prefix
        check_distributed(context.operator.properties, config.name)
        (self.y,) = system.get_field_indices(Role.STATE)
        (self.p,) = system.get_field_indices(Role.ADJOINT)
        M, K = system.blocks[self.y, self.y], system.blocks[self.p, self.y]
        self.sign, field = compute_definiteness_sign(K), system.fields[self.y]
        self.summary = f"{config.name}, blocks by {config.block_solver}"
        arguments = config.block_solver, prefix + "block_", config.meshes
        with self.destroy_on_error():
            self.W = self.Wt = self.register_solver(
                "M + K", BlockSolver(system, field, M + K * self.sign, *arguments)
            )
            if not K.matrix.is_symmetric:
                self.Wt = self.register_solver(
                    "M + K^T", BlockSolver(system, field, M + K.transpose() * self.sign, *arguments)
                )


class _BlockDiagonalOperator(_ShiftedBlockOperator):
    """``diag(W, W)^-1``. In the scaled system, ``K`` includes the factor ``sqrt(alpha)``."""

    symmetric = definite = True
    krylov = "minres"

    def solve(self, residuals: list[Array]) -> list[Array]:
        return [self.W(residual) for residual in residuals]


class _PearsonWathenOperator(_ShiftedBlockOperator):
    """``diag(M, Q, W M^-1 W^T)^-1``, for the scaled 3x3 system with the regularisation ``Q``.

    The last block approximates the Schur complement ``K M^-1 K^T + M``, from which it differs by
    ``K + K^T``. The preconditioned Schur complement has eigenvalues between 1/2 and 1.
    """

    def __init__(self, config: _BlockConfig, context: SetupContext) -> None:
        super().__init__(config, context)
        system, prefix = context.system, context.prefix
        method = "lu" if config.block_solver == "lu" else "chebyshev"
        self._mass_solvers = {
            i: self.register_solver(
                f"{field.role} mass",
                BlockSolver(system, field, system.blocks[i, i], method, prefix + "mass_"),
            )
            for i, field in enumerate(system.fields)
            if i != self.p
        }
        self.symmetric = self.definite = self.W is self.Wt or config.block_solver == "lu"
        self.krylov = "minres" if self.definite else "gmres"

    def solve(self, residuals: list[Array]) -> list[Array]:
        return [
            self.Wt(self.multiply_block(self.y, self.y, self.W(r)))
            if i == self.p
            else self._mass_solvers[i](r)
            for i, r in enumerate(residuals)
        ]

    def solve_transposed(self, residuals: list[Array]) -> list[Array]:
        corrections = {
            i: solver(residuals[i], transposed=True) for i, solver in self._mass_solvers.items()
        }
        intermediate = self.Wt(residuals[self.p], transposed=True)
        corrections[self.p] = self.W(
            self.multiply_block(self.y, self.y, intermediate), transposed=True
        )
        return [corrections[i] for i in sorted(corrections)]


class _PresbOperator(_ShiftedBlockOperator):
    """Solves ``[[M + K + K^T, K^T], [K, -M]] (y, p) = (f, g)``.

    The difference of the rows is ``W^T (y + p) = f - g``, and the second is then
    ``W y = g + M (y + p)``.
    """

    def solve(self, residuals: list[Array]) -> list[Array]:
        f, g = residuals[self.y], self.sign * residuals[self.p]
        y_plus_p = self.Wt(f - g)
        state = self.W(g + self.multiply_block(self.y, self.y, y_plus_p))
        corrections = {self.y: state, self.p: self.sign * (y_plus_p - state)}
        return [corrections[0], corrections[1]]

    def solve_transposed(self, residuals: list[Array]) -> list[Array]:
        f, g = residuals[self.y], self.sign * residuals[self.p]
        y_plus_p = self.W(f - g, transposed=True)
        mass_term = self.multiply_block(self.y, self.y, y_plus_p, transposed=True)
        state = self.Wt(g + mass_term, transposed=True)
        corrections = {self.y: state, self.p: self.sign * (y_plus_p - state)}
        return [corrections[0], corrections[1]]
