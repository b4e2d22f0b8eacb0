"""The table of ``auto``, on given properties. test_auto.py measures them on real systems."""

import math
import re
from types import SimpleNamespace

import pytest
from support import ROOT

from dd_ocp._linear.choice import RULES, apply_rules
from dd_ocp._system.measurements.separation import SeparationEstimate

POISSON = {
    "size": 100_000,
    "dim": 2,
    "is_transient": False,
    "has_inertia": False,
    "has_temporal_control": False,
    "is_symmetric": True,
    "is_elliptic": True,
    "is_merged": False,
    "is_incompressible": False,
    "skewness": 0.0,
    "peclet_number": 0.0,
    "has_coefficient_control": False,
    "has_dirichlet_control": False,
    "has_control_state_coupling": False,
    "has_state_penalty": False,
    "has_constrained_control": False,
    "has_diagonal_regularisation": False,
    "separation": SeparationEstimate(),
}
FLOW = {"is_elliptic": False, "is_incompressible": True, "has_separate_pressure": False}
STOKES = FLOW | {
    "has_separate_pressure": True,
    "velocity_properties": SimpleNamespace(
        is_distributed=True, is_elliptic=True, has_symmetric_operator=True
    ),
}
WEAK_ADVECTION = {"skewness": 0.01, "peclet_number": 5.0}
ADVECTION = {
    "skewness": 0.8,
    "peclet_number": 300.0,
    "decay_length": 3.0,
}


def create_separation(amplification, on_boundary=True, **geometry):
    return {"separation": SeparationEstimate(amplification, on_boundary, **geometry)}


# The differences from Poisson control, and the expected methods before the final direct one.
CASES = [
    ({"size": 5_000}, ""),
    ({"is_transient": True, "has_inertia": True}, "reduced-space"),
    ({"is_transient": True, "has_temporal_control": True}, "reduced-space"),
    ({"is_transient": True, "has_coefficient_control": True}, "reduced-space"),
    ({"is_transient": True} | FLOW, "multigrid schwarz reduced-space"),
    ({"is_transient": True, "is_elliptic": False}, "reduced-space"),
    ({"is_transient": True, "has_state_penalty": True} | ADVECTION, "schwarz reduced-space"),
    ({"is_transient": True} | ADVECTION, "reduced-space schwarz"),
    ({"is_transient": True} | WEAK_ADVECTION, "multigrid reduced-space schwarz"),
    (FLOW | {"has_control_state_coupling": True, "dim": 3}, "schwarz"),
    (FLOW | {"has_control_state_coupling": True}, ""),
    (STOKES, "block-triangular multigrid"),
    (FLOW, "multigrid schwarz"),
    (FLOW | {"size": 6_000}, ""),
    ({"is_elliptic": False}, ""),
    ({"has_coefficient_control": True, "coupling_strength": 0.1}, "multigrid schwarz"),
    ({"has_coefficient_control": True, "coupling_strength": 2.0}, "schwarz"),
    (create_separation(1e4) | {"dim": 3}, "low-rank neumann-neumann"),
    (create_separation(1e3), "low-rank neumann-neumann"),
    (create_separation(1e3, gap=0.5), "multigrid schwarz neumann-neumann"),
    (create_separation(1e4, on_boundary=False, gap=0.5), "low-rank neumann-neumann"),
    (create_separation(1e4, on_boundary=False), "multigrid schwarz neumann-neumann"),
    (create_separation(1e4) | {"has_state_penalty": True}, "multigrid schwarz neumann-neumann"),
    (
        create_separation(100, on_boundary=False, overlap=1, is_pointwise=True),
        "low-rank neumann-neumann",
    ),
    (create_separation(10), "multigrid schwarz neumann-neumann"),
    (create_separation(10) | WEAK_ADVECTION, "low-rank robin-robin"),
    (ADVECTION | create_separation(1e6, on_boundary=False), "low-rank robin-robin"),
    (
        ADVECTION | create_separation(100, on_boundary=False, overlap=0.5),
        "multigrid schwarz robin-robin",
    ),
    (ADVECTION | create_separation(2, on_boundary=False), "multigrid schwarz robin-robin"),
    (ADVECTION | {"decay_length": math.inf}, "streamlines robin-robin"),
    (ADVECTION | {"decay_length": math.inf, "dim": 3}, "multigrid schwarz robin-robin"),
    (
        ADVECTION | {"decay_length": math.inf, "has_constrained_control": True},
        "multigrid schwarz robin-robin",
    ),
    (ADVECTION | {"has_control_state_coupling": True}, "schwarz robin-robin"),
    (ADVECTION | {"decay_length": math.inf, "is_merged": True}, "schwarz neumann-neumann"),
    ({"has_dirichlet_control": True}, "multigrid schwarz neumann-neumann"),
    ({"has_state_penalty": True, "has_diagonal_regularisation": True}, "schwarz neumann-neumann"),
    (WEAK_ADVECTION, "multigrid schwarz robin-robin"),
    ({}, "multigrid schwarz neumann-neumann"),
]


@pytest.mark.parametrize(("changes", "expected"), CASES)
def test_the_first_applicable_rule_gives_the_candidates(changes, expected):
    candidates = apply_rules(SimpleNamespace(**POISSON | changes))
    assert [candidate.config.name for candidate in candidates] == [*expected.split(), "direct"]


def test_every_rule_decides_some_case():
    cases = [SimpleNamespace(**POISSON | changes) for changes, _ in CASES]
    deciding_rules = {next(rule for rule in RULES if rule.condition(case)) for case in cases}
    assert deciding_rules == set(RULES)


def test_the_manual_shows_the_table():
    page = (ROOT / "docs" / "methods.md").read_text()
    table = page[page.index("| The problem |") :].split("\n\n")[0]
    rows = [line.split("|")[1:3] for line in table.splitlines()[2:]]
    assert [(problem.strip(), re.findall(r"`(.*?)`", methods)) for problem, methods in rows] == [
        (rule.description, [candidate.config.name for candidate in rule.candidates])
        for rule in RULES
    ]
