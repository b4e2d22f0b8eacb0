from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
import random_transient
import scipy.sparse
from dolfinx import mesh
from mpi4py import MPI
from support import (
    CENTER_REGION,
    allgather_array,
    create_stokes_model,
    create_test_model,
    gather_dense_matrix,
)

import dd_ocp
from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.errors import SingularError, UnsuitableError
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._base.roles import Role
from dd_ocp._linalg.kronecker import Kronecker
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._linalg.varying import VaryingTerm
from dd_ocp._preconditioners.coarsening.transfer import CoarseStagedDofs
from dd_ocp._preconditioners.subdomains.block_tridiagonal import (
    APPROXIMATE,
    EXACT,
    BlockTridiagonalSolver,
)
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._system.system import BlockSystem
from dd_ocp.pc import CustomPreconditioner, Multigrid, NeumannNeumann, RobinRobin, Schwarz

FLOW = {"diffusion": 0.01, "advection": ["cos(3*t)", 1]}
CASES = {
    "boundary": {"name": "neumann", "objective": {"target": None, "final": "x*y"}},
    "bounds": {"name": "local", "control": {"element": "DG0", "lower": 0, "upper": 20}},
    "initial": {"control": {"kind": "initial"}, "state": {"diffusion": 0.1}},
    "flow": {"state": FLOW},
    "nonlinear": {"state": {"nonlinearity": "state**3"}},
    "numbers": {"control": {"element": "constant", "on": CENTER_REGION}},
    "continuous bounds": {"control": {"upper": 20}},
    "h1": {"control": {"h1": 1e-5}},
    "dirichlet": {"boundary": [], "control": {"kind": "dirichlet"}},
    "crank-nicolson": {"time": {"end": 1, "steps": 3, "scheme": "crank-nicolson"}},
    "p2": {"name": "p2 quadrilaterals", "cells": 5},
    "3d": {"name": "3d"},
}
UNEQUAL_STEPS = {"points": [0.01, 0.1, 0.5]}
OPEN_BOUNDARY = [{"on": "x < 0.999", "dirichlet": [0, 0]}]
FLOW_CASES = {
    "enclosed": {"time": UNEQUAL_STEPS},
    "open": {"boundary": OPEN_BOUNDARY, "control": {"on": "x < 0.6"}},
    "crank-nicolson": {"time": UNEQUAL_STEPS | {"scheme": "crank-nicolson"}},
    "navier-stokes": {"state": {"equation": "navier-stokes", "diffusion": 0.02}},
    "bounds": {"control": {"element": "DG0", "upper": 1}},
    "dirichlet": {
        "boundary": [{"on": ["top", "bottom"], "dirichlet": [0, 0]}],
        "control": {"kind": "dirichlet", "on": "left"},
    },
    "3d": {"mesh": {"cells": [3, 3, 3]}, "objective": {"target": ["y - 0.5", "0.5 - x*x", "x"]}},
}
FAST_CASES = "boundary", "bounds", "flow"


def create_heat_problem(
    name="distributed", comm=MPI.COMM_WORLD, cells=10, alpha=1e-4, steps=3, **changes
):
    changes.setdefault("time", {"end": 1, "steps": steps})
    if name == "3d":
        changes["mesh"] = {"cells": [4, 4, 4]}
    return create_test_model(name, comm, cells, alpha, **changes).problem


def create_random_system(comm, step_weights, is_interleaved=True, node_count=6):
    """Return ``[[M, K^T], [K, -C]]`` on a chain of nodes, with a reaction term for each step.

    Args:
        step_weights: The factor on the reaction term at each step.
        is_interleaved: Whether state and adjoint share their dofs.
        node_count: The number of spatial dofs on each rank.
    """
    step_count, ranges = len(step_weights), node_count * np.arange(comm.size + 1)
    rows = np.repeat(np.arange(node_count), 3)
    columns = (rows + ranges[comm.rank] + np.tile([-1, 0, 1], node_count)) % ranges[-1]
    mass, stiffness = (
        Matrix.from_entries(comm, node_count, ranges, rows, columns, np.tile(row, node_count))
        for row in ([1.0, 4.0, 1.0], [-3.0, 4.0, -1.0])
    )
    identity = scipy.sparse.eye_array(step_count, format="dia")
    difference = (identity - scipy.sparse.eye_array(step_count, k=-1)).todia()
    reaction = np.outer(np.random.default_rng(comm.rank).random(len(mass.data)), step_weights)
    K = Kronecker(
        [(mass, difference), (stiffness, identity)],
        [VaryingTerm.from_values(mass.pattern, reaction)],
    )
    M = Kronecker([(mass, identity)])
    stage_dofs = Dofs(comm, np.empty((node_count, 0)), np.zeros(node_count, np.int8))
    dofs = [CoarseStagedDofs(stage_dofs, step_count) for _ in range(2)]
    fixed = np.zeros(dofs[0].size, bool)
    fields = [
        Field(Role.STATE, dofs[0], fixed),
        Field(Role.ADJOINT, dofs[1 - is_interleaved], fixed),
    ]
    blocks = {
        (0, 0): Block(M),
        (1, 0): Block(K),
        (0, 1): Block(K.transpose()),
        (1, 1): Block(M, -0.5),
    }
    return BlockSystem(comm, fields, blocks)


