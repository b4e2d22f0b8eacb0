"""A system as a PETSc matrix."""

from collections import defaultdict
from functools import cache, cached_property, partial
from itertools import batched

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import log_event
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._system.elimination import Elimination
from dd_ocp._system.merging import MergedSystem
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.system import BlockSystem
from dd_ocp._system.time_lines import TimeLineOperator, has_time_lines

# The unknown count above which copying blocks costs more than loading a kernel.
_SHELL_MATRIX_THRESHOLD = 50_000

_Factor = tuple[tuple[float, ...], ...]  # a small matrix, whose size is a compile-time constant


class Operator(PetscExitStack):
    """A system with its PETSc matrices, elimination and properties, each created on first use.

    A system is immutable, so these need no cache key. Each is collective on first use.
    """

    def __init__(self, system: BlockSystem) -> None:
        super().__init__()
        self.system = system
        # Not a bound method: a reference cycle through ``properties`` would keep the blocks alive.
        self._get_elimination = cache(partial(_eliminate_control, system))
        self.properties = OperatorProperties(system, self._get_elimination)

    @property
    def elimination(self) -> Elimination:
        """The elimination of the control, which the driver and all preconditioners share."""
        return self._get_elimination()

    @cached_property
    def merged(self) -> MergedSystem:
        """The system with its coupled fields merged into one state and one adjoint."""
        return MergedSystem(self.system)

    @cached_property
    def time_lines(self) -> TimeLineOperator:
        """The packed blocks of a system that ``has_time_lines``, for products and smoothing."""
        return TimeLineOperator(self.system)

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The assembled matrix: BAIJ if the fields are interleaved, else AIJ."""
        return self.register(self.system.assemble_matrix().to_petsc())

    @cached_property
    def product(self) -> PETSc.Mat:
        """A matrix that supports at least ``mult``: a shell for large or transient systems."""
        if self.system.is_transient and has_time_lines(self.system):
            return self.register(_create_python_matrix(self.system, self.time_lines))
        return (
            self.register(create_shell_matrix(self.system))
            if self.system.size > _SHELL_MATRIX_THRESHOLD or self.system.is_transient
            else self.mat
        )


def _eliminate_control(system: BlockSystem) -> Elimination:
    with log_event("eliminate"):
        return Elimination(system)


def create_shell_matrix(system: BlockSystem) -> PETSc.Mat:
    """Return a Python shell matrix that multiplies by the blocks without copying them."""
    context: TimeLineOperator | _InterleavedProduct | _BlockwiseProduct
    if system.is_transient:
        context = TimeLineOperator(system) if has_time_lines(system) else _BlockwiseProduct(system)
    else:
        is_interleaved = system.node_size in (2, 3)
        context = _InterleavedProduct(system) if is_interleaved else _BlockwiseProduct(system)
    return _create_python_matrix(system, context)


def _create_python_matrix(system: BlockSystem, context: object) -> PETSc.Mat:
    sizes = sum(field.dofs.size for field in system.fields), system.size
    mat = PETSc.Mat().createPython((sizes, sizes), context, comm=system.comm)
    mat.setUp()
    if system.symmetric:  # which enables multTranspose
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat


class _BlockwiseProduct:
    """The shell context for any fields, which multiplies block by block."""

    def __init__(self, system: BlockSystem) -> None:
        self._system = system

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = A x`` as a PETSc shell matrix, with identity rows at the fixed dofs."""
        system, source, target = self._system, x.array_r, y.array_w
        # A Krylov method's vectors vanish at the fixed dofs, and need no copy.
        if source[system.fixed_rows].any():
            field_vectors = system.copy_free_values(source)
        else:
            field_vectors = system.split_fields(source)
        target[:] = 0
        sums = system.split_fields(target)
        for (i, j), block in system.blocks.items():
            block.add_product(field_vectors[j], sums[i])
        target[system.fixed_rows] = source[system.fixed_rows]


