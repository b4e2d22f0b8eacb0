import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from support import allgather_array, gather_dense_matrix
from support.random_matrices import COMM, RandomMatrices, distribute_matrix, get_owned_rows

import dd_ocp
from dd_ocp._assembly.fields import Dofs, Field
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._linalg.kronecker import Kronecker, create_space_time_diagonal
from dd_ocp._linalg.sparse import Block, create_random_vector
from dd_ocp._linalg.varying import VaryingTerm
from dd_ocp._preconditioners.coarsening.transfer import CoarseStagedDofs
from dd_ocp._preconditioners.multigrid import smoother, time_line_factors
from dd_ocp._preconditioners.multigrid.time_line_smoother import TimeLineSmoother
from dd_ocp._system.elimination import Elimination
from dd_ocp._system.operator import Operator
from dd_ocp._system.system import BlockSystem


def create_heat_problem(comm, cells, steps, alpha):
    square = dd_ocp.TaggedMesh(mesh.create_unit_square(comm, cells, cells))
    V = fem.functionspace(square.mesh, ("Lagrange", 1))
    y, previous, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    t, inverse_dt, alpha = (fem.Constant(square.mesh, float(c)) for c in (0, steps, alpha))
    x = ufl.SpatialCoordinate(square.mesh)
    return dd_ocp.ControlProblem(
        ((y - t * x[0]) ** 2 + alpha * u**2) / 2 * ufl.dx,
        ((inverse_dt * (y - previous) - u) * v + ufl.dot(ufl.grad(y), ufl.grad(v))) * ufl.dx,
        state=y,
        control=u,
        bcs=[fem.dirichletbc(0.0, square.dofs(V, "boundary"), V)],
        time=dd_ocp.Time(end=1, steps=steps, previous=previous, t=t),
    )


def draw_system(source, size, steps):
    """Return a symmetric system with ``size`` dofs at a node.

    Each block has constant and varying terms. Within a node, some couplings in time are outside of
    the smoother's factors.
    """
    ranges = size * source.draw_ranges()
    dof_count = ranges[-1]

    def draw_term(offset, is_symmetric=False):
        dense = source.draw_dense(ranges, ranges)
        dense = dense + dense.T if is_symmetric else dense
        A = distribute_matrix(dense, ranges, ranges)
        blocks = [(n, Block(A, 0.3 * np.cos(n))) for n in range(-offset, steps)]
        return VaryingTerm.from_blocks(blocks, steps, offset)

    def draw_product(offsets, diagonal):
        dense = 0.3 * source.draw_dense(ranges, ranges)
        A = distribute_matrix(dense + dense.T + diagonal * np.eye(dof_count), ranges, ranges)
        bands = [np.linspace(1, 2, steps - abs(k)) * (-0.3 if k else 1) for k in offsets]
        return A, scipy.sparse.diags_array(bands, offsets=offsets)

    K = Kronecker([draw_product([0, -1, -2], 6)], [draw_term(0), draw_term(-1), draw_term(0, True)])
    M = Kronecker([draw_product([-1, 0, 1], 3)], [draw_term(0, True)])
    weights = get_owned_rows(source.rng.random(dof_count * steps), steps * ranges)
    C = create_space_time_diagonal(COMM, weights, steps)
    blocks = {
        (0, 0): Block(M),
        (1, 0): Block(K, 2),
        (0, 1): Block(K.transpose(), 2),
        (1, 1): Block(C, -1),
    }
    fixed = get_owned_rows(source.rng.random(dof_count) < 0.2, ranges)
    spatial_dofs = Dofs(COMM, np.empty((len(fixed), 0)), np.arange(len(fixed)) % size)
    spatial_dofs.block_size = size
    dofs = CoarseStagedDofs(spatial_dofs, steps)
    fields = [Field(role, dofs, np.repeat(fixed, steps)) for role in (Role.STATE, Role.ADJOINT)]
    return BlockSystem(COMM, fields, blocks)