def solve_as_one_subdomain(system, accuracy):
    """Return the relative error of a solve on the last rank, and its number of pivots."""
    comm, step_count = system.comm, system.fields[0].dofs.stage_count
    node_count = system.node_ranges[-1] // step_count if comm.rank == comm.size - 1 else 0
    nodes = np.random.default_rng(0).permutation(node_count)
    index_sets = SubdomainIndexSets(np.unique([0, node_count]), nodes, nodes >= 0, True)
    with PetscExitStack() as stack:
        solver = stack.register(BlockTridiagonalSolver(system, index_sets, accuracy))
        b, x = (stack.register(system.create_vector()) for _ in range(2))
        b.array[:] = np.random.default_rng(comm.rank).random(b.local_size)
        b.array[system.fixed_rows] = 0
        solver.add_solutions(index_sets.create_restriction(system), b, x, transpose=False)
        A = gather_dense_matrix(stack.register(system.assemble_matrix().to_petsc()))
        expected = np.linalg.solve(A, allgather_array(comm, b.array_r))
        error = abs(allgather_array(comm, x.array_r) - expected).max() / abs(expected).max()
    return error, comm.allreduce(solver.pivot_count)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("is_interleaved", [True, False])
@pytest.mark.parametrize("step_count", [1, 2, 7])
def test_block_elimination_equals_a_dense_solve(comm, is_interleaved, step_count):
    system = create_random_system(comm, np.arange(1, step_count + 1), is_interleaved)
    is_fixed = np.random.default_rng(comm.rank).random(system.fields[0].dofs.size) < 0.2
    system = system.fix_dofs(0, is_fixed).fix_dofs(1, is_fixed)
    assert solve_as_one_subdomain(system, EXACT)[0] < 1e-12


def test_pivot_count_depends_on_the_coefficients_and_not_on_the_steps():
    def count_pivots(step_weights):
        system = create_random_system(MPI.COMM_SELF, step_weights)
        return solve_as_one_subdomain(system, APPROXIMATE)[1]

    assert count_pivots(np.ones(10)) == count_pivots(np.ones(80)) <= 3
    assert count_pivots(np.linspace(0, 5, 80)) < 15
    assert count_pivots(np.tile([0, 20], 10)) == 20


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_error_of_reused_pivots_follows_the_tolerance(tolerance):
    system = create_random_system(MPI.COMM_SELF, 1 + np.linspace(0, 50 * tolerance, 80))
    error, pivot_count = solve_as_one_subdomain(system, APPROXIMATE._replace(tolerance=tolerance))
    assert error < 10 * tolerance
    assert pivot_count < 40


def test_singular_pivot_raises_an_error():
    system = create_random_system(MPI.COMM_SELF, np.ones(3))
    with pytest.raises(SingularError, match="a subdomain problem"):
        solve_as_one_subdomain(replace(system, blocks={(0, 0): system.blocks[0, 0]}), EXACT)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("restricted", [True, False])
