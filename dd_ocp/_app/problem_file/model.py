"""Construction of the ``ControlProblem`` that a problem file defines."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr

from dd_ocp._app.problem_file.boundaries import check_overridden_boundaries
from dd_ocp._app.problem_file.coefficients import (
    FINAL_TARGET_KEY,
    CoefficientFactory,
    is_interior_facet_group,
)
from dd_ocp._app.problem_file.constraints import ConstraintBuilder
from dd_ocp._app.problem_file.controls import ControlBuilder
from dd_ocp._app.problem_file.schema import BoundaryTable, ProblemFile
from dd_ocp._app.problem_file.time_scheme import EvaluationTime, TimeScheme
from dd_ocp._assembly.forms import Functional
from dd_ocp._assembly.series import Series
from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._formulation.integrals import cap_quadrature_degrees
from dd_ocp._formulation.observations import Observations
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._formulation.time import Time
from dd_ocp._geometry.tagged import TaggedMesh, restrict_measure
from dd_ocp._models.equations import (
    Elasticity,
    Transport,
    create_incompressible_forms,
    create_state_functions,
)
from dd_ocp._models.kinematics import Kinematics


class ProblemModel:
    """The UFL forms of a problem file on a mesh.

    Attributes:
        problem: The control problem.
        transport: The coefficients of the state equation; ``None`` for elasticity.
        target: The expression of ``objective.target``, if set.
        final_target: The expression of ``objective.final``, if set.
        coefficients: Converts the file's values to coefficients.
        control_builders: One builder per control.
    """

    def __init__(
        self, spec: ProblemFile, domain: TaggedMesh, observations: Observations | None = None
    ) -> None:
        self._time_scheme = time_scheme = TimeScheme(spec.time, domain.mesh) if spec.time else None
        self._spec = spec
        self._domain = domain
        self.coefficients = CoefficientFactory(domain, time_scheme)
        self._is_flow, self._is_vector = spec.state.is_flow, spec.state.is_vector
        self._optimize_then_discretize = (
            spec.state.uses_supg and spec.state.stabilization == "supg-otd"
        )
        if spec.state.equation == "elasticity" and domain.mesh.topology.dim < 2:
            raise InputError(
                "state.equation: elasticity needs 2D or 3D. For a rod, use scalar "
                f"(the mesh has dimension {domain.mesh.topology.dim})"
            )
        degree = spec.state.degree or (2 if self._is_flow else 1)
        states = create_state_functions(domain.mesh, degree, self._is_vector, self._is_flow)
        self._y, self._v = states[0], ufl.TestFunction(states[0].function_space)
        self._dx = ufl.dx(domain=domain.mesh)

        bcs = self._create_dirichlet_conditions()
        V = self._y.function_space
        builders_by_name = {
            name: ControlBuilder(spec, name, V, domain, self.coefficients) for name in spec.controls
        }
        self._norm_functionals: dict[str, list[tuple[int, Functional]]] = {}
        self.control_builders = builders = list(builders_by_name.values())
        self._max_quadrature_degree = 2 * degree + 4
        self._kinematics: Kinematics | None = None
        if time_scheme:
            initial_value = spec.state.initial or 0
            self._previous_state = self.coefficients.create_function(
                "state.initial", initial_value, V, 0.0, EvaluationTime.START
            )
            if spec.state.inertia is not None:
                self._kinematics = self._create_kinematics(time_scheme)
        pde = cap_quadrature_degrees(
            self._create_step_residual(time_scheme)
            if time_scheme
            else self._create_state_residual(),
            self._max_quadrature_degree,
        )
        check_overridden_boundaries(spec.boundary, builders, domain)
        self._observation_measures = self._create_observation_measures()
        self.target, tracking = self._create_tracking_term(
            "objective.target", spec.objective.target
        )
        self.final_target, final_tracking = self._create_tracking_term(
            FINAL_TARGET_KEY, spec.objective.final
        )
        if time_scheme and self.target is not None:
            tracking = time_scheme.apply_to_form(tracking, self._y, self._previous_state)
        cost = sum(
            (builder.create_cost() for builder in builders if builder.spec.kind != "initial"),
            tracking,
        )
        constraints = list(
            ConstraintBuilder(
                self._y, builders_by_name, domain, self.coefficients
            ).create_constraints(spec)
        )
        control_arguments: dict[str, list[Any]] = {
            "control": [builder.function for builder in builders],
            "l1": [builder.spec.l1 or None for builder in builders],
            "rate_cost": [builder.spec.rate_cost or None for builder in builders],
            "knots": [builder.spec.knots for builder in builders],
        }
        for side in ("lower", "upper", "max_rate"):
            control_arguments[side] = [
                builder.create_bound(builder.key, side, getattr(builder.spec, side))
                for builder in builders
            ]
        if any(builder.spec.kind == "dirichlet" for builder in builders):
            control_arguments["controlled_facets"] = [
                builder.controlled_facets for builder in builders
            ]
        residuals = create_incompressible_forms(pde, *states) if self._is_flow else [pde]
        if self._kinematics:
            states, residuals = self._kinematics.states, [pde, self._kinematics.equation]
        self.problem = ControlProblem(
            cap_quadrature_degrees(cost, self._max_quadrature_degree),
            residuals if residuals[1:] else pde,
            state=states if states[1:] else states[0],
            bcs=bcs,
            constraints=constraints,
            observations=observations,
            time=self._create_time(time_scheme, final_tracking) if time_scheme else None,
            entity_maps=[
                builder.entity_map for builder in builders if builder.entity_map is not None
            ],
            stabilization=self._create_supg_forms if self._optimize_then_discretize else None,
            **{
                name: values if builders[1:] else values[0]
                for name, values in control_arguments.items()
            },
        )

    def set_alpha(self, alpha: float, key: str = "alpha") -> None:
        """Set the weight ``key`` of every control to ``alpha``. No control may have been built with
        0.
        """
        for builder in self.control_builders:
            builder.weights[key].value = alpha

    def compute_control_norm(
        self, controls: Sequence[fem.Function | Series], key: str = "alpha"
    ) -> float:
        """Return the square root of the unweighted penalty ``key`` of all ``controls``. Collective.

        The penalty of a time series is integrated over time.
        """
        if key not in self._norm_functionals:
            entity_maps = self.problem.spec().entity_maps
            indexed_builders = enumerate(self.control_builders)
            forms = (
                (k, builder.penalties[key])
                for k, builder in indexed_builders
                if key in builder.penalties
            )
            self._norm_functionals[key] = [(k, Functional(form, entity_maps)) for k, form in forms]
        total = 0.0
        for k, squared_norm in self._norm_functionals[key]:
            if isinstance(control := controls[k], Series):
                functions, weights = iter(control), np.diff(control.times, prepend=0.0)
            else:
                functions, weights = iter([control]), np.ones(1)
            for function, weight in zip(functions, weights, strict=True):
                self.control_builders[k].function.x.array[:] = function.x.array
                total += weight * squared_norm(self._domain.mesh.comm)
        return math.sqrt(max(total, 0.0))

    def get_prescribed_controls(self) -> Any:
        """Return the argument ``control`` of a forward solve: a series per time-dependent
        ``start``.
        """
        schedules = [
            self._time_scheme and builder.create_start_series(self._time_scheme)
            for builder in self.control_builders
        ]
        return schedules if schedules[1:] else schedules[0]

    def _create_time(self, time_scheme: TimeScheme, final_cost: ufl.Form) -> Time:
        """Create the ``Time`` argument with the terminal cost. Call this after creating all
        coefficients.
        """
        initial_builder = next((a for a in self.control_builders if a.spec.kind == "initial"), None)
        if not final_cost.empty():
            final_cost = (
                fem.Constant(self._domain.mesh, self._spec.objective.final_weight) * final_cost
            )
        final_cost = final_cost + initial_builder.create_cost() if initial_builder else final_cost
        return Time(
            points=time_scheme.spec.times,
            previous=self._kinematics.previous_states if self._kinematics else self._previous_state,
            t=time_scheme.t,
            tau=time_scheme.tau,
            theta=time_scheme.theta,
            final=None
            if final_cost.empty()
            else cap_quadrature_degrees(final_cost, self._max_quadrature_degree),
            initial_control=initial_builder and initial_builder.function,
            steady_controls=[a.function for a in self.control_builders if a.is_coefficient],
            update=time_scheme.update,
        )

    def _create_dirichlet_conditions(self) -> list[fem.DirichletBC]:
        V = self._y.function_space
        values, conditions = fem.Function(V), []
        for k, entry in enumerate(self._spec.boundary):
            if entry.dirichlet is not None:
                with add_error_context(f"boundary.{k}.on"):
                    nodes = self._domain.dofs(V, entry.on)
                conditions.append((f"boundary.{k}.dirichlet", entry.dirichlet, nodes))

        def update_values(time: float) -> None:
            for key, value, nodes in conditions:
                nodal_values = self.coefficients.evaluate_at_nodes(
                    key, value, V, nodes, time=time, allow_gaps=False
                )
                values.x.array.reshape(-1, nodal_values.shape[1])[nodes] = nodal_values

        self.coefficients.register_setter(
            [value for _, value, _ in conditions], update_values, EvaluationTime.END
        )
        node_sets = [nodes for *_, nodes in conditions]
        return [fem.dirichletbc(values, np.unique(np.concatenate(node_sets)))] if node_sets else []

    def _create_nonlinearity(self) -> Callable[[Expr], Expr] | None:
        state = self._spec.state
        if state.equation == "navier-stokes":
            return lambda y: ufl.dot(ufl.grad(y), y)
        return (
            None
            if state.nonlinearity is None
            else self.coefficients.create_state_term("state.nonlinearity", state.nonlinearity)
        )

    def _create_state_coefficient(
        self, key: str, value: Any, allow_gaps: bool = False
    ) -> Expr | None:
        """Return the coefficient ``state.<key>``, times the factors of controls of that kind.

        Args:
            key: The key in the table ``state``.
            value: Its value, or ``None``.
            allow_gaps: Whether a region table is zero where it has no entry.
        """
        coefficient = self.coefficients.create_coefficient(
            f"state.{key}", value, self._dx, allow_gaps=allow_gaps
        )
        for factor in (a.factor for a in self.control_builders if a.spec.kind == key):
            coefficient = factor if coefficient is None else coefficient * factor
        return coefficient

    def _create_operator(self) -> Transport | Elasticity:
        state, coefficients, dx = self._spec.state, self.coefficients, self._dx
        if state.equation == "elasticity":
            material = Elasticity(
                self._create_state_coefficient("young", state.young),
                coefficients.create_coefficient(
                    "state.poisson", state.poisson, dx, allow_gaps=False
                ),
                self._create_state_coefficient("reaction", state.reaction, allow_gaps=True),
            )
            coefficients.check_open_interval("state.young", state.young)
            coefficients.check_open_interval("state.poisson", state.poisson, -1, 0.5)
            return material
        transport = Transport(
            self._create_state_coefficient("diffusion", state.diffusion),
            coefficients.create_coefficient("state.advection", state.advection, dx, vector=True),
            self._create_state_coefficient("reaction", state.reaction, allow_gaps=True),
            self._create_nonlinearity(),
        )
        coefficients.check_open_interval("state.diffusion", state.diffusion)
        return transport

    def _create_kinematics(self, time_scheme: TimeScheme) -> Kinematics:
        """Create the velocity of an equation with inertia, and set its initial values."""
        y, value = self._y, self._spec.state.initial_velocity or 0
        kinematics = Kinematics(y, self._previous_state, time_scheme.tau, theta=time_scheme.theta)
        initial_velocity = self.coefficients.create_function(
            "state.initial_velocity", value, y.function_space, 0.0, EvaluationTime.START
        )
        kinematics.previous_velocity.x.array[:] = initial_velocity.x.array
        return kinematics

    def _create_step_residual(self, time_scheme: TimeScheme) -> ufl.Form:
        """Return the residual of one time step, with the same difference quotients at both
        endpoints.
        """
        y, state, kinematics = self._y, self._spec.state, self._kinematics
        # Placeholders, which apply_to_form does not shift in time.
        velocity, acceleration = (fem.Function(y.function_space) for _ in range(2))
        quotients = {velocity: (y - self._previous_state) / time_scheme.tau}
        # A region table of a wave's damping may have gaps, and be zero.
        capacity = self._create_state_coefficient("capacity", state.capacity, bool(kinematics))
        if state.capacity is not None:
            self.coefficients.check_open_interval(
                "state.capacity", state.capacity, allow_low=bool(kinematics)
            )
        storage = velocity if capacity is None else capacity * velocity
        if kinematics:
            inertial_force = self._create_state_coefficient("inertia", state.inertia) * acceleration
            self.coefficients.check_open_interval("state.inertia", state.inertia)
            storage = inertial_force if capacity is None else inertial_force + storage
            quotients[acceleration] = kinematics.acceleration
        form = self._create_state_residual(storage)
        return ufl.replace(time_scheme.apply_to_form(form, y, self._previous_state), quotients)

    def _create_state_residual(self, storage: Expr | None = None) -> ufl.Form:
        """Return the state equation's residual; for flow, the momentum residual without the
        pressure.

        Args:
            storage: The terms with time derivatives.
        """
        state = self._spec.state
        coefficients = self.coefficients
        y = self._y
        v = self._v
        dx = self._dx
        operator = self._create_operator()
        self.transport = operator if isinstance(operator, Transport) else None
        pde, source_value = operator.create_weak_form(y, v, dx), state.source
        if isinstance(source_value, dict):
            facet_sources = {
                region: entry_value
                for region, entry_value in source_value.items()
                if is_interior_facet_group(self._domain, region)
            }
            source_value = {
                region: entry_value
                for region, entry_value in source_value.items()
                if region not in facet_sources
            }
            for region, value in facet_sources.items():
                ds = self._domain.ds(region, inside=True)
                pde -= (
                    ufl.inner(
                        coefficients.create_coefficient("state.source", value, ds, self._is_vector),
                        v,
                    )
                    * ds
                )
        source = coefficients.create_coefficient(
            "state.source", None if source_value == {} else source_value, dx, self._is_vector
        )
        if storage is not None:
            pde += ufl.inner(storage, v) * dx
        if source is not None:
            pde -= ufl.inner(source, v) * dx
        for k, entry in enumerate(self._spec.boundary):
            if entry.dirichlet is None:
                pde += self._create_boundary_flux(f"boundary.{k}", entry)
        for builder in self.control_builders:
            if builder.spec.kind == "transfer":
                self._check_transfer_region(builder)
            pde += builder.create_residual_term(y, v)
        self._source = source
        self._tau = coefficients.create_coefficient("state.tau", state.tau, dx, allow_gaps=False)
        self._storage = storage
        return (
            pde + self._create_state_supg_form()
            if state.uses_supg and not self._optimize_then_discretize
            else pde
        )

    def _create_boundary_flux(self, key: str, entry: BoundaryTable) -> ufl.Form:
        """Return the terms of the flux or traction ``neumann + transfer * (ambient - y)``."""
        with add_error_context(f"{key}.on"):
            ds = self._domain.ds(entry.on, inside=True)
        coefficients, v, msh = self.coefficients, self._v, self._domain.mesh
        flux = coefficients.create_coefficient(f"{key}.neumann", entry.neumann, ds, self._is_vector)
        terms = [] if flux is None else [-ufl.inner(flux, v) * ds]
        if entry.transfer is not None:
            transfer = coefficients.create_coefficient(f"{key}.transfer", entry.transfer, ds)
            coefficients.check_nonnegative(
                f"{key}.transfer", entry.transfer, self._domain.facets(entry.on)
            )
            terms.append(transfer * ufl.inner(self._y, v) * ds)
            ambient_difference = self._y
            if entry.ambient is not None:
                ambient = coefficients.create_coefficient(
                    f"{key}.ambient", entry.ambient, ds, self._is_vector, allow_gaps=False
                )
                terms.append(-(transfer * ufl.inner(ambient, v) * ds))
                ambient_difference = ambient_difference - ambient
            for builder in (a for a in self.control_builders if a.spec.kind == "transfer"):
                controlled_facets = np.intersect1d(builder.entities, self._domain.facets(entry.on))
                transfer_increment = (builder.factor - 1) * transfer
                terms.append(
                    transfer_increment
                    * ufl.inner(ambient_difference, v)
                    * restrict_measure(msh, ufl.ds(msh), controlled_facets)
                )
        return sum(terms[1:], terms[0])

    def _check_transfer_region(self, builder: ControlBuilder) -> None:
        """Raise InputError if a transfer control's facets lack ``transfer`` or are shared."""
        comm, control_facets = self._domain.mesh.comm, builder.entities
        transfer_facets = (self._domain.facets(b.on) for b in self._spec.boundary if b.transfer)
        if is_true_on_any_rank(
            comm, not np.isin(control_facets, np.concatenate([*transfer_facets])).all()
        ):
            raise InputError(f"{builder.key}.on: holds facets that have no boundary.transfer")
        for other in (
            a for a in self.control_builders if a.spec.kind == "transfer" and a is not builder
        ):
            if is_true_on_any_rank(comm, np.isin(control_facets, other.entities).any()):
                raise InputError(f"{builder.key}.on: shares facets with {other.key}")

    def _create_state_supg_form(self) -> ufl.Form:
        assert self.transport
        residual = self.transport.apply_strong_operator(self._y) - (
            0 if self._source is None else self._source
        )
        residual += 0 if self._storage is None else self._storage
        form = self.transport.create_supg_form(residual, self._v, self._dx, self._tau)
        for builder in (a for a in self.control_builders if a.spec.kind == "distributed"):
            form += self.transport.create_supg_form(
                -builder.shaped_control, self._v, builder.measure, self._tau
            )
        return form

    def _create_supg_forms(self, adjoint: fem.Function) -> tuple[ufl.Form, ufl.Form]:
        """Return the SUPG terms of the state and, with the advection reversed, of the adjoint."""
        assert self.transport
        residuals = [(self.transport.apply_strong_adjoint(self._y, adjoint), self._dx)]
        residuals += [
            (self._y - self.target, dx)
            for dx in self._observation_measures
            if dx.integral_type() == "cell"
        ]
        terms = (
            self.transport.create_supg_form(r, self._v, dx, self._tau, sign=-1)
            for r, dx in residuals
        )
        return self._create_state_supg_form(), sum(terms)

    def _create_observation_measures(self) -> list[ufl.Measure]:
        objective, measures = self._spec.objective, []
        if objective.on_boundary is not None:
            with add_error_context("objective.on_boundary"):
                measures.append(self._domain.ds(objective.on_boundary, inside=True))
        if objective.on is not None or (objective.has_target and not measures):
            with add_error_context("objective.on"):
                measures.append(self._dx if objective.on is None else self._domain.dx(objective.on))
        return measures

    def _create_tracking_term(self, key: str, value: Any) -> tuple[Expr | None, ufl.Form]:
        """Return the target, and the form ``|y - target|^2 / 2`` on the observation region."""
        if value is None:
            return None, ufl.Form([])
        target = self.coefficients.create_coefficient(
            key, value, self._observation_measures, self._is_vector
        )
        misfit = self._y - target
        return target, sum(
            0.5 * ufl.inner(misfit, misfit) * dx for dx in self._observation_measures
        )
