"""Elasticity and coupled fields: near-null spaces, nodal coarse spaces, and the cycle."""

import basix.ufl
import numpy as np
import pytest
import random_systems
import ufl
from dolfinx import fem
from support import allgather_array, assert_matches_direct, create_test_model, gather_dense_matrix

import dd_ocp
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._preconditioners.coarsening.smoothed_aggregation import build_smoothed_aggregation
from dd_ocp._preconditioners.context import SetupContext
from dd_ocp._system.near_null_space import get_near_null_space
from dd_ocp._system.operator import Operator
from dd_ocp.pc import Multigrid, Schwarz

LEFT = [{"on": "left", "dirichlet": 0}]


def create_beam_problem(comm, cells=(11, 5), boundary=LEFT, control=(), alpha=1e-3, **state):
    dim = len(cells)
    return create_test_model(
        comm=comm,
        alpha=alpha,
        mesh={"cells": list(cells), "box": [[0] * dim, [4, 1, 1][:dim]]},
        state={"equation": "elasticity"} | state,
        boundary=boundary,
        control={"on": "x < 2"} | dict(control),
        objective={"target": [0, "0.1*x^2", "y"][:dim]},
    ).problem


def build_condensed_system(problem):
    return Operator(
        DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    ).elimination.system


def to_dense(matrix):
    mat = matrix.to_petsc()
    result = gather_dense_matrix(mat)
    mat.destroy()
    return result


def copy_problem(problem, **changes):
    arguments = {
        name: getattr(problem, name) for name in ("cost", "pde", "state", "control", "bcs")
    }
    return dd_ocp.ControlProblem(**arguments | changes)


