"""The user's statement of a control problem."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._formulation.constraints import (
    Bound,
    Integral,
    check_bound_data,
    check_boundable_element,
    get_constraint_form,
    validate_constraints,
)
from dd_ocp._formulation.control_grid import ControlGrid, create_control_grid
from dd_ocp._formulation.dirichlet import (
    create_dirichlet_controls,
    group_bcs_by_unknown,
    has_function_as_value,
)
from dd_ocp._formulation.domains import check_form
from dd_ocp._formulation.integrals import depends_on
from dd_ocp._formulation.observations import Observations, check_observation_times
from dd_ocp._formulation.spec import ProblemSpec, SolutionStore, Stabilization
from dd_ocp._formulation.stages import Stages, create_time_stages
from dd_ocp._formulation.time import Time, check_time, get_previous_states, is_time_independent
from dd_ocp._geometry.lifetime import defer_mesh_destruction
from dd_ocp._geometry.tagged import get_geometric_dimension

_MAX_MODE_COUNT = 24  # a coarse node has a dof per mode, and a dense block for them


class ControlProblem:
    """Minimise ``cost(state, control)`` subject to ``pde(state, control; v) = 0`` for all ``v``.

    The adjoint ``p`` is the multiplier of the Lagrangian ``cost + pde(state, control; p)``, from
    which the optimality system is derived.

    Args:
        cost: A UFL functional, such as ``0.5 * ((y - target)**2 + alpha * u**2) * dx``. It may be 0
            if ``observations`` or ``time`` supply the entire cost.
        pde: The residual of the state equation, with test functions from the state's spaces. For
            several state fields, give a form for each, or one form with the test functions of a
            ``ufl.MixedFunctionSpace``.
        state: The state function, or a sequence of them, such as velocity and pressure.
        control: The control function, or a sequence of them. It may be defined on the entire mesh
            and act on a part only: dofs that appear in no integral remain zero. Scalar parameters
            come from :func:`parameters`. Results list each control under its function's ``name``.
        bcs: Dirichlet conditions. At a shared dof, the later one takes precedence. A condition on a
            space that the state and the control share applies to the state. Several states need a
            space each, ``V.clone()``. If a condition's value is a control, the control sets the
            state there.
        lower: A lower bound on the control: a number, a constant, a function or a UFL expression.
            It holds exactly at the dofs, so the control must be scalar parameters, DG0 or of degree
            1. For several controls, give one bound for all, or a list with a bound or ``None`` for
            each.
        upper: An upper bound, of the same types as ``lower``.
        l1: The weight of the cost ``|control|``, integrated where ``cost`` contains the control; by
            nodal quadrature for degree 1, and componentwise for a vector. For several controls, as
            ``lower``.
        constraints: Any number of :class:`Bound` and :class:`Integral`.
        observations: Measurements of a state at points, or a list of such.
        controlled_facets: For Dirichlet control: the facets on which the state equals the control,
            or a pair ``(facets, shape)`` where it equals ``shape * control`` at the nodes. The
            control has the state's element or a subelement of a mixed one, or is a scalar
            parameter. For several controls, give a list with such an entry or ``None`` for each. At
            a node that two controls share, the later one sets the state, and ``bcs`` take
            precedence over both. A control that is in no cell integral is zero off its facets.
        entity_maps: The maps of any submeshes, as for ``dolfinx.fem.form``.
        stabilization: For optimise-then-discretise. It takes the adjoint function, and returns a
            term for the state equation and one for the adjoint equation, which are added after the
            derivation. The system is then not symmetric. For one state field.
        near_null_space: Functions that the state operator without Dirichlet conditions nearly
            annihilates, to be included in the coarse spaces. Each is in a state's space or, for one
            state, may be a UFL expression. They replace that state's default: the rigid-body modes
            if the operator is elastic, and else the constants. They change the speed, not the
            optimum.
        time: A :class:`Time`, which makes ``pde`` the equation of one step, and ``cost`` a rate.
        max_rate: With ``time``, the bound ``|u_n - u_(n-1)| <= max_rate * tau_n`` from the second
            step on; with ``knots``, on the slope between them. Its types are those of ``lower``.
        rate_cost: With ``time``, a number or a constant that adds ``rate_cost / 2`` times the
            integral of ``|du/dt|^2``: over time, and where ``cost``, or else ``pde``, contains the
            control. For several controls, as ``lower``.
        knots: With ``time``, the increasing times between which the control is linear, and beyond
            which it is constant. For several controls, give one list for all, or a list with times
            or ``None`` for each.

    Raises:
        InputError: If the forms and functions are inconsistent.
    """

    def __init__(
        self,
        cost: ufl.Form,
        pde: ufl.Form | Sequence[ufl.Form],
        *,
        state: fem.Function | Sequence[fem.Function],
        control: fem.Function | Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC] = (),
        lower: Any = None,
        upper: Any = None,
        l1: Any = None,
        constraints: Sequence[Bound | Integral] = (),
        observations: Observations | Sequence[Observations] | None = None,
        controlled_facets: Any = None,
        entity_maps: Sequence[mesh.EntityMap] = (),
        stabilization: Callable[[fem.Function], tuple[ufl.Form, ufl.Form]] | None = None,
        near_null_space: Sequence[Any] = (),
        time: Time | None = None,
        max_rate: Any = None,
        rate_cost: Any = None,
        knots: Any = None,
    ) -> None:
        self.cost, self.pde, self.state, self.control = cost, pde, state, control
        self.bcs = tuple(_as_list(bcs))
        self._options = {
            "lower": lower,
            "upper": upper,
            "l1": l1,
            "constraints": [] if constraints is None else _as_list(constraints),
            "observations": [] if observations is None else _as_list(observations),
            "time": time,
            "max_rate": max_rate,
            "rate_cost": rate_cost,
            "knots": knots,
            "solution_store": SolutionStore(),
            "entity_maps": tuple(_as_list(entity_maps)),
            "near_null_space": [] if near_null_space is None else _as_list(near_null_space),
        }
        self._controlled_facets, self._stabilization = controlled_facets, stabilization
        self._spec_cache: tuple[list[Any], ProblemSpec] | None = None
        self.spec()

    def spec(self) -> ProblemSpec:
        """Return the validated problem, for internal use. Its type is not public. Collective.

        The same object is returned until one of the problem's attributes is replaced.
        """
        arguments = self.cost, self.pde, self.state, self.control, self.bcs
        cache_key = [item for value in arguments for item in (*_as_list(value), None)]
        if not self._spec_cache or list(map(id, self._spec_cache[0])) != list(map(id, cache_key)):
            spec = _build_spec(
                *arguments, self._controlled_facets, self._stabilization, self._options
            )
            self._spec_cache = cache_key, spec
        spec = self._spec_cache[1]
        for y, observations in spec.observations:
            _check_observations(observations, spec.states[y])
            check_observation_times(observations, y, spec.time)
        return spec


def _build_spec(
    cost: Any,
    pde: Any,
    state: Any,
    control: Any,
    bcs: Any,
    facets: Any,
    stabilization: Any,
    options: dict[str, Any],
) -> ProblemSpec:
    """Validate the problem's arguments and return its specification. Collective.

    Args:
        facets: The argument ``controlled_facets``.
        options: The remaining keyword arguments, by name.

    Raises:
        InputError: If an argument is invalid.
    """
    states, controls = _validate_functions("state", state), _validate_functions("control", control)
    unknowns = [*states, *controls]
    for function in unknowns:
        defer_mesh_destruction(function.function_space.mesh)
    if len(set(map(id, unknowns))) < len(unknowns):
        raise InputError(
            "every state and control must be a function of its own: the "
            f"{len(unknowns)} entries of state and control are {len(set(map(id, unknowns)))} "
            "distinct function(s)"
        )
    time, sensors = options["time"], options["observations"]
    if (time is not None or sensors) and isinstance(cost, int | float) and not cost:
        cost = ufl.Form([])
    if not isinstance(cost, ufl.Form) or cost.arguments():
        raise InputError(
            "cost must be a UFL functional: integrals without a test function "
            f"(cost has type {type(cost).__name__})"
        )
    residuals = _validate_residuals(pde, states)
    if not all(isinstance(m, mesh.EntityMap) for m in options["entity_maps"]):
        type_names = ", ".join(type(m).__name__ for m in options["entity_maps"])
        raise InputError(
            "entity_maps must hold the maps that create_submesh returns "
            f"(its entries have the types {type_names})"
        )
    constraints = validate_constraints(options["constraints"], states, controls)
    extra_forms = [(constraint.name, get_constraint_form(constraint)) for constraint in constraints]
    if time is not None:
        check_time(time, cost, residuals, states, controls)
        if time.final:
            extra_forms.append(("final", time.final))
        if stabilization is not None:
            raise InputError("a problem with time takes no stabilization: put the terms into pde")
        if options["near_null_space"]:
            raise InputError("a problem with time takes no near_null_space: omit the argument")
    previous_states = get_previous_states(time).values() if time else ()
    for name, form in (("cost", cost), *(("pde", form) for form in residuals), *extra_forms):
        check_form(name, form, options["entity_maps"])
        _check_no_views(name, form, [*unknowns, *previous_states])
    bcs_by_unknown = group_bcs_by_unknown(_as_list(bcs), states, controls)
    controlled = create_dirichlet_controls(facets, states, controls)
    nonsmooth_data = {
        name: _broadcast_to_controls(name, options[name], control)
        for name in ("lower", "upper", "l1")
    }
    if any(controlled) and stabilization is not None:
        raise InputError(
            "Dirichlet control takes no stabilization: omit it, or omit controlled_facets"
        )
    if stabilization is not None and (not callable(stabilization) or len(states) > 1):
        raise InputError(
            "stabilization must be a function of the adjoint, for one state field (it has type "
            f"{type(stabilization).__name__}, and the problem has {len(states)} state field(s))"
        )
    spec = ProblemSpec(
        cost=cost,
        residuals=residuals,
        states=states,
        controls=controls,
        bcs=bcs_by_unknown,
        dirichlet_controls=controlled,
        stabilization=stabilization
        and partial(_create_stabilization_forms, stabilization, states[0], options["entity_maps"]),
        constraints=constraints,
        observations=[
            (_find_observed_state(sensor_set, states), sensor_set) for sensor_set in sensors
        ],
        entity_maps=options["entity_maps"],
        near_null_space=_group_modes_by_state(options["near_null_space"], states, unknowns),
        time=time,
        stages=create_time_stages(time, controls) if time else Stages(),
        solution_store=options["solution_store"],
        **nonsmooth_data,
    )
    for k, state_field in enumerate(states):
        if not _is_in_state_equation(spec, k, state_field):
            raise InputError(f"the state does not appear in pde (state {k}, {state_field.name!r})")
    grid_arguments = {
        name: _broadcast_to_controls(name, options[name], control)
        for name in ("max_rate", "rate_cost")
    } | {"knots": _broadcast_knots(options["knots"], control)}
    grids = []
    for k, name in enumerate(spec.control_names):
        with add_error_context(name) if controls[1:] else nullcontext():
            _check_control(spec, k)
            grids.append(_create_grid(spec, k, {key: v[k] for key, v in grid_arguments.items()}))
    return replace(spec, control_grids=[*filter(None, grids)])


def _create_grid(spec: ProblemSpec, index: int, arguments: dict[str, Any]) -> ControlGrid | None:
    """Return the grid of a control, if it has any of ``max_rate``, ``rate_cost`` and ``knots``.

    A control that is constant in time satisfies all three, and needs no grid.
    """
    control, time = spec.controls[index], spec.time
    names = [name for name, value in arguments.items() if value is not None]
    if names and not time:
        raise InputError(f"{names[0]} needs a problem with time: pass time=dd_ocp.Time(...)")
    if not (names and time) or is_time_independent(time, control):
        return None
    if arguments["max_rate"] is not None:
        check_boundable_element(control, "max_rate needs")
        check_bound_data("max_rate", arguments["max_rate"], control, [*spec.states, *spec.controls])
    is_in_form = any(depends_on(form, [control]) for form in (spec.cost, *spec.residuals))
    if arguments["rate_cost"] is not None and not is_in_form:
        raise InputError(
            "rate_cost needs the control's region: add its L2 cost to cost, if need be with a "
            "fem.Constant of 0 as the weight"
        )
    is_dirichlet = bool(spec.dirichlet_controls[index]) or _is_boundary_value(spec, control)
    bounds = [b for b in spec.bounds if b.of is control or (is_dirichlet and b.of in spec.states)]
    bound_values = [spec.lower[index], spec.upper[index]]
    bound_values += [value for bound in bounds for value in (bound.lower, bound.upper)]
    return create_control_grid(
        time,
        index,
        theta=1.0 if is_dirichlet else time.theta,
        has_varying_bounds=any(map(spec.stages.changes_value, bound_values)),
        **arguments,
    )


def _check_no_views(name: str, form: ufl.Form | None, unknowns: list[fem.Function]) -> None:
    """Raise InputError if ``form`` holds a view of an unknown, which UFL treats as data."""
    data = [f for f in form.coefficients() if f not in unknowns] if form else []
    for function, unknown in itertools.product(data, unknowns):
        is_view = np.may_share_memory(function.x.array, unknown.x.array)
        if is_true_on_any_rank(unknown.function_space.mesh.comm, is_view):
            raise InputError(
                f"{name} holds a function that shares its values with the unknown "
                f"{unknown.name!r}, and would count as data: take the parts of an unknown with "
                "ufl.split(w) or w[k], not with w.sub(k) or w.split()"
            )


def _group_modes_by_state(
    modes: list[Any], states: list[fem.Function], unknowns: list[fem.Function]
) -> list[list[Any]]:
    """Return the ``modes`` in each state's space. A single state also accepts UFL expressions."""
    if len(modes) > _MAX_MODE_COUNT:
        raise InputError(f"near_null_space may hold {_MAX_MODE_COUNT} modes, not {len(modes)}")
    state_modes: list[list[Any]] = [[] for _ in states]
    for mode in modes:
        space = mode.function_space if isinstance(mode, fem.Function) else None
        owners = [k for k, state in enumerate(states) if state.function_space is space]
        if not owners and len(states) == 1 and isinstance(mode, ufl.classes.Expr):
            state = states[0]
            has_same_mesh = not space or (space.mesh is state.function_space.mesh)
            is_compatible = (
                has_same_mesh
                and mode.ufl_shape == state.ufl_shape
                and not state.ufl_element().is_mixed
            )
            owners = [0] if is_compatible else []
        if not owners or depends_on(mode, unknowns):
            raise InputError(
                "near_null_space must hold functions in a state's space or, for one state that is "
                "not mixed, UFL expressions of its shape. None may depend on a state or a control"
            )
        for k in owners:
            state_modes[k].append(mode)
    return state_modes


