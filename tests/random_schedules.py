"""Seeded plates in time with scalar controls alone. The reference solves all steps at once."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dd_ocp

TOLERANCES = {"cost": 1e-7, "control": 1e-5, "state": 1e-6, "multiplier": 1e-4}


def draw_case(seed):
    """Return a case in which the zero control is strictly feasible. Few forms serve all cases."""
    rng = np.random.default_rng([seed, 23])
    case = SimpleNamespace(seed=seed, is_nonlinear=seed % 4 == 3)
    case.steps = int(rng.choice([1, 5, 14] if case.is_nonlinear else [1, 6, 25, 40]))
    lengths = np.ones(case.steps) + rng.choice([0, 0, 1]) * rng.random(case.steps)
    case.points = 10 ** rng.uniform(-1, 0.5) * np.cumsum(lengths) / lengths.sum()
    case.theta, case.diffusion = rng.choice([1, 0.5]), 10 ** rng.uniform(-1, 0)
    case.wind, case.final = rng.choice([0, 1.0]), rng.choice([0, 2.0])
    case.alpha = 10 ** rng.uniform(-3 if case.is_nonlinear else -6, -1)
    case.units = 10.0 ** rng.integers(-3, 4, 3)
    case.bounds = [rng.choice([None, rng.uniform(0.3, 3)]) for _ in range(3)]
    case.l1, case.rate_cost = rng.choice([None, None, 3e-3]), rng.choice([None, None, 1e-5])
    case.max_rate = rng.choice([None, None, 4 / case.points[-1]])
    case.knot_count = rng.choice([0, 0, 4]) * (case.steps > 6)
    case.state_bound, case.integral_bound = (rng.choice([None, size]) for size in (0.7, 0.4))
    case.sensor_points, case.readings = rng.random((5, 2)), rng.random(5)
    case.sensor_times = rng.choice([0, 1]) * case.points[-1] * rng.random(5)
    return case


def create_problem(case, comm=MPI.COMM_WORLD):
    """Return a plate with two sources, a steady flux, and a controlled left side."""
    plate = dd_ocp.TaggedMesh(msh := mesh.create_unit_square(comm, 6, 4))
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    y, previous, v, dx = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.dx(msh)
    previous.interpolate(lambda x: 0.2 * x[0])
    t, tau, theta, diffusion, wind, final, alpha = (
        fem.Constant(msh, float(value))
        for value in (0, 1, case.theta, case.diffusion, case.wind, case.final, case.alpha)
    )
    controls = [dd_ocp.parameters(msh, 2), dd_ocp.parameters(msh), dd_ocp.parameters(msh)]
    units = [*case.units[:2], 1.0]
    sources, flux = (
        fem.Constant(msh, unit) * u for unit, u in zip(units[:2], controls[:2], strict=True)
    )
    mean = theta * y + (1 - theta) * previous
    pde = (y - previous) / tau * v * dx + diffusion * ufl.inner(ufl.grad(mean), ufl.grad(v)) * dx
    pde += (wind * mean.dx(0) - 4 * sources[0] * x[0] * x[1] - sources[1] * (1 - x[1])) * v * dx
    pde -= flux * v * plate.ds("right")
    if case.is_nonlinear:
        pde += (y**3 + y * sources[0] / 4) * v * dx
    cost = (y - 4 * x[0] * (1 - x[0]) * (1 + t) + 0.2) ** 2 / 2 * dx
    cost += alpha / 2 * (sources[0] ** 2 + sources[1] ** 2 + flux**2 + controls[2] ** 2) * dx
    upper = [bound and bound / unit for bound, unit in zip(case.bounds, units, strict=True)]
    constraints = [dd_ocp.Bound(y, upper=case.state_bound + t / 10)] if case.state_bound else []
    if case.integral_bound:
        constraints.append(dd_ocp.Integral(y * dx, lower=-1, upper=case.integral_bound))
    times = case.sensor_times if case.sensor_times.any() else None
    knots = np.linspace(0, case.points[-1], case.knot_count) if case.knot_count else None
    has_rates = case.steps > 1
    return dd_ocp.ControlProblem(
        cost,
        pde,
        state=y,
        control=controls,
        controlled_facets=[None, None, plate.facets("left")],
        lower=[bound and -bound for bound in upper],
        upper=upper,
        l1=[case.l1 and case.l1 * units[0], None, None],
        max_rate=[case.max_rate / units[0] if case.max_rate and has_rates else None, None, None],
        rate_cost=[None, None, case.rate_cost if has_rates else None],
        knots=[knots, None, None],
        constraints=constraints,
        observations=dd_ocp.Observations(case.sensor_points, case.readings, times=times),
        time=dd_ocp.Time(
            points=case.points,
            previous=previous,
            t=t,
            tau=tau,
            final=final / 2 * (y - 0.5) ** 2 * dx,
            steady_controls=[controls[1]],
        ),
    )


def compute_errors(case):
    """Return the result under ``auto``, and its relative differences from that of ``direct``."""
    actual = dd_ocp.solve(create_problem(case))
    expected = dd_ocp.solve(create_problem(case), "direct")

    def compute_difference(extract, min_size=1e-300):
        a, b = (np.concatenate(MPI.COMM_WORLD.allgather(extract(r))) for r in (actual, expected))
        return np.abs(a - b).max() / max(np.abs(b).max(), min_size)

    def get_controls(result):
        pairs = zip(result.controls.values(), [*case.units[:2], 1.0], strict=True)
        return np.concatenate([unit * np.ravel(summary["values"]) for summary, unit in pairs])

    def get_multipliers(result):
        return np.concatenate([[0.0], *(c["multipliers"] for c in result.constraints.values())])

    return actual, {
        "cost": abs(actual.objective / expected.objective - 1),
        "control": compute_difference(get_controls),
        "state": compute_difference(lambda result: result.state.array.ravel()),
        "multiplier": compute_difference(get_multipliers, 1e-6),
    }
