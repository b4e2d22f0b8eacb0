"""The optimality system of a problem, as arrays."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl

from dd_ocp._assembly.blocks import BlockForms, Key
from dd_ocp._assembly.fields import Modes
from dd_ocp._base.arrays import release_zero_pages
from dd_ocp._base.errors import InputError
from dd_ocp._base.parallel import Array, compute_global_dot, compute_global_max
from dd_ocp._base.roles import Role
from dd_ocp._discrete.dirichlet_control import apply_control_maps
from dd_ocp._discrete.lagrangian import FunctionValues, HessianSource, Lagrangian
from dd_ocp._discrete.nodal_data import evaluate_at_dofs
from dd_ocp._discrete.nonsmooth_assembly import NonsmoothAssembler, SeparatedBounds
from dd_ocp._discrete.nonsmooth_term import NonsmoothTerm
from dd_ocp._discrete.temporal_controls import RateTerm, TemporalControlTransform, multiply_in_time
from dd_ocp._discrete.unknowns import Unknowns
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._formulation.spec import ProblemSpec
from dd_ocp._linalg.sparse import Block, create_diagonal_matrix
from dd_ocp._system.null_space import attach_null_space
from dd_ocp._system.system import BlockSystem, Vector, create_fields


class DiscreteModel(Unknowns):
    """The cost, and the gradient and Hessian of the Lagrangian, at a given point. Collective.

    Steady and transient problems differ only in their :class:`Stages`. The forms are evaluated on
    private functions, so no evaluation changes the user's.

    The compiled forms are cached for the model's lifetime. The loads, the nonsmooth term and a
    linear problem's Hessian are cached until :meth:`invalidate_caches`. :class:`BlockForms` caches
    the matrices beyond that call.
    """

    def __init__(self, forms: LagrangianForms) -> None:
        super().__init__(forms)
        self.lagrangian = Lagrangian(forms, self.layout, self.stage_unknowns.fixed)
        self._nonsmooth_assembler = NonsmoothAssembler(self)
        self._rate_forms = {
            grid: _create_mass_forms(forms.spec, grid.control)
            for grid in forms.spec.control_grids
            if grid.rate_cost is not None
        }
        self.invalidate_caches()

    def invalidate_caches(self) -> None:
        """Discard the cached values that depend on the problem's constants and data functions."""
        super().invalidate_caches()
        self._system: BlockSystem | None = None
        self._initial_blocks: dict[Key, Block] = {}
        self._form_loads: Vector | None = None
        self._sensor_loads: dict[int, tuple[Array, Array]] | None = None
        self._nonsmooth_term: NonsmoothTerm | None = None
        self._rate_terms: dict[int, RateTerm] = {}
        self._split_bounds: SeparatedBounds | None = None

    def iter_stages(self, values: Vector) -> Iterator[int]:
        """Yield each stage index, with its data set and the private functions at ``values``."""
        return self.lagrangian.iter_stages(self.compute_function_values(values))

    def compute_cost_terms(self, values: Vector) -> dict[str, float]:
        """Return the terms of the cost at ``values``, by name."""
        cost_terms = self.lagrangian.compute_cost_terms(self.compute_function_values(values))
        for u, rate_term in self.get_rate_terms().items():
            cost = compute_global_dot(self.comm, values[u], rate_term.apply(values[u])) / 2
            cost_terms["rate"] = cost_terms.get("rate", 0.0) + max(cost, 0.0)
        has_l1_term = any(l1 is not None for l1 in self.forms.spec.l1)
        if has_l1_term:
            split_term = self._split_bounds and self._split_bounds.term
            term = self._nonsmooth_term or split_term or self.get_nonsmooth_term(values)
            assert term
            magnitudes = np.abs(term.dof_map.gather_fields(values))
            cost_terms["l1"] = compute_global_dot(self.comm, term.l1_weight, magnitudes)
        return cost_terms

    def compute_sensor_misfits(self, values: Vector) -> Array:
        """Return the absolute misfit of each observation of the first state, on all ranks."""
        return self.lagrangian.compute_sensor_misfits(self.compute_function_values(values))

    def get_nonsmooth_term(self, values: Vector | None = None) -> NonsmoothTerm | None:
        """Return the bounds, L1 terms and constraints, or None if there are none.

        They skip the dofs that the last Hessian fixes, or else the Hessian at ``values``.
        """
        if self.forms.spec.has_nonsmooth_terms and not self._nonsmooth_term:
            system = self._system or self.assemble_hessian(values)
            self._nonsmooth_term = self._nonsmooth_assembler.assemble(
                [field.fixed for field in system.fields]
            )
        return self._nonsmooth_term

    def assemble_split_bounds(self) -> SeparatedBounds:
        """Return the nonsmooth term with the states' bounds apart. It assembles no Hessian."""
        if not self.forms.spec.has_nonsmooth_terms:
            return SeparatedBounds(None, [])
        if not self._split_bounds:
            self._split_bounds = self._nonsmooth_assembler.assemble_split(self.fixed)
        return self._split_bounds

    def get_rate_terms(self) -> dict[int, RateTerm]:
        """Return the rate cost of each control that has one, by field index."""
        if not self._rate_terms:
            for grid, forms in self._rate_forms.items():
                u = self.forms.roles.index(Role.CONTROL) + grid.control
                mass = forms.assemble([self.layout.spatial_dofs[u]])[0, 0]
                temporal = mass.factor * grid.assemble_rate_matrix()
                self._rate_terms[u] = RateTerm(forms, mass.matrix, temporal)
        return self._rate_terms

    def get_form_loads(self) -> Vector:
        """Return the part of the integrals' gradient that does not depend on the unknowns."""
        if not self._form_loads:  # most fields have no load, or one in a few steps
            self._form_loads = [*map(release_zero_pages, self.lagrangian.assemble_form_loads())]
        return self._form_loads

    def compute_gradient(
        self, values: Vector, precise: bool = False, only: Collection[int] | None = None
    ) -> Vector:
        """Compute the gradient of the smooth Lagrangian, including the fixed dofs.

        Args:
            values: The unknowns.
            precise: Whether to assemble the gradient of a linear problem too, instead of
                multiplying by the Hessian. The rounding errors of a stiffness matrix act as sources
                of size ``eps * diffusion * state``. The rounding errors of an assembled residual
                are fluxes, which are harmless.
            only: The indices of the adjoints whose rows are needed, if no others are. The other
                rows are then undefined.
        """
        loads = self.get_form_loads()
        if self.forms.linear and not precise:
            products = self.assemble_hessian().multiply_unconstrained(values)
            vectors = self.reduce_to_knots(self._compute_gradient_at_zero(loads))
            for vector, product in zip(vectors, products, strict=True):
                vector += product
            return vectors
        vectors = self.lagrangian.assemble_gradient(self.compute_function_values(values), only)
        for vector, load, fixed in zip(vectors, loads, self._get_step_masks(), strict=True):
            vector[fixed & ~np.isfinite(vector)] = 0
            vector += load
        self._add_dirichlet_control_gradients(vectors)
        vectors = self.reduce_to_knots(vectors)
        for u, rate_term in self.get_rate_terms().items():
            vectors[u] += rate_term.apply(values[u])
        for constraint in self.temporal_constraints:
            u, multiplier = constraint.control, constraint.multiplier
            vectors[u] += multiply_in_time(constraint.matrix.T, values[multiplier])
            vectors[multiplier] += multiply_in_time(constraint.matrix, values[u])
        return vectors

    def _get_step_masks(self) -> list[Array]:
        """Return ``fixed``, with the steps in place of any knots."""
        stage_masks, counts = self.stage_unknowns.fixed, self.layout.stage_counts
        return [
            stage_masks[i].repeat(counts[i]) if i in self.knot_maps else mask
            for i, mask in enumerate(self.fixed)
        ]

    def _compute_gradient_at_zero(self, form_loads: Vector) -> Vector:
        """Return the constant part of a linear problem's gradient, once its Hessian exists."""
        vectors = [load.copy() for load in form_loads]
        if self._sensor_loads is None:
            self._sensor_loads = self.lagrangian.assemble_sensor_loads()
        for field, (indices, load) in self._sensor_loads.items():
            vectors[field][indices] += load
        initial_loads = (
            (slot, block.mult(self.initial_states[y]))
            for (slot, y), block in self._initial_blocks.items()
        )
        self.lagrangian.add_slot_vectors(vectors, 0, initial_loads)
        self._add_dirichlet_control_gradients(vectors)
        return vectors

    def _add_dirichlet_control_gradients(self, vectors: Vector) -> None:
        """Add ``T^T`` times the state's gradient to each Dirichlet control's (chain rule)."""
        for control_map in self.control_maps:
            vectors[control_map.control] += control_map.matrix.mult_transpose(
                vectors[control_map.state]
            )

    def assemble_hessian(self, values: Vector | None = None) -> BlockSystem:
        """Return the Hessian of the Lagrangian at ``values``.

        The default is the point in the user's functions, with zero adjoints.
        """
        if self._system and self.forms.linear:
            return self._system
        point = None
        if not self.forms.linear:
            point = self.compute_function_values(values or self.read_user_values())
        blocks, self._initial_blocks = self.lagrangian.assemble_hessian(point)
        self._system = self._create_system(blocks, point)
        return self._system

    def assemble_state_operator(self, values: Vector) -> BlockSystem:
        """Return a Hessian in which at least the state-adjoint blocks are those at ``values``."""
        if not self._system or self.forms.linear:
            return self.assemble_hessian(values)
        states = self._system.get_field_indices(Role.STATE)
        adjoints = self._system.get_field_indices(Role.ADJOINT)
        keys = [key for p in adjoints for y in states for key in ((p, y), (y, p))]
        point = self.compute_function_values(values)
        blocks = self._system.blocks | self.lagrangian.assemble_hessian(point, keys).blocks
        return replace(self._system, blocks=blocks, source=HessianSource(self.lagrangian, point))

    def _create_system(self, blocks: dict[Key, Block], point: FunctionValues | None) -> BlockSystem:
        """Return the system of ``blocks``, which were assembled at ``point``."""
        forms, fixed = self.forms, self._get_step_masks()
        fields = create_fields(forms.roles, self.layout.dofs, fixed, blocks)
        for u, field in enumerate(fields):
            if field.role is Role.CONTROL and field.dofs.is_real_space:  # need no penalty
                zero = Block(create_diagonal_matrix(self.comm, np.zeros(field.dofs.size)))
                if not (blocks.setdefault((u, u), zero).entrywise_l1_norm or forms.linear):
                    # A coefficient has no effect at a zero state, but has at the next iterate.
                    fields[u] = replace(field, fixed=fixed[u])
        source = HessianSource(self.lagrangian, point)
        system = BlockSystem(
            self.comm, fields, blocks, forms.symmetric, mesh=forms.mesh, source=source
        )
        if self.control_maps:
            system = apply_control_maps(system, self.control_maps, fixed)
        if forms.spec.control_grids:
            system = TemporalControlTransform(
                self.knot_maps, self.get_rate_terms(), self.temporal_constraints, self.dofs
            ).transform_hessian(system)
        fields = [
            replace(
                field,
                name=self.layout.names[i],
                modes=self._user_modes.get(i),
                is_coefficient=i in forms.coefficient_controls,
            )
            for i, field in enumerate(system.fields)
        ]
        return attach_null_space(replace(system, fields=fields))

    @cached_property
    def _user_modes(self) -> dict[int, Modes]:
        """The user's ``near_null_space`` by state index, as evaluated at the first solve."""
        modes = {}
        for y, expressions in enumerate(self.forms.spec.near_null_space):
            if expressions:
                dofs = self.dofs[y]
                vectors = np.column_stack(
                    [evaluate_at_dofs(dofs, m, "a mode") for m in expressions]
                )
                max_norms = [
                    compute_global_max(self.comm, np.nan_to_num(abs(v), nan=np.inf, posinf=np.inf))
                    for v in vectors.T
                ]
                if not all(0 < max_norm < np.inf for max_norm in max_norms):
                    raise InputError(
                        "near_null_space holds a mode that is zero, or not finite: the maximum "
                        f"norms of the modes are {[float(max_norm) for max_norm in max_norms]}"
                    )
                modes[y] = Modes(
                    vectors / max_norms, (0,) * dofs.block_size, (0,) * len(expressions), True
                )
        return modes


def _create_mass_forms(spec: ProblemSpec, index: int) -> BlockForms:
    """Return the form of the mass matrix of the control ``index``, as the block ``(0, 0)``."""
    control = spec.controls[index]
    product = ufl.inner(*(ufl.Argument(control.function_space, number) for number in (1, 0)))
    return BlockForms({(0, 0): spec.integrate_over_control(control, product)}, spec.entity_maps)


def create_steady_model(spec: ProblemSpec) -> DiscreteModel:
    """Return the model of ``spec``, for callers that hand its system to the user.

    Raises:
        InputError: If the problem has time.
    """
    if spec.time:
        raise InputError("a problem with time has no assembled system to return: use solve")
    return DiscreteModel(LagrangianForms(spec))