def _is_in_state_equation(spec: ProblemSpec, index: int, function: fem.Function) -> bool:
    """Return whether ``function``, the unknown ``index``, is in the PDE or a condition's value."""
    is_bc_value = any(has_function_as_value(bc, function) for bcs in spec.bcs[:index] for bc in bcs)
    return is_bc_value or any(depends_on(form, [function]) for form in spec.residuals)


def _is_boundary_value(spec: ProblemSpec, control: fem.Function) -> bool:
    return any(
        has_function_as_value(bc, control) for bcs in spec.bcs[: len(spec.states)] for bc in bcs
    )


def _check_control(spec: ProblemSpec, index: int) -> None:
    control = spec.controls[index]
    sets_state = spec.dirichlet_controls[index] or (
        spec.time and control is spec.time.initial_control
    )
    if not sets_state and not _is_in_state_equation(spec, len(spec.states) + index, control):
        raise InputError("the control does not appear in pde")
    is_steady = spec.time and any(control is function for function in spec.time.steady_controls)
    if is_steady and (spec.dirichlet_controls[index] or _is_boundary_value(spec, control)):
        raise InputError("a Dirichlet control cannot be among the steady_controls")
    for name in ("lower", "upper", "l1"):
        if (value := getattr(spec, name)[index]) is not None:
            check_boundable_element(control)
            check_bound_data(name, value, control, [*spec.states, *spec.controls])


