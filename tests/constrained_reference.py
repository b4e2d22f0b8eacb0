"""Several controls under constraints, in dense NumPy and SciPy. It shares no code with dd_ocp.

The state is eliminated, which leaves a problem in the control dofs ``u``. Its linearisation at
``u`` is a quadratic programme, solved as a non-negative least-squares problem (Lawson and Hanson,
Solving Least Squares Problems, chapter 23). The solution is the optimum of a linear problem. For a
nonlinear problem, it equals ``u`` if and only if ``u`` satisfies the KKT conditions.
"""

from types import SimpleNamespace

import numpy as np
from reference import (
    NONLINEARITIES,
    assemble_advection_diffusion,
    assemble_local_matrices,
    assemble_p1_mass,
    compute_simplex_volumes,
)
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import linprog, nnls


def to_dense_float(matrix):
    return matrix.toarray().astype(float)


def assemble_tangential_stiffness(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    differences = np.vstack([-np.ones(edges.shape[1]), np.eye(edges.shape[1])])
    local = differences @ np.linalg.inv(edges @ edges.mT) @ differences.T
    local *= compute_simplex_volumes(points, simplices)[:, None, None]
    return to_dense_float(assemble_local_matrices((len(points),) * 2, simplices, simplices, local))


def assemble_control_matrices(case, control):
    """Return a control's mass matrix ``M`` and its control-to-load matrix ``B``."""
    M = to_dense_float(assemble_p1_mass(case.points, control.region))
    volumes = compute_simplex_volumes(case.points, control.region)
    if control.element == "P1":
        return M, M
    if control.element == "numbers":
        return volumes.sum() * np.eye(len(control.shapes)), M @ control.shapes.T
    vertex_weights = volumes[:, None, None] / control.region.shape[1]
    shape = (len(case.points), len(case.cells))
    B = to_dense_float(
        assemble_local_matrices(
            shape, control.region, np.flatnonzero(control.inside)[:, None], vertex_weights
        )
    )
    return np.diag(B.sum(axis=0)), B


class ConstrainedReference:
    """The discrete problem of a case from ``random_constraints``.

    The state solves ``K y + f(y) = load + B u`` at the free nodes, and equals ``dirichlet_values +
    T u`` elsewhere.
    """

    def __init__(self, case):
        self.case = case
        domain_mass = assemble_p1_mass(case.points, case.cells)
        robin_matrix = case.transfer * assemble_p1_mass(case.points, case.robin_facets)
        self.K = to_dense_float(
            assemble_advection_diffusion(case.points, case.cells, case.diffusion, case.flow)
            + case.reaction * domain_mass
            + robin_matrix
        )
        self.load = (
            to_dense_float(domain_mass) @ case.source + to_dense_float(robin_matrix) @ case.ambient
        )
        self.volumes = to_dense_float(domain_mass).sum(axis=1)
        self.M = to_dense_float(assemble_p1_mass(case.points, case.observed))
        self.is_fixed, blocks = case.is_dirichlet.copy(), []
        for control in reversed(case.controls):  # the last takes precedence at shared nodes
            blocks.insert(0, self._assemble_control(control))
        self.Q, self.mass = (block_diag(*(b[k] for b in blocks)) for k in (0, 1))
        self.B, self.T, self.l1_weight, self.pinned = (
            np.concatenate([b[k] for b in blocks], axis=-1) for k in range(2, 6)
        )
        self.free = np.isnan(self.pinned)
        self.control_index = np.repeat(np.arange(len(blocks)), [len(b[0]) for b in blocks])

    def _assemble_control(self, control):
        case, (M, B) = self.case, assemble_control_matrices(self.case, control)
        Q = control.alpha * M + (
            control.h1 * assemble_tangential_stiffness(case.points, control.region)
            if control.h1
            else 0
        )
        T, pinned = 0 * B, np.where(M.diagonal() > 0, np.nan, 0.0)
        if control.kind == "dirichlet":
            in_region = np.isin(np.arange(len(case.points)), control.region)
            T = control.shapes.T if control.element == "numbers" else np.diag(control.shapes[0])
            T, B = T * (in_region & ~self.is_fixed)[:, None], 0 * B
            self.is_fixed |= in_region
            if control.element == "P1":
                pinned = np.where(
                    in_region & case.is_dirichlet, case.dirichlet_values / control.shapes[0], pinned
                )
        return Q, M, B, T, control.l1 * M.sum(axis=1) * np.isnan(pinned), pinned

    def solve_state(self, u, start=0.0):
        """Return the state ``y`` and ``S = dy/du``, by Newton's method with bounded steps."""
        case, free = self.case, ~self.is_fixed
        y = np.where(free, start, case.dirichlet_values * case.is_dirichlet + self.T @ u)
        S = self.T.copy()
        for _ in range(300):
            f, df, _ = (
                case.strength * self.volumes * g(y) for g in NONLINEARITIES[case.nonlinearity]
            )
            K = self.K + np.diag(df)
            step = np.linalg.solve(
                K[free][:, free], (self.load + self.B @ u - self.K @ y - f)[free]
            )
            y[free] += step / (max(abs(step).max(), 1) if case.strength else 1)
            if abs(step).max() <= 1e-9 * abs(y).max():
                S[free] = np.linalg.solve(K[free][:, free], (self.B - K @ self.T)[free])
                return y, S
        raise RuntimeError("the reference's state did not converge")

    def compute_cost(self, y, u):
        misfit = y - self.case.target
        return (misfit @ self.M @ misfit + u @ self.Q @ u) / 2 + self.l1_weight @ abs(u)

    def evaluate_constraint(self, constraint, u, y, S):
        """Return the values that ``constraint`` bounds, and their Jacobian in ``u``."""
        if constraint.of != "state":
            control_mask, identity = self.control_index == constraint.of, np.eye(len(u))
            rows = identity[control_mask & self.free]
            if constraint.integral:
                rows = self.mass[control_mask].sum(axis=0, keepdims=True)
            return rows @ u, rows
        M = to_dense_float(assemble_p1_mass(self.case.points, constraint.region))
        if constraint.integral:
            weights = y @ M if constraint.squared else M.sum(axis=0)
            return np.array([weights @ y]), (2 if constraint.squared else 1) * weights[None] @ S
        nodes = (M.diagonal() > 0) & ~self.case.is_dirichlet
        return (y - constraint.profile)[nodes], S[nodes]

    def compute_nodal_weights(self, constraint):
        """Return the basis functions' integrals at the dofs where a pointwise ``constraint``
        applies.
        """
        if constraint.of != "state":
            return self.mass.sum(axis=0)[(self.control_index == constraint.of) & self.free]
        weights = to_dense_float(assemble_p1_mass(self.case.points, constraint.region)).sum(axis=0)
        return weights[(weights > 0) & ~self.case.is_dirichlet]

    def linearize_constraints(self, constraints, u, y, S):
        """Return ``G step >= h`` for the free dofs, with each row's name and multiplier sign."""
        G, h, names, signs = [np.empty((0, self.free.sum()))], [np.empty(0)], [], []
        for constraint in constraints:
            values, rows = self.evaluate_constraint(constraint, u, y, S)
            for bound, sign in ((constraint.lower, 1), (constraint.upper, -1)):
                if np.isfinite(bound):
                    G.append(sign * rows[:, self.free])
                    h.append(sign * (bound - values))
                    names += [constraint.name] * len(values)
                    signs += [-sign] * len(values)
        return np.vstack(G), np.concatenate(h), np.array(names), np.array(signs)

    def list_constraints(self):
        """Return the controls' bounds as constraints, followed by the other constraints."""
        control_bounds = (
            SimpleNamespace(of=k, integral=False, name=c.name, lower=c.lower, upper=c.upper)
            for k, c in enumerate(self.case.controls)
        )
        return [*control_bounds, *self.case.constraints]

    def solve_linearized(self, u, y):
        """Return the optimum of the linearisation at ``u``, and each constraint's summed
        multiplier.

        The L1 term is linear within an orthant. A dof whose multiplier at zero exceeds twice its L1
        weight changes orthant, until the cost no longer decreases.
        """
        free, (y, S) = self.free, self.solve_state(u := np.where(self.free, u, self.pinned), y)
        G, h, names, multiplier_signs = self.linearize_constraints(self.list_constraints(), u, y, S)
        H = (S.T @ self.M @ S + self.Q)[free][:, free]
        g = (S.T @ self.M @ (y - self.case.target) + self.Q @ u)[free]
        x, l1_weight = u[free], self.l1_weight[free]
        has_l1, signs, best_value = l1_weight > 0, np.sign(x), np.inf
        uppers = np.array([c.upper for c in self.case.controls])[self.control_index[free]]
        signs[x == 0] = np.where(uppers > 0, 1, -1)[x == 0]
        while True:
            inequality_system = (
                np.vstack([G, np.diag(signs)[has_l1]]),
                np.append(h, -(signs * x)[has_l1]),
            )
            step, multipliers = solve_quadratic_program(
                H, g + signs * l1_weight, *inequality_system
            )
            value = step @ (H @ step / 2 + g) + l1_weight @ abs(x + step)
            flips = np.flatnonzero(has_l1)[multipliers[len(h) :] > 2 * l1_weight[has_l1]]
            if not len(flips) or value >= best_value:
                break
            signs[flips], best_value = -signs[flips], value
        u[free] += step
        multipliers = multipliers[: len(h)] * multiplier_signs
        return u, {c.name: multipliers[names == c.name].sum() for c in self.case.constraints}

    def compute_max_lower_bound(self, constraint, others, u):
        """Return the largest lower bound on ``constraint`` that ``others`` allow, if the PDE is
        linear.
        """
        y, S = self.solve_state(u)
        G, h, *_ = self.linearize_constraints(others, u, y, S)
        values, rows = self.evaluate_constraint(constraint, u, y, S)
        A = np.block([[-G, np.zeros((len(G), 1))], [-rows[:, self.free], np.ones((len(rows), 1))]])
        scale = 1 / np.maximum(abs(A).max(axis=0), 1e-30)
        solution = linprog(
            -np.eye(A.shape[1])[-1], A * scale, np.append(-h, values), bounds=(None, None)
        )
        return -solution.fun * scale[-1] if solution.success else np.inf


def solve_quadratic_program(H, g, G, h):
    """Return the minimiser of ``x H x / 2 + g x`` subject to ``G x >= h``, and the multipliers."""
    L = np.linalg.cholesky(H)
    E, shift = (solve_triangular(L, a, lower=True) for a in (G.T, g))
    lengths = np.linalg.norm(E, axis=0) + 1e-300
    E, f = E / lengths, (h + shift @ E) / lengths
    multipliers, scale = np.zeros(len(h)), f.max(initial=0)
    for _ in range(2 if scale > 0 else 0):  # the second pass is scaled by the distance itself
        weights = nnls(np.vstack([E, f / scale]), np.eye(len(g) + 1)[-1], maxiter=50 * len(h))[0]
        multipliers = scale * weights / (1 - f @ weights / scale)
        scale = np.linalg.norm(E @ multipliers)
    return solve_triangular(L.T, E @ multipliers - shift), multipliers / lengths
