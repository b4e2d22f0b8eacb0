"""The null-space factorisation of a transient optimality system.

With the states ``y``, the controls ``u``, the adjoints ``p`` and a feedback ``F``, the system::

    [ M    G  K^T ] [y]   [f]
    [ G^T  Q  B^T ] [u] = [h]
    [ K    B  0   ] [p]   [g]

is reduced to the open-loop control ``v``, by one sweep forward in time and one backward::

    (K + B F) y = g - B v                          u = v + F y
    (K + B F)^T p = f - M y - G u + F^T r'         r' = h - G^T y - Q u
    r = r' - B^T p

The residual is then ``r`` in the control's row, ``-F^T r`` in the state's, and 0 in the adjoint's.
``r`` is affine in ``v``, and its derivative is minus the reduced Hessian.

A 2x2 system has the block ``-C`` in place of its control. It is treated as the 3x3 system with
``Q = B = C``, whose control converges to ``-p``.

Source: Benzi, Golub and Liesen, "Numerical solution of saddle point problems", section 6.
"""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.base import PreconditionerOperator
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._preconditioners.reduced_space.controls import create_control_solver, restore_controls
from dd_ocp._preconditioners.reduced_space.feedback import compute_feedback_gains
from dd_ocp._preconditioners.reduced_space.kinematics import PointwiseKinematics
from dd_ocp._preconditioners.reduced_space.sensors import SensorCorrection
from dd_ocp._preconditioners.reduced_space.sweeps import TimeSweeps
from dd_ocp._system.field_group import FieldVectors
from dd_ocp._system.measurements.kinematics import find_kinematic_equations
from dd_ocp._system.properties import OperatorProperties

REDUCED_CG = "reduced-cg"

_APPLY_RTOL = 1e-10  # of iterative step solves, so that other Krylov methods see a linear operator
_SENSOR_RTOL = 1e-13  # the same for Woodbury's formula, whose two terms nearly cancel


