"""An assembled optimality system, block by block."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple, cast

import numpy as np
from dolfinx import mesh
from mpi4py import MPI
from petsc4py import PETSc

from dd_ocp._assembly.blocks import BlockSource
from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.arrays import reduce_rows
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    find_owner_ranks,
    is_true_on_all_ranks,
    is_true_on_any_rank,
)
from dd_ocp._base.petsc import as_petsc_indices
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker, create_space_time_diagonal
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import (
    Block,
    Matrix,
    PenalizedMatrix,
    create_diagonal_matrix,
    merge_patterns,
)

Vector = list[Array]  # the owned dofs of each field

_ROUNDOFF_RTOL = 1e-13  # a row below this fraction of a neighbouring row counts as round-off


class SystemTransform(ABC):
    """A transformation of one system into another, which can be replayed on subdomain matrices.

    Substructuring needs each subdomain's unassembled matrix, which is not a submatrix of the global
    one. So the forms are reassembled on a *broken* space, with a copy of each dof for every
    subdomain, and the same transforms are applied to that system. ``dofs.parents`` maps values at
    dofs to their copies.
    """

    @abstractmethod
    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        """Apply the transform to a broken copy of its input system. Collective."""


@dataclass(frozen=True, eq=False)
class _FunctionTransform(SystemTransform):
    function: Callable[[BlockSystem], BlockSystem]

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        return self.function(broken)


class TransformHistory(NamedTuple):
    """A system as it was ``assembled``, and the ``transforms`` applied to it since, in order."""

    assembled: BlockSystem
    transforms: tuple[SystemTransform, ...]


@dataclass(frozen=True, eq=False)
class BlockSystem:
    """The fields of a linear system and the blocks that couple them.

    Blocks are stored as assembled. Fixed dofs are masked when the system is applied, so a change of
    the fixed dofs or of a block's factor needs no assembly.

    In a system vector, fields that share their dofs are interleaved, so that the matrix has small
    dense blocks at *nodes*. Otherwise each rank stores its fields consecutively, and every dof is a
    node.

    Attributes:
        symmetric: Whether block ``(j, i)`` is the transpose of block ``(i, j)``.
        null_space: The null vectors of the system, each as a field index and its values there.
            In time, each step's part of such a vector is a null vector.
        mesh: The mesh, unless the system is a coarse level.
        scales: The scale of each field, relative to the unscaled system.
        source: What assembled the blocks, if they come from forms.
        history: The assembled system and the transforms from it to this one, if there are any.
    """

    comm: MPI.Comm
    fields: Sequence[Field]
    blocks: dict[tuple[int, int], Block]
    symmetric: bool = True
    null_space: Sequence[tuple[int, Array]] = field(default=())
    mesh: mesh.Mesh | None = None
    source: BlockSource | None = None
    scales: Sequence[float] = ()
    history: TransformHistory | None = None

    @property
    def assembled(self) -> BlockSystem:
        """The system before any transforms."""
        return self.history.assembled if self.history else self

    @property
    def transforms(self) -> tuple[SystemTransform, ...]:
        """The transforms that lead from the assembled system to this one."""
        return self.history.transforms if self.history else ()

    def extend_history(self, transform: SystemTransform) -> TransformHistory:
        """Return this system's history with ``transform`` appended."""
        return TransformHistory(self.assembled, (*self.transforms, transform))

    def get_field_indices(self, role: Role) -> list[int]:
        """Return the indices of the fields with ``role``."""
        return [i for i, f in enumerate(self.fields) if f.role is role]

    @property
    def dual_fields(self) -> list[int]:
        """The indices of the adjoints, and of the multipliers of integral constraints."""
        return [i for i, f in enumerate(self.fields) if f.role.is_dual]

    @property
    def scalar_fields(self) -> list[int]:
        """The indices of the fields of scalar unknowns, which form the system's border."""
        return [i for i, f in enumerate(self.fields) if f.dofs.is_real_space]

    @property
    def distributed_fields(self) -> list[int]:
        """The indices of the fields that are not scalar unknowns."""
        return [i for i, f in enumerate(self.fields) if not f.dofs.is_real_space]

    @property
    def distributed_controls(self) -> list[int]:
        """The indices of the controls that are not scalar parameters."""
        return [
            u for u in self.get_field_indices(Role.CONTROL) if not self.fields[u].dofs.is_real_space
        ]

    @property
    def has_coefficient(self) -> bool:
        """Whether a distributed control is a coefficient of the PDE."""
        return any(self.fields[u].is_coefficient for u in self.distributed_controls)

    def get_block(self, row: Role, column: Role) -> Block | None:
        """Return the block between the first fields of two roles, or None if it is zero."""
        rows, columns = self.get_field_indices(row), self.get_field_indices(column)
        return self.blocks.get((rows[0], columns[0])) if rows and columns else None

    @property
    def kind(self) -> str:
        """``3x3`` if a distributed control is an unknown, else ``2x2``, ignoring any border."""
        return "3x3" if self.distributed_controls else "2x2"

    @property
    def is_transient(self) -> bool:
        """Whether the fields have values at each time step."""
        return self.fields[0].dofs.has_stage_axis

    @property
    def size(self) -> int:
        """The global number of rows."""
        return sum(int(f.dofs.ownership_ranges[-1]) for f in self.fields)

    @property
    def node_size(self) -> int:
        """The number of dofs at a node."""
        return len(self.fields) if len({f.dofs for f in self.fields}) == 1 else 1

    @cached_property
    def node_ranges(self) -> Array:
        """The ownership ranges of the nodes."""
        return np.sum([f.dofs.ownership_ranges for f in self.fields], axis=0) // self.node_size

    def get_2x2_blocks(self) -> list[Block]:
        """Return the blocks of a two-field system in row-major order; absent ones have factor 0."""
        zero = next(iter(self.blocks.values())) * 0.0
        return [self.blocks.get(key, zero) for key in ((0, 0), (0, 1), (1, 0), (1, 1))]

    @property
    def is_paired(self) -> bool:
        """Whether the system is ``[[M, K], [K, -M]]``, as for global control and observation."""
        M, Kt, K, C = self.get_2x2_blocks()
        shares_matrices = M.matrix is C.matrix and K.matrix is Kt.matrix
        return shares_matrices and bool(np.isclose(M.factor, -C.factor, 1e-12, 0))

    @property
    def is_compilable(self) -> bool:
        """Whether it is symmetric, with two fields that share their dofs and fix the same ones."""
        has_same_mask = self.node_size == 2 and np.array_equal(
            self.fields[0].fixed, self.fields[1].fixed
        )
        return self.symmetric and is_true_on_all_ranks(self.comm, has_same_mask)

    def get_field_slice(self, i: int) -> slice:
        """Return the slice of field ``i`` in the local part of a system vector."""
        if self.node_size > 1:
            return slice(i, None, self.node_size)
        offset = sum(f.dofs.size for f in self.fields[:i])
        return slice(offset, offset + self.fields[i].dofs.size)

    def get_global_rows(self, i: int, dofs: Array) -> Array:
        """Return the global system rows of the global ``dofs`` of field ``i``."""
        dofs = dofs.astype(np.int64, copy=False)
        if self.node_size > 1:
            return dofs * self.node_size + i
        ownership_ranges = self.fields[i].dofs.ownership_ranges
        field_offsets = sum(np.diff(f.dofs.ownership_ranges) for f in self.fields[:i])
        return (
            dofs
            + (self.node_ranges[:-1] + field_offsets - ownership_ranges[:-1])[
                find_owner_ranks(ownership_ranges, dofs)
            ]
        )

    @cached_property
    def fixed_rows(self) -> Array:
        """The local row indices of the fixed dofs."""
        return np.flatnonzero(self.join_fields([f.fixed for f in self.fields]))

    def create_vector(self) -> PETSc.Vec:
        """Return a new zero vector."""
        size = sum(f.dofs.size for f in self.fields)
        return PETSc.Vec().createMPI((size, self.size), self.node_size, comm=self.comm)

    def join_fields(self, field_vectors: Sequence[Array]) -> Array:
        """Return one system vector from the owned values of each field."""
        return (
            np.column_stack(field_vectors).ravel()
            if self.node_size > 1
            else np.concatenate(field_vectors)
        )

    def split_fields(self, vector: Array) -> list[Array]:
        """Return views of each field's values in ``vector``."""
        return [vector[self.get_field_slice(i)] for i in range(len(self.fields))]

    def copy_free_values(self, vector: Array) -> list[Array]:
        """Return copies of each field's values in ``vector``, with zeros at the fixed dofs."""
        pairs = zip(self.fields, self.split_fields(vector), strict=True)
        return [np.where(f.fixed, 0.0, values) for f, values in pairs]

    def multiply_unconstrained(self, field_vectors: Sequence[Array]) -> list[Array]:
        """Return the product with the blocks as assembled, including the fixed dofs."""
        is_nonzero = self.comm.allreduce(
            np.array([values.any() for values in field_vectors], dtype=int)
        )
        sums = [np.zeros(f.dofs.size) for f in self.fields]
        for (i, j), block in self.blocks.items():
            if is_nonzero[j]:
                block.add_product(field_vectors[j], sums[i])
        return sums

    def add_products(self, base: Sequence[Array], field_vectors: Mapping[int, Array]) -> Vector:
        """Return ``base`` plus the unconstrained product with ``field_vectors``, by field index.

        A field of the result shares its array with ``base`` if no block adds to it. Collective.
        """
        flags = np.array([values.any() for values in field_vectors.values()], dtype=int)
        columns = set(compress(field_vectors, self.comm.allreduce(flags)))
        sums = list(base)
        for (i, j), block in self.blocks.items():
            if j in columns:
                if sums[i] is base[i]:
                    sums[i] = base[i].copy()
                block.add_product(field_vectors[j], sums[i])
        return sums

    def compute_max_norms(self, field_vectors: Iterable[Array]) -> Array:
        """Return the maximum norm of each field, with NaN counted as infinity. Collective."""
        max_norms = np.array(
            [max(values.max(initial=0), -values.min(initial=0)) for values in field_vectors], float
        )
        max_norms[np.isnan(max_norms)] = np.inf
        self.comm.Allreduce(MPI.IN_PLACE, max_norms, op=MPI.MAX)
        return max_norms

    def fix_dofs(self, i: int, dofs: Array) -> BlockSystem:
        """Return a copy in which field ``i`` is also fixed where the mask ``dofs`` is true."""
        fields = list(self.fields)
        fields[i] = replace(fields[i], fixed=fields[i].fixed | dofs)
        transform = _FunctionTransform(
            lambda broken: broken.fix_dofs(i, dofs[broken.fields[i].dofs.parents])
        )
        return replace(self, fields=fields, history=self.extend_history(transform))

    def scale_diagonal(self, i: int, factors: Array) -> BlockSystem:
        """Return a copy with the diagonal of block ``(i, i)`` multiplied by ``factors``."""
        block = self.blocks[i, i]
        matrix: Matrix
        if self._keeps_kronecker_form(i):
            matrix = self._add_space_time_diagonal(
                i, Block(block.matrix), (factors - 1) * block.matrix.get_diagonal()
            )
        else:
            pattern, data = block.matrix.pattern, block.matrix.data.copy()
            data[pattern.diagonal_indices] *= factors[pattern.indices[pattern.diagonal_indices]]
            matrix = Matrix(pattern, data)
        blocks = self.blocks | {(i, i): Block(matrix, block.factor)}

        def scale_copies(broken: BlockSystem) -> BlockSystem:
            if i in broken.scalar_fields:  # a broken system has no blocks for scalar unknowns
                return broken
            return broken.scale_diagonal(i, factors[broken.fields[i].dofs.parents])

        history = self.extend_history(_FunctionTransform(scale_copies))
        return replace(self, blocks=blocks, history=history)

    def add_diagonal(self, i: int, values: Array) -> BlockSystem:
        """Return a copy with ``diag(values)`` added to block ``(i, i)``, which may be absent."""
        block = base_block = self.blocks.get((i, i))
        total_penalty = values
        if base_block and isinstance(base_block.matrix, PenalizedMatrix):
            total_penalty = values + base_block.factor * base_block.matrix.penalty_diagonal
            base_block = (
                base_block.matrix.base_block * base_block.factor
                if base_block.matrix.base_block
                else None
            )
        matrix: Matrix
        if self._keeps_kronecker_form(i):
            total = self._add_space_time_diagonal(i, base_block, total_penalty)
            matrix = _PenalizedKronecker(total, base_block, total_penalty)
        else:
            matrix = _add_sparse_diagonal(self.comm, block, values)
            matrix = PenalizedMatrix(matrix.pattern, matrix.data, base_block, total_penalty)

        def split_among_copies(broken: BlockSystem) -> BlockSystem:
            parents = broken.fields[i].dofs.parents
            multiplicity = np.bincount(np.arange(len(values))[parents], minlength=len(values))
            return broken.add_diagonal(i, values[parents] / multiplicity[parents])

        history = self.extend_history(_FunctionTransform(split_among_copies))
        return replace(self, blocks=self.blocks | {(i, i): Block(matrix)}, history=history)

    def _keeps_kronecker_form(self, i: int) -> bool:
        """Return whether a diagonal is added to block ``(i, i)`` as a space-time term."""
        block = self.blocks.get((i, i))
        if i in self.scalar_fields:
            return False
        return isinstance(block.matrix, Kronecker) if block else self.fields[i].dofs.has_stage_axis

    def _add_space_time_diagonal(self, i: int, block: Block | None, values: Array) -> Kronecker:
        """Return ``block + diag(values)`` on field ``i``. It shares the arrays of both."""
        total = create_space_time_diagonal(self.comm, values, self.fields[i].dofs.stage_count)
        if block:
            total = cast(Kronecker, total.compute_sum(1.0, block.matrix, block.factor))
        return total

    def scale_fields(self, scales: Sequence[float]) -> BlockSystem:
        """Return ``S A S`` for the diagonal ``S`` with one of ``scales`` for each field."""
        blocks = {(i, j): b * (scales[i] * scales[j]) for (i, j), b in self.blocks.items()}
        history = self.extend_history(
            _FunctionTransform(lambda broken: broken.scale_fields(scales))
        )
        return replace(self, blocks=blocks, scales=scales, history=history)

    def permute_dofs(self, order: Array) -> BlockSystem:
        """Return a copy of a one-field system with the local dofs permuted by ``order``."""
        (single_field,), block = self.fields, self.blocks[0, 0]
        blocks = {(0, 0): Block(block.matrix.permute_locally(order, order), block.factor)}
        return replace(
            self, fields=[replace(single_field, fixed=single_field.fixed[order])], blocks=blocks
        )

    def create_transpose(self) -> BlockSystem:
        """Return the transpose, without the source. Collective."""
        blocks = {(j, i): block.transpose() for (i, j), block in self.blocks.items()}
        return replace(self, blocks=blocks, source=None, history=None)

    def restrict_to_fields(self, field_indices: Sequence[int]) -> BlockSystem:
        """Return the subsystem of the fields ``field_indices``."""
        new_index = {old_index: k for k, old_index in enumerate(field_indices)}
        blocks = {
            (new_index[i], new_index[j]): b
            for (i, j), b in self.blocks.items()
            if {i, j} <= new_index.keys()
        }
        null_space = [(new_index[i], vector) for i, vector in self.null_space if i in new_index]
        fields = [self.fields[i] for i in field_indices]
        return BlockSystem(self.comm, fields, blocks, self.symmetric, null_space, self.mesh)

    def assemble_matrix(self) -> Matrix:
        """Return all blocks as one new nodal matrix. Couplings of fixed dofs are stored zeros."""
        pattern, values = self.compute_node_values()
        matrix = Matrix(pattern, self.assemble_node_blocks(values))
        zero_fixed_rows_columns(matrix, self.get_nodal_fixed_mask())
        return matrix

    def get_nodal_fixed_mask(self) -> Array:
        """Return the mask of the fixed dofs, with a row for each node."""
        return self.join_fields([f.fixed for f in self.fields]).reshape(-1, self.node_size)

    def compute_node_values(self) -> tuple[Pattern, dict[Matrix | None, Array]]:
        """Return a nodal pattern with a full diagonal, and the values on it.

        For interleaved fields the values are keyed by distinct matrix. Otherwise the key ``None``
        has those of the monolithic matrix.
        """
        owned_count = np.diff(self.node_ranges)[self.comm.rank]
        if self.node_size == 1:
            monolithic = self._assemble_field_ordered(
                create_diagonal_matrix(self.comm, np.zeros(owned_count))
            )
            return monolithic.pattern, {None: monolithic.data}
        matrices = list(dict.fromkeys(block.matrix for block in self.blocks.values()))
        pattern, values = merge_patterns(matrices)
        if is_true_on_any_rank(self.comm, len(pattern.diagonal_indices) < owned_count):
            pattern, values = merge_patterns(
                [*matrices, create_diagonal_matrix(self.comm, np.zeros(owned_count))]
            )
        return pattern, dict(zip(matrices, values, strict=False))

    def assemble_node_blocks(self, values: dict[Matrix | None, Array]) -> Array:
        """Return the system's entries from ``compute_node_values()``, or from a subset of them."""
        if self.node_size == 1:
            return values[None]
        data = np.zeros((len(next(iter(values.values()))), self.node_size, self.node_size))
        for (i, j), block in self.blocks.items():
            np.multiply(values[block.matrix], block.factor, out=data[:, i, j])
        return data

    def _assemble_field_ordered(self, identity: Matrix) -> Matrix:
        entries = [
            (identity.pattern.get_entry_rows(), identity.pattern.get_entry_columns(), identity.data)
        ]
        for (i, j), block in self.blocks.items():
            pattern = block.matrix.pattern
            columns = as_petsc_indices(self.get_global_rows(j, pattern.get_column_map()))[
                pattern.indices
            ]
            rows = pattern.get_entry_rows() + self.get_field_slice(i).start
            entries.append((rows, columns, block.factor * block.matrix.data))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        size = identity.pattern.shape[0]
        return Matrix.from_entries(self.comm, size, self.node_ranges, rows, columns, values)


