"""Identify a log-conductivity from 100 noisy sensors, by dd_ocp or by a baseline on one rank.

The optional baseline is dolfinx-adjoint with SciPy's L-BFGS. The settings favour it: its control is
scaled by the penalty's Cholesky factor, which makes its iteration count independent of the mesh;
its PDE solves use BoomerAMG; and it stops as soon as its cost is within ``--accuracy`` of
``--optimum``.
"""

import argparse
import json
import resource
import time

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import grad, inner

import dd_ocp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, required=True)
parser.add_argument("--tv", type=float, help="total variation with this smoothing, instead of H1")
parser.add_argument("--optimum", type=float, help="the optimal cost; runs the baseline")
parser.add_argument("--accuracy", type=float, default=1e-6)
parser.add_argument("--json", required=True)
args = parser.parse_args()

SIGMA, ALPHA, dx = 0.005, 1.0, ufl.dx(degree=2)
square = dd_ocp.TaggedMesh(mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells))
V = fem.functionspace(square.mesh, ("Lagrange", 1))
y, k, v, random = fem.Function(V), fem.Function(V), ufl.TestFunction(V), np.random.default_rng(0)
bcs = [fem.dirichletbc(t, square.dofs(V, side), V) for t, side in ((0.0, "bottom"), (1.0, "top"))]
squared_gradient, pde = inner(grad(k), grad(k)), ufl.exp(k) * inner(grad(y), grad(v)) * dx
cost = ALPHA / 2 * (squared_gradient + k**2 / 10) * dx
if args.tv:
    cost = 12 * (ufl.sqrt(squared_gradient + fem.Constant(square.mesh, args.tv)) + k**2 / 20) * dx
k.interpolate(lambda x: 1.5 * np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.04))
problem_arguments = {"state": y, "control": k, "bcs": bcs}
points = random.uniform(0.05, 0.95, (100, 2))
measurements = dd_ocp.forward(dd_ocp.ControlProblem(cost, pde, **problem_arguments)).at(points)
sensors = dd_ocp.Observations(points, measurements + SIGMA * random.normal(size=100), sigma=SIGMA)
y.x.array[:] = k.x.array[:] = 0


def solve_with_lbfgs():
    """Minimise the cost with dolfinx-adjoint and L-BFGS, and return the summary.

    The tape has no point evaluation, so the misfit's derivative is passed as an adjoint load.
    """
    import dolfinx_adjoint as adjoint
    import pyadjoint

    from dd_ocp._assembly.fields import SpaceDofs
    from dd_ocp._assembly.interpolation import build_evaluation_matrix

    E = build_evaluation_matrix(SpaceDofs(V.mesh.comm, V), np.pad(points, ((0, 0), (0, 1))))[
        0
    ].to_scipy()
    state, control, trial = adjoint.Function(V), adjoint.Function(V), ufl.TrialFunction(V)
    options = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": args.accuracy / 1000}
    adjoint.LinearProblem(
        ufl.exp(control) * inner(grad(trial), grad(v)) * dx,
        fem.Constant(V.mesh, 0.0) * v * dx,
        u=state,
        bcs=bcs,
        petsc_options=options,
        adjoint_petsc_options=options,
    ).solve()
    tape_control = pyadjoint.Control(control)
    solution_operator = pyadjoint.ReducedFunctional(state, tape_control)
    pyadjoint.pause_annotation()
    Q = fem.assemble_matrix(fem.form(ufl.derivative(ufl.derivative(cost, k), k))).to_scipy().tocsc()
    lu = scipy.sparse.linalg.splu(Q, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    root = scipy.sparse.diags_array(lu.U.diagonal() ** -0.5) @ lu.U  # Q = root^T root, permuted
    factor = scipy.sparse.linalg.splu(root.tocsc(), "NATURAL", 0)
    guess, load, order = adjoint.Function(V), adjoint.Function(V), np.argsort(lu.perm_c)

    def compute_cost_and_gradient(scaled):
        guess.x.array[order] = factor.solve(scaled)
        misfit = (E @ solution_operator(guess).x.array - sensors.values) / SIGMA
        load.x.array[:] = E.T @ misfit / SIGMA
        gradient = pyadjoint.compute_derivative(state, tape_control, adj_value=load.x).x.array
        return (misfit @ misfit + scaled @ scaled) / 2, factor.solve(gradient[order], "T") + scaled

    def stop_when_close(intermediate_result):
        if intermediate_result.fun <= target_cost:
            raise StopIteration

    target_cost, zero = (1 + args.accuracy) * args.optimum, np.zeros(Q.shape[0])
    compute_cost_and_gradient(zero)  # compiles
    start, stopping_options = time.perf_counter(), {"ftol": 0, "gtol": 0, "maxiter": 2000}
    result = scipy.optimize.minimize(
        compute_cost_and_gradient,
        zero,
        jac=True,
        method="L-BFGS-B",
        callback=stop_when_close,
        options=stopping_options,
    )
    return {
        "objective": result.fun,
        "converged": bool(result.fun <= target_cost),
        "iterations": result.nfev,
        "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "seconds": {"setup": 0.0, "solve": time.perf_counter() - start},
    }


if args.optimum:
    summary = solve_with_lbfgs()
else:
    summary = dd_ocp.solve(
        dd_ocp.ControlProblem(cost, pde, observations=sensors, **problem_arguments)
    ).summary()
    summary["seconds"]["solve"] += summary["seconds"].pop("assemble")  # the baseline's includes it
if MPI.COMM_WORLD.rank == 0:
    with open(args.json, "w") as file:
        json.dump(summary, file)