@pytest.mark.parallel(ranks=3, all_cases=True)
@pytest.mark.parametrize(("seed", "size", "steps"), [(0, 1, 3), (1, 2, 16), (3, 1, 35), (4, 3, 5)])
def test_kernels_equal_their_dense_formulas(seed, size, steps, monkeypatch):
    monkeypatch.setattr(smoother, "_CHUNK_SIZE", 4 * steps)  # two lines in a chunk
    monkeypatch.setattr(time_line_factors, "RANK_DAMPING", 0)
    system = draw_system(RandomMatrices(seed), size, steps)
    with Operator(system) as operator:
        A, lines = gather_dense_matrix(operator.mat), TimeLineSmoother(operator)
        b, x = (operator.register(system.create_vector()) for _ in "bx")
        b.array[:] = create_random_vector(COMM, b.local_size)
        operator.product.mult(b, x)
        assert allgather_array(COMM, x.array) == pytest.approx(
            A @ allgather_array(COMM, b.array), abs=1e-12
        )
        b.array[system.fixed_rows] = 0
        rhs, rows = allgather_array(COMM, b.array), np.arange(len(A))
        node, step, field = rows // (2 * steps * size), rows // 2 % steps, rows % 2
        rank = allgather_array(COMM, np.full(b.local_size, COMM.rank))
        is_subdiagonal = (step[:, None] == step + 1) & (field[:, None] > field)
        is_factorised = (step[:, None] == step) | is_subdiagonal | is_subdiagonal.T
        is_lower = (node[:, None] > node) | ((node[:, None] == node) & is_factorised)
        lower, expected = A * is_lower * (rank[:, None] == rank), 0 * rhs
        for smooth, triangle in ((lines.presmooth, lower), (lines.postsmooth, lower.T)):
            smooth(b, x)
            expected += np.linalg.solve(triangle, rhs - A @ expected)
            max_error = np.abs(allgather_array(COMM, x.array) - expected).max()
            assert max_error < 1e-5 * np.abs(expected).max()  # the pivots have single precision
            chunks = [np.empty(0), *(chunk.copy() for chunk in lines.iter_residual(b, x))]
            residual = rhs - A @ allgather_array(COMM, x.array)
            assert allgather_array(COMM, np.concatenate(chunks)) == pytest.approx(
                residual, abs=1e-11
            )


@pytest.fixture
def forbid_large_space_time_matrices(monkeypatch):
    """Fail if a block is assembled for a system above the 5,000 unknowns that go to MUMPS."""
    assemble = Kronecker.explicit.func

    def assemble_small_matrix(matrix):
        explicit = assemble(matrix)
        assert explicit.pattern.column_ranges[-1] <= 2500
        return explicit

    monkeypatch.setattr(Kronecker.explicit, "func", assemble_small_matrix)


@pytest.mark.parallel(ranks=2)
@pytest.mark.usefixtures("forbid_large_space_time_matrices")
@pytest.mark.parametrize("alpha", [1e-4, 1, 1e-8])
def test_iterations_are_bounded_and_no_large_space_time_matrix_is_assembled(comm, alpha):
    for cells, steps in ((16, 12), (48, 5), (16, 100)):
        result = dd_ocp.solve(create_heat_problem(comm, cells, steps, alpha))
        assert result.preconditioner == "multigrid"
        assert result.iterations <= 14


def test_nodes_of_a_uniform_grid_share_their_factors(comm):
    forms = LagrangianForms(create_heat_problem(comm, 16, 12, 1e-4).spec())
    system = Elimination(DiscreteModel(forms).assemble_hessian()).system
    with Operator(system) as operator:
        factors, indices, _ = time_line_factors.factorize_time_lines(system, operator.time_lines)
    assert len(factors) <= 4  # inner nodes, edges and two kinds of corners
    assert comm.allreduce(len(indices)) == 17**2


