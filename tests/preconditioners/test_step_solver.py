"""The solves with one time step's operator, against dense ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from dd_ocp._assembly.blocks import BlockForms
from dd_ocp._assembly.fields import Field, create_space_dofs
from dd_ocp._base.errors import SingularError
from dd_ocp._base.roles import Role
from dd_ocp._preconditioners.stepping import inverses
from dd_ocp._preconditioners.stepping.step_operator import StepOperator
from dd_ocp._preconditioners.stepping.step_solver import StepSolver

COMM = MPI.COMM_WORLD


def create_operator(equation, cell_count, fill_patterns=None):
    """Return the solver and the terms of a step of length 0.1, of which the first is the mass."""
    msh = mesh.create_unit_square(COMM, cell_count, cell_count)
    is_flow = equation == "flow"
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)) if is_flow else ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    spaces, stiffness = [V], ufl.inner(ufl.grad(y), ufl.grad(v))
    if equation == "advection":
        stiffness += 10 * y.dx(0) * v
    forms = {(0, 0, 0): 10 * ufl.inner(y, v) * ufl.dx, (0, 0, 1): stiffness * ufl.dx}
    if is_flow:
        spaces.append(Q := fem.functionspace(msh, ("Lagrange", 1)))
        forms[0, 1, 0] = ufl.TrialFunction(Q) * ufl.div(v) * ufl.dx
        forms[1, 0, 0] = ufl.div(y) * ufl.TestFunction(Q) * ufl.dx
    elif equation in ("wave", "coupled"):
        spaces.append(V)
        forms[0, 1, 0] = 30 * y * v * ufl.dx
        forms[1, 0, 0] = 10 * y * v * ufl.dx
        forms[1, 1, 0] = (-y * v if equation == "wave" else 100 * y * v + stiffness) * ufl.dx
    dofs = create_space_dofs(COMM, spaces)
    fields = [Field(Role.STATE, d, np.zeros(d.size, bool)) for d in dofs]
    fields[0].fixed[:] = np.abs(dofs[0].points[:, :2] - 0.5).max(axis=1) > 0.499
    terms = [(key[:2], block) for key, block in BlockForms(forms).assemble(dofs).items()]
    return StepSolver(fields, msh, fill_patterns=fill_patterns), terms


def check_solves(solver, terms, column_shapes=((), (2,), (35,))):
    solver.set_operator(terms)
    dense = StepOperator(solver.layout, terms).gather_dense_matrix()
    size, rng = solver.layout.slices[-1].stop, np.random.default_rng(COMM.rank)
    for shape, transposed in ((s, t) for s in column_shapes for t in (False, True)):
        expected = rng.random((size, *shape))
        expected[solver.layout.fixed] = 0
        b = (dense.T if transposed else dense) @ np.concatenate(COMM.allgather(expected))
        b = b[COMM.scan(size) - size :][:size]
        b[solver.layout.fixed] = np.nan
        error = solver.solve(b, transposed, rtol=1e-12) - expected
        for i, _ in solver.null_space:
            part = error[solver.layout.slices[i]]
            part -= np.concatenate(COMM.allgather(part))[0]
        assert np.abs(error).max() < 1e-8


@pytest.mark.parallel(ranks=3, all_cases=True)
@pytest.mark.parametrize(
    ("equation", "cell_count", "max_factorized_size", "expected_inverse"),
    [
        ("advection", 8, 10**6, "dense LU"),
        ("flow", 4, 10**6, "dense LU"),
        ("diffusion", 24, 10**6, "sparse LU"),
        ("advection", 24, 10**6, "sparse LU"),
        ("flow", 10, 10**6, "sparse LU"),
        ("advection", 36, 0, "multigrid"),
        ("flow", 10, 0, "MUMPS"),
        ("wave", 24, 10**6, "sparse LU for each state"),
        ("wave", 34, 0, "multigrid for each state"),
        ("coupled", 24, 10**6, "sparse LU"),
        ("coupled", 34, 0, "multigrid for each state"),
    ],
)
def test_solves_match_dense_ones(
    monkeypatch, equation, cell_count, max_factorized_size, expected_inverse
):
    monkeypatch.setattr(inverses, "_MAX_FACTORIZED_SIZE", (max_factorized_size,) * 2)
    solver, terms = create_operator(equation, cell_count)
    with solver:
        check_solves(solver, terms)
        assert solver.summary == expected_inverse
        assert len(solver.null_space) == (equation == "flow")
        for factor in (1.1, 1000):  # the first keeps the inverse, and the second replaces it
            check_solves(solver, [(terms[0][0], terms[0][1] * factor), *terms[1:]], [(), (2,)])


@pytest.mark.parallel(ranks=3, all_cases=True)
@pytest.mark.parametrize("equation", ["advection", "wave", "coupled"])
def test_incomplete_factors_solve_in_few_iterations_and_share_their_pattern(equation):
    solver, (mass, *terms) = create_operator(equation, 12, fill_patterns := {})
    for factor in (100, 1000):
        with solver:
            check_solves(solver, [(mass[0], mass[1] * factor), *terms], [(), (2,)])
            assert solver.summary.startswith("incomplete LU")
    assert solver.iteration_count <= 8 * 8  # 8 solves to 12 digits; 3 ranks take 7 each
    assert len(fill_patterns) == len(solver.layout.slices)


def test_a_slowly_changing_operator_takes_few_iterations():
    solver, (mass, stiffness) = create_operator("diffusion", 24)
    rhs = np.ones(solver.layout.slices[-1].stop)
    for step in range(100):
        solver.set_operator([(mass[0], mass[1] * 1.1**step), stiffness])
        solver.solve(rhs, rtol=1e-8)
    assert 100 < solver.iteration_count < 1000


@pytest.mark.parametrize("cell_count", [8, 24])
def test_a_singular_operator_is_refused(cell_count):
    solver, (mass, _) = create_operator("diffusion", cell_count)
    solver.set_operator([(mass[0], mass[1] * 0.0)])
    with solver, pytest.raises(SingularError):
        solver.solve(np.ones(solver.layout.slices[-1].stop))
