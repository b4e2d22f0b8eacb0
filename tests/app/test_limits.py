"""Out-of-range values either raise an error that names the key, or are clamped harmlessly."""

import pytest
from support import create_test_model, run_cli, write_sample_problem_file

import dd_ocp
from dd_ocp.pc import Multigrid, Schwarz

HUGE_INTEGER, HUGE_HEX_LITERAL = 10**400, "0x" + "f" * 4000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([f"solver.rtol={HUGE_HEX_LITERAL}"], "solver.rtol: the number is too large"),
        ([f"boundary.{'1' * 5000}.on=1"], "must be the number of an entry"),
        (["control.alpha=1e-320"], "control.alpha: must be at least"),
        (["mesh.box=[[0,0],[1e308,1e308]]"], "mesh.box"),
        (["mesh.box=[[0,0],[1e-320,1]]"], "mesh.box"),
        (["mesh.box=[[1e16,0],[1.0000000000000002e16,1]]"], "mesh.box"),
        (['objective.points="a\\u0000"'], "objective.points: a path cannot hold"),
        (["objective.points=/dev/zero"], "cannot be read"),
        ([f"mesh={{file='{'a' * 300}\\b.msh'}}"], "name too long"),
        (["solver.preconditioner=schwarz", "solver.coarse=[100000,100000]"], "coarse has more"),
        (
            ["solver={preconditioner='multigrid', smoother='patch'}", "solver.sigma=1e-320"],
            "sigma must be",
        ),
        (["solver.petsc_options.ksp_rtol=nan"], "petsc_options.ksp_rtol must be"),
        (["solver.petsc_options.ksp_view=:no/where"], "petsc_options.ksp_view: cannot write"),
    ],
    ids=lambda value: value[-1][:30] if isinstance(value, list) else "",
)
def test_out_of_range_key_gives_one_line_error(tmp_directory, capfd, changes, message):
    assert (
        run_cli("solve", write_sample_problem_file(tmp_directory), *(f"--set={c}" for c in changes))
        == 2
    )
    error = capfd.readouterr().err
    assert error.count("\n") == error.count(message) == 1, error


@pytest.mark.parametrize("path", ["a\0b", "a" * 300 + "/b"], ids=["NUL", "long"])
@pytest.mark.parametrize("flag", ["--json", "--output", "--checkpoint"])
def test_invalid_path_is_rejected(tmp_directory, capfd, flag, path):
    assert run_cli("solve", write_sample_problem_file(tmp_directory), flag, path) == 2
    assert flag in capfd.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 10**5000},
        {"max_iterations": -(10**5000)},
        {"krylov": 10**5000},
        {"checkpoint": 3},
        {"petsc_options": ["ksp_view"]},
        {"petsc_options": {1: 2}},
        {"petsc_options": {"ksp_type": "a\0"}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_out_of_range_argument_is_rejected(options):
    with pytest.raises(dd_ocp.InputError, match=next(iter(options))):
        dd_ocp.solve(create_test_model(cells=2).problem, **options)


@pytest.mark.parametrize(
    ("config", "options"),
    [
        (Schwarz(2, HUGE_INTEGER, levels=HUGE_INTEGER), {}),
        (
            Multigrid(steps=HUGE_INTEGER, levels=HUGE_INTEGER),
            {"max_iterations": HUGE_INTEGER, "max_newton_steps": HUGE_INTEGER},
        ),
        (Multigrid(levels=2), {"petsc_options": {"multigrid_mg_levels_ksp_max_it": 1e9}}),
    ],
    ids=["schwarz", "multigrid", "petsc"],
)
def test_a_huge_count_is_capped(config, options):
    problem = create_test_model(cells=4).problem
    cost = dd_ocp.solve(problem, "direct").objective
    assert dd_ocp.solve(problem, config, **options).objective == pytest.approx(cost)
