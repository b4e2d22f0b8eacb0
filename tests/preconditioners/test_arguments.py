"""Arguments and PETSc options take effect or raise an error, so a result's labels are accurate."""

import csv

import pytest
from support import create_test_model, run_cli, write_sample_problem_file

import dd_ocp
from dd_ocp._base.petsc import set_temporary_options
from dd_ocp.pc import BlockDiagonal, Multigrid, NeumannNeumann, RobinRobin, Schwarz


def create_coarse_space(space, operator):
    raise AssertionError("the configuration must be rejected before its set-up")


@pytest.mark.parametrize(
    ("config_class", "arguments", "message"),
    [
        (Schwarz, {"adaptive": False, "threshold": 2}, "threshold has no effect"),
        (Schwarz, {"coarse": False, "levels": 3}, "levels=3 has no effect with coarse=False"),
        (Schwarz, {"coarse": False, "correction": "multiplicative"}, "correction"),
        (Schwarz, {"levels": 1, "adaptive": True, "threshold": 2}, "adaptive=True, threshold"),
        (Schwarz, {"levels": 1, "coarse": create_coarse_space}, "coarse has no effect"),
        (Schwarz, {"coarse": create_coarse_space, "threshold": 2}, "threshold has no effect"),
        (Schwarz, {"restricted": "no"}, "restricted must be"),
        (NeumannNeumann, {"levels": 1}, "set coarse=False"),
        (RobinRobin, {"levels": 3, "coarse": False}, "levels=3 has no effect"),
        (Multigrid, {"sigma": 0.5, "modified": False}, "sigma, modified=False have no effect"),
        (Multigrid, {"levels": 1, "cycle": "W"}, "cycle='W' has no effect with levels=1"),
    ],
)
def test_an_ineffective_argument_is_rejected(config_class, arguments, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        config_class(**arguments)


def test_meshes_need_the_multigrid_block_solver():
    with pytest.raises(dd_ocp.InputError, match="meshes has no effect with block_solver='lu'"):
        BlockDiagonal(block_solver="lu", meshes=[create_test_model(cells=2).problem.spec().mesh])


@pytest.mark.parametrize("arguments", [{"cycle": "W"}, {"steps": 2}, {"compiled": False}])
def test_multigrid_in_time_rejects_another_cycle(arguments):
    problem = create_test_model(cells=4, time={"end": 1, "steps": 2}).problem
    with pytest.raises(dd_ocp.InputError, match="no effect in time"):
        dd_ocp.solve(problem, Multigrid(**arguments))


@pytest.mark.parametrize("config_class", [Schwarz, NeumannNeumann])
def test_coarse_false_and_levels_1_may_be_combined(config_class):
    result = dd_ocp.solve(create_test_model().problem, config_class((2, 2), coarse=False, levels=1))
    assert result.decomposition["coarse"] == 0


def test_a_study_rejects_pc_type_beside_a_named_preconditioner(tmp_directory):
    flags = "--set=solver.preconditioner=schwarz", "--vary", "control.alpha=[1e-4]"
    with set_temporary_options("dd_ocp_", {"pc_type": "lu"}):  # as PETSC_OPTIONS would set it
        run_cli(
            "study",
            write_sample_problem_file(tmp_directory),
            *flags,
            "--output",
            tmp_directory / "study",
        )
    (table,) = (tmp_directory / "study").glob("*.csv")
    (row,) = csv.DictReader(table.read_text().splitlines())
    assert row["status"] == "refused"
    assert "pc_type = lu contradicts preconditioner = schwarz" in row["cause"]


def test_the_prefix_of_an_option_ignores_case():
    with set_temporary_options("DD_OCP_", {"pc_type": "lu"}):
        assert dd_ocp.solve(create_test_model().problem).preconditioner == "lu"


def test_option_names_ignore_case():
    problem = create_test_model().problem
    assert dd_ocp.solve(problem, petsc_options={"PC_Type": "lu"}).preconditioner == "lu"
    options = {"SCHWARZ_SUB_PC_TYPE": "ilu"}
    result = dd_ocp.solve(problem, Schwarz((2, 2)), petsc_options=options)
    assert result.decomposition["local_solver"].startswith("ilu")
    with pytest.raises(dd_ocp.InputError, match="sets pc_type twice"):
        dd_ocp.solve(problem, petsc_options={"PC_TYPE": "lu", "pc_type": "ilu"})


def test_zero_pivot_error_names_the_user_factorisation_option():
    options = {"direct_pc_type": "lu", "direct_pc_factor_mat_solver_type": "petsc"}
    with pytest.raises(dd_ocp.InputError, match="zero pivot with direct_pc_type = lu"):
        dd_ocp.solve(
            create_test_model("local").problem, "direct", system="3x3", petsc_options=options
        )
