"""Exact solves of many small subdomains of a symmetric 2x2 system, in compiled kernels.

Each is factorised as ``(D + W) D^-1 (D + W^T)``, in 2x2 blocks at the nodes. A row of the lower
triangle ``W`` is stored from its first entry to the diagonal, so the factors need no indices: the
envelope (skyline) method of George and Liu, "Computer solution of large sparse positive definite
systems". Where the diagonal blocks of the system are ``M`` and ``-M``, all blocks have the form
``[[a, b], [b, -a]]``, and only ``a`` and ``b`` are stored.
"""

import numpy as np
from petsc4py import PETSc

from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.errors import SingularPreconditionerError
from dd_ocp._base.parallel import Array, is_true_on_all_ranks
from dd_ocp._preconditioners.subdomains.batched_solver import BatchedSolver
from dd_ocp._preconditioners.subdomains.index_sets import SubdomainIndexSets
from dd_ocp._preconditioners.subdomains.restriction import Restriction
from dd_ocp._system.submatrices import gather_pattern
from dd_ocp._system.system import BlockSystem

_Block = tuple[float, float, float, float]  # row-major


class SkylineLDLSolver(BatchedSolver):
    """Factorises the subdomains directly from the system's rows. Construction is collective.

    Args:
        system: A system that satisfies ``is_compilable``.
        index_sets: The subdomains, without fixed nodes.
    """

    backend = "compiled"

    def __init__(self, system: BlockSystem, index_sets: SubdomainIndexSets) -> None:
        super().__init__()
        pattern, values = system.compute_node_values()
        rows, entry_halo = gather_pattern(pattern, index_sets.nodes, index_sets.nodes)
        values = {matrix: entry_halo.append_ghosts(data) for matrix, data in values.items()}
        graph = rows.indptr, rows.indices, index_sets.offsets, rows.rows, rows.columns
        ends = _compute_row_ends(*graph, rows.column_map)
        blocks = system.get_2x2_blocks()
        W = np.zeros((ends[-1], 2) if system.is_paired else (ends[-1], 2, 2))
        max_size = int(np.diff(index_sets.offsets).max(initial=0))
        is_nonsingular = _factorise_skyline(
            *graph,
            rows.column_map,
            tuple(values[block.matrix] for block in blocks),
            np.array([block.factor for block in blocks]),
            ends,
            W,
            max_size,
        )
        if not is_true_on_all_ranks(system.comm, is_nonsingular):
            raise SingularPreconditionerError.for_matrix("a subdomain problem")
        self._factors = index_sets.offsets, ends, W, max_size
        self._all_nodes = np.ones(len(index_sets.nodes), dtype=bool)

    def solve(self, x: Array, transpose: bool = False) -> None:
        rhs, no_ghosts = x.reshape(-1, 2).copy(), np.empty((0, 2))
        rhs.flags.writeable = False  # as PETSc's array is, so that one compilation serves both
        x[:] = 0
        nodes = np.arange(len(rhs), dtype=np.int32), self._all_nodes, self._all_nodes
        _solve_skyline(*self._factors, *nodes, rhs, no_ghosts, x.reshape(-1, 2), no_ghosts)

    def add_solutions(
        self, restriction: Restriction, r: PETSc.Vec, x: PETSc.Vec, transpose: bool
    ) -> None:
        """Gather, solve and scatter one subdomain at a time, with no stacked vector."""
        is_core = self._all_nodes if restriction.weights is None else restriction.weights
        if is_core.dtype != bool:
            super().add_solutions(restriction, r, x, transpose)
            return
        masks = (is_core, self._all_nodes) if transpose else (self._all_nodes, is_core)
        source, target = r.array_r.reshape(-1, 2), x.array.reshape(-1, 2)
        ghosts = restriction.halo.scatter_forward(source)
        ghost_updates = np.zeros_like(ghosts)
        _solve_skyline(
            *self._factors, restriction.local_nodes, *masks, source, ghosts, target, ghost_updates
        )
        restriction.halo.scatter_reverse(ghost_updates, target)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("LDL^T within each envelope, with the nodes' blocks as pivots\n")


