"""The fields of a discrete problem, and their arrangement over the stages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.series import Series, StagedDofs
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import Role
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._system.system import Vector


class FieldStage(NamedTuple):
    """One stage of a field."""

    field: int
    stage: int


class FieldLayout:
    """The name, role and dofs of each field. Collective.

    A field's array has the axes (node, component, stage), flattened in that order. The *slots* are
    the unknowns of one stage's forms: the fields, and then the states of the stage before.

    Args:
        forms: The forms of the Lagrangian.
        spatial_dofs: The dofs of each field in one stage.

    Attributes:
        names: The name of each field.
        roles: The role of each field.
        dofs: The dofs of each field in all stages.
        stage_counts: The length of each field's stage axis; 1 if it has none.
        grid_constraint_fields: The value and the multiplier of each constraint on a control's grid.
            They are in no form, and have a stage for each row of the constraint.
        previous_slots: For each slot of a previous state, that state's field index.
        initial_control: The field index of the control that is added to the first initial state.
    """

    def __init__(self, forms: LagrangianForms, spatial_dofs: Sequence[SpaceDofs]) -> None:
        stages, first_control = forms.spec.stages, forms.roles.index(Role.CONTROL)
        self.names, self.roles, self.spatial_dofs = forms.names, forms.roles, spatial_dofs
        self._spaces = [function.function_space for function in forms.functions]
        self.has_stage_axis = stages.has_axis
        self.dofs = list(spatial_dofs)
        staged_dofs: dict[SpaceDofs, StagedDofs] = {}
        for i, dofs in enumerate(spatial_dofs):
            if stages.coordinates is not None and i - first_control not in stages.shared_controls:
                if dofs not in staged_dofs:
                    staged_dofs[dofs] = StagedDofs(dofs, stages.coordinates)
                self.dofs[i] = staged_dofs[dofs]
        self.grid_constraint_fields: list[tuple[int, int]] = []
        for k, constraint in enumerate(forms.spec.grid_constraints, len(forms.spec.integrals)):
            value, multiplier = (forms.roles.index(r) + k for r in (Role.VALUE, Role.MULTIPLIER))
            dofs = StagedDofs(spatial_dofs[value], constraint.times)
            self.dofs[value] = self.dofs[multiplier] = dofs
            self.grid_constraint_fields.append((value, multiplier))
        self.stage_counts = [dofs.stage_count for dofs in self.dofs]
        self.previous_slots = dict(enumerate(forms.previous_states, len(spatial_dofs)))
        self.initial_control = (
            None if stages.initial_control is None else first_control + stages.initial_control
        )

    def create_vector(self) -> Vector:
        """Return zeros for each field."""
        return [np.zeros(dofs.size) for dofs in self.dofs]

    def create_field(
        self, field: int, values: Array, initial_values: Array | None = None
    ) -> fem.Function | Series:
        """Return the owned ``values`` in the space of ``field``; with stages, as a series.

        A series starts with any ``initial_values``.
        """
        dofs, space = self.dofs[field], self._spaces[field]
        if isinstance(dofs, StagedDofs):
            return dofs.create_series(values, space, initial_values)
        return dofs.create_function(values, space)

    def get_stage_view(self, vector: Vector, field: int, stage: int) -> Array:
        """Return a view of one ``stage`` of one ``field`` of ``vector``."""
        count = self.stage_counts[field]
        return vector[field][min(stage, count - 1) :: count]

    def get_stage_views(self, vector: Vector, stage: int) -> Vector:
        """Return a view of one ``stage`` of each field of ``vector``."""
        return [self.get_stage_view(vector, field, stage) for field in range(len(vector))]

    def expand_to_slots[T](self, by_field: Sequence[T]) -> list[T]:
        """Return the entry of ``by_field`` for each slot."""
        return [*by_field, *(by_field[y] for y in self.previous_slots.values())]

    def find_slot_unknown(self, slot: int, stage: int) -> FieldStage | None:
        """Return the unknown in ``slot`` at ``stage``, or None for a prescribed initial state."""
        if slot not in self.previous_slots:
            return FieldStage(slot, min(stage, self.stage_counts[slot] - 1))
        if stage:
            return FieldStage(self.previous_slots[slot], stage - 1)
        if self.initial_control and self.previous_slots[slot] == 0:
            return FieldStage(self.initial_control, 0)
        return None
