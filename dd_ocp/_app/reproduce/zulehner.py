"""Tables 4.1 and 4.2 of Zulehner, and the values in its figures: Stokes velocity tracking."""

from collections.abc import Iterator

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from dd_ocp._app.reproduce.cells import ComparisonBasis, ComparisonCell
from dd_ocp._app.reproduce.harness import PaperSystem, create_homogeneous_bcs
from dd_ocp._app.reproduce.tables import Paper
from dd_ocp._assembly.compilation import compile_expression
from dd_ocp._base.parallel import compute_global_max
from dd_ocp._geometry.refinement import refine_mesh
from dd_ocp._geometry.tagged import TaggedMesh
from dd_ocp._linear.spectrum import condition_number
from dd_ocp._preconditioners.block.configs import BlockDiagonal

_ALPHAS = 1e-12, 1e-8, 1e-4, 1.0, 1e4, 1e8, 1e12
_CONDITION = {
    4: (3.43, 4.01, 7.39, 9.52, 9.75, 9.76, 9.76),
    5: (3.42, 4.83, 8.20, 9.98, 10.18, 10.18, 10.18),
    6: (3.45, 6.06, 8.88, 10.33, 10.50, 10.50, 10.50),
    7: (3.80, 7.12, 9.45, 10.65, 10.74, 10.75, 10.75),
}
_ITERATIONS = {
    4: (32, 45, 89, 106, 108, 108, 108),
    5: (34, 47, 95, 112, 114, 114, 114),
    6: (34, 51, 101, 118, 120, 120, 120),
    7: (34, 55, 107, 124, 126, 126, 126),
}


def create_mesh_hierarchy(comm: MPI.Comm, k: int) -> list[mesh.Mesh]:
    """Return the square cut along both diagonals, and its ``k`` uniform refinements."""
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
    cells = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]], dtype=np.int64)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    local_rows = slice(0, 0 if comm.rank else None)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 2)
    levels = [
        TaggedMesh(
            mesh.create_mesh(
                comm, cells[local_rows], ufl.Mesh(element), points[local_rows], partitioner
            )
        )
    ]
    for _ in range(k):
        levels.append(refine_mesh(levels[-1]))
    return [level.mesh for level in levels]


def create_target_velocity(msh: mesh.Mesh) -> ufl.classes.Expr:
    """Return the curl of ``10 phi(x) phi(y)``."""
    x, y = ((1 - ufl.cos(0.8 * ufl.pi * z)) * (1 - z) ** 2 for z in ufl.SpatialCoordinate(msh))
    return 10 * ufl.as_vector([(x * y).dx(1), -(x * y).dx(0)])


def _create_system(msh: mesh.Mesh, alpha: float) -> PaperSystem:
    V, Q = fem.functionspace(msh, ("Lagrange", 2, (2,))), fem.functionspace(msh, ("Lagrange", 1))
    spaces = V, Q, V.clone(), Q.clone()
    (u, p, w, r), tests = map(ufl.TrialFunction, spaces), list(map(ufl.TestFunction, spaces))
    (du, dp, dw, dr), dx, inner, grad, div = tests, ufl.dx, ufl.inner, ufl.grad, ufl.div
    a = [
        [inner(u, du) * dx, None, inner(grad(w), grad(du)) * dx, -r * div(du) * dx],
        [None, None, -div(w) * dp * dx, None],
        [
            inner(grad(u), grad(dw)) * dx,
            -p * div(dw) * dx,
            fem.Constant(msh, -1 / alpha) * inner(w, dw) * dx,
            None,
        ],
        [-div(u) * dr * dx, None, None, None],
    ]
    nodal = fem.Function(V)
    nodal.interpolate(
        compile_expression(create_target_velocity(msh), V.element.interpolation_points, msh.comm)
    )
    L = [inner(nodal, du) * dx, *(ufl.ZeroBaseForm((v,)) for v in tests[1:])]
    return PaperSystem(
        a, L, create_homogeneous_bcs(spaces[0], spaces[2]), ["state"] * 2 + ["adjoint"] * 2
    )


def _compute_cells(comm: MPI.Comm, full: bool) -> Iterator[ComparisonCell]:
    levels = create_mesh_hierarchy(comm, 7 if full else 5)
    parallel_tolerance = 0.35 if comm.size > 1 else 0.0
    basis = ComparisonBasis.WIDENED if parallel_tolerance else ComparisonBasis.FITTED
    for k in range(4, len(levels)):
        config = BlockDiagonal(meshes=levels[:k])
        for alpha, kappa, published_count in zip(
            _ALPHAS, _CONDITION[k], _ITERATIONS[k], strict=True
        ):
            location = f"k = {k}", f"alpha={alpha:g}"
            with _create_system(levels[k], alpha) as problem:
                measured = problem.count_iterations(config, "minres", 1e-8)
                limits = published_count - 2, published_count * (1 + parallel_tolerance) + 2
                title = "Table 4.2: MINRES iterations"
                yield ComparisonCell(
                    title, *location, published_count, measured, *limits, basis=basis
                )
                measured = condition_number(problem.operator, config)
            note = (
                "the sweeps of Gauss-Seidel differ across ranks: judged on one"
                if parallel_tolerance
                else None
            )
            yield ComparisonCell(
                "Table 4.1: condition numbers",
                *location,
                kappa,
                measured,
                0.97 * kappa,
                1.03 * kappa,
                note,
                basis=basis,
            )

    alpha = 1e-6
    with _create_system(levels[-1], alpha) as problem:
        problem.count_iterations(BlockDiagonal(meshes=levels[:-1]), "minres", 1e-10)
        u, p, w, _ = problem.split_fields(problem.x.array_r)
        speed, force = (compute_global_max(comm, np.hypot(v[::2], v[1::2])) for v in (u, w / alpha))
        pressure = (
            compute_global_max(comm, p, -np.inf) + compute_global_max(comm, -p, -np.inf)
        ) / 2
    basis = ComparisonBasis.PRINTED if full else ComparisonBasis.VARIANT
    for name, published, measured in (
        ("velocity", 1, speed),
        ("pressure", 5.7, pressure),
        ("control", 57.7, force),
    ):
        title = "Figures 4.1 and 4.2: largest values at alpha = 1e-6"
        row = f"k = {len(levels) - 1}"
        yield ComparisonCell(
            title, row, name, published, measured, 0.99 * published, 1.01 * published, basis=basis
        )


PAPER = Paper(
    'Zulehner, "Non-standard norms and robust estimates for saddle point problems"',
    "(4.17) with V-cycles whose Gauss-Seidel runs over coarse nodes first (fitted: the paper gives "
    "no order). Tolerance: iterations 2, and 35% more on several ranks; condition numbers 3%; "
    "figures 1%.",
    _compute_cells,
    published_count=2 * 28 + 3,  # two tables, and the values that the text gives for the figures
)
