"""Precondition a block system that you assembled yourself, on a KSP of your own.

mpirun -n 2 python demos/own_ksp.py -ksp_view -ksp_monitor
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

import ufl  # noqa: E402
from dolfinx import fem, mesh  # noqa: E402
from dolfinx.fem import petsc  # noqa: E402
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402

import dd_ocp  # noqa: E402

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
W = V.clone()  # DOLFINx distinguishes blocks by their space objects
y, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(W), ufl.TestFunction(V), ufl.TestFunction(W)
alpha, x = 1e-4, ufl.SpatialCoordinate(msh)


def create_state_form(y, q):
    return (ufl.inner(ufl.grad(y), ufl.grad(q)) + y * q) * ufl.dx


a = [[y * v * ufl.dx, create_state_form(v, p)], [create_state_form(y, q), -p * q / alpha * ufl.dx]]
A = petsc.assemble_matrix(fem.form(a), kind="mpi")
A.assemble()
b = petsc.assemble_vector(fem.form([x[0] * x[1] * v * ufl.dx, ufl.ZeroBaseForm((q,))]), kind="mpi")
b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

ksp = PETSc.KSP().create(msh.comm)
ksp.setOperators(A)
ksp.setTolerances(rtol=1e-10)
dd_ocp.SymmetricQMR().attach(ksp)
operator = dd_ocp.BlockOperator(A, [V, W], roles=["state", "adjoint"])
dd_ocp.pc.Schwarz(subdomains=(4, 4), overlap=2, restricted=False).attach(ksp.getPC(), operator)
ksp.setFromOptions()

solution = b.duplicate()
ksp.solve(b, solution)
if ksp.getConvergedReason() < 0:
    raise RuntimeError(f"KSP did not converge: reason {ksp.getConvergedReason()}")
state, adjoint = fem.Function(V), fem.Function(W)
solution.ghostUpdate()
petsc.assign(solution, [state, adjoint])
cost = fem.form(0.5 * ((state - x[0] * x[1]) ** 2 + adjoint**2 / alpha) * ufl.dx)
PETSc.Sys.Print(f"cost {msh.comm.allreduce(fem.assemble_scalar(cost)):.9e}")
PETSc.Sys.Print(f"iterations {ksp.getIterationNumber()}")
for petsc_object in (ksp, A, b, solution):
    petsc_object.destroy()