class _PenalizedKronecker(Kronecker, PenalizedMatrix):
    """The space-time matrix ``total``, which is ``base_block + diag(penalty_diagonal)``."""

    def __init__(self, total: Kronecker, base_block: Block | None, penalty_diagonal: Array) -> None:
        super().__init__(total.terms, total.varying_terms)
        self.base_block, self.penalty_diagonal = base_block, penalty_diagonal


def _add_sparse_diagonal(comm: MPI.Comm, block: Block | None, values: Array) -> Matrix:
    """Return ``block + diag(values)``, on the block's pattern if that has a full diagonal."""
    if block and is_true_on_all_ranks(
        comm, len(block.matrix.pattern.diagonal_indices) == len(values)
    ):
        pattern, data = block.matrix.pattern, block.factor * block.matrix.data
        data[pattern.diagonal_indices] += values
        return Matrix(pattern, data)
    diagonal = create_diagonal_matrix(comm, values)
    return (block + Block(diagonal)).matrix if block else diagonal


def create_fields(
    roles: Sequence[Role],
    dofs: Sequence[Dofs],
    fixed: Sequence[Array],
    blocks: dict[tuple[int, int], Block],
) -> list[Field]:
    """Return the fields of a system. A control is also fixed where it has no effect and no cost.

    Args:
        roles: The role of each field.
        dofs: The dofs of each field.
        fixed: The mask of the fixed dofs of each field.
        blocks: The system's blocks, by field indices.
    """
    fields = []
    for i, (role, field_dofs, mask) in enumerate(zip(roles, dofs, fixed, strict=True)):
        if role is Role.CONTROL:
            mask = mask | _find_unused_dofs(i, blocks, field_dofs.size)
        fields.append(Field(role, field_dofs, mask))
    return fields


