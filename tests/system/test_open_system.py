"""A problem's Newton system, solved by external solvers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from support import (
    CENTER_REGION,
    ZERO_DIRICHLET,
    allgather_array,
    compute_relative_difference,
    create_stokes_model,
    create_test_model,
    gather_dense_matrix,
)

import dd_ocp
from dd_ocp import pc

NONZERO_DIRICHLET = [{"on": "boundary", "dirichlet": "1 + x"}]


def create_sensor_problem(comm):
    base = create_test_model(comm=comm, cells=6).problem
    sensors = dd_ocp.Observations([[0.3, 0.4], [0.7, 0.55]], [1.0, -2.0])
    return dd_ocp.ControlProblem(
        base.cost,
        base.pde,
        state=base.state,
        control=base.control,
        bcs=base.bcs,
        observations=sensors,
    )


def create_cubic_problem(comm):
    base = create_test_model(comm=comm, cells=6, boundary=NONZERO_DIRICHLET).problem
    pde = base.pde + 5 * base.state**3 * base.pde.arguments()[0] * ufl.dx
    return dd_ocp.ControlProblem(
        base.cost, pde, state=base.state, control=base.control, bcs=base.bcs
    )


def create_problem_factory(name="distributed", **changes):
    return lambda comm: create_test_model(name, comm, 6, **changes).problem


LINEAR = {
    "dirichlet data": create_problem_factory(boundary=NONZERO_DIRICHLET),
    "local": create_problem_factory("local"),
    "boundary dg0": create_problem_factory("boundary dg0"),
    "dirichlet control": create_problem_factory(
        boundary=[{"on": "right", "dirichlet": 1}], control={"kind": "dirichlet", "on": "top"}
    ),
    "sensors": create_sensor_problem,
    "stokes": lambda comm: create_stokes_model(comm, 3).problem,
}


def get_functions(problem_or_result):
    groups = problem_or_result.state, problem_or_result.control
    return [f for group in groups for f in ([group] if isinstance(group, fem.Function) else group)]


def as_array(mat):
    aij = mat.convert("aij", PETSc.Mat())
    values = gather_dense_matrix(aij)
    aij.destroy()
    return values


def take_dense_step(system):
    """Solve by LAPACK, update the iterate, and return the norm of the right-hand side."""
    A, step = as_array(system.matrix), system.rhs.duplicate()
    b = allgather_array(step.comm.tompi4py(), system.rhs.array_r)
    x = np.linalg.lstsq(A, b, rcond=1e-14)[0]
    x += np.linalg.lstsq(A, b - A @ x, rcond=1e-14)[0]
    step.array[:] = x[slice(*step.getOwnershipRange())]
    system.update(step)
    step.destroy()
    return np.linalg.norm(b)


def assert_optimal(problem, tolerance=1e-7):
    iterates = [f.copy() for f in get_functions(problem)]
    result = dd_ocp.solve(problem, "direct", rtol=1e-11)
    assert (
        max(map(compute_relative_difference, iterates, get_functions(result), strict=False))
        < tolerance
    )
    return result


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("name", "shape"),
    [(n, s) for n in LINEAR for s in ("3x3", "2x2") if (n, s) != ("dirichlet control", "2x2")],
)
def test_one_step_from_a_random_iterate_reaches_the_optimum(comm, name, shape):
    problem = LINEAR[name](comm)
    for f in get_functions(problem):
        f.x.array[:] = np.random.default_rng(comm.rank).normal(size=len(f.x.array))
        f.x.scatter_forward()
    before = [f.x.array.copy() for f in get_functions(problem)]
    with dd_ocp.optimality_system(problem, shape) as system:
        assert all(
            map(np.array_equal, before, (f.x.array for f in get_functions(problem)), strict=False)
        )
        size = int(shape[0])
        assert system.matrix.getNestSize() == (size, size)
        for i, j in np.ndindex(size, size):
            assert system.matrix.getNestSubMatrix(i, j).getType().endswith("aij")
        for field, V in system.spaces.items():
            assert system.fields[field].size == V.dofmap.index_map.size_global * V.dofmap.bs
        initial_norm = take_dense_step(system)
    assert not system.matrix and not system.rhs
    with dd_ocp.optimality_system(problem, shape) as next_system:
        assert next_system.rhs.norm() < 1e-9 * initial_norm
    result = assert_optimal(problem)
    if name == "stokes":
        assert list(system.fields)[:2] == ["state_0", "state_1"]
    else:
        assert compute_relative_difference(system.adjoint, result.adjoint) < 1e-7


@pytest.mark.parallel(ranks=2)
def test_repeated_steps_converge_quadratically(comm):
    problem, residual_norms = create_cubic_problem(comm), []
    while len(residual_norms) < 12 and (not residual_norms or residual_norms[-1] > 1e-12):
        with dd_ocp.optimality_system(problem, "2x2") as system:
            residual_norms.append(take_dense_step(system))
    assert residual_norms[-1] <= 1e-12 and residual_norms[-2] < residual_norms[-3] ** 1.5, (
        residual_norms
    )
    assert_optimal(problem)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("shape", ["3x3", "2x2"])
def test_repeated_steps_find_the_active_set(comm, shape):
    control = {"element": "DG0", "upper": 9, "l1": 0.01}
    problem = create_test_model(comm=comm, cells=6, alpha=3e-3, control=control).problem
    for _ in range(7):
        with dd_ocp.optimality_system(problem, shape) as system:
            residual_norm = take_dense_step(system)
    assert residual_norm < 1e-12
    result = assert_optimal(problem)
    assert result.active["upper"] and result.active["zero"]
    with dd_ocp.optimality_system(problem, shape) as system:  # it has the solve's adjoint
        assert system.rhs.norm() < 1e-10


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("name", "shape", "config"),
    [
        ("dirichlet data", "2x2", pc.Multigrid(levels=2)),
        ("dirichlet data", "3x3", pc.BlockDiagonal(block_solver="lu")),
        ("dirichlet data", "3x3", pc.Presb(block_solver="lu")),
        ("local", "3x3", pc.Schwarz((2, 2))),
        ("sensors", "2x2", pc.NeumannNeumann((2, 2))),
        ("dirichlet control", "3x3", pc.NeumannNeumann((2, 2))),
        ("boundary dg0", "3x3", pc.Direct()),
        ("stokes", "2x2", pc.BlockTriangular()),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_preconditioners_attach_to_the_operator(comm, name, shape, config):
    problem = LINEAR[name](comm)
    with dd_ocp.optimality_system(problem, shape) as system:
        ksp, step = PETSc.KSP().create(comm), system.rhs.duplicate()
        ksp.setOperators(system.matrix)
        ksp.setGMRESRestart(100)
        ksp.setTolerances(rtol=1e-12, max_it=90)
        config.attach(ksp.getPC(), system.operator)
        ksp.solve(system.rhs, step)
        assert ksp.getConvergedReason() > 0
        system.update(step)
        ksp.destroy(), step.destroy()
    assert_optimal(problem, 1e-6)


@pytest.mark.parallel(ranks=2)
def test_invalid_system_or_step_is_rejected(comm):
    with pytest.raises(dd_ocp.InputError, match="cannot be eliminated exactly"):
        dd_ocp.optimality_system(LINEAR["dirichlet control"](comm), "2x2")
    problem = create_test_model(
        comm=comm, cells=6, boundary=ZERO_DIRICHLET, control={"on": CENTER_REGION}
    ).problem
    with pytest.raises(dd_ocp.InputError, match="system must be"):
        dd_ocp.optimality_system(problem, "4x4")
    with dd_ocp.optimality_system(problem) as system:
        with pytest.raises(dd_ocp.InputError, match="like rhs"):
            system.update(system.rhs.array if comm.rank == 0 else system.rhs)
        system.rhs.array[:1] = np.nan if comm.rank == 0 else 1
        with pytest.raises(dd_ocp.InputError, match="NaN"):
            system.update(system.rhs)
    assert not any(f.x.array.any() for f in get_functions(problem))
