"""Coarse levels on fewer ranks. The limits are lowered, so that two ranks gather theirs."""

import numpy as np
import pytest
from support import assert_matches_direct, create_test_model, gather_dense_matrix
from support.blocks import DenseBlockProblem

import dd_ocp
from dd_ocp._base.arrays import compute_offsets
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._preconditioners.coarsening import agglomeration
from dd_ocp._preconditioners.coarsening.hierarchy import build_hierarchy
from dd_ocp._system.operator import Operator
from dd_ocp.pc import Multigrid, Schwarz

BEAM = {
    "state": {"equation": "elasticity", "young": 1, "poisson": 0.3},
    "boundary": [{"on": "left", "dirichlet": [0, 0]}],
    "objective": {"target": ["y*y", "x"]},
}
CASES = {
    "grid": ({}, Multigrid(levels=4)),
    "boomeramg": ({}, Multigrid(levels=4, geometric=False)),
    "pcmg": ({}, Multigrid(levels=4, cycle="W")),
    "beam": (BEAM, Multigrid(levels=3)),
    "beam's aggregates": (BEAM, Multigrid(levels=3, geometric=False)),
    "schwarz": ({"control": {"on": "x < 0.5"}}, Schwarz(levels=3)),
}


@pytest.fixture
def early_gathering(monkeypatch):
    monkeypatch.setattr(agglomeration, "_MIN_REDUCTION_FACTOR", 2)


def test_1000_ranks_are_reduced_level_by_level():
    sizes, owner_counts = np.full(1000, 4**6), []
    while sizes.sum() > 400:
        sizes = np.diff(agglomeration._compute_agglomerated_ranges(compute_offsets(sizes // 4)))
        owner_counts.append(np.count_nonzero(sizes))
        assert 125 <= sizes.sum() / owner_counts[-1] <= sizes.max() <= 1024
    assert owner_counts == [
        1000,
        1000,
        128,
        32,
        8,
        2,
        2,
    ]  # 500 dofs each, from 64,000 down to 1,000


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("geometric", [True, False])
def test_a_gathered_level_is_the_galerkin_one(comm, early_gathering, geometric):
    system = DiscreteModel(
        LagrangianForms(create_test_model(cells=16).problem.spec())
    ).assemble_hessian()
    with Operator(system) as operator:
        transfers = build_hierarchy(operator.elimination.system, (1, 0), 4, geometric=geometric)
    assert len(transfers) == 3
    for transfer in transfers:
        ownership_ranges = transfer.coarse.fields[0].dofs.ownership_ranges
        assert ownership_ranges[1] == ownership_ranges[-1]
        blocks = transfer.blocks[0, 0], transfer.fine.blocks[1, 0], transfer.coarse.blocks[1, 0]
        mats = [block.matrix.to_petsc() for block in blocks]
        P, K, coarse = map(gather_dense_matrix, mats)
        assert coarse == pytest.approx(P.T @ K @ P, abs=1e-12)
        for mat in mats:
            mat.destroy()


@pytest.mark.parallel(ranks=3)
def test_gathering_does_not_change_the_two_level_operator(comm, monkeypatch):
    vectors = np.random.default_rng(0).normal(size=(2 * 13**2, 2))
    distributed = DenseBlockProblem(comm, 12).apply_preconditioner(Schwarz(), vectors)
    monkeypatch.setattr(agglomeration, "_MIN_REDUCTION_FACTOR", 2)
    assert DenseBlockProblem(comm, 12).apply_preconditioner(Schwarz(), vectors) == pytest.approx(
        distributed, 1e-9, 1e-9
    )


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("name", CASES)
def test_solves_on_gathered_levels(early_gathering, name):
    changes, config = CASES[name]
    result = assert_matches_direct(create_test_model(cells=20, **changes).problem, config)
    assert result.preconditioner == config.name
    assert result.iterations <= 35


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", ["multigrid", "schwarz"])
def test_solves_in_time_on_gathered_levels(early_gathering, name):
    problem = create_test_model(cells=16, time={"end": 1, "steps": 3}).problem
    result = dd_ocp.solve(problem, name)
    assert result.objective == pytest.approx(dd_ocp.solve(problem, "direct").objective, 1e-7)
    assert result.preconditioner == name
    assert result.iterations <= 20
