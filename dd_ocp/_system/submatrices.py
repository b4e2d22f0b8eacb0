"""The principal submatrices of a distributed system, extracted on the ranks that request them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dd_ocp._base.arrays import compute_offsets, sort_unique
from dd_ocp._base.compiled import inline, kernel
from dd_ocp._base.parallel import Array, Halo, compute_ownership_ranges, find_owner_ranks
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._system.system import BlockSystem


class GatheredPattern(NamedTuple):
    """A rank's rows of a pattern, followed by the requested rows of other ranks.

    Attributes:
        indptr, indices: The CSR arrays of all those rows.
        rows: The local index of each requested row.
        columns: The local index of each requested column.
        column_map: A work array over the local columns, which kernels leave filled with -1.
    """

    indptr: Array
    indices: Array
    rows: Array
    columns: Array
    column_map: Array


def gather_pattern(pattern: Pattern, rows: Array, columns: Array) -> tuple[GatheredPattern, Halo]:
    """Fetch the global ``rows``. Also return the halo that fetches their values. Collective."""
    comm = pattern.comm
    start, end = compute_ownership_ranges(comm, pattern.shape[0])[comm.rank : comm.rank + 2]
    remote = np.flatnonzero((rows < start) | (rows >= end))
    ghost_rows = sort_unique(rows[remote])
    local_rows = (rows - start).astype(np.int32)
    local_rows[remote] = end - start + np.searchsorted(ghost_rows, rows[remote])
    local_columns, ghosts = pattern.map_to_local(columns)
    extended, entry_halo = replace(pattern, ghosts=ghosts).append_ghost_rows(ghost_rows)
    column_map = np.full(pattern.shape[1] + len(extended.ghosts), -1, np.int32)
    csr = extended.indptr, extended.indices
    return GatheredPattern(*csr, local_rows, local_columns, column_map), entry_halo


def iter_batches(subdomain_offsets: Array, node_count: int) -> Iterator[Array]:
    """Yield slices of ``subdomain_offsets`` that each span about ``node_count`` nodes."""
    boundaries = np.append(
        np.searchsorted(subdomain_offsets, np.arange(0, subdomain_offsets[-1], node_count)),
        len(subdomain_offsets) - 1,
    )
    for begin, end in pairwise(np.unique(boundaries)):
        yield subdomain_offsets[begin : end + 1]


class _GatheredBlock(NamedTuple):
    """A block of the system, with its values on the owned and on the fetched rows."""

    pattern: GatheredPattern
    owned_values: Array
    ghost_values: Array
    factor: float


class _FieldSelection(NamedTuple):
    """One field's part of some subdomains.

    Attributes:
        offsets: The offset of each subdomain among the field's requested dofs.
        targets: The output index of each of those dofs, from ``offsets[0]`` on, or -1 to omit it.
    """

    offsets: Array
    targets: Array


class Submatrices:
    """Extracts the submatrices ``R_i A R_i^T``. Only construction is collective.

    It reads the system block by block: for a flow in 3D, a monolithic copy would take as much
    memory as the whole preconditioner. The *unknowns* are numbered node by node, in the order of
    ``nodes``. A fixed unknown has the row and column of the identity.

    Args:
        system: The system ``A``.
        nodes: The global nodes of all this rank's subdomains, concatenated.
    """

    def __init__(self, system: BlockSystem, nodes: Array) -> None:
        self._node_size, self._node_count = system.node_size, len(nodes)
        self._positions, dofs = split_nodes_by_field(system, nodes)
        self._is_fixed = (
            Halo(system.comm, system.node_ranges, nodes)
            .scatter_forward(system.get_nodal_fixed_mask())
            .ravel()
        )
        self._blocks: dict[tuple[int, int], _GatheredBlock] = {}
        patterns: dict[object, tuple[GatheredPattern, Halo]] = {}
        for (i, j), block in sorted(system.blocks.items()):
            matrix = block.matrix
            key = matrix.pattern if self._node_size > 1 else (i, j)
            if key not in patterns:
                patterns[key] = gather_pattern(matrix.pattern, dofs[i], dofs[j])
            pattern, entry_halo = patterns[key]
            self._blocks[i, j] = _GatheredBlock(
                pattern, matrix.data, entry_halo.scatter_forward(matrix.data), float(block.factor)
            )

    def extract_sparse(
        self, node_offsets: Array, keep_zeros: bool = False
    ) -> scipy.sparse.csr_array:
        """Return the block-diagonal matrix of consecutive subdomains.

        The full diagonal is stored, and the columns of a row are not sorted.

        Args:
            node_offsets: The offset of each subdomain in ``nodes``, and the end of the last.
            keep_zeros: Whether to retain the system's stored zeros, on which ILU(0) fills in.
        """
        start, end = self._node_size * node_offsets[[0, -1]]
        targets, is_fixed = np.arange(end - start, dtype=np.int32), self._is_fixed[start:end]
        targets[is_fixed] = -1
        return self._extract_rows(self._select(node_offsets, targets), is_fixed, keep_zeros)

    def extract_submatrix(self, unknowns: Array) -> scipy.sparse.csr_array:
        """Return the submatrix on ``unknowns``, in their order. No node may be repeated."""
        return self._extract_rows(self._select_unknowns(unknowns), self._is_fixed[unknowns], False)

    def find_connected_components(self, unknowns: Array) -> tuple[int, Array]:
        """Return the component count and labels of the graph of :meth:`extract_submatrix`."""
        fields, parents = self._select_unknowns(unknowns), np.arange(len(unknowns))
        for (i, j), block in self._blocks.items():
            if block.factor:
                values = block.owned_values, block.ghost_values
                targets = fields[i].targets, fields[j].targets
                _link_components(*block.pattern, *values, *targets, parents)
        return _number_components(parents), parents

    def _select_unknowns(self, unknowns: Array) -> list[_FieldSelection]:
        targets = np.full(len(self._is_fixed), -1, np.int32)
        targets[unknowns] = np.arange(len(unknowns), dtype=np.int32)
        targets[self._is_fixed] = -1
        return self._select(np.array([0, self._node_count]), targets)

    def _select(self, node_offsets: Array, targets: Array) -> list[_FieldSelection]:
        """Split by field the output indices ``targets`` of the unknowns within ``node_offsets``."""
        node_offsets = node_offsets.astype(np.int64)
        if self._node_size > 1:
            columns = targets.reshape(-1, self._node_size).T
            return [_FieldSelection(node_offsets, column.copy()) for column in columns]
        selections = []
        for positions in self._positions:
            offsets = np.searchsorted(positions, node_offsets)
            selected = positions[offsets[0] : offsets[-1]] - node_offsets[0]
            selections.append(_FieldSelection(offsets, targets[selected]))
        return selections

    def _extract_rows(
        self, fields: list[_FieldSelection], is_fixed: Array, keep_zeros: bool
    ) -> scipy.sparse.csr_array:
        """Fill rows that have room for all their source entries, and then close the gaps."""
        size = len(is_fixed)
        capacities = np.ones(size, np.int32)  # each row starts with its diagonal entry
        for (i, _), block in self._blocks.items():
            _add_row_lengths(block.pattern.indptr, block.pattern.rows, *fields[i], capacities)
        starts = compute_offsets(capacities)
        ends, diagonal = starts[:-1] + 1, is_fixed.astype(float)
        indices, data = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        for (i, j), block in self._blocks.items():
            values = block.owned_values, block.ghost_values, block.factor
            output = diagonal, ends, indices, data
            _append_entries(*block.pattern, *values, *fields[i], *fields[j], keep_zeros, *output)
        indptr = _compress_rows(starts, diagonal, ends, indices, data)
        indices.resize(indptr[-1], refcheck=False)
        data.resize(indptr[-1], refcheck=False)
        return scipy.sparse.csr_array((data, indices, indptr), (size, size))


def split_nodes_by_field(system: BlockSystem, nodes: Array) -> tuple[list[Array], list[Array]]:
    """Return each field's positions in ``nodes``, unless interleaved, and its global dofs there."""
    if system.node_size > 1:
        return [], [nodes] * system.node_size
    owners = find_owner_ranks(system.node_ranges, nodes)
    local_indices, positions, dofs = nodes - system.node_ranges[owners], [], []
    for field in system.fields:
        sizes = np.diff(field.dofs.ownership_ranges)[owners]
        selected = np.flatnonzero((local_indices >= 0) & (local_indices < sizes))
        positions.append(selected)
        dofs.append(local_indices[selected] + field.dofs.ownership_ranges[owners[selected]])
        local_indices -= sizes
    return positions, dofs


