"""Evenly spaced streamlines through the graph of a matrix, and the dofs that are nearest to each.

Distances are graph distances, so strips have the same width in cells on any mesh.

Source: Jobard and Lefer, "Creating evenly-spaced streamlines of arbitrary density".
"""

import numpy as np

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array, find_owner_ranks, is_true_on_any_rank, redistribute_rows
from dd_ocp._linalg.pattern import Pattern

_MAX_STAGNANT_STEPS = 8  # steps at one dof after which a line ends; two steps cross a cell
_STOP_DISTANCE = 1  # the distance from another line at which a line ends

_Graph = tuple[Array, Array, Array, Array]  # a pattern's rows and columns, the points, the flow
_Labeling = tuple[Array, Array, Array]  # each dof's distance from a line, that line, and a queue


def label_strips(graph: Pattern, points: Array, flow: Array, spacing: int) -> tuple[Array, int]:
    """Return the index of each dof's nearest streamline, and the streamline count. Collective.

    The ranks seed in turn. One seeds lines until all its dofs are near one, and the others continue
    the lines that enter them. That is little work, since each line is traced once.

    Args:
        graph: The state operator's sparsity pattern.
        points: The coordinates of the owned dofs.
        flow: The advection direction at each, of any length.
        spacing: The graph distance at which a line is seeded next to another.
    """
    comm, halo, owned_count = graph.comm, graph.halo, len(points)
    mesh = graph.indptr, graph.indices, np.ascontiguousarray(halo.append_ghosts(points)), flow
    size, columns = len(mesh[2]), graph.get_column_map().astype(np.int64)
    distances, labels = np.full(size, spacing + 1), np.full(size, -1)
    labeling, line_count = (distances, labels, np.empty(size, np.int64)), 0
    for seeding_rank in range(comm.size):
        # A row for each endpoint of a line: its dof, its line, its direction (1 or -1), and x, y,
        # z.
        endpoints, new_line_count = _advance_streamlines(
            mesh, labeling, np.empty((0, 6)), spacing, line_count, comm.rank == seeding_rank
        )
        line_count = comm.bcast(new_line_count, root=seeding_rank)
        while is_true_on_any_rank(comm, len(endpoints)):
            dofs = columns[endpoints[:, 0].astype(np.int64)]
            dofs, endpoints = redistribute_rows(
                comm, find_owner_ranks(graph.column_ranges, dofs), dofs, endpoints
            )
            endpoints[:, 0] = dofs - graph.column_ranges[comm.rank]
            endpoints, _ = _advance_streamlines(
                mesh, labeling, endpoints, spacing, line_count, False
            )
        for array in (distances, labels):
            array[owned_count:] = halo.scatter_forward(array[:owned_count])
        _propagate_ghost_labels(mesh, labeling, spacing)
    return labels[:owned_count], line_count


@kernel
def _advance_streamlines(
    mesh: _Graph, labeling: _Labeling, received: Array, spacing: int, line_count: int, seeding: bool
) -> tuple[Array, int]:
    """Continue the ``received`` lines, and seed new ones if ``seeding``.

    Args:
        received: One row for each endpoint: local dof, line index, direction (1 or -1), x, y, z.
        spacing: The graph distance between adjacent lines.
        line_count: The number of lines so far, on all ranks.

    Returns:
        The endpoints that have reached another rank, and the new ``line_count``.
    """
    points, distances, owned_count = mesh[2], labeling[0], len(mesh[3])
    endpoints, outgoing_count = np.empty((2 * owned_count if seeding else len(received), 6)), 0
    path = np.empty(2 * owned_count + 8 * spacing + 1, np.int64)
    for n in range(len(received)):
        for k in range(6):
            endpoints[outgoing_count, k] = received[n, k]
        outgoing_count += _trace_streamline(
            mesh, labeling, endpoints[outgoing_count], path, spacing
        )
    # Seed next to the previous line whenever possible, so that the spacing stays regular.
    seed, scanned = -1, 0
    while seeding:
        while seed < 0 and scanned < owned_count:
            seed, scanned = scanned if distances[scanned] >= spacing else -1, scanned + 1
        if seed < 0:
            break
        for direction in (1.0, -1.0):
            (
                endpoints[outgoing_count, 0],
                endpoints[outgoing_count, 1],
                endpoints[outgoing_count, 2],
            ) = seed, line_count, direction
            for k in range(3):
                endpoints[outgoing_count, 3 + k] = points[seed, k]
            outgoing_count += _trace_streamline(
                mesh, labeling, endpoints[outgoing_count], path, spacing
            )
        seed, line_count = _find_next_seed(mesh, labeling, seed, spacing), line_count + 1
    return endpoints[:outgoing_count].copy(), line_count


