"""Identification of the conductivity of a plate."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl import grad, inner

import dd_ocp
from dd_ocp._discrete.model import create_steady_model
from dd_ocp._geometry.structured import create_box_mesh

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (100, 2))
SIGMA = 0.005


def create_inverse_plate(cells, comm=MPI.COMM_WORLD, cell=None, degree=1):
    """Create a unit square with Dirichlet values 0 at the bottom and 1 at the top."""
    domain = create_box_mesh(comm, [cells] * 2, None, cell)
    V = fem.functionspace(domain.mesh, ("Lagrange", degree))
    bcs = [
        fem.dirichletbc(t, domain.dofs(V, side), V) for t, side in ((0.0, "bottom"), (1.0, "top"))
    ]
    y, v = fem.Function(V), ufl.TestFunction(V)
    return SimpleNamespace(domain=domain, mesh=domain.mesh, V=V, y=y, v=v, bcs=bcs)


def assemble_plate_hessian(cells, penalty="h1", weight=1.0):
    """Return the Gauss-Newton Hessian of the conductivity problem, at its state for ``k = 0``."""
    case = create_conductivity_problem(cells, penalty, weight, readings=np.zeros(len(POINTS)))
    model = create_steady_model(case.problem.spec())
    values = model.read_user_values()
    values[0] = model.dofs[0].points[:, 1].copy()
    return model.assemble_hessian(values)


def create_conductivity_problem(
    cells, penalty="h1", weight=1.0, smoothing=1e-2, readings=None, **options
):
    """Create the problem of identifying a Gaussian log-conductivity from 100 noisy sensors.

    Args:
        penalty: The regularisation: ``l2``, ``h1``, ``tv`` or ``jumps``.
        weight: The regularisation weight alpha.
        smoothing: The constant under the square root of ``tv`` and ``jumps``.
        readings: Sensor values. By default they are simulated on this mesh.
    """
    p, dx = create_inverse_plate(cells), ufl.dx(degree=2)
    k = fem.Function(fem.functionspace(p.mesh, ("DG", 0)) if penalty in ("l2", "jumps") else p.V)
    alpha, eps = fem.Constant(p.mesh, weight), fem.Constant(p.mesh, smoothing)
    cost, squared_gradient = alpha * k**2 / 20 * dx, inner(grad(k), grad(k))
    if penalty in ("h1", "tv"):
        cost += (
            alpha
            * (squared_gradient / 2 if penalty == "h1" else ufl.sqrt(squared_gradient + eps))
            * dx
        )
    elif penalty == "jumps":
        cost += alpha / cells * ufl.sqrt(cells**2 * ufl.jump(k) ** 2 + eps) * ufl.dS
    pde, arguments = ufl.exp(k) * inner(grad(p.y), grad(p.v)) * dx, {"state": p.y, "control": k}
    if readings is None:
        k.interpolate(lambda x: 1.5 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.04))
        true_solution = dd_ocp.forward(dd_ocp.ControlProblem(cost, pde, bcs=p.bcs, **arguments))
        readings = true_solution.at(POINTS) + SIGMA * np.random.default_rng(1).normal(
            size=len(POINTS)
        )
        k.x.array[:] = p.y.x.array[:] = 0
    arguments |= {"bcs": p.bcs, "observations": dd_ocp.Observations(POINTS, readings, sigma=SIGMA)}
    problem = dd_ocp.ControlProblem(cost, pde, **arguments, **options)
    return SimpleNamespace(problem=problem, alpha=alpha, readings=readings)
