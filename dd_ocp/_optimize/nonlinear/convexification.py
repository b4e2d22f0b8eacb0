"""A convex approximation of the Hessian of a cost that may be nonconvex."""

import numpy as np

from dd_ocp._base.parallel import is_true_on_any_rank
from dd_ocp._base.roles import Role
from dd_ocp._formulation.convexity import ConvexityProof
from dd_ocp._optimize.kkt import KKTConditions
from dd_ocp._system.system import BlockSystem

_ROUNDING = 1e-12  # of a row's 1-norm: a smaller shift is the rounding error of a row sum


def convexify_hessian(kkt: KKTConditions, proof: ConvexityProof) -> BlockSystem:
    """Return a Gauss-Newton Hessian with a diagonal shift that makes it convex. Collective.

    By Gershgorin's theorem, a symmetric matrix whose diagonal dominates its rows is positive
    semidefinite. The shift makes it so, in the scaled variables, for the blocks of those parts of
    the cost that are not provably convex. A negative diagonal entry is shifted by twice its row's
    1-norm, so that the result is as convex as the block was concave.

    Args:
        kkt: Holds the Hessian at a zero adjoint, and the scales.
        proof: Names the terms of the cost to shift.
    """
    system, scales, unproven = kkt.system, kkt.scales, proof.unproven_cost_parts
    states, controls = system.get_field_indices(Role.STATE), system.get_field_indices(Role.CONTROL)
    convexified = system
    for fields, part, other_fields in (
        (states, "tracking", controls),
        (controls, "control", states),
    ):
        if "mixed" in unproven:
            columns = fields + other_fields
        elif part in unproven:
            columns = fields
        else:
            continue
        for i in fields:
            blocks = {j: system.blocks[i, j] for j in columns if (i, j) in system.blocks}
            zeros = np.zeros(system.fields[i].dofs.size)
            row_norms = sum((scales[j] / scales[i] * b.row_norms for j, b in blocks.items()), zeros)
            diagonal = blocks[i].get_diagonal() if i in blocks else zeros
            shift = np.where(diagonal < 0, 2 * row_norms, row_norms - 2 * diagonal)
            shift[(shift <= _ROUNDING * row_norms) | system.fields[i].fixed] = 0
            if is_true_on_any_rank(system.comm, shift.any()):
                convexified = convexified.add_diagonal(i, shift)
    return convexified
