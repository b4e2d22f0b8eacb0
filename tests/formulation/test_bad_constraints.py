"""Error messages for invalid constraints, scalar parameters and bounds of several controls."""

from math import inf, nan
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dS, ds, dx, grad, inner

import dd_ocp
from dd_ocp import Bound, InputError, Integral


@pytest.fixture(scope="module")
def p():
    """Return Poisson control by a field and two scalar parameters, and objects on another mesh."""
    msh, other = (mesh.create_unit_square(MPI.COMM_WORLD, n, n) for n in (4, 3))
    V, W = (fem.functionspace(space_mesh, ("Lagrange", 1)) for space_mesh in (msh, other))
    y, u, v, x = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    power, box = dd_ocp.parameters(msh, 2, name="power"), dd_ocp.TaggedMesh(msh)
    cost = ((y - 1) ** 2 + u**2 + inner(power, power)) * dx
    pde = (inner(grad(y), grad(v)) - (u + power[0] + x[0] * power[1]) * v) * dx
    arguments = {"state": y, "control": [u, power], "bcs": [fem.dirichletbc(0.0, box.dofs(V), V)]}

    def solve(**options):
        return dd_ocp.solve(dd_ocp.ControlProblem(cost, pde, **arguments | options), "direct")

    def create_tagged_measure(tagged_mesh, dim):
        return dx(
            1, subdomain_data=mesh.meshtags(tagged_mesh, dim, np.arange(3, dtype=np.int32), 1)
        )

    other_domain = SimpleNamespace(mesh=other, function=fem.Function(W))
    return SimpleNamespace(
        y=y,
        u=u,
        v=v,
        x=x,
        power=power,
        mesh=msh,
        other_domain=other_domain,
        solve=solve,
        create_tagged_measure=create_tagged_measure,
    )


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda p: Bound(p.y), "give lower, upper or both"),
        (lambda p: Bound(p.y, upper=nan), "upper is NaN"),
        (lambda p: Bound(p.y, lower=1, upper=0), "lower is above upper"),
        (lambda p: Bound(p.y, upper="hot"), "upper must be a number, .* not 'hot'"),
        (lambda p: Bound(p.y, upper=10**400), "upper must be a number"),
        (lambda p: Bound(p.y, upper=np.ones(25)), "25 numbers for 1 component"),
        (lambda p: Bound(p.y, upper=p.x), "upper must have the shape"),
        (lambda p: Bound(p.y, upper=p.u), "upper must not depend on the state or the control"),
        (lambda p: Bound(p.y, upper=p.v), "cannot hold a test function"),
        (lambda p: Bound(p.y, upper=ufl.FacetNormal(p.mesh)[0]), "quantity of facets"),
        (lambda p: Bound(p.y, upper=p.other_domain.function), "lives on another mesh"),
        (lambda p: Bound(p.power[0], upper=1), "To bound one component, give a list"),
        (lambda p: Bound(p.power, upper=[0, None]), "write math.inf"),
        (lambda p: Bound(p.power, upper=p.x[0]), "upper of numbers must be a number"),
        (lambda p: Bound(p.y, upper=1, on="left"), "on must be one measure"),
        (lambda p: Bound(p.y, upper=1, on=[[1], [1, 2]]), "on must be one measure"),
        (lambda p: Bound(p.y, upper=1, on=[999]), "or indices of cells"),
        (lambda p: Bound(p.y, upper=1, on=dS), r"of cells \(dx\) or of the boundary"),
        (lambda p: Bound(p.y, upper=1, on=dx(3)), "has no subdomain_data"),
        (lambda p: Bound(p.y, upper=1, on=ds), "no node that is free"),
        (
            lambda p: Bound(p.y, upper=1, on=p.create_tagged_measure(p.other_domain.mesh, 2)),
            "tags of another mesh",
        ),
        (
            lambda p: Bound(p.y, upper=1, on=p.create_tagged_measure(p.mesh, 1)),
            "tags of dimension 1",
        ),
        (lambda p: Integral(p.y, upper=1), "takes a UFL functional"),
        (lambda p: Integral(p.y * p.v * dx, upper=1), "takes a UFL functional"),
        (lambda p: Integral(p.x[0] * dx, upper=1), "neither a state nor a control"),
        (lambda p: Integral(p.y * dx, upper=nan), "upper must be a finite number"),
        (lambda p: Integral(p.y * dx, upper=-inf), "upper must be a finite number"),
        (lambda p: Integral(p.y * dx, lower=-(10**400)), "lower must be a finite number"),
        (lambda p: Integral(p.y * dx, upper=p.x[0]), "or a fem.Constant"),
        (lambda p: Integral(p.y * dx, lower=2, upper=1), r"lower \(2\) is above upper \(1\)"),
        (lambda p: Integral(p.y * p.other_domain.function * dx(p.mesh), upper=1), "another mesh"),
    ],
)
def test_invalid_constraint_error_names_it(p, constraint, message):
    with pytest.raises(InputError, match=f"^constraint_1: .*{message}"):
        p.solve(constraints=[Bound(p.y, lower=-9), constraint(p)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda p: {"constraints": [ufl.le(p.y, 1)]}, "must hold dd_ocp.Bound or dd_ocp.Integral"),
        (lambda p: {"constraints": Bound(p.y, upper=1, name=3)}, "name must be text"),
        (lambda p: {"constraints": [Bound(p.y, upper=1, name="a")] * 2}, "two .* the name 'a'"),
        (lambda p: {"lower": [0]}, "an entry for each of the 2 controls, not 1"),
        (lambda p: {"lower": [None, [0, 1, 2]]}, "power: lower has 3 numbers for 2 component"),
        (lambda p: {"lower": [1, None], "upper": 0}, "control_0: lower is above upper"),
        (lambda p: {"upper": [p.y, None]}, "control_0: upper must not depend on the state"),
        (lambda p: {"l1": [None, "a"]}, "power: l1 must be a number"),
        (lambda p: {"l1": [None, -1]}, "l1 must be finite, and not negative"),
        (
            lambda p: {"control": [p.u, p.power, dd_ocp.parameters(p.mesh, name="idle")]},
            "idle: the control does not appear in pde",
        ),
    ],
)
def test_invalid_per_control_lists_are_rejected(p, options, message):
    with pytest.raises(InputError, match=message):
        p.solve(**options(p))


def test_invalid_parameters_arguments_are_rejected(p):
    for arguments, message in (
        ({"mesh": p.y.function_space}, "such as domain.mesh, not a FunctionSpace"),
        ({"count": 0}, "at least 1"),
        ({"count": 2.0}, "a whole number"),
        ({"count": 2000}, "at most 1,000"),
        ({"name": 3}, "name must be text"),
    ):
        with pytest.raises(InputError, match=message):
            dd_ocp.parameters(**{"mesh": p.mesh} | arguments)


def test_infinite_bound_entry_leaves_its_parameter_unbounded(p):
    result = p.solve(constraints=Bound(p.power, upper=[0, inf]))
    bounded_value, unbounded_value = result.controls["power"]["values"]
    assert bounded_value == 0 and unbounded_value > 0.01
