"""The published tables: a sample of each paper by default, and the command's subsets if slow."""

import json
import math
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from itertools import islice
from unittest.mock import MagicMock

import numpy as np
import pytest
from support import run_cli

from dd_ocp._app.reproduce import bartlett, simon_zulehner, tan_gong_yan, zulehner
from dd_ocp._app.reproduce import heinkenschloss_nguyen as hn
from dd_ocp._app.reproduce.cells import ComparisonBasis, ComparisonCell, Tally
from dd_ocp._app.reproduce.claims import create_constancy_cell, create_growth_cell
from dd_ocp._app.reproduce.tables import PAPERS

# Number of leading cells in each paper's sample. For ``None``, a fixture subsamples the entries.
SAMPLE_SIZES = {
    "tan-gong-yan": None,
    "bartlett": None,
    "simon-zulehner": 12,
    "zulehner": 4,
    "heinkenschloss-nguyen": 6,
}


def reproduce_nonexempt_cells(directory, paper):
    assert run_cli("reproduce", paper, "--json", directory / "a.json") == 0
    return [
        c for c in json.loads((directory / "a.json").read_text())["cells"] if not c["exemption"]
    ]


@pytest.fixture
def subsampled_entries(monkeypatch):
    """Restrict the entries to small meshes, spread over the tables."""
    small = [entry for entry in tan_gong_yan.read_published_entries() if entry.cells == 16]
    monkeypatch.setattr(tan_gong_yan, "read_published_entries", lambda: small[::5])
    theorem = tan_gong_yan.compute_theorem_cells
    monkeypatch.setattr(
        tan_gong_yan, "compute_theorem_cells", lambda *args: islice(theorem(*args), 2)
    )
    coarse = [
        row
        for row in bartlett._iter_published_entries()
        if row[3].cells == 32 and row[3].diffusion < 1
    ]
    row_by_table = {row[0]: row for row in reversed(coarse)}
    monkeypatch.setattr(bartlett, "_iter_published_entries", row_by_table.values)


@pytest.mark.usefixtures("subsampled_entries")
@pytest.mark.parametrize("paper", PAPERS)
def test_a_sample_of_each_paper_is_reproduced(tmp_directory, monkeypatch, paper):
    module = import_module(f"dd_ocp._app.reproduce.{paper.replace('-', '_')}")
    full_paper = module.PAPER
    sample = replace(
        full_paper,
        compute_cells=lambda *args: islice(full_paper.compute_cells(*args), SAMPLE_SIZES[paper]),
    )
    monkeypatch.setattr(module, "PAPER", sample)
    checked_cells = reproduce_nonexempt_cells(tmp_directory, paper)
    assert len(checked_cells) >= 4
    assert all(cell["within"] for cell in checked_cells)


@pytest.mark.slow
@pytest.mark.parametrize("paper", PAPERS)
def test_the_papers_subsets_are_reproduced(tmp_directory, paper):
    checked_cells = reproduce_nonexempt_cells(tmp_directory, paper)
    assert len(checked_cells) >= 15
    assert all(cell["within"] for cell in checked_cells)


def reproduce_with_cells(cells, directory, monkeypatch, *flags):
    """Return the exit status and summary for ``cells``, in a paper with 20 printed cells."""
    monkeypatch.setattr(
        hn, "PAPER", replace(hn.PAPER, compute_cells=lambda *_: cells, published_count=20)
    )
    status = run_cli("reproduce", "heinkenschloss-nguyen", "--json", directory / "a.json", *flags)
    return status, json.loads((directory / "a.json").read_text())


@pytest.mark.parametrize("full", [False, True])
def test_every_printed_cell_is_counted_once(tmp_directory, monkeypatch, capfd, full):
    kinds = [
        *[(10, ComparisonBasis.PRINTED, None)] * 1,
        *[(11, ComparisonBasis.FITTED, None)] * 2,
        *[(9, ComparisonBasis.BOUND, None)] * 3,
        *[
            (12, basis, None)
            for basis in (
                ComparisonBasis.PRINTED,
                ComparisonBasis.FITTED,
                ComparisonBasis.BOUND,
                ComparisonBasis.WIDENED,
            )
        ],
        *[
            (10, ComparisonBasis.PRINTED, "why"),
            (12, ComparisonBasis.PRINTED, "why"),
            (10, ComparisonBasis.WIDENED, None),
        ]
        * 2,
        (10, ComparisonBasis.VARIANT, None),
    ]
    cells = [
        ComparisonCell("Table", f"row {k}", "column", 10, measured, 9, 11, exemption, basis=basis)
        for k, (measured, basis, exemption) in enumerate(kinds)
    ]
    cells += [
        create_constancy_cell("Claim: level", f"{n}", {"a": 10, "b": n}) for n in (10, 15, 16)
    ]
    cells.append(replace(cells[-1], row="apart", exemption="why"))
    flags = ["--full"] if full else []
    status, summary = reproduce_with_cells(cells, tmp_directory, monkeypatch, *flags)
    assert (status, summary["reproduced"]) == (3, False)
    assert summary["tally"] == {
        **{"printed": 20, "matched": 1, "fitted": 2, "beaten": 3, "missed": 4, "no_verdict": 6},
        **{"skipped": 0 if full else 4, "not_run": 4 if full else 0},
    }
    assert summary["claims"] == {"held": 2, "failed": 1, "no_verdict": 1}
    printed = capfd.readouterr().out
    assert "3 matched on both sides, 3 only beaten, 4 missed, 10 left out" in printed
    assert "1 with the paper's parameters, 2 with fitted parameters; 1 matches are" in printed


