"""Smoothed total variation: a cost's ``s = sqrt(|w|^2 + eps)``, with ``w`` linear in a control.

The Hessian of ``s`` is ``(I - n n^T) / s``, for ``n = w / s``. It is nearly singular along ``w``,
so Newton steps are far too long. Introducing the flux ``z = n`` as a dual variable, and linearising
``s z = w``, gives ``(I - sym(z n^T)) / s`` instead. That matrix is definite while ``|z| <= 1``, and
tends to the Hessian as ``z`` converges. Source: Chan, Golub and Mulet, "A nonlinear primal-dual
method for total variation-based image restoration".

The flux is not stored, since it is defined at quadrature points, of cells or of facets. The form
recomputes it from the last few steps.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dd_ocp._formulation.integrals import depends_on
from dd_ocp._formulation.squares import differentiate_expression, is_power, iter_square_terms

_HISTORY_LENGTH = 8  # steps that define the flux; with fewer, sharp jumps converge more slowly


class TotalVariationHessian:
    """The terms that turn the Hessian of a cost's total variation into the primal-dual one.

    Args:
        cost: The functional.
        controls: The controls whose total variation terms are detected.
        unknowns: All functions that a step changes.

    Attributes:
        corrections: For each control that has such terms, a bilinear form to add to its block. It
            is zero until a step has been recorded.
    """

    def __init__(
        self, cost: ufl.Form, controls: Sequence[fem.Function], unknowns: Sequence[fem.Function]
    ) -> None:
        self.corrections: dict[fem.Function, ufl.Form] = {}
        # The control at the start and at the end of each full step, oldest first.
        self._history: dict[fem.Function, list[tuple[fem.Function, fem.Function]]] = {}
        self._enabled_factor = fem.Constant(unknowns[0].function_space.mesh, 0.0)
        for u in controls:
            other_unknowns = [f for f in unknowns if f is not u]
            integrals = [
                integral.reconstruct(
                    integrand=self._create_correction(integral.integrand(), root, w, u)
                )
                for integral in cost.integrals()
                for root, w in _find_norm_terms(integral.integrand(), u, other_unknowns)
            ]
            if integrals:
                self.corrections[u] = expand_derivatives(ufl.Form(integrals))

    def _create_correction(
        self, integrand: classes.Expr, root: classes.Expr, w: classes.Expr, u: fem.Function
    ) -> classes.Expr:
        """Return ``sym((n - z) n^T) / s``, times the derivative of ``integrand`` by ``s``.

        Args:
            integrand: The integrand of the cost.
            root: The subexpression ``s``.
            w: The vector whose smoothed norm is ``s``.
            u: The control.
        """
        if u not in self._history:
            self._history[u] = [(u.copy(), u.copy()) for _ in range(_HISTORY_LENGTH)]
        z = None
        for start, end in self._history[u]:
            s, w_start, w_end = (
                ufl.replace(e, {u: f}) for e, f in ((root, start), (w, start), (w, end))
            )
            z = (
                w_end / s
                - (w_start / s if z is None else z) * ufl.dot(w_start, w_end - w_start) / s**2
            )
            z = z / ufl.sqrt(ufl.max_value(ufl.dot(z, z), 1.0))
        variable = ufl.variable(root)
        weight = ufl.diff(ufl.replace(integrand, {root: variable}), variable)
        a, b = (differentiate_expression(w, u, argument_number) for argument_number in (0, 1))
        n = w / root
        symmetric_term = ufl.dot(n - z, a) * ufl.dot(n, b) + ufl.dot(n, a) * ufl.dot(n - z, b)
        return self._enabled_factor * weight / (2 * root) * symmetric_term

    def record_step(self, u: fem.Function, start: np.ndarray, end: np.ndarray) -> None:
        """Record the owned values of ``u`` before and after a full step. Collective."""
        history = self._history[u]
        for (older_start, older_end), (newer_start, newer_end) in pairwise(history):
            older_start.x.array[:], older_end.x.array[:] = newer_start.x.array, newer_end.x.array
        for function, owned_values in zip(history[-1], (start, end), strict=True):
            function.x.array[: len(owned_values)] = owned_values
            function.x.scatter_forward()
        if not self._enabled_factor.value:
            for function in (f for pair in history[:-1] for f in pair):
                function.x.array[:] = history[-1][0].x.array

    def set_primal_dual(self, enabled: bool) -> None:
        """Select the primal-dual Hessian of the recorded steps if ``enabled``, or the exact one."""
        self._enabled_factor.value = float(enabled)


def _find_norm_terms(
    integrand: classes.Expr, u: fem.Function, other_unknowns: Sequence[fem.Function]
) -> Iterator[tuple[classes.Expr, classes.Expr]]:
    """Yield each square root of a sum of squares linear in ``u``, and the vector of their bases."""
    for node in unique_pre_traversal(integrand):
        if not (isinstance(node, classes.Sqrt) or is_power(node, 0.5)):
            continue
        if depends_on(node, other_unknowns) or not depends_on(node, [u]):
            continue
        terms = list(iter_square_terms(node.ufl_operands[0], [u]))
        if all(base is not None for _, base in terms):
            scaled_bases = [ufl.sqrt(abs(weight)) * base for weight, base in terms]
            w = ufl.as_vector(
                [
                    scaled_base[k]
                    for scaled_base in scaled_bases
                    for k in np.ndindex(scaled_base.ufl_shape)
                ]
            )
            if not depends_on(differentiate_expression(w, u), [u]):
                yield node, w
