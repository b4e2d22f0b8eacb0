"""Exact and approximate inverses of a time step's operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from dd_ocp._assembly.blocks import Key
from dd_ocp._base.errors import SingularError, UnsuitableError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._preconditioners.direct_solver import DirectSolver, pin_null_space
from dd_ocp._preconditioners.ilu.columns import BLOCK_WIDTH, allocate_rows, expand_rows
from dd_ocp._preconditioners.ilu.cycle import Cycle
from dd_ocp._preconditioners.ilu.fill_pattern import FillPattern
from dd_ocp._preconditioners.ilu.levels import build_levels
from dd_ocp._preconditioners.stepping.dense_lu import DenseLU
from dd_ocp._preconditioners.stepping.distributed_lu import DistributedLU
from dd_ocp._preconditioners.stepping.step_operator import StepOperator
from dd_ocp._system.system import BlockSystem

type NullSpace = Sequence[tuple[int, Array]]
type FillPatterns = dict[tuple[Pattern, int], FillPattern]  # by pattern and identity of the mask

INCOMPLETE_LU = "incomplete LU"

_MAX_DENSE_SIZE = 400  # up to here LAPACK takes less time than a sparse solver's Python
# The dofs on a rank, in 2D and in 3D, up to which some tens of steps repay a factorisation.
_MAX_FACTORIZED_SIZE = 300_000, 8_000
_MIN_BLOCK_COLUMNS = 4  # a block takes about as long as this many vectors
_DROP_TOLERANCE = 1e-2


class StepInverse(PetscExitStack, ABC):
    """An inverse of the free rows and columns of a :class:`StepOperator`. Collective.

    Attributes:
        summary: Its name in the log.
        is_exact: Whether it is a factorisation.
        setup_cost: About how many preconditioned iterations take as long as its set-up.
    """

    summary: str
    is_exact = True
    setup_cost = 60

    def solve(self, b: Array, transposed: bool) -> Array:
        """Return the solution for a vector, or for each column of a block."""
        if b.ndim == 1:
            return self._solve_packed(b, transposed)
        x = np.empty_like(b)
        for start in range(0, b.shape[1], BLOCK_WIDTH):
            columns = range(start, min(start + BLOCK_WIDTH, b.shape[1]))
            if len(columns) < _MIN_BLOCK_COLUMNS:
                for k in columns:
                    x[:, k] = self._solve_packed(np.ascontiguousarray(b[:, k]), transposed)
                continue
            packed = np.zeros((len(b), BLOCK_WIDTH))
            packed[:, : len(columns)] = b[:, start : columns.stop]
            x[:, start : columns.stop] = self._solve_packed(packed, transposed)[:, : len(columns)]
        return x

    @abstractmethod
    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        """Return the solution for a contiguous vector, or block of ``BLOCK_WIDTH`` columns."""


class _DenseInverse(StepInverse):
    summary = "dense LU"

    def __init__(self, operator: StepOperator, null_space: NullSpace) -> None:
        super().__init__()
        layout, dense = operator.layout, operator.gather_dense_matrix()
        self._comm, self._size = layout.system.comm, layout.size
        self._owned = slice(*layout.system.node_ranges[self._comm.rank : self._comm.rank + 2])
        for i, vector in null_space:
            row = layout.global_rows[i][np.argmax(np.concatenate(self._comm.allgather(vector)))]
            dense[row, row] += np.abs(dense[row]).sum()
        self._factors = DenseLU(dense)
        self.setup_cost = layout.size**2 // 5000

    def solve(self, b: Array, transposed: bool) -> Array:
        return self._solve_packed(b, transposed)

    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        gathered = np.zeros((self._size, *b.shape[1:]))
        gathered[self._owned] = b
        self._comm.Allreduce(MPI.IN_PLACE, gathered)
        return self._factors.solve(gathered, transposed)[self._owned]


class _SparseInverse(StepInverse):
    summary = "sparse LU"

    def __init__(self, system: BlockSystem) -> None:
        super().__init__()
        self._factors = DistributedLU(pin_null_space(system))

    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        return self._factors.solve(b, transposed)


class _MumpsInverse(StepInverse):
    summary = "MUMPS"

    def __init__(self, system: BlockSystem, prefix: str) -> None:
        super().__init__()
        matrix, name = pin_null_space(system), "the state operator of a time step"
        self._solver = self.register(DirectSolver(matrix, matrix.is_symmetric, prefix, name))
        self._b, self._x = (self.register(system.create_vector()) for _ in range(2))

    def solve(self, b: Array, transposed: bool) -> Array:
        if b.ndim == 1:
            return self._solve_packed(b, transposed)
        return np.column_stack([self._solve_packed(column, transposed) for column in b.T])

    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        self._b.array_w[:] = b
        (self._solver.apply_transpose if transposed else self._solver.apply)(self._b, self._x)
        return self._x.array_r.copy()


class _MultigridInverse(StepInverse):
    summary, is_exact, setup_cost = "multigrid", False, 30

    def __init__(self, system: BlockSystem) -> None:
        super().__init__()
        levels = build_levels(system, (0, 0))
        self._rows, self._cycle = levels[0].rows, Cycle(levels, _DROP_TOLERANCE)

    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        x = allocate_rows(len(self._rows), b)
        self._cycle.apply(b.take(self._rows, axis=0), x, transposed)
        return expand_rows(x, self._rows, len(b))


class _DiagonalInverse(StepInverse):
    summary, setup_cost = "diagonal scaling", 1

    def __init__(self, system: BlockSystem) -> None:
        super().__init__()
        diagonal = np.where(system.fields[0].fixed, 1.0, system.blocks[0, 0].get_diagonal())
        if is_true_on_any_rank(system.comm, not diagonal.all()):
            raise SingularError("the state operator of a time step is singular")
        self._factors = 1 / diagonal

    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        return (self._factors * b.T).T


class _IncompleteInverse(StepInverse):
    summary, is_exact, setup_cost = INCOMPLETE_LU, False, 10

    def __init__(self, system: BlockSystem, fill_patterns: FillPatterns) -> None:
        super().__init__()
        block, fixed = system.blocks[0, 0], system.fields[0].fixed
        key = block.matrix.pattern, id(fixed)
        if key not in fill_patterns:
            fill_patterns[key] = FillPattern(block.matrix.pattern, fixed)
        self._fill = fill_patterns[key]
        self._factors = self._fill.factorize(block.factor * block.matrix.data)

    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        if b.ndim == 1:
            return self._fill.solve(self._factors, b, transposed)
        return np.column_stack([self._solve_packed(column.copy(), transposed) for column in b.T])


class _FieldwiseInverse(StepInverse):
    """Backward block Gauss-Seidel over the states, with an inverse for each.

    If equation ``j > i`` is ``M (a x_i + b x_j)``, as a velocity's definition is, ``x_j`` is
    eliminated from equation ``i``. For a displacement and its velocity, that is exact.
    """

    def __init__(
        self, system: BlockSystem, prefix: str, fill_patterns: FillPatterns | None
    ) -> None:
        super().__init__()
        self._system, self._ratios = system, find_proportional_blocks(system)
        self._slices = [system.get_field_slice(i) for i in range(len(system.fields))]
        diagonal = [system.blocks[i, i] for i in range(len(system.fields))]
        for (j, i), ratio in self._ratios.items():
            diagonal[i] += system.blocks[i, j] * -ratio
        self._inverses: list[StepInverse] = []
        with self.destroy_on_error():
            for field, block in zip(system.fields, diagonal, strict=True):
                field_system = replace(system, fields=[field], blocks={(0, 0): block})
                for build in _iter_sparse_builders(field_system, prefix, fill_patterns):
                    with suppress(UnsuitableError):
                        self._inverses.append(self.register(build()))
                        break
        self.summary = f"{self._inverses[0].summary} for each state"
        self.is_exact = (
            [*self._ratios] == [(1, 0)]
            and len(system.fields) == 2
            and all(inverse.is_exact for inverse in self._inverses)
        )

    def solve(self, b: Array, transposed: bool) -> Array:
        return self._solve_packed(b, transposed)

    def _solve_packed(self, b: Array, transposed: bool) -> Array:
        x, system = b.copy(), self._system
        parts = [x[part] for part in self._slices]
        for (j, i), ratio in self._ratios.items() if transposed else ():
            parts[i] -= ratio * parts[j]
        order = range(len(parts))[:: 1 if transposed else -1]
        for position, i in enumerate(order):
            for j in order[:position]:
                if block := system.blocks.get((j, i) if transposed else (i, j)):
                    product = block.matrix.mult_transpose if transposed else block.matrix.mult
                    parts[i] -= block.factor * product(parts[j])
            parts[i][system.fields[i].fixed] = 0
            parts[i][:] = self._inverses[i].solve(parts[i], transposed)
        for (j, i), ratio in () if transposed else self._ratios.items():
            parts[j] -= ratio * parts[i]
        return x


def find_proportional_blocks(system: BlockSystem) -> dict[Key, float]:
    """Return ``a / b`` for each block ``a M`` left of a block ``b M`` without fixed dofs."""
    blocks = system.blocks
    return {
        (j, i): block.factor / blocks[j, j].factor
        for (j, i), block in blocks.items()
        if i < j
        and (i, j) in blocks
        and block.matrix is blocks[j, j].matrix
        and blocks[j, j].factor
        and not is_true_on_any_rank(system.comm, system.fields[j].fixed.any())
    }


def is_factorizable(system: BlockSystem) -> bool:
    """Return whether a step's ``system`` is small enough for a factorisation to be repaid."""
    assert system.mesh
    return system.size <= system.comm.size * _MAX_FACTORIZED_SIZE[system.mesh.topology.dim == 3]