def _create_stabilization_forms(
    stabilization: Stabilization,
    state: fem.Function,
    entity_maps: Sequence[mesh.EntityMap],
    adjoint: fem.Function,
) -> list[ufl.Form]:
    """Validate the two forms of ``stabilization(adjoint)``, and give them one test function.

    Args:
        adjoint: The adjoint of ``state``. The test function is in its space.
    """
    test = ufl.TestFunction(adjoint.function_space)
    forms = _validate_residuals(stabilization(adjoint), [state] * 2)
    for form in forms:
        check_form("stabilization", form, entity_maps)
    return [ufl.replace(form, {form.arguments()[0]: test}) for form in forms]


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _validate_functions(name: str, value: Any) -> list[fem.Function]:
    functions = _as_list(value)
    if not functions or not all(isinstance(function, fem.Function) for function in functions):
        raise InputError(f"{name} must be a dolfinx.fem.Function, or a sequence of them")
    for function in functions:
        if function.dtype != "float64":
            raise InputError(f"{name} must hold float64 values, not {function.dtype}")
        if function.function_space.component():
            raise InputError(
                f"{name} must be a whole function, not a component of one: pass the function "
                "that sub() was called on"
            )
    return functions


def _broadcast_to_controls(name: str, value: Any, control: Any) -> list[Any]:
    """Return the ``value`` of the argument ``name`` for each control.

    For a single control, a list may also contain one number per component.
    """
    count = len(_as_list(control))
    if isinstance(value, list | tuple) and isinstance(control, list | tuple):
        if len(value) == count:
            return list(value)
        if count > 1:
            raise InputError(
                f"{name} must have an entry for each of the {count} controls, not {len(value)}"
            )
    return [value] * count


