"""The null-space method for problems whose only controls are scalar parameters.

With the state ``y``, the adjoint ``p`` and the parameters ``z``, the system is::

    [ M    K^T  G ] [y]   [f]
    [ K    0    B ] [p] = [g]
    [ G^T  B^T  D ] [z]   [h]

With the sensitivities ``Y = -K^-1 B`` and ``y = y' + Y z``, it is block triangular::

    K y'  = g
    S z   = h - G^T y' + Y^T (f - M y')         S = D + G^T Y + Y^T G + Y^T M Y
    K^T p = f - M y - G z

Source: Benzi, Golub and Liesen, "Numerical solution of saddle point problems", section 6. If a
preconditioner for ``K`` replaces both solves, the eigenvalues are those of the preconditioned
``K``, for any cost, bounds and constraints.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack, translate_petsc_errors
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import PenalizedMatrix
from dd_ocp._preconditioners.base import PreconditionerWrapper, install_preconditioner
from dd_ocp._preconditioners.bordered.dense import EquilibratedDenseSolver
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import FieldwisePreconditioner, PreconditionerBuilder
from dd_ocp._system.border import Border, extract_pde_operators, regularize_operator
from dd_ocp._system.field_group import FieldGroup
from dd_ocp._system.operator import Operator
from dd_ocp._system.reduced_hessian import ReducedHessian, StoredSensitivities
from dd_ocp._system.state_solver import StateSolver
from dd_ocp._system.system import BlockSystem, Vector

# Sensitivities are stored in single precision, and solved to match.
_SENSITIVITY_RTOL, _SENSITIVITY_MAX_IT = 1e-7, 100
_VERIFICATION_MAX_IT = 30  # convergence within this many iterations verifies the preconditioner
_MAX_BLOCK_ENTRIES = 2**17  # on a rank, in the states for a block of columns of S: 1 MB
_EXTRA_PENALIZED_DOFS = 200  # penalised dofs in the dense system, beyond one per parameter


class StatePreconditioner(PreconditionerWrapper):
    """A preconditioner for ``[[0, K^T], [K, 0]]``, with the sensitivities that it has computed.

    Attributes:
        sensitivities: ``Y``. Like the preconditioner, it is independent of the cost.
    """

    def __init__(self, system: BlockSystem, build: PreconditionerBuilder, prefix: str) -> None:
        super().__init__()
        self._operators = regularize_operator(extract_pde_operators(system))
        with self.destroy_on_error():
            operator = self.register(Operator(self._operators))
            self.set_inner(build(SetupContext(operator, prefix)))
            self.sensitivities = self._compute_sensitivities(system, operator)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.inner.apply(x, y)

    def create_state_solver(self, workspace: Array) -> StateSolver:
        """Return a solver that applies the preconditioner once for each solve.

        Args:
            workspace: An array that can hold a state and an adjoint. The caller provides it because
                a solve's memory use peaks here.
        """
        return StateSolver(self._operators, partial(self._call_petsc, self.inner.apply, workspace))

    def _call_petsc(
        self, solve: Callable[[PETSc.Vec, PETSc.Vec], None], workspace: Array, rhs: Vector
    ) -> Vector:
        """Return the result of ``solve`` for ``rhs``, as views of ``workspace``."""
        operators = self._operators
        joined_rhs = operators.join_fields(rhs)
        solution = workspace[: len(joined_rhs)]
        sizes = len(joined_rhs), operators.size
        with PetscExitStack() as scratch:
            b, x = (
                scratch.register(PETSc.Vec().createWithArray(array, sizes, comm=operators.comm))
                for array in (joined_rhs, solution)
            )
            solve(b, x)
        return operators.split_fields(solution)

    def _compute_sensitivities(
        self, system: BlockSystem, operator: Operator
    ) -> StoredSensitivities:
        """Compute ``Y`` by BiCGStab, which stores few vectors, and note if it converges quickly."""
        is_quick: list[bool] = []

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            ksp.solve(b, x)
            is_quick.append(ksp.is_converged and ksp.getIterationNumber() <= _VERIFICATION_MAX_IT)

        workspace = np.empty(sum(field.dofs.size for field in self._operators.fields))
        with PetscExitStack() as scratch, translate_petsc_errors():
            ksp = scratch.register(PETSc.KSP().create(system.comm))
            ksp.setOperators(operator.product)
            ksp.setType("fgmres" if self.variable else "bcgs")
            ksp.setTolerances(rtol=_SENSITIVITY_RTOL, max_it=_SENSITIVITY_MAX_IT)
            install_preconditioner(ksp.getPC(), lambda _: self.inner, owns=False)
            solver = StateSolver(self._operators, partial(self._call_petsc, solve, workspace))
            sensitivities = StoredSensitivities(system, solver)
        self.is_convergence_verified = bool(is_quick) and all(is_quick)
        return sensitivities


class NullSpacePreconditioner(FieldwisePreconditioner):
    """The three block-triangular steps of the null-space method in the module docstring.

    A large penalty ``s`` at a state dof would dominate ``S``, and amplify the rounding errors of
    ``y' + Y z``. So its multiplier ``s y - f`` is an additional unknown beside ``z``, from which
    ``y`` is recovered at that dof.

    Args:
        system: The full system, which must be symmetric.
        forward: The preconditioner for ``K``, which the caller owns.
    """

    def __init__(self, system: BlockSystem, forward: StatePreconditioner) -> None:
        super().__init__(system)
        self._border, self._forward = Border(system), forward
        self.register_preconditioner("the state equation", forward)
        # Contradictory penalties give huge multipliers. The residual then stagnates until their
        # first ten digits are correct.
        self.is_convergence_verified = forward.is_convergence_verified
        self.krylov = "sqmr" if self.symmetric and forward.krylov == "sqmr" else "gmres"
        self._states = FieldGroup(system, system.get_field_indices(Role.STATE))
        self._adjoints = FieldGroup(system, system.get_field_indices(Role.ADJOINT))
        self._penalized_dofs, self._penalties = self._select_penalized_dofs()
        self._reduced_hessian = ReducedHessian(
            system, forward.sensitivities, self._border, self._penalized_dofs
        )
        parameter_count, comm = self._border.size, system.comm
        hessian = self._assemble_reduced_hessian()
        rows = np.vstack(comm.allgather(forward.sensitivities.get_rows(self._penalized_dofs)))
        inverse_penalties = np.diag(1 / np.concatenate(comm.allgather(self._penalties)))
        offset = parameter_count + (comm.exscan(len(self._penalized_dofs)) or 0)
        self._local_multipliers = slice(offset, offset + len(self._penalized_dofs))
        self._dense_solver = EquilibratedDenseSolver(
            np.block([[hessian, rows.T], [rows, -inverse_penalties]]),
            np.concatenate([self._border.free, np.ones(len(rows), dtype=bool)]),
        )

    def _assemble_reduced_hessian(self) -> Array:
        """Return ``S`` as a dense matrix."""
        hessian = np.diag(self._border.free.astype(float))
        free = np.flatnonzero(self._border.free)
        max_state_size = self.system.comm.allreduce(self._states.size, MPI.MAX)
        block_size = max(_MAX_BLOCK_ENTRIES // max_state_size, 1)
        for start in range(0, len(free), block_size):
            rows = free[start : start + block_size]
            hessian[rows] = self._reduced_hessian.multiply(hessian[rows])
        return hessian.T

    def _select_penalized_dofs(self) -> tuple[Array, Array]:
        """Return the dofs whose penalty exceeds the observation's norm, and their penalties."""
        system, comm, diagonals = self.system, self.system.comm, []
        for y in self._states.indices:
            block, assembled_block = (
                candidate.blocks.get((y, y)) for candidate in (system, system.assembled)
            )
            is_penalized = block and isinstance(block.matrix, PenalizedMatrix)
            diagonal = (
                block.get_diagonal()
                if block and is_penalized
                else np.zeros(system.fields[y].dofs.size)
            )
            observation_norm = (
                assembled_block.entrywise_l1_norm * system.scales[y] ** 2
                if assembled_block
                else 0.0
            )
            diagonals.append(
                np.where((diagonal > 2 * observation_norm) & ~system.fields[y].fixed, diagonal, 0)
            )
        penalties, max_count = np.concatenate(diagonals), self._border.size + _EXTRA_PENALIZED_DOFS
        selected = np.flatnonzero(penalties)
        selected = selected[np.argsort(-penalties[selected])[: max_count + 1]]
        ranking = np.sort(np.concatenate(comm.allgather(penalties[selected])))[::-1]
        selected = selected[penalties[selected] > ranking[max_count:].max(initial=0)]
        return selected, penalties[selected]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_fieldwise(partial(self.solve, workspace=y.array_w), x, y)

    def solve(self, residuals: list[Array], workspace: Array | None = None) -> list[Array]:
        workspace = np.concatenate(residuals) if workspace is None else workspace
        border, states, penalized_dofs = self._border, self._states, self._penalized_dofs
        solver = self._forward.create_state_solver(workspace)
        sensitivities, hessian = self._forward.sensitivities, self._reduced_hessian
        f, y = states.gather(residuals), self._adjoints.gather(residuals)
        penalty_rhs, f[penalized_dofs] = f[penalized_dofs], 0.0
        solver.solve_forward(y[None], overwrite=True)
        load = np.subtract(f, hessian.multiply_state_rows(y), out=workspace[: len(f)])
        h = border.gather(residuals) - border.multiply_border_rows(states.scatter(y))
        h += sensitivities.multiply_transpose(load[None])[0]
        penalty_residuals = self.system.comm.allgather(
            penalty_rhs / self._penalties - y[penalized_dofs]
        )
        solution = self._dense_solver(np.concatenate([h, *penalty_residuals]))
        z, multipliers = solution[: border.size], solution[self._local_multipliers]
        y += sensitivities.multiply(z[None])[0]
        y[penalized_dofs] = (penalty_rhs + multipliers) / self._penalties
        f -= hessian.multiply_state_rows(y, z)
        f[penalized_dofs] -= multipliers
        solver.solve_adjoint(f[None], overwrite=True)
        corrections = states.scatter(y) | self._adjoints.scatter(f) | border.scatter(z)
        return [corrections.get(i, residual) for i, residual in enumerate(residuals)]
