import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dd_ocp
from dd_ocp._assembly.compilation import compile_form
from dd_ocp._assembly.fields import SpaceDofs
from dd_ocp._assembly.forms import Functional, assemble_vector
from dd_ocp._assembly.kernel_groups import group_integrals
from dd_ocp._formulation.integrals import fix_quadrature_degrees


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_one_point_rule_does_not_affect_other_rules_of_form(comm, cell):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3, cell), ("Lagrange", 1))
    f, v, dofs = fem.Function(V), ufl.TestFunction(V), SpaceDofs(comm, V)
    f.interpolate(lambda x: np.sin(5 * x[0]) + x[1] ** 2)
    mass, transport = f * v * ufl.dx(degree=2), f * v.dx(0) * ufl.dx(degree=1)
    mass += f * v * ufl.dx(scheme="vertex", degree=1)
    combined, *term_vectors = (
        assemble_vector(compile_form(form), dofs) for form in (mass + transport, mass, transport)
    )
    assert combined == pytest.approx(sum(term_vectors), abs=1e-14)


def create_custom_measure(points):
    weights = np.full(len(points), 0.5 / len(points))
    metadata = {"quadrature_points": np.array(points), "quadrature_weights": weights}
    return ufl.dx(metadata={"quadrature_rule": "custom", **metadata})


@pytest.mark.parametrize("case", ["conditional", "facets", "custom", "bubble", "element"])
def test_form_with_several_rules_equals_sum_of_its_integrals(comm, case):
    msh = mesh.create_unit_square(comm, 3, 3)
    x = ufl.SpatialCoordinate(msh)
    step, smooth = ufl.conditional(x[0] < 0.5, 0.1, 1), ufl.exp(3 * x[0])
    if case == "conditional":
        terms = [step * ufl.dx(degree=0), smooth * ufl.dx(degree=6)]
    elif case == "facets":
        terms = [ufl.sign(x[0] - 0.4) * ufl.ds(degree=1), smooth * ufl.ds(degree=6)]
    elif case == "custom":
        terms = [smooth * create_custom_measure([[0.1, 0.2]]), smooth * ufl.dx(degree=1)]
    elif case == "bubble":
        bubble = fem.Function(fem.functionspace(msh, ("Bubble", 3)))
        bubble.x.array[:] = 1
        terms = [bubble * ufl.dx(degree=2), bubble**2 * ufl.dx(degree=6)]
    else:
        element = basix.ufl.quadrature_element("triangle", degree=1)
        samples = fem.Function(fem.functionspace(msh, element))
        samples.x.array[:] = 1
        terms = [samples * ufl.dx(degree=6), smooth * ufl.dx(degree=6)]
    expected = comm.allreduce(sum(fem.assemble_scalar(fem.form(term)) for term in terms))
    assert Functional(sum(terms))(comm) == pytest.approx(expected, rel=1e-13)


def test_stiffness_and_load_compile_into_one_module(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    form = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx + y * v * ufl.dx + y * v * ufl.ds
    assert len(group_integrals(fix_quadrature_degrees(form))) == 1


def test_jump_at_cell_midpoint_is_integrated_exactly(comm):
    x = ufl.SpatialCoordinate(mesh.create_unit_interval(comm, 5))[0]
    assert Functional(ufl.conditional(x < 0.5, 1, 0) * ufl.dx)(comm) == pytest.approx(0.5)


@pytest.mark.parametrize("power", [4, 7])
def test_jump_on_faces_of_tetrahedra_is_integrated_exactly(comm, power):
    x = ufl.SpatialCoordinate(mesh.create_unit_cube(comm, 2, 2, 2))
    form = fix_quadrature_degrees(ufl.conditional(x[0] < 0.5, x[1] ** power, 0) * ufl.dx)
    assert Functional(form)(comm) == pytest.approx(0.5 / (power + 1), rel=1e-12)


@pytest.mark.filterwarnings("ignore:the control does next to nothing")
def test_rms_of_constant_misfit_under_discontinuous_weight(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    weight = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.45, 1, 0)
    cost = weight * (y - 3) ** 2 * ufl.dx(degree=6) + u**2 * ufl.dx
    pde = (y - 1e-8 * u) * v * ufl.dx
    result = dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, state=y, control=u), "direct")
    assert result.quantities["misfit_rms"] == pytest.approx(3)
