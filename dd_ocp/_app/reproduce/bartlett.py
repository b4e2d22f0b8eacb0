"""Tables 5.1 to 5.8 of Bartlett et al.: one-level Robin-Robin and Neumann-Neumann under sQMR."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

from dd_ocp._app.reproduce.cells import ComparisonBasis, ComparisonCell
from dd_ocp._app.reproduce.harness import PaperSystem, create_homogeneous_bcs, interpolate_formula
from dd_ocp._app.reproduce.tables import Paper
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._models.stabilization import supg
from dd_ocp._preconditioners.substructuring.broken import broken_space
from dd_ocp._preconditioners.substructuring.configs import NeumannNeumann, RobinRobin

_NOT_CONVERGED = math.inf  # printed as "> 500"
_FLOWS = {  # a constant part, and the rate of rotation about the strip's centre
    "normal": (1.0, 0.0, 0.0),
    "parallel": (0.0, 1.0, 0.0),
    "oblique": (math.sqrt(0.5), math.sqrt(0.5), 0.0),
    "rotating": (0.0, 0.0, 2 * math.pi),
}
_PARTITIONS = (4, 1), (8, 1), (16, 1), (2, 2), (4, 4), (8, 8), (16, 16), (1, 16)
_GRIDS = [(boxes, cells) for boxes in ((8, 1), (4, 4)) for cells in (32, 64, 128)]
# For each table and row, the iteration counts of Robin-Robin and of Neumann-Neumann.
_BY_FLOW = {
    (1, 1e-4): ((12, 3, 13, 9), (21, 3, 18, 13)),
    (2, 1.0): ((12, 3, 4, 6), (53, 3, 30, 14)),
    (5, 1e-4): ((16, 3, 9, 9), (129, 3, 36, 17)),
    (6, 1.0): ((7, 3, 3, 6), (73, 3, 29, 15)),
}
_BY_PARTITION = {
    (3, 1e-4): ((12, 12, 14, 13, 15, 17, 21, 3), (39, 39, 38, 35, 44, 46, 49, 3)),
    (3, 1.0): (
        (9, 19, 38, 7, 14, 24, 47, 3),
        (130, 361, _NOT_CONVERGED, 87, 172, 452, _NOT_CONVERGED, 3),
    ),
    (7, 1e-4): (
        (17, 37, 78, 9, 20, 42, 82, 4),
        (
            _NOT_CONVERGED,
            _NOT_CONVERGED,
            _NOT_CONVERGED,
            151,
            _NOT_CONVERGED,
            _NOT_CONVERGED,
            _NOT_CONVERGED,
            4,
        ),
    ),
    (7, 1.0): ((7, 14, 28, 5, 11, 19, 36, 3), (142, 218, 340, 83, 163, 260, 420, 3)),
}
_BY_GRID = {
    (4, 1e-4): ((15, 12, 12, 16, 16, 15), (21, 27, 39, 28, 33, 44)),
    (4, 1.0): ((21, 19, 19, 16, 15, 14), (307, 368, 361, 143, 156, 172)),
    (8, 1e-4): ((38, 36, 37, 21, 20, 20), (_NOT_CONVERGED,) * 6),
    (8, 1.0): ((14, 14, 14, 12, 12, 11), (224, 219, 220, 147, 167, 158)),
}


@dataclass(frozen=True)
class BartlettExample:
    """One of the paper's problems: on a strip of 150 x 30 cells, or on the unit square."""

    robin_control: bool
    alpha: float
    boxes: tuple[int, int] = (5, 1)
    cells: int | None = None
    diffusion: float = 1e-3
    flow: tuple[float, float, float] = (3.0, 0.0, 0.0)

    def with_fitted_parameters(self) -> BartlettExample:
        """Return the example with the parameters that match the tables for Robin control."""
        flow = _FLOWS["normal"] if self.cells else self.flow
        return replace(self, alpha=1000 * self.alpha, flow=flow)

    def create_system(self, comm: MPI.Comm) -> tuple[PaperSystem, ufl.classes.Expr]:
        """Return the 3x3 system, and the advection."""
        shape, height = ((self.cells,) * 2, 1.0) if self.cells else ((150, 30), 0.2)
        msh = create_box_mesh(comm, shape, [[0, 0], [1, height]]).mesh
        V = fem.functionspace(msh, ("Lagrange", 1))
        spaces = V, broken_space(V, self.boxes), V.clone()
        (y, u, p), (v, w, q) = (
            map(argument_type, spaces) for argument_type in (ufl.TrialFunction, ufl.TestFunction)
        )
        flow, x, dx = fem.Constant(msh, self.flow), ufl.SpatialCoordinate(msh), ufl.dx
        a = ufl.as_vector([flow[0] - flow[2] * (x[1] - 0.1), flow[1] + flow[2] * (x[0] - 0.5)])
        eps, alpha, delta, zero = (
            fem.Constant(msh, c) for c in (self.diffusion, self.alpha, 1e3, 0.0)
        )
        tau = interpolate_formula(
            fem.functionspace(msh, ("DG", 0)), lambda x: self._compute_tau(x, 1 / shape[0])
        )

        def apply_supg_test(f: ufl.classes.Expr, test: ufl.Argument) -> ufl.Form:
            return f * test * dx + supg(f, test, a, eps, tau=tau)

        def create_transport_form(trial: ufl.Argument, test: ufl.Argument) -> ufl.Form:
            diffusion = eps * ufl.inner(ufl.grad(trial), ufl.grad(test)) * dx
            return diffusion + apply_supg_test(ufl.dot(a, ufl.grad(trial)) + trial, test)

        source_centres = (0.2, 0.1), (0.8, 0.9 if self.cells else 0.1)
        source = interpolate_formula(
            V,
            lambda x: np.sum(
                [5 * np.exp(-50 * ((x[0] - s) ** 2 + (x[1] - t) ** 2)) for s, t in source_centres],
                axis=0,
            ),
        )
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        target = LinearProblem(
            create_transport_form(y, v),
            apply_supg_test(source, v),
            bcs=create_homogeneous_bcs(V),
            petsc_options_prefix="bartlett_",
            petsc_options=options,
        ).solve()
        A = create_transport_form(y, q)
        At = create_transport_form(v, p)
        B = apply_supg_test(-u, q)
        Bt = apply_supg_test(-w, p)
        Q = alpha * u * w * dx
        bcs = create_homogeneous_bcs(V, spaces[2])
        if self.robin_control:
            ds = ufl.ds
            A, At = A + delta * y * q * ds, At + delta * v * p * ds
            B = -delta * u * q * ds
            Bt = -delta * w * p * ds
            Q = alpha * u * w * ds + zero * u * w * dx
            on_boundary = create_homogeneous_bcs(spaces[1])[0].dof_indices()[0]
            unused_dofs = np.setdiff1d(spaces[1].dofmap.list, on_boundary).astype(np.int32)
            bcs = [fem.dirichletbc(0.0, unused_dofs, spaces[1])]
        forms = [[y * v * dx, None, At], [None, Q, Bt], [A, B, zero * p * q * dx]]
        return PaperSystem(forms, [target * v * dx, zero * w * dx, zero * q * dx], bcs), a

    def _compute_tau(self, x: Array, h: float) -> Array:
        speed = np.hypot(
            self.flow[0] - self.flow[2] * (x[1] - 0.1), self.flow[1] + self.flow[2] * (x[0] - 0.5)
        )
        return h / 2 / np.maximum(speed, 2 * self.diffusion / h)


