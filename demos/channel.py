"""Steer Stokes flow past an obstacle with a body force, so that the wake leaves along the top.

mpirun -n 2 python demos/channel.py
"""

import geometries
import numpy as np
import ufl
from dolfinx import fem

import dd_ocp

channel = dd_ocp.read_mesh(geometries.write_channel_mesh("results/channel/channel.msh"))
V = fem.functionspace(channel.mesh, ("Lagrange", 2, (2,)))
Q = fem.functionspace(channel.mesh, ("Lagrange", 1))
velocity, pressure, force = fem.Function(V), fem.Function(Q), fem.Function(V)
v, q = ufl.TestFunction(V), ufl.TestFunction(Q)

momentum = ufl.inner(ufl.grad(velocity), ufl.grad(v)) - pressure * ufl.div(v) - ufl.inner(force, v)
pde = [momentum * ufl.dx, -q * ufl.div(velocity) * ufl.dx]

inflow = fem.Function(V)
inflow.interpolate(lambda x: np.stack([4 * x[1] * (1 - x[1]), 0 * x[1]]))
bcs = [  # the natural outflow condition determines the pressure constant
    fem.dirichletbc(inflow, channel.dofs(V, "inflow")),
    fem.dirichletbc(np.zeros(2), channel.dofs(V, ["walls", "obstacle"]), V),
]

x, y = ufl.SpatialCoordinate(channel.mesh)
blend = (1 + ufl.tanh(4 * (x - 1.8))) / 2
target = ufl.curl(2 / 3 * ((1 - blend) * y**2 * (3 - 2 * y) + blend * y**6 * (7 - 6 * y)))
misfit = velocity - target
cost = 0.5 * (ufl.inner(misfit, misfit) + 1e-6 * ufl.inner(force, force)) * ufl.dx(degree=6)

problem = dd_ocp.ControlProblem(cost, pde, state=[velocity, pressure], control=force, bcs=bcs)
result = dd_ocp.solve(problem, verbose=True)
dd_ocp.save(result, "results/channel", target=target)
if channel.mesh.comm.rank == 0:
    print(result)
