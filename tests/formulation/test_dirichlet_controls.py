"""Dirichlet controls with shape functions, as scalar parameters, and among other controls."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import compute_relative_difference
from ufl import div, dx, grad, inner

import dd_ocp
from dd_ocp import Bound, ControlProblem, InputError


class LaplacePlate:
    """Laplace's equation on the unit square, with ``1 + x`` as the target."""

    def __init__(self, comm):
        self.box = dd_ocp.TaggedMesh(msh := mesh.create_unit_square(comm, 6, 6))
        self.V, self.x = fem.functionspace(msh, ("Lagrange", 1)), ufl.SpatialCoordinate(msh)
        self.y, self.field = fem.Function(self.V), fem.Function(self.V)
        self.scalars = [dd_ocp.parameters(msh) for _ in range(2)]
        self.left, self.right, self.top = map(self.box.facets, ("left", "right", "top"))

    def create_problem(self, controls, facets, **options):
        cost = 0.5 * (self.y - 1 - self.x[0]) ** 2 * dx
        cost += sum(0.5e-12 * inner(u, u) * self.box.ds("boundary") for u in controls)
        pde = inner(grad(self.y), grad(ufl.TestFunction(self.V))) * dx
        return ControlProblem(
            cost, pde, state=self.y, control=controls, controlled_facets=facets, **options
        )

    def get_state_values(self, region):
        return self.y.x.array[self.box.dofs(self.V, region)]


@pytest.fixture
def plate(comm):
    return LaplacePlate(comm)


@pytest.mark.parallel(ranks=3)
def test_shaped_scalar_and_field_controls_attain_harmonic_target(plate):
    p, scalar = plate, plate.scalars[0]
    dd_ocp.solve(p.create_problem([scalar, p.field], [(p.left, -4), (p.right, 1 + p.x[1])]))
    points, right = p.V.tabulate_dof_coordinates(), p.box.dofs(p.V, "right")
    assert p.y.x.array == pytest.approx(1 + points[:, 0])
    assert scalar.x.array == pytest.approx([-0.25])
    assert p.field.x.array[right] == pytest.approx(2 / (1 + points[right, 1]))


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("shape", [1.0, -2.0])
def test_state_bound_holds_on_controlled_facets(plate, shape):
    """With ``y = a + (b - a) x`` and ``b = 1.5``, the best ``a`` is 1.25 and ``dJ/db`` is -1/8."""
    p, bound = plate, Bound(plate.y, upper=1.5, name="cap")
    result = dd_ocp.solve(
        p.create_problem(p.scalars, [p.left, (p.right, shape)], constraints=[bound])
    )
    assert p.get_state_values("left") == pytest.approx(1.25) and p.get_state_values(
        "right"
    ) == pytest.approx(1.5)
    constraint_summary = result.constraints["cap"]
    assert (
        constraint_summary["value"],
        constraint_summary["upper"],
        constraint_summary["nodes"],
    ) == pytest.approx((1.5, 1.5, 7))
    assert constraint_summary["multiplier"] == pytest.approx(1 / 8)
    assert result.multipliers["cap"].x.array[p.box.dofs(p.V, "right")] == pytest.approx(1 / 56)


def test_state_bound_holds_when_control_is_dirichletbc_value(plate):
    p, bc = plate, fem.dirichletbc(plate.field, plate.box.dofs(plate.V))
    bound = Bound(p.y, upper=0.5, on=p.box.ds("boundary"))
    result = dd_ocp.solve(p.create_problem([p.field], None, bcs=[bc], constraints=[bound]))
    assert p.y.x.array == pytest.approx(0.5)
    assert result.constraints["constraint_0"]["multiplier"] == pytest.approx(1)  # the mean misfit


def test_shared_node_precedence_is_dirichletbc_then_last_control(plate):
    p, bc = plate, fem.dirichletbc(7.0, plate.box.dofs(plate.V, "bottom"), plate.V)
    dd_ocp.solve(p.create_problem(p.scalars, [p.left, p.top], bcs=[bc]))
    left_value, top_value = (scalar.x.array[0] for scalar in p.scalars)
    assert abs(left_value - top_value) > 0.1
    assert p.get_state_values("top") == pytest.approx(top_value) and p.get_state_values(
        "bottom"
    ) == pytest.approx(7)
    assert sorted(p.get_state_values("left")) == pytest.approx(
        sorted([7, top_value] + [left_value] * 5)
    )


