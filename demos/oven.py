"""Find the power schedules of three heaters that take a slab through a firing curve.

It should reach 200 degrees in 20 minutes, and stay there. No spot may pass 230 degrees, and the
mains give at most 2.5 kW. Units are dm, minutes, kW and degrees Celsius. oven.toml states the same
problem.

    mpirun -n 2 python demos/oven.py
"""

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dd_ocp

oven = dd_ocp.TaggedMesh(mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (6, 2)], [24, 8]))
V = fem.functionspace(oven.mesh, ("Lagrange", 1))
temperature, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
previous.x.array[:] = 20  # the initial state
t, tau = fem.Constant(oven.mesh, 0.0), fem.Constant(oven.mesh, 0.0)  # Time sets both
power = dd_ocp.parameters(oven.mesh, 3, name="power")  # in kW, as each heater covers 1 dm^2
heaters = [oven.dx(f"{2 * k} < x < {2 * k + 2} and y < 0.5") for k in range(3)]

# One step of backward Euler. The door, on the right, loses far more heat than the walls.
pde = (
    0.016 * (temperature - previous) / tau * v * oven.dx()
    + 0.012 * ufl.inner(ufl.grad(temperature), ufl.grad(v)) * oven.dx()
    + 0.0003 * (temperature - 20) * v * oven.ds(["left", "top"])
    + 0.002 * (temperature - 20) * v * oven.ds("right")
    - sum(power[k] * v * heater for k, heater in enumerate(heaters))
)
firing_curve = ufl.min_value(20 + 9 * t, 200)
cost = 0.5 * (temperature - firing_curve) ** 2 * oven.dx("y > 1")
cost += sum(0.5 * 10 * power[k] ** 2 * heater for k, heater in enumerate(heaters))
total_power = sum(power[k] * heater for k, heater in enumerate(heaters))

problem = dd_ocp.ControlProblem(
    cost,
    pde,
    state=temperature,
    control=power,
    lower=0,
    upper=1.2,
    constraints=[
        dd_ocp.Bound(temperature, upper=230, name="temperature"),
        dd_ocp.Integral(total_power, upper=2.5, name="mains"),
    ],
    time=dd_ocp.Time(end=40, steps=20, previous=previous, t=t, tau=tau),
)
result = dd_ocp.solve(problem)
dd_ocp.save(result, "results/oven", target=firing_curve)
if oven.mesh.comm.rank == 0:
    print(result)
