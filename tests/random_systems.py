"""Random elasticity and coupled fields with P1 elements, and their optimum in plain SciPy.

The states are a scalar ``a``, a displacement ``d``, or both: two species, elasticity, or heat with
elasticity. dd_ocp gets the second field in a random unit.
"""

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from mpi4py import MPI
from random_problems import CaseDiscretization, CaseSampler, create_simplex_grid
from reference import (
    assemble_local_matrices,
    assemble_p1_mass,
    compute_simplex_volumes,
    find_exterior_facets,
)
from scipy.sparse.linalg import spsolve

import dd_ocp
from dd_ocp._linear.settings import PRECONDITIONER_TYPES

KINDS = "elasticity", "species", "thermoelasticity"


def draw_case(seed, quick=False):
    """Return a case large enough for a coarse level. With ``quick``, cases share compiled forms."""
    sampler = CaseSampler(seed)
    rng = sampler.rng
    case = sampler.case
    dim, case.kind = 2 if quick or sampler.sample_bool(0.6) else 3, KINDS[seed % 3]
    case.points, case.cells = create_simplex_grid(
        rng, rng.integers(*{2: (23, 30), 3: (7, 10)}[dim], dim)
    )
    methods = ["multigrid", "schwarz"] if quick else ["multigrid", "schwarz", "neumann-neumann"]
    case.method = str(rng.choice(methods))
    case.mixed = case.kind != "elasticity" and not quick and sampler.sample_bool(0.5)
    facets = find_exterior_facets(case.cells)
    right = facets[(case.points[facets, 0] == 1).all(axis=1)]
    case.controlled = (
        right
        if not quick and sampler.sample_bool(0.3)
        else case.cells[sampler.sample_region(case.cells) | sampler.sample_bool(0.5)]
    )
    case.observed = case.cells[sampler.sample_region(case.cells) | sampler.sample_bool(0.5)]
    case.dirichlet_masks = [case.points[:, 0] == 0, case.points[:, rng.integers(dim)] == 0]
    case.stiffness = np.where(
        sampler.sample_region(case.cells),
        sampler.sample_log_uniform(-3, 3) if sampler.sample_bool(0.4) else 1.0,
        1.0,
    )
    case.poisson = rng.uniform(0, 0.45)
    case.rate = sampler.sample_log_uniform(-1, 3 if case.kind == "species" else 0)
    case.alpha = sampler.sample_log_uniform(-6, 0)
    case.targets = np.array(
        [sampler.sample_function(1) for _ in range(1 if case.kind == "species" else dim)]
    ).T
    case.units = {
        "length": 1.0,
        "second": sampler.sample_log_uniform(-3, 3),
        "equation": sampler.sample_log_uniform(-3, 9),
    }
    return case


def compute_optimum(case):
    """Return the optimal cost and control. The last field is observed, and the first controlled."""
    points, cells, (n, dim) = case.points, case.cells, case.points.shape
    inverse = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]]).mT
    gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)

    def assemble_matrix(local):
        return assemble_local_matrices(
            (n, n), cells, cells, compute_simplex_volumes(points, cells)[:, None, None] * local
        )

    def assemble_stiffness_term(i, j):
        return assemble_matrix(
            case.stiffness[:, None, None] * gradients[:, :, None, i] * gradients[:, None, :, j]
        )

    laplace = assemble_matrix(gradients @ gradients.mT)
    stiffness = sum(assemble_stiffness_term(i, i) for i in range(dim))
    mu, axes = 0.5 / (1 + case.poisson), range(dim)
    lame = 2 * mu * case.poisson / (1 - 2 * case.poisson)
    rows = [
        [
            mu * (assemble_stiffness_term(j, i) + (i == j) * stiffness)
            + lame * assemble_stiffness_term(i, j)
            for j in axes
        ]
        for i in axes
    ]
    if case.kind == "species":
        R = case.rate * assemble_p1_mass(points, cells)
        rows = [[laplace + R, -R / 2], [-R, stiffness + R / 2]]
    elif case.kind == "thermoelasticity":
        thermal_coupling = [
            assemble_matrix(-case.rate * gradients[:, :, None, i] / (dim + 1)) for i in axes
        ]
        rows = [
            [laplace, *[None] * dim],
            *([p, *row] for p, row in zip(thermal_coupling, rows, strict=True)),
        ]
    count, tracked = len(rows), case.targets.shape[1]
    K, Q = sp.block_array(rows), assemble_p1_mass(points, case.controlled)
    controls = dim if case.kind == "elasticity" else 1
    M = sp.kron(
        sp.diags_array(1.0 * (np.arange(count) >= count - tracked)),
        assemble_p1_mass(points, case.observed),
    )
    C = sp.kron(sp.diags_array(1.0 * (np.arange(count) < controls)), Q)
    target = np.concatenate([np.zeros((count - tracked) * n), case.targets.T.ravel()])
    dirichlet_masks = np.concatenate(
        [case.dirichlet_masks[0]] * (count - tracked) + [case.dirichlet_masks[1]] * tracked
    )
    free, s = np.flatnonzero(np.tile(~dirichlet_masks, 2)), np.sqrt(case.alpha)
    A = sp.block_array([[M, s * K.T], [s * K, -C]]).astype(float).tocsr()[free][:, free]
    x = np.zeros(2 * count * n)
    x[free] = spsolve(A.tocsc(), np.append(M @ target, 0 * target).astype(float)[free])
    misfit, p = x[: count * n] - target, x[count * n :]
    control = p[: controls * n].reshape(controls, n).T / s * (Q.diagonal() > 0)[:, None]
    return float(misfit @ (M @ misfit) + p @ (C @ p)) / 2, control


