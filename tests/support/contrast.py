"""Control problems with high-contrast diffusion whose jumps are not aligned with any partition."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.spatial import KDTree

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._geometry.tagged import compute_entity_midpoints


def mark_fibres(x, cells):
    """Mark fibres along x, a quarter of their spacing thick, that end short of the boundary."""
    period = max(cells // 16, 4) / cells
    return (x[:, 1:] % period < period / 4).all(axis=1) & (abs(x - 0.5) < 0.4375).all(axis=1)


def _compute_grain_values(x, cells):
    """Return a value in [0, 1) per Voronoi grain. Grains are about 10 cells across; 4 in 3D."""
    rng, dim = np.random.default_rng(1), x.shape[1]
    seeds = rng.random((max(cells // (10 if dim == 2 else 4), 4) ** dim, dim))
    return rng.random(len(seeds))[KDTree(seeds).query(x)[1]]


def mark_channels(x, cells):
    """Mark straight channels, three cells wide, with random positions, lengths and directions."""
    rng, inside = np.random.default_rng(2), np.zeros(len(x), dtype=bool)
    for start, end in rng.random((max(cells // 6, 12), 2, x.shape[1])):
        line_parameter = np.clip((x - start) @ (end - start) / np.sum((end - start) ** 2), 0, 1)
        inside |= (
            np.linalg.norm(x - start - line_parameter[:, None] * (end - start), axis=1)
            < 1.5 / cells
        )
    return inside


# Each maps the cell midpoints and the number of cells per axis to the exponent of the contrast.
PATTERNS = {
    "fibres": mark_fibres,
    "grains": _compute_grain_values,
    "two-valued grains": lambda x, cells: _compute_grain_values(x, cells) > 0.6,
    "channels": mark_channels,
    "barriers": lambda x, cells: (x * cells % 7 > 1).all(axis=1),
}


def create_contrast_problem(
    pattern,
    contrast,
    cells,
    dim=2,
    alpha=1e-2,
    comm=MPI.COMM_WORLD,
    *,
    degree=1,
    cell=None,
    local=False,
    flow=None,
):
    """Create a tracking problem for ``-div(k grad y) + flow . grad y = u`` in the unit box.

    The state is zero on the boundary, and ``k = contrast ** PATTERNS[pattern]``. With ``local``,
    the control acts for x < 0.5, and the state is observed for y > 0.25.
    """
    msh = create_box_mesh(comm, [cells] * dim, None, cell).mesh
    V = fem.functionspace(msh, ("Lagrange", degree))
    k, control_indicator, observed_indicator = (
        fem.Function(fem.functionspace(msh, ("DG", 0))) for _ in range(3)
    )
    centres = compute_entity_midpoints(msh, dim, np.arange(len(k.x.array)))[:, :dim]
    k.x.array[:] = float(contrast) ** PATTERNS[pattern](centres, cells)
    control_indicator.x.array[:], observed_indicator.x.array[:] = (
        centres[:, 0] < 0.5,
        centres[:, 1] > 0.25,
    )
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, alpha = ufl.SpatialCoordinate(msh), fem.Constant(msh, float(alpha))
    control_indicator, observed_indicator = (
        (control_indicator, observed_indicator) if local else (1, 1)
    )
    pde = k * ufl.inner(ufl.grad(y), ufl.grad(v)) - control_indicator * u * v
    if flow is not None:
        pde += ufl.dot(fem.Constant(msh, np.array(flow, dtype=float)), ufl.grad(y)) * v
    cost = (
        observed_indicator * (y - ufl.sin(3 * np.pi * x[1]) - x[0]) ** 2
        + alpha * control_indicator * u**2
    )
    msh.topology.create_connectivity(dim - 1, dim)
    dirichlet_dofs = fem.locate_dofs_topological(
        V, dim - 1, mesh.exterior_facet_indices(msh.topology)
    )
    dx = ufl.dx(degree=2 * degree)
    return dd_ocp.ControlProblem(
        0.5 * cost * dx, pde * dx, state=y, control=u, bcs=[fem.dirichletbc(0.0, dirichlet_dofs, V)]
    )


def count_iterations_to_reduction(result, reduction=1e-6):
    """Return the first solve's iterations to the relative residual ``reduction``, or ``None``."""
    history = np.array(result.history[0])
    converged_iterations = np.flatnonzero(history <= reduction * history[0])
    return int(converged_iterations[0]) if len(converged_iterations) else None
