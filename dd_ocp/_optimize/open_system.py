"""A problem's Newton system as PETSc objects, for external solvers."""

import math

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dd_ocp._base.errors import InputError, NotFiniteError, check_choice
from dd_ocp._base.parallel import (
    Array,
    compute_global_norm,
    is_true_on_all_ranks,
    is_true_on_any_rank,
)
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel, create_steady_model
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._linear.scaled_problem import select_system_form
from dd_ocp._optimize.compatibility import check_data_compatibility
from dd_ocp._optimize.inequality.active_set_step import ActiveSet, ActiveSetStep
from dd_ocp._optimize.kkt import Iterate, KKTConditions, add_vectors
from dd_ocp._system.block_operator import BlockOperator, attach_snapshot
from dd_ocp._system.null_space import project_out_null_space, shift_to_zero_mean
from dd_ocp._system.petsc_blocks import (
    create_group_index_sets,
    create_nest_matrix,
    get_field_names,
    get_field_rows,
    group_fields_by_role,
    set_null_space,
)
from dd_ocp._system.system import BlockSystem, Vector


def optimality_system(problem: ControlProblem, system: str = "3x3") -> NewtonSystem:
    """Return the unscaled Newton system at the values of the problem's functions. Collective.

    For the Lagrangian ``L = cost + pde(state, control; adjoint)``, the system is::

        [ L_yy  L_yu  L_yp ] [dy]     [L_y]
        [ L_uy  L_uu  L_up ] [du] = - [L_u]
        [ L_py  L_pu   0   ] [dp]     [L_p]

    One step solves a linear-quadratic problem. For any other problem, repeating
    ``optimality_system`` and ``update`` is Newton's method without a line search. The adjoint is
    that of the last ``update`` or ``solve``, or zero if the state or the control has changed since.

    A fixed dof has the row and column of the identity, and its right-hand side is the step to its
    prescribed value. Dirichlet dofs and unused control dofs are fixed. With bounds or an L1 cost,
    so are the control dofs that are active at the functions' values: the step is then a primal-dual
    active-set step, and must be repeated until the right-hand side vanishes. Under Dirichlet
    control, the state dofs that the control prescribes are fixed too, and ``update`` changes them
    with the control. Nodes with an active state bound are also fixed. An integral constraint adds
    two unknowns: its value, to which the bounds apply, and its multiplier.

    Args:
        problem: The problem. Its functions keep their values.
        system: ``3x3``, or ``2x2`` for state and adjoint with the control eliminated. Scalar
            parameters are never eliminated.

    Raises:
        InputError: If the problem is invalid, or the control cannot be eliminated exactly with
            sparse blocks, or more constraints are active than control values are free.
    """
    return NewtonSystem(problem, system)


