"""Tables 1 to 6 and Theorem 4.6 of Tan, Gong and Yan: two-level additive Schwarz, 2x2."""

import csv
import math
from collections.abc import Iterator
from functools import cache, partial
from importlib.resources import files
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from dd_ocp._app.reproduce.cells import ComparisonCell
from dd_ocp._app.reproduce.claims import (
    create_claim_cell,
    create_constancy_cell,
    create_growth_cell,
)
from dd_ocp._app.reproduce.dense import DenseSystem
from dd_ocp._app.reproduce.harness import (
    PaperSystem,
    compute_true_residual_norm,
    create_homogeneous_bcs,
    interpolate_formula,
)
from dd_ocp._app.reproduce.tables import Paper
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._linear.spectrum import condition_number
from dd_ocp._preconditioners.schwarz.config import Schwarz

_TITLES = "P_SPD with MINRES", "P_SI with GMRES", "P_SI with GMRES, local control"
# Bounds on the exponent of H/delta: the proof's 1 plus 10%, and halfway from 1 to 0.
_MAX_GROWTH_EXPONENT, _MIN_GROWTH_EXPONENT = 1.1, 0.5
_ESTIMATE_RTOL = 0.01  # for a condition number that is shown to three digits


class PublishedEntry(NamedTuple):
    """A published iteration count, with the numbers of cells and of subdomains along a side."""

    local_control: bool
    cells: int
    alpha: float
    subdomains: int
    table: int
    overlap: str
    iterations: int

    @property
    def layers(self) -> int:
        """The overlap in cells."""
        half = self.cells // self.subdomains // 2
        return {"h": 1, "2h": 2, "4h": 4, "H/2": half}[self.overlap]


def read_published_entries() -> list[PublishedEntry]:
    """Return all 756 entries, sorted so that consecutive ones share a system."""
    result = []
    for row in csv.DictReader((files(__package__) / "tan_gong_yan.csv").read_text().splitlines()):
        table = int(row.pop("table"))
        alpha = float(row.pop("alpha"))
        subdomain_count = int(row.pop("1/H"))
        overlap = row.pop("overlap")
        result += [
            PublishedEntry(
                table > 4, int(n), alpha, subdomain_count, table, overlap, int(published)
            )
            for n, published in row.items()
            if published
        ]
    return sorted(result, key=lambda e: (e.local_control, e.cells, -e.alpha, e.subdomains))


def create_paper_system(
    comm: MPI.Comm, local_control: bool, cells: int, alpha: float
) -> PaperSystem:
    """Return ``[[M, -A], [-A, -M_0 / alpha]]``, with loads ``M`` times nodal interpolants.

    Args:
        comm: The communicator.
        local_control: Whether the control is restricted to ``(0.25, 0.75)^2``.
        cells: The number of cells along each axis.
        alpha: The regularisation weight.
    """
    domain = create_box_mesh(comm, (cells, cells))
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    W, dx = V.clone(), ufl.dx
    y = ufl.TrialFunction(V)
    p = ufl.TrialFunction(W)
    v = ufl.TestFunction(V)
    q = ufl.TestFunction(W)
    control_measure = domain.dx(
        "max(abs(x - 0.5), abs(y - 0.5)) < 0.25" if local_control else "domain"
    )
    combine = np.sum if local_control else np.prod
    target = interpolate_formula(V, lambda x: combine(np.sin(np.pi * x[:2]), axis=0))
    source = interpolate_formula(V, lambda x: 2 * np.pi**2 * np.sin(np.pi * x[:2]).prod(axis=0))
    weight, zero = (fem.Constant(domain.mesh, value) for value in (1 / alpha, 0.0))
    a = [
        [y * v * dx, -ufl.inner(ufl.grad(p), ufl.grad(v)) * dx],
        [
            -ufl.inner(ufl.grad(y), ufl.grad(q)) * dx,
            -weight * p * q * control_measure + zero * p * q * dx,
        ],
    ]
    return PaperSystem(a, [target * v * dx, -source * q * dx], create_homogeneous_bcs(V, W))


def _create_config(coarse: mesh.Mesh, boxes: int, layers: int, spd: bool) -> Schwarz:
    """Return ``P_SPD`` or ``P_SI`` on ``boxes^2`` squares, which also form the coarse mesh.

    Args:
        coarse: The coarse mesh.
        boxes: The number of subdomains along each axis.
        layers: The overlap, in layers of cells.
        spd: Whether to return ``P_SPD`` instead of ``P_SI``.
    """
    return Schwarz(
        (boxes, boxes),
        layers,
        coarse=coarse,
        levels=2,
        restricted=False,
        overlap_shape="box",
        local_problem="spd" if spd else "control",
    )