def create_coupled_problem(comm, kind, cells, steps):
    """Return a problem whose control acts on the left half of the square."""
    square = dd_ocp.TaggedMesh(mesh.create_unit_square(comm, cells, cells))
    t, inverse_dt = (fem.Constant(square.mesh, float(c)) for c in (0, steps))
    scalar, vector = ("Lagrange", 1), ("Lagrange", 2 if kind == "thermoelastic" else 1, (2,))
    elements = {"elastic": [vector], "thermoelastic": [scalar, vector]}.get(kind, [scalar, scalar])
    spaces = [fem.functionspace(square.mesh, element) for element in elements]
    y, previous = ([fem.Function(V) for V in spaces] for _ in range(2))
    v, u = [*map(ufl.TestFunction, spaces)], fem.Function(spaces[0])
    x, inner, grad = ufl.SpatialCoordinate(square.mesh), ufl.inner, ufl.grad
    rates = [inverse_dt * inner(a - b, w) for a, b, w in zip(y, previous, v, strict=True)]
    diffusion = [inner(grad(a), grad(w)) for a, w in zip(y, v, strict=True)]
    if kind.endswith("elastic"):
        elasticity = 2 * inner(ufl.sym(grad(y[-1])), grad(v[-1])) + ufl.div(y[-1]) * ufl.div(v[-1])
    if kind == "elastic":
        terms = [rates[0] + elasticity]
    elif kind == "thermoelastic":  # the displacement is quasi-static
        terms, previous[1] = [rates[0] + diffusion[0], elasticity - y[0] * ufl.div(v[1])], None
    elif kind == "species":
        reaction = y[0] * (1 + y[0] * y[1]) - y[1]
        terms = [
            rates[0] + diffusion[0] + reaction * v[0],
            rates[1] + 0.05 * diffusion[1] - reaction * v[1],
        ]
    else:  # the second equation has no spatial operator
        terms = [rates[0] + diffusion[0] + y[1] * v[0], rates[1] - y[0] * v[1]]
    dx = square.dx("x < 0.5")
    pde = [term * ufl.dx for term in terms]
    pde[0] -= inner(u, v[0]) * dx
    observed = y[-1][1] if y[-1].ufl_shape else y[-1]
    misfit = (observed - t * x[0] / 10) ** 2 + (inner(y[0], y[0]) if len(y) > 1 else 0) / 100
    bcs = [fem.dirichletbc(fem.Function(V), square.dofs(V, "left")) for V in spaces]
    return dd_ocp.ControlProblem(
        misfit * ufl.dx + 1e-4 * inner(u, u) * dx,
        pde,
        state=y,
        control=u,
        bcs=bcs if kind.endswith("elastic") else bcs[:1],
        time=dd_ocp.Time(end=1, steps=steps, previous=previous, t=t),
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    "kind",
    ["species"]
    + [pytest.param(k, marks=pytest.mark.slow) for k in ("elastic", "thermoelastic", "ode")],
)
def test_multigrid_equals_direct_solver_on_coupled_fields(comm, kind):
    expected = dd_ocp.solve(create_coupled_problem(comm, kind, 8, 6), "direct")
    result = dd_ocp.solve(create_coupled_problem(comm, kind, 8, 6), "multigrid")
    assert result.preconditioner == "multigrid"
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("forbid_large_space_time_matrices")
@pytest.mark.parametrize("kind", ["species", "elastic", "thermoelastic", "ode"])
def test_iterations_on_coupled_fields_do_not_grow_with_mesh_or_steps(comm, kind):
    results = [
        dd_ocp.solve(create_coupled_problem(comm, kind, cells, steps), "multigrid")
        for cells, steps in ((12, 6), (36, 6), (12, 48))
    ]
    assert {result.preconditioner for result in results} == {"multigrid"}
    counts = [result.iterations / result.newton_steps for result in results]
    assert max(counts) <= min(counts[0] + 4, 25), counts