def test_bar_in_tension_satisfies_hookes_law(comm):
    """Plane strain under a uniform traction, with alpha so large that the control vanishes."""
    young, poisson, traction = 200, 0.25, 2
    axial_strain, transverse_strain = (
        traction / young * f for f in (1 - poisson**2, -poisson * (1 + poisson))
    )
    boundary = [
        {"on": "left", "dirichlet": [0, f"{transverse_strain}*y"]},
        {"on": "right", "neumann": [traction, 0]},
    ]
    state = dd_ocp.solve(
        create_beam_problem(comm, boundary=boundary, alpha=1e12, young=young, poisson=poisson)
    ).state
    exact = state.function_space.tabulate_dof_coordinates()[:, :2] * [
        axial_strain,
        transverse_strain,
    ]
    assert state.x.array == pytest.approx(exact.ravel(), abs=1e-10)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"poisson": 0.5}, "state.poisson: must be above -1 and below 0.5"),
        ({"poisson": {"domain": 0.3, "x > 1": "x"}}, "state.poisson"),
        ({"young": 0}, "state.young: must be positive"),
        ({"diffusion": 2}, "elasticity takes no diffusion"),
        ({"equation": "scalar", "young": 2}, "young goes with"),
    ],
)
def test_error_names_the_invalid_material_parameter(comm, state, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        create_beam_problem(comm, **state)


def test_only_an_elastic_operator_gets_rotations(comm):
    problem = create_beam_problem(comm)
    system = build_condensed_system(problem)
    modes, K = get_near_null_space(system).vectors, system.blocks[1, 0]
    assert np.linalg.matrix_rank(allgather_array(comm, modes)) == 3
    assert max(abs(K.mult(mode.copy())).max() for mode in modes.T) < 1e-12

    y, v = problem.state, ufl.TestFunction(problem.state.function_space)
    laplace = ufl.inner(ufl.grad(y), ufl.grad(v)) - ufl.inner(problem.control, v)
    cost = ufl.inner(y, y) * ufl.dx + ufl.inner(problem.control, problem.control) * ufl.dx
    species = copy_problem(problem, cost=cost, pde=(laplace + y[0] * v[1]) * ufl.dx)
    assert get_near_null_space(build_condensed_system(species)).component_groups == (0, 1)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("kind", ["halved", "swept", "hashed"])
def test_coarse_spaces_contain_the_rigid_body_modes(comm, kind):
    """Odd counts leave uneven coarse grids. The coarse matrices are the dense products."""
    fine = build_condensed_system(create_beam_problem(comm, (21, 7), boundary=[]))
    if kind == "hashed":
        state, K = fine.fields[0], fine.blocks[1, 0].matrix
        dofs, P = build_smoothed_aggregation(K, state.dofs, state.fixed, get_near_null_space(fine))
        levels = [(P, get_near_null_space(fine), dofs.modes)]
    else:
        transfers = build_hierarchy(fine, (1, 0), levels=3, geometric=kind == "halved")
        block_size = 3 if kind == "swept" else 2
        assert [t.coarse.fields[0].dofs.block_size for t in transfers] == [block_size] * 2
        levels = [
            (t.blocks[0, 0].matrix, *map(get_near_null_space, (t.fine, t.coarse)))
            for t in transfers
        ]
        for t in transfers:
            P = to_dense(t.blocks[0, 0].matrix)
            for key, block in t.coarse.blocks.items():
                product = P.T @ to_dense(t.fine.blocks[key].matrix) @ P
                assert abs(to_dense(block.matrix) - product).max() < 1e-12 * abs(product).max()
    for P, modes, coarse in levels:
        difference = to_dense(P) @ allgather_array(comm, coarse.vectors) - allgather_array(
            comm, modes.vectors
        )
        assert abs(difference).max() < 1e-10


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("geometric", [False, True])
def test_cycle_equals_its_dense_formula(comm, geometric):
    system = build_condensed_system(create_beam_problem(comm))
    (transfer,) = build_hierarchy(system, (1, 0), levels=2, geometric=geometric)
    A, coarse = (
        to_dense(s.assemble_matrix().to_scalar_entries()) for s in (system, transfer.coarse)
    )
    P = np.kron(to_dense(transfer.blocks[0, 0].matrix), np.eye(2))
    nodes, pattern = np.arange(len(A)) // 4, system.blocks[1, 0].matrix.pattern
    ranks = allgather_array(comm, np.full(2 * system.fields[0].dofs.size, comm.rank))
    is_state, diagonal = np.arange(len(A)) % 2 == 0, A.diagonal()
    is_controlled = np.isin(nodes, nodes[diagonal < 0])
    is_neighbour = (A != 0).reshape(len(A) // 4, 4, -1, 4).any(axis=(1, 3))[np.ix_(nodes, nodes)]
    outside_mass = (is_neighbour * diagonal * (is_state & ~is_controlled)).max(axis=1)
    shift = 2 * np.minimum(diagonal, outside_mass) * (is_state & is_controlled)
    assert shift.any()
    lower = A * (nodes[:, None] >= nodes) * (ranks[:, None] == ranks)
    lower += np.diag(shift)
    graph = to_dense(Matrix(pattern, np.ones(len(pattern.indices)))).repeat(2, 0).repeat(2, 1)
    off_rank_fractions = (graph * (ranks[:, None] != ranks)).sum(axis=1) / graph.sum(axis=1)
    sweep = np.linalg.inv(lower + 1.5 * off_rank_fractions * lower * (nodes[:, None] == nodes))
    b = np.random.default_rng(0).normal(size=len(A))
    b[allgather_array(comm, system.get_nodal_fixed_mask().ravel())] = 0
    x = sweep @ b
    x += P @ np.linalg.solve(coarse, P.T @ (b - A @ x))
    x += sweep.T @ (b - A @ x)

    source, target = system.create_vector(), system.create_vector()
    source.array[:] = b[ranks == comm.rank]
    config = Multigrid(levels=2, geometric=geometric)
    with Operator(system) as operator, config.build(SetupContext(operator, "")) as preconditioner:
        preconditioner.apply(source, target)
    assert abs(allgather_array(comm, target.array_r) - x).max() < 1e-5 * abs(x).max()


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("config", [Multigrid(), Multigrid(geometric=False), Schwarz()])
def test_iterations_are_mesh_independent(comm, config):
    counts = [
        dd_ocp.solve(create_beam_problem(comm, n), config).iterations for n in ((45, 11), (133, 33))
    ]
    assert counts[1] <= min(counts[0] + 8, 32)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("config", [Multigrid(geometric=False), Multigrid()])
@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 1e-10},
        pytest.param(
            {"alpha": 1e-6, "control": {"kind": "neumann", "on": "top"}}, marks=pytest.mark.slow
        ),
    ],
)
def test_local_and_boundary_control_converge_at_a_small_alpha(comm, config, changes):
    assert dd_ocp.solve(create_beam_problem(comm, (101, 25), **changes), config).iterations <= 25


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("contrast", [1e4, 1e6])
def test_stiff_squares_that_touch_at_corners_can_rotate(comm, contrast):
    """The stiff squares of a checkerboard are hinged, and plain aggregates lock the hinges."""
    problem = create_beam_problem(comm, (96, 24))
    y, u = problem.state, problem.control
    young = fem.Function(fem.functionspace(y.function_space.mesh, ("DG", 0)))
    young.interpolate(lambda x: np.where(np.sin(6 * np.pi * x[:2]).prod(axis=0) > 0, contrast, 1.0))
    v = ufl.TestFunction(y.function_space)
    pde = young * ufl.inner(ufl.sym(ufl.grad(y)), ufl.grad(v)) - ufl.inner(u, v)
    result = assert_matches_direct(
        copy_problem(problem, pde=pde * ufl.dx, cost=problem.cost + 1e-3 * u**2 * ufl.dx),
        Multigrid(),
        tolerance=1e-4,
        rtol=1e-8,
    )
    assert result.iterations < 40


