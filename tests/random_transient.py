"""Seeded 1D transient problems, and their optima from dense matrices and time stepping."""

from types import SimpleNamespace

import numpy as np
import ufl
from constrained_reference import solve_quadratic_program
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.linalg import block_diag

import dd_ocp

TOLERANCES = {"cost": 1e-6, "control": 1e-4, "state": 1e-5}
KINDS = "source", "dg0", "flux", "number", "dirichlet", "initial"
METHODS = "multigrid", "direct", "auto"


def draw_case(seed, quick=False):
    """Return a case with a fixed or controlled left end. The zero control is strictly feasible."""
    rng = np.random.default_rng([seed, 17])
    case = SimpleNamespace(seed=seed, verbose=False, method=METHODS[seed % len(METHODS)])
    case.cells, case.steps = 4 * int(rng.integers(8, 12 if quick else 20)), int(rng.integers(1, 8))
    case.end, case.theta = 10 ** rng.uniform(-1, 0.5), rng.choice([1, 0.5])
    case.diffusion, case.flow = 10 ** rng.uniform(-1.5, 0), rng.choice([0, 0.3])
    case.drift, case.strength, case.final = (rng.choice([0, 0, size]) for size in (0.5, 0.1, 2.0))
    case.kinds = sorted(rng.choice(KINDS, rng.integers(1, 3), replace=False), key=KINDS.index)
    case.alphas = 10 ** rng.uniform(-2.5 if case.strength else -5, -1, len(case.kinds))
    case.bounds = [rng.choice([None, rng.uniform(0.2, 2)]) for _ in case.kinds]
    case.l1 = rng.choice([0, 0, 1e-3]) * (case.bounds[0] is not None)
    case.state_bound, case.integral_bound = (
        rng.choice([None, None, size]) for size in (0.45, 0.35)
    )
    case.sensors = rng.choice(["", "", "timed", "always"])
    case.points, case.values = rng.uniform(0, 1, 6), rng.uniform(0, 1, 6)
    case.times = case.end * np.concatenate([[0, 1], rng.uniform(0, 1, 4)])
    draw_time_independent_controls(case, np.random.default_rng([seed, 18]))
    draw_temporal_features(case, np.random.default_rng([seed, 19]))
    if seed % 4 == 3 and not case.state_bound:  # whose penalty takes that method many iterations
        case.method = "reduced-space"
    return case


