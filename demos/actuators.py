"""Place actuators by sparsity: an L1 cost sets the control to zero where it has little effect.

mpirun -n 2 python demos/actuators.py
"""

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dd_ocp

square = dd_ocp.TaggedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 128, 128))
V = fem.functionspace(square.mesh, ("Lagrange", 1))
y, u, v = (
    fem.Function(V),
    fem.Function(fem.functionspace(square.mesh, ("DG", 0))),
    ufl.TestFunction(V),
)

x = ufl.SpatialCoordinate(square.mesh)
target = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.exp(x[0]) / 4
pde = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
cost = 0.5 * ((y - target) ** 2 + 1e-5 * u**2) * ufl.dx
dirichlet_bc, l1_weight = fem.dirichletbc(0.0, square.dofs(V), V), fem.Constant(square.mesh, 0.0)

problem = dd_ocp.ControlProblem(
    cost, pde, state=y, control=u, bcs=[dirichlet_bc], lower=-50, upper=50, l1=l1_weight
)
solver = dd_ocp.Solver(problem)
for l1_weight.value in (1e-4, 5e-4, 2e-3):  # each solve is warm-started from the previous one
    result = solver.solve()
    support_fraction = 1 - result.active["zero"] / u.function_space.dofmap.index_map.size_global
    if square.mesh.comm.rank == 0:
        print(f"l1 = {l1_weight.value:g}: actuators cover {support_fraction:.0%} of the square")
dd_ocp.save(result, "results/actuators", target=target)
if square.mesh.comm.rank == 0:
    print(result)
