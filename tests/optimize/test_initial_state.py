"""Initial states by time stepping, against the factorised all-at-once system."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dd_ocp

COMM = MPI.COMM_WORLD


def draw_case(seed):
    rng = np.random.default_rng([seed, 29])
    return SimpleNamespace(
        cells=int(rng.choice([30, 450])),
        points=np.cumsum(rng.choice([[0.02] * 5, rng.uniform(0.005, 0.04, 5)])),
        theta=rng.choice([1, 0.5]),
        wind=rng.choice([0, 2.0]),
        strength=rng.choice([0, 0, 2.0]),
        alpha=10 ** rng.uniform(-5, -2),
        h1=rng.choice([0, 1e-3]),
        left=rng.choice([0, 0.3]),
        lower=rng.choice([None, 0.0]),
        upper=rng.choice([None, 0.8]),
        l1=rng.choice([None, None, 1e-3]),
        boundary_weight=rng.choice([0, 1.0]),
        readings=rng.uniform(0, 1, (3, 6)),
    )


def create_problem(case):
    rod = dd_ocp.TaggedMesh(msh := mesh.create_unit_interval(COMM, case.cells))
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)[0]
    y, previous, u, v = *(fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
    theta, wind, alpha, h1, boundary_weight, tau = (
        fem.Constant(msh, float(value))
        for value in (case.theta, case.wind, case.alpha, case.h1, case.boundary_weight, 1)
    )
    previous.x.array[:] = 0.1
    slope = (theta * y + (1 - theta) * previous).dx(0)
    pde = ((y - previous) / tau * v + 0.1 * slope * v.dx(0) + wind * slope * v) * ufl.dx
    pde += case.strength * y**3 * v * ufl.dx if case.strength else 0
    final = 0.5 * (y - ufl.exp(-30 * (x - 0.6) ** 2)) ** 2 * ufl.dx
    final += alpha / 2 * (u**2 + h1 * u.dx(0) ** 2) * rod.dx(f"x > {case.left}")
    points, values, fractions = case.readings
    return dd_ocp.ControlProblem(
        boundary_weight * (y + previous - 1) ** 2 * rod.ds("right"),
        pde,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.1, rod.dofs(V, "left"), V)],
        lower=case.lower,
        upper=case.upper,
        l1=case.l1,
        observations=dd_ocp.Observations(
            points[:, None], values, times=fractions * case.points[-1], sigma=10
        ),
        time=dd_ocp.Time(
            points=case.points, tau=tau, previous=previous, final=final, initial_control=u
        ),
    )


@pytest.mark.filterwarnings("ignore:the control does next to nothing")
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]
)
def test_optimum_matches_the_direct_solver(seed):
    case = draw_case(seed)
    result = dd_ocp.solve(create_problem(case))
    expected = dd_ocp.solve(create_problem(case), "direct", rtol=1e-10)
    is_undamped = case.theta == 0.5 and case.cells > 30  # so that the Hessian has no low rank
    assert result.preconditioner == "time-stepping" or is_undamped
    assert result.objective == pytest.approx(expected.objective, 1e-7)
    size = COMM.allreduce(np.abs(expected.control.x.array).max(), op=MPI.MAX)
    np.testing.assert_allclose(result.control.x.array, expected.control.x.array, atol=1e-6 * size)
