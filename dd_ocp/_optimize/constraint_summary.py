"""Active sets, constraint values and multipliers of an iterate, as ``Result`` reports them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.series import Series, StagedDofs
from dd_ocp._base.parallel import Array, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.nonsmooth_term import BoxConstraint, NonsmoothTerm
from dd_ocp._optimize.kkt import Iterate, KKTConditions
from dd_ocp._optimize.temporal_summary import (
    expand_active_status,
    expand_box_multipliers,
    summarize_control_grid,
)

_Multipliers = dict[str, float | Array | fem.Function | Series]
# By name, a constraint's box, its field's values, and its multiplier.
type ConstraintData = dict[str, tuple[BoxConstraint, Array, Array]]

_CHUNK_SIZE = 2**16  # dofs whose slack is computed at once, so that temporary arrays stay small


@dataclass(frozen=True, kw_only=True)
class ConstraintSummary:
    """The attributes of ``Result`` that describe controls and constraints, with their meaning."""

    controls: dict[str, dict[str, Any]]
    active: dict[str, int]
    active_set: fem.Function | Series | tuple[fem.Function | Series, ...] | None
    constraints: dict[str, dict[str, Any]]
    multipliers: _Multipliers


def summarize_constraints(
    discrete: DiscreteModel, kkt: KKTConditions, point: Iterate
) -> ConstraintSummary:
    """Return the controls' ranges, the active sets and the multipliers at ``point``. Collective."""
    fixed = [field.fixed for field in kkt.system.fields]
    return summarize_nonsmooth_term(discrete, fixed, kkt.nonsmooth_term, point, {})


def summarize_nonsmooth_term(
    discrete: DiscreteModel,
    fixed: Sequence[Array],
    nonsmooth_term: NonsmoothTerm | None,
    point: Iterate,
    state_data: ConstraintData,
) -> ConstraintSummary:
    """Return the summary of ``nonsmooth_term`` and of further bounds on states. Collective.

    Args:
        discrete: The model.
        fixed: The mask of each field's fixed dofs.
        nonsmooth_term: The bounds and the L1 term.
        point: The iterate, with the gradient and the active set of that term's fields.
        state_data: The bounds on states that the term omits.
    """
    comm = discrete.comm
    active_status = (
        nonsmooth_term.dof_map.split_fields(point.active_status)
        if nonsmooth_term and point.active_status is not None
        else {}
    )
    active_status, step_values = (
        expand_active_status(discrete, active_status),
        discrete.expand_knots(point.values),
    )
    has_bounded_controls = discrete.forms.spec.has_nonsmooth_control_terms
    controls, active_sets, active_counts = {}, [], dict.fromkeys(NonsmoothTerm.ACTIVE_SET_CODES, 0)
    for u, name in zip(
        _get_field_indices(discrete, Role.CONTROL), discrete.forms.spec.control_names, strict=True
    ):
        values = point.values[u][~fixed[u]]
        control_summary: dict[str, Any] = {
            "min": -compute_global_max(comm, -values, -np.inf),
            "max": compute_global_max(comm, values, -np.inf),
        }
        if discrete.dofs[u].is_real_space:
            control_summary["values"] = _gather_parameter_values(
                comm, discrete.layout.dofs[u], step_values[u]
            )
        if has_bounded_controls:
            codes = np.zeros(len(active_status[u]))
            for status_name, (status, code) in NonsmoothTerm.ACTIVE_SET_CODES.items():
                codes[active_status[u] == status] = code
                control_summary[status_name] = comm.allreduce(
                    int((active_status[u] == status).sum())
                )
                active_counts[status_name] += control_summary[status_name]
            active_sets.append(discrete.layout.create_field(u, codes))
            active_sets[-1].name = "active_set"
            if "values" in control_summary:
                control_summary["marks"] = _gather_parameter_values(
                    comm, discrete.layout.dofs[u], codes.astype(int)
                )
        controls[name] = control_summary | summarize_control_grid(
            discrete, u, point.values[u], active_status
        )
    if len(active_sets) > 1:
        for k, function in enumerate(active_sets):
            function.name = f"active_set_{k}"
    constraints, multipliers = _compute_constraint_multipliers(
        discrete, nonsmooth_term, point, state_data
    )
    return ConstraintSummary(
        controls=controls,
        active=active_counts if has_bounded_controls else {},
        active_set=active_sets[0] if len(active_sets) == 1 else tuple(active_sets) or None,
        constraints=constraints,
        multipliers=multipliers,
    )


def _get_field_indices(discrete: DiscreteModel, role: Role) -> list[int]:
    return [i for i, field_role in enumerate(discrete.forms.roles) if field_role is role]


def _gather_parameter_values(comm: MPI.Comm, dofs: SpaceDofs, owned: Array) -> list[Any]:
    """Gather scalar parameters from all ranks. With time, each is a list over the time steps."""
    values = np.concatenate(comm.allgather(owned))
    return (
        values.reshape(-1, dofs.stage_count) if isinstance(dofs, StagedDofs) else values
    ).tolist()