class _InterleavedProduct:
    """For two or three interleaved fields: ``sum_m A_m (x) C_m``, with small factors ``C_m``."""

    def __init__(self, system: BlockSystem) -> None:
        self._width = width = system.node_size
        factors: dict[Pattern, dict[Matrix, Array]] = defaultdict(dict)
        for key, block in system.blocks.items():
            terms = factors[block.matrix.pattern]
            terms.setdefault(block.matrix, np.zeros((width, width)))[key] += block.factor
        # The kernel takes two terms, so a single one is padded with a zero factor.
        zero = ((0.0,) * width,) * width
        self._passes = []  # each with a halo and the kernel's leading arguments
        for pattern, terms in factors.items():
            full_terms = []
            for matrix, factor_array in terms.items():
                factor = tuple(map(tuple, factor_array.tolist()))
                if is_true_on_all_ranks(system.comm, (csr := matrix.compressed) is not None):
                    assert csr is not None
                    arguments = csr.indptr, csr.indices, csr.data, factor, csr.data, zero
                    self._passes.append((pattern.halo, *arguments))
                else:
                    full_terms.append((matrix.data, factor))
            if len(full_terms) % 2:
                full_terms.append((full_terms[-1][0], zero))
            self._passes += [
                (pattern.halo, pattern.indptr, pattern.indices, *a, *b)
                for a, b in batched(full_terms, 2, strict=True)
            ]
        self._fixed = system.fixed_rows

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = A x`` as a PETSc shell matrix, with identity rows at the fixed dofs."""
        free = source = x.array_r
        if source[self._fixed].any():  # a Krylov method's vectors vanish there, and need no copy
            free = source.copy()
            free[self._fixed] = 0
        free, target = free.reshape(-1, self._width), y.array_w
        free.flags.writeable = False  # as PETSc's is, so that one compilation serves both
        for pass_index, (halo, *arguments) in enumerate(self._passes):
            ghosts = halo.scatter_forward(free)
            _multiply_interleaved(
                *arguments, free, ghosts, target.reshape(free.shape), pass_index > 0
            )
        target[self._fixed] = source[self._fixed]


@kernel
def _multiply_interleaved(
    indptr: Array,
    indices: Array,
    a: Array,
    A: _Factor,
    b: Array,
    B: _Factor,
    x: Array,
    ghosts: Array,
    y: Array,
    accumulate: bool,
) -> None:
    """Compute ``y = (a (x) A + b (x) B) x`` for CSR values ``a`` and ``b``, or add it to ``y``.

    Args:
        indptr: The CSR row offsets of ``a`` and ``b``.
        indices: Their local column indices; ghost columns follow the owned ones.
        a: The values of the first sparse factor.
        A: The 2x2 or 3x3 matrix that multiplies ``a``.
        b: The values of the second sparse factor.
        B: The matrix of that size that multiplies ``b``.
        x: The input, with a row of field values for each owned node.
        ghosts: The rows of the input at the ghost nodes.
        y: The output, in the layout of ``x``.
        accumulate: Whether to add to ``y`` instead of overwriting it.
    """
    width, owned_count = len(A), np.uint32(len(x))
    for i in range(len(y)):
        a0 = a1 = a2 = b0 = b1 = b2 = 0.0
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):  # unsigned: no wraparound
            j = np.uint32(indices[k])
            if j < owned_count:
                u, v, w = x[j, 0], x[j, 1], x[j, width - 1]
            else:
                j = np.uint32(j - owned_count)
                u, v, w = ghosts[j, 0], ghosts[j, 1], ghosts[j, width - 1]
            a0, a1, a2 = a0 + a[k] * u, a1 + a[k] * v, a2 + a[k] * w
            b0, b1, b2 = b0 + b[k] * u, b1 + b[k] * v, b2 + b[k] * w
        for field in range(width):
            A_row, B_row = A[field], B[field]
            total = A_row[0] * a0 + A_row[1] * a1 + B_row[0] * b0 + B_row[1] * b1
            if width == 3:  # otherwise the compiler removes the third sums
                total += A_row[-1] * a2 + B_row[-1] * b2
            y[i, field] = y[i, field] + total if accumulate else total
