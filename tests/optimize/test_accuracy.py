"""Answers against exact solutions, and against costs from independent direct solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    CENTER_REGION,
    PROBLEMS,
    ZERO_DIRICHLET,
    assert_matches_direct,
    compute_convergence_rates,
    compute_relative_difference,
    create_stokes_model,
    create_test_model,
)

import dd_ocp


@pytest.mark.parametrize(
    ("cell", "degree", "element", "sizes"),
    [
        ("triangle", 1, "state", (16, 32)),
        ("triangle", 1, "DG0", (16, 32)),
        ("triangle", 2, "state", (8, 16)),
        ("quadrilateral", 2, "state", (8, 16)),
        ("tetrahedron", 1, "state", (10, 15)),
        ("hexahedron", 1, "state", (6, 12)),
    ],
)
def test_convergence_rates_of_distributed_control(cell, degree, element, sizes):
    # With s the product of sines: y = s + x, u = 10 s, p = alpha u.
    dim, alpha = 2 if cell in ("triangle", "quadrilateral") else 3, 0.01
    s, eigenvalue = "*".join(f"sin(pi*{x})" for x in "xyz"[:dim]), dim * np.pi**2

    def solve_on_mesh(n):
        problem = create_test_model(
            alpha=alpha,
            mesh={"cells": [n] * dim, "cell": cell},
            state={"degree": degree, "source": f"{eigenvalue - 10}*{s}"},
            boundary=[{"on": "boundary", "dirichlet": "x"}],
            control={"element": element},
            objective={"target": f"x + {1 + 10 * alpha * eigenvalue}*{s}"},
        ).problem
        return dd_ocp.solve(problem, "schwarz", rtol=1e-11)

    def create_sine_product(x):
        return np.prod([ufl.sin(ufl.pi * x[k]) for k in range(dim)])

    exact = {
        "state": lambda x: create_sine_product(x) + x[0],
        "control": lambda x: 10 * create_sine_product(x),
    }
    expected = [degree + 1, 1 if element == "DG0" else degree + 1]
    assert compute_convergence_rates(solve_on_mesh, sizes, exact) == pytest.approx(
        expected, abs=0.15
    )


def test_convergence_rate_of_neumann_control():
    # -y'' + y = f with y = x^2, so u = y'(1) = 2; p = alpha u cos(2 pi x) has no flux.
    def solve_on_mesh(n):
        problem = create_test_model(
            cells=n,
            alpha=0.1,
            state={"reaction": 1, "source": "x^2 - 2"},
            boundary=[],
            control={"kind": "neumann", "on": "right"},
            objective={"target": "x^2 + 0.2*(4*pi^2 + 1)*cos(2*pi*x)"},
        ).problem
        return dd_ocp.solve(problem, "direct")

    exact = {"state": lambda x: x[0] ** 2, "adjoint": lambda x: 0.2 * ufl.cos(2 * ufl.pi * x[0])}
    assert compute_convergence_rates(solve_on_mesh, (16, 32), exact) == pytest.approx(
        [2, 2], abs=0.1
    )


BUMP = "where(x < 0.5, (2*x-1)^2, 0) * where(y < 0.5, (2*y-1)^2, 0)"
PHI = "(1-cos(0.8*pi*X))*(1-X)^2"
DPHI = "(0.8*pi*sin(0.8*pi*X)*(1-X)^2 - 2*(1-cos(0.8*pi*X))*(1-X))"
REFERENCE_COSTS = [
    (2.337096574e-04, 32, 1e-5, {"objective": {"target": "10*x*(1-x)*y*(1-y)"}}),
    (
        1.484211458e-04,
        64,
        1e-4,
        {
            "mesh": {"cell": "quadrilateral"},
            "boundary": [{"on": "boundary", "dirichlet": BUMP}],
            "objective": {"target": BUMP},
        },
    ),
    (
        7.108758295e-02,
        64,
        1e-4,
        {
            "state": {"source": "2*pi^2*sin(pi*x)*sin(pi*y)"},
            "control": {"on": CENTER_REGION},
            "objective": {"on": "y > 0.5", "target": "sin(pi*x) + sin(pi*y)"},
        },
    ),
    (
        1.558448170e-02,
        32,
        1e-2,
        {
            "state": {
                "diffusion": 0.05,
                "advection": ["0.5 - y", "x - 0.5"],
                "reaction": 1,
                "stabilization": "none",
            },
            "boundary": [],
            "control": {"kind": "robin", "weight": 1000},
            "objective": {"target": "x^2 - y"},
        },
    ),
    (
        5.294123619e-03,
        32,
        1e-5,
        {
            "state": {"equation": "stokes"},
            "boundary": ZERO_DIRICHLET,
            "objective": {
                "target": [
                    f"10*{PHI.replace('X', 'x')}*{DPHI.replace('X', 'y')}",
                    f"-10*{PHI.replace('X', 'y')}*{DPHI.replace('X', 'x')}",
                ]
            },
        },
    ),
]


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(("cost", "cells", "alpha", "tables"), REFERENCE_COSTS)
def test_costs_match_reference_values(cost, cells, alpha, tables):
    result = dd_ocp.solve(create_test_model(cells=cells, alpha=alpha, **tables).problem)
    assert result.objective == pytest.approx(cost, rel=1e-6)
    assert result.objective == pytest.approx(result.cost["tracking"] + result.cost["control"])


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "supg"])
def test_2x2_and_3x3_systems_agree(name):
    result = assert_matches_direct(
        create_test_model(name).problem, "direct", system="3x3", tolerance=1e-8
    )
    assert result.system == "3x3"
    assert dd_ocp.solve(create_test_model(name).problem, "direct").system == "2x2"


def test_control_is_eliminated_only_if_elimination_is_exact():
    problem = create_test_model("supg").problem
    assert dd_ocp.solve(problem, "direct").system == "3x3"
    with pytest.raises(dd_ocp.InputError, match="cannot be eliminated exactly"):
        dd_ocp.solve(problem, system="2x2")


@pytest.mark.parametrize("alpha", [1e4, 1, 1e-6, 1e-12])
@pytest.mark.parametrize("system", ["2x2", "3x3"])
@pytest.mark.parametrize("preconditioner", ["direct", "schwarz"])
def test_any_alpha_gives_the_discrete_optimum(alpha, system, preconditioner):
    # On one row of Q1 cells, sin(pi x) is an eigenvector of M and K, so the optimum is known.
    n = 40
    case = create_test_model(
        alpha=alpha,
        mesh={"cells": [n, 1], "cell": "quadrilateral"},
        boundary=[{"on": ["left", "right"], "dirichlet": 0}],
    )
    y, u, pde = case.problem.state, case.problem.control, case.problem.pde
    target = fem.Function(y.function_space)
    target.interpolate(lambda x: np.sin(np.pi * x[0]))
    cost = (
        0.5
        * ((y - target) ** 2 + fem.Constant(y.function_space.mesh, float(alpha)) * u**2)
        * ufl.dx
    )
    problem = dd_ocp.ControlProblem(cost, pde, state=y, control=u, bcs=case.problem.bcs)
    result = dd_ocp.solve(
        problem, preconditioner, system=system, rtol=1e-12 if alpha < 1 else 1e-11
    )
    eigenvalue = 6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))
    target.x.array[:] /= 1 + alpha * eigenvalue**2
    assert compute_relative_difference(result.state, target) < 1e-6
    target.x.array[:] *= eigenvalue
    assert compute_relative_difference(result.control, target) < 1e-6


@pytest.mark.parallel(ranks=2)
def test_stokes_pressures_have_zero_mean(comm):
    result = assert_matches_direct(create_stokes_model().problem, "direct", system="3x3")
    for pressure in (result.state[1], result.adjoint[1]):
        assert abs(comm.allreduce(fem.assemble_scalar(fem.form(pressure * ufl.dx)))) < 1e-12
        assert comm.allreduce(np.abs(pressure.x.array).sum()) > 1e-6


@pytest.mark.parallel(ranks=3)
def test_a_singular_problem_is_rejected():
    base = create_test_model("neumann").problem
    y, u = base.state, base.control
    cost = (y.dx(0) - 1) ** 2 * ufl.dx + u**2 * ufl.ds  # invariant under constants, as is the PDE
    with pytest.raises(dd_ocp.InputError, match="singular: a constant can be added to the state"):
        dd_ocp.solve(dd_ocp.ControlProblem(cost, base.pde, state=y, control=u))
