"""Streamline upwind Petrov-Galerkin (SUPG) stabilisation."""

from typing import Any

import ufl
from ufl.classes import Expr


def supg(
    residual: Expr,
    test: ufl.Argument,
    advection: Expr,
    diffusion: Expr | float,
    *,
    reaction: Expr | float = 0.0,
    tau: Expr | float | None = None,
    dx: ufl.Measure = ufl.dx,
) -> ufl.Form:
    """Return the SUPG term ``tau * residual * (advection . grad test) * dx``.

    Added to a state equation, it stabilises the operator, the control and the load alike, and the
    derived adjoint is the exact one of the discrete problem (discretise, then optimise).

    The default is ``tau = ((2 k |a| / h)^2 + (12 k^2 diffusion / h^2)^2 + reaction^2)^(-1/2)``
    for elements of degree ``k``, where the first ``h`` is the cell's length along the flow.
    For ``k = 1`` its limits ``h / (2 |a|)`` and ``h^2 / (12 diffusion)`` are those of the parameter
    that is exact at the nodes in 1D. For higher degrees, ``h / k`` is the distance between nodes.

    The method is that of Brooks and Hughes, Comput. Methods Appl. Mech. Engrg. 32 (1982), and
    ``tau`` has the form of Shakib, Hughes and Johan, ibid. 89 (1991). Collis and Heinkenschloss,
    Rice University report TR02-01 (2002), compare the two orders of discretising and optimising.

    Args:
        residual: The strong residual, with the control and the source:
            ``-div(diffusion * grad(y)) + dot(advection, grad(y)) + reaction * y - f - u``.
        test: The test function.
        advection: The velocity.
        diffusion: The diffusion coefficient.
        reaction: The reaction coefficient.
        tau: Your own stabilisation parameter.
        dx: The measure. Unless it names a quadrature degree, that is ``2 k + 2``: exact for a
            product of two basis functions, with two to spare, as ``tau`` is no polynomial.
    """
    space = test.ufl_function_space()
    degree = space.ufl_element().embedded_subdegree
    if tau is None:
        metric = _create_metric_tensor(space.ufl_domain())
        advection_rate_squared = 4 * degree**2 * ufl.dot(advection, metric * advection)
        diffusion_rate = 12 * degree**2 * diffusion * ufl.tr(metric) / metric.ufl_shape[0]
        tau = 1 / ufl.sqrt(advection_rate_squared + diffusion_rate**2 + reaction**2)
    if "quadrature_degree" not in dx.metadata():
        dx = dx(metadata={**dx.metadata(), "quadrature_degree": 2 * degree + 2})
    return tau * ufl.inner(residual, ufl.dot(ufl.grad(test), advection)) * dx


def _create_metric_tensor(domain: ufl.Mesh) -> Any:
    """Return the cell's metric tensor: ``I / h^2`` on a regular cell, for any vertex order.

    With the Jacobian ``J`` of the cell's map, this is ``J^-T J^-1`` on quadrilaterals and
    hexahedra. On a simplex that would single out the first vertex, so the tensor is half the sum of
    ``grad(l) grad(l)^T`` over all barycentric coordinates ``l``.
    """
    inverse = ufl.JacobianInverse(domain)
    metric = inverse.T * inverse
    if not domain.ufl_cell().is_simplex:
        return metric
    # The rows of the inverse are all gradients but one, which is minus their sum.
    row_sum = ufl.dot(ufl.as_vector([1.0] * inverse.ufl_shape[0]), inverse)
    return (metric + ufl.outer(row_sum, row_sum)) / 2
