"""The cellwise assembler for large problems, compared with DOLFINx."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from support import meshes

import dd_ocp
from dd_ocp._assembly import cellwise, packing
from dd_ocp._assembly.compilation import compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import MatrixAssembler, assemble_vector
from dd_ocp._base.petsc import PetscExitStack
from dd_ocp._geometry.structured import create_box_mesh
from dd_ocp._preconditioners.substructuring.broken import broken_space


@pytest.fixture(autouse=True)
def force_cellwise_assembly(monkeypatch):
    monkeypatch.setattr(cellwise, "_MIN_ENTRY_COUNT", 0)
    monkeypatch.setattr(packing, "_MIN_CELL_COUNT", 0)


def create_arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), SpaceDofs(V.mesh.comm, V)


def assert_matches_dolfinx(form, rows, columns=None, by_cells=True):
    columns, compiled = columns or rows, compile_form(form)
    assert (cellwise.create_cell_assembler(rows, columns, compiled.parts) is not None) == by_cells
    (matrix,) = MatrixAssembler(rows, columns, [compiled]).assemble([compiled])
    values = np.random.default_rng(rows.comm.rank).random(columns.size)
    with PetscExitStack() as scratch:
        expected = scratch.register(petsc.assemble_matrix(*compiled.parts))
        expected.assemble()
        x, y = map(scratch.register, expected.createVecs())
        x.array[:] = values
        expected.mult(x, y)
        assert matrix.mult(values) == pytest.approx(y.array, abs=1e-12)
        expected_indptr = expected.getValuesCSR()[0]
    assert matrix.to_scipy().has_canonical_format
    return rows.comm.allreduce(expected_indptr[-1]) / rows.comm.allreduce(len(matrix.data))


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("dim", "degree", "order"), [(2, 3, 2), (3, 1, 1)])
def test_regions_coefficients_and_constants(tmp_directory, dim, degree, order):
    domain = dd_ocp.read_mesh(
        meshes.write_halves_mesh(tmp_directory / "a.msh", dim, ElementOrder=order)
    )
    V = fem.functionspace(domain.mesh, ("P", degree))
    f, c = fem.Function(V), fem.Constant(domain.mesh, 3.0)
    f.interpolate(lambda x: 1 + x[0] * x[1])
    for space in (V, broken_space(V, 5)):
        u, v, dofs = create_arguments(space)
        form = c * u.dx(0) * v * ufl.dx + f * u * v * (domain.dx(2) + domain.ds("left"))
        assert assert_matches_dolfinx(form, dofs) == 1


@pytest.mark.parallel(ranks=3)
def test_vector_and_rectangular_blocks(comm):
    domain = create_box_mesh(comm, [5, 4])
    V = fem.functionspace(domain.mesh, ("P", 2, (2,)))
    u, v, velocity = create_arguments(V)
    p, q, pressure = create_arguments(fem.functionspace(domain.mesh, ("P", 1)))
    dx, ds = domain.dx("x < 0.7"), ufl.ds
    coupled_form = ufl.div(u) * v[0] * dx + u[0] * v[1] * ds
    assert assert_matches_dolfinx(coupled_form, velocity) == 1
    assert assert_matches_dolfinx(ufl.inner(u, v) * dx, velocity) == 2
    assert assert_matches_dolfinx(ufl.div(u) * q * dx, pressure, velocity) == 1
    assert assert_matches_dolfinx(p * v[1] * domain.ds("top"), velocity, pressure) == 1


@pytest.mark.parallel(ranks=2)
def test_packed_coefficients_give_the_vector_of_dolfinx(comm):
    domain = create_box_mesh(comm, [5, 4])
    V, Q = (fem.functionspace(domain.mesh, e) for e in (("P", 2, (2,)), ("P", 1)))
    f, g, q = fem.Function(V), fem.Function(Q), ufl.TestFunction(Q)
    f.interpolate(lambda x: [x[0] ** 2, 1 + x[1]])
    g.interpolate(lambda x: x[0] - x[1])
    dx = {side: domain.dx(f"x {side} 0.5")(degree=4) for side in "<>"}
    compiled = compile_form(f[0] * f[1] * g * q * dx["<"] + g * q * dx[">"])
    expected = fem.assemble_vector(*compiled.parts)
    expected.scatter_reverse(la.InsertMode.add)
    dofs = SpaceDofs(comm, Q)
    assert np.array_equal(assemble_vector(compiled, dofs), expected.array[: dofs.size])


@pytest.mark.parallel(ranks=3)
def test_ranks_without_cells_and_mixed_elements(comm):
    msh = create_box_mesh(comm, [1, 1]).mesh
    elements = [basix.ufl.element("P", "triangle", degree) for degree in (2, 1)]
    u, v, dofs = create_arguments(fem.functionspace(msh, basix.ufl.mixed_element(elements)))
    assert_matches_dolfinx(u[0] * v[1] * ufl.dx, dofs)


@pytest.mark.parallel(ranks=2)
def test_unsupported_forms_fall_back_to_dolfinx(comm, tmp_directory):
    msh = mesh.create_unit_square(comm, 3, 3, ghost_mode=mesh.GhostMode.shared_facet)
    u, v, dofs = create_arguments(fem.functionspace(msh, ("P", 1)))
    assert_matches_dolfinx(u * v * ufl.dx + ufl.avg(u * v) * ufl.dS, dofs, by_cells=False)
    u, v, dofs = create_arguments(fem.functionspace(msh, ("RT", 1)))
    assert_matches_dolfinx(ufl.inner(u, v) * ufl.dx, dofs, by_cells=False)
    for valence in (255, 256):  # the central vertex's row has one more entry
        angles = 2 * np.pi * np.arange(valence) / valence
        points = [*zip(np.cos(angles), np.sin(angles), strict=True), (0, 0)]
        fan = [(k, (k + 1) % valence, valence) for k in range(valence)]
        msh = dd_ocp.read_mesh(meshes.write_msh22_file(tmp_directory / "a.msh", points, fan)).mesh
        u, v, dofs = create_arguments(fem.functionspace(msh, ("P", 1)))
        assert_matches_dolfinx(u * v * ufl.dx, dofs, by_cells=valence == 255)
