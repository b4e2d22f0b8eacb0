"""The terms of the Lagrangian in one stage."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Protocol

from dd_ocp._assembly.blocks import Key
from dd_ocp._assembly.compilation import CompiledForm, compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import Functional, assemble_vector
from dd_ocp._base.parallel import Array
from dd_ocp._discrete.batched_terms import BatchedTerms
from dd_ocp._discrete.layout import FieldLayout
from dd_ocp._discrete.stage_blocks import BlockTerms, StageBlocks
from dd_ocp._formulation.optimality import LagrangianForms

type SlotVectors = Iterator[tuple[int, Array]]
type StageAssembler = Callable[[int], BlockTerms]


class LagrangianTerm(Protocol):
    """A term of the Lagrangian, evaluated at the private functions' values. All is collective.

    Its derivatives are by slot (see :class:`FieldLayout`).

    Attributes:
        stages: The stages in which the term counts.
        is_lower_triangle: Whether its blocks above the diagonal are omitted, being transposes.
    """

    stages: range
    is_lower_triangle: bool

    def compute_cost_terms(self, stage: int) -> dict[str, float]:
        """Return its contributions to the cost, by name."""

    def iter_gradients(self, stage: int, only: Collection[int] | None = None) -> SlotVectors:
        """Yield its gradient, or at least the slots ``only``, without the loads of the forms."""

    def assemble_blocks(self, stage: int, only: Collection[Key] | None = None) -> BlockTerms:
        """Return its Hessian, or at least the blocks ``only``."""

    def create_block_assembler(self, dofs: Sequence[SpaceDofs]) -> StageAssembler:
        """Return ``assemble_blocks`` for other ``dofs`` of the slots, without scalar parameters."""


class FormTerm:
    """The integrals of a stage, or of the final cost. Implements :class:`LagrangianTerm`.

    Args:
        forms: The term's derivatives.
        layout: The fields.
        stages: The stages in which the term counts.

    Attributes:
        batched: The loads and costs that the methods for one stage leave out.
    """

    def __init__(self, forms: LagrangianForms, layout: FieldLayout, stages: range) -> None:
        maps, changes_data_of = forms.entity_maps, forms.spec.stages.changes_data_of
        self._forms, self.stages = forms, stages
        self._dofs = dofs = layout.expand_to_slots(layout.spatial_dofs)
        # All forms start to compile here, in parallel. The Hessian's take longest.
        self._blocks, self.is_lower_triangle = StageBlocks(forms, dofs), forms.symmetric
        if not forms.linear:
            _ = self._varying_forms
        self.batched = batched = BatchedTerms(forms, layout)
        self._loads = [(compile_form(f, maps), changes_data_of(f)) for f in batched.other_loads]
        self._cost = {name: Functional(form, maps) for name, form in batched.other_costs.items()}
        self._constant_loads: dict[int, Array] = {}

    def compute_cost_terms(self, stage: int) -> dict[str, float]:
        return {name: functional(self._dofs[0].comm) for name, functional in self._cost.items()}

    def iter_loads(self, stage: int) -> SlotVectors:
        """Yield the part of the gradient that does not depend on the unknowns, in stage order."""
        if stage == self.stages[0]:
            self._constant_loads = {}
        for slot, (form, varies) in enumerate(self._loads):
            if slot in self._constant_loads:
                yield slot, self._constant_loads[slot]
            elif form:
                load = assemble_vector(form, self._dofs[slot])
                if not varies and stage != self.stages[-1]:
                    self._constant_loads[slot] = load
                yield slot, load

    def iter_gradients(self, stage: int, only: Collection[int] | None = None) -> SlotVectors:
        for slot, form in enumerate(self._varying_forms):
            if form and (only is None or slot in only):
                yield slot, assemble_vector(form, self._dofs[slot])

    @cached_property
    def _varying_forms(self) -> list[CompiledForm]:
        maps = self._forms.entity_maps
        return [compile_form(f, maps, len(self.stages)) for f in self._forms.create_varying_forms()]

    def assemble_blocks(self, stage: int, only: Collection[Key] | None = None) -> BlockTerms:
        return self._blocks.assemble(only)

    def create_block_assembler(self, dofs: Sequence[SpaceDofs]) -> StageAssembler:
        blocks = self._blocks.bind_to_dofs(dofs)
        return lambda _: blocks.assemble()
