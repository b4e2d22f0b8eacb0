"""The sign of each cell's Jacobian determinant, and the cells in which it is not constant."""

from typing import NamedTuple

import basix
import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._geometry.tables import iter_row_chunks

# The relative error of coordinates that a mesher has computed and printed with 16 digits.
_COORDINATE_RTOL = 1e-14
# Cells examined at once, so that the work stays in the processor's cache.
_CHUNK_SIZE = 1 << 12
# A cell is folded if it is inverted at a point of the coarse quadrature rule, or in more than
# _INVERTED_FRACTION of its volume by the fine rule. Meshers leave smaller folds at curved
# boundaries.
_COARSE_DEGREE, _FINE_DEGREE, _INVERTED_FRACTION = 3, 15, 5e-3


class JacobianSigns(NamedTuple):
    """One flag per cell.

    Attributes:
        is_positive: The determinant is positive at the cell's centre.
        is_degenerate: It is zero there, up to rounding.
        is_folded: It has the opposite sign in a part of the cell.
    """

    is_positive: Array
    is_degenerate: Array
    is_folded: Array


def compute_jacobian_signs(
    element: basix.finite_element.FiniteElement, points: Array, cells: Array
) -> JacobianSigns:
    """Classify ``cells``, whose rows index ``points`` in the node order of ``element``."""
    x, dim = np.ascontiguousarray(points.T), points.shape[1]
    signs = JacobianSigns(*np.zeros((3, len(cells)), dtype=bool))
    samples = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
    if cells.shape[1] == dim + 1:
        signs.is_positive[:], is_thin = _screen_simplices(x, cells)
        candidates, interior_count = np.flatnonzero(is_thin), 1
    else:
        samples = np.vstack([samples, basix.make_quadrature(element.cell_type, _COARSE_DEGREE)[0]])
        candidates, interior_count = np.arange(len(cells)), len(samples)
        samples = np.vstack([samples, element.points])
    gradients = element.tabulate(1, samples)[1:, :, :, 0]
    fine_points, fine_weights = basix.make_quadrature(element.cell_type, _FINE_DEGREE)
    fine_gradients = element.tabulate(1, fine_points)[1:, :, :, 0]
    for rows in np.array_split(candidates, len(candidates) // _CHUNK_SIZE + 1):
        nodes = x.take(cells[rows].T, axis=1)
        magnitudes = np.abs(nodes[:, 0]).sum(axis=0)
        nodes = (nodes - nodes[:, :1])[:, None]
        J = gradients @ nodes  # by coordinate, reference coordinate, sample and cell
        volumes, edges = _compute_determinants(J), np.sqrt((J[:, :, 0] ** 2).sum(axis=0))
        error = _COORDINATE_RTOL * (magnitudes + edges.sum(axis=0))
        faces = sum(np.delete(edges, k, axis=0).prod(axis=0) for k in range(dim))
        signs.is_positive[rows] = volumes[0] > 0
        signs.is_degenerate[rows] = np.abs(volumes[0]) <= error * faces
        is_inverted = volumes * np.sign(volumes[0]) < 0
        fold_candidates = np.flatnonzero(is_inverted.any(axis=0))
        volumes = _compute_determinants(fine_gradients @ nodes[..., fold_candidates])
        total = fine_weights @ np.abs(volumes)
        inverted_volume = (total - np.abs(fine_weights @ volumes)) / 2
        signs.is_folded[rows] = is_inverted[:interior_count].any(axis=0)
        signs.is_folded[rows[fold_candidates]] |= inverted_volume > _INVERTED_FRACTION * total
    return signs


def _screen_simplices(x: Array, simplices: Array) -> tuple[Array, Array]:
    """Return masks of the affine cells whose determinant is positive, and may be zero."""
    dim, (is_positive, is_thin) = len(x), np.empty((2, len(simplices)), dtype=bool)
    magnitude = np.abs(x).max(initial=0)
    for rows in iter_row_chunks(len(simplices)):
        corners = x.take(simplices[rows].T, axis=1)
        J = corners[:, 1:] - corners[:, :1]
        edge = 2 * max(J.max(), -J.min())  # no edge is longer
        bound = 2 * _COORDINATE_RTOL * dim**2 * (magnitude + edge) * edge ** (dim - 1)
        determinants = _compute_determinants(J)
        is_positive[rows], is_thin[rows] = determinants > 0, np.abs(determinants) <= bound
    return is_positive, is_thin


def _compute_determinants(J: Array) -> Array:
    """Return determinants over the first two axes, several times faster than NumPy's ``det``."""
    if len(J) == 1:
        return J[0, 0]
    if len(J) == 2:
        return J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
    (a, b, c), (d, e, f), (g, h, i) = J
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
