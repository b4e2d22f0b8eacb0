"""Multilevel BDDC: another BDDC level replaces the coarse solve."""

import numpy as np
import pytest
from support import assert_matches_direct, create_test_model
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._preconditioners.substructuring import multilevel_bddc
from dd_ocp.pc import NeumannNeumann, RobinRobin

ELASTIC_BODY = {
    "state": {"equation": "elasticity", "young": 1, "poisson": 0.3},
    "boundary": [{"on": "left", "dirichlet": [0, 0]}],
    "control": {"kind": "neumann", "on": "top"},
    "objective": {"target": ["y*y", "x"]},
}


def create_random_vectors(blocks):
    return np.random.default_rng(0).normal(size=(len(blocks.A), 2)) * blocks.free[:, None]


@pytest.mark.parallel(ranks=2)
def test_one_group_is_an_exact_coarse_solve(comm):
    blocks = DenseBlockProblem(comm, 15)
    two_level, three_level = (
        blocks.apply_preconditioner(NeumannNeumann((3, 3), levels=n), create_random_vectors(blocks))
        for n in (2, 3)
    )
    assert three_level == pytest.approx(two_level, abs=1e-9 * np.abs(two_level).max())


@pytest.mark.parallel(ranks=2)
def test_three_levels_are_nearly_the_inverse_and_have_a_transpose(comm):
    """Subdomains this small have only constraints on their interface, so two levels are exact."""
    blocks, config = DenseBlockProblem(comm, 24, skew=3), NeumannNeumann((12, 12), levels=3)
    x = create_random_vectors(blocks)
    assert blocks.apply_preconditioner(NeumannNeumann((12, 12)), blocks.A @ x) == pytest.approx(
        x, abs=1e-9
    )
    error = np.linalg.norm(blocks.apply_preconditioner(config, blocks.A @ x) - x) / np.linalg.norm(
        x
    )
    assert 1e-7 < error < 1e-2
    product, transpose_product = (
        blocks.apply_preconditioner(config, x, transpose=t) for t in (False, True)
    )
    assert x[:, 0] @ product[:, 1] == pytest.approx(x[:, 1] @ transpose_product[:, 0], rel=1e-9)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("name", "changes", "config", "max_iterations"),
    [
        ("local", {}, NeumannNeumann((12, 12), levels=3), 10),
        ("boundary dg0", {}, NeumannNeumann(150, levels=4), 12),
        ("supg", {}, RobinRobin((12, 12), levels=3), 10),
        ("distributed", ELASTIC_BODY, NeumannNeumann((12, 12), levels=3), 14),
        ("3d", {"mesh": {"cells": [20, 6, 6]}}, NeumannNeumann((10, 3, 3), levels=3), 12),
        ("distributed", {}, NeumannNeumann((9, 9), levels=3, local_solver="amg"), 12),
    ],
)
def test_additional_levels_cost_few_iterations(name, changes, config, max_iterations):
    result = assert_matches_direct(create_test_model(name, cells=36, **changes).problem, config)
    assert result.iterations <= max_iterations


def test_large_coarse_problem_adds_levels_unless_petsc_options_are_set(monkeypatch, capsys):
    monkeypatch.setattr(multilevel_bddc, "_MAX_DIRECT_COARSE_SIZE", 100)
    problem, config = create_test_model(cells=48).problem, NeumannNeumann((24, 24))
    dd_ocp.solve(problem, config, verbose=True)
    assert "4 levels" in capsys.readouterr().out
    options = {"bddc_coarse_mat_mumps_icntl_14": 50}
    assert dd_ocp.solve(problem, config, petsc_options=options).iterations == 1