def _find_unused_dofs(u: int, blocks: dict[tuple[int, int], Block], size: int) -> Array:
    """Return the mask of the dofs of field ``u`` whose rows are zero up to local round-off.

    A tangential derivative on a slanted facet leaves round-off at the dofs off that facet.

    Args:
        u: The field index.
        blocks: The blocks of the system, by row and column field index.
        size: The number of owned dofs of the field.
    """
    is_unused, diagonal_block = np.ones(size, dtype=bool), blocks.get((u, u))
    for matrix in dict.fromkeys(b.matrix for (i, _), b in blocks.items() if i == u and b.factor):
        norms = matrix.row_norms
        is_small = (norms > 0) & (norms <= _ROUNDOFF_RTOL * compute_global_max(matrix.comm, norms))
        if diagonal_block and is_true_on_any_rank(matrix.comm, is_small.any()):
            graph = diagonal_block.matrix.pattern
            neighbor_max = reduce_rows(
                np.maximum, graph.halo.append_ghosts(norms)[graph.indices], graph.indptr
            )
            norms = np.where(norms <= _ROUNDOFF_RTOL * neighbor_max, 0.0, norms)
        is_unused &= norms == 0
    return is_unused


def zero_fixed_rows_columns(matrix: Matrix, fixed: Array) -> None:
    """Set identity rows and columns in place, where the nodal mask ``fixed`` is true."""
    pattern, block_size = matrix.pattern, matrix.block_size
    data = matrix.data.reshape(-1, block_size, block_size)
    fixed_columns = pattern.halo.append_ghosts(fixed)
    for k in np.flatnonzero(fixed_columns.any(axis=0)):
        rows = np.flatnonzero(fixed[:, k])
        data[np.flatnonzero(np.ascontiguousarray(fixed_columns[:, k])[pattern.indices]), :, k] = 0
        entries = pattern.get_entry_indices(rows)
        data[entries, k, :] = 0
        entry_rows = np.repeat(rows, pattern.indptr[rows + 1] - pattern.indptr[rows])
        data[entries[pattern.indices[entries] == entry_rows], k, k] = 1
