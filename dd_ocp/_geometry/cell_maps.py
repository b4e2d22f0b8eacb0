"""The maps from the reference cell to the cells of a mesh, for many cells at once."""

import basix
import numpy as np
from dolfinx import mesh

from dd_ocp._base.parallel import Array

# Newton's method converges quadratically from the centre of any usable cell.
_NEWTON_STEPS = 12
_NEWTON_TOLERANCE = 1e-9  # on the last step, whose square is the remaining error
# Basix tabulates several times faster while its work arrays fit in the processor's cache.
_TABULATION_CHUNK = 512


class CellMaps:
    """The reference-to-physical maps ``F`` of local cells. Arrays have one row per cell.

    Args:
        msh: The mesh.
        cells: Local cell indices, which may repeat.

    Attributes:
        origins: The first node of each cell.
        nodes: Node coordinates relative to ``origins``, which avoids cancellation in a mesh far
            from the origin.
        centre: The centre of the reference cell.
        is_affine: Whether the cells are straight simplices.
    """

    def __init__(self, msh: mesh.Mesh, cells: Array) -> None:
        self._element = msh.ufl_domain().ufl_coordinate_element().basix_element
        self._cell = msh.basix_cell()
        nodes = msh.geometry.x.take(msh.geometry.dofmaps[0][cells], axis=0).astype(
            float, copy=False
        )
        self.origins = nodes[:, 0].copy()
        nodes -= self.origins[:, None]
        self.nodes = nodes
        self.centre = basix.geometry(self._cell).mean(axis=0)
        self.is_affine = nodes.shape[1] == len(self.centre) + 1

    def compute_diameters(self) -> Array:
        """Return the length of the diagonal of each cell's bounding box."""
        return np.linalg.norm(np.ptp(self.nodes, axis=1), axis=1)

    def push_forward(self, X: Array) -> Array:
        """Return ``F(X)``, where ``X`` has one reference point per cell, or one for all cells."""
        return self.origins + self._linearize_map(X)[0]

    def compute_jacobians(self, X: Array) -> Array:
        """Return the Jacobians at the reference points ``X``, with shape ``(cells, 3, tdim)``."""
        return self._linearize_map(X)[1]

    def pull_back(self, x: Array) -> tuple[Array, Array]:
        """Return the reference coordinates ``X`` of the points ``x``, and ``|x - F(X)|``.

        Newton's method ``X += J(X)^+ (x - F(X))`` starts from the cell's centre. The residual stays
        nonzero for points far outside a curved cell, where ``F`` is not meaningful.
        """
        X, target = np.tile(self.centre, (len(x), 1)), x - self.origins
        active: Array | slice = slice(None)
        for _ in range(_NEWTON_STEPS):
            image, J = self._linearize_map(X[active], active)
            iterate = X[active] + _solve_least_squares(J, target[active] - image)
            if self.is_affine:
                X = iterate
                break
            # Points that have converged, or that stay beyond the clipping range, drop out.
            clipped = np.clip(iterate, -0.5, 1.5)
            is_outside = ((clipped != iterate) & (clipped == X[active])).any(axis=1)
            is_moving = np.abs(clipped - X[active]).max(axis=1) >= _NEWTON_TOLERANCE
            X[active] = clipped
            active = np.arange(len(X))[active][is_moving & ~is_outside]
            if not len(active):
                break
        return X, np.linalg.norm(target - self._linearize_map(X)[0], axis=1)

    def compute_distances(self, x: Array, X: Array) -> Array:
        """Return the distance from each point ``x``, with reference coordinates ``X``, to its cell.

        The closest point is the projection onto a vertex, edge or face, or ``x`` itself.
        """
        corners, target = basix.geometry(self._cell), x - self.origins
        image, J = self._linearize_map(X)
        min_distances = np.full(len(x), np.inf)
        for dim, entities in enumerate(basix.topology(self._cell)):
            for vertices in entities:
                axis_vertices = [1, 2, 4] if len(vertices) == 8 else list(range(1, dim + 1))
                origin = corners[vertices[0]]
                axes = (corners[vertices][axis_vertices] - origin).T
                Y = np.tile(origin, (len(x), 1))
                if dim:
                    residual = target - image - np.einsum("cij,cj->ci", J, origin - X)
                    Y = Y + _solve_least_squares(J @ axes, residual) @ axes.T
                distance = np.linalg.norm(target - self._linearize_map(Y)[0], axis=1)
                min_distances = np.where(
                    self.is_in_reference_cell(Y), np.minimum(min_distances, distance), min_distances
                )
        return min_distances

    def is_in_reference_cell(self, X: Array) -> Array:
        """Return a mask of the points ``X`` in the reference cell, to a tolerance of 1e-10."""
        centres, normals = get_reference_facets(self._cell)
        return (X @ normals.T - (centres * normals).sum(axis=1) <= 1e-10).all(axis=1)

    def _linearize_map(self, X: Array, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return ``F(X) - origins`` and the Jacobians, for the cells in ``rows``."""
        nodes = self.nodes[rows]
        if not len(nodes):
            return np.empty((0, 3)), np.empty((0, 3, len(self.centre)))
        X = np.ascontiguousarray(X, dtype=self._element.dtype)
        derivatives = np.empty((len(nodes), len(self.centre) + 1, 3))
        chunk_size = len(nodes) if len(X) == 1 else _TABULATION_CHUNK
        for start in range(0, len(nodes), chunk_size):
            chunk = slice(start, start + chunk_size)
            table = self._element.tabulate(1, X[chunk])
            np.matmul(table[..., 0].transpose(1, 0, 2), nodes[chunk], out=derivatives[chunk])
        return derivatives[:, 0], derivatives[:, 1:].transpose(0, 2, 1)


def get_reference_facets(cell: basix.CellType) -> tuple[Array, Array]:
    """Return the centre and the outward unit normal of each facet of a reference cell."""
    corners = basix.geometry(cell)
    centres = np.array([corners[vertices].mean(axis=0) for vertices in basix.topology(cell)[-2]])
    if cell == basix.CellType.interval:
        return centres, np.array([[-1.0], [1.0]])
    return centres, basix.cell.facet_outward_normals(cell)


def _solve_least_squares(A: Array, b: Array) -> Array:
    """Solve a batch of small problems ``min |A x - b|``. Singular ones get ``x = 0``."""
    dim = A.shape[2]
    if A[:, dim:].any():  # a curve or a surface in space
        Q, A = np.linalg.qr(A)
        b = np.einsum("cij,ci->cj", Q, b)
    A, b = A[:, :dim], b[:, :dim]
    is_nonsingular = np.linalg.det(A) != 0
    solution = np.zeros((len(A), dim))
    solution[is_nonsingular] = np.linalg.solve(A[is_nonsingular], b[is_nonsingular, :, None])[
        ..., 0
    ]
    return solution