@inline
def _load_block(a: Array, k: int) -> _Block:
    if a.ndim == 2:
        return a[k, 0], a[k, 1], a[k, 1], -a[k, 0]
    return a[k, 0, 0], a[k, 0, 1], a[k, 1, 0], a[k, 1, 1]


@inline
def _store_block(a: Array, k: int, block: _Block) -> None:
    """Store the row-major 2x2 ``block`` in ``a[k]``; only its first row if ``a`` holds pairs."""
    if a.ndim == 2:
        a[k, 0], a[k, 1] = block[0], block[1]
    else:
        a[k, 0, 0], a[k, 0, 1], a[k, 1, 0], a[k, 1, 1] = block


@inline
def _add_product(c: _Block, a: _Block, b: _Block) -> _Block:
    """Return ``c + a b^T``."""
    return (
        c[0] + (a[0] * b[0] + a[1] * b[1]),
        c[1] + (a[0] * b[2] + a[1] * b[3]),
        c[2] + (a[2] * b[0] + a[3] * b[1]),
        c[3] + (a[2] * b[2] + a[3] * b[3]),
    )


@kernel
def _compute_row_ends(
    indptr: Array,
    indices: Array,
    subdomain_offsets: Array,
    rows: Array,
    columns: Array,
    index_map: Array,
) -> Array:
    """Return the end offset of each factor row, including its diagonal.

    ``index_map`` is a work array that is all -1 on entry and on exit.

    Args:
        subdomain_offsets: The offset of each subdomain in ``rows`` and ``columns``.
        rows, columns: The CSR row and column of each subdomain node.
    """
    ends = np.zeros(len(rows) + 1, np.int64)
    for s in range(len(subdomain_offsets) - 1):
        for i in range(subdomain_offsets[s], subdomain_offsets[s + 1]):
            index_map[columns[i]], first_column = i, i
            for k in range(np.uint32(indptr[rows[i]]), np.uint32(indptr[rows[i] + 1])):
                j = index_map[np.uint32(indices[k])]
                first_column = j if 0 <= j < first_column else first_column
            ends[i + 1] = ends[i] + i - first_column + 1
        for i in range(subdomain_offsets[s], subdomain_offsets[s + 1]):
            index_map[columns[i]] = -1
    return ends


@kernel
def _factorise_skyline(
    indptr: Array,
    indices: Array,
    subdomain_offsets: Array,
    rows: Array,
    columns: Array,
    index_map: Array,
    values: tuple[Array, ...],
    factors: Array,
    ends: Array,
    W: Array,
    max_size: int,
) -> bool:
    """Compute ``W``, with ``D^-1`` on its diagonal. Return whether all pivots are nonsingular.

    Args:
        subdomain_offsets, rows, columns, index_map: As in :func:`_compute_row_ends`.
        values: The entries of the blocks (0, 0), (0, 1), (1, 0) and (1, 1), on one CSR pattern.
        factors: The scalar factor of each block.
        ends: The result of :func:`_compute_row_ends`.
        W: Output: the factor in skyline storage. It must be zero on entry.
        max_size: The node count of the largest subdomain.
    """
    v00, v01, v10, v11 = values
    f00, f01, f10, f11 = factors[0], factors[1], factors[2], factors[3]
    # Minus the row's entries times the inverse pivots.
    L = np.empty((max_size, 2, 2))
    for s in range(len(subdomain_offsets) - 1):
        for i in range(subdomain_offsets[s], subdomain_offsets[s + 1]):
            index_map[columns[i]] = i
            begin, diagonal_index = ends[i], ends[i + 1] - 1
            for k in range(np.uint32(indptr[rows[i]]), np.uint32(indptr[rows[i] + 1])):
                j = index_map[np.uint32(indices[k])]
                if j >= 0:
                    _store_block(
                        W,
                        diagonal_index - (i - j),
                        (f00 * v00[k], f01 * v01[k], f10 * v10[k], f11 * v11[k]),
                    )
            for m in range(diagonal_index - begin + 1):
                j = i - (diagonal_index - begin) + m
                pivot = ends[j + 1] - 1
                overlap_length = min(m, pivot - ends[j])
                entry = _load_block(W, np.uint64(begin + m))
                row_start = np.uint64(m - overlap_length)
                pivot_row_start = np.uint64(pivot - overlap_length)
                for k in range(np.uint64(overlap_length)):
                    entry = _add_product(
                        entry, _load_block(L, row_start + k), _load_block(W, pivot_row_start + k)
                    )
                _store_block(W, np.uint64(begin + m), entry)
                a, b, c, d = _load_block(W, np.uint64(pivot))
                if j < i:
                    entry = _load_block(W, np.uint64(begin + m))
                    _store_block(L, m, _add_product((0.0, 0.0, 0.0, 0.0), entry, (-a, -b, -c, -d)))
                else:
                    max_entry = max(abs(a), abs(b), abs(d))  # so that no product overflows
                    a, b, d = a / max_entry, b / max_entry, d / max_entry
                    scale = 1 / ((a * d - b * b) * max_entry)
                    if not np.isfinite(scale):
                        return False
                    _store_block(W, pivot, (d * scale, -b * scale, -b * scale, a * scale))
        for i in range(subdomain_offsets[s], subdomain_offsets[s + 1]):
            index_map[columns[i]] = -1
    return True


