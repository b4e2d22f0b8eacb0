"""Ghost updates against indexing of the global array."""

import numpy as np
from support.random_matrices import (
    FOR_EACH_SEED,
    RandomMatrices,
    assert_close,
    assert_distributes,
    get_owned_rows,
)

from dd_ocp._base.parallel import Halo

pytestmark = FOR_EACH_SEED

ROW_SHAPES = [(), (2,), (9,), (2, 3)]


def iter_halos(comm, source, ranges):
    """Yield halos with repeated, sorted and few indices, and the indices of all ranks."""
    for count, order in [(20, np.array), (20, np.sort), (1, np.array), (0, np.array)]:
        indices = order(source.rng.integers(ranges[-1], size=(comm.size, count)))
        yield Halo(comm, ranges, indices[comm.rank]), indices


def test_forward_scatter_reads_the_requested_rows(comm, seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    for halo, indices in iter_halos(comm, source, ranges):
        for shape in ROW_SHAPES:
            values = source.draw_values(ranges[-1], *shape)
            owned, expected = get_owned_rows(values, ranges), values[indices[comm.rank]]
            assert_close(halo.scatter_forward(owned), expected)
            strided = np.empty((2 * halo.size, *shape))[::2]
            for out in (np.empty_like(expected), strided, np.empty(expected.shape, np.float32)):
                assert halo.scatter_forward(owned, out) is out
                assert_close(out, expected.astype(out.dtype))
        keys, table = source.rng.integers(5, size=ranges[-1]), source.draw_values(5)
        actual = halo.scatter_forward(get_owned_rows(keys, ranges), lookup_table=table)
        assert_close(actual, table[keys[indices[comm.rank]]])


def test_reverse_scatter_combines_all_contributions(comm, seed):
    source = RandomMatrices(seed)
    ranges = source.draw_ranges()
    for halo, indices in iter_halos(comm, source, ranges):
        for shape in ROW_SHAPES:
            for combine in (np.add, np.maximum):
                expected = source.draw_values(ranges[-1], *shape)
                owned = get_owned_rows(expected, ranges)
                contributions = source.draw_values(*indices.shape, *shape)
                combine.at(expected, indices, contributions)
                halo.scatter_reverse(contributions[comm.rank], owned, combine)
                assert_distributes(owned, expected, ranges)
