"""Integrals over all stages at once, against DOLFINx's assembly in each stage."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import dd_ocp
from dd_ocp._assembly.batched import split_batched_integrals
from dd_ocp._formulation.integrals import expand_operators, fix_quadrature_degrees
from dd_ocp._formulation.pointwise import evaluate_pointwise
from dd_ocp._formulation.separation import separate_form

TIMES = np.array([0.1, 0.3, 0.35, 0.9])


def prepare_form(form):
    return ufl.algorithms.map_integrands.map_integrands(
        expand_operators, fix_quadrature_degrees(form)
    )


def create_random_function(space, seed):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(seed).random(len(function.x.array))
    return function


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_loads_and_costs_match_dolfinx(dim):
    create_mesh = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create_mesh(MPI.COMM_SELF, *[30 // dim] * dim)
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    x, t, v = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0), ufl.TestFunction(V)
    data, y = create_random_function(fem.functionspace(msh, ("DG", 0)), 0), fem.Function(V)
    shift = fem.Constant(msh, np.array([0.2, 0.7]))
    pulse = ufl.conditional(x[0] < t, ufl.exp(-((x[1] - ufl.cos(t)) ** 2)), data)
    target = ufl.as_vector([pulse, ufl.sin(x[0] + shift[1])])
    dx = dd_ocp.TaggedMesh(msh).dx("x > 0.3")(degree=6)
    load, cost = (
        prepare_form(ufl.inner(target, v) * dx),
        fix_quadrature_degrees((y - target) ** 2 * dx),
    )
    states = np.random.default_rng(1).random((len(y.x.array), len(TIMES)))
    expected_loads, expected_cost = [], 0
    compiled_load, compiled_cost = fem.form([load, cost])
    for t.value, y.x.array[:] in zip(TIMES, states.T, strict=True):
        expected_loads.append(fem.assemble_vector(compiled_load).array.copy())
        expected_cost += fem.assemble_scalar(compiled_cost)
    (batched_load,), _ = split_batched_integrals(load, {t: TIMES}, [y])
    (batched_cost,), _ = split_batched_integrals(cost, {t: TIMES}, [y])
    batched_load.add_vectors(loads := np.zeros_like(states))
    np.testing.assert_allclose(loads.T, expected_loads, rtol=0, atol=1e-16)
    assert batched_cost.compute_sum({y: states.__getitem__}) == pytest.approx(expected_cost, 1e-13)


def test_derivatives_facets_and_geometry_are_left_to_ffcx():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    v, t = ufl.TestFunction(fem.functionspace(msh, ("Lagrange", 1))), fem.Constant(msh, 0.0)
    form = t * v.dx(0) * ufl.dx + t * v * ufl.ds + ufl.CellDiameter(msh) * v * ufl.dx
    batched, remaining = split_batched_integrals(prepare_form(form), {t: TIMES}, [])
    assert (len(batched), len(remaining.integrals())) == (0, 3)


def test_separated_terms_sum_to_the_form():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    V, x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
    y, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    wind = ufl.as_vector([ufl.cos(t) * x[1], ufl.sin(t)])
    form = (y / (1 + t) + ufl.dot(wind, ufl.grad(y))) * v * ufl.dx
    form = prepare_form(form + ufl.sin(t * x[0]) * y * v * ufl.ds)
    terms = separate_form(form, [t], [])
    assert [term.varies for term in terms] == [False, False, False, True]

    def assemble_dense(a):
        return fem.assemble_matrix(fem.form(a)).to_dense()

    fixed_matrices = [assemble_dense(term.form) for term in terms[:-1]]
    t.value = 0.7
    matrices = [*fixed_matrices, assemble_dense(terms[-1].form)]
    total = sum(
        evaluate_pointwise(term.factor) * A for term, A in zip(terms, matrices, strict=True)
    )
    np.testing.assert_allclose(total, assemble_dense(form), atol=1e-15)
