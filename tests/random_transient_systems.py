"""Seeded flows, elastic bodies and coupled species in time, and their optima from SciPy.

The reference takes only the spatial matrices from DOLFINx, on one rank and in a mixed space. It
writes the scheme, the knots and the rate cost as Kronecker products, and factorises the result.
"""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import dd_ocp

TOLERANCE = 1e-5  # of each term of the cost, whose error is of first order in the control's
KINDS = "species", "stokes", "elasticity", "vibration"
METHODS = "multigrid", "schwarz", "reduced-space"


def draw_case(seed):
    """Return a case whose first field is controlled, observed, and clamped on the left."""
    rng = np.random.default_rng([seed, 23])
    case = SimpleNamespace(kind=KINDS[seed % len(KINDS)], method=METHODS[seed % len(METHODS)])
    if (case.kind, case.method) == ("vibration", "schwarz"):  # which refuses inertia
        case.method = "auto"
    case.cells = int(rng.integers(6, 9) if case.kind == "stokes" else rng.integers(10, 15))
    steps = int(rng.integers(3, 6))
    lengths = rng.uniform(0.2, 1, steps) if rng.random() < 0.5 else np.ones(steps)
    case.grid = 10 ** rng.uniform(-1, 0.3) * np.concatenate([[0], np.cumsum(lengths)]) / steps
    case.theta, case.alpha = rng.choice([1, 0.5]), 10 ** rng.uniform(-4, -1)
    case.stiffness, case.coupling = 10 ** rng.uniform(-1, 0.5, 2)
    case.inertia = rng.uniform(0.1, 1) * (case.kind == "vibration")
    case.knots = [0, case.grid[-1]] if rng.random() < 0.3 else None
    case.rate_cost = case.alpha * case.grid[1] ** 2 if rng.random() < 0.3 else None
    return case


def create_elements(case, msh):
    degrees_and_shapes = {"species": [(1, ()), (1, ())], "stokes": [(2, (2,)), (1, ())]}
    pairs = degrees_and_shapes.get(case.kind, [(1, (2,))])
    return [basix.ufl.element("Lagrange", msh.basix_cell(), k, shape=shape) for k, shape in pairs]


def create_integrands(case, msh, fields, tests):
    """Return each equation's terms: of the time derivative, by the scheme, and implicit."""
    k, c = (fem.Constant(msh, value) for value in (case.stiffness, case.coupling))
    (a, v), (b, w) = (fields[0], tests[0]), (fields[-1], tests[-1])
    storage, diffusion = ufl.inner(a, v), k * ufl.inner(ufl.grad(a), ufl.grad(v))
    if case.kind == "species":
        second_operator = ufl.inner(ufl.grad(b), ufl.grad(w)) + c * (b / 2 - a) * w
        return [storage, b * w], [diffusion + c * (a - b / 2) * v, second_operator], [0, 0]
    if case.kind == "stokes":
        return [storage, 0], [diffusion, 0], [-b * ufl.div(v), -w * ufl.div(a)]
    shear = k * ufl.inner(ufl.sym(ufl.grad(a)), ufl.grad(v))
    return [storage], [shear + c * ufl.div(a) * ufl.div(v)], [0]


def create_target_profile(field):
    x, y = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(field))
    return ufl.as_vector([x * y, 1 - x * x]) if field.ufl_shape else x * y


def create_problem(case, comm):
    msh = mesh.create_unit_square(comm, case.cells, case.cells)
    spaces = [fem.functionspace(msh, element) for element in create_elements(case, msh)]
    states, previous = ([fem.Function(V) for V in spaces] for _ in range(2))
    tests, u = [ufl.TestFunction(V) for V in spaces], fem.Function(spaces[0])
    t, tau, theta, alpha = (fem.Constant(msh, float(c)) for c in (0, 0, case.theta, case.alpha))
    rates = [(y - old) / tau for y, old in zip(states, previous, strict=True)]
    means = [theta * y + (1 - theta) * old for y, old in zip(states, previous, strict=True)]
    terms = [
        create_integrands(case, msh, fields, tests)[k]
        for k, fields in enumerate((rates, means, states))
    ]
    pde = [sum(equation_terms) * ufl.dx for equation_terms in zip(*terms, strict=True)]
    pde[0] -= ufl.inner(u, tests[0]) * ufl.dx
    if case.inertia:
        motion = dd_ocp.Kinematics(states[0], previous[0], tau, theta=case.theta)
        force = fem.Constant(msh, case.inertia) * motion.acceleration
        pde = [pde[0] + ufl.inner(force, tests[0]) * ufl.dx, motion.equation]
        states, previous = motion.states, motion.previous_states
    misfit = states[0] - t * create_target_profile(states[0])
    dofs = dd_ocp.TaggedMesh(msh).dofs(spaces[0], "left")
    return dd_ocp.ControlProblem(
        (ufl.inner(misfit, misfit) + alpha * ufl.inner(u, u)) / 2 * ufl.dx,
        pde,
        state=states,
        control=u,
        bcs=[fem.dirichletbc(fem.Function(spaces[0]), dofs)],
        knots=case.knots,
        rate_cost=case.rate_cost,
        time=dd_ocp.Time(
            points=case.grid,
            previous=[previous[0], None] if case.kind == "stokes" else previous,
            t=t,
            tau=tau,
            theta=case.theta,
        ),
    )


