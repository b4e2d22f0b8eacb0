"""One control of a problem file: its function, region, cost and bounds."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl.classes import Expr

from dd_ocp._app.problem_file.coefficients import (
    EVERYWHERE,
    CoefficientFactory,
    depends_on_time,
    is_interior_facet_group,
)
from dd_ocp._app.problem_file.region_tables import sum_over_ranks
from dd_ocp._app.problem_file.schema import COEFFICIENT_KINDS, ProblemFile
from dd_ocp._app.problem_file.time_scheme import EvaluationTime, TimeScheme
from dd_ocp._assembly.series import Series
from dd_ocp._base.errors import InputError, add_error_context
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._formulation.constraints import check_boundable_element
from dd_ocp._formulation.scalar_parameters import is_real_space, parameters
from dd_ocp._formulation.spec import NamedFunction
from dd_ocp._geometry.tagged import TaggedMesh, compute_bounding_box
from dd_ocp._preconditioners.substructuring.broken import broken_space

NO_BOUND = {"lower": -math.inf, "upper": math.inf}
# A Dirichlet control is the state at a step's end. The kinds not named here act during the step.
_EVALUATION_TIMES = {"initial": EvaluationTime.START, "dirichlet": EvaluationTime.END}
# By default, total variation is quadratic for gradients below this value over the mesh's extent.
_DEFAULT_TV_SMOOTHING = 0.1


class ControlBuilder:
    """Builds the function, forms and bounds of one control on a mesh. Collective.

    Args:
        file: The problem file.
        name: The control's name.
        V: The space of the state, or of the velocity.
        domain: The mesh.
        coefficients: Converts the file's values to coefficients.

    Attributes:
        key: The dotted key of the control's table, for messages.
        spec: The control's table.
        dim: The dimension of the cells or facets of the control region.
        measure: The integration measure of the control region.
        function: The control function.
        entity_map: The map to the parent mesh, if ``function`` is defined on a facet submesh.
        weights: The constants ``alpha``, ``h1`` and ``tv``, which may change between solves.
        is_coefficient: Whether ``exp(shape * u)`` multiplies the coefficient that ``kind`` names.
        evaluation_time: When the bounds are evaluated within a time step.
    """

    def __init__(
        self,
        file: ProblemFile,
        name: str,
        V: fem.FunctionSpace,
        domain: TaggedMesh,
        coefficients: CoefficientFactory,
    ) -> None:
        self.key, self.spec = file.controls[name]
        spec, msh = self.spec, domain.mesh
        if spec.kind == "distributed" and is_interior_facet_group(domain, spec.on):
            self.spec = spec = spec.model_copy(update={"kind": "neumann"})
        self.is_coefficient = spec.kind in COEFFICIENT_KINDS
        if self.is_coefficient and (V.value_shape or V.ufl_element().degree > 1):
            V = fem.functionspace(msh, ("Lagrange", 1))
        if spec.kind == "transfer" and spec.on is None:
            regions = (
                boundary.on if isinstance(boundary.on, list) else [boundary.on]
                for boundary in file.boundary
                if boundary.transfer
            )
            self.spec = spec = spec.model_copy(
                update={"on": [selector for selectors in regions for selector in selectors]}
            )
        self._V, self._domain, self._coefficients = V, domain, coefficients
        self.on_boundary = spec.kind in ("neumann", "robin", "dirichlet", "transfer")
        self.evaluation_time = _EVALUATION_TIMES.get(spec.kind, EvaluationTime.MIDDLE)
        self.dim = msh.topology.dim - 1 if self.on_boundary else msh.topology.dim
        weight_values = {
            "alpha": 1.0 if spec.alpha == "auto" else spec.alpha,
            "h1": spec.h1,
            "tv": spec.tv,
        }
        self.weights = {key: fem.Constant(msh, value) for key, value in weight_values.items()}
        self.entity_map: mesh.EntityMap | None = None
        with add_error_context(f"{self.key}.on"):
            if not self.on_boundary:
                self.measure = ufl.dx(domain=msh) if spec.on is None else domain.dx(spec.on)
            else:
                self.measure = (
                    ufl.ds(domain=msh) if spec.on is None else domain.ds(spec.on, inside=True)
                )
        if self.on_boundary:
            self._check_dirichlet_overlap(file)
        self.function = NamedFunction(self._create_space(file), name=name)
        if spec.l1 or (spec.lower, spec.upper) != (None, None):
            with add_error_context(self.key):
                check_boundable_element(self.function)
        if spec.max_rate not in (None, math.inf):
            with add_error_context(self.key):
                check_boundable_element(self.function, "max_rate needs")
        if spec.start is not None:
            self.function.x.array[:] = self._evaluate_start(0.0)

    def _evaluate_start(self, time: float) -> Array:
        """Return the control's dof values that the key ``start`` defines at ``time``."""
        space, key, value = self.function.function_space, f"{self.key}.start", self.spec.start
        if space.value_shape and not isinstance(value, list | dict):
            value = [value] * space.value_size
        if not is_real_space(space):
            values = np.zeros_like(self.function.x.array).reshape(-1, space.dofmap.index_map_bs)
            if self.spec.on is None or self.entity_map is not None:
                nodes = np.arange(len(values))
            else:
                nodes = self._locate_nodes(self.entities, space)
            values[nodes] = self._coefficients.evaluate_at_nodes(
                key, value, space, nodes, time=time
            )
            return values.ravel()
        values = self._coefficients.evaluate_at_nodes(
            key, value, self._V, self._locate_nodes(self.entities), time=time
        )
        signed_maxima = np.array([sign * values for sign in (1, -1)]).max(axis=1, initial=-np.inf)
        space.mesh.comm.Allreduce(MPI.IN_PLACE, signed_maxima, op=MPI.MAX)
        if signed_maxima.sum(axis=0).any():
            raise InputError(f"{key}: must be the same all over a constant control's region")
        return signed_maxima[0, : len(self.function.x.array)]

    def create_start_series(self, time_scheme: TimeScheme) -> Series | None:
        """Return ``start`` in each step; ``None`` if it is not time-dependent."""
        if (
            not depends_on_time(self.spec.start)
            or self.is_coefficient
            or self.spec.kind == "initial"
        ):
            return None
        times = time_scheme.compute_evaluation_times(self.evaluation_time)
        values = np.array([*map(self._evaluate_start, times)])
        return Series(self.function.function_space, time_scheme.spec.times[1:], values)

    @cached_property
    def factor(self) -> Expr:
        """The coefficient's multiplier ``exp(shape * u)``; 1 in cells outside the region."""
        if self.on_boundary or self.spec.on is None:
            return ufl.exp(self.shaped_control)
        return ufl.exp(self.create_indicator() * self.shaped_control)

    def create_indicator(self) -> fem.Function:
        """Return the DG0 indicator function of the control's cells. Collective."""
        indicator = fem.Function(fem.functionspace(self._domain.mesh, ("DG", 0)))
        indicator.x.array[indicator.function_space.dofmap.list[self.entities]] = 1
        return indicator

    @cached_property
    def entities(self) -> Array:
        """The cells or facets of the control region. Collective."""
        find_entities = self._domain.facets if self.on_boundary else self._domain.cells
        return find_entities(EVERYWHERE if self.spec.on is None else self.spec.on)

    @cached_property
    def shaped_control(self) -> Expr:
        """The product ``shape * u`` that enters the state equation."""
        u, has_component_shapes = self.function, isinstance(self.spec.shape, list)
        is_vector = has_component_shapes and bool(u.ufl_shape)
        shape = self._coefficients.create_coefficient(
            f"{self.key}.shape", self.spec.shape, self.measure, is_vector, allow_gaps=False
        )
        if shape is None:
            return u
        return ufl.elem_mult(shape, u) if is_vector else shape * u

    @property
    def controlled_facets(self) -> Any:
        """This control's entry in the argument ``controlled_facets`` of ``ControlProblem``."""
        if self.spec.kind != "dirichlet":
            return None
        shape, V = self.spec.shape, self._V
        if shape is None:
            return self.entities
        if depends_on_time(shape):
            raise InputError(f"{self.key}.shape: that of a Dirichlet control cannot depend on t")
        if V.value_shape and not isinstance(shape, list):
            shape = [shape] * V.value_size
        nodes, function = self._locate_nodes(self.entities), fem.Function(V)
        values = self._coefficients.evaluate_at_nodes(
            f"{self.key}.shape", shape, V, nodes, allow_gaps=False
        )
        function.x.array.reshape(-1, V.value_size)[nodes] = values
        function.x.scatter_forward()
        return self.entities, function

    def create_residual_term(self, y: Expr, v: ufl.Argument) -> ufl.Form | int:
        """Return the control's residual terms, for the state ``y`` and test function ``v``."""
        spec, measure = self.spec, self.measure
        if self.is_coefficient or spec.kind in ("dirichlet", "initial"):
            return 0
        if spec.kind != "robin":
            return -ufl.inner(self.shaped_control, v) * measure
        weight = self._coefficients.create_coefficient(f"{self.key}.weight", spec.weight, measure)
        return (
            weight * ufl.inner(y, v) * measure
            - weight * ufl.inner(self.shaped_control, v) * measure
        )

    @cached_property
    def penalties(self) -> dict[str, ufl.Form]:
        """The unweighted penalty forms, by the name of their weight.

        The integrands are ``|u|^2``, ``|grad u|^2`` and ``2 (sqrt(|grad u|^2 + eps^2) - eps)``. On
        a boundary the gradient is tangential.
        """
        u, msh, spec, forms = self.function, self._domain.mesh, self.spec, {}
        if spec.alpha or spec.rate_cost or is_real_space(u.function_space):
            forms["alpha"] = ufl.inner(u, u) * self.measure
        if self.dim == 0 or is_real_space(u.function_space):
            return forms
        gradient = ufl.grad(u)
        if self.on_boundary:
            n = ufl.FacetNormal(msh)
            gradient = ufl.dot(gradient, ufl.Identity(len(n)) - ufl.outer(n, n))
        if spec.h1:
            forms["h1"] = ufl.inner(gradient, gradient) * self.measure
        if spec.tv:
            extent = np.ptp(compute_bounding_box(msh), axis=0).max()
            eps = fem.Constant(msh, spec.tv_smoothing or _DEFAULT_TV_SMOOTHING / extent)
            forms["tv"] = (
                2 * (ufl.sqrt(ufl.inner(gradient, gradient) + eps**2) - eps) * self.measure
            )
        return forms

    def create_cost(self) -> ufl.Form:
        """Return half the weighted sum of the penalties."""
        terms = [
            ufl.Form(
                [
                    i.reconstruct(integrand=0.5 * self.weights[key] * i.integrand())
                    for i in form.integrals()
                ]
            )
            for key, form in self.penalties.items()
        ]
        if not terms:
            raise InputError(
                f"{self.key}.alpha: must be greater than 0, since this control has no gradient "
                "for h1 or tv to weigh"
            )
        return sum(terms[1:], terms[0])

    def create_bound(self, key: str, side: str, value: Any, entities: Array | None = None) -> Any:
        """Convert a bound to the form that ``ControlProblem`` accepts.

        A constant control gets the tightest value over the nodes of its region.

        Args:
            key: The dotted key of the table that holds the bound.
            side: ``"lower"``, ``"upper"`` or ``"max_rate"``.
            value: The bound's value in the file.
            entities: For a constant control, the cells or facets to use instead of the whole
                region.
        """
        space, unbounded_value = self.function.function_space, NO_BOUND.get(side, math.inf)
        if not is_real_space(space) or value is None or isinstance(value, int | float):
            return self._coefficients.create_bound(
                f"{key}.{side}", value, space, unbounded_value, self.evaluation_time
            )
        nodes = self._locate_nodes(self.entities if entities is None else entities)
        sign, bound = 1.0 if side == "lower" else -1.0, np.empty(self._V.value_size)

        def update_bound(time: float) -> None:
            values = sign * self._coefficients.evaluate_at_nodes(
                f"{key}.{side}", value, self._V, nodes, unbounded_value, time
            )
            tightest = values.max(axis=0, initial=-np.inf)
            space.mesh.comm.Allreduce(MPI.IN_PLACE, tightest, op=MPI.MAX)
            bound[:] = sign * tightest

        self._coefficients.register_setter(value, update_bound, self.evaluation_time)
        return bound

    def _locate_nodes(self, entities: Array, space: fem.FunctionSpace | None = None) -> Array:
        """Return the nodes of ``space`` (default: the state space) on ``entities``. Collective."""
        space = self._V if space is None else space
        self._domain.mesh.topology.create_connectivity(self.dim, self._domain.mesh.topology.dim)
        nodes = fem.locate_dofs_topological(space, self.dim, entities.astype(np.int32), False)
        return np.flatnonzero(sum_over_ranks(space.dofmap.index_map, nodes)).astype(np.int32)

    def _check_dirichlet_overlap(self, file: ProblemFile) -> None:
        facet_sets = (
            self._domain.facets(boundary.on)
            for boundary in file.boundary
            if boundary.dirichlet is not None
        )
        dirichlet_facets = np.concatenate([self.entities[:0], *facet_sets])
        if is_true_on_all_ranks(
            self._domain.mesh.comm, np.isin(self.entities, dirichlet_facets).all()
        ):
            raise InputError(
                f"{self.key}.on: the control cannot act: a Dirichlet condition covers its region"
            )

    def _create_space(self, file: ProblemFile) -> fem.FunctionSpace:
        control_mesh, V, element = self._domain.mesh, self._V, self.spec.element
        if element == "constant":
            return parameters(control_mesh, *V.value_shape).function_space
        if element == "DG0":
            if self.on_boundary:
                control_mesh, self.entity_map, *_ = mesh.create_submesh(
                    control_mesh, self.dim, self.entities
                )
            return fem.functionspace(control_mesh, ("DG", 0, tuple(V.value_shape)))
        if element == "broken":
            if file.solver.subdomains is None:
                raise InputError(f"{self.key}.element: 'broken' needs solver.subdomains")
            if self.on_boundary and is_interior_facet_group(self._domain, self.spec.on):
                raise InputError(
                    f"{self.key}.element: 'broken' has two values on interior facets between "
                    "subdomains: use 'state' or 'DG0'"
                )
            with add_error_context("solver"):
                return broken_space(V, file.solver.subdomains)
        return V