class ReducedSpacePreconditioner(PreconditionerOperator):
    """The parts of the reduction, for CG; and a constraint preconditioner for other Krylov methods.

    That preconditioner inverts the system in ``y``, ``v`` and ``p`` without its terms in ``M``,
    ``G`` and ``F^T Q``. So its reduced Hessian is ``Q``, and it gives the eigenvalues of CG.

    All methods are collective. Field vectors are keyed by the field indices of the system with its
    controls.

    Args:
        context: A symmetric transient system without scalar unknowns.
        use_feedback: Whether ``F`` may be nonzero.

    Attributes:
        comm: The communicator.
        sweeps: The solver of the state equation.
    """

    symmetric, krylov = True, REDUCED_CG

    def __init__(self, context: SetupContext, use_feedback: bool) -> None:
        super().__init__()
        self.comm, self._outer_system, prefix = context.system.comm, context.system, context.prefix
        system = context.uncondensed_system or context.system
        is_omitted = len(system.fields) > len(context.system.fields)
        self._outer_fields = [
            i for i, f in enumerate(system.fields) if not (is_omitted and f.role is Role.CONTROL)
        ]
        system, self._condensed_adjoints = restore_controls(system)
        self._states, self._adjoints = map(system.get_field_indices, (Role.STATE, Role.ADJOINT))
        self._controls = [
            u
            for u in system.distributed_controls
            if is_true_on_any_rank(self.comm, not system.fields[u].fixed.all())
        ]
        self._gains = compute_feedback_gains(system, self._controls) if use_feedback else {}
        self._kinematics = [*map(PointwiseKinematics, find_kinematic_equations(system))]
        for kinematics in self._kinematics:
            system = kinematics.transform_system(system)
        self._system = system
        with self.destroy_on_error():
            self.sweeps = self.register(TimeSweeps(system, self._gains, prefix + "step_"))
            self._control_solvers = {
                u: create_control_solver(system, u, prefix + "control_", self)
                for u in self._controls
                if u not in self._condensed_adjoints
            }
        loop = "closed" if self._gains else "open"
        self.summary = f"{loop}-loop time stepping by {self.sweeps.summary}"
        # Without penalties the eigenvalues are bounded, and slow convergence is still convergence.
        self.is_convergence_verified = not OperatorProperties(system).has_state_penalty

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        rhs = self.split_rhs(x.array_r)
        residual = self._copy_fields(self._states + self._controls, rhs)
        for (u, state), gain in self._gains.items():
            if u in self._condensed_adjoints:
                residual[state] -= gain.ravel() * rhs[self._condensed_adjoints[u]]
        adjoints = self._solve_adjoints(residual, _APPLY_RTOL)
        open_loop = self._solve_controls(residual, adjoints)
        fields = self._solve_states(open_loop, rhs, _APPLY_RTOL)
        for (u, state), gain in self._gains.items():
            if u in self._condensed_adjoints:
                adjoints[self._condensed_adjoints[u]] -= gain.ravel() * fields[state]
        self.store_solution(fields | adjoints, x.array_r, y.array_w)

    def split_rhs(self, b: Array) -> FieldVectors:
        """Return the fields of the right-hand side ``b``, which must not be modified."""
        rhs = self._split_fields(b)
        for kinematics in self._kinematics:
            kinematics.transform_rhs(rhs)
        return rhs

    def create_iterate(self, memory: Array) -> FieldVectors:
        """Return zeros for all fields, as contiguous parts of the system vector ``memory``.

        Only the controls that the system has eliminated are new arrays.
        """
        memory[:] = 0
        ends = np.cumsum([field.dofs.size for field in self._outer_system.fields])
        iterate = dict(zip(self._outer_fields, np.split(memory, ends[:-1]), strict=True))
        return iterate | self._copy_fields([u for u in self._controls if u not in iterate], {})

    def store_solution(self, fields: FieldVectors, b: Array, x: Array) -> None:
        """Set the system vector ``x`` from an iterate's ``fields``, and to ``b`` where fixed."""
        views, fixed_rows = self._split_fields(x), self._outer_system.fixed_rows
        for i, view in views.items():
            view[:] = fields.get(i, 0.0)
        for kinematics in self._kinematics:
            kinematics.restore_adjoint(views)
        x[fixed_rows] = b[fixed_rows]

    def _split_fields(self, vector: Array) -> FieldVectors:
        return dict(zip(self._outer_fields, self._outer_system.split_fields(vector), strict=True))

    def compute_response(
        self, open_loop: FieldVectors, rhs: FieldVectors, rtol: float
    ) -> tuple[FieldVectors, FieldVectors]:
        """Return ``y``, ``u`` and ``p``, and ``r``, as new arrays.

        Args:
            open_loop: ``v``. Fields that it omits are zero.
            rhs: The result of :meth:`split_rhs`; or empty, for the linear part of the response.
            rtol: The relative residual of iterative step solves.
        """
        fields = self._solve_states(open_loop, rhs, rtol)
        residual = self._copy_fields(self._states + self._controls, rhs)
        self._subtract_products(fields, residual)
        return fields | self._solve_adjoints(residual, rtol), residual

    def precondition_residual(self, residual: FieldVectors, iterate: FieldVectors) -> FieldVectors:
        """Return the preconditioned ``r`` of ``iterate``, as new arrays."""
        result = self._solve_controls(residual, iterate)
        if sensors := self._sensor_correction:
            loads = sensors.compute_loads(self._solve_states(result, {}, _SENSOR_RTOL))
            for u, values in self._respond_to_loads(loads)[1].items():
                result[u] -= values
        return result

    @cached_property
    def _sensor_correction(self) -> SensorCorrection | None:
        return (
            None if self._gains else SensorCorrection.create(self._system, self._respond_to_loads)
        )

    def _respond_to_loads(self, loads: FieldVectors) -> tuple[FieldVectors, FieldVectors]:
        """Return ``r`` and ``Q^-1 r`` for ``loads`` on the states' rows, with zero states."""
        residual = self._copy_fields(self._states + self._controls, loads)
        adjoints = self._solve_adjoints(residual, _SENSOR_RTOL)
        return residual, self._solve_controls(residual, adjoints)

    def _solve_controls(self, residual: FieldVectors, fields: FieldVectors) -> FieldVectors:
        """Return an approximation of ``Q^-1 r``, for the ``r`` of ``fields``."""
        result = {u: solve(residual[u]) for u, solve in self._control_solvers.items()}
        for u in residual.keys() - result.keys():  # r = -C (u + p) needs no solve with C
            result[u] = -fields[self._condensed_adjoints[u]]
            result[u] -= fields.get(u, 0.0)
            result[u][self._system.fields[u].fixed] = 0
        return {u: result[u] for u in residual}

    def compute_residual_norm(self, residual: FieldVectors) -> float:
        """Return the norm of the whole system's residual, from ``r``."""
        norms = [compute_global_norm(self.comm, *residual.values())]
        for (u, _), gain in self._gains.items():
            norms.append(compute_global_norm(self.comm, gain.ravel() * residual[u]))
        return math.hypot(*norms)

    def _solve_states(
        self, open_loop: FieldVectors, rhs: FieldVectors, rtol: float
    ) -> FieldVectors:
        """Return ``y`` and ``u``."""
        loads = self._copy_fields(self._adjoints, rhs)
        self._subtract_products(open_loop, loads)
        self.sweeps.solve([*loads.values()], False, rtol)
        fields = dict(zip(self._states, loads.values(), strict=True))
        fields |= self._copy_fields(self._controls, open_loop)
        for (u, y), gain in self._gains.items():
            fields[u] += gain.ravel() * fields[y]
        return fields

    def _solve_adjoints(self, residual: FieldVectors, rtol: float) -> FieldVectors:
        """Return ``p``. It removes the states from ``residual``, and turns ``r'`` into ``r``."""
        for (u, y), gain in self._gains.items():
            residual[y] += gain.ravel() * residual[u]
        loads = [residual.pop(y) for y in self._states]
        self.sweeps.solve(loads, True, rtol)
        adjoints = dict(zip(self._adjoints, loads, strict=True))
        self._subtract_products(adjoints, residual)
        return adjoints

    def _copy_fields(self, indices: list[int], vectors: FieldVectors) -> FieldVectors:
        fields = self._system.fields
        return {
            i: vectors[i].copy() if i in vectors else np.zeros(fields[i].dofs.size) for i in indices
        }

    def _subtract_products(self, x: FieldVectors, out: FieldVectors) -> None:
        """Compute ``out -= A x``, and set the fixed dofs of ``out`` to zero."""
        for (i, j), block in self._system.blocks.items():
            if i in out and j in x:
                (block * -1.0).add_product(x[j], out[i])
        for i, values in out.items():
            np.copyto(values, 0.0, where=self._system.fields[i].fixed)
