"""Each entry of a study's table is computed with the settings that its labels state."""

import json

import pytest
from support import run_cli, write_sample_problem_file

from dd_ocp._base.petsc import set_temporary_options

SCHWARZ = "--set=solver.preconditioner=schwarz"
METHODS = "--vary=solver.preconditioner=[schwarz, direct]"


def run_study(directory, *arguments):
    output_path = directory / "study.json"
    assert (
        run_cli("study", write_sample_problem_file(directory), "--json", output_path, *arguments)
        == 0
    )
    return json.loads(output_path.read_text())["cells"]


@pytest.mark.parallel(ranks=2)
def test_fixed_solver_key_applies_to_methods_that_take_it(tmp_directory):
    schwarz, direct = run_study(tmp_directory, "--set=solver.subdomains=4", METHODS)
    assert schwarz["summary"]["decomposition"]["subdomains"] == 4
    assert (direct["status"], direct["summary"]["preconditioner"]) == ("solved", "direct")


@pytest.mark.parallel(ranks=3)
def test_varied_key_without_effect_gets_no_iteration_count(tmp_directory):
    cells = run_study(tmp_directory, METHODS, "--vary=solver.subdomains=[2, 4]")
    assert [cell["status"] for cell in cells] == ["solved"] * 2 + ["no effect"] * 2


@pytest.mark.parallel(ranks=2)
def test_varied_petsc_option_without_effect_gets_no_iteration_count(tmp_directory):
    cells = run_study(
        tmp_directory, METHODS, "--vary=solver.petsc_options.schwarz_sub_pc_type=[lu, ilu]"
    )
    assert [cell["status"] for cell in cells] == ["solved"] * 2 + ["no effect"] * 2


@pytest.mark.parallel(ranks=3)
def test_varied_table_keeps_keys_of_set(tmp_directory):
    tables = "--vary=solver=[{subdomains=2}, {preconditioner='neumann-neumann', subdomains=4}]"
    cells = run_study(tmp_directory, SCHWARZ, tables)
    assert [cell["summary"]["preconditioner"] for cell in cells] == ["schwarz", "neumann-neumann"]


@pytest.mark.parallel(ranks=3)
def test_varied_key_selects_control_by_name(tmp_directory):
    name = "--set=control.name=zone 1.2"
    cells = run_study(tmp_directory, name, "--vary=control.zone 1.2.alpha=[1e-2, 1e-3]")
    alphas = [cell["summary"]["quantities"]["controls"]["zone 1.2"]["alpha"] for cell in cells]
    assert alphas == pytest.approx([1e-2, 1e-3])


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary=solver.subdomains=[2, 4]"], "solver.subdomains has no effect"),
        (["--set=solver.cycle=W", METHODS], "solver.cycle has no effect"),
        (["--set=solver.petsc_options.pc_type=lu", METHODS], "pc_type = lu replaces"),
        (["--set=solver={rtol=1e-3}", "--vary=solver=[{}]"], "replaces the table"),
        (["--vary", "control.alpha=[1, 2]", "control.0.alpha=[3]"], "overrides"),
        (["--vary", "solver=[{rtol=1e-3}]", "solver.rtol=[1e-4]"], "overrides"),
    ],
)
def test_study_with_ineffective_key_is_rejected(comm, tmp_directory, capfd, arguments, message):
    assert run_cli("study", write_sample_problem_file(tmp_directory), *arguments) == 2
    assert message in comm.bcast(capfd.readouterr().err)


@pytest.mark.parallel(ranks=3)
def test_method_replaced_through_petsc_database_gets_no_iteration_count(tmp_directory):
    with set_temporary_options("dd_ocp_", {"pc_type": "lu"}):
        schwarz, auto = run_study(tmp_directory, "--vary=solver.preconditioner=[schwarz, auto]")
    assert (schwarz["status"], auto["status"]) == ("refused", "solved")
