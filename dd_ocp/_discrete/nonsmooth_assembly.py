"""The bounds, constraints and L1 terms of all stages, as one nonsmooth term."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from dd_ocp._assembly.compilation import compile_form
from dd_ocp._assembly.forms import assemble_vector
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.bounds import (
    compute_l1_weights,
    create_box_constraints,
    create_nonsmooth_term,
)
from dd_ocp._discrete.dirichlet_control import ControlledStateBounds
from dd_ocp._discrete.nonsmooth_term import BoxConstraint, NonsmoothTerm
from dd_ocp._discrete.temporal_bounds import (
    check_rate_feasible,
    compute_max_changes,
    create_knot_boxes,
)
from dd_ocp._discrete.temporal_controls import TemporalConstraint
from dd_ocp._discrete.unknowns import Unknowns


class SeparatedBounds(NamedTuple):
    """A nonsmooth term that stores nothing of the size of a state in all stages.

    Attributes:
        term: The term without the bounds on states.
        state_boxes: For each bound on a state, its box in each stage. Consecutive boxes with equal
            values on this rank are one object.
    """

    term: NonsmoothTerm | None
    state_boxes: list[list[BoxConstraint]]


class NonsmoothAssembler:
    """Evaluates the bounds and L1 weights with each stage's data. Collective."""

    def __init__(self, unknowns: Unknowns) -> None:
        forms = self._forms = unknowns.forms
        self._layout, self._unknowns = unknowns.layout, unknowns.stage_unknowns
        self._dofs, self._knot_maps = unknowns.dofs, unknowns.knot_maps
        self._constraints = unknowns.temporal_constraints
        self._first_control = forms.roles.index(Role.CONTROL)
        self._grids = {self._first_control + g.control: g for g in forms.spec.control_grids}

    @cached_property
    def _basis_integrals(self) -> dict[int, Array]:
        """The basis integrals of each control with an L1 term; they depend only on the regions."""
        forms, integrals = self._forms, {}
        for u, l1 in enumerate(forms.spec.l1, self._first_control):
            if l1 is not None:
                control = forms.functions[u]
                test, shape = ufl.TestFunction(control.function_space), control.ufl_shape
                component_sum = sum(test[k] for k in np.ndindex(shape)) if shape else test
                form = forms.spec.integrate_over_control(control, component_sum)
                compiled = compile_form(form, forms.entity_maps)
                integrals[u] = assemble_vector(compiled, self._layout.spatial_dofs[u])
        return integrals

    def assemble(self, exempt_masks: Sequence[Array]) -> NonsmoothTerm:
        """Return the term for the current data, without the dofs in each field's exempt mask."""
        return self._create_term(*self._evaluate_stages(exempt_masks), exempt_masks)

    def assemble_split(self, exempt_masks: Sequence[Array]) -> SeparatedBounds:
        """Return the result of :meth:`assemble`, with the bounds on the states apart."""
        stage_boxes, l1_weights = self._evaluate_stages(exempt_masks)
        state_boxes: list[list[BoxConstraint]] = []
        other_boxes: list[list[BoxConstraint]] = []
        for boxes in stage_boxes:
            is_state = self._forms.roles[boxes[0].field] is Role.STATE
            (state_boxes if is_state else other_boxes).append(boxes)
        return SeparatedBounds(
            self._create_term(other_boxes, l1_weights, exempt_masks), state_boxes
        )

    def _evaluate_stages(
        self, exempt_masks: Sequence[Array]
    ) -> tuple[list[list[BoxConstraint]], dict[int, Array]]:
        """Return each constraint's box in each stage, and the L1 weights by field index."""
        forms, layout, unknowns = self._forms, self._layout, self._unknowns
        spec, stages, data = forms.spec, forms.spec.stages, unknowns.nodal_data
        # A dof is bounded in every stage unless it is exempt in all.
        always_exempt = [
            mask.reshape(-1, dofs.stage_count).all(axis=1)
            for mask, dofs in zip(exempt_masks, self._dofs, strict=True)
        ]
        values = [*spec.lower, *spec.upper, *spec.l1]
        values += [value for c in spec.constraints for value in (c.lower, c.upper)]
        is_varying = any(map(stages.changes_value, values))
        rows: list[list[BoxConstraint]] = []
        l1_weights = {u: np.zeros(layout.dofs[u].size) for u in self._basis_integrals}
        stage_l1_weights: dict[int, Array] = {}
        with stages.preserve_data():
            for stage in range(stages.count):
                if stage and not is_varying:
                    rows.append(rows[-1])
                else:
                    stages.set_data(stage)
                    boxes = create_box_constraints(
                        forms, data, unknowns.dofs, always_exempt, unknowns.control_maps
                    )
                    previous_boxes = rows[-1] if stage else boxes
                    rows.append([*map(_reuse_equal_box, previous_boxes, boxes, strict=True)])
                    stage_l1_weights = self._evaluate_l1_weights(always_exempt)
                for u, weights in stage_l1_weights.items():
                    if u == layout.initial_control:
                        l1_weights[u][:] = weights  # counts once, at the final time
                    else:
                        count = layout.stage_counts[u]
                        l1_weights[u][stage % count :: count] += stages.weights[stage] * weights
        return [*map(list, zip(*rows, strict=True))], l1_weights

    def _evaluate_l1_weights(self, exempt_masks: Sequence[Array]) -> dict[int, Array]:
        """Return the L1 weights in one stage, for the current data, by field index."""
        unknowns, weights = self._unknowns, {}
        for u, integrals in self._basis_integrals.items():
            dofs, value = unknowns.dofs[u], self._forms.spec.l1[u - self._first_control]
            l1 = unknowns.nodal_data.evaluate(dofs, value, "l1")
            weights[u] = compute_l1_weights(dofs, l1, integrals, exempt_masks[u])
        return weights

    def _create_term(
        self,
        stage_boxes: Sequence[Sequence[BoxConstraint]],
        l1_weights: dict[int, Array],
        exempt_masks: Sequence[Array],
    ) -> NonsmoothTerm:
        """Return the term of the results of :meth:`_evaluate_stages`."""
        step_fields = {c.control: c.value for c in self._constraints if not c.is_rate_limit}
        boxes = []
        for box in (self._stack_boxes(constraint, exempt_masks) for constraint in stage_boxes):
            u = box.field
            if u in self._knot_maps:
                boxes += create_knot_boxes(box, self._grids[u], step_fields.get(u))
            else:
                boxes.append(box)
        rate_boxes = {
            c.control: self._create_rate_box(c, exempt_masks[c.control])
            for c in self._constraints
            if c.is_rate_limit
        }
        # The L1 term has the nodal rule in time too.
        l1_weights |= {
            u: knot_map.reduce_gradient(l1_weights[u])
            for u, knot_map in self._knot_maps.items()
            if u in l1_weights
        }
        term = create_nonsmooth_term(
            [*boxes, *rate_boxes.values()],
            self._dofs,
            {u: np.where(exempt_masks[u], 0.0, weights) for u, weights in l1_weights.items()},
        )
        for u, rate_box in rate_boxes.items():
            control_boxes = [box for box in boxes if box.field == u]
            check_rate_feasible(self._dofs[u].comm, control_boxes, rate_box, self._grids[u].times)
        return term

    def _create_rate_box(self, constraint: TemporalConstraint, is_exempt: Array) -> BoxConstraint:
        """Return the bounds on the differences of a control, whose exempt mask is ``is_exempt``.

        Raises:
            InputError: If ``max_rate`` is negative or NaN.
        """
        spec, u = self._forms.spec, constraint.control
        grid, dofs, name = self._grids[u], self._unknowns.dofs[u], self._forms.names[u]
        is_line_exempt = is_exempt.reshape(-1, len(grid.times)).all(axis=1)
        is_varying = spec.stages.changes_value(grid.max_rate)
        rates = [
            np.where(
                is_line_exempt,
                np.inf,
                self._unknowns.nodal_data.evaluate(dofs, grid.max_rate, "max_rate"),
            )
            for _ in (spec.stages.iter_data() if is_varying else range(1))
        ]
        if is_true_on_any_rank(dofs.comm, not all((rate >= 0).all() for rate in rates)):
            raise InputError(f"the max_rate of {name!r} is negative or NaN somewhere")
        assert spec.time
        rates *= 1 if is_varying else spec.stages.count
        changes = compute_max_changes(grid, rates, spec.time.times).ravel()
        return BoxConstraint(name, constraint.value, -changes, changes, is_rate_limit=True)

    def _stack_boxes(
        self, boxes: Sequence[BoxConstraint], exempt_masks: Sequence[Array]
    ) -> BoxConstraint:
        """Stack one constraint's bounds over the stages; intersect them for a shared field."""
        first_box, stage_count = boxes[0], self._layout.stage_counts[boxes[0].field]
        if len(boxes) == 1:
            return first_box
        if stage_count == 1:
            boxes = [self._intersect_boxes(boxes)]
        elif self._is_constant_integral(first_box):
            self._intersect_boxes(boxes)  # each stage keeps its own bounds, and its multiplier
        state_bounds = first_box.state_bounds and ControlledStateBounds(
            first_box.state_bounds.control_map.repeat_over_stages(stage_count),
            *_stack_bounds(box.state_bounds for box in boxes),
        )
        lower, upper = _stack_bounds(boxes)
        if first_box.field not in self._knot_maps:  # whose dofs are exempt in all steps or none
            is_exempt = exempt_masks[first_box.field]
            lower[is_exempt], upper[is_exempt] = -np.inf, np.inf
        return replace(first_box, lower=lower, upper=upper, state_bounds=state_bounds)

    def _is_constant_integral(self, box: BoxConstraint) -> bool:
        """Return whether ``box`` bounds an integral that has the same value in all stages."""
        spec = self._forms.spec
        if self._forms.roles[box.field] is not Role.VALUE:
            return False
        form = next(integral.form for integral in spec.integrals if integral.name == box.name)
        shared_controls = {spec.controls[k] for k in spec.stages.shared_controls}
        return not form.constants() and shared_controls.issuperset(form.coefficients())

    def _intersect_boxes(self, boxes: Sequence[BoxConstraint]) -> BoxConstraint:
        """Return the bounds that satisfy the boxes of all stages."""
        lower, upper = boxes[0].lower, boxes[0].upper
        for box in boxes[1:]:
            lower, upper = np.maximum(lower, box.lower), np.minimum(upper, box.upper)
        if is_true_on_any_rank(self._forms.mesh.comm, (lower > upper).any()):
            raise InputError(
                f"the problem has no solution: {boxes[0].description} cannot hold in all steps. "
                "The control is constant in time, and `lower` in one step exceeds `upper` in "
                "another"
            )
        return replace(boxes[0], lower=lower, upper=upper)


def _reuse_equal_box(previous: BoxConstraint, box: BoxConstraint) -> BoxConstraint:
    """Return ``previous`` if it has the values of ``box`` on this rank, and else ``box``."""
    is_equal = np.array_equal(previous.lower, box.lower) and np.array_equal(
        previous.upper, box.upper
    )
    return previous if is_equal and not box.state_bounds else box


def _stack_bounds(boxes: Iterable[BoxConstraint | ControlledStateBounds | None]) -> list[Array]:
    """Return the lower and the upper bounds of ``boxes``, with the stage as the fastest index."""
    table = np.array([(box.lower, box.upper) for box in boxes if box])
    return [table[:, k].T.ravel() for k in range(2)]
