"""Neumann-Neumann and Robin-Robin: non-overlapping methods over the (state, adjoint) interface."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import ufl

from dd_ocp._base.arrays import sort_unique
from dd_ocp._base.errors import InputError, UnsuitableError, check_choice, clamp_count
from dd_ocp._base.parallel import (
    Array,
    compute_global_max,
    is_true_on_any_rank,
    renumber_labels,
)
from dd_ocp._base.report import log_event
from dd_ocp._base.roles import Role
from dd_ocp._geometry.decomposition import (
    Subdomains,
    create_cell_function,
    decompose_evenly,
    decompose_mesh,
    validate_subdomains,
)
from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._preconditioners.base import DecompositionInfo, PreconditionerOperator
from dd_ocp._preconditioners.config import PreconditionerConfig
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.fieldwise import (
    ControlSchurPreconditioner,
    build_on_condensed_system,
    build_on_merged_system,
)
from dd_ocp._preconditioners.inexact import LOCAL_SOLVERS
from dd_ocp._preconditioners.requirements import (
    check_adaptivity,
    check_no_waves,
    check_unused_arguments,
    require_elliptic,
)
from dd_ocp._preconditioners.schwarz.options import SchwarzOptions
from dd_ocp._preconditioners.schwarz.parts import CustomSubdomains
from dd_ocp._preconditioners.spatial_system import get_spatial_system
from dd_ocp._preconditioners.subdomains.block_tridiagonal import APPROXIMATE, EXACT
from dd_ocp._preconditioners.subdomains.custom_solver import CustomLocalSolver, get_part_name
from dd_ocp._preconditioners.substructuring.advection import extract_advection
from dd_ocp._preconditioners.substructuring.broken import create_broken_system
from dd_ocp._preconditioners.substructuring.constraints import select_constraints
from dd_ocp._preconditioners.substructuring.exact import create_exact_bddc, create_exact_one_level
from dd_ocp._preconditioners.substructuring.inexact import create_inexact_operator
from dd_ocp._preconditioners.substructuring.multilevel_bddc import MultilevelSolverFactory
from dd_ocp._preconditioners.substructuring.operator import SubstructuringOperator
from dd_ocp._preconditioners.substructuring.substructures import (
    Substructures,
    gather_substructures,
    get_state_adjoint_indices,
)
from dd_ocp._preconditioners.substructuring.transient import (
    DOFS_PER_SUBDOMAIN,
    TransientSubstructuring,
    add_transient_coarse_level,
)
from dd_ocp._system.elimination import has_constrained_control
from dd_ocp._system.near_null_space import get_near_null_space
from dd_ocp._system.properties import OperatorProperties
from dd_ocp._system.system import BlockSystem

# The state's nodes in a default subdomain, by dimension: 20^2 and 6^3. Larger ones have larger
# dense Schur complements, and smaller ones give a larger coarse problem.
_NODES_PER_SUBDOMAIN = {1: 400, 2: 400, 3: 216}
# In 3D, a part of a graph partition has twice the coarse unknowns of a box. The time is the same
# from 216 to 340 nodes, and quadratic elements take less memory at the upper end.
_NODES_PER_GRAPH_PART = _NODES_PER_SUBDOMAIN | {3: 300}
_MAX_SINGLE_MAGNITUDE = 1e18  # leaves 20 orders of magnitude in the range of single precision
_MAX_LEVELS = 12  # each has a twentieth of the subdomains, so no mesh needs more


class _Method(NamedTuple):
    """A preconditioner, with the details for its summary and its ``DecompositionInfo``."""

    operator: PreconditionerOperator
    description: str
    interface_size: int
    coarse_size: int = 0
    coarse_space: str = "none"


@dataclass(frozen=True)
class NeumannNeumann(PreconditionerConfig):
    """Non-overlapping subdomain control problems, coupled through their interface.

    It is the block factorisation of the system into interiors ``I`` and interface ``G``, with the
    inverse Schur complement replaced: by ``sum_i D_i R_i^T S_i^-1 R_i D_i`` with one level, where
    ``D_i`` is the inverse multiplicity of each unknown, and by BDDC with two. BDDC keeps state and
    adjoint continuous at corners, and their moments up to degree 2 on edges and faces; it uses
    deluxe scaling. In 3D it keeps only the means, if the state operator is symmetric and its
    coefficients have low contrast. Subdomains with equal matrices share their factors; in 3D the
    others store theirs in single precision, under the same conditions.

    A continuous control that cannot be eliminated joins the interface. If it acts everywhere, two
    levels eliminate it approximately instead, within the preconditioner.

    For a vector field each component has those moments, and the near-null space adds further ones:
    the rotations of an elastic body. Coupled fields count as the components of one.

    It needs elliptic operators, and the forms. It is symmetric if the system is, and indefinite:
    use GMRES or sQMR.

    In time, two levels are not BDDC, and not symmetric: the coarse correction is Schwarz's, and
    Neumann solves with diagonal weights follow it.

    Options prefixes: ``bddc_coarse_``, which a further level extends to ``bddc_coarse_bddc_``;
    ``bddc_sub_``, which for ``lu`` selects PETSc's solvers for the interiors; and ``control_`` for
    a control that is eliminated approximately.

    Source of the one-level method: Bartlett, Heinkenschloss, Ridzal and van Bloemen Waanders,
    "Domain decomposition methods for advection dominated linear-quadratic elliptic optimal
    control problems", (4.17) and (4.19).

    Args:
        subdomains: A count for a graph partition, counts of boxes along the axes, cell tags, or
            a function that labels the cells' midpoints. The default is a few hundred dofs each.
            With ``lu``, memory grows with the square of a subdomain's interface, so many small
            subdomains are best.
        coarse: Whether to use a coarse level.
        levels: With a coarse level, the maximum number of levels, from 2 to 12. BDDC on groups of
            subdomains replaces the coarse solve until that number is reached. By default it does
            so for a coarse problem of over 100,000 unknowns, unless constraints are adaptive.
        adaptive: Whether eigenproblems on the edges and faces add constraints, which make BDDC
            robust to jumps of the coefficients. By default they do around those subdomains
            within which the coefficients have high contrast.
        threshold: The eigenvalue above which a mode becomes a constraint; more than 1. A lower one
            gives fewer iterations and a larger coarse problem. The default is 2.
        local_solver: ``lu``; or, for large subdomains, ``amg`` or ``ilu``. Those form no Schur
            complements, so their weights follow the diagonal, and no constraint is adaptive. The
            same holds for a :class:`CustomLocalSolver`, which gets two matrices for each subdomain:
            that of its interior, and its Neumann matrix with a weak Robin term.
    """

    name = "neumann-neumann"
    _has_advection_term: ClassVar[bool] = False

    subdomains: Subdomains | None = None
    _: KW_ONLY
    coarse: bool = True
    levels: int | None = None
    adaptive: bool | None = None
    threshold: float | None = None
    local_solver: str | CustomLocalSolver = "lu"

    def __post_init__(self) -> None:
        if isinstance(self.subdomains, CustomSubdomains):
            raise InputError(
                f"{self.name} partitions cells, and a CustomSubdomains labels rows: pass as "
                "subdomains cell tags, or a function that labels the cells' midpoints"
            )
        object.__setattr__(self, "subdomains", validate_subdomains(self.subdomains))
        if not isinstance(self.coarse, bool):
            raise InputError(f"coarse must be True or False for {self.name}, not {self.coarse!r}")
        if self.levels is not None:
            object.__setattr__(self, "levels", clamp_count("levels", self.levels, 1, _MAX_LEVELS))
            if self.coarse and self.levels == 1:
                raise InputError(
                    f"levels=1 contradicts coarse=True, the default of {self.name}: remove levels "
                    "for BDDC, or set coarse=False for one level"
                )
            if not self.coarse:
                check_unused_arguments(
                    "with coarse=False", {f"levels={self.levels}": self.levels > 1}
                )
        check_adaptivity(self.adaptive, self.threshold)
        if not isinstance(self.local_solver, CustomLocalSolver):
            check_choice("local_solver", self.local_solver, LOCAL_SOLVERS)
        if (self.adaptive or self.threshold) and not (self.coarse and self.local_solver == "lu"):
            raise InputError(
                "adaptive constraints need coarse=True and local_solver='lu', not "
                f"coarse={self.coarse} and local_solver={self._local_solver_name!r}"
            )

    def _get_advection(self, system: BlockSystem) -> ufl.classes.Expr | None:
        """Return the velocity of the Robin term that is assembled with the forms, or None."""
        return None

    @property
    def _local_solver_name(self) -> str:
        solver = self.local_solver
        return solver if isinstance(solver, str) else get_part_name(solver)

    @property
    def supports_forward_solve(self) -> bool:
        return True

    def build(self, context: SetupContext) -> PreconditionerOperator:
        check_no_waves(context.system, self.name)
        return build_on_merged_system(context, self._build_for_single_state)

    def _build_for_single_state(self, context: SetupContext) -> PreconditionerOperator:
        require_elliptic(context.system, self.name)
        is_condensed_in_time = context.system.is_transient and not (
            context.operator.properties.has_control_state_coupling or context.system.has_coefficient
        )
        if self.local_solver != "lu" or is_condensed_in_time:
            return build_on_condensed_system(context, self._build_substructuring)
        if self.coarse and (
            context.operator.properties.has_h1_cost or _is_nearly_eliminable(context)
        ):
            return ControlSchurPreconditioner(context, self._build_substructuring)
        return self._build_substructuring(context)

    def _build_substructuring(self, context: SetupContext) -> PreconditionerOperator:
        system = context.system
        assert system.mesh is not None
        self._check_local_solver(system)
        with log_event("subdomains"):
            labels = self._label_cells(system)
        build = self._build_transient if system.is_transient else self._build_steady
        method = build(context, labels)
        subdomain_count = renumber_labels(system.comm, sort_unique(labels))[1]
        method.operator.decomposition_info = DecompositionInfo(
            subdomains=subdomain_count,
            overlap=0,
            interface=method.interface_size,
            coarse=method.coarse_size,
            coarse_space=method.coarse_space if method.coarse_size else "none",
            local_solver=self._local_solver_name,
            partition=partial(create_cell_function, system.mesh, labels),
        )
        name = self.name.title() + (" on whole time lines" if system.is_transient else "")
        method.operator.summary = f"{name}, {subdomain_count} subdomains, {method.description}"
        return method.operator

    def _check_local_solver(self, system: BlockSystem) -> None:
        """Raise UnsuitableError if ``local_solver`` does not support ``system``."""
        if self.local_solver == "lu":
            return
        if system.is_transient:
            raise UnsuitableError(
                f"in time, {self.name} needs local_solver='lu', not {self._local_solver_name!r}"
            )
        if system.node_size != 2:
            raise UnsuitableError(
                f"local_solver='{self._local_solver_name}' needs state and adjoint in one "
                "space: use 'lu'"
            )

    def _label_cells(self, system: BlockSystem) -> Array:
        """Return the subdomain of each owned cell. Collective."""
        assert system.mesh is not None
        if self.subdomains:
            return decompose_mesh(system.mesh, self.subdomains).labels
        dofs = system.fields[get_state_adjoint_indices(system)[0]].dofs
        dof_count, dim = dofs.ownership_ranges[-1], system.mesh.topology.dim
        if system.is_transient:
            counts = [dof_count / dofs.stage_count / DOFS_PER_SUBDOMAIN[dim]] * 2
        else:
            sizes = _NODES_PER_SUBDOMAIN[dim], _NODES_PER_GRAPH_PART[dim]
            counts = [dof_count / dofs.block_size / size for size in sizes]
        return decompose_evenly(system.mesh, *(max(round(count), 1) for count in counts)).labels

    def _create_broken_system(self, system: BlockSystem, labels: Array) -> BlockSystem:
        """Assemble the subdomains that the cell ``labels`` define. Collective."""
        with log_event("subdomains"):
            return create_broken_system(system, labels, self._get_advection(system))

    def _gather_subdomains(self, system: BlockSystem, labels: Array) -> Substructures:
        """Assemble the subdomains that the cell ``labels`` define, each on one rank. Collective."""
        broken = self._create_broken_system(system, labels)
        with log_event("subdomains"):
            return gather_substructures(system, broken)

    def _build_transient(self, context: SetupContext, labels: Array) -> _Method:
        system, context = context.system, context.with_prefix("bddc_")
        is_advective = (
            self._has_advection_term
            and not OperatorProperties(get_spatial_system(system)).has_symmetric_operator
        )
        one_level = TransientSubstructuring(
            context,
            self._create_broken_system(system, labels),
            APPROXIMATE if self.subdomains is None else EXACT,
            self.coarse,
            is_advective,
        )
        if not self.coarse:
            return _Method(one_level, "1 level", one_level.interface_size)
        options = SchwarzOptions(
            levels=self.levels,
            adaptive=self.adaptive,
            threshold=self.threshold,
            correction="multiplicative",
        )
        level = add_transient_coarse_level(context, one_level, options)
        if level.coarse is None:
            return _Method(level, "1 level", one_level.interface_size)
        size, space = level.coarse.size, level.coarse.space_name
        return _Method(level, f"coarse space: {space}", one_level.interface_size, size, space)

    def _build_steady(self, context: SetupContext, labels: Array) -> _Method:
        system, prefix = context.system, context.prefix + "bddc_"
        subdomains, is_exact = self._gather_subdomains(system, labels), self.local_solver == "lu"
        suffix = "" if is_exact else f", inexact solves by {self._local_solver_name}"
        operator: SubstructuringOperator
        if not self.coarse:
            if is_exact:
                operator = create_exact_one_level(system, subdomains, prefix)
            else:
                operator = create_inexact_operator(system, subdomains, self.local_solver, prefix)
            return _Method(operator, "1 level" + suffix, operator.interface_size)

        adaptive = self.adaptive if is_exact else False
        with log_event("constraints"):
            globs, coarse_space = select_constraints(system, subdomains, adaptive, self.threshold)
        create_solver = self._create_coarse_solver_factory(system, coarse_space)
        if is_exact:
            single_precision = coarse_space != "adaptive" and _allows_single_precision(context)
            operator = create_exact_bddc(
                system, subdomains, globs, prefix, create_solver, single_precision=single_precision
            )
        else:
            operator = create_inexact_operator(
                system, subdomains, self.local_solver, prefix, globs, create_solver
            )
        assert operator.coarse
        description = f"BDDC with {'deluxe' if is_exact else 'stiffness'} scaling"
        if coarse_space == "adaptive":
            description += " and adaptive constraints"
        if operator.coarse.level_count > 1:
            description += f", {operator.coarse.level_count + 1} levels"
        return _Method(
            operator,
            description + suffix,
            operator.interface_size,
            operator.coarse.size,
            coarse_space,
        )

    def _create_coarse_solver_factory(
        self, system: BlockSystem, coarse_space: str
    ) -> MultilevelSolverFactory:
        properties = OperatorProperties(system)
        # A further level has no adaptive constraints, and would lose their robustness.
        max_levels = self.levels or (2 if coarse_space == "adaptive" else None)
        use_means_only = (
            properties.dim == 3
            and properties.has_symmetric_field_operators
            and not get_near_null_space(system)
        )
        return MultilevelSolverFactory(max_levels, has_linear_moments=not use_means_only)


def _allows_single_precision(context: SetupContext) -> bool:
    """Return whether BDDC stores its factors in single precision. Collective.

    That pays in 3D, where they take most of the memory. Under advection or high contrast, the
    subdomain problems may be too ill-conditioned.
    """
    system, properties = context.system, context.operator.properties
    if not (properties.dim == 3 and system.symmetric and properties.has_symmetric_field_operators):
        return False
    magnitude = compute_global_max(system.comm, np.abs(properties.elliptic_operator.get_diagonal()))
    return (
        1 / _MAX_SINGLE_MAGNITUDE < magnitude < _MAX_SINGLE_MAGNITUDE
        and not properties.has_contrast
    )


def _is_nearly_eliminable(context: SetupContext) -> bool:
    """Return whether only SUPG or a weight prevents eliminating a control that acts everywhere.

    The approximate 2x2 system then takes as few iterations, at a third of the work.
    """
    system, properties = context.system, context.operator.properties
    if (
        system.node_size != 3
        or properties.has_control_state_coupling
        or has_constrained_control(system)
    ):
        return False
    (u,) = system.get_field_indices(Role.CONTROL)
    acts_everywhere = not is_true_on_any_rank(system.comm, system.fields[u].fixed.any())
    # An H1 cost has no local inverse, so no sparse system is near the eliminated one.
    return (
        acts_everywhere
        and properties.has_mass_regularisation
        and context.elimination.inexact_reason is not None
    )


@dataclass(frozen=True)
class RobinRobin(NeumannNeumann):
    """:class:`NeumannNeumann` with subdomain problems that stay coercive under advection.

    Each subdomain's state operator gets the term ``-1/2 (advection . n) y q`` on its interface,
    the local form (3.8) of Bartlett, Heinkenschloss, Ridzal and van Bloemen Waanders. The terms
    of neighbours cancel, so the problem is the same.

    Args:
        advection: The field ``a`` of the term ``+ dot(a, grad(y)) * v`` in the state equation. By
            default it is extracted from that equation's form.
    """

    name = "robin-robin"
    _has_advection_term: ClassVar[bool] = True

    _: KW_ONLY
    advection: ufl.classes.Expr | None = None

    def _get_advection(self, system: BlockSystem) -> ufl.classes.Expr | None:
        assert system.mesh is not None
        if OperatorProperties(system.assembled).has_coupled_fields:
            raise UnsuitableError(
                "robin-robin supports the advection of one field only: use neumann-neumann or "
                "schwarz"
            )
        if system.is_transient:
            if self.advection is not None:
                raise UnsuitableError(
                    "in time, robin-robin computes the advection of each step from the matrix: "
                    "remove the argument `advection`"
                )
            return None
        if self.advection is None:
            symmetric = OperatorProperties(system).has_symmetric_operator
            return None if symmetric else extract_advection(system)
        dim = get_geometric_dimension(system.mesh)
        if getattr(self.advection, "ufl_shape", None) != (dim,):
            raise InputError(
                f"advection must be a UFL vector of {dim} components, not a "
                f"{type(self.advection).__name__} of UFL shape "
                f"{getattr(self.advection, 'ufl_shape', None)}"
            )
        return self.advection
