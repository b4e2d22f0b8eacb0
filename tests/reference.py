"""Optimal control with P1 elements in plain NumPy and SciPy. It shares no code with dd_ocp.

minimise  1/2 |y - target|^2 + alpha/2 |u|^2 + h1/2 |grad u|^2 + l1 |u|_1,  lower <= u <= upper
-div(diffusion grad y) + flow . grad y + reaction y + strength f(y) = source + u

Matrices and residuals have extended precision, so that stiff inclusions cost it no digits.
"""

import math
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

LONG = np.longdouble
# Each entry is (f, f', f''). They are integrated by the vertex rule.
NONLINEARITIES = {
    "none": (np.zeros_like,) * 3,
    "cubic": (lambda y: y**3, lambda y: 3 * y**2, lambda y: 6 * y),
    "sinh": (np.sinh, np.cosh, np.sinh),
    "exp": (np.expm1, np.exp, np.exp),
}


def find_exterior_facets(cells):
    corners = combinations(range(cells.shape[1]), cells.shape[1] - 1)
    facets = np.sort(np.concatenate([cells[:, list(k)] for k in corners]), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    return facets[counts == 1]


def compute_simplex_volumes(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.mT)) / math.factorial(edges.shape[1])


def assemble_local_matrices(shape, rows, columns, entries):
    rows, columns, entries = np.broadcast_arrays(rows[:, :, None], columns[:, None, :], entries)
    return sp.csr_array((entries.astype(LONG).ravel(), (rows.ravel(), columns.ravel())), shape)


def assemble_p1_mass(points, simplices):
    n = simplices.shape[1]
    local = (
        compute_simplex_volumes(points, simplices)[:, None, None] * (1 + np.eye(n)) / (n * (n + 1))
    )
    return assemble_local_matrices((len(points),) * 2, simplices, simplices, local)


def assemble_advection_diffusion(points, cells, diffusion, flow):
    inverse = np.linalg.inv(points[cells[:, 1:]] - points[cells[:, :1]]).mT.astype(LONG)
    gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    local = np.reshape(diffusion, (-1, 1, 1)) * (gradients @ gradients.mT)
    local = local + (gradients @ flow)[:, None, :] / cells.shape[1]
    return assemble_local_matrices(
        (len(points),) * 2,
        cells,
        cells,
        compute_simplex_volumes(points, cells)[:, None, None] * local,
    )


