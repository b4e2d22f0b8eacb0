"""Find the powers of four heaters, with a chip under 80 degrees and a total of at most 2 kW.

The target temperature of the plate is 100 degrees. chip.toml states the same problem.

    mpirun -n 2 python demos/chip.py
"""

import geometries
import ufl
from dolfinx import fem

import dd_ocp

plate = dd_ocp.read_mesh(geometries.write_chip_mesh("results/chip/chip.msh"))
V = fem.functionspace(plate.mesh, ("Lagrange", 1))
temperature, v = fem.Function(V), ufl.TestFunction(V)
power = dd_ocp.parameters(plate.mesh, 4, name="power")  # in W, as each heater covers 1 cm^2
heaters = [plate.dx(name) for name in ("north-west", "north-east", "south-west", "south-east")]

pde = (
    8 * ufl.inner(ufl.grad(temperature), ufl.grad(v)) * plate.dx()
    + 0.2 * (temperature - 20) * v * plate.dx()
    + 4 * (temperature - 20) * v * plate.ds("cooled edge")
    - sum(power[k] * v * heater for k, heater in enumerate(heaters))
)
cost = 0.5 * (temperature - 100) ** 2 * plate.dx()
cost += sum(0.5 * 1e-4 * power[k] ** 2 * heater for k, heater in enumerate(heaters))
total_power = sum(power[k] * heater for k, heater in enumerate(heaters))

constraints = [
    dd_ocp.Bound(temperature, upper=80, on=plate.dx("chip"), name="chip temperature"),
    dd_ocp.Integral(total_power, upper=2000, name="total power"),
]
problem = dd_ocp.ControlProblem(
    cost, pde, state=temperature, control=power, lower=0, upper=750, constraints=constraints
)
result = dd_ocp.solve(problem)
dd_ocp.save(result, "results/chip", target=100)
if plate.mesh.comm.rank == 0:
    print(result)
