"""A problem's bounds, L1 costs and constraints, evaluated at the dofs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.dirichlet_control import ControlledStateBounds, DirichletControlMap
from dd_ocp._discrete.nodal_data import NodalData
from dd_ocp._discrete.nonsmooth_term import BoundedDofMap, BoxConstraint, NonsmoothTerm
from dd_ocp._formulation.constraints import Bound, get_integral_bounds
from dd_ocp._formulation.optimality import LagrangianForms

_BOUND_RTOL = 1e-14  # relative difference of equal bounds after division by a control's shape


def create_box_constraints(
    forms: LagrangianForms,
    data: NodalData,
    dofs: Sequence[SpaceDofs],
    exempt_masks: Sequence[Array],
    control_maps: Sequence[DirichletControlMap],
) -> list[BoxConstraint]:
    """Evaluate the current bounds of each control, then of each constraint. Collective.

    Args:
        forms: The forms of the Lagrangian.
        data: Evaluates the bounds.
        dofs: The dofs of each field.
        exempt_masks: For each field, a mask of the dofs to which no bound applies.
        control_maps: The maps of the Dirichlet controls.

    Raises:
        InputError: If a bound is invalid or infeasible, or applies to no dof.
    """
    spec, boxes, first_control = forms.spec, [], forms.roles.index(Role.CONTROL)
    for u, (name, *bound_values) in enumerate(
        zip(spec.control_names, spec.lower, spec.upper, strict=True), first_control
    ):
        try:
            boxes.append(
                BoxConstraint(
                    name,
                    u,
                    *_evaluate_bounds(data, dofs[u], bound_values, exempt_masks[u]),
                    is_control_bound=True,
                )
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") if spec.controls[1:] else error from None
    value_fields = (i for i, role in enumerate(forms.roles) if role is Role.VALUE)
    for constraint in spec.constraints:
        if isinstance(constraint, Bound):
            i = next(i for i, f in enumerate(forms.functions) if f is constraint.of)
            with add_error_context(constraint.name):
                field_maps = [control_map for control_map in control_maps if control_map.state == i]
                boxes += _create_nodal_boxes(data, constraint, i, dofs[i], exempt_masks, field_maps)
        else:
            i = next(value_fields)
            low, high = (np.full(dofs[i].size, limit) for limit in get_integral_bounds(constraint))
            boxes.append(BoxConstraint(constraint.name, i, low, high))
    return boxes


def _create_nodal_boxes(
    data: NodalData,
    bound: Bound,
    field_index: int,
    dofs: SpaceDofs,
    exempt_masks: Sequence[Array],
    control_maps: Sequence[DirichletControlMap],
) -> list[BoxConstraint]:
    """Return the boxes of ``bound``: one on the free dofs, and one for each Dirichlet control.

    Args:
        data: Evaluates the bounds.
        bound: The pointwise constraint.
        field_index: The index of the bounded field.
        dofs: The dofs of that field.
        exempt_masks: For each field, a mask of the dofs to which no bound applies.
        control_maps: The maps of the Dirichlet controls that set dofs of the bounded field.
    """
    in_region = data.get_region_mask(dofs, bound.on)
    bound_values = [bound.lower, bound.upper]
    boxes = []
    if is_true_on_any_rank(dofs.comm, (is_bounded := in_region & ~exempt_masks[field_index]).any()):
        boxes.append(
            BoxConstraint(
                bound.name, field_index, *_evaluate_bounds(data, dofs, bound_values, ~is_bounded)
            )
        )
    for control_map in control_maps:
        is_bounded = in_region & (
            control_map.matrix.mult(1.0 * ~exempt_masks[control_map.control]) != 0
        )
        if not is_true_on_any_rank(dofs.comm, is_bounded.any()):
            continue
        state_bounds = ControlledStateBounds(
            control_map, *_evaluate_bounds(data, dofs, bound_values, ~is_bounded)
        )
        low, high = state_bounds.compute_control_bounds()
        if is_true_on_any_rank(dofs.comm, (low - high > _BOUND_RTOL * np.abs(high)).any()):
            raise InputError(
                "the problem has no solution: with its shape, no value of the Dirichlet control "
                "keeps all its nodes within these bounds"
            )
        boxes.append(
            BoxConstraint(
                bound.name,
                control_map.control,
                np.minimum(low, high),
                high,
                state_bounds=state_bounds,
            )
        )
    if not boxes:
        raise InputError(
            "its region holds no node that is free to change: choose `on` so that it contains "
            "a dof without Dirichlet data"
        )
    return boxes


def create_nonsmooth_term(
    boxes: Sequence[BoxConstraint], dofs: Sequence[SpaceDofs], field_l1_weights: dict[int, Array]
) -> NonsmoothTerm:
    """Intersect ``boxes`` and combine the result with the L1 weights. Collective.

    Args:
        boxes: The bounds of all controls and constraints.
        dofs: The dofs of each field.
        field_l1_weights: The L1 weight of each dof, by field index.

    Raises:
        InputError: If two boxes on one field are disjoint at some dof.
    """
    dof_map = BoundedDofMap.from_sizes({box.field: dofs[box.field].size for box in boxes})
    lower, upper, l1_weight = (np.full(dof_map.size, value) for value in (-np.inf, np.inf, 0.0))
    for k, box in enumerate(boxes):
        for other in boxes[:k]:
            if other.field == box.field and is_true_on_any_rank(
                dofs[0].comm, ((box.lower > other.upper) | (other.lower > box.upper)).any()
            ):
                raise InputError(
                    f"the problem has no solution: {other.description} and {box.description} "
                    "cannot both hold, since one's lower bound is above the other's upper bound "
                    "somewhere"
                )
        field_slice = dof_map.field_slices[box.field]
        lower[field_slice], upper[field_slice] = (
            np.maximum(lower[field_slice], box.lower),
            np.minimum(upper[field_slice], box.upper),
        )
    for u, weights in field_l1_weights.items():
        l1_weight[dof_map.field_slices[u]] = weights
    if len(boxes) == 1:  # share its arrays
        lower, upper = boxes[0].lower, boxes[0].upper
    return NonsmoothTerm(dof_map, lower, upper, l1_weight, boxes)


def clip_controls(
    forms: LagrangianForms,
    data: NodalData,
    dofs: Sequence[SpaceDofs],
    fixed: Sequence[Array],
    values: list[Array],
) -> list[Array]:
    """Return ``values`` with each control clipped to its bounds and ``Bound`` objects. Collective.

    The PDE may be undefined outside the bounds, and a line search on the cost cannot restore
    feasibility.

    Args:
        forms: The forms of the Lagrangian.
        data: Evaluates the bounds.
        dofs: The dofs of each field.
        fixed: For each field, a mask of the dofs that keep their values.
        values: The owned values of each field.
    """
    spec, values = forms.spec, list(values)
    controls = zip(spec.controls, spec.lower, spec.upper, strict=True)
    for u, (control, lower, upper) in enumerate(controls, forms.roles.index(Role.CONTROL)):
        bounds = [Bound(control, lower=lower, upper=upper)]
        bounds += [bound for bound in spec.bounds if bound.of is control]
        for bound in bounds:
            for name, project in (("lower", np.fmax), ("upper", np.fmin)):
                if (bound_value := getattr(bound, name)) is not None:
                    limit = data.evaluate(dofs[u], bound_value, name)
                    is_movable = (
                        np.isfinite(limit) & ~fixed[u] & data.get_region_mask(dofs[u], bound.on)
                    )
                    values[u] = np.where(is_movable, project(values[u], limit), values[u])
    return values


def compute_l1_weights(
    dofs: SpaceDofs, l1: Array, basis_integrals: Array, is_exempt: Array
) -> Array:
    """Return the weights ``w`` of the lumped L1 term ``sum_i w_i |u_i|``.

    Args:
        dofs: The dofs of the control.
        l1: The coefficient of the L1 term at each dof.
        basis_integrals: The integral of each basis function.
        is_exempt: A mask of the dofs whose weight is zero.

    Raises:
        InputError: If ``l1`` is negative or not finite at some dof.
    """
    coefficients = np.where(is_exempt, 0.0, l1)
    if is_true_on_any_rank(dofs.comm, (~np.isfinite(coefficients) | (coefficients < 0)).any()):
        raise InputError("l1 must be finite, and not negative")
    return coefficients * basis_integrals


def _evaluate_bounds(
    data: NodalData, dofs: SpaceDofs, bound_values: Sequence[Any], is_exempt: Array
) -> tuple[Array, Array]:
    """Evaluate the pair ``bound_values`` at the owned dofs; infinite where ``is_exempt``.

    Args:
        data: Evaluates the bounds.
        dofs: The dofs of the bounded field.
        bound_values: The lower and the upper bound; ``None`` means unbounded.
        is_exempt: The mask of the owned dofs to which the bounds do not apply.

    Raises:
        InputError: If a bound is NaN or the wrong infinity, or the lower exceeds the upper.
    """
    low, high = (
        np.where(is_exempt, default, default if value is None else data.evaluate(dofs, value, name))
        for value, default, name in zip(
            bound_values, (-np.inf, np.inf), ("lower", "upper"), strict=True
        )
    )
    for is_invalid, message in (
        (np.isnan(low) | (low == np.inf), "lower is NaN or +infinity somewhere"),
        (np.isnan(high) | (high == -np.inf), "upper is NaN or -infinity somewhere"),
        (low > high, "lower is above upper somewhere"),
    ):
        if is_true_on_any_rank(dofs.comm, is_invalid.any()):
            raise InputError(message)
    return low, high