def create_problem(case, comm):
    """Return the case's ControlProblem and its discretization."""
    discretization = CaseDiscretization(case, comm)
    msh = discretization.mesh
    dim = discretization.dim
    create_constant = discretization.create_constant
    grad = ufl.grad
    shapes = {"elasticity": [(dim,)], "species": [(), ()], "thermoelasticity": [(), (dim,)]}[
        case.kind
    ]
    elements = [basix.ufl.element("Lagrange", msh.basix_cell(), 1, shape=s) for s in shapes]
    if case.mixed:
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        state, spaces = fem.Function(W), [W.sub(0), W.sub(1)]
        fields, tests = ufl.split(state), ufl.TestFunctions(W)
    else:
        spaces = [fem.functionspace(msh, element) for element in elements]
        state = fields = [fem.Function(V) for V in spaces]
        tests = [ufl.TestFunction(V) for V in spaces]
    u = fem.Function(fem.functionspace(msh, elements[0]))
    (dc, _) = discretization.create_measure(case.controlled)
    (do, _) = discretization.create_measure(case.observed)
    (a, v) = (fields[0], tests[0])
    (b, w) = (fields[-1] / create_constant(case.units["second"]), tests[-1])
    k = discretization.create_function(discretization.D, case.stiffness)
    rate = create_constant(case.rate)
    nu = create_constant(case.poisson)
    first_equation = ufl.inner(grad(a), grad(v))
    if case.kind == "species":
        first_equation += rate * (a - b / 2) * v
        last_equation = k * ufl.inner(grad(b), grad(w)) + rate * (b / 2 - a) * w
    else:
        last_equation = ufl.inner(ufl.sym(grad(b)), grad(w)) + nu / (1 - 2 * nu) * ufl.div(
            b
        ) * ufl.div(w)
        last_equation = k / (1 + nu) * last_equation - (rate * a * ufl.div(w) if shapes[1:] else 0)
    unit, source = create_constant(case.units["equation"]), ufl.inner(u, v) * dc
    pde = [unit * last_equation * ufl.dx]
    pde = [first_equation * ufl.dx - source, *pde] if shapes[1:] else [pde[0] - unit * source]
    targets = [
        discretization.create_function(discretization.V, values) for values in case.targets.T
    ]
    misfit = b - (ufl.as_vector(targets) if shapes[-1] else targets[0])
    cost = (
        ufl.inner(misfit, misfit) / 2 * do + create_constant(case.alpha / 2) * ufl.inner(u, u) * dc
    )

    bcs = []
    for V, dirichlet_mask in zip(spaces[::-1], case.dirichlet_masks[::-1], strict=False):
        axis = np.flatnonzero((case.points[dirichlet_mask] == 0).all(axis=0))[0]
        collapsed = V.collapse()[0] if case.mixed else V
        dofs = fem.locate_dofs_geometrical(
            (V, collapsed) if case.mixed else V, lambda x, k=axis: abs(x[k]) < 1e-12
        )
        bcs.append(fem.dirichletbc(fem.Function(collapsed), dofs, *([V] if case.mixed else [])))
    pde = sum(pde[1:], pde[0]) if case.mixed else pde
    return dd_ocp.ControlProblem(cost, pde, state=state, control=u, bcs=bcs), discretization


def compute_errors(case, comm=MPI.COMM_WORLD):
    """Return dd_ocp's result for a case, without fallback, and its relative errors."""
    problem, discretization = create_problem(case, comm)
    result = dd_ocp.solve(problem, PRECONDITIONER_TYPES[case.method](), max_iterations=400)
    cost, control = compute_optimum(case)
    V, actual = result.control.function_space, np.zeros(control.shape)
    nodes = np.empty(len(discretization.nodes), int)
    nodes[V.dofmap.list] = discretization.nodes[discretization.V.dofmap.list]
    owned = V.dofmap.index_map.size_local
    actual[nodes[:owned]] = result.control.x.array.reshape(len(nodes), -1)[:owned]
    return result, {
        "cost": abs(result.objective / cost - 1),
        "control": abs(comm.allreduce(actual) - control).max() / abs(control).max(),
    }
