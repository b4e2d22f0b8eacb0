"""The Lagrangian as a sum of terms over the stages, evaluated at a point."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import mesh

from dd_ocp._assembly.blocks import Key
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.errors import NotFiniteError
from dd_ocp._base.parallel import Array
from dd_ocp._base.report import log_slow_task
from dd_ocp._base.roles import Role
from dd_ocp._discrete.layout import FieldLayout
from dd_ocp._discrete.sensor_term import SensorTerm
from dd_ocp._discrete.size_check import check_problem_size
from dd_ocp._discrete.stage_assembly import StageBlockAccumulator
from dd_ocp._discrete.stage_hessian import StageHessian
from dd_ocp._discrete.terms import FormTerm, LagrangianTerm, SlotVectors, StageAssembler
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix
from dd_ocp._system.system import Vector


class FunctionValues(NamedTuple):
    """A point as the forms see it: the states include the values that Dirichlet controls set.

    Attributes:
        fields: The owned values of each field, in all stages.
        initial_states: By field index, the values of the states before the first stage.
    """

    fields: Vector
    initial_states: dict[int, Array]


class Hessian(NamedTuple):
    """The second derivatives of the Lagrangian.

    Attributes:
        blocks: The blocks between the fields, over all stages.
        initial_blocks: The first stage's blocks whose columns are initial states, by row slot and
            by that state's field index.
    """

    blocks: dict[Key, Block]
    initial_blocks: dict[Key, Block]


class Lagrangian:
    """Evaluates the terms of ``L = cost + pde(state, control; adjoint)``. All is collective.

    It stores no point: each call copies its argument into the private functions, stage by stage.

    Args:
        forms: The forms of one stage.
        layout: The fields.
        fixed: The mask of each field's fixed dofs in one stage.

    Attributes:
        forms: The argument; likewise ``layout``.
        form_terms: The integrals of each stage, and then any final cost.
    """

    def __init__(self, forms: LagrangianForms, layout: FieldLayout, fixed: Sequence[Array]) -> None:
        self.forms, self.layout, self._fixed = forms, layout, fixed
        stages, slot_dofs = forms.spec.stages, layout.expand_to_slots(layout.spatial_dofs)
        self.form_terms = [FormTerm(forms, layout, range(stages.count))]
        if forms.final:
            last_stage = range(stages.count - 1, stages.count)
            self.form_terms.append(FormTerm(forms.final, layout, last_stage))
        self._functions, self._slot_sizes = forms.unknowns, [dofs.size for dofs in slot_dofs]
        slot_fields = layout.expand_to_slots(range(len(layout.dofs)))
        self._sensor_terms = [
            SensorTerm(
                observations,
                layout.spatial_dofs[y],
                stages,
                {slot: self._functions[slot] for slot, i in enumerate(slot_fields) if i == y},
            )
            for y, observations in forms.spec.observations
        ]
        self._terms: list[LagrangianTerm] = [*self.form_terms, *self._sensor_terms]
        self._linear_stage_hessian: StageHessian | None = None  # of the current stage
        multipliers, values = (
            [i for i, field_role in enumerate(layout.roles) if field_role is role]
            for role in (Role.MULTIPLIER, Role.VALUE)
        )
        self._integral_pairs = list(zip(multipliers, values, strict=True))

    def iter_stages(
        self, point: FunctionValues | None = None, reverse: bool = False
    ) -> Iterator[int]:
        """Yield each stage index, with its data set, and with the functions at any ``point``."""
        stages = self.forms.spec.stages
        for stage in stages.iter_data(reverse):
            if self.forms.weight is not None:
                self.forms.weight.value = stages.weights[stage]
            if point:
                self.load_stage(point, stage)
            self._linear_stage_hessian = None
            yield stage

    def load_stage(self, point: FunctionValues, stage: int) -> None:
        """Copy one ``stage`` of ``point`` into the private functions."""
        layout = self.layout
        slot_values = layout.get_stage_views(point.fields, stage) + [
            layout.get_stage_view(point.fields, y, stage - 1) if stage else point.initial_states[y]
            for y in layout.previous_slots.values()
        ]
        self.load_slots(dict(enumerate(slot_values)))

    def load_slots(self, slot_values: Mapping[int, Array]) -> None:
        """Copy the owned values of some slots into their private functions."""
        for slot, owned in slot_values.items():
            vector = self._functions[slot].x
            vector.array[: len(owned)] = owned
            vector.scatter_forward()

    def assemble_stage_gradient(
        self, stage: int, slot_values: Mapping[int, Array], rows: Collection[int]
    ) -> dict[int, Array]:
        """Return the slots ``rows`` of one stage's gradient, without the loads of the forms.

        Args:
            stage: The current stage of :meth:`iter_stages`.
            slot_values: The point, which a nonlinear problem needs in the private functions too.
            rows: The slots of the result.
        """
        if self.forms.linear:
            sums = self.assemble_stage_hessian(stage).multiply(slot_values, rows)
            vectors = [term.iter_gradients(stage, rows, {}) for term in self._sensor_terms]
        else:
            sums = {slot: np.zeros(self._slot_sizes[slot]) for slot in rows}
            vectors = [t.iter_gradients(stage, rows) for t in _select_terms(self._terms, stage)]
        for slot, vector in chain(*vectors):
            sums[slot] += vector
        return sums

    def assemble_stage_hessian(
        self, stage: int, only: Collection[Key] | None = None
    ) -> StageHessian:
        """Return the Hessian of the current stage at the private functions, or the blocks ``only``.

        The forms must be symmetric, and ``only`` has pairs of slots ``i >= j``.
        """
        if self._linear_stage_hessian:
            return self._linear_stage_hessian
        terms, only = _select_terms(self.form_terms, stage), None if self.forms.linear else only
        hessian = StageHessian(
            stage,
            [item for term in terms for item in term.assemble_blocks(stage, only)],
            [term.get_readings(stage) for term in self._sensor_terms],
            self._slot_sizes,
        )
        self._linear_stage_hessian = hessian if self.forms.linear else None
        return hessian

    def compute_cost_terms(self, point: FunctionValues) -> dict[str, float]:
        """Return the smooth terms of the cost, by name, with ``tracking`` first."""
        batched = self.form_terms[0].batched
        totals = batched.compute_cost_terms(*point)
        terms = self._terms if batched.other_costs else self._terms[1:]
        for stage in self.iter_stages():
            if stage_terms := _select_terms(terms, stage):
                self.load_stage(point, stage)
            for term in stage_terms:
                for name, value in term.compute_cost_terms(stage).items():
                    totals[name] = totals.get(name, 0.0) + value
        return dict(sorted(totals.items(), key=lambda item: item[0] != "tracking"))

    def compute_sensor_misfits(self, point: FunctionValues) -> Array:
        """Return the absolute misfit of each observation of the first state, on all ranks."""
        terms, misfits = [term for term in self._sensor_terms if term.field == 0], [np.empty(0)]
        if terms:
            for stage in self.iter_stages(point):
                misfits += [term.compute_misfit_norms(stage) for term in terms]
        return np.concatenate(self.forms.mesh.comm.allgather(np.concatenate(misfits)))

    def assemble_form_loads(self) -> Vector:
        """Return the part of the integrals' gradient that does not depend on the unknowns."""
        if (stage_count := self.forms.spec.stages.count) > 1:
            dof_count = self.layout.dofs[0].ownership_ranges[-1]
            log_slow_task(f"assembling {stage_count:,} steps", dof_count)
        loads = self.form_terms[0].batched.assemble_loads()
        for stage in self.iter_stages():
            for term in _select_terms(self.form_terms, stage):
                self.add_slot_vectors(loads, stage, term.iter_loads(stage))
        return loads

    def assemble_sensor_loads(self) -> dict[int, tuple[Array, Array]]:
        """Return the sensors' gradient at zero: by field, its non-zero indices and values."""
        loads = self.layout.create_vector()
        for term in self._sensor_terms:
            for stage in term.stages:
                self.add_slot_vectors(loads, stage, term.iter_gradients(stage, states={}))
        indices = map(np.flatnonzero, loads if self._sensor_terms else [])
        return {i: (nonzero, loads[i][nonzero]) for i, nonzero in enumerate(indices)}

    def assemble_gradient(
        self, point: FunctionValues, only: Collection[int] | None = None
    ) -> Vector:
        """Return the gradient at ``point``, without :meth:`assemble_form_loads`.

        Args:
            point: The point.
            only: The fields whose rows are needed, if not all. Other rows may lack terms.
        """
        vectors = self.layout.create_vector()
        slot_fields = self.layout.expand_to_slots(range(len(vectors)))
        slots = only and {slot for slot, i in enumerate(slot_fields) if i in only}
        for stage in self.iter_stages(point):
            for term in _select_terms(self._terms, stage):
                self.add_slot_vectors(vectors, stage, term.iter_gradients(stage, slots))
        for multiplier, value in self._integral_pairs:
            vectors[multiplier] -= point.fields[value]
            vectors[value] -= point.fields[multiplier]
        return vectors

    def add_slot_vectors(self, vectors: Vector, stage: int, slot_vectors: SlotVectors) -> None:
        """Add the ``slot_vectors`` of one ``stage`` to ``vectors``, in place."""
        for slot, vector in slot_vectors:
            if unknown := self.layout.find_slot_unknown(slot, stage):
                self.layout.get_stage_view(vectors, *unknown)[:] += vector

    def assemble_hessian(
        self, point: FunctionValues | None, only: Collection[Key] | None = None
    ) -> Hessian:
        """Return the Hessian at ``point``, which a linear problem does not need.

        Args:
            point: The point.
            only: The pairs of fields whose blocks are needed, if not all.
        """
        if self.layout.has_stage_axis and not only:
            check_problem_size(self.forms, self.layout.spatial_dofs, is_all_at_once=True)
        slot_fields = [*enumerate(self.layout.expand_to_slots(range(len(self.layout.dofs))))]
        slot_keys = only and {
            (i, j) for i, row in slot_fields for j, column in slot_fields if (row, column) in only
        }
        assemblers = {term: partial(term.assemble_blocks, only=slot_keys) for term in self._terms}
        blocks, initial_blocks = self._sum_blocks(point, assemblers, self._fixed)
        if only:
            return Hessian({key: blocks[key] for key in only if key in blocks}, initial_blocks)
        for multiplier, value in self._integral_pairs:
            dofs = self.layout.dofs[value]
            block = Block(create_diagonal_matrix(dofs.comm, np.ones(dofs.size)), -1.0)
            blocks[multiplier, value] = blocks[value, multiplier] = block
        return Hessian(blocks, initial_blocks)

    def assemble_subdomain_blocks(
        self, point: FunctionValues | None, broken_dofs: Sequence[SpaceDofs]
    ) -> dict[Key, Block]:
        """Return the Hessian on ``broken_dofs``, without the blocks of scalar parameters."""
        dofs = [field_dofs.stage_dofs for field_dofs in broken_dofs]
        slot_dofs = self.layout.expand_to_slots(dofs)
        assemblers = {term: term.create_block_assembler(slot_dofs) for term in self._terms}
        fixed = [mask[copies.parents] for mask, copies in zip(self._fixed, dofs, strict=True)]
        return self._sum_blocks(point, assemblers, fixed).blocks

    def _sum_blocks(
        self,
        point: FunctionValues | None,
        assemblers: Mapping[LagrangianTerm, StageAssembler],
        fixed: Sequence[Array],
    ) -> Hessian:
        """Sum the blocks of all terms and stages at ``point``.

        Args:
            point: The point, if the blocks depend on it.
            assemblers: For each term, the function that returns a stage's blocks by slots.
            fixed: The mask of each field's fixed dofs, in the numbering of those blocks.
        """
        layout, slot_masks = self.layout, self.layout.expand_to_slots(fixed)
        accumulator = StageBlockAccumulator(layout)
        initial_blocks: dict[Key, Block] = {}

        def add_block(stage: int, i: int, j: int, block: Block, is_transposed: bool) -> None:
            row, column = layout.find_slot_unknown(i, stage), layout.find_slot_unknown(j, stage)
            if row and column:
                accumulator.add_block(row, column, block, is_transposed)
            if stage == 0 and j in layout.previous_slots:
                key = i, layout.previous_slots[j]
                block = block.transpose() if is_transposed else block
                initial_blocks[key] = (
                    initial_blocks[key] + block if key in initial_blocks else block
                )

        for stage in self.iter_stages(point):
            for term in _select_terms(self._terms, stage):
                for (i, j), block in assemblers[term](stage):
                    if not np.isfinite(block.entrywise_l1_norm):
                        block = self._zero_constrained_nans(block, slot_masks[i], slot_masks[j])
                    add_block(stage, i, j, block, False)
                    if term.is_lower_triangle and i != j:
                        add_block(stage, j, i, block, True)
        return Hessian(accumulator.finalize_blocks(), initial_blocks)

    def _zero_constrained_nans(
        self, block: Block, fixed_rows: Array, fixed_columns: Array
    ) -> Block:
        """Return ``block`` with zeros where both the row and the column are fixed.

        Such entries are NaN for ``y^1.5``, for example, where Dirichlet boundaries meet.

        Args:
            block: A block of the Hessian.
            fixed_rows: The mask of the fixed owned dofs of the row field.
            fixed_columns: The mask of the fixed owned dofs of the column field.

        Raises:
            NotFiniteError: If another entry is not finite, or the problem is linear.
        """
        pattern, data = block.matrix.pattern, block.matrix.data
        unused = (
            fixed_rows[pattern.get_entry_rows()]
            & pattern.halo.append_ghosts(fixed_columns)[pattern.indices]
        )
        block = Block(Matrix(pattern, np.where(unused, 0.0, data)), block.factor)
        if not np.isfinite(block.entrywise_l1_norm) or self.forms.linear:
            raise NotFiniteError(
                "a coefficient of the cost or the PDE is NaN or infinite somewhere"
            )
        return block


@dataclass(frozen=True, eq=False)
class HessianSource:
    """The ``BlockSource`` of a Hessian: the Lagrangian, and the point of its assembly."""

    lagrangian: Lagrangian
    point: FunctionValues | None

    @property
    def entity_maps(self) -> Sequence[mesh.EntityMap]:
        """The maps of any submeshes."""
        return self.lagrangian.forms.entity_maps

    def get_form(self, key: Key) -> ufl.Form:
        """Return the form of the block ``key``, with its functions at the point's first stage."""
        if self.point:
            self.lagrangian.load_stage(self.point, 0)
        return self.lagrangian.forms.hessian[key]

    def assemble_on(self, dofs: Sequence[SpaceDofs]) -> dict[Key, Block]:
        """Return the blocks on the broken ``dofs``, without those of scalar parameters."""
        return self.lagrangian.assemble_subdomain_blocks(self.point, dofs)


def _select_terms[T: LagrangianTerm](terms: Sequence[T], stage: int) -> list[T]:
    return [term for term in terms if stage in term.stages]