@pytest.mark.parametrize("mixed", [False, True])
def test_scalar_control_scales_poiseuille_inflow(plate, mixed):
    box, x, strength = plate.box, plate.x, plate.scalars[0]
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    V, Q = (fem.functionspace(box.mesh, element) for element in elements)
    if mixed:
        state = fem.Function(W := fem.functionspace(box.mesh, basix.ufl.mixed_element(elements)))
        (y, p), (v, q), velocity_space = ufl.split(state), ufl.TestFunctions(W), W.sub(0)
    else:
        y, p = state = [fem.Function(V), fem.Function(Q)]
        v, q, velocity_space = ufl.TestFunction(V), ufl.TestFunction(Q), V
    dirichlet_dofs = fem.locate_dofs_topological(
        (velocity_space, V), 1, box.facets(["top", "bottom"])
    )
    profile = ufl.as_vector([x[1] * (1 - x[1]), 0])
    pde = [(inner(grad(y), grad(v)) - p * div(v)) * dx, -q * div(y) * dx]
    problem = ControlProblem(
        15 * inner(y - 3 * profile, y - 3 * profile) * dx + strength**2 * dx,
        sum(pde) if mixed else pde,
        state=state,
        control=strength,
        bcs=[fem.dirichletbc(fem.Function(V), dirichlet_dofs, velocity_space)],
        controlled_facets=(plate.left, profile),
    )
    dd_ocp.solve(problem)
    assert strength.x.array == pytest.approx([1])  # minimises (s - 3)^2 / 2 + s^2


@pytest.mark.parametrize("method", ["schwarz", "neumann-neumann"])
def test_domain_decomposition_supports_shaped_control(plate, method):
    p = plate
    cost = 0.5 * (p.y - p.x[1]) ** 2 * dx + 0.5e-2 * p.field**2 * p.box.ds("left")
    pde = inner(grad(p.y), grad(ufl.TestFunction(p.V))) * dx
    facets = p.left, 5 + p.x[1]
    problem = ControlProblem(cost, pde, state=p.y, control=p.field, controlled_facets=facets)
    result, exact = (dd_ocp.solve(problem, preconditioner) for preconditioner in (method, "direct"))
    assert (
        result.preconditioner == method
        and compute_relative_difference(result.state, exact.state) < 1e-6
    )


@pytest.mark.parametrize(
    ("facets", "message"),
    [
        (lambda p: p.left, "an entry for each of the 2 controls"),
        (lambda p: [p.left, p.right, None], "an entry for each of the 2 controls"),
        (lambda p: [p.left, None], "the control does not appear in pde"),
        (lambda p: [p.left, "right"], r"controlled_facets\[1\]: give the indices of facets"),
        (lambda p: [p.left, (p.right, 1, 2)], "give the indices of facets"),
        (lambda p: [p.left, p.left], "controls 0 and 1 share facets"),
        (lambda p: [p.left, (p.right, 0)], "'control_1' acts nowhere"),
        (lambda p: [p.left, (p.right, p.y)], "shape must not depend on the state"),
        (lambda p: [p.left, (p.right, p.x)], "one number for each of its components"),
        (lambda p: [p.left, (p.right, "hot")], r"\[1\]: shape must be a number"),
        (lambda p: [p.left, (p.right, np.nan)], "shape of 'control_1' is NaN"),
    ],
)
def test_invalid_controlled_facets_are_rejected(plate, facets, message):
    with pytest.raises(InputError, match=message):
        dd_ocp.solve(plate.create_problem(plate.scalars, facets(plate)))


def test_bound_infeasible_for_shape_is_named(plate):
    p, bound = plate, Bound(plate.y, lower=1, upper=1.5, name="band")
    problem = p.create_problem(p.scalars, [p.left, (p.right, 1 + p.x[1])], constraints=[bound])
    with pytest.raises(InputError, match="band: the problem has no solution"):
        dd_ocp.solve(problem)


def test_solver_rejects_modified_shape(plate):
    shape = fem.Constant(plate.box.mesh, 1.0)
    solver = dd_ocp.Solver(plate.create_problem(plate.scalars, [plate.left, (plate.right, shape)]))
    shape.value = 2.0
    with pytest.raises(InputError, match="shape of a Dirichlet control has changed"):
        solver.solve()
