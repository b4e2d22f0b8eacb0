"""The gradient and the Hessian of the Lagrangian."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands

from dd_ocp._base.roles import Role
from dd_ocp._formulation.convexity import ConvexityAnalysis, ConvexityProof
from dd_ocp._formulation.integrals import (
    depends_on,
    expand_operators,
    fix_quadrature_degrees,
    has_condition_on,
    minimize_quadrature_degrees,
    split_cost_terms,
)
from dd_ocp._formulation.private_copy import create_private_copy
from dd_ocp._formulation.scalar_parameters import parameters
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._formulation.time import get_previous_states
from dd_ocp._formulation.variation import TotalVariationHessian


class LagrangianForms:
    """The block forms of a problem's first-order conditions and of their derivative.

    To minimise ``J(y, u)`` subject to ``F(y, u; v) = 0`` for all ``v``, the adjoint ``p`` replaces
    the test function in the Lagrangian

        L(y, u, p) = J(y, u) + F(y, u; p).

    Without bounds or an L1 term, its gradient vanishes at an optimum: ``L_y`` is the adjoint
    equation, ``L_u`` the gradient equation and ``L_p`` the state equation. Its Hessian is the
    Newton matrix

        [ L_yy  L_yu  F_y^T ]
        [ L_uy  L_uu  F_u^T ]
        [ F_y   F_u   0     ].

    An integral constraint ``lower <= G(y, u) <= upper`` adds ``lambda (G - s)``, with two scalar
    unknowns: the multiplier ``lambda``, and the slack ``s``, which is bounded like a control. The
    term ``-lambda s`` is not an integral, and is added by the discrete model.

    UFL takes both derivatives, under the quadrature rules of ``J`` and ``F``, so they are exact for
    the discrete problem. See Hinze, Pinnau, Ulbrich and Ulbrich, Optimization with PDE Constraints
    (Springer, 2009), chapters 1 and 3.

    Args:
        spec: The validated problem. Its ``stabilization``, if any, adds terms to ``L_p`` and
            ``L_y`` that derive from no Lagrangian (optimise, then discretise). The forms are those
            of one stage, whose unknowns are ``functions`` followed by the previous states.
        stage_forms: If passed, build the forms of the final cost, on the functions of these.

    Attributes:
        user_spec: The argument ``spec``.
        spec: Its private copy, whose functions are those in the forms.
        groups: The ``functions`` of each role.
        names: The name of each unknown.
        previous_states: By state index, the function for that state in the stage before.
        weight: The constant for a stage's weight, if there is a stage axis.
        functions: The unknowns: state fields, then control fields, then adjoint fields; then the
            value of each integral constraint, and then the multiplier of each.
        roles: The role of each unknown.
        bcs: The Dirichlet conditions of each unknown. An adjoint has its state's, homogenised.
        hessian: The non-zero blocks; if ``symmetric``, only the blocks ``(i, j)`` with ``i >= j``.
        symmetric: False if the optimality conditions have been stabilised after their derivation.
        cost: The terms of the cost, from :func:`split_cost_terms`.
        final: The forms of the final cost, if there is one.
        unknowns: ``functions``, followed by the previous states.
        variation: The primal-dual Hessian correction for the cost's total variation.
    """

    def __init__(self, spec: ProblemSpec, stage_forms: LagrangianForms | None = None) -> None:
        self.user_spec: ProblemSpec = spec
        self.spec: ProblemSpec = stage_forms.spec if stage_forms else create_private_copy(spec)
        spec, final = self.spec, stage_forms is not None
        self.mesh, self.entity_maps = spec.mesh, spec.entity_maps
        states, controls, time = spec.states, spec.controls, spec.time
        self.groups: dict[Role, list[fem.Function]] = (
            stage_forms.groups if stage_forms else _create_function_groups(spec)
        )
        adjoints, multipliers = self.groups[Role.ADJOINT], self.groups[Role.MULTIPLIER]
        self.functions = [f for group in self.groups.values() for f in group]
        self.roles = [role for role, group in self.groups.items() for _ in group]
        self.names = _get_field_names(spec)
        self.bcs = [*spec.bcs, *spec.bcs[: len(states)], *([] for _ in 2 * multipliers)]
        self.previous_states = get_previous_states(time) if time else {}
        previous = [*self.previous_states.values()]
        self.unknowns = [*self.functions, *previous]

        self.weight: fem.Constant | None = None
        lagrangian = cost = fix_quadrature_degrees(time.final if time and final else spec.cost)
        if not final:
            for residual, p in zip(spec.residuals, adjoints, strict=True):
                test = residual.arguments()[0]
                lagrangian += ufl.replace(fix_quadrature_degrees(residual), {test: p})
            if spec.stages.has_axis:
                self.weight = weight = fem.Constant(self.mesh, float(spec.stages.weights[0]))
                lagrangian, cost = _scale_form(weight, lagrangian), _scale_form(weight, cost)
            for integral, multiplier in zip(spec.integrals, multipliers, strict=False):
                lagrangian += _scale_form(multiplier, fix_quadrature_degrees(integral.form))
        lagrangian = _expand_form(lagrangian)
        gradient = [_differentiate_form(lagrangian, function, 0) for function in self.unknowns]
        self.symmetric = spec.stabilization is None
        if spec.stabilization:
            state_term, adjoint_term = spec.stabilization(adjoints[0])
            gradient[self.roles.index(Role.ADJOINT)] += _expand_form(
                fix_quadrature_degrees(state_term)
            )
            gradient[0] += _expand_form(fix_quadrature_degrees(adjoint_term))
        hessian = {
            (i, j): _differentiate_form(row, self.unknowns[j], 1)
            for i, row in enumerate(gradient)
            for j in range(i + 1 if self.symmetric else len(gradient))
        }
        self._gradient = gradient
        steady_controls = [
            u
            for k, u in enumerate(controls)
            if not spec.stages.has_axis or k in spec.stages.shared_controls
        ]
        self.variation = TotalVariationHessian(
            cost, [] if final else steady_controls, self.unknowns
        )
        for u, function in enumerate(controls, len(states)):
            if function in self.variation.corrections:
                hessian[u, u] += self.variation.corrections[function]
        self.hessian = {
            key: minimize_quadrature_degrees(form)
            for key, form in hessian.items()
            if not form.empty()
        }
        self.cost = split_cost_terms(cost, [*states, *previous], controls)
        self.final: LagrangianForms | None = (
            LagrangianForms(self.user_spec, self) if time and time.final and not final else None
        )

    @cached_property
    def stage_constants(self) -> list[fem.Constant]:
        """The constants that the stages set to different values."""
        stages = self.spec.stages
        weights = [stages.weight_constant, self.weight] if np.ptp(stages.weights) else []
        return [constant for constant in (stages.constant, *weights) if constant is not None]

    @cached_property
    def linear(self) -> bool:
        """Whether the gradient is affine, so that one Newton step reaches the optimum."""
        is_affine = not any(
            depends_on(form, self.unknowns) for form in self.hessian.values()
        ) and not any(has_condition_on(form, self.unknowns) for form in self._gradient)
        return is_affine and (not self.final or self.final.linear)

    @cached_property
    def has_constant_hessian(self) -> bool:
        """Whether the Hessian is the same at all points and in all stages."""
        return self.linear and not any(map(self.spec.stages.changes_data_of, self.hessian.values()))

    @cached_property
    def coefficient_controls(self) -> list[int]:
        """Indices of the controls that are nonlinear in the PDE, or multiply an unknown there."""
        return [
            u
            for (p, u), form in self.hessian.items()
            if (self.roles[p : p + 1], self.roles[u : u + 1]) == ([Role.ADJOINT], [Role.CONTROL])
            and depends_on(form, self.unknowns)
        ]

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no conditional, absolute value, minimum or maximum depends on an unknown."""
        return not any(has_condition_on(form, self.unknowns) for form in self._gradient)

    def prove_convexity(self) -> ConvexityProof:
        """Return the provable convexity properties, for the current data. Collective."""
        spec = self.spec
        analysis = ConvexityAnalysis(self.mesh.comm, self.unknowns)
        cost_terms = [*self.cost.items(), *(self.final.cost.items() if self.final else ())]
        constraints = [*spec.residuals, *(integral.form for integral in spec.integrals)]
        constraint_integrals = (i for form in constraints for i in form.integrals())
        return ConvexityProof(
            frozenset(name for name, form in cost_terms if not analysis.is_convex(form)),
            self.linear or analysis.is_affine(constraint_integrals),
        )

    def create_load_forms(self) -> list[ufl.Form]:
        """Return, for each unknown, the constant term of the gradient's affine integrals.

        Data often need a costly quadrature rule, which the rest of such an integral does not. For
        an affine integral ``g(x) = g(0) + g' x`` this method returns ``g(0)``, and
        :meth:`create_varying_forms` returns ``g' x`` and the integrals that are not affine.
        """
        zeros = {function: ufl.zero(function.ufl_shape) for function in self.unknowns}
        return [
            minimize_quadrature_degrees(ufl.replace(ufl.Form(affine), zeros))
            for affine, _ in self._gradient_integrals
        ]

    def create_varying_forms(self) -> list[ufl.Form]:
        """Return, for each unknown, the Lagrangian's derivative minus its load."""
        varying_forms = []
        for affine, others in self._gradient_integrals:
            linear_terms = (
                i for f in self.unknowns for i in _differentiate_integrals(affine, f, f)
            )
            varying_forms.append(minimize_quadrature_degrees(ufl.Form([*others, *linear_terms])))
        return varying_forms

    @cached_property
    def _gradient_integrals(self) -> list[tuple[list[ufl.Integral], list[ufl.Integral]]]:
        """For each unknown, the gradient's integrals that are provably affine, and the others."""
        analysis, rows = ConvexityAnalysis(self.mesh.comm, self.unknowns), []
        for row in self._gradient:
            affine: list[ufl.Integral] = []
            others: list[ufl.Integral] = []
            for integral in row.integrals():
                is_affine = self.linear or analysis.is_affine([integral])
                (affine if is_affine else others).append(integral)
            rows.append((affine, others))
        return rows


