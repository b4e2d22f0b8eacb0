"""The keys of --set, and solver keys that have no effect."""

import pytest
from support.problem_files import build_case, parse_problem

import dd_ocp
from dd_ocp._app.problem_file.solver_keys import check_solver

SQUARE = "mesh.cells = [4, 4]\ncontrol.alpha = 1\nobjective.target = 1\n"


def define_controls(*names):
    entries = (f"{{name='{name}', alpha=1}}" if name else "{alpha=1}" for name in names)
    return f"control=[{', '.join(entries)}]"


@pytest.mark.parametrize(
    ("names", "key", "expected"),
    [
        ([None, None], "control.control_1.alpha", [1, 5]),
        ([None, "west"], "control.control.alpha", [5, 1]),
        (["zone 1", "zone 1.2"], "control.Zone 1.2.alpha", [1, 5]),
        (["zone 1", "zone 1.2"], "control.zone 1.alpha", [5, 1]),
        (["a", "a=b (c)"], "control.a=b (c).alpha", [1, 5]),
        (["alpha", "b"], "control.alpha", [5, 5]),
        (["alpha", "b"], "control.alpha.alpha", [5, 1]),
        (["1", "2"], 'control."1".alpha', [5, 1]),
        (["1", "2"], "control.2.alpha", [1, 5]),
    ],
)
def test_name_selects_control(names, key, expected):
    spec = parse_problem(SQUARE, define_controls(*names), f"{key}=5")
    assert [control.alpha for control in spec.control] == expected


@pytest.mark.parametrize(
    ("key", "message"), [("1", "matches several"), ("wset", "did you mean 'west'")]
)
def test_ambiguous_or_unknown_name_is_rejected(key, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        parse_problem(SQUARE, define_controls("1", "west"), f"control.{key}.alpha=5")


@pytest.mark.parametrize(
    ("name", "expected"), [("constraint.0", [5, 1]), ("max 1.5 kW", [1, 5]), ("1", [1, 5])]
)
def test_name_selects_constraint(name, expected):
    entries = "constraint=[{of='state', upper=1}, {name='max 1.5 kW', of='state', upper=1}]"
    spec = parse_problem(SQUARE, entries, f"constraint.{name}.upper=5")
    assert [constraint.upper for constraint in spec.constraint] == expected


@pytest.mark.parametrize(
    ("key", "solver"),
    [
        ("subdomains", "subdomains=4"),
        ("overlap", "preconditioner='neumann-neumann', overlap=2"),
        ("correction", "preconditioner='schwarz', coarse=false, correction='multiplicative'"),
        ("coarse", "preconditioner='schwarz', coarse=[2, 2], levels=1"),
        ("threshold", "preconditioner='schwarz', adaptive=false, threshold=2"),
        ("threshold", "preconditioner='schwarz', coarse=[2, 2], threshold=2"),
        ("levels", "preconditioner='robin-robin', coarse=false, levels=3"),
        ("sigma", "preconditioner='multigrid', sigma=0.5"),
        ("steps", "preconditioner='multigrid', levels=1, steps=2"),
        ("compiled", "preconditioner='multigrid', cycle='W', compiled=true"),
        ("preconditioner", "preconditioner='schwarz', petsc_options={pc_type='lu'}"),
        ("krylov", "krylov='gmres', petsc_options={ksp_type='bcgs'}"),
    ],
)
def test_solver_key_without_effect_is_rejected(key, solver):
    with pytest.raises(dd_ocp.InputError, match=f"solver.{key} has no effect"):
        build_case(SQUARE, f"solver={{{solver}}}")


def test_w_cycle_is_rejected_only_with_time():
    solver = "solver={preconditioner='multigrid', cycle='W'}"
    check_solver(parse_problem(SQUARE, solver))
    with pytest.raises(dd_ocp.InputError, match=r"solver\.cycle has no effect"):
        check_solver(parse_problem(SQUARE, solver, "time={end=1, steps=2}"))


def test_subdomains_of_broken_control_need_no_preconditioner():
    case = build_case(SQUARE, "control.element=broken", "solver.subdomains=[2, 2]")
    assert (
        case.model.control_builders[0].function.function_space.dofmap.index_map.size_global == 4 * 9
    )
