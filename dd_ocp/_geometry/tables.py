"""Fast operations on connectivity tables, which have a row of node indices per cell or facet."""

from collections.abc import Iterator

import numpy as np

from dd_ocp._base.arrays import find_run_starts, hash_uint64
from dd_ocp._base.parallel import Array

# Rows handled at once, so that the work stays in the processor's cache.
_CHUNK_SIZE = 1 << 13


def iter_row_chunks(count: int) -> Iterator[slice]:
    """Return consecutive slices that cover ``count`` rows."""
    return (slice(start, start + _CHUNK_SIZE) for start in range(0, count, _CHUNK_SIZE))


def reduce_over_rows(combine: np.ufunc, values: Array, table: Array) -> Array:
    """Return ``combine.reduce(values[table], axis=1)``, computed several times faster."""
    result = np.empty((len(table), *values.shape[1:]), dtype=values.dtype)
    for rows in iter_row_chunks(len(table)):
        combine.reduce(values.take(table[rows].T, axis=0), axis=0, out=result[rows])
    return result


def gather_values(values: Array, table: Array) -> Array:
    """Return ``values[table]``, without a 64-bit copy of ``table``."""
    result = np.empty(table.shape, dtype=values.dtype)
    for rows in iter_row_chunks(len(table)):
        result[rows] = values.take(table[rows])
    return result


def mark_used_indices(table: Array, count: int) -> Array:
    """Return a mask of the indices below ``count`` that occur in ``table``."""
    is_used = np.zeros(count, dtype=bool)
    for rows in iter_row_chunks(len(table)):
        is_used[table[rows].astype(np.intp)] = True
    return is_used


def compute_node_hashes(count: int) -> Array:
    """Return a hash per node. The sum over a row is a hash of the row's set of nodes."""
    return hash_uint64(np.arange(count))


def filter_hashes(hashes: Array, query_hashes: Array) -> Array:
    """Return the indices of ``hashes`` that are in ``query_hashes``, with a few false positives."""
    bits = min(len(query_hashes).bit_length() + 6, 26)  # a false positive rate of 1/64
    shift, bitmap = np.uint64(64 - bits), np.zeros(1 << bits, dtype=bool)
    bitmap[query_hashes >> shift] = True
    is_candidate = np.empty(len(hashes), dtype=bool)
    for rows in iter_row_chunks(len(hashes)):
        is_candidate[rows] = bitmap.take((hashes[rows] >> shift).view(np.int64))
    return np.flatnonzero(is_candidate)


def group_equal_rows(table: Array) -> tuple[Array, Array]:
    """Return a stable permutation that groups rows with equal node sets, and the group offsets."""
    table = np.sort(table, axis=1)
    order = np.lexsort(table.T)
    is_new_row = np.diff(table[order], axis=0, prepend=-1).any(axis=1)
    return order, find_run_starts(np.cumsum(is_new_row))


def find_first_occurrences(table: Array) -> Array:
    """Return, for each row, the index of the first row with the same set of nodes."""
    order, starts = group_equal_rows(table)
    first_rows = np.empty(len(table), dtype=np.int64)
    first_rows[order] = np.repeat(order[starts], np.diff(starts, append=len(table)))
    return first_rows


def sort_indices_by_key(keys: Array) -> Array:
    """Return the stable ``argsort`` of keys in ``[0, 2^31)``, by a five times faster value sort."""
    packed = keys.astype(np.int64)
    packed <<= 32
    packed |= np.arange(len(keys), dtype=np.int32)
    packed.sort()
    return packed.astype(np.int32)
