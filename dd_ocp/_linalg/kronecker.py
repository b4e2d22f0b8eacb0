"""Space-time matrices as sums of Kronecker products of a spatial and a small temporal matrix.

A vector stores each dof's values at all steps contiguously, so reshaped to a 2D array ``X`` it has
a row for each dof. Then ``(A (x) Theta) x`` is ``A X Theta^T``, which reads ``A`` once for all
steps. A part that changes by more than a factor from step to step is a ``VaryingTerm`` of the sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI

from dd_ocp._base.arrays import unroll_dofs
from dd_ocp._base.parallel import Array, compute_global_norm, is_true_on_all_ranks
from dd_ocp._linalg.cached_computation import CachedComputation
from dd_ocp._linalg.columns import ImplicitMatrix
from dd_ocp._linalg.galerkin import compute_galerkin_products
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.space_time_kernels import as_read_only
from dd_ocp._linalg.sparse import Block, Matrix, create_diagonal_matrix, merge_patterns
from dd_ocp._linalg.varying import VaryingTerm

Term = tuple[Matrix, scipy.sparse.dia_array]  # A and Theta


class Kronecker(ImplicitMatrix):
    """``sum_m A_m (x) Theta_m``, plus any terms that vary from step to step.

    Args:
        terms: Each ``A_m`` with its banded ``Theta_m``, which is replicated on all ranks.
        varying_terms: The terms with a spatial matrix for each step. They need a square ``Theta``.

    Attributes:
        steps: The shape of each ``Theta_m``: the numbers of row steps and of column steps.
    """

    def __init__(self, terms: Sequence[Term], varying_terms: Sequence[VaryingTerm] = ()) -> None:
        super().__init__(terms[0][0].comm if terms else varying_terms[0].pattern.comm)
        self.terms, self.varying_terms = list(terms), list(varying_terms)
        self.steps = terms[0][1].shape if terms else (varying_terms[0].step_count,) * 2

    @cached_property
    def explicit(self) -> Matrix:  # type: ignore[override]
        """The same matrix in CSR format."""
        spatial_pattern, values, data_rows = self._merged_terms
        summands = [
            scipy.sparse.kron(Matrix(spatial_pattern, data).to_scipy(), theta.tocsr(), format="csr")
            for data, (_, theta) in zip(values, self.terms, strict=True)
        ]
        (row_count, column_count), width = spatial_pattern.shape, self.steps[1]
        shape = width * row_count, width * (column_count + len(spatial_pattern.ghosts))
        for term, (entries, rows) in zip(self.varying_terms, data_rows, strict=True):
            steps = np.arange(width, dtype=np.int32)
            i = width * spatial_pattern.get_entry_rows()[entries, None] + steps[term.row_steps]
            j = width * spatial_pattern.indices[entries, None] + steps[term.column_steps]
            data = term.factor * term.data[rows].ravel()
            summands.append(scipy.sparse.csr_array((data, (i.ravel(), j.ravel())), shape))
        csr = sum(summands[1:], summands[0])
        pattern = Pattern(
            self.comm,
            width * spatial_pattern.column_ranges,
            csr.indptr.astype(np.int32),
            csr.indices.astype(np.int32),
            unroll_dofs(spatial_pattern.ghosts, width),
        )
        return Matrix(pattern, csr.data.astype(float, copy=False))

    @cached_property
    def _merged_terms(self) -> tuple[Pattern, list[Array], list[tuple[Array, Array]]]:
        """A pattern for all terms, each ``A_m`` on it, and each varying term's entries and rows."""
        numbered = [Matrix(term.pattern, term.data_rows + 1.0) for term in self.varying_terms]
        pattern, values = merge_patterns([*(A for A, _ in self.terms), *numbered])
        data_rows = [
            (np.flatnonzero(numbers), numbers[numbers != 0].astype(np.int32) - 1)
            for numbers in values[len(self.terms) :]
        ]
        return pattern, values[: len(self.terms)], data_rows

    @property
    def time_offsets(self) -> list[int]:
        """The diagonals in time that have a term: each is a column step minus a row step."""
        offsets = {offset for _, theta in self.terms for offset in theta.offsets.tolist()}
        return sorted(offsets | {term.offset for term in self.varying_terms})

    def extract_step_matrix(self, row_step: int, column_step: int) -> Matrix:
        """Return the spatial matrix between two steps. All share one pattern. Collective."""
        pattern, values, data_rows = self._merged_terms
        offset, position = column_step - row_step, min(row_step, column_step)
        data = np.zeros(len(pattern.indices))
        for term_values, (_, theta) in zip(values, self.terms, strict=True):
            if weight := theta.diagonal(offset)[position]:
                data += weight * term_values
        for term, (entries, rows) in zip(self.varying_terms, data_rows, strict=True):
            if term.offset == offset:
                data[entries] += term.factor * term.data[rows, position]
        return Matrix(pattern, data)

    def mult(self, x: Array) -> Array:
        if self._has_implicit_factors:
            X = x.reshape(-1, self.steps[1])
            first, *others = ((theta @ A.mult(X).T).T for A, theta in self.terms)
            return sum(others, first).ravel()
        self.add_product(x, 1.0, product := self._create_row_array().ravel())
        return product

    def add_product(self, x: Array, factor: float, out: Array) -> None:
        """Compute ``out += factor * A x``. It copies ``x`` if that is strided. Collective."""
        if self._has_implicit_factors:
            super().add_product(x, factor, out)
            return
        X = as_read_only(np.ascontiguousarray(x, dtype=float).reshape(-1, self.steps[1]))
        Y = out.reshape(-1, self.steps[0], copy=False)
        for A, theta in self.terms:
            values = np.empty(0, np.int32), np.ascontiguousarray(A.data, float).reshape(-1, 1)
            _add_term_product(A.pattern, values, theta.offsets, factor * theta.data, X, Y)
        for term in self.varying_terms:
            weights = np.full((1, self.steps[1]), factor * term.factor, float)
            _add_term_product(
                term.pattern, (term.data_rows, term.data), [term.offset], weights, X, Y
            )

    @property
    def _has_implicit_factors(self) -> bool:
        """Whether a spatial factor has no CSR arrays, as for scalar parameters."""
        return any(isinstance(A, ImplicitMatrix) for A, _ in self.terms)

    def _create_row_array(self) -> Array:
        pattern = (self.terms[0][0] if self.terms else self.varying_terms[0]).pattern
        return np.zeros((pattern.shape[0], self.steps[0]))

    def mult_transpose(self, x: Array) -> Array:
        return self.transpose().mult(x)

    def transpose(self) -> Kronecker:
        return self._transposed or self

    @cached_property
    def _transposed(self) -> Kronecker | None:
        """The transpose, or None if that is the matrix itself, to avoid a reference cycle."""
        terms = [(A.transpose(), theta.T.todia()) for A, theta in self.terms]
        varying_terms = [term.transpose() for term in self.varying_terms]
        is_symmetric = has_equal_terms(terms, self.terms) and varying_terms == self.varying_terms
        return None if is_symmetric else Kronecker(terms, varying_terms)

    @property
    def is_symmetric(self) -> bool:
        return self._transposed is None

    def compute_sum(self, factor: float, other: Matrix, other_factor: float) -> Matrix:
        """Return the sum, which shares the terms' values if ``other`` is a ``Kronecker`` too."""
        if not isinstance(other, Kronecker):
            return (Block(self.explicit, factor) + Block(other, other_factor)).matrix
        thetas: dict[Matrix, scipy.sparse.dia_array] = {}
        varying_terms = []
        for matrix, weight in ((self, factor), (other, other_factor)):
            for A, theta in matrix.terms:
                thetas[A] = (weight * theta.tocsr() + thetas.get(A, 0)).todia()
            varying_terms += [replace(t, factor=weight * t.factor) for t in matrix.varying_terms]
        return Kronecker(list(thetas.items()), varying_terms)

    def scale_rows(self, factors: Array) -> Matrix:
        return self._scale_entries(factors, is_symmetric=False)

    def scale_symmetrically(self, factors: Array) -> Matrix:
        return self._scale_entries(factors, is_symmetric=True)

    def _scale_entries(self, factors: Array, is_symmetric: bool) -> Matrix:
        """Scale the rows, and the columns too if ``is_symmetric``. Collective.

        Kronecker products stay so if ``factors`` is the product of a spatial and a temporal vector.
        """
        rows = factors.reshape(-1, self.steps[0])
        terms, varying_terms = [], list(self.varying_terms)
        if separated := _separate_factors(self.comm, rows):
            space, time = separated[0], scipy.sparse.diags_array(separated[1], format="csr")
            terms = [
                (A.scale_symmetrically(space), (time @ theta @ time).todia())
                if is_symmetric
                else (A.scale_rows(space), (time @ theta).todia())
                for A, theta in self.terms
            ]
        elif self.steps[0] != self.steps[1]:
            return self.explicit.scale_rows(factors)
        else:
            for A, theta in self.terms:
                for offset in theta.offsets.tolist():
                    data = np.outer(A.data, theta.diagonal(offset))
                    term = VaryingTerm.from_values(A.pattern, data, offset)
                    varying_terms.append(replace(term, has_symmetric_steps=A.is_symmetric))
        columns = rows if is_symmetric else None
        return Kronecker(terms, [term.scale_entries(rows, columns) for term in varying_terms])

    def multiply_matrix(self, other: Matrix) -> Matrix:
        """Return the product, term by term if neither factor has varying terms."""
        if not isinstance(other, Kronecker) or self.varying_terms or other.varying_terms:
            return super().multiply_matrix(
                other.explicit if isinstance(other, Kronecker) else other
            )
        return Kronecker(
            [
                (A.multiply_matrix(B), (s.tocsr() @ t).todia())
                for A, s in self.terms
                for B, t in other.terms
            ]
        )

    def sum_entries(self) -> float:
        varying_parts = (t.combine_positions(np.ones(t.data.shape[1])) for t in self.varying_terms)
        return float(
            sum(A.sum_entries() * theta.sum() for A, theta in self.terms)
            + sum(part.sum_entries() for part in varying_parts)
        )

    def to_absolute(self) -> Kronecker:
        """Return the sum of the terms' absolute values, an upper bound on the absolute value."""
        return Kronecker(
            [(A.to_absolute(), abs(theta)) for A, theta in self.terms],
            [replace(t, data=np.abs(t.data), factor=abs(t.factor)) for t in self.varying_terms],
        )

    @property
    def row_norms(self) -> Array:
        """The row sums of :meth:`to_absolute`. Not cached: they are a field's size."""
        space, time = self._factor_row_norms
        norms = space.T @ time if self.terms else self._create_row_array()
        for term in self.varying_terms:
            term.add_row_norms(norms)
        return norms.ravel()

    @cached_property
    def _factor_row_norms(self) -> tuple[Array, Array]:
        space = np.array([A.row_norms for A, _ in self.terms])
        return space, np.array([abs(theta).sum(axis=1) for _, theta in self.terms])

    @cached_property
    def _norms(self) -> tuple[float, float]:
        """The 1-norm and the 2-norm of the row norms."""
        if self.varying_terms:
            norms = self.row_norms
            return float(self.comm.allreduce(norms.sum())), compute_global_norm(self.comm, norms)
        space, time = self._factor_row_norms
        sums = space.sum(axis=1) @ time.sum(axis=1), ((space @ space.T) * (time @ time.T)).sum()
        total, square = self.comm.allreduce(np.array(sums))
        return float(total), float(np.sqrt(square))

    @property
    def entrywise_l1_norm(self) -> float:
        return self._norms[0]

    @property
    def row_norm_l2(self) -> float:
        return self._norms[1]

    def get_diagonal(self) -> Array:
        return extract_time_diagonal(self, self.steps[0], 0).ravel()

    @cached_property
    def is_diagonal(self) -> bool:
        is_diagonal_in_time = all(abs(t).sum() == np.abs(t.diagonal()).sum() for _, t in self.terms)
        has_diagonal_varying_terms = all(
            not term.offset
            and not term.gather_values(term.pattern.indices != term.pattern.get_entry_rows()).any()
            for term in self.varying_terms
        )
        return is_true_on_all_ranks(
            self.comm,
            is_diagonal_in_time
            and all(A.is_diagonal for A, _ in self.terms)
            and has_diagonal_varying_terms,
        )


