"""Take a problem's PETSc blocks, and run Newton's method with a fieldsplit solver of your own.

mpirun -n 2 python demos/open_system.py
"""

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

import dd_ocp

domain = dd_ocp.TaggedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 24, 24))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x, alpha = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 1e-3)
cost = 0.5 * ((y - 4 * x[0] * x[1]) ** 2 + alpha * u**2) * ufl.dx
pde = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (y**3 - u) * v) * ufl.dx
dirichlet_bc = fem.dirichletbc(0.0, domain.dofs(V), V)
problem = dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=[dirichlet_bc])

options = PETSc.Options("user_")
options["pc_fieldsplit_type"] = "schur"
options["pc_fieldsplit_schur_precondition"] = "selfp"
for field in ("state", "adjoint"):
    options[f"fieldsplit_{field}_ksp_type"] = "preonly"
    options[f"fieldsplit_{field}_pc_type"] = "lu"
    options[f"fieldsplit_{field}_pc_factor_mat_solver_type"] = "mumps"

for iteration in range(10):
    with dd_ocp.optimality_system(problem, system="2x2") as system:
        residual = system.rhs.norm()
        PETSc.Sys.Print(f"Newton step {iteration}: residual {residual:.1e}")
        if residual < 1e-11:
            break
        ksp, step = PETSc.KSP().create(domain.mesh.comm), system.rhs.duplicate()
        ksp.setOptionsPrefix("user_")
        ksp.setOperators(system.matrix)
        ksp.setType("fgmres")
        ksp.setTolerances(rtol=1e-8)
        ksp.getPC().setType("fieldsplit")
        ksp.getPC().setFieldSplitIS(*system.fields.items())
        ksp.setFromOptions()
        ksp.solve(system.rhs, step)
        if ksp.getConvergedReason() < 0:
            raise RuntimeError(f"KSP did not converge: reason {ksp.getConvergedReason()}")
        system.update(step)  # y and u now hold the next iterate
        ksp.destroy()
        step.destroy()

newton_cost = domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(cost)))
y.x.array[:], u.x.array[:] = 0, 0
result = dd_ocp.solve(problem)
comparison = "the same as" if abs(newton_cost / result.objective - 1) < 1e-7 else "not"
PETSc.Sys.Print(f"cost {newton_cost:.9e}, {comparison} dd_ocp's")
dd_ocp.save(result, "results/open_system")
