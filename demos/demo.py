"""Heat a plate: find the power of two heating strips that holds a work zone at a set profile.

The holes are water-cooled to 20 degrees, and the faces lose heat to air at 20 degrees.

    mpirun -n 2 python demos/demo.py
"""

import geometries
import ufl
from dolfinx import fem

import dd_ocp

plate = dd_ocp.read_mesh(geometries.write_plate_mesh("results/plate/plate.msh"))
V = fem.functionspace(plate.mesh, ("Lagrange", 1))
temperature, power, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)

pde = (
    ufl.inner(ufl.grad(temperature), ufl.grad(v)) * plate.dx()
    + 2 * (temperature - 20) * v * plate.dx()
    - power * v * plate.dx("heaters")
)
cooling = fem.dirichletbc(20.0, plate.dofs(V, "holes"), V)

x = ufl.SpatialCoordinate(plate.mesh)
target = 180 + 60 * (x[0] - 1)  # a ramp from left to right
cost = 0.5 * (temperature - target) ** 2 * plate.dx("work zone")
cost += 0.5 * 1e-6 * power**2 * plate.dx("heaters")

# Heaters cannot cool, so the power has a lower bound.
problem = dd_ocp.ControlProblem(cost, pde, state=temperature, control=power, bcs=[cooling], lower=0)
result = dd_ocp.solve(problem, preconditioner=dd_ocp.pc.Schwarz(subdomains=16), verbose=True)
dd_ocp.save(result, "results/plate", target=target)
if plate.mesh.comm.rank == 0:
    print(result)
    print("See results/plate/result.png, or open the .pvd files there in ParaView.")