def _create_function_groups(spec: ProblemSpec) -> dict[Role, list[fem.Function]]:
    """Return the unknowns by role: those of ``spec``, and new functions for the others."""
    adjoints = [fem.Function(state.function_space) for state in spec.states]
    values = [parameters(spec.mesh) for _ in spec.integrals]
    # Those of the constraints in time are in no form.
    values += [spec.controls[c.grid.control].copy() for c in spec.grid_constraints]
    multipliers = [value.copy() for value in values]
    return dict(zip(Role, (spec.states, spec.controls, adjoints, values, multipliers), strict=True))


def _get_field_names(spec: ProblemSpec) -> list[str]:
    """Return the name of each unknown, as results and messages show it."""
    suffixes = [f"_{k}" for k in range(len(spec.states))] if spec.states[1:] else [""]
    return [
        *(f"state{suffix}" for suffix in suffixes),
        *spec.control_names,
        *(f"adjoint{suffix}" for suffix in suffixes),
        *spec.value_names,
        *(f"multiplier of {name}" for name in spec.value_names),
    ]


def _scale_form(scalar: fem.Function | fem.Constant, form: ufl.Form) -> ufl.Form:
    """Return ``form`` with each integrand multiplied by ``scalar``."""
    integrals = []
    for integral in form.integrals():
        factor = scalar("+") if integral.integral_type() == "interior_facet" else scalar
        integrals.append(integral.reconstruct(integrand=factor * integral.integrand()))
    return ufl.Form(integrals)


def _expand_form(form: ufl.Form) -> ufl.Form:
    """Return ``form`` in index notation, with derivatives of functions only."""
    return map_integrands(expand_operators, form)


def _differentiate_form(form: ufl.Form, function: fem.Function, argument_number: int) -> ufl.Form:
    """Return the Gateaux derivative of an expanded ``form`` with respect to ``function``.

    The direction is a test function if ``argument_number`` is 0, and a trial function if it is 1.
    """
    direction = ufl.Argument(function.function_space, argument_number)
    return ufl.Form([*_differentiate_integrals(form.integrals(), function, direction)])


def _differentiate_integrals(
    integrals: Iterable[ufl.Integral], function: fem.Function, direction: ufl.classes.FormArgument
) -> Iterator[ufl.Integral]:
    """Yield the nonzero Gateaux derivatives of expanded ``integrals``."""
    for integral in integrals:
        if depends_on(integral.integrand(), [function]):
            derivative = apply_derivatives(
                ufl.derivative(integral.integrand(), function, direction)
            )
            if not isinstance(derivative, ufl.classes.Zero):
                yield integral.reconstruct(integrand=derivative)