@kernel
def _add_row_lengths(
    indptr: Array, rows: Array, offsets: Array, targets: Array, lengths: Array
) -> None:
    for n in range(len(targets)):
        if targets[n] >= 0:
            row = rows[offsets[0] + n]
            lengths[targets[n]] += indptr[row + 1] - indptr[row]


@kernel
def _append_entries(
    indptr: Array,
    indices: Array,
    rows: Array,
    columns: Array,
    column_map: Array,
    owned_values: Array,
    ghost_values: Array,
    factor: float,
    row_offsets: Array,
    row_targets: Array,
    column_offsets: Array,
    column_targets: Array,
    keep_zeros: bool,
    diagonal: Array,
    ends: Array,
    out_indices: Array,
    out_data: Array,
) -> None:
    """Append a :class:`_GatheredBlock`'s entries between two :class:`_FieldSelection`.

    Args:
        diagonal: Output: the diagonal entries.
        ends: The end of each output row in ``out_indices`` and ``out_data``; it is advanced.
    """
    owned_count = np.uint32(len(owned_values))
    for s in range(len(row_offsets) - 1):
        for n in range(column_offsets[s], column_offsets[s + 1]):
            column_map[columns[n]] = column_targets[n - column_offsets[0]]
        for n in range(row_offsets[s], row_offsets[s + 1]):
            i = row_targets[n - row_offsets[0]]
            if i < 0:
                continue
            end = np.uint64(ends[i])
            for k in range(np.uint32(indptr[rows[n]]), np.uint32(indptr[rows[n] + 1])):
                j = column_map[np.uint32(indices[k])]
                value = owned_values[k] if k < owned_count else ghost_values[k - owned_count]
                if j == i:
                    diagonal[i] += factor * value
                else:  # written unconditionally, since this branch would be mispredicted often
                    out_indices[end], out_data[end] = j, factor * value
                    end += np.uint64((j >= 0) & (keep_zeros | (factor * value != 0)))
            ends[i] = end
        for n in range(column_offsets[s], column_offsets[s + 1]):
            column_map[columns[n]] = -1


