"""Constraints other than the state equation: nodal bounds, and bounds on integrals."""

import math
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type
from ufl.classes import Argument, GeometricFacetQuantity

from dd_ocp._base.errors import InputError, add_error_context, format_value
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._formulation.domains import check_expression, is_entity_array
from dd_ocp._formulation.integrals import depends_on
from dd_ocp._formulation.pointwise import evaluate_constant_expression


@dataclass(frozen=True, eq=False)
class Bound:
    """Bounds on a state or a control, at each node that no Dirichlet condition fixes.

    Args:
        of: One of the problem's states or controls. A state must have Lagrange elements.
        lower: A number, a constant, a function or a UFL expression. It applies to a vector
            componentwise.
        upper: The upper bound, of the same types as ``lower``.
        on: The region: a measure such as ``domain.dx("chip")`` or ``domain.ds("top")``, or cell
            indices. By default, the entire mesh.
        name: For results and messages. The default is ``constraint_i``, with the list index ``i``.
    """

    of: fem.Function
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    on: Any = None
    name: str = ""


@dataclass(frozen=True, eq=False)
class Integral:
    """Bounds on an integral. Equal bounds state an equality constraint.

    Args:
        form: A UFL functional of the states and controls, such as ``u * dx``. It may be nonlinear.
        lower: A number, a ``fem.Constant``, or a scalar expression of constants such as ``2 * t``.
        upper: The upper bound, of the same types as ``lower``.
        name: For results and messages. The default is ``constraint_i``, with the list index ``i``.
    """

    form: ufl.Form
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    name: str = ""


Constraint = Bound | Integral


def get_integral_bounds(integral: Integral) -> tuple[float, float]:
    """Return the current lower and upper bound of ``integral``; infinite where absent.

    Raises:
        InputError: If a bound is not a finite number, or ``lower > upper``.
    """
    bounds = []
    for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
        value = evaluate_constant_expression(getattr(integral, name))
        value = value[()] if isinstance(value, np.ndarray) else value
        if value is not None and not _is_valid_bound(value, unbounded):
            raise InputError(
                f"{integral.name}: {name} must be a finite number or a fem.Constant, or an "
                f"expression of constants, not {format_value(value)}"
            )
        bounds.append(unbounded if value is None else float(value))
    if bounds[0] > bounds[1]:
        raise InputError(f"{integral.name}: lower ({bounds[0]:g}) is above upper ({bounds[1]:g})")
    return bounds[0], bounds[1]


def _is_valid_bound(value: Any, unbounded: float) -> bool:
    """Return whether ``value`` is a real number in the range of floats, or is ``unbounded``."""
    if not issubclass(type(value), Real):
        return False
    return bool(abs(value) <= sys.float_info.max or value == unbounded)


def check_boundable_element(control: fem.Function, subject: str = "bounds and l1 need") -> None:
    """Raise InputError unless bounds on the dofs of ``control`` also bound its values."""
    element = control.ufl_element()
    if not element.is_real and (
        element.is_mixed or element.family_name != "P" or element.degree > 1
    ):
        raise InputError(
            f"{subject} a control of degree 0 or 1, since the dofs of other elements do "
            "not bound their values: use a DG0 control or, for Dirichlet control, degree 1 "
            f"(the control {control.name!r} has degree {element.degree})"
        )


def check_nodal_data(
    name: str, value: Any, function: fem.Function, unknowns: list[fem.Function]
) -> None:
    """Raise InputError unless a bound or a weight can be evaluated at a function's dofs.

    Args:
        name: The argument's name, for messages.
        value: A number, an array, a UFL expression or None.
        function: The function at whose dofs ``value`` is evaluated.
        unknowns: The states and controls, on which ``value`` must not depend.
    """
    if isinstance(value, ufl.classes.Expr):
        if depends_on(value, unknowns):
            raise InputError(f"{name} must not depend on the state or the control")
        if extract_type(value, (Argument, GeometricFacetQuantity)):
            raise InputError(
                f"{name} is evaluated at the nodes, so it cannot hold a test function or a "
                "quantity of facets, such as their normal"
            )
        check_expression(name, value, function.function_space.mesh)
    elif value is not None:
        try:
            np.asarray(value, dtype=float)
        except TypeError, ValueError, OverflowError:
            raise InputError(
                f"{name} must be a number, a fem.Function or a UFL expression, "
                f"not {format_value(value)}"
            ) from None


