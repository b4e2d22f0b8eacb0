"""A system as users see it: named fields, their index sets, and AIJ blocks."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import Role
from dd_ocp._system.scaling import compute_field_scales
from dd_ocp._system.system import BlockSystem

_PRODUCT_RTOL = 1e-10  # the relative change in a product's entry that reordering a sum may cause


def get_field_names(system: BlockSystem) -> list[str]:
    """Return each field's role, with an index if the role has several: ``state_0``, ``state_1``."""
    names = []
    for i, field in enumerate(system.fields):
        role_fields = system.get_field_indices(field.role)
        names.append(
            f"{field.role}_{role_fields.index(i)}" if len(role_fields) > 1 else str(field.role)
        )
    return names


def group_fields_by_role(system: BlockSystem) -> dict[str, list[int]]:
    """Return the field indices of each role that is present: state, control, adjoint."""
    return {
        str(role): system.get_field_indices(role) for role in Role if system.get_field_indices(role)
    }


def get_field_rows(system: BlockSystem, fields: Sequence[int]) -> Array:
    """Return the local rows of ``fields`` in a system vector, concatenated field by field."""
    all_rows = np.arange(sum(field.dofs.size for field in system.fields))
    return np.concatenate([all_rows[system.get_field_slice(i)] for i in fields])


def create_permuted_matrix(system: BlockSystem, order: Array) -> PETSc.Mat:
    """Return a new AIJ matrix with local rows and columns permuted by ``order``. Collective.

    Fixed dofs have identity rows and columns. The full diagonal is stored, including zeros, as
    PETSc's factorisations require.
    """
    return system.assemble_matrix().to_scalar_entries().permute_locally(order, order).to_petsc()


def create_group_index_sets(system: BlockSystem, groups: Sequence[Sequence[int]]) -> list[PETSc.IS]:
    """Return a new index set for each group of fields, for local rows ordered group by group."""
    sizes = [sum(system.fields[i].dofs.size for i in group) for group in groups]
    group_offsets = system.node_ranges[system.comm.rank] * system.node_size + np.cumsum([0, *sizes])
    return [
        PETSc.IS().createStride(size, int(offset), 1, comm=system.comm)
        for size, offset in zip(sizes, group_offsets, strict=False)
    ]


def create_nest_matrix(system: BlockSystem, groups: Sequence[Sequence[int]]) -> PETSc.Mat:
    """Return a new MatNest with a possibly empty AIJ block for each pair of groups. Collective."""
    order = get_field_rows(system, np.concatenate(groups).tolist())
    with PetscExitStack() as scratch:
        aij = scratch.register(create_permuted_matrix(system, order))
        sets = [scratch.register(rows) for rows in create_group_index_sets(system, groups)]
        blocks = [[scratch.register(aij.createSubMatrix(i, j)) for j in sets] for i in sets]
        mat = PETSc.Mat().createNest(blocks, comm=system.comm)
    mat.assemble()
    return mat


def set_null_space(mat: PETSc.Mat, system: BlockSystem, order: Array | slice) -> None:
    """Set the null space of ``system`` on ``mat``, whose local rows are permuted by ``order``.

    Args:
        mat: The matrix whose null space and transpose null space are set.
        system: The block system that ``mat`` represents.
        order: For each local row of ``mat``, its index in the field-by-field ordering.
    """
    if not system.null_space:
        return
    with PetscExitStack() as scratch:
        basis = []
        for i, constant in system.null_space:
            values = np.zeros(mat.getLocalSize()[0])
            values[system.get_field_slice(i)] = constant
            basis.append(
                scratch.register(PETSc.Vec().createMPI(mat.getSizes()[0], comm=system.comm))
            )
            basis[-1].array_w[:] = values[order]
            basis[-1].normalize()
        null_space = scratch.register(PETSc.NullSpace().create(vectors=basis, comm=system.comm))
        mat.setNullSpace(null_space)
        mat.setTransposeNullSpace(null_space)


def multiply_array(mat: PETSc.Mat, values: Array) -> Array:
    """Return the square ``mat`` times the distributed array ``values``. Collective."""
    with PetscExitStack() as scratch:
        x, y = (
            scratch.register(PETSc.Vec().createMPI(mat.getSizes()[0], comm=mat.comm)) for _ in "xy"
        )
        x.array_w[:] = values
        mat.mult(x, y)
        return y.array_r.copy()


def multiply_field_ordered(system: BlockSystem, values: Array) -> Array:
    """Return the product of ``system`` with ``values``, ordered field by field. Collective."""
    fixed = np.concatenate([field.fixed for field in system.fields])
    field_vectors = np.split(values * ~fixed, np.cumsum([f.dofs.size for f in system.fields])[:-1])
    return np.where(fixed, values, np.concatenate(system.multiply_unconstrained(field_vectors)))


def has_same_action(
    mat: PETSc.Mat, apply_other: Callable[[Array], Array], system: BlockSystem
) -> bool:
    """Return whether ``mat`` and ``apply_other`` agree in every row, on random vectors.

    The vectors are scaled by the field scales of ``system``. With three of them, it is extremely
    unlikely that a row's terms cancel in each.
    """
    scales = np.repeat(compute_field_scales(system), [field.dofs.size for field in system.fields])
    error, magnitude = np.zeros((2, len(scales)))
    for x in scales * np.random.default_rng(system.comm.rank).uniform(-1, 1, (3, len(scales))):
        expected = apply_other(x)
        error = error + np.abs(multiply_array(mat, x) - expected)
        magnitude = magnitude + np.abs(expected)
    return is_true_on_all_ranks(system.comm, (error <= _PRODUCT_RTOL * magnitude).all())