class NewtonSystem:
    """What :func:`optimality_system` returns. Free it with ``destroy``, or use it in ``with``.

    In its vectors, each rank holds its owned dofs of one field after another, in DOLFINx's order.

    Attributes:
        matrix: A nest of AIJ blocks, with a row for each role: state, control (unless it is
            eliminated) and adjoint; then value and multiplier, if there are integral
            constraints. A block that is zero is an empty matrix. If constants such as
            an enclosed flow's pressure are undetermined, they are its PETSc null space.
        rhs: The right-hand side, a plain vector.
        operator: The matrix as a :class:`BlockOperator`, for any preconditioner's ``attach``.
        fields: The index set of each field, by its name. That is its role or, for a role with
            several, ``state_0``, ``state_1`` and so on.
        spaces: The function space of each field, by its name.
        adjoint: The adjoint, shaped like the problem's state. ``update`` changes it.
    """

    def __init__(self, problem: ControlProblem, system: str = "3x3") -> None:
        if not isinstance(problem, ControlProblem):
            raise InputError(f"a ControlProblem is needed, not {type(problem).__name__}")
        check_choice("system", system, ("2x2", "3x3"))
        self._discrete = create_steady_model(problem.spec())
        self._values, forms = self._discrete.read_last_solution(), self._discrete.forms
        self._full_system, rhs, fixed_steps = _assemble_newton_system(self._discrete, self._values)
        operator, self._elimination = select_system_form(self._full_system, system, None)
        self._system = exported_system = operator.system
        self._offsets: dict[int, Array] = {}  # what the first step adds to an eliminated control
        if self._elimination:
            rhs, offsets = self._elimination.reduce_rhs(rhs, 0.0)
            self._offsets = {
                u: fixed_steps[u] + offsets.get(u, 0) for u in self._elimination.control_maps
            }
            fixed_steps = [fixed_steps[i] for i in self._elimination.retained_fields]

        self._resources = resources = PetscExitStack()
        names, field_indices = get_field_names(exported_system), range(len(exported_system.fields))
        self.matrix = resources.register(
            create_nest_matrix(
                exported_system, list(group_fields_by_role(exported_system).values())
            )
        )
        set_null_space(self.matrix, exported_system, get_field_rows(exported_system, field_indices))
        attach_snapshot(self.matrix, exported_system)
        self.rhs = resources.register(
            PETSc.Vec().createMPI(self.matrix.getSizes()[0], comm=exported_system.comm)
        )
        self.rhs.array_w[:] = np.concatenate(add_vectors(rhs, fixed_steps))
        index_sets = map(
            resources.register,
            create_group_index_sets(exported_system, [[i] for i in field_indices]),
        )
        self.fields: dict[str, PETSc.IS] = dict(zip(names, index_sets, strict=True))
        retained_indices = self._elimination.retained_fields if self._elimination else field_indices
        spaces = [forms.functions[i].function_space for i in retained_indices]
        self.spaces: dict[str, fem.FunctionSpace] = dict(zip(names, spaces, strict=True))
        self.operator = BlockOperator(self.matrix, spaces, [f.role for f in exported_system.fields])
        self._adjoints = {
            p: self._discrete.dofs[p].create_function(
                self._values[p], forms.functions[p].function_space
            )
            for p in self._full_system.get_field_indices(Role.ADJOINT)
        }
        adjoints = tuple(self._adjoints.values())
        self.adjoint = adjoints[0] if isinstance(problem.state, fem.Function) else adjoints

    def update(self, solution: PETSc.Vec) -> None:
        """Add the step ``solution`` to the state, the control and the adjoint. Collective.

        The step of an eliminated control is recovered from its gradient equation.

        Raises:
            InputError: If ``solution`` does not have the layout of ``rhs``, or is not finite.
                Nothing is then changed.
        """
        discrete, sizes = self._discrete, [field.dofs.size for field in self._system.fields]
        has_rhs_layout = (
            isinstance(solution, PETSc.Vec) and solution and solution.local_size == sum(sizes)
        )
        if not is_true_on_all_ranks(discrete.comm, has_rhs_layout):
            raise InputError(
                "update takes a PETSc vector like rhs: use rhs.duplicate() for solution"
            )
        if is_true_on_any_rank(discrete.comm, not np.isfinite(solution.array_r).all()):
            raise NotFiniteError("solution holds NaN or infinity: its linear solve has failed")
        step = np.split(solution.array_r.copy(), np.cumsum(sizes)[:-1])
        if self._elimination:
            step, self._offsets = self._elimination.expand_solution(step, self._offsets), {}
        values = discrete.read_user_values()
        first_adjoint = min(self._adjoints)
        values[first_adjoint:] = self._values[first_adjoint:]
        for p, adjoint in self._adjoints.items():
            values[p] = adjoint.x.array[: discrete.dofs[p].size]
        self._values = add_vectors(values, step)
        shift_to_zero_mean(self._full_system, self._values)
        for p, adjoint in self._adjoints.items():
            adjoint.x.array[: discrete.dofs[p].size] = self._values[p]
            adjoint.x.scatter_forward()
        discrete.store_solution(self._values)

    def destroy(self) -> None:
        """Free the matrix, the right-hand side and the index sets. Collective."""
        self._resources.destroy()

    def __enter__(self) -> NewtonSystem:
        return self

    def __exit__(
        self, exception_type: type[BaseException] | None, *exception_details: object
    ) -> None:
        self._resources.__exit__(exception_type, *exception_details)


def _assemble_newton_system(
    discrete: DiscreteModel, values: Vector
) -> tuple[BlockSystem, Vector, Vector]:
    """Return the Hessian, the right-hand side of its free dofs, and the steps of its fixed dofs."""
    kkt = KKTConditions.linearize_at(discrete, values, ProgressLogger(discrete.comm))
    system = kkt.system
    check_data_compatibility(discrete, system)
    gradient = discrete.compute_gradient(values)
    triples = zip(
        system.fields, discrete.fixed, discrete.apply_dirichlet_values(values), strict=True
    )
    targets = [np.where(field.fixed & ~fixed, 0.0, part) for field, fixed, part in triples]
    dirichlet_step = add_vectors(targets, values, -1)
    lifted_gradient = add_vectors(gradient, system.multiply_unconstrained(dirichlet_step))
    if kkt.nonsmooth_term:
        active_set = _estimate_active_set(kkt, kkt.create_iterate(targets, gradient))
        step = ActiveSetStep(active_set, kkt.create_iterate(targets, lifted_gradient))
        system, targets, rhs = active_set.fix_system(), step.start_values, step.rhs
    else:
        rhs = [-part for part in lifted_gradient]
    rhs = [np.where(field.fixed, 0.0, part) for field, part in zip(system.fields, rhs, strict=True)]
    if not math.isfinite(compute_global_norm(system.comm, *rhs)):
        raise NotFiniteError("the cost or the PDE is NaN or infinite at the functions' values")
    project_out_null_space(system, rhs)
    return system, rhs, add_vectors(targets, values, -1)


def _estimate_active_set(kkt: KKTConditions, point: Iterate) -> ActiveSet:
    """Return the active set at ``point``, or raise InputError if fixing it is singular."""
    if not kkt.has_adjoint(point):  # a state's gradient is then no multiplier
        point = kkt.update_state_active_set(point, np.zeros(kkt.bounded_dofs.size, dtype=bool))
    active_set = ActiveSet.estimate(kkt, point)
    active_count = active_set.count_active_dofs(kkt.dependent_fields)
    free_count = active_set.count_free_controls()
    if active_count > free_count:
        raise InputError(
            f"the Newton system would be singular: at these values {active_count:,} "
            f"constraint(s) are active, and only {free_count:,} control value(s) are free to "
            "meet them. Start nearer to the optimum, or use solve"
        )
    return active_set