def _add_term_product(
    pattern: Pattern,
    values: tuple[Array, Array],
    offsets: Sequence[int],
    diagonals: Array,
    X: Array,
    Y: Array,
) -> None:
    """Call the kernel for one term, with the ghost rows of ``X``. Collective."""
    from dd_ocp._linalg.space_time_product import add_term_product

    theta = np.array(offsets, np.int64), np.ascontiguousarray(diagonals, float)
    rows = pattern.indptr, pattern.indices, *values
    add_term_product(rows, theta, X, pattern.halo.scatter_forward(X), Y)


def has_equal_terms(left_terms: Sequence[Term], right_terms: Sequence[Term]) -> bool:
    """Return whether two sums have identical spatial factors, and equal temporal factors."""
    return len(left_terms) == len(right_terms) and all(
        A is B and s.shape == t.shape and abs(s.tocsr() - t).sum() <= 1e-14 * abs(s).sum()
        for (A, s), (B, t) in zip(left_terms, right_terms, strict=True)
    )


def create_identity_kronecker(matrix: Matrix, steps: int) -> Kronecker:
    """Return ``matrix (x) I``, with an identity of size ``steps``."""
    return Kronecker([(matrix, scipy.sparse.eye_array(steps, format="dia"))])


def create_space_time_diagonal(comm: MPI.Comm, values: Array, steps: int) -> Kronecker:
    """Return ``diag(values)``, for a value at each dof and step. It shares them. Collective."""
    lines = values.reshape(-1, steps)
    pattern = create_diagonal_matrix(comm, np.empty(len(lines))).pattern
    term = VaryingTerm.from_values(pattern, lines)
    return Kronecker([], [replace(term, has_symmetric_steps=True)])


