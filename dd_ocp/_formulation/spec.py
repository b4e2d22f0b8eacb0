"""A validated control problem, as plain data."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dd_ocp._base.parallel import Array
from dd_ocp._formulation.constraints import Bound, Constraint, Integral
from dd_ocp._formulation.control_grid import ControlGrid, GridConstraint
from dd_ocp._formulation.dirichlet import DirichletControl
from dd_ocp._formulation.domains import find_expression_meshes
from dd_ocp._formulation.integrals import depends_on, merge_integral_regions
from dd_ocp._formulation.observations import Observations
from dd_ocp._formulation.stages import Stages
from dd_ocp._formulation.time import Time

Stabilization = Callable[[fem.Function], Sequence[ufl.Form]]

_DEFAULT_FUNCTION_NAME = "f"  # DOLFINx's name for an unnamed function


class NamedFunction(fem.Function):
    """A function with an explicit name, which is used even if it equals DOLFINx's default."""


@dataclass(frozen=True, eq=False)
class StoredSolution:
    """A solution that was written into the user's functions.

    Attributes:
        function_values: The owned values that the states and the controls received.
        other_fields: All fields but the states, in all stages: the functions cannot hold those.
    """

    function_values: list[Array]
    other_fields: list[Array]


@dataclass(eq=False)
class SolutionStore:
    """A problem's last solution, from which ``forward`` and ``optimality_system`` continue."""

    last: StoredSolution | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ProblemSpec:
    """The validated contents of a :class:`ControlProblem`, for the internal layers.

    Attributes:
        cost: The functional.
        residuals: The state equation: a form for each state.
        states: The state functions.
        controls: The control functions.
        bcs: The Dirichlet conditions of each state, and then of each control.
        dirichlet_controls: For each control, its entry of ``controlled_facets``, or ``None``.
        lower: The lower bound of each control, or ``None``; likewise ``upper`` and ``l1``.
        constraints: The user's constraints, each with a name.
        near_null_space: For each state, the user's modes.
        observations: Pairs of the measured state's index and a set of sensors.
        entity_maps: The user's argument; likewise ``time``.
        stabilization: Maps the adjoint to the terms for the state equation and the adjoint
            equation.
        stages: The weighted evaluations of the forms: one, or one for each time step.
        solution_store: The problem's last solution. It outlives the specification.
        control_grids: The grid in time of each control that has knots, a rate limit or a rate cost.
    """

    cost: ufl.Form
    residuals: list[ufl.Form]
    states: list[fem.Function]
    controls: list[fem.Function]
    bcs: list[list[fem.DirichletBC]]
    dirichlet_controls: list[DirichletControl | None]
    lower: list[Any]
    upper: list[Any]
    l1: list[Any]
    constraints: list[Constraint]
    observations: list[tuple[int, Observations]]
    entity_maps: tuple[mesh.EntityMap, ...]
    stabilization: Stabilization | None
    near_null_space: list[list[Any]]
    time: Time | None
    stages: Stages
    solution_store: SolutionStore
    control_grids: Sequence[ControlGrid] = ()

    @property
    def mesh(self) -> mesh.Mesh:
        """The mesh of the first state."""
        return self.states[0].function_space.mesh

    @property
    def costs(self) -> list[ufl.Form]:
        """The cost, and any final cost."""
        return [self.cost, self.time.final] if self.time and self.time.final else [self.cost]

    @property
    def is_scalar(self) -> bool:
        """Whether the state is one scalar field."""
        return not (self.states[1:] or self.states[0].ufl_shape)

    @property
    def has_nonsmooth_terms(self) -> bool:
        """Whether there are bounds, an L1 cost, constraints or rate limits."""
        return self.has_nonsmooth_control_terms or bool(self.constraints or self.grid_constraints)

    @property
    def has_nonsmooth_control_terms(self) -> bool:
        """Whether some control has bounds at its dofs, or an L1 cost."""
        has_bound = any(bound.of is u for bound in self.bounds for u in self.controls)
        return has_bound or any(value is not None for value in (*self.lower, *self.upper, *self.l1))

    @property
    def bounds(self) -> list[Bound]:
        """The constraints that hold at nodes."""
        return [c for c in self.constraints if isinstance(c, Bound)]

    @property
    def integrals(self) -> list[Integral]:
        """The constraints on integrals."""
        return [c for c in self.constraints if isinstance(c, Integral)]

    @cached_property
    def grid_constraints(self) -> list[GridConstraint]:
        """The constraints that couple a control's values in time."""
        names = self.control_names
        return [
            c for grid in self.control_grids for c in grid.list_constraints(names[grid.control])
        ]

    @property
    def value_names(self) -> list[str]:
        """The names of the constraints that have a ``VALUE`` field, the integrals first."""
        return [c.name for c in self.integrals] + [c.name for c in self.grid_constraints]

    @property
    def control_names(self) -> list[str]:
        """The name of each control: its function's if that is explicit and unique, or a default."""
        names = [function.name for function in self.controls]
        if all(isinstance(function, NamedFunction) for function in self.controls):
            return names
        defaults = [f"control_{k}" for k in range(len(names))] if names[1:] else ["control"]
        return [
            name
            if name != _DEFAULT_FUNCTION_NAME and [*names, *defaults].count(name) == 1
            else default
            for name, default in zip(names, defaults, strict=True)
        ]

    def is_distributed_control(self, control: fem.Function) -> bool:
        """Return whether ``control`` appears in the state equation or a cost's cell integral."""
        in_pde = any(depends_on(form, [control]) for form in self.residuals)
        return in_pde or self.has_cell_cost(control)

    def has_cell_cost(self, control: fem.Function) -> bool:
        """Return whether ``control`` appears in a cost's cell integral on the state's mesh."""
        return any(
            integral.ufl_domain() == self.mesh.ufl_domain()
            and depends_on(integral.integrand(), [control])
            for cost in self.costs
            for integral in cost.integrals_by_type("cell")
        )

    def integrate_over_control(
        self, control: fem.Function, integrand: ufl.classes.Expr
    ) -> ufl.Form:
        """Return the integral of ``integrand`` where ``control`` has a cost, or else where it acts.

        A cell or a facet is integrated once, even if several of the regions contain it.
        """
        has_cost = any(depends_on(cost, [control]) for cost in self.costs)
        groups = defaultdict(list)
        for form in self.costs if has_cost else self.residuals:
            for integral in form.integrals():
                if depends_on(integral.integrand(), [control]):
                    groups[integral.ufl_domain(), integral.integral_type()].append(integral)
        # Beside other terms, an integral over interior facets penalises jumps.
        regions = {key: g for key, g in groups.items() if key[1] != "interior_facet"} or groups
        return ufl.Form(
            [
                merge_integral_regions(group).reconstruct(
                    integrand=ufl.avg(integrand) if kind == "interior_facet" else integrand,
                    metadata={},
                )
                for (_, kind), group in regions.items()
            ]
        )

    def compute_static_checksums(self) -> dict[str, int]:
        """Return this rank's checksums of the data that compiled forms and matrices assume fixed.

        Each key is the message that describes a change of its checksum.
        """
        forms = *self.costs, *self.residuals, *(integral.form for integral in self.integrals)
        integrals = [i for form in forms for i in form.integrals()]
        domains = {self.mesh.ufl_domain(): ""} | {i.ufl_domain(): "" for i in integrals}
        for integral in integrals:
            domains |= find_expression_meshes(integral.integrand())
        tagged_integrals = [i for i in integrals if i.subdomain_id() != "everywhere"]
        sensors = [sensor_set for _, sensor_set in self.observations]
        arrays = {
            "the mesh has moved": [domain.ufl_cargo().geometry.x for domain in domains],
            "a region has changed": [
                array
                for tagged_integral in tagged_integrals
                for array in _get_region_arrays(tagged_integral)
            ],
            "the sensors have moved": [
                a for s in sensors for a in (s.points, *_get_input_arrays(s.times))
            ],
            "the sensors' sigma has changed": [
                a for sensor_set in sensors for a in _get_input_arrays(sensor_set.sigma)
            ],
            "the shape of a Dirichlet control has changed": [
                array
                for control in self.dirichlet_controls
                if control
                for array in _get_input_arrays(control.shape)
            ],
        }
        return {
            change: hash(tuple(zlib.crc32(np.ascontiguousarray(a)) for a in change_arrays))
            for change, change_arrays in arrays.items()
        }


def _get_input_arrays(value: Any) -> list[Any]:
    """Return the arrays that ``value``, a number or a UFL expression, depends on."""
    if not isinstance(value, ufl.classes.Expr):
        return [] if value is None else [np.asarray(value, dtype=float)]
    functions, constants = extract_coefficients(value), extract_constants(value)
    return [*(f.x.array for f in functions), *(c.value for c in constants)]


def _get_region_arrays(integral: ufl.Integral) -> list[Any]:
    """Return the arrays that define the region of ``integral``."""
    data, region_ids = integral.subdomain_data(), np.atleast_1d(integral.subdomain_id())
    if isinstance(data, mesh.MeshTags):
        return [data.indices, data.values]
    return [entities for region_id, entities in data or () if region_id in region_ids]