def assemble_spatial_terms(case):
    """Return the equation's three matrices, the first field's mass matrix, the target's load and
    squared norm, and a mask of the clamped dofs.
    """
    msh = mesh.create_unit_square(MPI.COMM_SELF, case.cells, case.cells)
    W = fem.functionspace(msh, basix.ufl.mixed_element(create_elements(case, msh)))
    trials, tests = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    integrands = [*map(sum, create_integrands(case, msh, trials, tests))]
    mass = ufl.inner(trials[0], tests[0])
    matrices = [
        sp.csr_array(fem.assemble_matrix(fem.form((term or mass) * ufl.dx)).to_scipy()) * bool(term)
        for term in (*(None if isinstance(term, int) else term for term in integrands), mass)
    ]
    profile = create_target_profile(tests[0])
    load = fem.assemble_vector(fem.form(ufl.inner(profile, tests[0]) * ufl.dx)).array
    squared_norm = fem.assemble_scalar(fem.form(ufl.inner(profile, profile) * ufl.dx))
    left = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-12)
    is_clamped = np.isin(np.arange(len(load)), fem.locate_dofs_topological(W.sub(0), 1, left))
    return *matrices, load, squared_norm, is_clamped


def compute_cost_terms(case):
    """Return the optimal tracking cost, and the sum of the control's costs."""
    storage, operator, implicit, M, load, squared_norm, is_clamped = assemble_spatial_terms(case)
    times, taus = case.grid[1:], np.diff(case.grid)
    identity, shift, weights = np.eye(len(taus)), np.eye(len(taus), k=-1), np.diag(taus)
    derivative = (identity - shift) / taus[:, None]
    mean = case.theta * identity + (1 - case.theta) * shift
    rate = derivative + case.inertia * derivative @ np.linalg.solve(mean, derivative)
    K = sp.kron(rate, storage) + sp.kron(mean, operator) + sp.kron(identity, implicit)
    control_times = times - (1 - case.theta) * taus
    knots = control_times if case.knots is None else np.array(case.knots)
    W = np.transpose([np.interp(control_times, knots, unit) for unit in np.eye(len(knots))])
    D = np.diff(np.eye(len(knots)), axis=0)
    penalty = case.alpha * W.T @ weights @ W + (case.rate_cost or 0) * D.T / np.diff(knots) @ D
    # The control is ``gain`` times the adjoint, at each dof of the first field.
    gain = np.linalg.solve(penalty, W.T)
    observation, C = sp.kron(weights, M), sp.kron(W @ gain, M)
    rhs, is_free = np.kron(taus * times, load), np.tile(~is_clamped, 2 * len(taus))
    A = sp.block_array([[observation, K.T], [K, -C]], format="csr")[is_free][:, is_free]
    solution = np.zeros(len(is_free))
    solution[is_free] = spsolve(A.tocsc(), np.append(rhs, 0 * rhs)[is_free])
    y, p = np.split(solution, 2)
    tracking = y @ (observation @ y) - 2 * y @ rhs + squared_norm * taus @ times**2
    return tracking / 2, p @ (C @ p) / 2


def compute_error(case):
    """Return the result, and the largest relative error of a term of its cost."""
    result = dd_ocp.solve(create_problem(case, MPI.COMM_WORLD), case.method)
    actual = result.cost["tracking"], result.objective - result.cost["tracking"]
    return result, np.abs(np.divide(actual, compute_cost_terms(case)) - 1).max()
