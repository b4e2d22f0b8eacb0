"""The modes of the observation that the control reaches, by the block Lanczos method.

The transfer operator ``T = M^(1/2) K^-1 C^(1/2)`` maps a control of unit cost to the observed
state. Its singular values are the *gains*, and the reduced Hessian is ``I + T^T T``. Between
disjoint regions they decay exponentially, so the number above 1 is independent of the mesh.
"""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array, compute_global_dot
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.ilu.columns import (
    BLOCK_WIDTH,
    compute_inner_products,
    expand_rows,
)
from dd_ocp._preconditioners.ilu.polynomial_solver import PolynomialSolver
from dd_ocp._preconditioners.ilu.sparse_operator import SparseOperator, extract_submatrix
from dd_ocp._preconditioners.low_rank.controls import ControlResponse
from dd_ocp._system.border import extract_pde_operators
from dd_ocp._system.null_space import find_system_null_vectors
from dd_ocp._system.system import BlockSystem

# The search ends with a block whose median gain is below this. A further block would cost more
# than the iterations that it saves.
_MIN_GAIN = 1.5
# The state solver's relative residual, times the largest gain, which amplifies its errors.
_AMPLIFIED_RTOL = 0.3
_MIN_RTOL, _MAX_RTOL = 1e-10, 0.03
# The reduced Hessian's rounding errors grow with the square of the gain, and reach 1% here.
_MAX_SINGLE_PRECISION_GAIN = 300
# Added to normalised loads, since advection makes solutions decay to slow subnormal numbers.
_LOAD_OFFSET = 1e-18


@dataclass(frozen=True)
class ObservedModes:
    """The adjoints ``K^-T M U`` of ``M``-orthonormal states ``U``, and their solver.

    Attributes:
        solver: Inverts ``K``. The rows of ``adjoints`` are its dofs.
        adjoints: Blocks of columns, of which the last may be partly zero.
    """

    solver: PolynomialSolver
    adjoints: list[Array]


def find_observed_modes(system: BlockSystem, max_rank: int) -> ObservedModes:
    """Return a basis ``U`` for the states that the control reaches with a gain above about 1.

    Collective.

    Args:
        system: A symmetric system with one state, whose ``K`` and ``M`` have entries of order 1.
        max_rank: The number of columns at which the search ends in any case.
    """
    comm = system.comm
    solver = PolynomialSolver(_extract_state_operator(system), "the state equation", _MAX_RTOL)
    if not system.get_block(Role.STATE, Role.STATE):
        return ObservedModes(solver, [])
    transfer, rng = _TransferOperator(system, solver), np.random.default_rng(comm.rank)
    max_gain = transfer.estimate_max_gain(rng)
    if not max_gain:
        return ObservedModes(solver, [])
    if _MAX_RTOL * max_gain > _AMPLIFIED_RTOL:
        solver.set_tolerance(max(_AMPLIFIED_RTOL / max_gain, _MIN_RTOL))
    dtype = np.float32 if max_gain < _MAX_SINGLE_PRECISION_GAIN else np.float64
    response, basis = transfer.response, _OrthonormalBasis(comm, transfer.observation)
    shape = len(response.support), BLOCK_WIDTH
    loads = response.multiply(rng.standard_normal(shape, dtype))
    adjoints: list[Array] = []
    while BLOCK_WIDTH * len(adjoints) < max_rank:
        adjoints.append(transfer.solve_adjoint(basis.extend(transfer.solve_forward(loads))))
        controlled_rows = adjoints[-1][response.support]
        loads = response.multiply(controlled_rows)
        squared_gains = np.linalg.eigvalsh(compute_inner_products(comm, controlled_rows, loads))
        if comm.bcast(not np.median(squared_gains) > _MIN_GAIN**2):
            break
    return ObservedModes(solver, adjoints)