def _separate_factors(comm: MPI.Comm, values: Array) -> tuple[Array, Array] | None:
    """Return a spatial and a temporal vector whose outer product is ``values``, if any exist."""
    time = comm.allreduce(np.abs(values).sum(axis=0))
    time = time / time.max() if time.any() else np.ones(len(time))
    space = values[:, time.argmax()].copy()
    is_product = all(
        np.allclose(values[:, step], weight * space, 1e-14, 0) for step, weight in enumerate(time)
    )
    return (space, time) if is_true_on_all_ranks(comm, is_product) else None


def project_in_space(matrices: Sequence[Matrix], left: Matrix, right: Matrix) -> list[Matrix]:
    """Return ``(left (x) I)^T A (right (x) I)`` for each ``A`` in ``matrices``. Collective.

    Args:
        matrices: Space-time matrices, all between the same two spaces.
        left: The spatial prolongation to their row space.
        right: The spatial prolongation to their column space.
    """
    sums = [matrix for matrix in dict.fromkeys(matrices) if isinstance(matrix, Kronecker)]
    factors = list(dict.fromkeys(A for matrix in sums for A, _ in matrix.terms))
    products = dict(zip(factors, compute_galerkin_products(factors, left, right), strict=True))
    for matrix in sums:
        products[matrix] = Kronecker(
            [(products[A], theta) for A, theta in matrix.terms],
            [term.project(left, right) for term in matrix.varying_terms],
        )
    if csr_matrices := [matrix for matrix in matrices if matrix not in products]:
        pattern = csr_matrices[0].pattern
        sizes = [
            (pattern.shape[0], left.pattern.shape[0]),
            (pattern.shape[1], right.pattern.shape[0]),
        ]
        row_steps, column_steps = (a // max(b, 1) for a, b in left.comm.allreduce(np.array(sizes)))
        L = create_identity_kronecker(left, row_steps).explicit
        is_same = right is left and row_steps == column_steps
        R = L if is_same else create_identity_kronecker(right, column_steps).explicit
        products |= zip(csr_matrices, compute_galerkin_products(csr_matrices, L, R), strict=True)
    return [products[matrix] for matrix in matrices]


def get_padded_diagonal(theta: scipy.sparse.dia_array, offset: int) -> Array:
    """Return ``theta[n, n + offset]`` for each row ``n``, or zero where that is out of range."""
    values, diagonal, row_start = np.zeros(theta.shape[0]), theta.diagonal(offset), max(-offset, 0)
    values[row_start : row_start + len(diagonal)] = diagonal
    return values


def convert_to_kronecker(matrix: Matrix, steps: int) -> Kronecker:
    """Return a space-time ``matrix`` as a sum of terms, with ``steps`` on both axes. Collective."""
    return matrix if isinstance(matrix, Kronecker) else matrix.get_cached(_VaryingTerms(steps))


@dataclass(frozen=True, eq=False)
class _VaryingTerms(CachedComputation[Kronecker]):
    """A space-time CSR matrix as a varying term for each of its diagonals in time."""

    steps: int

    def compute(self, matrix: Matrix) -> Kronecker:
        steps = self.steps
        comm, pattern, terms = matrix.comm, matrix.pattern, []
        rows, row_steps = np.divmod(pattern.get_entry_rows(), steps)
        columns, column_steps = np.divmod(pattern.get_entry_columns(), steps)
        offsets, column_ranges = column_steps - row_steps, pattern.column_ranges // steps
        row_count, column_count = pattern.shape[0] // steps, max(int(column_ranges[-1]), 1)
        for offset in sorted({0}.union(*comm.allgather(np.unique(offsets).tolist()))):
            entries = np.flatnonzero(offsets == offset)
            keys = rows[entries] * np.int64(column_count) + columns[entries]
            keys, targets = np.unique(keys, return_inverse=True)
            values = np.zeros((len(keys), steps - abs(offset)))
            values[targets, row_steps[entries] + min(offset, 0)] = matrix.data[entries]
            indptr = np.searchsorted(keys, np.arange(row_count + 1) * column_count)
            spatial_pattern = Pattern.from_global(comm, column_ranges, indptr, keys % column_count)
            terms.append(VaryingTerm.from_values(spatial_pattern, values, offset))
        return Kronecker([], terms)


def extract_time_diagonal(matrix: Matrix, steps: int, offset: int) -> Array:
    """Return the entries that couple each dof at step ``n`` to itself at step ``n + offset``.

    The result has a row for each spatial dof and ``steps`` columns.
    """
    if isinstance(matrix, Kronecker):
        if matrix.terms:
            space = np.column_stack([A.get_diagonal() for A, _ in matrix.terms])
            values = space @ np.array([get_padded_diagonal(t, offset) for _, t in matrix.terms])
        else:
            values = np.zeros((matrix.varying_terms[0].pattern.shape[0], steps))
        for term in matrix.varying_terms:
            if term.offset == offset:
                entries = term.pattern.diagonal_indices
                values[term.pattern.indices[entries], term.row_steps] += term.gather_values(entries)
        return values
    size, row_start = matrix.pattern.shape[0], max(-offset, 0)
    values, diagonal = np.zeros(size), matrix.to_scipy()[:, :size].diagonal(offset)
    values[row_start : row_start + len(diagonal)] = diagonal
    is_in_range = (np.arange(steps) + offset >= 0) & (np.arange(steps) + offset < steps)
    return values.reshape(-1, steps) * is_in_range


def extract_steady_operator(matrix: Matrix, steps: int, derivative_weight: float = 0.0) -> Matrix:
    """Return the last step's rows, applied to vectors that are constant in time. Collective.

    For a state equation, the result is its operator without the time derivative, plus
    ``derivative_weight`` times the last step's matrix. Systems with the same constant terms get the
    same object, and so share what is cached on it.
    """
    matrix = convert_to_kronecker(matrix, steps)
    step_weights = np.append(np.ones(steps - 1), 1 + derivative_weight)
    parts = [Block(A, (theta @ step_weights)[-1]) for A, theta in matrix.terms]
    for term in matrix.varying_terms:
        weight = step_weights[term.offset - 1] if term.offset <= 0 else 0.0
        parts.append(
            Block(Matrix(term.pattern, term.data[term.data_rows, -1]), term.factor * weight)
        )
    weights = np.array([part.factor for part in parts])
    first, *others = (part.matrix for part in parts)
    if matrix.varying_terms:
        return _WeightedSum(tuple(others), weights).compute(first)
    return first.get_cached(_WeightedSum(tuple(others), weights))


@dataclass(frozen=True, eq=False)
class _WeightedSum(CachedComputation[Matrix]):
    """The sum of a matrix and ``other_matrices``, each times one of ``weights``."""

    other_matrices: tuple[Matrix, ...]
    weights: Array

    def compute(self, matrix: Matrix) -> Matrix:
        pattern, values = merge_patterns([matrix, *self.other_matrices])
        return Matrix(pattern, np.dot(self.weights, values))
