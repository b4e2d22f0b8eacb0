"""Blocks over all stages, from the blocks of each stage."""

from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from operator import add

import numpy as np
import scipy.sparse

from dd_ocp._assembly.blocks import Key
from dd_ocp._discrete.layout import FieldLayout, FieldStage
from dd_ocp._linalg.columns import ImplicitMatrix
from dd_ocp._linalg.kronecker import Kronecker, Term, has_equal_terms
from dd_ocp._linalg.sparse import Block, Matrix
from dd_ocp._linalg.varying import VaryingTerm

# The maximum number of distinct spatial matrices in a sum of Kronecker products. Each is multiplied
# with all steps, so for more of them a varying term is faster.
_MAX_KRONECKER_TERMS = 4
# Beside a varying term, the maximum number of matrices that several steps use and that are stored
# once. A form has a few such terms; data that are piecewise constant in time may give any number.
_MAX_CONSTANT_TERMS = 8
_MAX_SINGLE_STEP_TERMS = 2  # so that a final cost does not get values for every step
_SMALL_MATRIX_FRACTION = 1 / 3  # of the entries of a block's largest matrix

_Entry = tuple[int, int, float]  # the row, column and value of an entry of a temporal factor
_EntriesByMatrix = dict[Matrix, list[_Entry]]  # by spatial factor


class StageBlockAccumulator:
    """Accumulates the blocks between stages of the fields of ``layout`` into a Hessian."""

    def __init__(self, layout: FieldLayout) -> None:
        self._layout = layout
        self._entries: dict[Key, dict[tuple[Matrix, bool], list[_Entry]]]
        self._entries = defaultdict(lambda: defaultdict(list))

    def add_block(
        self, row: FieldStage, column: FieldStage, block: Block, is_transposed: bool = False
    ) -> None:
        """Add ``block``, or its transpose, at the position (``row``, ``column``).

        A transpose is computed only if needed, which it is not for most varying matrices.
        """
        entry = row.stage, column.stage, block.factor
        self._entries[row.field, column.field][block.matrix, is_transposed].append(entry)

    def _pop_entries(self, key: Key) -> _EntriesByMatrix:
        """Remove and return the entries of block ``key``, with its transposes computed."""
        entries_by_matrix: _EntriesByMatrix = defaultdict(list)
        for (A, is_transposed), entries in self._entries.pop(key).items():
            entries_by_matrix[A.transpose() if is_transposed else A] += entries
        return entries_by_matrix

    def finalize_blocks(self) -> dict[Key, Block]:
        """Return the summed blocks, once. Multiples share a matrix. Collective."""
        if not self._layout.has_stage_axis:
            return {
                key: reduce(
                    add,
                    (Block(A, f) for A, items in self._pop_entries(key).items() for *_, f in items),
                )
                for key in list(self._entries)
            }
        blocks: dict[Key, Block] = {}
        for key in sorted(self._entries, reverse=True):
            mirrored = blocks.get((key[1], key[0]))
            if (
                mirrored
                and isinstance(mirrored.matrix, Kronecker)
                and mirrored.matrix.varying_terms
            ):
                del self._entries[key]
                blocks[key] = mirrored.transpose()
                continue
            entries_by_matrix = self._pop_entries(key)
            shape = (self._layout.stage_counts[key[0]], self._layout.stage_counts[key[1]])
            if len(entries_by_matrix) <= _MAX_KRONECKER_TERMS:
                blocks[key] = _create_kronecker_block(entries_by_matrix, shape, blocks.values())
            elif shape[0] != shape[1] or isinstance(next(iter(entries_by_matrix)), ImplicitMatrix):
                blocks[key] = Block(_assemble_explicit_matrix(entries_by_matrix, *shape))
            else:
                blocks[key] = Block(_assemble_varying_matrix(entries_by_matrix, shape[0]))
        return dict(sorted(blocks.items()))


def _create_terms(
    entries_by_matrix: _EntriesByMatrix, shape: tuple[int, int], factor: float = 1.0
) -> list[Term]:
    """Return a Kronecker product for each matrix, divided by ``factor``."""
    terms: list[Term] = []
    for A, entries in entries_by_matrix.items():
        rows, columns, values = np.transpose(entries)
        indices = rows.astype(int), columns.astype(int)
        terms.append((A, scipy.sparse.coo_array((values / factor, indices), shape).todia()))
    return terms


def _create_kronecker_block(
    entries_by_matrix: _EntriesByMatrix, shape: tuple[int, int], other_blocks: Iterable[Block]
) -> Block:
    """Return the sum of Kronecker products, as a multiple of one of ``other_blocks`` if it is."""
    factor = next((f for entries in entries_by_matrix.values() for *_, f in entries if f), 1.0)
    terms = _create_terms(entries_by_matrix, shape, factor)
    for matrix in (block.matrix for block in other_blocks):
        if not isinstance(matrix, Kronecker) or matrix.varying_terms:
            continue
        if has_equal_terms(terms, matrix.terms):
            return Block(matrix, factor)
    return Block(Kronecker(terms), factor)


def _assemble_varying_matrix(entries_by_matrix: _EntriesByMatrix, step_count: int) -> Kronecker:
    """Return the sum with the most used matrices as Kronecker products, and the others by step.

    Small matrices, such as those of sensors, get terms of their own, on a small pattern.
    """
    matrices = list(entries_by_matrix)
    sizes = matrices[0].comm.allreduce(np.array([len(A.data) for A in matrices]))
    is_small = dict(zip(matrices, sizes < _SMALL_MATRIX_FRACTION * sizes.max(), strict=True))
    use_counts = {A: len({row for row, *_ in entries_by_matrix[A]}) for A in matrices}
    most_used = sorted(matrices, key=lambda A: -use_counts[A])[:_MAX_CONSTANT_TERMS]
    constant: _EntriesByMatrix = defaultdict(list)
    groups: dict[tuple[int, bool], list[tuple[int, Block]]] = defaultdict(list)
    for A, entries in entries_by_matrix.items():
        if use_counts[A] > 1 and A in most_used:
            constant[A] = entries
            continue
        for row, column, factor in entries:
            groups[column - row, is_small[A]].append((row, Block(A, factor)))
    varying_terms = []
    for (offset, _), blocks in groups.items():
        if len(blocks) > _MAX_SINGLE_STEP_TERMS:
            varying_terms.append(VaryingTerm.from_blocks(blocks, step_count, offset))
            continue
        for row, block in blocks:
            constant[block.matrix].append((row, row + offset, block.factor))
    return Kronecker(_create_terms(constant, (step_count, step_count)), varying_terms)


def _assemble_explicit_matrix(
    entries_by_matrix: _EntriesByMatrix, row_step_count: int, column_step_count: int
) -> Matrix:
    """Return the sum as one sparse matrix, for a steady control or for scalar parameters.

    Args:
        entries_by_matrix: For each spatial matrix, its (row step, column step, factor) triples.
        row_step_count: The number of time steps of the row field.
        column_step_count: The number of time steps of the column field.
    """
    triplets = []
    for A, entries in entries_by_matrix.items():
        rows = row_step_count * A.pattern.get_entry_rows()
        columns = column_step_count * A.pattern.get_entry_columns()
        triplets += [(rows + n, columns + m, factor * A.data) for n, m, factor in entries]
    row_count = row_step_count * A.pattern.shape[0]
    column_ranges = column_step_count * A.pattern.column_ranges
    return Matrix.from_entries(
        A.comm, row_count, column_ranges, *map(np.concatenate, zip(*triplets, strict=True))
    )