def _extract_state_operator(system: BlockSystem) -> BlockSystem:
    """Return the system of ``K`` alone, with a spring at one node if ``K`` has a null vector.

    That is a perturbation of low rank, which costs a few iterations. A reaction term would perturb
    every mode, and the gains would amplify that.
    """
    operators = extract_pde_operators(system)
    state, K = operators.fields[0], operators.blocks[1, 0]
    operator = BlockSystem(system.comm, [state], {(0, 0): K}, False, mesh=system.mesh)
    if not find_system_null_vectors(operators):
        return operator
    global_dofs = state.dofs.ownership_ranges[system.comm.rank] + np.arange(state.dofs.size)
    return operator.scale_diagonal(0, np.where(global_dofs < state.dofs.block_size, 2.0, 1.0))


class _TransferOperator:
    """The solves between the control's support and the observed dofs. All methods are collective.

    Attributes:
        response: ``C``.
        observation: ``M`` on the observed dofs.
    """

    def __init__(self, system: BlockSystem, solver: PolynomialSolver) -> None:
        M = system.get_block(Role.STATE, Role.STATE)
        assert M is not None
        self._comm, self._solver = system.comm, solver
        self._observed = np.flatnonzero(M.row_norms[solver.dofs])
        observed_dofs = solver.dofs[self._observed]
        self.observation = SparseOperator(extract_submatrix(M, observed_dofs, observed_dofs))
        self.response = ControlResponse(system, solver.dofs)

    def solve_forward(self, loads: Array) -> Array:
        """Return the observed state for each column of ``loads``, up to a factor."""
        norms = np.sqrt(self._comm.allreduce(np.square(loads, dtype=float).sum(axis=0)))
        normalized = (loads / np.where(norms, norms, 1.0)).astype(loads.dtype)
        return self._solve(normalized, self.response.support, False)[self._observed]

    def solve_adjoint(self, loads: Array) -> Array:
        """Return the adjoint, at all dofs, for ``loads`` at the observed ones."""
        return self._solve(loads, self._observed, True)

    def _solve(self, loads: Array, rows: Array, transposed: bool) -> Array:
        rhs = expand_rows(loads, rows, len(self._solver.dofs))
        if rhs.dtype == np.float32:
            rhs += _LOAD_OFFSET
        return self._solver.solve(rhs, transposed)

    def estimate_max_gain(self, rng: np.random.Generator) -> float:
        """Return a lower bound on the largest gain, from one power step on a positive adjoint."""
        response = self.response
        state = self.solve_forward(response.multiply(rng.random(len(response.support))))
        load = self.observation.multiply(state)
        adjoint = self.solve_adjoint(load)[response.support]
        misfit = compute_global_dot(self._comm, state, load)
        cost = compute_global_dot(self._comm, adjoint, response.multiply(adjoint))
        return math.sqrt(abs(cost / misfit)) if misfit else 0.0


class _OrthonormalBasis:
    """A growing basis ``U`` with ``U^T M U = I``, apart from its zero columns."""

    def __init__(self, comm: MPI.Comm, M: SparseOperator) -> None:
        self._comm, self._M = comm, M
        self._blocks: list[Array] = []

    def extend(self, block: Array) -> Array:
        """Orthonormalise ``block``, append it, and return ``M`` times it. Collective.

        A direction becomes a zero column if it is round-off, or if ``M`` is not positive on it.
        """
        comm, M, dtype = self._comm, self._M, block.dtype
        for _ in range(2):  # the first pass loses orthogonality where it cancels many digits
            weighted = M.multiply(block)
            squared_norm = comm.allreduce(np.abs(np.einsum("ij,ij->j", block, weighted))).max()
            for previous in self._blocks:
                block -= previous @ compute_inner_products(comm, previous, weighted)
            block = block.astype(float)
            gram = compute_inner_products(comm, block, M.multiply(block))
            values, vectors = comm.bcast(np.linalg.eigh(gram))
            roundoff = max(1e-13 * values[-1], (100 * np.finfo(dtype).eps) ** 2 * squared_norm)
            scales = np.where(values > roundoff, values, np.inf) ** -0.5
            block = (block @ (vectors * scales)).astype(dtype)
        self._blocks.append(block)
        return M.multiply(block)