def _compute_table_cells(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    selected_entries = [
        entry
        for entry in read_published_entries()
        if full or entry.cells <= 32 or (entry.cells, entry.subdomains) == (64, 8)
    ]
    # Coarse meshes by their cells a side, for this run of the tables.
    get_coarse_mesh = cache(lambda count: create_box_mesh(comm, (count, count)).mesh)
    for key, group in groupby(selected_entries, lambda entry: entry[:3]):
        with create_paper_system(comm, *key) as problem:
            for entry in group:
                spd = entry.table <= 2
                config = _create_config(
                    get_coarse_mesh(entry.subdomains), entry.subdomains, entry.layers, spd
                )
                method, compute_error, tolerance = (
                    ("minres", compute_true_residual_norm, 3) if spd else ("gmres", None, 1)
                )
                is_misprint = (
                    entry.table,
                    entry.alpha,
                    entry.subdomains,
                    entry.cells,
                    entry.overlap,
                ) == (
                    3,
                    1e-4,
                    8,
                    64,
                    "h",
                )
                yield ComparisonCell(
                    f"Table {entry.table}: {_TITLES[(entry.table - 1) // 2]}",
                    f"alpha={entry.alpha:<6g} delta={entry.overlap:<3} H=1/{entry.subdomains}",
                    f"h=1/{entry.cells}",
                    entry.iterations,
                    problem.count_iterations(config, method, 1e-8, compute_error=compute_error),
                    entry.iterations - tolerance,
                    entry.iterations + tolerance,
                    "probably a misprint" if is_misprint else None,
                )


def estimate_spd_condition(
    comm: MPI.Comm, alpha: float, boxes: int, cells_per_box: int, layers: int
) -> float:
    """Estimate ``max |lambda| / min |lambda|`` of ``P_SPD K`` by the Lanczos method.

    Args:
        comm: The communicator.
        alpha: The cost of the control, which acts everywhere.
        boxes: ``1/H``.
        cells_per_box: ``H/h``.
        layers: ``delta/h``.
    """
    config = _create_config(create_box_mesh(comm, (boxes, boxes)).mesh, boxes, layers, spd=True)
    with create_paper_system(comm, False, boxes * cells_per_box, alpha) as problem:
        return condition_number(problem.operator, config)


def compute_dense_condition(
    comm: MPI.Comm, alpha: float, boxes: int, cells_per_box: int, layers: int
) -> float:
    """Compute :func:`estimate_spd_condition` from all eigenvalues, with ``P_SPD`` of Section 6.

    Args:
        comm: The communicator.
        alpha: The regularisation weight.
        boxes: The number of subdomains along each axis.
        cells_per_box: The ratio ``H / h``.
        layers: The overlap, in layers of cells.
    """
    with create_paper_system(comm, False, boxes * cells_per_box, alpha) as problem:
        dense = DenseSystem(problem)
    norm = dense.get_block(0, 0) - math.sqrt(alpha) * dense.get_block(0, 1)
    B = scipy.linalg.block_diag(norm, norm / alpha)
    cholesky_factor = np.linalg.cholesky(
        dense.assemble_schwarz(B, boxes, layers / (boxes * cells_per_box), coarse=True)
    )
    magnitudes = np.abs(np.linalg.eigvalsh(cholesky_factor.T @ dense.K @ cholesky_factor))
    return float(magnitudes.max() / magnitudes.min())


def compute_theorem_cells(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    """Check Theorem 4.6: ``kappa(P_SPD K) <= C`` for all h, H and alpha, if ``delta >= beta H``.

    By Lemma 4.4, ``C`` is proportional to ``1 + H/delta``. That growth appears only where the
    stiffness dominates the mass across an overlap, so it is required only for ``alpha = 1``.
    """
    kappa = cache(partial(estimate_spd_condition, comm))  # the series of one run share cases
    sizes = (4, 8, 16, 32) if full else (4, 8, 16)  # of H/h, and of 1/H
    for alpha in (1, 1e-4, 1e-8):
        row, case = f"alpha={alpha:g}", (alpha, 4, 4, 1)
        estimates = {"Lanczos": kappa(*case), "dense": compute_dense_condition(comm, *case)}
        yield create_claim_cell(
            f"Theorem 4.6 (a): the estimate agrees with dense eigenvalues to {_ESTIMATE_RTOL:.0%}",
            row,
            "ratio",
            estimates,
            estimates["Lanczos"] / estimates["dense"],
            1,
            (1 - _ESTIMATE_RTOL, 1 + _ESTIMATE_RTOL),
        )
        cells_per_box = sizes[-1]
        yield create_growth_cell(
            f"Theorem 4.6 (b): growth in H/delta, at H/h = {cells_per_box}; the exponent is at "
            f"most {_MAX_GROWTH_EXPONENT}, and for alpha = 1 at least {_MIN_GROWTH_EXPONENT}",
            row,
            {
                f"H/delta={n}": kappa(alpha, 4, cells_per_box, cells_per_box // n)
                for n in (2, *sizes)
            },
            (_MIN_GROWTH_EXPONENT if alpha == 1 else -math.inf, _MAX_GROWTH_EXPONENT),
        )
        yield create_constancy_cell(
            "Theorem 4.6 (c): level in h",
            row,
            {
                f"H/h={cells_per_box}": kappa(alpha, 4, cells_per_box, cells_per_box // 4)
                for cells_per_box in sizes
            },
        )
        yield create_constancy_cell(
            "Theorem 4.6 (d): level in H",
            row,
            {f"H=1/{boxes}": kappa(alpha, boxes, 4, 1) for boxes in sizes},
        )
    alphas = (1e4, 1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-12) if full else (1, 1e-4, 1e-8, 1e-12)
    for ratio in (2, 4):
        yield create_constancy_cell(
            "Theorem 4.6 (e): level in alpha, at H/h = 16",
            f"H/delta={ratio}",
            {f"alpha={alpha:g}": kappa(alpha, 4, 16, 16 // ratio) for alpha in alphas},
        )


def _compute_cells(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    yield from _compute_table_cells(comm, full)
    yield from compute_theorem_cells(comm, full)


PAPER = Paper(
    'Tan, Gong and Yan, "Overlapping domain decomposition preconditioners for unconstrained '
    'elliptic optimal control problems"',
    "Square subdomains with box overlap. GMRES (tolerance 1) stops on the preconditioned "
    "residual, MINRES (tolerance 3) on the true one, both at 1e-8.\n"
    "Theorem 4.6 bounds max |lambda| / min |lambda| of P_SPD K; the criteria are ours. Unless "
    "varied, H = 1/4 and H/h = H/delta = 4.",
    _compute_cells,
    published_count=6 * 2 * 3 * 21,  # tables, overlaps in each, alphas, and pairs of h and H
)
