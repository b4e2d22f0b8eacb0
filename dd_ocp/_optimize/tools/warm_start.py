"""Interpolation of user-supplied values: a previous result as a warm start, or a control."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.series import Series, StagedDofs
from dd_ocp._base.diagnostics import issue_warning
from dd_ocp._base.errors import InputError, format_value
from dd_ocp._base.names import is_default_name, match_names
from dd_ocp._base.parallel import Array
from dd_ocp._base.roles import MAIN_ROLES, Role
from dd_ocp._discrete.coverage import (
    check_mesh_coverage,
    check_time_coverage,
    find_region_gap,
    get_corners,
)
from dd_ocp._discrete.evaluation import interpolate_to_dofs
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._discrete.regions import find_control_region
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._formulation.scalar_parameters import is_real_space
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._optimize.result import Result, as_tuple
from dd_ocp._system.system import Vector


class WarmStartSource(ABC):
    """A previous result, in memory or in files. All methods are collective.

    Attributes:
        label: Its name in messages.
        controls: The ``controls`` of its summary.
        constraints: The ``constraints`` of its summary.
    """

    label: str
    controls: dict[str, dict[str, Any]]
    constraints: dict[str, dict[str, Any]]

    @abstractmethod
    def get_names(self, role: Role, spec: ProblemSpec) -> tuple[list[str], list[str]]:
        """Return the source's names and ``spec``'s names for matching the fields of ``role``."""

    @abstractmethod
    def interpolate_field(self, dofs: SpaceDofs, role: Role, k: int) -> Array:
        """Return the source's field ``k`` of ``role``, interpolated to the owned ``dofs``."""

    @abstractmethod
    def get_mesh_corners(self) -> Array:
        """Return the corners of its mesh's cells, as :mod:`coverage` takes them."""

    @abstractmethod
    def get_region_corners(self, k: int) -> Array:
        """Return the cell corners of the region in which its control ``k`` acts."""

    @abstractmethod
    def get_times(self, k: int) -> Array | None:
        """Return the times of its control ``k``, unless that is steady."""


class _InMemoryWarmStart(WarmStartSource):
    label = "the earlier result"

    def __init__(self, result: Result) -> None:
        self._fields = {role: as_tuple(getattr(result, role)) for role in MAIN_ROLES}
        self.controls, self.constraints = result.controls, result.constraints
        self._problem = result.problem

    def get_names(self, role: Role, spec: ProblemSpec) -> tuple[list[str], list[str]]:
        old_spec = self._problem.spec()
        if role is Role.CONTROL:
            old_functions, new_functions = old_spec.controls, spec.controls
            old_names, new_names = list(self.controls), spec.control_names
        else:
            old_functions, new_functions = old_spec.states, spec.states
            old_names, new_names = ([f.name for f in fs] for fs in (old_functions, new_functions))
        # A function that both problems use is the same field, even if it has no name.
        for new_index, function in enumerate(new_functions):
            for old_index, old_function in enumerate(old_functions[: len(old_names)]):
                if function is old_function and is_default_name(old_names[old_index]):
                    old_names[old_index] = new_names[new_index] = f"function {id(function)}"
        return old_names, new_names

    def interpolate_field(self, dofs: SpaceDofs, role: Role, k: int) -> Array:
        return interpolate_to_dofs(self._fields[role][k], dofs, f"{self.label}'s {role}")

    def get_mesh_corners(self) -> Array:
        return get_corners(self._fields[Role.STATE][0].function_space.mesh)

    def get_region_corners(self, k: int) -> Array:
        spec, name = self._problem.spec(), list(self.controls)[k]
        names = spec.control_names  # the problem may have been changed since
        region = find_control_region(spec, names.index(name)) if name in names else None
        return get_corners(self._fields[Role.CONTROL][k].function_space.mesh, region)

    def get_times(self, k: int) -> Array | None:
        control = self._fields[Role.CONTROL][k]
        return control.times if isinstance(control, Series) else None


def as_warm_start_source(start: object) -> WarmStartSource:
    """Validate the argument ``start``, and return it as a source of fields."""
    if not isinstance(start, Result | WarmStartSource):
        raise InputError(f"start must be the result of an earlier solve, not {format_value(start)}")
    return _InMemoryWarmStart(start) if isinstance(start, Result) else start


def interpolate_warm_start(
    start: WarmStartSource, discrete: DiscreteModel, values: Vector
) -> Vector:
    """Return ``values`` with the fields of ``start``, and the problem's Dirichlet values."""
    values, forms = list(values), discrete.forms
    field_indices = {
        role: [i for i, field_role in enumerate(forms.roles) if field_role is role] for role in Role
    }
    for role in MAIN_ROLES:
        old_indices, renamed = _match_fields(start, role, forms.user_spec)
        if renamed and role is Role.CONTROL:
            pairs = ", ".join(f"{old_entry!r} for {new!r}" for new, old_entry in renamed.items())
            issue_warning(
                discrete.comm, f"{start.label} has other controls: the initial guess takes {pairs}"
            )
        for k, i in zip(old_indices, field_indices[role], strict=True):
            step_values = start.interpolate_field(discrete.layout.dofs[i], role, k)
            values[i] = discrete.fit_knots(i, step_values)
    if not forms.spec.time:
        fields = field_indices[Role.VALUE], field_indices[Role.MULTIPLIER]
        for integral, s, m in zip(forms.spec.integrals, *fields, strict=True):
            if (old_entry := start.constraints.get(integral.name)) and old_entry["integral"]:
                values[s] = np.full(discrete.dofs[s].size, old_entry["value"])
                values[m] = np.full(discrete.dofs[m].size, old_entry["multiplier"])
    return discrete.update_temporal_values(discrete.apply_dirichlet_values(values))


