"""Factorisations of a subdomain's Schur complement ``S``, bordered by its constraints ``C``."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dd_ocp._base.parallel import Array
from dd_ocp._preconditioners.substructuring.local.dense import DenseLU
from dd_ocp._preconditioners.substructuring.local.multifrontal import (
    MAX_MULTIPLIER,
    MultifrontalFactors,
    create_symmetric_factors,
)

# Globs are merged into fronts of at least this many unknowns. Smaller fronts cost more calls, and
# the pivot blocks of larger ones take longer to invert.
_MIN_FRONT_SIZE = 24


class ConstrainedProblem(NamedTuple):
    """The blocks of the inverse of ``[[S, C^T], [C, 0]]``.

    Attributes:
        factors: Solves for a load, which zeros pad to ``factors.size``, with zero constraints.
        Phi: The minimal extension of each unit constraint, as a row.
        Psi: The same for the transpose.
        coarse_matrix: ``Psi S Phi^T``.
    """

    factors: DenseLU | MultifrontalFactors
    Phi: Array
    Psi: Array
    coarse_matrix: Array


def factorize_with_pivoting(S: Array, C: Array, symmetric: bool) -> ConstrainedProblem:
    """Compute the LU factorisation of the bordered matrix."""
    size, constraint_count, scale = len(S), len(C), max(S.max(), -S.min())
    factors = DenseLU(_border_matrix(S, scale * C))
    unit_loads = scale * np.eye(constraint_count, size + constraint_count, size)
    Phi = factors.solve(unit_loads)
    Psi = Phi if symmetric else factors.solve(unit_loads, transpose=True)
    return ConstrainedProblem(factors, Phi[:, :size], Psi[:, :size], -scale * Psi[:, size:])


def factorize_by_globs(
    S: Array, C: Array, glob_offsets: Array, constraint_offsets: Array
) -> ConstrainedProblem | None:
    """Compute a block LDL^T factorisation of a symmetric ``S``, and store it in single precision.

    A pivot block holds a few globs and their constraints. The unknowns eliminated so far then form
    a constrained control problem with Dirichlet conditions on the other globs, so no pivoting
    between blocks is needed. The multipliers' rows are not stored, since a load has no such rows.
    That takes under a quarter of the memory of :func:`factorize_with_pivoting`.

    Args:
        S: The Schur complement, ordered by glob.
        C: The block-diagonal matrix of the globs' constraints.
        glob_offsets: The offset of each glob in ``S``, and the end of the last.
        constraint_offsets: The offset of each glob's rows in ``C``, and the end of the last.

    Returns:
        None if a pivot is too small.
    """
    size, constraint_count, scale = len(S), len(C), max(S.max(), -S.min())
    boundaries = _merge_globs(glob_offsets.tolist())
    offsets = glob_offsets[boundaries]
    fronts = list(
        zip(
            pairwise(offsets.tolist()),
            pairwise(constraint_offsets[boundaries].tolist()),
            strict=True,
        )
    )
    # The block rows of D L^T and L^T, followed by the right-hand sides of the unit constraints.
    # Those are zero until the constraint's own front.
    W, X = np.empty((2, size, size + constraint_count))
    X[:, size:] = 0
    values, solved_rows = [], []
    for (start, stop), (first_constraint, last_constraint) in fronts:
        count, end = stop - start, size + last_constraint
        rows = W[start:stop, start:end]
        np.matmul(-W[:start, start:stop].T, X[:start, start:end], out=rows)
        rows[:, : size - start] += S[start:stop, start:]
        constraints = scale * C[first_constraint:last_constraint, start:stop]
        try:
            inverse = np.linalg.inv(_border_matrix(rows[:, :count], constraints))
        except np.linalg.LinAlgError:
            return None
        solved = inverse[:, :count] @ rows[:, count:]
        solved[:, size - stop + first_constraint :] += scale * inverse[:, count:]
        X[start:stop, stop:end] = solved[:count]
        solved_rows.append(solved)
        values += [inverse[:count, :count], solved[:count, : size - stop]]
    Phi, coarse_matrix = np.empty((size, constraint_count)), np.empty((constraint_count,) * 2)
    for ((start, stop), (first_constraint, last_constraint)), solved in zip(
        fronts[::-1], solved_rows[::-1], strict=True
    ):
        negated = solved[:, : size - stop] @ Phi[stop:]
        negated[:, :last_constraint] -= solved[:, size - stop :]
        Phi[start:stop] = -negated[: stop - start]
        coarse_matrix[first_constraint:last_constraint] = scale * negated[stop - start :]
    if not all(np.abs(block).max(initial=0) < MAX_MULTIPLIER for block in values[1::2]):
        return None
    factors = create_symmetric_factors(
        np.diff(offsets, append=size),
        size - offsets,
        offsets,
        np.arange(size, dtype=np.uint32),
        np.concatenate(values, axis=None, dtype=np.float32),
    )
    basis = np.ascontiguousarray(Phi.T, np.float32)
    return ConstrainedProblem(factors, basis, basis, coarse_matrix)


def _merge_globs(glob_offsets: list[int]) -> list[int]:
    """Return the first glob of each front, and then the glob count."""
    boundaries, glob_count = [0], len(glob_offsets) - 1
    for glob in range(1, glob_count):
        if glob_offsets[glob] - glob_offsets[boundaries[-1]] >= _MIN_FRONT_SIZE:
            boundaries.append(glob)
    return [*boundaries, glob_count]


def _border_matrix(S: Array, C: Array) -> Array:
    """Return ``[[S, C^T], [C, 0]]``. For pivoting, ``C`` should have the magnitude of ``S``."""
    size = len(S)
    bordered = np.zeros((size + len(C),) * 2)
    bordered[:size, :size], bordered[size:, :size], bordered[:size, size:] = S, C, C.T
    return bordered
