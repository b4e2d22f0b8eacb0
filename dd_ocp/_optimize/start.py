"""The initial iterate of Newton's method, and the checks of the problem at that iterate."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dd_ocp._base.arrays import release_zero_pages
from dd_ocp._base.errors import NotFiniteError
from dd_ocp._base.parallel import compute_global_norm, is_true_on_all_ranks, is_true_on_any_rank
from dd_ocp._base.report import ProgressLogger
from dd_ocp._base.roles import Role
from dd_ocp._discrete.model import DiscreteModel
from dd_ocp._optimize.compatibility import check_data_compatibility
from dd_ocp._optimize.kkt import Iterate, KKTConditions, zero_multipliers
from dd_ocp._system.elimination import check_control_determined
from dd_ocp._system.system import Vector

_FALLBACK_CONSTANTS = 1.0, 1e-3, 1e3, -1.0  # initial states, if the equation is undefined at 0


def create_initial_iterate(
    discrete: DiscreteModel, initial_values: Vector, report: ProgressLogger
) -> tuple[KKTConditions, Iterate]:
    """Return the KKT conditions with the Gauss-Newton Hessian, and the initial iterate.

    Raises:
        InputError: If the problem is not finite at that iterate, or evidently has no unique
            solution.
    """
    with report.time_phase("assemble"):
        discrete.invalidate_caches()
    # The Newton loop holds this iterate throughout its first step, and most of it is often zero.
    values, gradient = (
        [*map(release_zero_pages, vector)]
        for vector in find_finite_guess(discrete, initial_values, report)
    )
    kkt = KKTConditions.linearize_at(
        discrete, zero_multipliers(discrete.forms.roles, values), report
    )
    point = kkt.create_iterate(values, gradient)
    system = kkt.system
    check_control_determined(system)
    unused_dofs = [f.fixed & ~fixed for f, fixed in zip(system.fields, discrete.fixed, strict=True)]
    if is_true_on_any_rank(
        system.comm, any(v[i].any() for v, i in zip(point.values, unused_dofs, strict=True))
    ):
        values = [part * ~i for part, i in zip(point.values, unused_dofs, strict=True)]
        point = kkt.create_iterate(values, discrete.compute_gradient(values))
    check_data_compatibility(discrete, system)
    if point.projected_values is not None:
        point = replace(point, projected_values=release_zero_pages(point.projected_values))
    return kkt, point


def find_finite_guess(
    discrete: DiscreteModel, initial_values: Vector, report: ProgressLogger
) -> tuple[Vector, Vector]:
    """Return an initial guess with a finite residual, and its gradient.

    If ``initial_values`` has no guess for the state, a constant state is used where that has a
    smaller residual. A zero state with large Dirichlet data, such as 293 kelvin, loses digits, and
    a nonlinearity may be undefined at zero.
    """
    has_no_state_guess = is_true_on_all_ranks(
        discrete.comm, np.array_equal(initial_values[0], discrete.apply_dirichlet_values()[0])
    )
    candidates = [
        initial_values,
        discrete.create_constant_guess(initial_values) if has_no_state_guess else None,
    ]
    try:
        return _select_best_guess(discrete, candidates, report)
    except NotFiniteError:
        if has_no_state_guess and not discrete.forms.linear:
            for constant in _FALLBACK_CONSTANTS:
                with suppress(NotFiniteError):
                    return _select_best_guess(
                        discrete, [discrete.create_constant_guess(initial_values, constant)], report
                    )
        raise


def _select_best_guess(
    discrete: DiscreteModel, candidates: list[Vector | None], report: ProgressLogger
) -> tuple[Vector, Vector]:
    """Return the candidate with the smallest finite state residual, and its gradient.

    Args:
        discrete: The model that assembles the gradient.
        candidates: The initial guesses. ``None`` entries are skipped.
        report: The logger that times the assembly.

    Raises:
        NotFiniteError: If no candidate has a finite gradient.
    """
    comm, roles, finite_candidates = discrete.comm, discrete.forms.roles, []
    for values in filter(None, candidates):
        with np.errstate(all="ignore"):
            with report.time_phase("assemble"):
                gradient = discrete.compute_gradient(values)
            rows = [np.where(f, 0.0, g) for f, g in zip(discrete.fixed, gradient, strict=True)]
            if math.isfinite(compute_global_norm(comm, *rows)):
                state_residuals = (
                    r for r, role in zip(rows, roles, strict=True) if role is Role.ADJOINT
                )
                finite_candidates.append(
                    (compute_global_norm(comm, *state_residuals), values, gradient)
                )
    if not finite_candidates:
        raise NotFiniteError("the data of the cost or the PDE are NaN or infinite somewhere")
    _, values, gradient = min(finite_candidates, key=lambda candidate: candidate[0])
    return values, gradient
