"""Block preconditioners for velocity tracking in Stokes flow."""

from collections.abc import Sequence

from dolfinx import mesh

from dd_ocp._base.errors import UnsuitableError
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.block.flow import (
    assemble_pressure_matrices,
    estimate_flow_coefficients,
)
from dd_ocp._preconditioners.block_solvers import BlockSolver
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import FieldwisePreconditioner, SubsystemPreconditioner
from dd_ocp._preconditioners.multigrid.config import Multigrid
from dd_ocp._preconditioners.requirements import check_distributed, compute_definiteness_sign
from dd_ocp._system.measurements.pressure import extract_velocity_system


class _StokesBlockOperator(FieldwisePreconditioner):
    """A base class with the flow's coefficients, and solvers for ``M_p`` and ``K_p``.

    The fields are the velocity ``v`` and the pressure ``q``, and their adjoints ``w`` and ``r``.
    For a velocity block ``a M + b K`` and the divergence ``D``, the Schur complement is
    approximated with the pressure's Laplacian ``K_p`` and mass matrix ``M_p``::

        (D (a M + b K)^-1 D^T)^-1  ~  a K_p^-1 + b M_p^-1

    Source: Cahouet and Chabard, "Some fast 3D finite element solvers for the generalized Stokes
    problem".

    Args:
        context: The scaled 2x2 system, and the options prefix of the inner solvers.
        name: The preconditioner's name in error messages.
        solver: The ``method`` of :class:`BlockSolver` for the blocks.
        meshes: Coarser meshes for multigrid.
    """

    def __init__(
        self, context: SetupContext, name: str, solver: str, meshes: Sequence[mesh.Mesh]
    ) -> None:
        super().__init__(context.system)
        system, properties, prefix = context.system, context.operator.properties, context.prefix
        if system.kind != "2x2":
            raise UnsuitableError(
                f"{name} needs the 2x2 system of Stokes control: use block-triangular"
            )
        (self.v, self.q) = system.get_field_indices(Role.STATE)
        (self.w, self.r) = system.get_field_indices(Role.ADJOINT)
        if not system.symmetric or not properties.has_symmetric_operator:
            raise UnsuitableError(f"{name} needs a flow without advection: use direct")
        check_distributed(properties.velocity_properties, name, "direct")
        self.mass, self.reaction, self.viscosity, self.gradient, self.divergence = (
            estimate_flow_coefficients(system)
        )
        field, is_enclosed = system.fields[self.q], bool(system.null_space)
        Mp, Kp = assemble_pressure_matrices(system)
        with self.destroy_on_error():
            self.Kp = self.register_solver(
                "pressure Laplacian",
                BlockSolver(system, field, Kp, solver, prefix + "pressure_", meshes, is_enclosed),
            )
            method = "lu" if solver == "lu" else "sgs"
            self.Mp = self.register_solver(
                "pressure mass",
                BlockSolver(system, field, Mp, method, prefix + "mass_", order=self.Kp.order),
            )


class StokesDiagonal(_StokesBlockOperator):
    """``diag(W, S, W, S)^-1``, with ``W = M + K`` and the Schur complement ``S = D W^-1 D^T``.

    Source: Zulehner, "Non-standard norms and robust estimates for saddle point problems", (4.17).
    """

    symmetric = definite = True
    krylov = "minres"

    def __init__(self, context: SetupContext, solver: str, meshes: Sequence[mesh.Mesh]) -> None:
        super().__init__(context, "block-diagonal", solver, meshes)
        system, prefix = context.system, context.prefix
        K = system.blocks[self.w, self.v]
        W = system.blocks[self.v, self.v] + K * compute_definiteness_sign(K)
        self._W = self.register_solver(
            "M + K",
            BlockSolver(system, system.fields[self.v], W, solver, prefix + "block_", meshes),
        )
        self.summary = f"block-diagonal with Cahouet-Chabard, blocks by {solver}"

    def solve(self, residuals: list[Array]) -> list[Array]:
        corrections = {i: self._W(residuals[i]) for i in (self.v, self.w)}
        for i, factor in ((self.q, self.gradient), (self.r, self.divergence)):
            laplacian_term = (self.mass + abs(self.reaction)) * self.Kp(residuals[i])
            corrections[i] = (
                laplacian_term + abs(self.viscosity) * self.Mp(residuals[i])
            ) / factor**2
        return [corrections[i] for i in range(4)]


class StokesTriangular(_StokesBlockOperator):
    """A block-triangular solve: first the two pressures, then multigrid for the two velocities.

    With the velocities' control problem ``A``, the system is ``[[A, D^T], [D, 0]]``. This solves
    with ``[[A, D^T], [0, -S]]``, for ``S = D A^-1 D^T``. The Cahouet-Chabard formula gives
    ``S^-1``, with 2x2 matrices for its coefficients::

        a = [[mass, reaction], [reaction, -mass]]      b = [[0, viscosity], [viscosity, 0]]
    """

    def __init__(self, context: SetupContext) -> None:
        system, prefix = context.system, context.prefix
        super().__init__(context, "block-triangular", "multigrid", ())
        cycle = SubsystemPreconditioner(extract_velocity_system(system), Multigrid().build, prefix)
        self._cycle = self._inner_solvers["velocities"] = self.register(cycle)
        self.summary = f"block-triangular with Cahouet-Chabard and {cycle.summary}"

    def _solve_pressures(self, residuals: list[Array]) -> dict[int, Array]:
        """Apply the symmetric ``-S^-1`` to the residuals of the divergence constraints."""
        # The constraints on the state's velocity and on the adjoint's.
        a, b = residuals[self.r] / self.divergence, residuals[self.q] / self.gradient
        La, Lb = self.Kp(a), self.Kp(b)
        return {
            self.r: -(self.mass * La + self.reaction * Lb + self.viscosity * self.Mp(b))
            / self.divergence,
            self.q: -(self.reaction * La + self.viscosity * self.Mp(a) - self.mass * Lb)
            / self.gradient,
        }

    def solve(self, residuals: list[Array]) -> list[Array]:
        corrections = self._solve_pressures(residuals)
        velocities = sorted([(self.v, self.r), (self.w, self.q)])
        velocity_residuals = [
            residuals[i] - self.multiply_block(i, j, corrections[j]) for i, j in velocities
        ]
        corrections |= dict(
            zip((i for i, _ in velocities), self._cycle(velocity_residuals), strict=True)
        )
        return [corrections[i] for i in range(4)]

    def solve_transposed(self, residuals: list[Array]) -> list[Array]:
        order = sorted([self.v, self.w])
        corrections = dict(
            zip(order, self._cycle([residuals[i] for i in order], True), strict=True)
        )
        for velocity, pressure in ((self.v, self.r), (self.w, self.q)):
            residuals[pressure] -= self.multiply_block(
                pressure, velocity, corrections[velocity], True
            )
        corrections |= self._solve_pressures(residuals)
        return [corrections[i] for i in range(4)]
