"""Dense operations on distributed blocks of columns.

A block has a row for each owned dof and ``BLOCK_WIDTH`` columns, in single or double precision. A
sparse product with it reads the matrix once, and takes about as long as two with one vector.
"""

import math

import numpy as np
import scipy
from mpi4py import MPI

from dd_ocp._base.parallel import Array

BLOCK_WIDTH = 32  # a row fills 2 to 8 vector registers, enough to hide the latency of a sum
_CACHE_LINE_BYTES = 64
_CHUNK_ROWS = 2**11  # rows of a block whose double-precision copy fits the cache


def allocate_rows(row_count: int, like: Array) -> Array:
    """Return an uninitialised array with ``row_count`` rows like those of ``like``.

    It starts on a cache line, since a vector load that straddles two takes twice as long.
    """
    shape = row_count, *like.shape[1:]
    size = math.prod(shape)
    buffer = np.empty(size + _CACHE_LINE_BYTES // like.itemsize, like.dtype)
    offset = -buffer.ctypes.data % _CACHE_LINE_BYTES // like.itemsize
    return buffer[offset : offset + size].reshape(shape)


def expand_rows(values: Array, rows: Array, row_count: int) -> Array:
    """Return an array of ``row_count`` rows that has ``values`` in ``rows``, and else zeros."""
    expanded = allocate_rows(row_count, values)
    expanded[:] = 0
    expanded[rows] = values
    return expanded


def add_multiple(factor: float, x: Array, y: Array) -> None:
    """Compute ``y += factor * x`` in one pass, for contiguous arrays."""
    if factor and y.size:
        scipy.linalg.get_blas_funcs("axpy", dtype=y.dtype)(x.ravel(), y.ravel(), a=factor)


def compute_inner_products(comm: MPI.Comm, left: Array, right: Array) -> Array:
    """Return ``left^T right``, in the higher of their precisions. Collective."""
    products = left.T @ right
    comm.Allreduce(MPI.IN_PLACE, products)
    return products


def project_on_blocks(comm: MPI.Comm, blocks: list[Array], x: Array) -> Array:
    """Return the products of ``x`` with all columns of ``blocks``, in double precision."""
    products = np.zeros((len(blocks), BLOCK_WIDTH))
    for start in range(0, len(x), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        for block_products, block in zip(products, blocks, strict=True):
            block_products += x[rows] @ block[rows].astype(float, copy=False)
    comm.Allreduce(MPI.IN_PLACE, products)
    return products.ravel()


def subtract_combination(blocks: list[Array], weights: Array, x: Array) -> None:
    """Subtract from ``x`` all columns of ``blocks`` times ``weights``, in double precision."""
    for start in range(0, len(x), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        for block_weights, block in zip(weights.reshape(-1, BLOCK_WIDTH), blocks, strict=True):
            x[rows] -= block[rows].astype(float, copy=False) @ block_weights
