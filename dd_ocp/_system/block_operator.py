"""A block matrix that the user has assembled."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dd_ocp._assembly.blocks import BlockForms
from dd_ocp._assembly.fields import Field, SpaceDofs, create_space_dofs
from dd_ocp._base.errors import InputError, NotFiniteError, check_choice
from dd_ocp._base.parallel import (
    Array,
    compute_global_dot,
    compute_global_norm,
    find_owner_ranks,
    is_true_on_all_ranks,
    is_true_on_any_rank,
)
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import MAIN_ROLES, Role
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Block, Matrix, create_random_vector, merge_patterns
from dd_ocp._system.null_space import attach_null_space
from dd_ocp._system.petsc_blocks import has_same_action, multiply_field_ordered
from dd_ocp._system.system import BlockSystem


class Snapshot(NamedTuple):
    """A copy of a user's matrix.

    Attributes:
        system: Its blocks, in which fixed dofs have identity rows.
        diagonal: The original diagonal, in the user's ordering.
    """

    system: BlockSystem
    diagonal: Array


_SNAPSHOT_ATTRIBUTE = "dd_ocp_snapshot"  # the PETSc matrix attribute that attach_snapshot sets


def attach_snapshot(mat: PETSc.Mat, system: BlockSystem) -> None:
    """Record on ``mat`` the ``system`` that it was built from, with its forms and transforms."""
    ones = np.ones(mat.getLocalSize()[0])  # only those of the fixed dofs are read
    mat.setAttr(_SNAPSHOT_ATTRIBUTE, (get_matrix_state(mat), Snapshot(system, ones)))


def get_matrix_state(mat: PETSc.Mat) -> tuple[int, ...]:
    """Return the object ids and PETSc state counters of ``mat`` and of its nested blocks.

    The counter of a MatNest alone does not reflect changes to its blocks.
    """
    rows, columns = mat.getNestSize() if mat.getType() == "nest" else (0, 0)
    state = [mat.id, mat.stateGet()]
    with PetscExitStack() as scratch:
        for i, j in np.ndindex(rows, columns):
            block = scratch.register(mat.getNestSubMatrix(i, j))
            if block:
                state += get_matrix_state(block)
    return tuple(state)


class BlockOperator:
    """Your own assembled optimality system, ready for ``preconditioner.attach(pc, operator)``.

    Block row ``i`` must be the equation tested with ``spaces[i]``, as in a Hessian: the adjoint's
    row holds the state equation. Dofs whose rows hold only a diagonal entry, as DOLFINx leaves
    Dirichlet dofs, count as fixed. The matrix stays yours. If you change it, or give the PC
    another with ``setOperators``, the preconditioner follows at its next set-up.

    Args:
        A: A block matrix from ``dolfinx.fem.petsc.assemble_matrix``, of kind ``mpi`` or ``nest``.
        spaces: The function space of each block.
        roles: ``state``, ``control`` or ``adjoint`` for each block. The default for two blocks is
            state and adjoint; for three, state, control and adjoint.
        forms: The nested list of UFL forms that the matrix was assembled from. Neumann-Neumann
            and Robin-Robin need them for their subdomain matrices.
        entity_maps: The maps of any submeshes in the forms.

    Raises:
        InputError: If the matrix, spaces and roles do not fit together.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        spaces: Sequence[fem.FunctionSpace],
        roles: Sequence[str] | None = None,
        *,
        forms: Sequence[Sequence[ufl.Form | None]] | None = None,
        entity_maps: Sequence[mesh.EntityMap] = (),
    ) -> None:
        if not isinstance(A, PETSc.Mat) or not all(
            isinstance(V, fem.FunctionSpace) for V in spaces
        ):
            raise InputError(
                "BlockOperator takes a PETSc matrix A and a list of function spaces; "
                f"the type of A is {type(A).__name__}"
            )
        if roles is None:
            roles = {2: ("state", "adjoint"), 3: MAIN_ROLES}.get(len(spaces), ())
        if len(roles) != len(spaces) or not roles:
            raise InputError(
                f"roles must name a role for each of the {len(spaces)} spaces, but has "
                f"{len(roles)} entries"
            )
        for role in roles:
            check_choice("a role", role, tuple(Role))
        self.A, self._roles = A, [Role(role) for role in roles]
        self._mesh = spaces[self._roles.index(Role.STATE) if "state" in roles else 0].mesh
        self._dofs = create_space_dofs(self._mesh.comm, list(spaces))
        states, adjoints = (
            [
                dofs
                for dofs, role in zip(self._dofs, self._roles, strict=True)
                if role is requested_role
            ]
            for requested_role in (Role.STATE, Role.ADJOINT)
        )
        if not states or states != adjoints:
            raise InputError(
                "each state needs an adjoint with the same element and dof numbering, in the same "
                f"order; roles has {len(states)} state(s) and {len(adjoints)} adjoint(s)"
            )
        self._cached_snapshot: Snapshot | None = None
        self._cached_state: tuple[int, ...] = ()
        self._forms = None
        if forms is not None:
            block_forms = {
                (i, j): a for i, row in enumerate(forms) for j, a in enumerate(row) if a is not None
            }
            if not all(isinstance(a, ufl.Form | ufl.ZeroBaseForm) for a in block_forms.values()):
                raise InputError(
                    "forms must contain UFL forms, not compiled ones: pass them without fem.form"
                )
            self._forms = BlockForms(
                {k: a for k, a in block_forms.items() if isinstance(a, ufl.Form)}, entity_maps
            )
        self._check_size(A)

    def _check_size(self, A: PETSc.Mat) -> None:
        size = sum(dofs.size for dofs in self._dofs)
        if not is_true_on_all_ranks(self._mesh.comm, A.getLocalSize() == (size, size)):
            global_size = sum(int(dofs.ownership_ranges[-1]) for dofs in self._dofs)
            raise InputError(
                "the size of the matrix is not that of the spaces together: A has shape "
                f"{A.getSize()} and spaces has {global_size} dofs. Their local sizes must match too"
            )

    def snapshot(self, _other: PETSc.Mat | None = None) -> Snapshot:
        """Return a copy of the current matrix, in the form that preconditioners take. Collective.

        The copy is cached until PETSc's state counter of the matrix changes on any rank. If another
        matrix on the same spaces is passed, that matrix is copied.
        """
        A = self.A if _other is None else _other
        if not A:
            raise InputError(
                "the BlockOperator's matrix has been destroyed: destroy A after the last solve"
            )
        if not A.assembled:
            raise InputError("the matrix is not assembled: call A.assemble() first")
        self._check_size(A)
        state = get_matrix_state(A)
        attached_state, snapshot = A.getAttr(_SNAPSHOT_ATTRIBUTE) or ((), None)
        if snapshot and (
            is_true_on_all_ranks(self._mesh.comm, attached_state == state)
            # A block's counter also increases when it is only read, as by a MatNest conversion.
            or has_same_action(A, partial(multiply_field_ordered, snapshot.system), snapshot.system)
        ):
            return snapshot
        if self._cached_snapshot is None or is_true_on_any_rank(
            self._mesh.comm, self._cached_state != state
        ):
            self._cached_snapshot, self._cached_state = self._convert_matrix(A), state
        return self._cached_snapshot

    def _convert_matrix(self, A: PETSc.Mat) -> Snapshot:
        comm = self._mesh.comm
        with PetscExitStack() as scratch:
            is_aij = A.type.endswith(("seqaij", "mpiaij"))
            monolithic = Matrix.from_petsc(
                comm, A if is_aij else scratch.register(A.convert("aij", PETSc.Mat()))
            )
        if not np.isfinite(monolithic.entrywise_l1_norm):
            raise NotFiniteError(
                f"the matrix holds NaN or infinity: the 1-norm of the entries of A is "
                f"{monolithic.entrywise_l1_norm}. Check the coefficients of its forms"
            )
        if is_true_on_any_rank(comm, (monolithic.row_norms == 0).any()):
            raise InputError(
                "the matrix has empty rows. DOLFINx sets a Dirichlet dof's diagonal only where "
                "that block has a form: add Constant(0) * trial * test * dx to it"
            )
        diagonal = monolithic.get_diagonal()
        fixed = (monolithic.row_norms == np.abs(diagonal)) & (diagonal != 0)
        field_offsets = np.cumsum([0, *(dofs.size for dofs in self._dofs)])
        fields = [
            Field(role, dofs, fixed[offset : offset + dofs.size])
            for role, dofs, offset in zip(self._roles, self._dofs, field_offsets, strict=False)
        ]
        free = ~monolithic.pattern.halo.append_ghosts(fixed)
        monolithic = Matrix(
            monolithic.pattern,
            monolithic.data
            * (free[monolithic.pattern.get_entry_rows()] & free[monolithic.pattern.indices]),
        )
        blocks = _deduplicate_blocks(
            _split_into_blocks(monolithic, self._dofs, field_offsets), self._dofs
        )
        system = BlockSystem(
            comm, fields, blocks, monolithic.is_symmetric, mesh=self._mesh, source=self._forms
        )
        return Snapshot(attach_null_space(system), diagonal)