def _iter_sparse_builders(
    system: BlockSystem, prefix: str, fill_patterns: FillPatterns | None
) -> Iterator[Callable[[], StepInverse]]:
    field_count = len(system.fields)
    has_diagonal_blocks = all((i, i) in system.blocks for i in range(field_count))
    is_fieldwise = field_count > 1 and has_diagonal_blocks
    if field_count == 1 and has_diagonal_blocks:
        if system.blocks[0, 0].matrix.is_diagonal:
            yield partial(_DiagonalInverse, system)
        if fill_patterns is not None:
            yield partial(_IncompleteInverse, system, fill_patterns)
    if is_fieldwise and fill_patterns is not None:
        yield partial(_FieldwiseInverse, system, prefix, fill_patterns)
    is_eliminable = is_fieldwise and find_proportional_blocks(system)
    if is_eliminable:
        yield partial(_FieldwiseInverse, system, prefix, None)
    if is_factorizable(system):
        yield partial(_SparseInverse, system)
    if field_count == 1:
        yield partial(_MultigridInverse, system)
    elif is_fieldwise and not is_eliminable:
        yield partial(_FieldwiseInverse, system, prefix, None)
    yield partial(_MumpsInverse, system, prefix)


def list_inverse_builders(
    operator: StepOperator, null_space: NullSpace, prefix: str, fill_patterns: FillPatterns | None
) -> list[Callable[[], StepInverse]]:
    """Return the constructors of the inverses that suit ``operator``, the preferred one first."""
    if operator.layout.size <= _MAX_DENSE_SIZE and fill_patterns is None:
        return [partial(_DenseInverse, operator, null_space)]
    system = replace(operator.create_system(), null_space=null_space)
    return [*_iter_sparse_builders(system, prefix, fill_patterns)]