def test_schwarz_equals_its_formula(comm, restricted):
    recorded = {}

    @dataclass(frozen=True)
    class RecordingSchwarz(Schwarz):
        def build(self, context):
            preconditioner, system = super().build(context), context.system
            x = preconditioner.register(system.create_vector())
            y = preconditioner.register(system.create_vector())
            for apply in (preconditioner.apply, preconditioner.apply_transpose):
                columns = []
                for k in range(system.size):
                    x.array[:] = np.arange(*x.getOwnershipRange()) == k
                    apply(x, y)
                    columns.append(allgather_array(comm, y.array_r))
                recorded[apply.__name__] = np.transpose(columns)
            recorded["A"] = gather_dense_matrix(context.operator.mat)
            recorded["points"] = allgather_array(
                comm, system.join_fields([f.dofs.points[:, 0] for f in system.fields])
            )
            recorded["heights"] = allgather_array(
                comm, system.join_fields([f.dofs.points[:, 1] for f in system.fields])
            )
            return preconditioner

    coarse = mesh.create_unit_square(comm, 2, 2)
    config = RecordingSchwarz((2, 2), coarse=coarse, restricted=restricted)
    dd_ocp.solve(create_heat_problem(comm=comm, cells=4, steps=2), config)
    A, x, y = recorded["A"], recorded["points"] - 0.5, recorded["heights"] - 0.5
    free = np.maximum(abs(x), abs(y)) < 0.49
    is_assigned = np.zeros(len(A), bool)
    S = np.zeros(A.shape)
    for sign_y, sign_x in product((-1, 1), repeat=2):
        inside = free & (sign_x * x > -1e-9) & (sign_y * y > -1e-9)
        term = np.zeros(A.shape)
        term[np.ix_(inside, inside)] = np.linalg.inv(A[np.ix_(inside, inside)])
        S += term * ((inside & ~is_assigned)[:, None] if restricted else 1)
        is_assigned |= inside
    hat = np.maximum(1 - 2 * np.max(np.abs([x, y, x - y]), axis=0), 0)
    P = hat[:, None] * (np.arange(len(A))[:, None] % 4 == np.arange(4))  # for each step and field
    C = P @ np.linalg.solve(P.T @ A @ P, P.T)
    formula = C + S
    if restricted:
        formula = formula - S @ A @ C
    formula = formula[np.ix_(free, free)]
    for name, expected in (("apply", formula), ("apply_transpose", formula.T)):
        assert np.allclose(
            recorded[name][np.ix_(free, free)], expected, 0, 1e-9 * abs(formula).max()
        )


def test_custom_and_petsc_preconditioners_receive_the_space_time_matrix():
    class SpaceTimeInverse(CustomPreconditioner):
        def setup(self, system):
            self.inverse = np.linalg.inv(gather_dense_matrix(system.matrix))

        def apply(self, x, y):
            y.array[:] = self.inverse @ x.array_r

    problem = create_heat_problem(cells=4)
    optimum = dd_ocp.solve(problem, "direct").objective
    for options in ({"preconditioner": SpaceTimeInverse()}, {"petsc_options": {"pc_type": "lu"}}):
        result = dd_ocp.solve(problem, **options)
        assert (result.iterations, result.objective) == (1, pytest.approx(optimum, rel=1e-9))


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("options", [{}, {"bddc_sub_pc_factor_mat_solver_type": "mumps"}])
def test_neumann_neumann_is_exact_for_two_mirror_images(comm, options):
    """Their Schur complements are equal, so the weighted sum of the inverses is the inverse."""
    problem = create_heat_problem(comm=comm, cells=6, mesh={"cell": "quadrilateral"})
    config = NeumannNeumann((2, 1), coarse=False)
    assert dd_ocp.solve(problem, config, petsc_options=options).iterations == 1


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "case", [c if c in FAST_CASES else pytest.param(c, marks=pytest.mark.slow) for c in CASES]
)
def test_the_optimum_is_that_of_a_direct_solve(comm, case):
    problem = create_heat_problem(comm=comm, **CASES[case])
    reference = dd_ocp.solve(problem, "direct", rtol=1e-11)
    for config in (Schwarz(levels=3), RobinRobin(4)):
        result = dd_ocp.solve(problem, config, rtol=1e-10)
        assert result.objective == pytest.approx(reference.objective, rel=1e-9)
        max_error = np.abs(result.state.array - reference.state.array).max(initial=0)
        assert max_error < 1e-6 * comm.allreduce(
            np.abs(reference.state.array).max(initial=0), MPI.MAX
        )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("method", ["schwarz", "neumann-neumann"])
def test_sensors_between_the_steps(comm, method, tmp_path):
    path = comm.bcast(tmp_path) / "s.csv"
    if comm.rank == 0:
        path.write_text("x,y,t,value\n0.3,0.4,0.5,1\n0.5,0.5,0.9,2\n0.7,0.2,0.1,1\n")
    comm.Barrier()
    problem = create_heat_problem(comm=comm, objective={"target": None, "points": str(path)})
    optimum = dd_ocp.solve(problem, "direct").objective
    assert dd_ocp.solve(problem, method).objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("method", ["schwarz", "neumann-neumann"])
