"""A preconditioner of your own: BoomerAMG on ``M + sqrt(alpha) K``, for state and adjoint alike.

mpirun -n 2 python demos/own_preconditioner.py
"""

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

import dd_ocp


class RobustAMG(dd_ocp.pc.CustomPreconditioner):
    """``diag(M + K, M + K)^-1``, for the scaled system ``[[M, K], [K, -M]]``."""

    name = "robust-amg"
    shape = "2x2"  # dd_ocp eliminates the control
    definite = True  # so MINRES can be used

    def setup(self, system):
        self.rows = list(system.fields.values())
        self.W = system.block("state", "state").copy()
        self.W.axpy(1, system.block("adjoint", "state"))
        self.amg = PETSc.PC().create(system.comm)
        self.amg.setOptionsPrefix(system.prefix + "amg_")
        self.amg.setOperators(self.W)
        self.amg.setType("hypre")
        self.amg.setFromOptions()
        self.amg.setUp()

    def apply(self, x, y):
        for rows in self.rows:
            residual, correction = x.getSubVector(rows), y.getSubVector(rows)
            self.amg.apply(residual, correction)
            x.restoreSubVector(rows, residual)
            y.restoreSubVector(rows, correction)

    def view(self, viewer):
        self.amg.view(viewer)

    def destroy(self):
        self.amg.destroy()
        self.W.destroy()


domain = dd_ocp.TaggedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 48, 48))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x, alpha = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 1e-4)
cost = 0.5 * ((y - x[0] * x[1]) ** 2 + alpha * u**2) * ufl.dx
pde = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
dirichlet_bc = fem.dirichletbc(0.0, domain.dofs(V), V)
problem = dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=[dirichlet_bc])

result = dd_ocp.solve(problem, RobustAMG())
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"condition number {dd_ocp.condition_number(problem, RobustAMG()):.2f}")
dd_ocp.save(result, "results/own_preconditioner")
