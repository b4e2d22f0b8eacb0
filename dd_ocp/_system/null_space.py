"""Constants that a system leaves undetermined, such as the pressures of enclosed flow.

In time, each step has its own constant. One entry of ``BlockSystem.null_space`` stands for all of
them: its part at each step is a null vector, or zero.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._assembly.compilation import CompiledForm, compile_form
from dd_ocp._assembly.fields import Dofs, SpaceDofs
from dd_ocp._assembly.forms import assemble_vector
from dd_ocp._base.errors import SingularError
from dd_ocp._base.parallel import (
    Array,
    compute_global_norm,
)
from dd_ocp._base.roles import Role
from dd_ocp._system.near_null_space import compute_rigid_body_modes, get_field_modes
from dd_ocp._system.system import BlockSystem

_CANCELLATION_RTOL = 1e-13  # the round-off of a vanishing sum, relative to its terms


def attach_null_space(system: BlockSystem) -> BlockSystem:
    """Return ``system`` with its undetermined pressure-like constants in ``null_space``.

    Raises:
        SingularError: If a rigid-body mode is a null vector, or a constant in the only state or
            adjoint field is one and that field is not mixed.
    """
    _check_rigid_body_modes(system)
    null_vectors = find_system_null_vectors(system)
    for field in (system.fields[i] for i, _ in null_vectors):
        assert isinstance(field.dofs, SpaceDofs)
        if (
            len(system.get_field_indices(field.role)) == 1
            and not field.dofs.space.ufl_element().is_mixed
        ):
            raise SingularError(
                f"the problem is singular: a constant can be added to the {field.role}. "
                "Add a Dirichlet condition or a reaction term"
            )
    return replace(system, null_space=null_vectors)


def _check_rigid_body_modes(system: BlockSystem) -> None:
    """Raise SingularError if a rigid-body mode of a state or an adjoint is a null vector."""
    for y, p in zip(
        system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT), strict=True
    ):
        dofs, K = system.fields[y].dofs, system.blocks.get((p, y))
        is_displacement = dofs.space and dofs.block_size == dofs.space.mesh.topology.dim > 1
        if not (is_displacement and K and dofs.is_nodal) or system.is_transient:
            continue
        modes = compute_rigid_body_modes(dofs, range(dofs.block_size))
        causes = (y, "the cost does not depend on"), (p, "no control can balance")
        for i, cause in causes:
            fixed = system.fields[i].fixed
            # Keep the combinations that vanish on the Dirichlet dofs.
            null_modes = _find_null_combinations(system.comm, modes, modes[fixed], reference_norm=1)
            for (row, column), block in system.blocks.items():
                if column == i and block.factor and null_modes.shape[1]:
                    free, absolute_matrix = ~system.fields[row].fixed, block.matrix.to_absolute()
                    reference_norm = max(
                        compute_global_norm(system.comm, absolute_matrix.mult(abs(v))[free])
                        for v in null_modes.T
                    )
                    images = np.column_stack(
                        [block.matrix.mult(v.copy())[free] for v in null_modes.T]
                    )
                    null_modes = _find_null_combinations(
                        system.comm, null_modes, images, reference_norm
                    )
            # A vector field with uncoupled components has no modes, and is not a displacement.
            if null_modes.shape[1] and get_field_modes(system.fields[y], K.matrix):
                raise SingularError(
                    "the problem is singular: the elasticity operator has unconstrained rigid-body "
                    f"modes, and {cause} {null_modes.shape[1]} of them. Add a Dirichlet condition, "
                    "or a Robin term on the boundary"
                )


def _find_null_combinations(
    comm: MPI.Comm, vectors: Array, images: Array, reference_norm: float
) -> Array:
    """Return the combinations of ``vectors`` whose images vanish up to round-off, by a TSQR.

    Args:
        comm: The communicator.
        vectors: The candidate vectors, as columns.
        images: The operator's product with each.
        reference_norm: The magnitude of the terms that were summed to form ``images``.
    """
    count = vectors.shape[1]
    factors = comm.allgather(np.linalg.qr(np.vstack([images, np.zeros((count, count))]), "r"))
    _, values, directions = np.linalg.svd(np.vstack(factors))
    return vectors @ directions[values <= _CANCELLATION_RTOL * reference_norm].T


def find_system_null_vectors(system: BlockSystem) -> list[tuple[int, Array]]:
    """Return the entries of ``null_space``: the constant states and adjoints that it contains."""
    return [
        (i, _expand_to_stages(indicator, is_null))
        for i in system.get_field_indices(Role.STATE) + system.get_field_indices(Role.ADJOINT)
        for indicator in _iter_candidates(system, i)
        if (is_null := _find_null_stages(system, i, indicator)).any()
    ]


def find_pde_operator_null_vectors(system: BlockSystem, role: Role) -> list[tuple[int, Array]]:
    """Return the constant null vectors of the PDE operator that the KKT matrix does not share.

    A constant adjoint null vector imposes a compatibility condition on the right-hand side, which
    the control must satisfy. Each returned vector belongs to one stage.

    Args:
        system: A 3x3 system.
        role: ``STATE`` for the operator's null vectors, ``ADJOINT`` for its transpose's.
    """
    rows = system.get_field_indices(Role.ADJOINT if role is Role.STATE else Role.STATE)
    vectors = []
    for i in system.get_field_indices(role):
        for indicator in _iter_candidates(system, i):
            if (is_null := _find_null_stages(system, i, indicator, rows)).any():
                stages = np.arange(len(is_null))
                for stage in stages[is_null & ~_find_null_stages(system, i, indicator)]:
                    vectors.append((i, _expand_to_stages(indicator, stages == stage)))
    return vectors


def _iter_candidates(system: BlockSystem, i: int) -> Iterator[Array]:
    """Yield the mask of each subspace or component of field ``i`` at one stage.

    For Lagrange elements that is a constant. A time derivative determines those of a single state.
    """
    dofs = system.fields[i].dofs
    assert isinstance(dofs, SpaceDofs)
    dofs, space = dofs.stage_dofs, dofs.space
    if space.ufl_element().is_mixed:
        for k in range(space.num_sub_spaces):
            indicator = np.zeros(dofs.size + len(dofs.get_ghost_dofs()), bool)
            indicator[space.sub(k).dofmap.list] = True
            yield indicator[: dofs.size]
    elif not system.is_transient or len(system.get_field_indices(Role.STATE)) > 1:
        for k in range(dofs.block_size):
            yield dofs.components == k


def _expand_to_stages(indicator: Array, weights: Array) -> Array:
    """Return the vector with ``weights[n] * indicator`` at each stage ``n``."""
    return np.outer(indicator, weights.astype(float)).ravel()


def sum_by_stage(dofs: Dofs, values: Array) -> Array:
    """Return the global sum of a field's ``values`` at each stage. Collective."""
    sums = values.reshape(-1, dofs.stage_count).sum(axis=0, dtype=float)
    dofs.comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def _find_null_stages(
    system: BlockSystem, column: int, indicator: Array, rows: list[int] | None = None
) -> Array:
    """Return the mask of the stages at which ``indicator`` is free and is mapped to round-off.

    Args:
        system: The block system.
        column: The field index of the block column.
        indicator: A mask of that field's owned dofs at one stage.
        rows: The field indices of the block rows to test; by default all. Fixed dofs are ignored.
    """
    dofs = system.fields[column].dofs
    is_null = (
        sum_by_stage(dofs, system.fields[column].fixed.reshape(-1, dofs.stage_count)[indicator])
        == 0
    )
    # All stages are tested in one product, with unrelated weights so that they cannot cancel.
    weights = np.random.default_rng(0).uniform(1, 2, dofs.stage_count)
    for (i, j), block in system.blocks.items():
        if j != column or not (block.factor and is_null.any()) or (rows and i not in rows):
            continue
        vector, row_field = _expand_to_stages(indicator, weights * is_null), system.fields[i]
        absolute_matrix, free = block.matrix.to_absolute(), ~row_field.fixed
        norms, reference_norms = (
            np.sqrt(sum_by_stage(row_field.dofs, np.square(matrix.mult(vector)) * free))
            for matrix in (block.matrix, absolute_matrix)
        )
        is_nonzero = norms > _CANCELLATION_RTOL * reference_norms
        if is_nonzero.all() and len(is_nonzero) >= len(is_null):
            is_null[:] = False
        elif is_nonzero.any():
            nonzero_rows = (free.reshape(-1, len(is_nonzero)) & is_nonzero).ravel()
            sources = absolute_matrix.mult_transpose(nonzero_rows.astype(float))
            is_null &= sum_by_stage(dofs, sources * vector) == 0
    return is_null