def check_bound_data(
    name: str, value: Any, function: fem.Function, unknowns: list[fem.Function]
) -> None:
    """Apply :func:`check_nodal_data`, and check that a list has 1 number or 1 per component.

    Args:
        name: The name of the argument whose ``value`` is checked.
        function: The state or control to which ``value`` applies.
        unknowns: All states and controls.
    """
    check_nodal_data(name, value, function, unknowns)
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        if len(value) not in (1, count := function.function_space.dofmap.index_map_bs):
            raise InputError(
                f"{name} has {len(value)} numbers for {count} component(s). Values that vary in "
                "space go in a fem.Function"
            )
        if any(entry is None for entry in value):
            neutral_value = {"lower": "-math.inf", "upper": "math.inf"}.get(name, "0")
            raise InputError(
                f"{name} holds None: write {neutral_value} for a component that has none"
            )


def validate_constraints(
    constraints: Sequence[Any], states: list[fem.Function], controls: list[fem.Function]
) -> list[Constraint]:
    """Validate ``constraints`` and return copies with unique names. Collective."""
    validated: list[Constraint] = []
    for k, constraint in enumerate(constraints):
        if not isinstance(constraint, Constraint):
            raise InputError(
                "constraints must hold dd_ocp.Bound or dd_ocp.Integral, "
                f"not {format_value(constraint)}"
            )
        if not isinstance(constraint.name, str):
            raise InputError(
                f"a constraint's name must be text, not {format_value(constraint.name)}"
            )
        constraint = replace(constraint, name=constraint.name or f"constraint_{k}")
        if any(constraint.name == other.name for other in validated):
            raise InputError(f"two constraints have the name {constraint.name!r}")
        with add_error_context(constraint.name):
            if constraint.lower is None and constraint.upper is None:
                raise InputError("give lower, upper or both: both are None")
            if isinstance(constraint, Bound):
                _check_bound(constraint, states, controls)
            else:
                _check_integral(constraint, [*states, *controls])
        if isinstance(constraint, Integral):
            get_integral_bounds(constraint)
        validated.append(constraint)
    return validated


def get_constraint_form(constraint: Constraint) -> ufl.Form:
    """Return a form on the constraint's region, so that its measures can be validated."""
    if isinstance(constraint, Integral):
        return constraint.form
    if not isinstance(constraint.on, ufl.Measure):
        return ufl.Form([])
    return 1 * constraint.on.reconstruct(domain=constraint.of.function_space.mesh.ufl_domain())


def _check_integral(integral: Integral, unknowns: list[fem.Function]) -> None:
    if not isinstance(integral.form, ufl.Form) or integral.form.arguments():
        raise InputError(
            "an Integral takes a UFL functional, such as u * dx "
            f"(form has type {type(integral.form).__name__})"
        )
    if not depends_on(integral.form, unknowns):
        raise InputError(
            "the integral holds neither a state nor a control: correct its form, or remove it"
        )


def _check_bound(bound: Bound, states: list[fem.Function], controls: list[fem.Function]) -> None:
    if any(bound.of is control for control in controls):
        check_boundable_element(bound.of)
    elif not any(bound.of is state for state in states):
        raise InputError(
            "a Bound must be of one of the problem's states or controls, as a whole. To bound one "
            "component, give a list with math.inf or -math.inf for the others"
        )
    elif bound.of.ufl_element().is_mixed or not bound.of.function_space.element.interpolation_ident:
        raise InputError(
            "a Bound needs a state of Lagrange elements: give each part of a mixed element a "
            f"function of its own (the state is {bound.of.name!r})"
        )
    for name in ("lower", "upper"):
        check_bound_data(name, getattr(bound, name), bound.of, [*states, *controls])
    msh, on = bound.of.function_space.mesh, bound.on
    if isinstance(on, ufl.Measure):
        if on.integral_type() not in ("cell", "exterior_facet"):
            raise InputError(
                "on must be a measure of cells (dx) or of the boundary (ds), not of the type "
                f"{on.integral_type()!r}"
            )
        if on.ufl_domain() not in (None, msh.ufl_domain()):
            raise InputError("on must be a measure on the mesh of the function that is bounded")
    elif on is not None and not is_entity_array(on, msh, msh.topology.dim):
        raise InputError(
            "on must be one measure, such as domain.dx('chip'), or indices of cells "
            f"(on has type {type(on).__name__})"
        )
    elif on is not None and not is_true_on_any_rank(msh.comm, len(on)):
        raise InputError("on is empty on all ranks: correct the region, or remove the Bound")
