"""The measured properties of a system, from which ``auto`` and the preconditioners decide.

Read them as ``operator.properties``, or as ``OperatorProperties(system)`` where there is no
``Operator``: construction is free, and the expensive measurements are cached on the matrices.

``K`` is the state operator, ``M`` the observation, ``Q`` a control's regularisation, and ``-C`` the
adjoint's diagonal block after the control's elimination.

===========================================  =======================================================
Question                                     Property
===========================================  =======================================================
One Lagrange state, with a diagonal in K?    ``is_elliptic``, ``elliptic_operator``
Several states, or a mixed element?          ``has_coupled_fields``; afterwards ``is_merged``
A velocity and a pressure?                   ``is_incompressible``, ``pressure_components``
Are those two state functions?               ``has_separate_pressure``, ``velocity_properties``
Is one state the velocity of another?        ``has_inertia``
Is K symmetric?                              ``has_symmetric_operator``
Is each field's own operator symmetric?      ``has_symmetric_field_operators``
Is there advection, and how strong?          ``skewness``, ``peclet_number``, ``principal_operator``
In which direction, with what diffusion?     ``advection``, ``decay_length``
Do the coefficients of K jump?               ``has_contrast``
Does the control set boundary values?        ``has_dirichlet_control``
Is there a block between control and state?  ``has_control_state_coupling``
Is the control a coefficient of K?           ``has_coefficient_control``
Does the misfit dominate Q within a cell?    ``coupling_strength``
Is Q a mass matrix, diagonal, an H1 cost?    ``has_mass_regularisation``,
                                             ``has_diagonal_regularisation``, ``has_h1_cost``
Do knots or rates couple a control in time?  ``has_temporal_control``
Control and observation everywhere?          ``is_distributed``
Control and observation far apart?           ``separation``
Are bounds on the control in effect?         ``has_constrained_control``
Does a penalty enforce state bounds?         ``has_state_penalty``
===========================================  =======================================================

For a matrix outside a system, such as a multigrid level, ``measurements/`` has the same
definitions: ``contrast.has_contrast``, ``advection.measure_advection``, and in ``structure``
``measure_skewness``, ``is_mass_like`` and ``compute_symmetric_part``. ``pressure`` has
``iter_scalar_subspaces`` and ``is_lagrange`` for function spaces.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

from dd_ocp._assembly.fields import Field
from dd_ocp._assembly.series import StagedDofs
from dd_ocp._base.parallel import Array, is_true_on_all_ranks, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import extract_steady_operator
from dd_ocp._linalg.sparse import Block, PenalizedMatrix
from dd_ocp._system.elimination import Elimination, has_constrained_control
from dd_ocp._system.h1_surrogate import compute_l2_surrogate
from dd_ocp._system.measurements import contrast, pressure
from dd_ocp._system.measurements.advection import AdvectionEstimate, measure_advection
from dd_ocp._system.measurements.coupling import estimate_coupling_strength
from dd_ocp._system.measurements.kinematics import find_kinematic_equations
from dd_ocp._system.measurements.separation import (
    SeparationEstimate,
    estimate_dirichlet_separation,
    estimate_source_separation,
)
from dd_ocp._system.measurements.structure import (
    has_temporal_coupling,
    is_mass_like,
    measure_skewness,
)
from dd_ocp._system.merging import MergeFields, is_coupled
from dd_ocp._system.near_null_space import decouple_component_groups, get_near_null_space
from dd_ocp._system.system import BlockSystem

# The largest ratio of observation weight to control weight at a dof, or its inverse, in a
# distributed problem. Its methods assume equal weights, so their eigenvalues spread with the ratio.
_MAX_WEIGHT_RATIO = 5


class OperatorProperties:
    """The properties of a scaled system, each measured on first use.

    Reading a property is collective. Its value is identical on all ranks, except for the arrays
    and matrices, of which each rank has its rows.

    Args:
        system: The system to measure.
        get_elimination: Returns the elimination of the system's control, to share a cached one.
    """

    def __init__(
        self, system: BlockSystem, get_elimination: Callable[[], Elimination] | None = None
    ) -> None:
        self._system = system
        self._get_elimination = get_elimination or cache(partial(Elimination, system))

    # Sizes and fields

    @property
    def size(self) -> int:
        """The global number of unknowns."""
        return self._system.size

    @property
    def dim(self) -> int:
        """The topological dimension of the mesh."""
        assert self._system.mesh is not None
        return int(self._system.mesh.topology.dim)

    @property
    def nodes_per_side(self) -> float:
        """The number of the first state's nodes along a side, if the domain were a cube.

        In time, each spatial dof counts as a node.
        """
        dofs = self._state.dofs
        node_count = dofs.ownership_ranges[-1] / dofs.block_size
        return float(node_count ** (1 / self.dim))

    @property
    def is_transient(self) -> bool:
        """Whether the fields have values at each time step."""
        return self._system.is_transient

    @property
    def is_symmetric(self) -> bool:
        """Whether the whole system is symmetric, as a Hessian is for any ``K``."""
        return self._system.symmetric

    @property
    def has_coupled_fields(self) -> bool:
        """Whether there are several states, or one with a mixed element."""
        return is_coupled(self._system)

    @property
    def is_merged(self) -> bool:
        """Whether the state is a vector field that was merged from coupled fields."""
        return any(isinstance(transform, MergeFields) for transform in self._system.transforms)

    @cached_property
    def has_inertia(self) -> bool:
        """Whether one state is the velocity of another, as in a wave equation."""
        return bool(find_kinematic_equations(self._system.assembled))

    # The state operator

    @cached_property
    def is_elliptic(self) -> bool:
        """Whether the state is one Lagrange field, and ``K`` has a nonzero diagonal."""
        K = self._system.get_block(Role.ADJOINT, Role.STATE)
        if K is None or self.has_coupled_fields or not self._state.dofs.is_nodal:
            return False
        has_zero_diagonal = (K.get_diagonal()[~self._fixed] == 0).any()
        return not is_true_on_any_rank(self._system.comm, has_zero_diagonal)

    @property
    def elliptic_operator(self) -> Block:
        """``K``. It, and all that is measured from it, needs ``is_elliptic``."""
        K = self._system.get_block(Role.ADJOINT, Role.STATE)
        assert K is not None
        return K

    @cached_property
    def principal_operator(self) -> Block:
        """``K`` without its time derivative, and without the couplings between merged fields.

        Those terms may be nonsymmetric, but are not advection.
        """
        K, dofs = self.elliptic_operator, self._state.dofs
        if isinstance(dofs, StagedDofs):
            K = Block(extract_steady_operator(K.matrix, dofs.stage_count), K.factor)
            dofs = dofs.stage_dofs
        if modes := get_near_null_space(self._system):
            return Block(decouple_component_groups(K.matrix, dofs, modes), K.factor)
        return K

    @property
    def has_symmetric_operator(self) -> bool:
        """Whether the block between the first adjoint and the first state is symmetric."""
        K = self._system.get_block(Role.ADJOINT, Role.STATE)
        return K is not None and K.matrix.is_symmetric

    @cached_property
    def has_symmetric_field_operators(self) -> bool:
        """Whether each state, before any merging, has a symmetric block in its own equation."""
        system = self._system.assembled
        states = system.get_field_indices(Role.STATE)
        keys = zip(system.get_field_indices(Role.ADJOINT), states, strict=True)
        return all(key in system.blocks and system.blocks[key].matrix.is_symmetric for key in keys)

    @cached_property
    def skewness(self) -> float:
        """``|K - K^T| / |K|`` of the principal operator: 0 without advection.

        It approaches 1 as the cell Peclet number grows.
        """
        return measure_skewness(self.principal_operator.matrix)

    @property
    def peclet_number(self) -> float:
        """An estimate of ``speed * length / (2 * diffusion)`` for the whole domain."""
        return 2 * self.nodes_per_side * self.skewness

    @cached_property
    def advection(self) -> AdvectionEstimate:
        """The advection field and the crosswind spread of a steady ``K``."""
        return measure_advection(self.elliptic_operator.matrix, self._state.dofs)

    @cached_property
    def decay_length(self) -> float:
        """The number of cells that an error is advected before the control damps it.

        It is infinite unless the problem ``is_distributed``.
        """
        M = self._system.get_block(Role.STATE, Role.STATE)
        if M is None or not self.is_distributed:
            return math.inf
        return self.principal_operator.entrywise_l1_norm / M.entrywise_l1_norm

    @cached_property
    def has_contrast(self) -> bool:
        """Whether the stiffness of ``K`` jumps between two neighbouring free dofs."""
        return contrast.has_contrast(self.elliptic_operator.matrix, self._fixed)

    # Incompressible flow

    @cached_property
    def pressure_components(self) -> list[tuple[int, ...]]:
        """For each state, the scalar subspaces on which ``K`` has a zero diagonal."""
        return pressure.find_pressure_components(self._system)

    @cached_property
    def is_incompressible(self) -> bool:
        """Whether the states are a velocity and one pressure, in any arrangement of spaces."""
        return (
            pressure.has_flow_spaces(self._system) and sum(map(len, self.pressure_components)) == 1
        )

    @property
    def has_separate_pressure(self) -> bool:
        """Whether the two state functions are a velocity and a continuous pressure."""
        return pressure.has_separate_pressure(self._system)

    @cached_property
    def velocity_properties(self) -> OperatorProperties:
        """The properties of the system without its pressures. Needs ``has_separate_pressure``."""
        return OperatorProperties(pressure.extract_velocity_system(self._system))

    # Control and observation

    @cached_property
    def coupling_strength(self) -> float:
        """The largest ratio of the misfit's curvature to the penalty's at one control dof."""
        return estimate_coupling_strength(self._system)

    @property
    def has_coefficient_control(self) -> bool:
        """Whether a distributed control is a coefficient of the PDE."""
        return self._system.has_coefficient

    @property
    def has_dirichlet_control(self) -> bool:
        """Whether a control's free dofs are all fixed dofs of the state."""
        return self._dirichlet_control is not None

    @property
    def has_control_state_coupling(self) -> bool:
        """Whether a distributed control has a block with a state, which prevents elimination."""
        system = self._system
        states = system.get_field_indices(Role.STATE)
        return any((u, y) in system.blocks for u in system.distributed_controls for y in states)

    @cached_property
    def has_mass_regularisation(self) -> bool:
        """Whether the ``Q`` of every distributed control resembles a mass matrix."""
        return all(Q and is_mass_like(Q.matrix) for Q in _get_regularisations(self._system))

    @cached_property
    def has_diagonal_regularisation(self) -> bool:
        """Whether any control, eliminated or not, has a diagonal ``Q``, as one in DG0 has."""
        return any(Q and Q.matrix.is_diagonal for Q in _get_regularisations(self._system.assembled))

    @cached_property
    def has_h1_cost(self) -> bool:
        """Whether any source or flux control has a mostly H1 cost, and so an L2 surrogate."""
        system = self._system
        return any(compute_l2_surrogate(system, u) for u in system.distributed_controls)

    @cached_property
    def has_temporal_control(self) -> bool:
        """Whether knots or a rate term couple a distributed control's values in time."""
        system = self._system
        pairs = zip(system.distributed_controls, _get_regularisations(system), strict=True)
        return any(Q and has_temporal_coupling(system.fields[u], Q) for u, Q in pairs)

    @property
    def has_constrained_control(self) -> bool:
        """Whether an active set or a barrier acts on a distributed control."""
        return has_constrained_control(self._system)

    @property
    def has_state_penalty(self) -> bool:
        """Whether ``M`` includes the penalty or barrier terms of state bounds."""
        M = self._system.get_block(Role.STATE, Role.STATE)
        return M is not None and isinstance(M.matrix, PenalizedMatrix)

    @cached_property
    def is_distributed(self) -> bool:
        """Whether the diagonals of ``M`` and ``C`` are comparable at all free dofs.

        That needs control and observation on the whole domain, and no active bounds.
        """
        system = self._condensed_system
        M = system.get_block(Role.STATE, Role.STATE)
        C = system.get_block(Role.ADJOINT, Role.ADJOINT)
        if not (M and C):
            return False
        is_free = ~(system.fields[0].fixed | system.fields[1].fixed)
        observation, control = M.get_diagonal()[is_free], -C.get_diagonal()[is_free]
        is_balanced = (observation < _MAX_WEIGHT_RATIO * control) & (
            control < _MAX_WEIGHT_RATIO * observation
        )
        return is_true_on_all_ranks(system.comm, is_balanced.all())

    @cached_property
    def separation(self) -> SeparationEstimate:
        """The difficulty that disjoint control and observation regions cause."""
        system, K = self._system, self.elliptic_operator
        if self._dirichlet_control is not None:
            return estimate_dirichlet_separation(system, self._dirichlet_control)
        C = self._condensed_system.get_block(Role.ADJOINT, Role.ADJOINT)
        advection_norm = self.skewness * K.entrywise_l1_norm / self.nodes_per_side
        return estimate_source_separation(system, C, advection_norm)

    @property
    def _state(self) -> Field:
        return self._system.fields[self._system.get_field_indices(Role.STATE)[0]]

    @property
    def _fixed(self) -> Array:
        """The mask of the dofs that are fixed in the first state or in the first adjoint."""
        adjoint = self._system.fields[self._system.get_field_indices(Role.ADJOINT)[0]]
        return self._state.fixed | adjoint.fixed

    @property
    def _condensed_system(self) -> BlockSystem:
        return self._get_elimination().system if self._system.kind == "3x3" else self._system

    @cached_property
    def _dirichlet_control(self) -> int | None:
        """The field index of the first Dirichlet control, or None."""
        system, state = self._system, self._state
        for u in system.get_field_indices(Role.CONTROL):
            control = system.fields[u]
            if (
                control.dofs is state.dofs
                and is_true_on_all_ranks(system.comm, (control.fixed | state.fixed).all())
                and is_true_on_any_rank(system.comm, not control.fixed.all())
            ):
                return u
        return None


def _get_regularisations(system: BlockSystem) -> list[Block | None]:
    return [system.blocks.get((u, u)) for u in system.distributed_controls]
