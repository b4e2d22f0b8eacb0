"""Tables of regions and discontinuous expressions: gaps, interior facets and shared nodes."""

import numpy as np
import pytest
from mpi4py import MPI
from support import run_cli
from support.meshes import write_halves_mesh
from support.problem_files import build_case, solve_problem

import dd_ocp

SQUARE = """
mesh.cells = [4, 4]
boundary = [{on = "left", dirichlet = 0}, {on = "right", transfer = 1}]
control.alpha = 1
objective.target = 1
"""
# A flux of 4 through the seam at x = 0.5 gives the target exactly.
INTERIOR_FACET_PROBLEM = """
mesh.file = "halves.msh"
boundary = [{on = "ends", dirichlet = 0}]
control = {on = "seam", alpha = 1e-12, element = "constant"}
objective.target = "1 - abs(2*x - 1)"
"""
LEFT_HALF, TWO_SIDES = '{"x < 0.5" = 2}', '{"x < 0.5" = 1, "x > 0.5" = 2}'
TIME, ELASTIC = "time={end=1, steps=2}", ["state.equation=elasticity", "objective.target=0"]


@pytest.fixture
def mesh_directory(comm, tmp_directory):
    write_halves_mesh(tmp_directory / "halves.msh")
    comm.Barrier()
    return tmp_directory


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("key", "overrides"),
    [
        ("state.diffusion", []),
        ("state.capacity", [TIME]),
        ("state.young", ELASTIC),
        ("state.poisson", ELASTIC),
        ("state.tau", ["state.advection=[1, 0]"]),
        ("control.shape", []),
        ("control.shape", ["control.kind=dirichlet", "control.on=top"]),
        ("boundary.1.ambient", []),
        ("boundary.0.dirichlet", ["boundary.0.on=bottom"]),
    ],
)
def test_gap_in_table_is_rejected(key, overrides):
    with pytest.raises(dd_ocp.InputError, match=f"{key}: the table has no value for"):
        build_case(SQUARE, *overrides, f"{key}={LEFT_HALF}")


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("key", "equivalent_value", "overrides"),
    [
        ("state.source", "where(x < 0.5, 2, 0)", []),
        ("objective.target", "where(x < 0.5, 2, 0)", []),
        ("control.shape", "2", ["control.on='x < 0.5'"]),
        ("boundary.0.dirichlet", "2", []),
    ],
)
def test_gap_is_allowed_in_source_and_outside_region(key, equivalent_value, overrides):
    actual = solve_problem(SQUARE, *overrides, f"{key}={LEFT_HALF}")
    expected = solve_problem(SQUARE, *overrides, f"{key}={equivalent_value}")
    assert actual.objective == pytest.approx(expected.objective, rel=1e-9)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ('state.source={"x < 0.5" = 1, domain = 2}', "'x < 0.5' has no effect"),
        ('state.source={"x > 2" = 1}', "is empty"),
        ("boundary.1.on='x > 2'", "is empty"),
        ("boundary.0.on=boundary", "boundary.1 has no effect.* boundary.0 covers"),
        ("boundary=[{on='left', dirichlet=1}, {on='boundary', dirichlet=0}]", "boundary.0 has no"),
        ("control={kind='dirichlet', on='right', alpha=1}", "boundary.1 has no.* control covers"),
        ("objective.units='mm'", "units goes with points"),
        ("mesh.cracks=true", "goes with file"),
        ("mesh.periodic=true", "goes with file"),
    ],
)
def test_entry_without_effect_is_rejected(assignment, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        build_case(SQUARE, assignment)


@pytest.mark.parallel(ranks=3)
def test_overridden_default_entries_are_accepted():
    boundary_entries = (
        "{on='boundary', dirichlet=5}, {on='left', dirichlet=0}, {on='right', dirichlet=1}"
    )
    diffusion = 'state.diffusion={domain = 9, "x < 0.5" = 1, "x > 0.5" = 1}'
    overrides = "mesh.cells=[8]", f"boundary=[{boundary_entries}]", "objective.target=x", diffusion
    assert solve_problem(SQUARE, *overrides).objective == pytest.approx(0, abs=1e-20)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("value", [TWO_SIDES, "'where(x < 0.5, 1, 2)'"])
@pytest.mark.parametrize(
    "template",
    [
        "control.shape=VALUE",
        "control={kind='robin', on='seam', alpha=1, weight=VALUE}",
        "objective={on='domain', on_boundary='seam', target=VALUE}",
        "boundary=[{on='ends', dirichlet=0}, {on='seam', neumann=VALUE}]",
        "boundary=[{on='seam', transfer=VALUE}]",
        "boundary=[{on='seam', transfer=1, ambient=VALUE}]",
    ],
)
def test_jump_across_interior_facets_is_rejected(mesh_directory, template, value):
    with pytest.raises(dd_ocp.InputError, match="is 1 on one side and 2 on the other"):
        build_case(
            INTERIOR_FACET_PROBLEM, template.replace("VALUE", value), directory=mesh_directory
        )


@pytest.mark.parallel(ranks=3)
def test_jump_in_later_step_is_rejected(mesh_directory):
    source = "state.source={seam = 'where(x < 0.5 and t > 0.7, 1, 2)'}"
    with pytest.raises(dd_ocp.InputError, match=r"state\.source: is ambiguous"):
        build_case(INTERIOR_FACET_PROBLEM, TIME, source, directory=mesh_directory)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    "shape", ['{"x < 0.5" = "4*x", "x > 0.5" = 2}', '{domain = 2, "x > 0.9" = 7}', "where(y<2,2,0)"]
)
def test_value_that_is_continuous_across_interior_facets_is_accepted(mesh_directory, shape):
    result = solve_problem(
        INTERIOR_FACET_PROBLEM, f"control.shape={shape}", directory=mesh_directory
    )
    assert result.controls["control"]["max"] == pytest.approx(2)
    assert result.quantities["fluxes"]["seam"] == pytest.approx(4)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("side", ["x < 0.5", "x > 0.5"])
