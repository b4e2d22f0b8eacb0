"""Identify a conductivity from 100 noisy sensors, with alpha chosen by the discrepancy principle.

mpirun -n 2 python demos/conductivity.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from mpi4py import MPI

import dd_ocp

POINTS = np.stack(np.meshgrid(*[np.linspace(0.05, 0.95, 10)] * 2), axis=-1).reshape(-1, 2)
SIGMA = 0.002


def create_problem(cells, measurements=()):
    """Return the problem and alpha for two experiments, with heat flow down and sideways.

    The conductivity is exp(k). ``measurements`` has one row of sensor values for each experiment.
    """
    square = dd_ocp.TaggedMesh(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells))
    U, dx = fem.functionspace(square.mesh, ("Lagrange", 1)), ufl.dx(degree=2)
    k, alpha = fem.Function(U, name="k"), fem.Constant(square.mesh, 10.0)
    states, pdes, bcs = [], [], []
    for cold, hot in (("bottom", "top"), ("left", "right")):
        V = U.clone()
        states.append(T := fem.Function(V))
        pdes.append(ufl.exp(k) * ufl.inner(ufl.grad(T), ufl.grad(ufl.TestFunction(V))) * dx)
        bcs += [
            fem.dirichletbc(t, square.dofs(V, side), V) for t, side in ((0.0, cold), (1.0, hot))
        ]
    sensors = [
        dd_ocp.Observations(POINTS, r, sigma=SIGMA, of=states[i])
        for i, r in enumerate(measurements)
    ]
    cost = alpha / 2 * (ufl.inner(ufl.grad(k), ufl.grad(k)) + 10 * k**2) * dx
    problem_arguments = {"state": states, "control": k, "bcs": bcs, "observations": sensors or None}
    return dd_ocp.ControlProblem(cost, pdes, **problem_arguments), alpha


def evaluate_gaussian(x, centre):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.03)


# The synthetic measurements come from a finer mesh than the inversion uses.
true_problem, _ = create_problem(64)
true_problem.control.interpolate(
    lambda x: 1.5 * evaluate_gaussian(x, (0.3, 0.6)) - 1.5 * evaluate_gaussian(x, (0.7, 0.35))
)
truth = dd_ocp.forward(true_problem)
measurements = np.array([truth.at(POINTS, T) for T in truth.state])
measurements += SIGMA * np.random.default_rng(0).normal(size=measurements.shape)

problem, alpha = create_problem(30, measurements)
dd_ocp.check_derivatives(problem)
result = dd_ocp.choose_alpha(problem, alpha)
dd_ocp.save(result, "results/conductivity")

grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 80)] * 2), axis=-1).reshape(-1, 2)
true_field, estimated_field = (
    solution.at(grid, "k").reshape(80, 80) for solution in (truth, result)
)
if MPI.COMM_WORLD.rank == 0:
    error = np.linalg.norm(estimated_field - true_field) / np.linalg.norm(true_field)
    print(f"alpha {alpha.value:.3g}, error {error:.0%}")
    figure = Figure((9, 4), layout="constrained")
    titles = "truth", f"from 100 sensors (+), at alpha = {alpha.value:.2g}"
    for axes, values, title in zip(
        figure.subplots(1, 2), (true_field, estimated_field), titles, strict=True
    ):
        image = axes.imshow(values, "RdBu_r", origin="lower", extent=(0, 1, 0, 1), clim=(-1.5, 1.5))
        axes.set(title=title, xlabel="x", ylabel="y")
    axes.plot(*POINTS.T, "k+", markersize=4)
    figure.colorbar(image, label="logarithm of the conductivity")
    figure.savefig("results/conductivity/comparison.png", dpi=90)
