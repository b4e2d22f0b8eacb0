"""A square with a row of heaters whose powers are scalar parameters."""

import numpy as np
import ufl
from dolfinx import fem

import dd_ocp
from dd_ocp._geometry.structured import create_box_mesh


def create_heater_problem(
    comm, cells=24, count=3, *, alpha=1e-6, scalars=False, has_dirichlet=True, field=False, **bounds
):
    """Create the problem with ``count`` heaters.

    Args:
        scalars: Whether each power is a separate control.
        has_dirichlet: Whether the top is fixed at 0. Otherwise the square is insulated and has a
            sink.
        field: Whether there is also a DG0 source control.
        bounds: Upper bounds ``mean`` (integral of the state), ``chip`` (state in a region) and
            ``budget`` (integral of the source). Other keys go to ``ControlProblem``.
    """
    square = create_box_mesh(comm, (cells, cells))
    msh, V = square.mesh, fem.functionspace(square.mesh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    if scalars:
        powers = [dd_ocp.parameters(msh) for _ in range(count)]
    else:
        powers = dd_ocp.parameters(msh, count)
    controls, constraints = [*powers] if scalars else [powers], []
    cost = 0.5 * (y - 1 - x[0] ** 2) ** 2 * ufl.dx
    pde = (
        ufl.inner(ufl.grad(y), ufl.grad(v)) + fem.Constant(msh, 1.0 - has_dirichlet) * v
    ) * ufl.dx
    for k in range(count):
        region = square.dx(f"y < 0.25 and x > {k / count} and x < {(k + 1) / count}")
        pde -= powers[k] * v * region
        cost += 0.5 * fem.Constant(msh, alpha) * powers[k] ** 2 * region if alpha else 0
    if field:
        controls.append(source := fem.Function(fem.functionspace(msh, ("DG", 0))))
        cost, pde = cost + 0.005 * source**2 * ufl.dx, pde - source * v * ufl.dx
    if "budget" in bounds:
        constraints.append(dd_ocp.Integral(source * ufl.dx, upper=bounds.pop("budget")))
    if "mean" in bounds:
        constraints.append(dd_ocp.Integral(y * ufl.dx, upper=bounds.pop("mean")))
    if "chip" in bounds:
        chip = square.dx("abs(x - 0.6) < 0.2 and abs(y - 0.4) < 0.2")
        constraints.append(dd_ocp.Bound(y, upper=bounds.pop("chip"), on=chip))
    bcs = [fem.dirichletbc(0.0, square.dofs(V, "top"), V)] if has_dirichlet else []
    return dd_ocp.ControlProblem(
        cost, pde, state=y, control=controls, bcs=bcs, constraints=constraints, **bounds
    )


def get_heater_powers(controls):
    """Return the concatenated values of the controls that are scalar parameters."""
    return np.concatenate([u.x.array for u in controls if u.ufl_element().is_real])
