"""Bend an aluminium arm into an S: find the tractions on its top, against a load at its tip.

Units are cm and kN.

    mpirun -n 2 python demos/bend.py
"""

import geometries
import numpy as np
import ufl
from dolfinx import fem

import dd_ocp

arm = dd_ocp.read_mesh(geometries.write_bracket_mesh("results/bend/arm.msh"))
V = fem.functionspace(arm.mesh, ("Lagrange", 1, (2,)))
displacement, traction, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)

strain = ufl.sym(ufl.grad(displacement))
stress = 2 * 2600 * strain + 5100 * ufl.tr(strain) * ufl.Identity(2)
pde = ufl.inner(stress, ufl.grad(v)) * arm.dx() + 0.2 * v[1] * arm.ds("tip")
pde -= ufl.inner(traction, v) * arm.ds("top")
clamp = fem.dirichletbc(np.zeros(2), arm.dofs(V, "clamp"), V)

# Target: the axis follows the curve `deflection`, and cross-sections stay normal to it.
x, y = ufl.SpatialCoordinate(arm.mesh)
deflection = 0.004 * x**2 * (6 - x) / 32
target = ufl.as_vector([-(y - 0.4) * deflection.dx(0), deflection])
misfit = displacement - target
cost = 0.5 * ufl.inner(misfit, misfit) * arm.dx()
cost += 0.5 * 1e-7 * ufl.inner(traction, traction) * arm.ds("top")

problem = dd_ocp.ControlProblem(cost, pde, state=displacement, control=traction, bcs=[clamp])
result = dd_ocp.solve(problem, verbose=True)
dd_ocp.save(result, "results/bend", target=target)
if arm.mesh.comm.rank == 0:
    print(result)