def _broadcast_knots(knots: Any, control: Any) -> list[Any]:
    """Return the ``knots`` of each control. A list of numbers applies to all."""
    if isinstance(knots, list | tuple) and not all(isinstance(entry, Real) for entry in knots):
        return _broadcast_to_controls("knots", knots, _as_list(control))
    return [knots] * len(_as_list(control))


def _find_observed_state(observations: Observations, states: list[fem.Function]) -> int:
    """Return the index of the state that ``observations`` measure."""
    if not isinstance(observations, Observations):
        raise InputError(
            "observations must be a dd_ocp.Observations, or a list of them, not "
            f"{type(observations).__name__}"
        )
    for y, state in enumerate(states):
        if observations.of is None or observations.of is state:
            return y
    raise InputError(
        "observations: 'of' must be one of the problem's states "
        f"({', '.join(repr(state.name) for state in states)})"
    )


def _check_observations(observations: Observations, state: fem.Function) -> None:
    if state.ufl_element().is_mixed or not state.function_space.element.interpolation_ident:
        raise InputError(
            f"observations need a state of Lagrange elements, which {state.name!r} does not have"
        )
    dim = get_geometric_dimension(state.function_space.mesh)
    size = state.function_space.dofmap.index_map_bs
    observations.points, observations.values = (
        np.asarray(array, dtype=float) for array in (observations.points, observations.values)
    )
    if observations.points.ndim != 2 or observations.values.shape[:1] != (
        len(observations.points),
    ):
        raise InputError(
            "observations must have a row of values for each row of points: points has the shape "
            f"{observations.points.shape}, and values {observations.values.shape}"
        )
    sensor_shape = (
        observations.points.shape[1],
        observations.values.size // len(observations.points),
    )
    if sensor_shape != (dim, size):
        raise InputError(
            f"{observations.origin.name}: each sensor needs {dim} coordinates and {size} value(s), "
            f"not {sensor_shape[0]} and {sensor_shape[1]}"
        )