def interpolate_controls(
    problem: ControlProblem,
    discrete: DiscreteModel,
    control: Any,
    default: WarmStartSource | None = None,
) -> dict[int, Array]:
    """Return the owned dofs of each control that ``control`` specifies, by field index.

    Args:
        problem: The problem.
        discrete: Its discrete model.
        control: The user's argument, as for ``Solver.forward``.
        default: The source of the controls for which ``control`` has ``None``.

    Raises:
        InputError: If a control is not defined wherever and whenever it acts.
    """
    control_indices = [u for u, role in enumerate(discrete.forms.roles) if role is Role.CONTROL]
    is_list = isinstance(control, list | tuple) and isinstance(problem.control, list | tuple)
    if is_list and control_indices[1:] and len(control) != len(control_indices):
        raise InputError(
            f"control must have an entry for each of the {len(control_indices)} controls, "
            f"but has {len(control)}"
        )
    entries = (
        control
        if is_list and len(control) == len(control_indices)
        else [control] * len(control_indices)
    )
    values, spec = {}, discrete.forms.user_spec
    for k, (u, entry) in enumerate(zip(control_indices, entries, strict=True)):
        source = default if entry is None else entry
        if isinstance(source, Result | WarmStartSource):
            values[u] = _transfer_result_control(
                as_warm_start_source(source), spec, k, discrete.layout.dofs[u]
            )
        elif source is not None:
            values[u] = _transfer_control(source, spec, k, discrete.layout.dofs[u])
    return {u: discrete.fit_knots(u, step_values) for u, step_values in values.items()}


def _match_fields(
    start: WarmStartSource, role: Role, spec: ProblemSpec
) -> tuple[list[int], dict[str, str]]:
    """Return the index in ``start`` of each field, and the old names of those named otherwise."""
    old_names, new_names = start.get_names(role, spec)
    if len(old_names) != len(new_names):
        raise InputError(
            f"{start.label} has {len(old_names)} {role}(s), and the problem {len(new_names)}"
        )
    old_indices = match_names(old_names, new_names)
    pairs = zip((old_names[index] for index in old_indices), new_names, strict=True)
    return old_indices, {
        new: old for old, new in pairs if old != new and not any(map(is_default_name, (old, new)))
    }


def _transfer_control(source: Any, spec: ProblemSpec, k: int, dofs: SpaceDofs) -> Array:
    """Return the dofs of the control ``k`` for a function, a series, an expression or numbers.

    Args:
        source: The user's value of the control.
        spec: The problem's specification.
        k: The index among the controls, not among all fields.
        dofs: The dofs of the control.

    Raises:
        InputError: If ``source`` does not cover the control's region or time interval.
    """
    name, msh = spec.control_names[k], dofs.space.mesh
    values = interpolate_to_dofs(source, dofs, name)
    label = f"the value for {name!r}"
    if isinstance(source, Series) and isinstance(dofs, StagedDofs):
        check_time_coverage(source.times, dofs.times, label)
    if isinstance(source, fem.Function | Series):
        V = source.function_space
        if V.mesh is not msh and not is_real_space(V):
            check_mesh_coverage(get_corners(V.mesh), msh, find_control_region(spec, k), label)
    return values


def _transfer_result_control(
    start: WarmStartSource, spec: ProblemSpec, k: int, dofs: SpaceDofs
) -> Array:
    """Return the dofs of the control ``k`` from its counterpart in an earlier result."""
    name, msh, region = spec.control_names[k], dofs.space.mesh, find_control_region(spec, k)
    old_indices, renamed = _match_fields(start, Role.CONTROL, spec)
    if name in renamed:
        raise InputError(
            f"{start.label} has no control named {name!r}, only "
            f"{', '.join(map(repr, start.controls))}. Give the controls the same names"
        )
    old_index = old_indices[k]
    old_name = list(start.controls)[old_index]
    label = f"the control {old_name!r} of {start.label}"
    is_constant = "values" in start.controls[old_name]
    if dofs.is_real_space and not is_constant:
        raise InputError(f"{label} is a field, and the problem's {name!r} is a constant")
    values = start.interpolate_field(dofs, Role.CONTROL, old_index)
    if isinstance(dofs, StagedDofs) and (times := start.get_times(old_index)) is not None:
        check_time_coverage(np.union1d(0.0, times), dofs.times, label)  # a result starts at 0
    if is_constant and not (is_default_name(old_name) and old_indices[1:]):
        return values
    if not is_constant:
        check_mesh_coverage(start.get_mesh_corners(), msh, region, label)
    point = find_region_gap(start.get_region_corners(old_index), msh, region)
    if point and is_constant:  # it has a value anywhere, so only a change of order is wrong
        others = (start.get_region_corners(index) for index in old_indices if index != old_index)
        if all(find_region_gap(corners, msh, region) for corners in others):
            return values
    if point:
        raise InputError(
            f"{label} does not act at {point}, where the problem's {name!r} does. Keep the "
            "controls' regions, and name the controls if their order changes"
        )
    return values