def _split_into_blocks(
    monolithic: Matrix, dofs: list[SpaceDofs], field_offsets: Array
) -> dict[tuple[int, int], Matrix]:
    """Return the non-zero blocks of a matrix whose local rows are ordered field by field.

    Args:
        monolithic: The matrix of all fields.
        dofs: The dofs of each field.
        field_offsets: The first local row of each field, followed by the local row count.
    """
    pattern, comm = monolithic.pattern, monolithic.comm
    columns = pattern.get_column_map()
    owner = find_owner_ranks(pattern.column_ranges, columns)
    field_ends = np.cumsum([np.diff(d.ownership_ranges) for d in dofs], axis=0)[:, owner]
    local_index = columns - pattern.column_ranges[owner]
    field = (local_index >= field_ends).sum(axis=0)
    blocks = {}
    for j, column_dofs in enumerate(dofs):
        field_columns = local_index - field_ends[j] + column_dofs.ownership_ranges[owner + 1]
        block_column = monolithic.select_entries(field[pattern.indices] == j)
        for i in range(len(dofs)):
            indptr = block_column.pattern.indptr[field_offsets[i] : field_offsets[i + 1] + 1]
            entries = slice(indptr[0], indptr[-1])
            if is_true_on_any_rank(comm, block_column.data[entries].any()):
                indices = field_columns[block_column.pattern.indices[entries]]
                block_pattern = Pattern.from_global(
                    comm, column_dofs.ownership_ranges, indptr - indptr[0], indices
                )
                blocks[i, j] = Matrix(block_pattern, block_column.data[entries])
    return blocks


def _deduplicate_blocks(
    matrices: dict[tuple[int, int], Matrix], dofs: list[SpaceDofs]
) -> dict[tuple[int, int], Block]:
    """Return blocks that share a pattern where possible, and a matrix where proportional."""
    blocks: dict[tuple[int, int], Block] = {}
    for rows, columns in dict.fromkeys((dofs[i], dofs[j]) for i, j in matrices):
        keys = [(i, j) for i, j in matrices if dofs[i] is rows and dofs[j] is columns]
        pattern, values = merge_patterns([matrices[key] for key in keys])
        comm, x = pattern.comm, create_random_vector(pattern.comm, columns.size)
        unique_matrices: list[tuple[Matrix, Array]] = []
        for key, data in zip(keys, values, strict=True):
            matrix = Matrix(pattern, data)
            y = matrix.mult(x)
            for candidate, z in unique_matrices:
                factor = compute_global_dot(comm, y, z) / compute_global_dot(comm, z, z)
                if compute_global_norm(comm, y - factor * z) <= 1e-14 * compute_global_norm(
                    comm, y
                ):
                    blocks[key] = Block(candidate, factor)
                    break
            else:
                unique_matrices.append((matrix, y))
                blocks[key] = Block(matrix)
    return blocks