def test_a_failed_claim_fails_the_command(tmp_directory, monkeypatch):
    status, summary = reproduce_with_cells(
        [create_constancy_cell("Claim", "row", {"a": 10, "b": 20})], tmp_directory, monkeypatch
    )
    assert (status, summary["reproduced"]) == (3, False)
    assert summary["cells"][0]["series"] == {"a": 10, "b": 20}


@pytest.mark.parametrize("bad", [math.inf, math.nan])
@pytest.mark.parametrize("key", "abc")
def test_no_claim_holds_on_a_run_that_did_not_converge(key, bad):
    assert create_constancy_cell("", "", dict.fromkeys("abc", 5) | {key: bad}).has_failed
    assert create_growth_cell(
        "", "", {"a": 1, "b": 2, "c": 4} | {key: bad}, (-math.inf, math.inf)
    ).has_failed


def test_growth_claim_checks_lower_and_upper_bound():
    cells = [
        create_growth_cell("", "", {"a": 1, "b": 3, "c": 3 * n}, (0.5, 1.1)) for n in (1, 2, 4)
    ]
    assert [(c.measured, c.is_within_tolerance) for c in cells] == [
        (0, False),
        (1, True),
        (2, False),
    ]


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        (tan_gong_yan, {"printed": 755, "exempt": 1}),
        (bartlett, {"printed": 88, "fitted": 88}),
        (simon_zulehner, {"fitted": 23, "bound": 20, "exempt": 20}),
        (zulehner, {"fitted": 56, "printed": 3}),
    ],
)
def test_a_full_run_has_each_printed_cell_once(comm, monkeypatch, module, expected):
    """The solves are mocked, so the measured values are not checked."""
    mock_system = MagicMock(
        **{"count_iterations.return_value": 1, "split_fields.return_value": np.ones((4, 2))}
    )
    monkeypatch.setattr(tan_gong_yan, "create_paper_system", lambda *_: nullcontext(mock_system))
    monkeypatch.setattr(tan_gong_yan, "compute_theorem_cells", lambda *_: [])
    monkeypatch.setattr(bartlett.BartlettExample, "create_system", lambda *_: (mock_system, None))
    monkeypatch.setattr(simon_zulehner, "_create_system", lambda *_: nullcontext())
    monkeypatch.setattr(simon_zulehner, "_count_cycles", lambda *_: 1)
    monkeypatch.setattr(zulehner, "create_mesh_hierarchy", lambda _, k: [None] * (k + 1))
    monkeypatch.setattr(zulehner, "_create_system", lambda *_: nullcontext(mock_system))
    monkeypatch.setattr(zulehner, "condition_number", lambda *_: 1)
    monkeypatch.setattr(zulehner, "BlockDiagonal", dict)
    cells = [cell for cell in module.PAPER.compute_cells(comm, True) if cell.outcome]
    assert (
        len({(cell.table, cell.row, cell.column) for cell in cells}) == module.PAPER.published_count
    )
    assert Counter("exempt" if cell.exemption else cell.basis for cell in cells) == expected
    assert Tally.from_cells(cells, module.PAPER.published_count, True).not_run == 0


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("example", hn.EXAMPLES[1::2], ids=["boundary", "part"])
def test_both_forms_give_same_operator_with_uncontrolled_subdomains(comm, example):
    cells = list(hn.check_algebraic_claims(comm, replace(example, boxes=3, control_extent=1 / 3)))
    assert cells[0].series["without control"] == (1 if example.on_boundary else 3)
    assert [cell.is_within_tolerance for cell in cells] == [True] * 6


def test_another_preconditioner_fails_the_algebraic_claims(comm, monkeypatch):
    create_config = hn.HeinkenschlossNguyenExample.create_config
    monkeypatch.setattr(
        hn.HeinkenschlossNguyenExample,
        "create_config",
        lambda *args: replace(create_config(*args), restricted=True),
    )
    cells = islice(hn.check_algebraic_claims(comm, replace(hn.EXAMPLES[2], boxes=2)), 2)
    assert [cell.has_failed for cell in cells] == [True, True]


@pytest.mark.parametrize("coarse", [True, False])
def test_iteration_counts_are_independent_of_H_only_with_coarse_level(comm, monkeypatch, coarse):
    create_config = hn.HeinkenschlossNguyenExample.create_config
    monkeypatch.setattr(hn, "_SUBSET", [(2, 4, (4, 8), (1, 1e-8))])
    monkeypatch.setattr(hn, "EXAMPLES", hn.EXAMPLES[2:3])
    monkeypatch.setattr(
        hn.HeinkenschlossNguyenExample,
        "create_config",
        lambda e, c, n: create_config(e, c, n if coarse else 1),
    )
    in_H, *others = islice(hn.check_iteration_claims(comm, False), None if coarse else 1)
    assert in_H.is_within_tolerance == coarse
    assert [cell.is_within_tolerance for cell in others] == ([True] * 4 if coarse else [])


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("case", [(1, 2, 8, 1), (1e-6, 3, 4, 2)])
def test_theorem_condition_number_matches_dense_formula(comm, case):
    expected = tan_gong_yan.compute_dense_condition(comm, *case)
    assert tan_gong_yan.estimate_spd_condition(comm, *case) == pytest.approx(expected, rel=0.01)