@pytest.mark.slow
@pytest.mark.parallel(ranks=3)
def test_quadratic_tetrahedra_converge_across_ranks(comm):
    problem = create_beam_problem(comm, (16, 5, 5), degree=2)
    assert dd_ocp.solve(problem, Multigrid()).iterations <= 30


@pytest.mark.parallel(ranks=3)
def test_aggregation_continues_once_the_grid_is_one_cell_thick(comm):
    problem = create_beam_problem(comm, (45, 3))
    assert assert_matches_direct(problem, Multigrid(levels=20)).preconditioner == "multigrid"


@pytest.mark.parallel(ranks=3)
def test_user_defined_near_null_space_is_used(comm):
    problem, config = create_beam_problem(comm, (89, 21)), Multigrid(geometric=False)
    x = ufl.SpatialCoordinate(problem.state.function_space.mesh)
    modes = [fem.Function(problem.state.function_space) for _ in range(2)]
    for k, mode in enumerate(modes):
        mode.x.array[k::2] = 1
    translations_only, with_rotation = (
        dd_ocp.solve(copy_problem(problem, near_null_space=null_modes), config)
        for null_modes in (modes, [*modes, ufl.as_vector([-x[1], x[0]])])
    )
    assert with_rotation.objective == pytest.approx(translations_only.objective, rel=1e-6)
    assert 1.5 * with_rotation.iterations < translations_only.iterations
    for invalid in (1.0, x[0], 2 * problem.state, fem.Function(problem.state.function_space)):
        with pytest.raises(dd_ocp.InputError, match="near_null_space"):
            dd_ocp.solve(copy_problem(problem, near_null_space=[invalid]))


@pytest.mark.parallel(ranks=3)
def test_unsupported_body_is_solved_unless_the_problem_is_singular(comm):
    assert_matches_direct(create_beam_problem(comm, (45, 11), boundary=[]), Multigrid())
    with pytest.raises(dd_ocp.OcpError, match="unconstrained rigid-body modes"):
        dd_ocp.solve(create_beam_problem(comm, boundary=[], control={"element": "constant"}))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["multigrid", "schwarz"])
@pytest.mark.parametrize(
    "changes",
    [
        {"cells": (17, 5, 5), "young": {"domain": 1, "x > 1": 1e3}, "poisson": 0.45},
        {"cells": (21, 7), "degree": 2, "control": {"kind": "neumann", "on": "top"}},
        {"control": {"lower": -0.01, "upper": [0.01, 0.02]}},
        {"control": {"kind": "dirichlet", "on": "right"}},
        {"control": {"element": "constant"}},
        {"control": {"h1": 1e-3}},
    ],
)
def test_controls_and_materials(comm, method, changes):
    problem = create_beam_problem(comm, **{"cells": (45, 13)} | changes)
    assert assert_matches_direct(problem, method, tolerance=1e-5).preconditioner == method


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("method", ["auto", pytest.param("schwarz", marks=pytest.mark.slow)])
def test_a_mixed_element_of_two_degrees_with_one_control_for_both(comm, method):
    msh = create_test_model(comm=comm, cells=24).problem.state.function_space.mesh
    elements = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    y, u = fem.Function(W), fem.Function(fem.functionspace(msh, elements[0]))
    (a, b), (v, w), x = ufl.split(y), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    pde = ufl.inner(ufl.grad(y), ufl.grad(ufl.TestFunction(W))) + a * v + b * w
    pde += 10 * (a - b) * (v - w) - u * (v - 2 * w)
    cost = ((b - x[0] * x[1]) ** 2 + a**2 + 1e-5 * u**2) * ufl.dx
    problem = dd_ocp.ControlProblem(cost, pde * ufl.dx, state=y, control=u)
    result = assert_matches_direct(problem, method)
    assert result.preconditioner == method.replace("auto", "multigrid")
    assert result.iterations < 45


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(seed, marks=pytest.mark.parallel(ranks=3)) for seed in (0, 1)),
        *(3, 4, 6, 7),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 38)),
    ],
)
def test_random_system_optimum_matches_the_reference(seed):
    _, errors = random_systems.compute_errors(random_systems.draw_case(seed, quick=seed < 8))
    assert errors["cost"] < 1e-6
    assert errors["control"] < 1e-4
