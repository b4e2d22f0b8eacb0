"""The description of a system's rows that user-defined parts receive."""

from dataclasses import dataclass

import numpy as np

from dd_ocp._assembly.fields import Dofs
from dd_ocp._base.parallel import Array
from dd_ocp._system.measurements.pressure import is_lagrange, iter_scalar_subspaces
from dd_ocp._system.petsc_blocks import get_field_names
from dd_ocp._system.system import BlockSystem


@dataclass(frozen=True, eq=False)
class Unknowns:
    """NumPy arrays with an entry for each row of a matrix.

    Attributes:
        rows: The global row in ``ScaledSystem.matrix``.
        fields: The name of the field, as in ``ScaledSystem.fields``.
        components: The index of the scalar component within that field.
        steps: The index of the time step; 0 in a steady system.
        points: The three coordinates; NaN for an element whose dofs are not point values.
        fixed: Whether the row and the column are those of the identity.
    """

    rows: Array
    fields: Array
    components: Array
    steps: Array
    points: Array
    fixed: Array


def describe_unknowns(system: BlockSystem) -> Unknowns:
    """Describe this rank's rows, ordered field by field. Collective."""
    sizes = [field.dofs.size for field in system.fields]
    descriptions = (_describe_dofs(field.dofs) for field in system.fields)
    components, steps, points = map(np.concatenate, zip(*descriptions, strict=True))
    return Unknowns(
        system.node_ranges[system.comm.rank] * system.node_size + np.arange(sum(sizes)),
        np.repeat(get_field_names(system), sizes),
        components,
        steps,
        points,
        np.concatenate([field.fixed for field in system.fields]),
    )


def _describe_dofs(dofs: Dofs) -> tuple[Array, Array, Array]:
    """Return the component, the time step and the coordinates of each owned dof."""
    if dofs.is_nodal:
        return dofs.components.astype(np.int32), dofs.stages, dofs.points
    assert dofs.space is not None
    components, points = np.zeros(dofs.size, np.int32), np.full((dofs.size, 3), np.nan)
    for component, subspace in enumerate(iter_scalar_subspaces(dofs.space)):
        cell_dofs = subspace.dofmap.list
        is_owned = cell_dofs < dofs.size
        components[cell_dofs[is_owned]] = component
        if is_lagrange(subspace):
            collapsed = subspace.collapse()[0]
            nodes = collapsed.dofmap.list[is_owned]
            points[cell_dofs[is_owned]] = collapsed.tabulate_dof_coordinates()[nodes]
    return components, np.zeros(dofs.size, np.int32), points
