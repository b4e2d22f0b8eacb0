import numpy as np
import pytest
import scipy.sparse

from dd_ocp._base.arrays import label_connected_components


@pytest.mark.parametrize(("rows", "width"), [(0, 2), (300, 2), (900, 2), (250, 3)])
def test_connected_components_match_scipy(rows, width):
    groups = np.random.default_rng(rows).integers(1000, size=(rows, width))
    edges = np.repeat(groups[:, 0], width), groups.ravel()
    graph = scipy.sparse.coo_array((np.ones(groups.size), edges), (1000, 1000))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    smallest_members = np.unique(labels, return_index=True)[1]
    assert np.array_equal(
        label_connected_components(groups), smallest_members[labels[groups[:, 0]]]
    )