def _compute_constraint_multipliers(
    discrete: DiscreteModel,
    nonsmooth_term: NonsmoothTerm | None,
    point: Iterate,
    state_data: ConstraintData,
) -> tuple[dict[str, dict[str, Any]], _Multipliers]:
    """Return the summary and the multiplier of each constraint.

    Where several bounds are equal, the first receives the multiplier.
    """
    comm = discrete.comm
    summaries: dict[str, dict[str, Any]] = {}
    multipliers: _Multipliers = {}
    if (
        not nonsmooth_term
        or point.active_status is None
        or (not state_data and all(box.is_control_bound for box in nonsmooth_term.boxes))
    ):
        return summaries, multipliers
    equations = dict(
        zip(
            _get_field_indices(discrete, Role.VALUE),
            _get_field_indices(discrete, Role.MULTIPLIER),
            strict=True,
        )
    )
    control = nonsmooth_term.dof_map.gather_fields(point.values)
    unassigned_multiplier = -nonsmooth_term.dof_map.gather_fields(point.gradient)
    unassigned_multiplier -= np.where(
        control == 0,
        np.clip(unassigned_multiplier, -nonsmooth_term.l1_weight, nonsmooth_term.l1_weight),
        np.sign(control) * nonsmooth_term.l1_weight,
    )
    unassigned_multiplier *= np.isin(
        point.active_status, (NonsmoothTerm.LOWER, NonsmoothTerm.UPPER)
    )
    box_multipliers = []
    for box in nonsmooth_term.boxes:
        dof_slice = nonsmooth_term.dof_map.field_slices[box.field]
        is_binding = np.where(
            unassigned_multiplier[dof_slice] > 0,
            box.upper == nonsmooth_term.upper[dof_slice],
            box.lower == nonsmooth_term.lower[dof_slice],
        )
        multiplier = np.where(is_binding, unassigned_multiplier[dof_slice], 0.0)
        unassigned_multiplier[dof_slice] -= multiplier
        box_multipliers.append((box, multiplier))
    point = replace(point, values=discrete.expand_knots(point.values))
    constraint_data = dict(state_data)
    for box, multiplier in expand_box_multipliers(discrete, box_multipliers):
        i = box.field
        if box.state_bounds:
            constraint_data[box.name] = _merge_dirichlet_control_bound(
                constraint_data.get(box.name), box, point, multiplier
            )
        else:
            values = point.values[i] + (point.gradient[equations[i]] if i in equations else 0.0)
            constraint_data[box.name] = box, values, multiplier
    for constraint in discrete.forms.spec.constraints:
        box, values, multiplier = constraint_data[constraint.name]
        i, dofs = box.field, discrete.layout.dofs[box.field]
        active_node_count = comm.allreduce(int(np.count_nonzero(multiplier)))
        total = comm.allreduce(float(multiplier.sum()))
        summaries[box.name] = {
            "integral": i in equations,
            **_find_min_slack_dof(comm, dofs, box, values),
            "active": active_node_count > 0,
            "nodes": active_node_count,
            "multiplier": total,
        }
        multipliers[box.name] = (
            total if i in equations else discrete.layout.create_field(i, multiplier)
        )
        if isinstance(dofs, StagedDofs):
            step_multipliers = comm.allreduce(multiplier.reshape(-1, dofs.stage_count).sum(axis=0))
            summaries[box.name]["multipliers"] = step_multipliers.tolist()
            if i in equations:
                summaries[box.name]["values"] = _gather_parameter_values(comm, dofs, values)[0]
                multipliers[box.name] = step_multipliers
    return summaries, multipliers


def _merge_dirichlet_control_bound(
    state_data: tuple[BoxConstraint, Array, Array] | None,
    box: BoxConstraint,
    point: Iterate,
    control_multipliers: Array,
) -> tuple[BoxConstraint, Array, Array]:
    """Return a state's bound, values and multiplier, including its Dirichlet-controlled dofs.

    Args:
        state_data: The same triple for the state's other dofs, if the bound covers any.
        box: The bound on the Dirichlet control that represents the state's bound.
        point: The iterate.
        control_multipliers: The multipliers of ``box``.
    """
    assert box.state_bounds
    control_map = box.state_bounds.control_map
    lower = box.state_bounds.lower
    upper = box.state_bounds.upper
    state_box, values, multiplier = state_data or (
        BoxConstraint(box.name, control_map.state, lower, upper),
        point.values[control_map.state],
        0,
    )
    return (
        replace(
            state_box,
            lower=np.maximum(state_box.lower.ravel(), lower),
            upper=np.minimum(state_box.upper.ravel(), upper),
        ),
        values + control_map.matrix.mult(point.values[control_map.control]),
        multiplier + box.state_bounds.compute_state_multipliers(control_multipliers),
    )


def _find_min_slack_dof(
    comm: MPI.Comm, dofs: SpaceDofs, box: BoxConstraint, values: Array
) -> dict[str, float | None]:
    """Return ``value``, ``lower``, ``upper`` and any ``time`` of the dof with the least slack.

    Args:
        comm: The communicator over which the minimum is taken.
        dofs: The dofs of the constrained field.
        box: The bounds at the owned dofs.
        values: The field's values at the owned dofs.
    """
    is_staged, rows = isinstance(dofs, StagedDofs), []
    for start in range(0, len(values), _CHUNK_SIZE):
        value, lower, upper = (
            array.flat[start : start + _CHUNK_SIZE] for array in (values, box.lower, box.upper)
        )
        slack = np.minimum(value - lower, upper - value)
        k = np.argmin(slack)
        times = [dofs.times[(start + k) % dofs.stage_count]] if isinstance(dofs, StagedDofs) else []
        rows.append(np.array([slack[k], value[k], lower[k], upper[k], *times]).tolist())
    columns = ["value", "lower", "upper", *["time"] * is_staged]
    _, *min_row = min(row for rank_rows in comm.allgather(rows) for row in rank_rows)
    pairs = zip(columns, min_row, strict=True)
    return {name: number if np.isfinite(number) else None for name, number in pairs}