@kernel
def _compress_rows(
    starts: Array, diagonal: Array, ends: Array, indices: Array, data: Array
) -> Array:
    """Insert the diagonal, move the rows together in place, and return the CSR row offsets."""
    indptr, count = np.zeros(len(starts), np.int32), np.uint64(0)
    for i in range(len(ends)):
        indices[starts[i]], data[starts[i]] = i, diagonal[i]
        for k in range(np.uint64(starts[i]), np.uint64(ends[i])):
            indices[count], data[count] = indices[k], data[k]
            count += np.uint64(1)
        indptr[i + 1] = count
    return indptr


@kernel
def _link_components(
    indptr: Array,
    indices: Array,
    rows: Array,
    columns: Array,
    column_map: Array,
    owned_values: Array,
    ghost_values: Array,
    row_targets: Array,
    column_targets: Array,
    parents: Array,
) -> None:
    """Unite the sets that a block's nonzero entries connect. A root is its set's least index."""
    owned_count = np.uint32(len(owned_values))
    for n in range(len(columns)):
        column_map[columns[n]] = column_targets[n]
    for n in range(len(rows)):
        if row_targets[n] < 0:
            continue
        root = _find_root(parents, row_targets[n])
        for k in range(np.uint32(indptr[rows[n]]), np.uint32(indptr[rows[n] + 1])):
            j = column_map[np.uint32(indices[k])]
            if j < 0 or parents[np.uint32(j)] == root:
                continue
            if (owned_values[k] if k < owned_count else ghost_values[k - owned_count]) != 0:
                neighbor_root = _find_root(parents, j)
                parents[max(root, neighbor_root)] = min(root, neighbor_root)
                root = min(root, neighbor_root)
    column_map[:] = -1


@inline
def _find_root(parents: Array, start: int) -> int:
    i = np.int64(start)
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i  # type: ignore[return-value]


@kernel
def _number_components(parents: Array) -> int:
    """Replace each parent by the label of its component, and return the component count."""
    count = 0
    for i in range(len(parents)):
        if parents[i] == i:
            parents[i], count = count, count + 1
        else:
            parents[i] = parents[parents[i]]
    return count