def test_constraint_selects_interior_facets_from_either_side(mesh_directory, side):
    constraint = f"constraint=[{{of='control', on='{side}', integral=true, upper=3}}]"
    result = solve_problem(INTERIOR_FACET_PROBLEM, constraint, directory=mesh_directory)
    assert result.controls["control"]["max"] == pytest.approx(3)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("refine", [0, 1])
def test_fluxes_with_interior_dirichlet_facets_match_serial_run(mesh_directory, refine):
    boundary_entries = (
        "{on='bottom', dirichlet=0}, {on='seam', dirichlet='y'}, {on='ends', transfer=1}"
    )
    overrides = f"mesh.refine={refine}", f"boundary=[{boundary_entries}]", "control={alpha=1e-4}"
    actual, expected = (
        solve_problem(
            INTERIOR_FACET_PROBLEM, *overrides, directory=mesh_directory, comm=comm
        ).quantities
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert actual["fluxes"] == pytest.approx(expected["fluxes"])
    assert actual["balance"]["sum"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("value", ['{"x > 0.5" = 2, "x < 0.5" = 1}', "where(x <= 0.5, 1, 2)"])
def test_nodes_between_regions_get_one_value(degree, value):
    overrides = TIME, "mesh.cells=[10, 10]", f"state.degree={degree}", f"state.initial={value}"
    initial = build_case(SQUARE, *overrides).model.problem.spec().time.previous
    x = initial.function_space.tabulate_dof_coordinates()[:, 0]
    assert np.array_equal(initial.x.array, np.where(x < 0.5 + 1e-9, 1, 2))


@pytest.mark.parallel(ranks=3)
def test_initial_file_for_mesh_offers_periodic_and_cracks(mesh_directory):
    path = mesh_directory / "new.toml"
    assert run_cli("init", path, "--mesh", mesh_directory / "halves.msh") == 0
    text = path.read_text().replace("# periodic =", "periodic =").replace("# cracks =", "cracks =")
    mesh_spec = build_case(text, directory=mesh_directory).spec.mesh
    assert (mesh_spec.periodic, mesh_spec.cracks) == (False, True)