@kernel
def _solve_skyline(
    subdomain_offsets: Array,
    ends: Array,
    W: Array,
    max_size: int,
    local_nodes: Array,
    input_mask: Array,
    output_mask: Array,
    r: Array,
    r_ghosts: Array,
    x: Array,
    x_ghosts: Array,
) -> None:
    """Solve for ``r`` restricted to ``input_mask``, and add to ``x`` on ``output_mask``.

    Args:
        ends, W, max_size: As in :func:`_factorise_skyline`.
        local_nodes: The local index of each subdomain node; ghosts follow the owned nodes.
        r_ghosts, x_ghosts: The ghost rows of ``r`` and ``x``.
    """
    owned_count = len(r)
    z = np.empty((max_size, 2))
    rhs = np.empty_like(z)
    for s in range(len(subdomain_offsets) - 1):
        offset, size = subdomain_offsets[s], subdomain_offsets[s + 1] - subdomain_offsets[s]
        for i in range(size):  # z = (D + W)^-1 r
            p, u, v = local_nodes[offset + i], 0.0, 0.0
            if input_mask[offset + i]:
                u = r[p, 0] if p < owned_count else r_ghosts[p - owned_count, 0]
                v = r[p, 1] if p < owned_count else r_ghosts[p - owned_count, 1]
            begin, count = np.uint64(ends[offset + i]), ends[offset + i + 1] - ends[offset + i] - 1
            first_column = np.uint64(i - count)
            for k in range(np.uint64(count)):
                a, b, c, d = _load_block(W, begin + k)
                u -= a * z[first_column + k, 0] + b * z[first_column + k, 1]
                v -= c * z[first_column + k, 0] + d * z[first_column + k, 1]
            a, b, c, d = _load_block(W, begin + np.uint64(count))
            z[i, 0], z[i, 1], rhs[i, 0], rhs[i, 1] = a * u + b * v, c * u + d * v, u, v
        for i in range(size - 1, -1, -1):  # (D + W^T)^-1 D z
            begin, count = np.uint64(ends[offset + i]), ends[offset + i + 1] - ends[offset + i] - 1
            first_column = np.uint64(i - count)
            a, b, c, d = _load_block(W, begin + np.uint64(count))
            u, v = a * rhs[i, 0] + b * rhs[i, 1], c * rhs[i, 0] + d * rhs[i, 1]
            for k in range(np.uint64(count)):
                a, b, c, d = _load_block(W, begin + k)
                rhs[first_column + k, 0] -= a * u + c * v
                rhs[first_column + k, 1] -= b * u + d * v
            if output_mask[offset + i]:
                p = local_nodes[offset + i]
                if p < owned_count:
                    x[p, 0], x[p, 1] = x[p, 0] + u, x[p, 1] + v
                else:
                    x_ghosts[p - owned_count, 0] += u
                    x_ghosts[p - owned_count, 1] += v
