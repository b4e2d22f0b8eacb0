"""Non-overlapping subdomains as one label per cell, independent of the number of ranks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from dolfinx import fem, mesh

from dd_ocp._base.errors import InputError, check_count
from dd_ocp._base.parallel import Array, is_true_on_any_rank, propagate_exceptions, renumber_labels
from dd_ocp._geometry.exterior import find_exterior_facets
from dd_ocp._geometry.lattice import find_grid_lines
from dd_ocp._geometry.partition.distributed import partition_mesh_graph
from dd_ocp._geometry.tagged import (
    compute_bounding_box,
    compute_entity_midpoints,
    count_local_entities,
    get_cell_facets,
    get_geometric_dimension,
)

type Subdomains = int | Sequence[int] | mesh.MeshTags | Callable[[Array], Array]


@dataclass(frozen=True)
class Decomposition:
    """The subdomain of each owned cell. Some labels may be unused.

    Attributes:
        labels: The subdomain index of each owned cell.
        boxes: The number of boxes along each axis, if the subdomains are boxes; x runs fastest.
    """

    labels: Array
    boxes: tuple[int, ...] | None = None


def validate_subdomains(subdomains: Subdomains | None) -> Subdomains | None:
    """Validate the ``subdomains`` argument and return it in an immutable form.

    Raises:
        InputError: If it is not None, a count, box counts per axis, mesh tags or a function.
    """
    if subdomains is None or isinstance(subdomains, mesh.MeshTags) or callable(subdomains):
        return subdomains
    if isinstance(subdomains, list | tuple | np.ndarray):
        for count in subdomains:
            check_count("each count of boxes in subdomains", count, 1)
        if math.prod(map(int, subdomains)) >= 2**31:
            raise InputError(
                "subdomains asks for more than 2^31 boxes: reduce the counts "
                f"{tuple(map(int, subdomains))}"
            )
        return tuple(map(int, subdomains))
    check_count("subdomains", subdomains, 1)
    return subdomains


def decompose_mesh(msh: mesh.Mesh, subdomains: Subdomains) -> Decomposition:
    """Decompose a mesh by graph partitioning, into boxes, or by tags or a function.

    Args:
        msh: The mesh. The call is collective on its communicator.
        subdomains: A count of parts, which are connected if the mesh is, and the same on any number
            of ranks; counts ``n`` of equal boxes along each axis of the bounding box, where a cell
            with the midpoint ``x`` is in box ``floor(n (x - low) / (high - low))``; a tag for each
            cell; or a function that maps midpoints, of shape ``(3, n)``, to ``n`` integers.

    Raises:
        InputError: If the box counts do not match the dimension, or a cell has no valid label.
    """
    if isinstance(subdomains, Integral):
        return Decomposition(partition_mesh_graph(msh, int(subdomains)))
    if isinstance(subdomains, mesh.MeshTags):
        return Decomposition(_get_tag_labels(msh, subdomains))
    if callable(subdomains):
        return Decomposition(_evaluate_labels(msh, subdomains))
    assert isinstance(subdomains, Sequence)
    dim = get_geometric_dimension(msh)
    if len(subdomains) != dim:
        raise InputError(f"subdomains needs {dim} counts of boxes here, not {len(subdomains)}")
    centres = compute_entity_midpoints(msh, msh.topology.dim, np.arange(count_owned_cells(msh)))
    low, high = compute_bounding_box(msh)
    labels = np.zeros(len(centres), dtype=np.int64)
    for axis in reversed(range(dim)):
        grid_coordinate = (
            (centres[:, axis] - low[axis]) / (high[axis] - low[axis]) * subdomains[axis]
        )
        # The offset 1e-9 makes the box of a midpoint on a cut independent of rounding.
        box = np.minimum((grid_coordinate + 1e-9).astype(np.int64), subdomains[axis] - 1)
        labels = labels * subdomains[axis] + box
    return Decomposition(labels, tuple(subdomains))


def decompose_evenly(msh: mesh.Mesh, box_count: int, part_count: int) -> Decomposition:
    """Return about ``box_count`` cell-aligned boxes on a grid, else ``part_count`` graph parts.

    A grid of ``n_1 x ... x n_d`` cells gets ``n_i (box_count / (n_1 ... n_d))^(1/d)`` boxes along
    axis ``i``, rounded, so that a box has about the same number of cells along each axis.
    """
    dim = get_geometric_dimension(msh)
    lines = find_grid_lines(msh.comm, msh.geometry.x[:, :dim], msh.geometry.index_map().size_global)
    if lines is None or msh.geometry.cmaps[0].degree > 1:
        return decompose_mesh(msh, part_count)
    cells = np.array([len(x) - 1 for x in lines])
    boxes = np.maximum(np.rint(cells * (box_count / np.prod(cells, dtype=float)) ** (1 / dim)), 1)
    centres = compute_entity_midpoints(msh, dim, np.arange(count_owned_cells(msh)))
    box_indices = [
        (np.searchsorted(x, centres[:, axis]) - 1) * int(boxes[axis]) // cells[axis]
        for axis, x in enumerate(lines)
    ]
    return Decomposition(np.ravel_multi_index(box_indices, boxes.astype(int), order="F"))


def find_interface_facets(msh: mesh.Mesh, labels: Array) -> Array:
    """Return rows of (owned cell, local facet index) for both sides of the interface.

    Interprocess facets are included whether or not they separate subdomains.

    Args:
        msh: The mesh.
        labels: The subdomain of each owned cell.
    """
    dim, topology = msh.topology.dim, msh.topology
    topology.create_connectivity(dim - 1, dim)
    facets = get_cell_facets(msh)[: len(labels)]
    side_labels = np.broadcast_to(labels[:, None], facets.shape).ravel()
    cell_counts, label_sums = (
        np.bincount(facets.ravel(), w, count_local_entities(msh, dim - 1))
        for w in (None, side_labels)
    )
    cell_counts[find_exterior_facets(topology)] = 0
    # Two labels are equal if their sum is twice one of them.
    is_interface = (cell_counts[facets] == 1) | (
        (cell_counts[facets] == 2) & (label_sums[facets] != 2 * labels[:, None])
    )
    return np.argwhere(is_interface).astype(np.int32)


def create_cell_function(msh: mesh.Mesh, labels: Array) -> fem.Function:
    """Return the DG0 function with the values ``labels`` on the owned cells. Collective."""
    function = fem.Function(fem.functionspace(msh, ("DG", 0)), name="subdomain")
    function.x.array[function.function_space.dofmap.list[: len(labels), 0]] = labels
    function.x.scatter_forward()
    return function


def count_owned_cells(msh: mesh.Mesh) -> int:
    """Return the number of cells that this rank owns."""
    return msh.topology.index_map(msh.topology.dim).size_local


def _get_tag_labels(msh: mesh.Mesh, tags: mesh.MeshTags) -> Array:
    labels = np.full(count_owned_cells(msh), -1, dtype=np.int64)
    if tags.dim == msh.topology.dim:
        owned = tags.indices < len(labels)
        labels[tags.indices[owned]] = tags.values[owned]
    if is_true_on_any_rank(msh.comm, ((labels < 0) | (labels >= 2**31)).any()):
        raise InputError(
            "subdomains must tag every cell with a number from 0 up: pass MeshTags of dimension "
            f"{msh.topology.dim} with a value below 2^31 on each cell (these have dimension "
            f"{tags.dim})"
        )
    return labels


def _evaluate_labels(msh: mesh.Mesh, function: Callable[[Array], Array]) -> Array:
    """Evaluate ``function`` at the cell midpoints and renumber its labels from 0, in order.

    A rank without cells does not call ``function``.
    """
    centres = compute_entity_midpoints(msh, msh.topology.dim, np.arange(count_owned_cells(msh)))
    with propagate_exceptions(msh.comm):
        labels = np.asarray(function(centres.T.copy()) if len(centres) else [])
        if labels.shape != (len(centres),):
            raise InputError(
                "the function subdomains must return a label for each column of x: an array of "
                f"shape ({len(centres)},), not {labels.shape}"
            )
        kind = labels.dtype.kind
        if kind not in "biuf" or (kind == "f" and not _is_integer_valued(labels)):
            raise InputError(
                "the function subdomains must return whole numbers as labels: round the values, "
                f"or return an integer array (the labels have dtype {labels.dtype})"
            )
    return renumber_labels(msh.comm, labels.astype(np.int64))[0]


def _is_integer_valued(values: Array) -> bool:
    return bool(((np.abs(values) < 2.0**63) & (np.floor(values) == values)).all())