@kernel
def _trace_streamline(
    mesh: _Graph, labeling: _Labeling, endpoint: Array, path: Array, spacing: int
) -> int:
    """Advance ``endpoint`` by Euler steps. Return 1 if it reaches another rank, and 0 if it stops.

    It stops at the boundary, near another line, and where it returns to its own line. Dofs are
    labelled with a lag, so that the most recent labels are not mistaken for such a return.

    Args:
        endpoint: The local dof, line index, direction (1 or -1) and x, y, z; updated in place.
        path: A work array for the visited dofs.
        spacing: The graph distance between adjacent lines.
    """
    indptr, indices, points, flow = mesh
    distances, labels, _ = labeling
    i, line, x, lag = int(endpoint[0]), int(endpoint[1]), endpoint[3:], 4 * spacing
    length = stagnant_steps = 0
    while True:
        i = _find_nearest_dof(mesh, i, x)
        if i >= len(flow):
            endpoint[0] = i
            break
        if length and path[length - 1] == i:
            stagnant_steps += 1
        else:
            if labels[i] != line:
                has_collided = distances[i] <= _STOP_DISTANCE
            elif length > lag:
                has_collided = distances[i] < spacing
            else:  # on its own line, unless that is the seed
                has_collided = distances[i] == 0 and _compute_squared_distance(points, i, x) > 0
            if has_collided or length == len(path):
                break
            path[length], length, stagnant_steps = i, length + 1, 0
            if length > lag:
                _label_neighborhood(mesh, labeling, path[length - lag - 1], 0, line, spacing)
        max_projection = max_squared_distance = 0.0
        for j in indices[indptr[i] : indptr[i + 1]]:
            projection = 0.0
            for k in range(3):
                projection += (points[j, k] - points[i, k]) * flow[i, k]
            max_projection = max(max_projection, abs(projection))
            max_squared_distance = max(
                max_squared_distance, _compute_squared_distance(points, j, points[i])
            )
        squared_speed = flow[i, 0] ** 2 + flow[i, 1] ** 2 + flow[i, 2] ** 2
        if (
            stagnant_steps > _MAX_STAGNANT_STEPS
            or squared_speed == 0
            or _compute_squared_distance(points, i, x) > max_squared_distance
        ):
            break
        for k in range(3):
            x[k] += endpoint[2] * flow[i, k] * max_projection / (2 * squared_speed)
    for n in range(max(length - lag, 0), length):
        _label_neighborhood(mesh, labeling, path[n], 0, line, spacing)
    return int(i >= len(flow))


@inline
def _compute_squared_distance(points: Array, i: int, x: Array) -> float:
    """Return the squared distance of dof ``i`` from the point ``x``."""
    return (points[i, 0] - x[0]) ** 2 + (points[i, 1] - x[1]) ** 2 + (points[i, 2] - x[2]) ** 2


@inline
def _find_nearest_dof(mesh: _Graph, start: int, x: Array) -> int:
    """Walk from dof ``start`` towards ``x`` until no neighbour is nearer, or to a ghost."""
    indptr, indices, points, flow = mesh
    i, best = -1, start
    while best != i and best < len(flow):
        i = best
        for j in indices[indptr[i] : indptr[i + 1]]:
            if _compute_squared_distance(points, j, x) < (1 - 1e-9) * _compute_squared_distance(
                points, best, x
            ):  # rounding decides no tie
                best = np.int64(j)  # type: ignore[assignment]
    return best


@kernel
def _label_neighborhood(
    mesh: _Graph, labeling: _Labeling, start: int, distance: int, line: int, spacing: int
) -> None:
    """Label ``start`` with ``line``, then breadth first all owned dofs whose distance decreases.

    Args:
        distance: The graph distance of ``start`` from ``line``.
        spacing: The distance at which the search stops.
    """
    indptr, indices, _, flow = mesh
    distances, labels, queue = labeling
    distances[start], labels[start], queue[0] = distance, line, start
    head, tail = 0, 1
    while head < tail and distances[queue[head]] < spacing:
        i, head = queue[head], head + 1
        for j in indices[indptr[i] : indptr[i + 1]]:
            if j < len(flow) and distances[j] > distances[i] + 1:
                distances[j], labels[j], queue[tail] = distances[i] + 1, line, j
                tail += 1


@inline
def _find_next_seed(mesh: _Graph, labeling: _Labeling, seed: int, spacing: int) -> int:
    """Return a dof near ``seed`` at the distance ``spacing`` from all lines, or -1."""
    indptr, indices, _, flow = mesh
    distances, _, queue = labeling
    queue[0], head, tail, next_seed = seed, 0, 1, -1
    while head < tail and next_seed < 0:
        i, head = queue[head], head + 1
        for j in indices[indptr[i] : indptr[i + 1]]:
            if j < len(flow) and distances[j] == max(distances[i], -1 - distances[i]) + 1:
                next_seed = j if distances[j] == spacing else next_seed
                distances[j], queue[tail] = -1 - distances[j], j  # negative once it is queued
                tail += 1
    for n in range(1, tail):
        distances[queue[n]] = -1 - distances[queue[n]]
    return next_seed


@kernel
def _propagate_ghost_labels(mesh: _Graph, labeling: _Labeling, spacing: int) -> None:
    """Extend the labels of the ghosts to the owned dofs, up to the graph distance ``spacing``."""
    indptr, indices, _, flow = mesh
    distances, labels, _ = labeling
    if len(distances) <= len(flow):  # no ghosts
        return
    for i in range(len(flow)):
        for j in indices[indptr[i] : indptr[i + 1]]:
            if j >= len(flow) and distances[j] + 1 < distances[i]:
                _label_neighborhood(mesh, labeling, i, distances[j] + 1, labels[j], spacing)
