"""Calm the wake of a cylinder at Re = 100, by blowing and suction through its surface.

mpirun -n 2 python demos/cylinder.py
"""

import geometries
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, grad, inner

import dd_ocp

channel = dd_ocp.read_mesh(geometries.write_channel_mesh("results/cylinder/channel.msh", size=0.1))
V = fem.functionspace(channel.mesh, ("Lagrange", 2, (2,)))
Q = fem.functionspace(channel.mesh, ("Lagrange", 1))
velocity, pressure, jets = fem.Function(V), fem.Function(Q), fem.Function(V)
v, q, dx = ufl.TestFunction(V), ufl.TestFunction(Q), ufl.dx(degree=5)

viscosity = 0.004  # the mean inflow is 1, and the diameter 0.4
momentum = viscosity * inner(grad(velocity), grad(v)) + inner(grad(velocity) * velocity, v)
pde = [(momentum - pressure * div(v)) * dx, -q * div(velocity) * dx]

parabola = fem.Function(V)  # Poiseuille flow, as in the channel without the cylinder
parabola.interpolate(lambda x: np.stack([6 * x[1] * (1 - x[1]), 0 * x[1]]))
bcs = [
    fem.dirichletbc(parabola, channel.dofs(V, "inflow")),
    fem.dirichletbc(np.zeros(2), channel.dofs(V, "walls"), V),
]

cost = 0.5 * inner(velocity - parabola, velocity - parabola) * channel.dx("x > 1.5")
cost += 0.5 * 0.1 * inner(jets, jets) * channel.ds("obstacle")

problem = dd_ocp.ControlProblem(
    cost,
    pde,
    state=[velocity, pressure],
    control=jets,
    bcs=bcs,
    controlled_facets=channel.facets("obstacle"),
)
result = dd_ocp.solve(problem, verbose=True)
dd_ocp.save(result, "results/cylinder", target=parabola)
if channel.mesh.comm.rank == 0:
    print(result)
