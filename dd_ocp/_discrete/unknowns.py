"""The unknowns of a problem in all stages: Dirichlet values, initial guesses and results."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from dd_ocp._assembly.series import Series, StagedDofs
from dd_ocp._base.parallel import Array, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._discrete.initial_region import InitialRegion
from dd_ocp._discrete.lagrangian import FunctionValues
from dd_ocp._discrete.layout import FieldLayout
from dd_ocp._discrete.size_check import check_problem_size
from dd_ocp._discrete.stage_unknowns import StageUnknowns
from dd_ocp._discrete.temporal_controls import KnotMap, TemporalConstraint, multiply_in_time
from dd_ocp._discrete.user_functions import UserFunctions
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._formulation.spec import StoredSolution
from dd_ocp._system.system import Vector


class Unknowns:
    """The owned dofs of each field, and their relation to the user's functions. All is collective.

    Under Dirichlet control, the state's unknowns are zero where the control sets the state (see
    :class:`DirichletControlMap`). Functions contain the state itself. The unknowns of a control
    with knots are its values there; ``layout`` and ``control_maps`` refer to those in the steps.

    Attributes:
        forms: The forms of the Lagrangian.
        stage_unknowns: The unknowns of one stage.
        layout: The fields, and their arrangement over the stages.
        dofs: The dofs of each field.
        fixed: For each field, a mask of the dofs that a Dirichlet condition or control sets.
        control_maps: The maps of the Dirichlet controls.
        knot_maps: The map of each control that has knots, by field index.
        temporal_constraints: The rate limits, and the bounds in the steps between knots.
        user_functions: The user's states and controls.
        initial_states: By field index, the prescribed values of the states before the first stage.
    """

    def __init__(self, forms: LagrangianForms) -> None:
        self.forms, self.comm = forms, forms.mesh.comm
        forms.spec.stages.set_weight_constant(0)  # several problems may share the constant
        self.stage_unknowns = unknowns = StageUnknowns(forms)
        if forms.spec.stages.has_axis:
            check_problem_size(forms, unknowns.dofs)
        self.layout = layout = FieldLayout(forms, unknowns.dofs)
        first_control = forms.roles.index(Role.CONTROL)
        self.knot_maps = {
            first_control + grid.control: KnotMap(grid.times, grid.interpolation)
            for grid in forms.spec.control_grids
            if grid.interpolation is not None
        }
        self.temporal_constraints = [
            TemporalConstraint(first_control + c.grid.control, *fields, c.matrix, c.is_rate_limit)
            for c, fields in zip(
                forms.spec.grid_constraints, layout.grid_constraint_fields, strict=True
            )
        ]
        self.dofs = list(layout.dofs)
        for i, knot_map in self.knot_maps.items():
            self.dofs[i] = StagedDofs(unknowns.dofs[i], knot_map.times)
        self.fixed = self._repeat_over_stages(unknowns.fixed)
        self.control_maps = [
            control_map.repeat_over_stages(layout.stage_counts[control_map.state])
            for control_map in unknowns.control_maps
        ]
        self.user_functions = UserFunctions(forms.user_spec, unknowns.dofs)
        self.initial_states: dict[int, Array] = {}
        if u := layout.initial_control:
            self._initial_region = InitialRegion(forms.spec, unknowns.dofs[u], unknowns.fixed[u])

    def invalidate_caches(self) -> None:
        """Read the initial states and the regions again."""
        self.forms.spec.stages.set_weight_constant(0)
        self.stage_unknowns.nodal_data.clear_regions()
        self.initial_states = self.user_functions.read_initial_states()
        if u := self.layout.initial_control:
            self.fixed[u] = self.stage_unknowns.fixed[u] = self._initial_region.find_fixed_dofs()

    def create_vector(self) -> Vector:
        """Return zeros for each field's unknowns."""
        return [np.zeros(dofs.size) for dofs in self.dofs]

    def _repeat_over_stages(self, stage_values: Vector) -> Vector:
        """Return each field's ``stage_values`` in all its stages. One stage is not copied."""
        counts = (dofs.stage_count for dofs in self.dofs)
        pairs = zip(stage_values, counts, strict=True)
        return [np.repeat(values, count) if count > 1 else values for values, count in pairs]

    def expand_knots(self, values: Vector) -> Vector:
        """Return ``values`` with each control that has knots interpolated to the steps."""
        maps = self.knot_maps
        return [maps[i].expand_values(v) if i in maps else v for i, v in enumerate(values)]

    def reduce_to_knots(self, gradient: Vector) -> Vector:
        """Return the gradient in the unknowns, from the ``gradient`` in the steps' values."""
        maps = self.knot_maps
        return [maps[i].reduce_gradient(g) if i in maps else g for i, g in enumerate(gradient)]

    def fit_knots(self, field: int, step_values: Array) -> Array:
        """Return the unknowns of ``field`` that best reproduce its ``step_values``."""
        knot_map = self.knot_maps.get(field)
        return knot_map.fit_values(step_values) if knot_map else step_values

    def update_temporal_values(self, values: Vector) -> Vector:
        """Return ``values`` with each temporal constraint's value computed from its control."""
        values = list(values)
        for constraint in self.temporal_constraints:
            values[constraint.value] = multiply_in_time(
                constraint.matrix, values[constraint.control]
            )
        return values

    def _add_controlled_values(self, values: Vector, sign: int) -> Vector:
        """Add ``sign * T control`` to the states: 1 gives function values, and -1 unknowns."""
        values = list(values)
        step_values = self.expand_knots(values) if self.control_maps else values
        for control_map in self.control_maps:
            product = control_map.matrix.mult(step_values[control_map.control])
            values[control_map.state] = values[control_map.state] + sign * product
        return values

    def compute_function_values(self, values: Vector) -> FunctionValues:
        """Return the point ``values`` as the forms see it."""
        initial_states = dict(self.initial_states)
        if u := self.layout.initial_control:
            initial_states[0] = initial_states[0] + values[u]
        return FunctionValues(
            self.expand_knots(self._add_controlled_values(values, 1)), initial_states
        )

    def create_result_fields(self, values: Vector, role: Role) -> list[fem.Function | Series]:
        """Return a new function, or with time a series, for each field with ``role``."""
        point = self.compute_function_values(values)
        return [
            self.layout.create_field(i, point.fields[i], point.initial_states.get(i))
            for i, field_role in enumerate(self.layout.roles)
            if field_role is role
        ]

    def read_user_values(self) -> Vector:
        """Return the user's states and controls in every stage, with zeros for the other fields."""
        values = self._repeat_over_stages(self.user_functions.read_values())
        return self._add_controlled_values(values, -1)

    def read_last_solution(self) -> Vector:
        """Return :meth:`read_user_values`, with the other fields of a solution that they hold."""
        values, solution = self.read_user_values(), self.user_functions.get_last_solution()
        if solution:
            values[-len(solution.other_fields) :] = [part.copy() for part in solution.other_fields]
        return values

    def store_solution(self, values: Vector) -> StoredSolution:
        """Write the last stage of ``values`` into the user's functions, and remember the rest."""
        fields = self.expand_knots(self._add_controlled_values(values, 1))
        last_stage = self.layout.get_stage_views(fields, self.forms.spec.stages.count - 1)
        return self.user_functions.write_solution(last_stage, values)

    def _map_over_stages(self, transform: Callable[[Vector], Vector], values: Vector) -> Vector:
        """Apply ``transform`` to each stage of ``values``, with that stage's data."""
        layout = self.layout
        if not layout.has_stage_axis:
            return transform(values)
        knot_values = {u: values[u] for u in self.knot_maps if values}
        result, values = layout.create_vector(), self.expand_knots(values)
        step_values = list(values)
        for stage in self.forms.spec.stages.iter_data():
            for i, field_vector in enumerate(transform(layout.get_stage_views(values, stage))):
                if layout.stage_counts[i] == 1:  # a shared field passes through every stage
                    result[i] = field_vector.copy()
                    if values:
                        values[i] = result[i]
                else:
                    nonzero = np.flatnonzero(field_vector)  # often only on the boundary
                    layout.get_stage_view(result, i, stage)[nonzero] = field_vector[nonzero]
        for u, knot_map in self.knot_maps.items():
            if values:  # fit only the change, so that the other values keep all digits
                result[u] = knot_values[u] + knot_map.fit_values(result[u] - step_values[u])
            else:
                result[u] = knot_map.fit_values(result[u])
        return result

    def apply_dirichlet_values(self, guess: Vector | None = None) -> Vector:
        """Return ``guess``, by default zero, with the Dirichlet data at the fixed dofs.

        Raises:
            NotFiniteError: If ``guess`` or the Dirichlet data are not finite.
        """
        return self._map_over_stages(self.stage_unknowns.apply_dirichlet_values, guess or [])

    def clip_to_control_bounds(self, values: Vector) -> Vector:
        """Clip each control in ``values`` to its bounds, beyond which the PDE may be undefined."""
        if not self.forms.spec.has_nonsmooth_control_terms:
            return list(values)
        return self._map_over_stages(self.stage_unknowns.clip_to_control_bounds, values)

    def get_initial_guess(self) -> Vector:
        """Return the user's states and controls within the bounds, or any initial states."""
        self.invalidate_caches()
        values = self.stage_unknowns.fit_dirichlet_controls(self.user_functions.read_values())
        values = [self.initial_states.get(i, part) for i, part in enumerate(values)]
        values = self.apply_dirichlet_values(self._repeat_over_stages(values))
        return self.update_temporal_values(self.clip_to_control_bounds(values))

    def create_constant_guess(self, values: Vector, constant: float = 0.0) -> Vector | None:
        """Return ``values`` with states equal to ``constant``, or None if there is no such guess.

        If ``constant`` is 0, the states take their initial values or, without time, the mean of
        their Dirichlet data.
        """
        if self.initial_states:
            states = {
                y: np.full_like(state, constant) if constant else state
                for y, state in self.initial_states.items()
            }
            if not is_true_on_any_rank(self.comm, any(state.any() for state in states.values())):
                return None
            count = self.forms.spec.stages.count
            return self.apply_dirichlet_values(
                [np.repeat(states[i], count) if i in states else v for i, v in enumerate(values)]
            )
        first_state = self.layout.get_stage_view(values, 0, 0)
        state = self.stage_unknowns.create_constant_state(first_state, constant)
        if state is None:
            return None
        values = [np.repeat(state, self.layout.stage_counts[0]), *values[1:]]
        values = self._map_over_stages(self.stage_unknowns.fit_dirichlet_controls, values)
        return self.clip_to_control_bounds(self.apply_dirichlet_values(values))