def _validate_residuals(pde: Any, states: list[fem.Function]) -> list[ufl.Form]:
    """Validate ``pde`` and return one residual per state field, in the order of ``states``."""
    forms = _as_list(pde)
    for form in forms:
        argument_numbers = (
            {v.number() for v in form.arguments()} if isinstance(form, ufl.Form) else None
        )
        if argument_numbers != {0}:
            raise InputError(
                "pde must be a residual form, linear in a test function: write the state as a "
                "Function, not a TrialFunction, and move the right-hand side to the left "
                f"(the entry of pde has type {type(form).__name__})"
            )
    if len(forms) == 1 and len(forms[0].arguments()) > 1:
        if any(v.part() is None for v in forms[0].arguments()):
            raise InputError(
                "pde has several test functions: give one form for each "
                f"(it has {len(forms[0].arguments())})"
            )
        forms = list(ufl.extract_blocks(forms[0]))
    if len(forms) != len(states):
        raise InputError(f"pde has {len(forms)} equation(s) for {len(states)} state field(s)")
    for form, state in zip(forms, states, strict=True):
        space, V = form.arguments()[0].ufl_function_space(), state.function_space
        if len(form.arguments()) > 1 or (space.mesh, space.ufl_element()) != (
            V.mesh,
            V.ufl_element(),
        ):
            raise InputError(
                "each test function of pde must come from its state field's space "
                f"(the state is {state.name!r})"
            )
    return _sort_by_test_space(forms, states)


def _sort_by_test_space(forms: list[ufl.Form], states: list[fem.Function]) -> list[ufl.Form]:
    """Return the forms in the order of the states, if their test spaces determine one.

    A state's Dirichlet conditions replace rows of the equation that is tested in its space.
    """
    forms_by_space = {id(form.arguments()[0].ufl_function_space()): form for form in forms}
    state_spaces = [id(state.function_space) for state in states]
    if sorted(forms_by_space) != sorted(state_spaces):
        return forms
    return [forms_by_space[space] for space in state_spaces]
