"""Assemble problems/ceiling.toml in plain DOLFINx, on one rank, and solve it with Ipopt.

Ipopt may be in another Python environment, so the matrices are passed in a file. The optimal
control is zero on the boundary, so those unknowns are omitted.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, required=True)
parser.add_argument("--python", default=sys.executable, help="an interpreter that has cyipopt")
args, ipopt_arguments = parser.parse_known_args()

msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
msh.topology.create_connectivity(1, 2)
dirichlet_dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
interior_dofs = np.setdiff1d(np.arange(V.dofmap.index_map.size_local), dirichlet_dofs)
y, v, target = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.sin(2 * ufl.pi * x[0] * x[1])
arrays = {
    "load": fem.assemble_vector(fem.form(target * v * ufl.dx(degree=6))).array[interior_dofs],
    "constant": fem.assemble_scalar(fem.form(target**2 / 2 * ufl.dx(degree=6))),
}
for name, integrand in (("M", y * v), ("K", ufl.inner(ufl.grad(y), ufl.grad(v)))):
    A = (
        fem.assemble_matrix(fem.form(integrand * ufl.dx))
        .to_scipy()[interior_dofs][:, interior_dofs]
        .tocoo()
    )
    A.eliminate_zeros()
    arrays |= {name: A.data, f"{name}_indices": A.coords}
with tempfile.TemporaryDirectory() as directory:
    np.savez(file := Path(directory, "matrices.npz"), alpha=1e-4, upper=0.25, **arrays)
    script = Path(__file__).with_name("ipopt_qp.py")
    sys.exit(subprocess.run([args.python, "-I", script, file, *ipopt_arguments]).returncode)
