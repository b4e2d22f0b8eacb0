"""Reference for elasticity: one forward solve for the clamped beam by CG and GAMG."""

import numpy as np
import ufl
from common import comm, create_ksp, parse_arguments, time_phase, write_summary
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

POISSON_RATIO = 0.3

args = parse_arguments()
with time_phase("mesh"):
    msh = mesh.create_box(comm, [[0, 0, 0], [4, 1, 1]], args.cells, ghost_mode=mesh.GhostMode.none)
with time_phase("assemble"):
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    energy = ufl.inner(ufl.sym(ufl.grad(y)), ufl.sym(ufl.grad(v)))
    energy += POISSON_RATIO / (1 - 2 * POISSON_RATIO) * ufl.div(y) * ufl.div(v)
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    K = petsc.assemble_matrix(fem.form(energy / (1 + POISSON_RATIO) * ufl.dx), [clamp])
    K.assemble()
    force = ufl.as_vector([0, x[2] * ufl.sin(x[0]), 0.1 * x[0] ** 2])
    load = petsc.assemble_vector(fem.form(ufl.inner(force, v) * ufl.dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(load, [clamp])
    points, solution = K.createVecs()
    points.array[:] = V.tabulate_dof_coordinates().ravel()[: points.getLocalSize()]
with time_phase("setup"):
    K.setOption(PETSc.Mat.Option.SPD, True)
    K.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    ksp = create_ksp(K, "cg")
    ksp.getPC().setType("gamg")
    ksp.setUp()
with time_phase("solve"):
    ksp.solve(load, solution)
write_summary(args, ksp)
