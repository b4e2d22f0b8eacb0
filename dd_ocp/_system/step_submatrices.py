"""The principal submatrices of a transient system, as spatial entries with a value at each step.

If all fields have ``N`` steps, the nodes ``k N`` to ``k N + N - 1`` of the system are the steps of
its *spatial node* ``k``. A subdomain is a set of spatial nodes, with all their steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array, Halo, compute_ownership_ranges
from dd_ocp._linalg.kronecker import Kronecker, convert_to_kronecker, get_padded_diagonal
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Block
from dd_ocp._system.submatrices import GatheredPattern, gather_pattern, split_nodes_by_field
from dd_ocp._system.system import BlockSystem


class StepEntries(NamedTuple):
    """The entries of consecutive subdomains on and below the block diagonal in time.

    They are sorted by term, and then by subdomain. Entry ``e`` of term ``t`` has the value
    ``weights[t, n] * values[starts[e] + strides[t] * (n + time_offsets[t])]`` in row step ``n``.

    Attributes:
        bounds: For each term, the offset of each subdomain's entries, and the end of the last.
        rows, columns: The indices of each entry among its subdomain's unknowns of one step.
        starts: The offset of each entry in ``values``.
        values: One value for an entry of a Kronecker product, and otherwise one for each step.
        weights: The factor on each term at each step.
        strides: For each term, 1 if it has values for each step, else 0.
        time_offsets: For each term, 0 on the diagonal and -1 below it.
    """

    bounds: Array
    rows: Array
    columns: Array
    starts: Array
    values: Array
    weights: Array
    strides: Array
    time_offsets: Array


class _GatheredTerm(NamedTuple):
    """A term of block ``key``, with its ``data`` on the owned rows and on the fetched ones."""

    key: tuple[int, int]
    pattern: GatheredPattern
    data: Array
    data_rows: Array
    ghost_data: Array
    weights: Array
    time_offset: int


def is_block_tridiagonal(system: BlockSystem) -> bool:
    """Return whether ``system`` is symmetric, and couples only consecutive steps. Collective."""
    step_counts = {field.dofs.stage_count for field in system.fields}
    if not (system.symmetric and system.is_transient and len(step_counts) == 1):
        return False
    step_count, bandwidth = step_counts.pop(), 0
    for matrix in dict.fromkeys(block.matrix for block in system.blocks.values()):
        if isinstance(matrix, Kronecker):
            offsets = np.array(matrix.time_offsets)
        else:
            pattern = matrix.pattern
            offsets = pattern.indices % step_count - pattern.get_entry_rows() % step_count
        bandwidth = max(bandwidth, np.abs(offsets).max(initial=0))
    return not system.comm.allreduce(int(bandwidth > 1))


class StepSubmatrices:
    """Extracts subdomains' matrices with no space-time pattern. Only construction is collective.

    Args:
        system: A system that satisfies :func:`is_block_tridiagonal`.
        nodes: The global spatial nodes of all this rank's subdomains, concatenated.
    """

    def __init__(self, system: BlockSystem, nodes: Array) -> None:
        self._node_size, step_count = system.node_size, system.fields[0].dofs.stage_count
        self._positions, dofs = split_nodes_by_field(system, nodes.astype(np.int64) * step_count)
        halo = Halo(system.comm, system.node_ranges // step_count, nodes)
        is_fixed = system.get_nodal_fixed_mask().reshape(-1, step_count, self._node_size)
        self._is_fixed = halo.scatter_forward(is_fixed)
        self._terms: list[_GatheredTerm] = []
        for (i, j), block in sorted(system.blocks.items()):
            for pattern, data, data_rows, weights, offset in _iter_terms(block, step_count):
                gathered, entry_halo = gather_pattern(
                    pattern, dofs[i] // step_count, dofs[j] // step_count
                )
                ranges = compute_ownership_ranges(system.comm, len(data))
                ghost_rows = entry_halo.scatter_forward(data_rows + ranges[system.comm.rank])
                ghost_data = Halo(system.comm, ranges, ghost_rows).scatter_forward(data)
                self._terms.append(
                    _GatheredTerm((i, j), gathered, data, data_rows, ghost_data, weights, offset)
                )

    def extract_fixed_mask(self, node_offsets: Array) -> Array:
        """Return the mask ``[unknown, step]`` of the fixed unknowns within ``node_offsets``."""
        is_fixed = self._is_fixed[node_offsets[0] : node_offsets[-1]].transpose(0, 2, 1)
        return np.ascontiguousarray(is_fixed).reshape(-1, is_fixed.shape[2])

    def extract_entries(self, node_offsets: Array) -> StepEntries:
        """Return the entries of consecutive subdomains, including those of fixed unknowns.

        Args:
            node_offsets: The offset of each subdomain in ``nodes``, and the end of the last.
        """
        fields = list(self._iter_field_selections(node_offsets.astype(np.int64)))
        bounds, rows, columns, values = [], [], [], []
        for term in self._terms:
            (row_offsets, row_targets), column_selection = (fields[i] for i in term.key)
            pattern = term.pattern
            requested_rows = pattern.rows[row_offsets[0] : row_offsets[-1]]
            capacity = (pattern.indptr[requested_rows + 1] - pattern.indptr[requested_rows]).sum()
            table, term_bounds = np.empty((3, capacity), np.int32), np.zeros_like(row_offsets)
            _find_entries(*pattern, row_offsets, row_targets, *column_selection, table, term_bounds)
            term_rows, term_columns, entries = table[:, : term_bounds[-1]]
            bounds.append(term_bounds)
            rows.append(term_rows)
            columns.append(term_columns)
            values.append(_gather_values(term, entries))
        widths, counts = np.array([v.shape[1] for v in values]), np.array([len(v) for v in values])
        return StepEntries(
            np.array(bounds) + compute_offsets(counts)[:-1, None],
            np.concatenate(rows),
            np.concatenate(columns),
            compute_offsets(np.repeat(widths, counts)),
            np.concatenate([term_values.ravel() for term_values in values]),
            np.array([term.weights for term in self._terms]),
            (widths > 1).astype(np.int64),
            np.array([term.time_offset for term in self._terms]),
        )

    def _iter_field_selections(self, node_offsets: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each field's subdomain offsets, and its dofs' indices within their subdomains."""
        node_indices = np.arange(node_offsets[0], node_offsets[-1])
        node_indices -= np.repeat(node_offsets[:-1], np.diff(node_offsets))
        for field in range(self._node_size if self._node_size > 1 else 0):
            yield node_offsets, self._node_size * node_indices + field
        for positions in self._positions:
            offsets = np.searchsorted(positions, node_offsets)
            yield offsets, node_indices[positions[offsets[0] : offsets[-1]] - node_offsets[0]]


