"""``OperatorProperties``, against dense formulas and problems whose properties are known."""

import gc
import weakref

import numpy as np
import pytest
from support import create_stokes_model, create_test_model, gather_dense_matrix
from support.contrast import create_contrast_problem

from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._formulation.optimality import LagrangianForms
from dd_ocp._system.operator import Operator
from dd_ocp._system.scaling import compute_field_scales

FLAGS = (
    "is_elliptic",
    "is_incompressible",
    "is_distributed",
    "has_coupled_fields",
    "has_separate_pressure",
    "has_symmetric_operator",
    "has_dirichlet_control",
    "has_diagonal_regularisation",
    "has_mass_regularisation",
    "has_h1_cost",
)


def create_operator(problem):
    system = DiscreteModel(LagrangianForms(problem.spec())).assemble_hessian()
    return Operator(system.scale_fields(compute_field_scales(system)))


def get_true_flags(properties):
    return {name for name in FLAGS if getattr(properties, name)}


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(
    ("name", "differences"),
    [
        ("local", {"is_distributed"}),
        ("dg0", {"has_diagonal_regularisation"}),
        ("supg", {"has_symmetric_operator"}),
        ("distributed", set()),
    ],
)
def test_flags_differ_from_poisson_control_as_expected(name, differences):
    poisson = {"is_elliptic", "is_distributed", "has_symmetric_operator", "has_mass_regularisation"}
    properties = create_operator(create_test_model(name).problem).properties
    assert get_true_flags(properties) ^ poisson == differences


@pytest.mark.parallel(ranks=2)
def test_an_h1_cost_is_no_mass_matrix():
    properties = create_operator(create_test_model(control={"h1": 1e-5}).problem).properties
    assert properties.has_h1_cost and not properties.has_mass_regularisation


@pytest.mark.parallel(ranks=2)
def test_dirichlet_control_is_detected():
    model = create_test_model(boundary=[], control={"kind": "dirichlet"})
    assert create_operator(model.problem).properties.has_dirichlet_control


@pytest.mark.parallel(ranks=2)
def test_stokes_flow_has_one_pressure_and_an_elliptic_velocity():
    properties = create_operator(create_stokes_model(cells=4).problem).properties
    assert properties.is_incompressible and properties.has_separate_pressure
    assert properties.pressure_components == [(), (0,)]
    assert not properties.is_elliptic
    assert {"is_elliptic", "is_distributed"} <= get_true_flags(properties.velocity_properties)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize("diffusion", [1, 0.25])
def test_skewness_equals_its_dense_formula_and_gives_the_peclet_number(diffusion):
    operator = create_operator(create_test_model("supg", state={"diffusion": diffusion}).problem)
    mat = operator.system.get_block(Role.ADJOINT, Role.STATE).matrix.to_petsc()
    K = gather_dense_matrix(mat)
    mat.destroy()
    assert operator.properties.skewness == pytest.approx(abs(K - K.T).sum() / abs(K).sum())
    speed = np.hypot(1, 2)
    assert operator.properties.peclet_number == pytest.approx(speed / (2 * diffusion), rel=0.15)


@pytest.mark.parallel(ranks=2)
@pytest.mark.parametrize(("contrast", "expected"), [(3, False), (1e4, True)])
def test_only_a_large_jump_is_contrast(contrast, expected):
    properties = create_operator(create_contrast_problem("channels", contrast, 32)).properties
    assert properties.has_contrast == expected


def test_an_operator_is_freed_without_the_cycle_collector():
    operator = create_operator(create_test_model().problem)
    assert operator.properties.is_distributed
    references = [weakref.ref(item) for item in (operator.properties, operator.elimination)]
    gc.disable()
    try:
        del operator
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()