class ReferenceProblem:
    """The discrete problem of a case from ``random_problems``."""

    def __init__(self, case):
        self.case = case
        n = len(case.points)
        domain_mass = assemble_p1_mass(case.points, case.cells)
        self.K = (
            assemble_advection_diffusion(case.points, case.cells, case.diffusion, case.flow)
            + case.reaction * domain_mass
        )
        self.load, self.volumes = domain_mass @ case.source.astype(LONG), domain_mass.sum(axis=1)
        self.M = assemble_p1_mass(case.points, case.observed)
        self.T = sp.csr_array((n, n), dtype=LONG)
        if case.kind == "DG0":
            cell_volumes = compute_simplex_volumes(case.points, case.cells) * case.in_control
            cell_indices = np.arange(len(case.cells))
            vertex_weights = cell_volumes[:, None, None] / case.cells.shape[1]
            self.B = assemble_local_matrices(
                (n, len(cell_volumes)), case.cells, cell_indices[:, None], vertex_weights
            )
            self.Q, self.T = sp.diags_array(cell_volumes.astype(LONG)).tocsr(), 0 * self.B
        else:
            self.B = self.Q = assemble_p1_mass(case.points, case.controlled)
        self.l1_weight, self.in_control_region = case.l1 * self.Q.sum(axis=1), self.Q.diagonal() > 0
        self.Q, self.is_fixed = case.alpha * self.Q, case.is_dirichlet.copy()
        if case.h1:
            self.Q = self.Q + assemble_advection_diffusion(
                case.points, case.controlled, case.h1, 0 * case.flow
            )
        if case.kind == "dirichlet":
            self.B, self.T = 0 * self.B, sp.diags_array(self.in_control_region.astype(LONG)).tocsr()
            self.is_fixed |= self.in_control_region

    def compute_cost(self, y, u):
        misfit = y - self.case.target
        return float((misfit @ (self.M @ misfit) + u @ (self.Q @ u)) / 2 + self.l1_weight @ abs(u))

    def compute_newton_step(self, y, u, p, l1_gradient, free):
        """Return the Newton step ``(dy, du, dp)`` and the control gradient after it.

        Args:
            l1_gradient: Gradient of the L1 term in the current orthant.
            free: Mask of the control dofs that may change.
        """
        case, T = self.case, self.T
        f, df, ddf = (
            case.strength * self.volumes * g(y) for g in NONLINEARITIES[case.nonlinearity]
        )
        K, M = self.K + sp.diags_array(df), self.M + sp.diags_array(ddf * p)
        B = K @ T - self.B
        A = sp.block_array([[M, M @ T, K.T], [T.T @ M, self.Q + T.T @ M @ T, B.T], [K, B, None]])
        state_gradient = self.M @ (y - case.target) + K.T @ p
        control_gradient = self.Q @ u - self.B.T @ p + T.T @ state_gradient + l1_gradient
        gradient = np.concatenate(
            [state_gradient, control_gradient, self.K @ y + f - self.load - self.B @ u]
        )
        A = A.tocsr()
        free_rows = np.flatnonzero(np.concatenate([~self.is_fixed, free, ~self.is_fixed]))
        scale = np.repeat([1, case.alpha**-0.5, case.alpha**0.5], [len(y), len(u), len(y)])[
            free_rows
        ]
        scale = sp.diags_array(scale)
        factors = splu((scale @ A[free_rows][:, free_rows] @ scale).astype(float).tocsc())
        step = 0 * gradient
        for _ in range(4):
            residual = scale @ (gradient + A @ step)[free_rows]
            step[free_rows] -= scale @ factors.solve(residual.astype(float))
        dy, du, dp = np.split(step, [len(y), len(y) + len(u)])
        return dy + T @ du, du, dp, (gradient + A @ step)[len(y) : -len(y)] - l1_gradient

    def compute_optimum(self, y, u):
        """Return the optimal state and control by a primal active-set method, one dof per step.

        The initial ``y`` and ``u`` affect only the number of steps.
        """
        case, y, p = self.case, y.astype(LONG), np.zeros(len(y), LONG)
        lower, upper = (
            np.where(self.in_control_region, bound, 0) for bound in (case.lower, case.upper)
        )
        u = np.clip(u, lower, upper).astype(LONG)
        tolerance = 1e-12 * max(abs(u).max(), 1e-3)
        for kink in (lower, upper, np.clip(0, lower, upper) if case.l1 else lower):
            u = np.where(abs(u - kink) <= 1e7 * tolerance, kink, u)
        free, sign = (lower < u) & (u < upper) & ((u != 0) | (case.l1 == 0)), np.sign(u)
        y = np.where(self.is_fixed, case.dirichlet_values * case.is_dirichlet + self.T @ u, y)
        for _ in range(3000):
            # Release the dof of steepest descent, so that it can balance the sources.
            if case.insulated and not free.any():
                pivot_mask = np.arange(len(u)) == np.flatnonzero(lower < upper)[0]
                direction = 1 if (u < upper).any() else -1
                signs = np.where(u != 0, np.sign(u), direction)
                movable = u != (upper if direction > 0 else lower)
                gradient = self.compute_newton_step(y, u, p, signs * self.l1_weight, pivot_mask)[3]
                descent_rates = (
                    -direction
                    * (gradient + signs * self.l1_weight)
                    / (self.B.sum(axis=0) + ~self.in_control_region)
                )
                k = np.where(movable, descent_rates, -np.inf).argmax()
                free[k], sign[k] = True, signs[k]
            dy, du, dp, gradient = self.compute_newton_step(y, u, p, sign * self.l1_weight, free)
            low = np.where((sign > 0) & (case.l1 > 0), np.maximum(lower, 0), lower)
            high = np.where((sign < 0) & (case.l1 > 0), np.minimum(upper, 0), upper)
            blocking_bounds, is_moving = np.where(du > 0, high, low), abs(du) > tolerance / 10
            max_lengths = np.where(
                is_moving, (blocking_bounds - u) / np.where(is_moving, du, 1), np.inf
            )
            step_length = min(max_lengths.min(), 1)
            y, u, p = y + step_length * dy, u + step_length * du, p + step_length * dp
            if step_length < 1:
                u[max_lengths.argmin()], free[max_lengths.argmin()] = (
                    blocking_bounds[max_lengths.argmin()],
                    False,
                )
                continue
            if (
                case.strength
                and max(abs(dy).max() / abs(y).max(), abs(dp).max() / (abs(p).max() or 1)) > 1e-9
            ):
                continue
            increase_rate = -(gradient + np.where(u < 0, -1, 1) * self.l1_weight) * (u < upper)
            decrease_rate = (gradient + np.where(u > 0, 1, -1) * self.l1_weight) * (u > lower)
            violations = (
                ~free
                * np.maximum(increase_rate, decrease_rate)
                / np.where(self.in_control_region, self.Q.diagonal(), 1)
            )
            k = violations.argmax()
            if violations[k] <= 1e-7 * abs(u).max() + 1e-15 * abs(p).max() / case.alpha:
                return y.astype(float), u.astype(float)
            free[k], sign[k] = (
                True,
                np.sign(u[k]) or (1 if increase_rate[k] > decrease_rate[k] else -1),
            )
        raise RuntimeError("the reference did not converge")
