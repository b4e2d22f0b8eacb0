"""The claims of Heinkenschloss and Nguyen, who print no table: additive Schwarz (3.68), 3x3."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from dd_ocp._app.reproduce.cells import ComparisonCell
from dd_ocp._app.reproduce.claims import (
    MAX_CONSTANT_RATIO,
    create_claim_cell,
    create_constancy_cell,
    create_growth_cell,
)
from dd_ocp._app.reproduce.dense import DenseSystem, compute_relative_error
from dd_ocp._app.reproduce.harness import PaperSystem, create_homogeneous_bcs, interpolate_formula
from dd_ocp._app.reproduce.tables import Paper
from dd_ocp._base.parallel import Array
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._preconditioners.schwarz.config import Schwarz

_RTOL = 1e-8
_MATRIX_RTOL = 1e-9  # between two forms of one matrix: unit roundoff times a condition of 1e7
_SOLUTION_RTOL = 1e-5  # _RTOL times a condition number of 1e3 after preconditioning
_MIN_GROWTH_EXPONENT = 0.5  # with one level: halfway from 0 to the exponent 1 of a single PDE
# The dimension, 1/H where it is fixed, the series of 1/H and of H/h, and that of alpha.
_Plans = list[tuple[int, int, tuple[int, ...], tuple[float, ...]]]
_SUBSET: _Plans = [(2, 8, (4, 8, 16), (1, 1e-4, 1e-8))]
_FULL: _Plans = [
    (2, 8, (4, 8, 16, 32), (1, 1e-2, 1e-4, 1e-6, 1e-8)),
    (3, 4, (4, 8), (1, 1e-4, 1e-8)),
]
_ALPHA_NOTE = (
    "boundary control can miss this criterion, and gets no verdict: the paper's theorem, and the "
    "experiment that it cites on alpha, are for distributed control"
)


@dataclass(frozen=True)
class HeinkenschlossNguyenExample:
    """Tracking the indicator of a corner of the unit box, with ``-laplace y + sigma y``.

    Attributes:
        name: The row label in the tables.
        on_boundary: Whether the control is the flux, as in (1.3), or the source, as in (1.4).
        sigma: The reaction coefficient.
        control_extent: A source acts where the first coordinate is below this value.
        boxes: The number of subdomains along a side, ``1/H``.
        cells_per_box: The number of cells along a subdomain, ``H/h``. The overlap is a quarter of
            it.
    """

    name: str
    on_boundary: bool
    sigma: float = 0.0
    control_extent: float = 1.0
    dim: int = 2
    boxes: int = 4
    cells_per_box: int = 4
    alpha: float = 1e-2

    def create_system(self, comm: MPI.Comm) -> PaperSystem:
        """Return the symmetric form (3.70). The control's dofs are fixed where it does not act."""
        msh = create_box_mesh(comm, (self.boxes * self.cells_per_box,) * self.dim).mesh
        V = fem.functionspace(msh, ("Lagrange", 1))
        spaces = V, V.clone(), V.clone()
        (y, u, p), (v, w, q) = (
            map(argument_type, spaces) for argument_type in (ufl.TrialFunction, ufl.TestFunction)
        )
        sigma, alpha, flux, zero = (
            fem.Constant(msh, float(c)) for c in (self.sigma, self.alpha, self.on_boundary, 0)
        )
        cellwise, dx = fem.functionspace(msh, ("DG", 0)), ufl.dx
        source = interpolate_formula(
            cellwise, lambda x: (x[0] < self.control_extent) * (1.0 - self.on_boundary)
        )
        target = interpolate_formula(cellwise, lambda x: 1.0 * (x[:2] < 0.5).all(axis=0))

        def create_state_form(trial: ufl.Argument, test: ufl.Argument) -> ufl.Form:
            return (ufl.inner(ufl.grad(trial), ufl.grad(test)) + sigma * trial * test) * dx

        def create_control_form(trial: ufl.classes.Expr, test: ufl.Argument) -> ufl.Form:
            return source * trial * test * dx + flux * trial * test * ufl.ds

        forms = [
            [y * v * dx, None, create_state_form(p, v)],
            [None, create_control_form(alpha * u, w), create_control_form(-p, w)],
            [create_state_form(y, q), create_control_form(-u, q), zero * p * q * dx],
        ]
        bcs = [
            fem.dirichletbc(
                0.0, fem.locate_dofs_geometrical(spaces[1], self._is_outside_control), spaces[1]
            )
        ]
        if not self.on_boundary:
            bcs += create_homogeneous_bcs(V, spaces[2])
        return PaperSystem(forms, [target * v * dx, zero * w * dx, zero * q * dx], bcs)

    def _is_outside_control(self, x: Array) -> Array:
        half_cell_size = 0.5 / (self.boxes * self.cells_per_box)
        if self.on_boundary:
            return np.abs(x[: self.dim] - 0.5).max(axis=0) < 0.5 - half_cell_size
        return x[0] > self.control_extent + half_cell_size

    def create_config(self, comm: MPI.Comm, levels: int) -> Schwarz:
        """Return the preconditioner (3.68), whose coarse mesh is the grid of subdomains."""
        boxes = (self.boxes,) * self.dim
        return Schwarz(
            boxes,
            self.cells_per_box // 4,
            coarse=create_box_mesh(comm, boxes).mesh if levels == 2 else False,
            levels=levels,
            restricted=False,
            overlap_shape="box",
        )