def test_iterations_are_bounded_in_mesh_steps_and_alpha(method):
    sizes = (12, 3, 1.0), (40, 3, 1.0), (9, 130, 1.0), (24, 3, 1e-8)
    for cells, steps, alpha in sizes:
        assert (
            dd_ocp.solve(
                create_heat_problem(cells=cells, steps=steps, alpha=alpha), method
            ).iterations
            <= 15
        )


def create_flow_problem(comm=MPI.COMM_WORLD, cells=6, steps=3, **changes):
    changes.setdefault("time", {"end": 1, "steps": steps})
    return create_stokes_model(comm, cells, **changes).problem


def create_elastic_problem(comm=MPI.COMM_WORLD, cells=10, steps=3, **state):
    return create_test_model(
        comm=comm,
        cells=cells,
        time={"end": 1, "steps": steps},
        state={"equation": "elasticity"} | state,
        boundary=[{"on": "left", "dirichlet": [0, 0]}],
        control={"on": "x > 0.5"},
        objective={"target": ["t*x*y", "x*x"]},
    ).problem


def assert_reaches_direct_optimum(problem, config):
    expected = dd_ocp.solve(problem, "direct", rtol=1e-11).objective
    result = dd_ocp.solve(problem, config, rtol=1e-10)
    assert result.preconditioner == config.name
    assert result.objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "case", [c if c == "enclosed" else pytest.param(c, marks=pytest.mark.slow) for c in FLOW_CASES]
)
def test_flow_reaches_the_optimum_of_a_direct_solve(comm, case):
    assert_reaches_direct_optimum(create_flow_problem(comm, **FLOW_CASES[case]), Schwarz(levels=3))


@pytest.mark.slow
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("config", [Schwarz(1), Schwarz((2, 2)), Schwarz(4, restricted=False)])
def test_enclosed_flow_takes_user_defined_partitions(comm, config):
    assert_reaches_direct_optimum(create_flow_problem(comm, cells=4), config)


@pytest.mark.slow
@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("config", [Schwarz(), NeumannNeumann()])
def test_elasticity_reaches_the_optimum_of_a_direct_solve(comm, config):
    assert_reaches_direct_optimum(create_elastic_problem(comm), config)


@pytest.mark.slow
@pytest.mark.parametrize("create_problem", [create_flow_problem, create_elastic_problem])
def test_iterations_of_vector_fields_are_bounded_in_mesh_and_steps(create_problem):
    for cells, steps in ((8, 4), (24, 4), (8, 64)):
        result = dd_ocp.solve(create_problem(cells=cells, steps=steps), "schwarz")
        assert result.iterations <= 25


@pytest.mark.slow
@pytest.mark.parallel(ranks=2, all_cases=True)
@pytest.mark.parametrize("seed", [1, 4, 7, 9, 10, 11, 12, 13])
def test_random_problem_matches_the_reference(seed):
    case = random_transient.draw_case(seed, quick=True)
    case.method, case.inertia = ("schwarz", "robin-robin")[seed % 2], 0
    _, errors = random_transient.compute_errors(case)
    tolerances = random_transient.TOLERANCES
    assert {name: error for name, error in errors.items() if not error <= tolerances[name]} == {}


@pytest.mark.parametrize("method", ["schwarz", "neumann-neumann"])
def test_waves_are_rejected(method):
    with pytest.raises(UnsuitableError, match=r"with inertia.*reduced-space"):
        dd_ocp.solve(create_heat_problem(cells=4, state={"inertia": 1}), method)


def test_schwarz_converges_under_a_turning_advection():
    result = dd_ocp.solve(create_heat_problem(cells=20, steps=5, state=FLOW), "schwarz")
    assert result.preconditioner == "schwarz"
    assert result.iterations < 30


@pytest.mark.parametrize(
    "config",
    [
        "presb",
        "streamlines",
        "block-diagonal",
        "block-triangular",
        Multigrid(smoother="patch"),
        Schwarz(local_problem="spd"),
        Schwarz(local_solver="amg"),
        NeumannNeumann(local_solver="ilu"),
    ],
)
def test_steady_methods_are_rejected(config):
    with pytest.raises(UnsuitableError, match="in time"):
        dd_ocp.solve(create_heat_problem(cells=4), config)
