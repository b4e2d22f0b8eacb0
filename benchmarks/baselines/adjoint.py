"""Optional baseline: dolfinx-adjoint with SciPy's L-BFGS(-B), on one rank.

The settings favour the baseline: the control is scaled by the lumped mass matrix, the PDE solves
use BoomerAMG, and it stops as soon as its cost is within ``--accuracy`` of the known optimum.
"""

import argparse
import json
import resource
import time

import dolfinx_adjoint as adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

parser = argparse.ArgumentParser()
parser.add_argument("problem", choices=["square", "box", "heat"])
parser.add_argument("--cells", type=int, required=True)
parser.add_argument("--steps", type=int, default=1, help="for heat")
parser.add_argument("--optimum", type=float, required=True)
parser.add_argument("--accuracy", type=float, default=1e-6)
parser.add_argument("--json", required=True)
args = parser.parse_args()

msh = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
msh.topology.create_connectivity(1, 2)
dirichlet_dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
y, trial, v = adjoint.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
stiffness = ufl.inner(ufl.grad(trial), ufl.grad(v)) * ufl.dx
options = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": args.accuracy / 100}
if args.problem == "box":
    U, alpha, bounds = fem.functionspace(msh, ("DG", 0)), 1e-4, (-10, 20)
    target = ufl.exp(2 * x[0]) * ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) / 6
else:
    U, alpha, bounds = V, 1e-6, (-np.inf, np.inf)
    target = ufl.conditional(x[0] < 0.5, 1.0, 0.0) * ufl.conditional(x[1] < 0.5, 1.0, 0.0)


def create_linear_problem(lhs, rhs):
    return adjoint.LinearProblem(
        lhs,
        rhs,
        u=y,
        bcs=[fem.dirichletbc(0.0, dirichlet_dofs, V)],
        petsc_options=options,
        adjoint_petsc_options=options,
    )


controls = [adjoint.Function(U) for _ in range(args.steps)]
if args.problem == "heat":
    u, previous_state, cost = adjoint.Function(U), adjoint.Function(V), 0.0
    tau = fem.Constant(msh, 1 / args.steps)
    forward = create_linear_problem(
        trial / tau * v * ufl.dx + stiffness, (previous_state / tau + u) * v * ufl.dx
    )
    for step, control in enumerate(controls, 1):
        adjoint.assign(control, u)
        forward.solve()
        adjoint.assign(y, previous_state)
        rotation = np.exp(2j * np.pi * step / args.steps)
        centre = fem.Constant(msh, 0.5 + 0.25 * np.array([rotation.real, rotation.imag]))
        target = ufl.exp(-30 * ufl.inner(x - centre, x - centre))
        running_cost = 0.5 * ((y - target) ** 2 + alpha * u**2)
        cost += adjoint.assemble_scalar(tau * running_cost * ufl.dx(degree=6))
else:
    (u,) = controls
    forward = create_linear_problem(stiffness, u * v * ufl.dx)
    forward.solve()
    cost = adjoint.assemble_scalar(0.5 * ((y - target) ** 2 + alpha * u**2) * ufl.dx(degree=4))
reduced = pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(u) for u in controls])
pyadjoint.pause_annotation()
reduced.derivative()  # compiles the adjoint's forms
volumes = fem.assemble_vector(fem.form(ufl.TestFunction(U) * ufl.dx)).array
weights = np.tile(np.sqrt(alpha * volumes / args.steps), args.steps)
iterates, target_cost = [adjoint.Function(U) for _ in controls], (1 + args.accuracy) * args.optimum


def compute_cost_and_gradient(scaled):
    for iterate, values in zip(iterates, np.split(scaled / weights, args.steps), strict=True):
        iterate.x.array[:] = values
    value = float(reduced(iterates))
    return value, np.concatenate([gradient.x.array for gradient in reduced.derivative()]) / weights


def stop_when_close(intermediate_result):
    if intermediate_result.fun <= target_cost:
        raise StopIteration


start = time.perf_counter()
result = scipy.optimize.minimize(
    compute_cost_and_gradient,
    np.zeros(len(weights)),
    jac=True,
    method="L-BFGS-B",
    bounds=scipy.optimize.Bounds(bounds[0] * weights, bounds[1] * weights),
    callback=stop_when_close,
    options={"ftol": 0, "gtol": 0, "maxiter": 2000},
)
summary = {
    "objective": result.fun,
    "converged": bool(result.fun <= target_cost),
    "iterations": result.nfev,
    "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    "seconds": {"setup": 0.0, "solve": time.perf_counter() - start},
}
with open(args.json, "w") as file:
    json.dump(summary, file)
