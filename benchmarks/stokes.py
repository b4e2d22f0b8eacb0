"""Zulehner's Stokes example, by the default solver or by the paper's preconditioner (4.17)."""

import argparse
import json
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

import dd_ocp
from dd_ocp._app.reproduce import zulehner

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--alpha", type=float, default=1.0)
parser.add_argument("--level", type=int, default=7)
parser.add_argument("--paper", action="store_true")
parser.add_argument("--preconditioner", default="auto", help="without --paper")
parser.add_argument("--json", type=Path, required=True)
options = parser.parse_args()

*coarse_meshes, msh = zulehner.create_mesh_hierarchy(MPI.COMM_WORLD, options.level)
V, Q = fem.functionspace(msh, ("Lagrange", 2, (2,))), fem.functionspace(msh, ("Lagrange", 1))
y, p, u, v, q = *map(fem.Function, (V, Q, V)), *map(ufl.TestFunction, (V, Q))
misfit, alpha = y - zulehner.create_target_velocity(msh), fem.Constant(msh, options.alpha)
momentum = ufl.inner(ufl.grad(y), ufl.grad(v)) - p * ufl.div(v) - ufl.inner(u, v)
problem = dd_ocp.ControlProblem(
    0.5 * (ufl.inner(misfit, misfit) + alpha * ufl.inner(u, u)) * ufl.dx(degree=6),
    [momentum * ufl.dx, -q * ufl.div(y) * ufl.dx],
    state=[y, p],
    control=u,
    bcs=[fem.dirichletbc(np.zeros(2), dd_ocp.TaggedMesh(msh).dofs(V), V)],
)
result = dd_ocp.solve(
    problem,
    dd_ocp.pc.BlockDiagonal(meshes=coarse_meshes) if options.paper else options.preconditioner,
)
if msh.comm.rank == 0:
    options.json.write_text(json.dumps(result.summary()))