EXAMPLES = (
    HeinkenschlossNguyenExample("(1.3), sigma=1", True, sigma=1.0),
    HeinkenschlossNguyenExample("(1.3), sigma=0", True),
    HeinkenschlossNguyenExample("(1.4)", False),
    HeinkenschlossNguyenExample("(1.4), control on x<1/2", False, control_extent=0.5),
)


def check_iteration_claims(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    """Yield how iteration counts depend on H, h, alpha, the coarse level and the Krylov method."""

    @cache  # the series of one run share cases
    def count_iterations(
        example: HeinkenschlossNguyenExample, levels: int = 2, method: str = "gmres"
    ) -> float:
        with example.create_system(comm) as problem:
            return problem.count_iterations(example.create_config(comm, levels), method, _RTOL)

    for dim, boxes, sizes, alphas in _FULL if full else _SUBSET:
        for example in EXAMPLES if dim == 2 else EXAMPLES[::2]:
            base_case = replace(example, dim=dim, boxes=boxes)
            row = f"{example.name} in 3D" if dim == 3 else example.name
            by_boxes = {f"H=1/{n}": replace(base_case, boxes=n) for n in sizes}
            yield create_constancy_cell(
                "Claim 1: with two levels, GMRES counts are level in H",
                row,
                {label: count_iterations(case) for label, case in by_boxes.items()},
            )
            yield create_constancy_cell(
                "Claim 2: they are level in h",
                row,
                {
                    f"H/h={side}": count_iterations(replace(base_case, cells_per_box=side))
                    for side in sizes
                },
            )
            if (
                base_case.control_extent == 1
            ):  # the paper makes no claim on alpha for a local control
                cell = create_constancy_cell(
                    "Claim 3: they are insensitive to alpha",
                    row,
                    {
                        f"alpha={alpha:g}": count_iterations(replace(base_case, alpha=alpha))
                        for alpha in alphas
                    },
                )
                yield replace(cell, exemption=_ALPHA_NOTE if base_case.on_boundary else None)
            yield create_growth_cell(
                "Claim 4: with one level they grow; "
                f"the exponent of 1/H is at least {_MIN_GROWTH_EXPONENT}",
                row,
                # At H = 1/32, boundary control would pass the limit of 500 iterations.
                {
                    label: count_iterations(case, 1)
                    for label, case in by_boxes.items()
                    if case.boxes <= 16
                },
                (_MIN_GROWTH_EXPONENT, math.inf),
            )
            counts = {
                "GMRES": count_iterations(base_case),
                "sQMR": count_iterations(base_case, 2, "sqmr"),
            }
            yield create_claim_cell(
                "Claim 5: sQMR applies; "
                f"it takes at most {MAX_CONSTANT_RATIO} times the iterations of GMRES",
                row,
                "ratio",
                counts,
                counts["sQMR"] / counts["GMRES"],
                1,
                (0, MAX_CONSTANT_RATIO),
            )


def _solve_with_restarts(problem: PaperSystem, config: Schwarz, method: str) -> bool:
    """Solve with a restart every 100 iterations, and return whether 500 iterations suffice.

    sQMR has no look-ahead. With one level and boundary control, rounding decides whether it comes
    near a breakdown, after which it stagnates until a restart.
    """
    initial_guess = None
    for _ in range(5):
        if (
            problem.count_iterations(
                config, method, _RTOL, max_iterations=100, initial_guess=initial_guess
            )
            < math.inf
        ):
            return True
        initial_guess = problem.x.array_r.copy()
    return False


def check_algebraic_claims(
    comm: MPI.Comm, example: HeinkenschlossNguyenExample
) -> Iterator[ComparisonCell]:
    """Yield the cells that check Section 3.3 and Theorem 2.7 against dense matrices.

    The formula (3.68) is evaluated for the row-swapped form (3.62), and the package's
    preconditioner is built for the symmetric form. Both must give the same ``P K``.
    """
    with example.create_system(comm) as problem:
        dense = DenseSystem(problem)
        swapped = np.vstack([dense.K[dense.field == k] for k in (2, 1, 0)])
        exact = np.linalg.solve(dense.K, dense.gather_vector(problem.b))
        layout = example.boxes, 0.25 / example.boxes
        uncontrolled_count = sum(
            1 not in dense.field[rows] for rows in dense.find_subdomain_rows(*layout)
        )
        for levels in (1, 2):
            config, row = example.create_config(comm, levels), f"{example.name}, levels={levels}"
            P = dense.assemble_preconditioner(config)
            yield create_claim_cell(
                "Claim 6: (3.62) and (3.70) give one preconditioned operator, also where "
                f"subdomains have no control; they differ by at most {_MATRIX_RTOL:g}",
                row,
                "difference",
                {"subdomains": example.boxes**2, "without control": uncontrolled_count},
                compute_relative_error(
                    P @ dense.K, dense.assemble_schwarz(swapped, *layout, levels == 2) @ swapped
                ),
                0,
                (0, _MATRIX_RTOL),
            )
            yield create_claim_cell(
                f"Claim 7: the preconditioner of (3.72) is symmetric, to {_MATRIX_RTOL:g}",
                row,
                "difference",
                {},
                compute_relative_error(P.T, P),
                0,
                (0, _MATRIX_RTOL),
            )
            errors = {}
            for method in ("GMRES", "sQMR"):
                converged = _solve_with_restarts(problem, config, method.lower())
                x = dense.gather_vector(problem.x)
                field_errors = [
                    compute_relative_error(x[dense.field == k], exact[dense.field == k])
                    for k in range(3)
                ]
                errors[method] = float(np.max(field_errors)) if converged else math.inf
            yield create_claim_cell(
                "Claim 8: the solution is that of a direct solve, "
                f"to {_SOLUTION_RTOL:g} in each field",
                row,
                "error",
                errors,
                max(errors.values()),
                0,
                (0, _SOLUTION_RTOL),
            )


def _compute_cells(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    for example in EXAMPLES:
        yield from check_algebraic_claims(comm, example)
    yield from check_iteration_claims(comm, full)


PAPER = Paper(
    'Heinkenschloss and Nguyen, "Domain decomposition preconditioners for linear-quadratic '
    'elliptic optimal control problems"',
    "The paper has no tables, so the data and the criteria are ours. Box subdomains with an "
    "overlap of H/4, and P1 on their grid as the coarse space. Left preconditioning, to 1e-8.\n"
    "Unless varied: alpha = 0.01, H/h = 4, and H = 1/8 (1/4 in 3D and in Claims 6 to 8).",
    _compute_cells,
    published_count=0,
)