def _iter_published_entries() -> Iterator[tuple[int, str, str, BartlettExample, float, float]]:
    """Yield the table, row, column, example, and the published R-R and N-N iteration counts."""
    for (table, alpha), counts in _BY_FLOW.items():
        for eps, rows in ((1e-3, counts), (1.0, ((4,) * 4,) * 2)):
            for (name, flow), robin, neumann in zip(_FLOWS.items(), *rows, strict=True):
                example = BartlettExample(table > 4, alpha, diffusion=eps, flow=flow)
                yield table, f"eps={eps:<6g}", name, example, robin, neumann
    for tables, layouts in ((_BY_PARTITION, [(b, 128) for b in _PARTITIONS]), (_BY_GRID, _GRIDS)):
        for (table, alpha), published_counts in tables.items():
            for (boxes, cells), robin, neumann in zip(layouts, *published_counts, strict=True):
                column = "{}x{}".format(*boxes) + (f" on {cells}" if tables is _BY_GRID else "")
                yield (
                    table,
                    f"alpha={alpha:<6g}",
                    column,
                    BartlettExample(table > 4, alpha, boxes, cells),
                    robin,
                    neumann,
                )


def _compute_cells(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    @cache  # by example, for this run of the tables, several of which share examples
    def count_iterations(example: BartlettExample) -> tuple[float, ...]:
        problem, a = example.create_system(comm)
        configs = (
            RobinRobin(example.boxes, coarse=False, advection=a),
            NeumannNeumann(example.boxes, coarse=False),
        )
        with problem:
            return tuple(
                problem.count_iterations(config, "sqmr", 1e-9, max_iterations=600)
                for config in configs
            )

    for table, row, column, example, *published_counts in _iter_published_entries():
        is_fast = column in ("normal", "rotating", "2x2") or example.cells == 32
        if not full and not (
            is_fast and example.diffusion < 1 and (example.cells == 32 or example.alpha < 1)
        ):
            continue
        versions: list[tuple[str, BartlettExample, ComparisonBasis, str | None]] = [
            ("", example, ComparisonBasis.PRINTED, None)
        ]
        if example.robin_control:
            note = "the problem as printed, which does not give the printed counts"
            versions = [
                (", fitted", example.with_fitted_parameters(), ComparisonBasis.FITTED, None),
                (", as printed", example, ComparisonBasis.VARIANT, note),
            ]
        for suffix, version, basis, exemption in versions:
            title = f"Table 5.{table}{suffix}: {'Robin' if table > 4 else 'distributed'} control"
            for method, published, measured in zip(
                ("R-R", "N-N"), published_counts, count_iterations(version), strict=True
            ):
                if method == "R-R":
                    tolerance = 2.0 if published > 40 else 1.0
                else:
                    tolerance = max(2, min(published, 500) * (0.2 if table in (5, 6) else 0.1))
                low, high = min(published, 500) - tolerance, published + tolerance
                location = title, f"{row} {method}", column
                yield ComparisonCell(
                    *location, published, measured, low, high, exemption, basis=basis
                )


PAPER = Paper(
    'Bartlett, Heinkenschloss, Ridzal and van Bloemen Waanders, "Domain decomposition methods for '
    'advection dominated linear-quadratic elliptic optimal control problems"',
    "Left-preconditioned sQMR from zero, to 1e-9. Tolerance: Robin-Robin (R-R) 1, or 2 above 40; "
    "Neumann-Neumann (N-N) 2 or 10%, and 20% in Tables 5.5 and 5.6.\nFitted means 1000 alpha for "
    "alpha and, in Tables 5.7 and 5.8, a speed of 1 for 3.",
    _compute_cells,
    published_count=2 * (16 + 16 + 32 + 24),  # four tables for each kind of control
)
