"""Find a leak from 49 noisy sensors. The source is known to be positive and concentrated.

mpirun -n 2 python demos/source.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dd_ocp

# Sensor values for a unit point source in the unit square, from the Green's function's sine series.
leak, k = np.array([0.68, 0.32]), np.pi * np.arange(1, 200)
points = np.stack(np.meshgrid(*[np.arange(1, 8) / 8] * 2), axis=-1).reshape(-1, 2)
modes = [np.sin(k * points[:, [axis]]) * np.sin(k * leak[axis]) for axis in (0, 1)]
measurements = 4 * np.einsum("si,sj,ij->s", *modes, 1 / np.add.outer(k**2, k**2))
measurements *= 1 + 0.02 * np.random.default_rng(1).normal(size=len(points))

square = dd_ocp.TaggedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 96, 96))
V = fem.functionspace(square.mesh, ("Lagrange", 1))
y, u, v = (
    fem.Function(V),
    fem.Function(fem.functionspace(square.mesh, ("DG", 0))),
    ufl.TestFunction(V),
)
problem = dd_ocp.ControlProblem(
    0.5 * 1e-5 * u**2 * ufl.dx,
    (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
    state=y,
    control=u,
    bcs=[fem.dirichletbc(0.0, square.dofs(V), V)],
    observations=dd_ocp.Observations(points, measurements),
    lower=0,
    l1=1e-3,
)
result = dd_ocp.solve(problem, verbose=True)
dd_ocp.save(result, "results/source")

x = ufl.SpatialCoordinate(square.mesh)
strength, *moments = (
    square.mesh.comm.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx)))
    for f in (u, x[0] * u, x[1] * u)
)
if square.mesh.comm.rank == 0:
    print(result)
    print(f"strength {strength:.3f} at {moments[0] / strength:.3f} {moments[1] / strength:.3f}")
    print(f"the leak: 1 at {leak[0]} {leak[1]}")
