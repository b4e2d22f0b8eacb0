"""Random coefficient problems on an interval, stated in UFL and again in plain NumPy."""

from types import SimpleNamespace

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem
from mpi4py import MPI

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh

TOLERANCES = {"cost": 1e-7, "improvement": 1e-6, "state": 1e-6}


def draw_case(seed, quick=False):
    rng = np.random.default_rng(seed)
    case = SimpleNamespace(seed=seed, cells=int(rng.integers(8, 16 if quick else 40)))
    case.method, case.verbose = "auto", False
    case.law, case.penalty = rng.choice(["exp", "plain"]), rng.choice(["h1", "tv", "l2"])
    case.unit, case.state_offset = 10 ** rng.uniform(-4, 4), rng.choice([0, 300])  # of the state
    case.weight, case.smoothing = 10 ** rng.uniform(-1, 1.5), 10 ** rng.uniform(-4, -1)
    case.cubic, case.source = rng.choice([0.0, 5.0]), rng.uniform(0, 3)
    case.prior, case.guess = float(case.law == "plain"), rng.uniform(0.5, 3)
    case.bounds = (case.prior - 0.4, case.prior + 0.5) if rng.random() < 0.3 else (-np.inf, np.inf)
    if case.law == "plain":  # or a small penalty could allow a negative conductivity
        case.bounds = max(case.bounds[0], 0.05), case.bounds[1]
    case.points, case.sigma = rng.uniform(0.05, 0.95, 12), rng.uniform(0.005, 0.03, 12)
    x = np.linspace(0, 1, case.cells + 1)
    truth = case.prior + 0.7 * np.sin(rng.uniform(2, 7) * x + rng.uniform(0, 6))
    case.values = np.interp(case.points, x, solve_state(case, truth)) + case.sigma * rng.normal(
        size=12
    )
    return case


def solve_state(case, k):
    """Return the state for the coefficient ``k``, without unit and offset, by the midpoint rule."""
    h, midpoint_values = 1 / case.cells, (k[1:] + k[:-1]) / 2
    difference = np.diff(np.eye(case.cells + 1), axis=0)
    average, y = np.abs(difference) / 2, np.linspace(0, 1, case.cells + 1) + 0 * k
    K = (
        difference.T
        @ (
            (np.exp(midpoint_values) if case.law == "exp" else midpoint_values)[:, None]
            * difference
        )
        / h
    )
    for _ in range(12 if case.cubic else 1):
        residual = K @ y + h * average.T @ (case.cubic * (average @ y) ** 3 - case.source)
        J = K + h * average.T @ (3 * case.cubic * (average @ y)[:, None] ** 2 * average)
        y[1:-1] -= np.linalg.solve(J[1:-1, 1:-1], residual[1:-1])
    return y


def compute_cost(case, k):
    misfit = (
        np.interp(case.points, np.linspace(0, 1, len(k)), solve_state(case, k)) - case.values
    ) / case.sigma
    gradient, deviation = np.diff(k) * case.cells, k - case.prior
    square = (deviation[1:] ** 2 + deviation[1:] * deviation[:-1] + deviation[:-1] ** 2) / 3
    gradient_penalty = {
        "h1": gradient**2 / 2,
        "tv": np.sqrt(gradient**2 + case.smoothing),
        "l2": 0,
    }[case.penalty]
    return misfit @ misfit / 2 + case.weight * np.mean(gradient_penalty + square)


def create_problem(case, comm):
    line = create_box_mesh(comm, [case.cells], None, None)
    V = fem.functionspace(line.mesh, ("Lagrange", 1))
    y = fem.Function(V)
    k = fem.Function(V)
    v = ufl.TestFunction(V)
    boundary_values = fem.Function(V)
    unit, state_offset, weight, smoothing, source, cubic = (
        fem.Constant(line.mesh, float(value))
        for value in (
            case.unit,
            case.state_offset * case.unit,
            case.weight,
            case.smoothing,
            case.source,
            case.cubic,
        )
    )
    boundary_values.interpolate(lambda x: case.unit * (case.state_offset + x[0]))
    k.x.array[:] = case.guess
    flux = (ufl.exp(k) if case.law == "exp" else k) * y.dx(0)
    reaction = (
        unit * (cubic * ((y - state_offset) / unit) ** 3 - source) if case.cubic else -unit * source
    )
    gradient_penalty = {"h1": k.dx(0) ** 2 / 2, "tv": ufl.sqrt(k.dx(0) ** 2 + smoothing), "l2": 0}[
        case.penalty
    ]
    bounds = dict(zip(("lower", "upper"), case.bounds, strict=True))
    return dd_ocp.ControlProblem(
        weight * (gradient_penalty + (k - case.prior) ** 2) * ufl.dx(degree=2),
        (flux * v.dx(0) + reaction * v) * ufl.dx(degree=1),
        state=y,
        control=k,
        bcs=[fem.dirichletbc(boundary_values, line.dofs(V))],
        observations=dd_ocp.Observations(
            case.points, case.unit * (case.state_offset + case.values), sigma=case.unit * case.sigma
        ),
        **{name: bound for name, bound in bounds.items() if np.isfinite(bound)},
    )


def describe_case(case):
    return " ".join(f"{key}={value}" for key, value in vars(case).items() if np.size(value) < 3)


def compute_errors(case, comm=MPI.COMM_WORLD):
    """Return the result and its errors, including the cost reduction that SciPy still finds."""
    result = dd_ocp.solve(create_problem(case, comm), case.method, verbose=case.verbose)
    x = np.linspace(0, 1, case.cells + 1)
    k, y = result.at(x, "control"), result.at(x) / case.unit - case.state_offset
    perturbed = np.clip(k + 0.01 * np.sin(7 * x), *case.bounds)
    best = scipy.optimize.minimize(
        lambda k: compute_cost(case, k),
        perturbed,
        method="L-BFGS-B",
        bounds=[case.bounds] * len(k),
        tol=1e-12,
    )
    return result, {
        "cost": abs(result.objective / compute_cost(case, k) - 1),
        "improvement": 1 - best.fun / compute_cost(case, k),
        "state": np.abs(y - solve_state(case, k)).max(),
    }
