"""Navier-Stokes flow at Re = 100: jets on a cylinder against the vorticity in its wake."""

import argparse
import json
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner

import dd_ocp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mesh", help="a file from geometry.write_channel_mesh")
parser.add_argument("--preconditioner", default="schwarz")
parser.add_argument("--json", type=Path, required=True)
options = parser.parse_args()

channel, cylinder = dd_ocp.read_mesh(options.mesh), "(x - 1)^2 + (y - 0.5)^2 < 0.05"
V, Q = (fem.functionspace(channel.mesh, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
y, p, u, inflow, v, q = *map(fem.Function, (V, Q, V, V)), *map(ufl.TestFunction, (V, Q))
inflow.interpolate(lambda x: np.stack([6 * x[1] * (1 - x[1]), 0 * x[1]]))
momentum = 0.004 * inner(grad(y), grad(v)) + inner(grad(y) * y, v) - p * div(v)
wake = channel.dx("x > 1.2 and x < 2.4 and y > 0.2 and y < 0.8")
problem = dd_ocp.ControlProblem(
    0.5 * ufl.curl(y) ** 2 * wake + 0.05 * inner(u, u) * channel.ds(cylinder),
    [momentum * ufl.dx(degree=5), -q * div(y) * ufl.dx(degree=5)],
    state=[y, p],
    control=u,
    bcs=[fem.dirichletbc(inflow, channel.dofs(V, ["left", "top", "bottom"]))],
    controlled_facets=channel.facets(cylinder),
)
result = dd_ocp.solve(problem, options.preconditioner)
if channel.mesh.comm.rank == 0:
    max_iterations = max(map(len, result.history)) - 1
    options.json.write_text(json.dumps(result.summary() | {"longest": max_iterations}))
