import pytest
from support import assert_matches_direct, create_stokes_model, create_test_model

import dd_ocp
from dd_ocp._linear import choice
from dd_ocp._preconditioners.multigrid import steady

LOW_DIFFUSION, LEFT = {"diffusion": 1e-4}, {"on": "x < 0.5"}
DIRICHLET = {"boundary": [], "control": {"kind": "dirichlet"}}


def create_separated_case(alpha, **changes):
    """Return a case with a control on one side, and an observation on two others."""
    sides = {
        "control": {"kind": "neumann", "on": "bottom"},
        "objective": {"on_boundary": ["right", "top"]},
    }
    return create_test_model(
        cells=56, alpha=alpha, boundary=[{"on": "left", "dirichlet": 0}], **sides, **changes
    )


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("create_case", "expected", "reason"),
    [
        (lambda: create_test_model(), "direct", "small"),
        (lambda: create_test_model("local", cells=64), "multigrid", "symmetric and elliptic"),
        (
            lambda: create_test_model("supg", cells=64, state={"diffusion": 1}),
            "multigrid",
            "diffusion",
        ),
        (
            lambda: create_test_model("supg", cells=64, state=LOW_DIFFUSION),
            "multigrid",
            "advection",
        ),
        (
            lambda: create_test_model("supg", cells=64, alpha=1, state=LOW_DIFFUSION),
            "streamlines",
            "crosswind",
        ),
        (
            lambda: create_test_model("supg", cells=64, state=LOW_DIFFUSION, control=LEFT),
            "streamlines",
            "crosswind",
        ),
        (lambda: create_separated_case(1e-9), "low-rank", "far from"),
        (
            lambda: create_separated_case(1e-9, state={"diffusion": 2e-3, "advection": [1, 0.4]}),
            "low-rank",
            "far",
        ),
        (lambda: create_test_model(cells=64, **DIRICHLET), "multigrid", "elliptic"),
        (lambda: create_stokes_model(cells=20), "block-triangular", "Stokes"),
        (lambda: create_stokes_model(cells=36, control=LEFT), "multigrid", "too large"),
        (lambda: create_stokes_model(cells=20, control=LEFT), "direct", "quicker"),
    ],
)
def test_auto_logs_its_choice_and_reason(comm, capfd, create_case, expected, reason):
    result = assert_matches_direct(create_case().problem, verbose=True, tolerance=1e-5)
    assert result.preconditioner == expected
    log_lines = [line for line in capfd.readouterr().out.splitlines() if "auto chooses" in line]
    assert len(log_lines) == (comm.rank == 0)
    assert all(expected in line and reason in line for line in log_lines)


@pytest.mark.slow
def test_auto_selects_schwarz_for_a_state_bound_with_a_dg0_control():
    state_bound = [{"of": "state", "upper": 0.25}]
    result = assert_matches_direct(
        create_test_model("dg0", cells=64, constraint=state_bound).problem
    )
    assert result.preconditioner == "schwarz"
    assert not any("gives up" in message for message in result.warnings)


@pytest.mark.parallel(ranks=2)
def test_auto_falls_back_when_a_method_stalls(monkeypatch):
    for module in (choice, steady):  # Gauss-Seidel then smooths, and diverges
        monkeypatch.setattr(module, "MAX_DIFFUSIVE_PECLET", float("inf"))
    state = {"diffusion": 1e-4, "stabilization": "none"}
    with pytest.warns(dd_ocp.OcpWarning, match="auto gives up multigrid"):
        result = assert_matches_direct(
            create_test_model("supg", cells=64, alpha=1, state=state).problem
        )
    assert result.preconditioner != "multigrid"


@pytest.mark.parallel(ranks=3)
def test_nonconvergence_raises_and_leaves_the_functions_unchanged():
    problem = create_test_model(cells=32).problem
    with pytest.raises(dd_ocp.ConvergenceError, match="max_iterations = 2") as caught:
        dd_ocp.solve(problem, "schwarz", max_iterations=2)
    assert not caught.value.result.converged
    assert caught.value.result.residual > 1e-8
    assert not problem.state.x.array.any()


@pytest.mark.parametrize(("name", "max_iterations"), [("multigrid", 15), ("schwarz", 50)])
def test_stretched_quadrilaterals_are_semicoarsened(name, max_iterations):
    problem = create_test_model(mesh={"cells": [600, 12], "cell": "quadrilateral"}, alpha=1).problem
    assert assert_matches_direct(problem, name, rtol=1e-8).iterations <= max_iterations
