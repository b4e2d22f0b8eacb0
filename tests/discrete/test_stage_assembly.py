"""The storage that the blocks of the stages get, against their dense sum."""

from types import SimpleNamespace

import numpy as np
from support.random_matrices import (
    FOR_EACH_SEED,
    RandomMatrices,
    assert_distributes,
    distribute_matrix,
)

from dd_ocp._discrete.layout import FieldStage
from dd_ocp._discrete.stage_assembly import StageBlockAccumulator
from dd_ocp._linalg.sparse import Block

pytestmark = FOR_EACH_SEED


def test_repeated_final_and_small_matrices_are_stored_apart_from_varying_ones(seed):
    source, steps = RandomMatrices(seed), 6
    nodes = source.draw_ranges()
    accumulator = StageBlockAccumulator(
        SimpleNamespace(has_stage_axis=True, stage_counts=[steps] * 2)
    )
    expected = np.zeros((steps * nodes[-1],) * 2)

    def add_matrix(dense, entries):
        A = distribute_matrix(dense, nodes, nodes)
        for n, m, factor in entries:
            accumulator.add_block(FieldStage(1, n), FieldStage(0, m), Block(A, factor))
            accumulator.add_block(FieldStage(0, m), FieldStage(1, n), Block(A, factor), True)
            expected[n::steps, m::steps] += factor * dense

    def draw_full():
        return source.draw_values(nodes[-1], nodes[-1])

    add_matrix(draw_full(), [(n, n - k, n + 1.0) for n in range(1, steps) for k in (0, 1)])
    add_matrix(draw_full(), [(steps - 1, steps - 2, 3.0)])
    for n in range(steps):
        add_matrix(draw_full(), [(n, n, 2.0)])
        add_matrix(np.diag(np.arange(nodes[-1]) == n % 2) * (n + 1.0), [(n, n, 1.0)])
    blocks = accumulator.finalize_blocks()
    K, transposed = blocks[1, 0].matrix, blocks[0, 1].matrix
    assert_distributes(K, expected, steps * nodes)
    assert_distributes(transposed, expected.T, steps * nodes)
    assert len(K.terms) == 2
    entry_counts = [K.comm.allreduce(len(term.data_rows)) for term in K.varying_terms]
    assert entry_counts == [nodes[-1] ** 2, 2]
    assert K.varying_terms[0].data is transposed.varying_terms[0].data
