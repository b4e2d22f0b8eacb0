"""The 2x2 system of a flow in time, in the single-precision format of ``flow_line_sweeps``."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dd_ocp._base.arrays import compute_offsets
from dd_ocp._base.parallel import Array
from dd_ocp._linalg.kronecker import Kronecker, convert_to_kronecker, get_padded_diagonal
from dd_ocp._linalg.pattern import Pattern
from dd_ocp._linalg.sparse import Matrix
from dd_ocp._linalg.varying import VaryingTerm
from dd_ocp._system.system import BlockSystem

_CACHE_LINE_BYTES = 64


def create_aligned_zeros(*shape: int) -> Array:
    """Return single-precision zeros that start at a cache line, so that no load spans two."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + _CACHE_LINE_BYTES, np.float32)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES // buffer.itemsize
    return buffer[start : start + size].reshape(shape)


@dataclass
class _Term:
    """A spatial matrix between two states, with the bands in time of all blocks that have it.

    Attributes:
        pattern: The spatial pattern.
        values: The entries of a Kronecker factor, or the data rows of a varying term's entries.
        is_varying: Whether it is a varying term.
        bands: By (row of the 2x2 block, column, offset in time), the factor at each row step.
    """

    pattern: Pattern
    values: Array
    is_varying: bool
    bands: dict[tuple[int, int, int], Array | float] = field(
        default_factory=lambda: defaultdict(float)
    )


class PairedLineMatrix:
    """``system / scale`` with a row for each spatial dof of the states. Construction is collective.

    Each distinct spatial matrix keeps its own pattern. A kernel multiplies its row with state and
    adjoint at all steps, and combines the two sums by bands in time.

    Args:
        system: A transient 2x2 system.
        pairs: The index of each state field with that of its adjoint.
        scale: The divisor.
        width: The number of steps, with their padding.

    Attributes:
        blocks: The system's blocks, each as a matrix and its factor divided by ``scale``.
        pattern: The pattern of all terms, one below the other.
        rows: The kernels' argument.
        rows_by_band: The same with a target for each offset in time, for ``project_patches``.
    """

    def __init__(
        self, system: BlockSystem, pairs: Sequence[tuple[int, int]], scale: float, width: int
    ) -> None:
        self._states = system.restrict_to_fields([y for y, _ in pairs])
        self._step_count, self._width = system.fields[0].dofs.stage_count, width
        self.blocks = {
            key: (convert_to_kronecker(block.matrix, self._step_count), block.factor / scale)
            for key, block in system.blocks.items()
            if block.factor
        }
        terms, data = self._collect_terms(pairs)
        spatial_arrays = self._pack_patterns(terms)
        is_varying = np.array([term.is_varying for _, _, term in terms])
        bands = [band for _, _, term in terms for band in term.bands.items()]
        targets, sources, offsets = np.array([key for key, _ in bands]).T.copy()
        weights = create_aligned_zeros(len(bands), width)
        weights[:, : self._step_count] = [values for _, values in bands]
        padding = -(-np.abs(offsets).max() // 16) * 16  # keeps the unshifted sums aligned
        sums = create_aligned_zeros(2, width + 2 * padding)
        band_offsets = compute_offsets(np.array([len(term.bands) for _, _, term in terms]))
        self.rows, self.rows_by_band = (
            (
                (*spatial_arrays, data, is_varying),
                (band_offsets, sources, padding + offsets, band_targets, weights),
                sums,
            )
            for band_targets in (
                targets,
                np.where(np.abs(offsets) <= 1, 2 * (offsets + 1) + targets, 6),
            )
        )

    def get_rows(self, state: int) -> slice:
        """Return the local rows of the ``state``-th pair of fields."""
        span = self._states.get_field_slice(state)
        return slice(span.start // self._step_count, span.stop // self._step_count)

    def get_global_columns(self, state: int, pattern: Pattern) -> Array:
        """Return the global column of each entry of a spatial ``pattern`` on that pair's dofs."""
        first_steps = pattern.get_column_map().astype(np.int64) * self._step_count
        columns = self._states.get_global_rows(state, first_steps) // self._step_count
        return columns.take(pattern.indices)

    def _collect_terms(
        self, pairs: Sequence[tuple[int, int]]
    ) -> tuple[list[tuple[int, int, _Term]], Array]:
        """Return each term with its two states, and the varying terms' values by column step."""
        positions = {i: (state, a) for state, pair in enumerate(pairs) for a, i in enumerate(pair)}
        terms: dict[tuple[int, int, Matrix | VaryingTerm], _Term] = {}
        # A transpose shares its data. By their identity and offset: the first row, and the term.
        tables: dict[tuple[int, int], tuple[int, float, VaryingTerm]] = {}
        row_count = 0
        for (i, j), (matrix, factor) in self.blocks.items():
            (row_state, a), (column_state, b) = positions[i], positions[j]
            assert isinstance(matrix, Kronecker)
            for A, theta in matrix.terms:
                magnitude = _compute_magnitude(A.data)
                if (key := (row_state, column_state, A)) not in terms:
                    nonzeros = A if A.data.all() else A.select_entries(A.data != 0)
                    terms[key] = _Term(nonzeros.pattern, nonzeros.data / magnitude, False)
                for offset in theta.offsets.tolist():
                    weights = factor * magnitude * get_padded_diagonal(theta, offset)
                    terms[key].bands[a, b, offset] += weights
            for varying in matrix.varying_terms:
                if (table_key := (id(varying.data), varying.offset)) not in tables:
                    tables[table_key] = row_count, _compute_magnitude(varying.data), varying
                    row_count += len(varying.data)
                first_row, magnitude, _ = tables[table_key]
                term = _Term(varying.pattern, varying.data_rows + first_row, True)
                weights = np.zeros(self._step_count)
                weights[varying.row_steps] = factor * varying.factor * magnitude
                term = terms.setdefault((row_state, column_state, varying), term)
                term.bands[a, b, varying.offset] += weights
        data = create_aligned_zeros(row_count, self._width)
        for first_row, magnitude, varying in tables.values():
            table = data[first_row : first_row + len(varying.data), varying.column_steps]
            np.multiply(varying.data, 1 / magnitude, out=table, casting="same_kind")
        return [(*key[:2], term) for key, term in terms.items()], data

    def _pack_patterns(self, terms: Sequence[tuple[int, int, _Term]]) -> tuple[Array, ...]:
        """Return the row offsets by term, and each entry's column, value and data row."""
        ranges = self._states.node_ranges // self._step_count
        comm = self._states.comm
        row_lengths = np.zeros((len(terms), np.diff(ranges)[comm.rank] + 1), np.int32)
        for lengths, (row_state, _, term) in zip(row_lengths, terms, strict=True):
            lengths[self.get_rows(row_state)] = np.diff(term.pattern.indptr)
        columns = [self.get_global_columns(state, term.pattern) for _, state, term in terms]
        offsets = compute_offsets(row_lengths.ravel())
        self.pattern = Pattern.from_global(comm, ranges, offsets, np.concatenate(columns))
        values = np.concatenate([term.values for *_, term in terms])
        return (
            self.pattern.indptr[:-1].reshape(row_lengths.shape),
            self.pattern.indices,
            values.astype(np.float32),
            values.astype(np.int32),
        )


def _compute_magnitude(values: Array) -> float:
    """Return this rank's largest absolute value, or 1 if all are zero."""
    return float(max(values.max(initial=0), -values.min(initial=0))) or 1.0
