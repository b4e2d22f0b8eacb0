"""Random nonconvex problems on an interval, stated in UFL and again in plain NumPy.

All start at zero, which their symmetry often makes a saddle point or a maximum. Every integral but
the diffusion's takes the midpoint rule. Some impose the boundary values by a large penalty.
"""

from types import SimpleNamespace

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem
from mpi4py import MPI

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh

TOLERANCES = {"cost": 1e-7, "improvement": 1e-6, "infeasibility": 1e-7}

# Each takes a module with `cos`, so that it serves for UFL and for NumPy.
SOURCES = {
    "linear": lambda module, u: u,
    "square": lambda module, u: u**2,
    "cosine": lambda module, u: 10 * (1 - module.cos(u)),
}
TRACKING_TERMS = {
    "square": lambda y, u, target: (y - target) ** 2,
    "double well": lambda y, u, target: (y**2 - target**2) ** 2,
    "concave": lambda y, u, target: -(y**2),
    "bilinear": lambda y, u, target: y**2 - 0.3 * y * u,
}


def draw_case(seed, quick=False):
    rng = np.random.default_rng(seed)
    case = SimpleNamespace(seed=seed, method="auto", verbose=False)
    case.cell_count = 12 if quick else 3 * int(rng.integers(4, 9))
    case.source = str(rng.choice(["linear", "linear", "square", "cosine"]))
    case.tracking = "square"
    if case.source == "linear":
        case.tracking = str(rng.choice(["double well", "double well", "concave", "bilinear"]))
    case.has_parameters, case.cubic = rng.random() < 0.4, float(rng.choice([0, 5]))
    case.alpha, case.amplitude = 10 ** rng.uniform(-4, -2.5), rng.uniform(0.5, 1.5)
    case.unit = 10 ** rng.uniform(-3, 3)  # of the state
    case.lower, case.upper = [(-np.inf, np.inf), (-3.0, 5.0), (0.0, 4.0)][rng.integers(3)]
    if case.tracking in ("concave", "bilinear") and np.isinf(case.upper):
        case.lower, case.upper = -2.0, 2.0
    case.mean = [None, None, (0.0, 0.0), (-0.5, 0.5)][rng.integers(4)]  # bounds on the integral
    if case.lower == 0 and case.mean == (0.0, 0.0):
        case.mean = None
    case.boundary_penalty = float(rng.choice([0, 0, 1e6]))
    return case


def get_cell_midpoints(case):
    return (np.arange(case.cell_count) + 0.5) / case.cell_count


def expand_control(case, control):
    """Return the control's value in each cell."""
    return np.repeat(control, case.cell_count // len(control))


def solve_state(case, cell_values):
    """Return the state at the cells' midpoints, without its unit."""
    width = 1 / case.cell_count
    difference = np.diff(np.eye(case.cell_count + 1), axis=0)
    average, stiffness = np.abs(difference) / 2, difference.T @ difference / width
    stiffness[[0, -1], [0, -1]] += case.boundary_penalty
    free = slice(None) if case.boundary_penalty else slice(1, -1)
    source, y = SOURCES[case.source](np, cell_values), np.zeros(case.cell_count + 1)
    for _ in range(20 if case.cubic else 1):
        residual = stiffness @ y + width * average.T @ (case.cubic * (average @ y) ** 3 - source)
        reaction = 3 * case.cubic * (average @ y)[:, None] ** 2 * average
        jacobian = stiffness + width * average.T @ reaction
        y[free] -= np.linalg.solve(jacobian[free, free], residual[free])
    return average @ y


def compute_cost(case, control):
    u = expand_control(case, control)
    target = case.amplitude * np.sin(np.pi * get_cell_midpoints(case))
    tracking = TRACKING_TERMS[case.tracking](solve_state(case, u), u, target)
    return np.mean(tracking + case.alpha * u**2)


def create_problem(case, comm):
    domain = create_box_mesh(comm, [case.cell_count], None, None)
    msh, dx = domain.mesh, ufl.dx(degree=1)
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)[0]
    y, v = fem.Function(V), ufl.TestFunction(V)
    if case.has_parameters:
        control = dd_ocp.parameters(msh, 3)
        u = sum(control[k] * ufl.conditional(abs(3 * x - k - 0.5) < 0.5, 1, 0) for k in range(3))
    else:
        u = control = fem.Function(fem.functionspace(msh, ("DG", 0)))
    unit, alpha, amplitude, cubic, penalty = (
        fem.Constant(msh, float(value))
        for value in (case.unit, case.alpha, case.amplitude, case.cubic, case.boundary_penalty)
    )
    reaction = cubic * (y / unit) ** 3 if case.cubic else 0
    pde = (y.dx(0) * v.dx(0) + unit * (reaction - SOURCES[case.source](ufl, u)) * v) * dx
    options = {"lower": case.lower, "upper": case.upper} if np.isfinite(case.upper) else {}
    if case.boundary_penalty:
        pde += penalty * y * v * domain.ds("boundary")
    else:
        options["bcs"] = [fem.dirichletbc(0.0, domain.dofs(V), V)]
    if case.mean:
        options["constraints"] = [dd_ocp.Integral(u * dx, lower=case.mean[0], upper=case.mean[1])]
    tracking = TRACKING_TERMS[case.tracking](y / unit, u, amplitude * ufl.sin(np.pi * x))
    cost = (tracking + alpha * u**2) * dx
    return dd_ocp.ControlProblem(cost, pde, state=y, control=control, **options)


def describe_case(case):
    return " ".join(f"{key}={value}" for key, value in vars(case).items())


def compute_errors(case, comm=MPI.COMM_WORLD):
    """Return the result; its errors, and how far SciPy lowers the cost from points close to it."""
    result = dd_ocp.solve(create_problem(case, comm), case.method, verbose=case.verbose)
    if case.has_parameters:
        control = np.array(result.controls["control"]["values"])
    else:
        control = result.at(get_cell_midpoints(case), "control")
    cost, count = compute_cost(case, control), len(control)
    lower, upper = case.mean or (-np.inf, np.inf)
    constraints = [scipy.optimize.LinearConstraint(np.full(count, 1 / count), lower, upper)]
    scale, rng = abs(cost) + 1e-3, np.random.default_rng(case.seed)
    # The search stays in a small box, since another local minimum may well be lower.
    box = scipy.optimize.Bounds(
        np.maximum(control - 0.05, case.lower), np.minimum(control + 0.05, case.upper)
    )
    best = scipy.optimize.minimize(
        lambda u: 1e3 * (compute_cost(case, u) - cost) / scale,
        rng.uniform(box.lb, box.ub),
        method="SLSQP",
        bounds=box,
        constraints=constraints if case.mean else (),
        tol=1e-9,
    )
    return result, {
        "cost": abs(result.objective - cost) / scale,
        "improvement": -best.fun / 1e3,
        "infeasibility": max(lower - control.mean(), control.mean() - upper),
    }
