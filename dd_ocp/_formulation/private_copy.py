"""A copy of a problem whose unknowns are functions that only the solver holds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from dd_ocp._formulation.constraints import Bound
from dd_ocp._formulation.spec import NamedFunction, ProblemSpec
from dd_ocp._formulation.time import get_previous_states


class _FunctionSubstitution(MultiFunction):
    """Replaces functions by others of the same space.

    ``ufl.replace`` first expands products and derivatives into index notation, in which the squares
    and norms of a cost can no longer be recognised.
    """

    def __init__(self, copies: Mapping[fem.Function, fem.Function]) -> None:
        super().__init__()
        self._copies = copies

    expr = MultiFunction.reuse_if_untouched

    def coefficient(self, function: fem.Function) -> fem.Function:
        return self._copies.get(function, function)


def create_private_copy(spec: ProblemSpec) -> ProblemSpec:
    """Return ``spec`` with new functions for its states, controls and previous states.

    The data functions and the constants stay the user's, so that their changes reach the copy.
    """
    previous = get_previous_states(spec.time) if spec.time else {}
    copies = {f: _create_similar(f) for f in (*spec.states, *spec.controls, *previous.values())}
    substitution = _FunctionSubstitution(copies)

    def copy_form(form: ufl.Form) -> ufl.Form:
        return form if form.empty() else map_integrand_dags(substitution, form)

    changes: dict[str, Any] = {}
    if time := spec.time:
        changes["time"] = replace(
            time,
            previous=[copies.get(previous.get(y)) for y in range(len(spec.states))],
            final=None if time.final is None else copy_form(time.final),
            initial_control=copies.get(time.initial_control),
            steady_controls=[copies[control] for control in time.steady_controls],
        )
    if stabilization := spec.stabilization:
        changes["stabilization"] = lambda adjoint: [*map(copy_form, stabilization(adjoint))]
    return replace(
        spec,
        cost=copy_form(spec.cost),
        residuals=[*map(copy_form, spec.residuals)],
        states=[copies[state] for state in spec.states],
        controls=[copies[control] for control in spec.controls],
        constraints=[
            replace(c, of=copies[c.of])
            if isinstance(c, Bound)
            else replace(c, form=copy_form(c.form))
            for c in spec.constraints
        ],
        **changes,
    )


def _create_similar(function: fem.Function) -> fem.Function:
    """Return a zero function with the space and the name of ``function``."""
    function_type = NamedFunction if isinstance(function, NamedFunction) else fem.Function
    return function_type(function.function_space, name=function.name)
