"""Partitioning a form's integrals into groups that FFCx compiles correctly together.

FFCx generates one kernel for all integrals of one type and region. If an expression has the same
value at all points of one quadrature rule, FFCx treats it as constant in the cell, and reuses that
value under the kernel's other rules. A one-point rule triggers this for every expression.
"""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Coefficient, FormArgument

from dd_ocp._formulation.integrals import has_affine_cells, has_custom_rule, is_varying_in_cell


def group_integrals(form: ufl.Form) -> list[list[ufl.Integral]]:
    """Return groups of integrals on one mesh each, in which no quadrature rule affects another."""
    rule_indices: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
    groups = defaultdict(list)
    for integral in form.integrals():
        # Integrals of different types never share a kernel, so they can share a compiled module.
        indices = rule_indices[integral.ufl_domain(), integral.integral_type()]
        index = indices.setdefault(_get_rule_key(integral), len(indices))
        groups[integral.ufl_domain(), index].append(integral)
    return list(groups.values())


def _get_rule_key(integral: ufl.Integral) -> Hashable:
    """Return a key that is equal for integrals that may share a kernel."""
    if _can_share_kernel(integral):
        return None
    # UFL sums the integrands that have equal metadata, and FFCx then selects one rule for the sum.
    metadata = [(key, np.asarray(value).tobytes()) for key, value in integral.metadata().items()]
    elements = {f.ufl_element() for f in extract_type(integral.integrand(), FormArgument)}
    return frozenset(metadata), frozenset(e for e in elements if e.has_custom_quadrature)


def _can_share_kernel(integral: ufl.Integral) -> bool:
    """Return whether an expression that is constant on the rule's points is so in the cell."""
    degree = integral.metadata().get("quadrature_degree", -1)
    if degree < 0 or has_custom_rule(integral):
        return False
    integrand = integral.integrand()
    if degree > 1:  # a bubble function has equal values at the points of a symmetric rule
        return not any(_has_bubble(f.ufl_element()) for f in extract_type(integrand, Coefficient))
    return has_affine_cells(integral) and not is_varying_in_cell(integrand)


def _has_bubble(element: ufl.AbstractFiniteElement) -> bool:
    if element.sub_elements:
        return any(map(_has_bubble, element.sub_elements))
    return bool(element.embedded_subdegree < 0)
