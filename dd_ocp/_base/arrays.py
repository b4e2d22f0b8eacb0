"""Vectorised operations on ragged and sorted integer arrays."""

import mmap

import numpy as np

from dd_ocp._base.parallel import Array

_MIN_MAPPED_BYTES = 2**20
_MIN_SPARSITY = 20  # values for each nonzero; with fewer, nearly every page is written to


def compute_offsets(counts: Array) -> Array:
    """Return the cumulative sums of ``counts``, preceded by zero."""
    result = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=result[1:])
    return result


def concatenate_ranges(starts: Array, counts: Array) -> Array:
    """Concatenate ``arange(start, start + count)`` over all pairs of ``starts`` and ``counts``."""
    output_offsets = compute_offsets(counts)
    result = np.repeat(starts - output_offsets[:-1], counts)
    result += np.arange(output_offsets[-1])
    return result


def sort_unique(values: Array) -> Array:
    """Return the sorted unique values; several times faster than ``np.unique`` on large arrays."""
    values = np.sort(values, axis=None)
    return values[find_run_starts(values)]


def find_run_starts(values: Array) -> Array:
    """Return the index at which each run of equal values starts."""
    return np.flatnonzero(np.concatenate([[len(values) > 0], values[1:] != values[:-1]]))


def search_sorted(sorted_values: Array, queries: Array) -> tuple[Array, Array]:
    """Return the index of each query in ``sorted_values``, and a mask of the queries present."""
    if not len(sorted_values):
        return np.zeros(len(queries), dtype=np.int64), np.zeros(len(queries), dtype=bool)
    indices = np.searchsorted(sorted_values, queries)
    np.minimum(indices, len(sorted_values) - 1, out=indices)
    return indices, sorted_values[indices] == queries


def reduce_rows(combine: np.ufunc, values: Array, indptr: Array, empty: float = 0) -> Array:
    """Reduce each row of a ragged array.

    Args:
        combine: The binary ufunc of the reduction.
        values: The concatenated rows.
        indptr: The CSR row offsets.
        empty: The result for an empty row.
    """
    is_nonempty = indptr[1:] > indptr[:-1]
    if len(is_nonempty) and is_nonempty.all():
        return combine.reduceat(values, indptr[:-1])
    result = np.full(len(is_nonempty), empty, dtype=values.dtype)
    if is_nonempty.any():
        result[is_nonempty] = combine.reduceat(values, indptr[:-1][is_nonempty])
    return result


def hash_uint64(keys: Array) -> Array:
    """Return 64-bit hashes of integer ``keys``, by a variant of the SplitMix64 finaliser."""
    hashes = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes ^= hashes >> np.uint64(30)
        hashes *= np.uint64(multiplier)
    return hashes ^ (hashes >> np.uint64(31))


def unroll_dofs(nodes: Array, block_size: int) -> Array:
    """Expand node indices into ``block_size`` scalar dof indices each, along the last axis."""
    if block_size == 1:
        return nodes
    dofs = nodes[..., None] * block_size + np.arange(block_size, dtype=nodes.dtype)
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * block_size)


def label_connected_components(groups: Array) -> Array:
    """Return the smallest vertex of the connected component of each row of ``groups``.

    Each row lists vertices that are connected. A union-find pass links the roots of each row to
    their minimum, and then compresses the paths. SciPy's search is faster, but its module takes 0.2
    s to import, so this function serves small graphs.
    """
    parents = np.arange(groups.max(initial=-1) + 1)
    while True:
        roots = parents[groups.T]
        min_roots = roots.min(axis=0)
        if (roots == min_roots).all():
            return min_roots
        for column in roots:
            np.minimum.at(parents, column, min_roots)
        while ((grandparents := parents[parents]) != parents).any():
            parents = grandparents


def release_zero_pages(values: Array) -> Array:
    """Return ``values``, or if it is large and nearly all zero, a copy that takes less memory.

    The copy is a private anonymous mapping, whose pages become resident only when written to.
    ``np.zeros`` may reuse heap memory, which is resident already.
    """
    if values.nbytes < _MIN_MAPPED_BYTES or _MIN_SPARSITY * np.count_nonzero(values) > len(values):
        return values
    copy = np.frombuffer(mmap.mmap(-1, values.nbytes, mmap.MAP_PRIVATE), values.dtype)
    nonzero = np.flatnonzero(values)
    copy[nonzero] = values[nonzero]
    return copy
