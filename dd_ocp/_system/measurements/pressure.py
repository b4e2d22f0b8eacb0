"""Detection of the saddle-point structure of an incompressible flow."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._system.system import BlockSystem


def iter_scalar_subspaces(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces of ``space`` that have no subspaces, in component order."""
    if not space.num_sub_spaces:
        yield space
    for k in range(space.num_sub_spaces):
        yield from iter_scalar_subspaces(space.sub(k))


def is_lagrange(space: fem.FunctionSpace) -> bool:
    """Return whether all dofs of ``space`` are point values of scalar components."""
    return all(
        subspace.element.interpolation_ident and not subspace.value_shape
        for subspace in iter_scalar_subspaces(space)
    )


def find_pressure_components(system: BlockSystem) -> list[tuple[int, ...]]:
    """Return each state's scalar subspaces on which ``K`` has a zero diagonal. Collective."""
    states, adjoints = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
    components = []
    for y, p in zip(states, adjoints, strict=True):
        dofs, K = system.fields[y].dofs, system.blocks.get((p, y))
        assert dofs.space is not None
        has_diagonal = np.zeros(dofs.size, dtype=bool) if K is None else K.get_diagonal() != 0
        has_diagonal = has_diagonal.reshape(-1, dofs.stage_count).any(axis=1)
        dofmaps = (subspace.dofmap.list for subspace in iter_scalar_subspaces(dofs.space))
        components.append(
            tuple(
                k
                for k, dofmap in enumerate(dofmaps)
                if not is_true_on_any_rank(
                    system.comm, has_diagonal[dofmap[dofmap < len(has_diagonal)]].any()
                )
            )
        )
    return components


def has_flow_spaces(system: BlockSystem) -> bool:
    """Return whether the states are Lagrange fields with more components than a velocity has."""
    states = [system.fields[y].dofs for y in system.get_field_indices(Role.STATE)]
    adjoints = [system.fields[p].dofs for p in system.get_field_indices(Role.ADJOINT)]
    spaces = [dofs.space for dofs in states if dofs.space is not None]
    if states != adjoints or len(spaces) < len(states):
        return False
    mesh = spaces[0].mesh
    component_count = sum(1 for space in spaces for _ in iter_scalar_subspaces(space))
    return component_count > get_geometric_dimension(mesh) and all(
        space.mesh is mesh and is_lagrange(space) for space in spaces
    )


def has_separate_pressure(system: BlockSystem) -> bool:
    """Return whether the two states are a velocity and a continuous pressure multiplier."""
    states, adjoints = system.get_field_indices(Role.STATE), system.get_field_indices(Role.ADJOINT)
    if len(states) != 2:
        return False
    velocity, pressure = (system.fields[i].dofs.space for i in states)
    assert velocity is not None and pressure is not None
    couplings = {
        (a, s) for a in range(2) for s in range(2) if (adjoints[a], states[s]) in system.blocks
    }
    return (
        couplings == {(0, 0), (0, 1), (1, 0)}
        and velocity.value_shape == (get_geometric_dimension(velocity.mesh),)
        and pressure.value_shape == ()
        and not pressure.ufl_element().discontinuous
    )


def extract_velocity_system(system: BlockSystem) -> BlockSystem:
    """Return a system that satisfies :func:`has_separate_pressure` without its two pressures."""
    pressures = system.get_field_indices(Role.STATE)[1], system.get_field_indices(Role.ADJOINT)[1]
    return system.restrict_to_fields([i for i in range(len(system.fields)) if i not in pressures])
