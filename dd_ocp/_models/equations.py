"""The state equations that problem files offer."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from dolfinx import fem, mesh
from ufl.classes import Expr

from dd_ocp._geometry.tagged import get_geometric_dimension
from dd_ocp._models.stabilization import supg


@dataclass(frozen=True)
class Transport:
    """``-div(diffusion grad y) + advection . grad y + reaction y + nonlinearity(y)``.

    The field may be a scalar or a velocity. Absent terms are ``None``.
    """

    diffusion: Expr
    advection: Expr | None = None
    reaction: Expr | None = None
    nonlinearity: Callable[[Expr], Expr] | None = None

    def apply_lower_order_terms(self, y: Expr) -> Expr:
        """Return the advection, reaction and nonlinear terms at ``y``."""
        terms = 0 * y
        if self.advection is not None:
            terms += ufl.dot(ufl.grad(y), self.advection)
        if self.reaction is not None:
            terms += self.reaction * y
        return terms + self.nonlinearity(y) if self.nonlinearity else terms

    def create_weak_form(self, y: Expr, v: ufl.Argument, dx: ufl.Measure) -> ufl.Form:
        """Return the Galerkin form ``(diffusion grad y, grad v) + (lower-order terms, v)``."""
        form = self.diffusion * ufl.inner(ufl.grad(y), ufl.grad(v)) * dx
        lower = self.apply_lower_order_terms(y)
        return form if isinstance(lower, ufl.classes.Zero) else form + ufl.inner(lower, v) * dx

    def apply_strong_operator(self, y: Expr) -> Expr:
        """Return the strong form of the operator at ``y``, within a cell."""
        return self.apply_lower_order_terms(y) - ufl.div(self.diffusion * ufl.grad(y))

    def apply_strong_adjoint(self, y: Expr, p: Expr) -> Expr:
        """Return the adjoint of the operator, linearised at ``y``, within a cell.

        It is ``-div(diffusion grad p + advection p) + (reaction + nonlinearity'(y)) p``.
        """
        terms = -ufl.div(self.diffusion * ufl.grad(p) + self.advection * p)
        if self.reaction is not None:
            terms += self.reaction * p
        if self.nonlinearity:
            state = ufl.variable(y)
            terms += ufl.diff(self.nonlinearity(state), state) * p
        return terms

    def create_supg_form(
        self, residual: Expr, v: ufl.Argument, dx: ufl.Measure, tau: Expr | None, sign: int = 1
    ) -> ufl.Form:
        """Return the SUPG term for ``residual``.

        Args:
            residual: The strong residual, or some of its terms.
            v: The test function.
            dx: The cells on which those terms act.
            tau: The stabilisation parameter, or ``None`` for the default of :func:`supg`.
            sign: 1 for the state equation; -1 for the adjoint, whose advection is reversed.
        """
        reaction = 0.0 if self.reaction is None else self.reaction
        velocity = sign * self.advection  # type: ignore[operator]
        return supg(residual, v, velocity, self.diffusion, reaction=reaction, tau=tau, dx=dx)


@dataclass(frozen=True)
class Elasticity:
    """``-div(stress(y)) + reaction y`` for a linear isotropic material; in 2D, plane strain.

    The stress is ``2 mu strain + lambda tr(strain) I``, with the strain ``sym(grad y)`` and Lame's
    ``mu = young / (2 (1 + poisson))`` and ``lambda = 2 mu poisson / (1 - 2 poisson)``. A reaction
    is an elastic foundation.
    """

    young: Expr
    poisson: Expr
    reaction: Expr | None = None

    def create_weak_form(self, y: Expr, v: ufl.Argument, dx: ufl.Measure) -> ufl.Form:
        """Return the Galerkin form ``(stress(y), strain(v)) + (reaction y, v)``."""
        shear = ufl.inner(ufl.sym(ufl.grad(y)), ufl.sym(ufl.grad(v)))
        dilation = self.poisson / (1 - 2 * self.poisson) * ufl.div(y) * ufl.div(v)
        form = self.young / (1 + self.poisson) * (shear + dilation) * dx
        return form if self.reaction is None else form + self.reaction * ufl.inner(y, v) * dx


def create_state_functions(
    msh: mesh.Mesh, degree: int, vector: bool, flow: bool
) -> list[fem.Function]:
    """Create the Lagrange functions of a state.

    Args:
        msh: The mesh.
        degree: The polynomial degree of the first function.
        vector: Whether the first function is a vector field.
        flow: Whether to append the Taylor-Hood pressure, of degree ``degree - 1``.
    """
    primary_element = ("Lagrange", degree, (get_geometric_dimension(msh),) if vector else ())
    elements = [primary_element, ("Lagrange", degree - 1, ())] if flow else [primary_element]
    return [fem.Function(fem.functionspace(msh, element)) for element in elements]


def create_incompressible_forms(
    momentum: ufl.Form, velocity: fem.Function, pressure: fem.Function
) -> list[ufl.Form]:
    """Return the momentum equation with its pressure term, and the continuity equation.

    They are ``momentum(v) - (pressure, div v)`` and ``-(q, div velocity)``. The second sign keeps
    the Stokes operator symmetric.
    """
    v, q = ufl.TestFunction(velocity.function_space), ufl.TestFunction(pressure.function_space)
    return [momentum - pressure * ufl.div(v) * ufl.dx, -q * ufl.div(velocity) * ufl.dx]