def _iter_terms(
    block: Block, step_count: int
) -> Iterator[tuple[Pattern, Array, Array, Array, int]]:
    """Yield the terms on and below the diagonal in time. Collective.

    Each has a pattern, its data, each entry's row in those, each step's weight, and a time offset.
    """
    matrix = convert_to_kronecker(block.matrix, step_count)
    for A, theta in matrix.terms:
        nonzero = A.select_entries(A.data != 0)
        data, data_rows = nonzero.data[:, None], np.arange(len(nonzero.data))
        for offset in (0, -1):
            if (weights := block.factor * get_padded_diagonal(theta, offset)).any():
                yield nonzero.pattern, data, data_rows, weights, offset
    for term in matrix.varying_terms:
        if term.offset <= 0 and term.data.shape[1]:
            weights = np.full(step_count, block.factor * term.factor)
            yield term.pattern, term.data, term.data_rows, weights, term.offset


def _gather_values(term: _GatheredTerm, entries: Array) -> Array:
    """Return the row of data of each of the owned or fetched ``entries``."""
    owned_count = len(term.data_rows)
    if not len(term.ghost_data):
        return term.data.take(term.data_rows.take(entries), axis=0)
    values, is_owned = np.empty((len(entries), term.data.shape[1])), entries < owned_count
    values[is_owned] = term.data[term.data_rows[entries[is_owned]]]
    values[~is_owned] = term.ghost_data[entries[~is_owned] - owned_count]
    return values


@kernel
def _find_entries(
    indptr: Array,
    indices: Array,
    rows: Array,
    columns: Array,
    column_map: Array,
    row_offsets: Array,
    row_targets: Array,
    column_offsets: Array,
    column_targets: Array,
    entries: Array,
    bounds: Array,
) -> None:
    """Find the entries of a :class:`GatheredPattern` within each subdomain.

    Args:
        row_offsets, column_offsets: The offset of each subdomain in ``rows`` and in ``columns``.
        row_targets, column_targets: The index of each of those dofs within its subdomain.
        entries: Output: the row, the column and the CSR index of each entry, in three rows.
        bounds: Output: the offset of each subdomain's entries.
    """
    count = 0
    for s in range(len(row_offsets) - 1):
        for n in range(column_offsets[s], column_offsets[s + 1]):
            column_map[columns[n]] = column_targets[n - column_offsets[0]]
        for n in range(row_offsets[s], row_offsets[s + 1]):
            i = row_targets[n - row_offsets[0]]
            for k in range(np.uint32(indptr[rows[n]]), np.uint32(indptr[rows[n] + 1])):
                j, end = column_map[np.uint32(indices[k])], np.uint64(count)
                entries[0, end], entries[1, end], entries[2, end] = i, j, k
                count += j >= 0  # written unconditionally, since a branch would be mispredicted
        for n in range(column_offsets[s], column_offsets[s + 1]):
            column_map[columns[n]] = -1
        bounds[s + 1] = count
