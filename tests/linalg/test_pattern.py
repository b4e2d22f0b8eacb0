"""The index maps of a distributed sparsity pattern, against those of a dense array."""

import numpy as np
from support.random_matrices import (
    FOR_EACH_SEED,
    RandomMatrices,
    assert_close,
    assert_distributes,
    distribute_matrix,
    get_owned_rows,
)

from dd_ocp._linalg.sparse import Matrix

pytestmark = FOR_EACH_SEED


def test_entry_indices_match_the_dense_nonzeros(seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    A, dense = source.draw_matrix(ranges, ranges)
    pattern, local_rows = A.pattern, get_owned_rows(dense, ranges)
    rows, columns = local_rows.nonzero()
    assert pattern.shape == (len(local_rows), len(local_rows))
    assert pattern.get_entry_rows().tolist() == rows.tolist()
    assert pattern.get_entry_columns().tolist() == columns.tolist()
    diagonal = get_owned_rows(np.diag(dense), ranges)
    assert_close(A.data[pattern.diagonal_indices], diagonal[diagonal != 0])
    selected_rows = np.arange(len(local_rows))[::-2]
    selected = local_rows[selected_rows]
    assert_close(A.data[pattern.get_entry_indices(selected_rows)], selected[selected != 0])


def test_ghosts_are_the_referenced_columns_of_other_ranks(seed):
    source = RandomMatrices(seed)
    rows, columns = source.draw_ranges(), RandomMatrices(seed + 1).draw_ranges()
    A, dense = source.draw_matrix(rows, columns, density=0.15)
    owned = get_owned_rows(np.arange(columns[-1]), columns)
    ghosts = np.setdiff1d(get_owned_rows(dense, rows).nonzero()[1], owned)
    assert A.pattern.get_column_map().tolist() == [*owned, *ghosts]
    assert A.pattern.halo.append_ghosts(owned).tolist() == [*owned, *ghosts]


def test_mapping_new_columns_appends_to_the_ghosts(seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    pattern = source.draw_matrix(ranges, ranges, density=0.1)[0].pattern
    columns = source.rng.integers(ranges[-1], size=30)
    local_columns, ghosts = pattern.map_to_local(columns)
    column_map = np.concatenate([get_owned_rows(np.arange(ranges[-1]), ranges), ghosts])
    assert column_map[local_columns].tolist() == columns.tolist()
    assert ghosts[: len(pattern.ghosts)].tolist() == pattern.ghosts.tolist()
    assert len(set(column_map)) == len(column_map)


def test_a_symmetric_pattern_is_its_own_transpose(seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    dense = source.draw_dense(ranges, ranges)
    dense -= 2 * dense.T
    A = distribute_matrix(dense, ranges, ranges)
    A.to_scipy().sort_indices()
    pattern, data = A.pattern.transpose_values(A.data)
    assert pattern is A.pattern
    assert_distributes(Matrix(pattern, data), dense.T, ranges)
