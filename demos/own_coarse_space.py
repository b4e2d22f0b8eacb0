"""Give Schwarz a partition and a coarse space of your own: bricks, and a smoothed constant on each.

mpirun -n 2 python demos/own_coarse_space.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

import dd_ocp

ROWS = 12


def compute_brick_index(x):
    """Return the index of the brick that contains each point. Every second row is shifted."""
    row = np.minimum(ROWS * x[1], ROWS - 1).astype(np.int32)
    return row * (ROWS + 1) + (ROWS * x[0] + 0.5 * (row % 2)).astype(np.int32)


def build_smoothed_constants(V, K):
    """Return a coarse basis: each brick's indicator, after 4 damped Jacobi steps with K."""
    owned_count = K.getLocalSize()[0]
    columns = compute_brick_index(V.tabulate_dof_coordinates()[:owned_count].T)
    csr = np.arange(owned_count + 1, dtype=np.int32), columns, np.ones(owned_count)
    sizes = (owned_count, None), (None, ROWS * (ROWS + 1))
    basis = PETSc.Mat().createAIJ(sizes, csr=csr, comm=K.comm)
    jacobi, diagonal = K.copy(), K.getDiagonal()
    diagonal.reciprocal()
    jacobi.diagonalScale(L=diagonal)
    jacobi.scale(-2 / 3)
    jacobi.shift(1)
    for _ in range(4):
        basis = jacobi.matMult(basis)
    return basis


square = dd_ocp.TaggedMesh(mesh.create_unit_square(MPI.COMM_WORLD, 96, 96))
V = fem.functionspace(square.mesh, ("Lagrange", 1))
y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(square.mesh)
problem = dd_ocp.ControlProblem(
    0.5 * ((y - x[0] * x[1]) ** 2 + 1e-2 * u**2) * ufl.dx,
    (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx,
    state=y,
    control=u,
    bcs=[fem.dirichletbc(0.0, square.dofs(V, "boundary"), V)],
)

for name, coarse_options in {
    "one level": {"coarse": False},
    "smoothed constants": {"coarse": build_smoothed_constants},
    "GenEO": {"adaptive": True},
}.items():
    result = dd_ocp.solve(
        problem, dd_ocp.pc.Schwarz(subdomains=compute_brick_index, overlap=2, **coarse_options)
    )
    coarse_size = result.decomposition["coarse"]
    PETSc.Sys.Print(f"{name}: {result.iterations} iterations, {coarse_size} coarse unknowns")
dd_ocp.save(result, "results/bricks", partition=True)