def draw_temporal_features(case, rng):
    """Add unequal steps and inertia, and knots and rate terms for the controls that have steps."""
    lengths = rng.uniform(0.2, 1, case.steps) if rng.random() < 0.5 else np.ones(case.steps)
    case.grid = case.end * np.concatenate([[0], np.cumsum(lengths)[:-1] / lengths.sum(), [1]])
    case.inertia = rng.choice([0, 0, 0.3 * case.end])
    case.bound_slope = rng.choice([0, 0, -0.7, 0.7])
    case.max_rates, case.rate_costs, case.knots = [], [], []
    for kind, alpha in zip(case.kinds, case.alphas, strict=True):
        is_used = (rng.random(3) < 0.35) & (kind not in ("initial", "steady"))
        case.max_rates.append(rng.uniform(0.05, 1) / case.end if is_used[0] else None)
        case.rate_costs.append(
            alpha * 10 ** rng.uniform(-2, 1) * case.end**2 if is_used[1] else None
        )
        # The first step lies before the inner knot, and the last two after it.
        inner_knot = rng.uniform(*case.grid[[1, max(case.steps - 2, 1)]])
        knots = [[0.3 * case.end], [0, case.end], [0, inner_knot, case.end]]
        case.knots.append(knots[min(case.steps // 2, 2)] if is_used[2] else None)


def draw_time_independent_controls(case, rng):
    """Add initial controls on a sub-region, and a steady source with time-dependent constraints."""
    variant = rng.choice(["", "initial", "steady"])
    case.initial_left, case.steady_constraint, case.steady_slope = 0.0, "", rng.choice([-0.6, 0.6])
    if variant and variant not in case.kinds:
        case.kinds, case.bounds = [*case.kinds, str(variant)], [*case.bounds, None]
        case.alphas = np.append(case.alphas, 10 ** rng.uniform(-2.5, -1))
    if variant == "initial":
        case.initial_left = rng.choice([0.25, 0.5])
        case.sensors = rng.choice([case.sensors, "timed"])
        case.times[2] = rng.uniform(0.1, 0.9) * case.end / case.steps  # within the first step
    if variant == "steady":
        case.steady_constraint = rng.choice(["upper", "bound", "integral"])


def compute_steady_limit(case, t):
    """Return the upper bound of the steady source at the time t. It is positive."""
    return 0.1 * (1 + case.steady_slope * t / case.end)


def compute_bound_factor(case, t):
    """Return the factor on the controls' upper bounds at the time t. It is positive."""
    return 1 + case.bound_slope * (t / case.end) ** 2


def describe_case(case):
    hidden = "points", "values", "times", "verbose"
    return ", ".join(f"{key} {value}" for key, value in vars(case).items() if key not in hidden)


def evaluate_target(x, t):
    return 4 * x * (1 - x) * (1 + t) - 0.2


def create_problem(case, comm):
    msh = mesh.create_unit_interval(comm, case.cells)
    rod, V = dd_ocp.TaggedMesh(msh), fem.functionspace(msh, ("Lagrange", 1))
    y, previous, target_function, boundary_values = (fem.Function(V) for _ in range(4))
    v = ufl.TestFunction(V)
    dx = ufl.dx(msh)
    t, tau = fem.Constant(msh, 0.0), fem.Constant(msh, 0.0)
    x = ufl.SpatialCoordinate(msh)[0]
    previous.interpolate(lambda x: 0.2 * x[0])

    def create_constant(value):
        return fem.Constant(msh, float(value))

    steady_limit = create_constant(1)
    upper = [
        create_constant(bound) if bound and case.bound_slope and kind != "initial" else bound
        for bound, kind in zip(case.bounds, case.kinds, strict=True)
    ]

    def update_data(time):
        target_function.interpolate(lambda x: evaluate_target(x[0], time))
        boundary_values.x.array[:] = 0.1 * np.sin(time)
        steady_limit.value = compute_steady_limit(case, time)
        for constant, bound in zip(upper, case.bounds, strict=True):
            if bound and isinstance(constant, fem.Constant):
                constant.value = bound * compute_bound_factor(case, time)

    mean = create_constant(case.theta) * y + create_constant(1 - case.theta) * previous
    diffusion = create_constant(case.diffusion) * (1 + case.drift * t * x if case.drift else 1)
    pde = (y - previous) / tau * v * dx + diffusion * mean.dx(0) * v.dx(0) * dx
    motion = dd_ocp.Kinematics(y, previous, tau, theta=case.theta)
    motion.previous_velocity.interpolate(lambda x: 0.1 - 0.3 * x[0])
    if case.inertia:
        pde += create_constant(case.inertia) * motion.acceleration * v * dx
    pde += create_constant(case.flow) * mean.dx(0) * v * dx
    if case.strength:
        pde += case.strength * y**3 * v * dx(scheme="vertex", degree=1)
    cost = 0.5 * (y - target_function) ** 2 * dx
    final = create_constant(case.final) / 2 * (y - 1) ** 2 * dx
    controls, initial = [], None
    for kind, alpha in zip(case.kinds, case.alphas, strict=True):
        u = fem.Function(fem.functionspace(msh, ("DG", 0)) if kind == "dg0" else V)
        controls.append(u := dd_ocp.parameters(msh) if kind == "number" else u)
        measures = {
            "flux": rod.ds("right"),
            "dirichlet": rod.ds("left"),
            "number": rod.dx("x > 0.5"),
        }
        measure = measures.get(kind, dx)
        if kind == "initial":
            final = final + create_constant(alpha) / 2 * u**2 * rod.dx(f"x > {case.initial_left}")
            initial = u
            continue
        cost += create_constant(alpha) / 2 * u**2 * measure
        pde -= 0 if kind == "dirichlet" else u * v * measure
    constraints = [dd_ocp.Bound(y, upper=case.state_bound + t / 10)] if case.state_bound else []
    constraints += (
        [dd_ocp.Integral(y * dx, upper=case.integral_bound)] if case.integral_bound else []
    )
    steady_controls = controls[-1:] if case.steady_constraint else []
    if case.steady_constraint == "upper":
        upper[-1] = steady_limit
    elif case.steady_constraint == "bound":
        constraints.append(dd_ocp.Bound(controls[-1], upper=steady_limit))
    elif case.steady_constraint == "integral":
        constraints.append(dd_ocp.Integral(controls[-1] * dx, upper=steady_limit))
    times = case.times if case.sensors == "timed" else None
    return dd_ocp.ControlProblem(
        cost,
        [pde, motion.equation] if case.inertia else pde,
        state=motion.states if case.inertia else y,
        control=controls,
        bcs=[]
        if "dirichlet" in case.kinds
        else [fem.dirichletbc(boundary_values, rod.dofs(V, "left"))],
        lower=[
            bound and (0 if case.l1 and not k else -bound) for k, bound in enumerate(case.bounds)
        ],
        upper=upper,
        l1=[case.l1 or None, None, None][: len(controls)],
        constraints=constraints,
        observations=dd_ocp.Observations(case.points, case.values, times=times)
        if case.sensors
        else None,
        controlled_facets=[rod.facets("left") if k == "dirichlet" else None for k in case.kinds],
        max_rate=case.max_rates,
        rate_cost=case.rate_costs,
        knots=case.knots,
        time=dd_ocp.Time(
            points=case.grid,
            previous=motion.previous_states if case.inertia else previous,
            t=t,
            tau=tau,
            theta=case.theta,
            final=final,
            initial_control=initial,
            steady_controls=steady_controls,
            update=update_data,
        ),
    )


class TransientReference:
    """The discrete problem. The unknown is ordered by control, then by time step or knot."""

    def __init__(self, case):
        self.case, self.x, self.taus = case, np.linspace(0, 1, case.cells + 1), np.diff(case.grid)
        n, h, eye = case.cells + 1, 1 / case.cells, np.eye(case.cells + 1)
        self.slope, self.mean = (eye[1:] - eye[:-1]) / h, (eye[1:] + eye[:-1]) / 2
        self.M = h * self.mean.T @ self.mean + h**3 / 12 * self.slope.T @ self.slope
        right_half_load = h * self.mean[case.cells // 2 :].sum(axis=0)[:, None]
        first_node = round(case.initial_left * case.cells)
        slope, mean = self.slope[first_node:, first_node:], self.mean[first_node:, first_node:]
        initial_mass = h * mean.T @ mean + h**3 / 12 * slope.T @ slope
        self.masses, self.sources = zip(
            *(
                {
                    "source": (self.M, self.M),
                    "dg0": (h * np.eye(n - 1), h * self.mean.T),
                    "flux": (np.eye(1), eye[:, -1:]),
                    "number": (np.eye(1) / 2, right_half_load),
                    "dirichlet": (np.eye(1), eye[:, :1]),
                    "initial": (initial_mass, eye[:, first_node:]),
                    "steady": (self.M, self.M),
                }[kind]
                for kind in case.kinds
            ),
            strict=True,
        )
        single_weights = {"initial": np.eye(1), "steady": case.end * np.eye(1)}
        self.grids, self.interpolations, penalties, l1_weights = [], [], [], []
        for k, (kind, mass) in enumerate(zip(case.kinds, self.masses, strict=True)):
            weights = single_weights.get(kind, np.diag(self.taus))
            times = case.grid[1:] - (kind != "dirichlet") * (1 - case.theta) * self.taus
            times = times[: len(weights)]
            grid = times if case.knots[k] is None else np.array(case.knots[k])
            W = np.transpose([np.interp(times, grid, unit) for unit in np.eye(len(grid))])
            D = np.diff(np.eye(len(grid)), axis=0)
            rate_term = (case.rate_costs[k] or 0) * D.T / np.diff(grid) @ D
            penalties.append(np.kron(case.alphas[k] * W.T @ weights @ W + rate_term, mass))
            l1_weights.append(
                case.l1 * (k == 0) * np.kron((weights @ W).sum(axis=0), mass.sum(axis=0))
            )
            self.grids.append((grid, times))
            self.interpolations.append(W)
        self.Q, self.l1_weight = block_diag(*penalties), np.concatenate(l1_weights)
        self.control_index = np.repeat(np.arange(len(penalties)), [len(Q) for Q in penalties])
        self.expansion = block_diag(
            *(
                np.kron(W, np.eye(len(m)))
                for W, m in zip(self.interpolations, self.masses, strict=True)
            )
        )

    def _select_values(self, k, time_matrix):
        """Return the matrix from the unknown to ``time_matrix`` times each dof of control k."""
        result = np.zeros((len(time_matrix) * len(self.masses[k]), len(self.control_index)))
        result[:, self.control_index == k] = np.kron(time_matrix, np.eye(len(self.masses[k])))
        return result

    def _assemble_source_matrix(self, kinds, step):
        """Return the matrix from the unknown to the source of ``kinds`` of control at ``step``."""
        result = np.zeros((len(self.x), len(self.control_index)))
        for k, (kind, B) in enumerate(zip(self.case.kinds, self.sources, strict=True)):
            if kind in kinds:
                W = self.interpolations[k]
                result += B @ self._select_values(k, W[[min(step, len(W) - 1)]])
        return result

    def iter_control_constraints(self):
        """Yield each ``G`` and ``h`` of the controls' bounds and rate limits ``G u >= h``."""
        case = self.case
        for k, (bound, (grid, times)) in enumerate(zip(case.bounds, self.grids, strict=True)):
            identity, limits = np.eye(len(grid)), []  # each matrix in time, and its upper bounds
            if bound:
                upper = bound * compute_bound_factor(case, case.grid[1:])
                upper = np.full(1, bound) if case.kinds[k] == "initial" else upper
                limits.append((-identity, np.full(len(grid), 0 if case.l1 and not k else bound)))
                limits.append((self.interpolations[k], upper))
                if case.knots[k] is not None:  # the looser bound of the steps around each knot
                    before = np.maximum(np.searchsorted(times, grid, "right") - 1, 0)
                    after = np.minimum(np.searchsorted(times, grid), len(times) - 1)
                    limits.append((identity, np.maximum(upper[before], upper[after])))
            if case.max_rates[k]:
                intervals = self.taus[1:] if case.knots[k] is None else np.diff(grid)
                D = np.diff(identity, axis=0)
                limits += [(sign * D, case.max_rates[k] * intervals) for sign in (1, -1)]
            for matrix, upper in limits:
                yield -self._select_values(k, matrix), -np.repeat(upper, len(self.masses[k]))

    def integrate_state(self, u):
        """Return the states from time 0 on, and their Jacobians with respect to ``u``."""
        case, h, M = self.case, 1 / self.case.cells, self.M
        dys = [self._assemble_source_matrix(["initial"], 0)]
        ys = [0.2 * self.x + dys[0] @ u]
        velocity, velocity_jacobian = 0.1 - 0.3 * self.x, 0 * dys[0]
        for step, (t, tau) in enumerate(zip(case.grid[1:], self.taus, strict=True)):
            B = self._assemble_source_matrix([*KINDS[:4], "steady"], step)
            dirichlet_row = self._assemble_source_matrix(["dirichlet"], step)[0]
            k = case.diffusion * (1 + case.drift * t * self.mean @ self.x)
            K = h * (self.slope.T * k + case.flow * self.mean.T) @ self.slope
            # The new velocity is eliminated, which leaves the old one as a source.
            momentum = case.inertia / (case.theta * tau) * M
            storage = (M + momentum) / tau
            new, old = storage + case.theta * K, storage - (1 - case.theta) * K
            y, lumped = ys[-1].copy(), case.strength * M.sum(axis=1)
            y[0] = dirichlet_row @ u if "dirichlet" in case.kinds else 0.1 * np.sin(t)
            for _ in range(30 if case.strength else 1):
                J = new + np.diag(3 * lumped * y**2)
                residual = new @ y + lumped * y**3 - old @ ys[-1] - B @ u - momentum @ velocity
                y[1:] -= np.linalg.solve(J[1:, 1:], residual[1:])
            J[0], rhs = np.eye(len(y))[0], old @ dys[-1] + B + momentum @ velocity_jacobian
            rhs[0] = dirichlet_row
            ys.append(y)
            dys.append(np.linalg.solve(J, rhs))
            velocity, velocity_jacobian = (
                ((states[-1] - states[-2]) / tau - (1 - case.theta) * old_velocity) / case.theta
                for states, old_velocity in ((ys, velocity), (dys, velocity_jacobian))
            )
        return np.array(ys), np.array(dys)

    def compute_misfits(self, ys, dys):
        """Return residuals whose squares sum to twice the tracking cost, and their Jacobian."""
        case, root, times = self.case, np.linalg.cholesky(self.M).T, self.case.grid
        at_steps = np.eye(len(ys))
        terms = [(at_steps[-1], case.final**0.5 * root, case.final**0.5 * root.sum(axis=1))]
        E = np.transpose(
            [
                np.interp(case.points, self.x, basis_function)
                for basis_function in np.eye(len(self.x))
            ]
        )
        for step, t in list(enumerate(times))[1:]:
            weight = self.taus[step - 1] ** 0.5
            terms.append(
                (at_steps[step], weight * root, weight * root @ evaluate_target(self.x, t))
            )
            if case.sensors == "always":
                terms.append((at_steps[step], weight * E, weight * case.values))
        if case.sensors == "timed":
            for k, t in enumerate(case.times):
                terms.append(
                    (np.array([np.interp(t, times, s) for s in at_steps]), E[[k]], case.values[[k]])
                )
        residuals = [W @ (time_weights @ ys) - data for time_weights, W, data in terms]
        return np.concatenate(residuals), np.vstack(
            [W @ np.tensordot(w, dys, 1) for w, W, _ in terms]
        )

    def compute_optimum(self):
        """Return the optimal cost, unknown and states, by Gauss-Newton steps."""
        case, u, eye = self.case, np.zeros(len(self.control_index)), np.eye(len(self.control_index))
        free = slice(0 if "dirichlet" in case.kinds else 1, None)
        for _ in range(200):
            ys, dys = self.integrate_state(u)
            r, J = self.compute_misfits(ys, dys)
            rows = [(np.zeros((1, len(u))), [-1.0])]  # each G and h of G step >= h
            rows += [(G, h - G @ u) for G, h in self.iter_control_constraints()]
            for step in range(1, len(ys)):
                if case.state_bound:
                    rows.append(
                        (-dys[step, free], ys[step, free] - case.state_bound - case.grid[step] / 10)
                    )
                if case.steady_constraint:
                    selection = eye[self.control_index == len(case.kinds) - 1]
                    if case.steady_constraint == "integral":
                        selection = self.M.sum(axis=0)[None] @ selection
                    limit = compute_steady_limit(case, case.grid[step])
                    rows.append((-selection, selection @ u - limit))
                if case.integral_bound:
                    volumes = self.M.sum(axis=0)[None]
                    rows.append((-volumes @ dys[step], volumes @ ys[step] - case.integral_bound))
            G, h = (np.concatenate(part) for part in zip(*rows, strict=True))
            used = np.abs(G).sum(axis=1) > 1e-14
            G, h = (G[used], h[used]) if used.any() else (eye[:1], np.array([-1e9]))
            step = solve_quadratic_program(
                J.T @ J + self.Q, J.T @ r + self.Q @ u + self.l1_weight, G, h
            )[0]
            if np.abs(step).max() <= 1e-9 * np.abs(u).max():
                break
            u = u + step * (0.6 if case.strength else 1)
        return (r @ r + u @ self.Q @ u) / 2 + self.l1_weight @ u, self.expansion @ u, ys


def gather_time_values(field):
    """Return a series or function with one row per time, and its dofs sorted by x."""
    V = field.function_space
    values = np.atleast_2d(field.x.array if isinstance(field, fem.Function) else field.array)
    if V.ufl_element().is_real:
        return values
    owned, comm = V.dofmap.index_map.size_local, V.mesh.comm
    x = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned, 0]))
    return np.hstack(comm.allgather(values[:, :owned]))[:, np.argsort(x)]


def compute_errors(case):
    """Return the result and its relative errors."""
    result = dd_ocp.solve(create_problem(case, MPI.COMM_WORLD), case.method, verbose=case.verbose)
    cost, u, ys = TransientReference(case).compute_optimum()
    columns = {"flux": slice(-1, None), "dirichlet": slice(1)}
    columns["initial"] = slice(
        round(case.initial_left * case.cells), None
    )  # the state checks the rest
    state = result.state[0] if case.inertia else result.state
    pairs = zip(result.control, case.kinds, strict=True)
    actual = np.concatenate(
        [gather_time_values(f)[:, columns.get(kind, slice(None))].ravel() for f, kind in pairs]
    )
    return result, {
        "cost": abs(result.objective / cost - 1),
        "control": np.abs(actual - u).max() / max(np.abs(u).max(), 1e-3),
        "state": np.abs(gather_time_values(state) - ys).max() / np.abs(ys).max(),
    }
