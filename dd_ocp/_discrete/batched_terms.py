"""The loads and the costs that are integrated for all stages at once."""

from collections.abc import Mapping
from functools import cache, partial

import numpy as np
import ufl
from dolfinx import fem

from dd_ocp._assembly.batched import BatchedIntegral, StagedValues, split_batched_integrals
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.parallel import Array, Halo
from dd_ocp._discrete.layout import FieldLayout
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._system.system import Vector


class BatchedTerms:
    """Takes the integrals of ``forms`` that suit :class:`BatchedIntegral`. Collective.

    It takes none if a callback may change the data.

    Attributes:
        other_loads: For each slot, the remaining integrals of its load.
        other_costs: By name, those of each term of the cost.
    """

    def __init__(self, forms: LagrangianForms, layout: FieldLayout) -> None:
        self._forms, self._layout, stages = forms, layout, forms.spec.stages
        self._slot_dofs = layout.expand_to_slots(layout.spatial_dofs)
        self._get_halo = cache(_create_halo)
        constant_values: dict[fem.Constant, Array] = {}
        if forms.weight is not None and not stages.update:
            constant_values = stages.get_constant_values() | {forms.weight: stages.weights}
        split = partial(
            split_batched_integrals,
            constant_values=constant_values,
            staged_functions=forms.unknowns,
        )
        loads = [*map(split, forms.create_load_forms())]
        costs = {name: split(form) for name, form in forms.cost.items()}
        self._loads: list[list[BatchedIntegral]] = [batched for batched, _ in loads]
        self._costs = {name: batched for name, (batched, _) in costs.items()}
        self.other_loads: list[ufl.Form] = [form for _, form in loads]
        self.other_costs = {name: form for name, (_, form) in costs.items() if not form.empty()}

    def assemble_loads(self) -> Vector:
        """Return the part of the gradient that does not depend on the unknowns."""
        layout, count = self._layout, self._forms.spec.stages.count
        loads = layout.create_vector()
        for slot, (integrals, dofs) in enumerate(zip(self._loads, self._slot_dofs, strict=True)):
            if not integrals:
                continue
            halo = self._get_halo(dofs)
            local = np.zeros((dofs.size + halo.size, count))
            with np.errstate(all="ignore"):
                for integral in integrals:
                    integral.add_vectors(local)
                halo.scatter_reverse(local[dofs.size :], owned := local[: dofs.size])
                if slot not in layout.previous_slots:
                    is_shared = layout.stage_counts[slot] < count
                    loads[slot] = owned.sum(axis=1) if is_shared else owned.ravel()
                    continue
                loads[layout.previous_slots[slot]].reshape(-1, count)[:, :-1] += owned[:, 1:]
                if initial := layout.find_slot_unknown(slot, 0):
                    loads[initial.field] += owned[:, 0]
        return loads

    def compute_cost_terms(
        self, fields: Vector, initial_states: Mapping[int, Array]
    ) -> dict[str, float]:
        """Return each term of the cost, for the attributes of a ``FunctionValues``."""
        if not any(self._costs.values()):
            return dict.fromkeys(self._costs, 0.0)
        layout, functions = self._layout, self._forms.unknowns
        tables = [
            self._create_table(dofs, values, count)
            for dofs, values, count in zip(
                layout.spatial_dofs, fields, layout.stage_counts, strict=False
            )
        ]
        for y in layout.previous_slots.values():
            initial = self._create_table(layout.spatial_dofs[y], initial_states[y], 1)
            tables.append(partial(_gather_previous_values, initial, tables[y]))
        values = dict(zip(functions, tables, strict=True))
        with np.errstate(all="ignore"):
            sums = [sum(i.compute_sum(values) for i in terms) for terms in self._costs.values()]
        totals = self._forms.mesh.comm.allreduce(np.array(sums, float))
        return dict(zip(self._costs, totals.tolist(), strict=True))

    def _create_table(self, dofs: SpaceDofs, values: Array, count: int) -> StagedValues:
        owned = values.reshape(dofs.size, count)
        return partial(_gather_rows, owned, self._get_halo(dofs).scatter_forward(owned))


def _create_halo(dofs: SpaceDofs) -> Halo:
    return Halo(dofs.comm, dofs.ownership_ranges, dofs.get_ghost_dofs())


def _gather_rows(owned: Array, ghosts: Array, dofs: Array) -> Array:
    """Return the rows ``dofs`` of the concatenation of ``owned`` and ``ghosts``."""
    if not len(owned):
        return ghosts[dofs]
    rows, is_ghost = owned[np.minimum(dofs, len(owned) - 1)], dofs >= len(owned)
    rows[is_ghost] = ghosts[dofs[is_ghost] - len(owned)]
    return rows


def _gather_previous_values(initial: StagedValues, states: StagedValues, dofs: Array) -> Array:
    return np.hstack([initial(dofs), states(dofs)[:, :-1]])
