"""Multigrid with incomplete LU smoothing, for strong advection."""

import numpy as np
import pytest
from support import assert_matches_direct, create_test_model
from support.blocks import DenseBlockProblem

from dd_ocp.pc import Multigrid

SLOW = pytest.mark.slow
OVERLAPPING = {"control": {"on": "x < 0.6"}, "objective": {"on": "x > 0.4"}}
FLOW_3D = {"diffusion": 2e-3, "advection": [1, "x", 0.3]}


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("changes", "max_iterations"),
    [
        ({"alpha": 1}, 20),
        ({"alpha": 1e-10}, 10),
        ({"cells": 96, "state": {"diffusion": 0.04}}, 20),  # with a coarse level
        pytest.param(OVERLAPPING, 30, marks=SLOW),
        pytest.param({"control": {"element": "DG0"}}, 15, marks=SLOW),
        pytest.param({"control": {"lower": -1, "upper": 5}}, 100, marks=SLOW),
        pytest.param({"cells": 20, "state": {"degree": 2}}, 20, marks=SLOW),
        pytest.param({"mesh": {"cells": [12] * 3}, "state": FLOW_3D} | OVERLAPPING, 40, marks=SLOW),
    ],
)
def test_iterations_are_bounded(changes, max_iterations):
    problem = create_test_model("supg", **{"cells": 40} | changes).problem
    result = assert_matches_direct(problem, Multigrid())
    assert result.preconditioner == "multigrid"
    assert result.iterations <= max_iterations


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("fields", [2, pytest.param(3, marks=SLOW)])
def test_the_transpose_is_exact(comm, fields):
    blocks = DenseBlockProblem(comm, 26, fields=fields, skew=100)
    u, v = np.random.default_rng(0).normal(size=(2, len(blocks.A), 2))
    forward = blocks.apply_preconditioner(Multigrid(), u)
    transposed = blocks.apply_preconditioner(Multigrid(), v, transpose=True)
    assert v.T @ forward == pytest.approx(transposed.T @ u, rel=1e-9)
