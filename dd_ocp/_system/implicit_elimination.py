"""The elimination of a constrained transient control, whose Schur complement is not sparse."""

from petsc4py import PETSc

from dd_ocp._base.parallel import Array
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import Role
from dd_ocp._system.control_relaxation import ControlRelaxation
from dd_ocp._system.elimination import Elimination, has_constrained_control
from dd_ocp._system.operator import create_shell_matrix
from dd_ocp._system.system import BlockSystem


class ImplicitElimination(Elimination):
    """An elimination whose products apply ``B Q^-1 B^T`` by an inner iteration on ``Q``.

    Its ``system`` has the lumped Schur complement, and serves the preconditioner. Compared with
    iterating on the 3x3 system, the Krylov vectors have no control, and the preconditioner needs no
    work vectors.

    Args:
        full: The 3x3 system.
        relaxations: The inner solver of each control.

    Attributes:
        rtol: The relative residual tolerance of the inner solves.
    """

    def __init__(self, full: BlockSystem, relaxations: dict[int, ControlRelaxation]) -> None:
        super().__init__(full, is_lumped=True)
        self._relaxations = relaxations
        self.rtol = 0.0

    @classmethod
    def create(cls, full: BlockSystem) -> ImplicitElimination | None:
        """Return the elimination, if ``full`` has constrained controls with L2 costs in time."""
        if not (full.is_transient and full.symmetric and has_constrained_control(full)):
            return None
        relaxations = {}
        for u in full.distributed_controls:
            coupled_roles = [full.fields[j].role for i, j in full.blocks if i == u != j]
            if full.scalar_fields or coupled_roles != [Role.ADJOINT]:
                return None
            if not (relaxation := ControlRelaxation.create(full, u)):
                return None
            relaxations[u] = relaxation
        return cls(full, relaxations)

    def solve_control(self, u: int, rhs: Array, atol: float) -> Array:
        return self._relaxations[u].solve(rhs, atol=atol)

    def compute_control(self, u: int, adjoint: Array) -> Array:
        load = (self.full.blocks[u, self.control_maps[u][0]] * -1.0).mult(adjoint)
        return self._relaxations[u].solve(load, self.rtol)

    def create_matrix(self, resources: PetscExitStack) -> PETSc.Mat:
        """Return the exact 2x2 system as a shell matrix, which ``resources`` owns."""
        subsystem = self.full.restrict_to_fields(self.retained_fields)
        uncontrolled = resources.register(create_shell_matrix(subsystem))
        context = _CondensedProduct(self, subsystem, uncontrolled)
        mat = PETSc.Mat().createPython(uncontrolled.getSizes(), context, comm=subsystem.comm)
        mat.setUp()
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return resources.register(mat)


class _CondensedProduct:
    """The shell context that adds ``B u(p)`` to the product with ``subsystem``'s matrix."""

    def __init__(
        self, elimination: ImplicitElimination, subsystem: BlockSystem, uncontrolled: PETSc.Mat
    ) -> None:
        self._elimination, self._system, self._uncontrolled = elimination, subsystem, uncontrolled

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Compute ``y = A x`` as a PETSc shell matrix, with identity rows at the fixed dofs."""
        elimination, system = self._elimination, self._system
        self._uncontrolled.mult(x, y)
        source, target = x.array_r, y.array
        # A Krylov method's vectors vanish at the fixed dofs, and need no copy.
        is_masked = not source[system.fixed_rows].any()
        sources = system.split_fields(source) if is_masked else system.copy_free_values(source)
        for u, (p, _) in elimination.control_maps.items():
            index = elimination.retained_fields.index(p)
            control = elimination.compute_control(u, sources[index])
            elimination.full.blocks[p, u].add_product(control, system.split_fields(target)[index])
        target[system.fixed_rows] = source[system.fixed_rows]
