"""The compilations that a problem file causes."""

import re
import subprocess

import pytest
from dolfinx import jit
from support import mark_slow_cases, run_cli

# Each <a|b> is a number with the value a in the first run, and b in the second.
PROBLEMS = {
    "scalar": """
        mesh = {cells = [<4|6>, <4|5>], box = [[0, 0], [<1|1.5>, 1]]}
        state.diffusion = "<1|2.5> + <0|2.5>*x^2"
        state.reaction = <0|2.5>
        state.source = <0|2.5>
        boundary = [
            {on = "left", dirichlet = "<0|2.5>*y"},
            {on = "top", neumann = <0|2.5>, transfer = <1|2.5>, ambient = <0|2.5>},
        ]
        control = {on = "x < <2|0.6>", alpha = <1|1e-3>, lower = <0|-2.5>, upper = "9 + <1|0>*x"}
        objective = {on = "y > <0|0.5>", target = "<1|2.5>*x^<0.5|1.5> + (y > <0.5|0.2>) - <0|2.5>"}
    """,
    "transient": """
        mesh.cells = [<4|5>, 4]
        time = {end = <1|2.5>, steps = <1|3>, scheme = "crank-nicolson"}
        state.advection = [<1|2.5>, "<0|2.5>*t"]
        state.nonlinearity = "<1|2.5>*state^3"
        state.source = {"x < <0.5|0.3>" = "<0|2.5>*y", "x > 0.7" = <1|2.5>}
        state.initial = <0|0.1>
        control = {element = "constant", shape = "<1|2.5> + x", alpha = <1|1e-2>}
        constraint = [{of = "state", integral = true, upper = <1|2.5>}]
        objective = {target = "<1|2.5>*t", final = <0|2.5>, final_weight = <1|2.5>}
    """,
    "flow": """
        mesh.cells = [<3|4>, 3]
        state = {equation = "navier-stokes", diffusion = <1|2.5>, source = [<0|2.5>, "<1|2.5>*x"]}
        boundary = [{on = "x < <0.99|0.9>", dirichlet = ["<0|2.5>*y*(1-y)", 0]}]
        control = {alpha = <1|1e-2>, h1 = <1|2.5>}
        objective.target = ["<1|2.5>*y", <0|2.5>]
    """,
    "elasticity": """
        mesh.cells = [<2|3>, 2, 2]
        state = {equation = "elasticity", young = <1|2.5>, poisson = <0|0.25>}
        boundary = [{on = "left", dirichlet = [<0|0.1>, 0, 0]}]
        control = {kind = "neumann", on = "top", alpha = <1|1e-3>}
        objective.target = [<0|2.5>, "<1|-2.5>*x^2", "x*y/<1|2.5>"]
    """,
}


@pytest.fixture
def count_compilations(comm, tmp_directory, monkeypatch):
    """Empty the form cache. Return a function that counts the compiler runs since its last call."""
    get_options, run, commands = jit.get_options, subprocess.run, []

    def run_and_record(command, **options):
        commands.append(command)
        return run(command, **options)

    def count_new_commands():
        total = comm.allreduce(sum("-shared" in command for command in commands))
        commands.clear()
        return total

    cache = {"cache_dir": tmp_directory / "cache"}
    monkeypatch.setattr(jit, "get_options", lambda options=None: get_options(options) | cache)
    monkeypatch.setattr(subprocess, "run", run_and_record)
    return count_new_commands


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("name", mark_slow_cases(PROBLEMS, "transient", "flow", "elasticity"))
def test_changed_numbers_compile_nothing(comm, tmp_directory, count_compilations, name):
    file, counts = tmp_directory / "problem.toml", []
    for replacement in (r"\1", r"\2"):
        if comm.rank == 0:
            file.write_text(re.sub(r"<([-\d.e]+)\|([-\d.e]+)>", replacement, PROBLEMS[name]))
        assert run_cli("solve", file, "--quiet", "--output", tmp_directory / "out") == 0
        counts.append(count_compilations())
    entry_count = len(list((tmp_directory / "cache").iterdir()))
    assert counts == [entry_count, 0]  # no form is compiled twice, or by two ranks
