"""PETSc's own preconditioners and stopping rules, through ``petsc_options``."""

import re

import pytest
from support import assert_matches_direct, create_stokes_model, create_test_model

import dd_ocp
from dd_ocp.pc import BlockDiagonal, Schwarz

SCHUR = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}


def create_lu_options(split):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return {f"fieldsplit_{split}_{key}": value for key, value in options.items()}


def solve_with_options(**options):
    config = "auto" if "pc_type" in options else "presb"
    return dd_ocp.solve(create_test_model(cells=8).problem, config, petsc_options=options)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("kind", ["lu", "asm", "bjacobi", "gamg", "hypre", "fieldsplit"])
def test_petsc_pc_type_replaces_the_named_preconditioner(kind, monkeypatch):
    monkeypatch.delattr(Schwarz, "build")
    problem, options = create_test_model(cells=8).problem, {"pc_type": kind}
    with pytest.warns(dd_ocp.OcpWarning, match=f"{kind} takes the place of schwarz"):
        result = assert_matches_direct(problem, "schwarz", petsc_options=options)
    assert (result.preconditioner, result.decomposition) == (kind, {})
    assert (result.iterations == 1) == (kind == "lu")


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("name", "options", "system"),
    [
        ("distributed", create_lu_options("state"), "2x2"),
        ("distributed", create_lu_options("0"), "2x2"),
        (
            "distributed",
            {"pc_fieldsplit_0_fields": "state,control"} | create_lu_options("0"),
            "3x3",
        ),
        (
            "dg0",
            {"pc_fieldsplit_0_fields": "0,1", "pc_fieldsplit_1_fields": 2}
            | {"fieldsplit_0_pc_type": "fieldsplit", "fieldsplit_0_ksp_type": "preonly"}
            | create_lu_options("0_fieldsplit_state")
            | create_lu_options("0_fieldsplit_control"),
            "3x3",
        ),
    ],
)
def test_an_exact_schur_factorisation_takes_one_step(name, options, system):
    schur_split = "adjoint" if "fieldsplit_state_pc_type" in options else "1"
    options = SCHUR | options | {f"fieldsplit_{schur_split}_ksp_rtol": 1e-13}
    options |= {
        f"fieldsplit_{schur_split}_pc_type": "none",
        f"fieldsplit_{schur_split}_ksp_gmres_restart": 99,
    }
    result = assert_matches_direct(
        create_test_model(name, cells=6).problem, rtol=1e-9, petsc_options=options
    )
    assert (result.iterations, result.system, result.krylov) == (1, system, "fgmres")
    assert not any("unused" in message for message in result.warnings)


def test_the_splits_have_their_fields_sizes(capfd):
    options = {"pc_type": "fieldsplit", "ksp_view": True, "fieldsplit_control_pc_type": "jacobi"}
    with pytest.raises(dd_ocp.ConvergenceError):
        problem = create_test_model("dg0", cells=4).problem
        dd_ocp.solve(problem, petsc_options=options | {"ksp_max_it": 1})
    pattern = r"(?s)PC Object: \(dd_ocp_fieldsplit_(\w+)_\).*?rows=(\d+)"
    sizes = dict(re.findall(pattern, capfd.readouterr().out))
    assert sizes == {"state": "25", "control": "32", "adjoint": "25"}


def test_flows_and_bounds_accept_petsc_preconditioners():
    options = SCHUR | {"pc_fieldsplit_0_fields": "state_0,adjoint_0"} | create_lu_options("0")
    options |= {"fieldsplit_1_pc_type": "none", "fieldsplit_1_ksp_gmres_restart": 99}
    assert (
        assert_matches_direct(
            create_stokes_model(cells=3).problem, petsc_options=options
        ).iterations
        < 6
    )
    bounded = create_test_model(cells=6, control={"upper": 5}).problem
    result = assert_matches_direct(bounded, petsc_options={"pc_type": "asm"})
    assert result.preconditioner == "asm" and result.active["upper"]


def test_the_summary_names_the_fallback():
    bounded = create_test_model(cells=6, control={"upper": 5}).problem
    options = {"pc_type": "none", "ksp_type": "richardson", "ksp_richardson_scale": 1}
    with pytest.warns(dd_ocp.OcpWarning, match=r"gives up none.*falls back to direct"):
        assert assert_matches_direct(bounded, petsc_options=options).preconditioner == "direct"


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pc_type": "nonsense"}, "PETSc refused"),
        (SCHUR | {"pc_fieldsplit_0_fields": "velocity"}, "0 = state, 1 = adjoint"),
        (SCHUR | {"pc_fieldsplit_0_fields": "0,state"}, "twice"),
        (SCHUR | create_lu_options("control"), "needs two splits, not 3"),
        ({"ksp_rtol": 2}, "ksp_rtol must be"),
        ({"ksp_max_it": "many"}, "ksp_max_it must be"),
    ],
)
def test_options_that_cannot_work_are_rejected(options, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        solve_with_options(**options)


@pytest.mark.parallel(ranks=2)
def test_ksp_tolerances_affect_the_linear_solve_but_not_the_optimality_test():
    default = solve_with_options()
    tight = solve_with_options(ksp_rtol=1e-12)
    loose = solve_with_options(ksp_rtol=1e-2)
    assert tight.history[0][-1] <= 1e-12 < tight.history[0][-2]
    assert default.iterations < tight.iterations <= solve_with_options(ksp_atol=1e-14).iterations
    assert loose.history != default.history and loose.residual <= 1e-8
    assert loose.objective == pytest.approx(tight.objective, rel=1e-7)
    with pytest.raises(dd_ocp.ConvergenceError, match="ksp_atol ends the linear solves"):
        solve_with_options(ksp_atol=1e-7)
    with pytest.raises(dd_ocp.ConvergenceError, match="ksp_max_it = 2") as caught:
        solve_with_options(ksp_max_it=2)
    assert caught.value.result.iterations == 2


def test_a_tolerance_below_rounding_is_reported():
    with pytest.warns(dd_ocp.OcpWarning, match="out of reach"):
        assert solve_with_options(ksp_rtol=1e-30).converged


def test_preonly_convergence_is_checked_by_its_residual():
    assert solve_with_options(pc_type="lu", ksp_type="preonly").iterations == 1
    with pytest.raises(dd_ocp.ConvergenceError, match="stalled"):
        solve_with_options(pc_type="jacobi", ksp_type="preonly")


def test_gmres_keeps_its_basis_orthogonal():
    problem = create_test_model(cells=64, alpha=1.0).problem
    gmres, minres = (
        dd_ocp.solve(problem, BlockDiagonal(), krylov=krylov, system="3x3").iterations
        for krylov in ("gmres", "minres")
    )
    assert gmres <= 1.5 * minres