def project_out_null_space(system: BlockSystem, rhs: list[Array]) -> None:
    """Project the null space out of ``rhs``, in place.

    ``_optimize/compatibility.py`` must have checked that this removes only discretisation errors.
    """
    for i, constant in system.null_space:
        _subtract_weighted_mean(system.fields[i].dofs, constant, constant, rhs[i])


def shift_to_zero_mean(system: BlockSystem, values: list[Array]) -> None:
    """Choose each undetermined constant so that its field has zero integral."""
    mass_actions: dict[int, tuple[fem.Function, CompiledForm]] = {}
    for i, constant in system.null_space:
        dofs = system.fields[i].dofs
        assert isinstance(dofs, SpaceDofs)
        if i not in mass_actions:
            function = fem.Function(dofs.space)
            form = ufl.inner(function, ufl.TestFunction(dofs.space)) * ufl.dx
            mass_actions[i] = function, compile_form(form)
        function, mass_action = mass_actions[i]
        indicator = constant.reshape(-1, dofs.stage_count).any(axis=1)
        function.x.array[: len(indicator)] = indicator
        function.x.scatter_forward()
        weights = np.repeat(assemble_vector(mass_action, dofs.stage_dofs), dofs.stage_count)
        _subtract_weighted_mean(dofs, constant, weights, values[i])


def _subtract_weighted_mean(dofs: Dofs, constant: Array, weights: Array, values: Array) -> None:
    """Subtract the multiple of ``constant`` that makes each stage orthogonal to ``weights``."""
    totals = sum_by_stage(dofs, weights * constant)
    means = sum_by_stage(dofs, weights * values) / np.where(totals, totals, np.inf)
    values -= (constant.reshape(-1, dofs.stage_count) * means).ravel()
