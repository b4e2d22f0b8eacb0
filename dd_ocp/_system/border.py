"""The scalar unknowns of a system as a border around its distributed fields.

[ A  C ] [x]     x: states, adjoints and distributed controls
[ R  D ] [z]     z: scalar parameters, and the values and multipliers of integral constraints
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._system.field_group import FieldGroup, FieldVectors, multiply_blocks
from dd_ocp._system.null_space import find_system_null_vectors
from dd_ocp._system.scaling import estimate_min_relative_eigenvalue
from dd_ocp._system.system import BlockSystem, SystemTransform

# The reaction that regularises a pure Neumann operator, relative to its smallest non-zero
# eigenvalue. A larger one costs iterations, and a smaller one is lost in multigrid's single
# precision.
_RELATIVE_SHIFT = 0.1


class Border(FieldGroup):
    """The scalar unknowns of a system as one replicated vector ``z``. Methods are collective.

    Attributes:
        free: The mask of the entries of ``z`` that are not fixed.
    """

    def __init__(self, system: BlockSystem) -> None:
        super().__init__(system, system.scalar_fields)
        self._system = system
        self._global_slices: dict[int, slice] = {}
        self.size = 0
        for i in self.indices:
            ranges = (self.size + system.fields[i].dofs.ownership_ranges).tolist()
            self._global_slices[i] = slice(ranges[0], ranges[-1])
            self._owned_slices[i] = slice(ranges[system.comm.rank], ranges[system.comm.rank + 1])
            self.size = ranges[-1]
        self.free = ~self.gather_fixed_mask(system)

    def gather(self, field_vectors: Mapping[int, Array] | Sequence[Array]) -> Array:
        """Return ``z`` from the owned values of each field."""
        z = np.zeros(self.size)
        for i, owned in self._owned_slices.items():
            z[owned] = field_vectors[i]
        self._system.comm.Allreduce(MPI.IN_PLACE, z)
        return z

    def assemble_corner_block(self) -> Array:
        """Return ``D`` as a dense matrix."""
        D = np.zeros((self.size, self.size))
        for (i, j), block in self._system.blocks.items():
            if i in self._global_slices and j in self._global_slices:
                pattern = block.matrix.pattern
                submatrix = D[self._owned_slices[i], self._global_slices[j]]
                submatrix[pattern.get_entry_rows(), pattern.get_entry_columns()] = (
                    block.factor * block.matrix.data
                )
        self._system.comm.Allreduce(MPI.IN_PLACE, D)
        return D

    def find_coupled_scalars(self, fields: Sequence[int]) -> Array:
        """Return the mask of the scalars that have a block of ``C`` in the rows of ``fields``."""
        is_coupled = np.zeros(self.size, dtype=bool)
        for j, field_slice in self._global_slices.items():
            is_coupled[field_slice] = any((i, j) in self._system.blocks for i in fields)
        return is_coupled

    def multiply_border_columns(self, z: Array, fields: Sequence[int]) -> FieldVectors:
        """Return ``C z`` in the rows of ``fields``, with zeros at the fixed dofs."""
        sums = multiply_blocks(self._system, fields, self.scatter(z))
        for i, field_sum in sums.items():
            field_sum[self._system.fields[i].fixed] = 0
        return sums

    def multiply_border_rows(self, field_vectors: FieldVectors) -> Array:
        """Return ``R x``, where ``x`` is zero in the fields absent from ``field_vectors``."""
        return self.gather(multiply_blocks(self._system, self.indices, field_vectors))


@dataclass(frozen=True, eq=False)
class _RestrictFields(SystemTransform):
    """Restriction to ``fields``; with ``only_operators``, to the state-adjoint blocks only."""

    fields: tuple[int, ...]
    only_operators: bool = False

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        subsystem = broken.restrict_to_fields(self.fields)
        roles = [field.role for field in subsystem.fields]
        blocks = {
            (i, j): block
            for (i, j), block in subsystem.blocks.items()
            if not self.only_operators or roles[i] is not roles[j]
        }
        scales = [broken.scales[i] for i in self.fields] if broken.scales else ()
        return replace(subsystem, blocks=blocks, scales=scales, history=broken.extend_history(self))


@dataclass(frozen=True, eq=False)
class _DiagonalShift(SystemTransform):
    """Multiplication of the diagonals of the state and adjoint operators by ``factor``."""

    factor: float

    def apply_to(self, broken: BlockSystem) -> BlockSystem:
        blocks, shifted_matrices = dict(broken.blocks), {}
        for y, p in zip(
            broken.get_field_indices(Role.STATE),
            broken.get_field_indices(Role.ADJOINT),
            strict=True,
        ):
            for key in sorted({(y, p), (p, y)} & blocks.keys()):
                if (K := blocks[key].matrix) not in shifted_matrices:
                    shifted_matrices[K] = Matrix(K.pattern, K.data.copy())
                    shifted_matrices[K].data[K.pattern.diagonal_indices] *= self.factor
                blocks[key] = Block(shifted_matrices[K], blocks[key].factor)
        return replace(broken, blocks=blocks, history=broken.extend_history(self))


def remove_border(system: BlockSystem) -> BlockSystem:
    """Return ``A``, the system without its scalar unknowns."""
    return _RestrictFields(tuple(system.distributed_fields)).apply_to(system)


def extract_pde_operators(system: BlockSystem) -> BlockSystem:
    """Return ``[[0, K^T], [K, 0]]``: the decoupled state and adjoint equations."""
    fields = *system.get_field_indices(Role.STATE), *system.get_field_indices(Role.ADJOINT)
    return _RestrictFields(fields, only_operators=True).apply_to(system)


def regularize_operator(system: BlockSystem) -> BlockSystem:
    """Add a small reaction to ``A`` if it has a constant null vector that the border determines.

    That is the case for a pure Neumann problem, whose sources only the scalar parameters can
    balance. Collective.
    """
    if len(find_system_null_vectors(system)) <= len(system.null_space):
        return system
    return _DiagonalShift(1 + _RELATIVE_SHIFT * estimate_min_relative_eigenvalue(system)).apply_to(
        system
    )


def has_only_scalar_controls(system: BlockSystem) -> bool:
    """Return whether no distributed control is free, so that ``A`` is triangular. Collective."""
    adjoints = system.get_field_indices(Role.ADJOINT)
    has_free_dofs = any(not system.fields[u].fixed.all() for u in system.distributed_controls)
    return not is_true_on_any_rank(system.comm, has_free_dofs) and not any(
        block.entrywise_l1_norm
        for (i, j), block in system.blocks.items()
        if i in adjoints and j in adjoints
    )
