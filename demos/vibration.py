"""Stop a struck cantilever from vibrating, with three actuators of limited force and slew rate.

The aluminium beam is 400 mm long, 24 mm high and 10 mm wide, and has no damping. Units are mm, ms,
g and N.

    mpirun -n 2 python demos/vibration.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dd_ocp

WIDTH, PAD_LENGTH = 10, 20

beam = dd_ocp.TaggedMesh(mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (400, 24)], [20, 2]))
V = fem.functionspace(beam.mesh, ("Lagrange", 2, (2,)))
displacement, previous, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
tau = fem.Constant(beam.mesh, 0.0)  # Time sets it
force = dd_ocp.parameters(beam.mesh, 3, name="force")
pads = [beam.ds(f"y > 23.9 and {end - PAD_LENGTH} <= x <= {end}") for end in (140, 280, 400)]

# The blow gives the tip a speed of 1 m/s.
motion = dd_ocp.Kinematics(displacement, previous, tau)
motion.previous_velocity.interpolate(lambda x: np.array([0 * x[0], -((x[0] / 400) ** 2)]))

# One step of Crank-Nicolson, in plane stress.
strain = ufl.sym(ufl.grad(motion.mean_displacement))
stress = 2 * 26_300 * strain + 25_900 * ufl.tr(strain) * ufl.Identity(2)
momentum = (2.7e-3 * ufl.inner(motion.acceleration, v) + ufl.inner(stress, ufl.grad(v))) * beam.dx()
momentum -= sum(force[k] / (WIDTH * PAD_LENGTH) * v[1] * pad for k, pad in enumerate(pads))
clamp = fem.dirichletbc(np.zeros(2), beam.dofs(V, "left"), V)

cost = 0.5 * ufl.inner(displacement, displacement) * beam.dx()
cost += sum(0.5 * 0.02 * force[k] ** 2 * pad for k, pad in enumerate(pads))

problem = dd_ocp.ControlProblem(
    cost,
    [momentum, motion.equation],
    state=motion.states,
    control=force,
    bcs=[clamp],
    lower=-4,
    upper=4,
    max_rate=4,
    time=dd_ocp.Time(end=30, steps=120, tau=tau, previous=motion.previous_states),
)
uncontrolled = dd_ocp.forward(problem, 0)
result = dd_ocp.solve(problem)
units = {"length": "mm", "time": "ms", "state": "mm", "control": "N"}
dd_ocp.save(result, "results/vibration", units=units, animation=True, reference=uncontrolled)
if beam.mesh.comm.rank == 0:
    print(result)
